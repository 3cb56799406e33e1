"""Recognition of structure in a unitary, and synthesis of short circuits from it.

Start with `recogniser.py`, the protocol. `planner.py` lists the recognisers and selects the
cheapest plan, and `plan_router.py` routes it on the coupling graph.
"""
