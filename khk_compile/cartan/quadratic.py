"""The KHK decomposition of a quadratic Hamiltonian in so(2n), without a 2^n × 2^n matrix.

H = -i Σ c γ_a γ_b has the generator A with A_ba = 2c = -A_ab, and exp(-iHt) rotates the Majoranas
by exp(tA). With A = K h Kᵀ for h in the Cartan subalgebra, the evolution is K Rz(t·energies) K†
(Kökcü et al., arXiv:2104.00728). For one given t, a single circuit for exp(tA) is half as long.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from khk_compile.cartan.fermions import (
    GivensElimination,
    find_invariant_planes,
    synthesize_block_diagonal,
)
from khk_compile.cartan.gaussian_phases import (
    compute_circuit_amplitude,
    compute_evolution_amplitude,
    sample_pairing,
)
from khk_compile.ir.factors import Block, make_block
from khk_compile.linalg.arrays import RealArray
from khk_compile.pauli.matrices import word_to_matrix
from khk_compile.tolerances import SIGN_RESIDUAL, UNDERFLOW

_TAYLOR_TERMS = 18  # enough for a norm of 1
_MAX_EXACT_NORM_MODES = 512  # above this, an upper bound replaces the nuclear norm
_INITIAL_BANDWIDTH, _MAX_SIGN_ATTEMPTS = 2, 4
_FLIP = 1j * word_to_matrix("XX")  # it negates the two inner Majoranas of a pair


def compute_normal_modes(generator: RealArray) -> tuple[RealArray, RealArray]:
    """Return a rotation K and energies E with exp(t · `generator`) = K R(tE) Kᵀ.

    R is `build_plane_rotations`.
    """
    tridiagonal, basis = scipy.linalg.hessenberg(generator, calc_q=True)
    left, energies, right = np.linalg.svd(tridiagonal[1::2, 0::2])
    modes = np.empty_like(basis)
    modes[:, 0::2], modes[:, 1::2] = basis[:, 0::2] @ right.T, basis[:, 1::2] @ left
    modes[:, -2:] *= math.copysign(1, modes[-1, -1])  # so that an idle last mode stays as it is
    sign = np.linalg.slogdet(modes)[0]
    modes[:, -2] *= sign
    energies[-1] *= sign
    return modes, energies


def build_plane_rotations(angles: RealArray) -> RealArray:
    """Return the Majorana rotation of an Rz on each qubit, by its entry of `angles`."""
    cosines, sines = np.diag(np.cos(angles)), np.diag(np.sin(angles))
    rotation: RealArray = np.kron(cosines, np.eye(2)) + np.kron(sines, [[0, -1], [1, 0]])
    return rotation


def exponentiate_antisymmetric(generator: RealArray) -> RealArray:
    """Return exp(`generator`), by scaling and squaring.

    That leaves no rounding noise outside the light cone.
    """
    norm = np.abs(generator).sum(axis=0).max()
    squaring_count = max(0, math.ceil(math.log2(norm))) if norm else 0
    scaled, rotation = csr_array(generator / 2.0**squaring_count), np.eye(len(generator))
    for power in range(_TAYLOR_TERMS, 0, -1):
        rotation = np.eye(len(generator)) + scaled @ rotation / power
    for _ in range(squaring_count):
        rotation[np.abs(rotation) < UNDERFLOW] = 0
        rotation = rotation @ rotation
    rotation[np.abs(rotation) < UNDERFLOW] = 0
    orthogonalised: RealArray = 1.5 * rotation - rotation @ (rotation.T @ rotation) / 2
    return orthogonalised


def bound_truncation_error(elimination: GivensElimination) -> tuple[float, float]:
    """Return bounds on the spectral and root-mean-square errors of `elimination`.

    The errors come from discarding the off-diagonal blocks of its remainder. Rotating planes of
    Majoranas by the angles θ changes the unitary by at most Σθ/2.
    """
    remainder = _remove_reflections(elimination.remainder)[1]
    residual = remainder - build_plane_rotations(
        np.arctan2(remainder.diagonal(-1)[::2], remainder.diagonal()[::2])
    )
    is_small = len(remainder) <= _MAX_EXACT_NORM_MODES
    nuclear = (
        np.linalg.norm(residual, "nuc") if is_small else np.linalg.norm(residual, axis=0).sum()
    )
    spectral = math.asin(nuclear / 4) if nuclear < 4 else 2.0
    return spectral, float(np.linalg.norm(residual)) / 2


def build_even_gates(elimination: GivensElimination) -> list[Block]:
    """Return parity-preserving gates for the `elimination` of a rotation of determinant 1."""
    flips, remainder = _remove_reflections(elimination.remainder)
    return elimination.build_gates([*synthesize_block_diagonal(remainder), *flips])


def _remove_reflections(remainder: RealArray) -> tuple[list[Block], RealArray]:
    """Return XX gates that undo the reflections among the blocks of `remainder`, and the result."""
    flips = []
    remainder = remainder.copy()
    for qubit in range(len(remainder) // 2 - 1):
        (a, b), (c, d) = remainder[2 * qubit : 2 * qubit + 2, 2 * qubit : 2 * qubit + 2]
        if a * d < b * c:
            flips.append(make_block((qubit, qubit + 1), _FLIP))
            remainder[2 * qubit + 1 : 2 * qubit + 3] *= -1
    return flips[::-1], remainder


def find_global_sign(gates: Sequence[Block], generator: RealArray) -> int | None:
    """Return the sign that makes `gates` equal to the evolution, or None if it is ambiguous.

    `gates` must have the Majorana rotation exp(`generator`).
    """
    n, (modes, angles) = len(generator) // 2, compute_normal_modes(generator)
    for attempt in range(_MAX_SIGN_ATTEMPTS):
        # With a small bandwidth an intermediate amplitude can vanish, as in perfect state transfer.
        bandwidth = n if attempt else _INITIAL_BANDWIDTH
        pairing = sample_pairing(n, bandwidth, attempt)
        try:
            log_ratio = compute_circuit_amplitude(
                gates, pairing, bandwidth
            ) - compute_evolution_amplitude(modes, angles, pairing)
        except ValueError:  # the logarithm of zero
            continue
        pi_multiple = np.round(log_ratio.imag / np.pi)
        if abs(log_ratio - 1j * np.pi * pi_multiple) < SIGN_RESIDUAL:
            return -1 if pi_multiple % 2 else 1
    return None


def demultiplex_rotations(
    plus: RealArray, minus: RealArray
) -> tuple[RealArray, RealArray, RealArray]:
    """Return (F, θ, L) with `plus` = L R(θ) F and `minus` = L R(-θ) F.

    R is `build_plane_rotations`.
    """
    quotient = minus.T @ plus
    basis = find_invariant_planes(quotient)[0]
    basis[:, 0] *= np.linalg.slogdet(basis)[0]
    blocks = basis.T @ quotient @ basis
    angles = np.arctan2(blocks.diagonal(-1)[::2], blocks.diagonal()[::2]) / 2
    return basis.T, angles, plus @ basis @ build_plane_rotations(-angles)
