"""Conversion of a parameterised gate to Pauli rotations, for the adapters and the reader."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, schur

from khk_compile.ir import Factor
from khk_compile.ir.factors import make_block
from khk_compile.ir.parameters import Angle
from khk_compile.ir.pauli_rotation import make_rotation
from khk_compile.linalg.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    compute_max_entry,
    count_qubits,
    dagger,
)
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.pauli.matrices import PAULI_MATRICES, compute_pauli_coefficients
from khk_compile.pauli.words import Z, compute_anticommutation, decode_word, indices_to_words
from khk_compile.tolerances import GENERATOR_RESIDUAL

# The second angle gives the generator, and the other two check it. The last is no simple multiple
# of the second, or an eigenvalue whose phase wraps around at both would pass the check.
_SAMPLE_ANGLES = (0.0, 0.25, -7.389056099)
_ROUND_DECIMALS = 9  # a coefficient such as 1/4 is restored exactly


class _Generator(NamedTuple):
    """G = B† (Σ coefficients · words) B, where the words commute. B is a list of Blocks."""

    basis: list[Factor]
    words: IntArray
    coefficients: RealArray


def decompose_parameterized_gate(
    matrix_of: Callable[[float], Any],
    angle: Angle,
    qubits: Sequence[int],
) -> list[Factor] | None:
    """Decompose a gate exp(-i angle G) into `PauliRotation`s, including its global phase.

    G may be any Hermitian matrix.

    Args:
        matrix_of: Maps a numeric angle, in radians, to the gate's matrix.
        angle: An affine expression in `Parameter`s, or a number.
        qubits: Those of the gate, the most significant first.

    Returns:
        Factors in time order, or None if the matrices are not of that form.

    >>> from khk_compile import Parameter
    >>> phase_gate = lambda angle: np.diag([1, np.exp(1j * angle)])
    >>> [(f.word, f.angle) for f in decompose_parameterized_gate(phase_gate, Parameter("t"), [0])]
    [('Z', t), ('I', -1.0*t)]
    """
    samples = np.array([matrix_of(sample) for sample in _SAMPLE_ANGLES], dtype=complex)
    if (generator := _fit_generator(samples.tobytes())) is None:
        return None
    terms = [
        (word, angle * (2 * coefficient))
        for word, coefficient in zip(generator.words, generator.coefficients.tolist(), strict=True)
    ]
    basis_change = [gate.map_qubits(qubits) for gate in generator.basis]
    inverse_change = [make_block(gate.qubits, dagger(gate.unitary())) for gate in basis_change]
    return [*basis_change, *_build_rotations(terms, qubits), *inverse_change]


def decompose_diagonal_gate(phases: Sequence[Angle], qubits: Sequence[int]) -> list[Factor]:
    """Decompose the diagonal gate diag(exp(i·phases)) into rotations about Z words.

    Args:
        phases: A number or an affine expression for each basis state.
        qubits: The qubits, the most significant first.

    Returns:
        Factors in time order.

    >>> from khk_compile import Parameter
    >>> t = Parameter("t")
    >>> [(f.word, f.angle) for f in decompose_diagonal_gate([t, -t, -t, t], [0, 1])]
    [('ZZ', -2.0*t)]
    """
    return _build_rotations(
        [(word, weight * -2) for word, weight in _expand_diagonal(phases)], qubits
    )


def _build_rotations(terms: list[tuple[IntArray, Angle]], qubits: Sequence[int]) -> list[Factor]:
    """Return a rotation for each (word, angle) in `terms` whose angle is nonzero.

    They are sorted by decreasing weight, so that rotations on the same pair are adjacent.
    """
    factors: list[Factor] = []
    for word, angle in sorted(terms, key=lambda term: -np.count_nonzero(term[0])):
        if angle != 0:
            support = tuple(qubits[index] for index in word.nonzero()[0].tolist())
            factors.append(
                make_rotation(support or (0,), decode_word(word[word > 0]) or "I", angle)
            )
    return factors


def _expand_diagonal(diagonal: Sequence[Angle]) -> list[tuple[IntArray, Any]]:
    """Return the words of Z that sum to `diagonal`, each with its nonzero coefficient."""
    sums = list(diagonal)
    size = len(sums)
    bits = 1 << np.arange(size.bit_length() - 1)
    for bit in bits.tolist():  # the Walsh transform, on expressions too
        sums = [sums[s ^ bit] - x if s & bit else x + sums[s ^ bit] for s, x in enumerate(sums)]
    return [(Z * (s & bits[::-1] > 0), sums[s] * (1 / size)) for s in range(size) if sums[s] != 0]


@lru_cache(maxsize=256)
def _fit_generator(entries: bytes) -> _Generator | None:
    """Return the generator of a one-parameter group, or None if the samples do not form one.

    `entries` holds the bytes of the gate's matrices at the sample angles.
    """
    flat = np.frombuffer(entries, dtype=complex).reshape(len(_SAMPLE_ANGLES), -1)
    at_zero, at_small_angle, at_large_angle = flat.reshape(
        len(flat), round(flat.shape[1] ** 0.5), -1
    )
    triangular, vectors = schur(at_small_angle, output="complex")
    generator = vectors * (-np.angle(triangular.diagonal()) / _SAMPLE_ANGLES[1]) @ dagger(vectors)
    residuals = (
        at_zero - np.eye(len(at_small_angle)),
        at_large_angle - expm(-1j * _SAMPLE_ANGLES[2] * generator),
    )
    if max(map(compute_max_entry, residuals)) > GENERATOR_RESIDUAL:
        return None
    if (terms := _expand_commuting_terms(generator, [])) is not None:
        return terms
    # Try a local change of basis on each qubit, as a controlled power of H needs.
    basis = []
    rotated = generator
    for qubit in range(width := count_qubits(generator)):
        coefficients = compute_pauli_coefficients(generator).real.reshape([4] * width)
        axis = np.linalg.svd(np.moveaxis(coefficients, qubit, 0).reshape(4, -1)[1:])[0][:, 0]
        basis_change = dagger(np.linalg.eigh(np.tensordot(axis, PAULI_MATRICES[1:], 1))[1])
        basis.append(make_block((qubit,), basis_change))
        rotated = apply_matrix(
            basis_change, [qubit], dagger(apply_matrix(basis_change, [qubit], rotated))
        )
    eigenbasis = make_block(tuple(range(width)), dagger(vectors))
    diagonal = dagger(vectors) @ generator @ vectors
    return _expand_commuting_terms(rotated, basis) or _expand_commuting_terms(
        diagonal, [eigenbasis]
    )


def _expand_commuting_terms(generator: ComplexArray, basis: Sequence[Factor]) -> _Generator | None:
    """Return the Pauli expansion of `generator`, or None if its words do not all commute."""
    coefficients = compute_pauli_coefficients(generator).real
    rounded = coefficients.round(_ROUND_DECIMALS)
    coefficients = np.where(
        np.abs(rounded - coefficients) < GENERATOR_RESIDUAL / 10, rounded, coefficients
    )
    words = indices_to_words(indices := np.flatnonzero(coefficients), count_qubits(generator))
    if len(words) > len(generator) or compute_anticommutation(words).any():
        return None
    return _Generator(list(basis), words, coefficients[indices])
