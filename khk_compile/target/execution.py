"""Estimate the depth, duration and fidelity of a circuit from a device's times and errors."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Literal, NamedTuple


class TimedOperation(NamedTuple):
    """One operation of a circuit, for `estimate_execution`.

    Attributes:
        kind: A "wait" leaves its qubits idle. A barrier is a wait of duration 0.
        qubits: Any labels.
        duration: In any unit, or None if it is unknown.
        error: The probability that the operation fails, or None if it is unknown.
        bits: The classical bits that order it, with labels that differ from those of the qubits.

    >>> TimedOperation("measurement", qubits=(0,), duration=600, error=0.01).bits
    ()
    """

    kind: Literal["gate", "measurement", "wait"]
    qubits: Sequence[Hashable]
    duration: float | None
    error: float | None
    bits: Sequence[Hashable] = ()


def estimate_execution(
    segments: Sequence[Sequence[TimedOperation]],
    compute_idle_error: Callable[[Hashable, float | None], float | None],
) -> tuple[int, float | None, float | None]:
    """Return the depth in multi-qubit gates, the duration, and the expected fidelity.

    Each operation is scheduled as late as possible within its segment. A qubit is idle whenever no
    gate or measurement acts on it, from its first gate to the end or to its final measurement.

    Args:
        segments: Operations in time order. Segments, such as Cirq's moments, do not overlap.
        compute_idle_error: Returns the error of a qubit for its total idle time, or None if that
            error is unknown. The time is None if any duration is unknown.

    Returns:
        The depth, the duration and the fidelity, which is the probability that no operation fails
        and no idle qubit decays. A result that depends on an unknown value is None.

    >>> gates = [TimedOperation("gate", pair, 10, 0.5) for pair in [(0, 1), (1, 2)]]
    >>> estimate_execution([gates], lambda qubit, idle_time: idle_time / 20)
    (2, 20.0, 0.125)
    """
    # Times and depths count backward from the end of the circuit.
    start_times: dict[Hashable, float] = defaultdict(float)  # by wire, of its earliest operation
    depths: dict[Hashable, int] = defaultdict(int)
    idle_until: dict[Hashable, float] = {}  # by qubit: the same start time, ignoring waits
    idle_times: dict[Hashable, float] = defaultdict(float)
    total_duration = 0.0
    has_durations = True
    errors: list[float | None] = []
    for segment in reversed(segments):
        segment_end = total_duration
        for kind, qubits, duration, error, bits in reversed(segment):
            wires = (*qubits, *bits) if bits else qubits
            has_durations &= duration is not None
            end_time = segment_end
            for wire in wires:
                if start_times[wire] > end_time:  # faster than `max`
                    end_time = start_times[wire]
            start_time = end_time + (duration or 0.0)
            if start_time > total_duration:
                total_duration = start_time
            for wire in wires:
                start_times[wire] = start_time
            if len(wires) > 1:
                depth = max(map(depths.__getitem__, wires)) + (kind == "gate" and len(qubits) > 1)
                depths.update(dict.fromkeys(wires, depth))
            if kind != "wait":
                errors.append(error)
                final_time = end_time if kind == "measurement" else 0.0
                for qubit in qubits:
                    idle_times[qubit] += end_time - idle_until.get(qubit, final_time)
                    idle_until[qubit] = start_time
    for qubit, idle_time in idle_times.items():
        errors.append(compute_idle_error(qubit, idle_time if has_durations else None))
    fidelity = (
        None if None in errors else math.prod([1 - min(e, 1.0) for e in errors if e], start=1.0)
    )
    return max(depths.values(), default=0), total_duration if has_durations else None, fidelity
