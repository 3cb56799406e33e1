"""Test that `compile_circuit` returns a circuit valid on its `Target`, with correct metadata."""

import math

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Duration, Gate, IfElseOp, Instruction, Measure, Parameter, Reset
from qiskit.circuit import library as gates
from qiskit.circuit.classical import expr
from qiskit.circuit.random import random_circuit
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap, InstructionProperties, Target

import khk_compile as khk
import khk_qiskit
from tests.adapters.test_qiskit_circuits import compile_and_validate, compute_error, sample_counts
from tests.oracles import build_line_coupling

A, B, C = map(Parameter, "abc")
PI = math.pi
U = gates.UGate(A, B, C)
RZ = gates.RZGate(A)


def build_target(node_count, *entries, **keywords):
    """Return a CZ line with `entries`, each an instruction or (instruction, nodes, keywords)."""
    target = Target(num_qubits=node_count, **keywords)
    target.add_instruction(gates.CZGate(), dict.fromkeys(build_line_coupling(node_count)))
    for entry in entries:
        instruction, nodes, extra = entry if isinstance(entry, tuple) else (entry, None, {})
        properties = {(node,): None for node in nodes or range(node_count)}
        target.add_instruction(instruction, properties, **extra)
    return target


def add_angle_bounds(gate, *bounds):
    return gate, None, {"angle_bounds": list(bounds)}


def assert_valid_angles(circuit, target):
    for item in circuit.data:
        nodes = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        angles = [float(angle) for angle in item.params]
        assert target.instruction_supported(item.name, nodes, parameters=angles), item


BASES = {
    "rz_h": [RZ, gates.HGate()],
    "p_h": [gates.PhaseGate(A), gates.HGate()],
    "ry_s": [gates.RYGate(A), gates.SGate()],
    "rx_t": [gates.RXGate(A), gates.TGate()],
    "fixed_rx": [RZ, gates.RXGate(PI / 2), (gates.RXGate(PI), None, {"name": "rx_pi"})],
    "fixed_r": [RZ, gates.RGate(PI / 2, B)],
    "u2": [RZ, gates.U2Gate(A, B)],
    "bounded_rx": [RZ, add_angle_bounds(gates.RXGate(A), (0, PI / 2))],
    "bounded_rz": [add_angle_bounds(RZ, (-PI, PI)), gates.SXGate()],
    "both_bounded": [add_angle_bounds(RZ, (0, 1)), add_angle_bounds(gates.RYGate(A), (2, 3))],
    "bounded_r": [add_angle_bounds(gates.RGate(A, B), (0, PI), (0, 2 * PI))],
    "bounded_u": [add_angle_bounds(U, (0, PI), (-PI, PI), (-PI, PI))],
    "renamed": [(RZ, None, {"name": "frame"}), (gates.SXGate(), None, {"name": "x90"})],
    "by_qubit": [(U, [0], {}), (RZ, [1], {}), (gates.SXGate(), [1], {})],
    "only_r": [gates.RGate(A, B)],
}


@pytest.mark.parametrize("basis", BASES)
def test_one_qubit_gates_follow_each_qubit_and_angle_of_the_target(basis):
    target = build_target(2, *BASES[basis])
    circuit = random_circuit(2, 3, seed=1)
    circuit.barrier()
    circuit.x(0)
    circuit.h(1)
    circuit.cz(0, 1)
    circuit.ry(B, 0)
    circuit.rz(2 * B + 1, 1)
    circuit.rx(B, 1)
    compiled = compile_and_validate(circuit, target)
    for value in (0, PI, -7.5):
        bound = compiled.assign_parameters([value])
        assert compute_error(bound, circuit.assign_parameters([value])) < 1e-10
        bound.data = [item for item in bound.data if not item.is_directive()]
        assert_valid_angles(bound, target)


def test_symbolic_rzz_stays_within_wide_bounds():
    target = Target.from_configuration(["rz", "sx"], 2)
    target.add_instruction(gates.RZZGate(A), angle_bounds=[(-PI, PI)])
    circuit = QuantumCircuit(2)
    circuit.rzz(A, 0, 1)
    bound = compile_and_validate(circuit, target).assign_parameters([5.1])
    assert_valid_angles(bound, target)
    assert compute_error(bound, circuit.assign_parameters([5.1])) < 1e-10


def test_control_flow_body_uses_the_gates_of_its_nodes():
    target = build_target(2, *BASES["by_qubit"], Measure())
    target.add_instruction(IfElseOp, name="if_else")
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.y(1)
    circuit.measure(1, 1)
    assert sample_counts(compile_and_validate(circuit, target)) == {"11": 20}


