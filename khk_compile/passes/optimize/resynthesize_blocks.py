"""Peephole optimisation: replace blocks of gates on a few qubits by shorter circuits."""

from dataclasses import dataclass, replace

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget, select_within_budget
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.work_budget import WorkBudget
from khk_compile.errors import InputError
from khk_compile.ir import Block, FactorDAG
from khk_compile.ir.factors import MAX_QUBITS
from khk_compile.ir.gate_table import TWO_QUBIT, GateTable
from khk_compile.ir.report import RouteFlag
from khk_compile.linalg.arrays import IntArray
from khk_compile.linalg.distinct_rows import decompose_distinct
from khk_compile.passes.optimize.block_matrices import MAX_GENERIC_WIDTH, MatrixCompiler
from khk_compile.passes.optimize.block_rewrite import BlockRewrite
from khk_compile.synthesis.three_qubit.resynthesis import CircuitBatch, shorten_circuits
from khk_compile.target.cost_model import CostModel


@dataclass(frozen=True)
class ResynthesizeBlocks:
    """A pass that replaces each block of gates by a shorter circuit, where it finds one.

    A block on three qubits gets the fewest CNOTs that keep its Pauli rotations. Long blocks of any
    width are compiled from their matrices, until `PassContext.work` is exhausted.

    Args:
        width: The maximum number of qubits in a block, from 3 to 12.
        backwards: Whether blocks are collected from the end of the circuit.
        keeps_pairs: Whether a new circuit may use only the pairs that its block does, so that it
            is no harder to route.

    >>> import khk_compile as khk
    >>> cnots = [khk.TwoQubitGate(pair, "cx") for pair in [(0, 1), (1, 2)] * 2]
    >>> pipeline = khk.Pipeline().without("pauli_networks")
    >>> pipelines = pipeline.without(ResynthesizeBlocks), pipeline
    >>> dag = FactorDAG(3, cnots)
    >>> [khk.api.compile_dag(dag, pipeline=p).dag.two_qubit_count for p in pipelines]
    [4, 1]
    """

    width: int
    backwards: bool = False
    keeps_pairs: bool = False

    def __post_init__(self) -> None:
        if self.width not in range(3, MAX_QUBITS + 1):
            raise InputError(f"width must be from 3 to {MAX_QUBITS}, got {self.width!r}")

    @property
    def __name__(self) -> str:
        flags = [f"{name}=True" for name in ("backwards", "keeps_pairs") if getattr(self, name)]
        return f"{type(self).__name__}({', '.join([str(self.width), *flags])})"

    def __call__(self, dag: FactorDAG, options: Options) -> FactorDAG:
        context = PassContext.from_options(options)
        blocks = BlockRewrite(dag, context, self.width, self.backwards)
        error_budget = compute_remaining_budget(dag, context)
        min_width = self.width - (self.width > MAX_GENERIC_WIDTH)
        has_cycle = blocks.gate_counts >= blocks.widths  # gates that form a tree are minimal
        is_candidate = has_cycle & (blocks.widths >= min_width) & ~blocks.has_wide_factor
        if self.width == 3:
            indices = np.flatnonzero(is_candidate)
            _shorten_by_rotations(blocks, indices, context, error_budget, self.keeps_pairs)
        is_candidate |= blocks.has_wide_factor & (blocks.gate_counts > 1)
        compiler = MatrixCompiler(blocks, context, error_budget, self.keeps_pairs)
        compiler.shorten_blocks(np.flatnonzero(is_candidate & ~blocks.is_replaced))
        result = blocks.finish()
        if result is dag or np.isin(_encode_pairs(result.table), _encode_pairs(dag.table)).all():
            return result
        return result.with_report(facts=dag.report.facts | {RouteFlag.NEW_PAIRS})


