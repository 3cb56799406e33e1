"""Permutations of the basis states with phases: adders, and any other as a Beneš network.

That network (De Vos and Van Rentergem, Adv. Math. Commun. 2, 183) has 2n - 1 single-target gates,
each of which flips one bit as a function of the others. Each is built up to a diagonal, and the
diagonals are commuted to the end.

An adder changes its top bit only by XOR with the carry. In the X basis of that bit, this is a sign
(-1)^carry on the other qubits. The carry is (a + b - sum) / 2^k, so the sign is a product of one
phase for each input bit and each output bit, and the remainder is a shorter adder. Repeating this
gives addition in the Fourier basis (Draper, quant-ph/0008033), for any qubit order and controls.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from khk_compile.gates.gate_matrices import HADAMARD
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, RealArray, count_qubits
from khk_compile.linalg.tensors import list_other_qubits
from khk_compile.pauli.matrices import PAULI, PAULI_MATRICES
from khk_compile.synthesis.structure.controlled.uniform_controls import plan_uniformly_controlled
from khk_compile.synthesis.structure.diagonal.phases import plan_angles
from khk_compile.synthesis.structure.diagonal.subcubes import plan_diagonal
from khk_compile.synthesis.structure.monomials import MonomialMatrix, unpack_bits
from khk_compile.synthesis.structure.plans import (
    Plan,
    Subplan,
    build_local_subplans,
    build_permutation_subplan,
    compose_plans,
)
from khk_compile.synthesis.structure.recogniser import UnitaryProblem
from khk_compile.target.cost_model import CostModel

_BASE_CASE_QUBITS = 2  # two-qubit synthesis is already optimal


def plan_reversible(monomial: MonomialMatrix, costs: CostModel, cost_bound: int) -> Plan | None:
    """Return a Beneš network for `monomial`, or None if its cost reaches `cost_bound`."""
    images, angles = monomial
    n, states = count_qubits(images), np.arange(len(images))
    subplans: list[Subplan] = []
    current_states, phases = states, np.ones(len(states), dtype=complex)
    for qubit, flips in _build_benes_network(images):
        if flips.any():
            by_target = np.moveaxis(states.reshape([2] * n), qubit, -1).reshape(-1, 2)
            plan, omitted_phases = _plan_flip(flips[by_target[:, 0]], costs)
            subplans.append((plan, [*list_other_qubits(n, [qubit]), qubit]))
            if sum(plan.cost for plan, _ in subplans) >= cost_bound:
                return None
            current_states = current_states ^ flips[current_states] << (n - 1 - qubit)
            phases /= omitted_phases.ravel()[np.argsort(by_target.ravel())][current_states]
    diagonal = np.exp(1j * (angles - np.angle(phases)))[np.argsort(images)]
    return compose_plans(n, [*subplans, (plan_diagonal(diagonal, costs), range(n))])


def _build_benes_network(images: IntArray) -> list[tuple[int, BoolArray]]:
    """Return the stages of the permutation `images` in time order.

    A stage is a target qubit, and a mask of the basis states in which it is flipped.
    """
    n, states = count_qubits(images), np.arange(len(images))
    input_stages, output_stages = [], []
    for qubit in range(n - 1):
        bit = 1 << (n - 1 - qubit)
        middle_bits = _assign_middle_bits(images, bit)
        input_flips, output_flips = middle_bits != (states & bit > 0), np.empty_like(middle_bits)
        output_flips[images] = middle_bits != (images & bit > 0)
        input_stages.append((qubit, input_flips))
        output_stages.append((qubit, output_flips))
        images = (images ^ output_flips[images] * bit)[states ^ input_flips * bit]
    return [*input_stages, (n - 1, images != states), *reversed(output_stages)]


def _assign_middle_bits(images: IntArray, bit: int) -> BoolArray:
    """Return the value of `bit` for each state in the middle of the Beneš network.

    This is a 2-colouring: states whose inputs or outputs differ only in `bit` get different values.
    """
    targets, sources = images.tolist(), np.argsort(images).tolist()
    middle_bits: dict[int, bool] = {}
    for state in range(len(targets)):
        while state not in middle_bits:
            middle_bits[state], middle_bits[state ^ bit] = False, True
            state = sources[targets[state ^ bit] ^ bit]
    return np.array([middle_bits[state] for state in range(len(targets))])


def _plan_flip(flips: BoolArray, costs: CostModel) -> tuple[Plan, ComplexArray]:
    """Plan X on the last qubit for the control states in `flips`, up to a diagonal.

    Return the plan, and the diagonal that must follow it, with shape (control states, 2).
    """
    n = count_qubits(flips) + 1
    hadamard = (Plan.from_matrix(HADAMARD, 0), [n - 1])
    rotation = plan_angles(np.outer(flips, [-np.pi / 2, np.pi / 2]).ravel(), costs)
    gates, phases = plan_uniformly_controlled(PAULI_MATRICES[flips.astype(int)], costs)
    if gates.cost < rotation.cost:
        return gates, phases
    # A rotation by π about X is a flip times a phase.
    return compose_plans(n, [hadamard, (rotation, range(n)), hadamard]), np.outer(1j**flips, [1, 1])


def plan_permutations(problem: UnitaryProblem) -> Iterator[Plan | None]:
    """Yield the Beneš network of a monomial matrix."""
    if problem.monomial is not None:
        yield plan_reversible(problem.monomial, problem.costs, problem.cost_bound)


class _TargetEliminator:
    """Factors a monomial matrix into prefix subplans, a smaller monomial and suffix subplans."""

    def __init__(self, monomial: MonomialMatrix, num_qubits: int, costs: CostModel) -> None:
        self.remainder = monomial
        self._costs = costs
        self.inputs, self.outputs = list(range(num_qubits)), list(range(num_qubits))
        self.prefix: list[Subplan] = []
        self.suffix: list[Subplan] = []  # in reverse time order
        self.removed_outputs: dict[int, int] = {}  # the output qubit of each removed input qubit

    def find_targets(self) -> Iterator[tuple[int, int, IntArray]]:
        """Yield each input whose flip changes exactly one output bit, always the same one.

        Each item is the input index, the output index, and input XOR output for each state of the
        other inputs.
        """
        n = len(self.inputs)
        images = self.remainder.images
        for source in range(n):
            zero, one = _split_by_qubit(images, source)
            changes = zero ^ one
            if int(changes[0]).bit_count() == 1 and (changes == changes[0]).all():
                yield source, n - int(changes[0]).bit_length(), np.sign(zero & changes)

    def extract_phases(self) -> None:
        """Move the remainder's phases into a diagonal in the prefix and one in the suffix."""
        before, after = self._plan_phases(self.remainder, is_controlled=False)
        self.prefix.append((before, list(self.inputs)))
        self.suffix.append((after, list(self.outputs)))
        self.remainder = self.remainder._replace(angles=np.zeros(len(self.remainder.angles)))

    def remove_target(self, source: int, image: int, flips: IntArray) -> None:
        """Remove the target with input index `source` and output index `image` from the remainder.

        Unless `flips` is constant, the phases must have been extracted first.
        """
        n = len(self.inputs)
        images, angles = self.remainder
        qubit = self.inputs.pop(source)
        output = self.outputs.pop(image)
        self.removed_outputs[qubit] = output
        zero, one = _split_by_qubit(angles, source)
        if flips.min() < flips.max():
            self.prefix += build_local_subplans([HADAMARD], [qubit])
            self.suffix += build_local_subplans([HADAMARD], [output])
            one = zero + np.pi * flips
        elif flips[0]:
            self.suffix += build_local_subplans([PAULI["X"]], [output])
        other_bits = np.delete(unpack_bits(_split_by_qubit(images, source)[0], n), image, axis=1)
        self.remainder = MonomialMatrix(other_bits @ (1 << np.arange(n - 1)[::-1]), zero)
        before, after = self._plan_phases(
            self.remainder._replace(angles=one - zero), is_controlled=True
        )
        self.prefix.append((before, [qubit, *self.inputs]))
        self.suffix.append((after, [output, *self.outputs]))

    def _plan_phases(self, monomial: MonomialMatrix, is_controlled: bool) -> tuple[Plan, Plan]:
        """Return the cheapest pair of diagonals, before and after `monomial`, for its phases.

        With `is_controlled`, both have an extra control as their first qubit.
        """

        def plan_phases(angles: RealArray) -> Plan:
            full_angles = (
                np.concatenate([np.zeros_like(angles), angles]) if is_controlled else angles
            )
            return plan_diagonal(np.exp(1j * full_angles), self._costs)

        def split_phases(output_angles: RealArray) -> tuple[Plan, Plan]:
            return plan_phases(angles - output_angles[images]), plan_phases(output_angles)

        n = len(self.inputs)
        images, angles = monomial
        candidates = []
        if (bit_angles := monomial.fit_output_angles()) is not None:
            candidates.append(split_phases(unpack_bits(np.arange(len(images)), n) @ bit_angles))
        # A general diagonal seldom costs less than two controlled phases per qubit.
        if (
            not candidates
            or _sum_costs(candidates[0]) > 4 * n * self._costs.cnot_cost
            or n <= _BASE_CASE_QUBITS + 1
        ):
            candidates += [
                split_phases(np.zeros(len(images))),
                split_phases(angles[images.argsort()]),
            ]
        return min(candidates, key=_sum_costs)

    def has_phases(self) -> bool:
        """Return whether the remainder has phases other than a global one."""
        phases = np.exp(1j * self.remainder.angles)
        return bool(np.abs(phases - phases[0]).max() > self._costs.tolerance)


