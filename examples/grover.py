"""Grover search on Google's willow_pink, with the oracle written as one wide gate.

A clean ancilla shortens both reflections. The search runs under the device's published noise.
"""

import cirq
import cirq_google

import khk_cirq

DEVICE = "willow_pink"
MARKED_BITS = [1, 0, 1, 1, 0]
ITERATION_COUNT = 2
REPETITIONS = 200


def build_search(marked_bits, iteration_count):
    """Return the measured circuit of `iteration_count` Grover iterations for `marked_bits`."""
    qubits = cirq.LineQubit.range(len(marked_bits))
    minus_one = cirq.global_phase_operation(-1)
    hadamards = cirq.H.on_each(qubits)
    oracle = minus_one.controlled_by(*qubits, control_values=marked_bits)
    reflection = minus_one.controlled_by(*qubits, control_values=[0] * len(qubits))
    iterations = [oracle, hadamards, reflection, hadamards] * iteration_count
    return cirq.Circuit(hadamards, iterations, cirq.measure(*qubits, key="result"))


def main():
    search = build_search(MARKED_BITS, ITERATION_COUNT)
    noise = cirq_google.NoiseModelFromGoogleNoiseProperties(
        cirq_google.engine.load_device_noise_properties(DEVICE)
    )
    simulator = cirq.DensityMatrixSimulator(noise=noise, seed=0)
    for ancilla_count in (0, 1):
        routed = khk_cirq.route_circuit(search, DEVICE, clean_ancillas=ancilla_count, effort="fast")
        gate_count = sum(op.gate == cirq.CZ for op in routed.circuit.all_operations())
        samples = simulator.run(routed.circuit, repetitions=REPETITIONS).measurements["result"]
        success_rate = (samples == MARKED_BITS).all(axis=1).mean()
        print(
            f"clean ancillas: {ancilla_count}, CZ gates: {gate_count},"
            f" marked item in {success_rate:.0%} of the runs"
        )
    print(f"A random guess is right in {0.5 ** len(MARKED_BITS):.0%}.")


if __name__ == "__main__":
    main()
