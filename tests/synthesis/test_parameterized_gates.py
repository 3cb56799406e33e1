import numpy as np
import pytest

import khk_compile as khk
from khk_compile.synthesis.parameterized_gates import decompose_parameterized_gate


def decompose_z_evolution(eigenvalue):
    """Return the decomposition of exp(-i t `eigenvalue` Z) for a symbolic t."""

    def compute_matrix(angle):
        return np.diag(np.exp(-1j * angle * eigenvalue * np.array([1, -1])))

    return decompose_parameterized_gate(compute_matrix, khk.Parameter("t"), [0])


@pytest.mark.parametrize("eigenvalue", [0.5, -3, 12])
def test_generator_is_recovered_from_sampled_matrices(eigenvalue):
    (rotation,) = decompose_z_evolution(eigenvalue)
    assert (rotation.word, rotation.angle) == ("Z", 2 * eigenvalue * khk.Parameter("t"))


@pytest.mark.parametrize("eigenvalue", [13, 40, 120, -130, 250])
def test_generator_whose_phase_wraps_around_is_rejected(eigenvalue):
    assert decompose_z_evolution(eigenvalue) is None
