"""Run independent tasks in this thread or on an executor, with an optional progress bar."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from khk_compile.linalg.threads import get_thread_count

_GRACE_SECONDS = 2.0  # for a worker to detect the deadline and return its best result

# A terminal has one live display, so a nested bar is added to the outer bar's display.
_active_display: ContextVar[Any] = ContextVar("display", default=None)


@contextmanager
def show_progress_bar(
    title: str, total: int | None, is_shown: bool
) -> Iterator[Callable[[float], None]]:
    """Show a progress bar on standard error if `is_shown`, and yield its advance function."""
    if not is_shown:
        yield lambda _: None
        return
    with ExitStack() as stack:
        if (display := _active_display.get()) is None:
            display = stack.enter_context(_create_display())
            stack.callback(_active_display.reset, _active_display.set(display))
        task_id = display.add_task(title, total=total)
        yield lambda step_count: display.advance(task_id, step_count)


def _create_display() -> Any:
    """Return a Rich progress display that writes to standard error."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=console,
        transient=console.is_terminal,
        redirect_stdout=False,
    )


@contextmanager
def ensure_executor(executor: Executor | None, use_threads: bool) -> Iterator[Executor | None]:
    """Yield `executor`, or if it is None and `use_threads`, a pool with one thread per core."""
    if executor is not None or not use_threads or get_thread_count() == 1:
        yield executor
        return
    pool = ThreadPoolExecutor(get_thread_count())
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for a long fit


def run_tasks[Task, Result](
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    executor: Executor | None,
    advance: Callable[[int], None],
    deadline: float = math.inf,
) -> list[Result]:
    """Return `function(task)` for each of `tasks`, in order, calling `advance(1)` after each.

    Shortly after `deadline`, this thread runs the tasks that `executor` has not finished, so an
    executor without free workers cannot block the call. An exception, Ctrl-C included, cancels the
    tasks that have not started.
    """
    results: dict[int, Result] = {}
    if executor is None:
        for index, task in enumerate(tasks):
            results[index] = function(task)
            advance(1)
        return list(results.values())
    pending: dict[Future[Result], int] = {}
    try:
        for index, task in enumerate(tasks):
            pending[executor.submit(function, task)] = index
        for future in _iterate_completed(list(pending), deadline + _GRACE_SECONDS):
            results[pending.pop(future)] = future.result()
            advance(1)
        while pending:  # from the last task, while any workers continue from the first
            future, index = pending.popitem()
            is_done = future.done()
            future.cancel()
            results[index] = future.result() if is_done else function(tasks[index])
            advance(1)
    finally:
        for future in pending:
            future.cancel()
    return [results[index] for index in range(len(tasks))]


def _iterate_completed[Result](
    futures: list[Future[Result]], deadline: float
) -> Iterator[Future[Result]]:
    """Yield each of `futures` as it completes, until `deadline`."""
    remaining_seconds = max(0, deadline - time.time())
    timeout = remaining_seconds if remaining_seconds < threading.TIMEOUT_MAX else None
    with suppress(TimeoutError):
        yield from as_completed(futures, timeout)
