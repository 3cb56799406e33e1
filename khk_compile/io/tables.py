"""The table reader for matrices, states and Hamiltonians.

`read_table` separates the title rows from the data rows, and `split_columns` assigns each column
a role. Only text is skipped: a number, a term or a basis label is used or raises InputError.
"""

import re
from collections import Counter
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

from khk_compile.errors import InputError
from khk_compile.io.cells import PLACEHOLDERS, Cell, CellKind, Row, TermPattern, split_rows
from khk_compile.io.labels import parse_labels

_NUMERIC_KINDS = (CellKind.NUMBER, CellKind.MALFORMED)
# A row such as "qubits,3", or a unit row such as "-,1,1": its numbers are not entries.
_METADATA = re.compile(
    r"(?i)(?:n(?= ?[=:])|dim\w*|size|(?:\w+|number of )?(?:qubits|terms)"
    r"|run|year|seed)\W+\d+|version\W+[\d.]+"
    r"|(?:-|units?)(?: (?:1|[^\d ]+))+"
)
# A title that ends with a constant or a factor, as in "offset: 3.5" or "1e-3 *".
_CONSTANT_OR_FACTOR = re.compile(
    r"(?i)(?:\b(?:const(?:ant)?|offset|energy shift|shift(?=\W*[=:])|nuclear|e_?(?:nuc|core)\w*"
    r"|(?:pre)?factor|scale[d]?|global phase|times|divided|multiplied|normali[sz]ation)\b"
    r"(?:\W+(?:term|energy|repulsion|by))*\W+(?:sqrt\W*)?\d\S*(?: \w+)?|[\d)] ?\*)\s*$"
)
_TOTAL = re.compile(r"(?i)(?:totals?|sum|mean|average|norm)\W*")
_ENERGY_UNIT = re.compile(r"[kmMG]?(?:Hz|eV)|m?Ha|[Hh]artree")
_HEADER_STOP_WORD = re.compile(r"part|of|the|in|psi|complex|value|state|pauli|rad\w*|deg\w*|[a-z]")


class ColumnRole(Enum):
    """The meaning of a column. Each value is a pattern for the header words of that role."""

    REAL = "re|real"
    IMAGINARY = "im|imag|imaginary"
    PHASE = "phase|angle|arg|sign"
    DERIVED = "abs|magnitude|modulus|prob|probability|probabilities|squared"
    VALUE = "amp|amplitudes?|coeff?s?|coefficients?|weights?"
    QUBITS = "qubits?|wires?|sites?|indices|targets?"
    REMARK = "notes?|remarks?|comments?|description|ref|reference|source"
    INDEX = "index|idx|id|no|row|unnamed"
    LABEL = "state|basis|label|bitstring"


class Table(NamedTuple):
    """The data rows, the title rows above them, and any size row such as `4 4`."""

    titles: list[Row]
    rows: list[Row]
    size_row: Row


class Column(NamedTuple):
    """One cell from each data row, with the header cell `name`, or None without a header."""

    cells: Row
    name: Cell | None
    role: ColumnRole | None
    is_numeric: bool

    def build_error(self, message: str) -> InputError:
        """Return an InputError that names this column."""
        cell = self.name if self.name and self.name.text else self.cells[0]
        return cell.build_error(f"the column of {cell.text[:40]!r} {message}")


