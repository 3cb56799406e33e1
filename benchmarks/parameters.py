"""Gate counts of parameterised circuits, and the time of a training step."""

import cirq
import networkx as nx
import numpy as np
import pennylane as qml
import sympy

import khk_cirq
import khk_pennylane
from benchmarks.common import SEED, measure_median_times, print_table
from tests.circuits import count_two_qubit_gates

ELECTRON_COUNT, ORBITAL_COUNT = 4, 8


def build_qaoa_circuit(graph, angles):
    """Return a QAOA circuit on `graph`; `angles` holds gamma and beta of each round in order."""
    qubits = cirq.LineQubit.range(len(graph))
    circuit = cirq.Circuit(cirq.H.on_each(qubits))
    for gamma, beta in zip(angles[::2], angles[1::2], strict=True):
        circuit.append(cirq.ZZ(qubits[a], qubits[b]) ** gamma for a, b in graph.edges)
        circuit.append(cirq.rx(beta).on_each(qubits))
    return circuit


def compare_symbolic_with_numeric():
    """Print the routed CZ count of QAOA circuits with symbolic and with numeric angles."""
    rows = []
    for n in (12, 20, 40):
        graph = nx.random_regular_graph(3, n, seed=SEED)
        results = [
            khk_cirq.route_circuit(build_qaoa_circuit(graph, angles), "willow_pink")
            for angles in (sympy.symbols("a:4"), [0.31, 0.73, 0.43, 0.59])
        ]
        counts = [count_two_qubit_gates(result.circuit) for result in results]
        rows.append([n, *counts, counts[0] / counts[1], results[0].depth / results[1].depth])
    note = """CZ gates on willow_pink for two rounds of QAOA on a random graph of degree 3, with
        symbols and with numbers in their place. The last two columns are ratios."""
    header = ["qubits", "symbols", "numbers", "gates", "depth"]
    print_table("QAOA with symbols", note, header, rows)


def print_training_step_table():
    """Print the CNOT count and gradient time of a UCCSD ansatz, against PennyLane."""
    singles, doubles = qml.qchem.excitations(ELECTRON_COUNT, ORBITAL_COUNT)
    single_wires, double_wires = qml.qchem.excitations_to_wires(singles, doubles)

    @qml.qnode(qml.device("default.qubit", wires=ORBITAL_COUNT))
    def compute_energy(weights):
        initial_state = qml.qchem.hf_state(ELECTRON_COUNT, ORBITAL_COUNT)
        qml.UCCSD(weights, range(ORBITAL_COUNT), single_wires, double_wires, initial_state)
        return qml.expval(qml.Z(0))

    gate_set = {"CNOT", "RX", "RY", "RZ", "Hadamard", "PauliX", "GlobalPhase"}
    qnodes = {
        "ours": khk_pennylane.compile_circuit(compute_energy),
        "PennyLane": qml.transforms.decompose(compute_energy, gate_set=gate_set),
    }
    values = np.random.default_rng(SEED).normal(size=(5, len(singles + doubles)))
    weights = list(qml.numpy.array(values))
    cnot_counts = [
        qml.specs(qnode)(weights[0])["resources"].gate_types["CNOT"] for qnode in qnodes.values()
    ]
    times = measure_median_times([qml.grad(qnode) for qnode in qnodes.values()], weights)
    note = f"""The UCCSD ansatz of {ELECTRON_COUNT} electrons in {ORBITAL_COUNT} orbitals,
        through our `compile_circuit` and through PennyLane's `decompose`. The time is the median
        of one gradient by backpropagation, after the first call."""
    rows = list(zip(qnodes, cnot_counts, times, strict=True))
    print_table("A training step", note, ["", "CNOTs", "seconds"], rows)


if __name__ == "__main__":
    compare_symbolic_with_numeric()
    print_training_step_table()
