"""A beam search for the SWAPs that let every gate run.

Each round adds one SWAP to each partial routing, runs all gates that are then adjacent, and keeps
the routings with the lowest score: the cost so far plus the lookahead. The cost is exact: a SWAP
that fuses into a gate costs only what it adds to that gate.
"""

import time
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.linalg.jit import compile_in_place
from khk_compile.mapping.front_layer import (
    UNUSED,
    WIRE,
    Patch,
    Records,
    apply_swap,
    run_ready_gates,
)
from khk_compile.mapping.lookahead import (
    EDGE,
    replace_gate_terms,
    update_score,
    update_windows,
)
from khk_compile.mapping.moves import (
    MOVE,
    RoutingBeam,
    RoutingSettings,
    RoutingWorkspace,
    find_edge_for_first_gate,
    find_swap_network_edge,
    propose_moves,
    update_swap_costs,
)

_MAX_LOOKAHEAD_DEPTH = 7  # a gate behind this many groups is outside the lookahead
_MAX_STALLED_ROUNDS = 12  # with no gate run; then only SWAPs for the first ready gate are made
_MOVES_PER_CALL = 2**14  # the compiled loop then returns, for Ctrl-C and the deadline
_EMPTY = np.empty(0, dtype=np.int64)

_ROUTING = np.dtype(
    [
        ("cost", "f8"),
        ("lookahead_cost", "f8"),
        ("min_score", "f8"),  # an estimate of the lowest score with which it can finish
        ("score", "f8"),
        ("reference", "f8"),  # the time at which a qubit's criticality is 1
        ("criticality", "f8"),  # of all qubits
        ("layout_hash", "i8"),
        ("gate_count", "i8"),
        ("stalled_rounds", "i8"),
        ("round_index", "i8"),
        ("column", "i8"),  # of its move in the history
    ]
)


class GateOrder(NamedTuple):
    """The gates of a circuit in one direction of time."""

    slots: Records
    wire_offsets: IntArray  # into `slots`
    gate_count: int


class SwapSearchResult(NamedTuple):
    """A complete routing."""

    cost: float  # the native gates that it adds, each weighted by the error of its pair
    clocks: IntArray  # when each qubit's last gate ends
    moves: Records  # one for each SWAP
    end: IntArray  # the final site of each qubit
    gate_log: IntArray  # a slot of each gate in time order; empty unless the width is 1


