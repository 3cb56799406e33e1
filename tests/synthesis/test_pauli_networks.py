"""Tests of Pauli networks, against matrices or, on many qubits, Stim tableaux."""

import sys
from itertools import combinations
from unittest.mock import Mock

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import stim

import khk_compile as khk
from khk_compile.api import compile_dag
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.strategies import circuits, networks
from khk_compile.driver.strategies.circuits import EXPAND, LOWER
from khk_compile.ir import Opaque, PauliRotation
from khk_compile.synthesis.pauli_networks import assembly, search
from khk_compile.synthesis.pauli_networks.extraction import extract_rotations
from khk_compile.synthesis.pauli_networks.rotation_form import RotationForm, merge_equal_words
from khk_compile.synthesis.pauli_networks.search import _predict_cost
from tests.circuits import compute_routing_error
from tests.cliffords import sample_clifford_rotations
from tests.oracles import CNOT, TOFFOLI, build_line_coupling, compute_dag_error, sample_haar_unitary
from tests.pauli_sums import (
    build_pauli_word,
    build_rotation_dag,
    compute_ordered_product,
    sample_dense_terms,
)

GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6))
H = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def make_fast_options(**options):
    return khk.Options(effort="fast", **options)


def count_ladder_cnots(terms):
    return sum(2 * (len(word) - word.count("I") - 1) for word in terms)


@pytest.mark.parametrize("gate", ["cx", "sqrt_iswap", "syc"])
@pytest.mark.parametrize("coupling", [None, build_line_coupling(5)])
def test_network_preserves_matrix_and_phase_of_rotations(gate, coupling):
    terms = sample_dense_terms(5, 40, seed=1)
    dag = compile_dag(
        build_rotation_dag(terms), make_fast_options(gate=gate, coupling=coupling)
    ).dag
    assert dag.report.route == "Pauli network"
    assert compute_dag_error(dag, compute_ordered_product(terms, list(terms), 1)) < 1e-12
    max_ratio = 0.5 if coupling is None else 0.7
    assert (
        dag.two_qubit_count
        < max_ratio * count_ladder_cnots(terms) * khk.NativeGate.of(gate).cnot_cost
    )


def test_network_is_correct_with_free_placement():
    source = build_rotation_dag(sample_dense_terms(7, 40, seed=2))
    result = compile_dag(source, make_fast_options(gate="cz", coupling=GRID), placement="free")
    assert result.dag.report.route == "Pauli network"
    assert compute_routing_error(source, result) < 1e-12


def test_rotations_are_extracted_from_cnot_ladders():
    source = build_rotation_dag(sample_dense_terms(6, 60, seed=3))
    ladders = khk.passes.lower_pairs(khk.passes.expand_rotations(source), khk.Options())
    expected, actual = (compile_dag(dag, make_fast_options()) for dag in (source, ladders))
    assert compute_routing_error(source, actual) < 1e-12
    assert actual.dag.two_qubit_count <= 1.1 * expected.dag.two_qubit_count


def test_equal_words_merge_only_across_commuting_rotations():
    def count_gates(middle_word):
        words = [("XYZX", 0.3), (middle_word, 0.2), ("XYZX", -0.3)]
        source = khk.FactorDAG(4, [PauliRotation(range(4), *entry) for entry in words])
        result = compile_dag(source, make_fast_options())
        assert compute_routing_error(source, result) < 1e-13
        return result.dag.two_qubit_count

    assert count_gates("ZZII") == 2
    assert count_gates("ZIII") >= 6


def test_opaque_factors_stay_between_two_networks():
    first, second = (build_rotation_dag(sample_dense_terms(5, 12, seed)).factors for seed in (4, 5))
    opaque_factors = Opaque((4, 0), 0, needs_coupling=True), Opaque((2,), 1)
    source = khk.FactorDAG(5, [*first, *opaque_factors, *second])
    result = compile_dag(source, make_fast_options(coupling=GRID), placement="free")
    assert result.dag.report.route == "Pauli network"
    assert (
        compute_routing_error(
            source, result, [sample_haar_unitary(2, 0), sample_haar_unitary(1, 1)]
        )
        < 1e-12
    )


