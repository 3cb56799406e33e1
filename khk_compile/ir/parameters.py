"""Symbolic angles: parameters, and affine expressions in them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.factors import Factor
from khk_compile.linalg.arrays import ComplexArray

type Slopes = tuple[tuple[str, float], ...]  # the coefficient of each parameter, by name


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A constant plus multiples of parameters. Arithmetic on a `Parameter` makes one.

    Attributes:
        slopes: The name and the coefficient of each parameter, in alphabetical order.
        constant: The value where all parameters are 0.

    >>> angle = (Parameter("t") - 1) / 2
    >>> angle, angle.evaluate({"t": 3.0})
    (0.5*t - 0.5, 1.0)
    """

    slopes: Slopes
    constant: float = 0.0

    __array_ufunc__ = None  # so that a NumPy number on the left defers to this class

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Return the value at the parameter `values`, of any type that can be added and scaled."""
        terms = [
            values[name] if coefficient == 1 else coefficient * values[name]
            for name, coefficient in self.slopes
        ]
        total = sum(terms[1:], terms[0])
        return total + self.constant if self.constant else total

    def __add__(self, other: "Angle") -> "Angle":
        if isinstance(other, Expression):
            return build_affine_angle([*self.slopes, *other.slopes], self.constant + other.constant)
        return build_affine_angle(self.slopes, self.constant + _to_finite_float(other))

    def __mul__(self, factor: float) -> "Angle":
        scale = _to_finite_float(factor)
        return build_affine_angle(
            [(name, scale * coefficient) for name, coefficient in self.slopes],
            scale * self.constant,
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Angle":
        return self * -1

    def __sub__(self, other: "Angle") -> "Angle":
        return self + -other

    def __rsub__(self, other: float) -> "Angle":
        return -self + other

    def __truediv__(self, divisor: float) -> "Angle":
        return self * (1 / _to_finite_float(divisor))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.slopes, self.constant))

    @staticmethod
    def sum(angles: Iterable["Angle"]) -> "Angle":
        """Return the sum of `angles`, in linear time."""
        expressions = [a if isinstance(a, Expression) else Expression((), a) for a in angles]
        slopes = (entry for expression in expressions for entry in expression.slopes)
        return build_affine_angle(
            slopes, math.fsum(expression.constant for expression in expressions)
        )

    def scale_by(self, factor: float) -> "Expression":
        """Return the product with `factor`, which must not be zero."""
        slopes = tuple((name, factor * coefficient) for name, coefficient in self.slopes)
        return Expression(slopes, factor * self.constant)

    def to_text(self, format_name: Callable[[str], str] = str) -> str:
        """Return the expression as text, with `format_name` applied to each parameter's name."""
        terms = [
            f"{coefficient!r}*" * (coefficient != 1) + format_name(name)
            for name, coefficient in self.slopes
        ]
        first, *others = terms + [repr(self.constant)] * bool(self.constant)
        return first + "".join(f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in others)

    def __repr__(self) -> str:
        return self.to_text()


class Parameter(Expression):
    """A real number that `FactorDAG.bind` supplies later. Parameters of one name are the same.

    Args:
        name: A non-empty string.

    >>> 2 * Parameter("t") + Parameter("s") - Parameter("t")
    s + t
    """

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"a parameter's name must be a non-empty string, got {name!r:.60}")
        super().__init__(((name, 1.0),))

    @property
    def name(self) -> str:
        """The name by which `bind` identifies it."""
        return self.slopes[0][0]


type Angle = float | Expression


def build_affine_angle(slopes: Iterable[tuple[str, float]], constant: float) -> Angle:
    """Return `constant` plus the (name, coefficient) terms of `slopes`; a float if all cancel."""
    totals: dict[str, float] = defaultdict(float)
    for name, coefficient in slopes:
        totals[name] += _to_finite_float(coefficient)
    nonzero_terms = tuple(sorted(entry for entry in totals.items() if entry[1]))
    return (
        Expression(nonzero_terms, _to_finite_float(constant)) if nonzero_terms else float(constant)
    )


class ScalarFactor(Factor):
    """A factor whose value is one number or `Expression`.

    A stack holds the constant part as the value, and the parameter terms as the trait `slopes`.
    """

    slopes: Slopes

    HAS_MATRIX = False

    def __post_init__(self) -> None:
        if isinstance(value := getattr(self, self.ARRAY), Expression):
            vars(self).update({self.ARRAY: value.constant, "slopes": value.slopes})
        elif np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
            raise InputError(
                f"the {self.ARRAY} must be a real number or have parameters, got {value!r:.60}"
            )
        elif not np.isfinite(value):
            raise InputError(f"the {self.ARRAY} must be finite, got {value}")
        super().__post_init__()
        vars(self)[self.ARRAY] = build_affine_angle(self.slopes, float(self.values))

    @property
    def values(self) -> ComplexArray:
        """The constant part, as an array."""
        value = getattr(self, self.ARRAY)
        return np.array(value.constant if isinstance(value, Expression) else value)


def require_bound(slopes: Slopes) -> None:
    """Raise InputError if `slopes` holds a parameter."""
    if slopes:
        raise InputError(f"the parameter {slopes[0][0]!r} has no value yet; bind it first")


def _to_finite_float(value: Any) -> float:
    if isinstance(value, Expression):
        raise InputError(f"an angle must be affine in its parameters, got a factor of {value}")
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"an angle must consist of finite real numbers, got {value!r:.60}")
    return float(value)
