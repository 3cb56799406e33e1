"""Compression of a matchgate circuit, including its phase, on a chain of any length."""

from collections.abc import Sequence

import numpy as np

from khk_compile.cartan.fermions import synthesize_rotation
from khk_compile.cartan.gaussian_phases import compute_circuit_amplitude, sample_pairing
from khk_compile.cartan.gaussian_states import (
    build_vacuum_covariance,
    find_relative_phase,
    synthesize_gaussian_state,
)
from khk_compile.ir.factors import Block, make_block
from khk_compile.linalg.arrays import RealArray, compute_polar_factor, dagger
from khk_compile.pauli.matrices import word_to_matrix
from khk_compile.tolerances import FIRST_ORDER_LIMIT

type Compression = tuple[list[Block], float]  # gates in time order, and a bound on their error

_MAJORANAS = {
    1: np.array([word_to_matrix(word) for word in ("X", "Y")]),
    2: np.array([word_to_matrix(word) for word in ("XI", "YI", "ZX", "ZY")]),
}


def compress_matchgate_circuit(gates: Sequence[Block], n: int) -> Compression | None:
    """Return at most n(n - 1)/2 matchgates equal to `gates`, and a bound on the error.

    Each of `gates` is on qubits (q, q + 1), and is the exponential of products of two Majoranas.
    Two such circuits with the same Majorana rotation differ by at most a sign. Returns None if that
    sign cannot be determined.
    """
    rotation, phase = _simulate_gates(gates, n)
    compressed = synthesize_rotation(rotation)
    if any(len(gate.qubits) == 1 and gate.matrix[0, 1] for gate in compressed):
        return None
    new_rotation, new_phase = _simulate_gates(compressed, n)
    sign = np.sign((phase / new_phase).real)
    if not abs(phase - sign * new_phase) < FIRST_ORDER_LIMIT:
        return None
    # Rotating the Majoranas by angles θ changes the unitary by at most Σθ/2. The nuclear norm
    # counts each θ twice.
    error = float(np.linalg.norm(new_rotation - rotation, "nuc")) / 4
    return [make_block((0,), sign * np.eye(2, dtype=complex)), *compressed], error


def compress_state_circuit(gates: Sequence[Block], n: int, atol: float) -> Compression | None:
    """Return gates that prepare the state `gates`|0...0⟩ within about `atol`, and their error.

    Returns None unless they have fewer matchgates than `gates`, and their phase can be determined.
    """
    rotation = _compute_rotation(gates, n)
    covariance = rotation @ build_vacuum_covariance(n) @ rotation.T
    prepared, error = synthesize_gaussian_state(covariance, atol)
    if sum(len(gate.qubits) == 2 for gate in prepared) >= len(gates):
        return None
    if (phase := find_relative_phase(gates, prepared, n, error)) is None:
        return None
    return [make_block((0,), phase * np.eye(2)), *prepared], error


def _simulate_gates(gates: Sequence[Block], n: int) -> tuple[RealArray, complex]:
    """Return the Majorana rotation of `gates`, and the phase that they give one amplitude."""
    amplitude = compute_circuit_amplitude(gates, sample_pairing(n, n), n)
    return _compute_rotation(gates, n), np.exp(1j * amplitude.imag)


def _compute_rotation(gates: Sequence[Block], n: int) -> RealArray:
    """Return the Majorana rotation of `gates` on `n` qubits, with shape (2n, 2n)."""
    rotation = np.eye(2 * n)
    for gate in gates:
        first, matrix, majoranas = gate.qubits[0], gate.matrix, _MAJORANAS[len(gate.qubits)]
        images = (matrix @ majoranas @ dagger(matrix)).reshape(len(majoranas), -1)
        gate_rotation = (majoranas.reshape(images.shape).conj() @ images.T).real / len(matrix)
        rows = slice(2 * first, 2 * first + len(gate_rotation))
        rotation[rows] = gate_rotation @ rotation[rows]
    return compute_polar_factor(rotation)
