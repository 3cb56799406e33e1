"""Tests of `load_hamiltonian` on the printed output of each framework, and of `khk evolve`."""

import json
from io import BytesIO, StringIO
from pathlib import Path

import cirq
import numpy as np
import pandas as pd
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import qasm3
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp

import khk_compile as khk
from tests.oracles import compute_distance
from tests.pauli_sums import build_chain_terms, compute_exact_evolution

TERMS = {"XIZ": 0.5, "IYI": -1.25, "III": 2.0}
LINE_QUBITS = cirq.LineQubit.range(3)
GRID_QUBITS = cirq.GridQubit(1, 9), cirq.GridQubit(1, 10), cirq.GridQubit(2, 0)
QISKIT_OPERATOR = SparsePauliOp.from_list((word[::-1], value) for word, value in TERMS.items())
PENNYLANE_OPERATOR = 0.5 * qml.X(0) @ qml.Z(2) - 1.25 * qml.Y(1) + 2 * qml.I(0)
TABLE = pd.DataFrame({"word": TERMS.keys(), "coefficient": TERMS.values()})
TEXTS = [
    "QubitOperator:\n(0.5+0j) [X0 Z2] +\n(-1.25+0j) [Y1] +\n(2+0j) []",
    "  (0.5) [X0 Z2]\n+ (-1.25) [Y1]\n+ (2) [I0]",
    "0.5 X0 Z2\n-1.25 Y1\n2",
    *(
        str(0.5 * cirq.X(q[0]) * cirq.Z(q[2]) - 1.25 * cirq.Y(q[1]) + 2)
        for q in (LINE_QUBITS, GRID_QUBITS)
    ),
    str(PENNYLANE_OPERATOR),
    str(PENNYLANE_OPERATOR.pauli_rep),
    str(qml.Hamiltonian(list(TERMS.values()), [qml.X("a") @ qml.Z("c"), qml.Y("b"), qml.I()])),
    "(\n    0.25 * (2 * X(0) @ Z(2) + -5 * Y(1))\n  + 2 * I(0)\n)",
    str(QISKIT_OPERATOR),
    str(SparseObservable.from_sparse_pauli_op(QISKIT_OPERATOR)),
    "0.5 * XIZ - 5/4 * IYI + 2e0 * III",
    json.dumps(TERMS),
    json.dumps({"num_qubits": 3, "paulis": list(TERMS), "coeffs": list(TERMS.values())}),
    json.dumps({"hamiltonian": {word: [value, 0] for word, value in TERMS.items()}, "data": {}}),
    '{"XIZ": 0.25, "IYI": -1.25, "III": 2, "XIZ": 0.25}',
    str([(word, complex(value)) for word, value in TERMS.items()]),
    TABLE.to_csv(),
    TABLE.to_csv(index=False, sep=";", decimal=","),
    TABLE.to_string(),
    "# a comment\n0.5\tXIZ\n−1.25\tIYI\n2\tIII\n",
    "XIZ 0.5 0\nIYI -1.25 0\nIII 2 0",
    "XIZ\n(0.5+0j)\nIYI\n-1.25\nIII\n2\n",
    "0.5\nXIZ\n-1.25\nIYI\n2\nIII",
]


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_each_format_loads_expected_terms(text, encoding):
    content = text.replace("\n", "\r\n" if encoding == "utf-16" else "\n").encode(encoding)
    assert khk.load_hamiltonian(BytesIO(content)) == TERMS


@pytest.mark.parametrize(
    "text",
    [str(QISKIT_OPERATOR), str(QISKIT_OPERATOR.to_list()), "ZIX 0.5\nIYI -1.25\nIII 2", TEXTS[0]],
)
def test_little_endian_reverses_only_dense_words_and_only_once(text):
    assert khk.load_hamiltonian(StringIO(text), little_endian=True) == TERMS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("XX 1\nZ 2", "Z has 1 letters"),
        ("1 * XX + 2 * Z", "Z has 1 letters"),
        ("XX nan", "line 1, column 4"),
        ("(1+2j) [X0]", "X has the complex"),
        ("1 [X0 Y0]", "Z has the complex coefficient 1j"),
        ("1 [X99999]", "limit is 1024"),
        ("0.5 [X0] +", "ends in the middle"),
        ("0,5 [X0] +\n1 [Z0]", "line 1, column 2: ','"),
        ("XX\n1\nZZ", "line 3"),
        ("XX\nZZ", "XX has no coefficient"),
        ("1 2\n3 4", "no Pauli word"),
        ('{"paulis": ["XX"], "coeffs": [1, 2]}', "1 words and 2 coefficients"),
        ("SparsePauliOp(['XX', ..., 'ZZ'], coeffs=[1, ..., 2])", "operator is truncated"),
        ("__import__('os').getcwd() * X0", "neither a number nor a Pauli"),
        ("(" * 500 + "X0", "nested too deeply"),
    ],
)
def test_invalid_file_raises_input_error_with_cause(text, message):
    with pytest.raises(khk.InputError, match=message):
        khk.load_hamiltonian(StringIO(text))


