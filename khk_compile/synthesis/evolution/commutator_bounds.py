"""Proven bounds on the error of a product formula, from nested commutators of its layers.

A step S(τ) obeys dS/dτ = -i F(τ) S, so its error is at most the integral of ‖F(τ) - H‖ (Childs et
al., arXiv:1912.08854). F - H is expanded in τ in the frame of the middle of the step (Schubert and
Mendl, arXiv:2306.10603). The terms up to the formula's order are computed as operators, with all
their cancellations. Higher orders are bounded by the Taylor remainder of each exponential.
"""

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from khk_compile.core.work_budget import WorkBudget, is_past_deadline
from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.pauli.matrices import build_dense_sum
from khk_compile.pauli.rotations import find_anticommuting, pack_words
from khk_compile.pauli.words import compute_product_powers
from khk_compile.synthesis.evolution.product_formulas import ProductFormula
from khk_compile.synthesis.evolution.terms import Terms, build_anticommutation_graph

_MAX_CLUSTER_QUBITS = 7  # the norm of a sum of words within this many qubits is computed exactly
_MAX_OPEN_CLUSTERS = 400  # a word may join only this many of the latest clusters
_MAX_OPERATOR_SIZE = 4e7  # in words × qubits
_MAX_WORK = 1.5e9  # for one bound, in Paulis written
_MIN_SECONDS = 0.5  # for orders 1 and 2, even past the deadline: more gates would take longer
_WORK_PER_TERM = 2e4  # the overhead of one term in one commutator, in the same unit
_MAX_OVERHEAD = 2e9  # with a larger total of those overheads, the budget would run out
_WIDE_QUBITS, _MAX_WIDE_WORK = 80, 4e9  # on a wide lattice, fourth order saves 2/3 of the gates
_MAX_DENSE_TERMS = 4096
_MAX_STEP_LENGTH = 1e15  # in units of the largest coefficient; beyond it, angles lose all precision


class StepErrorBound(NamedTuple):
    """Coefficients of (energy_scale·τ)^k in the spectral and rms error of a step of length τ."""

    spectral: dict[int, float]
    rms: dict[int, float]
    energy_scale: float = 1.0

    def evaluate(self, step_count: int, duration: float, is_rms: bool = False) -> float:
        """Return the sum of the bounds of `step_count` steps over the total time `duration`."""
        step_length = abs(duration) / step_count * self.energy_scale
        if step_length > _MAX_STEP_LENGTH:
            return 2.0
        terms = (self.rms if is_rms else self.spectral).items()
        return min(2.0, step_count * sum(factor * step_length**power for power, factor in terms))


class _HashedOperator(NamedTuple):
    """A real sum of distinct words, with hashes `keys` for which a product of words is an XOR."""

    words: IntArray
    keys: IntArray
    weights: RealArray


class _BudgetExhaustedError(Exception):
    pass


def compute_error_bound(
    terms: Terms, layers: Sequence[Sequence[Terms]], formula: ProductFormula, deadline: float
) -> StepErrorBound:
    """Return the nested-commutator bound or, if work or time runs out, `_compute_graph_bound`."""
    # In units of the largest coefficient, high powers neither overflow nor underflow.
    energy_scale = 2.0 ** (math.frexp(np.abs(terms.coefficients).max())[1] - 1)

    def rescale_terms(part: Terms) -> Terms:
        return part._replace(coefficients=part.coefficients / energy_scale)

    scaled_layers = [[rescale_terms(group) for group in layer] for layer in layers]
    if formula.order <= 2:
        deadline = max(deadline, time.time() + _MIN_SECONDS)
    try:
        bound = _CommutatorExpansion(terms, scaled_layers, deadline).compute_bound(formula)
    except _BudgetExhaustedError:
        bound = _compute_graph_bound(rescale_terms(terms), formula)
    return bound._replace(energy_scale=energy_scale)


