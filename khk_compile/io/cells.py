"""Split delimited text into typed cells with the `csv` module."""

import csv
import re
from collections.abc import Iterator
from enum import Enum, auto
from itertools import accumulate
from typing import NamedTuple

from khk_compile.errors import InputError
from khk_compile.io.entries import DATE_PATTERN, parse_entry

PLACEHOLDERS = ("n/a", "na", "null", "none", "?")

# Spreadsheet error values, such as #DIV/0!, #N/A and ####, are cells and not comments.
_COMMENT = re.compile(
    r"(?<!\S)(?:#(?![¡¿]?[A-Z][A-Z/0]+[!?]|N/?[ADV]\b|#{2,}[,;\t])|(?<!\d )%|%(?= *\w)|//).*"
    r"|\(\*[^*]{0,2000}\*\)|Out\[\d+\] ?[:=]"
)
_KET_OR_BRA = re.compile(r"(?:\|[\w,+\-↑↓]+[>⟩])+|[<⟨][\w,+\-↑↓]+\|")
_MALFORMED = re.compile(
    r"(?i:[-+(]*(?:nan|inf|infinity)(?:[-+j)]\S*)?)|#\S+"
    r"|(?:\w+ )?[-+(]*\w?[.,]\d\S*"  # O.1, about 0.1
    r"|[-+(]*\d*\.\d+ .*"  # 0.5 eV
    r"|(?![^\W\d]\w*(?: |$))(?=.*\d)(?:sqrt|exp|cos|sin|[^A-Za-z]|(?<![A-Za-z])[A-Za-z])++"
)
_UNSPLIT_TERM = re.compile(r"(?=.*\d)[-+*@IXYZej\d.,;:|()\[\]\s]+")  # "ZZ;1" in a CSV file
_NUMBER_LIKE_TEXT = re.compile(rf"{DATE_PATTERN.pattern}.*|\d+ ?x ?\d+|\[1\]|\[?1/[A-Za-z]\]?|im")
_FIELD_PADDING = re.compile(r' *"?')
_OPERAND = re.compile(r"[\d.(√π]|(?i:sqrt|exp|cos|sin|pi|i|j|im)\b")
_COUNTED_NOUN = re.compile(r"(?:qubits?|spins|sites|terms|rows|columns)\b")
_SAMPLE_LINE_COUNT = 24
_SAMPLE_LINE_LENGTH = 2000


class CellKind(Enum):
    """The type of a cell's content.

    `MALFORMED` resembles a number or is a placeholder for one, but does not parse.
    """

    EMPTY = auto()
    NUMBER = auto()
    MALFORMED = auto()
    TERM = auto()
    KET = auto()
    TEXT = auto()


class Cell(NamedTuple):
    """A substring of a file, which starts at `offset` in the file's text `source`."""

    text: str
    offset: int
    source: str = ""
    kind: CellKind = CellKind.TEXT
    value: complex = 0

    def build_error(self, message: str, index: int = 0) -> InputError:
        """Return an InputError that starts with the line and column of `text[index]`."""
        offset = self.offset + index
        line = self.source.count("\n", 0, offset) + 1
        column = offset - self.source.rfind("\n", 0, offset)
        return InputError(f"line {line}, column {column}: {message}" if self.source else message)

    def get_number(self) -> complex:
        """Return the value of this cell, or raise InputError if it is not a number."""
        try:
            return self.value if self.kind is CellKind.NUMBER else parse_entry(self.text)
        except ValueError as error:
            hint = "; save the file as UTF-8" if "\ufffd" in self.text else ""
            raise self.build_error(f"{error}{hint}") from None

    def slice(self, start: int, end: int | None = None) -> "Cell":
        """Return the cell for `text[start:end]`."""
        return Cell(self.text[start:end], self.offset + start, self.source)

    def find_all(self, pattern: str) -> list["Cell"]:
        """Return a cell for each match of `pattern` that is not only whitespace."""
        matches = re.finditer(pattern, self.text)
        return [self.slice(*match.span()) for match in matches if not match[0].isspace()]


type Row = list[Cell]
type TermPattern = re.Pattern[str] | None  # matches a Pauli term; None for arrays


def blank_match(match: re.Match[str]) -> str:
    """Return spaces to replace `match`, so that later offsets and lines are unchanged."""
    return re.sub(r".", " ", match[0])


def blank_comments(text: str) -> str:
    """Replace the comments in `text` with spaces."""
    return _COMMENT.sub(blank_match, text)


def build_cell(text: str, offset: int, source: str, term_pattern: TermPattern = None) -> Cell:
    """Return the cell for `text` with its kind, and its value if it is a number."""
    if len(text) > 1 and text[0] == text[-1] == "'":
        text = text[1:-1].strip()
    if not text:
        return Cell(text, offset, source, CellKind.EMPTY)
    if term_pattern and term_pattern.fullmatch(text):
        return Cell(text, offset, source, CellKind.TERM)
    if _NUMBER_LIKE_TEXT.fullmatch(text):
        return Cell(text, offset, source, CellKind.TEXT)
    for variant in (text, text.replace(",", ".")):
        try:
            return Cell(text, offset, source, CellKind.NUMBER, parse_entry(variant))
        except ValueError:
            pass
    if _KET_OR_BRA.fullmatch(text):
        return Cell(text, offset, source, CellKind.KET)
    is_malformed = text.lower() in PLACEHOLDERS or _MALFORMED.fullmatch(text[:400])
    is_malformed = is_malformed or (term_pattern and _UNSPLIT_TERM.fullmatch(text))
    return Cell(text, offset, source, CellKind.MALFORMED if is_malformed else CellKind.TEXT)


