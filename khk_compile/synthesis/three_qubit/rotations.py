"""A three-qubit circuit as Pauli rotations followed by a Clifford, in any one-qubit frames.

A signed word is a word of `clifford_graph.py`, plus `SIGN_BIT` for a minus sign. A Clifford is the
table of its action on the signed words, as bytes, so that `bytes.translate` composes two.
"""

import cmath
import math
from functools import cache

import numpy as np

from khk_compile.gates import NativeGate
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.linalg.distinct_rows import find_distinct_rows
from khk_compile.linalg.kak import compute_kak
from khk_compile.pauli.words import X, Y, Z, compute_product_powers
from khk_compile.synthesis.three_qubit.clifford_graph import (
    ANTICOMMUTES,
    LOCAL_WORDS,
    PAULIS_OF_WORD,
    WORD_COUNT,
)
from khk_compile.tolerances import NEGLIGIBLE, SNAPPED_ANGLE

SIGN_BIT = WORD_COUNT
IDENTITY_CLIFFORD = bytes(range(256))
QUARTER_TURN = math.pi / 2
_ANTICOMMUTES = ANTICOMMUTES.tolist()
_LOCAL_WORDS = bytes(LOCAL_WORDS.flat)

type Spinor = list[complex]
type PairGate = tuple[list[Spinor], list[float], list[Spinor], int]  # right, angles, left, CNOTs


@cache
def build_conjugation_table(word: int) -> bytes:
    """Return the table of P ↦ R† P R, for R = exp(-iπ/4 Q) with the signed `word` Q."""
    table = np.arange(256, dtype=np.uint8)
    unsigned = word % SIGN_BIT
    (anticommuting_words,) = ANTICOMMUTES[unsigned].nonzero()
    is_negated = (
        compute_product_powers(PAULIS_OF_WORD[unsigned], PAULIS_OF_WORD[anticommuting_words]) == 1
    )
    table[anticommuting_words] = anticommuting_words ^ word ^ SIGN_BIT * is_negated  # iQP
    table[anticommuting_words + SIGN_BIT] = table[anticommuting_words] ^ SIGN_BIT
    return table.tobytes()


def decompose_pair_gates(unitaries: ComplexArray) -> list[PairGate]:
    """Return each 4×4 unitary as one-qubit gates around rotations about XX, YY and ZZ.

    A controlled phase leaves the rotations about its axis undetermined. That axis is made Z, the
    outer axis of the Euler angles, so that they cancel between its two sides.
    """
    distinct, indices = find_distinct_rows(unitaries)
    _, left, coordinates, right = compute_kak(distinct)
    cnot_counts = np.argmax(NativeGate.of("cx").bound_errors(coordinates) <= NEGLIGIBLE, axis=1)
    is_controlled = coordinates[:, 1] <= SNAPPED_ANGLE
    coordinates[is_controlled] = coordinates[is_controlled, ::-1]
    right[is_controlled] = spinors.multiply(spinors.HADAMARD_SPINOR, right[is_controlled])
    left[is_controlled] = spinors.multiply(left[is_controlled], spinors.HADAMARD_SPINOR)
    columns = right, -2 * coordinates, left, cnot_counts
    gates = list(zip(*(column.tolist() for column in columns), strict=True))
    return [gates[index] for index in indices.tolist()]


class RotationAccumulator:
    """Accumulates gates as rotations and a Clifford, up to one-qubit gates at the end.

    The Pauli networks' `RotationForm` reads one long circuit with array operations. Their fixed
    cost is too high for thousands of short blocks.

    Attributes:
        words: The unsigned word of each rotation exp(-i angle/2 P), in time order.
        angles: The rotation angles, none of which is a multiple of π/2.
        cnot_count: The number of CNOTs that the added gates require.
    """

    def __init__(self) -> None:
        self.words: list[int] = []
        self.angles: list[float] = []
        self.cnot_count = 0
        self._clifford = IDENTITY_CLIFFORD  # from the output's words to the input's
        self._pending: list[Spinor] = [[1, 0]] * 3

    @property
    def local_words(self) -> bytes:
        """The words that the Clifford makes local, by qubit and axis."""
        return bytes(word % SIGN_BIT for word in _LOCAL_WORDS.translate(self._clifford))

    def add_one_qubit_gate(self, qubit: int, spinor: Spinor) -> None:
        """Append a gate on `qubit`."""
        a, b = spinor
        c, d = self._pending[qubit]
        self._pending[qubit] = [a * c - b.conjugate() * d, b * c + a.conjugate() * d]

    def add_pair_gate(self, first: int, second: int, gate: PairGate) -> None:
        """Append a gate from `decompose_pair_gates` on the qubits `first` and `second`."""
        right, angles, left, cnot_count = gate
        self.cnot_count += cnot_count
        self.add_one_qubit_gate(first, right[0])
        self.add_one_qubit_gate(second, right[1])
        self._flush_qubit(first)
        self._flush_qubit(second)
        pair_mask = 16 >> 2 * first | 16 >> 2 * second
        for pauli, angle in zip((X, Y, Z), angles, strict=True):
            self._add_rotation(pauli * pair_mask, angle)
        self.add_one_qubit_gate(first, left[0])
        self.add_one_qubit_gate(second, left[1])

    def _flush_qubit(self, qubit: int) -> None:
        """Add the pending gate of `qubit` as rotations about Z, Y and Z."""
        a, b = self._pending[qubit]
        self._pending[qubit] = [1, 0]
        qubit_mask = 16 >> 2 * qubit
        phase_a = cmath.phase(a) if abs(a) > SNAPPED_ANGLE else -cmath.phase(b)
        phase_b = cmath.phase(b) if abs(b) > SNAPPED_ANGLE else -phase_a
        self._add_rotation(Z * qubit_mask, -phase_a - phase_b)
        self._add_rotation(Y * qubit_mask, 2 * math.atan2(abs(b), abs(a)))
        self._add_rotation(Z * qubit_mask, phase_b - phase_a)

    def _add_rotation(self, output_word: int, angle: float) -> None:
        """Append a rotation; merge it with an earlier one, or into the Clifford, if possible."""
        if -SNAPPED_ANGLE <= angle <= SNAPPED_ANGLE:
            return
        word = self._clifford[output_word]
        if word >= SIGN_BIT:
            word -= SIGN_BIT
            angle = -angle
        anticommutes = _ANTICOMMUTES[word]
        for index in range(len(self.words) - 1, -1, -1):
            if self.words[index] == word:
                del self.words[index]
                angle += self.angles.pop(index)
                break
            if anticommutes[self.words[index]]:
                break
        right_angle_count = round(angle / QUARTER_TURN)
        if abs(angle - right_angle_count * QUARTER_TURN) > SNAPPED_ANGLE:
            self.words.append(word)
            self.angles.append(angle)
            return
        for _ in range(right_angle_count % 4):
            self._clifford = self._clifford.translate(build_conjugation_table(word))