def build_stim_tableau(dag, nodes):
    """Return the tableau of `dag` on `nodes`. Every factor must be a Clifford."""
    tableau = stim.Tableau(len(nodes))
    for factor in dag.factors:
        gate = stim.Tableau.from_unitary_matrix(factor.unitary().astype(np.complex64), endian="big")
        tableau.append(gate, [nodes.index(qubit) for qubit in factor.qubits])
    return tableau


def test_wide_clifford_on_grid_matches_stim_tableau():
    num_qubits = 24
    rng = np.random.default_rng(0)
    factors = []
    for a, b in (rng.permutation(num_qubits)[:2].tolist() for _ in range(600)):
        factors += [khk.Block((a,), H @ np.diag([1, 1j])), khk.TwoQubitGate((a, b), "cx")]
    source = khk.FactorDAG(num_qubits, factors)
    recorded_dags = []
    # Lowering may split a Clifford into non-Clifford gates, so Stim gets the DAG before lowering.
    lower = khk.passes.Then(lambda dag, _: recorded_dags.append(dag) or dag, LOWER)
    options = make_fast_options(
        gate="cz", coupling=GRID, pipeline=khk.Pipeline().replacing("lower", lower)
    )
    dag, initial, final = compile_dag(source, options, placement="free")
    assert dag.two_qubit_count < num_qubits * num_qubits
    actual, expected = (
        build_stim_tableau(recorded_dags[0], list(initial)),
        build_stim_tableau(source, list(range(num_qubits))),
    )
    order = [initial.index(node) for node in final]
    for qubit in range(num_qubits):
        for image in (stim.Tableau.x_output, stim.Tableau.z_output):
            actual_word, expected_word = image(actual, qubit), image(expected, qubit)
            assert ([actual_word[index] for index in order], actual_word.sign) == (
                list(expected_word),
                expected_word.sign,
            )


def build_qft(num_qubits):
    factors = []
    for a in range(num_qubits):
        factors.append(khk.Block((a,), H))
        for b in range(a + 1, num_qubits):
            factors.append(khk.Block((a, b), np.diag([1, 1, 1, np.exp(1j * np.pi / 2 ** (b - a))])))
    return khk.FactorDAG(num_qubits, factors)


def build_complete_qaoa(num_qubits):
    bonds = [
        PauliRotation(pair, "ZZ", 0.3 + sum(pair) / 70)
        for pair in combinations(range(num_qubits), 2)
    ]
    return khk.FactorDAG(
        num_qubits, [*bonds, *(PauliRotation((q,), "X", 0.4) for q in range(num_qubits))]
    )


@pytest.mark.parametrize("build_circuit", [build_qft, build_complete_qaoa])
@pytest.mark.parametrize("num_qubits", [10, 29])
def test_dense_layer_on_line_has_quadratic_count_and_linear_depth(build_circuit, num_qubits):
    result = compile_dag(
        source := build_circuit(num_qubits),
        make_fast_options(coupling=build_line_coupling(num_qubits), idle_cost=0.27),
        placement="free",
    )
    assert result.dag.two_qubit_count <= num_qubits * num_qubits
    assert result.dag.two_qubit_depth <= 5 * num_qubits
    assert num_qubits > 10 or compute_routing_error(source, result) < 1e-12


def test_dense_layer_is_correct_on_graph_without_long_path():
    tree = nx.Graph([*build_line_coupling(9), (4, 9)])
    pipeline = khk.Pipeline(
        circuit_strategy=khk.passes.Then(khk.passes.pauli_networks, EXPAND, LOWER)
    )
    source = build_qft(10)
    result = compile_dag(
        source, make_fast_options(coupling=tree, idle_cost=0.27), pipeline, placement="free"
    )
    assert all(tree.has_edge(*f.qubits) for f in result.dag.factors if len(f.qubits) == 2)
    assert compute_routing_error(source, result) < 1e-12


