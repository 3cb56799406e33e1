"""Cliffords, and matrices that conserve a Pauli word or a charge. Start with `symmetries.py`."""
