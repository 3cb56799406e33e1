"""Fitting and evaluating approximate circuits against one target, within one work budget."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np

from khk_compile.core.distance import build_krylov_space, compute_error_and_phase
from khk_compile.core.options import Options, fidelity_to_distance
from khk_compile.core.work_budget import WorkBudget
from khk_compile.ir import FactorDAG, TwoQubitGate
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, compute_relative_phase
from khk_compile.optimize.ansatz import Ansatz
from khk_compile.optimize.column_fit import ColumnFitProblem, fit_columns, sample_columns
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.synthesis.approximate.weyl_ansatz import WeylAnsatz
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import LONG_KRYLOV_MARGIN

_MAX_FULL_COLUMNS = 64  # up to this width, a circuit is evaluated on all the target's columns
_PROBE_COUNT = 32
_KRYLOV_STEPS = 32
_TIE_BREAK = 1e-12  # the cost of an error-free gate, so that fewer gates still win
_RESIDUALS_PER_PARAMETER = 8  # with fewer, the fit overfits the sampled columns
_COLUMN_BATCH_SIZE = 8  # as many as a vector register holds
_ITERATION_OVERHEAD = 1.5e8  # Python's overhead per iteration, in floating-point operations
_MIN_ITERATIONS = 5  # a fit is skipped if the budget does not cover this many


class Candidate(NamedTuple):
    """An evaluated ansatz. `loss` is `cost`, minus the log of the fidelity with `gate_error`.

    `error` is measured only if the search has an error limit. Above the limit, `loss` is infinite.
    """

    ansatz: WeylAnsatz
    cost: float
    infidelity: float
    error: float
    loss: float
    method: str


@dataclass
class CandidateSearch:
    """A search for the circuit of minimum loss within `max_error` of a unitary or an isometry.

    Work is counted in floating-point operations, not seconds, so that a seed fixes the result.
    """

    target: ComplexArray
    options: Options
    max_error: float
    budget: WorkBudget
    best_loss: float = math.inf  # the lowest so far
    improvements: list[Candidate] = field(default_factory=list)  # each better than the one before

    @property
    def num_qubits(self) -> int:
        """The width of the circuits."""
        return len(self.target).bit_length() - 1

    @property
    def is_noisy(self) -> bool:
        """Whether circuits are ranked by expected fidelity instead of gate count."""
        return self.options.gate_error is not None

    @cached_property
    def pair_costs(self) -> RealArray:
        """The cost of a gate on each pair, with shape (n, n): -log(1 - p) if noisy, else 1."""
        costs = np.ones((self.num_qubits,) * 2)
        if self.is_noisy:
            model = CostModel(self.options)
            for pair in filter(model.is_coupled, permutations(range(self.num_qubits), 2)):
                costs[pair] = _TIE_BREAK + model.get_gate_error(pair)
        return costs

    def measure_error(self, actual: ComplexArray) -> tuple[float, float]:
        """Return the error of the columns `actual` in the options' measure, and the best phase."""
        if self.options.min_fidelity is None:
            return compute_error_and_phase(actual, self.target)
        phase = compute_relative_phase(actual, self.target)
        distance = np.linalg.norm(actual * phase - self.target) / math.sqrt(actual.shape[1])
        return float(distance), float(np.angle(phase))

    def get_gate_costs(self, pairs: IntArray) -> RealArray:
        """Return the cost of one gate on each row of `pairs`, which has shape (count, 2)."""
        costs: RealArray = self.pair_costs[pairs[:, 0], pairs[:, 1]]
        return costs

    def compute_cost(self, ansatz: WeylAnsatz) -> float:
        """Return the total cost of the gates of `ansatz`."""
        return float(self.get_gate_costs(ansatz.block_pairs) @ ansatz.gate_counts)

    def compute_circuit_loss(self, circuit: FactorDAG) -> float:
        """Return the loss of a lowered `circuit`, which is assumed to be within `max_error`."""
        cost = sum(self.get_gate_costs(s.qubits).sum() for s in circuit.stacks_of(TwoQubitGate))
        if not (self.is_noisy and circuit.report.approximation):
            return float(cost)
        inputs, outputs = self._probe_columns
        return self._compute_loss(float(cost), _compute_infidelity(circuit.apply(inputs), outputs))

    def sample_columns(self, column_count: int) -> tuple[ComplexArray, ComplexArray]:
        """Return `column_count` random inputs and their images under the target.

        If `column_count` is at least 2/3 of the target's columns, return all of those instead.
        """
        size, width = self.target.shape
        if 3 * column_count >= 2 * width:
            return np.eye(size, width, dtype=complex), self.target
        rng = np.random.default_rng([self.options.seed, column_count])
        mixing = sample_columns(width.bit_length() - 1, column_count, rng)
        return np.pad(mixing, ((0, size - width), (0, 0))), self.target @ mixing

    def compute_infidelity(self, ansatz: Ansatz) -> float:
        """Return 1 - process fidelity of `ansatz`, estimated on random columns above 6 qubits."""
        inputs, outputs = self._probe_columns
        return _compute_infidelity(ansatz.apply(inputs), outputs)

    def evaluate(self, ansatz: WeylAnsatz, method: str) -> Candidate:
        """Return `ansatz` as a `Candidate`, and record it in `improvements` if it is the best."""
        inputs, outputs = self._probe_columns
        images = ansatz.apply(inputs)
        cost = self.compute_cost(ansatz)
        infidelity = _compute_infidelity(images, outputs)
        if self.max_error == math.inf:
            error = 0.0
        elif self.options.min_fidelity is not None:
            error = fidelity_to_distance(max(0.0, 1 - infidelity))
        elif outputs is self.target:
            error = compute_error_and_phase(images, outputs)[0]
        else:
            basis, differences = build_krylov_space(ansatz.apply, self.target, _KRYLOV_STEPS)
            error = LONG_KRYLOV_MARGIN * compute_error_and_phase(basis + differences, basis)[0]
        self.budget.charge(1e8 + 1000 * len(ansatz.pairs) * inputs.size)
        loss = self._compute_loss(cost, infidelity) if error <= self.max_error else math.inf
        candidate = Candidate(ansatz, cost, infidelity, error, loss, method)
        if loss < self.best_loss:
            self.best_loss = loss
            self.improvements.append(candidate)
        return candidate

    def _compute_loss(self, cost: float, infidelity: float) -> float:
        if not self.is_noisy:
            return cost
        return cost - math.log1p(-infidelity) if infidelity < 1 else math.inf

    @cached_property
    def _probe_columns(self) -> tuple[ComplexArray, ComplexArray]:
        """The inputs and expected outputs on which candidates are evaluated."""
        size, width = self.target.shape
        uses_all_columns = width <= _MAX_FULL_COLUMNS or width < size
        # The count seeds the sample. A fit's count is even, so it never sees these columns.
        return self.sample_columns(width if uses_all_columns else _PROBE_COUNT + 1)


