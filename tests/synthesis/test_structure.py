"""Gate counts and search effort for families of structured matrices."""

from functools import cache, reduce

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import khk_compile as khk
from khk_compile.synthesis.structure import planner
from tests.families import (
    build_chain_matrix,
    build_fourier_matrix,
    build_pauli_matrix,
    build_permutation_matrix,
    create_corpus,
    embed_gate,
    sample_clifford_matrix,
    scramble_unitary,
)
from tests.oracles import (
    build_line_coupling,
    compute_dag_error,
    compute_distance,
    find_used_pairs,
    sample_haar_unitary,
    sample_hermitian,
)
from tests.workloads import create_workloads

MAX_CNOTS = {  # on 3, 4 and 5 qubits
    "minus_identity local": (0, 0, 0),
    "product": (3, 6, 17),
    "qaoa_cost pauli_rotation": (4, 6, 8),
    "diagonal": (6, 14, 30),
    "mcx grover_diffusion": (6, 14, 28),
    "controlled_swap": (7, 15, 30),
    "controlled": (8, 36, 137),
    "multiplexed": (9, 21, 45),
    "qft": (6, 14, 23),
    "increment": (7, 17, 31),
    "mod_multiply": (6, 9, 12),
    "clifford": (5, 9, 14),
    "permutation": (10, 56, 151),
    "shallow": (6, 5, 6),
    "heisenberg": (12, 42, 145),
    "ising": (6, 12, 20),
}
CASES = [
    (f"{name}_{n}", max_cnots)
    for names, row in MAX_CNOTS.items()
    for name in names.split()
    for n, max_cnots in enumerate(row, 3)
]


@pytest.mark.parametrize(("name", "max_cnots"), CASES)
def test_family_keeps_cnot_count_when_scrambled_or_rounded(name, max_cnots):
    u = create_corpus(31, (int(name[-1]),))[name]
    scrambled_matrix = scramble_unitary(u, np.random.default_rng(32))
    for matrix in (u, scrambled_matrix, u.astype(np.complex64) if name[-1] == "4" else u.round(8)):
        dag = khk.synthesize(matrix)
        assert dag.two_qubit_count <= max_cnots < khk.lower_bound(int(name[-1]))
        assert compute_dag_error(dag, matrix) <= 1e-10 + 4 * dag.report.input_distance


@pytest.mark.parametrize("name", [name for name, count in CASES if name[-1] == "4" and count < 25])
@pytest.mark.slow
def test_cnot_count_bounds_sqrt_iswap_count_and_does_not_rise_with_effort(name):
    u = create_corpus(33, (4,))[name]
    balanced_count, fast_count = (
        khk.synthesize(u, effort=effort).two_qubit_count for effort in ("balanced", "fast")
    )
    dag = khk.synthesize(u, "sqrt_iswap")
    assert balanced_count <= fast_count
    assert dag.two_qubit_count <= 2 * balanced_count
    assert compute_dag_error(dag, u) <= 1e-10


@pytest.mark.parametrize("seed", range(6))
def test_controlled_swap_takes_seven_cnots_for_any_control_state(seed):
    u = scramble_unitary(create_corpus(0, (3,))["controlled_swap_3"], np.random.default_rng(seed))
    assert khk.synthesize(u, effort="fast").two_qubit_count == 7


@cache
def build_other_families():
    """Map a name to a structured matrix and its maximum CNOT count."""
    rng = np.random.default_rng(34)
    state = sample_haar_unitary(5, rng)[:, 0]
    oracle = [2 * x + (y ^ (x in (3, 9, 10))) for x in range(16) for y in (0, 1)]
    powers = [np.linalg.matrix_power(sample_haar_unitary(2, 5), k) for k in range(8)]
    return {
        "fourier 8": (build_fourier_matrix(8), 60),
        "inverse fourier": (scramble_unitary(build_fourier_matrix(6).conj(), rng), 33),
        "rotation by pi/8": (
            scramble_unitary(expm(1j * np.pi / 8 * build_pauli_matrix("XYZXY")), rng),
            8,
        ),
        "two rotations": (
            scramble_unitary(
                expm(2.9j * build_pauli_matrix("ZZZZII") + 1.3j * build_pauli_matrix("IIZZZZ")), rng
            ),
            12,
        ),
        "long cost layer": (expm(2.7j * build_chain_matrix(7, {"ZZ": 1, "Z": 0.4})), 12),
        "oracle": (build_permutation_matrix(oracle), 30),
        "permutation 6": (build_permutation_matrix(list(rng.permutation(64))), 11 * 31 + 62),
        "staircase": (
            reduce(np.matmul, [embed_gate(sample_haar_unitary(2, rng), q, 6) for q in range(5)]),
            15,
        ),
        "reflection": (np.eye(32) - 2 * np.outer(state, state.conj()), 2 * 26 + 30),
        "phase estimation": (block_diag(*powers), 6 + 28),
        "two controls": (block_diag(*(sample_haar_unitary(2, rng) for _ in range(4))), 4 * 3 + 16),
        "scrambled clifford 6": (scramble_unitary(sample_clifford_matrix(6, rng), rng), 22),
        "symmetric": (expm(0.6j * build_chain_matrix(5, {"XX": 1, "YY": 0.7, "ZZ": 0.4})), 95 + 16),
        "interleaved product": (
            scramble_unitary(
                np.kron(sample_haar_unitary(3, rng), sample_haar_unitary(3, rng)), rng
            ),
            38,
        ),
    }


