"""Load a Pauli sum. The format is detected from the content, not from the file name."""

import re
from itertools import pairwise

from khk_compile.errors import InputError
from khk_compile.io.cells import Cell, CellKind, Row, blank_comments, blank_match, detect_delimiter
from khk_compile.io.labels import is_sequential, parse_labels
from khk_compile.io.loading import Source, load_text, prefix_errors
from khk_compile.io.pauli_documents import BENCHPRESS_TERMS_KEY, DOCUMENT_START, read_document
from khk_compile.io.pauli_formulas import TERM, TOKEN, SumBuilder
from khk_compile.io.tables import (
    Column,
    ColumnRole,
    check_text_columns,
    check_title,
    read_named_values,
    read_table,
    split_columns,
)
from khk_compile.pauli.sums import PauliSum
from khk_compile.tolerances import DEFAULT_INPUT_ATOL

_MAX_BYTES = 2**27
_SAMPLE_LENGTH = 2**16
_QUBIT_COUNT = re.compile(
    r"(?im)^[ \t]*(?:(?:n|num|number of)?[_ ]?qubits[ \t:=,;]+(\d{1,9})|(\d{1,9}) qubits)[ ,;\t]*$"
    r"|<SparseObservable with \d+ terms? on (\d{1,9}) qubits?:"
)
# Text around a formula: its name, a framework's wrapper, or a horizontal rule.
_WRAPPER = re.compile(
    r"(?m)^[ \t]*(?:(?:H(?:_\w+)?|[hH]amiltonian|QubitOperator) *[=:]|[-=_*]{3,}[ \t]*$)|>\s*\Z"
)
# Text that continues a term and is not a remark: z1, H(1), Q2 or a symbolic factor.
_MISTYPED_OPERATOR = re.compile(r"[ixyz]\d+$")
_SPACED_FACTOR = re.compile(r"(?i)(?:[ixyz]+|[a-z]_?\d+)\b|[a-z]\w*\(|[a-z%]$")
# The next patterns match the output of `_summarize_tokens`.
# A line that starts with a word, and has no indexed operator, product or trailing plus sign.
_TITLE = re.compile(r"(?!.*(?:P|[NWw)] ?\* ?[NWw(]|\+ *$))[ \t]*(?:[^-+(\[NW \t].*|W +w.*|N-w.*)?")
# From the strongest evidence to the weakest; the first match decides whether text is a formula.
_FORMULA_EVIDENCE = [
    (r"[PW\]]\)* *[-+][ \t]*$", True),  # a sum that continues on the next line
    (r"[,;|:]|^[ \t]*N[ \t]+[-+]?N", False),  # a delimiter, or a row number
    (r"N[ \t]*\*[ \t(]*[PW]", True),  # a product
    (r"[PWN\]] *\t", False),  # a tab between cells
    (r"[PW\]] +(?:w|[-+]?N(?! *[*/(\[PW]))", False),  # a remark or a coefficient after a term
    (r"\A(?=[^N]*N)(?:\s*+(?:[-+]?N|[P@* ]*P) *$)++\s*\Z", False),  # alternating lines
    (r"P|\[ *\]|N\(\)|W *[*@]|W\)? *[-+][^\nW]*W", True),  # an indexed operator, or a sum of words
]


def load_hamiltonian(
    source: Source, *, key: str | None = None, little_endian: bool = False
) -> PauliSum:
    """Read a Pauli sum from a file, without executing any of its content.

    The supported formats are OpenFermion's text; the printed output of Cirq, PennyLane and Qiskit;
    JSON; tables of terms and coefficients; and alternating lines of terms and coefficients.

    Args:
        source: A path, an open file, or "-" for standard input.
        key: The `ham_instance` to read, in a Benchpress file that holds several.
        little_endian: The last letter of each word is qubit 0, as in Qiskit. Benchpress's JSON and
            text that names `SparsePauliOp` are always read in this order.

    Returns:
        The sum, with the first letter of each word on qubit 0.

    Raises:
        InputError: The file cannot be read, or a term is invalid. The message names the cause.

    >>> from io import StringIO
    >>> load_hamiltonian(StringIO("0.5 [X0 Z2] +\\n-1.25 [Y1]"))
    PauliSum({'XIZ': 0.5, 'IYI': -1.25})
    """
    with prefix_errors(source):
        return read_hamiltonian(source, little_endian, key)


