"""Loops, symbolic gates and non-unitary operations, with `atol`, the gateset and devices."""

import copy
import pickle

import cirq
import cirq_google
import networkx as nx
import numpy as np
import pytest
import sympy

import khk_cirq
import khk_compile as khk
from tests.adapters.cirq_helpers import (
    add_coherent_errors,
    compile_with_gateset,
    compute_source_unitary,
    load_noise,
)
from tests.circuits import count_two_qubit_gates
from tests.oracles import compute_distance, compute_phase_free_distance, sample_haar_unitary

a, b, c, d = QUBITS = cirq.LineQubit.range(4)
T, S = sympy.symbols("t s")
ROW = [cirq.GridQubit(5, column) for column in range(2, 6)]
DEEP_CONTEXT = cirq.TransformerContext(deep=True)


def unroll_loops(circuit):
    return cirq.unroll_circuit_op(circuit, deep=True, tags_to_check=None)


def list_two_qubit_gates(circuit):
    operations = (op.without_classical_controls() for op in circuit.all_operations())
    return [op.gate for op in operations if len(op.qubits) == 2]


def build_loop(*operations, **keywords):
    return cirq.CircuitOperation(cirq.FrozenCircuit(operations), **keywords)


@pytest.mark.parametrize("transform", [khk_cirq.compile_circuit, compile_with_gateset])
@pytest.mark.parametrize(
    "op",
    [
        build_loop(cirq.CZ(a, b) ** 1e-3, repetitions=np.int64(100)),
        build_loop(build_loop(cirq.CZ(a, b) ** 1e-3, repetitions=np.int32(10)), repetitions=-10),
        build_loop(cirq.rz(3e-3).on(a), repetitions=100),
        build_loop(cirq.CZ(a, b) ** 1e-3, repetitions=T),
    ],
)
def test_loop_splits_atol_among_its_repetitions(transform, op):
    circuit = cirq.Circuit(op)
    result = transform(circuit, context=DEEP_CONTEXT, atol=1e-2)
    assert any(isinstance(op, cirq.CircuitOperation) for op in result.all_operations())
    actual, expected = (
        unroll_loops(cirq.resolve_parameters(x, {T: 100})) for x in (result, circuit)
    )
    assert compute_distance(actual.unitary(), expected.unitary()) <= 1e-2


@pytest.mark.parametrize(
    "layer",
    [
        cirq.rz(8e-12).on_each(cirq.LineQubit.range(5)),
        [cirq.CZ(a, b) ** 2e-12, cirq.CZ(c, d) ** 2e-12],
        [cirq.CCZ(a, b, c) ** 1e-12],
    ],
)
def test_default_atol_holds_across_many_segments(layer):
    qubits = sorted({qubit for op in layer for qubit in op.qubits})
    circuit = cirq.Circuit([layer, cirq.wait(*qubits, nanos=1)] * 100)
    result = khk_cirq.compile_circuit(circuit, effort="fast")
    assert compute_distance(result.unitary(), circuit.unitary()) <= 1e-10


SYMBOLIC_GATES = [  # (gate, maximum sqrt-iSWAP count, maximum CZ count)
    (cirq.CZ**T, 2, 2),
    (cirq.ZZ**T, 2, 2),
    (cirq.XX**T, 2, 2),
    (cirq.CNOT**T, 2, 2),
    (cirq.ISwapPowGate(exponent=T, global_shift=0.2), 2, 2),
    (cirq.givens(T), 2, 2),
    (cirq.FSimGate(T, 0), 2, 2),
    (cirq.FSimGate(0, T), 2, 2),
    (cirq.SWAP**T, 4, 3),
    (cirq.FSimGate(T, S), 4, 3),
    (cirq.PhasedFSimGate(T, 0.1, S, 0.3, T + S), 4, 3),
    (cirq.rx(T).controlled(), 2, 2),
    (cirq.ry(T).controlled(control_values=[0]), 2, 2),
    (cirq.rz(T).controlled(), 2, 2),
    (cirq.DiagonalGate([0, T, S, 0.3]), 2, 2),
    (cirq.DiagonalGate([0, T, S, 0.3, 1, T, 0, 2 * S]), 12, 6),
    (cirq.ry(T).controlled(2), 8, 4),
    (cirq.CCX**T, 12, 6),
    ((cirq.H**T).controlled(), 8, 6),
    (cirq.givens(T).controlled(), 60, 40),
]


