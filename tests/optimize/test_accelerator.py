"""The accelerator's code. Each test runs on NumPy, and with the marker `gpu` on CuPy."""

import sys
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest

import khk_compile as khk
from khk_compile.core import efforts, options
from khk_compile.ir import iterate_gates
from khk_compile.linalg import accelerators
from khk_compile.optimize import array_algebra
from khk_compile.optimize.array_algebra import ArrayAlgebra
from khk_compile.optimize.column_fit import sample_columns
from khk_compile.optimize.disentangling_fit import DisentanglingProblem
from khk_compile.optimize.linear_algebra import LAPACK
from khk_compile.optimize.template import CircuitTemplate
from khk_compile.optimize.template_fit import ArrayUnitaryFitProblem, UnitaryFitProblem
from khk_compile.utils.lockstep import run_in_lockstep
from tests.oracles import compute_distance, find_used_pairs, sample_haar_unitary

NUMPY_LIBRARY = accelerators.ArrayLibrary(
    np, lambda matrices: np.linalg.inv(np.linalg.cholesky(matrices)), np.array, lambda: 2**40
)
PAIRS = ((0, 1), (3, 2), (1, 2), (0, 3), (2, 0), (0, 1), (1, 3), (2, 3), (3, 0))
SQRT_ISWAP = np.eye(4, dtype=complex)
SQRT_ISWAP[1:3, 1:3] = np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)
STAR = [(0, 1), (1, 2), (1, 3)]


