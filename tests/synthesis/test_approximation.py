"""Gate counts, error bounds and routes under a loose `atol` or a `gate_error`."""

from itertools import pairwise
from unittest.mock import Mock

import cirq
import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import khk_compile as khk
from khk_compile.core.distance import build_krylov_space, compute_error_and_phase
from khk_compile.core.goal import Goal
from khk_compile.core.pass_context import PassContext
from khk_compile.core.work_budget import WorkBudget
from khk_compile.optimize.column_fit import sample_columns
from khk_compile.passes import lower_pairs
from khk_compile.passes.approximation.approximate import (
    approximate,
    fit_evolution,
    refit_within_atol,
)
from khk_compile.passes.approximation.round_pairs import round_pairs
from khk_compile.pauli.words import encode_words
from khk_compile.synthesis.approximate import candidates
from khk_compile.synthesis.approximate.hamiltonian_learning import learn_hamiltonian
from khk_compile.synthesis.approximate.short_brickwork import try_short_brickwork
from khk_compile.synthesis.approximate.trotter_ansatz import expand_group, list_templates
from khk_compile.synthesis.approximate.trotter_search import try_trotter_steps
from khk_compile.synthesis.approximate.weyl_ansatz import WeylAnsatz
from khk_compile.synthesis.evolution.terms import Terms
from tests.families import (
    build_chain_matrix,
    build_fourier_matrix,
    build_pauli_matrix,
    build_permutation_matrix,
    create_corpus,
)
from tests.hamiltonians import (
    HEISENBERG,
    ISING,
    build_graph_hamiltonian,
    count_trotter_cnots,
    exponentiate_hamiltonian,
)
from tests.oracles import (
    build_line_coupling,
    compute_cirq_matrix,
    compute_dag_error,
    compute_distance,
    find_used_pairs,
    sample_haar_unitary,
    sample_hermitian,
)
from tests.workloads import sample_fermionic_gaussian

FITTED_ROUTE = "fitted Trotter steps"
MULTI_CONTROLLED_X = build_permutation_matrix([*range(30), 31, 30])


def build_heisenberg_evolution(n, time):
    return exponentiate_hamiltonian(build_graph_hamiltonian(nx.path_graph(n), *HEISENBERG), time)


def compute_expected_fidelity(dag, u, p):
    return abs(np.vdot(compute_cirq_matrix(dag), u)) ** 2 / u.size * (1 - p) ** dag.two_qubit_count


@pytest.mark.parametrize(
    ("n", "atol", "effort", "max_gates"), [(6, 1e-3, "balanced", 45), (8, 2e-3, "fast", 60)]
)
@pytest.mark.slow
def test_heisenberg_chain_uses_fitted_steps_within_gate_limit(n, atol, effort, max_gates):
    u = build_heisenberg_evolution(n, 0.1)
    dag = khk.synthesize(u, coupling=build_line_coupling(n), atol=atol, effort=effort)
    assert dag.two_qubit_count <= max_gates
    assert FITTED_ROUTE in dag.report.route
    assert find_used_pairs(dag) == set(map(frozenset, build_line_coupling(n)))
    assert dag.report.error == pytest.approx(compute_dag_error(dag, u), rel=1e-6)
    assert dag.report.error <= atol


@pytest.mark.parametrize(
    ("graph", "model", "time", "atol", "has_coupling"),
    [
        (nx.cycle_graph(5), HEISENBERG, 0.2, 1e-2, True),
        (nx.star_graph(4), HEISENBERG, 0.3, 1e-2, False),
        (nx.cycle_graph(6), ISING, 2, 1e-2, False),
    ],
)
def test_gate_count_does_not_exceed_trotter_baseline(graph, model, time, atol, has_coupling):
    u = exponentiate_hamiltonian(build_graph_hamiltonian(graph, *model), time)
    dag = khk.synthesize(u, coupling=graph if has_coupling else None, atol=atol, effort="fast")
    assert dag.two_qubit_count <= count_trotter_cnots(graph, *model, time, atol)
    assert "Trotter steps" in dag.report.route
    assert compute_dag_error(dag, u) <= atol


