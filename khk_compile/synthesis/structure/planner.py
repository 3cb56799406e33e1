"""The planner, which runs the recognisers on a unitary and selects the cheapest plan."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.work_budget import WorkBudget
from khk_compile.linalg.arrays import BoolArray, ComplexArray, count_qubits
from khk_compile.synthesis.structure.controlled.controlled_circuits import plan_controlled_circuits
from khk_compile.synthesis.structure.controlled.controls import plan_controls, plan_quotients
from khk_compile.synthesis.structure.controlled.reflections import (
    plan_amplification,
    plan_few_eigenvalues,
    prefilter_reflections,
)
from khk_compile.synthesis.structure.diagonal.subcubes import plan_diagonals
from khk_compile.synthesis.structure.fermionic.gaussians import (
    plan_controlled_gaussians,
    plan_gaussians,
    prefilter_gaussians,
)
from khk_compile.synthesis.structure.fermionic.rings import plan_rings
from khk_compile.synthesis.structure.permutation.levels import plan_levels
from khk_compile.synthesis.structure.permutation.monomial_frames import plan_monomial_frames
from khk_compile.synthesis.structure.permutation.reversible import plan_carries, plan_permutations
from khk_compile.synthesis.structure.plans import COST_MARGIN, Plan
from khk_compile.synthesis.structure.products import plan_light_cones, plan_products
from khk_compile.synthesis.structure.recogniser import (
    Recogniser,
    StructurePrefilter,
    UnitaryProblem,
    UnitaryRecogniser,
)
from khk_compile.synthesis.structure.shallow.shallow_circuits import (
    SHALLOW_CIRCUITS,
    plan_shallow_circuits,
    prefilter_shallow_circuits,
)
from khk_compile.synthesis.structure.symmetry.cliffords import plan_cliffords
from khk_compile.synthesis.structure.symmetry.symmetries import (
    plan_charges,
    plan_hidden_parity,
    plan_symmetries,
    prefilter_parity,
)
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import MAX_STRUCTURE_RESIDUAL, STRUCTURE_NOISE

# Ordered by how short their circuits can be, shortest first.
# The planner splits tensor products before it tries any of these.
RECOGNISERS: tuple[UnitaryRecogniser, ...] = (
    Recogniser("levels", plan_levels, is_decisive=False),
    Recogniser("diagonals", plan_diagonals, is_final=True),
    Recogniser("Cliffords", plan_cliffords),
    Recogniser("Gaussians", plan_gaussians, is_decisive=False),
    Recogniser("carries", plan_carries, is_decisive=False),
    Recogniser("classical frames", plan_monomial_frames, is_change_of_frame=True),
    Recogniser("charges", plan_charges, is_change_of_frame=True),
    Recogniser("controlled Gaussians", plan_controlled_gaussians, is_decisive=False),
    Recogniser(SHALLOW_CIRCUITS, plan_shallow_circuits, is_reusable=False),
    Recogniser("quotients", plan_quotients),
    Recogniser("controlled circuits", plan_controlled_circuits),
    Recogniser("light cones", plan_light_cones, is_reusable=False),
    Recogniser("controls", plan_controls),
    Recogniser("amplification", plan_amplification),
    Recogniser("reflections", plan_few_eigenvalues),
    Recogniser("permutations", plan_permutations),
    Recogniser("rings", plan_rings),
    Recogniser("symmetries", plan_symmetries),
    Recogniser("hidden parity", plan_hidden_parity),
)
_MAX_THOROUGH_SEARCHES = 25  # later searches stop at the first plan below the generic cost
_MAX_SMALL_QUBITS = 4  # up to this size a search takes milliseconds, and ignores the time limit
_ROUTING_SLACK = 2  # on a coupling graph, a plan of this many times the cost may route better
_LIMITED_SEARCHES_PER_QUBIT = 2  # a recogniser's work budget once a good plan is known


def estimate_rounding_noise(matrices: ComplexArray) -> float:
    """Estimate the rounding error of a computed matrix with as many rows as `matrices`."""
    return STRUCTURE_NOISE * min(int(matrices.shape[-2]), 256)


def may_have_structure(
    unitaries: ComplexArray, budget: float, options: Options, are_factors: bool = False
) -> BoolArray:
    """Return which of `unitaries` may have structure, given an error `budget` for each.

    Some prefilter here must flag every matrix that a recogniser can plan; a false positive costs
    only time. Prefilters run on every generic matrix, so they must be cheap, and their result for
    one matrix must not depend on the others. With `are_factors`, the matrices come from the
    recursion: those are numerous and seldom structured, so they get fewer prefilters and one probe
    vector.
    """
    tolerance = max(min(budget, MAX_STRUCTURE_RESIDUAL), estimate_rounding_noise(unitaries))
    probe_count = 1 if are_factors else 2
    prefilter = StructurePrefilter(
        unitaries, tolerance, options.limits.has_slow_prefilters, probe_count
    )
    is_flagged = prefilter.has_limited_cone | prefilter.has_special_entries
    if are_factors:
        is_flagged[prefilter.response.find_involution_candidates(tolerance)[0]] = True
        return is_flagged
    is_flagged |= prefilter.has_charge | prefilter.has_commuting_axes  # charges include controls
    for run_prefilter in (
        prefilter_gaussians,
        prefilter_shallow_circuits,
        prefilter_reflections,
        prefilter_parity,
    ):
        is_flagged |= run_prefilter(prefilter)
    return is_flagged


@dataclass
class _SharedState:
    """The state that a planner shares with its greedy child planner."""

    work: WorkBudget = field(default_factory=WorkBudget)  # one unit for each matrix searched
    dense_count: int = 0  # the plans that contain a dense block, whose cost depends on the effort
    used_recognisers: set[str] = field(default_factory=set)  # those that returned a plan, by name


class Planner:
    """Plans one unitary and, recursively, the smaller ones that the recognisers produce.

    The recognisers named in `disabled` are tried on none of them.
    """

    def __init__(
        self, costs: CostModel, disabled: tuple[str, ...] = (), parent: "Planner | None" = None
    ) -> None:
        self._costs = costs
        self._disabled = disabled
        self._memo = PassContext.from_options(costs.options).memo
        self._cost_slack = 1 if costs.options.coupling is None else _ROUTING_SLACK
        self._search_count = 0
        self._shared: _SharedState = _SharedState() if parent is None else parent._shared
        # A quotient A†B is planned only to test if it is cheap, so it must not get a full search.
        self._plan_greedily = (
            Planner(costs, disabled, self).find_best_plan if parent is None else None
        )

    def find_best_plan(self, unitary: ComplexArray, excluded: tuple[str, ...] = ()) -> Plan:
        """Return the cheapest plan found for `unitary`; at worst, the matrix as a single step.

        The recognisers named in `excluded` are not tried.
        """
        plan = self.find_plans(unitary, excluded)[0]
        self._shared.dense_count += plan.has_dense_block()
        return plan

    def find_plans(self, unitary: ComplexArray, excluded: tuple[str, ...] = ()) -> list[Plan]:
        """Return the plans found for `unitary`, by increasing cost before routing."""
        costs = self._costs
        n = count_qubits(unitary)
        generic_plan = Plan.from_generic(unitary, costs)
        if (
            n == 1
            or (n == 2 and 0 < generic_plan.cost < costs.swap_cost)
            or self._shared.work.is_exhausted
        ):
            return [generic_plan]
        plan_submatrix = partial(self._plan_submatrix, n, excluded)
        problem = UnitaryProblem(
            unitary,
            costs,
            plan_submatrix,
            self._plan_greedily,
            self._cost_slack * generic_plan.cost,
        )
        if product := next(plan_products(problem), None):
            return [product]
        if n == 2:
            return [generic_plan]
        self._search_count += 1
        self._shared.work.charge(1)
        return self._search(problem, excluded, generic_plan)

    def has_used(self, name: str) -> bool:
        """Return whether the recogniser `name` has returned a plan for any matrix."""
        return name in self._shared.used_recognisers

    def _search(
        self, problem: UnitaryProblem, excluded: tuple[str, ...], generic_plan: Plan
    ) -> list[Plan]:
        """Run the recognisers on `problem` in order, and return all plans by increasing cost."""
        costs = self._costs
        n = problem.num_qubits
        plans = [generic_plan]
        is_thorough = (
            self._search_count <= _MAX_THOROUGH_SEARCHES and self._plan_greedily is not None
        )
        has_good_plan = False
        for recogniser in RECOGNISERS:
            if recogniser.name in (*excluded, *self._disabled):
                continue
            problem.plan = partial(self._plan_submatrix, n, (*excluded, recogniser.name))
            if problem.is_expired and n > _MAX_SMALL_QUBITS:
                break
            is_limited = has_good_plan and not recogniser.is_final
            new_plans = (self._run_limited if is_limited else self._run_recogniser)(
                recogniser, problem
            )
            if not new_plans:
                continue
            self._shared.used_recognisers.add(recogniser.name)
            # Break ties in favour of more SWAPs, which routing may fuse with gates.
            plans = sorted(
                [*plans, *new_plans], key=lambda plan: (plan.compute_total_cost(costs), plan.cost)
            )
            cost = plans[0].compute_total_cost(costs)
            problem.cost_bound = self._cost_slack * cost
            has_good_plan = cost <= costs.cnot_cost * max(2 ** (n - 1), 2 * n * (n - 1))
            is_sufficient = cost < generic_plan.cost and (problem.is_expired or not is_thorough)
            is_complete = recogniser.is_final or recogniser.is_change_of_frame
            is_decisive = (
                recogniser.is_decisive
                and min(plan.compute_total_cost(costs) for plan in new_plans) == cost
            )
            if is_complete or is_sufficient or _can_stop_search(problem, cost, is_decisive):
                break
        return plans

    def _plan_submatrix(
        self,
        parent_qubit_count: int,
        inherited: tuple[str, ...],
        unitary: ComplexArray,
        excluded: tuple[str, ...] = (),
    ) -> Plan:
        """Plan `unitary` for a recogniser that works on `parent_qubit_count` qubits.

        The `inherited` exclusions hold until the matrix shrinks, which prevents infinite mutual
        recursion between two recognisers.
        """
        is_same_size = count_qubits(unitary) == parent_qubit_count
        return self.find_best_plan(unitary, (*inherited, *excluded) if is_same_size else excluded)

    def _run_recogniser(self, recogniser: UnitaryRecogniser, problem: UnitaryProblem) -> list[Plan]:
        """Return the plans of `recogniser` for `problem`, from the cache if possible."""
        key = self._make_cache_key(recogniser, problem)
        dense_count = self._shared.dense_count
        cached_bound, plans = self._memo.get(key, (-1, []))
        if problem.cost_bound > cached_bound:
            plans = list(filter(None, recogniser.find_plans(problem)))
            if recogniser.is_reusable and self._shared.dense_count == dense_count:
                self._memo[key] = problem.cost_bound, plans
        return list(plans)

    def _run_limited(self, recogniser: UnitaryRecogniser, problem: UnitaryProblem) -> list[Plan]:
        """Run `recogniser` with a small work budget, and return its competitive plans.

        If it has none, it is not run on this matrix again in this compilation.
        """
        if (key := ("uncompetitive", *self._make_cache_key(recogniser, problem))) in self._memo:
            return []
        full_budget = self._shared.work
        self._shared.work = full_budget.create_child(
            min(full_budget.remaining, _LIMITED_SEARCHES_PER_QUBIT * problem.num_qubits)
        )
        plans = [
            plan
            for plan in self._run_recogniser(recogniser, problem)
            if plan.cost <= problem.cost_bound + COST_MARGIN
        ]
        self._shared.work = full_budget
        if not plans:
            self._memo[key] = True
        return plans

    def _make_cache_key(
        self, recogniser: UnitaryRecogniser, problem: UnitaryProblem
    ) -> tuple[Hashable, ...]:
        matrix_key = problem.matrix_hash, problem.tolerance
        settings = self._cost_slack, self._disabled, self._plan_greedily is None
        return recogniser.name, *matrix_key, self._costs.gate, *settings


def _can_stop_search(problem: UnitaryProblem, cost: int, is_decisive: bool) -> bool:
    """Return whether later recognisers are unlikely to find a plan below `cost`.

    They seldom cost less than one multiplexer, and never unless the matrix has a control qubit or a
    restricted light cone. `is_decisive` is whether the best plan came from a decisive recogniser.
    """
    n = problem.num_qubits
    if n <= _MAX_SMALL_QUBITS or cost > problem.costs.cnot_cost * max(2 ** (n - 1), n * n):
        return False
    if problem.block_form is None:
        return is_decisive or bool(problem.influences.all())
    # On five qubits, later recognisers sometimes save a gate. Run them for one cost model only.
    is_all_to_all_cnot = problem.costs.cnot_cost == 1 and problem.costs.options.coupling is None
    return is_decisive and not (is_all_to_all_cnot and n == _MAX_SMALL_QUBITS + 1)
