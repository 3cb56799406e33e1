"""Tests of lists of circuits in Cirq and Qiskit, and of the `qubits` of `route_circuit`."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cirq
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap

import khk_cirq
import khk_qiskit
from khk_compile import InputError
from khk_compile.driver import families

QUBITS = cirq.LineQubit.range(4)
BASIS_GATES = {"Z": [], "X": [cirq.H], "Y": [cirq.S**-1, cirq.H]}


@pytest.fixture
def compilations(monkeypatch):
    dags = []
    compile_dag = families.compile_dag
    monkeypatch.setattr(
        families, "compile_dag", lambda dag, *a, **k: dags.append(dag) or compile_dag(dag, *a, **k)
    )
    return dags


def build_cirq_circuit(angle, basis="ZZZZ"):
    circuit = cirq.Circuit(cirq.ry(angle + k).on(qubit) for k, qubit in enumerate(QUBITS))
    circuit.append((cirq.ZZ**angle).on(QUBITS[k], QUBITS[k + 1]) for k in range(3))
    circuit.append(
        cirq.PhasedXZGate(x_exponent=angle, z_exponent=0.3, axis_phase_exponent=angle).on_each(
            QUBITS
        )
    )
    circuit.append([cirq.CNOT(QUBITS[0], QUBITS[2]), cirq.CZ(QUBITS[1], QUBITS[3]) ** angle])
    circuit.append(
        gate(q) for q, pauli in zip(QUBITS, basis, strict=True) for gate in BASIS_GATES[pauli]
    )
    return circuit


def compute_probabilities(circuit):
    """Return the distribution of the one measurement that ends `circuit`."""
    (measurement,) = filter(cirq.is_measurement, circuit.all_operations())
    gates = cirq.Circuit(op for op in circuit.all_operations() if op is not measurement)
    order = [*measurement.qubits, *sorted(gates.all_qubits().difference(measurement.qubits))]
    state = gates.final_state_vector(qubit_order=order, dtype=complex)
    return (np.abs(state) ** 2).reshape(2 ** len(measurement.qubits), -1).sum(axis=1)


def test_cirq_angles_share_one_circuit_and_keep_their_phases(compilations):
    sources = [build_cirq_circuit(angle, "XYZX") for angle in (0.0, 0.3, 1.0, -2.4, 0.3)]
    results = khk_cirq.compile_circuit(sources, gate="cz", effort="fast")
    assert len(compilations) == 2  # with parameters, and with numbers for comparison
    for source, result in zip(sources, results, strict=True):
        assert np.linalg.norm(result.unitary() - source.unitary(), 2) < 1e-12
    assert (
        len({tuple(op.qubits for op in result.all_operations() if op.qubits) for result in results})
        == 1
    )


@pytest.mark.parametrize("measurements_only", [False, True])
def test_cirq_bases_share_one_compilation(measurements_only, compilations):
    measurement = cirq.measure(*QUBITS[::-1], key="m")
    sources = [build_cirq_circuit(0.3, basis) + measurement for basis in ("ZZZZ", "XYZZ", "YYXX")]
    results = khk_cirq.route_circuit(
        sources, "willow_pink", effort="fast", measurements_only=measurements_only
    )
    assert len(compilations) == 1
    for source, routed in zip(sources, results, strict=True):
        assert routed.initial_map == results[0].initial_map
        assert np.allclose(
            compute_probabilities(routed.circuit), compute_probabilities(source), 0, 1e-12
        )


def test_unrelated_circuits_run_on_the_executor_as_single_calls():
    class PicklingExecutor(ThreadPoolExecutor):
        task_count = 0

        def submit(self, function, task):
            self.task_count += 1
            function, task = pickle.loads(pickle.dumps((function, task)))
            return super().submit(lambda: pickle.loads(pickle.dumps(function(task))))

    sources = [cirq.testing.random_circuit(QUBITS, 5, 1.0, random_state=seed) for seed in range(3)]
    with PicklingExecutor(1) as executor:
        results = khk_cirq.compile_circuit(sources, effort="fast", executor=executor)
    assert executor.task_count == 3
    assert results == [khk_cirq.compile_circuit(source, effort="fast") for source in sources]


def test_circuits_that_parameters_would_lengthen_are_compiled_separately():
    a, b = QUBITS[:2]
    sources = [
        cirq.Circuit([cirq.CNOT(a, b), cirq.ry(t).on(a), cirq.rz(t).on(b)] * 6) for t in (0.3, 0.4)
    ]
    for result in khk_cirq.compile_circuit(sources, gate="cz", effort="fast"):
        assert sum(len(op.qubits) == 2 for op in result.all_operations()) <= 3


def test_error_names_the_index_of_the_circuit():
    assert khk_cirq.compile_circuit([]) == []
    with pytest.raises(InputError, match="circuit 1 of the list: circuit must be a cirq"):
        khk_cirq.compile_circuit([build_cirq_circuit(0.3), "text"])


def test_qiskit_list_shares_its_layout(compilations):
    sources = []
    for angle, basis_qubits in [(0.2, []), (0.0, [0, 3]), (-1.7, [1])]:
        circuit = QuantumCircuit(4, global_phase=angle, metadata={"angle": angle})
        circuit.u(angle, 0.4, 2 * angle, range(4))
        circuit.rzz(angle, 0, 1)
        circuit.cry(3 * angle, 2, 3)
        circuit.cx(1, 2)
        for qubit in basis_qubits:
            circuit.h(qubit)
        sources.append(circuit)
    backend = GenericBackendV2(
        4, coupling_map=CouplingMap([(0, 2), (2, 1), (1, 3)]), seed=0, noise_info=False
    )
    results = khk_qiskit.compile_circuit(sources, backend, effort="fast")
    assert len(compilations) == 2
    for source, result in zip(sources, results, strict=True):
        assert np.linalg.norm((Operator.from_circuit(result) - Operator(source)).data, 2) < 1e-12
        assert result.metadata["angle"] == source.metadata["angle"]
        assert result.layout.initial_index_layout() == results[0].layout.initial_index_layout()


def test_route_circuit_uses_only_the_given_qubits():
    source = build_cirq_circuit(0.3) + cirq.measure(*QUBITS, key="m")
    qubits = [cirq.GridQubit(*position) for position in [(5, 5), (5, 6), (5, 7), (6, 5), (6, 7)]]
    routed = khk_cirq.route_circuit(source, "willow_pink", qubits=qubits, effort="fast")
    assert routed.circuit.all_qubits() <= set(qubits)
    assert np.allclose(
        compute_probabilities(routed.circuit), compute_probabilities(source), 0, 1e-12
    )
    for invalid, message in [(qubits[:3], "the usable 3 qubits"), (QUBITS, "not on the device")]:
        with pytest.raises(InputError, match=message):
            khk_cirq.route_circuit(source, "willow_pink", qubits=invalid)
