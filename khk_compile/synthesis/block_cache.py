"""The cache of compiled blocks for one circuit, so that equal blocks are compiled once."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

from khk_compile.core.options import Options, fidelity_to_distance
from khk_compile.core.pass_context import PassContext
from khk_compile.errors import AccuracyError, InputError
from khk_compile.ir import FactorDAG
from khk_compile.ir.gate_table import MULTI_QUBIT
from khk_compile.linalg.arrays import ComplexArray, IntArray, compute_max_entry, count_qubits
from khk_compile.synthesis.estimates import estimate_generic_count
from khk_compile.synthesis.structure.planner import estimate_rounding_noise, may_have_structure
from khk_compile.target.cost_model import Cost, CostModel
from khk_compile.target.coupling import get_edges
from khk_compile.tolerances import (
    DEFAULT_ATOL,
    EQUAL_BLOCKS,
    KEY_DECIMALS,
    MIN_BLOCK_ATOL,
    UNIT_FIDELITY_DISTANCE,
)


class _CacheEntry(NamedTuple):
    """A block's matrix and its verified circuit.

    `circuit.report.approximation` is the measured error, or 0 if that is at rounding level.
    """

    matrix: ComplexArray
    circuit: FactorDAG


class BlockCache:
    """Compiles blocks with `synthesize(matrix, options)`, and caches the circuits."""

    def __init__(self, synthesize: Callable[[ComplexArray, Options], FactorDAG]) -> None:
        self._synthesize = synthesize
        self._entries: dict[Hashable, list[_CacheEntry]] = defaultdict(list)
        self.failures: list[str] = []

    def find_circuit(self, matrix: ComplexArray, options: Options) -> FactorDAG | None:
        """Return the cached circuit of `matrix` under `options`, or None."""
        for entry in self._entries.get(_make_cache_key(matrix, options), ()):
            if compute_max_entry(entry.matrix - matrix) <= EQUAL_BLOCKS:
                return entry.circuit
        return None

    def compile_block(self, matrix: ComplexArray, options: Options) -> FactorDAG:
        """Return the circuit of `matrix`, a unitary or an isometry, compiling it if not cached."""
        if (circuit := self.find_circuit(matrix, options)) is None:
            circuit = self._synthesize(matrix, options)
            error = circuit.report.error or 0.0
            goal = PassContext.from_options(options).goal
            if goal.has_mean_error and (fidelity := circuit.report.fidelity):
                error = min(error, fidelity_to_distance(fidelity) + UNIT_FIDELITY_DISTANCE)
            circuit = circuit.with_report(
                approximation=error * (error > estimate_rounding_noise(matrix))
            )
            self._entries[_make_cache_key(matrix, options)].append(_CacheEntry(matrix, circuit))
            self.failures += circuit.report.failures
        return circuit

    def compile_within_budget(
        self, matrix: ComplexArray, options: Options, error_budget: float
    ) -> FactorDAG:
        """Return the circuit of `matrix`, with an approximation error of at most `error_budget`."""
        circuit = self.compile_block(matrix, with_error_budget(options, error_budget))
        if circuit.report.approximation <= error_budget or options.is_unbounded:
            return circuit
        try:
            return self.compile_block(
                matrix,
                replace(options, atol=max(error_budget, 2 * estimate_rounding_noise(matrix))),
            )
        except AccuracyError:  # the error was only rounding noise
            return circuit.with_report(approximation=0.0)

    def count_gates(self, dag: FactorDAG, options: Options) -> IntArray:
        """Return the native two-qubit gate count of each node of `dag`, with shape (nodes,).

        A matrix on three or more qubits is compiled if it may have structure, and else estimated.
        """
        counts = CostModel(options).count_table_gates(dag.table)
        if not (dag.table.kinds == MULTI_QUBIT).any():
            return counts
        for stack in dag.stacks:
            if stack.width > 2 and stack.kind.HAS_MATRIX:
                for node, factor in zip(stack.nodes, stack.factors(), strict=True):
                    local_options = with_error_budget(options.restrict_to(factor.qubits), 0.0)
                    counts[node] = self._count_matrix_gates(factor.unitary(), local_options)
        return counts

    def _count_matrix_gates(self, matrix: ComplexArray, options: Options) -> int:
        """Return the two-qubit gate count of `matrix`: estimated if generic, else by compiling."""
        if is_generic(matrix, options):
            return estimate_generic_count(count_qubits(matrix), options)
        return self.compile_block(matrix, options).two_qubit_count


def get_block_cache(options: Options) -> BlockCache:
    """Return the block cache of the circuit that is being compiled under `options`."""
    cache: BlockCache | None = PassContext.from_options(options).blocks
    if cache is None:
        raise InputError("this pass works only in the circuit_strategy of a Pipeline")
    return cache


def compute_circuit_cost(dag: FactorDAG, options: Options) -> Cost:
    """Return the cost of `dag` after lowering, assuming that it needs no further routing."""
    counts = get_block_cache(options).count_gates(dag, options)
    return CostModel(options).compute_table_cost(dag.table, counts)


def with_error_budget(options: Options, error_budget: float) -> Options:
    """Return `options` with `error_budget` as the `atol` for one block.

    All budgets up to the default `atol` map to one value, so that they share cache entries.
    """
    if options.is_unbounded:
        return options
    return replace(options, atol=error_budget if error_budget > DEFAULT_ATOL else MIN_BLOCK_ATOL)


def is_generic(matrix: ComplexArray, options: Options) -> bool:
    """Return whether no prefilter flags `matrix` as possibly structured."""
    return not may_have_structure(matrix[None], options.atol, options)[0]


def _make_cache_key(matrix: ComplexArray, options: Options) -> Hashable:
    """Return the cache key of `matrix`, from its rounded entries and the relevant `options`."""
    matrix_hash = hash((matrix.round(KEY_DECIMALS) + 0).tobytes())  # adding 0 turns -0 into 0
    settings = options.gate, options.gate_error, options.atol, options.effort, options.idle_cost
    return matrix_hash, matrix.shape, get_edges(options), settings, options.min_fidelity
