"""Each front end keeps controls, adjoints and powers, and passes on its ancillas."""

import json

import cirq
import numpy as np
import pennylane as qml
import pytest
import sympy
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlModifier,
    InverseModifier,
    Parameter,
    PowerModifier,
    library,
)
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp, random_statevector
from scipy.linalg import expm

import khk_cirq
import khk_pennylane
import khk_qiskit
from khk_compile import InputError, Options
from khk_compile.api import compile_dag
from khk_compile.cli import main
from khk_compile.io.programs.program_reader import read_program
from tests.circuits import count_two_qubit_gates

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
FAST = {"gate": "cz", "effort": "fast"}


def count_qiskit_flip(count, idle_count, **keywords):
    circuit = QuantumCircuit(count + 1 + idle_count)
    circuit.mcx(list(range(count)), count)
    return khk_qiskit.compile_circuit(circuit, **FAST, **keywords).count_ops()["cz"]


def count_cirq_flip(count, idle_count, **keywords):
    qubits = cirq.LineQubit.range(count + 1 + idle_count)
    circuit = cirq.Circuit(
        cirq.I.on_each(qubits), cirq.X(qubits[count]).controlled_by(*qubits[:count])
    )
    return count_two_qubit_gates(khk_cirq.compile_circuit(circuit, **FAST, **keywords))


def count_pennylane_gates(operations, **keywords):
    tape = qml.tape.QuantumScript(operations)
    (compiled,), _ = khk_pennylane.compile_circuit(tape, **FAST, **keywords)
    return sum(op.name == "CZ" for op in compiled.operations)


def count_pennylane_flip(count, idle_count, **keywords):
    idle_gates = [qml.H(count + 1 + index) for index in range(idle_count)]
    return count_pennylane_gates([*idle_gates, qml.MultiControlledX(range(count + 1))], **keywords)


def count_qasm_flip(count, idle_count, **keywords):
    operands = ", ".join(f"q[{index}]" for index in range(count + 1))
    text = f"OPENQASM 3; qubit[{count + 1 + idle_count}] q; ctrl({count}) @ x {operands};"
    return compile_dag(read_program(text).circuit.dag, Options(**FAST), **keywords).dag.counts["cz"]


@pytest.mark.parametrize(
    "count_gates", [count_qiskit_flip, count_cirq_flip, count_pennylane_flip, count_qasm_flip]
)
def test_flip_borrows_idle_qubits_and_uses_clean_ancillas(count_gates):
    assert count_gates(16, 15) <= 116
    assert count_gates(16, 0, clean_ancillas=1) <= 90


@pytest.mark.parametrize(("count", "max_gates"), [(10, 60), (16, 115)])
def test_flip_with_clean_ancillas_fits_willow(count, max_gates):
    *controls, target = cirq.LineQubit.range(count + 1)
    circuit = cirq.Circuit(cirq.X(target).controlled_by(*controls))
    routed = khk_cirq.route_circuit(circuit, "willow_pink", clean_ancillas=count - 2, effort="fast")
    assert count_two_qubit_gates(routed.circuit) <= max_gates
    assert cirq.NamedQubit("ancilla_0") in routed.final_map


def build_qiskit_body(angle):
    body = QuantumCircuit(2, global_phase=0.2)
    body.rx(angle, 0)
    body.cp(2 * angle, 0, 1)
    body.u(angle, 0.1, 0.3, 1)
    return body.to_gate()


T = Parameter("t")
QISKIT_GATES = {
    "open controls": lambda t: library.RYGate(t).control(4, ctrl_state=5, annotated=False),
    "custom": lambda t: build_qiskit_body(t).control(2, ctrl_state=1, annotated=False),
    "modifiers": lambda t: AnnotatedOperation(
        build_qiskit_body(t),
        [InverseModifier(), ControlModifier(2, 1), PowerModifier(-2), ControlModifier(1, 0)],
    ),
    "phase": lambda t: library.GlobalPhaseGate(t).control(4, annotated=True),
    "multi-target": lambda t: library.MCMTGate(library.HGate(), 3, 2, ctrl_state=2),
    "cu": lambda t: library.CUGate(0.1, 0.2, 0.3, 0.4).control(2, annotated=False).inverse(),
    "u": lambda t: library.UGate(0.1, 0.2, 0.3).control(3, ctrl_state=3, annotated=False),
    "rccx": lambda t: library.RCCXGate().control(1, annotated=False),
}


