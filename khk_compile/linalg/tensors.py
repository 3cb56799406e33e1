"""Matrices as tensors: reordering qubits, and testing a residual against a tolerance."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, compute_polar_factor, kron
from khk_compile.linalg.norms import estimate_spectral_norm
from khk_compile.tolerances import FIRST_ORDER_LIMIT


def list_other_qubits(num_qubits: int, qubits: Sequence[int]) -> list[int]:
    """Return the qubits below `num_qubits` that are not in `qubits`, in ascending order."""
    return [qubit for qubit in range(num_qubits) if qubit not in qubits]


def reorder_qubits(
    matrix: ComplexArray, outputs: Sequence[int], inputs: Sequence[int]
) -> ComplexArray:
    """Return `matrix` with its row qubits ordered as `outputs` and column qubits as `inputs`."""
    n = len(outputs)
    axes = [*outputs, *(n + qubit for qubit in inputs)]
    return matrix.reshape([2] * 2 * n).transpose(axes).reshape(matrix.shape)


def apply_matrix(matrix: ComplexArray, qubits: Sequence[int], states: ComplexArray) -> ComplexArray:
    """Apply `matrix` to `qubits` of `states`, which is one state or a matrix of columns.

    If `matrix` is a stack, its direct sum is applied.
    """
    first = qubits[0]
    width = len(qubits)
    shape = matrix.shape[:-1]
    product: ComplexArray
    if list(qubits) == list(range(first, first + width)):
        product = matrix @ states.reshape(2**first, *shape, -1)
        return product.reshape(states.shape)
    tensor = states.reshape(*[2] * (max(qubits) + 1), -1)
    order = [*qubits, *(axis for axis in range(tensor.ndim) if axis not in qubits)]
    permuted = tensor.transpose(order)
    product = (matrix @ permuted.reshape(*shape, -1)).reshape(permuted.shape)
    return product.transpose(np.argsort(order)).reshape(states.shape)


def right_multiply(matrix: ComplexArray, gate: ComplexArray, qubits: Sequence[int]) -> ComplexArray:
    """Return `matrix` · `gate`, where `gate` acts on `qubits`."""
    return apply_matrix(gate.T, qubits, matrix.T).T


def factor_local_gates(unitaries: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return the nearest one-qubit gates to each of `unitaries`, and the residuals.

    The gates have shape (matrices, qubits, 2, 2). A residual is the matrix minus the tensor product
    of its gates. To first order in the residual, it is minimal and the gates are unitary.
    """
    count = len(unitaries)
    gates = []
    remainders = unitaries
    while (size := remainders.shape[-1] // 2) > 1:
        # Each row is a multiple of the remainder, and the largest is the most accurate.
        table = remainders.reshape(count, 2, size, 2, size).swapaxes(2, 3).reshape(count, 4, -1)
        largest_row = table[np.arange(count), np.vecdot(table, table).real.argmax(axis=1)]
        gate = np.matvec(table, largest_row.conj())
        gate *= np.sqrt(2) / np.linalg.norm(gate, axis=1, keepdims=True)
        gates.append(gate.reshape(count, 2, 2))
        remainders = np.vecmat(gate, table).reshape(count, size, size) / 2
    gates.append(remainders)
    return np.stack(gates, axis=1), unitaries - reduce(kron, gates)


def is_within(residual: ComplexArray, tolerance: float) -> bool:
    """Return whether the spectral norm of `residual` is at most `tolerance`.

    In most cases the bounds from the cheaper Frobenius norm decide that.
    """
    frobenius = float(np.linalg.norm(residual))
    if frobenius <= tolerance or frobenius > tolerance * np.sqrt(len(residual)):
        return frobenius <= tolerance
    return estimate_spectral_norm(residual) <= tolerance


def restore_unitarity(matrices: ComplexArray, tolerance: float) -> ComplexArray:
    """Return `matrices` projected onto the unitaries, if `tolerance` is large enough to matter.

    Discarding a residual of at most `tolerance` shrinks a matrix, to second order in that residual.
    """
    return matrices if tolerance < FIRST_ORDER_LIMIT else compute_polar_factor(matrices)
