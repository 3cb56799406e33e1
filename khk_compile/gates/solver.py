"""Two-qubit circuits from a gate that has no closed form, for a whole stack at once.

Only the Weyl coordinates have to be right, since the outer layers follow from a KAK decomposition.
They are eigenphases, and so linear in the error, and a damped descent converges to rounding. Most
points need only Gauss-Newton steps. On the boundary of the polytope, where the Jacobian is singular
at the solution, Newton steps are needed.

In its own magic basis the circuit is a real rotation times diag(exp(i h)). A rotation of an inner
layer multiplies it by exp(i(S + iA)), with S real symmetric and A antisymmetric. To second order,
h_j gains S_jj + [S, A]_jj / 2 + Σ_k S_jk² cot(h_j - h_k). The last term is large near a face of the
chamber, where two phases meet in a cusp. There S_jk acts as one more residual.

Fitting each matrix with `optimize/` instead takes five to eight times as long on a stack, and would
make the first call for two qubits wait for Numba.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from khk_compile.gates import monodromy
from khk_compile.gates.gate_matrices import LOCAL_PAULIS
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger, get_diagonals
from khk_compile.linalg.kak import build_interaction, compute_kak, to_local_matrices
from khk_compile.linalg.magic_basis import MAGIC, MAGIC_SIGNS
from khk_compile.tolerances import ACCEPTED_COORDINATES, SOLVED_COORDINATES

_J, _K = np.triu_indices(4, 1)


class SolverState(NamedTuple):
    """The current iterate of each circuit of a stack."""

    phases: RealArray  # the eigenphases h
    residuals: RealArray  # the target eigenphases minus h
    frames: ComplexArray  # the circuit's magic basis, propagated to each inner layer

    @property
    def errors(self) -> RealArray:
        """Bounds on the sum of the errors of the three coordinates."""
        errors: RealArray = np.linalg.norm(self.residuals, axis=1)
        return errors


def compute_gauss_newton_steps(state: SolverState, damping: RealArray) -> RealArray:
    """Return the x of the damped Gauss-Newton step R → R exp(i x·σ), for each inner rotation R."""
    generators, errors = _compute_generators(state).real, state.errors[:, None]
    targets = state.phases + state.residuals
    weights = 2 * errors / (errors + 2 * np.abs(np.sin(targets[:, _J] - targets[:, _K])))
    # The normal equations would lose the small singular values near the polytope's boundary.
    basis, sigma, right = np.linalg.svd(_compute_jacobian(generators, weights), full_matrices=False)
    gains = sigma / (sigma**2 + 2 * damping[:, None] * errors)
    steps: RealArray = basis @ (gains[..., None] * (right[:, :, :4] @ state.residuals[..., None]))
    return steps


def compute_newton_steps(state: SolverState, damping: RealArray) -> RealArray:
    """Return the x of the damped Newton step R → R exp(i x·σ), for each inner rotation R.

    It uses the full Hessian, with each eigenvalue replaced by its absolute value.
    """
    generators, errors = _compute_generators(state), state.errors[:, None]
    gaps = state.residuals[:, _J] - state.residuals[:, _K]
    tangents = np.tan(state.phases[:, _J] - state.phases[:, _K])
    # Closer to a cusp than the current error, the cotangent is meaningless and is clipped.
    tangents = np.copysign(np.maximum(np.abs(tangents), np.abs(gaps)), tangents)
    weights = -2 * gaps / np.where(tangents, tangents, 1)
    basis, sigma, _ = np.linalg.svd(
        jacobian := _compute_jacobian(generators.real, np.maximum(weights, 0))
    )
    sigma = np.pad(sigma, [(0, 0), (0, len(basis[0]) - sigma.shape[1])])
    # In this scaled basis, rounding in high-curvature directions does not mask low-curvature ones.
    scales = 1 / np.sqrt(sigma**2 + errors)
    basis = basis * scales[:, None]
    hessian = (
        basis.mT @ _compute_hessian_correction(generators, gaps, np.minimum(weights, 0)) @ basis
    )
    hessian += np.eye(len(basis[0])) * (sigma * scales)[:, None] ** 2
    curvatures, eigenvectors = np.linalg.eigh(hessian)
    eigenvectors = basis @ eigenvectors
    damped = np.abs(curvatures) + damping[:, None] * errors * (eigenvectors**2).sum(axis=1)
    descent = eigenvectors.mT @ (jacobian[:, :, :4] @ state.residuals[..., None])
    steps: RealArray = eigenvectors @ (descent / damped[..., None])
    return steps


def _compute_generators(state: SolverState) -> ComplexArray:
    """Return S + iA for each parameter in time order, with shape (rows, parameters, 4, 4)."""
    frames = state.frames[:, :, None]
    generators: ComplexArray = dagger(frames) @ (LOCAL_PAULIS @ frames)
    return generators.reshape(len(frames), -1, 4, 4)


def _compute_jacobian(symmetric: RealArray, weights: RealArray) -> RealArray:
    """Return the derivatives of the four phases and the six weighted off-diagonal entries.

    The result has shape (rows, parameters, 10).
    """
    return np.dstack([get_diagonals(symmetric), symmetric[..., _J, _K] * np.sqrt(weights)[:, None]])


def _compute_hessian_correction(
    generators: ComplexArray, residual_gaps: RealArray, weights: RealArray
) -> RealArray:
    """Return the part of the Hessian that the Gram matrix of `_compute_jacobian` lacks."""
    entries = generators[..., _J, _K]
    layers = np.arange(entries.shape[1]) // len(LOCAL_PAULIS)
    order = 1 + np.sign(layers - layers[:, None])  # rotations in different layers do not commute
    commutators = (entries.real * residual_gaps[:, None]) @ entries.imag.mT * order
    correction: RealArray = (entries.real * weights[:, None]) @ entries.real.mT
    correction += commutators + commutators.mT
    return correction


StepRule = Callable[[SolverState, RealArray], RealArray]

# For each round: the parallel starts for each unsolved point, the step rule, the iteration limit.
_ROUNDS: tuple[tuple[int, StepRule, int], ...] = (
    (1, compute_gauss_newton_steps, 30),
    (1, compute_newton_steps, 100),
    (4, compute_newton_steps, 150),
    (16, compute_newton_steps, 300),
)
_INITIAL_DAMPING, _MAX_DAMPING = 0.3, 1e6


def solve_inner_layers(
    gate_point: RealArray, target_points: RealArray, count: int, slack: RealArray
) -> ComplexArray:
    """Return the layers between `count` gates that come nearest to each of `target_points`.

    Args:
        gate_point: The Weyl coordinates of the gate.
        target_points: Weyl coordinates, with shape (points, 3).
        count: The number of gates in each circuit.
        slack: A bound on each point's distance from the polytope of `count` gates.

    Returns:
        Spinors, with shape (points, count - 1, 2, 2).
    """
    rng = np.random.default_rng(count)
    layers = np.empty((len(target_points), count - 1, 2, 2), dtype=complex)
    errors = np.full(len(target_points), np.inf)
    for round_index, (start_count, step_rule, max_iterations) in enumerate(_ROUNDS):
        if not len(rows := np.flatnonzero(errors > slack + ACCEPTED_COORDINATES)):
            break
        # All rows share the starts, so that no result depends on the other rows.
        random_layers = _normalise_spinors(
            rng.normal(size=(start_count, count - 1, 2, 4)).view(complex)
        )
        candidates = np.tile(random_layers, (len(rows), 1, 1, 1))
        if round_index:
            candidates[::start_count] = layers[rows]
        new_errors = _minimise_errors(
            build_interaction(gate_point),
            candidates,
            target_points[rows],
            step_rule,
            max_iterations,
        )
        best = new_errors.reshape(-1, start_count).argmin(axis=1) + start_count * np.arange(
            len(rows)
        )
        layers[rows], errors[rows] = candidates[best], new_errors[best]
    return layers


def _minimise_errors(
    gate: ComplexArray,
    layers: ComplexArray,
    points: RealArray,
    step_rule: StepRule,
    max_iterations: int,
) -> RealArray:
    """Optimise `layers` in place, and return the error of each row.

    Each of `points` has several consecutive rows as starts, which all stop once one of them
    converges.
    """
    start_count = len(layers) // len(points)
    target_points = points.repeat(start_count, axis=0)
    state, damping = (
        _evaluate_layers(gate, layers, target_points),
        np.full(len(layers), _INITIAL_DAMPING),
    )
    for _ in range(max_iterations):
        errors = state.errors
        is_unsolved = (
            errors.reshape(-1, start_count).min(axis=1).repeat(start_count) > SOLVED_COORDINATES
        )
        if not len(rows := np.flatnonzero(is_unsolved & (damping < _MAX_DAMPING))):
            break
        x = step_rule(SolverState(*(field[rows] for field in state)), damping[rows]).reshape(
            len(rows), -1, 2, 3
        )
        increments = np.concatenate([1 + 1j * x[..., 2:], x[..., :2] @ [[1j], [-1]]], axis=-1)
        trial = _normalise_spinors(spinors.multiply(layers[rows], increments))
        trial_state = _evaluate_layers(gate, trial, target_points[rows])
        is_better = trial_state.errors < errors[rows]
        for current_array, trial_array in zip((layers, *state), (trial, *trial_state), strict=True):
            current_array[rows[is_better]] = trial_array[is_better]
        damping[rows] *= np.where(is_better, 0.4, 6)
    return state.errors


def _evaluate_layers(
    gate: ComplexArray, layers: ComplexArray, target_points: RealArray
) -> SolverState:
    """Return the state of the circuits of `gate` and `layers`, relative to `target_points`."""
    products = [np.broadcast_to(gate, (len(layers), 4, 4))]
    for layer in to_local_matrices(layers).swapaxes(0, 1):
        products.append(gate @ layer @ products[-1])
    factors = compute_kak(products.pop())
    # The product has determinant 1, so a phase of ±i means that the KAK gave its mirror image.
    is_mirrored = np.abs(factors.phase.imag) > 0.5
    target_points = np.where(
        is_mirrored[:, None], monodromy.mirror_coordinates(target_points), target_points
    )
    basis = dagger(to_local_matrices(factors.right)) @ MAGIC
    return SolverState(
        factors.coordinates @ MAGIC_SIGNS,
        (target_points - factors.coordinates) @ MAGIC_SIGNS,
        np.stack(products, axis=1) @ basis[:, None],
    )


def _normalise_spinors(layers: ComplexArray) -> ComplexArray:
    normalised: ComplexArray = layers / np.linalg.norm(layers, axis=-1, keepdims=True)
    return normalised
