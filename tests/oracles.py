"""Independent test oracles: Cirq's matrix of a circuit, and spectral-norm distances."""

from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.stats import unitary_group

from khk_compile.ir import iterate_gates

GATE_NAMES = ("cx", "cz", "sqrt_iswap", "sqrt_iswap_inv", "syc")


def sample_haar_unitary(num_qubits, seed):
    return unitary_group.rvs(2**num_qubits, random_state=seed)


def compute_distance(a, b):
    """Return the spectral norm of `a - b`, which includes any difference in global phase."""
    return np.linalg.norm(np.asarray(a) - np.asarray(b), 2)


def compute_cirq_matrix(dag):
    """Return the matrix of the lowered `dag` from Cirq's own gates, without using `khk_cirq`."""
    import cirq

    two_qubit_gates = {
        "cx": cirq.CNOT,
        "cz": cirq.CZ,
        "sqrt_iswap": cirq.SQRT_ISWAP,
        "sqrt_iswap_inv": cirq.SQRT_ISWAP_INV,
        "syc": cirq.FSimGate(np.pi / 2, np.pi / 6),
    }
    wires = cirq.LineQubit.range(dag.num_qubits)
    moments = []
    for name, qubits, angles in iterate_gates(dag):
        if name == "rot":
            gates = [cirq.rz(angles[0]), cirq.ry(angles[1]), cirq.rz(angles[2])]
        elif name == "rzz":
            gates = [cirq.ZZPowGate(exponent=angles[0] / np.pi, global_shift=-0.5)]
        else:
            gates = [two_qubit_gates[name]]
        moments += [cirq.Moment(gate.on(*(wires[qubit] for qubit in qubits))) for gate in gates]
    circuit = cirq.Circuit.from_moments(*moments)
    matrix = circuit.unitary(qubit_order=wires, qubits_that_should_be_present=wires)
    return np.exp(1j * dag.phase) * matrix


def compute_dag_error(dag, u):
    """Return the spectral-norm distance of Cirq's matrix of `dag` from `u`, including the phase."""
    return compute_distance(compute_cirq_matrix(dag), u)


def compute_phase_free_distance(a, b):
    """Return the spectral-norm distance between `a` and `b` after aligning their global phases.

    Use it for outputs that cannot represent a global phase: device circuits and OpenQASM 2.
    """
    return compute_distance(np.exp(1j * np.angle(np.vdot(a, b))) * a, b)


def sample_local_unitary(num_qubits, rng):
    """Return a tensor product of `num_qubits` Haar-random one-qubit gates."""
    return reduce(np.kron, [sample_haar_unitary(1, rng) for _ in range(num_qubits)])


def sample_hermitian(num_qubits, seed):
    """Return a random Hermitian matrix on `num_qubits` qubits, with spectral norm 1."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(2**num_qubits, 2 ** (num_qubits + 1))).view(complex)
    return (noise + noise.conj().T) / np.linalg.norm(noise + noise.conj().T, 2)


def build_line_coupling(num_qubits):
    return list(pairwise(range(num_qubits)))


def find_used_pairs(dag):
    """Return the unordered qubit pairs on which the lowered `dag` has a two-qubit gate."""
    return {frozenset(qubits) for _, qubits, _ in iterate_gates(dag) if len(qubits) == 2}


TOFFOLI = np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]]
SWAP = np.eye(4)[[0, 2, 1, 3]]
CNOT = np.eye(4)[[0, 1, 3, 2]]
