"""Shorten the blocks of a circuit by compiling their matrices, within a work budget."""

from collections import defaultdict
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import FactorDAG
from khk_compile.ir.factors import make_block
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, count_qubits
from khk_compile.passes.optimize.block_rewrite import BlockRewrite
from khk_compile.synthesis.block_cache import get_block_cache, is_generic, with_error_budget
from khk_compile.synthesis.estimates import estimate_generic_count
from khk_compile.synthesis.structure.planner import RECOGNISERS, Planner, estimate_rounding_noise
from khk_compile.target.cost_model import CostModel

# Work units to compile a block's matrix, by width. One unit is a numerical search on three qubits.
_WORK_BY_WIDTH = {
    3: 0.1,
    4: 1.0,
    5: 0.3,
    6: 0.5,
    7: 0.8,
    8: 1.5,
    9: 3.0,
    10: 6.0,
    11: 12.0,
    12: 24.0,
}
_SEARCH_WORK = 1.0
_LOOKUP_WORK = 0.005  # of multiplying a block on three qubits and looking it up in the cache
_LOOKUP_GROWTH = 2**1.5  # with each further qubit
_MAX_FAILURES_PER_PATTERN = 2
_MIN_GATE_FRACTION = 0.02  # of the circuit's gates; a pattern with fewer has too little to gain
MAX_GENERIC_WIDTH = 4  # a wider block is worth compiling only if it has structure
# Indexed by width. A block with fewer CNOTs rarely gains more from its matrix than from the
# three-qubit search. From 7 qubits on, the limit is set by the time to compile the matrix.
_MIN_CNOTS = np.array([0, 0, 0, 10, 24, 13, 19, 64, 128, 256, 512, 1024, 2048])
_MIN_CNOT_DENSITY = 0.6  # of n(n - 1) CNOTs; recognisers rarely beat a wide block that has fewer
_PIVOT_THRESHOLD = 0.6  # of a column's root mean square; no common gate has an entry of this size
_FAST_RECOGNISERS = ("diagonals", "Cliffords", "Gaussians")  # others take seconds on ten qubits


