"""The recogniser interface, its input `UnitaryProblem`, and the shared prefilter tests."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    RealArray,
    count_qubits,
    get_diagonals,
)
from khk_compile.synthesis.structure.local_frames import BlockDiagonalForm, find_controls
from khk_compile.synthesis.structure.monomials import MonomialMatrix
from khk_compile.synthesis.structure.plans import Plan
from khk_compile.synthesis.structure.probes import (
    ProbeResponse,
    compute_commutator_maps,
    compute_first_commutators,
)
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import NEGLIGIBLE, PREFILTER_MARGIN

CORNER_SIZE = 5  # the size of the submatrix whose rank `has_singular_corner` tests


@dataclass
class StructurePrefilter:
    """Cheap necessary conditions for structure, evaluated lazily on a stack of unitaries.

    Each `has_*` property is a boolean array with shape (matrices,).
    """

    unitaries: ComplexArray
    tolerance: float
    is_thorough: bool = True  # false at the lowest effort, which skips the slowest prefilters
    probe_count: int = 2  # one is enough for the prefilters that run inside the recursion

    @cached_property
    def response(self) -> ProbeResponse:
        """The action of the unitaries on the probe vectors."""
        return ProbeResponse(self.unitaries, self.probe_count)

    @cached_property
    def has_limited_cone(self) -> BoolArray:
        """Whether some output qubit appears to be outside the light cone of some input qubit."""
        return self.response.compute_min_influence() <= PREFILTER_MARGIN * self.tolerance

    @cached_property
    def has_charge(self) -> BoolArray:
        """Whether U appears to conjugate a sum of one-qubit operators to another such sum."""
        return self._are_dependent(self.response.charge_terms)

    @cached_property
    def has_commuting_axes(self) -> BoolArray:
        """Whether [U σ_a U†, σ_b] can vanish for axes a of input 0 and b of output 0.

        That holds for a Clifford and for a permutation, between any one-qubit gates.
        """
        return self._are_dependent(compute_first_commutators(self.unitaries))

    @cached_property
    def has_special_entries(self) -> BoolArray:
        """Whether column 0 has a zero, or the magnitude of entry (0, 0) recurs on the diagonal.

        This holds for every permutation, and for every matrix that commutes with a Pauli word.
        """
        magnitudes = np.abs(get_diagonals(self.unitaries))
        gaps = np.minimum(
            np.abs(self.unitaries[:, 1:, 0]), np.abs(magnitudes[:, 1:] - magnitudes[:, :1])
        )
        return np.asarray(gaps.min(axis=1) <= 2 * self.tolerance)

    @cached_property
    def has_singular_corner(self) -> BoolArray:
        """Whether the top right submatrix is singular, as for a diagonal plus a low-rank term."""
        if self.unitaries.shape[-1] < 2 * CORNER_SIZE:
            return np.zeros(len(self.unitaries), dtype=bool)
        singular_values = np.linalg.svd(
            self.unitaries[:, :CORNER_SIZE, -CORNER_SIZE:], compute_uv=False
        )
        return np.asarray(singular_values[:, -1] <= self.tolerance)

    @property
    def squared_threshold(self) -> float:
        """The squared residual up to which a matrix is flagged for the exact tests."""
        return NEGLIGIBLE + (PREFILTER_MARGIN * self.tolerance) ** 2

    def _are_dependent(self, rows: RealArray) -> BoolArray:
        """Return, for each matrix, whether its `rows` are nearly linearly dependent."""
        grams = rows @ rows.mT - self.squared_threshold * np.eye(rows.shape[1])
        try:
            np.linalg.cholesky(grams)  # succeeds on a generic stack, and is faster than eigvalsh
        except np.linalg.LinAlgError:
            return np.asarray(np.linalg.eigvalsh(grams)[:, 0] <= 0)
        return np.zeros(len(grams), dtype=bool)


class PlanFunction(Protocol):
    """The callback with which a recogniser plans a submatrix recursively."""

    def __call__(self, unitary: ComplexArray, excluded: tuple[str, ...] = ()) -> Plan:
        """Return the cheapest plan found for `unitary`; at worst, the matrix as a single step.

        The recognisers named in `excluded` are not tried. Nor is the calling recogniser, if
        `unitary` has the size of its own matrix.
        """


@dataclass
class UnitaryProblem:
    """A unitary to plan, its cached properties, and callbacks that plan its submatrices."""

    unitary: ComplexArray
    costs: CostModel
    plan: PlanFunction
    plan_greedily: PlanFunction | None  # stops at the first useful plan; None inside such a search
    cost_bound: int  # only plans with a lower total cost are useful

    @property
    def num_qubits(self) -> int:
        """The number of qubits."""
        return count_qubits(self.unitary)

    @property
    def tolerance(self) -> float:
        """The spectral norm of the residual that one structure test may ignore."""
        return self.costs.tolerance

    @property
    def is_expired(self) -> bool:
        """Whether the time limit has expired."""
        return self.costs.options.is_expired

    @cached_property
    def prefilter(self) -> StructurePrefilter:
        """The prefilter tests for a stack that holds only this unitary."""
        is_thorough = self.costs.options.limits.has_slow_prefilters
        return StructurePrefilter(self.unitary[None], self.tolerance, is_thorough)

    @cached_property
    def response(self) -> ProbeResponse:
        """The action of the unitary on the probe vectors."""
        return ProbeResponse(self.unitary[None])

    @cached_property
    def influences(self) -> BoolArray:
        """Whether each output is in the light cone of each input, with shape (inputs, outputs)."""
        return np.asarray(self.response.compute_influences()[0] > self.tolerance)

    @cached_property
    def matrix_hash(self) -> int:
        """A hash of the matrix, for `PassContext.memo`."""
        return hash(self.unitary.tobytes())

    @cached_property
    def monomial(self) -> MonomialMatrix | None:
        """The matrix as a permutation with phases, or None if it is not one."""
        return MonomialMatrix.from_unitary(self.unitary, self.tolerance)

    @cached_property
    def commutators(self) -> RealArray | None:
        """The `compute_commutator_maps` of the unitary, or None if they rule out commuting axes."""
        if not self.prefilter.has_commuting_axes[0]:
            return None
        return compute_commutator_maps(self.unitary, self.tolerance)

    @cached_property
    def block_form(self) -> BlockDiagonalForm | None:
        """The block-diagonal form of the unitary, or None if it has no control qubit."""
        return find_controls(self.unitary, self.response, self.tolerance)


@dataclass(frozen=True)
class Recogniser[Problem, Result]:
    """A planning function for one kind of structure, and flags that control the search.

    Attributes:
        name: The name by which a `PlanFunction` call excludes it.
        find_plans: Maps a problem to the plans for a matrix, which any prefilter may have flagged,
            or to the plan for a state. None means no plan.
        is_final: Whether any plan from it ends the search.
        is_decisive: Whether a short plan from it ends the search, even if the matrix has controls
            or light cones that later recognisers could use.
        is_change_of_frame: Whether it passes the full matrix back to the planner in other local
            bases. If it returns a plan, the later recognisers have then already run.
        is_reusable: Whether its result is independent of the effort. Its plans are then cached for
            the compilation, unless they contain a dense block.
    """

    name: str
    find_plans: Callable[[Problem], Result]
    is_final: bool = False
    is_decisive: bool = True
    is_change_of_frame: bool = False
    is_reusable: bool = True


type UnitaryRecogniser = Recogniser[UnitaryProblem, Iterable[Plan | None]]
