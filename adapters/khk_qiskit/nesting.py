"""Read the modifiers of a gate, and enforce the limits on nesting without expanding it."""

import math
from functools import cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlFlowOp,
    ControlledGate,
    ControlModifier,
    Gate,
    PowerModifier,
)
from qiskit.circuit.library import MCMTGate, UGate
from qiskit.quantum_info import Statevector

from khk_compile import InputError
from khk_compile.api import MAX_EXPANDED_GATES, NEGLIGIBLE, GateCounter
from khk_qiskit.instructions import MATRIX_GATES, has_free_angle, is_standard

_MAX_MULTIPLIED_GATES = 2**24  # in a matrix power, whose rounding error grows with the exponent
_MAX_POWER_QUBITS = 3
_MAX_SIMULATED_QUBITS = 16
_MIN_MATRIX_EXPONENT = 1000  # a lower power is unrolled


def require_bounded_nesting(circuit: QuantumCircuit) -> None:
    """Raise InputError if an instruction is nested too deep or expands to too many gates."""
    counter = GateCounter(_count_expanded_gates)
    for item in circuit.data:
        if not item.is_standard_gate():
            counter(item.operation)


def _count_circuit_gates(circuit: QuantumCircuit, counter: GateCounter) -> int:
    return sum(counter(None if i.is_standard_gate() else i.operation) for i in circuit.data) or 1


def _count_expanded_gates(op: Any, counter: GateCounter) -> int:
    """Return the number of gates that `op` expands to; raise InputError above the limit."""
    if isinstance(op, ControlFlowOp):  # it stays one instruction
        for block in op.blocks:
            _count_circuit_gates(block, counter)
        return 1
    if isinstance(op, AnnotatedOperation):
        count = counter(op.base_op) * _multiply_exponents(op)
    elif isinstance(op, ControlledGate) and op.base_gate is not None:
        count = counter(op.base_gate)
    elif _is_library_class(op.__class__) or getattr(op, "definition", None) is None:
        return 1
    else:
        count = _count_circuit_gates(op.definition, counter)
    if count > (limit := _MAX_MULTIPLIED_GATES if is_matrix_power(op) else MAX_EXPANDED_GATES):
        raise InputError(
            f"{op.name} must expand to at most {limit:,} gates, got {count:,};"
            " repeat it with QuantumCircuit.for_loop, whose body is compiled once"
        )
    return count


def is_matrix_power(op: Any) -> bool:
    """Return whether `op` is a high power of a small gate, which is compiled from its matrix."""
    if not isinstance(op, AnnotatedOperation) or not 0 < op.num_qubits <= _MAX_POWER_QUBITS:
        return False
    is_constant = isinstance(op.base_op, Gate) and not has_free_angle(op.base_op)
    return is_constant and _multiply_exponents(op) >= _MIN_MATRIX_EXPONENT


def has_modifiers(op: Any) -> bool:
    """Return whether `op` is compiled from the result of `split_modifiers`."""
    if isinstance(op, AnnotatedOperation):
        exponents = (getattr(modifier, "power", 1) for modifier in op.modifiers)
        return not is_matrix_power(op) and all(exponent % 1 == 0 for exponent in exponents)
    if not isinstance(op, ControlledGate) or op.base_gate is None or op.num_qubits <= 2:
        return False
    has_ancillas = op.num_qubits != op.num_ctrl_qubits + op.base_gate.num_qubits
    return (isinstance(op, MCMTGate) or not has_ancillas) and _has_valid_base(op)


def _has_valid_base(gate: ControlledGate) -> bool:
    """Return whether the `base_gate` of `gate` agrees with its definition.

    `assign_parameters` leaves the definition of a base gate unassigned, and `CUGate.control` omits
    the phase γ from it.
    """
    base = gate.base_gate
    if isinstance(base, UGate):
        if len(base.params) > 3 or has_free_angle(base) or gate.num_qubits > _MAX_SIMULATED_QUBITS:
            return False
        state = Statevector.from_int(gate.ctrl_state, 2**gate.num_qubits).evolve(gate.definition)
        column = state.data.reshape(2, -1)[:, gate.ctrl_state]
        return bool(np.abs(column - base.to_matrix()[:, 0]).max() <= 100 * NEGLIGIBLE)
    if not base.params or is_standard(base) or isinstance(base, MATRIX_GATES):
        return True
    parameters = [*base.definition.parameters] if base.definition is not None else []
    return not parameters or parameters == base.params


def split_modifiers(op: Any) -> tuple[Any, list[Any]]:
    """Return the base of `op`, and its modifiers from the innermost on."""
    if isinstance(op, AnnotatedOperation):
        return op.base_op, op.modifiers
    base = op.base_gate
    if is_standard(base) and base.params:  # a new gate has no outdated definition
        base = base.base_class(*base.params)
    if isinstance(op, MCMTGate):
        layer = QuantumCircuit(op.num_target_qubits)
        layer.append(base, [layer.qubits])
        base = layer.to_gate()
    return base, [ControlModifier(op.num_ctrl_qubits, op.ctrl_state)]


def _multiply_exponents(op: AnnotatedOperation) -> int:
    """Return the product of the magnitudes of the non-zero integer exponents of `op`."""
    exponents = [abs(m.power) for m in op.modifiers if isinstance(m, PowerModifier)]
    return math.prod(int(exponent) for exponent in exponents if exponent and exponent % 1 == 0)


@cache
def _is_library_class(gate_class: type) -> bool:
    """Return whether `gate_class` derives from a library gate, whose definition is costly."""
    return any(
        str(base.__module__).startswith("qiskit.circuit.library") for base in gate_class.__mro__
    )
