"""The Cirq adapter with the newest Cirq, with unknown classes, and without cirq-google.

CI runs this file with both the newest Cirq and the one that cirq-google requires.
"""

import sys

import cirq
import networkx as nx
import numpy as np
import pytest
import sympy

import khk_cirq
import khk_compile as khk

a, b, c = QUBITS = cirq.LineQubit.range(3)
T, M, INDEX = sympy.symbols("t m index")
DEEP_CONTEXT = cirq.TransformerContext(deep=True)

needs_cirq_1_8 = pytest.mark.skipif(not hasattr(cirq, "SetVariable"), reason="needs Cirq 1.8")


class LineDevice(cirq.Device):
    """Three qubits in a line, with one two-qubit gate and any other operation."""

    metadata = cirq.DeviceMetadata(QUBITS, nx.path_graph(QUBITS))

    def __init__(self, gate=cirq.CZ):
        self.gate = gate

    def validate_operation(self, operation):
        is_two_qubit_gate = len(operation.qubits) == 2 and isinstance(
            operation.gate, cirq.EigenGate | cirq.MatrixGate
        )
        if is_two_qubit_gate and operation.gate != self.gate:
            raise ValueError(f"unsupported gate {operation.gate}")


def compile_without_device(circuit, context=None):
    return khk_cirq.compile_circuit(circuit, context, "cz", effort="fast")


def compile_with_gateset(circuit, context=None):
    gateset = khk_cirq.KHKTargetGateset("cz", effort="fast")
    return cirq.optimize_for_target_gateset(circuit, context=context, gateset=gateset)


def compile_with_routing(circuit, context=None):
    return khk_cirq.route_circuit(circuit, LineDevice(), context=context, effort="fast").circuit


each_entry_point = pytest.mark.parametrize(
    "transform", [compile_without_device, compile_with_gateset, compile_with_routing]
)


def wrap_in_subcircuit(*operations):
    return cirq.CircuitOperation(cirq.FrozenCircuit.from_moments(*operations))


def sample_result(circuit):
    """Return the distinct outcomes of the measurement with the key "result"."""
    records = cirq.Simulator(seed=0).run(circuit, repetitions=8).records["result"]
    return {tuple(bits) for bits in records[:, -1].tolist()}


WRAPPERS = {
    "untagged": lambda op: op,
    "tagged": lambda op: op.with_tags("label"),
    "subcircuit": wrap_in_subcircuit,
    "conditional": lambda op: op.with_classical_controls("m"),
}


