import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import khk_compile as khk
from khk_compile import Block, FactorDAG, Multiplexer, OneQubitGate, Options, TwoQubitGate, passes
from tests.oracles import (
    CNOT,
    GATE_NAMES,
    SWAP,
    TOFFOLI,
    build_line_coupling,
    compute_dag_error,
    compute_distance,
    compute_phase_free_distance,
    find_used_pairs,
    sample_haar_unitary,
)

KHK_STEP = passes.Then(passes.expand_blocks, passes.absorb_frames)


def sample_dag(seed, num_qubits=4, min_factor_count=14):
    """Return a DAG with factors of every kind and many repeats, so that each pass applies."""
    rng = np.random.default_rng(seed)
    factors = []
    qubits = list(range(num_qubits))
    while len(factors) < min_factor_count:
        qubits = qubits if rng.random() < 0.6 else rng.permutation(num_qubits).tolist()
        width, mask = int(rng.integers(1, 4)), int(rng.integers(4))
        choices = [
            [Block(qubits[:width], sample_haar_unitary(width, rng))],
            [Block(qubits[:2], [CNOT, SWAP, -np.eye(4)][rng.integers(3)])],
            [Block(qubits[:3], TOFFOLI)],
            [OneQubitGate(qubits[:1], sample_haar_unitary(1, rng)[0])],
            [TwoQubitGate(qubits[:2], str(rng.choice(GATE_NAMES)))] * width,
            [Multiplexer(qubits[:width], rng.integers(3, size=2 ** (width - 1)), "xyz"[mask % 3])],
            [Multiplexer(qubits[:3], rng.normal(size=4), "y", mask, int(rng.integers(4)))],
            [khk.CartanFactor(qubits[:3], rng.normal(size=4), "h")],
            KHK_STEP(
                FactorDAG(num_qubits, [Block(qubits[:3], sample_haar_unitary(3, rng))])
            ).factors,
        ]
        factors += choices[rng.integers(len(choices))]
    return FactorDAG(num_qubits, factors, phase=rng.normal())


# The passes that accept any DAG. The others need a target or a lowered circuit, and have own tests.
PASS_NAMES = sorted({p.__name__ for p in (*khk.Pipeline().each_level, *khk.Pipeline().lowering)})
PASS_NAMES += ["split_blocks"]


@pytest.mark.parametrize("gate", ["cx", "sqrt_iswap"])
def test_search_templates_shortens_circuit_and_preserves_matrix(gate):
    pairs = [(0, 1), (1, 2), (0, 1), (1, 2), (0, 1)]
    dag = FactorDAG(3, [TwoQubitGate(pair, "cx") for pair in pairs], phase=0.4)
    native = passes.lower_pairs(dag, Options(gate=gate))
    shorter = passes.search_templates(native, Options(gate=gate))
    assert shorter.two_qubit_count <= native.two_qubit_count * 2 / 5
    assert compute_dag_error(shorter, dag.unitary()) < 1e-11


@pytest.mark.parametrize("coupling", [None, build_line_coupling(4)])
def test_split_blocks_equals_its_three_separate_passes(coupling):
    options = Options(coupling=coupling)
    dag = FactorDAG(4, [Block((0, 1, 2, 3), sample_haar_unitary(4, seed)) for seed in range(2)])
    separate_passes = passes.Then(
        passes.expand_blocks, passes.absorb_frames, passes.merge_multiplexer_ends
    )
    separate, fused = separate_passes(dag, options), passes.split_blocks(dag, options)
    for expected, actual in zip(separate.factors, fused.factors, strict=True):
        assert (type(expected), expected.qubits, expected.traits) == (
            type(actual),
            actual.qubits,
            actual.traits,
        )
        if isinstance(expected, Block):
            assert compute_phase_free_distance(expected.matrix, actual.matrix) < 1e-10
        else:
            assert np.abs(expected.angles - actual.angles).max() < 1e-10
    assert compute_distance(separate.unitary(), fused.unitary()) < 1e-12


