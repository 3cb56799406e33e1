import json
import re
from pathlib import Path

import cirq
import cirq_google
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Parameter
from qiskit.circuit.library import HGate, QFTGate, RXXGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, random_unitary

import khk_compile as khk
from khk_compile.io.programs import statements
from khk_compile.io.programs.definitions import get_standard_gates
from khk_compile.io.programs.program_reader import read_program
from tests.io.branch_simulator import compute_outcome_error
from tests.oracles import compute_distance, compute_phase_free_distance, sample_haar_unitary

QASM2_HEADER = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'
QASM3_HEADER = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'
LEGACY_OPTIONS = {"custom_instructions": qasm2.LEGACY_CUSTOM_INSTRUCTIONS}

CONDITIONAL_QASM2 = f"""{QASM2_HEADER}// a register may have a name that version 3 keeps for itself
qreg input[2]; qreg b[2]; creg q[2]; creg output[1];
gate mix(t) x, y {{ cu3(t, t^2, -ln(2)) x, y; barrier x, y; rzz(1/2) y, x; }}
h input; cx input, b; mix(0.3) input[0], b[1];
measure input -> q;
if (q == 2) ccx b[0], input[0], b[1];
if (q == 1) measure b[0] -> output[0];
reset input[1]; barrier input, b[0];
if (output == 1) mix(pi/3) input[1], b[1];
swap input[0], b[1]; cx b[0], input[0]; measure b[1] -> q[0];
"""
CONDITIONAL_QASM3 = f"""{QASM3_HEADER}qubit[4] q; bit[2] c; bit flag; /* a comment; with {{ signs
*/ h q; ccx q[0], q[1], q[3];
c[0] = measure q[0]; flag = measure q[2];
if (c[0]) {{
  cx q[1], q[3]; c[0] = measure q[3]; cx q[2], q[0];
  if (!flag) swap q[1], q[2]; else {{ reset q[1]; }}
}} else if (c == 0) cp(0.4) q[3], q[0];
else x q[1];
while (flag) {{ cx q[0], q[3]; reset q[2]; flag = measure q[2]; }}
cx q[0], q[2]; cx q[1], q[3]; c[1] = measure q[1];
"""


def compute_matrix(text, u_phase=None):
    return read_program(text, u_phase).circuit.dag.unitary()


def to_big_endian_matrix(circuit):
    return Operator(circuit).reverse_qargs().data


@pytest.fixture
def compile_qasm(run):
    """Return a function that compiles OpenQASM text to the output circuit and the summary."""

    def compile_text(text, flags="", output_name="out.qasm"):
        Path("in.qasm").write_text(text)
        status, summary, error_text = run(
            f"compile in.qasm --json --effort fast -o {output_name} {flags}"
        )
        assert (status, error_text) == (0, "")
        load_output = {"out.qasm": qasm3.load, "out.qasm2": qasm2.load}.get(
            output_name, cirq.read_json
        )
        return load_output(output_name), json.loads(summary)

    return compile_text


def build_standard_circuit(name, angles):
    """Return a Qiskit circuit with the standard gate `name` at `angles`."""
    qiskit_name = {"U": "u", "CX": "cx", "phase": "p", "cphase": "cp", "u0": "id"}.get(name, name)
    legacy_constructors = {gate.name: gate.constructor for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS}
    constructor = (
        legacy_constructors.get(qiskit_name)
        or get_standard_gate_name_mapping()[qiskit_name].base_class
    )
    gate = constructor(*angles) if qiskit_name != "id" else get_standard_gate_name_mapping()["id"]
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, range(gate.num_qubits))
    return circuit


def format_standard_call(name, angles):
    """Return a program that applies the standard gate `name` at `angles`."""
    width = get_standard_gates()[name].width
    operands = ", ".join(f"q[{qubit}]" for qubit in range(width))
    return f"qubit[{width}] q; {name}({', '.join(map(str, angles))}) {operands};"


