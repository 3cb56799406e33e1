"""Test the gradients of trainable matrices and states, and the adjoint method."""

import pickle

import jax
import numpy as np
import pennylane as qml
import pytest

import khk_compile as khk
from khk_compile.api import TracedCircuit
from khk_compile.gates.gate_matrices import build_fsim_matrix
from khk_pennylane import (
    KHKStatePrep,
    KHKUnitary,
    compile_circuit,
    compile_unitaries,
    decomposition_rule,
    to_operations,
)
from khk_pennylane.gradients import compute_traced_angles
from khk_pennylane.operations import create_operations, map_gates_to_wires
from tests.oracles import sample_haar_unitary, sample_hermitian

jax.config.update("jax_enable_x64", True)

INTERFACES = ["autograd", "jax", pytest.param("torch", marks=pytest.mark.torch)]


def build_unitary_family(n, start):
    """Return θ ↦ `start` · exp(iθ₀A) · exp(iθ₁B) on `n` qubits, for any framework's arrays."""
    spectra = [np.linalg.eigh(sample_hermitian(n, seed)) for seed in (1, 2)]

    def compute_unitary(theta):
        def convert_array(array):
            is_torch = qml.math.get_interface(theta) == "torch"
            return qml.math.convert_like(array + 0j, theta) if is_torch else array

        u = convert_array(start)
        for k, (values, vectors) in enumerate(spectra):
            phases = qml.math.exp(1j * theta[k] * convert_array(values))
            u = u @ (convert_array(vectors) * phases) @ convert_array(vectors.conj().T)
        return u

    return compute_unitary


def build_qnode(n, apply, method="backprop", **options):
    @qml.qnode(qml.device("default.qubit"), diff_method=method, **options)
    def circuit(theta):
        for wire in range(n):
            qml.U3(0.7 + wire, 0.4, 0, wire)
            if wire:
                qml.CZ([wire - 1, wire])
        apply(theta)
        return qml.expval(qml.X(0) + 0.5 * qml.Y(n - 1))

    return circuit


def compute_gradient(interface, function, point):
    if interface == "autograd":
        return qml.grad(function)(qml.numpy.array(point))
    if interface == "jax":
        return jax.grad(function)(jax.numpy.array(point))
    import torch

    theta = torch.tensor(point, dtype=torch.float64, requires_grad=True)
    function(theta).backward()
    return theta.grad.numpy()


def assert_gradients_match(interface, method, n, apply, point, wrap=compile_unitaries):
    """Assert that the decomposition's gradient equals backpropagation through `QubitUnitary`."""
    reference = build_qnode(n, lambda theta: apply(qml.QubitUnitary, theta))
    actual_circuit = wrap(build_qnode(n, lambda theta: apply(KHKUnitary, theta), method))
    expected = compute_gradient("autograd", reference, point)
    assert np.abs(expected).max() > 1e-3
    assert np.abs(compute_gradient(interface, actual_circuit, point) - expected).max() < 1e-9


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("method", ["backprop", "parameter-shift"])
@pytest.mark.parametrize(
    ("n", "start"), [(1, "identity"), (1, "flip"), (2, "identity"), (2, "random"), (3, "identity")]
)
def test_trainable_matrix_gradient_matches_reference(interface, method, n, start):
    starts = {
        "identity": np.eye(2**n),
        "flip": np.eye(2**n)[::-1],
        "random": sample_haar_unitary(n, 0),
    }
    unitary = build_unitary_family(n, starts[start])
    assert_gradients_match(
        interface, method, n, lambda op, theta: op(unitary(theta), range(n)), [0.0, 0.0]
    )


@pytest.mark.parametrize("interface", ["autograd", INTERFACES[-1]])
def test_gradient_is_correct_at_four_qubit_identity(interface):
    unitary = build_unitary_family(4, np.eye(16))
    assert_gradients_match(
        interface, "backprop", 4, lambda op, theta: op(unitary(theta), range(4)), [0.0, 0.0]
    )


