"""Absorb the source's SWAPs into the layout, by renaming the qubits after each."""

import numpy as np

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir import Block, FactorDAG, Opaque, Stack
from khk_compile.ir.gate_table import TWO_QUBIT
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.mapping.routing_problem import find_tail
from khk_compile.target.cost_model import CostModel


def absorb_swaps(dag: FactorDAG, options: Options) -> FactorDAG:
    """Append a SWAP to each two-qubit block whose cost that lowers, and update the layout.

    If the final layout is fixed, it declines a circuit with a mid-circuit barrier, delay or other
    `Opaque`, which must act on the same qubits as in the source.

    Args:
        dag: A whole circuit that is not placed yet.
        options: The `PassContext` of `compile_dag`.

    Returns:
        A DAG with the same matrix, up to the permutation in its final layout.

    >>> import khk_compile as khk
    >>> swap = FactorDAG(3, [khk.Block((0, 2), SWAP)])
    >>> pipelines = khk.Pipeline(), khk.Pipeline().without(absorb_swaps)
    >>> [khk.api.compile_dag(swap, pipeline=p, placement="free").final for p in pipelines]
    [(2, 1, 0), (0, 1, 2)]
    """
    layout = dag.layout
    table = dag.table
    if layout.is_placed:
        return dag
    counts, mirrored_counts = CostModel(options).count_mirrored_gates(table)
    rows = np.flatnonzero((mirrored_counts < counts) & (table.kinds == TWO_QUBIT))
    if not len(rows):
        return dag
    if not PassContext.from_options(options).goal.has_free_ends:
        is_tail = find_tail(dag)
        if not all(is_tail[stack.nodes].all() for stack in dag.stacks_of(Opaque)):
            return dag
    pairs = table.get_qubits(rows, 2)
    qubits = table.wires[table.wires >= 0]
    wires = np.arange(dag.num_qubits)
    segments = np.split(qubits, table.widths.cumsum()[rows])  # views, each up to one of `rows`
    for segment, (first, second) in zip(segments, [*pairs.tolist(), (0, 0)], strict=True):
        segment[:] = wires[segment]
        wires[first], wires[second] = wires[second], wires[first]
    rewrite = TrustedRewrite(dag).reorder(np.arange(len(dag)), qubits)
    rewrite.replace(rows, [Stack.of(Block, pairs, SWAP @ table.gather_matrices(rows))])
    final = tuple(wires[list(layout.final)].tolist())
    return rewrite.finish().with_report(layout=layout._replace(final=final))
