"""Clifford synthesis on a coupling graph, one qubit at a time.

Each round picks the images of one qubit's X and Z, and a site whose removal leaves the graph
connected. It reduces the two words to that site, one after the other, along their Steiner trees.
Of the gates that do so, it chooses the one that shortens the other words the most.

The recognisers use `clifford_reduction.py` instead, which also takes a partial set of words and
needs no compilation. It scores every gate on every word at each step, with a word in one integer,
so it does not scale to the hundreds of qubits that a circuit may have.
"""

from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import BoolArray, IntArray, RealArray
from khk_compile.linalg.heaps import heapify, pop_smallest
from khk_compile.linalg.jit import compile_in_place, leaf
from khk_compile.synthesis.pauli_networks.network import (
    CLOCK,
    TOGGLING_GATES,
    add_to_schedule,
    conjugate_by_gate,
    get_streak_index,
    sum_score_changes,
)
from khk_compile.synthesis.pauli_networks.steiner_trees import (
    NOT_IN_TREE,
    LiveGraph,
    build_steiner_tree,
    is_cut_vertex,
    is_removable,
)

_MAX_ROOT_CANDIDATES = 12  # the (qubit, site) choices whose trees are built in each round
_MAX_PAIR_CANDIDATES = 100  # for each gate, in order of the sites' clocks
_MAX_GATES_PER_SITE = 4  # per round: a site is added to each of two words, and removed again
_NOISE_LENGTH = 1009  # the count of random numbers, which are used cyclically


class CliffordSettings(NamedTuple):
    """The score parameters of a gate. A word of weight w that gains a qubit adds 1/(w + 1)."""

    streak_costs: RealArray
    has_free_ends: bool  # whether a qubit may end on any site
    score_per_partner_gate: float  # for each gate that the second word of this round will need
    score_per_cnot: float
    score_per_layer: float
    score_per_degree: float  # in gates; removing low-degree sites first keeps the graph compact
    jitter: float  # the size of the noise that makes attempts differ


class _Tableau(NamedTuple):
    paulis: IntArray  # by site, and by word: the images of X, Z and Y of each qubit
    weights: IntArray  # of each word
    schedule: RealArray


class _CliffordScratch(NamedTuple):
    levels: IntArray  # in the trees of the word being reduced, and of its partner
    noise: RealArray
    keys: RealArray
    heap: IntArray
    choices: IntArray  # a site and a qubit; the last row has the costs of three trees
    changes: RealArray


