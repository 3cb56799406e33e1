"""Compile a matrix, a state or a Pauli sum to a Cirq circuit."""

from collections.abc import Iterable
from typing import Any, Unpack

import cirq

import khk_compile as khk
from khk_cirq.circuit_writer import compute_phase_factor, validate_qubits, write_circuit
from khk_cirq.conversions import build_options
from khk_cirq.device_circuits import synthesize_on_device
from khk_cirq.devices import check_device_arguments, get_target
from khk_cirq.evolution_operation import Evolution, read_pauli_sum
from khk_cirq.symbolic import SymbolTable
from khk_cirq.transformer import compile_circuit
from khk_compile.api import (
    CouplingKeywords,
    OptionKeywords,
    block_to_dag,
    compile_evolution,
    compile_source,
    isometry_to_dag,
    matrix_to_dag,
)

_CIRCUIT_OPTIONS = (
    "device",
    "coupling",
    "calibration",
    "noise",
    "initial_map",
    "from_zero",
    "measurements_only",
    "observables",
    "clean_ancillas",
)


def synthesize(
    u: Any,
    qubits: Iterable[cirq.Qid] | None = None,
    gate: Any = None,
    device: cirq.Device | str | None = None,
    *,
    calibration: Any = None,
    noise: Any = None,
    global_phase: bool = True,
    **options: Unpack[CouplingKeywords],
) -> cirq.Circuit:
    """Return a circuit whose matrix is `u`. On a device, the global phase is omitted.

    Args:
        u: A unitary matrix, or a Cirq gate or operation that has one.
        qubits: One for each qubit of `u`, most significant first. By default `LineQubit`s or, on
            a device, a connected patch in sorted order. Qubits that are not adjacent are connected
            through other qubits, whose states are preserved.
        gate: A two-qubit `cirq.Gate`, which the circuit then contains; anything that
            `khk_compile.synthesize` takes; or a mapping from pairs of qubits to these. By default
            the device's, or else "sqrt_iswap".
        device: A device with `metadata`, or the name of one of Google's, such as "rainbow".
        calibration: A `cirq_google.Calibration`, or errors by pair, for selecting the patch.
        noise: The device's `GoogleNoiseProperties`, or True to load those of a named device. They
            select the patch, and the circuit cancels each pair's coherent error. It contains the
            nominal gates, so on an ideal simulator its matrix is not `u`.
        global_phase: Whether to keep the phase, as an operation. Google's serializer and Cirq's
            density matrix simulator both reject that.
        **options: The options of `khk_compile.synthesize`. `coupling` and a `gate_error` mapping
            may use qubits or their indices. `gate_error="noise"` takes the errors from `noise`.

    Returns:
        A circuit of `PhasedXZGate` and the two-qubit gate.

    Raises:
        InputError: The matrix, the qubits or an option is invalid, or the device lacks the gate.
        AccuracyError: No method reached `atol`.

    >>> import cirq_google
    >>> circuit = synthesize(cirq.unitary(cirq.TOFFOLI), device=cirq_google.Sycamore, effort="fast")
    >>> cirq_google.Sycamore.validate_circuit(circuit)
    """
    if isinstance(u, cirq.Gate | cirq.Operation):
        if not cirq.has_unitary(u):
            raise khk.InputError(f"u must have a unitary matrix, got {u}")
        if qubits is None:
            qubits = getattr(u, "qubits", None)
        u = cirq.unitary(u)
    source = matrix_to_dag(u, options.get("input_atol", khk.Options.input_atol))
    return _compile_source_dag(
        source, qubits, gate, device, calibration, noise, global_phase, **options
    )


def prepare(
    columns: Any,
    qubits: Iterable[cirq.Qid] | None = None,
    *,
    normalize: bool = False,
    pad: bool = False,
    **options: Unpack[OptionKeywords],
) -> cirq.Circuit:
    """Return a circuit that prepares a state from |0...0>, or whose first columns are `columns`.

    Args:
        columns: As in `khk_compile.prepare`, or a `cirq.StatePreparationChannel` or an operation
            of one. The circuit does not reset the qubits, as that channel does.
        qubits: Most significant first, as in `synthesize`. An isometry's input is on the last ones.
        normalize: Scale the state, or each column, to norm 1.
        pad: Append zeros up to the next power of two.
        **options: The options of `synthesize`, such as `gate`, `device`, `noise` and `atol`.

    Returns:
        A circuit of `PhasedXZGate` and the two-qubit gate. On a device it has no global phase.

    Raises:
        InputError: The columns, the qubits or an option is invalid.
        AccuracyError: No method reached `atol`.

    >>> bell = prepare([1, 0, 0, 1], gate="cz", normalize=True)
    >>> cirq.dirac_notation(bell.final_state_vector())
    '0.71|00⟩ + 0.71|11⟩'
    """
    if isinstance(columns, cirq.Operation):
        if qubits is None:
            qubits = columns.qubits
        columns = columns.gate
    if isinstance(columns, cirq.StatePreparationChannel):
        columns = columns.state
        normalize = True
    input_atol = options.get("input_atol", khk.Options.input_atol)
    source = isometry_to_dag(columns, input_atol, normalize=normalize, pad=pad)
    return _compile_source_dag(source, qubits, **options)


