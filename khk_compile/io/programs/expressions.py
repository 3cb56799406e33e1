"""Evaluate classical expressions, with the types int, uint, bit, float, bool and angle.

An expression that depends on an `input` evaluates to an affine `Expression`. A non-affine
subexpression is represented by one `Parameter`, whose name is its text.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from openqasm3 import ast

from khk_compile.errors import InputError
from khk_compile.io.programs.angles import (
    FixedAngle,
    InputAngle,
    apply_angle_operator,
    apply_input_angle_operator,
    strip_periodic_windings,
)
from khk_compile.io.programs.integers import (
    COMPARISONS,
    MACHINE_WIDTH,
    RING_OPERATORS,
    UNSIZED_INT,
    EvaluationError,
    IntegerType,
    TypedInteger,
    apply_integer_operator,
    get_integer_type,
)
from khk_compile.io.programs.statements import Statement, describe_node, get_type_name
from khk_compile.ir.parameters import Angle, Expression, Parameter

type Value = int | float | FixedAngle | InputAngle | Expression

CONSTANTS: dict[str, Value] = {
    **dict.fromkeys(("pi", "π"), math.pi),
    **dict.fromkeys(("tau", "τ"), math.tau),
    **dict.fromkeys(("euler", "ℇ"), math.e),
}
_REAL_OPERATORS: dict[str, Callable[..., Any]] = {
    **RING_OPERATORS,
    "/": operator.truediv,
    "%": math.fmod,
    "**": math.pow,
}
FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "sqrt", "log", "floor")},
    **{f"arc{name}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan")},
    "ceiling": math.ceil,
    "abs": abs,
}
FUNCTION_ALIASES = {"ln": "log", "asin": "arcsin", "acos": "arccos", "atan": "arctan"}
_PERIODS = {"sin": math.tau, "cos": math.tau, "tan": math.pi}
_FLOAT_TYPES: dict[int, Any] = {16: np.float16, 32: np.float32, 64: np.float64}
_MAX_WIDTH = 512
_MAX_FORMULA_LENGTH = 2000  # characters; each nested definition can double a formula


class Scope(NamedTuple):
    """The values of the visible names, and the language version.

    With `truncates`, the expression is used as an integer, so that 7/2 is 3.
    """

    global_values: Mapping[str, Value]
    version: int
    local_values: Mapping[str, Value | None] = {}  # loop variables; parameters, None until a call
    truncates: bool = False

    def with_values(self, values: Mapping[str, Value | None]) -> "Scope":
        """Return an inner scope, whose names shadow the outer ones."""
        return Scope(self.global_values, self.version, {**self.local_values, **values})

    def with_truncation(self, truncates: bool = True) -> "Scope":
        """Return this scope with `truncates` replaced."""
        return Scope(self.global_values, self.version, self.local_values, truncates)

    def evaluate(self, statement: Statement, node: Any) -> Value:
        """Evaluate the expression `node` of `statement`."""
        try:
            value = self._evaluate(statement, node)
            return _to_real(value) if isinstance(value, float) else value
        except (ArithmeticError, ValueError, EvaluationError) as error:
            raise _add_error_location(statement, error) from None

    def evaluate_angle(self, statement: Statement, node: Any) -> Angle:
        """Evaluate the gate argument `node` to a real number, or to a formula of inputs."""
        try:
            return _to_real(self._evaluate(statement, node))
        except (ArithmeticError, ValueError, EvaluationError) as error:
            raise _add_error_location(statement, error) from None

    def evaluate_number(self, statement: Statement, node: Any) -> float:
        """Evaluate `node` to a real number, which must be known at compile time."""
        if isinstance(value := self.evaluate(statement, node), Expression | InputAngle):
            raise statement.build_error(
                "expected a constant; only a gate's angle may depend on an input"
            )
        return value if isinstance(value, int) else float(value)

    def evaluate_integer(self, statement: Statement, node: Any) -> int:
        """Evaluate `node`, which is a size, an index or a count, to an integer."""
        if (value := self.with_truncation().evaluate_number(statement, node)) != int(value):
            raise statement.build_error(f"expected an integer, got {value}")
        return int(value)

    def select_indices(
        self, statement: Statement, name: str, index: Any, size: int
    ) -> Sequence[int]:
        """Return the indices, possibly negative, that `index` selects among `size` elements."""
        indices: Sequence[int]
        if type(index) is ast.DiscreteSet:
            indices = [self.evaluate_integer(statement, value) for value in index.values]
        elif len(index) != 1:
            raise statement.build_error("a register takes one index")
        elif type(index[0]) is ast.RangeDefinition:
            indices = self.evaluate_range(statement, index[0], size)[: size + 1]
        else:
            indices = (self.evaluate_integer(statement, index[0]),)
        for selected in indices:
            if not -size <= selected < size:
                raise statement.build_error(
                    f"{name}[{selected!s:.40}] does not exist, as {name} has size {size}"
                )
        return indices

    def evaluate_range(self, statement: Statement, node: Any, size: int = 0) -> range:
        """Evaluate the inclusive range start:step:end in `node`.

        For a register of `size` elements, a negative bound is relative to the end.
        """
        step = 1 if node.step is None else self.evaluate_integer(statement, node.step)
        if step == 0 or (size == 0 and None in (node.start, node.end)):
            raise statement.build_error("a range needs a start, an end, and a step other than 0")
        first, last = (0, size - 1) if step > 0 else (size - 1, 0)
        start = first if node.start is None else self.evaluate_integer(statement, node.start)
        end = last if node.end is None else self.evaluate_integer(statement, node.end)
        start, end = (bound + size if -size <= bound < 0 else bound for bound in (start, end))
        return range(start, end + (1 if step > 0 else -1), step)

    def evaluate_width(self, statement: Statement, type_node: Any) -> int | None:
        """Return the declared width of `type_node`, or raise InputError if it is unsupported."""
        name = get_type_name(type_node)
        if name not in ("int", "uint", "bit", "float", "angle", "bool"):
            raise statement.build_error(f"values of type {name} are not supported")
        if getattr(type_node, "size", None) is None:
            return 1 if name == "bit" else None
        width = self.evaluate_integer(statement, type_node.size)
        if not 1 <= width <= _MAX_WIDTH or (name == "float" and width not in _FLOAT_TYPES):
            expected = "16, 32 or 64" if name == "float" else f"1 to {_MAX_WIDTH}"
            raise statement.build_error(f"the width of {name} must be {expected}, got {width}")
        return width

    def cast(self, statement: Statement, value: Value, type_node: Any) -> Value:
        """Convert `value` to the type that `type_node` names."""
        width = self.evaluate_width(statement, type_node)
        try:
            return _cast_value(value, get_type_name(type_node), width)
        except (ArithmeticError, ValueError, EvaluationError) as error:
            raise _add_error_location(statement, error) from None

    def _evaluate(self, statement: Statement, node: Any) -> Value:
        """Evaluate `node` recursively, without adding the line number to errors."""
        node_type = type(node)
        if node_type is ast.Identifier:
            word = statement.get_word(node)
            value = self.local_values.get(word, self.global_values.get(word))
            if value is None and word in self.local_values:
                raise EvaluationError(f"expected a constant, got the gate parameter {word[:40]!r}")
            return _parse_literal(word) if value is None else value
        if node_type is ast.BinaryExpression:
            left, symbol = self._evaluate(statement, node.lhs), node.op.name
            if symbol not in ("&&", "||"):
                return self._apply_binary(left, symbol, self._evaluate(statement, node.rhs))
            if _to_bool(left) == (symbol == "||"):
                return _to_bool(left)
            return _to_bool(self._evaluate(statement, node.rhs))
        if node_type is ast.UnaryExpression:
            return self._apply_unary(node.op.name, self._evaluate(statement, node.expression))
        if node_type is ast.BooleanLiteral:
            return bool(node.value)
        if node_type is ast.Cast:
            scope = self.with_truncation(get_type_name(node.type) not in ("float", "angle"))
            return self.cast(statement, scope._evaluate(statement, node.argument), node.type)
        if node_type is ast.FunctionCall:
            word = statement.get_word(node.name)
            name = FUNCTION_ALIASES.get(word, word)
            scope = self.with_truncation(self.truncates and name not in FUNCTIONS)
            arguments = [scope._evaluate(statement, argument) for argument in node.arguments]
            return self._call_function(name, arguments)
        if node_type is ast.IndexExpression:
            bits, width = _get_bits(self._evaluate(statement, node.collection), "indexing")
            indices = self.select_indices(statement, "value", node.index, width)
            if not indices:
                raise EvaluationError("a slice of a value must select at least one bit")
            selected = sum((bits >> index % width & 1) << k for k, index in enumerate(indices))
            return IntegerType("bit", len(indices)).convert(selected)
        raise EvaluationError(f"{describe_node(node)} is not supported in an expression")

    def _apply_unary(self, symbol: str, value: Value) -> Value:
        """Evaluate the unary operator `symbol`, which is !, ~ or -, on `value`."""
        if symbol == "!" or (symbol == "~" and isinstance(value, bool)):
            return not _to_bool(value)
        if symbol == "~":
            if type(value) is int:
                return ~value
            return _replace_bits(value, ~_get_bits(value, "the operator ~")[0])
        if isinstance(value, TypedInteger) and value.type.kind != "bit":
            return value.type.convert(-value)
        if isinstance(value, FixedAngle | InputAngle):
            return self._apply_binary(value, "*", -1)
        return -value

    def _apply_binary(self, left: Value, symbol: str, right: Value) -> Value:
        """Evaluate `left symbol right` with integer, angle or real arithmetic, by their types."""
        if isinstance(left, int) and isinstance(right, int):
            division = "real" if self.version == 2 else "truncate" if self.truncates else "reject"
            return apply_integer_operator(left, symbol, right, division)
        result: Value | None = None
        if isinstance(left, InputAngle) or isinstance(right, InputAngle):
            result = apply_input_angle_operator(left, symbol, right)
        elif isinstance(left, Expression) or isinstance(right, Expression):
            pass
        elif isinstance(left, FixedAngle) or isinstance(right, FixedAngle):
            result = apply_angle_operator(left, symbol, right)
        return _apply_real_operator(left, symbol, right) if result is None else result

    def _call_function(self, name: str, arguments: list[Value]) -> Value:
        """Evaluate the built-in function `name` on `arguments`."""
        match name, arguments:
            case "mod", [left, right]:
                return self._apply_binary(left, "%", right)
            case "popcount", [value]:
                return _get_bits(value, name)[0].bit_count()
            case "rotl" | "rotr", [value, int(count)]:
                bits, width = _get_bits(value, name)
                count = (count if name == "rotl" else -count) % width
                return _replace_bits(value, bits << count | bits >> (width - count))
            case _, [value] if name in FUNCTIONS:
                if isinstance(real := _to_real(value), Expression):
                    return _make_formula(
                        f"{name}({strip_periodic_windings(real, _PERIODS.get(name))})"
                    )
                if name == "abs" and isinstance(value, int):
                    return get_integer_type(value).convert(abs(value))
                return float(FUNCTIONS[name](real))
        raise EvaluationError(f"the function {name[:40]!r} is not supported for these arguments")


def _add_error_location(statement: Statement, error: Exception) -> InputError:
    """Return `error` as an InputError that starts with the line of `statement`."""
    if isinstance(error, InputError) and str(error).startswith("line "):
        return error
    has_message = isinstance(error, EvaluationError)
    return statement.build_error(str(error) if has_message else "an expression has no finite value")


def _parse_literal(word: str) -> int | float:
    """Parse `word` as a bit string, an integer or a float."""
    try:
        if word[0] == '"':
            digits = word[1:-1].replace("_", "")
            return IntegerType("bit", len(digits)).convert(int(digits, 2))
        if word[:2].lower() in ("0x", "0b", "0o"):
            return UNSIZED_INT.convert(int(word, 0))
        if word[0].isdecimal() or word[0] == ".":
            is_integer = word.replace("_", "").isdecimal()
            return UNSIZED_INT.convert(int(word)) if is_integer else float(word)
    except ValueError:
        raise EvaluationError(f"{word[:40]!r} is not a real number") from None
    raise EvaluationError(f"{word[:40]!r} is not a number, a constant or a parameter")


def _cast_value(value: Value, name: str, width: int | None) -> Value:
    """Convert `value` to the type `name`, whose declared `width` may be None."""
    if isinstance(value, Expression | InputAngle) and name != "float":
        raise EvaluationError(f"a cast of an input to {name} is not supported")
    if name == "bool":
        return _to_bool(value)
    is_bit_array = isinstance(value, TypedInteger) and value.type.kind == "bit"
    if (name == "angle" and is_bit_array) or (name == "bit" and isinstance(value, FixedAngle)):
        bits, source_width = _get_bits(value, "a cast")
        if source_width != width:
            raise EvaluationError(
                f"a cast between bit and angle needs equal widths, got {source_width} and {width}"
            )
        return FixedAngle(bits, width) if name == "angle" else IntegerType(name, width).cast(bits)
    if isinstance(value, FixedAngle) and name != "float":
        if name != "angle":
            raise EvaluationError(f"an angle cannot be cast to {name}")
        return FixedAngle.from_number(value, width or MACHINE_WIDTH)
    if isinstance(value, int) and name not in ("float", "angle"):
        return IntegerType(name, width).cast(value)
    if isinstance(real := _to_real(value), Expression):
        is_exact = width in (None, MACHINE_WIDTH)
        return (
            real if is_exact else _make_formula(f"float[{width}]({strip_periodic_windings(real)})")
        )
    if name == "angle":
        return FixedAngle.from_number(real, width or MACHINE_WIDTH)
    if name == "float":
        with np.errstate(over="ignore"):
            return _to_real(float(_FLOAT_TYPES[width or MACHINE_WIDTH](real)))
    return IntegerType(name, width).cast(int(real))


def _apply_real_operator(left: Value, symbol: str, right: Value) -> Value:
    """Evaluate `left symbol right` on real values. A non-affine result becomes a parameter."""
    left_real, right_real = _to_real(left), _to_real(right)
    is_symbolic = isinstance(left_real, Expression) or isinstance(right_real, Expression)
    if symbol not in _REAL_OPERATORS:
        if is_symbolic:
            raise EvaluationError(f"the operator {symbol} is not supported on an input")
        if symbol not in COMPARISONS:
            raise EvaluationError(f"the operator {symbol} needs integers; a power is written **")
        return COMPARISONS[symbol](left_real, right_real)
    is_affine = (
        symbol in ("+", "-")
        or (symbol in ("*", "/") and isinstance(right_real, float))
        or (symbol == "*" and isinstance(left_real, float))
    )
    if is_symbolic and not is_affine:
        return _make_formula(f"({_format_operand(left)} {symbol} {_format_operand(right)})")
    result: Angle = _REAL_OPERATORS[symbol](left_real, right_real)
    return result


def _to_real(value: Value) -> Angle:
    """Convert `value` to a float or an `Expression`; raise OverflowError if it is not finite."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, InputAngle):
        return value.to_real()
    if not math.isfinite(real := float(value)):
        raise OverflowError
    return real