@given(
    st.sampled_from(TEXTS),
    st.integers(0, 80),
    st.integers(0, 6),
    st.text("XI0[](),:{}'+-*/ \n.", max_size=3),
)
def test_corrupted_file_is_parsed_or_raises_input_error(text, start, length, inserted):
    try:
        hamiltonian = khk.load_hamiltonian(
            StringIO(text[:start] + inserted + text[start + length :])
        )
    except khk.InputError:
        return
    assert hamiltonian.num_qubits >= 1


def test_evolve_command_writes_circuit_and_summary(run):
    terms = build_chain_terms(5, ["ZZ"], "X")
    Path("h.json").write_text(json.dumps(terms))
    status, output, _ = run("evolve h.json --time 2 --coupling line --effort fast --json -o h.qasm")
    summary = json.loads(output)
    assert (status, summary["two_qubit_count"], summary["route"][:13]) == (0, 20, "free fermions")
    matrix = Operator(qasm3.loads(Path("h.qasm").read_text())).reverse_qargs().data
    assert compute_distance(matrix, compute_exact_evolution(terms, 2)) < 1e-12
    output = run("evolve h.json --time 0.2 --steps 2 --device willow_pink --effort fast")[1]
    assert all(
        row in output for row in ("2 Strang steps", "duration", "expected fidelity", "ends on")
    )
    assert "time must be finite" in run("evolve h.json --time nan")[2]


def test_title_lines_are_skipped_but_invalid_first_term_is_rejected():
    titles = "sep=,\nSpin chain\n\nword,coefficient\n,hartree\n"
    hamiltonian = khk.load_hamiltonian(StringIO(titles + "XIZ,0.5\nIYI,-1.25\n"))
    assert dict(hamiltonian) == {"XIZ": 0.5, "IYI": -1.25}
    with pytest.raises(khk.InputError, match="line 6"):
        khk.load_hamiltonian(StringIO(titles + "xiz,0.5\nIYI,-1.25\n"))


def load_text(text, **options):
    return khk.load_hamiltonian(StringIO(text), **options)


@pytest.mark.parametrize(
    "text",
    [
        "0.5+0j [X0 Z2] +\n-1.25+0j [Y1] +\n2 - 0j []",
        "Heisenberg XXZ chain, J = 1.0\nH = 0.5*X[0]*Z[2] - 1.25*Y_{1} + 2",
        "0.5 XIZ -\n1.25 IYI +\n2 III",
        "0.5 * X ⊗ I ⊗ Z - 1.25 * I Y I + 2",
        '{"paulis": ["XIZ", "IYI"], "coeff": [0.5, -1.25], "offset": 2}',
        '{"hamiltonian": {"X0 Z2": 0.5, "Y1": -1.25}, "constant": 2, "metadata": {"r": 0.7}}',
        "{'XIZ': 0.25, 'IYI': -1.25, 'III': 2, 'XIZ': 0.25}",
        "{((0, 'X'), (2, 'Z')): 0.5, ((1, 'Y'),): -1.25, (): 2}",
        json.dumps([{"coeff": {"im": 0, "re": c}, "label": word} for word, c in TERMS.items()]),
        str(QISKIT_OPERATOR.to_sparse_list()),
        str(SparseObservable(QISKIT_OPERATOR).to_sparse_list()),
        f"SparsePauliOp.from_list({QISKIT_OPERATOR.to_list()})",
    ],
)
def test_formulas_and_documents_use_every_number(text):
    assert load_text(text) == TERMS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"paulis": ["XX"], "h": [0.5]}', "the key 'h'"),
        ('{"terms": {"XX": 1}, "e_nuc": "3.5"}', "the key 'e_nuc'"),
        ('{"terms": {"XX": 1}, "others": ["ZZ"]}', "the key 'others'"),
        ('{"terms": {"XX": 1}, "endian": "little"}', "the key 'endian'"),
        ('{"hamiltonian": {"XX": 1}, "terms": {"ZZ": 1}}', "the key 'terms'"),
        ('{"terms": {"XX": 1}, "num_qubits": 3}', "declares 3 qubits"),
        ('{"XX": {"abs": 1, "phase": 0}}', "the term 'XX'"),
        ('[{"pauli": "Z", "qubit": 3}]', "the key 'qubit'"),
        (
            '[{"label": "", "coeff": 1}, {"label": "XZ", "coeff": 2}]',
            "must be a string of I, X, Y and Z, got ''",
        ),
        ("[('XZ', [0, 0], 1)]", "one distinct qubit"),
        ("0.5 * Z @ I + 0.25 * I @ Z", "line 1, .* ambiguous"),
        ("J * XX\n+ 0.5 * ZZ", "line 1, column 1: 'J'"),
        ("offset = 2\n0.5 X0", "line 1, .* a constant"),
        ("1\t-0.5*X0\n2\t-1.25*Y1", "line 1"),
        ("0.5 * Z(0, 1)", "must act on one qubit"),
    ],
)
def test_unused_key_or_ambiguous_formula_is_rejected(text, message):
    with pytest.raises(khk.InputError, match=message):
        load_text(text)