@pytest.mark.parametrize("name", sorted(set(get_standard_gates()) - {"gphase"}))
def test_standard_gate_matrix_matches_qiskit(name):
    angles = [0.3, -1.1, 2.4, 0.7][: len(get_standard_gates()[name].parameters)]
    actual = compute_matrix(format_standard_call(name, angles))
    assert (
        compute_distance(actual, to_big_endian_matrix(build_standard_circuit(name, angles))) < 1e-15
    )


def test_input_parameter_remains_symbolic_after_compilation(compile_qasm):
    gates = {g.name: g for g in get_standard_gates().values() if g.parameters and g.width}
    text = f"{QASM3_HEADER}input float[64] θ;\nqubit[2] q;"
    expected = QuantumCircuit(2)
    for name, gate in gates.items():
        count = len(gate.parameters)
        program = format_standard_call(name, ["θ", "-2*θ", "θ/3 + 1", "0.2"][:count])
        text += program.partition(";")[2]  # without the qubit declaration
        expected.compose(build_standard_circuit(name, [0.6, -1.2, 1.2, 0.2][:count]), inplace=True)
    circuit, _ = compile_qasm(text, "--gate sqrt_iswap")
    bound_circuit = circuit.assign_parameters([0.6])
    assert (
        compute_phase_free_distance(
            to_big_endian_matrix(bound_circuit), to_big_endian_matrix(expected)
        )
        < 1e-12
    )


@pytest.mark.parametrize(
    "body",
    [
        "ctrl @ negctrl(2) @ ry(0.3) q[3], q[0], q[2], q[1];",
        "gate g(t) a, b { h a; crz(t) a, b; gphase(t); } inv @ ctrl @ g(0.4) q[2], q[0], q[3];",
        "gate g a, b, c { h a; ccx a, b, c; t c; } ctrl @ pow(-2) @ g q[1], q[2], q[0], q[3];",
        "pow(0.5) @ swap q[0], q[1]; pow(0.25) @ x q[2]; gphase(-π/3);",
        "ctrl @ gphase(0.5) q[2]; ctrl @ U(1, 2, 3) q[0], q[1];",
        "let a = q[{0, 2}]; let b = q[1:1] ++ q[3:3]; h a; cx a, b; cz q[0], b;",
    ],
)
def test_qasm3_modifiers_and_aliases_match_qiskit(body):
    text = f"{QASM3_HEADER}qubit[4] q; {body}"
    expected = to_big_endian_matrix(qasm3.loads(text))
    assert compute_distance(compute_matrix(text, "qiskit"), expected) < 1e-12  # Qiskit's rounding


@pytest.mark.parametrize(
    ("text", "unrolled"),
    [
        (
            "const int n = 3; qubit[n] q; for i in [1:n-1] cp(pi/2**i) q[i-1], q[i];",
            "cp(pi/2) q[0], q[1]; cp(pi/4) q[1], q[2];",
        ),
        ("qubit[3] q; for float t in {1, 0.5} { rx(t/2.0) q[-1]; }", "rx(0.75) q[2];"),
        ("qubit[3] q; h q[1:2]; x q[:0];", "h q[1]; h q[2]; x q[0];"),
        ("cx $2, $0;", "cx q[2], q[0];"),
        ("qubit[3] q; gate x a { z a; } x q[1];", "z q[1];"),
    ],
)
def test_loops_constants_and_ranges_match_unrolled_program(text, unrolled):
    expected = to_big_endian_matrix(qasm3.loads(f"{QASM3_HEADER}qubit[3] q; {unrolled}"))
    assert compute_distance(compute_matrix(QASM3_HEADER + text), expected) < 1e-14


@pytest.mark.parametrize("gate", ["cx", "syc", "rzz", np.diag([1, 1, 1, 1j])])
def test_written_qasm_round_trips_to_same_matrix(gate):
    dag = khk.synthesize(sample_haar_unitary(2, 0), gate=gate)
    assert compute_distance(compute_matrix(dag.to_qasm(3)), sample_haar_unitary(2, 0)) < 1e-13
    assert (
        compute_phase_free_distance(compute_matrix(dag.to_qasm(2)), sample_haar_unitary(2, 0))
        < 1e-13
    )


