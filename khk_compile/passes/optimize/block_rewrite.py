"""Partition a circuit into blocks of gates on a few qubits, and replace selected blocks."""

from collections.abc import Sequence

import numpy as np

from khk_compile.core.options import Options
from khk_compile.ir import Block, FactorDAG, Stack
from khk_compile.ir.blocks import partition_table
from khk_compile.ir.circuits import convert_to_blocks
from khk_compile.ir.gate_table import MULTI_QUBIT, accumulate_offsets, expand_ranges
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray
from khk_compile.synthesis.block_cache import get_block_cache


class BlockRewrite:
    """A rewrite of the blocks of `partition_table` that have a matrix on two or more qubits.

    Attributes:
        table: The gate table of the DAG.
        rows: The rows of `table` in the order of the partition, which is a valid time order.
        row_blocks: For each row, the index of its block, or -1.
        row_costs: For each row, its native two-qubit gate count.
        costs: For each block, the sum of `row_costs`.
        gate_counts: For each block, the number of factors on two or more qubits.
        has_wide_factor: For each block, whether it has a factor on three or more qubits.
        widths: For each block, the number of qubits.
        is_replaced: For each block, whether it has a replacement.
        error: The sum of the errors of the replacements.
    """

    def __init__(
        self, dag: FactorDAG, options: Options, max_width: int, backwards: bool = False
    ) -> None:
        self.table = table = dag.table
        self._rewrite = TrustedRewrite(dag)
        self._dag = dag
        self.rows, offsets = partition_table(table, max_width, backwards)
        first_rows = self.rows[offsets[:-1]]
        sizes = np.diff(offsets)
        is_block = (table.kinds[first_rows] <= MULTI_QUBIT) & (table.widths[first_rows] + sizes > 2)
        self._starts = offsets[:-1][is_block]
        self._sizes = sizes[is_block]
        self.is_replaced = np.zeros(len(self._sizes), dtype=bool)
        self.error = 0.0
        self._new_nodes: list[IntArray] = []
        self._new_positions: list[IntArray] = []

        self.row_costs = get_block_cache(options).count_gates(dag, options)
        self.costs = self.sum_by_block(self.row_costs)
        self.gate_counts = self.sum_by_block(table.widths > 1)
        self.has_wide_factor = self.sum_by_block(table.widths > 2) > 0

        rows, _ = self.list_rows(np.arange(len(self._sizes)))
        self.row_blocks = np.full(len(table), -1)
        self.row_blocks[rows] = np.arange(len(self._sizes)).repeat(self._sizes)
        blocks = self.row_blocks[rows].repeat(table.widths[rows])
        wires = table.gather_qubits(rows)
        first_uses = np.sort(np.unique(blocks * dag.num_qubits + wires, return_index=True)[1])
        self.widths = np.bincount(blocks[first_uses])
        self._qubits = wires[first_uses]
        self._qubit_offsets = accumulate_offsets(self.widths)

    def sum_by_block(self, values: IntArray | BoolArray) -> IntArray:
        """Return the sum over each block of `values`, which has an entry for each row."""
        sums = accumulate_offsets(values[self.rows].astype(np.int64))
        differences: IntArray = sums[self._starts + self._sizes] - sums[self._starts]
        return differences

    def list_rows(self, blocks: IntArray) -> tuple[IntArray, IntArray]:
        """Return the rows of `blocks` in time order, and the offsets of each block among them."""
        sizes = self._sizes[blocks]
        return self.rows[expand_ranges(self._starts[blocks], sizes)], accumulate_offsets(sizes)

    def get_rows(self, block: int) -> IntArray:
        """Return the rows of `block` in time order."""
        return self.rows[self._starts[block] :][: self._sizes[block]]

    def get_qubits(self, blocks: IntArray | int, width: int | None = None) -> IntArray:
        """Return the qubits of one block, or of `blocks` of equal `width`, by first use."""
        indices = np.arange(int(self.widths[blocks]) if width is None else width)
        qubits: IntArray = self._qubits[self._qubit_offsets[blocks, None] + indices]
        return qubits

    def extract_circuit(self, block: int, qubits: Sequence[int]) -> FactorDAG:
        """Return the gates of `block` as a DAG whose qubit i stands for qubits[i]."""
        qubit_map = np.zeros(self._dag.num_qubits, dtype=int)
        qubit_map[list(qubits)] = range(len(qubits))
        rewrite = TrustedRewrite(self._dag).reorder(self.get_rows(block)).relabel(qubit_map)
        return rewrite.resize(len(qubits)).finish().with_phase(0.0)

    def replace_by_circuit(self, block: int, circuit: FactorDAG, qubits: Sequence[int]) -> None:
        """Replace `block` by `circuit`, whose qubit i becomes qubits[i], and charge its error."""
        nodes = np.empty(len(circuit), dtype=np.int64)
        for stack in convert_to_blocks(circuit).stacks:
            relabelled = Stack.of(Block, np.array(qubits)[stack.qubits], stack.values)
            nodes[stack.nodes] = self._rewrite.append(relabelled)
        self._rewrite.multiply_phases(np.exp(1j * circuit.phase))
        self.is_replaced[block] = True
        self._new_nodes.append(nodes)
        self._new_positions.append(np.full(len(nodes), self._starts[block]))
        self.error += circuit.report.approximation

    def append_gates(self, blocks: IntArray, qubits: IntArray, unitaries: ComplexArray) -> None:
        """Append the gate `unitaries[i]` on `qubits[i]` to the replacement of `blocks[i]`."""
        self.is_replaced[blocks] = True
        self._new_nodes.append(self._rewrite.append(Stack.of(Block, qubits, unitaries)))
        self._new_positions.append(self._starts[blocks])

    def finish(self) -> FactorDAG:
        """Return the rewritten DAG, or the input DAG if no block was replaced."""
        if not self.is_replaced.any():
            return self._dag
        removed = expand_ranges(self._starts[self.is_replaced], self._sizes[self.is_replaced])
        retained = np.delete(np.arange(len(self.rows)), removed)
        nodes = np.concatenate([self.rows[retained], *self._new_nodes])
        order = np.argsort(np.concatenate([retained, *self._new_positions]), kind="stable")
        return self._rewrite.reorder(nodes[order]).charge(self.error).finish()
