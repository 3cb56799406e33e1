"""The compiled circuit preserves the input's gate directions, parameters and columns."""

import networkx as nx
import numpy as np
import pytest
from qiskit.transpiler import CouplingMap

import khk_compile as khk
from khk_compile.api import compile_dag
from khk_compile.ir import PauliRotation, iterate_gates
from tests.oracles import compute_cirq_matrix, compute_distance, sample_haar_unitary

EDGES = [(1, 0), (1, 2)]
ENTRY_POINTS = {
    "synthesize": lambda **options: (
        khk.synthesize(sample_haar_unitary(3, 0), **options),
        sample_haar_unitary(3, 0),
    ),
    "prepare": lambda **options: (
        khk.prepare(sample_haar_unitary(3, 0)[:, :1], **options),
        sample_haar_unitary(3, 0)[:, :1],
    ),
    "evolve": lambda **options: (
        khk.evolve({"XIY": 1}, 0.3, **options),
        PauliRotation(range(3), "XIY", 0.6).unitary(),
    ),
}


@pytest.mark.parametrize("coupling", [nx.DiGraph(EDGES), CouplingMap(EDGES)], ids=type)
@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_gates_follow_directed_coupling(entry_point, coupling):
    circuit, expected = ENTRY_POINTS[entry_point](coupling=coupling, effort="fast")
    assert {qubits for _, qubits, _ in iterate_gates(circuit) if len(qubits) == 2} == set(EDGES)
    assert compute_distance(compute_cirq_matrix(circuit)[:, : expected.shape[1]], expected) < 1e-10


def test_gate_against_coupling_direction_is_rejected():
    with pytest.raises(khk.InputError, match=r"direction of the coupling, \(1, 0\), got \(0, 1\)"):
        khk.Options(gate={(0, 1): "cx"}, coupling=nx.DiGraph([(1, 0)]))


def test_bind_accepts_values_of_cancelled_parameters():
    cancelled = khk.Parameter("t")
    rotations = [PauliRotation((0, 1), "ZZ", angle) for angle in (cancelled, -cancelled)]
    source = khk.FactorDAG(2, [*rotations, PauliRotation((0,), "X", khk.Parameter("s"))])
    circuit = compile_dag(source, khk.Options(effort="fast")).dag
    assert circuit.parameters == ("s",)
    values = {"s": 0.3, "t": 0.5}
    for dag in (circuit, khk.FactorDAG.from_json(circuit.to_json()), compile_dag(circuit).dag):
        assert (
            compute_distance(compute_cirq_matrix(dag.bind(values)), source.bind(values).unitary())
            < 1e-12
        )
    with pytest.raises(khk.InputError, match="no parameter 'u'"):
        circuit.bind(values | {"u": 1.0})


def test_normalize_scales_orthogonal_columns():
    columns = sample_haar_unitary(3, 1)[:, :2]
    circuit = khk.prepare(columns * [3, 0.01], normalize=True, effort="fast")
    assert compute_distance(compute_cirq_matrix(circuit)[:, :2], columns) < 1e-10


def test_normalize_rejects_unflattened_image():
    image = np.random.default_rng(0).integers(60, 256, size=(8, 8))
    with pytest.raises(khk.InputError, match=r"not orthonormal.*flatten"):
        khk.prepare(image, normalize=True)
