"""`min_fidelity` and `observables`, judged by simulations that the compiler does not use."""

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.stats import unitary_group

import khk_compile as khk
from khk_compile.api import compile_dag
from khk_compile.ir import Evolution
from khk_compile.ir.circuits import invert_to_blocks
from khk_compile.pauli.matrices import word_to_matrix
from tests.evolution_oracles import (
    build_lattice_terms,
    compute_chain_expectations,
    compute_chain_fidelity,
    compute_site_expectations,
    evolve_exactly,
    list_site_words,
    sample_state,
)

HEISENBERG = {"XX": 1, "YY": 1, "ZZ": 1}, {"X": 0.3, "Z": 0.5}
ISING = {"ZZ": 1}, {"X": 2}
XYZ = {"XX": 0.5, "YY": -1, "ZZ": 1.3}, {"Y": 0.4}


def build_propagator(terms, time):
    return expm(-1j * time * sum(weight * word_to_matrix(word) for word, weight in terms.items()))


def compute_process_fidelity(actual, expected):
    return abs(np.vdot(expected, actual) / expected.shape[1]) ** 2


def test_heisenberg_chain_of_50_takes_at_most_1550_gates():
    terms = build_lattice_terms(nx.path_graph(50), *HEISENBERG)
    dag = khk.evolve(terms, 1, min_fidelity=0.99, effort="fast")
    assert dag.two_qubit_count <= 1550
    assert dag.report.is_estimate
    assert dag.report.fidelity >= 0.99


def test_a_symmetric_step_applies_each_commuting_bond_once():
    lattice = nx.grid_2d_graph(5, 5)
    dag = khk.evolve(build_lattice_terms(lattice, *ISING), 0.1, steps=1, effort="fast")
    assert dag.two_qubit_count == 2 * len(lattice.edges)


@pytest.mark.parametrize("from_zero", [False, True])
def test_a_narrow_evolution_reports_its_measured_fidelity(from_zero):
    terms = build_lattice_terms(nx.grid_2d_graph(2, 3), *XYZ, disorder=0.5)
    dag = khk.evolve(terms, 0.5, min_fidelity=0.99, from_zero=from_zero, effort="fast")
    columns = slice(1 if from_zero else None)
    expected = build_propagator(terms, 0.5)[:, columns]
    fidelity = compute_process_fidelity(dag.unitary()[:, columns], expected)
    assert 0.99 <= fidelity < 0.9999
    assert dag.report.fidelity == pytest.approx(fidelity, abs=1e-10)
    assert "error measured" in dag.report.route


@pytest.mark.parametrize("from_zero", [False, True])
def test_observables_are_within_atol_between_one_qubit_gates(from_zero):
    terms = build_lattice_terms(nx.cycle_graph(6), *XYZ, disorder=0.5)
    first, last = (
        [khk.Block((qubit,), unitary_group.rvs(2, random_state=seed + qubit)) for qubit in range(6)]
        for seed in (0, 10)
    )
    source = khk.FactorDAG(6, [*first, Evolution(tuple(range(6)), terms, 0.5), *last])
    observable = {"IXZIII": 3.0, "YIIIII": -1.0, "IIIIII": 50.0}
    options = khk.Options(atol=0.05, effort="fast")
    dag = compile_dag(source, options, from_zero=from_zero, observables=[observable]).dag
    operator = sum(weight * word_to_matrix(word) for word, weight in observable.items())
    actual, expected = (u.conj().T @ operator @ u for u in (dag.unitary(), source.unitary()))
    error = abs((actual - expected)[0, 0]) if from_zero else np.linalg.norm(actual - expected, 2)
    assert 1e-4 < error <= dag.report.observable_error <= 0.05
    assert "error measured" in dag.report.route


def test_a_state_after_entangling_gates_keeps_its_fidelity():
    terms = build_lattice_terms(nx.path_graph(6), *HEISENBERG)
    entangler = khk.Block((2, 3), unitary_group.rvs(4, random_state=0))
    source = khk.FactorDAG(6, [entangler, Evolution(tuple(range(6)), terms, 0.5)])
    dag = compile_dag(source, khk.Options(min_fidelity=0.99, effort="fast"), from_zero=True).dag
    fidelity = compute_process_fidelity(dag.unitary()[:, :1], source.unitary()[:, :1])
    assert fidelity >= dag.report.fidelity >= 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "model"), [(nx.grid_2d_graph(3, 6), ISING), (nx.cycle_graph(17), XYZ)]
)
def test_estimates_hold_against_a_state_vector(lattice, model):
    terms = build_lattice_terms(lattice, *model, disorder=0.4, seed=3)
    width = len(lattice)
    state = sample_state(width)
    dag = khk.evolve(terms, 0.5, min_fidelity=0.99, effort="fast")
    assert dag.report.is_estimate
    assert 0.99 <= abs(np.vdot(evolve_exactly(terms, 0.5, state), dag.apply(state))) ** 2 < 0.9995
    state = np.eye(1, 2**width, dtype=complex)[0]
    words = list_site_words("X", width)
    dag = khk.evolve(terms, 0.5, atol=0.01, from_zero=True, observables=words, effort="fast")
    actual, expected = (
        compute_site_expectations(final, "X")
        for final in (dag.apply(state), evolve_exactly(terms, 0.5, state))
    )
    assert dag.report.is_estimate
    assert 5e-4 < np.abs(actual - expected).max() <= 0.01


