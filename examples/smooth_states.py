"""A smooth distribution and a chain's ground state, with gate counts linear in the qubits."""

from itertools import pairwise

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import eigsh

import khk_compile as khk

ATOL = 1e-2


def compute_log_normal_amplitudes(num_qubits):
    """Return the square root of a log-normal density at 2^`num_qubits` points, unnormalised."""
    x = np.linspace(0, 4, 2**num_qubits + 1)[1:]
    return np.sqrt(np.exp(-2 * np.log(x) ** 2) / x)


def compute_ising_ground_state(num_qubits, field=1.5):
    """Return the ground state of H = -Σ Z Z - `field` · Σ X on an open chain."""
    basis_states = np.arange(2**num_qubits)
    spins = 1.0 - 2 * (basis_states >> np.arange(num_qubits)[:, None] & 1)
    hamiltonian = scipy.sparse.diags_array(-(spins[1:] * spins[:-1]).sum(axis=0))
    for bit in range(num_qubits):
        pauli_x = scipy.sparse.csr_array(
            (np.ones(len(basis_states)), (basis_states, basis_states ^ 1 << bit))
        )
        hamiltonian = hamiltonian - field * pauli_x
    return eigsh(hamiltonian, 1, which="SA", v0=np.ones(len(basis_states)))[1][:, 0]


def main(sizes=(6, 8, 10, 12, 14, 16), effort="balanced"):
    print(f"CZ gates on a line of qubits, within {ATOL}, with the error in brackets")
    print("qubits     log-normal    Ising chain   any state")
    for n in sizes:
        options = {"gate": "cz", "coupling": list(pairwise(range(n))), "atol": ATOL}
        states = compute_log_normal_amplitudes(n), compute_ising_ground_state(n)
        circuits = [
            khk.prepare(state, normalize=True, effort=effort, **options) for state in states
        ]
        cells = [
            f"{circuit.two_qubit_count:5} ({circuit.report.error:.1e})" for circuit in circuits
        ]
        print(f"{n:6}{''.join(cells)}{(2**n - n) // 2:12}")


if __name__ == "__main__":
    main()
