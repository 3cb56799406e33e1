"""Plans for a sweep: the lines of modes, their swap networks and paths, and the density terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from khk_compile.core.pass_context import PassContext
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.linalg.arrays import BoolArray, IntArray, RealArray
from khk_compile.linalg.kak import build_interaction
from khk_compile.mapping.circuit_routing import find_connecting_subgraph
from khk_compile.synthesis.fermions.models import FermionModel
from khk_compile.synthesis.fermions.networks import NetworkCosts, SwapNetwork
from khk_compile.synthesis.fermions.paths import PathProblem, compute_pair_costs, find_paths
from khk_compile.synthesis.fermions.swap_search import find_swap_network
from khk_compile.target.cost_model import CostModel
from khk_compile.target.coupling import Pair
from khk_compile.target.device_graph import DeviceGraph

FERMIONIC_SWAP = SWAP * [1, 1, 1, -1]

# The weights of a density term at the start of a sweep, inside it, and at its end. The ends of two
# symmetric sweeps merge, and a term inside a sweep adds to its depth.
_SYMMETRIC_WEIGHTS = (0.4, 1.5, 0.7)
_FIRST_ORDER_WEIGHTS = (1.0, 1.3, 1.1)
_HOP_COORDINATES = np.array([0.1, 0.1, 0.0])
_MAX_ALWAYS_JOINED_MODES = 20
_MIN_DETOUR_FRACTION = 0.5  # of the other blocks; with more detours, one joint line is tried too


class Line(NamedTuple):
    """Modes that share a Z string.

    Attributes:
        modes: In the order of the user's encoding.
        labelled_modes: The mode that each of the network's mode numbers stands for.
        network: The gates of one sweep.
    """

    modes: list[int]
    labelled_modes: list[int]
    network: SwapNetwork

    @property
    def start_modes(self) -> list[int]:
        """The mode at each position when a sweep starts."""
        return [self.labelled_modes[label] for label in self.network.order]


class SweepPlan(NamedTuple):
    """All choices for a sweep. They do not depend on the coefficients of the model.

    Attributes:
        lines: A partition of the modes.
        precedes: That of the model, or an equivalent one in which some lines are reversed.
        paths: For each line, the node of each position.
        density_times: The number of layers before each density term that is not in a network.
    """

    lines: list[Line]
    precedes: BoolArray
    paths: list[list[int]]
    density_times: dict[Pair, int]

    @property
    def layer_count(self) -> int:
        """The number of layers of the deepest network."""
        return max(len(line.network.layers) for line in self.lines)


@dataclass
class SweepPlanner:
    """Finds the candidate plans for `model`.

    Attributes:
        device: The coupling graph, or None if all pairs are coupled.
        is_symmetric: Whether each sweep is followed by its mirror image.
        is_reordering_free: Whether the goal drops the change of the modes' order at both ends.
    """

    model: FermionModel
    context: PassContext
    device: DeviceGraph | None
    is_symmetric: bool
    is_reordering_free: bool

    def iterate_plans(self) -> Iterator[SweepPlan]:
        """Yield plans with a line for each component of the hops, and with one line for all."""
        mode_count = len(self.model.precedes)
        should_join = mode_count <= _MAX_ALWAYS_JOINED_MODES and not self.is_reordering_free
        plans = []
        for plan in self._iterate_variants(self.model.lines):
            plans.append(plan)
            yield plan
        should_join |= all(map(self._has_long_detours, plans))
        if should_join and len(self.model.lines) > 1 and not (plans and self.context.is_expired):
            yield from self._iterate_variants([list(range(mode_count))])

    def _iterate_variants(self, groups: list[list[int]]) -> Iterator[SweepPlan]:
        """Yield the plans for the lines `groups`: from any order, and from the user's order."""
        previous_lines = None
        for is_start_free in (True,) if self.is_reordering_free else (True, False):
            lines, precedes = self._build_lines(groups, is_start_free)
            if lines != previous_lines and (plan := self._place_lines(lines, precedes)):
                yield plan
            previous_lines = lines

    def _build_lines(
        self, groups: list[list[int]], is_start_free: bool
    ) -> tuple[list[Line], BoolArray]:
        """Return the lines and their `precedes`. Copies of one lattice share a network."""
        precedes = self.model.precedes.copy()
        lines: list[Line] = []
        for group in groups:
            block = np.ix_(group, group)
            modes = [group[index] for index in precedes[block].sum(axis=0).argsort(kind="stable")]
            labelled_modes = (lines and self._match_partners(lines[0].modes, modes)) or modes
            if labelled_modes[0] == modes[-1]:
                modes = modes[::-1]
                precedes[block] = precedes[block].T
            labels = {mode: label for label, mode in enumerate(labelled_modes)}
            pairs = chain(self.model.hops, self.model.densities if self.device else ())
            labelled_pairs = [(labels[a], labels[b]) for a, b in pairs if {a, b} <= labels.keys()]
            network = find_swap_network(
                tuple(sorted({(min(pair), max(pair)) for pair in labelled_pairs})),
                tuple(labels[mode] for mode in modes),
                is_start_free,
                self._network_costs,
                self.context.effort,
                self.context.deadline,
            )
            lines.append(Line(modes, labelled_modes, network))
        return lines, precedes

    def _match_partners(self, first_modes: list[int], modes: list[int]) -> list[int] | None:
        """Return the strongest density partner of each of `first_modes`, if those are `modes`."""
        strengths = np.zeros(self.model.precedes.shape)
        for (a, b), row in self.model.densities.items():
            strengths[a, b] = strengths[b, a] = abs(self.model.terms.coefficients[row])
        partners = [modes[index] for index in strengths[np.ix_(first_modes, modes)].argmax(axis=1)]
        return partners if sorted(partners) == sorted(modes) else None

    @cached_property
    def _network_costs(self) -> NetworkCosts:
        cost_model = CostModel(self.context)
        gates = np.array([build_interaction(_HOP_COORDINATES), FERMIONIC_SWAP])
        bond_gates, swap_gates = cost_model.count_unitary_gates(gates).tolist()
        if self.device is None:  # a CZ and a relabelling
            swap_gates = min(swap_gates, cost_model.cnot_cost)
        return NetworkCosts(bond_gates, swap_gates, self.context.idle_cost, not self.is_symmetric)

    def _place_lines(self, lines: list[Line], precedes: BoolArray) -> SweepPlan | None:
        """Return the plan with paths for `lines`, or None if the device has none."""
        qubits = self.model.terms.qubits
        paths = [[qubits[mode] for mode in line.modes] for line in lines]
        plan = SweepPlan(lines, precedes, paths, dict.fromkeys(self.model.densities, 0))
        if (device := self.device) is None:
            return plan
        line_indices = {mode: index for index, line in enumerate(lines) for mode in line.modes}
        pairs = [(a, b) for a, b in self.model.densities if line_indices[a] != line_indices[b]]
        contacts = _list_slots(plan)[np.array(pairs, dtype=int).reshape(-1, 2)].mT
        first, inner, last = _SYMMETRIC_WEIGHTS if self.is_symmetric else _FIRST_ORDER_WEIGHTS
        time_weights = np.array([first, *[inner] * (plan.layer_count - 1), last])
        if (nodes := self._find_nodes(plan, contacts, time_weights, device)) is None:
            return None
        sites = np.searchsorted(device.nodes, nodes)[contacts]
        costs = compute_pair_costs(device)[sites[..., 0], sites[..., 1]] * time_weights
        bounds = np.cumsum([0, *map(len, paths)])
        return plan._replace(
            paths=[nodes[start:stop] for start, stop in pairwise(bounds)],
            density_times=dict(zip(pairs, costs.argmin(axis=1).tolist(), strict=True)),
        )

    def _find_nodes(
        self, plan: SweepPlan, contacts: IntArray, time_weights: RealArray, device: DeviceGraph
    ) -> list[int] | None:
        """Return the node of each slot, or None. `plan.paths` has the modes' own qubits."""
        qubits = [*chain(*plan.paths)]
        coupling = self.context.coupling
        assert coupling is not None
        regions = [device]
        is_free = self.context.goal.has_free_starts
        if not is_free:
            patch = find_connecting_subgraph(pairwise(qubits), coupling)
            if all(coupling.has_edge(*pair) for path in plan.paths for pair in pairwise(path)):
                return qubits
            patch_sites = np.searchsorted(device.nodes, sorted(patch)).tolist()
            regions.insert(0, device.restrict_to(patch_sites))
        gate_counts = [
            np.bincount([gate.position + 1 for gate in chain(*network.layers)], None, len(modes))
            for modes, _, network in plan.lines
        ]
        for region in regions:
            site_costs = np.zeros((len(qubits), len(region.nodes)))
            if not is_free and not self.is_reordering_free:
                site_costs += region.distances[np.searchsorted(region.nodes, qubits)] / 2
            lengths = [*map(len, plan.paths)]
            problem = PathProblem(
                lengths, np.concatenate(gate_counts), contacts, time_weights, site_costs
            )
            if (sites := find_paths(problem, region, self.context.effort)) is not None:
                return [region.nodes[site] for site in sites]
        return None

    def _has_long_detours(self, plan: SweepPlan) -> bool:
        """Return whether the density terms of `plan` take many SWAPs."""
        if self.device is None:
            return False
        sites = np.searchsorted(self.device.nodes, [*chain(*plan.paths)])[_list_slots(plan)]
        swap_count = sum(
            self.device.distances[sites[a, time], sites[b, time]] - 1
            for (a, b), time in plan.density_times.items()
        )
        gate_count = sum(len(layer) for line in plan.lines for layer in line.network.layers)
        return bool(swap_count > _MIN_DETOUR_FRACTION * gate_count)


def _list_slots(plan: SweepPlan) -> IntArray:
    """Return each mode's slot after each number of layers, with shape (modes, layers + 1)."""
    slots = np.empty((len(plan.precedes), plan.layer_count + 1), dtype=int)
    offset = 0
    for line in plan.lines:
        slots[line.labelled_modes] = offset + line.network.list_positions(plan.layer_count).T
        offset += len(line.modes)
    return slots
