"""The search for the SWAPs on a line that make the two modes of every bond adjacent once.

Modes, SWAPs and bonds are numbered as in `networks.py`.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from khk_compile.core.work_budget import is_past_deadline
from khk_compile.linalg.arrays import IntArray
from khk_compile.synthesis.fermions.networks import (
    NetworkCosts,
    SwapNetwork,
    prune_swaps,
    schedule_gates,
)
from khk_compile.target.coupling import Pair
from khk_compile.target.device_graph import compute_distances

_GAP_EXPONENT = 0.8  # below 1, so that a mode between two partners moves to the nearer one
_MAX_STALLED_STEPS = 8
_STALL_WEIGHT = 4  # after a stall, the weight of the shortest pending bond grows by this factor
_MIN_DENSE_FRACTION = 0.05  # bonds per squared number of modes
_PIVOT_COUNT = 4
_NARROW_WIDTH = 4
_MAX_START_COUNT = 6
_MAX_ROUNDS = 3
_MAX_WIDTH = {"fast": 16, "balanced": 64, "best": 256}
_WORK_PER_WIDTH = 1e6  # beam states × SWAPs × bond ends, for each stage of the search


class _SearchSettings(NamedTuple):
    """The weights in a state's score. Each bond adds its gap to the power `gap_exponent`."""

    gap_exponent: float
    merge_gain: float  # of a SWAP that shares its gates with a bond
    depth_weight: float  # of the layer of each SWAP


_SETTINGS = (
    _SearchSettings(_GAP_EXPONENT, 0.7, 0.1),
    _SearchSettings(_GAP_EXPONENT, 1.5, 0.02),
    _SearchSettings(_GAP_EXPONENT, 0.7, 0.4),
    _SearchSettings(0.3, 0.5, 0.1),
)


@lru_cache(maxsize=32)
def find_swap_network(
    pairs: tuple[Pair, ...],
    start: tuple[int, ...],
    is_start_free: bool,
    costs: NetworkCosts,
    effort: str,
    deadline: float,
) -> SwapNetwork:
    """Return the cheapest network that the search finds. It is cached, and must not be modified.

    Args:
        pairs: The bonds: the pairs of modes that must become adjacent.
        start: The mode at each position in the user's encoding.
        is_start_free: Whether the network may start from any other order.
        costs: The costs by which networks are compared.
        effort: It sets the width of the beam.
        deadline: The `time.time()` after which no further search starts.
    """
    bonds = np.array(pairs, dtype=int).reshape(-1, 2)
    bond_indices = np.full((len(start), len(start)), -1)
    bond_indices[*bonds.T] = bond_indices[*bonds.T[::-1]] = np.arange(len(bonds))

    def build_network(order: Sequence[int], swaps: list[int]) -> SwapNetwork:
        swaps = prune_swaps(bond_indices, order, swaps)
        if is_start_free:
            order = _apply_swaps(order, swaps)
            swaps = prune_swaps(bond_indices, order, swaps[::-1])
            if _compute_covariance(order, start) < 0:  # the mirror image is cheaper to reach
                order = order[::-1]
                swaps = [len(order) - 2 - k for k in swaps]
        return schedule_gates(bond_indices, order, swaps)

    if not (swap_estimate := _compute_potential(bonds, start)):
        return build_network(start, [])
    orders = [list(start)]
    if is_start_free:
        # Of symmetric orders, which have equal potentials, the nearest to `start` is retained.
        candidates = [*_iterate_orders(bond_indices), list(start)]
        candidates.sort(key=lambda order: abs(_compute_covariance(order, start)))
        by_potential = {round(_compute_potential(bonds, order), 6): order for order in candidates}
        orders = [by_potential[potential] for potential in sorted(by_potential)]
        swap_estimate = min(by_potential)
    search = _BeamSearch(bonds, bond_indices)
    max_width = _MAX_WIDTH[effort]
    state_count = max_width * _WORK_PER_WIDTH / ((1 + swap_estimate) * search.neighbours.size)
    start_count = int(np.clip(state_count / _NARROW_WIDTH / len(_SETTINGS), 1, _MAX_START_COUNT))
    networks = []
    if len(bonds) >= _MIN_DENSE_FRACTION * len(start) ** 2:  # a reversal swaps every pair
        networks.append(build_network(orders[0], find_sorting_swaps(orders[0], orders[0][::-1])))
    for order, settings in product(orders[:start_count], _SETTINGS[: 1 + int(state_count / 8)]):
        if not networks or not is_past_deadline(deadline):
            networks.append(build_network(order, search.run(order, _NARROW_WIDTH, settings)))
    best = min(networks, key=costs.compute_cost)
    width = int(min(max_width, state_count / len(_SETTINGS)))
    # With a free start, a network is stored in reverse, so the next search runs the other way.
    for _ in range(_MAX_ROUNDS * (width > _NARROW_WIDTH)):
        previous = best
        for settings in _SETTINGS:
            if not is_past_deadline(deadline):
                network = build_network(best.order, search.run(best.order, width, settings))
                best = min(best, network, key=costs.compute_cost)
        if best.order == previous.order:
            break
    return best


