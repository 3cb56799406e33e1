"""`measurements_only` in each framework, judged by that framework's simulator."""

import cirq
import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import QFTGate
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import Statevector, random_statevector
from scipy.stats import unitary_group

import khk_cirq
import khk_pennylane
import khk_qiskit


def count_two_qubit_gates(circuit):
    operations = circuit.all_operations()
    return sum(len(op.qubits) == 2 and not cirq.is_measurement(op) for op in operations)


def compute_distribution(circuit, qubits, state):
    """Return the joint distribution of the bits of all keys, for the input `state` on `qubits`."""
    assert circuit.are_all_measurements_terminal()
    operations = list(circuit.all_operations())
    measurements = sorted(filter(cirq.is_measurement, operations), key=cirq.measurement_key_name)
    gates = cirq.Circuit(op for op in operations if not cirq.is_measurement(op))
    final = gates.final_state_vector(initial_state=state, qubit_order=qubits, dtype=complex)
    axes = [qubits.index(qubit) for op in measurements for qubit in op.qubits]
    probabilities = np.abs(final.reshape((2,) * len(qubits))) ** 2
    return np.einsum(probabilities, range(len(qubits)), axes), [op.gate for op in measurements]


def sample_circuit(rng, qubits):
    circuit = cirq.Circuit()
    for _ in range(14):
        a, b, c = (qubits[index] for index in rng.permutation(len(qubits))[:3])
        angle = rng.normal()
        choices = [
            *(cirq.H(a), cirq.X(a), cirq.T(a), cirq.rx(angle)(a), cirq.CNOT(a, b), cirq.SWAP(a, b)),
            *(cirq.ZZ(a, b) ** angle, cirq.XX(a, b) ** angle, cirq.ISWAP(a, b), cirq.CZ(a, b)),
            *(cirq.CCZ(a, b, c), cirq.CCX(a, b, c)),
            cirq.MatrixGate(unitary_group.rvs(4, random_state=rng))(a, b),
            cirq.PauliStringPhasor(cirq.X(a) * cirq.Z(b) * cirq.Z(c), exponent_neg=angle),
        ]
        circuit.append(choices[rng.integers(len(choices))])
    return circuit


@pytest.mark.parametrize("seed", range(12))
def test_cirq_keeps_the_joint_distribution_for_a_random_input(seed):
    rng = np.random.default_rng(seed)
    qubits = cirq.LineQubit.range(5)
    circuit = sample_circuit(rng, qubits)
    first, *others = (qubits[index] for index in rng.permutation(5)[: 2 + seed % 4])
    circuit.append([cirq.measure(first, key="b"), cirq.measure(*others, key="a", invert_mask=(1,))])
    coupling = nx.path_graph(qubits) if seed % 3 else None
    compiled = khk_cirq.compile_circuit(
        circuit, gate="cz", effort="fast", coupling=coupling, measurements_only=True
    )
    state = cirq.testing.random_superposition(32, random_state=seed)
    actual, actual_gates = compute_distribution(compiled, qubits, state)
    expected, expected_gates = compute_distribution(circuit, qubits, state)
    assert np.abs(actual - expected).max() < 1e-10
    assert actual_gates == expected_gates


def test_three_ising_steps_keep_only_the_light_cone_of_the_middle_qubit():
    lattice = nx.relabel_nodes(nx.grid_2d_graph(9, 9), lambda site: cirq.GridQubit(*site))
    step = [[cirq.ZZ(*edge) ** 0.2 for edge in lattice.edges], cirq.rx(0.7).on_each(lattice)]
    circuit = cirq.Circuit([step] * 3, cirq.measure(cirq.GridQubit(4, 4), key="m"))
    compiled = khk_cirq.compile_circuit(circuit, gate="cz", effort="fast", measurements_only=True)
    assert count_two_qubit_gates(compiled) <= 112


def test_a_last_generic_gate_takes_two_cz():
    a, b = cirq.LineQubit.range(2)
    gate = cirq.MatrixGate(unitary_group.rvs(4, random_state=1))
    circuit = cirq.Circuit(gate(a, b), cirq.measure(a, b, key="m"))
    compiled = khk_cirq.compile_circuit(circuit, gate="cz", measurements_only=True)
    assert count_two_qubit_gates(compiled) == 2


def test_a_circuit_without_measurements_counts_as_measured_on_all_qubits():
    a, b, c = cirq.LineQubit.range(3)
    circuit = cirq.Circuit(cirq.H(a), cirq.CNOT(a, b), cirq.SWAP(b, c), cirq.CZ(a, c) ** 0.3)
    compiled = khk_cirq.compile_circuit(circuit, gate="cz", measurements_only=True)
    assert np.abs(np.abs(cirq.unitary(compiled)) - np.abs(cirq.unitary(circuit))).max() < 1e-10


def test_gates_that_feed_a_classical_condition_are_retained():
    a, b, c = cirq.LineQubit.range(3)
    circuit = cirq.Circuit(
        cirq.X(c),
        cirq.CNOT(c, a),
        cirq.measure(a, key="condition"),
        cirq.X(b).with_classical_controls("condition"),
        cirq.CZ(b, c),
        cirq.measure(b, key="m"),
    )
    compiled = khk_cirq.compile_circuit(circuit, gate="cz", measurements_only=True)
    assert count_two_qubit_gates(compiled) == 1
    assert cirq.Simulator().run(compiled, repetitions=5).measurements["m"].all()


