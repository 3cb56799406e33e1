"""Removal of gates from an ansatz, starting with those that the others compensate for best.

With Σ the inverse of the Gram matrix of the Jacobian, forcing some parameters to move by δ raises
the squared residual by δᵀ Σ⁻¹ δ, over those parameters alone, if all the others adapt. This is the
optimal brain surgeon of neural networks.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from khk_compile.ir import FactorDAG
from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.synthesis.approximate.candidates import (
    Candidate,
    CandidateSearch,
    build_fit_problem,
    can_fit,
    estimate_iteration_work,
    refit_ansatz,
)
from khk_compile.synthesis.approximate.weyl_ansatz import WeylAnsatz
from khk_compile.tolerances import MIN_DAMPING

_DAMPING = 0.1  # times the target error
_MAX_FAILURES = 4  # pruning stops after this many single cuts have failed
_MAX_GATES = 1000  # a longer circuit exceeds the budget of every effort
_MAX_PREDICTED_RATIO = 3  # a cut is skipped if predicted to exceed its allowance by this factor


class _Cut(NamedTuple):
    """A move of `block` by `shift`, in the range of `projector`, to a face with `gate_count`."""

    block: int
    gate_count: int
    projector: RealArray
    shift: RealArray
    added_infidelity: float
    saving: float


def prune_candidate(search: CandidateSearch, candidate: Candidate) -> None:
    """Apply batches of cuts and refit while the loss falls. A failure halves the batch size."""
    candidate = candidate._replace(ansatz=candidate.ansatz.tighten_limits())
    batch_size = len(candidate.ansatz.blocks)
    failure_count = 0
    while len(candidate.ansatz.blocks) and can_fit(search, candidate.ansatz):
        covariance = _compute_covariance(search, candidate)
        cuts = _list_cuts(search, candidate, covariance)
        while True:
            if not cuts or failure_count >= _MAX_FAILURES or not can_fit(search, candidate.ansatz):
                return
            selected = _select_batch(search, candidate, cuts, batch_size)
            pruned = refit_ansatz(
                search, _apply_cuts(candidate.ansatz, selected, covariance), iterations=15
            )
            trial = search.evaluate(pruned.tighten_limits(), candidate.method)
            if trial.loss < candidate.loss:
                candidate = trial
                batch_size += 1
                break
            batch_size = max(1, len(selected) // 2)
            if len(selected) == 1:
                cuts = cuts[1:]
                failure_count += 1


def _compute_slack(search: CandidateSearch, candidate: Candidate) -> float:
    """Return the allowed infidelity increase, if the spectral error scales as its square root."""
    if search.max_error == math.inf:
        return math.inf
    if candidate.error < search.max_error / 10:  # too small to extrapolate from
        return search.max_error**2 / 2
    return candidate.infidelity * ((search.max_error / candidate.error) ** 2 - 1)


def _compute_covariance(search: CandidateSearch, candidate: Candidate) -> RealArray:
    """Return Σ, with shape (parameters, blocks, 9). Damping keeps steps in the linear regime."""
    ansatz, problem = candidate.ansatz, build_fit_problem(search, candidate.ansatz)
    jacobian = problem.compute_jacobian(problem.evaluate(ansatz), np.float64)
    search.budget.charge(3 * estimate_iteration_work(search, ansatz))
    max_increase = min(
        _compute_slack(search, candidate), candidate.cost if search.is_noisy else math.inf, 1
    )
    damping = max(_DAMPING * math.sqrt(candidate.infidelity + max_increase), 100 * MIN_DAMPING)
    inverse = np.linalg.inv(jacobian @ jacobian.T + damping * np.eye(len(jacobian)))
    covariance = np.zeros((len(jacobian) - 1, *ansatz.is_free.shape))  # without the phase's row
    covariance[:, ansatz.is_free] = inverse[:-1, : ansatz.is_free.sum()]
    return covariance


def _select_covariance(ansatz: WeylAnsatz, covariance: RealArray, blocks: IntArray) -> RealArray:
    """Return the submatrix of Σ for `blocks`, with nine rows and nine columns for each block."""
    rows = (np.cumsum(ansatz.is_free) - 1).reshape(-1, 9)[blocks].ravel()
    selected = covariance[:, blocks][rows] * ansatz.is_free[blocks].reshape(-1, 1, 1)
    submatrix: RealArray = selected.reshape(len(rows), -1)
    return submatrix


def _solve_multipliers(covariance: RealArray, projector: RealArray, shift: RealArray) -> RealArray:
    """Return the Lagrange multipliers that fix the parameters in `projector` at `shift`."""
    system = projector @ covariance @ projector + np.eye(len(shift)) - projector
    return np.linalg.solve(system, shift)


def _list_cuts(search: CandidateSearch, candidate: Candidate, covariance: RealArray) -> list[_Cut]:
    """Return the promising moves to cheaper faces, sorted by added infidelity per saved cost."""
    ansatz, faces = candidate.ansatz, candidate.ansatz.faces
    costs = search.get_gate_costs(ansatz.block_pairs)
    cuts = []
    max_increase = (
        _MAX_PREDICTED_RATIO * _compute_slack(search, candidate) + candidate.infidelity / 10
    )
    for gate_count in range(ansatz.gate_counts.max()):
        face_indices = faces.find_nearest(np.full(len(costs), gate_count))
        weights, axes = np.linalg.eigh(ansatz.tangents - faces.compute_tangents(face_indices))
        projectors = (axes * (weights > 0.5)[:, None]) @ axes.mT
        has_exact_count = faces.counts[range(len(costs)), face_indices] == gate_count
        for block in np.flatnonzero(has_exact_count & (gate_count < ansatz.gate_counts)).tolist():
            displacement = np.zeros(9)
            projector = projectors[block]
            displacement[:3] = faces.points[block, face_indices[block]] - ansatz.coordinates[block]
            shift = projector @ ansatz.tangents[block] @ displacement
            multipliers = _solve_multipliers(
                _select_covariance(ansatz, covariance, np.array([block])), projector, shift
            )
            added_infidelity = float(shift @ multipliers + np.sum((displacement - shift) ** 2))
            saving = float(costs[block] * (ansatz.gate_counts[block] - gate_count))
            if added_infidelity <= max_increase and not (
                search.is_noisy and added_infidelity > _MAX_PREDICTED_RATIO * saving
            ):
                cuts.append(_Cut(block, gate_count, projector, shift, added_infidelity, saving))
    return sorted(cuts, key=lambda cut: cut.added_infidelity / cut.saving)


def _select_batch(
    search: CandidateSearch, candidate: Candidate, cuts: list[_Cut], batch_size: int
) -> list[_Cut]:
    """Return the first cut and up to `batch_size` - 1 more that are predicted to reduce the loss.

    At most one cut per pair is selected, as blocks on one pair compensate for each other.
    """
    pairs = [tuple(pair) for pair in candidate.ansatz.block_pairs.tolist()]
    selected = {pairs[cuts[0].block]: cuts[0]}
    slack = _compute_slack(search, candidate) - cuts[0].added_infidelity
    for cut in cuts[1:]:
        is_worthwhile = cut.added_infidelity <= slack and not (
            search.is_noisy and cut.added_infidelity > cut.saving
        )
        if is_worthwhile and len(selected) < batch_size and pairs[cut.block] not in selected:
            selected[pairs[cut.block]] = cut
            slack -= cut.added_infidelity
    return list(selected.values())


def _apply_cuts(ansatz: WeylAnsatz, cuts: list[_Cut], covariance: RealArray) -> WeylAnsatz:
    """Return `ansatz` after `cuts`, with the other parameters adapted to first order."""
    blocks = np.array([cut.block for cut in cuts])
    projector = block_diag(*(cut.projector for cut in cuts))
    shift = np.concatenate([cut.shift for cut in cuts])
    multipliers = _solve_multipliers(
        _select_covariance(ansatz, covariance, blocks), projector, shift
    )
    max_gates = ansatz.max_gates.copy()
    max_gates[blocks] = [cut.gate_count for cut in cuts]
    step = covariance[:, blocks].reshape(len(covariance), -1) @ multipliers
    return ansatz.apply_step(step, max_gates).tighten_limits()


def try_pruning(search: CandidateSearch, circuit: FactorDAG) -> None:
    """Evaluate the lowered `circuit` after pruning it and refitting it to the target."""
    if circuit.two_qubit_count and (ansatz := _fit_circuit(search, circuit)) is not None:
        prune_candidate(search, search.evaluate(ansatz, f"{circuit.report.route} + pruning"))


def try_refitting(search: CandidateSearch, circuit: FactorDAG) -> None:
    """Evaluate `circuit` with the same gate counts, after refitting it to the target."""
    if (ansatz := _fit_circuit(search, circuit)) is not None:
        search.evaluate(ansatz, circuit.report.route)


def _fit_circuit(search: CandidateSearch, circuit: FactorDAG) -> WeylAnsatz | None:
    """Return `circuit` as an ansatz fitted to the target, or None if the budget is too small."""
    if circuit.two_qubit_count > _MAX_GATES:
        return None
    ansatz = WeylAnsatz.from_gates(
        circuit.num_qubits, circuit.factors, search.options
    ).tighten_limits()
    if not can_fit(search, ansatz):
        return None
    return refit_ansatz(search, ansatz) if circuit.report.approximation else ansatz
