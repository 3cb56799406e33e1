"""Remove redundant Euler angles, by moving rotations through the two-qubit gates."""

import math
from functools import lru_cache
from itertools import product

import numpy as np

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.gates import GateKey, NativeGate
from khk_compile.ir import FactorDAG, OneQubitGate, TwoQubitGate
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.stack import QUBIT_DTYPE
from khk_compile.linalg.arrays import ComplexArray, IntArray, compute_max_entry, dagger
from khk_compile.linalg.jit import compile_when_hot, leaf
from khk_compile.pauli.matrices import word_to_matrix
from khk_compile.tolerances import DISCRETE_ANGLE, GIMBAL_LOCK

# An axis is 1, 2 or 3 for X, Y or Z, and is negated for the inverse rotation. 0 is no axis.
_X, _Y, _Z = 1, 2, 3
# The codes of a node that is not a two-qubit gate. Any other code is an index into the rules.
_ONE_QUBIT_GATE, _WIDE_FACTOR = -1, -2
# The columns of a one-qubit gate's link: where its rotation can move, and about which axes.
_DESTINATION, _SOURCE_AXIS, _DESTINATION_AXIS, _PARTNER = range(4)
_ANGLE_SCORE = 16  # more than the pulses of four gates
_SQRT_HALF = math.sqrt(0.5)


