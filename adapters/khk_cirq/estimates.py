"""Estimate the depth, duration and expected fidelity of a circuit on a device."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import cirq

from khk_cirq.google_data import find_published_noise, load_device, load_noise
from khk_cirq.noise import DeviceNoise
from khk_cirq.operations import is_annotation, is_global_phase, is_multi_qubit_gate
from khk_cirq.sub_circuits import get_repetitions, iterate_operations
from khk_cirq.validity import accepts_operation
from khk_compile import InputError
from khk_compile.api import TimedOperation, estimate_execution, import_optional

_MAX_UNROLLED_OPERATIONS = 200_000  # the operations that unrolling loops may add
# Holds `(is_calibrated, process_fidelity)` on a circuit that was compiled with `noise`. It is an
# attribute because Google's serializer and `cirq.to_json` would export a tag.
COHERENT_ERRORS_ATTRIBUTE = "_khk_coherent_errors"


class Estimate(NamedTuple):
    """The result of `estimate`. A field is None if it cannot be determined.

    Attributes:
        depth: The number of two-qubit gate layers.
        duration: The time until the final measurement starts. Each moment lasts as long as its
            longest operation.
        expected_fidelity: The probability that no gate or measurement fails, and no idle qubit
            decays.

    >>> Estimate(depth=3, duration=None, expected_fidelity=None).depth
    3
    """

    depth: int | None
    duration: cirq.Duration | None
    expected_fidelity: float | None


def estimate(circuit: cirq.AbstractCircuit, device: Any, noise: Any = None) -> Estimate:
    """Return the depth, duration and expected fidelity of a circuit.

    A qubit is idle from its first gate to its last measurement, waits included. A classically
    controlled gate counts as if it runs.

    Args:
        circuit: A circuit on the device's qubits. Its moments are taken as the schedule.
        device: As for `synthesize`.
        noise: The `noise` that the circuit was compiled with, if any. For the object that the
            compiler returned, the uncancelled coherent errors are counted. Any other circuit is
            assumed to cancel those of its untagged gates. Without `noise`, Google's published
            model of the device is used.

    Returns:
        An `Estimate`. A field is None if it depends on a symbolic wait, on an unknown number of
        repetitions, or on an operation that the device's data do not cover.

    Raises:
        InputError: An argument is invalid.

    >>> a, b = cirq.GridQubit.rect(1, 2, top=6, left=6)
    >>> estimate(cirq.Circuit(cirq.CZ(a, b), cirq.CZ(a, b)), "willow_pink")[:2]
    (2, cirq.Duration(nanos=84))
    """
    if not isinstance(circuit, cirq.AbstractCircuit):
        raise InputError(f"circuit must be a cirq.Circuit, got {type(circuit).__name__}")
    errors = getattr(circuit, COHERENT_ERRORS_ATTRIBUTE, (True, 1.0))
    noise = load_noise(noise, device)
    return compute_estimate(circuit, load_device(device), noise, *(errors if noise else ()))


def compute_estimate(
    circuit: cirq.AbstractCircuit,
    device: Any = None,
    noise: DeviceNoise | None = None,
    is_calibrated: bool = False,
    process_fidelity: float = 1.0,
    reported_fidelity: float | None = None,
) -> Estimate:
    """Return the `Estimate` of `circuit`, using the compiler's information about its errors.

    Args:
        circuit: A circuit on the device's qubits.
        device: The device, if any.
        noise: The device's noise properties. By default, the published ones.
        is_calibrated: Whether `circuit` is compiled to the measured gates.
        process_fidelity: The fidelity after approximations and uncancelled coherent errors.
        reported_fidelity: The compiler's expected fidelity, for a device without a noise model.
    """
    if (moments := _unroll_loops(circuit)) is None:
        operations = iterate_operations(circuit.all_operations())
        has_depth = any(is_multi_qubit_gate(op) for op, _ in operations)
        return Estimate(None if has_depth else 0, None, None)
    noise = noise or find_published_noise(device)
    # Each entry holds its gate, which `op.gate` may have just created, so its id is not reused.
    cache: dict[Hashable, tuple[Any, TimedOperation]] = {}

    def to_timed_operation(op: cirq.Operation) -> TimedOperation:
        # A PhasedXZGate costs the same at any angles. Other gates need not be hashable.
        gate = op.gate or op
        key = isinstance(gate, cirq.PhasedXZGate) or id(gate), op.qubits, op.tags
        if key not in cache:
            kind: Any = "measurement" if isinstance(op.gate, cirq.MeasurementGate) else "gate"
            if isinstance(op.gate, cirq.WaitGate | cirq.IdentityGate):
                kind = "wait"
            cost = _compute_duration_and_error(op, device, noise, is_calibrated)
            cache[key] = gate, TimedOperation(kind, op.qubits, *cost)
        return cache[key][1]

    def compute_idle_error(qubit: Any, nanos: float | None) -> float | None:
        return (
            None
            if noise is None or nanos is None
            else noise.compute_decoherence_error(qubit, nanos)
        )

    segments = [list(map(to_timed_operation, moment)) for moment in moments if moment]
    if segments:  # the duration ends where the final measurements start
        segments[-1] = [
            op._replace(duration=0.0) if op.kind == "measurement" else op for op in segments[-1]
        ]
    depth, nanos, fidelity = estimate_execution(segments, compute_idle_error)
    if noise is None:
        fidelity = reported_fidelity if _has_only_gates(circuit) else None
    elif fidelity is not None:
        fidelity = None if nanos is None else fidelity * process_fidelity
    has_depth = not any(
        (len(op.qubits) > 2 or op.gate is None) and is_multi_qubit_gate(op)
        for moment in moments
        for op in moment
    )
    duration = None if nanos is None else cirq.Duration(nanos=_round_nanoseconds(nanos))
    return Estimate(depth if has_depth else None, duration, fidelity)


def _compute_duration_and_error(
    op: cirq.Operation, device: Any, noise: DeviceNoise | None, is_calibrated: bool
) -> tuple[float | None, float | None]:
    """Return the duration of `op` in nanoseconds and its error. Each is None if it is unknown."""
    if is_global_phase(op) or is_annotation(op):
        return 0.0, 0.0
    if (gate := op.gate) is None:
        return None, None
    if isinstance(gate, cirq.WaitGate):
        is_known = isinstance(gate.duration, cirq.Duration) and not cirq.is_parameterized(gate)
        return float(gate.duration.total_nanos()) if is_known else None, 0.0
    if noise is None:
        return _get_metadata_duration(op, device), None
    physical_z_tag = import_optional("cirq_google", "cirq").PhysicalZTag()
    if isinstance(gate, cirq.ZPowGate) and physical_z_tag not in op.tags:  # a virtual Z is free
        return 0.0, 0.0
    equivalent = noise.find_equivalent(op)
    if equivalent is None and not accepts_operation(device, op):
        return None, None
    equivalent = equivalent or op.untagged
    duration = noise.get_duration(equivalent) or _get_metadata_duration(op, device) or None
    return duration, noise.compute_operation_error(equivalent, is_calibrated and not op.tags)


def _get_metadata_duration(op: cirq.Operation, device: Any) -> float | None:
    """Return the duration of `op` in the metadata of `device`, in nanoseconds, or None."""
    durations = getattr(getattr(device, "metadata", None), "gate_durations", None) or {}
    matches = (
        float(duration.total_nanos()) for family, duration in durations.items() if op in family
    )
    return max(matches, default=None)


def _unroll_loops(circuit: cirq.AbstractCircuit) -> cirq.AbstractCircuit | None:
    """Return `circuit` without sub-circuits or conditions, or None if a loop cannot be unrolled."""
    if all(op.gate is not None for op in circuit.all_operations()):
        return circuit
    counts = (count for _, count in iterate_operations(circuit.all_operations()))
    if sum(count - 1 for count in counts) > _MAX_UNROLLED_OPERATIONS:
        return None
    moments: list[cirq.Moment] = []
    for moment in circuit:
        operations = [operation.without_classical_controls() for operation in moment]
        loops = [op.untagged for op in operations if isinstance(op.untagged, cirq.CircuitOperation)]
        non_loops = [op for op in operations if not isinstance(op.untagged, cirq.CircuitOperation)]
        bodies: Any = [
            None if get_repetitions(loop) is None else _unroll_loops(loop.mapped_circuit())
            for loop in loops
        ]
        if None in bodies:
            return None
        moments += cirq.Circuit.from_moments(cirq.Moment(non_loops)).zip(*bodies)
    return cirq.Circuit.from_moments(*moments)


def _has_only_gates(circuit: cirq.AbstractCircuit) -> bool:
    """Return whether `circuit` has only gates that the compiler counts, and final measurements."""
    *moments, last_moment = circuit.moments or [cirq.Moment()]
    operations = [op for moment in moments for op in moment]
    operations += [op for op in last_moment if not isinstance(op.gate, cirq.MeasurementGate)]
    return all(
        op.gate is not None
        and not isinstance(op.gate, cirq.WaitGate)
        and not (op.tags and len(op.qubits) > 1)
        and (isinstance(op.gate, cirq.EigenGate | cirq.PhasedXZGate) or cirq.has_unitary(op))
        for op in operations
    )


def _round_nanoseconds(nanos: float) -> float:
    """Round `nanos` to picoseconds. An integer value is an int, so that it prints without ".0"."""
    rounded = round(nanos, 3)
    return int(rounded) if rounded == int(rounded) else rounded
