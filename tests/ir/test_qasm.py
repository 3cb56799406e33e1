"""The OpenQASM writer, checked with the readers of Qiskit, Cirq and PennyLane."""

import pennylane as qml
import pytest
import qiskit.qasm2
import qiskit.qasm3
from cirq.contrib.qasm_import import circuit_from_qasm
from qiskit.quantum_info import Operator

import khk_compile as khk
from tests.oracles import (
    GATE_NAMES,
    compute_distance,
    compute_phase_free_distance,
    sample_haar_unitary,
)

UNITARY = sample_haar_unitary(3, 0)


@pytest.fixture(params=GATE_NAMES)
def dag(request):
    return khk.synthesize(UNITARY, request.param, effort="fast")


def test_qiskit_reads_version_3_with_the_phase(dag):
    circuit = qiskit.qasm3.loads(dag.to_qasm())
    assert compute_distance(Operator(circuit).reverse_qargs().data, UNITARY) < 1e-12
    assert circuit.num_nonlocal_gates() == dag.two_qubit_count


def test_three_frameworks_read_version_2(dag):
    text = dag.to_qasm(2)
    matrices = [
        Operator(qiskit.qasm2.loads(text, strict=True)).reverse_qargs().data,
        circuit_from_qasm(text).unitary(),
        qml.matrix(qml.from_qasm(text), wire_order=range(3))(),
    ]
    assert max(compute_phase_free_distance(matrix, UNITARY) for matrix in matrices) < 1e-12


def test_long_circuit_is_written_in_bounded_chunks():
    dag = khk.synthesize(sample_haar_unitary(8, 0), effort="fast")
    line_counts = [chunk.count("\n") for chunk in dag.qasm_pieces()]
    assert max(line_counts) < len(dag) == sum(line_counts) - 5


def test_unknown_version_raises_input_error():
    with pytest.raises(khk.InputError, match="2 or 3"):
        khk.synthesize(UNITARY, effort="fast").to_qasm(4)
