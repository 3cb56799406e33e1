"""The decomposition in so(2n), for free fermions on a chain of n qubits.

The Majorana operators are γ_2q = Z…Z X_q and γ_2q+1 = Z…Z Y_q. A Gaussian unitary rotates them
among themselves, so a 2n × 2n rotation determines it up to a phase, and is factored instead.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from khk_compile.gates.gate_matrices import HADAMARD
from khk_compile.ir.factors import Block, make_block
from khk_compile.linalg.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    compute_polar_factor,
    count_qubits,
    dagger,
)
from khk_compile.pauli.matrices import PAULI, word_to_matrix

# γ_a γ_a+1 for the four Majoranas of two neighbouring qubits.
_GENERATORS = 1j * np.array([word_to_matrix(word) for word in ("ZI", "XX", "IZ")])
# The Givens rotations that clear the lower half of a 4×2 matrix: the upper row, and the column.
_GIVENS = ((2, 0), (1, 0), (0, 0), (2, 1), (1, 1))


@lru_cache(maxsize=16)
def _tabulate_majoranas(num_qubits: int) -> tuple[IntArray, ComplexArray]:
    """Return (sources, factors) with (γ_a v)[i] = factors[a, i] · v[sources[a, i]]."""
    index = np.arange(2**num_qubits)
    bits = 1 << np.arange(num_qubits)[::-1, None]
    signs = 1.0 - 2 * (index & bits > 0)
    prefix_signs = np.cumprod(signs, axis=0)  # Z on each qubit up to and including this one
    factors = np.stack([prefix_signs * signs, -1j * prefix_signs], axis=1)
    return np.repeat(index ^ bits, 2, axis=0), factors.reshape(2 * num_qubits, -1)


def apply_majoranas(vectors: ComplexArray) -> ComplexArray:
    """Apply each Majorana to each of `vectors`; the result has shape (..., 2n, 2^n)."""
    sources, factors = _tabulate_majoranas(count_qubits(vectors))
    return np.asarray(vectors[..., sources] * factors)


def find_nearest_rotation(images: ComplexArray, majorana_images: ComplexArray) -> RealArray:
    """Return the orthogonal R with U γ_a U† ≈ Σ_b R_ba γ_b.

    Args:
        images: U v for some vectors v, with shape (vectors, 2^n).
        majorana_images: U γ_a v, with shape (vectors, 2n, 2^n).
    """
    overlaps = (apply_majoranas(images).conj() @ majorana_images.mT).real.sum(axis=0)
    return compute_polar_factor(overlaps)


class GivensElimination(NamedTuple):
    """Givens rotations that reduce a rotation to `remainder`, which has 2×2 diagonal blocks.

    `right_gates` multiply from the right, and so come early in time, and `left_gates` from the
    left. Each entry is one gate: its first qubit, and the (row, angle) of each of its Givens
    rotations.
    """

    right_gates: list[tuple[int, list[tuple[int, float]]]]
    left_gates: list[tuple[int, list[tuple[int, float]]]]
    remainder: RealArray

    @property
    def gate_count(self) -> int:
        """The number of two-qubit gates."""
        return len(self.right_gates) + len(self.left_gates)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The qubits of the two-qubit gates, in time order."""
        return [(first, first + 1) for first, _ in [*self.right_gates, *reversed(self.left_gates)]]

    def build_gates(self, middle: list[Block]) -> list[Block]:
        """Return the gates in time order, around the gates `middle` that implement `remainder`."""
        right_blocks = (_build_matchgate(first, steps, True) for first, steps in self.right_gates)
        left_blocks = (
            _build_matchgate(first, steps, False) for first, steps in reversed(self.left_gates)
        )
        return [*right_blocks, *middle, *left_blocks]


def synthesize_rotation(rotation: RealArray, tolerance: float = 0.0) -> list[Block]:
    """Return gates, in time order, that rotate the Majoranas by `rotation`.

    Their product is determined up to a phase. Entries up to `tolerance` are treated as zero.
    """
    elimination = eliminate_blocks(rotation, tolerance)
    return elimination.build_gates(synthesize_block_diagonal(elimination.remainder))


