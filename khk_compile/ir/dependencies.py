"""The dependencies of a circuit's gates: which must keep their order, and which commute.

On each wire the gates fall into consecutive groups. The members of a group all commute with Z on
that wire, so two gates commute if they are in one group on each wire that they share. The pass
`expose_diagonals` changes the basis of each qubit to make the groups as large as it can.
"""

from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.ir.gate_table import GateTable, accumulate_offsets, expand_ranges
from khk_compile.linalg.arrays import IntArray

MAX_GROUP_SIZE = 62  # the router holds a group in the bits of one integer


class CommutingGroups(NamedTuple):
    """The groups of a table, wire by wire, and on each wire in time order.

    Attributes:
        entries: Indices into the table's `wires`, group by group.
        rows: The row of each of those entries.
        offsets: Group g has the entries offsets[g]:offsets[g + 1].
        wires: The wire of each group.
        indices: The group of each entry of the table's `wires`.
    """

    entries: IntArray
    rows: IntArray
    offsets: IntArray
    wires: IntArray
    indices: IntArray


class Successors(NamedTuple):
    """The commutation DAG: row r is followed by targets[offsets[r]:offsets[r + 1]].

    Every topological order of it is a valid gate order. An edge is listed once for each wire.
    """

    offsets: IntArray
    targets: IntArray

    @property
    def in_degrees(self) -> IntArray:
        """The number of edges into each node."""
        return np.bincount(self.targets, minlength=len(self.offsets) - 1)

    @property
    def sources(self) -> IntArray:
        """The source node of each edge."""
        return np.arange(len(self.offsets) - 1).repeat(np.diff(self.offsets))

    def reverse(self) -> "Successors":
        """Return the DAG with each edge reversed."""
        order = np.argsort(self.targets, kind="stable")
        return Successors(accumulate_offsets(self.in_degrees), self.sources[order])

    def to_graph(self) -> nx.DiGraph:
        """Return the DAG as a networkx graph."""
        graph = nx.DiGraph()
        graph.add_nodes_from(range(len(self.offsets) - 1))
        graph.add_edges_from(zip(self.sources.tolist(), self.targets.tolist(), strict=True))
        return graph


def find_commuting_groups(table: GateTable) -> CommutingGroups:
    """Return the groups of consecutive gates that commute with Z on a wire."""
    entries = table.sort_entries()
    wires = table.wires[entries]
    is_diagonal = table.is_diagonal[entries]
    starts_run = np.ones(len(entries), dtype=bool)
    starts_run[1:] = (wires[1:] != wires[:-1]) | ~(is_diagonal[1:] & is_diagonal[:-1])
    positions = np.arange(len(entries))
    run_positions = positions - np.maximum.accumulate(positions * starts_run)
    # A group of one gate separates two full groups, so that the edge count stays linear.
    starts_group = (run_positions + 1) % (MAX_GROUP_SIZE + 1) <= 1
    indices = np.empty_like(entries)
    indices[entries] = starts_group.cumsum() - 1
    offsets = np.append(np.flatnonzero(starts_group), len(entries))
    return CommutingGroups(
        entries, table.entry_rows[entries], offsets, wires[starts_group], indices
    )


def find_successors(table: GateTable) -> Successors:
    """Return the commutation DAG of `table`, with edges from each group to the next on its wire."""
    groups = find_commuting_groups(table)
    next_sizes = np.diff(groups.offsets[1:]) * (np.diff(groups.wires) == 0)
    lengths = np.append(next_sizes, 0)[groups.indices]
    targets = groups.rows[expand_ranges(groups.offsets[groups.indices + 1], lengths)]
    return Successors(accumulate_offsets(lengths)[table.offsets], targets)
