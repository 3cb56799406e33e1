"""Monomial matrices, which are permutations with phases, and linear models of their phases."""

from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, count_qubits
from khk_compile.linalg.tensors import is_within
from khk_compile.synthesis.structure.diagonal.phases import wrap_angles
from khk_compile.tolerances import MAX_MONOMIAL_NOISE


class MonomialMatrix(NamedTuple):
    """The matrix that maps basis state x to `images[x]`, with the phase exp(i·angles[x])."""

    images: IntArray
    angles: RealArray

    @staticmethod
    def from_unitary(unitary: ComplexArray, tolerance: float) -> "MonomialMatrix | None":
        """Return `unitary` as a monomial matrix, or None if it is not one within `tolerance`."""
        if np.abs(unitary[:, 0]).max() < 1 - tolerance:
            return None
        images, states = np.abs(unitary).argmax(axis=0), np.arange(len(unitary))
        residual = unitary.copy()
        residual[images, states] = 0
        if len(np.unique(images)) < len(images) or not is_within(residual, tolerance):
            return None
        return MonomialMatrix(images, np.angle(unitary[images, states]))

    def to_dense(self) -> ComplexArray:
        """Return the dense matrix."""
        matrix = np.zeros((len(self.images),) * 2, dtype=complex)
        matrix[self.images, np.arange(len(matrix))] = np.exp(1j * self.angles)
        return matrix

    def fit_output_angles(self) -> RealArray | None:
        """Return the coefficients of the output bits in a linear model of `angles`, or None.

        The model is linear in the input bits and the output bits, plus any function of the bits
        that the permutation preserves or only negates. The result has shape (qubits,), in radians.
        """
        n = count_qubits(self.images)
        inputs, outputs = unpack_bits(np.arange(2**n), n), unpack_bits(self.images, n)
        differences = inputs[:, :, None] ^ outputs[:, None, :]
        is_preserved = (differences == differences[0]).all(axis=0).any(axis=1)
        # That function cancels between two states that agree on the preserved bits.
        reference_states = (inputs * is_preserved) @ (1 << np.arange(n)[::-1])
        design = np.hstack([inputs, outputs])
        solution = _solve_angles(
            design - design[reference_states], self.angles - self.angles[reference_states]
        )
        return None if solution is None else solution[n:]


def unpack_bits(states: IntArray, num_qubits: int) -> IntArray:
    """Return the bits of `states`, most significant first, with shape (states, num_qubits)."""
    return np.asarray(states[:, None] >> np.arange(num_qubits)[::-1] & 1)


def _solve_angles(design: IntArray, angles: RealArray) -> RealArray | None:
    """Solve `design @ x = angles` modulo 2π by integer row reduction; return None if unsolvable."""
    rows = design.copy()
    right_sides = wrap_angles(angles)
    pivots = []
    for column in range(design.shape[1]):
        while len(nonzero_rows := np.flatnonzero(rows[:, column])):
            magnitudes = np.abs(rows[nonzero_rows])
            pivot = nonzero_rows[np.lexsort((magnitudes.sum(axis=1), magnitudes[:, column]))[0]]
            if len(nonzero_rows) == 1:
                pivots.append((column, rows[pivot].copy(), right_sides[pivot]))
                rows[pivot], right_sides[pivot] = 0, 0
                break
            multiples = np.rint(rows[:, column] / rows[pivot, column]).astype(int)
            multiples[pivot] = 0
            rows -= np.outer(multiples, rows[pivot])
            right_sides = wrap_angles(right_sides - multiples * right_sides[pivot])
    solution = np.zeros(design.shape[1])
    for column, row, right_side in reversed(pivots):
        solution[column] = wrap_angles(right_side - row @ solution) / row[column]
    residual = wrap_angles(angles - design @ solution)
    if np.abs(residual).max() > MAX_MONOMIAL_NOISE:
        return None
    # The elimination amplifies the noise of the angles, so refine by least squares.
    pivot_columns = [column for column, _, _ in pivots]
    solution[pivot_columns] += np.linalg.lstsq(design[:, pivot_columns], residual)[0]
    return solution
