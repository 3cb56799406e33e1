"""The two stages of passes that take a DAG of Blocks to native gates."""

from collections.abc import Sequence

from khk_compile import passes
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.errors import IncompletePipelineError
from khk_compile.ir import FactorDAG
from khk_compile.ir.circuits import get_max_block_width
from khk_compile.passes.control.tracing import Pass, is_logging_enabled, run_pass, runs_passes
from khk_compile.utils.tasks import show_progress_bar

_MIN_PROGRESS_BAR_QUBITS = 9  # from this width, even the closed form takes seconds

KHK_STEP = (passes.expand_blocks, passes.absorb_frames, passes.merge_multiplexer_ends)
EACH_LEVEL: tuple[Pass, ...] = (
    passes.find_structure,
    passes.place_blocks,
    passes.fit_blocks,
    *KHK_STEP,
)
_NATIVE_GATE_PASSES: tuple[Pass, ...] = (
    passes.absorb_frames,
    passes.migrate_diagonals,
    passes.lower_multiplexers,
    passes.bridge_gates,
    passes.cancel_inverse_pairs,
    passes.consolidate_pairs,
    passes.lower_pairs,
)
LOWERING: tuple[Pass, ...] = (
    *_NATIVE_GATE_PASSES,
    passes.merge_one_qubit_gates,
    passes.migrate_rotations,
    passes.drop_identities,
)


def run_stages(
    each_level: Sequence[Pass], lowering: Sequence[Pass], dag: FactorDAG, context: PassContext
) -> FactorDAG:
    """Run `each_level` until `dag` has no Block on 3 or more qubits, and then run `lowering`."""
    level_passes = _apply_shortcuts(tuple(each_level))
    shows_progress = context.progress and dag.num_qubits >= _MIN_PROGRESS_BAR_QUBITS
    width = get_max_block_width(dag)
    with show_progress_bar("Decomposing", max(width - 2, 0) + 1, shows_progress) as advance:
        while width > 2:
            for pass_ in level_passes:
                dag = run_pass(pass_, dag, context)
            previous_width = width
            width = get_max_block_width(dag)
            if width >= previous_width:
                raise IncompletePipelineError(
                    f"the pipeline leaves {previous_width}-qubit Blocks:"
                    " each_level needs expand_blocks"
                )
            advance(previous_width - max(width, 2))
        for pass_ in _apply_shortcuts(tuple(lowering)):
            dag = run_pass(pass_, dag, context)
        advance(1)
    return dag if dag.report.route else dag.with_method("closed form")


@runs_passes
def run_pipeline(dag: FactorDAG, options: Options) -> FactorDAG:
    """Run both stages of the context's pipeline, or of the default one, on `dag`."""
    context = PassContext.from_options(options)
    if context.pipeline is None:
        return run_stages(EACH_LEVEL, LOWERING, dag, context)
    return run_stages(context.pipeline.each_level, context.pipeline.lowering, dag, context)


@runs_passes
def finish_circuit(dag: FactorDAG, options: Options) -> FactorDAG:
    """Run the cleanup passes and the user's passes of `lowering` on a `dag` of native gates."""
    context = PassContext.from_options(options)
    for pass_ in LOWERING if context.pipeline is None else context.pipeline.lowering:
        if pass_ not in _NATIVE_GATE_PASSES:
            dag = run_pass(pass_, dag, context)
    return dag


@runs_passes
def _run_khk_step(dag: FactorDAG, options: Options) -> FactorDAG:
    """Run `split_blocks`, which is equivalent to the three passes of `KHK_STEP`.

    Those run only for the log and their result is discarded, so logging never changes the circuit.
    """
    if is_logging_enabled(options):
        passes.Then(*KHK_STEP)(dag, options)
    return passes.split_blocks(dag, options)


# Sequences of consecutive passes, each with one faster pass that is equivalent.
_SHORTCUTS: dict[tuple[Pass, ...], Pass] = {
    KHK_STEP: _run_khk_step,
    (passes.cancel_inverse_pairs, passes.consolidate_pairs): passes.consolidate_pairs,
}


def _apply_shortcuts(stage: tuple[Pass, ...]) -> tuple[Pass, ...]:
    """Return `stage` with each sequence of passes in `_SHORTCUTS` replaced by its shortcut."""
    for sequence, shortcut in _SHORTCUTS.items():
        start = stage.index(sequence[0]) if sequence[0] in stage else len(stage)
        if stage[start : start + len(sequence)] == sequence:
            stage = *stage[:start], shortcut, *stage[start + len(sequence) :]
    return stage
