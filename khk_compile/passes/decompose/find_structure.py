"""The pass that replaces structured Blocks by shorter circuits."""

import math
from itertools import islice, takewhile

import numpy as np

from khk_compile.core.distance import measure_distance
from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import Block, FactorDAG, Rewrite
from khk_compile.ir.circuits import build_dag, get_max_block_width
from khk_compile.ir.report import RouteFlag
from khk_compile.linalg.arrays import ComplexArray, count_qubits
from khk_compile.passes.control.fixed_layout import skip_if_fixed_layout
from khk_compile.passes.lowering.consolidate_pairs import consolidate_pairs
from khk_compile.passes.lowering.lower_multiplexers import lower_multiplexers
from khk_compile.passes.lowering.lower_pairs import lower_pairs
from khk_compile.passes.lowering.migrate_diagonals import migrate_diagonals
from khk_compile.passes.mapping.bridge_gates import bridge_gates
from khk_compile.synthesis.estimates import estimate_generic_count
from khk_compile.synthesis.structure.plan_router import PlanRouter
from khk_compile.synthesis.structure.planner import (
    Planner,
    estimate_rounding_noise,
    may_have_structure,
)
from khk_compile.synthesis.structure.plans import COST_MARGIN, Plan
from khk_compile.synthesis.structure.shallow.shallow_circuits import SHALLOW_CIRCUITS
from khk_compile.target.cost_model import CostModel
from khk_compile.target.coupling import get_edges, is_connected
from khk_compile.tolerances import MAX_STRUCTURE_RESIDUAL

_MAX_BLOCKS = 256  # that are searched at one level; among more, each would save little
_MAX_INPUT_BLOCKS = 3  # one level of the recursion creates more, so these are the user's
_MAX_ROUTED_PLANS = 3
_MAX_ALL_TO_ALL_PLANS = 6  # routing is fast without a coupling graph
_LOWERING = (migrate_diagonals, lower_multiplexers, bridge_gates, consolidate_pairs, lower_pairs)
_TOLERANCE_FRACTIONS = (1, 1 / 4, 1 / 16, 1 / 128)
_BROKEN_CHAIN_COST = 2  # the extra gates in a block's neighbours if no diagonal can pass through it


