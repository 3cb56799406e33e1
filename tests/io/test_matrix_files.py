import json
import pickle
import sys
import warnings
import zipfile
from io import BytesIO, StringIO

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import khk_compile as khk
from tests.oracles import CNOT, SWAP, sample_haar_unitary

U = sample_haar_unitary(3, 0)
REAL_MATRIX = np.kron([[0.6, -0.8], [0.8, 0.6]], np.eye(2))
Y = np.array([[0, -1j], [1j, 0]])
H = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
MARKET_BANNER = "%%MatrixMarket matrix"
SIZE_LINES = ["4", "2", "4 4", "4x4", "4 × 4", "n = 2", "2 qubits", "dim: 4"]


def load_matrix_from(content, **options):
    return khk.load_matrix(
        BytesIO(content) if isinstance(content, bytes) else StringIO(content), **options
    )


def save_to_bytes(save, *arguments, **keywords):
    """Return the bytes that `save(file, *arguments, **keywords)` writes."""
    file = BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


def format_table(matrix, format_entry, delimiter, line_end="\n"):
    return "".join(delimiter.join(map(format_entry, row)) + line_end for row in matrix)


def format_matlab(z):
    return f"{z.real:.16f} {'+-'[int(z.imag < 0)]} {abs(z.imag):.16f}i"


with np.printoptions(precision=16):
    STR_TEXT, REPR_TEXT = str(U), repr(U)

