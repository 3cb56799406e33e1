"""Render a circuit diagram or a graph, wrapped into rows. This module needs Matplotlib."""

from collections import defaultdict
from collections.abc import Iterable
from io import BytesIO
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Rectangle

from khk_compile.drawing.layout import SYMBOLS, Box, PositionedBox, assign_columns
from khk_compile.utils.text import escape_unprintable

_FOREGROUND_COLOUR, _WIRE_COLOUR = "#1f2933", "#9aa5b1"
_KIND_COLOURS = {"block": "#cfe3f7", "h": "#f9d5b0", "f": "#cdeccf", "multiplexer": "#e4d7f5"}
_ONE_QUBIT_COLOUR, _NATIVE_COLOUR = "#eef1f4", "#f5c04a"
_PAGE_WIDTH_INCHES = 12.0
_CHARACTER_INCHES, _MIN_LABEL_LENGTH = 0.07, 3
_LITERAL_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # no mathtext and no TeX
_MARGIN_INCHES, _TITLE_INCHES, _GAP_INCHES = 0.45, 0.5, 0.3


class _Scale(NamedTuple):
    """The width of a column and the height of a qubit's wire, in inches."""

    column: float
    qubit: float


def draw_figure(
    boxes: Iterable[Box],
    box_count: int,
    qubits: list[int],
    kind: str,
    title: str,
    max_row_count: int,
) -> Figure:
    """Draw the first `max_row_count` rows of a diagram, whose `kind` is "circuit" or "graph".

    `boxes` yields `box_count` boxes on wires that are numbered from 0, and `qubits` has the label
    of each wire.
    """
    scale = (
        _Scale(0.9, 0.42)
        if kind == "graph"
        else _Scale(_compute_column_width(_MIN_LABEL_LENGTH), 0.3)
    )
    positioned = assign_columns(boxes, max_row_count * int(_PAGE_WIDTH_INCHES / scale.column))
    if kind == "circuit":
        scale = _compute_circuit_scale([item.box for item in positioned])
        positioned = assign_columns(
            (item.box for item in positioned),
            max_row_count * int(_PAGE_WIDTH_INCHES / scale.column),
        )
    column_count = 1 + max((item.column for item in positioned), default=0)
    columns_per_row = min(column_count, int(_PAGE_WIDTH_INCHES / scale.column))
    row_count = -(-column_count // columns_per_row)
    if len(positioned) < box_count:
        title += f" (the first {len(positioned)} of {box_count} factors)"

    row_width, row_height = columns_per_row * scale.column, len(qubits) * scale.qubit
    width = max(row_width, 0.085 * min(len(title), 140)) + 2 * _MARGIN_INCHES
    height = row_count * (row_height + _GAP_INCHES) + _TITLE_INCHES
    figure = Figure(figsize=(width, height), facecolor="white")
    title_position = _MARGIN_INCHES / width, 1 - 0.3 / height
    figure.text(
        *title_position,
        escape_unprintable(title),
        color=_FOREGROUND_COLOUR,
        size=10,
        **_LITERAL_TEXT,
    )
    for row in range(row_count):
        bottom = height - _TITLE_INCHES - row_height - row * (row_height + _GAP_INCHES)
        axes_rect = _MARGIN_INCHES / width, bottom / height, row_width / width, row_height / height
        axes = figure.add_axes(axes_rect)
        visible_columns = range(row * columns_per_row, (row + 1) * columns_per_row)
        axes.set(
            xlim=(visible_columns.start - 0.5, visible_columns.stop - 0.5),
            ylim=(len(qubits) - 0.5, -0.5),
        )
        axes.set_axis_off()
        if kind == "graph":
            _draw_graph_row(axes, positioned, visible_columns, qubits)
        else:
            _draw_circuit_row(
                axes,
                [item for item in positioned if item.column in visible_columns],
                visible_columns,
                qubits,
            )
    return figure


def _compute_column_width(label_length: int) -> float:
    """Return the width in inches of a column that fits `label_length` characters."""
    return _CHARACTER_INCHES * (label_length + 2)


def _compute_circuit_scale(boxes: list[Box]) -> _Scale:
    """Return the scale of a circuit diagram in which every label fits its box."""
    names = (name for box in boxes for name in box.marks or [box.label] if name not in SYMBOLS)
    column_width = _compute_column_width(max([_MIN_LABEL_LENGTH, *map(len, names)]))
    if any(box.kind in _KIND_COLOURS for box in boxes):
        return _Scale(max(0.62, 1.2 * column_width), 0.36)
    return _Scale(column_width, 0.3)


def encode_figure(figure: Figure, image_format: str) -> bytes:
    """Encode `figure` as "svg" or "png". The same figure always gives the same bytes."""
    output = BytesIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "khk"}):
        metadata = {"Date": None} if image_format == "svg" else None
        figure.savefig(output, format=image_format, dpi=110, metadata=metadata)
    return output.getvalue()


