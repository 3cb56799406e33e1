"""Read OpenQASM text into a Program, whose circuit is a DAG."""

import cmath
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from khk_compile.errors import InputError
from khk_compile.io.programs.ambiguities import check_angle_wrapping, check_u_phase
from khk_compile.io.programs.angles import drop_windings
from khk_compile.io.programs.interpreter import Action, AppliedGate, Branch, Interpreter
from khk_compile.io.programs.program import Circuit, ControlFlow, Instruction, Program
from khk_compile.io.programs.statements import parse_statements
from khk_compile.io.programs.unrolling import NonUnitary, Unrolled, Unroller
from khk_compile.ir import Block, Factor, FactorDAG, Opaque
from khk_compile.ir.pauli_rotation import is_global_phase

_BASES = {"measure": "Z", "barrier": "I", "delay": "I", "reset": "0"}  # of an Opaque


def read_program(text: str, u_phase: str | None = None) -> Program:
    """Parse the OpenQASM `text` into a Program, or raise InputError with the line number.

    `u_phase` is "qiskit" or "spec". With None, a gate on which they differ is rejected.

    >>> program = read_program("qubit[2] q; bit b; h q; cx q[0], q[1]; b = measure q[1];")
    >>> program.circuit.dag, program.qubit_names
    (<FactorDAG: 2 qubits, 3 Block, 1 Opaque>, ('q[0]', 'q[1]'))
    """
    version, statements = parse_statements(text)
    has_loops = version == 3 and re.search(r"\bfor\b", text)
    if has_loops:  # reject long loops before they are unrolled
        Interpreter(version, dry_run=True).run(statements)
    interpreter = Interpreter(version)
    actions = interpreter.run(statements)
    if not interpreter.qubits.names:
        raise InputError("the circuit has no qubits")
    may_differ = all(re.search(pattern, text) for pattern in (r"ctrl|pow", r"\b(U|u2|u3)\b"))
    checks_u_phase = version == 3 and u_phase is None and may_differ
    qubit_count = len(interpreter.qubits.names)
    builder = _CircuitBuilder(qubit_count, version == 3 and u_phase == "spec", checks_u_phase)
    circuit = _build_circuit(builder.expand_actions(actions), range(qubit_count))
    registers = {name: size for name, size in interpreter.bits.sizes.items() if size != 0}
    return Program(
        circuit,
        tuple(interpreter.qubits.names),
        registers,
        interpreter.inputs,
        frozenset(interpreter.outputs),
    )


class _CircuitBuilder(NamedTuple):
    """A converter from the interpreter's actions to factors on all qubits of the file."""

    qubit_count: int
    uses_spec_phases: bool
    checks_u_phase: bool

    def expand_actions(self, actions: list[Action]) -> Iterator[Unrolled]:
        """Yield the factors of the `actions` of a circuit or of a control-flow body."""
        unroller = Unroller(self.uses_spec_phases)
        for action in actions:
            if isinstance(action, AppliedGate):
                yield from self._broadcast_gate(action, unroller)
            elif isinstance(action, Branch):
                yield from self._expand_branch(action)
            elif qubits := action.qubits[: self.qubit_count]:  # clips a barrier on all qubits
                yield action._replace(qubits=qubits)

    def _broadcast_gate(self, action: AppliedGate, unroller: Unroller) -> Iterator[Unrolled]:
        """Yield the factors of `action` for each element of its register operands."""
        call, wrapped_angles, operands = action
        angles = tuple(map(drop_windings, wrapped_angles))
        sizes = [len(operand) for operand in operands if len(operand) != 1]
        for index in range(sizes[0] if sizes else 1):
            qubits = tuple([operand[index % len(operand)] for operand in operands])
            if len(set(qubits)) < len(qubits):
                raise call.statement.build_error("the gate is given the same qubit twice")
            yield from unroller.expand_call(call, angles, qubits)
            if index == 0 and self.checks_u_phase:
                check_u_phase(call, angles, qubits)
            if index == 0 and angles != wrapped_angles:
                check_angle_wrapping(call, wrapped_angles, qubits, self.uses_spec_phases)

    def _expand_branch(self, action: Branch) -> Iterator[NonUnitary]:
        """Yield `action` as one operation on the qubits of its bodies, unless they use none."""
        bodies = [list(self.expand_actions(body)) for body in action.bodies]
        body_factors = [f for body in bodies for f in body if isinstance(f, Factor | NonUnitary)]
        body_factors = [factor for factor in body_factors if not _is_phase(factor)]
        if qubits := tuple(
            dict.fromkeys(qubit for factor in body_factors for qubit in factor.qubits)
        ):
            bits = action.bits.union(*(f.bits for f in body_factors if isinstance(f, NonUnitary)))
            needs_coupling = any(
                getattr(f, "needs_coupling", len(f.qubits) > 1) for f in body_factors
            )
            flow = ControlFlow(action.header, tuple(_build_circuit(b, qubits) for b in bodies))
            yield NonUnitary(flow, qubits, tuple(bits), needs_coupling)


def _is_phase(factor: Unrolled) -> bool:
    """Return whether `factor` is a symbolic global phase."""
    return isinstance(factor, Factor) and is_global_phase(factor)


def _build_circuit(unrolled: Iterable[Unrolled], qubits: Sequence[int]) -> Circuit:
    """Return the circuit of `unrolled`, with each qubit renumbered by its index in `qubits`."""
    indices = {qubit: index for index, qubit in enumerate(qubits)}
    factors: list[Factor] = []
    operations: list[Instruction | ControlFlow] = []
    phase = 1 + 0j
    is_identity = all(qubit == index for qubit, index in indices.items())
    for item in unrolled:
        if is_identity and type(item) is Block:
            factors.append(item)
        elif isinstance(item, NonUnitary):
            operands = tuple(indices[qubit] for qubit in item.qubits)
            basis = _BASES.get(getattr(item.operation, "text", "").partition("[")[0], "")
            factors.append(
                Opaque(operands, len(operations), item.bits, item.needs_coupling, basis=basis)
            )
            operations.append(item.operation)
        elif isinstance(item, Factor):
            factors.append(item.with_qubits((0,)) if _is_phase(item) else item.map_qubits(indices))
        else:
            phase *= item
    return Circuit(FactorDAG(len(indices), factors, cmath.phase(phase)), tuple(operations))
