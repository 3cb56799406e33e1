"""Matrix product states and block encodings in each framework, judged by its own simulator."""

import numpy as np
import pennylane as qml
import pytest
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector

import khk_cirq
import khk_compile as khk
import khk_qiskit
from khk_pennylane import KHKBlockEncode, compile_circuit, compile_unitaries
from tests.states import contract_tensors, sample_block, sample_tensors


def build_mps_prep(tensors, wires, **keywords):
    return qml.MPSPrep([tensors[0][0], *tensors[1:-1], tensors[-1][..., 0]], wires, **keywords)


def count_two_qubit_gates(tape):
    return sum(len(op.wires) == 2 for op in tape.operations)


@pytest.mark.slow
def test_cirq_prepares_tensors_on_a_device():
    tensors = sample_tensors(13, 2)
    state = khk.MatrixProductState(tensors)
    circuit = khk_cirq.prepare(state, normalize=True, device="willow_pink", effort="fast")
    actual = circuit.final_state_vector(dtype=complex)
    assert abs(np.vdot(actual, contract_tensors(tensors))) == pytest.approx(1, abs=1e-12)


def test_qiskit_has_tensor_q_on_qubit_q():
    tensors = sample_tensors(4, 2)
    circuit = khk_qiskit.prepare(khk.MatrixProductState(tensors), normalize=True)
    actual = Statevector(circuit).reverse_qargs().data
    assert np.linalg.norm(actual - contract_tensors(tensors)) < 1e-12


def test_cirq_and_qiskit_encode_the_top_left_block():
    block = sample_block((3, 4), is_complex=True)
    assert np.linalg.norm(khk_cirq.block_encode(block).unitary()[:3, :4] - block) < 1e-12
    circuit = khk_qiskit.block_encode(block, coupling=[(0, 1), (1, 2)])
    assert np.linalg.norm(Operator(circuit).data[:3, :4] - block) < 1e-12
    paulis = SparsePauliOp(["XZ", "IY"], [0.5, 0.3])
    for matrix in (paulis, Operator(paulis)):
        actual = Operator(khk_qiskit.block_encode(matrix)).data[:4, :4]
        assert np.linalg.norm(actual - paulis.to_matrix()) < 1e-12


@pytest.mark.parametrize("transform", [compile_circuit, compile_unitaries])
@pytest.mark.parametrize("work_wires", [None, ["work"]])
def test_mps_prep_needs_no_work_wires(transform, work_wires):
    tensors = sample_tensors(4, 2)
    wires = ["c", "a", "d", "b"]
    op = build_mps_prep(tensors, wires, work_wires=work_wires, right_canonicalize=True)
    tape = qml.tape.QuantumScript([op], [qml.state()])
    (compiled,), _ = transform(tape)
    assert count_two_qubit_gates(compiled) == 5
    (actual,) = qml.execute([compiled], qml.device("default.qubit", wires=["work", *wires]))
    assert np.linalg.norm(actual[:16] - contract_tensors(tensors)) < 1e-12


def test_mps_prep_is_placed_along_a_path_of_the_coupling():
    tensors = sample_tensors(6, 2)
    op = build_mps_prep(tensors, list("abcdef"), right_canonicalize=True)
    tape = qml.tape.QuantumScript([op], [qml.probs(wires=op.wires)])
    (compiled,), _ = compile_circuit(tape, coupling=[(3, 0), (0, 5), (5, 1), (1, 4), (4, 2)])
    assert count_two_qubit_gates(compiled) == 9
    (actual,) = qml.execute([compiled], qml.device("default.qubit"))
    assert np.allclose(actual, np.abs(contract_tensors(tensors)) ** 2, rtol=0, atol=1e-12)


def test_mps_prep_of_a_wrong_norm_is_refused():
    tape = qml.tape.QuantumScript([qml.MPSPrep([np.eye(2), np.eye(2)], [0, 1])])
    with pytest.raises(khk.InputError, match=r"MPSPrep: .*the norm 1\.414"):
        compile_circuit(tape)


def test_wide_state_prep_is_compressed_at_a_loose_accuracy():
    state = np.exp(-(np.linspace(-4, 4, 2**17) ** 2) / 4)
    tape = qml.tape.QuantumScript([qml.StatePrep(state, range(17), normalize=True)], [qml.state()])
    (compiled,), _ = compile_unitaries(tape, min_fidelity=0.999, effort="fast")
    assert count_two_qubit_gates(compiled) < 20
    (actual,) = qml.execute([compiled], qml.device("default.qubit", wires=17))
    assert abs(np.vdot(actual, tape[0].data[0])) ** 2 >= 0.999


@pytest.mark.parametrize("shape", [(4, 4), (4, 3)])
@pytest.mark.parametrize("transform", [None, compile_circuit, compile_unitaries])
def test_qsvt_transforms_the_singular_values(shape, transform):
    block = 0.9 * sample_block(shape, is_complex=True)
    wires = ["ancilla", 0, 1]
    angles = qml.poly_to_angles([0, -1.2, 0, 2], "QSVT")

    projectors = [qml.PCPhase(a, shape[1 - k % 2], wires) for k, a in enumerate(angles)]
    tape = qml.tape.QuantumScript([qml.QSVT(KHKBlockEncode(block, wires), projectors)])
    if transform is None:
        (tape,), _ = qml.transforms.decompose(
            tape, gate_set={"Rot", "CNOT", "PCPhase", "GlobalPhase", "RZ", "RY"}
        )
    else:
        (tape,), _ = transform(tape)
    left, values, right = np.linalg.svd(block, full_matrices=False)
    actual = qml.matrix(tape, wire_order=wires)[: shape[0], : shape[1]]
    transformed = left.conj().T @ actual @ right.conj().T
    assert np.allclose(transformed.real, np.diag(2 * values**3 - 1.2 * values), atol=1e-9)


@pytest.mark.slow
def test_qsvt_angles_are_trainable():
    block = sample_block((4, 4)) / 4

    def compute_probability(angles, encoding):
        qml.QSVT(encoding(block, range(3)), [qml.PCPhase(a, 4, range(3)) for a in angles])
        return qml.expval(qml.Projector([0], 0))

    qnode = qml.QNode(compute_probability, qml.device("default.qubit"))
    angles = qml.numpy.array([0.3, -0.8, 0.5, 1.1])
    expected = qml.grad(qnode)(angles, qml.BlockEncode)
    assert np.abs(expected).max() > 1e-3
    for candidate in (qnode, compile_circuit(qnode, effort="fast")):
        assert np.allclose(qml.grad(candidate)(angles, KHKBlockEncode), expected, atol=1e-10)


def test_block_operator_is_valid():
    op = KHKBlockEncode(sample_block((4, 3), is_complex=True), ["a", "b", "c"], gate="cz")
    qml.ops.functions.assert_valid(op, skip_differentiation=True, skip_capture=True)


@pytest.mark.parametrize(
    ("matrix", "wire_count", "message"),
    [
        (np.eye(2) * 2, 2, "divide it by its norm, 2.0"),
        (np.eye(4), 2, "wires must have 3 labels"),
        (qml.numpy.eye(2), 2, "A must be constant"),
    ],
)
def test_invalid_block_operator_is_refused(matrix, wire_count, message):
    with pytest.raises(khk.InputError, match=message):
        KHKBlockEncode(matrix, range(wire_count))
