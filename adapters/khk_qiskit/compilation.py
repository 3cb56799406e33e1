"""Compile, place and route a Qiskit circuit for a `Target`."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any, Unpack

from qiskit import AncillaRegister, QuantumCircuit, QuantumRegister
from qiskit.transpiler import Target

from khk_compile import InputError
from khk_compile.api import CompileKeywords, accept_circuit_lists, cache_within_list
from khk_qiskit import timing
from khk_qiskit.circuit_writer import compile_with_settings, list_initial_nodes
from khk_qiskit.discrete_targets import compile_for_discrete_target
from khk_qiskit.hamiltonians import read_observables
from khk_qiskit.nesting import require_bounded_nesting
from khk_qiskit.synthesis import build_options
from khk_qiskit.target_settings import TargetSettings, iterate_target_settings
from khk_qiskit.targets import Device, require_supported


@accept_circuit_lists
def compile_circuit(
    circuit: QuantumCircuit,
    target: Any = None,
    *,
    gate: Any = None,
    coupling: Any = None,
    initial_map: Any = None,
    placement: str | None = None,
    from_zero: bool = False,
    measurements_only: bool = False,
    observables: Any = None,
    clean_ancillas: int | Iterable[Any] = 0,
    **options: Unpack[CompileKeywords],
) -> QuantumCircuit:
    """Return `circuit` in the gates of `target`, placed and routed, as `transpile` does.

    Parameters, measurements, delays, control flow and target-specific instructions are preserved.

    Args:
        circuit: The circuit to compile. It is not modified. A list of circuits gives a list, and
            those that differ only in angles or final one-qubit gates share one compilation.
        target: A `Target` or a backend. Its gate errors, readout errors and durations guide the
            placement and the routing.
        gate: Without a target, as in `synthesize`. The default is CNOT.
        coupling: Without a target, as in `synthesize`.
        initial_map: The device qubit on which each qubit starts: a list, or a mapping from qubits.
        placement: "fixed" keeps qubit k on k. With "free", the compiler chooses where qubits
            start and end. The default is "free" if the compilation has a coupling graph.
        from_zero: Whether all qubits start in |0⟩, so that only that input must be correct.
            A `StatePreparation` on unused qubits is then compiled as a state.
        measurements_only: Whether only the measurements' statistics must be correct. They keep
            their classical bits, but may move to other qubits. A circuit without measurements
            counts as measured on all its qubits.
        observables: A list of `SparsePauliOp` on the qubits of `circuit`. Only their expectation
            values must then be correct, each to within `atol`. Apply the result's layout to them.
        clean_ancillas: Qubits in |0⟩ that shorten controlled gates, and end in |0⟩: qubits of
            `circuit` or their indices, or a number to add to it, which `initial_map` may omit.
        **options: Those of `synthesize`. `atol` and `time_limit` apply to the entire circuit.

    Returns:
        A circuit whose `layout` gives the qubit positions. Its `metadata` has its two-qubit
        "depth", its "duration" in seconds and its "expected_fidelity", each None if it is unknown.

    Raises:
        InputError: An argument is invalid, or the target cannot run an operation.
        AccuracyError: A gate could not be compiled within its fraction of `atol`.

    >>> from qiskit.quantum_info import Operator
    >>> circuit = QuantumCircuit(3)
    >>> _ = circuit.cx(0, 2), circuit.cx(0, 1)
    >>> compiled = compile_circuit(circuit, gate="cz", coupling=[(0, 1), (1, 2)])
    >>> compiled.count_ops()["cz"], Operator.from_circuit(compiled) == Operator(circuit)
    (2, True)
    """
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"circuit must be a QuantumCircuit, got {type(circuit).__name__}")
    if placement not in (None, "fixed", "free"):
        raise InputError(f"placement must be 'fixed' or 'free', got {placement!r}")
    require_bounded_nesting(circuit)
    target = getattr(target, "target", target)
    circuit, ancillas = _add_ancillas(circuit, clean_ancillas)
    goal = {
        "from_zero": from_zero,
        "measurements_only": measurements_only,
        "observables": read_observables(observables),
        "clean_ancillas": ancillas,
    }
    layout_arguments = initial_map, placement, goal
    if target is None:
        core_options = build_options("cx" if gate is None else gate, coupling, **options)
        graph = core_options.coupling
        node_count = circuit.num_qubits if graph is None else max(graph, default=0) + 1
        _require_width(circuit, node_count)
        result = compile_with_settings(
            circuit, TargetSettings(core_options, node_count), *layout_arguments
        )
    elif not isinstance(target, Target):
        raise InputError(f"target must be a Target or a backend, got {type(target).__name__}")
    elif gate is not None or coupling is not None:
        raise InputError("pass either target, or gate and coupling, not both")
    else:
        result = _compile_for_target(circuit, target, options, *layout_arguments)
    result.metadata = {**circuit.metadata, **timing.estimate_metrics(result, target)}
    return result


def _add_ancillas(circuit: QuantumCircuit, ancillas: Any) -> tuple[QuantumCircuit, list[int]]:
    """Return `circuit` with the qubits that `ancillas` counts or lists, and their indices."""
    if isinstance(ancillas, Integral) and int(ancillas) >= 0:
        if ancillas:
            circuit = circuit.copy()
            circuit.add_register(AncillaRegister(int(ancillas)))
        return circuit, [*range(circuit.num_qubits - int(ancillas), circuit.num_qubits)]
    indices = {key: k for k, qubit in enumerate(circuit.qubits) for key in (k, qubit)}
    qubits = [*ancillas] if isinstance(ancillas, Iterable | QuantumRegister) else [None]
    if not all(isinstance(qubit, Hashable) and qubit in indices for qubit in qubits):
        raise InputError(
            f"clean_ancillas must be a count, or qubits of the circuit, got {ancillas!r:.60}"
        )
    return circuit, [indices[qubit] for qubit in qubits]


def _compile_for_target(
    circuit: QuantumCircuit,
    target: Target,
    keywords: Mapping[str, Any],
    initial_map: Any,
    placement: str | None,
    goal: Mapping[str, Any],
) -> QuantumCircuit:
    """Compile `circuit` on the first subgraph of `target` on which it fits."""
    node_count = target.num_qubits or circuit.num_qubits
    _require_width(circuit, node_count)
    device = cache_within_list(Device, lambda: Device(target))
    if node_count and not any(device.get_basis(node).is_universal for node in range(node_count)):
        if goal["observables"]:
            raise InputError("observables need a target with continuous one-qubit rotations")
        initial_layout = list_initial_nodes(initial_map, circuit, None, goal["clean_ancillas"])
        is_fixed = placement == "fixed"
        result = compile_for_discrete_target(
            circuit, target, keywords, initial_layout, is_fixed, goal["from_zero"]
        )
        require_supported(result, target, range(result.num_qubits))
        return result
    errors = []
    for settings in iterate_target_settings(device, circuit, keywords, initial_map is not None):
        try:
            return compile_with_settings(circuit, settings, initial_map, placement, goal)
        except InputError as error:
            errors.append(error)
    raise errors[-1]


def _require_width(circuit: QuantumCircuit, node_count: int) -> None:
    if circuit.num_qubits > node_count:
        raise InputError(
            f"the circuit has {circuit.num_qubits} qubits, but the device has only {node_count}"
        )
