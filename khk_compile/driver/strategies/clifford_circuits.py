"""The guarantee that a circuit of Clifford gates compiles to Clifford gates."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

from khk_compile import passes
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import FactorDAG, TwoQubitGate
from khk_compile.passes.control.tracing import Pass, log_choice, run_pass, runs_passes
from khk_compile.passes.optimize.rewrite_cliffords import (
    has_only_clifford_gates,
    is_clifford_stack,
    rewrite_cliffords,
)
from khk_compile.synthesis.block_cache import BlockCache

# The passes that can split a Clifford into non-Clifford two-qubit gates, in the order of exclusion.
# They usually return Clifford gates, and save many, so they are excluded only after a failure.
_NON_CLIFFORD_PASSES = (
    (passes.fit_blocks, passes.search_templates),
    (passes.ResynthesizeBlocks, passes.compress_matchgates, passes.commute_gates),
)


def preserve_cliffords(run_pipeline: Pass, create_cache: Callable[[], BlockCache]) -> Pass:
    """Return `run_pipeline`, which runs `context.pipeline`, followed by `rewrite_cliffords`."""

    @runs_passes
    def compile_to_cliffords(source: FactorDAG, options: Options) -> FactorDAG:
        """Compile `source`; retry with fewer passes if the result is no longer Clifford."""
        context = PassContext.from_options(options)
        initial_work = copy(context.work)
        circuit = run_pass(rewrite_cliffords, run_pipeline(source, context), context)
        # With `from_zero` only a state is specified, whose shortest circuit need not be a Clifford.
        if (
            context.goal.from_zero
            or not has_only_clifford_gates(source)
            or has_only_clifford_gates(circuit)
            or not all(map(is_clifford_stack, circuit.stacks_of(TwoQubitGate)))
        ):
            return circuit
        for excluded in _NON_CLIFFORD_PASSES:
            log_choice(context, "the result has non-Clifford gates, so some passes are excluded")
            retry_context = replace(
                context,
                pipeline=context.pipeline.without(*excluded),
                blocks=create_cache(),
                work=copy(initial_work),
                memo={},
            )
            candidate = run_pass(
                rewrite_cliffords, run_pipeline(source, retry_context), retry_context
            )
            if has_only_clifford_gates(candidate):
                context.failures.extend(retry_context.blocks.failures)
                return candidate
        return circuit

    return compile_to_cliffords
