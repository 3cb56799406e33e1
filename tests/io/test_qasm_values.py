"""Classical values in OpenQASM 3: integers, loops in gates, input angles and the phase of U."""

import operator
from itertools import product

import numpy as np
import pytest
from qiskit import qasm3
from qiskit.quantum_info import Operator

import khk_compile as khk
from khk_compile.io.programs.expressions import CONSTANTS, Scope
from khk_compile.io.programs.program_reader import read_program
from khk_compile.io.programs.statements import parse_statements
from tests.oracles import compute_distance, compute_phase_free_distance

HEADER = 'OPENQASM 3.0; include "stdgates.inc"; qubit[3] q;\n'


def evaluate_expression(expression):
    (statement,) = parse_statements(f"gphase({expression});")[1]
    return Scope(CONSTANTS, 3).evaluate(statement, statement.node.argument)


def compute_matrix(text, u_phase=None, values=None):
    dag = read_program(HEADER + text, u_phase).circuit.dag
    if dag.parameters:
        dag = dag.bind({name: values[name] for name in dag.parameters})
    return dag.unitary()


def compute_qiskit_matrix(text):
    return Operator(qasm3.loads(HEADER + text)).reverse_qargs().data


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("7**20 % 15", 1),
        ("mod(3**200, 1000)", 1),
        ("(2**53 + 1) - 2**53", 1),
        ("(2**62 + 2) / 2 % 4", 1),
        ("9007199254740993 * 3 % 10", 9),
        ("9007199254740993 == 9007199254740992", False),
        ("abs(-9007199254740993) % 2", 1),
        ("int[64](9007199254740993) % 2", 1),
        ("int[64](7)**30", 7**30 % 2**64),
        ("uint[64](-1)", 2**64 - 1),
        ("uint[128](1) << 127", 2**127),
        ("uint[4](9) << 1", 2),
        ("uint[4](9) << 2**100", 0),
        ("1 << uint[4](9)", 512),
        ("2**uint[4](9)", 512),
        ("int[4](5) << 1", -6),
        ("int[4](-8) >> 1", -4),
        ("~uint[4](9)", 6),
        ("~5", -6),
        ("-uint[4](9)", 7),
        ("-int[4](-8)", -8),
        ("uint[4](9) + uint[4](9)", 2),
        ("uint[4](9) + uint[8](9)", 18),
        ("uint[4](9) + 9", 18),
        ("uint[8](1) - int[8](2)", 255),
        ("uint[8](1) - int[16](2)", -1),
        ("uint[64](1) - 2", 2**64 - 1),
        ("uint[4](3)**uint[4](3)", 11),
        ("-7 % 3", -1),
        ("7 % -3", 1),
        ("int(-7/2)", -3),
        ("2**-2", 0.25),
        ("popcount(uint[6](37))", 3),
        ("popcount(int[6](-1))", 6),
        ("rotl(uint[6](37), 3)", 44),
        ("rotr(uint[6](37), -3)", 44),
        ('rotl("10001111", 2)', 0b00111110),
        ('"1000_1111" << 1', 0b00011110),
        ('int[4]("1001")', -7),
        ("int[32](15)[0:2:31]", 3),
        ("int[4](-8)[-1] + uint[4](2)[1]", 2),
        ('float(angle[4]("0100"))', np.pi / 2),
        ("bit[4](angle[4](pi/2))", 4),
        ("float(~angle[2](pi/2))", np.pi),
        ("bit[62](angle[62](angle[64](bit[64](2**63 + 4)))) % 2", 1),
        ("0 != 0 && 1/0 == 1", False),
    ],
)
def test_expression_has_exact_value(expression, expected):
    assert evaluate_expression(expression) == expected


