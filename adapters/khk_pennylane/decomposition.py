"""Decompose one matrix or state, which may be constant, batched, trainable or jit-traced."""

import sys
import traceback
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from inspect import unwrap
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse

from khk_compile import FactorDAG
from khk_compile.api import (
    TracedCircuit,
    compile_shared_skeleton,
    find_connecting_swaps,
    isometry_to_dag,
    matrix_to_dag,
    synthesize_on_qubits,
    validate_matrix,
)
from khk_pennylane.gate_objects import suspend_recording
from khk_pennylane.gradients import compute_traced_angles
from khk_pennylane.operations import (
    GateRecord,
    map_gates_to_wires,
    name_operator_in_errors,
    to_gate_records,
)
from khk_pennylane.settings import (
    Settings,
    find_connecting_wires,
    relabel_wires,
    to_options,
    to_wire_indices,
)

# A QNode decomposes again at every call, so the circuit of an array up to this size is cached.
_MAX_CACHED_ARRAY_SIZE = 4**7
_SWAP = np.eye(4)[[0, 2, 1, 3]]


def is_traced(matrix: Any) -> bool:
    """Return whether `matrix` is trainable, or is traced by `jax.jit`.

    A gradient transform such as `qml.gradients.param_shift(qnode)` passes a JAX array once as a
    tracer and once as a concrete array, and needs the same gates both times.
    """
    if isinstance(matrix, float | int) or scipy.sparse.issparse(matrix):
        return False
    if qml.math.requires_grad(matrix):
        return True
    return qml.math.get_interface(matrix) == "jax" and is_in_gradient_transform()


def is_in_gradient_transform() -> bool:
    """Return whether a pipeline on the call stack contains a gradient transform."""
    return any(
        isinstance(pipeline := frame.f_locals.get("self"), qml.CompilePipeline)
        and pipeline.has_classical_cotransform()
        for frame, _ in traceback.walk_stack(sys._getframe())
        if frame.f_globals.get("__name__") == qml.CompilePipeline.__module__
    )


def _may_be_differentiated(matrix: Any) -> bool:
    """Return whether the gates of the traced `matrix` may be asked for a gradient.

    JAX can differentiate what `jax.jit` has traced earlier, so any QNode with a `diff_method` may.
    """
    if qml.math.get_interface(matrix) != "jax" or is_in_gradient_transform():
        return True
    for frame, _ in traceback.walk_stack(sys._getframe()):
        module = frame.f_globals.get("__name__", "")
        candidates = frame.f_locals.values() if module.startswith("pennylane.") else ()
        if module == "jax._src.interpreters.ad" or any(
            isinstance(value, qml.QNode) and value.diff_method is not None for value in candidates
        ):
            return True
    return False


def is_variable(angle: Any) -> bool:
    """Return whether `angle` must stay a parameter: it is trainable, traced, batched or JAX's."""
    if isinstance(angle, float | int):
        return False
    return qml.math.get_interface(angle) == "jax" or is_traced(angle) or qml.math.ndim(angle) > 0


def decompose_array(
    array: Any,
    wires: Sequence[Hashable],
    settings: Settings,
    is_state: bool = False,
    may_borrow: bool = False,
) -> list[GateRecord]:
    """Return the gates on `wires` for `array`, which is a matrix, a state or a batch of them.

    If `may_borrow` is set, the gates may be routed through other wires of the coupling.
    """
    usable_wires = find_connecting_wires(settings, wires, may_borrow)
    build_source = isometry_to_dag if is_state else matrix_to_dag
    is_constant = not is_traced(array)
    if is_state and not is_constant:
        return convert_to_native(build_trainable_state_gates(array, wires), settings, usable_wires)
    if is_constant:
        array = (
            array.toarray().ravel()
            if is_state and scipy.sparse.issparse(array)
            else to_numpy(array)
        )
        if array.ndim == (1 if is_state else 2):
            values = array if is_state else validate_matrix(array)
            dag = compile_constant_array(build_source, values, usable_wires, settings)
            return to_gate_records(dag, usable_wires)

    # All values share one skeleton, which needs its wires to be connected.
    swap_pairs: list[tuple[int, int]] = []
    indices = list(range(len(wires)))
    if len(usable_wires) > len(wires):
        swap_pairs, indices = find_connecting_swaps(
            indices, to_options(to_wire_indices(settings, usable_wires)).coupling
        )
    connected_wires = [usable_wires[index] for index in indices]
    options = to_options(to_wire_indices(settings, connected_wires))
    if is_constant:
        sources = []
        for index, member in enumerate(array):
            with name_operator_in_errors(f"member {index} of the batch"):
                sources.append(build_source(member, options.input_atol))
        skeleton, angles = compile_shared_skeleton(sources, options)
    else:
        circuit = TracedCircuit(len(wires), options, _may_be_differentiated(array))
        skeleton = circuit.skeleton
        angles = compute_traced_angles(array, circuit)
    records = map_gates_to_wires(
        *skeleton.bind([angles[..., k] for k in range(skeleton.angle_count)]), connected_wires
    )
    for a, b in reversed(swap_pairs):
        swap = decompose_array(
            _SWAP, [usable_wires[a], usable_wires[b]], _make_exact_settings(settings)
        )
        records = [*swap, *records, *swap]
    return records


