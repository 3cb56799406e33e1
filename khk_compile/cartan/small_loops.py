"""The fast factorisations of cosine_sine.py and spectral.py, compiled for small matrices.

A matrix with a degenerate spectrum gets an infinite residual, and so falls back to LAPACK.
"""

import math

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, RealArray
from khk_compile.linalg.jit import compile_when_hot, inner
from khk_compile.linalg.small_matrices import (
    abs_squared,
    adjoint,
    copy_into,
    eigh,
    find_max_off_diagonal,
    matmul,
)
from khk_compile.tolerances import DEGENERATE_GAP, FAST_ROUTE_RESIDUAL, FIRST_ORDER_LIMIT


@compile_when_hot
def factorise_cosine_sine(
    unitaries: ComplexArray,
) -> tuple[RealArray, ComplexArray, ComplexArray, RealArray, ComplexArray]:
    """Return the residuals, L0, L1, the half angles and R0, from one quadrant's Gram matrix."""
    count, size = len(unitaries), unitaries.shape[1] // 2
    residuals, half_angles = np.empty(count), np.empty((count, size))
    factors = np.empty((3, count, size, size), dtype=np.complex128)
    quadrants = np.empty((2, size, size), dtype=np.complex128)
    for row in range(count):
        for i in range(2 * size):
            for j in range(size):
                quadrants[i % 2, i // 2, j] = unitaries[row, i, 2 * j]
        squared_cosines, vectors = eigh(matmul(adjoint(quadrants[0]), quadrants[0]))
        top, bottom = matmul(quadrants[0], vectors), matmul(quadrants[1], vectors)
        left0, left1 = factors[0, row], factors[1, row]
        cosines = _orthonormalise_into(top, size - 1, left0)
        sines = _orthonormalise_into(bottom, 0, left1)
        copy_into(factors[2, row], adjoint(vectors))
        max_squared_error = 0.0
        for j in range(size):
            half_angles[row, j] = math.atan2(sines[j], cosines[j])
            cosine, sine = math.cos(half_angles[row, j]), math.sin(half_angles[row, j])
            for i in range(size):
                max_squared_error = max(
                    max_squared_error, abs_squared(top[i, j] - left0[i, j] * cosine)
                )
                max_squared_error = max(
                    max_squared_error, abs_squared(bottom[i, j] - left1[i, j] * sine)
                )
        is_regular = (
            _is_nondegenerate(squared_cosines) and min(cosines[0], sines[-1]) > DEGENERATE_GAP
        )
        residuals[row] = math.sqrt(max_squared_error) if is_regular else math.inf
    return residuals, factors[0], factors[1], half_angles, factors[2]


@inner
def _orthonormalise_into(columns: ComplexArray, first: int, directions: ComplexArray) -> RealArray:
    """Orthonormalise nearly orthogonal `columns` into `directions`, and return their norms.

    Gram-Schmidt starts at column `first`, which is the first or the last, and has the largest norm.
    """
    size = len(columns)
    norms = np.empty(size)
    step = -1 if first else 1
    copy_into(directions, columns)
    for j in range(first, first + step * size, step):
        for earlier in range(first, j, step):
            overlap = 0j
            for i in range(size):
                overlap += directions[i, earlier].conjugate() * directions[i, j]
            for i in range(size):
                directions[i, j] -= overlap * directions[i, earlier]
        squared_norm = 0.0
        for i in range(size):
            squared_norm += abs_squared(directions[i, j])
        norms[j] = math.sqrt(squared_norm)
        for i in range(size):
            directions[i, j] *= 1 / max(norms[j], DEGENERATE_GAP)
    return norms


@inner
def _is_nondegenerate(sorted_values: RealArray) -> bool:
    """Return whether all gaps between `sorted_values` exceed `DEGENERATE_GAP`."""
    gap = math.inf
    for i in range(1, len(sorted_values)):
        gap = min(gap, sorted_values[i] - sorted_values[i - 1])
    return gap > DEGENERATE_GAP


@compile_when_hot
def diagonalise_small_unitaries(
    unitaries: ComplexArray, phase: complex
) -> tuple[RealArray, ComplexArray, ComplexArray]:
    """Return residuals, eigenvalues and eigenvectors, from the Hermitian part of `phase` · U."""
    count, size = len(unitaries), unitaries.shape[1]
    residuals, eigenvalues = np.empty(count), np.empty((count, size), dtype=np.complex128)
    bases = np.empty((count, size, size), dtype=np.complex128)
    for row in range(count):
        unitary = unitaries[row]
        hermitian = np.empty((size, size), dtype=np.complex128)
        for i in range(size):
            for j in range(size):
                hermitian[i, j] = phase * unitary[i, j] + (phase * unitary[j, i]).conjugate()
        real_eigenvalues, vectors = eigh(hermitian)
        rotated = matmul(adjoint(vectors), matmul(unitary, vectors))
        if find_max_off_diagonal(rotated) > FAST_ROUTE_RESIDUAL:
            vectors = matmul(vectors, _refine_eigenbasis(rotated))
        residuals[row] = (
            find_max_off_diagonal(rotated) if _is_nondegenerate(real_eigenvalues) else math.inf
        )
        copy_into(bases[row], vectors)
        for i in range(size):
            eigenvalues[row, i] = rotated[i, i]
    return residuals, eigenvalues, bases


@inner
def _refine_eigenbasis(rotated: ComplexArray) -> ComplexArray:
    """Return the rotation that separates mixed vectors to first order; apply it to `rotated`."""
    size = len(rotated)
    rotation = np.empty((size, size), dtype=np.complex128)
    for i in range(size):
        rotation[i, i] = 1.0
        for j in range(i):
            gap = rotated[j, j] - rotated[i, i]
            is_small = abs_squared(rotated[i, j]) < FIRST_ORDER_LIMIT**2 * abs_squared(gap)
            reciprocal = gap.conjugate() * (0.5 / abs_squared(gap)) if is_small else 0j
            angle = rotated[i, j] * reciprocal + (rotated[j, i] * reciprocal).conjugate()
            rotated[i, j] -= angle * gap
            rotated[j, i] -= angle.conjugate() * gap
            rotation[i, j], rotation[j, i] = angle, -angle.conjugate()
    return rotation
