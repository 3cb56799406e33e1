"""Translate one-qubit gates to those that a device lists for each qubit.

Qiskit's Euler decomposition selects gates by name, so it is used only with gates that have their
standard name and unconstrained angles. Any other basis needs a rotation R about one axis and a
gate G that maps this axis to a perpendicular one: each unitary is then R G R G R up to a phase.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter, SessionEquivalenceLibrary, library
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler.passes import BasisTranslator, Optimize1qGatesDecomposition

from khk_compile import InputError
from khk_qiskit.device_gates import BoundsCheck, Interval, find_allowed_interval, rename_gate
from khk_qiskit.instructions import STANDARD_GATES, compute_matrix

# By axis: a unitary C such that C Z C† is the axis's Pauli matrix.
_AXIS_FRAMES = {
    "z": np.eye(2),
    "x": np.array([[1, 1], [1, -1]]) / math.sqrt(2),
    "y": np.array([[1, 1], [1j, -1j]]) / math.sqrt(2),
}
# By gate: the axes that it rotates about, with its parameters. None marks the rotation angle.
_U_ROTATIONS = {"z": (0.0, 0.0, None), "y": (None, 0.0, 0.0)}
_ROTATIONS: dict[type, dict[str, Any]] = {
    library.RZGate: {"z": (None,)},
    library.PhaseGate: {"z": (None,)},
    library.U1Gate: {"z": (None,)},
    library.RXGate: {"x": (None,)},
    library.RYGate: {"y": (None,)},
    library.RGate: {"x": (None, 0.0), "y": (None, math.pi / 2)},
    library.UGate: _U_ROTATIONS,
    library.U3Gate: _U_ROTATIONS,
}
_SYMBOLIC_ROTATIONS = {"rx", "ry", "rz"}  # the one-qubit gates in which the core leaves parameters
_NON_U_GATES = {
    name for name, gate in STANDARD_GATES.items() if isinstance(gate, Gate) and gate.num_qubits == 1
} - {"u"}
_ANGLE_ATOL = 1e-13
_MAX_ROTATION_USES = 100
_MAX_REPETITIONS = 8  # of a fixed gate, to rotate by π/2
_ZYZ = OneQubitEulerDecomposer("ZYZ")


@dataclass(frozen=True)
class OneQubitDeviceGate:
    """A one-qubit gate of a device: its name, its Qiskit gate, and its angle bounds."""

    name: str
    operation: Gate
    bounds_check: BoundsCheck | None

    @property
    def is_standard(self) -> bool:
        """Whether the name identifies the gate, and all of its angles are unconstrained."""
        standard_class = getattr(STANDARD_GATES.get(self.name), "base_class", None)
        is_free = all(getattr(angle, "parameters", None) for angle in self.operation.params)
        return self.operation.base_class is standard_class and is_free and self.bounds_check is None

    def bind_angles(self, angles: Sequence[Any]) -> Gate:
        """Return the gate with its parameters set to `angles`, under the device's name."""
        if self.operation.base_class in _ROTATIONS:
            return rename_gate(self.name, self.operation.base_class(*angles))
        circuit = QuantumCircuit(1)  # its `assign_parameters` also binds a custom definition
        circuit.append(self.operation, [0])
        values = {
            parameter: angle
            for parameter, angle in zip(self.operation.params, angles, strict=True)
            if isinstance(parameter, Parameter)
        }
        return rename_gate(self.name, circuit.assign_parameters(values).data[0].operation)


@dataclass(frozen=True)
class DeviceRotation:
    """A device gate used as a rotation about `axis`, by an angle within `bounds`."""

    gate: OneQubitDeviceGate
    axis: str

    @cached_property
    def bounds(self) -> Interval | None:
        """The allowed angles: None if unbounded, and an interval of length 0 if there are none."""
        if (bounds_check := self.gate.bounds_check) is None:
            return None
        interval = find_allowed_interval(lambda angle: bounds_check(self._list_angles(angle)))
        return interval or (0.0, 0.0)

    @property
    def is_available(self) -> bool:
        """Whether the gate's fixed angles suit `axis`, and its bounds are wide enough."""
        angles = zip(self.gate.operation.params, self._list_angles(None), strict=True)
        if not all(
            getattr(parameter, "parameters", None) or parameter == x for parameter, x in angles
        ):
            return False
        low, high = self.bounds or (0, math.tau)
        return (high - low) * _MAX_ROTATION_USES >= math.tau

    def build_gates(self, angle: float) -> list[Gate]:
        """Return the fewest gates that rotate by `angle`, up to a phase."""
        angle = math.remainder(angle, math.tau)
        if abs(angle) < _ANGLE_ATOL:
            return []
        if self.bounds is None:
            return [self._bind_angle(angle)]
        low, high = self.bounds
        use_count = 0
        total = math.inf
        while total > use_count * (high + _ANGLE_ATOL):
            use_count += 1
            total = angle + math.tau * math.ceil((use_count * low - angle - _ANGLE_ATOL) / math.tau)
        return [self._bind_angle(min(max(total / use_count, low), high))] * use_count

    def build_symbolic_gates(self, angle: Any) -> tuple[list[Gate], Any]:
        """Return the gates and the global phase of a rotation by the expression `angle`."""
        total = angle
        use_count = 1
        if self.bounds is not None:  # reduce the angle modulo 2π, so that each value is valid
            low, high = self.bounds
            use_count = math.ceil(math.tau / (high - low))
            center = use_count * (low + high) / 2
            total = center + 2 * ((angle - center) / 2).tan().arctan()
        phase = 0.0 if self.bounds is None else (angle - total) / 2
        if self.axis == "z" and self.gate.operation.base_class is not library.RZGate:
            phase -= total / 2
        return [self._bind_angle(total / use_count)] * use_count, phase

    def _bind_angle(self, angle: Any) -> Gate:
        return self.gate.bind_angles(self._list_angles(angle))

    def _list_angles(self, angle: Any) -> list[Any]:
        """Return the gate's parameters for a rotation by `angle` about `axis`."""
        template = _ROTATIONS[self.gate.operation.base_class][self.axis]
        return [angle if value is None else value for value in template]


