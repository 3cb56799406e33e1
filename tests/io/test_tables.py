"""Tests that the table reader uses or rejects every number, term and basis label."""

import itertools
from io import BytesIO

import numpy as np
import pandas as pd
import pytest

import khk_compile as khk
from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.loading import load_content

CYCLIC_SHIFT = np.eye(4)[[1, 2, 3, 0]]
TERMS = {"XIZ": 0.5, "IYI": -1.25}
# The header, the data rows and the expected result of one table of each kind.
TABLES = {
    "matrix": (["c0", "c1"], [["0.6", "-0.8"], ["0.8", "0.6"]], [[0.6, -0.8], [0.8, 0.6]]),
    "state": (["im", "re"], [["0", "0.6"], ["-0.8", "0"]], [[0.6], [-0.8j]]),
    "hamiltonian": (["term", "coefficient"], [["X0 Z2", "0.5"], ["Y1", "-1.25"]], TERMS),
}
DELIMITERS = [",", ";", "\t", " ", " | "]


def read_file(kind, content, allows_any_length=False):
    file = BytesIO(content if isinstance(content, bytes) else content.encode())
    if kind == "hamiltonian":
        return dict(khk.load_hamiltonian(file))
    return load_content(
        file, ArrayRequest(is_square=kind == "matrix", allows_any_length=allows_any_length)
    ).tolist()


def format_table(rows, delimiter):
    return "\n".join(delimiter.join(row) for row in rows)


@pytest.mark.parametrize("delimiter", DELIMITERS)
@pytest.mark.parametrize("kind", TABLES)
def test_titles_units_indices_and_remarks_do_not_change_the_result(kind, delimiter):
    titles = ["", "Results\n\n", "Run 7\n", "Table 3: the data of 2024\n", "# 0.5\nt = 0.5\n"]
    for title, *flags in itertools.product(titles, *[[False, True]] * 3):
        has_index, has_remarks, has_units = flags
        header, rows, expected = TABLES[kind]
        rows = [header, *[["[-]", "[-]"]] * has_units, *rows]
        if has_index:
            labels = ["index", *["[-]"] * has_units, "0", "1"]
            rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
        if has_remarks:
            rows = [[*rows[0], "notes"], *rows[1:-1], [*rows[-1], "as in run 2"]]
        text = title + format_table(rows, delimiter)
        assert read_file(kind, text) == expected, text


@pytest.mark.parametrize("delimiter", DELIMITERS)
@pytest.mark.parametrize("kind", TABLES)
def test_invalid_number_is_rejected_with_its_line(kind, delimiter):
    header, rows, _ = TABLES[kind]
    invalid_cells = ["#DIV/0!", "#N/A", "nan", "n/a", "(0.5)", "0.5-", "O.5", "2024-01-02"]
    for index, invalid in itertools.product(range(2), invalid_cells):
        corrupted_rows = [[row[0], invalid] if k == index else row for k, row in enumerate(rows)]
        with pytest.raises(khk.InputError, match=f"line {index + 2},"):
            read_file(kind, format_table([header, *corrupted_rows], delimiter))


@pytest.mark.parametrize(
    "text",
    [
        "-XIZ,-0.5\nIYI,-1.25",
        "0\tX0 Z2\t0.5\n1\tY1\t-1.25",
        "1 0.5 X0 Z2\n2 -1.25 Y1",
        "X0 Z2\t0.5\nY1\t-1.25",
        "X0 Z2 0.5\nY1 -1.25",
        "X0 Z2 (0.5+0j)\nY1 (-1.25+0j)",
        "X0 Z2\n0.5\nY1\n-1.25",
        "0.5 X I Z\n-1.25 I Y I",
        "coefficient,q2,q1,q0\n0.5,Z,I,X\n-1.25,I,Y,I",
        "Coefficient\tOperators\n0.5\tX(0) @ Z(2)\n-1.25\tY(1)",
        "term,imag,real\nXIZ,0,0.5\nIYI,0,-1.25",
        "| term | coefficient |\n|---|---|\n| XIZ | 0.5 |\n| IYI | -1.25 |",
        "XIZ: 0.5\nIYI: -1.25",
        "XY chain\nXIZ 0.5 MHz\nIYI -1.25 MHz",
        pd.DataFrame({"coefficient": [0.5, -1.25], "term": ["X0 Z2", "Y1"]}).to_string(),
        pd.DataFrame({"term": list(TERMS), "value": [0.5, -1.25]}, index=[7, 3]).to_csv(),
    ],
)
def test_each_hamiltonian_table_layout_loads_expected_terms(text):
    assert read_file("hamiltonian", text) == TERMS


def test_constant_row_and_qubit_count_are_used():
    actual = read_file("hamiltonian", "qubits,3\nconstant,3.5\nX0,0.5")
    assert actual == {"III": 3.5, "XII": 0.5}


