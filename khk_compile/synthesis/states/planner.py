"""Selection of the best state recogniser, applied recursively to the remaining isometries.

`structure/planner.py` uses the same `Recogniser` class, but a different search. It plans the
remainder of every candidate before comparing them, whereas this module plans only the remainder of
the best. On 70 states of up to 10 qubits, the former rule shortens 5 circuits by 15 to 36%. On 10
to 12 qubits it takes up to 4 times as long. Also, a plan here is routed immediately, since qubits
in |0⟩ are interchangeable.
"""

from dataclasses import replace
from hashlib import sha256

from khk_compile.core.pass_context import PassContext
from khk_compile.ir.report import RouteFlag
from khk_compile.synthesis.states.disentangling import StatePlan, StateProblem
from khk_compile.synthesis.states.estimates import estimate_isometry_count, estimate_plan_cost
from khk_compile.synthesis.states.recognisers.conditional import plan_conditional_states
from khk_compile.synthesis.states.recognisers.gaussian import plan_gaussian_state
from khk_compile.synthesis.states.recognisers.low_rank import split_low_rank, split_product
from khk_compile.synthesis.states.recognisers.matrix_product import plan_matrix_product
from khk_compile.synthesis.states.recognisers.phase_states import plan_phase_state
from khk_compile.synthesis.states.recognisers.sparse import merge_amplitudes, pack_rows
from khk_compile.synthesis.states.recognisers.stabilisers import plan_stabilisers
from khk_compile.synthesis.states.staircase import plan_truncated_staircase
from khk_compile.synthesis.structure.plan_router import PlanRouter
from khk_compile.synthesis.structure.recogniser import Recogniser
from khk_compile.target.cost_model import CostModel
from khk_compile.target.coupling import get_edges

_COUPLING_OVERHEAD = 1.5  # the typical routing overhead of a closed form
type StateRecogniser = Recogniser[StateProblem, StatePlan | None]

# Ordered from fast to slow, since each stops once its cost reaches that of the best plan so far.
RECOGNISERS: tuple[StateRecogniser, ...] = (
    Recogniser("product", split_product, is_final=True),
    Recogniser("stabilisers", plan_stabilisers, is_reusable=False),
    Recogniser("phases", plan_phase_state),
    Recogniser("Gaussian state", plan_gaussian_state),
    Recogniser(RouteFlag.SPARSE, merge_amplitudes),
    Recogniser("conditional states", plan_conditional_states),
    Recogniser("packing", pack_rows),
    Recogniser("low rank", split_low_rank),
    Recogniser("staircase", plan_truncated_staircase, is_reusable=False),
    Recogniser("windows", plan_matrix_product, is_reusable=False),
)


def plan_state(problem: StateProblem) -> StatePlan | None:
    """Return the cheapest structured plan for `problem`, or None if generic is no worse."""
    n, options = problem.num_qubits, problem.options
    if n == max(problem.input_count, 1):
        return None
    cost_bound: float = estimate_isometry_count(n, problem.input_count, options)
    cost_bound *= 1 if options.coupling is None else _COUPLING_OVERHEAD
    best = None
    for recogniser in RECOGNISERS:
        plan = _run_recogniser(recogniser, replace(problem, cost_bound=cost_bound))
        if plan is None or plan.error > problem.tolerance:
            continue
        plan = route_state_plan(
            plan._replace(methods=(RouteFlag.STRUCTURE, recogniser.name)), problem
        )
        if recogniser.is_final:  # the other recognisers run on each tensor factor
            return plan.expand_isometries(plan_state, options, problem.tolerance)
        if (cost := estimate_plan_cost(plan, options)) < cost_bound:
            best = plan
            cost_bound = cost
        if cost_bound < n - problem.input_count:  # the minimum that can connect the qubits
            break
    best = best and best.expand_isometries(plan_state, options, problem.tolerance)
    if options.coupling is None:
        return best
    cost_bound = cost_bound if best is None else estimate_plan_cost(best, options)
    if (
        cost_bound >= n
        and (routed_plan := _plan_all_to_all(problem, is_only_candidate=best is None)) is not None
    ):
        return routed_plan if estimate_plan_cost(routed_plan, options) < cost_bound else best
    return best


def _run_recogniser(recogniser: StateRecogniser, problem: StateProblem) -> StatePlan | None:
    """Return the plan of `recogniser`, cached if it does not depend on the effort."""
    if not recogniser.is_reusable:
        return recogniser.find_plans(problem)
    columns_key = problem.columns.shape, sha256(problem.columns.tobytes()).digest()
    key = (
        recogniser,
        columns_key,
        problem.tolerance,
        problem.options.gate,
        get_edges(problem.options),
    )
    if key not in (memo := PassContext.from_options(problem.options).memo):
        memo[key] = recogniser.find_plans(problem)
    plan: StatePlan | None = memo[key]
    return plan


def _plan_all_to_all(problem: StateProblem, is_only_candidate: bool) -> StatePlan | None:
    """Plan `problem` without its coupling graph, and route the result.

    This finds structure that does not follow the graph. Unless `is_only_candidate`, the effort is
    "fast".
    """
    options = problem.options.with_full_coupling()
    options = options if is_only_candidate else replace(options, effort="fast")
    plan = plan_state(replace(problem, options=options))
    return plan and route_state_plan(plan, problem)


def route_state_plan(plan: StatePlan, problem: StateProblem) -> StatePlan:
    """Return `plan` routed so that every factor but a Multiplexer acts on connected qubits."""
    if (edges := get_edges(problem.options)) is None:
        return plan
    router = PlanRouter(problem.num_qubits, edges, CostModel(problem.options))
    return plan._replace(factors=router.route_state(plan.factors, problem.input_count))
