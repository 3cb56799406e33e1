"""The entry points, which validate their input, start a `PassContext` and run a strategy.

`compilation.py` does so for a matrix or a state, and `whole_circuits.py` for a circuit.
`pipeline.py` is what a user changes, and `strategies` holds the defaults.
"""