def migrate_rotations(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Move each rotation that commutes with a two-qubit gate into the next one-qubit gate.

    A rotation moves only if that leaves fewer Euler angles that are not multiples of π/4, and no
    more π/2 pulses. The blocks of a whole circuit are skipped, since it runs on that circuit.

    Args:
        dag: Any DAG.
        options: With `fixed_layout`, a gate that becomes the identity is not removed.

    Returns:
        A DAG with the same matrix, and no new gate.

    >>> rotation = OneQubitGate((0,), [np.exp(0.3j), 0])
    >>> migrate_rotations(FactorDAG(2, [rotation, TwoQubitGate((0, 1), "cx"), rotation])).counts
    {'OneQubitGate': 1, 'cx': 1}
    """
    stacks = dag.stacks_of(OneQubitGate)
    if not stacks or (isinstance(options, PassContext) and options.is_block):
        return dag
    (gates,) = stacks
    codes = np.empty(len(dag), dtype=np.int32)
    qubits = np.empty((len(dag), 2), dtype=QUBIT_DTYPE)
    rules = np.zeros((len(dag.stacks), 2, 4), dtype=np.int64)
    for index, stack in enumerate(dag.stacks):
        if stack.width > 2:
            codes[stack.nodes] = _WIDE_FACTOR
            continue
        codes[stack.nodes] = _ONE_QUBIT_GATE if stack is gates else index
        qubits[stack.nodes] = stack.qubits
        if stack.kind is TwoQubitGate:
            rules[index] = _find_commutation_rules(stack.traits["name"])
    values = gates.values.copy()
    links = np.empty((len(gates), 4), dtype=np.int32)
    wire_states = np.empty((dag.num_qubits, 2), dtype=np.int64)
    if not _migrate_in_place(codes, qubits, rules, wire_states, links, values):
        return dag
    dag = TrustedRewrite(dag).replace_values(gates, values).finish()
    is_identity = values[:, 0] == 1
    if options.fixed_layout or not is_identity.any():
        return dag
    rewrite = TrustedRewrite(dag)
    rewrite.remove(gates.nodes[is_identity & (values[:, 1] == 0)])
    return rewrite.finish()


@lru_cache(maxsize=1024)
def _find_commutation_rules(key: GateKey) -> IntArray:
    """Return how a rotation on each qubit passes through the gate `key`, with shape (2, 4).

    A row has the axis before the gate, the axis and the qubit after it, and whether the other qubit
    must rotate by the same angle, as for sqrt-iSWAP.
    """
    gate = NativeGate.of(key)
    matrix = gate.build_matrices(np.ones((1, int(gate.has_angle))))[0]
    paulis = [[word_to_matrix(word.format(p)) for p in "IXYZ"] for word in ("{}I", "I{}")]

    def is_mapped(before: ComplexArray, after: ComplexArray) -> bool:
        return bool(compute_max_entry(matrix @ before @ dagger(matrix) - after) <= GIMBAL_LOCK)

    rules = np.zeros((2, 4), dtype=np.int64)
    if is_mapped(*[paulis[0][_Z] + paulis[1][_Z]] * 2):
        rules[:] = (_Z, _Z, 0, 1), (_Z, _Z, 1, 1)
    for side, axis in product((0, 1), (_X, _Y, _Z)):
        image = matrix @ paulis[side][axis] @ dagger(matrix)
        overlaps = np.einsum("spij,ji->sp", paulis, image).real
        new_side, new_axis = divmod(int(np.abs(overlaps).argmax()), 4)
        sign = 1 if overlaps[new_side, new_axis] > 0 else -1
        if is_mapped(paulis[side][axis], sign * paulis[new_side][new_axis]):
            rules[side] = axis, sign * new_axis, new_side, 0
    return rules


@compile_when_hot
def _migrate_in_place(
    codes: IntArray,
    qubits: IntArray,
    rules: IntArray,
    wire_states: IntArray,
    links: IntArray,
    values: ComplexArray,
) -> int:
    """Move the rotations between the spinors in `values`, and return the number of moves."""
    _link_gates(codes, qubits, rules, wire_states, links)
    move_count = 0
    for row in range(len(values)):
        partner = np.int64(links[row, _PARTNER])
        if links[row, _DESTINATION] < 0 or (partner >= 0 and links[partner, _DESTINATION] < 0):
            continue
        axis = links[row, _SOURCE_AXIS]
        rotation = _find_last_rotation(values[row, 0], values[row, 1], axis)
        old_score = 0
        for source in (row, partner):
            if source >= 0:
                for gate in (source, np.int64(links[source, _DESTINATION])):
                    old_score += _score_gate(values[gate, 0], values[gate, 1])
        best_score = old_score - old_score % _ANGLE_SCORE
        best_rotation = 0j
        for _ in range(1 if axis == _Z else 2):  # another π/2 about X or Y can save a pulse
            score = 0
            for source in (row, partner):
                if source >= 0:
                    a, b, c, d = _move_rotation(values, links, source, rotation)
                    score += _score_gate(a, b) + _score_gate(c, d)
            if score < best_score and score % _ANGLE_SCORE <= old_score % _ANGLE_SCORE:
                best_score = score
                best_rotation = rotation
            rotation *= complex(_SQRT_HALF, _SQRT_HALF)
        for source in (row, partner):
            if source >= 0 and best_rotation != 0:
                a, b, c, d = _move_rotation(values, links, source, best_rotation)
                a, b = _normalise(a, b)
                c, d = _normalise(c, d)
                is_identity = a.real > 0 and abs(a.imag) + abs(b.real) + abs(b.imag) < GIMBAL_LOCK
                values[source, 0] = 1 + 0j if is_identity else a
                values[source, 1] = 0j if is_identity else b
                values[links[source, _DESTINATION], 0] = c
                values[links[source, _DESTINATION], 1] = d
                move_count += 1
    return move_count


@leaf
def _link_gates(
    codes: IntArray, qubits: IntArray, rules: IntArray, wire_states: IntArray, links: IntArray
) -> None:
    """Write the row of `links` for each one-qubit gate.

    For each qubit, `wire_states` has the gate whose rotation can move to the current node, or -1,
    and the axis of that rotation here, which is 0 until it has passed a two-qubit gate.
    """
    row = 0
    for node in range(len(codes)):
        code = codes[node]
        if node == 0 or code == _WIDE_FACTOR:
            for qubit in range(len(wire_states)):
                wire_states[qubit, 0] = -1
                wire_states[qubit, 1] = 0
        if code == _ONE_QUBIT_GATE:
            qubit = qubits[node, 0]
            if wire_states[qubit, 0] >= 0 and wire_states[qubit, 1] != 0:
                links[wire_states[qubit, 0], _DESTINATION] = row
                links[wire_states[qubit, 0], _DESTINATION_AXIS] = wire_states[qubit, 1]
            links[row, _DESTINATION] = links[row, _PARTNER] = -1
            wire_states[qubit, 0] = row
            wire_states[qubit, 1] = 0
            row += 1
        elif code >= 0:
            sources = wire_states[qubits[node, 0], 0], wire_states[qubits[node, 1], 0]
            axes = wire_states[qubits[node, 0], 1], wire_states[qubits[node, 1], 1]
            are_adjacent = sources[0] >= 0 and sources[1] >= 0 and axes[0] == 0 and axes[1] == 0
            wire_states[qubits[node, 0], 0] = wire_states[qubits[node, 1], 0] = -1
            for side in range(2):
                source = sources[side]
                axis = rules[code, side, 0]
                needs_partner = rules[code, side, 3] != 0
                if source < 0 or axis == 0 or (needs_partner and not are_adjacent):
                    continue
                if axes[side] == 0:
                    links[source, _SOURCE_AXIS] = axis
                    links[source, _PARTNER] = sources[1 - side] if needs_partner else -1
                elif abs(axes[side]) != axis:
                    continue
                qubit = qubits[node, rules[code, side, 2]]
                wire_states[qubit, 0] = source
                wire_states[qubit, 1] = rules[code, side, 1] * (-1 if axes[side] < 0 else 1)


@leaf
def _find_last_rotation(a: complex, b: complex, axis: int) -> complex:
    """Return exp(iω/2) for the last Euler angle ω of the spinor (`a`, `b`), with `axis` as Z."""
    if axis == _X:
        a, b = a + b, b - a
    elif axis == _Y:
        a, b = a - 1j * b, b - 1j * a
    if abs(b.real) + abs(b.imag) < GIMBAL_LOCK:
        rotation = a.conjugate()
    elif abs(a.real) + abs(a.imag) < GIMBAL_LOCK:
        rotation = b
    else:
        square = b * a.conjugate()
        rotation = square + math.copysign(math.sqrt(_compute_norm(square)), square.real)
    return rotation * (1 / math.sqrt(_compute_norm(rotation)))


@leaf
def _move_rotation(
    values: ComplexArray, links: IntArray, source: int | np.int64, rotation: complex
) -> tuple[complex, complex, complex, complex]:
    """Return the spinors of `source` and of its destination, after moving exp(iω/2) `rotation`."""
    e, f = _build_spinor(rotation, -links[source, _SOURCE_AXIS])
    g, h = _build_spinor(rotation, links[source, _DESTINATION_AXIS])
    a = values[source, 0]
    b = values[source, 1]
    c = values[links[source, _DESTINATION], 0]
    d = values[links[source, _DESTINATION], 1]
    return (
        e * a - f.conjugate() * b,
        f * a + e.conjugate() * b,
        c * g - d.conjugate() * h,
        d * g + c.conjugate() * h,
    )


@leaf
def _normalise(a: complex, b: complex) -> tuple[complex, complex]:
    """Return the nearly normalised spinor (`a`, `b`) with a norm of 1.

    A scale factor near 1 would be rounded with a bias, which adds up over a long circuit.
    """
    correction = (1 - _compute_norm(a) - _compute_norm(b)) / 2
    return a + a * correction, b + b * correction


@leaf
def _build_spinor(rotation: complex, axis: int) -> tuple[complex, complex]:
    """Return the spinor of the rotation by ω about the signed `axis`, from exp(iω/2)."""
    sine = rotation.imag if axis > 0 else -rotation.imag
    if abs(axis) == _Z:
        return complex(rotation.real, -sine), 0j
    return complex(rotation.real, 0.0), complex(sine, 0.0) if abs(axis) == _Y else complex(
        0.0, -sine
    )


@leaf
def _score_gate(a: complex, b: complex) -> int:
    """Return `_ANGLE_SCORE` for each arbitrary Euler angle of the spinor, plus its π/2 pulses."""
    if abs(b.real) + abs(b.imag) < GIMBAL_LOCK:
        return _score_angle(a * a)
    if abs(a.real) + abs(a.imag) < GIMBAL_LOCK:
        return _score_angle(b * b) + 1
    cosine = _compute_norm(a) - _compute_norm(b)
    score = _score_angle(a * b) + _score_angle(b * a.conjugate())
    if abs(cosine) < DISCRETE_ANGLE:
        return score + 1
    return score + 2 + (_ANGLE_SCORE if abs(abs(cosine) - _SQRT_HALF) > DISCRETE_ANGLE else 0)


@leaf
def _score_angle(number: complex) -> int:
    """Return `_ANGLE_SCORE`, or 0 if the argument of `number` is a multiple of π/4."""
    square = number * number
    is_arbitrary = abs(square.real * square.imag) > DISCRETE_ANGLE * _compute_norm(square)
    return _ANGLE_SCORE if is_arbitrary else 0


@leaf
def _compute_norm(number: complex) -> float:
    """Return the squared modulus of `number`."""
    return number.real * number.real + number.imag * number.imag
