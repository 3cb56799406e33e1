"""Fitting a circuit to a few columns: V · inputs ≈ outputs, up to a phase.

The inputs go forwards through the first half of the circuit and the outputs backwards through the
second, and they are compared in the middle. That halves the propagation of each derivative.
"""

import math
from dataclasses import dataclass

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger
from khk_compile.optimize.ansatz import Ansatz, apply_matrices, to_tile
from khk_compile.optimize.levenberg_marquardt import (
    FitLimits,
    FitPoint,
    LeastSquaresProblem,
    solve_least_squares,
)
from khk_compile.optimize.linear_algebra import LAPACK, LinearAlgebra
from khk_compile.optimize.loops import propagate_derivatives
from khk_compile.tolerances import COLUMN_RESIDUAL


@dataclass(frozen=True, eq=False)
class ColumnFitProblem:
    """Columns to fit, up to a global phase. The error is the Frobenius norm of the difference."""

    inputs: ComplexArray
    outputs: ComplexArray

    @property
    def scale(self) -> float:
        """The error divided by the norm of the residual."""
        return math.sqrt(self.inputs.shape[1])

    def evaluate[A: Ansatz](self, ansatz: A) -> FitPoint[A]:
        """Return the residual of `ansatz`, with the phased inputs at its midpoint as `middle`."""
        midpoint, bits = len(ansatz.pairs) // 2, ansatz.bits
        forward_columns = apply_matrices(bits[:midpoint], ansatz.matrices[:midpoint], self.inputs)
        backward_columns = apply_matrices(
            bits[midpoint:][::-1], dagger(ansatz.matrices[midpoint:][::-1]), self.outputs
        )
        phases = np.exp(1j * np.angle([np.vecdot(forward_columns.T, backward_columns.T).sum()]))
        middle = forward_columns * phases
        difference = to_tile(backward_columns - middle).ravel()
        error = float(np.linalg.norm(difference))
        return FitPoint(ansatz, phases, middle, difference / self.scale, error)

    def compute_jacobian[A: Ansatz](
        self, point: FitPoint[A], dtype: type[np.floating]
    ) -> RealArray:
        """Return J such that a step lowers the residual by step @ J; the last row is the phase."""
        ansatz = point.ansatz
        (size, column_count) = self.inputs.shape
        matrix_indices, generators = ansatz.list_generators()
        bits, matrix_count = ansatz.bits, len(ansatz.pairs)
        split = int(np.searchsorted(matrix_indices, matrix_count // 2))
        rows = np.empty((len(matrix_indices) + 1, size, 2, column_count), dtype)
        rows[-1] = to_tile(1j * point.intermediate / self.scale)

        def fill_rows(steps: slice, parameters: slice, backwards: bool) -> None:
            """Fill the rows of `parameters`, whose generators lie within the matrices `steps`."""
            order = slice(None, None, -1 if backwards else 1)
            matrices = ansatz.matrices[steps][order]
            start = self.inputs * point.phases
            positions = matrix_indices[parameters][order] + 1
            if backwards:
                matrices = dagger(matrices)
                start = self.outputs
                positions = matrix_count - positions
            complex_type = np.result_type(dtype, np.complex64)
            propagate_derivatives(
                bits[steps][order].copy(),
                np.ascontiguousarray(matrices, complex_type),
                bits[matrix_indices[parameters][order]],
                np.ascontiguousarray(1j * generators[parameters][order], complex_type),
                positions,
                to_tile(start / self.scale).astype(dtype),
                np.arange(len(matrix_indices))[parameters][order].copy(),
                rows,
            )

        fill_rows(slice(matrix_count // 2), slice(split), backwards=False)
        fill_rows(
            slice(matrix_count // 2, matrix_count),
            slice(split, len(matrix_indices)),
            backwards=True,
        )
        return rows.reshape(len(rows), -1)

    def take_step[A: Ansatz](self, point: FitPoint[A], step: RealArray) -> FitPoint[A]:
        """Return the point after `step`. Its last entry is ignored, as the phase is recomputed."""
        return self.evaluate(point.ansatz.apply_step(step[:-1]))


def fit_columns[A: Ansatz](
    problem: LeastSquaresProblem[A],
    ansatz: A,
    limits: FitLimits,
    damping: float = 0.1,
    algebra: LinearAlgebra = LAPACK,
) -> FitPoint[A]:
    """Run Levenberg-Marquardt from `ansatz`, at a cost linear in the size of the columns.

    >>> from khk_compile.optimize.ansatz import BlockAnsatz
    >>> start = BlockAnsatz(3, np.array([[0, 1], [1, 2]]), np.array([np.eye(4)] * 2, complex))
    >>> state = sample_columns(3, 1, np.random.default_rng(0))
    >>> fit_columns(ColumnFitProblem(np.eye(8, 1), state), start, FitLimits()).error < 1e-13
    True
    """
    rounding_error = COLUMN_RESIDUAL * problem.scale * math.sqrt(len(ansatz.pairs) + 16)
    start = problem.evaluate(ansatz)
    return solve_least_squares(problem, start, limits, rounding_error, damping, algebra)


def sample_columns(num_qubits: int, count: int, rng: np.random.Generator) -> ComplexArray:
    """Return min(`count`, 2^`num_qubits`) Haar-random orthonormal columns."""
    size = 2**num_qubits
    return np.linalg.qr(rng.normal(size=(size, 2 * min(count, size))).view(complex))[0]
