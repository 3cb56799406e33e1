"""Run the classical part of a file: resolve names, unroll loops and check the size limits."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from openqasm3 import ast

from khk_compile.io.entries import DECIMAL_LITERAL
from khk_compile.io.programs.angles import InputAngle
from khk_compile.io.programs.conditions import ConditionReader
from khk_compile.io.programs.definitions import (
    GateCall,
    get_standard_gates,
    parse_library,
    read_definition,
    read_gate_call,
)
from khk_compile.io.programs.expressions import CONSTANTS, Scope
from khk_compile.io.programs.integers import MACHINE_WIDTH
from khk_compile.io.programs.loops import UnrolledSizeCounter
from khk_compile.io.programs.program import MAX_PROGRAM_BITS, MAX_PROGRAM_QUBITS, Instruction
from khk_compile.io.programs.registers import Registers
from khk_compile.io.programs.standard_gates import HQS_LIBRARY
from khk_compile.io.programs.statements import TIME_UNIT, Statement, describe_node, get_type_name
from khk_compile.io.programs.unrolling import NonUnitary
from khk_compile.ir.parameters import Angle, Expression, Parameter

_DURATION = re.compile(rf"({DECIMAL_LITERAL}){TIME_UNIT}")
# An operator on inputs costs this many numeric ones, and one more for each 8 terms.
_SYMBOLIC_OPERATOR_COST = 4


class AppliedGate(NamedTuple):
    """A gate call with its arguments evaluated. An operand may be an entire register."""

    call: GateCall
    angles: tuple[Angle, ...]
    operands: list[Sequence[int]]


class Branch(NamedTuple):
    """An if, a while or a box, with the bits that its header reads."""

    header: str
    bits: set[int]
    bodies: list[list["Action"]]


Action = AppliedGate | NonUnitary | Branch


class Interpreter:
    """An interpreter that tracks the declarations of a file and its expanded size.

    A `dry_run` only checks the limits, without unrolling most loops; its actions are incomplete.
    """

    def __init__(self, version: int, dry_run: bool = False) -> None:
        self.qubits = Registers("qubit", MAX_PROGRAM_QUBITS)
        self.bits = Registers("bit", MAX_PROGRAM_BITS)
        self.inputs: dict[str, int] = {}
        self.outputs: set[str] = set()
        self.gates = dict(get_standard_gates())
        self._defined_names = set[str]()
        self._constants = dict(CONSTANTS)
        self._global_values = dict(CONSTANTS)  # the constants and the inputs
        self._scope = Scope(self._global_values, version)
        self._counter = UnrolledSizeCounter(dry_run)
        self._gate_sizes: dict[int, tuple[int, int]] = {}  # in a dry run, by statement id

    def run(self, statements: Iterable[Statement]) -> list[Action]:
        """Execute the top-level `statements` of a file, and return their actions."""
        actions: list[Action] = []
        for statement in statements:
            if isinstance(statement.node, _DECLARATIONS):
                self._add_declaration(statement, statement.node, actions)
            else:
                self._add_block([statement], self._scope, actions)
        return actions

    def _add_declaration(self, statement: Statement, node: Any, actions: list[Action]) -> None:
        """Register the declaration `node`. An initializing measurement is appended to `actions`."""
        scope = self._scope
        declared_type = type(getattr(node, "type", None))
        if isinstance(node, ast.Include):
            if node.filename.startswith("hqslib1"):
                self.gates = parse_library(HQS_LIBRARY) | self.gates
        elif isinstance(node, ast.QuantumGateDefinition):
            gate = read_definition(
                statement, self.gates, Scope(self._constants, scope.version), self._counter
            )
            if gate.name in self._defined_names:
                raise statement.build_error(f"the gate {gate.name[:40]!r} is defined twice")
            self.gates[gate.name] = gate
            self._defined_names.add(gate.name)
        elif isinstance(node, ast.QubitDeclaration):
            size = node.size and scope.evaluate_integer(statement, node.size)
            self.qubits.declare(statement, self._reserve_name(statement, node.qubit), size)
        elif isinstance(node, ast.AliasStatement):
            if any(word in self.bits.members for word in statement.iterate_words(node.value)):
                raise statement.build_error("an alias of bits is not supported")
            members = self.qubits.resolve_operand(statement, node.value, scope)
            self.qubits.members[self._reserve_name(statement, node.target)] = members
        elif isinstance(node, ast.ConstantDeclaration):
            scope.evaluate_width(statement, node.type)  # report an unsupported type first
            evaluate = scope.evaluate_integer if declared_type in _INTEGER_TYPES else scope.evaluate
            value = scope.cast(statement, evaluate(statement, node.init_expression), node.type)
            self._global_values[name := self._reserve_name(statement, node.identifier)] = value
            if not isinstance(value, Expression):
                self._constants[name] = value
        elif isinstance(node, ast.IODeclaration) and node.io_identifier.name == "input":
            self._declare_input(statement, node)
        elif declared_type is ast.BitType:
            size = node.type.size and scope.evaluate_integer(statement, node.type.size)
            self.bits.declare(
                statement, name := self._reserve_name(statement, node.identifier), size
            )
            if isinstance(node, ast.IODeclaration):
                self.outputs.add(name)
            if (initializer := getattr(node, "init_expression", None)) is not None:
                if not isinstance(initializer, ast.QuantumMeasurement):
                    raise statement.build_error("a bit can be set only by a measurement")
                actions += self._read_measurement(
                    statement, initializer.qubit, node.identifier, scope
                )
        else:
            raise statement.build_error(
                f"a variable of type {get_type_name(node.type)} is not supported; only bits,"
                " inputs and constants are"
            )

    def _declare_input(self, statement: Statement, node: Any) -> None:
        """Register the `input` declaration `node` as a parameter."""
        if not isinstance(node.type, ast.FloatType | ast.AngleType):
            raise statement.build_error(
                f"an input must be a float or an angle, got {get_type_name(node.type)}"
            )
        name = self._reserve_name(statement, node.identifier)
        width = self._scope.evaluate_width(statement, node.type) or MACHINE_WIDTH
        if isinstance(node.type, ast.AngleType):
            self.inputs[name] = MACHINE_WIDTH
            self._global_values[name] = InputAngle(name, Parameter(name), width)
        else:
            self.inputs[name] = width
            self._global_values[name] = Parameter(name)

    def _reserve_name(self, statement: Statement, identifier: Any) -> str:
        """Return the name of `identifier`, after checking that it is valid and not yet declared."""
        if not (name := statement.get_word(identifier)).isidentifier():
            raise statement.build_error(f"{name[:40]!r} is not a valid identifier")
        has_value = name in self._global_values and self._scope.version == 3
        if has_value or name in self.qubits.members or name in self.bits.members:
            raise statement.build_error(f"{name[:40]!r} is declared twice")
        self._global_values.pop(name, None)  # in version 2, a register may be named tau
        return name

    def _add_block(self, block: Iterable[Statement], scope: Scope, actions: list[Action]) -> None:
        """Execute the statements of `block` in `scope`, and append their actions to `actions`."""
        for statement in block:
            node = statement.node
            if isinstance(node, (ast.QuantumGate, ast.QuantumPhase)):
                self._add_gate(statement, scope, actions)
            elif isinstance(node, ast.ForInLoop):
                for inner_scope in self._counter.iterate_loop(statement, scope):
                    self._add_block(statement.blocks[0], inner_scope, actions)
            elif isinstance(node, ast.BranchingStatement | ast.WhileLoop | ast.Box):
                self._add_branch(statement, scope, actions)
            elif isinstance(getattr(node, "measure", None), ast.QuantumMeasurement):
                actions += self._read_measurement(statement, node.measure.qubit, node.target, scope)
            else:
                actions += self._read_instruction(statement, scope)

    def _read_measurement(
        self, statement: Statement, source: Any, target: Any, scope: Scope
    ) -> list[NonUnitary]:
        """Return one measurement for each qubit of `source`, into the bits of `target`, if any."""
        qubits = self.qubits.resolve_operand(statement, source, scope)
        self._counter.add(statement, len(qubits), statement.operator_count)
        if target is None:
            return [NonUnitary(Instruction("measure"), [qubit]) for qubit in qubits]
        if len(bits := self.bits.resolve_operand(statement, target, scope)) != len(qubits):
            raise statement.build_error(f"{len(qubits)} qubits are measured into {len(bits)} bits")
        return [
            NonUnitary(Instruction("measure", self.bits.names[bit]), [qubit], (bit,))
            for qubit, bit in zip(qubits, bits, strict=True)
        ]

    def _read_instruction(self, statement: Statement, scope: Scope) -> list[NonUnitary]:
        """Return the operations of a reset, barrier or delay `statement`."""
        node = statement.node
        if isinstance(node, _DECLARATIONS):
            raise statement.build_error(f"{describe_node(node)} is not supported inside a block")
        if not isinstance(node, ast.QuantumReset | ast.QuantumBarrier | ast.DelayInstruction):
            raise statement.build_error(
                "this is not a gate, measure, reset, barrier, delay, if, for, while or box:"
                f" {describe_node(getattr(node, 'measure', node))} is not supported"
            )
        operands = node.qubits if isinstance(node.qubits, list) else [node.qubits]
        listed_qubits = [
            q
            for operand in operands
            for q in self.qubits.resolve_operand(statement, operand, scope)
        ]
        # Without operands it acts on all qubits, also on those that are declared after it.
        qubits = list(dict.fromkeys(listed_qubits)) if operands else range(MAX_PROGRAM_QUBITS)
        qubit_count = min(len(qubits), len(self.qubits.names))
        self._counter.add(statement, qubit_count, statement.operator_count)
        if isinstance(node, ast.QuantumReset):
            return [NonUnitary(Instruction("reset"), [qubit]) for qubit in qubits]
        if isinstance(node, ast.QuantumBarrier):
            return [NonUnitary(Instruction("barrier"), qubits)]
        word = statement.get_word(node.duration) if type(node.duration) is ast.Identifier else ""
        if not (duration := _DURATION.fullmatch(word.replace("_", ""))):
            raise statement.build_error("a delay needs a number with a unit, such as 100ns")
        text = f"delay[{duration[1]}{re.sub('[µμ]', 'u', duration[2])}]"
        return [NonUnitary(Instruction(text), qubits)]

    def _add_gate(self, statement: Statement, scope: Scope, actions: list[Action]) -> None:
        """Count the gate call in `statement` and, except in a dry run, append it to `actions`."""
        if (size := self._gate_sizes.get(id(statement))) is not None:
            self._counter.add(statement, *size)
            return
        call = read_gate_call(statement, self.gates, scope)
        operands = [
            self.qubits.resolve_operand(statement, qubit, scope) for qubit in statement.node.qubits
        ]
        if call.gate.width == 0 and not any(modifier.control_count for modifier in call.modifiers):
            operands = []  # an uncontrolled phase is global, whatever its operands
        lengths = {len(operand) for operand in operands} - {1}
        if len(lengths) > 1:
            raise statement.build_error(f"the registers differ in size: {sorted(lengths)}")
        angles = tuple(scope.evaluate_angle(statement, node) for node in call.arguments)
        term_count = sum(len(angle.slopes) for angle in angles if isinstance(angle, Expression))
        operator_cost = _SYMBOLIC_OPERATOR_COST + term_count // 8 if term_count else 1
        call_count = max(lengths, default=1)
        size = call.size * call_count, call.operator_count * operator_cost * call_count
        self._counter.add(statement, *size)
        if not self._counter.dry_run:
            actions.append(AppliedGate(call, angles, operands))
        elif scope.local_values and self._counter.get_size_words(statement).isdisjoint(
            scope.local_values
        ):
            self._gate_sizes[id(statement)] = size

    def _add_branch(self, statement: Statement, scope: Scope, actions: list[Action]) -> None:
        """Append an if, a while or a box to `actions`. A constant condition is resolved here."""
        node = statement.node
        reader = ConditionReader(statement, self.bits, scope.with_truncation())
        # Folding a condition takes time quadratic in its length.
        operator_count = 1 + statement.operator_count + statement.operator_count**2 // 4
        self._counter.add(statement, 0, operator_count)
        if isinstance(node, ast.Box):
            if node.duration is not None:
                raise statement.build_error("a box cannot keep its duration once it is compiled")
            header = "box"
        else:
            is_loop = isinstance(node, ast.WhileLoop)
            condition = reader.fold_condition(node.while_condition if is_loop else node.condition)
            if isinstance(condition, bool):
                if is_loop and condition:
                    raise statement.build_error("this while loop never terminates")
                for selected_block in statement.blocks[not condition :][:1]:
                    self._add_block(selected_block, scope, actions)
                return
            header = f"{'while' if is_loop else 'if'} ({condition})"
        bodies: list[list[Action]] = [[] for _ in statement.blocks]
        for block, body in zip(statement.blocks, bodies, strict=True):
            self._add_block(block, scope, body)
        actions.append(Branch(header, reader.read_bits, bodies))


_INTEGER_TYPES = (ast.IntType, ast.UintType)
_DECLARATIONS = (
    ast.Include,
    ast.QuantumGateDefinition,
    ast.QubitDeclaration,
    ast.ClassicalDeclaration,
    ast.ConstantDeclaration,
    ast.IODeclaration,
    ast.AliasStatement,
)
