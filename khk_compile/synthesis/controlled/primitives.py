"""Circuits for a flip, a Z rotation and a phase under any number of controls.

All of them conjugate a diagonal gate by a permutation, which may therefore be right only up to a
diagonal: a Toffoli gate then takes three CNOTs. If an outer gate already requires some controls
to hold, their values are known wherever the result matters. They then serve as *conditionally
clean* ancillas (Khattar and Gidney, arXiv:2407.17966).
"""

import cmath
import math
from collections import deque
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from khk_compile.gates.cz import CX
from khk_compile.ir import Factor
from khk_compile.ir.circuits import invert_factors
from khk_compile.ir.factors import make_block
from khk_compile.ir.parameters import Angle, Expression
from khk_compile.ir.pauli_rotation import make_phase, make_rotation
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.pauli.matrices import PAULI
from khk_compile.tolerances import ONE_QUBIT_ROUNDING

type Control = tuple[int, int]  # a qubit and the value for which it holds; also a known qubit

_MAX_DIRECT_CONTROLS = 3  # up to here, one more control of a rotation costs less than an AND
_MAX_DIRECT_FLIP_CONTROLS = 5  # up to here, a flip gains nothing from ancillas
_MAX_COUNTER_QUBITS = 48


class Ancillas(NamedTuple):
    """The qubits that a circuit may use and must restore, in order of preference.

    Attributes:
        clean: Qubits in |0⟩.
        borrowed: Qubits in any state.
        is_shallow: Whether ANDs form a tree of logarithmic depth, and not chains, which need
            fewer SWAPs on a device.
        is_routed: Whether a device may lack the triangle of couplings for a three-qubit phase.
    """

    clean: Sequence[int] = ()
    borrowed: Sequence[int] = ()
    is_shallow: bool = False
    is_routed: bool = False


def add_controls(matrix: ComplexArray, values: Sequence[int]) -> ComplexArray:
    """Return `matrix` under controls with these `values`, which are the most significant bits."""
    result = np.eye(len(matrix) << len(values), dtype=complex)
    start = len(matrix) * sum(value << bit for bit, value in enumerate(reversed(values)))
    result[start : start + len(matrix), start : start + len(matrix)] = matrix
    return result


def build_conjunction(
    controls: Sequence[Control], workspace: Sequence[Control], count: int, is_shallow: bool
) -> tuple[list[Factor], list[Control]]:
    """Return gates that reduce `controls` to at most `count` with the same AND, and those.

    Each AND takes three CNOTs. The gates change the controls too, until they are inverted.

    Args:
        controls: The conditions to combine.
        workspace: Qubits with known values: at least one, or two if `count` is 1.
        count: The largest number of controls to return.
        is_shallow: As in `Ancillas`.
    """
    gates: list[Factor] = []
    freed: list[Control] = []  # the inputs of ANDs; they are known where the result holds
    available = list(workspace)

    def conjoin(outer: Control, inner: Control, target: Control) -> Control:
        gates.extend(_build_reflection([outer, inner], target[0], math.pi / 2))
        freed.extend((outer, inner))
        return target[0], 1 - target[1]

    def reduce_group(group: list[Control], result_count: int) -> list[Control]:
        """Combine `group` on the qubits of `available`, which suffice."""
        queue = deque(group)
        if not is_shallow:
            queue.clear()
            for indices in np.array_split(np.arange(len(group)), max(result_count, 2)):
                chain = [group[index] for index in indices]
                while len(chain) > 1:
                    chain[:2] = [conjoin(chain[1], chain[0], available.pop(0))]
                queue.extend(chain)
        while len(queue) > result_count:
            queue.append(conjoin(queue.popleft(), queue.popleft(), available.pop(0)))
        return list(queue)

    remaining = list(controls)
    results: list[Control] = []
    reserved: list[Control] = []  # each receives the AND of one result and of all later ones
    while len(remaining) - len(available) > max(1, count - len(results)):
        if len(results) >= count - 1:
            reserved.append(available.pop(0))
        size = len(available) + 1
        freed.clear()
        results += reduce_group(remaining[:size], 1)
        del remaining[:size]
        available = freed[::-1][: None if is_shallow else 2]
    last = reduce_group(remaining, max(1, count - len(results)))
    while reserved:
        last = [conjoin(results.pop(), last[0], reserved.pop())]
    return gates, results + last


def build_flip(controls: Sequence[Control], target: int, ancillas: Ancillas) -> list[Factor]:
    """Return an X on `target` under `controls`, up to a diagonal and a permutation.

    The permutation is of `ancillas.borrowed`, under the controls. With k > 5 controls it takes
    6k - 16 CNOTs, and down to 4k - 6 with borrowed qubits.
    """
    if len(controls) <= _MAX_DIRECT_FLIP_CONTROLS or not ancillas.borrowed:
        return _build_reflection(controls, target, math.pi / 2, ancillas.is_shallow)
    ancilla, *other_ancillas = ancillas.borrowed
    prefix = _build_reflection(controls[-2:], target, math.pi / 4)
    prefix += _build_reflection([(ancilla, 1)], target, 0.0)
    toggle = build_flip(controls[:-2], ancilla, ancillas._replace(borrowed=other_ancillas))
    return conjugate(toggle, prefix)


