"""Refit a circuit of an ideal gate to the device's measured gates, adding few gates."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from khk_compile.core.distance import compute_error_and_phase
from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.work_budget import WorkBudget
from khk_compile.gates import NativeGate, get_directed_gate
from khk_compile.gates.gate_matrices import reverse_gate_qubits
from khk_compile.ir import FactorDAG, Rewrite, Stack, TwoQubitGate
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.linalg.kak import compute_kak
from khk_compile.optimize.column_fit import ColumnFitProblem, fit_columns, sample_columns
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.optimize.template import CircuitTemplate, TemplateAnsatz
from khk_compile.passes.control.fixed_layout import skip_if_fixed_layout
from khk_compile.passes.lowering.lower_pairs import broadcast_rotations, lower_pairs
from khk_compile.synthesis.numerical.template_search import to_candidate

MAX_REFIT_QUBITS, MAX_REFIT_GATES = 8, 200  # a device cannot run a larger circuit usefully
_MAX_SEARCH_SIZE = 1000  # gates × matrix rows; up to this size, repeated fits are fast enough
_COLUMN_COUNT = 16
_MAX_ITERATIONS = 40
# The ideal circuit is often a saddle point, so restarts perturb its angles on these scales.
_PERTURBATION_SCALES = (0.2, 0.5, 0.2, 0.5)


class _RefitResult(NamedTuple):
    circuit: FactorDAG
    error: float


@skip_if_fixed_layout
def refit_gates(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Substitute each pair's native gate for each two-qubit gate, and refit the rotations.

    An exact conversion can double the gate count. Refitting preserves it, with an error that is
    small if the two gates are similar. If the error exceeds `atol`, gates are converted exactly:
    as few as necessary in a short circuit, and all in a long one.

    Args:
        dag: A lowered circuit, of gates without an angle.
        options: `gate` has the measured gates. With `gate_error` and no `atol`, any error
            is accepted.

    Returns:
        A circuit of the options' gates, with its error in `report.approximation`.

    >>> nearly_cz = Options(gate=np.diag([1, 1, 1, np.exp(3.1j)]), atol=0.1)
    >>> refit_gates(FactorDAG(2, [TwoQubitGate((0, 1), "cz")]), nearly_cz).two_qubit_count
    1
    """
    context = PassContext.from_options(options)
    if not 0 < dag.two_qubit_count <= MAX_REFIT_GATES or dag.num_qubits > MAX_REFIT_QUBITS:
        return lower_pairs(dag, context)
    target = dag.unitary() if context.goal.target is None else context.goal.target
    # The error is measured on the target, so the ideal circuit's error is not charged.
    budget = compute_remaining_budget(dag.with_report(approximation=0.0), context)
    is_bounded = not context.is_unbounded
    nodes = np.sort(np.concatenate([stack.nodes for stack in dag.stacks_of(TwoQubitGate)])).tolist()
    rng = np.random.default_rng(context.seed)

    def refit_with(substituted: Collection[int], perturbation: float = 0.0) -> _RefitResult:
        return _fit_rotations(
            lower_pairs(_substitute_native_gates(dag, substituted, context), context),
            target,
            perturbation,
            rng,
            context,
        )

    is_searched = len(nodes) * len(target) <= _MAX_SEARCH_SIZE
    best = refit_with(nodes)
    for perturbation in _PERTURBATION_SCALES if is_searched else ():
        if best.error > budget and not context.is_expired:
            best = min(best, refit_with(nodes, perturbation), key=lambda result: result.error)
    if is_bounded and best.error > budget:
        best = _RefitResult(lower_pairs(dag, context), dag.report.approximation)
        substituted = list[int]()
        for node in nodes if is_searched else ():
            if context.is_expired:
                break
            if (
                result := refit_with([*substituted, node], _PERTURBATION_SCALES[0] / 2)
            ).error <= budget:
                best = result
                substituted = [*substituted, node]
    return best.circuit.with_report(
        route=dag.report.route,
        facts=dag.report.facts,
        approximation=best.error,
        input_distance=dag.report.input_distance,
    ).with_method("refit")


def _fit_rotations(
    circuit: FactorDAG,
    target: ComplexArray,
    perturbation: float,
    rng: np.random.Generator,
    options: Options,
) -> _RefitResult:
    """Fit the one-qubit rotations of `circuit` to `target`; return the result and its error.

    The initial angles get Gaussian noise with standard deviation `perturbation`.
    """
    pairs, rotations = to_candidate(circuit)
    template = CircuitTemplate(circuit.num_qubits, pairs, options.gate)
    ansatz = TemplateAnsatz(
        template, rotations, perturbation * rng.normal(size=template.parameter_count)
    )
    inputs = np.eye(len(target), target.shape[1], dtype=complex)
    random_states = sample_columns(target.shape[1].bit_length() - 1, _COLUMN_COUNT, rng)
    limits = FitLimits(
        0.0, _MAX_ITERATIONS, max_stalled_iterations=5, budget=WorkBudget(deadline=options.deadline)
    )
    ansatz = fit_columns(
        ColumnFitProblem(inputs @ random_states, target @ random_states), ansatz, limits
    ).ansatz
    error, phase = compute_error_and_phase(ansatz.apply(inputs), target)
    return _RefitResult(template.to_dag(ansatz.rotations, phase), error)


def _substitute_native_gates(dag: FactorDAG, nodes: Collection[int], options: Options) -> FactorDAG:
    """Replace each gate at `nodes` by the nearest circuit with one native gate, up to a phase."""
    rewrite = Rewrite(dag)
    for stack in dag.stacks_of(TwoQubitGate):
        ideal = NativeGate.of(stack.traits["name"]).matrix
        for (a, b), pair_gates in stack.group_by_qubits():
            rows = pair_gates.select(np.isin(pair_gates.nodes, list(nodes)))
            gate, is_reversed = get_directed_gate(options.gate, a, b)
            qubits = rows.qubits[:, ::-1] if is_reversed else rows.qubits
            ideal_kak = compute_kak((reverse_gate_qubits(ideal) if is_reversed else ideal)[None])
            before, after = (
                broadcast_rotations(qubits, layer)
                for layer in gate.build_circuits(ideal_kak, 1).layers[0]
            )
            rewrite.replace(rows.nodes, [*before, Stack.gates(gate, qubits), *after])
    return rewrite.finish()
