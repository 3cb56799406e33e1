"""Diagonal unitaries as parity rotations, or as a few multi-controlled phases.

A subcube is the set of basis states in which some control qubits have fixed values. A phase on a
subcube needs no ancilla, and far fewer gates than it has parities. The construction uses X Rz(θ) X
= Rz(-θ): the rotations Rz(θ/2) and Rz(-θ/2) cancel, unless one group of controls conjugates one of
them by X. The rotations themselves need only the other controls. That controlled X may be any
diagonal gate when its controls are not all 1, which makes it cheap.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, RealArray, count_qubits
from khk_compile.linalg.tensors import list_other_qubits
from khk_compile.pauli.matrices import PAULI
from khk_compile.synthesis.structure.diagonal.phases import (
    compute_angles,
    compute_subset_sums,
    mask_to_qubits,
    plan_angles,
    plan_parities,
    wrap_angles,
)
from khk_compile.synthesis.structure.plans import Plan, Subplan, build_local_subplans, compose_plans
from khk_compile.synthesis.structure.recogniser import UnitaryProblem
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import MAX_MONOMIAL_NOISE

_MIN_QUBITS = 4  # on fewer qubits, parity rotations are as cheap
_MAX_SUBCUBES = 8


class _Subcube(NamedTuple):
    """A controlled diagonal on the qubits of `support`. All fields are bit masks of qubits."""

    support: int
    controls: int
    negated: int  # the controls that are active in |0⟩

    def select_monomials(self, masks: IntArray) -> BoolArray:
        """Return which monomial `masks` contain all the controls and lie within the support."""
        return np.asarray((masks & self.controls == self.controls) & (masks & ~self.support == 0))


def plan_diagonal(phases: ComplexArray, costs: CostModel) -> Plan:
    """Return the cheapest plan found for diag(`phases`)."""
    return min(generate_diagonal_plans(phases, costs), key=lambda plan: plan.cost)


def generate_diagonal_plans(phases: ComplexArray, costs: CostModel) -> Iterator[Plan]:
    """Yield plans for diag(`phases`): by parity rotations and, if possible, by subcubes."""
    yield plan_parities(phases, costs)
    if count_qubits(phases) >= _MIN_QUBITS and (plan := _plan_by_subcubes(phases, costs)):
        yield plan


def _plan_by_subcubes(phases: ComplexArray, costs: CostModel) -> Plan | None:
    """Return a plan of a few multi-controlled diagonals and low-weight parities, or None."""
    n, states, angles = count_qubits(phases), np.arange(len(phases)), compute_angles(phases)
    # A coefficient is a sum over up to 2ⁿ angles, and accumulates their noise.
    threshold = min(costs.tolerance * np.sqrt(len(phases)), MAX_MONOMIAL_NOISE)
    if not (decomposition := _find_subcubes(angles, threshold)):
        return None
    cubes, coefficients, remainder = decomposition
    # Remove that noise by a least-squares fit to the angles.
    tables = [
        _evaluate_monomials(states ^ cube.negated, states[cube.select_monomials(states)])
        for cube in cubes
    ]
    is_remaining = np.abs(remainder) > threshold
    design = np.hstack([*tables, _evaluate_monomials(states, states[is_remaining])])
    values = np.concatenate([*coefficients, remainder[is_remaining]])
    values += np.linalg.lstsq(design, wrap_angles(angles - design @ values))[0]
    subplans: list[Subplan] = []
    for cube, table in zip(cubes, tables, strict=True):
        cube_values, values = np.split(values, [table.shape[1]])
        subplans += _plan_subcube(cube, wrap_angles(compute_subset_sums(cube_values, 1)), n, costs)
        angles = angles - table @ cube_values
    plan = compose_plans(n, [*subplans, (plan_parities(np.exp(1j * angles), costs), range(n))])
    # On a coupling graph, the target moves between its controls more often than in a multiplexer.
    return plan._replace(cost=plan.cost + plan.cost // 2 * (costs.options.coupling is not None))


def _find_subcubes(
    angles: RealArray, threshold: float
) -> tuple[list[_Subcube], list[RealArray], RealArray] | None:
    """Greedily extract subcubes from `angles`, viewed as a polynomial in the bits.

    Return the subcubes, the monomial coefficients of each, and those of the low-degree remainder;
    or None. Coefficients up to `threshold` count as zero. In the monomial of highest degree, a
    qubit is a control if the monomial without it is absent, and a negated control if that monomial
    has the opposite coefficient.
    """
    states = np.arange(len(angles))
    cubes: list[_Subcube] = []
    coefficients: list[RealArray] = []
    for _ in range(_MAX_SUBCUBES + 1):
        monomials = wrap_angles(compute_subset_sums(angles, -1))
        degrees = np.bitwise_count(states) * (np.abs(monomials) > threshold)
        support = int(degrees.argmax())
        if degrees[support] < _MIN_QUBITS:
            return (cubes, coefficients, monomials) if cubes else None
        bits = states[(np.bitwise_count(states) == 1) & (states & support > 0)]
        lower_coefficients = monomials[support ^ bits]
        is_positive = np.abs(lower_coefficients) <= threshold
        is_negated = ~is_positive & (
            np.abs(wrap_angles(lower_coefficients + monomials[support])) <= threshold
        )
        cube = _Subcube(support, int(bits @ (is_positive | is_negated)), int(bits @ is_negated))
        if cube.controls.bit_count() < 2:
            return None
        is_inside = cube.select_monomials(states)
        cube_coefficients = (
            wrap_angles(compute_subset_sums(angles[states ^ cube.negated], -1)) * is_inside
        )
        angles = angles - compute_subset_sums(cube_coefficients, 1)[states ^ cube.negated]
        cubes.append(cube)
        coefficients.append(cube_coefficients[is_inside])
    return None


def _evaluate_monomials(states: IntArray, monomials: IntArray) -> RealArray:
    """Return the value of each monomial on each state, with shape (states, monomials)."""
    return np.asarray(states[:, None] & monomials == monomials, dtype=float)


def _plan_subcube(cube: _Subcube, angles: RealArray, n: int, costs: CostModel) -> list[Subplan]:
    """Return the subplans that apply diag(exp(i·angles)) under the controls of `cube`."""
    controls, negated = mask_to_qubits(cube.controls, n), mask_to_qubits(cube.negated, n)
    qubits = controls + mask_to_qubits(cube.support & ~cube.controls, n)
    is_sign = len(angles) == 1 and abs(angles[0] - np.pi) <= costs.tolerance
    if is_sign and (idle_qubits := list_other_qubits(n, qubits)):  # -1 is Rz(2π) on any other qubit
        subplan = (
            plan_controlled_rotation(len(controls), np.array([2 * np.pi]), costs),
            [*qubits, idle_qubits[0]],
        )
    else:
        subplan = plan_controlled_phases(len(controls), angles, costs), qubits
    flips = build_local_subplans([PAULI["X"]] * len(negated), negated)
    return [*flips, subplan, *flips]


def plan_diagonals(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield the plans for a matrix that is diagonal in some local frames."""
    form = problem.block_form
    if form is not None and form.blocks.shape[-1] == 1:
        yield from map(
            form.frames.wrap_plan, generate_diagonal_plans(form.blocks.ravel(), problem.costs)
        )


