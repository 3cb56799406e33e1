"""List scheduling: an order of commuting gates with a short critical path."""

from collections.abc import Iterator

import networkx as nx
import numpy as np

from khk_compile.ir.dependencies import Successors, find_successors
from khk_compile.ir.gate_table import GateTable
from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.linalg.heaps import pop_smallest, push_index
from khk_compile.linalg.jit import compile_when_hot


def generate_orders(
    table: GateTable,
    durations: IntArray,
    round_count: int,
    rng: np.random.Generator,
    uses_graph: bool,
) -> Iterator[IntArray]:
    """Yield valid orders of the rows of `table`, where row r takes durations[r].

    Each round schedules the circuit from its end, prioritising by the longest path before a gate.
    It then schedules forwards and backwards again, with the previous end times as priorities,
    which closes gaps (the forward-backward improvement of project scheduling).

    With `uses_graph`, the longest paths are found on the networkx graph. That takes a kilobyte
    and microseconds for each gate, so `fast` and long circuits get them from the arrays.
    """
    successors = find_successors(table)
    predecessors = successors.reverse()
    if uses_graph:
        path_lengths = _compute_path_lengths(successors.to_graph(), durations.tolist())
    else:  # if no gate occupies a qubit, each ends at the length of its longest path
        path_lengths = _schedule_rows(table, successors, durations, 0.0 * durations, False)[1]
    for round_index in range(round_count):
        priorities = path_lengths + rng.random(len(durations)) * (round_index > 0)
        for edges in (predecessors, successors, predecessors):
            order, priorities = _schedule_rows(table, edges, durations, priorities)
            yield order if edges is successors else order[::-1]


def sort_rows(table: GateTable, keys: IntArray) -> IntArray:
    """Return the rows of `table` sorted by `keys`, subject to their dependencies."""
    return _schedule_rows(table, find_successors(table), np.zeros_like(keys), -keys)[0]


def _compute_path_lengths(graph: nx.DiGraph, durations: list[int]) -> IntArray:
    """Return the duration of the longest path that ends with each node."""
    lengths = durations.copy()
    for node in nx.topological_sort(graph):
        for successor in graph.successors(node):
            lengths[successor] = max(lengths[successor], lengths[node] + durations[successor])
    return np.array(lengths, dtype=np.int64)


def _schedule_rows(
    table: GateTable,
    edges: Successors,
    durations: IntArray,
    priorities: RealArray,
    occupies_qubits: bool = True,
) -> tuple[IntArray, IntArray]:
    """Run the list scheduler on `edges`; return the row order and each row's end time."""
    ranks, heap, order, end_times = np.zeros((4, len(durations)), dtype=np.int64)
    ranks[np.lexsort((-priorities, durations > 0))] = np.arange(len(durations))
    qubit_times = np.zeros(table.wires.max(initial=0) + 1, dtype=np.int64)
    _run_list_scheduler(
        *edges,
        edges.in_degrees,
        table.offsets,
        table.wires,
        table.widths * occupies_qubits,
        durations,
        ranks.astype(float),
        heap,
        qubit_times,
        order,
        end_times,
    )
    return order, end_times


@compile_when_hot
def _run_list_scheduler(
    edge_offsets: IntArray,
    targets: IntArray,
    in_degrees: IntArray,
    wire_offsets: IntArray,
    wires: IntArray,
    widths: IntArray,
    durations: IntArray,
    keys: RealArray,
    heap: IntArray,
    qubit_times: IntArray,
    order: IntArray,
    end_times: IntArray,
) -> None:
    """Fill `order` and `end_times`. Of the nodes that can start first, the lowest rank is next.

    `keys` starts as the ranks, and holds start time · node count + rank.
    """
    node_count = len(order)
    heap_size = position = 0
    for node in range(node_count):
        if in_degrees[node] == 0:
            heap_size = push_index(heap, keys, heap_size, node)
    while heap_size:
        node = pop_smallest(heap, keys, heap_size)
        heap_size -= 1
        earliest = start = end_times[node]  # the earliest start, until the node is scheduled
        width = widths[node] if durations[node] else 0
        for index in range(width):
            start = max(start, qubit_times[wires[wire_offsets[node] + index]])
        if start > earliest:
            end_times[node] = start
            keys[node] += (start - earliest) * node_count
            heap_size = push_index(heap, keys, heap_size, node)
            continue
        order[position] = node
        position += 1
        end_times[node] = end = start + durations[node]
        for index in range(width):
            qubit_times[wires[wire_offsets[node] + index]] = end
        for edge in range(edge_offsets[node], edge_offsets[node + 1]):
            successor = targets[edge]
            end_times[successor] = max(end_times[successor], end)
            in_degrees[successor] -= 1
            if in_degrees[successor] == 0:
                keys[successor] += end_times[successor] * node_count
                heap_size = push_index(heap, keys, heap_size, successor)
