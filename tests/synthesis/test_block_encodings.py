"""`block_encode`: the top left block, the gate counts and the refusals."""

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import khk_compile as khk
from khk_compile.api import block_to_dag
from khk_compile.core.goal import Goal
from tests.states import sample_block


def measure_block_error(circuit, block):
    row_count, column_count = np.shape(block)
    return np.linalg.norm(circuit.unitary()[:row_count, :column_count] - block, 2)


@pytest.mark.parametrize(
    ("shape", "is_complex", "options", "max_count"),
    [
        ((1, 1), True, {}, 0),
        ((2, 2), True, {}, 1),
        ((8, 8), False, {}, 34),
        ((16, 16), False, {}, 136),
        ((8, 8), True, {"gate": "cz", "coupling": nx.path_graph(4)}, 40),
        ((7, 6), True, {"gate": "sqrt_iswap"}, 37),
        ((8, 2), True, {}, 6),
        ((2, 8), True, {"gate": "syc"}, 8),
        ((1, 5), True, {}, 3),
        ((2, 8), False, {"coupling": nx.star_graph(3), "effort": "fast"}, 36),
    ],
)
def test_top_left_block_is_the_matrix(shape, is_complex, options, max_count):
    block = sample_block(shape, is_complex)
    circuit = khk.block_encode(block, **options)
    assert circuit.num_qubits == 1 + (max(shape) - 1).bit_length()
    assert "SVD" in circuit.report.methods
    assert circuit.two_qubit_count <= max_count
    assert measure_block_error(circuit, block) < 1e-12


@pytest.mark.parametrize(
    ("block", "method", "max_count"),
    [
        (np.zeros((4, 4)), "SVD", 0),
        (np.eye(8) / 2, "SVD", 0),
        (np.diag([0.3, -0.9, 0, 1, -1, 0.2, 0.7, -0.1]), "SVD", 7),
        (scipy.linalg.dft(4) / 3, "SVD", 3),
        (np.outer(np.arange(8), np.arange(8) - 2j) / 200, "SVD", 13),
        (np.kron([[0.1, 0.2], [0.3, 0.4]], np.eye(4)), "dilation", 2),
    ],
)
def test_structure_saves_gates(block, method, max_count):
    circuit = khk.block_encode(scipy.sparse.csr_array(block), effort="fast")
    assert method in circuit.report.methods
    assert circuit.two_qubit_count <= max_count
    assert measure_block_error(circuit, block) < 1e-12


def test_loose_atol_truncates_the_rank():
    block = np.outer(np.arange(8), np.arange(8) - 2) / 200 + 1e-3 * sample_block((8, 8))
    circuit = khk.block_encode(block, atol=1e-2, effort="fast")
    assert circuit.two_qubit_count <= 13
    assert circuit.report.error == pytest.approx(measure_block_error(circuit, block))
    assert circuit.report.error <= 1e-2


def test_fixed_layout_depends_only_on_the_shape():
    first, second = (
        khk.block_encode(block, fixed_layout=True) for block in (np.eye(2, 4), sample_block((2, 4)))
    )
    assert [f.qubits for f in first.factors] == [f.qubits for f in second.factors]


def test_final_check_rejects_another_block():
    block = sample_block((2, 4))
    goal = Goal(target_factor=block_to_dag(block * (1 - 1e-8)).factors[0])
    with pytest.raises(khk.AccuracyError, match=r"1\.0e-08"):
        khk.passes.verify(khk.block_encode(block), khk.PassContext(goal=goal))


def test_factor_in_the_refusal_makes_the_matrix_valid():
    block = sample_block((4, 4)) * np.pi
    with pytest.raises(khk.InputError, match=r"divide it by its norm, 3\.14159") as error:
        khk.block_encode(block)
    scaled = block / float(str(error.value).split()[-1])
    assert measure_block_error(khk.block_encode(scaled), scaled) < 1e-12


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        ([[1 + 1e-9]], {}, r"its norm, 1\.000000001"),
        ([0.1, 0.2], {}, r"got the shape \(2,\)"),
        (np.broadcast_to(0, (513, 1)), {}, "1 to 512 rows"),
        ([[0, np.nan]], {}, "row 0, column 1"),
        ([[0], [0, 0]], {}, "rows of numbers"),
        ([[0.5]], {"min_fidelity": 0.9}, "pass atol instead"),
    ],
)
def test_invalid_input_is_refused_by_name(matrix, options, message):
    with pytest.raises(khk.InputError, match=message):
        khk.block_encode(matrix, **options)
