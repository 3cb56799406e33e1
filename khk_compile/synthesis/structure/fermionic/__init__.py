"""Free-fermion evolutions, or matchgate circuits. Start with `gaussians.py`."""
