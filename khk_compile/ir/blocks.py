"""Partition a circuit into blocks of gates on a few qubits, using commutation between gates.

The compiled loops traverse the groups of `dependencies.py`. A qubit's head group is its first group
with a gate that is not assigned to a block yet.
"""

from typing import Any, NamedTuple

import numpy as np

from khk_compile.ir.dependencies import CommutingGroups, find_commuting_groups
from khk_compile.ir.gate_table import MULTI_QUBIT, GateTable
from khk_compile.linalg.arrays import BoolArray, IntArray, RealArray
from khk_compile.linalg.heaps import heapify, pop_smallest
from khk_compile.linalg.jit import compile_when_hot, leaf

_MAX_EXTENSIONS = 4  # candidates compared each time that a block is extended by one gate
_ASSIGNED = -1


class _GateColumns(NamedTuple):
    """The columns of a `GateTable` that the compiled loops read."""

    offsets: IntArray
    wires: IntArray
    widths: IntArray
    has_matrix: BoolArray
    groups: CommutingGroups


class _PartitionState(NamedTuple):
    """The partition so far, followed by work arrays."""

    unassigned_counts: IntArray  # by group
    heads: IntArray  # by qubit: its head group
    keys: RealArray
    heap: IntArray
    block: IntArray  # the rows that `_explore_block` collects
    visited: IntArray  # the rows that it reaches
    visit_counts: IntArray  # by row: the qubits on which it is reached, or _ASSIGNED
    qubits: IntArray  # of the current block, at the start of the array
    stack: IntArray  # of the qubits whose next group is to be visited
    next_groups: IntArray  # this and the following are by qubit
    pending_counts: IntArray  # the gates of its visited group that are not collected
    tried_rounds: IntArray  # the latest round that tried to add it
    first_rows: IntArray  # of its multi-qubit gates in a block
    last_rows: IntArray


def partition_table(
    table: GateTable, width: int, backwards: bool = False
) -> tuple[IntArray, IntArray]:
    """Return blocks on at most `width` qubits, in an order that is equivalent to `table`.

    Each block starts from the earliest unassigned gate, or with `backwards` the latest, and
    includes every gate that can be commuted next to it. A one-qubit gate joins a block only between
    two of its members, so that equal blocks have equal matrices regardless of the surrounding
    gates. A gate that has no matrix, or is wider than `width`, is a block by itself.

    Returns:
        `rows` and `offsets`, where block b has the table's rows[offsets[b]:offsets[b + 1]].
    """
    if backwards:
        rows, offsets = partition_table(table.select(np.arange(len(table))[::-1]), width)
        return len(table) - 1 - rows[::-1], len(table) - offsets[::-1]
    groups = find_commuting_groups(table)
    qubit_count = table.wires.max(initial=0) + 1
    state = _PartitionState(
        np.diff(groups.offsets),
        groups.wires.searchsorted(np.arange(qubit_count)),
        np.empty(len(table)),
        *np.zeros((4, len(table)), dtype=np.int64),
        *np.zeros((7, qubit_count), dtype=np.int64),
    )
    gates = _GateColumns(
        table.offsets, table.wires, table.widths, table.kinds <= MULTI_QUBIT, groups
    )
    labels = np.empty(len(table), dtype=np.int64)
    _label_rows(gates, state, width, labels)
    rows = labels.argsort(kind="stable")
    labels = labels[rows]
    starts_block = (np.diff(labels, prepend=-1) > 0) | (labels % 3 != 1)
    return rows, np.append(np.flatnonzero(starts_block), len(table))


@compile_when_hot
def _label_rows(
    gates: _GateColumns, state: _PartitionState, max_width: int, labels: IntArray
) -> None:
    """Set `labels` to 3 · seed row, plus 0, 1 or 2 for a row before, in or after the block."""
    for seed in range(len(labels)):
        if state.visit_counts[seed] == _ASSIGNED:
            continue
        state.block[0] = seed
        is_growable = gates.has_matrix[seed] and 1 < gates.widths[seed] <= max_width
        block = state.block[: _grow_block(gates, state, seed, max_width) if is_growable else 1]
        for row in block:
            state.visit_counts[row] = _ASSIGNED
            for entry in range(gates.offsets[row], gates.offsets[row] + gates.widths[row]):
                qubit = gates.wires[entry]
                state.unassigned_counts[gates.groups.indices[entry]] -= 1
                state.heads[qubit] += state.unassigned_counts[gates.groups.indices[entry]] == 0
                state.first_rows[qubit] = len(labels)
                state.last_rows[qubit] = -1
        for row in block:
            for index in range(gates.widths[row] if gates.widths[row] > 1 else 0):
                qubit = gates.wires[gates.offsets[row] + index]
                state.first_rows[qubit] = min(state.first_rows[qubit], row)
                state.last_rows[qubit] = max(state.last_rows[qubit], row)
        for row in block:
            qubit = gates.wires[gates.offsets[row]]
            relative_position = int(row > state.last_rows[qubit]) - int(
                row < state.first_rows[qubit]
            )
            labels[row] = 3 * seed + 1 + relative_position


