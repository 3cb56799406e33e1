"""The cosine-sine decomposition on the last qubit, which is the Theta_Z step."""

import numpy as np
import scipy.linalg

from khk_compile.cartan.small_loops import factorise_cosine_sine
from khk_compile.linalg.arrays import (
    MAX_KERNEL_ROWS,
    ComplexArray,
    RealArray,
    as_loop_input,
    compute_max_entry,
    dagger,
    get_diagonals,
)
from khk_compile.linalg.fallback import factorise_with_fallback
from khk_compile.linalg.threads import Arrays, map_chunks


def decompose_cosine_sine(unitaries: ComplexArray) -> Arrays:
    """Return (L0, L1, angles, R0, R1) with U = (L0 ⊕ L1) · Rx(angles) · (R0 ⊕ R1) for each U.

    Rx(angles) is multiplexed by the other qubits.

    The last qubit selects the summand, and is the one that is rotated.
    """
    return map_chunks(_decompose_chunk, unitaries)


def _decompose_chunk(unitaries: ComplexArray) -> Arrays:
    factorisers = (_factorise_by_gram_matrix, _factorise_by_polar_factors, _factorise_by_lapack)
    compiled_factorisers = (
        (_factorise_by_kernel,) if unitaries.shape[-1] <= 2 * MAX_KERNEL_ROWS else ()
    )
    factors = factorise_with_fallback(
        "cosine-sine factors", (*compiled_factorisers, *factorisers), unitaries
    )
    left0, left1, half_angles, right0 = factors
    left1 = 1j * left1
    cosines, sines = np.cos(half_angles)[:, :, None], np.sin(half_angles)[:, :, None]
    # Unitarity determines the last factor. Each row weights the better-conditioned block more.
    right1 = 1j * sines * (dagger(left0) @ _get_quadrant(unitaries, 0, 1))
    right1 += cosines * (dagger(left1) @ _get_quadrant(unitaries, 1, 1))
    return left0, left1, 2 * half_angles, right0, right1


def _get_quadrant(unitaries: ComplexArray, row: int, column: int) -> ComplexArray:
    """Return the block of each unitary in which the last qubit goes from `column` to `row`."""
    return np.ascontiguousarray(unitaries[:, row::2, column::2])


def _fit_half_angles(
    top: ComplexArray, bottom: ComplexArray, left0: ComplexArray, left1: ComplexArray
) -> tuple[RealArray, RealArray]:
    """Return the residuals and half angles of `top` = `left0` · cos, `bottom` = `left1` · sin."""
    half_angles = np.arctan2(np.vecdot(left1.mT, bottom.mT).real, np.vecdot(left0.mT, top.mT).real)
    residuals = np.maximum(
        compute_max_entry(top - left0 * np.cos(half_angles)[:, None, :]),
        compute_max_entry(bottom - left1 * np.sin(half_angles)[:, None, :]),
    )
    return residuals, half_angles


def _orthonormalise(columns: ComplexArray) -> ComplexArray:
    """Orthonormalise nearly orthogonal `columns`, which must be in order of descending norm."""
    q, r = np.linalg.qr(columns)
    directions: ComplexArray = q * np.exp(1j * np.angle(get_diagonals(r)))[:, None, :]
    return directions


def _factorise_by_kernel(unitaries: ComplexArray) -> Arrays:
    return factorise_cosine_sine(as_loop_input(unitaries))


def _factorise_by_gram_matrix(unitaries: ComplexArray) -> Arrays:
    """Factorise `unitaries` with one Hermitian eigendecomposition and two QR decompositions.

    This squares the cosines, so it fails where two of them are tiny.
    """
    upper, lower = _get_quadrant(unitaries, 0, 0), _get_quadrant(unitaries, 1, 0)
    vectors = np.linalg.eigh(dagger(upper) @ upper)[1]
    top, bottom = upper @ vectors, lower @ vectors
    left0, left1 = _orthonormalise(top[:, :, ::-1])[:, :, ::-1].copy(), _orthonormalise(bottom)
    residuals, half_angles = _fit_half_angles(top, bottom, left0, left1)
    return residuals, left0, left1, half_angles, dagger(vectors)


def _decompose_polar(matrices: ComplexArray) -> Arrays:
    """Return the unitary and the positive factor of each of `matrices`."""
    u, singular_values, vh = np.linalg.svd(matrices)
    return u @ vh, dagger(vh) @ (singular_values[:, :, None] * vh)


def _factorise_by_polar_factors(unitaries: ComplexArray) -> Arrays:
    """Factorise `unitaries` by the polar decompositions of their two left quadrants.

    This is backward stable, as sin - cos separates the angles evenly over all of [0, π/2].
    """
    upper, lower = _get_quadrant(unitaries, 0, 0), _get_quadrant(unitaries, 1, 0)
    (unitary0, cosine), (unitary1, sine) = _decompose_polar(upper), _decompose_polar(lower)
    vectors = np.linalg.eigh(sine - cosine)[1]
    left0, left1 = unitary0 @ vectors, unitary1 @ vectors
    residuals, half_angles = _fit_half_angles(upper @ vectors, lower @ vectors, left0, left1)
    return residuals, left0, left1, half_angles, dagger(vectors)


def _factorise_by_lapack(unitaries: ComplexArray) -> Arrays:
    """Factorise `unitaries` with LAPACK, for the rare matrix whose SVD does not converge."""
    quadrants = [_get_quadrant(unitaries, row, column) for row in (0, 1) for column in (0, 1)]
    results = [
        scipy.linalg.cossin(blocks, separate=True) for blocks in zip(*quadrants, strict=True)
    ]
    left0, left1 = (np.array([lefts[i] for lefts, _, _ in results]) for i in (0, 1))
    right0 = np.array([rights[0] for _, _, rights in results])
    top, bottom = quadrants[0] @ dagger(right0), quadrants[2] @ dagger(right0)
    residuals, half_angles = _fit_half_angles(top, bottom, left0, left1)
    return residuals, left0, left1, half_angles, right0
