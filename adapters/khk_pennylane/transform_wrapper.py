"""Wrap both transforms: collect the device and caller context, and run their common steps."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial, wraps
from typing import Any, NamedTuple

import pennylane as qml

from khk_compile import InputError
from khk_compile.api import MAX_NESTING, CouplingKeywords
from khk_pennylane.compressed_states import expand_compressed_states
from khk_pennylane.gate_objects import (
    expand_for_adjoint_method,
    remove_unneeded_guards,
    replace_operations,
)
from khk_pennylane.measurements import combine_parities, read_observables
from khk_pennylane.nesting import require_bounded_nesting
from khk_pennylane.placement import (
    DeviceWires,
    compile_with_deferral_wires,
    exclude_borrowed_wires,
    make_wires_explicit,
    resolve_allocations,
)
from khk_pennylane.settings import (
    Settings,
    add_start_time,
    get_coupled_pairs,
    list_named_wires,
    restrict_to_device,
    to_settings,
)

# The transform keywords that are not core options.
_TRANSFORM_KEYWORDS = (
    "from_zero",
    "measurements_only",
    "observables",
    "clean_ancillas",
    "device_wires",
    "initial_map",
    "caller",
    "is_mixed",
)


class CallerContext(NamedTuple):
    """The state of the circuit that calls a transformed quantum function."""

    used_wires: frozenset[Hashable]
    is_nested: bool  # the call may be inside qml.adjoint, qml.ctrl or a similar wrapper


class TransformKeywords(CouplingKeywords, total=False):
    """The options of a transform, and what `create_transform` adds to them."""

    caller: CallerContext
    is_mixed: bool  # whether the device simulates density matrices


def _normalize_arguments(gate: Any = None, **keywords: Any) -> tuple[tuple[()], dict[str, Any]]:
    """Return a transform's arguments as hashable keywords, which program capture requires."""
    non_options = {name: keywords.pop(name) for name in _TRANSFORM_KEYWORDS if name in keywords}
    if non_options.get("device_wires") is not None:
        non_options["device_wires"] = tuple(non_options["device_wires"])
    if non_options.get("observables") is not None:
        non_options["observables"] = read_observables(non_options["observables"])
    if isinstance(ancillas := non_options.get("clean_ancillas"), Iterable):
        non_options["clean_ancillas"] = qml.wires.Wires(ancillas).labels
    if non_options.get("initial_map") is not None:
        non_options["initial_map"] = _to_wire_pairs(non_options["initial_map"])
    return (), to_settings({"gate": gate, **keywords}) | non_options


def _to_wire_pairs(initial_map: Any) -> tuple[tuple[Hashable, Hashable], ...]:
    try:
        return tuple(dict(initial_map).items())
    except (TypeError, ValueError):
        raise InputError(f"initial_map must map wires to wires, got {initial_map!r:.60}") from None


def create_transform(function: Callable[..., Any]) -> Any:
    """Wrap `function` as a transform that also receives `device_wires` and `caller`.

    A QNode or a device supplies `device_wires`, and a quantum function supplies `caller`.
    """
    transform = qml.transform(function, setup_inputs=_normalize_arguments)

    def transform_qnode(_: Any, qnode: Any, arguments: Any, keywords: Any) -> Any:
        keywords = _add_device_keywords(keywords, qnode.device)
        return transform.default_qnode_transform(qnode, arguments, keywords)

    def transform_device(device: Any, *arguments: Any, **keywords: Any) -> Any:
        keywords = _add_device_keywords(_normalize_arguments(*arguments, **keywords)[1], device)
        transformed = transform.generic_apply_transform(device, **keywords)
        if not device.supports_derivatives(qml.devices.ExecutionConfig(gradient_method="adjoint")):
            return transformed
        # A device's transform runs last, so the device will not decompose our gates itself.
        return expand_for_adjoint_method(transformed)

    def transform_callable(function: Any, *arguments: Any, **keywords: Any) -> Any:
        keywords = _normalize_arguments(*arguments, **keywords)[1]
        transformed = transform.generic_apply_transform(function, **keywords)
        if isinstance(transformed, qml.QNode | qml.CompilePipeline):
            return transformed

        @wraps(function)
        def call_subroutine(*args: Any, **kwargs: Any) -> Any:
            call_keywords = {**keywords, "caller": _get_caller_context()}
            return transform.generic_apply_transform(function, **call_keywords)(*args, **kwargs)

        return call_subroutine

    transform.custom_qnode_transform(transform_qnode)
    transform.register(qml.devices.Device, transform_device)
    transform.register(Callable, transform_callable)
    return transform


