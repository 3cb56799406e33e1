"""The product formula and the number of steps that meet `atol` with the fewest gates."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from khk_compile.core.distance import LinearMap
from khk_compile.core.goal import Goal
from khk_compile.core.options import Options
from khk_compile.errors import GateLimitError
from khk_compile.synthesis.evolution.commutator_bounds import StepErrorBound, compute_error_bound
from khk_compile.synthesis.evolution.measured_errors import ErrorMeter
from khk_compile.synthesis.evolution.product_formulas import ProductFormula, Sweep
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import MISS_PROBABILITY

_TYPICAL_RATIO = 3.0  # of the spectral error to its root mean square
_CANDIDATE_MARGIN = 1.2  # a formula is measured if it is expected within this factor of the best
_PREDICTION_MARGIN = 1.15  # one step fewer is skipped if its predicted error is this times atol
_RESOLUTION = 0.005  # relative, of the step count
_SCAN_GROWTH = 1.2
_SAMPLED_AMPLITUDES = 2**16


class AccuracyGoal(NamedTuple):
    """The accuracy that one part of an evolution must reach.

    Attributes:
        atol: The part's fraction of the error budget.
        loss_per_gate: With `gate_error`, the error of a native gate. Accuracy is then traded.
        max_error: The maximum spectral error of such a trade.
    """

    atol: float
    loss_per_gate: float = 0.0
    max_error: float = math.inf

    @staticmethod
    def from_options(atol: float, options: Options) -> "AccuracyGoal":
        """Return the goal for a part whose error budget is `atol`."""
        return AccuracyGoal(
            atol, CostModel(options).get_gate_error(), atol if options.has_atol else math.inf
        )

    def compute_loss(self, gate_count: float, rms: float) -> float:
        """Return -log of the expected fidelity of `gate_count` gates with the error `rms`."""
        fidelity = bound_fidelity(rms)
        return gate_count * self.loss_per_gate - math.log(fidelity) if fidelity else math.inf


def bound_fidelity(rms: float) -> float:
    """Return a lower bound on the process fidelity, from the root-mean-square error `rms`."""
    return max(0.0, 1 - rms**2 / 2) ** 2


class FormulaChoice(NamedTuple):
    """A sweep, a product formula and a number of steps, which together define a circuit."""

    sweep: Sweep
    formula: ProductFormula
    steps: int

    @property
    def gate_count(self) -> int:
        """The approximate number of native gates."""
        return self.sweep.estimate_gate_count(self.formula, self.steps)

    @property
    def name(self) -> str:
        """The description for the report, such as "4 Strang steps"."""
        return f"{self.steps} {self.formula.name} step{'s' * (self.steps > 1)}"


class FormulaErrors:
    """The errors of formulas for one evolution: measured within a work limit, and else bounded.

    After `deadline` only dense errors are measured. After `bound_deadline`, bounds are looser.
    """

    def __init__(
        self,
        terms: Terms,
        time: float,
        deadline: float = math.inf,
        bound_deadline: float = math.inf,
    ) -> None:
        self._bound_deadline = bound_deadline
        self._ratio = _TYPICAL_RATIO
        self._terms = terms
        self._time = time
        self._meter = ErrorMeter(terms, deadline)
        self._bounds: dict[tuple[Sweep, ProductFormula], StepErrorBound] = {}
        self._measurements: dict[tuple[FormulaChoice, bool], float] = {}

    def can_measure(self, choice: FormulaChoice) -> bool:
        """Return whether at least one step of `choice` can be simulated within the work limit."""
        return self._can_simulate(choice, 1)

    def describe_source(self, choice: FormulaChoice) -> str:
        """Return how the error of `choice` was computed, such as "measured" or "bounded"."""
        return "measured" if (choice, False) in self._measurements else "bounded"

    def compute_error(self, choice: FormulaChoice, is_rms: bool = False) -> float:
        """Return the spectral or, with `is_rms`, the rms error of `choice`, measured or bounded."""
        if (key := (choice, is_rms)) not in self._measurements and self.can_measure(choice):
            simulated_steps, circuit, time = self._build_circuit(choice)
            meter = self._meter
            with suppress(TimeoutError):
                error = (meter.estimate_rms if is_rms else meter.measure_spectral)(circuit, time)
                margin = 1.0 if is_rms else meter.margin
                self._measurements[key] = min(2.0, choice.steps / simulated_steps * margin * error)
        return (
            self._measurements[key]
            if key in self._measurements
            else self.bound_error(choice, is_rms)
        )

    def bound_rms(self, choice: FormulaChoice) -> float:
        """Return an upper bound on the rms error, which fails with probability MISS_PROBABILITY.

        With that probability, a measurement on random states with N amplitudes in total
        underestimates the mean square μ by over s·sqrt(2·log(1/MISS_PROBABILITY)·μ/N), where s is
        the spectral error.
        """
        if self._meter.is_exact:
            return self.compute_error(choice, is_rms=True)
        if not self.can_measure(choice):
            return min(self.bound_error(choice), self.bound_error(choice, is_rms=True))
        simulated_steps, circuit, time = self._build_circuit(choice)
        size = 2 ** len(self._terms.qubits)
        state_count = max(1, _SAMPLED_AMPLITUDES // size)
        while state_count > 1 and not self._can_simulate(choice, simulated_steps * state_count):
            state_count //= 2
        rms = self._meter.measure_rms(circuit, time, state_count)
        spectral = FormulaErrors.compute_error(self, choice)
        margin = spectral * math.sqrt(-math.log(MISS_PROBABILITY) / (2 * size * state_count))
        return min(spectral, margin + math.hypot(margin, rms * choice.steps / simulated_steps))

    def bound_error(self, choice: FormulaChoice, is_rms: bool = False) -> float:
        """Return the commutator bound on the spectral or, with `is_rms`, the rms error."""
        sweep, formula, step_count = choice
        if (key := (sweep, formula)) not in self._bounds:
            layers = [sweep.groups[layer.start : layer.stop] for layer in sweep.layers]
            self._bounds[key] = compute_error_bound(
                self._terms, layers, formula, self._bound_deadline
            )
        return self._bounds[key].evaluate(step_count, self._time, is_rms)

    def estimate_error(self, choice: FormulaChoice) -> float:
        """Return the spectral error or, if that is slow to measure, a multiple of the rms error."""
        is_slow = self.can_measure(choice) and not self._meter.is_exact
        return self.compute_error(choice, is_slow) * (self._ratio if is_slow else 1)

    def preselect_formulas(
        self, candidates: Sequence[FormulaChoice], accuracy: AccuracyGoal, max_gates: int
    ) -> Sequence[FormulaChoice]:
        """Return the `candidates` whose errors are worth computing in full."""
        return candidates

    def calibrate_estimates(self, choice: FormulaChoice) -> None:
        """Take the multiple in `estimate_error` from the errors of `choice`."""
        self._ratio = self.compute_error(choice) / (self.compute_error(choice, is_rms=True) or 1)

    def _can_simulate(self, choice: FormulaChoice, step_count: int) -> bool:
        gate_count = step_count * len(choice.formula.time_fractions) * len(choice.sweep.groups)
        return self._meter.can_measure(gate_count, self._time * step_count / choice.steps)

    def _build_circuit(self, choice: FormulaChoice) -> tuple[int, LinearMap, float]:
        """Return the number of steps to simulate, all or one, with their circuit and duration."""
        step_count = choice.steps if self._can_simulate(choice, choice.steps) else 1
        sweep, step_length = choice.sweep, self._time / choice.steps
        visits = choice.formula.list_visits(len(sweep.layers))
        timed_groups = [
            (sweep.groups[k], fraction * step_length)
            for i, fraction in visits
            for k in sweep.layers[i]
        ]
        return (
            step_count,
            self._meter.build_product(timed_groups, step_count),
            self._time * step_count / choice.steps,
        )


def select_formula(
    candidates: Sequence[FormulaChoice],
    errors: FormulaErrors,
    accuracy: AccuracyGoal,
    max_gates: int,
) -> FormulaChoice | None:
    """Return the best of `candidates` at its best step count, or None if all exceed `max_gates`."""
    if accuracy.loss_per_gate:
        return _minimize_loss(candidates, errors, accuracy, max_gates)
    best = None
    for candidate in candidates:
        gate_limit = max_gates if best is None else best.gate_count - 1
        guess = _minimize_step_count(
            candidate, errors.estimate_error, accuracy.atol, _CANDIDATE_MARGIN * gate_limit
        )
        if guess is not None and (
            choice := _minimize_step_count(guess, errors.compute_error, accuracy.atol, gate_limit)
        ):
            best = choice
            errors.calibrate_estimates(best)
    return best


def _count_max_steps(choice: FormulaChoice, max_gates: float) -> int:
    """Return the largest step count at which `choice` has at most `max_gates` gates."""
    one_step_gates, two_step_gates = (
        choice._replace(steps=step_count).gate_count for step_count in (1, 2)
    )
    return 1 + int((max_gates - one_step_gates) // max(1, two_step_gates - one_step_gates))


def _minimize_step_count(
    initial: FormulaChoice,
    get_error: Callable[[FormulaChoice], float],
    atol: float,
    max_gates: float,
) -> FormulaChoice | None:
    """Return `initial` with the fewest steps that meet `atol`, or None if over `max_gates`.

    `lower` steps fail and `upper` steps suffice. Each next step count is extrapolated from the last
    error and the formula's order.
    """
    max_steps, order = _count_max_steps(initial, max_gates), initial.formula.order
    lower = 0
    upper = max_steps + 1
    step_count = initial.steps
    while upper - lower > max(1, _RESOLUTION * lower):
        step_count = min(max(step_count, lower + 1), upper - 1)
        error = get_error(initial._replace(steps=step_count))
        lower, upper = (lower, step_count) if error <= atol else (step_count, upper)
        if step_count > 1 and error <= atol:
            error_with_one_fewer = error * (step_count / (step_count - 1)) ** order
            if error_with_one_fewer / _PREDICTION_MARGIN > atol:
                break
        step_count = math.ceil(step_count * (error / atol) ** (1 / order))
    return initial._replace(steps=upper) if upper <= max_steps else None


def _minimize_loss(
    candidates: Sequence[FormulaChoice],
    errors: FormulaErrors,
    accuracy: AccuracyGoal,
    max_gates: int,
) -> FormulaChoice | None:
    """Return the formula and step count with the best expected fidelity, or None."""
    best = None
    best_loss = math.inf
    for candidate in candidates:
        choice: FormulaChoice | None = candidate
        if accuracy.max_error < math.inf:
            choice = _minimize_step_count(
                candidate, errors.compute_error, accuracy.max_error, max_gates
            )
        max_steps = _count_max_steps(candidate, max_gates)
        while (
            choice
            and choice.steps <= max_steps
            and accuracy.compute_loss(choice.gate_count, 0.0) < best_loss
        ):
            rms = errors.compute_error(choice, is_rms=True)
            if (loss := accuracy.compute_loss(choice.gate_count, rms)) < best_loss:
                best = choice
                best_loss = loss
            choice = choice._replace(steps=max(choice.steps + 1, int(_SCAN_GROWTH * choice.steps)))
    return best


def build_gate_limit_error(
    candidates: Sequence[FormulaChoice], errors: FormulaErrors, goal: Goal, max_gates: int
) -> GateLimitError:
    """Return the error for exceeding `max_gates`, with hints on the accuracy and `steps`."""
    longest = [c._replace(steps=max(1, _count_max_steps(c, max_gates))) for c in candidates]
    best = min(longest, key=errors.estimate_error)
    reachable_error = 2 * errors.estimate_error(best)
    strang = FormulaChoice(best.sweep, ProductFormula.build_suzuki(2), 10)
    scale = 2 * goal.observable_norm if goal.observables else 1
    limit = f"come within atol = {scale * goal.max_error:.1g}"
    hint = f"atol={scale * reachable_error:.0e}"
    if goal.min_fidelity is not None:
        limit = f"reach min_fidelity = {goal.min_fidelity}"
        hint = f"min_fidelity=1-{reachable_error**2:.0e}"
    hint = f"{hint} would take fewer, and " if reachable_error < 1 else ""
    return GateLimitError(
        f"to {limit}, a product formula takes over {max_gates:,} two-qubit gates; {hint}steps=10"
        f" takes about {strang.gate_count:,}, with an error of up to"
        f" {scale * errors.estimate_error(strang):.1g}"
    )
