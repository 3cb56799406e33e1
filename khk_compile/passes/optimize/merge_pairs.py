"""Merge the gates on each qubit pair into one block, also across commuting gates."""

from collections import defaultdict
from itertools import islice
from typing import cast

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Block, Factor, FactorDAG, PauliRotation, Stack
from khk_compile.ir.blocks import partition_table
from khk_compile.ir.dependencies import find_commuting_groups
from khk_compile.ir.factors import make_block
from khk_compile.ir.gate_table import TWO_QUBIT, Z_ROTATION, GateTable, expand_ranges
from khk_compile.ir.parameters import Expression
from khk_compile.ir.pauli_rotation import make_rotation
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import BoolArray, IntArray
from khk_compile.linalg.distinct_rows import decompose_distinct
from khk_compile.mapping.scheduling import sort_rows
from khk_compile.passes.lowering.consolidate_pairs import multiply_runs, split_local_blocks
from khk_compile.passes.optimize.expose_diagonals import expose_diagonals
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import NEGLIGIBLE

_MAX_ROUNDS = 50
_MAX_DEPTH_RATIO = 1.2  # merged gates route better, and the scheduler can recover some depth
_MIN_SAVED_FRACTION = 0.002  # of the two-qubit gates; a smaller saving ends the iteration


def merge_pairs(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Multiply the gates on each pair of qubits into one Block, across diagonal gates.

    A block that is a product of one-qubit gates is split, and controlled gates are written as
    controlled phases. Unlike `commute_gates`, this builds no graph, and scales to any size.

    Args:
        dag: Any DAG.
        options: `gate` is the native gate in which the costs are compared.

    Returns:
        A DAG with the same matrix.

    >>> from khk_compile import TwoQubitGate
    >>> gates = [TwoQubitGate(pair, "cx") for pair in [(0, 2), (1, 2), (0, 2)]]
    >>> [f.qubits for f in merge_pairs(FactorDAG(3, gates)).factors if len(f.qubits) == 2]
    [(1, 2)]
    """
    pair_counts = [np.count_nonzero(dag.table.widths == 2)]
    for round_index in range(_MAX_ROUNDS):
        previous = dag
        dag = _merge_blocks(dag, options, backwards=round_index % 2 == 1)
        is_changed = dag is not previous
        del previous  # to lower the peak memory of a long circuit
        if is_changed or round_index == 0:
            dag = split_local_blocks(dag, _select_local_gates(dag, options), options)
            dag = expose_diagonals(dag)
        dag = _merge_rotations(dag)
        pair_counts.append(np.count_nonzero(dag.table.widths == 2))
        # Round 0 precedes `expose_diagonals`. A short circuit gets a further round per direction.
        round_window = 1 if pair_counts[-1] > options.limits.circuits.max_two_way_merge_pairs else 2
        if round_index >= round_window:
            saving = pair_counts[-1 - round_window] - pair_counts[-1]
            if saving <= _MIN_SAVED_FRACTION * pair_counts[-1]:
                break
    return dag


def _merge_blocks(dag: FactorDAG, options: Options, backwards: bool) -> FactorDAG:
    """Return `dag` with each two-qubit block multiplied out, where that costs no more gates."""
    table = dag.table
    rows, offsets = partition_table(table, 2, backwards)
    sizes = np.diff(offsets)
    if not len(runs := np.flatnonzero(sizes > 1)):
        return dag
    model = CostModel(options)
    run_rows = rows[expand_ranges(offsets[runs], sizes[runs])]
    pairs, products = multiply_runs(table, run_rows, sizes[runs])
    coordinates = decompose_distinct(products).coordinates
    gate_counts = model.count_table_gates(table)
    block_counts = np.add.reduceat(gate_counts[rows], offsets[:-1])
    savings = block_counts[runs] - model.count_by_coordinates(pairs, coordinates)

    # If merging increases the depth too much, reject merges across other gates that save nothing.
    old_depth = model.compute_table_cost(table, gate_counts).depth
    new_depth = model.compute_table_cost(table, block_counts, rows[offsets[:-1]]).depth
    is_deeper = new_depth > _MAX_DEPTH_RATIO * old_depth
    block_of_position = np.repeat(np.arange(len(sizes)), sizes)
    is_accepted = savings >= 0
    if is_deeper:
        is_interrupted = _find_interrupted_blocks(table, block_of_position[np.argsort(rows)])
        is_accepted &= (savings > 0) | ~is_interrupted[runs]

    rewrite = TrustedRewrite(dag)
    merged_starts = offsets[runs[is_accepted]]
    nodes = rows.copy()
    nodes[merged_starts] = rewrite.append(
        Stack.of(Block, pairs[is_accepted], products[is_accepted])
    )
    is_retained = np.ones(len(rows), dtype=bool)
    is_retained[expand_ranges(merged_starts + 1, sizes[runs[is_accepted]] - 1)] = False
    nodes = nodes[is_retained]
    dag = rewrite.reorder(nodes).finish()
    dag.table.cache_coordinates(np.flatnonzero(nodes >= len(table)), coordinates[is_accepted])
    if not is_deeper:
        return dag
    return TrustedRewrite(dag).reorder(sort_rows(dag.table, rows[is_retained])).finish()


def _find_interrupted_blocks(table: GateTable, block_of_row: IntArray) -> BoolArray:
    """Return whether each two-qubit block has another multi-qubit gate between two of its own."""
    rows = table.entry_rows
    entries = table.sort_entries()
    entries = entries[table.widths[rows[entries]] > 1]
    blocks = block_of_row[rows[entries]]
    starts_segment = np.diff(blocks, prepend=-1) | np.diff(table.wires[entries], prepend=-1)
    segment_counts = np.bincount(blocks[starts_segment != 0], minlength=block_of_row.max() + 1)
    return segment_counts > 2


def _select_local_gates(dag: FactorDAG, options: Options) -> Stack:
    """Return the two-qubit gates that are within the error budget of two one-qubit gates."""
    table = dag.table
    max_error = max(compute_remaining_budget(dag, options), NEGLIGIBLE)
    rows = np.flatnonzero(table.kinds == TWO_QUBIT)
    rows = rows[table.compute_coordinates(rows)[:, 0] <= max_error]
    blocks = Stack.of(Block, table.get_qubits(rows, 2), table.gather_matrices(rows))
    return blocks.at(rows)


def _merge_rotations(dag: FactorDAG) -> FactorDAG:
    """Return `dag` with commuting `PauliRotation`s about the same Z word merged into one."""
    table = dag.table
    rows = np.flatnonzero(table.kinds == Z_ROTATION)
    if len(rows) < 2:
        return dag
    group_indices = find_commuting_groups(table).indices.tolist()
    offsets = table.offsets.tolist()
    rows_by_groups = defaultdict(list)
    for row in rows.tolist():
        rows_by_groups[frozenset(group_indices[offsets[row] : offsets[row + 1]])].append(row)
    if not (runs := [run for run in rows_by_groups.values() if len(run) > 1]):
        return dag

    rotations = iter(cast(list[PauliRotation], table.select(np.concatenate(runs)).list_factors()))
    merged_factors: list[Factor] = []
    nodes = np.arange(len(dag))
    for run in runs:
        run_rotations = list(islice(rotations, len(run)))
        angle = Expression.sum(rotation.angle for rotation in run_rotations)
        merged = make_rotation(run_rotations[0].qubits, run_rotations[0].word, angle)
        is_matrix = not merged.slopes and len(merged.qubits) <= 2
        merged_factors.append(make_block(merged.qubits, merged.unitary()) if is_matrix else merged)
        nodes[run[1:]] = -1
    rewrite = TrustedRewrite(dag)
    nodes[[run[0] for run in runs]] = rewrite.append(merged_factors)
    return rewrite.reorder(nodes[nodes >= 0]).finish()
