"""Pauli networks: circuits of Clifford gates and rotations, synthesised on coupled pairs.

`extraction.py` and `rotation_form.py` convert a circuit to Pauli rotations and one Clifford. A
network is a list of CNOT-like gates that reduces each rotation to one qubit. `search.py` and
`parity_network.py` find one, `cliffords.py` synthesises the final Clifford, and `assembly.py`
builds and verifies the circuit. Start with `synthesis.py`. docs/methods/pauli-networks.md describes
the method.
"""
