"""An ansatz of two-qubit blocks, each limited to a number of native gates."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain, repeat
from typing import Self

import numpy as np

from khk_compile.core.options import Options
from khk_compile.gates.gate_matrices import reverse_gate_qubits
from khk_compile.ir import Block, Factor
from khk_compile.ir.factors import make_block
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, dagger, kron
from khk_compile.linalg.kak import KAK, build_interaction, compute_kak, to_local_matrices
from khk_compile.linalg.spinors import multiply, to_matrices
from khk_compile.optimize.ansatz import PAIR_PAULIS, Ansatz, exponentiate_hermitians, reunitarise
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.synthesis.approximate.weyl_faces import UNLIMITED, WeylFaces, count_native_gates
from khk_compile.tolerances import NEGLIGIBLE

_AXES, _NEXT_AXES = [1, 2, 3], [2, 3, 1]
_CYCLIC, _ANTICYCLIC = PAIR_PAULIS[_AXES, _NEXT_AXES], PAIR_PAULIS[_NEXT_AXES, _AXES]
# XX, YY and ZZ, then XY + YX and its cyclic shifts, then XY - YX and its cyclic shifts.
WORDS = np.concatenate(
    [
        PAIR_PAULIS[_AXES, _AXES],
        (_CYCLIC + _ANTICYCLIC) / np.sqrt(2),
        (_CYCLIC - _ANTICYCLIC) / np.sqrt(2),
    ]
)


class WeylAnsatz(Ansatz):
    """Blocks, each projected on the nearest face within `max_gates`, then a gate on each qubit.

    Only two-qubit words generate a block's moves, as the next block absorbs one-qubit words.
    """

    def __init__(
        self,
        options: Options,
        pairs: IntArray,
        blocks: ComplexArray,
        max_gates: IntArray,
        final_gates: ComplexArray,
    ) -> None:
        n = self.num_qubits = len(final_gates)
        self.options = options
        self.block_pairs = pairs
        self.max_gates = max_gates
        self.final_gates = final_gates
        self._gates = [options.get_gate(a, b) for a, b in pairs.tolist()]
        # `compute_kak` does not accept an empty stack.
        factors = self._factors = KAK(
            *(f[:-1] for f in compute_kak(np.vstack([blocks, [np.eye(4)]])))
        )
        self.faces = WeylFaces(factors.coordinates, self._gates)
        face_indices = self.faces.find_nearest(max_gates)
        self.coordinates = self.faces.points[range(len(pairs)), face_indices]
        self.tangents = self.faces.compute_tangents(face_indices)
        self.is_free = np.asarray(self.tangents.any(axis=2))
        self._frames = to_local_matrices(factors.left)
        self.blocks = (
            self._frames @ build_interaction(self.coordinates) @ to_local_matrices(factors.right)
        )
        # The last gate of a qubit is stored as a two-qubit matrix, with the identity on the next.
        self.pairs = np.vstack([pairs, [(q, (q + 1) % n) for q in range(n)]])
        self.matrices = np.concatenate([self.blocks, kron(final_gates, PAULI_MATRICES[0])])

    @classmethod
    def from_gates(
        cls,
        num_qubits: int,
        gates: Iterable[Factor],
        options: Options,
        max_gates: Iterable[int] = (),
    ) -> Self:
        """Return the ansatz for a product of one- and two-qubit `gates`, up to a phase.

        `max_gates` has the native gate limits of the leading `gates`. Consecutive gates on one pair
        become one block, and their limits add. The passes that merge pairs cannot track those
        limits, so they are not used here.

        >>> swaps = [Block(pair, np.eye(4)[[0, 2, 1, 3]]) for pair in [(2, 1), (0, 1)]]
        >>> WeylAnsatz.from_gates(3, swaps, Options(), max_gates=[2]).gate_counts
        array([2, 3])
        """
        pairs, blocks, limits = list[tuple[int, int]](), list[ComplexArray](), list[int]()
        pending, last_block = [PAULI_MATRICES[0]] * num_qubits, [-1] * num_qubits
        for gate, limit in zip(gates, chain(max_gates, repeat(UNLIMITED)), strict=False):
            qubits, matrix = gate.qubits, gate.unitary()
            if len(qubits) == 1:
                pending[qubits[0]] = matrix @ pending[qubits[0]]
                continue
            a, b = sorted(qubits)
            matrix = matrix if a == qubits[0] else reverse_gate_qubits(matrix)
            matrix = matrix @ kron(pending[a], pending[b])
            pending[a] = pending[b] = PAULI_MATRICES[0]
            if (row := last_block[a]) == last_block[b] >= 0:
                blocks[row], limits[row] = matrix @ blocks[row], min(limits[row] + limit, UNLIMITED)
            else:
                last_block[a] = last_block[b] = len(pairs)
                pairs.append((a, b))
                blocks.append(matrix)
                limits.append(limit)
        # Rounding errors add up linearly where thousands of equal gates merge into one matrix.
        matrices = reunitarise(np.array(blocks, complex).reshape(-1, 4, 4))
        final_gates = reunitarise(np.array(pending))
        block_pairs = np.array(pairs, int).reshape(-1, 2)
        return cls(options, block_pairs, matrices, np.array(limits, int), final_gates)

    @cached_property
    def gate_counts(self) -> IntArray:
        """The number of native gates of each block."""
        return count_native_gates(self.coordinates, self._gates)

    def with_limits(self, max_gates: IntArray) -> Self:
        """Return a copy with `max_gates` as the limits of the blocks."""
        return type(self)(self.options, self.block_pairs, self.blocks, max_gates, self.final_gates)

    def tighten_limits(self) -> Self:
        """Return the same circuit without local blocks, and with each limit at its current face."""
        ansatz = self
        while not ansatz.gate_counts.all():
            ansatz = ansatz.repeat(1)
        is_on_face = (
            np.abs(ansatz.faces.points - ansatz.coordinates[:, None]).max(axis=2) <= NEGLIGIBLE
        )
        return ansatz.with_limits(np.where(is_on_face, ansatz.faces.counts, UNLIMITED).min(axis=1))

    def repeat(self, times: int) -> Self:
        """Return `times` consecutive copies, with adjacent blocks on the same pair merged."""
        # One limit for each gate of `iterate_gates`, which splits a local block in two.
        limits = np.repeat(self.max_gates, np.where(self.gate_counts, 1, 2)).tolist()
        limits += [UNLIMITED] * self.num_qubits
        return self.from_gates(
            self.num_qubits, [*self.iterate_gates()] * times, self.options, limits * times
        )

    def iterate_gates(self) -> Iterator[Block]:
        """Yield the circuit in time order. A block without native gates is two one-qubit gates."""
        for row, (a, b) in enumerate(self.block_pairs.tolist()):
            if self.gate_counts[row]:
                yield make_block((a, b), self.blocks[row])
            else:
                local = to_matrices(multiply(self._factors.left[row], self._factors.right[row]))
                yield from (make_block((a,), local[0]), make_block((b,), local[1]))
        yield from (make_block((qubit,), gate) for qubit, gate in enumerate(self.final_gates))

    @cached_property
    def _generators(self) -> ComplexArray:
        """The generators of each block's tangent space, with shape (blocks, 9, 4, 4)."""
        frames = self._frames[:, None]
        conjugated: ComplexArray = frames @ np.tensordot(self.tangents, WORDS, 1) @ dagger(frames)
        return conjugated

    def list_generators(self) -> tuple[IntArray, ComplexArray]:
        """Return the matrix index and the generator of each parameter.

        The words that keep each block on its face come first, then X, Y and Z on each qubit.
        """
        final_indices = len(self.blocks) + np.arange(self.num_qubits).repeat(3)
        local_paulis = np.tile(PAIR_PAULIS[1:, 0], (self.num_qubits, 1, 1))
        matrix_indices = np.concatenate([np.nonzero(self.is_free)[0], final_indices])
        return matrix_indices, np.concatenate([self._generators[self.is_free], local_paulis])

    def apply_step(self, step: RealArray, max_gates: IntArray | None = None) -> Self:
        """Return the ansatz after the parameter update `step`, projected back on the faces."""
        weights = np.zeros(self.is_free.shape)
        local_count = 3 * self.num_qubits
        weights[self.is_free] = step[:-local_count]
        blocks = (
            exponentiate_hermitians(np.einsum("bw,bwij->bij", weights, self._generators))
            @ self.blocks
        )
        final_gates = (
            exponentiate_hermitians(
                np.tensordot(step[-local_count:].reshape(-1, 3), PAULI_MATRICES[1:], 1)
            )
            @ self.final_gates
        )
        max_gates = self.max_gates if max_gates is None else max_gates
        return type(self)(self.options, self.block_pairs, blocks, max_gates, final_gates)
