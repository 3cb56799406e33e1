"""Convert the factors of a DAG to the boxes and labels of a diagram."""

from collections.abc import Iterable, Iterator, Sequence
from heapq import merge
from importlib import import_module
from typing import Any

from khk_compile.drawing.layout import SYMBOLS, Box
from khk_compile.errors import InputError
from khk_compile.gates import NativeGate
from khk_compile.gates.gate_matrices import is_same_gate, reverse_gate_qubits
from khk_compile.gates.native_gate import NamedGate
from khk_compile.ir.factors import Block, CartanFactor, Multiplexer, OneQubitGate, TwoQubitGate
from khk_compile.ir.parameters import Expression
from khk_compile.ir.pauli_rotation import PauliRotation
from khk_compile.ir.stack import Stack
from khk_compile.tolerances import NEGLIGIBLE
from khk_compile.utils.extras import import_optional
from khk_compile.utils.text import escape_unprintable

DEFAULT_MAX_ROWS = 12
_MAX_FULLY_DRAWN_QUBITS = 64  # a wider diagram omits idle qubits, and has fewer rows
_MAX_DRAWN_WIRES = DEFAULT_MAX_ROWS * _MAX_FULLY_DRAWN_QUBITS
_MAX_LABEL_LENGTH = 12  # characters
_MAX_BOXES = 8192  # of one stack: more than any diagram shows


def import_figures() -> Any:
    """Import and return the module `drawing.figures`, which needs the extra "plot"."""
    import_optional("matplotlib", "plot")
    return import_module("khk_compile.drawing.figures")


def draw_stacks(
    num_qubits: int, stacks: Sequence[Stack], kind: str, title: str, max_rows: int
) -> Any:
    """Return a Matplotlib figure of `stacks`; `kind` is "circuit" or "graph"."""
    if kind not in ("circuit", "graph"):
        raise InputError(f"kind must be 'circuit' or 'graph', got {kind!r}")
    boxes: Iterable[Box] = (box for _, box in merge(*map(_iterate_boxes, stacks)))
    qubits = list(range(num_qubits))
    if num_qubits > _MAX_FULLY_DRAWN_QUBITS:
        boxes, qubits = _drop_idle_qubits(boxes)
        max_rows = max(
            1, max_rows * _MAX_FULLY_DRAWN_QUBITS // max(len(qubits), _MAX_FULLY_DRAWN_QUBITS)
        )
    return import_figures().draw_figure(boxes, sum(map(len, stacks)), qubits, kind, title, max_rows)


def _drop_idle_qubits(boxes: Iterable[Box]) -> tuple[list[Box], list[int]]:
    """Return the leading `boxes` that fit, renumbered by wire, and the qubit on each wire."""
    visible_boxes = []
    used_qubits = set[int]()
    for box in boxes:
        if len(used_qubits) + len(set(box.qubits) - used_qubits) > _MAX_DRAWN_WIRES:
            break
        visible_boxes.append(box)
        used_qubits.update(box.qubits)
    qubits = sorted(used_qubits) or [0]
    wires = {qubit: wire for wire, qubit in enumerate(qubits)}
    return [
        box._replace(qubits=tuple(wires[q] for q in box.qubits)) for box in visible_boxes
    ], qubits


def _iterate_boxes(stack: Stack) -> Iterator[tuple[int, Box]]:
    """Yield the node and the `Box` of each of the first `_MAX_BOXES` rows of `stack`."""
    prefix = stack.select(slice(_MAX_BOXES))
    kind, label, marks = _get_style(stack)
    for row, node in enumerate(prefix.nodes.tolist()):
        qubits, value = tuple(prefix.qubits[row].tolist()), prefix.values[row]
        if stack.kind is OneQubitGate:
            name = _get_rotation_label(*value)
            yield node, Box(qubits, "rotation", name, (name,))
        elif slopes := stack.traits.get("slopes"):
            yield (
                node,
                Box(qubits, kind, f"{label}({_format_angle(Expression(slopes, float(value)))})"),
            )
        else:
            yield node, Box(qubits, kind, label, marks)


def _get_rotation_label(a: complex, b: complex) -> str:
    """Return the label of the gate with first column (`a`, `b`): a Pauli, H, Rx, Ry, Rz or Rot."""
    magnitudes = map(abs, (a.real, b.imag, b.real, a.imag))
    paulis = "".join(
        p for p, magnitude in zip("IXYZ", magnitudes, strict=True) if magnitude > NEGLIGIBLE
    )
    if paulis == "XZ" and abs(a - b) < NEGLIGIBLE:
        return "H"
    if len(paulis) == 2 and paulis[0] == "I":
        return f"R{paulis[1].lower()}"
    return paulis if len(paulis) == 1 else "Rot"


def _format_angle(angle: Expression) -> str:
    """Format `angle` with two significant digits, in at most `_MAX_LABEL_LENGTH` characters."""
    slopes = tuple((name, float(f"{coefficient:.2g}")) for name, coefficient in angle.slopes)
    formula = Expression(slopes, float(f"{angle.constant:.2g}")).to_text(escape_unprintable)
    text = formula.replace(" + ", "+").replace(" - ", "-")
    return text if len(text) <= _MAX_LABEL_LENGTH else f"{text[: _MAX_LABEL_LENGTH - 1]}…"


def _get_style(stack: Stack) -> tuple[str, str, tuple[str, ...]]:
    """Return the kind, the label and the marks of a `Box` of `stack`."""
    if stack.kind is Block:
        return "block", "K" if stack.width > 1 else "K̃", ()
    if stack.kind is CartanFactor:
        return stack.traits["algebra"], f"exp({stack.traits['algebra']})", ()
    if stack.kind in (Multiplexer, PauliRotation):
        axes = stack.traits["axis" if stack.kind is Multiplexer else "word"]
        return "multiplexer", f"R{axes[:_MAX_LABEL_LENGTH].lower()}", ()
    if stack.kind is not TwoQubitGate:
        return "block", stack.kind.__name__, ()
    gate = NativeGate.of(stack.traits["name"])
    label = (gate.label or gate.name.upper()) if isinstance(gate, NamedGate) else gate.name
    if isinstance(gate, NamedGate) and gate.marks:
        return "gate", label, gate.marks
    name = label.upper() if label in SYMBOLS else label[:_MAX_LABEL_LENGTH]
    is_symmetric = is_same_gate(gate.matrix, reverse_gate_qubits(gate.matrix))
    return "gate", label, (name, name if is_symmetric else "#2")
