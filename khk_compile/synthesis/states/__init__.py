"""Synthesis of states and isometries.

Start with `planner.py`, which tries the `recognisers`. An input without structure goes to the
closed forms in `isometries.py`, or to the numerical fits in `fits.py`.
"""
