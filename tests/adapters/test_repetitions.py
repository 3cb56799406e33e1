"""Test that each adapter compiles loops, powers and nested gates once, or rejects them."""

from functools import reduce

import cirq
import numpy as np
import pennylane as qml
import pytest
import qiskit
import sympy
from cirq.circuits.qasm_output import QasmUGate
from qiskit.circuit import AnnotatedOperation, Gate, Parameter, PowerModifier
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Operator

import khk_cirq
import khk_pennylane
import khk_qiskit
from khk_cirq import compilation
from khk_compile import InputError
from khk_compile.ir import Opaque
from khk_qiskit.circuit_reader import QuantumCircuitReader
from khk_qiskit.instructions import AngleConverter

A, B, C, D = cirq.LineQubit.range(4)
BODY = cirq.CZ(A, B) ** 0.1, cirq.X(A) ** 0.2
CIRQ_COMPILERS = {
    "all_to_all": lambda circuit: khk_cirq.compile_circuit(circuit, gate="cz", effort="fast"),
    "gateset": lambda circuit: cirq.optimize_for_target_gateset(
        circuit, gateset=khk_cirq.KHKTargetGateset("cz", effort="fast")
    ),
    "device": lambda circuit: khk_cirq.route_circuit(circuit, "willow_pink", effort="fast").circuit,
}


def create_loop(*operations, repetitions=1):
    return cirq.CircuitOperation(cirq.FrozenCircuit(operations), repetitions=repetitions)


def wrap_repeatedly(wrap, innermost, depth):
    return reduce(lambda inner, _: wrap(inner), range(depth), innermost)


def find_loops(circuit):
    return [op for op in circuit.all_operations() if isinstance(op, cirq.CircuitOperation)]


@pytest.mark.parametrize("name", CIRQ_COMPILERS)
def test_cirq_long_loop_is_preserved_and_its_body_compiled(name):
    compiled = CIRQ_COMPILERS[name](cirq.Circuit(create_loop(*BODY, repetitions=2**30)))
    (loop,) = find_loops(compiled)
    assert loop.repetitions == 2**30
    assert [op.gate for op in loop.circuit.all_operations() if len(op.qubits) == 2] == [cirq.CZ] * 2
    if name == "all_to_all":
        np.testing.assert_allclose(loop.circuit.unitary(), cirq.Circuit(BODY).unitary(), atol=1e-13)


def test_cirq_nested_repetitions_multiply():
    body = *BODY, cirq.CNOT(C, D)
    nested = wrap_repeatedly(
        lambda op: create_loop(op, repetitions=200), cirq.FrozenCircuit(body), 2
    )
    (outer,) = find_loops(CIRQ_COMPILERS["all_to_all"](cirq.Circuit(nested)))
    expected = np.linalg.matrix_power(cirq.Circuit(body).unitary(), 200)
    assert outer.repetitions == 200
    np.testing.assert_allclose(outer.circuit.unitary(), expected, atol=1e-11)


@pytest.mark.parametrize("repetitions", [7, -7, 20_001, -20_001])
def test_cirq_narrow_loop_is_merged(repetitions):
    body = *BODY, cirq.CNOT(B, A), cirq.global_phase_operation(1j)
    loop = create_loop(*body, repetitions=repetitions).with_qubits(B, A)
    compiled = CIRQ_COMPILERS["all_to_all"](cirq.Circuit(loop))
    expected = np.linalg.matrix_power(cirq.Circuit(body).unitary([B, A]), repetitions)
    assert not find_loops(compiled)
    assert sum(len(op.qubits) == 2 for op in compiled.all_operations()) <= 3
    np.testing.assert_allclose(compiled.unitary(), expected, atol=1e-10)


def test_cirq_long_loop_with_a_wait_is_not_merged():
    loop = create_loop(cirq.X(A), cirq.wait(A, nanos=5), repetitions=20_000)
    (compiled,) = find_loops(CIRQ_COMPILERS["all_to_all"](cirq.Circuit(loop)))
    assert compiled.repetitions == 20_000
    assert cirq.wait(A, nanos=5) in compiled.circuit.all_operations()


def test_cirq_repeated_sub_circuit_is_compiled_once(monkeypatch):
    dags = []
    compile_dag = compilation.compile_dag
    monkeypatch.setattr(
        compilation,
        "compile_dag",
        lambda dag, *a, **k: dags.append(dag) or compile_dag(dag, *a, **k),
    )
    loop = create_loop(*BODY, cirq.CNOT(B, A))
    source = cirq.Circuit(loop, loop.with_qubits(C, D), loop**-1, loop.with_qubits(B, C), loop)
    compiled = khk_cirq.compile_circuit(source, cirq.TransformerContext(deep=True), effort="fast")
    assert len(dags) == 2  # the body and its inverse; the outer circuit uses `compile_member`
    np.testing.assert_allclose(compiled.unitary(), source.unitary(), atol=1e-12)


