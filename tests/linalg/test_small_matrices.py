"""The compiled factorisations of small matrices, including on ill-conditioned spectra."""

import numpy as np
import pytest

from khk_compile.cartan import cosine_sine, spectral
from khk_compile.linalg import kak
from tests.oracles import sample_haar_unitary, sample_local_unitary


@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_compiled_kernels_need_no_fallback_on_random_matrices(n):
    stack = np.array([sample_haar_unitary(n, seed) for seed in range(10)])
    assert cosine_sine._factorise_by_kernel(stack)[0].max() < 1e-13
    residuals, values, vectors = spectral._diagonalise_by_kernel(stack)
    assert residuals.max() < 1e-13
    assert np.abs((vectors * values[:, None]) @ vectors.conj().mT - stack).max() < 1e-13


@pytest.mark.parametrize(
    ("diagonalise", "n"),
    [(spectral._diagonalise_by_kernel, 3), (spectral._diagonalise_by_hermitian_part, 5)],
)
def test_eigenvalues_that_collide_in_hermitian_part_are_separated(diagonalise, n):
    angles = np.linspace(0.1, 3, 2 ** (n - 1))
    eigenvalues = np.exp(1j * np.concatenate([angles, 1e-5 - angles])) / spectral._GENERIC_PHASE
    basis = sample_haar_unitary(n, 0)
    stack = ((basis * eigenvalues) @ basis.conj().T)[None]
    residuals, values, vectors = diagonalise(stack)
    assert residuals.max() < 1.5e-14
    assert np.abs((vectors * values[:, None]) @ vectors.conj().mT - stack).max() < 1.5e-14


@pytest.mark.parametrize("offset", [0, 1e-16, 1e-13, 1e-10, 1e-7, 1e-4])
def test_kak_is_accurate_at_and_near_symmetric_points(offset):
    rng = np.random.default_rng(0)
    points = np.pi / 8 * rng.integers(-2, 3, (100, 3)) + offset * rng.normal(size=(100, 3))
    interactions = kak.build_interaction(points)
    with_local_gates = np.array(
        [sample_local_unitary(2, rng) @ u @ sample_local_unitary(2, rng) for u in interactions]
    )
    for stack in (interactions, with_local_gates):
        phase, left, coordinates, right = kak.compute_kak(stack)
        product = (
            kak.to_local_matrices(left)
            @ kak.build_interaction(coordinates)
            @ kak.to_local_matrices(right)
        )
        assert np.abs(phase[:, None, None] * product - stack).max() < 5e-14
        assert np.abs(np.abs(coordinates) - np.abs(kak.to_weyl_chamber(points))).max() < 1e-14
