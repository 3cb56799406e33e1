"""Spin models on any graph, as bond terms and field terms."""

import numpy as np

from tests.pauli_sums import build_pauli_word

ISING = {"ZZ": 1.0}, {"X": 0.75, "Z": 0.6}
XXZ = {"XX": 1.0, "YY": 1.0, "ZZ": -0.5}, {"X": 0.75}


def build_model(model, graph, disorder=0.0):
    """Return the terms of `model` on `graph`, each off by a fraction of up to `disorder`."""
    bonds, fields = model
    entries = [({a: w[0], b: w[1]}, c) for a, b in graph.edges for w, c in bonds.items()]
    entries += [({q: pauli}, c) for q in graph for pauli, c in fields.items()]
    factors = 1 + disorder * np.random.default_rng(3).uniform(-1, 1, len(entries))
    return {
        build_pauli_word(len(graph), paulis): coefficient * factor
        for (paulis, coefficient), factor in zip(entries, factors, strict=True)
    }
