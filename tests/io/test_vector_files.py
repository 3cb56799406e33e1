import json
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from qiskit.quantum_info import Statevector

import khk_compile as khk
from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.loading import load_content
from tests.io.test_matrix_files import format_matlab, format_table, save_to_bytes
from tests.oracles import sample_haar_unitary

ARRAYS = {
    "column": sample_haar_unitary(3, 0)[:, :1],
    "row": sample_haar_unitary(3, 0)[:1],
    "isometry": sample_haar_unitary(3, 0)[:, :2],
    "real column": np.array([[0], [0.6], [0], [-0.8]]),
    "one qubit": np.array([[0.6], [0.8j]]),
}
WRITERS = {
    "npy": lambda a: save_to_bytes(np.save, a.squeeze()),
    "npz": lambda a: save_to_bytes(np.savez, psi=a, steps=3),
    "mat": lambda a: save_to_bytes(scipy.io.savemat, {"psi": a, "n": 3}),
    "mtx": lambda a: save_to_bytes(scipy.io.mmwrite, scipy.sparse.coo_matrix(a)),
    "json": lambda a: json.dumps(
        {"re": a.squeeze().real.tolist(), "im": a.squeeze().imag.tolist()}
    ),
    "savetxt": lambda a: save_to_bytes(np.savetxt, a),
    "print": lambda a: str(a.squeeze()),
    "repr": lambda a: repr(a.squeeze()),
    "print in two dimensions": str,
    "list": lambda a: str(a.squeeze().tolist()),
    "matlab display": lambda a: "psi =\n\n" + format_table(a, format_matlab, "   "),
    "matlab source": lambda a: f"[{format_table(a, format_matlab, ' ', '; ')}]",
    "pandas": lambda a: pd.DataFrame(a).to_csv(),
    "pandas print": lambda a: pd.DataFrame(a).map(repr).to_string(),
    "latex": lambda a: (
        "\\begin{pmatrix}" + format_table(a, format_matlab, "&", "\\\\") + "\\end{pmatrix}"
    ),
}


def load_columns(content, allows_any_length=False):
    content = content if isinstance(content, bytes) else content.encode()
    return load_content(
        BytesIO(content), ArrayRequest(is_square=False, allows_any_length=allows_any_length)
    )


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("name", ARRAYS)
def test_each_format_loads_expected_columns(name, writer):
    array = ARRAYS[name]
    with np.printoptions(precision=16):
        actual = load_columns(WRITERS[writer](array))
    np.testing.assert_allclose(actual, array.T if name == "row" else array, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[0.5 -0.5j 0.5 -0.5j]", [0.5, -0.5j, 0.5, -0.5j]),
        (str(np.array([0.6, -0.8j])), [0.6, -0.8j]),
        (str(np.full(64, 0.125)), [0.125] * 64),
        (str(np.arange(40.0)), range(40)),
        (repr(Statevector([0, 0.6, 0.8j, 0])), [0, 0.6, 0.8j, 0]),
        ("{1, 0, 0, I}/2", [0.5, 0, 0, 0.5j]),
        ("0.6 + 0.0 I\n0.0 + 0.8 I", [0.6, 0.8j]),
        ("re,im\n0,1\n3,4\n5,6", [1j, 3 + 4j, 5 + 6j]),
        ("0\n0.6\n0.8", [0, 0.6, 0.8]),
        ("1\n2\n3", [1, 2, 3]),
        ("4\n3\n2\n1\n0", [4, 3, 2, 1, 0]),
        ("4\n0\n0.6\n0.8\n0", [0, 0.6, 0.8, 0]),
        ("2\n0 0.6 0.8 0", [0, 0.6, 0.8, 0]),
        ("1\n0\n1\n0", [1, 0, 1, 0]),
        ("0 1 1 0", [0, 1, 1, 0]),
        ("a 0\nb 0\nc 0.6\nd 0.8\ne 0", [0, 0, 0.6, 0.8, 0]),
        ("0 0.6\n1 0.8", [0.6, 0.8]),
        ("0,the ground state\n0.6,\n0.8,as in run 2\n0", [0, 0.6, 0.8, 0]),
        ("0 the ground state\n0.6\n0.8 as in run 2\n0", [0, 0.6, 0.8, 0]),
        ("amplitude,\n0.6,\n0.8,", [0.6, 0.8]),
        ("re,im\n0.6,0\n0,0.8", [0.6, 0.8j]),
        ("Im(psi),Re(psi),state\n0,0.6,|0>\n0.8,0,|1>", [0.6, 0.8j]),
        ("state,amplitude,probability\n0,0.6,0.36\n1,-0.8,0.64", [0.6, -0.8]),
        ('A report\n""\namplitude\n0.6\n0.8', [0.6, 0.8]),
        ("Run 7,\nim,re\n-,-\n0,0.6\n0.8,0", [0.6, 0.8j]),
        ("0.6,the phase\n0.8,no phase", [0.6, 0.8]),
        ("1;2;3", [1, 2, 3]),
        ("state,,amplitude\n|0>,,0.6\n|1>,,0.8", [0.6, 0.8]),
        ("0,,0.6\n1,,0.8", [0.6, 0.8]),
        ("0\t\t0.6\n1\t\t0.8", [0.6, 0.8]),
        ("state,notes,amplitude\n|0>,,0.6\n|1>,,0.8", [0.6, 0.8]),
        ("state,re,im\n|0>,0.6,\n|1>,0.8,", [0.6, 0.8]),
        ("re,im\n,0.6\n,0.8", [0.6j, 0.8j]),
        ("re,im,notes\n0.6,0\n0,0.8,checked", [0.6, 0.8j]),
        ("re,im,\n0.6,0\n0,0.8", [0.6, 0.8j]),
        ("re,im\n0.6,0,\n0,0.8,", [0.6, 0.8j]),
        ("amplitude,index\n0.6,0\n0,1\n0,2\n0.8,3", [0.6, 0, 0, 0.8]),
        ("state,amplitude\n-,1\n|0>,0.6\n|1>,0.8", [0.6, 0.8]),
        ("state,re,im\nunit,1,1\n0,0.6,0\n1,0,0.8", [0.6, 0.8j]),
        ("state,amplitude\n-,-\n|0>,0.6\n|1>,0.8", [0.6, 0.8]),
        ("amplitude\n-\n0.6\n0.8", [0.6, 0.8]),
        ("amplitude\n[1]\n0.6\n0.8", [0.6, 0.8]),
        ("re,im\n[-],[-]\n0.6,0\n0,0.8\n", [0.6, 0.8j]),
        ("re [1/sqrt(Hz)];im [1/sqrt(Hz)]\n0,6;0\n0;0,8", [0.6, 0.8j]),
        ("re [-],im [-]\n0.6,0\n0,0.8", [0.6, 0.8j]),
        ("[1]\n[0]\n", [1, 0]),
        ("0,6\n0,8", [0.6, 0.8]),
        ("state,amplitude\n|00>,0\n|01>,0.6\n|10>,0.8\n|11>,0", [0, 0.6, 0.8, 0]),
        ("00 0\n01 0.6\n10 0.8\n11 0", [0, 0.6, 0.8, 0]),
        ("0,1,2,3\n1,2,3,4", [1, 2, 3, 4]),
    ],
)
def test_each_vector_notation_loads_expected_entries(text, expected):
    np.testing.assert_allclose(load_columns(text), np.array(expected)[:, None], rtol=0, atol=1e-15)


