"""Reversible classical circuits and arithmetic. Start with `reversible.py`."""
