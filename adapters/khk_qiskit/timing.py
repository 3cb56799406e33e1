"""Convert delays and estimate idle errors, durations and fidelities on a `Target`."""

import math
from collections.abc import Mapping
from statistics import median
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Delay
from qiskit.circuit.classical import expr
from qiskit.transpiler import InstructionDurations, TranspilerError
from qiskit.transpiler.passes import TimeUnitConversion
from qiskit.utils import apply_prefix

from khk_compile import InputError
from khk_compile.api import TimedOperation, estimate_execution
from khk_qiskit.device_gates import DeviceGate
from khk_qiskit.targets import Pair, get_property

_METRIC_NAMES = "depth", "duration", "expected_fidelity"
_PULSES_PER_LAYER = 2  # a rotation between two gates takes two sx


def convert_delay(delay: Delay, target: Any) -> Delay:
    """Return `delay` in the target's `dt`, rounded up to its alignment, or else in seconds.

    A duration with a parameter or a stretch has no value yet, and is unchanged.
    """
    duration = delay.duration
    has_stretch = isinstance(duration, expr.Expr) and any(expr.iter_identifiers(duration))
    if has_stretch or getattr(duration, "parameters", None):
        return delay
    circuit = QuantumCircuit(1)
    circuit.append(delay, [0])
    try:
        circuit = TimeUnitConversion(InstructionDurations(dt=target.dt))(circuit)
    except TranspilerError as error:
        raise InputError(f"cannot convert the delay of {duration} {delay.unit}: {error}") from None
    converted = circuit.data[0].operation
    if converted.unit != "dt":
        return converted
    alignment = math.lcm(target.pulse_alignment, target.acquire_alignment) or 1
    return Delay(-(-converted.duration // alignment) * alignment, "dt")


def estimate_idle_cost(
    target: Any, gates: Mapping[Pair, DeviceGate], errors: Mapping[Pair, float]
) -> float:
    """Return the median error of a qubit that idles for one layer, in two-qubit gate errors."""
    durations = [get_property(target, gate.name, pair, "duration") for pair, gate in gates.items()]
    if not (any(durations) and any(errors.values()) and target.qubit_properties):
        return 0.0
    nodes = range(target.num_qubits)
    pulse_duration = median(
        get_property(target, "sx", (node,), "duration") or 0.0 for node in nodes
    )
    layer_duration = median(filter(None, durations)) + _PULSES_PER_LAYER * pulse_duration
    idle_error = median(_compute_idle_error(target, node, layer_duration) or 0.0 for node in nodes)
    return float(idle_error / median(filter(None, errors.values())))


def estimate_metrics(circuit: QuantumCircuit, target: Any) -> dict[str, Any]:
    """Return the two-qubit "depth", the "duration" in seconds and the "expected_fidelity".

    A metric is None if `target` lacks a value that it depends on, or if `circuit` has control flow.
    """
    if circuit.has_control_flow_op():
        return dict.fromkeys(_METRIC_NAMES)
    indices = {bit: index for index, bit in enumerate([*circuit.qubits, *circuit.clbits])}
    operations = []
    gates: dict[Any, TimedOperation] = {}  # by name and qubits
    delayed_nodes: set[int] = set()
    for item in circuit.data:
        if (operation := gates.get(key := (item.name, item.qubits))) is None:
            nodes = tuple([indices[qubit] for qubit in item.qubits])
            duration = None if target is None else _get_duration(item, nodes, target)
            error = get_property(target, item.name, nodes, "error")
            if error is None and duration == 0:  # a virtual gate cannot fail
                error = 0.0
            bits = [indices[bit] for bit in item.clbits]
            is_wait = item.name == "delay" or item.is_directive()
            kind: Any = "wait" if is_wait else "measurement" if bits else "gate"
            operation = TimedOperation(kind, nodes, duration, error, bits)
            if kind == "gate":
                gates[key] = operation
            elif item.name == "delay":
                delayed_nodes.update(nodes)
        operations.append(operation)

    def compute_idle_error(node: Any, seconds: float | None) -> float | None:
        if target is None:
            return None
        if (error := _compute_idle_error(target, node, seconds or 0.0)) is not None:
            return None if seconds is None else error
        return None if node in delayed_nodes or (target.qubit_properties and seconds) else 0.0

    depth, duration, fidelity = estimate_execution([operations], compute_idle_error)
    metrics = (depth, None, None) if target is None else (depth, duration, fidelity)
    return dict(zip(_METRIC_NAMES, metrics, strict=True))


def _get_duration(item: CircuitInstruction, nodes: tuple[int, ...], target: Any) -> float | None:
    """Return the duration of `item` on `nodes` in seconds, or None if it is unknown."""
    if item.is_directive():
        return 0.0
    if item.name != "delay":
        return get_property(target, item.name, nodes, "duration")
    delay = item.operation
    if not isinstance(delay.duration, int | float):
        return None
    if delay.unit == "dt":
        return None if target.dt is None else float(delay.duration * target.dt)
    return float(apply_prefix(delay.duration, delay.unit))


def _compute_idle_error(target: Any, node: int, seconds: float) -> float | None:
    """Return the Pauli error of idling for `seconds`, or None if `node` has neither T1 nor T2."""
    properties = target.qubit_properties[node] if target.qubit_properties else None
    t1, t2 = (getattr(properties, name, None) or math.nan for name in ("t1", "t2"))
    if math.isnan(t1) and math.isnan(t2):
        return None
    t1 = math.inf if math.isnan(t1) else t1
    t2 = 2 * t1 if math.isnan(t2) else t2
    return (3 - math.exp(-seconds / t1) - 2 * math.exp(-seconds / t2)) / 4
