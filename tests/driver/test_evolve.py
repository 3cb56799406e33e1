"""Tests of `evolve`, with SciPy's matrix exponential as the reference."""

import networkx as nx
import numpy as np
import pytest
from scipy.sparse.linalg import expm_multiply

import khk_compile as khk
from khk_compile.api import compile_dag
from khk_compile.ir import Evolution, Opaque
from khk_compile.mapping.edge_colouring import colour_edges
from khk_compile.passes.evolution import formulas
from khk_compile.synthesis.evolution import commutator_bounds
from khk_compile.synthesis.evolution.orderings import order_by_bond, order_by_colour
from khk_compile.synthesis.evolution.product_formulas import ProductFormula, Sweep
from khk_compile.synthesis.evolution.step_counts import FormulaChoice, FormulaErrors
from khk_compile.synthesis.evolution.terms import Terms
from tests.circuits import compute_routing_error
from tests.oracles import (
    build_line_coupling,
    compute_dag_error,
    compute_distance,
    sample_haar_unitary,
)
from tests.pauli_sums import (
    build_chain_terms,
    build_graph_terms,
    build_hamiltonian_matrix,
    compute_exact_evolution,
    compute_ordered_product,
    conjugate_by_random_clifford,
    sample_dense_terms,
)

HEISENBERG = ["XX", "YY", "ZZ"]
ISING = build_chain_terms(6, ["ZZ"], "X")
TIME = khk.Parameter("t")
FERMIONS = {  # the terms, and their maximum CNOT count
    "ising": (ISING | {"IIIIII": 0.3}, 30),
    "shuffled": (
        {
            "".join(w[q] for q in (3, 0, 5, 1, 4, 2)): c
            for w, c in build_chain_terms(6, ["YY", "ZZ", "YZ"], "X").items()
        },
        30,
    ),
    "no field": (build_chain_terms(6, ["XX", "YY"]), 30),
    "strings": (build_chain_terms(6, ["XX", "YY", "XZX", "YZZY"], "Z"), 30),
    "ring": (build_chain_terms(6, ["ZZ"], "X", ring=True), 95),
    "one end": (ISING | {"ZIIIII": 0.4}, 42),
    "both ends": (ISING | {"ZIIIII": 0.4, "IIIIIZ": 0.3}, 70),
    "cluster": (build_chain_terms(6, ["ZXZ", "ZZ"]), 40),
    "encoded": (conjugate_by_random_clifford(build_chain_terms(6, ["XX", "YY"], "Z"), 0), 80),
    "encoded ring": (
        conjugate_by_random_clifford(build_chain_terms(6, ["ZZ"], "X", ring=True), 1),
        150,
    ),
}


@pytest.mark.parametrize("name", FERMIONS)
def test_free_fermion_circuit_is_exact_with_bounded_gate_count(name):
    terms, max_gates = FERMIONS[name]
    for time in (-0.7, 41.0):
        dag = khk.evolve(terms, time, effort="fast")
        assert "free fermions" in dag.report.methods
        assert dag.two_qubit_count <= max_gates
        assert compute_dag_error(dag, compute_exact_evolution(terms, time)) < 1e-10


@pytest.mark.parametrize("name", FERMIONS)
def test_free_fermion_circuit_with_symbolic_time_is_exact(name):
    terms, max_gates = FERMIONS[name]
    dag = khk.evolve(terms, 2 * TIME, effort="fast")
    assert dag.two_qubit_count <= 2 * max_gates
    for time, bound_dag in zip((0, 3.1), dag.bind({"t": [0, 3.1]}), strict=True):
        assert compute_dag_error(bound_dag, compute_exact_evolution(terms, 2 * time)) < 1e-11