@given(st.integers(0, 10**6))
def test_consolidate_pairs_subsumes_cancel_inverse_pairs(seed):
    narrow_factors = [
        factor for factor in sample_dag(seed, min_factor_count=30).factors if len(factor.qubits) < 3
    ]
    dag = passes.lower_multiplexers(FactorDAG(4, narrow_factors))
    with_cancellation = passes.Then(
        passes.cancel_inverse_pairs, passes.consolidate_pairs, passes.lower_pairs
    )
    without_cancellation = with_cancellation.without(passes.cancel_inverse_pairs)
    assert without_cancellation(dag).two_qubit_count <= with_cancellation(dag).two_qubit_count


@pytest.mark.parametrize("name", PASS_NAMES)
@given(
    st.integers(0, 10**6),
    st.sampled_from(GATE_NAMES),
    st.sampled_from([None, build_line_coupling(4)]),
)
def test_pass_preserves_matrix_of_random_dag(name, seed, gate, coupling):
    dag = sample_dag(seed)
    result = getattr(passes, name)(dag, Options(gate=gate, coupling=coupling))
    assert compute_distance(result.unitary(), dag.unitary()) < 1e-11


@pytest.mark.parametrize("name", PASS_NAMES)
def test_pass_changes_some_random_dag(name):
    """Guard the previous test, which a pass that changes nothing would satisfy."""
    dags = map(sample_dag, range(40))
    assert any(
        getattr(passes, name)(dag, Options(coupling=build_line_coupling(4))) != dag for dag in dags
    )


@given(
    st.integers(0, 10**6),
    st.sampled_from(GATE_NAMES),
    st.sampled_from([None, build_line_coupling(4)]),
)
def test_pipeline_lowers_random_dag_to_native_gates(seed, gate, coupling):
    dag = sample_dag(seed)
    result = khk.Pipeline()(dag, Options(gate=gate, coupling=coupling, effort="fast"))
    assert set(result.counts) <= {"OneQubitGate", gate}
    assert coupling is None or find_used_pairs(result) <= set(map(frozenset, coupling))
    assert compute_dag_error(result, dag.unitary()) < 1e-11


@pytest.mark.parametrize(
    ("omitted", "expected_count"),
    [((), 95), ((passes.merge_multiplexer_ends,), 105), ((passes.migrate_diagonals,), 110)],
)
def test_gate_count_rises_when_pass_is_omitted(omitted, expected_count):
    dag = khk.synthesize(
        sample_haar_unitary(4, 0), effort="fast", pipeline=khk.Pipeline().without(*omitted)
    )
    assert dag.two_qubit_count == expected_count


def test_custom_pass_runs_at_each_level():
    widths = []

    def record_width(dag, options):
        widths.append(max(len(f.qubits) for f in dag.factors if isinstance(f, Block)))
        return dag

    pipeline = khk.Pipeline(each_level=[record_width, *khk.Pipeline().each_level])
    khk.synthesize(sample_haar_unitary(5, 0), effort="fast", pipeline=pipeline)
    assert widths == [5, 4, 3]


@pytest.mark.parametrize(
    ("omitted", "message"),
    [(passes.expand_blocks, "needs expand_blocks"), (passes.lower_pairs, "leaves Block")],
)
def test_incomplete_pipeline_raises_input_error(omitted, message):
    with pytest.raises(khk.InputError, match=message):
        khk.synthesize(
            sample_haar_unitary(3, 0), effort="fast", pipeline=khk.Pipeline().without(omitted)
        )


def test_gates_cancel_only_against_their_inverses():
    def count_remaining(*gates):
        return len(passes.cancel_inverse_pairs(FactorDAG(2, [TwoQubitGate(*g) for g in gates])))

    assert count_remaining(((0, 1), "sqrt_iswap"), ((1, 0), "sqrt_iswap_inv")) == 0
    assert count_remaining(((0, 1), "cx"), ((1, 0), "cx")) == 2
    assert count_remaining(*[((0, 1), "cz")] * 3) == 1


def test_small_factors_are_dropped_within_shared_error_budget():
    dag = FactorDAG(1, [OneQubitGate((0,), [np.cos(1e-4), np.sin(1e-4)])] * 10)
    result = passes.drop_identities(dag, Options(atol=3.5e-4))
    assert len(result) == 7
    assert compute_distance(result.unitary(), dag.unitary()) <= result.report.approximation + 1e-15