def test_discrete_target_keeps_the_t_count():
    target = Target.from_configuration(["h", "s", "sdg", "t", "tdg", "x", "cx"], 3)
    circuit = QuantumCircuit(3)
    circuit.ccx(0, 1, 2)
    operations = compile_and_validate(circuit, target).count_ops()
    assert operations["t"] + operations.get("tdg", 0) == 7
    with pytest.raises(khk.InputError, match="gate_error counts two-qubit gates"):
        khk_qiskit.compile_circuit(circuit, target, gate_error=1e-3)
    with pytest.raises(khk.InputError, match="no universal set"):
        compile_and_validate(circuit, Target.from_configuration(["x", "cx"], 3))


def test_discrete_target_meets_atol():
    names = ["h", "s", "sdg", "t", "tdg", "x", "cx"]
    target = Target.from_configuration(names, 3, CouplingMap.from_line(3))
    circuit = QuantumCircuit(3)
    circuit.rz(1e-6, 0)
    circuit.rx(PI / 4 + 1e-7, 1)
    circuit.unitary(gates.RZZGate(1e-5).to_matrix(), [0, 2])
    circuit.unitary(gates.RYGate(PI / 2 + 1e-7).to_matrix(), [1])
    circuit.cp(0.3, 1, 2)
    exact = compile_and_validate(circuit, target)
    fixed_layout = compile_and_validate(circuit, target, atol=1e-3, placement="fixed")
    approximate = QuantumCircuit(3).compose(fixed_layout)  # without a layout
    assert compute_error(exact, circuit) < 1e-10
    assert compute_error(approximate, circuit) < 1e-3
    assert approximate.count_ops()["t"] < exact.count_ops()["t"] / 4


@pytest.mark.parametrize("keywords", [{}, {"placement": "fixed"}, {"initial_map": [3, 0, 1]}])
@pytest.mark.parametrize("measured_nodes", [[1, 2, 3], [3]])
def test_instruction_runs_only_on_the_nodes_that_list_it(measured_nodes, keywords):
    target = build_target(4, U, (Measure(), measured_nodes, {}), (Reset(), [1, 2, 3], {}))
    circuit = QuantumCircuit(3, 3)
    circuit.x(0)
    circuit.cx(0, 1)
    circuit.cx(1, 2)
    circuit.reset(0)
    circuit.measure(range(3), range(3))
    compiled = compile_and_validate(circuit, target, **keywords)
    assert sample_counts(compiled) == {"110": 20}
    if len(measured_nodes) == 3 and not keywords:
        assert compiled.count_ops()["cz"] == 2


def test_node_without_one_qubit_gates_is_avoided():
    circuit = random_circuit(2, 3, seed=1)
    assert (
        compute_error(compile_and_validate(circuit, build_target(4, (U, [2, 3], {}))), circuit)
        < 1e-10
    )


def test_opaque_target_instructions_keep_their_order():
    readout = Instruction("measure_2", 1, 1, [])
    pulse = Gate("pulse", 2, [A])
    target = build_target(3, U, readout)
    target.add_instruction(pulse, {(2, 1): None})
    circuit = QuantumCircuit(2, 1)
    circuit.x(0)
    circuit.append(readout, [0], [0])
    circuit.x(0)
    circuit.append(Gate("pulse", 2, [0.3]), [0, 1])
    compiled = compile_and_validate(circuit, target)
    qubit = compiled.get_instructions("measure_2")[0].qubits[0]
    names = [item.name for item in compiled.data if qubit in item.qubits]
    assert names[:3] == ["u", "measure_2", "u"]
    assert compiled.count_ops()["pulse"] == 1


@pytest.mark.parametrize("node_count", [0, None, 5])
def test_global_instructions_need_no_coupling_map(node_count):
    target = Target(num_qubits=node_count)
    for gate in (RZ, gates.SXGate(), gates.CZGate()):
        target.add_instruction(gate)
    circuit = random_circuit(3, 3, seed=0)
    for initial_map in (None, [2, 0, 1]):
        compiled = khk_qiskit.compile_circuit(
            circuit, target, initial_map=initial_map, effort="fast"
        )
        assert set(compiled.count_ops()) == {"rz", "sx", "cz"}
        assert compute_error(compiled, circuit) < 1e-10


@pytest.mark.parametrize("properties", [None, {(0,): None, (1,): None}])
def test_target_without_two_qubit_gate_accepts_one_qubit_circuit(properties):
    target = Target(num_qubits=2)
    target.add_instruction(U, properties)
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    assert compute_error(compile_and_validate(circuit, target), circuit) < 1e-12
    circuit.cx(0, 1)
    with pytest.raises(khk.InputError):
        compile_and_validate(circuit, target)


def build_backend(node_count):
    return GenericBackendV2(node_count, coupling_map=CouplingMap.from_line(node_count), seed=1)


def build_ghz(qubit_count):
    circuit = QuantumCircuit(qubit_count)
    circuit.h(0)
    circuit.cx(range(qubit_count - 1), range(1, qubit_count))
    circuit.measure_all()
    return circuit


