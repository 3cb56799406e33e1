"""Circuits that are shorter than an exact one, for a loose `atol` or a `gate_error`.

Start with `candidates.py`, which compares them. The candidates come from pruning an exact circuit,
from short brickworks, and from Trotter steps of a Hamiltonian that is learnt from the matrix.
"""
