"""The entry point for states and isometries: from the first columns to a checked circuit."""

import math
from typing import Any, Unpack

import numpy as np
import scipy.sparse

from khk_compile.core.options import OptionKeywords, check_positive, parse_options
from khk_compile.core.validation import Target, apply_newton_step, compute_gram_residual
from khk_compile.driver.compilation import build_source_dag, compile_source
from khk_compile.errors import InputError, RoundedInputWarning, warn_caller
from khk_compile.ir import FactorDAG
from khk_compile.ir.checks import MAX_STATE_QUBITS
from khk_compile.ir.factors import MAX_QUBITS
from khk_compile.ir.partial.matrix_product import (
    MAX_VECTOR_QUBITS,
    CanonicalChain,
    ChainState,
    MatrixProductState,
)
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.linalg.matrix_products import (
    Tensors,
    contract_chain,
    count_sites,
    to_right_canonical,
)
from khk_compile.linalg.norms import compute_spectral_norm
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.tolerances import (
    DEFAULT_INPUT_ATOL,
    EXACT_DEFECT,
    FIRST_ORDER_LIMIT,
    SILENT_DEFECT,
)

# Up to this width, or above this bond dimension, tensors are contracted: all methods then apply.
_MAX_DENSE_QUBITS = 12
_MAX_NARROW_BOND = 16
_MAX_LOG_NORM = 300  # the square of a larger norm overflows


def prepare(
    columns: Any, *, normalize: bool = False, pad: bool = False, **options: Unpack[OptionKeywords]
) -> FactorDAG:
    """Return a circuit that maps |0...0> to a state, or whose matrix starts with `columns`.

    The phase is included. For 2^m columns, the first n - m qubits start in |0>, and the last m
    hold the input.

    Args:
        columns: A state as a vector, a row or a column; a `MatrixProductState`; or 2^m orthonormal
            columns of length 2^n. Qubit 0 is the most significant bit. A vector has up to 16
            qubits, or 24 if it compresses to a bond dimension of 64 within `atol`.
        normalize: Scale the state, or each column, to norm 1.
        pad: Append zeros up to the next power of two.
        **options: Those of `synthesize`. `atol` bounds the spectral norm of the error in the
            columns, which for a state is the length of the difference.

    Returns:
        A circuit of one-qubit gates and `gate`, with its measured error in `report`.

    Raises:
        InputError: The columns or an option are invalid.
        AccuracyError: No method came within `atol`.

    >>> ghz = prepare([1, 0, 0, 0, 0, 0, 0, 1], normalize=True)
    >>> ghz.two_qubit_count, ghz.apply(np.eye(8)[0]).real.round(3)[[0, 7]]
    (2, array([0.707, 0.707]))
    """
    validated_options = parse_options(options)
    source = isometry_to_dag(columns, validated_options.input_atol, normalize=normalize, pad=pad)
    return compile_source(source, validated_options)


def isometry_to_dag(
    columns: Any,
    input_atol: float = DEFAULT_INPUT_ATOL,
    *,
    normalize: bool = False,
    pad: bool = False,
) -> FactorDAG:
    """Validate a state or an isometry, and return it as a one-factor DAG for `compile_source`.

    Args:
        columns: A state or orthonormal columns, as in `prepare`.
        input_atol: The largest max|V†V - I| that is accepted.
        normalize: Scale the state, or each column, to norm 1.
        pad: Append zeros up to the next power of two.

    Returns:
        A DAG of one Isometry, with the nearest orthonormal columns. If they are square, a Block.
        A state that is too wide for the dense methods is one `ChainState`.

    Raises:
        InputError: The columns are invalid.

    >>> isometry_to_dag([3, 4, 0], normalize=True, pad=True)
    <FactorDAG: 2 qubits, 1 Isometry>
    """
    check_positive("input_atol", input_atol)
    for name, value in (("normalize", normalize), ("pad", pad)):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, got {value!r}")
    with single_blas_thread():
        if isinstance(columns, MatrixProductState):
            return _read_matrix_product(columns, input_atol, normalize)
        nearest, distance = _find_nearest_isometry(columns, input_atol, normalize, pad)
    if len(nearest) <= 2**MAX_STATE_QUBITS:
        return build_source_dag(nearest, distance)
    vector = nearest if nearest.imag.any() else nearest.real.copy()
    return _build_chain_dag([vector.reshape(1, -1, 1)], distance)


