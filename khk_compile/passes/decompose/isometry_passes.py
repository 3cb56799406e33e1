"""The passes that replace each `Isometry` by a plan from `synthesis.states`."""

import math
from collections.abc import Callable
from dataclasses import replace

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import Block, FactorDAG
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.passes.control.fixed_layout import skip_if_fixed_layout
from khk_compile.synthesis.states.disentangling import Disentangler, StatePlan, StateProblem
from khk_compile.synthesis.states.estimates import estimate_plan_cost
from khk_compile.synthesis.states.fits import fit_isometry
from khk_compile.synthesis.states.isometries import find_balanced_cut, split_isometry, split_state
from khk_compile.synthesis.states.planner import plan_state, route_state_plan
from khk_compile.synthesis.states.staircase import plan_staircase
from khk_compile.synthesis.structure.plan_router import PlanRouter
from khk_compile.target.cost_model import CostModel
from khk_compile.target.coupling import get_edges

_MAX_FULL_SIZE_FITS = 2  # the budget of all fits, in largest fits; work is cubic in the size


def split_isometries(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Replace each Isometry by Blocks, Multiplexers and gates, and a state by smaller Isometries.

    A state is split by its Schmidt decomposition, and an isometry by cosine-sine steps.

    Args:
        dag: Any DAG.
        options: With `fixed_layout`, the factors depend on the sizes alone.

    Returns:
        A DAG with the same first columns.

    >>> from scipy.stats import unitary_group
    >>> state = Isometry.from_columns(range(4), unitary_group.rvs(16, random_state=0)[:, :1])
    >>> split_isometries(FactorDAG(4, [state])).counts
    {'Isometry': 3, 'cx': 2}
    """
    return _replace_isometries(dag, options, _plan_generic_split)


def _plan_generic_split(problem: StateProblem) -> StatePlan:
    """Return a plan for `problem`: one Block, a cosine-sine step or a Schmidt decomposition."""
    qubits = tuple(range(problem.num_qubits))
    if len(qubits) == max(problem.input_count, 1):
        # An empty method name marks the plan as a change, and adds nothing to `report.route`.
        return StatePlan(
            [Block(qubits, Isometry.from_columns(qubits, problem.columns).unitary())], methods=("",)
        )
    if problem.input_count:
        plans = [split_isometry(problem)]
        if problem.options.coupling is not None and not problem.options.fixed_layout:
            plans.append(
                route_state_plan(
                    split_isometry(replace(problem, options=problem.options.with_full_coupling())),
                    problem,
                )
            )
        cheapest = min(plans, key=lambda plan: estimate_plan_cost(plan, problem.options))
        return cheapest._replace(methods=("cosine-sine",))
    plan = split_state(problem, find_balanced_cut(len(qubits), problem.options))
    return route_state_plan(plan, problem)._replace(methods=("Schmidt",))


@skip_if_fixed_layout
def find_state_structure(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Replace each Isometry by gates and smaller Isometries, where its structure saves gates.

    It finds tensor factors, stabilisers, controlled phases, few amplitudes, qubits that depend on
    few others, a low Schmidt rank and matrix product states. `report.route` names those it used.

    Args:
        dag: Any DAG.
        options: A loose `atol` lets it use structure that holds only approximately.

    Returns:
        A DAG with the same first columns.

    >>> from khk_compile.ir.partial.isometry import Isometry
    >>> ghz = Isometry.from_columns(range(3), [[0.5**0.5], *[[0]] * 6, [0.5**0.5]])
    >>> find_state_structure(FactorDAG(3, [ghz])).report.route
    'structure + stabilisers'
    """
    return _replace_isometries(dag, options, plan_state)


@skip_if_fixed_layout
def fit_isometries(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Fit each Isometry within the limits of `options.effort`, with a near-minimal gate count.

    An Isometry stays if its fit does not converge, or is not reached within `time_limit`.

    Args:
        dag: Any DAG.
        options: In a `PassContext`, a single Isometry is fitted only with fewer gates than `best`.

    Returns:
        A DAG with the same first columns.

    >>> from scipy.stats import unitary_group
    >>> state = Isometry.from_columns(range(4), unitary_group.rvs(16, random_state=0)[:, :1])
    >>> fit_isometries(FactorDAG(4, [state])).two_qubit_count
    7
    """
    best, max_size = PassContext.from_options(options).best, options.limits.states.max_fit_size
    max_gates = best.two_qubit_count if best is not None and len(dag) == 1 else math.inf
    sizes = [stack.values[0].size for stack in dag.stacks_of(Isometry) for _ in stack.nodes]
    # Exclude the largest sizes until the total work is within the budget.
    while (
        sum(size**3 for size in sizes if size <= max_size)
        > (_MAX_FULL_SIZE_FITS + 0.5) * max_size**3
    ):
        largest_size = max(size for size in sizes if size <= max_size)
        sizes = [size for size in sizes if size < largest_size]
    max_size = min(max_size, max(sizes, default=0))

    def plan_fit(problem: StateProblem) -> StatePlan | None:
        if problem.num_qubits == max(problem.input_count, 1) or problem.columns.size > max_size:
            return None
        plan = fit_isometry(problem)
        return plan and plan._replace(methods=("state fits",)).expand_isometries(
            plan_fit, problem.options, problem.tolerance
        )

    return _replace_isometries(
        dag, options, lambda problem: plan_fit(replace(problem, cost_bound=max_gates))
    )


def build_staircase(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Replace the `ChainState` of `dag` by gates and Isometries on consecutive qubits."""
    tensors = dag.stacks[0].traits["chain"].tensors
    plan = plan_staircase(tensors, options, compute_remaining_budget(dag, options))
    rewrite = TrustedRewrite(dag).replace_all(plan.factors).charge(plan.error)
    return rewrite.finish().with_method("staircase")


def route_state(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Route the gates of `dag` on the coupling graph, given that all qubits start in |0⟩."""
    router = PlanRouter(dag.num_qubits, get_edges(options), CostModel(options))
    return TrustedRewrite(dag).replace_all(router.route_state(dag.factors, 0)).finish()


def drop_entanglement(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Replace each state by a nearby product state. Only an explicit `atol` limits the error."""
    return _replace_isometries(dag, options, _plan_product_state)


def _plan_product_state(problem: StateProblem) -> StatePlan | None:
    """Return a product state near the state of `problem`, or None if that exceeds `atol`."""
    if problem.input_count:
        return None
    plan = Disentangler(problem).release_product()._replace(methods=("no gates",))
    return None if problem.options.has_atol and plan.error > problem.tolerance else plan


def _replace_isometries(
    dag: FactorDAG, options: Options, planner: Callable[[StateProblem], StatePlan | None]
) -> FactorDAG:
    """Replace each Isometry by its plan from `planner`, or return `dag` if none has a plan."""
    if not dag.stacks_of(Isometry):
        return dag
    plan = StatePlan(list(dag.factors)).expand_isometries(
        planner, options, compute_remaining_budget(dag, options)
    )
    if not plan.methods:
        return dag
    result = TrustedRewrite(dag).replace_all(plan.factors).finish()
    for name in filter(None, dict.fromkeys(plan.methods)):
        result = result.with_method(name)
    return result.with_report(error=None, approximation=dag.report.approximation + plan.error)
