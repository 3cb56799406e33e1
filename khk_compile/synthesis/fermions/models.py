"""Recognition of a Pauli sum as hops and density terms of fermions, in any order of the modes.

A hop has X or Y on its two modes, and Z on each mode that precedes exactly one of them in the
Jordan-Wigner order. So the Z strings are linear equations over GF(2) for that order.
"""

from collections import defaultdict
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from khk_compile.linalg.arrays import BoolArray, IntArray
from khk_compile.pauli.words import X, Y, Z
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.target.coupling import Pair

_MAX_EQUATIONS = 5_000_000  # hops times modes, if the order is not that of the qubits


class FermionModel(NamedTuple):
    """The rows of `terms` by kind. Mode m is column m of the words, and each pair is sorted.

    Attributes:
        fields: The terms Z.
        densities: The term ZZ of each pair of modes.
        hops: The hopping and pairing terms of each pair of modes.
        precedes: Whether mode a is before mode b in the encoding, with shape (modes, modes).
        lines: The connected components of the hops, longest first.
    """

    terms: Terms
    fields: list[int]
    densities: dict[Pair, int]
    hops: dict[Pair, list[int]]
    precedes: BoolArray
    lines: list[list[int]]

    def has_same_structure(self, other: "FermionModel") -> bool:
        """Return whether `other` has the same qubits, encoding and pairs of interacting modes."""
        return (
            self.terms.qubits == other.terms.qubits
            and (self.hops.keys(), self.densities.keys())
            == (other.hops.keys(), other.densities.keys())
            and np.array_equal(self.precedes, other.precedes)
        )


def read_fermion_model(terms: Terms) -> FermionModel | None:
    """Return `terms` as a model for which a swap network may help, or else None.

    Without any Z string, that needs chains that interact only through their densities.
    """
    words = terms.words
    is_end = (words == X) | (words == Y)
    end_counts = is_end.sum(axis=1)
    weights = np.count_nonzero(words, axis=1)
    is_hop = end_counts == 2
    if not is_hop.any() or not np.all(is_hop | (end_counts == 0) & (weights <= 2)):
        return None
    ends = np.nonzero(is_end)[1].reshape(-1, 2)
    graph = nx.empty_graph(words.shape[1])
    graph.add_edges_from(ends.tolist())
    lines = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    if weights.max() == 2 and (len(lines) == 1 or len(lines[1]) <= 2):
        return None
    if (precedes := _solve_mode_order(ends, words[is_hop] == Z)) is None:
        return None
    hops = defaultdict[Pair, list[int]](list)
    for (a, b), row in zip(ends.tolist(), np.flatnonzero(is_hop).tolist(), strict=True):
        hops[a, b].append(row)
    for pair, rows in hops.items():  # XX with YY, and XY with YX, conserve the particle number
        rows.sort(key=lambda row: words[row, pair[0]] != words[row, pair[1]])
    density_rows = np.flatnonzero(~is_hop & (weights == 2))
    density_pairs = np.nonzero(words[density_rows])[1].reshape(-1, 2).tolist()
    densities = {(a, b): int(row) for (a, b), row in zip(density_pairs, density_rows, strict=True)}
    fields = np.flatnonzero(weights == 1).tolist()
    return FermionModel(terms, fields, densities, dict(hops), precedes, lines)


def _solve_mode_order(ends: IntArray, strings: BoolArray) -> BoolArray | None:
    """Return a `precedes` matrix under which the hops have these strings, or None if none exists.

    Args:
        ends: The sorted modes of each hop, with shape (hops, 2).
        strings: Whether each hop has Z on each mode, with shape (hops, modes).
    """
    modes = np.arange(n := strings.shape[1])
    first, second = ends[:, :1], ends[:, 1:]
    if np.array_equal(strings, (first < modes) & (modes < second)):
        return modes[:, None] < modes
    if strings.size > _MAX_EQUATIONS:
        return None
    # Node a·n + b is the statement "a precedes b", and an edge joins equivalent statements.
    is_other = (modes != first) & (modes != second)
    sources = (first * n + modes)[is_other]
    targets = np.where(strings, modes * n + second, second * n + modes)[is_other]
    edges = np.array([sources, targets])
    edges = np.hstack([edges, edges % n * n + edges // n])
    graph = coo_array((np.ones(edges.shape[1], dtype=bool), tuple(edges)), shape=(n * n, n * n))
    labels = connected_components(graph, directed=False)[1].reshape(n, n)
    return labels < labels.T if np.count_nonzero(labels == labels.T) == n else None
