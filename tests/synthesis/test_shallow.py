"""Shallow circuits are recovered from their matrices with their original gate counts."""

import itertools
import time

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import unitary_group

import khk_compile as khk
from khk_compile.core.work_budget import WorkBudget
from khk_compile.synthesis.structure.shallow.light_cones import (
    compute_undo_matrices,
    has_deficient_support,
)
from khk_compile.synthesis.structure.shallow.log_det import (
    CZ_FAMILY,
    GENERIC_FAMILY,
    minimize_ranks,
)
from khk_compile.synthesis.structure.shallow.rank_search import RankBeamSearch
from khk_compile.synthesis.structure.shallow.ranks import OperatorRanks, compute_pair_ranks
from tests.families import build_chain_matrix, build_pauli_matrix, multiply_gates, scramble_unitary
from tests.oracles import (
    CNOT,
    build_line_coupling,
    compute_dag_error,
    find_used_pairs,
    sample_haar_unitary,
    sample_hermitian,
)
from tests.workloads import list_brickwork_pairs

CZ = np.diag([1, 1, 1, -1])


def build_rotation(word, angle):
    return expm(-1j * angle * build_pauli_matrix(word))


def list_ladder_pairs(n, ring=False):
    return [(q, (q + 1) % n) for q in range(n - (not ring))]


def build_generic_circuit(n, pairs, seed=0):
    rng = np.random.default_rng(seed)
    return multiply_gates(n, [(unitary_group.rvs(4, random_state=rng), pair) for pair in pairs])


def build_layered_circuit(n, layers, gate, seed=0, is_real=False):
    """Return the matrix of `gate` on `layers` of pairs, with random one-qubit gates around each."""
    rng = np.random.default_rng(seed)
    gates = []
    for pairs in [[], *layers]:
        gates += [(gate, pair) for pair in pairs]
        for qubit in range(n):
            real_gate = build_rotation("Y", rng.uniform(0, 3))
            haar_gate = unitary_group.rvs(2, random_state=rng)
            gates.append((real_gate if is_real else haar_gate, (qubit,)))
    return multiply_gates(n, gates)


def build_cz_brickwork(n, gate=CZ):
    return build_layered_circuit(n, [[pair] for pair in list_brickwork_pairs(n, n)], gate)


def build_qaoa(n, pairs):
    gates = []
    for gamma, beta in np.random.default_rng(0).uniform(0.2, 1.2, (2, 2)):
        gates += [(build_rotation("ZZ", gamma), pair) for pair in pairs]
        gates += [
            (build_rotation("X", beta) @ build_rotation("Z", gamma / 2), (q,)) for q in range(n)
        ]
    return multiply_gates(n, gates)


def build_trotter_circuit(n):
    bond = expm(-0.2j * build_chain_matrix(2, {"XX": 1, "YY": 1, "ZZ": 0.7, "X": 0.3}))
    return multiply_gates(n, [(bond, pair) for pair in list_brickwork_pairs(n, 4)])


SOURCES = {
    "line_4": (lambda: build_generic_circuit(4, list_brickwork_pairs(4, 4)), 18),
    "line_7": (lambda: build_generic_circuit(7, list_brickwork_pairs(7, 7)), 63),
    "ring_6": (lambda: build_generic_circuit(6, list_brickwork_pairs(6, 3, ring=True)), 27),
    "pairs_5": (
        lambda: build_generic_circuit(5, [(0, 3), (1, 4), (3, 4), (0, 2), (1, 2), (0, 4)]),
        18,
    ),
    "stairs_5": (lambda: build_generic_circuit(5, 2 * list_ladder_pairs(5)), 24),
    "trotter_5": (lambda: build_trotter_circuit(5), 24),
    "cz_bricks_6": (lambda: build_cz_brickwork(6), 15),
    "zz_bricks_5": (lambda: build_cz_brickwork(5, build_rotation("ZZ", 0.4)), 20),
    "qaoa_6": (lambda: build_qaoa(6, list_ladder_pairs(6, ring=True)), 24),
    "cnot_ladders_4": (lambda: build_layered_circuit(4, 2 * [list_ladder_pairs(4)], CNOT), 6),
    "cnot_ladders_6": (lambda: build_layered_circuit(6, 3 * [list_ladder_pairs(6)], CNOT), 15),
    "real_ladders_5": (
        lambda: build_layered_circuit(5, 3 * [list_ladder_pairs(5)], CNOT, is_real=True),
        12,
    ),
    "cnot_rings_6": (
        lambda: build_layered_circuit(6, 2 * [list_ladder_pairs(6, ring=True)], CNOT),
        12,
    ),
}


def assert_recovered(u, max_count, tolerance=1e-10, **options):
    """Compile `u`, check its route, error and two-qubit gate count, and return the circuit."""
    dag = khk.synthesize(u, **{"gate": "cx", **options})
    assert dag.two_qubit_count <= max_count
    assert "structure" in dag.report.route
    assert compute_dag_error(dag, u) <= tolerance + 4 * dag.report.input_distance
    return dag


@pytest.mark.parametrize("name", SOURCES)
def test_circuit_is_recovered_on_shuffled_qubits_between_one_qubit_gates(name):
    build_matrix, max_count = SOURCES[name]
    assert_recovered(scramble_unitary(build_matrix(), np.random.default_rng(1)), max_count)


