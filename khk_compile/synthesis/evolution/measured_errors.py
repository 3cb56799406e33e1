"""The distance of a circuit from exp(-iHt), measured on state vectors of up to 16 qubits."""

from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import Any

import numpy as np
from scipy.special import jv

from khk_compile.core.distance import LinearMap, iterate_arnoldi
from khk_compile.core.work_budget import is_past_deadline
from khk_compile.linalg.arrays import ComplexArray, RealArray, compute_relative_phase
from khk_compile.linalg.jit import compiled
from khk_compile.linalg.norms import compute_spectral_norm
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.pauli.matrices import build_sparse_sum, compute_word_masks
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.tolerances import (
    CHEBYSHEV_TAIL,
    CONVERGED_KRYLOV_MARGIN,
    KRYLOV_STALL,
    MIN_BLOCK_ATOL,
)

_MAX_DENSE_QUBITS, MAX_MEASURED_QUBITS = 8, 16
_MAX_ENTRIES = 3e7  # of the Hamiltonian's sparse matrix
_MAX_WORK = 6e8  # for one state, in amplitudes times gates
_MIN_ITERATIONS, _MAX_ITERATIONS = 10, 40
_SERIES_OVERHEAD = 30  # the Chebyshev series has this many terms beyond ‖H‖t, and a few more
SAMPLED_AMPLITUDES = 2**15  # of the random states that give a fidelity


