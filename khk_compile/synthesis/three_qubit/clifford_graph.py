"""The graph of the 6,720 three-qubit Cliffords up to one-qubit gates, and paths through it.

A word is the alphabetical index of a Pauli word, with two bits a qubit, so a product is an XOR. A
Clifford C makes three words local on each qubit: those P for which C P C† acts on it alone. These
nine words identify the node of C. An edge is one gate of a CNOT's class, exp(-iπ/4 P⊗Q).

A circuit of CNOTs and rotations is a path in this graph, on which the word of each rotation is
local at some node. The shortest such path is therefore the shortest circuit with these rotations.
"""

from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import BoolArray, IntArray
from khk_compile.linalg.jit import compile_in_place
from khk_compile.pauli.words import compute_anticommutation, indices_to_words

WORD_COUNT = 64
PAULIS_OF_WORD = indices_to_words(np.arange(WORD_COUNT), 3)
ANTICOMMUTES = compute_anticommutation(PAULIS_OF_WORD)
LOCAL_WORDS = np.arange(1, 4) << np.array([[4], [2], [0]])  # by qubit and axis
MAX_ROTATIONS = 62  # so that a set of rotations fits into an int64 bit mask
_PAIRS = (0, 1), (1, 2), (0, 2)  # the first two are the edges of a line
_MOVES_PER_PAIR = 9
_MOVE_COUNT = len(_PAIRS) * _MOVES_PER_PAIR
_FIRST_WORDS, _SECOND_WORDS = np.indices((WORD_COUNT, WORD_COUNT))
_CONJUGATED_WORDS = _FIRST_WORDS ^ _SECOND_WORDS * ANTICOMMUTES  # by a word and the word of a gate
# By two words: a key for the set of both and their product, from its two smallest members.
_SORTED_AXES = np.sort(np.dstack([_FIRST_WORDS, _SECOND_WORDS, _FIRST_WORDS ^ _SECOND_WORDS]))
_AXIS_SETS = _SORTED_AXES @ [WORD_COUNT, 1, 0]
_MAX_STATES = 12_000
_INITIAL_GATE_LIMIT = 6
_UNREACHED = 100
_NO_PATH = -1
_TOO_MANY_STATES = -2


class _CliffordNodes(NamedTuple):
    """Arrays by node, with the identity first. A move is a qubit pair and an axis on each."""

    keys: IntArray  # sorted
    is_local: BoolArray  # by node and word
    move_words: IntArray  # by node and move: the word P⊗Q, at the input of the Clifford
    neighbours: IntArray  # by node and move


class CliffordPath(NamedTuple):
    """A circuit in time order: its gates' words, and the gate count before each rotation."""

    gate_words: list[int]
    rotation_steps: list[int]


@lru_cache(maxsize=4096)
def find_shortest_path(
    words: bytes, local_words: bytes, is_line: bool, max_gates: int
) -> CliffordPath | None:
    """Return the circuit with the fewest CNOTs for some rotations followed by a Clifford.

    Args:
        words: The word of each rotation, in time order. Those that commute may change order.
        local_words: The nine words that the Clifford makes local, by qubit and axis.
        is_line: Whether qubits 0 and 2 are uncoupled.
        max_gates: The maximum CNOT count. The result is None if no such circuit is found.

    >>> zz_words = bytes([0b111100])
    >>> find_shortest_path(zz_words, bytes(LOCAL_WORDS.flat), True, 5).rotation_steps
    [1]
    """
    nodes = _build_nodes()
    neighbours, distances = _build_distances(is_line)
    axes = np.frombuffer(local_words, np.uint8).astype(np.int64).reshape(3, 3)
    start = int(nodes.keys.searchsorted(_compute_keys(axes)))
    indices = np.frombuffer(words, np.uint8).astype(np.int64)
    bits = 1 << np.arange(len(words))
    successor_masks = (ANTICOMMUTES[indices[:, None], indices] @ bits) & -bits
    states = np.empty((5, _MAX_STATES), dtype=np.int64)
    arguments = neighbours, distances, nodes.is_local, indices, successor_masks, start
    # A tight limit prunes most states, so a long circuit's limit is raised one gate at a time.
    for limit in range(min(max_gates, _INITIAL_GATE_LIMIT), max_gates + 1):
        state = _search_backwards(*arguments, limit, states, np.full(len(neighbours), -1))
        if state != _NO_PATH:
            break
    if state < 0:
        return None
    state_nodes, pending, parents = states[:3]
    gate_words = []
    steps = np.zeros(len(words), dtype=np.int64)
    while state:
        node = state_nodes[state]
        state = parents[state]
        move = neighbours[node].tolist().index(state_nodes[state])
        gate_words.append(int(nodes.move_words[node, move]))
        steps += pending[state] & bits == 0
    return CliffordPath(gate_words, steps.tolist())


