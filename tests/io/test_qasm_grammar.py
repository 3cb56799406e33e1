"""Tests that each OpenQASM 3 construct is preserved or rejected by name, within limits."""

import json
from pathlib import Path

import openqasm3
import pytest

import khk_compile as khk
from khk_compile.io.programs import interpreter
from khk_compile.io.programs.program_reader import read_program
from khk_compile.io.programs.program_text import format_program

LONG_SUM = "+".join(["sin(i)"] * 100)


def round_trip_program(text, version=3):
    return format_program(read_program(f"qubit[2] q; {text}"), version).splitlines()


@pytest.mark.parametrize(
    ("text", "expected_line"),
    [
        ("output bit result;", "output bit result;"),
        ("output bit[2] c; c = measure q;", "output bit[2] c;"),
        ("output bit rot;", '// rot_ is the source\'s "rot"'),
        ("input float[32] v;", "input float[32] v;"),
        ("input angle[20] v;", "input float[64] v;"),
        ("bit[2] c = measure q;", "c[1] = measure q[1];"),
        ("bit[64] c; if (c == 2**63 + 1) reset q;", f"if (c == {2**63 + 1}) {{"),
        (
            "bit[4] c; const uint[4] k = 9; if (uint[4](c) + k > k) reset q;",
            "if ((uint[4](c) + uint[4](9)) > 9) {",
        ),
        (
            "bit[2] c; if (angle[2](c) == angle[2](pi)) reset q;",
            'if (angle[2](c) == angle[2]("10")) {',
        ),
    ],
)
def test_declaration_or_condition_is_preserved(text, expected_line):
    lines = round_trip_program(text)
    assert expected_line in lines
    openqasm3.parse("\n".join(lines))


def test_output_modifier_survives_compilation(run):
    Path("in.qasm").write_text("qubit[2] q; output bit a; bit b; h q; a = measure q[0];")
    status, summary, _ = run("compile in.qasm --effort fast --json -o out.qasm")
    assert status == 0
    assert "output bit a;\nbit b;\n" in Path("out.qasm").read_text()
    assert json.loads(summary)["unreadable_by"] == {"Qiskit": "an output declaration"}


def test_version_2_is_written_only_if_every_bit_is_an_output():
    assert "creg a[1];" in round_trip_program("output bit a;", 2)
    with pytest.raises(khk.InputError, match="cannot express an output declaration"):
        round_trip_program("output bit a; bit b;", 2)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("#pragma braket result probability q", "'#pragma' is not"),
        ("box { pragma verbatim\n}", "'pragma' is not"),
        ("@bind a\nx q;", "'@bind' is not"),
        ("box { @vendor.noswap\nx q; }", "'@vendor.noswap' is not"),
        ("OPENQASM 2.0;", "must be the first statement"),
        ('defcalgrammar "openpulse";', "'defcalgrammar' is not"),
        ("defcal x $0 { play(a, b); }", "'defcal' is not"),
        ("cal { }", "'cal' is not"),
        ("extern f(int) -> int;", "'extern' is not"),
        ("return;", "'return' is not"),
        ("nop q;", "'nop' is not"),
        ("switch (1) { case 1 { x q; } }", "'switch' is not"),
        ("bit c; if (c) x q; else end;", "'end' is not"),
        ("for int i in [0:1] if (i == 0) continue;", "'continue' is not"),
        ("x[20ns] q;", "gate with a duration"),
        ("gphase(1)[20ns];", "gate with a duration"),
        ("box[20ns] { x q; }", "box cannot keep its duration"),
        ("delay[durationof({x q;})] q;", "'durationof' is not"),
        ("delay[2*10ns] q;", "a delay needs a number with a unit"),
        ("const duration d = 10ns;", "type duration"),
        ("const complex z = 1;", "type complex"),
        ("rz(2im) q;", "'2im' is not a real number"),
        ("stretch s;", "'stretch' is not"),
        ("input array[float, 2] v;", "'array' is not"),
        ("input int n;", "got int"),
        ("input float[7] v;", "must be 16, 32 or 64, got 7"),
        ("output float v;", "type float"),
        ("bool b = true;", "type bool"),
        ('bit[2] c = "01";', "only by a measurement"),
        ("bit c; c = 1;", "classical assignment"),
        ("bit c; c ^= measure q;", r"'\^=' is not"),
        ("bit c; c = f q;", "quantum call expression"),
        ("1 + 1;", "expression statement"),
        ("bit[2] c; let d = c[0:1];", "alias of bits"),
        ("bit[2] c; for bit b in c x q;", "a range or a set"),
        ("bit[2] c; if (popcount(c) == 1) x q;", "function call"),
        ("box { const int n = 1; }", "constant declaration"),
        ("{ x q; }", "a block without"),
        ("rz(pi^2) q;", r"operator \^"),
        ("rz(sizeof(3)) q;", "'sizeof'"),
        ("const int n = 3; rz(n[0]) q;", "indexing needs a constant with a declared width"),
        ("rz(int(angle(1.0))) q;", "cannot be cast"),
        ("const int k = 1; gate g(k) a, b { ctrl(k) @ x a, b; }", "got the gate parameter 'k'"),
        (
            "const int k = 1; gate g(k) a { for int i in [0:k] x a; }",
            "got the gate parameter 'k'",
        ),
        ("gate g(k) a { if (k > 0) x a; }", "got the gate parameter 'k'"),
        ("gate g a { for int i in [0:1] reset a; }", "got quantum reset"),
        ("gate g a { delay[1ns] a; }", "got delay instruction"),
        ("while (true) x q;", "never terminates"),
    ],
)
def test_unsupported_construct_is_rejected_by_name(text, name):
    with pytest.raises(khk.InputError, match=f"line 2: .*{name}"):
        read_program(f"qubit q;\n{text}")