def search_swaps(
    gates: GateOrder,
    patch: Patch,
    start: IntArray,
    settings: RoutingSettings,
    width: int,
    deadline: float = np.inf,
    goals: IntArray | None = None,
    forced_edges: IntArray = _EMPTY,
) -> SwapSearchResult | None:
    """Return the best routing that a beam of `width` finds, with qubit q starting on `start[q]`.

    After `deadline` the width is 1. With `forced_edges` it replays those SWAPs. Only a swap
    network can return None, if gates remain when no further SWAP is allowed.
    """
    beam = RoutingBeam(
        _allocate_records(_ROUTING, 2 * width + 1),
        _allocate_records(WIRE, 2 * width + 1, len(gates.wire_offsets) - 1),
        _allocate_records(EDGE, 2 * width, len(patch.edges)),
    )
    beam.wires[width] = _build_initial_wires(gates, start, start if goals is None else goals)
    beam.routings.score[-1] = np.inf
    workspace = RoutingWorkspace(
        np.empty(width, dtype=np.int64),
        np.empty(width),
        np.zeros(64 << width.bit_length(), dtype=np.int64),
        np.arange(len(gates.slots) + len(gates.wire_offsets)),
        np.empty(gates.gate_count, dtype=np.int64),
    )
    weights = settings.lookahead.step_cost * settings.lookahead.decay ** np.arange(
        _MAX_LOOKAHEAD_DEPTH
    )
    round_count = 2 * max(1, min(_MOVES_PER_CALL // width, gates.gate_count))
    moves = np.zeros(width, MOVE)
    moves["parent"] = width
    move_count = 1
    chunks: list[Records] = []
    while move_count:
        history = np.empty((round_count + 1, width), MOVE)
        history[0] = moves
        move_count = _run_rounds(
            beam,
            history.view(np.recarray),
            round_count * len(chunks),
            move_count,
            width if time.time() < deadline else 1,
            gates.slots,
            patch,
            settings,
            weights,
            forced_edges,
            workspace,
        )
        chunks.append(history[:-1])
        moves = history[-1]

    best = beam.routings[-1]
    if best.score == np.inf:
        return None
    wires = np.asarray(beam.wires)[-1, : len(start)]
    path = _trace_moves(np.concatenate(chunks), int(best.round_index), int(best.column))
    end = wires["site"].astype(np.int64)
    return SwapSearchResult(
        float(best.cost),
        wires["clock"].astype(np.int64),
        path,
        end,
        workspace.gate_log if width == 1 else _EMPTY,
    )


def _allocate_records(dtype: np.dtype, *shape: int) -> Records:
    return np.zeros(shape, dtype).view(np.recarray)


def _build_initial_wires(gates: GateOrder, start: IntArray, goals: IntArray) -> Records:
    """Return the wire records before any gate. Their windows are empty until the first round."""
    slots = np.asarray(gates.slots)
    heads = gates.wire_offsets[:-1]
    stops = gates.wire_offsets[1:]
    first_slots = slots.take(heads, mode="clip")
    wires = np.zeros(len(heads), WIRE)
    wires["site"][: len(start)] = start
    wires["qubit_on_site"][start] = np.arange(len(start))
    wires["goal"][: len(start)] = goals
    wires["head"] = heads
    wires["stop"] = stops
    wires["group"] = first_slots["group"]
    wires["pending"] = (1 << (first_slots["group_stop"] - heads) * (heads < stops)) - 1
    wires["latest"] = UNUSED
    wires["cursor"] = heads
    return wires


def _trace_moves(history: Records, last_round: int, column: int) -> Records:
    """Return the moves that lead to history[last_round, column]."""
    width = history.shape[1]
    parents = history["parent"]
    columns = []
    for row in range(last_round, 0, -1):
        columns.append(column)
        column = parents.item(row, column) % width
    return history[np.arange(1, last_round + 1), columns[::-1]]


@compile_in_place
def _run_rounds(
    beam: RoutingBeam,
    history: Records,
    first_round: int,
    move_count: int,
    width: int,
    slots: Records,
    patch: Patch,
    settings: RoutingSettings,
    weights: RealArray,
    forced_edges: IntArray,
    workspace: RoutingWorkspace,
) -> int:
    """Apply each row of moves in `history` and fill the next; return the last row's count."""
    for step in range(len(history) - 1):
        round_index = first_round + step
        next_count = 0
        for column in range(move_count):
            row = step % 2 * history.shape[1] + column
            routing = beam.routings[row]
            wires = beam.wires[row]
            edges = beam.edges[row]
            move = history[step, column]
            parent = beam.wires[move.parent]
            beam.routings[row] = beam.routings[move.parent]
            for index in range(len(edges)):
                edges[index] = beam.edges[move.parent, index]
            for index in range(len(wires)):
                wires[index] = parent[index]
                wires[index].is_touched = wires[index].is_stale = round_index == 0
            routing.cost += move.cost
            routing.layout_hash = move.layout_hash
            routing.stalled_rounds += 1
            routing.round_index = round_index
            routing.column = column
            if round_index:
                apply_swap(wires, slots, move)
                workspace.stack[0] = move.first
                workspace.stack[1] = move.second
            stack_size = 2 if round_index else len(wires)
            run_ready_gates(
                routing, wires, slots, patch.pairs, workspace.stack, stack_size, workspace.gate_log
            )

            touched_count = update_windows(
                wires[: len(patch.pairs)], slots, settings.lookahead, workspace.stack
            )
            for qubit in workspace.stack[:touched_count]:
                routing.lookahead_cost += replace_gate_terms(
                    parent, wires, qubit, slots, patch, weights, edges
                )
                update_swap_costs(wires, qubit, slots, patch, settings, edges)
            remaining_count = len(workspace.gate_log) - routing.gate_count
            update_score(routing, wires, remaining_count, slots, patch.pairs, settings.lookahead)
            if not remaining_count:
                if routing.score < beam.routings[-1].score:
                    beam.routings[-1] = routing
                    for index in range(len(wires)):
                        beam.wires[-1, index] = wires[index]
                continue

            forced_edge = -1
            if len(forced_edges):
                forced_edge = forced_edges[round_index]
            elif settings.is_swap_network:
                forced_edge = find_swap_network_edge(wires, edges)
            elif routing.stalled_rounds > _MAX_STALLED_ROUNDS:
                forced_edge = find_edge_for_first_gate(wires, slots, patch)
            moves = history[step + 1, :width]
            next_count = propose_moves(
                beam,
                row,
                forced_edge,
                moves,
                next_count,
                slots,
                patch,
                settings.lookahead,
                workspace,
            )
        move_count = next_count
        if not move_count:
            break
    return move_count
