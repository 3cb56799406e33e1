"""Create the executor for --jobs or --scheduler, and report a cluster failure in one line."""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    InvalidStateError,
    ProcessPoolExecutor,
)
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

from khk_compile import __version__
from khk_compile.errors import InputError
from khk_compile.utils.extras import import_optional

_CONNECT_TIMEOUT_SECONDS = 10
_TLS_HINT = (
    "set ca-file, client.cert and client.key under distributed.comm.tls in Dask's configuration"
)
# Dask gives the first four a handler each, and the others use `logging.lastResort`.
_CLIENT_LOGGERS = (
    "distributed",
    "distributed.client",
    "tornado",
    "tornado.application",
    "asyncio",
    "concurrent.futures",
)


def open_executor(
    process_count: int, scheduler: str | None
) -> AbstractContextManager[Executor | None]:
    """Return a context manager for a process pool, a Dask cluster, or None for no workers."""
    if scheduler is None:
        return nullcontext() if process_count == 1 else _start_process_pool(process_count)
    if process_count != 1:
        raise InputError("give --jobs or --scheduler, not both")
    return connect_to_cluster(scheduler)


@contextmanager
def _start_process_pool(worker_count: int) -> Iterator[Executor]:
    """Yield a pool of `worker_count` processes, and terminate them after an exception."""
    context = multiprocessing.get_context("spawn")  # forking is unsafe once a thread has started
    with ProcessPoolExecutor(worker_count, context, _initialize_worker) as pool:
        try:
            yield pool
        except BaseException:
            for process in multiprocessing.active_children():
                process.terminate()
            raise


def _initialize_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker without a traceback
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """End this worker when its parent ends without cleanup, as after SIGKILL."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


@contextmanager
def connect_to_cluster(address: str) -> Iterator[Executor]:
    """Yield an executor for the Dask cluster at `address`.

    Its futures raise BrokenExecutor if the cluster fails.
    """
    distributed = import_optional("distributed", "dask")
    with ExitStack() as stack:
        # Dask logs a traceback for each failure, which reaches the futures as well.
        for logger in map(logging.getLogger, _CLIENT_LOGGERS):
            stack.callback(setattr, logger, "handlers", logger.handlers)
            logger.handlers = [logging.NullHandler()]
        try:
            client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_SECONDS)
        except Exception as error:  # Dask raises many types, such as TypeError without TLS keys
            if address.startswith(("tls:", "wss:")) and not isinstance(error, OSError):
                raise InputError(f"{address} needs certificates: {_TLS_HINT} ({error})") from None
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        with client:
            yield _ClusterExecutor(client.get_executor(pure=False), address)


class _ClusterExecutor(Executor):
    """An executor that pickles tasks and results, so that the scheduler needs no khk-compile."""

    def __init__(self, executor: Executor, address: str) -> None:
        self._executor = executor
        self._address = address

    def submit[Result](
        self, function: Callable[..., Result], /, *arguments: Any, **keywords: Any
    ) -> Future[Result]:
        """Schedule `function(*arguments, **keywords)` on a worker."""
        task = pickle.dumps(partial(function, *arguments, **keywords))
        try:
            remote_future = self._executor.submit(_build_task_runner(), task, __version__)
        except Exception as error:
            raise self._build_failure(str(error)) from None
        future: Future[Result] = Future()
        future.add_done_callback(lambda _: remote_future.cancel())
        remote_future.add_done_callback(partial(self._forward_outcome, future))
        return future

    def _forward_outcome(self, future: Future[Any], remote_future: Future[bytes]) -> None:
        """Set the result or the exception of `future` from the finished `remote_future`."""
        try:
            result, error = pickle.loads(remote_future.result())
        except BaseException as failure:
            result = None
            cause = f"{type(failure).__name__}: {failure}"
            if remote_future.cancelled():
                cause = "the scheduler shut down, lost the connection or cancelled a task"
            error = self._build_failure(cause)
        with suppress(InvalidStateError):  # the caller has cancelled `future`
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)

    def _build_failure(self, cause: str) -> BrokenExecutor:
        return BrokenExecutor(f"the Dask cluster at {self._address} failed: {cause}")


def _build_task_runner() -> Callable[[bytes, str], bytes]:
    """Return a nested function, which Dask pickles by value and not by module reference."""

    def run_khk_task(task: bytes, expected_version: str) -> bytes:
        """Run the pickled `task` on a worker, and return the pickled (result, error) pair."""
        import importlib
        import traceback

        try:
            version = importlib.import_module("khk_compile").__version__
        except ImportError:
            version = "none"
        if version != expected_version:
            raise ImportError(f"workers need khk-compile {expected_version}, one has {version}")
        importlib.import_module("khk_compile.api")  # before unpickling, as other threads import too
        function = pickle.loads(task)
        try:
            return pickle.dumps((function(), None))
        except Exception as error:  # raised by the task; the caller re-raises it
            error.add_note(traceback.format_exc())
            return pickle.dumps((None, error))

    return run_khk_task