@pytest.mark.parametrize(
    "terms",
    [
        {"XX": 1, "YY": 1, "ZZ": 1},  # the total spin and its square are conserved
        {"XX": 1, "YY": 1, "ZZ": 0.5, "Z": 0.2},  # the magnetisation is conserved
        {"ZXZ": 1, "XX": 0.5, "X": 0.3, "Z": 0.4},
    ],
)
@pytest.mark.parametrize("time", [0.1, 3])
def test_learn_hamiltonian_recovers_chain(terms, time):
    h = build_chain_matrix(5, terms)
    learnt = learn_hamiltonian(
        1j * exponentiate_hamiltonian(h, time), None, np.random.default_rng(0)
    )
    assert compute_distance(learnt.to_matrix(), time * h) < 1e-9


@pytest.mark.parametrize("words", [["XIYIZ", "IZZXI", "YXIIZ"], ["ZZIZZ", "IXYZX"]])
def test_learn_hamiltonian_recovers_nonlocal_terms_at_long_time(words):
    h = sum(map(build_pauli_matrix, words)) + build_chain_matrix(5, {"X": 0.7, "Z": 0.3, "ZZ": 0.4})
    learnt = learn_hamiltonian(exponentiate_hamiltonian(h, 1.5), None, np.random.default_rng(0))
    assert compute_distance(learnt.to_matrix(), 1.5 * h) < 1e-9


@pytest.mark.parametrize("time", [0.15, 1.5])
def test_learn_hamiltonian_adds_no_terms_under_noise(time):
    h = build_graph_hamiltonian(nx.path_graph(6), *HEISENBERG)
    noisy = expm(0.01j * sample_hermitian(6, 0)) @ exponentiate_hamiltonian(h, time)
    learnt = learn_hamiltonian(noisy, None, np.random.default_rng(0))
    assert len(learnt.words) == 3 * 5 + 2 * 6
    assert compute_distance(learnt.to_matrix(), time * h) < 0.01


@pytest.mark.parametrize(
    ("coupling", "max_gates"),
    [(None, 6), (build_line_coupling(4), 10), ([(0, 1), (0, 2), (0, 3)], 12)],
)
def test_hopping_term_words_share_gates(coupling, max_gates):
    h = 0.3 * build_pauli_matrix("XZZY") - 0.2 * build_pauli_matrix("YZZX")
    options = khk.Options(coupling=coupling)
    hopping_term = Terms(
        (0, 1, 2, 3), encode_words(["XZZY", "YZZX"]), np.array([0.3, -0.2]), np.arange(2)
    )
    ansatz = WeylAnsatz.from_gates(4, expand_group(hopping_term, 1, options.coupling), options)
    assert (
        compute_error_and_phase(ansatz.apply(np.eye(16)), exponentiate_hamiltonian(h, 1))[0] < 1e-12
    )
    assert ansatz.gate_counts.sum() <= max_gates


@pytest.mark.parametrize(("order", "error_ratio"), [(1, 2), (2, 4), (4, 16)])
def test_template_has_expected_order_with_distant_and_three_body_terms(order, error_ratio):
    h = build_chain_matrix(5, {"ZXZ": 1, "XIY": 0.7, "XX": 0.5, "Z": 0.4})
    u = exponentiate_hamiltonian(h, 0.2)
    options = khk.Options(coupling=build_line_coupling(5))
    learnt = learn_hamiltonian(u, None, np.random.default_rng(0))
    template = next(t for t in list_templates(learnt, 5, options) if t.formula.order == order)
    ansatzes = [template.build_ansatz(step_count * template.period + 1) for step_count in (4, 8)]
    coarse, fine = (compute_error_and_phase(ansatz.apply(np.eye(32)), u)[0] for ansatz in ansatzes)
    assert coarse / fine > 0.85 * error_ratio
    assert set(map(tuple, ansatzes[0].block_pairs.tolist())) == set(build_line_coupling(5))


def test_merged_blocks_stay_unitary():
    gate = khk.Block((0, 1), np.diag([1 + 1e-13, 1, 1, 1j]))
    ansatz = WeylAnsatz.from_gates(2, [gate] * 4001, khk.Options())
    assert compute_error_and_phase(ansatz.apply(np.eye(4)), np.diag([1, 1, 1, 1j]))[0] < 1e-12


