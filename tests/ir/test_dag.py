"""`FactorDAG`: its graph, matrix, validation, JSON format and diagrams."""

import json
import pickle
import tracemalloc
from io import StringIO
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile import Block, FactorDAG, Multiplexer, OneQubitGate, TwoQubitGate
from khk_compile.api import isometry_to_dag
from khk_compile.cli import main
from tests.oracles import CNOT, SWAP, compute_cirq_matrix, compute_distance, sample_haar_unitary

FORMAT_1_PATH = Path(__file__).with_name("format_1.json")


def test_graph_has_edge_between_consecutive_factors_on_a_qubit():
    pairs = [(0, 1), (2, 3), (1, 2), (2, 1)]
    dag = FactorDAG(4, [TwoQubitGate(pair, "cx") for pair in pairs])
    assert sorted(dag.graph.edges(data="qubits")) == [(0, 2, (1,)), (1, 2, (2,)), (2, 3, (1, 2))]
    assert dag.depth == 3


def test_edited_graph_keeps_order_of_operations_on_a_classical_bit():
    measurement = khk.ir.Opaque((0,), label=0, bits=(3,))
    conditional = khk.ir.Opaque((1,), label=1, bits=(3,))
    flip = OneQubitGate((0,), [0, 1])
    graph = FactorDAG(2, [measurement, conditional]).graph.copy()
    assert list(graph.edges(data="qubits")) == [(0, 1, ())]
    graph.add_node("flip", factor=flip)
    graph.add_edge("flip", 0)
    assert FactorDAG.from_graph(graph).factors == (flip, measurement, conditional)
    graph.remove_edge(0, 1)
    with pytest.raises(khk.InputError, match="nodes 0 and 1 share classical bit 3"):
        FactorDAG.from_graph(graph)
    graph.add_edge(1, 0)
    assert FactorDAG.from_graph(graph).factors == (conditional, flip, measurement)


# The qubit counts are below and above the size at which a compiled kernel is used.
@pytest.mark.parametrize("num_qubits", [3, 5])
@pytest.mark.parametrize("gate", ["cx", "syc"])
def test_matrix_and_depth_agree_with_cirq_and_networkx(num_qubits, gate):
    dag = khk.synthesize(sample_haar_unitary(num_qubits, 0), gate, effort="fast")
    assert compute_distance(dag.unitary(), compute_cirq_matrix(dag)) < 1e-12
    assert dag.depth == nx.dag_longest_path_length(dag.graph) + 1
    assert FactorDAG.from_graph(dag.graph) == dag


def test_unitary_respects_qubit_order_and_global_phase():
    dag = FactorDAG(2, [Block((1, 0), CNOT)], phase=np.pi / 2)
    assert np.allclose(dag.unitary(), 1j * SWAP @ CNOT @ SWAP)


def test_dag_factors_and_graph_are_immutable():
    dag = khk.decompose(sample_haar_unitary(3, 0))
    with pytest.raises(AttributeError):
        dag.phase = 0
    with pytest.raises(AttributeError):
        dag.factors[0].qubits = (0,)
    with pytest.raises(ValueError, match="read-only"):
        dag.factors[1].matrix[0, 0] = 0
    with pytest.raises(nx.NetworkXError):
        dag.graph.add_edge(1, 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TwoQubitGate((0, 0), "cx"), "repeated"),
        (lambda: TwoQubitGate((0, 1), "swap"), "name must be"),
        (lambda: Block((0,), np.eye(4)), "shape"),
        (lambda: Multiplexer((0, 1), [1, 2], "w"), "axis"),
        (lambda: FactorDAG(1, [TwoQubitGate((0, 1), "cx")]), "outside"),
        (lambda: FactorDAG(1, [OneQubitGate((0,), [1, 1])]), "not unitary"),
        (lambda: FactorDAG.from_graph(nx.cycle_graph(2, nx.DiGraph)), "cycle"),
        (lambda: khk.decompose(np.eye(8)).to_qasm(), "not gates"),
    ],
)
def test_invalid_factor_or_dag_raises_input_error(build, message):
    with pytest.raises(khk.InputError, match=message):
        build()


@pytest.mark.parametrize(
    "build_dag",
    [
        khk.decompose,
        khk.synthesize,
        lambda u: khk.passes.absorb_frames(khk.decompose(u)),
        lambda _: FactorDAG(1),
    ],
)
def test_json_and_pickle_round_trip_exactly(build_dag):
    dag = build_dag(sample_haar_unitary(4, 0))
    text = dag.to_json()
    for copy in (FactorDAG.from_json(text.encode("utf-16")), pickle.loads(pickle.dumps(dag))):
        assert (copy, copy.report, copy.to_json()) == (dag, dag.report, text)


def test_format_version_1_stays_readable():
    dag = FactorDAG.from_json(FORMAT_1_PATH.read_text())
    assert dag.factors == (
        Block((2,), [[0, 1j], [1j, 0]]),
        khk.CartanFactor((0, 1, 2), [0.5, 0.25, -1.0], "f"),
        Multiplexer((2, 0), [1.0, 2.0], "y", after=1),
        OneQubitGate((1,), [0.6, 0.8j]),
        TwoQubitGate((1, 0), "sqrt_iswap"),
    )
    assert (dag.phase, dag.report) == (0.5, khk.Report("closed form", 1e-15, 0.0, 2e-16))


