"""The KAK decomposition of two-qubit unitaries, for a whole stack at once.

In the magic basis, local gates are real rotations and the interaction is diagonal (Kraus and
Cirac, quant-ph/0011050). So the right local gate is the real eigenbasis of UᵀU.
"""

from typing import NamedTuple

import numpy as np

from khk_compile.errors import AccuracyError
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray, as_loop_input, dagger, kron
from khk_compile.linalg.magic_basis import MAGIC, MAGIC_SIGNS
from khk_compile.tolerances import STABLE_ROUTE_RESIDUAL


class KAK(NamedTuple):
    """U = phase · (left₀ ⊗ left₁) · exp(i(a XX + b YY + c ZZ)) · (right₀ ⊗ right₁), row by row.

    The local gates are pairs of spinors, and the coordinates have π/4 ≥ a ≥ b ≥ |c|.
    """

    phase: ComplexArray
    left: ComplexArray
    coordinates: RealArray
    right: ComplexArray


def compute_kak(unitaries: ComplexArray) -> KAK:
    """Return the KAK decomposition of `unitaries`, which has shape (rows, 4, 4).

    >>> swap = np.eye(4, dtype=complex)[[0, 2, 1, 3]]
    >>> np.abs(compute_kak(swap[None]).coordinates / np.pi).round(12)
    array([[0.25, 0.25, 0.25]])
    """
    from khk_compile.linalg.kak_loops import decompose_stack  # Numba is slow to import

    residual, *factors = decompose_stack(as_loop_input(unitaries), MAGIC)
    if not residual <= STABLE_ROUTE_RESIDUAL:
        raise AccuracyError(f"the KAK decomposition is inaccurate, with residual {residual:.1e}")
    return KAK(*factors)


def to_weyl_chamber(coordinates: RealArray) -> RealArray:
    """Return the point of the Weyl chamber that is locally equivalent to each (a, b, c)."""
    reduced = coordinates - np.round(coordinates / (np.pi / 2)) * (np.pi / 2)
    canonical: RealArray = -np.sort(-reduced @ MAGIC_SIGNS, axis=-1) @ MAGIC_SIGNS.T / 4
    return canonical


def build_interaction(coordinates: RealArray) -> ComplexArray:
    """Return exp(i(a XX + b YY + c ZZ)) for each (a, b, c) in `coordinates`."""
    phases = np.exp(1j * coordinates @ MAGIC_SIGNS)
    matrices: ComplexArray = (MAGIC * phases[..., None, :]) @ dagger(MAGIC)
    return matrices


def to_local_matrices(pairs: ComplexArray) -> ComplexArray:
    """Return the 4×4 tensor product of each pair of spinors in `pairs`."""
    matrices = spinors.to_matrices(pairs)
    return kron(matrices[..., 0, :, :], matrices[..., 1, :, :])


def mirror_kak(factors: KAK) -> KAK:
    """Return the decomposition of the same unitaries with the coordinates (π/2 - a, b, -c).

    That point is the mirror image across the face a = π/4.
    """
    x, y = spinors.from_rotation("x", np.pi), spinors.from_rotation("y", np.pi)
    return KAK(
        1j * factors.phase,
        spinors.multiply(factors.left, np.array([spinors.invert(y), spinors.IDENTITY])),
        factors.coordinates * [-1, 1, -1] + [np.pi / 2, 0, 0],
        spinors.multiply(np.array([spinors.multiply(x, y), x]), factors.right),
    )
