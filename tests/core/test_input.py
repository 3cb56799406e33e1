import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import khk_compile as khk
from khk_compile.core.validation import project_to_unitaries, project_to_unitary
from tests.oracles import CNOT, compute_dag_error, compute_distance, sample_haar_unitary

NAN = np.array([[1, 0], [0, np.nan]])


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (np.ones((2, 4)), "square"),
        (np.ones(4), "square.*for a state, use khk.prepare"),
        (np.ones((1, 4)), "for a state, use khk.prepare"),
        (np.eye(8)[:, :2], "first columns of a unitary, use khk.prepare"),
        (np.ones((3, 2, 2)), "synthesize_many"),
        (None, "square"),
        (np.eye(3), r"power of two.*pad it with an identity to 4×4.*eye\(1\)"),
        (np.eye(6), r"pad it with an identity to 8×8.*eye\(2\)"),
        (np.eye(1), "power of two"),
        (NAN, "NaN or infinity: .* row 1, column 1"),
        (2 * np.eye(2), "not unitary.*divide it by 2$"),
        ([[1, 1], [1, -1]], r"divide it by sqrt\(2\) = 1.41421356237"),
        (np.fft.fft(np.eye(128)), r"divide it by sqrt\(128\)"),
        (0.25j * sample_haar_unitary(3, 0), "divide it by 0.25$"),
        (1e300 * np.eye(2), r"divide it by 1e\+300$"),
        (np.zeros((2, 2)), "not unitary.*0.001$"),
        (np.ones((2, 2)) / np.sqrt(2), "not unitary.*0.001$"),
        (np.full((2, 2), 1e300), "not unitary"),
        ([[1, 0], [0]], "equal length"),
        ([["a", "b"], ["c", "d"]], "numbers"),
        ("matrix.npy", "load_matrix"),
        (scipy.sparse.eye(2**20), "20 qubits, and the limit is 12"),
        (np.broadcast_to(0.0, (2**13, 2**13)), "13 qubits"),
    ],
)
@pytest.mark.parametrize("function", [khk.synthesize, khk.decompose])
def test_invalid_matrix_raises_with_cause(function, u, message):
    with pytest.raises(ValueError, match=message):
        function(u)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gate": "cnot"}, "gate must be one of .*'cnot'"),
        ({"effort": 3}, "effort must be"),
        ({"method": "bch"}, "method must be"),
        ({"atol": 0}, "atol must be a positive"),
        ({"atol": float("nan")}, "atol must be a positive"),
        ({"seed": -1}, "seed must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"executor": 2}, "executor must be"),
        ({"pipeline": "fast"}, "pipeline must be"),
        ({"coupling": "line"}, "pairs of qubit indices"),
        ({"coupling": [(0, 1)]}, "not connected: .* 0 and 2"),
        ({"coupling": [(0, 1), (1, 3)]}, "names qubit 3"),
        ({"coupling": [(0, 0)]}, "to itself"),
    ],
)
def test_invalid_option_raises_with_cause(options, message):
    with pytest.raises(khk.InputError, match=message):
        khk.synthesize(np.eye(8), **options)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.int8,
        np.bool_,
        np.float32,
        np.complex64,
        np.asfortranarray,
        scipy.sparse.coo_array,
    ],
)
def test_synthesize_accepts_array_types(convert):
    assert compute_dag_error(khk.synthesize(convert(CNOT)), CNOT) <= 1e-14


def test_synthesize_is_deterministic_and_does_not_modify_input():
    u = sample_haar_unitary(4, 0)
    u.flags.writeable = False
    assert khk.synthesize(u, seed=3) == khk.synthesize(u.copy(), seed=3) != khk.synthesize(u)
    assert np.array_equal(u, sample_haar_unitary(4, 0))


def test_rounded_matrix_is_compiled_to_input_precision():
    u = sample_haar_unitary(3, 0).round(8)
    dag = khk.synthesize(u)
    assert dag.report.input_distance == pytest.approx(compute_distance(u, scipy.linalg.polar(u)[0]))
    assert compute_dag_error(dag, u) <= 4 * dag.report.input_distance


def test_inexact_matrix_warns_below_input_atol_and_raises_above():
    with pytest.warns(khk.RoundedInputWarning, match="nearest unitary"):
        khk.synthesize(sample_haar_unitary(2, 0).round(4))
    with pytest.raises(khk.InputError, match="input_atol"):
        khk.synthesize(sample_haar_unitary(2, 0).round(2))
    with pytest.warns(khk.RoundedInputWarning):
        assert (
            compute_dag_error(
                khk.synthesize(sample_haar_unitary(2, 0).round(2), input_atol=0.1),
                sample_haar_unitary(2, 0),
            )
            < 0.1
        )


@pytest.mark.parametrize("num_qubits", [1, 2, 3, 5, 7])
def test_batch_projection_is_bitwise_equal_to_single_projection(num_qubits):
    stack = np.array(
        [sample_haar_unitary(num_qubits, digits).round(digits) for digits in range(7, 18)]
    )
    original = stack.copy()
    unitaries, distances = zip(*project_to_unitaries(stack), strict=True)
    expected = [project_to_unitary(u) for u in stack]
    assert np.array_equal(unitaries, [u for u, _ in expected])
    assert list(distances) == [distance for _, distance in expected]
    assert np.array_equal(stack, original)


@pytest.mark.parametrize("invalid", [NAN, 2 * np.eye(2), np.eye(3), "x.npy", [[1, 0], [0]], None])
def test_batch_error_names_first_invalid_matrix(invalid):
    with pytest.raises(khk.InputError) as single_error:
        project_to_unitary(invalid)
    with pytest.raises(khk.InputError) as batch_error:
        project_to_unitaries([np.eye(2), invalid, np.zeros((2, 2))])
    assert str(batch_error.value) == f"matrix 1 of the batch: {single_error.value}"


def test_batch_warning_names_rounded_matrix_and_sparse_input_is_accepted():
    with pytest.warns(khk.RoundedInputWarning, match="matrix 1 of the batch"):
        project_to_unitaries([CNOT, sample_haar_unitary(2, 0).round(4)])
    assert np.array_equal(project_to_unitaries([scipy.sparse.coo_array(CNOT)] * 2)[1][0], CNOT)
