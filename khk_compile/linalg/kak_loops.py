"""The KAK decomposition as a compiled loop over a stack. kak.py gives the method."""

import cmath
import math

import numpy as np

from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger, kron
from khk_compile.linalg.jit import compile_when_hot, inner, leaf
from khk_compile.linalg.magic_basis import MAGIC, MAGIC_SIGNS
from khk_compile.linalg.small_matrices import (
    adjoint,
    argsort,
    eigh,
    find_max_off_diagonal,
    matmul,
    transpose,
)
from khk_compile.tolerances import FAST_ROUTE_RESIDUAL

# Each of the six pairs of eigenvalues can collide in Re(phase · UᵀU) for one of these phases, so
# one of the seven is always well conditioned.
_TRIAL_PHASES = np.exp(1j * (1 + 3 * np.pi * np.arange(7) / 7))
_POWERS_OF_I = np.array([1, 1j, -1, -1j])

# A rotation in SO(4) is linear in the outer product of its two quaternions.
_UNIT_QUATERNIONS = spinors.to_matrices(np.eye(4).view(complex))
_QUATERNION_PRODUCTS = dagger(MAGIC) @ kron(_UNIT_QUATERNIONS[:, None], _UNIT_QUATERNIONS) @ MAGIC
_COLUMNS = np.abs(_QUATERNION_PRODUCTS).argmax(axis=-1)  # each is a signed permutation
_WEIGHTS = _QUATERNION_PRODUCTS.real.sum(axis=-1) / 4


@compile_when_hot
def decompose_stack(
    unitaries: ComplexArray, to_magic: ComplexArray
) -> tuple[float, ComplexArray, ComplexArray, RealArray, ComplexArray]:
    """Return the largest residual over `unitaries`, followed by the fields of `KAK`."""
    count = len(unitaries)
    max_residual = 0.0
    phases, coordinates = np.empty(count, dtype=np.complex128), np.empty((count, 3))
    lefts = np.empty((count, 2, 2), dtype=np.complex128)
    rights = np.empty((count, 2, 2), dtype=np.complex128)
    from_magic = adjoint(to_magic)
    for row in range(count):
        phase = cmath.rect(1.0, cmath.phase(compute_determinant(unitaries[row])) / 4)
        magic = matmul(from_magic, matmul(unitaries[row], to_magic))
        for i in range(4):
            for j in range(4):
                magic[i, j] *= phase.conjugate()
        residual, eigenvalues, vectors = _find_real_eigenbasis(matmul(transpose(magic), magic))
        max_residual = max_residual if residual <= max_residual else residual

        half_angles, power_of_i = _reduce_half_angles(eigenvalues)
        order = argsort(half_angles)  # reversed below, as the Weyl chamber has them descending
        right = np.empty((4, 4), dtype=np.complex128)
        for i in range(4):
            for j in range(4):
                right[i, j] = vectors[j, order[3 - i]]
        if compute_determinant(right).real < 0:
            for j in range(4):
                right[0, j] = -right[0, j]
        left = matmul(magic, transpose(right))
        for j in range(4):
            inverse_phase = cmath.rect(1.0, -half_angles[order[3 - j]]) * power_of_i.conjugate()
            for i in range(4):
                left[i, j] *= inverse_phase
        for axis in range(3):
            coordinates[row, axis] = 0.0
            for j in range(4):
                coordinates[row, axis] += MAGIC_SIGNS[axis, j] * half_angles[order[3 - j]] / 4
        phases[row] = phase * power_of_i
        _write_spinors(left, lefts[row])
        _write_spinors(right, rights[row])
    return max_residual, phases, lefts, coordinates, rights


@leaf
def compute_determinant(m: ComplexArray) -> complex:
    """Return the determinant of the 4×4 matrix `m`, from the 2×2 minors of its two halves."""
    total = 0j
    for a, b, c, d in ((0, 1, 2, 3), (2, 0, 1, 3), (0, 3, 1, 2)):
        for upper, lower in ((0, 2), (2, 0)):
            minor = m[upper, a] * m[upper + 1, b] - m[upper, b] * m[upper + 1, a]
            total += minor * (m[lower, c] * m[lower + 1, d] - m[lower, d] * m[lower + 1, c])
    return total


@inner
def _find_real_eigenbasis(symmetric: ComplexArray) -> tuple[float, ComplexArray, ComplexArray]:
    """Return the residual, `symmetric` in its real eigenbasis, and that basis as columns."""
    min_residual = math.inf
    diagonal = symmetric
    basis = symmetric
    for index in range(len(_TRIAL_PHASES)):
        real_part = np.empty((4, 4), dtype=np.complex128)
        for i in range(4):
            for j in range(4):
                real_part[i, j] = (_TRIAL_PHASES[index] * symmetric[i, j]).real
        vectors = eigh(real_part)[1]
        rotated = matmul(transpose(vectors), matmul(symmetric, vectors))
        residual = find_max_off_diagonal(rotated)
        if residual < min_residual:
            min_residual = residual
            diagonal = rotated
            basis = vectors
        if residual <= FAST_ROUTE_RESIDUAL:
            break
    return min_residual, diagonal, basis


@inner
def _reduce_half_angles(diagonal: ComplexArray) -> tuple[RealArray, complex]:
    """Return half of each phase of `diagonal`, reduced, and the power of i that remains.

    The reduction shifts each Weyl coordinate into [-π/4, π/4]. A shift by π/2 multiplies the
    unitary by i times a local gate.
    """
    raw_angles, half_angles = np.empty(4), np.empty(4)
    for j in range(4):
        raw_angles[j], half_angles[j] = cmath.phase(diagonal[j, j]) / 2, 0.0
    raw_angles[3] = -(raw_angles[0] + raw_angles[1] + raw_angles[2])
    total_shift = 0
    for axis in range(3):
        coordinate = 0.0
        for j in range(4):
            coordinate += MAGIC_SIGNS[axis, j] * raw_angles[j] / 4
        shift = round(coordinate / (math.pi / 2))
        total_shift += shift
        for j in range(4):
            half_angles[j] += MAGIC_SIGNS[axis, j] * (coordinate - shift * (math.pi / 2))
    return half_angles, _POWERS_OF_I[total_shift % 4]


@inner
def _write_spinors(rotation: ComplexArray, pair: ComplexArray) -> None:
    """Write to `pair` the two spinors of the SO(4) matrix in the real part of `rotation`."""
    outer = np.empty((4, 4))
    pivot_row = 0
    max_squared_norm = 0.0
    for a in range(4):
        squared_norm = 0.0
        for b in range(4):
            entry = 0.0
            for i in range(4):
                entry += _WEIGHTS[a, b, i] * rotation[i, _COLUMNS[a, b, i]].real
            outer[a, b] = entry
            squared_norm += entry**2
        if squared_norm > max_squared_norm:
            pivot_row = a
            max_squared_norm = squared_norm
    first = np.empty(4)
    second = outer[pivot_row]
    for a in range(4):
        first[a] = 0.0
        for b in range(4):
            first[a] += outer[a, b] * second[b]
    for qubit, (w, x, y, z) in enumerate((first, second)):
        scale = 1 / math.sqrt(w * w + x * x + y * y + z * z)
        pair[qubit, 0], pair[qubit, 1] = (
            complex(w * scale, x * scale),
            complex(y * scale, z * scale),
        )
