"""The Cirq adapter preserves tags, Stim annotations, layouts, precision and gate directions."""

import pickle

import cirq
import cirq_google
import networkx as nx
import numpy as np
import pytest
import stim
import stimcirq
import sympy

import khk_cirq
import khk_compile as khk
from tests.circuits import count_two_qubit_gates
from tests.oracles import compute_distance, compute_phase_free_distance, sample_haar_unitary

a, b, c = LINE = cirq.LineQubit.range(3)
x, y = cirq.GridQubit(5, 4), cirq.GridQubit(5, 5)
WILLOW = cirq_google.engine.create_device_from_processor_id("willow_pink")
DEEP_CONTEXT = cirq.TransformerContext(deep=True)


def compile_without_device(circuit, **options):
    return khk_cirq.compile_circuit(circuit, **{"gate": "cz", "effort": "fast"} | options)


def compile_with_gateset(circuit, context=None, **options):
    gateset = khk_cirq.KHKTargetGateset(**{"gate": "cz", "effort": "fast"} | options)
    return cirq.optimize_for_target_gateset(circuit, context=context, gateset=gateset)


def compile_for_willow(circuit):
    return khk_cirq.compile_circuit(circuit, device=WILLOW, effort="fast")


def route_to_willow(circuit):
    return khk_cirq.route_circuit(circuit, WILLOW, effort="fast").circuit


HARDWARE_OPERATIONS = [
    (cirq.Z(x) ** 0.3).with_tags(cirq_google.PhysicalZTag()),
    (cirq.Z(x) ** sympy.Symbol("t")).with_tags(cirq_google.PhysicalZTag()),
    cirq.CZ(x, y).with_tags(cirq_google.CalibrationTag("token")),
    cirq.I(x).with_tags(cirq_google.ops.DynamicalDecouplingTag("X")),
    (cirq.X(x) ** 0).with_tags(cirq_google.CompressDurationTag(), "label"),
    cirq.X(x).with_tags(cirq_google.InternalTag("name", "package")),
]


@pytest.mark.parametrize(
    "transform", [compile_without_device, compile_with_gateset, compile_for_willow]
)
@pytest.mark.parametrize("op", HARDWARE_OPERATIONS, ids=lambda op: type(op.tags[0]).__name__)
def test_hardware_tag_stays_on_its_gate(transform, op):
    subcircuit = cirq.CircuitOperation(cirq.FrozenCircuit(op))
    source = cirq.Circuit(cirq.H(x), op, subcircuit, cirq.CZ(x, y), cirq.measure(x, y, key="m"))
    compiled = transform(source)
    assert [inner for inner in compiled.all_operations() if inner.tags] == [op, op]
    actual, expected = (
        cirq.resolve_parameters(circuit, {"t": 0.2}) for circuit in (compiled, source)
    )
    assert compute_phase_free_distance(actual.unitary(), expected.unitary()) < 1e-12


@pytest.mark.parametrize("transform", [compile_without_device, compile_with_gateset])
@pytest.mark.parametrize(
    "op",
    [
        cirq_google.LeakageISWAP().on(x, y),  # it decomposes into the identity
        cirq_google.MultilevelResetViaResonator().on(x),
        cirq.FSimGate(0.3, 0.4).on(x, y).with_tags(cirq_google.FSimViaModelTag()),
        cirq.ClassicallyControlledOperation(cirq.Z(x).with_tags(cirq_google.PhysicalZTag()), ["m"]),
        cirq.CircuitOperation(
            cirq.FrozenCircuit(cirq.X(x), cirq.X(x), tags=[cirq_google.InternalTag("a", "b")])
        ),
    ],
    ids=["leakage", "reset", "fsim", "conditional", "subcircuit"],
)
def test_hardware_instruction_is_not_rewritten(transform, op):
    source = cirq.Circuit(cirq.measure(y, key="m"), cirq.H(x), op, cirq.H(x))
    assert op in list(transform(source).all_operations())


