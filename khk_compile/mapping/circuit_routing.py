"""Place and route a circuit so that every gate acts on coupled qubits."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations, pairwise

import networkx as nx
import numpy as np

from khk_compile.core.options import Options
from khk_compile.gates.cz import CX, CZ
from khk_compile.gates.gate_matrices import HADAMARD, SWAP
from khk_compile.ir import FactorDAG
from khk_compile.ir.circuits import needs_coupling
from khk_compile.ir.factors import Factor, make_block
from khk_compile.ir.gate_table import TWO_QUBIT
from khk_compile.ir.report import Layout
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import compute_max_entry
from khk_compile.mapping.embedding import count_interactions, find_best_embedding
from khk_compile.mapping.router import Router
from khk_compile.mapping.routing_problem import (
    RoutingProblem,
    find_coupled_rows,
    find_tail,
    list_interactions,
)
from khk_compile.mapping.token_swapping import find_permutation_swaps
from khk_compile.target.coupling import Pair, check_reachable, find_connecting_swaps
from khk_compile.target.device_graph import DeviceGraph
from khk_compile.target.parity_paths import build_parity_cnots
from khk_compile.tolerances import PAIR_ROUNDING

_MAX_SWAP_BACK_GATES = 200  # with more, swapping each gate's qubits together and back never wins


def embed_qubits(dag: FactorDAG, device: DeviceGraph) -> tuple[FactorDAG, Layout] | None:
    """Return `dag` placed on `device` so that it needs no SWAP, and the layout; or None."""
    pattern = build_interaction_graph(dag)
    sites = find_best_embedding(pattern, device) if pattern else np.empty(0, dtype=np.int64)
    if sites is None:
        return None
    embedding = {qubit: device.nodes[site] for qubit, site in zip(pattern, sites, strict=True)}
    nodes = tuple(complete_layout(embedding, dag.num_qubits, device).values())
    placed = TrustedRewrite(dag).resize(device.nodes[-1] + 1).relabel(nodes).finish()
    return placed, Layout(nodes, nodes, is_placed=True)


def build_interaction_graph(dag: FactorDAG) -> nx.Graph:
    """Return the graph of interacting qubits, with the gate count as each edge's "weight"."""
    return count_interactions(list_interactions(dag))


def route_with_free_layout(
    dag: FactorDAG, options: Options, device: DeviceGraph
) -> tuple[FactorDAG, Layout]:
    """Choose an initial layout on `device` and route `dag`; return the circuit and layout."""
    problem = RoutingProblem(dag, options, pairwise)
    router = Router(problem, options)
    routing = router.route_from_any_layout(device)
    nodes = routing.trial.sites.nodes
    initial_nodes = (nodes[site] for site in routing.trial.start)
    embedding = dict(zip(problem.qubits.tolist(), initial_nodes, strict=True))
    start = np.array([*complete_layout(embedding, dag.num_qubits, device).values()])
    routed, layout = router.build_circuit(routing, start, device.nodes[-1] + 1)
    return swap_around_gates(routed, routing.trial.sites), layout


def route_with_fixed_layout(
    dag: FactorDAG, options: Options, device: DeviceGraph, final_wires: Sequence[int] | None
) -> Iterator[tuple[FactorDAG, Mapping[int, int]]]:
    """Yield circuits in which wire q starts on node q, each with the final node of every wire.

    Wire `final_wires[q]` must end on node q. If `final_wires` is None, the final layout is free.
    """
    assert options.coupling is not None
    num_qubits = max(dag.num_qubits, device.nodes[-1] + 1)
    dag = TrustedRewrite(dag).resize(num_qubits).finish()
    goals = np.argsort([*(final_wires or ()), *range(len(final_wires or ()), num_qubits)])
    gate_counts = Counter(dag.table.list_qubits(np.flatnonzero(find_coupled_rows(dag))))
    moves = [(wire, goal) for wire, goal in enumerate(goals.tolist()) if wire != goal]
    patch = find_connecting_subgraph([*gate_counts, *moves], options.coupling)

    def finish_circuit(routed: FactorDAG, final: Sequence[int]) -> tuple[FactorDAG, dict[int, int]]:
        """Append the SWAPs that `final_wires` requires; return the circuit and final nodes."""
        if final_wires is not None:
            routed = append_permutation(
                routed, {final[wire]: int(goals[wire]) for wire in patch}, patch
            )
        return routed, dict(enumerate(final if final_wires is None else goals.tolist()))

    uncoupled_count = sum(
        n for qubits, n in gate_counts.items() if not _is_connected_subset(qubits, patch)
    )
    if uncoupled_count == 0:
        yield finish_circuit(dag, range(num_qubits))
        return
    qubits = sorted(patch)
    sites = device.restrict_to(np.searchsorted(device.nodes, qubits).tolist())
    if uncoupled_count <= _MAX_SWAP_BACK_GATES:
        yield finish_circuit(
            swap_around_gates(_bridge_cz_gates(dag, patch), sites), range(num_qubits)
        )
    if uncoupled_count > (final_wires is not None):
        problem = RoutingProblem(
            dag, options, lambda gate_qubits: _build_spanning_tree(gate_qubits, patch), qubits
        )
        router = Router(problem, options)
        goal_sites = None if final_wires is None else np.searchsorted(qubits, goals[qubits])
        for routing in router.route_from_start(sites, goal_sites):
            routed, layout = router.build_circuit(routing, np.arange(num_qubits), num_qubits)
            yield finish_circuit(swap_around_gates(routed, sites), layout.final)


