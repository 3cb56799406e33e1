"""Rank minimisation over a two-qubit gate, by the log-det heuristic.

The smooth surrogate for the rank of a Gram matrix M is log det(M + ε) (Fazel, Hindi and Boyd,
2003). Iteratively reweighted least squares minimises it while ε decreases, and converges to exactly
zero eigenvalues.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from khk_compile.gates.cz import CZ
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, kron
from khk_compile.synthesis.structure.shallow.light_cones import (
    PAIR_PAULIS,
    PAULI_ADJOINTS,
    compute_frobenius_norms,
    compute_undo_matrices,
    restrict_to_qubits,
)
from khk_compile.synthesis.structure.shallow.ranks import invert_shifted, split_samples_by_qubit
from khk_compile.tolerances import (
    COARSE_WIDTHS,
    CZ_WHITENING,
    DESCENT_DAMPING,
    EQUAL_MINIMA,
    FINE_WIDTHS,
    GENERIC_WHITENING,
    MAX_EXTRACTION_ERROR,
    SHARPEN_DAMPING,
    SHARPEN_WIDTHS,
    WHITENING_MARGIN,
)

CZ_AXIS_WORDS = (7, 11, 13, 14)  # the words XZ, YZ, ZX and ZY, which move the axes of a CZ
_SEPARATION_RATIO = 15  # the ratio at which one eigenvalue counts as much larger than another
_WHITENING = 0.01  # singular values down to this fraction of the largest get equal weight
# The index of a word, by qubit, the axis on that qubit, and the Pauli on the other qubit.
_WORD_INDICES = np.array([np.arange(16).reshape(4, 4)[1:], np.arange(16).reshape(4, 4).T[1:]])
_STEP_SCALES = (3, 1.5, 3, 1.5, 1, 1)  # far from a minimum, the reweighted step is too short
_MAX_SUPPORT_RANK = 41  # of 45; one null vector on a qubit gives four on the pair
_REFINED_MINIMUM_COUNT = 3
_FINAL_SAMPLE_COUNT = 16
_COMBINATION_COUNT = 6  # random combinations of a support's rows: 24 samples of 9 operators


class RankObjective(NamedTuple):
    """A sum of ranks to minimise, and the settings of its Gauss-Newton steps.

    Attributes:
        build_matrices: Maps samples on a pair to each qubit's matrices, whose ranks are summed.
        damping: The damping, as a fraction of the largest curvature.
        is_projected: Whether a step also lets the null vectors move (variable projection).
    """

    build_matrices: Callable[[RealArray], RealArray]
    damping: float
    is_projected: bool

    def minimize(
        self, gates: ComplexArray, words: Sequence[int], samples: RealArray, shifts: Iterable[float]
    ) -> ComplexArray:
        """Return `gates` after one Gauss-Newton step for each ε in `shifts`.

        A step multiplies each gate by rotations about the Pauli `words`.
        """
        generators = np.concatenate([PAULI_ADJOINTS[list(words)], [np.eye(16)]])
        for shift in shifts:
            maps = compute_undo_matrices(gates)[:, None] @ generators
            transformed = (samples.reshape(-1, 16) @ maps).reshape(*maps.shape[:2], *samples.shape)
            # Leading axes: qubit, gate, generator, input.
            matrices = self.build_matrices(transformed)
            current = matrices[:, :, -1:]
            vectors = np.linalg.eigh(current.mT @ current)[1]
            # Unlike the eigenvalues, these squared lengths are accurate far below 1e-16.
            values = np.square(current @ vectors).sum(axis=-2, keepdims=True) + shift
            matrices = matrices @ (vectors / np.sqrt(values))
            rows = matrices.reshape(*matrices.shape[:3], -1)
            system = (rows[:, :, :-1] @ rows.mT).sum(axis=0)
            if self.is_projected:  # a null vector can rotate to cancel components along large ones
                weights = np.sqrt(values.mT / (values.mT + _SEPARATION_RATIO * values))
                projected = weights * (matrices[:, :, -1:].mT @ matrices[:, :, :-1])
                projected = projected.reshape(*projected.shape[:3], -1)
                system[..., :-1] -= (projected @ projected.mT).sum(axis=0)
            gates = rotate_gates(gates, words, solve_damped_step(system, self.damping))
        return gates


def solve_damped_step(system: RealArray, damping: float) -> RealArray:
    """Return the damped Gauss-Newton step for each augmented matrix [JᵀJ | Jᵀr] in `system`."""
    normal, gradient = system[..., :-1], system[..., -1:]
    shift = damping * (1 + np.abs(normal).max(axis=(1, 2), keepdims=True))
    return -np.linalg.solve(normal + shift * np.eye(normal.shape[1]), gradient)[..., 0]


def rotate_gates(gates: ComplexArray, words: Sequence[int], angles: RealArray) -> ComplexArray:
    """Multiply `gates` by exp(iθP) for each P in `words` in sequence, with θ from `angles`.

    Unlike one exponential of the sum, this keeps a CZ locally equivalent to CZ.
    """
    angles = angles.T[..., None, None]
    for rotation in (
        np.cos(angles) * PAIR_PAULIS[0] + 1j * np.sin(angles) * PAIR_PAULIS[list(words), None]
    ):
        gates = gates @ rotation
    return gates


def count_axes(gates: ComplexArray, samples: RealArray, noise: RealArray) -> IntArray:
    """Return, for each of `gates`, the cones' total axis count on its qubits after undoing it."""
    values = np.linalg.svd(
        restrict_to_qubits(samples @ compute_undo_matrices(gates)[:, None]), compute_uv=False
    )
    return np.asarray((values > noise[:, None]).sum(axis=(0, 2, 3)))


