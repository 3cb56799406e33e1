"""The entry points for whole circuits: the Cirq transformer, and routing onto a device."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Unpack

import cirq
import networkx as nx

from khk_cirq.ancillas import select_ancillas
from khk_cirq.circuit_reader import CompilationSettings
from khk_cirq.compilation import Compilation, CompilationResult, QubitMap
from khk_cirq.conversions import (
    add_connecting_qubits,
    build_options,
    is_qubit_tuple,
    read_coupling,
    resolve_line_qubits,
)
from khk_cirq.device_circuits import RoutedCircuit, compile_on_device
from khk_cirq.devices import check_device_arguments, get_target
from khk_cirq.expansion import OperationExpander
from khk_cirq.operations import is_unitary_circuit
from khk_cirq.sub_circuits import require_supported
from khk_compile import InputError
from khk_compile.api import (
    CouplingKeywords,
    accept_circuit_lists,
    cache_within_list,
    check_coupling,
    warn_caller,
)

# An attribute and not a tag: Google's serializer and `cirq.to_json` would export a tag.
_QUBIT_MAPS_ATTRIBUTE = "_khk_qubit_maps"


class QubitMapWarning(UserWarning):
    """`compile_circuit` has moved the qubits onto a device. `get_qubit_maps` returns the maps.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", QubitMapWarning)
    """


@accept_circuit_lists
def compile_circuit(
    circuit: cirq.AbstractCircuit,
    context: cirq.TransformerContext | None = None,
    gate: Any = None,
    device: cirq.Device | str | None = None,
    *,
    calibration: Any = None,
    noise: Any = None,
    global_phase: bool = True,
    from_zero: bool = False,
    measurements_only: bool = False,
    observables: Any = None,
    clean_ancillas: int | Iterable[cirq.Qid] = 0,
    initial_map: Mapping[cirq.Qid, cirq.Qid] | None = None,
    **options: Unpack[CouplingKeywords],
) -> cirq.Circuit:
    """Rewrite every unitary gate in `PhasedXZGate` and one two-qubit gate.

    Blocks of gates are merged where that is shorter. Measurements, channels, symbolic and
    classically controlled gates, gates with hardware tags or tags to ignore, and unknown
    operations keep their position.

    With a `device`, a circuit on device qubits keeps its layout. Other qubits are mapped to the
    device, with a `QubitMapWarning`, and `get_qubit_maps` returns their positions. Each of those
    also ends at its initial position, unless it ends in a measurement.

    Args:
        circuit: The input circuit, which is not modified. A list of circuits gives a list, and
            those that differ only in angles or final one-qubit gates share one compilation.
        context: Its `tags_to_ignore`, `deep` and `logger` are honoured.
        gate: As for `synthesize`.
        device: As for `synthesize`.
        calibration: As for `synthesize`.
        noise: As for `synthesize`.
        global_phase: Whether to keep the phase, if there is no measurement, channel or device.
        from_zero: Whether all qubits start in |0⟩, so that only that input must be preserved.
        measurements_only: Whether only the measurements' statistics must be preserved. They keep
            their keys and bit order, but may move to other qubits. A circuit without measurements
            counts as measured on all its qubits.
        observables: A list of `cirq.PauliSum` or `cirq.PauliString`. Only their expectation values
            after the circuit must then be preserved, each to within `atol`.
        clean_ancillas: Qubits in |0⟩ that shorten controlled gates, and end in |0⟩. A number adds
            the nearest free qubits of a fixed layout, and else `NamedQubit("ancilla_0")` and so on.
        initial_map: The device qubit on which each qubit starts.
        **options: The options of `synthesize`. `atol` and `time_limit` apply to the whole circuit.

    Returns:
        The compiled circuit. It passes the `validate_circuit` of a device.

    Raises:
        InputError: An option is invalid, or the device cannot run an operation.
        AccuracyError: A gate could not be compiled within its fraction of `atol`.

    >>> a, b = cirq.LineQubit.range(2)
    >>> compiled = compile_circuit(cirq.Circuit(cirq.CNOT(a, b), cirq.SWAP(a, b)))
    >>> sum(len(op.qubits) == 2 for op in compiled.all_operations())
    2
    """
    check_device_arguments(
        device, options, calibration=calibration, noise=noise, initial_map=initial_map
    )
    goal = {
        "from_zero": from_zero,
        "measurements_only": measurements_only,
        "observables": observables,
        "clean_ancillas": clean_ancillas,
    }

    # Cirq's decorator adds the logging, but would forbid passing the arguments by position.
    @cirq.transformer
    def compile_circuit(
        circuit: cirq.AbstractCircuit, *, context: cirq.TransformerContext | None = None
    ) -> cirq.Circuit:
        qubits = circuit.all_qubits()
        if device is None:
            result = compile_without_device(
                circuit, context, gate, options, global_phase, goal, is_strict=False
            )
            setattr(result.circuit, _QUBIT_MAPS_ATTRIBUTE, (result.initial_map, result.final_map))
            return result.circuit
        target = get_target(device, gate, calibration, noise, options.get("gate_error"))
        device_qubit_types = {type(qubit) for qubit in target.graph}
        has_device_qubits = not qubits or (
            initial_map is None and any(type(q) in device_qubit_types for q in qubits)
        )
        placement = "fixed" if has_device_qubits else "restore"
        routed = compile_on_device(circuit, context, target, options, placement, goal, initial_map)
        setattr(routed.circuit, _QUBIT_MAPS_ATTRIBUTE, routed[1:])
        if not has_device_qubits:
            final_positions = ", ".join(
                f"{qubit} -> {end}" for qubit, end in sorted(routed.final_map.items())
            )
            message = (
                f"the qubits end at {final_positions};"
                " khk_cirq.get_qubit_maps(circuit) returns this map"
            )
            if context is not None:
                context.logger.log(message)
            warn_caller(message, QubitMapWarning, framework="cirq")
        return routed.circuit

    with require_supported(circuit):
        return compile_circuit(circuit, context=context)


def get_qubit_maps(circuit: cirq.AbstractCircuit) -> tuple[QubitMap, QubitMap]:
    """Return the initial and final position of each source qubit in a compiled `circuit`.

    Args:
        circuit: The object that `compile_circuit` returned. Cirq's copies do not have the maps.

    Returns:
        The initial map and the final map. They differ only for qubits that end in a measurement,
        or with `measurements_only`.

    Raises:
        InputError: `circuit` is any other object.

    >>> qubit = cirq.LineQubit(0)
    >>> get_qubit_maps(compile_circuit(cirq.Circuit(cirq.H(qubit))))[1]
    {cirq.LineQubit(0): cirq.LineQubit(0)}
    """
    if (maps := getattr(circuit, _QUBIT_MAPS_ATTRIBUTE, None)) is None:
        raise InputError(
            "circuit must be the object that compile_circuit returned, got a"
            f" {type(circuit).__name__} without qubit maps; read them before copying the circuit"
        )
    return dict(maps[0]), dict(maps[1])


@accept_circuit_lists
def route_circuit(
    circuit: cirq.AbstractCircuit,
    device: cirq.Device | str,
    *,
    qubits: Iterable[cirq.Qid] | None = None,
    context: cirq.TransformerContext | None = None,
    gate: Any = None,
    calibration: Any = None,
    noise: Any = None,
    from_zero: bool = False,
    measurements_only: bool = False,
    observables: Any = None,
    clean_ancillas: int | Iterable[cirq.Qid] = 0,
    initial_map: Mapping[cirq.Qid, cirq.Qid] | None = None,
    **options: Unpack[CouplingKeywords],
) -> RoutedCircuit:
    """Map `circuit` to qubits of `device`, and compile it with the SWAPs that it needs.

    The final layout may differ from the initial one, which saves gates in a wide circuit.

    Args:
        circuit: The input circuit, on any qubits, or a list as for `compile_circuit`.
        device: As for `synthesize`.
        qubits: The device qubits that the result may use. By default, all of them.
        context: As for `compile_circuit`, like all the remaining arguments.

    Returns:
        The circuit, with the initial and final device qubit of each source qubit.

    Raises:
        InputError: The circuit does not fit, or the device cannot run an operation.
        AccuracyError: A gate could not be compiled within its fraction of `atol`.

    >>> import cirq_google
    >>> circuit = cirq.Circuit(cirq.qft(*cirq.LineQubit.range(5)))
    >>> routed = route_circuit(circuit, cirq_google.Sycamore, effort="fast")
    >>> cirq_google.Sycamore.validate_circuit(routed.circuit)
    """
    check_device_arguments(device, options)
    target = get_target(device, gate, calibration, noise, options.get("gate_error"))
    if qubits is not None:
        target = cache_within_list("qubits", partial(target.restrict_to, qubits))
    goal = {
        "from_zero": from_zero,
        "measurements_only": measurements_only,
        "observables": observables,
        "clean_ancillas": clean_ancillas,
    }
    with require_supported(circuit):
        return compile_on_device(circuit, context, target, options, "free", goal, initial_map)


def compile_without_device(
    circuit: cirq.AbstractCircuit,
    context: cirq.TransformerContext | None,
    gate: Any,
    options: Mapping[str, Any],
    global_phase: bool,
    goal: Mapping[str, Any],
    is_strict: bool,
) -> CompilationResult:
    """Compile `circuit` on its own qubits, plus any qubits of the coupling that connect them.

    `goal` has keywords of `Compilation.run`, such as `from_zero`.
    """
    qubits = sorted(circuit.all_qubits())
    graph = nx.Graph([*filter(is_qubit_tuple, gate)] if isinstance(gate, Mapping) else None)
    if options.get("coupling") is not None:
        graph = resolve_line_qubits(read_coupling(options["coupling"]), qubits)
        options = {**options, "coupling": graph}
    ancillas = select_ancillas(goal.get("clean_ancillas", 0), qubits, graph or None)
    qubits = sorted({*qubits, *ancillas})
    goal = {**goal, "clean_ancillas": [*map(qubits.index, ancillas)]}
    wires = add_connecting_qubits(qubits, graph)
    core_options = build_options(gate, options, wires)
    if len(qubits) < 2:
        core_options = core_options.with_full_coupling()
    check_coupling(core_options.coupling, len(wires))
    is_strict |= graph.is_directed()  # a retained gate could have the wrong direction
    expander = OperationExpander(circuit, core_options, context, is_strict)
    settings = CompilationSettings(
        expander, keeps_phase=global_phase and is_unitary_circuit(circuit)
    )
    return Compilation(circuit, qubits, wires, core_options, settings).run(**goal)
