"""Test that our operators support what PennyLane's built-in ones do, in no more gates."""

from inspect import signature

import jax
import numpy as np
import pennylane as qml
import pytest

import khk_compile as khk
from khk_pennylane import KHKStatePrep, KHKUnitary, compile_circuit, compile_unitaries
from tests.adapters.test_pennylane_gradients import INTERFACES, compute_gradient
from tests.oracles import build_line_coupling, sample_haar_unitary


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize(
    ("kind", "transform"),
    [(qml.AmplitudeEmbedding, compile_circuit), (KHKStatePrep, compile_unitaries)],
)
def test_state_with_zero_amplitudes_keeps_its_gradient(kind, transform, interface):
    def build_circuit(kind):
        @qml.qnode(qml.device("default.qubit"))
        def measure_state(x):
            kind(x, [1, 0], pad_with=0.0)
            return qml.expval(qml.X(0) + 2 * qml.X(1) @ qml.Z(0) + qml.Y(0) @ qml.Y(1))

        return measure_state

    for point in ([1.0, 2.0, 3.0], [2.0, 0.0, 0.0, 0.0], [0.0, 1.0, -1.0, 0.0], [1.0] * 4):
        expected = compute_gradient("autograd", build_circuit(qml.StatePrep), point)
        assert np.allclose(
            compute_gradient(interface, transform(build_circuit(kind)), point),
            expected,
            atol=1e-8,
            rtol=0,
        )


@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "adjoint"])
def test_sparse_complex_state_keeps_its_gradient_under_each_method(method):
    def circuit(x):
        qml.StatePrep(x[0] * np.eye(8)[1] + 1j * x[1] * np.eye(8)[6], range(3), normalize=True)
        return qml.expval(qml.X(0) @ qml.X(1) @ qml.Y(2) + qml.Z(0))

    device = qml.device("default.qubit")
    compiled = compile_circuit(qml.QNode(circuit, device, diff_method=method), effort="fast")
    expected = compute_gradient("autograd", qml.QNode(circuit, device), [2.0, 0.0])
    assert np.abs(expected).max() > 0.5
    assert np.allclose(
        compute_gradient("autograd", compiled, [2.0, 0.0]), expected, atol=1e-8, rtol=0
    )


def test_trainable_batch_of_states_keeps_its_phases():
    states = np.array([np.eye(4)[2], sample_haar_unitary(2, 0)[0]])
    gates = KHKStatePrep(qml.numpy.array(states), [0, 1]).decomposition()
    tape = qml.tape.QuantumScript(gates, [qml.state()])
    assert np.allclose(qml.device("default.qubit").execute(tape), states, atol=1e-10, rtol=0)


def apply_ansatz(x):
    qml.H(0)
    qml.RZ(x[0], 0)
    qml.QubitUnitary(sample_haar_unitary(2, 0), [0, 1])
    qml.IsingXX(x[1], [0, 1])
    qml.RY(0.3, 1)
    qml.RX(x[2], 1)
    return qml.expval(qml.Z(0) @ qml.Y(1))


DERIVATIVES = {
    "quantum_fisher": qml.gradients.quantum_fisher,
    "adjoint_metric_tensor": qml.adjoint_metric_tensor,
    "metric_tensor": qml.metric_tensor,
    "param_shift_hessian": qml.gradients.param_shift_hessian,
    "param_shift": qml.gradients.param_shift,
    "hadamard_grad": lambda qnode: qml.gradients.hadamard_grad(qnode, aux_wire=2),
    "finite_diff": qml.gradients.finite_diff,
    "classical_fisher": qml.gradients.classical_fisher,
}