@pytest.mark.parametrize("dumps", [qasm2.dumps, qasm3.dumps])
def test_qasm_exported_by_qiskit_compiles_to_same_matrix(compile_qasm, dumps):
    circuit = QuantumCircuit(3)
    circuit.append(QFTGate(3), [2, 0, 1])
    circuit.append(HGate().control(2, ctrl_state=1, annotated=False), [0, 1, 2])
    circuit.append(RXXGate(0.3), [2, 0])
    circuit.unitary(random_unitary(4, seed=0), [1, 2])
    actual, summary = compile_qasm(text := dumps(circuit))
    reference = qasm2.loads(text, **LEGACY_OPTIONS) if dumps is qasm2.dumps else qasm3.loads(text)
    assert compute_distance(to_big_endian_matrix(actual), to_big_endian_matrix(reference)) < 1e-12
    assert summary["two_qubit_count"] == actual.count_ops()["cx"]
    assert summary["before"]["wider_count"] == 1


@pytest.mark.parametrize("flags", ["", "--coupling line --gate sqrt_iswap", "--device willow_pink"])
@pytest.mark.parametrize(
    ("text", "output_name"),
    [
        (CONDITIONAL_QASM2, "out.qasm2"),
        (CONDITIONAL_QASM2, "out.qasm"),
        (CONDITIONAL_QASM3, "out.qasm"),
    ],
    ids=["2 to 2", "2 to 3", "3 to 3"],
)
def test_compilation_preserves_measurements_resets_and_conditions(
    compile_qasm, text, output_name, flags
):
    source = qasm2.loads(text, **LEGACY_OPTIONS) if text is CONDITIONAL_QASM2 else qasm3.loads(text)
    if output_name == "out.qasm2":  # OpenQASM 2 has no conditional barrier
        text = text.replace("barrier x, y;", "")
    elif text is CONDITIONAL_QASM2:
        source = source.decompose("mix")
    circuit, summary = compile_qasm(text, flags, output_name)
    assert compute_outcome_error(source, circuit, summary) < 1e-12
    pairs = re.findall(
        r"(?:cx|cz|sqrt_iswap) q\[(\d+)\], q\[(\d+)\]", Path(output_name).read_text()
    )
    assert len(pairs) == summary["two_qubit_count"]
    if "device" in flags:
        qubits = [
            cirq.GridQubit(*map(int, re.findall(r"\d+", q))) for q in summary["device_qubits"]
        ]
        device = cirq_google.engine.create_device_from_processor_id("willow_pink")
        device.validate_circuit(
            cirq.Circuit(cirq.CZ(qubits[int(a)], qubits[int(b)]) for a, b in pairs)
        )
    elif flags:
        assert {abs(int(a) - int(b)) for a, b in pairs} == {1}


def test_gates_do_not_cancel_across_barrier_or_delay(compile_qasm):
    for separator, expected_count in [
        ("", 0),
        ("barrier;", 2),
        ("barrier q[1];", 2),
        ("delay[8dt] q[0];", 2),
    ]:
        circuit, _ = compile_qasm(
            f"{QASM3_HEADER}qubit[2] q; cx q[0], q[1]; {separator} cx q[0], q[1];"
        )
        assert circuit.count_ops().get("cx", 0) == expected_count
        assert separator == "" or re.match(r"\w+", separator)[0] in circuit.count_ops()


