"""Search for local frames in which a unitary is monomial: a permutation with phases.

In those frames, conjugation by U maps diagonal matrices to diagonal matrices. So U Z U† of each
input commutes with Z of each output, which is a small system of bilinear equations for the axes.
"""

from collections.abc import Iterator
from itertools import islice, repeat

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, RealArray
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.synthesis.structure.local_frames import LocalFrames
from khk_compile.synthesis.structure.monomials import MonomialMatrix
from khk_compile.synthesis.structure.plans import Plan
from khk_compile.synthesis.structure.recogniser import UnitaryProblem
from khk_compile.tolerances import (
    FLAT_DIRECTION,
    MAX_COMMUTATOR_RESIDUAL,
    MIN_COMMUTATOR_NORM,
    NEGLIGIBLE,
    PREFILTER_MARGIN,
)

_START_COUNT = 48
_MAX_SMALL_QUBITS = 4  # up to this size, even a dense diagonal is cheap
_LONG_CARRY_QUBITS = 7  # from this size on, the search also runs with normalised commutators
_SWEEP_COUNT = 12
_MAX_REFINED_STARTS = 10
_DUPLICATE_COSINE = 0.9  # two sets of axes are duplicates if all their cosines reach this
_MAX_NEWTON_STEPS = 25


def _find_initial_axes(maps: RealArray) -> RealArray:
    """Minimise the commutators `maps` from random starts, alternating inputs and outputs.

    Return the axes with a small residual, best first, with shape (starts, 2, qubits, 3).
    """
    n = len(maps)
    squares = (maps.mT @ maps).reshape(n, n, 3, 3, 3, 3).transpose(0, 2, 4, 1, 3, 5)
    forms = squares.reshape(9 * n, 9 * n)
    axes = np.random.default_rng(0).normal(size=(_START_COUNT, 2, n, 3))
    for _ in range(_SWEEP_COUNT):
        for side, form in enumerate((forms.T, forms)):
            fixed_axes = axes[:, 1 - side]
            outer = (fixed_axes[..., :, None] * fixed_axes[..., None, :]).reshape(_START_COUNT, -1)
            eigenvalues, vectors = np.linalg.eigh((outer @ form).reshape(_START_COUNT, n, 3, 3))
            axes[:, side] = vectors[..., 0]
    residuals = eigenvalues[..., 0].sum(axis=1)
    return np.asarray(
        axes[residuals.argsort()[: np.count_nonzero(residuals < MAX_COMMUTATOR_RESIDUAL)]]
    )


def _refine_axes(maps: RealArray, axes: RealArray) -> tuple[RealArray, float]:
    """Refine `axes` by Gauss-Newton steps; return them and the largest commutator norm."""
    n, qubits = len(maps), np.arange(len(maps))
    tensor = maps.reshape(n, n, 9, 3, 3)
    for _ in range(_MAX_NEWTON_STEPS):
        by_input = np.einsum("qpkab,pb->qpka", tensor, axes[1])
        by_output = np.einsum("qpkab,qa->qpkb", tensor, axes[0])
        residual = np.einsum("qpka,qa->qpk", by_input, axes[0])
        # Project onto the tangent plane of each axis, or the step would shrink the axis to zero.
        jacobian = np.zeros((n, n, 9, 2, n, 3))
        for q in qubits:
            jacobian[q, :, :, 0, q] = by_input[q] - residual[q, :, :, None] * axes[0, q]
            jacobian[:, q, :, 1, q] = by_output[:, q] - residual[:, q, :, None] * axes[1, q]
        step = np.linalg.lstsq(jacobian.reshape(-1, 6 * n), residual.ravel(), FLAT_DIRECTION)[0]
        axes = axes - step.reshape(axes.shape)
        axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
        if np.abs(step).max() <= NEGLIGIBLE:
            break
    return axes, float(np.linalg.norm(residual, axis=-1).max())


def _generate_commuting_axes(
    maps: RealArray, weighted_maps: RealArray, tolerance: float
) -> Iterator[RealArray]:
    """Yield axes for which the commutators `maps` vanish, with shape (2, qubits, 3).

    The starts come from `weighted_maps`. A start near an earlier start or solution is skipped.
    """
    visited: list[RealArray] = []
    new_starts = (
        start
        for start in _find_initial_axes(weighted_maps)
        if all(np.abs(np.vecdot(start, axes)).min() < _DUPLICATE_COSINE for axes in visited)
    )
    for start in islice(new_starts, _MAX_REFINED_STARTS):
        axes, residual = _refine_axes(maps, start)
        visited += [start, axes]
        if residual <= PREFILTER_MARGIN * tolerance:
            yield axes


def _exclude_axis(qubit: int, frame: ComplexArray, maps: RealArray) -> RealArray:
    """Return `maps` with three more rows that penalise the Z axis of `frame` on input `qubit`."""
    state = frame[:, 0]
    penalty = np.zeros((len(maps), len(maps), 3, 9))
    penalty[qubit] = np.kron(np.vecdot(state, PAULI_MATRICES[1:] @ state).real, np.eye(3))
    return np.concatenate([maps, penalty], axis=2)


def _find_simplest_frames(
    problem: UnitaryProblem, maps: RealArray
) -> tuple[LocalFrames, MonomialMatrix] | None:
    """Return frames in which the unitary is monomial, and that matrix; or None.

    Frames in which the phases are linear in the bits are preferred. A target qubit acts as a
    control in its X basis. Most starts converge to such frames, but their phases are expensive. So
    if no other frames are found, the search is repeated with the axis of each control excluded.
    """
    qubits = range(problem.num_qubits)
    fallback = None
    # A long carry is set in few states, so its commutators are small unless they are normalised.
    normalized = maps / np.maximum(
        np.linalg.norm(maps, 2, (2, 3), keepdims=True), MIN_COMMUTATOR_NORM
    )
    weightings = [maps, normalized] if len(qubits) >= _LONG_CARRY_QUBITS else [maps]
    for weighted_maps in weightings:
        for axes in _generate_commuting_axes(maps, weighted_maps, problem.tolerance):
            frames = LocalFrames.from_axes(qubits, qubits, *axes)
            transformed = frames.transform(problem.unitary)
            if (monomial := MonomialMatrix.from_unitary(transformed, problem.tolerance)) is None:
                continue
            if problem.is_expired or monomial.fit_output_angles() is not None:
                return frames, monomial
            if fallback is None and problem.block_form and len(qubits) > _MAX_SMALL_QUBITS:
                controls = problem.block_form.frames
                weightings += map(
                    _exclude_axis, controls.inputs, controls.input_bases, repeat(normalized)
                )
            fallback = fallback or (frames, monomial)
    return fallback


def plan_monomial_frames(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield a plan for a matrix that is monomial only after local changes of basis."""
    if problem.monomial is not None or (maps := problem.commutators) is None:
        return
    if (match := _find_simplest_frames(problem, maps)) is not None:
        frames, monomial = match
        yield frames.wrap_plan(problem.plan(monomial.to_dense()))
