"""Placements in which every gate is on a coupled pair, by a beam search over partial ones.

rustworkx's VF2 returns embeddings in no order of their error, and no partial path where a full one
does not exist. Within 3 million calls it solves as many of 45 patterns, in seven times the time.
"""

from functools import lru_cache

import networkx as nx
import numpy as np

from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.target.device_graph import DeviceGraph, compute_distances

# Beam widths, and the cost of each coupled pair between a used and a free site, in typical gates.
# A high cost packs the qubits tightly, which a pattern needs if it nearly fills the device.
_BEAM_CONFIGS = (8, 1.0), (128, 1.0), (1024, 0.0)
_CALIBRATED_BEAM_CONFIGS = (256, 0.0), (512, 0.5), (1024, 100.0)
_MAX_WORK = 2**24  # the width times the nodes times the sites; a search then takes under a second
_MIN_WIDTH = 8


def count_interactions(pairs: IntArray) -> nx.Graph:
    """Return the graph of `pairs`, with its nodes in order of first use and counts as "weight"."""
    keys = np.sort(pairs) @ [1 << 16, 1]
    _, first_rows, counts = np.unique(keys, return_index=True, return_counts=True)
    order = np.argsort(first_rows)
    graph = nx.Graph()
    graph.add_weighted_edges_from(np.column_stack([pairs[first_rows], counts])[order].tolist())
    return graph


def find_best_embedding(pattern: nx.Graph, sites: DeviceGraph) -> IntArray | None:
    """Return a site for each node of `pattern` so that all its edges are coupled, or None.

    With a calibration, it is the embedding found with the lowest error, weighted by edge "weight".

    >>> grid = DeviceGraph.from_coupling(nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)))
    >>> len(find_best_embedding(nx.cycle_graph(8), grid))
    8
    >>> find_best_embedding(nx.cycle_graph(7), grid) is None
    True
    """
    if not _may_embed(pattern, sites.graph):
        return None
    embedding = _find_partial_embedding(pattern, sites)
    return embedding if embedding.min() >= 0 else None


@lru_cache(maxsize=64)
def find_long_path(device: DeviceGraph, length: int) -> tuple[int, ...]:
    """Return a path of `length` sites with a low error, or else the longest that is found."""
    path = _find_partial_embedding(nx.path_graph(length), device)
    return tuple(path[path >= 0].tolist())


def _find_partial_embedding(pattern: nx.Graph, sites: DeviceGraph) -> IntArray:
    """Return the site of each node of `pattern`, or -1 for a node that no attempt embeds."""
    site_losses = np.zeros((len(pattern), len(sites.nodes)))
    weights = nx.to_numpy_array(pattern)

    def compute_cost(embedding: IntArray) -> tuple[int, float]:
        """Return the number of unembedded nodes, and the weighted error."""
        loss = (weights * sites.weights[np.ix_(embedding, embedding)]).sum()
        return int((embedding < 0).sum()), loss

    results: list[IntArray] = []
    for width, boundary_cost in _CALIBRATED_BEAM_CONFIGS if sites.is_calibrated else _BEAM_CONFIGS:
        results.append(
            search_embedding(pattern, sites, sites.weights, site_losses, width, boundary_cost)
        )
        best = min(results, key=compute_cost)
        if best.min() >= 0 and len(results) > sites.is_calibrated:  # with errors, compare two
            break
    return best


