"""Native gates: any entangling gate, a gate for each pair, and their serialisation."""

import json
import pickle
from dataclasses import replace
from itertools import combinations

import cirq
import numpy as np
import pytest
import qiskit.qasm2
import qiskit.qasm3
from cirq.contrib.qasm_import import circuit_from_qasm
from qiskit.circuit.library import ECRGate
from qiskit.quantum_info import Operator
from scipy.linalg import expm

import khk_compile as khk
from khk_compile import passes
from khk_compile.gates import NAMED_GATES, monodromy
from khk_compile.ir import Isometry, iterate_gates
from khk_compile.linalg.kak import compute_kak
from khk_compile.synthesis.numerical.derivative import build_gradient_template, fit_differentiable
from tests.families import build_pauli_matrix
from tests.gates.weyl_points import sample_unitary_at
from tests.oracles import (
    CNOT,
    SWAP,
    TOFFOLI,
    build_line_coupling,
    compute_distance,
    compute_phase_free_distance,
    sample_haar_unitary,
    sample_hermitian,
    sample_local_unitary,
)

QUARTER_PI = np.pi / 4
SPECIAL_POINTS = QUARTER_PI * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 1], [1, 1, -1], [1, 1, 0]])
REFERENCE_MATRICES = {
    "cx": CNOT,
    "cz": cirq.unitary(cirq.CZ),
    "iswap": cirq.unitary(cirq.ISWAP),
    "ecr": Operator(ECRGate()).reverse_qargs().data,
}
GATES = {
    "iswap": "iswap",
    "ecr": "ecr",
    "rzz": "rzz",
    "ms": cirq.unitary(cirq.ms(QUARTER_PI)),
    "syc-like": cirq.unitary(cirq.FSimGate(np.pi / 2, np.pi / 9)),
    "fsim": cirq.unitary(cirq.FSimGate(0.8, 0.13)),
    "random": sample_haar_unitary(2, 41),
}
ILL_CONDITIONED_GATES = {
    "cs": cirq.unitary(cirq.CZ**0.5),
    "root-swap": cirq.unitary(cirq.SWAP**0.5),
    "near-cz": cirq.unitary(cirq.FSimGate(0.01, np.pi + 0.02)),
}
BY_PAIR = {(1, 0): "cx", (1, 2): sample_haar_unitary(2, 42), (3, 2): "rzz"}


def parametrize_gates(gates):
    return pytest.mark.parametrize("gate", gates.values(), ids=gates)


def compute_cirq_error(dag, u):
    """Return the distance from `dag` to `u`, simulated by Cirq with reference gate matrices."""
    wires = cirq.LineQubit.range(dag.num_qubits)
    operations = []
    for name, qubits, angles in iterate_gates(dag):
        if name == "rot":
            gates = [cirq.rz(angles[0]), cirq.ry(angles[1]), cirq.rz(angles[2])]
        elif name == "rzz":
            assert 0 <= angles[0] <= np.pi / 2
            gates = [cirq.MatrixGate(expm(-0.5j * angles[0] * build_pauli_matrix("ZZ")))]
        else:
            gates = [
                cirq.MatrixGate(REFERENCE_MATRICES[name] if isinstance(name, str) else name.matrix)
            ]
        operations += [gate.on(*(wires[qubit] for qubit in qubits)) for gate in gates]
    matrix = cirq.Circuit(operations).unitary(wires, wires)
    return compute_distance(np.exp(1j * dag.phase) * matrix, u)


def lower_matrices(matrices, gate, **options):
    """Return the circuit of each of the two-qubit `matrices`, from one call of `lower_pairs`."""
    blocks = [khk.Block((2 * k, 2 * k + 1), u) for k, u in enumerate(matrices)]
    dag = passes.lower_pairs(
        khk.FactorDAG(2 * len(blocks), blocks), khk.Options(gate=gate, **options)
    )
    circuits = [[] for _ in blocks]
    for factor in dag.factors:
        circuits[factor.qubits[0] // 2].append(
            replace(factor, qubits=[q % 2 for q in factor.qubits])
        )
    return [khk.FactorDAG(2, factors) for factors in circuits]


@parametrize_gates(GATES | ILL_CONDITIONED_GATES)
def test_blocks_are_accurate_on_and_near_weyl_chamber_faces(gate):
    rng = np.random.default_rng(0)
    points = [
        rng.dirichlet(np.ones(size)) @ np.array(vertices) + offset * rng.normal(size=3)
        for size in (1, 2, 3)
        for vertices in combinations(SPECIAL_POINTS, size)
        for offset in (0, 1e-11, 1e-7)
    ]
    matrices = [sample_unitary_at(point, rng) for point in points]
    for u, circuit in zip(matrices, lower_matrices(matrices, gate, atol=1e-13), strict=True):
        assert compute_phase_free_distance(circuit.unitary(), u) <= 1e-12


