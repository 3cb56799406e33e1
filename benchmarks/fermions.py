"""The Hubbard model and Slater determinants, against Qiskit, OpenFermion and ffsim."""

import cirq
import ffsim
import networkx as nx
import numpy as np
import openfermion
import qiskit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import SuzukiTrotter
from scipy.stats import unitary_group

import khk_cirq
import khk_compile as khk
from benchmarks.circuits import WILLOW, iterate_qiskit_gates, transpile_to_cz
from benchmarks.common import SEED, print_table, time_call
from benchmarks.devices import compute_metrics
from tests.fermions import build_hubbard_terms, build_lattice, list_neel_modes

TIME = 0.6
STEP_COUNT = 3
INTERACTION = 4.0  # that of `build_hubbard_terms`
LATTICES = {
    "8×1": build_lattice(8, 1),
    "4×4": build_lattice(4, 4),
    "6×6": build_lattice(6, 6),
    "3×7, periodic in 7": build_lattice(3, 7, periodic=(False, True)),
    "honeycomb of 22": nx.convert_node_labels_to_integers(nx.hexagonal_lattice_graph(2, 3)),
    "triangular of 16": nx.convert_node_labels_to_integers(nx.triangular_lattice_graph(3, 6)),
}


def route_with_khk(circuit, **keywords):
    """Return the pairs of the CZ gates of the Cirq `circuit` on willow_pink."""
    routed = khk_cirq.route_circuit(circuit, "willow_pink", **keywords)
    return [op.qubits for op in routed.circuit.all_operations() if op.gate == cirq.CZ]


def route_with_qiskit(circuit, level=3):
    """Return the pairs of the CZ gates of the Qiskit `circuit` on willow_pink."""
    gates = iterate_qiskit_gates(transpile_to_cz(circuit, WILLOW, level))
    return [tuple(qubits) for operation, qubits in gates if operation.name == "cz"]


def start_qiskit_circuit(mode_count, occupied_modes):
    circuit = qiskit.QuantumCircuit(mode_count)
    circuit.x(occupied_modes)
    return circuit


def append_cirq_operations(circuit, operations):
    """Append Cirq's `operations` on `LineQubit`s to the Qiskit `circuit`, and return that."""
    gates = {}
    for op in cirq.flatten_to_ops(operations):
        if op.gate not in gates:
            gates[op.gate] = qiskit.circuit.library.UnitaryGate(cirq.unitary(op))
        circuit.append(gates[op.gate], [qubit.x for qubit in reversed(op.qubits)])
    return circuit


def evolve_with_khk(graph, **keywords):
    hamiltonian = khk.PauliSum.from_fermions(build_hubbard_terms(graph, is_interleaved=False))
    qubits = cirq.LineQubit.range(hamiltonian.num_qubits)
    circuit = cirq.Circuit(
        [cirq.X(qubits[mode]) for mode in list_neel_modes(graph, is_interleaved=False)],
        khk_cirq.Evolution(hamiltonian, TIME, steps=STEP_COUNT),
        cirq.measure(*qubits, key="occupations"),
    )
    return route_with_khk(circuit, **keywords)


def finish_evolution(graph, append_evolution):
    """Return the routed pairs of the Néel state, `append_evolution(circuit)` and measurements."""
    circuit = start_qiskit_circuit(2 * len(graph), list_neel_modes(graph, is_interleaved=False))
    circuit = append_evolution(circuit)
    circuit.measure_all()
    return route_with_qiskit(qiskit.transpiler.passes.RemoveBarriers()(circuit))


def evolve_with_qiskit(graph):
    terms = khk.PauliSum.from_fermions(build_hubbard_terms(graph, is_interleaved=False))
    operator = SparsePauliOp.from_list((word[::-1], value) for word, value in terms.items())
    gate = PauliEvolutionGate(operator, TIME, synthesis=SuzukiTrotter(2, STEP_COUNT))
    return finish_evolution(graph, lambda circuit: circuit.compose(gate))


def evolve_with_openfermion(graph):
    terms = build_hubbard_terms(graph, is_interleaved=False)
    operator = sum(openfermion.FermionOperator(*term) for term in terms.items())
    operations = openfermion.simulate_trotter(
        cirq.LineQubit.range(2 * len(graph)),
        openfermion.get_diagonal_coulomb_hamiltonian(operator),
        TIME,
        STEP_COUNT,
        order=1,
        algorithm=openfermion.LINEAR_SWAP_NETWORK,
    )
    return finish_evolution(graph, lambda circuit: append_cirq_operations(circuit, operations))


