"""Selection of a product formula and accounting of its error, shared by the evolution passes."""

import math
from collections.abc import Sequence
from functools import partial

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.errors import InputError
from khk_compile.ir import Evolution, Factor, FactorDAG
from khk_compile.ir.circuits import build_dag, with_traded_fidelity
from khk_compile.ir.factors import MAX_QUBITS
from khk_compile.ir.gate_table import GateTable
from khk_compile.ir.parameters import Expression
from khk_compile.passes.decompose.expand_rotations import expand_rotations
from khk_compile.passes.evolution.local_goals import find_local_goal
from khk_compile.passes.lowering.consolidate_pairs import consolidate_pairs
from khk_compile.synthesis.estimates import estimate_generic_count, estimate_table_gates
from khk_compile.synthesis.evolution.goal_errors import GoalErrors
from khk_compile.synthesis.evolution.orderings import order_by_bond, order_by_colour
from khk_compile.synthesis.evolution.parts import HamiltonianPart, split_hamiltonian
from khk_compile.synthesis.evolution.product_formulas import ProductFormula, Sweep
from khk_compile.synthesis.evolution.step_counts import (
    AccuracyGoal,
    FormulaChoice,
    FormulaErrors,
    bound_fidelity,
    build_gate_limit_error,
    select_formula,
)
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.target.fidelity import combine_fidelities

BUDGET_FRACTION = 0.999  # of the remaining error budget; lowering needs the remainder
_MAX_FACTORS = 5_000_000  # of a formula whose `steps` the user sets
_DEFAULT_ORDER = 2
_MIN_GATE_LIMIT = 200_000  # two-qubit gates; a longer formula is rejected
_GATE_LIMIT_PER_QUBIT = 2_000
_MAX_FERMION_GATES = 2  # times the width squared: the size of an exact circuit for a ring


def get_parts(evolution: Evolution, context: PassContext) -> list[HamiltonianPart]:
    """Return the commuting parts of `evolution`, cached because conditions also query them."""
    if (key := (HamiltonianPart, evolution)) not in context.memo:
        if offset := evolution.hamiltonian.get("I" * len(evolution.qubits)):
            raise InputError(
                f"an Evolution that a pass creates must have no identity term, got {offset:g};"
                " add that term to the DAG's phase"
            )
        context.memo[key] = split_hamiltonian(
            Terms.from_evolution(evolution), detects_fermions=evolution.steps is None
        )
    parts: list[HamiltonianPart] = context.memo[key]
    return parts


def merge_factors(factors: list[Factor]) -> GateTable:
    """Return `factors` as Blocks, with those on each pair multiplied."""
    width = 1 + max((qubit for factor in factors for qubit in factor.qubits), default=0)
    return consolidate_pairs(expand_rotations(build_dag(width, factors))).table


def count_merged_gates(factors: list[Factor], options: Options) -> int:
    """Return the native gate count of `factors` after merging, with all pairs coupled."""
    return int(estimate_table_gates(merge_factors(factors), options.with_full_coupling()).sum())


def list_unrouted_sweeps(terms: Terms, evolution: Evolution, options: Options) -> list[Sweep]:
    """Return the candidate sweeps for `terms`, before routing.

    If `evolution.steps` is set, each term is exponentiated separately.
    """
    bonds = order_by_bond(terms) if evolution.steps is None else None
    orderings = [groups for groups in (bonds, order_by_colour(terms)) if groups is not None]
    return [
        Sweep.from_groups(groups, partial(count_merged_gates, options=options))
        for groups in orderings
    ]


def get_requested_formula(sweep: Sweep, evolution: Evolution) -> FormulaChoice:
    """Return the formula with the `order` and `steps` of `evolution`, on `sweep`."""
    choice = FormulaChoice(
        sweep, ProductFormula.build_suzuki(evolution.order or _DEFAULT_ORDER), evolution.steps or 1
    )
    if choice.steps * len(choice.formula.time_fractions) * len(sweep.items) > _MAX_FACTORS:
        raise InputError(f"{choice.name} would take more than the limit of {_MAX_FACTORS:,} gates")
    return choice