def _compute_graph_bound(terms: Terms, formula: ProductFormula) -> StepErrorBound:
    """Return a bound from the anticommutation graph, which holds for any order of `terms`.

    A higher-order `formula` is bounded by the Strang steps that it consists of.
    """
    magnitudes = np.abs(terms.coefficients)
    if (graph := build_anticommutation_graph(terms.words)) is None:
        pair_sum, triple_sum = magnitudes.sum() ** 2, magnitudes.sum() ** 3
    else:
        neighbour_sums = graph @ magnitudes
        pair_sum, triple_sum = magnitudes @ neighbour_sums, 2 * magnitudes @ neighbour_sums**2
        if len(magnitudes) <= _MAX_DENSE_TERMS:
            # A term that anticommutes with two others commutes with their product.
            weighted = graph.toarray() * np.sqrt(np.outer(magnitudes, magnitudes))
            triple_sum = max(triple_sum - 2 * np.vdot(weighted @ weighted, weighted), 0.0)
    time_fractions = np.abs(formula.time_fractions)
    if formula.order == 1 or formula.time_fractions[0] != formula.time_fractions[1]:
        bound = {2: float(pair_sum / 2 * (time_fractions**2).sum())}
    else:
        bound = {3: float(triple_sum / 6 * ((2 * time_fractions[::2]) ** 3).sum())}
    return StepErrorBound(bound, bound)


class _CommutatorExpansion:
    """The Taylor expansion of a formula's error in nested commutators, within a work budget."""

    def __init__(self, terms: Terms, layers: Sequence[Sequence[Terms]], deadline: float) -> None:
        self._columns = {qubit: column for column, qubit in enumerate(terms.qubits)}
        x, y = np.random.default_rng(0).integers(2**63, size=(2, len(terms.qubits)))
        self._keys = np.stack([0 * x, x, y, x ^ y], axis=1)
        self._layers = [
            self._sum_operators([(1.0, self._to_operator(p)) for p in layer]) for layer in layers
        ]
        self._budget = WorkBudget(
            _MAX_WIDE_WORK if len(terms.qubits) > _WIDE_QUBITS else _MAX_WORK, deadline
        )

    def compute_bound(self, formula: ProductFormula) -> StepErrorBound:
        """Return the error bound for one step of `formula`, or raise `_BudgetExhaustedError`."""
        visits, depth = formula.list_visits(len(self._layers)), formula.order + 1
        term_count = sum(len(self._layers[layer].keys) for layer, _ in visits)
        if term_count * depth**2 / 2 * _WORK_PER_TERM > min(_MAX_OVERHEAD, self._budget.remaining):
            raise _BudgetExhaustedError
        hamiltonian = self._sum_operators([(1.0, layer) for layer in self._layers])
        zero = self._sum_operators([(0.0, hamiltonian)])
        middle = len(visits) // 2
        inverse_visits = [(layer, -fraction) for layer, fraction in reversed(visits[middle:])]
        left, left_remainder = self._conjugate_series([zero] * depth, visits[:middle])
        right, right_remainder = self._conjugate_series(
            [hamiltonian, *[zero] * (depth - 1)], inverse_visits
        )
        spectral, rms = (
            {depth + 1: remainder / (depth + 1)}
            for remainder in (left_remainder + right_remainder).tolist()
        )
        for power, pair in enumerate(zip(left, right, strict=True), 1):
            difference = self._sum_operators([*zip((1.0, -1.0), pair, strict=True)])
            spectral[power] = _bound_norm(difference, power == depth, self._budget.deadline) / power
            rms[power] = float(np.linalg.norm(difference.weights)) / power
        return StepErrorBound(spectral, rms)

    def _conjugate_series(
        self, series: list[_HashedOperator], visits: Sequence[tuple[int, float]]
    ) -> tuple[list[_HashedOperator], RealArray]:
        """Conjugate `series` by the exponential of each visit and add its exponent (Horner's rule).

        Return the series, and the remainder's coefficient in both norms, which conjugation
        preserves.
        """
        remainder = np.zeros(2)
        for index, fraction in visits:
            layer = self._layers[index]
            summands = [[(1.0, operator)] for operator in series]
            summands[0].append((fraction, layer))
            for power, nested in enumerate(series):
                for nesting in range(1, len(series) - power + 1):
                    nested = self._compute_commutator(layer, nested)
                    factor = fraction**nesting / math.factorial(nesting)
                    if power + nesting < len(series):
                        summands[power + nesting].append((factor, nested))
                remainder += abs(factor) * np.array(
                    [np.linalg.norm(nested.weights, p) for p in (1, 2)]
                )
            series = [self._sum_operators(summand) for summand in summands]
        return series, remainder

    def _to_operator(self, group: Terms) -> _HashedOperator:
        columns = [self._columns[qubit] for qubit in group.qubits]
        words = np.zeros((len(group.words), len(self._columns)), dtype=np.uint8)
        words[:, columns] = group.words
        keys = np.bitwise_xor.reduce(self._keys[columns, group.words], axis=1)
        return _HashedOperator(words, keys, group.coefficients)

    def _sum_operators(self, summands: Sequence[tuple[float, _HashedOperator]]) -> _HashedOperator:
        """Return the sum of the (factor, operator) pairs in `summands`, with equal words merged."""
        weights = np.concatenate([factor * operator.weights for factor, operator in summands])
        rows, keys, totals = _merge_duplicates(
            np.concatenate([operator.keys for _, operator in summands]), weights
        )
        return _HashedOperator(
            np.concatenate([operator.words for _, operator in summands])[rows], keys, totals
        )

    def _compute_commutator(
        self, layer: _HashedOperator, operator: _HashedOperator
    ) -> _HashedOperator:
        """Return -i[`layer`, `operator`]."""
        if not len(operator.keys):
            return operator
        self._charge_work(_WORK_PER_TERM * len(layer.keys) + operator.words.size)
        bits = pack_words(operator.words)
        row_groups, weights = [], []
        for word, weight in zip(layer.words, layer.weights, strict=True):
            support = np.flatnonzero(word)
            rows = find_anticommuting(bits, word)
            self._charge_work(len(rows) * (8 + len(support)))
            powers = compute_product_powers(word[support], operator.words[rows[:, None], support])
            row_groups.append(rows)
            weights.append(2 * weight * (2 - powers) * operator.weights[rows])
        layer_rows = np.repeat(np.arange(len(row_groups)), [*map(len, row_groups)])
        operator_rows = np.concatenate(row_groups)
        rows, keys, totals = _merge_duplicates(
            layer.keys[layer_rows] ^ operator.keys[operator_rows], np.concatenate(weights)
        )
        if len(rows) * len(self._columns) > _MAX_OPERATOR_SIZE:
            raise _BudgetExhaustedError
        return _HashedOperator(
            layer.words[layer_rows[rows]] ^ operator.words[operator_rows[rows]], keys, totals
        )

    def _charge_work(self, work: float) -> None:
        if self._budget.is_expired or not self._budget.try_charge(work):
            raise _BudgetExhaustedError


