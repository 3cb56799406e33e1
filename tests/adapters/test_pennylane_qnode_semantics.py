"""Test that compilation preserves a QNode's noise models, gradients, wires and barriers."""

import copy
import pickle
import warnings

import jax
import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import khk_compile as khk
from khk_pennylane import (
    SYC,
    KHKEvolution,
    KHKStatePrep,
    KHKUnitary,
    compile_circuit,
    compile_unitaries,
)
from tests.adapters.test_pennylane import compute_matrix, graph_system  # noqa: F401
from tests.oracles import CNOT, build_line_coupling, compute_distance, sample_haar_unitary

jax.config.update("jax_enable_x64", True)

TRANSFORMS = [compile_unitaries, compile_circuit]
CROT = qml.CRot(0.3, 2.0, 0.5, [0, 1])


def get_operations(circuit, *arguments):
    return qml.workflow.construct_tape(circuit)(*arguments).operations


def apply_ansatz(x):
    qml.RX(x, 0)
    qml.QubitUnitary(sample_haar_unitary(2, 0), [0, 1])
    return qml.expval(qml.Z(0) @ qml.X(1))


def damp_first_wire(op, **_):
    qml.AmplitudeDamping(0.1, op.wires[0])


@pytest.mark.parametrize("x", [0.3, qml.numpy.array(0.3)], ids=["constant", "trainable"])
@pytest.mark.parametrize(
    ("gate", "selector"),
    [
        ("cx", qml.CNOT),
        ("cz", "CZ"),
        ("iswap", qml.ISWAP),
        ("ecr", qml.ECR),
        ("sqrt_iswap", qml.SISWAP),
        ("sqrt_iswap_inv", qml.adjoint(qml.SISWAP([0, 1]))),
        ("syc", SYC),
        ("rzz", qml.IsingZZ),
        (CROT, qml.CRot),
        (sample_haar_unitary(2, 1), qml.QubitUnitary),
    ],
)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_noise_model_matches_every_emitted_gate(transform, gate, selector, x):
    compiled = transform(qml.QNode(apply_ansatz, qml.device("default.mixed")), gate, effort="fast")
    gates = get_operations(compiled, x)
    rot_count = sum(op.name == "Rot" for op in gates)
    pair_count = sum(len(op.wires) == 2 for op in gates)
    assert rot_count > 0 and pair_count > 0
    for condition, expected in [
        (qml.noise.op_eq(qml.Rot), rot_count),
        (qml.noise.op_in(["Rot", "S"]), rot_count),
        (qml.noise.op_eq(selector), pair_count),
    ]:
        # At the default level, add_noise decomposes every Adjoint before it tests the conditions.
        level = 1 if isinstance(selector, qml.ops.Adjoint) else "user"
        noisy = qml.add_noise(compiled, qml.NoiseModel({condition: damp_first_wire}), level=level)
        assert sum(op.name == "AmplitudeDamping" for op in get_operations(noisy, x)) == expected


def test_noise_model_matches_rot_on_a_transformed_device_during_training():
    model = qml.NoiseModel({qml.noise.op_eq(qml.Rot): damp_first_wire})
    device = compile_unitaries(qml.device("default.mixed", 2))
    noiseless = qml.QNode(apply_ansatz, device)
    noisy = qml.QNode(apply_ansatz, qml.add_noise(device, model))
    assert abs(noisy(0.3) - noiseless(0.3)) > 0.01
    assert noisy(qml.numpy.array(0.3)) == pytest.approx(noisy(0.3))


def test_coherent_noise_matches_rot_after_the_decomposition_of_default_qubit():
    model = qml.NoiseModel({qml.noise.op_eq(qml.Rot): qml.noise.partial_wires(qml.RX, 0.2)})
    compiled = compile_unitaries(qml.QNode(apply_ansatz, qml.device("default.qubit")))
    expected = qml.add_noise(compiled, model)(0.3)
    assert abs(expected - compiled(0.3)) > 0.01
    assert qml.add_noise(compiled, model, level="device")(0.3) == pytest.approx(expected)


def test_noise_model_matches_copies_of_a_decomposition():
    for op in KHKUnitary(sample_haar_unitary(2, 0), [0, 1], CROT).decomposition()[:-1]:
        rebound = qml.ops.functions.bind_new_parameters(op, op.data)
        for other in (op, copy.deepcopy(op), pickle.loads(pickle.dumps(op)), rebound):
            assert qml.noise.op_eq(op.name)(other)
            assert not qml.noise.op_eq(qml.RX)(other)


