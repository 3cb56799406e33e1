"""The dense linear algebra that the least-squares solver needs, and its form on the processor."""

from typing import Any, Protocol

import numpy as np
from scipy.linalg import blas, lapack

from khk_compile.linalg.arrays import RealArray

# By the character code of the dtype.
_SYRK = {"f": blas.ssyrk, "d": blas.dsyrk}
_POTRF = {"f": lapack.spotrf, "d": lapack.dpotrf}
_TRSV = {"f": blas.strsv, "d": blas.dtrsv}


class LinearAlgebra(Protocol):
    """Operations on matrices that may be on a device. Vectors are always NumPy arrays."""

    def to_device(self, jacobian: Any) -> Any:
        """Return `jacobian` in the form that the other methods take."""

    def compute_gram(self, jacobian: Any, dtype: type[np.floating], is_wide: bool) -> Any:
        """Return J Jᵀ if `is_wide` and otherwise Jᵀ J, in the precision of `dtype`."""

    def factorise(self, gram: Any, damping: float) -> Any | None:
        """Return a factor of `gram` + `damping` for `solve`, or None if it is not definite."""

    def solve(self, factor: Any, vector: RealArray) -> RealArray:
        """Return the solution of the damped system of `factor` for the right side `vector`."""

    def multiply(self, left: Any, right: Any) -> RealArray:
        """Return `left` @ `right`, of which one is the Jacobian and one a vector."""


class _Lapack:
    """`LinearAlgebra` by direct calls of BLAS and LAPACK, which suit even the smallest fits."""

    def to_device(self, jacobian: Any) -> Any:
        return jacobian

    def compute_gram(self, jacobian: Any, dtype: type[np.floating], is_wide: bool) -> Any:
        rows = jacobian.astype(dtype, copy=False)
        return _SYRK[rows.dtype.char](1.0, rows.T, lower=1, trans=is_wide)

    def factorise(self, gram: Any, damping: float) -> Any | None:
        damped = gram.copy("F")
        damped.T.reshape(-1)[:: len(damped) + 1] += damping
        factor, has_failed = _POTRF[gram.dtype.char](damped, lower=1, clean=0, overwrite_a=1)
        return None if has_failed else factor

    def solve(self, factor: Any, vector: RealArray) -> RealArray:
        trsv = _TRSV[factor.dtype.char]
        solution: RealArray = trsv(factor, trsv(factor, vector, lower=1), lower=1, trans=1)
        return solution

    def multiply(self, left: Any, right: Any) -> RealArray:
        product: RealArray = left.dot(right)
        return product


LAPACK: LinearAlgebra = _Lapack()