@pytest.mark.slow
def test_estimates_hold_against_a_matrix_product_state():
    terms = build_lattice_terms(nx.path_graph(30), {"ZZ": 1}, {"X": 0.8, "Z": 0.5}, disorder=0.5)
    reference = khk.evolve(terms, 0.8, steps=3, order=4, effort="fast")
    dag = khk.evolve(terms, 0.8, min_fidelity=0.99, effort="fast")
    assert 0.99 <= compute_chain_fidelity(dag, reference, from_zero=False) < 0.9995
    words = list_site_words("Z", 30)
    dag = khk.evolve(terms, 0.8, atol=0.01, from_zero=True, observables=words, effort="fast")
    errors = compute_chain_expectations(dag) - compute_chain_expectations(reference)
    assert 5e-4 < np.abs(errors).max() <= 0.01


def test_a_matrix_is_shorter_than_at_the_spectral_error_of_that_fidelity():
    matrix = build_propagator(build_lattice_terms(nx.path_graph(4), *HEISENBERG), 0.4)
    dag = khk.synthesize(matrix, min_fidelity=0.99, effort="fast")
    assert dag.report.fidelity == pytest.approx(compute_process_fidelity(dag.unitary(), matrix))
    assert dag.report.fidelity >= 0.99
    assert dag.report.error == pytest.approx(np.linalg.norm(dag.unitary() - matrix, 2))
    assert dag.two_qubit_count < khk.synthesize(matrix, atol=0.1, effort="fast").two_qubit_count


def test_a_smooth_state_is_shorter():
    state = np.exp(-(np.linspace(-3, 2, 256) ** 2))
    state /= np.linalg.norm(state)
    dag = khk.prepare(state, min_fidelity=0.99, effort="fast")
    assert dag.report.fidelity == pytest.approx(abs(state @ dag.unitary()[:, 0]) ** 2)
    assert dag.report.fidelity >= 0.99
    assert 4 * dag.two_qubit_count < khk.prepare(state, effort="fast").two_qubit_count


def test_a_state_uses_most_of_the_infidelity_that_is_allowed():
    points = np.linspace(0, 1, 16)
    image = np.exp(-20 * ((points[:, None] - 0.4) ** 2 + (points - 0.6) ** 2))
    state = (image + 0.5 * (abs(points[:, None] - points) < 0.2)).ravel()
    state /= np.linalg.norm(state)
    dag = khk.prepare(state, min_fidelity=0.99, effort="fast")
    assert 0.99 <= abs(state @ dag.apply(np.eye(len(state))[0])) ** 2 < 0.996
    assert dag.two_qubit_count < khk.prepare(state, atol=0.1, effort="fast").two_qubit_count


def test_a_circuit_loses_its_smallest_rotations():
    gates = [
        khk.Block((0, qubit), np.diag([1, 1, 1, np.exp(1j * np.pi / 2**qubit)]))
        for qubit in range(1, 8)
    ]
    source = khk.FactorDAG(8, gates)
    dag = compile_dag(source, khk.Options(min_fidelity=0.99, effort="fast")).dag
    assert compute_process_fidelity(dag.unitary(), source.unitary()) >= dag.report.fidelity >= 0.99
    assert dag.two_qubit_count <= 8


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"min_fidelity": 0}, r"min_fidelity must be a number in \(0, 1\]"),
        ({"min_fidelity": 99}, r"min_fidelity must be a number in \(0, 1\]"),
        ({"min_fidelity": float("nan")}, r"min_fidelity must be a number in \(0, 1\]"),
        ({"min_fidelity": 0.9, "atol": 0.1}, "either atol or min_fidelity"),
        ({"min_fidelity": 0.9, "observables": ["ZI"]}, "either min_fidelity, or observables"),
        ({"observables": []}, "observables must have a term"),
        ({"observables": ["ZII"]}, "observables must act on at most 2 qubits"),
        ({"observables": [3]}, "observables must be a list of Pauli words"),
    ],
)
def test_an_invalid_goal_is_refused(keywords, message):
    with pytest.raises(khk.InputError, match=message):
        khk.evolve({"ZZ": 1, "XI": 1}, 1, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "time"), [(nx.path_graph(13), 1.5), (nx.grid_2d_graph(3, 4), 0.5)]
)
def test_the_estimate_for_every_input_holds_against_the_operator_norm(lattice, time):
    terms = build_lattice_terms(lattice, {"ZZ": 1}, {"X": 1.2, "Z": 0.5}, disorder=0.3)
    width = len(lattice)
    dag = khk.evolve(terms, time, atol=0.02, observables=["I" * 5 + "Z"], effort="fast")
    inverse = khk.FactorDAG(width, invert_to_blocks(dag.factors), -dag.phase)
    negated_terms = {word: -weight for word, weight in terms.items()}
    signs = 1 - 2 * (np.arange(2**width) >> (width - 6) & 1)

    def apply_error(state):
        expected = evolve_exactly(negated_terms, time, signs * evolve_exactly(terms, time, state))
        return inverse.apply(signs * dag.apply(state)) - expected

    operator = LinearOperator((2**width,) * 2, apply_error, dtype=complex)
    (error,) = np.abs(eigsh(operator, 1, v0=sample_state(width), tol=0.02)[0])
    assert dag.report.is_estimate
    assert 1e-3 < error <= dag.report.observable_error <= 0.02
