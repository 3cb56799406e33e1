"""Training a 3-qubit unitary by parameter-shift, on sqrt-iSWAP gates along a line.

U(θ) = Π exp(-i θ_k P_k) starts at the identity, and learns to lower the energy of an Ising chain.
Each step compiles the matrix again, and differentiates through the angles of that circuit.
"""

import pennylane as qml
from pennylane import numpy as np

from khk_pennylane import KHKUnitary, compile_unitaries

WIRES = [0, 1, 2]
HAMILTONIAN = -qml.Z(0) @ qml.Z(1) - qml.Z(1) @ qml.Z(2) - qml.X(0) - qml.X(1) - qml.X(2)
PAULI_WORDS = ["YII", "IYI", "IIY", "YXI", "IXY", "XYX"]
PAULI_MATRICES = [qml.pauli.string_to_pauli_word(word).matrix(WIRES) for word in PAULI_WORDS]
STEP_COUNT = 8


def compute_unitary(theta):
    """Return the 8×8 matrix Π exp(-i θ_k P_k) for the angles `theta`."""
    u = np.eye(8, requires_grad=False)
    for k, pauli in enumerate(PAULI_MATRICES):
        u = u @ (np.cos(theta[k]) * np.eye(8) - 1j * np.sin(theta[k]) * pauli)
    return u


@compile_unitaries
@qml.qnode(qml.device("default.qubit"), diff_method="parameter-shift")
def compute_energy(theta):
    KHKUnitary(compute_unitary(theta), WIRES, gate="sqrt_iswap", coupling=[(0, 1), (1, 2)])
    return qml.expval(HAMILTONIAN)


def main():
    theta = np.zeros(len(PAULI_WORDS))
    optimiser = qml.GradientDescentOptimizer(0.08)
    gate_count = qml.specs(compute_energy)(theta)["resources"].gate_types["SISWAP"]
    print(
        f"{gate_count} sqrt-iSWAP gates; the ground energy is {qml.eigvals(HAMILTONIAN).min():.4f}"
    )
    for step in range(STEP_COUNT):
        theta, current_energy = optimiser.step_and_cost(compute_energy, theta)
        print(f"step {step}: energy {current_energy:.4f}")


if __name__ == "__main__":
    main()
