from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm

import khk_compile as khk
from examples.paper_example import M0, PRINTED_F, PRINTED_M1, G
from khk_compile import cartan
from tests.families import build_pauli_matrix, create_corpus, create_edge_case_matrices
from tests.oracles import (
    TOFFOLI,
    compute_dag_error,
    compute_distance,
    sample_haar_unitary,
    sample_hermitian,
)

METHODS = ["direct", "involution"]


def sample_element(name, n, seed=0):
    """Return a random element of the span of the basis `name` on `n` qubits."""
    basis = cartan.basis(name, n)
    return np.tensordot(np.random.default_rng(seed).normal(size=len(basis)), basis, 1)


def compute_commutator(a, b):
    return a @ b - b @ a


@pytest.mark.parametrize("n", [3, 4, 5])
def test_bases_have_expected_dimensions(n):
    subgroup_size = 4 ** (n - 1)
    sizes = {
        name: len(set(cartan.basis_words(name, n)))
        for name in ("G", "K", "M", "K0", "K1", "H", "F")
    }
    assert list(sizes.values()) == [
        4**n - 1,
        2 * subgroup_size - 1,
        2 * subgroup_size,
        subgroup_size - 1,
        subgroup_size - 1,
        2 ** (n - 1),
        2 ** (n - 1) - 1,
    ]


def test_abelian_bases_follow_paper_recursion():
    h = {2: {"XX", "YY", "ZZ"}}
    for n in (3, 4, 5):
        prefixes = {word + "I" * (n - 1 - j) for j in range(2, n) for word in h[j]}
        h[n] = {"I" * (n - 1) + "X"} | {word + "X" for word in prefixes}
        assert cartan.basis_words("H", n) == sorted(h[n])
        assert cartan.basis_words("F", n) == sorted(word + "Z" for word in prefixes)


@pytest.mark.parametrize(
    ("k", "m", "n"), [("K", "M", 2), ("K", "M", 3), ("K", "M", 4), ("K0", "K1", 3), ("K0", "K1", 4)]
)
def test_subspaces_satisfy_cartan_commutation_relations(k, m, n):
    for a, b, expected_subspace in [(k, k, k), (k, m, m), (m, m, k)]:
        result = compute_commutator(sample_element(a, n, 1), sample_element(b, n, 2))
        assert np.linalg.norm(result) > 0.1
        assert np.allclose(cartan.project(result, expected_subspace), result)
    if n > 2:
        theta = cartan.theta_z if k == "K" else cartan.theta_x
        assert np.allclose(
            theta(sample_element(k, n) + sample_element(m, n)),
            sample_element(k, n) - sample_element(m, n),
        )


@pytest.mark.parametrize(
    ("name", "subspace", "n"),
    [(*pair, n) for pair, n in product([("H", "M"), ("F", "K1")], [3, 4])],
)
def test_abelian_bases_are_maximal_in_their_subspaces(name, subspace, n):
    abelian, subspace_basis = cartan.basis(name, n), cartan.basis(subspace, n)
    commutators = compute_commutator(subspace_basis[:, None], abelian).reshape(
        len(subspace_basis), -1
    )
    assert np.allclose(compute_commutator(abelian[:, None], abelian), 0)
    assert len(subspace_basis) - np.linalg.matrix_rank(commutators) == len(abelian)
    for powers_of_pi in (False, True):
        v = cartan.regular_element(name, n, powers_of_pi)
        rank = np.linalg.matrix_rank(
            compute_commutator(subspace_basis, v).reshape(len(subspace_basis), -1)
        )
        assert len(subspace_basis) - rank == len(abelian)


@pytest.mark.parametrize("offset", [0, 1e-14, 1e-9, 1e-5, 1e-2])
@pytest.mark.parametrize(
    "u",
    [TOFFOLI, build_pauli_matrix("IIX"), np.roll(np.eye(16), 3, axis=0), sample_haar_unitary(3, 0)],
)
def test_logarithm_lies_in_m_near_eigenvalue_minus_one(u, offset):
    g = u @ expm(1j * offset * sample_hermitian(len(u).bit_length() - 1, 0))
    k, m = cartan.cartan_split(g)
    assert np.array_equal(cartan.theta_z(m), -m)
    assert compute_distance(cartan.theta_z(k), k) < 1e-13
    assert compute_distance(k @ expm(m), g) < 1e-13
    inner_k, m = cartan.cartan_split(k, "X")
    phi, special = cartan.phase_correction(inner_k)
    assert np.linalg.det(special) == pytest.approx(1)
    assert compute_distance(np.exp(1j * phi) * np.kron(special, np.eye(2)) @ expm(m), k) < 1e-13


