"""`compile_circuit`, `KHKTargetGateset` and `route_circuit` on whole Cirq circuits."""

import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from cirq.circuits.qasm_output import QasmUGate

import khk_cirq
import khk_compile as khk
from khk_cirq.matrices import INVOLUTIONS
from khk_compile.driver import whole_circuits
from tests import circuits
from tests.adapters.cirq_helpers import compile_with_gateset, compute_source_unitary
from tests.circuits import count_two_qubit_gates
from tests.oracles import compute_distance, compute_phase_free_distance, sample_haar_unitary

a, b, c, d = QUBITS = cirq.LineQubit.range(4)
T = sympy.Symbol("t")
STANDARD_CIRCUITS = {
    "fourier": circuits.build_qft_circuit(5),
    "fourier gate": cirq.Circuit(cirq.qft(*cirq.LineQubit.range(5))),
    "adder": circuits.build_adder_circuit(2),
    "grover": circuits.build_grover_circuit(4, 2),
    "trotter": circuits.build_heisenberg_circuit(5, 3),
    "volume": circuits.build_quantum_volume_circuit(5, 0),
}


parametrize_transform = pytest.mark.parametrize(
    "transform", [khk_cirq.compile_circuit, compile_with_gateset]
)


def compute_final_density_matrix(circuit):
    """Return the density matrix after `circuit`, averaged over the measurement outcomes."""
    qubits = sorted(circuit.all_qubits())
    state = sample_haar_unitary(len(qubits), 9)[:, 0]
    unrolled = cirq.unroll_circuit_op(circuit, deep=True, tags_to_check=None)
    mixed = cirq.dephase_measurements(cirq.defer_measurements(unrolled))
    ancillas = sorted(mixed.all_qubits() - set(qubits))
    state = np.kron(state, np.eye(2 ** len(ancillas))[0])
    simulator = cirq.DensityMatrixSimulator(dtype=np.complex128)
    rho = simulator.simulate(mixed, qubit_order=qubits + ancillas, initial_state=state)
    tensor = rho.final_density_matrix.reshape(
        2 ** len(qubits), 2 ** len(ancillas), 2 ** len(qubits), -1
    )
    return np.einsum("iaja->ij", tensor)


@pytest.mark.parametrize("name", STANDARD_CIRCUITS)
@pytest.mark.slow
def test_standard_circuits_are_exact_and_no_longer_than_with_cirq(name):
    circuit = STANDARD_CIRCUITS[name]
    original = circuit.copy()
    actual = khk_cirq.compile_circuit(circuit)
    reference = cirq.optimize_for_target_gateset(circuit, gateset=cirq.SqrtIswapTargetGateset())
    assert khk_cirq.KHKTargetGateset().validate(actual)
    assert compute_distance(actual.unitary(), circuit.unitary()) < 1e-10
    assert count_two_qubit_gates(actual) <= count_two_qubit_gates(reference)
    assert circuit == original


@parametrize_transform
@pytest.mark.parametrize(("n", "expected_count"), [(3, 12), (4, 50), (5, 286)])
def test_matrix_gate_is_compiled_from_its_matrix(transform, n, expected_count):
    circuit = transform(
        cirq.Circuit(cirq.MatrixGate(sample_haar_unitary(n, 0)).on(*cirq.LineQubit.range(n)))
    )
    assert count_two_qubit_gates(circuit) == expected_count
    assert compute_distance(circuit.unitary(), sample_haar_unitary(n, 0)) < 1e-10


def test_closed_form_matrices_match_cirq():
    gates = [QasmUGate(0.3, 1.7, -0.4), cirq.X, cirq.Y, cirq.Z, cirq.rx(7), cirq.ry(1), cirq.rz(2)]
    gate_types = INVOLUTIONS.keys() - set(map(type, gates))
    gates += [gate_type(exponent=1.3, global_shift=0.2) for gate_type in gate_types]
    gates.append(cirq.PhasedXZGate(x_exponent=1.3, z_exponent=-0.4, axis_phase_exponent=2.7))
    for gate in gates:
        source = cirq.Circuit(gate.on(*QUBITS[: gate.num_qubits()][::-1]))
        compiled = khk_cirq.compile_circuit(source, gate="cz", effort="fast")
        assert compute_distance(compiled.unitary(), source.unitary()) < 1e-13, gate


@pytest.mark.parametrize(
    "gate",
    [
        cirq.QuantumFourierTransformGate(8),
        cirq.PhaseGradientGate(num_qubits=3, exponent=0.3).controlled(control_values=[0]),
        cirq.PhaseGradientGate(num_qubits=2, exponent=-1.7).controlled(2),
    ],
    ids=["qft", "gradient", "two controls"],
)
def test_fourier_gates_keep_their_matrix_and_phase(gate):
    source = cirq.Circuit(gate.on(*cirq.LineQubit.range(gate.num_qubits())))
    compiled = khk_cirq.compile_circuit(source, gate="cz", effort="fast", time_limit=0)
    assert compute_distance(compiled.unitary(), source.unitary()) < 1e-12


