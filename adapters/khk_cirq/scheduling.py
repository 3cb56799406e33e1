"""Schedule operations into moments: alternating gate layers between the retained operations.

A qubit in |0⟩ does not decay, so on a device the schedule is as late as possible (ALAP).
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import Any

import cirq


class OrderConstraint(Enum):
    """The ordering constraint of a retained operation, in addition to those of its wires."""

    NONE = auto()  # no constraint within its segment
    LOCAL = auto()  # it does not cross an annotation
    RECORD = auto()  # it does not cross an annotation or another RECORD operation
    ANNOTATION = auto()  # no gate crosses it, but it can share a moment with measurements
    BARRIER = auto()  # it ends a segment, and has a moment of its own


# (operation, wires, constraint). For a native gate, the wires are qubit indices and the constraint
# is None. For a retained operation, the first entry is a `cirq.OP_TREE`, and the qubit indices are
# followed by a negative number for each classical bit.
type ScheduleItem = tuple[Any, tuple[int, ...], OrderConstraint | None]


def schedule_moments(items: Sequence[ScheduleItem], is_alap: bool) -> list[cirq.Moment]:
    """Return the moments of `items`. Each segment between two barriers is scheduled separately."""
    moments: list[cirq.Moment] = []
    start = 0
    barrier = OrderConstraint.BARRIER
    for index in [index for index, item in enumerate(items) if item[2] is barrier]:
        moments += _schedule_segment(items[start:index], is_alap) + _pack_moments([items[index]])
        start = index + 1
    return moments + _schedule_segment(items[start:], is_alap)


def fold_z_rotations(items: Iterable[ScheduleItem]) -> list[ScheduleItem]:
    """Merge each Z rotation into the preceding `PhasedXZGate`, so that it needs no moment."""
    folded: list[ScheduleItem] = []
    last_rotations: dict[int, int] = {}  # by wire: the index in `folded` of a final PhasedXZGate
    for op, wires, order in items:
        is_rotation = order is None and isinstance(op.gate, cirq.PhasedXZGate) and not op.tags
        if is_rotation and op.gate.x_exponent == 0 and wires[0] in last_rotations:
            previous_gate = folded[last_rotations[wires[0]]][0].gate
            gate = cirq.PhasedXZGate(
                x_exponent=previous_gate.x_exponent,
                z_exponent=previous_gate.z_exponent + op.gate.z_exponent,
                axis_phase_exponent=previous_gate.axis_phase_exponent,
            )
            folded[last_rotations[wires[0]]] = gate.on(*op.qubits), wires, None
            continue
        for wire in wires or list(last_rotations):
            last_rotations.pop(wire, None)
        if is_rotation:
            last_rotations[wires[0]] = len(folded)
        folded.append((op, wires, order))
    return folded


def _schedule_gates(gates: Sequence[ScheduleItem], is_alap: bool) -> list[cirq.Moment]:
    """Return moments of two-qubit gates, with moments of one-qubit gates between them."""
    # A position is `stride` times the two-qubit layers before it, plus the one-qubit gates since.
    stride = len(gates) + 1
    layers: dict[int, list[cirq.Operation]] = defaultdict(list)
    positions: dict[int, int] = defaultdict(int)
    for op, wires, _ in reversed(gates) if is_alap else gates:
        if len(wires) == 1:
            position = positions[wires[0]] = positions[wires[0]] + 1
        else:
            a, b = wires
            position = (max(positions[a], positions[b]) // stride + 1) * stride
            positions[a] = positions[b] = position
        layers[position].append(op)
    return [cirq.Moment.from_ops(*layers.pop(index)) for index in sorted(layers, reverse=is_alap)]


def _schedule_segment(items: Sequence[ScheduleItem], is_alap: bool) -> list[cirq.Moment]:
    """Return the moments of `items`, as alternating stages of gates and of retained operations.

    The final measurements share one moment.
    """
    body, final_items = _split_final_measurements(items)
    if all(order is None for _, _, order in body):
        return _schedule_gates(body, is_alap) + _pack_moments(final_items)
    stages: list[tuple[list[ScheduleItem], list[ScheduleItem]]] = []
    next_stage: dict[int, int] = defaultdict(int)
    direction = -1 if is_alap else 1
    annotation_stage = -1  # each of these is the last stage that has such an item
    record_stage = 0
    ordered_stage = 0
    for item in body[::direction]:
        _, wires, order = item
        stage = max([next_stage[wire] for wire in wires], default=0)
        match order:
            case None:  # within a stage, the gates precede the retained operations
                stage = max(stage, annotation_stage + 1)
            case OrderConstraint.LOCAL:
                stage = max(stage, annotation_stage)
            case OrderConstraint.RECORD:
                stage = record_stage = max(stage, annotation_stage, record_stage)
            case OrderConstraint.ANNOTATION:
                stage = annotation_stage = ordered_stage
        if order is not OrderConstraint.NONE:
            ordered_stage = max(ordered_stage, stage)
        if stage == len(stages):
            stages.append(([], []))
        stages[stage][order is not None].append(item)
        for wire in wires:
            next_stage[wire] = stage + (order is not None)
    groups: list[list[cirq.Moment]] = []
    for gates, retained in stages:
        groups += _schedule_gates(gates[::direction], is_alap), _pack_moments(retained[::direction])
    return [
        moment for group in (*groups[::direction], _pack_moments(final_items)) for moment in group
    ]


def _pack_moments(retained: Iterable[ScheduleItem]) -> list[cirq.Moment]:
    """Return the moments of items on disjoint qubits, preserving their order in each moment."""
    layers: dict[int, list[cirq.Operation]] = defaultdict(list)
    start = 0
    for tree, _, order in retained:
        if order is OrderConstraint.ANNOTATION:
            start = max(layers, default=0)
        item_moments: Any = [[tree]] if isinstance(tree, cirq.Operation) else cirq.Circuit(tree)
        for index, moment in enumerate(item_moments, start):
            layers[index] += moment
        if order is OrderConstraint.RECORD:
            start += max(len(item_moments) - 1, 0)
    return [cirq.Moment.from_ops(*operations) for operations in layers.values()]


def _split_final_measurements(
    items: Sequence[ScheduleItem],
) -> tuple[list[ScheduleItem], list[ScheduleItem]]:
    """Split `items` into a body, and the measurements and annotations that can follow all of it."""
    body: list[ScheduleItem] = []
    final_items: list[ScheduleItem] = []
    used_wires: set[int] = set()
    is_record_blocked = False
    first_retained = next((i for i, item in enumerate(items) if item[2] is not None), len(items))
    for item in reversed(items[first_retained:]):
        op, wires, order = item
        is_measurement = order and isinstance(getattr(op, "gate", None), cirq.MeasurementGate)
        if (order is OrderConstraint.ANNOTATION and not body) or (
            is_measurement and not is_record_blocked and used_wires.isdisjoint(wires)
        ):
            final_items.append(item)
        else:
            body.append(item)
            is_record_blocked |= order in (OrderConstraint.RECORD, OrderConstraint.ANNOTATION)
        used_wires.update(wires)
    return [*items[:first_retained], *body[::-1]], final_items[::-1]
