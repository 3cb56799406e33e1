"""Test the plug-in with a `Target`'s gate names, angle bounds and errors."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, library
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap, InstructionProperties, Target
from qiskit.transpiler.passes import UnitarySynthesis

from tests.adapters.test_qiskit import (
    build_unitary_circuit,
    compute_error,
    list_multi_qubit_gates,
    transpile_with_plugin,
)
from tests.oracles import sample_haar_unitary

T = Parameter("t")
PI = np.pi
LINE = dict.fromkeys([(0, 1), (1, 0), (1, 2), (2, 1)])
CX, ECR = library.CXGate(), library.ECRGate()


def build_target(*gates):
    """Return a 3-qubit target; each of `gates` is (gate, errors by pair, optional keywords).

    The keywords are passed to `Target.add_instruction`.
    """
    target = Target(num_qubits=3)
    for gate in library.RZGate(T), library.SXGate(), library.XGate():
        target.add_instruction(gate, {(q,): None for q in range(3)})
    for gate, errors, *keywords in gates:
        properties = {pair: InstructionProperties(error=e) for pair, e in errors.items()}
        target.add_instruction(gate, properties, **dict(*keywords))
    return target


def compile_and_verify(source, target, level=1, config=None):
    """Transpile `source`, assert that it is correct and valid, and return its two-qubit gates.

    If `level` is None, only the `UnitarySynthesis` pass runs.
    """
    if level is None:
        circuit = UnitarySynthesis(target=target, method="khk", plugin_config=config)(source)
    else:
        circuit = transpile_with_plugin(source, config, target=target, optimization_level=level)
    assert "barrier" not in circuit.count_ops() or level not in (0, 1)
    for item in circuit.data:
        qubits = tuple(circuit.find_bit(q).index for q in item.qubits)
        assert item.is_directive() or target.instruction_supported(item.name, qubits)
        if target.gate_has_angle_bounds(item.name):
            assert target.supported_angle_bound(item.name, item.params)
    assert compute_error(circuit, source) < 1e-9
    return list_multi_qubit_gates(circuit)


def build_haar_circuit(num_qubits):
    return build_unitary_circuit(sample_haar_unitary(num_qubits, 0), range(num_qubits), 3)


@pytest.mark.parametrize("level", [0, 1, 2, 3])
@pytest.mark.parametrize(
    ("gate", "max_count"), [(library.RZXGate(PI / 4), 6), (CX, 3), (library.RXXGate(T), 3)]
)
def test_renamed_gate_keeps_its_name(gate, max_count, level):
    target = build_target((gate, {(1, 0): None, (1, 2): None}, {"name": "my-gate"}))
    gates = compile_and_verify(build_haar_circuit(2), target, level)
    assert {gate[0] for gate in gates} == {"my-gate"}
    assert len(gates) <= max_count


def test_three_qubit_matrix_uses_renamed_directed_gate():
    target = build_target((CX, {(1, 0): None, (1, 2): None}, {"name": "fast_cx"}))
    assert len(compile_and_verify(build_haar_circuit(3), target)) == 14


@pytest.mark.parametrize("kind", ["RZZ", "RXX", "RYY", "RZX", "CPhase", "CRX"])
@pytest.mark.parametrize(
    "bounds", [(0, PI / 2), (0, PI / 4), (-PI / 2, 0), (0.3, 1.2), (PI / 2, PI), (1, 1.01)]
)
def test_plugin_respects_angle_bounds(kind, bounds):
    gate = getattr(library, f"{kind}Gate")(T)
    assert compile_and_verify(
        build_haar_circuit(2), build_target((gate, LINE, {"angle_bounds": [bounds]})), None
    )


@pytest.mark.parametrize(("angle", "use_count"), [(0.1, 1), (PI / 4, 1), (1.0, 2), (PI / 2, 2)])
def test_rzz_is_split_only_when_angle_exceeds_bounds(angle, use_count):
    target = build_target((library.RZZGate(T), LINE, {"angle_bounds": [(0, PI / 4)]}))
    source = build_unitary_circuit(library.RZZGate(angle).to_matrix(), [0, 1], 3)
    assert len(compile_and_verify(source, target)) == use_count
    assert len(compile_and_verify(source, target, None, {"gate": "rzz"})) == use_count


def test_cz_is_preferred_to_bounded_rzz():
    bounded = library.RZZGate(T), LINE, {"angle_bounds": [(0, PI / 4)]}
    gates = compile_and_verify(
        build_haar_circuit(3), build_target(bounded, (library.CZGate(), LINE))
    )
    assert [gate[0] for gate in gates] == ["cz"] * 14


@pytest.mark.parametrize("num_qubits", [2, 3])
@pytest.mark.parametrize(
    ("gates", "expected"),
    [
        (
            [(CX, {(0, 1): 0.3, (1, 2): 0.3}), (ECR, {(0, 1): 0.001, (1, 2): 0.001})],
            {("ecr", 0, 1), ("ecr", 1, 2)},
        ),
        (
            [(CX, {(0, 1): 0.3, (1, 2): 0.001}), (ECR, {(1, 0): 0.001, (1, 2): 0.3})],
            {("ecr", 1, 0), ("cx", 1, 2)},
        ),
        (
            [(CX, {(0, 1): 1.0, (1, 0): 0.001, (1, 2): 0.001, (2, 1): 0.3})],
            {("cx", 1, 0), ("cx", 1, 2)},
        ),
        (
            [(CX, {(0, 1): 0.3, (1, 2): 0.3}), (library.iSwapGate(), {(0, 1): 0.01, (1, 2): 0.01})],
            {("iswap", 0, 1), ("iswap", 1, 2)},
        ),
    ],
)
def test_gate_and_direction_with_lowest_error_are_selected(gates, expected, num_qubits):
    assert set(compile_and_verify(build_haar_circuit(num_qubits), build_target(*gates))) <= expected


def test_pair_with_high_error_is_avoided():
    target = build_target((CX, {(0, 1): 0.001, (1, 2): 0.001, (0, 2): 0.3}))
    assert set(compile_and_verify(build_haar_circuit(3), target, None)) == {
        ("cx", 0, 1),
        ("cx", 1, 2),
    }


def build_cnot_unitary(num_qubits, pairs):
    circuit = QuantumCircuit(num_qubits)
    for pair in pairs:
        circuit.cx(*pair)
    return build_unitary_circuit(Operator(circuit), range(num_qubits))


@pytest.mark.parametrize(
    ("num_qubits", "pairs", "device"),
    [
        (3, [(0, 2)], CouplingMap.from_line(6)),
        (4, [(0, 2), (2, 1), (1, 3)], CouplingMap.from_line(4)),
        (4, [(3, 0), (3, 1), (3, 2)], CouplingMap.from_grid(2, 3)),
    ],
)
def test_unplaced_matrix_is_not_routed_when_device_embeds_its_pairs(num_qubits, pairs, device):
    circuit = transpile_with_plugin(
        build_cnot_unitary(num_qubits, pairs), basis_gates=["u", "cx"], coupling_map=device
    )
    assert circuit.count_ops()["cx"] == len(pairs)


def test_unplaced_matrix_without_embedding_gets_no_swap():
    source = build_unitary_circuit(library.CCXGate().to_matrix(), [0, 1, 2])
    assert len(compile_and_verify(source, build_target((CX, LINE)))) <= 8


def test_placed_matrix_uses_only_coupled_pairs():
    assert (
        len(compile_and_verify(build_cnot_unitary(3, [(0, 2)]), build_target((CX, LINE)), None))
        == 4
    )


def test_resynthesis_after_layout_adds_no_error():
    target = build_target((library.RZZGate(T), {(0, 1): 0.001}), (CX, {(1, 2): 0.01}))
    weak_rzz = QuantumCircuit(3)
    weak_rzz.rzz(0.04, [0, 1], [1, 2])  # dropping one gate costs 0.02
    source = build_unitary_circuit(Operator(weak_rzz), range(3))
    circuit = transpile_with_plugin(source, {"atol": 0.03}, target=target, optimization_level=1)
    assert compute_error(circuit, source) <= 0.03
