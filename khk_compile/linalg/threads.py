"""Thread control: one BLAS thread for each matrix, and chunks of a stack in parallel.

BLAS threads only slow small matrices down, compete with worker pools, and make the last bits of
a result depend on the number of cores.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import numba
import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the controller looks for it)
from threadpoolctl import LibController, ThreadpoolController

from khk_compile.linalg.arrays import ComplexArray

Arrays = tuple[ComplexArray, ...]

_MIN_SPLIT_ENTRIES = 2**15  # below this, starting a thread costs more than it saves
_CHUNK_ENTRIES = 2**15  # keeps the temporaries of one chunk in cache
_MAX_THREADS = 8


class _SharedBlasLimit:
    """The limit on libraries whose thread count is process-wide, held until its last user exits.

    `threadpool_limits` is unsuitable here: it would restore the count while calls in other
    threads still run, and has no effect while another thread has a limit of its own.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._user_count = 0
        self._original_counts: dict[LibController, int] = {}

    def __enter__(self) -> None:
        with self._lock:
            for library in _select_blas(is_per_thread=False).lib_controllers:
                if (count := library.num_threads) != 1:
                    self._original_counts[library] = count
                    self._set_thread_count(library, 1)
            self._user_count += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._user_count -= 1
            while self._user_count == 0 and self._original_counts:
                library, count = self._original_counts.popitem()
                if library.num_threads == 1:  # otherwise the application has set it since
                    self._set_thread_count(library, count)

    @staticmethod
    def _set_thread_count(library: LibController, count: int) -> None:
        # For OpenBLAS, threadpoolctl obeys only the thread that last set a limit.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


_SHARED_LIMIT = _SharedBlasLimit()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, in a `with` or as a decorator. Calls may nest and overlap."""
    with _SHARED_LIMIT, _select_blas(is_per_thread=True).limit(limits=1):
        yield


@cache
def _select_blas(is_per_thread: bool) -> ThreadpoolController:
    """Return the BLAS libraries with a thread count for each calling thread, or the others."""
    blas = ThreadpoolController().select(user_api="blas")
    per_thread = blas.select(threading_layer="openmp", internal_api="mkl")
    if is_per_thread:
        return per_thread
    shared = set(blas.lib_controllers) - set(per_thread.lib_controllers)
    return blas.select(filepath=[library.filepath for library in shared])


def get_thread_count() -> int:
    """Return the number of cores that this process may use, limited by OMP_NUM_THREADS."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    core_count = int(numba.config.NUMBA_DEFAULT_NUM_THREADS)  # Python 3.12 lacks process_cpu_count
    return max(1, min(core_count, int(limit) if limit.isdecimal() else _MAX_THREADS))


def map_chunks(function: Callable[..., Arrays], *stacks: ComplexArray) -> Arrays:
    """Apply the row-wise `function` to chunks of `stacks` in threads, and join the results.

    The chunks depend on the sizes alone, so the result does not depend on the number of cores.
    """
    row_count, entry_count = len(stacks[0]), sum(stack.size for stack in stacks)
    if row_count == 1 or entry_count < _MIN_SPLIT_ENTRIES:
        return function(*stacks)
    chunk_count = min(row_count, max(2, entry_count // _CHUNK_ENTRIES))
    chunks = [np.array_split(stack, chunk_count) for stack in stacks]
    if (worker_count := min(chunk_count, get_thread_count())) == 1:
        results = list(map(function, *chunks))
    else:
        with ThreadPoolExecutor(worker_count) as pool:
            results = list(pool.map(function, *chunks))
    return tuple(np.concatenate(arrays) for arrays in zip(*results, strict=True))