@pytest.mark.parametrize("name", QISKIT_GATES)
def test_qiskit_gate_is_exact_with_its_parameter_bound_before_or_after(name):
    def build_circuit(angle):
        gate = QISKIT_GATES[name](angle)
        circuit = QuantumCircuit(gate.num_qubits + 1)
        circuit.append(gate, range(gate.num_qubits, 0, -1))
        return circuit

    expected = Operator(build_circuit(0.37)).data
    symbolic = build_circuit(T)
    bound = symbolic.assign_parameters({T: 0.37}, strict=False)
    for source in (symbolic, bound):
        compiled = khk_qiskit.compile_circuit(source, **FAST)
        actual = Operator(compiled.assign_parameters({T: 0.37}, strict=False)).data
        assert np.abs(actual - expected).max() < 1e-10


@pytest.mark.parametrize(
    "terms",
    [
        [("Z1r0-1", 0.7)],
        [("X11111", 0.7), ("Y11110", 0.4), ("III+II", 0.0), ("I1I0II", 0.3)],
        [("XX+l11", 0.7), ("ZI+l11", 0.4), ("II+l11", 0.2)],
        [("III111", 0.7), ("IIIIIX", 0.4)],
    ],
)
def test_qiskit_projectors_are_controls(terms):
    operator = SparseObservable.from_list(terms)
    matrix = SparsePauliOp.from_sparse_observable(operator).to_matrix()
    circuit = khk_qiskit.evolve(operator, 0.6, **FAST)
    state = random_statevector(64, seed=0)
    assert np.linalg.norm(state.evolve(circuit).data - expm(-0.6j * matrix) @ state.data) < 1e-9


def test_qiskit_steps_do_not_expand_a_wide_projector():
    fields = [("X", [qubit], 0.5) for qubit in range(30)]
    operator = SparseObservable.from_sparse_list([("1" * 30, range(30), 1.0), *fields], 30)
    circuit = khk_qiskit.evolve(operator, 0.6, steps=1, order=1, clean_ancillas=1, **FAST)
    assert (circuit.num_qubits, circuit.count_ops()["cz"] <= 6 * 29 - 6) == (31, True)


def test_qiskit_initial_map_may_omit_the_ancillas():
    circuit = QuantumCircuit(5)
    circuit.mcx([0, 1, 2, 3], 4)
    line = [(node, node + 1) for node in range(8)]
    compiled = khk_qiskit.compile_circuit(
        circuit, coupling=line, initial_map=[4, 5, 6, 7, 8], clean_ancillas=1, **FAST
    )
    assert compiled.layout.initial_index_layout(filter_ancillas=True) == [4, 5, 6, 7, 8, 3]
    with pytest.raises(InputError, match="clean_ancillas"):
        khk_qiskit.compile_circuit(circuit, clean_ancillas=[7])


Q = cirq.LineQubit.range(6)
S = sympy.Symbol("s")
CIRQ_TERMS = cirq.Z(Q[3]) * cirq.Z(Q[4]) + 0.7 * cirq.X(Q[3]) + 0.4 * cirq.X(Q[4])
CIRQ_LOOP = cirq.CircuitOperation(cirq.FrozenCircuit(cirq.rx(S)(Q[3]), cirq.ISWAP(*Q[3:5]) ** 0.3))
CIRQ_OPERATIONS = {
    "either value": cirq.Y(Q[4]).controlled_by(*Q[:4], control_values=[0, (0, 1), 1, 0]),
    "sum of products": cirq.H(Q[4]).controlled_by(
        *Q[:3], control_values=cirq.SumOfProducts([[0, 1, 1], [1, 0, 0]])
    ),
    "symbolic": (cirq.CZ(*Q[3:5]) ** S).controlled_by(*Q[:3]),
    "phased x": cirq.PhasedXPowGate(phase_exponent=S)(Q[3]).controlled_by(*Q[:3]),
    "loop": CIRQ_LOOP.repeat(-2).controlled_by(*Q[:3]),
    "phase": cirq.global_phase_operation(1j).controlled_by(*Q[:5]),
    "fourier": cirq.qft(*Q[2:]).controlled_by(*Q[:2]),
    "evolution": khk_cirq.Evolution(CIRQ_TERMS, S).controlled_by(*Q[:2]),
    "formula": (khk_cirq.Evolution(CIRQ_TERMS, 0.5, 2, 1) ** -2).controlled_by(*Q[:2]),
}