def _sum_costs(plans: Iterable[Plan]) -> int:
    return sum(plan.cost for plan in plans)


def _split_by_qubit(values: RealArray, qubit: int) -> tuple[RealArray, RealArray]:
    """Return the `values` of the states in which `qubit` is 0, and of those in which it is 1."""
    zero, one = values.reshape(2**qubit, 2, -1).swapaxes(0, 1).reshape(2, -1)
    return zero, one


def plan_carries(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield a plan for an adder-like permutation, by removing its target qubits one at a time."""
    if problem.monomial is None:
        return
    n = problem.num_qubits
    eliminator = _TargetEliminator(problem.monomial, n, problem.costs)
    while len(eliminator.inputs) > _BASE_CASE_QUBITS:
        targets = sorted(eliminator.find_targets(), key=lambda target: np.ptp(target[2]))
        has_constant_flip = bool(targets) and not np.ptp(targets[0][2])
        if eliminator.has_phases() and not has_constant_flip:
            eliminator.extract_phases()
        if not targets:
            break
        eliminator.remove_target(*targets[0])
        if (
            _sum_costs(plan for plan, _ in eliminator.prefix + eliminator.suffix)
            >= problem.cost_bound
        ):
            return
    if eliminator.prefix:
        remainder_plan = problem.plan(eliminator.remainder.to_dense())
        permutation = build_permutation_subplan(
            [*eliminator.removed_outputs, *eliminator.inputs],
            [*eliminator.removed_outputs.values(), *eliminator.outputs],
        )
        yield compose_plans(
            n,
            [
                *eliminator.prefix,
                (remainder_plan, eliminator.inputs),
                permutation,
                *reversed(eliminator.suffix),
            ],
        )
