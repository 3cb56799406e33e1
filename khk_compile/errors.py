"""The exceptions and warnings that the compiler raises."""

import os
import sys
import warnings


class InputError(ValueError):
    """A matrix, option or file cannot be compiled. The message names the cause.

    >>> import khk_compile as khk
    >>> khk.synthesize([[1, 0, 0], [0, 1, 0]])
    Traceback (most recent call last):
    khk_compile.errors.InputError: the matrix must be square, got shape (2, 3)
    """


class IncompletePipelineError(InputError):
    """A custom pipeline leaves Blocks that cannot be lowered, at least at this effort."""


class GateLimitError(InputError):
    """No product formula within the limit on the gate count reaches the requested accuracy."""


class AccuracyError(ArithmeticError):
    """No method reached the requested accuracy. It is raised instead of returning a circuit.

    >>> import khk_compile as khk
    >>> from scipy.stats import unitary_group
    >>> khk.synthesize(unitary_group.rvs(4), atol=1e-30)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    khk_compile.errors.AccuracyError: the best circuit has an error of ...
    """

    error: float = float("inf")  # of the rejected circuit, if there was one


class FallbackWarning(UserWarning):
    """A method failed, and a fallback built an equally accurate but possibly longer circuit.

    The failure is also listed in `report.failures`.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", FallbackWarning)  # reject such circuits
    """


class RoundedInputWarning(UserWarning):
    """The input matrix was measurably non-unitary, so its nearest unitary was compiled.

    >>> import warnings
    >>> warnings.simplefilter("error", RoundedInputWarning)  # reject such matrices
    >>> warnings.resetwarnings()
    """


def warn_caller(message: str, category: type[Warning] = UserWarning, framework: str = "") -> None:
    """Issue a warning that is attributed to the innermost frame of the user's code.

    Args:
        message: The text of the warning.
        category: The class of the warning.
        framework: The name of a package whose frames are skipped too, such as "cirq".

    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     warn_caller("the matrix is rounded", RoundedInputWarning)
    >>> str(caught[0].message)
    'the matrix is rounded'
    """
    directories = tuple(
        directory + os.sep
        for name, module in sys.modules.copy().items()
        if name.startswith("khk_") or name == framework
        for directory in getattr(module, "__path__", ())
    )
    warnings.warn(message, category, skip_file_prefixes=directories)
