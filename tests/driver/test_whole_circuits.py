"""`compile_dag`: merging, layout and routing, checked with Cirq's and Qiskit's simulators."""

from itertools import combinations

import cirq
import networkx as nx
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

import khk_compile as khk
from khk_compile.api import compile_dag, matrix_to_dag, synthesize_on_qubits
from khk_compile.ir import Opaque, PauliRotation
from khk_compile.mapping.token_swapping import find_permutation_swaps
from khk_compile.passes.lowering import lower_circuit
from tests import circuits
from tests.circuits import compute_routing_error
from tests.oracles import compute_distance, sample_haar_unitary

CNOT, SWAP, H = (cirq.unitary(gate) for gate in (cirq.CNOT, cirq.SWAP, cirq.H))
GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(7, 7))


def cirq_to_dag(circuit):
    blocks = [
        khk.Block([q.x for q in op.qubits], cirq.unitary(op)) for op in circuit.all_operations()
    ]
    return khk.FactorDAG(len(circuit.all_qubits()), blocks)


def build_pair_circuit(num_qubits, matrix, pairs):
    """Return a DAG with the 4×4 `matrix` on each of `pairs`."""
    return khk.FactorDAG(num_qubits, [khk.Block(pair, matrix) for pair in pairs])


def compile_native(dag, coupling=None, gate="cz", effort="fast", **keywords):
    """Return the result of `compile_dag`, after asserting that its gates run on the device."""
    compile_keywords = {
        k: keywords.pop(k) for k in ("placement", "pair_errors", "from_zero") if k in keywords
    }
    options = khk.Options(gate=gate, coupling=coupling, effort=effort, **keywords)
    result = compile_dag(dag, options, **compile_keywords)
    for factor in result.dag.factors:
        assert isinstance(factor, khk.OneQubitGate | Opaque) or options.is_gate_allowed(
            factor.name, *factor.qubits
        )
    return result


def sample_mixed_circuit(num_qubits, length, rng):
    """Return a random DAG of gates and Opaques, and a matrix for each Opaque by its label."""
    factors, opaque_matrices = [], []
    named_gates = [
        cirq.H,
        cirq.T,
        cirq.X,
        cirq.CNOT,
        cirq.CZ**0.3,
        cirq.SWAP,
        cirq.CZ,
        cirq.TOFFOLI,
    ]
    for _ in range(length):
        kind, width = rng.integers(len(named_gates) + 3), int(rng.choice([1, 2, 2, 3]))
        if kind < len(named_gates):
            qubits = rng.permutation(num_qubits)[: named_gates[kind].num_qubits()]
            factors.append(khk.Block(qubits, cirq.unitary(named_gates[kind])))
        elif kind == len(named_gates):
            factors.append(
                khk.Block(
                    rng.permutation(num_qubits)[:width],
                    sample_haar_unitary(width, rng.integers(99)),
                )
            )
        else:
            is_diagonal, is_coupled, has_bit = rng.integers(2, size=3).astype(bool).tolist()
            qubits, bits = rng.permutation(num_qubits)[:width], rng.integers(2, size=int(has_bit))
            factors.append(Opaque(qubits, len(opaque_matrices), bits, is_coupled, is_diagonal))
            diagonal = np.diag(np.exp(1j * rng.normal(size=2**width)))
            opaque_matrices.append(
                diagonal if is_diagonal else sample_haar_unitary(width, len(opaque_matrices))
            )
    return khk.FactorDAG(num_qubits, factors, 0.4), opaque_matrices


@pytest.mark.parametrize("placement", ["fixed", "free"])
@pytest.mark.parametrize(
    "coupling", [None, nx.path_graph(7), nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 4))]
)
def test_circuit_with_opaques_preserves_unitary_and_bit_order(placement, coupling):
    source, opaque_matrices = sample_mixed_circuit(
        6, 40, np.random.default_rng([0, len(coupling or ())])
    )
    result = compile_native(source, coupling, placement=placement, time_limit=0)
    assert compute_routing_error(source, result, opaque_matrices) < 1e-11
    assert set(result.initial) == set(result.final)
    assert placement == "free" or result.initial == result.final == tuple(range(6))
    source_opaques, result_opaques = (
        [f for f in x.factors if isinstance(f, Opaque)] for x in (source, result.dag)
    )
    for bit in (0, 1):
        assert [f.label for f in source_opaques if bit in f.bits] == [
            f.label for f in result_opaques if bit in f.bits
        ]
    for factor in result_opaques:
        assert not (coupling and factor.needs_coupling) or nx.is_connected(
            coupling.subgraph(factor.qubits)
        )


