"""Synthesis algorithms. The passes decide when each one runs.

`two_qubit` and `multiplexers` are closed forms, `numerical` fits generic blocks, `structure`
recognises special matrices, `approximate` trades accuracy for gates, and `states` prepares states.
"""
