"""Test matrices and states: wire order, shared limits, native gates and program capture."""

import copy
import pickle
import warnings
from functools import reduce

import jax
import numpy as np
import pennylane as qml
import pytest
import scipy.sparse

import khk_compile as khk
from khk_pennylane import (
    SYC,
    KHKStatePrep,
    KHKUnitary,
    compile_unitaries,
    decomposition_rule,
    to_operations,
)
from tests.adapters.test_pennylane import compute_matrix, count_two_qubit_gates, graph_system  # noqa: F401
from tests.oracles import CNOT, SWAP, compute_distance, sample_haar_unitary

jax.config.update("jax_enable_x64", True)

I2 = np.eye(2)
X = np.eye(2)[::-1]
GATE_SET = {"Rot", "CNOT", "GlobalPhase"}


def compile_operations(operations, **options):
    return compile_unitaries(qml.tape.QuantumScript(operations), **options)[0][0].operations


def get_names(operations):
    return {op.name for op in operations}


def simulate_state(device, apply, wrap=lambda circuit: circuit):
    """Return the state after `apply`, on a `device` that is created without `wires=`."""

    @qml.qnode(qml.device(device))
    def circuit():
        apply()
        return qml.state()

    return wrap(circuit)()


def decompose_to_gate_set(circuit):
    return qml.transforms.decompose(circuit, gate_set=GATE_SET)


def decompose_with_rule(circuit):
    rules = {qml.QubitUnitary: decomposition_rule()}
    return qml.transforms.decompose(circuit, gate_set=GATE_SET, fixed_decomps=rules)


WIRE_ORDER_CASES = [
    (np.kron(I2, X), ["a", "b"]),
    (np.kron(X, I2), [0, 1]),
    (np.eye(4), ["a", "b"]),
    (SWAP @ CNOT @ SWAP @ np.kron(I2, sample_haar_unitary(1, 0)), ["b", "a"]),
    (reduce(np.kron, [sample_haar_unitary(1, 0), I2, sample_haar_unitary(1, 1)]), [7, "x", 2]),
    (np.kron(I2, sample_haar_unitary(2, 0)), [2, 0, 5]),
]


@pytest.mark.parametrize(("u", "wires"), WIRE_ORDER_CASES)
@pytest.mark.parametrize(
    ("device", "apply", "wrap"),
    [
        ("default.qubit", qml.QubitUnitary, compile_unitaries),
        ("lightning.qubit", qml.QubitUnitary, compile_unitaries),
        ("lightning.qubit", KHKUnitary, lambda circuit: circuit),
        ("default.qubit", KHKUnitary, decompose_to_gate_set),
        ("default.qubit", lambda u, w: to_operations(khk.synthesize(u), w), lambda c: c),
        ("default.qubit", lambda u, w: KHKStatePrep(u[:, 0], w), decompose_to_gate_set),
        ("default.qubit", lambda u, w: qml.StatePrep(u[:, 0], w), compile_unitaries),
    ],
)
def test_wires_keep_their_order(u, wires, device, apply, wrap):
    assert compute_distance(simulate_state(device, lambda: apply(u, wires), wrap), u[:, 0]) < 1e-12


@pytest.mark.usefixtures("graph_system")
@pytest.mark.parametrize(("u", "wires"), WIRE_ORDER_CASES)
def test_wires_keep_their_order_under_the_rule(u, wires):
    state = simulate_state("default.qubit", lambda: qml.QubitUnitary(u, wires), decompose_with_rule)
    assert compute_distance(state, u[:, 0]) < 1e-12


@pytest.mark.parametrize(
    "apply",
    [
        lambda: qml.QubitUnitary(
            np.array([np.kron(I2, X), np.kron(I2, sample_haar_unitary(1, 0))]), ["a", "b"]
        ),
        lambda: qml.prod(
            qml.X("a"), qml.QubitUnitary(np.kron(I2, sample_haar_unitary(1, 0)), ["b", "c"])
        ),
        lambda: qml.ctrl(qml.QubitUnitary(sample_haar_unitary(1, 0), "a"), "b", control_values=[0]),
        lambda: (qml.QubitUnitary(np.kron(X, I2), ["a", "b"]), qml.Hadamard("c"), qml.S("b")),
    ],
)
def test_wires_keep_their_order_in_batches_and_products(apply):
    actual, expected = (
        simulate_state("default.qubit", apply, compile_unitaries),
        simulate_state("default.qubit", apply),
    )
    assert actual.shape == expected.shape
    assert np.allclose(actual, expected, atol=1e-12, rtol=0)