@pytest.mark.parametrize(
    "graph",
    [nx.cycle_graph(16), nx.path_graph(49), nx.grid_2d_graph(4, 5), nx.balanced_tree(2, 3)],
)
def test_embeddable_circuit_needs_no_swap(graph):
    relabeling = dict(zip(graph, np.random.default_rng(0).permutation(len(graph)), strict=True))
    source = build_pair_circuit(
        len(graph), sample_haar_unitary(2, 0), nx.relabel_nodes(graph, relabeling).edges
    )
    result = compile_native(source, GRID, placement="free")
    assert result.dag.two_qubit_count == 3 * len(graph.edges)
    assert result.initial == result.final


@pytest.mark.parametrize(("gate", "expected_count"), [("cz", 7), ("sqrt_iswap", 6)])
def test_routing_swap_merges_with_adjacent_gate(gate, expected_count):
    matrix = cirq.unitary(cirq.CZ**0.3 if gate == "cz" else cirq.CZ)
    source = build_pair_circuit(3, matrix, combinations(range(3), 2))
    pipeline = khk.Pipeline().without(khk.passes.pauli_networks)
    result = compile_native(
        source, nx.path_graph(3), gate, placement="free", time_limit=0, pipeline=pipeline
    )
    assert result.dag.two_qubit_count == expected_count
    assert compute_routing_error(source, result) < 1e-12


def test_commuting_gates_are_reordered_and_cancelled():
    star = build_pair_circuit(13, CNOT, [(control, 12) for control in range(12)])
    assert compile_native(star, GRID, placement="free").dag.two_qubit_count <= 16
    doubled = khk.FactorDAG(13, star.factors * 2)
    assert compile_native(doubled).dag.two_qubit_count == 0


def test_source_swaps_are_absorbed_into_final_layout():
    source = khk.FactorDAG(4, [khk.Block((0, 3), SWAP), khk.Block((3, 1), CNOT @ SWAP)])
    result = compile_native(source, GRID, placement="free")
    assert result.dag.two_qubit_count == 1
    assert compute_routing_error(source, result) < 1e-12


@pytest.mark.parametrize("pairs", [[(0, 1), (1, 2), (2, 3)], list(combinations(range(4), 2))])
def test_free_placement_selects_low_error_qubits(pairs):
    low_error_qubits = {40, 41, 47, 48}
    errors = {pair: 0.002 if low_error_qubits >= set(pair) else 0.02 for pair in GRID.edges}
    result = compile_native(
        build_pair_circuit(4, sample_haar_unitary(2, 1), pairs),
        GRID,
        placement="free",
        pair_errors=errors,
    )
    assert set(result.initial) == low_error_qubits


@pytest.mark.parametrize(
    ("circuit", "max_gate_count"),
    [(circuits.build_maxcut_circuit(14, 0), 125), (circuits.build_qft_circuit(12), 215)],
)
def test_wide_routed_circuit_matches_source(circuit, max_gate_count):
    result = compile_native(source := cirq_to_dag(circuit), GRID, placement="free")
    assert result.dag.two_qubit_count <= max_gate_count
    assert compute_routing_error(source, result) < 1e-11


