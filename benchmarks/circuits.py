"""Circuits from Qiskit's library against Qiskit, pytket and Cirq, with and without a device."""

import sys
from statistics import geometric_mean

import cirq
import cirq_google
import networkx as nx
import numpy as np
import qiskit
from qiskit import synthesis
from qiskit.circuit import library
from qiskit.quantum_info import SparsePauliOp

import khk_compile as khk
from benchmarks.common import SEED, format_comparison, print_table, time_call, write_csv
from khk_compile.api import compile_dag
from tests.circuits import compute_routing_error, count_two_qubit_gates

MAX_SIMULATED_QUBITS = 16


def build_coupling_graph(device):
    """Return the coupling graph of a Cirq `device`, with its qubits numbered in sorted order."""
    return nx.convert_node_labels_to_integers(nx.Graph(device.metadata.nx_graph), ordering="sorted")


WILLOW = build_coupling_graph(cirq_google.engine.create_device_from_processor_id("willow_pink"))
SYCAMORE = build_coupling_graph(cirq_google.Sycamore)


def build_hamiltonian(graph, bond_words, field_paulis=""):
    """Return the sum of `bond_words` on each edge and 0.7 times `field_paulis` on each node."""
    graph = nx.convert_node_labels_to_integers(graph)
    terms = [(word, edge, 1.0) for edge in graph.edges for word in bond_words]
    terms += [(pauli, [node], 0.7) for node in graph for pauli in field_paulis]
    return SparsePauliOp.from_sparse_list(terms, len(graph))


def build_trotter_circuit(operator, step_count):
    """Return `step_count` first-order Trotter steps of `operator`, each of duration 0.2."""
    circuit = qiskit.QuantumCircuit(operator.num_qubits)
    for _ in range(step_count):
        circuit.append(library.PauliEvolutionGate(operator, 0.2), circuit.qubits)
    return circuit


def create_circuits():
    """Return the seeded benchmark circuits by name."""
    cubic_graph = nx.random_regular_graph(3, 20, seed=SEED)
    return {
        "Fourier transform": synthesis.synth_qft_full(16),
        "ripple-carry adder": synthesis.adder_ripple_c04(7),
        "Fourier adder": synthesis.adder_qft_d00(6),
        "Grover step": library.grover_operator(library.PhaseOracleGate("a&~b&c&d&e&f").definition),
        "ring ansatz": library.efficient_su2(16, entanglement="circular", reps=4),
        "MaxCut": library.qaoa_ansatz(build_hamiltonian(cubic_graph, ["ZZ"]), reps=2),
        "square Ising lattice": build_trotter_circuit(
            build_hamiltonian(nx.grid_2d_graph(5, 5), ["ZZ"], "X"), 3
        ),
        "triangular Heisenberg lattice": build_trotter_circuit(
            build_hamiltonian(nx.triangular_lattice_graph(2, 6), ["XX", "YY", "ZZ"]), 2
        ),
        "Ising chain": build_trotter_circuit(build_hamiltonian(nx.path_graph(12), ["ZZ"], "X"), 20),
        "quantum volume": library.quantum_volume(12, seed=SEED),
    }


def unroll_circuit(circuit):
    """Return `circuit` in U and CNOT gates, with random values for its parameters.

    This is the input to every compiler.
    """
    values = np.random.default_rng(SEED).uniform(0.1, 3, circuit.num_parameters)
    bound_circuit = circuit.assign_parameters(values)
    return qiskit.transpile(
        bound_circuit, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=False
    )


def iterate_qiskit_gates(circuit):
    """Yield the operation and the qubit indices of each instruction of `circuit`."""
    for instruction in circuit.data:
        yield instruction.operation, [circuit.find_bit(q).index for q in instruction.qubits]


def compile_with_khk(circuit, graph, gate):
    """Return the two-qubit gate count and the seconds of compiling `circuit` for `graph`.

    A circuit on at most `MAX_SIMULATED_QUBITS` qubits is also verified by simulation.
    """
    blocks = [
        khk.Block(qubits[::-1], op.to_matrix()) for op, qubits in iterate_qiskit_gates(circuit)
    ]
    source = khk.FactorDAG(circuit.num_qubits, blocks)
    options = khk.Options(gate=gate, coupling=graph)
    seconds, result = time_call(compile_dag, source, options, placement="free")
    if source.num_qubits <= MAX_SIMULATED_QUBITS:
        assert compute_routing_error(source, result) < options.atol
    return result.dag.two_qubit_count, seconds


def transpile_to_cz(circuit, graph, level=3):
    """Return `circuit` transpiled by Qiskit to U and CZ; `graph=None` couples all pairs."""
    coupling = graph and qiskit.transpiler.CouplingMap(list(graph.to_directed().edges))
    return qiskit.transpile(
        circuit,
        basis_gates=["u", "cz"],
        coupling_map=coupling,
        optimization_level=level,
        seed_transpiler=0,
        qubits_initially_zero=False,
    )


def compile_with_qiskit(circuit, graph):
    """Return the CZ count of `circuit` on `graph` after Qiskit's optimisation level 3."""
    return transpile_to_cz(circuit, graph).count_ops()["cz"]