def plan_controlled_phases(num_controls: int, angles: RealArray, costs: CostModel) -> Plan:
    """Plan diag(exp(i·angles)) on the last qubits, controlled by the first `num_controls`."""
    n = num_controls + count_qubits(angles)
    subplans: list[Subplan] = []
    for width in range(n, 0, -1):
        if len(angles) == 1:  # a controlled phase is a phase gate on the last control
            num_controls -= 1
            angles = np.array([0, angles[0]])
        zero, one = angles.reshape(-1, 2).T
        if np.abs(one - zero).max() > costs.tolerance:
            subplans.append(
                (plan_controlled_rotation(num_controls, one - zero, costs), range(width))
            )
        angles = (zero + one) / 2
    return compose_plans(n, [*subplans, (Plan.from_phase(np.exp(1j * angles[0])), [0])])


def plan_controlled_rotation(num_controls: int, angles: RealArray, costs: CostModel) -> Plan:
    """Plan a multiplexed Z rotation of the last qubit, controlled by the first `num_controls`.

    The qubits in between select the entry of `angles`.
    """
    n = num_controls + count_qubits(angles) + 1
    flip_control_count = _optimize_rotation_split(num_controls, count_qubits(angles))[1]
    if not flip_control_count:
        phases = np.zeros((2**num_controls, len(angles), 2))
        phases[-1] = np.outer(angles, [-1 / 2, 1 / 2])
        return plan_angles(phases.ravel(), costs)
    flip = _plan_reflection(flip_control_count, np.pi / 2, costs)
    half_rotation = plan_controlled_rotation(num_controls - flip_control_count, angles / 2, costs)
    return _conjugate_plan(
        half_rotation.invert(), flip, suffix=[(half_rotation, range(flip_control_count, n))]
    )