def read_hamiltonian(source: Source, little_endian: bool, key: str | None = None) -> PauliSum:
    """Read a Pauli sum like `load_hamiltonian`, without the file's name in errors."""
    raw_text = load_text(source, _MAX_BYTES, "a Hamiltonian")
    text = blank_comments(raw_text)
    little_endian = little_endian or "SparsePauliOp" in text
    if key is not None and BENCHPRESS_TERMS_KEY not in raw_text:
        raise InputError(f"key applies only to Benchpress's JSON, got key={key!r:.60}")
    if DOCUMENT_START.match(text):
        # A # inside a JSON string does not start a comment.
        return read_document(re.sub(r"(?m)^[ \t]*(#|//|%).*", "", raw_text), little_endian, key)
    block = Cell(_QUBIT_COUNT.sub(blank_match, text), 0, raw_text)
    builder = SumBuilder(little_endian)
    for groups in _QUBIT_COUNT.findall(text):
        builder.declare_qubit_count(int("".join(groups)))
    if formula := _find_formula(block):
        builder.add_formula(formula)
    else:
        for term, coefficient in _read_table_terms(block):
            builder.add_formula(term, coefficient)
    return builder.build_sum()


def parse_pauli_sum(text: str, num_qubits: int, little_endian: bool) -> PauliSum:
    """Parse the formula `text`, such as "Z0 Z1 + 0.5 X2", as a sum on `num_qubits` qubits."""
    builder = SumBuilder(little_endian)
    builder.declare_qubit_count(num_qubits)
    builder.add_formula(Cell(text, 0, text))
    return builder.build_sum()


def _summarize_tokens(text: str) -> str:
    """Abbreviate each token of `text` to one character for its type.

    An indexed operator becomes P, a Pauli word W, a number N and any other word w.
    """
    symbols = {"indexed": "P", "word": "W", "number": "N"}
    summary = TOKEN.sub(
        lambda token: symbols.get(token.lastgroup or "", re.sub(r"^\w.*", "w", token[0])), text
    )
    return re.sub(r"w?\([-+]?N\)", "N", summary)


def _find_formula(block: Cell) -> Cell | None:
    """Return the formula below any titles, or None if `block` is a table."""
    block = block._replace(text=_WRAPPER.sub(blank_match, block.text))
    titles = []
    for line in re.finditer(r".+", block.text):
        if not _TITLE.fullmatch(_summarize_tokens(line[0][:_SAMPLE_LENGTH])):
            break
        titles.append(block.slice(*line.span()))
    formula = block.slice(titles[-1].offset + len(titles[-1].text)) if titles else block
    sample = formula.text[:_SAMPLE_LENGTH] + formula.text[_SAMPLE_LENGTH:].partition("\n")[0]
    summary = _summarize_tokens(sample)
    evidence = (
        is_formula for pattern, is_formula in _FORMULA_EVIDENCE if re.search(pattern, summary, re.M)
    )
    if not next(evidence, False):
        return None
    for title in titles:
        check_title(title)
    return formula


def _read_table_terms(block: Cell) -> list[tuple[Cell, complex]]:
    """Return the term and the coefficient of each row of the table in `block`."""
    delimiter = detect_delimiter(block.text, TERM)
    titles, rows, _ = read_table(block, delimiter, TERM)
    if not any(cell.kind is CellKind.TERM for row in rows for cell in row):
        raise rows[0][0].build_error(
            "the table has no Pauli word, such as XZI or X0 Z1, in a cell of its own"
        )
    factor_pattern = _SPACED_FACTOR if delimiter == " " else _MISTYPED_OPERATOR
    for previous, cell in (pair for row in rows for pair in pairwise(row)):
        is_factor = cell.kind is CellKind.TEXT and factor_pattern.match(cell.text)
        if is_factor and previous.kind in (CellKind.TERM, CellKind.NUMBER):
            raise cell.build_error(f"{cell.text[:40]!r} is neither a number nor a Pauli operator")
    nonempty_rows = [[cell for cell in row if cell.text] for row in rows]
    if all(len(row) == 1 for row in nonempty_rows if row and row[0].kind is CellKind.TERM) and any(
        len(row) == 1 and row[0].kind is CellKind.NUMBER for row in nonempty_rows
    ):
        rows = _pair_alternating_rows(nonempty_rows)
    columns = split_columns(titles, rows)
    check_text_columns(columns)
    term_columns: list[Column] = []
    other_columns: list[Column] = []
    for column in columns:
        if column.role is ColumnRole.QUBITS:
            raise column.build_error("is not read; write the qubits in the terms, as in X0 Z2")
        has_terms = any(cell.kind is CellKind.TERM for cell in column.cells)
        is_term_column = has_terms and column.role is not ColumnRole.REMARK
        (term_columns if is_term_column else other_columns).append(column)
    if not term_columns:
        raise rows[0][0].build_error("the table has Pauli words only in a column of remarks")
    terms = _join_term_columns(term_columns)
    return list(zip(terms, _read_coefficients(other_columns, terms), strict=True))


