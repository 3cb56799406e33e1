"""Recognisers for conserved operators: Pauli words, and a parity or charge in local frames.

A parity is a tensor product of one Pauli axis on every qubit. If U conserves it, the one-qubit
Pauli transfer matrices of U connect each input's parity axis only to the outputs' parity axes. So
the 3×3 transfer matrices from one input to all the outputs share a singular vector.

A charge is a sum of one-qubit operators, such as a particle number. In frames where their axes are
Z, the matrix is block diagonal, and the recognisers for Pauli symmetries or few levels apply.
"""

from collections.abc import Iterator

import numpy as np

from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    count_qubits,
    dagger,
)
from khk_compile.linalg.tensors import apply_matrix, right_multiply
from khk_compile.pauli.matrices import PAULI_MATRICES, compute_pauli_coefficients
from khk_compile.pauli.words import (
    build_controlled_pauli,
    indices_to_words,
)
from khk_compile.synthesis.clifford_reduction import find_symplectic_pairs, isolate_pairs
from khk_compile.synthesis.structure.fermionic.rings import plan_ring
from khk_compile.synthesis.structure.local_frames import LocalFrames
from khk_compile.synthesis.structure.plans import Plan, compose_plans
from khk_compile.synthesis.structure.probes import find_parity_sign
from khk_compile.synthesis.structure.recogniser import (
    PlanFunction,
    StructurePrefilter,
    UnitaryProblem,
)
from khk_compile.synthesis.structure.symmetry.cliffords import build_gate_subplans
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import MIN_CHARGE_WEIGHT, PREFILTER_MARGIN

_MIN_PARITY_QUBITS = 4  # on fewer qubits, the numerical search does as well
# Maps the Gram matrix of a unitary's four quadrants to the 3×3 Pauli transfer matrix.
_QUADRANT_WEIGHTS = np.einsum("ajl,bki->abijkl", PAULI_MATRICES[1:], PAULI_MATRICES[1:]).reshape(
    9, 16
)
_COMBINATION_COUNT = 16


def plan_symmetric(unitary: ComplexArray, costs: CostModel, plan: PlanFunction) -> Plan | None:
    """Return a plan that maps each Pauli symmetry of `unitary` to one qubit, or None.

    A symmetry is a word that commutes with `unitary` up to a sign. After conjugation by a Clifford,
    its qubit is a control. Two symmetries that anticommute leave their qubit idle.
    """
    n = count_qubits(unitary)
    support = np.flatnonzero(np.abs(compute_pauli_coefficients(unitary)) > costs.tolerance)
    if not len(support):
        return None
    words = indices_to_words(np.array(_find_commutant(support ^ support[0], n), dtype=int), n)
    if not (gates := isolate_pairs(find_symplectic_pairs(_reduce_weights(words)))):
        return None
    for gate in gates:
        matrix = build_controlled_pauli(gate)
        unitary = right_multiply(apply_matrix(matrix, gate[:2], unitary), matrix, gate[:2])
    clifford_subplans = build_gate_subplans(gates, costs)
    return compose_plans(
        n, [*clifford_subplans, (plan(unitary), range(n)), *reversed(clifford_subplans)]
    )


def _find_commutant(words: IntArray, num_qubits: int) -> list[int]:
    """Return generators of the Pauli words that commute with all `words`, as base-4 indices."""
    low_bits = (4**num_qubits - 1) // 3
    swapped = (words & low_bits) << 1 | words >> 1 & low_bits
    generators = [1 << bit for bit in range(2 * num_qubits)]
    for _ in range(2 * num_qubits):
        violations = (swapped[np.bitwise_count(swapped & g) % 2 == 1] for g in generators)
        if (violation := next((c[0] for c in violations if len(c)), None)) is None:
            break
        anticommuting = [g for g in generators if int(g & violation).bit_count() % 2]
        generators = [
            g ^ anticommuting[0] if g in anticommuting else g
            for g in generators
            if g != anticommuting[0]
        ]
    return generators


def _reduce_weights(words: IntArray) -> IntArray:
    """Return generators of the group of `words`, greedily reduced and sorted by weight."""
    words = words.copy()
    for _ in range(words.shape[1]):
        for row in range(len(words)):
            products = words ^ words[row]
            is_lighter = np.count_nonzero(products, axis=1) < np.count_nonzero(words, axis=1)
            is_lighter[row] = False
            words[is_lighter] = products[is_lighter]
    return np.take(words, np.argsort(np.count_nonzero(words, axis=1), kind="stable"), axis=0)


def plan_symmetries(problem: UnitaryProblem) -> Iterator[Plan | None]:
    """Yield a plan for a matrix that commutes with Pauli words."""
    if problem.prefilter.has_special_entries[0]:
        yield plan_symmetric(problem.unitary, problem.costs, problem.plan)


def _compute_transfer_matrix(unitary: ComplexArray, source: int, image: int) -> RealArray:
    """Return the 3×3 matrix tr(σ_b U σ_a U†) / 2ⁿ, for a on input `source` and b on `image`."""
    size = len(unitary)
    tensor = unitary.reshape(2**image, 2, size >> image + 1, 2**source, 2, -1)
    quadrants = tensor.transpose(1, 4, 0, 2, 3, 5).reshape(4, -1)
    return np.reshape(
        _QUADRANT_WEIGHTS @ (quadrants @ dagger(quadrants)).ravel() / size, (3, 3)
    ).real


