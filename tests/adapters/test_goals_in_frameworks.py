"""`min_fidelity` and `observables` in each framework and on the command line."""

import json

import cirq
import networkx as nx
import pennylane as qml
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, process_fidelity
from qiskit.synthesis import MatrixExponential
from scipy.linalg import expm

import khk_cirq
import khk_compile as khk
import khk_pennylane
import khk_qiskit
from khk_compile.cli import main
from tests.evolution_oracles import build_lattice_terms

TERMS = build_lattice_terms(nx.path_graph(6), {"ZZ": 1}, {"X": 0.8, "Z": 0.5}, disorder=0.5)
OPERATOR = SparsePauliOp.from_list(list(TERMS.items()))
PROPAGATOR = expm(-1j * OPERATOR.to_matrix())
OBSERVABLE = SparsePauliOp("IXIIII")
EXPECTED_VALUE = Statevector(PROPAGATOR[:, 0].copy()).expectation_value(OBSERVABLE).real


def test_cirq_meets_an_observable_on_a_device():
    qubits = cirq.LineQubit.range(6)
    hamiltonian = sum(cirq.DensePauliString(word)(*qubits) * c for word, c in TERMS.items())
    source = cirq.Circuit(khk_cirq.Evolution(hamiltonian, 1))
    routed = khk_cirq.route_circuit(
        source, "rainbow", effort="fast", atol=0.01, from_zero=True, observables=cirq.X(qubits[1])
    )
    observable = cirq.X(routed.final_map[qubits[1]])
    (value,) = cirq.Simulator().simulate_expectation_values(routed.circuit, observable)
    assert 1e-4 < abs(value - EXPECTED_VALUE) <= routed.report.observable_error + 1e-5 < 0.0101
    with pytest.raises(khk.InputError, match=r"observables act on q\(9\)"):
        khk_cirq.evolve(hamiltonian, 1, observables=[cirq.Z(cirq.LineQubit(9))])


def test_qiskit_reports_the_fidelity_of_an_evolution():
    circuit = khk_qiskit.evolve(OPERATOR, 1, min_fidelity=0.99, effort="fast")
    fidelity = process_fidelity(Operator(circuit), Operator(PROPAGATOR))
    assert 0.99 <= fidelity < 0.9999
    assert circuit.metadata == {"fidelity": pytest.approx(fidelity), "is_estimate": False}


def test_qiskit_meets_an_observable_after_the_layout():
    source = QuantumCircuit(6)
    source.append(PauliEvolutionGate(OPERATOR, 1, synthesis=MatrixExponential()), range(6))
    coupling = [(3, 0), (0, 5), (5, 1), (1, 6), (6, 2), (2, 4)]
    circuit = khk_qiskit.compile_circuit(
        source, coupling=coupling, effort="fast", atol=0.01, from_zero=True, observables=OBSERVABLE
    )
    value = Statevector(circuit).expectation_value(OBSERVABLE.apply_layout(circuit.layout))
    assert 1e-4 < abs(value - EXPECTED_VALUE) <= 0.01


@pytest.mark.parametrize(
    ("keywords", "max_error"),
    [({"min_fidelity": 0.9999}, 0.02), ({"atol": 0.01, "observables": [qml.X(1)]}, 0.01)],
)
def test_pennylane_meets_its_goal(keywords, max_error):
    hamiltonian = qml.dot(list(TERMS.values()), [*map(qml.pauli.string_to_pauli_word, TERMS)])

    @qml.qnode(qml.device("default.qubit", wires=6))
    def circuit():
        qml.evolve(hamiltonian, 1.0)
        return qml.expval(qml.X(1))

    compiled = khk_pennylane.compile_circuit(circuit, from_zero=True, effort="fast", **keywords)
    assert 1e-6 < abs(compiled() - EXPECTED_VALUE) <= max_error


@pytest.mark.parametrize(
    ("flags", "field", "low", "high"),
    [
        (["--min-fidelity", "0.99"], "fidelity", 0.99, 0.9999),
        (["--atol", "0.01", "--from-zero", "--observable", "X1"], "observable_error", 1e-4, 0.01),
    ],
)
def test_the_command_line_reports_its_goal(tmp_path, capsys, flags, field, low, high):
    source_path = tmp_path / "h.txt"
    source_path.write_text("\n".join(f"{weight} {word}" for word, weight in TERMS.items()))
    output_path = tmp_path / "circuit.json"
    arguments = [str(source_path), "--time", "1", "--effort", "fast", "-o", str(output_path)]
    assert main(["evolve", *arguments, "--json", *flags]) == 0
    assert low <= json.loads(capsys.readouterr().out)[field] <= high
    state = Statevector(khk.FactorDAG.from_json(output_path.read_text()).unitary()[:, 0].copy())
    assert abs(state.expectation_value(OBSERVABLE) - EXPECTED_VALUE) <= 0.05


def test_the_command_line_keeps_only_the_measured_light_cone(tmp_path, capsys):
    source_path = tmp_path / "ladder.qasm"
    gates = "h q[0]; cx q[0], q[1]; cx q[1], q[2]; barrier q; c = measure q[1];"
    source_path.write_text(f'OPENQASM 3; include "stdgates.inc"; qubit[3] q; bit c; {gates}')
    assert main(["compile", str(source_path), "--measurements-only", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["two_qubit_count"] == 1
