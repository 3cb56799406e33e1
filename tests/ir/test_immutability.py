"""The IR rejects integer overflow, invalid edits and mutation, and retains custom factors."""

import copy
import pickle
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile import FactorDAG, TwoQubitGate
from khk_compile.ir import Rewrite, Stack
from tests.oracles import compute_dag_error, compute_distance

DAG = FactorDAG(3, [TwoQubitGate((0, 1), "cx"), TwoQubitGate((1, 2), "cx")])


def define_flip_class(name):
    """Return a `Factor` subclass with this `name`, whose matrix is X and which has no values."""

    @dataclass(frozen=True, eq=False)
    class Flip(khk.Factor):
        @staticmethod
        def shape(width, **traits):
            return (0,)

        @staticmethod
        def matrices(values, **traits):
            return np.broadcast_to(np.eye(2)[::-1], (len(values), 2, 2))

    Flip.__name__ = name
    return Flip


@pytest.mark.parametrize("name", ["Flip", "Block"])
def test_custom_factor_without_values_survives_passes(name):
    dag = FactorDAG(2, [define_flip_class(name)((0,)), khk.Block((1,), np.diag([1, 1j]))])
    expected = np.kron([[0, 1], [1, 0]], np.diag([1, 1j]))
    assert compute_distance(khk.passes.drop_identities(dag).unitary(), expected) < 1e-15
    assert compute_dag_error(khk.Pipeline()(dag), expected) < 1e-14


@pytest.mark.parametrize("qubit", [65536, 65537, -65536, 2**70])
def test_qubit_index_that_overflows_raises_input_error(qubit):
    with pytest.raises(khk.InputError, match=str(qubit)):
        FactorDAG(3, [TwoQubitGate((qubit, 2), "cx")])
    with pytest.raises(khk.InputError, match=str(qubit)):
        Rewrite(DAG).splice(0, DAG, np.array([qubit, 2, 1]))


@pytest.mark.parametrize(
    ("nodes", "pairs", "message"),
    [
        ([-1], [[0, 1]], "no node -1"),
        ([2], [[0, 1]], "no node 2"),
        ([0, 0], [[0, 1], [0, 1]], "only once"),
        ([0.5], [[0, 1]], "list of integers"),
        ([0], [[0, 3]], "outside the 3 qubits"),
        ([0], [[-1, 1]], "outside the 3 qubits"),
        ([0], [[1, 1]], "repeated qubits"),
        ([0], [[0, 1, 2]], "acts on 2 qubits"),
    ],
)
def test_invalid_replacement_raises_and_leaves_rewrite_unchanged(nodes, pairs, message):
    rewrite = Rewrite(DAG)
    with pytest.raises(khk.InputError, match=message):
        rewrite.replace(np.array(nodes), [Stack.gates("cz", np.array(pairs))])
    assert rewrite.finish() is DAG


def test_splice_with_too_few_qubits_raises_input_error():
    with pytest.raises(khk.InputError, match="outside the 2 qubits"):
        Rewrite(DAG).splice(0, DAG, [0, 1])


def test_traits_are_read_only():
    for dag in (DAG, pickle.loads(pickle.dumps(DAG)), copy.deepcopy(DAG)):
        with pytest.raises(TypeError, match="item assignment"):
            dag.stacks[0].traits["name"] = "cz"
        assert dag == DAG


def test_edited_graph_attributes_do_not_affect_passes():
    dag = FactorDAG(3, DAG.factors)
    dag.graph.nodes[0]["factor"] = None
    dag.graph.graph["phase"] = 1.0
    assert khk.passes.graph_pass(lambda graph: None)(dag) is dag
    assert khk.passes.commute_gates(dag) is dag
    with pytest.raises(nx.NetworkXError, match="Frozen"):
        dag.graph.remove_node(0)


def test_graph_accepts_attributes_and_its_copies_are_mutable():
    graph = FactorDAG(3, DAG.factors).graph
    nx.set_node_attributes(graph, 1, "layer")
    for graph_copy in (graph.copy(), nx.DiGraph(graph), copy.deepcopy(graph)):
        graph_copy.nodes[0]["factor"] = TwoQubitGate((0, 1), "cz")
        assert FactorDAG.from_graph(graph_copy).counts == {"cx": 1, "cz": 1}
