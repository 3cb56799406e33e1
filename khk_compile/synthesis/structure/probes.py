"""Randomised tests of a unitary U that need only its products with random probe vectors.

An axis is a real 3-vector a, which stands for the one-qubit operator σ_a = a·σ. The commutator [U
σ_a U†, σ_b] of an input axis and an output axis is linear in a ⊗ b. So the pairs that commute lie
in the null space of nine vectors, whatever one-qubit gates are applied before and after U.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, count_qubits
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.tolerances import PREFILTER_COSINE, PREFILTER_MARGIN

_PROBE_COUNT = 4
_MIN_PROBE_ENTRIES = 128  # over all probes, to average out the noise of a rounded matrix


@lru_cache(maxsize=64)
def get_probe_vectors(size: int, count: int) -> ComplexArray:
    """Return `count` seeded random unit vectors, with shape (count, size)."""
    vectors = np.random.default_rng(size).normal(size=(count, 2 * size)).view(complex)
    normalized: ComplexArray = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return normalized


@lru_cache(maxsize=16)
def _get_pauli_tables(num_qubits: int) -> tuple[IntArray, ComplexArray]:
    """Return the source index and the factor of each entry of σ v, for every one-qubit Pauli σ.

    Both arrays have shape (qubits, 3, 2ⁿ).
    """
    index = np.arange(2**num_qubits)
    bits = 1 << np.arange(num_qubits)[::-1, None]
    signs = 1.0 - 2 * (index & bits > 0)
    sources = np.stack([index ^ bits, index ^ bits, index + 0 * bits], axis=1)
    return sources, np.stack([np.ones_like(signs), -1j * signs, signs], axis=1)


def apply_paulis(vectors: ComplexArray) -> ComplexArray:
    """Apply X, Y and Z on each qubit to `vectors`; the result has shape (..., qubits, 3, 2ⁿ)."""
    sources, factors = _get_pauli_tables(count_qubits(vectors))
    products: ComplexArray = vectors.take(sources, axis=-1) * factors
    return products


def find_parity_sign(
    unitary: ComplexArray,
    axes: Sequence[RealArray] | RealArray,
    output_axes: Sequence[RealArray] | RealArray,
    tolerance: float,
) -> int:
    """Return s = ±1 if U P = s P' U on a probe vector within `tolerance`, and otherwise 0.

    P is the tensor product of the Pauli operators along `axes`, and P' that along `output_axes`.
    """
    input_side = get_probe_vectors(len(unitary), 1)[0]
    output_side = unitary @ input_side
    for qubit, (axis, output_axis) in enumerate(zip(axes, output_axes, strict=True)):
        input_side, output_side = (
            axis @ apply_paulis(input_side)[qubit],
            output_axis @ apply_paulis(output_side)[qubit],
        )
    input_side = unitary @ input_side
    sign = 1 if np.vdot(input_side, output_side).real > 0 else -1
    return sign if np.linalg.norm(input_side - sign * output_side) <= 2 * tolerance else 0


@lru_cache(maxsize=64)
def _get_pauli_probes(size: int, count: int) -> ComplexArray:
    """Return each probe v followed by its 3n products σ v, with shape (count·(3n + 1), size)."""
    vectors = get_probe_vectors(size, count)
    products = apply_paulis(vectors).reshape(count, -1, size)
    return np.concatenate([vectors[:, None], products], axis=1).reshape(-1, size)


class ProbeResponse:
    """The action of a stack of unitaries U on `count` probe vectors v.

    Attributes:
        images: U v, with shape (matrices, probes, 2ⁿ).
        pauli_before: U σ v, with shape (matrices, probes, qubits, 3, 2ⁿ).
    """

    def __init__(self, unitaries: ComplexArray, count: int = _PROBE_COUNT) -> None:
        size = unitaries.shape[-1]
        images = _get_pauli_probes(size, count) @ unitaries.mT
        images = images.reshape(len(unitaries), count, -1, size)
        self.images = images[:, :, 0]
        self.pauli_before = images[:, :, 1:].reshape(len(unitaries), count, -1, 3, size)

    @cached_property
    def pauli_after(self) -> ComplexArray:
        """σ U v, with shape (matrices, probes, qubits, 3, 2ⁿ)."""
        return apply_paulis(self.images)

    @cached_property
    def charge_terms(self) -> RealArray:
        """The 3n vectors U σ v and the 3n vectors -σ U v, as real rows over all probes.

        The shape is (matrices, 6n, entries). A conserved charge is a linear dependency of the rows.
        """
        rows = np.concatenate([self.pauli_before, -self.pauli_after], axis=2).transpose(
            0, 2, 3, 1, 4
        )
        return rows.reshape(len(rows), 3 * rows.shape[1], -1).view(float)

    @cached_property
    def overlaps(self) -> RealArray:
        """Re ⟨U σ_a v, σ_b U v⟩, with shape (matrices, probes, inputs, outputs, 3, 3)."""
        matrix_count, count, n = self.pauli_before.shape[:3]
        before, after = (
            part.view(float).reshape(matrix_count, count, 3 * n, -1)
            for part in (self.pauli_before, self.pauli_after)
        )
        return np.reshape(before @ after.mT, (matrix_count, count, n, 3, n, 3)).swapaxes(3, 4)

    def compute_min_influence(self) -> RealArray:
        """Return each matrix's minimum influence of an input on the Z expectation of an output."""
        matrix_count, count, n, _, size = self.pauli_before.shape
        changes = np.abs(self.pauli_before) ** 2 - np.abs(self.images[:, :, None, None]) ** 2
        means = changes.reshape(matrix_count, -1, size) @ _get_pauli_tables(n)[1][:, 2].real.T
        squares = np.einsum("mpqar,mpqar->mqr", *[means.reshape(matrix_count, count, n, 3, n)] * 2)
        return np.asarray(np.sqrt(size * squares.min(axis=(1, 2)) / (3 * count)) / 2)

    def compute_influences(self) -> RealArray:
        """Return how much a Pauli on each input changes the Bloch vector of each output.

        The shape is (matrices, inputs, outputs). Outside the input's light cone, the value is 0.
        """
        perturbed, unperturbed = (
            np.vecdot(vectors[..., None, None, :], apply_paulis(vectors)).real
            for vectors in (self.pauli_before, self.images)
        )
        changes = perturbed - unperturbed[:, :, None, None]
        # Expectations in a random state scale as 1/√size, so rescale them.
        return np.asarray(np.sqrt(self.images.shape[-1] * (changes**2).mean(axis=(1, 3, 5))) / 2)

    def find_involution_candidates(self, tolerance: float) -> tuple[IntArray, ...]:
        """Return the indices (matrix, input, output) for which U P ≈ P' U is possible.

        P acts on the input qubit and P' on the output qubit. The test is that the mean 3×3 overlap
        has a singular value close to 1.
        """
        overlaps = self.overlaps.mean(axis=1)
        min_singular_value = 1 - PREFILTER_COSINE - PREFILTER_MARGIN * tolerance**2
        squares = (overlaps @ overlaps.mT.copy()).reshape(*overlaps.shape[:3], 9)
        # The Frobenius norm bounds the singular values, so most overlaps need no SVD.
        candidates = np.nonzero(np.vecdot(squares, squares) >= min_singular_value**4)
        if not len(candidates[0]):
            return candidates
        is_close = np.linalg.svd(overlaps[candidates], compute_uv=False)[:, 0] >= min_singular_value
        return tuple(index[is_close] for index in candidates)


