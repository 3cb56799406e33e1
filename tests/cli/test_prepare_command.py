import json
from pathlib import Path

import numpy as np
import pytest
import qiskit.qasm3
from qiskit.quantum_info import Operator, Statevector

from tests.oracles import compute_distance, sample_haar_unitary
from tests.states import contract_tensors, sample_tensors


def load_output_matrix(little_endian=False):
    operator = Operator(qiskit.qasm3.load("out.qasm"))
    return (operator if little_endian else operator.reverse_qargs()).data


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("0.6 0 0 0.8j", "", [0.6, 0, 0, 0.8j]),
        ("re,im\n0.6,0\n0,0\n0,0\n0,-0.8", "", [0.6, 0, 0, -0.8j]),
        ("[[0.6, 0], [0, 0.8]]", "", [0.6, 0.8j]),
        ("0\n3\n4", "--normalize --pad", [0, 0.6, 0.8, 0]),
        (r"\frac12\begin{pmatrix}1\\i\\-1\\-i\end{pmatrix}", "", [0.5, 0.5j, -0.5, -0.5j]),
    ],
)
def test_circuit_prepares_state_from_each_notation(run, text, flags, expected):
    Path("state.txt").write_text(text)
    assert run(f"prepare state.txt -o out.qasm {flags}")[::2] == (0, "")
    assert np.linalg.norm(load_output_matrix()[:, 0] - expected) < 1e-13


@pytest.mark.parametrize(("flags", "input_qubits"), [("", [2]), ("--little-endian", [0])])
def test_isometry_is_compiled_in_either_qubit_order(run, flags, input_qubits):
    np.save("v.npy", columns := sample_haar_unitary(3, 0)[:, :2])
    output = run(f"prepare v.npy -o out.qasm --coupling 0-1,0-2 --effort fast --json {flags}")[1]
    assert json.loads(output)["input_qubits"] == input_qubits
    assert compute_distance(load_output_matrix(bool(flags))[:, :2], columns) < 1e-12
    assert all("q[0]" in line for line in Path("out.qasm").read_text().split("\n") if "cx" in line)


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("prepare", "3 4", "--normalize scales it"),
        ("prepare", "0.6 0 0.8", "--pad fills it"),
        ("prepare", "0\n0.6\n0.8", "if the first 0 is a header"),
        ("prepare", "OPENQASM 2.0; qreg q[1];", "only khk compile reads"),
        ("compile", "0.6 0.8", "khk prepare"),
    ],
)
def test_error_message_names_flag_or_command_to_use(run, command, text, message):
    Path("state.txt").write_text(text)
    status, output, error_text = run(f"{command} state.txt")
    assert (status, output, error_text.count("\n")) == (1, "", 1)
    assert message in error_text


def test_numbered_arrays_are_a_matrix_product_state(run):
    np.savez("state.npz", *(tensors := sample_tensors(13, 2)))
    output = run("prepare state.npz --normalize -o out.qasm --json")[1]
    assert json.loads(output)["route"] == "staircase"
    actual = Statevector(qiskit.qasm3.load("out.qasm")).reverse_qargs().data
    assert np.linalg.norm(actual - contract_tensors(tensors)) < 1e-12


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.1 0.2j\n0.3 0.4", [[0.1, 0.2j], [0.3, 0.4]]),
        ("0.1,0.2,0.3", [[0.1, 0.2, 0.3]]),
        ("0,0\n1,0", [[0, 0], [1, 0]]),
        ("0,0.5,0.5\n1,0,0", [[0, 0.5, 0.5], [1, 0, 0]]),
        ("[0.6 0\n0 0.8]", [[0.6, 0], [0, 0.8]]),
    ],
)
def test_block_is_encoded_in_the_shape_of_the_file(run, text, expected):
    flags = "--little-endian" * (len(expected) == 1)
    Path("block.txt").write_text(text)
    assert run(f"block-encode block.txt -o out.qasm {flags}")[::2] == (0, "")
    row_count, column_count = np.shape(expected)
    actual = load_output_matrix(bool(flags))[:row_count, :column_count]
    assert np.linalg.norm(actual - expected) < 1e-13
