"""The default strategy for a `ChainState`: a matrix product state, or a wide state vector."""

import math
from dataclasses import replace
from typing import Any

from khk_compile.core.options import UNSET_ATOL, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.stages import run_pipeline
from khk_compile.driver.strategies import states
from khk_compile.ir import FactorDAG
from khk_compile.ir.partial.matrix_product import ChainState
from khk_compile.passes import BestOf, EachEffort, Finish, Then, When, With, verify
from khk_compile.passes.approximation.approximate import allows_approximation
from khk_compile.passes.control.tracing import Pass, runs_passes
from khk_compile.passes.control.verify import require_native
from khk_compile.passes.decompose.fit_chain_layers import fit_chain_layers
from khk_compile.passes.decompose.isometry_passes import build_staircase, route_state
from khk_compile.synthesis.states.staircase import to_chain_options
from khk_compile.target.cost_model import CostModel

_MAX_FAST_GATES_PER_QUBIT = 8  # of an exact staircase whose windows "fast" fits too


def is_chain(source: FactorDAG, context: PassContext) -> bool:
    """Return whether `source` is a `ChainState`."""
    return bool(source.stacks_of(ChainState))


def should_build_staircase(source: FactorDAG, context: PassContext) -> bool:
    """Return whether this effort may give a shorter staircase than the best circuit so far."""
    if context.best is None or context.fixed_layout:
        return context.best is None
    is_quick = context.effort == "balanced" and context.atol <= UNSET_ATOL
    min_count = source.num_qubits * (_MAX_FAST_GATES_PER_QUBIT if is_quick else 0)
    return context.best.two_qubit_count > min_count and not context.is_expired


def should_fit_layers(source: FactorDAG, context: PassContext) -> bool:
    """Return whether depth has a cost, and the effort and the accuracy allow a fitted brickwork."""
    return bool(context.idle_cost) and context.limits.fits_leaves and allows_approximation(context)


def has_error_limit(source: FactorDAG, context: PassContext) -> bool:
    """Return whether `atol` applies. Otherwise the exact circuit may be too long to build."""
    return not context.is_unbounded or context.fixed_layout


def allow_partial_gate_error(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select the `atol` at which each qubit loses a sixth of the fidelity that one gate costs."""
    return states.allow_gate_errors(1 / 6, source, context)


def route_chain(strategy: Pass) -> Pass:
    """Return a pass that runs `strategy` on a line if need be, and routes the checked circuit.

    The check of a chain needs gates between nearby qubits, so it must precede the routing.
    """

    @runs_passes
    def run_and_route(source: FactorDAG, options: Options) -> FactorDAG:
        context = PassContext.from_options(options)
        is_any_order = not is_chain(source, context)
        if is_any_order or (line := to_chain_options(context, source.num_qubits)) is context:
            return strategy(source, context)
        circuit = strategy(source, line)
        exact = replace(context, **states.minimize_exact_gate_count(source, context))
        routed = Then(route_state, run_pipeline)(circuit.with_report(approximation=0.0), exact)
        require_native(routed, context)
        report = circuit.report
        routed = routed.with_report(
            error=(report.error or 0.0) + routed.report.approximation,
            approximation=report.approximation + routed.report.approximation,
            fidelity=report.fidelity,
        )
        if report.fidelity is None or report.expected_fidelity is None:
            return routed
        survival = math.exp(-CostModel(context).compute_total_error(routed))
        return routed.with_report(expected_fidelity=report.fidelity * survival)

    return run_and_route


_STAIRCASE = EachEffort(
    When(should_build_staircase, build_staircase, states.lower_isometries, run_pipeline)
)
_LOWER_LAYERS = Then(states.lower_isometries, run_pipeline)

CHAIN_STRATEGY = Then(
    BestOf(
        When(has_error_limit, With(states.minimize_gate_count, _STAIRCASE)),
        When(states.has_gate_error, With(states.allow_one_gate_error, _STAIRCASE)),
        When(states.has_gate_error, With(states.allow_six_gate_errors, _STAIRCASE)),
        When(states.has_gate_error, With(allow_partial_gate_error, _STAIRCASE)),
        When(
            should_fit_layers,
            Finish(fit_chain_layers, With(states.minimize_exact_gate_count, _LOWER_LAYERS)),
        ),
    ),
    verify,
)
