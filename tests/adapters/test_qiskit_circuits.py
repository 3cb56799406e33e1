"""Test `khk_qiskit.compile_circuit` and `evolve` through their public interface."""

import networkx as nx
import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, library
from qiskit.circuit.classical import expr
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    Operator,
    SparsePauliOp,
    Statevector,
    random_statevector,
    random_unitary,
)
from qiskit.synthesis import LieTrotter, SuzukiTrotter
from qiskit.transpiler import CouplingMap, InstructionProperties, Target
from qiskit.transpiler.passes import HLSConfig, UnrollForLoops
from qiskit_aer import AerSimulator

import khk_compile as khk
import khk_qiskit
from tests.adapters.test_qiskit import (
    build_unitary_circuit,
    list_multi_qubit_gates,
    transpile_with_plugin,
)
from tests.oracles import build_line_coupling, compute_distance
from tests.pauli_sums import build_chain_terms, compute_exact_evolution, sample_dense_terms

T, S = Parameter("t"), Parameter("s")


def build_backend(gate="cz", n=6):
    pairs = CouplingMap.from_line(n, bidirectional=gate == "cz")
    return GenericBackendV2(
        n, ["rz", "sx", "x", gate], coupling_map=pairs, control_flow=True, seed=0
    )


def assert_supported(circuit, target, nodes=None):
    for item in circuit.data:
        qubits = tuple(
            (nodes or range(circuit.num_qubits))[circuit.find_bit(q).index] for q in item.qubits
        )
        assert item.name in ("barrier", "store", "break_loop") or target.instruction_supported(
            item.name, qubits
        )
        for block in getattr(item.operation, "blocks", ()):
            assert_supported(block, target, qubits)


def compile_and_validate(circuit, device, **options):
    result = khk_qiskit.compile_circuit(circuit, device, effort="fast", **options)
    assert_supported(result, getattr(device, "target", device))
    return result


def compute_error(compiled, circuit):
    expected = np.kron(
        np.eye(2 ** (compiled.num_qubits - circuit.num_qubits)), Operator(circuit).data
    )
    return compute_distance(Operator.from_circuit(compiled).data, expected)


@pytest.mark.parametrize("gate", ["cz", "ecr", "cx"])
@pytest.mark.parametrize("initial_map", [None, [5, 0, 2, 3]])
def test_layout_recovers_operator_and_observables(gate, initial_map):
    circuit = random_circuit(4, 5, max_operands=3, seed=len(gate))
    circuit.append(library.UnitaryGate(random_unitary(4, seed=0)).control(), [3, 0, 1])
    compiled = compile_and_validate(circuit, build_backend(gate), initial_map=initial_map)
    assert compute_error(compiled, circuit) < 1e-10
    assert initial_map in (None, compiled.layout.initial_index_layout(filter_ancillas=True))
    observable = SparsePauliOp("XIZY")
    actual = Statevector(compiled).expectation_value(observable.apply_layout(compiled.layout))
    assert actual == pytest.approx(Statevector(circuit).expectation_value(observable))
    assert compiled.metadata["depth"] == compiled.depth(lambda item: len(item.qubits) == 2)
    assert compiled.metadata["duration"] == pytest.approx(
        compiled.estimate_duration(build_backend(gate).target)
    )
    assert 0 < compiled.metadata["expected_fidelity"] < 1


def build_rzz_target(bounds):
    target = Target(num_qubits=3)
    for gate in (library.RZGate(T), library.SXGate()):
        target.add_instruction(gate, {(q,): None for q in range(3)})
    target.add_instruction(
        library.RZZGate(T), dict.fromkeys(build_line_coupling(3), InstructionProperties()), **bounds
    )
    return target