def _merge_duplicates(keys: IntArray, weights: RealArray) -> tuple[IntArray, IntArray, RealArray]:
    """Return the first row, key and total weight of each distinct word with a nonzero total."""
    unique_keys, rows, groups = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(groups, weights, len(unique_keys))
    return rows[totals != 0], unique_keys[totals != 0], totals[totals != 0]


def _bound_norm(operator: _HashedOperator, is_leading: bool, deadline: float) -> float:
    """Return a bound on the spectral norm of `operator`.

    If `is_leading`, it is the sum of the exact norms of clusters of words, and otherwise the sum of
    the absolute weights.
    """
    if not (is_leading and len(operator.keys)) or is_past_deadline(deadline):
        return float(np.abs(operator.weights).sum())
    by_support = defaultdict(list)
    for row, packed in enumerate(np.packbits(operator.words > 0, axis=1, bitorder="little")):
        by_support[int.from_bytes(packed, "little")].append(row)
    clusters: dict[int, list[int]] = {}  # the rows, by the mask of their qubits
    for support in sorted(by_support, key=lambda mask: (-mask.bit_count(), mask)):
        recent_masks = (
            list(clusters)[-_MAX_OPEN_CLUSTERS:]
            if support.bit_count() <= _MAX_CLUSTER_QUBITS
            else []
        )
        compatible_masks = (
            mask for mask in recent_masks if (mask | support).bit_count() <= _MAX_CLUSTER_QUBITS
        )
        best_mask = min(
            compatible_masks, key=lambda mask: (support & ~mask).bit_count(), default=support
        )
        rows = clusters.pop(best_mask, []) + by_support[support]
        clusters.setdefault(best_mask | support, []).extend(rows)
    cluster_terms = ((operator.words[rows], operator.weights[rows]) for rows in clusters.values())
    return sum(_bound_cluster_norm(words, weights, deadline) for words, weights in cluster_terms)


def _bound_cluster_norm(words: IntArray, weights: RealArray, deadline: float) -> float:
    """Return the exact norm of a small sum of `words`, or else the 1-norm of `weights`."""
    local_words = words[:, words.any(axis=0)]
    if (
        local_words.shape[1] > _MAX_CLUSTER_QUBITS
        or len(local_words) == 1
        or is_past_deadline(deadline)
    ):
        return float(np.abs(weights).sum())
    return float(np.abs(np.linalg.eigvalsh(build_dense_sum(local_words, weights))).max())
