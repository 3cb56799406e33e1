"""Recognisers for structure in states. `states/planner.py` lists them in search order."""