def find_sorting_swaps(order: Sequence[int], target: Sequence[int]) -> list[int]:
    """Return the fewest SWAPs that turn `order` into `target`, by odd-even transposition sort."""
    ranks = np.array([*map({mode: rank for rank, mode in enumerate(target)}.get, order)])
    swaps: list[int] = []
    parity = 0
    while len(inversions := np.flatnonzero(ranks[:-1] > ranks[1:])):
        layer = inversions[inversions % 2 == parity]
        ranks[layer], ranks[layer + 1] = ranks[layer + 1], ranks[layer]
        swaps += layer.tolist()
        parity ^= 1
    return swaps


def _apply_swaps(order: Sequence[int], swaps: Sequence[int]) -> list[int]:
    result = list(order)
    for k in swaps:
        result[k : k + 2] = result[k + 1], result[k]
    return result


def _compute_covariance(first: Sequence[int], second: Sequence[int]) -> float:
    """Return the covariance of the modes' positions in two orders."""
    return float(np.cov(np.argsort(first), np.argsort(second), bias=True)[0, 1])


def _compute_potential(bonds: IntArray, order: Sequence[int]) -> float:
    """Return a measure of how far apart the modes of `bonds` are in `order`; 0 if adjacent."""
    return float(((np.ptp(np.argsort(order)[bonds], axis=1) - 1) ** _GAP_EXPONENT).sum())


