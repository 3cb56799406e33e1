"""Fitting the rotations of a template to a full unitary.

The circuit, its simulation and the solver are those of `column_fit.py`; only the residual and its
Jacobian differ. For a square target both are Hermitian, which halves their size, and no derivative
has to be propagated to the end of the circuit. That makes a fit several times as fast.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from khk_compile.ir import FactorDAG
from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger
from khk_compile.optimize import loops
from khk_compile.optimize.ansatz import to_tile
from khk_compile.optimize.array_algebra import ArrayAlgebra
from khk_compile.optimize.levenberg_marquardt import FitLimits, FitPoint, solve_least_squares
from khk_compile.optimize.linear_algebra import LAPACK
from khk_compile.optimize.template import CircuitTemplate, TemplateAnsatz
from khk_compile.optimize.trust_region import refine_in_trust_region
from khk_compile.tolerances import FIT_RESIDUAL, TRUST_REGION_ERROR

_MAX_TRUST_REGION_QUBITS = 4  # above this, the SVD of each step costs more than a fresh start
_INITIAL_DAMPING = 0.3
_OVERLAP_OFFSET = 0.1  # keeps the logarithm of the overlap finite

type _Comparison = tuple[RealArray, ComplexArray, RealArray, float]


class UnitaryFitProblem:
    """The problem of fitting a template to `target`, up to a phase or a final diagonal."""

    algebra = LAPACK

    def __init__(self, target: ComplexArray, up_to_diagonal: bool = False) -> None:
        self.size = len(target)
        self.scale = math.sqrt(self.size)
        self._up_to_diagonal = up_to_diagonal
        self._inverse = to_tile(dagger(target))

    def evaluate(self, ansatz: TemplateAnsatz) -> FitPoint[TemplateAnsatz]:
        """Compare the product of the circuit and the target's inverse with the identity.

        Where their overlap is small, Gauss-Newton overestimates the curvature of the Frobenius
        distance. So the squared error is the overlap's logarithm instead, scaled to be at least
        the squared distance, and equal to it in the limit of 0. That saves a third of the steps.
        """
        states, diagonal, residual, error = self._compare_with_target(ansatz)
        loss = error**2 / (2 * self.size * (1 + _OVERLAP_OFFSET))
        if loss:
            error *= math.sqrt(-math.log1p(-loss) / loss)
            residual /= 1 - loss
        return FitPoint(ansatz, diagonal, states, residual, error)

    def _compare_with_target(self, ansatz: TemplateAnsatz) -> _Comparison:
        return loops.compare_with_identity(
            ansatz.bits, ansatz.matrices, self._inverse, self._up_to_diagonal
        )

    def compute_jacobian(
        self, point: FitPoint[TemplateAnsatz], dtype: type[np.floating]
    ) -> RealArray:
        """Return a row for each parameter. At a fit, it holds the H in dV = i H V dx."""
        ansatz = point.ansatz
        axes = ansatz.template.axes
        square_rows = np.empty((ansatz.template.parameter_count, self.size, self.size))
        loops.fill_hermitian_jacobian(
            ansatz.bits, ansatz.rotations, axes, point.intermediate, square_rows
        )
        jacobian = square_rows.reshape(len(square_rows), -1)
        diagonal_entries = jacobian[:, :: self.size + 1]
        diagonal_entries -= diagonal_entries if self._up_to_diagonal else 1 / self.scale
        return jacobian

    def take_step(
        self, point: FitPoint[TemplateAnsatz], step: RealArray
    ) -> FitPoint[TemplateAnsatz]:
        """Return the point one `step` away."""
        return self.evaluate(point.ansatz.apply_step(step))


class ArrayUnitaryFitProblem(UnitaryFitProblem):
    """The same problem, with the circuit's product and the Jacobian computed by `algebra`."""

    algebra: ArrayAlgebra

    def __init__(self, target: ComplexArray, up_to_diagonal: bool, algebra: ArrayAlgebra) -> None:
        super().__init__(target, up_to_diagonal)
        self.algebra = algebra
        self._target = target

    def _compare_with_target(self, ansatz: TemplateAnsatz) -> _Comparison:
        product = self.algebra.compute_unitary(ansatz) @ dagger(self._target)
        # Rounding shifts the norms of all rotations the same way, which adds up in a wide leaf.
        tile = to_tile(product * (self.scale / np.linalg.norm(product)))
        return loops.compare_with_identity(
            ansatz.bits[:0], ansatz.matrices[:0], tile, self._up_to_diagonal
        )

    def compute_jacobian(
        self, point: FitPoint[TemplateAnsatz], dtype: type[np.floating]
    ) -> RealArray:
        """Return the Jacobian of `UnitaryFitProblem`, as an array of the library of `algebra`."""
        to_rows = _to_off_diagonal_coordinates if self._up_to_diagonal else to_hermitian_coordinates
        jacobian: RealArray = self.algebra.compute_jacobian(
            point.ansatz, self._target, dagger(self._target), to_rows, dtype
        )
        return jacobian


