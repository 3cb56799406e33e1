"""The default strategy for a state or an isometry."""

import math
from collections.abc import Mapping
from dataclasses import replace
from statistics import median
from typing import Any

import networkx as nx

from khk_compile.core.options import UNSET_ATOL, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.stages import finish_circuit, run_pipeline
from khk_compile.driver.strategies.approximation import has_atol_and_gate_error
from khk_compile.ir import FactorDAG
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.ir.report import RouteFlag
from khk_compile.passes import BestOf, EachEffort, Finish, Then, When, With
from khk_compile.passes.approximation.approximate import allows_approximation, approximate
from khk_compile.passes.control.tracing import run_pass, runs_passes
from khk_compile.passes.decompose.isometry_passes import (
    drop_entanglement,
    find_state_structure,
    fit_isometries,
    split_isometries,
)
from khk_compile.synthesis.states.estimates import estimate_isometry_count
from khk_compile.tolerances import OPTIMISTIC_BUDGET_FACTOR

_MAX_PRUNED_ENTRIES = 2**11  # above this, refitting a whole circuit takes long and gains little


@runs_passes
def lower_isometries(dag: FactorDAG, options: Options) -> FactorDAG:
    """Run `fit_isometries` and `split_isometries` until `dag` has no Isometry."""
    context = replace(PassContext.from_options(options), best=None)
    while dag.stacks_of(Isometry):
        dag = run_pass(split_isometries, run_pass(fit_isometries, dag, context), context)
    return dag


def may_have_shorter_circuit(source: FactorDAG, context: PassContext) -> bool:
    """Return whether the best circuit so far has more gates than connecting the qubits takes."""
    if context.best is None or context.fixed_layout:
        return context.best is None
    return context.best.two_qubit_count >= max(source.num_qubits - _count_inputs(source), 2)


def should_try_structure(source: FactorDAG, context: PassContext) -> bool:
    """Return whether to look for structure. If a lower effort found none, a higher one will not."""
    may_find_structure = context.best is None or RouteFlag.STRUCTURE in context.best.report.facts
    return may_have_shorter_circuit(source, context) and (
        may_find_structure or _allows_full_fit(source, context)
    )


def should_try_full_fit(source: FactorDAG, context: PassContext) -> bool:
    """Return whether the state is small enough to always try one numerical fit of all of it."""
    return may_have_shorter_circuit(source, context) and _allows_full_fit(source, context)


def should_try_generic(source: FactorDAG, context: PassContext) -> bool:
    """Return whether a generic isometry would take fewer gates than the best circuit so far."""
    if context.best is None or context.fixed_layout or _allows_full_fit(source, context):
        return context.best is None
    expected = estimate_isometry_count(source.num_qubits, _count_inputs(source), context)
    return expected < context.best.two_qubit_count


def should_try_line_coupling(source: FactorDAG, context: PassContext) -> bool:
    """Return whether to also try a line: with all pairs, the greedy search can miss a chain."""
    if context.best is None or context.coupling is not None:
        return False
    facts = context.best.report.facts
    is_long = context.best.two_qubit_count >= 2 * source.num_qubits
    return is_long and RouteFlag.STRUCTURE in facts and RouteFlag.SPARSE not in facts


def use_line_coupling(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select a coupling of consecutive qubits only."""
    return {"coupling": nx.path_graph(source.num_qubits)}


def has_gate_error(source: FactorDAG, context: PassContext) -> bool:
    """Return whether gates can fail, so that a shorter approximate circuit may be better."""
    return context.gate_error is not None and not context.fixed_layout


def may_approximate_state(source: FactorDAG, context: PassContext) -> bool:
    """Return whether accuracy may be traded for fewer gates.

    An `atol` that was loosened only for a rounded input does not allow that.
    """
    is_requested = context.atol > 2 * OPTIMISTIC_BUDGET_FACTOR * source.report.input_distance
    is_small_enough = source.stacks[0].values.size <= _MAX_PRUNED_ENTRIES
    return (
        allows_approximation(context)
        and is_small_enough
        and (is_requested or context.gate_error is not None)
    )


def minimize_gate_count(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Clear the best circuit and `gate_error`, to find the fewest gates within `atol`."""
    return {"best": None, "gate_error": None}


def minimize_exact_gate_count(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Return the overrides of `minimize_gate_count`, with the default `atol`."""
    return {**minimize_gate_count(source, context), "atol": UNSET_ATOL}


def allow_one_gate_error(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select the `atol` at which each qubit loses as much fidelity as one gate costs."""
    return allow_gate_errors(1, source, context)


def allow_six_gate_errors(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select the `atol` at which each qubit loses as much fidelity as six gates cost."""
    return allow_gate_errors(6, source, context)


def allow_gate_errors(gate_count: float, source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select the `atol` at which each qubit loses as much fidelity as `gate_count` gates cost."""
    errors = context.gate_error
    rate = median(list(errors.values()) or [0]) if isinstance(errors, Mapping) else errors or 0
    atol = max(math.sqrt(min(gate_count * rate * source.num_qubits, 1)), UNSET_ATOL)
    return {
        **minimize_gate_count(source, context),
        "atol": min(atol, context.atol) if context.has_atol else atol,
    }


def _count_inputs(source: FactorDAG) -> int:
    return int(source.stacks[0].traits.get("inputs", source.num_qubits))


def _allows_full_fit(source: FactorDAG, context: PassContext) -> bool:
    return bool(source.stacks[0].values.size <= context.limits.states.max_joint_fit_size)


_GENERIC_SYNTHESIS = Then(lower_isometries, run_pipeline)
_STRUCTURED_SYNTHESIS = Finish(find_state_structure, _GENERIC_SYNTHESIS)
_MIN_GATE_COUNT_STRATEGY = EachEffort(
    When(should_try_structure, _STRUCTURED_SYNTHESIS),
    When(should_try_line_coupling, With(use_line_coupling, _STRUCTURED_SYNTHESIS)),
    When(should_try_full_fit, Finish(fit_isometries, _GENERIC_SYNTHESIS)),
    When(should_try_generic, _GENERIC_SYNTHESIS),
)

STATE_STRATEGY = BestOf(
    With(minimize_gate_count, _MIN_GATE_COUNT_STRATEGY),
    When(has_atol_and_gate_error, With(minimize_exact_gate_count, _MIN_GATE_COUNT_STRATEGY)),
    When(has_gate_error, With(allow_one_gate_error, _STRUCTURED_SYNTHESIS)),
    When(has_gate_error, With(allow_six_gate_errors, _STRUCTURED_SYNTHESIS)),
    When(has_gate_error, Finish(drop_entanglement, _GENERIC_SYNTHESIS)),
    When(may_approximate_state, Finish(approximate, finish_circuit)),
)
