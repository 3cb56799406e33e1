"""Device errors affect the choice of qubits and gates, and never lower the fidelity."""

import cirq
import cirq_google
import numpy as np
import pytest
import sympy

import khk_cirq
from tests.adapters.cirq_helpers import build_ghz, compute_executed_unitary, load_noise
from tests.circuits import count_two_qubit_gates
from tests.oracles import compute_phase_free_distance

LINE = cirq.LineQubit.range(4)
SQUARE = cirq.GridQubit.rect(2, 2, top=5, left=4)
RING = [(SQUARE[a], SQUARE[b]) for a, b in ((0, 1), (1, 3), (3, 2), (2, 0))]
NOISE_OPTIONS = [{"noise": True}, {"noise": True, "gate_error": "noise"}]


def compute_overlap(circuit, name, expected_columns):
    columns = compute_executed_unitary(circuit, load_noise(name))[:, : expected_columns.shape[1]]
    return abs(np.vdot(columns, expected_columns)) / expected_columns.shape[1]


@pytest.mark.parametrize("error_source", ["published", "noise", "calibration"])
def test_measured_qubits_avoid_high_readout_errors(error_source):
    circuit = build_ghz(LINE) + cirq.measure(*LINE, key="m")
    calibration = cirq_google.engine.load_median_device_calibration("weber")
    noise = load_noise("weber")
    options = {"calibration": calibration} if error_source == "calibration" else {}
    if error_source == "noise":  # raise the readout errors of the qubits that would be selected
        preferred = khk_cirq.route_circuit(circuit, "weber", effort="fast").final_map.values()
        noise = noise.with_params(readout_errors=dict.fromkeys(preferred, (0.2, 0.2)))
        options = {"noise": noise}
    routed = khk_cirq.route_circuit(circuit, "weber", effort="fast", **options)
    errors = [np.mean(noise.readout_errors[qubit]) for qubit in routed.final_map.values()]
    assert np.mean(errors) < np.median(np.mean(list(noise.readout_errors.values()), axis=1))
    samples = cirq.Simulator(seed=0).run(routed.circuit, repetitions=200).histogram(key="m")
    assert samples[0] + samples[15] > 180


@pytest.mark.parametrize(
    ("name", "options"), [("willow_pink", NOISE_OPTIONS[0]), ("weber", NOISE_OPTIONS[1])]
)
def test_noise_does_not_lower_the_fidelity_of_cnots_on_fixed_qubits(name, options):
    source = cirq.Circuit([cirq.ry(0.4)(a), cirq.CNOT(a, b)] for a, b in RING)
    baseline = khk_cirq.compile_circuit(source, device=name, effort="fast")
    actual = khk_cirq.compile_circuit(source, device=name, effort="fast", **options)
    assert count_two_qubit_gates(actual) <= count_two_qubit_gates(baseline)
    overlaps = [compute_overlap(c, name, source.unitary()) for c in (actual, baseline)]
    assert overlaps[0] > overlaps[1]


@pytest.mark.parametrize("options", NOISE_OPTIONS)
def test_noise_does_not_lower_the_expected_fidelity_of_a_routed_circuit(options):
    keywords = {"initial_map": dict(zip(LINE, SQUARE, strict=True)), "effort": "fast"}
    source = build_ghz(LINE) + cirq.measure(*LINE, key="m")
    baseline = khk_cirq.route_circuit(source, "willow_pink", **keywords)
    actual = khk_cirq.route_circuit(source, "willow_pink", **keywords, **options)
    assert actual.expected_fidelity >= baseline.expected_fidelity


@pytest.mark.parametrize("options", NOISE_OPTIONS)
@pytest.mark.parametrize("entry_point", ["synthesize", "prepare"])
def test_noise_adds_no_gates_to_a_structured_matrix(entry_point, options):
    qubits = SQUARE[:3]
    source = build_ghz([SQUARE[1], SQUARE[0], SQUARE[2]])
    target = source.unitary()[:, : 8 if entry_point == "synthesize" else 1]
    baseline, actual = (
        getattr(khk_cirq, entry_point)(target, qubits, device="willow_pink", effort="fast", **extra)
        for extra in ({}, options)
    )
    assert count_two_qubit_gates(actual) <= count_two_qubit_gates(baseline)
    overlaps = [compute_overlap(c, "willow_pink", target) for c in (actual, baseline)]
    assert overlaps[0] >= overlaps[1]