def eliminate_blocks(rotation: RealArray, tolerance: float) -> GivensElimination:
    """Clear each 2×2 block below the diagonal of `rotation` with one gate on adjacent qubits.

    Blocks with no entry above `tolerance` are skipped. Alternating between the left and the right
    gives depth n, as Clements et al. do for interferometers.
    """
    result = GivensElimination([], [], np.array(rotation, dtype=float))
    _eliminate_segment(result, 0, len(rotation) // 2, tolerance)
    return result


def eliminate_in_segments(rotation: RealArray, tolerance: float) -> GivensElimination:
    """Clear the blocks as `eliminate_blocks` does, in a depth that grows with the light cone.

    Gates around a few cuts first split the chain into segments, which then run in parallel, so that
    the depth does not depend on the length of the chain. That takes up to 25% more gates.
    """
    result, n = GivensElimination([], [], np.array(rotation, dtype=float)), len(rotation) // 2
    rows, columns = np.nonzero(np.abs(rotation) > tolerance)
    bandwidth = int(np.abs(rows // 2 - columns // 2).max(initial=1))
    cuts = range(bandwidth, n - bandwidth + 1, 2 * bandwidth) if 4 * bandwidth <= n else ()
    for cut in cuts:
        _decouple_at(result, cut, bandwidth, tolerance)
    for start, stop in pairwise([0, *cuts, n]):
        _eliminate_segment(result, start, stop, tolerance)
    return result


def _eliminate_segment(result: GivensElimination, start: int, stop: int, tolerance: float) -> None:
    """Clear the blocks between qubits `start` and `stop`, and append the gates to `result`."""
    n = len(result.remainder) // 2
    size = stop - start
    for length in range(1, size):
        is_from_right = (size - length) % 2 == 0
        # Transposing about the antidiagonal makes column operations into row operations.
        view, offset = (
            (result.remainder.T[::-1, ::-1], n - stop)
            if is_from_right
            else (result.remainder, start)
        )
        for column in range(offset, offset + length):
            upper = size - length + column - 1
            if givens_steps := clear_block(view[2 * upper : 2 * upper + 4], 2 * column, tolerance):
                first = n - 2 - upper if is_from_right else upper
                (result.right_gates if is_from_right else result.left_gates).append(
                    (first, givens_steps)
                )


def _decouple_at(result: GivensElimination, cut: int, bandwidth: int, tolerance: float) -> None:
    """Rotate the rows within `bandwidth` of `cut`, so that no Majorana crosses `cut`."""
    window, half_size = (
        result.remainder[2 * (cut - bandwidth) : 2 * (cut + bandwidth)],
        2 * bandwidth,
    )
    images = np.linalg.svd(window[:, : 2 * cut], full_matrices=False)[0][:, :half_size]
    # Any basis of these images works. One that is triangular after the cut needs the fewest gates.
    augmented = np.hstack([images @ scipy.linalg.rq(images[half_size:])[1].T, window])
    for column in range(bandwidth):
        for upper in reversed(range(column, column + bandwidth)):
            if givens_steps := clear_block(
                augmented[2 * upper : 2 * upper + 4], 2 * column, tolerance
            ):
                result.left_gates.append((cut - bandwidth + upper, givens_steps))
    window[:] = augmented[:, half_size:]


def _build_matchgate(
    first: int, givens_steps: list[tuple[int, float]], is_from_right: bool
) -> Block:
    """Return the block on qubits (`first`, `first` + 1) that inverts `givens_steps`."""
    gate = np.eye(4, dtype=complex)
    for row, angle in givens_steps:
        factor = _exponentiate_generator(_GENERATORS[2 - row if is_from_right else row], angle)
        gate = gate @ factor if is_from_right else factor @ gate
    return make_block((first, first + 1), dagger(gate))


def find_invariant_planes(rotation: RealArray) -> tuple[RealArray, bool]:
    """Return an orthogonal basis in which `rotation` has 2×2 blocks, and a reflection flag.

    The flag says whether the last block is a reflection.
    """
    # With its independent modes interleaved, LAPACK would fill the exact zeros with rounding noise,
    # which Givens rotations amplify into spurious gates. Sorted into blocks, they stay exact.
    order = np.argsort(connected_components(rotation != 0, directed=False)[1], kind="stable")
    schur_form, basis = scipy.linalg.schur(rotation[np.ix_(order, order)])
    basis = basis[np.argsort(order)]
    # The real Schur form has 2×2 rotation blocks, and single Majoranas with eigenvalue +1 or -1.
    plane_starts = np.flatnonzero(schur_form.diagonal(-1))
    singles = np.setdiff1d(np.arange(len(schur_form)), [*plane_starts, *(plane_starts + 1)])
    fixed, negated = (singles[sign * schur_form[singles, singles] > 0].tolist() for sign in (1, -1))
    reflected_plane = [fixed.pop(), negated.pop()] if len(fixed) % 2 else []
    columns = [*np.add.outer(plane_starts, [0, 1]).ravel(), *fixed, *negated, *reflected_plane]
    return basis[:, columns], bool(reflected_plane)


def synthesize_eigenbasis(rotation: RealArray) -> list[Block]:
    """Return gates whose product diagonalises the Gaussian unitary of `rotation`.

    The columns of the product are the eigenvectors.
    """
    basis, is_odd = find_invariant_planes(rotation)
    # If the parity is odd, the gate on the last qubit is X.
    prefix: list[Block] = [make_block((len(rotation) // 2 - 1,), HADAMARD)] if is_odd else []
    return [*prefix, *synthesize_rotation(basis)]


def clear_block(rows: RealArray, start: int, tolerance: float) -> list[tuple[int, float]]:
    """Rotate four `rows` in place until the last two are zero in columns `start`, `start` + 1.

    Returns the (row, angle) of each Givens rotation.
    """
    if max(map(abs, rows[2:, start : start + 2].flat)) <= tolerance:
        return []
    angles = []
    for row, column in _GIVENS:
        upper, lower = rows[row : row + 2, start + column]
        if abs(lower) > tolerance:
            cosine, sine = np.array([upper, lower]) / np.hypot(upper, lower)
            rows[row : row + 2] = np.array([[cosine, sine], [-sine, cosine]]) @ rows[row : row + 2]
            angles.append((row, float(np.arctan2(sine, cosine))))
    return angles


def _exponentiate_generator(generator: ComplexArray, angle: float) -> ComplexArray:
    """Return the gate that rotates by `angle` the two Majoranas whose product is `generator`."""
    return np.asarray(np.cos(angle / 2) * np.eye(len(generator)) + np.sin(angle / 2) * generator)


def synthesize_block_diagonal(rotation: RealArray) -> list[Block]:
    """Return a one-qubit gate for each 2×2 diagonal block of `rotation`.

    An X reflects its own block, and negates all later ones.
    """
    gates: list[Block] = []
    sign = 1
    for qubit in range(len(rotation) // 2):
        block = sign * rotation[2 * qubit : 2 * qubit + 2, 2 * qubit : 2 * qubit + 2]
        gate = _exponentiate_generator(1j * PAULI["Z"], np.arctan2(-block[1, 0], block[0, 0]))
        if np.linalg.det(block) < 0:
            gate = gate @ PAULI["X"]
            sign = -sign
        gates.append(make_block((qubit,), gate))
    return gates
