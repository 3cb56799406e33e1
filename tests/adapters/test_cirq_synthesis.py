"""`khk_cirq.synthesize` and `to_circuit`: matrices, moments, devices and invalid arguments."""

from itertools import combinations, pairwise

import cirq
import cirq_google
import networkx as nx
import numpy as np
import pytest

import khk_cirq
import khk_compile as khk
from tests.circuits import count_two_qubit_gates
from tests.oracles import (
    GATE_NAMES,
    TOFFOLI,
    compute_distance,
    compute_phase_free_distance,
    sample_haar_unitary,
)

CIRQ_GATES = [cirq.CNOT, cirq.CZ, cirq.SQRT_ISWAP, cirq.SQRT_ISWAP_INV, cirq_google.SYC]
DEVICES = {
    "Sycamore": cirq_google.Sycamore,
    "Sycamore23": cirq_google.Sycamore23,
    **{
        name: cirq_google.engine.create_device_from_processor_id(name)
        for name in ("rainbow", "weber", "willow_pink")
    },
}


@pytest.mark.parametrize(
    ("gate", "cirq_gate"), list(zip(GATE_NAMES, CIRQ_GATES, strict=True)), ids=GATE_NAMES
)
@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_synthesize_emits_exact_native_circuit_on_any_qubits(gate, cirq_gate, n):
    qubits = [cirq.NamedQubit("z"), cirq.GridQubit(1, 1), *cirq.LineQubit.range(3)[::-1]][:n]
    circuit = khk_cirq.synthesize(sample_haar_unitary(n, 0), qubits, gate, effort="fast")
    assert compute_distance(circuit.unitary(qubits), sample_haar_unitary(n, 0)) < 1e-12
    for op in circuit.all_operations():
        assert op.gate is cirq_gate or isinstance(op.gate, cirq.PhasedXZGate | cirq.GlobalPhaseGate)
    assert all(len({len(op.qubits) for op in moment} - {0}) == 1 for moment in circuit)


def test_one_and_two_qubit_moments_alternate():
    widths = [
        max(len(op.qubits) for op in moment)
        for moment in khk_cirq.synthesize(sample_haar_unitary(4, 0))
    ]
    assert all(a != b for a, b in pairwise(widths))


def test_idle_qubits_are_kept():
    assert compute_distance(khk_cirq.synthesize(-np.eye(8)).unitary(), -np.eye(8)) < 1e-14


def test_cartan_factors_and_cirq_operations_are_accepted():
    assert (
        compute_distance(
            khk_cirq.to_circuit(khk.decompose(sample_haar_unitary(4, 0))).unitary(),
            sample_haar_unitary(4, 0),
        )
        < 1e-12
    )
    qubits = cirq.LineQubit.range(3)[::-1]
    circuit = khk_cirq.synthesize(cirq.TOFFOLI(*qubits), coupling=pairwise(qubits), effort="fast")
    assert compute_distance(circuit.unitary(qubits), TOFFOLI) < 1e-12
    assert all(
        op.qubits[0].is_adjacent(op.qubits[1])
        for op in circuit.all_operations()
        if len(op.qubits) == 2
    )


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize(("n", "max_gate_count"), [(1, 0), (3, 14), (4, 62), (5, 450)])
def test_synthesized_circuit_is_valid_on_device(name, n, max_gate_count):
    circuit = khk_cirq.synthesize(sample_haar_unitary(n, 1), device=DEVICES[name])
    DEVICES[name].validate_circuit(circuit)
    assert compute_phase_free_distance(circuit.unitary(), sample_haar_unitary(n, 1)) < 1e-10
    gates = {op.gate for op in circuit.all_operations() if len(op.qubits) == 2}
    assert gates <= {cirq.CZ if name == "willow_pink" else cirq.SQRT_ISWAP}
    assert count_two_qubit_gates(circuit) <= max_gate_count


