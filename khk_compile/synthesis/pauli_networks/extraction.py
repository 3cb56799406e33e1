"""Convert gates to Pauli rotations, with as few non-Clifford rotations as possible."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import schur

from khk_compile.ir import FactorDAG, PauliRotation
from khk_compile.ir.gate_table import accumulate_offsets
from khk_compile.ir.parameters import Expression
from khk_compile.ir.stack import Stack
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    count_qubits,
    dagger,
)
from khk_compile.linalg.distinct_rows import find_distinct_rows
from khk_compile.linalg.kak import compute_kak
from khk_compile.pauli.matrices import PAULI_MATRICES, compute_pauli_coefficients
from khk_compile.pauli.rotations import QUARTER_TURN, Rotations
from khk_compile.pauli.words import X, Y, Z, compute_anticommutation, encode_words, indices_to_words
from khk_compile.tolerances import CLIFFORD_ANGLE

_MAX_BLOCK_WIDTH = 5  # a wider matrix is left to the recognisers
# The identity, and the rotations by -π/2 about X and Y.
_AXIS_CHANGES = np.array(
    [PAULI_MATRICES[0], *(PAULI_MATRICES[0] + 1j * PAULI_MATRICES[[X, Y]]) / np.sqrt(2)]
)
# Maps the entries of a matrix to its first column between each two axis changes.
_FIRST_COLUMNS = np.einsum("lri,fj->ijrlf", _AXIS_CHANGES, _AXIS_CHANGES[..., 0]).reshape(4, -1)


class ExtractedRotations(NamedTuple):
    """The gates of a DAG as rotations.

    Attributes:
        rotations: The rotations, in time order.
        nodes: The gate that each rotation belongs to.
        phases: The global phase of each gate, or NaN if it has no short form as rotations.
    """

    rotations: Rotations
    nodes: IntArray
    phases: RealArray


class _RotationTemplate(NamedTuple):
    """Gate g is the rotations about all `words` by angles[g], times the phase phases[g].

    A phase of NaN marks a gate that does not have this form.
    """

    words: IntArray
    angles: RealArray
    phases: RealArray


def extract_rotations(dag: FactorDAG) -> ExtractedRotations:
    """Return the Pauli rotations of each gate of `dag` that has a short form as rotations."""
    phases = np.full(len(dag), np.nan)
    stacks = [stack for stack in dag.stacks_of(PauliRotation) if stack.traits["word"].strip("I")]
    rotation_lists = [_concatenate_rotation_stacks(stacks)] if stacks else []
    node_arrays = [np.empty(0, dtype=np.int64), *(stack.nodes for stack in stacks)]
    phases[np.concatenate(node_arrays)] = 0
    for source in dag.stacks:
        if source.kind.HAS_MATRIX and source.width <= _MAX_BLOCK_WIDTH:
            for stack, template in _decompose_matrices(source):
                rows, slots = template.angles.nonzero()
                words = template.words[slots]
                angles = template.angles[rows, slots]
                rotation_lists.append(Rotations.from_words(words, angles, stack.qubits[rows]))
                node_arrays.append(stack.nodes[rows])
                phases[stack.nodes] = template.phases
    nodes = np.concatenate(node_arrays)
    order = nodes.argsort(kind="stable")
    return ExtractedRotations(
        Rotations.concatenate(rotation_lists).select(order), nodes[order], phases
    )


def to_floats(angles: Any) -> RealArray:
    """Return a float copy of the array `angles`, with NaN for each symbolic expression."""
    if angles.dtype == object:
        angles = [np.nan if isinstance(angle, Expression) else angle for angle in angles]
    return np.array(angles, dtype=float)


def is_multiple(angles: RealArray, period: float) -> BoolArray:
    """Return whether each of `angles` is a multiple of `period`, up to rounding."""
    return np.asarray(np.abs(angles - period * np.rint(angles / period)) <= CLIFFORD_ANGLE)


def _concatenate_rotation_stacks(stacks: list[Stack]) -> Rotations:
    """Convert all `stacks` in one batch, since each word of a Hamiltonian has its own stack."""
    paulis = encode_words(["".join([stack.traits["word"] * len(stack) for stack in stacks])])[0]
    qubits = np.concatenate([stack.qubits for stack in stacks], axis=None)
    widths = np.repeat([stack.width for stack in stacks], [*map(len, stacks)])
    entries = np.flatnonzero(paulis)
    angles: list[Any] = [
        [Expression(slopes, constant) for constant in stack.values.tolist()]
        if (slopes := stack.traits["slopes"])
        else stack.values
        for stack in stacks
    ]
    offsets = entries.searchsorted(accumulate_offsets(widths))
    return Rotations(offsets, qubits[entries], paulis[entries], np.concatenate(angles))


def _decompose_matrices(stack: Stack) -> Iterator[tuple[Stack, _RotationTemplate]]:
    """Yield the rows of `stack` that each decomposition accepts, with their template."""
    decomposers = {1: [_decompose_euler], 2: [_decompose_commuting, _decompose_kak]}
    for decompose in decomposers.get(stack.width, [_decompose_commuting]):
        matrices, labels = find_distinct_rows(stack.matrices())
        words, angles, phases = decompose(matrices)
        angles[np.abs(angles) <= CLIFFORD_ANGLE] = 0
        is_decomposed = ~np.isnan(phases[labels])
        labels = labels[is_decomposed]
        yield stack.select(is_decomposed), _RotationTemplate(words, angles[labels], phases[labels])
        if not len(stack := stack.select(~is_decomposed)):
            break


def _decompose_euler(matrices: ComplexArray) -> _RotationTemplate:
    """Return Euler angles, about the axes that maximise the number of multiples of π/2."""
    phases = np.angle(np.linalg.det(matrices)) / 2
    su2_entries = matrices.reshape(-1, 4) * np.exp(-1j * phases)[:, None]
    a, b = np.split(su2_entries @ _FIRST_COLUMNS, 2, axis=1)
    # Where the middle angle is 0 or π, the outer two are about one axis and merge.
    angle_sum = np.where(np.abs(a) <= CLIFFORD_ANGLE / 2, 2 * np.angle(b), -2 * np.angle(a))
    angle_difference = np.where(np.abs(b) <= CLIFFORD_ANGLE / 2, angle_sum, 2 * np.angle(b))
    middle = 2 * np.arctan2(np.abs(b), np.abs(a))
    euler = np.array(
        [(angle_sum - angle_difference) / 2, middle, (angle_sum + angle_difference) / 2]
    )
    best = is_multiple(euler, QUARTER_TURN).sum(axis=0).argmax(axis=1)
    last, first = QUARTER_TURN * np.eye(3)[np.array(divmod(best, 3)), 1:]
    angles = np.hstack([first, euler[:, np.arange(len(best)), best].T, last])
    return _RotationTemplate(np.array([[X, Y, Z, Y, Z, X, Y]]).T, angles, phases)


def _decompose_commuting(matrices: ComplexArray) -> _RotationTemplate:
    """Return the Pauli terms of the logarithm if they commute, as for a CNOT or an excitation."""
    triangles, vectors = schur(matrices, output="complex")
    angles = np.angle(triangles.diagonal(axis1=1, axis2=2))
    # The branch cut goes in the widest gap, so that equal eigenvalues get equal angles.
    sorted_angles = np.sort(angles)
    widest_gap = np.diff(sorted_angles, append=sorted_angles[:, :1] + 2 * np.pi).argmax(
        axis=1, keepdims=True
    )
    is_below_cut = angles <= np.take_along_axis(sorted_angles, widest_gap, axis=1)
    angles += 2 * np.pi * (is_below_cut & (widest_gap < angles.shape[1] - 1))
    coefficients = compute_pauli_coefficients(vectors * angles[:, None] @ dagger(vectors)).real
    is_present = np.abs(coefficients) > CLIFFORD_ANGLE / 2
    indices = 1 + np.flatnonzero(is_present[:, 1:].any(axis=0))
    words = indices_to_words(indices, count_qubits(matrices))
    counts = is_present[:, indices].astype(np.float32)
    has_anticommuting_terms = (counts @ compute_anticommutation(words) * counts).any(axis=1)
    phases = np.where(has_anticommuting_terms, np.nan, coefficients[:, 0])
    return _RotationTemplate(words, -2 * coefficients[:, indices], phases)


def _decompose_kak(matrices: ComplexArray) -> _RotationTemplate:
    """Return the KAK form. The arbitrary rotations that it gives a Clifford merge and cancel."""
    decomposition = compute_kak(matrices)
    local_gates = spinors.to_matrices(
        np.concatenate([decomposition.right, decomposition.left], axis=1)
    )
    axes, euler, phases = _decompose_euler(local_gates.reshape(-1, 2, 2))
    local_words = np.kron(np.eye(2, dtype=int), axes)
    before, after = np.split(euler.reshape(len(matrices), -1), 2, axis=1)
    return _RotationTemplate(
        np.vstack([local_words, [[X, X], [Y, Y], [Z, Z]], local_words]),
        np.hstack([before, -2 * decomposition.coordinates, after]),
        np.angle(decomposition.phase) + phases.reshape(-1, 4).sum(axis=1),
    )
