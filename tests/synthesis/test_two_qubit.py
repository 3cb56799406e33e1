from itertools import combinations

import cirq
import numpy as np
import pytest

import khk_compile as khk
from tests.gates.weyl_points import sample_unitary_at
from tests.oracles import (
    CNOT,
    GATE_NAMES,
    SWAP,
    compute_dag_error,
    sample_haar_unitary,
)

QUARTER_PI = np.pi / 4
CHAMBER_VERTICES = QUARTER_PI * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 1], [1, 1, -1]])
# The vertices of the region that two sqrt-iSWAP reach, the gate itself, and SYC.
SPECIAL_POINTS = QUARTER_PI * np.array([[1, 1, 0], [0.5, 0.5, 0], [1, 0.5, 0.5], [1, 1, 1 / 6]])


@pytest.mark.parametrize("gate", GATE_NAMES)
@pytest.mark.parametrize("vertex_count", [1, 2, 3], ids=["corners", "edges", "faces"])
def test_synthesis_is_accurate_on_and_near_weyl_chamber_boundary(gate, vertex_count):
    rng = np.random.default_rng(vertex_count)
    points = (
        CHAMBER_VERTICES if vertex_count == 3 else np.vstack([CHAMBER_VERTICES, SPECIAL_POINTS])
    )
    for vertices in combinations(points, vertex_count):
        point = rng.dirichlet(np.ones(vertex_count)) @ np.array(vertices)
        for offset in (0, 1e-15, 1e-13, 1e-11, 1e-8, 1e-4):
            u = sample_unitary_at(point + offset * rng.normal(size=3), rng)
            assert compute_dag_error(khk.synthesize(u, gate), u) <= 1e-12, (point, offset)


@pytest.mark.parametrize(
    ("point", "expected"),
    [
        ((0, 0, 0), (0, 0, 0)),
        ((1, 0, 0), (1, 2, 2)),
        ((0.3, 0, 0), (2, 2, 2)),
        ((0.5, 0.5, 0), (2, 1, 2)),
        ((1, 1, 0), (2, 2, 3)),
        ((1, 1, 1 / 6), (3, 3, 1)),
        ((0.9, 0.3, 0.2), (3, 2, 3)),
        ((1, 1, 1), (3, 3, 3)),
        ((1e-9, 0, 0), (2, 2, 2)),
    ],
)
def test_gate_count_is_minimal_at_known_weyl_points(point, expected):
    u = sample_unitary_at(QUARTER_PI * np.array(point), np.random.default_rng(0))
    actual = {gate: khk.synthesize(u, gate).two_qubit_count for gate in GATE_NAMES}
    assert (actual["cx"], actual["sqrt_iswap"], actual["syc"]) == expected
    assert (actual["cz"], actual["sqrt_iswap_inv"]) == expected[:2]


def test_sqrt_iswap_counts_agree_with_cirq_on_random_input():
    a, b = cirq.LineQubit.range(2)
    for seed in range(30):
        reference = cirq.two_qubit_matrix_to_sqrt_iswap_operations(
            a, b, sample_haar_unitary(2, seed)
        )
        actual = khk.synthesize(sample_haar_unitary(2, seed), "sqrt_iswap")
        assert actual.two_qubit_count == sum(len(op.qubits) == 2 for op in reference)


@pytest.mark.parametrize(("u", "qubits"), [(CNOT, (0, 1)), (SWAP @ CNOT @ SWAP, (1, 0))])
def test_native_gate_is_synthesized_without_rotations(u, qubits):
    assert khk.synthesize(u).factors == (khk.TwoQubitGate(qubits, "cx"),)