@pytest.mark.parametrize("source", ["decomposition", "subroutine"])
def test_adjoint_method_is_correct_with_three_parameter_native_gate(source):
    def apply_matrix():
        KHKUnitary(sample_haar_unitary(2, 0), [0, 1], CROT)

    def apply_circuit(x, apply):
        qml.RX(x[0], 0)
        apply()
        qml.RY(x[1], 0)
        return qml.expval(qml.Z(0) + qml.X(1))

    x = qml.numpy.array([0.3, 0.4])
    device = qml.device("default.qubit")
    expected = qml.grad(qml.QNode(apply_circuit, device))(x, apply_matrix)
    circuit = qml.QNode(apply_circuit, device, diff_method="adjoint")
    if source == "subroutine":
        actual = qml.grad(circuit)(x, compile_unitaries(apply_matrix))
    else:
        gate_set = {"RX", "RY", "Rot", "CRot", "GlobalPhase"}
        actual = qml.grad(qml.transforms.decompose(circuit, gate_set=gate_set))(x, apply_matrix)
    np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("make_gate", "control_count", "method"),
    [
        (lambda x: qml.RY(x, "t"), 2, "parameter-shift"),
        (lambda x: qml.Rot(x, x, 0.0, "t"), 4, "adjoint"),
        (lambda x: qml.RX(x, "t"), 3, "adjoint"),
        (lambda x: qml.evolve(qml.s_prod(x, qml.Y("t")), 0.4), 1, "parameter-shift"),
    ],
    ids=["RY", "Rot", "RX", "coefficient"],
)
def test_controlled_rotation_keeps_its_gradient_at_zero(make_gate, control_count, method):
    def apply_circuit(x):
        for wire in range(control_count):
            qml.RY(2.5, wire)
        qml.U3(0.7, 0.5, 0.1, "t")
        qml.ctrl(make_gate(x), range(control_count))
        return qml.expval(qml.X("t") + qml.Y(0))

    circuit = qml.QNode(apply_circuit, qml.device("default.qubit"), diff_method=method)
    expected = (circuit(1e-5) - circuit(-1e-5)) / 2e-5
    assert abs(expected) > 0.01
    actual = qml.grad(compile_circuit(circuit, effort="fast"))(qml.numpy.array(0.0))
    assert actual == pytest.approx(expected, abs=1e-8)


def test_exponent_gradient_is_preserved_or_rejected():
    @qml.qnode(qml.device("default.qubit"))
    def circuit(z, base):
        qml.pow(base(), z)
        return qml.expval(qml.Z(0))

    compiled = compile_circuit(circuit, effort="fast")
    actual = qml.grad(compiled)(qml.numpy.array(1.0), lambda: qml.IsingXX(0.4, [0, 1]))
    assert actual == pytest.approx(-0.4 * np.sin(0.4))
    with pytest.raises(khk.InputError, match="SWAP"):
        qml.grad(compiled)(qml.numpy.array(1.0), lambda: qml.SWAP([0, 1]))


@pytest.mark.parametrize(
    ("op", "message"),
    [
        (
            qml.evolve(qml.dot(qml.numpy.ones(2) / 2, [qml.prod(*map(qml.Z, range(5))), qml.X(0)])),
            "Evolution has trainable terms",
        ),
        (qml.exp(qml.X(0) @ qml.X(1), qml.numpy.array(0.0)), "exponent of Exp must be imaginary"),
        (qml.exp(qml.X(0) + qml.X(1), qml.numpy.array(0.0)), "exponent of Exp must be imaginary"),
        (qml.exp(qml.X(0) + qml.Z(0), 0.5), "Exp: the matrix is not unitary"),
    ],
)
def test_unsupported_exponential_is_rejected_by_name(op, message):
    with pytest.raises(khk.InputError, match=message):
        compile_circuit(qml.tape.QuantumScript([op]))


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_gradient_transform_differentiates_a_jax_matrix(transform):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(x):
        qml.QubitUnitary(sample_haar_unitary(1, 0) @ qml.RX.compute_matrix(x), 0)
        qml.QubitUnitary(sample_haar_unitary(2, 1), [0, 1])
        return qml.expval(qml.Z(0))

    expected = (circuit(0.3 + 1e-5) - circuit(0.3 - 1e-5)) / 2e-5
    actual = qml.gradients.param_shift(transform(circuit))(jax.numpy.array(0.3))
    assert actual == pytest.approx(expected, abs=1e-8)


