"""With `gate_error`, the worst input state is protected and `report.fidelity` is a lower bound."""

import numpy as np
import pytest

import khk_compile as khk
from khk_compile.api import compile_dag
from khk_compile.ir import Evolution, PauliRotation
from tests.oracles import compute_cirq_matrix, sample_haar_unitary


def compute_worst_fidelity(actual, expected):
    """Return the squared distance from 0 to the convex hull of the eigenvalues of U†V."""
    phases = np.sort(np.angle(np.linalg.eigvals(expected.conj().T @ actual)))
    arc = 2 * np.pi - np.diff(phases, append=phases[0] + 2 * np.pi).max()
    return np.cos(min(arc, np.pi) / 2) ** 2


def compute_process_fidelity(actual, expected):
    return abs(np.vdot(actual, expected) / len(actual)) ** 2


def make_controlled(matrix, control_count):
    """Return the 2×2 `matrix` on the last qubit, with `control_count` controls."""
    result = np.eye(2 ** (control_count + 1), dtype=complex)
    result[-2:, -2:] = matrix
    return result


CONTROLLED_GATES = {
    "X, 4 controls": (make_controlled([[0, 1], [1, 0]], 4), 0.01),
    "X, 3 controls": (make_controlled([[0, 1], [1, 0]], 3), 0.05),
    "phase, 3 controls": (make_controlled(np.diag([1, 1j]), 3), 0.01),
    "random, 2 controls": (make_controlled(sample_haar_unitary(1, 3), 2), 0.1),
}


@pytest.mark.parametrize("name", CONTROLLED_GATES)
@pytest.mark.parametrize("entry_point", ["matrix", "circuit"])
def test_worst_state_infidelity_is_within_exact_circuit_failure_probability(name, entry_point):
    target, gate_error = CONTROLLED_GATES[name]
    width = len(target).bit_length() - 1

    def compile_target(**options):
        if entry_point == "matrix":
            return khk.synthesize(target, effort="fast", **options)
        source = khk.FactorDAG(width, [khk.Block(tuple(range(width)), target)])
        return compile_dag(source, khk.Options(effort="fast", **options)).dag

    success_probability = (1 - gate_error) ** compile_target().two_qubit_count
    circuit = compile_target(gate_error=gate_error)
    assert compute_worst_fidelity(compute_cirq_matrix(circuit), target) >= success_probability
    assert circuit.report.expected_fidelity >= success_probability - 1e-12


def test_explicit_atol_allows_larger_infidelity():
    target, gate_error = CONTROLLED_GATES["X, 4 controls"]
    assert khk.synthesize(target, gate_error=gate_error, atol=2, effort="fast").two_qubit_count == 0


def test_negligible_rotation_is_dropped_under_gate_error():
    small_phase_gate = np.diag([1, 1, 1, np.exp(0.05j)])
    assert khk.synthesize(small_phase_gate, gate_error=0.01).two_qubit_count == 0


@pytest.mark.parametrize("atol", [None, 0.1, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_reported_fidelity_of_a_circuit_is_a_lower_bound(seed, atol):
    rng = np.random.default_rng(seed)
    words = ["".join(rng.choice(list("IXYZ"), 4)) for _ in range(6)] + ["ZZII", "IZZI", "IIZZ"]
    rotations = [PauliRotation(range(4), word, rng.choice([0.02, 0.06, 0.9])) for word in words]
    source = khk.FactorDAG(4, rotations)
    options = khk.Options(effort="fast", gate_error=0.01, **({"atol": atol} if atol else {}))
    circuit = compile_dag(source, options).dag
    actual = compute_process_fidelity(compute_cirq_matrix(circuit), source.unitary())
    assert 0.5 < circuit.report.fidelity <= actual + 1e-9


@pytest.mark.parametrize(
    ("hamiltonian", "time", "options"),
    [
        ({"ZZII": 1, "IZZI": 1, "IIZZ": 1}, 0.05, {"atol": 0.1}),
        ({"XXI": 1, "IZZ": 1, "ZII": 0.7, "IXI": 0.4, "YIY": 0.3}, 0.4, {"steps": 1, "order": 1}),
    ],
)
def test_reported_fidelity_of_an_evolution_is_a_lower_bound(hamiltonian, time, options):
    circuit = khk.evolve(hamiltonian, time, gate_error=0.01, effort="fast", **options)
    expected = Evolution(range(circuit.num_qubits), hamiltonian, time).unitary()
    actual = compute_process_fidelity(compute_cirq_matrix(circuit), expected)
    assert 0.5 < circuit.report.fidelity <= actual + 1e-9