class OneQubitBasis:
    """The one-qubit gates of one device qubit.

    Attributes:
        standard_names: The gates that Qiskit's passes may select by name.
    """

    def __init__(self, gates: Sequence[OneQubitDeviceGate]) -> None:
        self._gates = gates
        self.standard_names = [gate.name for gate in gates if gate.is_standard]

    @cached_property
    def has_euler_basis(self) -> bool:
        """Whether Qiskit can decompose each unitary into `standard_names`."""
        gates = self._decompose_with_qiskit(library.UGate(0.3, 0.5, 0.7).to_matrix())
        return all(gate.name in self.standard_names for gate in gates)

    @cached_property
    def is_universal(self) -> bool:
        """Whether each unitary has an exact decomposition."""
        return self.has_euler_basis or bool(self.rotations and self._axis_change_gates)

    @cached_property
    def rotations(self) -> list[DeviceRotation]:
        """The available rotations: unbounded ones first, then those about Z."""
        rotations = (
            rotation
            for gate in self._gates
            for axis in _ROTATIONS.get(gate.operation.base_class, ())
            if (rotation := DeviceRotation(gate, axis)).is_available
        )
        return sorted(
            rotations, key=lambda candidate: (candidate.bounds is not None, candidate.axis != "z")
        )

    def decompose_unitary(self, matrix: Any) -> tuple[list[Gate], float]:
        """Return gates in time order and a global phase, whose product is `matrix`."""
        if self.has_euler_basis:
            gates = self._decompose_with_qiskit(matrix)
        else:
            gates = self._decompose_with_axis_change(matrix)
        return gates, float(np.angle(np.vdot(_multiply_gates(gates), matrix)))

    def _decompose_with_qiskit(self, matrix: Any) -> list[Gate]:
        circuit = QuantumCircuit(1)
        circuit.append(library.UnitaryGate(matrix, check_input=False), [0])
        decomposed = Optimize1qGatesDecomposition(self.standard_names).run(circuit_to_dag(circuit))
        return [node.op for node in decomposed.topological_op_nodes()]

    def _decompose_with_axis_change(self, matrix: Any) -> list[Gate]:
        """Return at most R G R G R for `matrix` up to a phase, with G = `_axis_change_gates`."""
        build_rotation = self.rotations[0].build_gates
        theta, phi, lam = self._compute_euler_angles(matrix)
        if theta < _ANGLE_ATOL:
            return build_rotation(phi + lam)
        axis_change = self._axis_change_gates
        for gates in (*([gate] for gate in self._fixed_gates), axis_change):
            gate_theta, gate_phi, gate_lam = self._compute_euler_angles(_multiply_gates(gates))
            if abs(theta - gate_theta) < _ANGLE_ATOL:
                return [*build_rotation(lam - gate_lam), *gates, *build_rotation(phi - gate_phi)]
        return [
            *build_rotation(lam + math.pi / 2 - gate_lam),
            *axis_change,
            *build_rotation(theta + math.pi - gate_phi - gate_lam),
            *axis_change,
            *build_rotation(phi + math.pi / 2 - gate_phi),
        ]

    def _compute_euler_angles(self, matrix: Any) -> Any:
        """Return the ZYZ angles in the frame in which the first rotation is about Z."""
        frame = _AXIS_FRAMES[self.rotations[0].axis]
        return _ZYZ.angles(frame.conj().T @ matrix @ frame)

    @cached_property
    def _fixed_gates(self) -> list[Gate]:
        """The gates with a matrix, with each free angle set to 0 or ±π/2 where that is allowed."""
        fixed_gates = []
        for gate in self._gates:
            choices = [
                (math.pi / 2, -math.pi / 2, 0.0) if getattr(angle, "parameters", None) else (angle,)
                for angle in gate.operation.params
            ]
            for angles in product(*choices):
                if gate.bounds_check is None or gate.bounds_check(list(angles)):
                    bound_gate = gate.bind_angles(angles)
                    try:
                        compute_matrix(bound_gate)
                    except InputError:
                        break
                    fixed_gates.append(bound_gate)
        return fixed_gates

    @cached_property
    def _axis_change_gates(self) -> list[Gate]:
        """The shortest candidate gates that map the first rotation's axis to a perpendicular."""
        candidates = [
            *(
                [gate] * count
                for count in range(1, _MAX_REPETITIONS + 1)
                for gate in self._fixed_gates
            ),
            *(rotation.build_gates(math.pi / 2) for rotation in self.rotations),
        ]
        for gates in sorted(candidates, key=len):
            theta = self._compute_euler_angles(_multiply_gates(gates))[0]
            if abs(theta - math.pi / 2) < _ANGLE_ATOL:
                return gates
        return []


