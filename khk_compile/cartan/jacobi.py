"""The K that minimises <v, K† m K>, by Jacobi steps on the group.

In the Clifford frame of H_n and F_n, v is a diagonal of weights, and each root belongs to a pair
of indices. A step minimises exactly over the subgroup of one pair, which is a 2×2 problem. The
gradient [v, K† m K] has one component for each off-diagonal entry, and vanishes with them.
"""

import numpy as np

from khk_compile.errors import AccuracyError
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, dagger, get_diagonals
from khk_compile.pauli.cartan_words import build_clifford_frame
from khk_compile.tolerances import JACOBI_RESIDUAL

_MAX_SWEEPS = 100


def build_default_weights(size: int, algebra: str) -> RealArray:
    """Return the evenly spaced multiplexer angles of the default regular element v.

    They maximise its smallest root.
    """
    weights = np.arange(1.0, size + 1)
    return weights if algebra == "h" else weights - weights.mean()


def minimise_objective(
    blocks: ComplexArray, algebra: str, weights: RealArray
) -> tuple[ComplexArray, RealArray]:
    """Return the minimisers K, and the multiplexer angles of K† m K, for `blocks` of m.

    `algebra` is "h" or "f", and `weights` are the multiplexer angles of v.
    """
    count, size = blocks.shape[:2]
    frame = build_clifford_frame(size.bit_length() - 1)
    # With this scale, the diagonal converges to the multiplexer angles.
    work = 2j * (dagger(frame) @ blocks @ frame)
    left, right = (np.tile(frame, (count, 1, 1)) for _ in range(2))
    ranking = np.argsort(-np.abs(weights) if algebra == "h" else -weights)
    tolerance = JACOBI_RESIDUAL * max(1.0, float(np.abs(work).max()))
    for _ in range(_MAX_SWEEPS):
        has_rotated = [
            _rotate_pairs(
                work, left, right, ranking[_list_index_pairs(size, mask)], algebra, tolerance
            )
            for mask in range(size - 1, 0, -1)
        ]
        if not any(has_rotated):
            break
    else:
        raise AccuracyError(f"the Jacobi steps did not converge in {_MAX_SWEEPS} sweeps")
    angles = get_diagonals(work)
    if algebra == "h":  # the last roots belong to single indices, and fix each angle's sign
        phases = np.exp(1j * np.angle(angles)) * np.sign(weights)
        left, angles = left * phases[:, None, :], angles / phases
    k = np.zeros((count, 2 * size, 2 * size), dtype=complex)
    k[:, ::2, ::2], k[:, 1::2, 1::2] = left @ dagger(frame), right @ dagger(frame)
    return k, angles.real


def _list_index_pairs(size: int, mask: int) -> IntArray:
    """Return the disjoint pairs (i, i ^ `mask`). Over all masks, each pair occurs once."""
    indices = np.arange(size)
    firsts = indices[indices < indices ^ mask]
    return np.stack([firsts, firsts ^ mask], axis=1)


def _rotate_pairs(
    work: ComplexArray,
    left: ComplexArray,
    right: ComplexArray,
    pairs: IntArray,
    algebra: str,
    tolerance: float,
) -> bool:
    """Minimise in place over each of `pairs`, and return whether any of them was rotated.

    The first index of each pair must have the larger weight.
    """
    submatrices = work[:, pairs[:, :, None], pairs[:, None, :]]
    values = (
        np.abs(get_diagonals(submatrices)) if algebra == "h" else get_diagonals(submatrices).real
    )
    off_diagonals = np.maximum(np.abs(submatrices[..., 0, 1]), np.abs(submatrices[..., 1, 0]))
    is_converged = (off_diagonals <= tolerance) & (values[..., 1] - values[..., 0] <= 4 * tolerance)
    if is_converged.all():
        return False
    if algebra == "h":
        u, _, vh = np.linalg.svd(submatrices)
        v = dagger(vh)
    else:
        u = v = np.linalg.eigh(-(submatrices + dagger(submatrices)))[1]
    u[is_converged] = v[is_converged] = np.eye(2)
    work[:, pairs] = dagger(u) @ work[:, pairs]
    for matrices, rotation in ((work, v), (left, u), (right, v)):
        columns = matrices.swapaxes(1, 2)
        columns[:, pairs] = rotation.swapaxes(-1, -2) @ columns[:, pairs]
    # The remaining off-diagonal entries are rounding errors, and would trigger the same step again.
    retain_mask = np.where(is_converged, 1.0, 0.0)
    work[:, pairs[:, 0], pairs[:, 1]] *= retain_mask
    work[:, pairs[:, 1], pairs[:, 0]] *= retain_mask
    return True
