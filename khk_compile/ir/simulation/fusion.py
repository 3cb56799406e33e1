"""Simulate a circuit of gates, after fusing each long run on a few qubits into one matrix.

The recursion puts most of its gates on a few qubits. Runs on the two most used qubits are
multiplied out, then runs on the three most used, and so on while their matrices are smaller than
the states.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from khk_compile.gates import NativeGate
from khk_compile.gates.gate_matrices import classify_shapes
from khk_compile.ir.chunks import GateChunk, iterate_gate_chunks
from khk_compile.ir.simulation.gate_loops import apply_runs
from khk_compile.ir.stack import QUBIT_DTYPE, Stack
from khk_compile.linalg.arrays import ComplexArray, IntArray
from khk_compile.linalg.jit import disable_interpreter

_CACHED_AMPLITUDES = 2**15  # columns go through the circuit in groups that stay in cache
_CHUNK_GATE_COUNT = 2**14  # the most used qubits are chosen again for each chunk of this size
_MIN_FUSION_WORK = 2**21  # gates times amplitudes, below which fusing costs more than it saves
_NO_FUSED_ENTRIES = np.empty(0, dtype=complex)


class FusedGates(NamedTuple):
    """Gates and fused matrices in time order, as `apply_runs` takes them."""

    codes: IntArray  # an index in `matrices`, -1 for a rotation, or -2 minus an offset in `fused`
    qubits: IntArray  # a fused matrix has its first and its last qubit, and the first is 0
    spinors: ComplexArray
    matrices: ComplexArray
    shapes: IntArray
    fused: ComplexArray  # the entries of all fused matrices

    @staticmethod
    def from_chunk(chunk: GateChunk) -> "FusedGates":
        """Return the gates of `chunk`, with a separate matrix for each gate that has an angle."""
        codes, (matrices, shapes) = chunk.codes.astype(np.int64), _build_matrix_tables(chunk.gates)
        for code, gate in enumerate(chunk.gates):
            if gate.has_angle:
                rows = np.flatnonzero(chunk.codes == code)
                codes[rows] = len(matrices) + np.arange(len(rows))
                matrices = np.concatenate([matrices, gate.build_matrices(chunk.angles[rows, None])])
                shapes = classify_shapes(matrices)
        return FusedGates(codes, chunk.qubits, chunk.spinors, matrices, shapes, _NO_FUSED_ENTRIES)

    def apply(self, states: ComplexArray) -> None:
        """Apply all steps in place to `states`, which must be C-contiguous."""
        apply_runs(states.reshape(1, -1), np.array([0]), np.array([len(self.codes)]), *self)

    def compute_products(self, width: int, starts: IntArray, stops: IntArray) -> ComplexArray:
        """Return the matrix of each run starts[i]:stops[i], with shape (runs, 2^width, 2^width).

        The runs must act only on the first `width` qubits.
        """
        matrices = np.zeros((len(starts), 4**width), dtype=complex)
        matrices[:, :: 2**width + 1] = 1
        apply_runs(matrices, starts, stops, *self)
        return matrices.reshape(-1, 2**width, 2**width)


@lru_cache(maxsize=64)
def _build_matrix_tables(gates: tuple[NativeGate, ...]) -> tuple[ComplexArray, IntArray]:
    """Return the 4×4 matrix and the shape code of each of `gates`."""
    matrices = np.array([gate.matrix for gate in gates], dtype=complex).reshape(-1, 4, 4)
    return matrices, classify_shapes(matrices)


def apply_gates(num_qubits: int, stacks: Sequence[Stack], states: ComplexArray) -> ComplexArray:
    """Return the product of the gates in `stacks` times the columns of `states`."""
    result = np.array(states, dtype=complex, order="C")
    for chunk in iterate_gate_chunks(stacks, _CHUNK_GATE_COUNT):
        steps = FusedGates.from_chunk(chunk)
        if len(steps.codes) * result.size < _MIN_FUSION_WORK:
            steps.apply(result)
        else:
            with disable_interpreter():  # too much work to interpret, and it uses BLAS
                result = _apply_fused(num_qubits, steps, result)
    return result


def _apply_fused(num_qubits: int, steps: FusedGates, states: ComplexArray) -> ComplexArray:
    """Return `steps` times `states`, with the runs on the most used qubits fused first."""
    use_counts = np.bincount(steps.qubits.ravel(), minlength=num_qubits)
    qubit_order = np.argsort(-use_counts, kind="stable")
    ranks = np.argsort(qubit_order)
    steps = steps._replace(qubits=ranks.astype(QUBIT_DTYPE)[steps.qubits])
    for width in range(2, num_qubits + 1):
        if 2 * 4**width <= states.size:
            steps = _fuse_runs(steps, width)
    tensor = states.reshape(*[2] * num_qubits, -1).transpose(*qubit_order, num_qubits)
    column_count = max(1, _CACHED_AMPLITUDES >> num_qubits)
    groups = [
        tensor[..., start : start + column_count].copy()
        for start in range(0, states.shape[1], column_count)
    ]
    for group in groups:
        steps.apply(group)
    result = np.concatenate(groups, axis=-1).transpose(*ranks, num_qubits)
    return np.ascontiguousarray(result).reshape(states.shape)


def _fuse_runs(steps: FusedGates, width: int) -> FusedGates:
    """Replace each run on the first `width` qubits that costs more than its matrix would."""
    max_qubits = np.maximum(steps.qubits[:, 0], steps.qubits[:, 1])
    is_inside = np.zeros(len(max_qubits) + 2, dtype=bool)
    is_inside[1:-1] = max_qubits < width
    starts, stops = np.flatnonzero(is_inside[1:] != is_inside[:-1]).reshape(-1, 2).T
    costs = np.where(steps.codes < -1, _estimate_matrix_cost(max_qubits + 1), 1)
    cumulative_costs = np.concatenate([[0], costs.cumsum()])
    reduces_cost = cumulative_costs[stops] - cumulative_costs[starts] > 2 * _estimate_matrix_cost(
        width
    )
    starts, stops = starts[reduces_cost], stops[reduces_cost]
    if not len(starts):
        return steps
    entries = steps.compute_products(width, starts, stops).ravel()
    codes, qubits = steps.codes.copy(), steps.qubits.copy()
    codes[starts] = -2 - (len(steps.fused) + 4**width * np.arange(len(starts)))
    qubits[starts] = 0, width - 1
    deltas = np.zeros(len(codes) + 1, dtype=np.int8)
    deltas[starts + 1] += 1
    deltas[stops] -= 1
    retained = np.flatnonzero(deltas.cumsum()[:-1] == 0)
    return steps._replace(
        codes=codes[retained],
        qubits=qubits.take(retained, axis=0),
        spinors=steps.spinors.take(retained, axis=0),
        fused=np.concatenate([steps.fused, entries]),
    )


def _estimate_matrix_cost(width: IntArray | int) -> IntArray:
    """Return the time to apply a dense matrix on `width` qubits, in units of one gate.

    BLAS does several times more arithmetic than the gate loops in the same time.
    """
    return np.asarray(1 + np.ldexp(0.25, width))