@pytest.mark.parametrize("gate", ["cz", "sqrt_iswap", "syc"])
@pytest.mark.parametrize("point", [[0.0, 0.0], [1e-7, 0.0], [0.4, -1.1]])
def test_gradient_is_correct_for_other_gates_on_a_line(gate, point):
    unitary = build_unitary_family(3, np.eye(8))

    def compile_on_line(circuit):
        return compile_unitaries(circuit, gate=gate, coupling=[(0, 1), (1, 2), (2, 3)])

    assert_gradients_match(
        "autograd", "backprop", 4, lambda op, t: op(unitary(t), [3, 0, 1]), point, compile_on_line
    )


@pytest.mark.parametrize("wrap", [compile_unitaries, lambda circuit: circuit])
def test_global_phase_has_gradient_under_control(wrap):
    def apply(op, theta):
        qml.ops.Controlled(
            op(qml.math.exp(1j * theta[0]) * build_unitary_family(1, np.eye(2))(theta), [1]), 0
        )

    assert_gradients_match("autograd", "parameter-shift", 2, apply, [0.0, 0.0], wrap)


@pytest.mark.parametrize("interface", INTERFACES)
def test_gradient_is_correct_for_power_of_real_matrix_batch(interface):
    def apply(op, theta):
        c, s = qml.math.cos(theta), qml.math.sin(theta)
        batch = qml.math.stack([qml.math.stack([c, -s], 1), qml.math.stack([s, c], 1)], 1)
        qml.pow(op(batch, [0]), 3, lazy=False)

    reference = build_qnode(1, lambda theta: qml.RY(6 * theta, 0))
    actual_circuit = compile_unitaries(build_qnode(1, lambda theta: apply(KHKUnitary, theta)))
    expected = compute_gradient("autograd", lambda t: reference(t).sum(), [0.0, 0.3])
    assert np.allclose(
        compute_gradient(interface, lambda t: actual_circuit(t).sum(), [0.0, 0.3]),
        expected,
        atol=1e-9,
        rtol=0,
    )


def test_integer_power_is_differentiated_and_fractional_power_is_rejected():
    def build_circuit(z):
        unitary = build_unitary_family(1, np.eye(2))
        return compile_unitaries(
            build_qnode(1, lambda t: qml.pow(qml.QubitUnitary(unitary(t), 0), z))
        )

    base_gradient, power_gradient = (
        compute_gradient("autograd", build_circuit(z), [0.0, 0.0]) for z in (1, -3)
    )
    assert np.allclose(power_gradient, -3 * base_gradient, atol=1e-9, rtol=0)
    with pytest.raises(khk.InputError, match="integer exponent"):
        compute_gradient("autograd", build_circuit(0.5), [0.0, 0.0])


def test_param_shift_transform_differentiates_khk_unitary():
    unitary = build_unitary_family(2, np.eye(4))
    theta = qml.numpy.array([0.0, 0.0])
    actual_circuit = build_qnode(2, lambda t: KHKUnitary(unitary(t), range(2)), "parameter-shift")
    expected = qml.grad(build_qnode(2, lambda t: qml.QubitUnitary(unitary(t), range(2))))(theta)
    assert np.allclose(
        qml.gradients.param_shift(actual_circuit)(theta), expected, atol=1e-9, rtol=0
    )


