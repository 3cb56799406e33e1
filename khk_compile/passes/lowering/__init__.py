"""Passes that lower small factors to native gates, working on the DAG's arrays.

`driver/stages.py` defines their order, and `lower_pairs.py` synthesises the gates.
"""