def _draw_circuit_row(
    axes: Axes, row: list[PositionedBox], visible_columns: range, qubits: list[int]
) -> None:
    """Draw the wires, and the boxes of `row`, which lie in `visible_columns`."""
    axes.hlines(
        range(len(qubits)),
        visible_columns.start - 0.5,
        visible_columns.stop - 0.5,
        _WIRE_COLOUR,
        lw=0.8,
        zorder=0,
    )
    for wire, qubit in enumerate(qubits):
        axes.text(
            visible_columns.start - 0.65,
            wire,
            f"q{qubit}",
            ha="right",
            va="center",
            size=8,
            **_LITERAL_TEXT,
        )
    symbol_positions: dict[str, list[tuple[int, int]]] = defaultdict(list)
    connectors, rectangles = [], []
    for box, x, _ in row:
        top, bottom = min(box.qubits), max(box.qubits)
        if box.kind in _KIND_COLOURS:
            _draw_box(axes, x, (top + bottom) / 2, bottom - top + 0.75, box)
            symbol_positions["dot"] += (
                [(x, q) for q in box.qubits] if bottom - top >= len(box.qubits) else []
            )
            continue
        for mark, qubit in zip(box.marks, box.qubits, strict=True):
            if mark in SYMBOLS:
                symbol_positions[mark].append((x, qubit))
                continue
            colour = _NATIVE_COLOUR if top < bottom else _KIND_COLOURS["block"]
            rectangles.append(Rectangle((x - 0.42, qubit - 0.34), 0.84, 0.68, fc=colour))
            axes.text(
                x,
                qubit,
                mark,
                ha="center",
                va="center",
                size=7,
                color=_FOREGROUND_COLOUR,
                **_LITERAL_TEXT,
            )
        connectors += [(x, top, bottom)] if top < bottom else []
    if connectors:
        axes.vlines(*zip(*connectors, strict=True), color=_FOREGROUND_COLOUR, lw=1.2, zorder=1)
    colours = [rectangle.get_facecolor() for rectangle in rectangles]
    axes.add_collection(
        PatchCollection(rectangles, fc=colours, ec=_FOREGROUND_COLOUR, lw=0.7, zorder=2)
    )
    styles = [
        ("dot", "o", 5, _FOREGROUND_COLOUR),
        ("plus", "o", 11, "white"),
        ("plus", "+", 11, _FOREGROUND_COLOUR),
    ]
    for mark, marker, size, colour in styles:
        if symbol_positions[mark]:
            xs, ys = zip(*symbol_positions[mark], strict=True)
            axes.plot(
                xs, ys, marker, ms=size, mfc=colour, mec=_FOREGROUND_COLOUR, mew=0.8, zorder=3
            )


def _draw_graph_row(
    axes: Axes, positioned: list[PositionedBox], visible_columns: range, qubits: list[int]
) -> None:
    """Draw the nodes in `visible_columns`, and the edges that overlap those columns."""
    for box, x, predecessors in positioned:
        for predecessor in predecessors:
            if predecessor.column < visible_columns.stop and x >= visible_columns.start:
                # An edge that skips columns is curved, so that it crosses no node.
                curvature = 0 if x - predecessor.column == 1 else 1.1 / (x - predecessor.column + 1)
                arrow = FancyArrowPatch(
                    (predecessor.column + 0.36, _compute_center(predecessor.box)),
                    (x - 0.36, _compute_center(box)),
                    connectionstyle=f"arc3,rad={curvature}",
                    arrowstyle="-|>",
                    mutation_scale=8,
                    shrinkA=0,
                    shrinkB=0,
                    color=_WIRE_COLOUR,
                    zorder=1,
                )
                axes.add_patch(arrow)
        if x in visible_columns:
            label = f"{box.label}\n{_format_qubits(tuple(qubits[wire] for wire in box.qubits))}"
            _draw_box(axes, x, _compute_center(box), 0.8, box._replace(label=label), width=0.62)


def _compute_center(box: Box) -> float:
    """Return the vertical center of `box`, in wires."""
    return (min(box.qubits) + max(box.qubits)) / 2


def _format_qubits(qubits: tuple[int, ...]) -> str:
    """Format `qubits` as a range such as "q0–2" if over two are consecutive, else as a list."""
    if len(qubits) > 2 and qubits == tuple(range(qubits[0], qubits[-1] + 1)):
        return f"q{qubits[0]}–{qubits[-1]}"
    return "q" + ",".join(map(str, qubits))


def _draw_box(axes: Axes, x: float, y: float, height: float, box: Box, width: float = 0.76) -> None:
    """Draw `box` as a labelled, rounded rectangle with its center at (`x`, `y`)."""
    colour = _KIND_COLOURS.get(
        box.kind, _ONE_QUBIT_COLOUR if len(box.qubits) == 1 else _NATIVE_COLOUR
    )
    corner = x - width / 2, y - height / 2
    style = "round,pad=0.04,rounding_size=0.08"
    axes.add_patch(
        FancyBboxPatch(
            corner, width, height, style, fc=colour, ec=_FOREGROUND_COLOUR, lw=0.7, zorder=2
        )
    )
    axes.text(
        x,
        y,
        box.label,
        ha="center",
        va="center",
        size=8,
        color=_FOREGROUND_COLOUR,
        zorder=4,
        **_LITERAL_TEXT,
    )
