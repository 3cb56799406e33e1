"""Reorder commuting gates to reduce the depth of a circuit and the idle time of its qubits."""

import numpy as np

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import FactorDAG
from khk_compile.ir.blocks import partition_table
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.mapping.scheduling import generate_orders
from khk_compile.passes.lowering.consolidate_pairs import consolidate_pairs
from khk_compile.passes.optimize.compress_matchgates import compress_matchgates
from khk_compile.passes.optimize.expose_diagonals import expose_diagonals
from khk_compile.synthesis.estimates import estimate_table_gates
from khk_compile.target.cost_model import CostModel

_MAX_ROUNDS = 8
_MIN_REPETITIONS = 3  # of the average pair; two steps merge well in any order
_MAX_BLOCK_RATIO = 0.95  # a new order must save this much, since it can also route worse


def shorten_critical_path(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Reorder the gates by list scheduling on their networkx dependency graph.

    Diagonal gates commute in that graph.

    Args:
        dag: Any DAG.
        options: `gate` and `idle_cost` define the cost of an order.

    Returns:
        The same factors in an order that costs less. It declines if none is found.

    >>> from khk_compile import TwoQubitGate
    >>> chain = FactorDAG(7, [TwoQubitGate((q, q + 1), "cz") for q in range(6)])
    >>> chain.two_qubit_depth, shorten_critical_path(chain).two_qubit_depth
    (6, 2)
    """
    limits = options.limits.circuits
    model = CostModel(options)
    gate_counts = estimate_table_gates(dag.table, options)
    round_count = min(max(limits.scheduling_work // (1 + len(dag)), 1), _MAX_ROUNDS)
    rng = np.random.default_rng(options.seed)
    orders = generate_orders(
        dag.table, gate_counts, round_count, rng, len(dag) <= limits.max_graph_factors
    )
    input_order = np.arange(len(dag))
    best_order = min(
        [input_order, *orders],
        key=lambda order: model.compute_table_cost(dag.table, gate_counts[order], order),
    )
    return dag if best_order is input_order else TrustedRewrite(dag).reorder(best_order).finish()


def sort_into_layers(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Return `dag` in scheduled order if that gives fewer two-qubit blocks, else unchanged.

    `merge_pairs` grows its blocks greedily in time order. In Trotter steps that are written bond
    after bond, it therefore joins few of each bond's gates in consecutive steps.
    """
    pairs = np.sort(dag.table.get_qubits(np.flatnonzero(dag.table.widths == 2), 2), axis=1)
    if len(pairs) < _MIN_REPETITIONS * max(1, len(np.unique(pairs @ [dag.num_qubits, 1]))):
        return dag
    exposed = expose_diagonals(consolidate_pairs(dag, options))
    scheduled = shorten_critical_path(exposed, options)
    # Free fermions compress further in the order of the source.
    if scheduled is exposed or compress_matchgates(exposed, options) is not exposed:
        return dag
    return (
        scheduled if _count_blocks(scheduled) < _MAX_BLOCK_RATIO * _count_blocks(exposed) else dag
    )


def _count_blocks(dag: FactorDAG) -> int:
    """Return the number of blocks of the greedy partition that have a two-qubit gate."""
    rows, offsets = partition_table(dag.table, 2, False)
    return int(np.count_nonzero(np.maximum.reduceat(dag.table.widths[rows], offsets[:-1]) == 2))
