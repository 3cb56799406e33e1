"""Passes that spend a loose `atol`, or trade accuracy against `gate_error`.

`approximate.py` works on a matrix, and `approximate_blocks.py` on a whole circuit.
"""
