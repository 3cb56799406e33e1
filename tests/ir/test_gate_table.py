"""The gate table, and the dependencies, blocks and merges that are computed on it."""

from dataclasses import dataclass
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile.ir import Opaque, PauliRotation, Rewrite, Stack, gate_table
from khk_compile.ir.blocks import partition_table
from khk_compile.ir.dependencies import (
    MAX_GROUP_SIZE,
    find_commuting_groups,
    find_successors,
)
from khk_compile.ir.gate_table import TWO_QUBIT
from khk_compile.mapping.scheduling import generate_orders, sort_rows
from khk_compile.target.cost_model import CostModel
from tests.oracles import compute_distance, sample_haar_unitary

ANGLE = khk.Parameter("t")


def collect_blocks(dag, width, backwards=False):
    """Return the factors of each block of `partition_table`."""
    rows, offsets = partition_table(dag.table, width, backwards)
    return [[dag.factors[row] for row in block] for block in np.split(rows, offsets[1:-1])]


def sample_circuit(seed, width=5, gate_count=60):
    """Return a random circuit in which many gates commute."""
    rng = np.random.default_rng(seed)
    constructors = [
        lambda qubits: khk.TwoQubitGate(qubits[:2], "cx"),
        lambda qubits: khk.TwoQubitGate(qubits[:2], "cz"),
        lambda qubits: khk.TwoQubitGate(qubits[:2], "cz"),
        lambda qubits: khk.Block(qubits[:1], np.diag([1, 1j])),
        lambda qubits: khk.Block(qubits[:1], [[0, 1], [1, 0]]),
        lambda qubits: khk.Block(qubits[:1], sample_haar_unitary(1, rng)),
        lambda qubits: khk.Block(qubits[:3], np.diag([1] * 7 + [-1])),
        lambda qubits: PauliRotation(qubits[:2], "ZZ", ANGLE + 0.1),
        lambda qubits: PauliRotation(qubits[:1], "Z", 2 * ANGLE),
    ]
    kinds = rng.integers(len(constructors), size=gate_count)
    return khk.FactorDAG(width, [constructors[k](rng.permutation(width).tolist()) for k in kinds])


def compute_unitary(dag):
    """Return the matrix of `dag` with all parameters bound to one arbitrary value."""
    return dag.bind(dict.fromkeys(dag.parameters, 0.37)).unitary()


def test_stacks_round_trip_through_table_columns():
    factors = [*sample_circuit(0).factors, Opaque((1, 3), 7, bits=(0, 2))]
    dag = khk.FactorDAG(5, factors, phase=0.4)
    assert Rewrite(dag).reorder(np.arange(len(dag))).finish() == dag


def test_appended_and_reordered_rows_become_factors():
    gates = [khk.TwoQubitGate((0, 1), "cx"), Opaque((1,), 3, bits=(0,))]
    rewrite = Rewrite(khk.FactorDAG(2, gates))
    (new_node,) = rewrite.append(Stack.of(khk.Block, (1,), sample_haar_unitary(1, 0)[None]))
    edited = rewrite.reorder([new_node, 1, 1]).charge(0.25).finish()
    assert edited.factors == (khk.Block((1,), sample_haar_unitary(1, 0)), gates[1], gates[1])
    assert edited.report.approximation == 0.25


@pytest.mark.parametrize("is_reordered", [False, True])
def test_remove_splice_append_relabel_and_reorder_combine(is_reordered):
    dag = sample_circuit(1)
    new_factors = [Opaque((1, 3), 7, bits=(0, 2)), khk.Block((4,), sample_haar_unitary(1, 1))]
    groups = [[factor] for factor in [*dag.factors, *new_factors]]
    groups[3] = []
    groups[5] = new_factors[::-1]
    qubit_map = [6, 0, 3, 2, 1]
    rewrite = Rewrite(dag).relabel(qubit_map).resize(7)
    rewrite.remove([3])
    rewrite.splice(5, new_factors[::-1])
    rewrite.append(new_factors)
    if is_reordered:
        rewrite.reorder(np.arange(len(groups))[::-1])
        groups.reverse()
    expected = [factor.map_qubits(qubit_map) for group in groups for factor in group]
    assert rewrite.finish() == khk.FactorDAG(7, expected)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda rewrite: rewrite.reorder([2]), "no node 2"),
        (lambda rewrite: rewrite.reorder([0], qubits=[1]), "must have 2 entries"),
        (lambda rewrite: rewrite.reorder([0], qubits=[1, 1]), "repeated qubits"),
        (lambda rewrite: rewrite.relabel([0]), "qubit 1, outside the 1 qubits mapped"),
        (lambda rewrite: rewrite.relabel([0, 2]), "outside the 2 qubits"),
        (lambda rewrite: rewrite.resize(1), "outside the 1 qubits"),
        (lambda rewrite: rewrite.reorder([0]).replace_all([]), "cannot edit single nodes"),
    ],
)
def test_invalid_edit_raises_input_error(edit, message):
    with pytest.raises(khk.InputError, match=message):
        edit(Rewrite(khk.FactorDAG(2, [khk.TwoQubitGate((0, 1), "cx")] * 2))).finish()


@pytest.mark.parametrize("nodes", [[0], [0, 0], [1, 2], [0.0, 1.0]])
def test_from_stacks_rejects_invalid_nodes(nodes):
    with pytest.raises(khk.InputError, match="nodes"):
        khk.FactorDAG.from_stacks(2, [Stack.gates("cz", np.array([[0, 1]] * 2)).at(nodes)])


