"""Operator ranks between inputs and outputs, which decrease when a true last gate is undone.

Expand an input's three operators U σ_a U† in an output's Pauli operators, as Σ_b σ_b ⊗ O_ab. The
rank from that input to that output is the dimension of the span of the nine O_ab. It is 0 outside
the light cone and 1 along an idle wire. It stays below 9 for several layers of CZs after the cone
has reached the output.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, count_qubits
from khk_compile.linalg.jit import compiled
from khk_compile.synthesis.structure.shallow.light_cones import (
    list_qubit_pairs,
    restrict_to_qubits,
    sample_supports,
)
from khk_compile.target.coupling import Pair

_QUBIT_STATE_COUNT = 3  # 36 samples of the 9 operators of one output
_PAIR_STATE_COUNT = 7  # 49 samples of the 45 operators of a pair


class CandidatePair(NamedTuple):
    """A pair of outputs on which the circuit may have a last gate.

    Attributes:
        samples: The sampled supports, with shape (inputs, 3, samples, 16).
        rank_deficit: The log ratio of the product of the two outputs' ranks to their joint rank,
            summed over the inputs.
        has_boundary: Whether some joint rank is as low as that of a cone through one wire.
    """

    pair: Pair
    samples: RealArray
    rank_deficit: float
    has_boundary: bool


@dataclass
class OperatorRanks:
    """The operator ranks of `unitary`, where singular values up to `threshold` count as zero."""

    unitary: ComplexArray
    threshold: float

    @cached_property
    def table(self) -> IntArray:
        """The ranks, with shape (outputs, inputs)."""
        return _compute_ranks(self._output_samples, self.threshold)

    def find_candidate_pairs(self) -> list[CandidatePair]:
        """Return the pairs most likely to have a last gate, by decreasing rank deficit."""
        n = len(self.table)
        pairs = np.array(list_qubit_pairs(n))
        ranks = self.table[pairs.T]
        axis_counts = _compute_ranks(self._output_samples.reshape(n, n, -1, 3), self.threshold)[
            pairs.T
        ]
        # An entangling gate cannot confine two axes to one of its qubits, and equalises the ranks.
        is_shared, is_split = (
            axis_counts.min(axis=0) > 0,
            (axis_counts.min(axis=0) == 0) & (axis_counts.max(axis=0) > 1),
        )
        feasible = np.flatnonzero(is_shared.any(axis=1) & ~is_split.any(axis=1))
        rank_differences = np.abs(ranks[0] - ranks[1]).sum(axis=1)
        rows = feasible[np.argsort(rank_differences[feasible], kind="stable")][:n]
        if not len(rows):
            return []
        samples = sample_supports(self.unitary, _PAIR_STATE_COUNT, rows.tolist())
        joint_ranks = _compute_ranks(
            samples.swapaxes(2, 3).reshape(len(rows), n, -1, 48), self.threshold
        )
        log_ratios = np.log((ranks.prod(axis=0)[rows] + 1) / (joint_ranks + 1))
        deficits = (log_ratios * is_shared[rows]).sum(axis=1).tolist()
        has_boundary = (is_shared[rows] & (joint_ranks <= 9)).any(axis=1).tolist()
        candidates = map(
            CandidatePair, map(tuple, pairs[rows].tolist()), samples, deficits, has_boundary
        )
        return sorted(candidates, key=lambda candidate: -candidate.rank_deficit)

    @cached_property
    def _output_samples(self) -> RealArray:
        """The samples of the nine operators, with shape (outputs, inputs, samples, 9)."""
        n = count_qubits(self.unitary)
        cover = [(q, q + 1) for q in range(0, n - 1, 2)] + [(n - 2, n - 1)] * (n % 2)
        samples = sample_supports(
            self.unitary, _QUBIT_STATE_COUNT, [*map(list_qubit_pairs(n).index, cover)]
        )
        qubit_samples = split_samples_by_qubit(samples).swapaxes(0, 1)
        return qubit_samples.reshape(-1, *qubit_samples.shape[2:])[
            np.unique(cover, return_index=True)[1]
        ]


def compute_pair_ranks(samples: RealArray, threshold: float) -> IntArray:
    """Return the ranks on both qubits of a pair, (2, ...), from `samples`, (..., 3, m, 16)."""
    return _compute_ranks(split_samples_by_qubit(samples), threshold)


def split_samples_by_qubit(samples: RealArray) -> RealArray:
    """Convert `samples`, (..., 3, m, 16), to each qubit's nine operators, (2, ..., 4m, 9)."""
    qubit_samples = restrict_to_qubits(samples).swapaxes(-3, -2)
    return qubit_samples.reshape(*qubit_samples.shape[:-2], 9)


def _compute_ranks(rows: RealArray, threshold: float) -> IntArray:
    """Return the rank of each matrix in `rows`, ignoring singular values below `threshold`.

    With the Gram matrix M and ε = `threshold`², the nullity is the rounded trace of ε/(M + ε).
    """
    size = rows.shape[-1]
    grams = np.moveaxis((rows.mT @ rows).reshape(-1, size, size), 0, -1).copy()
    invert_shifted(grams, threshold**2)
    return np.asarray(size - np.rint(threshold**2 * np.trace(grams)), int).reshape(rows.shape[:-2])


@compiled
def invert_shifted(matrices: RealArray, shift: float) -> RealArray:
    """Replace each Gram matrix M by (M + `shift`)⁻¹, and return det(1 + M/`shift`).

    The matrices are stacked on the last axis, so that the compiler vectorises the inner loops.
    """
    size, _, count = matrices.shape
    determinants = np.ones(count)
    row, factors = np.empty((size, count), matrices.dtype), np.empty(count, matrices.dtype)
    for i in range(size):
        for k in range(count):
            pivot = max(matrices[i, i, k], 0.0) + shift
            determinants[k] *= pivot / shift
            factors[k], matrices[i, i, k] = 1 / pivot, 1
        for column in range(size):
            for k in range(count):
                row[column, k] = matrices[i, column, k] * factors[k]
                matrices[i, column, k] = 0
        for other in range(size):
            for k in range(count):
                factors[k], matrices[other, i, k] = matrices[other, i, k], 0
            if other == i:
                factors[:] = -1
            for column in range(size):
                for k in range(count):
                    matrices[other, column, k] -= factors[k] * row[column, k]
    return determinants
