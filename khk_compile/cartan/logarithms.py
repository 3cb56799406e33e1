"""G = K exp(m) for both involutions, with m = log(Theta(G†) G) / 2 exactly in its subspace.

Everything works on stacks. Arranged by the last qubit, an m of Theta_Z is [[0, M], [-M†, 0]] and
an m of Theta_X is y ⊕ -y, so the half-size blocks M and y represent them.
"""

import numpy as np

from khk_compile.cartan.spectral import diagonalise_unitaries
from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger, kron
from khk_compile.optimize.ansatz import exponentiate_hermitians
from khk_compile.pauli.matrices import PAULI
from khk_compile.tolerances import PAIRING_ANGLE

_RAISING_OPERATOR = np.array([[0, 1], [0, 0]])


def conjugate_by_z(matrices: ComplexArray) -> ComplexArray:
    """Return `matrices` conjugated by Z on the last qubit."""
    signs = np.tile([1, -1], matrices.shape[-1] // 2)
    conjugated: ComplexArray = matrices * np.outer(signs, signs)
    return conjugated


def conjugate_by_x(matrices: ComplexArray) -> ComplexArray:
    """Return `matrices` conjugated by X on the last qubit."""
    flipped = np.arange(matrices.shape[-1]) ^ 1
    return matrices[..., flipped[:, None], flipped]


def embed_block(blocks: ComplexArray, algebra: str) -> ComplexArray:
    """Return the element m that each of `blocks` represents, for `algebra` "h" or "f"."""
    if algebra == "f":
        return kron(blocks, PAULI["Z"])
    upper = kron(blocks, _RAISING_OPERATOR)
    element: ComplexArray = upper - dagger(upper)
    return element


def extract_block(elements: ComplexArray, algebra: str) -> ComplexArray:
    """Return the half-size block of each of `elements`; the inverse of `embed_block`."""
    return elements[..., ::2, ::2] if algebra == "f" else elements[..., ::2, 1::2]


def split_by_theta_z(unitaries: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return (K, m) with U = K exp(m) for each U, and K block diagonal in the last qubit."""
    eigenvalues, vectors = diagonalise_unitaries(conjugate_by_z(dagger(unitaries)) @ unitaries)
    angles = np.angle(eigenvalues)
    blocks = extract_block(_build_from_spectrum(vectors, 1j * angles), "h")
    for row in np.flatnonzero(np.abs(angles).max(axis=1) > np.pi - PAIRING_ANGLE):
        blocks[row] = _compute_paired_logarithm(angles[row], vectors[row])
    m = embed_block(blocks / 2, "h")
    return unitaries @ exponentiate_hermitians(1j * m), m


def _compute_paired_logarithm(angles: RealArray, vectors: ComplexArray) -> ComplexArray:
    """Return the block of a logarithm in m, for a spectrum with eigenvalues at or near -1.

    Near -1 the logarithm is that of minus the matrix, which is small and well conditioned, plus a
    rotation by π in planes that each pair a vector of Z = 1 with one of Z = -1.
    """
    sorted_angles = np.sort(np.append(np.abs(angles).clip(np.pi / 2), np.pi / 2))
    gap_index = np.diff(sorted_angles).argmax()
    is_near_pi = np.abs(angles) > sorted_angles[gap_index : gap_index + 2].mean()
    shifted = angles - is_near_pi * np.copysign(np.pi, angles)
    block = extract_block(_build_from_spectrum(vectors, 1j * shifted), "h")
    even, odd = (
        np.linalg.svd(vectors[z::2, is_near_pi])[0][:, : is_near_pi.sum() // 2] for z in (0, 1)
    )
    left, _, right = np.linalg.svd(dagger(even) @ block @ odd)
    paired: ComplexArray = block - np.pi * even @ left @ right @ dagger(odd)
    return paired


def split_by_theta_x(unitaries: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return (K, m) with U = K exp(m) for each U, and K the identity on the last qubit.

    `unitaries` must be fixed by Theta_Z.

    Theta_X(G†) G is W ⊕ W†. One eigenbasis serves both halves, so each -1 is paired with another.
    """
    upper, lower = unitaries[:, ::2, ::2], unitaries[:, 1::2, 1::2]
    eigenvalues, vectors = diagonalise_unitaries(dagger(lower) @ upper)
    half_logarithms = 0.5j * np.angle(eigenvalues)
    k = kron(upper @ _build_from_spectrum(vectors, np.exp(-half_logarithms)), PAULI["I"])
    return k, embed_block(_build_from_spectrum(vectors, half_logarithms), "f")


def _build_from_spectrum(vectors: ComplexArray, eigenvalues: ComplexArray) -> ComplexArray:
    """Return V diag(`eigenvalues`) V†, for each V in `vectors`."""
    matrices: ComplexArray = (vectors * eigenvalues[..., None, :]) @ dagger(vectors)
    return matrices
