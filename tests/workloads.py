"""Matrices from applications, each with the CNOT count of a known circuit for it.

Qubit 0 is the most significant bit. `create_workloads(seed)` samples new members of every random
family.
"""

from itertools import combinations

import numpy as np
from scipy.linalg import block_diag, expm
from scipy.sparse import csr_array
from scipy.stats import unitary_group

from tests.families import (
    build_chain_matrix,
    build_pauli_matrix,
    build_permutation_matrix,
    multiply_gates,
    scramble_unitary,
)

CZ = np.diag([1, 1, 1, -1])
# Known CNOT counts without ancillas, by the number of qubits including the controls.
CONTROLLED_X_CNOT_COUNTS = {4: 14, 5: 30, 6: 58, 7: 98, 8: 150, 9: 214, 10: 290}
CONTROLLED_SU2_CNOT_COUNTS = {4: 8, 5: 16, 6: 28, 7: 40, 8: 52, 9: 64, 10: 76}


def list_brickwork_pairs(n: int, layer_count: int, ring: bool = False) -> list[tuple[int, int]]:
    """Return the qubit pairs of `layer_count` brickwork layers on a line or ring of `n` qubits."""
    return [(q, (q + 1) % n) for k in range(layer_count) for q in range(k % 2, n - (not ring), 2)]


def sample_fermionic_gaussian(n: int, rng: np.random.Generator) -> np.ndarray:
    """Return the exponential of a random quadratic form in the 2n Majorana operators."""
    words = ["Z" * q + label + "I" * (n - q - 1) for q in range(n) for label in "XY"]
    majoranas = [csr_array(build_pauli_matrix(word)) for word in words]
    coefficients = rng.normal(size=(2 * n, 2 * n))
    terms = (
        coefficients[a, b] * majoranas[a] @ majoranas[b] for a, b in combinations(range(2 * n), 2)
    )
    return expm(sum(terms).toarray())


def create_workloads(
    seed: int = 0, sizes: tuple[int, ...] = (4, 6, 8)
) -> dict[str, tuple[np.ndarray, int]]:
    """Return (matrix, known CNOT count) of each family for each qubit count in `sizes`, by name.

    A name ends in its qubit count, which must be at least 4.
    """
    rng = np.random.default_rng(seed)

    def sample_unitary(dim: int) -> np.ndarray:
        return unitary_group.rvs(dim, random_state=rng)

    def build_rotation(word: str, angle: float) -> np.ndarray:
        return expm(-1j * angle * build_pauli_matrix(word))

    cases = {}
    for n in sizes:
        dim = 2**n
        half = n // 2
        time = rng.uniform(0.5, 3)

        def sample_generic_circuit(pairs, n=n):
            return multiply_gates(n, [(sample_unitary(4), pair) for pair in pairs]), 3 * len(pairs)

        ansatz = [(sample_unitary(2), (q,)) for q in range(n)]
        for a, b in list_brickwork_pairs(n, n):
            ansatz += [(CZ, (a, b)), (sample_unitary(2), (a,)), (sample_unitary(2), (b,))]
        qaoa = []
        for gamma, beta in rng.uniform(0.2, 1.2, (2, 2)):
            qaoa += [
                (build_rotation("ZZ", gamma), pair)
                for pair in list_brickwork_pairs(n, 2, ring=True)
            ]
            qaoa += [
                (build_rotation("X", beta) @ build_rotation("Z", gamma / 2), (q,)) for q in range(n)
            ]
        bond_gate = expm(-0.2j * (build_chain_matrix(2, {"XX": 1, "YY": 1, "ZZ": 0.7, "X": 0.3})))
        two_level = np.eye(dim, dtype=complex)
        two_level[np.ix_([3, dim - 4], [3, dim - 4])] = sample_unitary(2)
        size_cases = {
            "xy_chain": (
                expm(-1j * time * build_chain_matrix(n, {"XX": 1, "YY": 1, "Z": 0.4})),
                n * (n - 1),
            ),
            "ising_chain": (
                expm(-1j * time * build_chain_matrix(n, {"ZZ": 1, "X": 0.6})),
                n * (n - 1),
            ),
            "gaussian": (sample_fermionic_gaussian(n, rng), n * (n - 1)),
            "wrapped_gaussian": (
                scramble_unitary(sample_fermionic_gaussian(n, rng), rng),
                n * (n - 1),
            ),
            "three_layers": sample_generic_circuit(list_brickwork_pairs(n, 3)),
            "full_cone": sample_generic_circuit(list_brickwork_pairs(n, n)),
            "ring": sample_generic_circuit(list_brickwork_pairs(n, half, ring=True)),
            "random_pairs": sample_generic_circuit(
                [tuple(rng.choice(n, 2, replace=False)) for _ in range(n + 1)]
            ),
            "cz_ansatz": (multiply_gates(n, ansatz), len(list_brickwork_pairs(n, n))),
            "qaoa_ring": (multiply_gates(n, qaoa), 4 * n),
            "trotter_steps": (
                multiply_gates(n, [(bond_gate, p) for p in list_brickwork_pairs(n, 4)]),
                3 * len(list_brickwork_pairs(n, 4)),
            ),
            "controlled_x": (
                build_permutation_matrix([*range(dim - 2), dim - 1, dim - 2]),
                CONTROLLED_X_CNOT_COUNTS[n],
            ),
            "controlled_su2": (
                block_diag(np.eye(dim - 2), build_rotation("Y", time)),
                CONTROLLED_SU2_CNOT_COUNTS[n],
            ),
            "two_level": (two_level, CONTROLLED_X_CNOT_COUNTS[n] + 2 * (n - 1)),
            # The next two counts are those of addition in the Fourier basis.
            "increment": (
                build_permutation_matrix([(x + 1) % dim for x in range(dim)]),
                2 * n * (n - 1),
            ),
            "adder": (
                build_permutation_matrix(
                    [x >> half << half | (x + (x >> half)) % 2**half for x in range(dim)]
                ),
                half * (3 * half - 1),
            ),
        }
        cases |= {
            f"{name}_{n}": (u.astype(complex), known_count)
            for name, (u, known_count) in size_cases.items()
        }
    return cases
