"""Validate a matrix, and return its nearest unitary."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse

from khk_compile.core.options import check_positive
from khk_compile.errors import AccuracyError, InputError, RoundedInputWarning, warn_caller
from khk_compile.ir.factors import MAX_QUBITS
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.linalg.norms import estimate_spectral_norm
from khk_compile.tolerances import (
    DEFAULT_INPUT_ATOL,
    EXACT_DEFECT,
    FIRST_ORDER_LIMIT,
    SILENT_DEFECT,
)

_MAX_SMALL_SIZE = 64  # rows; up to here, a call to NumPy costs more than its arithmetic
BATCH_PREFIX = "matrix {} of the batch: "

type Target = tuple[ComplexArray, float]  # orthonormal columns, and their distance from the input


def check_shape(shape: tuple[int, ...]) -> int:
    """Check that a unitary can have this shape, before any of its entries is read.

    Args:
        shape: The shape of an array.

    Returns:
        The number of qubits.

    Raises:
        InputError: `shape` is not square, not a power of two, or has more than 12 qubits.

    >>> check_shape((8, 8))
    3
    """
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            f"the matrix must be square, got shape {tuple(shape)}{format_shape_hint(shape)}"
        )
    size = int(shape[0])
    if size < 2 or size & (size - 1):
        raise InputError(
            f"the matrix's size must be a power of two and at least 2, got {size}"
            + format_shape_hint(shape)
        )
    num_qubits = size.bit_length() - 1
    if num_qubits > MAX_QUBITS:
        raise InputError(f"the matrix acts on {num_qubits} qubits, and the limit is {MAX_QUBITS}")
    return num_qubits


def format_shape_hint(shape: tuple[int, ...]) -> str:
    """Return a suffix for an error message that says what to do with an array of `shape`."""
    use_prepare = "use khk.prepare, or the command khk prepare"
    match tuple(shape):
        case (size,) | (size, 1) | (1, size) if size > 1:
            return f"; for a state, {use_prepare}"
        case (rows, columns) if rows > columns > 1:
            return f"; for the first columns of a unitary, {use_prepare}"
        case (rows, columns) if 2 < rows == columns < 2**MAX_QUBITS:
            padded_size = 1 << int(rows).bit_length()
            return (
                f"; pad it with an identity to {padded_size}×{padded_size},"
                f" as scipy.linalg.block_diag(u, numpy.eye({padded_size - rows})) does"
            )
        case (_, rows, columns) if rows == columns:
            return "; for a batch of matrices, use khk.synthesize_many"
    return ""


def validate_matrix(matrix: Any) -> ComplexArray:
    """Convert a matrix-like input to an array, without checking that it is unitary.

    Args:
        matrix: An array, nested lists, or a sparse matrix.

    Returns:
        A new complex array.

    Raises:
        InputError: The shape is not a unitary's, or an entry is not a finite number.

    >>> validate_matrix([[0, 1], [1, 0]]).dtype
    dtype('complex128')
    """
    if isinstance(matrix, str | bytes) or hasattr(matrix, "__fspath__"):
        raise InputError(f"the matrix must be numbers, got {matrix!r:.60}; load_matrix reads files")
    # The size is checked before any copy is made.
    if hasattr(matrix, "shape"):
        check_shape(tuple(matrix.shape))
    elif isinstance(matrix, list | tuple) and len(matrix) > 2**MAX_QUBITS:
        check_shape((len(matrix), len(matrix)))
    try:
        dense = matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)
        array = np.array(dense, dtype=complex, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the matrix must be rows of numbers, of equal length: {error}") from None
    check_shape(array.shape)
    if not (is_finite := np.isfinite(array)).all():
        row, column = np.argwhere(~is_finite)[0]
        raise InputError(
            f"the matrix contains NaN or infinity: {array[row, column]}"
            f" at row {row}, column {column}"
        )
    return array


def project_to_unitary(
    matrix: Any, input_atol: float = DEFAULT_INPUT_ATOL, name: str = ""
) -> tuple[ComplexArray, float]:
    """Return the unitary nearest to `matrix`, as a new array, and their spectral distance.

    Args:
        matrix: As for `validate_matrix`.
        input_atol: The largest max|U†U - I| that is accepted.
        name: A prefix for the message of a `RoundedInputWarning`.

    Returns:
        The unitary and the distance.

    Raises:
        InputError: The matrix is invalid, or further from unitary than `input_atol`.

    >>> project_to_unitary([[0, 1], [1, 0]])[1]
    0.0
    """
    check_positive("input_atol", input_atol)
    input_matrix = validate_matrix(matrix)
    with np.errstate(all="ignore"):
        # Column norms reject most invalid matrices without U†U.
        if len(input_matrix) > _MAX_SMALL_SIZE:
            squared_norms = np.vecdot(input_matrix.T, input_matrix.T)
            _check_defect(input_matrix, np.abs(squared_norms - 1).max(), input_atol, "at least ")
        residual = compute_gram_residual(input_matrix)
        defect = np.abs(residual).max()
    _check_defect(input_matrix, defect, input_atol)
    if defect <= EXACT_DEFECT:
        return input_matrix, 0.0
    unitary = _compute_polar_factor(input_matrix, residual)
    distance = estimate_spectral_norm(input_matrix - unitary)
    if defect > SILENT_DEFECT:
        warn_caller(
            f"{name}the matrix is only approximately unitary (max|U†U - I| = {defect:.1e});"
            f" its nearest unitary, {distance:.1e} away, is used",
            RoundedInputWarning,
        )
    return unitary, distance


def project_to_unitaries(
    matrices: Sequence[Any], input_atol: float = DEFAULT_INPUT_ATOL
) -> list[Target]:
    """Return `project_to_unitary` of each matrix, bit for bit. Messages name the matrix's index."""
    indices_by_size = defaultdict(list)
    for index, matrix in enumerate(matrices):
        size = len(matrix) if isinstance(matrix, list | tuple) else getattr(matrix, "shape", None)
        indices_by_size[size].append(index)
    targets: dict[int, Target] = {}
    for indices in indices_by_size.values():
        stack = [matrices[index] for index in indices]
        targets |= {indices[row]: target for row, target in _project_stack(stack, input_atol)}
    for index, matrix in enumerate(matrices):
        if index not in targets:
            with prefix_errors_with_index(index):
                targets[index] = project_to_unitary(matrix, input_atol, BATCH_PREFIX.format(index))
    return [targets[index] for index in range(len(matrices))]