FILES = {
    "npy": save_to_bytes(np.save, U),
    "npy fortran": save_to_bytes(np.save, np.asfortranarray(U).astype(">c16")),
    "npz": save_to_bytes(np.savez_compressed, u=U, steps=np.arange(3)),
    "mat": save_to_bytes(scipy.io.savemat, {"U": U, "note": "text", "n": 3}, do_compression=True),
    "mat sparse": save_to_bytes(scipy.io.savemat, {"U": scipy.sparse.csc_matrix(U)}),
    "mtx": save_to_bytes(scipy.io.mmwrite, U),
    "mtx sparse": save_to_bytes(scipy.io.mmwrite, scipy.sparse.coo_matrix(U)),
    "json strings": json.dumps([[str(z) for z in row] for row in U]),
    "json pairs": json.dumps(
        {"name": "u", "matrix": np.dstack([U.real, U.imag]).tolist()}, indent=1
    ),
    "json parts": json.dumps({"real": U.real.tolist(), "imag": U.imag.tolist()}),
    "savetxt": save_to_bytes(np.savetxt, U, header="a gate [8 x 8]..."),
    "savetxt csv": save_to_bytes(np.savetxt, U, delimiter=","),
    "print": STR_TEXT,
    "repr": f"u = np.{REPR_TEXT}",
    "list": str(U.tolist()),
    "list of scalars": str([list(row) for row in U]),
    "matlab display": "U =\n\n" + format_table(U, format_matlab, "   "),
    "matlab columns": "".join(
        f"  Columns {k + 1} through {k + 4}\n\n"
        + format_table(U[:, k : k + 4], format_matlab, "  ")
        + "\n"
        for k in (0, 4)
    ),
    "matlab source": "U = [" + format_table(U, format_matlab, " ", "; ...\n")[:-6] + "]; % a gate",
    "mathematica": "Out[1]= {{"
    + format_table(U, lambda z: f"{z.real} + {z.imag * 100}*^-2 I", ", ", "},\n {")[:-5]
    + "}}",
    "pandas": pd.DataFrame(U).to_csv(),
    "pandas no index": pd.DataFrame(U).to_csv(index=False),
    "pandas labels": pd.DataFrame(
        U, index=list("abcdefgh"), columns=[f"|{k:03b}>" for k in range(8)]
    ).to_csv(sep="\t"),
    "semicolons": format_table(U, lambda z: format_matlab(z).replace(".", ","), ";"),
    "octave": "# name: U\n# type: complex matrix\n"
    + format_table(U, lambda z: f"({z.real},{z.imag})", " "),
}
TEXTS = {
    name: c.decode() if isinstance(c, bytes) else c
    for name, c in FILES.items()
    if name[:3] not in ("npy", "npz") and name not in ("mat", "mat sparse")
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_loads_expected_matrix(name):
    assert np.abs(load_matrix_from(FILES[name]) - U).max() < 1e-15


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: ("\n" + text.replace("\n", " \n\n").replace("...", "")).encode(),
        lambda text: text.replace("-", "−").encode(),
    ],
    ids=["bom", "windows", "utf-16 without bom", "old mac", "blank lines", "unicode minus"],
)
def test_text_loads_with_any_encoding_and_line_ending(name, encode):
    assert np.abs(load_matrix_from(encode(TEXTS[name])) - U).max() < 1e-15


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 -1j\n1j 0", Y),
        ("0 -i; i 0", Y),
        ("[0 -1i; 1i 0]", Y),
        (str(Y), Y),
        ("{{0, -I}, {I, 0}} // MatrixForm", Y),
        ("0.0+0.0im 0.0-1.0im\n0.0+1.0im 0.0+0.0im", Y),
        ("3/5, -4/5\n4/5, 3/5", REAL_MATRIX[::2, ::2]),
        ("{{1/Sqrt[2], 1/Sqrt[2]}, {1/Sqrt[2], -(1/Sqrt[2])}}", H),
        (
            "{{1/2 + I/2, 1/2 - 1/2 I}, {1/2 - I/2, (1 + I)/2}}",
            np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2,
        ),
        ("1/sqrt(2) * [1 1; 1 -1]", H),
        ("np.array([[1, 1], [1, -1]]) / np.sqrt(2)", H),
        (repr(Y.astype(np.complex64)), Y),
        ("My gate, 2 qubits\n\n" + format_table(REAL_MATRIX, str, ","), REAL_MATRIX),
        ("Gate 7\n0 1\n1 0", CNOT[2:, 2:]),
        ("sep=;\n" + pd.DataFrame(REAL_MATRIX).to_csv(sep=";", decimal=","), REAL_MATRIX),
        (pd.DataFrame(REAL_MATRIX).to_csv(decimal=","), REAL_MATRIX),
        (format_table(REAL_MATRIX, lambda x: str(x).replace(".", ","), " "), REAL_MATRIX),
        (format_table(REAL_MATRIX, str, ",", ",\n") + ",,,,\n", REAL_MATRIX),
        (str(pd.DataFrame(REAL_MATRIX)) + "\n\n[4 rows x 4 columns]", REAL_MATRIX),
        (str(pd.DataFrame(Y)), Y),
        ("0,1\n0,1\n1,0", CNOT[2:, 2:]),
        (",0,1\n0.0,0,1\n1.0,1,0", CNOT[2:, 2:]),
        ("0,1\n,\n,\n1,0\n,\n,", CNOT[2:, 2:]),
        ('```json\n// X\n{"u": [[0, 1], [1, 0]]}\n```', CNOT[2:, 2:]),
        *((f"{size}\n{format_table(REAL_MATRIX, str, ' ')}", REAL_MATRIX) for size in SIZE_LINES),
        *(
            (f"{size}\n{format_table(REAL_MATRIX, str, ',')}", REAL_MATRIX)
            for size in ["4,4", *SIZE_LINES]
        ),
        ("1\n0 -1j\n1j 0", Y),
        ("2 2\n0 1\n1 0", CNOT[2:, 2:]),
        ("4,,,,\n" + pd.DataFrame(REAL_MATRIX).to_csv(), REAL_MATRIX),
        (
            pd.DataFrame(REAL_MATRIX).assign(note=["first", "", "see [2]; or 3", ""]).to_csv(),
            REAL_MATRIX,
        ),
        (
            format_table(
                REAL_MATRIX, str, " ", "  is what state 2 becomes, and no more than that\n"
            ),
            REAL_MATRIX,
        ),
        (format_table(REAL_MATRIX, str, "\t", "\t\tok\n"), REAL_MATRIX),
        ('0,-1j,"on two\nlines"\n1j,0,none', Y),
        ("0 1 flips 0 to 1\n1 0 i think so", CNOT[2:, 2:]),
        ("a,b,note\n0,1,5\n1,0,ok", CNOT[2:, 2:]),
        ("0\t1\t(checked)\n1\t0\t-", CNOT[2:, 2:]),
        (",|1>,|0>\n|1>,0,1\n|0>,1,0", CNOT[2:, 2:]),
        ("%%matrixmarket MATRIX Array Real General\n2 2\n0\n1\n1\n0", CNOT[2:, 2:]),
        ("0;-1j;to |1>\n1j;0", Y),
        ("1/sqrt(2) *\n[1 1; 1 -1]", H),
        (f"{MARKET_BANNER} array integer general\n2 2\n1e1\n0\n% note\n0\n2.0", np.diag([10, 2])),
        (f"{MARKET_BANNER} array complex hermitian\n2 2\n0 0\n0 1\n0 0", Y),
        (f"{MARKET_BANNER} array real skew-symmetric\n2 2\n1", (-1j * Y).real),
        (f"{MARKET_BANNER} coordinate pattern symmetric\n2 2 1\n2 1", CNOT[2:, 2:]),
        ("Größe\n0;1\n1;0".encode("cp1252"), CNOT[2:, 2:]),
    ],
)
def test_each_notation_loads_expected_matrix(text, expected):
    assert np.abs(load_matrix_from(text) - expected).max() < 1e-15


