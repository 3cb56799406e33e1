"""Denoising of a matrix that has only a few distinct entries."""

from collections.abc import Iterator

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Block, FactorDAG, Rewrite
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.linalg.norms import compute_spectral_norm
from khk_compile.passes.control.fixed_layout import skip_if_fixed_layout
from khk_compile.tolerances import FACTOR_DEFECT, MAX_STRUCTURE_RESIDUAL

_MAX_CLUSTERS = 32
_MIN_CLUSTERED_FRACTION = 0.75  # of the entries; with fewer, the matrix is not rounded
_NOISE_FACTOR = 2  # noise of norm ε on d² entries moves none by more than this times ε/√d
_MAX_RADIUS = 0.6  # of a cluster, relative to a typical entry


@skip_if_fixed_layout
def round_entries(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Make the entries of a single Block equal where they differ by noise within `atol`.

    `find_structure` ignores only small residuals. After this pass it finds a permutation, a
    Clifford, a Fourier transform or a multi-controlled gate under larger ones.

    >>> noisy = np.linalg.qr(np.eye(8) + 0.005 * np.tri(8))[0]
    >>> dag = round_entries(FactorDAG(3, [Block((0, 1, 2), noisy)]), Options(atol=0.1))
    >>> int(np.count_nonzero(dag.unitary().round(12)))
    8
    """
    budget = compute_remaining_budget(dag, options)
    if dag.counts != {"Block": 1} or dag.stacks[0].width < 3:
        return dag
    (block,) = dag.factors
    unitary = block.unitary()
    for rounded in _iterate_roundings(unitary, budget):
        if (error := compute_spectral_norm(rounded - unitary)) <= FACTOR_DEFECT:
            break  # there is no noise
        if error <= budget:
            rewrite = Rewrite(dag)
            rewrite.splice(0, [Block(block.qubits, rounded)])
            rewrite.charge(error)
            return rewrite.finish()
    return dag


def _iterate_roundings(unitary: ComplexArray, budget: float) -> Iterator[ComplexArray]:
    """Yield unitaries with few distinct entries that may be near `unitary`, strictest first."""
    yield from _round_to_roots_of_unity(unitary)
    if budget > MAX_STRUCTURE_RESIDUAL:
        # A radius that is too large merges distinct values, and one too small leaves the noise.
        for relative_radius in min(_NOISE_FACTOR * budget, _MAX_RADIUS) / np.array([1, 3, 9]):
            if (
                rounded := _round_to_clusters(unitary, relative_radius / np.sqrt(len(unitary)))
            ) is not None:
                left, _, right = np.linalg.svd(rounded)
                yield left @ right


def _round_to_roots_of_unity(unitary: ComplexArray) -> Iterator[ComplexArray]:
    """Yield each exact unitary that rounds the entries to 0 or equally scaled roots of unity."""
    magnitudes = np.abs(unitary)
    support = magnitudes > magnitudes.max() / 2
    row_counts = support.sum(axis=1)
    if np.ptp(row_counts) or row_counts[0] < 2:  # with one entry per row, any phases would pass
        return
    phase_fractions = np.angle(unitary / unitary.flat[magnitudes.argmax()]) / (2 * np.pi)
    probe = np.random.default_rng(0).normal(size=len(unitary))
    for order in 2 ** np.arange(len(unitary).bit_length(), 0, -1):
        rounded = (
            support
            * np.exp(2j * np.pi * np.round(phase_fractions * order) / order)
            / np.sqrt(row_counts[0])
        )
        if np.linalg.norm((rounded @ probe).conj() @ rounded - probe) < FACTOR_DEFECT:
            yield rounded * np.exp(1j * np.angle(np.vdot(rounded, unitary)))


def _round_to_clusters(unitary: ComplexArray, radius: float) -> ComplexArray | None:
    """Replace each cluster of entries by its mean, or return None if too few are clustered."""
    entries = unitary.flatten()
    unclustered = np.flatnonzero(np.abs(entries) > radius)
    entries[np.abs(entries) <= radius] = 0
    for _ in range(_MAX_CLUSTERS):
        if not len(unclustered):
            break
        centre = entries[unclustered[len(unclustered) // 2]]
        for _ in range(3):  # the first entry may lie at the edge of its cluster
            is_near = np.abs(entries[unclustered] - centre) <= radius
            centre = entries[unclustered[is_near]].mean()
        entries[unclustered[is_near]], unclustered = centre, unclustered[~is_near]
    is_rounded = len(unclustered) <= (1 - _MIN_CLUSTERED_FRACTION) * entries.size
    return entries.reshape(unitary.shape) if is_rounded else None