def _project_stack(matrices: list[Any], input_atol: float) -> Iterable[tuple[int, Target]]:
    """Return the row and target of each small matrix that is within one Newton step of unitary."""
    try:
        if 2 ** check_shape(np.shape(matrices[0])) > _MAX_SMALL_SIZE:
            return []
        stack = np.array(matrices, dtype=complex, order="C")
    except (TypeError, ValueError, OverflowError):
        return []  # `project_to_unitary` names the cause
    with np.errstate(all="ignore"):
        residuals = compute_gram_residual(stack)
        defects = np.abs(residuals).max(axis=(1, 2))
    # With a margin of 2 on the Frobenius norm, so that each would get one Newton step alone.
    is_close = defects <= min(FIRST_ORDER_LIMIT / (2 * stack.shape[1]), input_atol)
    is_inexact = is_close & (defects > EXACT_DEFECT)
    unitaries = apply_newton_step(stack[is_inexact], residuals[is_inexact])
    distances = np.zeros(len(stack))
    distances[is_inexact] = np.linalg.svd(stack[is_inexact] - unitaries, compute_uv=False)[:, 0]
    stack[is_inexact] = unitaries
    return compress(enumerate(zip(stack, distances.tolist(), strict=True)), is_close)


@contextmanager
def prefix_errors_with_index(index: int) -> Iterator[None]:
    """Prefix the message of an `InputError` or `AccuracyError` with the matrix's `index`."""
    try:
        yield
    except (InputError, AccuracyError) as error:
        error.args = (f"{BATCH_PREFIX.format(index)}{error}",)
        raise