@pytest.fixture(params=["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def library(request, monkeypatch):
    """Return the library behind `accelerator="cuda"`, which here takes fits from 4 qubits on."""
    library = NUMPY_LIBRARY if request.param == "numpy" else accelerators.load_array_library("cuda")
    use_library(monkeypatch, library)
    monkeypatch.setattr(options, "MIN_ACCELERATED_SIZE", 4**4)
    monkeypatch.setattr(array_algebra, "_MAX_LEAF_SIZE", 50)
    return library


def use_library(monkeypatch, library):
    for module in accelerators, array_algebra:
        monkeypatch.setattr(module, "load_array_library", lambda _: library)


def multiply_gates(dag):
    """Return the matrix of a circuit of sqrt-iSWAP and rotations. GPU hosts may lack Cirq."""
    tensor = np.eye(2**dag.num_qubits).reshape([2] * dag.num_qubits + [-1])
    for name, qubits, angles in iterate_gates(dag):
        matrix = SQRT_ISWAP
        if name != "sqrt_iswap":
            first, last = (np.diag(np.exp([-0.5j * angle, 0.5j * angle])) for angle in angles[::2])
            cosine, sine = np.cos(angles[1] / 2), np.sin(angles[1] / 2)
            matrix = last @ [[cosine, -sine], [sine, cosine]] @ first
        moved = np.moveaxis(tensor, qubits, range(len(qubits)))
        moved = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
        tensor = np.moveaxis(moved, range(len(qubits)), qubits)
    return np.exp(1j * dag.phase) * tensor.reshape(2**dag.num_qubits, -1)


def spy_on_batch_sizes(monkeypatch):
    """Return a list that receives the size of each batch on the accelerator."""
    sizes = []
    run_batch = ArrayAlgebra._run_batch

    def record_batch(self, function, batch):
        sizes.append(len(batch))
        return run_batch(self, function, batch)

    monkeypatch.setattr(ArrayAlgebra, "_run_batch", record_batch)
    return sizes


@pytest.mark.parametrize("up_to_diagonal", [False, True])
@pytest.mark.parametrize("gate", ["cz", "cx", "sqrt_iswap", "rzz"])
def test_unitary_jacobian_equals_that_of_compiled_loops(library, gate, up_to_diagonal, monkeypatch):
    monkeypatch.setattr(array_algebra, "_CHUNK_ENTRIES", 16 * 4**4)
    template = CircuitTemplate(4, PAIRS, gate, free_angles=gate == "rzz")

    def compare_problems(seed):
        ansatz = template.sample_ansatz(np.random.default_rng(seed))
        target = sample_haar_unitary(4, seed)
        reference = UnitaryFitProblem(target, up_to_diagonal)
        problem = ArrayUnitaryFitProblem(target, up_to_diagonal, ArrayAlgebra(library))
        assert_same_linearisation(library, problem, reference, ansatz)

    compare_problems(0)
    run_in_lockstep(compare_problems, [1, 2, 3], 3, Mock())


def test_disentangling_jacobian_equals_that_of_processor(library):
    rng = np.random.default_rng(0)
    columns = sample_columns(4, 5, rng)
    problem = DisentanglingProblem(columns, ArrayAlgebra(library))
    ansatz = CircuitTemplate(4, PAIRS, "syc").sample_ansatz(rng)
    assert_same_linearisation(library, problem, DisentanglingProblem(columns), ansatz)


def assert_same_linearisation(library, problem, reference, ansatz):
    point = problem.evaluate(ansatz)
    expected_point = reference.evaluate(ansatz)
    assert np.abs(point.residual - expected_point.residual).max() < 1e-13
    assert abs(point.error - expected_point.error) < 1e-13
    expected = reference.compute_jacobian(expected_point, np.float64)
    for dtype, tolerance in (np.float64, 1e-13), (np.float32, 1e-5):
        jacobian = library.to_host(problem.compute_jacobian(point, dtype))
        assert jacobian.dtype == dtype
        assert np.abs(jacobian - expected).max() < tolerance


@pytest.mark.parametrize("is_wide", [False, True])
def test_damped_solutions_equal_lapack_and_one_failure_spares_the_batch(library, is_wide):
    def solve_damped(algebra, damping):
        rng = np.random.default_rng(0)
        jacobian = algebra.to_device(rng.normal(size=(111, 130) if is_wide else (130, 111)))
        factor = algebra.factorise(algebra.compute_gram(jacobian, np.float64, is_wide), damping)
        return None if factor is None else algebra.solve(factor, rng.normal(size=111))

    dampings = [0.5, -100.0, 2.0]
    solutions = run_in_lockstep(partial(solve_damped, ArrayAlgebra(library)), dampings, 3, Mock())
    assert solutions[1] is None
    for index in 0, 2:
        assert np.abs(solutions[index] - solve_damped(LAPACK, dampings[index])).max() < 1e-12


def test_batch_of_matrices_is_fitted_together_and_reproducibly(library, monkeypatch):
    batch_sizes = spy_on_batch_sizes(monkeypatch)
    matrices = [sample_haar_unitary(4, seed) for seed in range(3)]
    settings = {"gate": "sqrt_iswap", "coupling": STAR, "accelerator": "cuda"}
    dags = khk.synthesize_many(matrices, **settings)
    assert max(batch_sizes) == 3
    for dag, matrix in zip(dags, matrices, strict=True):
        assert dag.report.route == "4-qubit fits on a GPU"
        assert dag.two_qubit_count <= khk.lower_bound(4, "sqrt_iswap") + 1
        assert {tuple(sorted(pair)) for pair in find_used_pairs(dag)} == set(STAR)
        assert compute_distance(multiply_gates(dag), matrix) < 1e-11
    assert khk.synthesize_many(matrices, **settings) == dags


def test_leaves_follow_free_memory_and_are_fitted_in_batches(library, monkeypatch):
    def count_gates(free_bytes, effort, num_qubits):
        use_library(monkeypatch, library._replace(get_free_bytes=lambda: int(free_bytes)))
        settings = khk.Options(gate="cz", effort=effort, accelerator="cuda")
        return khk.api.estimate_generic_count(num_qubits, settings)

    assert count_gates(80e9, "best", 7) <= 4100 < count_gates(8e9, "best", 7)
    assert count_gates(80e9, "balanced", 8) <= 17_500
    assert count_gates(2e9, "balanced", 6) <= 1030 < count_gates(5e8, "balanced", 6) < 1228
    assert count_gates(4e7, "balanced", 6) == 1228
    batch_sizes = spy_on_batch_sizes(monkeypatch)
    matrix = sample_haar_unitary(6, 0)
    dag = khk.synthesize(matrix, "sqrt_iswap", accelerator="cuda")
    assert "4-qubit fits on a GPU" in dag.report.route
    assert max(batch_sizes) == 2  # the 16 leaves form two chains
    assert compute_distance(multiply_gates(dag), matrix) < 1e-11


@pytest.mark.parametrize("shape", [(512, 1), (32, 8)])
def test_states_and_isometries_are_fitted_on_accelerator(library, shape, monkeypatch):
    batch_sizes = spy_on_batch_sizes(monkeypatch)
    columns = sample_columns(shape[0].bit_length() - 1, shape[1], np.random.default_rng(0))
    dag = khk.prepare(columns, gate="sqrt_iswap", accelerator="cuda")
    assert batch_sizes
    assert dag.two_qubit_count <= 1.02 * khk.prepare(columns, gate="sqrt_iswap").two_qubit_count
    assert compute_distance(multiply_gates(dag)[:, : shape[1]], columns) < 1e-11


def test_running_out_of_memory_gives_smaller_leaves(library, monkeypatch):
    monkeypatch.setattr(array_algebra, "_compute_gram", Mock(side_effect=MemoryError))
    matrix = sample_haar_unitary(4, 0)
    dag = khk.synthesize(matrix, "sqrt_iswap", accelerator="cuda")
    assert "3-qubit fits" in dag.report.route
    assert compute_distance(multiply_gates(dag), matrix) < 1e-11


def test_time_limit_stops_a_wide_fit(library):
    matrix = sample_haar_unitary(6, 0)
    dag = khk.synthesize(matrix, "sqrt_iswap", accelerator="cuda", time_limit=0.05)
    assert "6-qubit fits" not in dag.report.route
    assert compute_distance(multiply_gates(dag), matrix) < 1e-11


@pytest.mark.gpu
@pytest.mark.parametrize(("effort", "max_count"), [("balanced", 1030), ("best", 1020)])
def test_six_qubits_reach_lower_bound(effort, max_count):
    matrix = sample_haar_unitary(6, 0)
    dag = khk.synthesize(matrix, "sqrt_iswap", effort=effort, accelerator="cuda")
    assert dag.two_qubit_count <= max_count
    assert compute_distance(multiply_gates(dag), matrix) < 1e-10


@pytest.mark.parametrize("effort", efforts.EFFORTS)
def test_missing_cupy_or_device_is_refused_in_one_line(effort, monkeypatch):
    accelerators.load_array_library.cache_clear()
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(khk.InputError, match=r"^accelerator 'cuda' needs the extra 'cuda'[^\n]*$"):
        khk.synthesize(np.eye(2), effort=effort, accelerator="cuda")
    cupy = Mock()
    cupy.cuda.runtime.memGetInfo.side_effect = RuntimeError("cudaErrorNoDevice\nmore text")
    for name in "cupy", "cupyx", "cupyx.scipy.linalg":
        monkeypatch.setitem(sys.modules, name, cupy)
    with pytest.raises(khk.InputError, match=r"needs a GPU: cudaErrorNoDevice more text$"):
        khk.prepare([1, 0], effort=effort, accelerator="cuda")
    with pytest.raises(khk.InputError, match="accelerator must be one of 'cpu', 'cuda', got 'gpu'"):
        khk.synthesize(np.eye(2), effort=effort, accelerator="gpu")
