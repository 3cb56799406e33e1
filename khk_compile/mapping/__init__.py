"""Layout and routing of whole circuits on a coupling graph.

Start with `circuit_routing.py`. It builds a `RoutingProblem`, and `router.py` solves it with the
beam search in `beam_search.py`, on the state, score and moves of `front_layer.py`, `lookahead.py`
and `moves.py`. `embedding.py` finds paths and layouts that need no SWAP, and `token_swapping.py`
moves qubits to specified nodes. `annealing.py` finds the router's initial layouts, and `readout.py`
relocates a routed circuit. `scheduling.py` and `edge_colouring.py` order commuting gates.
"""