def read_table(block: Cell, delimiter: str, term_pattern: TermPattern = None) -> Table:
    """Split `block` into rows, and separate the titles and footers from the data."""
    rows = split_rows(block, delimiter, term_pattern)
    if not rows:
        raise InputError("the file holds only comments and separators")
    reference = _find_reference_row(list(map(_merge_remark, rows)) if delimiter == " " else rows)

    def find_data_row(indices: range, is_footer: bool = False) -> int | None:
        data_indices = (
            k for k in indices if not _is_title(rows[k], reference, delimiter, is_footer)
        )
        return next(data_indices, None)

    start = find_data_row(range(len(rows)))
    if start is None:
        expected = "Pauli word" if term_pattern else "number"
        raise rows[-1][0].build_error(f"{rows[-1][0].text[:40]!r} is not a {expected}")
    titles = rows[:start]
    size_row: Row = []
    if term_pattern is None and parse_sizes(rows[start]):
        next_start = find_data_row(range(start + 1, len(rows)))
        is_short = _count_numbers(rows[start]) < _count_numbers(reference)
        if next_start and (is_short or next_start > start + 1):
            size_row = rows[start]
            titles += rows[start + 1 : next_start]
            start = next_start
    end = find_data_row(range(len(rows) - 1, start, -1), is_footer=True) or start
    rows = rows[start : end + 1]
    if _TOTAL.fullmatch(rows[-1][0].text):
        raise rows[-1][0].build_error("remove this row of totals")
    if delimiter == " " and (len(rows) > 1 or term_pattern):
        rows = [_merge_remark(row) for row in rows]
    _check_digit_grouping(rows, block.text)
    return Table(titles, rows, size_row)


def parse_sizes(row: Row) -> list[int]:
    """Return the positive integers of a size `row` such as `8`, `8 8` or `8×8`, else []."""
    words = " ".join(cell.text for cell in row).replace("*", " ").split()
    is_size = len(words) <= 2 and all(re.fullmatch(r"[1-9]\d{0,5}(\.0*)?", word) for word in words)
    return [int(float(word)) for word in words] if is_size else []


def check_title(title: Cell) -> None:
    """Raise InputError if `title` states a constant or a factor, and so must not be skipped."""
    if _CONSTANT_OR_FACTOR.search(title.text[-200:]):
        raise title.build_error(
            f"{title.text.strip()[:40]!r} holds a constant or a factor; apply it to the data,"
            " or start the line with #"
        )


def _find_reference_row(rows: list[Row]) -> Row:
    """Return a typical data row: the last one whose column layout covers the most data cells."""
    kinds = (*_NUMERIC_KINDS, CellKind.TERM)
    layouts = [tuple(k for k, cell in enumerate(row) if cell.kind in kinds) for row in rows]
    counts = Counter(layouts)
    return rows[max(range(len(rows)), key=lambda k: (counts[layouts[k]] * len(layouts[k]), k))]


def _count_numbers(row: Row) -> int:
    return sum(cell.kind in _NUMERIC_KINDS for cell in row)


def _is_title(row: Row, reference: Row, delimiter: str, is_footer: bool) -> bool:
    """Return whether `row` is a title, header, unit row or footer.

    `reference` is a typical data row.
    """
    cells = [cell for cell in row if cell.text]
    line = " ".join(cell.text for cell in cells)
    if not cells or line == "-":  # possibly a missing entry; the array reader checks the last title
        return not is_footer
    if _METADATA.fullmatch(line[:200]) and (not is_footer or "qubits" in line):
        return True
    kinds = [cell.kind for cell in cells]
    if line.endswith(" *"):  # MATLAB's common factor
        check_title(cells[0]._replace(text=line))
    if CellKind.TEXT not in kinds:
        return kinds.count(CellKind.KET) == len(kinds) > 1 and not is_footer
    for cell, expected in zip(row, reference, strict=False):
        is_same_term = len(cell.text) == len(expected.text) or not cell.text.isalpha()
        if cell.kind is expected.kind is CellKind.TERM and is_same_term:
            return False
        if cell.kind is expected.kind is CellKind.KET and kinds.count(CellKind.KET) == 1:
            return False
    if any({*pair} == {CellKind.TERM, CellKind.NUMBER} for pair in pairwise(kinds)):
        return False
    value_indices = {k for k, cell in enumerate(reference) if cell.kind in _NUMERIC_KINDS}
    numbers = {k: cell for k, cell in enumerate(row) if cell.kind in _NUMERIC_KINDS}
    if row[0].text.isalpha() and len(row[0].text) == 1 and len(value_indices) > 1:
        numbers.pop(0, None)  # the header i of an index column
    are_integers = all(re.fullmatch(r"\d+|[A-Za-z]", cell.text) for cell in numbers.values())
    is_prose = delimiter == " " and (are_integers or len(cells) > 2)
    if numbers and not is_prose and (is_footer or not are_integers):
        return False
    is_misaligned = (
        is_prose
        and not is_footer
        and kinds[0] is CellKind.TEXT
        and (0 in value_indices or " = " in line)
    )
    if is_prose and kinds.count(CellKind.TEXT) > 2:  # "3:" in a sentence is not a mistyped entry
        numbers = {k: cell for k, cell in numbers.items() if not cell.text.endswith((":", ","))}
    if 2 * len(value_indices & set(numbers)) >= max(len(value_indices), 1) and not is_misaligned:
        return False
    check_title(cells[0]._replace(text=line))
    return True