def _compute_infidelity(actual: ComplexArray, expected: ComplexArray) -> float:
    """Return 1 - process fidelity from `actual - expected`, which is accurate for small values."""
    difference = actual * compute_relative_phase(actual, expected) - expected
    mean_square = float(np.vdot(difference, difference).real / actual.shape[1])
    return mean_square - mean_square**2 / 4


def build_fit_problem(search: CandidateSearch, ansatz: Ansatz) -> ColumnFitProblem:
    """Return a least-squares problem with enough columns of the target to fit `ansatz`."""
    return ColumnFitProblem(
        *search.sample_columns(_count_fit_columns(search, len(ansatz.list_generators()[0])))
    )


def estimate_iteration_work(search: CandidateSearch, ansatz: Ansatz) -> float:
    """Return the floating-point operations of one iteration of a fit of `ansatz`."""
    return estimate_work_from_size(search, len(ansatz.list_generators()[0]), len(ansatz.pairs))


def estimate_work_from_size(
    search: CandidateSearch, parameter_count: int, matrix_count: int
) -> float:
    """Return the operations of one iteration: the Jacobian, its Gram matrix and trial steps."""
    entry_count = len(search.target) * min(
        _count_fit_columns(search, parameter_count), len(search.target.T)
    )
    return _ITERATION_OVERHEAD + entry_count * (parameter_count + 50) * (
        2 * parameter_count + 20 * matrix_count + 500
    )


def can_fit(search: CandidateSearch, ansatz: Ansatz) -> bool:
    """Return whether the remaining budget covers a fit of `ansatz`."""
    min_work = _MIN_ITERATIONS * estimate_iteration_work(search, ansatz)
    return search.budget.remaining >= min_work and not search.budget.is_expired


def refit_ansatz[A: Ansatz](
    search: CandidateSearch,
    ansatz: A,
    iterations: int = 50,
    progress: float = 0.02,
) -> A:
    """Return `ansatz` fitted to the target. Stop when five iterations gain less than `progress`."""
    work_per_iteration = estimate_iteration_work(search, ansatz)
    iterations = min(iterations, int(search.budget.remaining / work_per_iteration))
    limits = FitLimits(
        0.0, iterations, max_stalled_iterations=5, budget=search.budget, min_progress=progress
    )
    result = fit_columns(build_fit_problem(search, ansatz), ansatz, limits)
    search.budget.charge(work_per_iteration * max(result.iteration_count, 1))
    return result.ansatz


def _count_fit_columns(search: CandidateSearch, parameter_count: int) -> int:
    """Return the number of columns for a fit of `parameter_count` parameters."""
    min_columns = _RESIDUALS_PER_PARAMETER * parameter_count / (2 * len(search.target))
    step = _COLUMN_BATCH_SIZE if min_columns > _COLUMN_BATCH_SIZE / 2 else 2
    return step * max(1, math.ceil(min_columns / step))
