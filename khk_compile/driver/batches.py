"""Compile a batch of matrices: in one DAG if no numerical fit is needed, else in parallel."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import batched
from typing import Any, Unpack

from khk_compile.core.options import OptionKeywords, Options, parse_options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.validation import (
    BATCH_PREFIX,
    Target,
    check_coupling,
    prefix_errors_with_index,
    project_to_unitaries,
)
from khk_compile.driver.compilation import (
    build_source_dag,
    resolve_pipeline,
    run_strategy,
    warn_on_fallback,
)
from khk_compile.driver.pipeline import DEFAULT_PIPELINE
from khk_compile.driver.stacked_batches import compile_stack
from khk_compile.errors import InputError
from khk_compile.ir import FactorDAG
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.passes.control.tracing import is_logging_enabled
from khk_compile.tolerances import DEFAULT_ATOL
from khk_compile.utils.lockstep import run_in_lockstep
from khk_compile.utils.tasks import ensure_executor, run_tasks, show_progress_bar

_MIN_DISTRIBUTED_QUBITS = 7  # from this width, the leaves of one matrix occupy all workers
_MAX_STACK_ENTRIES = 2**14  # of the matrices in one stack, whose arrays then stay in cache
_MIN_THREADED_QUBITS = 4  # from this width, a fit spends most of its time outside the interpreter


def synthesize_many(matrices: Iterable[Any], **options: Unpack[OptionKeywords]) -> list[FactorDAG]:
    """Return the circuit that `synthesize` gives each of `matrices`, which may differ in size.

    All are checked before any is compiled, and equal ones are compiled once. Those that need no
    fit go through the passes together, which is many times quicker than one by one.

    Args:
        matrices: Unitary matrices, or an array of shape (count, d, d).
        **options: Those of `synthesize`. `executor` gets a task for each stack or small matrix,
            and the leaves of each large one; without it, threads use the cores of this machine.
            `time_limit` is for the whole batch. Shortly after it, this process takes over the
            tasks that `executor` has not finished. With an `accelerator`, matrices on 5 or more
            qubits are compiled in this process, and fitted in batches.

    Returns:
        A circuit for each matrix.

    Raises:
        InputError: A matrix or an option is invalid. The message has the matrix's index.
        AccuracyError: No method came within `atol` for a matrix, whose index it has too.

    >>> import numpy as np
    >>> cnot = np.eye(4)[[0, 1, 3, 2]]
    >>> [dag.two_qubit_count for dag in synthesize_many([cnot, np.eye(8)], gate="sqrt_iswap")]
    [2, 0]
    """
    context = PassContext.start(parse_options(options))  # one deadline for the whole batch
    if not isinstance(matrices, Iterable) or isinstance(matrices, str | bytes):
        raise InputError(f"the batch must be a list of matrices, got {type(matrices).__name__}")
    with single_blas_thread():
        return compile_batch(project_to_unitaries(list(matrices), context.input_atol), context)


def compile_batch(targets: list[Target], context: PassContext) -> list[FactorDAG]:
    """Return a checked circuit for each of `targets`, which are unitaries or isometries."""
    first_indices: dict[Any, int] = {}
    representatives = [
        first_indices.setdefault((columns.shape, columns.tobytes(), distance), index)
        for index, (columns, distance) in enumerate(targets)
    ]
    indices_by_shape = defaultdict(list)
    for index in first_indices.values():
        indices_by_shape[targets[index][0].shape].append(index)
    for (size, _), indices in indices_by_shape.items():
        with prefix_errors_with_index(indices[0]):
            check_coupling(context.coupling, size.bit_length() - 1)
    with show_progress_bar("Compiling", len(first_indices), context.progress) as advance:
        context = replace(context, progress=False)
        circuits = _compile_in_stacks(targets, indices_by_shape, context)
        advance(len(circuits))
        sources = {
            i: build_source_dag(*targets[i]) for i in first_indices.values() if i not in circuits
        }
        circuits |= _compile_on_accelerator(sources, context, advance)
        remaining_sources = {i: source for i, source in sources.items() if i not in circuits}
        circuits |= _compile_separately(remaining_sources, context, advance)
    for index in sources:
        warn_on_fallback(circuits[index], BATCH_PREFIX.format(index))
    return [circuits[index] for index in representatives]


def _allows_batched_passes(options: Options) -> bool:
    """Return whether `options` has the default pipeline, and pass logging is off.

    A user's pass and the log both expect one matrix at a time, from one thread.
    """
    return resolve_pipeline(options.pipeline) == DEFAULT_PIPELINE and not is_logging_enabled(
        options
    )


def _needs_fits(num_qubits: int, options: Options) -> bool:
    return num_qubits > 2 and options.limits.fits_leaves and not options.fixed_layout


def _compile_in_stacks(
    targets: list[Target], indices_by_shape: dict[tuple[int, ...], list[int]], context: PassContext
) -> dict[int, FactorDAG]:
    """Return the circuits, by index into `targets`, of those that can be compiled in stacks."""
    is_exact = context.atol <= DEFAULT_ATOL and context.gate_error is None
    if not (is_exact and _allows_batched_passes(context)):
        return {}
    groups: list[tuple[int, ...]] = []
    for (size, width), indices in indices_by_shape.items():
        capacity = _MAX_STACK_ENTRIES // size**2
        is_stackable = size == width and not _needs_fits(size.bit_length() - 1, context)
        if is_stackable and min(len(indices), capacity) > 1:
            groups += batched(indices, capacity)
    tasks = [{index: targets[index] for index in group} for group in groups]
    results = _run_on_workers(compile_stack, tasks, context, len(tasks) > 1, lambda _: None)
    return {index: circuit for result in results for index, circuit in result.items()}


def _compile_on_accelerator(
    sources: dict[int, FactorDAG], context: PassContext, advance: Callable[[int], None]
) -> dict[int, FactorDAG]:
    """Return the circuits of those `sources` whose fits use the accelerator, by their keys.

    Sources of one width run in lockstep, so that their fits form batches.
    """
    members_by_size = defaultdict(list)
    for index, source in sources.items():
        if _needs_fits(source.num_qubits, context):
            members_by_size[4**source.num_qubits].append((index, source))
    circuits: dict[int, FactorDAG] = {}
    for size, members in members_by_size.items():
        if batch_size := context.count_batch_fits(size):
            batch_size = batch_size if _allows_batched_passes(context) else 1
            circuits.update(
                run_in_lockstep(partial(_compile_member, context), members, batch_size, advance)
            )
    return circuits


def _compile_separately(
    sources: dict[int, FactorDAG], context: PassContext, advance: Callable[[int], None]
) -> dict[int, FactorDAG]:
    """Return the circuit of each of `sources` by its key, and report progress to `advance`.

    A small source is one task. A large one runs in this process and distributes its own fits.
    """
    fitted_widths = [s.num_qubits for s in sources.values() if _needs_fits(s.num_qubits, context)]
    has_long_fits = max(fitted_widths, default=0) >= _MIN_THREADED_QUBITS and len(sources) > 1
    is_distributed = context.executor is not None and bool(fitted_widths)
    large_sources = {
        i: s
        for i, s in sources.items()
        if is_distributed and s.num_qubits >= _MIN_DISTRIBUTED_QUBITS
    }
    small_sources = [
        (index, source) for index, source in sources.items() if index not in large_sources
    ]
    uses_threads = has_long_fits and _allows_batched_passes(context)
    results = _run_on_workers(_compile_member, small_sources, context, uses_threads, advance)
    results += run_tasks(
        partial(_compile_member, context), list(large_sources.items()), None, advance
    )
    return dict(results)


def _run_on_workers[Task, Result](
    function: Callable[[PassContext, Task], Result],
    tasks: list[Task],
    context: PassContext,
    uses_threads: bool,
    advance: Callable[[int], None],
) -> list[Result]:
    """Run `tasks` on the user's executor until the deadline, or on threads without a timeout."""
    deadline = math.inf if context.executor is None else context.deadline
    run_task = partial(function, replace(context, executor=None))
    with ensure_executor(context.executor, uses_threads) as executor:
        return run_tasks(run_task, tasks, executor, advance, deadline)


def _compile_member(context: PassContext, member: tuple[int, FactorDAG]) -> tuple[int, FactorDAG]:
    """Compile one (index, source) `member`, and prefix any error message with its index."""
    with prefix_errors_with_index(member[0]):
        return member[0], run_strategy(member[1], context)