@pytest.mark.parametrize("coordinates", [[(5, 4), (5, 2)], [(6, 4), (4, 2), (5, 4)]])
def test_distant_qubits_are_connected_through_unchanged_neighbours(coordinates):
    qubits, u = (
        [cirq.GridQubit(*coordinate) for coordinate in coordinates],
        sample_haar_unitary(len(coordinates), 0),
    )
    circuit = khk_cirq.synthesize(u, qubits, device=cirq_google.Sycamore)
    cirq_google.Sycamore.validate_circuit(circuit)
    neighbours = sorted(circuit.all_qubits() - set(qubits))
    assert neighbours
    assert (
        compute_phase_free_distance(
            circuit.unitary(qubits + neighbours), np.kron(u, np.eye(2 ** len(neighbours)))
        )
        < 1e-10
    )


def test_calibration_selects_patch_with_lowest_error():
    calibration = cirq_google.engine.load_median_device_calibration("rainbow")
    graph = nx.Graph()
    for pair, (error,) in calibration[
        "two_qubit_parallel_sqrt_iswap_gate_xeb_pauli_error_per_cycle"
    ].items():
        graph.add_edge(*pair, weight=error)
    patches = filter(nx.is_connected, map(graph.subgraph, combinations(graph, 4)))
    best_tree = min((nx.minimum_spanning_tree(p) for p in patches), key=lambda t: t.size("weight"))
    circuit = khk_cirq.synthesize(
        sample_haar_unitary(4, 0), device="rainbow", calibration=calibration
    )
    used_pairs = {frozenset(op.qubits) for op in circuit.all_operations() if len(op.qubits) == 2}
    assert used_pairs == set(map(frozenset, best_tree.edges))
    assert compute_phase_free_distance(circuit.unitary(), sample_haar_unitary(4, 0)) < 1e-10


@pytest.mark.parametrize("gate", ["sqrt_iswap", "syc"])
def test_circuit_round_trips_through_json_and_google_serializer(gate):
    circuit = khk_cirq.synthesize(sample_haar_unitary(3, 0), gate=gate)
    assert (
        compute_distance(
            cirq.read_json(json_text=cirq.to_json(circuit)).unitary(), sample_haar_unitary(3, 0)
        )
        < 1e-12
    )
    serializer = cirq_google.CIRCUIT_SERIALIZER
    for circuit in (
        khk_cirq.synthesize(sample_haar_unitary(3, 0), gate=gate, device=cirq_google.Sycamore),
        khk_cirq.synthesize(
            sample_haar_unitary(3, 0), cirq.GridQubit.rect(1, 3), gate, global_phase=False
        ),
    ):
        copy = serializer.deserialize(serializer.serialize(circuit))
        # It stores float32.
        assert compute_phase_free_distance(copy.unitary(), sample_haar_unitary(3, 0)) < 1e-5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"qubits": cirq.LineQubit.range(3)}, "must have length 2 to match the input, got 3"),
        ({"qubits": [cirq.LineQubit(0)] * 2}, "repeated"),
        ({"qubits": [0, 1]}, "Cirq qubits"),
        ({"qubits": cirq.LineQid.range(2, dimension=3)}, "dimension 2"),
        (
            {"qubits": cirq.GridQubit.rect(1, 2), "device": "rainbow"},
            r"not on the device, which has q\(3, 2\)",
        ),
        ({"gate": "sqrt_iswap", "device": "willow_pink"}, "lacks sqrt_iswap; it has cz"),
        ({"gate": "cx", "device": "sycamore"}, "lacks cx; it has sqrt_iswap"),
        ({"device": "nowhere"}, "rainbow"),
        ({"device": cirq.UNCONSTRAINED_DEVICE}, "metadata"),
        ({"device": "weber", "coupling": [(0, 1)]}, "not both"),
        ({"calibration": {}}, "requires a device"),
        ({"coupling": [(cirq.LineQubit(0), 1)]}, "pairs of qubits or pairs of indices"),
        ({"device": "weber", "calibration": {}}, "no sqrt_iswap error"),
        ({"efort": "fast"}, "unknown option"),
    ],
)
def test_invalid_argument_raises_input_error(arguments, message):
    with pytest.raises(khk.InputError, match=message):
        khk_cirq.synthesize(np.eye(4), **arguments)