def compute_first_commutators(unitaries: ComplexArray) -> RealArray:
    """Return [U σ_a U†, σ_b] v for input 0 and output 0, with shape (matrices, 9, 2·2ⁿ)."""
    count, size = unitaries.shape[:2]
    preimages = (_get_pauli_probes(size, 1)[:4].conj() @ unitaries).conj()
    images = (_apply_first_paulis(preimages).reshape(count, 12, size) @ unitaries.mT).reshape(
        count, 4, 3, size
    )
    reversed_products = _apply_first_paulis(images[:, 0]).swapaxes(1, 2)
    return np.reshape(images[:, 1:] - reversed_products, (count, 9, size)).view(float)


def _apply_first_paulis(vectors: ComplexArray) -> ComplexArray:
    """Apply X, Y and Z on qubit 0 to `vectors`; the result has shape (..., 3, 2ⁿ)."""
    sources, factors = _get_pauli_tables(count_qubits(vectors))
    return np.asarray(vectors.take(sources[0], axis=-1) * factors[0])


def compute_commutator_maps(unitary: ComplexArray, tolerance: float) -> RealArray | None:
    """Return 9×9 matrices M with |M (a ⊗ b)| = |[U σ_a U†, σ_b] v|, averaged over probes v.

    The shape is (inputs, outputs, 9, 9). Return None if the matrix of some input and output is not
    singular within `tolerance`, so that none of their axes commute.
    """
    n, size = count_qubits(unitary), len(unitary)
    probes = get_probe_vectors(size, max(1, _MIN_PROBE_ENTRIES // size))
    output_vectors = np.concatenate(
        [probes[:, None], apply_paulis(probes).reshape(-1, 3 * n, size)], 1
    )
    preimages = (output_vectors.reshape(-1, size).conj() @ unitary).conj()
    maps = np.empty((n, n, 9, 9))
    for qubit in reversed(range(n)):
        products = PAULI_MATRICES[1:, None] @ preimages.reshape(len(preimages) << qubit, 2, -1)
        images = (products.reshape(-1, size) @ unitary.T).reshape(3, len(probes), -1, size)
        commutators = images[:, :, 1:].reshape(3, -1, n, 3, size) - apply_paulis(images[:, :, 0])
        rows = np.ascontiguousarray(commutators.transpose(2, 0, 3, 1, 4)).reshape(n, 9, -1)
        maps[qubit] = np.linalg.qr(rows.view(float).mT, mode="r") / np.sqrt(len(probes))
        if np.linalg.svd(maps[qubit], compute_uv=False)[:, -1].max() > PREFILTER_MARGIN * tolerance:
            return None
    return maps
