"""A Pauli network, and the cost of its gates on a device."""

from itertools import product
from typing import NamedTuple

import numpy as np

from khk_compile.gates import NativeGate
from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.linalg.jit import compile_when_hot, leaf

# The rows of a schedule, which has a column for each qubit: the end time of its last gate, in CNOT
# layers; the other qubit of that gate; and the number of consecutive gates on that pair.
CLOCK, PARTNER, STREAK = range(3)

# Indexed by operand (0 or 1) and a word's two Paulis: bit 4P + Q is set for each gate that adds
# that operand to the word's support, or removes it.
TOGGLING_GATES = np.zeros((2, 4, 4), dtype=np.int64)
for _a, _b, _p, _q in product(range(4), range(4), (1, 2, 3), (1, 2, 3)):
    TOGGLING_GATES[0, _a, _b] |= (_a in (0, _p) and _b not in (0, _q)) << 4 * _p + _q
    TOGGLING_GATES[1, _a, _b] |= (_b in (0, _q) and _a not in (0, _p)) << 4 * _p + _q


class PauliNetwork(NamedTuple):
    """Controlled-Pauli gates under which each rotation acts on one qubit at some step.

    Attributes:
        gates: A row (a, b, P, Q) for each gate, in time order.
        steps: For each rotation, the number of gates after which it is applied.
    """

    gates: IntArray
    steps: IntArray


def compute_streak_costs(gate: NativeGate) -> RealArray:
    """Return the added cost, in CNOTs, of the 1st, 2nd, 3rd and any later CNOT on one pair.

    >>> compute_streak_costs(NativeGate.of("sqrt_iswap"))
    array([1. , 0. , 0.5, 0. ])
    """
    totals = np.maximum.accumulate([0, gate.cnot_cost, gate.cnot_swap_cost, *[gate.swap_cost] * 2])
    costs_by_streak: RealArray = np.diff(totals) / gate.cnot_cost
    return costs_by_streak


@leaf
def get_streak_index(schedule: RealArray, a: int, b: int) -> int:
    """Return the number of consecutive latest gates on the pair (`a`, `b`), capped at 3."""
    is_same_pair = schedule[PARTNER, a] == b and schedule[PARTNER, b] == a
    return min(int(schedule[STREAK, a]), 3) if is_same_pair else 0


@leaf
def add_to_schedule(schedule: RealArray, a: int, b: int, costs_by_streak: RealArray) -> float:
    """Schedule a gate on (`a`, `b`) as early as possible, and return its cost in CNOTs."""
    streak = get_streak_index(schedule, a, b)
    end = max(schedule[CLOCK, a], schedule[CLOCK, b]) + costs_by_streak[streak]
    schedule[CLOCK, a], schedule[PARTNER, a], schedule[STREAK, a] = end, b, streak + 1
    schedule[CLOCK, b], schedule[PARTNER, b], schedule[STREAK, b] = end, a, streak + 1
    return float(costs_by_streak[streak])


@leaf
def conjugate_by_gate(
    paulis: IntArray, gate: IntArray, keys: IntArray, key_a: int, key_b: int
) -> None:
    """Conjugate `paulis`, by qubit and word, by the gate (a, b, P, Q).

    `keys` has the sum of a key for each qubit of each word's support, and is updated.
    """
    paulis_a = paulis[gate[0]]
    paulis_b = paulis[gate[1]]
    p, q = gate[2], gate[3]
    for word in range(len(keys)):
        old_a, old_b = paulis_a[word], paulis_b[word]
        # A Pauli that anticommutes with the gate's axis multiplies the other qubit by its axis.
        new_a = old_a ^ p * ((old_b != 0) & (old_b != q))
        new_b = old_b ^ q * ((old_a != 0) & (old_a != p))
        paulis_a[word], paulis_b[word] = new_a, new_b
        change_a = key_a * (int(new_a != 0) - int(old_a != 0))
        keys[word] += change_a + key_b * (int(new_b != 0) - int(old_b != 0))


@leaf
def sum_score_changes(changes: RealArray, axes: int) -> float:
    """Return the change of a score by the gate with 4P + Q = `axes`.

    changes[k, 4r + s] is the change if operand k of the pair is toggled, which means added to or
    removed from the support, in all words with the Pauli r on it and s on the other operand.
    """
    p, q = axes // 4, axes % 4
    total = 0.0
    for pauli in range(1, 4):
        total += (pauli != q) * (changes[0, 4 * p + pauli] + changes[0, pauli])
        total += (pauli != p) * (changes[1, 4 * q + pauli] + changes[1, pauli])
    return total


def schedule_gates(
    gates: IntArray, num_qubits: int, costs_by_streak: RealArray
) -> tuple[RealArray, RealArray]:
    """Return the schedule after `gates`, with shape (3, num_qubits), and each gate's cost."""
    schedule = np.zeros((3, num_qubits))
    gate_costs = np.empty(len(gates))
    schedule[PARTNER] = -1
    _fill_schedule(np.ascontiguousarray(gates), schedule, costs_by_streak, gate_costs)
    return schedule, gate_costs


@compile_when_hot
def _fill_schedule(
    gates: IntArray, schedule: RealArray, costs_by_streak: RealArray, gate_costs: RealArray
) -> None:
    for row in range(len(gates)):
        gate_costs[row] = add_to_schedule(schedule, gates[row, 0], gates[row, 1], costs_by_streak)
