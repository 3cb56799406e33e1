"""The default strategies: which circuits are tried, and which is returned.

Start with `matrices.py`, which branches to `states.py` and `approximation.py`, or `circuits.py`.
"""