@pytest.mark.parametrize(
    "operator",
    [
        qml.Z(0) @ qml.X(1) + 0.5 * qml.I([0, 1, 2]),
        (qml.Z(0) + qml.Z(1)) @ (qml.Z(0) + qml.Z(1)),
        (qml.X(0) + 2 * qml.Z(1)) ** 3,
        1j * (qml.X(0) @ qml.Y(0) @ qml.Y(1)) + 2j * (qml.Z(0) @ qml.Y(0)),
    ],
    ids=str,
)
def test_printed_pennylane_operator_loads_with_same_matrix(operator):
    terms = load_text(str(operator))
    actual = SparsePauliOp(list(terms), list(terms.values())).to_matrix()
    np.testing.assert_allclose(actual, qml.matrix(operator), rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "qubits",
    [
        cirq.LineQubit.range(-2, 1),
        [*cirq.LineQubit.range(2), cirq.NamedQubit("anc")],
        [cirq.GridQubit(-2, 0), cirq.GridQubit(-1, 5), cirq.LineQubit(0)],
        [cirq.NamedQubit(name) for name in ("B", "a9", "a10")],
        cirq.LineQid.range(3, dimension=2),
    ],
    ids=str,
)
def test_printed_cirq_operator_preserves_qubit_order(qubits):
    first, second, third = sorted(qubits)
    operator = 3 * cirq.Z(third) + cirq.X(first) + 2 * cirq.Y(second)
    assert load_text(str(operator)) == {"XII": 1, "IYI": 2, "IIZ": 3}
    assert load_text(f"{operator / 3e5:.17g}")["IIZ"] == pytest.approx(1e-5, rel=1e-15)


def test_hint_for_truncated_qiskit_operator_preserves_qubit_order():
    with np.printoptions(threshold=2, edgeitems=1), pytest.raises(khk.InputError) as error_info:
        load_text(repr(QISKIT_OPERATOR))
    error_info.match(r"to_list\(\), and read that with little_endian=True")
    assert load_text(str(QISKIT_OPERATOR.to_list()), little_endian=True) == TERMS


def test_sparse_list_keeps_declared_idle_qubits():
    assert load_text("SparsePauliOp.from_sparse_list([('XZ', [0, 2], 1)], 4)") == {"XIZI": 1}


def test_benchpress_record_is_selected_by_key_in_qiskit_order(run):
    records = [
        {
            "ham_problem": problem,
            "ham_instance": "/ham_JW-3/",
            "ham_qubits": 3,
            "ham_terms": 3,
            "ham_hamlib_hamiltonian_terms": QISKIT_OPERATOR.paulis.to_labels(),
            "ham_hamlib_hamiltonian_coefficients": (scale * QISKIT_OPERATOR.coeffs.real).tolist(),
        }
        for problem, scale in [("H2", 2), ("LiH", 1)]
    ]
    assert load_text(json.dumps(records[1:])) == TERMS
    assert load_text(json.dumps(records), key="LiH/ham_JW-3") == TERMS
    Path("records.json").write_text(json.dumps(records))
    assert run("evolve records.json --time 1 --effort fast --key LiH/ham_JW-3")[0] == 0
    for key in (None, "/ham_JW-3/"):
        with pytest.raises(khk.InputError, match=r"matches 2 .* 'H2/ham_JW-3', 'LiH/ham_JW-3'"):
            load_text(json.dumps(records), key=key)
    with pytest.raises(khk.InputError, match="key applies only"):
        load_text("XX 1", key="H2")


def test_imaginary_part_is_dropped_only_at_rounding_level():
    assert load_text("(0.5+3e-8j) [X0] +\n(0-1e-9j) [Z0]") == {"X": 0.5, "Z": 0}
    for text in ("(0.5+1e-6j) [X0]", "1e4 [] +\n(0.5+1e-6j) [X0]"):
        with pytest.raises(khk.InputError, match="not Hermitian"):
            load_text(text)
