"""Fitted layers, judged on state vectors and by a separate matrix product simulation."""

import networkx as nx
import numpy as np
import pytest
from scipy.sparse.linalg import expm_multiply
from scipy.stats import unitary_group

import khk_compile as khk
from khk_compile.ir.circuits import convert_to_blocks
from khk_compile.linalg.matrix_products import MatrixProduct
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.pauli.matrices import build_sparse_sum, word_to_matrix
from khk_compile.pauli.sums import to_term_arrays
from khk_compile.synthesis.layers.chains import find_free_gates, iterate_gates
from khk_compile.synthesis.layers.fitting import BrickworkProblem
from tests.lattice_models import ISING, XXZ, build_model


def evolve_exactly(terms, time, states):
    return expm_multiply(
        -1j * time * build_sparse_sum(*to_term_arrays(khk.PauliSum(terms))), states
    )


def compute_overlap(circuit, terms, time, from_zero=False):
    """Return the overlap with the exact evolution, on |0...0⟩ or on random states."""
    size = 2**circuit.num_qubits
    states = np.random.default_rng(7).normal(size=(size, 2 * max(1, 2**14 // size))).view(complex)
    states = np.eye(size, 1, dtype=complex) if from_zero else states / np.linalg.norm(states)
    return np.vdot(evolve_exactly(terms, time, states), circuit.apply(states))


def assert_fitted(circuit, terms, time, min_fidelity, from_zero=False):
    assert "fitted layers, error measured" in circuit.report.route
    overlap = compute_overlap(circuit, terms, time, from_zero)
    assert overlap.real**2 >= min_fidelity  # so the phase is right too
    assert 1 - circuit.report.fidelity == pytest.approx(1 - abs(overlap) ** 2, rel=0.1)


@pytest.mark.parametrize("depth", [2, 5])
@pytest.mark.parametrize("input_size", [1, 2])
def test_loss_gradient_and_gram_matrix_equal_the_dense_ones(depth, input_size):
    generator = np.random.default_rng(depth)
    is_free = find_free_gates(depth, 3, is_periodic=False, is_padded=False)
    gates, target_gates = unitary_group.rvs(4, 2 * is_free.size, generator).reshape(2, -1, 3, 4, 4)
    gates[~is_free] = np.eye(4)
    target = MatrixProduct.from_sites([np.eye(2, input_size)] * 6)
    for site, gate in iterate_gates(target_gates, False):
        target.apply_gate(gate, site)

    def multiply(layers):
        columns = np.eye(64, input_size**6) / input_size**3
        for site, gate in iterate_gates(layers, False):
            columns = apply_matrix(gate, [site, site + 1], columns)
        return columns

    problem = BrickworkProblem(target.tensors, is_free, is_periodic=False)
    point = problem.evaluate(gates)
    step = (generator.normal(size=(*is_free.shape, 15)) * is_free[..., None]).ravel()
    forward, backward = (problem.take_step(point, sign * 1e-6 * step) for sign in (1, -1))
    columns = multiply(gates)
    tangent = (multiply(forward.ansatz) - multiply(backward.ansatz)) / 2e-6
    tangent -= np.vdot(columns, tangent) * columns
    loss = -2 * np.log(abs(np.vdot(multiply(target_gates), columns)))
    assert 3 * point.error**2 == pytest.approx(loss)
    derivative = 3 * (forward.error**2 - backward.error**2) / 2e-6
    assert -2 * step @ point.residual == pytest.approx(derivative, rel=1e-5)
    change = problem.compute_jacobian(point, np.float64).predict_change(step)
    assert step @ change == pytest.approx(np.linalg.norm(tangent) ** 2)


SHUFFLED_CHAIN = nx.relabel_nodes(nx.path_graph(9), dict(enumerate([3, 7, 0, 5, 8, 1, 6, 2, 4])))
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "graph", "time", "from_zero", "gate"),
    [
        (ISING, SHUFFLED_CHAIN, -1.2, False, "cz"),
        (ISING, nx.cycle_graph(10), 1.2, False, "sqrt_iswap"),
        pytest.param(XXZ, nx.ladder_graph(5), 0.5, True, "cx", marks=slow),
        pytest.param(ISING, nx.path_graph(10), 4.0, False, "cz", marks=slow),
        pytest.param(ISING, nx.cycle_graph(18), 0.7, True, "iswap", marks=slow),
        pytest.param(ISING, nx.path_graph(10), 2.0, False, "rzz", marks=slow),
    ],
)
def test_fitted_layers_reach_the_fidelity_with_fewer_gates(model, graph, time, from_zero, gate):
    terms = build_model(model, graph, disorder=0.2)
    options = {"min_fidelity": 0.995, "from_zero": from_zero, "gate": gate, "coupling": graph}
    circuit = khk.evolve(terms, time, **options)
    assert_fitted(circuit, terms, time, 0.995, from_zero)
    formula = khk.evolve(terms, time, effort="fast", **options)
    assert "step" in formula.report.route
    assert circuit.two_qubit_count < formula.two_qubit_count


def test_fit_to_a_product_state_after_one_qubit_gates():
    terms = build_model(ISING, nx.path_graph(9))
    gates = [khk.Block((q,), unitary_group.rvs(2, random_state=q)) for q in range(9)]
    source = khk.FactorDAG(9, [*gates, khk.ir.Evolution(tuple(range(9)), terms, 1.0)])
    circuit = khk.api.compile_dag(source, khk.Options(min_fidelity=0.995), from_zero=True).dag
    assert "fitted layers" in circuit.report.route
    zero = np.eye(512, 1, dtype=complex)
    overlap = np.vdot(source.apply(zero), circuit.apply(zero))
    assert 0.995 <= circuit.report.fidelity <= overlap.real**2


@pytest.mark.parametrize("from_zero", [True, pytest.param(False, marks=slow)])
def test_observables_are_within_atol(from_zero):
    terms = build_model(ISING, nx.path_graph(9), disorder=0.2)
    words = ["IIIZIIIII", "IIIIXYIII"]
    circuit = khk.evolve(terms, 1.2, observables=words, atol=0.03, from_zero=from_zero)
    assert "fitted layers" in circuit.report.route
    inputs = np.eye(512, 1 if from_zero else 512, dtype=complex)
    outputs = circuit.apply(inputs), evolve_exactly(terms, 1.2, inputs)
    for word in words:
        actual, expected = (x.conj().T @ word_to_matrix(word) @ x for x in outputs)
        assert np.linalg.norm(actual - expected, 2) <= circuit.report.observable_error <= 0.03


@slow
def test_gate_error_selects_fitted_layers_but_a_spectral_atol_does_not():
    terms = build_model(ISING, nx.path_graph(10))
    circuit = khk.evolve(terms, 2.0, gate_error=1e-3)
    formula = khk.evolve(terms, 2.0, gate_error=1e-3, effort="fast")
    assert "fitted layers" in circuit.report.route
    assert (1 - circuit.report.error**2 / 2) ** 2 >= (1 - 1e-3) ** formula.two_qubit_count
    assert circuit.report.approximation == 2  # an estimate is not reported as a bound
    assert circuit.report.expected_fidelity > formula.report.expected_fidelity
    assert "steps" in khk.evolve(terms, 2.0, gate_error=1e-3, atol=0.3).report.route


def simulate_chain(factors, width):
    """Return the tensors of |0...0⟩ after `factors` on adjacent qubits, by plain SVD truncation."""
    tensors = [np.eye(2, 1, dtype=complex)[None]] * width
    for qubits, matrix in factors:
        site = min(qubits)
        if len(qubits) == 1:
            tensors[site] = matrix @ tensors[site]
            continue
        gate = matrix.reshape(2, 2, 2, 2)
        gate = gate if qubits[0] == site else gate.transpose(1, 0, 3, 2)
        pair = np.einsum("ijkl,akb,blc->aijc", gate, *tensors[site : site + 2], optimize=True)
        left, values, right = np.linalg.svd(pair.reshape(2 * len(pair), -1), full_matrices=False)
        rank = np.count_nonzero(values > 1e-9 * values[0])
        tensors[site] = (left * values)[:, :rank].reshape(-1, 2, rank)
        tensors[site + 1] = right[:rank].reshape(rank, 2, -1)
    return tensors


def compute_chain_overlap(bra, ket):
    environment = np.ones((1, 1))
    for left, right in zip(bra, ket, strict=True):
        environment = np.einsum("ab,aic,bid->cd", environment, left.conj(), right, optimize=True)
    return environment[0, 0]


def simulate_circuit(circuit):
    factors = [(f.qubits, f.unitary()) for f in convert_to_blocks(circuit).factors]
    tensors = simulate_chain(factors, circuit.num_qubits)
    return [np.exp(1j * circuit.phase) * tensors[0], *tensors[1:]]


def build_quench_state(width, time):
    """Return the tensors of the Ising chain's state after `time`, from 12 Strang steps."""
    field = 0.75 * word_to_matrix("X") + 0.6 * word_to_matrix("Z")
    half_field, bond = (
        expm_multiply(-1j * time / 12 * h, np.eye(len(h)))
        for h in (field / 2, word_to_matrix("ZZ"))
    )
    state = MatrixProduct.from_sites([np.eye(2, 1)] * width, cutoff=1e-12)
    for _ in range(12):
        for gate, count in ((half_field, width), (bond, width - 1), (half_field, width)):
            for site in range(count):
                state.apply_gate(gate, site)
    return [tensor[:, :, 0] for tensor in state.tensors]


@pytest.mark.parametrize("width", [15, pytest.param(50, marks=slow)])
def test_matrix_product_state_gets_a_shallow_brickwork_if_depth_has_a_cost(width):
    tensors = build_quench_state(width, 0.6)
    state = khk.MatrixProductState(tensors)
    circuit = khk.prepare(state, min_fidelity=0.99, idle_cost=0.1, normalize=True)
    assert "fitted layers" in circuit.report.route
    assert circuit.two_qubit_depth <= 4
    assert compute_chain_overlap(tensors, simulate_circuit(circuit)).real ** 2 >= 0.99


def test_state_with_long_range_order_keeps_its_staircase():
    copy = np.einsum("ab,bc->abc", np.eye(2), np.eye(2))
    ghz = khk.MatrixProductState([np.eye(2), *[copy] * 14, np.eye(2)])
    circuit = khk.prepare(ghz, min_fidelity=0.99, idle_cost=0.1, normalize=True)
    assert "staircase" in circuit.report.route
    assert circuit.report.fidelity > 0.99


@slow
def test_uniform_chain_is_extended_from_its_ends():
    circuit = khk.evolve(
        build_model(ISING, nx.path_graph(31)), 0.9, min_fidelity=0.995, from_zero=True
    )
    assert "fitted layers" in circuit.report.route
    overlap = compute_chain_overlap(build_quench_state(31, 0.9), simulate_circuit(circuit))
    assert overlap.real**2 >= 0.995


@slow
def test_chain_of_50_takes_fewer_gates_than_the_published_fit():
    circuit = khk.evolve(build_model(ISING, nx.path_graph(50)), 2, min_fidelity=0.998, gate="cz")
    assert circuit.report.route == "7 fitted layers, error measured"
    assert circuit.two_qubit_count == 344
    assert circuit.report.fidelity >= 0.998


@pytest.mark.parametrize("options", [{"time_limit": 0}, {"order": 2}])
def test_fit_is_skipped(options):
    circuit = khk.evolve(build_model(ISING, nx.path_graph(9)), 1.0, min_fidelity=0.99, **options)
    assert "step" in circuit.report.route
