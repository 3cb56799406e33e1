"""Local Hamiltonians on graphs, and second-order Trotter steps as a baseline."""

from functools import reduce

import networkx as nx
import numpy as np

from tests.families import build_pauli_matrix
from tests.oracles import compute_phase_free_distance

# The coefficients by Pauli word: (terms on each bond, terms on each site).
HEISENBERG = {"XX": 1, "YY": 1, "ZZ": 1}, {"X": 0.3, "Z": 0.5}
ISING = {"ZZ": 1}, {"X": 0.9, "Z": 0.4}


def embed_pauli_word(n, qubits, word):
    """Return the `n`-qubit matrix of the Pauli `word` on `qubits`."""
    paulis = dict(zip(qubits, word, strict=True))
    return build_pauli_matrix("".join(paulis.get(qubit, "I") for qubit in range(n)))


def sum_terms(graph, supports, weights):
    """Return the matrix of the Pauli words in `weights`, summed over each of `supports`.

    A support is a sequence of nodes of `graph`, with one node for each Pauli of a word.
    """
    n = len(graph)
    return sum(
        weight * embed_pauli_word(n, support, word)
        for support in supports
        for word, weight in weights.items()
    )


def build_graph_hamiltonian(graph, bond_terms, site_terms):
    """Return the matrix with `bond_terms` on each edge and `site_terms` on each node of `graph`."""
    return sum_terms(graph, graph.edges, bond_terms) + sum_terms(graph, zip(graph), site_terms)


def exponentiate_hamiltonian(h, time):
    """Return exp(-i `h` `time`) for the Hermitian matrix `h`."""
    energies, eigenvectors = np.linalg.eigh(h)
    return (eigenvectors * np.exp(-1j * time * energies)) @ eigenvectors.conj().T


def iterate_trotter_results(graph, bond_terms, site_terms, time):
    """Yield the CNOT count and the error of 1, 2, 3, ... second-order Trotter steps.

    The count assumes that adjacent half steps of the same layer are merged.
    """
    if len(bond_terms) == 1:  # the bonds commute, and each takes two CNOTs
        layer_hamiltonians = [
            sum_terms(graph, zip(graph), site_terms),
            sum_terms(graph, graph.edges, bond_terms),
        ]
        layer_costs = [0, 2 * len(graph.edges)]
    else:  # each bond absorbs a fraction of its sites' fields, and takes three CNOTs
        colours = nx.greedy_color(nx.line_graph(graph), "DSATUR")
        layers = [[e for e in colours if colours[e] == c] for c in set(colours.values())]
        layers.sort(key=len)
        layer_hamiltonians = [
            sum_terms(graph, edges, bond_terms)
            + sum(
                sum_terms(graph, [[q]], site_terms) / graph.degree[q]
                for edge in edges
                for q in edge
            )
            for edges in layers
        ]
        layer_costs = [3 * len(edges) for edges in layers]
    target = exponentiate_hamiltonian(sum(layer_hamiltonians), time)
    for step_count in range(1, 1000):
        half_steps = [
            exponentiate_hamiltonian(h, time / step_count / 2) for h in layer_hamiltonians
        ]
        product = np.linalg.matrix_power(
            reduce(np.matmul, half_steps + half_steps[::-1]), step_count
        )
        cnot_count = layer_costs[0] + step_count * (
            2 * sum(layer_costs) - layer_costs[0] - layer_costs[-1]
        )
        yield cnot_count, compute_phase_free_distance(product, target)


def count_trotter_cnots(graph, bond_terms, site_terms, time, atol):
    """Return the CNOT count of the fewest second-order Trotter steps within `atol`."""
    return next(
        cnot_count
        for cnot_count, error in iterate_trotter_results(graph, bond_terms, site_terms, time)
        if error <= atol
    )