@leaf
def _grow_block(gates: _GateColumns, state: _PartitionState, seed: int, max_width: int) -> int:
    """Write the block of row `seed` to `state.block`, and return its size.

    Each round adds the qubits of the gate that makes the block largest, among the earliest
    `_MAX_EXTENSIONS` candidates.
    """
    zero: Any = np.int64(0)  # for a literal, Numba would compile the callee twice
    width = best_width = _add_qubits(gates, seed, state.qubits, zero)
    size, max_gate_count, visited_count = _explore_block(gates, state, width)
    if width == max_width:
        return size
    while width < max_width:
        candidate_count = zero
        for row in state.visited[:visited_count]:
            state.keys[candidate_count] = row
            is_extension = width < _add_qubits(gates, row, state.qubits, width) <= max_width
            candidate_count += is_extension and gates.has_matrix[row]
        if not candidate_count:
            break
        heapify(state.heap, state.keys, candidate_count)
        round_index = seed * max_width + width
        chosen_row = seed
        chosen_gate_count = -1
        tried_count = 0
        while candidate_count and tried_count < _MAX_EXTENSIONS:
            row = int(state.keys[pop_smallest(state.heap, state.keys, candidate_count)])
            candidate_count -= 1
            new_width = _add_qubits(gates, row, state.qubits, width)
            if state.tried_rounds[state.qubits[new_width - 1]] != round_index:
                state.tried_rounds[state.qubits[new_width - 1]] = round_index
                tried_count += 1
                gate_count = _explore_block(gates, state, new_width)[1]
                if gate_count > chosen_gate_count:
                    chosen_row = row
                    chosen_gate_count = gate_count
        width = _add_qubits(gates, chosen_row, state.qubits, width)
        if chosen_gate_count > max_gate_count:
            max_gate_count = chosen_gate_count
            best_width = width
        if width < max_width:
            visited_count = _explore_block(gates, state, width)[2]

    # Keep only the qubits that the block's gates connect to the seed.
    size = _explore_block(gates, state, best_width)[0]
    width = gates.widths[seed]
    previous_width = 0
    while previous_width < width < best_width:
        previous_width = width
        for row in state.block[:size]:
            new_width = _add_qubits(gates, row, state.qubits, width)
            width = new_width if new_width < width + gates.widths[row] else width
    return size if width == best_width else _explore_block(gates, state, width)[0]


@leaf
def _explore_block(gates: _GateColumns, state: _PartitionState, width: int) -> tuple[int, int, int]:
    """Write the gates that can run next within state.qubits[:width] to `state.block`.

    Returns:
        The gate count, the multi-qubit gate count, and the length of `state.visited`.
    """
    groups = gates.groups
    for index in range(width):
        qubit = state.stack[index] = state.qubits[index]
        state.next_groups[qubit] = state.heads[qubit]
    stack_size = width
    size = gate_count = visited_count = 0
    while stack_size:
        stack_size -= 1
        qubit = state.stack[stack_size]
        group = state.next_groups[qubit]
        if group == len(groups.wires) or groups.wires[group] != qubit:
            continue
        state.next_groups[qubit] += 1
        state.pending_counts[qubit] = state.unassigned_counts[group]
        for position in range(groups.offsets[group], groups.offsets[group + 1]):
            row = groups.rows[position]
            if state.visit_counts[row] == _ASSIGNED:
                continue
            if not state.visit_counts[row]:
                state.visited[visited_count] = row
                visited_count += 1
            state.visit_counts[row] += 1
            if state.visit_counts[row] == gates.widths[row] and gates.has_matrix[row]:
                state.block[size] = row
                size += 1
                gate_count += gates.widths[row] > 1
                for entry in range(gates.offsets[row], gates.offsets[row + 1]):
                    state.pending_counts[gates.wires[entry]] -= 1
                    if not state.pending_counts[gates.wires[entry]]:
                        state.stack[stack_size] = gates.wires[entry]
                        stack_size += 1
    for index in range(visited_count):
        state.visit_counts[state.visited[index]] = 0
    return size, gate_count, visited_count


@leaf
def _add_qubits(gates: _GateColumns, row: int, qubits: IntArray, count: int) -> int:
    """Append the qubits of `row` that qubits[:count] lacks, and return the new count."""
    for entry in range(gates.offsets[row], gates.offsets[row] + gates.widths[row]):
        index = 0
        while index < count and qubits[index] != gates.wires[entry]:
            index += 1
        qubits[index] = gates.wires[entry]
        count += index == count
    return count