@pytest.mark.parametrize(
    ("gate", "max_sqrt_iswap_count", "max_cz_count"), SYMBOLIC_GATES, ids=lambda x: str(x)[:30]
)
def test_symbolic_gate_compiles_exactly_within_gate_count(gate, max_sqrt_iswap_count, max_cz_count):
    circuit = cirq.Circuit(gate.on(*QUBITS[: cirq.num_qubits(gate)]))
    for name, native, max_count in [
        ("sqrt_iswap", cirq.SQRT_ISWAP, max_sqrt_iswap_count),
        ("cz", cirq.CZ, max_cz_count),
    ]:
        result = compile_with_gateset(circuit, gate=name, effort="fast")
        assert set(list_two_qubit_gates(result)) == {native}
        assert len(list_two_qubit_gates(result)) <= max_count
        for value in [0.5, 1, -2.7] if max_count <= 4 else [-2.7]:
            actual, expected = (
                cirq.resolve_parameters(x, {T: value, S: 4.1}) for x in (result, circuit)
            )
            assert compute_distance(actual.unitary(), expected.unitary()) < 1e-12


@pytest.mark.parametrize(
    "gate", [cirq.rx(T).controlled(), cirq.SWAP**T, cirq.DiagonalGate([T, 0, 1, S, 0, 0, 2, T])]
)
def test_symbolic_gate_compiles_on_non_adjacent_device_qubits(gate):
    qubits = [ROW[3], ROW[0], ROW[2]][: cirq.num_qubits(gate)]
    circuit = cirq.Circuit(gate.on(*qubits))
    result = khk_cirq.compile_circuit(circuit, device=cirq_google.Sycamore, effort="fast")
    cirq_google.Sycamore.validate_circuit(result)
    actual, expected = (cirq.resolve_parameters(x, {T: 0.9, S: -2}) for x in (result, circuit))
    assert compute_phase_free_distance(actual.unitary(ROW, ROW), expected.unitary(ROW, ROW)) < 1e-10


def test_routing_swap_merges_into_symbolic_gate():
    circuit = cirq.Circuit(cirq.ZZ(*pair) ** T for pair in [(a, b), (b, c), (a, c)])
    pipeline = khk.Pipeline().without(khk.passes.pauli_networks)
    routed = khk_cirq.route_circuit(circuit, "willow_pink", effort="fast", pipeline=pipeline)
    assert count_two_qubit_gates(routed.circuit) == 7


def test_pauli_measurement_compiles_for_device():
    first, second = ROW[0], ROW[2]
    words = {"xx": cirq.X(first) * cirq.X(second), "yy": -cirq.Y(first) * cirq.Y(second)}
    words["zz"] = -cirq.Z(first) * cirq.Z(second)
    circuit = cirq.Circuit(cirq.H(first), cirq.CNOT(first, second))
    circuit += (cirq.measure_single_paulistring(word, key) for key, word in words.items())
    result = khk_cirq.compile_circuit(circuit, device="sycamore", effort="fast")
    cirq_google.Sycamore.validate_circuit(result)
    samples = cirq.Simulator(seed=0).run(result, repetitions=5).measurements
    assert {key: set(bits.flat) for key, bits in samples.items()} == {
        "xx": {0},
        "yy": {0},
        "zz": {1},
    }


@pytest.mark.parametrize("gate", [None, "cx"])
def test_compiled_circuit_is_valid_on_directed_device(gate):
    device = cirq.testing.construct_ring_device(3, directed=True)
    circuit = cirq.Circuit(cirq.CNOT(b, a), cirq.CZ(a, c) ** T, cirq.TOFFOLI(c, a, b))
    result = khk_cirq.compile_circuit(circuit, device=device, gate=gate, effort="fast")
    device.validate_circuit(result)
    actual, expected = (cirq.resolve_parameters(x, {T: 0.3}).unitary() for x in (result, circuit))
    assert compute_phase_free_distance(actual, expected) < 1e-10