def test_borrowed_wire_keeps_its_index_in_wire_order():
    def apply():
        qml.QubitUnitary(sample_haar_unitary(2, 0), ["a", "d"])
        qml.QubitUnitary(sample_haar_unitary(1, 0), "c")
        qml.QubitUnitary(sample_haar_unitary(1, 1), "b")

    wrap = compile_unitaries(coupling=[("a", "b"), ("b", "c"), ("c", "d")])
    assert (
        compute_distance(
            simulate_state("default.qubit", apply, wrap), simulate_state("default.qubit", apply)
        )
        < 1e-12
    )


def test_no_idle_gate_is_added_on_a_wire_in_use():
    assert len(compile_operations([qml.X(0), qml.X(1), qml.QubitUnitary(np.eye(4), [1, 0])])) == 2


@pytest.mark.parametrize(("n", "angle", "options"), [(2, 3e-3, {"atol": 1e-2}), (5, 8e-12, {})])
def test_atol_applies_to_entire_tape(n, angle, options):
    u = np.diag(np.exp(1j * angle * (np.arange(2**n) % 4 == 3)))
    gates = compile_operations([qml.QubitUnitary(u, range(n))] * 40, effort="fast", **options)
    error = compute_distance(compute_matrix(gates, range(n)), np.linalg.matrix_power(u, 40))
    assert error <= options.get("atol", 1e-10)
    assert not count_two_qubit_gates(
        compile_operations([qml.QubitUnitary(u, range(n))], effort="fast", **options)
    )


def test_time_limit_applies_to_entire_tape():
    deadlines = set()

    def record_deadline(dag, options):
        deadlines.add(options.deadline)
        return dag

    pipeline = khk.Pipeline(lowering=[*khk.Pipeline().lowering, record_deadline])
    operations = [qml.QubitUnitary(sample_haar_unitary(2, seed), [0, 1]) for seed in range(3)]
    compile_operations(operations, time_limit=100, pipeline=pipeline)
    assert len(deadlines) == 1


ENCODED_MATRIX = np.array([[0.1, 0.2], [0.3, -0.4]])


@pytest.mark.parametrize(
    ("op", "max_count"),
    [
        (qml.BlockEncode(ENCODED_MATRIX, ["a", "b"]), 3),
        (qml.BlockEncode(scipy.sparse.csr_matrix(ENCODED_MATRIX), ["a", "b"]), 3),
        (qml.BlockEncode([[0.1, 0.2, 0.3]], ["a", "b"]), 3),
        (qml.adjoint(qml.BlockEncode(ENCODED_MATRIX, ["a", "b"])), 3),
        (qml.SpecialUnitary(np.linspace(-1, 1, 15), ["a", "b"]), 3),
        (qml.ctrl(qml.SpecialUnitary(np.array([0.1, 0.2, 0.3]), ["a"]), "b"), 2),
        (qml.qsvt(ENCODED_MATRIX, [0, -1.5, 0, 2.5], ["a", "b"], block_encoding="embedding"), 3),
        (qml.QSVT(qml.BlockEncode([[0.1, 0.2, 0.3]], [0, 1]), [qml.RZ(0.3, 2)] * 4), 9),
    ],
)
def test_matrix_defined_operators_are_compiled(op, max_count):
    gates = compile_operations([op], gate="cz")
    assert get_names(gates) <= {"Rot", "CZ", "GlobalPhase", "RZ"}
    assert count_two_qubit_gates(gates).total() <= max_count
    assert compute_distance(compute_matrix(gates, op.wires), compute_matrix([op], op.wires)) < 1e-10


@pytest.fixture
def capture():
    qml.capture.enable()
    yield
    qml.capture.disable()


