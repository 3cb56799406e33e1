"""Four circuits for one matrix on weber, under its published noise model.

The first two are Cirq's and khk-compile's, on the qubits with the best calibration. The third is
compiled to each pair's measured gate. The fourth also trades accuracy for fewer gates.

Usage: python examples/noisy_device.py [FIGURE.svg]
"""

import sys
from dataclasses import replace
from itertools import pairwise

import cirq
import cirq_google
import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm
from scipy.stats import unitary_group

import khk_cirq

DEVICE = cirq_google.engine.create_device_from_processor_id("weber")
CALIBRATION = cirq_google.engine.load_median_device_calibration("weber")
NOISE_PROPERTIES = cirq_google.engine.load_device_noise_properties("weber")
NUM_QUBITS = 4
INPUT_STATE_COUNT = 4


def compute_ising_evolution(n):
    """Return exp(-iH) for an Ising chain of `n` spins in a tilted field."""
    sites = cirq.LineQubit.range(n)
    bonds = sum(cirq.Z(a) * cirq.Z(b) for a, b in pairwise(sites))
    field = sum(0.9 * cirq.X(site) + 0.4 * cirq.Z(site) for site in sites)
    return expm(-1j * (bonds + field).matrix(sites))


def synthesize_with_cirq(u, qubits):
    """Return Cirq's circuit for `u` on `qubits`, and its output qubits after routing."""
    shannon_circuit = cirq.Circuit(cirq.quantum_shannon_decomposition(qubits, u))
    router = cirq.RouteCQC(DEVICE.metadata.nx_graph.subgraph(qubits))
    mapper = cirq.HardCodedInitialMapper({qubit: qubit for qubit in qubits})
    routed, _, swap_map = router.route_circuit(shannon_circuit, initial_mapper=mapper)
    native = cirq.optimize_for_target_gateset(routed, gateset=cirq.SqrtIswapTargetGateset())
    gates = (op for op in native.all_operations() if op.qubits)
    return cirq.Circuit(gates), [swap_map[qubit] for qubit in qubits]


def synthesize_circuits(u):
    """Return (circuit, input qubits, output qubits) for the matrix `u`, by method name."""
    khk_circuits = {
        "khk-compile": khk_cirq.synthesize(u, device=DEVICE, calibration=CALIBRATION),
        "calibrated": khk_cirq.synthesize(u, device=DEVICE, noise=NOISE_PROPERTIES),
        "traded off": khk_cirq.synthesize(
            u, device=DEVICE, noise=NOISE_PROPERTIES, gate_error="noise"
        ),
    }
    used_qubits = {name: sorted(circuit.all_qubits()) for name, circuit in khk_circuits.items()}
    cirq_circuit, output_qubits = synthesize_with_cirq(u, used_qubits["khk-compile"])
    return {"Cirq": (cirq_circuit, used_qubits["khk-compile"], output_qubits)} | {
        name: (circuit, used_qubits[name], used_qubits[name])
        for name, circuit in khk_circuits.items()
    }


def build_noise_model(qubits, properties=NOISE_PROPERTIES):
    """Return the noise model restricted to `qubits`, which Cirq applies far faster."""

    def restrict_to_qubits(entries):
        return {key: value for key, value in entries.items() if set(key.qubits) <= set(qubits)}

    restricted_properties = replace(
        properties,
        gate_pauli_errors=restrict_to_qubits(properties.gate_pauli_errors),
        fsim_errors=restrict_to_qubits(properties.fsim_errors),
    )
    return cirq_google.NoiseModelFromGoogleNoiseProperties(restricted_properties)


def simulate_fidelity(u, circuit, qubits, output_qubits):
    """Return the mean fidelity of the noisy `circuit` with `u`, over random input states."""
    DEVICE.validate_circuit(circuit)
    noisy_circuit = circuit.with_noise(build_noise_model(qubits))
    states = unitary_group.rvs(len(u), random_state=1)[:INPUT_STATE_COUNT]
    simulator = cirq.DensityMatrixSimulator(dtype=np.complex128)
    fidelities = []
    for state in states:
        result = simulator.simulate(noisy_circuit, qubit_order=qubits, initial_state=state)
        axis_order = [output_qubits.index(q) for q in qubits]
        expected = (u @ state).reshape([2] * len(qubits)).transpose(axis_order)
        fidelities.append(np.vdot(expected, result.final_density_matrix @ expected.ravel()).real)
    return np.mean(fidelities)


def main(figure_path):
    matrices = {
        "random matrix": unitary_group.rvs(2**NUM_QUBITS, random_state=4),
        "Ising evolution": compute_ising_evolution(NUM_QUBITS),
    }
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for matrix_index, (title, u) in enumerate(matrices.items()):
        circuits = synthesize_circuits(u)
        for method_index, (name, (circuit, qubits, output_qubits)) in enumerate(circuits.items()):
            gate_count = sum(len(op.qubits) == 2 for op in circuit.all_operations())
            mean_fidelity = simulate_fidelity(u, circuit, qubits, output_qubits)
            print(f"{title}, {name}: {gate_count} sqrt-iSWAP, fidelity {mean_fidelity:.3f}")
            x, label = matrix_index + 0.22 * (method_index - 1.5), None if matrix_index else name
            bar = axes.bar(x, mean_fidelity, 0.2, color=f"C{method_index}", label=label)
            axes.bar_label(bar, [f"{mean_fidelity:.2f}\n{gate_count} gates"], padding=2, size=8)
    axes.set(ylim=(0, 1.05), ylabel="mean state fidelity", title=f"{NUM_QUBITS} qubits of weber")
    axes.set_xticks([0, 1], list(matrices))
    axes.legend(frameon=False, loc="upper left", ncols=2)
    figure.savefig(figure_path)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "noisy_device.svg")
