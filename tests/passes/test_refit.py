"""Tests of refitting the circuit of an ideal gate to measured gates that are close to it."""

import numpy as np
import pytest

import khk_compile as khk
from khk_compile.gates.gate_matrices import build_fsim_matrix
from khk_compile.passes.optimize.refit_gates import refit_gates
from tests.families import sample_shallow_unitary
from tests.oracles import TOFFOLI, build_line_coupling, compute_distance

NEARLY_CZ = {
    (0, 1): build_fsim_matrix(0.02, 3.1),
    (2, 1): build_fsim_matrix(0.01, 3.05) @ np.diag(np.exp([0, 0.1j, 0, 0.1j])),
    (2, 3): build_fsim_matrix(0.03, 3.1),
}


@pytest.mark.parametrize("options", [{"gate_error": 0.01}, {"atol": 0.15}])
def test_refit_preserves_gate_count_when_error_is_allowed(options):
    unitary = sample_shallow_unitary(4, 5, np.random.default_rng(1))
    ideal = khk.synthesize(unitary, "cz", build_line_coupling(4))
    settings = khk.Options(gate=NEARLY_CZ, **options)
    dag = refit_gates(ideal, settings)
    assert dag.two_qubit_count == ideal.two_qubit_count
    assert all(
        settings.is_gate_allowed(f.name, *f.qubits) for f in dag.factors if len(f.qubits) == 2
    )
    assert compute_distance(dag.unitary(), unitary) == pytest.approx(dag.report.approximation)
    assert dag.report.approximation < 0.15


def test_exact_refit_takes_fewer_gates_than_converting_all():
    ideal = khk.synthesize(TOFFOLI, "cz", build_line_coupling(3))
    options = khk.Options(gate=NEARLY_CZ[0, 1])
    dag = refit_gates(ideal, options)
    assert dag.two_qubit_count < khk.passes.lower_pairs(ideal, options).two_qubit_count
    assert compute_distance(dag.unitary(), TOFFOLI) < 1e-10


def test_refit_preserves_gate_count_of_state_preparation():
    ghz = np.eye(16)[[0, 15]].sum(axis=0) / np.sqrt(2)
    dag = khk.prepare(ghz, gate=NEARLY_CZ, gate_error=0.01)
    assert dag.two_qubit_count == 3
    assert abs(np.vdot(dag.unitary()[:, 0], ghz)) > 0.999
