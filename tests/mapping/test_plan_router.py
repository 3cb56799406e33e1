"""`PlanRouter` in isolation, without the fallbacks that could hide its faults."""

import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile.synthesis.structure.plan_router import PlanRouter
from khk_compile.target.cost_model import CostModel
from tests.oracles import sample_haar_unitary

LINE = nx.path_graph(6)


def route_state(factors, input_count):
    router = PlanRouter(6, tuple(LINE.edges), CostModel(khk.Options()))
    return khk.FactorDAG(6, router.route_state(factors, input_count))


@pytest.mark.parametrize("input_count", [0, 1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_routed_state_plan_has_the_same_columns(input_count, seed):
    rng = np.random.default_rng(seed)
    widths = rng.choice([1, 2, 3], 10, p=[0.3, 0.6, 0.1])
    factors = [
        khk.Block(rng.permutation(6)[:n], sample_haar_unitary(n, k)) for k, n in enumerate(widths)
    ]
    routed = route_state(factors, input_count)
    assert all(nx.is_connected(LINE.subgraph(factor.qubits)) for factor in routed.factors)
    columns = np.eye(64)[:, : 2**input_count]
    expected = khk.FactorDAG(6, factors).apply(columns)
    assert np.abs(routed.apply(columns) - expected).max() < 1e-12


def test_swap_with_a_qubit_in_zero_takes_two_cnots():
    routed = route_state([khk.Block((0, 3), sample_haar_unitary(2, 0))], input_count=0)
    assert routed.counts["Block"] == 1
    assert routed.two_qubit_count <= 4
