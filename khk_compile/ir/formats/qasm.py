"""The OpenQASM writer. It streams a lowered DAG in chunks of bounded size."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from unicodedata import category, ucd_3_2_0

from khk_compile.errors import InputError
from khk_compile.gates import NativeGate
from khk_compile.gates.openqasm import define_qasm_gates
from khk_compile.ir.binding import list_parameter_names
from khk_compile.ir.chunks import interleave_by_node, iterate_gate_chunks, list_symbolic_gates
from khk_compile.ir.factors import TwoQubitGate
from khk_compile.ir.opaque import Opaque
from khk_compile.ir.pauli_rotation import PauliRotation
from khk_compile.ir.stack import Stack
from khk_compile.linalg.spinors import to_euler_angles
from khk_compile.utils.text import escape_unprintable

# Readers disagree on the phase of version 3's built-in U, but not on that of rz and ry.
_HEADERS = {
    2: 'OPENQASM 2.0;\ninclude "qelib1.inc";\n',
    3: 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'
    "gate rot(a, b, c) w { rz(a) w; ry(b) w; rz(c) w; }\n",
}
# Readers of version 2 reserve words of version 3 too, so both versions avoid them all.
_RESERVED_WORDS = """
    q rot include OPENQASM pragma im dt ns us ms s void nop readonly mutable durationof sizeof
    defcalgrammar def cal defcal gate extern box let break continue if else end return for while in
    switch case default input output const qreg qubit creg bool bit int uint float angle complex
    array duration stretch gphase inv pow ctrl negctrl delay reset measure barrier true false
    pi π tau τ euler ℇ sin cos tan exp sqrt log floor ceiling arcsin arccos arctan mod popcount rotl
    rotr real imag U CX p x y z h sdg t tdg sx rx ry rz cx cy cz cp crx cry crz ch swap ccx cswap cu
    phase cphase id u1 u2 u3
