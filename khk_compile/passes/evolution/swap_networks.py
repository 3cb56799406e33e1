"""Product formulas for interacting fermions, as placed networks of fermionic SWAPs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, pairwise

import networkx as nx
import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.errors import GateLimitError
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir import Evolution, Factor, FactorDAG, Parameter, PauliRotation
from khk_compile.ir.circuits import needs_coupling
from khk_compile.ir.factors import make_block
from khk_compile.ir.report import Layout, RouteFlag
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.mapping.circuit_routing import (
    complete_layout,
    find_connecting_subgraph,
    swap_around_gates,
)
from khk_compile.mapping.token_swapping import find_permutation_swaps
from khk_compile.passes.decompose.expand_rotations import expand_rotations
from khk_compile.passes.evolution import formulas
from khk_compile.passes.evolution.repeat_sweeps import SWEEP_COUNT_KEY, may_need_formula
from khk_compile.passes.lowering.consolidate_pairs import consolidate_pairs
from khk_compile.passes.mapping.route_qubits import compose_layout, get_device_graph
from khk_compile.passes.optimize.drop_unobserved import drop_unobserved
from khk_compile.passes.optimize.prepare_first_blocks import propagate_product_states
from khk_compile.synthesis.block_cache import compute_circuit_cost
from khk_compile.synthesis.evolution.product_formulas import ProductFormula
from khk_compile.synthesis.evolution.step_counts import AccuracyGoal, FormulaChoice
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.synthesis.fermions.circuits import PlannedCircuit, build_planned_circuit
from khk_compile.synthesis.fermions.detours import route_diagonal_gates
from khk_compile.synthesis.fermions.models import FermionModel, read_fermion_model
from khk_compile.synthesis.fermions.plans import SweepPlan, SweepPlanner
from khk_compile.target.device_graph import DeviceGraph

_TYPICAL_STEP_COUNT = 20  # of Strang's formula, to compare plans before the formula is chosen


def build_swap_networks(dag: FactorDAG, options: Options) -> FactorDAG:
    """Replace each `Evolution` by a swap network, and place the circuit.

    The pass declines unless all evolutions need a product formula, and have hops and density terms
    on the same pairs of modes. No other gate may act on more than two qubits.

    Args:
        dag: A whole circuit that is not placed yet.
        options: The `PassContext` of `compile_dag`.

    Returns:
        A circuit of Blocks and rotations on coupled pairs.

    >>> import khk_compile as khk
    >>> hops = {f"{k}^ {(k + d) % 18}": -1 for k in range(18) for d in (-2, 2)}
    >>> on_site = {f"{k}^ {k} {k + 1}^ {k + 1}": 4 for k in range(0, 18, 2)}
    >>> ring = khk.PauliSum.from_fermions(hops | on_site)
    >>> khk.evolve(ring, 1.0, steps=5, effort="fast").report.route
    '5 Strang steps + swap network'
    """
    context = PassContext.from_options(options)
    if (problem := _read_problem(dag, context)) is None:
        return dag
    is_symmetric = problem.evolutions[0].order != 1
    is_reordering_free = context.goal.from_zero and problem.has_diagonal_readout
    planner = SweepPlanner(
        problem.models[0], context, problem.device, is_symmetric, is_reordering_free
    )
    if not (plans := list(planner.iterate_plans())):
        return dag
    plan = plans[0] if len(plans) == 1 else min(plans, key=problem.estimate_cost)
    circuits = problem.build_circuits(plan)
    if (result := problem.choose_formulas(circuits)) is None:
        return dag
    choices, annotated_dag = result
    annotated_dag = annotated_dag.with_method(RouteFlag.SWAP_NETWORK)
    placed = problem.assemble_circuit(annotated_dag, circuits, choices)
    sweep_count = sum(choice.steps * len(choice.formula.time_fractions) for choice in choices)
    context.memo[SWEEP_COUNT_KEY] = sweep_count
    return placed


def _read_problem(dag: FactorDAG, context: PassContext) -> "_Problem | None":
    """Return the evolutions of `dag` with their models, or None if the pass does not apply."""
    evolutions = [factor for factor in dag.factors if isinstance(factor, Evolution)]
    wide_count = sum(len(f.qubits) > 2 and needs_coupling(f) for f in dag.factors)
    if dag.layout.is_placed or not evolutions or wide_count > len(evolutions):
        return None
    models: list[FermionModel] = []
    for evolution in evolutions:
        model = read_fermion_model(Terms.from_evolution(evolution))
        if model is None or not model.has_same_structure([*models, model][0]):
            return None
        models.append(model)
    if not all(may_need_formula(evolution, context) for evolution in evolutions):
        return None
    if context.coupling is None:
        return _Problem(dag, context, evolutions, models, None)
    # One component of the device must hold the circuit.
    component = max(nx.connected_components(context.coupling), key=len)
    if context.goal.has_free_starts:
        does_fit = dag.num_qubits <= len(component)
    else:
        does_fit = all(component.issuperset(f.qubits) for f in dag.factors if needs_coupling(f))
    device = get_device_graph(context)
    device = device.restrict_to(np.searchsorted(device.nodes, sorted(component)).tolist())
    return _Problem(dag, context, evolutions, models, device) if does_fit else None


@dataclass
class _Problem:
    """A circuit, and the model of each of its evolutions. `device` is connected, or None."""

    dag: FactorDAG
    context: PassContext
    evolutions: list[Evolution]
    models: list[FermionModel]
    device: DeviceGraph | None

    @cached_property
    def has_diagonal_readout(self) -> bool:
        """Whether no measurement observes a diagonal gate on the modes after the last evolution."""
        qubits = self.models[0].terms.qubits
        probe = PauliRotation(qubits, "Z" * len(qubits), Parameter("probe"))
        last_node = max(stack.nodes.max() for stack in self.dag.stacks_of(Evolution))
        tail = TrustedRewrite(self.dag).replace_all([probe, *self.dag.factors[last_node + 1 :]])
        retained = drop_unobserved(tail.finish(), self.context).factors[:1]
        return not any(isinstance(f, PauliRotation) and f.qubits == qubits for f in retained)

    def build_circuits(self, plan: SweepPlan) -> list[PlannedCircuit]:
        """Return the gates of `plan` for each evolution."""
        count_gates = partial(formulas.count_merged_gates, options=self.context)
        return [build_planned_circuit(m, plan, self.context, count_gates) for m in self.models]

    def estimate_cost(self, plan: SweepPlan) -> float:
        """Return the cost of the circuit with `plan`, extrapolated from one and two steps."""
        circuits = self.build_circuits(plan)
        evolution = self.evolutions[0]
        formula = ProductFormula.build_suzuki(1 if evolution.order == 1 else 2)
        sweep_count = len(ProductFormula.build_suzuki(evolution.order or 2).time_fractions)
        step_count = (evolution.steps or _TYPICAL_STEP_COUNT) * sweep_count / formula.order
        costs = []
        for steps in (1, 2) if step_count > 1 else (1,):
            choices = [FormulaChoice(circuit.sweep, formula, steps) for circuit in circuits]
            candidate = self.assemble_circuit(self.dag, circuits, choices, is_sample=True)
            merged = consolidate_pairs(expand_rotations(candidate))
            costs.append(compute_circuit_cost(merged, self.context).total)
        return costs[0] + (step_count - 1) * (costs[-1] - costs[0])

    def choose_formulas(
        self, circuits: Sequence[PlannedCircuit]
    ) -> tuple[list[FormulaChoice], FactorDAG] | None:
        """Return each evolution's formula, and the DAG with their report; or None if too long."""
        dag, context = self.dag, self.context
        budget = formulas.BUDGET_FRACTION * compute_remaining_budget(dag, context)
        part_count = max(1, sum(evolution.steps is None for evolution in self.evolutions))
        accuracy = AccuracyGoal.from_options(budget / part_count, context)
        choices = []
        for evolution, circuit in zip(self.evolutions, circuits, strict=True):
            if evolution.steps is None:
                (part,) = formulas.get_parts(evolution, context)
                try:
                    result = formulas.choose_formula(
                        dag, evolution, part, [circuit.sweep], accuracy, context
                    )
                except GateLimitError:  # another method may stay within the limit
                    result = None
                if result is None:
                    return None
                choice, dag = result
            else:
                choice = formulas.get_requested_formula(circuit.sweep, evolution)
                dag = formulas.with_term_order(dag, circuit.sweep.groups, evolution)
                dag = dag.with_method(choice.name)
            choices.append(choice)
        return choices, dag

    def assemble_circuit(
        self,
        dag: FactorDAG,
        circuits: Sequence[PlannedCircuit],
        choices: Sequence[FormulaChoice],
        is_sample: bool = False,
    ) -> FactorDAG:
        """Return `dag` placed, with a formula for each evolution; `is_sample` fixes their times."""
        initial, moves, moved_nodes = self._place_qubits(circuits[0].nodes[0])
        qubits = self.models[0].terms.qubits
        nodes = initial
        pending = [*zip(circuits, choices, strict=True)][::-1]
        factors: list[Factor] = []
        for factor in dag.factors:
            if not isinstance(factor, Evolution):
                factors.append(factor.map_qubits(nodes))
                continue
            circuit, (sweep, formula, step_count) = pending.pop()
            time = sweep.sample_time if is_sample else factor.time
            factors += [*moves, *circuit.encoding, *circuit.sorting]
            factors += sweep.build_factors(formula, step_count, time)
            if pending or not self.has_diagonal_readout:
                factors += [*circuit.sorting[::-1], *circuit.encoding, *moves[::-1]]
            elif not self.context.goal.has_free_ends:
                factors += [*circuit.sorting[::-1], *moves[::-1]]
            else:  # the measurements follow the modes
                is_open = formula.order == 1
                del factors[len(factors) - is_open * circuit.closing_count :]
                mode_nodes = {qubits[m]: node for m, node in circuit.nodes[1 + is_open].items()}
                nodes = [mode_nodes.get(wire, node) for wire, node in enumerate(moved_nodes)]
        width = max(
            dag.num_qubits,
            0 if self.device is None else get_device_graph(self.context).nodes[-1] + 1,
        )
        placed = TrustedRewrite(dag).resize(width).replace_all(factors).finish()
        placed = compose_layout(placed, Layout(tuple(initial), tuple(nodes), is_placed=True))
        placed = drop_unobserved(placed, self.context)
        if self.context.goal.from_zero:
            placed = propagate_product_states(placed)
        if self.device is None:
            return placed
        routed = route_diagonal_gates(placed.factors, self.context.coupling)
        return swap_around_gates(TrustedRewrite(placed).replace_all(routed).finish(), self.device)

    def _place_qubits(
        self, mode_nodes: dict[int, int]
    ) -> tuple[list[int], list[Factor], list[int]]:
        """Return each wire's first node, the SWAPs to `mode_nodes`, and each wire's node then."""
        goals = {self.models[0].terms.qubits[mode]: node for mode, node in mode_nodes.items()}
        initial = list(range(self.dag.num_qubits))
        if self.device is None:
            return initial, [], initial
        if self.context.goal.has_free_starts:
            initial = list(complete_layout(goals, self.dag.num_qubits, self.device).values())
            return initial, [], initial
        pairs = chain(goals.items(), pairwise(goals))
        patch = find_connecting_subgraph(pairs, self.context.coupling)
        swaps = find_permutation_swaps(goals, patch)
        wires = {wire: wire for wire in chain(initial, *swaps)}  # by node
        for a, b in swaps:
            wires[a], wires[b] = wires[b], wires[a]
        nodes = {wire: node for node, wire in wires.items()}
        return initial, [make_block(pair, SWAP) for pair in swaps], [nodes[w] for w in initial]
