"""An Ising chain of 8 spins on a line of Sycamore qubits, compiled from its matrix alone.

The compiler recognises the matrix as a free-fermion evolution. So the gate count does not grow with
the evolution time, and there is no Trotter error.

Usage: python examples/ising_chain.py
"""

from itertools import pairwise

import cirq
import cirq_google
import numpy as np
from scipy.linalg import expm

import khk_cirq
import khk_compile as khk

DEVICE = cirq_google.engine.create_device_from_processor_id("weber")
QUBITS = [cirq.GridQubit(4, column) for column in range(1, 9)]
FIELD_STRENGTH = 0.6
TIMES = (2.0, 20.0)


def main():
    bonds = sum(cirq.Z(a) * cirq.Z(b) for a, b in pairwise(QUBITS))
    hamiltonian = (bonds + FIELD_STRENGTH * sum(cirq.X(qubit) for qubit in QUBITS)).matrix(QUBITS)
    magnetisation = (sum(cirq.Z(qubit) for qubit in QUBITS) / len(QUBITS)).matrix(QUBITS)
    print(f"A generic matrix takes at least {khk.lower_bound(len(QUBITS), 'sqrt_iswap')} gates.")
    for time in TIMES:
        u = expm(-1j * time * hamiltonian)
        circuit = khk_cirq.synthesize(u, QUBITS, gate="sqrt_iswap", device=DEVICE)
        DEVICE.validate_circuit(circuit)
        gate_count = sum(len(operation.qubits) == 2 for operation in circuit.all_operations())
        state = circuit.final_state_vector(qubit_order=QUBITS)
        simulated, exact = (np.vdot(s, magnetisation @ s).real for s in (state, u[:, 0]))
        print(
            f"t = {time:g}: {gate_count} sqrt-iSWAP gates, "
            f"magnetisation {simulated:.9f}, exact {exact:.9f}"
        )


if __name__ == "__main__":
    main()