@compile_in_place
def _search_backwards(
    neighbours: IntArray,
    distances: IntArray,
    is_local: BoolArray,
    words: IntArray,
    successor_masks: IntArray,
    start: int,
    max_gates: int,
    states: IntArray,
    latest_states: IntArray,
) -> int:
    """Search breadth first from the node `start` to the identity; return the final state.

    A state is a column of `states`: its node, the rotations that are pending, its parent, its
    depth, and the previous state at the same node. `latest_states` has the last state at each node.
    The result is negative if there is no path of at most `max_gates`, or `states` is full.
    """
    state_count = 0
    parent = -1
    while parent < state_count:
        depth = states[3, parent] + 1 if parent >= 0 else 0
        for move in range(neighbours.shape[1] if parent >= 0 else 1):
            node = neighbours[states[0, parent], move] if parent >= 0 else start
            pending = states[1, parent] if parent >= 0 else (1 << len(words)) - 1
            distance = distances[node, 0]
            index = len(words)
            while index and depth + distance <= max_gates:
                index -= 1
                if pending >> index & 1:
                    if is_local[node, words[index]] and not pending & successor_masks[index]:
                        pending ^= 1 << index
                    else:
                        distance = max(distance, distances[node, words[index]])
            if depth + distance > max_gates:
                continue
            other_state = latest_states[node]
            while other_state >= 0 and states[1, other_state] & ~pending:
                other_state = states[4, other_state]
            if other_state >= 0:  # that state has reached this node as early, with no more pending
                continue
            if state_count == states.shape[1]:
                return _TOO_MANY_STATES
            states[0, state_count] = node
            states[1, state_count] = pending
            states[2, state_count] = parent
            states[3, state_count] = depth
            states[4, state_count] = latest_states[node]
            latest_states[node] = state_count
            if node == 0 and pending == 0:
                return state_count
            state_count += 1
        parent += 1
    return _NO_PATH


def _compute_keys(axes: IntArray) -> IntArray:
    """Return an integer for each node's local words, whatever their order on each qubit.

    Two words determine the third on their qubit, and two qubits determine the third qubit.
    """
    first = _AXIS_SETS[axes[..., 0, 0], axes[..., 0, 1]] ^ _AXIS_SETS[*LOCAL_WORDS[0, :2]]
    second = _AXIS_SETS[axes[..., 1, 0], axes[..., 1, 1]] ^ _AXIS_SETS[*LOCAL_WORDS[1, :2]]
    keys: IntArray = first * WORD_COUNT**2 + second  # 0 for the identity
    return keys


def _list_move_words(axes: IntArray) -> IntArray:
    """Return the word P⊗Q of each move from each node's local words `axes`."""
    moves = product(_PAIRS, range(3), range(3))
    return np.stack([axes[:, a, i] ^ axes[:, b, j] for (a, b), i, j in moves], axis=1)


@cache
def _build_nodes() -> _CliffordNodes:
    """Enumerate the nodes of the graph by breadth-first search from the identity."""
    axes = frontier = LOCAL_WORDS[None]
    child_keys = []
    while len(frontier):
        moves = _list_move_words(frontier)[:, :, None, None]
        child_keys.append(
            _compute_keys(_CONJUGATED_WORDS[frontier[:, None, :2, :2], moves]).ravel()
        )
        keys, indices = np.unique(child_keys[-1], return_index=True)
        parents, move_indices = np.divmod(indices[~np.isin(keys, _compute_keys(axes))], _MOVE_COUNT)
        frontier = _CONJUGATED_WORDS[frontier[parents], moves[parents, move_indices]]
        axes = np.concatenate([axes, frontier])
    keys = _compute_keys(axes)
    order = keys.argsort()
    is_local = np.zeros((len(axes), WORD_COUNT), dtype=bool)
    np.put_along_axis(is_local, axes[order].reshape(-1, 9), True, axis=1)
    neighbours = keys[order].searchsorted(np.concatenate(child_keys)).reshape(len(axes), -1)
    return _CliffordNodes(keys[order], is_local, _list_move_words(axes[order]), neighbours[order])


@cache
def _build_distances(is_line: bool) -> tuple[IntArray, IntArray]:
    """Return the neighbours on this coupling, and the distances to the identity.

    Entry [node, word] is the length of the shortest path that passes a node where the word is
    local. Word 0 has no such condition.
    """
    nodes = _build_nodes()
    pair_count = len(_PAIRS) - is_line
    neighbours = np.ascontiguousarray(nodes.neighbours[:, : pair_count * _MOVES_PER_PAIR])
    identity_distances = np.full((len(neighbours), 1), _UNREACHED, dtype=np.int8)
    identity_distances[0] = 0
    identity_distances = _relax_distances(identity_distances, neighbours)
    distances = np.where(nodes.is_local, identity_distances, np.int8(_UNREACHED))
    distances[:, :1] = identity_distances
    return neighbours, _relax_distances(distances, neighbours)


def _relax_distances(distances: IntArray, neighbours: IntArray) -> IntArray:
    """Lower each entry of `distances` to its neighbours' minimum plus 1, until none changes."""
    while True:
        relaxed = np.minimum(distances, distances.take(neighbours.T, axis=0).min(axis=0) + 1)
        if np.array_equal(relaxed, distances):
            return distances
        distances = relaxed
