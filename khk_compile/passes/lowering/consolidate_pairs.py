"""Multiply neighbouring gates on one pair of qubits into single Blocks, or cancel them.

`merge_pairs` shares `multiply_runs` and `split_local_blocks`, and differs in how it finds its runs:
it commutes gates, for which it needs the table's columns. The passes here take neighbours from the
stacks, as the columns of a large matrix's circuit would not fit in memory.
"""

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget, select_within_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Block, FactorDAG, Stack
from khk_compile.ir.gate_table import ONE_QUBIT, GateTable
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.wires import Wires, find_common_neighbour, select_multi_qubit_columns
from khk_compile.linalg.arrays import ComplexArray, IntArray, permute_qubits
from khk_compile.linalg.segment_products import multiply_segments
from khk_compile.linalg.spinors import multiply
from khk_compile.passes.control.fixed_layout import skip_if_fixed_layout
from khk_compile.passes.lowering.drop_identities import find_nearest_phases
from khk_compile.synthesis.two_qubit.diagonals import is_probably_local
from khk_compile.synthesis.two_qubit.pairs import decompose_pairs
from khk_compile.tolerances import NEGLIGIBLE


@skip_if_fixed_layout
def consolidate_pairs(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Multiply each run of two-qubit factors on one pair, and the gates between, into a Block.

    `lower_pairs` then gives it at most three gates. A Block that is a product of one-qubit
    gates is split, which can join the runs on either side of it.

    Args:
        dag: Any DAG.
        options: `atol` limits the error of splitting Blocks into one-qubit gates.

    Returns:
        A DAG with the same matrix.

    >>> from khk_compile import TwoQubitGate
    >>> run = [TwoQubitGate((0, 1), "cx"), TwoQubitGate((1, 0), "cx")] * 2
    >>> consolidate_pairs(FactorDAG(2, run)).counts
    {'Block': 1}
    """
    dag = _merge_runs(dag) if len(dag) > 1 else dag
    while stacks := dag.stacks_of(Block, 2):
        candidates = stacks[0].select(is_probably_local(stacks[0].values))
        if (split := split_local_blocks(dag, candidates, options)) is dag:
            break
        dag = _merge_runs(split)
    return dag


@skip_if_fixed_layout
def cancel_inverse_pairs(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Remove the two-qubit factors that follow their inverse, and create no Block.

    Args:
        dag: Any DAG.
        options: Under `fixed_layout`, nothing is removed.

    Returns:
        A DAG with the same matrix.

    >>> from khk_compile import TwoQubitGate
    >>> first, second = TwoQubitGate((0, 1), "cx"), TwoQubitGate((1, 2), "cz")
    >>> len(cancel_inverse_pairs(FactorDAG(3, [first, second, second, first])))
    0
    """
    while len(links := _find_adjacent_pairs(dag, Wires(dag.stacks))):
        _, products = multiply_runs(dag.table, links.ravel(), np.full(len(links), 2))
        phases, distances = find_nearest_phases(products)
        is_inverse = distances <= NEGLIGIBLE
        is_inverse &= ~np.isin(links[:, 0], links[is_inverse, 1])  # a node is removed only once
        if not is_inverse.any():
            break
        rewrite = TrustedRewrite(dag)
        rewrite.remove(links[is_inverse].ravel())
        rewrite.multiply_phases(phases[is_inverse])
        dag = rewrite.finish()
    return dag


def _find_adjacent_pairs(dag: FactorDAG, wires: Wires) -> IntArray:
    """Return a row (earlier node, later node) for every two adjacent matrices on one pair."""
    stacks = [stack for stack in dag.stacks if stack.width == 2 and stack.kind.HAS_MATRIX]
    is_pair = np.zeros(len(dag) + 1, dtype=bool)
    for stack in stacks:
        is_pair[stack.nodes] = True
    links = [np.empty((0, 2), dtype=np.int64)]
    for stack in stacks:
        previous = find_common_neighbour(wires.find_predecessors(stack))
        if len(rows := is_pair[previous].nonzero()[0]):
            links.append(np.column_stack([previous[rows], stack.nodes[rows]]))
    return np.concatenate(links)


def _merge_runs(dag: FactorDAG) -> FactorDAG:
    """Return `dag` with each run of adjacent gates on one pair multiplied into a Block."""
    wires = Wires(dag.stacks, select_multi_qubit_columns)
    earlier, later = _find_adjacent_pairs(dag, wires).T
    if not len(later):
        return dag
    heads = np.full(len(dag) + 1, -1)  # the first node of each node's run
    heads[earlier] = earlier
    heads[later] = earlier
    while not np.array_equal(next_heads := heads[heads[later]], heads[later]):
        heads[later] = next_heads
    for stack in dag.stacks:
        if stack.width == 1 and stack.kind.HAS_MATRIX:  # in a run if both its neighbours are
            before = heads[wires.find_predecessors(stack)[:, 0]]
            after = heads[wires.find_successors(stack)[:, 0]]
            heads[stack.nodes] = np.where(before == after, before, -1)

    nodes = np.flatnonzero(heads >= 0)
    run_stacks = (s.select(heads[s.nodes] >= 0) for s in dag.stacks if s.kind.HAS_MATRIX)
    table = GateTable(tuple(s.at(nodes.searchsorted(s.nodes)) for s in run_stacks if len(s)))
    first_nodes, sizes = np.unique(heads[nodes], return_counts=True)
    pairs, products = multiply_runs(table, np.argsort(heads[nodes], kind="stable"), sizes)
    rewrite = TrustedRewrite(dag)
    rewrite.remove(nodes[heads[nodes] != nodes])
    rewrite.replace(first_nodes, [Stack.of(Block, pairs, products)])
    return rewrite.finish()


def multiply_runs(
    table: GateTable, rows: IntArray, sizes: IntArray
) -> tuple[IntArray, ComplexArray]:
    """Return the qubit pair and the 4×4 product of each run of `sizes` consecutive `rows`.

    The first row of a run acts on its pair, and each other on one or both of those qubits.
    """
    starts = sizes.cumsum() - sizes
    pairs = table.get_qubits(rows[starts], 2)
    matrices = table.gather_matrices(rows)
    is_one_qubit = table.kinds[rows] == ONE_QUBIT
    matrices[is_one_qubit, 2:, 2:] = matrices[is_one_qubit, :2, :2]  # I ⊗ U
    is_reversed = (table.wires[table.offsets[rows]] == pairs[:, 0].repeat(sizes)) == is_one_qubit
    matrices[is_reversed] = permute_qubits(matrices[is_reversed], [1, 0])
    return pairs, multiply_segments(matrices, starts)


def split_local_blocks(dag: FactorDAG, blocks: Stack, options: Options) -> FactorDAG:
    """Replace two-qubit `blocks` by pairs of one-qubit gates, where the error budget allows.

    Unlike `factor_local_gates`, the KAK form gives unitary gates however large that error is.
    """
    if not len(blocks):
        return dag
    decomposition = decompose_pairs(blocks.values)
    errors = np.abs(decomposition.coordinates).sum(axis=1)
    is_split, error = select_within_budget(errors, compute_remaining_budget(dag, options))
    spinors = multiply(decomposition.left, decomposition.right)[is_split]
    rewrite = TrustedRewrite(dag).charge(error)
    gates = Stack.from_spinors(blocks.qubits[is_split], spinors)
    rewrite.replace(blocks.nodes[is_split], [gates], [np.arange(2)])
    rewrite.multiply_phases(decomposition.phase[is_split])
    return rewrite.finish()
