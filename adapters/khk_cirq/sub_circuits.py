"""Compute the size of sub-circuits without unrolling them, and limit size and nesting."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import cirq

from khk_cirq.operations import (
    get_body,
    get_cirq_class_name,
    require_known_qubits,
    require_untagged_moments,
    unwrap_operation,
)
from khk_compile import InputError

MAX_NESTING = 50  # Cirq's protocols recurse by several frames for each level
MAX_OPERATIONS = 1_000_000  # per sub-circuit, and in total for those added by unrolling
_NESTING_MESSAGE = f"operations are nested deeper than the limit of {MAX_NESTING} levels"


class CircuitSize(NamedTuple):
    """The size of an operation or a circuit."""

    operation_count: int  # with each loop body counted once
    unrolled_count: int  # with each loop of known length unrolled
    loop_count: int  # sub-circuits with several repetitions


class SizeCounter:
    """Computes sizes in time linear in the distinct sub-circuits, which may be shared."""

    def __init__(self) -> None:
        # Keyed by the id of a circuit. Each entry holds the circuit, so that its id is not reused.
        self._sizes: dict[int, tuple[cirq.AbstractCircuit, CircuitSize]] = {}

    def compute_circuit_size(self, circuit: cirq.AbstractCircuit, level: int = 0) -> CircuitSize:
        """Return the size of `circuit`, which is inside `level` sub-circuits."""
        if id(circuit) not in self._sizes:
            operations = list(circuit.all_operations())
            other_operations = [op for op in operations if type(op) is not cirq.GateOperation]
            gate_count = len(operations) - len(other_operations)
            sizes = [self.compute_operation_size(op, level) for op in other_operations]
            counts = zip(CircuitSize(gate_count, gate_count, 0), *sizes, strict=True)
            self._sizes[id(circuit)] = circuit, CircuitSize(*map(sum, counts))
        return self._sizes[id(circuit)][1]

    def compute_operation_size(self, op: cirq.Operation, level: int = 0) -> CircuitSize:
        """Return the size of `op`, or raise InputError if it exceeds a limit."""
        op = unwrap_operation(op)[0]
        if isinstance(op, cirq.ControlledOperation):  # Cirq unrolls a loop under a quantum control
            size = self.compute_operation_size(op.sub_operation, level)
            size = size._replace(operation_count=size.unrolled_count)
        elif (body := get_body(op)) is None:
            return CircuitSize(1, 1, 0)
        elif level >= MAX_NESTING:
            raise InputError(_NESTING_MESSAGE)
        else:
            body_size = self.compute_circuit_size(body, level + 1)
            count = get_repetitions(op) or 1
            unrolled_count = max(body_size.unrolled_count, 1) * count
            size = CircuitSize(
                body_size.operation_count, unrolled_count, body_size.loop_count + (count > 1)
            )
        if size.operation_count > MAX_OPERATIONS:
            raise InputError(
                f"a sub-circuit must expand to at most {MAX_OPERATIONS:,} operations, got"
                f" {size.operation_count:,}; use repetitions, with any controls inside the loop"
            )
        return size


@contextmanager
def require_supported(circuit: cirq.AbstractCircuit) -> Iterator[None]:
    """Raise InputError if `circuit` exceeds a limit, or has unsupported qubits or moment tags.

    Nested `_decompose_` methods are found only when they overflow the stack inside the context.
    """
    if not isinstance(circuit, cirq.AbstractCircuit):
        raise InputError(f"circuit must be a cirq.Circuit, got {type(circuit).__name__}")
    SizeCounter().compute_circuit_size(circuit)
    require_known_qubits(circuit.all_qubits())
    require_untagged_moments(circuit)
    try:
        yield
    except RecursionError as error:
        raise InputError(_NESTING_MESSAGE) from error


def get_repetitions(op: cirq.Operation) -> int | None:
    """Return how often the unwrapped `op` runs, or None if that is not known yet."""
    if not isinstance(op, cirq.CircuitOperation):
        return None if get_cirq_class_name(op) == "While" else 1
    if op.repeat_until is not None or cirq.is_parameterized(op.repetitions):
        return None
    return abs(int(op.repetitions))


def iterate_operations(
    operations: Iterable[cirq.Operation],
) -> Iterator[tuple[cirq.Operation, int]]:
    """Yield each operation, also inside sub-circuits, with its repetitions (1 if unknown)."""
    for wrapped in operations:
        operation = unwrap_operation(wrapped)[0]
        if (body := get_body(operation)) is None:
            yield operation, 1
            continue
        loop_count = get_repetitions(operation)
        qubit_map = operation.qubit_map if isinstance(operation, cirq.CircuitOperation) else {}
        for inner, count in iterate_operations(body.all_operations()):
            if qubit_map and inner.qubits:
                inner = inner.with_qubits(*(qubit_map.get(q, q) for q in inner.qubits))
            yield inner, count * (1 if loop_count is None else loop_count)
