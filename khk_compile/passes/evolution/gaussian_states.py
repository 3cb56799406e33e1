"""With `from_zero`, replace the first matchgates by a circuit for the state that they prepare."""

from dataclasses import replace
from functools import partial
from itertools import compress

import networkx as nx
import numpy as np

from khk_compile.cartan.matchgates import compress_state_circuit
from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import UNSET_ATOL, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import Evolution, FactorDAG
from khk_compile.ir.circuits import build_dag, needs_coupling
from khk_compile.ir.gate_table import ONE_QUBIT, TWO_QUBIT
from khk_compile.ir.report import RouteFlag
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.distinct_rows import decompose_distinct
from khk_compile.linalg.kak import KAK
from khk_compile.passes.decompose.expand_rotations import expand_rotations
from khk_compile.passes.evolution.expand_evolutions import ExpandEvolutions
from khk_compile.passes.evolution.formulas import get_parts
from khk_compile.passes.lowering.consolidate_pairs import consolidate_pairs
from khk_compile.passes.optimize.compress_matchgates import MatchgateRegion, find_candidates
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import MAX_PATTERN_TOLERANCE, PAIR_ROUNDING


def prepare_gaussian_states(dag: FactorDAG, options: Options) -> FactorDAG:
    """Replace matchgates that act on a basis state, such as an orbital rotation, by fewer.

    A Slater determinant of m particles on a chain of n qubits takes m(n - m) matchgates.

    Args:
        dag: A whole circuit whose qubits start in |0⟩.
        options: The `PassContext` of `compile_dag`.

    Returns:
        A DAG with the same first column.

    >>> import khk_compile as khk
    >>> hops = [khk.TwoQubitGate((q, q + 1), "sqrt_iswap") for q in [*range(11)] * 12]
    >>> dag = FactorDAG(12, [khk.Block((0,), np.eye(2)[::-1]), *hops])
    >>> khk.api.compile_dag(dag, Options(effort="fast"), from_zero=True).dag.two_qubit_count <= 22
    True
    """
    is_wide = (dag.table.widths > 2) | np.isin(
        range(len(dag)), [node for stack in dag.stacks_of(Evolution) for node in stack.nodes]
    )
    head_length = int(np.append(is_wide, True).argmax())
    head = TrustedRewrite(dag).reorder(np.arange(head_length)).finish()
    exact_options = replace(options, gate_error=None, atol=min(options.atol, UNSET_ATOL))
    head = consolidate_pairs(expand_rotations(head, exact_options), exact_options)
    model = CostModel(options.with_full_coupling())
    table = head.table
    counts = model.count_table_gates(table)
    if not len(find_candidates(table, counts)):
        return dag
    region = _find_first_region(head)
    budget = compute_remaining_budget(
        head, options if options.gate_error is None else exact_options
    )
    chains = list(nx.connected_components(region.graph))
    atol = min(budget / max(1, sum(len(chain) > 2 for chain in chains)), MAX_PATTERN_TOLERANCE)
    factors = []
    is_retained = np.ones(len(head), dtype=bool)
    total_error = 0.0
    for chain in chains:
        rows = np.array([row for row, qubit in region.rows if qubit in chain], dtype=int)
        result = region.replace_chain(chain, partial(compress_state_circuit, atol=atol / 2))
        if result is None or result[1] > atol:
            continue
        new_table = build_dag(dag.num_qubits, result[0]).table
        cost = model.compute_table_cost(new_table, model.count_table_gates(new_table))
        if cost.total < model.compute_table_cost(table, counts[rows], rows).total:
            factors += result[0]
            total_error += result[1]
            is_retained[rows] = False
    if not factors:
        return dag
    other_factors = [*compress(head.factors, is_retained), *dag.factors[head_length:]]
    rewrite = TrustedRewrite(head).replace_all([*factors, *other_factors])
    rewrite.charge(total_error)
    prepared = rewrite.finish().with_method("Gaussian state")
    if any(needs_coupling(f) or isinstance(f, Evolution) for f in other_factors):
        return prepared
    return prepared.with_report(facts=prepared.report.facts | {RouteFlag.SINGLE_GAUSSIAN_STATE})


def _find_first_region(dag: FactorDAG) -> MatchgateRegion:
    """Return the first gates of `dag` that are matchgates in the axes of the initial state."""
    table = dag.table
    rows = np.flatnonzero(table.kinds == TWO_QUBIT)
    rows = rows[np.abs(table.compute_coordinates(rows)[:, 2]) <= PAIR_ROUNDING]
    decompositions = zip(*decompose_distinct(table.gather_matrices(rows)), strict=True)
    kak_by_row = dict(zip(rows.tolist(), map(KAK._make, decompositions), strict=True))
    open_qubits = set(dag.layout.initial)
    region = MatchgateRegion(is_from_zero=True)
    for row, qubits in enumerate(table.list_qubits(np.arange(len(table)))):
        is_open = open_qubits.issuperset(qubits)
        if is_open and table.kinds[row] == ONE_QUBIT:
            matrix = table.gather_matrices(np.array([row]), size=2)[0]
            region.add_one_qubit_gate(row, qubits[0], matrix)
        elif not (
            is_open and row in kak_by_row and region.add_matchgate(row, qubits, kak_by_row[row])
        ):
            open_qubits.difference_update(qubits)
            if not open_qubits:
                break
    return region


def prepare_evolved_states(dag: FactorDAG, options: Options) -> FactorDAG:
    """Expand free-fermion evolutions exactly, and run `prepare_gaussian_states`; or decline.

    A truncated evolution would not conserve the particle number, and so have a longer state.
    """
    context = PassContext.from_options(options)
    evolutions = [factor for factor in dag.factors if isinstance(factor, Evolution)]
    if any(evolution.steps is not None or evolution.slopes for evolution in evolutions):
        return dag
    parts = [part for evolution in evolutions for part in get_parts(evolution, context)]
    if not (all(part.is_exact for part in parts) and any(part.fermions for part in parts)):
        return dag
    exact_context = replace(context, gate_error=None, atol=min(context.atol, UNSET_ATOL))
    expanded = ExpandEvolutions()(dag, exact_context)
    prepared = prepare_gaussian_states(expanded, context)
    return dag if prepared is expanded else prepared
