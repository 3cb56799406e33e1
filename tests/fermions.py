"""Fermionic lattice models, shared by the tests and the benchmarks."""

from itertools import combinations

import networkx as nx
import numpy as np
from scipy.linalg import block_diag
from scipy.stats import unitary_group

import khk_compile as khk


def build_lattice(rows, columns, periodic=False):
    """Return the square lattice, with its sites numbered row by row."""
    graph = nx.grid_2d_graph(rows, columns, periodic=periodic)
    return nx.convert_node_labels_to_integers(graph, ordering="sorted")


def build_hubbard_terms(graph, is_interleaved=True, seed=None):
    """Return the Hubbard model on `graph` at U = 4, as the argument of `PauliSum.from_fermions`.

    Site i has the modes 2i and 2i + 1 if `is_interleaved`, and else i and i + sites. With a `seed`,
    the hops, the interactions and the potential are disordered.
    """
    rng = np.random.default_rng(seed)
    modes = np.arange(2 * len(graph))
    modes = modes.reshape(-1, 2) if is_interleaved else modes.reshape(2, -1).T

    def sample_factor():
        return 1.0 if seed is None else rng.uniform(0.5, 1.5)

    terms = {}
    for i, j in graph.edges:
        hopping = -sample_factor()
        for a, b in zip(modes[i], modes[j], strict=True):
            terms |= {f"{a}^ {b}": hopping, f"{b}^ {a}": hopping}
    for up, down in modes:
        terms[f"{up}^ {up} {down}^ {down}"] = 4 * sample_factor()
        terms |= dict.fromkeys([f"{up}^ {up}", f"{down}^ {down}"], 1 - sample_factor())
    return terms


def list_neel_modes(graph, is_interleaved=True):
    """Return the occupied modes of the Néel state, or of an approximation if `graph` has none."""
    spins = {site: depth % 2 for site, depth in nx.shortest_path_length(graph, 0).items()}
    return [2 * i + s if is_interleaved else i + s * len(graph) for i, s in spins.items()]


def build_slater_vector(orbitals):
    """Return the state vector of the determinant of `orbitals`, with shape (particles, modes)."""
    particle_count, n = orbitals.shape
    state = np.zeros(2**n, dtype=complex)
    for modes in combinations(range(n), particle_count):
        state[sum(1 << n - 1 - mode for mode in modes)] = np.linalg.det(orbitals[:, modes])
    return state


def build_givens_circuit(n, seed):
    """Return `n` layers of random Givens rotations on `n` modes, and their one-particle matrix."""
    rng = np.random.default_rng(seed)
    gates = []
    rotation = np.eye(n, dtype=complex)
    for mode in (mode for layer in range(n) for mode in range(layer % 2, n - 1, 2)):
        givens = unitary_group.rvs(2, random_state=rng)
        rotation[mode : mode + 2] = givens @ rotation[mode : mode + 2]
        matrix = block_diag(1, givens[::-1, ::-1], np.linalg.det(givens))
        gates.append(khk.Block((mode, mode + 1), matrix))
    return gates, rotation


def simulate_chain(factors, n):
    """Return the matrix product state of `factors` on neighbouring qubits, from |0...0⟩."""
    tensors = [np.eye(1, 2, dtype=complex).reshape(1, 2, 1)] * n
    schmidt_values = [np.ones(1)] * n  # of the bond to the left of each qubit
    for factor in factors:
        q = min(factor.qubits)
        if len(factor.qubits) == 1:
            tensors[q] = factor.unitary() @ tensors[q]
            continue
        gate = factor.unitary().reshape(2, 2, 2, 2)
        gate = gate if factor.qubits == (q, q + 1) else gate.transpose(1, 0, 3, 2)
        theta = np.einsum("uvst,astc->auvc", gate, np.tensordot(tensors[q], tensors[q + 1], 1))
        theta = theta.reshape(2 * len(theta), -1)
        _, values, right = np.linalg.svd(schmidt_values[q].repeat(2)[:, None] * theta, False)
        right = right[values > 1e-14]
        tensors[q] = (theta @ right.conj().T).reshape(-1, 2, len(right))
        tensors[q + 1] = right.reshape(len(right), 2, -1)
        schmidt_values[q + 1] = values[: len(right)]
    return tensors
