"""Select the wires that a compiled tape may use, and move its measurements to them."""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from numbers import Integral
from typing import Any

import networkx as nx
import pennylane as qml

from khk_compile import InputError
from khk_compile.api import list_nearest_nodes
from khk_pennylane.operations import insert_idle_gates

DeviceWires = Sequence[Hashable] | None  # empty if the device takes the tape's; None if unknown
# Each mid-circuit measurement, and its copy on the device's wire.
MidMeasurementMap = dict[Any, Any]

# The classes whose `map_wires` relabels every wire that they read. A subclass may read more.
# StateMP has an axis for every wire, and ShadowExpvalMP does not relabel its observables.
_RELOCATABLE_MEASUREMENTS = (
    qml.measurements.ClassicalShadowMP,
    qml.measurements.CountsMP,
    qml.measurements.DensityMatrixMP,
    qml.measurements.ExpectationMP,
    qml.measurements.MutualInfoMP,
    qml.measurements.ProbabilityMP,
    qml.measurements.PurityMP,
    qml.measurements.SampleMP,
    qml.measurements.VarianceMP,
    qml.measurements.VnEntropyMP,
)


def reads_all_wires(measurement: Any) -> bool:
    """Return whether `measurement` has no wires, and so reads all wires of the device."""
    return not measurement.wires and measurement.obs is None and measurement.mv is None


def make_wires_explicit(measurement: Any, tape: Any, device_wires: DeviceWires) -> Any:
    """Return `measurement` with the wires that the device would assign, if those are known."""
    is_known = device_wires is not None and type(measurement) in _RELOCATABLE_MEASUREMENTS
    if not is_known or not reads_all_wires(measurement):
        return measurement
    explicit = copy(measurement)
    explicit._wires = qml.wires.Wires(device_wires or get_default_wire_order(tape))
    return explicit


def get_default_wire_order(tape: Any) -> list[Hashable]:
    """Return the order in which a device without `wires=` reads the wires of `tape`."""
    is_numbered = tape.map_to_standard_wires() is tape
    return sorted(tape.wires) if is_numbered else list(tape.wires)


def preserve_wire_order(tape: Any, gates: list[Any], device_wires: DeviceWires) -> list[Any]:
    """Return `gates`, padded to first use the wires as `tape` does, with borrowed wires last."""
    if device_wires:  # they define the order
        return gates
    used_wires = qml.wires.Wires.all_wires([gate.wires for gate in gates])
    order = tape.op_wires if tape.op_wires.contains_wires(used_wires) else tape.wires + used_wires
    return list(insert_idle_gates(gates, order))


def describe_fixed_layout_reason(tape: Any, is_subroutine: bool) -> str | None:
    """Return why each qubit must start and end on its own wire, or None if it need not.

    The text is the subject of a sentence in an error message.
    """
    if is_subroutine:  # its caller may add gates before it, and gates or measurements after it
        return "a quantum function, unlike a QNode,"
    if not tape.measurements:
        return "a circuit without measurements"
    for measurement in tape.measurements:
        if type(measurement) not in _RELOCATABLE_MEASUREMENTS:
            return f"a circuit with a {type(measurement).__name__}"
        if reads_all_wires(measurement):
            return "a measurement without wires, unless device_wires is given,"
    return None


def select_available_wires(
    circuit_wires: list[Hashable], pairs: Any, reason: str | None, device_wires: DeviceWires
) -> list[Hashable]:
    """Return the wire label of each qubit that the compiler may use.

    `pairs` is the coupling or None, and `reason` is the result of `describe_fixed_layout_reason`.
    """
    if pairs is None or (not pairs and len(circuit_wires) == 1):
        return circuit_wires
    graph = nx.Graph(list(pairs))
    if len(circuit_wires) > len(graph):
        qualifier = " on the device" if device_wires else ""
        raise InputError(
            f"the circuit has {len(circuit_wires)} wires,"
            f" but the coupling has only {len(graph)}{qualifier}"
        )
    if reason is None:
        return list(graph)
    if missing := [wire for wire in circuit_wires if wire not in graph]:
        raise InputError(
            f"{reason} keeps each qubit on its wire, but the coupling lacks wire {missing[0]!r}"
        )
    if not device_wires and nx.is_connected(graph.subgraph(circuit_wires)):
        # Another wire might not exist, or would widen the result of qml.state().
        return circuit_wires
    return [*circuit_wires, *(wire for wire in graph if wire not in circuit_wires)]


def select_ancillas(
    clean_ancillas: Any,
    tape: Any,
    circuit_wires: list[Hashable],
    fixed_pairs: Any,
    device_wires: DeviceWires,
    is_subroutine: bool,
) -> list[Hashable]:
    """Return the wires that `clean_ancillas` lists or counts.

    `fixed_pairs` is the coupling if each qubit stays on its wire, and otherwise None.
    """
    if isinstance(clean_ancillas, tuple):
        return [*clean_ancillas]
    if not isinstance(clean_ancillas, Integral) or int(clean_ancillas) < 0:
        raise InputError(f"clean_ancillas must be a count or wires, got {clean_ancillas!r:.60}")
    if not clean_ancillas:
        return []
    if is_subroutine:
        raise InputError(
            "clean_ancillas must list wires in a quantum function, which cannot know the unused"
            f" ones, got {clean_ancillas}"
        )
    used_wires = {*tape.op_wires, *(wire for wire in circuit_wires if wire not in tape.wires)}
    candidates = device_wires or itertools.count()
    if fixed_pairs is not None:
        candidates = list_nearest_nodes(nx.Graph(fixed_pairs), tape.op_wires)
    ancillas = [
        *itertools.islice((w for w in candidates if w not in used_wires), int(clean_ancillas))
    ]
    if len(ancillas) < int(clean_ancillas):
        raise InputError(
            f"clean_ancillas must be at most the {len(ancillas)} unused wires, got {clean_ancillas}"
        )
    return ancillas