@pytest.mark.parametrize("interface", INTERFACES)
def test_five_qubits_raise_when_differentiated(interface):
    unitary = build_unitary_family(5, np.eye(32))
    circuit = compile_unitaries(
        build_qnode(5, lambda theta: qml.QubitUnitary(unitary(theta), range(5)))
    )
    with pytest.raises(khk.InputError, match="up to 4 qubits"):
        compute_gradient(interface, circuit, [0.1, 0.2])


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("method", ["backprop", "parameter-shift"])
def test_second_derivatives_raise(interface, method):
    unitary = build_unitary_family(1, np.eye(2))
    circuit = compile_unitaries(
        build_qnode(1, lambda t: KHKUnitary(unitary(t), [0]), method, max_diff=2)
    )
    with pytest.raises(khk.InputError, match="second derivatives"):
        if interface == "autograd":
            qml.jacobian(qml.grad(circuit))(qml.numpy.array([0.1, 0.2]))
        elif interface == "jax":
            jax.hessian(circuit)(jax.numpy.array([0.1, 0.2]))
        else:
            import torch

            torch.autograd.functional.hessian(
                circuit, torch.tensor([0.1, 0.2], dtype=torch.float64)
            )


def test_jit_preserves_value_and_gradient():
    unitary = build_unitary_family(2, np.eye(4))
    reference = build_qnode(2, lambda theta: qml.QubitUnitary(unitary(theta), range(2)))
    jitted = jax.jit(compile_unitaries(reference, gate="sqrt_iswap"))
    for point in ([0.0, 0.0], [0.3, 0.5]):
        assert jitted(jax.numpy.array(point)) == pytest.approx(
            reference(np.array(point)), abs=1e-10
        )
        assert np.allclose(
            compute_gradient("jax", jitted, point),
            compute_gradient("autograd", reference, point),
            atol=1e-9,
            rtol=0,
        )


@pytest.mark.parametrize("n", [3, 5])
def test_jit_gives_the_angles_of_one_skeleton(n):
    circuit = TracedCircuit(n, khk.Options())
    angles = jax.jit(lambda u: compute_traced_angles(u, circuit))
    for u in (sample_haar_unitary(n, 0), np.eye(2**n, dtype=complex)):
        gates = create_operations(
            map_gates_to_wires(*circuit.skeleton.bind(angles(u).tolist()), range(n)), range(n)
        )
        assert np.allclose(
            qml.matrix(qml.tape.QuantumScript(gates), range(n)), u, atol=1e-10, rtol=0
        )


@pytest.mark.parametrize("gate", ["rzz", qml.IsingXY(1.1, [0, 1]), {(1, 0): "ecr"}])
def test_gradient_is_correct_for_any_native_gate(gate):
    unitary = build_unitary_family(2, np.eye(4))
    wrap = compile_unitaries(gate=gate)
    assert_gradients_match(
        "autograd", "backprop", 2, lambda op, t: op(unitary(t), [0, 1]), [0.0, 0.0], wrap
    )


def build_qnode_with_rotations(apply, device="default.qubit", **options):
    """Return a QNode that calls `apply` between two trainable rotations."""

    @qml.qnode(qml.device(device), **options)
    def circuit(x):
        qml.RX(x[0], 0)
        qml.Hadamard(2)
        apply()
        qml.RY(x[1], 0)
        return qml.expval(qml.Z(0) + qml.X(1) @ qml.Y(2))

    return circuit


def apply_qubit_unitary():
    qml.QubitUnitary(sample_haar_unitary(2, 0), [0, 1])


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("device_vjp", [False, True])
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_adjoint_method_is_correct_with_compiled_constant_matrix(interface, device_vjp, device):
    actual_circuit = build_qnode_with_rotations(
        apply_qubit_unitary, device, diff_method="adjoint", device_vjp=device_vjp
    )
    expected = compute_gradient(
        "autograd", build_qnode_with_rotations(apply_qubit_unitary), [0.3, 0.4]
    )
    assert np.abs(expected).min() > 0.01
    assert np.allclose(
        compute_gradient(interface, compile_unitaries(actual_circuit), [0.3, 0.4]),
        expected,
        atol=1e-9,
        rtol=0,
    )


