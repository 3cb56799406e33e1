"""Convert a circuit to the router's arrays, and a routing back to a DAG."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from khk_compile.core.options import Options
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir import Block, FactorDAG, Opaque, Stack
from khk_compile.ir.dependencies import CommutingGroups, find_commuting_groups
from khk_compile.ir.gate_table import NO_MATRIX, TWO_QUBIT, GateTable, expand_ranges
from khk_compile.ir.report import Layout
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import BoolArray, IntArray
from khk_compile.mapping.beam_search import GateOrder, SwapSearchResult
from khk_compile.mapping.front_layer import RELABELED, SLOT
from khk_compile.target.cost_model import CostModel, compute_path_lengths
from khk_compile.target.coupling import Pair

_CLASSICAL_WIRE_COUNT = 16  # the router copies its wires in each round, so many bits share one
_PLACEHOLDER = -1  # the node index of a placeholder gate, which is not in the DAG


def find_coupled_rows(dag: FactorDAG) -> BoolArray:
    """Return whether each factor has several qubits that must be adjacent on a device."""
    is_coupled: BoolArray = dag.table.widths > 1
    if (dag.table.kinds[is_coupled] == NO_MATRIX).any():
        for stack in dag.stacks_of(Opaque):
            is_coupled[stack.nodes] &= stack.traits["needs_coupling"]
    return is_coupled


def list_interactions(dag: FactorDAG) -> IntArray:
    """Return the qubit pairs of the coupled gates in time order, with shape (pairs, 2).

    A gate on three or more qubits counts as a path through them.
    """
    rows = np.flatnonzero(find_coupled_rows(dag))
    entries = expand_ranges(dag.table.offsets[rows], dag.table.widths[rows] - 1)
    return dag.table.wires.take(entries[:, None] + [0, 1])


def find_tail(dag: FactorDAG) -> BoolArray:
    """Return whether each factor is in the tail, which no coupled gate and no SWAP may follow."""
    is_tail: BoolArray = _compute_path_lengths(dag.table, find_coupled_rows(dag)) == 0
    return is_tail


class _DirectedCircuit(NamedTuple):
    """The circuit without its tail, in one direction of time."""

    nodes: IntArray  # the DAG node of each row
    groups: CommutingGroups
    gates: GateOrder  # the rows on several wires


class RoutingProblem:
    """The gates that the router has to order, forwards and backwards.

    Args:
        dag: A whole circuit.
        options: Its native gate sets the costs of the gates.
        build_tree: For a gate on three or more qubits, returns pairs that connect them. They are
            its placeholders, as the router couples only two qubits at a time.
        qubits: The qubits that may move, by default those of the coupled gates. The router's qubit
            q is `qubits[q]`.
    """

    def __init__(
        self,
        dag: FactorDAG,
        options: Options,
        build_tree: Callable[[Sequence[int]], Iterable[Pair]],
        qubits: Sequence[int] | None = None,
    ) -> None:
        self._dag = dag
        is_tail = find_tail(dag)
        self._tail = np.flatnonzero(is_tail)
        is_coupled = find_coupled_rows(dag)
        wide_rows = np.flatnonzero(is_coupled & (dag.table.widths > 2))
        trees = [list(build_tree(gate)) for gate in dag.table.list_qubits(wide_rows)]
        edges = np.array([edge for tree in trees for edge in tree], dtype=int).reshape(-1, 2)
        placeholders = Stack.of(Opaque, edges, np.zeros(len(edges)), is_diagonal=True)
        body_rows = np.flatnonzero(~is_tail)
        positions = np.searchsorted(body_rows, wide_rows).repeat(dag.table.widths[wide_rows] - 1)
        rows = np.insert(body_rows, positions, len(dag) + np.arange(len(edges)))
        table = dag.table.select(rows, [placeholders.at(np.arange(len(edges)))] if trees else ())
        table.is_diagonal &= table.widths[table.entry_rows] <= 2
        table.wires = np.where(
            table.wires < 0, ~(~table.wires % _CLASSICAL_WIRE_COUNT), table.wires
        )
        self._table = table
        self._nodes = np.where(rows < len(dag), rows, _PLACEHOLDER)
        self._is_pair = (table.widths == 2) & np.append(is_coupled, np.ones(len(edges), bool))[rows]
        pairs = table.get_qubits(np.flatnonzero(self._is_pair), 2)
        self.qubits = np.unique(pairs) if qubits is None else np.array(qubits)
        self.pairs = np.searchsorted(self.qubits, pairs)

        costs, mirrored_costs = CostModel(options).count_mirrored_gates(table)
        is_diagonal = table.is_diagonal[table.offsets[:-1]] & (self._nodes != _PLACEHOLDER)
        may_fuse = ((table.kinds == TWO_QUBIT) | is_diagonal) & (np.diff(table.offsets) == 2)
        self._gate_costs = costs * ((table.kinds != NO_MATRIX) | is_diagonal)
        self._fused_costs = np.where(may_fuse, mirrored_costs - costs, np.inf)

    def get_gates(self, is_backward: bool) -> GateOrder:
        """Return the gates in time order, or in reverse order if `is_backward`."""
        return (self._backward if is_backward else self._forward).gates

    @cached_property
    def _forward(self) -> _DirectedCircuit:
        return self._build_directed_circuit(self._table, np.arange(len(self._table)))

    @cached_property
    def _backward(self) -> _DirectedCircuit:
        rows = np.arange(len(self._table))[::-1]
        return self._build_directed_circuit(self._table.select(rows), rows)

    def _build_directed_circuit(self, table: GateTable, rows: IntArray) -> _DirectedCircuit:
        """Return the slots and commuting groups of `table`, made of `rows` of the forward table."""
        groups = find_commuting_groups(table)
        group_indices = groups.indices[groups.entries]
        wires = groups.wires[group_indices]
        is_slot = np.diff(table.offsets)[groups.rows] > 1
        # Two bits of one gate may share a wire.
        is_slot[1:] &= (wires[1:] != wires[:-1]) | (groups.rows[1:] != groups.rows[:-1])
        labels = np.concatenate([self.qubits, np.setdiff1d(wires[is_slot], self.qubits)])
        by_label = np.argsort(labels)
        wires = by_label[np.searchsorted(labels[by_label], wires[is_slot])]
        by_wire = np.argsort(wires, kind="stable")
        selected = np.flatnonzero(is_slot)[by_wire]
        gates = groups.rows[selected]

        slots = np.empty(len(selected), SLOT)
        slots["gate"] = gates
        slots["wire"] = wires[by_wire]
        _, slots["group"], sizes = _label_runs(group_indices[selected])
        slots["group_stop"] = sizes.cumsum().repeat(sizes)
        by_entry = np.argsort(groups.entries[selected])
        starts, _, sizes = _label_runs(gates[by_entry])
        next_indices = np.arange(len(slots)) + 1
        next_indices[starts + sizes - 1] = starts
        slots["next_slot"][by_entry] = by_entry[next_indices]
        partners = np.arange(len(slots))
        is_pair = self._is_pair[rows[gates]]
        partners[by_entry] = np.where(is_pair[by_entry], by_entry[starts.repeat(sizes)], by_entry)
        first_slots = by_entry[starts[is_pair[by_entry[starts]]]]
        partners[first_slots] = slots["next_slot"][first_slots]
        slots["partner_slot"] = partners
        slots["partner"] = slots["wire"][partners]
        slots["partner_group"] = slots["group"][partners]
        slots["cost"] = self._gate_costs[rows[gates]]
        slots["fused_cost"] = self._fused_costs[rows[gates]]
        slots["path_length"] = _compute_path_lengths(table, self._gate_costs[rows])[gates]
        offsets = np.searchsorted(slots["wire"], np.arange(len(labels) + 1))
        gate_order = GateOrder(slots.view(np.recarray), offsets, len(sizes))
        return _DirectedCircuit(self._nodes[rows], groups, gate_order)

    def build_circuit(
        self,
        result: SwapSearchResult,
        is_backward: bool,
        edges: IntArray,
        start: IntArray,
        num_qubits: int,
    ) -> tuple[FactorDAG, Layout]:
        """Return the routed circuit on `num_qubits` nodes, and its initial and final layout.

        Args:
            result: A replayed search.
            is_backward: Whether the search ran in reverse time order.
            edges: The two nodes of each edge of the search's patch.
            start: The node of each qubit of the DAG when the search began.
            num_qubits: The number of qubits of the result.
        """
        direction = self._backward if is_backward else self._forward
        moves = result.moves
        swapped_pairs = self.qubits[np.column_stack([moves["first"], moves["second"]])]
        is_relabeled = moves["fused_slot"] == RELABELED
        initial_nodes = start.copy()
        for pair in swapped_pairs[is_relabeled]:
            initial_nodes[pair] = initial_nodes[pair[::-1]]
        times, swap_times = _compute_times(direction, result)
        end_time = times.max() + swap_times.max(initial=0) + 1

        rewrite = TrustedRewrite(self._dag).resize(num_qubits)
        pairs = swapped_pairs[~is_relabeled]
        swaps = rewrite.append(Stack.of(Block, pairs, np.broadcast_to(SWAP, (len(pairs), 4, 4))))
        is_dag_node = direction.nodes != _PLACEHOLDER
        times = np.concatenate([times[is_dag_node], swap_times[~is_relabeled]])
        order = np.argsort(times, kind="stable")[:: -1 if is_backward else 1]
        nodes = np.append(np.concatenate([direction.nodes[is_dag_node], swaps])[order], self._tail)
        times = np.append(times[order], np.full(len(self._tail), 0 if is_backward else end_time))

        # A qubit's node is the target of its latest move. Time 0 precedes all operations.
        stride = end_time + 1
        move_keys = swapped_pairs * stride + swap_times[:, None]
        keys = np.append(np.arange(len(start)) * stride, move_keys)
        by_key = np.argsort(keys)
        targets = np.append(initial_nodes, edges[moves["edge"], ::-1])[by_key]

        def locate_qubits(qubits: IntArray, query_times: IntArray) -> IntArray:
            """Return the node of each of `qubits` at `query_times`."""
            qubit_nodes: IntArray = targets[
                keys[by_key].searchsorted(qubits * stride + query_times, "right") - 1
            ]
            return qubit_nodes

        table = self._dag.table
        widths = np.append(table.widths, np.full(len(pairs), 2))[nodes]
        offsets = np.append(table.offsets[:-1], table.offsets[-1] + 2 * np.arange(len(pairs)))
        qubits = np.append(table.wires, pairs)[expand_ranges(offsets[nodes], widths)]
        circuit = rewrite.reorder(nodes, locate_qubits(qubits, times.repeat(widths))).finish()
        end_layouts = initial_nodes, locate_qubits(np.arange(len(start)), end_time)
        initial, final = end_layouts[::-1] if is_backward else end_layouts
        return circuit, Layout(tuple(initial.tolist()), tuple(final.tolist()), is_placed=True)


def compute_busy_time(gates: GateOrder, result: SwapSearchResult) -> float:
    """Return the sum over the qubits of the longest path from their first gate to the end."""
    moves = result.moves
    slots = np.asarray(gates.slots)[result.gate_log]
    rows = np.column_stack([slots["wire"], slots["partner"], slots["cost"]])
    swaps = np.column_stack([moves["first"], moves["second"], moves["layers"]])
    rows = np.insert(rows, moves["gate_count"].astype(np.int64), swaps, axis=0)
    rows = rows[rows[:, 2] > 0]
    wires = rows[:, :2].astype(np.int64).ravel()
    starts = np.arange(0, len(wires), 2)
    return float(compute_path_lengths(wires, starts, np.full_like(starts, 2), rows[:, 2])[1].sum())


def _compute_times(
    direction: _DirectedCircuit, result: SwapSearchResult
) -> tuple[IntArray, IntArray]:
    """Return a positive time for each row and for each SWAP, by which they are to be sorted.

    A gate is delayed until the SWAP that is fused into it, and a row on one wire until a later
    group begins on that wire. So a qubit has no operation before it is relabeled.
    """
    gate_counts = result.moves["gate_count"].astype(np.int64)
    positions = np.arange(len(result.gate_log))
    swap_times = 3 * (gate_counts + np.arange(len(gate_counts))) + 3
    end_time = 3 * (len(positions) + len(gate_counts)) + 3
    times = np.full(len(direction.nodes), end_time)
    gates = direction.gates.slots.gate
    times[gates[result.gate_log]] = (
        3 * (positions + gate_counts.searchsorted(positions, "right")) + 2
    )
    fused_slots = result.moves["fused_slot"]
    fused_gates = gates[fused_slots[fused_slots >= 0]]
    times[fused_gates] = swap_times[fused_slots >= 0] - 1

    groups = direction.groups
    # Time offsets that separate the wires.
    wire_offsets = _label_runs(groups.wires)[1] * 2 * end_time
    first_times = np.minimum.reduceat(times[groups.rows], groups.offsets[:-1]) + wire_offsets
    later_times = np.minimum.accumulate(
        np.append(first_times[1:], wire_offsets[-1] + end_time)[::-1]
    )
    later_times = np.minimum(later_times[::-1] - wire_offsets, end_time).repeat(
        np.diff(groups.offsets)
    )
    is_single_wire = times[groups.rows] == end_time
    times[groups.rows[is_single_wire]] = later_times[is_single_wire] - 1
    return times, swap_times


def _label_runs(values: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Return the start of each run of equal `values`, each value's run, and the run sizes."""
    is_start = np.append(True, values[1:] != values[:-1])
    runs = is_start.cumsum() - 1
    return np.flatnonzero(is_start), runs, np.bincount(runs)


def _compute_path_lengths(table: GateTable, durations: IntArray | BoolArray) -> IntArray:
    """Return the longest path from the start of each row to the end, including bit wires."""
    wires = table.wires - table.wires.min(initial=0)
    return compute_path_lengths(wires, table.offsets[:-1], np.diff(table.offsets), durations)[0]
