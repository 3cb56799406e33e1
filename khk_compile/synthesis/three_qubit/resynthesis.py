"""Replace batches of three-qubit circuits by the shortest with the same Pauli rotations."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from khk_compile.core.work_budget import is_past_deadline
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, dagger, kron
from khk_compile.linalg.segment_products import multiply_segments
from khk_compile.linalg.tensors import factor_local_gates
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.synthesis.three_qubit.clifford_graph import (
    MAX_ROTATIONS,
    PAULIS_OF_WORD,
    CliffordPath,
    find_shortest_path,
)
from khk_compile.synthesis.three_qubit.rotations import (
    IDENTITY_CLIFFORD,
    QUARTER_TURN,
    SIGN_BIT,
    RotationAccumulator,
    build_conjugation_table,
    decompose_pair_gates,
)

_SUPPORTS = [tuple(np.flatnonzero(paulis).tolist()) for paulis in PAULIS_OF_WORD]
_PAIR_PAULIS = kron(PAULI_MATRICES[:, None], PAULI_MATRICES[None])
_STATE_BITS = np.array(list(product((0, 1), repeat=3))).T  # by qubit and basis state

type _Rotation = tuple[int, float]  # a signed word, and an angle


class CircuitBatch(NamedTuple):
    """Circuits on qubits 0, 1 and 2. Circuit c has the gates offsets[c]:offsets[c + 1].

    A one-qubit gate lists its qubit twice, and has its matrix in the top left of the 4×4.
    """

    offsets: IntArray
    qubits: IntArray
    matrices: ComplexArray

    def multiply_gates(self) -> ComplexArray:
        """Return the 8×8 unitary of each circuit. No circuit may be empty."""
        first, second = self.qubits.T
        is_one_qubit = first == second
        matrices = self.matrices.copy()
        matrices[is_one_qubit] = kron(matrices[is_one_qubit, :2, :2], np.eye(2))
        second = np.where(is_one_qubit, (first + 1) % 3, second)
        indices = 2 * _STATE_BITS[first] + _STATE_BITS[second]
        idle_bits = _STATE_BITS[3 - first - second]
        gates = np.arange(len(matrices))[:, None, None]
        embedded = matrices[gates, indices[:, :, None], indices[:, None]]
        embedded *= idle_bits[:, :, None] == idle_bits[:, None]
        return multiply_segments(embedded, self.offsets[:-1])


class ShortenedCircuits(NamedTuple):
    """New circuits: two-qubit gates, and then a one-qubit gate on each qubit."""

    indices: IntArray  # of the circuits that they replace
    circuits: CircuitBatch
    errors: RealArray  # the Frobenius distance from each original, which bounds the spectral one


def shorten_circuits(
    circuits: CircuitBatch, is_line: Sequence[bool], deadline: float
) -> ShortenedCircuits | None:
    """Return a circuit with fewer CNOTs for each of `circuits` that has one, or else None.

    Args:
        circuits: Each has at least one gate.
        is_line: By circuit, whether qubits 0 and 2 are uncoupled.
        deadline: No circuit is searched after this time.

    >>> cnot = np.eye(4, dtype=complex)[[0, 1, 3, 2]]
    >>> qubits = np.array([(0, 1), (1, 2)] * 2)
    >>> source = CircuitBatch(np.array([0, 4]), qubits, np.array([cnot] * 4))
    >>> shorten_circuits(source, [False], np.inf).circuits.qubits.tolist()
    [[0, 2], [0, 0], [1, 1], [2, 2]]
    """
    indices = []
    offsets = [0]
    pairs: list[tuple[int, ...]] = []
    runs: list[list[_Rotation]] = []
    for index, form in enumerate(_iterate_rotation_forms(circuits)):
        if is_past_deadline(deadline):
            break
        if len(form.words) > MAX_ROTATIONS:
            continue
        words = bytes(form.words)
        path = find_shortest_path(words, form.local_words, is_line[index], form.cnot_count - 1)
        if path is not None:
            for pair, rotations in _list_pair_runs(form, path):
                pairs.append(pair)
                runs.append(rotations)
            pairs += [(0, 0), (1, 1), (2, 2)]
            runs += [[(0, 0.0)]] * 3
            indices.append(index)
            offsets.append(len(pairs))
    if not indices:
        return None
    qubits = np.array(pairs)
    shortened = CircuitBatch(np.array(offsets), qubits, _multiply_rotations(runs, qubits))
    remainders = circuits.multiply_gates()[indices] @ dagger(shortened.multiply_gates())
    gates, residuals = factor_local_gates(remainders)
    shortened.matrices[qubits[:, 0] == qubits[:, 1], :2, :2] = gates.reshape(-1, 2, 2)
    return ShortenedCircuits(np.array(indices), shortened, np.linalg.norm(residuals, axis=(1, 2)))


def _iterate_rotation_forms(circuits: CircuitBatch) -> Iterator[RotationAccumulator]:
    """Yield each of `circuits` as Pauli rotations followed by a Clifford."""
    is_pair = circuits.qubits[:, 0] != circuits.qubits[:, 1]
    pair_gates = iter(decompose_pair_gates(circuits.matrices[is_pair]))
    one_qubit_gates = iter(spinors.from_matrices(circuits.matrices[~is_pair, :2, :2])[0].tolist())
    qubits = circuits.qubits.tolist()
    for start, stop in pairwise(circuits.offsets.tolist()):
        form = RotationAccumulator()
        for first, second in qubits[start:stop]:
            if first == second:
                form.add_one_qubit_gate(first, next(one_qubit_gates))
            else:
                form.add_pair_gate(first, second, next(pair_gates))
        yield form


def _list_pair_runs(
    form: RotationAccumulator, path: CliffordPath
) -> list[tuple[tuple[int, ...], list[_Rotation]]]:
    """Return each run of gates on one pair as rotations, omitting those after the last gate."""
    by_step: list[list[_Rotation]] = [[] for _ in range(len(path.gate_words) + 1)]
    for word, angle, step in zip(form.words, form.angles, path.rotation_steps, strict=True):
        by_step[step].append((word, angle))
    runs: list[tuple[tuple[int, ...], list[_Rotation]]] = []
    pending: list[list[_Rotation]] = [[], [], []]
    clifford = IDENTITY_CLIFFORD  # from the input's words to the current ones
    for rotations, input_word in zip(by_step, path.gate_words, strict=False):
        for word, angle in rotations:
            (qubit,) = _SUPPORTS[clifford[word] % SIGN_BIT]
            pending[qubit].append((clifford[word], angle))
        gate_word = clifford[input_word]
        pair = _SUPPORTS[gate_word % SIGN_BIT]
        if not runs or runs[-1][0] != pair:
            runs.append((pair, []))
        for qubit in pair:
            runs[-1][1].extend(pending[qubit])
            pending[qubit].clear()
        runs[-1][1].append((gate_word, QUARTER_TURN))
        clifford = clifford.translate(build_conjugation_table(gate_word ^ SIGN_BIT))
    return runs


def _multiply_rotations(runs: list[list[_Rotation]], pairs: IntArray) -> ComplexArray:
    """Return the 4×4 product of each run of rotations, on its row of `pairs`."""
    sizes = np.array([len(run) for run in runs])
    words, angles = map(np.array, zip(*(entry for run in runs for entry in run), strict=True))
    paulis = PAULIS_OF_WORD[words[:, None] % SIGN_BIT, pairs.repeat(sizes, axis=0)]
    half_angles = np.where(words < SIGN_BIT, angles, -angles)[:, None, None] / 2
    matrices = np.cos(half_angles) * np.eye(4) - 1j * np.sin(half_angles) * _PAIR_PAULIS[*paulis.T]
    return multiply_segments(matrices, sizes.cumsum() - sizes)
