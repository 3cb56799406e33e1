"""Circuits for pure Gaussian states, such as Slater determinants, from their covariance matrices.

The covariance matrix has the entries ⟨iγ_aγ_b⟩ for a ≠ b. A mode within qubits q to k that is
not entangled with the later qubits moves to qubit q by k - q gates. So each cut gets one gate for
each of its entangled modes: m(n - m) in all for m particles in n modes, and at most n²/4.
"""

import cmath
from collections.abc import Sequence

import numpy as np

from khk_compile.cartan.fermions import GivensElimination, clear_block
from khk_compile.cartan.gaussian_phases import compute_circuit_amplitude, sample_pairing
from khk_compile.ir.circuits import invert_to_blocks
from khk_compile.ir.factors import Block, make_block
from khk_compile.linalg.arrays import RealArray
from khk_compile.pauli.matrices import word_to_matrix
from khk_compile.tolerances import CLEARED_ENTRY, NEGLIGIBLE, PAIR_ROUNDING

_NARROW_BANDWIDTH = 2


def build_vacuum_covariance(n: int) -> RealArray:
    """Return the covariance matrix of |0...0⟩ on `n` qubits, with shape (2n, 2n)."""
    return np.kron(np.eye(n), [[0.0, -1.0], [1.0, 0.0]])


def synthesize_gaussian_state(covariance: RealArray, atol: float) -> tuple[list[Block], float]:
    """Return gates that prepare the state of `covariance` up to a phase, and an error bound.

    The gates are X on some qubits, and then matchgates on (q, q + 1). The error is within `atol`,
    apart from rounding.
    """
    n = len(covariance) // 2
    covariance = covariance.copy()
    threshold = max(atol / (2 * np.sqrt(n)), NEGLIGIBLE)
    elimination = GivensElimination([], [], covariance)
    starts = [0, 0]  # the qubits that are done at each end; alternating ends keeps the depth at n
    lengths = [1, 1]
    for step in range(n - 1):
        side = step % 2
        view = covariance[::-1, ::-1] if side else covariance
        start, stop = starts[side], n - starts[1 - side]
        active = view[2 * start : 2 * stop, 2 * start : 2 * stop]
        length = int(np.clip(lengths[side] - 2, 1, stop - start))
        while (mode := _find_local_mode(active, length, threshold)) is None:
            length += 1
        augmented = np.hstack([mode, np.eye(len(mode))])
        for upper in reversed(range(length - 1)):
            if steps := clear_block(augmented[2 * upper : 2 * upper + 4], 0, CLEARED_ENTRY):
                mirrored = n - 2 - start - upper, [(2 - row, -angle) for row, angle in steps]
                elimination.left_gates.append(mirrored if side else (start + upper, steps))
        window = slice(2 * start, 2 * (start + length))
        view[window] = augmented[:, 2:] @ view[window]
        view[:, window] = view[:, window] @ augmented[:, 2:].T
        starts[side] += 1
        lengths[side] = length
    signs = np.sign(covariance.diagonal(-1)[::2])
    flips = [make_block((int(q),), word_to_matrix("X")) for q in np.flatnonzero(signs < 0)]
    residual = covariance - signs.repeat(2) * build_vacuum_covariance(n)
    # To first order, the distance between two states is a quarter of that between their matrices.
    return elimination.build_gates(flips), float(np.linalg.norm(residual)) / 2


def _find_local_mode(covariance: RealArray, length: int, threshold: float) -> RealArray | None:
    """Return two Majoranas on the first `length` qubits whose mode is in a pure state, or None.

    The result has the shape (2 × `length`, 2), and its correlations are at most `threshold`.
    """
    window = slice(2 * length)
    correlations = covariance[2 * length :, window]
    vector = np.linalg.svd(np.linalg.qr(correlations, mode="r"))[2][-1]
    if np.linalg.norm(correlations @ vector) > threshold:
        return None
    partner = covariance[window, window] @ vector
    return np.column_stack([vector, partner / np.linalg.norm(partner)])


def find_relative_phase(
    gates: Sequence[Block], prepared: Sequence[Block], n: int, error: float
) -> complex | None:
    """Return the phase of the state of `gates` relative to that of `prepared`, or None.

    Args:
        gates: Matchgates on (q, q + 1), which act on |0...0⟩.
        prepared: The result of `synthesize_gaussian_state` for that state.
        n: The number of qubits.
        error: A bound on the distance between the two states.
    """
    # The flips are even in number, so XX on neighbouring qubits replaces them.
    is_flipped = np.isin(range(n), [gate.qubits[0] for gate in prepared if len(gate.qubits) == 1])
    starts = np.flatnonzero(np.logical_xor.accumulate(is_flipped)).tolist()
    circuit = [
        *gates,
        *invert_to_blocks([gate for gate in prepared if len(gate.qubits) == 2]),
        *(make_block((q, q + 1), word_to_matrix("XX")) for q in starts),
    ]
    for bandwidth in (_NARROW_BANDWIDTH, n):
        pairing = sample_pairing(n, bandwidth)
        try:  # the mean over both signs has no term that is linear in `error`
            logarithms = [
                compute_circuit_amplitude(circuit, s * pairing, bandwidth) for s in (1, -1)
            ]
        except ValueError:  # the logarithm of zero
            continue
        overlap = sum(map(cmath.exp, logarithms)) / 2
        if abs(abs(overlap) - 1) <= max(error / 4, len(circuit) * PAIR_ROUNDING):
            return overlap / abs(overlap)
    return None
