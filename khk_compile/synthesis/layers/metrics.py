"""The Gram matrix of the derivatives of a brickwork, which light cones make exact and banded.

A gate G varies as exp(-i Σ s_P P) G, over the 15 Pauli words P on its qubits. Each function yields
the blocks between different gates, or of a gate with itself, once.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger, kron
from khk_compile.pauli.matrices import PAULI_MATRICES

_WORDS = kron(PAULI_MATRICES[:, None], PAULI_MATRICES).reshape(16, 4, 4)
GENERATORS = _WORDS[1:]


class GramBlocks(NamedTuple):
    """The 15×15 blocks between each gate (`layer`, c) and the gate (`other_layer`, c + `shift`)."""

    layer: int
    other_layer: int
    shift: int
    values: RealArray  # with the shape (cells, 15, 15)


def iterate_operator_blocks(gates: ComplexArray) -> Iterator[GramBlocks]:
    """Yield the blocks for the process fidelity: two-point functions at infinite temperature.

    Only the gates in both light cones count. They form a rectangle, `row` steps to one side of the
    first gate and `column` steps to the other. It is contracted along its longer side.
    """
    layer_count, cell_count = gates.shape[:2]
    transfers = (dagger(_WORDS.reshape(16, 16).T) @ kron(gates, gates.conj())) @ (
        _WORDS.reshape(16, 16).T / 4
    )
    transfers = np.ascontiguousarray(transfers.real)
    mirror = np.arange(16).reshape(4, 4).T.ravel()
    for layer in range(layer_count):
        yield GramBlocks(layer, layer, 0, np.broadcast_to(np.eye(15), (cell_count, 15, 15)))
        reach = layer_count - 1 - layer
        split = reach // 2
        for direction, words, max_row, min_column in (
            (1, np.arange(16), split, 0),
            (-1, mirror, reach - split - 1, split + 1),
        ):
            # One leg for each row, and one that moves from row to row within a column.
            state = np.tile(np.eye(16)[words, 1:], (cell_count, 1, 1))
            for column in range(reach + 1 if max_row >= 0 else 0):
                row_count = min(max_row, reach - column) + 1
                for row in range(column == 0, row_count):
                    other_layer = layer + row + column
                    shift = (layer % 2 + direction * (row - column)) // 2
                    transfer = np.roll(transfers[other_layer], -shift, 0)[:, words][:, :, words]
                    # The identity enters the first row and the first column.
                    inputs = slice(4 if row == 0 else 16) if column else slice(0, 16, 4)
                    transfer = np.ascontiguousarray(transfer[:, None, :, inputs])
                    state = transfer @ state.reshape(cell_count, 4**row, transfer.shape[-1], -1)
                    if column >= min_column:
                        values = state[:, 0, words[1:], :15].swapaxes(1, 2)
                        yield GramBlocks(layer, other_layer, shift, values)
                # The moving leg leaves, and so does a row that no later column has.
                retained_count = min(row_count, reach - column)
                state = state.reshape(cell_count, 4**retained_count, -1, 15)[:, :, 0]


def iterate_state_blocks(gates: ComplexArray) -> Iterator[GramBlocks]:
    """Yield the blocks for the fidelity of the image of |0...0⟩: the Fubini-Study metric.

    Each generator is moved back to the input, where it changes only the cells of its light cone.
    """
    layer_count, cell_count = gates.shape[:2]
    tangents = [_compute_tangents(gates[: layer + 1]) for layer in range(layer_count)]

    def restrict(layer: int, start: int, count: int) -> RealArray:
        """Return the tangents on `count` of their cells from `start`, with the others in |00⟩."""
        part = tangents[layer].reshape(cell_count, 4**start, 4**count, -1, 15)[:, 0, :, 0]
        return np.concatenate([part.real, part.imag], axis=1)

    for layer, other in combinations_with_replacement(range(layer_count), 2):
        for offset in range(-other * (layer != other), layer + 1):  # between the first cells
            start = max(offset, 0)
            count = min(layer + 1, offset + other + 1) - start
            shift = offset - layer // 2 + other // 2
            others = np.roll(restrict(other, start - offset, count), -shift, 0)
            values = restrict(layer, start, count).swapaxes(1, 2) @ others
            yield GramBlocks(layer, other, shift, values)


def _compute_tangents(gates: ComplexArray) -> ComplexArray:
    """Return V† P V |0...0⟩ without its part along |0...0⟩, for each P after the last layer of V.

    The shape is (cells, 4^layers, 15), on the cells from c - (layers - 1) // 2 on.
    """
    last, cell_count = len(gates) - 1, gates.shape[1]
    cone = [
        (np.roll(gates[layer], -((last % 2 - last + layer) // 2 + index), 0), layer + 2 * index)
        for layer in range(last + 1)
        for index in range(last - layer + 1)
    ]
    state = np.tile(np.eye(1, 4 ** (last + 1), dtype=complex), (cell_count, 1))
    for gate, site in cone:
        state = gate[:, None] @ state.reshape(cell_count, 2**site, 4, -1)
    state = np.einsum("pij,cajb->caibp", GENERATORS, state, optimize=True)
    for gate, site in cone[::-1]:
        state = dagger(gate)[:, None] @ state.reshape(cell_count, 2**site, 4, -1)
    state = state.reshape(cell_count, -1, 15)
    state[:, 0] = 0
    return np.asarray(state)
