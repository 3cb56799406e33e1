"""Conjugation of signed Pauli words by Cliffords, with Stim as the reference."""

import numpy as np
import pytest
import stim

from khk_compile.pauli.matrices import compute_word_masks
from khk_compile.pauli.rotations import conjugate_words, find_anticommuting, pack_words
from khk_compile.pauli.words import build_controlled_pauli
from khk_compile.synthesis.clifford_reduction import conjugate_masks
from tests.cliffords import compute_stim_tableau, sample_clifford_rotations


def to_stim(words, is_negative=False):
    signs = np.broadcast_to(np.where(is_negative, -1, 1), len(words)).tolist()
    return [stim.PauliString(word) * sign for word, sign in zip(words.tolist(), signs, strict=True)]


@pytest.mark.parametrize(("word_count", "n"), [(1, 1), (63, 3), (64, 65), (200, 130)])
def test_conjugate_words_matches_stim(word_count, n):
    rng = np.random.default_rng(n)
    words = rng.integers(4, size=(word_count, n))
    rotations = sample_clifford_rotations(n, 6 * n, rng)
    tableau = compute_stim_tableau(rotations, n)
    for clifford, oracle in ((rotations, tableau), (rotations.invert(), tableau.inverse())):
        assert to_stim(*conjugate_words(words, clifford)) == [*map(oracle, to_stim(words))]


def test_conjugate_words_skips_rows_before_first_rows():
    rng = np.random.default_rng(0)
    words = rng.integers(4, size=(150, 4))
    rotations = sample_clifford_rotations(4, 12, rng)
    first_rows = rng.integers(150, size=12)
    expected = [
        compute_stim_tableau(rotations.select(first_rows <= row), 4)(word)
        for row, word in enumerate(to_stim(words))
    ]
    assert to_stim(*conjugate_words(words, rotations, first_rows)) == expected


def test_find_anticommuting_matches_stim():
    words = np.random.default_rng(1).integers(4, size=(70, 70))
    strings = to_stim(words)
    expected = [row for row, string in enumerate(strings) if not string.commutes(strings[5])]
    assert find_anticommuting(pack_words(words), words[5]).tolist() == expected


@pytest.mark.parametrize("gate", [(0, 1, p, q) for p in (1, 2, 3) for q in (1, 2, 3)])
def test_conjugate_masks_matches_stim_for_controlled_paulis(gate):
    tableau = stim.Tableau.from_unitary_matrix(build_controlled_pauli(gate), endian="big")
    words = np.array([(a, b) for a in range(4) for b in range(4)])
    expected = [list(tableau(stim.PauliString(word.tolist()))) for word in words]
    actual = conjugate_masks(np.array(compute_word_masks(words)[:2]), np.array([gate]), 2)[:, 0]
    assert np.array_equal(actual, compute_word_masks(np.array(expected))[:2])