def _pair_alternating_rows(rows: list[Row]) -> list[Row]:
    """Join each line that holds a term with the line that holds its coefficient."""
    pairs = [[cell for row in rows[k : k + 2] for cell in row] for k in range(0, len(rows), 2)]
    for pair in filter(None, pairs):
        if [cell.kind is CellKind.TERM for cell in pair].count(True) != 1 or len(pair) < 2:
            raise pair[0].build_error("expected a word and a coefficient on alternating lines")
    return list(filter(None, pairs))


def _join_term_columns(columns: list[Column]) -> Row:
    """Return the term of each row, joining `columns` that hold one Pauli operator each."""
    if indices := parse_labels([column.name or Cell("", 0) for column in columns]):
        columns = [columns[k] for k in sorted(range(len(columns)), key=indices.__getitem__)]
    terms = []
    for cells in zip(*(column.cells for column in columns), strict=True):
        text = " ".join(cell.text for cell in cells).strip()
        has_gap = text.replace(" ", "").isalpha() and not all(cell.text for cell in cells)
        if has_gap or not TERM.fullmatch(text):
            raise cells[0].build_error(
                f"expected one term, such as XIZ or X0 Z2, got {text[:60]!r}"
            )
        terms.append(cells[0]._replace(text=text))
    return terms


def _read_coefficients(columns: list[Column], terms: Row) -> list[complex]:
    """Return the coefficient of each row, from one column or a real and an imaginary one."""
    numeric_columns = [column for column in columns if column.is_numeric]
    if numeric_columns and _is_row_number(numeric_columns[0], numeric_columns[1:], terms):
        columns = [column for column in columns if column is not numeric_columns[0]]
    columns = [
        c for c in columns if c.role is not ColumnRole.INDEX or parse_labels(c.cells) is None
    ]
    if (values := read_named_values(columns)) is not None:
        return values
    numeric_columns = [column for column in columns if column.is_numeric]
    if not numeric_columns:
        raise terms[0].build_error(f"the term {terms[0].text[:60]} has no coefficient")
    if len(numeric_columns) > 2:
        raise numeric_columns[2].build_error(
            "is not read; give one coefficient, or re and im, in each row"
        )
    values = [cell.get_number() for cell in numeric_columns[0].cells]
    tolerance = DEFAULT_INPUT_ATOL * max(map(abs, values))
    for index, cell in enumerate(numeric_columns[1].cells if numeric_columns[1:] else []):
        imaginary_part = cell.get_number() if cell.text else 0
        if abs(imaginary_part) > tolerance:
            raise cell.build_error(
                f"{cell.text[:40]} is a second number for the term {terms[index].text[:60]};"
                " it can only be an imaginary part of zero"
            )
        values[index] += imaginary_part if imaginary_part.imag else 1j * imaginary_part
    return values


def _is_row_number(column: Column, other_columns: list[Column], terms: Row) -> bool:
    """Return whether `column`, the first numeric one, is a row index and not a real part."""
    if column.role is not None or column.cells[0].offset > terms[0].offset:
        return False
    if column.name and not column.name.text:  # pandas' index, which may have gaps
        return parse_labels(column.cells) is not None
    is_nonzero = any(
        cell.kind is not CellKind.NUMBER or cell.value
        for c in other_columns[:1]
        for cell in c.cells
    )
    return is_nonzero and is_sequential(column.cells)
