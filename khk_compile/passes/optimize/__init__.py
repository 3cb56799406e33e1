"""Passes that reduce the gate count or depth of a circuit and preserve its matrix.

Start with `merge_pairs.py`, and then `resynthesize_blocks.py`.
"""
