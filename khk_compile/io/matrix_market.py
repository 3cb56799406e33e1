"""Read Matrix Market files.

SciPy parses only the header, since `mmread` accepts many invalid entries.
"""

import re
from io import BytesIO

import numpy as np

from khk_compile.errors import InputError
from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.binary import convert_read_errors
from khk_compile.io.cells import Cell
from khk_compile.io.entries import DECIMAL_LITERAL
from khk_compile.linalg.arrays import ComplexArray

_NUMBER = re.compile(rf"[-+]?{DECIMAL_LITERAL}", re.ASCII)
_DATA_LINE = re.compile(r"^[ \t]*([^%\s].*)", re.MULTILINE)


def read_matrix_market(text: str, request: ArrayRequest) -> ComplexArray:
    """Read the dense or sparse matrix in `text`, after checking its declared size."""
    from scipy.io import mminfo  # slow to import

    banner = "%%MatrixMarket " + " ".join(text.lstrip().partition("\n")[0].lower().split()[1:])
    lines = [Cell(line[1], line.start(1), text) for line in _DATA_LINE.finditer(text)]
    size_line = " ".join(lines.pop(0).text.split()) if lines else ""
    with convert_read_errors("Matrix Market"):
        header = mminfo(BytesIO(f"{banner}\n{size_line}\n".encode()))
    height, width, entry_count, storage, field, symmetry = header
    request.check_shape((height, width))
    if symmetry != "general" and height != width:
        raise InputError(
            f"a {symmetry} matrix must be square, but the file declares {height}×{width}"
        )
    index_count = 2 * (storage == "coordinate")
    entries = [_parse_line(line, index_count, field) for line in lines]
    is_skew = symmetry == "skew-symmetric"
    if not index_count and symmetry != "general":  # a dense file lists the lower triangle
        entry_count = height * (height + (-1 if is_skew else 1)) // 2
    if len(lines) != entry_count:
        problem = "is truncated" if len(lines) < entry_count else "is too long"
        raise InputError(
            f"the Matrix Market file {problem}: it has {len(lines)} entries, but declares"
            f" {entry_count}"
        )
    if not index_count:
        indices = np.triu_indices(width, -width if symmetry == "general" else int(is_skew), height)
        entries = np.column_stack([np.transpose(indices[::-1]) + 1, entries]).tolist()
    matrix = np.zeros((height, width), dtype=complex)
    is_set = np.zeros(matrix.shape, dtype=bool)
    for line, (row, column, *parts) in zip(lines, entries, strict=True):
        if not (1 <= row <= height and 1 <= column <= width):
            raise line.build_error("the entry is outside the matrix, whose indices start at 1")
        index = int(row) - 1, int(column) - 1
        if is_set[index]:
            hint = "" if symmetry == "general" else f"; a {symmetry} file lists one triangle"
            raise line.build_error(f"row {row:.0f}, column {column:.0f} already has a value{hint}")
        matrix[index] = value = complex(*parts or [1])
        is_set[index] = True
        if symmetry != "general":
            mirrored = (
                -value if is_skew else value.conjugate() if symmetry == "hermitian" else value
            )
            if row == column and mirrored != value:
                expected = "zero" if is_skew else "real"
                raise line.build_error(f"the diagonal of a {symmetry} matrix must be {expected}")
            matrix[index[::-1]] = mirrored
            is_set[index[::-1]] = True
    return matrix


def _parse_line(line: Cell, index_count: int, field: str) -> list[float]:
    """Return the `index_count` indices of `line`, followed by the parts of its value."""
    numbers: list[float] = []
    for token in re.finditer(r"\S+", line.text):
        if not _NUMBER.fullmatch(token[0]):
            problem = "is not a number"
        elif len(numbers) < index_count and not token[0].isdecimal():
            problem = "is not a row or column index"
        elif "integer" in field and not float(token[0]).is_integer():
            problem = "is not an integer, but the header declares 'integer'; declare 'real'"
        else:
            numbers.append(float(token[0]))
            continue
        raise line.build_error(f"{token[0][:40]!r} {problem}", token.start())
    if len(numbers) != (count := index_count + {"complex": 2, "pattern": 0}.get(field, 1)):
        raise line.build_error(f"expected {count} number{'s' * (count != 1)}, got {len(numbers)}")
    return numbers
