"""Sequences of Pauli rotations, and the conjugation of Pauli words by those that are Cliffords.

Every Clifford is a product of quarter turns exp(-iπ/4 P), so no other gate is needed.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from khk_compile.linalg.arrays import BoolArray, IntArray
from khk_compile.linalg.jit import compile_when_hot, leaf
from khk_compile.pauli.words import X, Y, Z

QUARTER_TURN = np.pi / 2
ROTATIONS_PER_GATE = 3  # in `Rotations.from_controlled_paulis`
SIGNS = -1  # the row of `pack_words` that has the signs


class Rotations(NamedTuple):
    """The rotations exp(-i angles[k]/2 P_k) in time order.

    P_k has the entries offsets[k]:offsets[k + 1] of `qubits` and `paulis`, none of which is I.
    `angles` has the dtype object if it holds an expression.
    """

    offsets: IntArray
    qubits: IntArray
    paulis: IntArray
    angles: Any

    @staticmethod
    def from_words(words: IntArray, angles: Any, qubits: IntArray | None = None) -> "Rotations":
        """Return a rotation for each row of `words`, on its row of `qubits` or else on 0, 1, ..."""
        rows, columns = words.nonzero()
        offsets = rows.searchsorted(np.arange(len(words) + 1))
        entries = columns if qubits is None else qubits[rows, columns]
        return Rotations(offsets, entries, words[rows, columns], angles)

    @staticmethod
    def from_controlled_paulis(gates: IntArray) -> "Rotations":
        """Return the `gates` (a, b, P, Q), up to a phase, as quarter turns about PQ, -P and -Q."""
        offsets = np.arange(ROTATIONS_PER_GATE * len(gates) + 1)
        offsets += (offsets + 2) // ROTATIONS_PER_GATE
        angles = np.tile([QUARTER_TURN, -QUARTER_TURN, -QUARTER_TURN], len(gates))
        qubits = gates[:, [0, 1, 0, 1]].ravel()
        return Rotations(offsets, qubits, gates[:, [2, 3, 2, 3]].ravel(), angles)

    @staticmethod
    def concatenate(parts: Iterable["Rotations"]) -> "Rotations":
        """Return the rotations of all `parts`, one part after another."""
        empty = np.empty(0, dtype=np.int64)
        columns = [(part.weights, *part[1:]) for part in parts]
        weights, *others = map(np.concatenate, zip([empty] * 4, *columns, strict=True))
        return Rotations(np.append(0, weights.cumsum()), *others)

    @property
    def weights(self) -> IntArray:
        """The number of qubits of each rotation."""
        return self.offsets[1:] - self.offsets[:-1]

    def select(self, rows: IntArray | BoolArray | slice) -> "Rotations":
        """Return the rotations `rows`, in that order."""
        weights = self.weights[rows]
        offsets = np.append(0, weights.cumsum())
        entries = (self.offsets[:-1][rows] - offsets[:-1]).repeat(weights) + np.arange(offsets[-1])
        return Rotations(offsets, self.qubits[entries], self.paulis[entries], self.angles[rows])

    def invert(self) -> "Rotations":
        """Return the inverse sequence of rotations."""
        offsets = self.offsets[-1] - self.offsets[::-1]
        return Rotations(offsets, self.qubits[::-1], self.paulis[::-1], -self.angles[::-1])

    def to_words(self, num_qubits: int) -> IntArray:
        """Return a row of `num_qubits` Paulis for each rotation."""
        words = np.zeros((len(self.angles), num_qubits), dtype=np.uint8)
        words[np.arange(len(words)).repeat(self.weights), self.qubits] = self.paulis
        return words

    def to_tuples(self) -> Iterator[tuple[IntArray, IntArray, Any]]:
        """Yield the qubits, the Paulis and the angle of each rotation."""
        for (start, stop), angle in zip(pairwise(self.offsets), self.angles.tolist(), strict=True):
            yield self.qubits[start:stop], self.paulis[start:stop], angle

    def to_quarter_turns(self) -> tuple[IntArray, IntArray, IntArray, IntArray]:
        """Return a Clifford's fields as int64, with the angles in quarter turns from -3 to 4."""
        quarter_turns = (np.rint(self.angles.astype(float) / QUARTER_TURN) + 3) % 8 - 3
        offsets, qubits, paulis = (field.astype(np.int64) for field in self[:3])
        return offsets, qubits, paulis, quarter_turns.astype(np.int64)


