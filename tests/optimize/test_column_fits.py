"""Fits to a few columns: their Jacobians and their convergence."""

import numpy as np
import pytest
from scipy.stats import unitary_group

from khk_compile.optimize.ansatz import BlockAnsatz
from khk_compile.optimize.column_fit import ColumnFitProblem, fit_columns, sample_columns
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.optimize.template import TemplateAnsatz
from khk_compile.synthesis.numerical.brickwork import build_brickwork

PAIRS = np.array([[0, 3], [2, 1], [3, 2], [4, 0], [1, 4], [0, 2], [3, 1]])


def sample_block_ansatz(seed):
    return BlockAnsatz(5, PAIRS, unitary_group.rvs(4, len(PAIRS), random_state=seed))


def sample_brickwork_ansatz(gate, gate_count=9):
    template = build_brickwork(5, gate_count, gate)
    return TemplateAnsatz(template, template.sample_rotations(np.random.default_rng(1)))


@pytest.mark.parametrize("column_count", [1, 5, 32])
@pytest.mark.parametrize("kind", ["blocks", "cx", "sqrt_iswap"])
def test_jacobian_matches_finite_difference_of_residual(kind, column_count):
    rng = np.random.default_rng(0)
    ansatz = sample_block_ansatz(0) if kind == "blocks" else sample_brickwork_ansatz(kind)
    inputs = sample_columns(5, column_count, rng)
    problem = ColumnFitProblem(inputs, 1j * ansatz.apply(inputs))
    point = problem.evaluate(ansatz)
    jacobian = problem.compute_jacobian(point, np.float64)
    step = 1e-7 * rng.normal(size=len(jacobian))
    step[-1] -= (step @ jacobian) @ jacobian[-1]  # the problem recomputes the phase
    assert np.abs(problem.take_step(point, step).residual + step @ jacobian).max() < 1e-11


@pytest.mark.parametrize(
    ("gate", "gate_count", "column_count"), [("cz", 17, 1), ("sqrt_iswap", 26, 2)]
)
def test_brickwork_fits_random_columns(gate, gate_count, column_count):
    outputs = sample_columns(5, column_count, np.random.default_rng(2))
    result = fit_columns(
        ColumnFitProblem(np.eye(32, column_count), outputs),
        sample_brickwork_ansatz(gate, gate_count),
        FitLimits(),
    )
    dag = result.ansatz.template.to_dag(result.ansatz.rotations, np.angle(result.phases[0]))
    assert result.is_converged
    assert np.abs(dag.unitary()[:, :column_count] - outputs).max() < 1e-13


def test_few_columns_determine_short_circuit_up_to_phase():
    rng = np.random.default_rng(3)
    reference = sample_block_ansatz(1)
    start = reference.apply_step(0.05 * rng.normal(size=len(reference.list_generators()[0])))
    inputs = sample_columns(5, 4, rng)
    outputs = reference.apply(inputs) * 1j
    result = fit_columns(ColumnFitProblem(inputs, outputs), start, FitLimits())
    difference = result.ansatz.apply(np.eye(32)) * result.phases[0] - 1j * reference.apply(
        np.eye(32)
    )
    assert np.abs(difference).max() < 1e-12
    dephased = ColumnFitProblem(inputs, outputs * np.exp(1j * np.arange(4)))
    assert not fit_columns(dephased, start, FitLimits()).is_converged
