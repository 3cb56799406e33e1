"""Token swapping: the SWAPs that implement a permutation of the qubits."""

import sys
from collections.abc import Mapping
from itertools import pairwise

import networkx as nx

from khk_compile.target.coupling import Pair


def find_permutation_swaps(goals: Mapping[int, int], graph: nx.Graph | None) -> list[Pair]:
    """Return SWAPs on edges of `graph` that move the qubit on each node to `goals[node]`.

    A qubit without a goal may end on any node. If `graph` is None, all pairs are coupled, `goals`
    must be a permutation, and the number of SWAPs is minimal.

    >>> find_permutation_swaps({0: 1, 1: 2, 2: 0}, None)
    [(1, 2), (0, 1)]
    >>> find_permutation_swaps({0: 2}, nx.path_graph(3))
    [(0, 1), (1, 2)]
    """
    pending_goals = {node: goal for node, goal in goals.items() if node != goal}
    if graph is None or not pending_goals:
        swaps: list[Pair] = []
        while pending_goals:
            cycle = [next(iter(pending_goals))]
            while (goal := pending_goals.pop(cycle[-1])) != cycle[0]:
                cycle.append(goal)
            swaps += reversed([*pairwise(cycle)])
        return swaps
    import rustworkx as rx

    nodes = list(graph)
    indices = {node: index for index, node in enumerate(nodes)}
    device: rx.PyGraph[int, None] = rx.PyGraph()
    device.add_nodes_from(nodes)
    device.add_edges_from_no_data([(indices[a], indices[b]) for a, b in graph.edges])
    mapping = {indices[node]: indices[goal] for node, goal in goals.items()}
    # A thread pool would not survive a fork of the process.
    edges = rx.graph_token_swapper(device, mapping, seed=0, parallel_threshold=sys.maxsize)
    return [(nodes[a], nodes[b]) for a, b in edges]
