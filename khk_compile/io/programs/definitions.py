"""Gate definitions and calls, with their expanded sizes, so that limits are checked early."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
from openqasm3 import ast

from khk_compile.io.programs.expressions import CONSTANTS, Scope, Value
from khk_compile.io.programs.loops import UnrolledSizeCounter
from khk_compile.io.programs.program import MAX_GATES, MAX_NESTING_DEPTH, MAX_PROGRAM_QUBITS
from khk_compile.io.programs.standard_gates import BRAKET_LIBRARY, FIXED_GATES, PARAMETERIZED_GATES
from khk_compile.io.programs.statements import Statement, describe_node, parse_statements
from khk_compile.linalg.arrays import ComplexArray, count_qubits

_MAX_MERGED_QUBITS = 2  # up to this width, a gate becomes one matrix before a modifier applies
_MAX_POWER_QUBITS = 6  # a fractional or variable power needs the matrix, up to this width
_MAX_UNIT_WEIGHT_QUBITS = 3  # each further qubit multiplies a matrix's gate count by 4


class GateDefinition(NamedTuple):
    """A standard gate, whose `matrix` is a function of its angles, or a gate with a `body`."""

    name: str
    parameters: tuple[str, ...]
    width: int
    matrix: Callable[..., ComplexArray] | None = None
    body: Sequence["BodyOperation"] | None = None
    scope: Scope | None = None  # the constants that are visible in the body
    size: int = 1  # the weighted number of gates that it expands to
    max_width: int = 0  # in qubits, of the matrices that it expands to
    nesting_depth: int = 0  # of nested definitions
    operator_count: int = 0  # evaluated in one expansion

    @property
    def is_delay(self) -> bool:
        """Whether it is the `opaque delay(t) q` that Qiskit writes in version 2."""
        is_opaque = self.matrix is None and self.body is None
        return is_opaque and (self.name, len(self.parameters), self.width) == ("delay", 1, 1)


class Modifier(NamedTuple):
    """A gate modifier: ctrl or negctrl with its number of controls, or pow with its exponent.

    The modifier inv is stored as pow(-1).
    """

    name: str
    argument: float
    expression: Any = None  # of an exponent that depends on the enclosing gate's parameters

    @property
    def control_count(self) -> int:
        """The number of control qubits that the modifier adds."""
        return 0 if self.name == "pow" else int(self.argument)

    def needs_matrix(self, width: int) -> bool:
        """Return whether an operand on `width` qubits must first be merged into one matrix."""
        is_integer_power = self.expression is None and self.argument == int(self.argument)
        return width <= _MAX_MERGED_QUBITS or not is_integer_power


class GateCall(NamedTuple):
    """A statement that applies a gate. Its size and counts include the modifiers."""

    statement: Statement
    gate: GateDefinition
    modifiers: tuple[Modifier, ...]
    arguments: Sequence[Any]
    size: int
    max_width: int
    operator_count: int

    def bind_exponents(self, scope: Scope) -> "GateCall":
        """Return this call with its exponents evaluated in the enclosing gate's `scope`."""
        modifiers = tuple(
            modifier._replace(argument=scope.evaluate_number(self.statement, modifier.expression))
            if modifier.expression
            else modifier
            for modifier in self.modifiers
        )
        return self._replace(modifiers=modifiers) if modifiers else self


class BodyOperation(NamedTuple):
    """A gate call or, if `call` is None, a barrier in the unrolled body of a definition."""

    call: GateCall | None
    qubit_indices: tuple[int, ...]  # into the qubits of the definition
    loop_values: Mapping[str, Value | None]


@cache
def get_standard_gates() -> dict[str, GateDefinition]:
    """Return the gates that need no definition, by name."""
    gates: dict[str, GateDefinition] = {}
    for names, source in (PARAMETERIZED_GATES | FIXED_GATES).items():
        function = source if callable(source) else partial(np.asarray, source)
        parameters = tuple(signature(source).parameters) if callable(source) else ()
        width = count_qubits(function(*[0.0] * len(parameters)))
        gate = GateDefinition(
            names.split()[0],
            parameters,
            width,
            function,
            size=_compute_weight(width),
            max_width=width,
        )
        gates |= dict.fromkeys(names.split(), gate)
    return gates


