"""Light cones: how the operators U σ U† of each input qubit act on each pair of outputs.

Write an operator as Σ A_k ⊗ B_k, with A_k on a pair of qubits and linearly independent B_k on the
others. Its support on the pair is the span of the A_k. A sample of the support is the operator's
matrix element between two random states of the other qubits. That is an operator on the pair, and
is stored as its coefficients on the 16 Pauli words. The supports reveal the last gates of U.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, count_qubits, dagger, kron
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.target.coupling import Pair
from khk_compile.tolerances import (
    MAX_EXTRACTION_ERROR,
    MAX_SUPPORT_RESIDUAL,
    NOISE_MARGIN,
    SUPPORT_NOISE,
)

PAIR_PAULIS = kron(PAULI_MATRICES[:, None], PAULI_MATRICES).reshape(16, 4, 4)
# For each word P, the 16×16 derivative in θ of the samples when exp(iθP) is undone.
PAULI_ADJOINTS = np.einsum("jab,kbc,lca->jkl", PAIR_PAULIS, PAIR_PAULIS, PAIR_PAULIS).imag / 2
_TO_PAULI_BASIS = PAIR_PAULIS.reshape(16, 16).conj().T / 4
_STATE_COUNT = 3  # nine samples of each axis
_NOISE_NORM_RATIO = 100  # bounds a support's noise norm over its smallest singular value


def list_qubit_pairs(num_qubits: int) -> list[Pair]:
    """Return all pairs of `num_qubits` qubits, in the order that indexes the samples."""
    return list(combinations(range(num_qubits), 2))


def sample_supports(
    unitary: ComplexArray, state_count: int, pair_indices: list[int] | None = None
) -> RealArray:
    """Sample the support of each U σ U† on each pair of outputs.

    The shape is (pairs, inputs, 3, samples, 16), with up to `state_count`² samples, whose norm is
    at most 1. `pair_indices` selects pairs of `list_qubit_pairs`.
    """
    n = count_qubits(unitary)
    bras = _get_sampling_bras(n, state_count)
    if pair_indices is not None:
        bras = bras[pair_indices]
    pair_count, width, _ = bras.shape
    rows = (bras.reshape(-1, 2**n) @ unitary).reshape(bras.shape)
    used_state_count = width // 4
    images = np.empty((pair_count, n, 3, width, width), dtype=complex)
    for qubit in range(n):
        halves = rows.reshape(pair_count, width, 2**qubit, 2, -1)
        zero, one = (halves[:, :, :, bit].reshape(pair_count, width, -1) for bit in (0, 1))
        zero_adjoint = dagger(zero)
        images[:, qubit, 0] = 2 * one @ zero_adjoint
        images[:, qubit, 2] = 2 * zero @ zero_adjoint - np.eye(width)
    raising = images[:, :, 0] / 2
    images[:, :, 0], images[:, :, 1] = raising + dagger(raising), 1j * (raising - dagger(raising))
    blocks = (
        images.reshape(-1, used_state_count, 4, used_state_count, 4).swapaxes(2, 3).reshape(-1, 16)
        @ _TO_PAULI_BASIS
    )
    # The real part is symmetric in the two states and the imaginary part antisymmetric, so their
    # sum determines both.
    samples = (blocks.real + blocks.imag).reshape(pair_count, n, 3, used_state_count**2, 16)
    samples[..., 0] = 0
    return np.asarray(samples * np.sqrt(2 ** (n - 2)) / used_state_count)


@lru_cache(maxsize=8)
def _get_sampling_bras(num_qubits: int, state_count: int) -> ComplexArray:
    """Return orthonormal rows for each pair: its basis states ⊗ random states of the others.

    The shape is (pairs, 4·states, 2ⁿ).
    """
    other_size = 2 ** (num_qubits - 2)
    count = min(state_count, other_size)
    gaussian = np.random.default_rng(other_size).normal(size=(other_size, 2 * count)).view(complex)
    rows = np.einsum("rk,ij->kijr", np.linalg.qr(gaussian)[0], np.eye(4))
    tensor = rows.reshape(4 * count, *[2] * num_qubits)
    by_pair = [np.moveaxis(tensor, (1, 2), (1 + a, 1 + b)) for a, b in list_qubit_pairs(num_qubits)]
    return np.array(by_pair).reshape(len(by_pair), 4 * count, -1)


def build_pair_operators(coefficients: RealArray) -> ComplexArray:
    """Return the 4×4 matrices with the Pauli `coefficients`, which have shape (..., 16)."""
    return np.asarray(coefficients @ PAIR_PAULIS.reshape(16, 16)).reshape(
        *coefficients.shape[:-1], 4, 4
    )


def compute_undo_matrices(gates: ComplexArray) -> RealArray:
    """Return, for each gate G, the 16×16 matrix T such that samples @ T are those of G†U."""
    superoperators = kron(gates.conj(), gates)
    return np.asarray((PAIR_PAULIS.reshape(16, 16) @ superoperators @ _TO_PAULI_BASIS).real)


def restrict_to_qubits(samples: RealArray) -> RealArray:
    """Convert `samples` on a pair, (..., m, 16), to samples on its qubits, (2, ..., 4m, 3)."""
    tables = samples.reshape(*samples.shape[:-1], 4, 4)
    by_qubit = np.stack([tables.mT[..., 1:], tables[..., 1:]])
    return by_qubit.reshape(2, *samples.shape[:-2], 4 * samples.shape[-2], 3)


def compute_frobenius_norms(samples: RealArray) -> RealArray:
    """Return the Frobenius norms of `samples` over the last two axes."""
    return np.asarray(np.sqrt(np.einsum("...ij,...ij->...", samples, samples)))


class LastGate(NamedTuple):
    """A candidate last gate on `pair`, up to one-qubit gates before it, and its error estimate."""

    pair: Pair
    gate: ComplexArray
    error: float


@dataclass
class LightCones:
    """Sampled light cones, each of one input qubit or of a single axis of one.

    Attributes:
        pairs: The pairs of output qubits.
        samples: The samples of each support, with shape (pairs, cones, samples, 16).
        noise: The norm up to which a component counts as zero, with shape (pairs, cones).
    """

    pairs: list[Pair]
    samples: RealArray
    noise: RealArray

    @staticmethod
    def from_unitary(unitary: ComplexArray, noise: RealArray) -> "LightCones":
        """Return the cones of the inputs of `unitary`; `noise` has shape (inputs, outputs)."""
        n = count_qubits(unitary)
        pairs = list_qubit_pairs(n)
        samples = sample_supports(unitary, _STATE_COUNT)
        pair_noise = noise[:, np.array(pairs)].max(axis=2).T
        return LightCones(pairs, samples.reshape(len(pairs), n, -1, 16), pair_noise)

    @cached_property
    def amplitudes(self) -> RealArray:
        """The norm of each cone's action on both qubits of each pair, shape (2, pairs, cones)."""
        tables = np.square(self.samples).sum(axis=2).reshape(*self.noise.shape, 4, 4)
        return np.sqrt([tables[..., 1:, :].sum(axis=(2, 3)), tables[..., 1:].sum(axis=(2, 3))])

    @cached_property
    def influences(self) -> RealArray:
        """The norm of each cone's action on each output, with shape (cones, outputs)."""
        return np.asarray(self.amplitudes[self._qubit_positions].T)

    @cached_property
    def axis_samples(self) -> RealArray:
        """Samples of the components of each input's 3 operators along each output's 3 axes.

        The shape is (outputs, inputs, samples, 9).
        """
        positions, rows = self._qubit_positions
        n = len(rows)
        qubit_samples = restrict_to_qubits(self.samples[rows])[positions, np.arange(n)]
        return qubit_samples.reshape(n, n, 3, -1, 3).swapaxes(2, 3).reshape(n, n, -1, 9)

    @cached_property
    def supports(self) -> "SupportSpectra":
        """The supports of the cones that act on both qubits of a pair."""
        rows, cones = np.nonzero(self.amplitudes.min(axis=0) > self.noise)
        samples = self.samples[rows, cones]
        squares, vectors = np.linalg.eigh(samples.mT @ samples)
        values = np.sqrt(np.abs(squares[:, ::-1]))
        return SupportSpectra(rows, cones, samples, values, vectors.mT[:, ::-1])

    @cached_property
    def _qubit_positions(self) -> tuple[IntArray, IntArray]:
        """For each qubit: its position (0 or 1) in some pair, and the index of that pair."""
        rows, positions = np.divmod(np.unique(self.pairs, return_index=True)[1], 2)
        return positions, rows

    def compute_gain(self, last_gate: LastGate) -> int:
        """Return how many axes the cones lose on the pair if `last_gate` is undone.

        Return 0 if some cone would acquire an axis, with or without a SWAP of the pair.
        """
        row = self.pairs.index(last_gate.pair)
        samples = self.samples[row]
        noise = np.maximum(
            self.noise[row], NOISE_MARGIN * last_gate.error * compute_frobenius_norms(samples)
        )[:, None]
        qubit_samples = restrict_to_qubits(
            np.array([samples, samples @ compute_undo_matrices(last_gate.gate)])
        )
        before, after = np.linalg.svd(qubit_samples, compute_uv=False).swapaxes(0, 1)
        is_new = [
            (before <= noise) & (values > NOISE_MARGIN * noise) for values in (after, after[::-1])
        ]
        if all(mask.any() for mask in is_new):
            return 0
        return int((before > noise).sum() - (after > noise).sum())

    def add_axis_cones(self) -> "LightCones | None":
        """Return these cones extended by narrower cones of single axes, or None if there are none.

        An input axis that commutes with the qubit's first gates has the cone of the circuit without
        those gates. It is detected on an output on which it has at most one axis, and the input's
        other axes have more.
        """
        pair_count, n, sample_count, _ = self.samples.shape
        noise = self.noise[self._qubit_positions[1]]
        _, values, vectors = np.linalg.svd(self.axis_samples, full_matrices=False)
        is_null = values <= noise[..., None]
        nulls = (vectors * is_null[..., None]).reshape(n, n, 9, 3, 3)
        eigenvalues, axes = np.linalg.eigh((nulls @ nulls.mT).sum(axis=2))
        axes = axes[..., -1]
        single_axis_samples = np.einsum(
            "rqa,rqsab->rqsb", axes, self.axis_samples.reshape(n, n, -1, 3, 3)
        )
        residuals = np.linalg.svd(single_axis_samples, compute_uv=False)[..., 1]
        is_distinct = (eigenvalues[..., -1] - eigenvalues[..., -2] > 0.5) & (residuals <= noise)
        errors = np.where(is_distinct, residuals / np.maximum(values[..., 0], noise), np.inf)
        inputs = np.flatnonzero(errors.min(axis=0) < MAX_EXTRACTION_ERROR)
        if not len(inputs):
            return None
        best, full_samples = (errors.argmin(axis=0)[inputs], inputs), self.samples[:, inputs]
        new_samples = np.zeros_like(full_samples)
        by_axis = full_samples.reshape(pair_count, len(inputs), 3, -1, 16)
        new_samples[:, :, : sample_count // 3] = np.einsum("qa,pqasw->pqsw", axes[best], by_axis)
        new_noise = self.noise[:, inputs] + NOISE_MARGIN * errors[best] * compute_frobenius_norms(
            full_samples
        )
        return LightCones(
            self.pairs, np.hstack([self.samples, new_samples]), np.hstack([self.noise, new_noise])
        )


class SupportSpectra(NamedTuple):
    """Supports, each with its pair index, cone index, samples, singular values and vectors."""

    rows: IntArray
    cones: IntArray
    samples: RealArray
    singular_values: RealArray
    vectors: RealArray


def has_deficient_support(unitary: ComplexArray, tolerance: float) -> bool:
    """Return whether a support of `unitary` or its inverse is rank deficient within `tolerance`.

    That never holds for a Haar-random matrix.
    """
    limit = min(tolerance, MAX_SUPPORT_RESIDUAL)
    return any(
        _compute_min_singular_values(matrix).min() <= limit for matrix in (unitary, dagger(unitary))
    )


def estimate_noise_floor(unitary: ComplexArray, tolerance: float) -> float:
    """Estimate the noise in `unitary` from its supports that are singular within `tolerance`."""
    limit = min(tolerance, MAX_SUPPORT_RESIDUAL)
    min_values = np.concatenate(
        [_compute_min_singular_values(matrix) for matrix in (unitary, dagger(unitary))]
    )
    noise_values = min_values[min_values <= limit]
    floor = _NOISE_NORM_RATIO * np.quantile(noise_values, 0.25) if len(noise_values) else limit
    return max(SUPPORT_NOISE, min(float(floor), limit))


def _compute_min_singular_values(unitary: ComplexArray) -> RealArray:
    """Return the smallest singular value of each support, on pairs and on single qubits."""
    cones = LightCones.from_unitary(unitary, np.zeros((count_qubits(unitary),) * 2))
    tables = cones.samples[..., 1:], cones.axis_samples
    return np.concatenate(
        [np.linalg.svd(table, compute_uv=False)[..., -1].ravel() for table in tables]
    )