@parametrize_gates(GATES | ILL_CONDITIONED_GATES)
def test_product_of_k_gates_lowers_to_at_most_k_gates(gate):
    """Clifford layers put the product on the boundary of the polytope of k gates."""
    rng = np.random.default_rng(1)
    native = khk.NativeGate.of(gate)
    gate_matrix = sample_unitary_at(native.coordinates, rng) if native.has_angle else native.matrix
    cliffords = [cirq.unitary(g) for g in cirq.SingleQubitCliffordGate.all_single_qubit_cliffords]
    lengths = [1, 2, 2, 2, 3, 3] * 4
    products = []
    for trial, length in enumerate(lengths):
        product = gate_matrix
        for _ in range(length - 1):
            layer = np.kron(*(cliffords[k] for k in rng.integers(24, size=2)))
            product = (
                gate_matrix @ (layer if trial < 18 else sample_local_unitary(2, rng)) @ product
            )
        products.append(sample_local_unitary(2, rng) @ product)
    for length, u, circuit in zip(lengths, products, lower_matrices(products, gate), strict=True):
        assert circuit.two_qubit_count <= length
        assert compute_phase_free_distance(circuit.unitary(), u) <= 1e-12


@pytest.mark.parametrize("name", ["cz", "sqrt_iswap", "syc", "iswap"])
def test_polytopes_agree_with_closed_forms(name):
    gate = NAMED_GATES[name]
    rng = np.random.default_rng(2)
    points = compute_kak(np.array([sample_haar_unitary(2, rng) for _ in range(300)])).coordinates
    points = np.vstack([points, points * [1, 1, 0], points / 8, SPECIAL_POINTS])
    by_formula = gate.bound_errors(points)[:, 1:].T <= 1e-13
    polytopes = monodromy.build_polytopes(gate.coordinates)
    by_polytope = [
        monodromy.bound_distances(faces, points).min(axis=0) <= 1e-13 for faces in polytopes
    ]
    np.testing.assert_array_equal(by_polytope, by_formula)


@pytest.mark.parametrize(
    ("gate", "u", "expected_count"),
    [
        ("iswap", CNOT, 2),
        ("iswap", SWAP @ CNOT, 1),
        ("ecr", CNOT, 1),
        ("rzz", cirq.unitary(cirq.XX**0.1), 1),
        ("rzz", cirq.unitary(cirq.ISWAP**0.3), 2),
        (ILL_CONDITIONED_GATES["root-swap"], SWAP, 2),
        (ILL_CONDITIONED_GATES["cs"], SWAP, 6),
        (cirq.unitary(cirq.CZ**0.1), CNOT, 10),
        (cirq.unitary(cirq.CZ**0.099), CNOT, 11),
    ],
)
def test_gate_count_equals_known_minimum(gate, u, expected_count):
    dag = khk.synthesize(u, gate)
    assert dag.two_qubit_count == expected_count
    assert compute_cirq_error(dag, u) <= 1e-12


def test_solver_failure_adds_one_gate_and_keeps_accuracy():
    rng = np.random.default_rng(3)
    gate = sample_unitary_at(QUARTER_PI * np.array([0.5, 0, 0]) + [0, 1e-7, 3e-8], rng)
    u = sample_unitary_at(QUARTER_PI * np.array([0.33, 0.33, 0]), rng)
    assert khk.NativeGate(gate).count_applications(compute_kak(u[None]).coordinates[0]) == 2
    dag = khk.synthesize(u, gate)
    assert (dag.two_qubit_count, dag.report.failures) == (3, ())
    assert compute_cirq_error(dag, u) <= 1e-12


def test_loose_atol_saves_one_gate_without_closed_form():
    underrotated_gate = cirq.unitary(cirq.CZ**0.499)
    options = khk.Options(gate=underrotated_gate, atol=0.02)
    dag = passes.lower_pairs(khk.FactorDAG(2, [khk.Block((0, 1), CNOT)]), options)
    assert (khk.synthesize(CNOT, underrotated_gate).two_qubit_count, dag.two_qubit_count) == (3, 2)
    assert compute_cirq_error(dag, CNOT) <= dag.report.approximation <= 0.02