def test_constant_jax_matrix_is_compiled_from_its_value():
    tape = qml.tape.QuantumScript([qml.QubitUnitary(jax.numpy.array(CNOT), [0, 1])])
    assert sum(op.name == "CNOT" for op in compile_unitaries(tape)[0][0].operations) == 1


class UnitaryTemplate(qml.operation.Operation):
    """A user's template, with a matrix in its decomposition."""

    @staticmethod
    def compute_decomposition(wires):
        return [qml.QubitUnitary(sample_haar_unitary(2, 0), wires)]


class OpaqueMarker(qml.operation.Operation):
    """A user's instruction, with no matrix and no decomposition."""


class HiddenAngle(qml.operation.Operation):
    """A user's gate whose angle is neither in its data nor in its hyperparameters."""

    def __init__(self, angle, wires):
        self.angle = angle
        super().__init__(wires=wires)

    def matrix(self, wire_order=None):
        return qml.IsingXX.compute_matrix(self.angle)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_matrix_in_a_user_template_is_compiled(transform):
    (tape,), _ = transform(
        qml.tape.QuantumScript([qml.adjoint(UnitaryTemplate(wires=[0, 1]))]), "cz"
    )
    assert {op.name for op in tape.operations} == {"Rot", "CZ", "GlobalPhase"}
    assert (
        compute_distance(
            compute_matrix(tape.operations, [0, 1]), sample_haar_unitary(2, 0).conj().T
        )
        < 1e-10
    )


def test_unknown_operation_keeps_its_position_or_is_rejected_by_name():
    tape = qml.tape.QuantumScript([qml.X(0), OpaqueMarker(wires=0), qml.X(0)])
    assert compile_unitaries(tape)[0][0].operations == tape.operations
    with pytest.raises(khk.InputError, match="OpaqueMarker"):
        compile_circuit(tape)
    with pytest.raises(khk.InputError, match="HiddenAngle"):
        qml.grad(lambda x: compile_circuit(qml.tape.QuantumScript([HiddenAngle(x, [0, 1])])))(
            qml.numpy.array(0.3)
        )


FLOAT32_ANGLES = np.array([0.3, 1.1, -0.7], np.float32)
COMPLEX64_UNITARY = sample_haar_unitary(2, 0).astype(np.complex64)