@needs_cirq_1_8
@each_entry_point
@pytest.mark.parametrize("context", [None, DEEP_CONTEXT], ids=["unrolled", "deep"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_symbolic_gates_do_not_cross_set_variable(transform, context, wrapper):
    circuit = cirq.Circuit.from_moments(
        cirq.X(a),
        cirq.measure(a, key="m"),
        cirq.SetVariable(T, M),
        cirq.CNOT(a, b) ** T,
        WRAPPERS[wrapper](cirq.SetVariable(T, sympy.Integer(0))),
        cirq.CNOT(a, b) ** -T,
        cirq.X(c) ** T,
        cirq.measure(b, c, key="result"),
    )
    assert sample_result(transform(circuit, context)) == sample_result(circuit) == {(1, 0)}


@needs_cirq_1_8
@each_entry_point
@pytest.mark.parametrize("wrapper", ["untagged", "tagged", "subcircuit"])
def test_while_loop_is_kept_and_its_body_compiled(transform, wrapper):
    loop = cirq.While("m", cirq.CNOT(a, c), cirq.X(a), cirq.measure(a, key="m"))
    circuit = cirq.Circuit.from_moments(
        cirq.X(a),
        cirq.measure(a, key="m"),
        WRAPPERS[wrapper](loop),
        cirq.CNOT(c, b),
        cirq.measure(a, b, c, key="result"),
    )
    compiled = transform(circuit)
    assert sample_result(compiled) == {(0, 1, 1)}
    assert khk_cirq.KHKTargetGateset("cz").validate(compiled)
    assert "While" in repr(compiled)


@needs_cirq_1_8
@each_entry_point
@pytest.mark.parametrize("bit", [0, 1])
def test_if_block_keeps_the_order_of_its_assignments(transform, bit):
    body = cirq.Circuit.from_moments(
        cirq.CNOT(a, b), cirq.X(c) ** T, cirq.SetVariable(T, sympy.Integer(1))
    )
    circuit = cirq.Circuit.from_moments(
        [cirq.X(a) ** bit, cirq.SetVariable(T, sympy.Integer(0))],
        cirq.measure(a, key="m"),
        cirq.If("m", cirq.CircuitOperation(body.freeze())),
        cirq.X(a) ** T,
        cirq.measure(a, b, c, key="result"),
    )
    assert sample_result(transform(circuit)) == sample_result(circuit) == {(0, bit, 0)}


@needs_cirq_1_8
@each_entry_point
@pytest.mark.parametrize("context", [None, DEEP_CONTEXT], ids=["unrolled", "deep"])
def test_function_call_is_compiled_with_its_arguments(transform, context):
    body = cirq.FrozenCircuit(cirq.CNOT(a, cirq.VariableLineQid(INDEX)) ** T)
    function = cirq.CircuitFunction("flip", body, function_params=[INDEX, T])
    circuit = cirq.Circuit.from_moments(
        cirq.X(a),
        cirq.CallFunctionOperation(function, [2, 1]),
        cirq.measure(a, b, c, key="result"),
    )
    compiled = transform(circuit, context)
    assert sample_result(compiled) == {(1, 0, 1)}
    assert khk_cirq.KHKTargetGateset("cz").validate(compiled)


@needs_cirq_1_8
@each_entry_point
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_variable_qubit_raises_error_that_names_it(transform, wrapper):
    op = WRAPPERS[wrapper](cirq.Z(cirq.VariableLineQid(INDEX)))
    circuit = cirq.Circuit.from_moments(cirq.measure(a, key="m"), cirq.H(b), op, cirq.H(b))
    with pytest.raises(khk.InputError, match=r"VariableLineQid v\(index\).*resolve_parameters"):
        transform(circuit)


@needs_cirq_1_8
def test_subcircuit_resolves_its_variable_qubit():
    body = cirq.FrozenCircuit(cirq.CNOT(cirq.VariableLineQid(INDEX), b))
    subcircuits = (cirq.CircuitOperation(body, param_resolver={INDEX: index}) for index in (0, 2))
    expected = cirq.Circuit(cirq.CNOT(a, b), cirq.CNOT(c, b)).unitary()
    np.testing.assert_allclose(
        compile_without_device(cirq.Circuit(subcircuits)).unitary(), expected, atol=1e-12
    )


@needs_cirq_1_8
def test_variable_qubit_in_hamiltonian_raises_error_that_names_it():
    with pytest.raises(khk.InputError, match="VariableGridQid"):
        khk_cirq.evolve(cirq.X(a) + cirq.Z(cirq.VariableGridQid(INDEX, 0)), 1.0)


class EmptyOperation(cirq.Operation):
    """A user-defined operation with an empty decomposition, which looks like the identity."""

    def __init__(self, *qubits):
        self._qubits = qubits

    @property
    def qubits(self):
        return self._qubits

    def with_qubits(self, *qubits):
        return type(self)(*qubits)

    def _decompose_(self):
        return []


# Classes with a `__module__` in Cirq, to simulate those that a later release adds.
FutureOperation = type("FutureOperation", (EmptyOperation,), {"__module__": "cirq.ops.future"})
FutureQubit = type("FutureQubit", (cirq.NamedQubit,), {"__module__": "cirq.ops.future"})


@each_entry_point
@pytest.mark.parametrize("context", [None, DEEP_CONTEXT], ids=["unrolled", "deep"])
@pytest.mark.parametrize("wrapper", ["untagged", "tagged", "subcircuit"])
@pytest.mark.parametrize("op", [EmptyOperation(), FutureOperation(), FutureOperation(a)])
def test_unknown_operation_stays_between_its_neighbours(transform, context, wrapper, op):
    circuit = cirq.Circuit.from_moments(cirq.CZ(a, b), WRAPPERS[wrapper](op), cirq.CZ(a, b))
    compiled = cirq.unroll_circuit_op(transform(circuit, context), deep=True, tags_to_check=None)
    operations = [operation.untagged for operation in compiled.all_operations()]
    operation_types = [
        type(operation) for operation in operations if operation.gate in (None, cirq.CZ)
    ]
    assert operation_types == [cirq.GateOperation, type(op), cirq.GateOperation]


@each_entry_point
def test_unknown_qubit_class_raises_error_that_names_it(transform):
    with pytest.raises(khk.InputError, match="qubit class FutureQubit is not supported"):
        transform(cirq.Circuit(wrap_in_subcircuit(cirq.CZ(a, FutureQubit("x")))))


class UserQubit(cirq.Qid):
    dimension = 2

    def __init__(self, index):
        self.index = index

    def _comparison_key(self):
        return self.index


class UserGate(cirq.Gate):
    def _num_qubits_(self):
        return 2

    def _unitary_(self):
        return cirq.unitary(cirq.ISWAP**0.3)


class UserOperation(EmptyOperation):
    def _decompose_(self):
        return [cirq.H(self.qubits[0]), cirq.CNOT(*self.qubits)]


def test_user_defined_gates_operations_and_qubits_are_compiled():
    first, second = UserQubit(0), UserQubit(1)
    circuit = cirq.Circuit(UserGate().on(first, second), UserOperation(second, first))
    compiled = compile_without_device(circuit)
    assert khk_cirq.KHKTargetGateset("cz").validate(compiled)
    np.testing.assert_allclose(compiled.unitary(), circuit.unitary(), atol=1e-12)


@pytest.fixture
def without_cirq_google(monkeypatch):
    monkeypatch.setitem(sys.modules, "cirq_google", None)


@pytest.mark.usefixtures("without_cirq_google")
def test_fsim_gate_with_the_matrix_of_syc_needs_no_cirq_google():
    gate = cirq.FSimGate(np.pi / 2, np.pi / 6)
    source = cirq.Circuit(cirq.CZ(a, b))
    gateset = khk_cirq.KHKTargetGateset(gate, global_phase=True)
    for circuit in (
        khk_cirq.synthesize(source.unitary(), gate=gate),
        cirq.optimize_for_target_gateset(source, gateset=gateset),
    ):
        assert {op.gate for op in circuit.all_operations() if len(op.qubits) == 2} == {gate}
        np.testing.assert_allclose(circuit.unitary(), source.unitary(), atol=1e-12)


@pytest.mark.usefixtures("without_cirq_google")
@pytest.mark.parametrize("gate", [cirq.CZ, cirq.ISWAP])
def test_user_defined_device_needs_no_cirq_google(gate):
    routed = khk_cirq.route_circuit(cirq.Circuit(cirq.CZ(a, c)), LineDevice(gate), effort="fast")
    assert {op.gate for op in routed.circuit.all_operations() if len(op.qubits) == 2} == {gate}
    assert (routed.depth, routed.duration, routed.expected_fidelity) == (1, None, None)


@pytest.mark.usefixtures("without_cirq_google")
@pytest.mark.parametrize("keywords", [{"device": "willow_pink"}, {"gate": "syc"}])
def test_google_device_or_gate_names_the_missing_package(keywords):
    with pytest.raises(ImportError, match=r"\A.*Python 3\.14.*pip install cirq-google.*\Z"):
        khk_cirq.synthesize(cirq.unitary(cirq.CZ), **keywords)


@pytest.mark.usefixtures("without_cirq_google")
@pytest.mark.parametrize("flags", ["--device willow_pink", "--gate syc -o out.cirq.json"])
def test_command_line_names_the_missing_package_in_one_line(run, flags):
    status, _, stderr = run(f"compile cnot.csv {flags}")
    (line,) = stderr.splitlines()
    assert status != 0
    assert "Python 3.14" in line
    assert "pip install cirq-google" in line


@pytest.mark.usefixtures("without_cirq_google")
def test_circuit_with_measurement_is_routed_and_estimated():
    circuit = cirq.Circuit(cirq.CZ(QUBITS[0], QUBITS[2]), cirq.measure(*QUBITS, key="m"))
    routed = khk_cirq.route_circuit(circuit, LineDevice(cirq.CZ), effort="fast")
    assert (routed.depth, routed.duration, routed.expected_fidelity) == (1, None, None)
    assert khk_cirq.estimate(routed.circuit, LineDevice(cirq.CZ)) == (1, None, None)


@pytest.mark.usefixtures("without_cirq_google")
def test_calibration_gives_expected_fidelity_only_without_wait_gates():
    calibration = {(QUBITS[0], QUBITS[1]): 0.1, (QUBITS[1], QUBITS[2]): 0.01}
    options = {"device": LineDevice(cirq.CZ), "calibration": calibration, "effort": "fast"}
    circuit = cirq.Circuit(cirq.CNOT(*QUBITS[:2]))
    assert khk_cirq.route_circuit(circuit, **options).expected_fidelity == pytest.approx(0.99)
    circuit.append(cirq.wait(QUBITS[0], nanos=10**6))
    assert khk_cirq.route_circuit(circuit, **options).expected_fidelity is None


@pytest.mark.usefixtures("without_cirq_google")
def test_default_gate_is_iswap_on_an_iswap_device():
    device = LineDevice(cirq.ISWAP)
    circuit = khk_cirq.synthesize(cirq.unitary(cirq.CZ), device=device)
    device.validate_circuit(circuit)
    assert cirq.allclose_up_to_global_phase(circuit.unitary(), cirq.unitary(cirq.CZ))
    recompiled = khk_cirq.compile_circuit(circuit, device=device, effort="fast")
    assert sum(operation.gate == cirq.ISWAP for operation in recompiled.all_operations()) == 2


@pytest.mark.usefixtures("without_cirq_google")
def test_unsupported_gate_error_names_the_supported_gate():
    with pytest.raises(khk.InputError, match="lacks cz; it has iswap"):
        khk_cirq.synthesize(cirq.unitary(cirq.CZ), gate="cz", device=LineDevice(cirq.ISWAP))
