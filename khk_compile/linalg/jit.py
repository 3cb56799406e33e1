"""Compile loops with Numba, or interpret them where that is faster.

Compiling a loop takes seconds, and a small matrix needs it for a millisecond. So a loop under
`compile_when_hot` runs as Python until it is cached or has used enough time to justify compiling.

Three modules supply what `numba.njit(cache=True)` lacks, and each says why: `kernel_cache.py` a
cache that is never stale, `interpreter.py` the same bits with and without that cache, and
`kernel_compiler.py` vectorised complex arithmetic and shorter compile times.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, cast

import numba
import numpy as np
from numba.core.types.misc import unliteral
from numba.extending import is_jitted

from khk_compile.linalg.interpreter import build_python_function
from khk_compile.linalg.kernel_cache import KernelCache
from khk_compile.linalg.kernel_compiler import KernelCompiler

_MAX_INTERPRETED_SECONDS = 1.0  # of one loop in one process
_MAX_INTERPRETED_ENTRIES = 20_000  # in the arrays of one call
_may_interpret = ContextVar("may_interpret", default=True)
_njit = partial(numba.njit, pipeline_class=KernelCompiler, no_cfunc_wrapper=True)


def compiled[Kernel: Callable[..., Any]](function: Kernel, **options: bool) -> Kernel:
    """Compile `function` at its first call, and cache it on disk if possible."""
    kernel = _njit(function, nogil=True, **options)
    if not is_jitted(kernel):  # under NUMBA_DISABLE_JIT; a loop's hashes overflow by design
        return np.errstate(all="ignore")(function)
    kernel._cache = KernelCache(kernel)  # private API; see kernel_cache.py for the reason
    return cast(Kernel, kernel)


def compile_in_place[Kernel: Callable[..., Any]](function: Kernel) -> Kernel:
    """Compile a loop that allocates no array, without reference counting as for a `leaf`."""
    return compiled(function, _nrt=False)


def compile_when_hot[Kernel: Callable[..., Any]](function: Kernel) -> Kernel:
    """Return a function that interprets the loop at first, and then calls its compiled code.

    Both give the same bits, if the loop has no integer overflow and follows interpreter.py's rule.
    Other loops cannot call the result.
    """
    kernel: Any = compiled(function)
    if not is_jitted(kernel):
        return cast(Kernel, kernel)
    remaining_seconds = _MAX_INTERPRETED_SECONDS

    @wraps(function)
    def run_kernel(*arguments: Any) -> Any:
        nonlocal remaining_seconds
        if remaining_seconds > 0:
            if python_function := _select_python_function(kernel, arguments):
                start = time.thread_time()
                with np.errstate(all="ignore"):
                    result = python_function(*arguments)
                remaining_seconds -= time.thread_time() - start
                return result
            remaining_seconds = 0
        return kernel(*arguments)

    return cast(Kernel, run_kernel)


def _select_python_function(kernel: Any, arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
    """Return the Python form of `kernel`, or None if this call is to run compiled code."""
    is_large = sum(map(_count_entries, arguments)) > _MAX_INTERPRETED_ENTRIES
    if is_large or not _may_interpret.get() or kernel._cache.has_entry:
        return None
    try:
        return build_python_function(kernel.py_func)
    except OSError:  # installed without source files
        return None


def _count_entries(argument: Any) -> int:
    """Return the size of an array, or that of the largest in a tuple of parallel arrays."""
    return max(map(_count_entries, argument)) if isinstance(argument, tuple) else np.size(argument)


@contextmanager
def disable_interpreter() -> Iterator[None]:
    """Compile every loop that is called in this context, so that it is cached on disk."""
    token = _may_interpret.set(False)
    try:
        yield
    finally:
        _may_interpret.reset(token)


def raise_if_interrupted(error: SystemError) -> None:
    """Raise the `KeyboardInterrupt` that caused `error`, if there is one.

    Numba reports Ctrl-C as a `SystemError` if it arrives while a loop returns its arrays.
    """
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    if isinstance(cause, KeyboardInterrupt):
        raise cause from None


def inner[Kernel: Callable[..., Any]](function: Kernel, **options: bool) -> Kernel:
    """Compile a loop that only compiled loops call.

    It compiles faster than a `compiled` loop, and is cached as part of its callers.
    """
    kernel = _njit(function, no_cpython_wrapper=True, error_model="numpy", **options)
    if is_jitted(kernel):  # Numba would compile it again for each literal argument
        get_template = kernel.get_call_template
        kernel.get_call_template = lambda args, kws: get_template(tuple(map(unliteral, args)), kws)
    return cast(Kernel, kernel)


def leaf[Kernel: Callable[..., Any]](function: Kernel) -> Kernel:
    """Compile an `inner` loop that allocates no array, without reference counting.

    Counting references to the arguments would take most of the time of a short function that
    receives many arrays. Only Numba's private option `_nrt` disables it.
    """
    return inner(function, _nrt=False)