def test_hardware_tag_stays_inside_a_conditional_subcircuit():
    tagged = cirq.Z(x).with_tags(cirq_google.PhysicalZTag())
    subcircuit = cirq.CircuitOperation(cirq.FrozenCircuit(cirq.H(x), tagged))
    source = cirq.Circuit(cirq.measure(y, key="m"), subcircuit.with_classical_controls("m"))
    operations = compile_with_gateset(source).all_operations()
    assert tagged in [op.without_classical_controls() for op in operations]


def test_circuit_tag_is_preserved_and_moment_tag_is_rejected():
    tag = cirq_google.InternalTag("name", "package")
    for transform in (compile_without_device, compile_with_gateset, compile_for_willow):
        compiled = transform(cirq.Circuit(cirq.CNOT(x, y), tags=[tag]))
        assert compiled.tags == (tag,)
        compiled.append(cirq.measure(x, y))
        assert compiled[-1] == cirq.Moment(cirq.measure(x, y))
    with pytest.raises(khk.InputError, match=r"moment 0 has the tag .*InternalTag"):
        compile_without_device(cirq.Circuit(cirq.Moment(cirq.X(x), tags=(tag,))))


def test_label_tags_do_not_prevent_cancellation():
    swap = cirq.SWAP(a, b)
    source = cirq.Circuit(swap.with_tags("label"), swap.with_tags(cirq.RoutingSwapTag()))
    assert count_two_qubit_gates(compile_without_device(source)) == 0


def get_error_probabilities(circuit):
    """Return the probability of each error, by the detectors and observables that it flips."""
    model = circuit.detector_error_model(flatten_loops=True).flattened()
    errors = (entry for entry in model if entry.type == "error")
    return {str(error.targets_copy()): round(error.args_copy()[0], 12) for error in errors}


@pytest.mark.parametrize(
    ("transform", "context"),
    [
        (compile_without_device, None),
        (compile_without_device, DEEP_CONTEXT),
        (compile_with_gateset, None),
    ],
)
def test_noisy_surface_code_keeps_its_detector_error_model(transform, context):
    code = stim.Circuit.generated(
        "surface_code:rotated_memory_x",
        distance=3,
        rounds=3,
        after_clifford_depolarization=0.01,
        before_measure_flip_probability=0.02,
    )
    compiled = transform(stimcirq.stim_circuit_to_cirq_circuit(code), context=context)
    result = stimcirq.cirq_circuit_to_stim_circuit(compiled)
    assert get_error_probabilities(result) == get_error_probabilities(code)
    assert result.get_detector_coordinates() == code.get_detector_coordinates()


def test_routed_surface_code_has_deterministic_detectors():
    code = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=3)
    routed = route_to_willow(stimcirq.stim_circuit_to_cirq_circuit(code))
    result = stimcirq.cirq_circuit_to_stim_circuit(routed)
    assert (result.num_detectors, result.num_observables) == (24, 1)
    assert not result.compile_detector_sampler().sample(50, append_observables=True).any()
    assert sum(any(map(cirq.is_measurement, moment)) for moment in routed) == 4


@pytest.mark.parametrize("transform", [compile_without_device, compile_with_gateset])
def test_relative_references_keep_the_measurement_order(transform):
    code = stim.Circuit("""
        H 0
        CX 0 1
        TICK
        M 0
        X 2
        TICK
        M 2 3
        CX rec[-3] 1
        TICK
        M 1
        DETECTOR rec[-1]
        M 3
    """)
    result = stimcirq.cirq_circuit_to_stim_circuit(
        transform(stimcirq.stim_circuit_to_cirq_circuit(code))
    )
    samples = result.compile_sampler(seed=0).sample(20)
    assert {tuple(row) for row in samples.tolist()} == {(0, 1, 0, 0, 0), (1, 1, 0, 0, 0)}


