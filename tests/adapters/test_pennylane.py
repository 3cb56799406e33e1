"""Test `KHKUnitary`, `compile_unitaries`, `decomposition_rule` and `to_operations`."""

import copy
import pickle
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse

import khk_compile as khk
from khk_pennylane import KHKUnitary, compile_unitaries, decomposition_rule, to_operations
from tests.oracles import GATE_NAMES, TOFFOLI, compute_distance, sample_haar_unitary

OPERATOR_NAMES = dict(
    zip(GATE_NAMES, ["CNOT", "CZ", "SISWAP", "Adjoint(SISWAP)", "SYC"], strict=True)
)
LABELS = ["b", 3, "a", 0, ("x", 1)]


def compute_matrix(operations, wires):
    return qml.matrix(qml.tape.QuantumScript(operations), wire_order=wires)


def decompose_recursively(op):
    """Return the native gates of `op`, by decomposing it recursively."""
    if op.name in ("Rot", "GlobalPhase", *OPERATOR_NAMES.values()) or not op.has_decomposition:
        return [op]
    return [gate for part in op.decomposition() for gate in decompose_recursively(part)]


def count_two_qubit_gates(operations):
    return Counter(op.name for op in operations if len(op.wires) > 1)


@pytest.fixture
def graph_system():
    qml.decomposition.enable_graph()
    yield
    qml.decomposition.disable_graph()


@pytest.mark.parametrize(("gate", "n"), [*product(GATE_NAMES, [1, 2, 3]), ("cx", 5)])
def test_to_operations_accepts_any_wire_labels(gate, n):
    operations = to_operations(
        khk.synthesize(sample_haar_unitary(n, 0), gate, effort="fast"), LABELS[:n]
    )
    assert {op.name for op in operations} <= {"Rot", "GlobalPhase", OPERATOR_NAMES[gate]}
    assert (
        compute_distance(compute_matrix(operations, LABELS[:n]), sample_haar_unitary(n, 0)) < 1e-12
    )


def test_syc_decomposition_matches_its_matrix():
    (syc,) = to_operations(khk.FactorDAG(2, [khk.TwoQubitGate((0, 1), "syc")]), [0, 1])
    assert compute_distance(compute_matrix(syc.decomposition(), [0, 1]), syc.matrix()) < 1e-14


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (1, {}),
        (2, {"gate": "cz"}),
        (3, {"gate": "sqrt_iswap", "coupling": [(0, 2), (2, 1)], "effort": "fast"}),
    ],
)
def test_khk_unitary_passes_assert_valid(n, options):
    # test_pennylane_gradients.py checks the gradients on three wires, with far fewer circuits.
    op = KHKUnitary(sample_haar_unitary(n, 0), wires=range(n), **options)
    qml.ops.functions.assert_valid(op, skip_differentiation=n == 3)


@pytest.mark.parametrize(
    ("derive", "max_count"),
    [
        (qml.adjoint, 12),
        (lambda op: qml.adjoint(op, lazy=False), 12),
        (lambda op: qml.pow(op, 5), 12),
        (lambda op: qml.pow(op, -2, lazy=False), 12),
        (lambda op: qml.pow(op, 0.5), 12),
        (lambda op: qml.ctrl(op, "c"), 50),
        (lambda op: qml.ctrl(op, "c", control_values=[0]), 50),
        (lambda op: qml.ctrl(qml.pow(op, 2), "c"), 50),
        (lambda op: qml.map_wires(op, {"a": 3, 3: "z"}), 12),
        (copy.copy, 12),
        (copy.deepcopy, 12),
        (lambda op: pickle.loads(pickle.dumps(op)), 12),
    ],
)
def test_derived_operator_keeps_khk_decomposition(derive, max_count):
    actual = derive(KHKUnitary(sample_haar_unitary(3, 0), LABELS[:3], gate="sqrt_iswap"))
    reference = derive(qml.QubitUnitary(sample_haar_unitary(3, 0), LABELS[:3]))
    gates = decompose_recursively(actual)
    assert set(count_two_qubit_gates(gates)) == {"SISWAP"}
    assert count_two_qubit_gates(gates)["SISWAP"] <= max_count
    assert compute_distance(compute_matrix(gates, reference.wires), reference.matrix()) < 1e-10


