"""Sparse states and isometries, reduced by two-level gates.

For a state, two amplitudes at a time are merged into one. Any isometry can be packed onto fewer
qubits: a qubit is a function of the others once no two nonzero rows differ only in it. If two rows
collide in that way, one of them is first swapped with a zero row.

For a two-level gate, CNOTs make its two basis states differ in one bit, the pivot. The gate then
acts on that bit, with just enough controls to exclude the other nonzero rows. Qubits are
represented by bit masks.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from khk_compile.ir import TwoQubitGate
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, IntArray
from khk_compile.linalg.matrix_products import find_truncation_rank
from khk_compile.pauli.matrices import PAULI
from khk_compile.synthesis.states.disentangling import (
    Disentangler,
    StatePlan,
    StateProblem,
)
from khk_compile.synthesis.states.recognisers.conditional import release_conditional
from khk_compile.synthesis.states.uniform_gates import build_uniform_gate

_MAX_ROWS = 512
_MAX_UNTIMED_ROWS = 32  # this many rows take less time than the closed form
_CANDIDATE_PAIR_COUNT = 12
_CANDIDATE_ROW_COUNT = 4


def find_sparse_support(problem: StateProblem) -> IntArray | None:
    """Return the indices of the significant rows, or None if too many or on a coupling graph."""
    weights = np.linalg.norm(problem.columns, axis=1)
    order = np.argsort(-weights, kind="stable")
    count = find_truncation_rank(weights[order], problem.tolerance / 2)
    is_sparse = count <= min(_MAX_ROWS, len(order) // 2) and problem.options.coupling is None
    return np.sort(order[:count]) if is_sparse else None


def is_timed_out(problem: StateProblem, support: IntArray) -> bool:
    """Return whether the time limit has expired and `support` is too large to ignore it."""
    return len(support) > _MAX_UNTIMED_ROWS and problem.options.is_expired


def merge_amplitudes(problem: StateProblem) -> StatePlan | None:
    """Plan a sparse state by merging pairs of amplitudes until one basis state remains."""
    if problem.input_count or (support := find_sparse_support(problem)) is None:
        return None
    disentangler = Disentangler(problem)
    cost = 0
    while len(support) > 1:
        merge = find_cheapest_two_level(support, _find_candidate_pairs(support), problem.num_qubits)
        cost += merge.cost * problem.options.native_gate.cnot_cost
        # Consecutive gates on one pair may be merged later, which can halve the cost.
        if cost / 2 >= problem.cost_bound or is_timed_out(problem, support):
            return None
        merge.undo_cnots(disentangler)
        pair = disentangler.columns[[merge.base_state, merge.base_state | merge.pivot], 0]
        merge.undo_gate(disentangler, spinors.to_matrices(pair / np.linalg.norm(pair)))
        support = np.setdiff1d(merge.apply_cnots(support), merge.base_state | merge.pivot)
    return disentangler.release_product()


def _find_candidate_pairs(support: IntArray) -> list[list[int]]:
    """Return pairs of `support` that are near each other and far from the other states."""
    distances = np.bitwise_count(support[:, None] ^ support).astype(float)
    np.fill_diagonal(distances, np.inf)
    densities = np.exp2(-distances).sum(axis=1)
    scores = distances + (densities[:, None] + densities) / densities.mean()
    scores[np.tri(len(support), dtype=bool)] = np.inf
    pair_count = min(_CANDIDATE_PAIR_COUNT, len(support) * (len(support) - 1) // 2)
    indices = np.unravel_index(
        np.argpartition(scores, pair_count - 1, axis=None)[:pair_count], scores.shape
    )
    pairs: list[list[int]] = support[np.transpose(indices)].tolist()
    return pairs


def pack_rows(problem: StateProblem) -> StatePlan | None:
    """Plan `problem` by releasing qubits while its nonzero rows fit on one qubit fewer."""
    if (initial_support := find_sparse_support(problem)) is None:
        return None
    disentangler = Disentangler(problem)
    support = initial_support
    cost = 0
    while (qubits := disentangler.find_releasable_qubits()) and 2 * len(support) <= len(
        disentangler.columns
    ):
        if is_timed_out(problem, support):
            return None
        bits = [
            1 << len(disentangler.active_qubits) - 1 - disentangler.active_qubits.index(qubit)
            for qubit in qubits
        ]
        bit = min(bits, key=lambda bit: len(_find_collisions(support, bit)))
        while len(collisions := _find_collisions(support, bit)) and cost < problem.cost_bound:
            support, cnot_count = _resolve_collision(disentangler, support, int(collisions[0]), bit)
            cost += cnot_count
        previous_qubits = list(disentangler.active_qubits)
        release_cost = release_conditional(disentangler)
        if release_cost is None or cost + release_cost >= problem.cost_bound:
            return None
        (index,) = (
            index
            for index, qubit in enumerate(previous_qubits)
            if qubit not in disentangler.active_qubits
        )
        low_mask = (1 << len(previous_qubits) - 1 - index) - 1
        support = np.unique(support & low_mask | support >> 1 & ~low_mask)
        cost += release_cost
    return disentangler.build_plan() if disentangler.has_released_qubits else None


def _find_collisions(support: IntArray, bit: int) -> IntArray:
    """Return the rows of `support` that have `bit` set, and also occur with it cleared."""
    return support[(support & bit > 0) & np.isin(support ^ bit, support)]


def _resolve_collision(
    disentangler: Disentangler, support: IntArray, row: int, bit: int
) -> tuple[IntArray, int]:
    """Swap `row` with a nearby row that is zero for both values of `bit`.

    Return the new support and the CNOT count.
    """
    rows = np.arange(len(disentangler.columns))
    free_rows = rows[(rows & bit > 0) & ~np.isin(rows, support | bit)]
    nearest = free_rows[
        np.argsort(np.bitwise_count(free_rows ^ row), kind="stable")[:_CANDIDATE_ROW_COUNT]
    ]
    pairs = [(row, destination) for destination in nearest.tolist()]
    swap = find_cheapest_two_level(support, pairs, len(disentangler.active_qubits))
    swap.undo_cnots(disentangler)
    swap.undo_gate(disentangler, PAULI["X"])
    support = swap.apply_cnots(support)
    return support ^ swap.pivot * (support & ~swap.pivot == swap.base_state), swap.cost


class TwoLevelCircuit(NamedTuple):
    """The CNOTs and the controls that implement one two-level gate. Qubits are bit masks."""

    cost: int
    pivot: int
    target_mask: int  # the targets of the CNOTs from the pivot
    controls: list[int]
    base_state: int  # of the two basis states, the one whose pivot bit is 0

    def apply_cnots(self, states: IntArray) -> IntArray:
        """Return the basis `states` after the CNOTs."""
        return np.where(states & self.pivot, states ^ self.target_mask, states)

    def undo_cnots(self, disentangler: Disentangler) -> None:
        """Undo the CNOTs on the columns of `disentangler`."""
        (control,) = _masks_to_qubits([self.pivot], disentangler)
        for target in _masks_to_qubits(_split_mask(self.target_mask), disentangler):
            disentangler.undo_factor(TwoQubitGate((control, target), "cx"))

    def undo_gate(self, disentangler: Disentangler, gate: ComplexArray) -> None:
        """Undo the controlled one-qubit `gate` on the pivot, up to a diagonal."""
        qubits = _masks_to_qubits([*self.controls, self.pivot], disentangler)
        gates = np.tile(np.eye(2, dtype=complex), (2 ** len(self.controls), 1, 1))
        gates[
            sum(bool(self.base_state & bit) << k for k, bit in enumerate(self.controls[::-1]))
        ] = gate
        factors, phases = build_uniform_gate(gates, qubits, disentangler.problem.options)
        disentangler.undo_factors(factors, qubits, gates / phases[:, None, :])


def find_cheapest_two_level(
    support: IntArray, pairs: Iterable[Iterable[int]], num_qubits: int
) -> TwoLevelCircuit:
    """Return the cheapest circuit for one of `pairs` that mixes no other state of `support`."""
    return min(
        _build_two_level(support, first, second, pivot, num_qubits)
        for first, second in pairs
        for pivot in _split_mask(first ^ second)
    )


def _build_two_level(
    support: IntArray, first: int, second: int, pivot: int, num_qubits: int
) -> TwoLevelCircuit:
    """Return the circuit for the states `first` and `second` on the bit `pivot`.

    The controls are a greedy set cover that separates the other states of `support` from the pair.
    """
    circuit = TwoLevelCircuit(
        0, pivot, first ^ second ^ pivot, [], second if first & pivot else first
    )
    differences = (circuit.apply_cnots(support) ^ circuit.base_state) & ~pivot
    unseparated = differences[differences > 0, None] >> np.arange(num_qubits) & 1 > 0
    while len(unseparated):
        best = int(unseparated.sum(axis=0).argmax())
        unseparated = unseparated[~unseparated[:, best]]
        circuit.controls.append(1 << best)
    return circuit._replace(cost=circuit.target_mask.bit_count() + 2 ** len(circuit.controls) - 1)


def _split_mask(mask: int) -> list[int]:
    return [1 << index for index in range(mask.bit_length()) if mask >> index & 1]


def _masks_to_qubits(masks: Iterable[int], disentangler: Disentangler) -> list[int]:
    return [disentangler.active_qubits[-mask.bit_length()] for mask in masks]