def remap_measurement_value(value: Any, mcm_map: MidMeasurementMap) -> Any:
    """Return `value` with its mid-circuit measurements replaced according to `mcm_map`."""
    processing = value.processing_fn if value.has_processing else None
    return qml.ops.MeasurementValue([mcm_map.get(m, m) for m in value.measurements], processing)


def remap_measurement(
    measurement: Any, final_wires: Mapping[Any, Any], mcm_map: MidMeasurementMap
) -> Any:
    """Return the terminal `measurement` on `final_wires`, where its qubits end."""
    if (value := measurement.mv) is None:
        is_unmoved = all(final_wires.get(wire, wire) == wire for wire in measurement.wires)
        return measurement if is_unmoved else measurement.map_wires(final_wires)
    if not mcm_map:  # the measurements are deferred, so their values are read from the final wires
        values = value if isinstance(value, Sequence) else [value]
        mcm_map = {m: m.map_wires(final_wires) for v in values for m in v.measurements}
    result = copy(measurement)
    is_sequence = isinstance(value, Sequence)
    result.mv = (
        [remap_measurement_value(v, mcm_map) for v in value]
        if is_sequence
        else remap_measurement_value(value, mcm_map)
    )
    return result


def resolve_allocations(tape: Any, device_wires: DeviceWires, coupled_wires: list[Hashable]) -> Any:
    """Return `tape` with each wire of `qml.allocate` replaced by an unused wire."""
    if not any(isinstance(op, qml.allocation.Allocate) for op in tape.operations):
        return tape
    unused = [wire for wire in device_wires or coupled_wires if wire not in tape.wires]
    unused.sort(key=lambda wire: wire not in coupled_wires)
    integers = [wire for wire in (*tape.wires, *unused) if isinstance(wire, int)]
    min_int = None if device_wires else max(integers, default=-1) + 1
    for allow_resets in (False, True):
        with suppress(qml.exceptions.AllocationError):
            return qml.transforms.resolve_dynamic_wires(
                tape, zeroed=unused[::-1], min_int=min_int, allow_resets=allow_resets
            )[0][0]
    raise InputError(
        f"cannot resolve Allocate with the unused wires {unused}: too few are left,"
        " or a wire is used after its deallocation"
    )


def compile_with_deferral_wires(
    compile_tape: Callable[[Any, DeviceWires], Any], tape: Any, device_wires: DeviceWires
) -> Any:
    """Return `compile_tape(tape, device_wires)`, with wires left for deferred measurements.

    `qml.defer_measurements` takes the integers above the tape's highest wire. If the compiled tape
    leaves too few of them, it is compiled again without the device's highest wires. If that fails
    too, an analytic simulation has its measurements deferred before it is compiled.
    """
    compiled = compile_tape(tape, device_wires)
    if not device_wires or _can_defer(compiled, device_wires) or not _can_defer(tape, device_wires):
        return compiled
    integers = sorted(wire for wire in device_wires if isinstance(wire, int))
    with suppress(InputError):  # the circuit does not fit on the remaining wires
        for count in range(_count_deferral_wires(compiled), len(integers) + 1):
            remaining = [wire for wire in device_wires if wire not in integers[-count:]]
            if remaining and _can_defer(candidate := compile_tape(tape, remaining), device_wires):
                return candidate
    with suppress(ValueError):  # the tape cannot be deferred, or does not fit then
        if not tape.shots and len(deferred := qml.defer_measurements(tape)[0]) == 1:
            return compile_tape(deferred[0], device_wires)
    return compiled  # it runs with mcm_method="tree-traversal" or "one-shot"


def _can_defer(tape: Any, device_wires: Sequence[Hashable]) -> bool:
    """Return whether `device_wires` has the wires that `qml.defer_measurements` adds to `tape`."""
    if not (count := _count_deferral_wires(tape)):
        return True
    start = max((wire for wire in tape.wires if isinstance(wire, int)), default=-1) + 1
    return set(range(start, start + count)) <= set(device_wires)


def _count_deferral_wires(tape: Any) -> int:
    """Count the wires that `qml.defer_measurements` adds: one per measurement of a reused wire."""
    measured: list[Hashable] = []
    reused: set[Hashable] = set()
    for op in tape.operations:
        if isinstance(op, qml.ops.MidMeasure):
            measured.append(op.wires[0])
            reused.update(op.wires if op.reset else ())
        elif measured:
            reused.update(wire for wire in op.wires if wire in measured)
    return len(measured) - len(set(measured) - reused)


class ProjectedStateMP(qml.measurements.StateMP):  # type: ignore[misc]
    """The state of `wires` where all other wires, which routing has borrowed, are in |0⟩."""

    def process_state(self, state: Any, wire_order: Any) -> Any:
        order = self.wires + wire_order
        full = qml.measurements.StateMP(order).process_state(state, wire_order)
        return full[..., :: 2 ** (len(order) - len(self.wires))]


def exclude_borrowed_wires(compiled: Any, tape: Any, device_wires: DeviceWires) -> Any:
    """Restrict measurements without wires to those of `tape`, on a device without `wires=`."""
    if device_wires is None or device_wires or set(compiled.wires) <= set(tape.wires):
        return compiled
    measurements = [
        ProjectedStateMP(qml.wires.Wires(get_default_wire_order(tape)))
        if type(measurement) is qml.measurements.StateMP and not measurement.wires
        else make_wires_explicit(measurement, tape, device_wires)
        for measurement in compiled.measurements
    ]
    return compiled.copy(measurements=measurements, trainable_params=compiled.trainable_params)
