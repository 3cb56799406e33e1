"""The spectral norm, in which every error is measured."""

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger


def estimate_spectral_norm(matrix: ComplexArray) -> float:
    """Return the largest singular value of `matrix`.

    Above 256 rows it is estimated by power iteration, to within a few percent.
    """
    if len(matrix) <= 256:
        return float(np.linalg.svd(matrix, compute_uv=False)[0])
    vector = np.random.default_rng(0).normal(size=len(matrix)).astype(complex)
    for _ in range(30):
        vector = matrix.T @ (matrix @ vector).conj()
        if (norm := np.linalg.norm(vector)) == 0:
            return 0.0
        vector = vector.conj() / norm
    return float(np.linalg.norm(matrix @ vector))


def compute_spectral_norms(matrices: ComplexArray) -> RealArray:
    """Return the largest singular value of each of `matrices`, accurately at any size."""
    norms: RealArray = np.sqrt(np.abs(np.linalg.eigvalsh(dagger(matrices) @ matrices)[:, -1]))
    return norms


def compute_spectral_norm(matrix: ComplexArray) -> float:
    """Return the largest singular value of `matrix`, accurately at any size."""
    return float(compute_spectral_norms(matrix[None])[0])
