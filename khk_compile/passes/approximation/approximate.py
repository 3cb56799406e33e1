"""Passes that trade accuracy for gates, as far as `atol` allows or `gate_error` rewards."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from khk_compile.core.efforts import EFFORT_TABLE, EFFORTS, Effort
from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, UNSET_ATOL, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.work_budget import WorkBudget
from khk_compile.errors import AccuracyError
from khk_compile.gates import lower_bound
from khk_compile.ir import FactorDAG
from khk_compile.ir.report import RouteFlag
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.passes.control.fixed_layout import skip_if_fixed_layout
from khk_compile.passes.lowering.lower_pairs import lower_pairs
from khk_compile.passes.lowering.merge_one_qubit_gates import merge_one_qubit_gates
from khk_compile.synthesis.approximate import trotter_search
from khk_compile.synthesis.approximate.candidates import CandidateSearch
from khk_compile.synthesis.approximate.hamiltonian_learning import learn_hamiltonian
from khk_compile.synthesis.approximate.pruning import try_pruning, try_refitting
from khk_compile.synthesis.approximate.short_brickwork import try_local_gates, try_short_brickwork
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.target.coupling import is_connected
from khk_compile.tolerances import LOOSE_ATOL, MAX_STRUCTURE_RESIDUAL


@skip_if_fixed_layout
def fit_evolution(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Return a short approximate circuit if the matrix is exp(-iH) for a local H.

    H is learnt from the matrix. Its Trotter steps are fitted to the matrix, and then pruned.

    Args:
        dag: A DAG for the goal's target.
        options: Without a loose `atol` or a `gate_error`, the pass declines.

    Returns:
        A circuit of gates that is better than `PassContext.best`, or else `dag` itself.

    >>> from scipy.linalg import expm
    >>> from khk_compile import Block
    >>> from khk_compile.pauli.matrices import word_to_matrix
    >>> h = sum(map(word_to_matrix, ["ZZI", "IZZ", "XII", "IXI", "IIX", "IZI"]))
    >>> dag = FactorDAG(3, [Block((0, 1, 2), expm(-0.1j * h))])
    >>> fit_evolution(dag, Options(atol=1e-2)).two_qubit_count
    4
    """
    search = _create_search(dag, context := PassContext.from_options(options))
    if search is None or (hamiltonian := _get_hamiltonian(search.target, context)) is None:
        return dag
    templates = trotter_search.build_trotter_templates(search, hamiltonian)
    trotter_search.try_trotter_steps(search, templates)
    for _ in _iterate_efforts(search):
        trotter_search.try_fitted_steps(search, templates, hamiltonian)
    return _lower_best_candidate(dag, search)