def test_step_count_does_not_grow_when_steps_merge(monkeypatch):
    terms = Terms((0, 1, 2), encode_words(["XXI", "ZII", "IIZ"]), np.ones(3), np.arange(3))
    templates = list_templates(terms, 3, khk.Options())
    search = candidates.CandidateSearch(
        sample_haar_unitary(3, 0), khk.Options(), 0.01, WorkBudget()
    )
    evaluate = Mock(wraps=search.evaluate)
    monkeypatch.setattr(search, "evaluate", evaluate)
    try_trotter_steps(search, templates)
    assert 0 < evaluate.call_count <= len(templates)


@pytest.mark.parametrize(
    ("gate", "max_gates"), [("cx", 1), ("cx", 2), ("sqrt_iswap", 2), ("rzz", 1)]
)
def test_ansatz_step_keeps_block_on_its_face(gate, max_gates):
    rng = np.random.default_rng(0)
    block = expm(
        1j * build_chain_matrix(2, {"XX": 0.7, "YY": 0.5, "ZZ": -0.3, "XY": 0.1, "Z": 0.2})
    )
    block = cirq.unitary(cirq.CNOT) if max_gates == 1 else block
    ansatz = WeylAnsatz.from_gates(
        2, [khk.Block((0, 1), block)], khk.Options(gate=gate), [max_gates]
    )
    matrix_indices, generators = ansatz.list_generators()
    step = 1e-6 * rng.normal(size=len(matrix_indices))
    moved = ansatz.apply_step(step)
    expected = (
        expm(1j * np.tensordot(step * (matrix_indices == 0), generators, 1)) @ ansatz.blocks[0]
    )
    assert moved.gate_counts.tolist() == [max_gates]
    assert abs(np.vdot(expected, moved.blocks[0])) == pytest.approx(4)
    assert compute_error_and_phase(moved.blocks[0], expected)[0] < 1e-10


def test_krylov_space_detects_error_on_one_state():
    ansatz = WeylAnsatz.from_gates(7, [khk.Block((2, 5), sample_haar_unitary(2, 0))], khk.Options())
    u = ansatz.apply(np.diag(np.exp(0.02j * (np.arange(128) == 77))))
    basis, differences = build_krylov_space(ansatz.apply, u, 32)
    assert compute_error_and_phase(basis + differences, basis)[0] == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize(
    "gate",
    [
        "sqrt_iswap",
        "syc",
        "rzz",
        cirq.unitary(cirq.FSimGate(0.8, 0.13)),
        {(1, 0): "cx", (1, 2): "iswap", (3, 2): "ecr"},
    ],
    ids=["sqrt_iswap", "syc", "rzz", "fsim", "by pair"],
)
@pytest.mark.slow
def test_evolution_is_approximated_with_each_native_gate(gate):
    u = build_heisenberg_evolution(4, 0.1)
    dag = khk.synthesize(u, gate, build_line_coupling(4), "fast", atol=1e-2)
    assert dag.two_qubit_count <= 16
    assert compute_distance(dag.unitary(), u) <= 1e-2


@pytest.mark.parametrize(
    ("u", "atols"),
    [
        (sample_haar_unitary(3, 0), [0.01, 0.3]),
        (build_heisenberg_evolution(4, 0.2), [1e-2, 0.1]),
    ],
)
@pytest.mark.slow
def test_looser_atol_gives_fewer_gates(u, atols):
    dags = [khk.synthesize(u, atol=atol) for atol in atols]
    assert all(a.two_qubit_count > b.two_qubit_count for a, b in pairwise(dags))
    assert all(compute_dag_error(dag, u) <= atol for dag, atol in zip(dags, atols, strict=True))


def test_looser_atol_adds_no_gates_to_structured_matrix():
    u = create_corpus(73, (3,))["controlled_3"]
    tight, loose = (khk.synthesize(u, atol=atol).two_qubit_count for atol in (0.01, 0.1))
    assert loose <= tight


