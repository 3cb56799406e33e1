"""Test the Qiskit adapter and plug-in against Qiskit's `Operator`, including the phase."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, library
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, Statevector
from qiskit.transpiler import CouplingMap, Target
from qiskit.transpiler.passes import HLSConfig, UnitarySynthesis, UnrollForLoops

import khk_compile as khk
from khk_qiskit import prepare, synthesize, to_circuit
from tests.oracles import GATE_NAMES, build_line_coupling, compute_distance, sample_haar_unitary


def build_unitary_circuit(u, qubits, num_qubits=None):
    circuit = QuantumCircuit(num_qubits or len(qubits))
    circuit.unitary(u, qubits)
    return circuit


def compute_error(circuit, expected):
    return compute_distance(Operator.from_circuit(circuit).data, Operator(expected).data)


def list_multi_qubit_gates(circuit):
    """Return the name and the qubit indices of each multi-qubit gate of `circuit`."""
    items = (item for item in circuit.data if len(item.qubits) > 1 and not item.is_directive())
    return [(item.name, *(circuit.find_bit(q).index for q in item.qubits)) for item in items]


def transpile_with_plugin(circuit, config=None, **arguments):
    plugin = {"unitary_synthesis_method": "khk", "unitary_synthesis_plugin_config": config}
    return transpile(circuit, seed_transpiler=0, **plugin, **arguments)


@pytest.mark.parametrize("gate", [*GATE_NAMES, "iswap", "ecr", "rzz", sample_haar_unitary(2, 1)])
def test_to_circuit_preserves_dag_matrix(gate):
    assert (
        compute_error(
            to_circuit(khk.synthesize(sample_haar_unitary(3, 0), gate, effort="fast")),
            sample_haar_unitary(3, 0),
        )
        < 1e-11
    )


def test_to_circuit_lowers_cartan_factors():
    assert (
        compute_error(
            to_circuit(khk.decompose(sample_haar_unitary(3, 0))), sample_haar_unitary(3, 0)
        )
        < 1e-12
    )


@pytest.mark.parametrize(
    "gate",
    [library.ECRGate(), library.CHGate(), library.RZXGate(0.9), library.XXPlusYYGate(1.1, 0.3)],
)
def test_synthesize_emits_given_gate_object(gate):
    circuit = synthesize(Operator(sample_haar_unitary(2, 0)), gate)
    assert all(item.operation == gate for item in circuit.data if len(item.qubits) > 1)
    assert compute_error(circuit, sample_haar_unitary(2, 0)) < 1e-11


def test_gate_matrix_is_read_in_qiskit_qubit_order():
    circuit = synthesize(sample_haar_unitary(2, 0), {(1, 0): sample_haar_unitary(2, 1)})
    assert set(list_multi_qubit_gates(circuit)) == {("unitary", 1, 0)}
    assert all(
        compute_distance(item.matrix, sample_haar_unitary(2, 1)) < 1e-14
        for item in circuit.data
        if item.name != "u"
    )
    assert compute_error(circuit, sample_haar_unitary(2, 0)) < 1e-11


def test_options_use_qiskit_qubit_indices():
    star = synthesize(sample_haar_unitary(3, 0), coupling=CouplingMap([(1, 0), (0, 2)]))
    mixed = synthesize(
        sample_haar_unitary(3, 0), {(0, 1): "cz", (2, 0): library.RZZGate(Parameter("t"))}
    )
    assert set(list_multi_qubit_gates(star)) == {("cx", 1, 0), ("cx", 0, 2)}
    assert set(list_multi_qubit_gates(mixed)) == {("cz", 0, 1), ("rzz", 2, 0)}
    assert len(list_multi_qubit_gates(star)) == 14
    assert (
        max(
            compute_error(star, sample_haar_unitary(3, 0)),
            compute_error(mixed, sample_haar_unitary(3, 0)),
        )
        < 1e-11
    )


def test_prepare_compiles_states_and_isometries():
    state = prepare(Statevector(sample_haar_unitary(4, 0)[0]), "cz", build_line_coupling(4))
    assert compute_distance(Statevector(state).data, sample_haar_unitary(4, 0)[0]) < 1e-11
    assert state.count_ops()["cz"] <= 8
    columns = sample_haar_unitary(3, 0)[:, :2]
    assert compute_distance(Operator(prepare(columns, effort="fast")).data[:, :2], columns) < 1e-11


@pytest.mark.parametrize("level", [0, 1, 2, 3])
def test_transpile_uses_62_cnots_for_four_qubit_unitary(level):
    source = build_unitary_circuit(sample_haar_unitary(4, 0), [2, 0, 3, 1])
    circuit = transpile_with_plugin(source, basis_gates=["u", "cx"], optimization_level=level)
    assert circuit.count_ops()["cx"] == 62
    assert compute_error(circuit, source) < 1e-10


def test_plugin_config_sets_synthesis_options():
    source = build_unitary_circuit(sample_haar_unitary(3, 0), [3, 0, 1], 4)
    basis = ["u", "cx"]
    assert (
        transpile_with_plugin(source, {"effort": "fast"}, basis_gates=basis).count_ops()["cx"] == 19
    )
    coupled = transpile_with_plugin(
        source, {"coupling": [(3, 1), (1, 0), (0, 2)]}, basis_gates=basis
    )
    assert {frozenset(gate[1:]) for gate in list_multi_qubit_gates(coupled)} == {
        frozenset(p) for p in [(3, 1), (1, 0)]
    }
    assert compute_error(coupled, source) < 1e-10
    weak_rzz = build_unitary_circuit(library.RZZGate(0.02).to_matrix(), [0, 1])
    for errors in (0.05, {(1, 0): 0.05}):
        assert not list_multi_qubit_gates(
            transpile_with_plugin(weak_rzz, {"gate_error": errors}, basis_gates=basis)
        )


def test_directed_coupling_in_config_refers_to_circuit_qubits():
    source = build_unitary_circuit(sample_haar_unitary(3, 0), [3, 0, 1], 4)
    config = {"coupling": CouplingMap([(3, 1), (0, 1), (0, 2)]), "effort": "fast"}
    compiled = UnitarySynthesis(["u", "cx"], method="khk", plugin_config=config)(source)
    assert set(list_multi_qubit_gates(compiled)) == {("cx", 3, 1), ("cx", 0, 1)}
    assert compute_error(compiled, source) < 1e-10


def test_plugin_follows_directed_coupling_map_without_target():
    source = build_unitary_circuit(sample_haar_unitary(3, 0), range(3))
    synthesis = UnitarySynthesis(
        ["u", "cx"],
        coupling_map=CouplingMap([(1, 0), (1, 2)]),
        method="khk",
        plugin_config={"effort": "fast"},
    )
    compiled = synthesis(source)
    assert set(list_multi_qubit_gates(compiled)) == {("cx", 1, 0), ("cx", 1, 2)}
    assert compute_error(compiled, source) < 1e-10


def test_plugin_runs_custom_pipeline():
    def corrupt_phase(dag, options):
        return dag.with_phase(dag.phase + 1)

    pipeline = khk.Pipeline(lowering=[*khk.Pipeline().lowering, corrupt_phase])
    with pytest.raises(khk.AccuracyError):
        transpile_with_plugin(
            build_unitary_circuit(sample_haar_unitary(2, 0), [0, 1]),
            {"pipeline": pipeline},
            basis_gates=["u", "cx"],
        )


@pytest.mark.parametrize(
    ("basis", "max_count"),
    [
        (["rz", "sx", "cz"], 14),
        (["rz", "sx", "x", "ecr"], 14),
        (["rx", "ry", "iswap"], 14),
        (["r", "rxx"], 12),
        (["u", "rzz", "swap", "cz"], 12),
        (["u", "xx_plus_yy"], 12),
        (["u", "crx"], 14),
    ],
)
def test_standalone_pass_emits_only_basis_gates(basis, max_count):
    source = build_unitary_circuit(sample_haar_unitary(3, 0), [0, 1, 2])
    circuit = UnitarySynthesis(basis, method="khk")(source)
    assert set(circuit.count_ops()) <= set(basis)
    assert len(list_multi_qubit_gates(circuit)) <= max_count
    assert compute_error(circuit, source) < 1e-10


@pytest.mark.parametrize("qubits", [[0, 1, 2, 3], [4, 0, 2, 1]])
@pytest.mark.parametrize("gate", ["cx", "ecr"])
def test_plugin_needs_no_swap_on_directed_line(qubits, gate):
    source = build_unitary_circuit(sample_haar_unitary(4, 0), qubits, 5)
    backend = GenericBackendV2(
        5, ["rz", "sx", "x", gate], coupling_map=[list(p) for p in build_line_coupling(5)], seed=0
    )
    circuit = transpile_with_plugin(source, backend=backend)
    assert {item[1:] for item in list_multi_qubit_gates(circuit)} <= set(build_line_coupling(5))
    assert circuit.count_ops()[gate] == 62
    assert compute_error(circuit, source) < 1e-9


def test_plugin_needs_no_swap_on_star_coupling():
    source = build_unitary_circuit(sample_haar_unitary(4, 0), [1, 2, 3, 4], 5)
    star = [[0, leaf] for leaf in range(1, 5)]
    circuit = transpile_with_plugin(source, basis_gates=["u", "cz"], coupling_map=star)
    assert circuit.count_ops()["cz"] == 62
    assert compute_error(circuit, source) < 1e-9


def test_plugin_uses_per_pair_gates_of_target():
    target = Target(num_qubits=3)
    target.add_instruction(library.UGate(*map(Parameter, "abc")), {(q,): None for q in range(3)})
    target.add_instruction(library.ECRGate(), {(1, 0): None})
    target.add_instruction(library.RXXGate(np.pi / 2), {(1, 2): None})
    source = build_unitary_circuit(sample_haar_unitary(3, 0), [2, 0, 1])
    circuit = UnitarySynthesis(target=target, method="khk")(source)
    assert set(list_multi_qubit_gates(circuit)) == {("ecr", 1, 0), ("rxx", 1, 2)}
    assert all(item.params == [np.pi / 2] for item in circuit.data if item.name == "rxx")
    assert len(list_multi_qubit_gates(circuit)) == 14
    assert compute_error(circuit, source) < 1e-10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: synthesize(np.eye(4), library.SwapGate()), "does not entangle"),
        (lambda: synthesize(np.eye(4), library.CCXGate()), "two qubits"),
        (lambda: synthesize(np.eye(4), library.CRXGate(Parameter("t"))), "its angles"),
        (lambda: synthesize(library.RXGate(Parameter("t"))), "has no matrix"),
        (lambda: synthesize(np.eye(8), coupling=[(0, 1)]), "qubits 0 and 2"),
        (lambda: prepare([1, 1]), "normalize"),
        (lambda: to_circuit(np.eye(2)), "FactorDAG"),
        (
            lambda: transpile_with_plugin(
                build_unitary_circuit(np.eye(8), [0, 1, 2]), {"efort": 1}, basis_gates=["u", "cx"]
            ),
            "unknown option",
        ),
    ],
)
def test_invalid_input_raises_input_error(call, message):
    with pytest.raises(khk.InputError, match=message):
        call()


def build_repeated_circuit(gate, nesting, count=12):
    """Return `count` uses of `gate`: one by one, in a loop, or by repeating a definition."""
    body = QuantumCircuit(2)
    body.append(gate, [0, 1])
    circuit = QuantumCircuit(2)
    if nesting == "loop":
        circuit.for_loop(range(count), None, body, [0, 1], [])
    elif nesting == "power":
        circuit.append(body.to_gate().power(count, annotated=True), [0, 1])
    else:
        for _ in range(count):
            circuit.append(gate, [0, 1])
            circuit.barrier()
    return circuit


@pytest.mark.parametrize(
    ("plugin", "nesting"),
    [("unitary", None), ("unitary", "loop"), *(("evolution", n) for n in (None, "loop", "power"))],
)
def test_gate_error_limit_applies_to_entire_circuit(plugin, nesting):
    config = {"gate_error": 0.01, "effort": "fast"}

    def transpile_repeated_rzz(angle):
        gate = library.PauliEvolutionGate(Pauli("ZZ"), angle / 2)
        if plugin == "unitary":
            gate = library.UnitaryGate(library.RZZGate(angle).to_matrix())
        result = transpile_with_plugin(
            build_repeated_circuit(gate, nesting),
            config,
            hls_config=HLSConfig(PauliEvolution=[("khk", config)]),
            basis_gates=["u", "cx", "for_loop"],
            optimization_level=1,
        )
        return UnrollForLoops()(result)

    # One RZZ of this angle may be dropped, and twelve may not.
    actual = Operator(transpile_repeated_rzz(0.2)).data
    assert abs(np.vdot(actual, library.RZZGate(2.4).to_matrix()) / 4) ** 2 >= 0.99**24
    assert nesting is not None or "cx" not in transpile_repeated_rzz(0.01).count_ops()