@pytest.mark.parametrize("time", [np.pi / 4, np.pi / 2, np.pi])
def test_free_fermion_circuit_is_exact_when_modes_are_swapped(time):
    transfer = {
        w: ((k // 2 + 1) * (5 - k // 2)) ** 0.5 / 2
        for k, w in enumerate(
            sorted(build_chain_terms(6, ["XX", "YY"]), key=lambda w: len(w.lstrip("I")))
        )
    }
    for terms in (dict.fromkeys(ISING, 1.0), transfer):
        assert (
            compute_dag_error(
                khk.evolve(terms, time, effort="fast"), compute_exact_evolution(terms, time)
            )
            < 1e-11
        )


def test_light_cone_truncation_keeps_error_bound_and_phase():
    terms = build_chain_terms(14, ["ZZ"], "X")
    state = np.random.default_rng(0).normal(size=2**14)
    dag = khk.evolve(terms, 0.8, atol=1e-2, coupling=build_line_coupling(14), effort="fast")
    expected = expm_multiply(-0.8j * build_hamiltonian_matrix(terms, sparse=True), state)
    actual_error = np.linalg.norm(dag.apply(state) - expected) / np.linalg.norm(state)
    assert 1e-5 < actual_error <= dag.report.error <= dag.report.approximation <= 1e-2
    assert dag.two_qubit_count < 90


def test_idle_cost_limits_depth_to_light_cone():
    options = {"atol": 1e-2, "idle_cost": 0.27, "effort": "fast"}
    terms = build_chain_terms(13, ["ZZ"], "X")
    state = np.random.default_rng(0).normal(size=2**13)
    dag = khk.evolve(terms, 0.2, coupling=build_line_coupling(13), **options)
    expected = expm_multiply(-0.2j * build_hamiltonian_matrix(terms, sparse=True), state)
    actual_error = np.linalg.norm(dag.apply(state) - expected) / np.linalg.norm(state)
    assert actual_error <= dag.report.approximation <= 1e-2
    assert dag.two_qubit_depth <= 16  # one staircase along the chain takes 26
    long_chain = khk.evolve(
        build_chain_terms(100, ["ZZ"], "X"), 0.2, coupling=build_line_coupling(100), **options
    )
    assert long_chain.two_qubit_depth <= 24
    assert long_chain.report.approximation <= 1e-2


@pytest.mark.parametrize(("time", "atol", "max_gates"), [(1, 1e-3, 1000), (200, 1e-10, 9900)])
def test_hundred_spin_chain_meets_gate_count_and_atol(time, atol, max_gates):
    dag = khk.evolve(
        build_chain_terms(100, ["ZZ"], "X", seed=1),
        time,
        atol=atol,
        coupling=build_line_coupling(100),
    )
    assert dag.two_qubit_count <= max_gates
    assert dag.report.approximation <= atol


def test_commuting_parts_use_separate_methods():
    heisenberg_part = {w + "IIII": c for w, c in build_chain_terms(3, HEISENBERG, "XZ").items()}
    terms = heisenberg_part | {"IIIZZZI": 0.4, "IIIXXII": 0.2, "IIIIIIX": 0.3, "IIIIIIZ": 0.5}
    dag = khk.evolve(terms, 5, effort="fast")
    assert {"matrix", "commuting terms"} <= set(dag.report.methods)
    assert compute_dag_error(dag, compute_exact_evolution(terms, 5)) < 1e-12


@pytest.mark.parametrize("coupling", [None, build_line_coupling(4)])
def test_small_part_takes_no_more_gates_than_its_matrix(coupling):
    terms = sample_dense_terms(4, 30, seed=0)
    options = {"coupling": coupling, "effort": "fast"}
    baseline_count = khk.synthesize(compute_exact_evolution(terms, 2), **options).two_qubit_count
    assert khk.evolve(terms, 2, **options).two_qubit_count <= baseline_count


@pytest.mark.parametrize("n", [7, 9])
def test_formula_uses_minimum_step_count(n):
    terms = build_chain_terms(n, HEISENBERG, "XZ")
    dag = khk.evolve(terms, 1, atol=1e-2, coupling=build_line_coupling(n), effort="fast")
    actual_error = compute_distance(dag.unitary(), compute_exact_evolution(terms, 1))
    assert dag.report.route == "3 Blanes-Moan steps, error measured"
    assert actual_error == pytest.approx(dag.report.error, rel=0.01)
    assert 1e-2 * (2 / 3) ** 4 < actual_error <= dag.report.approximation <= 1e-2


@pytest.mark.parametrize(
    "formula",
    [*map(ProductFormula.build_suzuki, (1, 2, 4)), ProductFormula.build_blanes_moan()],
    ids=lambda f: f.name,
)
@pytest.mark.parametrize("work", [1e9, 0], ids=["commutators", "graph"])
def test_formula_error_has_expected_order_and_is_below_bound(formula, work, monkeypatch):
    monkeypatch.setattr(commutator_bounds, "_MAX_WORK", work)
    hamiltonian = build_chain_terms(5, HEISENBERG, "XZ")
    terms = Terms.from_evolution(Evolution(range(5), hamiltonian, 1))
    expected = compute_exact_evolution(hamiltonian, 0.5)
    for groups in (order_by_bond(terms), order_by_colour(terms)):
        sweep = Sweep.from_groups(groups, len)
        errors = FormulaErrors(terms, 0.5)
        actual_errors = [
            compute_distance(
                khk.FactorDAG(5, sweep.build_factors(formula, r, 0.5)).unitary(), expected
            )
            for r in (8, 16)
        ]
        assert actual_errors[0] / actual_errors[1] == pytest.approx(2**formula.order, rel=0.1)
        bound = errors.bound_error(FormulaChoice(sweep, formula, 16))
        assert actual_errors[1] <= bound
        assert not work or formula.order > 2 or bound < 10 * actual_errors[1]


def test_wide_formula_reports_bounded_error():
    dag = khk.evolve(build_chain_terms(20, HEISENBERG, "Z"), 0.5, order=2, atol=1e-2)
    assert dag.report.route.endswith("Strang steps, error bounded")
    assert dag.report.error is None
    assert 0.8e-2 < dag.report.approximation <= 1e-2


def test_formula_over_gate_limit_is_rejected():
    with pytest.raises(khk.InputError, match=r"over 200,000 two-qubit gates; atol=.* steps=10"):
        khk.evolve(build_chain_terms(20, HEISENBERG, "Z"), 1, order=2)


def test_higher_gate_error_selects_fewer_steps():
    terms = build_chain_terms(9, HEISENBERG, "Z")
    dags = [khk.evolve(terms, 1, gate_error=p, effort="fast") for p in (3e-3, 1e-5)]
    assert dags[0].two_qubit_count < dags[1].two_qubit_count
    fidelity = abs(np.vdot(dags[0].unitary(), compute_exact_evolution(terms, 1)) / 2**9) ** 2
    assert fidelity - 0.02 <= dags[0].report.fidelity <= fidelity


@pytest.mark.parametrize(
    "terms",
    [build_chain_terms(5, HEISENBERG, "XZ", ring=True), sample_dense_terms(5, 25, seed=1)],
    ids=["ring", "dense"],
)
@pytest.mark.parametrize("coupling", [None, build_line_coupling(5)])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_explicit_steps_match_formula_in_reported_term_order(terms, coupling, order):
    dag = khk.evolve(terms, 0.6, 2, order, coupling=coupling, effort="fast")
    words = dag.report.term_order
    outer = 1 / (4 - 4 ** (1 / 3))
    assert sorted(words) == sorted(terms)
    step = np.eye(32)
    for fraction in [outer, outer, 1 - 4 * outer, outer, outer] if order == 4 else [1]:
        sweep = words if order == 1 else words + words[::-1]
        step = (
            compute_ordered_product(terms, sweep, 0.3 * fraction * len(words) / len(sweep)) @ step
        )
    assert compute_distance(dag.unitary(), step @ step) < 1e-11
    assert dag.report.error == pytest.approx(
        compute_distance(step @ step, compute_exact_evolution(terms, 0.6))
    )


def test_lattice_steps_have_minimal_layers_and_merge_at_boundaries():
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5))
    one_step = khk.evolve(
        build_graph_terms(grid, HEISENBERG), 1, 1, 1, coupling=grid, effort="fast"
    )
    assert (one_step.two_qubit_count, one_step.two_qubit_depth) == (3 * 40, 3 * 4)
    many_steps = khk.evolve(
        build_graph_terms(grid, ["ZZ"], "X"), 0.1, 20, coupling=grid, effort="fast"
    )
    assert many_steps.two_qubit_count <= 2 * 40 * 21
    assert 0 < many_steps.report.approximation < 0.1


