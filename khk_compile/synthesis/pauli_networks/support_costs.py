"""The number of gates that reduce a Pauli word to one qubit on a coupling graph.

A gate on a coupled pair removes one of its qubits from a word's support, or adds one. So the cost
is the edge count of the support's Steiner tree, plus one for each tree node outside the support.
"""

from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import IntArray
from khk_compile.linalg.jit import leaf

_MAX_EXACT_QUBITS = 18  # up to this size, a table has the exact cost of every support
_CACHE_SIZE = 2**16
NO_QUBIT = -1


class SupportCosts(NamedTuple):
    """A cache of costs. The key of a support is the sum of its qubits' keys.

    The low bits of a key are its index in `entries`. The entry has the other bits, and the cost.
    """

    distances: IntArray
    qubit_keys: IntArray
    entries: IntArray
    scratch: IntArray

    @staticmethod
    def from_distances(distances: IntArray) -> "SupportCosts":
        """Return the cache for a graph with these `distances` between its qubits."""
        n = len(distances)
        if distances.max() <= 1:  # the key is the weight
            qubit_keys = np.ones(n, dtype=np.int64)
            entries = np.maximum(np.arange(1 << n.bit_length()) - 1, 0)
        elif n <= _MAX_EXACT_QUBITS:  # the key is the support itself
            qubit_keys = 1 << np.arange(n)
            entries = _compute_exact_costs(distances)
        else:
            qubit_keys = np.random.default_rng(0).integers(2**63 // n, size=n)
            entries = np.zeros(_CACHE_SIZE, dtype=np.int64)
        return SupportCosts(distances, qubit_keys, entries, np.empty((2, n), dtype=np.int64))


def _compute_exact_costs(distances: IntArray) -> IntArray:
    """Return the exact cost of each of the 2ⁿ supports, indexed by its bit mask."""
    n = len(distances)
    supports = np.arange(2**n, dtype=np.int32)
    neighbours: IntArray = np.zeros(1, dtype=np.int32)
    for mask in ((distances <= 1) @ (1 << np.arange(n))).tolist():
        neighbours = np.concatenate([neighbours, neighbours | mask])
    reached: IntArray = supports & -supports
    previous = supports[:0]
    while not np.array_equal(previous, reached):
        previous = reached
        reached = neighbours.take(reached) & supports
    weights = np.bitwise_count(supports).astype(np.int8)
    sizes = np.where(reached == supports, weights, n)
    for _ in range(n):  # the minimum over all connected supersets; each pass rotates the bits
        sizes_without, sizes_with = sizes.reshape(-1, 2).T
        sizes = np.concatenate([np.minimum(sizes_without, sizes_with), sizes_with])
    return np.asarray(np.maximum(2 * sizes - weights - 1, 0), dtype=np.int64)


@leaf
def get_support_cost(
    cache: SupportCosts, key: int, paulis: IntArray, word: int, toggled: int
) -> int:
    """Return the cost of paulis[:, word], with the qubit `toggled` added or removed."""
    mask = len(cache.entries) - 1
    index = np.uint64(key & mask)
    if cache.entries[index] ^ key > mask:
        cost = _compute_spanning_cost(cache.distances, paulis[:, word], toggled, cache.scratch)
        cache.entries[index] = key & ~mask | cost
    return int(cache.entries[index] & mask)


@leaf
def _compute_spanning_cost(
    distances: IntArray, word: IntArray, toggled: int, scratch: IntArray
) -> int:
    """Return the cost of `word` from Prim's spanning tree of `distances`.

    As for the exact cost, some gate always lowers it.
    """
    pending = scratch[0]
    tree_distances = scratch[1]  # from each pending qubit to the tree
    pending_count = 0
    for qubit in range(len(word)):
        pending[pending_count] = qubit
        tree_distances[qubit] = len(word)
        pending_count += (word[qubit] != 0) != (qubit == toggled)
    cost = 0
    while pending_count > 1:
        pending_count -= 1
        row = distances[pending[pending_count]]
        min_distance = len(word)
        nearest = 0
        for index in range(pending_count):
            distance = tree_distances[index] = min(
                tree_distances[index], row[np.uint64(pending[index])]
            )
            nearest = index if distance < min_distance else nearest
            min_distance = min(min_distance, distance)
        cost += 2 * min_distance - 1
        pending[nearest], pending[pending_count - 1] = pending[pending_count - 1], pending[nearest]
        tree_distances[nearest] = tree_distances[pending_count - 1]
    return cost