def search_embedding(
    pattern: nx.Graph,
    sites: DeviceGraph,
    gate_losses: RealArray,
    site_losses: RealArray,
    width: int,
    boundary_cost: float = 0.0,
) -> IntArray:
    """Return the site of each node of `pattern`, with -1 for those after the beam runs empty.

    Args:
        pattern: The interaction graph, with the number of gates as each edge's "weight".
        sites: The device.
        gate_losses: The cost of one gate, by pair of sites.
        site_losses: The cost of each node of `pattern` on each site.
        width: The beam width, which `_MAX_WORK` limits.
        boundary_cost: See `_BEAM_CONFIGS`. It guides the search, and is not in the final cost.
    """
    weights = nx.to_numpy_array(pattern)
    order = _order_by_constraints(nx.from_numpy_array(weights))
    weights = weights[np.ix_(order, order)]
    boundary_cost *= weights[weights > 0].mean() if weights.any() else 0.0
    is_coupled = sites.distances == 1
    width = max(_MIN_WIDTH, min(width, _MAX_WORK // site_losses.size))
    max_distances = compute_distances(weights)
    max_distances[max_distances == len(weights)] = len(is_coupled)
    last_levels = np.where(weights > 0, np.arange(len(weights)), 0).max(axis=1)
    salts = np.random.PCG64(0).random_raw(len(is_coupled) + len(order))
    site_salts, level_salts = np.split(salts, [len(is_coupled)])

    beam = np.empty((1, 0), dtype=np.int64)
    costs = np.zeros(1)
    boundaries = np.zeros(1)
    is_free = np.ones((1, len(is_coupled)), dtype=bool)
    free_degrees = is_coupled.sum(axis=0, keepdims=True, dtype=np.int16)
    degrees = free_degrees[0]
    for level, node in enumerate(order):
        neighbours = np.flatnonzero(weights[level, :level])
        is_feasible = is_free & (free_degrees >= np.count_nonzero(weights[level, level:]))
        for neighbour in neighbours:
            is_feasible &= is_coupled[beam[:, neighbour]]
        rows, targets = np.nonzero(is_feasible)
        # An open node, one with further edges, must keep enough free neighbours. No node may be
        # further from it than in the pattern.
        open_levels = np.flatnonzero(last_levels[:level] > level)
        open_sites = beam[:, open_levels][rows]
        distances = sites.distances[open_sites, targets[:, None]]
        remaining_degrees = np.count_nonzero(weights[open_levels, level + 1 :], axis=1)
        has_degree = free_degrees[rows[:, None], open_sites] - (distances == 1) >= remaining_degrees
        is_viable = (has_degree & (distances <= max_distances[level, open_levels])).all(axis=1)
        rows = rows[is_viable]
        targets = targets[is_viable]
        if not len(rows):
            break
        costs = costs[rows] + site_losses[node, targets]
        for neighbour in neighbours:
            costs += weights[level, neighbour] * gate_losses[beam[rows, neighbour], targets]
        boundaries = boundaries[rows] + 2 * free_degrees[rows, targets] - degrees[targets]
        beam = np.column_stack([beam[rows], targets])
        ranks = np.argsort(costs + boundary_cost * boundaries, kind="stable")[: 2 * width]
        # Retain one of the partial embeddings that differ only by a permutation of closed nodes.
        multipliers = np.where(last_levels[: level + 1] > level, level_salts[: level + 1] | 1, 1)
        unique_indices = np.unique(site_salts[beam[ranks]] @ multipliers, return_index=True)[1]
        retained = ranks[np.sort(unique_indices)[:width]]
        beam = beam[retained]
        costs = costs[retained]
        boundaries = boundaries[retained]
        is_free = is_free[rows[retained]]
        is_free[np.arange(len(beam)), beam[:, -1]] = False
        free_degrees = free_degrees[rows[retained]] - is_coupled[beam[:, -1]]
    embedding = np.full(len(order), -1)
    embedding[order[: beam.shape[1]]] = beam[costs.argmin()]
    return embedding


def _may_embed(pattern: nx.Graph, graph: nx.Graph) -> bool:
    """Return False if size, degrees or bipartiteness rule out embedding `pattern` in `graph`."""
    pattern_degrees, graph_degrees = (
        sorted((d for _, d in g.degree), reverse=True) for g in (pattern, graph)
    )
    if len(pattern) > len(graph) or any(map(int.__gt__, pattern_degrees, graph_degrees)):
        return False
    return bool(nx.is_bipartite(pattern) or not nx.is_bipartite(graph))


def _order_by_constraints(pattern: nx.Graph) -> list[int]:
    """Return the nodes of `pattern` in search order, with the largest component first.

    Each component starts at a node of minimum degree. The next node is always the one with the most
    neighbours among the earlier nodes.
    """
    order: list[int] = []
    for component in sorted(nx.connected_components(pattern), key=len, reverse=True):
        placed_counts = {min(sorted(component), key=pattern.degree): 0}
        while placed_counts:
            node = max(placed_counts, key=lambda node: (placed_counts[node], pattern.degree[node]))
            order.append(node)
            component.remove(node)
            del placed_counts[node]
            for neighbour in sorted(component.intersection(pattern[node])):
                placed_counts[neighbour] = placed_counts.get(neighbour, 0) + 1
    return order
