"""Any parameter name is escaped correctly in OpenQASM and in diagrams."""

from xml.etree import ElementTree

import matplotlib as mpl
import pytest
from qiskit import qasm3

import khk_compile as khk
from khk_compile.gates import NativeGate
from khk_compile.io.programs.program_reader import read_program
from khk_compile.ir.formats.diagrams import import_figures
from tests.oracles import compute_distance, sample_haar_unitary


def make_rotations(names):
    """Return a one-qubit DAG with one rotation for each parameter in `names`."""
    rotations = [
        khk.ir.PauliRotation((0,), "XZ"[index % 2], khk.Parameter(name))
        for index, name in enumerate(names)
    ]
    return khk.FactorDAG(1, rotations)


def extract_svg_texts(figure):
    root = ElementTree.fromstring(import_figures().encode_figure(figure, "svg"))
    return [element.text for element in root.findall(".//{*}text")]


def test_any_parameter_name_round_trips_through_openqasm():
    names = ["J·t", "J t", "c_J_t", "e\u0301", "x\u0663", "℘", "\U00010d50", "θ1", "1a", "-a", "pi"]
    names += ["q", "a;\nx q[0];", "*/", "\ud800", "pragma", "a\rb", "_"]
    source = make_rotations(names)
    text = source.to_qasm()
    assert '// c_J_t__ is the source\'s "J·t"' in text
    assert "input float[64] θ1;" in text
    circuit = qasm3.loads(text.encode().decode())
    assert (len(circuit.parameters), len(circuit.data)) == (len(names), len(names))
    program = read_program(text)
    values = [0.1 * (index + 1) for index in range(len(names))]
    actual = program.circuit.dag.bind(dict(zip(program.inputs, values, strict=True)))
    expected = source.bind(dict(zip(source.parameters, values, strict=True)))
    assert compute_distance(actual.unitary(), expected.unitary()) < 1e-13


@pytest.mark.parametrize("kind", ["circuit", "graph"])
def test_parameter_name_is_drawn_as_literal_text(kind):
    labels = {"$a_$": "$a_$", r"$\pi$": r"$\pi$", "<b>&": "<b>&", "a b": "a b", "a\0\n": r"a\x00\n"}
    with mpl.rc_context({"text.usetex": True}):
        texts = extract_svg_texts(make_rotations(labels).draw(kind))
    assert [text[3:-1] for text in texts if text.startswith("R")] == list(labels.values())


def test_gate_named_like_a_control_symbol_is_drawn_as_text():
    gate = khk.ir.TwoQubitGate((0, 1), NativeGate(sample_haar_unitary(2, 0), "dot"))
    assert "DOT" in extract_svg_texts(khk.FactorDAG(2, [gate]).draw())
