"""The candidate SWAPs of a partial routing, and the selection of those for the next round."""

from typing import Any, NamedTuple

import numpy as np

from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.linalg.heaps import pop_smallest, push_index
from khk_compile.linalg.jit import leaf
from khk_compile.mapping.front_layer import (
    NOT_FUSED,
    RELABELED,
    UNUSED,
    Patch,
    Records,
    is_ready,
)
from khk_compile.mapping.lookahead import (
    Lookahead,
    compute_criticality,
)

_MIN_SWAP_COST = 0.05  # of a SWAP that adds no gate, so that none is made without a gain

MOVE = np.dtype(
    [
        ("parent", "u4"),  # a row of the beam
        ("edge", "u4"),
        ("first", "u4"),  # the qubit that leaves the first site of the edge
        ("second", "u4"),
        ("fused_slot", "i4"),
        ("layers", "u4"),
        ("gate_count", "u4"),  # the gates that have run before it
        ("cost", "f4"),
        ("layout_hash", "i8"),
    ]
)


class RoutingSettings(NamedTuple):
    """The objective of a routing search, and the SWAPs that it may choose."""

    lookahead: Lookahead
    swap_cost: float
    may_relabel: bool  # whether two unused qubits may exchange their initial sites at no cost
    is_swap_network: bool = False


class RoutingBeam(NamedTuple):
    """The partial routings: rows for even rounds, rows for odd rounds, and the best result."""

    routings: Records
    wires: Records
    edges: Records


class RoutingWorkspace(NamedTuple):
    """Scratch arrays of one routing search."""

    heap: IntArray  # indices of the next round's moves, with the worst first
    keys: RealArray  # their negated scores
    hashes: IntArray  # a hash table of the moves proposed so far
    stack: IntArray
    gate_log: IntArray


@leaf
def update_swap_costs(
    wires: Records,
    qubit: int,
    slots: Records,
    patch: Patch,
    settings: RoutingSettings,
    edges: Records,
) -> None:
    """Set the cost of a SWAP, in native gates, on each edge at `qubit`."""
    wire = wires[qubit]
    for arc in range(patch.arc_offsets[wire.site], patch.arc_offsets[wire.site + 1]):
        edge = edges[patch.arcs[arc, 1]]
        neighbour = wires[patch.arcs[arc, 0]].qubit_on_site
        edge.cost = settings.swap_cost
        edge.fused_slot = NOT_FUSED
        if settings.may_relabel and wire.latest == wires[neighbour].latest == UNUSED:
            edge.cost = 0
            edge.fused_slot = RELABELED
        # A gate on both qubits can absorb the SWAP if it commutes with all their later gates.
        fusable_mask = wire.fusable
        index = np.int64(wire.latest)
        while fusable_mask:
            slot = slots[index]
            is_latest = slot.partner == neighbour and slot.partner_slot >= wires[neighbour].latest
            if fusable_mask & 1 and is_latest and slot.fused_cost < edge.cost:
                edge.cost = max(0, slot.fused_cost)
                edge.fused_slot = index
            fusable_mask >>= 1
            index += 1


