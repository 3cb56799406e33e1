"""Free fermions in any encoding: their modes from the anticommutation graph, and a Clifford frame.

Terms are edges between Majorana modes, and anticommute if they share one. So their graph is the
line graph of the modes' (Chapman and Flammia, arXiv:2003.05465). The products of neighbouring modes
are then mapped to Z, XX, Z, XX and so on, which is the Jordan-Wigner encoding.
"""

from collections.abc import Iterator

import networkx as nx
import numpy as np

from khk_compile.linalg.arrays import IntArray
from khk_compile.pauli.rotations import QUARTER_TURN, Rotations
from khk_compile.pauli.words import X, Y, Z, anticommute
from khk_compile.synthesis.evolution.jordan_wigner import MajoranaFrame, change_axes
from khk_compile.synthesis.evolution.terms import Terms, build_anticommutation_graph

_MAX_EDGES = 100_000  # of the anticommutation graph


def list_clifford_frames(terms: Terms) -> list[MajoranaFrame]:
    """Return candidate frames, cheapest first. `terms` has a connected anticommutation graph."""
    if (modes := _build_mode_graph(terms.words)) is None:
        return []
    # Each mode gets the product of the terms on its path from the root, so any pair has a word.
    root = min(modes, key=modes.degree)
    words = {root: np.zeros_like(terms.words[0])}
    for a, b in nx.dfs_edges(modes, root):
        words[b] = words[a] ^ terms.words[modes.edges[a, b]["term"]]
    paths = (
        np.array([words[mode] for mode in order])
        for order in _iterate_mode_orders(modes, list(words))
    )
    frames = [frame for path in paths if (frame := _build_frame(path[1:] ^ path[:-1])) is not None]
    return sorted(frames, key=lambda frame: (frame.clifford.weights - 1).sum())


def _build_mode_graph(words: IntArray) -> nx.Graph | None:
    """Return the graph of Majorana modes, with each edge's row of `words` as "term", or None."""
    graph = build_anticommutation_graph(words)
    if graph is None or graph.nnz > 2 * _MAX_EDGES:
        return None
    conflicts = nx.from_scipy_sparse_array(graph)
    # Terms with the same neighbours may be one edge, times a conserved word.
    distinct = {frozenset(conflicts[term]): term for term in reversed(list(conflicts))}
    for candidate in (conflicts.subgraph(distinct.values()), conflicts):
        try:
            cliques = nx.inverse_line_graph(nx.Graph(candidate))
        except nx.NetworkXError:
            continue
        shared = {edge: set(edge[0]) & set(edge[1]) for edge in cliques.edges}
        nx.set_edge_attributes(
            cliques, {edge: min(shared_terms) for edge, shared_terms in shared.items()}, "term"
        )
        return nx.convert_node_labels_to_integers(cliques)
    return None


def _iterate_mode_orders(modes: nx.Graph, dfs_order: list[int]) -> Iterator[list[int]]:
    """Yield orders in which the terms join nearby modes, so that the light cone stays narrow."""
    is_chain = max(dict(modes.degree).values()) <= 2
    order = dfs_order if is_chain else list(nx.utils.cuthill_mckee_ordering(modes))
    yield from (order, order[::-1], [*order[1:], order[0]])


def _build_frame(path: IntArray) -> MajoranaFrame | None:
    """Return the frame that maps the words `path` to Z, XX, Z, ..., or None if dependent."""
    table = _WordTableau(path)
    chain = []
    for row in range(0, len(path), 2):
        if not (unused_qubits := [qubit for qubit in table.get_support(row) if qubit not in chain]):
            if row < len(path) - 1:
                return None
            break  # the encoding has fixed the parity, so the last Z is the product of the others
        pivot = min(unused_qubits, key=lambda qubit: np.count_nonzero(table.words[row::2, qubit]))
        table.conjugate(change_axes([pivot], [table.words[row, pivot]], Z))
        table.reduce_support(row, [pivot], X)
        chain.append(pivot)
    for position, row in enumerate(range(1, len(path), 2)):
        if table.words[row, chain[position]] == Y:  # it then has Z on all the earlier qubits too
            qubits = np.array([chain[: position + 1]])
            word = np.full_like(qubits, Z)
            table.conjugate(Rotations.from_words(word, np.array([QUARTER_TURN]), qubits))
        if position + 1 == len(chain):  # an odd number of modes: any other qubit can hold the last
            chain += [qubit for qubit in table.get_support(row) if qubit not in chain][:1]
        if len(pair := chain[position : position + 2]) == 2:
            table.conjugate(change_axes(pair[1:], [table.words[row, pair[1]]], X))
            table.reduce_support(row, pair, Z)
    return MajoranaFrame(Rotations.concatenate(table.rotations), chain)


class _WordTableau:
    """Unsigned words, and the Clifford rotations that they have been conjugated by."""

    def __init__(self, words: IntArray) -> None:
        self.words = words.astype(int)
        self.rotations = list[Rotations]()

    def get_support(self, row: int) -> list[int]:
        return list(np.flatnonzero(self.words[row]).tolist())

    def conjugate(self, rotations: Rotations) -> None:
        """Conjugate all words by the quarter turns `rotations`, and record those."""
        for qubits, paulis, _ in rotations.to_tuples():
            rows = anticommute(self.words[:, qubits], paulis).sum(axis=1) % 2 == 1
            self.words[np.ix_(rows, qubits)] ^= paulis
        self.rotations.append(rotations)

    def reduce_support(self, row: int, retained: list[int], axis: int) -> None:
        """Clear word `row` outside the qubits `retained`, by controlled Paulis from their last."""
        others = [qubit for qubit in self.get_support(row) if qubit not in retained]
        gates = np.array([(q, retained[-1], self.words[row, q], axis) for q in others], dtype=int)
        self.conjugate(Rotations.from_controlled_paulis(gates.reshape(-1, 4)))
