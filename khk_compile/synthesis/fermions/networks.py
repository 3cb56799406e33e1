"""A swap network on one line: its gates in layers, and its cost.

Here the modes of the line are numbered from 0, and the SWAP k exchanges positions k and k + 1.
`bond_indices` has the index of the bond between each two modes, or -1.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from khk_compile.core.options import DEFAULT_OPTIONS
from khk_compile.linalg.arrays import IntArray
from khk_compile.target.cost_model import CostModel

_MIN_IDLE_COST = 1e-4  # so that the depth breaks ties


class NetworkGate(NamedTuple):
    """The terms of a bond, a SWAP, or both in that order, on `position` and `position` + 1."""

    position: int
    has_terms: bool
    has_swap: bool


class SwapNetwork(NamedTuple):
    """The mode at each position before the first gate, and layers of disjoint gates."""

    order: list[int]
    layers: list[list[NetworkGate]]

    def list_positions(self, layer_count: int) -> IntArray:
        """Return each mode's position after t layers, with shape (`layer_count` + 1, modes)."""
        orders = np.tile(self.order, (layer_count + 1, 1))
        for index, layer in enumerate(self.layers):
            for k in (gate.position for gate in layer if gate.has_swap):
                orders[index + 1 :, [k, k + 1]] = orders[index, [k + 1, k]]
        return orders.argsort(axis=1)


class NetworkCosts(NamedTuple):
    """The native gates of a bond and of a SWAP alone, and the cost of an idle qubit for one gate.

    With `is_closed`, a network is followed by its SWAPs in reverse.
    """

    bond_gates: int
    swap_gates: int
    idle_cost: float
    is_closed: bool

    def compute_cost(self, network: SwapNetwork) -> float:
        """Return the cost of one sweep of `network`. A qubit is idle before its first gate too."""
        gates = [*chain(*network.layers)]
        counts = [self.bond_gates if gate.has_terms else self.swap_gates for gate in gates]
        gates += [gate for gate in reversed(gates) if gate.has_swap and self.is_closed]
        counts += [self.swap_gates] * (len(gates) - len(counts))
        pairs = ((gate.position, gate.position + 1) for gate in gates)
        cost = CostModel(DEFAULT_OPTIONS).compute_blocks_cost(pairs, counts)
        idle_layers = len(network.order) * cost.depth - 2 * cost.gate_count
        return cost.gate_count + max(self.idle_cost, _MIN_IDLE_COST) * idle_layers


def _iterate_contacts(
    bond_indices: IntArray, order: Sequence[int], swaps: Sequence[int]
) -> Iterator[tuple[int, int, int]]:
    """Yield (bond, SWAPs so far, position) for each bond at the start and next to each SWAP."""
    modes = list(order)
    positions: Sequence[int] = range(len(modes) - 1)
    for time in range(len(swaps) + 1):
        if time:
            k = swaps[time - 1]
            modes[k : k + 2] = modes[k + 1], modes[k]
            positions = range(max(k - 1, 0), min(k + 2, len(modes) - 1))
        for position in positions:
            if (bond := int(bond_indices[modes[position], modes[position + 1]])) >= 0:
                yield bond, time, position


def prune_swaps(bond_indices: IntArray, order: Sequence[int], swaps: list[int]) -> list[int]:
    """Return the `swaps` in the past light cone of the first contact of some bond."""
    first_contacts: dict[int, tuple[int, int]] = {}
    for bond, time, position in _iterate_contacts(bond_indices, order, swaps):
        first_contacts.setdefault(bond, (time, position))
    contacts = list(first_contacts.values())
    required_positions: set[int] = set()
    retained = []
    for time, k in reversed([*enumerate(swaps, 1)]):
        while contacts and contacts[-1][0] >= time:
            position = contacts.pop()[1]
            required_positions |= {position, position + 1}
        if k in required_positions or k + 1 in required_positions:
            required_positions |= {k, k + 1}
            retained.append(k)
    return retained[::-1]


def schedule_gates(bond_indices: IntArray, order: Sequence[int], swaps: list[int]) -> SwapNetwork:
    """Return the network with each bond on its SWAP, or else at its least critical contact."""
    heads = _list_depths(len(order), swaps)
    tails = _list_depths(len(order), swaps[::-1])[::-1]
    choices = defaultdict[int, list[tuple[int, int, int]]](list)
    for bond, time, k in _iterate_contacts(bond_indices, order, swaps):
        path_length = heads[time, k : k + 2].max() + tails[time, k : k + 2].max()
        choices[bond].append((-1 if time and swaps[time - 1] == k else path_length, -time, k))
    # A bond's gate precedes the SWAP with the same key; at one time, even positions come first.
    gates = {(time, 2, k): NetworkGate(k, False, True) for time, k in enumerate(swaps)}
    for path_length, negated_time, k in map(min, choices.values()):
        is_merged = bool(path_length < 0)
        key = (-negated_time - 1, 2, k) if is_merged else (-negated_time, k % 2, k)
        gates[key] = NetworkGate(k, True, is_merged)
    depths = [0] * len(order)
    layers = defaultdict[int, list[NetworkGate]](list)
    for (_, _, k), gate in sorted(gates.items()):
        layers[depth := max(depths[k : k + 2])].append(gate)
        depths[k : k + 2] = depth + 1, depth + 1
    return SwapNetwork(list(order), list(layers.values()))


def _list_depths(n: int, swaps: Sequence[int]) -> IntArray:
    """Return the depth of each position after t of `swaps`, with shape (swaps + 1, `n`)."""
    depths = np.zeros((len(swaps) + 1, n), dtype=np.int32)
    for time, k in enumerate(swaps):
        depths[time + 1] = depths[time]
        depths[time + 1, k : k + 2] = depths[time, k : k + 2].max() + 1
    return depths