@pytest.mark.parametrize("name", ["line_7", "trotter_5", "qaoa_6", "cnot_ladders_6"])
def test_circuit_is_recovered_from_rounded_matrix(name):
    build_matrix, max_count = SOURCES[name]
    assert_recovered(build_matrix().astype(np.complex64), max_count)
    assert_recovered(build_matrix().round(8), max_count)


@pytest.mark.parametrize(
    ("gate", "gates_per_block"), [("cz", 3), ("sqrt_iswap", 3), ("syc", 4), ("rzz", 3)]
)
def test_circuit_is_recovered_for_other_native_gates(gate, gates_per_block):
    assert_recovered(
        build_generic_circuit(5, list_brickwork_pairs(5, 4)), 8 * gates_per_block, gate=gate
    )


@pytest.mark.parametrize("name", ["line_7", "cz_bricks_6", "cnot_ladders_6", "ring_6"])
def test_circuit_needs_no_routing_when_coupling_matches(name):
    build_matrix, max_count = SOURCES[name]
    n = int(name[-1])
    graph = nx.cycle_graph(n) if name == "ring_6" else nx.path_graph(n)
    dag = assert_recovered(build_matrix(), max_count, coupling=list(graph.edges))
    assert all(graph.has_edge(*pair) for pair in find_used_pairs(dag))


def test_gates_are_recovered_around_dense_block():
    block = multiply_gates(6, [(sample_haar_unitary(3, 0), (1, 2, 3))])
    u = (
        build_generic_circuit(6, list_brickwork_pairs(6, 2), 1)
        @ block
        @ build_generic_circuit(6, list_brickwork_pairs(6, 2), 2)
    )
    assert_recovered(u, 3 * 10 + 14)


@pytest.mark.parametrize("name", ["line_4", "real_ladders_5"])
def test_nearly_shallow_matrix_is_rounded_only_within_atol(name):
    build_matrix, max_count = SOURCES[name]
    u = expm(1e-8j * sample_hermitian(int(name[-1]), 0)) @ build_matrix()
    assert_recovered(u, max_count, tolerance=1e-6, atol=1e-6)
    assert compute_dag_error(khk.synthesize(u, gate="cx"), u) <= 1e-10


def test_fast_effort_extracts_generic_gates():
    assert_recovered(
        build_generic_circuit(6, list_brickwork_pairs(6, 4)),
        30,
        effort="fast",
        coupling=build_line_coupling(6),
    )


def test_support_is_deficient_for_shallow_but_not_random_matrix():
    assert not any(has_deficient_support(sample_haar_unitary(n, 0), 1e-10) for n in (4, 5, 6))
    assert has_deficient_support(build_generic_circuit(6, list_brickwork_pairs(6, 6)), 1e-10)


def test_operator_ranks_match_known_values():
    assert (OperatorRanks(np.eye(8, dtype=complex), 1e-6).table == np.eye(3)).all()
    # CZ maps X and Y of each qubit to X ⊗ Z and Y ⊗ Z.
    assert OperatorRanks(multiply_gates(3, [(CZ, (0, 1))]), 1e-6).table.tolist() == [
        [2, 2, 0],
        [2, 2, 0],
        [0, 0, 1],
    ]
    assert (OperatorRanks(sample_haar_unitary(4, 0), 1e-6).table == 9).all()


@pytest.mark.parametrize(
    ("family", "gate"), [(CZ_FAMILY, CNOT), (GENERIC_FAMILY, sample_haar_unitary(2, 5))]
)
def test_rank_minimisation_undoes_last_gate(family, gate):
    before = build_layered_circuit(5, 2 * [list_ladder_pairs(5)] + [list_ladder_pairs(4)], CNOT)
    u = (
        multiply_gates(
            5, [(np.kron(sample_haar_unitary(1, 1), sample_haar_unitary(1, 2)) @ gate, (3, 4))]
        )
        @ before
    )
    candidate = OperatorRanks(u, 1e-6).find_candidate_pairs()[0]
    gates = minimize_ranks(candidate.samples, family, 1e-6, np.random.default_rng(0))
    ranks = compute_pair_ranks(
        candidate.samples @ compute_undo_matrices(gates)[:, None, None], 1e-6
    ).sum(axis=(0, 2))
    assert candidate.pair == (3, 4)
    assert (
        ranks.min()
        <= OperatorRanks(before, 1e-6).table[3:].sum()
        < OperatorRanks(u, 1e-6).table[3:].sum()
    )


def test_rank_search_stops_at_work_budget_and_deadline(monkeypatch):
    u = SOURCES["cnot_ladders_6"][0]()
    assert RankBeamSearch(u, 0).run(100, WorkBudget(100, np.inf), stops_early=True).is_complete
    assert 0 < RankBeamSearch(u, 0).run(100, WorkBudget(8, np.inf), stops_early=True).gate_count < 5
    monkeypatch.setattr(time, "time", itertools.count().__next__)
    assert (
        0
        < RankBeamSearch(u, 0).run(100, WorkBudget(100, deadline=2), stops_early=True).gate_count
        < 5
    )