@pytest.mark.parametrize("entry_point", ["compile_circuit", "synthesize"])
def test_noise_does_not_lower_the_fidelity_where_atol_permits_the_baseline(entry_point):
    source = cirq.Circuit(cirq.CZ(*RING[0]))
    arguments = [source] if entry_point == "compile_circuit" else [source.unitary(), RING[0]]
    baseline, actual = (
        getattr(khk_cirq, entry_point)(
            *arguments, device="willow_pink", effort="fast", atol=0.1, **extra
        )
        for extra in ({}, {"noise": True})
    )
    assert count_two_qubit_gates(actual) == count_two_qubit_gates(baseline) == 1
    fidelity = khk_cirq.estimate(actual, "willow_pink", noise=True).expected_fidelity
    assert fidelity >= khk_cirq.estimate(baseline, "willow_pink").expected_fidelity
    executed = compute_executed_unitary(actual, load_noise("willow_pink"))
    assert compute_phase_free_distance(executed, source.unitary()) <= 0.1


def test_estimate_includes_uncancelled_coherent_errors():
    source = cirq.Circuit(cirq.CZ(*pair) for pair in RING)
    routed = khk_cirq.route_circuit(source, "willow_pink", noise=True, effort="fast")
    actual, copy_fidelity = (
        khk_cirq.estimate(circuit, "willow_pink", noise=True).expected_fidelity
        for circuit in (routed.circuit, routed.circuit.copy())
    )
    assert actual == routed.expected_fidelity < copy_fidelity


def test_noise_adds_no_gates_if_the_fidelity_is_unknown():
    source = build_ghz(LINE) + cirq.wait(LINE[0], nanos=sympy.Symbol("t"))
    routed = khk_cirq.route_circuit(source, "willow_pink", noise=True, effort="fast")
    assert (count_two_qubit_gates(routed.circuit), routed.expected_fidelity) == (3, None)


def test_explicit_atol_holds_with_coherent_errors():
    source = cirq.Circuit(cirq.CZ(*pair) for pair in RING)
    options = {"device": "willow_pink", "noise": True, "effort": "fast", "atol": 1e-8}
    compiled = khk_cirq.compile_circuit(source, **options)
    executed = compute_executed_unitary(compiled, load_noise("willow_pink"))
    assert compute_phase_free_distance(executed, source.unitary()) < 1e-8


@pytest.mark.parametrize(
    ("gates", "options"),
    [
        ([cirq_google.SYC], {}),
        ([cirq_google.SYC], {"noise": True}),
        ([cirq.FSimGate(np.pi / 2, np.pi / 6)], {"gate": "syc"}),
        ([cirq_google.SYC, cirq.SQRT_ISWAP, cirq.CZ], {}),
        ([cirq.CZ], {"noise": True}),
        ([cirq.SQRT_ISWAP], {"calibration": dict(zip(RING, [0.01] * 3 + [0.4], strict=True))}),
    ],
)
@pytest.mark.parametrize("entry_point", ["compile_circuit", "route_circuit"])
def test_valid_circuit_gains_no_two_qubit_gates(entry_point, gates, options):
    source = cirq.Circuit(
        [cirq.X(a) ** 0.3, gates[index % len(gates)](a, b)] for index, (a, b) in enumerate(RING * 2)
    )
    result = getattr(khk_cirq, entry_point)(source, device="weber", effort="fast", **options)
    circuit = result if entry_point == "compile_circuit" else result.circuit
    cirq_google.engine.create_device_from_processor_id("weber").validate_circuit(circuit)
    assert count_two_qubit_gates(circuit) <= 8
    order = SQUARE if circuit is result else [result.final_map[qubit] for qubit in SQUARE]
    overlap = np.vdot(circuit.final_state_vector(qubit_order=order), source.final_state_vector())
    assert abs(overlap) > (0.9 if "noise" in options else 1 - 1e-5)


def test_explicit_gate_replaces_valid_input_gate():
    source = cirq.Circuit(cirq_google.SYC(*RING[0]))
    compiled = khk_cirq.compile_circuit(source, gate="sqrt_iswap", device="weber", effort="fast")
    assert {op.gate for op in compiled.all_operations() if len(op.qubits) == 2} == {cirq.SQRT_ISWAP}
