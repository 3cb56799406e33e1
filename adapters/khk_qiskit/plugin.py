"""The plug-in that `transpile(..., unitary_synthesis_method="khk")` runs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.converters import circuit_to_dag
from qiskit.transpiler.passes.synthesis.plugin import UnitarySynthesisPlugin

from khk_compile import InputError, NativeGate, Options
from khk_compile.api import MAX_QUBITS, compile_before_layout, compile_source, matrix_to_dag
from khk_qiskit.barriers import insert_protective_barriers, split_weak_rzz
from khk_qiskit.device_gates import DeviceGate
from khk_qiskit.instructions import compute_matrix
from khk_qiskit.one_qubit_bases import translate_one_qubit_gates
from khk_qiskit.synthesis import build_options, to_circuit
from khk_qiskit.targets import Device, Pair, build_gate_keywords, is_connected
from khk_qiskit.transpiler_context import apply_error_limits, is_before_layout, may_round_angles


class KHKSynthesisPlugin(UnitarySynthesisPlugin):  # type: ignore[misc]
    """A plug-in that synthesizes each `UnitaryGate` on 2 to 12 qubits for the device.

    Its config holds the options of `synthesize`, whose pairs name the circuit's qubits. `atol` and
    `time_limit` apply to each matrix separately.

    >>> from qiskit import QuantumCircuit, transpile
    >>> from qiskit.quantum_info import random_unitary
    >>> circuit = QuantumCircuit(3)
    >>> _ = circuit.unitary(random_unitary(8, seed=0), [0, 1, 2])
    >>> compiled = transpile(circuit, basis_gates=["u", "cx"], unitary_synthesis_method="khk")
    >>> compiled.count_ops()["cx"]
    14
    """

    min_qubits = 2
    max_qubits = MAX_QUBITS
    supported_bases = None
    supports_basis_gates = True
    supports_coupling_map = True
    supports_target = True
    supports_natural_direction = False
    supports_pulse_optimize = False
    supports_gate_lengths = False
    supports_gate_errors = False

    def run(self, unitary: Any, **options: Any) -> Any:
        """Return the `DAGCircuit` for the matrix `unitary`."""
        local_qubits = range(len(unitary).bit_length() - 1)
        coupling_map, qubits = options.get("coupling_map") or (None, local_qubits)
        device = Device(options.get("target"), options.get("basis_gates") or (), coupling_map)
        config = options.get("config") or {}
        if not isinstance(config, Mapping):
            raise InputError(f"the plug-in's config must be a dict of options, got {config!r:.60}")
        settings = {name: value for name, value in config.items() if value is not None}
        user_options = build_options(**settings)
        has_pair_options = user_options.coupling is not None or isinstance(
            user_options.gate_error, Mapping
        )
        is_unplaced = not has_pair_options and is_before_layout()
        nodes = qubits[::-1]  # of the qubits of the DAG, whose first is the most significant
        placed_selection = (
            None if is_unplaced else _select_placed_gates(user_options, settings, device, nodes)
        )
        core_options, gates = placed_selection or _select_unplaced_gates(
            user_options, settings, device, nodes
        )
        core_options = apply_error_limits(core_options, len(nodes))
        source = matrix_to_dag(unitary, core_options.input_atol)
        if placed_selection or device.graph is None:
            dag = compile_source(source, core_options)
        else:
            dag = compile_before_layout(source, core_options, device.graph)
        is_deferred = is_unplaced and "gate" not in settings and not device.has_uniform_best_gate()
        circuit = translate_plugin_circuit(
            to_circuit(dag), None if is_deferred else gates, device, qubits, core_options
        )
        return circuit_to_dag(circuit, copy_operations=False)


def translate_plugin_circuit(
    circuit: QuantumCircuit,
    gates: Mapping[Pair, DeviceGate] | None,
    device: Device,
    qubits: Sequence[int],
    options: Options,
) -> QuantumCircuit:
    """Return a plug-in's circuit in the gates of `device`, protected from later passes.

    The keys of `gates` index the qubits in reverse order. If `gates` is None, each two-qubit gate
    becomes a `UnitaryGate`, which the plug-in synthesizes again after the layout.
    """
    needs_protection = may_round_angles()
    is_limited = needs_protection and not options.is_unbounded
    tolerance = options.atol / 10 if is_limited else math.inf  # on an angle
    result = circuit.copy_empty_like()
    indices = {qubit: index for index, qubit in enumerate(reversed(circuit.qubits))}
    for item in circuit.data:
        pair: Any = tuple(indices[qubit] for qubit in item.qubits)
        if gates is None and len(pair) == 2:
            item = item.replace(UnitaryGate(compute_matrix(item.operation), check_input=False))
        for part in split_weak_rzz(item, tolerance):
            if gates and pair in gates and not part.is_directive():
                gates[pair].append_to(result, part.params, part.qubits)
            else:
                result.append(part, copy=False)
    result = translate_one_qubit_gates(result, [device.get_basis(qubit) for qubit in qubits])
    return insert_protective_barriers(result, tolerance) if needs_protection else result


def _select_placed_gates(
    user_options: Options, settings: Mapping[str, Any], device: Device, nodes: Sequence[int]
) -> tuple[Options, dict[Pair, DeviceGate]] | None:
    """Return the options on `nodes` and each pair's gate, or None if `nodes` are disconnected."""
    options = user_options.restrict_to(nodes)
    if isinstance(settings.get("gate"), Mapping):
        pair_gates = options.gate if isinstance(options.gate, Mapping) else {}
        native_gates = {pair: NativeGate.of(gate) for pair, gate in pair_gates.items()}
        gates = {
            (i, j): gate
            for (i, j), native in native_gates.items()
            for gate in device.select_pair_gate(nodes[i], nodes[j], native).values()
        }
    else:
        requested_gate = user_options.native_gate if "gate" in settings else None
        gates = device.select_gates(nodes, requested_gate)
        if "coupling" not in settings:
            gates = device.drop_noisy_pairs(gates, nodes)
        native_gates = {pair: requested_gate or gate.native for pair, gate in gates.items()}
    native_gates = {
        pair: native
        for pair, native in native_gates.items()
        if options.is_gate_allowed(native if "gate" in settings else options.native_gate, *pair)
    }
    if is_connected(native_gates, len(nodes)):
        gates = {
            pair: gate for pair, gate in gates.items() if gate.native == native_gates.get(pair)
        }
        return replace(options, **build_gate_keywords(native_gates, len(nodes))), gates
    if "coupling" in settings:
        raise InputError(
            f"the pairs common to coupling and the device do not connect the qubits "
            f"{sorted(nodes)} of a matrix"
        )
    return None


def _select_unplaced_gates(
    user_options: Options, settings: Mapping[str, Any], device: Device, nodes: Sequence[int]
) -> tuple[Options, dict[Pair, DeviceGate]]:
    """Return the options and each pair's gate for a matrix that has no layout yet.

    All pairs get the same gate, so the result is valid wherever the matrix is placed.
    """
    native = user_options.native_gate if "gate" in settings else None
    gate = device.select_unplaced_gate(native)
    # Prefer the device's pairs among `nodes`, so that the trivial layout needs no SWAP either.
    local_pairs = [] if device.graph is None else list(device.select_gates(nodes))
    coupling = local_pairs if is_connected(local_pairs, len(nodes)) else None
    options = replace(
        user_options.with_full_coupling(), gate=native or gate.native, coupling=coupling
    )
    pairs: Any = permutations(range(len(nodes)), 2) if native in (None, gate.native) else ()
    return options, dict.fromkeys(pairs, gate)
