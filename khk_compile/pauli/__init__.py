"""Pauli words. A Pauli is 0 to 3 for I, X, Y and Z, so that a product is an XOR.

`PauliSum`, in `sums.py`, is the user's Hamiltonian. Internally a word is always a row of Paulis
(`words.py`). `rotations.py` has sequences of rotations about words, and conjugates words by
Cliffords. `matrices.py` has the dense forms, and `fermions.py` the Jordan-Wigner transform.
"""