def test_cirq_shared_body_is_unrolled_with_each_calls_parameters_and_qubits():
    symbol = sympy.Symbol("t")
    loop = create_loop(cirq.CNOT(A, B) ** symbol, QasmUGate(symbol, -symbol, 0.2)(A))
    first, second = (loop.with_params({symbol: value}) for value in (2.0, 2.7))
    source = cirq.Circuit(first, second.with_qubits(C, A), first.with_qubits(C, B), second**2)
    compiled = CIRQ_COMPILERS["all_to_all"](source)
    np.testing.assert_allclose(compiled.unitary(), source.unitary(), atol=1e-12)


def test_cirq_long_loop_is_placed_by_its_body():
    chain = [cirq.LineQubit(index) for index in np.random.default_rng(0).permutation(10).tolist()]
    body = [*map(cirq.CZ, chain, chain[1:]), cirq.H.on_each(chain), cirq.measure(chain[0], key="m")]
    (loop,) = find_loops(
        CIRQ_COMPILERS["device"](cirq.Circuit(create_loop(body, repetitions=10**6)))
    )
    assert sum(op.gate == cirq.CZ for op in loop.circuit.all_operations()) == 9


class NestedGate(cirq.Gate):
    def __init__(self, depth):
        self.depth = depth

    def _num_qubits_(self):
        return 2

    def _decompose_(self, qubits):
        return [(NestedGate(self.depth - 1) if self.depth > 1 else cirq.CNOT).on(*qubits)]


@pytest.mark.parametrize("name", CIRQ_COMPILERS)
def test_cirq_nesting_above_limit_is_rejected(name):
    for create_operation in (
        lambda depth: wrap_repeatedly(create_loop, cirq.CNOT(A, B), depth),
        lambda depth: NestedGate(depth).on(A, B),
    ):
        compiled = CIRQ_COMPILERS[name](cirq.Circuit(create_operation(50)))
        assert sum(len(op.qubits) == 2 for op in compiled.all_operations()) == 1
        circuit = cirq.Circuit.from_moments(cirq.Moment(create_operation(600)))
        with pytest.raises(InputError, match="limit of 50 levels"):
            CIRQ_COMPILERS[name](circuit)


def test_cirq_expansion_above_size_limit_is_rejected():
    shared = wrap_repeatedly(lambda op: create_loop(op, op), cirq.CZ(A, B), 40)
    controlled = cirq.ControlledOperation([C], create_loop(*BODY, repetitions=2**30))
    for op in (shared, controlled):
        with pytest.raises(InputError, match="at most 1,000,000 operations"):
            khk_cirq.compile_circuit(cirq.Circuit(op))


def create_qiskit_circuit(op, count=1):
    circuit = qiskit.QuantumCircuit(op.num_qubits)
    for _ in range(count):
        circuit.append(op, circuit.qubits, copy=False)
    return circuit


def wrap_qiskit_gate(op, count=1):
    gate = Gate("wrapper", op.num_qubits, [])
    gate.definition = create_qiskit_circuit(op, count)
    return gate


def create_qiskit_gate(num_qubits):
    circuit = qiskit.QuantumCircuit(num_qubits, global_phase=0.3)
    circuit.cp(0.1, 0, num_qubits - 1)
    circuit.rx(0.2, 0)
    return circuit.to_gate()


@pytest.mark.parametrize("exponent", [20_001, -20_001])
def test_qiskit_narrow_power_is_merged(exponent):
    gate = create_qiskit_gate(2)
    circuit = create_qiskit_circuit(AnnotatedOperation(gate, PowerModifier(exponent)))
    compiled = khk_qiskit.compile_circuit(circuit, effort="fast")
    expected = np.linalg.matrix_power(Operator(gate).data, exponent)
    np.testing.assert_allclose(Operator(compiled).data, expected, atol=1e-10)


def test_qiskit_long_loop_is_preserved():
    circuit = qiskit.QuantumCircuit(2)
    with circuit.for_loop(range(2**30)), circuit.for_loop(range(2**30)):
        circuit.cz(0, 1)
    (outer,) = khk_qiskit.compile_circuit(circuit, effort="fast").data
    (inner,) = outer.operation.blocks[0].data
    assert outer.params[0] == inner.params[0] == range(2**30)
    assert inner.operation.blocks[0].count_ops()["cx"] == 1


def test_qiskit_expansion_above_size_limit_is_rejected():
    for op in (
        AnnotatedOperation(create_qiskit_gate(2), PowerModifier(2**30)),
        AnnotatedOperation(create_qiskit_gate(5), [PowerModifier(2**10)] * 2),
        AnnotatedOperation(qiskit.circuit.library.RZZGate(Parameter("t")), PowerModifier(2**20)),
        wrap_repeatedly(lambda op: wrap_qiskit_gate(op, 2), create_qiskit_gate(2), 40),
    ):
        with pytest.raises(InputError, match="must expand to at most"):
            khk_qiskit.compile_circuit(create_qiskit_circuit(op))


