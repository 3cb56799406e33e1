"""The Khaneja-Glaser bases of su(2^n), and projections onto the subspaces that they span."""

from itertools import product
from typing import Any

import numpy as np

from khk_compile.core.options import check_choice, check_count
from khk_compile.core.validation import validate_matrix
from khk_compile.errors import InputError
from khk_compile.linalg.arrays import ComplexArray, count_qubits
from khk_compile.pauli.cartan_words import list_cartan_words
from khk_compile.pauli.matrices import (
    coefficients_to_matrix,
    compute_pauli_coefficients,
    word_to_matrix,
)

BASES = ("G", "K", "M", "K0", "K1", "H", "F")
_LAST_PAULIS = {"G": "IXYZ", "K": "IZ", "M": "XY", "K0": "I", "K1": "Z"}
_MAX_WORD_QUBITS = 10
_MAX_ENTRIES = 2**26  # a gigabyte of matrices
_PAULI_TO_DIGIT = str.maketrans("IXYZ", "0123")


def basis_words(name: str, num_qubits: int) -> list[str]:
    """Return the Pauli words of G_n, K_n, M_n, K_n0, K_n1, H_n or F_n, in alphabetical order.

    Args:
        name: "G", "K", "M", "K0", "K1", "H" or "F".
        num_qubits: From 2 to 10; "K0" and "K1" start at 3.

    Returns:
        The words, with qubit 0 first.

    Raises:
        InputError: There is no such basis.

    >>> basis_words("H", 3), basis_words("K", 2)
    (['IIX', 'XXX', 'YYX', 'ZZX'], ['IX', 'IY', 'IZ', 'XI', 'YI', 'ZI'])
    """
    check_choice("the basis", name, BASES)
    check_count("num_qubits", num_qubits)
    min_qubits = 3 if name in ("K0", "K1") else 2
    if not min_qubits <= num_qubits <= _MAX_WORD_QUBITS:
        raise InputError(
            f"the basis {name} needs {min_qubits} to {_MAX_WORD_QUBITS} qubits, got {num_qubits}"
        )
    if name in ("H", "F"):
        if num_qubits == 2:
            return ["XX", "YY", "ZZ"] if name == "H" else []
        return list_cartan_words(name.lower(), num_qubits)
    words = ["".join(paulis) for paulis in product("IXYZ", repeat=num_qubits)][1:]
    if num_qubits == 2:  # the base case splits local words (K) from non-local ones (M)
        return [word for word in words if name == "G" or ("I" in word) == (name == "K")]
    words = [word for word in words if word[-1] in _LAST_PAULIS[name]]
    return words[1:] if name == "K1" else words  # I...IZ is in K_n, but in neither of its parts


def basis(name: str, num_qubits: int) -> ComplexArray:
    """Return the basis `name` as a stack of matrices, (i/2)·word for each of `basis_words`.

    Args:
        name: As for `basis_words`.
        num_qubits: As for `basis_words`.

    Returns:
        An array with a matrix for each word.

    Raises:
        InputError: There is no such basis, or it would take over a gigabyte.

    >>> basis("F", 4).shape
    (7, 16, 16)
    """
    words, size = basis_words(name, num_qubits), 2**num_qubits
    if len(words) * size**2 > _MAX_ENTRIES:
        raise InputError(
            f"the basis {name} on {num_qubits} qubits is too large as matrices; use basis_words"
        )
    elements: ComplexArray = 0.5j * np.array([word_to_matrix(word) for word in words]).reshape(
        -1, size, size
    )
    return elements


def coefficients(element: Any, name: str = "G") -> dict[str, float]:
    """Return the coefficient in `element` of each (i/2)·word of the basis `name`.

    Args:
        element: An anti-Hermitian matrix.
        name: The basis, as for `basis_words`.

    Returns:
        The real coefficients, by word.

    Raises:
        InputError: The matrix is invalid, or there is no such basis.

    >>> coefficients(3 * basis("F", 3)[1], "F")
    {'XXZ': 0.0, 'YYZ': 3.0, 'ZZZ': 0.0}
    """
    matrix = validate_matrix(element)
    all_coefficients = 2 * compute_pauli_coefficients(matrix).imag + 0.0
    return {
        word: float(all_coefficients[_to_word_index(word)])
        for word in basis_words(name, count_qubits(matrix))
    }


def project(element: Any, name: str) -> ComplexArray:
    """Return the orthogonal projection of `element` onto the real span of the basis `name`.

    Args:
        element: Any square matrix on qubits.
        name: The basis, as for `basis_words`.

    Returns:
        An anti-Hermitian matrix of the same size.

    Raises:
        InputError: The matrix is invalid, or there is no such basis.

    >>> h = basis("H", 3)[0]
    >>> bool(np.allclose(project(h, "M"), h)), bool(np.allclose(project(h, "K"), 0))
    (True, True)
    """
    matrix = validate_matrix(element)
    projected = np.zeros(matrix.size, dtype=complex)
    for word, coefficient in coefficients(matrix, name).items():
        projected[_to_word_index(word)] = 0.5j * coefficient
    return coefficients_to_matrix(projected)


def _to_word_index(word: str) -> int:
    return int(word.translate(_PAULI_TO_DIGIT), 4)
