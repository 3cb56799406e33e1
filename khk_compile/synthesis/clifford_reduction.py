"""Greedy reduction of unsigned Pauli words to single qubits, for the recognisers.

A word's distance estimates the gates that reduce it to weight 1. Each gate lowers the minimum
distance, and among such gates has the best score on the other words. Signs need only one-qubit
gates, which the caller reads from its matrix or state.

`pauli_networks/cliffords.py` serves whole circuits. On random tableaux of 4 to 10 qubits, it takes
3 to 7% more gates than this, and about 5 s to compile. On 20 qubits, this is 150 times as slow.
"""

from collections.abc import Callable
from itertools import product

import networkx as nx
import numpy as np

from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.pauli.matrices import compute_word_masks
from khk_compile.pauli.words import ControlledPauli, anticommute

UNREACHABLE = 100  # the distance of a word that no gates reduce
_SCORED_ROWS = 256  # a gate is scored on this many rows, those with the smallest distances
_PAIR_SCORES = np.log((2 + UNREACHABLE) / (2 + np.arange(UNREACHABLE)))
_HAS_X = np.array([0, 1, 1, 0])  # for I, X, Y and Z
_HAS_Z = np.array([0, 0, 1, 1])


def reduce_words(
    masks: IntArray,
    graph: nx.Graph,
    get_distances: Callable[[IntArray, tuple[int, ...]], IntArray],
    row_scores: RealArray,
    rng: np.random.Generator | None,
) -> list[ControlledPauli | int]:
    """Return the reduction steps: a gate on an edge of `graph`, or a qubit that is finished.

    A qubit is finished once a row has been reduced to it.

    Args:
        masks: The X and Z bit masks, of shape (2, 1, rows) for all elements of an abelian group
            but the identity, or (2, 2, rows) for the generators from `find_symplectic_pairs`.
        graph: The coupling of the qubits 0, 1, ...
        get_distances: Maps masks and the remaining qubits to each row's distance, 0 if reduced.
        row_scores: A row's contribution to a gate's score, indexed by distance; all are positive.
        rng: Perturbs the scores, if given.
    """
    n = len(graph)
    remaining = tuple(range(n))
    steps: list[ControlledPauli | int] = []
    axes = list(product((1, 2, 3), repeat=2))
    gates = np.array([(*pair, *pq) for pair in graph.edges for pq in axes])
    while masks.size and len(remaining) > 1:
        distances = get_distances(masks, remaining)
        if (min_distance := distances.min()) >= UNREACHABLE:
            break
        if min_distance == 0:
            supports = np.bitwise_or.reduce(masks, axis=(0, 1))
            bit = int(supports[distances.argmin()])
            steps.append(qubit := n - bit.bit_length())
            # Other rows are multiplied by the reduced one. In a group, those products are rows.
            is_group = masks.shape[1] == 1
            masks = masks[..., supports & bit == 0 if is_group else supports != bit] & ~bit
            remaining = tuple(other for other in remaining if other != qubit)
            gates = gates[(gates[:, :2] != qubit).all(axis=1)]
            continue
        scored_masks = masks[..., np.argsort(distances, kind="stable")[:_SCORED_ROWS]]
        new_distances = get_distances(conjugate_masks(scored_masks, gates, n), remaining)
        scores = row_scores[new_distances].sum(axis=1) * (new_distances.min(axis=1) < min_distance)
        scores *= 1 if rng is None else rng.uniform(1, 1.02, len(gates))
        best_gate = gates[scores.argmax()]
        steps.append(tuple(best_gate.tolist()))
        masks = conjugate_masks(masks, best_gate[None], n)[..., 0, :]
    return steps


def conjugate_masks(masks: IntArray, gates: IntArray, num_qubits: int) -> IntArray:
    """Conjugate `masks` by each controlled-Pauli gate; return shape (..., gates, rows)."""
    x, z = masks[..., None, :]
    a, b, p, q = gates.T[:, :, None].astype(np.int32)
    a, b = 1 << num_qubits - 1 - a, 1 << num_qubits - 1 - b
    px = a * _HAS_X[p]
    pz = a * _HAS_Z[p]
    qx = b * _HAS_X[q]
    qz = b * _HAS_Z[q]
    anticommutes_p, anticommutes_q = (x & pz) != (z & px), (x & qz) != (z & qx)
    return np.array(
        [
            x ^ anticommutes_q * px ^ anticommutes_p * qx,
            z ^ anticommutes_q * pz ^ anticommutes_p * qz,
        ]
    )


def isolate_pairs(words: IntArray) -> list[ControlledPauli]:
    """Return gates that reduce each pair of `words` from `find_symplectic_pairs` to one qubit."""
    masks = np.array(compute_word_masks(words)[:2]).reshape(2, -1, 2).swapaxes(1, 2)
    graph = nx.complete_graph(words.shape[1])
    steps = reduce_words(masks, graph, _compute_pair_distances, _PAIR_SCORES, None)
    return [step for step in steps if not isinstance(step, int)]


def _compute_pair_distances(masks: IntArray, remaining: tuple[int, ...]) -> IntArray:
    """Return the distance of each pair of words from a single qubit, in half gates.

    A qubit counts 3 if the two words anticommute on it, and 2 if it is otherwise in their support.
    The qubit that remains is not counted.
    """
    x, z = masks
    anticommuting_count = np.bitwise_count(x[0] & z[1] ^ z[0] & x[1])
    weights = np.bitwise_count(x[0] | z[0] | x[1] | z[1])
    return np.asarray(2 * weights + anticommuting_count - np.where(anticommuting_count > 0, 3, 2))


def find_symplectic_pairs(words: IntArray) -> IntArray:
    """Return a symplectic basis of the group that `words` generate, by Gram-Schmidt.

    Consecutive rows form pairs: two words that anticommute, or a central word twice.
    """
    pairs = []
    while len(words):
        first, words = words[0], words[1:]
        anticommutes_first = anticommute(words, first).sum(axis=1) % 2 == 1
        second = first
        if anticommutes_first.any():
            partner = int(anticommutes_first.argmax())
            second = words[partner]
            words, anticommutes_first = (
                np.delete(words, partner, axis=0),
                np.delete(anticommutes_first, partner),
            )
            anticommutes_second = anticommute(words, second).sum(axis=1) % 2
            words = (
                words ^ np.outer(anticommutes_first, second) ^ np.outer(anticommutes_second, first)
            )
        pairs += [first, second]
    return np.array(pairs, dtype=int).reshape(-1, words.shape[1])