@pytest.mark.parametrize(
    ("name", "max_counts", "bounds"),
    [
        *((name, (14, 62), (14, 61)) for name in ("iswap", "ecr", "ms", "syc-like")),
        *((name, (12, 50), (11, 49)) for name in ("fsim", "rzz")),
        ("random", (12, 50), (9, 41)),
    ],
)
def test_random_unitary_on_line_is_fitted_near_lower_bound(name, max_counts, bounds):
    for n, max_count, bound in zip((3, 4), max_counts, bounds, strict=True):
        dag = khk.synthesize(sample_haar_unitary(n, 7), GATES[name], build_line_coupling(n))
        assert khk.lower_bound(n, GATES[name]) == bound <= dag.two_qubit_count <= max_count
        assert dag.report.route == f"{n}-qubit fits"
        assert compute_cirq_error(dag, sample_haar_unitary(n, 7)) < 1e-12


def test_five_qubits_are_fitted_directly_when_gate_has_no_closed_form():
    dag = khk.synthesize(sample_haar_unitary(5, 0), GATES["fsim"], build_line_coupling(5))
    assert (dag.report.route, dag.two_qubit_count) == ("5-qubit fits", 204)


def test_brickwork_is_shorter_than_estimate_for_nearly_symmetric_gate():
    gate = sample_haar_unitary(2, 13029)  # near the root of SWAP; the estimates are 14 and 62
    for n, max_count in ((3, 12), (4, 52)):
        dag = khk.synthesize(sample_haar_unitary(n, 0), gate, build_line_coupling(n))
        assert dag.two_qubit_count <= max_count
        assert compute_distance(dag.unitary(), sample_haar_unitary(n, 0)) < 1e-12


def test_brickwork_of_weak_gate_grows_until_it_fits():
    dag = khk.synthesize(sample_haar_unitary(3, 0), cirq.unitary(cirq.CZ**0.25))
    assert dag.report.route == "3-qubit fits"
    assert dag.two_qubit_count <= 34


@parametrize_gates({name: GATES[name] for name in ("ecr", "rzz", "fsim")} | {"by-pair": BY_PAIR})
def test_structure_and_fixed_layout_work_with_any_gate(gate):
    u = np.kron(TOFFOLI, sample_haar_unitary(1, 0))
    native = khk.NativeGate.of(gate)
    dag = khk.synthesize(u, gate, build_line_coupling(4), "fast")
    assert "structure" in dag.report.route
    assert dag.two_qubit_count <= 12 * max(2, native.cnot_cost)
    assert compute_cirq_error(dag, u) < 1e-11
    fixed_layout_dags = [
        khk.synthesize(v, gate, build_line_coupling(4), fixed_layout=True)
        for v in (u, sample_haar_unitary(4, 0))
    ]
    assert compute_cirq_error(fixed_layout_dags[0], u) < 1e-11
    assert len({tuple(step[:2] for step in iterate_gates(dag)) for dag in fixed_layout_dags}) == 1


def test_template_search_uses_free_angles():
    pairs = [khk.TwoQubitGate(pair, "rzz", [0.2]) for pair in ((0, 1), (1, 2), (0, 1), (1, 2))]
    result = passes.search_templates(khk.FactorDAG(3, pairs), khk.Options(gate="rzz"))
    assert result.two_qubit_count == 2
    assert compute_cirq_error(result, khk.FactorDAG(3, pairs).unitary()) < 1e-12


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_each_pair_uses_its_listed_gate_and_direction(effort):
    dag = khk.synthesize(sample_haar_unitary(4, 1), BY_PAIR, effort=effort)
    actual = {(qubits, name) for name, qubits, _ in iterate_gates(dag) if name != "rot"}
    assert actual == {(pair, khk.NativeGate.of(gate).key) for pair, gate in BY_PAIR.items()}
    assert compute_cirq_error(dag, sample_haar_unitary(4, 1)) < 1e-11


def test_directed_coupling_adds_no_two_qubit_gates():
    directed = khk.synthesize(TOFFOLI, {(1, 0): "cx", (1, 2): "cx"})
    assert (
        directed.two_qubit_count
        == khk.synthesize(TOFFOLI, "cx", build_line_coupling(3)).two_qubit_count
    )
    assert {f.qubits for f in directed.factors if len(f.qubits) == 2} == {(1, 0), (1, 2)}


def test_non_native_gates_are_bridged_and_converted():
    custom = khk.NativeGate(sample_haar_unitary(2, 5), "own")
    gates = [("ecr", []), ("rzz", [-2.5]), ("iswap", []), (custom, [])]
    dag = khk.FactorDAG(3, [khk.TwoQubitGate((2, 0), name, angles) for name, angles in gates])
    options = khk.Options(gate={(1, 0): "rzz", (2, 1): "ecr"})
    assert (
        compute_cirq_error(
            passes.lower_pairs(passes.bridge_gates(dag, options), options), dag.unitary()
        )
        < 1e-12
    )


