"""Classify Cirq's operations, qubits and tags by allow-lists.

A class is identified by the name of its nearest base class in Cirq. A user's subclass of a listed
class is therefore known, and a class that a later Cirq release adds is not.
"""

from collections.abc import Hashable, Iterable
from functools import cache

import cirq

from khk_cirq.matrices import INVOLUTIONS
from khk_compile import InputError

_KNOWN_QUBITS = frozenset(
    {
        *("Qid", "LineQubit", "LineQid", "GridQubit", "GridQid", "NamedQubit", "NamedQid"),
        *("CleanQubit", "BorrowableQubit", "NoIdentifierQubit", "_QubitAsQid", "_MeasurementQid"),
    }
)
_CONDITIONALS = frozenset({"ClassicallyControlledOperation", "If"})
_CONTAINERS = frozenset({"CircuitOperation", "CallFunctionOperation", "While"})
_KNOWN_OPERATIONS = frozenset(
    {
        *("Operation", "PauliString", "ControlledOperation"),
        *("PauliStringGateOperation", "QuirkInputRotationOperation"),
    }
)
_DISPOSABLE_TAGS = frozenset({"", "RoutingSwapTag"})  # "" stands for a class outside Cirq
_PHASE_GATES = (
    cirq.GlobalPhaseGate,
    cirq.BaseDensePauliString,
    cirq.PauliStringPhasorGate,
    cirq.IdentityGate,
    cirq.MatrixGate,
    cirq.DiagonalGate,
)


@cache
def _find_base_name(cls: type, package: str) -> str:
    """Return the name of the first class in the MRO of `cls` that `package` defines, or ""."""
    names = (base.__name__ for base in cls.__mro__ if base.__module__.split(".")[0] == package)
    return next(names, "")


def get_cirq_class_name(value: object) -> str:
    """Return the name of the nearest base class of `value` in cirq-core, or ""."""
    cls: type = type(value)
    return _find_base_name(cls, "cirq")


def is_from_cirq_google(value: object) -> bool:
    """Return whether cirq-google defines the class of `value` or one of its base classes."""
    cls: type = type(value)
    return bool(_find_base_name(cls, "cirq_google"))


def require_known_qubits(qubits: Iterable[cirq.Qid]) -> None:
    """Raise InputError for a symbolic or unknown qubit, which could alias another qubit."""
    for qubit in qubits:
        if cirq.is_parameterized(qubit):
            raise InputError(
                f"qubits must have no symbols, got the {type(qubit).__name__} {qubit};"
                " call cirq.resolve_parameters first"
            )
        if get_cirq_class_name(qubit) not in _KNOWN_QUBITS:
            raise InputError(
                f"the qubit class {type(qubit).__name__} is not supported, got {qubit};"
                " map it to a cirq.LineQubit, GridQubit or NamedQubit with transform_qubits"
            )


def unwrap_operation(op: cirq.Operation) -> tuple[cirq.Operation, tuple[Hashable, ...]]:
    """Return the operation inside the tags and classical conditions of `op`, and those tags."""
    tags = op.tags
    untagged = op.untagged
    if get_cirq_class_name(untagged) not in _CONDITIONALS:
        return untagged, tags
    try:
        inner, inner_tags = unwrap_operation(untagged.without_classical_controls())
    except NotImplementedError as error:
        raise InputError(f"cannot compile the conditional {untagged!s:.200}: {error}") from None
    return inner, (*tags, *inner_tags)


def get_body(op: cirq.Operation) -> cirq.AbstractCircuit | None:
    """Return the circuit inside an unwrapped sub-circuit, function call or `While`, or None."""
    name = get_cirq_class_name(op)
    if name not in _CONTAINERS:
        return None
    if name == "While":
        return cirq.Circuit(op.sub_operation)  # type: ignore[attr-defined]
    body: cirq.AbstractCircuit = op.circuit  # type: ignore[attr-defined]
    return body


def is_noise(op: cirq.Operation) -> bool:
    """Return whether a noise model has inserted `op`, which can be unitary."""
    return any(isinstance(tag, cirq.VirtualTag) for tag in op.tags)


def is_directive_tag(tag: Hashable) -> bool:
    """Return whether `tag` is a directive to Google's hardware, a simulator or a transformer."""
    return (
        is_from_cirq_google(tag)
        or hasattr(tag, "to_proto")  # Google's serializer sends such a tag to the hardware
        or get_cirq_class_name(tag) not in _DISPOSABLE_TAGS
    )


