"""The least-squares solver for circuits: Levenberg-Marquardt with geodesic acceleration.

The unknowns are unitaries, which have no global coordinates, so a problem applies each step itself.
That, and normal equations in single precision, is why this is not `scipy.optimize.least_squares`.
"""

import math
from bisect import bisect_left
from typing import Any, NamedTuple, Protocol

import numpy as np

from khk_compile.core.work_budget import WorkBudget
from khk_compile.linalg.arrays import ComplexArray, RealArray
from khk_compile.optimize.linear_algebra import LAPACK, LinearAlgebra
from khk_compile.tolerances import MIN_DAMPING, SINGLE_PRECISION_DAMPING

_GAIN_RATIOS = (0.0, 0.35, 0.75)  # these separate uphill, poor, fair and good steps
_DAMPING_FACTORS = (4, 2, 1, 0.4)  # for each of those four classes
# The rounds of geodesic acceleration in one step. The larger a fit, the cheaper they are beside it.
_MAX_CORRECTIONS = 4
_MAX_LARGE_CORRECTIONS = 12
_MIN_LARGE_RESIDUALS = 2**12
_MIN_CORRECTION_GAIN = 0.1  # a round that lowers the error by a smaller fraction is the last


class FitPoint[X](NamedTuple):
    """An iterate: a circuit, and its residual against the target."""

    ansatz: X
    phases: ComplexArray  # the global phase, or the diagonal, that fits best
    intermediate: ComplexArray  # an intermediate product, which the problem's Jacobian may reuse
    residual: RealArray
    error: float
    # `solve_least_squares` sets these two on its result.
    is_converged: bool = False
    iteration_count: int = 0


class NormalEquations(Protocol):
    """The damped linear model at one point. A residual is in the form that the points have."""

    def factorise(self, damping: float) -> bool:
        """Prepare for `solve`. Returns False if rounding outweighs the damping."""

    def solve(self, residual: RealArray) -> RealArray:
        """Return the step that minimises |`residual` - step @ jacobian|² + damping |step|²."""

    def predict_change(self, step: RealArray) -> RealArray:
        """Return `step` @ jacobian, by which `step` lowers the residual to first order."""

    def predict_gain(self, step: RealArray, residual: RealArray, expected: RealArray) -> float:
        """Return by how much `step`, from `residual` to `expected`, lowers the squared norm."""


class LeastSquaresProblem[X](Protocol):
    """A problem for `solve_least_squares`."""

    @property
    def scale(self) -> float:
        """The error divided by the norm of the residual."""

    def evaluate(self, ansatz: X, /) -> FitPoint[X]:
        """Return the point of `ansatz`, with its residual and error."""

    def compute_jacobian(self, point: FitPoint[X], dtype: type[np.floating]) -> Any:
        """Return J such that, to first order, a step lowers the residual by step @ J.

        The precision of `dtype` is sufficient. If J is too large to store, return its
        `NormalEquations` instead.
        """

    def take_step(self, point: FitPoint[X], step: RealArray) -> FitPoint[X]:
        """Return the point that `step` leads to from `point`."""


class FitLimits(NamedTuple):
    """The stopping criteria of a descent."""

    tolerance: float = 0.0  # an acceptable error above rounding
    max_iterations: int = 300
    # The error must fall by `min_progress` in this many iterations.
    max_stalled_iterations: int = 15
    budget: WorkBudget = WorkBudget()  # only its deadline is read; the caller charges the work
    min_progress: float = 0.1


