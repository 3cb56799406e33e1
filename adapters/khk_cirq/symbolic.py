"""Convert sympy symbols to parameters, and symbolic gates and phasors to `PauliRotation`s."""

import math
from functools import partial
from typing import Any

import cirq
import numpy as np
import sympy

from khk_cirq.matrices import to_double_precision
from khk_compile import Block, Factor, FactorDAG, InputError, Options, Parameter
from khk_compile.api import (
    MAX_QUBITS,
    NEGLIGIBLE,
    decompose_diagonal_gate,
    decompose_parameterized_gate,
)
from khk_compile.ir import Expression, PauliRotation, Rewrite

_DIAGONAL_GATES = cirq.DiagonalGate, cirq.TwoQubitDiagonalGate, cirq.ThreeQubitDiagonalGate
_POWER_GATES_BY_AXIS = {"X": cirq.XPowGate, "Y": cirq.YPowGate, "Z": cirq.ZPowGate}
_MAX_EIGEN_GATE_QUBITS = 4


class SymbolTable:
    """Converts angles between sympy and `Expression`. A non-affine term becomes one parameter."""

    def __init__(self) -> None:
        self._parameter_names: dict[sympy.Basic, str] = {}
        self._sympy_expressions: dict[str, sympy.Basic] = {}
        # The input gate of each rotation, by (axis, angle), so that the same gate can be emitted.
        self.input_gates: dict[tuple[str, Any], Any] = {}

    def from_sympy(self, value: Any) -> Any:
        """Convert a number or a sympy expression to a float or an `Expression`."""
        if not (symbols := getattr(value, "free_symbols", None)):
            if complex(value).imag:
                raise InputError(f"an angle must be real, got {value}")
            return complex(value).real
        if isinstance(value, sympy.Add):
            return sum(map(self.from_sympy, value.args))
        coefficient, remainder = value.as_independent(*symbols, as_Add=False)
        if coefficient != 1 and coefficient.is_real:
            return float(coefficient) * self.from_sympy(remainder)
        name = self._parameter_names.setdefault(value, f"{len(self._parameter_names):06}")
        self._sympy_expressions[name] = value
        return Parameter(name)

    def to_sympy(self, angle: Any) -> Any:
        """Convert an `Expression` to sympy, and return a float unchanged.

        A parameter that this table did not create becomes a symbol with the same name.
        """
        if not isinstance(angle, Expression):
            return angle
        terms = [
            self._sympy_expressions.get(name, sympy.Symbol(name))
            * (1 if coefficient == 1 else coefficient)
            for name, coefficient in angle.slopes
        ]
        return sympy.Add(*terms, angle.constant or 0)

    def build_factors(self, gate: Any, wires: tuple[int, ...]) -> list[Factor]:
        """Return the factors of `gate` on `wires`. It must satisfy `is_rotation` or `is_phasor`."""
        gate = to_double_precision(gate)
        if isinstance(gate, cirq.PauliStringPhasorGate):
            word = "".join("IXYZ"[pauli] for pauli in gate.dense_pauli_string.pauli_mask)
            neg, pos = (np.pi * self.from_sympy(e) for e in (gate.exponent_neg, gate.exponent_pos))
            return [PauliRotation(wires, word, neg - pos), PauliRotation((0,), "I", -(neg + pos))]
        for axis, gate_type in _POWER_GATES_BY_AXIS.items():
            if isinstance(gate, gate_type):
                self.input_gates[axis, self.from_sympy(np.pi * gate.exponent)] = gate
        if isinstance(gate, (*_DIAGONAL_GATES, cirq.GlobalPhaseGate)):
            phases = [self.from_sympy(phase) for phase in _get_diagonal_phases(gate)]
            return decompose_diagonal_gate(phases, wires)
        powers = [(gate, np.pi * gate.exponent)] if isinstance(gate, cirq.EigenGate) else []
        if isinstance(gate, cirq.FSimGate):
            powers = [(cirq.ISWAP, -2 * gate.theta), (cirq.CZ, -gate.phi)]
        factors = []
        for base, angle in powers:
            power_factors = decompose_parameterized_gate(
                partial(_compute_power_matrix, base), self.from_sympy(angle), wires
            )
            if power_factors is None:
                raise InputError(
                    f"the powers of a symbolic gate must have one generator, got {gate}"
                )
            factors += power_factors
        return factors

    def zz_in_two_sqrt_iswap(self, dag: FactorDAG, options: Options) -> FactorDAG:
        """Lower each symbolic ZZ rotation in `dag` to two sqrt-iSWAP instead of four.

        Between two sqrt-iSWAP, X on the second qubit becomes (X - YZ)/√2. That reaches angles up
        to π/4, and each further π/2 is Z on both qubits. The one-qubit angles become non-affine.
        """
        rewrite = Rewrite(dag)
        for stack in dag.stacks_of(PauliRotation, 2):
            for node, rotation in zip(stack.nodes, stack.factors(), strict=True):
                assert isinstance(rotation, PauliRotation)
                rewrite.splice(
                    node, self._build_zz_factors(self.to_sympy(rotation.angle / 2)), rotation.qubits
                )
        return rewrite.finish()

    def _build_zz_factors(self, angle: Any) -> list[Factor]:
        """Return the factors of exp(-i `angle` ZZ) on qubits (0, 1), with two sqrt-iSWAP."""
        half_pi_count = sympy.floor(2 * angle / np.pi + 0.5)
        sine = sympy.sin(angle - np.pi / 2 * half_pi_count)
        cosine = sympy.sqrt(sympy.Abs(sympy.cos(2 * angle)))
        outer = PauliRotation((1,), "X", -self.from_sympy(sympy.atan2(sine, cosine)))
        inner = PauliRotation(
            (1,), "X", 2 * self.from_sympy(sympy.atan2(np.sqrt(2) * sine, cosine))
        )
        entangler = cirq.unitary(cirq.SQRT_ISWAP) @ np.kron(
            cirq.unitary(cirq.rx(np.pi / 2)), np.eye(2)
        )
        flip_angle = np.pi * self.from_sympy(half_pi_count)
        flips = [
            PauliRotation((0,), "Z", flip_angle),
            PauliRotation((1,), "Z", flip_angle),
            PauliRotation((0,), "I", -flip_angle),
        ]
        return [
            outer,
            Block((0, 1), entangler),
            inner,
            Block((0, 1), entangler.conj().T),
            outer,
            *flips,
        ]


