"""Each recogniser on a matrix that requires it, and families with known constructions."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import khk_compile as khk
from examples import ising_chain
from khk_compile import cartan
from khk_compile.synthesis.structure import planner
from khk_compile.synthesis.structure.planner import RECOGNISERS
from tests.families import (
    build_chain_matrix,
    build_pauli_matrix,
    build_permutation_matrix,
    embed_gate,
    multiply_gates,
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
    sample_local_unitary,
)
from tests.workloads import create_workloads, sample_fermionic_gaussian

ISING = {"ZZ": 1, "X": 0.6}


def build_chain_evolution(n, terms, time=1.3):
    return expm(-1j * time * build_chain_matrix(n, terms))


def build_ring_evolution(n, terms, time=1.3):
    """Return the evolution of a chain of `terms` on `n` qubits that is closed to a ring."""
    bonds = [
        weight * build_pauli_matrix(word[1] + "I" * (n - 2) + word[0])
        for word, weight in terms.items()
        if word[1:]
    ]
    return expm(-1j * time * (build_chain_matrix(n, terms) + sum(bonds)))


def add_controls(u, control_count=1, state=-1):
    blocks = [np.eye(len(u))] * 2**control_count
    blocks[state] = u
    return block_diag(*blocks)


def build_constant_adder(constant, n):
    return build_permutation_matrix([(x + constant) % 2**n for x in range(2**n)])


def build_grover_step(n, marked):
    return (2 / 2**n - np.eye(2**n)) * np.where(np.isin(np.arange(2**n), marked), -1, 1)


@cache
def build_recogniser_cases():
    """Map each recogniser's name to a matrix that requires it, and its maximum CNOT count."""
    rng = np.random.default_rng(41)
    plane = sample_haar_unitary(6, rng)[:, :2]
    angles = np.zeros(64)
    angles[[7, 50]] = 0.3, 1.1
    return {
        "levels": (np.diag(np.where(angles, -1, 1)), 34),
        "diagonals": (scramble_unitary(np.diag(np.exp(1j * angles)), rng), 50),
        "Cliffords": (scramble_unitary(sample_clifford_matrix(6, rng), rng), 20),
        "Gaussians": (scramble_unitary(sample_fermionic_gaussian(5, rng), rng), 20),
        "carries": (build_constant_adder(37, 6), 49),
        "classical frames": (scramble_unitary(build_constant_adder(11, 5), rng), 31),
        "charges": (scramble_unitary(create_workloads(41, (5,))["two_level_5"][0], rng), 36),
        "controlled Gaussians": (
            scramble_unitary(add_controls(sample_fermionic_gaussian(4, rng), 2), rng),
            44,
        ),
        "quotients": (
            block_diag(u := sample_haar_unitary(3, rng), sample_local_unitary(3, rng) @ u),
            25,
        ),
        "controlled circuits": (
            scramble_unitary(add_controls(sample_clifford_matrix(4, rng), 2), rng),
            100,
        ),
        "light cones": (
            embed_gate(sample_haar_unitary(3, rng), 2, 5)
            @ embed_gate(sample_haar_unitary(3, rng), 0, 5),
            41,
        ),
        "controls": (
            scramble_unitary(block_diag(*(sample_haar_unitary(2, rng) for _ in range(4))), rng),
            28,
        ),
        "amplification": (build_grover_step(6, [41]), 96),
        "reflections": (
            np.eye(64) + plane @ (sample_haar_unitary(1, rng) - np.eye(2)) @ plane.conj().T,
            324,
        ),
        "permutations": (build_permutation_matrix(list(rng.permutation(32))), 160),
        "rings": (build_ring_evolution(5, ISING), 57),
        "symmetries": (build_chain_evolution(5, {"XX": 1, "YY": 0.7, "ZZ": 0.4}), 111),
        "hidden parity": (scramble_unitary(build_ring_evolution(5, ISING), rng), 57),
    }


def test_every_recogniser_has_a_test_case():
    names = {recogniser.name for recogniser in RECOGNISERS}
    assert names - set(build_recogniser_cases()) == {"shallow circuits"}  # tested elsewhere


