"""Search for the Jordan-Wigner order and the local axes in which a unitary is Gaussian.

The anticommutator of two Majorana operators is a scalar. So if U is Gaussian, the real overlap of U
γ v with γ' U v is the same for every probe v. On the first qubit of the chain, two Pauli axes are
Majorana operators. On each later qubit two axes are, once they are multiplied by the Jordan-Wigner
string: the third axes of all earlier qubits. This test selects the qubits one at a time, for the
inputs (sources) and the outputs (images) together.
"""

from collections.abc import Callable, Iterator
from functools import partial
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, RealArray, count_qubits
from khk_compile.linalg.tensors import list_other_qubits
from khk_compile.synthesis.structure.probes import apply_paulis, get_probe_vectors

_PROBE_COUNT = 6
_MAX_STEPS_PER_QUBIT = 6  # limits the backtracking of the search


class MajoranaChain(NamedTuple):
    """A prefix of a Jordan-Wigner chain, on the inputs or on the outputs of a unitary."""

    qubits: list[int]
    axes: list[RealArray]  # the string axis of each qubit, which acts as Z
    string_vectors: ComplexArray  # (probes, 2ⁿ): the Jordan-Wigner string applied to each vector
    majoranas: ComplexArray  # (probes, Majoranas, 2ⁿ): U γ v for inputs, γ U v for outputs

    @staticmethod
    def from_vectors(vectors: ComplexArray) -> "MajoranaChain":
        """Return the empty chain for the probe `vectors`."""
        return MajoranaChain(
            [], [], vectors, np.empty((len(vectors), 0, vectors.shape[1]), dtype=complex)
        )

    def append_qubit(
        self, qubit: int, axis: RealArray, candidates: ComplexArray
    ) -> "MajoranaChain":
        """Return this chain extended by `qubit`, whose string axis is `axis`.

        `candidates` holds the Majorana vectors for X, Y and Z, with shape (probes, 3, 2ⁿ).
        """
        plane = np.linalg.svd(axis[None])[2][1:]
        return MajoranaChain(
            [*self.qubits, qubit],
            [*self.axes, axis],
            axis @ apply_paulis(self.string_vectors)[:, qubit],
            np.concatenate([self.majoranas, plane @ candidates], axis=1),
        )


class _ChainCandidate(NamedTuple):
    """A node of the best-first search. Its two chains are built only if it is expanded."""

    residual: float  # the maximum along the path
    remaining_count: int  # the qubits that are not yet in the chain
    crossing_count: int  # the positions whose input and output qubits differ, which costs SWAPs
    sequence_number: int
    build_chains: Callable[[], tuple[MajoranaChain, MajoranaChain]]


def find_chains(
    unitary: ComplexArray, tolerance: float
) -> Iterator[tuple[MajoranaChain, MajoranaChain]]:
    """Yield pairs of an input chain and an output chain for `unitary`, best fit first.

    A coupling of strength t determines an axis only to `tolerance` / t, and a wrong choice leaves a
    residual of t. So the search is best-first, and accepts residuals up to √tolerance.
    """
    n, probes = count_qubits(unitary), get_probe_vectors(len(unitary), _PROBE_COUNT)
    start = MajoranaChain.from_vectors(probes), MajoranaChain.from_vectors(probes @ unitary.T)
    heap = [_ChainCandidate(tolerance, n, 0, 0, lambda: start)]
    sequence_numbers = count(1)
    for _ in range(_MAX_STEPS_PER_QUBIT * n):
        if not heap:
            return
        candidate = heappop(heap)
        if not candidate.remaining_count:
            yield candidate.build_chains()
            continue
        for residual, is_crossing, build_chains in _generate_extensions(
            unitary, *candidate.build_chains(), np.sqrt(tolerance)
        ):
            max_residual = max(candidate.residual, residual)
            crossing_count = candidate.crossing_count + is_crossing
            heappush(
                heap,
                _ChainCandidate(
                    max_residual,
                    candidate.remaining_count - 1,
                    crossing_count,
                    next(sequence_numbers),
                    build_chains,
                ),
            )


