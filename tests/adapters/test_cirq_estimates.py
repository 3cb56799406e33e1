"""Each metric of `estimate` and `RoutedCircuit` is correct, or None if it is undetermined."""

import math

import cirq
import cirq_google
import numpy as np
import pytest
import sympy

import khk_cirq

A, B, C = cirq.GridQubit.rect(1, 3, top=5, left=4)
T = sympy.Symbol("t")
ROTATION = cirq.PhasedXZGate(x_exponent=0.5, z_exponent=0, axis_phase_exponent=0)
NOISE = cirq_google.engine.load_device_noise_properties("willow_pink")


def estimate_moments(*moments, device="willow_pink"):
    return khk_cirq.estimate(cirq.Circuit.from_moments(*moments), device)


def get_rotation_fidelity(qubit):
    return 1 - NOISE.gate_pauli_errors[cirq.OpIdentifier(cirq.PhasedXZGate, qubit)]


def get_readout_fidelity(qubit):
    return 1 - np.mean(NOISE.readout_errors[qubit])


def compute_idle_fidelity(qubit, nanos):
    t1 = NOISE.t1_ns[qubit]
    transverse = math.exp(-nanos * (0.5 / t1 + 1 / NOISE.tphi_ns[qubit]))
    return (1 + 2 * transverse + math.exp(-nanos / t1)) / 4


@pytest.mark.parametrize("device", ["weber", "willow_pink"])
@pytest.mark.parametrize(
    "gate", [cirq.X, cirq.Y**0.5, cirq.H, cirq.rx(T), cirq.PhasedXPowGate(phase_exponent=0.3)]
)
def test_non_diagonal_one_qubit_gates_have_equal_estimates(gate, device):
    actual = estimate_moments(gate(A), device=device)
    assert actual == estimate_moments(ROTATION(A), device=device)
    assert actual.duration == cirq.Duration(nanos=25)
    assert actual.expected_fidelity < 1


def test_z_rotation_is_free_unless_tagged_physical():
    assert estimate_moments(cirq.Z(A), device="weber") == (0, cirq.Duration(), 1.0)
    physical = estimate_moments(cirq.Z(A).with_tags(cirq_google.PhysicalZTag()), device="weber")
    assert physical == estimate_moments(ROTATION(A), device="weber")


@pytest.mark.parametrize(
    ("gate", "reference"),
    [
        (cirq.FSimGate(-np.pi / 4, 0), cirq.SQRT_ISWAP),
        (cirq.FSimGate(np.pi / 2, np.pi / 6), cirq_google.SYC),
    ],
)
def test_equal_two_qubit_gates_have_equal_estimates(gate, reference):
    actual = estimate_moments(gate(A, B), device="weber")
    assert actual == estimate_moments(reference(A, B), device="weber")
    assert actual.expected_fidelity < 0.995


@pytest.mark.parametrize("gate", [cirq.X, cirq.Y, cirq.H])
def test_operation_with_temporary_gate_does_not_reuse_another_estimate(gate):
    # `ControlledOperation.gate` creates a new object on each access, whose id can be reused.
    supported, unsupported = (cirq.ControlledOperation([A], g(B)) for g in (cirq.Z, gate))
    assert estimate_moments(supported) == estimate_moments(cirq.CZ(A, B))
    assert estimate_moments(*[supported] * 100, unsupported) == (101, None, None)


def test_wait_adds_idle_error_only_after_first_gate():
    wait = cirq.wait(A, nanos=5000)
    actual = estimate_moments(wait, cirq.X(A), wait, cirq.measure(A))
    assert actual.duration == cirq.Duration(nanos=10_025)
    expected = get_rotation_fidelity(A) * compute_idle_fidelity(A, 5000) * get_readout_fidelity(A)
    assert actual.expected_fidelity == pytest.approx(expected, rel=1e-9)


def test_mid_circuit_measurement_adds_duration_and_readout_error():
    feedback = cirq.X(B).with_classical_controls("m")
    actual = estimate_moments([cirq.X(A), cirq.X(B)], cirq.measure(A, key="m"), feedback)
    assert actual.duration == cirq.Duration(nanos=650)
    expected = get_rotation_fidelity(A) * get_rotation_fidelity(B) ** 2
    expected *= get_readout_fidelity(A) * compute_idle_fidelity(B, 600)
    assert actual.expected_fidelity == pytest.approx(expected, rel=1e-9)


def test_nested_loops_count_each_repetition():
    inner = cirq.CircuitOperation(cirq.FrozenCircuit(cirq.CZ(A, B)), repetitions=3)
    outer = cirq.CircuitOperation(cirq.FrozenCircuit(inner, cirq.X(A)), repetitions=2)
    actual = estimate_moments(outer)
    assert actual == estimate_moments(*[*[cirq.CZ(A, B)] * 3, cirq.X(A)] * 2)
    assert actual[:2] == (6, cirq.Duration(nanos=302))


def build_loop(operation, repetitions):
    return cirq.CircuitOperation(cirq.FrozenCircuit(operation), repetitions=repetitions)


@pytest.mark.parametrize(
    ("operation", "depth"),
    [
        (cirq.wait(A, nanos=T), 0),
        (build_loop(cirq.X(A), T), 0),
        (build_loop(cirq.CZ(A, B), T), None),
        (build_loop(cirq.CZ(A, B), 10**9), None),
        (cirq.CNOT(A, B), 1),
        (cirq.TOFFOLI(A, B, C), None),
        (cirq.depolarize(0.1)(A), 0),
    ],
)
def test_undetermined_metrics_are_none(operation, depth):
    assert estimate_moments(operation) == (depth, None, None)


@pytest.mark.parametrize("operation", [cirq.CZ(A, C), cirq.X(cirq.GridQubit(40, 40))])
def test_fidelity_is_none_for_qubits_or_pairs_outside_noise_model(operation):
    assert estimate_moments(operation).expected_fidelity is None


def test_device_without_noise_model_has_duration_but_no_fidelity():
    assert estimate_moments(cirq.X(A), cirq_google.SYC(A, B), device="sycamore") == (
        1,
        cirq.Duration(nanos=37),
        None,
    )
    assert estimate_moments(cirq.CNOT(A, B), device="sycamore") == (1, None, None)


@pytest.mark.parametrize("options", [{}, {"noise": True, "gate_error": "noise"}])
def test_routed_circuit_fidelity_includes_waits(options):
    def route_with_wait(nanos):
        circuit = cirq.Circuit(cirq.H(A), cirq.wait(A, nanos=nanos), cirq.CNOT(A, B))
        return khk_cirq.route_circuit(circuit, "willow_pink", effort="fast", **options)

    assert (
        route_with_wait(50_000).expected_fidelity
        < 0.8
        < 0.98
        < route_with_wait(10).expected_fidelity
    )
    symbolic = route_with_wait(T)
    assert (symbolic.depth, symbolic.duration, symbolic.expected_fidelity) == (1, None, None)