@pytest.mark.parametrize(("name", "subspace", "group"), [("H", "M", "K"), ("F", "K1", "K0")])
@pytest.mark.parametrize("powers_of_pi", [False, True])
def test_conjugation_into_cartan_minimises_objective(name, subspace, group, powers_of_pi):
    m = sample_element(subspace, 4)
    v = cartan.regular_element(name, 4, powers_of_pi)
    k, h = cartan.conjugate_into_cartan(m, name, v)
    minimum, gradient = cartan.objective(k, v, m)
    assert cartan.subspace_error(h, name) < 1e-12
    assert compute_distance(k @ h @ k.conj().T, m) < 1e-12
    assert np.abs(gradient).max() < 1e-12 * abs(minimum)
    for seed, step_size in product(range(10), (1e-3, 1)):
        assert (
            cartan.objective(k @ expm(step_size * sample_element(group, 4, seed)), v, m)[0]
            > minimum
        )


def test_objective_gradient_matches_finite_difference():
    k = expm(sample_element("K", 3))
    v = sample_element("H", 3)
    m = sample_element("M", 3)
    x = sample_element("K", 3, 1)
    values = [cartan.objective(k @ expm(t * x), v, m)[0] for t in (-1e-6, 1e-6)]
    derivative = np.vdot(cartan.objective(k, v, m)[1], x).real
    assert (values[1] - values[0]) / 2e-6 == pytest.approx(derivative, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [3, 4, 5])
def test_khk_step_reconstructs_input_from_paper_bases(method, n):
    g = sample_haar_unitary(n, 0)
    step = cartan.khk_step(g, method)
    f0, h, f1 = (
        expm(np.tensordot(c, cartan.basis(name, n), 1))
        for c, name in [(step.f0, "F"), (step.h, "H"), (step.f1, "F")]
    )
    identity = np.eye(2)
    left = np.kron(step.k0, identity) @ f0 @ np.kron(step.k1, step.k_tilde0)
    right = np.kron(step.k2, identity) @ f1 @ np.kron(step.k3, step.k_tilde1)
    assert cartan.approximation_error(g, step.phase * left @ h @ right) < 1e-12
    for k in (step.k0, step.k1, step.k2, step.k3, step.k_tilde0, step.k_tilde1):
        assert np.linalg.det(k) == pytest.approx(1)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_decomposes_accurately_into_two_qubit_blocks(method):
    for name, u in (create_corpus(5) | create_edge_case_matrices()).items():
        dag = khk.decompose(u, method)
        assert compute_distance(dag.unitary(), u) < 1e-12, name
        assert all(len(f.qubits) <= 2 for f in dag.factors if isinstance(f, khk.Block))
    dag = khk.synthesize(sample_haar_unitary(4, 0), effort="fast", method=method)
    assert dag.two_qubit_count == 95
    route = {"direct": "closed form", "involution": "involution method"}[method]
    assert (dag.report.route, dag.report.failures) == (route, ())
    assert compute_dag_error(dag, sample_haar_unitary(4, 0)) < 1e-12


def test_decompose_stops_after_requested_levels():
    assert [len(khk.decompose(sample_haar_unitary(4, 0), levels=k)) for k in (0, 1, 2, 3)] == [
        1,
        9,
        41,
        41,
    ]


@pytest.mark.filterwarnings("ignore::khk_compile.RoundedInputWarning")
def test_factors_match_values_printed_in_appendix_a():
    k00, m0 = cartan.cartan_split(G)
    assert np.abs(m0 - M0).max() < 1e-4
    assert np.array_equal(M0, 0.5j * (build_pauli_matrix("XXX") - build_pauli_matrix("ZZX")))
    m1 = cartan.cartan_split(k00, "X")[1]
    for word, value in cartan.coefficients(m1).items():
        assert value / 2 == pytest.approx(PRINTED_M1.get(word, 0), abs=1e-4)
    f = cartan.conjugate_into_cartan(cartan.project(m1, "K1"), "F")[1]
    printed = sum(value * build_pauli_matrix(word) for word, value in PRINTED_F.items())
    assert np.allclose(np.linalg.eigvalsh(-1j * f), np.linalg.eigvalsh(printed), atol=1e-4)


@pytest.mark.parametrize(
    ("invalid_call", "message"),
    [
        (lambda: cartan.basis("Q", 3), "one of"),
        (lambda: cartan.basis("K0", 2), "3 to 10"),
        (lambda: cartan.basis("G", 9), "too large"),
        (lambda: cartan.khk_step(np.eye(4)), "3 qubits or more"),
        (lambda: cartan.cartan_split(sample_haar_unitary(3, 0), "X"), "Theta_Z fixes"),
        (lambda: cartan.conjugate_into_cartan(sample_element("K", 3)), "span of M"),
        (
            lambda: cartan.conjugate_into_cartan(
                sample_element("M", 3), "H", cartan.basis("H", 3)[0]
            ),
            "regular",
        ),
        (lambda: cartan.phase_correction(TOFFOLI), "last qubit"),
    ],
)
def test_invalid_input_raises_input_error(invalid_call, message):
    with pytest.raises(khk.InputError, match=message):
        invalid_call()
