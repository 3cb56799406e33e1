"""The `khk` command.

Start at commands.py, which declares the commands with the flags of settings.py. actions.py runs
them: each input file becomes a job (matrix_jobs.py, circuit_jobs.py), outputs.py writes its
result, and reports.py prints the summary.
"""

import sys
import warnings
from contextlib import suppress

import typer

from khk_compile.cli.commands import app
from khk_compile.cli.messages import USER_ERRORS, print_diagnostic
from khk_compile.cli.termination import Terminated, raise_on_termination

_INTERRUPTED_STATUS = 130


def main(arguments: list[str] | None = None) -> int:
    """Run the command and return its exit status.

    A user error is reported as one line on standard error.
    """
    argv = sys.argv[1:] if arguments is None else arguments
    try:
        with warnings.catch_warnings(), raise_on_termination():
            status = app(argv or ["--help"], prog_name="khk", standalone_mode=False)
    except USER_ERRORS as error:
        print_diagnostic(error)
        return 1
    except Terminated as termination:
        with suppress(OSError):  # after SIGHUP there is no terminal
            print_diagnostic(f"terminated by {termination.signal.name}")
        return termination.exit_status
    except (KeyboardInterrupt, typer.Abort):
        status = _INTERRUPTED_STATUS
    except typer.TyperException as error:
        print_diagnostic(f"{error.format_message()} See khk --help.")
        return 2
    if status == _INTERRUPTED_STATUS:
        print_diagnostic("interrupted")
    return int(status or 0)
