"""Linear algebra that is independent of circuits. `jit.py` describes how loops are compiled."""
