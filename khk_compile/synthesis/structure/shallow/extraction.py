"""Extraction of the outer gates of a unitary at both ends, while its light cones reveal any."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

from khk_compile.core.work_budget import WorkBudget, is_past_deadline
from khk_compile.synthesis.structure.shallow.cone_boundaries import (
    RankOneBoundary,
    find_boundary_gates,
    find_rank_one_boundaries,
)
from khk_compile.synthesis.structure.shallow.light_cones import LastGate, LightCones
from khk_compile.synthesis.structure.shallow.partial_circuit import PartialCircuit
from khk_compile.synthesis.structure.shallow.small_cones import SmallConeFitter
from khk_compile.tolerances import SUPPORT_NOISE

_MAX_ERROR_RATIO = 30  # the limit on a gate's error, relative to the most accurate candidate
_MAX_GUESSES = 6  # per run; successful runs need few


class _ScoredGate(NamedTuple):
    """A candidate gate at one end of the remainder, and the benefit of extracting it."""

    end: int  # 0 for the outputs, 1 for the inputs
    gate: LastGate
    gain: int  # the decrease in the cones' total number of axes


class _GateFinder:
    """Finds candidate gates at the output end and at the input end of a remainder."""

    def __init__(self, circuit: PartialCircuit) -> None:
        self.circuits = [circuit, circuit.invert()]
        self.cones = [LightCones.from_unitary(end.remainder, end.noise) for end in self.circuits]

    @property
    def is_complete(self) -> bool:
        """Whether the remainder is only one-qubit gates and a permutation."""
        return not len(self.cones[0].supports.rows)

    @cached_property
    def _extended_cones(self) -> list[LightCones]:
        return [cones.add_axis_cones() or cones for cones in self.cones]

    @cached_property
    def _rank_one_boundaries(self) -> list[list[RankOneBoundary]]:
        return [find_rank_one_boundaries(cones) for cones in self._extended_cones]

    def find_determined_gates(self, is_thorough: bool) -> list[_ScoredGate]:
        """Return the gates that the light cones determine, by the fastest method that finds any."""
        if gates := _score_gates(
            self.cones, (find_boundary_gates(cones, 3) for cones in self.cones)
        ):
            return gates
        gates = self._score_cone_gates(
            partial(find_boundary_gates, axis_count=3)
        ) + self._score_boundary_gates(RankOneBoundary.confirm_cz)
        if gates or not is_thorough:
            return gates
        return self._score_boundary_gates(
            partial(RankOneBoundary.optimize_gauge, is_full_gauge=False)
        )

    def guess_cheap_gate(self) -> list[_ScoredGate]:
        """Return the CZ with the highest gain, unless another gate has twice that gain."""
        cz_gates = self._score_boundary_gates(RankOneBoundary.guess_cz)
        general_gates = [
            candidate._replace(gain=candidate.gain // 2)
            for candidate in self._guess_general_gates()
        ]
        return _select_best(
            [candidate for candidate in cz_gates if candidate.gain > 1] + general_gates
        )

    def guess_any_gate(self) -> list[_ScoredGate]:
        """Return a nearly determined gate of any cost, or else any gate that the cones allow."""
        return (
            _select_best(self._guess_general_gates())
            or _select_best(self._score_boundary_gates(RankOneBoundary.guess_cz))
            or _select_best(self._score_boundary_gates(RankOneBoundary.guess_gate))
        )

    def _guess_general_gates(self) -> list[_ScoredGate]:
        """Return candidates from two-axis boundaries, and from a search of the full gauge."""
        optimized = self._score_boundary_gates(
            partial(RankOneBoundary.optimize_gauge, is_full_gauge=True)
        )
        return self._score_cone_gates(partial(find_boundary_gates, axis_count=2)) + optimized

    def _score_cone_gates(
        self, method: Callable[[LightCones], list[LastGate]]
    ) -> list[_ScoredGate]:
        """Return the scored gates that `method` finds in the light cones of each end."""
        return _score_gates(self._extended_cones, map(method, self._extended_cones))

    def _score_boundary_gates(
        self, method: Callable[[RankOneBoundary], LastGate | None]
    ) -> list[_ScoredGate]:
        """Return the scored gates that `method` finds on the rank-one boundaries of each end."""
        return _score_gates(
            self._extended_cones,
            (map(method, boundaries) for boundaries in self._rank_one_boundaries),
        )

    def extract_layer(self, candidates: list[_ScoredGate]) -> PartialCircuit:
        """Return the partial circuit after extracting the best layer of `candidates`."""
        end, layer = _select_layer(candidates)
        circuit = self.circuits[end]
        for gate in layer:
            circuit = circuit.extract_gate(gate, self.cones[end].influences)
        return circuit.invert() if end else circuit


def extract_determined_gates(
    circuit: PartialCircuit, deadline: float, is_thorough: bool
) -> PartialCircuit:
    """Extract from `circuit` all gates that its light cones determine, until `deadline`.

    Without `is_thorough`, only gates that have a closed form are extracted.
    """
    # Single-axis cones can grow again, so only the limit on the gate count ensures termination.
    while circuit.gate_count < len(circuit.noise) ** 2 and not is_past_deadline(deadline):
        finder = _GateFinder(circuit)
        if finder.is_complete or not (candidates := finder.find_determined_gates(is_thorough)):
            return circuit._replace(is_complete=finder.is_complete)
        circuit = finder.extract_layer(candidates)
    return circuit


def extract_guessed_gates(start: PartialCircuit, budget: WorkBudget) -> Iterator[PartialCircuit]:
    """Yield partial circuits that continue `start` by guessing where no gate is determined.

    The first run prefers cheap gates. If it is incomplete, a second run guesses gates of any cost.
    """
    cone_fitter = SmallConeFitter(budget)
    for guess_gate in (_GateFinder.guess_cheap_gate, _GateFinder.guess_any_gate):
        circuit = start._replace(has_guess=True)
        for _ in range(_MAX_GUESSES):
            if circuit.is_complete or budget.is_expired:
                break
            finder = _GateFinder(circuit)
            if not (candidates := guess_gate(finder)):
                fitted = cone_fitter.find_last_gate(finder.circuits, finder.cones)
                if fitted is None:
                    break
                candidates = [_ScoredGate(*fitted, gain=0)]
            circuit = extract_determined_gates(
                finder.extract_layer(candidates), budget.deadline, is_thorough=True
            )
        if circuit.gate_count > start.gate_count:
            yield circuit
        if circuit.is_complete:
            return


def _score_gates(
    cones: list[LightCones], gates_by_end: Iterable[Iterable[LastGate | None]]
) -> list[_ScoredGate]:
    """Return the gates in `gates_by_end` that have a positive gain on that end's `cones`."""
    return [
        _ScoredGate(end, gate, gain)
        for end, gates in enumerate(gates_by_end)
        for gate in filter(None, gates)
        if (gain := cones[end].compute_gain(gate)) > 0
    ]


def _select_best(candidates: list[_ScoredGate]) -> list[_ScoredGate]:
    """Return a list of the candidate with the highest gain, which is empty if there is none."""
    return sorted(candidates, key=lambda candidate: -candidate.gain)[:1]


def _select_layer(candidates: list[_ScoredGate]) -> tuple[int, list[LastGate]]:
    """Return the best end, and gates of `candidates` on disjoint pairs at that end.

    Inaccurate gates are postponed, since their estimates improve as other gates are extracted.
    """
    max_error = _MAX_ERROR_RATIO * max(
        min(entry.gate.error for entry in candidates), SUPPORT_NOISE / 100
    )
    accurate = [entry for entry in candidates if entry.gate.error <= max_error]
    accurate.sort(key=lambda entry: (-entry.gain, entry.gate.error))
    layer: list[LastGate] = []
    for end, candidate, _ in accurate:
        if end == accurate[0].end and not any({*candidate.pair} & {*other.pair} for other in layer):
            layer.append(candidate)
    return accurate[0].end, layer
