"""Write a compiled program: registers, measurements and conditions around the IR's gates."""

import re
from collections.abc import Iterator, Sequence

from khk_compile.errors import InputError
from khk_compile.io.programs.definitions import get_standard_gates
from khk_compile.io.programs.expressions import CONSTANTS, FUNCTION_ALIASES, FUNCTIONS
from khk_compile.io.programs.program import Circuit, ControlFlow, Instruction, Program
from khk_compile.io.programs.statements import KEYWORDS
from khk_compile.ir.formats.qasm import QasmWriter, describe_renaming

_IDENTIFIER = re.compile(r"\b[^\W\d]\w*\b(?!\()")  # but not the name of a function
_REGISTER_CONDITION = re.compile(r"if \((\w+) == (\d+)\)")
_BIT_CONDITION = re.compile(r"if \((!?)(\w+)(?:\[0\])?\)")
_DELAY_IN_DT = re.compile(r"delay\[(\d+)dt\]")
# Valid OpenQASM that a framework's importer rejects: (version, framework, feature, pattern).
_UNSUPPORTED_FEATURES = (
    (2, "Cirq", "a barrier (see --no-barriers)", r"^barrier "),
    (2, "Cirq", "a delay", r"^opaque delay"),
    (2, "Cirq", "a conditional measurement or reset", r"^if .*\) (measure|reset) "),
    (2, "PennyLane", "a delay", r"^opaque delay"),
    (2, "PennyLane", "every kind of condition", r"^if "),
    (2, "PennyLane", "a reset", r"(^|\) )reset "),  # it warns, and omits the reset
    (3, "Qiskit", "such a condition", r"^ *(if|while) \((?!(!?\w+(\[\d+\])?|\w+ == \d+)\) \{)"),
    (3, "Qiskit", "a function or a power of an input", r"^ *(r[xyz]+|gphase)\(.*([\w\]]\(|\*\*|%)"),
    (3, "Qiskit", "an output declaration", r"^output "),
    (3, "Qiskit", "a measurement into no bit", r"^ *measure "),
)


def format_program(
    program: Program, version: int, comments: Sequence[str] = (), write_barriers: bool = True
) -> str:
    """Return `program` as OpenQASM of `version`, on one register q, with the `comments`.

    Raises:
        InputError: `version` is 2, which cannot express `program`.
    """
    if program.inputs and version == 2:
        raise _build_version_error("an input")
    if version == 2 and program.outputs and not program.outputs.issuperset(program.bit_registers):
        raise _build_version_error("an output declaration together with other bits")
    writer = _ProgramWriter(program, version, write_barriers)
    dag = program.circuit.dag
    body = "".join(
        writer.format_circuit(program.circuit, [f"q[{k}]" for k in range(dag.num_qubits)])
    )
    declarations = ["opaque delay(t) a;\n"] if "delay(" in body else []
    declarations += [f"// {comment}\n" for comment in comments]
    declarations.append(describe_renaming(writer.names))
    declarations += [
        f"input float[{width}] {writer.names[name]};\n" for name, width in program.inputs.items()
    ]
    registers = []
    for name, size in program.bit_registers.items():
        if version == 2:
            registers.append(f"creg {writer.names[name]}[{size or 1}];\n")
        else:
            modifier = "output " if name in program.outputs else ""
            registers.append(f"{modifier}bit{[size] if size else ''} {writer.names[name]};\n")
    return (
        writer.format_preamble(dag.num_qubits, dag.phase, "".join(declarations), "".join(registers))
        + body
    )


def find_unsupported_features(text: str, version: int) -> dict[str, str]:
    """Map each framework that reads `version` but rejects `text` to the feature it lacks."""
    return {
        framework: feature
        for feature_version, framework, feature, pattern in _UNSUPPORTED_FEATURES
        if feature_version == version and re.search(pattern, text, re.M)
    }


