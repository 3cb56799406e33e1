"""Test placed and routed QNodes against the uncompiled ones."""

import numpy as np
import pennylane as qml
import pytest

import khk_compile as khk
from khk_pennylane import KHKStatePrep, compile_circuit
from tests.adapters.test_pennylane import compute_matrix
from tests.oracles import build_line_coupling, sample_haar_unitary

LINE = build_line_coupling(5)


def construct_tape(circuit, *arguments):
    return qml.workflow.construct_tape(circuit)(*arguments)


def assert_native_and_coupled(tape, name, pairs):
    """Assert that each multi-wire gate of `tape` is called `name` and acts on one of `pairs`."""
    multi_wire_ops = [
        getattr(op, "base", op) if isinstance(op, qml.ops.Conditional) else op
        for op in tape.operations
    ]
    multi_wire_ops = [op for op in multi_wire_ops if len(op.wires) > 1 and op.name != "Barrier"]
    assert {op.name for op in multi_wire_ops} == {name}
    assert {frozenset(op.wires) for op in multi_wire_ops} <= set(map(frozenset, pairs))


def apply_mixed_gates(a, b, c, d):
    qml.StatePrep(sample_haar_unitary(2, 0)[0], [d, a])
    qml.Hadamard(b)
    qml.Toffoli([a, b, c])
    qml.SWAP([a, c])
    qml.Barrier()
    qml.QFT([a, b, c, d])
    qml.QubitUnitary(sample_haar_unitary(2, 1), [b, d])
    qml.GlobalPhase(0.3)


@pytest.mark.parametrize(
    "measure",
    [
        lambda: qml.probs(),
        lambda: qml.probs(["d", "b"]),
        lambda: qml.expval(qml.X("a") @ qml.Y("d") + qml.Z("c")),
        lambda: qml.density_matrix(["c", "a"]),
        lambda: qml.mutual_info(["a"], ["d"]),
    ],
)
def test_measurements_follow_their_qubits(measure):
    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        apply_mixed_gates(*"abcd")
        return measure()

    routed = compile_circuit(circuit, "cz", coupling=LINE, effort="fast")
    assert_native_and_coupled(construct_tape(routed), "CZ", LINE)
    assert np.allclose(routed(), circuit(), atol=1e-10, rtol=0)


@pytest.mark.parametrize("wires", [None, [4, 3, 2, 1, 0]])
@pytest.mark.parametrize("measure", [qml.state, qml.probs])
def test_measurements_without_wires_keep_their_order(wires, measure):
    @qml.qnode(qml.device("default.qubit", wires=wires))
    def circuit():
        apply_mixed_gates(2, 0, 3, 1)
        return measure()

    pairs = LINE if wires else build_line_coupling(4)
    routed = compile_circuit(circuit, qml.SISWAP, coupling=pairs, effort="fast")
    assert_native_and_coupled(construct_tape(routed), "SISWAP", pairs)
    assert np.allclose(routed(), circuit(), atol=1e-10, rtol=0)


@pytest.mark.parametrize("method", ["backprop", "adjoint", "parameter-shift"])
def test_trainable_gates_keep_their_gradients(method):
    @qml.qnode(qml.device("default.qubit"), diff_method=method)
    def circuit(x):
        qml.RX(x[0], "a")
        qml.QubitUnitary(sample_haar_unitary(2, 0), ["a", "b"])
        qml.IsingXY(x[1], ["b", "c"])
        qml.CRY(x[2], ["a", "c"])
        return qml.expval(qml.Z("a") @ qml.X("c") + qml.Y("b"))

    x = qml.numpy.array([0.3, 0.7, -1.2])
    routed = compile_circuit(circuit, "cz", coupling=LINE, effort="fast")
    assert_native_and_coupled(construct_tape(routed, x), "CZ", LINE)
    assert np.allclose(qml.grad(routed)(x), qml.grad(circuit)(x), atol=1e-9, rtol=0)


def test_batches_and_channels_compile_on_directed_gates():
    @qml.qnode(qml.device("default.mixed", wires=range(3)))
    def circuit():
        KHKStatePrep(np.array([sample_haar_unitary(2, 0)[0], sample_haar_unitary(2, 1)[0]]), [0, 2])
        qml.CRX(np.array([0.1, 0.2]), [0, 1])
        qml.AmplitudeDamping(0.3, 0)
        qml.CNOT([1, 2])
        return qml.probs()

    routed = compile_circuit(circuit, {(1, 0): "ecr", (1, 2): "ecr"}, effort="fast")
    two_qubit_gates = {
        (op.name, *op.wires) for op in construct_tape(routed).operations if len(op.wires) > 1
    }
    assert two_qubit_gates == {("ECR", 1, 0), ("ECR", 1, 2)}
    assert np.allclose(routed(), circuit(), atol=1e-10, rtol=0)


def test_routing_preserves_mid_circuit_measurements_and_conditions():
    @qml.qnode(qml.device("default.qubit"), mcm_method="tree-traversal")
    def circuit():
        qml.QubitUnitary(sample_haar_unitary(3, 0), ["a", "b", "c"])
        first = qml.measure("b", reset=True)
        qml.CNOT(["a", "b"])
        second = qml.measure("a")
        qml.cond(first & ~second, qml.CRX)(0.4, ["c", "d"])
        qml.cond(first, qml.Hadamard)("b")
        return (
            qml.probs(["d", "b", "c"]),
            qml.expval(first + 2 * second),
            qml.probs(op=[first, second]),
        )

    routed = compile_circuit(circuit, "sqrt_iswap", coupling=LINE, effort="fast")
    assert_native_and_coupled(construct_tape(routed), "SISWAP", LINE)
    for actual, expected in zip(routed(), circuit(), strict=True):
        assert np.allclose(actual, expected, atol=1e-10, rtol=0)


def test_atol_covers_matrices_compiled_after_routing():
    batch = np.array([qml.IsingZZ.compute_matrix(angle) for angle in (4e-3, 5e-3)])
    tape = qml.tape.QuantumScript([qml.QubitUnitary(batch, [0, 1])] * 10, [qml.state()])
    (routed,), _ = compile_circuit(tape, atol=1e-2)
    errors = compute_matrix(routed.operations, [0, 1]) - np.linalg.matrix_power(batch, 10)
    assert np.linalg.norm(errors, 2, axis=(1, 2)).max() <= 1e-2


@pytest.mark.parametrize(
    ("operations", "measurement", "message"),
    [
        ([qml.X(0), qml.Snapshot()], qml.probs(), "Snapshot"),
        ([qml.QFT(range(6))], qml.probs(), "6 wires, but the coupling has only 5"),
        ([qml.CZ([0, "a"])], qml.state(), "lacks wire 'a'"),
    ],
)
def test_invalid_input_raises_input_error(operations, measurement, message):
    with pytest.raises(khk.InputError, match=message):
        compile_circuit(qml.tape.QuantumScript(operations, [measurement]), coupling=LINE)
