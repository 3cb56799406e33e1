"""The error budget of a circuit, which passes use to save gates.

In the worst case errors in the spectral norm add, so each approximation is charged in full to
`dag.report.approximation`. Floating-point rounding is not charged: it has a separate reserve.
With `min_fidelity` or `observables`, a pass may charge the error in that measure instead.
"""

from dataclasses import replace

import numpy as np

from khk_compile.core.options import Options
from khk_compile.gates import ByPair
from khk_compile.ir import FactorDAG
from khk_compile.linalg.arrays import BoolArray, RealArray
from khk_compile.tolerances import (
    INPUT_DISTANCE_FACTOR,
    NEGLIGIBLE,
    ROUNDING_RESERVE,
    TWO_QUBIT_ALLOWANCE,
)


def compute_max_error(dag: FactorDAG, options: Options) -> float:
    """Return the maximum spectral distance of the finished circuit from its target."""
    allowance = INPUT_DISTANCE_FACTOR * dag.report.input_distance
    return (
        options.atol + allowance if options.min_fidelity is None else max(options.atol, allowance)
    )


def compute_remaining_budget(dag: FactorDAG, options: Options) -> float:
    """Return the spectral error that passes may still add to `dag`."""
    # Rounding noise grows with the size of a computed matrix, and must not hide its structure.
    allowance = TWO_QUBIT_ALLOWANCE * 4.0 ** min(dag.num_qubits - 2, 10)
    reserve = min(ROUNDING_RESERVE, max(options.atol / 2, options.atol - allowance))
    return max(0.0, compute_max_error(dag, options) - reserve - dag.report.approximation)


def select_within_budget(errors: RealArray, budget: float) -> tuple[BoolArray, float]:
    """Return a mask of the `errors` that fit in `budget`, smallest first, and their sum.

    >>> select_within_budget(np.array([0.3, 0.0, 0.1, 0.25]), 0.4)
    (array([False,  True,  True,  True]), 0.35)
    """
    flat_errors = errors.ravel()
    if flat_errors.min(initial=np.inf) > max(budget, NEGLIGIBLE):
        return np.zeros(errors.shape, dtype=bool), 0.0
    is_selected = flat_errors <= NEGLIGIBLE
    candidates = np.flatnonzero(~is_selected & (flat_errors <= budget))
    candidates = candidates[np.argsort(flat_errors[candidates], kind="stable")]
    selected = candidates[np.cumsum(flat_errors[candidates]) <= budget]
    is_selected[selected] = True
    return is_selected.reshape(errors.shape), float(flat_errors[selected].sum())


def split_atol(atol: float, part_count: int, num_qubits: int) -> float:
    """Return the `atol` for one of a circuit's matrices, with a minimum to cover rounding.

    Args:
        atol: The bound for the whole circuit.
        part_count: The number of matrices in the circuit.
        num_qubits: The number of qubits of this matrix.

    Returns:
        The bound for this matrix.

    >>> split_atol(1e-2, 4, 3)
    0.0025
    """
    return max(atol / part_count, min(atol, NEGLIGIBLE * 2.0 ** (num_qubits - 1)))


def split_error_limits(options: Options, part_count: int, num_qubits: int) -> Options:
    """Return the options for one of several parts of a circuit that are compiled separately.

    The parts together then stay within `atol`, or within the limit on what `gate_error` trades.

    Args:
        options: The options for the whole circuit.
        part_count: The number of parts.
        num_qubits: The width of this part.

    Returns:
        The options with `atol`, or else `gate_error`, divided by `part_count`: the parts'
        errors can add up coherently, and the lost fidelity is then the square of their sum.

    >>> split_error_limits(Options(atol=1e-2), 4, 3).atol
    0.0025
    """
    gate_error = options.gate_error
    if part_count == 1:
        return options
    if gate_error is None or options.has_atol:
        return replace(options, atol=split_atol(options.atol, part_count, num_qubits))
    if isinstance(gate_error, float | int):
        gate_error /= part_count
    else:
        gate_error = ByPair({pair: error / part_count for pair, error in gate_error.items()})
    return replace(options, gate_error=gate_error, part_count=options.part_count * part_count)
