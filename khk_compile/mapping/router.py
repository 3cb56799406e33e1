"""The router, which searches for a layout and its SWAPs from several initial layouts.

Each layout is improved by routing to the end of the circuit and back, as in SABRE (Li, Ding and
Xie, arXiv:1809.02573). A beam search replaces SABRE's greedy choice of one SWAP, and a backward
routing is a candidate too, since its mirror image is a forward one.
"""

import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.core.options import Options
from khk_compile.ir import FactorDAG
from khk_compile.ir.report import Layout
from khk_compile.linalg.arrays import IntArray
from khk_compile.mapping.annealing import anneal_layout, assign_components, find_chain_layout
from khk_compile.mapping.beam_search import SwapSearchResult, search_swaps
from khk_compile.mapping.embedding import count_interactions, find_long_path
from khk_compile.mapping.front_layer import Patch
from khk_compile.mapping.lookahead import Lookahead
from khk_compile.mapping.moves import RoutingSettings
from khk_compile.mapping.routing_problem import RoutingProblem, compute_busy_time
from khk_compile.target.device_graph import DeviceGraph
from khk_compile.utils.tasks import ensure_executor, run_tasks

_MIN_WIDTH = 4  # of the beam, if a circuit is so long that it gets only one search
_MAX_WIDTH = 400
_MAX_STAGES = 3
_SURVIVAL_RATE = 0.4  # of the layouts, from one stage to the next
_FIXED_START_ATTEMPTS = 4
_WORK_SCALING_QUBITS = 20
_SMALL_CIRCUIT_SIZE = 6000  # gates × qubits; below it, wider beams have diminishing returns
_WINDOW_SIZE = 10
_IN_ORDER_WINDOW_SIZE = 4
_MIN_NETWORK_DENSITY = 0.5  # the fraction of all pairs of qubits that have a gate
# The first three fields of `Lookahead`, with costs in SWAPs, and how far an attempt varies them.
_BASE_LOOKAHEAD, _LOOKAHEAD_SPREAD = np.array([[0.6, 0.65, 0.55], [0.25, 0.2, 0.15]])
# The fraction of a layer's true cost that the search uses, `Lookahead.depth_factor` and
# `Lookahead.temperature`; and the factors by which an attempt varies them.
_BASE_DEPTH_TERMS, _DEPTH_SPREAD = np.array([[0.27, 1.15, 7.0], [2.0, 1.3, 2.0]])
_NO_LOOKAHEAD = Lookahead(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0, False, 0.0)
_GOAL_STEP_COST = 0.6  # in SWAPs, of each step that a qubit ends away from its goal
_get_cost = attrgetter("cost")


class RoutingTrial(NamedTuple):
    """The input of one search: qubit q starts on the site start[q] of `sites`."""

    sites: DeviceGraph
    patch: Patch
    start: IntArray
    settings: RoutingSettings
    is_backward: bool = False


class Routing(NamedTuple):
    """The result of one `RoutingTrial`, with its cost."""

    cost: tuple[float, float]  # the native gates that it adds, idle time included; and its depth
    trial: RoutingTrial
    result: SwapSearchResult


