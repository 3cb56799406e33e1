"""A unitary as extracted outer gates around a remainder."""

from typing import NamedTuple

import numpy as np

from khk_compile.gates import NAMED_GATES
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir.circuits import invert_to_blocks
from khk_compile.ir.factors import Block, make_block
from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    count_qubits,
    dagger,
)
from khk_compile.linalg.kak import compute_kak
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.synthesis.structure.shallow.light_cones import LastGate, LightCones
from khk_compile.tolerances import CLASS_WIDTH, NOISE_MARGIN


class PartialCircuit(NamedTuple):
    """A unitary as `first_gates`, then the matrix `remainder`, then `last_gates`.

    Attributes:
        noise: The influence in the remainder that inexact gates may explain, with shape (inputs,
            outputs).
        error: The largest error estimate of an extracted gate.
        has_guess: Whether some gate was chosen among several that the light cones allow.
        is_complete: Whether the remainder is only one-qubit gates and a permutation.
    """

    first_gates: tuple[Block, ...]
    remainder: ComplexArray
    last_gates: tuple[Block, ...]
    noise: RealArray
    error: float = 0.0
    has_guess: bool = False
    is_complete: bool = False

    @staticmethod
    def from_unitary(unitary: ComplexArray, noise: float) -> "PartialCircuit":
        """Return the partial circuit of `unitary` in which no gate is extracted yet."""
        n = count_qubits(unitary)
        return PartialCircuit((), unitary, (), np.full((n, n), noise))

    @property
    def gate_count(self) -> int:
        """The number of extracted gates."""
        return len(self.first_gates) + len(self.last_gates)

    def count_cnots(self) -> IntArray:
        """Return the CNOT count of each extracted gate, with shape (gates,)."""
        matrices = [np.eye(4), *(gate.matrix for gate in (*self.first_gates, *self.last_gates))]
        return count_cnots_from_weyl(compute_kak(np.array(matrices, complex)).coordinates)[1:]

    def invert(self) -> "PartialCircuit":
        """Return the corresponding partial circuit of the inverse unitary."""
        first = tuple(invert_to_blocks(self.last_gates))
        last = tuple(invert_to_blocks(self.first_gates))
        return self._replace(
            first_gates=first, remainder=dagger(self.remainder), last_gates=last, noise=self.noise.T
        )

    def compute_influences(self) -> BoolArray:
        """Return whether each input of the remainder reaches each output, with shape (n, n)."""
        return np.asarray(
            LightCones.from_unitary(self.remainder, self.noise).influences > self.noise
        )

    def compute_max_cone_size(self) -> int:
        """Return the maximum number of inputs of the remainder that reach one output."""
        return 1 if self.is_complete else int(self.compute_influences().sum(axis=0).max())

    def extract_gate(self, last_gate: LastGate, influences: RealArray) -> "PartialCircuit":
        """Return a copy in which `last_gate` is moved from the remainder to the last gates.

        `influences`, with shape (inputs, outputs), scales the noise that the gate's error adds.
        """
        # A light cone determines the gate only up to a SWAP. Choose the weaker interaction.
        candidates = np.array([last_gate.gate, last_gate.gate @ SWAP])
        strengths = np.abs(compute_kak(candidates).coordinates).sum(axis=1)
        gate = candidates[strengths.argmin()]
        pair = list(last_gate.pair)
        noise = self.noise.copy()
        propagated_noise = min(1.0, 2 * strengths.min()) * noise[:, pair[::-1]]
        gate_noise = NOISE_MARGIN * last_gate.error * influences[:, pair].max(axis=1, keepdims=True)
        noise[:, pair] = np.maximum(np.maximum(noise[:, pair], propagated_noise), gate_noise)
        remainder = apply_matrix(dagger(gate), pair, self.remainder)
        last = (make_block(last_gate.pair, gate), *self.last_gates)
        return self._replace(
            remainder=remainder,
            last_gates=last,
            noise=noise,
            error=max(self.error, last_gate.error),
        )


def count_cnots_from_weyl(coordinates: RealArray) -> IntArray:
    """Return the CNOT count of each gate, from its approximate Weyl `coordinates`."""
    return np.asarray(np.argmax(NAMED_GATES["cx"].bound_errors(coordinates) <= CLASS_WIDTH, axis=1))


def resolve_swap_ambiguity(gate: ComplexArray) -> tuple[ComplexArray, int]:
    """Return the cheaper of `gate` and `gate` · SWAP, and its CNOT count.

    Both lower the ranks equally, so the rank search cannot distinguish them.
    """
    candidates = np.array([gate, gate @ SWAP])
    coordinates = compute_kak(candidates).coordinates
    counts = count_cnots_from_weyl(coordinates)
    best = np.lexsort([np.abs(coordinates).sum(axis=1), counts])[0]
    return candidates[best], int(counts[best])
