"""Print errors and warnings to standard error."""

import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager

from khk_compile.errors import AccuracyError, InputError, RoundedInputWarning
from khk_compile.utils.text import escape_unprintable

# Errors that the user can fix. Any other is a bug, and keeps its traceback.
USER_ERRORS = InputError, AccuracyError, ImportError, OSError, MemoryError, BrokenExecutor


def print_diagnostic(message: object, level: str = "error") -> None:
    """Print `message` to standard error on one line, with control characters escaped."""
    text = str(message) or type(message).__name__
    print(f"khk: {level}: {escape_unprintable(text)}", file=sys.stderr)


@contextmanager
def report_for_file(file: str) -> Iterator[None]:
    """Prefix errors with the name of `file`, and print each warning in one line."""
    from khk_compile.io.loading import (  # --help must not import NumPy
        get_source_name,
        prefix_errors,
    )

    with prefix_errors(file), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RoundedInputWarning)
        yield
    for warning in caught:
        print_diagnostic(f"{get_source_name(file)}: {warning.message}", "warning")