@pytest.mark.parametrize(
    "device",
    [build_backend(), build_rzz_target({}), build_rzz_target({"angle_bounds": [(0, np.pi / 2)]})],
)
def test_parameters_are_preserved(device):
    circuit = QuantumCircuit(3, global_phase=T / 3)
    circuit.u(T, 2 * S + 1, 0.3, 0), circuit.rzz(T * S, 0, 2), circuit.cry(S.sin(), 1, 0)
    circuit.append(library.XXPlusYYGate(T, S), [2, 1]), circuit.crx(T, 0, 1, ctrl_state=0)
    circuit.rz(cancelled := Parameter("cancelled"), 1), circuit.rz(-cancelled, 1)
    compiled = compile_and_validate(circuit, device)
    assert list(compiled.parameters) == list(circuit.parameters)
    for values in ([0, 0, 0], [0.4, -2.2, 5.1]):
        assert (
            compute_error(compiled.assign_parameters(values), circuit.assign_parameters(values))
            < 1e-10
        )


def sample_counts(circuit):
    return AerSimulator().run(circuit, shots=20, seed_simulator=0).result().get_counts()


def test_measurements_and_control_flow_preserve_counts():
    circuit = QuantumCircuit(5, 5)
    circuit.x(0), circuit.cx(0, 4), circuit.cx(0, 2), circuit.cx(2, 4), circuit.measure(2, 0)
    with circuit.if_test(expr.lift(circuit.clbits[0])) as otherwise:
        circuit.ccx(0, 2, 3)
    with otherwise:
        circuit.x(1)
    with circuit.for_loop(range(3)):
        circuit.cx(3, 1), circuit.cx(0, 4), circuit.cx(4, 3), circuit.measure(1, 1)
        with circuit.if_test((circuit.clbits[1], 1)):
            circuit.break_loop()
        circuit.cx(1, 0)
    circuit.reset(2), circuit.barrier(), circuit.measure(range(5), range(5))
    assert sample_counts(compile_and_validate(circuit, build_backend())) == sample_counts(circuit)


def test_classical_variable_accesses_keep_their_order():
    circuit = QuantumCircuit(3, 1)
    circuit.h(2), circuit.measure(2, 0)
    with circuit.if_test(circuit.add_var("flag", expr.lift(circuit.clbits[0]))):
        circuit.cx(0, 1)
    names = [item.name for item in compile_and_validate(circuit, build_backend()).data]
    assert [name for name in names if name not in ("rz", "sx")] == ["measure", "store", "if_else"]


@pytest.mark.parametrize("method", ["prepare_state", "initialize"])
def test_state_preparation_is_compiled_as_state_with_from_zero(method):
    state = random_statevector(16, seed=0)
    circuit = QuantumCircuit(4)
    getattr(circuit, method)(state, [2, 0, 3, 1])
    compiled = khk_qiskit.compile_circuit(circuit, effort="fast", from_zero=True)
    assert compiled.count_ops()["cx"] <= 9
    assert "reset" not in compiled.count_ops()
    assert (
        compute_distance(Statevector(compiled).data[:, None], Statevector(circuit).data[:, None])
        < 1e-12
    )


def test_state_preparation_keeps_its_operator_without_from_zero():
    preparation = library.StatePreparation(random_statevector(4, seed=0))
    circuit = QuantumCircuit(3)
    circuit.append(preparation, [0, 1])
    circuit.ccx(0, 1, 2)
    circuit.append(preparation.inverse(), [0, 1])
    assert compute_error(khk_qiskit.compile_circuit(circuit, effort="fast"), circuit) < 1e-10


def test_initialize_keeps_its_resets_without_from_zero():
    state = random_statevector(16, seed=0)
    circuit = QuantumCircuit(4)
    circuit.initialize(state)
    compiled = khk_qiskit.compile_circuit(circuit, effort="fast")
    assert compiled.count_ops()["cx"] <= 9
    assert Statevector.from_label("1011").evolve(compiled) == state


@pytest.mark.parametrize(
    "name", ["measure", "reset", "barrier", "delay", "break_loop", "state_preparation", "cz"]
)
@pytest.mark.parametrize("convert", [QuantumCircuit.to_gate, QuantumCircuit.to_instruction])
def test_custom_gate_with_reserved_name_is_compiled_from_definition(name, convert):
    definition = QuantumCircuit(2, name=name)
    definition.h(0)
    definition.cx(0, 1)
    circuit = QuantumCircuit(3)
    circuit.append(convert(definition), [0, 2])
    expected = QuantumCircuit(3).compose(definition, [0, 2])
    assert compute_error(compile_and_validate(circuit, build_backend(n=3)), expected) < 1e-10