@pytest.mark.parametrize("atol", [1e-4, 0.1])
@pytest.mark.parametrize(
    "u", [MULTI_CONTROLLED_X, build_fourier_matrix(4)], ids=["controls", "fourier"]
)
def test_structure_is_found_under_noise(u, atol):
    noisy = expm(0.5j * atol * sample_hermitian(len(u).bit_length() - 1, 0)) @ u
    dag = khk.synthesize(noisy, atol=atol, effort="fast")
    assert dag.two_qubit_count <= khk.synthesize(u, effort="fast").two_qubit_count
    assert compute_dag_error(dag, noisy) <= atol


@pytest.mark.parametrize(
    ("u", "atol"),
    [
        (np.kron(sample_haar_unitary(2, 0), sample_haar_unitary(2, 1)), 0.05),
        (sample_fermionic_gaussian(5, np.random.default_rng(0)), 0.05),
        (sample_fermionic_gaussian(5, np.random.default_rng(0)), 1e-3),
    ],
)
def test_structure_is_found_under_noise_near_atol(u, atol):
    noisy = expm(0.98j * atol * sample_hermitian(len(u).bit_length() - 1, 0)) @ u
    dag = khk.synthesize(noisy, atol=atol, effort="fast")
    assert dag.two_qubit_count <= khk.synthesize(u, effort="fast").two_qubit_count
    assert compute_dag_error(dag, noisy) <= atol


@pytest.mark.filterwarnings("error")
def test_structure_guess_at_large_tolerance_emits_no_warning():
    noisy = expm(0.05j * sample_hermitian(5, 0)) @ build_fourier_matrix(5)
    assert compute_dag_error(khk.synthesize(noisy, atol=0.1, effort="fast"), noisy) <= 0.1


def test_circuit_over_budget_is_refitted_or_rejected():
    u = np.kron(sample_haar_unitary(2, 0), sample_haar_unitary(1, 1))
    circuit = khk.synthesize(np.kron(expm(0.1j * sample_hermitian(2, 0)), np.eye(2)) @ u)
    circuit = circuit.with_report(approximation=0.1)
    assert (
        compute_dag_error(
            refit_within_atol(circuit, PassContext(goal=Goal(target=u), atol=1e-3)), u
        )
        < 1e-3
    )
    with pytest.raises(khk.AccuracyError):
        refit_within_atol(
            circuit,
            PassContext(goal=Goal(target=expm(0.1j * sample_hermitian(3, 0)) @ u), atol=1e-3),
        )


@pytest.mark.parametrize(
    ("u", "options"),
    [
        (sample_haar_unitary(5, 0), {"atol": 1e-2}),
        (build_heisenberg_evolution(4, 0.1).astype(np.complex64), {}),
    ],
    ids=["generic matrix", "default atol"],
)
def test_fit_is_skipped_for_generic_matrix_or_default_atol(u, options, monkeypatch):
    monkeypatch.setattr(
        candidates.CandidateSearch, "evaluate", lambda *_: pytest.fail("an ansatz was evaluated")
    )
    khk.synthesize(u, effort="fast", **options)


def test_brickwork_fit_is_skipped_when_budget_cannot_reach_atol():
    search = candidates.CandidateSearch(
        sample_haar_unitary(7, 0), khk.Options(atol=0.1), 0.1, WorkBudget(1e12), best_loss=5102
    )
    try_short_brickwork(search, 5102, attempt_count=1)
    assert search.budget.remaining == 1e12


@pytest.mark.parametrize(("n", "min_fidelity"), [(3, 0.85), (4, 0.57), (5, 0.20)])
def test_random_unitary_reaches_expected_fidelity(n, min_fidelity):
    u = sample_haar_unitary(n, 1)
    dag = khk.synthesize(u, "sqrt_iswap", effort="balanced" if n == 3 else "fast", gate_error=0.014)
    assert dag.report.expected_fidelity == pytest.approx(compute_expected_fidelity(dag, u, 0.014))
    assert dag.report.expected_fidelity >= min_fidelity
    assert dag.report.error == pytest.approx(compute_dag_error(dag, u))
    assert "short brickwork" in dag.report.route


