"""Parameters in the IR: compiling once, binding, and the formats."""

import json

import networkx as nx
import numpy as np
import pytest
from qiskit import qasm3
from qiskit.quantum_info import Operator

import khk_compile as khk
from khk_compile.api import compile_dag
from khk_compile.ir import Evolution, PauliRotation
from tests.circuits import compute_routing_error
from tests.oracles import build_line_coupling, compute_distance, sample_haar_unitary

A, B = khk.Parameter("a"), khk.Parameter("b")
PARAMETER_VALUES = [{"a": 0.0, "b": np.pi / 2}, {"a": -7.3, "b": 0.4}]


def compile_and_verify(source, placement="fixed", **options):
    """Compile `source`, assert that it is exact at each set of parameter values, and return it."""
    result = compile_dag(source, khk.Options(**{"effort": "fast"} | options), placement=placement)
    for values in PARAMETER_VALUES:
        bound_dag = result.dag.bind({name: values[name] for name in result.dag.parameters})
        assert bound_dag.is_lowered
        assert not bound_dag.parameters
        expected = source.bind({name: values[name] for name in source.parameters})
        assert compute_routing_error(expected, result._replace(dag=bound_dag)) < 1e-12
    return result.dag


def build_pair_rotations(*rotations):
    """Return a two-qubit DAG with a PauliRotation for each (word, angle) of `rotations`."""
    return khk.FactorDAG(2, [PauliRotation((0, 1), *rotation) for rotation in rotations])


@pytest.mark.parametrize(
    ("rotations", "expected_counts"),
    [
        ([("ZZ", A)], {"cx": 2, "rzz": 1, "iswap": 2}),
        ([("XY", A), ("YX", -A)], {"cx": 2, "rzz": 2, "sqrt_iswap": 2, "iswap": 2}),
        ([("XX", A), ("ZZ", A)], {"sqrt_iswap": 2}),
        ([("XZ", A), ("ZY", B), ("YX", 0.3)], {"cz": 3, "rzz": 3}),
        ([("XX", A), ("YY", B), ("ZZ", A + B)], {"cx": 3}),
    ],
)
def test_symbolic_rotations_take_expected_count_in_each_native_gate(rotations, expected_counts):
    source = build_pair_rotations(*rotations)
    assert {
        gate: compile_and_verify(source, gate=gate).two_qubit_count for gate in expected_counts
    } == expected_counts


def test_symbolic_rotations_cancel_across_commuting_gates():
    cnot = khk.TwoQubitGate((0, 2), "cx")
    x_gate = khk.Block((1,), [[0, 1], [1, 0]])
    rotation = PauliRotation((0, 1), "ZZ", A)
    dag = compile_and_verify(
        khk.FactorDAG(3, [rotation, cnot, x_gate, rotation, PauliRotation((2,), "X", B)])
    )
    assert (dag.two_qubit_count, dag.parameters) == (1, ("b",))


def test_single_symbolic_rotation_keeps_its_axis():
    assert compile_and_verify(khk.FactorDAG(1, [PauliRotation((0,), "Y", A)])).factors == (
        PauliRotation((0,), "Y", A),
    )


@pytest.mark.parametrize("seed", range(8))
def test_random_circuits_are_exact_for_every_value(seed):
    rng = np.random.default_rng(seed)
    factors = []
    for _ in range(25):
        qubits = rng.permutation(5)[: rng.integers(1, 4)].tolist()
        angle = [A, B - 2 * A, 0.5 * B + 1, 0.7, np.pi / 2][rng.integers(5)]
        factors.append(
            PauliRotation(qubits, "".join(rng.choice(list("IXYZZ"), len(qubits))), angle)
        )
        factors += [khk.Block(qubits[:2], sample_haar_unitary(len(qubits[:2]), rng))] * (
            rng.random() < seed / 20
        )
    gate = ["cz", "sqrt_iswap", "rzz", "syc"][seed % 4]
    compile_and_verify(
        khk.FactorDAG(5, factors),
        "free" if seed < 4 else "fixed",
        gate=gate,
        coupling=build_line_coupling(6),
        effort=["fast", "balanced"][seed % 3 == 0],
    )


