"""Read a table as a matrix, a state or an isometry, sorted by its row and column labels."""

import re

import numpy as np

from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.cell_arrays import is_isometry, join_imaginary_parts, stack_rows
from khk_compile.io.cells import Cell, CellKind, Row, detect_delimiter
from khk_compile.io.labels import get_label_order, has_basis_labels, is_sequential, parse_labels
from khk_compile.io.tables import (
    Column,
    ColumnRole,
    check_text_columns,
    check_title,
    get_role,
    parse_sizes,
    read_named_values,
    read_table,
    split_columns,
)
from khk_compile.linalg.arrays import ComplexArray

_COLUMN_GROUP = re.compile(r"(?m)^[ \t]*Columns? \d+(?: (?:through|and) \d+)?:?[ \t]*$")


def read_table_array(block: Cell, request: ArrayRequest) -> ComplexArray:
    """Read the table in `block`, whose comments are blanked."""
    if "\n" not in block.text.strip():  # MATLAB's rows on one line
        block = block._replace(text=block.text.replace(";", "\n"))
    request.check_count(sum(1 for _ in re.finditer(r"\S.*", block.text)), "rows")
    if _COLUMN_GROUP.search(block.text):
        return stack_rows(join_imaginary_parts(_read_column_groups(block), request), request)
    is_one_column = request.may_be_state and _is_decimal_comma_column(block.text)
    delimiter = " " if is_one_column else detect_delimiter(block.text)
    if delimiter != " ":
        width = max(line[0].count(delimiter) for line in re.finditer(".*", block.text))
        request.check_count(width, "entries in a row")
    titles, rows, size_row = read_table(block, delimiter)
    if delimiter == " ":
        rows = join_imaginary_parts(rows, request)
    # Below a header such as "re, im", the first row of numbers is data.
    roles = {get_role(cell) for row in titles[-1:] if len(row) == len(rows[0]) for cell in row}
    has_value_header = not request.is_square and bool(roles & {ColumnRole.REAL, ColumnRole.VALUE})
    if not (size_row or has_value_header) and _has_size_row(rows, request):
        size_row, *rows = rows
    if not has_value_header and (header := _find_numbered_header(rows, request)):
        titles = [header]
        rows = rows[1:]
    if titles and not request.is_square:
        _check_first_entry(titles, len(rows))
    array = _read_columns(split_columns(titles, rows), rows, request)
    if size_row and not is_size_of(parse_sizes(size_row), array.shape):
        raise size_row[0].build_error(
            f"{size_row[0].text[:40]} is neither the size nor the number of qubits of the"
            f" {len(array)} rows below it"
        )
    return array


def is_size_of(sizes: list[int], shape: tuple[int, ...]) -> bool:
    """Return whether `sizes` equals `shape`, its largest dimension or its number of qubits."""
    dimension = max(shape)
    qubit_count = (dimension - 1).bit_length()
    return sizes in ([dimension], [qubit_count], [qubit_count, dimension], list(shape))


def _read_column_groups(block: Cell) -> list[Row]:
    """Concatenate the groups of columns in which MATLAB displays a wide matrix."""
    headings = list(_COLUMN_GROUP.finditer(block.text))
    for title in block.slice(0, headings[0].start()).find_all(r"\S.*"):
        check_title(title)
    ends = [*(heading.start() for heading in headings[1:]), None]
    rows: dict[int, Row] = {}
    for heading, end in zip(headings, ends, strict=True):
        for index, row in enumerate(read_table(block.slice(heading.end(), end), " ").rows):
            rows.setdefault(index, []).extend(row)
    return list(rows.values())


def _is_decimal_comma_column(text: str) -> bool:
    """Return whether the lines, such as `0,6` and `0,8`, form a unit vector."""
    lines = re.findall(r"(?m)^ *([-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?) *$", text)
    if len(lines) < 2 or not any("," in line for line in lines):
        return False
    return is_isometry(np.array([[complex(line.replace(",", ".")) for line in lines]]))


def _has_size_row(rows: list[Row], request: ArrayRequest) -> bool:
    """Return whether the first of `rows` is a size that has as many cells as a data row."""
    sizes = parse_sizes(rows[0])
    data_row_count = len(rows) - 1
    if (
        data_row_count < 2
        or data_row_count.bit_count() > 1
        or not is_size_of(sizes, (data_row_count, len(rows[1])))
    ):
        return False
    if request.is_square:
        return True
    first_column = np.array([[row[0].value for row in rows[1:]]], dtype=complex)
    return not request.allows_any_length and sizes[0] > 1 and is_isometry(first_column)


def _find_numbered_header(rows: list[Row], request: ArrayRequest) -> Row | None:
    """Return the first of `rows` if it numbers the columns, as pandas does by default."""
    header, *body = rows
    numbers = [cell for cell in header if cell.kind in (CellKind.NUMBER, CellKind.MALFORMED)]
    count = len(numbers)
    if not body or sorted(parse_labels(numbers) or [-1]) != list(range(count)):
        return None
    if request.is_square and not len(body) == count > 1:
        return None
    is_in_order = is_sequential(numbers) or has_basis_labels(numbers)
    is_index = is_sequential([row[0] for row in rows])
    is_above_entries = count == sum(cell.kind is CellKind.NUMBER for cell in body[0][1:])
    if header[0].kind is not CellKind.NUMBER:  # a corner cell above the row labels
        is_corner = not header[0].text or is_sequential([row[0] for row in body])
        is_header = is_above_entries and is_corner and body[0][0].text and not is_index
        return header if is_header or request.is_square else None
    if is_above_entries and len(header) == count and not is_index:  # pandas prints no corner cell
        return [header[0]._replace(text="", kind=CellKind.EMPTY), *header]
    has_extra_row = len(body) > 1 and len(body).bit_count() == 1 and not request.allows_any_length
    is_header = (count > 1 and has_extra_row and not is_index) or (count > 2 and len(body) == 1)
    return header if is_in_order and (is_header or request.is_square) else None


