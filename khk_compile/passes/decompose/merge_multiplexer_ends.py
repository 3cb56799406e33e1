"""The pass that saves two CNOTs at each node of the recursion."""

import numpy as np

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Block, FactorDAG, Multiplexer, Rewrite, Stack
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.wires import Wires, find_common_neighbour, find_rows_on_qubits
from khk_compile.linalg.arrays import IntArray
from khk_compile.synthesis.multiplexers.end_merging import (
    absorb_end_cnots,
    get_end_parity,
    is_merge_cheaper,
)
from khk_compile.synthesis.multiplexers.parity import Wiring
from khk_compile.target.coupling import get_edges


def merge_multiplexer_ends(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Save two CNOTs in each run Z-multiplexer, Block, X-multiplexer, Block, Z-multiplexer.

    The CNOTs that end the first multiplexer and start the last are absorbed by the factors
    between them.

    Args:
        dag: Any DAG.
        options: The `coupling` and the `gate` decide which CNOTs can be saved.

    Returns:
        A DAG with the same matrix.

    >>> import khk_compile as khk
    >>> from scipy.stats import unitary_group
    >>> dag = khk.passes.absorb_frames(khk.decompose(unitary_group.rvs(8, random_state=0)))
    >>> [(f.before, f.after) for f in merge_multiplexer_ends(dag).factors[1::2]]
    [(0, 2), (0, 0), (2, 0)]
    """
    stacks = {stack.key: stack for stack in dag.stacks}
    wires = None
    rewrite = TrustedRewrite(dag)
    for middles in dag.stacks_of(Multiplexer):
        outers = stacks.get(("Multiplexer", middles.width, "z", 0, 0))
        blocks = stacks.get(("Block", middles.width - 1))
        if middles.traits["axis"] != "x" or outers is None or blocks is None:
            continue
        wires = wires or Wires(dag.stacks)
        for qubits, group in middles.group_by_qubits():
            runs = _find_runs(wires, group, outers, blocks)
            wiring = Wiring(qubits, get_edges(options), options.gate)
            if not options.fixed_layout:
                angles = outers.values[runs[0]], group.values[runs[2]], outers.values[runs[4]]
                runs = runs[:, is_merge_cheaper(wiring, np.stack(angles, axis=1))]
            if runs.size:
                sources = outers, blocks, group, blocks, outers
                parts = [source.select(rows) for source, rows in zip(sources, runs, strict=True)]
                _merge_runs(rewrite, parts, get_end_parity(wiring))
    return rewrite.finish()


def _find_runs(wires: Wires, middles: Stack, outers: Stack, blocks: Stack) -> IntArray:
    """Return the stack rows of each run's five factors in time order, with shape (5, runs)."""
    neighbour_rows = []
    for get_neighbours in (wires.find_predecessors, wires.find_successors):
        nodes = get_neighbours(middles)
        block_rows = find_rows_on_qubits(
            blocks, find_common_neighbour(nodes[:, :-1]), middles.qubits[:, :-1]
        )
        outer_nodes = np.column_stack([get_neighbours(blocks.select(block_rows)), nodes[:, -1]])
        neighbour_rows += [
            block_rows,
            find_rows_on_qubits(outers, find_common_neighbour(outer_nodes), middles.qubits),
        ]
    runs = np.array(
        [
            neighbour_rows[1],
            neighbour_rows[0],
            np.arange(len(middles)),
            neighbour_rows[2],
            neighbour_rows[3],
        ]
    )
    runs = runs[:, (runs >= 0).all(axis=0)]
    # Two runs can share an outer multiplexer, which only one of them may change.
    return runs[:, runs[0] != np.append(-1, runs[4, :-1])[: runs.shape[1]]]


def _merge_runs(rewrite: Rewrite, run: list[Stack], end_mask: int) -> None:
    """Rewrite the five stacks of `run`, absorbing the outer multiplexers' inner CNOTs."""
    first, earlier, middle, later, last = run
    w, angles, v = absorb_end_cnots(earlier.values, middle.values, later.values, end_mask)
    rewrite.replace(
        first.nodes, [Stack.of(Multiplexer, first.qubits, first.values, after=end_mask)]
    )
    rewrite.replace(earlier.nodes, [Stack.of(Block, earlier.qubits, w)])
    rewrite.replace(middle.nodes, [Stack.of(Multiplexer, middle.qubits, angles, axis="x")])
    rewrite.replace(later.nodes, [Stack.of(Block, later.qubits, v)])
    rewrite.replace(last.nodes, [Stack.of(Multiplexer, last.qubits, last.values, before=end_mask)])