def test_symbolic_circuit_routes_within_five_percent_of_numeric_count():
    graph, grid = (
        nx.random_regular_graph(3, 16, seed=5),
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5)),
    )

    def count_routed_gates(gamma, beta):
        layer = [PauliRotation(edge, "ZZ", gamma) for edge in graph.edges]
        layer += [PauliRotation((qubit,), "X", beta) for qubit in graph]
        options = khk.Options(gate="cz", coupling=grid, effort="fast")
        # Only numeric gates have a matrix, from which a block can be resynthesised.
        pipeline = khk.Pipeline().without(khk.passes.ResynthesizeBlocks)
        dag = compile_dag(khk.FactorDAG(16, layer), options, pipeline, placement="free").dag
        return dag.two_qubit_count

    assert count_routed_gates(A, B) <= 1.05 * count_routed_gates(0.37, 0.81)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"a": 1}, "'b' is given no value"),
        ({"a": 1, "b": 2, "c": 3}, "no parameter 'c'; it has 'a', 'b'"),
        ({"a": np.nan, "b": 2}, "'a' must be a finite real"),
        ({"a": 1, "b": 1j}, "'b' must be a finite real"),
        ({"a": 1, "b": "2"}, "'b' must be a finite real"),
        ({"a": [1, 2], "b": [1, 2, 3]}, "one length"),
        ([0.1, 0.2], "must be a mapping"),
    ],
)
def test_bind_rejects_invalid_values(values, message):
    with pytest.raises(khk.InputError, match=message):
        build_pair_rotations(("XZ", A + B)).bind(values)


def test_bind_accepts_batches_and_parameter_keys():
    dag = build_pair_rotations(("XZ", A + B))
    assert dag.bind({A: [1, 2], "b": 0.5}) == dag.bind([{"a": 1, "b": 0.5}, {"a": 2, "b": 0.5}])
    assert dag.bind({A: 1, B: 0.5}) == build_pair_rotations(("XZ", 1.5))
    with pytest.raises(khk.InputError, match="'a' has no value yet"):
        dag.unitary()


@pytest.mark.parametrize("gate", ["cx", "rzz"])
def test_openqasm_declares_parameters_as_inputs(gate):
    x, indexed = khk.Parameter("x"), khk.Parameter("θ[0]")
    source = build_pair_rotations(("ZY", 2 * x - 1), ("XI", indexed), ("II", x))
    dag = compile_dag(source, khk.Options(gate=gate)).dag
    circuit = qasm3.loads(dag.to_qasm())
    assert [p.name for p in circuit.parameters] == ["c___0_", "x_"]
    matrix = Operator(circuit.assign_parameters([0.4, 1.3])).reverse_qargs().data
    assert compute_distance(matrix, source.bind({x: 1.3, indexed: 0.4}).unitary()) < 1e-12
    with pytest.raises(khk.InputError, match="OpenQASM 2 cannot hold"):
        dag.to_qasm(2)


def test_diagram_shows_symbolic_angle():
    assert "Rxz(2.0*a)" in build_pair_rotations(("XZ", 2 * A))._repr_svg_()


def test_json_uses_version_3_only_for_rotations_and_evolutions():
    evolutions = [
        Evolution((2, 0), {"ZZ": 1, "XI": 0.5}, A),
        Evolution((0, 1), {"XY": 1}, 0.5, 2, 4),
    ]
    dag = khk.FactorDAG(30, [PauliRotation(range(30), "XYZ" * 10, B - 1), *evolutions])
    assert json.loads(dag.to_json())["version"] == 3
    assert khk.FactorDAG.from_json(dag.to_json()) == dag
    lowered_dag = khk.evolve({"ZZ": 1, "XI": 1}, 1, steps=2)
    assert json.loads(lowered_dag.to_json())["version"] == 1
    assert khk.FactorDAG.from_json(lowered_dag.to_json()).report == lowered_dag.report
