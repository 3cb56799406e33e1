"""The type `angle` of OpenQASM 3, whose arithmetic wraps modulo 2π: constants and inputs.

An `input angle` is compiled as a float. Where its value is used as a real number, it gets the
term 2π·k, with a winding parameter k. `ambiguities.py` checks that no gate depends on k.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from khk_compile.io.programs.integers import (
    BITWISE_OPERATORS,
    COMPARISONS,
    RING_OPERATORS,
    SHIFTS,
    EvaluationError,
    IntegerType,
    shift_integer,
)
from khk_compile.ir.parameters import Angle, Expression, Parameter, build_affine_angle
from khk_compile.tolerances import AMBIGUITY_ATOL

_WINDING_PREFIX = "@"  # no identifier or formula starts with it


class FixedAngle(NamedTuple):
    """A value of type `angle[size]`, equal to 2π·`steps` / 2^`size`, with modular arithmetic."""

    steps: int
    size: int

    def __float__(self) -> float:
        return math.tau * (self.steps / (1 << self.size))

    @classmethod
    def from_number(cls, value: "float | FixedAngle", size: int) -> "FixedAngle":
        """Reduce `value` modulo 2π and round it to `size` bits, with ties to even."""
        if isinstance(value, FixedAngle):
            steps = round(Fraction(value.steps << size, 1 << value.size))
        else:
            steps = round(math.ldexp(value % math.tau / math.tau, size))
        return cls(steps % (1 << size), size)


class InputAngle(NamedTuple):
    """A value of type `angle[size]` that depends on the input `name`, known modulo 2π."""

    name: str
    expression: Angle
    size: int

    def to_real(self) -> Angle:
        """Return `expression` plus an unknown multiple of 2π."""
        if not isinstance(self.expression, Expression):
            return self.expression % math.tau
        winding = Parameter(f"{_WINDING_PREFIX}{self.name} {hash(repr(self.expression))}")
        return self.expression + math.tau * winding


def apply_angle_operator(
    left: float | FixedAngle, symbol: str, right: float | FixedAngle
) -> int | FixedAngle | None:
    """Evaluate `left symbol right` on an angle's bits, or return None if it needs real values."""
    size = max(operand.size for operand in (left, right) if isinstance(operand, FixedAngle))
    unsigned_type = IntegerType("uint", size)
    if symbol == "*" and isinstance(left, int):
        left, right = right, left
    left_steps, right_steps = (
        FixedAngle.from_number(operand, size).steps for operand in (left, right)
    )
    if symbol in COMPARISONS:
        return COMPARISONS[symbol](left_steps, right_steps)
    if symbol in ("+", "-", *BITWISE_OPERATORS):
        steps = (RING_OPERATORS | BITWISE_OPERATORS)[symbol](left_steps, right_steps)
    elif isinstance(right, int) and symbol in SHIFTS:
        steps = shift_integer(unsigned_type.convert(left_steps), symbol, right)
    elif isinstance(right, int) and symbol in ("*", "/"):
        steps = left_steps * right if symbol == "*" else left_steps // right
    elif symbol == "/" and isinstance(left, FixedAngle) and isinstance(right, FixedAngle):
        return unsigned_type.convert(left_steps // right_steps)
    else:
        return None
    return FixedAngle(steps % (1 << size), size)


def apply_input_angle_operator(
    left: Angle | FixedAngle | InputAngle, symbol: str, right: Angle | FixedAngle | InputAngle
) -> InputAngle | None:
    """Evaluate `left symbol right` to an input angle, or return None if it needs real values."""
    name = next(operand.name for operand in (left, right) if isinstance(operand, InputAngle))
    size = max(
        operand.size for operand in (left, right) if isinstance(operand, FixedAngle | InputAngle)
    )
    max_rounding_error = math.ldexp(math.tau, -size)
    if symbol == "*" and isinstance(left, int):
        left, right = right, left
    if isinstance(left, InputAngle) and isinstance(right, int) and symbol in ("*", "/"):
        if symbol == "*" or right == 1:
            return left._replace(expression=left.expression * float(right))
        if max_rounding_error > AMBIGUITY_ATOL:
            raise EvaluationError(describe_wrapping(name))
        return left._replace(expression=left.to_real() / float(right))
    if symbol not in ("+", "-"):
        return None
    terms: list[Angle] = []
    for operand in (left, right):
        if isinstance(operand, InputAngle):
            term = operand.expression
            rounding_error = 0.0
        elif isinstance(operand, Expression):
            term = operand
            rounding_error = max_rounding_error
        else:
            term = float(operand)
            rounded = float(FixedAngle.from_number(operand, size))
            rounding_error = abs(math.remainder(rounded - term, math.tau))
        if rounding_error > AMBIGUITY_ATOL:
            raise EvaluationError(describe_wrapping(name))
        terms.append(term)
    return InputAngle(name, RING_OPERATORS[symbol](*terms), size)


def find_windings(angle: Angle) -> dict[str, str]:
    """Map each winding parameter in `angle` to the name of its input."""
    names = (name for name, _ in angle.slopes) if isinstance(angle, Expression) else ()
    return {name: name[1:].split()[0] for name in names if name.startswith(_WINDING_PREFIX)}


def drop_windings(angle: Angle) -> Angle:
    """Return `angle` with each winding parameter set to 0."""
    if not isinstance(angle, Expression) or not (windings := find_windings(angle)):
        return angle
    return build_affine_angle(
        (term for term in angle.slopes if term[0] not in windings), angle.constant
    )


def strip_periodic_windings(angle: Expression, period: float | None = None) -> Angle:
    """Return a function's argument `angle` without its winding parameters.

    Raises:
        EvaluationError: `period` is None, or a winding's coefficient is not a multiple of it.
    """
    slopes = dict(angle.slopes)
    for winding, name in find_windings(angle).items():
        if period is None or abs(math.remainder(slopes[winding], period)) > AMBIGUITY_ATOL:
            raise EvaluationError(describe_wrapping(name))
    return drop_windings(angle)


def describe_wrapping(name: str) -> str:
    """Return the error message for a result that depends on the wrapping of input `name`."""
    name = name[:40]
    return (
        f"the result depends on whether the input angle {name!r} is rounded and wraps modulo 2π,"
        f" which the specification requires and Qiskit omits; declare 'input float {name}' for no"
        f" wrapping, and write {name} - tau*floor({name}/tau) where it must wrap"
    )