class ModuloResolver(cirq.ParamResolver):
    """A resolver that evaluates `%` on floats.

    Sympy takes milliseconds for each `%`, and each OpenQASM `U` gate has three.
    """

    def value_of(self, value: Any, recursive: bool = True) -> Any:
        if isinstance(value, sympy.Mod):
            dividend, divisor = (self.value_of(argument, recursive) for argument in value.args)
            # At a multiple of the divisor the result depends on rounding, so Cirq evaluates it.
            is_numeric = isinstance(dividend, float) and isinstance(divisor, int | float)
            if is_numeric and abs(math.remainder(dividend, divisor)) > NEGLIGIBLE * abs(dividend):
                return dividend % divisor
        return super().value_of(value, recursive)


def _replace_exponent(gate: cirq.EigenGate, exponent: float) -> cirq.Gate:
    return gate._with_exponent(exponent)  # `**` would multiply the symbolic exponent


def _compute_power_matrix(gate: cirq.EigenGate, angle: float) -> Any:
    """Return the matrix of `gate` with the exponent `angle` / π."""
    return cirq.unitary(_replace_exponent(gate, angle / np.pi))


def _get_diagonal_phases(gate: Any) -> list[Any]:
    """Return the phases of a diagonal or global phase `gate`, in radians."""
    if not isinstance(gate, cirq.GlobalPhaseGate):
        return list(gate.diag_angles_radians)
    return [(sympy.arg if cirq.is_parameterized(gate) else np.angle)(gate.coefficient)]


def is_phasor(op: cirq.Operation) -> bool:
    """Return whether `op` is a Pauli phasor whose word has no identity.

    If the word has an identity, Cirq gives the phasor the matrix of another word.
    """
    gate = op.gate
    is_phasor_gate = isinstance(gate, cirq.PauliStringPhasorGate) and bool(op.qubits)
    return is_phasor_gate and bool(gate.dense_pauli_string.pauli_mask.all())  # type: ignore[union-attr]


def is_rotation(op: cirq.Operation) -> bool:
    """Return whether `SymbolTable.build_factors` supports the symbolic gate of `op`.

    A tagged one-qubit `EigenGate` is excluded, so that it keeps its tags.
    """
    gate = op.gate
    if not 0 < len(op.qubits) <= MAX_QUBITS or any(qubit.dimension != 2 for qubit in op.qubits):
        return False
    if isinstance(gate, cirq.EigenGate):
        is_excluded = (
            len(op.qubits) == 1 and bool(op.tags)
        ) or gate.num_qubits() > _MAX_EIGEN_GATE_QUBITS
        return not is_excluded and not cirq.is_parameterized(_replace_exponent(gate, 1))
    return isinstance(gate, (*_DIAGONAL_GATES, cirq.FSimGate))


def decompose_symbolic_gate(op: cirq.Operation) -> list[cirq.Operation] | None:
    """Return one level of Cirq's decomposition of a symbolic `op`, or None if none is exact."""
    if not isinstance(gate := op.gate, cirq.ControlledGate):
        return cirq.decompose_once(op, default=None)
    controls, targets = op.qubits[: gate.num_controls()], op.qubits[gate.num_controls() :]
    decomposition = cirq.decompose_once(target_op := gate.sub_gate.on(*targets), default=None)
    if decomposition is None or not _has_same_phase(decomposition, target_op):
        return None
    return [
        cirq.ControlledOperation(controls, inner_op, gate.control_values)
        for inner_op in decomposition
    ]


def _has_same_phase(decomposition: list[cirq.Operation], op: cirq.Operation) -> bool:
    """Return whether `decomposition` equals `op`, phase included, at random symbol values.

    Cirq allows a decomposition to differ by a global phase, which matters under a control.
    """
    names = sorted(cirq.parameter_names(op))
    values = dict(zip(names, np.random.default_rng(0).uniform(0.2, 0.9, len(names)), strict=True))
    actual, expected = (
        cirq.resolve_parameters(cirq.Circuit(tree), values) for tree in (decomposition, op)
    )
    if len(op.qubits) > MAX_QUBITS or not cirq.has_unitary(expected):
        return False
    return bool(np.allclose(actual.unitary(op.qubits, op.qubits), expected.unitary(op.qubits)))


def is_one_qubit_gate(op: cirq.Operation) -> bool:
    """Return whether `op` is a one-qubit gate that devices run for any value of its symbols."""
    gate_types = cirq.XPowGate, cirq.YPowGate, cirq.ZPowGate, cirq.PhasedXZGate, cirq.PhasedXPowGate
    return isinstance(op.gate, gate_types)


def is_diagonal(op: cirq.Operation) -> bool:
    """Return whether `op` commutes with Z on each qubit, for any value of its symbols."""
    if isinstance(op.gate, cirq.PhasedXZGate):
        return bool(op.gate.x_exponent == 0)
    gate_types = cirq.ZPowGate, cirq.CZPowGate, cirq.ZZPowGate, cirq.CCZPowGate
    return isinstance(op.gate, (*gate_types, *_DIAGONAL_GATES))
