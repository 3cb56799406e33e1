"""Unitary synthesis by each compiler, with the gate count and the error of its circuit.

Each `synthesize_with_*` function returns (two-qubit gate count, spectral-norm error).
"""

import warnings

import cirq
import networkx as nx
import numpy as np
import pennylane as qml
import qiskit
from qiskit.quantum_info import Operator

import khk_cirq
from tests.circuits import count_two_qubit_gates
from tests.oracles import compute_distance, compute_phase_free_distance


def create_line_qubits(u):
    """Return one `cirq.LineQubit` for each qubit of the matrix `u`."""
    return cirq.LineQubit.range(len(u).bit_length() - 1)


def synthesize_with_khk(u, gate="cx", **options):
    """Synthesize `u` in `gate` with `khk_cirq`; the error includes the global phase."""
    circuit = khk_cirq.synthesize(u, gate=gate, **options)
    return count_two_qubit_gates(circuit), compute_distance(circuit.unitary(), u)


def synthesize_with_qiskit(u):
    """Synthesize `u` with Qiskit's `transpile` at optimisation level 3."""
    circuit = qiskit.QuantumCircuit(len(create_line_qubits(u)))
    circuit.unitary(u, circuit.qubits[::-1])
    result = qiskit.transpile(
        circuit, basis_gates=["u", "cx"], optimization_level=3, seed_transpiler=0
    )
    matrix = Operator.from_circuit(result).reverse_qargs().data
    return result.count_ops().get("cx", 0), compute_phase_free_distance(matrix, u)


def build_shannon_circuit(u):
    """Return Cirq's quantum Shannon decomposition of `u`."""
    return cirq.Circuit(cirq.quantum_shannon_decomposition(create_line_qubits(u), u))


def convert_to_sqrt_iswap(circuit):
    """Return `circuit` optimised by Cirq for its sqrt-iSWAP gateset."""
    return cirq.optimize_for_target_gateset(circuit, gateset=cirq.SqrtIswapTargetGateset())


def _evaluate_circuit(circuit, u):
    """Return the two-qubit gate count of `circuit`, and its distance from `u` up to a phase."""
    qubits = create_line_qubits(u)
    return count_two_qubit_gates(circuit), compute_phase_free_distance(
        circuit.unitary(qubits, qubits), u
    )


def synthesize_with_cirq(u):
    return _evaluate_circuit(build_shannon_circuit(u), u)


def synthesize_with_cirq_sqrt_iswap(u):
    return _evaluate_circuit(convert_to_sqrt_iswap(build_shannon_circuit(u)), u)


def synthesize_with_cirq_on_line(u):
    """Synthesize `u` in sqrt-iSWAP on a line with Cirq, which may leave the qubits permuted."""
    qubits = create_line_qubits(u)
    mapper = cirq.HardCodedInitialMapper(dict(zip(qubits, qubits, strict=True)))
    router = cirq.RouteCQC(nx.path_graph(qubits))
    routed, _, swap_map = router.route_circuit(build_shannon_circuit(u), initial_mapper=mapper)
    axis_order = [*np.argsort([swap_map[qubit].x for qubit in qubits]), len(qubits)]
    return _evaluate_circuit(
        convert_to_sqrt_iswap(routed),
        u.reshape([2] * len(qubits) + [-1]).transpose(axis_order).reshape(u.shape),
    )


def decompose_to_tape(op):
    """Return a PennyLane tape of `op`, decomposed into CNOT and one-qubit gates."""
    gate_set = {
        "CNOT",
        "RX",
        "RY",
        "RZ",
        "Rot",
        "GlobalPhase",
        "Hadamard",
        "S",
        "Adjoint(S)",
        "PhaseShift",
    }
    return qml.transforms.decompose(qml.tape.QuantumScript([op]), gate_set=gate_set)[0][0]


def synthesize_with_pennylane(u):
    wires = range(len(create_line_qubits(u)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tape = decompose_to_tape(qml.QubitUnitary(u, wires))
    cnot_count = sum(op.name == "CNOT" for op in tape.operations)
    return cnot_count, compute_phase_free_distance(qml.matrix(tape, wire_order=wires), u)


def synthesize_with_pytket(u):
    """Synthesize the 3-qubit matrix `u` with pytket, which accepts no larger matrix."""
    from pytket import Circuit, OpType
    from pytket.circuit import Unitary3qBox
    from pytket.passes import DecomposeBoxes, FullPeepholeOptimise

    circuit = Circuit(3).add_unitary3qbox(Unitary3qBox(u), 0, 1, 2)
    DecomposeBoxes().apply(circuit)
    FullPeepholeOptimise(allow_swaps=False).apply(circuit)
    return circuit.n_gates_of_type(OpType.CX), compute_phase_free_distance(circuit.get_unitary(), u)


def synthesize_with_bqskit(u):
    """Synthesize `u` with BQSKit's numerical search, which by default is limited to 3 qubits."""
    import bqskit

    circuit = bqskit.compile(u, seed=0)
    gate_count = sum(op.num_qudits == 2 for op in circuit)
    return gate_count, compute_phase_free_distance(circuit.get_unitary().numpy, u)


def format_result(gate_count, error):
    return f"{gate_count} ({error:.0e})"
