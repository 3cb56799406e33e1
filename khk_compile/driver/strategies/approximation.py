"""The strategy for a loose `atol` or a `gate_error`: exact and approximate candidates."""

import math
from itertools import pairwise
from typing import Any

from khk_compile import passes
from khk_compile.core.efforts import EFFORTS
from khk_compile.core.options import UNSET_ATOL
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.stages import finish_circuit, run_pipeline
from khk_compile.driver.strategies.conditions import is_unitary
from khk_compile.gates import lower_bound
from khk_compile.ir import FactorDAG
from khk_compile.ir.report import RouteFlag
from khk_compile.passes import Attempt, BestOf, Finish, When, With
from khk_compile.passes.approximation.approximate import (
    allows_approximation,
    approximate,
    fit_evolution,
    is_evolution,
    refit_within_atol,
)
from khk_compile.passes.approximation.round_entries import round_entries
from khk_compile.passes.control.tracing import Pass
from khk_compile.passes.decompose.guess_structure import GuessStructure
from khk_compile.target.cost_model import CostModel
from khk_compile.target.fidelity import compute_expected_loss
from khk_compile.tolerances import GUESS_TOLERANCES, MAX_STRUCTURE_RESIDUAL

_MAX_RETRY_QUBITS = 6  # up to this width, the exact methods are fast enough to run three times


def build_approximation_strategy(exact_strategy: Pass) -> Pass:
    """Return a pass that keeps the best of `exact_strategy` and the approximate methods.

    The approximate methods start from the result of `exact_strategy`.
    """
    guesses = [
        With(loosen_unset_atol, GuessStructure(*span)) for span in pairwise((0, *GUESS_TOLERANCES))
    ]
    return BestOf(
        When(
            is_evolution,
            BestOf(With(use_lowest_effort, exact_strategy), Finish(fit_evolution, finish_circuit)),
        ),
        With(reset_best_circuit, exact_strategy),
        When(should_try_tighter_atol, With(reset_best_circuit, With(tighten_atol, exact_strategy))),
        When(
            should_try_default_atol,
            With(reset_best_circuit, With(use_default_atol, exact_strategy)),
        ),
        With(loosen_unset_atol, Finish(round_entries, Finish(passes.find_structure, run_pipeline))),
        *(
            Attempt(Finish(guess, run_pipeline, refit_within_atol, finish_circuit))
            for guess in guesses
        ),
        Finish(approximate, finish_circuit),
    )


def may_approximate_unitary(source: FactorDAG, context: PassContext) -> bool:
    """Return whether the target is a unitary whose accuracy may be traded for fewer gates.

    States have their own approximation methods.
    """
    return allows_approximation(context) and is_unitary(source, context)


def has_atol_and_gate_error(source: FactorDAG, context: PassContext) -> bool:
    """Return whether both are given, in which case using `atol` may lower the expected fidelity."""
    return context.gate_error is not None and context.has_atol


def should_try_tighter_atol(source: FactorDAG, context: PassContext) -> bool:
    """Return whether a tighter `atol` may be better, as the exact methods use it greedily."""
    if context.best is None or not context.has_atol or source.num_qubits > _MAX_RETRY_QUBITS:
        return False
    used_structure_or_search = not context.best.report.facts.isdisjoint(
        {RouteFlag.STRUCTURE, RouteFlag.SEARCH}
    )
    return used_structure_or_search and context.best.two_qubit_count >= source.num_qubits


def should_try_default_atol(source: FactorDAG, context: PassContext) -> bool:
    """Return whether a circuit without any approximation may be the best."""
    return has_atol_and_gate_error(source, context) or should_try_tighter_atol(source, context)


def use_lowest_effort(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select the lowest effort, to get a first gate count to compare with."""
    return {"effort": EFFORTS[0]}


def reset_best_circuit(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Clear the best circuit, and remove `fit_blocks` if no generic circuit can improve on it."""
    if context.best is None or context.goal.target is None or not context.best.two_qubit_count:
        return {"best": None}
    effective_count = float(context.best.two_qubit_count)
    if context.gate_error is not None:  # convert its infidelity to a gate count
        gate_loss = CostModel(context).compute_total_error(context.best)
        effective_count = (
            effective_count
            * compute_expected_loss(context.best, context.goal.target, context)
            / gate_loss
            if gate_loss
            else math.inf
        )
    if 2 * effective_count > lower_bound(source.num_qubits, context.gate) or source.num_qubits <= 4:
        return {"best": None}
    return {"best": None, "pipeline": context.pipeline.without(passes.fit_blocks)}


def tighten_atol(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select a tenth of `atol`, so that a looser bound never gives a longer circuit."""
    return {"atol": context.atol / 10}


def use_default_atol(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select the default `atol`, which allows no approximation."""
    return {"atol": UNSET_ATOL}


def loosen_unset_atol(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select a loose `atol` if none is given, so that structure is recognised despite noise."""
    return {} if context.has_atol else {"atol": 10 * MAX_STRUCTURE_RESIDUAL}