def block_encode(
    matrix: Any, qubits: Iterable[cirq.Qid] | None = None, **options: Unpack[OptionKeywords]
) -> cirq.Circuit:
    """Return a circuit whose matrix has `matrix` as its top left block.

    Args:
        matrix: As in `khk_compile.block_encode`.
        qubits: The ancilla, and then the data qubits, most significant first.
        **options: The options of `synthesize`, such as `gate`, `device`, `noise` and `atol`.

    Returns:
        A circuit of `PhasedXZGate` and the two-qubit gate. On a device it has no global phase.

    Raises:
        InputError: The matrix, the qubits or an option is invalid.
        AccuracyError: No method reached `atol`.

    >>> block_encode([[0.1, 0.2], [0.3, 0.4]]).unitary()[:2, :2].real.round(12).tolist()
    [[0.1, 0.2], [0.3, 0.4]]
    """
    return _compile_source_dag(block_to_dag(matrix), qubits, **options)


def _compile_source_dag(
    source: khk.FactorDAG,
    qubits: Iterable[cirq.Qid] | None = None,
    gate: Any = None,
    device: cirq.Device | str | None = None,
    calibration: Any = None,
    noise: Any = None,
    global_phase: bool = True,
    **options: Unpack[CouplingKeywords],
) -> cirq.Circuit:
    """Compile the single factor of `source`, a unitary, state or isometry, as in `synthesize`."""
    check_device_arguments(device, options, calibration=calibration, noise=noise)
    cirq_qubits = validate_qubits(qubits, source.num_qubits)
    if device is None:
        core_options = build_options(gate, options, cirq_qubits)
        dag = khk.passes.rewrite_cliffords(compile_source(source, core_options), core_options)
        return write_circuit(dag, cirq_qubits, SymbolTable(), global_phase)
    gate_error = options.get("gate_error") if qubits is None else None  # selects the patch
    target = get_target(device, gate, calibration, noise, gate_error)
    return synthesize_on_device(source, None if qubits is None else cirq_qubits, target, options)


def evolve(
    pauli_sum: Any,
    time: Any,
    steps: int | None = None,
    order: int | None = None,
    *,
    gate: Any = None,
    global_phase: bool = True,
    **options: Unpack[CouplingKeywords],
) -> cirq.Circuit:
    """Return a circuit for exp(-i time H) on the sum's qubits, like `khk_compile.evolve`.

    Args:
        pauli_sum: A `cirq.PauliSum`, or another Hamiltonian that `Evolution` accepts.
        time: A number or, with `steps`, commuting terms or free fermions, a sympy expression.
        steps: As in `khk_compile.evolve`.
        order: As in `khk_compile.evolve`.
        gate: As for `synthesize`.
        global_phase: Whether to keep the phase, if there is no device.
        **options: The options of `compile_circuit`, such as `device`, `min_fidelity` and
            `observables`. To let the compiler choose the device qubits, pass an `Evolution` to
            `route_circuit` instead.

    Returns:
        A circuit of `PhasedXZGate` and the two-qubit gate.

    Raises:
        InputError: An argument is invalid, or `atol` would exceed the limit on the gate count.

    >>> q = cirq.LineQubit.range(3)
    >>> h = cirq.Z(q[0]) * cirq.Z(q[1]) + cirq.Z(q[1]) * cirq.Z(q[2]) + 0.5 * cirq.X(q[0])
    >>> sum(op.gate == cirq.CZ for op in evolve(h, 2.0, gate="cz").all_operations())
    4
    """
    qubits, terms = read_pauli_sum(pauli_sum)
    if qubits:
        operation: Any = Evolution(pauli_sum, time, steps, order)
    else:
        operation = cirq.global_phase_operation(compute_phase_factor(-time * terms["I"]))
    if not qubits or any(options.get(name) is not None for name in _CIRCUIT_OPTIONS):
        circuit = cirq.Circuit(operation)
        return compile_circuit(circuit, gate=gate, global_phase=global_phase, **options)
    evolution_options = {
        name: value for name, value in options.items() if name not in _CIRCUIT_OPTIONS
    }
    (evolution,) = operation.to_factors(range(len(qubits)), symbols := SymbolTable())
    dag = compile_evolution(evolution, build_options(gate, evolution_options, qubits))
    return write_circuit(dag, qubits, symbols, global_phase)
