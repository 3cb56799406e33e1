"""Test that trainable tapes are compiled once and keep their gradients."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import khk_compile as khk
from khk_pennylane import (
    KHKEvolution,
    compile_circuit,
    compile_unitaries,
    tape_families,
    tape_structure,
)
from tests.oracles import build_line_coupling, compute_distance
from tests.pauli_sums import build_chain_terms, compute_exact_evolution

ANGLES = np.array([0.3, 0.0, -1.1])
FAST_LINE_OPTIONS = {"coupling": build_line_coupling(4), "effort": "fast"}


def build_hamiltonian(terms, wires=None):
    wires = wires or range(len(next(iter(terms))))
    words = [qml.pauli.PauliWord(dict(zip(wires, word, strict=True))) for word in terms]
    return qml.dot(list(terms.values()), [word.operation() for word in words])


def apply_ansatz(x):
    qml.RY(0.4, 0), qml.RY(0.9, 1), qml.X(2), qml.RX(0.5, 3)
    qml.IsingZZ(x[0], [0, 3])
    qml.SingleExcitation(x[1], [1, 3])
    qml.PauliRot(2 * x[0], "XYZ", [2, 0, 1])
    qml.CRY(x[2] ** 2, [3, 2])
    qml.PhaseShift(x[1], 1)
    qml.RX(x[2], 1)
    return qml.expval(qml.Z(1) @ qml.Z(2) + qml.X(3))


def build_qnode_pair(function=apply_ansatz, gate="cx", **keywords):
    """Return the compiled and the uncompiled QNode of `function`."""
    reference = qml.QNode(function, qml.device("default.qubit", wires=4), **keywords)
    return compile_circuit(reference, gate, **FAST_LINE_OPTIONS), reference


def count_two_qubit_gates(tape):
    return sum(len(op.wires) == 2 for op in tape.operations)


@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "adjoint"])
@pytest.mark.parametrize("gate", ["sqrt_iswap", "rzz"])
def test_gradients_are_preserved_under_autograd(method, gate):
    actual, expected = (
        qml.grad(f)(pnp.array(ANGLES)) for f in build_qnode_pair(gate=gate, diff_method=method)
    )
    assert np.abs(expected).min() > 1e-3
    np.testing.assert_allclose(actual, expected, atol=1e-10)


@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "adjoint"])
def test_gradients_are_preserved_under_jit(method):
    import jax

    jax.config.update("jax_enable_x64", True)
    actual = jax.jit(jax.grad(build_qnode_pair(diff_method=method)[0]))(jax.numpy.array(ANGLES))
    np.testing.assert_allclose(
        actual, qml.grad(build_qnode_pair()[1])(pnp.array(ANGLES)), atol=1e-10
    )


@pytest.mark.torch
@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "adjoint"])
def test_gradients_are_preserved_under_pytorch(method):
    import torch

    x = torch.tensor(ANGLES, requires_grad=True)
    build_qnode_pair(diff_method=method)[0](x).backward()
    np.testing.assert_allclose(
        x.grad, qml.grad(build_qnode_pair()[1])(pnp.array(ANGLES)), atol=1e-10
    )


def test_broadcast_parameter_keeps_its_jacobian():
    batch = pnp.array(np.outer(ANGLES, [1, 2]))
    actual, expected = (qml.jacobian(f)(batch) for f in build_qnode_pair())
    np.testing.assert_allclose(actual, expected, atol=1e-10)


CACHES = (
    tape_structure._compile_structure,
    tape_families._get_family,
    tape_families._get_compiled_bases,
)


def clear_caches():
    for cache in CACHES:
        cache.cache_clear()


@pytest.fixture
def compilations(monkeypatch):
    calls = []
    compile_dag = tape_structure.compile_dag
    clear_caches()
    monkeypatch.setattr(
        tape_structure, "compile_dag", lambda *a, **k: calls.append(1) or compile_dag(*a, **k)
    )
    return calls


def build_small_tape(angle=0.3, constant=0.5, wire=2, is_trainable=True):
    x = pnp.array(angle, requires_grad=is_trainable)
    return qml.tape.QuantumScript(
        [qml.IsingXX(x, [0, 1]), qml.CRY(constant, [1, wire]), qml.CZ([0, 2])]
    )


def compute_compilation_error(tape, **options):
    (compiled,), _ = compile_circuit(tape, effort="fast", **options)
    return compute_distance(qml.matrix(compiled, range(3)), qml.matrix(tape, range(3)))


def test_cached_circuit_is_reused_across_threads(compilations):
    assert compute_compilation_error(build_small_tape()) < 1e-12
    with ThreadPoolExecutor(4) as pool:
        tapes = [build_small_tape(angle) for angle in np.linspace(0, 3, 8)]
        results = list(pool.map(lambda tape: compile_circuit(tape, effort="fast")[0][0], tapes))
    for tape, result in zip(tapes, results, strict=True):
        assert compute_distance(qml.matrix(result, range(3)), qml.matrix(tape, range(3))) < 1e-12
    assert len(compilations) == 1


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"constant": 0.5 + 1e-9}, {}),
        ({"wire": 0}, {}),
        ({"is_trainable": False}, {}),
        ({}, {"gate": "cz"}),
    ],
)
def test_different_tapes_do_not_share_a_cache_entry(changes, options, compilations):
    assert compute_compilation_error(build_small_tape()) < 1e-12
    assert compute_compilation_error(build_small_tape(**changes), **options) < 1e-12
    assert len(compilations) >= 2  # a second set of angles is also compiled with parameters


def test_tape_cache_is_bounded():
    for count in range(tape_structure.MAX_CACHED_TAPES + 3):
        gates = [qml.RX(0.5, 0)] * count + [qml.Barrier(0)]
        compile_circuit(qml.tape.QuantumScript(gates), effort="fast")
    for cache in CACHES:
        assert cache.cache_info().currsize == tape_structure.MAX_CACHED_TAPES


def build_data_tape(angles):
    a, b, c = angles
    gates = [qml.RX(a, 0), qml.U3(a, b, c, 1), qml.CRY(b, [1, 2]), qml.CNOT([0, 1])]
    gates += [qml.adjoint(qml.Rot(*map(np.array, angles), 1)), qml.adjoint(qml.MultiRZ(c, [0, 2]))]
    gates += [
        qml.RZ(pnp.array(0.4), 0),
        qml.RZ(a, 0),
        qml.Barrier(),
        qml.ISWAP([0, 1]),
        qml.RY(b, 2),
    ]
    return qml.tape.QuantumScript(gates)


def test_constant_angles_are_bound_from_the_third_call(compilations):
    for angles in ([0.3, 0.5, 0.7], [0.4, 0.5, 0.7]):
        assert compute_compilation_error(build_data_tape(angles)) < 1e-12
    compilations.clear()
    gate_lists = set()
    for angles in ([1.1, -2.0, 7.0], [0.0, 0.0, 0.0], [np.pi, np.pi, -np.pi]):
        assert compute_compilation_error(build_data_tape(angles)) < 1e-12
        (compiled,), _ = compile_circuit(build_data_tape(angles), effort="fast")
        gate_lists.add(tuple((op.name, op.wires) for op in compiled.operations))
    assert (len(compilations), len(gate_lists)) == (0, 1)


@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "adjoint"])
def test_shared_circuit_keeps_the_gradient_of_each_sample(method):
    @qml.qnode(qml.device("default.qubit", wires=2), diff_method=method)
    def circuit(weights, features):
        qml.RY(features[0], 0)
        qml.RY(weights[0], 0)
        qml.IsingZZ(features[1], [0, 1])
        qml.RX(weights[1], 1)
        qml.CNOT([1, 0])
        return qml.expval(qml.X(0) + qml.Z(0) @ qml.Y(1))

    compiled = compile_circuit(circuit, effort="fast")
    weights = pnp.array([0.0, 0.4])
    for features in np.array([[0.1, 0.2], [0.3, 0.4], [0.0, 0.0], [2.0, -1.0]]):
        expected = qml.grad(circuit)(weights, features)
        np.testing.assert_allclose(qml.grad(compiled)(weights, features), expected, atol=1e-10)


def test_measurement_bases_share_one_compilation(compilations):
    for suffix in ([qml.H(0)], [], [qml.adjoint(qml.S(0)), qml.H(0), qml.RY(0.3, 2)]):
        tape = qml.tape.QuantumScript([*build_small_tape().operations, *suffix])
        assert compute_compilation_error(tape) < 1e-12
    assert len(compilations) == 1


def test_angles_are_not_shared_if_that_costs_many_gates():
    for angle in (0.1, 0.2, 0.3):
        gates = [qml.CNOT([0, 1]), qml.RY(angle, 0), qml.RZ(angle, 1)] * 6
        (compiled,), _ = compile_circuit(qml.tape.QuantumScript(gates), effort="fast")
        assert sum(op.name == "CNOT" for op in compiled.operations) <= 3


@pytest.mark.parametrize(
    ("kind", "gate", "count"), [(qml.IsingZZ, "rzz", 1), (qml.SingleExcitation, "sqrt_iswap", 2)]
)
def test_trainable_rotation_uses_minimal_native_gate_count(kind, gate, count):
    (tape,), _ = compile_circuit(qml.tape.QuantumScript([kind(pnp.array(0.7), [0, 1])]), gate)
    assert count_two_qubit_gates(tape) == count


def test_uccsd_compiles_to_at_most_260_two_qubit_gates():
    singles, doubles = qml.qchem.excitations_to_wires(*qml.qchem.excitations(4, 8))
    weights = pnp.array(np.random.default_rng(0).normal(size=len(singles) + len(doubles)))
    template = qml.UCCSD(weights, range(8), singles, doubles, qml.qchem.hf_state(4, 8))
    tape = qml.tape.QuantumScript([template], [qml.state()])
    (compiled,), _ = compile_circuit(tape)
    assert count_two_qubit_gates(compiled) <= 260
    actual, expected = qml.execute([compiled, tape], qml.device("default.qubit", wires=8))
    np.testing.assert_allclose(actual, expected, atol=1e-10)


def test_trotter_product_keeps_its_term_order():
    product = qml.TrotterProduct(
        build_hamiltonian(build_chain_terms(4, ["XYZ", "ZZ"], "X")), 0.4, n=2, order=2
    )
    (compiled,), _ = compile_circuit(qml.tape.QuantumScript([product]), effort="fast")
    assert compute_distance(qml.matrix(compiled, range(4)), qml.matrix(product, range(4))) < 1e-12


@pytest.mark.parametrize("transform", [compile_circuit, compile_unitaries])
@pytest.mark.parametrize(
    "make_evolution", [qml.evolve, lambda h, t: qml.exp(h, -1j * t), KHKEvolution]
)
def test_evolution_keeps_its_matrix_and_gradient(transform, make_evolution):
    terms = build_chain_terms(4, ["ZZ"], "X") | {"IIII": 0.2}
    wires = ["c", "a", 0, "b"]
    (compiled,), _ = transform(
        qml.tape.QuantumScript([make_evolution(build_hamiltonian(terms, wires), 0.9)]),
        effort="fast",
    )
    assert count_two_qubit_gates(compiled) == 12
    assert (
        compute_distance(qml.matrix(compiled, wires), compute_exact_evolution(terms, 0.9)) < 1e-12
    )

    @qml.qnode(qml.device("default.qubit"))
    def circuit(time):
        make_evolution(build_hamiltonian(terms, wires), time)
        return qml.expval(qml.Z("c"))

    def compute_expectation(time):
        return (np.abs(compute_exact_evolution(terms, time)[:, 0]) ** 2) @ np.repeat([1, -1], 8)

    expected = (compute_expectation(0.9 + 1e-5) - compute_expectation(0.9 - 1e-5)) / 2e-5
    assert qml.grad(transform(circuit, effort="fast"))(pnp.array(0.9)) == pytest.approx(expected)


def test_khk_evolution_runs_standalone_and_wide_evolution_needs_no_matrix():
    terms = build_chain_terms(3, ["XX", "YY", "ZZ"], "Z")
    op = KHKEvolution(build_hamiltonian(terms, [0, 1, 2]), 0.2, steps=4).map_wires({0: "a"})
    op = qml.pytrees.unflatten(*qml.pytrees.flatten(op))
    assert (
        1e-6
        < compute_distance(qml.matrix(op, ["a", 1, 2]), compute_exact_evolution(terms, 0.2))
        < 1e-2
    )
    wide_tape = qml.tape.QuantumScript(
        [qml.evolve(build_hamiltonian(build_chain_terms(20, ["ZZ"], "X")), 30.0)]
    )
    assert count_two_qubit_gates(compile_unitaries(wide_tape, effort="fast")[0][0]) == 380
    with pytest.raises(khk.InputError, match="Pauli representation"):
        KHKEvolution(qml.Hermitian(np.eye(2), 0), 1.0)


def test_initial_map_sets_measurement_wires():
    tape = qml.tape.QuantumScript([qml.X("a"), qml.CNOT(["a", "b"])], [qml.probs(["a", "b"])])
    (routed,), _ = compile_circuit(tape, **FAST_LINE_OPTIONS, initial_map={"a": 3, "b": 2})
    assert list(routed.measurements[0].wires) == [3, 2]


def test_angle_of_a_controlled_rotation_is_bound_from_the_third_call(compilations):
    for angle in (0.3, 0.4, 0.0, -2.5):
        compilations.clear()
        tape = qml.tape.QuantumScript([qml.ctrl(qml.RY(angle, 2), [0, 1], [1, 0])])
        assert compute_compilation_error(tape) < 1e-12
    assert not compilations
