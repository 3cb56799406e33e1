"""The echoed cross-resonance gate, which is locally equivalent to CZ and uses its formulas."""

import numpy as np

from khk_compile.gates.native_gate import NamedGate
from khk_compile.pauli.matrices import PAULI

# As in Qiskit and PennyLane, with the first qubit as the control.
ECR = NamedGate(
    (np.kron(PAULI["X"], PAULI["I"]) - np.kron(PAULI["Y"], PAULI["X"])) / np.sqrt(2),
    "ecr",
    qasm="s a; rx(pi/2) b; cx a, b; x a;",
)