@pytest.mark.parametrize(
    ("gate", "device"),
    [
        (qml.CRot(0.3, 2.0, 0.5, [0, 1]), "default.qubit"),
        (qml.IsingXY(1.3, [0, 1]), "default.qubit"),
        (sample_haar_unitary(2, 1), "default.qubit"),
        (sample_haar_unitary(2, 1), "lightning.qubit"),
    ],
    ids=["three parameters", "one parameter", "matrix", "matrix on lightning"],
)
@pytest.mark.parametrize("transform", [compile_unitaries, compile_circuit])
def test_adjoint_method_is_correct_with_any_native_gate(gate, device, transform):
    actual_circuit = transform(
        build_qnode_with_rotations(apply_qubit_unitary, device, diff_method="adjoint"), gate
    )
    expected = compute_gradient(
        "autograd", build_qnode_with_rotations(apply_qubit_unitary), [0.3, 0.4]
    )
    assert np.allclose(
        compute_gradient("autograd", actual_circuit, [0.3, 0.4]), expected, atol=1e-9, rtol=0
    )
    tape = qml.workflow.construct_tape(actual_circuit)(qml.numpy.zeros(2))
    names = {op.name for op in tape.operations if len(op.wires) == 2}
    assert names == {getattr(gate, "name", "QubitUnitary")}


class FSim(qml.operation.Operation):
    num_wires, num_params = 2, 2

    @staticmethod
    def compute_matrix(theta, phi):
        return build_fsim_matrix(theta, phi)


@pytest.mark.parametrize(
    "gate", [FSim(0.8, 0.13, [0, 1]), qml.adjoint(qml.CRot(0.3, 2.0, 0.5, [0, 1]))], ids=repr
)
def test_multi_parameter_gate_is_guarded_only_in_trainable_tape(gate):
    actual_circuit = compile_unitaries(
        build_qnode_with_rotations(apply_qubit_unitary, diff_method="adjoint"), gate
    )
    expected = compute_gradient(
        "autograd", build_qnode_with_rotations(apply_qubit_unitary), [0.3, 0.4]
    )
    assert np.allclose(
        compute_gradient("autograd", actual_circuit, [0.3, 0.4]), expected, atol=1e-9, rtol=0
    )
    trainable, constant = map(
        qml.workflow.construct_tape(actual_circuit), (qml.numpy.zeros(2), np.zeros(2))
    )
    assert np.allclose(
        *qml.execute([pickle.loads(pickle.dumps(trainable)), constant], actual_circuit.device),
        atol=1e-9,
        rtol=0,
    )
    assert {type(op) for op in constant.operations if len(op.wires) == 2} == {type(gate)}


def apply_synthesized_dag():
    to_operations(khk.synthesize(sample_haar_unitary(2, 0)), [0, 1])


def decompose_to_gate_set(circuit, **rules):
    gate_set = {qml.Rot, "RX", "RY", "Hadamard", "CNOT", "GlobalPhase"}
    decomposed = qml.transforms.decompose(circuit, gate_set=gate_set, **rules)
    tape = qml.workflow.construct_tape(decomposed)(np.zeros(2))
    assert {op.name for op in tape.operations} == {"Rot", *gate_set} - {qml.Rot}
    return decomposed


@pytest.mark.parametrize(
    ("apply", "wrap"),
    [
        (apply_synthesized_dag, None),
        (qml.adjoint(apply_synthesized_dag), None),
        (qml.ctrl(apply_synthesized_dag, 2), None),
        (lambda: KHKStatePrep(sample_haar_unitary(1, 0)[0], 1), None),
        (lambda: KHKUnitary(sample_haar_unitary(2, 0), [0, 1]), decompose_to_gate_set),
        (apply_qubit_unitary, lambda circuit: decompose_to_gate_set(compile_unitaries(circuit))),
        (apply_qubit_unitary, compile_circuit),
    ],
)
def test_adjoint_method_is_correct_with_rot_from_each_entry_point(apply, wrap):
    actual_circuit = build_qnode_with_rotations(apply, diff_method="adjoint")
    expected = compute_gradient("autograd", build_qnode_with_rotations(apply), [0.3, 0.4])
    actual = compute_gradient(
        "autograd", wrap(actual_circuit) if wrap else actual_circuit, [0.3, 0.4]
    )
    assert np.abs(expected[0]) > 1e-3
    assert np.allclose(actual, expected, atol=1e-9, rtol=0)


