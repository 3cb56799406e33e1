"""The adapter's assumptions about the installed release of Qiskit."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Instruction, library
from qiskit.circuit.classical import expr, types
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, random_clifford
from qiskit.transpiler.passes import HLSConfig

import khk_qiskit
from khk_compile import InputError


def assert_same_matrix(actual, expected):
    np.testing.assert_allclose(
        Operator.from_circuit(actual).data, Operator(expected).data, atol=1e-10, rtol=0
    )


def test_each_standard_gate_compiles_for_a_backend():
    circuit = QuantumCircuit(4)
    for gate in library.get_standard_gate_name_mapping().values():
        if isinstance(gate, Gate):
            angles = 0.3 + np.arange(len(gate.params))
            circuit.append(gate.base_class(*angles), range(gate.num_qubits))
    circuit.append(random_clifford(2, seed=0), [3, 1])
    circuit.append(library.PauliProductRotationGate(Pauli("-XYZ"), 0.4), [2, 0, 1])
    circuit.append(library.SGate().power(3, annotated=True), [2])
    backend = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], seed=0)
    compiled = khk_qiskit.compile_circuit(circuit, backend, effort="fast")
    assert set(compiled.count_ops()) <= set(backend.operation_names)
    assert_same_matrix(compiled, circuit)


def test_unitary_plugin_is_exact_at_the_default_level():
    circuit = QuantumCircuit(3)
    circuit.unitary(np.diag(np.exp(8e-6j * np.random.default_rng(0).normal(size=8))), range(3))
    compiled = transpile(
        circuit,
        basis_gates=["rz", "sx", "cx"],
        unitary_synthesis_method="khk",
        unitary_synthesis_plugin_config={"effort": "fast"},
    )
    assert_same_matrix(compiled, circuit)


def test_evolution_plugin_accepts_the_keywords_of_the_transpiler():
    gate = library.PauliEvolutionGate(SparsePauliOp(["XX", "ZI"]), 0.7)
    circuit = QuantumCircuit(2)
    circuit.append(gate, [0, 1])
    config = HLSConfig(PauliEvolution=[("khk", {"effort": "fast"})])
    compiled = transpile(circuit, basis_gates=["u", "cx"], hls_config=config)
    assert_same_matrix(compiled, gate.definition)


@pytest.mark.parametrize("operation", [Instruction("future", 1, 0, []), Gate("future", 1, [])])
def test_unknown_instruction_raises_error_that_names_it(operation):
    circuit = QuantumCircuit(1)
    circuit.append(operation, [0])
    with pytest.raises(InputError, match="future"):
        khk_qiskit.compile_circuit(circuit, effort="fast")


def test_unknown_directive_and_classical_constructs_keep_their_order():
    class Marker(Instruction):
        _directive = True

    circuit = QuantumCircuit(1, 1)
    stretch = circuit.add_stretch("gap")
    count = circuit.add_var("count", expr.lift(1, types.Uint(8)))
    circuit.x(0)
    circuit.append(Marker("marker", 1, 0, []), [0])
    circuit.x(0)
    circuit.delay(stretch, 0)
    with circuit.box():
        circuit.x(0)
    circuit.measure(0, 0)
    circuit.store(count, expr.cast(circuit.cregs[0], types.Uint(8)))
    with circuit.switch(count) as case, case(1):
        circuit.x(0)
    compiled = khk_qiskit.compile_circuit(circuit, coupling=[(0, 1)], effort="fast")
    expected = ["u" if item.name == "x" else item.name for item in circuit.data]
    assert [item.name for item in compiled.data] == expected
