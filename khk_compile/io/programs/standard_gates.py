"""The gates of qelib1.inc and stdgates.inc with Qiskit's phases, and vendors' gates."""

import cmath
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from khk_compile.gates.gate_matrices import SWAP
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.pauli.matrices import PAULI


def add_controls(
    matrix: ComplexArray, control_count: int = 1, on_zero: bool = False
) -> ComplexArray:
    """Return `matrix` with `control_count` controls, which are the most significant bits.

    The gate applies if all controls are 1 or, with `on_zero`, if all are 0.
    """
    result = np.eye(len(matrix) << control_count, dtype=complex)
    block = slice(len(matrix)) if on_zero else slice(-len(matrix), None)
    result[block, block] = matrix
    return result


def _build_matrix(*rows: Any) -> ComplexArray:
    return np.array(rows, dtype=complex)


def _build_u(theta: float, phi: float, lam: float) -> ComplexArray:
    """Return the matrix of U(`theta`, `phi`, `lam`), with Qiskit's phase."""
    cos, sin = math.cos(theta / 2), math.sin(theta / 2)
    phi_phase, lam_phase = cmath.exp(1j * phi), cmath.exp(1j * lam)
    return _build_matrix([cos, -lam_phase * sin], [phi_phase * sin, phi_phase * lam_phase * cos])


def _build_p(angle: float) -> ComplexArray:
    """Return the matrix of the phase gate P(`angle`)."""
    return _build_matrix([1, 0], [0, cmath.exp(1j * angle)])


def _make_rotation(pauli: ComplexArray) -> Callable[[float], ComplexArray]:
    """Return the function that maps an angle to the matrix exp(-i·angle·`pauli`/2)."""
    identity, generator = np.eye(len(pauli), dtype=complex), -1j * pauli
    return lambda angle: math.cos(angle / 2) * identity + math.sin(angle / 2) * generator


_I, _X, _Y, _Z = (PAULI[name] for name in "IXYZ")
_H = (_X + _Z) * math.sqrt(0.5)
_SX = _build_matrix([1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]) / 2
_Z_OR_Y = np.kron(np.diag([1, 0]), _Z) + np.kron(np.diag([0, 1]), _Y)
_build_rx, _build_ry, _build_rz = map(_make_rotation, (_X, _Y, _Z))

# The space-separated names in a key are aliases of one gate.
FIXED_GATES: dict[str, ComplexArray] = {
    "id": _I,
    "x": _X,
    "y": _Y,
    "z": _Z,
    "h": _H,
    "s": _build_matrix([1, 0], [0, 1j]),
    "sdg": _build_matrix([1, 0], [0, -1j]),
    "t": _build_p(math.pi / 4),
    "tdg": _build_p(-math.pi / 4),
    "sx": _SX,
    "sxdg": _SX.conj(),
    "cx CX": add_controls(_X),
    "cy": add_controls(_Y),
    "cz": add_controls(_Z),
    "ch": add_controls(_H),
    "csx": add_controls(_SX),
    "swap": SWAP,
    "ccx": add_controls(_X, 2),
    "cswap": add_controls(SWAP),
    "rccx": add_controls(_Z_OR_Y),
    "rc3x": add_controls(1j * _Z_OR_Y, 2),
    "c3x": add_controls(_X, 3),
    "c3sqrtx": add_controls(_SX, 3),
    "c4x": add_controls(_X, 4),
}
PARAMETERIZED_GATES: dict[str, Callable[..., ComplexArray]] = {
    "gphase": lambda angle: _build_matrix([cmath.exp(1j * angle)]),
    "u0": lambda length: _I,
    "p u1 phase": _build_p,
    "u2": lambda phi, lam: _build_u(math.pi / 2, phi, lam),
    "U": _build_u,
    "u": _build_u,
    "u3": _build_u,
    "rx": _build_rx,
    "ry": _build_ry,
    "rz": _build_rz,
    "cp cu1 cphase": lambda angle: add_controls(_build_p(angle)),
    "crx": lambda angle: add_controls(_build_rx(angle)),
    "cry": lambda angle: add_controls(_build_ry(angle)),
    "crz": lambda angle: add_controls(_build_rz(angle)),
    "cu3": lambda theta, phi, lam: add_controls(_build_u(theta, phi, lam)),
    "cu": lambda theta, phi, lam, phase: add_controls(
        cmath.exp(1j * phase) * _build_u(theta, phi, lam)
    ),
    "rxx": _make_rotation(np.kron(_X, _X)),
    "rzz": _make_rotation(np.kron(_Z, _Z)),
}
# The phase by which the OpenQASM 3 specification's gate differs from Qiskit's.
SPEC_PHASES: dict[str, Callable[..., float]] = {
    "U": lambda theta, phi, lam: theta / 2,
    "u2": lambda phi, lam: -(phi + lam) / 2,
    "u3": lambda theta, phi, lam: -(phi + lam) / 2,
}

