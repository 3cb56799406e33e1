"""Queries on a coupling graph: subgraphs, qubit removal orders and connecting SWAPs."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import combinations, pairwise
from typing import Any

import networkx as nx

from khk_compile.core.options import Options
from khk_compile.errors import InputError

type Pair = tuple[int, int]
type Edges = tuple[Pair, ...] | None  # a coupling graph in a form that caches can hash


def get_edges(options: Options) -> Edges:
    """Return the coupling edges of `options`, or None if all pairs are coupled."""
    return None if options.coupling is None else tuple(options.coupling.edges)


def get_subgraph_edges(qubits: Sequence[int], options: Options) -> Edges:
    """Return the coupling edges within `qubits`, as pairs of indices into `qubits`.

    The result is None if all pairs are coupled.
    """
    if options.coupling is None:
        return None
    pairs = combinations(range(len(qubits)), 2)
    return tuple((a, b) for a, b in pairs if options.coupling.has_edge(qubits[a], qubits[b]))


def is_connected(qubits: Sequence[int], options: Options) -> bool:
    """Return whether `qubits` form a connected subgraph of `options.coupling`."""
    return options.coupling is None or bool(nx.is_connected(options.coupling.subgraph(qubits)))


def check_reachable(qubits: Sequence[int], graph: nx.Graph) -> None:
    """Raise InputError unless `graph` has a path from the first of `qubits` to each other one."""
    first, *others = qubits
    for other in others:
        if not (first in graph and other in graph and nx.has_path(graph, first, other)):
            raise InputError(f"no path in the coupling joins the qubits {first} and {other}")


@lru_cache(maxsize=4096)
def find_peeling_order(qubits: tuple[int, ...], edges: tuple[Pair, ...]) -> tuple[int, ...]:
    """Order the connected `qubits` so that every prefix is connected by `edges`.

    The recursion removes the last qubit and uses the remainder four times as often, so each step
    minimises the total distance within the remainder.
    """
    if len(qubits) <= 2:
        return qubits
    graph = nx.Graph(edges)
    candidates = [tuple(q for q in qubits if q != removed) for removed in reversed(qubits)]
    remainder = min(candidates, key=lambda remainder: nx.wiener_index(graph.subgraph(remainder)))
    return *find_peeling_order(remainder, edges), *(q for q in qubits if q not in remainder)


def find_connecting_swaps(qubits: Sequence[int], graph: nx.Graph) -> tuple[list[Pair], list[int]]:
    """Return the SWAPs that move `qubits` onto a connected subgraph, and their final nodes.

    Args:
        qubits: Distinct nodes of `graph`.
        graph: The coupling graph.

    Returns:
        The pairs to swap, in time order, and the node of each qubit after that.

    Raises:
        InputError: `graph` has no path between two of `qubits`.

    >>> find_connecting_swaps([0, 3], nx.path_graph(4))
    ([(3, 2), (2, 1)], [0, 1])
    """
    positions = list(qubits)
    swaps: list[Pair] = []
    while True:
        components = nx.connected_components(graph.subgraph(positions))
        largest_component: set[int] = max(
            components,
            key=lambda component: (len(component), positions[0] in component, -min(component)),
            default=set(),
        )
        if len(largest_component) == len(positions) or len(positions) == 1:
            return swaps, positions
        if not swaps:
            check_reachable(qubits, graph)
        distances, paths = nx.multi_source_dijkstra(graph, sorted(largest_component), weight=None)
        nearest = min(
            (position for position in positions if position not in largest_component),
            key=distances.get,
        )
        path = paths[nearest][:0:-1]
        swaps += pairwise(path)
        positions[positions.index(nearest)] = path[-1]


def expand_swaps_to_cnots(swaps: Sequence[Pair]) -> list[Pair]:
    """Return three CNOTs for each of `swaps`, oriented so that two SWAPs of one pair cancel."""
    return [pair for a, b in map(sorted, swaps) for pair in ((a, b), (b, a), (a, b))]


def list_nearest_nodes(graph: nx.Graph, nodes: Iterable[Any]) -> list[Any]:
    """Return the other nodes that `graph` connects to `nodes`, nearest first.

    Args:
        graph: A coupling graph. The direction of its edges is ignored.
        nodes: Any of them that `graph` lacks are ignored.

    >>> list_nearest_nodes(nx.path_graph(5), [3])
    [2, 4, 1, 0]
    """
    layers = nx.bfs_layers(graph.to_undirected(as_view=True), [*filter(graph.has_node, nodes)])
    return [node for layer in list(layers)[1:] for node in layer]
