"""Phase estimation with a controlled KHKUnitary, run as CZ gates and rotations.

Control turns a global phase into a relative one, so the estimate shows that the phase is kept.
"""

import numpy as np
import pennylane as qml
from scipy.stats import unitary_group

from khk_pennylane import KHKUnitary, compile_unitaries

COUNTING_WIRES = ["c0", "c1", "c2", "c3"]
TARGET_WIRES = ["a", "b"]
EIGENPHASES = np.array([5, 9, 2, 14]) / 16  # in units of 2π
EIGENVECTORS = unitary_group.rvs(4, random_state=0)
U = (EIGENVECTORS * np.exp(2j * np.pi * EIGENPHASES)) @ EIGENVECTORS.conj().T


@compile_unitaries
@qml.qnode(qml.device("default.qubit"))
def estimate_phase(eigenvector):
    """Return the probability of each value of the counting register for `eigenvector`."""
    qml.StatePrep(eigenvector, TARGET_WIRES)
    for bit_index, wire in enumerate(reversed(COUNTING_WIRES)):
        qml.Hadamard(wire)
        qml.ctrl(qml.pow(KHKUnitary(U, TARGET_WIRES, gate="cz", effort="fast"), 2**bit_index), wire)
    qml.adjoint(qml.QFT(COUNTING_WIRES))
    return qml.probs(COUNTING_WIRES)


def main():
    for phase, eigenvector in zip(EIGENPHASES, EIGENVECTORS.T, strict=True):
        probabilities = estimate_phase(eigenvector)
        estimated = probabilities.argmax() / len(probabilities)
        print(
            f"phase {phase:.4f}: estimated {estimated:.4f} "
            f"with probability {probabilities.max():.6f}"
        )
    gate_counts = qml.specs(estimate_phase)(EIGENVECTORS[:, 0])["resources"].gate_types
    print(f"The four controlled powers take {gate_counts['CZ']} CZ gates.")


if __name__ == "__main__":
    main()