# Amazon Braket's built-in gates, which its OpenQASM 3 uses without an include.
BRAKET_LIBRARY = """
gate i a { id a; }
gate si a { sdg a; }
gate ti a { tdg a; }
gate v a { sx a; }
gate vi a { sxdg a; }
gate phaseshift(t) a { p(t) a; }
gate prx(t, f) a { rz(-f) a; rx(t) a; rz(f) a; }
gate gpi(f) a { rz(-f) a; x a; rz(f) a; }
gate gpi2(f) a { prx(pi/2, f) a; }
gate cnot a, b { cx a, b; }
gate ccnot a, b, c { ccx a, b, c; }
gate cv a, b { csx a, b; }
gate cphaseshift(t) a, b { cp(t) a, b; }
gate cphaseshift01(t) a, b { x a; cp(t) a, b; x a; }
gate cphaseshift10(t) a, b { x b; cp(t) a, b; x b; }
gate cphaseshift00(t) a, b { x b; cphaseshift01(t) a, b; x b; }
gate xx(t) a, b { rxx(t) a, b; }
gate yy(t) a, b { sx a; sx b; rzz(t) a, b; sxdg a; sxdg b; }
gate zz(t) a, b { rzz(t) a, b; }
gate xy(t) a, b { xx(-t/2) a, b; yy(-t/2) a, b; }
gate pswap(t) a, b { gphase(t/2); rzz(t) a, b; swap a, b; }
gate iswap a, b { pswap(pi/2) a, b; }
gate ecr a, b { s a; rx(pi/2) b; cx a, b; x a; }
gate ms(f, g, t) a, b { rz(-f) a; rz(-g) b; rxx(t) a, b; rz(f) a; rz(g) b; }
"""
# The gates that Quantinuum's hqslib1.inc, which pytket includes, adds to qelib1.inc.
HQS_LIBRARY = """
gate Rz(t) a { rz(t) a; }
gate U1q(t, f) a { rz(-f) a; rx(t) a; rz(f) a; }
gate ZZ a, b { rzz(pi/2) a, b; }
gate RZZ(t) a, b { rzz(t) a, b; }
gate Rxxyyzz(f, g, t) a, b { rxx(f) a, b; sx a; sx b; rzz(g) a, b; sxdg a; sxdg b; rzz(t) a, b; }
gate cs a, b { cp(pi/2) a, b; }
gate csdg a, b { cp(-pi/2) a, b; }
"""

# Decompositions of multi-angle gates into single-angle gates, for angles that depend on inputs.
SINGLE_ANGLE_DECOMPOSITIONS = """
gate u2(f, l) a { u(pi/2, f, l) a; }
gate u(t, f, l) a { p(l) a; ry(t) a; p(f) a; }
gate cu3(t, f, l) a, b { cu(t, f, l, 0) a, b; }
gate cu(t, f, l, g) a, b {
    p(g + (l + f)/2) a; p((l - f)/2) b; cx a, b;
    u(-t/2, 0, -(f + l)/2) b; cx a, b; u(t/2, f, 0) b;
}
"""
