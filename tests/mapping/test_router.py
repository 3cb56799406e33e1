"""Tests of the router alone, without the passes that could mask its faults."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile.api import CompiledCircuit
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import Opaque
from khk_compile.ir.circuits import needs_coupling
from khk_compile.mapping import beam_search
from khk_compile.mapping.annealing import assign_components
from khk_compile.mapping.circuit_routing import route_with_fixed_layout, route_with_free_layout
from khk_compile.mapping.embedding import find_best_embedding, find_long_path
from khk_compile.target.device_graph import DeviceGraph
from tests.circuits import compute_routing_error
from tests.oracles import SWAP, sample_haar_unitary


def build_random_circuit(num_qubits, pairs):
    return khk.FactorDAG(
        num_qubits, [khk.Block(pair, sample_haar_unitary(2, k)) for k, pair in enumerate(pairs)]
    )


def route_and_check(dag, graph):
    """Route `dag` on `graph` with a free layout, and check the result's coupling and matrix."""
    options = khk.Options(coupling=graph, effort="fast")
    routed, layout = route_with_free_layout(
        dag, options, DeviceGraph.from_coupling(options.coupling)
    )
    assert all(graph.has_edge(*f.qubits) for f in routed.factors if len(f.qubits) == 2)
    assert compute_routing_error(dag, CompiledCircuit(routed, layout.initial, layout.final)) < 1e-12
    return routed


def count_swaps(dag):
    return sum(np.array_equal(factor.unitary(), SWAP) for factor in dag.factors)


def test_triangle_on_line_takes_one_swap():
    assert (
        count_swaps(
            route_and_check(build_random_circuit(3, [(0, 1), (1, 2), (0, 2)]), nx.path_graph(3))
        )
        == 1
    )


def test_routing_is_correct_with_hundreds_of_swaps():
    rng = np.random.default_rng(0)
    dag = build_random_circuit(8, [rng.permutation(8)[:2] for _ in range(500)])
    assert 300 < count_swaps(route_and_check(dag, nx.path_graph(8))) < 1000


def test_independent_components_are_routed_on_disconnected_chips():
    chips = nx.disjoint_union_all([nx.path_graph(3), nx.path_graph(7)])
    groups = [(0, 1, 2), (3, 4, 5, 6), (7, 8, 9)]
    route_and_check(
        build_random_circuit(10, [p for group in groups for p in combinations(group, 2)]), chips
    )


def test_component_packing_succeeds_where_first_fit_fails():
    chips = DeviceGraph.from_coupling(nx.disjoint_union_all([nx.path_graph(6), nx.path_graph(4)]))
    circuit = nx.disjoint_union_all([nx.path_graph(size) for size in (4, 3, 3)])
    assert [region.qubits for region in assign_components(circuit, chips)] == [
        [*range(4, 10)],
        [0, 1, 2, 3],
    ]
    with pytest.raises(khk.InputError, match="components of 5, 5 qubits"):
        assign_components(nx.disjoint_union_all([nx.path_graph(5)] * 2), chips)


@pytest.mark.parametrize("final_wires", [(0, 1, 2, 3, 4), (3, 0, 4, 1, 2)])
def test_fixed_layout_routing_reaches_required_final_layout(final_wires):
    dag = build_random_circuit(5, combinations(range(5), 2))
    options = khk.Options(coupling=nx.path_graph(5))
    circuits = list(
        route_with_fixed_layout(
            dag, options, DeviceGraph.from_coupling(options.coupling), final_wires
        )
    )
    assert len(circuits) > 1
    final = tuple(np.argsort(final_wires).tolist())
    for circuit, _ in circuits:
        assert compute_routing_error(dag, CompiledCircuit(circuit, tuple(range(5)), final)) < 1e-12


BITS = (0, 1, 16)  # the router holds 0 and 16 on one wire


def sample_mixed_circuit(qubit_count, rng):
    """Return generic, diagonal and opaque factors on one to three qubits."""
    factors = []
    for label in range(30):
        qubits = rng.permutation(qubit_count)[: rng.choice([1, 2, 3], p=[0.4, 0.55, 0.05])]
        kind = rng.choice(["generic", "diagonal", "opaque"], p=[0.2, 0.6, 0.2])
        if kind == "opaque":
            bits = [bit for bit in BITS if rng.random() < 0.4]
            factors.append(Opaque(qubits, label, bits, *(rng.random(2) < 0.5).tolist()))
        elif kind == "diagonal":
            factors.append(khk.Block(qubits, np.diag(np.exp(6j * rng.random(2 ** len(qubits))))))
        else:
            factors.append(khk.Block(qubits, sample_haar_unitary(len(qubits), label)))
    return khk.FactorDAG(qubit_count, factors)


