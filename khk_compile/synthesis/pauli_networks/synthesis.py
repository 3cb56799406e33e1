"""Find a circuit's networks: narrow searches try layouts and settings, then a wide one runs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.core.options import Options
from khk_compile.mapping.annealing import (
    Region,
    anneal_layout,
    assign_components,
    find_chain_layout,
)
from khk_compile.mapping.embedding import find_long_path
from khk_compile.synthesis.pauli_networks.final_clifford import (
    FinishedNetwork,
    find_final_sites,
    finish_network,
)
from khk_compile.synthesis.pauli_networks.network import PauliNetwork
from khk_compile.synthesis.pauli_networks.parity_network import (
    build_parity_network,
    choose_sweep_order,
    is_dense,
)
from khk_compile.synthesis.pauli_networks.rotation_form import RotationForm
from khk_compile.synthesis.pauli_networks.search import (
    ORDERED_WINDOW_SIZE,
    NetworkSearch,
    NetworkSettings,
)
from khk_compile.synthesis.pauli_networks.stages import StagedCircuit
from khk_compile.target.cost_model import Cost, CostModel
from khk_compile.target.device_graph import DeviceGraph

MAX_COST_RATIO = 1.35  # to the baseline; further attempts do not improve the first ones by more
_MAX_CHAIN_RATIO = 2.0  # the same along a chain, where a narrow beam's result varies far more
_MAX_PREDICTED_RATIO = 1.1  # to the best trial: a search that predicts more is stopped
_SCREENING_ATTEMPTS = 2  # one for dense words on a compact patch, one for sparse words on a chain
_MIN_SCREENING_SEARCHES = 30  # if the work allows fewer, only one screening attempt is made
_NARROW_WIDTH = 3  # of the beam that tries a layout and its settings
_NARROW_FRACTION = 0.4  # of the work goes into those attempts
_GRAPH_SLOWDOWN = 2  # of a step of the search, where costs are Steiner trees
_CLIFFORD_WORK = 8  # of one attempt at a Clifford, per cubed qubit count
_MIN_CLIFFORD_QUBITS = 10  # on fewer, such an attempt takes no less time
_COHESIONS = (1.0, 0.05, 0.2)  # cycled over the layouts; dense words need the most compact patch


class NetworkTrial(NamedTuple):
    """The finished network of each form. Qubit q starts on site q of `sites`."""

    cost: Cost
    sites: DeviceGraph
    networks: list[PauliNetwork]


@dataclass
class NetworkSynthesis:
    """Finds the networks of one circuit.

    Attributes:
        circuit: The staged circuit, whose forms are synthesised in order.
        device: With `has_free_starts` any of its sites may be used; otherwise qubit q is on site q.
        keeps_order: Whether rotations that anticommute must keep their order.
        has_fallback: Whether another circuit exists, so that searches stop at the time limit.
        advance: The progress callback, which receives each completed fraction of the work.
    """

    circuit: StagedCircuit
    device: DeviceGraph
    options: Options
    has_free_starts: bool
    has_free_ends: bool
    keeps_order: bool
    has_fallback: bool
    advance: Callable[[float], None]

    def find_best_trial(self, baseline_cost: float) -> NetworkTrial | None:
        """Return the cheapest trial, or None if all cost far more than `baseline_cost`.

        `baseline_cost` is the `Cost.total` of a competing circuit.
        """
        trials = [*self._try_parity_networks()]
        baseline_cost = min([baseline_cost, *(trial.cost.total for trial in trials)])
        slack = self.options.native_gate.cnot_cost
        attempt_count = min(_SCREENING_ATTEMPTS, self.options.limits.networks.max_attempts)
        is_long = (
            self._count_affordable_searches(self.circuit.ladder_cnots + 1) < _MIN_SCREENING_SEARCHES
        )
        for attempt in range(1 if is_long else attempt_count):
            sites, settings = self._choose_start(attempt)
            is_chain = attempt == 1 and self._chain_layout is not None
            max_cost = (_MAX_CHAIN_RATIO if is_chain else MAX_COST_RATIO) * baseline_cost + slack
            fraction = 0 if attempt else _NARROW_FRACTION / 2
            trial = self._run_beam_searches(sites, settings, _NARROW_WIDTH, max_cost, fraction)
            if trial is not None and trial.cost.total <= max_cost:
                trials.append(self._improve_trial(trial, settings, attempt))
                break
        max_cost = MAX_COST_RATIO * baseline_cost + slack
        competitive_trials = (trial for trial in trials if trial.cost.total <= max_cost)
        return min(competitive_trials, key=lambda trial: trial.cost, default=None)

    def _improve_trial(
        self, best: NetworkTrial, best_settings: NetworkSettings, last_attempt: int
    ) -> NetworkTrial:
        """Try further starts with the narrow beam, and then the best one with a wide beam."""
        effort = self.options.limits.networks
        num_qubits = len(self.circuit.qubits)
        total_width = self._count_affordable_searches(
            sum(len(network.gates) + num_qubits for network in best.networks)
        )
        attempt_count = int(
            min(effort.max_attempts, _NARROW_FRACTION * total_width / _NARROW_WIDTH)
        )
        for attempt in range(last_attempt + 1, attempt_count):
            if self.options.is_expired:
                break
            sites, settings = self._choose_start(attempt)
            fraction = _NARROW_FRACTION / 2 / attempt_count
            max_cost = _MAX_PREDICTED_RATIO * best.cost.total
            trial = self._run_beam_searches(sites, settings, _NARROW_WIDTH, max_cost, fraction)
            if trial is not None and trial.cost < best.cost:
                best = trial
                best_settings = settings
        width = int(min(effort.max_beam_width, (1 - _NARROW_FRACTION) * total_width))
        if width <= _NARROW_WIDTH:
            return best
        trial = self._run_beam_searches(
            best.sites, best_settings, width, np.inf, 1 - _NARROW_FRACTION
        )
        return trial if trial is not None and trial.cost < best.cost else best

    def _count_affordable_searches(self, step_count: int) -> float:
        """Return how many searches of width 1 and `step_count` gates the effort allows."""
        word_count = min(self.circuit.rotation_count, ORDERED_WINDOW_SIZE) + 2 * len(
            self.circuit.qubits
        )
        slowdown = 1 if self.options.coupling is None else _GRAPH_SLOWDOWN
        return self.options.limits.networks.work / (step_count * word_count * slowdown)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.options.seed)

    @cached_property
    def _regions(self) -> list[Region]:
        """The device regions for a free layout, or [] if there is no layout to choose."""
        if self.options.coupling is None or not self.has_free_starts:
            return []
        return assign_components(self.circuit.build_interaction_graph(), self.device)

    @cached_property
    def _chain_layout(self) -> DeviceGraph | None:
        """The layout along a path, if most gates join near neighbours in some order."""
        return find_chain_layout(self.circuit.pairs, self._regions, self.device)

    def _choose_start(self, attempt: int) -> tuple[DeviceGraph, NetworkSettings]:
        """Return the layout and the settings of one attempt."""
        is_on_graph = self.options.coupling is not None
        settings = NetworkSettings.from_attempt(attempt, is_on_graph, self.keeps_order, self._rng)
        if not self._regions:
            return self.device, settings
        if attempt % 4 == 1 and self._chain_layout is not None:
            return self._chain_layout, settings
        # Attempt 1 of the annealing weighs early and late gates alike.
        layout = anneal_layout(
            self.circuit.pairs, self._regions, self.device, 1, self._rng, _COHESIONS[attempt % 3]
        )
        return self.device.restrict_to(layout), settings

    def _run_beam_searches(
        self,
        start: DeviceGraph,
        settings: NetworkSettings,
        width: int,
        max_cost: float,
        fraction: float,
    ) -> NetworkTrial | None:
        """Run a beam search for each form; together they report `fraction` of the progress."""

        def report_progress(done_count: int) -> None:
            self.advance(fraction * done_count / self.circuit.rotation_count)

        def search_form(
            form: RotationForm, sites: DeviceGraph, cost_so_far: float
        ) -> list[PauliNetwork]:
            search = NetworkSearch(sites, self.options, settings, self.keeps_order)
            return search.find_networks(
                form, width, max_cost - cost_so_far, self.has_fallback, report_progress
            )

        return self._run_trial(start, width, search_form)

    def _try_parity_networks(self) -> Iterator[NetworkTrial]:
        """Yield the trials of parity networks along a line, if every form is dense."""
        forms = self.circuit.forms
        device = self.device
        num_qubits = len(self.circuit.qubits)
        if self.options.coupling is None or not all(is_dense(form.words) for form in forms):
            return
        path = list(find_long_path(device, num_qubits))
        if len(nx.node_connected_component(device.graph, path[0])) < num_qubits:
            return
        # Few gates cross the far end of the line, so sites beyond the path are appended there.
        while len(path) < num_qubits:
            distances = device.distances[path[-1]].astype(float)
            distances[path] = np.inf
            path.append(int(distances.argmin()))
        nodes = [device.nodes[site] for site in path]
        if self.has_free_starts:
            device = device.restrict_to(
                np.array(path)[np.argsort(choose_sweep_order(forms[0].words))].tolist()
            )
        if nx.is_connected(device.graph):
            for line in [nodes] if self.has_free_starts else [nodes, nodes[::-1]]:
                if trial := self._run_trial(
                    device, _NARROW_WIDTH, partial(_find_parity_networks, line)
                ):
                    yield trial

    def _run_trial(
        self,
        start: DeviceGraph,
        width: int,
        find_networks: Callable[[RotationForm, DeviceGraph, float], Sequence[PauliNetwork]],
    ) -> NetworkTrial | None:
        """Find and finish a network for each form; return None if a search fails.

        `find_networks` receives the form, the current layout and the cost so far.
        """
        options = self.options
        forms = self.circuit.forms
        work = options.limits.networks.work * width / options.limits.networks.max_beam_width / 4
        attempt_work = (
            _CLIFFORD_WORK * len(forms) * max(len(start.nodes), _MIN_CLIFFORD_QUBITS) ** 3
        )
        attempt_count = int(np.clip(work / attempt_work, 1, 2 * width))
        sites = start
        stages: list[FinishedNetwork] = []
        cost_so_far = 0.0
        for index, form in enumerate(forms):
            if index:
                sites = sites.restrict_to(
                    find_final_sites(stages[-1].network, forms[index - 1].frame)
                )
            if not (networks := find_networks(form, sites, cost_so_far)):
                return None
            stages.append(
                finish_network(
                    networks, form.frame, sites, options, self.has_free_ends, attempt_count
                )
            )
            cost_so_far += stages[-1].cost.total
        self.has_fallback = True
        _, finished, pairs, counts = zip(*stages, strict=True)
        cost = CostModel(options).compute_pairs_cost(np.concatenate(pairs), np.concatenate(counts))
        return NetworkTrial(cost, start, list(finished))


def _find_parity_networks(
    line: list[int], form: RotationForm, sites: DeviceGraph, cost_so_far: float
) -> list[PauliNetwork]:
    """Return the parity network of `form` along the nodes `line`, as a list of at most one."""
    network = build_parity_network(form.words, [*map(sites.nodes.index, line)])
    return [] if network is None else [network]