def split_rows(block: Cell, delimiter: str, term_pattern: TermPattern = None) -> list[Row]:
    """Split `block` into rows of cells, without its blank rows."""
    text = block.text.replace("\t", " ") if delimiter == " " else block.text
    if delimiter != ";":  # a MATLAB row terminator
        text = re.sub(r"(?m)[;,] *$" if delimiter == " " else r"(?m); *$", blank_match, text)
    lines = re.findall(r".*\n|.+", text)
    line_starts = list(accumulate(map(len, lines), initial=0))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    start = 0
    try:
        for fields in reader:
            end = line_starts[reader.line_num]
            record = Cell(text[start:end], block.offset + start, block.source)
            row = [
                build_cell(field, offset, block.source, term_pattern)
                for field, offset in _merge_fields(record, fields, delimiter, term_pattern)
            ]
            if any(cell.text for cell in row) or record.text.strip() == '""':
                has_borders = delimiter == "|" and not row[0].text and not row[-1].text
                rows.append(row[1:-1] if has_borders else row)
            start = end
    except csv.Error as error:
        raise block.build_error(f"invalid CSV: {error}", start) from None
    return rows


def _merge_fields(
    record: Cell, fields: list[str], delimiter: str, term_pattern: TermPattern
) -> Iterator[tuple[str, int]]:
    """Yield each cell's text and offset, rejoining `fields` split inside brackets or a ket."""
    last_bracket = max(record.text.rfind(")"), record.text.rfind("]"))
    parts: list[str] = []
    cursor = cell_start = depth = 0
    for index, field in enumerate(fields):
        start = _FIELD_PADDING.match(record.text, cursor).end()  # type: ignore[union-attr]
        is_quoted = start > cursor and record.text[start - 1] == '"'
        cursor = record.text.find(delimiter, start + len(field)) + 1
        if delimiter == " " and not field and not is_quoted:
            continue
        if "\n" in field and re.search(r"(?m)\n(?:.*[,;|\t])? *[-+]?[.\d]+(?:[,;|\t ]|$)", field):
            raise record.build_error("this quote is not closed on its row", start - 1)
        if delimiter == " " and parts and not is_quoted:
            next_field = fields[index + 1] if index + 1 < len(fields) else ""
            is_continued = _is_same_cell(parts[-1], field, next_field, term_pattern)
        else:
            is_blank = delimiter == "|" and parts == [""]
            is_continued = is_blank and bool(_KET_OR_BRA.fullmatch(f"|{field.strip()}"))
        if not (is_continued or (depth > 0 and start <= last_bracket)):
            if parts:
                yield delimiter.join(parts).strip(), record.offset + cell_start
            parts = []
            cell_start = start
            depth = 0
        parts.append(field)
        if last_bracket > 0 and not is_quoted:
            depth += field.count("(") + field.count("[") - field.count(")") - field.count("]")
    if parts:
        yield delimiter.join(parts).strip(), record.offset + cell_start


def _is_same_cell(previous: str, field: str, next_field: str, term_pattern: TermPattern) -> bool:
    """Return whether a space lies inside a cell, as in `1 + 2i`, `X0 Z1` or `2 qubits`."""
    if not previous:
        return False
    if field in ("+", "-"):
        return bool(_OPERAND.match(next_field))
    if previous in ("+", "-"):
        return bool(_OPERAND.match(field))
    if previous[-1] in "+-*/@⊗" or field[0] in "*/@⊗":
        return True
    if term_pattern and term_pattern.fullmatch(f"{previous} {field}"):
        return True
    return previous.isdecimal() and bool(_COUNTED_NOUN.match(field))


def detect_delimiter(text: str, term_pattern: TermPattern = None) -> str:
    """Return the delimiter that splits the most sample lines of `text` into valid cells."""
    lines = re.findall(r"(?m)^.*?\d.*", text) or re.findall(r".+", text)
    sample = [line.strip(" ") for line in lines[:: len(lines) // _SAMPLE_LINE_COUNT + 1]]

    def count_valid_lines(delimiter: str) -> int:
        return sum(_is_valid_line(line, delimiter, term_pattern) for line in sample)

    sample_text = "\n".join(line[:_SAMPLE_LINE_LENGTH].rstrip(";") for line in sample)
    sample_text = re.sub(rf"(?m){_KET_OR_BRA.pattern}|\([^()\n]*(?:\)|$)", "", sample_text)
    candidates = [
        candidate
        for candidate in ("\t;|,:" if term_pattern else "\t;|,")
        if candidate in sample_text
    ]
    best_delimiter = max(candidates, key=count_valid_lines, default=" ")
    return (
        best_delimiter if 2 * count_valid_lines(best_delimiter) >= count_valid_lines(" ") else " "
    )


def _is_valid_line(line: str, delimiter: str, term_pattern: TermPattern) -> bool:
    """Return whether `delimiter` splits `line` into numbers or terms, none of them malformed."""
    if delimiter not in line and delimiter != " " and re.search(r"\s", line):
        return False
    rows = split_rows(Cell(line[:_SAMPLE_LINE_LENGTH], 0), delimiter, term_pattern)
    cells = [cell for row in rows for cell in (row[:-1] if line[_SAMPLE_LINE_LENGTH:] else row)]
    kinds = {cell.kind for cell in cells}
    # The wrong delimiter leaves cells such as "XX;0", or "6 -0" from "0,6 -0,8".
    is_wrongly_split = any(
        re.search(r"[;\t] *[-+]?\d|^\d+\s+[-+]\d+$", cell.text) for cell in cells
    )
    return (
        bool(kinds & {CellKind.NUMBER, CellKind.TERM})
        and CellKind.MALFORMED not in kinds
        and not is_wrongly_split
    )