def to_numpy(tensor: Any) -> Any:
    """Convert `tensor`, a constant of any framework or a sparse matrix, to a NumPy array."""
    is_sparse = scipy.sparse.issparse(tensor)
    return validate_matrix(tensor) if is_sparse else np.asarray(qml.math.unwrap([tensor])[0])


def call_cached[T](
    function: Callable[..., T], source: Hashable, settings: Settings, is_small: bool = True
) -> T:
    """Return `function(source, items of settings)`, through its `lru_cache` if that is safe."""
    is_cached = is_small and "pipeline" not in settings  # a pipeline's passes may be stateful
    function = function if is_cached else unwrap(function)
    return function(source, tuple(settings.items()))


def compile_constant_array(
    build_source: Callable[..., FactorDAG],
    array: Any,
    wires: Sequence[Hashable],
    settings: Settings,
) -> FactorDAG:
    """Return the circuit for the DAG `build_source(array, input_atol)`, on the first `wires`."""
    values = np.asarray(array, dtype=complex)
    source = build_source, values.tobytes(), values.shape
    is_small = values.size <= _MAX_CACHED_ARRAY_SIZE
    return call_cached(_compile_array, source, to_wire_indices(settings, wires), is_small)


@lru_cache(maxsize=256)
def _compile_array(array: Any, settings: Any) -> FactorDAG:
    """Compile `array`, a tuple of a DAG constructor, the entries as bytes, and their shape."""
    build_source, entries, shape = array
    options = to_options(dict(settings))
    source = build_source(np.frombuffer(entries, dtype=complex).reshape(shape), options.input_atol)
    return synthesize_on_qubits(source, list(range(source.num_qubits)), options, options.pipeline)


def build_trainable_state_gates(state: Any, wires: Sequence[Hashable]) -> list[Any]:
    """Return Möttönen's circuit for `state`, modified to be differentiable at zero amplitudes.

    Möttönen's angles are singular where an amplitude is zero. So the circuit prepares the state in
    a rotated product basis, in which sparse states have no zeros, and one-qubit gates rotate it
    back.
    """
    batch_shape = tuple(qml.math.shape(state))[:-1]
    # Far from the Pauli axes, and distinct by wire: equal rotations leave a singlet unchanged.
    axes = np.random.default_rng(0).uniform((0.8, 0.4), (1.3, 1.2), (len(wires), 2)).tolist()
    with suspend_recording():
        basis_rotations = []
        for wire, (theta, phi) in zip(wires, axes, strict=True):
            basis_rotations += [qml.RY(theta, wire), qml.RZ(phi, wire)]
            inverse = qml.Rot.compute_matrix(-phi, -theta, 0.0).tolist()
            halves = qml.math.reshape(state, (*batch_shape, 2, -1))
            rows = [halves[..., 0, :] * a + halves[..., 1, :] * b for a, b in inverse]
            # This also moves the wire to the last axis, so that the next one comes first.
            state = qml.math.reshape(
                qml.math.stack(rows, axis=len(batch_shape) + 1), (*batch_shape, -1)
            )
        labels = qml.wires.Wires(wires)
        return [
            *qml.MottonenStatePreparation.compute_decomposition(state, labels),
            *basis_rotations,
        ]


def convert_to_native(
    gates: list[Any], settings: Settings, usable_wires: list[Hashable]
) -> list[GateRecord]:
    """Return `gates`, which are RY, RZ, CNOT and GlobalPhase, routed within `usable_wires`."""
    cnot_settings = relabel_wires(
        _make_exact_settings(settings), dict(zip(usable_wires, usable_wires, strict=True))
    )
    records = []
    for gate in gates:
        if gate.name == "GlobalPhase":
            records.append(GateRecord("phase", (), (2 * gate.data[0],)))
        elif gate.name == "CNOT":
            records += decompose_array(
                gate.matrix(), list(gate.wires), cnot_settings, may_borrow=True
            )
        else:
            angles = (0.0, gate.data[0], 0.0) if gate.name == "RY" else (gate.data[0], 0.0, 0.0)
            records.append(GateRecord("rot", tuple(gate.wires), angles))
    return records


def _make_exact_settings(settings: Settings) -> Settings:
    """Return the settings for auxiliary SWAPs and CNOTs, which use none of the error budget."""
    return {name: settings[name] for name in ("coupling", "gate") if name in settings}