def define_nested_gates(depth, body, call_count=1):
    definitions = [f"gate g0(i) a {{ {body} }}"]
    definitions += [f"gate g{k + 1}(i) a {{ {f'g{k}(i) a;' * call_count} }}" for k in range(depth)]
    return f"{''.join(definitions)} g{depth}(1) q;"


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (define_nested_gates(600, "x a;"), "definitions are nested more than 50"),
        (define_nested_gates(17, f"rz({LONG_SUM}) a;", 2), "5,000,000 evaluated operators"),
        (define_nested_gates(17, "inv @ " * 50 + "x a;", 2), "5,000,000 evaluated operators"),
        (f"for int i in [0:99999] rz({LONG_SUM}) q;", "5,000,000 evaluated operators"),
        (f"for int i in [0:99999] if (true) rz({LONG_SUM}) q;", "5,000,000 evaluated operators"),
        (f"for int i in [0:99999] if ({LONG_SUM} > 200) x q;", "5,000,000 evaluated operators"),
        (
            f"input float i; for int j in [0:9999] rz({LONG_SUM}) q;",
            "5,000,000 evaluated operators",
        ),
        (f"gate g a {{ for int i in [0:99999] rz({LONG_SUM}) a; }}", "5,000,000 evaluated"),
        ("gate g a { for int i in [0:2**40] x a; }", "1,000,000 loop iterations"),
        ("gate g a { for int i in [0:999] x a; } for int i in [0:1000] g q;", "1,000,000 gates"),
        ("for int i in [0:2000] for int j in [0:i] x q;", "1,000,000 loop iterations"),
        ("for int i in [0:999999] if (i % 2 == 0) x q;", "1,000,000 loop iterations"),
        ("if (true) " * 600 + "x q;", "blocks are nested more than 50"),
        ("inv @ " * 600 + "x q;", "modifiers are nested more than 50"),
        (f"rz({'sin(' * 600}1{')' * 600}) q;", "brackets are nested more than 50"),
        *(
            (f"rz({symbol.join(['1'] * 260)}) q;", "200 chained operators")
            for symbol in ("+", "*", "**", "<", "&&", "+mod(1, 2)+")
        ),
        (f"rz({'!' * 600}1) q;", "200 chained operators"),
        (f"rz({'+'.join(['1'] * 202)}) q;", "200 chained operators"),
        (f"if (true) rz({'+'.join(['1'] * 202)}) q;", "200 chained operators"),
        (f"let r = {'++'.join(['q'] * 600)};", "200 chained operators"),
        ("rz(9**9**9) q;", "4,096 bits"),
        ("rz(1 << 10**18) q;", "4,096 bits"),
        ("rz(2**4000 * 2**4000) q;", "4,096 bits"),
        ("rz(uint[8](3)**2**100) q;", "exponent exceeds the limit of 64 bits"),
        ("pow(2**60 + 1) @ x q;", "16,777,216"),
        ("gate g a { pow(5000) @ h a; } pow(5000) @ g q;", "16,777,216"),
    ],
    ids=lambda value: value[:30],
)
def test_program_above_limit_is_rejected_before_unrolling(text, limit, monkeypatch):
    applied_gates = []
    gate_class = interpreter.AppliedGate

    def record_gate(self, *fields):
        applied_gates.append(fields)

    monkeypatch.setattr(gate_class, "__init__", record_gate)
    with pytest.raises(khk.InputError, match=f"line 1: .*{limit}"):
        read_program(f"qubit q; {text}")
    assert len(applied_gates) <= 1


def test_program_at_the_nesting_limits_is_read():
    chain = "+".join(["i"] * 195)
    assert (
        len(read_program(f"qubit q; {define_nested_gates(49, f'rz({chain}) a;')}").circuit.dag) == 1
    )


def test_triangular_loop_is_counted_exactly(monkeypatch):
    text = "qubit q; for int i in [1:10] for int j in [i:10] x q;"
    monkeypatch.setattr("khk_compile.io.programs.loops.MAX_GATES", 55)
    assert len(read_program(text).circuit.dag) == 55
    with pytest.raises(khk.InputError, match="limit of 55 gates"):
        read_program(f"{text} x q;")
