"""Convert compiled circuits to PennyLane operations."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pennylane as qml

from khk_compile import FactorDAG, InputError, NativeGate
from khk_compile.api import ensure_lowered
from khk_compile.ir import Expression, iterate_gates
from khk_pennylane.gate_objects import create_operator


class GateRecord(NamedTuple):
    """The data for one operator, whose construction is deferred because that queues it."""

    gate: str | NativeGate
    wires: tuple[Hashable, ...]
    angles: tuple[Any, ...]  # each a number, a batch, or a tensor of any framework


def to_operations(dag: FactorDAG, wires: Any) -> list[Any]:
    """Return `dag` as `Rot`, its two-qubit gate and `GlobalPhase`, queued if in a QNode.

    Args:
        dag: A circuit. Factors that are not gates yet, such as those of `khk_compile.decompose`,
            are lowered to the DAG's gate or else to CNOT.
        wires: A label for each qubit of the DAG.

    Returns:
        The operations. They act on every wire, and first use the wires in the order of `wires`.

    Raises:
        InputError: `wires` has duplicates, or its length is not the number of qubits.

    >>> import numpy as np
    >>> import khk_compile as khk
    >>> to_operations(khk.synthesize(np.diag([1, 1, 1, -1]), gate="cz"), ["a", "b"])
    [CZ(wires=['a', 'b'])]
    """
    labels = validate_wires(wires)
    dag = ensure_lowered(dag, "cx")
    if dag.parameters:
        raise InputError(f"the parameter {dag.parameters[0]!r} is unbound; bind it first")
    if len(labels) != dag.num_qubits:
        raise InputError(f"the DAG has {dag.num_qubits} qubits, but {len(labels)} wires were given")
    return create_operations(to_gate_records(dag, labels), labels)


def validate_wires(wires: Any) -> list[Hashable]:
    """Return `wires` as a list of labels; raise InputError unless they are distinct."""
    try:
        return list(qml.wires.Wires(wires))
    except (qml.exceptions.WireError, TypeError) as error:
        raise InputError(f"the wires must be distinct labels, none repeated: {error}") from None


@contextmanager
def name_operator_in_errors(name: str) -> Iterator[None]:
    """Prefix the message of an `InputError` with the `name` of the operator that caused it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(name):
            raise
        raise InputError(f"{name}: {error}") from None


def to_gate_records(
    dag: FactorDAG, wires: Sequence[Hashable], values: Mapping[str, Any] | None = None
) -> list[GateRecord]:
    """Return the gates of the lowered `dag` on `wires`, with `values` for its parameters."""
    gates = (
        (gate, qubits, bind_angles(angles, values)) for gate, qubits, angles in iterate_gates(dag)
    )
    return map_gates_to_wires(gates, dag.phase or None, wires)


def bind_angles(angles: tuple[Any, ...], values: Mapping[str, Any] | None) -> tuple[Any, ...]:
    """Return `angles` with each parameter replaced by its tensor in `values`."""
    if not values:
        return angles
    return tuple(a.evaluate(values) if isinstance(a, Expression) else a for a in angles)


def map_gates_to_wires(
    gates: Iterable[Any], phase: Any, wires: Sequence[Hashable]
) -> list[GateRecord]:
    """Map `gates` from qubit indices to `wires`, and add a record for `phase` unless it is None.

    Each wire's leading one-qubit gate is moved to the front, in wire order.
    """
    leading: dict[int, GateRecord] = {}
    remaining = [] if phase is None else [GateRecord("phase", (), (-2 * phase,))]
    used = set[int]()
    for gate, qubits, angles in gates:
        record = GateRecord(gate, tuple(wires[qubit] for qubit in qubits), angles)
        if len(qubits) == 1 and qubits[0] not in used:
            leading[qubits[0]] = record
        else:
            remaining.append(record)
        used.update(qubits)
    return [*(leading[qubit] for qubit in sorted(leading)), *remaining]


def create_operations(
    records: list[GateRecord], wires: Sequence[Hashable], use_all_wires: bool = True
) -> list[Any]:
    """Return the operators for `records`, with the phases merged into one `GlobalPhase`.

    If `use_all_wires` is set, identity rotations are added so that all `wires` are first used in
    order.
    """
    gates = [record for record in records if record.gate != "phase"]
    result = [
        create_operator(*record)
        for record in insert_idle_gates(gates, wires if use_all_wires else (), GateRecord)
    ]
    if angles := [record.angles[0] for record in records if record.gate == "phase"]:
        result.append(qml.GlobalPhase(sum(angles) / 2, wires=wires[:1]))
    return result


def insert_idle_gates(
    gates: Iterable[Any],
    order: Iterable[Hashable],
    create_gate: Callable[..., Any] = create_operator,
) -> Iterator[Any]:
    """Yield `gates` and identity rotations, so that the wires are first used in `order`.

    A device without `wires=` numbers the wires by first use, so a rewrite must keep that order.
    `qml.Identity` is unsuitable, because `qml.transforms.decompose` drops it.
    """
    unused = list(order)
    for gate in gates:
        while (
            unused
            and (new_wires := [w for w in gate.wires if w in unused]) != unused[: len(new_wires)]
        ):
            yield create_gate("rot", (unused.pop(0),), (0.0, 0.0, 0.0))
        if unused:
            del unused[: len(new_wires)]
        yield gate
    yield from (create_gate("rot", (wire,), (0.0, 0.0, 0.0)) for wire in unused)
