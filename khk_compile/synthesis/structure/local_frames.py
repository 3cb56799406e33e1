"""Local changes of basis and qubit permutations on both sides of a unitary.

A frame is an orthonormal basis of one qubit. A qubit has an involution if U P = P' U for one-qubit
Pauli operators P and P' along any axes. In the eigenbases of P and P', U is then block diagonal, so
that qubit is a control.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, RealArray, count_qubits, dagger
from khk_compile.linalg.tensors import (
    apply_matrix,
    is_within,
    list_other_qubits,
    reorder_qubits,
    restore_unitarity,
)
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.synthesis.structure.plans import (
    Plan,
    build_local_subplans,
    build_permutation_subplan,
    complete_permutation,
    compose_plans,
)
from khk_compile.synthesis.structure.probes import ProbeResponse, get_probe_vectors
from khk_compile.tolerances import NEGLIGIBLE

_PRODUCT_SWEEP_COUNT = 3


def compute_eigenbasis(axis: RealArray) -> ComplexArray:
    """Return the eigenvectors of the Pauli operator along `axis` as columns, +1 first."""
    if np.hypot(axis[0], axis[1]) <= NEGLIGIBLE / 100 and axis[2] > 0:
        return np.eye(2, dtype=complex)
    frame: ComplexArray = np.linalg.eigh(-np.tensordot(axis, PAULI_MATRICES[1:], 1))[1]
    return frame


def apply_local_gates(gates: ComplexArray, columns: ComplexArray) -> ComplexArray:
    """Apply the one-qubit gate `gates[q]` to qubit q of `columns`, for each q."""
    for qubit, gate in enumerate(gates):
        columns = apply_matrix(gate, [qubit], columns)
    return columns


def find_nearest_product(unitary: ComplexArray, max_distance: float) -> ComplexArray | None:
    """Return one-qubit gates whose tensor product is nearest to `unitary`, up to a phase.

    The shape is (qubits, 2, 2). Return None if the distance on a probe exceeds `max_distance`.
    """
    n, row = count_qubits(unitary), int(np.abs(unitary[:, 0]).argmax())
    bits = 1 << np.arange(n)[::-1]
    slices = [unitary[np.ix_([row & ~bit, row | bit], [0, bit])] for bit in bits]
    gates = restore_unitarity(np.array(slices), np.inf)
    probe = get_probe_vectors(len(unitary), 1)[0]
    undone = apply_local_gates(dagger(gates), unitary @ probe)
    if np.linalg.norm(undone - np.vdot(probe, undone) * probe) > max_distance:
        return None
    for _ in range(_PRODUCT_SWEEP_COUNT):
        remainder = apply_local_gates(dagger(gates), unitary)
        views = (remainder.reshape(2**q, 2, bit, 2**q, 2, bit) for q, bit in enumerate(bits))
        traces = np.array([np.einsum("aibajb->ij", part) for part in views])
        gates = gates @ restore_unitarity(traces, np.inf)
    return gates


class LocalFrames(NamedTuple):
    """A qubit order and one-qubit bases, for the inputs and for the outputs of a unitary.

    Qubit i of the transformed matrix is qubit `inputs[i]` in the basis `input_bases[i]` on the
    input side, and qubit `outputs[i]` in the basis `output_bases[i]` on the output side. A basis
    has its states as columns. Trailing qubits without a basis keep the computational one.
    """

    inputs: Sequence[int]
    outputs: Sequence[int]
    input_bases: ComplexArray
    output_bases: ComplexArray

    @staticmethod
    def from_axes(
        inputs: Sequence[int],
        outputs: Sequence[int],
        axes: Sequence[RealArray] | RealArray,
        output_axes: Sequence[RealArray] | RealArray,
    ) -> "LocalFrames":
        """Return the frames that map the input `axes` and the `output_axes` to Z."""
        input_bases, output_bases = (
            np.array([compute_eigenbasis(axis) for axis in side_axes])
            for side_axes in (axes, output_axes)
        )
        return LocalFrames(inputs, outputs, input_bases, output_bases)

    def transform(self, unitary: ComplexArray) -> ComplexArray:
        """Return `unitary` expressed in these frames."""
        matrix = apply_local_gates(
            dagger(self.output_bases), reorder_qubits(unitary, self.outputs, self.inputs)
        )
        return np.ascontiguousarray(apply_local_gates(self.input_bases.mT, matrix.T).T)

    def wrap_plan(self, inner_plan: Plan) -> Plan:
        """Return a plan for the original matrix, given `inner_plan` for the transformed one."""
        input_gates = build_local_subplans(
            dagger(self.input_bases), self.inputs[: len(self.input_bases)]
        )
        output_gates = build_local_subplans(
            self.output_bases, self.outputs[: len(self.output_bases)]
        )
        permutation = build_permutation_subplan(self.inputs, self.outputs)
        return compose_plans(
            len(self.inputs), [*input_gates, (inner_plan, self.inputs), permutation, *output_gates]
        )


def find_involutions(response: ProbeResponse, tolerance: float) -> dict[int, tuple[int, RealArray]]:
    """Find qubits with U P = P' U; map each input qubit to its output and the axes of P, P'.

    `response` is that of one matrix. The axes have shape (2, 3). No output qubit occurs twice.
    """
    involutions: dict[int, tuple[int, RealArray]] = {}
    _, sources, images = response.find_involution_candidates(tolerance)
    for source, image in zip(sources.tolist(), images.tolist(), strict=True):
        if source in involutions or any(image == other for other, _ in involutions.values()):
            continue
        # Solve U σ v - σ U v = 0 directly: the overlaps are quadratic and lose half the digits.
        terms = np.concatenate(
            [response.pauli_before[0, :, source], -response.pauli_after[0, :, image]], 1
        )
        rows = np.ascontiguousarray(terms.swapaxes(0, 1)).reshape(6, -1).view(float)
        vectors, singular_values, _ = np.linalg.svd(rows, full_matrices=False)
        if singular_values[-1] <= 2 * tolerance * np.sqrt(len(terms)):
            involutions[source] = (
                image,
                vectors[:, -1].reshape(2, 3) * np.copysign(1, vectors[2, -1]),
            )
    return involutions


class BlockDiagonalForm(NamedTuple):
    """A unitary that, in `frames`, applies `blocks[x]` when its first qubits are in state x."""

    frames: LocalFrames
    blocks: ComplexArray


def find_controls(
    unitary: ComplexArray, response: ProbeResponse, tolerance: float
) -> BlockDiagonalForm | None:
    """Return the block-diagonal form of `unitary` within `tolerance`, or None without controls."""
    if not (involutions := find_involutions(response, tolerance)):
        return None
    images = {source: image for source, (image, _) in involutions.items()}
    targets = list_other_qubits(count_qubits(unitary), list(images))
    outputs = [*images.values(), *complete_permutation(images, targets)]
    axes = np.stack([axis_pair for _, axis_pair in involutions.values()], axis=1)
    frames = LocalFrames.from_axes([*images, *targets], outputs, *axes)
    block_count = 2 ** len(images)
    remainder = frames.transform(unitary).reshape(
        block_count, len(unitary) // block_count, block_count, -1
    )
    blocks = np.einsum("xixj->xij", remainder).copy()
    np.einsum("xixj->xij", remainder)[...] = 0
    if not is_within(remainder.reshape(unitary.shape), tolerance):
        return None
    return BlockDiagonalForm(frames, restore_unitarity(blocks, tolerance))
