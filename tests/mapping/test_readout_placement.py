"""Placement by readout errors, checked against exhaustive search."""

import math
from collections import Counter
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile.api import compile_dag
from khk_compile.ir import Opaque
from tests.oracles import CNOT, compute_distance

GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4))


def sample_errors(seed):
    rng = np.random.default_rng(seed)
    pair_errors = {pair: rng.uniform(0.002, 0.01) for pair in GRID.edges}
    return pair_errors, {node: rng.choice([0.01, 0.02, 0.05, 0.2]) for node in GRID}


def build_circuit(qubit_count, pairs, measured_qubits):
    rotation = np.array([[0.6, -0.8], [0.8, 0.6]])
    gates = [khk.Block(pair, CNOT @ np.kron(rotation, rotation)) for pair in pairs]
    measurements = [Opaque((qubit,), qubit) for qubit in measured_qubits]
    return khk.FactorDAG(qubit_count, [*gates, *measurements])


def compile_measured_circuit(dag, pair_errors, readout_errors, graph=GRID, **keywords):
    counts = Counter(factor.qubits[0] for factor in dag.factors if isinstance(factor, Opaque))
    return compile_dag(
        dag,
        khk.Options(coupling=graph, **{"effort": "fast"} | keywords),
        placement="free",
        pair_errors=pair_errors,
        readout_errors=readout_errors,
        measurement_counts=counts,
    )


def compute_success_probability(dag, pair_errors, readout_errors):
    return math.prod(
        1 - (readout_errors[f.qubits[0]] if isinstance(f, Opaque) else pair_errors[pair])
        for f in dag.factors
        if len(pair := tuple(sorted(f.qubits))) == 2 or isinstance(f, Opaque)
    )


@pytest.mark.parametrize("measured_qubits", [range(5), [0], [2, 2, 2, 4]])
def test_chain_is_placed_on_optimal_path(measured_qubits):
    pair_errors, readout_errors = sample_errors(1)
    dag = build_circuit(5, pairwise(range(5)), measured_qubits)
    result = compile_measured_circuit(dag, pair_errors, readout_errors)
    matcher = nx.isomorphism.GraphMatcher(GRID, nx.path_graph(5))
    paths = (sorted(match, key=match.get) for match in matcher.subgraph_monomorphisms_iter())
    expected = max(
        math.prod(1 - pair_errors[min(pair), max(pair)] for pair in pairwise(path))
        * math.prod(1 - readout_errors[path[qubit]] for qubit in measured_qubits)
        for path in paths
    )
    actual = compute_success_probability(result.dag, pair_errors, readout_errors)
    assert actual == pytest.approx(expected)


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_routed_circuit_keeps_its_matrix_and_avoids_bad_readouts(effort):
    graph = nx.relabel_nodes(nx.path_graph(7), {6: 8})  # node numbers may have gaps
    readout_errors = dict(zip(graph, [0.2, 0.01, 0.3, 0.01, 0.01, 0.01, 0.2], strict=True))
    dag = build_circuit(3, [(0, 1), (1, 2), (0, 2)], range(3))
    pair_errors = dict.fromkeys(graph.edges, 0.005)
    result = compile_measured_circuit(dag, pair_errors, readout_errors, graph, effort=effort)
    assert sorted(result.final) == [3, 4, 5]
    measured = {f.label: f.qubits[0] for f in result.dag.factors if isinstance(f, Opaque)}
    assert measured == dict(enumerate(result.final))
    inputs = {node: qubit for qubit, node in enumerate(result.initial)}
    gates = [f.map_qubits(inputs) for f in result.dag.factors if not isinstance(f, Opaque)]
    actual = khk.FactorDAG(3, gates, result.dag.phase).unitary().reshape(2, 2, 2, 8)
    actual = actual.transpose(*(inputs[node] for node in result.final), 3).reshape(8, 8)
    assert compute_distance(actual, khk.FactorDAG(3, dag.factors[:3]).unitary()) < 1e-10


def test_qubits_without_two_qubit_gates_get_the_best_readouts():
    readout_errors = {node: 0.01 * (1 + (node - 9) % 16) for node in GRID}
    result = compile_measured_circuit(build_circuit(3, [], [0, 2, 2]), None, readout_errors)
    assert (result.final[2], result.final[0]) == (9, 10)


def test_readout_errors_do_not_change_an_unmeasured_circuit():
    pair_errors, readout_errors = sample_errors(2)
    dag = build_circuit(4, [(0, 1), (1, 2), (0, 2), (2, 3)], [])
    actual = compile_measured_circuit(dag, pair_errors, readout_errors)
    expected = compile_measured_circuit(dag, pair_errors, None)
    assert (actual.initial, actual.final) == (expected.initial, expected.final)


@pytest.mark.parametrize(
    "keywords",
    [
        {"pair_errors": [0.1]},
        {"pair_errors": {0: 0.1}},
        {"pair_errors": {(0, 1): math.nan}},
        {"readout_errors": [0.1]},
        {"readout_errors": {0: math.nan}},
        {"readout_errors": {0: 1.5}},
        {"measurement_counts": {2: 1}},
        {"measurement_counts": {0: -1}},
    ],
)
def test_invalid_calibration_argument_raises_error_with_its_name(keywords):
    with pytest.raises(khk.InputError, match=next(iter(keywords))):
        compile_dag(khk.FactorDAG(2), **keywords)
