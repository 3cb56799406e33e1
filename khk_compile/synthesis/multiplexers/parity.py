"""CNOT networks for multiplexers, on any coupling graph.

A multiplexed Z rotation is a product of Z rotations, each on a wire that holds the target plus a
parity of the controls; its angle is the Walsh coefficient of that parity. So a network has to
visit every parity whose coefficient is not zero, and restore all wires.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.gates import GateChoice, NativeGate
from khk_compile.synthesis.multiplexers.walks import (
    MAX_WALK_CONTROLS,
    NetworkStep,
    Visit,
    find_covering_walk,
)
from khk_compile.target.coupling import Edges
from khk_compile.target.parity_paths import build_control_tree, build_parity_cnots, get_control_bits


class Wiring(NamedTuple):
    """The qubits, coupling and gate for which a CNOT network is built."""

    qubits: tuple[int, ...]  # the controls and then the target
    edges: Edges
    gate: GateChoice


class ParityWalk(NamedTuple):
    """CNOTs and visits in time order. It leaves the parity `end` added to the target."""

    steps: tuple[NetworkStep, ...]
    end: int
    cost: int  # in native gates


def _can_fuse_cnots(gate: NativeGate) -> bool:
    """Return whether two consecutive CNOTs on one pair cost about as many of `gate` as one."""
    return gate.cnot_swap_cost < 2 * gate.cnot_cost


def _build_walk(wiring: Wiring, steps: Sequence[NetworkStep], end: int) -> ParityWalk:
    """Return the `ParityWalk` of `steps`, with its cost in native gates."""
    cnots = [step for step in steps if not isinstance(step, Visit)]
    gate = NativeGate.of(wiring.gate)
    if not _can_fuse_cnots(gate):
        return ParityWalk(tuple(steps), end, gate.cnot_cost * len(cnots))
    cost, unfused_pair = 0, None
    for pair in map(set, cnots):
        cost += gate.cnot_cost * (pair != unfused_pair)
        unfused_pair = None if pair == unfused_pair else pair
    return ParityWalk(tuple(steps), end, cost)


def _visit_in_order(wiring: Wiring, parities: Sequence[int], end: int) -> ParityWalk:
    """Return a network that visits `parities` in order, with the target on its own wire."""
    qubits, edges, _ = wiring
    steps: list[NetworkStep] = []
    for previous, parity in pairwise([0, *parities]):
        steps += [*build_parity_cnots(qubits, edges, previous ^ parity), Visit(qubits[-1], parity)]
    steps += build_parity_cnots(qubits, edges, [0, *parities][-1] ^ end)
    return _build_walk(wiring, steps, end)


def _build_gray_code(generators: Sequence[int]) -> list[int]:
    """Return every XOR of `generators` once, in an order that toggles the first most often."""
    code = [0]
    for generator in generators:
        code += [parity ^ generator for parity in reversed(code)]
    return code


def _list_path_parities(wiring: Wiring) -> list[tuple[int, int]]:
    """Return (control, parity of its path to the target) for each control, by ascending cost."""
    qubits, edges, _ = wiring
    if len(qubits) == 1:
        return []
    bits = get_control_bits(qubits)
    paths = nx.shortest_path(build_control_tree(qubits, edges), qubits[-1])
    path_parities = [(control, sum(bits.get(q, 0) for q in paths[control])) for control in bits]
    return sorted(path_parities, key=lambda entry: len(build_parity_cnots(qubits, edges, entry[1])))


def _build_moving_network(wiring: Wiring, is_open: bool) -> ParityWalk | None:
    """Return a network in which the target moves among its nearest controls, or None.

    The walk is repeated for each parity of the other controls.
    """
    qubits, edges, gate = wiring
    generators = _list_path_parities(wiring)
    near_controls = [control for control, _ in generators[:MAX_WALK_CONTROLS]]
    tree = build_control_tree(qubits, edges).subgraph([*near_controls, qubits[-1]]).to_undirected()
    if not nx.is_connected(tree) or tree.degree[qubits[-1]] == len(near_controls):
        return None
    far_parities = _build_gray_code([parity for _, parity in generators[MAX_WALK_CONTROLS:]])
    is_closed = len(far_parities) == 1 and not is_open
    crossing_cost = 1 if _can_fuse_cnots(NativeGate.of(gate)) else 2
    walk, walk_parity = find_covering_walk(
        tree, qubits[-1], get_control_bits(qubits), crossing_cost, is_closed
    )
    steps: list[NetworkStep] = []
    parity = 0
    for previous, current in pairwise([0, *far_parities]):
        steps += build_parity_cnots(qubits, edges, previous ^ current)
        parity ^= previous ^ current
        steps += [Visit(s.wire, s.parity ^ parity) if isinstance(s, Visit) else s for s in walk]
        parity ^= walk_parity
    return _build_walk(wiring, steps, parity)


@lru_cache(maxsize=4096)
def find_dense_network(wiring: Wiring, end: int | None = 0) -> ParityWalk:
    """Return the cheapest network found that visits every parity and ends at the parity `end`.

    If `end` is None, it ends at whichever parity it visits last.
    """
    code = _build_gray_code([parity for _, parity in _list_path_parities(wiring)])
    networks = [_visit_in_order(wiring, code, code[-1])]
    if wiring.edges is not None and len(wiring.qubits) > 2:
        networks += filter(None, [_build_moving_network(wiring, end != 0)])
    if end is not None:
        networks = [
            _build_walk(
                wiring,
                [*n.steps, *build_parity_cnots(wiring.qubits, wiring.edges, n.end ^ end)],
                end,
            )
            for n in networks
        ]
    return min(networks, key=lambda network: network.cost)


def _order_by_nearest(parities: Sequence[int]) -> list[int]:
    """Return `parities` in greedy nearest-neighbour order by Hamming distance, from parity 0."""
    order = [0]
    remaining = np.array(parities, dtype=int)
    while len(remaining):
        nearest = np.bitwise_count(remaining ^ order[-1]).argmin()
        order.append(int(remaining[nearest]))
        remaining = np.delete(remaining, nearest)
    return order[1:]


def find_sparse_network(wiring: Wiring, parities: Sequence[int], end: int = 0) -> ParityWalk:
    """Return the cheapest network found that visits only `parities`, and ends at `end`."""
    required = set(parities)
    code = [
        p
        for p in _build_gray_code([parity for _, parity in _list_path_parities(wiring)])
        if p in required
    ]
    networks = [_visit_in_order(wiring, order, end) for order in (code, _order_by_nearest(code))]
    if 4 * len(required) > 2 ** (len(wiring.qubits) - 1):
        dense = find_dense_network(wiring, end)
        steps = [s for s in dense.steps if not isinstance(s, Visit) or s.parity in required]
        networks.append(dense._replace(steps=tuple(steps)))
    return min(networks, key=lambda network: network.cost)
