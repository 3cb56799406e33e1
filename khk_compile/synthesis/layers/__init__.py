"""Brickworks of any width, fitted to an evolution on a chain or to a matrix product state.

Start with `search.py`, which selects the depth for the limits of `goals.py`. `chains.py` puts a
Hamiltonian on a line, and gives the target and the initial gates. `fitting.py` is the least-squares
problem, with its gradient in `overlaps.py` and its Gram matrix in `metrics.py`. `measurement.py`
checks the result.
"""
