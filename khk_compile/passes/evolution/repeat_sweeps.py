"""A product formula from one sweep that is compiled once, for a circuit of one `Evolution`."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir import Block, Evolution, Factor, FactorDAG, Parameter, PauliRotation
from khk_compile.ir.circuits import build_dag, needs_coupling
from khk_compile.ir.factors import make_block
from khk_compile.ir.report import Layout
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.mapping.circuit_routing import (
    embed_qubits,
    route_with_fixed_layout,
    route_with_free_layout,
)
from khk_compile.mapping.token_swapping import find_permutation_swaps
from khk_compile.passes.evolution import formulas
from khk_compile.passes.mapping.pauli_networks import synthesize_placed_network
from khk_compile.passes.mapping.route_qubits import compose_layout, get_device_graph
from khk_compile.pauli.words import encode_words
from khk_compile.synthesis.block_cache import compute_circuit_cost
from khk_compile.synthesis.estimates import estimate_table_gates
from khk_compile.synthesis.evolution.product_formulas import ProductFormula, Sweep, TermSlot
from khk_compile.synthesis.evolution.step_counts import AccuracyGoal, FormulaChoice
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.target.cost_model import Cost, CostModel
from khk_compile.tolerances import LOOSE_ATOL

SWEEP_COUNT_KEY = "sweep count"  # in `PassContext.memo`, for the circuit of an earlier branch


def find_lone_evolution(dag: FactorDAG) -> int | None:
    """Return the node of the only factor that is an Evolution or needs coupling, or else None."""
    nodes = [k for k, f in enumerate(dag.factors) if needs_coupling(f) or isinstance(f, Evolution)]
    return nodes[0] if len(nodes) == 1 else None


def repeat_sweeps(dag: FactorDAG, options: Options) -> FactorDAG:
    """Return the placed product formula for the only `Evolution` of `dag`.

    The pass declines if the evolution needs no formula, or if other factors need coupled qubits.

    Raises:
        InputError: No circuit within the gate limit meets `atol`.
    """
    context = PassContext.from_options(options)
    node = find_lone_evolution(dag)
    if node is None or not isinstance(evolution := dag.factors[node], Evolution):
        return dag
    if not may_need_formula(evolution, context):
        return dag
    is_open = evolution.steps == 1 and context.goal.has_free_ends
    is_closed = evolution.order == 1 and not is_open
    if not (sweeps := _list_placed_sweeps(dag, evolution, context, is_closed)):
        return dag
    if evolution.steps is None:
        (part,) = formulas.get_parts(evolution, context)
        accuracy = AccuracyGoal.from_options(
            formulas.BUDGET_FRACTION * compute_remaining_budget(dag, context), context
        )
        if not (result := formulas.choose_formula(dag, evolution, part, sweeps, accuracy, context)):
            return dag
        choice, annotated_dag = result
    else:
        choice = min(
            (formulas.get_requested_formula(s, evolution) for s in sweeps),
            key=lambda c: _compute_step_cost(c, context),
        )
        annotated_dag = formulas.with_term_order(dag, choice.sweep.groups, evolution).with_method(
            choice.name
        )
    layout = choice.sweep.layout
    assert layout is not None
    layout = layout if choice.formula.order == 1 else layout._replace(final=layout.initial)
    factors = [
        *(factor.map_qubits(layout.initial) for factor in dag.factors[:node]),
        *choice.sweep.build_factors(choice.formula, choice.steps, evolution.time),
        *(factor.map_qubits(layout.final) for factor in dag.factors[node + 1 :]),
    ]
    width = max(
        dag.num_qubits, 0 if context.coupling is None else get_device_graph(context).nodes[-1] + 1
    )
    return compose_layout(
        TrustedRewrite(annotated_dag).resize(width).replace_all(factors).finish(), layout
    )


def may_need_formula(evolution: Evolution, context: PassContext) -> bool:
    """Return whether a product formula could be the shortest circuit for all of `evolution`."""
    parts = formulas.get_parts(evolution, context)
    if evolution.steps is not None:
        return any(not part.is_commuting and len(part.terms.qubits) > 1 for part in parts)
    if len(parts) != 1 or evolution.slopes:
        return False
    # A ring's exact circuit has no light cone, so for a short time a formula can be shorter.
    is_ring = parts[0].fermions is not None and parts[0].fermions.conserved is not None
    is_loose = context.atol >= LOOSE_ATOL or context.gate_error is not None
    # A fidelity or an observable needs far fewer steps than the spectral norm.
    is_local = parts[0].fermions is not None and not context.goal.is_spectral
    return not parts[0].is_exact or ((is_ring or is_local) and is_loose)


def _list_placed_sweeps(
    dag: FactorDAG, evolution: Evolution, context: PassContext, is_closed: bool
) -> list[Sweep]:
    """Return the candidate sweeps on the device: routed ones, and a Pauli network."""
    unrouted = formulas.list_unrouted_sweeps(Terms.from_evolution(evolution), evolution, context)
    sweeps = []
    if all(len(group.qubits) <= 2 for group in unrouted[-1].groups):
        for unrouted_sweep in unrouted:
            routed = _route_sweeps(unrouted_sweep, dag.num_qubits, context, is_closed)
            sweeps.append(
                min(
                    routed,
                    key=lambda sweep: _compute_step_cost(
                        FormulaChoice(sweep, ProductFormula.build_suzuki(1), 1), context
                    ),
                )
            )
    if not (sweeps and sweeps[-1].has_only_slots):
        baseline = math.inf
        if sweeps:
            baseline = _compute_step_cost(
                FormulaChoice(sweeps[-1], ProductFormula.build_suzuki(1), 1), context
            ).total
        elif context.best is not None and SWEEP_COUNT_KEY in context.memo:
            best_cost = compute_circuit_cost(context.best, context).total
            baseline = best_cost / context.memo[SWEEP_COUNT_KEY]
        sweeps += _build_network_sweeps(unrouted[-1], dag.num_qubits, context, is_closed, baseline)
    return sweeps


def _compute_step_cost(choice: FormulaChoice, context: PassContext) -> Cost:
    """Return the cost of one step of `choice`."""
    sweep = choice.sweep
    table = formulas.merge_factors(sweep.build_factors(choice.formula, 1, sweep.sample_time))
    return CostModel(context).compute_table_cost(table, estimate_table_gates(table, context))


@dataclass(frozen=True, eq=False)
class _GroupBlock(Block):
    """A group of terms at a sample time, which the router treats as a Block with an index."""

    group_index: int


def _route_sweeps(
    unrouted: Sweep, width: int, context: PassContext, is_closed: bool
) -> list[Sweep]:
    """Return routings of `unrouted`, whose groups act on at most two qubits.

    If `is_closed`, each qubit ends at its initial position.
    """
    identity_layout = tuple(range(width))
    time = unrouted.sample_time
    if context.coupling is None:
        return [replace(unrouted, layout=Layout(identity_layout, identity_layout, True))]
    bonds = (
        _GroupBlock(group.qubits, group.to_block(time).unitary(), index)
        for index, group in enumerate(unrouted.groups)
    )
    dag = build_dag(width, bonds)
    device = get_device_graph(context)
    if not context.goal.has_free_starts:
        routings = route_with_fixed_layout(
            dag, context, device, identity_layout if is_closed else None
        )
        return [
            _to_routed_sweep(
                unrouted,
                circuit.factors,
                Layout(identity_layout, tuple(final_nodes[wire] for wire in identity_layout), True),
            )
            for circuit, final_nodes in routings
        ]
    circuit, layout = embed_qubits(dag, device) or route_with_free_layout(dag, context, device)
    restoring_swaps = []
    if is_closed and layout.initial != layout.final:
        destinations = dict(zip(layout.final, layout.initial, strict=True))
        restoring_swaps = find_permutation_swaps(
            destinations, context.coupling.subgraph(destinations)
        )
        layout = layout._replace(final=layout.initial)
    return [
        _to_routed_sweep(
            unrouted,
            [*circuit.factors, *(make_block(pair, SWAP) for pair in restoring_swaps)],
            layout,
        )
    ]


def _to_routed_sweep(unrouted: Sweep, factors: Iterable[Factor], layout: Layout) -> Sweep:
    """Return `unrouted` with the routed `factors` as its items, and with `layout`.

    The router reorders only groups that commute, so the formula is unchanged.
    """
    items = [
        TermSlot(f.group_index, unrouted.groups[f.group_index]._replace(qubits=f.qubits))
        if isinstance(f, _GroupBlock)
        else f
        for f in factors
    ]
    return replace(unrouted, items=items, layout=layout)


def _build_network_sweeps(
    unrouted: Sweep, width: int, context: PassContext, is_closed: bool, baseline_cost: float
) -> Iterator[Sweep]:
    """Yield a network with the terms in any order, unless it costs far over `baseline_cost`."""
    terms = [group.select([row]) for group in unrouted.groups for row in range(len(group.words))]
    # Each term's angle is a parameter, whose name identifies the term in the network.
    rotations = (
        t._replace(coefficients=np.array([0.5])).to_factors(Parameter(str(k)))[0]
        for k, t in enumerate(terms)
    )
    dag = build_dag(width, rotations)
    network = synthesize_placed_network(
        dag, context, baseline_cost, not is_closed, keeps_order=False
    )
    if network is None:
        return
    groups: list[Terms] = []
    factors = network[0].factors
    phase = make_block(factors[0].qubits[:1], np.exp(1j * network[0].phase) * np.eye(2))
    items: list[Factor | TermSlot] = [phase]
    for factor in factors:
        if isinstance(factor, PauliRotation):
            ((name, sign),) = factor.slopes
            groups.append(term := terms[int(name)])
            conjugated_term = Terms(
                factor.qubits, encode_words([factor.word]), sign * term.coefficients, term.rows
            )
            items.append(TermSlot(len(groups) - 1, conjugated_term))
        else:
            items.append(factor)
    yield Sweep(groups, items, unrouted.count_gates, network[1])
