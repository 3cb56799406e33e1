"""The simulation of a product formula and of the exact evolution on one patch of a lattice."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from khk_compile.core.distance import LinearMap, iterate_arnoldi
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.linalg.norms import compute_spectral_norm
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.pauli.matrices import PAULI
from khk_compile.synthesis.evolution.measured_errors import (
    SAMPLED_AMPLITUDES,
    ErrorMeter,
    compute_distance,
)
from khk_compile.synthesis.evolution.patches import PatchSweep
from khk_compile.synthesis.evolution.step_counts import (
    FormulaChoice,
)

type Word = Mapping[int, ComplexArray]  # a 2×2 Hermitian unitary for each of its qubits

_ARNOLDI_ITERATIONS = 16


class PatchFormula(NamedTuple):
    """A formula on one patch, and the meter that holds the patch's exact evolution."""

    key: Hashable
    meter: ErrorMeter
    build_map: Callable[[bool], LinearMap]  # its argument selects the inverse


class WorkLimitError(Exception):
    """A patch cannot be simulated within the limits of work and time."""


class PatchSimulator:
    """Evolves patches for `time`, exactly and by a formula, and caches the results.

    `initial_state` has the state of each qubit, or is None for any input.
    """

    def __init__(
        self, time: float, initial_state: Mapping[int, ComplexArray] | None, deadline: float
    ) -> None:
        self._time = time
        self._initial_state = initial_state
        self._deadline = deadline
        self._cache: dict[Hashable, Any] = {}

    def get_cached[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the value of `key`, and call `compute` for it only once."""
        if key not in self._cache:
            self._cache[key] = compute()
        result: T = self._cache[key]
        return result

    def prepare_formula(self, choice: FormulaChoice, sweep: PatchSweep) -> PatchFormula:
        """Return `choice` on the patch of `sweep`, or raise `WorkLimitError`."""
        if not sweep.layers:  # each term is wider than the patch
            raise WorkLimitError
        meter = ErrorMeter(sweep.sum_terms(), self._deadline)
        timed_groups = sweep.list_timed_groups(
            choice.formula, len(choice.sweep.layers), self._time / choice.steps
        )
        if not meter.can_measure(len(timed_groups) * choice.steps, self._time):
            raise WorkLimitError

        def build_map(is_inverse: bool) -> LinearMap:
            inverse = [(group, -time) for group, time in reversed(timed_groups)]
            return meter.build_product(inverse if is_inverse else timed_groups, choice.steps)

        return PatchFormula(sweep.key, meter, build_map)

    def evolve_product_state(
        self, formula: PatchFormula, qubits: Sequence[int]
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return the initial state on `qubits` after `formula`, and after the exact evolution."""
        assert self._initial_state is not None
        state = reduce(np.kron, map(self._initial_state.__getitem__, qubits))[:, None]
        expected = self.get_cached(
            (formula.key, self.get_state_key(qubits)),
            lambda: formula.meter.evolve_states(state, self._time),
        )
        return formula.build_map(False)(state), expected

    def get_state_key(self, qubits: Sequence[int]) -> Hashable:
        """Return a value that is equal for `qubits` with equal initial states."""
        states = self._initial_state
        return states and b"".join(states[qubit].tobytes() for qubit in qubits)

    def compute_loss(
        self,
        choice: FormulaChoice,
        sweep: PatchSweep,
        qubits: Sequence[int],
        state_count: float,
        seed: int,
    ) -> float:
        """Return -log of the fidelity on a patch, from up to `state_count` random states."""
        if not sweep.layers:
            return 0.0
        state_count = math.ceil(min(state_count, SAMPLED_AMPLITUDES / 2 ** len(qubits)))
        states_key = sweep.key, self.get_state_key(qubits), state_count, seed

        def compute() -> float:
            formula = self.prepare_formula(choice, sweep)
            if self._initial_state is not None:
                actual, expected = self.evolve_product_state(formula, qubits)
            else:
                states = formula.meter.sample_states(state_count, seed)
                actual = formula.build_map(False)(states)
                expected = self.get_cached(
                    states_key, lambda: formula.meter.evolve_states(states, self._time)
                )
            return -2 * math.log1p(-min(compute_distance(actual, expected) ** 2 / 2, 0.999))

        return self.get_cached((choice, states_key), compute)

    def measure_norm(self, formula: PatchFormula, letter: ComplexArray, width: int) -> float:
        """Return ‖V†PV - U†PU‖ on a patch, for P = `letter` on its first qubit."""
        forwards = formula.build_map(False)
        if formula.meter.is_exact:
            identity = np.eye(2**width, dtype=complex)
            actual, expected = (
                dagger(matrix) @ apply_matrix(letter, [0], matrix)
                for matrix in (
                    forwards(identity),
                    formula.meter.evolve_states(identity, self._time),
                )
            )
            return compute_spectral_norm(actual - expected)
        backwards = formula.build_map(True)

        def apply_error(column: ComplexArray) -> ComplexArray:
            evolve = formula.meter.evolve_states
            expected = evolve(apply_matrix(letter, [0], evolve(column, self._time)), -self._time)
            return backwards(apply_matrix(letter, [0], forwards(column))) - expected

        *_, (_, images) = islice(iterate_arnoldi(apply_error, 2**width), _ARNOLDI_ITERATIONS)
        return compute_spectral_norm(images)


def compute_word_shift(word: Word, qubits: Sequence[int], states: ComplexArray) -> float:
    """Return the difference of the expectation values of `word` in the two columns `states`."""
    images = states
    for qubit, letter in word.items():
        images = apply_matrix(letter, [qubits.index(qubit)], images)
    actual, expected = np.vecdot(states.T, images.T).real
    return float(abs(actual - expected))


def build_word(paulis: Mapping[int, str], later_gates: Mapping[int, ComplexArray]) -> Word:
    """Return the word that `paulis`, by qubit, measure after the one-qubit `later_gates`."""
    return {
        qubit: dagger(later_gates[qubit]) @ PAULI[pauli] @ later_gates[qubit]
        for qubit, pauli in paulis.items()
    }
