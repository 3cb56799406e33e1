"""Assign the boxes of a diagram to columns."""

from collections.abc import Iterable
from typing import NamedTuple

SYMBOLS = ("dot", "plus")  # marks drawn as symbols; any other mark is drawn as text


class Box(NamedTuple):
    """The data that a diagram needs to draw one factor."""

    qubits: tuple[int, ...]
    kind: str  # selects the colour and the shape
    label: str
    marks: tuple[str, ...] = ()  # of a gate: its symbol or name on each of its wires


class PositionedBox(NamedTuple):
    """A box, its column, and its direct predecessors on its qubits."""

    box: Box
    column: int
    predecessors: tuple["PositionedBox", ...]


def assign_columns(boxes: Iterable[Box], max_column_count: int) -> list[PositionedBox]:
    """Assign each of `boxes` to the first column that is free on all the qubits it spans.

    The result stops before the first box that does not fit in `max_column_count` columns.
    """
    positioned: list[PositionedBox] = []
    next_free_column: dict[int, int] = {}
    last_on_qubit: dict[int, PositionedBox] = {}
    for box in boxes:
        spanned_qubits = range(min(box.qubits), max(box.qubits) + 1)
        column = max(next_free_column.get(qubit, 0) for qubit in spanned_qubits)
        if column >= max_column_count:
            break
        # A predecessor is stored without its own predecessors, to keep the nesting shallow.
        predecessors = {
            last_on_qubit[q]._replace(predecessors=()): None
            for q in box.qubits
            if q in last_on_qubit
        }
        positioned.append(PositionedBox(box, column, tuple(predecessors)))
        next_free_column.update(dict.fromkeys(spanned_qubits, column + 1))
        last_on_qubit.update(dict.fromkeys(box.qubits, positioned[-1]))
    return positioned
