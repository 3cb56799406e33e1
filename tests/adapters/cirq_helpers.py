"""Circuits and reference computations that several tests of the Cirq adapter use."""

from functools import cache

import cirq
import cirq_google

import khk_cirq

load_noise = cache(cirq_google.engine.load_device_noise_properties)


def build_ghz(qubits):
    return cirq.Circuit(cirq.H(qubits[0]), map(cirq.CNOT, qubits, qubits[1:]))


def compile_with_gateset(circuit, context=None, **options):
    gateset = khk_cirq.KHKTargetGateset(global_phase=True, **options)
    return cirq.optimize_for_target_gateset(circuit, context=context, gateset=gateset)


def add_coherent_errors(circuit, noise):
    """Return `circuit` after Cirq's noise model inserts the coherent errors of `noise`."""
    qubits = circuit.all_qubits()
    errors = {
        key: gate.on(*key.qubits)
        for key, gate in noise.fsim_errors.items()
        if set(key.qubits) <= qubits
    }
    return circuit.with_noise(cirq.devices.InsertionNoiseModel(errors, require_physical_tag=False))


def compute_executed_unitary(circuit, noise):
    """Return the unitary of `circuit` with the coherent errors of `noise`."""
    return add_coherent_errors(circuit, noise).unitary()


def compute_source_unitary(circuit, initial_map, final_map):
    """Return the unitary of a routed `circuit` on the sorted source qubits of its qubit maps."""
    initial_qubits, final_qubits = (
        [qubit_map[qubit] for qubit in sorted(qubit_map)] for qubit_map in (initial_map, final_map)
    )
    tensor = circuit.unitary(initial_qubits).reshape([2] * len(initial_qubits) + [-1])
    output_axes = map(initial_qubits.index, final_qubits)
    return tensor.transpose([*output_axes, -1]).reshape(2 ** len(initial_qubits), -1)