@pytest.mark.parametrize("name", build_recogniser_cases())
def test_cnot_count_rises_when_recogniser_is_disabled(name, monkeypatch):
    u, max_cnots = build_recogniser_cases()[name]
    effort = "balanced" if name == "hidden parity" else "fast"
    # The shallow-circuit recogniser overlaps with several others, and would hide their faults.
    enabled = [recogniser for recogniser in RECOGNISERS if recogniser.name != "shallow circuits"]
    monkeypatch.setattr(planner, "RECOGNISERS", enabled)
    dag = khk.synthesize(u, effort=effort)
    assert dag.two_qubit_count <= max_cnots
    assert compute_dag_error(dag, u) <= 1e-10
    if name != "diagonals":  # the other recognisers assume that they never receive a diagonal
        monkeypatch.setattr(
            planner, "RECOGNISERS", [other for other in enabled if other.name != name]
        )
        assert khk.synthesize(u, effort=effort).two_qubit_count > max_cnots


MAX_CNOTS = {  # on 5, 6 and 7 qubits
    "xy_chain": (20, 30, 42),
    "ising_chain": (20, 30, 42),
    "gaussian": (20, 30, 42),
    "controlled_x": (28, 48, 76),
    "controlled_su2": (14, 20, 28),
    "two_level": (36, 58, 88),
    "increment": (31, 49, 71),
    "adder": (8, 21, 21),  # on an odd number of qubits, one is idle
}


@pytest.mark.parametrize("n", [5, 6, 7])
def test_workloads_keep_cnot_count_when_scrambled_and_rounded(n):
    cases, rng = create_workloads(42, (n,)), np.random.default_rng(n)
    for family, counts in MAX_CNOTS.items():
        u, reference_count = cases[f"{family}_{n}"]
        scrambled_matrix = scramble_unitary(u, rng)
        for matrix in (
            u,
            scrambled_matrix.astype(np.complex64) if n % 2 else scrambled_matrix.round(8),
        ):
            dag = khk.synthesize(matrix, effort="fast")
            assert dag.two_qubit_count <= counts[n - 5] <= reference_count, family
            assert compute_distance(dag.unitary(), matrix) <= 1e-10 + 4 * dag.report.input_distance


def test_long_carry_is_recognised_between_one_qubit_gates():
    # Most starts end in frames where the top bit is a control, and the count is twice as high.
    u = scramble_unitary(build_constant_adder(1, 9), np.random.default_rng([9, 0]))
    assert khk.synthesize(u, effort="fast").two_qubit_count <= 127


@pytest.mark.parametrize("state", [0, 11, 31])
def test_multi_controlled_gate_meets_cnot_count_for_any_control_state(state):
    gate = sample_haar_unitary(1, state)
    for u, max_cnots in (gate, 48), (gate / np.sqrt(np.linalg.det(gate)), 20):
        dag = khk.synthesize(add_controls(u, 5, state))
        assert dag.two_qubit_count <= max_cnots
        assert compute_dag_error(dag, add_controls(u, 5, state)) <= 1e-10


@pytest.mark.parametrize(
    ("terms", "time", "max_cnots"),
    [
        (ISING, 100, 30),
        (ISING, 1e-4, 10),
        ({"ZZ": 1, "X": 1}, np.pi / 4, 30),
        ({"ZZ": 1, "X": 0.01}, 1.3, 30),
        ({"XX": 1.3, "YY": 0.4, "Z": 0.7}, 2, 30),
        ({"XX": 1, "YY": 1}, 2, 30),
        ({"XZX": 1, "Z": 0.6}, 2, 18),
    ],
)
def test_scrambled_chain_meets_cnot_count_for_any_evolution_time(terms, time, max_cnots):
    u = scramble_unitary(build_chain_evolution(6, terms, time), np.random.default_rng(43))
    dag = khk.synthesize(u, effort="fast")
    assert dag.two_qubit_count <= max_cnots
    assert compute_dag_error(dag, u) <= 1e-10


@pytest.mark.parametrize("n", [4, 6, 7])
@pytest.mark.parametrize("terms", [ISING, {"XX": 1, "YY": 1, "Z": 0.3}, {"XX": 1, "YY": 0.4}])
def test_scrambled_ring_takes_quadratic_cnot_count(terms, n):
    u = scramble_unitary(build_ring_evolution(n, terms), np.random.default_rng(n))
    dag = khk.synthesize(u)
    assert dag.two_qubit_count <= 2 * n * (n + 1) + n
    assert compute_distance(dag.unitary(), u) <= 1e-10


