"""Cirq gates as native gates, and compilation to the measured gates of Google's devices."""

from functools import cache

import cirq
import cirq_google
import numpy as np
import pytest

import khk_cirq
import khk_compile as khk
from examples import noisy_device
from tests.adapters.cirq_helpers import (
    add_coherent_errors,
    build_ghz,
    compute_executed_unitary,
    compute_source_unitary,
    load_noise,
)
from tests.circuits import build_maxcut_circuit, count_two_qubit_gates
from tests.families import create_corpus
from tests.oracles import (
    TOFFOLI,
    compute_distance,
    compute_phase_free_distance,
    sample_haar_unitary,
)

load_device = cache(cirq_google.engine.create_device_from_processor_id)


def list_two_qubit_operations(circuit):
    return [op for op in circuit.all_operations() if len(op.qubits) == 2]


@pytest.mark.parametrize(
    "gate",
    [
        cirq.FSimGate(0.8, 0.13),
        cirq.FSimGate(-np.pi / 4, 0),  # the matrix of a named gate, with a different class
        cirq.ms(np.pi / 4),
        cirq.ISWAP,
        cirq.MatrixGate(sample_haar_unitary(2, 0)),
    ],
    ids=lambda gate: type(gate).__name__,
)
def test_synthesize_emits_the_input_cirq_gate(gate):
    circuit = khk_cirq.synthesize(sample_haar_unitary(3, 0), gate=gate, effort="fast")
    assert compute_distance(circuit.unitary(), sample_haar_unitary(3, 0)) < 1e-12
    assert {(type(op.gate), op.gate) for op in list_two_qubit_operations(circuit)} == {
        (type(gate), gate)
    }
    assert (
        compute_distance(
            cirq.read_json(json_text=cirq.to_json(circuit)).unitary(), sample_haar_unitary(3, 0)
        )
        < 1e-12
    )


@pytest.mark.parametrize(
    "gate", ["ecr", "rzz", sample_haar_unitary(2, 0)], ids=["ecr", "rzz", "matrix"]
)
def test_gate_without_cirq_constant_round_trips_through_json(gate):
    circuit = khk_cirq.synthesize(sample_haar_unitary(2, 1), gate=gate)
    assert (
        compute_distance(
            cirq.read_json(json_text=cirq.to_json(circuit)).unitary(), sample_haar_unitary(2, 1)
        )
        < 1e-12
    )


def test_gate_mapping_selects_gate_of_each_pair():
    a, b, c, unused = cirq.NamedQubit.range(4, prefix="q")
    gates = {(b, a): cirq.CNOT, (b, c): cirq.FSimGate(0.8, 0.13), (c, unused): cirq.CZ}
    circuit = khk_cirq.synthesize(sample_haar_unitary(3, 0), [c, a, b], gates)
    assert compute_distance(circuit.unitary([c, a, b]), sample_haar_unitary(3, 0)) < 1e-12
    assert all(op.gate == gates[op.qubits] for op in list_two_qubit_operations(circuit))


def test_synthesize_follows_edges_of_directed_device():
    device = cirq.testing.construct_ring_device(3, directed=True)
    circuit = khk_cirq.synthesize(sample_haar_unitary(3, 0), gate="cx", device=device)
    assert {op.qubits for op in list_two_qubit_operations(circuit)} <= set(
        device.metadata.nx_graph.edges
    )
    assert count_two_qubit_gates(circuit) == 14
    assert compute_phase_free_distance(circuit.unitary(), sample_haar_unitary(3, 0)) < 1e-12


@pytest.mark.parametrize(
    ("name", "max_gate_count"), [("rainbow", 50), ("weber", 50), ("willow_pink", 62)]
)
def test_calibrated_circuit_equals_matrix_only_with_coherent_errors(name, max_gate_count):
    u = sample_haar_unitary(4, 2)
    circuit = khk_cirq.synthesize(u, device=load_device(name), noise=load_noise(name))
    load_device(name).validate_circuit(circuit)
    assert count_two_qubit_gates(circuit) <= max_gate_count
    assert (
        compute_phase_free_distance(compute_executed_unitary(circuit, load_noise(name)), u) < 1e-9
    )
    assert compute_phase_free_distance(circuit.unitary(), u) > 1e-2