@dataclass(frozen=True, eq=False)
class ControlledRotation(khk.ir.Factor):
    """Ry(angle) on the last qubit, controlled by all others. It has no matrix."""

    angle: float

    ARRAY = "angle"
    HAS_MATRIX = False

    @staticmethod
    def shape(width, **traits):
        return ()

    @staticmethod
    def matrices(values, **traits):
        raise AssertionError("a pass asked for the matrix of a controlled factor")

    @classmethod
    def find_diagonal_qubits(cls, values, **traits):
        return np.arange(41) < 40


@pytest.mark.parametrize(("pair", "expected_cz_count"), [((0, 39), 0), ((0, 40), 2)])
def test_gates_cancel_across_the_controls_of_a_wide_factor(pair, expected_cz_count):
    cz = khk.TwoQubitGate(pair, "cz")
    controlled = ControlledRotation(range(41), 0.3)
    dag = khk.FactorDAG(41, [cz, controlled, cz])
    assert dag.table.is_diagonal[2:43].tolist() == [True] * 40 + [False]
    for merge in (khk.passes.merge_pairs, khk.passes.commute_gates):
        merged = khk.passes.lower_pairs(merge(dag))
        assert merged.two_qubit_count == expected_cz_count
        assert [f for f in merged.factors if len(f.qubits) > 2] == [controlled]


def test_classical_bit_orders_gates_on_different_qubits():
    operations = [Opaque((0,), 0, bits=(4,)), Opaque((1,), 1, bits=(4,)), Opaque((2,), 2)]
    graph = find_successors(khk.FactorDAG(3, operations).table).to_graph()
    assert list(graph.edges) == [(0, 1)]


def test_diagonal_run_above_max_group_size_is_split():
    dag = khk.FactorDAG(2, [khk.TwoQubitGate((0, 1), "cz")] * (MAX_GROUP_SIZE + 3))
    table = dag.table
    assert np.diff(find_commuting_groups(table).offsets).tolist() == [MAX_GROUP_SIZE, 1, 2] * 2
    assert nx.has_path(find_successors(table).to_graph(), 0, MAX_GROUP_SIZE + 2)


@pytest.mark.parametrize("seed", range(4))
def test_sort_rows_preserves_unitary_with_reversed_keys(seed):
    dag = sample_circuit(seed)
    table = dag.table
    order = sort_rows(table, np.arange(len(table))[::-1])
    assert order.tolist() != sorted(order)
    reordered = Rewrite(dag).reorder(order).finish()
    assert compute_distance(compute_unitary(reordered), compute_unitary(dag)) < 1e-12


def test_graph_and_array_schedulers_give_equal_valid_orders():
    dag = sample_circuit(7)
    durations = CostModel(khk.Options()).count_table_gates(dag.table)
    graph_orders, array_orders = (
        np.array([*generate_orders(dag.table, durations, 2, np.random.default_rng(0), uses_graph)])
        for uses_graph in (True, False)
    )
    assert np.array_equal(graph_orders, array_orders)
    for order in graph_orders:
        reordered = Rewrite(dag).reorder(order).finish()
        assert compute_distance(compute_unitary(reordered), compute_unitary(dag)) < 1e-12


@pytest.mark.parametrize("gate", ["cz", "sqrt_iswap", "rzz"])
def test_counts_from_cached_coordinates_match_synthesis(gate):
    options = khk.Options(gate=gate)
    merged = khk.passes.merge_pairs(sample_circuit(8, width=4, gate_count=200), options)
    expected = [
        khk.synthesize(factor.unitary(), gate).two_qubit_count
        for factor in merged.factors
        if len(factor.qubits) == 2 and factor.HAS_MATRIX
    ]
    counts = CostModel(options).count_table_gates(merged.table)
    assert counts[merged.table.kinds == TWO_QUBIT].tolist() == expected


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("width", [2, 3, 4])
def test_partition_respects_width_and_preserves_unitary(width, backwards):
    dag = sample_circuit(width)
    blocks = collect_blocks(dag, width, backwards)
    widths = [len({q for gate in block for q in gate.qubits}) for block in blocks if len(block) > 1]
    assert max(widths) == width
    reordered = khk.FactorDAG(5, [gate for block in blocks for gate in block])
    assert compute_distance(compute_unitary(reordered), compute_unitary(dag)) < 1e-12


def test_partition_collects_gates_across_commuting_gates():
    pairs = [(0, 1), *pairwise(range(1, 4)), (1, 0)]
    blocks = collect_blocks(khk.FactorDAG(4, [khk.TwoQubitGate(p, "cz") for p in pairs]), 2)
    assert [[gate.qubits for gate in block] for block in blocks] == [
        [(0, 1), (1, 0)],
        [(1, 2)],
        [(2, 3)],
    ]


@pytest.mark.parametrize("seed", range(6))
def test_merge_pairs_shortens_circuit_and_preserves_unitary(seed):
    dag = sample_circuit(seed, width=3)
    merged = khk.passes.merge_pairs(dag)
    assert len(merged) < len(dag)
    assert compute_distance(compute_unitary(merged), compute_unitary(dag)) < 1e-12


def test_reading_a_table_is_safe_while_another_thread_computes_its_stacks(monkeypatch):
    unitaries = [sample_haar_unitary(2, seed) for seed in range(3)]
    source = khk.FactorDAG(2, [khk.Block((0, 1), unitary) for unitary in unitaries])
    table = source.table.select(np.array([2, 0, 1]))
    argsort = gate_table._argsort_stably

    def argsort_after_other_thread(keys):
        monkeypatch.undo()
        assert len(table.stacks) == 1
        return argsort(keys)

    monkeypatch.setattr(gate_table, "_argsort_stably", argsort_after_other_thread)
    (stack,) = table.stacks
    assert np.array_equal(stack.values, np.array(unitaries)[[2, 0, 1]])
    assert np.array_equal(table.gather_matrices(np.arange(3)), stack.values)