@cache
def parse_library(text: str, is_chained: bool = True) -> dict[str, GateDefinition]:
    """Return the gates that the OpenQASM `text` defines, by name.

    With `is_chained`, a body can call earlier gates of `text`; otherwise only standard gates.
    """
    gates: dict[str, GateDefinition] = {}
    for statement in parse_statements(text)[1]:
        visible_gates = get_standard_gates() | gates if is_chained else get_standard_gates()
        gate = read_definition(statement, visible_gates, Scope(CONSTANTS, 2), UnrolledSizeCounter())
        gates[gate.name] = gate
    return gates


def read_definition(
    statement: Statement,
    gates: Mapping[str, GateDefinition],
    scope: Scope,
    counter: UnrolledSizeCounter,
) -> GateDefinition:
    """Return the gate that a `gate` or `opaque` statement defines from the earlier `gates`."""
    node = statement.node
    name = statement.get_word(node.name)
    parameters = tuple(map(statement.get_word, node.arguments))
    qubits = list(map(statement.get_word, node.qubits))
    if len({*parameters, *qubits}) < len(parameters) + len(qubits):
        raise statement.build_error(f"the gate {name[:40]!r} has two arguments with the same name")
    if invalid_names := [word for word in (name, *parameters, *qubits) if not word.isidentifier()]:
        raise statement.build_error(f"{invalid_names[0][:40]!r} is not a valid identifier")
    if not statement.blocks:
        return GateDefinition(name, parameters, len(qubits))
    qubit_indices = {qubit: index for index, qubit in enumerate(qubits)}
    body = []
    size = max_width = nesting_depth = operator_count = 0
    body_scope = scope.with_values(dict.fromkeys(parameters))
    for body_statement, inner_scope in _unroll_body(statement.blocks[0], body_scope, counter):
        body.append(_read_body_operation(body_statement, qubit_indices, gates, inner_scope))
        call, _, loop_values = body[-1]
        if loop_values:
            counter.add(body_statement, 0, 1 + body_statement.operator_count)
        size += counter.repeat_count * (call.size if call else 1)
        if call:
            operator_count += counter.repeat_count * (1 + call.operator_count)
            max_width = max(max_width, call.max_width)
            nesting_depth = max(nesting_depth, call.gate.nesting_depth)
    if nesting_depth >= MAX_NESTING_DEPTH:
        raise statement.build_error(
            f"the definitions are nested more than {MAX_NESTING_DEPTH} deep"
        )
    size = min(max(1, size), MAX_GATES + 1)
    return GateDefinition(
        name,
        parameters,
        len(qubits),
        None,
        body,
        scope,
        size,
        max_width,
        nesting_depth + 1,
        operator_count,
    )


def read_gate_call(
    statement: Statement, gates: Mapping[str, GateDefinition], scope: Scope
) -> GateCall:
    """Return the gate call in `statement`, after checking its numbers of angles and qubits."""
    node = statement.node
    is_phase = type(node) is ast.QuantumPhase
    name = "gphase" if is_phase else statement.get_word(node.name)
    if getattr(node, "duration", None) is not None:
        raise statement.build_error("a gate with a duration is not supported")
    gate = gates.get(name) or (
        parse_library(BRAKET_LIBRARY).get(name) if scope.version == 3 else None
    )
    if gate is None:
        raise statement.build_error(f"the gate {name[:40]!r} is not defined")
    if gate.matrix is None and gate.body is None and not gate.is_delay:
        raise statement.build_error(f"the gate {name[:40]!r} is opaque, so its matrix is not known")
    arguments = [node.argument] if is_phase else node.arguments
    if len(arguments) != len(gate.parameters):
        expected = _format_count(len(gate.parameters), "angle")
        raise statement.build_error(f"{name[:40]} takes {expected}, got {len(arguments)}")
    modifiers = tuple(_read_modifier(statement, modifier, scope) for modifier in node.modifiers)
    width, size, max_width = _compute_call_size(statement, gate, modifiers)
    if len(node.qubits) != width and width > 0:  # gphase may list any qubits
        expected = _format_count(width, "qubit")
        raise statement.build_error(f"{name[:40]} acts on {expected} here, got {len(node.qubits)}")
    operator_count = statement.operator_count + gate.operator_count + len(modifiers) * gate.size
    return GateCall(statement, gate, modifiers, arguments, size, max_width, operator_count)


