"""Decompose operators into gates that do not depend on the values of trainable parameters.

Some of PennyLane's decompositions omit a rotation whose angle is zero, which loses its gradient.
"""

from collections.abc import Hashable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.drawer.label import LabelledOp
from pennylane.fourier.mark import MarkedOp

from khk_compile import InputError
from khk_compile.api import MAX_GRADIENT_QUBITS
from khk_pennylane.evolution import KHKEvolution, as_evolution
from khk_pennylane.gate_kinds import get_rotation_kind
from khk_pennylane.nesting import require_bounded_power
from khk_pennylane.recognition import has_constant_matrix

_TAYLOR_DEGREE = 18  # exact to rounding for a matrix of norm 1


def decompose_operator(op: Any) -> list[Any] | None:
    """Return one level of the decomposition of `op`, or None if it has none."""
    require_bounded_power(op)
    if isinstance(op, qml.ops.Exp) and (gates := _decompose_exponential(op)) is not None:
        return gates
    if isinstance(op, LabelledOp | MarkedOp):
        return [op.base]
    if not has_constant_matrix(op):
        if type(op) in (qml.ops.Controlled, qml.ops.ControlledOp):
            return _decompose_controlled(op)
        if isinstance(op, qml.ops.Adjoint) and not op.base.has_adjoint:
            gates = decompose_operator(op.base)
            return None if gates is None else [qml.adjoint(gate) for gate in reversed(gates)]
        if isinstance(op, qml.ops.Pow):
            return _decompose_power(op)
        if isinstance(op, qml.ops.Exp):
            return None
        if type(op) in (qml.U2, qml.U3):
            theta, phi, delta = (np.pi / 2, *op.data)[-3:]
            return [qml.Rot(delta, theta, phi, op.wires), qml.GlobalPhase(-(phi + delta) / 2)]
        if isinstance(op, qml.FABLE) and op.hyperparameters["tol"] == 0:
            return list(op.compute_decomposition(*op.data, op.wires, tol=-1))  # keeps zero angles
    return list(op.decomposition()) if op.has_decomposition else None


def _decompose_power(op: Any) -> list[Any] | None:
    """Return the decomposition of the power `op`, or None if it has no differentiable one."""
    if isinstance(op.z, int) and op.z < 0:
        return [qml.adjoint(qml.pow(op.base, -op.z))]
    is_angle_scaled = get_rotation_kind(op.base) is not None or isinstance(op.base, qml.ops.Exp)
    if qml.math.requires_grad(op.z) and not is_angle_scaled:
        return None  # the `pow` of a fixed gate branches on the exponent's value
    return list(op.decomposition()) if op.has_decomposition else None


def _decompose_exponential(op: Any) -> list[Any] | None:
    """Return Pauli rotations if the terms commute, or else gates for a non-constant `op`."""
    terms = op.base.pauli_rep
    if terms is not None and all(a.commutes_with(b) for a, b in combinations(terms, 2)):
        return [
            _make_pauli_rotation(word, _get_rotation_angle(op, coefficient))
            for word, coefficient in terms.items()
        ]
    if has_constant_matrix(op):
        return None
    if (evolution := as_evolution(op)) is not None:
        return list(KHKEvolution(op.base, evolution[1]).decomposition())
    if len(op.wires) > MAX_GRADIENT_QUBITS or not op.base.has_matrix:
        return None
    exponent = qml.math.einsum("...,ij->...ij", op.coeff + 0j, op.base.matrix() + 0j)
    return [qml.QubitUnitary(_compute_matrix_exponential(exponent), op.wires)]


def _get_rotation_angle(op: Any, coefficient: Any) -> Any:
    """Return θ with exp(op.coeff · coefficient · P) = exp(-iθP/2)."""
    exponent = op.coeff * coefficient
    is_complex = "complex" in qml.math.get_dtype_name(exponent)
    if not is_complex or not (
        qml.math.is_abstract(exponent) or qml.math.allclose(qml.math.real(exponent), 0, atol=1e-12)
    ):
        raise InputError(f"the exponent of {op.name} must be imaginary, got {op!r:.80}")
    return -2 * qml.math.imag(exponent)


def _make_pauli_rotation(word: Mapping[Hashable, str], angle: Any) -> Any:
    if not word:
        return qml.GlobalPhase(angle / 2)
    return qml.PauliRot(angle, "".join(word.values()), list(word))


def _compute_matrix_exponential(exponent: Any) -> Any:
    """Return exp(`exponent`) for an array of shape (..., d, d), differentiably."""
    if qml.math.get_interface(exponent) != "autograd":
        return qml.math.expm(exponent)
    # Autograd cannot differentiate SciPy's expm, so use scaling and squaring.
    norm = np.abs(qml.math.unwrap([exponent])[0]).sum(axis=-1).max()
    squaring_count = int(np.ceil(np.log2(max(norm, 1))))
    identity = np.eye(exponent.shape[-1])
    result = identity
    for degree in range(_TAYLOR_DEGREE, 0, -1):
        result = identity + exponent @ result / (degree * 2**squaring_count)
    for _ in range(squaring_count):
        result = result @ result
    return result


def _decompose_controlled(op: Any) -> list[Any] | None:
    """Return one level of the decomposition of the controlled `op`, or None if it has none."""
    if (gates := decompose_operator(op.base)) is None:
        return None
    work_wires = {"work_wires": op.work_wires, "work_wire_type": op.work_wire_type}
    return [qml.ctrl(gate, op.control_wires, op.control_values, **work_wires) for gate in gates]