@pytest.mark.parametrize(
    ("u", "p", "max_gates"),
    [
        (np.diag([1, 1, 1, np.exp(0.2j)]), 0.01, 0),
        (expm(1j * build_chain_matrix(2, {"XX": 0.6, "YY": 0.4, "ZZ": 0.05})), 0.01, 2),
        (np.diag(np.exp(1j * build_chain_matrix(4, {"ZZ": 0.7, "ZIZ": 0.02}).diagonal())), 0.01, 6),
        (build_heisenberg_evolution(5, 0.3), 0.005, 24),
    ],
)
def test_gate_error_shortens_structured_circuits(u, p, max_gates):
    dag = khk.synthesize(u, effort="fast", gate_error=p)
    assert dag.two_qubit_count <= max_gates
    exact_count = khk.synthesize(u, effort="fast").two_qubit_count
    assert compute_expected_fidelity(dag, u, p) > (1 - p) ** exact_count


@pytest.mark.parametrize("p", [0, 1e-9])
def test_negligible_gate_error_keeps_fidelity_of_exact_circuit(p):
    u = sample_haar_unitary(3, 2)
    dag = khk.synthesize(u, gate_error=p, atol=0.3)
    assert dag.report.expected_fidelity >= (1 - p) ** khk.synthesize(u).two_qubit_count - 1e-12


def test_atol_bounds_error_with_gate_error():
    u = sample_haar_unitary(3, 3)
    bounded, unbounded = (
        khk.synthesize(u, effort="fast", gate_error=0.05, **bound) for bound in ({"atol": 0.1}, {})
    )
    assert compute_dag_error(bounded, u) <= 0.1 < compute_dag_error(unbounded, u)
    assert bounded.two_qubit_count <= 13


def test_pair_with_high_gate_error_is_avoided():
    errors = {(0, 1): 0.01, (1, 2): 0.2, (0, 2): 0.01}
    dag = khk.synthesize(sample_haar_unitary(3, 4), effort="fast", gate_error=errors)
    assert find_used_pairs(dag) == {frozenset((0, 1)), frozenset((0, 2))}


def test_approximate_shortens_isometry():
    columns = sample_columns(4, 2, np.random.default_rng(0))
    exact, source = khk.prepare(columns), khk.FactorDAG(4)
    dag = approximate(
        source, PassContext(goal=Goal(target=columns), best=exact, atol=0.2, effort="fast")
    )
    assert dag.two_qubit_count < exact.two_qubit_count
    assert compute_distance(compute_cirq_matrix(dag)[:, :2], columns) <= 0.2


def test_fit_evolution_declines_when_time_limit_is_zero():
    source = khk.FactorDAG(4, [khk.Block((0, 1, 2, 3), build_heisenberg_evolution(4, 0.1))])
    assert fit_evolution(source, khk.Options(atol=1e-2, time_limit=0)) is source


def test_round_pairs_accounts_for_coherent_error_accumulation():
    rotation = khk.Block((0, 1), expm(0.04j * build_chain_matrix(2, {"ZZ": 1})))
    dag, options = khk.FactorDAG(2, [rotation] * 100), khk.Options(gate_error=1e-3)
    rounded = lower_pairs(round_pairs(khk.FactorDAG(2, [rotation]), options))
    assert rounded.two_qubit_count == 0
    assert compute_dag_error(rounded, rotation.unitary()) <= rounded.report.approximation
    rounded = lower_pairs(round_pairs(dag, options))
    assert compute_expected_fidelity(rounded, dag.unitary(), 1e-3) > 0.999**200
    assert round_pairs(dag, khk.Options(gate_error=0.1, atol=0.01)) is dag


@pytest.mark.parametrize("c", [0.01, -0.01])
@pytest.mark.parametrize("a", [0.7, np.pi / 4 - 0.005])
def test_block_near_native_gate_is_rounded_to_one_gate(a, c):
    def build_interaction(*point):
        return expm(
            1j * sum(x * build_pauli_matrix(2 * axis) for x, axis in zip(point, "XYZ", strict=True))
        )

    block = build_interaction(a + 0.01, 0.02, c)
    options = khk.Options(gate=khk.NativeGate(build_interaction(a, 0.02, c)), gate_error=0.01)
    rounded = round_pairs(khk.FactorDAG(2, [khk.Block((0, 1), block)]), options)
    assert compute_distance(rounded.unitary(), block) == pytest.approx(0.01, rel=1e-3)
    assert lower_pairs(rounded, options).two_qubit_count == 1