def test_loop_whose_parameter_cancels_can_be_unrolled():
    circuit = QuantumCircuit(2)
    with circuit.for_loop(range(2)) as outer, circuit.for_loop(range(3)) as inner:
        circuit.rz(inner, 0)
        circuit.cx(0, 1)
        circuit.rz(-inner, 0)
        circuit.ry(outer, 1)
    compiled = compile_and_validate(circuit, build_backend(n=2), placement="fixed")
    assert not compiled.parameters
    assert compute_error(UnrollForLoops()(compiled), UnrollForLoops()(circuit)) < 1e-10


def test_float32_angles_and_matrices_compile():
    angle = np.float32(0.3)
    matrix = random_unitary(4, seed=0).data.astype(np.complex64)
    circuit = QuantumCircuit(2, global_phase=angle)
    circuit.u(angle, angle, angle, 0)
    circuit.cry(angle, 0, 1)
    circuit.rzz(angle * T, 0, 1)
    circuit.append(library.UnitaryGate(matrix, check_input=False), [0, 1])
    compiled = khk_qiskit.compile_circuit(circuit, effort="fast")
    assert compute_error(compiled.assign_parameters([1]), circuit.assign_parameters([1])) < 1e-6
    assert compute_distance(Operator(khk_qiskit.synthesize(matrix)).data, matrix) < 1e-6
    evolution = khk_qiskit.evolve(SparsePauliOp("XZ"), angle)
    assert (
        compute_distance(Operator(evolution).data, compute_exact_evolution({"XZ": 1}, float(angle)))
        < 1e-12
    )


@pytest.mark.parametrize("coupling", [CouplingMap([(1, 0), (1, 2)]), nx.DiGraph([(1, 0), (1, 2)])])
def test_directed_coupling_is_followed(coupling):
    circuit = random_circuit(3, 4, max_operands=2, seed=0)
    compiled = khk_qiskit.compile_circuit(circuit, coupling=coupling, effort="fast")
    assert compute_error(compiled, circuit) < 1e-10
    results = [
        compiled,
        khk_qiskit.prepare(random_statevector(8, seed=0), coupling=coupling, effort="fast"),
        khk_qiskit.evolve(SparsePauliOp(["XIZ", "YZY"]), T, 1, coupling=coupling, effort="fast"),
        transpile_with_plugin(
            build_unitary_circuit(random_unitary(8, seed=0), range(3)),
            {"coupling": coupling, "effort": "fast"},
            basis_gates=["u", "cx"],
        ),
    ]
    for result in results:
        assert set(list_multi_qubit_gates(result)) == {("cx", 1, 0), ("cx", 1, 2)}
    with pytest.raises(khk.InputError, match=r"direction of the coupling, \(1, 0\)"):
        khk_qiskit.compile_circuit(circuit, gate={(0, 1): "cx", (1, 2): "cx"}, coupling=coupling)


def transpile_evolution(gate, options):
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    config = HLSConfig(PauliEvolution=[("khk", {"effort": "fast", **options})])
    return transpile(circuit, basis_gates=["u", "cx"], hls_config=config)


@pytest.mark.parametrize("synthesis", [None, LieTrotter(reps=2), SuzukiTrotter(2)])
def test_evolution_plugin_keeps_the_formula_of_the_gate(synthesis):
    operator = SparsePauliOp(["XXI", "IYY", "ZIZ", "IXI"], [0.3, 0.5, 0.7, 0.9])
    gate = library.PauliEvolutionGate(operator, 0.7, synthesis=synthesis)
    assert compute_error(transpile_evolution(gate, {"atol": None}), gate.definition) < 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [({"step": 3}, "'step'"), ({"steps": 3, "atoll": 1}, "'atoll'"), ({"order": 2}, "order=2")],
)
def test_evolution_plugin_rejects_unusable_option(options, message):
    with pytest.raises(khk.InputError, match=message):
        transpile_evolution(library.PauliEvolutionGate(SparsePauliOp(["XX", "ZI"])), options)


