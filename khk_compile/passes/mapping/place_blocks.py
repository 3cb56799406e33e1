"""Order and position Blocks so that the recursion can follow the coupling graph."""

import numpy as np

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Block, FactorDAG, Stack
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import permute_qubits
from khk_compile.target.coupling import (
    Pair,
    expand_swaps_to_cnots,
    find_connecting_swaps,
    find_peeling_order,
    get_edges,
)


def place_blocks(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Order each Block's qubits so that they stay connected as the last is removed.

    This suffices for a generic matrix. Structure can leave a Block on qubits that are not
    connected at all; those are swapped together before it, and back after it.

    Args:
        dag: Any DAG.
        options: Gives the `coupling`.

    Returns:
        A DAG with the same matrix.

    >>> dag = FactorDAG(3, [Block((0, 1, 2), np.eye(8))])
    >>> place_blocks(dag, Options(coupling=[(0, 2), (2, 1)])).factors[0].qubits
    (0, 2, 1)
    """
    if options.coupling is None:
        return dag
    rewrite = TrustedRewrite(dag)
    for stack in dag.stacks_of(Block):
        for qubits, blocks in stack.group_by_qubits():
            swaps, gathered_qubits = find_connecting_swaps(qubits, options.coupling)
            order = find_peeling_order(tuple(gathered_qubits), get_edges(options))
            if order != qubits or swaps:
                matrices = permute_qubits(blocks.values, [gathered_qubits.index(q) for q in order])
                swap_gates = _build_cnot_stacks(expand_swaps_to_cnots(swaps), len(blocks))
                stacks = [*swap_gates, Stack.of(Block, order, matrices), *reversed(swap_gates)]
                rewrite.replace(blocks.nodes, stacks)
    return rewrite.finish()


def _build_cnot_stacks(pairs: list[Pair], row_count: int) -> list[Stack]:
    """Return a stack of `row_count` CNOTs for each of `pairs`."""
    return [Stack.gates("cx", np.tile(pair, (row_count, 1))) for pair in pairs]