def test_khk_unitary_with_several_controls_decomposes():
    op = qml.ctrl(
        KHKUnitary(sample_haar_unitary(2, 0), [0, 1], gate="cz"), ["c", "d"], control_values=[1, 0]
    )
    (tape,), _ = compile_unitaries(qml.tape.QuantumScript([op]))
    assert set(count_two_qubit_gates(tape.operations)) == {"CZ"}
    assert count_two_qubit_gates(tape.operations)["CZ"] <= 3 + 12 + 3
    for operations in (tape.operations, op.decomposition()):
        assert compute_distance(compute_matrix(operations, op.wires), op.matrix()) < 1e-10


@pytest.mark.parametrize("coupling", [[("b", "a"), ("a", 3)], [(0, 2), (2, 1)]])
def test_map_wires_relabels_coupling(coupling):
    op = KHKUnitary(sample_haar_unitary(3, 0), LABELS[:3], coupling=coupling).map_wires(
        {"a": 3, 3: "a"}
    )
    pairs = {frozenset(gate.wires) for gate in op.decomposition() if len(gate.wires) == 2}
    assert pairs == {frozenset(["b", 3]), frozenset([3, "a"])}


def test_operator_with_executor_can_be_copied_and_pickled():
    with ThreadPoolExecutor(1) as pool:
        op = KHKUnitary(sample_haar_unitary(3, 0), range(3), executor=pool)
        for other in (copy.deepcopy(op), pickle.loads(pickle.dumps(op))):
            assert other == op
            assert count_two_qubit_gates(other.decomposition()) == {"CNOT": 14}


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit"])
@pytest.mark.parametrize("shots", [None, 4000])
@pytest.mark.parametrize("is_decomposed", [False, True])
def test_khk_unitary_gives_correct_probabilities_on_devices(device, shots, is_decomposed):
    seed = {} if device == "default.mixed" and shots is None else {"seed": 0}

    @qml.qnode(qml.device(device, wires=LABELS[:3], **seed), shots=shots)
    def circuit():
        KHKUnitary(sample_haar_unitary(3, 0), LABELS[:3], gate="sqrt_iswap")
        return qml.probs(LABELS[:3])

    result = (compile_unitaries(circuit) if is_decomposed else circuit)()
    assert np.allclose(
        result, np.abs(sample_haar_unitary(3, 0)[:, 0]) ** 2, atol=0.04 if shots else 1e-10, rtol=0
    )


def test_khk_unitary_appears_in_drawing_and_specs():
    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        KHKUnitary(scipy.sparse.csr_matrix(TOFFOLI), range(3), effort="fast")
        return qml.probs()

    assert "U(M0)" in qml.draw(circuit)()
    assert qml.specs(circuit)()["resources"].gate_types == {"KHKUnitary": 1}
    assert qml.specs(compile_unitaries(circuit))()["resources"].gate_types["CNOT"] == 6


@pytest.mark.parametrize("gate", ["cx", "cz", "sqrt_iswap"])
def test_compile_unitaries_rewrites_every_matrix(gate):
    operations = [
        qml.Hadamard("a"),
        qml.QubitUnitary(sample_haar_unitary(3, 0), ["a", "d", "b"]),
        qml.QubitUnitary(scipy.sparse.csr_matrix(sample_haar_unitary(1, 0)), "c"),
        qml.ControlledQubitUnitary(
            sample_haar_unitary(1, 1), ["a", "b", "c"], control_values=[0, 1]
        ),
        qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4) ** 2), ["d", "a"]),
        qml.adjoint(qml.pow(qml.QubitUnitary(sample_haar_unitary(2, 2), ["b", "c"]), 3)),
        qml.prod(qml.X("a"), KHKUnitary(sample_haar_unitary(2, 3), ["c", "d"], gate="syc")),
    ]
    coupling = [("a", "b"), ("b", "c"), ("c", "d")]
    (tape,), _ = compile_unitaries(
        qml.tape.QuantumScript(operations), gate=gate, coupling=coupling, effort="fast"
    )
    assert {op.name for op in tape.operations} == {
        "Hadamard",
        "PauliX",
        "Rot",
        "GlobalPhase",
        OPERATOR_NAMES[gate],
    }
    assert {frozenset(op.wires) for op in tape.operations if len(op.wires) > 1} == set(
        map(frozenset, coupling)
    )
    operations[2] = qml.QubitUnitary(sample_haar_unitary(1, 0), "c")
    assert (
        compute_distance(
            compute_matrix(tape.operations, list("abcd")), compute_matrix(operations, list("abcd"))
        )
        < 1e-10
    )