def compute_gram_residual(matrices: ComplexArray) -> ComplexArray:
    """Return U†U - I for each U in `matrices`."""
    residual: ComplexArray = dagger(matrices) @ matrices - np.eye(matrices.shape[-1])
    return residual


def _check_defect(
    matrix: ComplexArray, defect: float, input_atol: float, qualifier: str = ""
) -> None:
    """Raise InputError if `defect` exceeds `input_atol`, with a hint if `matrix` is only scaled."""
    if defect <= input_atol:
        return
    message = (
        f"the matrix is not unitary: max|U†U - I| is {qualifier}{defect:.3g},"
        f" above input_atol = {input_atol:g}"
    )
    if (factor := _find_scale_factor(matrix, input_atol)) is not None:
        message += f"; it is a multiple of a unitary, so divide it by {_format_factor(factor)}"
    raise InputError(message)


def _find_scale_factor(matrix: ComplexArray, input_atol: float) -> float | None:
    """Return the c > 0 for which `matrix` / c is unitary within `input_atol`, or None."""
    with np.errstate(all="ignore"):
        max_entry = np.abs(matrix).max()
        # Scaled, so squares cannot overflow.
        column_norms = np.linalg.norm(matrix / max_entry, axis=0)
        factor = float(max_entry * column_norms.mean())
        has_equal_norms = np.abs((column_norms / column_norms.mean()) ** 2 - 1).max() <= input_atol
        is_multiple = (
            has_equal_norms and np.abs(compute_gram_residual(matrix / factor)).max() <= input_atol
        )
    return factor if is_multiple else None


def _format_factor(factor: float) -> str:
    """Format `factor` at full precision, and as sqrt(k) too if it is the root of an integer k."""
    square = round(factor**2) if 1 < factor < 2**MAX_QUBITS else 0
    is_root = square > 0 and math.isclose(factor**2, square)
    is_integer = math.isqrt(square) ** 2 == square
    return f"sqrt({square}) = {factor:.15g}" if is_root and not is_integer else f"{factor:.15g}"


def _compute_polar_factor(matrix: ComplexArray, residual: ComplexArray) -> ComplexArray:
    """Return the unitary polar factor of `matrix`, whose U†U - I is `residual`."""
    if np.linalg.norm(residual) < FIRST_ORDER_LIMIT:  # one Newton step is exact, and keeps zeros
        return apply_newton_step(matrix, residual)
    u, _, vh = np.linalg.svd(matrix)
    unitary = u @ vh
    return _compute_polar_factor(unitary, compute_gram_residual(unitary))


def apply_newton_step(matrices: ComplexArray, residuals: ComplexArray) -> ComplexArray:
    """Return `matrices` after one Newton step towards unitarity. `residuals` is U†U - I."""
    corrected: ComplexArray = matrices - matrices @ residuals / 2
    return corrected


def check_coupling(coupling: nx.Graph | None, num_qubits: int) -> None:
    """Check that `coupling` connects exactly the qubits of a matrix.

    Args:
        coupling: The graph of `Options`, or None for all pairs.
        num_qubits: The number of qubits of the matrix.

    Raises:
        InputError: The graph does not connect exactly the qubits 0 to num_qubits - 1.

    >>> check_coupling(nx.path_graph(2), 3)
    Traceback (most recent call last):
    khk_compile.errors.InputError: the coupling is not connected: no path joins qubits 0 and 2
    """
    if coupling is None:
        return
    if extra_qubits := [qubit for qubit in coupling if qubit >= num_qubits]:
        raise InputError(
            f"the coupling names qubit {extra_qubits[0]},"
            f" but the matrix has qubits 0 to {num_qubits - 1}"
        )
    reachable = nx.node_connected_component(coupling, 0) if 0 in coupling else {0}
    if unreachable := sorted(set(range(num_qubits)) - reachable):
        raise InputError(
            f"the coupling is not connected: no path joins qubits 0 and {unreachable[0]}"
        )
