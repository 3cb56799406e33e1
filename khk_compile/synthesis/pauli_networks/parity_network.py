"""Rotations on nearly all pairs of a line, in n² - 1 CNOTs and linear depth.

A qubit is moved along the line by pairs of CNOTs, and leaves on each wire its parity with that
wire's qubit. The next qubit starts from those parities, so nothing is uncomputed in between (Klaver
et al., arXiv:2408.10907). A Fourier transform or a layer of QAOA takes one such sweep, which
reverses the line. Until it is moved, a qubit is on one wire only, so its axis can change once.
"""

from collections import Counter, deque
from collections.abc import Sequence
from itertools import chain

import numpy as np

from khk_compile.linalg.arrays import IntArray
from khk_compile.pauli.words import X, Z
from khk_compile.synthesis.pauli_networks.network import PauliNetwork

_MIN_PAIR_DENSITY = 0.35  # with rotations on fewer of all pairs, routing is shorter than a sweep


def is_dense(words: IntArray) -> bool:
    """Return whether the maximum weight of `words` is 2, and enough qubit pairs have a word."""
    weights, num_qubits = np.count_nonzero(words, axis=1), words.shape[1]
    if num_qubits < 3 or weights.max(initial=0) != 2:
        return False
    pairs = words[weights == 2].nonzero()[1].reshape(-1, 2)
    return bool(
        len(np.unique(pairs @ [num_qubits, 1]))
        >= _MIN_PAIR_DENSITY * num_qubits * (num_qubits - 1) / 2
    )


class _PendingRotations:
    """The remaining rotations, grouped on each qubit into runs with the same Pauli."""

    def __init__(self, words: IntArray) -> None:
        self.steps = np.full(len(words), -1)
        self.qubits = [word.nonzero()[0].tolist() for word in words]
        self.groups: list[deque[tuple[int, set[int]]]] = [deque() for _ in words.T]
        for row, qubits in enumerate(self.qubits):
            for qubit in qubits:
                groups, pauli = self.groups[qubit], int(words[row, qubit])
                if not groups or groups[-1][0] != pauli:
                    groups.append((pauli, set()))
                groups[-1][1].add(row)

    def get_front_group(self, qubit: int) -> tuple[int, set[int]]:
        """Return the Pauli and the rotations of the first group on `qubit`."""
        return self.groups[qubit][0] if self.groups[qubit] else (0, set())

    def mark_applied(self, rows: set[int], step: int) -> None:
        """Record that the rotations `rows` are applied after `step` gates, and remove them."""
        for row in list(rows):
            self.steps[row] = step
            for qubit in self.qubits[row]:
                self.get_front_group(qubit)[1].remove(row)
                if not self.get_front_group(qubit)[1]:
                    self.groups[qubit].popleft()

    def apply_one_qubit_rotations(self, qubit: int, step: int, pauli: int | None = None) -> None:
        """Apply the ready one-qubit rotations on `qubit`: all, or only those about `pauli`."""
        while pauli in (None, self.get_front_group(qubit)[0]):
            if not (
                rows := {r for r in self.get_front_group(qubit)[1] if len(self.qubits[r]) == 1}
            ):
                break
            self.mark_applied(rows, step)

    def choose_spare_axis(self, qubit: int) -> int:
        """Return the axis about which `qubit` can be rotated during a sweep.

        Its two-qubit rotations use the other two axes.
        """
        axis = self.get_front_group(qubit)[0] or Z
        other_axes = []
        remaining_pairs = len(self.groups) - 1
        for pauli, rows in self.groups[qubit]:
            pair_count = sum(len(self.qubits[row]) == 2 for row in rows)
            if pair_count and pauli != axis:
                return pauli ^ axis
            other_axes += [pauli] if pauli != axis else []
            if (remaining_pairs := remaining_pairs - pair_count) <= 0:
                break
        return other_axes[0] if other_axes else X if axis == Z else Z


def choose_sweep_order(words: IntArray) -> list[int]:
    """Order the qubits on the line, always taking the one with most ready rotations next."""
    pending = _PendingRotations(words)
    remaining = list(range(words.shape[1]))
    order = []
    while remaining:
        for qubit in remaining:
            pending.apply_one_qubit_rotations(qubit, 0)
        fronts = {qubit: pending.get_front_group(qubit)[1] for qubit in remaining}
        counts = Counter(chain.from_iterable(fronts.values()))
        ready_rows = {row for row, count in counts.items() if count == 2}
        ready = {qubit: fronts[qubit] & ready_rows for qubit in remaining}
        order.append(next_qubit := max(remaining, key=lambda qubit: len(ready[qubit])))
        remaining.remove(next_qubit)
        pending.mark_applied(ready[next_qubit], 0)
    return order


