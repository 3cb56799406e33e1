"""The final check rejects every wrong circuit, however few states its error affects."""

import numpy as np
import pytest

import khk_compile as khk
from khk_compile import FactorDAG, OneQubitGate, TwoQubitGate
from khk_compile.core import verification
from khk_compile.ir import Rewrite
from tests.oracles import compute_cirq_matrix, compute_distance, sample_haar_unitary


def build_pipeline_ending_with(last_pass):
    return khk.Pipeline(lowering=[*khk.Pipeline().lowering, last_pass])


def perturb_phase(dag, options):
    return dag.with_phase(dag.phase + 1e-8)


def append_small_rotation(dag, options):
    rotation = OneQubitGate((1,), [np.cos(1e-9), np.sin(1e-9)])
    return FactorDAG(dag.num_qubits, [*dag.factors, rotation], dag.phase)


def remove_last_gate(dag, options):
    rewrite = Rewrite(dag)
    rewrite.remove(dag.stacks_of(TwoQubitGate)[0].nodes[-1:])
    return rewrite.finish()


def falsify_report(dag, options):
    return append_small_rotation(dag, options).with_report(
        error=0.0, approximation=0.0, route="structure"
    )


@pytest.mark.parametrize(
    "corrupt", [perturb_phase, append_small_rotation, remove_last_gate, falsify_report]
)
@pytest.mark.parametrize("n", [2, 3, 6])
def test_corrupted_circuit_raises_accuracy_error(n, corrupt):
    with pytest.raises(khk.AccuracyError, match="above atol"):
        khk.synthesize(
            sample_haar_unitary(n, 0), effort="fast", pipeline=build_pipeline_ending_with(corrupt)
        )


@pytest.mark.parametrize("angle", [1e-9, 1.1e-10])
@pytest.mark.parametrize("n", [5, 9, 10])
def test_error_on_one_basis_state_is_detected(n, angle):
    u = np.diag(np.exp(1j * angle * (np.arange(2**n) == 2**n - 1)))
    empty_pipeline = khk.Pipeline([lambda dag, options: FactorDAG(n)], [])
    with pytest.raises(khk.AccuracyError, match=r"error of .*e-(09|10)"):
        khk.synthesize(u, effort="fast", pipeline=empty_pipeline)


@pytest.fixture
def probe_only_check(monkeypatch):
    """Make the check use random vectors, as for a circuit whose matrix is too slow to build."""
    monkeypatch.setattr(verification, "_is_matrix_cheap", lambda dag: False)


@pytest.mark.parametrize("seed", range(20))
def test_probes_detect_error_in_one_random_direction(probe_only_check, seed):
    state = np.random.default_rng(seed).normal(size=2**8).view(complex)
    state /= np.linalg.norm(state)
    dag = FactorDAG(
        7, [TwoQubitGate((0, 5), "cx"), OneQubitGate((3,), sample_haar_unitary(1, seed)[0])]
    )
    for error_size in (1.05e-10, 1e-9, 1e-3):
        u = compute_cirq_matrix(dag) @ (
            np.eye(128) + np.expm1(1j * error_size) * np.outer(state, state.conj())
        )
        assert khk.measure_error(dag, u) == pytest.approx(error_size, rel=1e-3)
        assert verification.measure_against_limit(dag, u, 1e-10).error > 1e-10
        assert verification.measure_against_limit(dag, u, 1.5 * error_size).error == pytest.approx(
            error_size, rel=0.02
        )


def test_custom_strategy_is_verified():
    unchecked = khk.Pipeline(strategy=lambda dag, context: FactorDAG(2).with_report(error=0.0))
    with pytest.raises(khk.AccuracyError, match="above atol"):
        khk.synthesize(sample_haar_unitary(2, 0), pipeline=unchecked)


@pytest.mark.parametrize("gate", ["cx", "sqrt_iswap", "rzz", "ecr"])
def test_fused_simulation_matches_product_of_factors(gate):
    dag = khk.synthesize(sample_haar_unitary(5, 1), gate, effort="fast")
    order = [3, 0, 4, 2, 1]
    blocks = [khk.Block([order[q] for q in f.qubits], f.unitary()) for f in dag.factors]
    rewrite = Rewrite(FactorDAG(6, [khk.Block((5,), np.eye(2))]))
    rewrite.splice(0, dag, order)
    assert (
        compute_distance(rewrite.finish().unitary(), FactorDAG(6, blocks, dag.phase).unitary())
        < 1e-12
    )