def _plan_reflection(num_controls: int, polar_angle: float, costs: CostModel) -> Plan:
    """Plan a controlled cos(θ) Z + sin(θ) X up to a phase, where θ is `polar_angle`.

    If the controls are not all 1, the plan applies some diagonal gate instead of the identity.
    """
    if num_controls == 1:
        gate = np.eye(4, dtype=complex)
        gate[2:, 2:] = np.cos(polar_angle) * PAULI["Z"] + np.sin(polar_angle) * PAULI["X"]
        return Plan.from_matrix(gate, costs.cnot_cost)
    outer_count = _optimize_reflection_split(num_controls)[1]
    if num_controls - outer_count == 1:
        controlled_z = _plan_reflection(1, 0, costs)
    else:
        controlled_z = plan_controlled_rotation(
            num_controls - outer_count, np.array([np.pi]), costs
        )
    return _conjugate_plan(controlled_z, _plan_reflection(outer_count, polar_angle / 2, costs))


def _conjugate_plan(inner: Plan, outer: Plan, suffix: Sequence[Subplan] = ()) -> Plan:
    """Return `outer`, `inner`, the inverse of `outer`, and the subplans `suffix`, in that order.

    `inner` and `outer` share only their last qubit.
    """
    inner_start = len(outer.output_wires) - 1
    n = inner_start + len(inner.output_wires)
    wires = [*range(inner_start), n - 1]
    return compose_plans(
        n, [(outer, wires), (inner, range(inner_start, n)), (outer.invert(), wires), *suffix]
    )


@cache
def _optimize_rotation_split(num_controls: int, num_selectors: int) -> tuple[int, int]:
    """Return the minimum CNOT count of a controlled rotation, and the control count of its X.

    A control count of 0 means that a single multiplexer is cheapest.
    """
    width = num_controls + num_selectors
    candidates = [(2**width if width else 0, 0)]
    for flip_control_count in range(1, num_controls + 1):
        half_cost = _optimize_rotation_split(num_controls - flip_control_count, num_selectors)[0]
        candidates.append(
            (
                2 * _optimize_reflection_split(flip_control_count)[0] + 2 * half_cost,
                flip_control_count,
            )
        )
    return min(candidates)


@cache
def _optimize_reflection_split(num_controls: int) -> tuple[int, int]:
    """Return the minimum CNOT count of a controlled reflection, and its outer control count."""
    candidates = [(1, 0)] if num_controls == 1 else []
    for outer_count in range(1, num_controls):
        inner_count = num_controls - outer_count
        inner_cost = 1 if inner_count == 1 else _optimize_rotation_split(inner_count, 0)[0]
        candidates.append(
            (2 * _optimize_reflection_split(outer_count)[0] + inner_cost, outer_count)
        )
    return min(candidates)