def _unroll_body(
    block: Sequence[Statement], scope: Scope, counter: UnrolledSizeCounter
) -> Iterator[tuple[Statement, Scope]]:
    """Yield each executed statement other than `for` and `if`, with its scope."""
    for statement in block:
        if isinstance(node := statement.node, ast.ForInLoop):
            for inner_scope in counter.iterate_loop(statement, scope):
                yield from _unroll_body(statement.blocks[0], inner_scope, counter)
        elif isinstance(node, ast.BranchingStatement):
            counter.add(statement, 0, statement.operator_count)
            is_false = scope.with_truncation().evaluate_number(statement, node.condition) == 0
            for branch in statement.blocks[is_false:][:1]:
                yield from _unroll_body(branch, scope, counter)
        else:
            yield statement, scope


def _read_body_operation(
    statement: Statement,
    qubit_indices: Mapping[str, int],
    gates: Mapping[str, GateDefinition],
    scope: Scope,
) -> BodyOperation:
    """Return the gate call or the barrier in one `statement` of a definition's body."""
    node = statement.node
    if not isinstance(node, ast.QuantumGate | ast.QuantumPhase | ast.QuantumBarrier):
        raise statement.build_error(
            f"a gate's body can contain only gates, barriers, for and if, got {describe_node(node)}"
        )
    names = [statement.get_word(q) if type(q) is ast.Identifier else "" for q in node.qubits]
    if not all(name in qubit_indices for name in names):
        expected = ", ".join(qubit_indices)
        raise statement.build_error(f"a gate's body can act only on its qubits: {expected:.200}")
    indices = tuple(qubit_indices[name] for name in names)
    loop_values = {name: value for name, value in scope.local_values.items() if value is not None}
    if isinstance(node, ast.QuantumBarrier):
        unique_indices = tuple(dict.fromkeys(indices or qubit_indices.values()))
        return BodyOperation(None, unique_indices, loop_values)
    if len(set(indices)) < len(indices):
        raise statement.build_error("the gate is given the same qubit twice")
    return BodyOperation(read_gate_call(statement, gates, scope), indices, loop_values)


def _read_modifier(statement: Statement, node: Any, scope: Scope) -> Modifier:
    """Return the modifier `node`, with its argument evaluated unless it uses a gate parameter."""
    if (name := node.modifier.name) == "inv":
        return Modifier("pow", -1)
    if name == "pow":
        words = statement.iterate_words(node.argument)
        if any(scope.local_values.get(word, 0) is None for word in words):
            return Modifier(name, 1, node.argument)
        return Modifier(name, scope.evaluate_number(statement, node.argument))
    control_count = 1 if node.argument is None else scope.evaluate_integer(statement, node.argument)
    if not 1 <= control_count <= MAX_PROGRAM_QUBITS:
        raise statement.build_error(
            f"{name} takes 1 to {MAX_PROGRAM_QUBITS} controls, got {control_count}"
        )
    return Modifier(name, control_count)


def _compute_call_size(
    statement: Statement, gate: GateDefinition, modifiers: tuple[Modifier, ...]
) -> tuple[int, int, int]:
    """Return the width, expanded size and largest matrix width of `gate` under `modifiers`."""
    width, size, max_width = gate.width, gate.size, gate.max_width
    control_count = 0
    for modifier in reversed(modifiers):
        previous_max_width = max_width
        if not modifier.needs_matrix(width):
            size *= max(1, abs(int(modifier.argument))) if modifier.name == "pow" else 1
        elif width > _MAX_POWER_QUBITS:
            raise statement.build_error(
                f"the limit for a fractional or variable power is {_MAX_POWER_QUBITS} qubits"
            )
        else:
            max_width = width
        width += modifier.control_count
        control_count += modifier.control_count
        size *= _compute_weight(max_width) // _compute_weight(previous_max_width)
    return width, size * max(1, 2 * control_count - 3), max_width  # in Toffoli gates


def _compute_weight(width: int) -> int:
    """Return the number of gates that a matrix on `width` qubits counts as in the size limit."""
    return int(4 ** max(0, width - _MAX_UNIT_WEIGHT_QUBITS))


def _format_count(count: int, noun: str) -> str:
    """Return `count` followed by `noun`, in the plural unless `count` is 1."""
    return f"{count} {noun}{'s' * (count != 1)}"
