"""Block encodings from the singular value decomposition A = U Σ V†.

The circuit is V† on the data qubits, a multiplexed rotation that leaves qubit 0 in |0⟩ with the
amplitudes Σ, and U. Only the singular vectors of nonzero values count, so U and V may be thin.
"""

from typing import NamedTuple

import numpy as np

from khk_compile.core.options import Options
from khk_compile.ir import Block, Factor, Multiplexer
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.linalg.arrays import ComplexArray, RealArray, compute_polar_factor, dagger
from khk_compile.linalg.norms import compute_spectral_norm
from khk_compile.synthesis.multiplexers.end_merging import get_end_parity
from khk_compile.synthesis.multiplexers.parity import Wiring
from khk_compile.synthesis.states.disentangling import StatePlan
from khk_compile.synthesis.states.estimates import estimate_plan_cost
from khk_compile.target.coupling import get_edges, is_connected
from khk_compile.tolerances import NEGLIGIBLE


class EncodingPlan(NamedTuple):
    """The factors of a block encoding, and the error of the singular values that were rounded.

    If `first` is an Isometry, the transpose of its circuit must be applied.
    """

    first: Factor
    later: list[Factor]
    error: float


def plan_block_encoding(
    block: ComplexArray, num_qubits: int, options: Options, tolerance: float
) -> EncodingPlan:
    """Plan `block`, of norm at most 1, on `num_qubits` qubits and within `tolerance`."""
    padded = np.pad(block, [(0, (1 << (size - 1).bit_length()) - size) for size in block.shape])
    left, values, right = _factorize(padded, options)
    rounded = values.clip(-1, 1)
    rank = len(values)
    if not options.fixed_layout:
        tolerance = max(tolerance, NEGLIGIBLE)
        rank = 1 << int(np.flatnonzero(np.abs(values) > tolerance).max(initial=0)).bit_length()
        rounded[rank:] = 0
        if rank == len(values) and np.ptp(values) <= tolerance:
            rounded[:] = rounded[0]
        is_unit = np.abs(rounded) >= 1 - NEGLIGIBLE  # the angle would amplify their rounding
        rounded[is_unit] = np.sign(rounded[is_unit])
    first = _to_factor(right[:rank].T, num_qubits, options)
    if isinstance(first, Block):
        first = Block(first.qubits, first.matrix.T)
    last = _to_factor(left[:, :rank], num_qubits, options)
    rotation = _build_rotation(rounded, num_qubits, options)
    return EncodingPlan(first, [rotation, last], float(np.abs(rounded - values).max()))


def _build_rotation(amplitudes: RealArray, num_qubits: int, options: Options) -> Factor:
    """Return a rotation of qubit 0 whose ⟨0|·|0⟩ is `amplitudes[x]`, for x on the last qubits."""
    angles = 2 * np.arccos(amplitudes)
    if len(angles) == 1 or not (options.fixed_layout or np.ptp(angles)):
        return Block((0,), Multiplexer.compute_branches(angles[:1], "y")[0])
    qubits = (*range(num_qubits + 1 - len(angles).bit_length(), num_qubits), 0)
    # Qubit 0 starts in |0⟩, so the angles can compensate for omitting the first CNOTs.
    mask = get_end_parity(Wiring(qubits, get_edges(options), options.gate))
    is_flipped = np.bitwise_count(np.arange(len(angles)) & mask) % 2
    shortened = Multiplexer(qubits, angles - np.pi * is_flipped, "y", before=mask)
    candidates = (
        [shortened] if options.fixed_layout else [shortened, Multiplexer(qubits, angles, "y")]
    )
    return min(candidates, key=lambda factor: estimate_plan_cost(StatePlan([factor]), options))


def _factorize(
    block: ComplexArray, options: Options
) -> tuple[ComplexArray, RealArray, ComplexArray]:
    """Return a thin SVD of `block`, in which one unitary is the identity if that is possible.

    The values then keep their order, and may be negative.
    """
    for is_transposed, matrix in enumerate([] if options.fixed_layout else [block, block.T]):
        if len(matrix) < matrix.shape[1]:
            continue
        values = np.linalg.norm(matrix, axis=0)
        if np.count_nonzero(matrix) <= len(values):  # the rotation takes signs at no cost
            values = np.copysign(values, matrix.sum(axis=0).real)
        is_zero = np.abs(values) <= NEGLIGIBLE
        basis: ComplexArray = np.eye(len(matrix), len(values), dtype=np.complex128)
        basis[:, ~is_zero] = columns = matrix[:, ~is_zero] / values[~is_zero]
        basis[:, is_zero] -= columns @ (dagger(columns) @ basis[:, is_zero])
        basis = compute_polar_factor(basis)
        if compute_spectral_norm(basis * values - matrix) <= NEGLIGIBLE:
            identity = np.eye(len(values), dtype=complex)
            return (identity, values, basis.T) if is_transposed else (basis, values, identity)
    return np.linalg.svd(block, full_matrices=False)


def _to_factor(columns: ComplexArray, num_qubits: int, options: Options) -> Factor:
    """Return a factor on the last qubits whose matrix starts with `columns`."""
    if len(columns) == 1:
        return Block((0,), columns[0, 0] * np.eye(2))
    qubits = tuple(range(num_qubits + 1 - len(columns).bit_length(), num_qubits))
    isometry = Isometry.from_columns(qubits, columns)
    is_cheaper = columns.shape[1] < len(columns) and is_connected(qubits, options)
    return isometry if is_cheaper else Block(qubits, isometry.unitary())


def build_dilation(block: ComplexArray, num_qubits: int) -> Block:
    """Return the unitary [[A, √(1 - AA†)], [√(1 - A†A), -A†]], where A is `block` with zeros."""
    size = 2 ** (num_qubits - 1)
    square = np.pad(block, [(0, size - length) for length in block.shape])
    left, values, right = np.linalg.svd(square)
    sines = np.sqrt(np.where(values < 1 - NEGLIGIBLE, 1 - values**2, 0))
    rows = [[square, left * sines @ dagger(left)], [dagger(right) * sines @ right, -dagger(square)]]
    return Block(tuple(range(num_qubits)), np.block(rows))