@skip_if_fixed_layout
def approximate(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Prune the best circuit so far, and fit brickworks that are too short to be exact.

    Args:
        dag: A DAG for the goal's target, which may be the first columns of a unitary.
        options: Without a loose `atol` or a `gate_error`, the pass declines.

    Returns:
        A circuit of gates that is better than `PassContext.best`, or else `dag` itself.

    >>> from khk_compile import Block
    >>> dag = FactorDAG(2, [Block((0, 1), np.diag([1, 1, 1, np.exp(0.1j)]))])
    >>> approximate(dag, Options(gate_error=0.01)).two_qubit_count
    0
    """
    if (search := _create_search(dag, context := PassContext.from_options(options))) is None:
        return dag
    n = dag.num_qubits
    is_square = search.target.shape[1] == len(search.target)
    generic_count = lower_bound(n, context.gate)
    best_count = 2 * generic_count if context.best is None else context.best.two_qubit_count
    # An exact circuit for a random matrix has no redundant gates, so brickworks beat pruning.
    is_prunable = best_count < generic_count or n == 2
    is_pruned = (
        context.best is not None and RouteFlag.FITTED_TROTTER_STEPS in context.best.report.facts
    )
    # The qubit count of a unitary that takes as long to fit as the target.
    width = search.target.size.bit_length() // 2 + (not is_square)
    for effort in _iterate_efforts(search):
        if is_square and search.max_error > MAX_STRUCTURE_RESIDUAL:
            try_local_gates(search)
        if context.best is not None and is_prunable and not is_pruned:
            try_pruning(search, context.best)
        attempt_count = max(1, effort.short_brickwork_attempts // 3 ** max(width - 3, 0))
        try_short_brickwork(search, best_count, attempt_count)
    return _lower_best_candidate(dag, search)


@skip_if_fixed_layout
def refit_within_atol(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Refit a lowered `dag` to the goal's target if it has exhausted its error budget.

    Raises:
        AccuracyError: The result exceeds `atol`, or is no better than `PassContext.best`.
    """
    context = PassContext.from_options(options)
    if not context.has_atol or compute_remaining_budget(dag, context) > 0:
        return dag
    uncharged = dag.with_report(approximation=0.0)
    if (search := _create_search(uncharged, context)) is not None:
        search.budget.remaining = context.limits.approximation_work
        try_refitting(search, dag)
        if (refitted := _lower_best_candidate(uncharged, search)) is not uncharged:
            return refitted
    raise AccuracyError("the circuit could not be refitted to within atol")


def allows_approximation(options: Options) -> bool:
    """Return whether `options` ask for accuracy to be traded for gates."""
    return (options.is_unbounded or options.atol >= LOOSE_ATOL) and not options.fixed_layout


def is_evolution(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether a local Hamiltonian can be learnt from the goal's target."""
    return (
        context.goal.target is not None
        and _get_hamiltonian(context.goal.target, context) is not None
    )


def _get_hamiltonian(target: ComplexArray, context: PassContext) -> Terms | None:
    """Return the Hamiltonian learnt from `target`, or None. It is cached for the goal's target."""
    if len(target) < 8 or target.shape[1] < len(target) or context.is_expired:
        return None
    if context.goal.target is None or learn_hamiltonian not in context.memo:
        rng = np.random.default_rng(context.seed)
        context.memo[learn_hamiltonian] = learn_hamiltonian(
            target, context.coupling, rng, context.deadline
        )
    hamiltonian: Terms | None = context.memo[learn_hamiltonian]
    return hamiltonian


def _create_search(dag: FactorDAG, context: PassContext) -> CandidateSearch | None:
    """Return a search to improve on `context.best`, or None if approximation does not apply."""
    has_no_pair_gates = (
        context.best is not None and context.best.is_lowered and not context.best.two_qubit_count
    )
    if not allows_approximation(context) or has_no_pair_gates or dag.num_qubits < 2:
        return None
    if not is_connected(range(dag.num_qubits), context):
        return None
    max_error = compute_remaining_budget(dag, context) if context.has_atol else math.inf
    target = dag.unitary() if context.goal.target is None else context.goal.target
    search = CandidateSearch(target, context, max_error, WorkBudget(0, context.deadline))
    if context.best is not None and context.best.is_lowered:
        search.best_loss = search.compute_circuit_loss(context.best)
    return search


def _iterate_efforts(search: CandidateSearch) -> Iterator[Effort]:
    """Yield each effort up to the requested one, after resetting the budget of `search` to it.

    A higher effort therefore never gives a worse result.
    """
    for effort in EFFORTS[: EFFORTS.index(search.options.effort) + 1]:
        search.budget.remaining = EFFORT_TABLE[effort].approximation_work
        yield EFFORT_TABLE[effort]


def _lower_best_candidate(dag: FactorDAG, search: CandidateSearch) -> FactorDAG:
    """Lower the best candidate whose error on the full matrix is in bounds, or return `dag`."""
    exact_options = replace(search.options, atol=UNSET_ATOL, gate_error=None)
    for candidate in reversed(search.improvements):
        actual = candidate.ansatz.apply(np.eye(*search.target.shape))
        error, phase = search.measure_error(actual)
        if error <= search.max_error:
            blocks = FactorDAG(dag.num_qubits, candidate.ansatz.iterate_gates(), phase)
            circuit = merge_one_qubit_gates(lower_pairs(blocks, exact_options), exact_options)
            return circuit.with_method(candidate.method).with_report(
                approximation=dag.report.approximation + circuit.report.approximation + error,
                input_distance=dag.report.input_distance,
            )
    return dag
