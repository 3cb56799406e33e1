"""Passes that split a matrix or a state into smaller factors.

`expand_blocks.py` is the Khaneja-Glaser step. The others use structure or a numerical fit instead.
"""