def test_qiskit_moves_the_final_permutation_into_the_classical_bits():
    unitary_part = QuantumCircuit(4)
    unitary_part.append(QFTGate(4), range(4))
    unitary_part.cz(0, 3)
    compiled = khk_qiskit.compile_circuit(
        unitary_part.measure_all(inplace=False), effort="fast", measurements_only=True
    )
    assert compiled.count_ops()["cx"] <= 12
    measured = {
        compiled.find_bit(item.clbits[0]).index: compiled.find_bit(item.qubits[0]).index
        for item in compiled.data
        if item.name == "measure"
    }
    state = random_statevector(16, seed=0)
    actual = state.evolve(compiled.remove_final_measurements(inplace=False))
    expected = Statevector(state).evolve(unitary_part).probabilities()
    assert np.abs(actual.probabilities([measured[k] for k in range(4)]) - expected).max() < 1e-10


def test_pennylane_keeps_results_and_gradients():
    @qml.qnode(qml.device("default.qubit", wires=6))
    def circuit(angles):
        for wire in range(6):
            qml.RY(angles[wire], wire)
        for wire in (0, 2, 4, 1, 3):
            qml.IsingZZ(angles[wire], [wire, wire + 1])
            qml.RY(0.4, wire)
        qml.IsingXX(angles[0], [0, 5])
        return qml.expval(qml.X(0))

    angles = qml.numpy.arange(1.0, 7.0)
    compiled = khk_pennylane.compile_circuit(circuit, measurements_only=True)
    tape = qml.workflow.construct_tape(compiled)(angles)
    assert sum(len(op.wires) == 2 for op in tape.operations) <= 2
    assert abs(compiled(angles) - circuit(angles)) < 1e-10
    assert np.abs(qml.grad(compiled)(angles) - qml.grad(circuit)(angles)).max() < 1e-10


MEASUREMENTS = {
    "observables": lambda: [
        qml.expval(qml.Z(3)),
        qml.var(0.5 * qml.X(0) @ qml.Z(2) - 2 * qml.Z(3) + qml.I(1)),
    ],
    "probabilities": lambda: [qml.probs([2, 0, 3, 1]), qml.expval(qml.Z(1))],
    "two bases": lambda: [qml.expval(qml.Z(1) @ qml.Y(2) + qml.X(1)), qml.expval(qml.Z(3))],
    "density matrix": lambda: [qml.density_matrix([0]), qml.probs([2, 3])],
}


@pytest.mark.parametrize("name", MEASUREMENTS)
@pytest.mark.parametrize("seed", range(5))
def test_pennylane_keeps_its_results_after_random_cliffords(name, seed):
    rng = np.random.default_rng(seed)
    gates = [qml.QubitUnitary(unitary_group.rvs(4, random_state=rng), [k, k + 2]) for k in (0, 1)]
    kinds = [*[qml.CNOT] * 4, qml.CZ, qml.CY, qml.SWAP, qml.ISWAP, qml.H, qml.S, qml.X]
    for kind in rng.choice(kinds, 12):
        gates.append(kind(rng.permutation(4)[: kind.num_wires].tolist()))
    tape = qml.tape.QuantumScript(gates, MEASUREMENTS[name]())
    coupling = [(0, 1), (1, 2), (2, 3)] if seed % 2 else None
    tapes, postprocess = khk_pennylane.compile_circuit(
        tape, effort="fast", coupling=coupling, measurements_only=True
    )
    device = qml.device("default.qubit")
    results = postprocess(qml.execute(tapes, device)), qml.execute([tape], device)[0]
    for actual, expected in zip(*results, strict=True):
        assert np.abs(actual - expected).max() < 1e-10


def test_pennylane_moves_a_final_cnot_ladder_into_the_postprocessing():
    @qml.set_shots([3, 4])
    @qml.qnode(qml.device("default.qubit", wires=4))
    def circuit(angle):
        qml.RX(angle, 1)
        qml.X(3)
        for wire in range(3):
            qml.CNOT([wire, wire + 1])
        return qml.sample(wires=[3, 2, 1, 0]), qml.counts(), qml.probs()

    compiled = khk_pennylane.compile_circuit(circuit, measurements_only=True)
    tape = qml.workflow.construct_tape(compiled)(np.pi)
    assert all(len(op.wires) < 2 for op in tape.operations)
    samples, counts, probabilities = compiled(np.pi)[1]
    assert samples.tolist() == [[0, 1, 1, 0]] * 4
    assert counts == {"0110": 4}
    assert probabilities[0b0110] == 1


def test_pennylane_differentiates_through_the_postprocessing():
    @qml.qnode(qml.device("default.qubit", wires=3), diff_method="parameter-shift")
    def circuit(angles):
        for wire in range(3):
            qml.RY(angles[wire], wire)
        for wire in range(3):
            qml.CNOT([wire, (wire + 1) % 3])
        return qml.probs()

    angles = qml.numpy.arange(1.0, 4.0)
    compiled = khk_pennylane.compile_circuit(circuit, measurements_only=True)
    assert np.abs(qml.jacobian(compiled)(angles) - qml.jacobian(circuit)(angles)).max() < 1e-10


def test_qiskit_measures_a_qubit_that_ends_on_a_borrowed_node():
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.cx(0, 1)
    circuit.x(0)
    circuit.measure([0, 1], [0, 1])
    coupling = [(0, 2), (2, 3), (3, 1)]
    compiled = khk_qiskit.compile_circuit(
        circuit, coupling=coupling, placement="fixed", measurements_only=True
    )
    assert sorted(compiled.layout.routing_permutation()) == [0, 1, 2, 3]
    assert compiled.layout.final_index_layout() != [0, 1]
    assert BasicSimulator().run(compiled, shots=3).result().get_counts() == {"10": 3}