@pytest.mark.parametrize("name", build_other_families())
def test_other_families_meet_cnot_count_at_fast_effort(name):
    u, max_cnots = build_other_families()[name]
    dag = khk.synthesize(u, effort="fast")
    assert dag.two_qubit_count <= max_cnots
    assert compute_dag_error(dag, u) <= 1e-10


def test_structure_is_found_in_block_narrower_than_the_widest():
    angles = np.random.default_rng(0).normal(size=8)
    diagonal = khk.Block((0, 1, 2), np.diag(np.exp(1j * angles)))
    dag = khk.FactorDAG(4, [khk.Block((0, 1, 2, 3), sample_haar_unitary(4, 0)), diagonal])
    assert khk.Pipeline()(dag, khk.Options(effort="fast")).two_qubit_count == 95 + 6


@pytest.mark.parametrize(
    ("graph", "name", "max_cnots"),
    [
        (nx.path_graph(6), "mcx_6", 114),
        (nx.path_graph(6), "controlled_swap_6", 118),
        (nx.path_graph(6), "increment_6", 83),
        (nx.star_graph(4), "ising_5", 40),
        (nx.star_graph(4), "clifford_5", 30),
        (nx.cycle_graph(5), "multiplexed_5", 90),
        (nx.cycle_graph(5), "pauli_rotation_5", 10),
    ],
)
def test_structured_matrix_meets_gate_count_on_coupling_graph(graph, name, max_cnots):
    u = create_corpus(35, (len(graph),))[name]
    dag = khk.synthesize(u, "cz", graph, "fast")
    assert find_used_pairs(dag) <= set(map(frozenset, graph.edges))
    assert dag.two_qubit_count <= max_cnots
    assert compute_dag_error(dag, u) <= 1e-10


def test_fourier_transform_fuses_swaps_on_line():
    assert (
        khk.synthesize(
            build_fourier_matrix(6), coupling=build_line_coupling(6), effort="fast"
        ).two_qubit_count
        <= 3 * 15
    )


@pytest.mark.parametrize(
    "u",
    [
        build_fourier_matrix(6),
        create_corpus(0)["mcx_4"] @ expm(1e-5j * sample_hermitian(4, 0)),
        expm(1e-3j * sample_hermitian(3, 0)),
    ],
)
def test_looser_atol_lowers_gate_count_and_bounds_error(u):
    counts = []
    for atol in (1e-10, 1e-4, 1e-2, 0.2):
        dag = khk.synthesize(u, atol=atol, effort="fast")
        assert compute_dag_error(dag, u) <= atol
        counts.append(dag.two_qubit_count)
    assert counts == sorted(counts, reverse=True)
    assert counts[-1] < counts[0]


def test_plans_of_similar_cost_are_compared_after_lowering():
    # The best estimated plan takes 14. Another has a diagonal that merges with its neighbours.
    assert khk.synthesize(build_fourier_matrix(4), effort="fast").two_qubit_count == 13


def count_searches(monkeypatch, u, **options):
    """Compile `u`; return the circuit and the number of planner searches, a proxy for time."""
    searches = []
    search = planner.Planner._search
    monkeypatch.setattr(planner.Planner, "_search", lambda *a: searches.append(0) or search(*a))
    return khk.synthesize(u, **options), len(searches)


def test_register_adder_needs_few_searches(monkeypatch):
    u = create_workloads(0, (8,))["adder_8"][0]
    dag, search_count = count_searches(monkeypatch, u, effort="fast")
    assert dag.two_qubit_count <= 40
    assert search_count <= 50
    assert compute_distance(dag.unitary(), u) <= 1e-10


def test_time_limit_stops_structure_search(monkeypatch):
    u = create_workloads(0, (6,))["adder_6"][0]
    dag, search_count = count_searches(monkeypatch, u, time_limit=1e-9)
    assert search_count <= 2
    assert dag.two_qubit_count > 24
    assert compute_distance(dag.unitary(), u) <= 1e-10


def test_higher_effort_reuses_cached_searches(monkeypatch):
    u = create_workloads(0, (6,))["increment_6"][0]
    fast_search_count = count_searches(monkeypatch, u, effort="fast")[1]
    assert count_searches(monkeypatch, u)[1] <= fast_search_count + 1


@pytest.mark.parametrize("n", range(3, 9))
def test_prefilter_rejects_generic_matrices(n):
    unitaries = np.array([sample_haar_unitary(n, seed) for seed in range(4)])
    assert not planner.may_have_structure(unitaries, 1e-11, khk.Options()).any()
