"""The error of finished layers, by methods that share no approximation with their fit.

The gates are applied one by one to a matrix product, whose reference has shorter time steps and a
lower cutoff than the target of the fit. A small ring is simulated on state vectors.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.linalg.matrix_products import MatrixProduct, compute_log_overlap
from khk_compile.linalg.norms import compute_spectral_norm
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.synthesis.evolution.goal_errors import Observable
from khk_compile.synthesis.evolution.measured_errors import MAX_MEASURED_QUBITS, ErrorMeter
from khk_compile.synthesis.evolution.patch_simulation import Word
from khk_compile.synthesis.layers.chains import Chain, iterate_gates
from khk_compile.synthesis.layers.goals import to_distance

_MAX_BOND = 160
_REFINEMENT = 0.3  # of the reference's loss, relative to that of the fit's target
_REFERENCE_ERROR = 0.1  # its distance per cell is below this times √`cell_loss`
_SAMPLED_AMPLITUDES = 2**16
_WINDOW_RADIUS = 4  # sites on each side of a letter, on which its operator norm is computed
_ENVIRONMENT_SITES = 12
_MIN_RING_GAP = 12  # sites outside a word, so that a ring acts on it as an infinite chain does
# Safety factors on a distance: for truncation and sampling, and for the terms beyond a window.
_MARGIN = 1.02
_WINDOW_MARGIN = 1.3


class LayerError(NamedTuple):
    """How far layers are from the evolution, as distances between states."""

    error: float  # in the measure of the goal
    distance: float  # that of the fidelity
    phase: float  # which the layers lack, in radians
    is_estimate: bool = False


class LayerMeter:
    """Compares brickworks with the evolution under `chain` for `time`.

    Args:
        chain: The Hamiltonian.
        time: The duration of the evolution.
        is_state: Whether only the input |0...0⟩ counts.
        observables: Those of `LocalGoal`, with words by site. None stands for the fidelity.
        deadline: After this timestamp, `measure` raises TimeoutError.
    """

    def __init__(
        self,
        chain: Chain,
        time: float,
        is_state: bool,
        observables: Sequence[Observable] | None,
        deadline: float,
    ) -> None:
        self._chain = chain
        self._time = time
        self._is_state = is_state
        self._observables = observables
        self._deadline = deadline
        self._evolve = cache(chain.evolve)

    def measure(self, layers: ComplexArray, repeat_count: int, cell_loss: float) -> LayerError:
        """Return the error of `repeat_count` copies of the brickwork `layers`.

        A loss per cell of `cell_loss` is resolved to about 1%. For an operator, one copy is
        measured, and the distances are added.

        Raises:
            BondLimitError: A matrix product cannot hold the evolution.
        """
        chain = self._chain
        gates = list(iterate_gates(layers, chain.is_periodic))
        is_small_ring = chain.is_periodic and 2 * chain.cell_count <= MAX_MEASURED_QUBITS
        if is_small_ring and self._observables is None:
            overlap = self._sample_overlap(gates * repeat_count)
            distance = _MARGIN * math.sqrt(max(0.0, 2 - 2 * abs(overlap)))
            return LayerError(distance, distance, -float(np.angle(overlap)))
        if self._is_state and chain.is_periodic and len(layers) * repeat_count > chain.cell_count:
            # The light cone wraps around the ring, so an infinite chain does not represent it.
            return LayerError(math.inf, math.inf, 0.0)
        limits = _REFINEMENT * cell_loss, _MAX_BOND, self._deadline
        if self._is_state:
            reference = self._evolve(self._time, True, *limits)
            actual = chain.evolve(0.0, True, *limits)
            gates *= repeat_count
            repeat_count = 1
        else:
            reference = chain.evolve(0.0, False, *limits)
            actual = self._evolve(-self._time / repeat_count, False, *limits)
            actual = replace(
                actual, tensors=[*actual.tensors], schmidt_values=[*actual.schmidt_values]
            )
        for site, gate in gates:
            actual.apply_gate(gate, site)
        log_overlap = compute_log_overlap(reference.tensors, actual.tensors)
        distance = _MARGIN * repeat_count * to_distance(-2 * log_overlap.real)
        phase = -repeat_count * log_overlap.imag
        if self._observables is None:
            return LayerError(distance, distance, phase)
        error = _MARGIN * self._measure_observables(self._observables, reference, actual)
        error += _REFERENCE_ERROR * math.sqrt(cell_loss)
        return LayerError(error, distance, phase, is_estimate=not self._is_state)

    def _sample_overlap(self, gates: list[tuple[int, ComplexArray]]) -> complex:
        """Return the mean overlap of `gates` with the evolution, on |0...0⟩ or random states."""
        width = 2 * self._chain.cell_count
        states = np.eye(2**width, 1, dtype=complex)
        if not self._is_state:
            shape = 2**width, 2 * (_SAMPLED_AMPLITUDES >> width)
            states = np.random.default_rng(0).normal(size=shape).view(complex)
        meter = ErrorMeter(self._chain.to_terms(), self._deadline)
        expected = meter.evolve_states(states, self._time)
        for site, gate in gates:
            states = apply_matrix(gate, [site, (site + 1) % width], states)
        return complex(np.vdot(expected, states) / np.vdot(states, states))

    def _measure_observables(
        self, observables: Sequence[Observable], reference: MatrixProduct, actual: MatrixProduct
    ) -> float:
        """Return the largest error of an expectation value, from the products of `measure`."""
        norms: dict[tuple[int, bytes], float] = {}
        site_count = len(actual.tensors)

        def measure_word(word: Word) -> float:
            sites = np.array(sorted(word))
            gaps = (sites - np.roll(sites, 1) - 1) % site_count + 1
            if self._chain.is_periodic and gaps.max() < _MIN_RING_GAP:
                return math.inf
            if not self._is_state:
                for site, letter in word.items():
                    if (site, letter.tobytes()) not in norms:
                        norms[site, letter.tobytes()] = _estimate_commutator(actual, site, letter)
                return sum(norms[site, letter.tobytes()] for site, letter in word.items())
            first = gaps.argmax() * self._chain.is_periodic
            span = (sites[first] + np.arange(site_count - gaps[first] + 1)) % site_count
            values = [
                _compute_expectation(state, word, span.tolist()) for state in (reference, actual)
            ]
            return abs(values[0] - values[1])

        return max(
            sum(abs(weight) * measure_word(word) for weight, word in terms) for terms in observables
        )


def _compute_expectation(state: MatrixProduct, word: Word, span: list[int]) -> float:
    """Return the expectation value of `word`, whose letters are on the adjacent sites `span`."""
    environment = np.diag(state.schmidt_values[span[0]] ** 2)
    for site in span:
        tensor = state.tensors[site][:, :, 0]
        image = word[site] @ tensor if site in word else tensor
        product = np.tensordot(environment, image, 1).reshape(-1, tensor.shape[-1])
        environment = dagger(tensor.reshape(product.shape)) @ product
    return float(np.trace(environment).real)


def _estimate_commutator(error: MatrixProduct, site: int, letter: ComplexArray) -> float:
    """Return about ‖[`letter`, W]‖, for an operator W = `error` that is locally near the identity.

    That is the error of the expectation value of `letter` on `site`, for the worst input. The sites
    outside a window are traced out.
    """
    halves = []
    for direction in (-1, 1):
        distances = range(_WINDOW_RADIUS + _ENVIRONMENT_SITES, 0, -1)
        tensors = [error.tensors[(site + direction * k) % len(error.tensors)] for k in distances]
        tensors = [t if direction < 0 else t.swapaxes(0, 3) for t in tensors]
        half = np.eye(1, len(tensors[0]))[None]  # (outputs, inputs, bond)
        for distance, tensor in zip(distances, tensors, strict=True):
            if distance > _WINDOW_RADIUS:
                half = half @ np.trace(tensor, axis1=1, axis2=2)
            else:
                half = np.tensordot(half, tensor, 1).swapaxes(1, 2)
                half = half.reshape(2 * len(half), -1, tensor.shape[-1])
        halves.append(half)
    basis = np.linalg.eigh(letter)[1]
    centre = np.einsum("io,aijb,jp->opab", basis.conj(), error.tensors[site], basis)
    left, right = halves
    trace = np.einsum("iia,ooab,jjb->", left, centre, right, optimize=True)
    block = np.einsum("ija,ab,klb->ikjl", left, centre[0, 1], right, optimize=True)
    size = len(left) * len(right)
    norm = compute_spectral_norm(block.reshape(size, size))
    return float(_WINDOW_MARGIN * 2 * norm * 2 * size / abs(trace))