def _generate_extensions(
    unitary: ComplexArray, inputs: MajoranaChain, outputs: MajoranaChain, max_residual: float
) -> Iterator[tuple[float, bool, Callable[[], tuple[MajoranaChain, MajoranaChain]]]]:
    """Yield each extension of both chains by one qubit whose residual is within `max_residual`.

    An extension is its residual, whether the two qubits differ, and a function that builds it.
    """
    n, size = count_qubits(unitary), len(unitary)
    sources, images = list_other_qubits(n, inputs.qubits), list_other_qubits(n, outputs.qubits)
    input_candidates = apply_paulis(inputs.string_vectors)[:, sources]
    input_candidates = (input_candidates.reshape(-1, size) @ unitary.T).reshape(
        input_candidates.shape
    )
    output_candidates = apply_paulis(outputs.string_vectors)[:, images]
    # The overlaps between candidates get shape (sources, images, probes, 3, 3). Those with the
    # known Majoranas of the other side get shape (qubits, probes, 3, Majoranas).
    new_overlaps = _compute_real_overlaps(
        input_candidates.reshape(_PROBE_COUNT, -1, size),
        output_candidates.reshape(_PROBE_COUNT, -1, size),
    )
    new_overlaps = new_overlaps.reshape(_PROBE_COUNT, len(sources), 3, len(images), 3).transpose(
        1, 3, 0, 2, 4
    )
    output_overlaps = _compute_real_overlaps(input_candidates.swapaxes(0, 1), outputs.majoranas)
    input_overlaps = _compute_real_overlaps(output_candidates.swapaxes(0, 1), inputs.majoranas)
    if len(sources) > 1:
        axes, image_axes, residuals = _fit_axes(
            *map(_subtract_probe_mean, (new_overlaps, output_overlaps, input_overlaps))
        )
    else:
        # The last Z times its string is the parity, which overlaps only the other side's parity.
        axes = np.linalg.svd(output_overlaps.mean(axis=1))[0][None, ..., -1]
        image_axes = _compute_principal_axis(new_overlaps.mean(axis=2).mT @ axes[..., None])
        residuals = np.linalg.norm(_subtract_probe_mean(output_overlaps)).reshape(1, 1)
    residuals *= np.sqrt(size / _PROBE_COUNT)  # overlaps of random vectors scale as 1/√size

    def build_chains(source: int, image: int) -> tuple[MajoranaChain, MajoranaChain]:
        return (
            inputs.append_qubit(sources[source], axes[source, image], input_candidates[:, source]),
            outputs.append_qubit(
                images[image], image_axes[source, image], output_candidates[:, image]
            ),
        )

    pairs = np.argwhere(residuals <= max_residual).tolist()
    for source, image in sorted(pairs, key=lambda pair: residuals[*pair]):
        is_crossing = sources[source] != images[image]
        yield residuals[source, image], is_crossing, partial(build_chains, source, image)


def _compute_real_overlaps(left: ComplexArray, right: ComplexArray) -> RealArray:
    return np.asarray((left.conj() @ right.mT).real)


def _subtract_probe_mean(overlaps: RealArray) -> RealArray:
    return np.asarray(overlaps - overlaps.mean(axis=-3, keepdims=True))


def _fit_axes(
    new_overlaps: RealArray, output_overlaps: RealArray, input_overlaps: RealArray
) -> tuple[RealArray, RealArray, RealArray]:
    """Return the string axes z and z' for each source and image, and the residual of the fit.

    The arguments are the probe-dependent parts of the overlaps. Each 3×3 matrix in `new_overlaps`
    should be z rᵀ + s z'ᵀ. The columns of `output_overlaps` should be parallel to z, and those of
    `input_overlaps` to z'.
    """
    pair_shape = new_overlaps.shape[:2]
    source_columns = _concatenate_probes(
        np.broadcast_to(output_overlaps[:, None], (*pair_shape, *output_overlaps.shape[1:]))
    )
    image_columns = _concatenate_probes(
        np.broadcast_to(input_overlaps, (*pair_shape, *input_overlaps.shape[1:]))
    )

    def collect_columns(
        matrices: RealArray, other_axes: RealArray, known_columns: RealArray
    ) -> RealArray:
        """Return the columns that should be parallel to one axis, given `other_axes`."""
        projected = _project_out(other_axes[..., None, :], matrices.mT).mT
        return np.concatenate([_concatenate_probes(projected), known_columns], axis=-1)

    # The left null vector of z rᵀ + s z'ᵀ is orthogonal to z. Where the matrices have lower rank,
    # the known Majoranas give a better initial guess.
    vectors, singular_values, _ = np.linalg.svd(new_overlaps)
    guesses = [np.linalg.svd(vectors[..., 2] * singular_values[..., 1:2])[2][..., 2, :]]
    guesses.append(
        _compute_principal_axis(
            source_columns if source_columns.size else _concatenate_probes(new_overlaps)
        )
    )
    fits = []
    for guess in guesses:
        image_axes = _compute_principal_axis(collect_columns(new_overlaps.mT, guess, image_columns))
        axis_columns = collect_columns(new_overlaps, image_axes, source_columns)
        axes = _compute_principal_axis(axis_columns)
        deviations = [_project_out(axes, axis_columns), _project_out(image_axes, image_columns)]
        residuals = np.linalg.norm(np.concatenate(deviations, axis=-1), axis=(-2, -1))
        fits.append(np.concatenate([axes, image_axes, residuals[..., None]], axis=-1))
    best = np.where(fits[0][..., 6:] <= fits[1][..., 6:], *fits)
    return best[..., :3], best[..., 3:6], best[..., 6]


def _concatenate_probes(matrices: RealArray) -> RealArray:
    """Concatenate `matrices` of shape (..., probes, 3, k) into shape (..., 3, probes·k)."""
    return matrices.swapaxes(-3, -2).reshape(*matrices.shape[:-3], 3, -1)


def _project_out(axes: RealArray, columns: RealArray) -> RealArray:
    """Return `columns` without their components along `axes`."""
    return np.asarray(columns - axes[..., :, None] * (axes[..., None, :] @ columns))


def _compute_principal_axis(columns: RealArray) -> RealArray:
    """Return the leading left singular vector of `columns`."""
    return np.asarray(np.linalg.svd(columns, full_matrices=False)[0][..., 0])
