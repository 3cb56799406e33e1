"""Eigendecomposition of unitaries, and the Theta_X step that is based on it."""

import numpy as np
import scipy.linalg

from khk_compile.cartan.small_loops import diagonalise_small_unitaries
from khk_compile.linalg.arrays import (
    MAX_KERNEL_ROWS,
    ComplexArray,
    as_loop_input,
    compute_max_entry,
    dagger,
    get_diagonals,
)
from khk_compile.linalg.fallback import factorise_with_fallback, get_residual_limit
from khk_compile.linalg.threads import Arrays, map_chunks
from khk_compile.tolerances import FIRST_ORDER_LIMIT

# Eigenvalues that mirror each other about this angle collide in the Hermitian part. Structured
# spectra are symmetric about rational multiples of π, which it is far from.
_GENERIC_PHASE = np.exp(-1.0j)


def diagonalise_unitaries(unitaries: ComplexArray) -> Arrays:
    """Return the eigenvalues, and orthonormal eigenvectors as columns, of each of `unitaries`.

    The spectra may be degenerate.
    """
    compiled_factorisers = (
        (_diagonalise_by_kernel,) if unitaries.shape[-1] <= MAX_KERNEL_ROWS else ()
    )
    return factorise_with_fallback(
        "eigenvectors",
        (*compiled_factorisers, _diagonalise_by_hermitian_part, _diagonalise_by_schur),
        unitaries,
    )


def demultiplex(upper: ComplexArray, lower: ComplexArray) -> Arrays:
    """Return (V, angles, W) with `upper` = V D W and `lower` = V D† W.

    D is diag(exp(-i angles/2)).

    So upper ⊕ lower is a multiplexed Z rotation between W and V.
    """
    return map_chunks(_demultiplex_chunk, upper, lower)


def _demultiplex_chunk(upper: ComplexArray, lower: ComplexArray) -> Arrays:
    eigenvalues, v = diagonalise_unitaries(upper @ dagger(lower))
    angles = -np.angle(eigenvalues)
    return v, angles, np.exp(0.5j * angles)[:, :, None] * (dagger(v) @ upper)


def _split_diagonal(unitaries: ComplexArray, vectors: ComplexArray) -> Arrays:
    """Return the diagonal and the off-diagonal part of `unitaries` in the basis `vectors`."""
    off_diagonal = dagger(vectors) @ unitaries @ vectors
    eigenvalues = get_diagonals(off_diagonal).copy()
    np.einsum("mii->mi", off_diagonal)[...] = 0
    return eigenvalues, off_diagonal


def _diagonalise_by_kernel(unitaries: ComplexArray) -> Arrays:
    return diagonalise_small_unitaries(as_loop_input(unitaries), _GENERIC_PHASE)


def _diagonalise_by_hermitian_part(unitaries: ComplexArray) -> Arrays:
    """Return residuals, eigenvalues and eigenvectors, from a Hermitian eigendecomposition."""
    hermitian = _GENERIC_PHASE * unitaries
    hermitian += dagger(hermitian)
    vectors = np.linalg.eigh(hermitian)[1]
    eigenvalues, off_diagonal = _split_diagonal(unitaries, vectors)
    # Eigenvalues that nearly collide in the Hermitian part leave a few large entries. A rotation
    # of first order removes those, and changes no other entry by more than rounding.
    is_large = np.abs(off_diagonal.view(float)) > get_residual_limit(unitaries) / 2
    matrix, i, j = np.unravel_index(np.flatnonzero(is_large) // 2, off_diagonal.shape)
    gaps = eigenvalues[matrix, j] - eigenvalues[matrix, i]
    is_first_order = np.abs(off_diagonal[matrix, i, j]) < FIRST_ORDER_LIMIT * np.abs(gaps)
    matrix, i, j, gaps = (values[is_first_order] for values in (matrix, i, j, gaps))
    if len(gaps):
        entries, transposed = off_diagonal[matrix, i, j], off_diagonal[matrix, j, i]
        angles = (entries / gaps + (transposed / gaps).conj()) / 2
        rotations = np.zeros_like(off_diagonal)
        rotations[matrix, i, j] = angles
        rotations[matrix, j, i] = -angles.conj()
        off_diagonal[matrix, i, j] = entries - angles * gaps
        off_diagonal[matrix, j, i] = transposed - angles.conj() * gaps
        vectors += vectors @ rotations
    return compute_max_entry(off_diagonal), eigenvalues, vectors


def _diagonalise_by_schur(unitaries: ComplexArray) -> Arrays:
    vectors = np.array([scipy.linalg.schur(u, output="complex")[1] for u in unitaries])
    eigenvalues, off_diagonal = _split_diagonal(unitaries, vectors)
    return compute_max_entry(off_diagonal), eigenvalues, vectors
