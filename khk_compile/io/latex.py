"""Read a matrix from LaTeX. No macro is expanded."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice

from khk_compile.errors import InputError
from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.cell_arrays import is_isometry, stack_rows
from khk_compile.io.cells import Cell, CellKind, Row
from khk_compile.io.entries import MATRIX_SYMBOL
from khk_compile.io.latex_formulas import LatexFormula
from khk_compile.io.table_arrays import is_size_of
from khk_compile.io.tables import parse_sizes
from khk_compile.linalg.arrays import ComplexArray

_MATRIX_ENVIRONMENT = re.compile(
    r"\\begin\s*\{(?P<name>[pbB]?(?:small|Nice)?[mM]atrix\*?|(?P<array>array))\}"
    r"(?:\s*\[[lcrtb]\])?"  # the alignment
    r"(?(array)\s*\{(?:[^{}]|\{[^{}]*\})*+\})"  # the columns
)
# The macros of plain TeX and of the physics package, which take the entries as an argument.
_MATRIX_MACRO = re.compile(r"\\(?:p?matrix|[pbPB]?mqty)\s*(?P<bracket>[{(\[])")
_BRACKET = re.compile(r"[][(){}]")
_GREEK_LETTER = re.compile(
    r"\\(?:alpha|beta|gamma|delta|zeta|theta|lambda|xi|tau|(?:var)?phi|omega)\b"
)
_DEFINITION = r"(?<![\w}}^_/]){}\s*(?::?=|\\equiv)((?:[^=,;$&\n\\]|\\(?!text|begin|end)[A-Za-z]+)+)"
_COMMENT = re.compile(r"(?<!\\)%.*")
# Formatting commands. "\\" is matched so that its second half starts no command.
_FORMATTING = re.compile(
    r"(?P<row>\\\\)(?:\s*\[[^][]{0,20}\])?|\\[,;:! ]|~|\\[hv]?phantom\s*(?:\{[^{}]*\}|-)"
    r"|\\(?:label|tag|hspace|cline|(?:text|cell)?color)\*?\{[^{}]*\}|\\(?:left|right)\s*\."
    r"|\\(?:left|right|[bB]igg?[lr]?|q?quad|hline|displaystyle|textstyle|nonumber|rm)(?![A-Za-z])"
)
_ELLIPSIS = re.compile(r"\\[cvdl]?dots|\.\.\.|[…⋯⋮]")
_MATH_DELIMITER = re.compile(r"\$|\\[][()]|\\(?:begin|end)\{[^{}]*\}")
_FACTOR_BOUNDARY = re.compile(rf"{_MATH_DELIMITER.pattern}|[=:]|\\(?:equiv|approx|coloneqq)")
_NEXT_CLAUSE = re.compile(r"[,;](?!\}?\d)|\\(?:text\w*|mbox)\s*\{\s*(?:where|with)\b")
_TITLE = re.compile(r"^[^\\\n]*(?:[A-Za-z]{3}|#)[^\\\n]*\n", re.MULTILINE)
_CONTEXT_LENGTH = 2000  # characters on either side that can belong to a factor


def is_latex(text: str) -> bool:
    """Return whether `text` contains a LaTeX environment or a matrix macro."""
    return "\\" in text and ("\\begin" in text or bool(_MATRIX_MACRO.search(text)))


def read_latex(raw_text: str, request: ArrayRequest) -> ComplexArray:
    """Return the only matrix in `raw_text`, multiplied by the scalar factors next to it."""
    if "\\\\begin" in raw_text and "\\\\end" in raw_text:  # the repr of a Python string
        raw_text = re.sub(r"\\([\\n])", lambda m: m[1].replace("n", "\n"), raw_text).strip("'\"\n ")
    text = _COMMENT.sub(lambda comment: " " * len(comment[0]), raw_text)
    text = _FORMATTING.sub(lambda command: (command["row"] or "").ljust(len(command[0])), text)
    block = Cell(text, 0, raw_text)
    start, body, end = _find_matrix(block)
    if ellipsis := _ELLIPSIS.search(body.text):
        message = f"the matrix is truncated by '{ellipsis[0]}', so entries are missing"
        raise body.build_error(message, ellipsis.start())
    constants = _find_constants(
        body.text, f"{text[:start][-_CONTEXT_LENGTH:]}${text[end:][:_CONTEXT_LENGTH]}"
    )
    request.check_count(body.text.count("\\\\"), "rows")
    lines = [line for line in _split_cell(body, r"\\\\|\\cr(?![A-Za-z])") if line.text]
    if not lines:
        raise block.build_error("the matrix holds no entries", start)
    rows = [[_evaluate_cell(cell, constants) for cell in _split_cell(line, "&")] for line in lines]
    matrix = stack_rows(rows, request)
    before, after = _find_context(block, start, end)
    size_line, _, remainder = before.text.lstrip().partition("\n")
    is_on_its_own_line = bool(remainder) or "\n" in text[before.offset + len(before.text) : start]
    if is_on_its_own_line and is_size_of(parse_sizes([Cell(size_line, 0)]), matrix.shape):
        # A single number could be a size or a factor; it is a size if the result is an isometry.
        scaled = matrix * _evaluate_factor(before._replace(text=remainder), after, constants)
        if is_isometry(scaled):
            return scaled
    return matrix * _evaluate_factor(before, after, constants)


def _find_matrix(block: Cell) -> tuple[int, Cell, int]:
    """Return the start offset, the body and the end offset of the only matrix in `block`."""
    text = block.text
    openings = [
        *islice(_MATRIX_ENVIRONMENT.finditer(text), 2),
        *islice(_MATRIX_MACRO.finditer(text), 2),
    ]
    if not openings:
        raise InputError("the LaTeX holds no pmatrix, bmatrix, matrix or array")
    opening, *other_openings = sorted(openings, key=re.Match.start)
    if other_openings:
        raise block.build_error(
            "a second matrix begins here; keep only one", other_openings[0].start()
        )
    if opening.re is _MATRIX_ENVIRONMENT:
        name = re.escape(opening["name"])
        closing = re.compile(rf"\\end\s*\{{{name}\}}").search(text, opening.end())
    else:
        closing = next(_iterate_unmatched_brackets(text, opening.end()), None)
    if closing is None:
        problem = (
            "\\begin has no \\end"
            if opening.re is _MATRIX_ENVIRONMENT
            else "matrix is never closed"
        )
        raise block.build_error(f"this {problem}", opening.start())
    return opening.start(), block.slice(opening.end(), closing.start()), closing.end()


def _iterate_unmatched_brackets(text: str, start: int = 0) -> Iterator[re.Match[str]]:
    """Yield each closing bracket of `text[start:]` that has no opening bracket in that slice."""
    depth = 0
    for bracket in _BRACKET.finditer(text, start):
        if bracket[0] in "{([":
            depth += 1
        elif depth:
            depth -= 1
        else:
            yield bracket


def _find_constants(body: str, context: str) -> dict[str, complex]:
    """Return the value of each Greek letter of `body` that `context` defines exactly once."""
    constants = {}
    for symbol in set(_GREEK_LETTER.findall(body)):
        with suppress(ValueError):
            (formula,) = re.findall(_DEFINITION.format(re.escape(symbol)), context)
            constants[symbol] = LatexFormula(formula.rstrip(" .")).evaluate()
    return constants


def _split_cell(cell: Cell, separator: str) -> Row:
    """Split `cell` at each match of `separator`, and strip the parts."""
    parts = []
    start = 0
    for match in re.finditer(rf"{separator}|\Z", cell.text):
        text = cell.text[start : match.start()].lstrip()
        parts.append(Cell(text.rstrip(), cell.offset + match.start() - len(text), cell.source))
        start = match.end()
    return parts


def _evaluate_cell(cell: Cell, constants: Mapping[str, complex]) -> Cell:
    """Return `cell` with its value. An empty cell or a dot is zero."""
    try:
        is_zero = cell.text in ("", ".", r"\cdot")
        value = 0 if is_zero else LatexFormula(cell.text, constants).evaluate()
    except ValueError as error:
        raise cell.build_error(str(error)) from None
    return cell._replace(text=repr(complex(value)), kind=CellKind.NUMBER, value=value)


def _find_context(block: Cell, start: int, end: int) -> tuple[Cell, Cell]:
    """Return the formulas before and after the matrix at `block.text[start:end]`.

    The first formula extends back to an equals sign, a math delimiter or a title.
    """
    window_start = max(0, start - _CONTEXT_LENGTH)
    start = window_start + len(block.text[window_start:start].rstrip())
    boundaries = [*_FACTOR_BOUNDARY.finditer(block.text, window_start, start)]
    boundaries += _TITLE.finditer(block.text, window_start, start + 2)
    before = block.slice(max([window_start, *map(re.Match.end, boundaries)]), start)
    tail = block.text[end : end + _CONTEXT_LENGTH]
    stops = [_MATH_DELIMITER.search(tail), _NEXT_CLAUSE.search(tail), _TITLE.search(f"{tail}\n", 1)]
    tail = tail[: min([len(tail), *(stop.start() for stop in stops if stop)])]
    return before, Cell(tail.rstrip(" \t\n.,;\\"), end, block.source)


def _evaluate_factor(before: Cell, after: Cell, constants: Mapping[str, complex]) -> complex:
    """Return the product of the factors `before` and `after` the matrix, ignoring brackets."""
    left = before.text.replace("&", "").strip()
    formula = f"{left} {MATRIX_SYMBOL} {after.text}"
    # Wikipedia puts braces around the entire equation.
    bracket = next(_iterate_unmatched_brackets(formula), None)
    if bracket and formula[bracket.start() :] == "}":
        formula = formula[:-1]
    if not re.match(r"[\s)\]}]*[\^_']|\s*[\d.]", after.text):  # a dagger, a transpose or a power
        with suppress(ValueError):
            return LatexFormula(formula, constants).evaluate_factor()
    context = " … ".join(filter(None, [left[:60], after.text.strip()[:60]]))
    raise (before if left else after).build_error(
        f"'{context}' is next to the matrix, but is not a factor"
    )