def _merge_remark(row: Row) -> Row:
    """Merge the words after the numbers of a space-delimited `row` into one text cell."""
    first_number = next((k for k, cell in enumerate(row) if cell.kind is CellKind.NUMBER), len(row))
    start = next(
        (k for k in range(first_number, len(row)) if row[k].kind is CellKind.TEXT), len(row)
    )
    remark = row[start:]
    # In "0 up 0.6" the word is a label between two data cells.
    if len(remark) < 2 or all(cell.kind is not CellKind.TEXT for cell in remark[1:]):
        return row
    return [*row[:start], remark[0]._replace(text=" ".join(cell.text for cell in remark))]


def _check_digit_grouping(rows: list[Row], text: str) -> None:
    """Raise InputError if `rows` has both `1,250` and `0.5`, or both `1.250` and `0,5`."""
    if not (re.search(r"\d[.,]\d{3}(?!\d)", text) and "," in text and "." in text):
        return
    numbers = [c for row in rows for c in row if c.kind is CellKind.NUMBER and "(" not in c.text]
    if all(any(separator in cell.text for cell in numbers) for separator in ".,"):
        for cell in numbers:
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell.text):
                raise cell.build_error(
                    f"{cell.text!r} is ambiguous in a table with both decimal points and decimal"
                    " commas; remove the thousands separators"
                )


def split_columns(titles: list[Row], rows: list[Row]) -> list[Column]:
    """Transpose `rows`, and name the columns from the header among `titles`."""
    widest_row = max(rows, key=len)
    if len(widest_row) * len(rows) > 16 * sum(map(len, rows)) + 2**16:
        raise widest_row[0].build_error(
            f"this row has {len(widest_row)} cells, far more than the others"
        )
    padded_rows = [
        row
        + [Cell("", row[-1].offset, row[0].source, CellKind.EMPTY)] * (len(widest_row) - len(row))
        for row in rows
    ]
    cell_lists = [list(cells) for cells in zip(*padded_rows, strict=True)]
    data_indices = [
        index
        for index, cells in enumerate(cell_lists)
        if _is_numeric(cells) or all(cell.kind is CellKind.TERM for cell in cells)
    ]
    header = _find_header(titles, data_indices, len(widest_row))
    columns = []
    for index, cells in enumerate(cell_lists):
        name = header[index] if index < len(header) else None
        role = get_role(name) if name else None
        is_numeric = _is_numeric(cells)
        # A reference number is a remark; a column of fractions is not.
        if role is ColumnRole.REMARK:
            is_numeric = all(c.kind is CellKind.NUMBER for c in cells) and not parse_labels(cells)
        numbers = [cell for cell in cells if cell.kind in _NUMERIC_KINDS]
        if is_numeric and role is None and 2 * len(numbers) < len(cells):
            raise numbers[0].build_error(
                f"{numbers[0].text[:40]!r} is a number in a column that is mostly empty or text"
            )
        columns.append(Column(cells, name, role, is_numeric))
    return columns


def _is_numeric(cells: Row) -> bool:
    """Return whether a column's `cells` are numbers. An i or j among words does not count."""
    if any(cell.kind is CellKind.NUMBER and not cell.text.isalpha() for cell in cells):
        return True
    kinds = {cell.kind for cell in cells if cell.text and cell.text.lower() not in PLACEHOLDERS}
    return bool(kinds) and kinds <= {*_NUMERIC_KINDS}