@pytest.mark.usefixtures("capture")
@pytest.mark.parametrize(
    ("apply", "wrap"),
    [
        (lambda: KHKUnitary(sample_haar_unitary(2, 0), [0, 1], "cz"), lambda f: f),
        (
            lambda: KHKUnitary(
                U=sample_haar_unitary(2, 0), wires=[0, 1], gate=qml.CZ, coupling=[(0, 1)]
            ),
            lambda f: f,
        ),
        (lambda: KHKStatePrep(sample_haar_unitary(2, 0)[:, 0], [0, 1], "cz"), lambda f: f),
        (
            lambda: qml.QubitUnitary(sample_haar_unitary(2, 0), [0, 1]),
            lambda f: compile_unitaries(f, "cz"),
        ),
    ],
)
def test_positional_gate_argument_works_under_program_capture(apply, wrap):
    def program():
        apply()

    captured = jax.make_jaxpr(qml.capture.expand_plxpr_transforms(wrap(program)))()
    tape = qml.tape.plxpr_to_tape(captured.jaxpr, captured.consts)
    with qml.capture.pause():
        gates = compile_operations(tape.operations)
        assert set(count_two_qubit_gates(gates)) == {"CZ"}
        assert (
            compute_distance(compute_matrix(gates, [0, 1])[:, 0], sample_haar_unitary(2, 0)[:, 0])
            < 1e-10
        )


@pytest.mark.usefixtures("graph_system")
@pytest.mark.parametrize("gate", ["SYC", "CNOT"])
@pytest.mark.parametrize("variant", ["operator", "rule", "adjoint", "state"])
def test_graph_system_decomposes_with_syc(gate, variant):
    op = {
        "operator": KHKUnitary(sample_haar_unitary(2, 0), [0, 1], gate="syc"),
        "rule": qml.QubitUnitary(sample_haar_unitary(2, 0), [0, 1]),
        "adjoint": qml.adjoint(KHKUnitary(sample_haar_unitary(2, 0).conj().T, [0, 1], gate=SYC)),
        "state": KHKStatePrep(sample_haar_unitary(2, 0)[:, 0], [0, 1], gate="syc"),
    }[variant]
    with warnings.catch_warnings(action="error"):
        (tape,), _ = qml.transforms.decompose(
            qml.tape.QuantumScript([op]),
            gate_set={"Rot", "GlobalPhase", gate},
            fixed_decomps={qml.QubitUnitary: decomposition_rule("syc")},
        )
    assert get_names(tape.operations) == {"Rot", "GlobalPhase", gate}
    assert (
        compute_distance(
            compute_matrix(tape.operations, [0, 1])[:, 0], sample_haar_unitary(2, 0)[:, 0]
        )
        < 1e-10
    )


def test_id_is_preserved_without_warning():
    with warnings.catch_warnings(action="error"):
        op = KHKUnitary(X, [0], id="custom_id")
        assert op.decomposition()
    with warnings.catch_warnings(action="ignore"):  # PennyLane warns of drawing any id
        assert "custom_id" in op.label()


@pytest.mark.parametrize(
    ("gate", "name"),
    [
        ("iswap", "ISWAP"),
        ("ecr", "ECR"),
        ("rzz", "IsingZZ"),
        (qml.ECR, "ECR"),
        (qml.IsingZZ, "IsingZZ"),
        (qml.CY(["y", "x"]), "CY"),
        (qml.IsingXX(np.pi / 2, [0, 1]), "IsingXX"),
        (qml.adjoint(qml.ISWAP([0, 1])), "Adjoint(ISWAP)"),
        (sample_haar_unitary(2, 5), "QubitUnitary"),
    ],
)
def test_decomposition_emits_requested_gate(gate, name):
    op = pickle.loads(
        pickle.dumps(copy.deepcopy(KHKUnitary(sample_haar_unitary(2, 0), ["b", "a"], gate=gate)))
    )
    for u, gates in (
        (sample_haar_unitary(2, 0), op.decomposition()),
        (
            batch := np.array([sample_haar_unitary(2, 0), CNOT]),
            KHKUnitary(batch, ["b", "a"], gate).decomposition(),
        ),
    ):
        assert set(count_two_qubit_gates(gates)) == {name}
        assert np.abs(compute_matrix(gates, ["b", "a"]) - u).max() < 1e-10
        if isinstance(gate, qml.operation.Operator):
            assert all(g.data == gate.data for g in gates if g.name == name)