def _read_matrix_product(
    state: MatrixProductState, input_atol: float, normalize: bool
) -> FactorDAG:
    """Validate the norm of `state`, and return its DAG for `compile_source`."""
    tensors, log_norm = to_right_canonical(state.tensors)
    if not tensors:
        raise InputError("the tensors are a zero state, which cannot be normalised")
    distance = 0.0
    if not normalize:
        is_moderate = abs(log_norm) < _MAX_LOG_NORM
        norm = f"{math.exp(log_norm):.7g}" if is_moderate else f"exp({log_norm:.7g})"
        message = f"the tensors are not normalised: their state has the norm {norm}"
        defect = abs(math.expm1(2 * log_norm)) if is_moderate else math.inf
        if defect > input_atol:
            raise InputError(
                f"{message}, beyond input_atol = {input_atol:g}; normalize=True scales it"
            )
        if defect > SILENT_DEFECT:
            warn_caller(f"{message}; it is scaled to 1", RoundedInputWarning)
        distance = abs(math.expm1(log_norm)) if defect > EXACT_DEFECT * len(tensors) else 0.0
    is_entangled = max(map(len, tensors)) > _MAX_NARROW_BOND
    if len(tensors) <= (MAX_STATE_QUBITS if is_entangled else _MAX_DENSE_QUBITS):
        return build_source_dag(contract_chain(tensors)[:, None], distance)
    return _build_chain_dag(tensors, distance)


def _build_chain_dag(tensors: Tensors, distance: float) -> FactorDAG:
    """Return the DAG of the right-canonical `tensors`, which are `distance` from the input."""
    qubits = tuple(range(count_sites(tensors)))
    state = ChainState(qubits, CanonicalChain(tuple(tensors)))
    return FactorDAG(len(qubits), [state]).with_report(input_distance=distance)


def _find_nearest_isometry(columns: Any, input_atol: float, normalize: bool, pad: bool) -> Target:
    """Return the orthonormal 2^n × 2^m array nearest to `columns`, and its spectral distance.

    The array is a copy. With `normalize`, each column is first scaled to norm 1, and the distance
    is from the scaled columns.
    """
    input_columns = _to_column_array(columns, pad)
    if normalize:
        input_columns = _scale_columns(input_columns)
    with np.errstate(all="ignore"):
        defect = float(np.abs(compute_gram_residual(input_columns)).max())
        if not defect <= input_atol:
            raise InputError(
                f"{_describe_defect(input_columns, defect)}, beyond input_atol = {input_atol:g};"
                f" {_suggest_remedy(input_columns, normalize)}"
            )
    if defect <= EXACT_DEFECT and not normalize:
        return input_columns, 0.0
    nearest = _orthonormalize_columns(input_columns if normalize else _scale_columns(input_columns))
    if normalize and (input_columns.shape[1] == 1 or defect <= EXACT_DEFECT):
        return nearest, 0.0
    distance = compute_spectral_norm(input_columns - nearest)
    if defect > SILENT_DEFECT:
        message = (
            f"{_describe_defect(input_columns, defect)};"
            f" the nearest valid input, {distance:.1e} away, is used"
        )
        warn_caller(message, RoundedInputWarning)
    return nearest, distance


def _describe_defect(columns: ComplexArray, defect: float) -> str:
    """Return the message for `columns` whose max|V†V - I| is `defect`."""
    if columns.shape[1] == 1:
        return f"the state is not normalised: its norm is {np.linalg.norm(columns):.7g}"
    return f"the columns are not orthonormal: max|V†V - I| is {defect:.3g}"


def _suggest_remedy(columns: ComplexArray, normalize: bool) -> str:
    """Return the advice on `normalize` for `columns` that are not orthonormal."""
    if columns.shape[1] == 1:
        return "normalize=True scales it"
    if normalize:
        return "normalize=True only scales each column; to prepare one state, flatten the array"
    return "normalize=True scales each column to norm 1"