@pytest.mark.parametrize(
    "graph",
    [
        nx.hexagonal_lattice_graph(3, 3),
        nx.random_regular_graph(4, 20, seed=0),
        nx.complete_bipartite_graph(5, 7),
    ],
)
def test_edge_colouring_is_proper_and_within_vizing_bound(graph):
    edges = list(nx.convert_node_labels_to_integers(graph).edges)
    colours = colour_edges(edges)
    assert len(
        {(end, c) for edge, c in zip(edges, colours, strict=True) for end in edge}
    ) == 2 * len(edges)
    assert max(colours) < max(dict(graph.degree).values()) + (not nx.is_bipartite(graph))


@pytest.mark.parametrize("is_alone", [True, False])
@pytest.mark.parametrize(
    "terms",
    [build_chain_terms(6, HEISENBERG, "Z", ring=True), sample_dense_terms(6, 12, seed=2)],
    ids=["ring", "dense"],
)
def test_evolution_in_routed_circuit_is_within_atol(terms, is_alone):
    first = (
        khk.Block((2,), sample_haar_unitary(1, 0))
        if is_alone
        else khk.Block((2, 0), sample_haar_unitary(2, 0))
    )
    source = khk.FactorDAG(7, [first, Evolution((5, 0, 1, 6, 3, 2), terms, 0.1), Opaque((1,), 0)])
    options = khk.Options(coupling=build_line_coupling(9), effort="fast", atol=1e-3)
    result = compile_dag(source, options, placement="free")
    assert (
        compute_routing_error(source, result, [sample_haar_unitary(1, 1)])
        <= result.dag.report.approximation
        <= 1e-3
    )


