"""The state of a partial routing as record arrays, and how one SWAP advances it.

The router represents a gate by its wires. On each wire they form groups whose members commute,
and a gate is ready when it is in the head group, the first unfinished one, on all its wires.
Qubits are the first wires. Qubits and sites are both numbered from 0, and every site holds a qubit.
Indices are unsigned, which saves Numba's check for a negative index.
"""

from typing import Any, NamedTuple

import numpy as np

from khk_compile.linalg.arrays import IntArray
from khk_compile.linalg.jit import leaf
from khk_compile.target.device_graph import DeviceGraph

type Records = Any  # an np.recarray, or one of its records

UNUSED = 2**32 - 1  # in WIRE.latest, before the wire's first gate
NOT_FUSED, RELABELED = -1, -2  # sentinel values of `fused_slot`, for a SWAP in no gate

# One gate on one of its wires. The slots are sorted by wire, and then by time.
SLOT = np.dtype(
    [
        ("gate", "u4"),
        ("wire", "u4"),
        ("group", "u4"),
        ("group_stop", "u4"),  # the slot after the group's last
        ("next_slot", "u4"),  # of the same gate, cyclically
        ("partner", "u4"),  # the wire of `partner_slot`
        ("partner_slot", "u4"),  # a coupled gate's slot on its other qubit; otherwise this slot
        ("partner_group", "u4"),
        ("cost", "f4"),  # in native gates
        ("fused_cost", "f4"),  # the added cost of a SWAP that is fused into the gate
        ("path_length", "f4"),  # from the gate's start to the circuit's end, without SWAPs
    ]
)
# One wire of one partial routing.
WIRE = np.dtype(
    [
        ("pending", "i8"),  # a bit for each gate of the head group that has not run
        ("fusable", "i8"),  # a bit for each gate of the latest group that can still absorb a SWAP
        ("site", "u4"),
        ("qubit_on_site", "u4"),  # the qubit on the site with this index
        ("goal", "u4"),  # the site on which the qubit should end
        ("head", "u4"),  # the first slot of the head group
        ("group", "u4"),
        ("latest", "u4"),  # the first slot of the group of the latest gate
        ("stop", "u4"),  # the slot after the wire's last
        ("cursor", "u4"),  # the wire's first slot plus the number of its gates that have run
        ("window_stop", "u4"),  # the slot after the last in the lookahead window
        ("clock", "u4"),  # the end time of the wire's latest gate, in native gates
        ("criticality", "f4"),  # the qubit's term in the soft maximum of the depth
        ("is_touched", "u2"),  # whether the latest round changed the wire
        ("is_stale", "u2"),  # whether `criticality` must be recomputed
    ]
)
_PAIR = np.dtype([("distance", "i4"), ("weight", "f4"), ("hash", "i8")])


class Patch(NamedTuple):
    """The sites that a routing may use, as arrays for the compiled loops."""

    pairs: Records  # shape (sites, sites); `hash` at [q, s] is the Zobrist key of qubit q on site s
    edges: IntArray
    arcs: IntArray  # rows (neighbour, edge index), sorted by site
    arc_offsets: IntArray

    @staticmethod
    def from_sites(sites: DeviceGraph) -> "Patch":
        """Return the patch of all `sites`."""
        pairs = np.empty(sites.distances.shape, _PAIR)
        pairs["distance"] = sites.distances
        pairs["weight"] = sites.weights
        pairs["hash"] = np.random.PCG64(0).random_raw(pairs.shape) >> 2
        edges = np.argwhere(np.triu(sites.distances == 1))
        order = np.argsort(edges, axis=None, kind="stable")
        arcs = np.column_stack([edges.flat[order ^ 1], order // 2])
        offsets = np.searchsorted(edges.flat[order], np.arange(len(pairs) + 1))
        indices = (array.astype(np.uint32, order="C") for array in (edges, arcs, offsets))
        return Patch(pairs.view(np.recarray), *indices)


@leaf
def is_ready(wires: Records, slots: Records, index: int) -> bool:
    """Return whether the gate of slot `index` is in the head group on its other wires too."""
    other_slot = slots[index].next_slot
    while other_slot != index and slots[other_slot].group == wires[slots[other_slot].wire].group:
        other_slot = slots[other_slot].next_slot
    return bool(other_slot == index)


@leaf
def apply_swap(wires: Records, slots: Records, move: Records) -> None:
    """Exchange the sites of the two qubits of `move`."""
    first = wires[move.first]
    second = wires[move.second]
    first.site, second.site = second.site, first.site
    wires[first.site].qubit_on_site = move.first
    wires[second.site].qubit_on_site = move.second
    first.is_touched = second.is_touched = True
    if move.layers:
        first.clock = second.clock = max(first.clock, second.clock) + move.layers
    if move.fused_slot >= 0:
        slot = slots[move.fused_slot]
        wires[slot.wire].fusable ^= np.int64(1) << move.fused_slot - wires[slot.wire].latest
        wires[slot.partner].fusable ^= np.int64(1) << slot.partner_slot - wires[slot.partner].latest


@leaf
def run_ready_gates(
    routing: Records,
    wires: Records,
    slots: Records,
    pairs: Records,
    stack: IntArray,
    stack_size: int,
    gate_log: IntArray,
) -> None:
    """Run every gate that needs no SWAP, starting from the wires on `stack`, and log it."""
    while stack_size:
        stack_size -= 1
        wire = wires[stack[stack_size]]
        head = wire.head
        pending = wire.pending
        for index in range(head, slots[head].group_stop if pending else head):
            if not (pending >> index - head & 1 and is_ready(wires, slots, index)):
                continue
            slot = slots[slots[index].partner_slot]
            first = wires[slot.wire]
            second = wires[slot.partner]
            pair = pairs[first.site, second.site]
            if pair.distance > 1:
                continue
            gate_log[routing.gate_count] = slots[index].partner_slot
            routing.gate_count += 1
            routing.stalled_rounds = 0
            if pair.distance:
                routing.cost += slot.cost * (pair.weight - 1)
                first.clock = second.clock = max(first.clock, second.clock) + int(slot.cost)
            other_slot = np.int64(index)
            while True:
                slot_wire = wires[slots[other_slot].wire]
                if slot_wire.latest != slot_wire.head:
                    slot_wire.latest = slot_wire.head
                    slot_wire.fusable = 0
                bit = np.int64(1) << other_slot - slot_wire.head
                slot_wire.fusable |= bit
                slot_wire.pending &= ~bit
                slot_wire.cursor += 1
                slot_wire.is_touched = True
                if not slot_wire.pending:
                    slot_wire.head = slots[other_slot].group_stop
                    slot_wire.group += 1
                    if slot_wire.head < slot_wire.stop:
                        group_size = slots[slot_wire.head].group_stop - slot_wire.head
                        slot_wire.pending = (np.int64(1) << group_size) - 1
                        stack[stack_size] = slots[other_slot].wire
                        stack_size += 1
                other_slot = np.int64(slots[other_slot].next_slot)
                if other_slot == index:
                    break