def solve_least_squares[X](
    problem: LeastSquaresProblem[X],
    point: FitPoint[X],
    limits: FitLimits,
    rounding_error: float,
    damping: float,
    algebra: LinearAlgebra = LAPACK,
) -> FitPoint[X]:
    """Run Levenberg-Marquardt from `point`, and return the best iterate.

    Args:
        problem: The residual and its Jacobian.
        point: The initial iterate.
        limits: The stopping criteria.
        rounding_error: The error that rounding alone explains.
        damping: The initial damping, as a multiple of the residual's norm.
        algebra: Solves the normal equations, on the processor or on an accelerator.
    """
    errors = [math.inf]
    equations = None
    while point.error > rounding_error and not _should_stop(errors, point.error, limits):
        errors.append(point.error)
        norm = point.error / problem.scale
        damping = max(damping, MIN_DAMPING / norm)
        if equations is None:
            dtype = np.float32 if damping * norm > SINGLE_PRECISION_DAMPING else np.float64
            equations = problem.compute_jacobian(point, dtype)
            if hasattr(equations, "shape"):  # a matrix, which may be on a device
                equations = _DenseEquations(equations, dtype, algebra)
        if not equations.factorise(damping * norm):
            damping *= 10
            continue
        trial, gain_ratio = _take_accelerated_step(problem, point, equations)
        damping *= _DAMPING_FACTORS[bisect_left(_GAIN_RATIOS, gain_ratio)]
        if trial.error < point.error:
            point = trial
            equations = None
    is_converged = point.error <= max(rounding_error, limits.tolerance)
    return point._replace(is_converged=is_converged, iteration_count=len(errors) - 1)


def _should_stop(errors: list[float], error: float, limits: FitLimits) -> bool:
    """Return whether the descent has stalled, is acceptable or has exhausted its `limits`."""
    earlier_error = (
        errors[-limits.max_stalled_iterations]
        if len(errors) > limits.max_stalled_iterations
        else math.inf
    )
    has_stalled = error > (1 - limits.min_progress) * earlier_error
    # Within the tolerance, continue only while each iteration halves the error.
    is_acceptable = errors[-1] / 2 < error <= limits.tolerance
    is_exhausted = len(errors) > limits.max_iterations or limits.budget.is_expired
    return has_stalled or is_acceptable or is_exhausted


class _DenseEquations:
    """Damped least squares for one Jacobian, by Cholesky on the smaller of its Gram matrices."""

    def __init__(
        self, jacobian: RealArray, dtype: type[np.floating], algebra: LinearAlgebra
    ) -> None:
        self._algebra = algebra
        self._jacobian = algebra.to_device(jacobian)
        self._is_wide = len(jacobian) < jacobian.shape[1]
        self._gram = algebra.compute_gram(self._jacobian, dtype, self._is_wide)

    def factorise(self, damping: float) -> bool:
        self._factor = None  # frees the previous one first
        self._factor = self._algebra.factorise(self._gram, damping)
        return self._factor is not None

    def solve(self, residual: RealArray) -> RealArray:
        algebra = self._algebra
        vector = residual.astype(self._jacobian.dtype, copy=False)
        if self._is_wide:
            step = algebra.solve(self._factor, algebra.multiply(self._jacobian, vector))
        else:
            step = algebra.multiply(self._jacobian, algebra.solve(self._factor, vector))
        return np.asarray(step, float)

    def predict_change(self, step: RealArray) -> RealArray:
        return self._algebra.multiply(step.astype(self._jacobian.dtype, copy=False), self._jacobian)

    def predict_gain(self, step: RealArray, residual: RealArray, expected: RealArray) -> float:
        return float(residual.dot(residual) - expected.dot(expected))


def _take_accelerated_step[X](
    problem: LeastSquaresProblem[X], point: FitPoint[X], equations: NormalEquations
) -> tuple[FitPoint[X], float]:
    """Return the point after one step, and the ratio of its actual to its predicted gain.

    The residual that curvature adds is solved for with the same factorisation, and the correction
    is added to the step. This is geodesic acceleration (arXiv:1201.5885).
    """
    step = equations.solve(point.residual)
    expected = point.residual - equations.predict_change(step)
    predicted_gain = equations.predict_gain(step, point.residual, expected) * problem.scale**2
    best = problem.take_step(point, step)
    is_large = len(expected) >= _MIN_LARGE_RESIDUALS
    for _ in range(_MAX_LARGE_CORRECTIONS if is_large else _MAX_CORRECTIONS):
        step = step + equations.solve(best.residual - expected)
        trial = problem.take_step(point, step)
        previous_error = best.error
        best = trial if trial.error < previous_error else best
        if trial.error > (1 - _MIN_CORRECTION_GAIN) * previous_error:
            break
    return best, (point.error**2 - best.error**2) / predicted_gain if predicted_gain > 0 else 0.0
