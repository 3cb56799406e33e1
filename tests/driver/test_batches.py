"""A batch is compiled as one DAG, and each member gets the circuit that it would get alone."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import khk_compile as khk
from khk_compile.driver import batches, stacked_batches
from tests.families import create_corpus
from tests.oracles import (
    CNOT,
    SWAP,
    build_line_coupling,
    compute_dag_error,
    sample_haar_unitary,
    sample_hermitian,
)


@pytest.fixture
def unstacked_widths(monkeypatch):
    """Record the qubit count of each member that is compiled separately."""
    widths = []
    original = batches.run_strategy
    monkeypatch.setattr(
        batches,
        "run_strategy",
        lambda source, context: widths.append(source.num_qubits) or original(source, context),
    )
    return widths


@pytest.mark.parametrize(
    "options",
    [{}, {"gate": "sqrt_iswap"}, {"gate": "rzz"}, {"fixed_layout": True}, {"method": "involution"}],
    ids=str,
)
def test_generic_members_are_stacked_and_match_individual_synthesis(options, unstacked_widths):
    batch = [sample_haar_unitary(n, seed) for seed in range(3) for n in (1, 2, 3, 4, 5)]
    circuits = khk.synthesize_many(batch, effort="fast", **options)
    assert unstacked_widths == []
    for dag, u in zip(circuits, batch, strict=True):
        expected = khk.synthesize(u, effort="fast", **options)
        assert (dag.counts, dag.report.route) == (expected.counts, expected.report.route)
        assert dag == expected or options.get("method")
    assert (
        max(compute_dag_error(dag, u) for dag, u in zip(circuits[:5], batch, strict=False)) < 1e-12
    )


@pytest.mark.parametrize("coupling", [None, build_line_coupling(3)])
def test_structured_and_rounded_members_match_individual_synthesis(coupling):
    batch = [u for name, u in create_corpus(2).items() if name.endswith("3")]
    batch += [
        sample_haar_unitary(3, 0).astype(np.complex64),
        sample_haar_unitary(3, 1),
        sample_haar_unitary(3, 2),
    ]
    options = {"effort": "fast", "coupling": coupling}
    assert khk.synthesize_many(batch, **options) == [khk.synthesize(u, **options) for u in batch]


def test_member_that_uses_error_budget_is_compiled_separately(unstacked_widths):
    near_cnot = CNOT @ expm(2e-13j * sample_hermitian(2, 0))
    batch = [sample_haar_unitary(2, seed) for seed in range(6)] + [
        np.eye(4),
        SWAP,
        block_diag(np.eye(3), -1),
        near_cnot,
    ]
    circuits = khk.synthesize_many(batch)
    assert 1 <= len(unstacked_widths) <= 2
    assert circuits[-1].report.approximation > 0
    assert circuits == list(map(khk.synthesize, batch))


@pytest.mark.parametrize("num_qubits", [2, 5])
def test_member_that_fails_verification_is_recompiled_separately(
    monkeypatch, unstacked_widths, num_qubits
):
    def corrupt_last_gate(dag, options):
        values = dag.stacks_of(khk.OneQubitGate)[0].values
        values.flags.writeable = True
        values[-1] = values[-1, ::-1].copy()
        return dag

    monkeypatch.setattr(stacked_batches, "LOWERING", (*stacked_batches.LOWERING, corrupt_last_gate))
    batch = [sample_haar_unitary(num_qubits, seed) for seed in range(3)]
    assert compute_dag_error(khk.synthesize_many(batch, effort="fast")[-1], batch[-1]) < 1e-12
    assert unstacked_widths == [num_qubits]


def test_accuracy_error_names_index_of_failed_member():
    with pytest.raises(khk.AccuracyError, match="matrix 1 of the batch"):
        khk.synthesize_many(
            [np.eye(4), sample_haar_unitary(2, 0), sample_haar_unitary(2, 1)], atol=1e-30
        )


def test_threaded_batch_matches_individual_synthesis(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    batch = [sample_haar_unitary(4, seed) for seed in range(3)]
    assert khk.synthesize_many(batch) == list(map(khk.synthesize, batch))