@pytest.mark.parametrize("delimiter", DELIMITERS)
@pytest.mark.parametrize("label", ["|{:02b}>", "{:02b}", "s{}"])
def test_labels_sort_rows_and_columns(label, delimiter):
    row_order = [0, 1, 3, 2]
    column_order = [2, 0, 3, 1]
    header = ["", *map(label.format, column_order)]
    rows = [[label.format(k), *map(str, CYCLIC_SHIFT[k, column_order])] for k in row_order]
    assert read_file("matrix", format_table([header, *rows], delimiter)) == CYCLIC_SHIFT.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "|1> 0.8\n|0> 0.6",
        "|1>,|0>\n0.8,0.6",
        "0.8 |1>\n0.6 |0>",
        "index,state,amplitude\n0,|1>,0.8\n1,|0>,0.6",
        "0 up 0.6\n1 down 0.8",
    ],
)
def test_labels_sort_amplitudes(text):
    assert read_file("state", text) == [[0.6], [0.8]]


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("hamiltonian", "#####\tXIZ\n-1.25\tIYI", "line 1, column 1: '#####'"),
        ("hamiltonian", "term,value\nXX,0.5\nZZ,1\nTotal,1.5", "line 4, column 1: .* totals"),
        ("hamiltonian", "xx 1\nZZ 2\nYY 3", "line 1, column 1: .* got 'xx'"),
        ("hamiltonian", "XX,0.5\nZZ,1\n,3.5", "line 3, column 1: expected one term"),
        ("hamiltonian", "0.5 X0 z1\n1 Z0 Z1", "line 1, column 8: 'z1'"),
        ("hamiltonian", "ZZ 1\nXX,0.5\nYY,2\nZI,3", "line 1, column 1: .* 'ZZ 1'"),
        ("hamiltonian", "XX,0.5\nYY,2\nZI,3\nZZ;1", "line 4, column 1: .* 'ZZ;1'"),
        ("hamiltonian", "0.5 g XX\n1 h ZZ", "line 1, column 5: 'g'"),
        ("hamiltonian", "XX,0.5\nZ1,1", "line 2, column 1: .* mixes terms"),
        ("hamiltonian", "Nuclear repulsion: 0.7\nXX,0.5", "line 1, .* a constant"),
        ("hamiltonian", "XX,0.5,0.01\nZZ,1,0.02", "line 1, column 8: .* second number"),
        ("hamiltonian", "term,coeff,error\nXX,1,1e-9\nZZ,1,0", "line 1, .* 'error' is not read"),
        ("hamiltonian", "term,sites,coeff\nZZ,a b,1\nXX,b c,1", "line 1, .* 'sites' is not read"),
        ("hamiltonian", "ZZ,q0 q2,0.5\nXX,q1 q2,1", "line 1, column 4: .* holds qubits"),
        ("hamiltonian", "XX,0.5,MHz\nZZ,1,GHz", "line 1, column 8: .* GHz, MHz"),
        ("hamiltonian", "-,0.5,XX\n+,1,ZZ", "line 1, column 1: .* holds signs"),
        ("hamiltonian", 'XX,0.5,"open\nZZ,1,b\nYY,2,c', "line 1, column 8: this quote"),
        ("hamiltonian", 'XX,0.5\nZZ,"1,250"', "line 2, .* thousands"),
        ("hamiltonian", "XX;0,5\nZZ;1.250,25\nYY;2,0", "line 2, column 4: '1.250,25'"),
        ("hamiltonian", "2 qubits\nXXX 1", "declares 2 qubits, but its terms have 3"),
        ("hamiltonian", "XX,–0.5\nZZ,1".encode("cp1252"), "line 1, .* save the file as UTF-8"),
        ("matrix", "row,c0,c1\nr0,1,0\nr1,0,(1)", r"line 3, column 6: '\(1\)'"),
        ("matrix", "|1>,1,0\n|0>,0,1", "line 1, column 1: the labels are out of order"),
        ("matrix", ",up,down\ndown,1,0\nup,0,1", "line 2, column 1: the labels are out of order"),
        ("matrix", ",|+>,|->\n|+>,1,0\n|->,0,-1", "line 2, .* not a computational basis state"),
        ("matrix", "global phase: 0.5\n0 1\n1 0", "line 1, .* a factor"),
        ("matrix", "global phase: 0.5\n[0 1; 1 0]", "line 1, .* a factor"),
        ("matrix", "U = 1/sqrt(2) *\n1 1\n1 -1", "line 1, .* a factor"),
        ("matrix", '{"u": [[0, 1], [1, 0]], "phase": 0.5}', "the key 'phase'"),
        ("matrix", '{"re": [[0, 1], [1, 0]], "im": [[0, 0], [0, 0]], "scale": 2}', "'scale'"),
        ("matrix", pd.DataFrame(np.eye(2), [1, 0]).to_json(orient="split"), "'index' are out of"),
        ("state", "|00> 0.6\n|01> 0.8", "line 1, .* list every basis state"),
        ("state", "00 0.6\n11 0.8", "line 1, .* list every basis state"),
        ("state", "q0,amplitude,q1\n1,0.6,0\n0,0.8,0", "line 1, .* 'q0' is not read"),
        ("state", "probability\n0.36\n0.64", "line 1, .* 'probability' is not read"),
        ("state", "index\n0\n1\n2\n3", "line 2, .* no amplitudes"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_unused_data_is_rejected(kind, content, message):
    with pytest.raises(khk.InputError, match=message):
        read_file(kind, content)


@pytest.mark.parametrize("text", ["-\n0.6\n0.8", "about 0.1\n0.6\n0.8", "0.6\n0.8\nn/a"])
def test_padding_does_not_hide_a_missing_amplitude(text):
    with pytest.raises(khk.InputError, match=r"line [13],"):
        read_file("state", text, allows_any_length=True)


@pytest.mark.parametrize("byte_order_mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_each_documented_encoding_is_decoded(encoding, byte_order_mark):
    content = f"{byte_order_mark}XIZ;0,5\r\nIYI;−1,25\r\n".encode(encoding)
    assert read_file("hamiltonian", content) == TERMS


def test_14_qubit_state_loads_from_one_row():
    assert read_file("state", ",".join(["0.0078125"] * 2**14)) == [[2**-7]] * 2**14


def test_roots_of_negative_numbers_take_the_principal_branch():
    actual = read_file("matrix", "sqrt(-1), (-1)^(1/2)\nsqrt(1/-1), sqrt(0-1)")
    np.testing.assert_allclose(actual, np.full((2, 2), 1j), rtol=0, atol=1e-15)
