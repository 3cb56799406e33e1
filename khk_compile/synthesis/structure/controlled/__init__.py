"""Controlled unitaries, multiplexed unitaries and reflections. Start with `controls.py`."""