def build_edited_json(edit):
    """Return the stored format 1 JSON after `edit` has modified its parsed document in place."""
    document = json.loads(FORMAT_1_PATH.read_text())
    edit(document)
    return json.dumps(document)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid JSON"),
        ("[]", "not a factor DAG"),
        pytest.param("[" * 200_000, "nested too deeply", id="deep"),
        (build_edited_json(lambda d: d.update(version=5)), "version 5"),
        (build_edited_json(lambda d: d.update(num_qubits=13)), "declares 13 qubits"),
        (
            build_edited_json(lambda d: d.update(num_qubits=10**9, stacks=[])),
            "num_qubits .* from 1 to 32767",
        ),
        (build_edited_json(lambda d: d.update(phase="0")), "phase"),
        (build_edited_json(lambda d: d.pop("stacks")), "lacks the field"),
        (build_edited_json(lambda d: d["stacks"][0].update(width=40)), "1 to 12 qubits"),
        (build_edited_json(lambda d: d["stacks"][0].update(kind="os.system")), "unknown kind"),
        (build_edited_json(lambda d: d["stacks"][0].update(nodes=[1])), "no time order"),
        (build_edited_json(lambda d: d["stacks"][0].update(qubits=[65538])), "outside"),
        (build_edited_json(lambda d: d["stacks"][0].update(values=[1.0] * 8)), "not unitary"),
    ],
)
def test_invalid_json_raises_input_error(text, message):
    with pytest.raises(khk.InputError, match=message):
        FactorDAG.from_json(text)


def test_json_or_matrix_above_size_limit_raises_input_error():
    with pytest.raises(khk.InputError, match="max_size"):
        FactorDAG.from_json(FORMAT_1_PATH.read_text(), max_size=10)
    with pytest.raises(khk.InputError, match="30 qubits"):
        FactorDAG(30).unitary()
    assert FactorDAG.from_json(FactorDAG(30).to_json(), max_qubits=30) == FactorDAG(30)
    with pytest.raises(khk.InputError, match="declares 30 qubits, and the limit is 29"):
        FactorDAG.from_json(FactorDAG(30).to_json(), max_qubits=29)


@pytest.mark.parametrize("width", [17, 200, 32767])
def test_wide_circuit_loads_from_json_but_has_no_matrix(width):
    gates = [TwoQubitGate((q, width - 1), "cx") for q in range(16)]
    other_factors = [
        Block((width - 1, 0), sample_haar_unitary(2, 0)),
        Multiplexer((1, width - 1), [1.0, 2.0]),
    ]
    for dag in (FactorDAG(width, gates), FactorDAG(width, gates + other_factors)):
        loaded = FactorDAG.from_json(dag.to_json())
        assert loaded == dag
        with pytest.raises(khk.InputError, match=f"{width} qubits"):
            loaded.unitary()
        with pytest.raises(khk.InputError, match=f"{width} qubits"):
            loaded.apply(np.ones(4))
        with pytest.raises(khk.InputError, match=f"{width} qubits"):
            khk.load_matrix(StringIO(dag.to_json()))


def test_diagram_labels_one_qubit_gates_by_name():
    amplitude = 1j / np.sqrt(2)
    gates = {
        "X": [0, 1j],
        "H": [amplitude, amplitude],
        "Rot": [-amplitude, amplitude],
        "Ry": [0.6, 0.8],
        "Z": [1j, 0],
    }
    dag = FactorDAG(1, [khk.OneQubitGate((0,), column) for column in gates.values()])
    assert [text.get_text() for text in dag.draw().axes[0].texts] == ["q0", *gates]


def test_wide_diagram_omits_idle_qubits():
    dag = FactorDAG(5000, [TwoQubitGate((4999, 70), "cx"), TwoQubitGate((70, 3), "cx")])
    assert [text.get_text() for text in dag.draw().axes[0].texts] == ["q3", "q70", "q4999"]
    labels = [text.get_text().split()[-1] for text in dag.draw("graph").axes[0].texts]
    assert labels == ["q4999,70", "q70,3"]
    dense_dag = FactorDAG(1000, [TwoQubitGate((q, q + 1), "cx") for q in range(0, 1000, 2)])
    assert "the first 384 of 500" in dense_dag.draw().texts[0].get_text()


@pytest.mark.parametrize("width", [20, 70])
def test_cli_draws_wide_circuit_from_its_own_json(width, tmp_path):
    qasm_path, json_path, svg_path = (
        tmp_path / f"ghz.{suffix}" for suffix in ("qasm", "json", "svg")
    )
    chain = "".join(f"cx q[{q}], q[{q + 1}];" for q in range(width - 1))
    qasm_path.write_text(f'OPENQASM 2.0; include "qelib1.inc"; qreg q[{width}]; h q[0]; {chain}')
    assert not main(["compile", str(qasm_path), "--effort", "fast", "-o", str(json_path)])
    assert not main(["draw", str(json_path), "-o", str(svg_path)])
    assert f">q{width - 1}<" in svg_path.read_text()


def test_state_above_matrix_qubit_limit_round_trips_through_json():
    dag = isometry_to_dag(np.full(2**14, 2.0**-7))
    assert FactorDAG.from_json(dag.to_json()) == dag


def test_empty_wide_stack_in_json_allocates_under_one_mebibyte():
    empty_stack = {
        "kind": "Block",
        "width": 12,
        "traits": {},
        "nodes": [],
        "qubits": [],
        "values": [],
    }
    text = build_edited_json(lambda d: d.update(num_qubits=32767, stacks=[empty_stack]))
    tracemalloc.start()
    try:
        assert len(FactorDAG.from_json(text)) == 0
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