@pytest.mark.parametrize("name", CIRQ_OPERATIONS)
def test_cirq_operation_is_exact_with_its_symbol_resolved_before_or_after(name):
    circuit = cirq.Circuit(cirq.I.on_each(Q), CIRQ_OPERATIONS[name])
    resolved = cirq.resolve_parameters(circuit, {"s": 0.37})
    gateset = khk_cirq.KHKTargetGateset(global_phase=True, **FAST)
    for source in (circuit, resolved):
        compiled = cirq.optimize_for_target_gateset(source, gateset=gateset)
        assert max(len(op.qubits) for op in compiled.all_operations()) == 2
        actual = cirq.resolve_parameters(compiled, {"s": 0.37}).unitary(Q)
        assert np.abs(actual - resolved.unitary(Q)).max() < 1e-9


def test_cirq_qudit_is_not_borrowed():
    qutrit = cirq.LineQid(9, 3)
    shift = cirq.XPowGate(dimension=3)(qutrit)
    circuit = cirq.Circuit(cirq.X(Q[5]).controlled_by(*Q[:5]), cirq.Moment(shift))
    compiled = khk_cirq.compile_circuit(circuit, **FAST)
    assert [op for op in compiled.all_operations() if qutrit in op.qubits] == [shift]


def test_cirq_counted_ancillas_are_free_device_qubits():
    qubits = cirq.GridQubit.rect(2, 3, top=4, left=4)
    circuit = cirq.Circuit(cirq.X(qubits[0]).controlled_by(*qubits[1:]))
    compiled = khk_cirq.compile_circuit(
        circuit, device="willow_pink", clean_ancillas=1, effort="fast"
    )
    order = [*qubits, *sorted(compiled.all_qubits() - set(qubits))]
    assert len(order) > len(qubits)
    state = np.kron(
        cirq.testing.random_superposition(64, random_state=0), np.eye(2 ** len(order[6:]))[0]
    )
    actual, expected = (
        c.final_state_vector(initial_state=state, qubit_order=order, dtype=complex)
        for c in (compiled, circuit)
    )
    assert cirq.allclose_up_to_global_phase(actual, expected, atol=1e-9)


PENNYLANE_TERMS = qml.Z(3) @ qml.Z(4) + 0.7 * qml.X(3) + 0.4 * qml.X(4)
PENNYLANE_OPERATORS = {
    "rot": lambda t: qml.ctrl(qml.Rot(t, 0.2, 2 * t, 4), range(4), [1, 0, 0, 1]),
    "phase": lambda t: qml.ctrl(qml.GlobalPhase(t), range(4)),
    "excitation": lambda t: qml.adjoint(qml.ctrl(qml.SingleExcitation(t, [3, 4]), [0, 1, 2])),
    "evolution": lambda t: qml.ctrl(qml.pow(qml.adjoint(qml.evolve(PENNYLANE_TERMS, t)), 2), [0]),
    "select": lambda t: qml.Select([qml.RY(t, 3), qml.X(3) @ qml.Y(4), qml.H(4)], [0, 1]),
    "conditional": lambda t: qml.cond(qml.measure(5), qml.ctrl(qml.RX, range(3)))(t, 3),
}


