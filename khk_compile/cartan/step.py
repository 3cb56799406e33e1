"""The result of one Khaneja-Glaser step, by either method."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from khk_compile.ir import CartanFactor
from khk_compile.linalg.arrays import ComplexArray, RealArray, kron


@dataclass(frozen=True)
class KHKStep:
    """The factors of an n-qubit unitary G, or of a stack of unitaries with one row for each.

        G = phase · (k0 ⊗ I) exp(f0) (k1 ⊗ k_tilde0) exp(h) (k2 ⊗ I) exp(f1) (k3 ⊗ k_tilde1)

    The k are in SU(2^(n-1)) and the k_tilde are diagonal in SU(2). h holds coefficients on H_n,
    and f0 and f1 on F_n.

    >>> from khk_compile.cartan import khk_step
    >>> step = khk_step(np.eye(8))
    >>> step.k0.shape, step.h.shape, step.f0.shape
    ((4, 4), (4,), (3,))
    """

    phase: ComplexArray
    k0: ComplexArray
    f0: RealArray
    k1: ComplexArray
    k_tilde0: ComplexArray
    h: RealArray
    k2: ComplexArray
    f1: RealArray
    k3: ComplexArray
    k_tilde1: ComplexArray

    def factors(self) -> list[ComplexArray]:
        """Return the seven matrices of the product, from left to right, without the phase."""
        identity = np.eye(2)
        return [
            kron(self.k0, identity),
            _exponentiate_cartan(self.f0, "f"),
            kron(self.k1, self.k_tilde0),
            _exponentiate_cartan(self.h, "h"),
            kron(self.k2, identity),
            _exponentiate_cartan(self.f1, "f"),
            kron(self.k3, self.k_tilde1),
        ]

    def unitary(self) -> ComplexArray:
        """Return the product of the factors, including the phase."""
        phases = np.asarray(self.phase)[..., None, None]
        product: ComplexArray = phases * reduce(np.matmul, self.factors())
        return product


def _exponentiate_cartan(coefficients: RealArray, algebra: str) -> ComplexArray:
    """Return exp(h) or exp(f), from its `coefficients` on the basis of `algebra`."""
    matrices = CartanFactor.matrices(np.atleast_2d(coefficients), algebra=algebra)
    return matrices.reshape(*coefficients.shape[:-1], *matrices.shape[1:])


def to_special_unitaries(unitaries: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Split each of `unitaries` into a unit phase and a matrix of determinant 1."""
    phases = np.exp(1j * np.angle(np.linalg.det(unitaries)) / unitaries.shape[-1])
    return phases, unitaries / phases[..., None, None]
