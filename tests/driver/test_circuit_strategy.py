"""The strategy for whole circuits is a tree of passes, which a user can log and change."""

import logging
from dataclasses import replace

import cirq
import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile import passes
from khk_compile.api import compile_dag
from khk_compile.driver.strategies.circuits import LOWER
from khk_compile.ir import Evolution, Opaque, Rewrite
from khk_compile.passes.control.composition import iterate_passes
from khk_compile.passes.control.tracing import get_pass_name
from tests.circuits import compute_routing_error
from tests.oracles import CNOT, SWAP, compute_distance, sample_haar_unitary

LINE_OPTIONS = khk.Options(gate="cz", coupling=nx.path_graph(5), effort="fast")
PAIRS = [(0, 1), (0, 2), (0, 3), (1, 3), (0, 2), (0, 2)]
SOURCE = khk.FactorDAG(4, [khk.Block((2, 3), SWAP), *(khk.Block(pair, CNOT) for pair in PAIRS)])
TOFFOLI = cirq.unitary(cirq.TOFFOLI)
BONDS = dict.fromkeys(["XXI", "YYI", "ZZI", "IXX", "IYY", "IZZ"], 1.0)
HEISENBERG = Evolution((0, 1, 2), khk.PauliSum(BONDS), 0.3, steps=2)


def test_circuit_passes_are_logged_with_savings_and_block_passes_are_not(caplog):
    source = khk.FactorDAG(4, [*SOURCE.factors, khk.Block((0, 1, 2), sample_haar_unitary(3, 0))])
    pipeline = khk.Pipeline().without(passes.pauli_networks)
    unlogged = compile_dag(source, LINE_OPTIONS, pipeline, placement="free")
    with caplog.at_level(logging.DEBUG, "khk_compile"):
        assert compile_dag(source, LINE_OPTIONS, pipeline, placement="free") == unlogged
    records_by_pass = {r.pass_name: r for r in reversed(caplog.records) if hasattr(r, "pass_name")}
    assert {"merge_pairs", "absorb_swaps", "route_qubits", "lower_checked_pairs"} <= set(
        records_by_pass
    )
    assert "lower_multiplexers" not in records_by_pass
    assert records_by_pass["merge_pairs"].saved == 2
    assert records_by_pass["merge_pairs"].depth_saved == 1
    assert records_by_pass["route_qubits"].saved < 0
    assert records_by_pass["absorb_swaps"].saved == 3


@pytest.mark.parametrize("placement", ["fixed", "free"])
@pytest.mark.parametrize(
    "selector",
    ["merge_pairs", "absorb_swaps", "place_qubits", "simplify", passes.ResynthesizeBlocks],
)
def test_circuit_is_correct_when_optional_pass_is_removed(selector, placement):
    pipeline = khk.Pipeline().without(selector)
    assert pipeline.circuit_strategy != khk.Pipeline().circuit_strategy
    assert (
        compute_routing_error(
            SOURCE, compile_dag(SOURCE, LINE_OPTIONS, pipeline, placement=placement)
        )
        < 1e-12
    )


def test_strategy_repr_lists_every_pass_in_under_100_lines():
    strategy = khk.Pipeline().circuit_strategy
    lines = repr(strategy).splitlines()
    assert len(lines) < 100
    stage_names = [line.split(" = ")[0] for line in lines if " = " in line]
    assert len(set(stage_names)) == len(stage_names)
    assert {"expand", "simplify", "map", "resynthesize", "schedule", "lower"} <= set(stage_names)
    leaves = [p for p in iterate_passes([strategy]) if not isinstance(p, passes.Then)]
    assert [p for p in leaves if get_pass_name(p) not in "".join(lines)] == []