@pytest.mark.parametrize("name", PENNYLANE_OPERATORS)
def test_pennylane_operator_keeps_its_value_and_gradient(name):
    @qml.qnode(qml.device("default.qubit"))
    def run_circuit(angle):
        for wire in range(6):
            qml.Rot(0.3 * wire, 1 + 0.2 * wire, 0.5, wire)
        PENNYLANE_OPERATORS[name](angle)
        return qml.expval(qml.X(0) @ qml.Y(3) + qml.Y(1) @ qml.Z(4))

    compiled = khk_pennylane.compile_circuit(run_circuit, **FAST)
    assert compiled(0.4) == pytest.approx(run_circuit(0.4), abs=1e-10)
    expected = (run_circuit(1e-5) - run_circuit(-1e-5)) / 2e-5
    assert qml.grad(compiled)(qml.numpy.array(0.0)) == pytest.approx(expected, abs=1e-8)


def test_pennylane_work_wires_are_clean_only_if_zeroed():
    counts = [
        count_pennylane_gates([qml.MultiControlledX(range(9), None, ["a"], kind)])
        for kind in ("zeroed", "borrowed")
    ]
    assert counts == [42, 56]


@pytest.mark.parametrize("wires", [None, 8])
def test_pennylane_counted_ancillas_do_not_change_the_result(wires):
    @qml.qnode(qml.device("default.qubit", wires=wires))
    def run_circuit():
        for wire in range(6):
            qml.RY(1.5 + 0.2 * wire, wire)
        qml.MultiControlledX(range(6))
        return qml.state()

    compiled = khk_pennylane.compile_circuit(run_circuit, clean_ancillas=2, **FAST)
    assert np.abs(compiled() - run_circuit()).max() < 1e-10
    assert qml.specs(compiled)()["resources"].gate_types["CZ"] <= 24


def test_qasm_modifiers_take_inputs():
    template = """OPENQASM 3; include "stdgates.inc"; {}
        gate g(a) b, c, d {{ h b; crx(a) b, c; gphase(a); ccx b, c, d; }}
        qubit[6] q; negctrl(2) @ pow(-2) @ ctrl @ g(t) q[5], q[0], q[2], q[1], q[3], q[4];"""
    symbolic = read_program(template.format("input float t;")).circuit.dag
    body = QuantumCircuit(3, global_phase=0.37)
    body.h(0)
    body.crx(0.37, 0, 1)
    body.ccx(0, 1, 2)
    modifiers = [ControlModifier(1), PowerModifier(-2), ControlModifier(2, 0)]
    expected = QuantumCircuit(6)
    expected.append(AnnotatedOperation(body.to_gate(), modifiers), [5, 0, 2, 1, 3, 4])
    actual = compile_dag(symbolic, Options(**FAST)).dag.bind({"t": 0.37}).unitary()
    assert np.abs(actual - Operator(expected.reverse_bits()).data).max() < 1e-10


def test_command_line_adds_clean_ancillas(tmp_path, capsys):
    path = tmp_path / "flip.qasm"
    path.write_text("OPENQASM 3; qubit[7] q; ctrl(6) @ x q[0], q[1], q[2], q[3], q[4], q[5], q[6];")
    assert main(["compile", str(path), "--clean-ancillas", "1", "--effort", "fast", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["two_qubit_count"], summary["final_map"]["ancilla 0"]) == (30, 7)


@pytest.mark.parametrize("order", [1, 2])
def test_controlled_product_formula_is_identity_where_control_is_zero(order):
    x, y, z = qml.X, qml.Y, qml.Z
    hamiltonian = x(1) @ y(2) @ z(3) + 0.7 * z(1) @ y(2) @ z(3) + 0.4 * x(2) @ x(3) + 0.9 * y(1)
    hamiltonian += 0.5 * z(2) + 0.3 * y(1) @ x(2) @ x(3)
    evolution = khk_pennylane.KHKEvolution(hamiltonian, 0.8, steps=1, order=order)
    tape = qml.tape.QuantumScript([qml.ctrl(evolution, 0)], [qml.state()])
    (compiled,), _ = khk_pennylane.compile_circuit(tape, effort="fast")
    matrix = qml.matrix(compiled, wire_order=range(4))
    assert np.abs(matrix[:8, :8] - np.eye(8)).max() < 1e-12
    assert np.abs(matrix[8:, 8:] - np.eye(8)).max() > 0.5
