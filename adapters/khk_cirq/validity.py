"""Check whether a device accepts an operation or a circuit."""

from collections import Counter
from collections.abc import Iterable
from functools import cache
from typing import Any

import cirq
import networkx as nx
import sympy

from khk_cirq.google_data import is_google_device
from khk_cirq.matrices import is_numeric_phased_xz
from khk_cirq.operations import is_annotation, is_multi_qubit_gate
from khk_cirq.sub_circuits import get_repetitions, iterate_operations
from khk_compile import InputError
from khk_compile.api import warn_caller

_GENERIC_GATE = cirq.MatrixGate(cirq.unitary(cirq.PhasedFSimGate(0.3, 0.4, 0.5, 0.6, 0.7)))


def require_valid(circuit: cirq.AbstractCircuit, device: cirq.Device) -> Iterable[cirq.Operation]:
    """Raise InputError for the first operation that `device` rejects, other than an annotation.

    Return the distinct operations, with one numeric `PhasedXZGate` for all those on a qubit.
    """
    # A compiled circuit has one object for the operations that are equal.
    objects = {id(op): op for moment in circuit for op in moment.operations}.values()
    distinct = {
        id(op.qubits[0] if is_numeric_phased_xz(op.gate) and not op.tags else op): op
        for op in objects
    }.values()
    if is_google_device(device):  # it validates each operation alone, and ignores PhasedXZ angles
        circuit = cirq.Circuit.from_moments(*map(cirq.Moment.from_ops, distinct))
    if any(op.gate is None or not op.qubits for op in circuit.all_operations()):
        circuit = cirq.map_operations(circuit, _simplify_for_validation, deep=True)
    try:
        device.validate_circuit(circuit)
    except ValueError as error:
        rejected_op = next(
            (op for op in circuit.all_operations() if not accepts_operation(device, op)), None
        )
        description = (
            "the compiled circuit"
            if rejected_op is None
            else " ".join(str(rejected_op).split())[:200]
        )
        is_reset = rejected_op is not None and isinstance(rejected_op.gate, cirq.ResetChannel)
        hint = " With from_zero=True, a first StatePreparationChannel has no resets." * is_reset
        raise InputError(f"the device cannot run {description}: {str(error)[:300]}{hint}") from None
    return distinct


def _simplify_for_validation(op: cirq.Operation, _: int) -> cirq.OP_TREE:
    """Drop an annotation, and cut a loop to one iteration, since Cirq's validation unrolls it."""
    loop = op.untagged
    if isinstance(loop, cirq.CircuitOperation) and (count := get_repetitions(loop) or 0) > 1:
        single_iteration = loop.replace(
            repetitions=int(loop.repetitions) // count, repetition_ids=None
        )
        return single_iteration.with_tags(*op.tags)
    return [] if is_annotation(op) else op


def count_valid_gates(
    circuit: cirq.AbstractCircuit, device: cirq.Device, graph: nx.Graph
) -> Counter[cirq.Gate] | None:
    """Count each two-qubit gate of `circuit`, or return None if it is invalid on `device`."""
    if not all(qubit in graph for qubit in circuit.all_qubits()):
        return None
    counts = Counter[cirq.Gate]()
    try:
        for op, count in iterate_operations(circuit.all_operations()):
            if is_multi_qubit_gate(op):
                if len(op.qubits) > 2 or op.gate is None or not graph.has_edge(*op.qubits):
                    return None
                counts[op.gate] += count
        require_valid(circuit, device)
    except (InputError, TypeError):  # a user's gate need not be hashable
        return None
    return counts


def has_gate_set(device: cirq.Device, graph: nx.Graph) -> bool:
    """Return whether `device` restricts its two-qubit gates. The base class accepts any."""
    return any(
        not accepts_operation(device, _GENERIC_GATE.on(*pair)) for pair in list(graph.edges)[:1]
    )


def add_annotation_gates(circuit: cirq.AbstractCircuit) -> cirq.AbstractCircuit:
    """Return `circuit` with a zero-qubit identity as the `gate` of each annotation.

    A gate set rejects an operation without a gate, such as Stim's detector. Each annotation stays
    equal to the original, and an instance of its class.
    """
    candidates = (op for op in circuit.all_operations() if op.gate is None)
    if not any(is_annotation(op) for op, _ in iterate_operations(candidates)):
        return circuit

    def add_gate(op: cirq.Operation, _: int) -> cirq.Operation:
        if op.gate is not None or not is_annotation(op):
            return op
        return _create_annotation(type(op.untagged), op.untagged.__getstate__()).with_tags(*op.tags)

    return cirq.map_operations(circuit, add_gate, deep=True)


def _create_annotation(base: Any, state: Any) -> cirq.Operation:
    """Return an annotation of class `base` that has a `gate`, and the attributes in `state`."""
    annotation: cirq.Operation = object.__new__(_create_annotation_class(base))
    vars(annotation).update(state or {})
    return annotation


@cache
def _create_annotation_class(base: Any) -> Any:
    """Return a subclass that has a `gate`. Its name is that of `base`, for Cirq's JSON."""
    members = {
        "gate": cirq.IdentityGate(0),
        "__reduce__": lambda self: (_create_annotation, (base, self.__getstate__())),
    }
    return type(base)(base.__name__, (base,), members)


def warn_about_symbolic_functions(operations: Iterable[cirq.Operation]) -> None:
    """Warn if an angle has a function of symbols. Google's serializer takes only +, * and **."""
    names: set[str] = set()
    for op, _ in iterate_operations(operations):
        for attribute in ("exponent", "x_exponent", "z_exponent", "axis_phase_exponent"):
            if isinstance(angle := getattr(op.gate, attribute, None), sympy.Basic):
                names.update(
                    type(function_call).__name__ for function_call in angle.atoms(sympy.Function)
                )
    if functions := sorted(names):
        warn_caller(
            f"the circuit's angles apply {', '.join(functions)} to its symbols, which Google's"
            " serializer rejects; before you send it, call"
            " circuit, sweep = cirq.flatten_with_sweep(circuit, sweep)",
            framework="cirq",
        )


def require_no_qudits(circuit: cirq.AbstractCircuit, graph: nx.Graph) -> None:
    """Raise InputError for an operation on a qudit that is not a node of `graph`."""
    if qudits := {q for q in circuit.all_qubits() if q.dimension != 2 and q not in graph}:
        op = next(op for op in circuit.all_operations() if qudits.intersection(op.qubits))
        raise InputError(f"the device cannot run {op}: it acts on a qudit")


def must_be_coupled(op: cirq.Operation, device: cirq.Device, graph: nx.Graph) -> bool:
    """Return whether `device` accepts the two-qubit measurement or wait `op` only on an edge."""
    uncoupled_pair = next(nx.non_edges(graph), None) if len(op.qubits) == 2 else None
    return uncoupled_pair is not None and not accepts_operation(
        device, op.with_qubits(*uncoupled_pair)
    )


def accepts_operation(device: cirq.Device, op: cirq.Operation) -> bool:
    """Return whether `device` can run `op`."""
    try:
        device.validate_operation(op)
    except ValueError:
        return False
    return True