@skip_if_fixed_layout
def find_structure(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Replace each of the widest Blocks by smaller factors, where its structure saves gates.

    It finds tensor factors, free fermions, shallow circuits, controls, arithmetic, Cliffords,
    symmetries, permutations and reflections, and then recurses into the remaining factors.

    Args:
        dag: Any DAG.
        options: The `gate` and the `coupling` set the costs, and `atol` the residuals to ignore.

    Returns:
        A DAG with the same matrix, within the error budget.

    >>> toffoli = Block((0, 1, 2), np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]])
    >>> get_max_block_width(find_structure(FactorDAG(3, [toffoli])))
    1
    """
    width = get_max_block_width(dag)
    if width < 3:
        return dag
    (blocks,) = dag.stacks_of(Block, width)
    budget = compute_remaining_budget(dag, options) / len(blocks)
    are_factors = len(blocks) > _MAX_INPUT_BLOCKS
    is_flagged = may_have_structure(blocks.values, budget, options, are_factors)
    if not is_flagged.any():
        return dag
    context = PassContext.from_options(options)
    rewrite = Rewrite(dag)
    margin = _BROKEN_CHAIN_COST * (len(blocks) > 1)
    for row in np.flatnonzero(is_flagged)[:_MAX_BLOCKS]:
        if are_factors and context.is_expired:
            break
        qubits = blocks.qubits[row].tolist()
        if is_connected(qubits, context):
            circuit = _build_verified_circuit(
                blocks.values[row], context.restrict_to(qubits), budget, margin
            )
            if circuit is not None:
                rewrite.splice(blocks.nodes[row], circuit, qubits)
    result = rewrite.finish()
    return dag if result is dag else result.with_method(RouteFlag.STRUCTURE)


def _build_verified_circuit(
    unitary: ComplexArray, context: PassContext, budget: float, margin: int
) -> FactorDAG | None:
    """Return a circuit within `budget` of `unitary` that saves over `margin` gates, or None.

    The residuals of a plan's decisions add up far below the worst case, so each may use the full
    budget. The circuit is then measured, and planned again with a lower tolerance if it exceeds it.
    """
    n, noise = count_qubits(unitary), estimate_rounding_noise(unitary)
    max_tolerance = min(budget, MAX_STRUCTURE_RESIDUAL)
    tolerances = {max(max_tolerance * fraction, noise) for fraction in (*_TOLERANCE_FRACTIONS, 0)}
    for tolerance in sorted(tolerances, reverse=True):
        if (routing := plan_circuit(unitary, context, tolerance)) is None:
            return None
        circuit, cost = routing
        # On a graph the cost is an estimate, and a single block's baseline is compared later.
        if cost + margin >= estimate_generic_count(n, context) and (
            margin or context.coupling is None
        ):
            return None
        error = measure_distance(circuit, unitary)
        if error <= max(budget, noise):
            return circuit.with_report(approximation=error if error > noise else 0.0)
    return None


def plan_circuit(
    unitary: ComplexArray, context: PassContext, tolerance: float, max_cost: float = math.inf
) -> tuple[FactorDAG, float] | None:
    """Return the best routed plan and its cost, or None if no plan costs less than `max_cost`.

    A shallow circuit has a fixed gate order. Other plans record which gates commute, which can
    save more when routing on a graph, as in the Fourier transform.
    """
    costs = CostModel(context, tolerance)
    planner = Planner(costs)
    plans = list(takewhile(Plan.is_decomposed, planner.find_plans(unitary)))
    if not plans or plans[0].cost >= max_cost:
        return None
    best = _route_best_plan(plans, costs, context)
    if (
        context.coupling is None
        or best[1] <= plans[0].cost
        or not planner.has_used(SHALLOW_CIRCUITS)
    ):
        return best
    other_plans = Planner(costs, disabled=(SHALLOW_CIRCUITS,)).find_plans(unitary)
    if plans := [plan for plan in other_plans if plan.is_decomposed() and plan.cost < best[1]]:
        return min(best, _route_best_plan(plans, costs, context), key=lambda routing: routing[1])
    return best


def _route_best_plan(
    plans: list[Plan], costs: CostModel, context: PassContext
) -> tuple[FactorDAG, float]:
    """Route the first distinct `plans`, and return the cheapest circuit and its cost."""
    n = len(plans[0].output_wires)
    edges = get_edges(context)
    router = PlanRouter(n, edges, costs)
    routings: list[tuple[FactorDAG, float]] = []
    distinct = {plan.compute_hash(): plan for plan in plans}
    max_plans = _MAX_ALL_TO_ALL_PLANS if edges is None else _MAX_ROUTED_PLANS
    for plan_hash, plan in islice(distinct.items(), max_plans):
        best_cost = min((cost for _, cost in routings), default=np.inf)
        is_dominated = edges is None and plan.cost >= best_cost + COST_MARGIN
        if is_dominated or (routings and context.is_expired):
            continue
        # The next effort often produces the same plan.
        if (key := ("routing", plan_hash, edges, costs.gate)) not in context.memo:
            factors, cost = router.route(plan)
            context.memo[key] = build_dag(n, factors), cost
        routings.append(context.memo[key])
    best = min(routings, key=lambda routing: routing[1])
    # On a graph, the cost of a wide diagonal is only an estimate.
    finalists = [routing for routing in routings if edges or routing[1] <= best[1] + COST_MARGIN]
    finalists = [routing for routing in finalists if get_max_block_width(routing[0]) <= 2]
    if len(finalists) > 1 and get_max_block_width(best[0]) <= 2:
        lowered_counts = [
            (circuit, _count_lowered_gates(circuit, context)) for circuit, _ in finalists
        ]
        return min(lowered_counts, key=lambda routing: routing[1])
    return best


def _count_lowered_gates(circuit: FactorDAG, context: PassContext) -> int:
    """Return the two-qubit gate count after lowering, which merges adjacent steps on one pair."""
    for lowering_pass in _LOWERING:
        circuit = lowering_pass(circuit, context)
    return circuit.two_qubit_count
