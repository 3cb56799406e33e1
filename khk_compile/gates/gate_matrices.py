"""The matrices of common gates, and properties computed from a two-qubit gate's matrix."""

from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    compute_polar_factor,
    dagger,
    kron,
)
from khk_compile.pauli.matrices import PAULI
from khk_compile.tolerances import GATE_ROUNDING, LOCAL_AXIS_RESIDUAL, SILENT_DEFECT

LOCAL_PAULIS = np.array(
    [kron(PAULI[axis], PAULI["I"]) for axis in "XYZ"]
    + [kron(PAULI["I"], PAULI[axis]) for axis in "XYZ"]
)
_SWAP_PERMUTATION = [0, 2, 1, 3]
SWAP = np.eye(4, dtype=complex)[_SWAP_PERMUTATION]
HADAMARD = (PAULI["X"] + PAULI["Z"]) / np.sqrt(2)

# The sparsity patterns that have a faster loop than a dense matrix. A hopping gate fixes |00>,
# mixes |01> with |10>, and multiplies |11> by a phase.
DENSE_SHAPE, CNOT_SHAPE, HOP_SHAPE = range(3)
_CNOT_MATRIX = np.eye(4)[[0, 1, 3, 2]]
_OUTSIDE_HOP = np.array([0, 1, 1, 2])[:, None] != np.array([0, 1, 1, 2])

# exp(-i angle/2 (XX + YY)): the X rotations map it to XX + ZZ, which a CNOT makes local.
HOP_QASM = (
    "rx(pi/2) a; rx(pi/2) b; cx a, b; rx({0}) a; rz({0}) b; cx a, b; rx(-pi/2) a; rx(-pi/2) b;"
)


def build_fsim_matrix(theta: float, phi: float) -> ComplexArray:
    """Return the matrix of Cirq's FSimGate(`theta`, `phi`)."""
    gate = np.diag([1, np.cos(theta), np.cos(theta), np.exp(-1j * phi)])
    gate[1, 2] = gate[2, 1] = -1j * np.sin(theta)
    return gate


def reverse_gate_qubits(matrix: ComplexArray) -> ComplexArray:
    """Return the two-qubit `matrix` with its qubits exchanged."""
    return matrix.take(_SWAP_PERMUTATION, axis=-1).take(_SWAP_PERMUTATION, axis=-2)


def is_same_gate(first: ComplexArray, second: ComplexArray) -> bool:
    """Return whether `first` and `second` differ only by rounding."""
    return bool(np.abs(first - second).max() <= GATE_ROUNDING)


def classify_shapes(matrices: ComplexArray) -> IntArray:
    """Return `CNOT_SHAPE`, `HOP_SHAPE` or `DENSE_SHAPE` for each of the 4×4 `matrices`.

    The shape selects the compiled loop that applies the matrix.
    """
    central_blocks = matrices[:, 1:3, 1:3]
    is_symmetric = (central_blocks == central_blocks[:, ::-1, ::-1]).all(axis=(1, 2))
    is_hop = is_symmetric & (matrices[:, 0, 0] == 1) & ~matrices[:, _OUTSIDE_HOP].any(axis=1)
    is_cnot = (matrices == _CNOT_MATRIX).all(axis=(1, 2))
    return np.select([is_cnot, is_hop], [CNOT_SHAPE, HOP_SHAPE], DENSE_SHAPE)


def validate_gate_matrix(value: Any) -> ComplexArray:
    """Return `value` as a read-only 4×4 unitary.

    A matrix that was rounded is projected onto the nearest unitary.

    Raises:
        InputError: `value` is not a finite 4×4 matrix that is unitary to within `SILENT_DEFECT`.
    """
    try:
        matrix: ComplexArray = np.array(value, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        matrix = np.empty(())
    if matrix.shape != (4, 4):
        description = f"an array of shape {matrix.shape}" if matrix.ndim else f"{value!r:.80}"
        raise InputError(f"gate must be a name, a NativeGate or a 4×4 matrix, got {description}")
    if not np.isfinite(matrix).all():
        raise InputError("the gate's matrix must be finite, got NaN or infinity")
    with np.errstate(all="ignore"):
        defect = np.abs(dagger(matrix) @ matrix - np.eye(4)).max()
    if not defect <= SILENT_DEFECT:
        raise InputError(
            f"the gate is not unitary: max|G†G - I| is {defect:.1e}, above {SILENT_DEFECT:g}"
        )
    if defect > GATE_ROUNDING:
        matrix = compute_polar_factor(matrix)
    # -0.0 would give equal gates different bytes.
    result: ComplexArray = np.ascontiguousarray(matrix) + 0.0
    result.flags.writeable = False
    return result


def check_z_commutation(matrix: ComplexArray) -> tuple[bool, bool]:
    """Return, for each of its two qubits, whether `matrix` commutes with Z on that qubit."""
    first, second = (is_same_gate(z @ matrix, matrix @ z) for z in LOCAL_PAULIS[[2, 5]])
    return first, second


def find_free_axes(matrix: ComplexArray) -> BoolArray:
    """Return which rotations after `matrix` are independent, with shape (qubits, axes).

    Together with the rotations before the gate, they generate all six rotations after it.
    """
    conjugated = (dagger(matrix) @ LOCAL_PAULIS @ matrix).reshape(6, 16)
    local = LOCAL_PAULIS.reshape(6, 16)
    nonlocal_parts = conjugated - (conjugated @ dagger(local) / 4) @ local
    left, singular_values, _ = np.linalg.svd(nonlocal_parts.view(float))
    local_subspace = left[:, singular_values <= LOCAL_AXIS_RESIDUAL]
    is_free = np.ones(6, dtype=bool)
    for _ in range(local_subspace.shape[1]):
        # Drop the axis that lies most in the subspace that stays local. Ties go to the last.
        weights = np.linalg.norm(local_subspace, axis=1)
        axis = 5 - int(weights.round(6)[::-1].argmax())
        is_free[axis] = False
        local_subspace = (
            local_subspace
            - np.outer(local_subspace @ local_subspace[axis], local_subspace[axis])
            / weights[axis] ** 2
        )
    is_free.flags.writeable = False
    return is_free.reshape(2, 3)
