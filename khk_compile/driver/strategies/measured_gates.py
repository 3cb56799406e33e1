"""The strategy for calibrated gates: compile for the ideal gate, then refit the rotations."""

from typing import Any

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.stages import finish_circuit
from khk_compile.driver.strategies.conditions import has_fewer_gates, use_cnot_gate
from khk_compile.gates.choice import find_ideal_gate
from khk_compile.ir import FactorDAG
from khk_compile.passes import BestOf, Then, When, With
from khk_compile.passes.control.tracing import Pass, runs_passes
from khk_compile.passes.optimize.refit_gates import MAX_REFIT_GATES, MAX_REFIT_QUBITS, refit_gates

_MAX_USES_PER_IDEAL_GATE = 3  # of a measured gate, to make the ideal one exactly


def add_refit_candidate(strategy: Pass) -> Pass:
    """Return a pass that keeps the best of `strategy` and its refitted ideal-gate circuit."""
    refit_strategy = Then(With(use_ideal_gate, strategy), _refit_if_shorter)
    return BestOf(strategy, When(should_try_refit, refit_strategy))


@runs_passes
def _refit_if_shorter(ideal_circuit: FactorDAG, options: Options) -> FactorDAG:
    """Refit `ideal_circuit` to the measured gates, or return `context.best` if it is no longer."""
    context = PassContext.from_options(options)
    if context.best is not None and not has_fewer_gates(ideal_circuit, context):
        return context.best
    return Then(refit_gates, finish_circuit)(ideal_circuit, context)


def should_try_refit(source: FactorDAG, context: PassContext) -> bool:
    """Return whether the gates are near one named gate, and the circuit can be refitted."""
    if (
        context.best is None
        or context.fixed_layout
        or not 2 < source.num_qubits <= MAX_REFIT_QUBITS
    ):
        return False
    is_short = 0 < context.best.two_qubit_count <= _MAX_USES_PER_IDEAL_GATE * MAX_REFIT_GATES
    return is_short and find_ideal_gate(context.gate) is not None


def use_ideal_gate(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Return the overrides of `use_cnot_gate`, but with the nearest named gate on every pair."""
    return {**use_cnot_gate(source, context), "gate": find_ideal_gate(context.gate)}
