import _thread
import threading
from unittest.mock import Mock

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import khk_compile as khk
from khk_compile.optimize.template import CircuitTemplate, TemplateAnsatz
from khk_compile.optimize.template_fit import (
    UnitaryFitProblem,
    fit_template,
    to_hermitian_coordinates,
)
from khk_compile.synthesis.numerical import leaves, template_search
from khk_compile.synthesis.numerical.brickwork import build_brickwork
from tests.families import build_chain_matrix, build_fourier_matrix, create_corpus
from tests.oracles import (
    GATE_NAMES,
    TOFFOLI,
    build_line_coupling,
    compute_dag_error,
    find_used_pairs,
    sample_haar_unitary,
    sample_hermitian,
)

MAX_GATE_COUNTS = {
    ("balanced", "cx"): (14, 62, 290, 1240, 5150),
    ("balanced", "cz"): (14, 62),
    ("balanced", "syc"): (14, 62),
    ("balanced", "sqrt_iswap"): (12, 50, 290, 1340, 5750),
    ("balanced", "sqrt_iswap_inv"): (12, 50),
    ("best", "cx"): (14, 61, 252),
    ("best", "sqrt_iswap"): (11, 49, 202),
}


@pytest.mark.parametrize(
    ("effort", "gate", "n", "max_count"),
    [(*key, n, count) for key, row in MAX_GATE_COUNTS.items() for n, count in enumerate(row, 3)],
)
def test_random_unitary_is_fitted_within_expected_gate_count(effort, gate, n, max_count):
    u = sample_haar_unitary(n, 200 + n)
    dag = khk.synthesize(u, gate, effort=effort)
    assert khk.lower_bound(n, gate) <= dag.two_qubit_count <= max_count
    assert set(dag.counts) == {"OneQubitGate", gate}
    assert "fits" in dag.report.route
    assert (compute_dag_error(dag, u) if n < 7 else khk.measure_error(dag, u)) <= 1e-12


@pytest.mark.parametrize(("n", "gate_count"), [(1, 0), (3, 6), (4, 30)])
@pytest.mark.parametrize("gate", [*GATE_NAMES, "rzz"])
def test_jacobian_matches_finite_difference(gate, n, gate_count):
    template = (
        build_brickwork(n, gate_count, gate, free_angles=True)
        if gate_count
        else CircuitTemplate(n, (), gate)
    )
    rng = np.random.default_rng(0)
    ansatz = TemplateAnsatz(template, template.sample_rotations(rng))
    step = 1e-7 * rng.normal(size=template.parameter_count)
    unitary = template.to_dag(ansatz.rotations).unitary()
    perturbed = template.to_dag(ansatz.apply_step(step).rotations).unitary()
    expected = to_hermitian_coordinates((perturbed @ unitary.conj().T - np.eye(2**n)) / 1j)
    problem = UnitaryFitProblem(unitary)
    point = problem.evaluate(ansatz)
    assert np.abs(step @ problem.compute_jacobian(point, np.float64) - expected).max() < 1e-11
    assert np.abs(problem.take_step(point, step).residual + expected).max() < 1e-11


