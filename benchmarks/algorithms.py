"""Algorithms with wide controlled gates, each written in one framework and compiled there too."""

import warnings
from functools import partial

import cirq
import networkx as nx
import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import library
from qiskit.quantum_info import SparsePauliOp

import khk_cirq
import khk_pennylane
import khk_qiskit
from benchmarks.common import SEED, print_table, time_call
from tests.circuits import count_two_qubit_gates

OPTIONS = {"gate": "cz", "effort": "fast"}
PENNYLANE_GATES = {"CNOT", "RX", "RY", "RZ", "PhaseShift", "Hadamard", "PauliX", "GlobalPhase"}


def place_gate(gate, idle_count=0):
    """Return a Qiskit circuit of `gate` beside `idle_count` other qubits."""
    circuit = QuantumCircuit(gate.num_qubits + idle_count)
    circuit.append(gate, range(gate.num_qubits))
    return circuit


def build_qiskit_circuits():
    """Return Qiskit circuits by name."""
    graph = nx.random_regular_graph(3, 8, seed=SEED)
    colouring = QuantumCircuit(2 * len(graph) + len(graph.edges))
    for index, (a, b) in enumerate(graph.edges, start=2 * len(graph)):
        for colour in range(3):
            controls = [2 * a, 2 * a + 1, 2 * b, 2 * b + 1]
            colouring.mcx(controls, index, ctrl_state=5 * colour)
    oracle = colouring.copy()
    flags = range(2 * len(graph), colouring.num_qubits)
    oracle.append(library.ZGate().control(len(flags) - 1, ctrl_state=0, annotated=True), flags)
    terms = [("ZZ", edge, 1.0) for edge in graph.edges] + [("X", [q], 0.7) for q in graph]
    step = library.PauliEvolutionGate(SparsePauliOp.from_sparse_list(terms, len(graph)), 0.3)
    return {
        "X with 100 controls": place_gate(library.MCXGate(100)),
        "X with 100 controls, 1 idle qubit": place_gate(library.MCXGate(100), 1),
        "graph colouring oracle": oracle.compose(colouring.inverse()),
        "adder with 3 controls": place_gate(library.HalfAdderGate(5).control(3, annotated=True)),
        "Trotter step with 2 controls": place_gate(step.control(2)),
    }


def build_cirq_circuits():
    """Return Cirq circuits by name."""
    qubits = cirq.LineQubit.range(13)
    counter = qubits[1:]
    increment = [cirq.X(counter[k]).controlled_by(qubits[0], *counter[:k]) for k in range(8)][::-1]
    decrement = cirq.X(qubits[0]), increment[::-1], cirq.X(qubits[0])
    angles = np.random.default_rng(SEED).normal(size=16)
    rotations = [
        cirq.ry(angle)(qubits[4]).controlled_by(*qubits[:4], control_values=bits)
        for angle, bits in zip(angles, np.ndindex(2, 2, 2, 2), strict=True)
    ]
    return {
        "walk on a cycle of 256": cirq.Circuit([cirq.H(qubits[0]), increment, decrement] * 2),
        "table of 16 rotations": cirq.Circuit(rotations),
        "Fourier transform with 2 controls": cirq.Circuit(
            cirq.qft(*qubits[2:8]).controlled_by(*qubits[:2])
        ),
    }


def build_pennylane_operators():
    """Return PennyLane operators by name."""
    rng = np.random.default_rng(SEED)
    h = qml.spin.heisenberg("chain", [5], coupling=[0.5, 0.4, 0.3])
    return {
        "QROM of 16 words": qml.QROM(rng.integers(2, size=(16, 6)), range(4), range(4, 10), []),
        "Qubitization": qml.Qubitization(qml.dot(*h.terms()), control=range(5, 9)),
        "GroverOperator, 2 work wires": qml.GroverOperator(range(14), work_wires=[14, 15]),
        "IntegerComparator": qml.IntegerComparator(45, wires=range(8)),
    }


def compare_in_qiskit(circuit):
    """Return the seconds and the two-qubit gate count of our compiler, then of Qiskit."""
    reference = partial(
        transpile, basis_gates=["u", "cz"], optimization_level=3, qubits_initially_zero=False
    )
    results = [
        time_call(f, circuit) for f in (partial(khk_qiskit.compile_circuit, **OPTIONS), reference)
    ]
    return [(seconds, result.count_ops()["cz"]) for seconds, result in results]


def decompose_with_cirq(circuit):
    """Return `circuit` in Cirq's own one- and two-qubit gates."""
    return cirq.Circuit(cirq.decompose(circuit, keep=lambda op: len(op.qubits) <= 2))


def compare_in_cirq(circuit):
    """Return the seconds and the two-qubit gate count of our compiler, then of Cirq."""
    reference = decompose_with_cirq
    results = [
        time_call(f, circuit) for f in (partial(khk_cirq.compile_circuit, **OPTIONS), reference)
    ]
    return [(seconds, count_two_qubit_gates(result)) for seconds, result in results]


def compare_in_pennylane(operator):
    """Return the seconds and the two-qubit gate count of our compiler, then of PennyLane."""
    tape = qml.tape.QuantumScript([operator])
    results = [time_call(khk_pennylane.compile_circuit, tape, **OPTIONS)]
    qml.decomposition.enable_graph()
    results.append(time_call(qml.transforms.decompose, tape, gate_set=PENNYLANE_GATES))
    qml.decomposition.disable_graph()
    return [
        (seconds, sum(op.name in ("CZ", "CNOT") for op in tapes[0].operations))
        for seconds, (tapes, _) in results
    ]


def main():
    warnings.simplefilter("ignore")
    compare_in_qiskit(place_gate(library.MCXGate(10)))  # loads the compiled loops
    rows = []
    for framework, compare, inputs in [
        ("Qiskit", compare_in_qiskit, build_qiskit_circuits()),
        ("Cirq", compare_in_cirq, build_cirq_circuits()),
        ("PennyLane", compare_in_pennylane, build_pennylane_operators()),
    ]:
        for name, source in inputs.items():
            (seconds, count), (peer_seconds, peer_count) = compare(source)
            rows.append(
                [name, framework, count, peer_count, count / peer_count, seconds / peer_seconds]
            )
    note = """Two-qubit gates with all pairs coupled, for any input state. Ours are at the effort
        `fast`, through the framework's adapter. The peers are Qiskit's `transpile` at level 3,
        Cirq's `decompose` to any two-qubit gates, and PennyLane's graph-based `decompose`. The last
        two columns are ours over the peer's."""
    header = ["algorithm", "framework", "ours", "peer", "gates", "time"]
    print_table("Algorithms with wide gates", note, header, rows)


if __name__ == "__main__":
    main()