def test_inverse_gates_are_detected_by_matrix_and_cancelled():
    custom = khk.NativeGate(sample_haar_unitary(2, 5))
    inverse = khk.NativeGate(sample_haar_unitary(2, 5).conj().T)
    ecr, reversed_ecr = (khk.TwoQubitGate(pair, "ecr") for pair in ((0, 1), (1, 0)))
    nested = [khk.TwoQubitGate((0, 1), custom), ecr, ecr, khk.TwoQubitGate((0, 1), inverse)]
    assert len(passes.cancel_inverse_pairs(khk.FactorDAG(2, nested))) == 0
    assert len(passes.cancel_inverse_pairs(khk.FactorDAG(2, [ecr, reversed_ecr]))) == 2


@parametrize_gates(
    {"rzz": "rzz", "cs": ILL_CONDITIONED_GATES["cs"], "by-pair": {(1, 0): GATES["random"]}}
)
def test_angle_derivative_predicts_perturbed_unitary(gate):
    u = sample_haar_unitary(2, 3)
    perturbation = 1e-6j * sample_hermitian(2, 0) @ sample_haar_unitary(2, 3)
    result, derivative = fit_differentiable(
        u, build_gradient_template(2, khk.Options(gate=gate).gate, None), 0
    )
    dag = result.to_dag()
    angle_steps = iter(np.einsum("apij,pij->a", derivative, [perturbation.real, perturbation.imag]))
    actual = np.eye(4)
    for (name, qubits, angles), factor in zip(iterate_gates(dag), dag.factors, strict=True):
        angles = [angle + next(angle_steps) for angle in angles]
        if name == "rot":
            z1, y, z2 = (
                expm(-0.5j * t * build_pauli_matrix(a)) for t, a in zip(angles, "ZYZ", strict=True)
            )
            factor = khk.Block(qubits, z2 @ y @ z1)
        actual = khk.FactorDAG(2, [factor]).apply(actual)
    assert (
        compute_distance(np.exp(1j * (dag.phase + next(angle_steps))) * actual, u + perturbation)
        < 1e-9
    )


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        ("cnot", "must be one of 'cx'"),
        (np.eye(3), r"shape \(3, 3\)"),
        (None, "a name, a NativeGate or a 4×4 matrix"),
        (2 * CNOT, "not unitary"),
        (np.full((4, 4), np.nan), "NaN"),
        (np.kron(sample_haar_unitary(1, 0), sample_haar_unitary(1, 1)), "does not entangle"),
        (SWAP, "does not entangle"),
        (cirq.unitary(cirq.CZ**1e-3), "too weak"),
        (cirq.unitary(cirq.SWAP**0.999), "too weak"),
        ({}, "at least one pair, got an empty mapping"),
        ({(0, 0): "cx"}, "pairs of qubits"),
        ({(0, 1): SWAP}, r"on the pair \(0, 1\): the gate does not entangle"),
    ],
)
def test_invalid_gate_raises_input_error(gate, message):
    with pytest.raises(khk.InputError, match=message):
        khk.synthesize(CNOT, gate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"gate_error": p}, r"in \[0, 1\)") for p in (1, -0.1, np.nan, True, "0.1", {(0, 1): 2})),
        ({"gate_error": "noise"}, "noise="),
        (
            {"gate_error": {(0, 1): 0.1}, "coupling": build_line_coupling(3)},
            r"no entry for the pair \(1, 2\)",
        ),
        (
            {"gate": {(0, 1): "cx"}, "coupling": build_line_coupling(3)},
            r"no entry for the pair \(1, 2\)",
        ),
    ],
)
def test_invalid_per_pair_option_raises_input_error(options, message):
    with pytest.raises(khk.InputError, match=message):
        khk.Options(**options)


def test_restricted_options_renumber_per_pair_settings():
    options = khk.Options(gate=BY_PAIR, gate_error={(0, 1): 0.1, (2, 1): 0.2, (2, 3): 0.3})
    restricted = pickle.loads(pickle.dumps(options.restrict_to([2, 3, 1])))
    assert sorted(restricted.coupling.edges) == [(0, 1), (0, 2)]
    assert (
        restricted.get_gate(0, 1).name,
        restricted.get_gate_error(1, 0),
        restricted.get_gate_error(2, 0),
    ) == (
        "rzz",
        0.3,
        0.2,
    )
    assert restricted.is_gate_allowed("rzz", 1, 0)
    assert not restricted.is_gate_allowed("rzz", 0, 1)
    assert hash(replace(options, seed=0)) == hash(options)


