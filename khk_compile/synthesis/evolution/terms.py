"""Terms of a Hamiltonian on some qubits of a circuit, and their split into parts that commute."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from khk_compile.ir import Evolution, Factor
from khk_compile.ir.factors import make_block
from khk_compile.ir.parameters import Angle, Expression
from khk_compile.ir.pauli_rotation import make_rotation
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, dagger
from khk_compile.pauli.matrices import build_dense_sum
from khk_compile.pauli.sums import to_term_arrays
from khk_compile.pauli.words import compute_anticommutation, decode_word

_MAX_DENSE_TERMS = 4096  # up to this count, the anticommutation graph is built as a dense matrix
_MAX_OVERLAPS = 1e8  # of two terms on a qubit; with more, the graph is not built


class Terms(NamedTuple):
    """A sum of Pauli words. A row of `words` has a Pauli for each of `qubits`."""

    qubits: tuple[int, ...]
    words: IntArray
    coefficients: RealArray
    rows: IntArray  # the index of each term in the user's sum

    @staticmethod
    def from_evolution(evolution: Evolution) -> "Terms":
        """Return the terms of `evolution` that are neither zero nor the identity."""
        words, coefficients = to_term_arrays(evolution.hamiltonian)
        all_terms = Terms(evolution.qubits, words, coefficients, np.arange(len(words)))
        return all_terms.select(np.flatnonzero(words.any(axis=1) & (coefficients != 0)))

    def select(self, rows: IntArray | Sequence[int]) -> "Terms":
        """Return the terms `rows`, restricted to the qubits that they act on."""
        indices = np.asarray(rows, dtype=int)
        columns = np.flatnonzero((words := self.words[indices]).any(axis=0))
        qubits = tuple(self.qubits[column] for column in columns.tolist())
        return Terms(qubits, words[:, columns], self.coefficients[indices], self.rows[indices])

    def to_matrix(self) -> ComplexArray:
        """Return the dense matrix of the sum on its own qubits."""
        return build_dense_sum(self.words, self.coefficients)

    def to_block(self, time: float) -> Factor:
        """Return exp(-iH · `time`) as one Block."""
        energies, basis = np.linalg.eigh(self.to_matrix())
        return make_block(self.qubits, basis * np.exp(-1j * time * energies) @ dagger(basis))

    def to_factors(self, time: Angle) -> list[Factor]:
        """Return exp(-iH · `time`) as factors.

        On more than two qubits, or for a symbolic `time`, the terms must commute.
        """
        if len(self.qubits) <= 2 and not isinstance(time, Expression):
            return [self.to_block(time)]
        qubits = np.array(self.qubits)
        return [
            make_rotation(
                tuple(qubits[word > 0].tolist()), decode_word(word[word > 0]), time * (2 * weight)
            )
            for word, weight in zip(self.words, self.coefficients.tolist(), strict=True)
        ]


def build_anticommutation_graph(words: IntArray) -> Any:
    """Return the sparse adjacency matrix of anticommuting `words`, or None if it is too large."""
    if len(words) <= _MAX_DENSE_TERMS:
        return csr_array(compute_anticommutation(words))
    if (words.max(axis=0) == np.where(words, words, 4).min(axis=0)).all():  # one Pauli per qubit
        return csr_array((len(words), len(words)), dtype=bool)
    if (np.count_nonzero(words, axis=0).astype(float) ** 2).sum() > _MAX_OVERLAPS:
        return None
    overlaps = csr_array(words & 1, dtype=np.int32) @ csr_array(words >> 1, dtype=np.int32).T
    graph = csr_array(overlaps + overlaps.T)
    graph.data %= 2
    graph.eliminate_zeros()
    return graph.astype(bool)


def split_by_qubits(terms: Terms) -> list[Terms]:
    """Split `terms` into sums that share no qubit."""
    supports = csr_array(terms.words > 0, dtype=np.int32)
    labels = connected_components(supports.T @ supports, directed=False)[1]
    return [
        terms.select(rows) for rows in _group_by_label(labels[(terms.words > 0).argmax(axis=1)])
    ]


def find_commuting_components(terms: Terms) -> list[IntArray]:
    """Return the rows of each connected component of the anticommutation graph of `terms`."""
    if (graph := build_anticommutation_graph(terms.words)) is None:
        return [np.arange(len(terms.words))]
    return list(_group_by_label(connected_components(graph, directed=False)[1]))


def _group_by_label(labels: IntArray) -> Iterator[IntArray]:
    """Return the indices that have each distinct value of `labels`."""
    order = np.argsort(labels, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(labels[order])) + 1))