def _to_off_diagonal_coordinates(matrices: ComplexArray) -> RealArray:
    coordinates = to_hermitian_coordinates(matrices)
    coordinates[..., :: matrices.shape[-1] + 1] = 0
    return coordinates


def to_hermitian_coordinates(matrices: ComplexArray) -> RealArray:
    """Flatten Hermitian matrices to real vectors, in which the Pauli words are orthonormal.

    >>> to_hermitian_coordinates(np.array([[0, -1j], [1j, 0]])).round(2)
    array([ 0.  , -0.71,  0.71,  0.  ])
    """
    entries: RealArray = (matrices.real + matrices.imag) / math.sqrt(matrices.shape[-1])
    return entries.reshape(*matrices.shape[:-2], -1)


@dataclass(frozen=True, eq=False)
class FitResult:
    """target ≈ diag(diagonal) · (the template with these rotations).

    `diagonal` is constant unless the fit was up to a diagonal. `error` bounds the Frobenius norm of
    the difference, and so its spectral norm. `charged_error` is the part to charge to the error
    budget: `error` if that exceeds rounding, or else 0.
    """

    template: CircuitTemplate
    rotations: ComplexArray
    diagonal: ComplexArray
    error: float
    charged_error: float
    is_converged: bool

    @property
    def gate_count(self) -> int:
        """The number of two-qubit gates."""
        return len(self.template.pairs)

    def to_dag(self) -> FactorDAG:
        """Return the circuit with the phase of `diagonal[0]`, omitting the other entries."""
        dag = self.template.to_dag(self.rotations, float(np.angle(self.diagonal[0])))
        return dag.with_report(approximation=self.charged_error)


def fit_template(problem: UnitaryFitProblem, start: TemplateAnsatz, limits: FitLimits) -> FitResult:
    """Fit the rotations of the ansatz `start` to the target of `problem`.

    >>> start = CircuitTemplate(2, ((0, 1),) * 3).sample_ansatz(np.random.default_rng(0))
    >>> fit_template(UnitaryFitProblem(np.eye(4)[[0, 2, 1, 3]]), start, FitLimits()).is_converged
    True
    """
    template = start.template
    rounding_error = FIT_RESIDUAL * problem.size
    tolerance = max(rounding_error, limits.tolerance)
    point = solve_least_squares(
        problem, problem.evaluate(start), limits, rounding_error, _INITIAL_DAMPING, problem.algebra
    )
    if (
        tolerance < point.error < TRUST_REGION_ERROR
        and template.num_qubits <= _MAX_TRUST_REGION_QUBITS
    ):
        point = refine_in_trust_region(problem, point, limits, rounding_error)
    error = point.error
    if template.free_angles and error <= tolerance:
        point = problem.evaluate(
            TemplateAnsatz(template, template.canonicalise_angles(point.ansatz.rotations))
        )
    charged_error = error if error > rounding_error else 0.0
    return FitResult(
        template, point.ansatz.rotations, point.phases, error, charged_error, error <= tolerance
    )


def find_first_fit(
    problem: UnitaryFitProblem,
    templates: Iterable[CircuitTemplate],
    rng: np.random.Generator,
    limits: FitLimits,
) -> FitResult | None:
    """Return the first fit that converges, from one random start for each of `templates`."""
    for template in templates:
        if limits.budget.is_expired:
            break
        if (result := fit_template(problem, template.sample_ansatz(rng), limits)).is_converged:
            return result
    return None
