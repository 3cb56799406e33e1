"""Initial layouts: by simulated annealing, or along a path if the qubits form a chain."""

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.errors import InputError
from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.linalg.jit import compile_in_place
from khk_compile.mapping.embedding import count_interactions, find_long_path
from khk_compile.target.coupling import find_connecting_swaps
from khk_compile.target.device_graph import DeviceGraph

_FINAL_TEMPERATURE_RATIO = 0.02  # the last temperature divided by the first
_MOVES_PER_QUBIT = 600
_NEAR_SITE_COUNT = 6
_MAX_PACKINGS = 2000  # bin packing is hard, so the number of partial packings is limited
# The rates at which a gate's weight decays with its index in the circuit. The attempts cycle them.
_GATE_WEIGHT_DECAYS = (2, 0, 5)
_DECAY_GATES_PER_QUBIT = 10  # the unit of that index
_COHESION = 0.05  # this fraction of the mean attraction acts between all qubits, for compactness
_MAX_CHAIN_SPAN = 2
_MIN_CHAIN_FRACTION = 0.7  # of the gates must span at most `_MAX_CHAIN_SPAN` chain positions


class Region(NamedTuple):
    """A set of qubits, and the sites of the device component to which they are assigned."""

    qubits: list[int]
    sites: list[int]


def assign_components(interactions: nx.Graph, device: DeviceGraph) -> list[Region]:
    """Pack the connected components of a circuit into those of the device, the largest first.

    Raises:
        InputError: The circuit's components do not fit into the device's.

    >>> chips = DeviceGraph.from_coupling(nx.Graph([(0, 1), (1, 2), (3, 4)]))
    >>> assign_components(nx.Graph([(0, 1), (2, 3), (3, 4)]), chips)
    [Region(qubits=[2, 3, 4], sites=[0, 1, 2]), Region(qubits=[0, 1], sites=[3, 4])]
    """
    groups, chips = (
        sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
        for graph in (interactions, device.graph)
    )
    # Sorted free capacities -> (free capacity of each chip, chip of each group so far).
    packings: dict[tuple[int, ...], tuple[list[int], list[int]]] = {(): ([*map(len, chips)], [])}
    for group in groups:
        previous = packings
        packings = {}
        for capacities, assignment in previous.values():
            for chip in np.flatnonzero(np.array(capacities) >= len(group)).tolist():
                remaining = [
                    *capacities[:chip],
                    capacities[chip] - len(group),
                    *capacities[chip + 1 :],
                ]
                if len(packings) < _MAX_PACKINGS:
                    packings.setdefault(tuple(sorted(remaining)), (remaining, [*assignment, chip]))
    if not packings:
        group_sizes, chip_sizes = (", ".join(str(len(x)) for x in sets) for sets in (groups, chips))
        raise InputError(
            f"the circuit has connected components of {group_sizes} qubits, but the coupling"
            f" connects at most {chip_sizes}"
        )
    regions = [Region([], sites) for sites in chips]
    for group, chip in zip(groups, next(iter(packings.values()))[1], strict=True):
        regions[chip].qubits.extend(group)
    return [Region(sorted(region.qubits), region.sites) for region in regions if region.qubits]


def find_chain_layout(
    pairs: IntArray, regions: Sequence[Region], device: DeviceGraph
) -> DeviceGraph | None:
    """Return the sites of qubits that form one chain, along a path of `device`, or else None."""
    if len(regions) != 1 or (order := _find_chain_order(pairs)) is None:
        return None
    component = device.restrict_to(regions[0].sites)
    path = list(find_long_path(component, len(order)))
    while len(path) < len(order):  # insert the adjacent site that makes the shortest detour
        distances = component.distances[path]
        steps = component.distances[path[:-1], path[1:]]
        detours = distances[:-1] + distances[1:] - steps[:, None]
        detours = np.where(np.minimum(distances[:-1], distances[1:]) == 1, detours, np.inf)
        detours[:, path] = np.inf
        index, site = np.unravel_index(detours.argmin(), detours.shape)
        path.insert(index + 1, int(site))
    return component.restrict_to(np.array(path)[np.argsort(order)].tolist())


def _find_chain_order(pairs: IntArray) -> list[int] | None:
    """Return an order of the qubits in which most `pairs` are near neighbours, or None.

    The candidates are the orders by index, by first use and by depth-first search. One qubit may
    interact with all the others, as the control of many gates does; it is moved along the chain.
    """
    graph = count_interactions(pairs)
    by_degree = sorted(graph, key=graph.degree)
    dfs_order = list(nx.dfs_preorder_nodes(graph, by_degree[0]))
    orders = [sorted(graph), list(graph), *[dfs_order] * (len(dfs_order) == len(graph))]
    has_hub = 2 * graph.degree[by_degree[-1]] > len(graph)
    if has_hub and not len(pairs := pairs[(pairs != by_degree[-1]).all(axis=1)]):
        return list(graph)
    spans = [np.abs(np.diff(np.argsort(order)[pairs])) for order in orders]
    fractions = [np.mean(span <= _MAX_CHAIN_SPAN) for span in spans]
    best_index = max(range(len(orders)), key=lambda k: (fractions[k], k == 1 and has_hub, k))
    return orders[best_index] if fractions[best_index] >= _MIN_CHAIN_FRACTION else None


