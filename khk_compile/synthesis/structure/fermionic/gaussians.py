"""Recognisers for Gaussian (free-fermion) unitaries, in any qubit order and local bases.

A Gaussian unitary has a Gaussian eigenbasis, in which it is a Z rotation of each qubit. So its
controlled version needs controls only on those rotations.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg import expm

from khk_compile.cartan.fermions import (
    apply_majoranas,
    find_nearest_rotation,
    synthesize_eigenbasis,
    synthesize_rotation,
)
from khk_compile.ir.circuits import apply_factors
from khk_compile.ir.factors import make_block
from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    RealArray,
    compute_relative_phase,
    count_qubits,
    dagger,
)
from khk_compile.linalg.tensors import is_within, reorder_qubits
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.synthesis.structure.controlled.controls import (
    build_block_diagonal,
    compute_eigenvalues_in_basis,
)
from khk_compile.synthesis.structure.diagonal.subcubes import plan_diagonal
from khk_compile.synthesis.structure.fermionic.chains import find_chains
from khk_compile.synthesis.structure.local_frames import (
    LocalFrames,
    apply_local_gates,
    find_nearest_product,
)
from khk_compile.synthesis.structure.plans import Plan, compose_plans
from khk_compile.synthesis.structure.probes import apply_paulis, get_probe_vectors
from khk_compile.synthesis.structure.recogniser import StructurePrefilter, UnitaryProblem
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import FLAT_DIRECTION, NEGLIGIBLE, PREFILTER_MARGIN, SHORT_EVOLUTION

_PROBE_COUNT = 8
_MAX_CHAINS = 2
_MAX_NEWTON_STEPS = 8
# The thresholds below which an entry of the rotation is dropped, as fractions of the tolerance.
_TRUNCATION_FRACTIONS = (1 / 2, 1 / 16, 1 / 256, 0)
_MIN_TARGETS = 3  # on fewer qubits, a generic eigenbasis is as cheap


def prefilter_gaussians(prefilter: StructurePrefilter) -> BoolArray:
    """Return whether each matrix may be Gaussian.

    For the first input and output of a Jordan-Wigner chain, the overlaps within the planes of the
    Majorana axes are equal for all probes. The 3×3 difference for two probes is then singular.
    """
    limit = PREFILTER_MARGIN * prefilter.tolerance / math.sqrt(prefilter.unitaries.shape[-1])
    overlaps = prefilter.response.overlaps
    differences = overlaps[:, 0] - overlaps[:, 1]
    rows = np.moveaxis(differences, 3, 0)
    determinants = np.vecdot(rows[0], np.cross(rows[1], rows[2]))  # faster than np.linalg.det
    is_singular = np.abs(determinants) <= limit * np.vecdot(rows, rows).sum(axis=0)
    return np.asarray(is_singular.any(axis=(1, 2)))


def find_gaussian_frames(unitary: ComplexArray, tolerance: float) -> LocalFrames | None:
    """Return local frames in which `unitary` is Gaussian on the probes, or None."""
    for guess in islice(_generate_initial_frames(unitary, tolerance), _MAX_CHAINS):
        frames, residual = _refine_frames(unitary, guess)
        if residual <= tolerance:
            return frames
    return None


def _generate_initial_frames(unitary: ComplexArray, tolerance: float) -> Iterator[LocalFrames]:
    """Yield approximate frames in which `unitary` may be Gaussian, best first."""
    if (gates := find_nearest_product(unitary, SHORT_EVOLUTION)) is None:
        for inputs, outputs in find_chains(unitary, tolerance):
            yield LocalFrames.from_axes(inputs.qubits, outputs.qubits, inputs.axes, outputs.axes)
        return
    # The couplings of a very short evolution are too weak to detect, so scale up its generator.
    remainder = apply_local_gates(dagger(gates), unitary)
    remainder /= compute_relative_phase(np.eye(len(remainder)), remainder)
    sines, vectors = np.linalg.eigh((remainder - dagger(remainder)) / 2j)
    gain = count_qubits(unitary) / max(np.abs(sines).max(), tolerance)
    amplified = vectors * np.exp(1j * gain * np.arcsin(sines)) @ dagger(vectors)
    for chain, _ in find_chains(amplified, min(gain * tolerance, SHORT_EVOLUTION)):
        frames = LocalFrames.from_axes(chain.qubits, chain.qubits, chain.axes, chain.axes)
        yield frames._replace(output_bases=gates[chain.qubits] @ frames.output_bases)


def fit_majorana_rotation(unitary: ComplexArray) -> RealArray:
    """Return the 2n×2n orthogonal matrix by which a Gaussian `unitary` rotates the Majoranas."""
    probes = get_probe_vectors(len(unitary), _PROBE_COUNT)
    return find_nearest_rotation(
        probes @ unitary.T, _apply_to_rows(unitary, apply_majoranas(probes))
    )


def _apply_to_rows(matrix: ComplexArray, rows: ComplexArray) -> ComplexArray:
    """Apply `matrix` to each vector along the last axis of `rows`."""
    return np.reshape(rows.reshape(-1, len(matrix)) @ matrix.T, rows.shape)


def _refine_frames(unitary: ComplexArray, frames: LocalFrames) -> tuple[LocalFrames, float]:
    """Refine the axes of `frames` by Gauss-Newton steps; return the frames and their residual.

    With a weak coupling or a rounded matrix, axes found one at a time are not accurate enough.
    """
    n, probes = count_qubits(unitary), get_probe_vectors(len(unitary), _PROBE_COUNT)
    ordered = reorder_qubits(unitary, frames.outputs, frames.inputs)
    inputs = np.concatenate(
        [probes[:, None], apply_majoranas(probes), _apply_axis_generators(probes)], axis=1
    )
    best_frames = frames
    min_norm = np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        columns = ordered @ apply_local_gates(
            frames.input_bases, inputs.reshape(-1, len(unitary)).T
        )
        outputs = apply_local_gates(dagger(frames.output_bases), columns).T.reshape(inputs.shape)
        images = outputs[:, 0]
        majorana_images = outputs[:, 1 : 2 * n + 1]
        tangent_images = outputs[:, 2 * n + 1 :]
        fitted = apply_factors(
            synthesize_rotation(find_nearest_rotation(images, majorana_images)), probes.T
        ).T
        residual = images - fitted * compute_relative_phase(fitted, images)
        residual_norm = float(np.linalg.norm(residual) / np.sqrt(_PROBE_COUNT))
        is_stalled = residual_norm > min_norm / 2
        if residual_norm < min_norm:
            best_frames = frames
            min_norm = residual_norm
        if is_stalled or residual_norm <= NEGLIGIBLE / 10:
            break
        # The rotation and the phase are refitted each iteration, but belong in the Jacobian too.
        products = apply_majoranas(apply_majoranas(images))[:, *np.triu_indices(2 * n, 1)]
        derivatives = np.concatenate(
            [tangent_images, _apply_axis_generators(images), products, 1j * images[:, None]], axis=1
        )
        jacobian = np.ascontiguousarray(derivatives.swapaxes(0, 1)).reshape(
            derivatives.shape[1], -1
        )
        right_side = np.ascontiguousarray(residual).ravel().view(float)
        step = np.linalg.lstsq(jacobian.view(float).T, right_side, rcond=FLAT_DIRECTION)[0]
        corrections = expm(
            1j * np.tensordot(step[: 4 * n].reshape(2, n, 2), PAULI_MATRICES[1:3], 1)
        )
        frames = frames._replace(
            input_bases=frames.input_bases @ dagger(corrections[0]),
            output_bases=frames.output_bases @ corrections[1],
        )
    return best_frames, min_norm


def _apply_axis_generators(vectors: ComplexArray) -> ComplexArray:
    """Apply iX and iY on each qubit to `vectors`; the result has shape (vectors, 2n, 2ⁿ)."""
    return np.reshape(1j * apply_paulis(vectors)[:, :, :2], (len(vectors), -1, vectors.shape[1]))


def plan_gaussian(unitary: ComplexArray, costs: CostModel) -> Plan | None:
    """Return a matchgate plan for `unitary`, which must be Gaussian without a change of frames.

    Small rotations are dropped as far as the tolerance allows. Return None if no plan is within it.
    """
    rotation, n = fit_majorana_rotation(unitary), count_qubits(unitary)
    for fraction in _TRUNCATION_FRACTIONS:
        gates = synthesize_rotation(rotation, fraction * costs.tolerance)
        product = apply_factors(gates, np.eye(len(unitary), dtype=complex))
        phase = compute_relative_phase(product, unitary)
        if is_within(unitary - phase * product, costs.tolerance):
            gates.append(make_block((0,), phase * PAULI_MATRICES[0]))
            pairs = [gate.matrix for gate in gates if len(gate.qubits) == 2]
            cost = int(costs.count_unitary_gates(np.array(pairs)).sum()) if pairs else 0
            return Plan(tuple((gate,) for gate in gates), tuple(range(n)), cost)
    return None


def plan_gaussians(problem: UnitaryProblem) -> Iterator[Plan | None]:
    """Yield a matchgate plan for a matrix that is Gaussian in some local frames."""
    if not prefilter_gaussians(problem.prefilter)[0]:
        return
    if (frames := find_gaussian_frames(problem.unitary, problem.tolerance)) is not None:
        inner_plan = plan_gaussian(frames.transform(problem.unitary), problem.costs)
        yield inner_plan and frames.wrap_plan(inner_plan)


def find_gaussian_eigenvectors(unitary: ComplexArray, tolerance: float) -> ComplexArray | None:
    """Return an eigenbasis of `unitary` that is Gaussian up to one-qubit gates, or None."""
    if (frames := find_gaussian_frames(unitary, tolerance)) is None:
        return None
    frames = frames._replace(outputs=frames.inputs, output_bases=frames.input_bases)
    gates = synthesize_eigenbasis(fit_majorana_rotation(frames.transform(unitary)))
    vectors = apply_factors(gates, np.eye(len(unitary), dtype=complex))
    indices = np.argsort(frames.inputs).tolist()
    return reorder_qubits(apply_local_gates(frames.input_bases, vectors), indices, indices)


def _plan_in_eigenbases(
    blocks: ComplexArray, control_count: int, problem: UnitaryProblem
) -> Plan | None:
    """Return a plan that diagonalises the quotients of the first `control_count` controls.

    Each state of the other controls has a basis of its own.
    """
    n = problem.num_qubits
    blocks = blocks.reshape(2**control_count, -1, *blocks.shape[1:])
    quotients = dagger(blocks[0]) @ blocks
    scalar_distances = np.abs(quotients - quotients[..., :1, :1] * np.eye(blocks.shape[2])).max(
        axis=(2, 3)
    )
    bases = []
    # Use the first non-scalar quotient: later ones may be its powers, and more degenerate.
    for column, row in enumerate(np.argmax(scalar_distances > 2 * problem.tolerance, axis=0)):
        if (
            basis := find_gaussian_eigenvectors(quotients[row, column], 2 * problem.tolerance)
        ) is None:
            return None
        bases.append(basis)
    vectors = np.array(bases)
    if (eigenvalues := compute_eigenvalues_in_basis(vectors, quotients, problem.tolerance)) is None:
        return None
    first, last = (
        problem.plan(build_block_diagonal(m)) for m in (dagger(vectors), blocks[0] @ vectors)
    )
    diagonal = plan_diagonal(eigenvalues.ravel(), problem.costs)
    targets = range(control_count, n)
    return compose_plans(n, [(first, targets), (diagonal, range(n)), (last, targets)])


def plan_controlled_gaussians(problem: UnitaryProblem) -> Iterator[Plan | None]:
    """Yield a plan for a block-diagonal matrix whose quotients are Gaussian."""
    form = problem.block_form
    if form is None or count_qubits(form.blocks) < _MIN_TARGETS:
        return
    if not prefilter_gaussians(
        StructurePrefilter(dagger(form.blocks[0]) @ form.blocks, problem.tolerance)
    ).all():
        return
    inner = _plan_in_eigenbases(form.blocks, len(form.frames.input_bases), problem)
    if inner is None and len(form.blocks) > 2:
        inner = _plan_in_eigenbases(form.blocks, 1, problem)
    yield inner and form.frames.wrap_plan(inner)
