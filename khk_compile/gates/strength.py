"""Heuristics for the usable parameters of a gate, which only set a fit's initial length.

Each of the six rotations after a gate becomes non-local when it is commuted back through the gate,
with a nonlocality from 0 to 1. A rotation with a small nonlocality adds no usable parameter. A weak
gate is also limited by the sum of the six, as a circuit needs a certain total interaction.
"""

import numpy as np

from khk_compile.linalg.arrays import RealArray
from khk_compile.linalg.magic_basis import MAGIC_SIGNS

_MIN_NONLOCALITY, _FULL_NONLOCALITY = 0.08, 0.25
# Parameters per unit of that sum, for gates near the identity and for gates near SWAP.
_THREE_QUBIT_RATES, _MANY_QUBIT_RATES = (1.25, 1.65), (1.5, 2.0)


def estimate_parameters(coordinates: RealArray, width: int) -> float:
    """Estimate the parameters that a gate with `coordinates` adds to a fit on `width` qubits."""
    return round(
        min(_count_usable_axes(coordinates), _estimate_from_interaction(coordinates, width)), 6
    )


def is_interaction_limited(coordinates: RealArray) -> bool:
    """Return whether the interaction strength limits the gate, and not its number of axes."""
    return _estimate_from_interaction(coordinates, 3) < _count_usable_axes(coordinates)


def _estimate_from_interaction(coordinates: RealArray, width: int) -> float:
    """Estimate the parameters per gate on `width` qubits from the total nonlocality."""
    rates = _THREE_QUBIT_RATES if width <= 3 else _MANY_QUBIT_RATES
    rate = np.interp(np.abs(coordinates).mean(), [0, np.pi / 4], rates)
    return float(rate * _compute_nonlocalities(coordinates).sum())


def _compute_nonlocalities(coordinates: RealArray) -> RealArray:
    """Return the nonlocality, from 0 to 1, of each of the six rotations after the gate."""
    half_angles = coordinates @ MAGIC_SIGNS
    nonlocalities: RealArray = np.abs(np.sin(half_angles[:, None] - half_angles))[
        np.triu_indices(4, 1)
    ]
    return nonlocalities


def _count_usable_axes(coordinates: RealArray) -> float:
    """Return the number of axes with enough nonlocality; marginal ones count fractionally."""
    nonlocalities = _compute_nonlocalities(coordinates)
    # In a weak gate, an axis is relative to the strongest.
    scale = min(1.0, 2 * nonlocalities.max())
    return float(
        np.interp(nonlocalities / scale, [_MIN_NONLOCALITY, _FULL_NONLOCALITY], [0, 1]).sum()
    )
