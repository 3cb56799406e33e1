"""Format the condition of an `if` or a `while`, with its constants folded.

A test of one bit becomes `c[0]` or `!c[0]`, and an equality of a register becomes `c == 3`, since
those are the forms that OpenQASM 2 and Qiskit's importer support. Any other is unchanged.
"""

from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from openqasm3 import ast

from khk_compile.io.programs.angles import FixedAngle
from khk_compile.io.programs.expressions import Scope
from khk_compile.io.programs.integers import COMPARISONS, TypedInteger
from khk_compile.io.programs.registers import Registers
from khk_compile.io.programs.statements import Statement, describe_node, get_type_name


@dataclass
class ConditionReader:
    """A reader for one statement's condition, which collects the bits used in `read_bits`."""

    statement: Statement
    bits: Registers
    scope: Scope
    read_bits: set[int] = field(default_factory=set)

    def fold_condition(self, node: Any) -> str | bool:
        """Return the text of the condition `node`, or its value if that is constant."""
        if self._is_constant(node):
            return self.scope.evaluate_number(self.statement, node) != 0
        symbol = node.op.name if hasattr(node, "op") else None
        if symbol in ("&&", "||"):
            left, right = self.fold_condition(node.lhs), self.fold_condition(node.rhs)
            for folded, other in ((left, right), (right, left)):
                if isinstance(folded, bool):
                    return folded if folded == (symbol == "||") else other
            return f"{_parenthesize(str(left))} {symbol} {_parenthesize(str(right))}"
        if symbol == "!":
            operand = self.fold_condition(node.expression)
            if isinstance(operand, bool):
                return not operand
            return (
                operand[1:]
                if operand[0] == "!" and " " not in operand
                else f"!{_parenthesize(operand)}"
            )
        if symbol in ("==", "!="):
            for variable, constant in ((node.lhs, node.rhs), (node.rhs, node.lhs)):
                if self._is_constant(constant):
                    if isinstance(self.scope.evaluate(self.statement, constant), FixedAngle):
                        continue
                    value = self.scope.evaluate_integer(self.statement, constant)
                    if (
                        simplified := self._simplify_comparison(variable, symbol, value)
                    ) is not None:
                        return simplified
        elif (simplified := self._simplify_comparison(node, "!=", 0)) is not None:
            return simplified
        return self._format_expression(node)

    def _is_constant(self, node: Any) -> bool:
        """Return whether every name in `node` is a constant, an input or a loop variable."""
        return all(
            word in self.scope.local_values or word in self.scope.global_values
            for word in filter(str.isidentifier, self.statement.iterate_words(node))
        )

    def _evaluate_size(self, type_node: Any) -> int | None:
        """Return the declared width of `type_node`, or None if it has none."""
        size = getattr(type_node, "size", None)
        return size and self.scope.evaluate_integer(self.statement, size)

    def _format_constant(self, node: Any, keeps_width: bool) -> str:
        """Format the constant `node`. With `keeps_width`, an integer keeps its declared type.

        The type matters where it determines the width of a result.
        """
        number = self.scope.evaluate_number(self.statement, node)
        value = self.scope.evaluate(self.statement, node)
        if isinstance(value, FixedAngle):
            return f'angle[{value.size}]("{value.steps:0{value.size}b}")'
        if isinstance(value, TypedInteger) and keeps_width:
            kind, width = value.type
            return f'"{value:0{width}b}"' if kind == "bit" else f"{value.type}({value})"
        return str(number).lower() if number >= 0 else f"({number})"

    def _simplify_comparison(self, node: Any, symbol: str, value: int) -> str | bool | None:
        """Return the canonical form of `node symbol value`, where `symbol` is == or !=.

        The result is a bool if it is constant, and None unless `node` is a bit, a register or a
        cast that can be removed.
        """
        cast, node = (node.type, node.argument) if type(node) is ast.Cast else (None, node)
        if type(node) not in (ast.Identifier, ast.IndexExpression):
            return None
        name = self._format_expression(node)
        bit_indices = self.bits.resolve_operand(self.statement, node, self.scope)
        value_count = 1 << len(bit_indices)
        if cast is not None:
            size = self._evaluate_size(cast)
            cast_name = get_type_name(cast)
            if cast_name == "int" and size == len(bit_indices):
                # Two's complement. A comparison with the unsigned value is left unchanged.
                if not -value_count // 2 <= value < value_count // 2:
                    return None
                value %= value_count
            elif cast_name == "bool":
                if value_count > 2 and value != 0:
                    return None
            elif cast_name not in ("int", "uint", "bit") or size not in (None, len(bit_indices)):
                return None
        if not 0 <= value < value_count:
            return symbol == "!=" if value > 0 else None
        if value_count == 2:
            return "!" * (value != (symbol == "==")) + self.bits.names[bit_indices[0]]
        return f"{name} {symbol} {value}"

    def _format_expression(self, node: Any, keeps_width: bool = False) -> str:
        """Return the OpenQASM text of `node` with its constants folded, and record its bits."""
        statement = self.statement
        node_type = type(node)
        if node_type is ast.BooleanLiteral:
            return str(node.value).lower()
        if node_type is ast.Identifier and statement.get_word(node)[0] == '"':
            return statement.get_word(node)
        if self._is_constant(node):
            return self._format_constant(node, keeps_width)
        if node_type is ast.BinaryExpression:
            is_arithmetic = node.op.name not in COMPARISONS
            left, right = (
                _parenthesize(self._format_expression(s, is_arithmetic))
                for s in (node.lhs, node.rhs)
            )
            return f"{left} {node.op.name} {right}"
        if node_type is ast.UnaryExpression:
            return f"{node.op.name}{_parenthesize(self._format_expression(node.expression))}"
        if node_type is ast.Cast:
            width = f"[{size}]" if (size := self._evaluate_size(node.type)) else ""
            return f"{get_type_name(node.type)}{width}({self._format_expression(node.argument)})"
        if node_type not in (ast.Identifier, ast.IndexExpression):
            raise statement.build_error(f"{describe_node(node)} is not supported in a condition")
        bit_indices = self.bits.resolve_operand(statement, node, self.scope)
        self.read_bits.update(bit_indices)
        if node_type is ast.Identifier:
            return statement.get_word(node)
        if len(bit_indices) != 1:
            raise statement.build_error(
                "a condition can read one bit of a register, or all of them"
            )
        return self.bits.names[bit_indices[0]]


def _parenthesize(text: str) -> str:
    """Return `text` in parentheses if it has a binary operator at the top level."""
    depths = accumulate((character == "(") - (character == ")") for character in text)
    return f"({text})" if (" ", 0) in zip(text, depths, strict=True) else text
