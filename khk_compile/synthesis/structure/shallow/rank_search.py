"""A beam search on operator ranks, for circuits whose gates no light cone determines."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from khk_compile.core.work_budget import WorkBudget
from khk_compile.ir.circuits import apply_factors, invert_to_blocks
from khk_compile.ir.factors import Block, make_block
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.synthesis.structure.shallow.cone_boundaries import find_boundary_gates
from khk_compile.synthesis.structure.shallow.light_cones import LightCones, compute_undo_matrices
from khk_compile.synthesis.structure.shallow.log_det import (
    CZ_FAMILY,
    GENERIC_FAMILY,
    GateFamily,
    minimize_ranks,
)
from khk_compile.synthesis.structure.shallow.partial_circuit import (
    PartialCircuit,
    resolve_swap_ambiguity,
)
from khk_compile.synthesis.structure.shallow.ranks import (
    CandidatePair,
    OperatorRanks,
    compute_pair_ranks,
)
from khk_compile.tolerances import RANK_MARGIN, RANK_ZERO

_MAX_PAIRS = 5
# Each family, the pairs it is always tried on, and the limit while no move is significant.
_FAMILY_SCHEDULE = ((CZ_FAMILY, 3, _MAX_PAIRS), (GENERIC_FAMILY, 0, 2))
_SIGNIFICANT_GAIN = 5  # rank decrease per CNOT; a spurious gate usually gains less
_BEAM_WIDTHS = (1, 3, 9, 27)
_DISPLACEMENT_RANKS = 2  # the score penalty for an input that no longer reaches its own output
_DISPLACEMENT_CNOTS = 0.75  # its final cost: two displaced qubits need up to one SWAP
_PROGRESS_WINDOW = 4  # a node must score lower than all with this many fewer CNOTs
_MIN_PROGRESS = 12  # the required decrease of the score over that window


class GateMove(NamedTuple):
    """The extraction of a last gate of the remainder (`end` 0) or of its inverse (`end` 1)."""

    end: int
    gate: Block
    cnot_count: int
    gain: int


class RankSearchNode:
    """The remainder of a unitary after `moves`.

    `rank_table` is the sum of its ranks and those of its inverse, with shape (outputs, inputs).
    """

    def __init__(
        self, remainder: ComplexArray, threshold: float, moves: tuple[GateMove, ...] = ()
    ) -> None:
        self.remainder = remainder
        self.moves = moves
        self._threshold = threshold
        self._end_ranks = (
            OperatorRanks(remainder, threshold),
            OperatorRanks(dagger(remainder), threshold),
        )
        self.rank_table = self._end_ranks[0].table + self._end_ranks[1].table.T
        self.cnot_count = sum(move.cnot_count for move in moves)
        self.work = 0  # in descents; finding the candidate pairs counts as one
        self._inherited: list[GateMove] = []
        self._children: dict[int, RankSearchNode] = {}

    @property
    def is_complete(self) -> bool:
        """Whether the remainder is only one-qubit gates and a permutation."""
        return bool(np.count_nonzero(self.rank_table) == len(self.rank_table))

    def get_child(self, index: int) -> "RankSearchNode":
        """Return the node after `next_moves[index]`, which is built on first use."""
        if index not in self._children:
            move = self.next_moves[index]
            remainder = apply_factors(
                invert_to_blocks([move.gate]), self._end_ranks[move.end].unitary
            )
            child = RankSearchNode(
                dagger(remainder) if move.end else remainder, self._threshold, (*self.moves, move)
            )
            gate_qubits = set(move.gate.qubits)
            child._inherited = [m for m in self.next_moves if gate_qubits.isdisjoint(m.gate.qubits)]
            self._children[index] = child
        return self._children[index]

    @cached_property
    def next_moves(self) -> list[GateMove]:
        """The moves that lower the ranks: from known gates, then from CZs, then from any gates."""
        candidates = [
            (end, candidate)
            for end in (0, 1)
            for candidate in self._end_ranks[end].find_candidate_pairs()
        ]
        candidates = sorted(candidates, key=lambda entry: -entry[1].rank_deficit)[:_MAX_PAIRS]
        self.work += 1
        moves_by_pair = [
            list(self._score_moves(end, candidate, self._get_known_gates(end, candidate)))
            for end, candidate in candidates
        ]
        rng = np.random.default_rng(self.cnot_count)
        for family, min_pairs, max_pairs in _FAMILY_SCHEDULE:
            for index, (end, candidate) in enumerate(candidates[:max_pairs]):
                relevant = [moves_by_pair[index]] if index < min_pairs else moves_by_pair
                if not any(_is_significant(move) for moves in relevant for move in moves):
                    moves_by_pair[index] += self._search_family(end, candidate, family, rng)
        return [move for moves in moves_by_pair for move in moves]

    def _get_known_gates(self, end: int, candidate: CandidatePair) -> list[ComplexArray]:
        """Return a boundary gate on the pair `candidate`, if any, and the parent's gates on it."""
        gates = [move.gate for move in self._inherited if move.end == end]
        known = [gate.matrix for gate in gates if gate.qubits == candidate.pair]
        if not candidate.has_boundary:
            return known
        samples = candidate.samples.reshape(1, len(candidate.samples), -1, 16)
        cones = LightCones([candidate.pair], samples, np.full(samples.shape[:2], self._threshold))
        boundary_gates = sorted(
            find_boundary_gates(cones, 3), key=lambda last_gate: last_gate.error
        )
        return [last_gate.gate for last_gate in boundary_gates[:1]] + known

    def _search_family(
        self, end: int, candidate: CandidatePair, family: GateFamily, rng: np.random.Generator
    ) -> Iterator[GateMove]:
        """Return the moves found by rank minimisation over `family` on the pair `candidate`."""
        self.work += 1
        return self._score_moves(
            end, candidate, list(minimize_ranks(candidate.samples, family, self._threshold, rng))
        )

    def _score_moves(
        self, end: int, candidate: CandidatePair, gates: list[ComplexArray]
    ) -> Iterator[GateMove]:
        """Yield a move for each of `gates` that lowers the rank sum to a distinct rank pattern."""
        if not gates:
            return
        undo_matrices = compute_undo_matrices(np.array([np.eye(4), *gates]))
        before, *after = compute_pair_ranks(
            candidate.samples @ undo_matrices[:, None, None], self._threshold
        ).swapaxes(0, 1)
        rank_patterns = set()
        for gate, ranks in zip(gates, after, strict=True):
            gain = int(before.sum() - ranks.sum())
            if gain > 0 and ranks.tobytes() not in rank_patterns:
                rank_patterns.add(ranks.tobytes())
                matrix, cnot_count = resolve_swap_ambiguity(gate)
                if cnot_count:
                    yield GateMove(end, make_block(candidate.pair, matrix), cnot_count, gain)


