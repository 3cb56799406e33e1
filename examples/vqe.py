"""The ground state of H2 by VQE, on a line of four qubits with sqrt-iSWAP gates.

The ansatz is compiled at the first call. Each later step only binds its three angles.

Usage: python examples/vqe.py
"""

import pennylane as qml
from pennylane import numpy as np

from khk_pennylane import compile_circuit

NUCLEAR_COORDINATES = np.array([[0, 0, 0], [0, 0, 1.4]], requires_grad=False)  # in bohr
HAMILTONIAN, ORBITAL_COUNT = qml.qchem.molecular_hamiltonian(["H", "H"], NUCLEAR_COORDINATES)
LINE_COUPLING = [(0, 1), (1, 2), (2, 3)]
STEP_COUNT = 25


@qml.qnode(qml.device("default.qubit", wires=ORBITAL_COUNT))
def compute_energy(angles):
    """Return the energy in hartree of the ansatz with three excitation `angles`."""
    qml.BasisState(qml.qchem.hf_state(2, ORBITAL_COUNT), range(ORBITAL_COUNT))
    qml.DoubleExcitation(angles[0], [0, 1, 2, 3])
    qml.SingleExcitation(angles[1], [0, 2])
    qml.SingleExcitation(angles[2], [1, 3])
    return qml.expval(HAMILTONIAN)


def main():
    compiled_qnode = compile_circuit(compute_energy, gate="sqrt_iswap", coupling=LINE_COUPLING)
    angles = np.zeros(3)
    optimiser = qml.GradientDescentOptimizer(0.6)
    gate_count = qml.specs(compiled_qnode)(angles)["resources"].gate_types["SISWAP"]
    print(f"{gate_count} sqrt-iSWAP gates; Hartree-Fock energy {compiled_qnode(angles):.6f}")
    for _ in range(STEP_COUNT):
        angles = optimiser.step(compiled_qnode, angles)
    exact_energy = np.linalg.eigvalsh(qml.matrix(HAMILTONIAN))[0]
    print(f"trained energy {compiled_qnode(angles):.6f}; exact energy {exact_energy:.6f} hartree")


if __name__ == "__main__":
    main()
