"""Trust-region refinement of a descent that has stalled on an ill-conditioned Jacobian.

Near a symmetric target the Jacobian has singular values as small as the asymmetry. A useful step
along those directions is long, and its curvature raises the error, so Levenberg-Marquardt rejects
it. Here the step is taken anyway, and accepted or rejected only after a short corrective descent.
"""

import numpy as np

from khk_compile.linalg.arrays import RealArray
from khk_compile.optimize.levenberg_marquardt import (
    FitLimits,
    FitPoint,
    LeastSquaresProblem,
    solve_least_squares,
)
from khk_compile.tolerances import MIN_TRUST_REGION_DAMPING

_MAX_STEPS = 40
# The error must fall by this fraction in this many steps.
_MAX_STALLED_STEPS, _MIN_PROGRESS = (
    10,
    0.3,
)
_GOOD_GAIN, _POOR_GAIN = 0.7, 0.2  # gain ratios at which the radius grows, or shrinks
_CORRECTION_DAMPING = 0.01  # low, as a correction starts near a minimum


def refine_in_trust_region[X](
    problem: LeastSquaresProblem[X], point: FitPoint[X], limits: FitLimits, rounding_error: float
) -> FitPoint[X]:
    """Return the best point of a trust-region search that corrects each step by a descent."""
    radius = 0.5
    errors: list[float] = []
    while point.error > max(rounding_error, limits.tolerance) and len(errors) < _MAX_STEPS:
        errors.append(point.error)
        has_stalled = (
            len(errors) > _MAX_STALLED_STEPS
            and errors[-1] > (1 - _MIN_PROGRESS) * errors[-_MAX_STALLED_STEPS]
        )
        if has_stalled or limits.budget.is_expired:
            break
        step, residual_fraction = _compute_bounded_step(
            problem.compute_jacobian(point, np.float64), point.residual, radius
        )
        predicted_gain = point.error * (1 - residual_fraction)
        target_error = point.error - _GOOD_GAIN * predicted_gain
        correction_limits = FitLimits(
            target_error, max_iterations=8, max_stalled_iterations=3, budget=limits.budget
        )
        trial = solve_least_squares(
            problem,
            problem.take_step(point, step),
            correction_limits,
            rounding_error,
            _CORRECTION_DAMPING,
        )
        if trial.error <= target_error:
            radius = min(1.5 * radius, 1.0)
        elif trial.error > point.error - _POOR_GAIN * predicted_gain:
            radius = float(np.linalg.norm(step)) / 2
        point = min(point, trial, key=lambda point: point.error)
    return point


def _compute_bounded_step(
    jacobian: RealArray, residual: RealArray, radius: float
) -> tuple[RealArray, float]:
    """Return the least damped step within `radius`, and the fraction of `residual` it leaves.

    The normal equations would lose singular values below 1e-8, so this takes an SVD.
    """
    left, singular_values, right = np.linalg.svd(jacobian, full_matrices=False)
    dampings = np.geomspace(MIN_TRUST_REGION_DAMPING, 1, 160)[:, None]
    steps = singular_values * (right @ residual) / (singular_values**2 + dampings)
    step = left @ steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius)]
    return step, float(np.linalg.norm(residual - step @ jacobian) / np.linalg.norm(residual))
