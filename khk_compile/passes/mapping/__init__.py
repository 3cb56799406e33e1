"""Passes that fit a circuit to the coupling graph.

`route_qubits.py` places and routes a whole circuit. `place_blocks.py` and `bridge_gates.py` serve
the recursion on a matrix, whose layout is fixed.
"""
