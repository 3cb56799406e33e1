"""The entry point for block encodings: from a matrix of norm at most 1 to a checked circuit."""

from typing import Any, Unpack

import numpy as np
import scipy.sparse

from khk_compile.core.options import OptionKeywords, parse_options
from khk_compile.driver.compilation import compile_source
from khk_compile.errors import InputError
from khk_compile.ir import FactorDAG
from khk_compile.ir.partial.block_encoding import BlockEncoding
from khk_compile.tolerances import NEGLIGIBLE

_MAX_BLOCK_SIZE = 512  # the final check builds the block from the gates, in 16^n time


def block_encode(matrix: Any, **options: Unpack[OptionKeywords]) -> FactorDAG:
    """Return a circuit whose matrix has `matrix` as its top left block, including the phase.

    Qubit 0 is the ancilla: the circuit applies `matrix` to the others if it starts and ends in |0>.
    All other entries are unspecified, also those that pad `matrix` to a square.

    Args:
        matrix: A real or complex matrix of up to 512 rows and columns, of spectral norm at most 1.
        **options: Those of `synthesize`. `atol` bounds the spectral norm of the block's error.

    Returns:
        A circuit on 1 + ceil(log2(max(matrix.shape))) qubits, with its measured error in `report`.

    Raises:
        InputError: An option is invalid, or `matrix` is. For a norm above 1, the message has the
            factor to divide by.
        AccuracyError: No method came within `atol`.

    >>> circuit = block_encode([[0.1, 0.2], [0.3, 0.4]])
    >>> circuit.two_qubit_count, circuit.unitary()[:2, :2].real.round(12).tolist()
    (1, [[0.1, 0.2], [0.3, 0.4]])
    """
    validated_options = parse_options(options)
    return compile_source(block_to_dag(matrix), validated_options)


def block_to_dag(matrix: Any) -> FactorDAG:
    """Validate the matrix of a block encoding, and return a one-factor DAG for `compile_source`.

    Args:
        matrix: As in `block_encode`.

    Returns:
        A DAG of one `BlockEncoding`.

    Raises:
        InputError: `matrix` is invalid.

    >>> block_to_dag([[0.6, 0.0, 0.8]])
    <FactorDAG: 3 qubits, 1 BlockEncoding>
    """
    if hasattr(matrix, "shape"):  # the size is checked before any copy is made
        _check_block_shape(tuple(matrix.shape))
    try:
        block = np.array(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, complex)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the matrix must be rows of numbers, of equal length: {error}") from None
    _check_block_shape(block.shape)
    if not np.isfinite(block).all():
        row, column = np.argwhere(~np.isfinite(block))[0]
        raise InputError(f"the matrix contains NaN or infinity at row {row}, column {column}")
    if (norm := float(np.linalg.norm(block, 2))) > 1 + NEGLIGIBLE:
        raise InputError(
            f"the matrix must have a spectral norm of at most 1; divide it by its norm, {norm!r}"
        )
    qubits = tuple(range(1 + (max(block.shape) - 1).bit_length()))
    return FactorDAG(len(qubits), [BlockEncoding(qubits, block, (len(block), block.shape[1]))])


def _check_block_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or not all(1 <= size <= _MAX_BLOCK_SIZE for size in shape):
        raise InputError(
            f"the matrix must have 1 to {_MAX_BLOCK_SIZE} rows and columns, got the shape {shape}"
        )
