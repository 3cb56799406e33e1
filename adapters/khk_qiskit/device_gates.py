"""Map a two-qubit device gate to a native gate, and append its uses to a Qiskit circuit.

A device may list a gate under a name of its own, and may bound its angle. For a gate with a free
angle that is RZZ between one-qubit gates, we compile to "rzz" and translate each use afterwards.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, library

from khk_compile import InputError, NativeGate, lower_bound
from khk_qiskit.instructions import compute_matrix, has_free_angle, to_gate_option

Interval = tuple[float, float]
BoundsCheck = Callable[[list[float]], bool]  # whether the device accepts these gate angles

_H, _RX = library.HGate(), library.RXGate(np.pi / 2)
# By gate: its RZZ angle for an angle of 1, and the change of basis on each qubit.
_RZZ_EQUIVALENTS: dict[type, tuple[float, Sequence[Gate | None]]] = {
    library.RZZGate: (1, ()),
    library.RXXGate: (1, (_H, _H)),
    library.RYYGate: (1, (_RX, _RX)),
    library.RZXGate: (1, (None, _H)),
    library.CPhaseGate: (-0.5, ()),
    library.CU1Gate: (-0.5, ()),
}
_PREFERRED_GATES = ("cx", "cz", "ecr", "rzz")  # among gates that cost the same
_SAMPLE_ANGLES = np.linspace(0, np.pi / 2, 17)[1:]
_SEARCH_STEPS = 1440  # of the search for an allowed angle, from 0 to 2π
_MAX_GATE_USES = 100  # of the device gate, for one RZZ


class RenamedGate(Gate):  # type: ignore[misc]
    """A gate under the name that a `Target` gives it. Qiskit's standard gates cannot be renamed."""

    def __init__(self, name: str, gate: Gate) -> None:
        super().__init__(name, gate.num_qubits, list(gate.params))
        self.definition = definition = QuantumCircuit(gate.num_qubits)
        definition.append(gate, definition.qubits)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(compute_matrix(self.definition), dtype=dtype)


def rename_gate(name: str, gate: Gate) -> Gate:
    """Return `gate` under the name that a `Target` gives it."""
    return gate if gate.name == name else RenamedGate(name, gate)


@dataclass(frozen=True)
class DeviceGate:
    """An entangling two-qubit gate of a basis or a `Target`.

    Attributes:
        name: The gate's name on the device.
        operation: Qiskit's gate. Its angles are bound, unless `native` is "rzz".
        native: The gate to compile to.
        rzz_angles: If `native` is "rzz", the RZZ angles that one use can implement.
        has_bounds: Whether the device restricts `rzz_angles`.
    """

    name: str
    operation: Gate
    native: NativeGate
    rzz_angles: Interval | None = None
    has_bounds: bool = False

    @cached_property
    def rank(self) -> tuple[float, int, int, str]:
        """A sort key for gates of equal error; its first entry is the uses needed for one CNOT."""
        # Under tight angle bounds, a maximally entangling `native` takes several uses.
        use_count = (
            1 if self.rzz_angles is None else len(_split_rzz_angle(np.pi / 2, self.rzz_angles)[0])
        )
        # The mean of a single CNOT and of one of the three in a generic block.
        cnot_cost = (self.native.cnot_cost + self.native.generic_cost / 3) / 2
        preference = (*_PREFERRED_GATES, self.name).index(self.name)
        return use_count * cnot_cost, lower_bound(4, self.native), preference, self.name

    def append_to(self, circuit: QuantumCircuit, angles: Sequence[Any], qubits: Any) -> None:
        """Append one use of `native` with `angles` on `qubits` to `circuit`, as device gates."""
        if self.rzz_angles is None:
            circuit._append(CircuitInstruction(rename_gate(self.name, self.operation), qubits))
            return
        if getattr(angles[0], "parameters", None):
            self._append_symbolic_rzz(circuit, angles[0], qubits)
            return
        uses, pi_multiple = _split_rzz_angle(float(angles[0]), self.rzz_angles)
        for sign, angle in uses:
            if sign < 0:
                circuit.x(qubits[0])
            self._append_rzz(circuit, angle, qubits)
            if sign < 0:
                circuit.x(qubits[0])
        if pi_multiple:  # RZZ(-π) is iZZ
            circuit.global_phase += pi_multiple * np.pi / 2
            if pi_multiple % 2:
                circuit.z(qubits)

    def _append_symbolic_rzz(self, circuit: QuantumCircuit, angle: Any, qubits: Any) -> None:
        """Append RZZ(`angle`) for a parameter expression.

        If the device bounds the angle, two fixed uses enclose a one-qubit rotation by `angle`.
        """
        if not self.has_bounds:
            self._append_rzz(circuit, angle, qubits)
            return
        circuit.rx(-np.pi / 2, qubits[1])
        self.append_to(circuit, [-np.pi / 2], qubits)
        circuit.rx(angle, qubits[1])
        self.append_to(circuit, [np.pi / 2], qubits)
        circuit.rx(np.pi / 2, qubits[1])

    def _append_rzz(self, circuit: QuantumCircuit, angle: Any, qubits: Any) -> None:
        """Append RZZ(`angle`) as one use of `operation` and one-qubit gates."""
        gate_class = self.operation.base_class
        scale, basis = _RZZ_EQUIVALENTS[gate_class]
        basis_changes = [
            (gate, q) for gate, q in zip(basis, qubits, strict=False) if gate is not None
        ]
        for gate, qubit in basis_changes:
            circuit.append(gate, [qubit])
        circuit.append(rename_gate(self.name, gate_class(angle / scale)), qubits)
        for gate, qubit in basis_changes:
            circuit.append(gate.inverse(), [qubit])
        if gate_class in (library.CPhaseGate, library.CU1Gate):
            circuit.rz(angle, qubits)
            circuit.global_phase += angle / 2


