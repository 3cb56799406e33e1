"""The specification of the array that a reader must find in a file."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from khk_compile.core.validation import check_shape
from khk_compile.errors import InputError
from khk_compile.ir.checks import MAX_STATE_QUBITS
from khk_compile.ir.factors import MAX_QUBITS

Shape = tuple[int, ...]

_MAX_LISTED_NAMES = 20


class ArrayRequest(NamedTuple):
    """The name and the shape constraints of the array to read.

    Attributes:
        key: The name of the array, in a file that holds several.
        is_square: Require a square matrix; otherwise accept a vector or any number of columns.
        allows_any_length: The row count need not be a power of two, so it cannot be used to detect
            a header or a size row.
        is_block: The matrix has any shape and need not be an isometry, so it is never reshaped.
        allows_tensors: Read numbered arrays with three axes as a matrix product state.
    """

    key: str | None = None
    is_square: bool = True
    allows_any_length: bool = False
    is_block: bool = False
    allows_tensors: bool = False

    @property
    def may_be_state(self) -> bool:
        """Whether a norm of 1 shows that the entries are one vector."""
        return not self.is_square and not self.is_block

    def check_shape(self, shape: Shape) -> None:
        """Raise InputError if `shape` is not acceptable. Call it before the data is read."""
        if self.is_square:
            check_shape(shape)
        elif len(shape) not in (1, 2) or 0 in shape:
            raise InputError(f"expected a vector or a matrix, got the shape {tuple(shape)}")
        elif math.prod(map(int, shape)) > 4**MAX_QUBITS:
            raise InputError(
                f"the shape is {tuple(shape)}, but the limit is a matrix of {MAX_QUBITS} qubits"
            )

    def check_count(self, count: int, item_name: str) -> None:
        """Raise InputError if a `count` of rows, or of entries in a row, far exceeds the limit."""
        max_qubits = MAX_QUBITS if self.is_square else MAX_STATE_QUBITS
        if count >= 2 ** (max_qubits + 1):
            raise InputError(
                f"the file has {count} {item_name}, but the limit is {max_qubits} qubits:"
                f" {2**max_qubits}"
            )

    def select_array(self, shapes: Mapping[str, Shape]) -> str:
        """Return `key`, or else the name of the only suitable array in `shapes`."""
        names = ", ".join(repr(name[:40]) for name in list(shapes)[:_MAX_LISTED_NAMES]) or "nothing"
        if self.key is not None:
            if self.key not in shapes:
                raise InputError(f"the file has no array named {self.key!r}; it holds {names}")
            return self.key
        candidates = [
            name
            for name, shape in shapes.items()
            if math.prod(shape) > 1
            and (shape == shape[:1] * 2 if self.is_square else len(shape) in (1, 2))
        ]
        if len(candidates) == 1 or len(shapes) == 1:
            return (candidates or list(shapes))[0]
        if candidates:
            raise InputError(
                f"the file holds several arrays ({names}); choose one with key or --key"
            )
        expected = "square matrix" if self.is_square else "vector or matrix"
        raise InputError(f"the file holds no {expected}; it holds {names}")