@pytest.mark.parametrize("evolution", [HEISENBERG, replace(HEISENBERG, steps=None)])
def test_custom_pass_receives_evolution_and_then_its_gates(evolution):
    recorded_kinds = []

    def record_counts(dag, options):
        recorded_kinds.append(set(dag.counts))
        return dag

    recording_pipeline = khk.Pipeline().replacing("lower", passes.Then(record_counts, LOWER))
    pipeline = khk.Pipeline(
        circuit_strategy=passes.Then(record_counts, recording_pipeline.circuit_strategy)
    )
    source = khk.FactorDAG(3, [evolution])
    assert compile_dag(source, LINE_OPTIONS, pipeline) == compile_dag(source, LINE_OPTIONS)
    assert recorded_kinds[0] == {"Evolution"}
    assert "Block" in recorded_kinds[1]


def test_identity_term_from_custom_pass_raises_input_error():
    def add_identity_term(dag, options):
        hamiltonian = khk.PauliSum(dict(HEISENBERG.hamiltonian) | {"III": 0.5})
        return Rewrite(dag).replace_all([replace(HEISENBERG, hamiltonian=hamiltonian)]).finish()

    strategy = passes.Then(add_identity_term, khk.Pipeline().circuit_strategy)
    with pytest.raises(khk.InputError, match="identity term"):
        compile_dag(
            khk.FactorDAG(3, [HEISENBERG]), LINE_OPTIONS, khk.Pipeline(circuit_strategy=strategy)
        )


def test_missing_pass_or_layout_raises_input_error():
    with pytest.raises(khk.InputError, match="not coupled"):
        compile_dag(
            SOURCE, LINE_OPTIONS, khk.Pipeline().without("route_qubits", passes.ResynthesizeBlocks)
        )
    with pytest.raises(khk.InputError, match="no pass 'route_qbits'"):
        khk.Pipeline().without("route_qbits")
    with pytest.raises(khk.InputError, match="circuit_strategy"):
        passes.route_qubits(SOURCE, LINE_OPTIONS)


def test_custom_placement_pass_sets_result_layout():
    def place_in_reverse(dag, options):
        nodes = (4, 3, 2, 1)
        placed = khk.FactorDAG(5, [factor.map_qubits(nodes) for factor in dag.factors], dag.phase)
        return placed.with_report(layout=dag.layout.place(nodes, nodes))

    chain = khk.FactorDAG(4, [khk.Block((q, q + 1), sample_haar_unitary(2, q)) for q in range(3)])
    pipeline = khk.Pipeline().replacing(passes.place_qubits, place_in_reverse)
    result = compile_dag(chain, LINE_OPTIONS, pipeline, placement="free")
    assert result.initial == result.final == (4, 3, 2, 1)
    assert compute_routing_error(chain, result) < 1e-12


def copy_without_report(dag, options):
    return khk.FactorDAG(dag.num_qubits, dag.factors, dag.phase)


def test_new_dag_from_pass_inherits_layout_and_errors():
    small_rotation = khk.Block((1, 2), cirq.unitary(cirq.ZZ**0.01))
    source = khk.FactorDAG(4, [*SOURCE.factors, small_rotation])
    options = replace(LINE_OPTIONS, gate_error=0.01)
    strategy = passes.Then(khk.Pipeline().circuit_strategy, copy_without_report)
    actual = compile_dag(source, options, khk.Pipeline(circuit_strategy=strategy), placement="free")
    expected = compile_dag(source, options, placement="free")
    assert actual == expected
    assert actual.initial != actual.final
    assert actual.dag.report.fidelity == expected.dag.report.fidelity < 1
    assert actual.dag.report.approximation == expected.dag.report.approximation > 1e-3


def test_routing_rejects_dag_without_layout():
    def route_copy(dag, options):
        return passes.route_qubits(copy_without_report(dag, options), options)

    with pytest.raises(khk.InputError, match="no layout"):
        compile_dag(SOURCE, LINE_OPTIONS, khk.Pipeline().replacing(passes.route_qubits, route_copy))


def test_discarded_result_leaves_layout_unchanged():
    def discard_result(dag, options):
        assert passes.absorb_swaps(dag, options).layout != dag.layout
        return dag

    pipeline = khk.Pipeline().replacing(passes.absorb_swaps, discard_result)
    assert (
        compute_routing_error(SOURCE, compile_dag(SOURCE, LINE_OPTIONS, pipeline, placement="free"))
        < 1e-12
    )