def test_asymmetric_coherent_errors_are_cancelled_on_non_adjacent_qubits():
    rng = np.random.default_rng(0)
    noise = load_noise("rainbow")
    errors = {key: cirq.PhasedFSimGate(*rng.normal(0, 0.05, 5)) for key in noise.fsim_errors}
    noise = noise.with_params(fsim_errors=errors)
    qubits = [cirq.GridQubit(5, 3), cirq.GridQubit(5, 1)]
    circuit = khk_cirq.synthesize(
        sample_haar_unitary(2, 0), qubits, "syc", load_device("rainbow"), noise=noise
    )
    (middle_qubit,) = circuit.all_qubits() - set(qubits)
    expected = cirq.Circuit(
        cirq.MatrixGate(sample_haar_unitary(2, 0)).on(*qubits), cirq.I(middle_qubit)
    ).unitary()
    assert compute_phase_free_distance(compute_executed_unitary(circuit, noise), expected) < 1e-9


def test_gate_error_noise_adds_no_gates_to_toffoli():
    options = {"device": load_device("weber"), "effort": "fast"}
    approximate = khk_cirq.synthesize(
        TOFFOLI, noise=load_noise("weber"), gate_error="noise", **options
    )
    nominal = khk_cirq.synthesize(TOFFOLI, sorted(approximate.all_qubits()), **options)
    assert count_two_qubit_gates(approximate) <= count_two_qubit_gates(nominal)
    assert (
        abs(np.vdot(compute_executed_unitary(approximate, load_noise("weber")), TOFFOLI) / 8) ** 2
        > 0.9
    )


@pytest.mark.parametrize("name", ["weber", "willow_pink"])
def test_gate_error_noise_adds_no_gates_to_diagonal(name):
    u = create_corpus(31, (4,))["diagonal_4"]
    device = load_device(name)
    approximate = khk_cirq.synthesize(u, device=device, noise=load_noise(name), gate_error="noise")
    nominal = khk_cirq.synthesize(u, sorted(approximate.all_qubits()), device=device)
    assert count_two_qubit_gates(approximate) <= count_two_qubit_gates(nominal)
    assert abs(np.vdot(compute_executed_unitary(approximate, load_noise(name)), u) / 16) ** 2 > 0.98


def test_noisy_pair_is_used_when_structured_circuit_needs_it():
    square = cirq.GridQubit.rect(2, 2, top=5, left=5)
    ring = cirq.Circuit(
        cirq.CZ(square[a], square[b]) ** 0.3 for a, b in ((0, 1), (1, 3), (3, 2), (2, 0))
    )
    noise = load_noise("willow_pink")
    circuit = khk_cirq.synthesize(ring.unitary(), square, device="willow_pink", noise=noise)
    assert count_two_qubit_gates(circuit) == 8
    assert (
        compute_phase_free_distance(compute_executed_unitary(circuit, noise), ring.unitary()) < 1e-9
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gate": cirq.X}, "two qubits"),
        ({"gate": cirq.depolarize(0.1, 2)}, "must have a unitary matrix"),
        ({"gate": cirq.SWAP}, "does not entangle"),
        ({"gate": cirq.FSimGate(0.8, 0.13), "device": "weber"}, "lacks FSim"),
        ({"noise": True}, "requires a device"),
        (
            {"noise": True, "device": "Sycamore"},
            "noise=True requires device to be one of the names",
        ),
        ({"noise": 0.1, "device": "weber"}, "must be a cirq_google.GoogleNoiseProperties"),
        ({"gate_error": "noise", "device": "weber"}, "as noise="),
    ],
)
def test_invalid_gate_or_noise_raises_input_error(options, message):
    with pytest.raises(khk.InputError, match=message):
        khk_cirq.synthesize(sample_haar_unitary(2, 0), **options)


