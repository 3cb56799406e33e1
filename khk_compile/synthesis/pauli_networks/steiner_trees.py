"""Steiner trees of Pauli words, on a graph whose sites are removed one at a time."""

from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import BoolArray, IntArray
from khk_compile.linalg.jit import leaf

NOT_IN_TREE = -1  # the level of a site that is not in a tree


class LiveGraph(NamedTuple):
    """A graph with removable sites. Site s has the live ones of neighbours[s, :degrees[s]]."""

    degrees: IntArray
    neighbours: IntArray
    is_live: IntArray
    queue: IntArray
    parents: IntArray

    @staticmethod
    def from_adjacency(is_coupled: BoolArray) -> "LiveGraph":
        """Return the graph of the adjacency matrix `is_coupled`, with all sites live."""
        degrees = is_coupled.sum(axis=1)
        neighbours = np.argsort(~is_coupled, axis=1, kind="stable")[:, : degrees.max()].copy()
        return LiveGraph(degrees, neighbours, *np.ones((3, len(is_coupled)), dtype=np.int64))


@leaf
def build_steiner_tree(graph: LiveGraph, word: IntArray, root: int, levels: IntArray) -> int:
    """Connect the support of `word` to `root`, nearest first (Takahashi and Matsuyama, 1980).

    `levels` receives each site's distance from the root within the tree. Returns the number of
    gates that reduce the word to the root.
    """
    queue, parents = graph.queue, graph.parents
    weight = 0
    for site in range(len(levels)):
        levels[site] = parents[site] = NOT_IN_TREE
        weight += word[site] != 0
    queue[0], levels[root], tree_size, remaining_count = root, 0, 1, weight - (word[root] != 0)
    while remaining_count:
        head = 0
        end = tree_size
        terminal = -1
        while terminal < 0:
            # The newest end is likeliest.
            site = queue[tree_size - 1 - head if head < tree_size else head]
            head += 1
            for neighbour in graph.neighbours[site, : graph.degrees[site]]:
                if (
                    graph.is_live[neighbour]
                    and levels[neighbour] == parents[neighbour] == NOT_IN_TREE
                ):
                    parents[neighbour], queue[end], end = site, neighbour, end + 1
                    if word[neighbour]:
                        terminal = neighbour
                        break
        new_size = tree_size
        while levels[terminal] == NOT_IN_TREE:
            levels[terminal], terminal = 0, parents[terminal]
        for index in range(tree_size, end):
            parents[queue[index]] = NOT_IN_TREE
            if levels[queue[index]] != NOT_IN_TREE:
                queue[new_size], new_size = queue[index], new_size + 1
        tree_size = new_size
        remaining_count = remaining_count - 1
    for index in range(1, tree_size):
        levels[queue[index]] = len(levels)
    _assign_bfs_levels(graph, root, levels)
    return 2 * tree_size - 1 - weight


@leaf
def _assign_bfs_levels(graph: LiveGraph, root: int, levels: IntArray) -> None:
    """Set `levels` by breadth-first search from `root`, over the sites at level len(levels)."""
    graph.queue[0], levels[root], head, end = root, 0, 0, 1
    while head < end:
        site, head = graph.queue[head], head + 1
        for neighbour in graph.neighbours[site, : graph.degrees[site]]:
            if levels[neighbour] == len(levels):
                levels[neighbour], graph.queue[end], end = levels[site] + 1, neighbour, end + 1


@leaf
def is_removable(graph: LiveGraph, site: int, levels: IntArray) -> bool:
    """Return whether all other sites of a tree retain their level if `site` is removed."""
    for child in graph.neighbours[site, : graph.degrees[site]]:
        if levels[child] == levels[site] + 1:
            parent_count = 0
            for neighbour in graph.neighbours[child, : graph.degrees[child]]:
                parent_count += levels[neighbour] == levels[site]
            if parent_count == 1:
                return False
    return bool(levels[site] > 0)


@leaf
def is_cut_vertex(graph: LiveGraph, site: int, levels: IntArray) -> bool:
    """Return whether removing `site` disconnects its live neighbours. Overwrites `levels`."""
    for neighbour in range(len(levels)):
        levels[neighbour] = (
            len(levels) if graph.is_live[neighbour] and neighbour != site else NOT_IN_TREE
        )
    component_count = 0
    for neighbour in graph.neighbours[site, : graph.degrees[site]]:
        if levels[neighbour] == len(levels):
            _assign_bfs_levels(graph, neighbour, levels)
            component_count += 1
    return component_count > 1