def _to_column_array(columns: Any, pad: bool) -> ComplexArray:
    """Convert `columns` to a finite complex array of shape (2^n, 2^m), zero-padded if `pad`."""
    if isinstance(columns, str | bytes) or hasattr(columns, "__fspath__"):
        raise InputError(f"the state must be numbers, not {columns!r:.60}")
    if hasattr(columns, "shape"):  # the size is checked before any copy is made
        _compute_padded_shape(tuple(columns.shape), pad)
    try:
        dense = columns.toarray() if scipy.sparse.issparse(columns) else np.asarray(columns)
        array = np.array(dense, dtype=complex, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the state must be numbers, or equal rows of them: {error}") from None
    row_count, column_count = _compute_padded_shape(array.shape, pad)
    if not (is_finite := np.isfinite(array)).all():
        index = np.argwhere(~is_finite)[0].tolist()
        raise InputError(f"the state holds NaN or infinity: {array[*index]} at index {index}")
    array = array.reshape(-1, column_count)
    return np.pad(array, [(0, row_count - len(array)), (0, 0)])


def _compute_padded_shape(shape: tuple[int, ...], pad: bool) -> tuple[int, int]:
    """Validate the input `shape`, and return the padded row count and the column count.

    A single row is read as a state.
    """
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(f"expected a vector or a matrix of columns, but the shape is {shape}")
    length, column_count = map(int, (shape[-1], 1) if len(shape) == 1 or shape[0] == 1 else shape)
    row_count = max(2, 1 << (length - 1).bit_length())
    subject = "the state's length" if column_count == 1 else "the length of the columns"
    if column_count > length:
        raise InputError(
            f"{column_count} columns of length {length} cannot be orthonormal;"
            " is the matrix transposed?"
        )
    if column_count & (column_count - 1):
        raise InputError(f"the number of columns must be a power of two, but it is {column_count}")
    max_qubits = MAX_VECTOR_QUBITS if column_count == 1 else MAX_STATE_QUBITS
    if row_count > 2**max_qubits:
        raise InputError(
            f"{subject} needs {row_count.bit_length() - 1} qubits, and the limit is {max_qubits}"
        )
    if row_count * column_count > 4**MAX_QUBITS:
        raise InputError(
            f"the columns have {row_count * column_count} entries, and the limit is 4^{MAX_QUBITS}"
        )
    if row_count != length and not pad:
        raise InputError(
            f"{subject} must be a power of two, from 2 up, but it is {length};"
            f" pad=True fills it with zeros to {row_count}"
        )
    return row_count, column_count


def _scale_columns(columns: ComplexArray) -> ComplexArray:
    """Return `columns`, each scaled to norm 1."""
    parts = columns.view(float).reshape(*columns.shape, 2)
    max_magnitudes = np.abs(parts).max(axis=(0, 2))
    if not max_magnitudes.all():
        subject = "the state" if len(max_magnitudes) == 1 else f"column {max_magnitudes.argmin()}"
        raise InputError(f"{subject} is zero, and cannot be normalised")
    scaled = (parts / max_magnitudes[:, None]).view(complex)[..., 0]  # a square could overflow
    return np.asarray(scaled / np.linalg.norm(scaled, axis=0))


def _orthonormalize_columns(scaled: ComplexArray) -> ComplexArray:
    """Return the orthonormal columns nearest to `scaled`, whose columns have norm 1."""
    if scaled.shape[1] > 1:
        _, singular_values, right_vectors = np.linalg.svd(scaled, full_matrices=False)
        if singular_values[-1] < FIRST_ORDER_LIMIT:
            raise InputError("the columns are linearly dependent, and cannot be made orthonormal")
        # A correction from the right keeps zero rows exactly zero.
        scaled = scaled @ (dagger(right_vectors) / singular_values @ right_vectors)
    for _ in range(2):  # remove the remaining rounding error
        scaled = apply_newton_step(scaled, compute_gram_residual(scaled))
    return scaled