def test_adjoint_method_is_correct_with_decomposition_rule():
    expected = compute_gradient(
        "autograd", build_qnode_with_rotations(apply_qubit_unitary), [0.3, 0.4]
    )
    qml.decomposition.enable_graph()
    try:
        rules = {qml.QubitUnitary: decomposition_rule()}
        actual_circuit = build_qnode_with_rotations(apply_qubit_unitary, diff_method="adjoint")
        actual = compute_gradient(
            "autograd", decompose_to_gate_set(actual_circuit, fixed_decomps=rules), [0.3, 0.4]
        )
    finally:
        qml.decomposition.disable_graph()
    assert np.allclose(actual, expected, atol=1e-9, rtol=0)


def test_trainable_special_unitary_keeps_its_gradient():
    circuit = build_qnode(1, lambda theta: qml.SpecialUnitary(theta, [0]))
    compiled = compile_unitaries(circuit)
    point = [0.1, 0.2, 0.3]
    tape = qml.workflow.construct_tape(compiled)(jax.numpy.array(point))
    assert "SpecialUnitary" not in {op.name for op in tape.operations}
    assert np.allclose(
        compute_gradient("jax", compiled, point),
        compute_gradient("jax", circuit, point),
        atol=1e-9,
        rtol=0,
    )


@pytest.mark.parametrize(("n", "is_retained"), [(2, False), (5, True)])
def test_trainable_block_encoding_is_compiled_only_up_to_four_wires(n, is_retained):
    names = set()

    @qml.transform
    def record_names(tape):
        names.update(op.name for op in tape.operations)
        return [tape], lambda results: results[0]

    circuit = build_qnode(n, lambda t: qml.BlockEncode(qml.math.reshape(t, (2, 2)), range(n)))
    point = [0.1, 0.2, 0.4, -0.3]
    expected = compute_gradient("autograd", circuit, point)
    assert np.abs(expected).max() > 1e-3
    assert np.allclose(
        compute_gradient("autograd", record_names(compile_unitaries(circuit)), point),
        expected,
        atol=1e-9,
        rtol=0,
    )
    assert ("BlockEncode" in names) == is_retained


@pytest.mark.parametrize("interface", ["autograd", INTERFACES[-1]])
def test_trainable_state_keeps_its_gradient_on_a_line(interface):
    def build_circuit(op, method, **options):
        @qml.qnode(qml.device("default.qubit"), diff_method=method)
        def measure_state(amplitudes):
            op(amplitudes, [0, 2, 1], normalize=True, **options)
            return qml.expval(qml.X(0) @ qml.Z(1) + qml.X(2))

        return measure_state

    point = np.arange(1.0, 9).tolist()
    actual_circuit = build_circuit(KHKStatePrep, "backprop", gate="cz", coupling=[(0, 1), (1, 2)])
    tape = qml.workflow.construct_tape(actual_circuit := compile_unitaries(actual_circuit))(
        qml.numpy.array(point)
    )
    used_gates = {(op.name, frozenset(op.wires)) for op in tape.operations if len(op.wires) > 1}
    assert used_gates == {("CZ", frozenset([0, 1])), ("CZ", frozenset([1, 2]))}
    expected = compute_gradient("autograd", build_circuit(qml.StatePrep, "backprop"), point)
    assert np.allclose(
        compute_gradient(interface, actual_circuit, point), expected, atol=1e-9, rtol=0
    )


def test_custom_pipeline_is_rejected_for_trainable_matrix():
    pipeline = khk.Pipeline().without(khk.passes.drop_identities)
    with pytest.raises(khk.InputError, match="pipeline cannot run on a trainable"):
        KHKUnitary(qml.numpy.eye(2), [0], pipeline=pipeline).decomposition()
