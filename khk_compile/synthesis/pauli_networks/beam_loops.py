"""The compiled loops of the beam search for a Pauli network.

Each round adds one controlled-Pauli gate to each state. A gate must lower the cost of one of the
cheapest rotations of the front layer, so the search always ends. A child's score is its parent's
plus the change of the words that the gate touches, unless the gate completes a rotation.
"""

import math
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import IntArray, RealArray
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
from khk_compile.synthesis.pauli_networks.support_costs import (
    NO_QUBIT,
    SupportCosts,
    get_support_cost,
)
from khk_compile.tolerances import EQUAL_SCORES

MAX_PAIRS = 48  # the candidate qubit pairs of one state in one round
DEPTH_TEMPERATURE = 2.0  # in layers: a qubit this far from the critical path has weight 1/e

# The columns of `NetworkBeam.totals`. The soft depth is T · log Σ exp(clock / T), where T is
# `DEPTH_TEMPERATURE`.
SCORE, CNOTS, SOFT_DEPTH, REMAINING, MIN_COST = range(5)
# The columns of `NetworkBuffers.moves` and of the history: the parent, then the gate (a, b, P, Q).
PARENT, GATE = 0, 1


class NetworkProblem(NamedTuple):
    """A window of rotations, followed by the words of the final Clifford, which never complete.

    A word adds layer_weights[layer] * values[cost] to the score, which is minimised.
    """

    offsets: IntArray  # rotation r follows predecessors[offsets[r] : offsets[r + 1]]
    predecessors: IntArray
    pair_weights: RealArray  # the error of each pair, about 1
    streak_costs: RealArray
    values: RealArray  # the score of a word, indexed by its cost
    layer_weights: RealArray  # the last entry is 0, and applies to all later layers
    frame_weight: float  # the minimum weight of a word of the final Clifford
    frame_layer: int  # those words come this many layers after the last rotation
    score_per_rotation: float  # for each remaining rotation
    score_per_cnot: float
    score_per_layer: float


class NetworkBeam(NamedTuple):
    """Partial networks, one per row. The two halves of the rows hold alternate rounds."""

    paulis: IntArray  # by qubit and word
    versions: IntArray  # by qubit: equal versions have equal `paulis`, and need no copy
    keys: IntArray  # of each word's support
    layers: IntArray  # of each rotation in the dependency graph; -1 - step once it is done
    weights: RealArray  # of each word in the score
    schedules: RealArray
    totals: RealArray


class NetworkBuffers(NamedTuple):
    """The candidate moves of a round, and scratch space for those of one state."""

    moves: IntArray
    scores: RealArray  # of the moves, and at the end those of the parents
    heap: IntArray
    pairs: IntArray  # two qubits, and a bit for each useful gate on them
    is_needed: IntArray  # by qubit and word: whether a gate on one of `pairs` can toggle it
    words: IntArray  # by qubit: the count of needed words, then those words; plus two scratch rows
    deltas: RealArray  # by qubit: the change of the score if each of `words` is toggled there
    changes: RealArray  # the input table of `sum_score_changes`


@compile_in_place
def run_rounds(
    beam: NetworkBeam,
    state_count: int,
    first_step: int,
    max_remaining: int,
    history: IntArray,
    buffers: NetworkBuffers,
    problem: NetworkProblem,
    cache: SupportCosts,
) -> tuple[int, int]:
    """Add gates until a state has at most `max_remaining` rotations left, or `history` is full.

    The `state_count` states after s gates are in half s % 2 of `beam`. Returns the new count and s.
    """
    step = first_step
    capacity = len(beam.totals) // 2
    width = capacity // 2
    scores = buffers.scores
    parent_scores = scores[-capacity:]
    if step == 0:
        _complete_rotations(beam, step, step, problem, cache)
    while step - first_step < len(history):
        start = step % 2 * capacity
        for index in range(state_count):
            if beam.totals[start + index, REMAINING] <= max_remaining:
                return state_count, step
            parent_scores[index] = beam.totals[start + index, SCORE]
        heapify(buffers.heap, parent_scores, state_count)
        move_count = 0
        for index in range(min(state_count, width)):
            parent = start + pop_smallest(buffers.heap, parent_scores, state_count - index)
            move_count = _propose_gates(beam, parent, move_count, buffers, problem, cache)

        heapify(buffers.heap, scores, move_count)
        step += 1
        state_count = exact_count = visited_count = 0
        previous_score = np.inf
        while move_count and visited_count < (capacity if width > 1 else 1):
            move = pop_smallest(buffers.heap, scores, move_count)
            move_count -= 1
            # The same gates in another order.
            if abs(scores[move] - previous_score) <= EQUAL_SCORES:
                continue
            previous_score = scores[move]
            visited_count += 1
            is_exact = beam.totals[buffers.moves[move, PARENT], MIN_COST] > 1
            exact_count += is_exact
            if is_exact and exact_count > width:  # `width` children have a lower score
                continue
            child = capacity - start + state_count
            _apply_move(beam, buffers.moves[move], child, step, problem, cache.qubit_keys)
            beam.totals[child, SCORE] = scores[move]
            if not is_exact:
                _complete_rotations(beam, child, step, problem, cache)
            _copy_entries(buffers.moves[move], history[step - first_step - 1, state_count])
            state_count += 1
    return state_count, step


