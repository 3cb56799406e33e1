"""Matrix product states and wide vectors, which `prepare` compiles as staircases."""

import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile.core.verification import measure_against_limit
from khk_compile.driver.preparation import isometry_to_dag
from tests.states import (
    contract_tensors,
    count_staircase_gates,
    sample_image,
    sample_tensors,
    truncate_state,
)


def measure_distance(circuit, state):
    return np.linalg.norm(circuit.apply(np.eye(1, len(state))[0]) - state)


@pytest.mark.parametrize(
    ("bond_dimension", "options", "max_count"),
    [
        (1, {}, 0),
        (2, {}, 23),
        (3, {"gate": "cz", "coupling": nx.path_graph(13)}, 64),
        (4, {"gate": "sqrt_iswap"}, 80),
        (8, {"effort": "fast"}, 7 * 73),
        (2, {"coupling": [(q, (q + 5) % 13) for q in range(13)]}, 150),
    ],
)
def test_staircase_prepares_the_state_with_its_phase(bond_dimension, options, max_count):
    tensors = sample_tensors(13, bond_dimension)
    circuit = khk.prepare(khk.MatrixProductState(tensors), normalize=True, **options)
    assert circuit.report.methods[0] == "staircase"
    assert circuit.two_qubit_count <= max_count
    assert measure_distance(circuit, contract_tensors(tensors)) < 1e-12


@pytest.mark.parametrize("atol", [pytest.param(1e-4, marks=pytest.mark.slow), 0.03, 0.5])
def test_reported_error_is_the_distance_from_the_state(atol):
    tensors = sample_tensors(13, 4, decay=0.2)
    circuit = khk.prepare(khk.MatrixProductState(tensors), normalize=True, atol=atol, effort="fast")
    distance = measure_distance(circuit, contract_tensors(tensors))
    assert distance <= atol
    assert circuit.report.error == pytest.approx(distance, abs=1e-12)


def test_final_check_resolves_a_small_error_on_a_wide_chain():
    state = khk.MatrixProductState(sample_tensors(60, 2))
    circuit = khk.prepare(state, normalize=True)
    (target,) = isometry_to_dag(state, normalize=True).factors
    rotation = khk.OneQubitGate((30,), [1, 1e-9])
    perturbed = khk.FactorDAG(60, [*circuit.factors, rotation], circuit.phase)
    assert measure_against_limit(perturbed, target, 1).error == pytest.approx(1e-9, rel=1e-3)
    shifted = circuit.with_phase(circuit.phase + 1e-9)
    assert measure_against_limit(shifted, target, 1).error == pytest.approx(1e-9, rel=1e-3)


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        ([], "1 to 1024 arrays, got 0"),
        ([np.ones((1, 2, 1))] * 1025, "got 1025"),
        ([np.ones((1, 3, 1))], r"tensors\[0\] must have the shape \(1, 2, 1\)"),
        ([np.ones((2, 3)), np.ones((2, 2, 2)), np.ones((2, 2))], r"tensors\[1\].*\(3, 2, any\)"),
        ([np.ones((2, 2)), np.ones((2, 2, 2))], r"tensors\[1\].*got \(2, 2, 2\)"),
        ([np.ones((2, 2)), np.full((2, 2), np.nan)], r"tensors\[1\] holds NaN"),
        ([np.eye(2), "ab"], r"tensors\[1\] must be an array of numbers"),
        ([np.eye(2), np.eye(2)], "the norm 1.414214.*normalize=True"),
        ([np.full((1, 2, 1), 1e9)] * 100, r"the norm exp\(2106"),
        ([np.eye(2), np.zeros((2, 2))], "zero state"),
    ],
)
def test_invalid_tensors_are_refused_by_name(tensors, message):
    with pytest.raises(khk.InputError, match=message):
        khk.prepare(khk.MatrixProductState(tensors))


@pytest.mark.slow
def test_wide_vector_is_compressed():
    state = np.exp(-(np.linspace(-4, 4, 2**17) ** 2) / 4)
    circuit = khk.prepare(state, normalize=True, atol=1e-2, effort="fast")
    assert circuit.report.methods[0] == "staircase"
    assert circuit.two_qubit_count < 30
    assert measure_distance(circuit, state / np.linalg.norm(state)) <= 1e-2


@pytest.mark.parametrize("atol", [1e-10, 0.6])
def test_incompressible_wide_vector_is_refused(atol):
    state = np.random.default_rng(0).normal(size=2**17)
    with pytest.raises(khk.InputError, match="17 qubits must compress to a bond dimension of 64"):
        khk.prepare(state, normalize=True, atol=atol)


@pytest.mark.parametrize(
    ("side", "bond_dimension"),
    [(16, 1), (16, 2), *(pytest.param(64, bond, marks=pytest.mark.slow) for bond in (2, 8))],
)
def test_image_is_no_longer_than_its_truncated_staircase(side, bond_dimension):
    image = sample_image(side, seed=1)
    tensors = truncate_state(image, bond_dimension)
    atol = np.linalg.norm(contract_tensors(tensors) - image) + 1e-9
    circuit = khk.prepare(image, atol=atol, effort="fast")
    assert "staircase" in circuit.report.methods
    assert circuit.two_qubit_count <= count_staircase_gates(tensors, effort="fast")
    assert measure_distance(circuit, image) <= atol


def test_gate_error_gives_a_better_fidelity_than_the_exact_circuit():
    tensors = sample_tensors(13, 2, decay=0.1)
    circuit = khk.prepare(
        khk.MatrixProductState(tensors), normalize=True, gate_error=0.02, effort="fast"
    )
    state = circuit.apply(np.eye(1, 2**13)[0])
    fidelity = abs(np.vdot(state, contract_tensors(tensors))) ** 2
    expected = fidelity * 0.98**circuit.two_qubit_count
    assert circuit.report.expected_fidelity == pytest.approx(expected)
    assert expected > 1.1 * 0.98**23


@pytest.mark.slow
def test_widest_chain_takes_two_gates_for_each_qubit():
    circuit = khk.prepare(khk.MatrixProductState(sample_tensors(1024, 2)), normalize=True)
    assert circuit.two_qubit_count == 2 * 1024 - 3
    assert circuit.report.error < 1e-12