def merge_into_wide_blocks(dag: FactorDAG, options: Options) -> FactorDAG:
    """Multiply each Block on four or more qubits with the gates next to it on those qubits."""
    context = replace(PassContext.from_options(options), work=WorkBudget(0))
    merged = dag
    for width in sorted({stack.width for stack in dag.stacks_of(Block)} - {1, 2, 3}):
        merged = ResynthesizeBlocks(width)(merged, context)
    return dag if merged is dag else merged.with_report(facts=dag.report.facts)


def _encode_pairs(table: GateTable) -> IntArray:
    """Return an integer key for the unordered qubit pair of each two-qubit matrix in `table`."""
    first, second = table.get_qubits(np.flatnonzero(table.kinds == TWO_QUBIT), 2).T
    pairs: IntArray = np.minimum(first, second) << 16 | np.maximum(first, second)
    return pairs


def _shorten_by_rotations(
    blocks: BlockRewrite,
    indices: IntArray,
    context: PassContext,
    error_budget: float,
    keeps_pairs: bool,
) -> None:
    """Replace those of the three-qubit blocks `indices` that `shorten_circuits` makes cheaper."""
    if not len(indices):
        return
    longest_first = np.argsort(-blocks.costs[indices], kind="stable")
    indices = indices[longest_first[: context.limits.circuits.max_three_qubit_blocks]]
    table = blocks.table
    rows, offsets = blocks.list_rows(indices)
    row_circuits = np.arange(len(indices)).repeat(np.diff(offsets))
    gate_qubits = table.wires[np.stack([table.offsets[rows], table.offsets[rows + 1] - 1], axis=1)]
    qubits = blocks.get_qubits(indices, 3)

    # Entry [block, i] is for the pair without its qubit i.
    is_untouched = (qubits[row_circuits, :, None] != gate_qubits[:, None]).all(axis=2)
    is_coupled = np.logical_or.reduceat(
        is_untouched & (table.widths[rows, None] == 2), offsets[:-1]
    )
    if not keeps_pairs:
        model = CostModel(context)
        pairs = qubits[:, [1, 2, 0, 2, 0, 1]].reshape(-1, 2).tolist()
        is_coupled |= np.reshape([model.is_coupled(pair) for pair in pairs], (-1, 3))
    middle_indices = is_coupled.argmin(axis=1)
    qubits = np.take_along_axis(qubits, (middle_indices[:, None] + np.array([2, 0, 1])) % 3, axis=1)
    local_qubits = (qubits[row_circuits, None] == gate_qubits[:, :, None]).argmax(axis=2)
    circuits = CircuitBatch(offsets, local_qubits, table.gather_matrices(rows))
    is_line = (~is_coupled.all(axis=1)).tolist()
    if (shortened := shorten_circuits(circuits, is_line, context.deadline)) is None:
        return

    offsets, local_qubits, matrices = shortened.circuits
    row_circuits = shortened.indices.repeat(np.diff(offsets))
    gate_qubits = qubits[row_circuits[:, None], local_qubits]
    is_pair = local_qubits[:, 0] != local_qubits[:, 1]
    costs = np.zeros(len(row_circuits), dtype=int)
    coordinates = decompose_distinct(matrices[is_pair]).coordinates
    costs[is_pair] = CostModel(context).count_by_coordinates(gate_qubits[is_pair], coordinates)
    is_cheaper = np.add.reduceat(costs, offsets[:-1]) < blocks.costs[indices[shortened.indices]]
    if keeps_pairs:  # more gates take more SWAPs, and controlled phases would no longer commute
        gate_counts = np.add.reduceat(is_pair, offsets[:-1], dtype=int)
        is_cheaper &= gate_counts <= blocks.gate_counts[indices[shortened.indices]]
    is_accepted, error = select_within_budget(
        np.where(is_cheaper, shortened.errors, np.inf), error_budget
    )
    blocks.error += error
    for width, has_width in (2, is_pair), (1, ~is_pair):
        gates = np.flatnonzero(has_width & is_accepted.repeat(np.diff(offsets)))
        unitaries = matrices[gates, : 2**width, : 2**width]
        blocks.append_gates(indices[row_circuits[gates]], gate_qubits[gates, :width], unitaries)
