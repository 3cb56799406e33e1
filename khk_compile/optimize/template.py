"""Templates: two-qubit gates on fixed pairs, with free one-qubit rotations between them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from khk_compile.gates import GateChoice, get_directed_gate
from khk_compile.gates.gate_matrices import reverse_gate_qubits
from khk_compile.gates.rzz import MAX_RZZ_ANGLE
from khk_compile.ir import FactorDAG, Report, Stack
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, RealArray, dagger, kron
from khk_compile.optimize import loops
from khk_compile.optimize.ansatz import PAIR_PAULIS, Ansatz
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.target.coupling import Pair


class _TemplateBlocks(NamedTuple):
    """The fixed part of each matrix of a `TemplateAnsatz`."""

    pairs: IntArray
    bits: IntArray
    gates: ComplexArray
    axes: BoolArray  # which are parameters; shape (matrices, two rotations and the angle, 3)


@lru_cache(maxsize=256)
def _tabulate_blocks(
    num_qubits: int, pairs: tuple[Pair, ...], gate: GateChoice, free_angles: bool
) -> _TemplateBlocks:
    """Return a row for the first rotation of each qubit, and then for the gate of each pair."""
    # A first rotation is a 4×4 matrix that is the identity on the next qubit. If there is only one
    # qubit, the bit mask of that next one is 0.
    qubits = np.array([*((q, (q + 1) % max(num_qubits, 2)) for q in range(num_qubits)), *pairs])
    gates = np.tile(np.eye(4, dtype=complex), (len(qubits), 1, 1))
    axes = np.zeros((len(qubits), 3, 3), dtype=bool)
    for row, pair in enumerate(pairs, num_qubits):
        native, is_reversed = get_directed_gate(gate, *pair)
        # The other axes commute through the gate, and would repeat rows of the Jacobian.
        axes[row, :2] = native.free_axes[::-1] if is_reversed else native.free_axes
        if free_angles and native.has_angle:
            axes[row, 2, 2] = True
        else:
            gates[row] = reverse_gate_qubits(native.matrix) if is_reversed else native.matrix
    axes[:num_qubits, 0] = True
    return _TemplateBlocks(qubits, 2 ** (num_qubits - 1) >> qubits, gates, axes)


@dataclass(frozen=True)
class CircuitTemplate:
    """A rotation on each qubit, then for each pair the gate and a rotation on both its qubits.

    The rotations are stored separately, as an array of spinors in that order: pair k is followed by
    rows num_qubits + 2k and num_qubits + 2k + 1. A gate with an angle is fixed at π/2. With
    `free_angles`, a row for each gate follows, which holds its angle as a rotation about Z.

    >>> template = CircuitTemplate(3, ((0, 1), (1, 2)), "cz")
    >>> template.rotation_qubits
    array([0, 1, 2, 0, 1, 1, 2])
    >>> template.to_dag(template.sample_rotations(np.random.default_rng(0)))
    <FactorDAG: 3 qubits, 7 OneQubitGate, 2 cz>
    """

    num_qubits: int
    pairs: tuple[Pair, ...]
    gate: GateChoice = "cx"
    free_angles: bool = False

    @cached_property
    def blocks(self) -> _TemplateBlocks:
        """The first rotation of each qubit, and then each gate with the rotations after it."""
        n = self.num_qubits
        distinct_pairs = tuple(sorted(set(self.pairs)))
        table = _tabulate_blocks(n, distinct_pairs, self.gate, self.free_angles)
        rows = np.array([*range(n), *[n + distinct_pairs.index(pair) for pair in self.pairs]])
        return _TemplateBlocks(*[column.take(rows, axis=0) for column in table])

    @cached_property
    def rotation_qubits(self) -> IntArray:
        """The qubit of each rotation."""
        return np.array([*range(self.num_qubits), *(q for pair in self.pairs for q in pair)])

    @cached_property
    def axes(self) -> BoolArray:
        """For each rotation, which of x, y and z are parameters."""
        n = self.num_qubits
        axes = self.blocks.axes
        parts = [axes[:n, 0], axes[n:, :2].reshape(-1, 3), axes[n:, 2]]
        return np.concatenate(parts[: 2 + self.free_angles])

    @cached_property
    def parameter_count(self) -> int:
        """The number of angles that a fit varies."""
        return int(np.count_nonzero(self.axes))

    def sample_rotations(self, rng: np.random.Generator) -> ComplexArray:
        """Return Haar-random rotations, followed by random gate angles if those are free."""
        samples = rng.normal(size=(len(self.rotation_qubits), 4)).view(complex)
        rotations: ComplexArray = samples / np.sqrt(np.vecdot(samples, samples).real)[:, None]
        if not self.free_angles:
            return rotations
        angles = rng.uniform(MAX_RZZ_ANGLE / 2, MAX_RZZ_ANGLE, len(self.pairs))
        return np.vstack([rotations, spinors.from_rotation("z", angles)])

    def sample_ansatz(self, rng: np.random.Generator) -> "TemplateAnsatz":
        """Return this template with random rotations."""
        return TemplateAnsatz(self, self.sample_rotations(rng))

    def get_gate_angles(self, rotations: ComplexArray) -> RealArray:
        """Return the angle of each gate, for one array of `rotations` or for each of a stack."""
        if not self.free_angles:
            return np.full((*rotations.shape[:-2], len(self.pairs)), MAX_RZZ_ANGLE)
        angles: RealArray = -2 * np.angle(rotations[..., len(self.rotation_qubits) :, 0])
        return angles

    def canonicalise_angles(self, rotations: ComplexArray) -> ComplexArray:
        """Return `rotations` for the same circuit, up to a phase, with gate angles in [0, π/2]."""
        rotations, angles = rotations.copy(), self.get_gate_angles(rotations)
        for gate_index in np.flatnonzero(self.blocks.axes[self.num_qubits :, 2, 2]):
            row = self.num_qubits + 2 * gate_index
            pi_multiple = round(angles[gate_index] / np.pi)  # each is a Z on both qubits
            angle = angles[gate_index] - pi_multiple * np.pi
            z_rotation = spinors.from_rotation("z", pi_multiple * np.pi)
            rotations[row : row + 2] = spinors.multiply(rotations[row : row + 2], z_rotation)
            if angle < 0:  # conjugating by X negates the angle
                previous_row = np.flatnonzero(
                    self.rotation_qubits[:row] == self.pairs[gate_index][0]
                )[-1]
                flip = spinors.from_rotation("x", np.pi)
                rotations[previous_row] = spinors.multiply(flip, rotations[previous_row])
                rotations[row] = spinors.multiply(rotations[row], spinors.invert(flip))
            rotations[len(self.rotation_qubits) + gate_index] = spinors.from_rotation(
                "z", abs(angle)
            )
        return rotations

    def to_dag(self, rotations: ComplexArray, phase: float = 0.0) -> FactorDAG:
        """Return the circuit with these `rotations`, times exp(i · `phase`)."""
        gate_stacks, steps = self.build_stacks(
            np.arange(self.num_qubits)[None], rotations[None].copy()
        )
        stacks = [stack.at(nodes) for stack, nodes in zip(gate_stacks, steps, strict=True)]
        return FactorDAG._from_stacks(self.num_qubits, stacks, phase, Report())

    def build_stacks(
        self, qubits: IntArray, rotations: ComplexArray
    ) -> tuple[list[Stack], list[IntArray]]:
        """Return stacks with a copy of the circuit for each row of `qubits` and `rotations`.

        Also returns the time steps of each stack's factors, as `Rewrite.replace` takes them.
        """
        n = self.num_qubits
        gate_steps = n + 3 * np.arange(len(self.pairs))
        rotation_steps = np.concatenate([np.arange(n), (gate_steps[:, None] + [1, 2]).ravel()])
        wires = qubits[:, self.rotation_qubits]
        gate_stacks = [Stack.from_spinors(wires, rotations[:, : wires.shape[1]])]
        steps = [rotation_steps]
        pairs = wires[:, n:].reshape(len(qubits), len(self.pairs), 2)
        # Once canonical, clips only rounding.
        angles = self.get_gate_angles(rotations).clip(0, MAX_RZZ_ANGLE)
        directed_gates = [get_directed_gate(self.gate, *pair) for pair in self.pairs]
        for gate, is_reversed in dict.fromkeys(directed_gates):
            mask = np.array([other == (gate, is_reversed) for other in directed_gates])
            rows = pairs[:, mask].reshape(-1, 2)[:, :: -1 if is_reversed else 1]
            stack_angles = angles[:, mask] if gate.has_angle else None
            gate_stacks.append(Stack.gates(gate, rows, stack_angles))
            steps.append(gate_steps[mask])
        return gate_stacks, steps


class TemplateAnsatz(Ansatz):
    """A template with its rotations, each multiplied by exp(i x·σ) for the x in `step`.

    >>> template = CircuitTemplate(3, ((0, 1), (1, 2)), "cz")
    >>> rotations = template.sample_rotations(np.random.default_rng(0))
    >>> matrix = TemplateAnsatz(template, rotations).apply(np.eye(8))
    >>> np.allclose(matrix, template.to_dag(rotations).unitary())
    True
    """

    def __init__(
        self, template: CircuitTemplate, rotations: ComplexArray, step: RealArray | None = None
    ) -> None:
        if step is None:
            rotations = np.ascontiguousarray(rotations)
            step = np.zeros(template.parameter_count)
        self.template = template
        self.num_qubits = template.num_qubits
        self.pairs = template.blocks.pairs
        self.rotations, self.matrices = loops.update_template(
            rotations, template.axes, step, template.blocks.gates, template.num_qubits
        )

    @property
    def bits(self) -> IntArray:
        """The row-index bit masks of the two qubits of each matrix, with shape (matrices, 2)."""
        return self.template.blocks.bits

    def list_generators(self) -> tuple[IntArray, ComplexArray]:
        """Return the template's axes, conjugated by their rotations, and then its free angles."""
        n = self.num_qubits
        rows, axes = np.nonzero(self.template.axes[: len(self.template.rotation_qubits)])
        matrices = spinors.to_matrices(self.rotations)[rows]
        paulis = matrices @ PAULI_MATRICES[1 + axes] @ dagger(matrices)
        offsets = rows - n
        is_second = ((offsets >= 0) & (offsets % 2 == 1))[:, None, None]
        matrix_indices = np.where(offsets < 0, rows, n + offsets // 2)
        generators = np.where(
            is_second, kron(PAULI_MATRICES[0], paulis), kron(paulis, PAULI_MATRICES[0])
        )
        if not self.template.free_angles:
            return matrix_indices, generators
        angle_indices = np.flatnonzero(self.template.blocks.axes[:, 2, 2])
        gates = self.matrices[angle_indices]
        return (
            np.concatenate([matrix_indices, angle_indices]),
            np.concatenate([generators, gates @ PAIR_PAULIS[3, 3] @ dagger(gates)]),
        )

    def apply_step(self, step: RealArray) -> Self:
        """Return the same template with its rotations updated by `step`."""
        return type(self)(self.template, self.rotations, step)