def test_noise_of_another_device_raises_input_error():
    with pytest.raises(khk.InputError, match="no entry for cz on any pair"):
        khk_cirq.synthesize(
            sample_haar_unitary(2, 0), device="willow_pink", noise=load_noise("weber")
        )


@pytest.mark.slow
def test_noisy_device_example_improves_on_reference_fidelity(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(noisy_device, "NUM_QUBITS", 3)
    monkeypatch.setattr(noisy_device, "INPUT_STATE_COUNT", 1)
    noisy_device.main(tmp_path / "figure.svg")
    fidelities = [float(row.split()[-1]) for row in capsys.readouterr().out.splitlines()]
    for reference, nominal, calibrated, approximate in np.reshape(fidelities, (2, 4)):
        assert 0 < reference < nominal < calibrated < 1
        assert approximate > nominal
    assert (tmp_path / "figure.svg").stat().st_size


def route_with_noise_errors(source, name, **options):
    """Route `source` with `gate_error="noise"`, and return the result and its executed unitary.

    The unitary includes the coherent errors, and is in the qubit order of `source`.
    """
    noise = load_noise(name)
    routed = khk_cirq.route_circuit(source, name, noise=noise, gate_error="noise", **options)
    executed = add_coherent_errors(routed.circuit, noise)
    return routed, compute_source_unitary(executed, routed.initial_map, routed.final_map)


@pytest.mark.parametrize(("name", "gates_per_cnot"), [("willow_pink", 1), ("weber", 2)])
def test_small_coherent_error_is_not_cancelled_but_reported(name, gates_per_cnot):
    source = build_ghz(cirq.LineQubit.range(6))
    routed, matrix = route_with_noise_errors(source, name, effort="fast")
    exact = khk_cirq.route_circuit(source, name, noise=load_noise(name), effort="fast", atol=1e-9)
    assert (
        count_two_qubit_gates(routed.circuit)
        == 5 * gates_per_cnot
        < count_two_qubit_gates(exact.circuit)
    )
    fidelity = abs(np.vdot(matrix, source.unitary())) ** 2 / matrix.size
    assert 0.9 < routed.report.fidelity <= fidelity < 1
    assert compute_phase_free_distance(matrix, source.unitary()) <= routed.report.approximation


def test_atol_bounds_uncancelled_coherent_error():
    source = build_ghz(cirq.LineQubit.range(6))
    _, matrix = route_with_noise_errors(source, "willow_pink", effort="fast", atol=1e-6)
    assert compute_phase_free_distance(matrix, source.unitary()) <= 1e-6


def test_compact_circuit_is_moved_to_low_error_pairs():
    source = build_maxcut_circuit(8, seed=1, layer_count=1)
    baseline = khk_cirq.route_circuit(source, "willow_pink")
    routed, matrix = route_with_noise_errors(source, "willow_pink")
    assert count_two_qubit_gates(routed.circuit) <= count_two_qubit_gates(baseline.circuit)
    # Routing by the errors alone gives 0.911.
    assert routed.expected_fidelity > 0.92 > baseline.expected_fidelity
    assert (
        compute_phase_free_distance(matrix, source.unitary()) <= routed.report.approximation + 1e-12
    )


@pytest.mark.parametrize("exponent", [1, -0.5, 0.3, 7.9])
def test_pauli_powers_keep_their_matrix_and_phase(exponent):
    class SwappedXGate(cirq.XPowGate):
        def _eigen_components(self):
            return [(1 - shift, matrix) for shift, matrix in super()._eigen_components()]

    gates = [
        cirq.X,
        cirq.Y,
        cirq.Z,
        *(rotation(exponent) for rotation in (cirq.rx, cirq.ry, cirq.rz)),
    ]
    for gate_type in (cirq.XPowGate, cirq.YPowGate, cirq.ZPowGate, SwappedXGate):
        gates.append(gate_type(exponent=exponent, global_shift=0.2))
    for gate in gates:
        circuit = cirq.Circuit(gate.on(cirq.LineQubit(0)))
        actual = khk_cirq.compile_circuit(circuit, effort="fast").unitary()
        np.testing.assert_allclose(actual, cirq.unitary(gate), atol=1e-13)