def test_compound_condition_and_formula_are_preserved_in_output(run):
    circuit = QuantumCircuit(2, 2)
    circuit.rx(Parameter("t") ** 2, 0)
    Path("in.qasm").write_text(qasm3.dumps(circuit) + "if (c[0] && !(c < 3)) box { x q[1]; }")
    text = run("compile in.qasm -o -")[1]
    assert "if (c[0] && !(c < 3)) {\n  box {\n    rot(" in text
    assert re.search(r"input float\[64\] (\w+);.*r[xz]\(\(\1 \*\* 2\)\) q", text, re.DOTALL)


def test_summary_and_output_file_report_counts_and_qubit_maps(run):
    Path("in.qasm").write_text(
        f"{QASM2_HEADER}qreg a[3]; cx a[0], a[2]; cx a[0], a[1]; cx a[0], a[1];"
    )
    output = run("compile in.qasm --device willow_pink -o out.qasm")[1]
    assert "3 before, 1 after (cz)" in output
    initial_qubit, device_qubit = re.search(r"a\[2\] +(q\[\d\]) = (q\(\d+, \d+\))", output).groups()
    assert f"// {initial_qubit} is {device_qubit}\n" in Path("out.qasm").read_text()
    assert f"a[2] starts on {initial_qubit} and" in Path("out.qasm").read_text()


def test_fixed_placement_preserves_matrix(compile_qasm):
    text = f"{QASM3_HEADER}qubit[3] q; h q[0]; cx q[0], q[2]; swap q[0], q[1];"
    circuit, _ = compile_qasm(text, "--coupling line --placement fixed", "out.cirq.json")
    assert compute_distance(circuit.unitary(), to_big_endian_matrix(qasm3.loads(text))) < 1e-13
    assert compile_qasm(text, "--placement free")[1]["two_qubit_count"] == 1


