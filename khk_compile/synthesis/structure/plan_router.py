"""Routing of the plan for one matrix or state, including its final permutation.

A beam search chooses the layout at each step. A SWAP next to a two-qubit gate on the same pair
fuses with it at little or no cost, which is how most permutations are implemented.

This is separate from `mapping.Router`, which routes whole circuits and cannot compute the cost of a
multi-qubit diagonal from the positions of its qubits. For ten structured matrices on a line of 6
qubits, that router takes 18% more gates in the geometric mean, and 38 against 10 for a Pauli
rotation. Numba also takes about 4 s to compile it, whereas a plan is routed in 20 ms.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, count, islice, pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir import Block, Factor, Multiplexer, TwoQubitGate
from khk_compile.ir.factors import make_block
from khk_compile.linalg.arrays import apply_walsh_transform
from khk_compile.mapping.token_swapping import find_permutation_swaps
from khk_compile.synthesis.multiplexers.parity import Wiring
from khk_compile.synthesis.structure.diagonal.phases import (
    compute_diagonal_cost,
    split_into_multiplexers,
)
from khk_compile.synthesis.structure.plans import CommutingSteps, PhasePolynomial, Plan, count_swaps
from khk_compile.target.cost_model import CostModel
from khk_compile.target.coupling import Edges, Pair, find_connecting_swaps

_MATRIX_WORK = 12_000  # the beam width times the number of steps
_STATE_WORK = 100  # a state has many more plans, of which most are discarded
_MAX_BEAM_WIDTH = 120
_EXACT_DIAGONAL_QUBITS = 4
_LOOKAHEAD_WEIGHTS = (0.6, 0.4, 0.3, 0.2)  # SWAPs per unit of distance of the next pairs


class _RoutingTask(NamedTuple):
    """The steps to route, in search order, with their costs and the final layout."""

    steps: list[Factor]
    costs: list[list[float]]  # of each step, without and with a fused SWAP
    destinations: dict[int, int]  # the node on which a wire has to end
    last_rows: Sequence[float]  # for each wire, the last step before it is in |0⟩
    is_backward: bool


class _BeamState(NamedTuple):
    """A partial routing in the beam."""

    cost: float
    layout: tuple[int, ...]  # the node of each wire
    pending: tuple[int, ...]  # the rows of the current group that have not run
    history: Any  # a linked list of (previous entry, layout, rows executed, following SWAP)


class PlanRouter:
    """Routes plans on one coupling graph."""

    def __init__(self, num_qubits: int, edges: Edges, costs: CostModel) -> None:
        self._num_qubits = num_qubits
        self._edges = edges
        self._costs = costs
        self._graph = nx.complete_graph(num_qubits) if edges is None else nx.Graph(edges)
        self._paths = dict(nx.all_pairs_shortest_path(self._graph))
        self._diagonal_costs: dict[tuple[tuple[int, ...], bytes], int] = {}

    def route(self, plan: Plan) -> tuple[list[Factor], float]:
        """Return the routed factors of a matrix's `plan`, and their estimated native gate count."""
        steps = list(plan.iterate_steps())
        destinations = {wire: node for node, wire in enumerate(plan.output_wires)}
        task = _RoutingTask(
            steps,
            self._compute_step_costs(steps),
            destinations,
            [math.inf] * len(destinations),
            False,
        )
        return self._search(task, plan.groups, _MATRIX_WORK)

    def route_state(self, factors: Sequence[Factor], input_count: int) -> list[Factor]:
        """Route `factors`, given that all but the last `input_count` qubits start in |0⟩.

        The search runs backwards, as those qubits may start anywhere. A SWAP with a qubit that is
        still in |0⟩ takes only two CNOTs.
        """
        steps = list(reversed(factors))
        inputs = range(self._num_qubits - input_count, self._num_qubits)
        last_uses = {qubit: row for row, step in enumerate(steps) for qubit in step.qubits}
        last_rows = [
            math.inf if q in inputs else last_uses.get(q, -1) for q in range(self._num_qubits)
        ]
        task = _RoutingTask(
            steps, self._compute_step_costs(steps), {q: q for q in inputs}, last_rows, True
        )
        return self._search(task, [(step,) for step in steps], _STATE_WORK)[0]

    def _search(
        self, task: _RoutingTask, groups: Sequence[CommutingSteps], work: int
    ) -> tuple[list[Factor], float]:
        """Run the beam search with the budget `work`; return the routed factors and their cost."""
        state = _BeamState(0, tuple(range(self._num_qubits)), (), None)
        is_identity = all(wire == node for wire, node in task.destinations.items())
        may_gain_by_fusion = any(fused_cost < cost for cost, fused_cost in task.costs)
        if is_identity and not may_gain_by_fusion and all(map(self._is_coupled, task.steps)):
            factors = [factor for step in task.steps for factor in self._lower_step(step)]
            return factors[:: -1 if task.is_backward else 1], sum(costs[0] for costs in task.costs)
        step_count = sum(len(step.qubits) > 1 for step in task.steps)
        beam_width = int(np.clip(work // (1 + step_count), 2, _MAX_BEAM_WIDTH))
        beam = [state]
        counter = count()
        one_qubit_rows: list[int] = []  # one-qubit steps run wherever their wire is
        pairs = [(row, s.qubits) for row, s in enumerate(task.steps) if _needs_adjacency(s)][::-1]
        for group in groups:
            rows = list(islice(counter, len(group)))
            one_qubit_rows += [row for row in rows if len(task.steps[row].qubits) == 1]
            if not (pending := tuple(row for row in rows if len(task.steps[row].qubits) > 1)):
                continue
            beam = [
                _execute_rows(state, one_qubit_rows)._replace(pending=pending) for state in beam
            ]
            one_qubit_rows = []
            while pairs and pairs[-1][0] <= rows[-1]:
                pairs.pop()
            upcoming = [qubits for _, qubits in pairs[: -len(_LOOKAHEAD_WEIGHTS) - 1 : -1]]
            for _ in pending:
                beam = self._advance_beam(
                    beam, task, upcoming, 2 if self._costs.options.is_expired else beam_width
                )
        best = self._apply_final_swaps(
            [_execute_rows(state, one_qubit_rows) for state in beam], task
        )
        return self._trace_factors(best.history, task), best.cost

    def _is_coupled(self, step: Factor) -> bool:
        """Return whether `step` needs no routing in the initial layout."""
        if self._edges is None or len(step.qubits) == 1:
            return True
        return _needs_adjacency(step) and self._graph.has_edge(*step.qubits)

    def _compute_step_costs(self, steps: list[Factor]) -> list[list[float]]:
        """Return the all-to-all cost of each of `steps`, without and with a fused SWAP."""
        costs = np.zeros((len(steps), 2), dtype=int)
        for row, step in enumerate(steps):
            if isinstance(step, PhasePolynomial):
                wiring = Wiring(step.qubits, None, self._costs.gate)
                costs[row] = compute_diagonal_cost(step.values, wiring)
            elif isinstance(step, Block) and len(step.qubits) > 2:
                costs[row] = Plan.from_generic(step.values, self._costs).cost
        if rows := [row for row, step in enumerate(steps) if _may_fuse(step)]:
            matrices = np.array([steps[row].unitary() for row in rows])
            costs[rows] = (
                self._costs.count_unitary_gates(np.vstack([matrices, SWAP @ matrices]))
                .reshape(2, -1)
                .T
            )
        return list(costs.tolist())

    def _advance_beam(
        self,
        beam: list[_BeamState],
        task: _RoutingTask,
        upcoming: Sequence[Sequence[int]],
        beam_width: int,
    ) -> list[_BeamState]:
        """Return the beam one step later, where `upcoming` has the pairs of the next groups."""
        best: dict[Any, _BeamState] = {}
        for state in beam:
            for child in self._generate_children(state, task):
                key = child.layout, child.pending
                if key not in best or child.cost < best[key].cost:
                    best[key] = child

        def estimate_total_cost(state: _BeamState) -> float:
            """Return the cost of `state` plus a heuristic for the SWAPs that remain."""
            nodes = state.layout
            if self._edges is None:
                return state.cost + self._costs.swap_cost * count_swaps(
                    [nodes[w] for w in task.destinations]
                )
            goal_distance = (
                sum([len(self._paths[nodes[w]][goal]) for w, goal in task.destinations.items()]) / 2
            )
            terms = zip(_LOOKAHEAD_WEIGHTS, upcoming, strict=False)
            swaps = sum([weight * len(self._paths[nodes[a]][nodes[b]]) for weight, (a, b) in terms])
            return state.cost + goal_distance + self._costs.swap_cost * swaps

        children = list(best.values())
        return (
            children
            if len(best) <= beam_width
            else sorted(children, key=estimate_total_cost)[:beam_width]
        )

    def _generate_children(self, state: _BeamState, task: _RoutingTask) -> Iterator[_BeamState]:
        """Yield the states after each way to execute the pending step with the closest qubits."""
        row = state.pending[0]
        if self._edges is not None and len(state.pending) > 1:
            row = min(
                state.pending, key=lambda row: self._compute_mean_distance(task.steps[row], state)
            )
        step = task.steps[row]
        cost, fused_cost = task.costs[row]
        state = state._replace(pending=tuple(other for other in state.pending if other != row))
        nodes = [state.layout[wire] for wire in step.qubits]
        if _needs_adjacency(step):
            path = self._paths[nodes[0]][nodes[1]]
            for split in range(1, len(path)):
                swaps = [*pairwise(path[:split]), *pairwise(path[: split - 1 : -1])]
                adjacent_state = self._apply_swaps(state, swaps, task, row)
                yield _execute_rows(adjacent_state, [row], cost)
                if _may_fuse(step):
                    yield _execute_rows(
                        adjacent_state, [row], fused_cost, (path[split - 1], path[split])
                    )
            return
        if self._edges is not None and len(nodes) > 2 and not isinstance(step, Multiplexer):
            adjacent_state = self._apply_swaps(
                state, find_connecting_swaps(nodes, self._graph)[0], task, row
            )
            if isinstance(step, PhasePolynomial):  # can also run without SWAPs, at a higher cost
                yield _execute_rows(state, [row], self._estimate_diagonal_cost(step, state, cost))
                cost = self._estimate_diagonal_cost(step, adjacent_state, cost)
            state = adjacent_state
        yield _execute_rows(state, [row], cost)

    def _apply_swaps(
        self, state: _BeamState, swaps: Sequence[Pair], task: _RoutingTask, row: int
    ) -> _BeamState:
        """Return the state after `swaps`, which come before the step `row`."""
        for pair in swaps:
            zero_count = len(_find_zero_nodes(pair, state.layout, task, row))
            cost = (
                self._costs.swap_cost,
                min(self._costs.swap_cost, 2 * self._costs.cnot_cost),
                0,
            )[zero_count]
            state = _execute_rows(state, [], cost, pair)
        return state

    def _estimate_diagonal_cost(
        self, step: Factor, state: _BeamState, all_to_all_cost: float
    ) -> float:
        """Return the exact cost of a small diagonal, and an estimate for a large one."""
        if len(step.qubits) > _EXACT_DIAGONAL_QUBITS:
            return all_to_all_cost * self._compute_mean_distance(step, state)
        nodes = tuple(state.layout[wire] for wire in step.qubits)
        if (key := (nodes, (step.values != 0).tobytes())) not in self._diagonal_costs:
            wiring = Wiring(nodes, self._edges, self._costs.gate)
            self._diagonal_costs[key] = compute_diagonal_cost(step.values, wiring)
        return self._diagonal_costs[key]

    def _compute_mean_distance(self, step: Factor, state: _BeamState) -> float:
        """Return the mean distance between the qubits of `step`."""
        pairs = list(combinations([state.layout[wire] for wire in step.qubits], 2))
        return sum([len(self._paths[a][b]) - 1 for a, b in pairs]) / len(pairs)

    def _apply_final_swaps(self, beam: list[_BeamState], task: _RoutingTask) -> _BeamState:
        """Return the cheapest state of `beam` after the SWAPs that reach the final layout."""
        best = beam[0]._replace(cost=math.inf)
        for state in beam:
            destinations = {state.layout[wire]: goal for wire, goal in task.destinations.items()}
            min_swaps = 0 if task.is_backward else count_swaps(list(destinations))
            if state.cost + self._costs.swap_cost * min_swaps < best.cost:
                swaps = find_permutation_swaps(
                    destinations, None if self._edges is None else self._graph
                )
                finished = self._apply_swaps(state, swaps, task, len(task.steps))
                best = finished if finished.cost < best.cost else best
        return best

    def _trace_factors(self, history: Any, task: _RoutingTask) -> list[Factor]:
        """Return the factors recorded in `history`, in time order."""
        factors: list[Factor] = []
        next_row = len(task.steps)
        while history is not None:
            history, layout, rows, pair = history
            steps = [task.steps[row].map_qubits(layout) for row in reversed(rows)]
            next_row = min(rows, default=next_row)
            if pair and steps:
                matrix = steps[0].unitary()
                steps = [
                    make_block(
                        steps[0].qubits, matrix @ SWAP if task.is_backward else SWAP @ matrix
                    )
                ]
            elif pair:
                steps = _build_swap(pair, _find_zero_nodes(pair, layout, task, next_row))
            factors += steps
        order = factors if task.is_backward else reversed(factors)
        return [factor for step in order for factor in self._lower_step(step)]

    def _lower_step(self, step: Factor) -> list[Factor]:
        """Return `step` as factors, with a `PhasePolynomial` expanded into multiplexers."""
        if not isinstance(step, PhasePolynomial):
            return [step]
        rotations = split_into_multiplexers(step.values, step.qubits, self._edges)
        return [
            Multiplexer(tuple(wires), -2 * apply_walsh_transform(coefficients))
            for wires, coefficients in rotations
        ]


def _needs_adjacency(step: Factor) -> bool:
    return len(step.qubits) == 2 and not isinstance(step, PhasePolynomial)


def _may_fuse(step: Factor) -> bool:
    return len(step.qubits) == 2 and isinstance(step, Block | TwoQubitGate)


def _execute_rows(
    state: _BeamState, rows: list[int], cost: float = 0, swap: Pair | None = None
) -> _BeamState:
    """Return the state after the steps `rows`, and then a `swap` of two nodes."""
    layout = state.layout
    if swap:
        a, b = swap
        layout = tuple([b if node == a else a if node == b else node for node in layout])
    history = state.history, state.layout, rows, swap
    return _BeamState(state.cost + cost, layout, state.pending, history)


def _find_zero_nodes(
    pair: Pair, layout: tuple[int, ...], task: _RoutingTask, row: int
) -> list[int]:
    """Return the nodes of `pair` whose wires are in |0⟩ at step `row`."""
    return [node for node in pair if task.last_rows[layout.index(node)] < row]


def _build_swap(pair: Pair, zero_nodes: list[int]) -> list[Factor]:
    """Return a SWAP in time order, which leaves |0⟩ on each of `zero_nodes`."""
    if len(zero_nodes) == 1:
        source_first = pair if pair[0] in zero_nodes else pair[::-1]
        return [TwoQubitGate(source_first, "cx"), TwoQubitGate(source_first[::-1], "cx")]
    return [] if zero_nodes else [make_block(pair, SWAP)]