@pytest.mark.parametrize(
    ("circuit", "max_gate_count"),
    [(circuits.build_adder_circuit(19), 420), (circuits.build_qft_circuit(24), 860)],
)
def test_very_wide_routed_circuit_times_inverse_source_is_identity(circuit, max_gate_count):
    source = cirq_to_dag(circuit)
    dag, initial, final = compile_native(source, GRID, placement="free", time_limit=0)
    assert dag.two_qubit_count <= max_gate_count
    num_qubits = source.num_qubits
    node_to_index = {node: index for index, node in enumerate(initial)}
    # A few qubits start in superposition. With more, the bonds of the simulator would grow large.
    echo_circuit = QuantumCircuit(num_qubits)
    angles = np.pi * np.random.default_rng(0).integers(2, size=num_qubits)
    angles[1::11] = 1.2
    for qubit, angle in enumerate(angles):
        echo_circuit.ry(angle, qubit)
    for factor in dag.factors:
        echo_circuit.unitary(
            factor.unitary(), [node_to_index[node] for node in factor.qubits[::-1]]
        )
    for factor in source.factors[::-1]:
        echo_circuit.unitary(
            factor.unitary().conj().T, [node_to_index[final[q]] for q in factor.qubits[::-1]]
        )
    for qubit, angle in enumerate(angles):
        echo_circuit.ry(-angle, node_to_index[final[qubit]])
    echo_circuit.save_amplitudes_squared([0])
    # Aer's memory estimate is far too high.
    simulator = AerSimulator(
        method="matrix_product_state", max_memory_mb=-1, max_parallel_threads=1
    )
    result = simulator.run(echo_circuit).result()
    assert result.data()["amplitudes_squared"][0] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_token_swapping_realises_permutation(seed):
    destinations = dict(enumerate(np.random.default_rng(seed).permutation(49).tolist()))
    swaps = find_permutation_swaps(destinations, GRID)
    assert len(swaps) <= sum(nx.shortest_path_length(GRID, *pair) for pair in destinations.items())
    for a, b in swaps:
        assert GRID.has_edge(a, b)
        destinations[a], destinations[b] = destinations[b], destinations[a]
    assert all(node == destination for node, destination in destinations.items())


@pytest.mark.parametrize("num_qubits", [5, 12])
def test_trotter_steps_of_free_fermions_are_compressed(num_qubits):
    order = np.random.default_rng(num_qubits).permutation(num_qubits)
    chain = nx.empty_graph(num_qubits)
    nx.add_path(chain, order.tolist())
    prefix = [khk.Block((0,), H), khk.Block((0, 3), sample_haar_unitary(2, 0))]
    source = khk.FactorDAG(
        num_qubits,
        [*prefix, *cirq_to_dag(circuits.build_ising_circuit(chain, 2 * num_qubits)).factors],
    )
    result = compile_native(source, time_limit=0)
    assert result.dag.two_qubit_count <= 3 + num_qubits * (num_qubits - 1)
    assert compute_routing_error(source, result) < 1e-11


@pytest.mark.parametrize(
    ("one_qubit_gates", "max_gate_count"), [([cirq.H, cirq.S], 30), ([cirq.T], 62)]
)
def test_long_clifford_and_diagonal_blocks_are_compressed(one_qubit_gates, max_gate_count):
    rng = np.random.default_rng(0)
    q = cirq.LineQubit.range(6)
    circuit = cirq.Circuit()
    for _ in range(40):
        a, b, c = (q[k] for k in rng.permutation(6)[:3])
        ladder = [cirq.CNOT(a, b), cirq.CNOT(b, c)]
        circuit += [ladder, one_qubit_gates[rng.integers(len(one_qubit_gates))].on(c), ladder[::-1]]
    result = compile_native(source := cirq_to_dag(circuit))
    assert result.dag.two_qubit_count <= max_gate_count
    assert compute_routing_error(source, result) < 1e-11


@pytest.mark.parametrize("coupling", [None, GRID])
def test_from_zero_compiles_first_block_as_state_preparation(coupling):
    source = khk.FactorDAG(
        5, [khk.Block((3, 0, 1, 2), sample_haar_unitary(4, 0)), khk.Block((4, 0), CNOT)]
    )
    result = compile_native(source, coupling, effort="balanced", placement="free", from_zero=True)
    assert result.dag.two_qubit_count <= 9
    assert compute_routing_error(source, result, from_zero=True) < 1e-11


def test_gate_error_drops_small_rotations_unless_they_add_coherently():
    source = cirq_to_dag(circuits.build_qft_circuit(8))
    exact, approximate = (compile_native(source, gate_error=p).dag for p in (None, 0.01))
    overlap = abs(np.vdot(approximate.unitary(), source.unitary()) / 256) ** 2
    assert approximate.two_qubit_count < exact.two_qubit_count - 6
    assert overlap >= approximate.report.fidelity - 1e-9
    assert approximate.report.expected_fidelity > 0.99**exact.two_qubit_count
    step = [khk.Block((0, 1), cirq.unitary(cirq.CZ**0.03)), Opaque((0, 1), 0)]
    assert compile_native(khk.FactorDAG(2, step * 30), gate_error=0.002).dag.two_qubit_count > 50