def test_compile_unitaries_expands_conditions_and_templates():
    @qml.qnode(qml.device("default.qubit"), mcm_method="tree-traversal")
    def circuit():
        qml.QuantumPhaseEstimation(
            sample_haar_unitary(2, 0), target_wires=[0, 1], estimation_wires=[2, 3]
        )
        qml.cond(qml.measure(2), qml.QubitUnitary)(sample_haar_unitary(2, 1), wires=[0, 1])
        return qml.probs([0, 1, 3])

    compiled = compile_unitaries(circuit, gate="sqrt_iswap", effort="fast")
    names = {op.name for op in qml.workflow.construct_tape(compiled)().operations}
    assert "Conditional(SISWAP)" in names
    assert not any("Unitary" in name or "Estimation" in name for name in names)
    assert np.allclose(compiled(), circuit(), atol=1e-10, rtol=0)


@pytest.mark.usefixtures("graph_system")
@pytest.mark.parametrize("rule_keyword", ["fixed_decomps", "alt_decomps"])
@pytest.mark.parametrize("gate", ["cx", "sqrt_iswap"])
@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_decomposition_rule_is_used_by_graph_system(rule_keyword, gate, n):
    rule, allowed = decomposition_rule(gate), {"Rot", "GlobalPhase", OPERATOR_NAMES[gate]}
    rules = {rule_keyword: {qml.QubitUnitary: rule if rule_keyword == "fixed_decomps" else [rule]}}
    source = qml.tape.QuantumScript([qml.QubitUnitary(sample_haar_unitary(n, 0), range(n))])
    (tape,), _ = qml.transforms.decompose(source, gate_set=allowed, **rules)
    assert {op.name for op in tape.operations} <= allowed
    assert (
        count_two_qubit_gates(tape.operations).total()
        <= khk.synthesize(sample_haar_unitary(n, 0), gate).two_qubit_count
    )
    assert (
        compute_distance(compute_matrix(tape.operations, range(n)), sample_haar_unitary(n, 0))
        < 1e-10
    )


@pytest.mark.usefixtures("graph_system")
def test_khk_unitary_has_registered_graph_rules():
    op = qml.ctrl(
        qml.adjoint(KHKUnitary(sample_haar_unitary(2, 0), [0, 1], gate="cz", effort="fast")), [2, 3]
    )
    (tape,), _ = qml.transforms.decompose(
        qml.tape.QuantumScript([op]), gate_set={"Rot", "CZ", "GlobalPhase"}
    )
    assert count_two_qubit_gates(tape.operations)["CZ"] <= 18
    assert compute_distance(compute_matrix(tape.operations, op.wires), op.matrix()) < 1e-10


@pytest.mark.parametrize("gate", ["cx", "sqrt_iswap"])
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5])
def test_batch_of_matrices_shares_one_skeleton(gate, n):
    size = 2**n
    batch = np.array(
        [
            sample_haar_unitary(n, 0),
            np.eye(size),
            np.eye(size)[::-1],
            np.diag(1j ** np.arange(size) ** 0.5),
        ]
    )
    operations = KHKUnitary(batch, range(n), gate=gate).decomposition()
    assert {op.batch_size for op in operations if op.name == "Rot"} == {4}
    assert count_two_qubit_gates(operations).total() <= {1: 0, 2: 3, 3: 17, 4: 68, 5: 717}[n]
    for actual, member in zip(compute_matrix(operations, range(n)), batch, strict=True):
        assert compute_distance(actual, member) < 1e-10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KHKUnitary(np.eye(4), [0]), "2 qubits, but 1 wires"),
        (lambda: KHKUnitary(np.eye(4), [0, 0]), "repeated"),
        (lambda: KHKUnitary(np.eye(3), [0]), "power of two"),
        (lambda: KHKUnitary(np.eye(2), [0], gate="swap"), "gate must be"),
        (lambda: KHKUnitary(np.eye(2), [0], efort="fast"), "unknown option"),
        (lambda: KHKUnitary(np.eye(8), ["a", "b", "c"], coupling=[("a", "b")]), "not connected"),
        (lambda: KHKUnitary(2 * np.eye(2), [0]).decomposition(), "not unitary"),
        (lambda: to_operations(khk.synthesize(np.eye(4)), [0]), "1 wires"),
    ],
)
def test_invalid_input_raises_input_error(call, message):
    with pytest.raises(khk.InputError, match=message):
        call()


def test_unitary_check_warns():
    with pytest.warns(UserWarning, match="may not be unitary"):
        KHKUnitary(2 * np.eye(2), [0], unitary_check=True)
