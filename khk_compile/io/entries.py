"""Parse one matrix entry, which is a number or a short formula. Nothing is executed.

The grammar is arithmetic on numbers, the imaginary unit, π, square roots, exponentials, sines and
cosines, in the syntax of Python, MATLAB, Mathematica and Julia.
"""

import cmath
import re
from collections.abc import Callable, Mapping
from typing import ClassVar

DECIMAL_LITERAL = r"(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"  # unsigned
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:`[\d.]*)?(?:(?:[eEdD]|\*\^)[-+]?\d+)?"
_TOKEN = re.compile(
    rf"\s*(?:(?:np|numpy|c?math)\.(?=[A-Za-z]))?({_NUMBER}|[A-Za-z_][\w.]*|\*\*|\S)", re.ASCII
)
DATE_PATTERN = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")
MATRIX_SYMBOL = "□"  # the placeholder for the matrix in a formula that scales it
FUNCTIONS: dict[str, Callable[[complex], complex]] = {
    "sqrt": cmath.sqrt,
    "√": cmath.sqrt,
    "exp": cmath.exp,
    "cos": cmath.cos,
    "sin": cmath.sin,
} | dict.fromkeys(("complex", "complex64", "complex128", "float32", "float64", "int64"), complex)
_MAX_LENGTH = 5000


def parse_entry(text: str) -> complex:
    """Return the value of the entry `text`, or raise ValueError with the reason.

    >>> parse_entry("0.5 - 2.5*^-1 I"), parse_entry("-1/2 + 0.5i"), parse_entry("(0, 1)")
    ((0.5-0.25j), (-0.5+0.5j), 1j)
    """
    text = text.strip()
    if not text:
        raise ValueError("an entry is empty")
    if text[0] == "(" and re.fullmatch(rf"\(\s*{_NUMBER}\s*\)", text):
        raise ValueError(f"{text[:40]!r} is ambiguous, as spreadsheets use parentheses for minus")
    try:
        value = complex(text.replace("_", "?"))  # Python would read 1_0 as ten
    except ValueError:
        if DATE_PATTERN.fullmatch(text):
            raise ValueError(f"{text!r} is a date, not a number") from None
        value = NumericFormula(text).evaluate()
    if not cmath.isfinite(value):
        raise ValueError(f"{text[:40]!r} is NaN or infinite")
    return value


class NumericFormula:
    """A recursive-descent evaluator for `text`, in which the names of `constants` may occur."""

    CONSTANTS: ClassVar[dict[str, complex]] = {
        **dict.fromkeys(("i", "j", "I", "J", "im"), 1j),
        **dict.fromkeys(("pi", "Pi", "π"), cmath.pi),
        "E": cmath.e,
    }

    def __init__(self, text: str, constants: Mapping[str, complex] | None = None) -> None:
        self._text = text
        self._constants = {**self.CONSTANTS, **(constants or {})}

    def evaluate(self) -> complex:
        """Return the value, or raise ValueError with the text and the reason."""
        try:
            if len(self._text) > _MAX_LENGTH:
                raise RecursionError
            self._tokens = ["", *reversed(self._tokenize(self._text))]
            value = self._parse_sum()
            self._check_syntax(self._tokens == [""])
            if cmath.isfinite(value):
                return complex(value)
            raise OverflowError
        except ArithmeticError:
            reason = "is NaN or infinite"
        except RecursionError:
            reason = "is too long, or nested too deeply"
        except ValueError as error:
            reason = str(error)
        raise ValueError(f"'{self._text[:40]}' {reason}")

    def evaluate_factor(self) -> complex:
        """Return the coefficient of `MATRIX_SYMBOL`; raise ValueError unless it is only scaled.

        >>> NumericFormula(f"3 * {MATRIX_SYMBOL} / 2").evaluate_factor()
        (1.5+0j)
        """
        at_zero, at_one, at_two = (
            type(self)(self._text, self._constants | {MATRIX_SYMBOL: value}).evaluate()
            for value in (0, 1, 2)
        )
        self._check_syntax(at_zero == 0 and cmath.isclose(at_two, 2 * at_one))
        return at_one

    def _tokenize(self, text: str) -> list[str]:
        return _TOKEN.findall(text)

    def _check_syntax(self, condition: object) -> None:
        """Raise ValueError unless `condition` is true."""
        if not condition:
            raise ValueError("is not a number")

    def _accept_token(self, *choices: str) -> str | None:
        """Consume and return the next token if it is one of `choices`; otherwise return None."""
        return self._tokens.pop() if self._tokens[-1] in choices else None

    def _is_factor_start(self, token: str) -> bool:
        """Return whether `token` starts a factor of an implicit multiplication."""
        return token[:1].isalpha() or token in ("(", "√")

    def _parse_sum(self) -> complex:
        value = self._parse_product()
        while sign := self._accept_token("+", "-"):
            value += self._parse_product() * (1 if sign == "+" else -1)
        return value

    def _parse_product(self) -> complex:
        """Parse factors that are joined by *, / or juxtaposition."""
        value = self._parse_signed()
        previous_operator = None
        while (operator := self._accept_token("*", "/")) or self._is_factor_start(self._tokens[-1]):
            # Only Mathematica's I, or a matrix, unambiguously multiplies the entire fraction.
            if (
                previous_operator == "/"
                and not operator
                and self._tokens[-1] not in ("I", MATRIX_SYMBOL)
            ):
                raise ValueError("is ambiguous; put the fraction in parentheses")
            factor = self._parse_signed()
            value = value / factor if operator == "/" else value * factor
            previous_operator = operator
        return value

    def _parse_signed(self) -> complex:
        """Parse an atom with an optional sign and an optional exponent."""
        sign = self._accept_token("+", "-")
        value = self._parse_atom()
        if self._accept_token("^", "**"):
            # Adding 0j clears a negative zero, which would select the other side of the branch cut.
            value = (value + 0j) ** self._parse_exponent()
        return 0j - value if sign == "-" else value

    def _parse_exponent(self) -> complex:
        return self._parse_signed()

    def _parse_atom(self) -> complex:
        """Parse a number, a constant, a function call, or a sum or (re, im) pair in parentheses."""
        if (token := self._tokens.pop()) == "(":
            value = self._parse_sum()
            if self._accept_token(","):
                value += 1j * self._parse_sum()
            self._check_syntax(self._accept_token(")"))
            return value
        if token in self._constants:
            return self._constants[token]
        if token.lower() in FUNCTIONS:
            self._check_syntax(token == "√" or self._tokens[-1] == "(")
            return FUNCTIONS[token.lower()](self._parse_atom() + 0j)
        self._check_syntax(re.fullmatch(_NUMBER, token, re.ASCII))
        return complex(float(re.sub(r"[dD]|\*\^", "e", re.sub(r"`[\d.]*", "", token))))
