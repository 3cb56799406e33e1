"""Iterate over `for` loops, and count the size of the unrolled program against the limits."""

from collections.abc import Iterator, Sequence
from typing import Any

from openqasm3 import ast

from khk_compile.io.programs.expressions import Scope, Value
from khk_compile.io.programs.program import MAX_GATES, MAX_ITERATIONS, MAX_OPERATORS
from khk_compile.io.programs.statements import UNTYPED, Statement, iterate_nodes

# A dry run must evaluate each iteration of a loop whose iterations differ in size.
_VARYING_ITERATION_COST = 10


class UnrolledSizeCounter:
    """A counter for the gates, evaluated operators and loop iterations of one unrolled file.

    In a `dry_run`, a loop whose iterations all have the same size runs once, and multiplies
    `repeat_count` for its body. The totals are those of a full run.
    """

    def __init__(self, dry_run: bool = False) -> None:
        self.dry_run = dry_run
        self.repeat_count = 1
        self._gate_count = self._operator_count = self._iteration_count = 0
        self._size_words: dict[int, set[str]] = {}  # by the id of a statement

    def add(self, statement: Statement, gate_count: int, operator_count: int) -> None:
        """Count `repeat_count` executions of `statement`, or raise InputError above a limit."""
        self._gate_count += self.repeat_count * gate_count
        self._operator_count += self.repeat_count * operator_count
        self._check_limits(statement, self._gate_count, self._operator_count)

    def _check_limits(self, statement: Statement, gate_count: int, operator_count: int) -> None:
        """Raise InputError if `gate_count`, `operator_count` or the iterations exceed a limit."""
        if gate_count > MAX_GATES:
            limit = f"{MAX_GATES:,} gates"
        elif self._iteration_count > MAX_ITERATIONS:
            limit = f"{MAX_ITERATIONS:,} loop iterations"
        elif operator_count > MAX_OPERATORS:
            limit = f"{MAX_OPERATORS:,} evaluated operators"
        else:
            return
        raise statement.build_error(f"the unrolled circuit exceeds the limit of {limit}")

    def iterate_loop(self, loop: Statement, scope: Scope) -> Iterator[Scope]:
        """Yield the scope of each iteration of `loop`."""
        values = _evaluate_loop_values(loop, scope)
        (body,) = loop.blocks
        name = loop.get_word(loop.node.identifier)
        has_varying_size = any(name in self.get_size_words(statement) for statement in body)
        outer_count = self.repeat_count
        count = outer_count * len(values)
        self._iteration_count += count * (_VARYING_ITERATION_COST if has_varying_size else 1)
        self.add(loop, 0, loop.operator_count)
        min_gates = count * sum(not statement.blocks for statement in body)
        min_operators = count * sum(statement.operator_count for statement in body)
        self._check_limits(loop, self._gate_count + min_gates, self._operator_count + min_operators)
        if self.dry_run and not has_varying_size:
            self.repeat_count = count
            values = values[:1]
        for value in values:
            is_typed = not isinstance(loop.node.type, UNTYPED)
            typed_value = scope.cast(loop, value, loop.node.type) if is_typed else value
            yield scope.with_values({name: typed_value})
        self.repeat_count = outer_count

    def get_size_words(self, statement: Statement) -> set[str]:
        """Return the names and numbers on which the unrolled size of `statement` depends."""
        if (words := self._size_words.get(id(statement))) is None:
            nodes: list[Any] = [statement.node]
            if not statement.blocks:
                kinds = ast.RangeDefinition | ast.QuantumGateModifier
                nodes = [node for node in iterate_nodes(nodes) if isinstance(node, kinds)]
            words = set(statement.iterate_words(nodes))
            for block in statement.blocks:
                words.update(*map(self.get_size_words, block))
            self._size_words[id(statement)] = words
        return words


def _evaluate_loop_values(loop: Statement, scope: Scope) -> Sequence[Value]:
    """Return the values of the variable of `loop`, from its range or its set."""
    node = loop.node.set_declaration
    if isinstance(node, ast.RangeDefinition):
        return scope.evaluate_range(loop, node)[: MAX_ITERATIONS + 1]
    if not isinstance(node, ast.DiscreteSet):
        raise loop.build_error("a loop must run over a range or a set of numbers")
    scope = scope.with_truncation(isinstance(loop.node.type, ast.IntType | ast.UintType))
    return [scope.evaluate(loop, value) for value in node.values]
