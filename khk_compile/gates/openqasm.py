"""OpenQASM identifiers and definitions of two-qubit gates."""

from collections.abc import Iterable

import numpy as np

from khk_compile.gates.cz import CX
from khk_compile.gates.native_gate import NamedGate, NativeGate
from khk_compile.linalg.kak import compute_kak
from khk_compile.linalg.spinors import to_euler_angles


def define_qasm_gates(
    gates: Iterable[NativeGate], version: int
) -> tuple[dict[NativeGate, str], str]:
    """Return the identifier of each of `gates`, and their definitions in OpenQASM `version`.

    Gates of the standard include file are not defined. A user-defined gate gets a numeric suffix,
    so that its identifier is unique.

    >>> print(define_qasm_gates([NativeGate.of("cz"), NativeGate.of("rzz")], 3)[1], end="")
    gate rzz(theta) a, b { cx a, b; rz(theta) b; cx a, b; }
    """
    identifiers: dict[NativeGate, str] = {}
    lines = []
    for index, gate in enumerate(dict.fromkeys(gates)):
        if isinstance(gate, NamedGate):
            identifiers[gate], body = gate.name, gate.qasm
        else:
            # OpenQASM 2 identifiers must start with a lower-case letter.
            identifiers[gate], body = f"{gate.name.lower()}_{index}", _format_cnot_body(gate)
        if body:
            angle = "(theta)" if gate.has_angle else ""
            body = body if version == 3 else _to_version_2(body)
            lines.append(f"gate {identifiers[gate]}{angle} a, b {{ {body} }}\n")
    return identifiers, "".join(lines)


def _format_cnot_body(gate: NativeGate) -> str:
    """Return an OpenQASM 3 body that implements `gate` with three CNOTs on a and b."""
    layers, phases, *_ = CX.build_circuits(compute_kak(gate.matrix[None]), CX.generic_cost)
    rotations = [
        " ".join(
            f"rz({phi:.16f}) {wire}; ry({theta:.16f}) {wire}; rz({omega:.16f}) {wire};"
            for wire, (phi, theta, omega) in zip("ab", layer, strict=True)
        )
        for layer in to_euler_angles(layers[0])
    ]
    return f"gphase({np.angle(phases[0]):.16f}); " + " cx a, b; ".join(rotations)


def _to_version_2(body: str) -> str:
    """Return `body` in OpenQASM 2, which has no `gphase`, and has `cu1` for `cp`."""
    statements = (statement.strip() for statement in body.split(";"))
    converted = (s.replace("cp(", "cu1(") for s in statements if s and not s.startswith("gphase"))
    return " ".join(f"{statement};" for statement in converted)
