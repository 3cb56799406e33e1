"""One level of the recursion in one pass, which avoids work that three passes would repeat."""

import numpy as np

from khk_compile.cartan.direct import compute_multiplexed_factors
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Block, FactorDAG, Multiplexer, Stack
from khk_compile.ir.circuits import get_max_block_width
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.passes.decompose.expand_blocks import ROUTES, expand_blocks
from khk_compile.passes.decompose.merge_multiplexer_ends import merge_multiplexer_ends
from khk_compile.passes.lowering.absorb_frames import absorb_frames
from khk_compile.synthesis.multiplexers.end_merging import (
    absorb_end_cnots,
    get_end_parity,
    is_merge_cheaper,
)
from khk_compile.synthesis.multiplexers.parity import Wiring
from khk_compile.target.coupling import get_edges

# The positions in time order of a step's four Blocks, and of each of its three multiplexers.
_TIME_INDICES = [np.array(indices) for indices in ([0, 2, 4, 6], [1], [3], [5])]


def split_blocks(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Apply `expand_blocks`, `absorb_frames` and `merge_multiplexer_ends` in one pass.

    The direct method finds multiplexers first and converts them to the Clifford frame afterwards,
    so this pass skips both conversions.

    Args:
        dag: Any DAG.
        options: As for those three passes.

    Returns:
        A DAG with the same matrix.

    Raises:
        AccuracyError: A factorisation failed.

    >>> split_blocks(FactorDAG(3, [Block((0, 1, 2), np.eye(8))])).counts
    {'Block': 4, 'Multiplexer': 3}
    """
    if options.method != "direct":
        return merge_multiplexer_ends(absorb_frames(expand_blocks(dag, options)), options)
    if (width := get_max_block_width(dag)) < 3:
        return dag
    rewrite = TrustedRewrite(dag)
    for qubits, blocks in dag.stacks_of(Block, width)[0].group_by_qubits():
        wiring = Wiring(qubits, get_edges(options), options.gate)
        k, angles = compute_multiplexed_factors(blocks.values)
        reduces_cost = (
            np.full(len(blocks), True) if options.fixed_layout else is_merge_cheaper(wiring, angles)
        )
        for end, mask in ((get_end_parity(wiring), reduces_cost), (0, ~reduces_cost)):
            if not mask.any():
                continue
            rows = slice(None) if mask.all() else mask
            inner_blocks, row_angles = k[rows], angles[rows]
            if end:
                merged = absorb_end_cnots(
                    inner_blocks[:, 1], row_angles[:, 1], inner_blocks[:, 2], end
                )
                inner_blocks[:, 1], row_angles[:, 1], inner_blocks[:, 2] = merged
            stacks = [
                Stack.of(Block, qubits[:-1], inner_blocks.reshape(-1, *inner_blocks.shape[2:])),
                Stack.of(Multiplexer, qubits, row_angles[:, 0], after=end),
                Stack.of(Multiplexer, qubits, row_angles[:, 1], axis="x"),
                Stack.of(Multiplexer, qubits, row_angles[:, 2], before=end),
            ]
            rewrite.replace(blocks.nodes[rows], stacks, _TIME_INDICES)
    return rewrite.finish().with_method(ROUTES["direct"])