def _check_first_entry(titles: list[Row], row_count: int) -> None:
    """Raise InputError if the last title is a missing entry, which must not be skipped.

    Skipping it would shift the other entries.
    """
    is_unit_row = len(titles) > 1 and row_count.bit_count() == 1
    for cell in titles[-1]:
        if (cell.text == "-" and not is_unit_row) or (len(titles[-1]) == 1 and not cell.text):
            cell.get_number()


def _read_columns(columns: list[Column], rows: list[Row], request: ArrayRequest) -> ComplexArray:
    """Return the array in the numeric `columns`, sorted by any row and column labels."""
    check_text_columns(columns)
    label_indices = _find_label_columns(columns, request)
    other_columns = {k: column for k, column in enumerate(columns) if k not in label_indices}
    label_columns = [columns[index].cells for index in label_indices]
    row_labels = max(label_columns, key=has_basis_labels, default=[]) if len(rows) > 1 else []
    column_labels: Row = []
    values = None if request.is_square else read_named_values(list(other_columns.values()))
    if values is not None:
        array = np.array(values, dtype=complex)[:, None]
    else:
        indices = [index for index, column in other_columns.items() if column.is_numeric]
        if len(rows) == 1:  # an empty cell or a word in a single row is a missing entry
            end = max(k for k, cell in enumerate(rows[0]) if cell.text)
            indices = [
                k
                for k in other_columns
                if k <= end and other_columns[k].role is not ColumnRole.REMARK
            ]
        if not indices:
            raise rows[0][0].build_error("the table has labels, but no amplitudes or entries")
        for column in (columns[index] for index in indices):
            if column.role in (ColumnRole.DERIVED, ColumnRole.PHASE) and not request.is_square:
                raise column.build_error("is not read; give complex amplitudes, or re and im")
        entries = [[row[k] for k in indices if k < len(row)] or row for row in rows]
        array = stack_rows(entries, request)
        names = [name for index in indices if (name := columns[index].name)]
        column_labels = names if len(names) == array.shape[1] > 1 else []
    return _apply_labels(array, row_labels, column_labels, request)


def _find_label_columns(columns: list[Column], request: ArrayRequest) -> list[int]:
    """Return the indices of the columns that label the rows."""
    row_count = len(columns[0].cells)
    numeric_columns = {index: column for index, column in enumerate(columns) if column.is_numeric}
    first_nonempty = next(
        k for k, column in enumerate(columns) if any(cell.text for cell in column.cells)
    )
    indices = []
    for index in sorted(range(len(columns)), key=lambda k: columns[k].role is not ColumnRole.INDEX):
        column = columns[index]
        has_extra_column = len(numeric_columns) > (row_count if request.is_square else 1)
        if has_basis_labels(column.cells) and column.role is not ColumnRole.REMARK:
            is_label = True
        elif not column.is_numeric:
            is_text = all(cell.text for cell in column.cells)
            is_label = is_text and (
                index == first_nonempty or column.role in (ColumnRole.INDEX, ColumnRole.LABEL)
            )
        elif column.role is ColumnRole.INDEX or (column.name and not column.name.text):
            if parse_labels(column.cells) is None:
                cell = next(cell for cell in column.cells if parse_labels([cell]) is None)
                raise cell.build_error(
                    f"expected an index to label the rows, got {cell.text[:40]!r}"
                )
            is_label = True
        elif column.role is ColumnRole.LABEL:
            is_label = has_extra_column and parse_labels(column.cells) is not None
        else:
            is_label = (
                index == first_nonempty
                and has_extra_column
                and _is_index([*numeric_columns.values()], request)
            )
        if is_label:
            indices.append(index)
            numeric_columns.pop(index, None)
    return sorted(indices)


def _is_index(numeric_columns: list[Column], request: ArrayRequest) -> bool:
    """Return whether the first column, which no header identifies, holds row numbers."""
    column, *other_columns = numeric_columns
    if column.role is not None or len(column.cells) < 2 or not is_sequential(column.cells):
        return False
    if request.is_block and len(column.cells) == 2:  # 0, 1 can be entries, and 0, 1, 2 cannot
        return False
    if request.is_square or len(column.cells) > 2 or len(other_columns) > 1:
        return True
    # A column of 0, 1 belongs to a 2×2 isometry if it is orthogonal to the other column.
    return (
        sum(a.value * b.value for a, b in zip(column.cells, other_columns[0].cells, strict=True))
        != 0
    )


def _apply_labels(
    array: ComplexArray, row_labels: Row, column_labels: Row, request: ArrayRequest
) -> ComplexArray:
    """Sort the rows and columns of `array` by their labels."""
    dimension = max(array.shape)
    row_order = get_label_order(row_labels, dimension, allow_gaps=request.is_square)
    column_order = get_label_order(column_labels, dimension)
    if len(array) == array.shape[1] and (row_order is None or column_order is None):
        # The unnumbered axis may follow the order of the other axis, or the standard order.
        row_names, column_names = ([c.text for c in cells] for cells in (row_labels, column_labels))
        order = row_order or column_order or []
        is_permuted = row_names != column_names and sorted(row_names) == sorted(column_names)
        if is_permuted or order != sorted(order):
            raise (column_labels if column_order else row_labels)[0].build_error(
                "the labels are out of order; number both the rows and the columns, or sort them"
            )
    return array[row_order or slice(None)][:, column_order or slice(None)]