def _find_shared_axis(first: RealArray, second: RealArray) -> tuple[RealArray, float]:
    """Return the left singular vector of `first` that best fits `second`, and its residual."""
    axes = np.linalg.eigh(first @ first.T)[1]
    gram = axes.T @ second @ second.T @ axes
    residuals = np.linalg.norm(gram - np.diag(gram.diagonal()), axis=0)
    return axes[:, residuals.argmin()], float(residuals.min())


def prefilter_parity(prefilter: StructurePrefilter) -> BoolArray:
    """Return whether the transfer matrices from input 0 to two outputs share a singular vector."""
    is_flagged = np.zeros(len(prefilter.unitaries), dtype=bool)
    if prefilter.is_thorough and count_qubits(prefilter.unitaries) >= _MIN_PARITY_QUBITS:
        for row, unitary in enumerate(prefilter.unitaries):
            first, second = (_compute_transfer_matrix(unitary, 0, image) for image in (0, 1))
            limit = PREFILTER_MARGIN * prefilter.tolerance * np.linalg.norm(second)
            is_flagged[row] = _find_shared_axis(first, second)[1] <= limit
    return is_flagged


def _find_shared_axes(maps: RealArray) -> RealArray:
    """Return, for each qubit, the singular vector that its transfer matrices `maps` share.

    Two random weightings represent all the matrices. The result has shape (qubits, 3).
    """
    weights = np.random.default_rng(0).random((2, len(maps), 1, 1))
    return np.array(
        [_find_shared_axis(*(np.hstack(list(w * row)) for w in weights))[0] for row in maps]
    )


def _find_dominant_axes(maps: RealArray) -> RealArray:
    """Return, for each qubit, the axis with the largest transfer to the other qubits.

    Often only the parity axis has any transfer. The matrices then share all three singular vectors,
    so a shared vector does not identify it. The result has shape (qubits, 3).
    """
    cross_maps = (np.hstack(list(np.delete(row, qubit, axis=0))) for qubit, row in enumerate(maps))
    return np.array([np.linalg.svd(matrix)[0][:, 0] for matrix in cross_maps])


def plan_hidden_parity(problem: UnitaryProblem) -> Iterator[Plan | None]:
    """Yield a plan for a matrix that conserves a parity along unknown local axes."""
    unitary, qubits = problem.unitary, range(problem.num_qubits)
    if problem.prefilter.has_special_entries[0] or not prefilter_parity(problem.prefilter)[0]:
        return  # a parity along X, Y or Z gives special entries, and has its own recognisers
    maps = np.array(
        [
            [_compute_transfer_matrix(unitary, source, image) for image in qubits]
            for source in qubits
        ]
    )
    for find_axes in (_find_dominant_axes, _find_shared_axes):
        axes, output_axes = find_axes(maps), find_axes(maps.transpose(1, 0, 3, 2))
        if sign := find_parity_sign(unitary, axes, output_axes, problem.tolerance):
            output_axes[0] *= sign
            frames = LocalFrames.from_axes(qubits, qubits, axes, output_axes)
            transformed = frames.transform(unitary)
            costs = problem.costs
            plan = plan_ring(transformed, costs) or plan_symmetric(transformed, costs, problem.plan)
            yield plan and frames.wrap_plan(plan)
            return


def _find_charges(terms: RealArray, tolerance: float) -> RealArray:
    """Return a basis of the left null space of `terms`, as columns."""
    vectors, singular_values, _ = np.linalg.svd(terms, full_matrices=False)
    return np.asarray(vectors[:, singular_values <= 4 * tolerance])


def plan_charges(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield a plan for a matrix with a conserved charge, in frames where its axes are Z."""
    if not problem.prefilter.has_charge[0]:
        return
    n = problem.num_qubits
    terms = problem.response.charge_terms[0]  # a charge is a linear dependency of these rows
    basis = _find_charges(terms, problem.tolerance).reshape(2, n, 3, -1)
    if np.linalg.norm(basis, axis=(2, 3)).min() < MIN_CHARGE_WEIGHT:
        return
    if (
        np.linalg.norm(_find_charges(terms[2::3], problem.tolerance), axis=1).min()
        >= MIN_CHARGE_WEIGHT
    ):
        return  # the axes are Z already
    combinations = basis @ np.random.default_rng(0).normal(
        size=(basis.shape[-1], _COMBINATION_COUNT)
    )
    weights = np.linalg.norm(combinations, axis=2)
    best = (weights.min(axis=(0, 1)) / weights.max(axis=(0, 1))).argmax()
    # If a qubit has the same axis in all charges, this power iteration makes it more accurate.
    axes = (basis @ basis.mT @ combinations[..., best, None])[..., 0]
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    # Match each input to the output with the same weight in the charge.
    inputs, outputs = np.argsort(np.rint(weights[..., best] / MIN_CHARGE_WEIGHT), kind="stable")
    outputs = outputs[inputs.argsort()]
    frames = LocalFrames.from_axes(range(n), outputs.tolist(), axes[0], axes[1, outputs])
    yield frames.wrap_plan(problem.plan(frames.transform(problem.unitary)))
