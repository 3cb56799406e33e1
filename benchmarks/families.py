"""The time for a family of circuits, and the gate counts of matrices and trainable diagonals."""

from functools import partial

import cirq
import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from scipy.stats import unitary_group

import khk_cirq
import khk_pennylane
import khk_qiskit
from benchmarks.common import (
    SEED,
    freeze_live_objects,
    measure_median_times,
    print_table,
    time_call,
)

WIRE_COUNT = 6
MEMBER_COUNT = 100
ROTATION_GATE_SET = {"RX", "RY", "RZ", "CNOT", "Hadamard", "S", "T", "GlobalPhase"}


def run_classifier(weights, features):
    qml.AngleEmbedding(features, range(WIRE_COUNT))
    qml.StronglyEntanglingLayers(weights, range(WIRE_COUNT))
    return qml.expval(qml.Z(0))


def run_kernel(weights, features):
    qml.IQPEmbedding(features, range(WIRE_COUNT))
    qml.adjoint(qml.IQPEmbedding)(weights[0, :, 0], range(WIRE_COUNT))
    return qml.probs(range(WIRE_COUNT))


def print_sample_table():
    """Print the time of a QNode call on a new sample, against PennyLane's own routing."""
    rng = np.random.default_rng(SEED)
    line = [(wire, wire + 1) for wire in range(WIRE_COUNT - 1)]
    weights = rng.normal(size=(2, WIRE_COUNT, 3))
    rows = []
    for name, function in [("classifier", run_classifier), ("kernel", run_kernel)]:
        qnode = qml.QNode(function, qml.device("default.qubit", wires=WIRE_COUNT))
        compiled = khk_pennylane.compile_circuit(qnode, coupling=line)
        decomposed = qml.transforms.decompose(qnode, gate_set=ROTATION_GATE_SET)
        routed = qml.transforms.transpile(decomposed, coupling_map=line)
        samples = rng.normal(size=(9, WIRE_COUNT))
        first_seconds = [time_call(compiled, weights, sample)[0] for sample in samples[:2]]
        functions = [
            partial(compiled, weights),
            lambda sample, qnode=compiled: qnode(weights, qml.numpy.array(sample)),
            partial(routed, weights),
        ]
        counts = []
        for variant in (compiled, routed):
            gate_counts = qml.specs(variant)(weights, samples[-1])["resources"].gate_types
            counts.append(gate_counts["CNOT"] + 3 * gate_counts.get("SWAP", 0))
        rows.append([name, *first_seconds, *measure_median_times(functions, samples[2:]), *counts])
    note = f"""Seconds for one call of a QNode with NumPy weights on a line of {WIRE_COUNT} wires,
        simulation included. "Later" is the median for a new sample, and "trainable" the same with
        the sample as trainable angles. PennyLane is `decompose` and then `transpile`, with a SWAP
        counted as 3 CNOTs."""
    header = ["", "first", "second", "later", "trainable", "PennyLane", "CNOTs", "PennyLane's"]
    print_table("A new sample", note, header, rows)


def build_qiskit_ansatz(angles, basis):
    """Return layers of RY and CNOT with `angles`, measured in the Pauli word `basis`."""
    width = len(basis)
    circuit = QuantumCircuit(width)
    for distance, layer in enumerate(angles, 1):
        for qubit, angle in enumerate(layer):
            circuit.ry(angle, qubit)
        for qubit in range(width):
            circuit.cx(qubit, (qubit + distance) % width)
    for qubit, pauli in enumerate(basis):
        if pauli != "Z":
            (circuit.h if pauli == "X" else circuit.sx)(qubit)
    circuit.measure_all()
    return circuit


def build_cirq_ansatz(angles, basis):
    """Return the circuit of `build_qiskit_ansatz` in Cirq."""
    qubits = cirq.LineQubit.range(len(basis))
    circuit = cirq.Circuit()
    for distance, layer in enumerate(angles, 1):
        circuit.append(cirq.ry(angle).on(q) for angle, q in zip(layer, qubits, strict=True))
        circuit.append(map(cirq.CNOT, qubits, qubits[distance:] + qubits[:distance]))
    gates = {"X": cirq.H, "Y": cirq.X**0.5}
    circuit.append(gates[pauli](q) for pauli, q in zip(basis, qubits, strict=True) if pauli != "Z")
    return circuit + cirq.measure(*qubits, key="m")


