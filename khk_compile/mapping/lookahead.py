"""The router's estimate of the remaining cost, updated only for the wires that change.

A gate counts if it is in the lookahead window of both its qubits. Its term is the number of SWAPs
that make them adjacent, times a weight that decays with the number of groups before it. The depth
is estimated as a soft maximum, over the qubits, of the expected end of the longest path.
"""

from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.linalg.jit import leaf
from khk_compile.mapping.front_layer import Patch, Records

_SWAP_LAYERS = 3
_MAX_EXPONENT = 50.0
_MAX_CRITICALITY = 1e6  # beyond this or its inverse, the terms of the soft maximum are rescaled
# With this many gates pending, a qubit's distance from its goal counts half.
_GOAL_DISCOUNT_GATES = 4

# The effect of a SWAP on one edge on one partial routing.
EDGE = np.dtype(
    [
        ("change", "f8"),  # of the lookahead cost
        ("closer_count", "i4"),  # the ready gates whose qubits it brings closer
        ("adjacent_count", "i4"),  # those of them that can then run
        ("cost", "f4"),
        ("fused_slot", "i4"),
    ]
)


class Lookahead(NamedTuple):
    """The parameters of the lookahead estimate. Costs are in native gates."""

    gate_cost: float  # of each gate that has not run
    step_cost: float  # of a ready gate whose qubits are one SWAP apart
    decay: float  # the factor on `step_cost` for each unfinished group before a gate
    layer_cost: float  # of the expected depth
    depth_factor: float  # the expected routed layers per layer of the remaining gates
    temperature: float  # a path this many layers shorter than the critical one has weight 1/e
    window_size: int  # the gates of each qubit that count, in the order of the circuit
    includes_head_group: bool  # whether all gates of a qubit's head group count too
    goal_step_cost: float  # of each step between a qubit's final site and its goal


@leaf
def update_windows(
    wires: Records, slots: Records, lookahead: Lookahead, touched_qubits: IntArray
) -> int:
    """Advance each touched qubit's window, list it in `touched_qubits`, and return the count."""
    touched_count = 0
    for qubit in range(len(wires)):
        wire = wires[qubit]
        if wire.is_touched:
            wire.window_stop = min(wire.cursor + lookahead.window_size, wire.stop)
            if wire.pending and lookahead.includes_head_group:
                wire.window_stop = max(wire.window_stop, slots[wire.head].group_stop)
            touched_qubits[touched_count] = qubit
            touched_count += 1
    return touched_count


@leaf
def replace_gate_terms(
    parent: Records,
    child: Records,
    qubit: int,
    slots: Records,
    patch: Patch,
    weights: RealArray,
    edges: Records,
) -> float:
    """Replace in `edges` the terms of the gates on `qubit`, and return the change of their sum.

    The terms of the state `parent` are subtracted, and those of `child` are added. A gate between
    two touched qubits counts only for the lower one.
    """
    cost_change = 0.0
    for sign in range(-1, 2, 2):
        wires = parent if sign < 0 else child
        wire = wires[qubit]
        for index in range(wire.head, wire.window_stop):
            slot = slots[index]
            partner = wires[slot.partner]
            depth = (slot.group - wire.group) + (slot.partner_group - partner.group)
            if depth >= len(weights) or slot.partner_slot >= partner.window_stop:
                continue
            if slot.partner <= qubit and child[slot.partner].is_touched:
                continue
            if slot.group == wire.group and not wire.pending >> index - wire.head & 1:
                continue
            weight = sign * weights[depth]
            distance = patch.pairs[wire.site, partner.site].distance
            cost_change += weight * (distance - 1)
            ready_count = sign * (depth == 0)
            child[slot.partner].is_stale |= depth == 0
            for endpoint in range(2):
                source = partner.site if endpoint else wire.site
                target = wire.site if endpoint else partner.site
                for arc in range(patch.arc_offsets[source], patch.arc_offsets[source + 1]):
                    edge = edges[patch.arcs[arc, 1]]
                    delta = max(1, patch.pairs[target, patch.arcs[arc, 0]].distance) - distance
                    edge.change += weight * delta
                    edge.closer_count += ready_count * (delta < 0)
                    edge.adjacent_count += ready_count * (delta < 0) * (distance == 2)
    return cost_change


@leaf
def compute_criticality(
    wires: Records,
    slots: Records,
    pairs: Records,
    qubit: int,
    site: int,
    clock: float,
    routing: Records,
    lookahead: Lookahead,
) -> float:
    """Return the qubit's term in the soft maximum, if it is on `site` at the time `clock`.

    Both qubits of a gate can move, so the one that becomes available earlier makes more SWAPs.
    """
    end_time = clock
    pending_mask = wires[qubit].pending
    if pending_mask:
        index = np.int64(wires[qubit].head)
        while not pending_mask & 1:
            pending_mask >>= 1
            index += 1
        slot = slots[index]
        partner = wires[slot.partner]
        if slot.partner != qubit and slot.partner_group == partner.group:
            swap_count = max(0.0, pairs[site, partner.site].distance - 1.0)
            end_time = max(
                clock, partner.clock, (clock + partner.clock + _SWAP_LAYERS * swap_count) / 2
            )
        end_time += lookahead.depth_factor * slot.path_length
    return float(np.exp(min((end_time - routing.reference) / lookahead.temperature, _MAX_EXPONENT)))


@leaf
def update_score(
    routing: Records,
    wires: Records,
    remaining_count: int,
    slots: Records,
    pairs: Records,
    lookahead: Lookahead,
) -> None:
    """Set the scores of `routing`, which has `remaining_count` gates left to run."""
    routing.min_score = routing.cost
    is_rescaled = False
    while lookahead.layer_cost:
        routing.criticality = 1e-30
        for qubit in range(len(pairs)):
            wire = wires[qubit]
            if wire.is_touched or wire.is_stale or is_rescaled:
                wire.criticality = compute_criticality(
                    wires, slots, pairs, qubit, wire.site, float(wire.clock), routing, lookahead
                )
            routing.criticality += wire.criticality
        depth = routing.reference + lookahead.temperature * np.log(routing.criticality)
        if 1 / _MAX_CRITICALITY < routing.criticality < _MAX_CRITICALITY:
            routing.min_score += lookahead.layer_cost * depth
            break
        routing.reference = depth
        is_rescaled = True
    score = routing.min_score + routing.lookahead_cost + lookahead.gate_cost * remaining_count
    for qubit in range(len(pairs) if lookahead.goal_step_cost else 0):
        wire = wires[qubit]
        discount = 1 + (wire.stop - wire.head) / _GOAL_DISCOUNT_GATES
        score += lookahead.goal_step_cost * pairs[wire.site, wire.goal].distance / discount
    routing.score = score