def _add_device_keywords(keywords: dict[str, Any], device: Any) -> dict[str, Any]:
    """Return `keywords` with the "device_wires" and "is_mixed" of `device`.

    The wires are an empty tuple if the device takes its wires from the tape.
    """
    wires = tuple(device.wires or ())
    pairs = get_coupled_pairs(keywords)
    if len(wires) > 1 and pairs and not any(a in wires and b in wires for a, b in pairs):
        raise InputError(f"the coupling connects none of the device's wires {list(wires)}")
    is_mixed = isinstance(device, qml.devices.DefaultMixed)
    return {**keywords, "device_wires": keywords.get("device_wires") or wires, "is_mixed": is_mixed}


def _get_caller_context() -> CallerContext:
    """Return the `CallerContext` of the queues that are recording."""
    queues = qml.QueuingManager._active_contexts  # only the innermost one is public
    used_wires = (
        wire for queue in queues for op in queue.queue for wire in getattr(op, "wires", ())
    )
    return CallerContext(frozenset(used_wires), len(queues) > 1 or qml.capture.enabled())


def run_transform(
    compile_tape: Callable[[Any, Settings, DeviceWires, set[Hashable]], Any],
    tape: Any,
    device_wires: DeviceWires,
    keywords: dict[str, Any],
    has_layout_stage: bool,
) -> Any:
    """Run `compile_tape` on the usable wires; return the tapes and the postprocessing function."""
    caller = keywords.pop("caller", None)
    is_mixed = keywords.pop("is_mixed", False)
    settings = add_start_time(to_settings(keywords))
    coupled_wires = list_named_wires(settings)
    nonzero_wires = set(caller.used_wires if caller else ())  # not known to start in |0⟩
    if caller and caller.is_nested and not tape.measurements:  # the tape may be inverted
        nonzero_wires.update(tape.wires)

    def compile_on_wires(source: Any, usable_wires: DeviceWires) -> Any:
        source, remaining_settings = expand_compressed_states(
            source, restrict_to_device(settings, usable_wires), nonzero_wires, has_layout_stage
        )
        return compile_tape(source, remaining_settings, usable_wires, nonzero_wires)

    require_bounded_nesting(tape)
    try:
        with qml.QueuingManager.stop_recording():
            # A quantum function cannot know which wires its caller leaves unused.
            if caller is None and (has_layout_stage or coupled_wires):
                tape = resolve_allocations(tape, device_wires, coupled_wires)
            if caller is None and has_layout_stage:
                measurements = [
                    make_wires_explicit(mp, tape, device_wires) for mp in tape.measurements
                ]
                tape = tape.copy(measurements=measurements)
            result = compile_with_deferral_wires(compile_on_wires, tape, device_wires)
    except RuntimeError as error:  # the depth of a decomposition is not known in advance
        if not any(isinstance(cause, RecursionError) for cause in (error, error.__cause__)):
            raise
        raise InputError(
            f"an operator's decomposition is nested deeper than the limit of {MAX_NESTING} levels"
        ) from error
    if is_mixed:  # a density matrix has no phase
        result = _remove_global_phases(result)
    if device_wires is not None and caller is None:  # no gate will be added to this tape
        result = remove_unneeded_guards(exclude_borrowed_wires(result, tape, device_wires))
    return [result], partial(combine_parities, result)


def _remove_global_phases(tape: Any) -> Any:
    """Return `tape` without `GlobalPhase`, which a noise model's `wires_in` treats as a gate."""
    bases = (op.base if isinstance(op, qml.ops.Conditional) else op for op in tape.operations)
    gates = [
        op
        for op, base in zip(tape.operations, bases, strict=True)
        if not isinstance(base, qml.GlobalPhase)
    ]
    reduced = replace_operations(tape, gates)
    return reduced if reduced.batch_size == tape.batch_size else tape