@pytest.mark.parametrize("combinator", [passes.Attempt, passes.Fallback, passes.BestOf])
def test_layout_of_failed_candidate_is_discarded(combinator, recwarn):
    def raise_accuracy_error(dag, options):
        raise khk.AccuracyError("fit failed")

    alternatives = () if combinator is passes.Attempt else (passes.merge_pairs,)
    failing_pass = combinator(passes.Then(passes.absorb_swaps, raise_accuracy_error), *alternatives)
    pipeline = (
        khk.Pipeline().without(passes.pauli_networks).replacing(passes.absorb_swaps, failing_pass)
    )
    result = compile_dag(SOURCE, pipeline=pipeline, placement="free")
    assert result.final == (0, 1, 2, 3)
    assert compute_distance(result.dag.unitary(), SOURCE.unitary()) < 1e-12


def build_generic_blocks_around_cnots():
    """Return two generic blocks around CNOTs with which one of their three CNOTs commutes.

    No gate commutes with a generic block as a whole.
    """
    cnots = [khk.TwoQubitGate(pair, "cx") for pair in [(2, 0), (1, 3)]]
    return [
        khk.Block((0, 1), sample_haar_unitary(2, 0)),
        *cnots,
        khk.Block((1, 0), sample_haar_unitary(2, 1)),
    ]


def build_cnots_around_toffoli():
    cnot = khk.TwoQubitGate((3, 2), "cx")
    return [cnot, khk.Block((0, 1, 2), TOFFOLI), cnot]


def build_fsims_around_diagonal_opaque():
    """Return two FSim gates whose ZZ parts cancel across a diagonal Opaque."""
    first = cirq.unitary(cirq.FSimGate(0.3, 0.8))
    second = cirq.unitary(cirq.FSimGate(0.5, -0.8))
    return [
        khk.Block((0, 1), first),
        Opaque((1, 2), 0, is_diagonal=True),
        khk.Block((0, 1), second),
    ]


@pytest.mark.parametrize(
    ("factors", "expected_saving"),
    [
        (build_generic_blocks_around_cnots(), 1),
        (build_cnots_around_toffoli(), 2),
        (build_fsims_around_diagonal_opaque(), 2),
    ],
)
def test_commute_gates_saves_gates_at_default_effort(factors, expected_saving):
    source = khk.FactorDAG(4, factors)
    opaque_matrices = [np.diag(np.exp([1j, 2j, 5j, 3j]))]
    pipeline = khk.Pipeline().without(passes.ResynthesizeBlocks, passes.pauli_networks)
    result = compile_dag(source, pipeline=pipeline)
    baseline = compile_dag(source, pipeline=pipeline.without(passes.commute_gates))
    assert baseline.dag.two_qubit_count - result.dag.two_qubit_count == expected_saving
    assert compute_routing_error(source, result, opaque_matrices) < 1e-12


@pytest.mark.parametrize("gate", ["cx", "sqrt_iswap", "rzz"])
def test_commute_gates_preserves_unitary_of_random_circuits(gate):
    rng = np.random.default_rng(0)
    changed_count = 0
    gate_matrices = [
        CNOT,
        SWAP,
        cirq.unitary(cirq.ZZ**0.3),
        cirq.unitary(cirq.XX**0.2),
        sample_haar_unitary(2, 0),
    ]
    gate_matrices += [TOFFOLI, *map(cirq.unitary, (cirq.H, cirq.T, cirq.X))]
    for _ in range(30):
        matrices = [gate_matrices[index] for index in rng.integers(len(gate_matrices), size=25)]
        blocks = [khk.Block(rng.permutation(4)[: len(m).bit_length() - 1], m) for m in matrices]
        source = khk.FactorDAG(4, blocks)
        result = passes.commute_gates(source, khk.Options(gate=gate))
        changed_count += result is not source
        assert compute_distance(result.unitary(), source.unitary()) < 1e-13
    assert changed_count > 5
