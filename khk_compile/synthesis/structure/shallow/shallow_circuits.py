"""Recogniser for shallow circuits: extract the gates, refit them, and plan the remainder."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.work_budget import WorkBudget
from khk_compile.ir.circuits import apply_factors, invert_to_blocks
from khk_compile.ir.factors import Block, make_block
from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    compute_relative_phase,
    count_qubits,
    dagger,
)
from khk_compile.linalg.tensors import reorder_qubits
from khk_compile.optimize.column_fit import ColumnFitProblem, fit_columns, sample_columns
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.synthesis.approximate.weyl_ansatz import WeylAnsatz
from khk_compile.synthesis.structure.plans import Plan, compose_plans
from khk_compile.synthesis.structure.products import find_tensor_factors
from khk_compile.synthesis.structure.recogniser import StructurePrefilter, UnitaryProblem
from khk_compile.synthesis.structure.shallow.extraction import (
    extract_determined_gates,
    extract_guessed_gates,
)
from khk_compile.synthesis.structure.shallow.light_cones import (
    estimate_noise_floor,
    has_deficient_support,
)
from khk_compile.synthesis.structure.shallow.partial_circuit import PartialCircuit
from khk_compile.synthesis.structure.shallow.rank_search import RankBeamSearch
from khk_compile.tolerances import (
    MAX_SNAP_DISTANCE,
    MAX_SPLIT_RESIDUAL,
    NOISE_MARGIN,
    POLISH_DAMPING,
    STRUCTURE_NOISE,
    THINNING_SNAP,
)

_MAX_SPURIOUS_GATES = 2  # multi-CNOT gates that may be wrongly extracted from a CZ ladder
# A wider remainder is slow to plan, and costs more than a complete circuit.
_MAX_REMAINDER_QUBITS = 3
SHALLOW_CIRCUITS = "shallow circuits"
_EQUATIONS_PER_GATE = 100  # several per parameter, so that input noise is not overfitted
_SWEEP_COUNT = 3  # alternating fits of the gates before and after a dense block
_MAX_FAILED_CONE_FITS = 50  # per compilation
_MAX_FAILED_MATRICES = 3  # per compilation: matrices that prove not to be shallow
_MAX_ITERATIONS = 30
_MAX_STALLED_ITERATIONS = 3
_PRUNING_WORK = 200  # the number of blocks times the number of failed fits


class ExtractionBudgets(NamedTuple):
    """The work budgets of one compilation for finding gates that have no closed form."""

    descents: WorkBudget  # the descents of the rank search
    cone_fits: WorkBudget  # the failed fits of small light cones


class CircuitRecovery:
    """Extracts partial circuits from one unitary. A higher effort resumes a lower one's work."""

    def __init__(self, unitary: ComplexArray, noise: float) -> None:
        self._unitary = unitary
        self._noise = noise
        self._determined = PartialCircuit.from_unitary(unitary, noise)
        self._search: RankBeamSearch | None = None
        self._guessed: list[PartialCircuit] | None = None
        self._by_level: dict[int, list[PartialCircuit]] = {}

    def find_partial_circuits(
        self, level: int, max_cnots: float, budgets: ExtractionBudgets
    ) -> list[PartialCircuit]:
        """Return the partial circuits worth planning, given a known circuit of `max_cnots` CNOTs.

        `level` is the `shallow_search_level` setting of an effort.
        """
        if level not in self._by_level:
            if not self._determined.is_complete:
                self._determined = extract_determined_gates(
                    self._determined, budgets.descents.deadline, level > 0
                )
            circuits = [self._determined]
            if level > 0:
                circuits += self._search_heuristically(max_cnots, budgets, stops_early=level < 2)
            if any(circuit.is_complete for circuit in circuits):
                circuits = [
                    candidate
                    for candidate in circuits
                    if candidate.is_complete
                    or candidate.compute_max_cone_size() <= _MAX_REMAINDER_QUBITS
                ]
            self._by_level[level] = [circuit for circuit in circuits if circuit.gate_count]
        return self._by_level[level]

    def _search_heuristically(
        self, max_cnots: float, budgets: ExtractionBudgets, stops_early: bool
    ) -> list[PartialCircuit]:
        """Return partial circuits from the rank search, from guessed gates, or from both.

        The rank search works best on CZ gates, and guessing works best on other gates.
        """
        determined = self._determined
        cnot_counts = determined.count_cnots()
        if determined.is_complete:
            # A CZ extracted in the wrong frame leads to a more expensive gate later.
            if 1 not in cnot_counts or _is_uniform(determined):
                return []
            max_cnots = min(max_cnots, cnot_counts.sum())
        elif determined.gate_count and 1 not in cnot_counts and stops_early:
            guessed = self._get_guessed_circuits(budgets)
            trusted = [
                circuit
                for circuit in (determined, *guessed)
                if determined.gate_count > _MAX_SPURIOUS_GATES
                or (circuit.is_complete and 1 not in circuit.count_cnots())
            ]
            if any(circuit.compute_max_cone_size() <= _MAX_REMAINDER_QUBITS for circuit in trusted):
                return guessed
        self._search = self._search or RankBeamSearch(self._unitary, self._noise)
        searched = self._search.run(max_cnots, budgets.descents, stops_early)
        if searched and _is_uniform(searched):
            return [searched]
        if searched and searched.is_complete:  # do not spend time refitting longer circuits
            complete_circuits = [
                circuit for circuit in self._get_guessed_circuits(budgets) if circuit.is_complete
            ]
            cnot_count = searched.count_cnots().sum()
            competitive = (c for c in complete_circuits if c.count_cnots().sum() <= cnot_count)
            return [searched, *competitive]
        if searched and searched.compute_max_cone_size() < determined.compute_max_cone_size():
            return [searched, *self._get_guessed_circuits(budgets)]
        return self._get_guessed_circuits(budgets)

    def _get_guessed_circuits(self, budgets: ExtractionBudgets) -> list[PartialCircuit]:
        """Return the partial circuits that continue the determined gates by guesses, cached."""
        if self._guessed is None:
            self._guessed = list(extract_guessed_gates(self._determined, budgets.cone_fits))
        return self._guessed


