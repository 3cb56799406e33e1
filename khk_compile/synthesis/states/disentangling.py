"""Problems and plans for states, and the bookkeeping for disentangling one qubit at a time.

A circuit is built from its end: each factor is undone on the target columns, until some qubit is in
|0⟩. That qubit is then released, which halves the columns. An ancilla is a qubit that starts in
|0⟩, and the other qubits are inputs.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.core.options import Options
from khk_compile.ir import Block, Factor
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, compute_polar_factor, count_qubits, dagger
from khk_compile.linalg.norms import compute_spectral_norm
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.target.coupling import is_connected
from khk_compile.tolerances import STATE_NOISE


@dataclass(frozen=True, eq=False)
class StateProblem:
    """The `columns` to prepare within `tolerance`, in fewer native gates than `cost_bound`.

    `columns` has shape (2ⁿ, 2ᵐ). The qubits are numbered from 0, also in `options`, and the last m
    of them are the inputs.
    """

    columns: ComplexArray
    options: Options
    tolerance: float
    cost_bound: float = math.inf

    @property
    def num_qubits(self) -> int:
        """The number n of output qubits."""
        return count_qubits(self.columns.T)

    @property
    def input_count(self) -> int:
        """The number m of qubits that do not start in |0⟩."""
        return count_qubits(self.columns)


class StatePlan(NamedTuple):
    """Factors in time order, which may include smaller Isometries, and their truncation error."""

    factors: list[Factor]
    error: float = 0.0
    methods: tuple[str, ...] = ()

    def expand_isometries(
        self,
        plan_isometry: "Callable[[StateProblem], StatePlan | None]",
        options: Options,
        tolerance: float,
    ) -> "StatePlan":
        """Return this plan with each Isometry replaced by its plan from `plan_isometry`, if any.

        The total error stays within `tolerance`, which is divided evenly among the Isometries.
        """
        factors = list[Factor]()
        error = self.error
        methods = self.methods
        remaining_count = sum(isinstance(f, Isometry) and len(f.qubits) > 1 for f in self.factors)
        for factor in self.factors:
            subplan = None
            if isinstance(factor, Isometry):
                error_budget = max((tolerance - error) / max(remaining_count, 1), STATE_NOISE)
                remaining_count -= len(factor.qubits) > 1
                subplan = plan_isometry(
                    StateProblem(factor.columns, options.restrict_to(factor.qubits), error_budget)
                )
            if subplan is None:
                factors.append(factor)
                continue
            factors += (subfactor.map_qubits(factor.qubits) for subfactor in subplan.factors)
            error += subplan.error if subplan.error > STATE_NOISE else 0.0
            methods += subplan.methods
        return StatePlan(factors, error, methods)


class Disentangler:
    """The columns that remain on `active_qubits` after undoing the last factors of a circuit."""

    def __init__(self, problem: StateProblem) -> None:
        self.problem, self.columns = problem, problem.columns
        self.active_qubits = list(range(problem.num_qubits))
        self._reversed_factors: list[Factor] = []
        self.discarded_weight = 0.0

    @property
    def has_released_qubits(self) -> bool:
        """Whether `release_qubit` has removed any qubit."""
        return len(self.active_qubits) < self.problem.num_qubits

    def unfold(self, qubits: Sequence[int]) -> ComplexArray:
        """Return the columns reshaped to a matrix with one row for each basis state of `qubits`."""
        return unfold_columns(self.columns, [self.active_qubits.index(qubit) for qubit in qubits])

    def find_releasable_qubits(self) -> list[int]:
        """Return the active ancillas whose removal leaves the other active qubits connected."""
        if len(self.active_qubits) == 1:
            return []
        options = self.problem.options
        ancillas = self.active_qubits[: len(self.active_qubits) - self.problem.input_count]
        if options.coupling is None or not is_connected(self.active_qubits, options):
            return ancillas
        cut_vertices = set(nx.articulation_points(options.coupling.subgraph(self.active_qubits)))
        return [qubit for qubit in ancillas if qubit not in cut_vertices]

    @property
    def error_budget(self) -> float:
        """The norm that the next release may discard, if each later one discards as much.

        The components that two releases discard are orthogonal, so their errors add in quadrature.
        """
        sine = to_sine(self.problem.tolerance)
        release_count = max(len(self.active_qubits) - max(self.problem.input_count, 1), 1)
        return math.sqrt(max(sine**2 - self.discarded_weight, 0) / release_count)

    def undo_factors(
        self, factors: Iterable[Factor], qubits: Sequence[int], matrix: ComplexArray
    ) -> None:
        """Record `factors`, and apply the inverse of their product to `qubits` of the columns.

        `matrix` is that product, or the stack of its diagonal blocks.
        """
        self._reversed_factors += reversed(list(factors))
        indices = [self.active_qubits.index(qubit) for qubit in qubits]
        self.columns = apply_matrix(dagger(matrix), indices, self.columns)

    def undo_factor(self, factor: Factor) -> None:
        """Record `factor`, and apply its inverse to the columns."""
        self.undo_factors([factor], factor.qubits, factor.unitary())

    def measure_discarded(self, columns: ComplexArray) -> float:
        """Return the error of discarding `columns`: their spectral norm."""
        return compute_spectral_norm(columns)

    def release_qubit(self, qubit: int) -> None:
        """Project `qubit` onto |0⟩ and remove it, adding the discarded weight to the error."""
        halves = self.columns.reshape(2 ** self.active_qubits.index(qubit), 2, -1)
        column_count = self.columns.shape[1]
        self.columns = halves[:, 0].reshape(-1, column_count)
        self.discarded_weight += self.measure_discarded(halves[:, 1].reshape(-1, column_count)) ** 2
        self.active_qubits.remove(qubit)

    def release_unentangled(self, qubit: int) -> None:
        """Rotate the unentangled `qubit` to |0⟩, and release it."""
        direction = compute_principal_vectors(self.unfold([qubit]))
        self.undo_factor(Block((qubit,), spinors.to_matrices(direction)))
        self.release_qubit(qubit)

    def release_product(self) -> StatePlan:
        """Release all qubits but the last as unentangled, and return the plan."""
        for qubit in self.active_qubits[:-1]:
            self.release_unentangled(qubit)
        return self.build_plan()

    def build_plan(self) -> StatePlan:
        """Return the plan: an Isometry for the remaining columns, then the recorded factors."""
        remainder = Isometry.from_columns(self.active_qubits, compute_polar_factor(self.columns))
        error = to_distance(math.sqrt(self.discarded_weight))
        return StatePlan([remainder, *self._reversed_factors[::-1]], error)


def unfold_columns(columns: ComplexArray, qubits: Sequence[int]) -> ComplexArray:
    """Reshape `columns` to a matrix whose rows are indexed by the basis states of `qubits`.

    The other qubits and the original columns index its columns.
    """
    tensor = columns.reshape(*[2] * count_qubits(columns.T), -1)
    return np.moveaxis(tensor, qubits, range(len(qubits))).reshape(2 ** len(qubits), -1)


def compute_principal_vectors(matrices: ComplexArray) -> ComplexArray:
    """Return the leading left singular vector of each matrix in `matrices`."""
    directions: ComplexArray = np.linalg.eigh(matrices @ dagger(matrices))[1][..., -1]
    return directions


def to_sine(distance: float) -> float:
    """Return the norm that a projection may discard, for normalised states `distance` apart."""
    return math.sin(2 * math.asin(min(distance, 1) / 2))


def to_distance(sine: float) -> float:
    """Return the distance between a state and its normalised projection, which discards `sine`."""
    return 2 * math.sin(math.asin(min(sine, 1)) / 2)