class ErrorMeter:
    """Compares circuits with the evolution under `terms`, whose qubits are renumbered from 0.

    Above 8 qubits and after `deadline`, `can_measure` is False and `measure_spectral` raises
    `TimeoutError`.
    """

    def __init__(self, terms: Terms, deadline: float) -> None:
        self._deadline = deadline
        self._terms, self._size = terms, 2 ** len(terms.qubits)
        self.is_exact = len(terms.qubits) <= _MAX_DENSE_QUBITS
        self.margin = 1.0 if self.is_exact else CONVERGED_KRYLOV_MARGIN
        self._evolve_probes = lru_cache(maxsize=4)(
            lambda time: self.evolve_states(self._probes, time)
        )

    def can_measure(self, gate_count: float, time: float) -> bool:
        """Return whether `gate_count` gates and an evolution for `time` fit the work limit."""
        if (
            self.is_exact
            or len(self._terms.qubits) > MAX_MEASURED_QUBITS
            or is_past_deadline(self._deadline)
        ):
            return self.is_exact
        entry_count = self._size * len(np.unique(compute_word_masks(self._terms.words)[0]))
        series_length = np.abs(self._terms.coefficients).sum() * abs(time) + _SERIES_OVERHEAD
        return bool(
            entry_count <= _MAX_ENTRIES
            and gate_count * self._size + entry_count * series_length <= _MAX_WORK
        )

    def estimate_rms(self, circuit: LinearMap, time: float) -> float:
        """Return the rms error of `circuit` over all states, or on a random one if wide."""
        difference = circuit(self._probes) - self._evolve_probes(time)
        return float(np.linalg.norm(difference) / np.sqrt(self._probes.shape[1]))

    def measure_rms(self, circuit: LinearMap, time: float, state_count: int) -> float:
        """Return the root mean square of the error on `state_count` fresh random states."""
        states = self.sample_states(state_count, seed=1)
        return float(np.linalg.norm(circuit(states) - self.evolve_states(states, time)))

    def measure_mean(self, circuit: LinearMap, time: float, from_zero: bool) -> float:
        """Return the rms error of `circuit` at its best phase, on |0...0⟩ or over all states."""
        state_count = max(1, SAMPLED_AMPLITUDES // self._size)
        states = self.sample_states(state_count, seed=2)
        if from_zero:
            states = np.eye(self._size, 1, dtype=complex)
        return compute_distance(circuit(states), self.evolve_states(states, time))

    def measure_spectral(self, circuit: LinearMap, time: float) -> float:
        """Return the spectral error of `circuit`: exact up to 8 qubits, else by Arnoldi."""
        if self.is_exact:
            return float(np.linalg.norm(circuit(self._probes) - self._evolve_probes(time), 2))

        def apply_error(column: ComplexArray) -> ComplexArray:
            if is_past_deadline(self._deadline):
                raise TimeoutError("time_limit expired while an error was measured")
            return self.evolve_states(circuit(column), -time) - column

        estimates: list[float] = []
        for _, images in islice(iterate_arnoldi(apply_error, self._size), _MAX_ITERATIONS):
            estimates.append(estimate := compute_spectral_norm(images))
            earlier_estimate = estimates[-4] if len(estimates) >= _MIN_ITERATIONS else 0.0
            if estimate < max(earlier_estimate * (1 + KRYLOV_STALL), MIN_BLOCK_ATOL / 10):
                break
        return estimates[-1]

    def build_product(
        self, timed_groups: Sequence[tuple[Terms, float]], repeat_count: int
    ) -> LinearMap:
        """Return the map that applies the (terms, time) pairs in order, `repeat_count` times."""
        gates = [self._build_gate(group, time) for group, time in timed_groups]

        def apply_steps(states: ComplexArray, count: int = repeat_count) -> ComplexArray:
            states = states.copy()  # `_rotate` overwrites it
            for gate in gates * count:
                states = np.ascontiguousarray(gate(states))
            return states

        if self.is_exact:
            return partial(
                np.matmul, np.linalg.matrix_power(apply_steps(self._probes, 1), repeat_count)
            )
        return apply_steps

    def _build_gate(self, group: Terms, time: float) -> LinearMap:
        """Return the map that applies exp(-i · `time` · `group`) to states."""
        columns = [*map(self._terms.qubits.index, group.qubits)]
        if len(group.words) > 1:
            return partial(apply_matrix, group.to_block(time).unitary(), columns)
        word = np.zeros((1, len(self._terms.qubits)), dtype=int)
        word[:, columns] = group.words
        (x_mask,), (z_mask,), (factor,) = compute_word_masks(word)
        return partial(_rotate, self._signs, x_mask, z_mask, factor, time * group.coefficients[0])

    def sample_states(self, state_count: int, seed: int) -> ComplexArray:
        """Return random columns, or up to 8 qubits all basis states, with a total norm of 1."""
        if self.is_exact:
            return np.asarray(self._probes / np.sqrt(self._size))
        states = (
            np.random.default_rng(seed).normal(size=(self._size, 2 * state_count)).view(complex)
        )
        return np.asarray(states / np.linalg.norm(states))

    @cached_property
    def _signs(self) -> RealArray:
        return 1.0 - 2 * (np.bitwise_count(np.arange(self._size)) & 1)

    @cached_property
    def _probes(self) -> ComplexArray:
        return np.eye(self._size, dtype=complex) if self.is_exact else self.sample_states(1, 0)

    @cached_property
    def _hamiltonian(self) -> Any:
        return build_sparse_sum(self._terms.words, self._terms.coefficients)

    def evolve_states(self, states: ComplexArray, time: float) -> ComplexArray:
        """Apply exp(-iH · `time`) to `states`, by a Chebyshev series above 8 qubits."""
        if self.is_exact:
            return self._terms.to_block(time).unitary() @ states
        radius = abs(self._hamiltonian).sum(axis=1).max()  # by Gershgorin's theorem
        orders = np.arange(int(2 * radius * abs(time)) + _SERIES_OVERHEAD)
        weights = 2 * np.array([1, -1j, -1, 1j])[orders % 4] * jv(orders, radius * time)
        last_order = np.flatnonzero(np.abs(weights) > CHEBYSHEV_TAIL)[-1]
        previous, current = states, self._hamiltonian @ states / radius
        total = weights[0] / 2 * states
        for weight in weights[1 : last_order + 1]:
            total += weight * current
            previous, current = current, (self._hamiltonian @ current) * (2 / radius) - previous
        return np.asarray(total)


def compute_distance(actual: ComplexArray, expected: ComplexArray) -> float:
    """Return the Frobenius norm of `actual` - `expected`, at the best phase of `actual`."""
    return float(np.linalg.norm(actual * compute_relative_phase(actual, expected) - expected))


@compiled
def _rotate(
    signs: RealArray, x_mask: int, z_mask: int, factor: complex, angle: float, states: ComplexArray
) -> ComplexArray:
    """Apply exp(-i `angle` P) to `states` in place, for P = `factor` · X^`x_mask` Z^`z_mask`."""
    cosine, sine = np.cos(angle), -1j * np.sin(angle) * factor
    for row in range(len(states)):
        other = row ^ x_mask
        if row <= other:
            for column in range(states.shape[1]):
                a, b = states[row, column], states[other, column]
                states[row, column] = cosine * a + sine * signs[other & z_mask] * b
                states[other, column] = cosine * b + sine * signs[row & z_mask] * a
    return states
