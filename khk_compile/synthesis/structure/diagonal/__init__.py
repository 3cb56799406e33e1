"""Diagonal matrices, as phase polynomials and multi-controlled phases. Start with `phases.py`."""
