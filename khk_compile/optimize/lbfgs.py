"""Raising the fidelity of a circuit that is far too short to be exact, by L-BFGS.

With a large residual, Gauss-Newton steps are no better than these. On 6 qubits one of them costs
as much as hundreds of gradients, so `levenberg_marquardt.py` cannot replace this.
"""

import math
from collections import deque

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger
from khk_compile.optimize.ansatz import Ansatz, to_tile
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.optimize.loops import compute_environments, propagate_tile

_HISTORY_LENGTH = 30
_CHUNK_COLUMNS = 64  # columns that go through the circuit together
_INITIAL_STEP_NORM = 0.5  # radians
_MAX_BACKTRACKS = 6


def maximise_fidelity[A: Ansatz](
    ansatz: A, outputs: ComplexArray, limits: FitLimits, min_gain: float
) -> tuple[A, int]:
    """Fit the first columns of `ansatz` to `outputs`; return it and the gradient count.

    It stops when `limits.max_stalled_iterations` iterations raise the logarithm of the fidelity by
    less than `min_gain`.

    >>> from khk_compile.optimize.ansatz import BlockAnsatz
    >>> start = BlockAnsatz(2, np.array([[0, 1]]), np.eye(4, dtype=complex)[None])
    >>> target = np.diag([1, 1, 1, 1j])
    >>> fitted, _ = maximise_fidelity(start, target, FitLimits(), 1e-6)
    >>> float(abs(np.vdot(fitted.matrices[0], target)).round(3))
    4.0
    """
    inputs = np.eye(*outputs.shape)
    tiles = [
        tuple(
            to_tile(columns[:, start : start + _CHUNK_COLUMNS]).astype("f")
            for columns in (inputs, outputs)
        )
        for start in range(0, outputs.shape[1], _CHUNK_COLUMNS)
    ]
    loss, gradient = _compute_loss_and_gradient(ansatz, tiles)
    losses = [loss]
    evaluation_count = 1
    history: deque[tuple[RealArray, RealArray]] = deque(maxlen=_HISTORY_LENGTH)
    while (
        evaluation_count < limits.max_iterations and gradient.any() and not limits.budget.is_expired
    ):
        step = _compute_direction(gradient, history)
        for _ in range(_MAX_BACKTRACKS):
            trial = ansatz.apply_step(step)
            evaluation_count = evaluation_count + 1
            loss, new_gradient = _compute_loss_and_gradient(trial, tiles)
            if loss < losses[-1]:
                break
            step = step / 3
        else:
            break
        if step @ (new_gradient - gradient) > 0:
            history.append((step, new_gradient - gradient))
        ansatz = trial
        gradient = new_gradient
        losses.append(loss)
        if (
            len(losses) > limits.max_stalled_iterations
            and losses[-limits.max_stalled_iterations] - loss < min_gain
        ):
            break
    return ansatz, evaluation_count


def _compute_loss_and_gradient(
    ansatz: Ansatz, tiles: list[tuple[RealArray, ...]]
) -> tuple[float, RealArray]:
    """Return -log(fidelity), up to an additive constant, and its gradient."""
    bits, matrices = ansatz.bits, ansatz.matrices.astype(np.complex64)
    inverses = np.ascontiguousarray(dagger(matrices))
    total_environments = np.zeros(matrices.shape, dtype=complex)
    for inputs, outputs in tiles:
        total_environments += compute_environments(
            bits, inverses, propagate_tile(bits, matrices, inputs), outputs
        )
    overlap = np.trace(total_environments[-1]) or np.finfo(np.float32).tiny
    matrix_indices, generators = ansatz.list_generators()
    derivatives = np.einsum("pij,pij->p", generators, total_environments[matrix_indices])
    return -2 * math.log(abs(overlap)), 2 * (derivatives / overlap).imag


def _compute_direction(
    gradient: RealArray, history: deque[tuple[RealArray, RealArray]]
) -> RealArray:
    """Return the L-BFGS search direction, by the two-loop recursion over `history`.

    SciPy's L-BFGS needs global coordinates, which a product of groups lacks.
    """
    if not history:
        return -_INITIAL_STEP_NORM * gradient / float(np.linalg.norm(gradient))
    direction = -gradient
    weights = []
    for step, gradient_change in reversed(history):
        weights.append(step @ direction / (step @ gradient_change))
        direction = direction - weights[-1] * gradient_change
    step, gradient_change = history[-1]
    direction = direction * (step @ gradient_change) / (gradient_change @ gradient_change)
    for (step, gradient_change), weight in zip(history, reversed(weights), strict=True):
        direction = (
            direction + (weight - gradient_change @ direction / (step @ gradient_change)) * step
        )
    return np.asarray(direction)