def conjugate_words(
    words: IntArray, clifford: Rotations, first_rows: IntArray | None = None
) -> tuple[IntArray, BoolArray]:
    """Return C P C† for each row P of `words`, as a word and whether its sign is negative.

    With `first_rows`, rotation k of `clifford` acts only on the rows from first_rows[k] on.

    >>> turn = Rotations.from_words(np.array([[Y, 0]]), np.array([QUARTER_TURN]))
    >>> words, is_negative = conjugate_words(np.array([[X, 0], [Z, Z]]), turn)
    >>> words.tolist(), is_negative.tolist()  # -ZI and XZ
    ([[3, 0], [1, 3]], [True, False])
    """
    bits = pack_words(words)
    if first_rows is None:
        first_rows = np.zeros(len(clifford.angles), dtype=np.int64)
    _conjugate_bits(bits, *clifford.to_quarter_turns(), np.ascontiguousarray(first_rows))
    planes = np.unpackbits(bits.view(np.uint8), axis=1, count=len(words), bitorder="little")
    return np.ascontiguousarray((planes[0:-1:2] ^ Z * planes[1:-1:2]).T), planes[SIGNS] == 1


def pack_words(words: IntArray) -> IntArray:
    """Return `words` as bits, so that a gate acts on 64 of them in one instruction.

    Row 2q says which words have X or Y on qubit q, row 2q + 1 which have Y or Z, and the row SIGNS
    which are negative. Word k is bit k % 64 of column k // 64.
    """
    word_count, num_qubits = words.shape
    planes = np.zeros((2 * num_qubits + 1, 64 * (word_count // 64 + 1)), dtype=bool)
    planes[0:-1:2, :word_count] = ((words == X) | (words == Y)).T
    planes[1:-1:2, :word_count] = (words >= Y).T
    return np.packbits(planes, axis=1, bitorder="little").view("<i8")


def find_anticommuting(bits: IntArray, word: IntArray) -> IntArray:
    """Return the indices of the packed words `bits` that anticommute with `word`."""
    rows = np.flatnonzero(np.column_stack([word >= Y, (word == X) | (word == Y)]))
    parities = np.bitwise_xor.reduce(bits[rows], axis=0).view(np.uint8)
    return np.flatnonzero(np.unpackbits(parities, bitorder="little").view(bool))


@compile_when_hot
def _conjugate_bits(
    bits: IntArray,
    offsets: IntArray,
    qubits: IntArray,
    paulis: IntArray,
    quarter_turns: IntArray,
    first_rows: IntArray,
) -> None:
    """Conjugate the packed words `bits` in place; rotation k acts from first_rows[k] on."""
    for rotation in range(len(quarter_turns)):
        support = qubits[offsets[rotation] : offsets[rotation + 1]]
        word = paulis[offsets[rotation] : offsets[rotation + 1]]
        for column in range(first_rows[rotation] // 64, bits.shape[1]):
            mask = -1 << max(0, first_rows[rotation] - 64 * column)
            apply_quarter_turns(bits, column, mask, support, word, quarter_turns[rotation])


@leaf
def apply_quarter_turns(
    bits: IntArray, column: int, mask: int, qubits: IntArray, paulis: IntArray, quarter_turns: int
) -> None:
    """Conjugate the words of `column` in `mask`. A quarter turn about P maps R to -iPR."""
    anticommuting = 0
    for index in range(len(qubits)):
        x, z = bits[2 * qubits[index], column], bits[2 * qubits[index] + 1, column]
        anticommuting ^= z if paulis[index] == X else x if paulis[index] == Z else x ^ z
    mask &= anticommuting
    if quarter_turns & 1 and mask:
        multiply_packed_words(bits, column, mask, qubits, paulis)
    if quarter_turns & 2:
        bits[SIGNS, column] ^= mask


@leaf
def multiply_packed_words(
    bits: IntArray, column: int, mask: int, qubits: IntArray, paulis: IntArray
) -> None:
    """Replace each word R of `column` that `mask` selects by PR, or -iPR if they anticommute."""
    ones = twos = 0  # the two bits of each product's power of i
    for index in range(len(qubits)):
        row, pauli = 2 * qubits[index], paulis[index]
        x, z = bits[row, column], bits[row + 1, column]
        # XY = iZ, and so on in a cycle. In anticyclic order the factor is -i.
        if pauli == X:
            anticommuting, anticyclic = z, z & ~x
        elif pauli == Y:
            anticommuting, anticyclic = x ^ z, x & ~z
        else:
            anticommuting, anticyclic = x, x & z
        twos ^= (ones & anticommuting) ^ anticyclic
        ones ^= anticommuting
        bits[row, column] = x if pauli == Z else x ^ mask
        bits[row + 1, column] = z if pauli == X else z ^ mask
    bits[SIGNS, column] ^= twos & mask