def get_numeric_time(evolution: Evolution) -> float:
    """Return `evolution.time`, or raise InputError if it is symbolic."""
    if isinstance(evolution.time, Expression):
        raise InputError(
            f"the time {evolution.time} can stay a parameter only with steps=, or if the terms"
            " commute or are free fermions"
        )
    return evolution.time


def charge_error(dag: FactorDAG, error: float, rms: float, context: PassContext) -> FactorDAG:
    """Return `dag` with the spectral `error` charged and, with `gate_error`, also `rms`."""
    if context.gate_error is not None:
        fidelity = combine_fidelities(dag.report.traded.fidelity, bound_fidelity(rms))
        dag = with_traded_fidelity(dag, fidelity)
    return dag.with_report(approximation=dag.report.approximation + error)


def choose_formula(
    dag: FactorDAG,
    evolution: Evolution,
    part: HamiltonianPart,
    sweeps: Sequence[Sweep],
    accuracy: AccuracyGoal,
    context: PassContext,
) -> tuple[FormulaChoice, FactorDAG] | None:
    """Return the best formula for `part`, and `dag` with its name and error in the report.

    Returns None if each formula is longer than the part's matrix or exact circuit.

    Raises:
        InputError: There is no such circuit, and no formula within the gate limit meets `accuracy`.
    """
    width = len(part.terms.qubits)
    max_gates = max(_MIN_GATE_LIMIT, _GATE_LIMIT_PER_QUBIT * width)
    if width <= MAX_QUBITS:
        max_gates = estimate_generic_count(width, context.with_full_coupling())
    goal = find_local_goal(dag, evolution, get_parts(evolution, context), part, context.goal)
    if goal is not None and part.is_exact:
        max_gates = min(max_gates, _MAX_FERMION_GATES * width**2)
    orders = [evolution.order] if evolution.order else [2, 1, 4]
    # The likeliest winner is first. A first-order sweep with SWAPs repeats only if it is closed.
    formulas = [ProductFormula.build_blanes_moan()] * (4 in orders)
    formulas += [ProductFormula.build_omelyan()] * (2 in orders and goal is not None)
    candidates = [
        FormulaChoice(sweep, formula, 1)
        for formula in [*formulas, *map(ProductFormula.build_suzuki, orders)]
        for sweep in sweeps
        if formula.order > 1 or evolution.order == 1 or sweep.has_only_slots
    ]
    # The time limit must not be the cause of an InputError.
    for bound_deadline in (context.deadline, math.inf):
        arguments = part.terms, get_numeric_time(evolution), context.deadline, bound_deadline
        errors = FormulaErrors(*arguments) if goal is None else GoalErrors(*arguments, goal)
        finalists = errors.preselect_formulas(candidates, accuracy, max_gates)
        if choice := select_formula(finalists, errors, accuracy, max_gates):
            rms = 0.0 if context.gate_error is None else errors.bound_rms(choice)
            dag = charge_error(dag, errors.compute_error(choice), rms, context)
            return choice, dag.with_method(f"{choice.name}, error {errors.describe_source(choice)}")
        if not context.is_expired:
            break
    if width > MAX_QUBITS and not part.is_exact:
        raise build_gate_limit_error(candidates, errors, context.goal, max_gates)
    return None


def with_term_order(dag: FactorDAG, groups: Sequence[Terms], evolution: Evolution) -> FactorDAG:
    """Return `dag` with the words of `groups` appended to `report.term_order`."""
    words = list(evolution.hamiltonian)
    ordered_words = (words[row] for group in groups for row in group.rows.tolist())
    return dag.with_report(term_order=(*dag.report.term_order, *ordered_words))
