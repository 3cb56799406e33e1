"""Synthesis by the closed form: gate counts, accuracy on degenerate input, and couplings."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, expm

import khk_compile as khk
from khk_compile.cartan import cosine_sine, spectral
from khk_compile.ir import iterate_gates
from tests.families import build_pauli_matrix, create_corpus, create_edge_case_matrices
from tests.oracles import (
    GATE_NAMES,
    build_line_coupling,
    compute_dag_error,
    compute_distance,
    find_used_pairs,
    sample_haar_unitary,
    sample_hermitian,
)

MAX_GATE_COUNTS = {
    "cx": (3, 19, 95, 423, 1783, 7319, 29655),
    "sqrt": (3, 29, 157, 717, 3053, 12589, 51117),
}
DISTANCES = st.integers(-16, -2).map(lambda exponent: 10.0**exponent)
SEEDS = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("gate", GATE_NAMES[:4])
@pytest.mark.parametrize("num_qubits", range(2, 9))
def test_gate_count_of_random_unitary_is_within_closed_form_bound(gate, num_qubits):
    dag = khk.synthesize(sample_haar_unitary(num_qubits, num_qubits), gate, effort="fast")
    assert (
        dag.two_qubit_count <= MAX_GATE_COUNTS["sqrt" if "sqrt" in gate else "cx"][num_qubits - 2]
    )
    assert set(dag.counts) == {"OneQubitGate", gate}


@pytest.mark.parametrize("gate", GATE_NAMES)
@pytest.mark.parametrize("num_qubits", range(1, 6))
def test_error_of_random_unitary_is_at_rounding_level(gate, num_qubits):
    u = sample_haar_unitary(num_qubits, 100 + num_qubits)
    assert compute_dag_error(khk.synthesize(u, gate, effort="fast"), u) <= 1e-12


def test_reported_error_matches_actual_error_on_six_qubits():
    u = sample_haar_unitary(6, 0)
    dag = khk.synthesize(u, effort="fast")
    assert dag.report.error / 3 <= compute_dag_error(dag, u) <= min(1e-12, 3 * dag.report.error)


def test_probed_error_is_small_on_nine_qubits():
    u = sample_haar_unitary(9, 0)
    assert 0 < khk.measure_error(khk.synthesize(u, effort="fast"), u) < 1e-11


@pytest.mark.parametrize("finds_structure", [True, False])
@pytest.mark.parametrize("gate", ["cx", "sqrt_iswap"])
@pytest.mark.slow
def test_structured_and_degenerate_matrices_are_within_atol(gate, finds_structure):
    pipeline = None if finds_structure else khk.Pipeline().without(khk.passes.find_structure)
    for name, u in (create_corpus(7, (3, 4)) | create_edge_case_matrices()).items():
        assert (
            compute_dag_error(khk.synthesize(u, gate, effort="fast", pipeline=pipeline), u) <= 1e-10
        ), name


@given(SEEDS, st.integers(2, 4), DISTANCES, st.sampled_from(GATE_NAMES))
def test_unitary_with_clustered_eigenvalues_is_within_atol(seed, num_qubits, spread, gate):
    rng = np.random.default_rng(seed)
    angles = rng.choice([0, np.pi, np.pi / 2, 1], 2**num_qubits) + spread * rng.normal(
        size=2**num_qubits
    )
    basis = sample_haar_unitary(num_qubits, rng)
    u = (basis * np.exp(1j * angles)) @ basis.conj().T
    assert compute_dag_error(khk.synthesize(u, gate, effort="fast"), u) <= 1e-10


@given(SEEDS, st.integers(3, 4), DISTANCES, st.sampled_from(["direct", "involution"]))
def test_unitary_with_clustered_cartan_angles_is_within_atol(seed, num_qubits, spread, method):
    rng = np.random.default_rng(seed)

    def sample_clustered_multiplexer(axis):
        angles = rng.choice([0, np.pi / 4, np.pi / 2], 2 ** (num_qubits - 1))
        angles += spread * rng.normal(size=len(angles))
        return block_diag(*(expm(1j * angle * build_pauli_matrix(axis)) for angle in angles))

    u = np.kron(sample_haar_unitary(num_qubits - 1, rng), np.eye(2))
    for axis in "ZXZ":
        u = (
            np.kron(sample_haar_unitary(num_qubits - 1, rng), np.eye(2))
            @ sample_clustered_multiplexer(axis)
            @ u
        )
    assert compute_distance(khk.decompose(u, method).unitary(), u) <= 1e-12
    assert compute_dag_error(khk.synthesize(u, effort="fast", method=method), u) <= 1e-10


@given(SEEDS, st.sampled_from(sorted(create_corpus(0, (3, 4)))), DISTANCES)
def test_perturbed_structured_unitary_is_within_atol(seed, name, spread):
    num_qubits = int(name[-1])
    u = create_corpus(seed, (num_qubits,))[name] @ expm(
        1j * spread * sample_hermitian(num_qubits, seed)
    )
    assert compute_dag_error(khk.synthesize(u, effort="fast"), u) <= 1e-10


def raise_linalg_error(*_):
    raise np.linalg.LinAlgError


def test_decomposition_steps_fall_back_until_last_method_fails(monkeypatch):
    monkeypatch.setattr(cosine_sine, "_factorise_by_kernel", raise_linalg_error)
    monkeypatch.setattr(spectral, "_diagonalise_by_kernel", raise_linalg_error)
    monkeypatch.setattr(cosine_sine, "_factorise_by_gram_matrix", raise_linalg_error)
    monkeypatch.setattr(cosine_sine, "_factorise_by_polar_factors", raise_linalg_error)
    monkeypatch.setattr(spectral, "_diagonalise_by_hermitian_part", raise_linalg_error)
    assert (
        compute_dag_error(
            khk.synthesize(sample_haar_unitary(4, 0), effort="fast"), sample_haar_unitary(4, 0)
        )
        <= 1e-12
    )
    monkeypatch.setattr(spectral, "_diagonalise_by_schur", raise_linalg_error)
    with pytest.raises(khk.AccuracyError, match="eigenvectors"):
        khk.synthesize(sample_haar_unitary(4, 0), effort="fast")


GRAPHS = {
    "line": build_line_coupling(5),
    "ring": nx.cycle_graph(5),
    "star": nx.star_graph(4),
    "shuffled line": [(3, 0), (0, 4), (4, 1), (1, 2)],
    "grid": nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 3)),
}


@pytest.mark.parametrize("effort", ["fast", "balanced"])
@pytest.mark.parametrize("gate", ["cx", "sqrt_iswap"])
@pytest.mark.parametrize("name", GRAPHS)
def test_gates_stay_on_coupled_pairs(name, gate, effort):
    graph = nx.Graph(GRAPHS[name])
    u = sample_haar_unitary(len(graph), 1)
    dag = khk.synthesize(u, gate, GRAPHS[name], effort)
    assert find_used_pairs(dag) <= set(map(frozenset, graph.edges))
    assert compute_dag_error(dag, u) <= 1e-10
    if (gate, effort) == ("sqrt_iswap", "balanced"):
        assert dag.two_qubit_count <= {5: 450, 6: 2100}[len(graph)]


@pytest.mark.parametrize("gate", GATE_NAMES)
@pytest.mark.parametrize("coupling", [None, build_line_coupling(4)])
def test_fixed_layout_gives_same_gates_for_all_matrices(gate, coupling):
    layouts = set()
    for name, u in create_corpus(3, (4,)).items():
        dag = khk.synthesize(u, gate, coupling, fixed_layout=True)
        assert compute_distance(dag.unitary(), u) <= 1e-10, name
        layouts.add(tuple(operation[:2] for operation in iterate_gates(dag)))
    assert len(layouts) == 1


def test_low_memory_stack_merge_gives_same_circuit(monkeypatch):
    expected = khk.synthesize(sample_haar_unitary(5, 0), "sqrt_iswap", effort="fast")
    monkeypatch.setattr("khk_compile.ir.stack._LOW_MEMORY_MIN_ROWS", 1)
    assert khk.synthesize(sample_haar_unitary(5, 0), "sqrt_iswap", effort="fast") == expected
