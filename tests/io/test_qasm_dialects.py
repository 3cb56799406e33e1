"""Tests of OpenQASM semantics, of vendors' dialects, and of other importers on our output."""

import json
import random
import warnings
from pathlib import Path

import numpy as np
import openqasm3
import pennylane as qml
import pytest
from cirq.contrib.qasm_import import circuit_from_qasm
from qiskit import qasm2, qasm3
from qiskit.circuit import library as gates
from qiskit.quantum_info import Operator
from scipy.linalg import block_diag, expm

from khk_compile.io.programs.program_reader import read_program
from tests.oracles import compute_distance, compute_phase_free_distance

QASM2_HEADER = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'
QASM3_HEADER = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'
PI = np.pi
X = np.array([[0, 1], [1, 0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1])


def compute_matrix(text, u_phase=None):
    return read_program(text, u_phase).circuit.dag.unitary()


@pytest.mark.parametrize(
    ("text", "angle"),
    [
        ("const angle a = -pi/2; rz(a/2) q;", 3 * PI / 4),
        ("const angle a = 5*pi; rz(a) q;", PI),
        ("const angle[2] a = 1.0; rz(a) q;", PI / 2),
        ("const angle[2] a = pi/4; rz(a) q;", 0),  # ties round to even
        ("const angle[4] a = 7*(pi/8); rz(a/2) q;", 3 * PI / 8),
        ("const angle[4] a = 7*(pi/8); const angle[4] b = pi/8; rz(b - a) q;", 5 * PI / 4),
        ("const angle[4] c = 5*(pi/4); rz(2*c) q;", PI / 2),
        ("const angle[4] c = 5*(pi/4); rz(c / angle[4](pi/8)) q;", 10),
        ("const angle[4] a = pi/4; rz(-a) q;", 7 * PI / 4),
        ("const angle[4] a = 9*(pi/8); rz(a << 2) q;", PI / 2),
        ("for angle[3] a in {-1} rz(a) q;", 7 * PI / 4),
        ("for float a in {1, 2} rz(a/4) q;", 0.75),
        ("for float a in [1:2] rz(a/4) q;", 0.75),
        ("const float a = 1; rz(a/4) q;", 0.25),
        ("rz(floor(1.5)/2 + float(1)/4) q;", 0.75),
        ("rz(int(-2.7) + uint[2](7) + int[2](3) + mod(7, 4) + 0x2) q;", 5),
        ("const float[32] a = 0.1; rz(a) q;", float(np.float32(0.1))),
        ("const float k = 1; gate g(k) a { pow(k) @ rz(0.5) a; } g(3) q;", 1.5),
        ("gate g(k) a { pow(k/2) @ rz(0.5) a; } gate f(k) a { g(k + 1) a; } f(2) q;", 0.75),
        ("for int i in [0:3] { if (i % 2 == 1 && i > 1) rz(i) q; else rz(0.25) q; }", 3.75),
        ("while (false) rz(1) q; if (true) rz(2) q;", 2),
    ],
)
def test_classical_expression_evaluates_to_expected_angle(text, angle):
    assert (
        compute_distance(compute_matrix(f"{QASM3_HEADER}qubit q; {text}"), expm(-0.5j * angle * Z))
        < 1e-14
    )


def test_gate_parameter_can_be_exponent_of_three_qubit_gate():
    text = "gate f a, b, c { h a; ccx a, b, c; t c; } gate g(k) a, b, c { pow(k) @ f a, b, c; }"
    base, inverse_cube = (
        compute_matrix(f"{text} qubit[3] q; g({k}) q[0], q[1], q[2];") for k in (1, -3)
    )
    assert compute_distance(inverse_cube, np.linalg.matrix_power(base, -3)) < 1e-14


def test_u_phase_option_selects_convention_and_is_required_if_ambiguous(run):
    text = "gate flip a { U(pi, 0, pi) a; gphase(-pi/2); }\nqubit[2] q; ctrl @ flip q[0], q[1];"
    assert compute_distance(compute_matrix(text, "spec"), block_diag(np.eye(2), X)) < 1e-15
    assert compute_distance(compute_matrix(text, "qiskit"), block_diag(np.eye(2), -1j * X)) < 1e-15
    zyz = expm(-1j * Z) @ expm(-0.5j * Y) @ expm(-1.5j * Z)
    assert compute_distance(compute_matrix("qubit q; u3(1, 2, 3) q;", "spec"), zyz) < 1e-15
    Path("in.qasm").write_text(text)
    status, _, error_text = run("compile in.qasm --effort fast -o out.qasm")
    assert (status, Path("out.qasm").exists()) == (1, False)
    assert "error: in.qasm: line 2: the result depends on the phase of U" in error_text
    assert run("compile in.qasm --effort fast --u-phase spec")[::2] == (0, "")


def build_rotation(angle, *paulis):
    """Return exp(-i·`angle`·P/2), where P is the tensor product of one or two `paulis`."""
    return expm(-0.5j * angle * (np.kron(*paulis) if len(paulis) == 2 else paulis[0]))


def build_xy_axis(angle):
    """Return the Pauli operator along the axis at `angle` in the XY plane."""
    return np.cos(angle) * X + np.sin(angle) * Y


PHASE = np.exp(0.3j)
BRAKET_GATES = {
    "i": np.eye(2),
    "si": gates.SdgGate(),
    "ti": gates.TdgGate(),
    "v": gates.SXGate(),
    "vi": gates.SXdgGate(),
    "phaseshift(0.3)": np.diag([1, PHASE]),
    "prx(0.3, 0.5)": build_rotation(0.3, build_xy_axis(0.5)),
    "gpi(0.3)": build_xy_axis(0.3),
    "gpi2(0.3)": build_rotation(PI / 2, build_xy_axis(0.3)),
    "cnot": gates.CXGate(),
    "ccnot": gates.CCXGate(),
    "cv": gates.CSXGate(),
    "cphaseshift(0.3)": np.diag([1, 1, 1, PHASE]),
    "cphaseshift00(0.3)": np.diag([PHASE, 1, 1, 1]),
    "cphaseshift01(0.3)": np.diag([1, PHASE, 1, 1]),
    "cphaseshift10(0.3)": np.diag([1, 1, PHASE, 1]),
    "xx(0.3)": build_rotation(0.3, X, X),
    "yy(0.3)": build_rotation(0.3, Y, Y),
    "zz(0.3)": build_rotation(0.3, Z, Z),
    "xy(0.3)": gates.XXPlusYYGate(-0.3),
    "pswap(0.3)": np.diag([1, PHASE, PHASE, 1])[[0, 2, 1, 3]],
    "iswap": gates.iSwapGate(),
    "ecr": gates.ECRGate(),
    "ms(0.3, 0.5, 0.7)": build_rotation(0.7, build_xy_axis(0.3), build_xy_axis(0.5)),
}
PYTKET_GATES = {
    "Rz(0.3)": build_rotation(0.3, Z),
    "U1q(0.3, 0.5)": build_rotation(0.3, build_xy_axis(0.5)),
    "ZZ": build_rotation(PI / 2, Z, Z),
    "RZZ(0.3)": build_rotation(0.3, Z, Z),
    "Rxxyyzz(0.3, 0.5, 0.7)": build_rotation(0.3, X, X)
    @ build_rotation(0.5, Y, Y)
    @ build_rotation(0.7, Z, Z),
    "cs": gates.CSGate(),
    "csdg": gates.CSdgGate(),
}


@pytest.mark.parametrize("call", BRAKET_GATES | PYTKET_GATES)
def test_braket_and_pytket_gates_have_expected_matrices(call):
    gate = (BRAKET_GATES | PYTKET_GATES)[call]
    expected = gate if isinstance(gate, np.ndarray) else Operator(gate).reverse_qargs().data
    width = len(expected).bit_length() - 1
    header = "OPENQASM 3.0;" if call in BRAKET_GATES else 'OPENQASM 2.0; include "hqslib1.inc";'
    operands = ", ".join(f"q[{k}]" for k in range(width))
    assert (
        compute_distance(compute_matrix(f"{header} qreg q[{width}]; {call} {operands};"), expected)
        < 1e-14
    )


def test_qasm2_gphase_is_global_phase_unless_defined_as_gate():
    state = np.array([0.6, 0, 0, 0.8j])
    operations = [qml.StatePrep(state, [0, 1]), qml.GlobalPhase(0.2), qml.GlobalPhase(0.1, [0, 1])]
    text = qml.to_openqasm(qml.tape.QuantumScript(operations), measure_all=False)
    assert "gphase" in text
    assert compute_phase_free_distance(compute_matrix(text)[:, :1], state[:, None]) < 1e-12
    assert (
        compute_distance(
            compute_matrix(f"{QASM2_HEADER}gate gphase(t) a {{ x a; }} qreg q[1]; gphase(1) q;"), X
        )
        == 0
    )


@pytest.mark.parametrize(
    ("text", "version", "expected_line"),
    [
        ("qubit q;\nreset q;", 3, "reset q[0];"),
        ("const int n = 2; qubit[n] r; reset r[1];", 3, "reset q[1];"),
        ("reset $1;", 3, "reset q[1];"),
        ("qubit q; delay[100 ns] q;", 3, "delay[100ns] q[0];"),
        ("qubit q; delay[1_0.5\tµs] q;", 3, "delay[10.5us] q[0];"),
        (
            f"{QASM2_HEADER}opaque delay(p) a; qreg q[1]; delay(160.0) q[0];",
            3,
            "delay[160dt] q[0];",
        ),
        (f"{QASM2_HEADER}opaque delay(p) a; qreg q[1]; delay(160.0) q[0];", 2, "delay(160) q[0];"),
        (
            f"{QASM2_HEADER}qreg q[1]; creg void[1]; measure q -> void;",
            3,
            "void_[0] = measure q[0];",
        ),
        (
            f"{QASM2_HEADER}qreg q[1]; creg tau[2]; if (tau == 1) reset q;",
            2,
            "if (tau_ == 1) reset q[0];",
        ),
        *(
            (f"qubit q; bit[2] c; if ({condition}) x q;", 3, f"if ({expected}) {{")
            for condition, expected in {
                "int[2](c) == 1": "c == 1",
                "int[2](c) == -1": "c == 3",
                "int[2](c) == 3": "int[2](c) == 3",
                "int[2](c) < 0": "int[2](c) < 0",
                '"10" == c': "c == 2",
                "c[1] == 0": "!c[1]",
                "!(c[1] != true)": "c[1]",
                "bool(c[0]) && 1 < 2": "c[0]",
                "!c[0] || !(c == 1)": "!c[0] || !(c == 1)",
            }.items()
        ),
    ],
)
def test_compiled_output_contains_expected_line(run, text, version, expected_line):
    Path("in.txt").write_text(text, encoding="utf-8")
    status, output, error_text = run(f"compile in.txt --effort fast -o - --format qasm{version}")
    assert status == 0, error_text
    assert expected_line in output.splitlines()


REGISTER_NAMES = (
    "c meas void bit angle input float q rot cx sin asin tau im nop readonly syc delay U Big"
)


def generate_random_program(rng):
    """Return a random program: version 2 allows more names, and version 3 more statements."""
    is_version_2 = rng.random() < 0.5
    c, d = rng.sample(
        REGISTER_NAMES.split() if is_version_2 else ["c", "q", "rot", "Big", "β", "s", "ln"], 2
    )

    def generate_statement(depth):
        a, b = (f"r[{k}]" for k in rng.sample(range(3), 2))
        bit = rng.choice([f"{c}[0]", f"{c}[1]", f"{d}[0]"])
        simple_statements = [
            f"h {a};",
            f"cx {a}, {b};",
            f"crz(0.3) {a}, {b};",
            f"measure {a} -> {bit};",
        ]
        choices = [*simple_statements, *simple_statements, f"reset {a};"]
        if depth == 0:
            conditions = [f"{c} == {rng.randrange(5)}", f"{d} == 1"]
            if not is_version_2:
                conditions += [bit, f"{bit} == 0", f"uint[2]({c}) == 2", f"{c} > 1", "1 == 1"]
            choices += [f"if ({rng.choice(conditions)}) {generate_statement(1)}"] * 3
            choices += [
                f"barrier {a}, {b};",
                f"delay(8) {a};" if is_version_2 else f"delay[8 dt] {a};",
            ]
        if depth == 0 and not is_version_2:
            choices += [
                f"for int i in [0:1] {{ if (i == 0) {generate_statement(1)} }}",
                f"if ({d}) {generate_statement(1)} else {generate_statement(1)}",
                f"while ({bit}) {{ {generate_statement(1)} }}",
                f"box {{ {generate_statement(1)} }}",
            ]
        return rng.choice(choices)

    header = f"{QASM2_HEADER}opaque delay(t) a;" if is_version_2 else QASM3_HEADER
    body = "\n".join(generate_statement(0) for _ in range(rng.randrange(1, 6)))
    return f"{header} qreg r[3]; creg {c}[2]; creg {d}[1];\n{body}"


READERS = {
    "qasm3": {"openqasm3": openqasm3.parse, "Qiskit": qasm3.loads, "khk": read_program},
    "qasm2": {
        "Qiskit": lambda text: qasm2.loads(text, strict=True),
        "Cirq": circuit_from_qasm,
        "PennyLane": lambda text: qml.tape.make_qscript(qml.from_qasm(text))(),
        "khk": read_program,
    },
}


@pytest.mark.parametrize("seed", range(24))
def test_output_is_accepted_by_each_importer_not_listed_in_unreadable_by(run, seed):
    rng = random.Random(seed)
    Path("in.qasm").write_text(generate_random_program(rng), encoding="utf-8")
    flags = f"--gate {rng.choice(['cx', 'syc', 'rzz'])} {rng.choice(['', '--no-barriers'])}"
    for suffix, readers in READERS.items():
        status, summary, error_text = run(
            f"compile in.qasm --effort fast --json -o out.{suffix} {flags}"
        )
        if suffix == "qasm2" and "OpenQASM 2 cannot express" in error_text:
            continue
        assert status == 0, error_text
        text = Path(f"out.{suffix}").read_text("utf-8")
        assert "barrier" not in text or "--no-barriers" not in flags
        for name in readers.keys() - json.loads(summary).get("unreadable_by", {}):
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)  # PennyLane warns and skips
                readers[name](text)


def test_summary_warns_that_cirq_cannot_read_barriers(run):
    Path("in.qasm").write_text(f"{QASM2_HEADER}qreg q[2]; cx q[0], q[1]; barrier q; cx q[0], q[1];")
    assert "Cirq cannot read a barrier" in run("compile in.qasm --effort fast -o out.qasm2")[1]
    assert "cannot" not in run("compile in.qasm --effort fast -o out.qasm2 --no-barriers")[1]
    assert len(list(circuit_from_qasm(Path("out.qasm2").read_text()).all_operations())) >= 2