def _is_significant(move: GateMove) -> bool:
    return move.gain >= _SIGNIFICANT_GAIN * move.cnot_count


class RankBeamSearch:
    """The beam search for one unitary. A wider beam reuses the nodes of a narrower one."""

    def __init__(self, unitary: ComplexArray, noise: float) -> None:
        self._threshold = max(RANK_MARGIN * noise, RANK_ZERO)
        self._root = self._best = RankSearchNode(unitary, self._threshold)

    def run(self, max_cnots: float, budget: WorkBudget, stops_early: bool) -> PartialCircuit | None:
        """Return the shortest circuit found below `max_cnots`, or else the best partial circuit.

        With `stops_early`, the beam is not widened after finding a circuit whose gates all have the
        same CNOT count. Return None if no gate was extracted.
        """
        for beam_width in _BEAM_WIDTHS:
            self._run_beam(beam_width, max_cnots, budget)
            best = self._best
            is_uniform = (
                _estimate_cost(best) == best.cnot_count
                and len({move.cnot_count for move in best.moves}) == 1
            )
            has_stalled = (
                2 * best.rank_table.sum() > self._root.rank_table.sum() and len(best.rank_table) > 4
            )
            if budget.is_exhausted or has_stalled or (is_uniform and stops_early) or not best.moves:
                break
        return self._to_partial_circuit() if self._best.moves else None

    def _run_beam(self, beam_width: int, max_cnots: float, budget: WorkBudget) -> None:
        """Expand nodes by increasing CNOT count, retaining the best `beam_width` at each count."""
        frontier: dict[int, list[tuple[float, RankSearchNode, int]]] = defaultdict(list)
        beam = [self._root]
        min_scores = {0: _compute_score(self._root)}
        while True:
            for parent in beam:
                if budget.is_exhausted:
                    return
                for index, move in enumerate(parent.next_moves):
                    entry = _compute_score(parent) - move.gain, parent, index
                    frontier[parent.cnot_count + move.cnot_count].append(entry)
                budget.charge(parent.work)
                parent.work = 0
            if not frontier or (cnot_count := min(frontier)) >= min(
                max_cnots, _estimate_cost(self._best)
            ):
                return
            entries = sorted(frontier.pop(cnot_count), key=lambda entry: entry[0])[: 2 * beam_width]
            children = [parent.get_child(index) for _, parent, index in entries]
            self._best = min(
                [self._best, *children], key=lambda c: (_estimate_cost(c), _compute_score(c))
            )
            earlier_scores = (
                score
                for count, score in min_scores.items()
                if count <= cnot_count - _PROGRESS_WINDOW
            )
            max_score = min(earlier_scores, default=math.inf) - _MIN_PROGRESS
            distinct = {
                c.rank_table.tobytes(): c for c in children if _compute_score(c) <= max_score
            }
            beam = sorted((c for c in distinct.values() if not c.is_complete), key=_compute_score)[
                :beam_width
            ]
            min_scores[cnot_count] = min(map(_compute_score, children))

    def _to_partial_circuit(self) -> PartialCircuit:
        best = self._best
        first, last = ([m.gate for m in best.moves[::-1] if m.end == end] for end in (1, 0))
        noise = np.full(best.rank_table.shape, self._threshold)
        first = invert_to_blocks(first)
        return PartialCircuit(
            tuple(first),
            best.remainder,
            tuple(last),
            noise,
            error=self._threshold,
            has_guess=True,
            is_complete=best.is_complete,
        )


def _count_displaced(node: RankSearchNode) -> int:
    """Return how many inputs of `node` do not reach the output with the same index."""
    return int((np.diagonal(node.rank_table) == 0).sum())


def _compute_score(node: RankSearchNode) -> float:
    """Return the rank sum of `node` plus a penalty for displaced qubits; lower is better."""
    return float(node.rank_table.sum() / 2 + _DISPLACEMENT_RANKS * _count_displaced(node))


def _estimate_cost(node: RankSearchNode) -> float:
    """Estimate the CNOT count of the circuit at `node`, which is infinite if it is incomplete."""
    return (
        node.cnot_count + _DISPLACEMENT_CNOTS * _count_displaced(node)
        if node.is_complete
        else math.inf
    )
