"""Approximate circuits for exp(-iH): Trotter steps, and fewer steps that are fitted and pruned."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from khk_compile.ir.report import RouteFlag
from khk_compile.synthesis.approximate.candidates import (
    Candidate,
    CandidateSearch,
    can_fit,
    estimate_work_from_size,
    refit_ansatz,
)
from khk_compile.synthesis.approximate.pruning import prune_candidate
from khk_compile.synthesis.approximate.trotter_ansatz import TrotterTemplate, list_templates
from khk_compile.synthesis.evolution.terms import Terms

_LENGTH_GROWTH = 1.4  # the ratio of successive trial lengths
_INITIAL_COST_FRACTION = 0.45  # of the best gate count, for a template's first fit
_PRUNED_COST_FRACTION = 0.8  # the expected cost of an ansatz after pruning, relative to before
_MAX_BLOCKS = 20_000  # a longer circuit would take too long to evaluate
_MIN_BUDGET_ITERATIONS = 80  # if the budget covers fewer, one time slice is fitted and repeated
_MAX_STEPS = 100
_MAX_TREND_INFIDELITY = 0.5  # with a larger infidelity, the steps are too long to show any trend
_IGNORED_ERROR_FRACTION = 0.1  # of `max_error`, for dropping terms with small coefficients
_MAX_NOISE_TERM = 0.3  # of the ignored error: the largest coefficient that can be noise
_MAX_NOISE_NORM = 5  # of the ignored error: the largest 2-norm of all such coefficients
_PERTURBATION = 0.1  # of a term's angle: symmetric Trotter steps are a saddle point of the fit
_MAX_STEP_ANGLE = 0.2  # of a step that a fit can start from; a larger angle is a SWAP or a CNOT

LengthEvaluator = Callable[[int], Candidate | None]


def build_trotter_templates(search: CandidateSearch, hamiltonian: Terms) -> list[TrotterTemplate]:
    """Return the Trotter templates for `hamiltonian` without its negligible terms."""
    ignored_error = _IGNORED_ERROR_FRACTION * search.max_error
    if search.is_noisy:
        ignored_error = min(ignored_error, math.sqrt(search.pair_costs.min()) / 3)
    order = np.argsort(np.abs(hamiltonian.coefficients))
    magnitudes = np.abs(hamiltonian.coefficients[order]) / ignored_error
    is_noise = (magnitudes < _MAX_NOISE_TERM) & (np.cumsum(magnitudes**2) < _MAX_NOISE_NORM**2)
    terms = hamiltonian.select(np.sort(order[(np.cumsum(magnitudes) > 1) & ~is_noise]))
    return list_templates(terms, search.num_qubits, search.options)


def try_trotter_steps(search: CandidateSearch, templates: list[TrotterTemplate]) -> None:
    """Evaluate unfitted Trotter steps of each template, searching for the best step count."""

    def evaluate_steps(template: TrotterTemplate, step_count: int) -> Candidate | None:
        if search.budget.is_expired or not _can_improve(
            search, template, step_count * template.period + 1, 1
        ):
            return None
        ansatz = template.build_ansatz(step_count * template.period + 1)
        return search.evaluate(ansatz, "Trotter steps")

    for template in templates:
        if template.formula.order > 1 or len(template.layers) <= 2:
            _search_length(partial(evaluate_steps, template), 1, 1, growth=2, precision=0.002)


def try_fitted_steps(
    search: CandidateSearch, templates: list[TrotterTemplate], hamiltonian: Terms
) -> None:
    """Evaluate fits that start from each of `templates`, and prune the best ones."""
    get_evolution = cache(lambda time: hamiltonian.to_block(time).unitary())
    max_work = search.budget.remaining / _MIN_BUDGET_ITERATIONS
    rng = np.random.default_rng(search.options.seed)

    @cache
    def count_max_steps(template: TrotterTemplate) -> int:
        """Return the maximum number of steps of `template` that are fitted jointly."""
        one_step, two_steps = template.samples
        blocks_per_step = len(two_steps.blocks) - len(one_step.blocks)
        iteration_works = (
            estimate_work_from_size(search, 9 * blocks_per_step * k, blocks_per_step * k)
            for k in range(1, _MAX_STEPS)
        )
        return sum(work <= max_work for work in iteration_works)

    def fit_visits(template: TrotterTemplate, visit_count: int) -> Candidate | None:
        if search.budget.is_exhausted or not _can_improve(
            search, template, visit_count, _PRUNED_COST_FRACTION
        ):
            return None
        slice_count = 1
        step_count = math.ceil((visit_count - 1) / template.period)
        if step_count > (max_steps := count_max_steps(template)):
            if not max_steps:
                return None
            slice_count = math.ceil(step_count / max_steps)
            visit_count = math.ceil(step_count / slice_count) * template.period + 1
        initial = template.build_ansatz(visit_count, 1 / slice_count)
        if not can_fit(search, initial):
            return None
        perturbation = _PERTURBATION * min(
            np.abs(initial.coordinates).max(initial=0), _MAX_STEP_ANGLE
        )
        initial = initial.apply_step(
            perturbation * rng.normal(size=len(initial.list_generators()[0]))
        )
        if slice_count == 1:
            return search.evaluate(refit_ansatz(search, initial), RouteFlag.FITTED_TROTTER_STEPS)
        slice_search = CandidateSearch(
            get_evolution(1 / slice_count), search.options, math.inf, search.budget
        )
        return search.evaluate(
            refit_ansatz(slice_search, initial).repeat(slice_count), RouteFlag.FITTED_TROTTER_STEPS
        )

    finalists = []
    pruning_work = search.budget.remaining / 3
    search.budget.charge(pruning_work)
    for template in templates:
        min_length = initial_length = len(template.layers)
        if not search.is_noisy and search.best_loss < math.inf:
            step_cost = max(
                _extrapolate_cost(search, template, 2) - _extrapolate_cost(search, template, 1), 1
            )
            initial_length = max(
                min_length,
                round(_INITIAL_COST_FRACTION * search.best_loss / step_cost * template.period),
            )
        finalists += _search_length(
            partial(fit_visits, template),
            min_length,
            initial_length,
            _LENGTH_GROWTH,
            precision=0.04,
        )
    search.budget.remaining = max(search.budget.remaining, 0) + pruning_work
    for candidate in sorted(finalists or search.improvements[-1:], key=lambda c: (c.loss, c.error)):
        if _PRUNED_COST_FRACTION * candidate.cost < search.best_loss:
            prune_candidate(search, candidate)


def _can_improve(
    search: CandidateSearch, template: TrotterTemplate, visit_count: int, cost_fraction: float
) -> bool:
    """Return whether `cost_fraction` of the cost of `visit_count` visits is below the best loss."""
    step_count = (visit_count - 1) / template.period
    first_size, second_size = (len(sample.blocks) for sample in template.samples)
    # If all steps merge into the same blocks, one step with merged fields is already exact.
    is_too_long = step_count * first_size > _MAX_BLOCKS or (
        step_count > 1 and first_size == second_size
    )
    return (
        cost_fraction * _extrapolate_cost(search, template, step_count) < search.best_loss
        and not is_too_long
    )


def _extrapolate_cost(
    search: CandidateSearch, template: TrotterTemplate, step_count: float
) -> float:
    """Return the cost of `step_count` steps of `template`, from the costs of one and two steps."""
    one_step_cost, two_step_cost = map(search.compute_cost, template.samples)
    return one_step_cost + (two_step_cost - one_step_cost) * (step_count - 1)


def _search_length(
    evaluate: LengthEvaluator, min_length: int, initial_length: int, growth: float, precision: float
) -> list[Candidate]:
    """Return a list with the best candidate over all lengths, or [] if none meets the error limit.

    The length starts at `initial_length` and is multiplied by `growth`. It is then bisected to the
    relative `precision`. `evaluate` returns None for a length that is too long to improve the loss.
    """
    results: dict[int, Candidate] = {}
    visited = {min_length - 1}
    length = initial_length
    while length not in visited:
        visited.add(length)
        if (candidate := evaluate(length)) is not None:
            results[length] = candidate
        best = min(
            results, key=lambda length: (results[length].loss, -length), default=min_length - 1
        )
        loss, cost = (results[best].loss, results[best].cost) if results else (math.inf, 0)
        lower = max((other for other in visited if other < best), default=best)
        upper = min((other for other in visited if other > best), default=None)
        # Fewer gates are always better, unless the fidelity is part of the loss.
        may_grow = loss > cost
        min_gap = 1 + precision * best
        if may_grow and upper is None and not _has_stalled(list(results.values())):
            length = max(best + 1, round(best * growth))
        elif loss < math.inf and best - lower > min_gap:
            length = (best + lower) // 2
        elif may_grow and upper is not None and upper - best > min_gap:
            length = (best + upper) // 2
    return [results[best]] if loss < math.inf else []


def _has_stalled(results: list[Candidate]) -> bool:
    """Return whether longer circuits have stopped improving, as if the target is not exp(-iH)."""
    return (
        len(results) > 3
        and 0.8 * results[-4].infidelity < results[-1].infidelity < _MAX_TREND_INFIDELITY
    )