def to_cirq_circuit(circuit, qubits=None):
    """Convert a Qiskit `circuit` of one-qubit gates, CNOT and CZ to a Cirq circuit on `qubits`."""
    qubits = qubits or cirq.LineQubit.range(circuit.num_qubits)
    two_qubit_gates = {"cx": cirq.CNOT, "cz": cirq.CZ}
    return cirq.Circuit(
        (two_qubit_gates.get(op.name) or cirq.PhasedXZGate.from_matrix(op.to_matrix())).on(
            *(qubits[index] for index in indices)
        )
        for op, indices in iterate_qiskit_gates(circuit)
    )


def compile_with_pytket(circuit, graph):
    """Return the two-qubit gate count after pytket optimises `circuit` and routes it on `graph`."""
    from pytket import Circuit, OpType, passes
    from pytket.architecture import Architecture

    pytket_circuit = Circuit(circuit.num_qubits)
    for op, qubits in iterate_qiskit_gates(circuit):
        op_type = OpType.CX if op.name == "cx" else OpType.U3
        pytket_circuit.add_gate(op_type, [angle / np.pi for angle in op.params], qubits)
    passes.FullPeepholeOptimise().apply(pytket_circuit)
    if graph:
        device = Architecture(list(graph.edges))
        passes.DefaultMappingPass(device).apply(pytket_circuit)
        passes.DecomposeSwapsToCXs(device).apply(pytket_circuit)
        passes.KAKDecomposition(allow_swaps=False).apply(pytket_circuit)
        passes.CliffordSimp(allow_swaps=False).apply(pytket_circuit)
    return pytket_circuit.n_2qb_gates()


def compile_with_cirq(circuit):
    """Return the sqrt-iSWAP count of `circuit` after Cirq compiles it for Sycamore."""
    routed = cirq.RouteCQC(cirq_google.Sycamore.metadata.nx_graph)(to_cirq_circuit(circuit))
    gateset = cirq.SqrtIswapTargetGateset()
    return count_two_qubit_gates(cirq.optimize_for_target_gateset(routed, gateset=gateset))


# For each table column: the coupling graph, the native gate and the peer compilers.
SETTINGS = {
    "all pairs": (None, "cz", {"Qiskit": compile_with_qiskit, "pytket": compile_with_pytket}),
    "willow_pink": (WILLOW, "cz", {"Qiskit": compile_with_qiskit, "pytket": compile_with_pytket}),
    "Sycamore": (SYCAMORE, "sqrt_iswap", {"Cirq": lambda circuit, _: compile_with_cirq(circuit)}),
}


def main(circuit_names=()):
    """Print the table for the circuits in `circuit_names`, or for all if it is empty."""
    circuits = {
        name: unroll_circuit(source)
        for name, source in create_circuits().items()
        if name in circuit_names or not circuit_names
    }
    compile_with_khk(unroll_circuit(synthesis.synth_qft_full(5)), WILLOW, "cz")  # loads the kernels
    table = []
    records = []
    ratios = {setting: [] for setting in SETTINGS}
    for name, circuit in circuits.items():
        table.append([f"{name}, {circuit.num_qubits} qubits", circuit.count_ops()["cx"]])
        for setting, (graph, gate, peers) in SETTINGS.items():
            results = {"ours": compile_with_khk(circuit, graph, gate)}
            results |= {
                peer: time_call(compile_circuit, circuit, graph)[::-1]
                for peer, compile_circuit in peers.items()
            }
            records += [[name, setting, compiler, *result] for compiler, result in results.items()]
            gate_count, *peer_counts = (count for count, _ in results.values())
            ratios[setting].append(gate_count / min(peer_counts))
            table[-1].append(format_comparison(gate_count, *peer_counts))
    table.append(["ours over the best peer, geometric mean", ""])
    table[-1] += map(geometric_mean, ratios.values())
    seconds_by_compiler = {}
    for _, setting, compiler, _, time in records:
        if setting != "all pairs":
            seconds_by_compiler.setdefault(compiler, []).append(time)
    median_times = ", ".join(
        f"{compiler} {np.median(values):.2g} s" for compiler, values in seconds_by_compiler.items()
    )
    link = write_csv("circuits", ["circuit", "coupling", "compiler", "gates", "seconds"], records)
    note = f"""Two-qubit gates for circuits from Qiskit's library, given to all in U and CNOT. They
        are CZ or CNOT, and sqrt-iSWAP on Sycamore. All may leave the qubits permuted. We run at the
        default effort, Qiskit at level 3, pytket with `FullPeepholeOptimise` and its default
        mapping, and Cirq with `RouteCQC` and its gateset. Ours are checked by simulation up to
        {MAX_SIMULATED_QUBITS} qubits. A loss is in bold. The median times on a device
        are {median_times}. Each time is in {link}."""
    columns = [f"{name}: ours / {' / '.join(peers)}" for name, (*_, peers) in SETTINGS.items()]
    print_table("Whole circuits", note, ["", "input CNOTs", *columns], table)


if __name__ == "__main__":
    main(sys.argv[1:])