@pytest.mark.parametrize(
    ("operations", "message"),
    [
        (cirq.XPowGate(dimension=3).on(cirq.LineQid(0, 3)), r"X\(q\(0\) \(d=3\)\).*qudit"),
        (cirq.depolarize(0.1).on(ROW[0]), "depolarize"),
        (cirq.reset(ROW[0]), "reset"),
        ([cirq.measure(ROW[0], key="m"), cirq.X(ROW[1]).with_classical_controls("m")], "controls"),
    ],
)
def test_error_names_operation_that_device_rejects(operations, message):
    with pytest.raises(khk.InputError, match=message):
        khk_cirq.compile_circuit(cirq.Circuit(operations), device="sycamore")


def test_gateset_preserves_conditions_waits_and_noise():
    noise = (cirq.CZ(a, b) ** 0.01).with_tags(cirq.VirtualTag())
    retained = [cirq.wait(a, nanos=5), noise, cirq.wait(b, nanos=1).with_classical_controls("m")]
    circuit = cirq.Circuit(
        [cirq.X(c), cirq.X(a), cirq.measure(c, key="m")],
        [cirq.CNOT(a, b).with_classical_controls("m"), *retained, cirq.measure(b, key="b")],
    )
    result = compile_with_gateset(circuit)
    assert list_two_qubit_gates(result) == [cirq.SQRT_ISWAP, cirq.SQRT_ISWAP, noise.gate]
    assert set(retained) <= set(result.all_operations())
    assert khk_cirq.KHKTargetGateset().validate(result)
    assert cirq.Simulator().run(result, repetitions=3).measurements["b"].all()


@pytest.mark.parametrize("context", [None, DEEP_CONTEXT])
def test_gateset_compiles_inside_loops_of_unknown_length(context):
    exit_condition = cirq.KeyCondition(cirq.MeasurementKey("m"))
    body = [cirq.H(a), cirq.CNOT(a, b), cirq.rx(S).on(c), cirq.measure(b, key="m")]
    circuit = cirq.Circuit(
        build_loop(*body, repeat_until=exit_condition, use_repetition_ids=False),
        build_loop(cirq.CNOT(b, d), repetitions=T),
        cirq.measure(d, key="d"),
    )
    result = compile_with_gateset(circuit, context)
    loops = [op for op in result.all_operations() if isinstance(op, cirq.CircuitOperation)]
    assert [list_two_qubit_gates(op.circuit) for op in loops] == [[cirq.SQRT_ISWAP] * 2] * 2
    assert cirq.Simulator(seed=1).run(result, {T: 3, S: 1}, 3).records["d"].all()


@pytest.mark.parametrize(
    "keywords",
    [
        {"gate": "cz", "global_phase": True, "effort": "fast", "atol": 1e-6},
        {"coupling": nx.path_graph(3)},
        {"coupling": nx.path_graph(QUBITS), "gate_error": {(a, b): 0.1, (b, c): 0.1, (c, d): 0.2}},
        {"gate": cirq.FSimGate(0.8, 0.13), "from_zero": True},
        {"gate": {(a, b): "cx", (b, c): cirq.ISWAP}},
    ],
)
def test_gateset_equals_its_copy_pickle_repr_and_json(keywords):
    gateset = khk_cirq.KHKTargetGateset(**keywords)
    copies = [copy.deepcopy(gateset), pickle.loads(pickle.dumps(gateset)), eval(repr(gateset))]
    for restored in [*copies, cirq.read_json(json_text=cirq.to_json(gateset))]:
        assert restored == gateset
        assert hash(restored) == hash(gateset)
    assert gateset != khk_cirq.KHKTargetGateset(**keywords, seed=1)


