"""Products of runs of consecutive rows, for many runs at once."""

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, IntArray


def multiply_segments(values: ComplexArray, first_rows: IntArray) -> ComplexArray:
    """Return the product of each run of matrices from one of `first_rows` to the next.

    Later rows are on the left. Neighbours are multiplied in pairs, so k rows take log k rounds.
    """
    is_start = np.zeros(len(values), dtype=bool)
    is_start[first_rows] = True
    while not is_start.all():
        indices = np.arange(len(is_start))
        is_odd = (indices - np.maximum.accumulate(indices * is_start)) & 1 == 1
        even_rows, odd_rows = np.flatnonzero(~is_odd), np.flatnonzero(is_odd)
        products = values.take(odd_rows, axis=0) @ values.take(odd_rows - 1, axis=0)
        values, is_start = values.take(even_rows, axis=0), is_start[even_rows]
        values[odd_rows - 1 - np.arange(len(odd_rows))] = products
    return values