def define_doubling_gates(levels, body="x a;"):
    """Return `levels` nested gates that each call the previous one twice, and a call."""
    gates = [f"gate g{k + 1} a {{ g{k} a; g{k} a; }}" for k in range(levels)]
    return f"gate g0 a {{ {body} }} {' '.join(gates)}\ng{levels} q[0];"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("h r[0];", "line 4: the qubit register 'r' is not declared"),
        ("\n\nh q[3];", r"line 6: q\[3\] does not exist"),
        ("h q[0]\ncx q[0], q[1];", "line 4: .* is a semicolon missing"),
        ("h q[0]", "line 4: a semicolon is missing"),
        ("foo q[0];", "line 4: the gate 'foo' is not defined"),
        ("gate g a { g a; }", "'g' is not defined"),
        ("gate g a {}\ngate g a {}", "line 5: .* defined twice"),
        ("gate g a {\nx q[0]; }", "line 5: .* only on its qubits: a"),
        ("gate g a { x a;", "line 4: this { is never closed"),
        ("/* h q;", "line 4: this /. is never closed"),
        ("}", "has no matching"),
        ("rx q[0];", "rx takes 1 angle, got 0"),
        ("cx q[0];", "acts on 2 qubits here, got 1"),
        ("cx q[0], q;", "the same qubit twice"),
        ("qubit[2] r; cx q, r;", "differ in size"),
        ("bit[2] c; c = measure q;", "3 qubits are measured into 2 bits"),
        ("bit q;", "declared twice"),
        ("if (d == 1) x q[0];", "bit register 'd' is not declared"),
        ("rx(1/2) q[0];", "write 1.0/2"),
        ("rx(1/0) q[0];", "no finite value"),
        ("rx(9.0**9**9**9.0) q[0];", "no finite value"),
        ("rx(sqrt(-1)) q[0];", "no finite value"),
        ("rx(t) q[0];", "'t' is not a number"),
        ("input float t; pow(0.5) @ rx(t) q[0];", "a gate with an input"),
        ("int n = 3;", "only bits, inputs and constants"),
        ("bit c; while (c) { break; }", "'break' is not supported"),
        ("def f() {}", "line 4: 'def' is not supported"),
        ("bit c; c = f q;", "line 4: this is not a gate"),
        ('include "u.npy";', "line 4: 'u.npy' is not read"),
        ("qubit[1000000000] r;", "the limit is 1024"),
        ("bit[1000000000] c;", "the limit is 4096"),
        ("ctrl(1025) @ x q[0], q[1];", "1 to 1024 controls"),
        (
            define_doubling_gates(40),
            "line 5: the unrolled circuit exceeds the limit of 1,000,000 gates",
        ),
        (define_doubling_gates(40, body=""), "unrolled circuit exceeds"),
        (define_doubling_gates(60), "definitions are nested more than 50"),
        ("for i in [0:2**50] {}", "unrolled circuit exceeds"),
        ("for i in [0:2000] for j in [0:2000] x q[0];", "unrolled circuit exceeds"),
        ("for i in [0:900000] x q[0];" * 2, "unrolled circuit exceeds"),
        ("h q[0] `;", "line 4: .* is not OpenQASM 3"),
        ("pow(1e9) @ ccx q[0], q[1], q[2];", "unrolled circuit exceeds"),
        ("h q[0];" * 1_000_001, "more than 1,000,000 statements"),
        (f"rx({'(' * 5000}1{')' * 5000}) q[0];", "nested more than 50"),
        (f"rx({'-' * 300}1) q[0];", "limit of 200 chained operators"),
        ("box {" * 5000, "nested more than 50"),
    ],
    ids=lambda value: value[:24],
)
def test_invalid_circuit_raises_input_error_with_cause(text, message):
    with pytest.raises(khk.InputError, match=message):
        read_program(f"{QASM3_HEADER}qubit[3] q;\n{text}")


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (
            f"{QASM2_HEADER}qreg q[1]; opaque g a;\ng q[0];",
            "",
            "in.qasm: line 4: the gate 'g' is opaque",
        ),
        (f"{QASM2_HEADER}qreg q[1];\nh q[0;", "", "line 4: 'h q[0' is not OpenQASM 2"),
        ("OPENQASM 4.0; qubit q;", "", "use version 2 or 3"),
        (QASM2_HEADER, "", "no qubits"),
        (
            f"{QASM2_HEADER}qreg q[24];",
            "--device sycamore23",
            "24 qubits, but sycamore23 has only 23",
        ),
        (CONDITIONAL_QASM2, "-o out.json", "write OpenQASM"),
        (CONDITIONAL_QASM3, "-o out.qasm2", "OpenQASM 2 cannot express"),
        (
            f"{QASM3_HEADER}qubit[2] q; bit c; if (c) {{ c = measure q[0]; x q[0]; }}",
            "-o out.qasm2",
            "changes its own condition",
        ),
    ],
    ids=lambda value: value[-24:],
)
def test_unsupported_circuit_fails_in_one_line_without_output(run, text, flags, message):
    Path("in.qasm").write_text(text)
    status, output, error_text = run(f"compile in.qasm --effort fast {flags}")
    assert (status, output, error_text.count("\n"), list(Path().glob("out*"))) == (1, "", 1, [])
    assert message in error_text


def test_reference_parser_parses_each_template_once():
    lines = (f"rz({k}.5) q[{k % 9}]; cx q[{k % 9}], q[9];" for k in range(500))
    statements._parse_template.cache_clear()
    assert len(read_program(f"{QASM2_HEADER}qreg q[10];{''.join(lines)}").circuit.dag) == 1000
    assert statements._parse_template.cache_info().misses == 3


@settings(max_examples=150)
@given(
    st.sampled_from([CONDITIONAL_QASM2, CONDITIONAL_QASM3]),
    st.integers(0, 420),
    st.integers(0, 12),
    st.text('[]{}(),;:@$"-/ \n01qe', max_size=3),
)
def test_corrupted_circuit_is_parsed_or_raises_input_error(text, start, length, inserted):
    try:
        program = read_program(text[:start] + inserted + text[start + length :])
    except khk.InputError as error:
        assert re.match(r"line \d+: |OpenQASM|the circuit has no qubits", str(error))
    else:
        assert program.qubit_names