def test_gate_option_created_in_qnode_is_not_queued():
    def apply():
        KHKUnitary(sample_haar_unitary(2, 0), [0, 1], gate=qml.IsingXX(np.pi / 2, [0, 1]))

    assert (
        compute_distance(simulate_state("lightning.qubit", apply), sample_haar_unitary(2, 0)[:, 0])
        < 1e-10
    )


@pytest.mark.parametrize(
    "u", [sample_haar_unitary(3, 0), np.array([sample_haar_unitary(3, 0), np.eye(8)])]
)
def test_per_pair_gates_keep_wires_and_directions_after_map_wires(u):
    op = KHKUnitary(u, ["a", "b", "c"], gate={("c", "a"): qml.ECR, ("c", "b"): "iswap"})
    gates = op.map_wires({"a": 0}).decomposition()
    used_gates = {(gate.name, *gate.wires) for gate in gates if len(gate.wires) > 1}
    assert used_gates == {("ECR", "c", 0), ("ISWAP", "c", "b")}
    assert np.abs(compute_matrix(gates, [0, "b", "c"]) - u).max() < 1e-10


@pytest.mark.parametrize("errors", [0.05, {("a", "b"): 0.05}])
def test_gate_error_trades_accuracy_for_gates(errors):
    u = qml.IsingZZ.compute_matrix(0.02) @ np.kron(X, sample_haar_unitary(1, 0))
    operations = [qml.QubitUnitary(u, ["a", "b"])] * 2
    assert not count_two_qubit_gates(compile_operations(operations, gate_error=errors))
    assert not count_two_qubit_gates(KHKUnitary(u, ["a", "b"], gate_error=errors).decomposition())
    assert count_two_qubit_gates(compile_operations(operations, gate_error=errors, atol=1e-6)) == {
        "CNOT": 4
    }


@pytest.mark.parametrize(
    "run",
    [
        lambda **options: KHKUnitary(sample_haar_unitary(2, 0), [0, 1], **options).decomposition(),
        lambda **options: KHKUnitary(
            [sample_haar_unitary(3, 0), sample_haar_unitary(3, 1)], range(3), **options
        ).decomposition(),
        lambda **options: KHKStatePrep(
            sample_haar_unitary(2, 0)[0], [0, 1], **options
        ).decomposition(),
        lambda **options: compile_operations(
            [qml.QubitUnitary(sample_haar_unitary(2, 0), [0, 1])], **options
        ),
    ],
)
def test_every_entry_point_runs_a_pipeline(run):
    def corrupt_phase(dag, options):
        return dag.with_phase(dag.phase + 1)

    assert run(pipeline=khk.Pipeline()) == run()
    with pytest.raises(khk.AccuracyError):
        run(pipeline=khk.Pipeline(lowering=[*khk.Pipeline().lowering, corrupt_phase]))


def test_batch_without_rotations_keeps_batch_size_when_phase_is_dropped():
    tape = qml.tape.QuantumScript([KHKUnitary(np.array([CNOT] * 3), [0, 1])])
    assert qml.transforms.decompose(tape, gate_set={"Rot", "CNOT"})[0][0].batch_size == 3


def test_sweep_batch_keeps_structure_and_generic_batch_uses_brickwork():
    sweep = np.array([qml.MultiRZ.compute_matrix(angle, 4) for angle in (0.3, 0.5, 1.1)])
    for batch, count in (
        (sweep, 6),
        (np.array([sample_haar_unitary(3, 0), sample_haar_unitary(3, 1)]), 14),
    ):
        wires = range(len(batch[0]).bit_length() - 1)
        gates = KHKUnitary(batch, wires).decomposition()
        assert count_two_qubit_gates(gates) == {"CNOT": count}
        assert np.abs(compute_matrix(gates, wires) - batch).max() < 1e-10


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit"])
@pytest.mark.parametrize("wrap", [lambda circuit: circuit, compile_unitaries])
@pytest.mark.parametrize("is_first", [True, False])
def test_khk_state_prep_gives_correct_probabilities_on_devices(device, wrap, is_first):
    @qml.qnode(qml.device(device, wires=["x", "b", "a"]))
    def circuit():
        if not is_first:
            qml.Z("x")
        KHKStatePrep(sample_haar_unitary(2, 0)[0], ["b", "a"], gate="sqrt_iswap")
        return qml.probs(["b", "a"])

    assert np.allclose(
        wrap(circuit)(), np.abs(sample_haar_unitary(2, 0)[0]) ** 2, atol=1e-10, rtol=0
    )


