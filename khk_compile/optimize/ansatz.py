"""Parameterised circuits for fits: 4×4 matrices in time order, and their generators."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, RealArray, dagger, kron
from khk_compile.optimize import loops
from khk_compile.pauli.matrices import PAULI_MATRICES

# Indexed by I, X, Y, Z on each of the two qubits.
PAIR_PAULIS = kron(PAULI_MATRICES[:, None], PAULI_MATRICES)


class Ansatz(ABC):
    """`matrices[k]` acts on `pairs[k]`. A parameter x multiplies one of them by exp(i x G)."""

    num_qubits: int
    pairs: IntArray
    matrices: ComplexArray

    @abstractmethod
    def list_generators(self) -> tuple[IntArray, ComplexArray]:
        """Return the index of the matrix that each parameter follows, and its Hermitian G.

        The parameters are in time order, except that a template's free angles come last.
        """

    @abstractmethod
    def apply_step(self, step: RealArray) -> Self:
        """Return a copy of the circuit with each parameter changed by its entry of `step`."""

    @property
    def bits(self) -> IntArray:
        """The row-index bit masks of the two qubits of each matrix, with shape (matrices, 2)."""
        bits: IntArray = 1 << (self.num_qubits - 1 - self.pairs)
        return bits

    def apply(self, columns: ComplexArray) -> ComplexArray:
        """Return the circuit's matrix times `columns`."""
        return apply_matrices(self.bits, self.matrices, columns)


@dataclass(frozen=True, eq=False)
class BlockAnsatz(Ansatz):
    """Free two-qubit blocks. `free[k, a, b]` says whether PAIR_PAULIS[a, b] may rotate block k.

    >>> blocks = BlockAnsatz(3, np.array([[0, 1], [1, 2]]), np.array([np.eye(4)] * 2, complex))
    >>> len(blocks.list_generators()[0])
    27
    """

    num_qubits: int
    pairs: IntArray
    matrices: ComplexArray
    free: BoolArray | None = None

    @cached_property
    def _mask(self) -> BoolArray:
        return select_independent_paulis(self.pairs) if self.free is None else self.free

    def list_generators(self) -> tuple[IntArray, ComplexArray]:
        """Return the block index and the matrix of each free Pauli word."""
        matrix_indices, first, second = np.nonzero(self._mask)
        return matrix_indices, PAIR_PAULIS[first, second]

    def apply_step(self, step: RealArray) -> Self:
        """Return a copy with each block multiplied by exp(i Σ step · word) over its free words."""
        weights = np.zeros(self._mask.shape)
        weights[self._mask] = step
        increments = exponentiate_hermitians(np.tensordot(weights, PAIR_PAULIS))
        return replace(self, matrices=reunitarise(increments @ self.matrices), free=self._mask)


def select_independent_paulis(pairs: IntArray) -> BoolArray:
    """Return which Pauli words are independent parameters, with shape (blocks, 4, 4).

    A one-qubit word is included only in the last block on its qubit, as the next block would absorb
    it.
    """
    is_free = np.zeros((len(pairs), 4, 4), dtype=bool)
    is_free[:, 1:, 1:] = True
    for index in {qubit: index for index, qubit in enumerate(pairs.ravel().tolist())}.values():
        block, is_second = divmod(index, 2)
        (is_free[block, 0, 1:] if is_second else is_free[block, 1:, 0])[:] = True
    return is_free


def exponentiate_hermitians(hermitians: ComplexArray) -> ComplexArray:
    """Return exp(iH) for each H in `hermitians`."""
    values, vectors = np.linalg.eigh(hermitians)
    unitaries: ComplexArray = (vectors * np.exp(1j * values)[..., None, :]) @ dagger(vectors)
    return unitaries


def reunitarise(matrices: ComplexArray) -> ComplexArray:
    """Take one Newton step towards the nearest unitaries, so that rounding does not accumulate."""
    corrected: ComplexArray = 1.5 * matrices - 0.5 * matrices @ dagger(matrices) @ matrices
    return corrected


def apply_matrices(bits: IntArray, matrices: ComplexArray, columns: ComplexArray) -> ComplexArray:
    """Return `columns` after applying `matrices` in order, each on its row of `bits`."""
    bits = np.ascontiguousarray(bits)
    matrices = np.ascontiguousarray(matrices, complex)
    tile = loops.propagate_tile(bits, matrices, to_tile(columns))
    return tile[:, 0] + 1j * tile[:, 1]


def to_tile(columns: ComplexArray) -> RealArray:
    """Return `columns` in the real layout of `loops`, with shape (rows, 2, columns)."""
    return np.ascontiguousarray(np.stack([columns.real, columns.imag], axis=1), float)
