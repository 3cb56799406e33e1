"""Convert between native gates and PennyLane operators."""

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import copy
from functools import cache
from typing import Any

import numpy as np
import pennylane as qml

from khk_compile import InputError, NativeGate


class _GuardedGateType(type(qml.Rot)):  # type: ignore[misc]
    """The metaclass of guarded gate classes, each of which compares equal to its base class.

    `qml.noise.op_eq` and `op_in` compare classes with `==`, and would skip a subclass. The
    hash stays distinct, so that PennyLane's registries keep an entry for each class.
    """

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.__base__

    __hash__ = type.__hash__


class Rot(qml.Rot, metaclass=_GuardedGateType):  # type: ignore[misc]
    """A `qml.Rot` in name, data and matrix, which `default.qubit` runs as RZ, RY and RZ.

    That device's adjoint differentiation assumes one parameter per operator, so a constant gate
    with three gives wrong gradients. With `has_matrix = False`, the device decomposes it first.
    """

    has_matrix = False

    def adjoint(self) -> "Rot":
        return Rot(*(-angle for angle in reversed(self.data)), wires=self.wires)

    def _controlled(self, wire: Any) -> Any:
        return qml.ops.Controlled(self, wire)  # CRot has three parameters too


class SYC(qml.operation.Operation):  # type: ignore[misc]
    """Google's Sycamore gate, which PennyLane lacks.

    Args:
        wires: The two wires that it acts on.

    >>> [gate.name for gate in SYC([0, 1]).decomposition()]
    ['IsingXY', 'ControlledPhaseShift']
    """

    num_wires = 2
    num_params = 0

    @staticmethod
    def compute_matrix() -> Any:
        """Return the matrix of Cirq's FSimGate(π/2, π/6)."""
        return NativeGate.of("syc").matrix.copy()

    @staticmethod
    def compute_decomposition(wires: Any) -> list[Any]:
        """Return an inverse iSWAP and a controlled phase on `wires`."""
        return [qml.IsingXY(-np.pi, wires), qml.ControlledPhaseShift(-np.pi / 6, wires)]


def _create_rot(*angles: Any, wires: Any) -> Any:
    """Return a `qml.Rot` if an angle is trainable, and otherwise a guarded `Rot`.

    `qml.Rot` runs faster, and the device decomposes a trainable one when it needs to.
    """
    tensors = (angle for angle in angles if not isinstance(angle, float))
    return (qml.Rot if any(map(qml.math.requires_grad, tensors)) else Rot)(*angles, wires=wires)


_OPERATOR_FACTORIES: dict[str, Any] = {
    "rot": _create_rot,
    "rx": qml.RX,
    "ry": qml.RY,
    "rz": qml.RZ,
    "phase": lambda angle, wires: qml.GlobalPhase(angle / 2),
    "cx": qml.CNOT,
    "cz": qml.CZ,
    "sqrt_iswap": qml.SISWAP,
    "sqrt_iswap_inv": lambda wires: qml.adjoint(qml.SISWAP(wires)),
    "syc": SYC,
    "iswap": qml.ISWAP,
    "ecr": qml.ECR,
    "rzz": qml.IsingZZ,
}
_NATIVE_GATE_NAMES = {
    _OPERATOR_FACTORIES[key].__name__: key
    for key in ("cx", "cz", "sqrt_iswap", "syc", "iswap", "ecr")
} | {"Adjoint(SISWAP)": "sqrt_iswap_inv"}


@contextmanager
def suspend_recording() -> Iterator[None]:
    """Suspend queuing and program capture for the operators created in this context."""
    # A pause ends by turning capture on, even if it was off before.
    pause = qml.capture.pause() if qml.capture.enabled() else nullcontext()
    with qml.QueuingManager.stop_recording(), pause:
        yield


def create_operator(
    gate: str | NativeGate, wires: Sequence[Hashable], angles: Sequence[Any]
) -> Any:
    """Return a new operator for the DAG gate `gate`, queued if PennyLane is recording."""
    if isinstance(gate, str):
        return _OPERATOR_FACTORIES[gate](*angles, wires=wires)
    if not isinstance(gate.origin, qml.operation.Operator):
        return qml.QubitUnitary(gate.matrix.copy(), wires=wires)  # Lightning needs it writable
    with suspend_recording():
        mapped = gate.origin.map_wires(dict(enumerate(wires)))
    return guard_gate(qml.pytrees.unflatten(*qml.pytrees.flatten(mapped)))  # queues or captures it


def guard_gate(op: Any) -> Any:
    """Make a two-wire `op` with several parameters safe for adjoint differentiation; return it.

    The class of `op` is changed in place, so `op` must be a new object. See `Rot` for the reason.
    """
    is_operator = isinstance(op, qml.operation.Operator) and not qml.math.is_abstract(op)
    if is_operator and len(op.wires) == 2 and len(op.data) > 1 and op.has_matrix:
        op.__class__ = _create_guarded_class(op.__class__)
    return op


def _is_guarded(op: Any) -> bool:
    return isinstance(type(op), _GuardedGateType)


