"""Circuits for a device: their schedule, placement and expected fidelity, and evolutions."""

import json
from itertools import pairwise
from pathlib import Path

import cirq
import cirq_google
import numpy as np
import pytest
import sympy

import khk_cirq
import khk_compile as khk
from tests.circuits import build_maxcut_circuit, count_two_qubit_gates
from tests.oracles import build_line_coupling, compute_distance
from tests.pauli_sums import (
    build_chain_terms,
    compute_exact_evolution,
    compute_ordered_product,
    sample_dense_terms,
)

QUBITS = cirq.LineQubit.range(6)
GHZ = cirq.Circuit(cirq.H(QUBITS[0]), map(cirq.CNOT, QUBITS, QUBITS[1:]))
T = sympy.Symbol("t")


def build_pauli_sum(terms, qubits=QUBITS):
    strings = (
        cirq.DensePauliString(word, coefficient=coefficient).on(*qubits[: len(word)])
        for word, coefficient in terms.items()
    )
    return cirq.PauliSum.from_pauli_strings(list(strings))


def test_layers_alternate_and_are_scheduled_alap():
    measured = GHZ + cirq.Circuit(cirq.measure(qubit) for qubit in QUBITS)
    routed = khk_cirq.route_circuit(measured, "willow_pink", effort="fast")
    *gate_moments, last_moment = routed.circuit
    assert [{len(op.qubits) for op in moment} for moment in gate_moments] == [{1}, {2}] * 5 + [{1}]
    assert len(last_moment) == 6
    for qubit in routed.circuit.all_qubits():
        first, second = [k for k, moment in enumerate(gate_moments) if qubit in moment.qubits][:2]
        assert second == first + 1
    assert (routed.depth, routed.duration) == (5, cirq.Duration(nanos=5 * 42 + 6 * 25))
    decoupled = cirq.add_dynamical_decoupling(routed.circuit)
    assert len(list(decoupled.all_operations())) > len(list(routed.circuit.all_operations()))


def test_idle_cost_is_nonzero_only_on_google_devices():
    assert khk_cirq.device_options("willow_pink")[1]["idle_cost"] == 0.27
    assert khk_cirq.device_options("weber", noise=True)[1]["idle_cost"] == pytest.approx(
        0.15, abs=0.05
    )
    assert khk.Options(coupling=build_line_coupling(3)).idle_cost == 0


def test_commuting_gates_are_reordered():
    q = cirq.LineQubit.range(30)
    ladder = cirq.Circuit(cirq.ZZ(a, b) ** 0.3 for a, b in pairwise(q))
    assert khk_cirq.route_circuit(ladder, "willow_pink", effort="fast").depth == 4


def test_route_circuit_uses_and_validates_initial_map():
    initial_map = dict(zip(QUBITS, cirq.GridQubit.rect(2, 3, top=5, left=5), strict=True))
    routed = khk_cirq.route_circuit(GHZ, "willow_pink", initial_map=initial_map, effort="fast")
    assert routed.initial_map == initial_map
    final_qubits = [routed.final_map[qubit] for qubit in QUBITS]
    state = routed.circuit.final_state_vector(qubit_order=final_qubits, dtype=complex)
    assert abs(np.vdot(state, GHZ.final_state_vector(dtype=complex))) == pytest.approx(1)
    with pytest.raises(khk.InputError, match="two qubits on"):
        khk_cirq.route_circuit(
            GHZ, "willow_pink", initial_map=initial_map | {QUBITS[0]: initial_map[QUBITS[1]]}
        )


def test_cli_uses_and_validates_initial_map(run):
    Path("in.qasm").write_text("qubit[3] q; h q[0]; cx q[0], q[2];")
    summary = json.loads(run("compile in.qasm --coupling 0-1,1-2 --initial-map 1,0,2 --json")[1])
    assert (list(summary["initial_map"].values()), summary["two_qubit_count"]) == ([1, 0, 2], 1)
    error_text = run("compile in.qasm --device willow_pink --initial-map 1,2,3")[2]
    assert "nodes such as 0_6, got '1'" in error_text


@pytest.mark.parametrize("device", ["willow_pink", "weber"])
def test_expected_fidelity_is_close_to_simulated_fidelity(device):
    source = build_maxcut_circuit(6, seed=1, layer_count=1)
    noise = cirq_google.engine.load_device_noise_properties(device)
    simulator = cirq.DensityMatrixSimulator(
        noise=cirq_google.NoiseModelFromGoogleNoiseProperties(noise)
    )
    expected_state = source.final_state_vector()
    fidelities = []
    for options in ({}, {"noise": noise}):
        routed = khk_cirq.route_circuit(source, device, effort="fast", **options)
        final_qubits = [routed.final_map[qubit] for qubit in QUBITS]
        state = simulator.simulate(routed.circuit, qubit_order=final_qubits).final_density_matrix
        fidelities.append((expected_state.conj() @ state @ expected_state).real)
        assert np.log(routed.expected_fidelity) == pytest.approx(np.log(fidelities[-1]), rel=0.4)
    assert fidelities[1] > fidelities[0]


def test_numeric_and_symbolic_phasors_compile_to_pauli_network():
    terms = sample_dense_terms(5, 30, seed=0)
    for time in (0.7, T):
        circuit = cirq.Circuit(
            cirq.PauliSumExponential(string, -time) for string in build_pauli_sum(terms)
        )
        compiled = khk_cirq.compile_circuit(circuit, gate="cz", effort="fast")
        assert count_two_qubit_gates(compiled) < 80
        matrix = cirq.resolve_parameters(compiled, {T: 0.7}).unitary()
        assert compute_distance(matrix, compute_ordered_product(terms, list(terms), 0.7)) < 1e-12


