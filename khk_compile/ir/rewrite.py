"""The editor of a DAG: replace, append and reorder its nodes, and relabel its qubits."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.checks import check_stack_structure, check_stacks
from khk_compile.ir.dag import FactorDAG
from khk_compile.ir.factors import Factor
from khk_compile.ir.gate_table import GateTable, expand_ranges
from khk_compile.ir.stack import Stack, merge_stacks, stack_factors, to_qubit_array
from khk_compile.linalg.arrays import ComplexArray, IntArray, compute_total_phase

_UNEDITED = -1


class Rewrite:
    """Collects edits to a DAG, at most one for each node, and applies them together.

    A replacement takes its node's position. Then the nodes are reordered, and the qubits
    relabelled. Nothing checks that the result has the same matrix: `synthesize` does so once, on
    the finished circuit.

    Args:
        dag: The DAG to edit. It is not modified.

    Raises:
        InputError: An edit names a node that does not exist or is edited already, or a factor on
            qubits that the DAG lacks.

    >>> from khk_compile import TwoQubitGate
    >>> dag = FactorDAG(2, [TwoQubitGate((0, 1), "cz")])
    >>> gates = dag.stacks[0]
    >>> rewrite = Rewrite(dag)
    >>> rewrite.replace(gates.nodes, [Stack.gates("cz", gates.qubits[:, ::-1])])
    >>> rewrite.finish().factors
    (TwoQubitGate(qubits=(1, 0), name='cz'),)
    """

    _is_checked = True

    def __init__(self, dag: FactorDAG) -> None:
        self._dag = dag
        self._is_edited = False
        self._lengths = np.empty(len(dag), dtype=np.int32)  # of each node's replacement
        self._lengths.fill(_UNEDITED)
        self._edits: list[tuple[IntArray, list[Stack], list[IntArray]]] = []
        self._appended: list[Stack] = []  # their nodes count from 0
        self._appended_count = 0
        self._order: IntArray | None = None
        self._qubits: IntArray | None = None
        self._qubit_map: IntArray | None = None
        self._factors: tuple[Factor, ...] | None = None
        self._num_qubits = dag.num_qubits
        self._phase = dag.phase
        self._approximation = dag.report.approximation

    def replace(
        self, nodes: IntArray, stacks: Sequence[Stack], steps: Sequence[IntArray] | None = None
    ) -> None:
        """Replace each of `nodes` by its row of each of `stacks`, which are in time order.

        With `steps`, stacks[i] has len(steps[i]) consecutive rows for each node, and steps[i] gives
        their indices in the replacement.
        """
        if not len(nodes):
            return
        if steps is None:
            steps = list(np.arange(len(stacks))[:, None])
        nodes = np.asarray(nodes)
        length = sum(map(len, steps))
        if self._is_checked:
            self._check_replacement(nodes, stacks, steps, length)
        self._is_edited = True
        self._lengths[nodes] = length
        if stacks:
            self._edits.append((nodes, list(stacks), list(steps)))

    def _check_replacement(
        self, nodes: IntArray, stacks: Sequence[Stack], steps: Sequence[IntArray], length: int
    ) -> None:
        """Raise InputError unless the arguments of `replace` are valid."""
        _check_nodes(nodes, len(self._dag))
        if (self._lengths[nodes] != _UNEDITED).any() or len(np.unique(nodes)) < len(nodes):
            raise InputError("a Rewrite can edit each node only once")
        if stacks and not np.array_equal(np.sort(np.concatenate(steps)), np.arange(length)):
            raise InputError(f"the steps must hold each of 0 to {length - 1} once")
        for stack, indices in zip(stacks, steps, strict=True):
            if not len(stack) == len(stack.values) == len(nodes) * len(indices):
                raise InputError(
                    f"a replacement stack has {len(stack)} rows for {len(nodes)} nodes"
                )
            check_stack_structure(self._dag.num_qubits, stack.at(nodes.repeat(len(indices))))

    def remove(self, nodes: IntArray) -> None:
        """Remove `nodes` from the DAG."""
        self.replace(nodes, [])

    def splice(
        self,
        node: int,
        replacement: FactorDAG | Iterable[Factor],
        qubits: Sequence[int] | IntArray | None = None,
    ) -> None:
        """Replace `node` by factors in time order, or by a DAG with its phase and approximation.

        If `qubits` is given, qubit i of the replacement becomes qubits[i].
        """
        if isinstance(replacement, FactorDAG):
            stacks = list(replacement.stacks)
        else:
            stacks = stack_factors(replacement)
        if qubits is not None:
            qubit_map = to_qubit_array(qubits)
            stacks = [replace(s, qubits=self._map_qubits(s.qubits, qubit_map)) for s in stacks]
        self.replace(np.array([node]), stacks, [stack.nodes for stack in stacks])
        if isinstance(replacement, FactorDAG):
            self._phase += replacement.phase
            self.charge(replacement.report.approximation)

    def append(self, factors: Stack | Iterable[Factor]) -> IntArray:
        """Add `factors` after the last node, and return their nodes, which `reorder` accepts."""
        start = self._appended_count
        if isinstance(factors, Stack):
            stacks = [factors.at(np.arange(len(factors)))]
        else:
            stacks = stack_factors(factors)
        for stack in filter(len, stacks):
            self._appended.append(stack.at(start + stack.nodes))
            self._appended_count += len(stack)
        return len(self._dag) + np.arange(start, self._appended_count)

    def reorder(self, nodes: IntArray, qubits: IntArray | None = None) -> Self:
        """Make the result consist of `nodes`, in that order. A node may be repeated or omitted.

        Args:
            nodes: Nodes of the DAG, or those that `append` returned.
            qubits: New qubits for the result: those of its first factor, then those of the second
                and so on, in one flat array.

        >>> from khk_compile import TwoQubitGate
        >>> rewrite = Rewrite(FactorDAG(3, [TwoQubitGate((0, 2), "cz")]))
        >>> (new,) = rewrite.append(Stack.gates("iswap", np.array([[0, 1]])))
        >>> rewrite.reorder(np.array([new, 0]), qubits=np.array([0, 1, 1, 2])).finish().factors
        (TwoQubitGate(qubits=(0, 1), name='iswap'), TwoQubitGate(qubits=(1, 2), name='cz'))
        """
        order = np.asarray(nodes) if len(nodes) else np.empty(0, dtype=np.int64)
        if self._is_checked:
            _check_nodes(order, len(self._dag) + self._appended_count)
        self._order = order.astype(np.int64, copy=False)
        self._qubits = None if qubits is None else to_qubit_array(qubits)
        return self

    def relabel(self, qubit_map: Sequence[int] | IntArray) -> Self:
        """Rename each qubit q of the result to qubit_map[q]."""
        self._qubit_map = to_qubit_array(qubit_map)
        return self

    def _map_qubits(self, qubits: IntArray, qubit_map: IntArray) -> IntArray:
        """Return qubit_map[qubits], after a range check if this rewrite is checked."""
        if self._is_checked and len(
            invalid_qubits := qubits[(qubits < 0) | (qubits >= len(qubit_map))]
        ):
            raise InputError(
                f"a factor acts on qubit {invalid_qubits[0]},"
                f" outside the {len(qubit_map)} qubits mapped"
            )
        mapped: IntArray = qubit_map[qubits]
        return mapped

    def resize(self, num_qubits: int) -> Self:
        """Give the result `num_qubits` qubits."""
        self._num_qubits = num_qubits
        return self

    def replace_all(self, factors: Iterable[Factor]) -> Self:
        """Replace the whole circuit by `factors`, in time order. No other node may be edited."""
        self._factors = tuple(factors)
        return self

    def multiply_phases(self, phases: ComplexArray | complex) -> None:
        """Multiply the global phase by `phases`, which are complex numbers of modulus 1."""
        self._phase += compute_total_phase(np.asarray(phases))

    def charge(self, error: float) -> Self:
        """Record that the edits change the DAG's matrix by at most `error` in the spectral norm."""
        self._approximation += float(error)
        return self

    def finish(self) -> FactorDAG:
        """Return the new DAG, or the original DAG if nothing was edited."""
        dag = self._dag
        table = self._build_table()
        original_state = dag.table, dag.num_qubits, dag.phase, dag.report.approximation
        if original_state == (table, self._num_qubits, self._phase, self._approximation):
            return dag
        edits = self._order, self._factors, self._qubit_map, self._appended or None
        has_unchecked_edits = any(edit is not None for edit in edits)  # `replace` checks its own
        if self._is_checked and (has_unchecked_edits or self._num_qubits != dag.num_qubits):
            check_stacks(self._num_qubits, table.stacks, self._phase)
        report = dag.report.reset_measurements(self._approximation)
        result = FactorDAG._from_table(self._num_qubits, table, self._phase, report)
        if self._factors is not None and self._qubit_map is None:
            vars(result)["factors"] = self._factors
        return result

    def _build_table(self) -> GateTable:
        """Return the table with all edits applied, or the original table if there are none."""
        table = self._dag.table
        has_new_rows = self._is_edited or bool(self._appended)
        if self._factors is not None:
            if has_new_rows or self._order is not None:
                raise InputError("a Rewrite with replace_all cannot edit single nodes too")
            stacks = stack_factors(self._factors)
        elif self._order is None and self._qubit_map is None and not has_new_rows:
            return table
        elif self._order is None and table.has_stacks:
            stacks = self._edit_stacks()
        else:
            return self._edit_columns()
        if self._qubit_map is not None:
            stacks = [
                replace(s, qubits=self._map_qubits(s.qubits, self._qubit_map)) for s in stacks
            ]
        return GateTable(merge_stacks(stacks))

    def _edit_stacks(self) -> list[Stack]:
        """Apply the edits stack by stack, which computes no column of the table."""
        lengths = np.abs(self._lengths)
        is_retained = self._lengths == _UNEDITED
        starts = lengths.cumsum(dtype=np.int64)
        starts -= lengths
        stacks = [stack.at(stack.nodes + lengths.sum()) for stack in self._appended]
        for stack in self._dag.stacks:
            (rows,) = is_retained[stack.nodes].nonzero()
            if len(rows):
                retained = stack if len(rows) == len(stack.nodes) else stack.select(rows)
                stacks.append(retained.at(starts[retained.nodes]))
        return [*stacks, *self._iterate_replacements(starts)]

    def _iterate_replacements(self, starts: IntArray) -> Iterator[Stack]:
        """Yield each replacement stack with its nodes; that of node n begins at starts[n]."""
        for nodes, stacks, steps in self._edits:
            first_nodes = starts[nodes][:, None]
            for stack, indices in zip(stacks, steps, strict=True):
                yield stack.at((first_nodes + indices).ravel())

    def _edit_columns(self) -> GateTable:
        """Apply the edits to the columns of the table, which computes none of its stacks."""
        new_stacks = list(self._appended)
        row_count = len(self._dag) + self._appended_count
        rows = np.arange(row_count) if self._order is None else self._order
        if self._is_edited:
            lengths = np.concatenate([np.abs(self._lengths), np.ones(self._appended_count, int)])
            starts = lengths.cumsum() - lengths
            sources = np.arange(row_count).repeat(lengths)
            for stack in filter(len, self._iterate_replacements(starts)):
                sources[stack.nodes] = new_rows = row_count + np.arange(len(stack))
                new_stacks.append(stack.at(new_rows - len(self._dag)))
                row_count += len(stack)
            rows = sources[expand_ranges(starts[rows], lengths[rows])]
        table = self._dag.table.select(rows, new_stacks)
        if self._qubits is not None:
            if self._qubits.shape != (table.widths.sum(),):
                raise InputError(
                    f"qubits must have {table.widths.sum()} entries, got shape {self._qubits.shape}"
                )
            table.wires[table.wires >= 0] = self._qubits
        if self._qubit_map is not None:
            entries = expand_ranges(table.offsets[:-1], table.widths)
            table.wires[entries] = self._map_qubits(table.wires[entries], self._qubit_map)
        return table


def _check_nodes(nodes: IntArray, node_count: int) -> None:
    if nodes.dtype.kind not in "iu" or nodes.ndim != 1:
        raise InputError(f"nodes must be a list of integers, got {nodes!r:.60}")
    if len(invalid_nodes := nodes[(nodes < 0) | (nodes >= node_count)]):
        raise InputError(f"the DAG has nodes 0 to {node_count - 1}, and no node {invalid_nodes[0]}")


class TrustedRewrite(Rewrite):
    """A `Rewrite` without checks, for the built-in passes: a check costs as much as its edit."""

    _is_checked = False

    def replace_values(self, stack: Stack, values: ComplexArray) -> Self:
        """Replace all `values` of `stack`. No node moves, so this is faster than `replace`."""
        dag = self._dag
        values.setflags(write=False)
        new_stack = Stack(stack.kind, stack.qubits, values, stack.traits, stack.nodes)
        table = GateTable(tuple(new_stack if other is stack else other for other in dag.stacks))
        report = dag.report.reset_measurements(dag.report.approximation)
        self._dag = FactorDAG._from_table(dag.num_qubits, table, dag.phase, report)
        return self
