"""An adapter for passes that edit the networkx graph."""

import inspect
from collections import defaultdict
from collections.abc import Callable
from functools import wraps

import networkx as nx

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.errors import InputError
from khk_compile.ir import FactorDAG
from khk_compile.passes.control.tracing import Pass, get_pass_name


def graph_pass(edit: Callable[..., nx.DiGraph | None]) -> Pass:
    """Return a pass that applies the function `edit` to a DAG's graph.

    The function gets its own copy of `dag.graph`. It may replace a node's "factor", remove nodes,
    add nodes with the edges that order them, and change `graph.graph["phase"]`. The neighbours of
    a removed node keep their order.

    Args:
        edit: Takes the graph, and the options if it has a second parameter. It changes the graph
            in place, or returns another.

    Returns:
        The pass. It raises InputError if the edited graph has a cycle, or leaves the order of two
        factors on one qubit undefined.

    >>> from khk_compile import TwoQubitGate
    >>> @graph_pass
    ... def drop_last(graph):
    ...     graph.remove_node(max(graph))
    >>> drop_last(FactorDAG(2, [TwoQubitGate((0, 1), "cx"), TwoQubitGate((0, 1), "cz")]))
    <FactorDAG: 2 qubits, 1 cx>
    """
    takes_options = len(inspect.signature(edit).parameters) > 1

    @wraps(edit)
    def run_graph_pass(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
        """Apply `edit` to a copy of the graph of `dag`, and return the edited DAG."""
        graph = dag._build_graph()
        returned = edit(graph, options) if takes_options else edit(graph)
        if not isinstance(returned, nx.DiGraph | None):
            raise InputError(
                f"{get_pass_name(edit)} must return a networkx.DiGraph or None,"
                f" got {type(returned).__name__}"
            )
        if returned is not None and returned is not graph:
            graph = nx.DiGraph(returned)
            graph.graph = {"num_qubits": dag.num_qubits, "phase": dag.phase} | graph.graph
        else:
            _bridge_removed_nodes(graph, dag)
        edited = FactorDAG.from_graph(graph)
        if edited == dag:
            return dag
        return edited.with_report(**vars(dag.report.reset_measurements(dag.report.approximation)))

    return run_graph_pass


def _bridge_removed_nodes(graph: nx.DiGraph, dag: FactorDAG) -> None:
    """Add an edge to `graph` between the neighbours of removed nodes of `dag`, on each wire."""
    last_nodes: dict[int, int] = {}
    has_gap: dict[int, bool] = defaultdict(bool)
    for node, wire in zip(dag.table.entry_rows.tolist(), dag.table.wires.tolist(), strict=True):
        if node not in graph:
            has_gap[wire] = True
            continue
        if has_gap[wire] and wire in last_nodes and not nx.has_path(graph, node, last_nodes[wire]):
            graph.add_edge(last_nodes[wire], node)
        last_nodes[wire] = node
        has_gap[wire] = False