def evolve_with_ffsim(graph):
    n = len(graph)
    hamiltonian = ffsim.DiagonalCoulombHamiltonian(
        -nx.to_numpy_array(graph, range(n)), np.array([np.zeros((n, n)), INTERACTION * np.eye(n)])
    )
    gate = ffsim.qiskit.SimulateTrotterDiagCoulombSplitOpJW(
        hamiltonian, TIME, n_steps=STEP_COUNT, order=1
    )
    return finish_evolution(graph, lambda circuit: ffsim.qiskit.PRE_INIT.run(circuit.compose(gate)))


def format_result(function, *arguments, **keywords):
    """Return the cell "gates / depth / seconds" for the pairs that `function` returns."""
    seconds, pairs = time_call(function, *arguments, **keywords)
    return "{} / {} / ".format(*compute_metrics(pairs)) + f"{seconds:.1f}"


def print_hubbard_table():
    evolve_with_khk(build_lattice(2, 3), from_zero=True, measurements_only=True)  # loads kernels
    rows = [
        [
            name,
            format_result(evolve_with_khk, graph, from_zero=True, measurements_only=True),
            format_result(evolve_with_khk, graph),
            format_result(evolve_with_qiskit, graph),
            format_result(evolve_with_openfermion, graph) if len(graph) <= 16 else "",
            format_result(evolve_with_ffsim, graph),
        ]
        for name, graph in LATTICES.items()
    ]
    note = f"""CZ gates / depth / seconds for {STEP_COUNT} second-order steps from the Néel state on
        willow_pink, with all modes of one spin before those of the other. The first column has
        `from_zero` and `measurements_only`, and the second keeps the matrix. Qiskit gets the same
        Pauli sum as a `PauliEvolutionGate`. OpenFermion's is `LINEAR_SWAP_NETWORK`, which swaps
        every pair of modes, and is run on up to 16 sites. ffsim's is its split-operator formula
        after `PRE_INIT`. It applies all hops exactly, so its steps have less error than the rest.
        Qiskit's level 3 routes and lowers each peer's circuit."""
    header = ["lattice", "ours", "ours, the matrix", "Qiskit", "OpenFermion", "ffsim"]
    print_table("The Hubbard model", note, header, rows)


def rotate_with_khk(rotation, particle_count):
    qubits = cirq.LineQubit.range(len(rotation))
    gates = openfermion.optimal_givens_decomposition(qubits, rotation.copy())
    circuit = cirq.Circuit(cirq.X.on_each(qubits[:particle_count]), gates)
    return route_with_khk(circuit, from_zero=True)


def rotate_with_qiskit(rotation, particle_count):
    qubits = cirq.LineQubit.range(len(rotation))
    gates = openfermion.optimal_givens_decomposition(qubits, rotation.copy())
    circuit = start_qiskit_circuit(len(rotation), range(particle_count))
    return route_with_qiskit(append_cirq_operations(circuit, gates))


def rotate_with_openfermion(rotation, particle_count):
    qubits = cirq.LineQubit.range(len(rotation))
    gates = openfermion.prepare_slater_determinant(qubits, rotation[:particle_count])
    return route_with_qiskit(append_cirq_operations(qiskit.QuantumCircuit(len(rotation)), gates))


def rotate_with_ffsim(rotation, particle_count):
    circuit = qiskit.QuantumCircuit(n := len(rotation))
    gate = ffsim.qiskit.PrepareSlaterDeterminantSpinlessJW(n, range(particle_count), rotation)
    return route_with_qiskit(circuit.compose(gate))


def print_slater_table():
    functions = rotate_with_khk, rotate_with_qiskit, rotate_with_openfermion, rotate_with_ffsim
    rows = []
    for particle_count, n in ((5, 10), (6, 24), (20, 40)):
        rotation = unitary_group.rvs(n, random_state=SEED)
        cells = (format_result(function, rotation, particle_count) for function in functions)
        rows.append([f"{particle_count} in {n}", *cells])
    note = """CZ gates / depth / seconds on willow_pink. We and Qiskit get a basis state and the
        gates of a whole random orbital rotation, and we have `from_zero`. OpenFermion and ffsim get
        the orbitals, in their routines for Slater determinants."""
    header = ["particles in modes", "ours", "Qiskit", "OpenFermion", "ffsim"]
    print_table("Slater determinants", note, header, rows)


if __name__ == "__main__":
    print_hubbard_table()
    print_slater_table()
