"""The limit on the accuracy that `gate_error` may trade when no `atol` is given.

Process fidelity is a mean over the input states, so maximising it alone can drop a gate that acts
on few of them. No input state may lose more fidelity to the approximation than the probability
that a gate of the exact circuit fails.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any

from khk_compile.core.options import UNSET_ATOL, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.errors import InputError
from khk_compile.ir import Evolution, FactorDAG
from khk_compile.passes.control.tracing import Pass, log_choice, runs_passes
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import UNIT_FIDELITY_DISTANCE

# The searches are heuristic, so the exact circuit is only assumed to have this fraction of the
# gate errors of an approximate one.
_MIN_EXACT_FRACTION = 0.75
_MAX_DIRECT_QUBITS = 8  # the exact circuit of a wider Evolution can be too long to compile
_INTERMEDIATE_ATOLS = (1e-3, 1e-6)


def limit_approximation(strategy: Pass) -> Pass:
    """Return a pass that runs `strategy`, and again under an `atol` if it trades too much."""

    @runs_passes
    def run_within_limit(source: FactorDAG, options: Options) -> FactorDAG:
        """Compile `source`, and recompile it with the limit as `atol` if its error is above it."""
        context = PassContext.from_options(options)
        # The limit of a whole circuit already covers its blocks.
        if context.goal.max_error < math.inf or context.is_block:
            return strategy(source, context)
        initial_work = copy(context.work)
        circuit = strategy(source, context)
        error = circuit.report.approximation
        if context.goal.target is not None and circuit.report.error is not None:
            error = circuit.report.error
        gate_model = CostModel(replace(context, idle_cost=0.0))

        def rerun_strategy(atol: float, gate_error: Any) -> FactorDAG:
            """Compile `source` with this `atol` and `gate_error`, and the initial work budget."""
            work = copy(initial_work)
            goal = replace(context.goal, is_trade_limit=gate_error is not None)
            changes = {"atol": atol, "gate_error": gate_error, "goal": goal, "work": work}
            return strategy(source, replace(context, **changes, memo={}))

        def generate_limits() -> Iterator[float]:
            """Yield limits from increasingly accurate circuits, the last from the exact one."""
            gate_error = _MIN_EXACT_FRACTION * gate_model.compute_total_error(circuit)
            yield compute_error_limit(gate_error, context.part_count)
            for atol in _select_reference_atols(source):
                try:
                    reference = rerun_strategy(atol, None)
                except InputError:  # the exact evolution is beyond the limit on gates or time
                    yield math.inf
                else:
                    yield compute_error_limit(
                        gate_model.compute_total_error(reference), context.part_count
                    )

        for limit in generate_limits():
            if error <= limit:
                return circuit
        log_choice(
            context, "an error of %.2g is above the limit of %.2g for gate_error", error, limit
        )
        return rerun_strategy(limit, context.gate_error)

    return run_within_limit


def compute_error_limit(total_gate_error: float, part_count: int = 1) -> float:
    """Return the spectral error at which no state's fidelity is below exp(-`total_gate_error`).

    A spectral error ε leaves each state a fidelity of at least (1 - ε²/2)².

    One of k = `part_count` parts gets 1/k of the limit for k copies of itself. The limit is concave
    in the gate error, so the parts' limits sum to at most the whole circuit's. The gate errors of a
    part have been divided by k.

    >>> limit = compute_error_limit(-math.log(0.9))
    >>> round((1 - limit**2 / 2) ** 2, 12), compute_error_limit(100)
    (0.9, inf)
    """
    if part_count > 1:
        limit = min(compute_error_limit(part_count**2 * total_gate_error), math.sqrt(2))
        return max(UNIT_FIDELITY_DISTANCE, limit / part_count)
    if math.expm1(-total_gate_error) == -1:  # the failure probability rounds to 1
        return math.inf
    return max(UNIT_FIDELITY_DISTANCE, math.sqrt(-2 * math.expm1(-total_gate_error / 2)))


def _select_reference_atols(source: FactorDAG) -> tuple[float, ...]:
    """Return the `atol` of each reference circuit for the limit, from loosest to exact."""
    has_long_formula = any(
        stack.width > _MAX_DIRECT_QUBITS and stack.traits["steps"] is None
        for stack in source.stacks_of(Evolution)
    )
    return (*_INTERMEDIATE_ATOLS, UNSET_ATOL) if has_long_formula else (UNSET_ATOL,)