@pytest.mark.parametrize("seed", range(6))
def test_clifford_circuit_preserves_global_phase(seed):
    clifford = sample_clifford_rotations(4, 30, np.random.default_rng(seed))
    factors = [
        PauliRotation(qubits, "".join("IXYZ"[p] for p in paulis), angle)
        for qubits, paulis, angle in clifford.to_tuples()
    ]
    source = khk.FactorDAG(4, factors)
    assert compute_dag_error(compile_dag(source, make_fast_options()).dag, source.unitary()) < 1e-12


def _negate_first_rotation(factors):
    node = next(k for k, factor in enumerate(factors) if isinstance(factor, PauliRotation))
    qubits, word, angle = (getattr(factors[node], name) for name in ("qubits", "word", "angle"))
    return [*factors[:node], PauliRotation(qubits, word, -angle), *factors[node + 1 :]]


@pytest.mark.parametrize(
    "corrupt",
    [_negate_first_rotation, lambda factors: [*factors, khk.Block((0,), np.diag([1, -1]))]],
)
def test_corrupted_network_raises_accuracy_error(corrupt, monkeypatch):
    assemble = assembly.assemble_network

    def assemble_corrupted(*arguments):
        dag, final_qubits = assemble(*arguments)
        return khk.FactorDAG(dag.num_qubits, corrupt(dag.factors)), final_qubits

    monkeypatch.setattr(assembly, "assemble_network", assemble_corrupted)
    pipeline = khk.Pipeline(circuit_strategy=khk.passes.pauli_networks)
    with pytest.raises(khk.AccuracyError, match="Pauli network"):
        compile_dag(
            build_rotation_dag(sample_dense_terms(5, 10, seed=6)), make_fast_options(), pipeline
        )


def test_network_is_correct_with_time_limit_and_progress_bar(capsys):
    source = build_rotation_dag(sample_dense_terms(6, 50, seed=7))
    result = compile_dag(source, khk.Options(time_limit=0, progress=True))
    assert compute_routing_error(source, result) < 1e-12
    assert "Pauli network" in capsys.readouterr().err


@pytest.mark.parametrize(("baseline_fraction", "search_count"), [(np.inf, 1), (0.01, 2)])
def test_search_is_repeated_when_stopped_by_underestimated_baseline(
    monkeypatch, baseline_fraction, search_count
):
    module = sys.modules["khk_compile.passes.mapping.pauli_networks"]
    monkeypatch.setattr(module, "_MIN_BASELINE_CNOTS", 1)
    monkeypatch.setattr(module, "_TYPICAL_OVERHEAD", baseline_fraction)
    spy = Mock(wraps=module.synthesize_placed_network)
    monkeypatch.setattr(module, "synthesize_placed_network", spy)
    words = ["XXXY", "XXYX", "XYXX", "YXXX", "YYYX", "YYXY", "YXYY", "XYYY"]
    dag = khk.FactorDAG(4, [khk.ir.PauliRotation(range(4), word, 0.3) for word in words])
    compiled = khk.api.compile_dag(dag, khk.Options(effort="fast")).dag
    assert (compiled.report.route, spy.call_count) == ("Pauli network", search_count)


def test_cost_prediction_uses_recent_rate():
    steady = [(64.0 * call, 16 * call) for call in range(20, 29)]
    stalled = [(64.0 * call, 16 * 20 + call - 20) for call in range(20, 29)]
    assert _predict_cost(steady, 1000) == 4000
    assert _predict_cost(stalled, 1000) == 64 * (28 + 1000 - 328)