def reduce_clifford(
    frame: IntArray,
    is_coupled: BoolArray,
    schedule: RealArray,
    settings: CliffordSettings,
    rng: np.random.Generator,
) -> IntArray:
    """Return controlled-Pauli gates that reduce each pair of rows of `frame` to its own site.

    `frame` has the images of X and Z of each qubit. The result has a row (a, b, P, Q) per gate.
    """
    n = frame.shape[1]
    words = np.stack([frame[0::2], frame[1::2], frame[0::2] ^ frame[1::2]], axis=1).reshape(-1, n)
    tableau = _Tableau(words.T.copy(), np.count_nonzero(words, axis=1), schedule.copy())
    scratch = _CliffordScratch(
        np.empty((2, n), dtype=np.int64),
        settings.jitter * rng.random(_NOISE_LENGTH),
        np.empty(n * n),
        np.empty(n * n, dtype=np.int64),
        np.empty((n * n + 1, 3), dtype=np.int64),
        np.empty((2, 16)),
    )
    gates = np.empty((_MAX_GATES_PER_SITE * n * (n + 1) // 2, 4), dtype=np.int64)
    return gates[
        : _reduce_qubits(tableau, LiveGraph.from_adjacency(is_coupled), settings, scratch, gates)
    ].copy()


@compile_in_place
def _reduce_qubits(
    tableau: _Tableau,
    graph: LiveGraph,
    settings: CliffordSettings,
    scratch: _CliffordScratch,
    gates: IntArray,
) -> int:
    """Reduce one qubit of `tableau` per round, write `gates`, and return their count."""
    gate_count = 0
    for _ in range(len(tableau.paulis)):
        root, first, second = _choose_root(tableau, graph, settings, scratch, gate_count)
        for word, partner in ((first, second), (second, first)):
            build_steiner_tree(graph, tableau.paulis[:, word], root, scratch.levels[0])
            while tableau.weights[word] > 1 or not tableau.paulis[root, word]:
                build_steiner_tree(graph, tableau.paulis[:, partner], root, scratch.levels[1])
                # Only a gate with this axis on the root leaves the first word unchanged.
                axis = tableau.paulis[root, first] if word == second else 0
                objective = word, partner, root, int(axis)
                _choose_gate(
                    tableau, graph, settings, scratch, objective, gates[gate_count], gate_count
                )
                gate = gates[gate_count]
                conjugate_by_gate(tableau.paulis, gate, tableau.weights, 1, 1)
                add_to_schedule(tableau.schedule, gate[0], gate[1], settings.streak_costs)
                gate_count += 1
        graph.is_live[root] = 0
    return int(gate_count)


@leaf
def _choose_root(
    tableau: _Tableau,
    graph: LiveGraph,
    settings: CliffordSettings,
    scratch: _CliffordScratch,
    noise_offset: int,
) -> tuple[int, int, int]:
    """Return the site to remove next, and the two words to reduce to it."""
    paulis = tableau.paulis
    weights = tableau.weights
    choice_count = 0
    for site in range(len(paulis)):
        degree = 0
        for neighbour in graph.neighbours[site, : graph.degrees[site]]:
            degree += graph.is_live[neighbour]
        for qubit in range(len(paulis) if graph.is_live[site] else 0):
            x, z, y = 3 * qubit, 3 * qubit + 1, 3 * qubit + 2
            if (paulis[site, x] or paulis[site, z]) if settings.has_free_ends else qubit == site:
                scratch.choices[choice_count, 0], scratch.choices[choice_count, 1] = site, qubit
                scratch.keys[choice_count] = (weights[x] + weights[z] + weights[y]) * 2 / 3
                scratch.keys[choice_count] += settings.score_per_degree * degree
                scratch.keys[choice_count] += scratch.noise[
                    (noise_offset + 7 * choice_count) % _NOISE_LENGTH
                ]
                choice_count += 1
    heapify(scratch.heap, scratch.keys, choice_count)
    min_score = np.inf
    best = (-1, -1, -1)
    candidate_count = 0
    levels = scratch.levels[0]
    while choice_count and candidate_count < _MAX_ROOT_CANDIDATES:
        choice = pop_smallest(scratch.heap, scratch.keys, choice_count)
        site = scratch.choices[choice, 0]
        x = 3 * scratch.choices[choice, 1]
        choice_count = choice_count - 1
        if is_cut_vertex(graph, site, levels):
            continue
        candidate_count += 1
        costs = scratch.choices[-1]
        first = 0
        for index in range(3):
            costs[index] = build_steiner_tree(graph, paulis[:, x + index], site, levels)
            first = index if costs[index] < costs[first] else first
        second = (first + 1 + (costs[(first + 2) % 3] < costs[(first + 1) % 3])) % 3
        penalty = scratch.keys[choice] - (weights[x] + weights[x + 1] + weights[x + 2]) * 2 / 3
        score = costs[first] + costs[second] + penalty
        if score < min_score:
            min_score = score
            best = (site, x + first, x + second)
        if not costs[0] + costs[1] + costs[2]:
            break
    return best


@leaf
def _choose_gate(
    tableau: _Tableau,
    graph: LiveGraph,
    settings: CliffordSettings,
    scratch: _CliffordScratch,
    objective: tuple[int, int, int, int],
    gate: IntArray,
    noise_offset: int,
) -> None:
    """Write to `gate` the best gate that removes a site from the word's tree, or fills a gap."""
    word, partner, root, root_axis = objective
    paulis = tableau.paulis[:, word]
    levels = scratch.levels[0]
    changes = scratch.changes
    is_pruned = False
    while not is_pruned:
        is_pruned = True
        for site in range(len(levels)):
            if levels[site] > 0 and not paulis[site] and is_removable(graph, site, levels):
                levels[site], is_pruned = NOT_IN_TREE, False
    clocks = tableau.schedule[CLOCK]
    min_score = np.inf
    candidate_count = 0
    heapify(scratch.heap, clocks, len(clocks))
    for heap_size in range(len(clocks), 0, -1):
        a = pop_smallest(scratch.heap, clocks, heap_size)
        if levels[a] == NOT_IN_TREE or (paulis[a] and not is_removable(graph, a, levels)):
            continue
        for b in graph.neighbours[a, : graph.degrees[a]]:
            if not paulis[b]:
                continue
            candidate_count += 1
            _tabulate_score_changes(tableau, graph, settings, scratch, partner, a, b)
            gate_cost = settings.streak_costs[get_streak_index(tableau.schedule, a, b)]
            base_score = settings.score_per_cnot * gate_cost + settings.score_per_layer * max(
                clocks[a], clocks[b]
            )
            for axes in range(16):
                p, q = axes // 4, axes % 4
                changes_root = b == root and root_axis != 0 and root_axis != q
                if TOGGLING_GATES[0, paulis[a], paulis[b]] >> axes & 1 and not changes_root:
                    score = (
                        base_score
                        + scratch.noise[
                            (noise_offset + 9 * candidate_count + 3 * p + q) % _NOISE_LENGTH
                        ]
                    )
                    score += sum_score_changes(changes, axes)
                    if score < min_score:
                        min_score, gate[0], gate[1], gate[2], gate[3] = score, a, b, p, q
        if candidate_count >= _MAX_PAIR_CANDIDATES:
            break


@leaf
def _tabulate_score_changes(
    tableau: _Tableau,
    graph: LiveGraph,
    settings: CliffordSettings,
    scratch: _CliffordScratch,
    partner: int,
    a: int,
    b: int,
) -> None:
    """Fill `scratch.changes`, the input table of `sum_score_changes`, for the pair (`a`, `b`)."""
    levels = scratch.levels[1]
    for operand in range(2):
        site, other = (a, b) if operand == 0 else (b, a)
        site_paulis = tableau.paulis[site]
        other_paulis = tableau.paulis[other]
        changes = scratch.changes[operand]
        changes[:] = 0.0
        for word in range(len(site_paulis)):
            weight_change = -1 if site_paulis[word] else 1
            changes[4 * site_paulis[word] + other_paulis[word]] += weight_change / (
                tableau.weights[word] + (weight_change > 0)
            )
        reduces_partner = (
            is_removable(graph, site, levels)
            if site_paulis[partner]
            else levels[site] != NOT_IN_TREE
        )
        changes[4 * site_paulis[partner] + other_paulis[partner]] += (
            settings.score_per_partner_gate * (-1 if reduces_partner else 1)
        )