def _find_header(titles: list[Row], data_indices: list[int], width: int) -> Row:
    """Return the title row that best names the columns `data_indices`, aligned with them."""
    candidates: list[Row] = [[]]
    for row in titles:
        if _METADATA.fullmatch(" ".join(cell.text for cell in row).strip()[:200]):
            continue
        name_count = len(row) - (len(row) < width and get_role(row[-1]) is ColumnRole.REMARK)
        if data_indices and name_count == data_indices[-1]:  # pandas and R omit the corner cell
            row = [row[0]._replace(text="unlabelled"), *row]
        is_complete = all(
            k < len(row) and (row[k].text or k == 0 < width - 1) for k in data_indices
        )
        if is_complete and all(not cell.text or get_role(cell) for cell in row[width:]):
            candidates.append(row)
    return max(
        reversed(candidates),
        key=lambda row: sum(bool(get_role(cell) or parse_labels([cell])) for cell in row),
    )


def get_role(name: Cell) -> ColumnRole | None:
    """Return the role of the header cell `name`, or None if it has an unknown word."""
    text = re.sub(r"\^2|²|\*\*2", " squared", name.text[:200].lower())
    text = re.sub(r"^\|(\w+)\|$", r"abs \1", text)
    roles = set()
    for word in re.findall("[a-z]+", text):
        if role := next((role for role in ColumnRole if re.fullmatch(role.value, word)), None):
            roles.add(role)
        elif not _HEADER_STOP_WORD.fullmatch(word) and not re.search(rf"[(\[].*{word}", text):
            return None
    if re.search(r"\d", text) and "unnamed" not in text:  # "state 0" labels a column of entries
        roles -= {ColumnRole.INDEX, ColumnRole.LABEL, ColumnRole.QUBITS}
    return next((role for role in ColumnRole if role in roles), None)


def read_named_values(columns: list[Column]) -> list[complex] | None:
    """Return the values that the header names, or None if it names no single set of values.

    Raises:
        InputError: Another column of `columns` holds data that the values would ignore.
    """
    roles = [column.role for column in columns]
    part_roles = {ColumnRole.REAL, ColumnRole.IMAGINARY} & set(roles)
    used_roles = part_roles or {ColumnRole.VALUE} & set(roles)
    if not used_roles or any(roles.count(role) > 1 for role in used_roles):
        return None
    used = [column for column in columns if column.role in used_roles]
    redundant_roles = (
        {ColumnRole.DERIVED, ColumnRole.PHASE} if len(used) == 2 else {ColumnRole.DERIVED}
    )
    for column in columns:
        is_data = column.is_numeric or column.role is ColumnRole.PHASE
        if is_data and column.role not in used_roles | redundant_roles:
            raise column.build_error("is not read; give one value, or re and im, in each row")
    # One of the two parts may be entirely empty, and is then zero.
    used = [column for column in used if any(cell.text for cell in column.cells)] or used
    parts = [
        [
            cell.get_number() * (1j if column.role is ColumnRole.IMAGINARY else 1)
            for cell in column.cells
        ]
        for column in used
    ]
    return [sum(values) for values in zip(*parts, strict=True)]


def check_text_columns(columns: list[Column]) -> None:
    """Raise InputError for a text column of signs, qubits or mixed units."""
    for column, next_column in zip(columns, [*columns[1:], None], strict=True):
        texts = {cell.text for cell in column.cells if cell.kind is CellKind.TEXT}
        if texts and texts <= {"+", "-"} and next_column and next_column.is_numeric:
            raise column.build_error("holds signs; write each sign in the cell of its number")
        if len(texts) > 1 and all(re.fullmatch(r"q\w*\d(?:\W+q\w*\d)+", text) for text in texts):
            raise column.build_error("holds qubits; write them in the terms, as in X0 Z2")
        if len(units := sorted(filter(_ENERGY_UNIT.fullmatch, texts))) > 1:
            raise column.build_error(f"mixes the units {', '.join(units)}; convert to one unit")
