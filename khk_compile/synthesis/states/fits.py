"""Brickwork fits of generic states and isometries, near the parameter-counting bound.

A small isometry is fitted in full. For a larger one, qubits are first disentangled one at a time.
That takes no more gates, and each fit has half the constraints, which makes it eight times as fast.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from khk_compile.core.options import Options
from khk_compile.core.work_budget import WorkBudget
from khk_compile.ir import Block, Factor
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.optimize.array_algebra import ArrayAlgebra, select_algebra
from khk_compile.optimize.column_fit import ColumnFitProblem, fit_columns
from khk_compile.optimize.disentangling_fit import DisentanglingProblem
from khk_compile.optimize.levenberg_marquardt import FitLimits, FitPoint, LeastSquaresProblem
from khk_compile.optimize.linear_algebra import LAPACK
from khk_compile.optimize.template import CircuitTemplate, TemplateAnsatz
from khk_compile.synthesis.numerical.brickwork import build_brickwork, estimate_mean_parameters
from khk_compile.synthesis.states.disentangling import Disentangler, StatePlan, StateProblem
from khk_compile.synthesis.states.isometries import split_isometry
from khk_compile.target.coupling import Pair, get_edges
from khk_compile.tolerances import MAX_PATTERN_TOLERANCE

type BrickworkFit = FitPoint[TemplateAnsatz]

_MAX_SMALL_CONSTRAINTS, _SMALL_START_COUNT = 256, 4  # small fits get more starts: each gate matters
_MAX_FULL_FIT_ENTRIES = 2**10  # the limit for a full fit if no qubit can be disentangled


def estimate_fit_count(constraint_count: int, options: Options) -> int:
    """Return a gate count that nearly always fits `constraint_count` real constraints."""
    margin = int(constraint_count * options.limits.states.extra_parameter_fraction)
    return max(
        0,
        math.ceil(
            (constraint_count + margin) / estimate_mean_parameters(options.gate, free_angles=False)
        ),
    )


def _select_algebra(options: Options, constraint_count: int) -> ArrayAlgebra | None:
    """Return the accelerator's algebra for `constraint_count`, rounded up to a power of two."""
    return select_algebra(options, 1 << constraint_count.bit_length())


def build_cone_brickwork(
    width: int, gate_count: int, sources: Sequence[int], options: Options, attempt: int
) -> CircuitTemplate:
    """Return a brickwork of `gate_count` gates that all lie in the light cone of `sources`.

    A gate outside it would act on |00⟩, or on qubits that the fit leaves free, and so add fewer
    parameters. `attempt` varies the order of the pairs.
    """
    reached = set(sources)
    pairs = list[Pair]()
    length = 2 * (gate_count + width**2)
    template = build_brickwork(width, length, options.gate, get_edges(options), attempt)
    # On a line, brickworks differ only in where they begin.
    for pair in template.pairs[attempt % width :]:
        is_repeat = width > 2 and pair in pairs[-1:]
        if not reached.isdisjoint(pair) and not is_repeat:
            reached.update(pair)
            pairs.append(pair)
    return CircuitTemplate(width, tuple(pairs[:gate_count]), options.gate)