@pytest.mark.parametrize("step", [1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize(
    ("gate", "n", "max_count"),
    [("cx", 3, 14), ("cx", 4, 65), ("sqrt_iswap", 3, 14), ("sqrt_iswap", 4, 53)],
)
@pytest.mark.slow
def test_short_time_steps_are_fitted(gate, n, max_count, step):
    for h in (
        sample_hermitian(n, 1),
        build_chain_matrix(n, {"XX": 1, "YY": 0.8, "ZZ": 0.5, "X": 0.7, "Z": 0.3}),
    ):
        u = expm(-1j * step * h)
        dag = khk.synthesize(u, gate)
        assert dag.two_qubit_count <= max_count
        assert compute_dag_error(dag, u) <= 1e-10


@pytest.mark.parametrize("graph", [nx.path_graph(4), nx.star_graph(3), nx.cycle_graph(4)])
def test_leaf_fit_needs_no_routing_on_connected_graph(graph):
    dag = khk.synthesize(sample_haar_unitary(4, 3), "sqrt_iswap", graph)
    assert dag.two_qubit_count == 50
    assert find_used_pairs(dag) <= set(map(frozenset, graph.edges))


@pytest.mark.parametrize("failing_calls", [{0}, {1, 2}, {3}, set(range(100))])
def test_unconverged_leaf_falls_back_to_decomposition(monkeypatch, failing_calls):
    original = leaves._fit_leaf
    call_indices = iter(range(1000))
    monkeypatch.setattr(
        leaves,
        "_fit_leaf",
        lambda *a: None if next(call_indices) in failing_calls else original(*a),
    )
    dag = khk.synthesize(sample_haar_unitary(5, 0))
    assert 285 < dag.two_qubit_count <= 423
    assert compute_dag_error(dag, sample_haar_unitary(5, 0)) <= 1e-12


def test_zero_time_limit_returns_closed_form():
    dag = khk.synthesize(sample_haar_unitary(6, 0), effort="best", time_limit=0)
    assert (dag.two_qubit_count, dag.report.route) == (1783, "closed form")


def test_time_limit_returns_best_circuit_so_far():
    dag = khk.synthesize(sample_haar_unitary(6, 0), effort="best", time_limit=0.5)
    assert 1035 < dag.two_qubit_count <= 1783
    assert compute_dag_error(dag, sample_haar_unitary(6, 0)) <= 1e-10


def test_search_fits_no_candidate_after_deadline(monkeypatch):
    source = khk.synthesize(TOFFOLI, "cz", build_line_coupling(3), effort="fast")
    options = khk.Options(gate="cz", coupling=build_line_coupling(3), time_limit=0)
    spy = Mock(wraps=fit_template)
    monkeypatch.setattr(template_search, "fit_template", spy)
    assert khk.passes.search_templates(source, options) is source
    spy.assert_not_called()


@pytest.mark.usefixtures("interruptible")
def test_keyboard_interrupt_stops_synthesis_and_leaves_compiler_usable():
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        khk.synthesize(sample_haar_unitary(6, 0), effort="best", progress=True)
    assert khk.synthesize(sample_haar_unitary(3, 0)).two_qubit_count == 14


@pytest.mark.parametrize(
    ("cause", "expected_error"), [(KeyboardInterrupt(), KeyboardInterrupt), (None, SystemError)]
)
def test_keyboard_interrupt_is_unwrapped_from_numba_system_error(cause, expected_error):
    def raise_numba_error(dag, options):
        inner_error = SystemError("_numba_unpickle returned a result with an exception set")
        inner_error.__cause__ = cause
        raise SystemError("CPUDispatcher returned a result with an exception set") from inner_error

    pipeline = khk.Pipeline(lowering=[*khk.Pipeline().lowering, raise_numba_error])
    with pytest.raises(expected_error):
        khk.synthesize(sample_haar_unitary(2, 0), pipeline=pipeline)


@pytest.mark.parametrize("progress", [False, True])
def test_progress_is_shown_only_when_requested(capsys, progress):
    khk.synthesize(sample_haar_unitary(5, 0), progress=progress)
    captured = capsys.readouterr()
    assert (captured.out, "Fitting 4" in captured.err) == ("", progress)
    khk.synthesize(np.eye(512), progress=progress)
    assert ("Decomposing" in capsys.readouterr().err) == progress


@pytest.mark.parametrize(
    ("u", "options", "max_count"),
    [
        (TOFFOLI, {}, 6),
        (TOFFOLI, {"coupling": build_line_coupling(3)}, 8),
        (TOFFOLI, {"gate": "sqrt_iswap"}, 8),
        (np.eye(8)[[0, 1, 2, 3, 4, 6, 5, 7]], {}, 7),
        (build_fourier_matrix(3), {"coupling": build_line_coupling(3)}, 7),
        (create_corpus(21)["shallow_3"], {}, 4),
        (create_corpus(21)["shallow_4"], {}, 5),
    ],
    ids=[
        "toffoli",
        "toffoli line",
        "toffoli sqrt_iswap",
        "fredkin",
        "fourier line",
        "shallow 3",
        "shallow 4",
    ],
)
@pytest.mark.slow
def test_best_effort_search_reaches_known_gate_counts(u, options, max_count):
    dag = khk.synthesize(u, effort="best", **options)
    assert dag.two_qubit_count <= max_count
    assert compute_dag_error(dag, u) <= 1e-10
