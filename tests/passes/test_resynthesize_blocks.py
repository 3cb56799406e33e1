"""Block resynthesis: the search on three qubits, and the choice of the matrices to compile."""

import cirq
import networkx as nx
import numpy as np
import pytest

import khk_compile as khk
from khk_compile import passes
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import Opaque
from khk_compile.synthesis.block_cache import BlockCache, compute_circuit_cost
from khk_compile.synthesis.numerical.template_search import TemplateSearch
from khk_compile.synthesis.three_qubit import resynthesis
from tests.oracles import compute_distance, sample_haar_unitary

QUBITS = A, B, C = cirq.LineQubit.range(3)
LINE = nx.path_graph(3)


def build_dag(operations, qubit_count=3):
    blocks = [khk.Block([q.x for q in op.qubits], cirq.unitary(op)) for op in operations]
    return khk.FactorDAG(qubit_count, blocks, 0.3)


def compute_unitary(dag):
    qubits = cirq.LineQubit.range(dag.num_qubits)
    operations = (
        cirq.MatrixGate(factor.unitary()).on(*(qubits[q] for q in factor.qubits))
        for factor in dag.factors
    )
    return np.exp(1j * dag.phase) * cirq.Circuit(operations).unitary(qubit_order=qubits)


def add_random_frames(dag):
    """Return an equal circuit whose two-qubit gates have random one-qubit gates multiplied in."""
    factors = []
    for index, factor in enumerate(dag.factors):
        if len(factor.qubits) == 2:
            first, second = factor.qubits
            frames = sample_haar_unitary(1, 2 * index), sample_haar_unitary(1, 2 * index + 1)
            factors.append(khk.Block((first,), frames[0].conj().T))
            factors.append(khk.Block((second,), frames[1].conj().T))
            factors.append(khk.Block(factor.qubits, factor.unitary() @ np.kron(*frames)))
        else:
            factors.append(factor)
    return khk.FactorDAG(dag.num_qubits, factors, dag.phase)


def resynthesize(dag, width=3, keeps_pairs=False, **options):
    """Return the result, its native gate count, and the matrices sent to a stub compiler."""
    matrices = []

    def record_matrix(matrix, _):
        matrices.append(matrix)
        return khk.FactorDAG(width, [khk.TwoQubitGate((0, 1), "cz")] * 999)

    settings = khk.Options(**{"gate": "cz", "effort": "fast"} | options)
    context = PassContext.start(settings, blocks=BlockCache(record_matrix))
    result = passes.ResynthesizeBlocks(width, keeps_pairs=keeps_pairs)(dag, context)
    return result, compute_circuit_cost(result, context).gate_count, matrices


TOFFOLI = [cirq.H(C), *cirq.decompose_once(cirq.CCZ(A, B, C)), cirq.H(C)]  # 8 CNOTs on a line
TRIANGLE = [cirq.ZZ(A, B) ** 0.1, cirq.ZZ(B, C) ** 0.2, cirq.ZZ(A, C) ** 0.3]


@pytest.mark.parametrize("has_random_frames", [False, True])
@pytest.mark.parametrize(
    ("operations", "coupling", "expected_count"),
    [
        (TOFFOLI, None, 6),
        (TRIANGLE, None, 5),
        ([cirq.SWAP(A, B), cirq.CNOT(B, C), cirq.SWAP(A, B)], LINE, 4),
        ([cirq.SWAP(A, B), cirq.SWAP(B, C), cirq.SWAP(A, B)], LINE, 7),
        ([*TOFFOLI, *TOFFOLI], LINE, 0),
    ],
)
def test_block_gets_fewest_cnots_without_compiling_its_matrix(
    operations, coupling, expected_count, has_random_frames
):
    source = (
        add_random_frames(build_dag(operations)) if has_random_frames else build_dag(operations)
    )
    result, gate_count, matrices = resynthesize(source, coupling=coupling)
    assert (gate_count, matrices) == (expected_count, [])
    assert compute_distance(compute_unitary(result), compute_unitary(source)) < 1e-13


