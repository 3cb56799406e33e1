"""Pauli sums and rotation sequences, with reference matrices from Qiskit and SciPy."""

import numpy as np
import stim
from scipy.linalg import expm

import khk_compile as khk
from khk_compile.ir import PauliRotation


def build_pauli_word(n, paulis):
    """Return the Pauli word of length `n` with `paulis[qubit]` where given, and "I" elsewhere."""
    return "".join(paulis.get(qubit, "I") for qubit in range(n))


def build_chain_terms(n, bond_words, field_paulis="", ring=False, seed=0):
    """Return a random coefficient for each Pauli word of a chain of `n` qubits.

    Each of `bond_words`, such as "ZXZ", and of `field_paulis` starts at every qubit where it fits.
    With `ring`, the words wrap around.
    """
    rng = np.random.default_rng(seed)
    terms = {}
    for pattern in [*bond_words, *field_paulis]:
        for first_qubit in range(n if ring else n + 1 - len(pattern)):
            paulis = {(first_qubit + k) % n: pauli for k, pauli in enumerate(pattern)}
            terms[build_pauli_word(n, paulis)] = (
                rng.uniform(0.8, 1.2) if len(pattern) > 1 else rng.uniform(0.4, 0.8)
            )
    return terms


def build_graph_terms(graph, bond_words, field_paulis=""):
    """Return the terms for `graph`: `bond_words` on each edge, `field_paulis` on each node."""
    n = len(graph)
    terms = {
        build_pauli_word(n, {a: p, b: q}): 0.9 + a / 50
        for a, b in graph.edges
        for p, q in bond_words
    }
    return terms | {build_pauli_word(n, {q: p}): 0.5 for q in range(n) for p in field_paulis}


def sample_dense_terms(n, word_count, seed):
    """Return up to `word_count` uniformly random Pauli words, each with a random coefficient."""
    rng = np.random.default_rng(seed)
    words = ("".join(rng.choice(list("IXYZ"), n)) for _ in range(word_count))
    return {pauli_word: rng.uniform(0.1, 0.7) for pauli_word in words if pauli_word.strip("I")}


def conjugate_by_random_clifford(terms, seed):
    """Return the Hamiltonian `terms` conjugated by a random Clifford circuit."""
    n = len(next(iter(terms)))
    rng = np.random.default_rng(seed)
    instructions = (
        f"H {a}\nS {b}\nCX {a} {b}" for a, b in (rng.permutation(n)[:2] for _ in range(3 * n))
    )
    tableau = stim.Circuit("\n".join([f"I {n - 1}", *instructions])).to_tableau()
    images = (
        (tableau(stim.PauliString(pauli_word)), coefficient)
        for pauli_word, coefficient in terms.items()
    )
    return {str(p)[1:].replace("_", "I"): coefficient * p.sign.real for p, coefficient in images}


def build_hamiltonian_matrix(terms, sparse=False):
    from qiskit.quantum_info import SparsePauliOp

    return SparsePauliOp.from_list(terms.items()).to_matrix(sparse)


def compute_exact_evolution(terms, time):
    """Return exp(-iHt) for the Hamiltonian `terms` and t = `time`."""
    return expm(-1j * time * build_hamiltonian_matrix(terms))


def compute_ordered_product(terms, words, time):
    """Return the product of exp(-i `time` `terms[word]` word) over `words`, in time order."""
    product = np.eye(2 ** len(words[0]))
    for pauli_word in words:
        angle = terms[pauli_word] * time
        product = np.cos(angle) * product - 1j * np.sin(angle) * (
            build_hamiltonian_matrix({pauli_word: 1}, True) @ product
        )
    return product


def build_rotation_dag(terms):
    """Return a DAG with the rotation exp(-i coefficient word) for each of `terms`, in order."""
    n = len(next(iter(terms)))
    return khk.FactorDAG(
        n,
        [
            PauliRotation(range(n), pauli_word, 2 * coefficient)
            for pauli_word, coefficient in terms.items()
        ],
    )