def test_native_gate_is_immutable_hashable_and_picklable():
    gate = khk.NativeGate(GATES["fsim"], "fsim")
    assert len({gate, pickle.loads(pickle.dumps(gate)), khk.NativeGate(GATES["fsim"], "fsim")}) == 1
    assert gate != khk.NativeGate(GATES["fsim"], "fsim", origin="another framework's")
    assert khk.Options(gate=CNOT).gate == khk.Options(gate=khk.NativeGate.of("cx")).gate == "cx"
    with pytest.raises(ValueError, match="read-only"):
        gate.matrix[0, 0] = 0
    with pytest.raises(khk.InputError, match="a gate's name"):
        khk.NativeGate(CNOT, "x a; y")


@pytest.fixture(scope="module")
def mixed_gate_dag():
    """Return a DAG with every named gate, and two custom gates that share a name."""
    custom = [khk.NativeGate(sample_haar_unitary(2, seed), "CX") for seed in (0, 1)]
    factors = []
    for index, gate in enumerate([*NAMED_GATES.values(), *custom, NAMED_GATES["rzz"]]):
        pair = (index % 3, (index + 2) % 3)
        factors += [khk.TwoQubitGate(pair, gate, [0.1 * index] * gate.has_angle)]
        factors += [khk.OneQubitGate(pair[:1], sample_haar_unitary(1, index)[:, 0])]
    return khk.FactorDAG(3, factors, 0.3)


def test_openqasm_export_preserves_unitary_of_every_gate(mixed_gate_dag):
    u, text = mixed_gate_dag.unitary(), mixed_gate_dag.to_qasm(2)
    circuit = qiskit.qasm3.loads(mixed_gate_dag.to_qasm())
    assert compute_distance(Operator(circuit).reverse_qargs().data, u) < 1e-12
    assert circuit.num_nonlocal_gates() == mixed_gate_dag.two_qubit_count
    matrices = [
        Operator(qiskit.qasm2.loads(text, strict=True)).reverse_qargs().data,
        Operator(qiskit.QuantumCircuit.from_qasm_str(text)).reverse_qargs().data,
        circuit_from_qasm(text).unitary(),
    ]
    assert max(compute_phase_free_distance(matrix, u) for matrix in matrices) < 1e-12


def test_repeated_circuit_unitary_equals_matrix_power(mixed_gate_dag):
    repeated = khk.FactorDAG(5, mixed_gate_dag.factors * 40, 40 * mixed_gate_dag.phase)
    assert (
        compute_distance(
            repeated.unitary(),
            np.kron(np.linalg.matrix_power(mixed_gate_dag.unitary(), 40), np.eye(4)),
        )
        < 1e-11
    )


def test_json_uses_version_1_when_it_can_represent_dag(mixed_gate_dag):
    state = khk.FactorDAG(1, [Isometry.from_columns([0], [[0.6], [0.8]])])
    dags = [khk.synthesize(CNOT, "syc"), khk.synthesize(CNOT, "ecr"), mixed_gate_dag, state]
    assert [json.loads(dag.to_json())["version"] for dag in dags] == [1, 2, 2, 2]
    assert [khk.FactorDAG.from_json(dag.to_json()) for dag in dags] == dags


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        ({"name": "own", "matrix": [1.0] * 32}, "not unitary"),
        ({"name": "own", "matrix": [1.0] * 3}, "3 numbers, not 32"),
        ({"matrix": (CNOT + 0j).view(float).ravel().tolist()}, 'lacks the field "name"'),
    ],
)
def test_invalid_gate_in_json_raises_input_error(gate, message):
    document = json.loads(khk.synthesize(CNOT).to_json()) | {"version": 2}
    document["stacks"][0]["traits"]["name"] = gate
    with pytest.raises(khk.InputError, match=message):
        khk.FactorDAG.from_json(json.dumps(document))


def test_drawings_label_gates_by_name(mixed_gate_dag):
    graph_labels = {
        text.get_text().split("\n")[0]
        for axes in mixed_gate_dag.draw("graph").axes
        for text in axes.texts
    }
    assert {"iSWAP", "ECR", "Rzz", "CX"} <= graph_labels
    circuit_labels = {text.get_text() for axes in mixed_gate_dag.draw().axes for text in axes.texts}
    assert {"iSWAP", "ECR", "#2", "Rzz", "Rot"} <= circuit_labels