def test_three_qubit_block_is_resynthesized_only_if_long():
    def build_layers(layer_count):
        return cirq.Circuit(
            cirq.MatrixGate(sample_haar_unitary(2, k)).on(*QUBITS[k % 2 : k % 2 + 2])
            for k in range(layer_count)
        )

    assert count_two_qubit_gates(khk_cirq.compile_circuit(build_layers(12), gate="cz")) == 14
    assert (
        count_two_qubit_gates(khk_cirq.compile_circuit(build_layers(3), gate="cz", effort="fast"))
        == 9
    )


def test_repeated_matrix_is_compiled_once(monkeypatch):
    calls = []
    original = whole_circuits.run_strategy
    monkeypatch.setattr(
        whole_circuits, "run_strategy", lambda *args: calls.append(1) or original(*args)
    )
    qubits, gate = cirq.LineQubit.range(60), cirq.MatrixGate(sample_haar_unitary(3, 0))
    circuit = cirq.Circuit(
        [cirq.rx(k).on(qubits[k]), gate.on(*qubits[k : k + 3])] for k in range(0, 60, 3)
    )
    assert count_two_qubit_gates(khk_cirq.compile_circuit(circuit)) == 20 * 12
    assert len(calls) == 1


@parametrize_transform
@pytest.mark.parametrize("deep", [False, True])
def test_non_unitary_and_ignored_operations_keep_their_order(transform, deep):
    inner = cirq.FrozenCircuit(cirq.CNOT(a, b), cirq.T(b), cirq.measure(a, key="inner"))
    retained = [cirq.depolarize(0.1).on(b), cirq.SWAP(a, c).with_tags("raw"), cirq.rx(T).on(a)]
    circuit = cirq.Circuit(
        [cirq.H(a), cirq.CNOT(a, b), retained[0], cirq.CNOT(a, b), retained[1], retained[2]],
        [cirq.ISWAP(c, d) ** T, cirq.CZ(a, d) ** (2 * T), cirq.measure(c, key="m"), cirq.H(c)],
        cirq.CNOT(d, b).with_classical_controls("m"),
        cirq.CircuitOperation(cirq.FrozenCircuit(cirq.CNOT(b, a), cirq.H(a)), repetitions=3),
        cirq.CircuitOperation(inner).with_qubit_mapping({a: d, b: a}),
        [cirq.reset(b), cirq.CNOT(a, b), cirq.measure(a, b, key="end")],
    )
    context = cirq.TransformerContext(tags_to_ignore=("raw",), deep=deep)
    result = transform(circuit, context=context, effort="fast")
    # The gateset merges symbolic gates.
    unchanged = retained[:2] if transform is compile_with_gateset else retained
    assert all(op in list(result.all_operations()) for op in unchanged)
    assert result.all_measurement_key_names() == circuit.all_measurement_key_names()
    outputs = [
        compute_final_density_matrix(cirq.resolve_parameters(x, {T: 0.3}))
        for x in (result, circuit)
    ]
    assert compute_distance(*outputs) < 1e-10
    unrolled = cirq.unroll_circuit_op(result, deep=True, tags_to_check=None)
    assert cirq.CNOT not in [op.gate for op in unrolled.all_operations()]


def test_gateset_decomposes_symbolic_gates_and_preserves_phase():
    circuit = cirq.Circuit(cirq.CZPowGate(exponent=T, global_shift=0.3)(a, b), cirq.ZZ(a, b) ** T)
    result = compile_with_gateset(circuit, gate="cz")
    assert {op.gate for op in result.all_operations() if len(op.qubits) == 2} == {cirq.CZ}
    assert (
        compute_distance(
            *(cirq.resolve_parameters(x, {T: 0.7}).unitary() for x in (result, circuit))
        )
        < 1e-12
    )


def test_loose_atol_bounds_error_of_full_circuit():
    circuit = cirq.Circuit(
        [cirq.CZ(a, b) ** 1e-3, cirq.CZ(b, c) ** 1e-3, cirq.wait(b, nanos=1)] * 10
    )
    for atol, expected_count in [(7e-4, 40), (1e-3, 38), (0.1, 0)]:
        result = khk_cirq.compile_circuit(circuit, atol=atol)
        assert count_two_qubit_gates(result) == expected_count
        assert compute_distance(result.unitary(), circuit.unitary()) <= atol


