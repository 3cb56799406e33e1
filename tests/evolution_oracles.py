"""Lattice models, and simulations of their evolution that share no code with the compiler."""

import networkx as nx
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from scipy.special import jv

import khk_qiskit


def build_lattice_terms(graph, bonds, fields, disorder=0.0, seed=0):
    """Return `bonds` on each edge and `fields` on each node, each off by up to `disorder`."""
    graph = nx.convert_node_labels_to_integers(graph)
    rng = np.random.default_rng(seed)
    sites = [(edge, bonds) for edge in graph.edges] + [((node,), fields) for node in graph]
    terms = {}
    for qubits, weights in sites:
        for paulis, weight in weights.items():
            letters = dict(zip(qubits, paulis, strict=True))
            word = "".join(letters.get(qubit, "I") for qubit in range(len(graph)))
            terms[word] = weight * (1 + disorder * rng.uniform(-1, 1))
    return terms


def list_site_words(pauli, num_qubits):
    return [("I" * qubit + pauli).ljust(num_qubits, "I") for qubit in range(num_qubits)]


def evolve_exactly(terms, time, state):
    """Return exp(-i `time` H) `state`, by a Chebyshev series on Qiskit's matrix of `terms`."""
    radius = sum(map(abs, terms.values()))
    matrix = SparsePauliOp.from_list(list(terms.items())).to_matrix(sparse=True) / radius
    previous, current = state, matrix @ state
    total = jv(0, radius * time) * state
    for order in range(1, int(1.1 * radius * time) + 30):
        total = total + 2 * (-1j) ** order * jv(order, radius * time) * current
        previous, current = current, 2 * (matrix @ current) - previous
    return total


def compute_site_expectations(state, pauli):
    """Return the expectation value of `pauli`, "X" or "Z", on each qubit of `state`."""
    values = []
    for qubit in range(len(state).bit_length() - 1):
        zero, one = state.reshape(2**qubit, 2, -1).swapaxes(0, 1)
        values.append(
            2 * np.vdot(zero, one) if pauli == "X" else np.vdot(zero, zero) - np.vdot(one, one)
        )
    return np.real(values)


def sample_state(num_qubits, seed=0):
    state = np.random.default_rng(seed).normal(size=2 ** (num_qubits + 1)).view(complex)
    return state / np.linalg.norm(state)


def _simulate_chain(circuit):
    simulator = AerSimulator(
        method="matrix_product_state",
        matrix_product_state_truncation_threshold=1e-11,
        max_parallel_threads=1,
    )
    simulator.set_max_qubits(circuit.num_qubits)
    return simulator.run(circuit).result().data()


def compute_chain_fidelity(dag, reference, from_zero):
    """Return the fidelity of two circuits on a chain, by a matrix product state.

    Without `from_zero` it is that of one random product state, whose mean is at least the process
    fidelity, and near it for errors on several qubits.
    """
    start = QuantumCircuit(dag.num_qubits)
    rng = np.random.default_rng(0)
    for qubit in () if from_zero else range(dag.num_qubits):
        start.u(np.arccos(rng.uniform(-1, 1)), rng.uniform(0, 2 * np.pi), 0, qubit)
    first, second = (start.compose(khk_qiskit.to_circuit(item)) for item in (dag, reference))
    circuit = first.compose(second.inverse())
    circuit.save_matrix_product_state(label="state")
    tensors, bonds = _simulate_chain(circuit)["state"]
    amplitude = np.ones(1)
    for (zero, _), weights in zip(tensors, [*bonds, 1.0], strict=True):
        amplitude = amplitude @ zero * weights
    return abs(amplitude.item()) ** 2


def compute_chain_expectations(dag):
    """Return ⟨Z⟩ on each qubit after `dag` on |0...0⟩, by a matrix product state."""
    circuit = khk_qiskit.to_circuit(dag)
    for qubit in range(dag.num_qubits):
        circuit.save_expectation_value(SparsePauliOp("Z"), [qubit], label=str(qubit))
    data = _simulate_chain(circuit)
    return np.array([data[str(qubit)] for qubit in reversed(range(dag.num_qubits))])
