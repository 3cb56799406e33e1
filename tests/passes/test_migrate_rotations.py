"""Tests that `migrate_rotations` removes redundant angles and preserves the matrix."""

import numpy as np
import pytest
from scipy.stats import unitary_group

import khk_compile as khk
from khk_compile import FactorDAG, OneQubitGate, TwoQubitGate, passes
from khk_compile.ir import Opaque, iterate_gates
from khk_compile.linalg import spinors

CONTROLLED_Y = khk.NativeGate(
    np.block([[np.eye(2), np.zeros((2, 2))], [np.zeros((2, 2)), np.array([[0, -1j], [1j, 0]])]])
)
REDUNDANT_ANGLES = {
    "cx": 2,
    "cz": 2,
    "ecr": 2,
    "iswap": 2,
    "syc": 2,
    "sqrt_iswap": 1,
    CONTROLLED_Y: 2,
}


def count_arbitrary_angles(dag):
    multiples = (
        np.array([a for name, _, angles in iterate_gates(dag) if name == "rot" for a in angles])
        * 4
        / np.pi
    )
    return int(np.sum(np.abs(multiples - multiples.round()) > 1e-7))


def sample_gate(qubit, rng, is_discrete=False):
    angles = rng.integers(8, size=3) * np.pi / 4 if is_discrete else rng.normal(size=3)
    first, second, third = map(spinors.from_rotation, "zyz", angles)
    return OneQubitGate((qubit,), spinors.multiply(first, spinors.multiply(second, third)))


@pytest.mark.parametrize("gate", REDUNDANT_ANGLES, ids=str)
def test_each_gate_removes_its_redundant_angles(gate):
    rng = np.random.default_rng(0)
    factors = [sample_gate(qubit, rng) for qubit in range(3)]
    for pair in [(0, 1), (2, 1), (0, 2), (1, 0)]:
        factors += [TwoQubitGate(pair, gate), *(sample_gate(qubit, rng) for qubit in pair)]
    source = FactorDAG(3, factors)
    result = passes.migrate_rotations(source)
    assert count_arbitrary_angles(result) == 33 - 4 * REDUNDANT_ANGLES[gate]
    assert np.linalg.norm(result.unitary() - source.unitary(), 2) < 1e-14


@pytest.mark.parametrize("seed", range(10))
def test_mixed_circuit_keeps_its_matrix_and_gains_no_angle(seed):
    rng = np.random.default_rng(seed)
    factors = []
    for _ in range(60):
        pair = tuple(rng.permutation(3)[:2].tolist())
        factors.append(TwoQubitGate(pair, list(REDUNDANT_ANGLES)[rng.integers(7)]))
        for qubit in pair:
            rotation = spinors.from_rotation("xyz"[rng.integers(3)], rng.normal())
            choices = [
                sample_gate(qubit, rng),
                sample_gate(qubit, rng, True),
                OneQubitGate((qubit,), rotation),
            ]
            factors += choices[rng.integers(4) :][:1]
    source = FactorDAG(3, factors)
    result = passes.migrate_rotations(source)
    assert len(result) <= len(source)
    assert count_arbitrary_angles(result) < count_arbitrary_angles(source)
    assert np.linalg.norm(result.unitary() - source.unitary(), 2) < 1e-13


@pytest.mark.parametrize("qubits", [(0,), (1, 0), (2, 1, 0)])
def test_no_rotation_crosses_an_opaque(qubits):
    rng = np.random.default_rng(0)
    factors = [
        sample_gate(0, rng),
        TwoQubitGate((0, 1), "cz"),
        Opaque(qubits, 0),
        sample_gate(0, rng),
    ]
    assert passes.migrate_rotations(FactorDAG(3, factors)) == FactorDAG(3, factors)


def test_rotation_about_z_has_one_angle():
    assert count_arbitrary_angles(khk.synthesize(np.diag([1, np.exp(0.3j)]))) == 1


@pytest.mark.parametrize(("effort", "max_count"), [("balanced", 65), ("fast", 72)])
def test_three_qubit_matrix_has_few_arbitrary_angles(effort, max_count):
    dag = khk.synthesize(unitary_group.rvs(8, random_state=3), effort=effort)
    assert count_arbitrary_angles(dag) <= max_count