def _is_uniform(circuit: PartialCircuit) -> bool:
    """Return whether `circuit` is complete and all its gates take the same number of CNOTs."""
    return circuit.is_complete and len(set(circuit.count_cnots())) == 1


def prefilter_shallow_circuits(prefilter: StructurePrefilter) -> BoolArray:
    """Return whether each matrix may be a shallow circuit.

    A light cone that covers all outputs can still have a rank-deficient support. That test is
    slower than the one for a limited cone, so it runs only in a thorough prefilter.
    """
    is_flagged = prefilter.has_limited_cone.copy()
    if prefilter.is_thorough and count_qubits(prefilter.unitaries) > 3:
        for row in np.flatnonzero(~is_flagged):
            is_flagged[row] = has_deficient_support(prefilter.unitaries[row], prefilter.tolerance)
    return is_flagged


def plan_shallow_circuits(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield a plan for each extracted circuit that matches the matrix after refitting."""
    context = PassContext.from_options(problem.costs.options)
    level = context.limits.shallow_search_level if problem.plan_greedily is not None else 0
    # Maps the hash of each matrix tried to whether it gave a useful complete circuit.
    outcomes: dict[int, bool] = context.memo.setdefault((SHALLOW_CIRCUITS, context.effort), {})
    has_failed_often = (
        sum(not was_useful for was_useful in outcomes.values()) >= _MAX_FAILED_MATRICES
    )
    if problem.is_expired or (has_failed_often and problem.matrix_hash not in outcomes):
        return
    # A monomial matrix has better recognisers, and so many cone boundaries that this one is slow.
    if problem.monomial is not None or not prefilter_shallow_circuits(problem.prefilter)[0]:
        return
    outcomes.setdefault(problem.matrix_hash, False)
    noise = estimate_noise_floor(problem.unitary, problem.tolerance)
    # Cache the extraction, which other efforts, tolerances and native gates can reuse.
    if (key := (SHALLOW_CIRCUITS, problem.matrix_hash, noise)) not in context.memo:
        context.memo[key] = CircuitRecovery(problem.unitary, noise)
    work = context.limits.rank_descents, _MAX_FAILED_CONE_FITS
    new_budgets = ExtractionBudgets(*(WorkBudget(amount, context.deadline) for amount in work))
    budgets = context.memo.setdefault((SHALLOW_CIRCUITS, "budgets", context.effort), new_budgets)
    for partial_circuit in context.memo[key].find_partial_circuits(
        level, problem.cost_bound / problem.costs.cnot_cost, budgets
    ):
        refitter = _CircuitRefitter(problem, partial_circuit)
        # Snapping fails if a Weyl coordinate is near a cheap value by chance, so retry tighter.
        snap_tolerance = min(
            MAX_SNAP_DISTANCE, max(NOISE_MARGIN * partial_circuit.error, problem.tolerance)
        )
        if plan := refitter.build_plan(snap_tolerance) or refitter.build_plan(snap_tolerance / 100):
            outcomes[problem.matrix_hash] |= refitter.is_complete and plan.cost < problem.cost_bound
            yield plan


class _CircuitRefitter:
    """Refits the extracted gates, around the tensor factors of the remainder, to the unitary.

    The remainder's qubit permutation is moved to the end of the circuit.
    """

    def __init__(self, problem: UnitaryProblem, circuit: PartialCircuit) -> None:
        self._problem, n = problem, problem.num_qubits
        influences = circuit.compute_influences()
        factors = find_tensor_factors(circuit.remainder, influences, MAX_SPLIT_RESIDUAL)
        sources = {q: wire for f in factors for q, wire in zip(f.outputs, f.inputs, strict=True)}
        self._output_wires = [sources[qubit] for qubit in range(n)]
        outputs = np.argsort(self._output_wires).tolist()
        self._target = reorder_qubits(problem.unitary, outputs, range(n))
        self._influences = influences[:, outputs]
        self._first_gates = list(circuit.first_gates)
        self._last_gates = [gate.map_qubits(sources) for gate in circuit.last_gates]
        self.is_complete = len(factors) == n
        self._has_guess = circuit.has_guess
        if self.is_complete:
            self._first_gates += [
                *(make_block(tuple(f.inputs), f.matrix) for f in factors),
                *self._last_gates,
            ]
        column_count = 2 + _EQUATIONS_PER_GATE * (circuit.gate_count + n) // 2 ** (n + 1)
        self._inputs = sample_columns(n, column_count, np.random.default_rng(0))
        self._outputs = self._target @ self._inputs
        self._exact_threshold = min(problem.tolerance, STRUCTURE_NOISE * 2 ** min(n, 8)) / 4

    def build_plan(self, snap_tolerance: float) -> Plan | None:
        """Return the plan after snapping and refitting, or None if it exceeds the tolerance."""
        problem = self._problem
        n = self._problem.num_qubits
        gates = (
            self._refit_complete(snap_tolerance)
            if self.is_complete
            else self._refit_around_remainder(snap_tolerance)
        )
        phase, error = self._measure_error(gates)
        if error > problem.tolerance:
            return None
        subplans = [(self._plan_gate(gate.matrix), gate.qubits) for gate in gates]
        final_subplans = (
            (Plan.from_phase(phase), [0]),
            (Plan.from_permutation(self._output_wires), range(n)),
        )
        return compose_plans(n, [*subplans, *final_subplans])

    def _refit_complete(self, snap_tolerance: float) -> list[Block]:
        """Return the gates of a complete circuit, snapped within `snap_tolerance` and refitted."""
        n = self._problem.num_qubits
        options = self._problem.costs.options.with_full_coupling()
        gates = self._first_gates
        problem = ColumnFitProblem(self._inputs, self._outputs)
        if self._has_guess:
            cnot_ansatz = build_snapped_ansatz(
                n, gates, replace(options, gate="cx"), snap_tolerance
            )
            gates = list(
                prune_ansatz(cnot_ansatz, problem, self._problem.tolerance / 4).iterate_gates()
            )
        ansatz = build_snapped_ansatz(n, gates, options, snap_tolerance)
        gates = list(ansatz.iterate_gates())
        is_exact = self._measure_error(gates)[1] <= self._exact_threshold
        return gates if is_exact else list(refit_ansatz(ansatz, problem).iterate_gates())

    def _refit_around_remainder(self, snap_tolerance: float) -> list[Block]:
        """Alternately refit the gates before and after the remainder, and return all the gates."""
        n = self._problem.num_qubits
        options = self._problem.costs.options.with_full_coupling()
        first, last = (
            build_snapped_ansatz(n, gates, options, snap_tolerance)
            for gates in (self._first_gates, self._last_gates)
        )
        for remaining_sweeps in range(_SWEEP_COUNT, -1, -1):
            before, after = list(first.iterate_gates()), list(last.iterate_gates())
            remainder = apply_factors(
                invert_to_blocks(after), dagger(apply_factors(before, dagger(self._target)))
            )
            factors = find_tensor_factors(remainder, self._influences, MAX_SPLIT_RESIDUAL)
            middle = [make_block(tuple(factor.inputs), factor.matrix) for factor in factors]
            if (
                not remaining_sweeps
                or self._measure_error([*before, *middle, *after])[1] <= self._exact_threshold
            ):
                break
            middle_inputs = apply_factors(invert_to_blocks([*middle, *after]), self._outputs)
            first = refit_ansatz(first, ColumnFitProblem(self._inputs, middle_inputs))
            middle_outputs = apply_factors([*first.iterate_gates(), *middle], self._inputs)
            last = refit_ansatz(last, ColumnFitProblem(middle_outputs, self._outputs))
        return [*before, *middle, *after]

    def _measure_error(self, gates: list[Block]) -> tuple[complex, float]:
        """Return the global phase that `gates` need, and their maximum error on a test column."""
        actual = apply_factors(gates, self._inputs)
        phase = compute_relative_phase(actual, self._outputs)
        return phase, float(np.linalg.norm(phase * actual - self._outputs, axis=0).max())

    def _plan_gate(self, matrix: ComplexArray) -> Plan:
        """Return the plan of one gate's `matrix`, searching for structure above two qubits."""
        if len(matrix) <= 4:
            return Plan.from_generic(matrix, self._problem.costs)
        return self._problem.plan(matrix, excluded=(SHALLOW_CIRCUITS,))


def build_snapped_ansatz(
    num_qubits: int, gates: list[Block], options: Options, snap_tolerance: float
) -> WeylAnsatz:
    """Return `gates` as an ansatz, each with the fewest native gates within `snap_tolerance`.

    The global phase is dropped.
    """
    return _snap_ansatz(WeylAnsatz.from_gates(num_qubits, gates, options), snap_tolerance)


def refit_ansatz(ansatz: WeylAnsatz, problem: ColumnFitProblem) -> WeylAnsatz:
    """Return the local optimum of `problem` near `ansatz`, which must already be close."""
    limits = _build_limits(0.0, ansatz)
    return fit_columns(problem, ansatz, limits, damping=POLISH_DAMPING).ansatz


def prune_ansatz(ansatz: WeylAnsatz, problem: ColumnFitProblem, tolerance: float) -> WeylAnsatz:
    """Return `ansatz` with fewer native gates, still solving `problem` within `tolerance`.

    If a gate was extracted in the wrong gauge, the correction was extracted later as an additional
    gate. So one block at a time is limited to fewer native gates, and the others are refitted to
    compensate.
    """
    if (ansatz.gate_counts == ansatz.options.native_gate.generic_cost).all():
        return ansatz  # generic gates have no gauge
    limits = _build_limits(tolerance * problem.scale, ansatz)
    work = _PRUNING_WORK
    trials = _generate_pruning_limits(ansatz)
    while (
        work > 0 and not limits.budget.is_expired and (max_counts := next(trials, None)) is not None
    ):
        fit = fit_columns(problem, ansatz.with_limits(max_counts), limits)
        if fit.error <= THINNING_SNAP**2 + limits.tolerance:
            fit = fit_columns(problem, _snap_ansatz(fit.ansatz, THINNING_SNAP), limits)
        if fit.is_converged and fit.ansatz.gate_counts.sum() < ansatz.gate_counts.sum():
            ansatz = fit.ansatz
            trials = _generate_pruning_limits(ansatz)
        else:
            work -= len(max_counts)
    return ansatz


def _build_limits(tolerance: float, ansatz: WeylAnsatz) -> FitLimits:
    budget = WorkBudget(deadline=ansatz.options.deadline)
    return FitLimits(tolerance, _MAX_ITERATIONS, _MAX_STALLED_ITERATIONS, budget=budget)


def _snap_ansatz(ansatz: WeylAnsatz, snap_tolerance: float) -> WeylAnsatz:
    """Limit each block of `ansatz` to the fewest native gates within `snap_tolerance` of it."""
    if not len(ansatz.blocks):
        return ansatz
    shortfalls = ansatz.options.native_gate.bound_errors(ansatz.coordinates)
    return ansatz.with_limits(np.argmax(shortfalls <= snap_tolerance, axis=1)).tighten_limits()


def _generate_pruning_limits(ansatz: WeylAnsatz) -> Iterator[IntArray]:
    """Yield limits on each block's gate count, in which one block has fewer gates than now.

    The other blocks of several gates are first left unconstrained, and then held at their counts.
    """
    counts, strengths = ansatz.gate_counts, np.abs(ansatz.coordinates).sum(axis=1)
    relaxed = np.where(counts > 1, ansatz.options.native_gate.generic_cost, counts)
    candidates = [block for block in np.argsort(strengths) if counts[block] > 1]
    for count in range(counts.max(initial=0)):
        for block in candidates:
            if count < counts[block]:
                for other_limits in (relaxed, counts):
                    yield np.where(np.arange(len(counts)) == block, count, other_limits)
