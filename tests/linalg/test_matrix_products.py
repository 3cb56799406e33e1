import numpy as np
import pytest
from scipy.stats import unitary_group

from khk_compile.linalg.matrix_products import BondLimitError, MatrixProduct, compute_log_overlap
from khk_compile.linalg.tensors import apply_matrix


def apply_random_gates(input_size, seed, **limits):
    """Return a matrix product on 6 sites after random gates, and its dense columns."""
    product = MatrixProduct.from_sites([np.eye(2, input_size)] * 6, **limits)
    columns = np.eye(64, input_size**6, dtype=complex) / input_size**3
    for index, (site, width) in enumerate([(0, 2), (4, 2), (1, 4), (3, 1), (2, 3), (1, 2)]):
        gate = unitary_group.rvs(2**width, random_state=10 * seed + index)
        product.apply_gate(gate, site)
        columns = apply_matrix(gate, range(site, site + width), columns)
    return product, columns


@pytest.mark.parametrize("input_size", [1, 2])
def test_overlap_equals_the_dense_one(input_size):
    (bra, bra_columns), (ket, ket_columns) = (apply_random_gates(input_size, s) for s in (0, 1))
    scaled = [3 * tensor for tensor in ket.tensors]
    overlap = np.exp(compute_log_overlap(bra.tensors, scaled))
    assert overlap == pytest.approx(np.vdot(bra_columns, ket_columns), abs=1e-10)


def test_discarded_weight_approximates_the_infidelity():
    exact, _ = apply_random_gates(2, 0)
    truncated, _ = apply_random_gates(2, 0, cutoff=0.01)
    loss = -2 * compute_log_overlap(exact.tensors, truncated.tensors).real
    assert 0.001 < truncated.discarded_weight == pytest.approx(loss, rel=0.5)


def test_bond_dimension_above_the_limit_raises():
    with pytest.raises(BondLimitError, match="max_bond"):
        apply_random_gates(2, 0, max_bond=8)


def test_periodic_overlap_is_that_of_one_period():
    identity, rotated = (MatrixProduct.from_sites([np.eye(2)] * 2) for _ in range(2))
    for site in (0, 1):
        rotated.apply_gate(np.diag(np.exp(0.3j * np.array([1, -1, -1, 1]) + 0.1j)), site)
    actual = compute_log_overlap(identity.tensors, rotated.tensors)
    assert actual == pytest.approx(2 * (np.log(np.cos(0.3)) + 0.1j), abs=1e-10)
