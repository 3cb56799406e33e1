"""Save one gate in each two-qubit block of a chain except the last, by moving diagonals."""

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Block, FactorDAG
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.wires import find_diagonal_successors
from khk_compile.linalg.arrays import as_loop_input
from khk_compile.synthesis.two_qubit.diagonals import (
    compute_trace_forms,
    is_probably_one_gate,
    migrate_zz_rotations,
)


def migrate_diagonals(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Move a ZZ rotation from each two-qubit Block across commuting factors into the next.

    The source Block then needs two native gates instead of three.

    Args:
        dag: Any DAG.
        options: `gate` determines which Blocks are already cheap, and are skipped.

    Returns:
        A DAG with the same matrix.

    >>> from scipy.stats import unitary_group
    >>> from khk_compile import Multiplexer
    >>> from khk_compile.passes import lower_pairs
    >>> block = Block((0, 1), unitary_group.rvs(4, random_state=0))
    >>> dag = FactorDAG(3, [block, Multiplexer((0, 1, 2), [1, 2, 3, 5]), block])
    >>> lower_pairs(dag).two_qubit_count, lower_pairs(migrate_diagonals(dag)).two_qubit_count
    (6, 5)
    """
    stacks = dag.stacks_of(Block, 2)
    if not stacks or len(blocks := stacks[0]) == 1:
        return dag
    successors = find_diagonal_successors(dag.stacks, blocks)
    forms = compute_trace_forms(as_loop_input(blocks.values))
    if not options.fixed_layout:
        is_cheap = is_probably_one_gate(blocks.values, forms, options.native_gate)
        successors[is_cheap | is_cheap[successors]] = -1
    if successors.max() < 0:
        return dag
    values = migrate_zz_rotations(blocks.values, forms, successors)
    return TrustedRewrite(dag).replace_values(blocks, values).finish()
