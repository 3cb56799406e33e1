"""The guarantee that a device's noise data never lower the expected fidelity."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from khk_compile.errors import AccuracyError, InputError


class ScoredResult(NamedTuple):
    """One result for `compare_with_baseline`.

    Attributes:
        result: The circuit, in any form.
        expected_fidelity: Under the device's noise model, or None if that does not determine it.
        error_bound: For the baseline, a bound on its spectral error with the measured gates.

    >>> ScoredResult("circuit", expected_fidelity=0.9).error_bound
    0.0
    """

    result: Any
    expected_fidelity: float | None
    error_bound: float = 0.0


def compare_with_baseline(
    compile_calibrated: Callable[[], ScoredResult],
    compile_baseline: Callable[[], ScoredResult],
    compile_rounded: Callable[[], ScoredResult] | None = None,
    atol: float | None = None,
) -> Any:
    """Return the result with the highest expected fidelity, with or without the noise data.

    The caller compiles and scores the candidates, because the baseline may use other qubits, and
    the fidelity depends on the framework's measurements, waits and schedule.

    Args:
        compile_calibrated: Compiles with the noise data.
        compile_baseline: Compiles without them.
        compile_rounded: Compiles with them, and leaves the coherent errors that cost more to
            cancel. It runs if `atol` is given, or if the first result is not known to be the best.
        atol: If it was given, it bounds the error with the measured gates. A baseline whose
            `error_bound` is larger does not compete.

    Returns:
        The `result` of the best candidate, or of the first among equals.

    >>> calibrated = ScoredResult("long", 0.8)
    >>> baseline = ScoredResult("short", 0.9, error_bound=0.01)
    >>> [compare_with_baseline(lambda: calibrated, lambda: baseline, atol=x) for x in (0.1, 1e-3)]
    ['short', 'long']
    """
    best = calibrated = compile_calibrated()
    if calibrated.expected_fidelity is None:
        return (calibrated if compile_rounded is None else compile_rounded()).result
    for compile_candidate in (compile_baseline, compile_rounded):
        is_needed = compile_candidate is compile_baseline or best is not calibrated or atol
        if compile_candidate is not None and is_needed:
            with suppress(AccuracyError, InputError):
                candidate = compile_candidate()
                if candidate.error_bound <= (atol or math.inf):
                    best = max(best, candidate, key=lambda scored: scored.expected_fidelity or 0.0)
    return best.result
