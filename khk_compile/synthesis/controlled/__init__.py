"""The decomposition of controlled gates, with clean, borrowed or no ancillas.

Start with `lowering.py`. It takes the list that `operations.py` makes of a circuit, and that
`ancillas.py` annotates. `primitives.py` has the circuits for one multi-controlled gate.
"""