@leaf
def propose_moves(
    beam: RoutingBeam,
    row: int,
    forced_edge: int,
    moves: Records,
    move_count: int,
    slots: Records,
    patch: Patch,
    lookahead: Lookahead,
    workspace: RoutingWorkspace,
) -> int:
    """Add the useful SWAPs of the routing at `row` to `moves`; return the new move count.

    Once `moves` is full, it retains those with the lowest estimated scores. If `forced_edge` is not
    negative, only that edge is considered.
    """
    routing = beam.routings[row]
    wires = beam.wires[row]
    pairs = patch.pairs
    heap = workspace.heap
    keys = workspace.keys
    max_score = -keys[heap[0]] if move_count == len(moves) else np.inf
    for index in range(len(patch.edges)):
        edge = beam.edges[row, index]
        source = patch.edges[index, 0]
        target = patch.edges[index, 1]
        cost = edge.cost * pairs[source, target].weight if edge.cost else _MIN_SWAP_COST
        score = routing.score + cost + edge.change - lookahead.gate_cost * edge.adjacent_count
        if score >= max_score or routing.min_score + cost >= beam.routings[-1].score:
            continue
        is_useful = edge.closer_count > 0 or cost + edge.change < 0
        if not (is_useful if forced_edge < 0 else index == forced_edge):
            continue
        first_qubit: Any = np.int64(wires[source].qubit_on_site)
        second_qubit: Any = np.int64(wires[target].qubit_on_site)
        # SWAPs that commute reach one layout in many orders. Only the first is retained.
        layout_hash = (
            routing.layout_hash ^ pairs[first_qubit, source].hash ^ pairs[first_qubit, target].hash
        )
        layout_hash ^= pairs[second_qubit, source].hash ^ pairs[second_qubit, target].hash
        key = layout_hash + int(4 * (routing.cost + cost)) + (routing.round_index + 1 << 32)
        bucket = key & len(workspace.hashes) - 1
        if workspace.hashes[bucket] == key:
            continue
        if lookahead.layer_cost:
            clock = float(max(wires[first_qubit].clock, wires[second_qubit].clock) + edge.cost)
            criticality_change = 0.0
            for qubit, site in ((first_qubit, target), (second_qubit, source)):
                criticality_change -= wires[qubit].criticality - compute_criticality(
                    wires, slots, pairs, qubit, site, clock, routing, lookahead
                )
            delay = lookahead.temperature * np.log(
                max(1 + criticality_change / routing.criticality, 1 / 2)
            )
            score += lookahead.layer_cost * delay
            if score >= max_score:
                continue
        workspace.hashes[bucket] = key
        column = move_count
        if move_count == len(moves):
            column = pop_smallest(heap, keys, move_count)
            move_count -= 1
        keys[column] = -score
        move_count = push_index(heap, keys, move_count, column)
        if move_count == len(moves):
            max_score = -keys[heap[0]]
        move = moves[column]
        move.parent = row
        move.edge = index
        move.first = first_qubit
        move.second = second_qubit
        move.fused_slot = edge.fused_slot
        move.layers = edge.cost
        move.gate_count = routing.gate_count
        move.cost = cost
        move.layout_hash = layout_hash
    return move_count


@leaf
def find_edge_for_first_gate(wires: Records, slots: Records, patch: Patch) -> int:
    """Return an edge whose SWAP brings the qubits of the first ready gate closer, or -1.

    Repeating such SWAPs always makes that gate executable, so the search terminates.
    """
    for qubit in range(len(patch.pairs)):
        wire = wires[qubit]
        for index in range(wire.head, slots[wire.head].group_stop if wire.pending else wire.head):
            if wire.pending >> index - wire.head & 1 and is_ready(wires, slots, index):
                pairs = patch.pairs[wires[slots[index].partner].site]
                for arc in range(patch.arc_offsets[wire.site], patch.arc_offsets[wire.site + 1]):
                    if pairs[patch.arcs[arc, 0]].distance < pairs[wire.site].distance:
                        return int(patch.arcs[arc, 1])
    return -1


@leaf
def find_swap_network_edge(wires: Records, edges: Records) -> int:
    """Return the next edge of the swap network on a line, or `len(edges)` if there is none.

    Every two qubits are swapped just after their gate, so every SWAP is fused. The beam search does
    not find this for a wide Fourier transform, as those SWAPs reduce the cost only much later.
    """
    best_edge = len(edges)
    min_goal = len(wires)
    for site in range(len(edges)):
        wire = wires[wires[site].qubit_on_site]
        can_swap = edges[site].fused_slot >= 0 or not wire.pending
        if can_swap and wire.goal < min(min_goal, wires[wires[site + 1].qubit_on_site].goal):
            best_edge = site
            min_goal = wire.goal
    return best_edge
