"""Three-qubit circuits with the fewest CNOTs that preserve their Pauli rotations.

Start with `resynthesis.py`. It converts a circuit to rotations with `rotations.py`, and searches
the graph of `clifford_graph.py`.
"""
