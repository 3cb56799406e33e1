"""Factorisation of a stack by a fast algorithm, with more stable ones as fallbacks."""

from collections.abc import Callable, Sequence

import numpy as np

from khk_compile.errors import AccuracyError
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.linalg.threads import Arrays
from khk_compile.tolerances import FAST_ROUTE_RESIDUAL, STABLE_ROUTE_RESIDUAL

# A factoriser maps a stack of matrices to their residuals, followed by their factors.
Factoriser = Callable[[ComplexArray], Arrays]


def get_residual_limit(matrices: ComplexArray) -> float:
    """Return the largest residual for which a factorisation of `matrices` needs no fallback.

    The limit grows with the matrix size, since a decomposition has few large matrices.
    """
    return FAST_ROUTE_RESIDUAL * max(1.0, int(matrices.shape[-1]) / 32)


def factorise_with_fallback(
    name: str, factorisers: Sequence[Factoriser], matrices: ComplexArray
) -> Arrays:
    """Return each matrix's factors from the first accurate factoriser, or else from the best.

    Args:
        name: The name of the factors, for the error message.
        factorisers: The algorithms, in the order in which they are tried.
        matrices: The stack to factorise.

    Raises:
        AccuracyError: The lowest residual of a matrix exceeds `STABLE_ROUTE_RESIDUAL`.
    """
    best: Arrays = ()
    for factoriser in factorisers:
        rows = np.flatnonzero(best[0] > get_residual_limit(matrices)) if best else slice(None)
        if not len(pending := matrices[rows]):
            break
        try:
            residuals, *factors = factoriser(pending)
        except np.linalg.LinAlgError:
            continue
        if not best and residuals.max() <= get_residual_limit(matrices):
            return tuple(factors)
        result = (np.where(np.isnan(residuals), np.inf, residuals), *factors)
        if isinstance(rows, slice):
            best = result
            continue
        is_better = result[0] < best[0][rows]
        for best_array, new_array in zip(best, result, strict=True):
            best_array[rows[is_better]] = new_array[is_better]
    max_residual = best[0].max(initial=0) if best else np.inf
    if max_residual > STABLE_ROUTE_RESIDUAL:
        raise AccuracyError(
            f"every algorithm for the {name} failed; the lowest residual is {max_residual:.1e}"
        )
    return best[1:]