def replace_opaque_factors(dag):
    """Return `dag` with a further qubit for each of BITS, and a matrix for each Opaque."""
    blocks = []
    for factor in dag.factors:
        if isinstance(factor, Opaque):
            bits = [dag.num_qubits + BITS.index(bit) for bit in factor.bits]
            matrix = sample_haar_unitary(len(factor.qubits) + len(bits), factor.label)
            if factor.is_diagonal:
                controls = np.arange(len(matrix)) >> len(bits)
                matrix = np.linalg.qr(matrix * (controls[:, None] == controls))[0]
            factor = khk.Block([*factor.qubits, *bits], matrix)
        blocks.append(factor)
    return khk.FactorDAG(dag.num_qubits + len(BITS), blocks)


@pytest.mark.parametrize("seed", range(12))
def test_routing_preserves_mixed_circuits(seed):
    graph = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (2, 5)])
    dag = sample_mixed_circuit(6, np.random.default_rng(seed))
    options = khk.Options(coupling=graph, effort="fast", idle_cost=seed % 2 / 4, seed=seed)
    circuit, (initial, final, _) = route_with_free_layout(
        dag, options, DeviceGraph.from_coupling(graph)
    )
    results = [(circuit, initial, final)]
    for circuit, nodes in route_with_fixed_layout(
        dag, options, DeviceGraph.from_coupling(graph), None
    ):
        results.append((circuit, range(6), nodes.values()))
    for circuit, initial, final in results:
        coupled = (factor.qubits for factor in circuit.factors if needs_coupling(factor))
        assert all(nx.is_connected(graph.subgraph(qubits)) for qubits in coupled)
        layout = (*initial, 6, 7, 8), (*final, 6, 7, 8)
        compiled = CompiledCircuit(replace_opaque_factors(circuit), *layout)
        assert compute_routing_error(replace_opaque_factors(dag), compiled) < 1e-12


def build_heavy_hex_graph():
    graph = nx.Graph()
    for edge in nx.hexagonal_lattice_graph(3, 4).edges:
        nx.add_path(graph, [edge[0], edge, edge[1]])
    return nx.convert_node_labels_to_integers(graph)


@pytest.mark.parametrize("seed", range(3))
def test_shared_control_is_routed_to_its_targets_in_order(seed):
    controlled = np.diag([1, 1, 1, 1j])
    factors = []
    for qubit in range(1, 41, 2):
        mixer = khk.Block((qubit, qubit + 1), sample_haar_unitary(2, qubit))
        phases = [khk.Block((0, target), controlled) for target in (qubit, qubit + 1)]
        factors += [mixer, phases[0], mixer, phases[1], mixer]
    graph = build_heavy_hex_graph()
    options = khk.Options(coupling=graph, effort="fast", idle_cost=0.25, seed=seed)
    circuit, _ = route_with_free_layout(
        khk.FactorDAG(41, factors), options, DeviceGraph.from_coupling(graph)
    )
    assert count_swaps(circuit) <= 3 * 20


def test_long_path_avoids_broken_pairs_of_a_heavy_hex_device():
    graph = build_heavy_hex_graph()
    errors = {edge: 1.0 if index % 17 == 0 else 0.003 for index, edge in enumerate(graph.edges)}
    device = DeviceGraph.from_coupling(graph, errors)
    path = list(find_long_path(device, 55))
    assert len(set(path)) == 55
    assert (device.distances[path[:-1], path[1:]] == 1).all()
    assert (device.weights[path[:-1], path[1:]] == 1).all()


def test_embedding_is_found_when_pattern_fills_device():
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6))
    for pattern in (grid, nx.cycle_graph(36), nx.disjoint_union_all([nx.path_graph(4)] * 9)):
        sites = find_best_embedding(pattern, DeviceGraph.from_coupling(grid))
        assert len(set(sites)) == 36
        assert all(grid.has_edge(sites[a], sites[b]) for a, b in pattern.edges)


def test_expired_time_limit_leaves_one_search_of_width_one(monkeypatch):
    run_rounds = beam_search._run_rounds
    widths = []

    def record_width(*arguments):
        widths.append(arguments[4])
        return run_rounds(*arguments)

    monkeypatch.setattr(beam_search, "_run_rounds", record_width)
    dag = build_random_circuit(6, combinations(range(6), 2))
    graph = nx.path_graph(6)
    context = PassContext.start(khk.Options(coupling=graph, time_limit=1), started=1.0)
    circuit, (initial, final, _) = route_with_free_layout(
        dag, context, DeviceGraph.from_coupling(graph)
    )
    assert widths == [1, 1]  # the search and its replay
    assert compute_routing_error(dag, CompiledCircuit(circuit, initial, final)) < 1e-12


def test_routing_is_independent_of_the_thread_count(monkeypatch):
    dag = build_random_circuit(9, combinations(range(9), 2))
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4))
    options = khk.Options(coupling=graph, effort="fast", idle_cost=0.25)
    results = []
    for thread_count in (1, 3):
        monkeypatch.setattr("khk_compile.utils.tasks.get_thread_count", lambda n=thread_count: n)
        results.append(route_with_free_layout(dag, options, DeviceGraph.from_coupling(graph)))
    assert results[0] == results[1]
