"""Circuits for exp(-iHt), from the terms of a Pauli sum and without its full matrix.

Start with `terms.py` and `parts.py`, which split a sum into parts that commute. `free_fermions.py`
builds exact circuits, in the frames that `jordan_wigner.py` and `majorana_frames.py` find. For the
other parts, `orderings.py` orders the terms into a sweep, `product_formulas.py` repeats the sweep,
and `step_counts.py` selects the number of steps, using the errors from `measured_errors.py` or
`commutator_bounds.py`. For a fidelity or an observable they come from `goal_errors.py`, which
simulates the `patches.py` of a lattice in `patch_simulation.py`.
"""