def _build_reflection(
    controls: Sequence[Control], target: int, polar_angle: float, is_shallow: bool = False
) -> list[Factor]:
    """Return cos(θ) Z + sin(θ) X under `controls` up to a phase, where θ is `polar_angle`.

    Where the controls do not hold, the gates are diagonal. The reflection at θ/2 maps Z to the
    result, and cancels against its inverse if the Z is not applied.
    """
    if len(controls) == 1:
        ((control, value),) = controls
        return [make_block((control, target), _get_reflection_matrix(value, polar_angle))]
    outer_count = _count_outer_controls(len(controls))
    outer, inner = controls[:outer_count], controls[outer_count:]
    if len(inner) == 1:
        middle = _build_reflection(inner, target, 0.0)
    else:
        middle = _build_direct_rotation(inner, target, math.pi, outer, is_shallow)
    return conjugate(middle, _build_reflection(outer, target, polar_angle / 2))


@cache
def _get_reflection_matrix(control_value: int, polar_angle: float) -> ComplexArray:
    reflection = math.cos(polar_angle) * PAULI["Z"] + math.sin(polar_angle) * PAULI["X"]
    return add_controls(reflection, [control_value])


def _count_outer_controls(control_count: int) -> int:
    """Return how many controls of a reflection belong to its outer gates."""
    return min(control_count // 2, 3)


def _count_flip_cnots(control_count: int) -> int:
    """Return the CNOT count of `build_flip` without borrowed qubits."""
    return (1, 3, 6, 10)[control_count - 1] if control_count < 5 else 6 * control_count - 16


def build_rotation(
    controls: Sequence[Control], target: int, angle: Angle, ancillas: Ancillas
) -> list[Factor]:
    """Return Rz(`angle`) on `target` under `controls`.

    With k > 7 controls it takes 12k - 52 CNOTs, down to 8k - 20 with borrowed qubits, and 6k - 10
    with a clean one. Some controls flip the target between two opposite half rotations.
    """
    count = len(controls)
    if count <= _MAX_DIRECT_CONTROLS or ancillas.clean:
        workspace = [(qubit, 0) for qubit in ancillas.clean]
        return _build_direct_rotation(controls, target, angle, workspace, ancillas.is_shallow)
    if ancillas.is_shallow:  # borrowed qubits form a chain
        ancillas = ancillas._replace(borrowed=())
    flip_count = count - 2 if count <= 5 else min(count - 3, 5 + 2 * len(ancillas.borrowed))
    outer, inner = controls[:flip_count], controls[flip_count:]
    half = _build_direct_rotation(inner, target, angle / 2, outer, ancillas.is_shallow)
    return conjugate(invert_factors(half), build_flip(outer, target, ancillas)) + half


def _build_direct_rotation(
    controls: Sequence[Control],
    target: int,
    angle: Angle,
    workspace: Sequence[Control],
    is_shallow: bool,
) -> list[Factor]:
    """Return Rz(`angle`) under `controls`, as a multiplexer on their ANDs in `workspace`."""
    prefix, controls = build_conjunction(controls, workspace, _MAX_DIRECT_CONTROLS, is_shallow)
    angles = [angle]
    for _, value in controls:
        angles = [part * sign for part in angles for sign in (0.5, 0.5 - value)]
    return conjugate(build_multiplexer([q for q, _ in controls], target, angles), prefix)


def build_multiplexer(
    selectors: Sequence[int], target: int, parity_angles: Sequence[Angle]
) -> list[Factor]:
    """Return a rotation about Z on `target` times Z on each subset of `selectors`.

    `parity_angles` has the angle for each subset, by its bit mask; the first selector is the most
    significant bit. The subsets are visited in Gray code order, except those with no angle.
    """
    gates: list[Factor] = []
    current_mask = 0
    for step in range(len(parity_angles) + 1):
        mask = step ^ (step >> 1) if step < len(parity_angles) else 0
        angle = parity_angles[mask] if step < len(parity_angles) else None
        if angle == 0:
            continue
        for bit, selector in enumerate(reversed(selectors)):
            if (mask ^ current_mask) >> bit & 1:
                gates.append(make_block((selector, target), CX.matrix))
        current_mask = mask
        if angle is not None:
            gates.append(_make_z_rotation(target, angle))
    return gates


def _make_z_rotation(qubit: int, angle: Angle) -> Factor:
    if isinstance(angle, Expression):
        return make_rotation((qubit,), "Z", angle)
    phase = cmath.exp(0.5j * angle)
    return make_block((qubit,), np.array([[phase.conjugate(), 0], [0, phase]]))


def build_phase(controls: Sequence[Control], angle: Angle, ancillas: Ancillas) -> list[Factor]:
    """Return the phase exp(i·`angle`) under `controls`. With π, that is a multi-controlled Z."""
    is_sign = angle in (math.pi, -math.pi)
    if len(controls) > _MAX_DIRECT_CONTROLS and ancillas.clean:
        workspace = [(qubit, 0) for qubit in ancillas.clean]
        prefix, controls = build_conjunction(
            controls, workspace, _MAX_DIRECT_CONTROLS, ancillas.is_shallow
        )
        if ancillas.is_routed and len(controls) == 3:
            return conjugate(_build_phase_on_line(controls, angle), prefix)
        return conjugate(build_phase(controls, angle, Ancillas()), prefix)
    if is_sign and 0 < len(controls) <= _MAX_DIRECT_CONTROLS:
        qubits, values = zip(*controls, strict=True)
        return [make_block(qubits, add_controls(-np.eye(1), values))]
    if is_sign and len(controls) > 4 and ancillas.borrowed:  # -1 is Rz(2π) on any qubit
        target, *others = ancillas.borrowed
        return build_rotation(controls, target, math.tau, ancillas._replace(borrowed=others))
    gates: list[Factor] = []
    while controls and (isinstance(angle, Expression) or abs(angle) > ONE_QUBIT_ROUNDING):
        size = _select_counter_sizes(len(controls), ancillas.is_shallow)[-1]
        controls, counter = controls[:-size], controls[-size:]
        if size == 1:
            ((target, value),) = counter
            gates += build_rotation(controls, target, angle * (2 * value - 1), ancillas)
        else:
            gates += _build_overflow_phase(controls, counter, angle, ancillas)
        angle *= 0.5**size
        ancillas = ancillas._replace(borrowed=[*(q for q, _ in counter), *ancillas.borrowed])
    return gates if controls else [*gates, make_phase(angle)]


def _build_phase_on_line(controls: Sequence[Control], angle: Angle) -> list[Factor]:
    """Return the phase `angle` under three `controls`, in eight CNOTs between neighbours."""
    a, b, c = (qubit for qubit, _ in controls)
    cnots = [make_block(pair, CX.matrix) for pair in ((a, b), (b, c))]
    gates = [make_phase(angle / 8), *(_make_z_rotation(qubit, angle / 4) for qubit in (a, b, c))]
    gates += [*cnots, _make_z_rotation(b, -angle / 4)]
    for sign in (1, -1, -1):  # the last qubit holds a ⊕ b ⊕ c, then a ⊕ c, then b ⊕ c
        gates += [_make_z_rotation(c, angle * sign / 4), *cnots]
    return conjugate(gates, [make_block((q,), PAULI["X"]) for q, value in controls if not value])


def _build_overflow_phase(
    controls: Sequence[Control], counter: Sequence[Control], angle: Angle, ancillas: Ancillas
) -> list[Factor]:
    """Return the phase `angle` · ([`counter` holds] - 2^-len(`counter`)) under `controls`.

    That is the change of a phase gradient when the counter is incremented: a constant, except
    where it overflows. A few controls act on the increment, and the others on the gradient.
    """
    outer, inner = controls[: 2 + ancillas.is_shallow], controls[2 + ancillas.is_shallow :]
    if ancillas.is_shallow:
        ancillas = ancillas._replace(borrowed=())
    increment: list[Factor] = []
    for bit in reversed(range(len(counter))):
        increment += build_flip([*outer, *counter[:bit]], counter[bit][0], ancillas)
    prefix, flags = build_conjunction(inner, outer, 1, ancillas.is_shallow)
    rotations: list[Factor] = []
    for bit, (target, value) in enumerate(counter):
        step = angle * ((2 * value - 1) * 2.0 ** (bit - len(counter)))
        rotations += _build_direct_rotation(flags, target, step, (), False)
    gradient = conjugate(rotations, prefix)
    return conjugate(invert_factors(gradient), increment) + gradient


@cache
def _select_counter_sizes(control_count: int, is_shallow: bool) -> list[int]:
    """Return how many controls `build_phase` removes first, for 0 to `control_count` controls."""
    outer_count = 2 + is_shallow
    sizes = [0]
    costs = [0]
    for count in range(1, control_count + 1):
        rotation_cost = (0, 2, 4, 8, 14, 20, 28, 36)[count - 1] if count < 9 else 12 * count - 64
        candidates = [(rotation_cost + costs[-1], 1)]
        increment_cost = _count_flip_cnots(outer_count)
        for size in range(2, min(count - outer_count, _MAX_COUNTER_QUBITS)):
            increment_cost += _count_flip_cnots(outer_count + size - 1)
            gradient_cost = 6 * (count - size - outer_count - 1) + 2 * size
            candidates.append((2 * (increment_cost + gradient_cost) + costs[count - size], size))
        costs.append(min(candidates)[0])
        sizes.append(min(candidates)[1])
    return sizes


def conjugate(middle: Sequence[Factor], prefix: Sequence[Factor]) -> list[Factor]:
    """Return `prefix`, `middle` and the inverse of `prefix`, in time order."""
    return [*prefix, *middle, *invert_factors(prefix)]
