"""A search for multiplexer networks in which the target moves through the coupling graph.

Each move adds a neighbouring control to the target. The target either stays, with one CNOT, or
crosses that control, with a CNOT fused with a SWAP. A crossing takes two CNOTs, but only two
sqrt-iSWAP, as a single CNOT does. On a tree, the position of the target determines those of all
controls.
"""

from functools import lru_cache
from typing import NamedTuple

import networkx as nx

from khk_compile.target.coupling import Pair

MAX_WALK_CONTROLS = 5
_BEAM_WIDTH = 150


class Visit(NamedTuple):
    """A step that rotates `wire`, which holds the target plus this `parity` of the controls."""

    wire: int
    parity: int


type NetworkStep = Visit | Pair  # a pair is a CNOT, control first
type _Move = tuple[int, bool]  # a neighbour, and whether the target crosses it
type _ParitySet = int  # bit p says whether parity p is in it; a Python set is far slower
type _State = tuple[int, int, _ParitySet]  # the target's position and parity, and those visited


def find_covering_walk(
    tree: nx.Graph, target_wire: int, bits: dict[int, int], crossing_cost: int, is_closed: bool
) -> tuple[list[NetworkStep], int]:
    """Return steps that visit every parity of the controls in `tree`, and the final parity.

    The target starts and ends on `target_wire`. The final parity stays added to it, and is zero if
    `is_closed`. A crossing costs as much as `crossing_cost` CNOTs, which is 1 or 2.
    """
    # The search sees only the shape of the tree, so one result serves every tree of that shape.
    parent_of = {child: parent for parent, child in nx.bfs_edges(tree, target_wire)}
    wires = [target_wire, *parent_of]
    parents = tuple(wires.index(parent_of[wire]) for wire in wires[1:])
    moves = _search_moves(parents, crossing_cost, is_closed)

    steps: list[NetworkStep] = [Visit(target_wire, 0)]
    position = 0
    parity = 0
    visited = {0}
    for neighbour, is_crossing in moves:
        # The control on this edge is the one whose initial wire is the deeper of its two ends.
        parity ^= bits[wires[max(position, neighbour)]]
        current_wire, next_wire = wires[position], wires[neighbour]
        steps += (
            [(current_wire, next_wire), (next_wire, current_wire)]
            if is_crossing
            else [(next_wire, current_wire)]
        )
        position = neighbour if is_crossing else position
        if parity not in visited:
            visited.add(parity)
            steps.append(Visit(wires[position], parity))
    return steps, parity


def _to_singleton(parity: int) -> _ParitySet:
    return 1 << parity


class _ParityCube:
    """The hypercube of parities, in which neighbours differ in one control."""

    def __init__(self, control_count: int) -> None:
        parities = range(2**control_count)
        self.all_parities = sum(map(_to_singleton, parities))
        bits = [2**control for control in range(control_count)]
        self._parities_without = {
            bit: sum(_to_singleton(p) for p in parities if not p & bit) for bit in bits
        }

    def find_neighbours(self, parities: _ParitySet) -> _ParitySet:
        """Return the set of parities that differ in one control from any of `parities`.

        Toggling a control shifts a parity's bit in the set by that control's value: up if the
        parity lacks the control, or else down.
        """
        result = 0
        for bit, mask in self._parities_without.items():
            raised, lowered = (parities & mask) << bit, (parities >> bit) & mask
            result |= raised | lowered
        return result


@lru_cache(maxsize=256)
def _search_moves(
    parents: tuple[int, ...], crossing_cost: int, is_closed: bool
) -> tuple[_Move, ...]:
    """Return the moves of a covering walk, by a beam search in order of cost.

    Position 0 is the root of the tree, and position i + 1 is a child of position `parents[i]`.
    """
    tree = nx.Graph(enumerate(parents, start=1))
    depths = nx.shortest_path_length(tree, 0)
    control_count = len(parents)
    cube = _ParityCube(control_count)

    def estimate_remaining_cost(state: _State) -> float:
        """Return a heuristic cost to finish. Each isolated unvisited parity needs extra moves."""
        position, parity, visited = state
        unvisited = cube.all_parities & ~visited
        if not unvisited:
            return float(depths[position] + (parity.bit_count() if is_closed else 0))
        isolated = unvisited & ~cube.find_neighbours(unvisited | _to_singleton(parity))
        return float(2 * control_count + unvisited.bit_count() + isolated.bit_count() / 2)

    # The states at the present cost, at one more and at two more, with the moves that reach them.
    beams: list[dict[_State, tuple[_Move, ...]]] = [{(0, 0, _to_singleton(0)): ()}, {}, {}]
    while True:
        beam = beams.pop(0)
        beams.append({})
        for state in sorted(beam, key=estimate_remaining_cost)[:_BEAM_WIDTH]:
            position, parity, visited = state
            if estimate_remaining_cost(state) == 0:
                return beam[state]
            for neighbour in tree[position]:
                control = max(position, neighbour) - 1
                next_parity = parity ^ 2**control
                for is_crossing, cost in ((False, 1), (True, crossing_cost)):
                    next_state = (
                        neighbour if is_crossing else position,
                        next_parity,
                        visited | _to_singleton(next_parity),
                    )
                    beams[cost - 1].setdefault(next_state, (*beam[state], (neighbour, is_crossing)))
