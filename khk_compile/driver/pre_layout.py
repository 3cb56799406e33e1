"""Compile a matrix before another compiler chooses its layout, so that no SWAP is needed."""

from collections import Counter
from dataclasses import replace
from itertools import islice

import networkx as nx
import numpy as np

from khk_compile.core.options import Options
from khk_compile.driver.compilation import compile_source
from khk_compile.gates.bounds import lower_bound
from khk_compile.ir import FactorDAG, TwoQubitGate
from khk_compile.mapping.embedding import find_best_embedding
from khk_compile.target.device_graph import DeviceGraph


def compile_before_layout(source: FactorDAG, options: Options, device: nx.Graph) -> FactorDAG:
    """Return the shortest circuit found for `source` that some layout embeds in `device`.

    Args:
        source: From `matrix_to_dag`.
        options: With one gate for all pairs. Their coupling, if any, is a subgraph of `device` that
            connects the matrix's qubits, and is tried first.
        device: The coupling graph.

    Returns:
        The checked circuit, on the qubits of `source`.

    >>> from khk_compile.api import matrix_to_dag
    >>> distant_cz = matrix_to_dag(np.diag([1, 1, 1, 1, 1, -1, 1, -1]))
    >>> compile_before_layout(distant_cz, Options(), nx.path_graph(5)).two_qubit_count
    1
    """
    width = source.num_qubits
    subgraph = options.coupling or _find_subtree(device, width)
    subgraph_circuit = compile_source(source, replace(options, coupling=subgraph))
    # A generic matrix has no structure that another layout could suit better.
    if width < 3 or not 1 < subgraph_circuit.two_qubit_count < lower_bound(width, options.gate):
        return subgraph_circuit
    alternative = compile_source(source, replace(options, coupling=None))
    pairs = (
        pair for stack in alternative.stacks_of(TwoQubitGate) for pair in stack.qubits.tolist()
    )
    counts = Counter(tuple(sorted(pair)) for pair in pairs)
    interaction_graph = nx.empty_graph(width)
    interaction_graph.add_weighted_edges_from((*pair, count) for pair, count in counts.items())
    if find_best_embedding(interaction_graph, DeviceGraph.from_coupling(device)) is None:
        alternative = compile_source(
            source, replace(options, coupling=_relabel_by_interactions(subgraph, interaction_graph))
        )
    return min(subgraph_circuit, alternative, key=lambda circuit: circuit.two_qubit_count)


def _find_subtree(device: nx.Graph, width: int) -> nx.Graph:
    """Return a tree on `width` qubits that embeds in `device`. On most devices it is a line."""
    for start in sorted(device, key=device.degree):
        if len(edges := list(islice(nx.dfs_edges(device, start), width - 1))) == width - 1:
            return nx.convert_node_labels_to_integers(nx.Graph(edges))
    return nx.path_graph(width)


def _relabel_by_interactions(subgraph: nx.Graph, interaction_graph: nx.Graph) -> nx.Graph:
    """Return `subgraph`, numbered so that qubits with many gates between them are close."""
    from scipy.optimize import quadratic_assignment  # the import is slow

    qubits = range(len(interaction_graph))
    distances = nx.floyd_warshall_numpy(subgraph, qubits)
    solver_options = {
        "partial_guess": np.column_stack([qubits] * 2),
        "rng": np.random.default_rng(0),
    }
    result = quadratic_assignment(
        distances, nx.to_numpy_array(interaction_graph), "2opt", solver_options
    )
    return nx.relabel_nodes(subgraph, dict(enumerate(result.col_ind.tolist())))
