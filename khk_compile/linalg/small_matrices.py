"""Compiled linear algebra for one complex matrix of up to about 16 rows.

At that size a call of NumPy or LAPACK costs far more than its arithmetic. These are called from
other compiled loops, which do a whole factorisation for each matrix of a stack in one call.
"""

import math

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray
from khk_compile.linalg.jit import inner, leaf
from khk_compile.tolerances import DEFLATION

_MAX_QR_STEPS = 60


@inner
def abs_squared(value: complex) -> float:
    """Return |`value`|², without taking a square root."""
    return value.real * value.real + value.imag * value.imag


@inner
def matmul(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Return the matrix product `left` · `right`."""
    result = np.empty((left.shape[0], right.shape[1]), dtype=np.complex128)
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total = 0j
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            result[i, j] = total
    return result


@inner
def transpose(matrix: ComplexArray) -> ComplexArray:
    """Return the transpose of `matrix`, as a new array."""
    result = np.empty((matrix.shape[1], matrix.shape[0]), dtype=np.complex128)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@inner
def adjoint(matrix: ComplexArray) -> ComplexArray:
    """Return the conjugate transpose of `matrix`, as a new array."""
    result = transpose(matrix)
    for i in range(result.shape[0]):
        for j in range(result.shape[1]):
            result[i, j] = result[i, j].conjugate()
    return result


@leaf
def copy_into(target: ComplexArray, matrix: ComplexArray) -> None:
    """Copy `matrix` into `target`. Numba takes seconds to compile a slice assignment."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            target[i, j] = matrix[i, j]


@leaf
def find_max_off_diagonal(matrix: ComplexArray) -> float:
    """Return the largest absolute real or imaginary part off the diagonal of `matrix`."""
    max_entry = 0.0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            if i != j:
                max_entry = max(max_entry, abs(matrix[i, j].real), abs(matrix[i, j].imag))
    return max_entry


@inner
def argsort(values: RealArray) -> IntArray:
    """Return the indices that sort `values` in ascending order, by a stable insertion sort."""
    order = np.empty(len(values), dtype=np.int64)
    for index in range(len(values)):
        position = index
        while position and values[order[position - 1]] > values[index]:
            order[position] = order[position - 1]
            position -= 1
        order[position] = index
    return order


@inner
def eigh(hermitian: ComplexArray) -> tuple[RealArray, ComplexArray]:
    """Return the ascending eigenvalues of `hermitian`, and its eigenvectors as columns.

    `hermitian` must have a norm of about 1, and is overwritten. If it is real, so are the
    eigenvectors.
    """
    size = len(hermitian)
    basis = _tridiagonalise(hermitian)
    diagonal, subdiagonal = np.empty(size), np.empty(size)
    phase = 1 + 0j
    for i in range(size):  # a phase on each basis vector makes the tridiagonal matrix real
        for j in range(size):
            basis[i, j] *= phase
        entry = hermitian[i + 1, i] if i + 1 < size else 0j
        diagonal[i], subdiagonal[i] = hermitian[i, i].real, math.sqrt(abs_squared(entry))
        if subdiagonal[i] > DEFLATION:
            phase *= entry * (1 / subdiagonal[i])
            phase *= 1 / math.sqrt(abs_squared(phase))
    _diagonalise(diagonal, subdiagonal, basis.view(np.float64))
    order = argsort(diagonal)
    for i in range(size):  # `subdiagonal` and `hermitian` are reused for the results
        subdiagonal[i] = diagonal[order[i]]
        for j in range(size):
            hermitian[j, i] = basis[order[i], j]
    return subdiagonal, hermitian


@inner
def _tridiagonalise(matrix: ComplexArray) -> ComplexArray:
    """Tridiagonalise `matrix` in place by Householder reflections; return the basis as rows."""
    size = len(matrix)
    basis = np.empty((size, size), dtype=np.complex128)
    for i in range(size):
        for j in range(size):
            basis[i, j] = 1.0 if i == j else 0.0
    work = np.empty((2, size), dtype=np.complex128)
    normal, image = work[0], work[1]
    for column in range(size - 2):
        first = column + 1
        squared_tail_norm = 0.0
        for i in range(first, size):
            normal[i] = matrix[i, column]
            squared_tail_norm += abs_squared(normal[i]) if i > first else 0.0
        if squared_tail_norm <= DEFLATION**2:
            continue
        pivot_norm = math.sqrt(abs_squared(normal[first]))
        norm = math.sqrt(squared_tail_norm + pivot_norm**2)
        phase = normal[first] * (1 / pivot_norm) if pivot_norm > DEFLATION**2 else 1 + 0j
        normal[first] += phase * norm
        weight = 1 / (norm * (norm + pivot_norm))
        overlap = 0.0
        for i in range(first, size):
            total = 0j
            for j in range(first, size):
                total += matrix[i, j] * normal[j]
            image[i] = weight * total
            overlap += (normal[i].conjugate() * image[i]).real
        for i in range(first, size):
            image[i] -= weight / 2 * overlap * normal[i]
        for i in range(first, size):
            for j in range(first, size):
                matrix[i, j] -= normal[i] * image[j].conjugate() + image[i] * normal[j].conjugate()
        matrix[first, column] = -phase * norm
        for j in range(1, size):
            total = 0j
            for i in range(first, size):
                total += basis[i, j] * normal[i]
            for i in range(first, size):
                basis[i, j] -= weight * total * normal[i].conjugate()
    return basis


@leaf
def _diagonalise(diagonal: RealArray, subdiagonal: RealArray, basis: RealArray) -> None:
    """Diagonalise a real tridiagonal matrix in place, and rotate the rows of `basis` with it.

    It takes implicit QR steps with Wilkinson's shift.
    """
    size = len(diagonal)
    for last in range(size - 1, 0, -1):
        for _ in range(_MAX_QR_STEPS):
            first = last
            while first and abs(subdiagonal[first - 1]) > DEFLATION:
                first -= 1
            if first == last:
                break
            half_gap, squared_corner = (
                (diagonal[last - 1] - diagonal[last]) / 2,
                subdiagonal[last - 1] ** 2,
            )
            root = math.copysign(math.sqrt(half_gap**2 + squared_corner), half_gap)
            pivot, bulge = (
                diagonal[first] - diagonal[last] + squared_corner / (half_gap + root),
                subdiagonal[first],
            )
            for i in range(first, last):  # each rotation chases the bulge one row down
                norm = math.sqrt(pivot**2 + bulge**2)
                cosine, sine = (pivot / norm, bulge / norm) if norm else (1.0, 0.0)
                if i > first:
                    subdiagonal[i - 1] = norm
                update = sine * (diagonal[i + 1] - diagonal[i]) + 2 * cosine * subdiagonal[i]
                diagonal[i] += sine * update
                diagonal[i + 1] -= sine * update
                pivot = subdiagonal[i] = cosine * update - subdiagonal[i]
                bulge = sine * subdiagonal[i + 1]
                subdiagonal[i + 1] *= cosine if i + 1 < last else 1.0
                upper, lower = basis[i], basis[i + 1]
                for j in range(2 * size):
                    x, y = upper[j], lower[j]
                    upper[j] = cosine * x + sine * y
                    lower[j] = cosine * y - sine * x
