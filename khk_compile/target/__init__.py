"""The target device: its coupling and calibration, and the cost of a circuit on it.

Start with `cost_model.py`. `coupling.py` works on the coupling graph, and `device_graph.py` holds
it as arrays, with the calibration of each pair.
"""
