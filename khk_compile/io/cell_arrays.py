"""Convert rows of cells to an array. Tables, bracketed text and LaTeX share this step."""

import re
from collections import Counter

import numpy as np

from khk_compile.core.validation import check_shape, format_shape_hint
from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.cells import Cell, CellKind, Row, build_cell
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.tolerances import DEFAULT_INPUT_ATOL

_IMAGINARY_SUFFIX = re.compile(r"(i|j|I|J|im)\)?$")


def stack_rows(rows: list[Row], request: ArrayRequest) -> ComplexArray:
    """Convert `rows` of entries to a complex array, and check its shape against `request`."""
    lengths = Counter(map(len, rows))
    is_square = request.is_square and len(rows) in lengths and len(rows).bit_count() == 1
    width = len(rows) if is_square else lengths.most_common(1)[0][0]
    values = []
    for row in rows:
        values.append([cell.get_number() for cell in row])
        if len(row) != width:
            is_ambiguous = len(_join_row(row)) < width < len(row)
            raise row[min(width, len(row) - 1)].build_error(
                "it is ambiguous which signs start an entry; separate the entries with commas"
                if is_ambiguous
                else f"this row has {len(row)} entries, expected {width}"
            )
    if request.is_square and width != len(rows):
        hint = format_shape_hint((len(rows), width))
        if width == 2 * len(rows) > 2:
            hint = "; write each complex entry in one cell, such as 0.5+0.5j"
        raise rows[width if len(rows) == width + 1 > 2 else 0][0].build_error(
            f"the matrix must be square, but it has {len(rows)} rows of {width} entries{hint}"
        )
    if request.is_square:
        check_shape((width, width))
    return np.array(values, dtype=complex)


def join_imaginary_parts(rows: list[Row], request: ArrayRequest) -> list[Row]:
    """Join each real part in `rows` with the imaginary part in the next cell, if appropriate.

    NumPy prints one entry as `0.5 -1.j`, but `0 -1j` can also be two entries.
    """
    joined = list(map(_join_row, rows))
    size = 1 << len(rows).bit_length() - 1
    if request.is_square:
        # One extra number in each row is its index. A header is above the last `size` rows.
        shapes = ({size}, {size + 1})
        is_square, is_joined_square = (
            {sum(cell.kind is CellKind.NUMBER for cell in row) for row in candidate[-size:]}
            in shapes
            for candidate in (rows, joined)
        )
        if is_square or is_joined_square:
            return rows if is_square else joined
    # NumPy prints both parts of every entry, and pads all but the widest.
    entries = [
        c for row in joined for c in row if c.kind is CellKind.NUMBER and not c.text.isdecimal()
    ]
    has_unpadded = any(_has_both_parts(c) or c.text in ("I", "im") for row in rows for c in row)
    return joined if has_unpadded and all(map(_has_both_parts, entries)) else rows


def _join_row(row: Row) -> Row:
    """Join each real number in `row` with an imaginary part in the next cell."""
    joined = row[:1]
    for cell in row[1:]:
        is_imaginary_part = cell.text in ("I", "im") or (
            cell.text[:1] in "+-" and _IMAGINARY_SUFFIX.search(cell.text)
        )
        if (
            is_imaginary_part
            and joined[-1].kind is CellKind.NUMBER
            and not _IMAGINARY_SUFFIX.search(joined[-1].text)
        ):
            joined[-1] = build_cell(
                f"{joined[-1].text} {cell.text}", joined[-1].offset, cell.source
            )
        else:
            joined.append(cell)
    return joined


def _has_both_parts(cell: Cell) -> bool:
    """Return whether `cell` has both a real and an imaginary part."""
    return bool(_IMAGINARY_SUFFIX.search(cell.text) and re.search(r"[\d.] ?[-+]", cell.text))


def is_isometry(array: ComplexArray) -> bool:
    """Return whether `array` has orthonormal columns, or is a row of norm 1."""
    columns = array.T if len(array) == 1 else array
    if columns.shape[1] > len(columns):
        return False
    with np.errstate(all="ignore"):
        residual = dagger(columns) @ columns - np.eye(columns.shape[1])
        return bool(np.abs(residual).max() <= DEFAULT_INPUT_ATOL)
