"""Reading Pauli terms as products of two Majorana operators on a chain of qubits."""

from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.linalg.arrays import BoolArray, IntArray, RealArray
from khk_compile.pauli.rotations import QUARTER_TURN, Rotations, conjugate_words
from khk_compile.pauli.words import X, Y, Z, compute_product_powers
from khk_compile.synthesis.evolution.terms import Terms


class MajoranaFrame(NamedTuple):
    """A Clifford, and the order of the qubits in which the terms may be quadratic after it."""

    clifford: Rotations
    chain: list[int]


class QuadraticForm(NamedTuple):
    """Terms that are free fermions in a frame. Qubits are indexed by their columns in the words.

    Attributes:
        generators: One antisymmetric matrix, or one for each eigenvalue, +1 and -1, of `conserved`.
        conserved: A word that commutes with all terms, such as a ring's parity.

    The generators may be for one qubit more than the chain has. That extra qubit represents the
    parity of the chain, as when a field acts on its end, and is not in the circuit.
    """

    frame: MajoranaFrame
    generators: list[RealArray]
    conserved: IntArray | None

    @property
    def needs_parity(self) -> bool:
        """Whether some gates depend on the parity of the chain, which makes them long."""
        is_extra_used = self.generators[0][2 * len(self.frame.chain) + 1 :].any()
        return self.conserved is not None or bool(is_extra_used)


def read_quadratic_form(terms: Terms, frame: MajoranaFrame) -> QuadraticForm | None:
    """Return `terms` as a quadratic form in `frame`, or None.

    Each term must be a product of two Majorana operators, optionally times one conserved word.
    """
    words, is_negative = conjugate_words(terms.words, frame.clifford)
    weights = terms.coefficients * (1 - 2 * is_negative)
    chain = frame.chain
    width = words.shape[1]
    is_odd = np.isin(words[:, chain], (X, Y)).sum(axis=1) % 2
    if has_extra_qubit := bool(is_odd.any()):
        words = np.column_stack([words, (X * is_odd).astype(words.dtype)])
        chain = [*chain, width]
    if (is_bilinear := _is_bilinear(words, chain)).all():
        return QuadraticForm(frame, [_build_generator(words[:, chain], weights)], None)
    for chain_pauli in (Z, 0):
        conserved = words[is_bilinear.argmin()].copy()
        conserved[chain] = chain_pauli
        if _is_bilinear(reduced_words := words[~is_bilinear] ^ conserved, chain).all():
            signs = 1 - compute_product_powers(reduced_words, conserved)
            base_generator = _build_generator(words[is_bilinear][:, chain], weights[is_bilinear])
            sector_generator = _build_generator(
                reduced_words[:, chain], weights[~is_bilinear] * signs
            )
            if not has_extra_qubit:
                return QuadraticForm(
                    frame,
                    [base_generator + sector_generator, base_generator - sector_generator],
                    conserved,
                )
            if chain_pauli and np.count_nonzero(conserved) == len(chain):  # the parity is even
                return QuadraticForm(frame, [base_generator + sector_generator], None)
    return None


def _find_support_ends(words: IntArray) -> tuple[IntArray, IntArray]:
    """Return the first and the last column in which each of `words` is not the identity."""
    return (words > 0).argmax(axis=1), words.shape[1] - 1 - (words[:, ::-1] > 0).argmax(axis=1)


def _is_bilinear(words: IntArray, chain: list[int]) -> BoolArray:
    """Return whether each word is one Z, or a string of Z between two X or Y, along `chain`."""
    chain_words, rows = words[:, chain], np.arange(len(words))
    (first, last), is_x_or_y = _find_support_ends(chain_words), np.isin(chain_words, (X, Y))
    has_ends = is_x_or_y[rows, first] & is_x_or_y[rows, last] & (is_x_or_y.sum(axis=1) == 2)
    is_field = (first == last) & ~is_x_or_y.any(axis=1)
    weights = np.count_nonzero(words, axis=1)
    is_contiguous = (np.count_nonzero(chain_words, axis=1) == weights) & (
        weights == last - first + 1
    )
    is_bilinear: BoolArray = is_contiguous & (has_ends | is_field)
    return is_bilinear


def _build_generator(words: IntArray, weights: RealArray) -> RealArray:
    """Return the antisymmetric generator of the bilinear `words`, with shape (2n, 2n).

    A word is -iγ_aγ_b if its first Pauli is X or Z, and iγ_aγ_b if that is Y.
    """
    (first, last), rows = _find_support_ends(words), np.arange(len(words))
    a = 2 * first + (words[rows, first] == X)
    b = 2 * last + (words[rows, last] != X)
    lower = np.zeros((2 * words.shape[1],) * 2)
    np.add.at(lower, (b, a), np.where(words[rows, first] == Y, -2, 2) * weights)
    return lower - lower.T


def list_local_frames(terms: Terms) -> list[MajoranaFrame]:
    """Return frames of one-qubit gates, with the chain in qubit order and along the bonds."""
    n, words = len(terms.qubits), terms.words
    bonds = nx.Graph(
        np.nonzero(words[np.count_nonzero(words, axis=1) == 2])[1].reshape(-1, 2).tolist()
    )
    chains = [list(range(n))]
    if len(bonds) == n and nx.is_connected(bonds) and max(dict(bonds.degree).values()) <= 2:
        chains.append(list(nx.dfs_preorder_nodes(bonds, min(sorted(bonds), key=bonds.degree))))
    chains += [chain[::-1] for chain in chains]  # a field on one end is cheap only on the last
    return [MajoranaFrame(_align_parity_axes(words[:, chain], chain), chain) for chain in chains]


def _align_parity_axes(words: IntArray, chain: list[int]) -> Rotations:
    """Return the rotations that take the parity axis of each qubit of `chain` to Z.

    That axis is the Pauli of the qubit's field or of a string through it, or else one that no term
    has on the qubit.
    """
    first, last = _find_support_ends(words)
    axes = []
    for position in range(len(chain)):
        paulis = words[:, position]
        is_inside = (paulis > 0) & ((first == last) | ((first < position) & (position < last)))
        unused = [pauli for pauli in (Z, Y, X) if pauli not in paulis]
        axes.append([*paulis[is_inside][:1].tolist(), *unused, Z][0])
    return change_axes(chain, axes, Z)


def change_axes(qubits: list[int], paulis: list[int], target: int) -> Rotations:
    """Return the quarter turns that take each qubit's Pauli to `target`, up to its sign."""
    axes = np.array(paulis)[:, None] ^ target
    rotations = Rotations.from_words(
        axes, np.full(len(axes), QUARTER_TURN), np.array(qubits)[:, None]
    )
    return rotations.select(rotations.weights > 0)
