"""`compile_circuit`, the transform that compiles, places and routes an entire circuit."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, Unpack

import pennylane as qml

from khk_compile import InputError
from khk_compile.ir import Opaque
from khk_pennylane.gate_objects import create_operator, replace_operations
from khk_pennylane.measurements import (
    apply_parities,
    list_final_bases,
    list_parity_qubits,
    to_pauli_sums,
)
from khk_pennylane.operations import bind_angles
from khk_pennylane.placement import (
    DeviceWires,
    MidMeasurementMap,
    describe_fixed_layout_reason,
    preserve_wire_order,
    reads_all_wires,
    remap_measurement,
    remap_measurement_value,
    select_ancillas,
    select_available_wires,
)
from khk_pennylane.settings import (
    ERROR_LIMITS,
    Settings,
    get_coupled_pairs,
    split_error_budget,
    to_wire_indices,
)
from khk_pennylane.tape_expansion import LeafOperation, expand_tape
from khk_pennylane.tape_families import compile_in_family
from khk_pennylane.tape_structure import read_structure
from khk_pennylane.transform_wrapper import TransformKeywords, create_transform, run_transform
from khk_pennylane.unitary_transform import compile_operator


@create_transform
def compile_circuit(
    tape: Any,
    gate: Any = "cx",
    *,
    from_zero: bool = False,
    measurements_only: bool = False,
    observables: Any = None,
    clean_ancillas: int | Sequence[Hashable] = 0,
    device_wires: Sequence[Hashable] | None = None,
    initial_map: Mapping[Hashable, Hashable] | None = None,
    **options: Unpack[TransformKeywords],
) -> Any:
    """Rewrite a circuit in `Rot` and one two-qubit gate, placed and routed on a coupling.

    The results stay the same. Qubits change wires only if every measurement is known to follow
    them; otherwise, as in any quantum function, each starts and ends on its own wire. Trainable
    angles keep their gradients. The circuit is compiled once, and later calls only bind them.
    Constant angles that vary are bound too, from the third call on.

    Args:
        tape: A tape, a QNode, a quantum function or a device.
        gate: As in `KHKUnitary`.
        from_zero: Assume that all wires start in |0⟩, to save gates. The matrix then changes.
        measurements_only: Drop the gates that cannot change the results of the measurements, and
            move the last Clifford gates into the observables or the postprocessing.
        observables: A list of operators with Pauli representations. Only their expectation values
            must then be correct, each to within `atol`.
        clean_ancillas: Wires in |0⟩ that shorten controlled operators, and end in |0⟩, or the
            number of unused wires to take for that.
        device_wires: The wires that exist, in the order in which a measurement without wires
            reads them. A QNode or a device supplies these.
        initial_map: The wire of the coupling on which each wire of the tape starts.
        **options: Those of `khk_compile.synthesize`, for the entire tape. `coupling` names the
            device's wires. Where qubits may change wires, the tape's labels need not be among them.

    Returns:
        The transformed object, or for a tape the new tapes and a postprocessing function.

    Raises:
        InputError: An option is invalid, or an operation cannot be compiled.

    >>> ring = [qml.CZ([a, b]) for a, b in ("ab", "bc", "cd", "da")]
    >>> tape = qml.tape.QuantumScript(ring, [qml.probs(wires=["a", "c"])])
    >>> (routed,), _ = compile_circuit(tape, "cz", coupling=[(0, 1), (1, 3), (3, 2), (2, 0)])
    >>> [op.name for op in routed.operations].count("CZ")
    4
    """
    compile_tape = partial(
        _compile_tape,
        from_zero=from_zero,
        measurements_only=measurements_only,
        observables=observables,
        clean_ancillas=clean_ancillas,
        initial_map=initial_map,
        is_subroutine="caller" in options,
    )
    keywords = {"gate": gate, **options}
    return run_transform(compile_tape, tape, device_wires, keywords, has_layout_stage=True)


def _compile_tape(
    tape: Any,
    settings: Settings,
    device_wires: DeviceWires,
    nonzero_wires: set[Hashable],
    is_subroutine: bool,
    from_zero: bool,
    measurements_only: bool,
    observables: Any,
    clean_ancillas: Any,
    initial_map: Any,
) -> Any:
    """Return `tape` compiled, placed and routed, with its measurements on the final wires."""
    reason = describe_fixed_layout_reason(tape, is_subroutine)
    is_free = reason is None
    if observables and is_subroutine:
        raise InputError("observables need a QNode or a tape, got a quantum function")
    pairs = get_coupled_pairs(settings)
    for use_work_wires in (True, False):
        leaves = expand_tape(tape, nonzero_wires, use_work_wires)
        circuit_wires = _select_wires_to_place(tape, leaves, pairs, is_free, device_wires)
        if _can_fit_work_wires(tape, circuit_wires, pairs, is_free, device_wires):
            break
    if not circuit_wires:
        return tape
    ancillas = select_ancillas(
        clean_ancillas, tape, circuit_wires, None if is_free else pairs, device_wires, is_subroutine
    )
    circuit_wires += [wire for wire in ancillas if wire not in circuit_wires]
    if device_wires is not None and not is_subroutine:  # a device starts each work wire in |0⟩
        ancillas += [wire for wire in circuit_wires if wire not in tape.wires]
    wires = select_available_wires(circuit_wires, pairs, reason, device_wires)

    # Trainable, batched and conditional matrices are compiled after routing, with half of atol.
    deferred_count = sum(
        leaf.is_compiled and (leaf.kind is None or leaf.condition is not None) for leaf in leaves
    )
    structure, values = read_structure(leaves, circuit_wires)
    goal: dict[str, Any] = {
        "observables": observables and to_pauli_sums(observables, circuit_wires)
    }
    if measurements_only and is_free:
        goal["final_bases"] = list_final_bases(tape, circuit_wires)
        goal["parity_qubits"] = () if observables else list_parity_qubits(tape, circuit_wires)
    compiled, steps = compile_in_family(
        structure,
        len(circuit_wires),
        to_wire_indices(split_error_budget(settings, 2 if deferred_count else 1, 1), wires),
        placement="free" if is_free else "fixed",
        from_zero=from_zero and nonzero_wires.isdisjoint(circuit_wires),
        **goal,
        clean_ancillas=tuple(map(circuit_wires.index, ancillas)),
        initial_map=None
        if initial_map is None
        else _resolve_initial_map(dict(initial_map), circuit_wires, ancillas, wires, reason),
    )
    dag, _, final = compiled
    measurements = apply_parities(tape, circuit_wires, compiled.parities)
    if observables or (from_zero and "min_fidelity" in settings):  # a matrix knows neither goal
        settings = {name: settings[name] for name in settings.keys() - ERROR_LIMITS}
    get_deferred_settings = partial(split_error_budget, settings, 2 * deferred_count)
    gates, mcm_map = _bind_operations(steps, values, wires, leaves, get_deferred_settings)
    phases = [
        leaf.op.data[0]
        for leaf in leaves
        if not leaf.is_compiled and isinstance(leaf.op, qml.GlobalPhase)
    ]
    gates += map(qml.GlobalPhase, [*phases, -dag.phase] if dag.phase else phases)
    final_wires = {wire: wires[final[qubit]] for qubit, wire in enumerate(circuit_wires)}
    return replace_operations(
        tape,
        gates if is_free else preserve_wire_order(tape, gates, device_wires),
        measurements=[remap_measurement(mp, final_wires, mcm_map) for mp in measurements],
    )


def _resolve_initial_map(
    initial_map: Mapping[Hashable, Hashable],
    circuit_wires: list[Hashable],
    ancillas: list[Hashable],
    wires: list[Hashable],
    reason: str | None,
) -> tuple[int, ...]:
    """Return the index into `wires` on which each of `circuit_wires` starts.

    `reason` is the result of `describe_fixed_layout_reason`.
    """
    if reason is not None:
        raise InputError(f"{reason} keeps each qubit on its wire, and so takes no initial_map")
    circuit_wires = [*circuit_wires]
    while circuit_wires[-1] in ancillas and circuit_wires[-1] not in initial_map:
        circuit_wires.pop()  # the core places it
    for wire in circuit_wires:
        if wire not in initial_map or initial_map[wire] not in wires:
            raise InputError(f"initial_map must map wire {wire!r} to a wire of the coupling")
    return tuple(wires.index(initial_map[wire]) for wire in circuit_wires)


def _select_wires_to_place(
    tape: Any, leaves: list[LeafOperation], pairs: Any, is_free: bool, device_wires: DeviceWires
) -> list[Hashable]:
    """Return the wires of `tape`, except idle ones outside the coupling that need not move."""
    active = qml.wires.Wires(list(dict.fromkeys(wire for leaf in leaves for wire in leaf.wires)))
    required = {*active, *(wire for pair in pairs or () for wire in pair)}
    droppable = set(device_wires or ()) if is_free else set(tape.wires)
    return [wire for wire in tape.wires + active if wire in required or wire not in droppable]


def _can_fit_work_wires(
    tape: Any, circuit_wires: list[Hashable], pairs: Any, is_free: bool, device_wires: DeviceWires
) -> bool:
    """Return whether the device and the coupling have room for the work wires.

    Those are the `circuit_wires` that only decompositions use.
    """
    if not (work_wires := set(circuit_wires) - set(tape.wires)):
        return True
    if not device_wires and any(map(reads_all_wires, tape.measurements)):
        return False  # they would widen the result
    if pairs is None:
        return not device_wires or work_wires <= set(device_wires)
    coupled = {wire for pair in pairs for wire in pair}
    return len(circuit_wires) <= len(coupled) if is_free else work_wires <= coupled


def _bind_operations(
    steps: list[Any],
    values: Mapping[str, Any],
    wires: list[Hashable],
    leaves: list[LeafOperation],
    get_settings: Callable[[int], Settings],
) -> tuple[list[Any], MidMeasurementMap]:
    """Return the operators of `steps` with `values` bound, and the mid-circuit measurement map.

    `get_settings` maps a wire count to the settings for a leaf that is compiled after routing.
    """
    gates: list[Any] = []
    mcm_map: MidMeasurementMap = {}
    prototypes: dict[Any, Any] = {}  # by name and qubits; copying is much faster than construction
    for step in steps:
        if type(step) is not Opaque:
            name, qubits, angles = step
            if (prototype := prototypes.get((name, qubits))) is None:
                gates.append(
                    create_operator(name, [wires[q] for q in qubits], bind_angles(angles, values))
                )
                if name == "rot" or not angles:  # its angles are never parameters
                    prototypes[name, qubits] = gates[-1]
            else:
                gates.append(copy(prototype))
                if angles:
                    gates[-1].data = angles
        else:
            op, _, condition, is_compiled, *_ = leaves[step.label]
            labels = [wires[qubit] for qubit in step.qubits]
            mapped = op.map_wires(dict(zip(op.wires, labels, strict=True)))
            if isinstance(op, qml.ops.MidMeasure):
                mcm_map[op] = mapped
            parts = compile_operator(mapped, get_settings(len(labels))) if is_compiled else [mapped]
            if condition is not None:
                parts = [
                    qml.ops.Conditional(remap_measurement_value(condition, mcm_map), part)
                    for part in parts
                ]
            gates += parts
    return gates, mcm_map