@pytest.mark.parametrize(
    "hardware_options", [{"coupling": nx.path_graph(ROW)}, {"device": "sycamore"}]
)
def test_deep_context_preserves_loop_on_coupling(hardware_options):
    body = cirq.H(ROW[0]), cirq.CNOT(ROW[0], ROW[3]), cirq.CZ(ROW[1], ROW[3]) ** 0.3
    circuit = cirq.Circuit(build_loop(*body, repetitions=5))
    result = khk_cirq.compile_circuit(circuit, DEEP_CONTEXT, effort="fast", **hardware_options)
    assert [op.repetitions for op in result.all_operations() if op.gate is None] == [5]
    cirq_google.Sycamore.validate_circuit(
        cirq.Circuit(op for op in unroll_loops(result).all_operations() if op.qubits)
    )
    order = sorted(result.all_qubits())
    assert compute_phase_free_distance(result.unitary(order), circuit.unitary(order, order)) < 1e-10


@pytest.mark.parametrize("coupling", [[(a, b), (b, c)], nx.path_graph(3)])
def test_routing_passes_through_idle_qubit_of_coupling(coupling):
    circuit = cirq.Circuit(cirq.CNOT(a, c))
    result = khk_cirq.compile_circuit(circuit, gate="cx", coupling=coupling)
    assert count_two_qubit_gates(result) == 4
    assert compute_distance(result.unitary(), circuit.unitary(QUBITS[:3], QUBITS[:3])) < 1e-12


def test_state_preparation_channel_is_compiled():
    state = sample_haar_unitary(3, 1)[:, 0]
    channel = cirq.StatePreparationChannel(state).on(a, b, c)
    result = khk_cirq.compile_circuit(cirq.Circuit(cirq.H(a), channel), gate="cz")
    assert count_two_qubit_gates(result) == 3
    final_state = cirq.Simulator(dtype=np.complex128).simulate(result).final_state_vector
    # Cirq rounds the state.
    assert compute_phase_free_distance(final_state[:, None], state[:, None]) < 1e-6
    routed = khk_cirq.route_circuit(cirq.Circuit(channel), "sycamore", from_zero=True)
    final_state = routed.circuit.unitary([routed.final_map[q] for q in (a, b, c)])[:, :1]
    assert compute_phase_free_distance(final_state, state[:, None]) < 1e-6


def test_compile_circuit_and_gateset_emit_the_input_cirq_gate():
    gate = cirq.FSimGate(0.8, 0.13)
    circuit = cirq.Circuit(cirq.CNOT(a, b), gate.on(b, c), cirq.CZ(a, c) ** T)
    for transform in (khk_cirq.compile_circuit, compile_with_gateset):
        result = transform(circuit, gate=gate, effort="fast")
        assert set(list_two_qubit_gates(result)) - {cirq.CZ**T} == {gate}
        actual, expected = (
            cirq.resolve_parameters(x, {T: 0.3}).unitary() for x in (result, circuit)
        )
        assert compute_distance(actual, expected) < 1e-10


def test_noise_cancels_coherent_error_of_each_pair():
    noise = load_noise("weber")
    circuit = cirq.Circuit(cirq.H(a), cirq.CNOT(a, b), cirq.CZ(b, c) ** 0.4, cirq.CNOT(c, a))
    routed, initial, final = khk_cirq.route_circuit(circuit, "weber", noise=noise, effort="fast")
    matrix = compute_source_unitary(add_coherent_errors(routed, noise), initial, final)
    assert compute_phase_free_distance(matrix, circuit.unitary()) < 1e-9


def test_state_preparation_channel_is_compiled_beside_symbolic_loop():
    state = sample_haar_unitary(2, 1)[:, 0]
    symbolic_loop = build_loop(cirq.CZ(c, d) ** 0.3, repetitions=T)
    source = cirq.Circuit(cirq.StatePreparationChannel(state).on(a, b), symbolic_loop)
    result = khk_cirq.compile_circuit(source, gate="cz", effort="fast", from_zero=True)
    gates = cirq.Circuit(op for op in result.all_operations() if set(op.qubits) <= {a, b})
    assert compute_phase_free_distance(gates.unitary()[:, :1], state[:, None]) < 1e-6
