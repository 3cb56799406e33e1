"""Append the final Clifford to a network, and compute the cost of the result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from khk_compile.core.options import Options
from khk_compile.linalg.arrays import IntArray
from khk_compile.pauli.rotations import Rotations, conjugate_words
from khk_compile.synthesis.pauli_networks.cliffords import CliffordSettings, reduce_clifford
from khk_compile.synthesis.pauli_networks.network import (
    PauliNetwork,
    compute_streak_costs,
    schedule_gates,
)
from khk_compile.target.cost_model import Cost, CostModel
from khk_compile.target.device_graph import DeviceGraph

_MAX_COSTED_ATTEMPTS = 3  # the full cost is computed for this many of the shortest attempts
_BASE_SETTINGS = np.array([1.0, 1.0, 0.02, 0.5, 0.05])  # the numeric fields of `CliffordSettings`
_LOG_SPREAD = 0.7  # the standard deviation of their logarithms, after the first attempt


class FinishedNetwork(NamedTuple):
    """A network with its final Clifford."""

    cost: Cost
    network: PauliNetwork
    pairs: IntArray  # of each gate, as nodes of the device
    counts: IntArray  # the native gates that each adds


def finish_network(
    networks: Sequence[PauliNetwork],
    frame: IntArray,
    sites: DeviceGraph,
    options: Options,
    has_free_ends: bool,
    attempt_count: int,
) -> FinishedNetwork:
    """Synthesise the final Clifford for each of `networks`, and return the cheapest result.

    About `attempt_count` attempts are divided among the networks.
    """
    model = CostModel(options)
    costs_by_streak = compute_streak_costs(options.native_gate)
    rng = np.random.default_rng(options.seed)
    results = []
    for network in networks[: 1 if options.is_expired else attempt_count]:
        words = conjugate_words(frame, Rotations.from_controlled_paulis(network.gates))[0]
        schedule = schedule_gates(network.gates, frame.shape[1], costs_by_streak)[0]
        suffixes: list[IntArray] = []
        for attempt in range(max(1, attempt_count // len(networks))):
            multipliers = np.exp(_LOG_SPREAD * rng.normal(size=len(_BASE_SETTINGS)) * (attempt > 0))
            settings = CliffordSettings(
                costs_by_streak, has_free_ends, *(_BASE_SETTINGS * multipliers).tolist()
            )
            suffixes.append(reduce_clifford(words, sites.distances == 1, schedule, settings, rng))
            if not len(suffixes[-1]) or options.is_expired:
                break
        for suffix in sorted(suffixes, key=len)[:_MAX_COSTED_ATTEMPTS]:
            gates = np.concatenate([network.gates, suffix])
            counts = np.rint(
                schedule_gates(gates, frame.shape[1], costs_by_streak)[1] * model.cnot_cost
            ).astype(int)
            pairs = np.array(sites.nodes)[gates[:, :2]]
            cost = model.compute_pairs_cost(pairs, counts)
            results.append(FinishedNetwork(cost, PauliNetwork(gates, network.steps), pairs, counts))
    return min(results, key=lambda result: result.cost)


def find_final_sites(network: PauliNetwork, frame: IntArray) -> list[int]:
    """Return the site of each qubit after the finished `network`."""
    words = conjugate_words(frame[0::2], Rotations.from_controlled_paulis(network.gates))[0]
    return list(words.argmax(axis=1).tolist())
