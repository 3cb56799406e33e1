"""Decompose a trainable or traced `DiagonalQubitUnitary` into 2^n - 2 CNOTs and `RZ` gates."""

from typing import Any

import pennylane as qml

from khk_compile import InputError, Options
from khk_pennylane.recognition import is_constant, unwrap_operator

_MAX_CONTROLS = 4  # each one doubles the gates


def is_trainable_diagonal(op: Any) -> bool:
    """Return whether `op` is a non-constant diagonal, or its adjoint, power or controlled form."""
    base = unwrap_operator(op)
    if not isinstance(base, qml.DiagonalQubitUnitary):
        return False
    return len(op.wires) - len(base.wires) <= _MAX_CONTROLS and not is_constant(op)


def build_diagonal_gates(op: Any, input_atol: float = Options.input_atol) -> list[Any]:
    """Return `RZ`, `CNOT` and `GlobalPhase` gates for `op`, whose angles are linear in its phases.

    Each wire gets a rotation for each parity of the earlier wires, in Gray-code order.
    """
    coefficients = _compute_phases(op, input_atol)
    batch_shape = tuple(qml.math.shape(coefficients))[:-1]
    wires = list(op.wires)
    for _ in wires:  # the Walsh transform; each round moves one wire to the last axis
        halves = qml.math.reshape(coefficients, (*batch_shape, 2, -1)) / 2
        rows = [halves[..., 0, :] + halves[..., 1, :], halves[..., 0, :] - halves[..., 1, :]]
        stacked = qml.math.stack(rows, axis=len(batch_shape) + 1)
        coefficients = qml.math.reshape(stacked, (*batch_shape, -1))
    angles = -2 * coefficients
    gates = [qml.GlobalPhase(-coefficients[..., 0])]
    for target_index, target in enumerate(wires):
        for step in range(2**target_index):
            parity = (2 * (step ^ step >> 1) + 1) << (len(wires) - 1 - target_index)
            gates.append(qml.RZ(angles[..., parity], target))
            if target_index:
                distance = min((~step & (step + 1)).bit_length(), target_index)
                gates.append(qml.CNOT([wires[target_index - distance], target]))
    return gates


def _compute_phases(op: Any, input_atol: float) -> Any:
    """Return the arguments of the diagonal entries of `op`, with shape (..., 2^wires)."""
    if isinstance(op, qml.ops.Adjoint):
        return -_compute_phases(op.base, input_atol)
    if isinstance(op, qml.ops.Pow):
        phases = _compute_phases(op.base, input_atol)
        return phases * (op.z[..., None] if qml.math.ndim(op.z) else op.z)
    if isinstance(op, qml.ops.Controlled):
        phases = _compute_phases(op.base, input_atol)
        for value in reversed(op.control_values):
            halves = [0 * phases, phases] if value else [phases, 0 * phases]
            phases = qml.math.concatenate(halves, axis=qml.math.ndim(phases) - 1)
        return phases
    entries = op.data[0]
    if qml.math.shape(entries)[-1] != 2 ** len(op.wires):
        raise InputError(
            f"{op.name} must have {2 ** len(op.wires)} entries, got {qml.math.shape(entries)[-1]}"
        )
    if not qml.math.is_abstract(entries) and not qml.math.allclose(
        qml.math.abs(entries) ** 2, 1, rtol=0, atol=input_atol
    ):
        raise InputError(f"{op.name} must have entries of modulus 1, to within {input_atol:g}")
    entries = entries + 0j
    return qml.math.arctan2(qml.math.imag(entries), qml.math.real(entries))