@leaf
def _apply_move(
    beam: NetworkBeam,
    move: IntArray,
    child: int,
    step: int,
    problem: NetworkProblem,
    qubit_keys: IntArray,
) -> None:
    """Write the parent of `move`, followed by its gate, to the row `child`."""
    parent = move[PARENT]
    paulis = beam.paulis[child]
    for qubit in range(len(paulis)):
        if beam.versions[child, qubit] != beam.versions[parent, qubit]:
            beam.versions[child, qubit] = beam.versions[parent, qubit]
            _copy_entries(beam.paulis[parent, qubit], paulis[qubit])
    _copy_entries(beam.keys[parent], beam.keys[child])
    _copy_entries(beam.layers[parent], beam.layers[child])
    _copy_entries(beam.weights[parent], beam.weights[child])
    totals = beam.totals[child]
    _copy_entries(beam.totals[parent], totals)
    for row in range(beam.schedules.shape[1]):
        _copy_entries(beam.schedules[parent, row], beam.schedules[child, row])

    a, b = move[GATE], move[GATE + 1]
    beam.versions[child, a] = beam.versions[child, b] = step * len(beam.totals) + child
    conjugate_by_gate(paulis, move[GATE:], beam.keys[child], qubit_keys[a], qubit_keys[b])
    clock_a, clock_b = beam.schedules[child, CLOCK, a], beam.schedules[child, CLOCK, b]
    cnots = add_to_schedule(beam.schedules[child], a, b, problem.streak_costs)
    totals[SOFT_DEPTH] += _compute_added_depth(clock_a, clock_b, cnots, totals[SOFT_DEPTH])
    totals[CNOTS] += cnots * problem.pair_weights[a, b]


@leaf
def _copy_entries(source: IntArray | RealArray, target: IntArray | RealArray) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@leaf
def _compute_added_depth(clock_a: float, clock_b: float, cnots: float, depth: float) -> float:
    """Return the increase of the soft `depth` by a gate of `cnots` at these qubit clocks."""
    relative_increase = 2 * math.exp((max(clock_a, clock_b) + cnots - depth) / DEPTH_TEMPERATURE)
    relative_increase -= math.exp((clock_a - depth) / DEPTH_TEMPERATURE) + math.exp(
        (clock_b - depth) / DEPTH_TEMPERATURE
    )
    return DEPTH_TEMPERATURE * math.log1p(relative_increase)


@leaf
def _complete_rotations(
    beam: NetworkBeam, row: int, step: int, problem: NetworkProblem, cache: SupportCosts
) -> None:
    """Mark the front layer's one-qubit rotations as done at `step`, and rescore `row`."""
    paulis = beam.paulis[row]
    layers = beam.layers[row]
    weights = beam.weights[row]
    totals = beam.totals[row]
    last_layer = len(problem.layer_weights) - 1
    max_layer = -1
    score = 0.0
    for word in range(len(weights)):
        layer = 0
        if word >= len(layers):
            layer = min(max_layer + problem.frame_layer, last_layer)
            weights[word] = max(problem.frame_weight, problem.layer_weights[layer])
        elif layers[word] < 0:
            continue
        else:
            index = problem.offsets[word]
            while index < problem.offsets[word + 1] and layer < last_layer:
                layer = max(layer, layers[problem.predecessors[index]] + 1)
                index += 1
            layers[word] = layer = min(layer, last_layer)
            weights[word] = problem.layer_weights[layer]
        if weights[word]:
            cost = get_support_cost(cache, beam.keys[row, word], paulis, word, NO_QUBIT)
            if word < len(layers) and cost == 0 and layer == 0:
                layers[word] = -1 - step
                weights[word] = 0.0
                totals[REMAINING] -= 1
                continue
            score += weights[word] * problem.values[cost]
        if word < len(layers):
            max_layer = max(max_layer, layer)
    score += (
        problem.score_per_layer * totals[SOFT_DEPTH]
        + problem.score_per_rotation * totals[REMAINING]
    )
    totals[SCORE] = score + problem.score_per_cnot * totals[CNOTS]