@pytest.mark.parametrize(("name", "dtype"), [("int[8]", np.int8), ("uint[64]", np.uint64)])
def test_sized_operators_match_numpy(name, dtype):
    limits = np.iinfo(dtype)
    operands = [limits.min, limits.min + 3, limits.max // 3, limits.max]
    functions = {"+": operator.add, "-": operator.sub, "*": operator.mul, "^": operator.xor}
    functions |= {"&": operator.and_, "|": operator.or_, "<": operator.lt, "%": np.fmod}
    for (symbol, function), left, right in product(functions.items(), operands, operands[1:]):
        expected = function(np.array([left], dtype), np.array([right], dtype)).item()
        assert evaluate_expression(f"{name}({left}) {symbol} {name}({right})") == expected


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("uint(3) - 5", "depends on the target's word size"),
        ("int(2**63)", "does not fit in the 64 bits of int"),
        ("int[8](-1) < uint[8](1)", r"converts a negative operand to uint\[8\]"),
        ("int[8](7)/2", r"write 7.0/2 or int\(7/2\)"),
        ("int(ceiling(7/2))", "7/2 is ambiguous"),
        ("1 << -1", "must not be negative"),
        ("5 % 0", "no finite value"),
        ("popcount(3)", "popcount needs a constant with a declared width"),
        ('angle[3]("01")', "needs equal widths, got 2 and 3"),
        ("uint[4](1)[4]", "has size 4"),
        ("uint[0](1)", "must be 1 to 512, got 0"),
    ],
)
def test_ambiguous_or_invalid_expression_is_rejected(expression, message):
    with pytest.raises(khk.InputError, match=f"^line 1: (?!line).*{message}"):
        evaluate_expression(expression)


@pytest.mark.parametrize(
    ("text", "unrolled"),
    [
        ("const int[64] k = 7**20 % 15; p(0.1*k) q[0];", "p(0.1) q[0];"),
        ("const uint[4] b = 9; p(0.1*(b << 1)) q[0];", "p(0.2) q[0];"),
        ("const int n = 5; const int m = n/2; x q[m]; h q[n/3];", "x q[2]; h q[1];"),
        ("for uint[2] i in {3} p(i + i) q[0];", "p(2) q[0];"),
        ("for int i in {1.5} p(i) q[0]; for i in {1.5} p(i) q[1];", "p(1) q[0]; p(1.5) q[1];"),
        ('const bit[3] s = "110"; for int i in [0:2] if (s[i]) x q[i];', "x q[1]; x q[2];"),
        ("inv @ gphase(0.5) q;", "gphase(-0.5);"),
        ("gate g a { for int i in [1:4] { t a; } } g q[0];", "z q[0];"),
        (
            "gate g(t) a, b { for int i in [1:2] for int j in [1:i] { rx(t/2**j) a; cx a, b; } }"
            " g(2) q[2], q[0];",
            "rx(1) q[2]; cx q[2], q[0]; " * 2 + "rx(0.5) q[2]; cx q[2], q[0];",
        ),
        (
            "gate g(k) a, b { for int i in {1, 2} { if (i == 1) h a; else pow(i*k) @ t a; } }"
            " inv @ ctrl @ g(2) q[0], q[1], q[2];",
            "cz q[0], q[1]; ch q[0], q[1];",
        ),
        (
            "gate g(i) a { for int i in [2:2] pow(i) @ rx(i) a; ry(i) a; } g(0.3) q[0];",
            "rx(4) q[0]; ry(0.3) q[0];",
        ),
        ("gate x a { for int i in [1:2] x a; h a; } x q[0];", "h q[0];"),
        ("gate g a { for int i in [1:0] x a; } g q[0];", ""),
    ],
)
def test_program_equals_its_unrolled_form(text, unrolled):
    assert compute_distance(compute_matrix(text), compute_qiskit_matrix(unrolled)) < 1e-14


CONTROLLED_PHASE = "gate g(v) a, b { p(v/2) a; cx a, b; p(-v/2) b; cx a, b; p(v/2) b; }"


