"""The disk cache of a Numba kernel.

Numba's `cache=True` checks only the kernel's own source file, so it runs stale code after a callee
or a constant in another file has changed. It also raises on a full disk or a corrupt file, and
ignores a read-only cache. Numba has no public hook for any of these, so this module builds on its
internal `FunctionCache`.
"""

import hashlib
import multiprocessing
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.extending import is_jitted

from khk_compile.linalg import kernel_compiler


class KernelCache(NullCache):  # type: ignore[misc]
    """A cache whose file names hold digests of the kernel's dependencies and of the signature.

    A name therefore never refers to other code, even after a failed or concurrent write.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    @cached_property
    def has_entry(self) -> bool:
        """Whether an earlier process has cached this version of the kernel."""
        directories = (Path(store.cache_path) for store in self._open_stores(()))
        return any(any(path.glob(f"*{self._digest}*.nbc")) for path in directories)

    def load_overload(self, signature: tuple[Any, ...], target_context: Any) -> Any:
        """Return the compiled code for `signature`, or None."""
        for store in self._open_stores(signature):
            try:
                if (code := store.load_overload(signature, target_context)) is not None:
                    return code
            except Exception:  # a corrupt pickle can raise anything
                with suppress(OSError):
                    store.flush()
        _print_compilation_notice()
        return None

    def save_overload(self, signature: tuple[Any, ...], code: Any) -> None:
        """Store the compiled `code` for `signature`, if a cache directory accepts it."""
        with suppress(Exception):  # this reads the index too, which may still be corrupt
            next(self._open_stores(signature)).save_overload(signature, code)

    @cached_property
    def _digest(self) -> str:
        # Numba discards an entry when its version or the source file changes, so `has_entry` must.
        source = b""
        with suppress(OSError):
            source = Path(self._kernel.py_func.__code__.co_filename).read_bytes()
            source += Path(kernel_compiler.__file__).read_bytes()
        versions = (sys.version_info[:2], numba.__version__)
        return _compute_digest((versions, source, _describe_value(self._kernel)))

    def _open_stores(self, signature: tuple[Any, ...]) -> Iterator[Any]:
        """Yield Numba's cache in the writable directory, and then in a read-only one."""
        original = self._kernel.py_func
        function = FunctionType(original.__code__, {}, closure=original.__closure__)
        signature_digest = _compute_digest([*map(_describe_type, signature)])
        function.__qualname__ = f"{original.__name__}.{self._digest}.{signature_digest}"
        for store_class in (FunctionCache, _ReadOnlyCache):
            try:
                store = store_class(function)
            except (RuntimeError, OSError):  # there is no such directory
                continue
            yield store


def _compute_digest(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:12]


def _describe_value(value: Any, names: frozenset[str] = frozenset()) -> object:
    """Return all that Numba compiles in from `value`, as nested lists with a stable repr.

    Args:
        value: A kernel, or a global that a kernel reads.
        names: The globals and attributes that the reading kernel uses.
    """
    if is_jitted(value):
        function = value.py_func
        names = frozenset(_iterate_names(function.__code__))
        referenced = {
            name: function.__globals__[name] for name in names & function.__globals__.keys()
        }
        return [
            sorted(value.targetoptions.items()),
            _describe_value((function.__code__, function.__defaults__)),
            [_describe_value(cell.cell_contents, names) for cell in function.__closure__ or ()],
            [
                (n, _describe_value(referenced[n], names))
                for n in sorted(referenced)
                if referenced[n] is not value
            ],
        ]
    if isinstance(value, CodeType):
        variables = value.co_varnames[: value.co_argcount]
        return [value.co_code, value.co_names, variables, _describe_value(value.co_consts)]
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in {"numpy", *sys.stdlib_module_names}:
            return [value.__name__, getattr(value, "__version__", None)]
        referenced = {name: vars(value)[name] for name in names & vars(value).keys()}
        return [
            (name, _describe_value(referenced[name], names - {name})) for name in sorted(referenced)
        ]
    if isinstance(value, np.ndarray):
        return [value.dtype.descr, value.shape, value.tobytes()]
    if isinstance(value, tuple):
        return [getattr(value, "_fields", None), *map(_describe_value, value)]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if callable(value):  # a class or a library function, whose repr may hold an address
        return [value.__name__, getattr(value, "_fields", None)]
    return repr(value)


def _iterate_names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that `code` and its nested functions use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _iterate_names(constant)


def _describe_type(numba_type: Any) -> object:
    """Return an argument's type with the field names of named tuples, which Numba's key lacks."""
    members = map(_describe_type, getattr(numba_type, "types", ()))
    return [str(numba_type), getattr(numba_type, "fields", None), *members]


def _require_read_only(locator: Any) -> None:
    """Raise `NotADirectoryError` unless the directory of `locator` exists and is read-only."""
    if not os.path.isdir(path := locator.get_cache_path()) or os.access(path, os.W_OK):
        raise NotADirectoryError(path)


class _ReadOnlyCache(FunctionCache):  # type: ignore[misc]
    """The cache in a directory that is not writable."""

    class _impl_class(CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = tuple(
            type(kind.__name__, (kind,), {"ensure_cache_path": _require_read_only})
            for kind in CompileResultCacheImpl._locator_classes
        )


@cache
def _print_compilation_notice() -> None:
    """Print one line for each process, and none from workers or into a log."""
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo"))
    if (is_terminal or is_notebook) and multiprocessing.parent_process() is None:
        message = "khk: compiling loops on first use, which takes some seconds; they are cached"
        print(message, file=sys.stderr, flush=True)