def test_khk_state_prep_passes_assert_valid():
    qml.ops.functions.assert_valid(
        KHKStatePrep(sample_haar_unitary(2, 0)[0], [0, 1], "cz"), skip_differentiation=True
    )


@pytest.mark.parametrize(
    "kind", [qml.StatePrep, qml.AmplitudeEmbedding, qml.MottonenStatePreparation]
)
def test_builtin_state_preparation_is_compiled_only_on_unused_wires(kind):
    state = sample_haar_unitary(4, 0)[0]
    on_unused_wires = kind(state, [3, 1, 2, 0])
    on_used_wire = kind(sample_haar_unitary(1, 0)[0], [0])
    _, *gates, last = compile_operations([qml.X("other"), on_unused_wires, on_used_wire], gate="cz")
    assert last is on_used_wire
    assert get_names(gates) == {"Rot", "CZ", "GlobalPhase"}
    assert count_two_qubit_gates(gates)["CZ"] <= 8
    assert compute_distance(compute_matrix(gates, on_unused_wires.wires)[:, 0], state) < 1e-10


@pytest.mark.parametrize("coupling", [None, [(0, 2), (2, 1)]])
@pytest.mark.parametrize("second_state", [sample_haar_unitary(3, 1)[0], np.eye(8)[5]])
def test_batch_of_states_shares_one_circuit(coupling, second_state):
    batch = np.array([sample_haar_unitary(3, 0)[0], second_state])
    gates = KHKStatePrep(batch, range(3), gate="cz", coupling=coupling).decomposition()
    assert count_two_qubit_gates(gates)["CZ"] <= (4 if coupling is None else 7)
    assert not coupling or all(2 in gate.wires for gate in gates if gate.name == "CZ")
    assert np.abs(compute_matrix(gates, range(3))[..., 0] - batch).max() < 1e-10


def test_padded_and_sparse_states_decompose_correctly():
    sparse = scipy.sparse.csr_matrix([[0.6, 0, 0.8, 0]])
    for op in (KHKStatePrep([3, 0, 4], [0, 1], pad_with=0), KHKStatePrep(sparse, [0, 1])):
        assert (
            compute_distance(compute_matrix(op.decomposition(), [0, 1])[:, 0], [0.6, 0, 0.8, 0])
            < 1e-12
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KHKStatePrep([1, 1], [0]), "normalize=True"),
        (lambda: KHKStatePrep([0, 0], [0], normalize=True), "not normalised"),
        (lambda: KHKStatePrep([1, 0, 0], [0, 1]), "pad_with"),
        (lambda: KHKUnitary([X, 2 * X], [0]).decomposition(), "member 1"),
        (lambda: KHKUnitary(CNOT, [0, 1], gate=qml.SWAP), "does not entangle"),
        (lambda: KHKUnitary(CNOT, [0, 1], gate=qml.IsingXX), "pass an instance"),
        (lambda: KHKUnitary(CNOT, [0, 1], gate=qml.Toffoli([0, 1, 2])), "two wires"),
        (lambda: KHKUnitary(CNOT, [0, 1], qml.CRX(qml.numpy.array(1.0), [0, 1])), "trainable"),
        (lambda: KHKUnitary(CNOT, [0, 1], gate={"abc": "cx"}), "pairs of wires"),
        (lambda: KHKUnitary(CNOT, [0, 1], gate_error=1), r"\[0, 1\)"),
        (lambda: KHKUnitary(CNOT, [0, 1], pipeline=[]), "must be a Pipeline"),
        (lambda: decomposition_rule(sample_haar_unitary(2, 0)), "named operator"),
    ],
)
def test_invalid_input_raises_input_error(call, message):
    with pytest.raises(khk.InputError, match=message):
        call()
