"""The result of compiling one file, and the summary that the command prints."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from khk_compile.cli.hardware_flags import Hardware, load_cirq_adapter
from khk_compile.core.options import Options
from khk_compile.io.programs.program import Program
from khk_compile.ir import FactorDAG, Opaque, Rewrite, TwoQubitGate
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import compute_relative_phase
from khk_compile.linalg.norms import estimate_spectral_norm
from khk_compile.utils.extras import import_optional

CALIBRATION_NOTICE = "right only with the device's own errors, and not on an ideal simulator"
_MAX_ESTIMATED_GATES = 200_000  # no device runs a longer circuit


class Result(NamedTuple):
    """A compiled circuit with its summary and its target.

    For a circuit file, `program` holds the circuit with its measurements and control flow.
    """

    dag: FactorDAG
    summary: dict[str, Any]
    hardware: Hardware
    program: Program | None = None
    partial_fidelity: float | None = None  # of the gates, where `summary` has no expected fidelity


def summarize_gates(
    dag: FactorDAG, hardware: Hardware, process_fidelity: float, measured_qubits: Iterable[int] = ()
) -> dict[str, Any]:
    """Return the summary fields of `dag`: counts, depths, fidelities and device data."""
    report = dag.report
    summary = {
        "qubits": dag.num_qubits,
        "gate": hardware.gate.name,
        "two_qubit_count": dag.two_qubit_count,
        "one_qubit_count": dag.one_qubit_count,
        "depth": dag.depth,
        "two_qubit_depth": dag.two_qubit_depth,
    }
    optional_fields = {
        "fidelity": report.fidelity,
        "expected_fidelity": report.expected_fidelity,
        "failures": list(report.failures) or None,
        "device_qubits": hardware.device_qubits and list(map(str, hardware.device_qubits)),
        "calibrated": hardware.is_calibrated or None,
    }
    if hardware.device is not None and len(dag) <= _MAX_ESTIMATED_GATES:
        optional_fields |= _estimate_on_device(dag, hardware, process_fidelity, measured_qubits)
    return summary | {name: value for name, value in optional_fields.items() if value is not None}


def _estimate_on_device(
    dag: FactorDAG, hardware: Hardware, process_fidelity: float, measured_qubits: Iterable[int]
) -> dict[str, Any]:
    """Return the duration and the expected fidelity of the gates and final measurements."""
    rewrite = Rewrite(substitute_ideal_gates(dag, hardware))
    for stack in dag.stacks_of(Opaque):
        rewrite.remove(stack.nodes)
    adapter = load_cirq_adapter()
    cirq = import_optional("cirq", "cirq")
    qubits = hardware.device_qubits or []
    circuit = adapter.to_circuit(rewrite.finish(), qubits, for_device=True)
    circuit.append(cirq.Moment(cirq.measure(qubits[index]) for index in measured_qubits))
    _, duration, fidelity = adapter.estimate(
        circuit, hardware.device, hardware.is_calibrated or None
    )
    fields = {"duration_ns": duration and duration.total_nanos()}
    return (
        fields if fidelity is None else fields | {"expected_fidelity": fidelity * process_fidelity}
    )


def bound_error_on_device(result: Result) -> float:
    """Return an error bound for an ideal-gate `result` that runs with the measured gates."""
    if result.program is not None and len(list(result.program.circuit.iterate_dags())) > 1:
        return math.inf  # the gates of a loop can run any number of times
    hardware = result.hardware
    qubits, option_values = load_cirq_adapter().device_options(
        hardware.device, hardware.gate, noise=True
    )
    options = Options(**option_values)
    nodes = [qubits.index(qubit) for qubit in hardware.device_qubits or ()]
    ideal_matrix = hardware.gate.matrix
    error = result.dag.report.error or result.dag.report.approximation
    for stack in result.dag.stacks_of(TwoQubitGate):
        for (a, b), gates in stack.group_by_qubits():
            measured_matrix = options.get_gate(nodes[a], nodes[b]).matrix
            error += len(gates) * estimate_spectral_norm(
                compute_relative_phase(ideal_matrix, measured_matrix) * ideal_matrix
                - measured_matrix
            )
    return error


def renumber_qubits(dag: FactorDAG, qubits: Sequence[int]) -> FactorDAG:
    """Restrict `dag` to `qubits`, renumbering each qubit by its index in `qubits`."""
    new_indices = np.zeros(max(dag.num_qubits, *qubits) + 1, dtype=int)
    new_indices[list(qubits)] = range(len(qubits))
    rewrite = TrustedRewrite(dag).relabel(new_indices).resize(len(qubits))
    return rewrite.finish().with_report(**vars(dag.report))


def substitute_ideal_gates(dag: FactorDAG, hardware: Hardware) -> FactorDAG:
    """Replace each calibrated gate of `dag` by the ideal gate that the device is sent."""
    if not hardware.is_calibrated:
        return dag
    rewrite = TrustedRewrite(dag)
    for stack in dag.stacks_of(TwoQubitGate):
        rewrite.replace(stack.nodes, [replace(stack, traits={"name": hardware.gate.key})])
    return rewrite.finish().with_report(**vars(dag.report))