def test_non_affine_exponent_is_preserved():
    circuit = cirq.Circuit(cirq.ZZ(*QUBITS[:2]) ** (sympy.sin(T) ** 2))
    compiled = cirq.optimize_for_target_gateset(
        circuit, gateset=khk_cirq.KHKTargetGateset("cz", global_phase=True)
    )
    gates = [op.gate for op in compiled.all_operations() if op.qubits and cirq.is_parameterized(op)]
    assert [sympy.sympify(g.x_exponent + g.z_exponent).has(sympy.sin(T) ** 2) for g in gates] == [
        True
    ]
    actual, expected = (cirq.resolve_parameters(c, {T: 0.8}).unitary() for c in (compiled, circuit))
    assert compute_distance(actual, expected) < 1e-12


@pytest.mark.parametrize("time", [1.3, T])
def test_evolve_acts_on_qubits_of_pauli_sum(time):
    terms = build_chain_terms(4, ["ZZ"], "X") | {"IIII": 0.4}
    qubits = cirq.NamedQubit.range(4, prefix="s")
    circuit = khk_cirq.evolve(build_pauli_sum(terms, qubits), time, effort="fast")
    assert (
        compute_distance(
            cirq.resolve_parameters(circuit, {T: 1.3}).unitary(qubits),
            compute_exact_evolution(terms, 1.3),
        )
        < 1e-12
    )


def test_evolution_is_routed_with_its_measurement():
    terms = sample_dense_terms(5, 20, seed=1)
    operation = khk_cirq.Evolution(build_pauli_sum(terms), 0.3, steps=1, order=1)
    circuit = cirq.Circuit(cirq.X(QUBITS[1]), operation, cirq.measure(*QUBITS[:5], key="m"))
    routed = khk_cirq.route_circuit(circuit, "willow_pink", effort="fast")
    final_qubits = routed.circuit[-1].operations[0].qubits
    state = routed.circuit[:-1].final_state_vector(qubit_order=final_qubits, dtype=complex)
    expected = compute_ordered_product(terms, routed.report.term_order, 0.3)[:, 0b01000]
    assert abs(np.vdot(state, expected)) == pytest.approx(1, abs=1e-12)


def test_evolution_supports_cirq_protocols():
    terms = build_chain_terms(3, ["XX", "ZZ"], "Y")
    operation = cirq.resolve_parameters(khk_cirq.Evolution(build_pauli_sum(terms), T), {T: 0.5})
    assert eval(repr(operation), {"cirq": cirq, "khk_cirq": khk_cirq}) == operation
    for circuit in (cirq.Circuit(operation), cirq.Circuit(cirq.decompose_once(operation))):
        assert compute_distance(circuit.unitary(), compute_exact_evolution(terms, 0.5)) < 1e-12
    with pytest.raises(khk.InputError, match="20 qubits has no matrix"):
        cirq.unitary(
            khk_cirq.Evolution(
                build_pauli_sum(build_chain_terms(20, ["ZZ"]), cirq.LineQubit.range(20)), 1
            )
        )


def test_cli_selects_qubits_with_low_readout_errors(run):
    gates = "qubit[3] q; bit[3] c; h q[0]; cx q[0], q[1]; cx q[1], q[2];"
    command = "compile in.qasm --device weber --effort fast --json"
    Path("in.qasm").write_text(f"{gates} barrier q; c = measure q;")
    summary = json.loads(run(command)[1])
    readouts = cirq_google.engine.load_device_noise_properties("weber").readout_errors
    errors = {str(qubit): np.mean(pair) for qubit, pair in readouts.items()}
    assert np.mean([errors[qubit] for qubit in summary["device_qubits"]]) < 0.025  # median: 0.032
    assert summary["duration_ns"] > 0
    Path("in.qasm").write_text(f"{gates} delay[50us] q; c = measure q;")
    assert not {"duration_ns", "expected_fidelity"} & set(json.loads(run(command)[1]))


def test_cli_calibrated_lowers_expected_fidelity_only_for_tight_atol(run):
    Path("in.qasm").write_text("qubit[2] q; bit[2] c; h q[0]; cz q[0], q[1]; c = measure q;")
    command = "compile in.qasm --device willow_pink --initial-map 5_4,5_5 --effort fast --json"
    baseline, *loose_summaries, exact = (
        json.loads(run(f"{command} {flags}")[1])
        for flags in ("", "--calibrated", "--calibrated --atol 0.1", "--calibrated --atol 1e-8")
    )
    for summary in loose_summaries:
        assert summary["two_qubit_count"] == 1
        assert summary["expected_fidelity"] >= baseline["expected_fidelity"]
    assert (exact["two_qubit_count"], exact["calibrated"]) == (2, True)
    assert exact["expected_fidelity"] < baseline["expected_fidelity"]


def test_cli_calibrated_uses_one_gate_per_cnot(run):
    Path("in.qasm").write_text("qubit[3] q; h q[0]; cx q[0], q[1]; cx q[1], q[2];")
    command = "compile in.qasm --device willow_pink --calibrated --effort fast --json"
    assert json.loads(run(command)[1])["two_qubit_count"] == 2