def _to_bool(value: Value) -> bool:
    if isinstance(value, Expression | InputAngle):
        raise EvaluationError("a logical operator is not supported on an input")
    return bool(value.steps if isinstance(value, FixedAngle) else value)


def _get_bits(value: Value, operation: str) -> tuple[int, int]:
    """Return the bit pattern of `value` as an unsigned integer, and its declared width."""
    if isinstance(value, FixedAngle):
        return value.steps, value.size
    if not isinstance(value, TypedInteger) or value.type.width is None:
        raise EvaluationError(f"{operation} needs a constant with a declared width, as in uint[8]")
    return value % (1 << value.type.width), value.type.width


def _replace_bits(value: Value, bits: int) -> Value:
    """Return a value of the same type as `value`, whose bit pattern is the low part of `bits`."""
    if isinstance(value, FixedAngle):
        return FixedAngle(bits % (1 << value.size), value.size)
    assert isinstance(value, TypedInteger)
    return value.type.convert(bits)


def _make_formula(text: str) -> Parameter:
    """Return the parameter that represents the non-affine formula `text`."""
    if len(text) > _MAX_FORMULA_LENGTH:
        raise EvaluationError(
            f"a formula of inputs exceeds the limit of {_MAX_FORMULA_LENGTH:,} characters"
        )
    return Parameter(text)


def _format_operand(value: Value) -> str:
    if isinstance(real := _to_real(value), Expression):
        real = strip_periodic_windings(real)
        return str(real) if isinstance(real, Parameter) else f"({real})"
    text = str(int(value) if isinstance(value, int) else real)
    return text if real >= 0 else f"({text})"