@pytest.mark.parametrize(
    "text",
    [
        "rz(t) q[0]; rx(-t) q[1]; ry(2*t + 0.3) q[2];",
        "cp(t - u) q[0], q[1]; rzz(3*t) q[1], q[2];",
        "U(t, u, 0.1) q[0]; gphase(t/2);",
        "crz(2.0*t) q[0], q[1];",
        f"{CONTROLLED_PHASE} g(t) q[0], q[1];",
    ],
)
def test_input_angle_is_accepted_where_wrapping_has_no_effect(text):
    actual = compute_matrix(
        f"input angle t; input angle[32] u; {text}", None, {"t": -2.0, "u": 9.0}
    )
    expected = compute_matrix(f"const angle t = -2.0; const angle u = 9.0; {text}")
    assert compute_phase_free_distance(actual, expected) < 1e-13


@pytest.mark.parametrize(
    "text",
    [
        "rz(t/2) q[0];",
        "rz(0.5*t) q[0];",
        "rz(float(t)/3) q[0];",
        "rz(t*t) q[0];",
        "rz(sin(t/2)) q[0];",
        "crz(t) q[0], q[1];",
        "crx(2*t) q[0], q[1];",
        "crz(t + t) q[0], q[1];",
        "cu(t, 0, 0, 0) q[0], q[1];",
        "gate g(v) a { rx(v/2) a; } g(t) q;",
        "gate g(v) a { rx(abs(v)) a; } g(t) q;",
        "const float half = t*0.5; rx(half) q[0];",
        "for float v in {t} rx(v/2) q[0];",
    ],
)
def test_input_angle_is_rejected_where_wrapping_changes_the_result(text):
    with pytest.raises(khk.InputError, match=r"line 2: .*wraps modulo 2π.*'input float t'"):
        read_program(f"{HEADER}input angle t; {text}")
    assert read_program(f"{HEADER}input float t; {text}").circuit.dag.parameters


def test_narrow_input_angle_is_rejected_where_a_constant_would_be_rounded():
    assert read_program(f"{HEADER}input angle[4] t; rz(t + pi/8) q; rx(cos(t)) q;").inputs
    with pytest.raises(khk.InputError, match="'t' is rounded"):
        read_program(f"{HEADER}input angle[4] t; rz(t + 0.3) q;")


@pytest.mark.parametrize(
    ("text", "is_ambiguous"),
    [
        ("ctrl @ U(1, 2, 3) q[0], q[1];", True),
        ("negctrl @ u2(1, 2) q[0], q[1];", True),
        ("pow(0.5) @ U(3, 0, 3) q[0];", True),
        ("gate f a { u3(0, 1, 0) a; } gate g a, b { ctrl @ f a, b; } g q[0], q[1];", True),
        ("for int i in [0:1] ctrl @ U(i, 0, 0) q[0], q[1];", True),
        ("ctrl @ U(0, 1, 2) q[0], q[1]; ctrl @ u3(1, 2, -2) q[0], q[1];", False),
        ("pow(2) @ U(1, 2, 3) q; U(1, 2, 3) q; ctrl @ x q[0], q[1];", False),
        (
            "gate g a, b { ctrl @ U(1, 0, 0) a, b; h b; ctrl @ U(-1, 2, 0) a, b; } g q[0], q[2];",
            False,
        ),
    ],
)
def test_u_is_rejected_exactly_where_its_phase_changes_the_result(text, is_ambiguous):
    qiskit_matrix = compute_matrix(text, "qiskit")
    assert (
        compute_phase_free_distance(compute_matrix(text, "spec"), qiskit_matrix) > 1e-9
    ) == is_ambiguous
    if is_ambiguous:
        with pytest.raises(khk.InputError, match=r"line 2: .*--u-phase qiskit.*--u-phase spec"):
            compute_matrix(text)
    else:
        assert compute_distance(compute_matrix(text), qiskit_matrix) == 0


def test_specified_phase_of_u_applies_to_inputs():
    text = "U(t, 1, 2) q[0]; u2(t, 1) q[1]; u3(1, t, t) q[2]; cu(1, t, 0, 0) q[0], q[1];"
    actual = compute_matrix(f"input float t; {text}", "spec", {"t": 0.7})
    assert compute_distance(actual, compute_matrix(f"const float t = 0.7; {text}", "spec")) < 1e-14
