"""Circuits whose angles are differentiable functions of the matrix, at every matrix.

Where a template's Jacobian has full rank, the implicit function theorem gives the change of the
angles for any change of U. At U = 1 the first and last rotations can cancel, which removes 3n of
the parameters. So these templates have that many spare parameters, and a few more.
"""

import math
from typing import NamedTuple

import numpy as np

from khk_compile.errors import AccuracyError
from khk_compile.gates import GateChoice, get_directed_gate
from khk_compile.gates.choice import list_gates
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray, count_qubits, dagger
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.optimize.template import CircuitTemplate, TemplateAnsatz
from khk_compile.optimize.template_fit import (
    FitResult,
    UnitaryFitProblem,
    fit_template,
    to_hermitian_coordinates,
)
from khk_compile.synthesis.numerical.brickwork import (
    build_brickwork,
    estimate_mean_parameters,
    is_weak,
)
from khk_compile.target.coupling import Edges
from khk_compile.tolerances import GIMBAL_SINE, REGULAR_JACOBIAN

MAX_GRADIENT_QUBITS = 4
_SPARE_GATES = 2
# The length that weak gates need is only estimated, and this brickwork cannot grow.
_WEAK_LENGTH_FACTOR = 1.5
_MAX_STARTS = 60


class DifferentiableFit(NamedTuple):
    """A fit, and the derivative of its angles and its phase with respect to Re U and Im U.

    The angles are in time order. That of a two-qubit gate is constant.
    """

    fit: FitResult
    derivative: RealArray  # of shape (angles + 1, 2, d, d)


def build_gradient_template(num_qubits: int, gate: GateChoice, edges: Edges) -> CircuitTemplate:
    """Return the one template that fits all matrices on `num_qubits` qubits.

    >>> [len(build_gradient_template(n, "cx", None).pairs) for n in (1, 2, 3, 4)]
    [0, 5, 18, 66]
    """
    if num_qubits == 1:
        return CircuitTemplate(1, (), gate)
    gate_count = math.ceil((4**num_qubits - 1) / estimate_mean_parameters(gate, free_angles=False))
    gate_count = math.ceil(gate_count * _WEAK_LENGTH_FACTOR) if is_weak(gate) else gate_count
    gate_count = max(
        gate_count, *(native.generic_cost * (num_qubits - 1) for native in list_gates(gate))
    )
    return build_brickwork(num_qubits, gate_count + min(_SPARE_GATES, num_qubits - 1), gate, edges)


def fit_differentiable(
    target: ComplexArray, template: CircuitTemplate, seed: int
) -> DifferentiableFit:
    """Fit `template` to `target` where neither it nor its Euler angles are nearly singular."""
    rng = np.random.default_rng(seed)
    problem = UnitaryFitProblem(target)
    for _ in range(_MAX_STARTS):
        result = fit_template(problem, template.sample_ansatz(rng), FitLimits())
        if result.is_converged and (derivative := _compute_derivative(target, result)) is not None:
            return DifferentiableFit(result, derivative)
    raise AccuracyError(
        f"no regular fit of {len(template.pairs)} {template.gate} gates was found for this"
        f" {count_qubits(target)}-qubit matrix, so it has no gradient; try another seed"
    )


def _compute_derivative(target: ComplexArray, result: FitResult) -> RealArray | None:
    """Return the derivative for `DifferentiableFit`, or None if `result` is nearly singular."""
    template = result.template
    size = len(target)
    problem = UnitaryFitProblem(target)
    point = problem.evaluate(TemplateAnsatz(template, result.rotations))
    # The phase is one more parameter, whose generator is the identity.
    jacobian = np.vstack(
        [problem.compute_jacobian(point, np.float64), to_hermitian_coordinates(np.eye(size))]
    )
    left, singular_values, right = np.linalg.svd(jacobian, full_matrices=False)
    to_euler = _compute_euler_jacobians(result.rotations)
    if singular_values[-1] < REGULAR_JACOBIAN or to_euler is None:
        return None
    # For each entry of U, the H in dU = i H U. The part that would break unitarity is dropped.
    matrix_units = np.eye(size**2).reshape(-1, size, size)
    generators = np.concatenate([-1j * matrix_units, matrix_units]) @ dagger(target)
    directions = to_hermitian_coordinates((generators + dagger(generators)) / 2)
    steps = (left / singular_values) @ right @ directions.T
    rotation_steps = np.zeros((*template.axes.shape, len(directions)))
    rotation_steps[template.axes] = steps[:-1]
    derivatives = np.vstack([(to_euler @ rotation_steps).reshape(-1, len(directions)), steps[-1:]])
    angle_gate_indices = [
        k
        for k, pair in enumerate(template.pairs)
        if get_directed_gate(template.gate, *pair)[0].has_angle
    ]
    derivatives = np.insert(
        derivatives, [3 * (template.num_qubits + 2 * k) for k in angle_gate_indices], 0, axis=0
    )
    return derivatives.reshape(-1, 2, size, size)


def _compute_euler_jacobians(rotations: ComplexArray) -> RealArray | None:
    """Return d(φ, θ, ω)/dx for R → R exp(i x·σ) for each R, or None near gimbal lock."""
    phi, theta, _ = spinors.to_euler_angles(rotations).T
    sine, cosine, zero = np.sin(phi), np.cos(phi), np.zeros_like(phi)
    if np.sin(theta).min() < GIMBAL_SINE:
        return None
    omega_rate = np.stack([-cosine, sine, zero], axis=1) / np.sin(theta)[:, None]
    theta_rate = np.stack([sine, cosine, zero], axis=1)
    phi_rate = [0, 0, 1] - np.cos(theta)[:, None] * omega_rate
    jacobians: RealArray = -2 * np.stack([phi_rate, theta_rate, omega_rate], axis=1)
    return jacobians