def build_parity_network(words: IntArray, line: Sequence[int]) -> PauliNetwork | None:
    """Return a network of sweeps along `line`, or None if a sweep applies too few rotations."""
    num_qubits = len(line)
    pending = _PendingRotations(words)
    gates: list[tuple[int, int, int, int]] = []
    wires, line_qubits = list(line), list(line)
    # By qubit and Pauli: the Pauli that represents it on the qubit's wire.
    pauli_maps = {qubit: [0, 1, 2, 3] for qubit in line}
    while True:
        for qubit in line_qubits:
            pending.apply_one_qubit_rotations(qubit, len(gates))
        if not (pending_count := np.count_nonzero(pending.steps < 0)):
            return PauliNetwork(np.array(gates, dtype=np.int64).reshape(-1, 4), pending.steps)
        # Either end of the line can start, so choose the one with more ready rotations.
        if gates and _count_ready_rotations(pending, line_qubits[-1]) > _count_ready_rotations(
            pending, line_qubits[0]
        ):
            wires = wires[::-1]
            line_qubits = line_qubits[::-1]
        _append_sweep(pending, wires, line_qubits, pauli_maps, gates)
        line_qubits = line_qubits[::-1]
        if (
            pending_count - np.count_nonzero(pending.steps < 0)
            < _MIN_PAIR_DENSITY * num_qubits * (num_qubits - 1) / 2
        ):
            return None


def _count_ready_rotations(pending: _PendingRotations, qubit: int) -> int:
    """Return the number of rotations on `qubit` that are first on all their qubits."""
    rows = pending.get_front_group(qubit)[1]
    return sum(
        all(row in pending.get_front_group(q)[1] for q in pending.qubits[row]) for row in rows
    )


def _append_sweep(
    pending: _PendingRotations,
    wires: list[int],
    line_qubits: list[int],
    pauli_maps: dict[int, list[int]],
    gates: list[tuple[int, int, int, int]],
) -> None:
    """Append to `gates` one sweep that reverses `line_qubits`, and update `pauli_maps`."""
    axes = {qubit: pending.get_front_group(qubit)[0] or Z for qubit in line_qubits}
    spare_axes = {qubit: pending.choose_spare_axis(qubit) for qubit in line_qubits}
    # By position on the line: the Paulis that act as Z and as X in its CNOTs.
    z_paulis = [pauli_maps[qubit][axes[qubit]] for qubit in line_qubits]
    x_paulis = [pauli_maps[qubit][spare_axes[qubit]] for qubit in line_qubits]

    def append_cnot(control: int, target: int) -> None:
        gates.append((wires[control], wires[target], z_paulis[control], x_paulis[target]))

    for moved_count, moving_qubit in enumerate(line_qubits):
        for position, qubit in enumerate(line_qubits[moved_count:]):
            pending.apply_one_qubit_rotations(qubit, len(gates), spare_axes[qubit])
            if pending.get_front_group(qubit)[0] == axes[qubit] ^ spare_axes[qubit]:
                axes[qubit], z_paulis[position] = (
                    axes[qubit] ^ spare_axes[qubit],
                    z_paulis[position] ^ x_paulis[position],
                )
        for position, qubit in enumerate(line_qubits[moved_count + 1 :]):
            append_cnot(position + 1, position)
            append_cnot(position, position + 1)
            (moving_pauli, moving_rows), (other_pauli, other_rows) = map(
                pending.get_front_group, (moving_qubit, qubit)
            )
            if (moving_pauli, other_pauli) == (axes[moving_qubit], axes[qubit]):
                pending.mark_applied(moving_rows & other_rows, len(gates))
    for position in reversed(range(len(wires) - 1)):  # each wire still holds two neighbours' parity
        append_cnot(position + 1, position)
    for position, qubit in enumerate(reversed(line_qubits)):
        axis, spare_axis, pauli_map = axes[qubit], spare_axes[qubit], pauli_maps[qubit]
        pauli_map[axis], pauli_map[spare_axis], pauli_map[axis ^ spare_axis] = (
            z_paulis[position],
            x_paulis[position],
            z_paulis[position] ^ x_paulis[position],
        )