@leaf
def _propose_gates(
    beam: NetworkBeam,
    row: int,
    move_count: int,
    buffers: NetworkBuffers,
    problem: NetworkProblem,
    cache: SupportCosts,
) -> int:
    """Append the useful gates of the state `row` to `buffers.moves`; return the new count."""
    paulis = beam.paulis[row]
    keys = beam.keys[row]
    layers = beam.layers[row]
    weights = beam.weights[row]
    totals = beam.totals[row]
    active_words = buffers.words[-2]
    costs = buffers.words[-1]
    active_count = 0
    for word in range(len(keys)):
        active_words[active_count] = word
        active_count += weights[word] != 0
    min_cost = len(problem.values)
    for word in active_words[:active_count]:
        costs[word] = get_support_cost(cache, keys[word], paulis, word, NO_QUBIT)
        if word < len(layers) and layers[word] == 0:
            min_cost = min(min_cost, costs[word])
    totals[MIN_COST] = min_cost
    pair_count = 0
    for word in active_words[:active_count]:
        if costs[word] == min_cost and word < len(layers) and layers[word] == 0:
            pair_count = _add_candidate_pairs(
                paulis, word, keys[word], buffers.pairs, pair_count, cache
            )

    for index in range(2 * pair_count):
        qubit = buffers.pairs[index // 2, index % 2]
        partner_paulis = paulis[buffers.pairs[index // 2, 1 - index % 2]]
        buffers.words[qubit, 0] = 0
        is_needed = buffers.is_needed[qubit]
        for word in range(len(keys)):
            is_needed[word] |= partner_paulis[word]

    for pair in buffers.pairs[:pair_count]:
        for operand in range(2):
            qubit = pair[operand]
            qubit_paulis = paulis[qubit]
            words = buffers.words[qubit, 1:]
            deltas = buffers.deltas[qubit]
            if not buffers.words[qubit, 0]:  # the deltas serve all pairs with this qubit
                is_needed = buffers.is_needed[qubit]
                needed_count = 0
                for word in active_words[:active_count]:
                    words[needed_count] = word
                    needed_count += is_needed[word] != 0
                is_needed[:] = 0
                buffers.words[qubit, 0] = needed_count
                for index in range(needed_count):
                    word = words[index]
                    key = keys[word] + cache.qubit_keys[qubit] * (1 - 2 * (qubit_paulis[word] != 0))
                    value = problem.values[get_support_cost(cache, key, paulis, word, qubit)]
                    deltas[index] = weights[word] * (value - problem.values[costs[word]])
            partner_paulis = paulis[pair[1 - operand]]
            changes = buffers.changes[operand]
            changes[:] = 0.0
            for index in range(buffers.words[qubit, 0]):
                changes[4 * qubit_paulis[words[index]] + partner_paulis[words[index]]] += deltas[
                    index
                ]

        a, b = pair[0], pair[1]
        clocks = beam.schedules[row, CLOCK]
        cnots = problem.streak_costs[get_streak_index(beam.schedules[row], a, b)]
        added_depth = _compute_added_depth(clocks[a], clocks[b], cnots, totals[SOFT_DEPTH])
        score = totals[SCORE] + problem.score_per_cnot * cnots * problem.pair_weights[a, b]
        score += problem.score_per_layer * added_depth
        for axes in range(16):
            if pair[2] >> axes & 1:
                move = buffers.moves[move_count]
                move[PARENT] = row
                move[GATE], move[GATE + 1] = a, b
                move[GATE + 2], move[GATE + 3] = axes // 4, axes % 4
                buffers.scores[move_count] = score + sum_score_changes(buffers.changes, axes)
                move_count += 1
    return move_count


@leaf
def _add_candidate_pairs(
    paulis: IntArray, word: int, key: int, pairs: IntArray, pair_count: int, cache: SupportCosts
) -> int:
    """Add the gates that lower the cost of `word` to `pairs`; return the new pair count."""
    cost = get_support_cost(cache, key, paulis, word, NO_QUBIT)
    for a in range(len(paulis)):
        for b in range(len(paulis) if paulis[a, word] else 0):
            if cache.distances[a, b] != 1:
                continue
            toggled_key = key + cache.qubit_keys[b] * (1 - 2 * (paulis[b, word] != 0))
            if get_support_cost(cache, toggled_key, paulis, word, b) >= cost:
                continue
            low, high = min(a, b), max(a, b)
            pairs[pair_count, 0], pairs[pair_count, 1], pairs[pair_count, 2] = low, high, 0
            index = 0
            while pairs[index, 0] != low or pairs[index, 1] != high:
                index += 1
            pairs[index, 2] |= TOGGLING_GATES[int(b == high), paulis[low, word], paulis[high, word]]
            pair_count += index == pair_count and pair_count < MAX_PAIRS
    return pair_count
