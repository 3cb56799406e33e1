"""Array types, and small operations on stacks of matrices."""

import cmath
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's type stubs lose the dtype in arithmetic, so these aliases only document it.
type ComplexArray = NDArray[Any]
type RealArray = NDArray[Any]
type IntArray = NDArray[Any]
type BoolArray = NDArray[Any]

MAX_KERNEL_ROWS = 16  # up to this size, the compiled loops factorise faster than LAPACK
_WALSH_SIZE = 32
_WALSH = (-1.0) ** np.bitwise_count(np.arange(_WALSH_SIZE)[:, None] & np.arange(_WALSH_SIZE))


def dagger(matrices: ComplexArray) -> ComplexArray:
    """Return the conjugate transpose of a matrix, or of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def get_diagonals(matrices: ComplexArray) -> ComplexArray:
    """Return a view of the diagonal of a matrix, or of each matrix in a stack."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def compute_max_entry(matrices: ComplexArray) -> RealArray:
    """Return the largest absolute real or imaginary part of each of `matrices`.

    Unlike the complex modulus, this needs no square root.
    """
    components = np.ascontiguousarray(matrices).view(float)
    max_entries: RealArray = np.abs(components).max(axis=(-2, -1))
    return max_entries


def kron(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Return the Kronecker product of each matrix of `left` with that of `right`."""
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    size = left.shape[-1] * right.shape[-1]
    result: ComplexArray = product.reshape(*product.shape[:-4], size, size)
    return result


def count_qubits(matrices: ComplexArray) -> int:
    """Return the number of qubits that a matrix, or each matrix in a stack, acts on."""
    return int(matrices.shape[-1]).bit_length() - 1


def permute_qubits(matrices: ComplexArray, order: list[int]) -> ComplexArray:
    """Return `matrices` with their qubits permuted: new qubit i is old qubit `order[i]`."""
    n = len(order)
    axes = [0, *(1 + i for i in order), *(1 + n + i for i in order)]
    return matrices.reshape(-1, *[2] * 2 * n).transpose(axes).reshape(matrices.shape)


def apply_walsh_transform(values: RealArray) -> RealArray:
    """Return result[s] = Σ_x (-1)^(s·x) values[x], along the last axis of `values`."""
    # One matrix product transforms the low bits, which is much faster than a butterfly for each.
    # Each row has its own product, so that its rounding does not depend on the other rows.
    low_size = min(values.shape[-1], _WALSH_SIZE)
    result: RealArray = (values.reshape(-1, 1, low_size) @ _WALSH[:low_size, :low_size]).reshape(
        values.shape
    )
    for bit in range(low_size.bit_length() - 1, values.shape[-1].bit_length() - 1):
        pairs = result.reshape(-1, 2, 1 << bit)
        pairs[:, 0], pairs[:, 1] = pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]
    return result


def compute_total_phase(phases: ComplexArray) -> float:
    """Return the angle, in radians, of the product of the unit complex numbers `phases`.

    Summing a million angles instead would lose precision.
    """
    return cmath.phase(phases.prod())


def compute_polar_factor(matrices: ComplexArray) -> ComplexArray:
    """Return the nearest isometry to each of `matrices`, which is real for real input."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return np.asarray(left @ right)


def compute_relative_phase(source: ComplexArray, target: ComplexArray) -> complex:
    """Return the unit complex number z that minimises |z · `source` - `target`|."""
    return complex(np.exp(1j * np.angle(np.vdot(source, target))))


def as_loop_input(values: Any, dtype: type = complex) -> ComplexArray:
    """Return `values` as a writable C-contiguous array of `dtype`, for a compiled loop.

    Numba would compile the loop again for any other array type.
    """
    array: ComplexArray = np.ascontiguousarray(values, dtype=dtype)
    return array if array.flags.writeable else array.copy()
