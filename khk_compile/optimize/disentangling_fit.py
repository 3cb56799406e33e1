"""Fitting a circuit whose inverse disentangles one qubit from a few columns."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, dagger
from khk_compile.optimize.ansatz import apply_matrices
from khk_compile.optimize.array_algebra import ArrayAlgebra
from khk_compile.optimize.levenberg_marquardt import FitPoint
from khk_compile.optimize.template import TemplateAnsatz


@dataclass(frozen=True, eq=False)
class DisentanglingProblem:
    """The least-squares problem for a circuit V such that V† · `columns` has qubit 0 in |0⟩.

    The residual is the lower half of V† · `columns`, so each column is weighted by its norm.
    """

    columns: ComplexArray
    algebra: ArrayAlgebra | None = None  # of the accelerator, or None for the processor

    @property
    def scale(self) -> float:
        """The ratio of the error to the norm of the residual."""
        return float(np.linalg.norm(self.columns))

    def evaluate(self, ansatz: TemplateAnsatz) -> FitPoint[TemplateAnsatz]:
        """Evaluate the residual at `ansatz`. Its `intermediate` is V† · `columns`."""
        if self.algebra is None:
            inverses = dagger(ansatz.matrices[::-1])
            preimages = apply_matrices(ansatz.bits[::-1], inverses, self.columns)
        else:
            preimages = dagger(self.algebra.compute_unitary(ansatz)) @ self.columns
        discarded = preimages[len(preimages) // 2 :].ravel().view(float)
        return FitPoint(
            ansatz, np.ones(1), preimages, discarded / self.scale, float(np.linalg.norm(discarded))
        )

    def compute_jacobian(
        self, point: FitPoint[TemplateAnsatz], dtype: type[np.floating]
    ) -> RealArray:
        """Return the Jacobian at `point`, such that a step lowers the residual by step @ jacobian.

        The basis states ⟨b| with qubit 0 in |1⟩ and the columns are propagated through the circuit
        together. The row of a generator G is i ⟨b|G|columns⟩, evaluated where G acts.
        """
        ansatz = point.ansatz
        size, count = self.columns.shape
        half = size // 2
        bras = np.eye(size)[half:]
        kets = point.intermediate * (1j / self.scale)
        if self.algebra is not None:
            jacobian: RealArray = self.algebra.compute_jacobian(ansatz, bras, kets, _to_rows, dtype)
            return jacobian
        block_indices, generators = ansatz.list_generators()
        starts = np.searchsorted(block_indices, np.arange(len(ansatz.pairs) + 1))
        stacked = np.hstack([bras.T, kets])
        rows = np.empty((len(block_indices), half, count), np.result_type(dtype, np.complex64))
        for step, bits in enumerate(ansatz.bits.tolist()):
            order = _sort_rows_by_bits(size, *bits)
            block_rows = slice(starts[step], starts[step + 1])
            propagated = (ansatz.matrices[step] @ stacked[order].reshape(4, -1)).reshape(size, -1)
            stacked[order] = propagated
            products = generators[block_rows] @ propagated[:, half:].reshape(4, -1)
            rows[block_rows] = dagger(propagated[:, :half]) @ products.reshape(-1, size, count)
        return _to_rows(rows)

    def take_step(
        self, point: FitPoint[TemplateAnsatz], step: RealArray
    ) -> FitPoint[TemplateAnsatz]:
        """Return the point after applying `step` to the ansatz of `point`."""
        return self.evaluate(point.ansatz.apply_step(step))


def _to_rows(matrices: ComplexArray) -> RealArray:
    """Flatten the last two axes of `matrices`, with real and imaginary parts interleaved."""
    return matrices.reshape(*matrices.shape[:-2], -1).view(matrices.real.dtype)


@cache
def _sort_rows_by_bits(size: int, first_mask: int, second_mask: int) -> IntArray:
    """Return the indices below `size`, sorted by the bits `first_mask` and `second_mask`."""
    rows = np.arange(size)
    return np.argsort(2 * (rows & first_mask > 0) + (rows & second_mask > 0), kind="stable")