def _iterate_orders(bond_indices: IntArray) -> Iterator[list[int]]:
    """Yield orders by the distance from one peripheral mode, and then from another.

    On a square lattice, they include the diagonals, and pairs of diagonals that are interleaved.
    """
    is_bond = bond_indices >= 0
    distances = compute_distances(is_bond)
    pivots = [int((distances.max(axis=1) * len(distances) - is_bond.sum(axis=1)).argmax())]
    while len(pivots) < _PIVOT_COUNT:
        spread = distances[pivots].min(axis=0) * len(distances) - is_bond.sum(axis=1)
        pivots.append(int(spread.argmax()))
    for first, second in permutations(distances[pivots], 2):
        for levels in (first, first // 2, (first + 1) // 2):
            yield np.lexsort((first, second, levels)).tolist()


class _BeamSearch:
    """A beam search that adds one SWAP a step, to lower the potential of the pending bonds."""

    def __init__(self, bonds: IntArray, bond_indices: IntArray) -> None:
        self._bonds = bonds
        self._bond_indices = bond_indices
        n = len(bond_indices)
        degree = (bond_indices >= 0).sum(axis=1).max()
        # A shorter row is padded with the bond -1, which is never pending.
        self.neighbours = np.argsort(-bond_indices, axis=1, kind="stable")[:, :degree]
        self._mode_bonds = np.take_along_axis(bond_indices, self.neighbours, axis=1)
        # The modes between two positions, indexed by their signed difference.
        self._gaps = np.maximum(np.abs(np.r_[0 : n + 1, -n:0]) - 1, 0)
        self._hashes = np.random.default_rng(0).integers(2**40, size=n)

    def run(self, order: Sequence[int], width: int, settings: _SearchSettings) -> list[int]:
        """Return SWAPs from `order` that serve all bonds, with `width` states in the beam."""
        potentials = self._gaps**settings.gap_exponent
        orders = np.array([order])
        weights = np.append(np.ones(len(self._bonds)), 0)[None]  # 0 once a bond was adjacent
        is_unmerged = weights > 0
        layers = np.zeros_like(orders)  # the depth so far, by position
        costs = np.zeros(1)
        history: list[tuple[IntArray, IntArray]] = []
        min_potential = np.inf
        stalled_steps = 0
        while True:
            rows = np.arange(len(orders))[:, None]
            adjacent_bonds = self._bond_indices[orders[:, :-1], orders[:, 1:]]
            weights[rows, adjacent_bonds] = 0
            positions = orders.argsort(axis=1)
            lengths = potentials[np.subtract(*positions[:, self._bonds.T].swapaxes(0, 1))]
            lengths *= weights[:, :-1] > 0
            if (potential := lengths.sum(axis=1).min()) == 0:
                return self._trace_back(history, np.where(lengths.any(axis=1), np.inf, costs))
            stalled_steps = 0 if potential < min_potential else stalled_steps + 1
            min_potential = min(min_potential, potential)
            if stalled_steps > _MAX_STALLED_STEPS:
                is_heaviest = weights[0, :-1] == weights[0].max()
                weights[:, np.where(is_heaviest, lengths[0], np.inf).argmin()] *= _STALL_WEIGHT
            gaps = positions[:, self.neighbours] - positions[:, :, None]
            mode_weights = weights[:, self._mode_bonds]
            current, rightward, leftward = (
                (potentials[gaps + shift] * mode_weights).sum(axis=2)[rows, orders]
                for shift in (0, -1, 1)
            )
            changes = (rightward - current)[:, :-1] + (leftward - current)[:, 1:]
            swap_layers = np.maximum(layers[:, :-1], layers[:, 1:])
            next_costs = costs[:, None] + settings.depth_weight * swap_layers
            next_costs -= settings.merge_gain * is_unmerged[rows, adjacent_bonds]
            scores = next_costs + current.sum(axis=1, keepdims=True) / 2 + changes
            is_idle = (current[:, :-1] == 0) & (current[:, 1:] == 0)
            parents, swaps = self._select_states(np.where(is_idle, np.inf, scores), orders, width)
            history.append((parents, swaps))
            rows, pairs = np.arange(len(swaps))[:, None], swaps[:, None] + [0, 1]
            costs = next_costs[parents, swaps]
            orders = orders[parents]
            orders[rows, pairs] = orders[rows, pairs[:, ::-1]]
            weights = weights[parents]
            is_unmerged = is_unmerged[parents]
            is_unmerged[rows[:, 0], adjacent_bonds[parents, swaps]] = False
            layers = layers[parents]
            layers[rows, pairs] = swap_layers[parents, swaps, None] + 1

    def _select_states(
        self, scores: IntArray, orders: IntArray, width: int
    ) -> tuple[IntArray, IntArray]:
        """Return the states and SWAPs of the lowest `scores` that give distinct orders."""
        best = scores.ravel().argsort(kind="stable")[: 4 * width]
        parents, swaps = np.divmod(best[np.isfinite(scores.ravel()[best])], scores.shape[1])
        changes = np.diff(orders)[parents, swaps] * np.diff(self._hashes)[swaps]
        keys = (orders @ self._hashes)[parents] - changes
        distinct = np.sort(np.unique(keys, return_index=True)[1])[:width]
        return parents[distinct], swaps[distinct]

    @staticmethod
    def _trace_back(history: list[tuple[IntArray, IntArray]], costs: IntArray) -> list[int]:
        """Return the SWAPs that lead to the last state with the lowest of `costs`."""
        state = costs.argmin()
        reversed_swaps = []
        for parents, swaps in reversed(history):
            reversed_swaps.append(int(swaps[state]))
            state = parents[state]
        return reversed_swaps[::-1]
