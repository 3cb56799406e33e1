"""The default strategy for a matrix: custom passes, fallbacks and logging."""

import logging
import re
import time

import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile import FactorDAG, TwoQubitGate, passes
from khk_compile.cartan import paper_steps
from tests.families import create_corpus
from tests.oracles import TOFFOLI, compute_dag_error, sample_haar_unitary

CASES = [("shallow_3", "cx"), ("mcx_3", "sqrt_iswap"), ("qft_4", "cz"), ("orthogonal_4", "cx")]


def build_pipeline_ending_with(pass_):
    return khk.Pipeline(lowering=[*khk.Pipeline().lowering, pass_])


@pytest.mark.parametrize(("name", "gate"), CASES)
def test_no_op_pass_receives_result_and_leaves_it_unchanged(name, gate):
    u = create_corpus(3)[name]
    recorded_dags = []
    expected = khk.synthesize(u, gate)
    actual = khk.synthesize(
        u,
        gate,
        pipeline=build_pipeline_ending_with(lambda dag, _: recorded_dags.append(dag) or dag),
    )
    assert actual == expected
    assert any(dag.factors == expected.factors for dag in recorded_dags)


def test_synthesize_many_and_prepare_run_custom_pipeline():
    recorded_widths = []
    pipeline = build_pipeline_ending_with(
        lambda dag, _: recorded_widths.append(dag.num_qubits) or dag
    )
    khk.synthesize_many([sample_haar_unitary(1, 0), sample_haar_unitary(2, 0)], pipeline=pipeline)
    khk.prepare(sample_haar_unitary(3, 0)[:, 0], effort="fast", pipeline=pipeline)
    assert set(recorded_widths) == {1, 2, 3}


def test_without_removes_pass_from_strategy():
    u = create_corpus(3)["shallow_3"]
    assert "search" in khk.synthesize(TOFFOLI, "sqrt_iswap").report.methods
    pipeline = khk.Pipeline().without(passes.search_templates)
    assert "search" not in khk.synthesize(TOFFOLI, "sqrt_iswap", pipeline=pipeline).report.methods
    assert not re.search(r"\bsearch_templates", repr(pipeline.strategy))
    assert compute_dag_error(khk.synthesize(u, pipeline=pipeline), u) < 1e-10


def test_pipeline_of_only_fit_blocks_compiles_three_qubits():
    pipeline = khk.Pipeline(each_level=[passes.fit_blocks], lowering=[])
    assert khk.synthesize(sample_haar_unitary(3, 0), pipeline=pipeline).two_qubit_count == 14


@pytest.mark.parametrize(("effort", "expected_count"), [("fast", 95), ("balanced", 62)])
def test_failed_method_warns_and_fallback_has_same_gate_count(monkeypatch, effort, expected_count):
    def raise_accuracy_error(blocks):
        raise khk.AccuracyError("the Jacobi steps did not converge")

    monkeypatch.setitem(paper_steps.STEP_FUNCTIONS, "involution", raise_accuracy_error)
    with pytest.warns(
        khk.FallbackWarning, match="Jacobi steps did not converge"
    ) as warning_records:
        dag = khk.synthesize(sample_haar_unitary(4, 0), effort=effort, method="involution")
    assert warning_records[0].filename == __file__
    assert dag.two_qubit_count == expected_count
    assert dag.report.failures == ("the Jacobi steps did not converge",)
    assert FactorDAG.from_json(dag.to_json()).report == dag.report


def test_time_limit_starts_at_compilation_not_at_options_creation(monkeypatch):
    options = khk.Options(time_limit=600)
    real_time = time.time
    monkeypatch.setattr(time, "time", lambda: real_time() + 1000)
    dag = FactorDAG(3, [khk.Block((0, 1, 2), sample_haar_unitary(3, 0))])
    assert khk.Pipeline()(dag, options).two_qubit_count == 14


def test_logging_records_each_pass_and_leaves_circuit_unchanged(caplog):
    unlogged = khk.synthesize(sample_haar_unitary(4, 0), effort="fast")
    with caplog.at_level(logging.DEBUG, "khk_compile"):
        assert khk.synthesize(sample_haar_unitary(4, 0), effort="fast") == unlogged
    records = [record for record in caplog.records if hasattr(record, "pass_name")]
    saved = {
        r.pass_name: sum(s.saved for s in records if s.pass_name == r.pass_name) for r in records
    }
    assert (saved["merge_multiplexer_ends"], saved["migrate_diagonals"]) == (10, 15)
    assert 120 - sum(saved.values()) == unlogged.two_qubit_count
    assert records[0].dag.counts["CartanFactor"] == 3


def test_graph_pass_removes_replaces_and_adds_nodes():
    cx, cz = TwoQubitGate((0, 1), "cx"), TwoQubitGate((1, 2), "cz")
    dag = FactorDAG(3, [cx, cz, cz, cx], 0.3).with_report(approximation=0.1, route="custom")

    @passes.graph_pass
    def edit_graph(graph, options):
        graph.remove_nodes_from([1, 2])
        graph.nodes[0]["factor"] = TwoQubitGate((1, 0), options.gate)
        graph.add_node("new", factor=cz)
        graph.add_edge(3, "new")

    result = edit_graph(dag, khk.Options(gate="syc"))
    assert result == FactorDAG(3, [TwoQubitGate((1, 0), "syc"), cx, cz], 0.3)
    assert result.report == dag.report
    assert passes.graph_pass(lambda graph: nx.DiGraph(graph))(dag) is dag


@pytest.mark.parametrize(
    ("pass_", "message"),
    [
        (passes.graph_pass(lambda graph: graph.add_edge(max(graph), 0)), "cycle"),
        (passes.graph_pass(lambda graph: graph.clear_edges()), "no edge orders them"),
        (passes.graph_pass(lambda graph: 3), "must return a networkx.DiGraph"),
        (lambda dag, options: None, "must return a FactorDAG"),
    ],
)
def test_pass_with_invalid_result_raises_input_error(pass_, message):
    with pytest.raises(khk.InputError, match=message):
        khk.synthesize(np.eye(4)[[0, 2, 1, 3]], pipeline=build_pipeline_ending_with(pass_))


def test_graph_pass_keeps_order_on_a_classical_bit_when_a_middle_operation_is_removed():
    first, middle, last = (khk.ir.Opaque((qubit,), label=qubit, bits=(1,)) for qubit in range(3))
    flip = khk.OneQubitGate((0,), [0, 1])

    @passes.graph_pass
    def edit_graph(graph):
        graph.remove_node(1)
        graph.add_node("flip", factor=flip)
        graph.add_edge("flip", 0)

    assert edit_graph(khk.FactorDAG(3, [first, middle, last])).factors == (flip, first, last)
