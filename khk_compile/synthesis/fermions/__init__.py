"""Product formulas for interacting fermions, as networks of fermionic SWAPs.

Start with `models.py`, which recognises a Jordan-Wigner sum. `swap_search.py` finds the SWAPs for
each line of modes, `networks.py` schedules them, and `paths.py` places the lines on a device.
`plans.py` combines those, `circuits.py` turns a plan into gates, and `detours.py` routes the
density terms.
"""