def test_qubit_operator_is_accepted_without_importing_openfermion():
    operator = type("QubitOperator", (), {"terms": {(): 2, ((0, "X"), (2, "Y")): 0.5 + 0j}})()
    assert list(khk.PauliSum(operator).items()) == [("III", 2), ("XIY", 0.5)]
    assert (
        compute_dag_error(
            khk.evolve(operator, 0.3), compute_exact_evolution({"III": 2, "XIY": 0.5}, 0.3)
        )
        < 1e-13
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"XX": 1, "ZI": 1j}, 1), "ZI has the complex"),
        (({"XX": np.nan}, 1), "term XX must be a finite"),
        (({"XX": "1"}, 1), "term XX must be a finite"),
        (({"XX": 1, "Z": 1}, 1), "Z has 1 letters"),
        (({"XA": 1}, 1), "string of I, X, Y and Z, got 'XA'"),
        (({"X" * 1025: 1}, 1), "limit is 1024"),
        (({}, 1), "at least one term"),
        ((np.eye(2), 1), "expected Pauli words"),
        (({"X": 1}, 1j), "time must be a real"),
        (({"X": 1}, np.inf), "time must be finite"),
        (({"X": 1}, 1, 0), "steps must be"),
        (({"X": 1}, 1, 1, 3), "order must be"),
        ((ISING, 1, 10**9), "more than the limit"),
        ((build_chain_terms(6, HEISENBERG, "Z"), TIME), "only with steps="),
    ],
)
def test_invalid_input_raises_with_cause(arguments, message):
    with pytest.raises(khk.InputError, match=message):
        khk.evolve(*arguments)


def test_unitary_of_wide_evolution_is_rejected():
    with pytest.raises(khk.InputError, match="20 qubits has no matrix"):
        Evolution(range(20), build_chain_terms(20, ["ZZ"]), 1).unitary()


def test_expired_time_limit_bounds_error_instead_of_measuring():
    terms = build_chain_terms(9, HEISENBERG, "Z")
    dag = khk.evolve(terms, 0.2, atol=1e-2, effort="fast", time_limit=0)
    assert "error bounded" in dag.report.route
    assert dag.report.error is None
    assert (
        np.linalg.norm(dag.unitary() - compute_exact_evolution(terms, 0.2), 2)
        <= dag.report.approximation
        <= 1e-2
    )


def test_expired_time_limit_skips_high_order_bounds_unless_needed(monkeypatch):
    terms = build_chain_terms(17, HEISENBERG)
    options = {"atol": 1e-3, "effort": "fast", "time_limit": 0}
    assert "Strang" in khk.evolve(terms, 0.1, **options).report.route
    monkeypatch.setattr(formulas, "_MIN_GATE_LIMIT", 400)
    monkeypatch.setattr(formulas, "_GATE_LIMIT_PER_QUBIT", 0)
    assert "Blanes-Moan" in khk.evolve(terms, 0.1, **options).report.route
