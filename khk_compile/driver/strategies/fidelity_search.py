"""The search for the loosest `atol` at which a state still meets `min_fidelity`.

The error budget adds errors as in the worst case. Those of a state's truncations are nearly
orthogonal, so its measured infidelity is often several times smaller than was allowed.
"""

import math
from dataclasses import replace

from khk_compile.core.options import Options, fidelity_to_distance
from khk_compile.core.pass_context import PassContext
from khk_compile.errors import AccuracyError
from khk_compile.ir import Block, FactorDAG
from khk_compile.passes.approximation.approximate import allows_approximation
from khk_compile.passes.control.tracing import Pass, runs_passes
from khk_compile.target.cost_model import CostModel

_MAX_ATTEMPTS = 4
_MAX_GROWTH = 2.0  # of `atol`, from one attempt to the next
_SUFFICIENT_FRACTION = 0.9  # of the allowed distance; a circuit that uses this much is final
_EXACT_FRACTION = 0.01  # a retry that uses less has found nothing to truncate


def search_loosest_atol(strategy: Pass) -> Pass:
    """Return a pass that runs `strategy`, which ends in `verify`, at several values of `atol`."""

    @runs_passes
    def run_at_loosest_atol(source: FactorDAG, options: Options) -> FactorDAG:
        """Return the cheapest circuit whose measured fidelity is within the limit."""
        context = PassContext.from_options(options)
        best = strategy(source, context)
        is_requested = context.min_fidelity is not None and allows_approximation(context)
        if not is_requested or context.goal.trades_accuracy or source.stacks_of(Block):
            return best
        model = CostModel(context)
        limit = context.atol
        lower = limit
        upper = math.inf
        distance = _get_distance(best)
        for _ in range(_MAX_ATTEMPTS):
            is_final = distance > _SUFFICIENT_FRACTION * limit or not best.two_qubit_count
            if is_final or context.is_expired or lower >= 1:
                break
            growth = limit / max(distance, limit / _MAX_GROWTH)
            atol = min(lower * growth, math.sqrt(lower * upper), 1.0)
            try:
                candidate = strategy(source, replace(context, atol=atol, memo={}, failures=[]))
            except AccuracyError:
                break
            if _get_distance(candidate) > limit:
                upper = atol
                continue
            lower = atol
            distance = _get_distance(candidate)
            best = min(best, candidate, key=model.compute_circuit_cost)
            if distance < _EXACT_FRACTION * limit:
                break
        return best

    return run_at_loosest_atol


def _get_distance(circuit: FactorDAG) -> float:
    return fidelity_to_distance(circuit.report.fidelity or 0.0)