def build_npy_header(shape, dtype="<c16"):
    return save_to_bytes(
        np.lib.format.write_array_header_1_0,
        {"descr": dtype, "fortran_order": False, "shape": shape},
    )


def build_zip_archive(content):
    file = BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("u.npy", content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing", "only comments"),
        ("1,0\n0,x", "line 2, column 3: 'x' is not a number"),
        ("#DIV/0!,0\n0,1", "line 1, column 1: '#DIV/0!' is not a number"),
        (",0,1\n0.5,0,1\n0,1,0", "line 2, column 1: .* label the rows"),
        ("1,0\n0,nan", "line 2, column 3: .* NaN"),
        ("1,0\n0,1/0", "line 2, column 3: .* infinite"),
        ("1,0,0,0\n0,1,,0\n0,0,1,0\n0,0,0,1", "line 2, column 5: an entry is empty"),
        ("1 0 0 0\n0 1 0\n0 0 1 0\n0 0 0 1", "line 2, column 5: this row has 3 entries"),
        ("1,0,0,0\n0,1,0,0", "must be square, but it has 2 rows of 4"),
        ("1,0,0\n0,1,0\n0,0,1", "power of two"),
        ("1,0,1\n0,1,0", "must be square"),
        ("1/2i,0\n0,1", "line 1, column 1: .* ambiguous"),
        ("(1),0\n0,1", "line 1, column 1: .* ambiguous"),
        (
            "0 +1j 0 -1j 0\n1 0 0 0\n0 1 0 0\n0 0 1 0",
            "line 1, column 13: '0' is a number in a column",
        ),
        ("[0 +1j 0 -1j 0; 1 0 0 0; 0 1 0 0; 0 0 1 0]", "line 1, column 14: it is ambiguous"),
        ("[0 1i; 1 0]'", "line 1, column 12: .* next to the matrix"),
        ("np.array([[0, 1j], [1, 0]]).T", "next to the matrix"),
        ("np.conj([[0, 1j], [1, 0]])", "next to the matrix"),
        ("-[0 1; 1 0]", "next to the matrix"),
        ("1.0e-03 *\n\n1000 0\n0 1000", "line 1, column 1: .*factor"),
        ("[[1, 0], [0, 1]", "never closed"),
        (str(np.eye(64)), r"line 1, column 12: the printed array is truncated by '\.\.\.'"),
        ("__import__('os').getcwd(),0\n0,1", "not a number"),
        ("9**9**9**9,0\n0,1", "infinite"),
        ("[[1, 0], [0, null]]", "row 2, column 2"),
        ('{"a": [[1, 0], [0, 1]], "b": [[0, 1], [1, 0]]}', "several arrays"),
        ("[" * 100_000, "nested too deeply"),
        ("0\n" * 8192, "limit is 12 qubits"),
        ("%%MatrixMarket matrix coordinate real general\n8192 8192 1\n1 1 1", "13 qubits"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 99999999999\n1 1 1", "declares"),
        ("%%MatrixMarket matrix array real general\n2 2\n0,6\n0,8\n1\n1", "line 3, column 1"),
        (f"{MARKET_BANNER} array complex hermitian\n2 2\n1 0\n0 0", "truncated: it has 2 entries"),
        (f"{MARKET_BANNER} array real symmetric\n2 2\n0\n1", "truncated"),
        (f"{MARKET_BANNER} array real symmetric\n2 2\n0\n1\n1\n0", "too long"),
        (f"{MARKET_BANNER} array real skew-symmetric\n4 4\n1", "truncated"),
        (f"{MARKET_BANNER} coordinate real general\n2 2 2\n1 1 1", "truncated"),
        (
            f"{MARKET_BANNER} array integer general\n2 2\n0.5\n1.5\n1\n0",
            "line 3, .* not an integer",
        ),
        (
            f"{MARKET_BANNER} coordinate integer general\n2 2 1\n1 1 1.5",
            "column 5: .* not an integer",
        ),
        (f"{MARKET_BANNER} coordinate real general\n2 2 1\n1 1.5 1", "a row or column index"),
        (f"{MARKET_BANNER} coordinate real general\n2 2 1\n0 0 1", "start at 1"),
        (
            f"{MARKET_BANNER} coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1",
            "line 4, .* one triangle",
        ),
        (save_to_bytes(scipy.io.savemat, {"s": {"U": U}}), "holds the struct 's'.*'-struct', 's'"),
        (
            save_to_bytes(scipy.io.savemat, {"s": {"U": U}, "n": 3}),
            "also, the file holds the struct",
        ),
        (
            save_to_bytes(scipy.io.savemat, {"c": np.array([U, "u"], dtype=object)}),
            "holds the cell 'c'",
        ),
        ("3\n1 0 0\n0 1 0\n0 0 1", "pad it with an identity to 4×4"),
        ("8\n0 1\n1 0", "line 1, column 1: 8 is neither the size nor"),
        ("4\n1 0 0 0\n0 1 0 0", "line 2, column 1: .* 2 rows of 4 entries"),
        (",c1,c0\nx,0,1\ny,1,0", "line 1, column 2: the labels are out of order"),
        (f"{MARKET_BANNER} array complex hermitian\n2 2\n1 0\n0 0\n0 1", "line 5, .* must be real"),
        (
            f"{MARKET_BANNER} coordinate real skew-symmetric\n2 2 1\n1 1 1",
            "line 3, .* must be zero",
        ),
        ("0,1,nan\n1,0,nan", "NaN"),
        ("1 + 2 * [0 1; 1 0]", "is not a number"),
        ("0.6\n0.8", "for a state, .* khk prepare"),
        ("0.6 0.8", "for a state, .* khk prepare"),
        ("[0.6, 0.8]", "for a state, .* khk prepare"),
        ("OPENQASM 2.0;\nqreg q[1];", "a circuit in OpenQASM"),
        (build_npy_header((2**20, 2**20)), "20 qubits"),
        (build_zip_archive(build_npy_header((2**20, 2**20))), "20 qubits"),
        (build_npy_header((2, 2), "<U99999999"), "numeric dtype"),
        (save_to_bytes(np.save, np.eye(2).astype(object)), "pickled"),
        (pickle.dumps(U), "pickle"),
        (FILES["npy"][:-9], "corrupt or truncated"),
        (FILES["mat"][:200], "corrupt or truncated"),
        (save_to_bytes(scipy.io.savemat, {"U": scipy.sparse.eye(2**13)}), "13 qubits"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (bytes(range(256)), "not text|not valid"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_invalid_file_raises_input_error_with_cause(content, message):
    with pytest.raises(khk.InputError, match=message):
        load_matrix_from(content)


@settings(max_examples=400)
@given(
    st.sampled_from(sorted(TEXTS)),
    st.integers(0, 400),
    st.integers(0, 30),
    st.text("[]{}(),;.+-*/^ \n\t\"'#%0ijeI", max_size=4),
)
def test_corrupted_text_is_parsed_or_raises_input_error(name, start, length, inserted):
    text = TEXTS[name][:start] + inserted + TEXTS[name][start + length :]
    try:
        matrix = load_matrix_from(text)
    except khk.InputError as error:
        assert str(error).startswith("the input: ")
    else:
        assert matrix.shape == (8, 8)


def test_load_matrix_supports_paths_keys_stdin_and_little_endian(tmp_path, monkeypatch):
    np.savez(path := tmp_path / "gates.npz", cnot=CNOT, swap=SWAP)
    assert np.array_equal(khk.load_matrix(path, key="swap"), SWAP)
    assert np.array_equal(
        khk.load_matrix(str(path), key="cnot", little_endian=True), SWAP @ CNOT @ SWAP
    )
    with pytest.raises(khk.InputError, match=r"gates\.npz: .* holds 'cnot', 'swap'"):
        khk.load_matrix(path, key="u")
    with pytest.raises(khk.InputError, match="No such file"):
        khk.load_matrix(tmp_path / "missing")
    scipy.io.savemat(tmp_path / "old.mat", {"U": U}, format="4")
    assert np.array_equal(khk.load_matrix(tmp_path / "old.mat"), U)
    monkeypatch.setattr(sys, "stdin", StringIO("0 1\n1 0"))
    assert np.array_equal(khk.load_matrix("-"), CNOT[2:, 2:])


def test_loading_does_not_modify_warning_filters(monkeypatch):
    """Check the filters during a load: they are global, so changing them is not thread-safe."""
    filters = list(warnings.filters)
    observed_filters = []

    def read_array(*_, **__):
        observed_filters.append(list(warnings.filters))
        return U

    monkeypatch.setattr(np.lib.format, "read_array", read_array)
    load_matrix_from(FILES["npy"])
    load_matrix_from(FILES["npz"])
    assert observed_filters == [filters] * 2


@pytest.mark.parametrize(
    "text",
    [
        "0,,1\n-1,,0",
        ",,a,b\nx,,0,1\ny,,-1,0",
        "a,notes,b\n0,,1\n-1,,0",
        "a,b\n[-],[-]\n0,1\n-1,0",
        "a [1];b [1]\n0;1\n-1;0",
        "a,b\n-,-\n0,1\n-1,0",
        "row,a,b\n-,1,1\nx,0,1\ny,-1,0",
    ],
)
def test_empty_columns_and_units_are_skipped(text):
    assert khk.load_matrix(BytesIO(text.encode())).tolist() == [[0, 1], [-1, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("row,a,b\nx,0.6,0.8\ny,-0.8,0.6\nTotal,-0.2,1.4", "line 4, column 1: .* row of totals"),
        ("row,a,b\nx,0.6,\ny,-0.8,", "2 rows of 1 entries"),
    ],
)
def test_non_square_labelled_table_is_rejected(text, message):
    with pytest.raises(khk.InputError, match=message):
        khk.load_matrix(BytesIO(text.encode()))


@pytest.mark.filterwarnings("error::DeprecationWarning")
@pytest.mark.parametrize("name", ["mat sparse", "mtx sparse"])
def test_sparse_files_load_without_deprecation_warning(name):
    assert np.abs(load_matrix_from(FILES[name]) - U).max() < 1e-15


@pytest.mark.parametrize(
    ("key", "correct", "incorrect"),
    [
        ("num_qubits", 2, 3),
        ("shape", [4, 4], [2, 8]),
        ("dims", [[2, 2], [2, 2]], [[2, 2, 2], [2, 2, 2]]),
        ("qid_shape", [2, 2], [2, 3]),
    ],
)
def test_declared_size_in_json_is_checked(key, correct, incorrect):
    expected = np.eye(4)[[0, 1, 3, 2]]

    def load_with_size(size):
        return khk.load_matrix(StringIO(json.dumps({"matrix": expected.tolist(), key: size})))

    np.testing.assert_array_equal(load_with_size(correct), expected)
    with pytest.raises(khk.InputError, match=f"the key '{key}'"):
        load_with_size(incorrect)