def append_permutation(
    dag: FactorDAG, goals: Mapping[int, int], graph: nx.Graph | None
) -> FactorDAG:
    """Return `dag` with SWAPs before its tail that move the qubit on each wire w to goals[w]."""
    if not (pairs := find_permutation_swaps(goals, graph)):
        return dag
    is_tail = find_tail(dag)
    rewrite = TrustedRewrite(dag)
    swaps = rewrite.append(make_block(pair, SWAP) for pair in pairs)
    body, tail = np.flatnonzero(~is_tail), np.flatnonzero(is_tail)
    targets = np.array([goals.get(wire, wire) for wire in range(dag.num_qubits)])
    get_qubits = dag.table.gather_qubits
    qubits = np.concatenate([get_qubits(body), np.ravel(pairs), targets[get_qubits(tail)]])
    return rewrite.reorder(np.concatenate([body, swaps, tail]), qubits).finish()


def swap_around_gates(dag: FactorDAG, sites: DeviceGraph) -> FactorDAG:
    """Insert SWAPs within `sites` before each uncoupled gate, and undo them after it."""
    rows = np.flatnonzero(find_coupled_rows(dag))
    site_of_node = np.zeros(max(dag.num_qubits, *sites.nodes) + 1, dtype=int)
    site_of_node[sites.nodes] = range(len(sites.nodes))
    distances = sites.distances[*site_of_node[dag.table.get_qubits(rows, 2).T]]
    if ((dag.table.widths[rows] == 2) & (distances == 1)).all():
        return dag
    graph = nx.relabel_nodes(sites.graph, dict(enumerate(sites.nodes)))
    routed: list[Factor] = []
    for factor in dag.factors:
        if needs_coupling(factor) and not _is_connected_subset(factor.qubits, graph):
            pairs, nodes = find_connecting_swaps(factor.qubits, graph)
            swaps = [make_block(pair, SWAP) for pair in pairs]
            routed += [*swaps, factor.with_qubits(nodes), *reversed(swaps)]
        else:
            routed.append(factor)
    return TrustedRewrite(dag).replace_all(routed).finish()


def _bridge_cz_gates(dag: FactorDAG, graph: nx.Graph) -> FactorDAG:
    """Bridge each uncoupled CZ with four CNOTs per intermediate qubit, where SWAPs take six."""
    rewrite = TrustedRewrite(dag)
    rows = np.flatnonzero(dag.table.kinds == TWO_QUBIT)
    rows = rows[compute_max_entry(dag.table.gather_matrices(rows) - CZ.matrix) <= PAIR_ROUNDING / 4]
    for row, qubits in zip(rows.tolist(), dag.table.list_qubits(rows), strict=True):
        if not graph.has_edge(*qubits):
            hadamard = make_block(qubits[1:], HADAMARD)
            cnots = (
                make_block(p, CX.matrix) for p in build_parity_cnots(qubits, tuple(graph.edges), 1)
            )
            rewrite.splice(row, [hadamard, *cnots, hadamard])
    return rewrite.finish()


def _is_connected_subset(qubits: Sequence[int], graph: nx.Graph) -> bool:
    """Return whether `qubits` form a connected subgraph of `graph`."""
    if len(qubits) == 2:
        return bool(graph.has_edge(*qubits))
    return bool(nx.is_connected(graph.subgraph(qubits)))


def find_connecting_subgraph(gate_qubits: Iterable[Sequence[int]], graph: nx.Graph) -> nx.Graph:
    """Return a small subgraph of `graph` that connects the qubits of each of `gate_qubits`.

    Raises:
        InputError: `graph` has no path between two qubits of one gate.
    """
    distinct = sorted(set(map(tuple, gate_qubits)))
    nodes = {qubit for qubits in distinct for qubit in qubits}
    for first, *others in distinct:
        for other in others:
            if graph.has_edge(first, other):
                continue
            check_reachable((first, other), graph)
            # Of the shortest paths, prefer one through nodes that are already included.
            path = nx.shortest_path(graph, first, other, lambda _, b, __: 1.01 - (b in nodes) / 100)
            nodes.update(path)
    return nx.Graph(graph.subgraph(sorted(nodes)))


def _build_spanning_tree(qubits: Sequence[int], graph: nx.Graph) -> Iterable[Pair]:
    """Return the edges of a minimum spanning tree of `qubits`, by distance in `graph`."""
    distance_graph = nx.Graph()
    for a, b in combinations(qubits, 2):
        distance_graph.add_edge(a, b, weight=nx.shortest_path_length(graph, a, b))
    return list(nx.minimum_spanning_tree(distance_graph).edges)


def complete_layout(
    partial_layout: Mapping[int, int], num_qubits: int, device: DeviceGraph
) -> dict[int, int]:
    """Extend `partial_layout`, from qubit to node, to all `num_qubits` qubits.

    The remaining qubits get the free nodes nearest to the used ones. Nodes whose pairs all have
    high errors come last.
    """
    used_sites = np.searchsorted(device.nodes, list(partial_layout.values()))
    distances = device.distances[used_sites if len(used_sites) else [0]].min(axis=0)
    min_weights = np.where(device.distances == 1, device.weights, np.inf).min(axis=1)
    order = np.lexsort((distances, min_weights > 2))
    free_nodes = (device.nodes[site] for site in order[~np.isin(order, used_sites)])
    return {
        qubit: partial_layout[qubit] if qubit in partial_layout else next(free_nodes)
        for qubit in range(num_qubits)
    }