@pytest.mark.parametrize(
    "array", [np.asarray, qml.numpy.array, pytest.param(jax.numpy.array, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_single_precision_input_compiles_without_warning(transform, array):
    def make_operations(x, u):
        return [
            KHKStatePrep(u[0], [0, 1]),
            qml.RX(x[0], 0),
            qml.U3(*x, 1),
            qml.CRot(*x, [0, 2]),
            qml.ctrl(qml.RY(x[0], 2), [0, 1]),
            qml.PauliRot(x[1], "XY", [1, 2]),
            qml.GlobalPhase(x[2]),
            qml.QubitUnitary(u, [2, 0]),
            qml.evolve(qml.dot(list(FLOAT32_ANGLES[:2]), [qml.X(0), qml.Z(0) @ qml.Z(1)]), x[2]),
            qml.TrotterProduct(qml.dot(x[:2], [qml.X(0), qml.Z(0) @ qml.Z(1)]), x[2]),
        ]

    tape = qml.tape.QuantumScript(
        make_operations(array(FLOAT32_ANGLES), array(COMPLEX64_UNITARY)), [qml.state()]
    )
    reference = tape.copy(
        operations=make_operations(FLOAT32_ANGLES.astype(float), sample_haar_unitary(2, 0))
    )
    with warnings.catch_warnings(action="error", category=khk.RoundedInputWarning):
        (compiled,), _ = transform(tape, effort="fast")
    device = qml.device("default.qubit", 3)
    np.testing.assert_allclose(*qml.execute([compiled, reference], device, "backprop"), atol=5e-6)


def test_single_precision_angle_adds_no_gates():
    def count_cnots(x):
        tape = qml.tape.QuantumScript([qml.CRot(*x, [0, 1]), qml.ctrl(qml.U3(*x, 2), [0, 1])])
        return sum(op.name == "CNOT" for op in compile_circuit(tape, effort="fast")[0][0])

    assert count_cnots(FLOAT32_ANGLES) == count_cnots(FLOAT32_ANGLES.astype(float))


def test_single_precision_native_gate_gives_accurate_circuit():
    gates = KHKUnitary(
        sample_haar_unitary(2, 0), [0, 1], qml.IsingXX(np.float32(1.2), [0, 1])
    ).decomposition()
    assert compute_distance(compute_matrix(gates, [0, 1]), sample_haar_unitary(2, 0)) < 1e-10


@pytest.mark.parametrize("kind", ["constant", "batch", "trainable", "state"])
@pytest.mark.parametrize("transform", [*TRANSFORMS, None])
def test_directed_coupling_is_honoured(transform, kind):
    wires = ["a", "b"]
    u = {
        "batch": np.array([sample_haar_unitary(2, 0), sample_haar_unitary(2, 1)]),
        "trainable": qml.numpy.array(sample_haar_unitary(2, 0)),
    }
    data = (
        sample_haar_unitary(2, 0)[0] if kind == "state" else u.get(kind, sample_haar_unitary(2, 0))
    )
    operator = KHKStatePrep if kind == "state" else KHKUnitary
    for edge in (("a", "b"), ("b", "a")):
        options = {"coupling": nx.DiGraph([edge]), "effort": "fast"}
        if transform is None:
            gates = pickle.loads(pickle.dumps(operator(data, wires, **options))).decomposition()
        else:
            tape = qml.tape.QuantumScript([operator(data, wires)])
            gates = transform(tape, **options)[0][0].operations
        assert {tuple(op.wires) for op in gates if op.name == "CNOT"} == {edge}
        actual = compute_matrix(gates, wires)
        assert np.allclose(actual[:, 0] if kind == "state" else actual, data, atol=1e-9, rtol=0)


def test_direction_is_part_of_the_cache_key():
    tape = qml.tape.QuantumScript([qml.CNOT([0, 1])])
    for coupling, expected in (([(1, 0)], [0, 1]), (nx.DiGraph([(1, 0)]), [1, 0])):
        gates = compile_circuit(tape, coupling=coupling)[0][0].operations
        assert [op.wires.tolist() for op in gates if op.name == "CNOT"] == [expected]


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit"])
@pytest.mark.parametrize("wires", [[0, 2], [1, 0]])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_borrowed_wire_does_not_widen_a_result(transform, wires, device):
    @qml.qnode(qml.device(device))
    def circuit():
        qml.QubitUnitary(sample_haar_unitary(2, 0), wires)
        return qml.state(), qml.probs()

    borrowed = 3 - sum(wires)
    compiled = transform(circuit, coupling=[(wire, borrowed) for wire in wires], effort="fast")
    assert any(borrowed in op.wires for op in get_operations(compiled))
    for actual, expected in zip(compiled(), circuit(), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed"])
@pytest.mark.parametrize(
    ("wire_count", "coupling"),
    [
        (5, build_line_coupling(5)[::-1]),
        (6, [(0, 1), (3, 4), (4, 5), (1, 3), (1, 2)]),
        (4, [(0, 3), (3, 1), (3, 2)]),
    ],
)
def test_placement_leaves_wires_for_deferred_measurements(wire_count, coupling, device):
    @qml.qnode(qml.device(device, wires=wire_count))
    def circuit():
        qml.RY(1.0, 0)
        qml.CNOT([0, 2])
        outcome = qml.measure(2, reset=True)
        qml.cond(outcome, qml.RX)(0.4, 1)
        qml.CNOT([0, 1])
        return qml.probs([0, 1, 2]), qml.expval(outcome)

    compiled = compile_circuit(circuit, coupling=coupling, effort="fast")
    np.testing.assert_allclose(np.hstack(compiled()), np.hstack(circuit()), atol=1e-9)


@pytest.mark.parametrize("wires", [None, 3])
@pytest.mark.parametrize("coupling", [None, build_line_coupling(3)])
@pytest.mark.parametrize("measure", [qml.state, qml.probs])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_allocated_wire_is_placed(transform, measure, coupling, wires):
    @qml.qnode(qml.device("default.qubit", wires))
    def circuit():
        qml.H(0)
        qml.H(1)
        for angle in (0.3, 0.8):
            with qml.allocate(1, restored=True) as (wire,):
                qml.CNOT([0, wire])
                qml.QubitUnitary(qml.CRY.compute_matrix(angle), [wire, 1])
                qml.CNOT([0, wire])
        return measure()

    compiled = transform(circuit, coupling=coupling, effort="fast")
    np.testing.assert_allclose(compiled(), circuit(), atol=1e-9)


@pytest.mark.usefixtures("graph_system")
@pytest.mark.parametrize("time", [0.3, qml.numpy.array(0.3)])
def test_evolution_has_a_rule_for_the_graph_system(time):
    hamiltonian = qml.X(0) @ qml.Z(1) + qml.Z(0)
    tape = qml.tape.QuantumScript([qml.adjoint(KHKEvolution(hamiltonian, time, gate="cz"))])
    with warnings.catch_warnings(action="error"):
        (decomposed,), _ = qml.transforms.decompose(tape, gate_set={"Rot", "CZ", "GlobalPhase"})
    expected = qml.evolve(hamiltonian, -0.3).matrix()
    assert compute_distance(compute_matrix(decomposed.operations, [0, 1]), expected) < 1e-10


def apply_layer():
    qml.RY(0.4, 0)
    qml.CNOT([0, 1])


@pytest.mark.parametrize("from_zero", [False, True])
@pytest.mark.parametrize("form", ["flat", "adjoint", "product"])
def test_barriers_prevent_echo_cancellation(form, from_zero):
    def apply_half():
        apply_layer()
        qml.Barrier([0, 1])

    def apply_echo():
        apply_half()
        qml.adjoint(apply_layer)()

    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        {"flat": apply_echo, "adjoint": qml.adjoint(apply_echo), "product": qml.prod(apply_echo)}[
            form
        ]()
        return qml.probs([0, 1])

    compiled = compile_circuit(circuit, "cz", from_zero=from_zero, effort="fast")
    names = [op.name for op in get_operations(compiled) if op.name in ("CZ", "Barrier")]
    assert names == ["CZ", "Barrier", "CZ"]
    np.testing.assert_allclose(compiled(), [1, 0, 0, 0], atol=1e-10)


def test_benchmarking_sequence_keeps_its_swaps():
    element = [qml.SWAP([0, 1]), qml.Barrier([0, 1])]
    tape = qml.tape.QuantumScript(element * 2, [qml.probs([0, 1])])
    pipeline = khk.Pipeline().without(khk.passes.absorb_swaps)
    (compiled,), _ = compile_circuit(tape, "cz", pipeline=pipeline, effort="fast")
    names = [op.name for op in compiled.operations if op.name in ("CZ", "Barrier")]
    assert names == ["CZ", "CZ", "CZ", "Barrier"] * 2


def test_zero_noise_extrapolation_works_after_compilation():
    circuit = qml.QNode(apply_ansatz, qml.device("default.mixed", 2))
    compiled = compile_circuit(circuit, "cz", effort="fast")
    condition = qml.noise.op_in([qml.Rot, qml.CZ])
    model = qml.NoiseModel({condition: lambda op, **_: qml.DepolarizingChannel(0.002, op.wires[0])})
    scales = [1, 3, 5]
    noisy = [qml.add_noise(qml.noise.fold_global(compiled, scale), model) for scale in scales]
    counts = [sum(op.name == "DepolarizingChannel" for op in get_operations(n, 0.3)) for n in noisy]
    assert counts == [counts[0] * scale for scale in scales]
    values = [qnode(0.3) for qnode in noisy]
    extrapolated = qml.noise.richardson_extrapolate(scales, values)
    assert abs(extrapolated - circuit(0.3)) < abs(values[0] - circuit(0.3)) / 10


@pytest.mark.parametrize(("gate_error", "angle", "count"), [(0.01, 0.1, 15), (0.5, np.pi / 8, 8)])
def test_gate_error_does_not_drop_small_rotations_that_add_up(gate_error, angle, count):
    weak_rzz = qml.IsingZZ.compute_matrix(angle)
    tape = qml.tape.QuantumScript([qml.QubitUnitary(weak_rzz, [0, 1]) for _ in range(count)])
    (compiled,), _ = compile_unitaries(tape, "cz", gate_error=gate_error, effort="fast")
    actual = qml.matrix(compiled, wire_order=[0, 1])
    fidelity = abs(np.vdot(actual, np.linalg.matrix_power(weak_rzz, count)) / 4) ** 2
    assert fidelity >= (1 - gate_error) ** (2 * count)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_wires_in_adds_noise_only_to_gates(transform):
    @qml.qnode(qml.device("default.mixed", 2))
    def circuit():
        qml.QubitUnitary(np.exp(0.3j) * qml.X.compute_matrix(), 1)
        qml.QubitUnitary(np.exp(0.4j) * np.eye(2), 0)
        return qml.probs([0, 1])

    model = qml.NoiseModel({qml.noise.wires_in([0]): lambda op, **_: qml.BitFlip(0.2, 0)})
    noisy = qml.add_noise(transform(circuit, "cz"), model)
    np.testing.assert_allclose(noisy(), [0, 1, 0, 0], atol=1e-12)
