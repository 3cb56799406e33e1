"""The 4-qubit Fourier transform, from its matrix to sqrt-iSWAP gates on a line of qubits."""

from itertools import pairwise

import cirq
import numpy as np

import khk_cirq


def count_two_qubit_gates(circuit):
    return sum(len(op.qubits) == 2 for op in circuit.all_operations())


def main():
    qubits = cirq.LineQubit.range(4)
    u = np.fft.ifft(np.eye(16), norm="ortho")
    circuit = khk_cirq.synthesize(u, qubits, gate="sqrt_iswap", coupling=pairwise(qubits))
    error = np.linalg.norm(circuit.unitary(qubits) - u, 2)
    gate_count = count_two_qubit_gates(circuit)
    print(f"The 4-qubit Fourier transform on a line: {gate_count} sqrt-iSWAP gates")
    print(f"Error by Cirq's own matrix, phase included: {error:.1e}")

    shannon_circuit = cirq.Circuit(cirq.quantum_shannon_decomposition(qubits, u))
    cirq_circuit = cirq.optimize_for_target_gateset(
        shannon_circuit, gateset=cirq.SqrtIswapTargetGateset()
    )
    print(
        f"Cirq from the same matrix, with all pairs coupled: {count_two_qubit_gates(cirq_circuit)}"
    )
    print(f"\nThe first moments:\n{circuit[:4].to_text_diagram(precision=2)}")


if __name__ == "__main__":
    main()
