"""Pauli matrices, and the dense transform between a matrix and its 4^n Pauli coefficients."""

from functools import reduce
from typing import Any

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, count_qubits, kron

PAULI = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}
PAULI_MATRICES = np.array(list(PAULI.values()))
_TO_PAULI_BASIS = PAULI_MATRICES.reshape(4, 4).conj().T / 2


def word_to_matrix(word: str) -> ComplexArray:
    """Return the matrix of a `word` such as "XIZ", whose first Pauli acts on qubit 0."""
    return reduce(kron, [PAULI[pauli] for pauli in word], np.ones((1, 1), dtype=complex))


def compute_pauli_coefficients(matrices: ComplexArray) -> ComplexArray:
    """Return the coefficients of `matrices` on all words, alphabetically, with shape (..., 4^n).

    A word's index has two bits per qubit, 0 to 3 for I, X, Y and Z, so a product is an XOR.

    >>> compute_pauli_coefficients(PAULI["X"] + PAULI["Z"]).real
    array([0., 1., 0., 1.])
    """
    n = count_qubits(matrices)
    paired_axes = [0, *(1 + axis for qubit in range(n) for axis in (qubit, n + qubit))]
    tensor = matrices.reshape(-1, *[2] * 2 * n).transpose(paired_axes)
    for _ in range(n):  # each round transforms the first qubit and moves it to the end
        tensor = tensor.reshape(len(tensor), 4, -1).swapaxes(1, 2) @ _TO_PAULI_BASIS
    coefficients: ComplexArray = tensor.reshape(*matrices.shape[:-2], -1)
    return coefficients


def coefficients_to_matrix(coefficients: ComplexArray) -> ComplexArray:
    """Return the matrix with the 4^n Pauli `coefficients`, which are in alphabetical order."""
    n = len(coefficients).bit_length() // 2
    for _ in range(n):
        coefficients = coefficients.reshape(4, -1).T @ PAULI_MATRICES.reshape(4, 4)
    axis_order = [*range(0, 2 * n, 2), *range(1, 2 * n, 2)]
    return coefficients.reshape([2] * 2 * n).transpose(axis_order).reshape(2**n, 2**n)


def build_dense_sum(words: IntArray, coefficients: RealArray) -> ComplexArray:
    """Return the matrix of a sum of `words`, as a NumPy array."""
    indices = words @ 4 ** np.arange(words.shape[1])[::-1]
    return coefficients_to_matrix(
        np.bincount(indices, coefficients, 4 ** words.shape[1]).astype(complex)
    )


def compute_word_masks(words: IntArray) -> tuple[IntArray, IntArray, ComplexArray]:
    """Return the bit masks x and z, and the factor f, of each of `words` as f·X^x Z^z."""
    bits = 1 << np.arange(words.shape[1])[::-1]
    factors = np.array([1, 1j, -1, -1j])[(words == 2).sum(axis=1) % 4]
    return ((words == 1) | (words == 2)) @ bits, (words >= 2) @ bits, factors


def build_sparse_sum(words: IntArray, coefficients: RealArray) -> Any:
    """Return the matrix of a sum of `words`, as a SciPy CSR array.

    Words with the same X mask have the same nonzero positions.
    """
    from scipy.sparse import csr_array  # slow to import

    (x_masks, z_masks, factors), size = compute_word_masks(words), 2 ** words.shape[1]
    unique_masks, groups = np.unique(x_masks, return_inverse=True)
    columns = np.arange(size, dtype=np.int32)[:, None] ^ unique_masks.astype(np.int32)
    entries = np.zeros(columns.shape, dtype=complex, order="F")
    for group, mask, value in zip(groups, z_masks, factors * coefficients, strict=True):
        entries[:, group] += np.where(np.bitwise_count(columns[:, group] & mask) & 1, -value, value)
    row_offsets = len(unique_masks) * np.arange(size + 1)
    matrix = csr_array((entries.ravel(), columns.ravel(), row_offsets), shape=(size, size))
    matrix.eliminate_zeros()
    return matrix
