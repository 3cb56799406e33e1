"""Compile the files of one command, in this process or on workers."""

import logging
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from khk_compile.cli.hardware_flags import Hardware
from khk_compile.cli.results import Result, bound_error_on_device
from khk_compile.core.options import Options
from khk_compile.driver.baselines import ScoredResult, compare_with_baseline
from khk_compile.errors import AccuracyError, FallbackWarning, InputError
from khk_compile.io.programs.program import Program
from khk_compile.utils.tasks import run_tasks, show_progress_bar


class Job(NamedTuple):
    """A validated input file: its compile function, its target, and any source program."""

    compile: Callable[[Hardware, Options], Result]
    hardware: Hardware
    program: Program | None = None


def run_jobs(
    jobs: Sequence[tuple[str, Job]], options: Options, executor: Executor | None, explain: bool
) -> Iterator[Result | InputError]:
    """Yield the result or the error of each of the named `jobs`, in order.

    The workers of `executor` process one file each or, for a single file, its blocks.
    """
    if executor is None or len(jobs) < 2:
        for name, job in jobs:
            with show_progress_bar(f"Compiling {name}", None, options.progress):
                result = run_job((name, job), replace(options, executor=executor), explain)
            yield result
        return
    run_task = partial(run_job, options=replace(options, progress=False), explain=explain)
    seconds_per_file = math.inf if options.time_limit is None else options.time_limit
    deadline = time.time() + len(jobs) * seconds_per_file
    with show_progress_bar("Compiling", len(jobs), options.progress) as advance:
        results = run_tasks(run_task, jobs, executor, advance, deadline)
    yield from results


def run_job(
    named_job: tuple[str, Job], options: Options, explain: bool = False
) -> Result | InputError:
    """Compile one file. An error is returned, not raised, so that the other files continue."""
    name, job = named_job
    warnings.simplefilter("ignore", FallbackWarning)  # printed later from the report, in one line
    start = time.perf_counter()
    try:
        with _record_passes() if explain else nullcontext() as passes:
            result = _compile_job(job, options)
    except (AccuracyError, InputError) as error:
        return InputError(f"{name}: {error}")
    summary = {"file": name, "seconds": time.perf_counter() - start} | result.summary
    return result._replace(summary=summary | ({"passes": passes} if explain else {}))


def _compile_job(job: Job, options: Options) -> Result:
    """Compile `job` and any baseline, and return the one with the higher expected fidelity."""
    if job.hardware.baseline is None:
        return job.compile(job.hardware, replace(options, **job.hardware.option_values))
    options = replace(options, started=time.time())

    def compile_candidate(hardware: Hardware, needs_bound: bool) -> ScoredResult:
        result = job.compile(hardware, replace(options, **hardware.option_values))
        fidelity = result.summary.get("expected_fidelity", result.partial_fidelity)
        return ScoredResult(result, fidelity, bound_error_on_device(result) if needs_bound else 0.0)

    needs_bound = options.has_atol and job.hardware.is_calibrated
    best: Result = compare_with_baseline(
        partial(compile_candidate, job.hardware, False),
        partial(compile_candidate, job.hardware.baseline, needs_bound),
        atol=options.atol if options.has_atol else None,
    )
    return best


class _PassRecorder(logging.Handler):
    """A log handler that records the passes of one thread.

    A Dask worker may compile several files at once, in different threads.
    """

    def __init__(self) -> None:
        super().__init__()
        self.entries: list[dict[str, Any]] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        """Append an entry for `record` if it comes from the recorded thread."""
        if record.thread != self._thread:
            return
        fields = vars(record)
        if "pass_name" in fields:
            dag = fields["dag"]
            entry = {"pass": fields["pass_name"], "saved": fields["saved"], "factors": dag.counts}
            depth_fields = {"depth_saved": fields["depth_saved"]} if "depth_saved" in fields else {}
            self.entries.append(entry | depth_fields | {"qubits": dag.num_qubits})
        else:
            self.entries.append({"note": record.getMessage()})


@contextmanager
def _record_passes() -> Iterator[list[dict[str, Any]]]:
    """Yield a list that receives an entry for each pass, and a note for each choice."""
    recorder = _PassRecorder()
    logger = logging.getLogger("khk_compile")
    level, propagates = logger.level, logger.propagate
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    logger.addHandler(recorder)
    try:
        yield recorder.entries
    finally:
        logger.removeHandler(recorder)
        if not any(isinstance(handler, _PassRecorder) for handler in logger.handlers):
            logger.setLevel(level)
            logger.propagate = propagates