@pytest.mark.parametrize("transform", [compile_unitaries, compile_circuit])
@pytest.mark.parametrize(
    ("name", "array"),
    [(name, qml.numpy.array) for name in DERIVATIVES]
    + [(name, jax.numpy.array) for name in ("quantum_fisher", "param_shift")],
)
def test_derivative_transforms_work_on_compiled_qnode(name, array, transform):
    circuit = qml.QNode(apply_ansatz, qml.device("default.qubit", 3))
    x = [0.4, 1.3, -0.7]
    expected = DERIVATIVES[name](circuit)(qml.numpy.array(x))
    assert np.allclose(DERIVATIVES[name](transform(circuit))(array(x)), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("transform", [compile_unitaries, compile_circuit])
@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "adjoint"])
def test_gradients_are_preserved_on_transformed_device(method, transform):
    device = qml.device("default.qubit", 2)
    x = [0.4, 1.3, -0.7]
    compiled = qml.QNode(apply_ansatz, transform(device), diff_method=method)
    expected = compute_gradient("autograd", qml.QNode(apply_ansatz, device), x)
    assert np.allclose(compute_gradient("autograd", compiled, x), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("wires", [(), [1]])
@pytest.mark.parametrize("angle", [0.3, qml.numpy.array(0.3)])
@pytest.mark.parametrize(
    ("wrap", "phase_multiples"),
    [
        (qml.adjoint, [-1, -1]),
        (lambda op: qml.pow(op, 2.5), [2.5, 2.5]),
        (lambda op: qml.adjoint(qml.pow(qml.adjoint(op), 2)), [2, 2]),
        (lambda op: qml.prod(op, qml.GlobalPhase(0.6)), [3, 3]),
        (lambda op: qml.ctrl(op, 0), [0, 1]),
        (lambda op: qml.ctrl(qml.adjoint(op), 0, [False]), [-1, 0]),
        (lambda op: qml.adjoint(qml.ctrl(op, 0)), [0, -1]),
        (lambda _: qml.adjoint(qml.Identity()), [0, 0]),
        (lambda _: qml.adjoint(qml.Barrier()), [0, 0]),
    ],
)
def test_wrapped_global_phase_is_preserved(wrap, phase_multiples, angle, wires):
    gates = [qml.H(0), wrap(qml.GlobalPhase(angle, wires))]
    (tape,), _ = compile_circuit(qml.tape.QuantumScript(gates, [qml.state()]))
    (state,) = qml.execute([tape], qml.device("default.qubit", 2))
    assert np.allclose(
        state[::2], np.exp(-0.3j * np.array(phase_multiples)) / np.sqrt(2), atol=1e-10, rtol=0
    )


@pytest.mark.parametrize(
    ("khk_class", "builtin_class"), [(KHKStatePrep, qml.StatePrep), (KHKUnitary, qml.QubitUnitary)]
)
def test_operator_accepts_all_arguments_of_builtin_operator(khk_class, builtin_class):
    arguments = signature(khk_class.__init__).parameters
    for name, parameter in signature(builtin_class.__init__).parameters.items():
        assert arguments[name].default == parameter.default


def test_validate_norm_checks_trainable_state():
    KHKStatePrep(qml.numpy.array([1.0, 1.0]), [0], validate_norm=False)
    with pytest.raises(khk.InputError, match="norm"):
        KHKStatePrep(qml.numpy.array([1.0, 1.0]), [0], validate_norm=True)


def build_controlled(base, control_count, work_count, work_wire_type="zeroed"):
    values = [k % 3 != 1 for k in range(control_count)]
    work_wires = [f"w{k}" for k in range(work_count)]
    return qml.ctrl(base, range(2, 2 + control_count), values, work_wires, work_wire_type)


def count_builtin_cnots(op, use_graph):
    if use_graph:
        qml.decomposition.enable_graph()
    try:
        gate_set = {"CNOT", "RX", "RY", "RZ", "GlobalPhase"}
        (tape,), _ = qml.transforms.decompose(qml.tape.QuantumScript([op]), gate_set=gate_set)
    finally:
        qml.decomposition.disable_graph()
    return sum(gate.name == "CNOT" for gate in tape.operations)


@pytest.mark.parametrize(
    "op",
    [
        build_controlled(qml.X(0), 3, 1),
        build_controlled(qml.X(0), 5, 3),
        build_controlled(qml.X(0), 5, 1),
        build_controlled(qml.X(0), 7, 5),
        build_controlled(qml.X(0), 6, 2, "borrowed"),
        qml.adjoint(build_controlled(qml.X(0), 4, 2)),
        build_controlled(qml.Z(0), 4, 3),
        build_controlled(qml.Y(0), 7, 1),
        build_controlled(qml.H(0), 4, 2),
        build_controlled(qml.SWAP([0, 1]), 4, 3),
        build_controlled(qml.QubitUnitary(sample_haar_unitary(1, 0), 0), 5, 2),
        build_controlled(qml.RY(qml.numpy.array(0.3), 0), 4, 3),
        qml.adjoint(qml.TemporaryAND([0, 1, 2])),
        qml.SemiAdder([0, 1, 2], [3, 4, 5], ["w0", "w1"]),
    ],
    ids=lambda op: f"{op.name}-{len(op.wires)}",
)
def test_cnot_count_does_not_exceed_builtin_decomposition(op):
    (tape,), _ = compile_circuit(qml.tape.QuantumScript([op]), effort="fast")
    cnot_count = sum(len(gate.wires) == 2 for gate in tape.operations)
    assert cnot_count <= min(count_builtin_cnots(op, False), count_builtin_cnots(op, True))

    wires = tape.wires + op.wires
    is_borrowed = getattr(op, "work_wire_type", None) == "borrowed"
    prepared_wires = [wire for wire in wires if is_borrowed or not isinstance(wire, str)]
    preparation = [qml.U3(1.1 + k / 9, k, 0, wire) for k, wire in enumerate(prepared_wires)]
    tapes = [
        qml.tape.QuantumScript([*preparation, *g], [qml.state()]) for g in (tape.operations, [op])
    ]
    assert np.allclose(*qml.execute(tapes, qml.device("default.qubit", wires)), atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("wires", "measure", "coupling"),
    [(None, qml.state, None), (4, qml.probs, None), (None, qml.probs, build_line_coupling(4))],
)
def test_work_wires_are_unused_when_they_do_not_fit(wires, measure, coupling):
    @qml.qnode(qml.device("default.qubit", wires))
    def circuit():
        for wire in range(4):
            qml.RY(1 + wire / 3, wire)
        qml.MultiControlledX(range(4), work_wires=[4], work_wire_type="zeroed")
        return measure()

    actual = compile_circuit(circuit, coupling=coupling, effort="fast")()
    np.testing.assert_allclose(actual, circuit(), atol=1e-9)
