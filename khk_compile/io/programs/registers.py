"""Qubit and bit registers, with indexing, slicing and aliases."""

from collections.abc import Sequence
from typing import Any

from openqasm3 import ast

from khk_compile.io.programs.expressions import Scope
from khk_compile.io.programs.statements import Statement


class Registers:
    """Qubits or bits, numbered in the order of their declarations."""

    def __init__(self, kind: str, limit: int) -> None:
        self.names: list[str] = []  # of each qubit or bit, such as "q[2]"
        self.sizes: dict[str, int | None] = {}  # of each register; None for a scalar
        self.members: dict[str, Sequence[int]] = {}  # the indices in each register or alias
        self._kind = kind
        self._limit = limit

    def declare(self, statement: Statement, name: str, size: int | None) -> None:
        """Add the register `name` of `size` elements, or a scalar if `size` is None."""
        if size is not None and size < 0:
            raise statement.build_error(
                f"the size of a {self._kind} register must not be negative, got {size}"
            )
        start = len(self.names)
        if (end := start + (1 if size is None else size)) > self._limit:
            raise statement.build_error(
                f"the program declares {end!s:.40} {self._kind}s, but the limit is {self._limit}"
            )
        self.names += [name] if size is None else [f"{name}[{index}]" for index in range(size)]
        self.sizes[name], self.members[name] = size, range(start, end)

    def resolve_operand(self, statement: Statement, node: Any, scope: Scope) -> Sequence[int]:
        """Return the indices of the qubits or bits that the operand `node` refers to."""
        node_type = type(node)
        if node_type is ast.Identifier:
            return self._resolve_name(statement, statement.get_word(node))
        if node_type is ast.Concatenation:
            concatenated = [*self.resolve_operand(statement, node.lhs, scope)]
            concatenated += self.resolve_operand(statement, node.rhs, scope)
            if len(set(concatenated)) < len(concatenated):
                raise statement.build_error(f"an alias contains the same {self._kind} twice")
            return concatenated
        if node_type is ast.IndexedIdentifier:
            register, indices = node.name, node.indices
        elif node_type is ast.IndexExpression and type(node.collection) is ast.Identifier:
            register, indices = node.collection, [node.index]
        else:
            raise statement.build_error(f"expected a {self._kind} or a register")
        members = self._resolve_name(statement, name := statement.get_word(register))
        for index in indices:
            if 0 <= (position := _parse_literal_index(statement, index)) < len(members):
                members = [members[position]]
                continue
            selected = scope.select_indices(statement, name, index, len(members))
            if scope.version == 2 and min(selected, default=0) < 0:
                raise statement.build_error(
                    f"an OpenQASM 2 index must not be negative, got {min(selected)}"
                )
            members = [members[position] for position in selected]
        return members

    def _resolve_name(self, statement: Statement, name: str) -> Sequence[int]:
        """Return the indices in the register or alias `name`.

        A physical qubit such as $2 is declared at its first use, with all those below it.
        """
        is_physical = name[0] == "$" and self._kind == "qubit"
        if is_physical and name not in self.members:
            if self.names and "$0" not in self.members:
                raise statement.build_error(
                    f"the physical qubit {name[:40]} cannot be mixed with declared qubits"
                )
            last_index = int(name[1:20])
            for index in range(len(self.names), last_index + 1):
                self.declare(statement, f"${index}", None)
        if name not in self.members:
            raise statement.build_error(f"the {self._kind} register {name[:40]!r} is not declared")
        return self.members[name]


def _parse_literal_index(statement: Statement, index: Any) -> int:
    """Return `index` if it is a short decimal literal, which needs no evaluation, or else -1."""
    if type(index) is not list or len(index) != 1 or type(index[0]) is not ast.Identifier:
        return -1
    word = statement.get_word(index[0])
    return int(word) if len(word) < 10 and word.isdecimal() else -1
