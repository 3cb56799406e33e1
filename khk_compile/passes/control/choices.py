"""Passes that choose between the results of other passes."""

from dataclasses import replace

import numpy as np

from khk_compile.core.efforts import EFFORTS
from khk_compile.core.pass_context import PassContext
from khk_compile.errors import AccuracyError, GateLimitError, IncompletePipelineError
from khk_compile.ir import FactorDAG
from khk_compile.passes.control.composition import Finish, Then
from khk_compile.passes.control.tracing import log_choice, run_pass
from khk_compile.synthesis.block_cache import compute_circuit_cost
from khk_compile.target.cost_model import CostModel
from khk_compile.target.fidelity import compute_expected_loss

_METHOD_FAILURES = AccuracyError, np.linalg.LinAlgError


class OnBest(Finish):
    """`Finish`, applied to the best circuit so far of the enclosing `BestOf`.

    Args:
        *passes: Run in order. If the first declines, the others are skipped.

    >>> from khk_compile.passes import lower_pairs, search_templates
    >>> BestOf(lower_pairs, OnBest(search_templates)).passes[1]
    OnBest(search_templates)
    """

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        if context.best is None or (result := super()._run(context.best, context)) is context.best:
            return dag
        return result


class BestOf(Then):
    """Runs each pass on the same DAG, and returns the circuit with the fewest two-qubit gates.

    With `idle_cost`, idle time counts too. With `gate_error`, the highest expected fidelity wins.
    Whole circuits need not be lowered: the cost model compares them. The first wins a tie. Each
    pass receives the best circuit so far in `context.best`. Failures go to `context.failures`.

    Args:
        *passes: Each returns a circuit of gates, or declines.

    Raises:
        AccuracyError: A pass failed, and no other gave a circuit.

    >>> from khk_compile import TwoQubitGate
    >>> from khk_compile.passes import consolidate_pairs, lower_pairs
    >>> dag = FactorDAG(2, [TwoQubitGate((0, 1), "cz")] * 3)
    >>> BestOf(lower_pairs, Then(consolidate_pairs, lower_pairs))(dag).two_qubit_count
    1
    """

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        failures = []
        if context.is_whole_circuit:  # an outer BestOf's circuit has passed through other stages
            context = replace(context, best=None)
        for pass_ in self.passes:
            try:
                circuit = run_pass(pass_, dag, context)
            except _METHOD_FAILURES as failure:
                failures.append(failure)
                continue
            except (IncompletePipelineError, GateLimitError):
                if context.best is None:
                    raise
                continue
            if (
                circuit is not dag
                and circuit is not context.best
                and _improves_on_best(circuit, context)
            ):
                context = replace(context, best=circuit)
        if failures and context.best is None:
            raise failures[0]
        context.failures.extend(map(str, failures))
        return dag if context.best is None else context.best


def _improves_on_best(circuit: FactorDAG, context: PassContext) -> bool:
    """Return whether `circuit` should replace `context.best`, and log the comparison."""
    if context.is_whole_circuit:
        return _has_lower_cost(circuit, context)
    if not circuit.is_lowered or context.best is None or not context.best.is_lowered:
        is_better = context.best is None or circuit.is_lowered
    elif not context.goal.trades_accuracy and context.idle_cost:
        model = CostModel(context)
        is_better = model.compute_circuit_cost(circuit) < model.compute_circuit_cost(context.best)
    elif not context.goal.trades_accuracy or context.goal.reference is None:
        is_better = circuit.two_qubit_count < context.best.two_qubit_count
    else:
        candidate_cost, best_cost = (
            (compute_expected_loss(dag, context.goal.reference, context), dag.two_qubit_count)
            for dag in (circuit, context.best)
        )
        is_better = candidate_cost < best_cost
    verdict = "the best so far" if is_better else "no better"
    report = circuit.report
    log_choice(
        context,
        "%s, %s: %d gates, %s",
        context.effort,
        report.route,
        circuit.two_qubit_count,
        verdict,
    )
    return is_better


def _has_lower_cost(circuit: FactorDAG, context: PassContext) -> bool:
    """Return whether the whole `circuit` costs less than `context.best`, and log the comparison."""
    if context.best is None:
        return True
    candidate_cost, best_cost = (
        compute_circuit_cost(dag, context).with_fidelity(dag.report.traded.fidelity)
        for dag in (circuit, context.best)
    )
    verdict = "better than" if candidate_cost < best_cost else "no better than"
    log_choice(
        context,
        "%d gates in depth %d, %s %d in depth %d",
        candidate_cost.gate_count,
        candidate_cost.depth,
        verdict,
        best_cost.gate_count,
        best_cost.depth,
    )
    return candidate_cost < best_cost


class EachEffort(BestOf):
    """`BestOf`, once for each effort up to `context.effort`, so a higher effort is never worse.

    Args:
        *passes: Each returns a circuit of gates, or declines.

    >>> EachEffort(lambda dag, context: print(context.effort) or dag)(FactorDAG(1))
    fast
    balanced
    <FactorDAG: 1 qubits>
    """

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        for effort in EFFORTS[: EFFORTS.index(context.effort)]:
            try:
                circuit = super()._run(dag, replace(context, effort=effort))
            except _METHOD_FAILURES as failure:
                context.failures.append(str(failure))
            except IncompletePipelineError:
                continue  # the pipeline may depend on the fits of a higher effort
            else:
                context = context if circuit is dag else replace(context, best=circuit)
        return super()._run(dag, context)


class Fallback(Then):
    """Returns the result of the first pass that neither declines nor fails.

    Each earlier failure is recorded in `context.failures`.

    Args:
        *passes: In order of preference, with the most robust last.

    Raises:
        AccuracyError: A pass failed, and no other gave a result.

    >>> def fail(dag, options):
    ...     raise AccuracyError("fit failed")
    >>> context = PassContext()
    >>> Fallback(fail, lambda dag, options: dag.with_phase(1.0))(FactorDAG(1), context).phase
    1.0
    >>> context.failures
    ['fit failed']
    """

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        failures: list[Exception] = []
        for pass_ in self.passes:
            try:
                if (result := run_pass(pass_, dag, context)) is not dag:
                    context.failures.extend(map(_describe_earlier_failure, failures))
                    return result
            except _METHOD_FAILURES as failure:
                log_choice(context, "a method failed: %s", failure)
                failures.append(failure)
        if failures:
            raise min(failures, key=lambda failure: getattr(failure, "error", np.inf))
        return dag


def _describe_earlier_failure(failure: Exception) -> str:
    """Return the message of `failure`, reworded for a method that a fallback has replaced."""
    return str(failure).replace("the best circuit has", "a circuit that was tried first had")


class Attempt(Then):
    """Runs passes that may be expected to fail. On failure it declines, and records nothing.

    Args:
        *passes: Run one after another.

    >>> def fail(dag, options):
    ...     raise AccuracyError("fit failed")
    >>> dag = FactorDAG(1)
    >>> Attempt(fail)(dag) is dag
    True
    """

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        try:
            return super()._run(dag, context)
        except _METHOD_FAILURES:
            return dag