@dataclass(frozen=True, eq=False)
class BrickworkSearch:
    """The search for the shortest brickwork that solves `problem`.

    `constraint_count` is the number of parameters that the gates must supply for a generic problem.
    """

    problem: LeastSquaresProblem[TemplateAnsatz]
    width: int
    sources: Sequence[int]
    constraint_count: int
    options: Options
    tolerance: float

    @property
    def lower_bound(self) -> int:
        """The parameter-counting bound on the gates for a generic problem."""
        return max(0, math.ceil(self.constraint_count / self.options.native_gate.parameter_count))

    @cached_property
    def _start_count(self) -> int:
        effort = self.options.limits.states
        return min(max(effort.start_work // max(self.constraint_count, 1), 1), effort.max_starts)

    def run_descent(self, gate_count: int, attempt: int) -> BrickworkFit:
        """Fit `gate_count` gates once, from random rotations seeded by `attempt`."""
        template = build_cone_brickwork(self.width, gate_count, self.sources, self.options, attempt)
        rng = np.random.default_rng([self.options.seed, gate_count, attempt])
        ansatz = TemplateAnsatz(template, template.sample_rotations(rng))
        limits = FitLimits(
            self.tolerance, 200, 10, budget=WorkBudget(deadline=self.options.deadline)
        )
        algebra = _select_algebra(self.options, self.constraint_count) or LAPACK
        return fit_columns(self.problem, ansatz, limits, algebra=algebra)

    def fit_gate_count(self, gate_count: int, min_starts: int = 1) -> BrickworkFit | None:
        """Return a converged fit with `gate_count` gates, or None if a few starts all fail."""
        fits = (
            self.run_descent(gate_count, attempt)
            for attempt in range(max(self._start_count, min_starts))
        )
        try:
            return next((fit for fit in fits if fit.is_converged), None)
        except MemoryError:  # another process may have taken the memory; a closed form needs none
            return None

    def fit_generic(self, cost_bound: float = math.inf) -> BrickworkFit | None:
        """Return the first converged fit as the gate count rises from near the lower bound.

        Return None once the count reaches `cost_bound`, or at the time limit.
        """
        start_count = _SMALL_START_COUNT if self.constraint_count <= _MAX_SMALL_CONSTRAINTS else 1
        for gate_count in self._generate_gate_counts():
            if gate_count >= cost_bound or self.options.is_expired:
                break
            if (fit := self.fit_gate_count(gate_count, start_count)) is not None:
                return fit
        return None

    def fit_below_bound(
        self, cost_bound: float = math.inf, min_count: int = 0
    ) -> BrickworkFit | None:
        """Bisect for a fit of at least `min_count` gates, below the lower bound and `cost_bound`.

        If the largest such count fails, the problem is treated as generic and None is returned.
        """
        failed_count = min_count - 1
        max_count = min(self.lower_bound, cost_bound) - 1
        if max_count < min_count or (best := self.fit_gate_count(int(max_count))) is None:
            return None
        while (best_count := len(best.ansatz.template.pairs)) - failed_count > max(
            1, best_count // self._resolution
        ):
            if (fit := self.fit_gate_count(middle := (failed_count + best_count + 1) // 2)) is None:
                failed_count = middle
            best = fit or best
        return best

    @property
    def _resolution(self) -> int:
        return self.options.limits.states.resolution

    def _generate_gate_counts(self) -> Iterator[int]:
        """Yield increasing gate counts: in small steps first, and then in doubling ones.

        For a weak native gate they reach several times the lower bound.
        """
        count = estimate_fit_count(self.constraint_count, self.options)
        step = max(1, count // 64)
        max_count = (self.lower_bound + 2) * max(self.options.native_gate.cnot_cost, 1.5)
        for failure_count in range(12):
            if count <= max_count:
                yield count
            count += step * 2 ** max(failure_count - 2, 0)


def count_free_parameters(num_qubits: int, input_count: int) -> int:
    """Count an isometry's real parameters, minus its phase and a layer of one-qubit gates."""
    return int(
        2 ** (num_qubits + input_count + 1) - 4**input_count - 1 - 2 * num_qubits - input_count
    )


def count_brickwork_constraints(num_qubits: int, input_count: int) -> int:
    """Count the parameters that the two-qubit gates of a brickwork must supply.

    For a state there are two more, since its first gate acts on |00⟩ and supplies two fewer.
    """
    return count_free_parameters(num_qubits, input_count) + 2 * (input_count == 0)


def fit_isometry(problem: StateProblem) -> StatePlan | None:
    """Fit all of `problem`, or disentangle one qubit and leave a smaller Isometry.

    Return None if no fit converges.
    """
    disentangler = Disentangler(problem)
    is_small = problem.columns.size <= problem.options.limits.states.max_joint_fit_size
    if is_small or not (qubits := disentangler.find_releasable_qubits()):
        return (
            _fit_full_isometry(problem) if problem.columns.size <= _MAX_FULL_FIT_ENTRIES else None
        )
    # On just over half of the qubits, the columns' rank is low enough to disentangle one.
    window = _find_nearest_qubits(
        qubits[0], (problem.num_qubits + problem.input_count) // 2 + 1, problem
    )
    subspace = np.linalg.qr(disentangler.unfold(window)).Q
    search = build_disentangling_search(
        subspace, problem.options.restrict_to(window), disentangler.error_budget
    )
    if (fit := search.fit_generic()) is None:
        return None
    release_by_fit(disentangler, window, fit)
    return disentangler.build_plan()


def build_full_search(problem: StateProblem) -> BrickworkSearch:
    """Return the search for one brickwork that prepares all the columns of `problem`."""
    n, m = problem.num_qubits, problem.input_count
    column_problem = ColumnFitProblem(
        np.eye(*problem.columns.shape, dtype=complex), problem.columns
    )
    sources = range(n - m, n) if m else [n // 2]
    return BrickworkSearch(
        column_problem,
        n,
        sources,
        count_brickwork_constraints(n, m),
        problem.options,
        problem.tolerance,
    )


def build_full_plan(fit: BrickworkFit) -> StatePlan:
    """Return the plan for a `fit` of all the columns: its global phase and its gates."""
    phase = Block((0,), fit.phases[0] * np.eye(2))
    return StatePlan([phase, *_get_gates(fit)], fit.error)


def build_disentangling_search(
    columns: ComplexArray, options: Options, tolerance: float
) -> BrickworkSearch:
    """Return the search for a brickwork whose inverse maps qubit 0 of `columns` to |0⟩."""
    width = len(columns).bit_length() - 1
    constraint_count = count_disentangling_constraints(*columns.shape)
    problem = DisentanglingProblem(columns, _select_algebra(options, constraint_count))
    return BrickworkSearch(problem, width, [0], constraint_count, options, tolerance)


def count_disentangling_constraints(size: int, rank: int) -> int:
    """Count the real constraints for disentangling a qubit from `rank` columns of length `size`.

    The two that the qubit's own first rotation satisfies are not counted.
    """
    return size * min(rank, size // 2) - 2


def release_by_fit(disentangler: Disentangler, window: Sequence[int], fit: BrickworkFit) -> None:
    """Undo the brickwork `fit` on the qubits `window`, and release the first of them."""
    gates = [gate.map_qubits(window) for gate in _get_gates(fit)]
    disentangler.undo_factors(gates, window, fit.ansatz.apply(np.eye(2 ** len(window))))
    disentangler.release_qubit(window[0])


def release_by_isometry(disentangler: Disentangler, window: Sequence[int]) -> None:
    """Undo an Isometry on `window`, which later passes lower, and release its first qubit."""
    triangular = np.asarray(np.linalg.qr(disentangler.unfold(window).T, mode="r"))
    basis = np.linalg.svd(triangular.T)[0]
    columns = basis[:, : len(basis) // 2]
    options = disentangler.problem.options.restrict_to(window)
    factors: list[Factor] = [Isometry.from_columns(window, columns)]
    if len(window) == 2:  # no later pass does better than these two CNOTs
        plan = split_isometry(StateProblem(columns, options, 0.0))
        factors = [factor.map_qubits(window) for factor in plan.factors]
    disentangler.undo_factors(factors, window, basis)
    disentangler.release_qubit(window[0])


def _fit_full_isometry(problem: StateProblem) -> StatePlan | None:
    """Fit one brickwork to all the columns of `problem`, or return None.

    A small problem, or one with a loose tolerance, is first tried below the lower bound.
    """
    search = build_full_search(problem)
    is_cheap = problem.columns.size <= problem.options.limits.states.max_search_size
    fit = (
        search.fit_below_bound(problem.cost_bound)
        if is_cheap or problem.tolerance > MAX_PATTERN_TOLERANCE
        else None
    )
    fit = fit or search.fit_generic(problem.cost_bound)
    return None if fit is None else build_full_plan(fit)


def _get_gates(fit: BrickworkFit) -> Sequence[Factor]:
    return fit.ansatz.template.to_dag(fit.ansatz.rotations).factors


def _find_nearest_qubits(qubit: int, count: int, problem: StateProblem) -> list[int]:
    """Return the `count` qubits nearest to `qubit` on the coupling graph, starting with itself."""
    graph = problem.options.coupling or nx.path_graph(problem.num_qubits)
    return list(nx.bfs_tree(graph, qubit))[:count]