def is_global_phase(op: cirq.Operation) -> bool:
    """Return whether the unwrapped `op` only multiplies the state by a scalar."""
    return not op.qubits and isinstance(op.gate, _PHASE_GATES) and not is_annotation(op)


def is_multi_qubit_gate(op: cirq.Operation) -> bool:
    """Return whether `op` acts on several qubits and is not a measurement, wait or identity."""
    excluded_types = cirq.MeasurementGate | cirq.WaitGate | cirq.IdentityGate
    return len(op.qubits) > 1 and not isinstance(op.gate, excluded_types)


def is_annotation(op: cirq.Operation) -> bool:
    """Return whether `op` is a comment on the measurement record, such as Stim's detectors."""
    is_comment = getattr(op.untagged, "_is_comment_", None)
    return not op.qubits and is_comment is not None and is_comment() and not has_qubit_indices(op)


def has_qubit_indices(op: cirq.Operation) -> bool:
    """Return whether `op` is a Stim observable that refers to qubits by index."""
    return bool(getattr(op.untagged, "pauli_keys", None))


def is_unknown_operation(op: cirq.Operation) -> bool:
    """Return whether the unwrapped `op` may have an effect beyond its matrix or decomposition.

    This holds for a zero-qubit operation, for Google's hardware instructions, and for any of
    Cirq's operation classes that is not on the allow-list.
    """
    name = get_cirq_class_name(op)
    if name in _CONTAINERS:
        return False
    if not op.qubits:
        return not is_global_phase(op)
    if isinstance(op, cirq.GateOperation):
        return is_from_cirq_google(op.gate) and not isinstance(op.gate, cirq.FSimGate)
    return name not in _KNOWN_OPERATIONS


def is_protected(op: cirq.Operation, ignored_tags: frozenset[Hashable] = frozenset()) -> bool:
    """Return whether `op` must appear in the output unchanged, apart from its qubits."""
    inner, tags = unwrap_operation(op)
    if isinstance(inner, cirq.CircuitOperation):
        tags = *tags, *filter(is_directive_tag, inner.circuit.tags)
    return any(tag in ignored_tags or is_directive_tag(tag) for tag in tags) or (
        is_unknown_operation(inner)
    )


def has_matrix(op: cirq.Operation) -> bool:
    """Return `cirq.has_unitary(op)`, or False if the decomposition of `op` is not implemented."""
    try:
        return cirq.has_unitary(op)
    except NotImplementedError:  # as for Stim's noisy measurement
        return False


def has_unknown_effect(op: cirq.Operation) -> bool:
    """Return whether `op` may access measurement results or symbols that it does not declare."""
    inner = unwrap_operation(op)[0]
    if (body := get_body(inner)) is not None:
        return not inner.qubits or any(map(has_unknown_effect, body.all_operations()))
    if is_unknown_operation(inner):
        return True
    if cirq.is_parameterized(inner):
        return inner.gate is None
    if isinstance(inner.gate, cirq.MeasurementGate | cirq.PauliMeasurementGate):
        return False
    try:
        return not cirq.has_unitary(inner) and not cirq.has_kraus(inner, allow_decompose=False)
    except NotImplementedError:
        return True


def is_unitary_circuit(circuit: cirq.AbstractCircuit) -> bool:
    """Return whether `circuit` is unitary once its symbols are resolved."""

    def is_unitary(op: cirq.Operation) -> bool:
        untagged = op.untagged
        if untagged.classical_controls:
            return False
        if (body := get_body(untagged)) is not None:
            return is_unitary_circuit(body)
        return has_matrix(op) or (cirq.is_parameterized(op) and not is_unknown_operation(untagged))

    # `cirq.has_unitary` takes microseconds, and the common gates always have a matrix.
    return all(type(op.gate) in INVOLUTIONS or is_unitary(op) for op in circuit.all_operations())


def require_untagged_moments(circuit: cirq.AbstractCircuit) -> None:
    """Raise InputError for a directive tag on a moment, since compiling regroups the moments."""
    for index, moment in enumerate(circuit):
        for tag in filter(is_directive_tag, moment.tags):
            raise InputError(
                f"moment {index} has the tag {tag!r}, but moments are not preserved;"
                " put the tag on the operations of that moment"
            )
