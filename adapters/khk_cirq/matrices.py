"""Compute the matrices of Cirq's gates. The common gate classes are vectorised."""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import cirq
import numpy as np
from cirq.circuits.qasm_output import QasmUGate

from khk_compile.api import matrix_to_dag

# The matrix P of each gate class P^t with P² = 1. Subclasses are excluded: their matrix may differ.
INVOLUTIONS: dict[Any, Any] = {
    kind: cirq.unitary(gate)
    for gate, *kinds in (
        (cirq.X, cirq.XPowGate, cirq.Rx),
        (cirq.Y, cirq.YPowGate, cirq.Ry),
        (cirq.Z, cirq.ZPowGate, cirq.Rz),
        *zip((cirq.H, cirq.CZ, cirq.CX, cirq.SWAP, cirq.XX, cirq.YY, cirq.ZZ, cirq.CCX, cirq.CCZ)),
    )
    for kind in (type(gate), *kinds)
}


def is_numeric_phased_xz(gate: Any) -> bool:
    """Return whether `gate` is a `PhasedXZGate` whose exponents are all floats."""
    if type(gate) is not cirq.PhasedXZGate:
        return False
    return type(gate.x_exponent) is type(gate.z_exponent) is type(gate.axis_phase_exponent) is float


def compute_matrices(group: Any, gates: Sequence[Any]) -> Any:
    """Return the matrices of `gates`, whose class is `group`, with shape (gates, dim, dim).

    If `group` is neither `PhasedXZGate` nor in `INVOLUTIONS`, `gates` are matrices already.
    """
    if group is cirq.PhasedXZGate:  # it is Z^(z + axis) X^x Z^-axis
        rows = [(gate.x_exponent, gate.z_exponent, gate.axis_phase_exponent) for gate in gates]
        x, z, axis = (1j ** (2 * np.array(rows))).T
        entries = [1 + x, (1 - x) / axis, (1 - x) * z * axis, (1 + x) * z]
        return np.stack(entries, axis=1).reshape(-1, 2, 2) / 2
    if (involution := INVOLUTIONS.get(group)) is None:
        return np.array(gates)
    exponents = 2 * np.array([gate.exponent for gate in gates], dtype=float)[:, None, None]
    shifts = np.array([gate.global_shift for gate in gates], dtype=float)[:, None, None]
    plus = 1j ** (exponents * shifts)  # the eigenvalues where P = +1 and where P = -1
    minus = 1j ** (exponents * (1 + shifts))
    identity = np.eye(len(involution))
    return plus * ((identity + involution) / 2) + minus * ((identity - involution) / 2)


def compute_matrix(op: cirq.Operation, input_atol: float) -> Any:
    """Return the unitary nearest to the matrix of `op`.

    Raise InputError if the matrix is not unitary within `input_atol`.
    """
    input_gate = op.gate
    gate = None if input_gate is None else to_double_precision(input_gate)
    if type(gate) is QasmUGate:  # Cirq would multiply its decomposition, which takes far longer
        cosine = math.cos(math.pi * gate.theta / 2)
        sine = math.sin(math.pi * gate.theta / 2)
        row_phase, column_phase = (
            cmath.exp(1j * math.pi * half_turns) for half_turns in (gate.phi, gate.lmda)
        )
        return np.array(
            [[cosine, -column_phase * sine], [row_phase * sine, row_phase * column_phase * cosine]]
        )
    matrix = cirq.unitary(op if gate is input_gate else gate)
    is_builtin = type(gate).__module__.startswith("cirq.")
    if is_builtin and isinstance(gate, cirq.EigenGate | cirq.PhasedXZGate | cirq.FSimGate):
        return matrix
    return matrix_to_dag(matrix, input_atol).stacks[0].values[0]


def to_double_precision(gate: cirq.Gate) -> cirq.Gate:
    """Return a gate of cirq-core with its float32 and float16 parameters as Python floats.

    Cirq computes a matrix in the precision of the parameters. Such a matrix is not unitary, and its
    rounding errors can cost a two-qubit gate.
    """
    if not type(gate).__module__.startswith("cirq."):
        return gate
    attributes = vars(gate)
    changes = {
        name: converted
        for name, value in attributes.items()
        if (converted := _convert_attribute(value)) is not value
    }
    if not changes:
        return gate
    # Cirq has no protocol that replaces numeric parameters. Its cached values would be stale.
    copy = object.__new__(type(gate))
    vars(copy).update({k: v for k, v in attributes.items() if "_cache_" not in k}, **changes)
    return copy


def _convert_attribute(value: Any) -> Any:
    """Return a gate attribute in double precision, or `value` itself if nothing changes."""
    if isinstance(value, cirq.Gate):
        return to_double_precision(value)
    return float(value) if isinstance(value, np.float32 | np.float16) else value