@pytest.mark.parametrize(
    ("matrix", "rotation_count"),
    [
        (H, 0),
        (sample_haar_unitary(1, 0), 3),
        (np.diag([1, 1j**0.5]) @ H, 1),
        (CNOT, 0),
        (np.kron(H, np.diag([1j, -1])) @ CNOT, 0),
        (CNOT @ np.kron(H, H @ np.diag([1, 1j])) @ CNOT[::-1], 0),
        (sample_haar_unitary(2, 0), 15),
        (TOFFOLI, 7),
    ],
)
def test_extraction_preserves_phase_and_gives_fewest_rotations(matrix, rotation_count):
    num_qubits = len(matrix).bit_length() - 1
    source = khk.FactorDAG(num_qubits, [khk.Block(range(num_qubits)[::-1], matrix)])
    gates, _, phases = extract_rotations(source)
    actual = np.exp(1j * phases.sum()) * np.eye(2**num_qubits)
    for paulis, angle in zip(gates.to_words(num_qubits), gates.angles, strict=True):
        label = "".join("IXYZ"[pauli] for pauli in paulis)
        actual = compute_ordered_product({label: angle / 2}, [label], 1) @ actual
    assert np.abs(actual - source.unitary()).max() < 1e-13
    form = merge_equal_words(RotationForm.from_rotations(gates, num_qubits, 0.0), 0.0)
    assert len(form.words) == rotation_count


def list_executed_routes(source, options):
    """Return the routes that ran, in order."""
    names = []

    def wrap_stage(name, stage):
        return khk.passes.Then(lambda dag, _: names.append(name) or dag, stage)

    pipeline = khk.Pipeline().replacing("network", wrap_stage("network", circuits._NETWORK))
    pipeline = pipeline.replacing("gate_by_gate", wrap_stage("gates", circuits._GATE_BY_GATE))
    compile_dag(source, options, pipeline, placement="free")
    return names


def test_more_promising_route_runs_first():
    options = make_fast_options(coupling=GRID, idle_cost=0.27)
    sparse = build_rotation_dag(
        {build_pauli_word(12, dict.fromkeys((q, q + 2, q + 5), "Z")): 0.3 for q in range(7)}
    )
    assert list_executed_routes(build_qft(10), options) == ["network"]
    assert list_executed_routes(sparse, options) == ["gates", "network"]


def test_long_generic_circuit_is_estimated_from_its_prefix(monkeypatch):
    rng = np.random.default_rng(0)
    one_qubit_gate = sample_haar_unitary(1, 0)
    factors = []
    for a, b in (rng.permutation(8)[:2].tolist() for _ in range(2100)):
        factors += [khk.Block((a,), one_qubit_gate), khk.TwoQubitGate((a, b), "cx")]
    spy = Mock(wraps=networks.get_staged_circuit)
    monkeypatch.setattr(networks, "get_staged_circuit", spy)
    context = PassContext.start(make_fast_options(pipeline=khk.Pipeline()))
    assert not networks.should_search_network_first(khk.FactorDAG(8, factors), context)
    assert [len(call.args[0]) for call in spy.call_args_list] == [len(factors) // 8]


def test_only_first_search_runs_after_time_limit(monkeypatch):
    spy = Mock(wraps=search._WindowSearch)
    monkeypatch.setattr(search, "_WindowSearch", spy)
    compile_dag(build_rotation_dag(sample_dense_terms(6, 50, seed=7)), khk.Options(time_limit=0))
    assert [call.args[2] for call in spy.call_args_list] == [1]  # the width of each beam


def test_network_is_not_searched_for_generic_gates_only():
    pairs = list(nx.complete_graph(5).edges)
    generic = [khk.Block(pair, sample_haar_unitary(2, seed)) for seed, pair in enumerate(pairs)]
    exchange = scipy.linalg.expm(0.3j * np.eye(4)[[0, 2, 1, 3]])
    exchanges = [khk.Block(pair, exchange) for pair in pairs]
    with_cnot = [*generic, khk.TwoQubitGate((0, 1), "cx")]
    for factors, is_searched in (generic, False), (exchanges, True), (with_cnot, True):
        options = khk.Options(gate="cz", coupling=nx.path_graph(5), pipeline=khk.Pipeline())
        context = PassContext.from_options(options)
        dag = khk.FactorDAG(5, factors)
        conditions = networks.should_search_network_first, networks.should_search_network_last
        assert any(condition(dag, context) for condition in conditions) == is_searched
