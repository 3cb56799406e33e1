"""The cost model: the native gate count, depth and error of a circuit."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.gates import NativeGate
from khk_compile.ir import FactorDAG, PauliRotation, TwoQubitGate
from khk_compile.ir.gate_table import NO_MATRIX, TWO_QUBIT, GateTable
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray
from khk_compile.linalg.distinct_rows import decompose_distinct, find_distinct_rows
from khk_compile.linalg.jit import compile_when_hot
from khk_compile.linalg.kak import to_weyl_chamber
from khk_compile.target.device_graph import DeviceGraph
from khk_compile.tolerances import NEGLIGIBLE

_SMALL_PHASE_COORDINATES = (np.pi / 8, 0.0, 0.0)  # the same cost as a generic ZZ rotation


class Cost(NamedTuple):
    """The cost of a circuit. Tuples compare in field order, and the smaller one is better."""

    error: float  # -log of the probability that nothing fails; 0 without `gate_error`
    total: float  # the gates, each weighted by its pair's error, plus `idle_cost` · idle layers
    depth: int  # in native two-qubit gates
    gate_count: int

    def with_fidelity(self, fidelity: float) -> "Cost":
        """Return this cost with -log(`fidelity`) of an approximation added to `error`."""
        return self._replace(error=self.error - math.log(fidelity) if fidelity else math.inf)


@dataclass(frozen=True)
class CostModel:
    """Computes gate counts and costs under fixed options.

    Attributes:
        options: The source of the gate, the coupling, the gate errors and the idle cost.
        tolerance: A two-qubit block within this distance of a cheaper block has that block's cost.

    >>> model = CostModel(Options(gate="sqrt_iswap", idle_cost=0.25))
    >>> model.cnot_cost, model.compute_blocks_cost([(0, 1), (2, 3), (1, 2)], [2, 3, 2])
    (2, Cost(error=0.0, total=8.0, depth=5, gate_count=7))
    """

    options: Options
    tolerance: float = NEGLIGIBLE

    @property
    def gate(self) -> NativeGate:
        """The native gate, or a typical one if each pair has its own."""
        return self.options.native_gate

    @property
    def cnot_cost(self) -> int:
        """The number of native gates in a CNOT."""
        return self.gate.cnot_cost

    @property
    def swap_cost(self) -> int:
        """The number of native gates in a SWAP."""
        return self.gate.swap_cost

    @cached_property
    def all_to_all_options(self) -> Options:
        """The options with every pair coupled."""
        return self.options.with_full_coupling()

    def count_unitary_gates(
        self, unitaries: ComplexArray, gate: NativeGate | None = None
    ) -> IntArray:
        """Return how many native gates, or uses of `gate`, each 4×4 matrix of `unitaries` takes."""
        return self._count_uses(decompose_distinct(unitaries).coordinates, gate or self.gate)

    def _count_uses(self, coordinates: RealArray, gate: NativeGate) -> IntArray:
        """Return the fewest uses of `gate` that reach each row of Weyl `coordinates`."""
        counts: IntArray = (gate.bound_errors(coordinates) <= self.tolerance).argmax(axis=1)
        return counts

    def count_table_gates(self, table: GateTable) -> IntArray:
        """Return the native gate count of each row of `table`, or 0 unless it is on two qubits.

        Each row is counted in the native gate of its own pair.
        """
        counts = np.zeros(len(table), dtype=int)
        if len(rows := np.flatnonzero((table.widths == 2) & (table.kinds != NO_MATRIX))):
            coordinates = np.full((len(rows), 3), _SMALL_PHASE_COORDINATES)
            has_matrix = table.kinds[rows] == TWO_QUBIT
            coordinates[has_matrix] = table.compute_coordinates(rows[has_matrix])
            counts[rows] = self.count_by_coordinates(table.get_qubits(rows, 2), coordinates)
        return counts

    def count_mirrored_gates(self, table: GateTable) -> tuple[IntArray, IntArray]:
        """Return the typical native gate count of each row of `table`, alone and times a SWAP.

        A row without a matrix counts as a ZZ rotation, and one of another width counts 0.
        """
        coordinates = np.full((len(table), 3), _SMALL_PHASE_COORDINATES)
        rows = np.flatnonzero(table.kinds == TWO_QUBIT)
        coordinates[rows] = table.compute_coordinates(rows)
        coordinates = coordinates[table.widths == 2]
        counts = np.zeros((2, len(table)), dtype=np.int64)
        counts[0, table.widths == 2] = self._count_uses(coordinates, self.gate)
        counts[1, table.widths == 2] = self._count_uses(
            to_weyl_chamber(coordinates + np.pi / 4), self.gate
        )
        return counts[0], counts[1]

    def count_by_coordinates(self, qubits: IntArray, coordinates: RealArray) -> IntArray:
        """Return the gate count of each row of Weyl `coordinates`, in the gate of its `qubits`."""
        if not isinstance(self.options.gate, Mapping):
            return self._count_uses(coordinates, self.gate)
        pairs, indices = find_distinct_rows(qubits)
        indices_by_gate = defaultdict(list)
        for index, pair in enumerate(pairs.tolist()):
            gate = self.options.get_gate(*pair) if self.is_coupled(pair) else self.gate
            indices_by_gate[gate].append(index)
        counts = np.zeros(len(qubits), dtype=int)
        for gate, pair_indices in indices_by_gate.items():
            has_gate = np.isin(indices, pair_indices)
            counts[has_gate] = self._count_uses(coordinates[has_gate], gate)
        return counts

    def count_zz_gates(self, angles: RealArray) -> int:
        """Return the total native gate count of exp(i·angle·ZZ) for `angles` of at most π/4."""
        if not len(angles):
            return 0
        return int(self._count_uses(np.outer(np.abs(angles), [1, 0, 0]), self.gate).sum())

    def is_coupled(self, qubits: Sequence[int]) -> bool:
        """Return whether `qubits` are a pair on which a native gate can act."""
        graph = self.options.coupling
        return len(qubits) == 2 and (graph is None or graph.has_edge(*qubits))

    def get_gate_error(self, qubits: Sequence[int] = ()) -> float:
        """Return -log(1 - p) for a gate on `qubits`, or for a typical gate. These errors add up."""
        if self.is_coupled(qubits):
            return -math.log1p(-self.options.get_gate_error(*qubits))
        return -math.log1p(-self.all_to_all_options.get_gate_error(0, 1))

    def compute_total_error(self, circuit: FactorDAG) -> float:
        """Return the sum of `get_gate_error` over the lowered `circuit`, including idle time."""
        gate_error = self.options.gate_error or 0.0
        if self.options.idle_cost or circuit.parameters or isinstance(gate_error, Mapping):
            return self.compute_circuit_cost(circuit).error
        return circuit.two_qubit_count * -math.log1p(-gate_error)

    def compute_circuit_cost(self, circuit: FactorDAG) -> Cost:
        """Return the cost of `circuit`, which consists of native gates."""
        stacks = circuit.stacks_of(TwoQubitGate) + circuit.stacks_of(PauliRotation, 2)
        is_gate = np.zeros(len(circuit), dtype=bool)
        pairs = np.zeros((len(circuit), 2), dtype=np.int64)
        for stack in stacks:
            is_gate[stack.nodes] = True
            pairs[stack.nodes] = stack.qubits
        return self.compute_pairs_cost(
            pairs[is_gate], np.ones(np.count_nonzero(is_gate), dtype=int)
        )

    def compute_pairs_cost(self, pairs: IntArray, counts: IntArray) -> Cost:
        """Return the cost of blocks in time order, where pairs[i] takes counts[i] native gates."""
        starts = 2 * np.arange(len(pairs))
        return self._compute_cost(pairs.ravel(), starts, np.full(len(pairs), 2), counts)

    def compute_table_cost(
        self, table: GateTable, counts: IntArray, rows: IntArray | None = None
    ) -> Cost:
        """Return the cost of `rows` of `table` (default: all); rows[i] takes counts[i] gates."""
        rows = np.arange(len(table)) if rows is None else rows
        return self._compute_cost(table.wires, table.offsets[rows], table.widths[rows], counts)

    def compute_blocks_cost(self, qubits: Iterable[Sequence[int]], counts: Iterable[int]) -> Cost:
        """Return the cost of blocks in time order, where qubits[i] takes counts[i] native gates.

        Each block is scheduled as late as possible. A qubit is idle whenever it has no gate between
        its first gate and the end of the circuit. Before its first gate it is in |0⟩, which does
        not decay.
        """
        blocks = list(qubits)
        wires = np.fromiter(chain.from_iterable(blocks), np.int64)
        widths = np.fromiter(map(len, blocks), np.int64)
        starts = widths.cumsum() - widths
        return self._compute_cost(wires, starts, widths, np.fromiter(counts, np.int64))

    def _compute_cost(
        self, wires: IntArray, starts: IntArray, widths: IntArray, counts: IntArray
    ) -> Cost:
        """Return the cost of blocks, where block b is on wires[starts[b] :][: widths[b]]."""
        is_multi_qubit = widths > 1
        starts = starts[is_multi_qubit]
        widths = widths[is_multi_qubit]
        counts = counts[is_multi_qubit].astype(np.int64, copy=False)
        _, lifetimes = compute_path_lengths(wires, starts, widths, counts)
        gate_count = int(counts.sum())
        idle_cost = self.options.idle_cost * (int(lifetimes.sum()) - 2 * gate_count)
        total = gate_count + idle_cost
        error = 0.0
        device = self._get_calibrated_device()
        if device is not None or self.options.gate_error is not None:
            # A wider block counts as the pair (-1, -1), which has the typical weight and error.
            pairs = np.column_stack([wires[starts], wires[starts + 1]])
            pairs[widths > 2] = -1
            if device is not None:
                total += _sum_excess_weights(device, pairs, counts)
            if self.options.gate_error is not None:
                error = self._sum_errors(pairs, counts) + idle_cost * self.get_gate_error()
        return Cost(error, total, int(lifetimes.max()), gate_count)

    def _sum_errors(self, pairs: IntArray, counts: IntArray) -> float:
        """Return the total error of counts[i] gates on pairs[i]; (-1, -1) is a typical pair."""
        distinct_pairs, indices = find_distinct_rows(pairs)
        counts_by_error = Counter[float]()  # so that equal counts give equal sums, bit for bit
        for pair, count in zip(distinct_pairs.tolist(), np.bincount(indices, counts), strict=True):
            counts_by_error[self.get_gate_error(pair if pair[0] >= 0 else ())] += int(count)
        return math.fsum(error * count for error, count in counts_by_error.items())

    def _get_calibrated_device(self) -> DeviceGraph | None:
        """Return the cached device graph of a whole circuit if it is calibrated, otherwise None."""
        memo = self.options.memo if isinstance(self.options, PassContext) else {}
        device: DeviceGraph | None = memo.get((DeviceGraph, self.options.coupling))
        return device if device is not None and device.is_calibrated else None


def _sum_excess_weights(device: DeviceGraph, pairs: IntArray, counts: IntArray) -> float:
    """Return the sum of count · (weight - 1) over those of `pairs` that `device` has."""
    nodes = np.array(device.nodes)
    sites = nodes.searchsorted(pairs) % len(nodes)
    is_on_device = (nodes[sites] == pairs).all(axis=1)
    return math.fsum(((device.weights[*sites.T] - 1) * counts)[is_on_device].tolist())


def compute_path_lengths(
    wires: IntArray, starts: IntArray, widths: IntArray, durations: IntArray
) -> tuple[IntArray, IntArray]:
    """Return the longest path to the circuit's end from each block, and from each wire's start.

    Block b is on wires[starts[b] :][: widths[b]], and takes durations[b].
    """
    block_lengths = durations.astype(np.int64)
    wire_lengths = np.zeros(wires.max(initial=0) + 1, dtype=np.int64)
    _extend_paths(wires, starts, widths, block_lengths, wire_lengths)
    return block_lengths, wire_lengths


@compile_when_hot
def _extend_paths(
    wires: IntArray,
    starts: IntArray,
    widths: IntArray,
    block_lengths: IntArray,
    wire_lengths: IntArray,
) -> None:
    """Add the longest following path to each of `block_lengths`, and fill `wire_lengths`."""
    for block in range(len(starts) - 1, -1, -1):
        max_length = 0
        for entry in range(starts[block], starts[block] + widths[block]):
            max_length = max(max_length, wire_lengths[wires[entry]])
        block_lengths[block] += max_length
        for entry in range(starts[block], starts[block] + widths[block]):
            wire_lengths[wires[entry]] = block_lengths[block]
