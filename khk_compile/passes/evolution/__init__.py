"""The passes that turn an `Evolution` into gates. They ignore a term that is the identity.

`expand_evolutions.py` works in any circuit. `repeat_sweeps.py` handles a circuit whose only
multi-qubit factor is the evolution, and also places it. `swap_networks.py` does that for
interacting fermions. `gaussian_states.py` shortens free fermions that act on a basis state.
"""
