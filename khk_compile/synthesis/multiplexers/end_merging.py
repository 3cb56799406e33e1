"""Two CNOTs saved at each node of the recursion (Krol and Al-Ars, arXiv:2403.13692).

The CNOTs that end the first multiplexer and start the last are block diagonal in the X basis of
the target, as is everything between them. All of it is multiplied and split again.
"""

import numpy as np

from khk_compile.cartan.spectral import demultiplex
from khk_compile.linalg.arrays import BoolArray, ComplexArray, RealArray, apply_walsh_transform
from khk_compile.linalg.threads import Arrays
from khk_compile.synthesis.multiplexers.parity import (
    Wiring,
    find_dense_network,
    find_sparse_network,
)
from khk_compile.tolerances import NEGLIGIBLE


def get_end_parity(wiring: Wiring) -> int:
    """Return the final CNOTs that an outer multiplexer omits, as a bit mask of its controls."""
    return find_dense_network(wiring, None).end


def is_merge_cheaper(wiring: Wiring, angles: RealArray) -> BoolArray:
    """Return, for each node, whether merging the ends of its multiplexers saves gates.

    `angles` has shape (nodes, 3, control states). Merging may cost gates, since it fills in the
    zero Walsh coefficients of the middle multiplexer.
    """
    is_nonzero = np.abs(apply_walsh_transform(angles)) > NEGLIGIBLE * angles.shape[-1]
    is_cheaper: BoolArray = is_nonzero.all(axis=(1, 2))
    end = get_end_parity(wiring)
    for row in np.flatnonzero(~is_cheaper):
        first, middle, last = (np.flatnonzero(mask).tolist() for mask in is_nonzero[row])
        separate_cost = sum(
            find_sparse_network(wiring, parities).cost for parities in (first, middle, last)
        )
        merged_cost = sum(
            find_sparse_network(wiring, parities, end).cost for parities in (first, last)
        )
        is_cheaper[row] = merged_cost + find_dense_network(wiring).cost < separate_cost
    return is_cheaper


def absorb_end_cnots(
    earlier: ComplexArray, angles: RealArray, later: ComplexArray, end: int
) -> Arrays:
    """Absorb the CNOTs of the mask `end` into two blocks and the X multiplexer between them.

    Returns the new `earlier`, `angles` and `later`.
    """
    phases = np.exp(-0.5j * angles)[:, None, :]
    # Where the target is |->, the CNOTs are Z gates on their controls.
    signs = (-1.0) ** np.bitwise_count(np.arange(phases.shape[-1]) & end)
    plus = (later * phases) @ earlier
    minus = np.outer(signs, signs) * ((later * phases.conj()) @ earlier)
    return demultiplex(plus, minus)[::-1]
