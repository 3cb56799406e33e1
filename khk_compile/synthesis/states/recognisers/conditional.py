"""Qubits whose state is a function of a few other bits, as in |x⟩|f(x)⟩ or a Markov chain."""

from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import ComplexArray
from khk_compile.synthesis.states.disentangling import (
    Disentangler,
    StatePlan,
    StateProblem,
    compute_principal_vectors,
)
from khk_compile.synthesis.states.uniform_gates import prepare_conditional_states
from khk_compile.tolerances import STATE_NOISE

_PREFILTER_ROWS = 32  # these rows nearly always suffice to show that a control is needed


class _Dependence(NamedTuple):
    """The state of the qubit `target` for each basis state of `controls`."""

    controls: list[int]
    target: int
    states: ComplexArray


def plan_conditional_states(problem: StateProblem) -> StatePlan | None:
    """Plan `problem` by releasing qubits with multiplexed rotations on the fewest controls."""
    disentangler = Disentangler(problem)
    cost = 0
    while (cnot_count := release_conditional(disentangler)) is not None:
        cost += cnot_count
        if cost >= problem.cost_bound:
            return None
    return disentangler.build_plan() if disentangler.has_released_qubits else None


def release_conditional(disentangler: Disentangler) -> int | None:
    """Release the qubit with the fewest controls; return the estimated CNOT count, or None."""
    if (dependence := _find_simplest_dependence(disentangler)) is None:
        return None
    qubits = [*dependence.controls, dependence.target]
    factors, branches = prepare_conditional_states(
        dependence.states, qubits, disentangler.problem.options
    )
    disentangler.undo_factors(factors, qubits, branches)
    disentangler.release_qubit(dependence.target)
    return (1 << len(dependence.controls)) - 1


def _find_simplest_dependence(disentangler: Disentangler) -> _Dependence | None:
    """Return the dependence with the fewest controls among the releasable qubits, or None."""
    dependences = [
        _find_dependence(disentangler, qubit) for qubit in disentangler.find_releasable_qubits()
    ]
    return min(
        filter(None, dependences), key=lambda dependence: len(dependence.controls), default=None
    )


def _find_dependence(disentangler: Disentangler, target: int) -> _Dependence | None:
    """Find a minimal set of controls that determine the state of `target`, or return None.

    All other qubits start as controls, and each is dropped if the error stays within the budget.
    """
    controls = [qubit for qubit in disentangler.active_qubits if qubit != target]
    tolerance = disentangler.error_budget
    rows = disentangler.unfold([*controls, target]).reshape(2 ** len(controls), 2, -1)
    if _compute_rank_one_residual(rows) > tolerance:
        return None
    for control in controls[::-1]:
        halves = rows.reshape(2 ** controls.index(control), 2, -1, *rows.shape[1:])
        merged = np.concatenate([halves[:, 0], halves[:, 1]], axis=-1).reshape(
            len(rows) // 2, 2, -1
        )
        if (
            _compute_rank_one_residual(merged[:_PREFILTER_ROWS]) <= tolerance
            and _compute_rank_one_residual(merged) <= tolerance
        ):
            rows = merged
            controls.remove(control)
    if rows.shape[2] == 1:  # trivial: in any state, all other qubits determine the target
        return None
    weights = np.linalg.norm(rows, axis=(1, 2))
    # The state for a zero amplitude is arbitrary, and repeating another state is cheapest.
    is_empty = weights <= STATE_NOISE / len(rows)
    states = compute_principal_vectors(
        np.where(is_empty[:, None, None], rows[weights.argmax()], rows)
    )
    return _Dependence(controls, target, states)


def _compute_rank_one_residual(rows: ComplexArray) -> float:
    """Return the distance of the matrices `rows`, with shape (matrices, 2, k), from rank one.

    It is the total norm of each shorter row's component orthogonal to the longer row.
    """
    squares = np.vecdot(rows, rows).real
    is_swapped = (squares[:, 1] > squares[:, 0])[:, None]
    longer, shorter = (np.where(is_swapped, rows[:, 1 - i], rows[:, i]) for i in (0, 1))
    ratios = np.vecdot(longer, shorter) / np.maximum(squares.max(axis=1), np.finfo(float).tiny)
    return float(np.linalg.norm(shorter - ratios[:, None] * longer))