def test_wide_gate_with_long_decomposition_is_compiled_from_its_matrix():
    circuit = cirq.Circuit(cirq.X.controlled(7).on(*cirq.LineQubit.range(8)))
    assert count_two_qubit_gates(khk_cirq.compile_circuit(circuit, gate="cz", effort="fast")) <= 254


def test_compile_circuit_accepts_positional_arguments_and_logs(capsys):
    context = cirq.TransformerContext(logger=cirq.TransformerLogger())
    assert (
        count_two_qubit_gates(
            khk_cirq.compile_circuit(cirq.Circuit(cirq.CNOT(a, b)), context, "cz")
        )
        == 1
    )
    context.logger.show()
    assert "compile_circuit" in capsys.readouterr().out


def test_compile_circuit_handles_empty_frozen_qutrit_and_invalid_inputs():
    assert khk_cirq.compile_circuit(cirq.Circuit()) == cirq.Circuit()
    assert khk_cirq.compile_circuit(cirq.FrozenCircuit(cirq.X(a), cirq.X(a))).all_qubits() == {a}
    qutrit = cirq.XPowGate(dimension=3).on(cirq.LineQid(9, 3))
    circuit = cirq.Circuit(qutrit, cirq.CNOT(a, b), cirq.global_phase_operation(1j))
    assert compute_distance(khk_cirq.compile_circuit(circuit).unitary(), circuit.unitary()) < 1e-12
    with pytest.raises(khk.InputError, match=r"cirq\.Circuit"):
        khk_cirq.compile_circuit(np.eye(2))


def test_coupling_is_honoured_without_device():
    circuit = cirq.Circuit(cirq.CNOT(a, d), cirq.TOFFOLI(d, a, b), cirq.H(c))
    result = khk_cirq.compile_circuit(circuit, coupling=[(a, b), (b, c), (c, d)], effort="fast")
    assert all(
        abs(op.qubits[0].x - op.qubits[1].x) == 1
        for op in result.all_operations()
        if len(op.qubits) == 2
    )
    assert compute_distance(result.unitary(), circuit.unitary()) < 1e-10


def test_circuit_on_device_qubits_keeps_its_layout():
    qubits = [cirq.GridQubit(5, 2), cirq.GridQubit(5, 4), cirq.GridQubit(6, 4)]
    gates = cirq.Circuit(
        cirq.MatrixGate(sample_haar_unitary(3, 0)).on(*qubits), cirq.CZ(*qubits[:2]) ** T
    )
    result = khk_cirq.compile_circuit(gates + cirq.measure(*qubits), device=cirq_google.Sycamore)
    cirq_google.Sycamore.validate_circuit(result)
    assert result[-1] == cirq.Moment(cirq.measure(*qubits))
    order = sorted(result.all_qubits())
    actual, expected = (
        cirq.resolve_parameters(x, {T: 0.4}).unitary(order, order) for x in (result, gates)
    )
    assert compute_phase_free_distance(actual, expected) < 1e-10
    with pytest.raises(khk.InputError, match="not on the device"):
        khk_cirq.compile_circuit(cirq.Circuit(cirq.X(cirq.GridQubit(40, 40))), device="weber")


@pytest.mark.parametrize("name", ["fourier", "adder", "grover"])
@pytest.mark.parametrize("device", ["rainbow", "willow_pink"])
def test_routed_circuit_matches_source_under_its_qubit_maps(name, device):
    circuit = STANDARD_CIRCUITS[name]
    routed, initial, final = khk_cirq.route_circuit(circuit, device, effort="fast")
    cirq_google.engine.create_device_from_processor_id(device).validate_circuit(routed)
    matrix = compute_source_unitary(routed, initial, final)
    assert compute_phase_free_distance(matrix, circuit.unitary()) < 1e-10


def test_mapping_to_device_preserves_measurement_results():
    q = cirq.LineQubit.range(14)
    circuit = cirq.Circuit(
        [cirq.X(q[0]), cirq.X(q[13]), cirq.TOFFOLI(q[0], q[13], q[6])],
        [cirq.CNOT(q[6], q[k]) for k in (1, 3, 8, 11)],
        [cirq.measure(q[3], key="middle"), cirq.CNOT(q[3], q[9]), cirq.measure(*q, key="all")],
    )
    with pytest.warns(khk_cirq.QubitMapWarning, match=r"q\(13\) -> q\("):
        result = khk_cirq.compile_circuit(circuit, device=cirq_google.Sycamore, effort="fast")
    cirq_google.Sycamore.validate_circuit(result)
    simulator = cirq.Simulator(seed=0)
    assert simulator.run(result, repetitions=2) == simulator.run(circuit, repetitions=2)