def estimate_gate_error(gate: ComplexArray, samples: RealArray, noise: RealArray) -> float:
    """Estimate the error of `gate` from the residual of the axes that undoing it removes."""
    values = np.linalg.svd(
        restrict_to_qubits(samples @ compute_undo_matrices(gate)), compute_uv=False
    )
    scales = compute_frobenius_norms(samples)
    is_removed = (values <= noise[:, None]) & (scales > noise / MAX_EXTRACTION_ERROR)[:, None]
    return float((values / np.maximum(scales, noise)[:, None])[is_removed].max(initial=0))


def refine_gates(
    starts: ComplexArray, words: tuple[int, ...], samples: RealArray, noise: RealArray
) -> ComplexArray:
    """Return the gates `starts` after minimising the axis count by rotations about `words`."""
    _, values, vectors = np.linalg.svd(samples, full_matrices=False)
    is_informative = (values[:, 0] > noise) & (values[:, min(14, values.shape[1] - 1)] <= noise)
    if not is_informative.any():
        return starts
    floors = np.maximum(_WHITENING * values[:, 0], noise / _WHITENING)[is_informative, None]
    bases = (
        vectors[is_informative]
        * (values[is_informative] / np.hypot(values[is_informative], floors))[..., None]
    )
    objective = RankObjective(restrict_to_qubits, SHARPEN_DAMPING, is_projected=False)
    return objective.minimize(starts, words, bases, np.square(SHARPEN_WIDTHS))


@dataclass(frozen=True)
class GateFamily:
    """A family of two-qubit gates in which a last gate is sought.

    Attributes:
        words: The Pauli words P for which G·exp(iθP) stays in the family.
        start_count: The number of random starts.
        whitening: Eigenvalues of a support down to this fraction of the largest get equal weight.
    """

    words: tuple[int, ...]
    start_count: int
    whitening: float

    def sample_gates(self, rng: np.random.Generator) -> ComplexArray:
        """Return random gates of the family, with shape (start_count, 4, 4)."""
        frames = np.linalg.qr(rng.normal(size=(2, self.start_count, 2, 4)).view(complex))[0]
        gates: ComplexArray = kron(frames[0], frames[1]) @ CZ.matrix
        return rotate_gates(
            gates, self.words, rng.uniform(0, np.pi, (self.start_count, len(self.words)))
        )

    @cached_property
    def systems(self) -> RealArray:
        """The linear map from the weighted Gram matrices to the normal equations."""
        generators = np.concatenate([PAULI_ADJOINTS[list(self.words)], [np.eye(16)]])[
            ..., _WORD_INDICES
        ]
        systems = np.einsum("kwsag,lvsbg->sabwvkl", generators[:-1], generators)
        return np.asarray(systems.reshape(2 * 9 * 256, -1), np.float32)


CZ_FAMILY = GateFamily(words=CZ_AXIS_WORDS, start_count=20, whitening=CZ_WHITENING)
GENERIC_FAMILY = GateFamily(
    words=(5, 6, 7, 9, 10, 11, 13, 14, 15), start_count=8, whitening=GENERIC_WHITENING
)


