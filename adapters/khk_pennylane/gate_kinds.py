"""Classify a gate by its kind, which identifies it apart from its wires and angles.

A kind is a `ConstantMatrix`, the class of a built-in rotation, a Pauli word, an `EvolutionSpec` or
a `ModifiedKind`. It is hashable.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import scipy.sparse

from khk_compile import Block, Factor, InputError, Options, Parameter
from khk_compile.api import decompose_parameterized_gate, matrix_to_dag, raise_to_power
from khk_compile.ir import Controlled, PauliRotation
from khk_pennylane.decomposition import is_variable, to_numpy
from khk_pennylane.evolution import EvolutionSpec
from khk_pennylane.gate_objects import Rot
from khk_pennylane.operations import name_operator_in_errors


def _get_classes(names: str) -> frozenset[type]:
    return frozenset(getattr(qml, name) for name in names.split())


# No decomposition of these takes fewer gates than their matrix.
_FIXED_GATES = _get_classes("H X Y Z S T SX CNOT CY CZ CH SWAP ISWAP SISWAP ECR Toffoli CCZ CSWAP")
# Each is exp(-iθG) for a fixed G. Any other gate with a variable angle is decomposed first.
_ROTATIONS = _get_classes("""
    RX RY RZ PhaseShift U1 IsingXX IsingYY IsingZZ IsingXY CRX CRY CRZ ControlledPhaseShift
    CPhaseShift00 CPhaseShift01 CPhaseShift10 SingleExcitation SingleExcitationPlus
    SingleExcitationMinus FermionicSWAP DoubleExcitationPlus DoubleExcitationMinus
""")
_EULER_ROTATIONS = frozenset({qml.Rot, Rot, qml.U3})
ELEMENTARY_GATES = _FIXED_GATES | _ROTATIONS | _EULER_ROTATIONS


class ConstantMatrix(NamedTuple):
    """A constant matrix as bytes, and the name of its operator for error messages."""

    entries: bytes
    name: str

    def to_unitary(self, input_atol: float) -> Any:
        """Return the nearest unitary; raise InputError if the deviation exceeds `input_atol`."""
        entries = np.frombuffer(self.entries, dtype=complex)
        with name_operator_in_errors(self.name):
            source = matrix_to_dag(entries.reshape(math.isqrt(len(entries)), -1), input_atol)
        return source.stacks[0].values[0]


class ModifiedKind(NamedTuple):
    """A sequence of gates to an integer power, under any number of controls.

    Its qubits are the controls, the qubits of the gates, and the work wires. Its angles are those
    of the gates, in order.
    """

    gates: tuple[tuple[tuple[int, ...], Any, int], ...]  # qubit indices, kind and number of angles
    exponent: int = 1
    control_values: tuple[int, ...] = ()
    clean_indices: tuple[int, ...] = ()

    def create_factors(self, angles: Sequence[Any], qubits: tuple[int, ...]) -> list[Factor]:
        """Return the factors on `qubits`, with `angles` as in `create_factors`."""
        remaining = iter(angles)
        factors = [
            factor
            for indices, kind, count in self.gates
            for factor in create_factors(
                kind, [*islice(remaining, count)], tuple(qubits[index] for index in indices)
            )
        ]
        if not self.control_values:
            return raise_to_power(factors, self.exponent)
        controls = qubits[: len(self.control_values)]
        ancillas = [qubits[index] for index in self.clean_indices]
        return [Controlled(factors, controls, self.control_values, clean_ancillas=ancillas)]


def read_matrix(op: Any, matrix: Any) -> ConstantMatrix:
    """Return the kind of the constant `op`, which has this `matrix`."""
    if not scipy.sparse.issparse(matrix) and qml.math.requires_grad(matrix):
        raise InputError(f"{op.name} has a traced matrix, but no traced parameter in its data")
    values = to_numpy(matrix)
    if values.shape != (expected := (2 ** len(op.wires),) * 2):
        raise InputError(
            f"{op.name} must act on qubits, with a matrix of shape {expected}, got {values.shape}"
        )
    return ConstantMatrix(values.astype(complex).tobytes(), op.name)


def read_elementary_gate(op: Any) -> tuple[Any, tuple[Any, ...]] | None:
    """Return the kind and angles of a built-in `op` that needs no decomposition, or else None."""
    kind: Any = type(op)
    if kind in _FIXED_GATES:
        return _read_fixed_gate(kind, False), ()
    if (rotation := get_rotation_kind(op)) is not None and op.wires:
        return rotation, (read_angle(op.data[0]),)
    if kind in _EULER_ROTATIONS and not any(map(is_variable, op.data)):
        return kind, tuple(map(read_angle, op.data))
    if isinstance(op, qml.ops.Adjoint):
        base_kind, angles = read_elementary_gate(op.base) or (None, ())
        if angles and isinstance(angles[0], float) and base_kind is not qml.U3:
            return base_kind, tuple(-angle for angle in reversed(angles))
    if isinstance(op, qml.ops.Adjoint) and type(op.base) in _FIXED_GATES:
        return _read_fixed_gate(op.base.__class__, True), ()
    return None


@cache
def _read_fixed_gate(kind: Any, is_adjoint: bool) -> ConstantMatrix:
    matrix = np.asarray(kind.compute_matrix(), dtype=complex)
    return ConstantMatrix((matrix.conj().T if is_adjoint else matrix).tobytes(), kind.__name__)


def read_angle(angle: Any) -> Any:
    """Return a constant `angle` as a float, and a variable one as it is."""
    if isinstance(angle, float) or is_variable(angle):
        return angle
    if (value := complex(to_numpy(angle))).imag:
        raise InputError(f"an angle must be real, got {value}")
    return value.real


def get_rotation_kind(op: Any) -> type | str | None:
    """Return the word of a `PauliRot` or `MultiRZ`, the class of another rotation, or None."""
    if type(op) is qml.PauliRot:
        return str(op.hyperparameters["pauli_word"])
    if type(op) is qml.MultiRZ:
        return "Z" * len(op.wires)
    return type(op) if type(op) in _ROTATIONS else None


def name_variable_angles(
    angles: Sequence[Any], label: int
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return `angles` with a name for each that is not a float, and the value of each name."""
    names = [f"{label}.{index}" if index else str(label) for index in range(len(angles))]
    pairs = [*zip(names, angles, strict=True)]
    values = {name: angle for name, angle in pairs if not isinstance(angle, float)}
    return tuple(name if name in values else angle for name, angle in pairs), values


def create_factors(kind: Any, angles: Sequence[Any], qubits: tuple[int, ...]) -> list[Factor]:
    """Return the factors of one gate. An angle that is not a float becomes a `Parameter`."""
    if isinstance(kind, ConstantMatrix):
        return [Block(qubits, kind.to_unitary(Options.input_atol))]
    if isinstance(kind, ModifiedKind):
        return kind.create_factors(angles, qubits)
    angle = angles[0]
    if not isinstance(angle, float):
        angle = Parameter(angle if isinstance(angle, str) else "angle")
    if isinstance(kind, EvolutionSpec):
        return [kind.build_factor(qubits, angle)]
    if isinstance(kind, str):
        return [PauliRotation(qubits, kind, angle)]
    if isinstance(angle, float):
        return [Block(qubits, kind.compute_matrix(*angles))]
    factors = decompose_parameterized_gate(kind.compute_matrix, angle, qubits)
    assert factors is not None
    return factors