def build_gaussian_compositions():
    """Map a name to a matrix that contains a Gaussian unitary, and its maximum CNOT count."""
    rng = np.random.default_rng(44)
    return {
        "controlled": (add_controls(build_chain_evolution(5, ISING), state=0), 50),
        "one for each state of a control": (
            block_diag(sample_fermionic_gaussian(4, rng), sample_fermionic_gaussian(4, rng)),
            32,
        ),
        "on part of the register": (
            np.kron(sample_fermionic_gaussian(4, rng), sample_haar_unitary(2, rng)),
            15,
        ),
        "before a gate": (
            embed_gate(sample_haar_unitary(2, rng), 4, 6)
            @ embed_gate(sample_fermionic_gaussian(5, rng), 0, 6),
            23,
        ),
        "of odd parity": (build_pauli_matrix("IXIII") @ sample_fermionic_gaussian(5, rng), 20),
    }


@pytest.mark.parametrize("name", build_gaussian_compositions())
def test_gaussian_is_recognised_inside_other_structure(name):
    u, max_cnots = build_gaussian_compositions()[name]
    u = scramble_unitary(u, np.random.default_rng(45))
    dag = khk.synthesize(u, effort="fast")
    assert dag.two_qubit_count <= max_cnots
    assert compute_dag_error(dag, u) <= 1e-10


@pytest.mark.parametrize("gate", ["cz", "sqrt_iswap", "iswap", "ecr", "rzz", "syc"])
def test_chain_needs_no_routing_when_graph_matches(gate):
    order = [3, 0, 4, 1, 2]
    rng = np.random.default_rng(46)
    u = (
        sample_local_unitary(5, rng)
        @ multiply_gates(5, [(build_chain_evolution(5, ISING), order)])
        @ sample_local_unitary(5, rng)
    )
    dag = khk.synthesize(u, gate, list(pairwise(order)), "fast")
    assert dag.two_qubit_count == 20
    assert find_used_pairs(dag) == set(map(frozenset, pairwise(order)))
    assert compute_distance(dag.unitary(), u) <= 1e-10


@pytest.mark.parametrize(
    "u",
    [
        build_chain_evolution(5, ISING),
        build_ring_evolution(5, ISING),
        build_constant_adder(3, 5),
        build_grover_step(5, [9]),
    ],
    ids=range(4),
)
def test_nearly_structured_input_is_not_rounded_beyond_atol(u):
    perturbed = u @ expm(1e-8j * sample_hermitian(5, 47))
    strict, loose = (khk.synthesize(perturbed, atol=atol, effort="fast") for atol in (1e-10, 1e-6))
    assert compute_distance(strict.unitary(), perturbed) <= 1e-10
    assert compute_distance(loose.unitary(), perturbed) <= 1e-6
    assert loose.two_qubit_count < 60 < strict.two_qubit_count


@pytest.mark.parametrize("n", [1, 2, 5])
def test_matchgate_circuit_and_majorana_rotation_match_gaussian(n):
    g = sample_fermionic_gaussian(n, np.random.default_rng(n)) @ build_pauli_matrix(
        "X" + "I" * (n - 1)
    )
    majoranas = [
        build_pauli_matrix("Z" * q + axis + "I" * (n - q - 1)) for q in range(n) for axis in "XY"
    ]
    rotated = np.tensordot(cartan.majorana_rotation(g).T, majoranas, 1)
    assert np.abs(g @ majoranas @ g.conj().T - rotated).max() < 1e-13
    gates = cartan.matchgate_circuit(g)
    pairs = [qubits for qubits, _ in gates if len(qubits) == 2]
    assert len(pairs) == n * (n - 1) // 2
    assert set(pairs) == set(build_line_coupling(n))
    assert (
        compute_distance(multiply_gates(n, [(matrix, qubits) for qubits, matrix in gates]), g)
        < 1e-13
    )


def test_matchgate_circuit_rejects_non_gaussian_matrix():
    with pytest.raises(khk.InputError, match="not Gaussian"):
        cartan.matchgate_circuit(build_chain_evolution(3, {"XX": 1, "YY": 1, "ZZ": 1e-6}))


def test_ising_chain_example_matches_exact_evolution(capsys):
    ising_chain.main()
    rows = [row.replace(",", "").split() for row in capsys.readouterr().out.splitlines()[1:]]
    assert [int(row[3]) for row in rows] == [56, 56]
    assert all(abs(float(row[-3]) - float(row[-1])) < 1e-8 for row in rows)