"""
_LETTER_CATEGORIES = {"Lu", "Ll", "Lt", "Lm", "Lo", "Nl"}
# The name of the one-qubit gate, and the order in which it takes (φ, θ, ω).
_ROTATION_FORMATS = {2: ("u3", [1, 2, 0]), 3: ("rot", [0, 1, 2])}


def iterate_qasm_chunks(
    num_qubits: int, stacks: Sequence[Stack], phase: float, version: int
) -> Iterator[str]:
    """Iterate over the text chunks of one program. q[0] is the most significant qubit."""
    writer = QasmWriter(stacks, version)
    qubits = [f"q[{qubit}]" for qubit in range(num_qubits)]
    if not (parameters := list_parameter_names(stacks)):
        return chain(
            [writer.format_preamble(num_qubits, phase)],
            map("".join, writer.iterate_gate_lines(stacks, qubits)),
        )
    if version == 2:
        raise InputError(f"OpenQASM 2 cannot hold the parameter {parameters[0]!r}; write version 3")
    names = writer.assign_identifiers(parameters)
    inputs = "".join(f"input float[64] {names[name]};\n" for name in parameters)
    lines = writer.iterate_lines(stacks, qubits, lambda *_: (), names.__getitem__)
    return chain(
        [writer.format_preamble(num_qubits, phase, describe_renaming(names) + inputs)], lines
    )


def describe_renaming(identifiers: Mapping[str, str]) -> str:
    """Return a comment line for each name that differs from its identifier in the output."""
    return "".join(
        f'// {identifier} is the source\'s "{escape_unprintable(name)}"\n'
        for name, identifier in identifiers.items()
        if name != identifier
    )


def _is_identifier(name: str, version: int) -> bool:
    """Return whether the grammar of `version` accepts `name`, which may still be reserved."""
    if version == 2:
        return re.fullmatch(r"[a-z]\w*", name, re.ASCII) is not None
    # A reader's lexer may predate the newer Unicode letters.
    return all(
        {category(character), ucd_3_2_0.category(character)} <= _LETTER_CATEGORIES
        for character in re.sub(r"_|(?<=.)[0-9]", "", name)
    )


class QasmWriter:
    """Writes gates on one register q. It defines the two-qubit gates of `stacks` if needed."""

    def __init__(self, stacks: Iterable[Stack], version: int) -> None:
        if version not in (2, 3):
            raise InputError(f"the OpenQASM version must be 2 or 3, got {version!r}")
        pairs = (s for s in stacks if s.width == 2 and s.kind in (TwoQubitGate, PauliRotation))
        gates = (NativeGate.of(stack.traits.get("name", "rzz")) for stack in pairs)
        self.version = version
        self.identifiers, self._definitions = define_qasm_gates(gates, version)

    def assign_identifiers(
        self, names: Sequence[str], reserved_names: Iterable[str] = ()
    ) -> dict[str, str]:
        """Map each of `names` to itself, or to a new identifier if it is invalid or in use."""
        used = {*_RESERVED_WORDS.split(), *self.identifiers.values(), *reserved_names}
        requested = set(names)
        identifiers: dict[str, str] = {}
        for name in names:
            is_allowed = _is_identifier(name, self.version)
            identifier = name if is_allowed else "c_" + re.sub(r"\W", "_", name, flags=re.ASCII)
            while identifier in used or (identifier != name and identifier in requested):
                identifier += "_"
            used.add(identifiers.setdefault(name, identifier))
        return identifiers

    def format_preamble(
        self, num_qubits: int, phase: float, before: str = "", after: str = ""
    ) -> str:
        """Return the text before the gates, with `before` and `after` around the register."""
        register = f"qreg q[{num_qubits}];\n" if self.version == 2 else f"qubit[{num_qubits}] q;\n"
        gphase = f"gphase({phase:.16f});\n" if self.version == 3 and phase else ""
        return _HEADERS[self.version] + self._definitions + before + register + after + gphase

    def iterate_gate_lines(
        self, stacks: Sequence[Stack], qubits: Sequence[str]
    ) -> Iterator[list[str]]:
        """Yield a list of lines for each chunk of gates in `stacks`.

        `qubits` has the operand name of each qubit.
        """
        name, order = _ROTATION_FORMATS[self.version]
        rotation_template = f"{name}(%.16f, %.16f, %.16f) %s;\n"
        for chunk in iterate_gate_chunks(stacks):
            angles = iter(to_euler_angles(chunk.spinors[chunk.codes < 0])[:, order].tolist())
            gate_templates = [
                self.identifiers[gate] + "({:.16f})" * gate.has_angle for gate in chunk.gates
            ]
            columns = chunk.codes.tolist(), chunk.qubits.tolist(), chunk.angles.tolist()
            yield [
                rotation_template % (*next(angles), qubits[a])
                if code < 0
                else f"{gate_templates[code].format(angle)} {qubits[a]}, {qubits[b]};\n"
                for code, (a, b), angle in zip(*columns, strict=True)
            ]

    def iterate_lines(
        self,
        stacks: Sequence[Stack],
        qubits: Sequence[str],
        write_opaque: Callable[[int, list[str]], Iterable[str]],
        format_name: Callable[[str], str],
    ) -> Iterator[str]:
        """Return an iterator over the lines for `stacks`, including symbolic gates and Opaques.

        Args:
            stacks: The factors of a DAG.
            qubits: The operand name of each qubit.
            write_opaque: Returns the lines of an Opaque from its label and operand names.
            format_name: Returns the identifier of a parameter.
        """
        numeric_stacks = [stack for stack in stacks if stack.kind not in (Opaque, PauliRotation)]
        insertions = [
            (node, write_opaque(label, [qubits[qubit] for qubit in operands]))
            for s in stacks
            if s.kind is Opaque
            for node, label, operands in zip(
                s.nodes.tolist(), s.values.tolist(), s.qubits.tolist(), strict=True
            )
        ]
        for node, (name, qubit_indices, (angle,)) in list_symbolic_gates(
            [s for s in stacks if s.kind is PauliRotation]
        ):
            gate_name = self.identifiers[NativeGate.of(name)] if name == "rzz" else name
            operands = ", ".join(qubits[index] for index in qubit_indices)
            line = f"{gate_name}({angle.to_text(format_name)}) {operands};\n"
            if name == "phase":
                line = f"gphase({angle.scale_by(-1 / 2).to_text(format_name)});\n"
            insertions.append((node, [line]))
        insertions.sort(key=lambda entry: entry[0])
        return interleave_by_node(
            chain.from_iterable(self.iterate_gate_lines(numeric_stacks, qubits)), insertions
        )