def test_noisy_stim_measurement_is_kept():
    source = stimcirq.stim_circuit_to_cirq_circuit(stim.Circuit("H 0\nM(0.25) 0"))
    assert "M(0.25) 0" in str(stimcirq.cirq_circuit_to_stim_circuit(compile_without_device(source)))


@pytest.mark.parametrize("name", ["willow_pink", "weber"])
def test_routed_detectors_are_valid_on_the_device(name):
    code = stim.Circuit(
        "H 0\nCX 0 1\nM 0 1\nDETECTOR(1) rec[-1] rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    )
    source = stimcirq.stim_circuit_to_cirq_circuit(code)
    device = cirq_google.engine.create_device_from_processor_id(name)
    routed = khk_cirq.route_circuit(source, device, effort="fast").circuit
    device.validate_circuit(routed)
    serializer = cirq_google.CIRCUIT_SERIALIZER
    samples = cirq.Simulator().run(
        serializer.deserialize(serializer.serialize(routed)), repetitions=20
    )
    np.testing.assert_array_equal(*samples.measurements.values())
    expected = [op for op in source.all_operations() if not op.qubits]
    resolvers = [stimcirq.JSON_RESOLVER, *cirq.DEFAULT_RESOLVERS]
    for circuit in (
        pickle.loads(pickle.dumps(routed)),
        cirq.read_json(json_text=cirq.to_json(routed), resolvers=resolvers),
        compile_without_device(routed),
        khk_cirq.compile_circuit(routed, device=device, effort="fast"),
    ):
        assert [op for op in circuit.all_operations() if not op.qubits] == expected


def test_interleaved_detectors_do_not_serialize_measurements():
    code = stim.Circuit("".join(f"MR {index}\nDETECTOR rec[-1]\n" for index in range(4)))
    routed = route_to_willow(stimcirq.stim_circuit_to_cirq_circuit(code))
    assert sum(any(map(cirq.is_measurement, moment)) for moment in routed) == 1
    assert stimcirq.cirq_circuit_to_stim_circuit(routed).num_detectors == 4


def test_observable_with_qubit_indices_is_not_moved_to_a_device():
    observable = stimcirq.CumulativeObservableAnnotation(pauli_keys=["X0"], observable_index=0)
    source = cirq.Circuit.from_moments(cirq.H(a), observable, cirq.H(a), cirq.measure(a))
    result = stimcirq.cirq_circuit_to_stim_circuit(compile_without_device(source))
    assert not result.compile_detector_sampler().sample(20, append_observables=True).any()
    with pytest.raises(khk.InputError, match="pauli_keys"):
        route_to_willow(source)


CLIFFORDS = {cirq.H: 1, cirq.S: 1, cirq.X: 1, cirq.CNOT: 2, cirq.CZ: 2, cirq.ISWAP: 2, cirq.SWAP: 2}


def convert_to_tableau(circuit):
    gates = cirq.Circuit(op for op in circuit.all_operations() if op.qubits)
    return stimcirq.cirq_circuit_to_stim_circuit(gates).to_tableau()


@pytest.mark.parametrize(
    ("gate", "shape", "seed", "effort"),
    [
        *((gate, (3, 12), seed, "fast") for gate in ("cz", "cx", "iswap") for seed in (1, 3)),
        ("iswap", (3, 12), 0, "balanced"),
        ("cz", (5, 15), 2, "balanced"),  # a numerical fit finds a circuit of non-Clifford gates
    ],
)
def test_clifford_circuit_compiles_to_stim_compatible_gates(gate, shape, seed, effort):
    source = cirq.testing.random_circuit(*shape, 0.9, CLIFFORDS, random_state=seed)
    compiled = compile_without_device(source, gate=gate, effort=effort)
    assert compute_distance(compiled.unitary(), source.unitary()) < 1e-12
    assert convert_to_tableau(compiled) == convert_to_tableau(source)


def test_clifford_matrix_is_synthesized_to_stim_compatible_gates():
    source = cirq.testing.random_circuit(3, 12, 0.9, CLIFFORDS, random_state=1)
    circuit = khk_cirq.synthesize(source.unitary(), gate="cz", effort="fast")
    assert compute_distance(circuit.unitary(), source.unitary()) < 1e-12
    assert convert_to_tableau(circuit) == convert_to_tableau(source)


def test_rotation_near_a_clifford_is_not_rounded():
    source = cirq.Circuit(cirq.X(a) ** (0.5 + 2e-10), cirq.CZ(a, b))
    assert compute_distance(compile_without_device(source).unitary(), source.unitary()) < 1e-13


@pytest.mark.filterwarnings("ignore::khk_cirq.QubitMapWarning")
@pytest.mark.parametrize("measured", [(), (c,)], ids=["unmeasured", "partly measured"])
def test_unmeasured_qubits_end_where_they_start(measured):
    gates = cirq.Circuit(
        cirq.SWAP(a, b), cirq.MatrixGate(sample_haar_unitary(2, 0)).on(b, c), cirq.CNOT(c, a)
    )
    compiled = compile_for_willow(gates + cirq.Circuit(map(cirq.measure, measured)))
    initial_map, final_map = khk_cirq.get_qubit_maps(compiled)
    assert initial_map == final_map
    expected = gates.transform_qubits(initial_map).unitary()
    assert compute_phase_free_distance(compiled.unitary(), expected) < 1e-10


def test_qubit_maps_locate_the_measured_qubits():
    source = cirq.Circuit(cirq.X(a), cirq.SWAP(a, b), cirq.measure(a, b, key="m"))
    with pytest.warns(khk_cirq.QubitMapWarning, match="get_qubit_maps"):
        compiled = compile_for_willow(source)
    initial_map, final_map = khk_cirq.get_qubit_maps(compiled)
    assert count_two_qubit_gates(compiled) == 0
    assert compiled[-1] == cirq.Moment(cirq.measure(final_map[a], final_map[b], key="m"))
    assert final_map[b] == initial_map[a]
    with pytest.raises(khk.InputError, match="the object that compile_circuit returned"):
        khk_cirq.get_qubit_maps(compiled.copy())


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize(
    "build_gate",
    [
        cirq.rx,
        lambda angle: cirq.ISWAP**angle,
        lambda angle: cirq.ZZPowGate(exponent=0.3, global_shift=angle),
        lambda angle: cirq.PhasedXZGate(x_exponent=angle, z_exponent=angle, axis_phase_exponent=1),
        lambda angle: cirq.PhasedISwapPowGate(phase_exponent=angle, exponent=angle),
        lambda angle: cirq.PhasedFSimGate(angle, angle, angle),
        lambda angle: cirq.YPowGate(exponent=angle).controlled(2),
    ],
)
def test_low_precision_angle_compiles_like_its_exact_value(build_gate, dtype):
    angle = dtype(0.3)
    source, reference = (
        cirq.Circuit((gate := build_gate(value)).on(*LINE[: gate.num_qubits()]))
        for value in (angle, float(angle))
    )
    compiled = compile_without_device(source)
    assert count_two_qubit_gates(compiled) == count_two_qubit_gates(
        compile_without_device(reference)
    )
    assert compute_distance(compiled.unitary(), reference.unitary()) < 4 * np.finfo(dtype).eps


def test_symbolic_gate_with_float32_constant_compiles_exactly():
    gate = cirq.PhasedISwapPowGate(phase_exponent=np.float32(0.25), exponent=sympy.Symbol("t"))
    compiled = cirq.resolve_parameters(compile_with_gateset(cirq.Circuit(gate(a, b))), {"t": 0.7})
    assert (
        compute_phase_free_distance(compiled.unitary(), cirq.unitary(cirq.givens(0.35 * np.pi)))
        < 1e-12
    )


def test_evolve_accepts_float32_time_and_native_gate():
    time = np.float32(0.3)
    circuit = khk_cirq.evolve(cirq.Z(a) * cirq.Z(b), time, gate=cirq.ISWAP ** np.float32(0.5))
    assert (
        compute_distance(circuit.unitary(), np.diag(np.exp(-0.3j * np.array([1, -1, -1, 1]))))
        < 1e-6
    )
    constant = khk_cirq.evolve(cirq.PauliSum.wrap(2.0), time)
    assert abs(constant.unitary().item() - np.exp(-0.6j)) < 1e-6


@pytest.mark.parametrize("time", [0.3, sympy.Symbol("t")])
def test_constant_hamiltonian_has_a_phase_only_without_a_device(time):
    constant = cirq.PauliSum.wrap(2.0)
    assert khk_cirq.evolve(constant, time, device=WILLOW) == cirq.Circuit()
    circuit = cirq.resolve_parameters(khk_cirq.evolve(constant, time), {"t": 0.3})
    assert abs(circuit.unitary().item() - np.exp(-0.6j)) < 1e-14
    with pytest.raises(khk.InputError, match="unknown option"):
        khk_cirq.evolve(constant, time, efort="fast")


def test_gateset_output_is_valid_on_a_device():
    source = cirq.Circuit(cirq.H(x), cirq.CNOT(x, y), cirq.global_phase_operation(1j))
    compiled = compile_with_gateset(source)
    WILLOW.validate_circuit(compiled + cirq.measure(x, y))
    assert compute_phase_free_distance(compiled.unitary(), source.unitary()) < 1e-12
    assert (
        compute_distance(
            compile_with_gateset(source, global_phase=True).unitary(), source.unitary()
        )
        < 1e-12
    )


def compile_with_restored_gateset(circuit, **options):
    gateset = khk_cirq.KHKTargetGateset(effort="fast", **options)
    restored = cirq.read_json(json_text=cirq.to_json(gateset))
    assert restored == gateset == eval(repr(gateset), {"networkx": nx, **globals()})
    return cirq.optimize_for_target_gateset(circuit, gateset=restored)


@pytest.mark.parametrize("edges", [[(b, a), (b, c)], [(1, 0), (1, 2)]], ids=["qubits", "indices"])
@pytest.mark.parametrize(
    "transform",
    [
        compile_without_device,
        compile_with_restored_gateset,
        lambda source, **options: khk_cirq.synthesize(source.unitary(), effort="fast", **options),
    ],
)
def test_directed_coupling_is_honoured(transform, edges):
    source = cirq.Circuit(cirq.CNOT(a, b), cirq.H(b), cirq.CNOT(c, b), cirq.CNOT(a, c))
    compiled = transform(source, gate="cx", coupling=nx.DiGraph(edges))
    assert {op.qubits for op in compiled.all_operations() if op.gate == cirq.CNOT} == {
        (b, a),
        (b, c),
    }
    assert compute_phase_free_distance(compiled.unitary(), source.unitary()) < 1e-10


def test_directed_coupling_applies_to_conditional_gates_and_connecting_qubits():
    source = cirq.Circuit(cirq.measure(a, key="m"), cirq.CNOT(a, c).with_classical_controls("m"))
    compiled = compile_without_device(source, gate="cx", coupling=nx.DiGraph([(b, a), (c, b)]))
    assert {op.qubits for op in compiled.all_operations() if len(op.qubits) == 2} <= {
        (b, a),
        (c, b),
    }


@pytest.mark.parametrize(
    "transform", [compile_without_device, compile_with_gateset, route_to_willow]
)
def test_wait_prevents_cancellation(transform):
    layers = [cirq.SWAP(a, b), cirq.SWAP(a, b), cirq.CNOT(a, b), cirq.CNOT(a, b)]
    assert count_two_qubit_gates(transform(cirq.Circuit(layers))) == 0
    compiled = transform(cirq.Circuit([op, cirq.wait(a, b)] for op in layers))
    assert sum(op.gate == cirq.CZ for op in compiled.all_operations()) == 8
