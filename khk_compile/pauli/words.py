"""Unsigned Pauli words as integer rows, and the controlled-Pauli gates that reduce their weight.

The gate C(P, Q) = (1 + P⊗1 + 1⊗Q - P⊗Q)/2 is a CNOT between one-qubit Cliffords.
"""

from collections.abc import Sequence

import numpy as np

from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray
from khk_compile.pauli.matrices import PAULI_MATRICES

ALPHABET = "IXYZ"
X, Y, Z = 1, 2, 3
_PRODUCT_POWERS = np.array([[0, 0, 0, 0], [0, 0, 1, 3], [0, 3, 0, 1], [0, 1, 3, 0]], dtype=np.int8)

type ControlledPauli = tuple[int, int, int, int]  # two qubits, and the Paulis P and Q


def build_controlled_pauli(gate: ControlledPauli) -> ComplexArray:
    """Return the 4×4 matrix of `gate` on its two qubits. It is its own inverse."""
    identity, p, q = PAULI_MATRICES[0], PAULI_MATRICES[gate[2]], PAULI_MATRICES[gate[3]]
    matrix: ComplexArray = (np.kron(identity + p, identity) + np.kron(identity - p, q)) / 2
    return matrix


def indices_to_words(indices: IntArray, num_qubits: int) -> IntArray:
    """Return the words at `indices` in alphabetical order, with shape (..., num_qubits)."""
    words: IntArray = np.asarray(indices)[..., None] >> 2 * np.arange(num_qubits)[::-1] & 3
    return words


def encode_words(words: Sequence[str]) -> IntArray:
    """Convert equal-length strings to a uint8 array of Paulis, with shape (words, qubits)."""
    codes = np.frombuffer("".join(words).encode(), dtype=np.uint8).reshape(len(words), -1)
    return np.where(codes == ord("I"), 0, codes - np.uint8(ord("X") - X))


def decode_word(paulis: IntArray) -> str:
    """Convert a row of `paulis` to a string such as "XIZ"."""
    return np.frombuffer(ALPHABET.encode(), dtype=np.uint8)[paulis].tobytes().decode()


def compute_product_powers(left: IntArray, right: IntArray) -> IntArray:
    """Return the k in P·Q = i^k R, for words P and Q along the last axis, where R = P ^ Q."""
    powers: IntArray = _PRODUCT_POWERS[left, right].sum(axis=-1) % 4
    return powers


def anticommute(a: IntArray, b: IntArray) -> BoolArray:
    """Return whether the Paulis `a` and `b` anticommute, elementwise."""
    is_anticommuting: BoolArray = (a != 0) & (b != 0) & (a != b)
    return is_anticommuting


def compute_anticommutation(words: IntArray, others: IntArray | None = None) -> BoolArray:
    """Return which `words` anticommute with which `others` (default `words`), as a matrix."""
    others = words if others is None else others
    left = np.concatenate([words & 1, words >> 1], axis=1).astype(np.float32)
    right = np.concatenate([others >> 1, others & 1], axis=1).astype(np.float32)
    is_odd: BoolArray = (left @ right.T).astype(np.int32) & 1 == 1
    return is_odd
