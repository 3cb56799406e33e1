"""Searching for a shorter template by removing and moving gates.

The error at which a fit stalls guides the search: a template that nearly fits tends to be one move
from a template that does.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, combinations, groupby

import numpy as np

from khk_compile.gates import GateChoice, lower_bound
from khk_compile.gates.choice import list_gates
from khk_compile.ir import FactorDAG
from khk_compile.ir.chunks import iterate_gate_chunks
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import BoolArray, ComplexArray, count_qubits
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.optimize.template import CircuitTemplate, TemplateAnsatz
from khk_compile.optimize.template_fit import (
    FitResult,
    UnitaryFitProblem,
    find_first_fit,
    fit_template,
)
from khk_compile.synthesis.numerical.brickwork import build_brickwork, has_angles
from khk_compile.target.coupling import Edges, Pair

# The pairs of a template, and its rotations.
CandidateCircuit = tuple[tuple[Pair, ...], ComplexArray]

_FITS_PER_BRICKWORK = 15  # a generic matrix fails at every brickwork, so few are tried
_MIN_PROGRESS = 0.05  # of the error in each iteration; most candidates cannot fit, and stop early
_MAX_STALLED_MOVES = 12  # before a restart from a random template
_MAX_SAMPLES = 8
_MIN_TEMPLATE_COUNT = 15  # with fewer of one length, the search gets proportionally fewer fits
_PERTURBATION = 0.2  # radians; a structured circuit with one gate removed is often a saddle point


def to_candidate(dag: FactorDAG, free_angles: bool = False) -> CandidateCircuit:
    """Return the pairs and the rotations of the lowered `dag`, as a candidate circuit."""
    pairs: list[Pair] = []
    rotations = [spinors.IDENTITY] * dag.num_qubits
    last_rows = list(range(dag.num_qubits))
    angles: list[float] = []
    for chunk in iterate_gate_chunks(dag.stacks):
        angles += chunk.angles[chunk.codes >= 0].tolist() if free_angles else []
        for code, (a, b), spinor in zip(
            chunk.codes, chunk.qubits.tolist(), chunk.spinors, strict=True
        ):
            if code < 0:
                rotations[last_rows[a]] = spinors.multiply(spinor, rotations[last_rows[a]])
            else:
                pairs.append((a, b))
                last_rows[a], last_rows[b] = len(rotations), len(rotations) + 1
                rotations += [spinors.IDENTITY] * 2
    return tuple(pairs), np.vstack([rotations, spinors.from_rotation("z", np.array(angles))])


@dataclass
class TemplateSearch:
    """A search for a short circuit for `target`, with at most `max_fits` fits per saved gate."""

    target: ComplexArray
    gate: GateChoice
    edges: Edges
    influences: BoolArray  # [input, output] qubit: whether every circuit needs such a path
    max_fits: int
    limits: FitLimits
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self._width = count_qubits(self.target)
        self._problem = UnitaryFitProblem(self.target)
        self.free_angles = has_angles(self.gate)
        self._pairs = self.edges or tuple(combinations(range(self._width), 2))
        self._one_gate = self._build_template(self._pairs[:1])
        self._source_masks = (2 ** np.arange(self._width) @ self.influences).tolist()
        self._candidate_limits = self.limits._replace(
            max_stalled_iterations=1, min_progress=_MIN_PROGRESS
        )
        self._max_run_length = max(gate.generic_cost for gate in list_gates(self.gate))

    def fit_below_bound(self) -> FitResult | None:
        """Return a brickwork fit with one gate less than the generic lower bound, or None.

        A few starts suffice to tell whether the matrix is generic.
        """
        gate_count = lower_bound(self._width, self.gate) - 1
        templates = (
            build_brickwork(
                self._width, gate_count, self.gate, self.edges, variant, free_angles=True
            )
            for variant in range(self.max_fits // _FITS_PER_BRICKWORK)
        )
        return find_first_fit(self._problem, templates, self.rng, self.limits)

    def prune_gates(self, candidate: CandidateCircuit) -> FitResult | None:
        """Return the shortest fit found by removing gates from `candidate`, or None."""
        best = None
        while candidate[0] and not self.limits.budget.is_expired:
            if (shorter := self._fit_without_one_gate(candidate)) is None:
                break
            best = shorter
            candidate = _extract_candidate(shorter)
        return best

    def _fit_without_one_gate(self, candidate: CandidateCircuit) -> FitResult | None:
        """Return a converged fit with fewer gates than `candidate`, or None."""
        gate_count = len(candidate[0])
        # Long templates are slow to fit, and there are only a few short ones.
        template_count = len(self._pairs) ** (gate_count - 1)
        fit_count = int(
            self.max_fits * min(1, (14 / gate_count) ** 2, template_count / _MIN_TEMPLATE_COUNT)
        )
        indices = self.rng.permutation(gate_count)[: max(1, fit_count // 2)].tolist()
        best = self._search_locally(
            (self._remove_gate(candidate, i) for i in indices), fit_count - len(indices)
        )
        if not best.is_converged and 1 < gate_count < fit_count:
            # Two gates that undo each other can only be removed together.
            candidate = _extract_candidate(best)
            best = self._search_locally(
                (self._remove_gate(candidate, i) for i in range(gate_count - 1)), 0
            )
        return best if best.is_converged else None

    def _search_locally(self, candidates: Iterator[CandidateCircuit], move_count: int) -> FitResult:
        """Fit `candidates` of one length, then move gates in the best; restart on a stall."""
        best = self._fit_candidate(next(candidates))
        for candidate in candidates:
            if best.is_converged or self.limits.budget.is_expired:
                break
            best = min(best, self._fit_candidate(candidate), key=_get_error)
        current = best
        stalled_count = 0
        for _ in range(move_count):
            if best.is_converged or self.limits.budget.is_expired or not best.gate_count:
                break
            if stalled_count >= _MAX_STALLED_MOVES:
                current = self._fit_candidate(self._sample_candidate(best.gate_count))
                stalled_count = 0
            else:
                moved = self._fit_candidate(self._move_gate(_extract_candidate(current)))
                stalled_count = 0 if moved.error < 0.98 * current.error else stalled_count + 1
                current = moved if moved.error < 1.02 * current.error else current
            best = min(best, current, key=_get_error)
        return best

    def _fit_candidate(self, candidate: CandidateCircuit) -> FitResult:
        """Fit `candidate`, from a random perturbation of its rotations."""
        pairs, rotations = candidate
        template = self._build_template(pairs)
        step = self.rng.normal(0, _PERTURBATION, template.parameter_count)
        return fit_template(
            self._problem, TemplateAnsatz(template, rotations, step), self._candidate_limits
        )

    def _build_template(self, pairs: tuple[Pair, ...]) -> CircuitTemplate:
        return CircuitTemplate(self._width, pairs, self.gate, self.free_angles)

    def _is_viable(self, pairs: tuple[Pair, ...]) -> bool:
        """Return whether `pairs` have a path for each influence, and no redundant run of gates."""
        sources = [1 << qubit for qubit in range(self._width)]
        for a, b in pairs:
            sources[a] = sources[b] = sources[a] | sources[b]
        if any(
            mask & ~reachable for mask, reachable in zip(self._source_masks, sources, strict=True)
        ):
            return False
        return all(
            len(list(run)) <= self._max_run_length for _, run in groupby(map(frozenset, pairs))
        )

    def _sample_index(self, count: int) -> int:
        return int(count * self.rng.random())  # `rng.integers` takes several times as long

    def _sample_pair(self) -> Pair:
        return self._pairs[self._sample_index(len(self._pairs))]

    def _sample_candidate(self, gate_count: int) -> CandidateCircuit:
        """Return a random candidate of `gate_count` gates, resampling if it is not viable."""
        for _ in range(_MAX_SAMPLES):
            pairs = tuple(self._sample_pair() for _ in range(gate_count))
            if self._is_viable(pairs):
                break
        return pairs, self._build_template(pairs).sample_rotations(self.rng)

    def _move_gate(self, candidate: CandidateCircuit) -> CandidateCircuit:
        """Remove a random gate from `candidate`, and insert one at a random index and pair."""
        for _ in range(_MAX_SAMPLES):
            pairs = list(candidate[0])
            del pairs[source := self._sample_index(len(pairs))]
            pairs.insert(target := self._sample_index(len(candidate[0])), self._sample_pair())
            if self._is_viable(tuple(pairs)):
                break
        return self._insert_gate(self._remove_gate(candidate, source), target, pairs[target])

    def _remove_gate(self, candidate: CandidateCircuit, index: int) -> CandidateCircuit:
        """Remove a gate, and merge the rotations after it into those before it."""
        pairs, rotations = candidate
        row = self._width + 2 * index
        rows = [*range(row), *range(row + 2, len(rotations))]
        if self.free_angles:
            del rows[index - len(pairs)]
        remainder = rotations.take(rows, axis=0)
        self._append_rotations(remainder, pairs[:index], pairs[index], rotations[row : row + 2])
        return pairs[:index] + pairs[index + 1 :], remainder

    def _insert_gate(self, candidate: CandidateCircuit, index: int, pair: Pair) -> CandidateCircuit:
        """Insert a gate in a random local frame."""
        pairs, rotations = candidate
        frames = self._one_gate.sample_rotations(self.rng)
        row = self._width + 2 * index
        angle_row = self._width + 2 * len(pairs) + index
        before, after = rotations[:row], rotations[row:angle_row]
        angle = frames[self._width + 2 :]  # no row unless angles are free
        parts = before, spinors.invert(frames[:2]), after, angle, rotations[angle_row:]
        extended = np.concatenate(parts)
        self._append_rotations(extended, pairs[:index], pair, frames[:2])
        return (*pairs[:index], pair, *pairs[index:]), extended

    def _append_rotations(
        self, rotations: ComplexArray, pairs: tuple[Pair, ...], qubits: Pair, factors: ComplexArray
    ) -> None:
        """Multiply `factors` into the last `rotations` on `qubits` in a template of `pairs`."""
        last_rows = {qubit: row for row, qubit in enumerate(chain(range(self._width), *pairs))}
        rows = np.array([last_rows[qubit] for qubit in qubits])
        rotations[rows] = spinors.multiply(factors, rotations[rows])


def _extract_candidate(result: FitResult) -> CandidateCircuit:
    return result.template.pairs, result.rotations


def _get_error(result: FitResult) -> float:
    return result.error
