"""Expand a gate call, through its definition and its modifiers, to factors and instructions."""

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from khk_compile.io.programs.definitions import (
    GateCall,
    GateDefinition,
    Modifier,
    get_standard_gates,
    parse_library,
)
from khk_compile.io.programs.program import MAX_POWER, ControlFlow, Instruction
from khk_compile.io.programs.standard_gates import (
    SINGLE_ANGLE_DECOMPOSITIONS,
    SPEC_PHASES,
)
from khk_compile.ir import Block, Controlled, Factor
from khk_compile.ir.factors import make_block
from khk_compile.ir.parameters import Angle, Expression
from khk_compile.ir.pauli_rotation import make_phase
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.passes.evolution.powers import raise_to_power
from khk_compile.synthesis.parameterized_gates import decompose_parameterized_gate
from khk_compile.tolerances import NEGLIGIBLE

type Qubits = tuple[int, ...]
type Unrolled = Factor | NonUnitary | complex  # a number is a global phase factor


class NonUnitary(NamedTuple):
    """An operation without a matrix, which becomes an `Opaque` factor."""

    operation: Instruction | ControlFlow
    qubits: Sequence[int]
    bits: Qubits = ()
    needs_coupling: bool = False


class Unroller:
    """An expander of gate calls.

    With `uses_spec_phases`, U, u2 and u3 have the phases of the OpenQASM 3 specification.
    """

    def __init__(self, uses_spec_phases: bool) -> None:
        self._phases = SPEC_PHASES if uses_spec_phases else {}

    def expand_call(
        self, call: GateCall, angles: Sequence[Angle], qubits: Qubits, power: float = 1
    ) -> Iterator[Unrolled]:
        """Yield the factors of `call` in time order. `power` is the product of outer exponents."""
        if not call.modifiers:
            yield from self._expand_gate(call, call.gate, angles, qubits, power)
            return
        power *= math.prod(max(1, abs(m.argument)) for m in call.modifiers if m.name == "pow")
        if power > MAX_POWER:
            raise call.statement.build_error(
                f"the product of nested pow exponents exceeds the limit of {MAX_POWER:,}, beyond"
                " which rounding errors change the gate; multiply the gate's angle instead"
            )
        start = sum(modifier.control_count for modifier in call.modifiers)
        factors = list(self._expand_gate(call, call.gate, angles, qubits[start:], power))
        gates = [factor for factor in factors if not isinstance(factor, NonUnitary)]
        if len(gates) < len(factors):
            raise call.statement.build_error("a modifier cannot act on a barrier")
        for modifier in reversed(call.modifiers):
            targets, start = qubits[start:], start - modifier.control_count
            if _has_input(angles) and modifier.argument % 1:
                raise call.statement.build_error(
                    f"the power of a gate with an input must be an integer, got {modifier.argument}"
                )
            if modifier.needs_matrix(len(targets)) and not _has_input(angles):
                identity = np.eye(2 ** len(targets), dtype=complex)
                gates = [_build_gate(targets, apply_gates(gates, targets, identity))]
            gates = _apply_modifier(gates, modifier, qubits[start : start + modifier.control_count])
        yield from gates

    def _expand_gate(
        self,
        call: GateCall,
        gate: GateDefinition,
        angles: Sequence[Angle],
        qubits: Qubits,
        power: float,
    ) -> Iterator[Unrolled]:
        """Yield the factors of `gate` with `angles` on `qubits`, ignoring any modifiers."""
        if gate.is_delay:
            if (
                isinstance(duration := angles[0], Expression)
                or duration < 0
                or duration != int(duration)
            ):
                raise call.statement.build_error(
                    f"an opaque delay must be a non-negative integer, in dt, got {duration!s:.40}"
                )
            yield NonUnitary(Instruction(f"delay[{int(duration)}dt]"), qubits)
        elif gate.matrix is not None and gate.name in ("c3x", "c4x", "c3sqrtx"):
            yield Controlled(make_block(qubits[-1:], gate.matrix()[-2:, -2:]), qubits[:-1])
        elif gate.matrix is not None:
            if not _has_input(angles):
                matrix = gate.matrix(*angles)
                if gate.name in self._phases:
                    matrix = matrix * cmath.exp(1j * self._phases[gate.name](*angles))
                yield _build_gate(qubits if gate.width else (), matrix)
                return
            if len(angles) == 1:
                factors = decompose_parameterized_gate(gate.matrix, angles[0], qubits[: gate.width])
                assert factors is not None  # each built-in gate with one angle has a generator
                yield from factors
                return
            if gate.name in self._phases:
                phase = self._phases[gate.name](*angles)
                yield from self._expand_gate(
                    call, get_standard_gates()["gphase"], [phase], (), power
                )
            name = "u" if gate.name in ("U", "u3") else gate.name
            gate = parse_library(SINGLE_ANGLE_DECOMPOSITIONS, is_chained=False)[name]
        if gate.body is None or gate.scope is None:
            return
        gate_scope = gate.scope.with_values(dict(zip(gate.parameters, angles, strict=True)))
        for inner_call, qubit_indices, loop_values in gate.body:
            operands = tuple(qubits[index] for index in qubit_indices)
            if inner_call is None:
                yield NonUnitary(Instruction("barrier"), operands)
                continue
            scope = gate_scope.with_values(loop_values) if loop_values else gate_scope
            values = [
                scope.evaluate_angle(inner_call.statement, node) for node in inner_call.arguments
            ]
            yield from self.expand_call(inner_call.bind_exponents(scope), values, operands, power)


