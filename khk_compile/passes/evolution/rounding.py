"""The floating-point error of an evolution, which grows in proportion to its time."""

import math
import sys
from fractions import Fraction

import numpy as np

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.errors import InputError
from khk_compile.ir import Evolution, FactorDAG
from khk_compile.ir.factors import MAX_QUBITS
from khk_compile.ir.parameters import Expression
from khk_compile.passes.evolution import formulas
from khk_compile.synthesis.evolution.parts import HamiltonianPart
from khk_compile.tolerances import MIN_BLOCK_ATOL, TRADED_ROUNDING

# The error in units of machine epsilon × time × the sum of the absolute coefficients. Against
# extended precision it was at most 2.1 for a diagonalised matrix, and 0.3 for free fermions.
_MATRIX_FACTOR = 4.0
_FERMION_FACTOR = 1.0


def charge_rounding_error(dag: FactorDAG, options: Options) -> FactorDAG:
    """Add the estimated rounding error of each `Evolution` to `report.approximation`.

    Raises:
        InputError: The estimate is above half of `atol`, and `steps` is not set.
    """
    if not dag.stacks_of(Evolution):
        return dag
    context = PassContext.from_options(options)
    error = 0.0
    limited_error = 0.0
    for factor in dag.factors:
        if isinstance(factor, Evolution) and not isinstance(factor.time, Expression):
            estimate = abs(factor.time) * sum(
                map(_estimate_rate, formulas.get_parts(factor, context))
            )
            error += estimate
            limited_error += estimate if factor.steps is None else 0.0
    if error <= MIN_BLOCK_ATOL:
        return dag
    atol = TRADED_ROUNDING if context.is_unbounded else context.atol
    if limited_error > atol / 2:
        raise InputError(
            f"the time is too long for atol = {atol:g}: in double precision, rounding the energies"
            f" gives an error of about {limited_error:.1e}; pass atol={4 * limited_error:.0e} or"
            " more, or a shorter time"
        )
    error = min(error, 2.0)
    return formulas.charge_error(dag, error, error, context)


def _estimate_rate(part: HamiltonianPart) -> float:
    """Return the estimated rounding error of `part` per unit of time."""
    is_wide_chain = part.fermions is not None and len(part.terms.qubits) > MAX_QUBITS
    factor = _FERMION_FACTOR if is_wide_chain else _MATRIX_FACTOR
    return factor * sys.float_info.epsilon * float(np.abs(part.terms.coefficients).sum())


def compute_phase(time: float, energy: float) -> float:
    """Return `time` × `energy` modulo 2π, without the rounding error of the product.

    >>> round(math.remainder(compute_phase(1e15 + 1, 0.1), math.tau), 12)
    -2.82507172676
    """
    product = time * energy
    if not math.isfinite(product):
        raise InputError(f"time × coefficient must be finite, got {time:g} × {energy:g}")
    remainder = float(Fraction(time) * Fraction(energy) - Fraction(product))
    return sum(math.atan2(math.sin(angle), math.cos(angle)) for angle in (product, remainder))
