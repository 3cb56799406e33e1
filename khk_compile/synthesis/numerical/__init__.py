"""Numerical fits of generic blocks on a few qubits, with gate counts near the lower bound.

Start with `leaves.py`. `brickwork.py` has the templates, and `template_search.py` looks for
shorter ones.
"""