def test_incorrect_custom_lowering_pass_raises_accuracy_error():
    def append_flip(dag, options):
        return khk.FactorDAG(dag.num_qubits, [*dag.factors, khk.OneQubitGate((0,), [0, 1])])

    source = build_pair_circuit(3, CNOT, [(0, 1), (1, 2)])
    options = khk.Options(effort="fast")
    with pytest.raises(khk.AccuracyError):
        compile_dag(source, options, khk.Pipeline(lowering=[*khk.Pipeline().lowering, append_flip]))


def test_inaccurate_final_lowering_raises_accuracy_error(monkeypatch):
    synthesize = lower_circuit.synthesize_blocks

    def synthesize_loosely(rewrite, stack, options, budget, decompose):
        return synthesize(rewrite, stack, options, 0.1, decompose)

    monkeypatch.setattr(lower_circuit, "synthesize_blocks", synthesize_loosely)
    with pytest.raises(khk.AccuracyError, match="two-qubit gates"):
        compile_dag(build_pair_circuit(2, cirq.unitary(cirq.CZ**1e-3), [(0, 1)]))


def test_unsuitable_coupling_or_placement_raises_input_error():
    source = build_pair_circuit(4, CNOT, [(0, 1), (1, 2), (2, 3)])
    for placement, coupling, message in [
        ("free", [(0, 1), (1, 2)], "4 qubits, but the coupling has only 3"),
        ("free", [(0, 1), (2, 3)], "connects at most 2"),
        ("fixed", [(0, 1), (2, 3)], "qubits 1 and 2"),
        ("best", None, "placement"),
    ]:
        with pytest.raises(khk.InputError, match=message):
            compile_native(source, coupling, placement=placement)


TWO_CHIPS = khk.Options(coupling=[(0, 1), (2, 3)], effort="fast")


@pytest.mark.parametrize(
    ("qubits", "message"),
    [
        ([0, 3], "no path .* 0 and 3"),
        ([0, 9], "no path .* 0 and 9"),
        ([8, 9], "no path .* 8 and 9"),
        ([0, 0], "2 distinct nodes"),
        ([0, 1, 2], "2 distinct nodes"),
    ],
)
def test_synthesize_on_invalid_qubits_raises_input_error(qubits, message):
    with pytest.raises(khk.InputError, match=message):
        synthesize_on_qubits(matrix_to_dag(CNOT), qubits, TWO_CHIPS)


@pytest.mark.parametrize(
    ("pass_", "factor"),
    [
        (khk.passes.place_blocks, khk.Block((0, 3), CNOT)),
        (khk.passes.bridge_gates, khk.TwoQubitGate((0, 3), "cx")),
        (khk.passes.lower_multiplexers, khk.Multiplexer((0, 3), [1, 2])),
    ],
)
def test_pass_raises_input_error_for_factor_across_chips(pass_, factor):
    with pytest.raises(khk.InputError, match=r"no path .* 0 and 3"):
        pass_(khk.FactorDAG(4, [factor]), TWO_CHIPS)


def test_fixed_placement_on_line_preserves_unitary():
    source = cirq_to_dag(circuits.build_qft_circuit(5))
    result = compile_native(source, nx.path_graph(5))
    assert result.dag.two_qubit_count <= 32
    assert compute_distance(result.dag.unitary(), source.unitary()) < 1e-11


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_bonds_of_consecutive_trotter_steps_are_merged(effort):
    qubit_count = 14
    step = [PauliRotation((q, q + 1), "ZZ", 0.4) for q in range(qubit_count - 1)]
    step += [PauliRotation((q,), axis, 0.3) for q in range(qubit_count) for axis in "XZ"]
    source = khk.FactorDAG(qubit_count, step * 4)
    pipeline = khk.Pipeline().without("pauli_networks")
    result = compile_dag(source, khk.Options(effort=effort), pipeline)
    # Every other bond keeps two blocks of two CNOTs, and the remainder three.
    assert result.dag.two_qubit_count <= 2 * (6 * 2 + 7 * 3)
    assert compute_routing_error(source, result) < 1e-10


def test_dense_generic_gates_are_also_routed_gate_by_gate():
    source = cirq_to_dag(circuits.build_quantum_volume_circuit(10, 5))
    options = khk.Options(gate="cz", coupling=GRID, effort="fast")
    pipeline = khk.Pipeline().without("pauli_networks")
    actual, baseline = (compile_dag(source, options, p, placement="free") for p in (None, pipeline))
    assert actual.dag.two_qubit_count <= baseline.dag.two_qubit_count