def minimize_ranks(
    samples: RealArray, family: GateFamily, threshold: float, rng: np.random.Generator
) -> ComplexArray:
    """Return the few gates of `family` that best minimise the ranks of one pair's `samples`.

    The shape is (gates, 4, 4). There are none if every support is zero or of nearly full rank.
    """
    samples = samples[compute_frobenius_norms(samples.reshape(len(samples), -1, 16)) > threshold]
    rows = samples.swapaxes(1, 2).reshape(len(samples), -1, 48)
    values, vectors = np.linalg.eigh(rows @ rows.mT)
    is_informative = (values > threshold**2).sum(axis=1) <= _MAX_SUPPORT_RANK
    if not is_informative.any():
        return np.empty((0, 4, 4), complex)
    # Linear combinations of the samples keep their null space exact; singular vectors would not.
    floors = family.whitening * values[:, -1:] + (WHITENING_MARGIN * threshold) ** 2
    bases = (vectors.mT @ rows / np.sqrt(values + floors)[..., None])[is_informative]
    bases *= np.sqrt(3) / np.maximum(1, compute_frobenius_norms(bases))[:, None, None]
    gates = _find_coarse_minima(family.sample_gates(rng), bases, family)
    combinations = (
        rng.normal(size=(_COMBINATION_COUNT, bases.shape[1])) @ bases / np.sqrt(_COMBINATION_COUNT)
    )
    combinations = combinations.reshape(-1, _COMBINATION_COUNT, 3, 16).swapaxes(1, 2)
    objective = RankObjective(split_samples_by_qubit, DESCENT_DAMPING, is_projected=True)
    gates = objective.minimize(gates, family.words, combinations, FINE_WIDTHS)
    # Whitening amplifies noise, which would accumulate over gates, so finish on the raw samples.
    raw_samples = samples[is_informative, :, :_FINAL_SAMPLE_COUNT]
    return objective.minimize(gates, family.words, raw_samples, [(threshold / 3) ** 2])


def _find_coarse_minima(gates: ComplexArray, bases: RealArray, family: GateFamily) -> ComplexArray:
    """Descend from all `gates` in single precision, and return the best distinct minima."""
    grams = (bases.mT @ bases).reshape(-1, 3, 16, 3, 16).transpose(1, 3, 0, 2, 4)
    grams = grams.reshape(-1, 256).astype(np.float32)
    systems = family.systems
    for shift, step_scale in zip(COARSE_WIDTHS, _STEP_SCALES, strict=True):
        values, system = _build_normal_equations(gates, grams, systems, shift)
        gates = rotate_gates(
            gates, family.words, step_scale * solve_damped_step(system, DESCENT_DAMPING)
        )
    order = np.argsort(values)
    is_new = np.diff(values[order], prepend=-np.inf) > EQUAL_MINIMA
    return gates[order[is_new][:_REFINED_MINIMUM_COUNT]]


def _build_normal_equations(
    gates: ComplexArray, grams: RealArray, systems: RealArray, shift: float
) -> tuple[RealArray, RealArray]:
    """Return each gate's log-det surrogate of the rank sum, and its system [JᵀJ | Jᵀr]."""
    gate_count, undo_matrices = len(gates), compute_undo_matrices(gates).astype(grams.dtype)
    rows = np.ascontiguousarray(undo_matrices.mT[:, _WORD_INDICES])
    products = np.ascontiguousarray(rows.mT)[:, :, :, None] @ rows[:, :, None]
    matrices = (products.reshape(-1, 256) @ grams.T).reshape(2 * gate_count, 3, 3, 3, 3, -1)
    matrices = np.ascontiguousarray(matrices.transpose(1, 3, 2, 4, 0, 5))
    determinants = invert_shifted(matrices.reshape(9, 9, -1), shift).reshape(gate_count, -1)
    weights = matrices.transpose(4, 0, 2, 1, 3, 5).reshape(18 * gate_count, -1)
    forms = ((weights @ grams).reshape(gate_count, -1, 16) @ undo_matrices).reshape(
        gate_count, 18, 16, 16
    )
    system = (np.ascontiguousarray(undo_matrices.mT)[:, None] @ forms).reshape(
        gate_count, -1
    ) @ systems
    size = int(np.sqrt(system.shape[1]))
    values = np.log(determinants).sum(axis=1) / -np.log(shift)
    return values, system.reshape(gate_count, size, size + 1).astype(float)