def anneal_layout(
    pairs: IntArray,
    regions: Sequence[Region],
    device: DeviceGraph,
    attempt: int,
    rng: np.random.Generator,
    cohesion: float = _COHESION,
) -> list[int]:
    """Return a site for each qubit, connected within each region, for gates on `pairs`."""
    qubit_count = sum(len(region.qubits) for region in regions)
    gate_times = np.arange(len(pairs)) / min(len(pairs), _DECAY_GATES_PER_QUBIT * qubit_count)
    decay = _GATE_WEIGHT_DECAYS[attempt % len(_GATE_WEIGHT_DECAYS)]
    attraction = np.bincount(pairs @ [qubit_count, 1], np.exp(-decay * gate_times), qubit_count**2)
    attraction = (
        attraction.reshape(qubit_count, qubit_count)
        + attraction.reshape(qubit_count, qubit_count).T
    )
    cohesion *= attraction.mean()
    layout = np.empty(qubit_count, dtype=int)
    for qubits, sites in regions:
        distances = device.weighted_distances[sites].take(sites, axis=1)
        centre = distances.sum(axis=1).argmin()
        if device.is_calibrated:  # the best part of a device can be anywhere
            local_distances = np.sort(distances)[:, : len(qubits)].sum(axis=1)
            centre = local_distances.argsort()[attempt % len(sites)]
        indices = _run_annealing(
            attraction[np.ix_(qubits, qubits)], cohesion, distances, int(centre), rng
        )
        region_sites = np.array(sites)[indices].tolist()
        if not device.restrict_to(region_sites).is_connected:
            region_sites = find_connecting_swaps(region_sites, device.graph)[1]
        layout[qubits] = region_sites
    return list(layout.tolist())


def _run_annealing(
    attraction: RealArray,
    cohesion: float,
    distances: RealArray,
    centre: int,
    rng: np.random.Generator,
) -> IntArray:
    """Return sites with a low sum of (attraction + cohesion) × distance, starting at `centre`.

    Each move exchanges a qubit with the occupant of a site that is near another qubit.
    """
    qubit_count = len(attraction)
    nearest = np.argsort(distances, axis=1, kind="stable").astype(np.uint32)
    step_count = _MOVES_PER_QUBIT * qubit_count
    bounds = qubit_count, qubit_count, min(_NEAR_SITE_COUNT, len(distances))
    moves = np.array([rng.integers(bound, size=step_count, dtype=np.uint16) for bound in bounds])
    temperatures = np.exp(np.linspace(0, np.log(_FINAL_TEMPERATURE_RATIO), step_count))
    temperatures *= (attraction.sum() / qubit_count + cohesion * qubit_count) / 2
    sites: IntArray = nearest[centre].copy()
    qubits, partners = np.nonzero(attraction)
    _apply_annealing_moves(
        qubit_count,
        np.searchsorted(qubits, np.arange(len(sites) + 1)).astype(np.uint32),
        partners.astype(np.uint32),
        attraction[qubits, partners],
        cohesion,
        distances[sites[:qubit_count]].sum(axis=0),
        distances,
        nearest,
        moves,
        temperatures * rng.standard_exponential(step_count),
        sites,
        np.argsort(sites).astype(np.uint32),
    )
    return sites[:qubit_count]


@compile_in_place
def _apply_annealing_moves(
    qubit_count: int,
    offsets: IntArray,
    partners: IntArray,
    attractions: RealArray,
    cohesion: float,
    total_distances: RealArray,
    distances: RealArray,
    nearest: IntArray,
    moves: IntArray,
    thresholds: RealArray,
    sites: IntArray,
    site_to_qubit: IntArray,
) -> None:
    """Apply each move that raises the cost by no more than its threshold.

    Qubit q has partners[offsets[q]:offsets[q + 1]], and an empty site's dummy qubit has none.
    `total_distances` has each site's distance from all qubits.
    """
    for step in range(len(thresholds)):
        qubit = moves[0, step]
        source = sites[qubit]
        target = nearest[sites[moves[1, step]], moves[2, step]]
        other_qubit = site_to_qubit[target]
        cost_change = 0.0
        for moved_qubit, sign in ((np.uint32(qubit), 1.0), (other_qubit, -1.0)):
            for index in range(offsets[moved_qubit], offsets[moved_qubit + 1]):
                site = sites[partners[index]]
                if site != source and site != target:
                    difference = distances[target, site] - distances[source, site]
                    cost_change += sign * attractions[index] * difference
        is_empty = other_qubit >= qubit_count
        if is_empty:
            difference = total_distances[target] - total_distances[source]
            cost_change += cohesion * (difference - distances[source, target])
        if cost_change <= thresholds[step]:
            sites[qubit] = target
            sites[other_qubit] = source
            site_to_qubit[target] = qubit
            site_to_qubit[source] = other_qubit
            for site in range(len(sites) if is_empty else 0):
                total_distances[site] += distances[target, site] - distances[source, site]