@pytest.mark.parametrize("gate", ["cz", "sqrt_iswap", "rzz"])
def test_resynthesis_preserves_matrix_and_coupling_of_random_circuits(gate):
    rng = np.random.default_rng(0)
    qubits = cirq.LineQubit.range(5)
    gates = [
        cirq.CNOT,
        cirq.CZ,
        cirq.SWAP,
        cirq.ISWAP,
        cirq.ZZ**0.3,
        cirq.MatrixGate(sample_haar_unitary(2, 0)),
    ]
    graph = nx.Graph([(3, 0), (0, 2), (2, 1), (1, 4), (4, 2)])
    saving = 0
    for _ in range(10):
        operations = []
        for _ in range(25):
            first, second = rng.permutation(list(graph.edges)[rng.integers(5)])
            operations.append(
                gates[rng.choice([0, 0, 0, 1, 2, 3, 4, 5])](qubits[first], qubits[second])
            )
            operations.append([cirq.H, cirq.T, cirq.S, cirq.X][rng.integers(4)](qubits[first]))
        source = build_dag(operations, 5)
        result, gate_count, _ = resynthesize(source, coupling=graph, gate=gate)
        old_count = resynthesize(source, coupling=graph, gate=gate, time_limit=0)[1]
        assert gate_count <= old_count
        saving += old_count - gate_count
        assert all(graph.has_edge(*f.qubits) for f in result.factors if len(f.qubits) == 2)
        assert compute_distance(compute_unitary(result), compute_unitary(source)) < 1e-12
    assert saving > 5


def test_keeps_pairs_retains_commuting_controlled_phases():
    source = build_dag(TRIANGLE)
    assert resynthesize(source, keeps_pairs=True)[0] is source


def test_repeated_toffoli_gates_are_opened_without_a_numerical_search(monkeypatch):
    monkeypatch.setattr(TemplateSearch, "prune_gates", lambda *_: pytest.fail("searched"))
    qubits = cirq.LineQubit.range(5)
    toffolis = [cirq.TOFFOLI(*qubits[start : start + 3]) for start in (0, 2, 1, 0)]
    source = build_dag(toffolis, 5)
    result = khk.api.compile_dag(source, pipeline=khk.Pipeline().without("pauli_networks")).dag
    assert result.two_qubit_count <= 24
    assert compute_distance(compute_unitary(result), compute_unitary(source)) < 1e-12


def test_keeps_pairs_adds_no_pair():
    source = build_dag([cirq.CNOT(B, A), cirq.CNOT(A, C)] * 2)
    assert resynthesize(source)[1] == 1
    assert resynthesize(source, keeps_pairs=True)[0] is source


def test_block_ends_at_an_opaque_factor():
    half = build_dag(TOFFOLI).factors
    source = khk.FactorDAG(3, [*half, Opaque((0, 1, 2), 0), *half])
    assert resynthesize(source)[1] == 12


@pytest.mark.parametrize(("atol", "expected_count"), [(1e-10, 4), (1e-6, 1)])
def test_small_rotation_is_dropped_and_charged_only_within_atol(atol, expected_count):
    cnots = [cirq.CNOT(A, B), cirq.CNOT(B, C)]
    source = build_dag([*cnots, cirq.ry(8e-10).on(B), *cnots])
    result, gate_count, _ = resynthesize(source, atol=atol)
    assert gate_count == expected_count
    error = compute_distance(compute_unitary(result), compute_unitary(source))
    assert error <= result.report.approximation + 1e-14 <= atol


def test_incorrect_resynthesis_is_rejected(monkeypatch):
    monkeypatch.setattr(resynthesis, "QUARTER_TURN", 1.0)
    source = build_dag(TOFFOLI)
    assert resynthesize(source)[0] is source


def test_no_search_starts_after_the_time_limit():
    source = build_dag(TOFFOLI)
    result, _, matrices = resynthesize(source, effort="best", time_limit=0)
    assert result is source
    assert matrices == []


@pytest.mark.parametrize(
    ("gate", "effort", "expected_count"),
    [
        ("cz", "balanced", 0),
        ("sqrt_iswap", "fast", 0),
        ("sqrt_iswap", "balanced", 1),
        ("cz", "best", 1),
    ],
)
def test_blocks_that_differ_in_input_phases_are_compiled_at_most_once(gate, effort, expected_count):
    factors = []
    for angle in (0.1, 0.7, 1.9):
        first_gate = cirq.unitary(cirq.CZ) @ np.kron(cirq.unitary(cirq.rz(angle)), np.eye(2))
        margolus = [cirq.ry(0.8).on(B), cirq.CZ(C, B), cirq.ry(0.5).on(B), cirq.CZ(A, B)]
        factors += [
            khk.Block((0, 1), first_gate),
            *build_dag(margolus).factors,
            Opaque((0, 1, 2), 0),
        ]
    matrices = resynthesize(khk.FactorDAG(3, factors), gate=gate, effort=effort)[2]
    assert len(matrices) == expected_count
