"""A circuit that is already valid on the device gains no two-qubit gates."""

import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile.api import compile_dag
from khk_compile.driver.strategies import valid_circuits
from khk_compile.driver.strategies.circuits import CIRCUIT_STRATEGY
from khk_compile.ir import Opaque, Rewrite
from khk_compile.passes import Then
from tests.oracles import compute_distance, sample_haar_unitary

GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 4))


def sample_valid_circuit(gate, seed, has_rotations=False):
    """Return 14 uses of `gate` on random edges of `GRID`, optionally with one-qubit gates."""
    rng = np.random.default_rng(seed)
    edges = list(GRID.edges)
    factors = []
    for index in range(14):
        pair = edges[rng.integers(len(edges))][:: rng.choice([1, -1])]
        factors.append(khk.TwoQubitGate(pair, gate))
        if has_rotations:
            factors.append(khk.Block(pair[:1], sample_haar_unitary(1, index)))
    return khk.FactorDAG(8, factors)


def test_idle_cost_adds_no_gates_to_valid_circuit():
    source = sample_valid_circuit("syc", 1)
    options = khk.Options(gate="syc", coupling=GRID, idle_cost=3.0, effort="fast")
    result = compile_dag(source, options, placement="free")
    assert result.dag.two_qubit_count <= 14
    assert result.initial == result.final == tuple(range(8))
    assert compute_distance(result.dag.unitary(), source.unitary()) < 1e-10


def append_cancelling_gates(dag, options):
    return Rewrite(dag).replace_all([*dag.factors, *[khk.TwoQubitGate((0, 1), "cz")] * 20]).finish()


GATE_ADDING_PIPELINE = khk.Pipeline(
    circuit_strategy=Then(CIRCUIT_STRATEGY, append_cancelling_gates, valid_circuits.LOWER)
)


@pytest.mark.parametrize("placement", ["fixed", "free"])
@pytest.mark.parametrize("gate", ["cx", "sqrt_iswap", "syc"])
def test_longer_result_is_replaced_by_in_place_compilation(gate, placement, monkeypatch):
    monkeypatch.setattr(valid_circuits, "CIRCUIT_STRATEGY", GATE_ADDING_PIPELINE.circuit_strategy)
    unitary_part = sample_valid_circuit(gate, 0, has_rotations=True)
    source = khk.FactorDAG(8, [*unitary_part.factors, Opaque((3,), 7)])
    options = khk.Options(gate=gate, coupling=GRID, idle_cost=0.3, effort="fast")
    result = compile_dag(source, options, GATE_ADDING_PIPELINE, placement=placement)
    assert result.dag.two_qubit_count <= 14
    assert [f.qubits for f in result.dag.factors if isinstance(f, Opaque)] == [(3,)]
    unitary_factors = [f for f in result.dag.factors if f.HAS_MATRIX]
    actual = Rewrite(result.dag).replace_all(unitary_factors).finish().unitary()
    assert compute_distance(actual, unitary_part.unitary()) < 1e-10


def test_custom_strategy_may_add_gates():
    source = khk.FactorDAG(2, [khk.TwoQubitGate((0, 1), "cz")])
    result = compile_dag(source, khk.Options(gate="cz", effort="fast"), GATE_ADDING_PIPELINE)
    assert result.dag.two_qubit_count == 21


def test_gate_on_uncoupled_pair_is_routed():
    source = khk.FactorDAG(8, [khk.TwoQubitGate((0, 2), "cx")])
    result = compile_dag(source, khk.Options(coupling=GRID, effort="fast"))
    assert result.dag.two_qubit_count == 4
