"""Slater determinants and other Gaussian states: from vectors, circuits and evolutions."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import unitary_group

import khk_compile as khk
from khk_compile.ir import Evolution
from tests.circuits import compute_routing_error, simulate_dag
from tests.fermions import build_givens_circuit, build_lattice, build_slater_vector, simulate_chain
from tests.oracles import sample_haar_unitary

FLIP = np.array([[0, 1], [1, 0]])


def compute_state_error(dag, expected):
    n = dag.num_qubits
    actual = simulate_dag(dag, np.eye(1, 2**n, dtype=complex).reshape((2,) * n), range(n), ())
    return np.linalg.norm(actual.ravel() - expected)


def sample_matchgate(qubit, rng):
    """Return a random gate on (`qubit`, `qubit` + 1) that is quadratic in fermions."""
    even, odd = (u / np.sqrt(np.linalg.det(u)) for u in unitary_group.rvs(2, 2, rng))
    matrix = np.zeros((4, 4), dtype=complex)
    matrix[np.ix_([0, 3], [0, 3])] = even
    matrix[np.ix_([1, 2], [1, 2])] = odd
    return khk.Block((qubit, qubit + 1), matrix * np.exp(1j * rng.normal()))


@pytest.mark.parametrize(("particle_count", "n", "gate"), [(5, 10, "cz"), (3, 9, "sqrt_iswap")])
def test_slater_vector_takes_one_rotation_for_each_particle_and_hole(particle_count, n, gate):
    state = build_slater_vector(unitary_group.rvs(n, random_state=n)[:particle_count])
    dag = khk.prepare(state, gate=gate, coupling=nx.path_graph(n), effort="fast")
    assert "Gaussian state" in dag.report.methods
    assert dag.two_qubit_count <= 2 * particle_count * (n - particle_count)
    assert compute_state_error(dag, state) < 1e-12


def test_paired_state_of_odd_parity_is_recognised():
    rng = np.random.default_rng(0)
    gates = [khk.Block((3,), FLIP), *(sample_matchgate(q, rng) for q in [*range(8)] * 9)]
    state = khk.FactorDAG(9, gates).apply(np.eye(2**9)[0])
    dag = khk.prepare(state, effort="fast")
    assert dag.two_qubit_count <= 2 * (9**2 // 4)
    assert compute_state_error(dag, state) < 1e-12


def test_orbital_rotation_of_6_particles_in_24_modes():
    gates, rotation = build_givens_circuit(24, seed=0)
    flips = [khk.Block((mode,), FLIP) for mode in range(0, 24, 4)]
    options = khk.Options(gate="cz", coupling=nx.path_graph(24), effort="fast")
    dag = khk.api.compile_dag(khk.FactorDAG(24, [*flips, *gates]), options, from_zero=True).dag
    assert "Gaussian state" in dag.report.methods
    assert dag.two_qubit_count <= 216
    assert dag.two_qubit_depth <= 2 * 23
    # Amplitudes of the matrix product state, against determinants of the orbitals.
    tensors = simulate_chain(dag.factors, 24)
    for modes in np.sort(np.random.default_rng(0).random((20, 24)).argsort()[:, :6]):
        matrices = [tensor[:, int(q in modes)] for q, tensor in enumerate(tensors)]
        amplitude = np.linalg.multi_dot(matrices).item() * np.exp(1j * dag.phase)
        assert abs(amplitude - np.linalg.det(rotation[modes, ::4])) < 1e-11


@pytest.mark.parametrize("placement", ["free", "fixed"])
def test_gaussian_state_is_routed_on_a_device(placement):
    flips = [khk.Block((mode,), FLIP) for mode in range(0, 10, 2)]
    source = khk.FactorDAG(10, [*flips, *build_givens_circuit(10, seed=1)[0]])
    options = khk.Options(coupling=build_lattice(5, 2), effort="fast")
    result = khk.api.compile_dag(source, options, placement=placement, from_zero=True)
    assert "Gaussian state" in result.dag.report.methods
    assert placement == "fixed" or result.dag.two_qubit_count <= 50
    assert compute_routing_error(source, result, from_zero=True) < 1e-11


@pytest.mark.parametrize("seed", range(4))
def test_first_matchgates_keep_their_state_and_phase(seed):
    """The matchgates are in random local axes, and other gates precede and follow them."""
    rng = np.random.default_rng(seed)
    frames = [sample_haar_unitary(1, rng) for _ in range(9)]
    gates = [khk.Block((8,), frames[8]), khk.TwoQubitGate((8, 9), "cz")]
    gates += [khk.Block((q,), frames[q] @ [np.eye(2), FLIP][rng.integers(2)]) for q in range(8)]
    for gate in (sample_matchgate(q, rng) for q in [*range(7)] * 6):
        frame = np.kron(*(frames[q] for q in gate.qubits))
        gates.append(khk.Block(gate.qubits, frame @ gate.matrix @ frame.conj().T))
    gates += [khk.Block((7, 8), sample_haar_unitary(2, rng)), sample_matchgate(6, rng)]
    order = rng.permutation(10).tolist()
    source = khk.FactorDAG(10, [gate.map_qubits(order) for gate in gates])
    result = khk.api.compile_dag(source, khk.Options(effort="fast"), from_zero=True)
    assert "Gaussian state" in result.dag.report.methods
    assert result.dag.two_qubit_count <= 2 * 16 + 6
    assert compute_routing_error(source, result, from_zero=True) < 1e-11


@pytest.mark.parametrize(("atol", "time"), [(1e-10, 40), (1e-3, 0.3)])
def test_free_evolution_of_a_basis_state_is_a_slater_determinant(atol, time):
    hopping = np.zeros((12, 12), dtype=complex)
    for (a, b), phase in zip(nx.cycle_graph(12).edges, range(12), strict=True):
        hopping[a, b] = np.exp(1j * phase)
    hopping += hopping.conj().T
    terms = khk.PauliSum.from_fermions({f"{a}^ {b}": c for (a, b), c in np.ndenumerate(hopping)})
    flips = [khk.Block((mode,), FLIP) for mode in (2, 7)]
    source = khk.FactorDAG(12, [*flips, Evolution(tuple(range(12)), terms, time)])
    dag = khk.api.compile_dag(source, khk.Options(atol=atol, effort="fast"), from_zero=True).dag
    assert "Gaussian state" in dag.report.methods
    assert dag.two_qubit_count <= 2 * 2 * 10
    error = compute_state_error(dag, build_slater_vector(expm(-1j * time * hopping).T[[2, 7]]))
    assert error <= dag.report.approximation + 1e-12 <= atol


def test_state_with_a_fixed_particle_number_need_not_be_gaussian():
    state = np.zeros(2**8)
    for modes in combinations(range(8), 3):
        state[sum(1 << mode for mode in modes)] = 56**-0.5
    dag = khk.prepare(state, effort="fast")
    assert "Gaussian state" not in dag.report.methods
    assert compute_state_error(dag, state) < 1e-11