class _ProgramWriter:
    """A writer for non-unitary operations, which renames identifiers that are reserved words."""

    def __init__(self, program: Program, version: int, write_barriers: bool) -> None:
        self._gate_writer = QasmWriter(
            (s for dag in program.circuit.iterate_dags() for s in dag.stacks), version
        )
        self._version = version
        self._register_sizes = program.bit_registers
        self._write_barriers = write_barriers
        self.format_preamble = self._gate_writer.format_preamble
        reserved_names = {
            *KEYWORDS[2],
            *KEYWORDS[3],
            *get_standard_gates(),
            *CONSTANTS,
            *FUNCTIONS,
            *FUNCTION_ALIASES,
        }
        self.names = self._gate_writer.assign_identifiers(
            [*program.bit_registers, *program.inputs], reserved_names
        )

    def rename_identifiers(self, text: str) -> str:
        """Return the expression `text` with the output names of its bits and inputs."""
        return _IDENTIFIER.sub(lambda name: self.names.get(name[0], name[0]), text)

    def format_circuit(self, circuit: Circuit, qubits: Sequence[str]) -> Iterator[str]:
        """Return the lines of `circuit`, whose qubits have the names in `qubits`."""

        def format_operation(label: int, operands: list[str]) -> list[str]:
            """Return the lines of the non-unitary operation with this `label` on `operands`."""
            if isinstance(operation := circuit.operations[label], Instruction):
                is_dropped = operation.text == "barrier" and not self._write_barriers
                return [] if is_dropped else [f"{self._format_instruction(operation, operands)};\n"]
            return (self._format_qasm2_if if self._version == 2 else self._format_control_flow)(
                operation, operands
            )

        return self._gate_writer.iterate_lines(
            circuit.dag.stacks, qubits, format_operation, self.rename_identifiers
        )

    def _format_instruction(self, instruction: Instruction, qubits: list[str]) -> str:
        """Return the statement for `instruction` on `qubits`, without its semicolon."""
        text, bit = instruction
        operands = ", ".join(qubits)
        if bit is not None:
            if self._version == 3:
                return f"{self.rename_identifiers(bit)} = measure {operands}"
            index = "[0]" * (bit in self._register_sizes)
            return f"measure {operands} -> {self.rename_identifiers(bit)}{index}"
        if self._version == 2 and text == "measure":
            raise _build_version_error("a measurement into no bit")
        if self._version == 2 and text.startswith("delay"):
            if len(qubits) > 1 or not (delay := _DELAY_IN_DT.fullmatch(text)):
                raise _build_version_error("a delay, except on one qubit and in dt")
            return f"delay({delay[1]}) {operands}"
        return f"{text} {operands}"

    def _format_control_flow(self, flow: ControlFlow, qubits: list[str]) -> list[str]:
        """Return the OpenQASM 3 lines of `flow` on `qubits`, with indented bodies."""
        keyword, space, condition = flow.header.partition(" ")
        openings = [f"{keyword}{space}{self.rename_identifiers(condition)} {{\n", "} else {\n"]
        lines = []
        for opening, body in zip(openings, flow.bodies, strict=False):
            lines += [opening, *(f"  {line}" for line in self.format_circuit(body, qubits))]
        return [*lines, "}\n"]

    def _format_qasm2_if(self, flow: ControlFlow, qubits: list[str]) -> list[str]:
        """Return the OpenQASM 2 lines of `flow` on `qubits`.

        OpenQASM 2 only compares an entire register with a number, and does so before each
        statement.
        """
        bit = _BIT_CONDITION.fullmatch(flow.header)
        if equality := _REGISTER_CONDITION.fullmatch(flow.header):
            register, values = equality[1], [int(equality[2])]
        elif bit and self._register_sizes[bit[2]] in (1, None):
            register, values = bit[2], [0, 1] if bit[1] else [1, 0]
        else:
            raise _build_version_error(repr(flow.header[:60]))
        if len(flow.bodies) > len(values):
            raise _build_version_error("an else")
        name = self.rename_identifiers(register)
        lines = [
            (value, line)
            for value, body in zip(values, flow.bodies, strict=False)
            for line in self.format_circuit(body, qubits)
        ]
        if any(line.startswith(("if", "barrier")) for _, line in lines):
            raise _build_version_error("an if or a barrier inside an if")
        if any(f"-> {name}[" in line for _, line in lines[:-1]):
            raise _build_version_error("an if that changes its own condition")
        return [f"if ({name} == {value}) {line}" for value, line in lines]


def _build_version_error(feature: str) -> InputError:
    """Return the error for a `feature` that OpenQASM 2 cannot express."""
    return InputError(
        f"OpenQASM 2 cannot express {feature}; write OpenQASM 3, with the suffix .qasm"
    )
