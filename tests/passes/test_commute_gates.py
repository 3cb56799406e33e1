"""Tests of commutative cancellation."""

import numpy as np

import khk_compile as khk
from tests.oracles import compute_distance


def test_block_with_reversed_qubits_can_be_changed_twice():
    gates = [("cx", (2, 0)), ("cz", (2, 1)), ("cz", (0, 2)), ("cz", (1, 0)), ("cz", (2, 0))]
    matrices = {"cx": np.eye(4)[[0, 1, 3, 2]], "cz": np.diag([1, 1, 1, -1])}
    source = khk.FactorDAG(3, [khk.Block(qubits, matrices[name]) for name, qubits in gates])
    expected = np.zeros((8, 8))
    for first, second, third in np.ndindex(2, 2, 2):
        flipped = first ^ third
        sign = (-1) ** (second * (third + flipped))
        expected[4 * flipped + 2 * second + third, 4 * first + 2 * second + third] = sign
    assert compute_distance(source.unitary(), expected) < 1e-14
    result = khk.passes.commute_gates(source)
    assert all(result.factors[node] != source.factors[node] for node in (0, 2, 4))
    assert compute_distance(result.unitary(), expected) < 1e-12