def count_pair_gates(result):
    """Return the number of two-qubit gates in a Qiskit circuit or a `RoutedCircuit`."""
    if isinstance(result, QuantumCircuit):
        return result.count_ops()["cx"]
    return sum(len(op.qubits) == 2 for op in result.circuit.all_operations())


def print_list_table():
    """Print the time for a list of circuits, relative to that for one and against Qiskit."""
    rng = np.random.default_rng(SEED)
    backend = GenericBackendV2(57, coupling_map=CouplingMap.from_heavy_hex(5), seed=SEED)
    compilers = [
        ("ours, Cirq", build_cirq_ansatz, partial(khk_cirq.route_circuit, device="willow_pink")),
        ("ours, Qiskit", build_qiskit_ansatz, partial(khk_qiskit.compile_circuit, target=backend)),
        (
            "Qiskit",
            build_qiskit_ansatz,
            partial(transpile, backend=backend, seed_transpiler=SEED, num_processes=1),
        ),
    ]
    angles = rng.normal(size=(MEMBER_COUNT, 3, 10))
    bases = rng.choice(list("XYZ"), size=(MEMBER_COUNT, 10))
    rows = []
    for name, build, compile_ in compilers:
        basis_family = [build(angles[0], basis) for basis in bases]
        angle_family = [build(member, bases[0]) for member in angles]
        count = count_pair_gates(compile_(angle_family[1]))
        freeze_live_objects()
        seconds = time_call(compile_, basis_family[0])[0]
        row = [name, seconds, count]
        for family in (basis_family, angle_family):
            family_seconds, results = time_call(compile_, family)
            row += [family_seconds / seconds, max(map(count_pair_gates, results))]
        rows.append(row)
    note = f"""Three layers of RY and CNOT on 10 qubits, measured: Cirq on willow_pink, and Qiskit
        on a heavy-hex backend. A list has {MEMBER_COUNT} random bases or sets of angles. Its time
        is a multiple of that for one circuit, and its gates are the most two-qubit gates of any
        member."""
    header = ["", "one circuit, seconds", "gates", "bases", "gates", "angles", "gates"]
    print_table("A list of circuits", note, header, rows)


def count_arbitrary_angles(angles):
    multiples = np.real(angles) / (np.pi / 4)
    return int(np.sum(np.abs(multiples - multiples.round()) > 1e-7))


def print_count_table():
    """Print the rotations of constant matrices, and the CNOTs of trainable diagonals."""
    decompose = partial(qml.transforms.decompose, gate_set=ROTATION_GATE_SET)
    transforms = khk_pennylane.compile_unitaries, decompose

    def list_gates(transform, op):
        return decompose(transform(qml.tape.QuantumScript([op]))[0][0])[0][0].operations

    def count_cnots(transform, op):
        return sum(gate.name == "CNOT" for gate in list_gates(transform, op))

    rows = []
    for width in (3, 4):
        matrix = unitary_group.rvs(2**width, random_state=SEED)
        row = [f"arbitrary angles, random matrix on {width} qubits"]
        for transform in transforms:
            gates = list_gates(transform, qml.QubitUnitary(matrix, range(width)))
            row.append(count_arbitrary_angles([g.data[0] for g in gates if g.name[0] == "R"]))
        circuit = QuantumCircuit(width)
        circuit.unitary(matrix, range(width))
        gates = transpile(circuit, basis_gates=["rz", "sx", "cx"], optimization_level=3).data
        rows.append([*row, count_arbitrary_angles([a for gate in gates for a in gate.params])])
    for width in (3, 8):
        entries = qml.numpy.exp(1j * np.random.default_rng(SEED).normal(size=2**width))
        op = qml.DiagonalQubitUnitary(qml.numpy.array(entries), range(width))
        counts = [count_cnots(transform, op) for transform in transforms]
        rows.append([f"CNOTs, trainable diagonal on {width} qubits", *counts, ""])
    note = """An angle is arbitrary if it is not a multiple of π/4. A matrix on n qubits has
        4^n - 1 parameters. Qiskit is `transpile` at level 3 to RZ, SX and CNOT; it has no trainable
        matrices."""
    print_table(
        "Rotations and trainable diagonals", note, ["", "ours", "PennyLane", "Qiskit"], rows
    )


if __name__ == "__main__":
    print_sample_table()
    print_list_table()
    print_count_table()