class MatrixCompiler:
    """Compiles blocks from their matrices, within the work budget and an error budget."""

    def __init__(
        self, blocks: BlockRewrite, context: PassContext, error_budget: float, keeps_pairs: bool
    ) -> None:
        self._blocks = blocks
        self._context = context
        self._cache = get_block_cache(context)
        self._work = context.work
        self._effort = context.limits.circuits
        self._error_budget = error_budget
        self._keeps_pairs = keeps_pairs
        self._total_cost = max(int(blocks.row_costs.sum()), 1)
        self._is_searched = self._select_searched_blocks()

    def shorten_blocks(self, indices: IntArray) -> None:
        """Try to shorten the blocks at `indices`, grouped by gate pattern, costliest first."""
        blocks = self._blocks
        min_costs = _MIN_CNOTS[blocks.widths[indices]] * self._context.native_gate.cnot_cost
        is_long = blocks.has_wide_factor[indices] | (blocks.costs[indices] >= min_costs)
        by_pattern = defaultdict(list)
        for block in indices[is_long | self._is_searched[indices]].tolist():
            by_pattern[self._get_gate_pattern(block)].append(block)
        for group in sorted(by_pattern.values(), key=lambda group: -blocks.costs[group].sum()):
            is_minor = blocks.costs[group].sum() < _MIN_GATE_FRACTION * self._total_cost
            failure_count = _MAX_FAILURES_PER_PATTERN if is_minor else 0
            for block in group:
                # Blocks with one pattern differ only in their angles, and tend to succeed alike.
                is_promising = (
                    failure_count < _MAX_FAILURES_PER_PATTERN or self._effort.is_exhaustive
                )
                work_before = self._work.remaining
                self._shorten_block(block, is_promising)
                if work_before - self._work.remaining >= _WORK_BY_WIDTH[3]:
                    failure_count += -1 if blocks.is_replaced[block] else 1

    def _select_searched_blocks(self) -> BoolArray:
        """Return whether each block is compiled at the full effort, including numerical search.

        In CNOTs, a numerical search seldom improves on the search by rotations, and then by one
        gate. That matters only if the block is most of its circuit. Where a CNOT takes several
        native gates, the search saves up to a third of a block that has CNOTs.
        """
        widths = self._blocks.widths
        costs = self._blocks.costs
        if self._effort.is_exhaustive:
            min_costs = (
                _MIN_CNOT_DENSITY * widths * (widths - 1) * self._context.native_gate.cnot_cost
            )
            return (widths <= MAX_GENERIC_WIDTH) | (costs > min_costs)
        may_gain = 2 * costs > self._total_cost
        if not self._context.native_gate.is_cnot_like:
            cnot_counts = CostModel(Options()).count_table_gates(self._blocks.table)
            may_gain |= self._blocks.sum_by_block(cnot_counts == 1) > 1
        is_searched: BoolArray = may_gain & (widths <= self._effort.max_search_width)
        return is_searched

    def _get_gate_pattern(self, block: int) -> tuple[tuple[int, ...], ...]:
        """Return the cost and the qubit indices of each multi-qubit gate of `block`."""
        rows = self._blocks.get_rows(block)
        rows = rows[self._blocks.table.widths[rows] > 1]
        qubits = self._blocks.get_qubits(block).tolist()
        gates = zip(self._blocks.row_costs[rows], self._blocks.table.list_qubits(rows), strict=True)
        return tuple((int(cost), *map(qubits.index, gate)) for cost, gate in gates)

    def _shorten_block(self, block: int, is_promising: bool) -> None:
        """Replace `block` by the circuit of its matrix, if that is cheaper and within budget.

        Unless `is_promising` is true or a gain is certain, no new circuit is compiled: only a
        cached one is used.
        """
        blocks = self._blocks
        qubits = blocks.get_qubits(block).tolist()
        width = len(qubits)
        cost = int(blocks.costs[block])
        has_wide_factor = blocks.has_wide_factor[block]
        # A wide factor has to be compiled anyway, and a block this long is sure to gain.
        is_required = has_wide_factor or cost > estimate_generic_count(
            width, self._context.with_full_coupling()
        )
        lookup_work = _LOOKUP_WORK * _LOOKUP_GROWTH ** (width - 3)
        if not is_required and (self._context.is_expired or not self._work.try_charge(lookup_work)):
            return
        phase_gates, matrix = _factor_out_input_phases(
            blocks.extract_circuit(block, qubits).unitary()
        )
        block_budget = self._error_budget * cost / self._total_cost
        options = with_error_budget(self._restrict_options(block, qubits), block_budget)
        circuit = self._cache.find_circuit(matrix, options)
        if circuit is None and is_generic(matrix, options):
            if estimate_generic_count(width, options) < cost:
                merged = make_block(tuple(range(width)), matrix)
                self._replace_block(block, phase_gates, FactorDAG(width, [merged]))
                return
            if has_wide_factor or width > 3 or not self._is_searched[block]:
                return
        if circuit is None and (is_required or is_promising):
            circuit = self._compile_matrix(block, matrix, options, is_required)
        if circuit is None or circuit.two_qubit_count >= cost:
            return
        if blocks.error + circuit.report.approximation <= self._error_budget:
            self._replace_block(block, phase_gates, circuit)

    def _replace_block(self, block: int, phase_gates: ComplexArray, circuit: FactorDAG) -> None:
        """Replace `block` by the one-qubit `phase_gates` followed by `circuit`."""
        qubits = self._blocks.get_qubits(block)
        self._blocks.append_gates(np.full(len(qubits), block), qubits[:, None], phase_gates)
        self._blocks.replace_by_circuit(block, circuit, qubits.tolist())

    def _compile_matrix(
        self, block: int, matrix: ComplexArray, options: Options, is_required: bool
    ) -> FactorDAG | None:
        """Compile `matrix` at the effort that the work budget allows; return None if skipped."""
        width = count_qubits(matrix)
        cost = self._blocks.costs[block]
        if self._blocks.has_wide_factor[block] or (is_required and width > 3):
            return self._cache.compile_block(matrix, options)
        is_searched = is_required or self._is_searched[block]
        if (
            is_searched
            and width <= self._effort.max_search_width
            and self._work.try_charge(_SEARCH_WORK)
        ):
            return self._cache.compile_block(matrix, options)
        options = replace(options, effort="fast")
        if is_required or self._cache.find_circuit(matrix, options) is not None:
            return self._cache.compile_block(matrix, options)
        is_long = cost >= _MIN_CNOTS[width] * options.native_gate.cnot_cost
        if not (is_long or self._effort.is_exhaustive) or not self._work.try_charge(
            _WORK_BY_WIDTH[width]
        ):
            return None
        if width > MAX_GENERIC_WIDTH and self._estimate_planned_cost(matrix, options) >= cost:
            return None
        return self._cache.compile_block(matrix, options)

    def _estimate_planned_cost(self, matrix: ComplexArray, options: Options) -> int:
        """Return the gate count of the best structure plan for `matrix`, before routing."""
        slow_recognisers = tuple(
            recogniser.name
            for recogniser in RECOGNISERS
            if recogniser.name not in _FAST_RECOGNISERS
        )
        model = CostModel(options.with_full_coupling(), estimate_rounding_noise(matrix))
        plan = Planner(model).find_best_plan(
            matrix, () if self._effort.is_exhaustive else slow_recognisers
        )
        return plan.compute_total_cost(model)

    def _restrict_options(self, block: int, qubits: list[int]) -> Options:
        """Return the options for `block`, with the coupling restricted to its `qubits`."""
        if not self._keeps_pairs:
            return self._context.restrict_to(qubits)
        pairs = {
            p for gate in self._get_gate_pattern(block) for p in combinations(sorted(gate[1:]), 2)
        }
        is_complete = 2 * len(pairs) == len(qubits) * (len(qubits) - 1)
        return replace(self._context, coupling=None if is_complete else sorted(pairs))


def _factor_out_input_phases(unitary: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return a phase gate for each qubit, and the remainder of `unitary` after them.

    Rotations about Z commute into a block from the gates before it. Blocks that differ only in
    those have the same remainder, and so share a cache entry.
    """
    width = count_qubits(unitary)
    columns = unitary[:, [0, *(1 << np.arange(width)[::-1])]]
    first_rows = np.argmax(np.abs(columns) > _PIVOT_THRESHOLD / np.sqrt(len(unitary)), axis=0)
    phases = np.exp(1j * np.angle(columns[first_rows, np.arange(width + 1)]))
    diagonals = np.stack([np.ones(width), phases[1:] / phases[0]], axis=1)
    diagonals[0] *= phases[0]
    return diagonals[:, None] * np.eye(2), unitary / reduce(np.kron, diagonals)
