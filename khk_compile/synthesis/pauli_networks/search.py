"""A beam search for a Pauli network on a coupling graph.

It stores the rotations in one table, applies controlled-Pauli gates to coupled pairs, and emits a
rotation once it acts on one qubit, as pytket's GreedyPauliSimp does (Schmitz et al.,
arXiv:2103.08602). A word's cost comes from its Steiner tree on the graph, so no routing is needed.
The search processes one window of rotations at a time, so its time is linear in their number.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from khk_compile.core.options import Options
from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.pauli.rotations import Rotations, conjugate_words
from khk_compile.pauli.words import compute_anticommutation
from khk_compile.synthesis.pauli_networks import beam_loops as loops
from khk_compile.synthesis.pauli_networks.beam_loops import (
    NetworkBeam,
    NetworkBuffers,
    NetworkProblem,
)
from khk_compile.synthesis.pauli_networks.network import (
    CLOCK,
    PauliNetwork,
    compute_streak_costs,
    schedule_gates,
)
from khk_compile.synthesis.pauli_networks.rotation_form import RotationForm
from khk_compile.synthesis.pauli_networks.support_costs import SupportCosts
from khk_compile.target.device_graph import DeviceGraph

ORDERED_WINDOW_SIZE, _UNORDERED_WINDOW_SIZE = 512, 1536  # in rotations
_MIN_WEIGHT = 0.03  # a word with a lower weight is omitted from the score
_ROUNDS_PER_CALL = 64  # of the compiled loop, between checks of the deadline and the progress
_RECENT_CALL_COUNT = 8  # over which the recent cost per rotation is measured
_MAX_CANDIDATES = 4
_TYPICAL_COST = 4  # a word at this cost scores 0, so that a change of its layer has no effect
_FRAME_LAYER = 3  # the final Clifford counts as this many layers after the last rotation
_PRIOR_DONE_FRACTION = 0.25  # of all rotations, counted as done when the final cost is predicted


class NetworkSettings(NamedTuple):
    """The score parameters of one network search. No single choice suits all inputs.

    Attributes:
        power: A word of cost c scores (1 - (1 + c)^-power) / power. That is concave, so a word
            that is nearly done has the largest gain per gate.
        discount: The factor on a word's weight for each layer of rotations before it.
        frame_weight: The minimum weight of the final Clifford's words, which keeps it short.
        score_per_cnot: The score of one CNOT. Fused gates and low-error pairs score less.
        score_per_layer: The score of one layer of depth.
    """

    power: float
    discount: float
    frame_weight: float
    score_per_cnot: float
    score_per_layer: float

    @staticmethod
    def from_attempt(
        attempt: int, has_coupling: bool, keeps_order: bool, rng: np.random.Generator
    ) -> "NetworkSettings":
        """Return the settings for the search with index `attempt`.

        Attempt 0 gets the best settings on average, and attempt 1 those for sparse words. Later
        attempts get random perturbations of these two.
        """
        dense = _DENSE_SETTINGS[has_coupling, keeps_order]
        if attempt < 2:
            return (dense, _SPARSE_SETTINGS)[attempt]
        base = (dense, _SPARSE_SETTINGS)[attempt % 2]
        perturbed = NetworkSettings(
            *(np.array(base) * np.exp(_LOG_SPREAD * rng.normal(size=len(base)))).tolist()
        )
        return perturbed._replace(discount=base.discount ** (perturbed.discount / base.discount))


# Keyed by (has_coupling, keeps_order).
_DENSE_SETTINGS = {
    (False, True): NetworkSettings(0.7, 0.55, 0.05, 0.5, 0.2),
    (True, True): NetworkSettings(0.2, 0.55, 0.1, 0.5, 0.3),
    (False, False): NetworkSettings(1.4, 0.7, 0.15, 0.5, 0.2),
    (True, False): NetworkSettings(1.0, 0.7, 0.15, 0.5, 0.3),
}
_SPARSE_SETTINGS = NetworkSettings(0.6, 0.75, 0.35, 0.5, 0.2)
_LOG_SPREAD = 0.5  # the standard deviation of the logarithms of randomised settings


class NetworkSearch:
    """Searches for networks on one set of sites.

    Args:
        sites: Qubit q is on site q.
        options: The native gate and the time limit.
        settings: The score parameters.
        keeps_order: Whether rotations that anticommute must keep their order.
    """

    def __init__(
        self, sites: DeviceGraph, options: Options, settings: NetworkSettings, keeps_order: bool
    ) -> None:
        self._options = options
        self._keeps_order = keeps_order
        self._cache = SupportCosts.from_distances(sites.distances)
        costs = np.arange(_TYPICAL_COST + 2 * len(sites.nodes) * (1 + int(sites.distances.max())))
        values = (1 - (1.0 + costs) ** -settings.power) / settings.power
        layer_count = int(np.log(_MIN_WEIGHT) / np.log(settings.discount))
        self._build_problem = partial(
            NetworkProblem,
            pair_weights=sites.weights,
            streak_costs=compute_streak_costs(options.native_gate),
            values=values - values[_TYPICAL_COST],
            layer_weights=np.append(settings.discount ** np.arange(layer_count), 0.0),
            frame_weight=settings.frame_weight,
            frame_layer=_FRAME_LAYER if keeps_order else layer_count + 1,
            score_per_rotation=values[_TYPICAL_COST],
            score_per_cnot=settings.score_per_cnot,
            score_per_layer=settings.score_per_layer,
        )

    def find_networks(
        self,
        form: RotationForm,
        width: int,
        max_cost: float,
        is_optional: bool,
        advance: Callable[[int], None],
    ) -> list[PauliNetwork]:
        """Return the best few networks, or [] once the predicted `Cost.total` exceeds `max_cost`.

        At the time limit it returns [] if `is_optional`, and otherwise continues with width 1.
        `advance` receives the number of rotations that each window completes.
        """
        options = self._options
        rotation_count, num_qubits = form.words.shape
        words = np.concatenate([form.words, form.frame])
        network = PauliNetwork(np.empty((0, 4), dtype=np.int64), np.full(rotation_count, -1))
        if is_optional and options.is_expired:
            return []
        if not rotation_count:
            return [network]
        cnots = 0.0
        schedule = schedule_gates(network.gates, num_qubits, np.empty(0))[0]
        progress: deque[tuple[float, int]] = deque(maxlen=_RECENT_CALL_COUNT + 1)
        while True:
            pending = np.flatnonzero(network.steps < 0)
            window = self._select_window(words, pending)
            max_remaining = 0 if len(window) == len(pending) else len(window) // 2
            width = 1 if options.is_expired else width
            problem = self._build_problem(*_find_dependencies(words[window], self._keeps_order))
            window_words = np.concatenate([words[window], words[rotation_count:]])
            search = _WindowSearch(window_words, schedule, width, problem, self._cache)
            while not search.run_rounds(max_remaining):
                row = search.rank_rows()[0]
                totals = search.beam.totals[row].tolist()
                cost = cnots + totals[loops.CNOTS]
                cost += options.idle_cost * (search.beam.schedules[row, CLOCK].sum() - 2 * cost)
                done_count = rotation_count - len(pending) + len(window) - totals[loops.REMAINING]
                progress.append((cost * options.native_gate.cnot_cost, done_count))
                if _predict_cost(progress, rotation_count) > max_cost or (
                    is_optional and options.is_expired
                ):
                    return []
                if width > 1 and options.is_expired:
                    break
            rows = search.rank_rows()[:_MAX_CANDIDATES]
            networks = [search.extend_network(network, window, row) for row in rows]
            advance(np.count_nonzero(networks[0].steps >= 0) - rotation_count + len(pending))
            if finished := [network for network in networks if (network.steps >= 0).all()]:
                return finished
            new_gates = Rotations.from_controlled_paulis(networks[0].gates[len(network.gates) :])
            words = conjugate_words(words, new_gates)[0]
            network = networks[0]
            cnots += search.beam.totals[rows[0], loops.CNOTS]
            schedule = search.beam.schedules[rows[0]]

    def _select_window(self, words: IntArray, pending: IntArray) -> IntArray:
        """Return the next `pending` rotations: the first, or in free order the lowest-weight."""
        if self._keeps_order:
            return pending[:ORDERED_WINDOW_SIZE]
        by_weight = np.argsort(np.count_nonzero(words[pending], axis=1), kind="stable")
        return np.sort(pending[by_weight[:_UNORDERED_WINDOW_SIZE]])


class _WindowSearch:
    """The beam on one window, with the history of its gates."""

    def __init__(
        self,
        words: IntArray,
        schedule: RealArray,
        width: int,
        problem: NetworkProblem,
        cache: SupportCosts,
    ) -> None:
        word_count, num_qubits = words.shape
        rotation_count = len(problem.offsets) - 1
        soft_depth = loops.DEPTH_TEMPERATURE * np.logaddexp.reduce(
            schedule[CLOCK] / loops.DEPTH_TEMPERATURE
        )
        root = NetworkBeam(
            paulis=words.T,
            versions=np.zeros(num_qubits, dtype=np.int64),
            keys=(words != 0) @ cache.qubit_keys,
            layers=np.zeros(rotation_count, dtype=np.int32),
            weights=np.zeros(word_count, dtype=np.float32),
            schedules=schedule,
            totals=np.array([0, 0, soft_depth, rotation_count, 0]),
        )
        self._capacity = 2 * width
        self.beam = NetworkBeam._make(
            field[None].repeat(2 * self._capacity, axis=0) for field in root
        )
        max_moves = 9 * loops.MAX_PAIRS * width
        buffers = NetworkBuffers(
            moves=np.empty((max_moves, 5), dtype=np.int64),
            scores=np.empty(max_moves + self._capacity),
            heap=np.empty(max_moves, dtype=np.int64),
            pairs=np.empty((loops.MAX_PAIRS + 1, 3), dtype=np.int64),
            is_needed=np.zeros((num_qubits, word_count), dtype=np.uint8),
            words=np.empty((num_qubits + 2, word_count + 2), dtype=np.uint32),
            deltas=np.empty((num_qubits, word_count)),
            changes=np.empty((2, 16)),
        )
        self._arguments = buffers, problem, cache
        self._history: list[IntArray] = []
        self._state_count = 1
        self._step = 0

    def run_rounds(self, max_remaining: int) -> bool:
        """Run a batch of rounds; return whether a state has at most `max_remaining` rotations."""
        rounds = np.empty((_ROUNDS_PER_CALL, self._capacity, 5), dtype=np.int64)
        first_step = self._step
        self._state_count, self._step = loops.run_rounds(
            self.beam, self._state_count, first_step, max_remaining, rounds, *self._arguments
        )
        self._history.append(rounds[: self._step - first_step])
        return bool(self.beam.totals[self.rank_rows(), loops.REMAINING].min() <= max_remaining)

    def rank_rows(self) -> IntArray:
        """Return the rows of the current states: the finished ones first, and then by score."""
        start = self._step % 2 * self._capacity
        totals = self.beam.totals[start : start + self._state_count]
        return start + np.lexsort((totals[:, loops.SCORE], totals[:, loops.REMAINING] > 0))

    def extend_network(self, network: PauliNetwork, window: IntArray, row: int) -> PauliNetwork:
        """Return `network` followed by the gates of state `row`. Pending rotations get step -1."""
        layers = self.beam.layers[row]
        steps = network.steps.copy()
        steps[window] = np.where(layers < 0, len(network.gates) - 1 - layers, -1)
        history = np.concatenate(self._history)
        indices = np.empty(self._step, dtype=np.int64)
        for step in reversed(range(self._step)):
            indices[step] = index = row % self._capacity
            row = history.item(step, index, loops.PARENT)
        gates = history[np.arange(self._step), indices, loops.GATE :]
        return PauliNetwork(np.concatenate([network.gates, gates]), steps)


def _predict_cost(progress: Sequence[tuple[float, int]], rotation_count: int) -> float:
    """Return the expected final cost, from the latest (cost, rotations done) of a search.

    It is the larger extrapolation from the mean rate and from the recent one. The recent rate rises
    steeply once the network's gates have spread the remaining words over the device.
    """
    cost, done_count = progress[-1]
    prediction = (
        cost * (1 + _PRIOR_DONE_FRACTION) / (done_count / rotation_count + _PRIOR_DONE_FRACTION)
    )
    if len(progress) <= _RECENT_CALL_COUNT:
        return prediction
    earlier_cost, earlier_count = progress[0]
    recent_rate = (cost - earlier_cost) / max(1, done_count - earlier_count)
    return max(prediction, cost + recent_rate * (rotation_count - done_count))


def _find_dependencies(words: IntArray, keeps_order: bool) -> tuple[IntArray, IntArray]:
    """Return a `NetworkProblem`'s `offsets` and `predecessors`, without transitive edges."""
    if not keeps_order:
        return np.zeros(len(words) + 1, dtype=np.int64), np.empty(0, dtype=np.int64)
    closures: list[int] = []  # the bit mask of each word and its ancestors
    offsets = [0]
    predecessors = []
    for row, bits in enumerate(np.packbits(compute_anticommutation(words), 1, "little")):
        closure = 1 << row
        unreached_mask = int.from_bytes(bits, "little") & closure - 1
        while unreached_mask:
            predecessors.append(latest := unreached_mask.bit_length() - 1)
            closure |= closures[latest]
            unreached_mask &= ~closure
        closures.append(closure)
        offsets.append(len(predecessors))
    return np.array(offsets), np.array(predecessors, dtype=np.int64)