def read_device_gate(
    name: str, operation: Any, bounds_check: BoundsCheck | None
) -> DeviceGate | None:
    """Return the `DeviceGate` for `operation`, or None if no allowed angle entangles 2 qubits."""
    if not isinstance(operation, Gate) or operation.num_qubits != 2:
        return None
    if not has_free_angle(operation):
        return _create_fixed_gate(name, operation)
    bounds: Interval | None = (-math.tau, math.tau)
    if bounds_check is not None:
        bounds = find_allowed_interval(
            lambda angle: bounds_check(_fill_free_angles(operation, angle))
        )
    if bounds is None:
        return None
    if operation.base_class in _RZZ_EQUIVALENTS and getattr(operation, "ctrl_state", 1) == 1:
        scale = _RZZ_EQUIVALENTS[operation.base_class][0]
        low, high = sorted(scale * bound for bound in bounds)
        use_counts = [len(_split_rzz_angle(angle, (low, high))[0]) for angle in _SAMPLE_ANGLES]
        # For a narrow interval a fixed gate is cheaper: two uses implement any weaker RZZ.
        if min(use_counts) > 0 and max(use_counts) <= max(2, use_counts[-1]):
            return DeviceGate(
                name, operation, NativeGate.of("rzz"), (low, high), bounds_check is not None
            )
        optimal_angle = np.pi / 2 / abs(scale)
    else:  # a controlled rotation, or an XY interaction at sqrt-iSWAP
        optimal_angle = np.pi / 2 if operation.name.startswith("xx_") else np.pi
    allowed_angles = (float(np.clip(angle, *bounds)) for angle in (optimal_angle, -optimal_angle))
    fixed_gate = operation.to_mutable()
    fixed_gate.params = _fill_free_angles(
        operation, min(allowed_angles, key=lambda a: abs(abs(a) - optimal_angle))
    )
    return _create_fixed_gate(name, fixed_gate)


def _create_fixed_gate(name: str, gate: Gate) -> DeviceGate | None:
    """Return the `DeviceGate` for a `gate` with bound angles, or None if it is not entangling."""
    try:
        return DeviceGate(name, gate, NativeGate.of(to_gate_option(gate)))
    except InputError:
        return None


def _fill_free_angles(gate: Gate, first_angle: float) -> list[float]:
    """Return `gate.params` with the first free angle set to `first_angle` and the others to 0."""
    values = iter([first_angle])
    return [next(values, 0.0) if getattr(p, "parameters", None) else p for p in gate.params]


def find_allowed_interval(is_allowed: Callable[[float], bool]) -> Interval | None:
    """Return the interval within ±2π on which `is_allowed` holds, or None if there is none.

    A `Target` does not expose its angle bounds, so they are found by bisection.
    """
    grid = (sign * k / _SEARCH_STEPS * math.tau for k in range(_SEARCH_STEPS) for sign in (1, -1))
    if (start := next(filter(is_allowed, grid), None)) is None:
        return None

    def bisect_bound(inside: float, outside: float) -> float:
        if is_allowed(outside):
            return outside
        while (middle := (inside + outside) / 2) not in (inside, outside):
            inside, outside = (middle, outside) if is_allowed(middle) else (inside, middle)
        return inside

    return bisect_bound(start, -math.tau), bisect_bound(start, math.tau)


def _split_rzz_angle(angle: float, bounds: Interval) -> tuple[list[tuple[int, float]], int]:
    """Split `angle` into the fewest RZZ angles within `bounds`, up to a multiple of π.

    Returns:
        The sign and the angle of each use, and the integer k such that their signed sum is
        `angle` + kπ. X gates around a use negate its angle. The list is empty if `bounds` is too
        narrow.
    """
    low, high = bounds
    for use_count in range(1, _MAX_GATE_USES):
        for negated_count in range(use_count + 1):
            direct_count = use_count - negated_count
            min_sum = direct_count * low - negated_count * high
            max_sum = direct_count * high - negated_count * low
            slack = use_count * math.ulp(math.tau)  # the rounding error of these sums
            pi_multiple = math.ceil((min_sum - slack - angle) / np.pi)
            pi_multiple = 0 if min_sum <= angle <= max_sum else pi_multiple
            if (total := angle + pi_multiple * np.pi) > max_sum + slack:
                continue
            step = (total - min_sum) / use_count
            direct, negated = (min(max(a, low), high) for a in (low + step, high - step))
            return [(1, direct)] * direct_count + [(-1, negated)] * negated_count, pi_multiple
    return [], 0