@pytest.mark.parametrize(("gate_error", "fidelity"), [(math.nan, None), (1.0, 0.0)])
def test_pair_with_unknown_or_unit_error_is_used_if_needed(gate_error, fidelity):
    target = build_backend(4).target
    for pair in ((1, 2), (2, 1)):
        target.update_instruction_properties("cx", pair, InstructionProperties(1e-7, gate_error))
    compiled = compile_and_validate(build_ghz(4), target)
    assert compiled.count_ops()["cx"] == 3
    assert compiled.metadata["expected_fidelity"] == fidelity


@pytest.mark.parametrize("name", ["measure", "sx"])
@pytest.mark.parametrize("noisy_nodes", [{0, 1, 2}, {3, 4, 5}])
def test_placement_avoids_nodes_with_large_errors(noisy_nodes, name):
    target = build_backend(6).target
    for node in noisy_nodes:
        target.update_instruction_properties(name, (node,), InstructionProperties(1e-7, 0.2))
    layout = compile_and_validate(build_ghz(3), target).layout
    assert noisy_nodes.isdisjoint(layout.final_index_layout())


@pytest.mark.parametrize(
    ("delay", "keywords", "expected"),
    [
        (Delay(2, "us"), {"dt": 4e-9}, Delay(500, "dt")),
        (Delay(2, "us"), {"dt": 4e-9, "acquire_alignment": 16}, Delay(512, "dt")),
        (Delay(expr.lift(Duration.ns(40))), {"dt": 4e-9}, Delay(10, "dt")),
        (Delay(2, "us"), {}, Delay(2e-6, "s")),
        (Delay(B, "us"), {"dt": 4e-9}, Delay(B, "us")),
    ],
)
def test_delay_is_in_the_units_of_the_target(delay, keywords, expected):
    target = build_target(2, U, Delay(A), **keywords)
    target.add_instruction(IfElseOp, name="if_else")
    circuit = QuantumCircuit(1, 1)
    circuit.append(delay, [0])
    with circuit.if_test((0, 1)):
        circuit.append(delay, [0])
    outer, branch = compile_and_validate(circuit, target).data
    assert outer.operation == expected
    assert branch.operation.blocks[0].data[0].operation == expected


def test_duration_counts_delays_barriers_and_measurements():
    target = build_backend(4).target
    circuit = QuantumCircuit(4, 1)
    circuit.cx(0, 1)
    circuit.barrier()
    circuit.cx(2, 3)
    circuit.delay(4000, 3)
    circuit.measure([3, 0], [0, 0])
    circuit.x(0)
    compiled = compile_and_validate(circuit, target)
    assert compiled.metadata["duration"] == pytest.approx(compiled.estimate_duration(target))
    assert compiled.metadata["depth"] == 2


def test_fidelity_counts_global_properties_readout_and_decay():
    target = Target(num_qubits=2, dt=1e-9, qubit_properties=[QubitProperties(1e-4, 1e-4)] * 2)
    for instruction, duration, error_rate in [
        (RZ, 0, None),
        (gates.SXGate(), 3e-8, 1e-4),
        (gates.CZGate(), 6e-8, 5e-3),
        (Measure(), 1e-6, 0.02),
        (Reset(), None, None),
        (Delay(A), None, None),
    ]:
        target.add_instruction(instruction, {None: InstructionProperties(duration, error_rate)})
    circuit = QuantumCircuit(2, 2)
    circuit.cz(0, 1)
    circuit.delay(10, unit="us")
    circuit.measure([0, 1], [0, 1])
    idle_fidelity = (1 + 3 * math.exp(-0.1)) / 4
    assert compile_and_validate(circuit, target).metadata == pytest.approx(
        {"depth": 1, "duration": 1.106e-5, "expected_fidelity": 0.995 * (0.98 * idle_fidelity) ** 2}
    )
    circuit.reset(0)
    assert compile_and_validate(circuit, target).metadata == {
        "depth": 1,
        "duration": None,
        "expected_fidelity": None,
    }


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_each_layer_between_barriers_keeps_its_own_matrix(effort):
    layers = [gates.SwapGate(), gates.CXGate(), gates.CXGate(), gates.DCXGate(), gates.SwapGate()]
    circuit = QuantumCircuit(2)
    for layer in layers:
        circuit.append(layer, [0, 1])
        circuit.barrier()
    compiled = khk_qiskit.compile_circuit(
        circuit, build_backend(2), placement="fixed", effort=effort
    )
    segments = [QuantumCircuit(2)]
    for item in compiled.data:
        if item.name == "barrier":
            segments.append(QuantumCircuit(2))
        else:
            segments[-1].append(item)
    for segment, layer in zip(segments[:-1], layers, strict=True):
        assert Operator(segment).equiv(layer)
