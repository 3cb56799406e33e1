"""Exact integer arithmetic with the types int, uint and bit of OpenQASM 3.

A Python `int` is an `int` without a declared width, such as a literal. It never overflows.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from khk_compile.io.programs.program import MAX_INTEGER_BITS

MACHINE_WIDTH = 64  # the rank and the declarable range of a type without a width
COMPARISONS: dict[str, Callable[..., bool]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
BITWISE_OPERATORS: dict[str, Callable[..., int]] = {
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
}
RING_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
}
SHIFTS = ("<<", ">>")


class EvaluationError(Exception):
    """An invalid expression. `Scope` converts it to an `InputError` with the line number."""


class IntegerType(NamedTuple):
    """The keyword "int", "uint" or "bit", and the declared width in bits."""

    kind: str
    width: int | None

    def __str__(self) -> str:
        return f"{self.kind}[{self.width}]" if self.width else self.kind

    def convert(self, value: int) -> int:
        """Return `value` with this type, reduced modulo 2**width if the width is declared."""
        if self.width is not None:
            minimum = -(1 << (self.width - 1)) if self.kind == "int" else 0  # two's complement
            value = (value - minimum) % (1 << self.width) + minimum
        elif value.bit_length() > MAX_INTEGER_BITS:
            raise _make_size_error()
        elif self.kind == "int":
            return int(value)
        elif value < 0:
            raise EvaluationError(
                f"the value {value} of a uint without a width depends on the target's word size;"
                " cast the operands to int, or declare a width, as in uint[32]"
            )
        result = TypedInteger(value)
        result.type = self
        return result

    def cast(self, value: int) -> int:
        """Convert `value` for a declaration or a cast. Without a width, it must fit in 64 bits."""
        if self.width is None and self._replace(width=MACHINE_WIDTH).convert(value) != value:
            raise EvaluationError(
                f"the value {value!s:.40} does not fit in the {MACHINE_WIDTH} bits of {self}"
                f" without a width; declare a width, as in {self}[128]"
            )
        return self.convert(value)


class TypedInteger(int):
    """An integer of any type other than `int` without a width."""

    type: IntegerType


UNSIZED_INT = IntegerType("int", None)


def get_integer_type(value: int) -> IntegerType:
    """Return the OpenQASM type of `value`."""
    return value.type if isinstance(value, TypedInteger) else UNSIZED_INT


def apply_integer_operator(left: int, symbol: str, right: int, division: str) -> int | float:
    """Evaluate `left symbol right` in the common type of the operands.

    `division` selects the result of an inexact quotient: "truncate", "real" or "reject".
    """
    if symbol in SHIFTS:
        return shift_integer(left, symbol, right)
    result_type = _get_common_type(get_integer_type(left), get_integer_type(right), symbol)
    if symbol in RING_OPERATORS:
        return result_type.convert(RING_OPERATORS[symbol](left, right))
    if symbol in BITWISE_OPERATORS:
        return result_type.convert(BITWISE_OPERATORS[symbol](left, right))
    if symbol == "**":
        is_unsized = not isinstance(left, TypedInteger)  # the type of i does not truncate 2**i
        return _compute_power(left, right, UNSIZED_INT if is_unsized else result_type)
    if result_type.kind == "uint" and min(left, right) < 0:
        raise EvaluationError(
            f"{left} {symbol} {right} converts a negative operand to {result_type}; cast both"
            " operands to one type"
        )
    if symbol in COMPARISONS:
        return COMPARISONS[symbol](left, right)
    quotient = abs(left) // abs(right) * (-1 if (left < 0) != (right < 0) else 1)  # as in C99
    remainder = left - quotient * right
    if symbol == "%":
        return result_type.convert(remainder)
    if remainder == 0 or division == "truncate":
        return result_type.convert(quotient)
    if division == "real":
        return left / right
    raise EvaluationError(
        f"{left}/{right} is ambiguous, as OpenQASM 3 truncates a quotient of integers and many"
        f" programs do not; write {left}.0/{right} or int({left}/{right})"
    )


def shift_integer(value: int, symbol: str, count: int) -> int:
    """Shift `value` within its own type, which discards the bits beyond a declared width."""
    if count < 0:
        raise EvaluationError(f"the shift count must not be negative, got {count}")
    value_type = get_integer_type(value)
    if symbol == ">>":
        return value_type.convert(value >> count)
    return value_type.convert(value << min(count, value_type.width or MAX_INTEGER_BITS + 1))


def _get_common_type(left: IntegerType, right: IntegerType, symbol: str) -> IntegerType:
    """Return the wider type; at equal widths the unsigned one, then the one with a width."""
    if symbol not in BITWISE_OPERATORS:  # arithmetic uses the value of a bit array, not its width
        left, right = (
            UNSIZED_INT if operand_type.kind == "bit" else operand_type
            for operand_type in (left, right)
        )
    if left == right:
        return left
    return max(
        (left, right),
        key=lambda operand_type: (
            operand_type.width or MACHINE_WIDTH,
            operand_type.kind != "int",
            operand_type.width is not None,
        ),
    )


def _compute_power(base: int, exponent: int, result_type: IntegerType) -> int | float:
    """Return `base`**`exponent` as `result_type`, or as a float for a negative exponent."""
    if exponent < 0:
        return math.pow(base, exponent)
    if exponent.bit_length() > MACHINE_WIDTH:
        raise EvaluationError(f"an integer exponent exceeds the limit of {MACHINE_WIDTH} bits")
    if result_type.width is not None:
        return result_type.convert(pow(base, exponent, 1 << result_type.width))
    if (base.bit_length() - 1) * exponent > MAX_INTEGER_BITS:
        raise _make_size_error()
    return result_type.convert(base**exponent)


def _make_size_error() -> EvaluationError:
    return EvaluationError(f"an integer exceeds the limit of {MAX_INTEGER_BITS:,} bits")
