"""Replace the only `Evolution` of a circuit by a few fitted layers of two-qubit gates."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import Evolution, Factor, FactorDAG
from khk_compile.ir.factors import make_block
from khk_compile.ir.report import RouteFlag
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.linalg.matrix_products import BondLimitError
from khk_compile.passes.evolution import formulas
from khk_compile.passes.evolution.local_goals import find_local_goal
from khk_compile.passes.evolution.repeat_sweeps import find_lone_evolution
from khk_compile.synthesis.evolution.goal_errors import LocalGoal
from khk_compile.synthesis.evolution.parts import HamiltonianPart
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.synthesis.layers.chains import Chain, find_chain, iterate_gates
from khk_compile.synthesis.layers.goals import LayerGoal, to_loss
from khk_compile.synthesis.layers.measurement import LayerMeter
from khk_compile.synthesis.layers.search import (
    FittedLayers,
    iterate_operator_fits,
    iterate_state_fits,
)

_MIN_QUBITS = 6  # the matrix of fewer is fitted whole
_MAX_MEASUREMENTS = 6
# An extensive error has a spectral norm of about this times √qubits times its rms.
_SPECTRAL_FACTOR = 2.0
# The least error of a Pauli's expectation value that is expected, over √(loss per cell).
_LETTER_FACTOR = 3.0
_STATE_LETTER_FACTOR = 0.1
_RESOLUTION = 0.2  # of √(loss per cell) when expectation values are measured, relative to `atol`
_MIN_FALLBACK_DEPTH = 8  # a fit to the state is better than one to the operator below this


def fit_layers(dag: FactorDAG, options: Options) -> FactorDAG:
    """Return `dag` with fitted layers for its `Evolution`, if they beat the best circuit so far.

    The pass declines at the lowest effort, and unless the goal is a fidelity or expectation values,
    and the terms are short-ranged on a chain, a ring or a ladder.

    Args:
        dag: A whole circuit, in which only the evolution needs coupled qubits.
        options: The `PassContext` of `compile_dag`.

    Returns:
        A circuit of Blocks that is not placed yet.
    """
    context = PassContext.from_options(options)
    if not context.limits.fits_leaves or context.is_expired:
        return dag
    node = find_lone_evolution(dag)
    if node is None or not isinstance(evolution := dag.factors[node], Evolution):
        return dag
    if evolution.steps or evolution.order or evolution.slopes or not evolution.time:
        return dag
    terms = Terms.from_evolution(evolution)
    part = HamiltonianPart(terms)
    local_goal = find_local_goal(dag, evolution, [part], part, context.goal)
    if local_goal is None and not context.goal.accepts_estimates:
        return dag
    is_commuting = all(part.is_commuting for part in formulas.get_parts(evolution, context))
    if len(terms.qubits) < _MIN_QUBITS or is_commuting or not (placed := find_chain(terms)):
        return dag
    atol = formulas.BUDGET_FRACTION * compute_remaining_budget(dag, context)
    time = formulas.get_numeric_time(evolution)
    search = _LayerSearch(
        *placed, time, local_goal, atol if context.has_atol else math.inf, context
    )
    with suppress(BondLimitError, TimeoutError):
        if result := search.run(dag):
            factors, annotated_dag = result
            circuit = [*dag.factors[:node], *factors, *dag.factors[node + 1 :]]
            return TrustedRewrite(annotated_dag).replace_all(circuit).finish()
    return dag


@dataclass
class _LayerSearch:
    """Fits and measures layers for `chain`, whose site s is the qubit qubits[s].

    Without a `local_goal`, `atol` limits an estimate of the spectral error.
    """

    chain: Chain
    qubits: list[int]
    time: float
    local_goal: LocalGoal | None
    atol: float
    context: PassContext

    def __post_init__(self) -> None:
        """Move to the frame in which the initial state, if it is known, is |0...0⟩."""
        states, observables = self.local_goal or (None, None)
        self._is_state = states is not None
        self._frames = np.tile(np.eye(2, dtype=complex), (2 * self.chain.cell_count, 1, 1))
        if states is not None:
            columns = np.array([states[qubit] for qubit in self.qubits])
            self._frames[: len(columns)] = spinors.to_matrices(columns)
            self.chain = self.chain.rotate_sites(self._frames)
        sites = {qubit: site for site, qubit in enumerate(self.qubits)}

        def rotate_letter(qubit: int, letter: ComplexArray) -> ComplexArray:
            frame = self._frames[sites[qubit]]
            return np.asarray(dagger(frame) @ letter @ frame)

        self._observables = observables and [
            [
                (weight, {sites[q]: rotate_letter(q, word[q]) for q in word})
                for weight, word in terms
            ]
            for terms in observables
        ]
        self._error_factor = 1.0 if self.local_goal else _SPECTRAL_FACTOR * math.sqrt(len(sites))

    def run(self, dag: FactorDAG) -> tuple[list[Factor], FactorDAG] | None:
        """Return the first layers that meet the goal, and `dag` with their error charged."""
        context = self.context
        meter = LayerMeter(
            self.chain, self.time, self._is_state, self._observables, context.deadline
        )
        for _, layers in zip(range(_MAX_MEASUREMENTS), self._iterate_fits(), strict=False):
            cell_loss = layers.cell_loss
            if self._observables is not None:
                cell_loss = min(cell_loss, (_RESOLUTION * self.atol / self._count_letters()) ** 2)
            measurement = meter.measure(layers.gates, layers.repeat_count, cell_loss)
            error = measurement.error * self._error_factor
            if error <= self.atol and math.isfinite(error):
                is_estimate = measurement.is_estimate or self.local_goal is None
                name = f"{len(layers.gates)} fitted layers"
                name = f"{layers.repeat_count} × {name}" if layers.repeat_count > 1 else name
                dag = formulas.charge_error(dag, min(error, 2.0), measurement.distance, context)
                if self.local_goal is None:
                    dag = dag.with_report(facts=dag.report.facts | {RouteFlag.ESTIMATED_ERROR})
                dag = dag.with_method(f"{name}, error {'estimated' if is_estimate else 'measured'}")
                return self._build_factors(layers, measurement.phase), dag
        return None

    def _count_letters(self) -> float:
        """Return the largest sum, over an observable's words, of the weight times the length."""
        sums = (sum(abs(w) * len(word) for w, word in terms) for terms in self._observables or ())
        return max(sums, default=0.0) or 1.0

    def _iterate_fits(self) -> Iterator[FittedLayers]:
        """Yield candidates, from the shallowest on."""
        chain = self.chain
        max_loss = to_loss(self.atol / self._error_factor)
        has_observables = self._observables is not None
        layer_size = (len(self.qubits) - (not chain.is_periodic)) / 2
        if self._observables is not None:
            sites = {site for terms in self._observables for _, word in terms for site in word}
            layer_size = min(layer_size, len(sites) + 1)  # the light cones' gates alone remain
            factor = _STATE_LETTER_FACTOR if self._is_state else _LETTER_FACTOR
            max_loss = chain.cell_count * (self.atol / (factor * self._count_letters())) ** 2
        goal = LayerGoal.from_context(
            self.context, max_loss, layer_size, chain.has_planar_bonds, self._is_state
        )
        goal = goal._replace(stops_early=goal.stops_early and not has_observables)
        if self._is_state:
            yield from iterate_state_fits(chain, self.time, goal)
        if not (self._is_state and has_observables):
            min_depth = _MIN_FALLBACK_DEPTH if self._is_state else 2
            yield from iterate_operator_fits(chain, self.time, goal, not has_observables, min_depth)

    def _build_factors(self, layers: FittedLayers, phase: float) -> list[Factor]:
        """Return the Blocks of `layers` times exp(i · `phase`), in the frame of the circuit."""
        qubits = self.qubits
        site_count = len(self._frames)
        blocks: list[Factor] = [
            make_block((qubits[site], qubits[(site + 1) % site_count]), gate)
            for site, gate in iterate_gates(layers.gates, self.chain.is_periodic)
            if (site + 1) % site_count < len(qubits)
        ]
        return [
            *_list_one_qubit_blocks(qubits, dagger(self._frames)),
            *blocks * layers.repeat_count,
            *_list_one_qubit_blocks(qubits, self._frames),
            make_block((qubits[0],), np.exp(1j * phase) * np.eye(2)),
        ]


def _list_one_qubit_blocks(qubits: Sequence[int], matrices: ComplexArray) -> list[Factor]:
    return [make_block((qubit,), matrix) for qubit, matrix in zip(qubits, matrices, strict=False)]