class Router:
    """Routes one circuit."""

    def __init__(self, problem: RoutingProblem, options: Options) -> None:
        self._problem = problem
        self._options = options
        self._qubit_count = len(problem.qubits)
        self._rng = np.random.default_rng(options.seed)

    def route_from_start(self, sites: DeviceGraph, goals: IntArray | None) -> list[Routing]:
        """Return routings in which qubit q starts on site q and ends near `goals[q]`, if set."""
        budget = self._compute_budget()
        trial_count = int(np.clip(budget / _MIN_WIDTH**2, 1, _FIXED_START_ATTEMPTS))
        width = int(np.clip(budget / trial_count, _MIN_WIDTH, _MAX_WIDTH))
        trials = [
            self._build_trial(sites, attempt, attempt % 3 == 1, False, goals is not None)
            for attempt in range(trial_count)
        ]
        trial_routings = self._run_in_parallel(trials, width, 1, goals)
        return [routing for (routing,) in trial_routings]

    def route_from_any_layout(self, device: DeviceGraph) -> Routing:
        """Return the best routing found, on as many sites of `device` as the circuit has qubits.

        Each stage routes its layouts in both directions, with the same work as any other stage.
        The best few layouts advance to the next stage, and so get a wider beam.
        """
        interactions = count_interactions(self._problem.pairs)
        budget = self._compute_budget()
        layout_count = int(
            np.clip(budget**0.5 / 2, 1, self._options.limits.circuits.max_placements)
        )
        stage_count = min(layout_count, _MAX_STAGES)
        run_count = 1 if budget < 2 * _MIN_WIDTH else 2
        trials = list(self._generate_trials(interactions, device, layout_count))
        routings = self._route_swap_network(interactions, device)
        for _ in range(stage_count):
            width = max(budget, _MIN_WIDTH) / (stage_count * layout_count * run_count)
            trial_routings = self._run_in_parallel(trials, min(round(width), _MAX_WIDTH), run_count)
            routings += [routing for runs in trial_routings for routing in runs]
            if self._options.is_expired:
                break
            layout_count = math.ceil(_SURVIVAL_RATE * layout_count)
            ranked = sorted((min(runs, key=_get_cost) for runs in trial_routings), key=_get_cost)
            trials = [_build_reverse_trial(routing) for routing in ranked[:layout_count]]
        return min(routings, key=_get_cost)

    def build_circuit(
        self, routing: Routing, start: IntArray, num_qubits: int
    ) -> tuple[FactorDAG, Layout]:
        """Return the circuit of `routing`, whose search began with the DAG's qubits on `start`."""
        trial = routing.trial
        edges = np.array(trial.sites.nodes)[trial.patch.edges]
        result = self._replay_search(trial, routing.result)
        return self._problem.build_circuit(result, trial.is_backward, edges, start, num_qubits)

    def _generate_trials(
        self, interactions: nx.Graph, device: DeviceGraph, layout_count: int
    ) -> Iterator[RoutingTrial]:
        """Yield `layout_count` annealed layouts and, for a chain of qubits, layouts on a path."""
        pairs = self._problem.pairs
        regions = assign_components(interactions, device)
        for attempt in range(layout_count):
            layout = anneal_layout(pairs, regions, device, attempt, self._rng)
            yield self._build_trial(
                device.restrict_to(layout), attempt, is_in_order=attempt % 3 == 1
            )
            if self._options.is_expired:
                return
        if (sites := find_chain_layout(pairs, regions, device)) is not None:
            for attempt in range(1 + layout_count // 4):
                yield self._build_trial(sites, attempt, is_in_order=attempt != 1)

    def _route_swap_network(self, interactions: nx.Graph, device: DeviceGraph) -> list[Routing]:
        """Return the swap network, if most qubits interact and `device` has a long enough path."""
        if nx.density(interactions) < _MIN_NETWORK_DENSITY or self._options.is_expired:
            return []
        if len(path := find_long_path(device, self._qubit_count)) < self._qubit_count:
            return []
        trial = self._build_trial(device.restrict_to_path(path), 0, False, may_relabel=False)
        settings = trial.settings._replace(is_swap_network=True)
        trial = trial._replace(start=np.argsort(list(interactions)), settings=settings)
        return [routing] if (routing := self._run_search(trial, 1)) else []

    def _run_in_parallel(
        self,
        trials: Sequence[RoutingTrial],
        width: int,
        run_count: int,
        goals: IntArray | None = None,
    ) -> list[list[Routing]]:
        """Return `run_count` routings for each trial, each starting where the previous one ends.

        After the time limit, only the first search of the first trial still starts.
        """

        def run_trial(index: int) -> list[Routing]:
            routings: list[Routing] = []
            while len(routings) < run_count and not (
                (index or routings) and self._options.is_expired
            ):
                routing = self._run_search(
                    _build_reverse_trial(routings[-1]) if routings else trials[index], width, goals
                )
                assert routing is not None
                routings.append(routing)
            return routings

        with ensure_executor(None, len(trials) > 1) as pool:
            return [*filter(None, run_tasks(run_trial, range(len(trials)), pool, lambda _: None))]

    def _compute_budget(self) -> float:
        """Return the total beam width of all searches that the effort's `routing_work` allows."""
        # A round takes longer with more qubits, and beyond a few a gate takes more rounds too.
        size = len(self._problem.pairs) * self._qubit_count
        work = size * max(1, self._qubit_count / _WORK_SCALING_QUBITS) ** 0.5
        work = max(work, (work * _SMALL_CIRCUIT_SIZE) ** 0.5, _SMALL_CIRCUIT_SIZE / 5)
        return float(self._options.limits.circuits.routing_work / work)

    def _build_trial(
        self,
        sites: DeviceGraph,
        attempt: int,
        is_in_order: bool,
        may_relabel: bool = True,
        has_goals: bool = False,
    ) -> RoutingTrial:
        """Return a trial with qubit q on site q. An `attempt` above 0 randomises the lookahead.

        With `is_in_order`, the lookahead has only each qubit's next few gates, even if more commute
        with them. Otherwise the control of many gates attracts all its targets at once, although
        it costs far fewer SWAPs to move the control to each in sequence.
        """
        noise = self._rng.uniform(-1, 1, 6) if attempt else np.zeros(6)
        gate_cost, step_cost, decay = (_BASE_LOOKAHEAD + noise[:3] * _LOOKAHEAD_SPREAD).tolist()
        fraction, depth_factor, temperature = (
            _BASE_DEPTH_TERMS * _DEPTH_SPREAD ** noise[3:]
        ).tolist()
        swap_cost = float(self._options.native_gate.swap_cost)
        lookahead = Lookahead(
            gate_cost * swap_cost,
            step_cost * swap_cost,
            decay,
            fraction * self._options.idle_cost * self._qubit_count,
            depth_factor,
            temperature,
            _IN_ORDER_WINDOW_SIZE if is_in_order else _WINDOW_SIZE,
            not is_in_order,
            _GOAL_STEP_COST * swap_cost * has_goals,
        )
        settings = RoutingSettings(lookahead, swap_cost, may_relabel)
        return RoutingTrial(sites, Patch.from_sites(sites), np.arange(self._qubit_count), settings)

    def _run_search(
        self, trial: RoutingTrial, width: int, goals: IntArray | None = None
    ) -> Routing | None:
        """Run the beam search for `trial`, and add the idle cost; return None if it fails."""
        _, patch, start, settings, is_backward = trial
        gates = self._problem.get_gates(is_backward)
        result = search_swaps(gates, patch, start, settings, width, self._options.deadline, goals)
        if result is None:
            return None
        cost = result.cost
        if idle_cost := self._options.idle_cost:
            # A qubit is busy from its first gate on, if each gate runs as late as it can.
            busy_time = result.clocks.sum()
            if not is_backward:
                result = self._replay_search(trial, result)
                busy_time = compute_busy_time(gates, result)
            cost += idle_cost * (busy_time - 2 * result.cost)
        return Routing((cost, result.clocks.max()), trial, result)

    def _replay_search(self, trial: RoutingTrial, result: SwapSearchResult) -> SwapSearchResult:
        """Return `result` with the order of its gates, which a beam does not record."""
        if len(result.gate_log):
            return result
        gates = self._problem.get_gates(trial.is_backward)
        settings = trial.settings._replace(lookahead=_NO_LOOKAHEAD)
        edges = result.moves["edge"].astype(np.int64)
        replayed = search_swaps(gates, trial.patch, trial.start, settings, 1, forced_edges=edges)
        assert replayed is not None
        return replayed


def _build_reverse_trial(routing: Routing) -> RoutingTrial:
    """Return the trial that starts where `routing` ends, in the other direction."""
    trial = routing.trial
    return trial._replace(start=routing.result.end, is_backward=not trial.is_backward)