def test_first_entry_is_not_size_row_when_padding():
    assert load_columns("2\n0\n1", allows_any_length=True).tolist() == [[2], [0], [1]]


@pytest.mark.parametrize("text", ["0 1\n1 0", "[0 1\n 1 0]", "0,1\n0,1\n1,0"])
def test_entries_are_not_parsed_as_labels(text):
    assert np.array_equal(load_columns(text), [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("|00> 0.6\n|11> 0.8", "list every basis state"),
        ("0.6\nx\n0.8\n0", "line 2, column 1: 'x' is not a number"),
        ("0.6\n0.8\n0\nO.1", "line 4, column 1: 'O.1' is not a number"),
        ("state,a,b\n|0>,0.1,(0.2)\n|1>,0.6,0.8", "line 2, column 9: .* ambiguous"),
        ("|0>,0.1-,0.2-\n|1>,0.6,0.8", "line 1, column 5: '0.1-' is not a number"),
        ("amplitude,phase\n0.6,0\n0.8,0.1", "column 11: the column of 'phase' is not read"),
        ("state,re,im\n1,0.6,0\n1,0.8,0", "line 3, column 1: the label '1' is repeated"),
        ("state,re,im\n|0>,0.6,0\n|1>,0.8,0\nTotal,1.4,0", "line 4, column 1: .* totals"),
        ("re,im\nn/a,n/a\n0.6,0\n0.8,0", "line 2, column 1: 'n/a' is not a number"),
        ("nan\n0.6\n0.8\n0", "line 1, column 1: .* NaN"),
        ("amplitude\nn/a\n0.6\n0.8\n0", "line 2, column 1: 'n/a' is not a number"),
        ('amplitude\n""\n0.6\n0.8\n0', "line 2, column 2: an entry is empty"),
        (",0.6,0.8,0", "line 1, column 1: an entry is empty"),
        ("about 0.1,0.6,0.8,0", "line 1, column 1: 'about 0.1' is not a number"),
        (",amplitude\n0,\n1,0.6\n2,0.8\n3,0", "line 2"),
        (",amplitude\n0,about 0.1\n1,0.6\n2,0.8\n3,0", "line [23]"),
        ("index,amplitude\n0,\n1,\n2,\n3,", "line 2, column 3: an entry is empty"),
        ("state,re,im\n|0>,0.6,\n|1>,0,0.8", "line 2, column 9: an entry is empty"),
        ("amplitude\n-\n0.6\n0.8\n0", "line 2, column 1: '-' is not a number"),
        ("0.6,,0.8,0", "line 1, column 5: an entry is empty"),
        ("0.6,0.8,x,0", "line 1, column 9: 'x' is not a number"),
        ("1 0\n0\n0 1\n0 0", "line 2, column 1: this row has 1"),
        (save_to_bytes(np.save, np.ones((2, 2, 2))), "a vector or a matrix"),
        (save_to_bytes(scipy.io.mmwrite, scipy.sparse.eye(2**30, 1)), "the limit is"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_invalid_vector_raises_input_error_with_cause(content, message):
    with pytest.raises(khk.InputError, match=message):
        load_columns(content)