def _multiply_gates(gates: Sequence[Gate]) -> Any:
    """Return the 2×2 matrix of `gates`, which are in time order."""
    matrix = np.eye(2, dtype=complex)
    for gate in gates:
        matrix = compute_matrix(gate) @ matrix
    return matrix


def translate_one_qubit_gates(
    circuit: QuantumCircuit, bases: Sequence[OneQubitBasis]
) -> QuantumCircuit:
    """Return `circuit` with the one-qubit gates of qubit k in `bases[k]`, if it is universal."""
    is_all_u = not circuit.has_control_flow_op() and _NON_U_GATES.isdisjoint(circuit.count_ops())
    if is_all_u and all("u" in basis.standard_names for basis in bases):
        return circuit
    dag = circuit_to_dag(circuit, copy_operations=False)
    idle_qubits = set(dag.idle_wires())
    used_bases = {
        basis for basis, qubit in zip(bases, dag.qubits, strict=True) if qubit not in idle_qubits
    }
    if len(used_bases) != 1 or not (basis := used_bases.pop()).has_euler_basis:
        return _translate_by_qubit(circuit, bases)  # Qiskit's faster pass takes only one basis
    names = basis.standard_names
    dag = Optimize1qGatesDecomposition(names).run(dag)
    if untranslated := _SYMBOLIC_ROTATIONS.intersection(dag.count_ops()).difference(names):
        allowed_names = {*names, *dag.count_ops()} - untranslated
        dag = BasisTranslator(SessionEquivalenceLibrary, list(allowed_names)).run(dag)
        dag = Optimize1qGatesDecomposition(names).run(dag)
    return dag_to_circuit(dag, copy_operations=False)


def _translate_by_qubit(circuit: QuantumCircuit, bases: Sequence[OneQubitBasis]) -> QuantumCircuit:
    """Merge each run of one-qubit gates on qubit k of `circuit`, and decompose it in `bases[k]`."""
    result = circuit.copy_empty_like()
    basis_by_qubit = dict(zip(circuit.qubits, bases, strict=True))
    pending: dict[Any, Any] = {}  # by qubit: the product of the gates that are not appended yet

    def append_gates(qubit: Any, gates: Sequence[Any], phase: Any) -> None:
        for gate in gates:
            result.append(gate, [qubit])
        result.global_phase += phase

    def flush_qubit(qubit: Any) -> None:
        if qubit in pending:
            append_gates(qubit, *basis_by_qubit[qubit].decompose_unitary(pending.pop(qubit)))

    def append_symbolic_rotation(item: Any) -> None:
        (qubit,) = item.qubits
        axis = item.name.removeprefix("r")
        rotation = min(
            basis_by_qubit[qubit].rotations,
            key=lambda candidate: (candidate.bounds is not None, candidate.axis != axis),
        )
        frame = _AXIS_FRAMES[axis] @ _AXIS_FRAMES[rotation.axis].conj().T
        pending[qubit] = frame.conj().T @ pending.get(qubit, np.eye(2))
        flush_qubit(qubit)
        append_gates(qubit, *rotation.build_symbolic_gates(item.params[0]))
        pending[qubit] = frame

    for item in circuit.data:
        item_bases = [basis_by_qubit[qubit] for qubit in item.qubits]
        if item.is_standard_gate() and len(item_bases) == 1 and item_bases[0].is_universal:
            if item.is_parameterized():
                append_symbolic_rotation(item)
            else:
                pending[item.qubits[0]] = item.matrix @ pending.get(item.qubits[0], np.eye(2))
            continue
        for qubit in item.qubits:
            flush_qubit(qubit)
        if item.is_control_flow():
            blocks = [_translate_by_qubit(block, item_bases) for block in item.operation.blocks]
            item = item.replace(operation=item.operation.replace_blocks(blocks))
        result.append(item, copy=False)
    for qubit in list(pending):
        flush_qubit(qubit)
    return result
