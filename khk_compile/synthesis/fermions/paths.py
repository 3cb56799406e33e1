"""Placement of the lines of modes on disjoint paths of a device, by a beam search.

A *slot* is one position of one line. The slots are numbered line after line.
"""

from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.target.device_graph import DeviceGraph

# A compact set of sites leaves room for the later slots, which counts more on a fuller device.
_PERIMETER_WEIGHTS = (1.0, 2.5, 8.0, 40.0)
_MAX_WIDTH = {"fast": 256, "balanced": 1024, "best": 4096}
_MAX_WORK_PER_WIDTH = 20_000  # slots × (sites + terms); a larger problem gets a narrower beam
_DETOUR_DEPTH_COST = 0.5  # times the squared number of sites in between
_UNPLACED_COST = 1e6


class PathProblem(NamedTuple):
    """The costs of a placement, in uses of a two-qubit block.

    Attributes:
        lengths: The number of slots of each line.
        gate_counts: The blocks between each slot and the previous one of its line.
        contacts: The two slots of each density term at each time, with shape (terms, times, 2).
        time_weights: The weight of a density term that is applied at each time.
        site_costs: The cost of each slot on each site, with shape (slots, sites).
    """

    lengths: list[int]
    gate_counts: RealArray
    contacts: IntArray
    time_weights: RealArray
    site_costs: RealArray


def compute_pair_costs(device: DeviceGraph) -> RealArray:
    """Return the cost of a diagonal gate between each two sites, with its SWAPs there and back."""
    gaps = np.maximum(device.distances - 1, 0)
    mean_weights = np.minimum(device.weighted_distances / (gaps + 1), _UNPLACED_COST)
    costs: RealArray = (1 + 2 * gaps) * mean_weights + _DETOUR_DEPTH_COST * gaps**2
    return costs


def find_paths(problem: PathProblem, device: DeviceGraph, effort: str) -> IntArray | None:
    """Return the site of each slot, so that each line is a path; or None if none is found."""
    if (slot_count := sum(problem.lengths)) > len(device.nodes):
        return None
    work = slot_count * (len(device.nodes) + len(problem.contacts))
    width = max(8, int(_MAX_WIDTH[effort] * min(1, _MAX_WORK_PER_WIDTH / work)))
    occupancy = slot_count / len(device.nodes)
    results = (_run_beam(problem, device, width, w * occupancy**2) for w in _PERIMETER_WEIGHTS)
    return min(filter(None, results), key=lambda result: result[0], default=(0, None))[1]


def _list_slot_order(problem: PathProblem) -> IntArray:
    """Return the slots in the order of their placement: all lines grow side by side."""
    keys = np.concatenate([np.arange(length) / length for length in problem.lengths])
    is_single = np.repeat(np.equal(problem.lengths, 1), problem.lengths)
    keys[is_single] = 1
    for slot, partner in np.vstack([problem.contacts[:, 0], problem.contacts[:, 0, ::-1]]):
        if is_single[slot]:
            keys[slot] = min(keys[slot], keys[partner])
    return keys.argsort(kind="stable")


def _run_beam(
    problem: PathProblem, device: DeviceGraph, width: int, perimeter_weight: float
) -> tuple[float, IntArray] | None:
    """Return the cost and the sites of the best placement, or None if every path is blocked."""
    is_coupled = device.distances == 1
    pair_costs = compute_pair_costs(device)
    order = _list_slot_order(problem)
    contact_ranks = order.argsort()[problem.contacts].max(axis=2)
    line_starts = np.cumsum([0, *problem.lengths])
    sites = np.zeros((1, len(order)), dtype=int)
    is_free = np.ones((1, len(is_coupled)), dtype=bool)
    # What using a site adds to the perimeter: its free neighbours, less its used ones.
    perimeter_changes = is_coupled.sum(axis=1, dtype=np.int32)[None]
    term_costs = np.full((1, len(problem.contacts)), _UNPLACED_COST)
    costs = np.zeros(1)
    perimeters = np.zeros(1)
    for rank, slot in enumerate(order.tolist()):
        is_start = slot in line_starts
        parents, new_sites = (is_free & (is_start or is_coupled[sites[:, slot - 1]])).nonzero()
        if not len(parents):
            return None
        edge_weights = device.weights[sites[parents, slot - 1], new_sites]
        costs = costs[parents] + problem.gate_counts[slot] * edge_weights
        costs += problem.site_costs[slot, new_sites]
        terms, times = (contact_ranks == rank).nonzero()
        partners = problem.contacts[terms, times].sum(axis=1) - slot
        contact_costs = pair_costs[new_sites[:, None], sites[parents[:, None], partners]]
        terms, starts = np.unique(terms, return_index=True)
        old_costs = term_costs[parents[:, None], terms]
        new_costs = np.minimum(
            old_costs, np.minimum.reduceat(contact_costs * problem.time_weights[times], starts, 1)
        )
        costs += (new_costs - old_costs).sum(axis=1)
        perimeters = perimeters[parents] + perimeter_changes[parents, new_sites]
        best = (costs + perimeter_weight * perimeters).argsort(kind="stable")[:width]
        parents, new_sites, rows = parents[best], new_sites[best], np.arange(len(best))
        costs = costs[best]
        perimeters = perimeters[best]
        sites = sites[parents]
        sites[:, slot] = new_sites
        is_free = is_free[parents]
        is_free[rows, new_sites] = False
        perimeter_changes = perimeter_changes[parents] - np.int32(2) * is_coupled[new_sites]
        term_costs = term_costs[parents]
        term_costs[:, terms] = new_costs[best]
    return float(costs.min()), sites[costs.argmin()]
