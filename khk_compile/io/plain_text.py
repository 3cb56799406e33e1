"""Read an array from plain text: nested brackets here, and a table in `table_arrays`."""

import re

from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.cell_arrays import is_isometry, join_imaginary_parts, stack_rows
from khk_compile.io.cells import Cell, Row, blank_comments, split_rows
from khk_compile.io.entries import MATRIX_SYMBOL, NumericFormula
from khk_compile.io.table_arrays import read_table_array
from khk_compile.io.tables import check_title
from khk_compile.linalg.arrays import ComplexArray

_CONTINUATION = re.compile(r"(?<=[ ,;])\.\.\.[ \t]*\n(?=[ \t]*[-+.\d])")  # MATLAB's syntax
_ELLIPSIS = re.compile(r"(?<![A-Za-z])(?:\.\.\.|[…⋯⋮])")
_OPENING_BRACKET = re.compile(
    r"^([^\[{\n]{0,200})([\[{])(?=\s*(?:[\[{(+\-.\d'\"√]|\w+[(\[]|[ijI]\b))", re.M
)
_UNIT_ROW = re.compile(r"\[(?:-|1|1/[A-Za-z√][^\]\n]{0,20})\][^\n]*\n[^\]]*\Z")  # above a table
_TWO_ENTRIES = re.compile(r"\s*(?:[-+(]*[\d.][^\s,;*]*[\s,;]+){2}")
_CONSTRUCTORS = (
    r"(?:(?:\w+\.)*(?:[aA]rray|asarray|[mM]atrix|tensor|Operator|Statevector|complex)\(\s*)*"
)
_PREFIX = re.compile(r"\s*(?:[\w.]+\s*=)?\s*(?P<scale>[^=]+\*)?\s*" + _CONSTRUCTORS)
_SUFFIX = re.compile(r"(?:\s*,\s*\w+=(?:\([\d, ]*\)|[\w.'\"]+))*[\s)]*(?P<scale>[*/][^;]+)?[\s;]*")


def read_text(source: str, request: ArrayRequest) -> ComplexArray:
    """Read the array in the text `source`, which is not JSON, Matrix Market or LaTeX."""
    text = blank_comments(source)
    if "[[" not in text[:4096] and "[" in text:
        text = _CONTINUATION.sub(lambda ellipsis: " " * len(ellipsis[0]), text)
    block = Cell(text, 0, source)
    if any(symbol in text for symbol in ("...", *"…⋯⋮")) and (ellipsis := _ELLIPSIS.search(text)):
        raise block.slice(ellipsis.start()).build_error(
            "the printed array is truncated by '...', so entries are missing; save the matrix with"
            " numpy.save, or print it with threshold=sys.maxsize"
        )
    opening = _OPENING_BRACKET.search(text) if "[" in text or "{" in text else None
    is_footer = opening and re.match(r"\d+ ?(rows|[x*])", text[opening.end() :])
    is_remark = opening and _TWO_ENTRIES.match(opening[1])
    is_unit = opening and _UNIT_ROW.match(text.rstrip(), opening.start(2))
    if opening and not (is_footer or is_remark or is_unit):
        return _read_brackets(block, opening, request)
    return read_table_array(block, request)


def _read_brackets(block: Cell, opening: re.Match[str], request: ArrayRequest) -> ComplexArray:
    """Read the bracketed array that starts at `opening`, times any factor next to it."""
    start = opening.start(2)
    left_bracket = opening[2]
    right_bracket = {"[": "]", "{": "}"}[left_bracket]
    if left_bracket == "{":  # Mathematica uses square brackets for function calls
        block = block._replace(text=block.text.translate(str.maketrans("[]", "()")))
    if (end := block.text.rfind(right_bracket) + 1) <= start:
        raise block.build_error(f"this {left_bracket} is never closed", start)
    prefix_start = opening.start()
    preceding_text = block.text[:prefix_start].rstrip()
    if preceding_text.endswith("*") and not preceding_text.endswith("**"):
        prefix_start = preceding_text.rfind("\n") + 1  # a factor on the line before
    for title in block.slice(0, prefix_start).find_all(".+"):
        check_title(title)
    scale = _parse_scale(block.slice(prefix_start, start), block.slice(end))
    body = block.slice(start, end)
    segments = _find_bracketed_rows(body, left_bracket, right_bracket)
    request.check_count(len(segments), "rows")
    rows = [row for segment in segments if (row := _split_entries(segment))]
    if not rows:
        raise body.build_error("the brackets hold no entries")
    if not _has_commas(segments[0]):
        rows = join_imaginary_parts(rows, request)
    if request.may_be_state and body.text.count(left_bracket) == 1 and ";" not in body.text:
        # NumPy wraps a long vector over several lines, and MATLAB writes a matrix that way.
        vector = stack_rows([[cell for row in rows for cell in row]], request)
        is_wrapped = segments[0].text.rstrip().endswith(",") or len({*map(len, rows)}) > 1
        if is_wrapped or is_isometry(vector):
            return scale * vector
    return scale * stack_rows(rows, request)


def _has_commas(segment: Cell) -> bool:
    """Return whether `segment` has a comma outside parentheses."""
    return "," in re.sub(r"\((?:[^()]|\([^()]*\))*+\)", "", segment.text)


def _split_entries(segment: Cell) -> Row:
    """Split the bracketed row `segment` into cells, at commas or else at spaces."""
    line = segment._replace(text=segment.text.replace("\n", " ").rstrip().removesuffix(","))
    return next(iter(split_rows(line, "," if _has_commas(line) else " ")), [])


def _find_bracketed_rows(body: Cell, left_bracket: str, right_bracket: str) -> list[Cell]:
    """Return the contents of each innermost bracket pair, or MATLAB's rows in a single pair."""
    rows = []
    depth = start = 0
    for bracket in re.finditer(re.escape(left_bracket) + "|" + re.escape(right_bracket), body.text):
        segment = body.slice(start, bracket.start())
        if bracket[0] == right_bracket and body.text[start - 1] == left_bracket:
            rows.append(segment)
        elif unexpected := re.search(r"[^\s,;\\]", segment.text):
            raise segment.build_error(f"{unexpected[0]!r} is outside any row", unexpected.start())
        depth += 1 if bracket[0] == left_bracket else -1
        start = bracket.end()
        if not 0 <= depth <= 2:
            raise body.build_error("the brackets do not enclose one matrix", bracket.start())
    if depth:
        raise body.build_error(f"this {left_bracket} is never closed")
    return rows[0].find_all(r"[^;\n]+") if body.text.count(left_bracket) == 1 else rows


def _parse_scale(before: Cell, after: Cell) -> complex:
    """Return the scalar factor in the text `before` and `after` the brackets.

    Any other text there could change the matrix, and raises InputError.
    """
    parts = []
    for cell, pattern in ((before, _PREFIX), (after, _SUFFIX)):
        if (match := pattern.fullmatch(" ".join(cell.text.split())[:400])) is None:
            raise cell.slice(len(cell.text) - len(cell.text.lstrip())).build_error(
                f"{cell.text.strip()[:40]!r} is next to the matrix, and is not supported"
            )
        parts.append(match["scale"] or "")
    try:
        return NumericFormula(MATRIX_SYMBOL.join(parts)).evaluate_factor()
    except ValueError:
        message = f"the factor {''.join(parts)[:40]!r} is not a number"
        raise (before if parts[0] else after).build_error(message) from None
