"""The error of a product formula in a fidelity or in expectation values, at any width.

Up to 16 qubits it is measured on state vectors. Above, it is estimated from patches of the lattice.
The logarithm of the fidelity is extensive: it is the sum, over the qubits, of what each adds to the
patch of the qubits before it. An expectation value depends only on a patch around its word.

Each error is returned as the distance between states that could cause it, so that it adds to the
other errors of a circuit.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, cached_property, reduce
from itertools import islice
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.pauli.matrices import compute_pauli_coefficients
from khk_compile.synthesis.evolution.measured_errors import (
    MAX_MEASURED_QUBITS,
    SAMPLED_AMPLITUDES,
)
from khk_compile.synthesis.evolution.patch_simulation import (
    PatchSimulator,
    Word,
    WorkLimitError,
    compute_word_shift,
)
from khk_compile.synthesis.evolution.patches import Lattice, Patch, SweepIndex
from khk_compile.synthesis.evolution.step_counts import (
    AccuracyGoal,
    FormulaChoice,
    FormulaErrors,
    select_formula,
)
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.tolerances import FIDELITY_MARGIN, OBSERVABLE_MARGIN, SAMPLING_MARGIN, STATE_MARGIN

type Observable = Sequence[tuple[float, Word]]

_PATCH_QUBITS = 13
_CHAIN_PATCH_QUBITS = 10  # if that many reach _CHAIN_RADIUS, as on a chain
_CHAIN_RADIUS = 4
_NORM_PATCH_QUBITS = 7, 11  # for an operator norm: all patches, and the worst once more
_SAMPLED_PATCHES = 3  # for the search among formulas; the winner is then judged on all
_MAX_SAMPLING_RATIO = 1.3  # an error within this multiple of the limit changes only the step count
_MAX_PATCH_LOSS = 1.0  # of -log(fidelity); above it, differences between patches mean nothing


class LocalGoal(NamedTuple):
    """What must be correct after one part of an evolution.

    Attributes:
        initial_state: The state of each qubit before it, or None for any input.
        observables: The sums whose expectation values count, scaled to a norm of at most 1/2. None
            stands for the fidelity.
    """

    initial_state: Mapping[int, ComplexArray] | None
    observables: Sequence[Observable] | None


class GoalErrors(FormulaErrors):
    """The errors of formulas in the measure of `goal`, or else the bounds of `FormulaErrors`."""

    def __init__(
        self, terms: Terms, time: float, deadline: float, bound_deadline: float, goal: LocalGoal
    ) -> None:
        super().__init__(terms, time, deadline, bound_deadline)
        self._is_sampling = False
        self._ratio = 1.0  # the latest of `_ratios`
        self._ratios: dict[Hashable, float] = {}  # of all patches' error to the sample's
        self._worst_observables: list[Observable] = []  # which join the sample
        self._simulator = PatchSimulator(time, goal.initial_state, deadline)
        self._goal = goal
        self._is_narrow = len(terms.qubits) <= MAX_MEASURED_QUBITS
        self._sources: dict[FormulaChoice, str] = {}
        self._get_index = cache(SweepIndex)
        self._restrict = cache(SweepIndex.restrict_to)

    def describe_source(self, choice: FormulaChoice) -> str:
        return self._sources.get(choice) or super().describe_source(choice)

    def estimate_error(self, choice: FormulaChoice) -> float:
        return self.compute_error(choice)

    def preselect_formulas(
        self, candidates: Sequence[FormulaChoice], accuracy: AccuracyGoal, max_gates: int
    ) -> Sequence[FormulaChoice]:
        """Return the best of `candidates`, at its step count, by the errors of a few patches.

        If all patches give a much larger error, the sample is corrected and the search repeated.
        """
        if accuracy.loss_per_gate:
            return candidates
        checked_keys = set()
        while True:
            self._is_sampling = True
            best = select_formula(candidates, self, accuracy, max_gates)
            self._is_sampling = False
            if best is None or best[:2] in checked_keys:
                return [best] if best else []
            checked_keys.add(best[:2])
            if (error := self.compute_error(best)) <= _MAX_SAMPLING_RATIO * accuracy.atol:
                return [best]
            self._is_sampling = True
            self._ratio = error / (self._compute_goal_error(best) or error)
            self._ratios[best[:2]] = self._ratio

    def calibrate_estimates(self, choice: FormulaChoice) -> None:
        pass

    def compute_error(self, choice: FormulaChoice, is_rms: bool = False) -> float:
        """Return the error of `choice` in the goal's measure or, with `is_rms`, the rms error."""
        if is_rms:
            return super().compute_error(choice, is_rms)
        ratio = self._ratios.get(choice[:2], self._ratio) if self._is_sampling else 1.0
        return min(2.0, ratio * self._compute_goal_error(choice))

    def _compute_goal_error(self, choice: FormulaChoice) -> float:
        has_state = self._goal.initial_state is not None
        methods = [self._compute_distance] * (has_state or self._goal.observables is None)
        if self._goal.observables is not None:
            methods = [self._compute_shift if has_state else self._compute_norm, *methods]
        try:
            for method in methods:
                if (error := method(choice)) is not None:
                    is_whole = self._is_narrow and (method != self._compute_norm or self._is_small)
                    self._sources[choice] = "measured" if is_whole else "estimated"
                    return error
        except WorkLimitError:
            pass
        self._sources.pop(choice, None)
        if has_state or self._goal.observables is not None:
            return super().compute_error(choice)
        return self.bound_rms(choice)

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self._terms)

    @property
    def _is_small(self) -> bool:
        return len(self._terms.qubits) <= _NORM_PATCH_QUBITS[1]

    @cached_property
    def _patch_size(self) -> int:
        patches = (
            self._lattice.find_patch([qubit], _CHAIN_PATCH_QUBITS, _CHAIN_RADIUS)
            for qubit in self._terms.qubits
        )
        is_chain = all(patches) and self._goal.initial_state is None
        return _CHAIN_PATCH_QUBITS if is_chain else _PATCH_QUBITS

    @cached_property
    def _covering_patches(self) -> list[Patch] | None:
        return self._lattice.list_covering_patches(self._patch_size)

    def _sample[T](self, items: Sequence[T]) -> Sequence[T]:
        """Return `items` or, while sampling, a few that are evenly spaced."""
        stride = len(items) // _SAMPLED_PATCHES if self._is_sampling else 0
        return items[stride // 2 :: stride] if stride else items

    def _compute_distance(self, choice: FormulaChoice) -> float | None:
        """Return the distance that the fidelity implies, or None if no patches cover the terms."""
        index = self._get_index(choice.sweep)
        if self._is_narrow:
            qubits = self._terms.qubits
            sweep = self._restrict(index, qubits)
            loss = self._simulator.compute_loss(
                choice, sweep, qubits, 1 if self._is_sampling else np.inf, 0
            )
            is_exact = self._goal.initial_state is not None or self._meter.is_exact
            return _to_distance(loss) * (1 if is_exact else SAMPLING_MARGIN)
        if self._covering_patches is None:
            return None
        duplicates: dict[Hashable, list[Patch]] = {}
        patches = self._sample(self._covering_patches[1:])
        for patch in patches if self._is_sampling else self._covering_patches:
            key = (
                self._restrict(index, patch.qubits).key,
                self._simulator.get_state_key(patch.qubits),
            )
            duplicates.setdefault((key, patch.core_count), []).append(patch)
        total = 0.0
        for seed, ((qubits, core_count), *others) in enumerate(duplicates.values()):
            state_count = SAMPLED_AMPLITUDES * (1 + len(others)) / len(patches) / 2 ** len(qubits)
            state_count = 1 if self._is_sampling else state_count
            loss, earlier_loss = (
                self._simulator.compute_loss(
                    choice, self._restrict(index, qubits, idle), qubits, state_count, seed
                )
                for idle in ((), qubits[:core_count])
            )
            added_loss = max(0.0, loss - earlier_loss) if loss < _MAX_PATCH_LOSS else loss
            total += (1 + len(others)) * added_loss
        if self._is_sampling:
            total *= len(self._terms.qubits) / sum(patch.core_count for patch in patches)
        margin = FIDELITY_MARGIN if self._goal.initial_state is None else STATE_MARGIN
        return margin * _to_distance(total)

    @cached_property
    def _word_patches(self) -> dict[tuple[int, ...], list[Patch]] | None:
        """The patches for the support of each observed word, or None if one has none."""
        patches = {}
        for support in {tuple(word) for terms in self._goal.observables or () for _, word in terms}:
            if not (support_patches := self._lattice.list_word_patches(support, _PATCH_QUBITS)):
                return None
            patches[support] = support_patches
        return patches

    def _sum_word_errors(self, get_error: Callable[[Word], float]) -> float:
        """Return the largest sum, over the words of an observable, of their weighted errors."""
        observables = [*self._sample(self._goal.observables or ()), *self._worst_observables]
        totals = [
            sum(abs(weight) * get_error(word) for weight, word in sample)
            * (len(terms) / max(1, len(sample)))
            for terms, sample in zip(observables, map(self._sample, observables), strict=True)
        ]
        if not self._is_sampling:
            self._worst_observables.append(observables[int(np.argmax(totals))])
        return max(totals)

    def _compute_shift(self, choice: FormulaChoice) -> float | None:
        """Return the largest error of an expectation value, or None if a word has no patch."""
        index = self._get_index(choice.sweep)
        if self._is_narrow:
            qubits = self._terms.qubits
            formula = self._simulator.prepare_formula(choice, self._restrict(index, qubits))
            states = np.hstack(self._simulator.evolve_product_state(formula, qubits))
            return self._sum_word_errors(lambda word: compute_word_shift(word, qubits, states))
        if (patches := self._word_patches) is None:
            return None

        def compute_patch_shift(word: Word, patch: Patch) -> float:
            sweep = self._restrict(index, patch.qubits)

            def subtract_densities() -> ComplexArray:
                states = self._simulator.evolve_product_state(
                    self._simulator.prepare_formula(choice, sweep), patch.qubits
                )
                actual, expected = (state.reshape(2**patch.core_count, -1) for state in states)
                return np.asarray(actual @ dagger(actual) - expected @ dagger(expected))

            key = choice, sweep.key, self._simulator.get_state_key(patch.qubits), patch.core_count
            difference = self._simulator.get_cached(key, subtract_densities)
            operator = reduce(np.kron, map(word.__getitem__, patch.qubits[: patch.core_count]))
            # One word's error can pass through zero on the patch, and not on the whole lattice.
            largest_shift = len(difference) * np.abs(compute_pauli_coefficients(difference)).max()
            return float(max(largest_shift, abs(np.vdot(operator, difference))))

        return OBSERVABLE_MARGIN * self._sum_word_errors(
            lambda word: sum(compute_patch_shift(word, patch) for patch in patches[tuple(word)])
        )

    def _compute_norm(self, choice: FormulaChoice) -> float | None:
        """Return the largest error of an expectation value over all input states, or None.

        The error of a word is at most the sum of those of its letters. It grows with the patch,
        ever more slowly, so its growth between two sizes is extrapolated to the light cone.
        """
        small_size, large_size = _NORM_PATCH_QUBITS
        letters: list[tuple[float, int, ComplexArray]] = []

        def compute_letter_norm(qubit: int, letter: ComplexArray, size: int) -> float:
            if (patch := self._lattice.find_patch([qubit], size, int(not self._is_small))) is None:
                raise WorkLimitError
            sweep = self._restrict(self._get_index(choice.sweep), patch.qubits)
            norm = self._simulator.get_cached(
                (choice, sweep.key, letter.tobytes()),
                lambda: self._simulator.measure_norm(
                    self._simulator.prepare_formula(choice, sweep), letter, sweep.width
                ),
            )
            letters.append((norm, qubit, letter))
            return norm

        size = large_size if self._is_small and not self._is_sampling else small_size
        error = self._sum_word_errors(
            lambda word: sum(compute_letter_norm(*entry, size) for entry in word.items())
        )
        if self._is_small or self._is_sampling or not error:
            return error * SAMPLING_MARGIN
        small_norm, qubit, letter = max(letters, key=lambda entry: entry[0])
        large_norm = compute_letter_norm(qubit, letter, large_size)
        slope = max(0.0, large_norm - small_norm) / (large_size - small_size)
        norm = max(small_norm, large_norm) + slope * max(0, self._count_cone(qubit) - large_size)
        return OBSERVABLE_MARGIN * error * norm / small_norm

    def _count_cone(self, qubit: int) -> int:
        """Return the number of qubits that an operator on `qubit` can reach in the time."""
        words, coefficients = self._terms.words > 0, np.abs(self._terms.coefficients)
        velocity = (coefficients * (words.sum(axis=1) > 1) @ words).max()
        radius = int(min(2 + velocity * abs(self._time), len(self._terms.qubits)))
        return 1 + sum(map(len, islice(self._lattice.iterate_shells([qubit]), radius)))


def _to_distance(loss: float) -> float:
    """Return the distance, at the best phase, of two states with the fidelity exp(-`loss`)."""
    return math.sqrt(-2 * math.expm1(-loss / 2))
