"""Patches of a lattice that a state vector can hold, and the terms of a sweep within them."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from khk_compile.synthesis.evolution.product_formulas import ProductFormula, Sweep
from khk_compile.synthesis.evolution.terms import Terms

_MAX_CORE_QUBITS = 4
_MIN_RADIUS = 2  # the leading error of a formula lies within this distance of one of its qubits


class Patch(NamedTuple):
    """Qubits of a Hamiltonian: first the `core_count` of interest, then the nearest others."""

    qubits: tuple[int, ...]
    core_count: int


class Lattice:
    """The graph on the qubits of `terms`, with an edge wherever two share a term."""

    def __init__(self, terms: Terms) -> None:
        supports = csr_array(terms.words > 0, dtype=np.int32)
        adjacency = csr_array(supports.T @ supports)
        order = reverse_cuthill_mckee(adjacency, symmetric_mode=True).tolist()
        self._order = [terms.qubits[column] for column in order]
        self._ranks = {qubit: rank for rank, qubit in enumerate(self._order)}
        self._neighbours = {
            qubit: [terms.qubits[column] for column in columns.tolist()]
            for qubit, columns in zip(
                terms.qubits, np.split(adjacency.indices, adjacency.indptr[1:-1]), strict=True
            )
        }

    def find_patch(
        self, core: Sequence[int], size: int, min_radius: int, max_rank: float = np.inf
    ) -> Patch | None:
        """Return `core` and its nearest qubits, `size` in all, of a rank up to `max_rank`.

        Return None if the qubits within `min_radius` of `core` do not fit.
        """
        qubits = list(core)
        for radius, shell in enumerate(self.iterate_shells(core, max_rank), 1):
            qubits += shell
            if len(qubits) > size:
                return Patch(tuple(qubits[:size]), len(core)) if radius > min_radius else None
        return Patch(tuple(qubits), len(core))

    def iterate_shells(self, core: Sequence[int], max_rank: float = np.inf) -> Iterator[list[int]]:
        """Yield the qubits at each distance from `core`, of a rank up to `max_rank`.

        Those with the most edges to the previous shell are first, as they close the most loops.
        """
        visited = set(core)
        shell = list(core)
        while True:
            edge_counts = defaultdict[int, int](int)
            for neighbour in (other for qubit in shell for other in self._neighbours[qubit]):
                if neighbour not in visited and self._ranks[neighbour] <= max_rank:
                    edge_counts[neighbour] += 1
            if not edge_counts:
                return
            shell = sorted(edge_counts, key=lambda qubit: (-edge_counts[qubit], self._ranks[qubit]))
            visited.update(shell)
            yield shell

    def list_covering_patches(self, size: int) -> list[Patch] | None:
        """Return patches whose cores partition the qubits, each extended into the earlier cores.

        Return None if the lattice is too dense for patches of `size` qubits.
        """
        bandwidth = max(
            self._ranks[qubit] - self._ranks[other]
            for qubit, others in self._neighbours.items()
            for other in others
        )
        core_count = max(1, _MAX_CORE_QUBITS // bandwidth)
        patches = [Patch(tuple(self._order[:size]), size)]
        for start in range(size, len(self._order), core_count):
            core = self._order[start : start + core_count]
            if (patch := self.find_patch(core, size, _MIN_RADIUS, start)) is None:
                return None
            patches.append(patch)
        return patches

    def list_word_patches(self, support: Sequence[int], size: int) -> list[Patch] | None:
        """Return a patch for each cluster of nearby qubits of `support`, or None if one is wide."""
        graph = nx.Graph()
        for qubit in support:
            graph.add_edges_from((qubit, other) for other in self._neighbours[qubit])
        cores = [sorted(set(support) & nodes) for nodes in nx.connected_components(graph)]
        patches = [self.find_patch(core, size, 1) for core in cores]
        is_valid = None not in patches and max(map(len, cores)) <= _MAX_CORE_QUBITS
        return [patch for patch in patches if patch] if is_valid else None


class PatchSweep(NamedTuple):
    """The terms of a sweep that lie within a patch, layer by layer, on qubits numbered from 0."""

    width: int
    layers: dict[int, list[Terms]]

    @property
    def key(self) -> Hashable:
        """A value that is equal for patches that differ only by a translation."""
        return self.width, frozenset(
            (index, group.qubits, group.words.tobytes(), group.coefficients.tobytes())
            for index, layer in self.layers.items()
            for group in layer
        )

    def sum_terms(self) -> Terms:
        """Return the Hamiltonian of the patch, on all its qubits."""
        groups = [group for layer in self.layers.values() for group in layer]
        words = np.zeros((sum(len(group.words) for group in groups), self.width), dtype=np.uint8)
        start = 0
        for group in groups:
            words[start : start + len(group.words), group.qubits] = group.words
            start += len(group.words)
        coefficients = np.concatenate([group.coefficients for group in groups])
        return Terms(tuple(range(self.width)), words, coefficients, np.arange(len(words)))

    def list_timed_groups(
        self, formula: ProductFormula, layer_count: int, step_length: float
    ) -> list[tuple[Terms, float]]:
        """Return the (terms, time) pairs of one step of `formula`, in time order."""
        return [
            (group, fraction * step_length)
            for index, fraction in formula.list_visits(layer_count)
            for group in self.layers.get(index, ())
        ]


class SweepIndex:
    """The groups of `sweep` by qubit, for restricting it to many patches."""

    def __init__(self, sweep: Sweep) -> None:
        self._groups = sweep.groups
        self._layer_indices = [index for index, layer in enumerate(sweep.layers) for _ in layer]
        self._groups_by_qubit = defaultdict[int, list[int]](list)
        for index, group in enumerate(sweep.groups):
            for qubit in group.qubits:
                self._groups_by_qubit[qubit].append(index)

    def restrict_to(self, qubits: Sequence[int], idle_qubits: Iterable[int] = ()) -> PatchSweep:
        """Return the terms that act only on `qubits`, and on none of `idle_qubits`."""
        columns = {qubit: column for column, qubit in enumerate(qubits)}
        for qubit in idle_qubits:
            del columns[qubit]
        layers: dict[int, list[Terms]] = {}
        for index in sorted({index for qubit in columns for index in self._groups_by_qubit[qubit]}):
            group = self._groups[index]
            if any(is_outside := [qubit not in columns for qubit in group.qubits]):
                group = group.select(np.flatnonzero(~group.words[:, is_outside].any(axis=1)))
            if group.qubits:
                local_group = group._replace(qubits=tuple(map(columns.__getitem__, group.qubits)))
                layers.setdefault(self._layer_indices[index], []).append(local_group)
        return PatchSweep(len(qubits), layers)