def remove_guard(op: Any) -> Any:
    """Return `op` as an instance of its unguarded base class."""
    if not _is_guarded(op):
        return op
    unguarded = copy(op)
    unguarded.__class__ = type(op).__base__
    return unguarded


def remove_unneeded_guards(tape: Any) -> Any:
    """Return the complete circuit `tape` without guards, unless a parameter is trainable."""
    if _find_traced_indices(tape):
        return tape
    return tape.copy(operations=list(map(remove_guard, tape.operations)))


@qml.transform  # type: ignore[untyped-decorator]
def expand_for_adjoint_method(tape: Any) -> Any:
    """Decompose `Rot` and the results of `guard_gate`, if the tape is trainable."""
    gates = tape.operations
    if _find_traced_indices(tape):
        with suspend_recording():
            gates = [part for op in gates for part in _split_multi_parameter_gate(op)]
    return [replace_operations(tape, gates)], lambda results: results[0]


def _split_multi_parameter_gate(op: Any) -> list[Any]:
    """Decompose `op` if it is a `Rot` or a guarded gate with several parameters."""
    is_splittable = isinstance(op, qml.Rot) or _is_guarded(op)
    return list(op.decomposition()) if is_splittable and len(op.data) > 1 else [op]


def replace_operations(tape: Any, gates: list[Any], **changes: Any) -> Any:
    """Return a copy of `tape` with `gates`, in which only traced parameters are trainable."""
    result = tape.copy(operations=gates, **changes)  # this marks all, constant angles included
    if traced_indices := _find_traced_indices(result):
        result.trainable_params = traced_indices
    return result


def _find_traced_indices(tape: Any) -> list[int]:
    values = tape.get_parameters(trainable_only=False)
    indices = [index for index, value in enumerate(values) if not isinstance(value, float)]
    return [indices[k] for k in qml.math.get_trainable_indices([values[i] for i in indices])]


@cache
def _create_guarded_class(gate_class: type) -> type:
    """Return a subclass of `gate_class` that `default.qubit` runs as one `QubitUnitary`.

    The subclass has the same name as `gate_class`.
    """

    def decompose_to_matrix(op: Any) -> list[Any]:
        return [qml.QubitUnitary(op.matrix(), op.wires)]

    def reduce_for_pickle(op: Any, _: Any) -> tuple[Any, ...]:  # a pickle cannot name this class
        return guard_gate, (remove_guard(op),)

    methods = {"decomposition": decompose_to_matrix, "__reduce_ex__": reduce_for_pickle}
    flags = {"has_matrix": False, "has_sparse_matrix": False, "has_decomposition": True}
    guarded = _GuardedGateType(
        gate_class.__name__, (gate_class,), {**flags, **methods, "__module__": __name__}
    )
    # functools.singledispatch skips a base class that compares equal to the subclass.
    bind_parameters = qml.ops.functions.bind_new_parameters
    bind_parameters.register(guarded, bind_parameters.dispatch(gate_class))
    return guarded


def to_double_precision(op: Any) -> Any:
    """Return the constant `op` with float64 angles, so that its matrix is accurately unitary."""
    is_single = [
        not isinstance(value, float | int)
        and qml.math.ndim(value) == 0
        and qml.math.get_dtype_name(value) in ("float16", "float32")
        for value in op.data
    ]
    if not any(is_single):
        return op
    values = [float(v) if single else v for v, single in zip(op.data, is_single, strict=True)]
    return qml.ops.functions.bind_new_parameters(op, values)


def to_gate_option(gate: Any) -> str | NativeGate:
    """Return the native gate for `gate`, which is a name, a matrix, an operator or its class."""
    if gate is qml.IsingZZ:
        return "rzz"
    if isinstance(gate, type) and issubclass(gate, qml.operation.Operator):
        gate = _instantiate_gate(gate)
    if qml.math.is_abstract(gate):
        raise InputError("gate must be a constant; create it before program capture is enabled")
    if not isinstance(gate, qml.operation.Operator):
        return NativeGate.of(gate).key
    qml.QueuingManager.remove(gate)  # it is an option value, not a part of the circuit
    if gate.name in _NATIVE_GATE_NAMES:
        return _NATIVE_GATE_NAMES[gate.name]
    if len(gate.wires) != 2 or not gate.has_matrix or gate.batch_size is not None:
        raise InputError(f"gate must be one unitary on two wires, got {gate!r:.60}")
    if any(qml.math.requires_grad(data) for data in gate.data):
        raise InputError(f"gate must be a constant, but this {gate.name} is trainable")
    with suspend_recording():
        origin = to_double_precision(gate).map_wires({w: i for i, w in enumerate(gate.wires)})
        return NativeGate(np.asarray(origin.matrix()), re.sub(r"\W", "_", gate.name), origin)


def _instantiate_gate(gate_class: Any) -> Any:
    try:
        with suspend_recording():
            return gate_class(wires=[0, 1])
    except (TypeError, ValueError):
        raise InputError(
            f"{gate_class.__name__} is not a fixed gate on two wires;"
            " pass an instance with its parameters. Only IsingZZ may have a free angle"
        ) from None
