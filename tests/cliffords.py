"""Random Clifford rotations, and their tableaux from Stim, on any number of qubits."""

import numpy as np
import stim

from khk_compile.pauli.rotations import Rotations


def sample_clifford_rotations(n, rotation_count, rng):
    """Return rotations by multiples of π/2 about random Pauli words of weight 1 to 3."""
    words = np.zeros((rotation_count, n), dtype=int)
    for word in words:
        qubits = rng.permutation(n)[: rng.integers(1, 4)]
        word[qubits] = rng.integers(1, 4, len(qubits))
    return Rotations.from_words(words, np.pi / 2 * rng.integers(-4, 5, rotation_count))


def compute_stim_tableau(rotations, n):
    """Return Stim's tableau of the Clifford `rotations` on `n` qubits."""
    instructions = [f"I {n - 1}"]
    for qubits, paulis, angle in rotations.to_tuples():
        word = "*".join(f"{'IXYZ'[p]}{q}" for q, p in zip(qubits, paulis, strict=True))
        instructions += [f"SPP {word}"] * (round(2 * angle / np.pi) % 4)
    return stim.Circuit("\n".join(instructions)).to_tableau()