def test_evolution_gate_keeps_term_order_of_its_synthesis():
    operator = SparsePauliOp.from_list((sample_dense_terms(5, 15, seed=0) | {"IIIII": 0.3}).items())
    gate = library.PauliEvolutionGate(operator, 0.4, synthesis=SuzukiTrotter(2, 2))
    circuit = QuantumCircuit(5)
    circuit.append(gate, [3, 1, 0, 4, 2])
    compiled, reference = khk_qiskit.compile_circuit(circuit, effort="fast"), circuit.decompose()
    assert compute_error(compiled, reference) < 1e-11
    assert (
        compiled.count_ops()["cx"]
        < 0.6 * transpile(reference, basis_gates=["u", "cx"]).count_ops()["cx"]
    )


def test_evolve_and_evolution_plugin_match_exact_evolution():
    terms = build_chain_terms(4, ["ZZ"], "X") | {"IIII": 0.2}
    operator = SparsePauliOp.from_list(terms.items())
    circuit = QuantumCircuit(4)
    symbolic = khk_qiskit.evolve(operator, 2 * T, coupling=build_line_coupling(4), effort="fast")
    assert (
        compute_distance(
            Operator(symbolic.assign_parameters([0.6])).data, compute_exact_evolution(terms, 1.2)
        )
        < 1e-12
    )
    circuit.append(library.PauliEvolutionGate(operator, 1.2), range(4))
    config = HLSConfig(PauliEvolution=[("khk", {"atol": 1e-10})])
    compiled = transpile(circuit, basis_gates=["u", "cx"], hls_config=config, optimization_level=0)
    assert compute_distance(Operator(compiled).data, compute_exact_evolution(terms, 1.2)) < 1e-12


def test_wide_circuit_on_heavy_hex_matches_mps_simulation():
    n = 30
    rng = np.random.default_rng(0)
    circuit = QuantumCircuit(30)
    for qubit in range(n):
        circuit.ry(rng.uniform(0, 3), qubit)
    for qubit in range(n - 3):
        circuit.rzz(rng.uniform(0, 1), qubit, qubit + 1 + qubit % 3), circuit.rx(0.3, qubit)
    device = GenericBackendV2(
        57, ["rz", "sx", "x", "cz"], coupling_map=CouplingMap.from_heavy_hex(5), seed=0
    )
    compiled = compile_and_validate(circuit, device)
    values = []
    for program, layout in ((circuit, range(n)), (compiled, compiled.layout.final_index_layout())):
        for qubit in range(n - 1):
            program.save_expectation_value(
                SparsePauliOp("XZ"), [layout[qubit], layout[qubit + 1]], str(qubit)
            )
        data = (
            AerSimulator(method="matrix_product_state", enable_truncation=False)
            .run(program, shots=1)
            .result()
            .data()
        )
        values.append([data[str(qubit)] for qubit in range(n - 1)])
    np.testing.assert_allclose(*values, atol=1e-6)


def test_invalid_input_raises_input_error():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1), circuit.reset(0)
    for arguments, keywords, message in [
        ((circuit, build_rzz_target({})), {}, "cannot run reset"),
        ((QuantumCircuit(7), build_backend()), {}, "7 qubits, but the device has only 6"),
        ((circuit, build_backend()), {"gate": "cz"}, "not both"),
        ((circuit, build_backend()), {"initial_map": [1, 1]}, "two qubits on 1"),
        ((circuit, "ibm"), {}, "a Target or a backend"),
    ]:
        with pytest.raises(khk.InputError, match=message):
            khk_qiskit.compile_circuit(*arguments, **keywords)


def test_equal_bodies_are_compiled_once(monkeypatch):
    compiled_dags = []

    def record_compilation(dag, *arguments, **keywords):
        compiled_dags.append(dag)
        return khk.api.compile_dag(dag, *arguments, **keywords)

    monkeypatch.setattr("khk_qiskit.circuit_writer.compile_dag", record_compilation)
    circuit = QuantumCircuit(4, 4)
    for qubit, angle in enumerate([np.pi, np.pi, 0.0, np.pi]):
        with circuit.if_test((qubit, 0)):
            circuit.rx(angle, qubit)
    circuit.measure(range(4), range(4))
    assert sample_counts(compile_and_validate(circuit, build_backend(n=4))) == {"1011": 20}
    assert len(compiled_dags) == 2