def _has_input(angles: Sequence[Angle]) -> bool:
    """Return whether any of `angles` depends on an input."""
    return any(isinstance(angle, Expression) for angle in angles)


def _build_gate(qubits: Qubits, matrix: ComplexArray) -> Block | complex:
    """Return the Block of `matrix` on `qubits`, or its scalar phase if there are no qubits."""
    return make_block(qubits, matrix) if qubits else complex(matrix[0, 0])


def apply_gates(
    gates: Sequence[Factor | complex], qubits: Sequence[int], states: ComplexArray
) -> ComplexArray:
    """Apply `gates` in time order to `states`, whose first axis is the basis of `qubits`."""
    for gate in gates:
        if isinstance(gate, Factor):
            states = apply_matrix(gate.unitary(), list(map(qubits.index, gate.qubits)), states)
        else:
            states = gate * states
    return states


def _apply_modifier(
    gates: list[Factor | complex], modifier: Modifier, controls: Qubits
) -> list[Factor | complex]:
    """Return `gates` with `modifier` applied. `controls` are the qubits of a ctrl or negctrl."""
    exponent = modifier.argument
    if controls:
        body = [g if isinstance(g, Factor) else make_phase(cmath.phase(g)) for g in gates]
        gate = Controlled(body, controls, [modifier.name == "ctrl"] * len(controls))
        is_matrix = len(gate.qubits) <= 2 and all(isinstance(g, Block | complex) for g in gates)
        return [make_block(gate.qubits, gate.unitary()) if is_matrix else gate]
    if len(gates) == 1 and isinstance(single := gates[0], Block | complex):
        qubits = single.qubits if isinstance(single, Block) else ()
        matrix = single.matrix if isinstance(single, Block) else np.array([[single]])
        power = dagger(matrix) if exponent == -1 else _compute_power(matrix, exponent)
        return [_build_gate(qubits, power)]
    phases = [gate ** int(exponent) for gate in gates if not isinstance(gate, Factor)]
    return [*raise_to_power([g for g in gates if isinstance(g, Factor)], int(exponent)), *phases]


def _compute_power(matrix: ComplexArray, exponent: float) -> ComplexArray:
    """Return the principal power of the unitary `matrix`; an eigenvalue -1 has the angle π."""
    triangular, basis = scipy.linalg.schur(matrix, output="complex")
    angles = np.angle(triangular.diagonal())
    angles[angles < NEGLIGIBLE - np.pi] += 2 * np.pi
    power: ComplexArray = basis * np.exp(1j * exponent * angles) @ dagger(basis)
    return power
