"""The global phase of a Clifford circuit, which its tableau omits.

The circuit is run on |0...0⟩. Besides the state's stabilisers, the simulation tracks one basis
state that has a nonzero amplitude, and that amplitude's phase. The stabilisers' X parts are kept in
reduced echelon form, so that the amplitude of any other basis state can be computed.
"""

from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import IntArray
from khk_compile.linalg.jit import compile_when_hot, leaf
from khk_compile.pauli.rotations import (
    SIGNS,
    Rotations,
    apply_quarter_turns,
    multiply_packed_words,
    pack_words,
)
from khk_compile.pauli.words import Y, Z

_ALL_WORDS = -1


class _StabiliserState(NamedTuple):
    """A stabiliser state, with one basis state in its support and scratch buffers."""

    bits: IntArray  # the stabilisers, as from `pack_words`
    pivots: IntArray  # by qubit: the only stabiliser with an X part there, if it is a pivot, or -1
    is_pivot: IntArray  # a bit for each stabiliser
    basis_state: IntArray
    other_state: IntArray
    qubits: IntArray  # with `paulis`, a buffer for one stabiliser
    paulis: IntArray


def compute_clifford_phase(clifford: Rotations, num_qubits: int) -> float:
    """Return the phase of ⟨0...0|C|0...0⟩ for a `clifford` C that fixes that state up to a phase.

    >>> x_then_y = Rotations.from_words(np.array([[1], [2]]), np.array([np.pi, np.pi]))
    >>> compute_clifford_phase(x_then_y, 1) / np.pi  # -YX = iZ
    0.5
    """
    bits = pack_words(Z * np.eye(num_qubits, dtype=np.uint8))
    pivots = np.full(num_qubits, -1)
    is_pivot = np.zeros(bits.shape[1], dtype=np.int64)
    state = _StabiliserState(bits, pivots, is_pivot, *np.zeros((4, num_qubits), dtype=np.int64))
    return _simulate_phase(state, *clifford.to_quarter_turns()) % 8 * np.pi / 4


@compile_when_hot
def _simulate_phase(
    state: _StabiliserState,
    offsets: IntArray,
    all_qubits: IntArray,
    all_paulis: IntArray,
    quarter_turns: IntArray,
) -> int:
    """Apply the rotations to `state`, and return the accumulated phase in multiples of π/4."""
    phase = 0
    for rotation in range(len(quarter_turns)):
        qubits = all_qubits[offsets[rotation] : offsets[rotation + 1]]
        paulis = all_paulis[offsets[rotation] : offsets[rotation + 1]]
        direction = 1 if quarter_turns[rotation] > 0 else -1
        for _ in range(abs(quarter_turns[rotation])):
            phase += _rotate_amplitude(state, qubits, paulis, direction)
            for column in range(state.bits.shape[1]):
                apply_quarter_turns(state.bits, column, _ALL_WORDS, qubits, paulis, direction)
            _restore_echelon_form(state, qubits, paulis)
    return phase


@leaf
def _rotate_amplitude(
    state: _StabiliserState, qubits: IntArray, paulis: IntArray, direction: int
) -> int:
    """Return the phase, in multiples of π/4, that (1 - i·`direction`·P)/√2 adds to the amplitude.

    If the amplitude of `state.basis_state` cancels, another basis state replaces it.
    """
    source, target = state.basis_state, state.other_state
    for qubit in range(len(source)):
        target[qubit] = source[qubit]
    ratio = 0  # the amplitude of `target` over that of `source`, as a power of i
    for index in range(len(qubits)):
        row = state.pivots[qubits[index]]
        if paulis[index] != Z and row >= 0:
            weight = _unpack_stabiliser(state, row)
            ratio += _apply_word(target, state.qubits[:weight], state.paulis[:weight])
            ratio += 2 * (state.bits[SIGNS, row // 64] >> row % 64 & 1)
    eigenvalue = (ratio + _apply_word(target, qubits, paulis)) % 4  # ⟨source|P|ψ⟩ / ⟨source|ψ⟩
    for qubit in range(len(source)):
        if target[qubit] != source[qubit]:  # P maps to a basis state outside the support of ψ
            return 0
    if eigenvalue % 2 == 0:
        return direction * (eigenvalue - 1)
    if eigenvalue == direction % 4:
        return 0
    _apply_word(source, qubits, paulis)  # the amplitude of `source` has cancelled
    return 2 * ratio


@leaf
def _apply_word(basis_state: IntArray, qubits: IntArray, paulis: IntArray) -> int:
    """Apply a word to `basis_state` in place, and return the resulting power of i."""
    power = 0
    for index in range(len(qubits)):
        qubit, pauli = qubits[index], paulis[index]
        power += (pauli == Y) + 2 * (pauli >= Y) * basis_state[qubit]
        basis_state[qubit] ^= pauli != Z
    return power


@leaf
def _unpack_stabiliser(state: _StabiliserState, row: int) -> int:
    """Write stabiliser `row` into `state.qubits` and `state.paulis`, and return its weight."""
    weight = 0
    column = row // 64
    bit = row % 64
    for qubit in range(len(state.pivots)):
        x, z = (
            state.bits[2 * qubit, column] >> bit & 1,
            state.bits[2 * qubit + 1, column] >> bit & 1,
        )
        if x or z:
            state.qubits[weight], state.paulis[weight] = qubit, x ^ Z * z
            weight += 1
    return weight


@leaf
def _restore_echelon_form(state: _StabiliserState, qubits: IntArray, paulis: IntArray) -> None:
    """Restore the reduced echelon form after a rotation about `paulis` on `qubits`."""
    bits, pivots, is_pivot = state.bits, state.pivots, state.is_pivot
    is_changed = False
    for index in range(len(qubits)):
        if paulis[index] != Z:
            is_changed = True
            row = pivots[qubits[index]]
            if row >= 0:
                is_pivot[row // 64] ^= np.int64(1) << row % 64
                pivots[qubits[index]] = -1
    for qubit in range(len(pivots) if is_changed else 0):
        row = -1
        for column in range(len(is_pivot)):
            non_pivot_rows = bits[2 * qubit, column] & ~is_pivot[column]
            if non_pivot_rows:
                row = 64 * column
                while not non_pivot_rows >> row % 64 & 1:
                    row += 1
        if row < 0:
            continue
        pivots[qubit], pivot_bit = row, np.int64(1) << row % 64
        is_pivot[row // 64] |= pivot_bit
        weight, sign = _unpack_stabiliser(state, row), -(bits[SIGNS, row // 64] >> row % 64 & 1)
        for column in range(len(is_pivot)):
            row_mask = bits[2 * qubit, column] & ~(pivot_bit if column == row // 64 else 0)
            multiply_packed_words(
                bits, column, row_mask, state.qubits[:weight], state.paulis[:weight]
            )
            bits[SIGNS, column] ^= row_mask & sign