@pytest.mark.parametrize(
    "wrap",
    [
        wrap_qiskit_gate,
        lambda op: qiskit.circuit.ForLoopOp(range(2), None, create_qiskit_circuit(op)),
    ],
    ids=["definition", "loop"],
)
def test_qiskit_nesting_above_limit_is_rejected(wrap):
    gate = qiskit.circuit.library.CXGate()
    compiled = khk_qiskit.compile_circuit(
        create_qiskit_circuit(wrap_repeatedly(wrap, gate, 100)), effort="fast"
    )
    while compiled.has_control_flow_op():
        compiled = compiled.data[0].operation.blocks[0]
    assert Operator(compiled) == Operator(gate)
    with pytest.raises(InputError, match="limit of 100 levels"):
        khk_qiskit.compile_circuit(
            create_qiskit_circuit(
                wrap_repeatedly(wrap, gate, 600 if wrap is wrap_qiskit_gate else 101)
            )
        )


def test_qiskit_instruction_depends_only_on_the_bits_that_it_uses():
    circuit = qiskit.QuantumCircuit(2, 900)
    flag = circuit.add_var("flag", False)
    with circuit.if_test((5, 1)):
        circuit.x(1)
    circuit.store(flag, circuit.clbits[6])
    with circuit.if_test(expr.logic_and(flag, circuit.clbits[7])):
        circuit.x(1)
    with circuit.if_test((8, 1)), circuit.if_test(flag):
        circuit.x(1)
    with circuit.if_test((9, 1)):
        circuit.store(circuit.clbits[10], True)
        circuit.x(1)
    dag = QuantumCircuitReader(circuit, AngleConverter(), 1e-3, None, False).read_dag(
        circuit.data, 2
    )
    actual = [factor.bits for factor in dag.factors if isinstance(factor, Opaque)]
    assert actual == [(900,), (5,), (6, 900), (7, 900), (8, 900), (9, 10)]


def compile_operator(op, transform=khk_pennylane.compile_circuit):
    return transform(qml.tape.QuantumScript([op]), effort="fast")[0][0]


def create_product(num_qubits):
    return qml.prod(qml.RX(0.2, 0), *(qml.CRZ(0.1, [0, wire]) for wire in range(1, num_qubits)))


@pytest.mark.parametrize(("num_qubits", "exponent"), [(3, 20_001), (5, 3)])
def test_pennylane_power_matches_matrix_power(num_qubits, exponent):
    product = create_product(num_qubits)
    compiled = compile_operator(qml.pow(product, exponent))
    expected = np.linalg.matrix_power(product.matrix(wire_order=range(num_qubits)), exponent)
    np.testing.assert_allclose(qml.matrix(compiled, range(num_qubits)), expected, atol=1e-10)


def test_pennylane_narrow_power_is_not_unrolled():
    compiled = compile_operator(qml.pow(qml.prod(qml.CNOT([0, 1]), qml.CNOT([1, 2])), 2**30))
    np.testing.assert_allclose(qml.matrix(compiled, range(3)), np.eye(8), atol=1e-12)


def test_pennylane_expansion_above_size_limit_is_rejected():
    power = qml.pow(create_product(7), 2**30)
    nested = wrap_repeatedly(lambda op: qml.pow(qml.prod(op, qml.H(0)), 1000), create_product(7), 3)
    trainable = qml.pow(qml.Rot(*qml.numpy.array([0.1, 0.2, 0.3]), 0), 2**30)
    for op in (power, qml.adjoint(power), qml.ctrl(power, 7), nested, trainable):
        with pytest.raises(InputError, match="at most 1,000,000 gates"):
            compile_operator(op)


class NestedOperation(qml.operation.Operation):
    def __init__(self, depth, wires):
        super().__init__(wires=wires)
        self.hyperparameters["depth"] = depth

    @staticmethod
    def compute_decomposition(wires, depth):
        return [NestedOperation(depth - 1, wires) if depth > 1 else qml.SWAP(wires)]


@pytest.mark.parametrize(
    "create_operation",
    [
        lambda depth: wrap_repeatedly(qml.adjoint, qml.SWAP([0, 1]), depth),
        lambda depth: NestedOperation(depth, [0, 1]),
    ],
    ids=["adjoint", "decomposition"],
)
def test_pennylane_nesting_above_limit_is_rejected(create_operation):
    np.testing.assert_allclose(
        qml.matrix(compile_operator(create_operation(100)), [0, 1]),
        qml.SWAP.compute_matrix(),
        atol=1e-12,
    )
    op = create_operation(600)
    with pytest.raises(InputError, match="limit of 100 levels"):
        compile_operator(op)
