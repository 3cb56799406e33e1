"""Matrix product states, images and block encodings, against PennyLane and Qiskit."""

import numpy as np
import pennylane as qml
import qiskit
from qiskit.circuit.library import StatePreparation, UnitaryGate

import khk_compile as khk
import khk_qiskit
from benchmarks.common import SEED, print_table, time_call
from khk_pennylane import KHKBlockEncode, compile_unitaries
from tests import states

CHAINS = [(50, 2), (50, 4), (50, 8), (20, 16), (1024, 2)]  # qubits and bond dimension
IMAGES = [(32, 4), (64, 4), (64, 8), (64, 16)]  # side and bond dimension
BLOCK_SHAPES = [(4, 4), (8, 8), (16, 16), (32, 32), (16, 4)]
ELEMENTARY_GATES = {"CNOT", "Rot", "RX", "RY", "RZ", "GlobalPhase", "PhaseShift", "Hadamard"}


def count_cnots(operations):
    """Return the number of two-qubit gates among PennyLane's `operations`."""
    return sum(len(op.wires) == 2 for op in operations)


def decompose_in_pennylane(op):
    """Return the CNOT count of PennyLane's own decomposition of `op`."""
    (tape,), _ = qml.transforms.decompose(qml.tape.QuantumScript([op]), gate_set=ELEMENTARY_GATES)
    return count_cnots(tape.operations)


def compile_in_pennylane(op):
    """Return the CNOT count of `op` after `compile_unitaries`."""
    (tape,), _ = compile_unitaries(qml.tape.QuantumScript([op]))
    return count_cnots(tape.operations)


def transpile_in_qiskit(gates, num_qubits):
    """Return Qiskit's CNOT count for `gates`, which are pairs of a gate and its qubits."""
    circuit = qiskit.QuantumCircuit(num_qubits)
    for gate, qubits in gates:
        circuit.append(gate, qubits)
    return qiskit.transpile(circuit, basis_gates=["u", "cx"], seed_transpiler=0).count_ops()["cx"]


def format_result(function, *arguments):
    """Return the table cell for the gate count that `function` returns, and its time."""
    seconds, count = time_call(function, *arguments)
    return f"{count} ({seconds:.2g} s)"


def build_mps_prep(tensors):
    """Return `qml.MPSPrep` for `tensors`, with the fewest work wires that PennyLane needs."""
    wires = list(range(len(tensors) + (max(map(len, tensors)) - 1).bit_length()))
    arrays = qml.right_canonicalize_mps([tensors[0][0], *tensors[1:-1], tensors[-1][..., 0]])
    return qml.MPSPrep(arrays, wires[: len(tensors)], wires[len(tensors) :], True)


def transpile_staircase(op):
    """Return Qiskit's CNOT count for the unitaries into which PennyLane decomposes `op`."""
    gates = [(UnitaryGate(part.data[0]), [*part.wires][::-1]) for part in op.decomposition()]
    return transpile_in_qiskit(gates, len(op.wires))


def print_chains():
    rows = []
    for num_qubits, bond_dimension in CHAINS:
        tensors = states.sample_tensors(num_qubits, bond_dimension, SEED)
        tensors = [tensor / np.sqrt(4 * bond_dimension) for tensor in tensors]
        op = build_mps_prep(tensors)
        state = khk.MatrixProductState(tensors)
        cells = [
            format_result(
                lambda *values: (
                    khk.prepare(values[0], normalize=True, effort=values[1]).two_qubit_count
                ),
                state,
                effort,
            )
            for effort in ("fast", "balanced")
        ]
        functions = compile_in_pennylane, decompose_in_pennylane, transpile_staircase
        rows.append(
            [num_qubits, bond_dimension, *cells, *(format_result(f, op) for f in functions)]
        )
    header = ["qubits", "χ", "`fast`", "`balanced`", "`compile_unitaries`", "PennyLane", "Qiskit"]
    note = """CNOTs and time for random complex tensors of bond dimension χ, exactly. Ours needs a
        line and no ancilla. PennyLane decomposes `qml.MPSPrep`, with log₂ χ work wires that are
        coupled to every qubit. Qiskit has no such input, and transpiles PennyLane's unitaries."""
    print_table("Matrix product states", note, header, rows)


def print_images():
    rows = []
    for side, bond_dimension in IMAGES:
        image = states.sample_image(side, SEED)
        tensors = states.truncate_state(image, bond_dimension)
        atol = np.linalg.norm(states.contract_tensors(tensors) - image) * (1 + 1e-6)
        seconds, circuit = time_call(khk.prepare, image, atol=atol)
        op = build_mps_prep(tensors)
        qubits = range(len(tensors))
        rows.append(
            [
                f"{side}×{side}",
                bond_dimension,
                atol,
                f"{circuit.two_qubit_count} ({seconds:.2g} s)",
                states.count_staircase_gates(tensors),
                format_result(decompose_in_pennylane, op),
                transpile_in_qiskit([(StatePreparation(image), qubits)], len(qubits)),
            ]
        )
    header = ["image", "χ", "`atol`", "`prepare`", "textbook", "PennyLane", "Qiskit, exact"]
    note = """CNOTs for a random image with the spectrum of a photograph. `atol` is the error of
        truncating it to the bond dimension χ. "Textbook" is `prepare` of each truncated tensor as
        an isometry. PennyLane decomposes `qml.MPSPrep` of these tensors. Qiskit's
        `StatePreparation` cannot trade accuracy."""
    print_table("Images", note, header, rows)


def print_blocks():
    rows = []
    for shape in BLOCK_SHAPES:
        block = states.sample_block(shape, seed=SEED) / 8
        wires = range(1 + (max(shape) - 1).bit_length())
        dilation = qml.matrix(qml.BlockEncode(block, wires))
        rows.append(
            [
                "{}×{}".format(*shape),
                format_result(lambda a: khk.block_encode(a, effort="fast").two_qubit_count, block),
                format_result(lambda a: khk_qiskit.block_encode(a).count_ops()["cx"], block),
                format_result(
                    lambda a, w: count_cnots(KHKBlockEncode(a, w).decomposition()), block, wires
                ),
                compile_in_pennylane(qml.BlockEncode(block, wires)),
                format_result(decompose_in_pennylane, qml.QubitUnitary(dilation, wires)),
                format_result(transpile_in_qiskit, [(UnitaryGate(dilation), wires)], len(wires)),
            ]
        )
    header = ["matrix", "`fast`", "`khk_qiskit`", "`KHKBlockEncode`", "`BlockEncode`, by us"]
    note = """CNOTs and time for a random real matrix, at the default effort except in the first
        column. The last three columns compile the whole unitary of `qml.BlockEncode`."""
    print_table("Block encodings", note, [*header, "PennyLane", "Qiskit"], rows)


def main():
    """Print the tables for matrix product states, images and block encodings."""
    khk.prepare(states.sample_image(8, SEED), atol=0.1)  # loads the kernels
    khk.block_encode(states.sample_block((8, 8)))
    op = build_mps_prep(states.sample_tensors(4, 4))
    for function in (compile_in_pennylane, decompose_in_pennylane, transpile_staircase):
        function(op)
    print_chains()
    print_images()
    print_blocks()


if __name__ == "__main__":
    main()
