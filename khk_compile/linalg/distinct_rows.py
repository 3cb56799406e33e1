"""Deduplication of the rows of an array, since a circuit repeats a few gates many times."""

from itertools import count

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, IntArray
from khk_compile.linalg.kak import KAK, compute_kak

_MIN_DEDUPLICATED_ROWS = 16  # for fewer, the search costs more than it can save


def find_distinct_rows(array: ComplexArray) -> tuple[ComplexArray, IntArray]:
    """Return (distinct, indices), where distinct[indices] equals `array` bit for bit.

    >>> distinct, indices = find_distinct_rows(np.tile(np.eye(2), (50, 1)))
    >>> len(distinct), len(indices)
    (2, 100)
    """
    if len(array) < _MIN_DEDUPLICATED_ROWS:
        return array, np.arange(len(array))
    keys = map(np.ndarray.tobytes, array.reshape(len(array), -1))
    first_row_by_key: dict[bytes, int] = {}
    first_rows = np.fromiter(map(first_row_by_key.setdefault, keys, count()), np.int64)
    is_first = first_rows == np.arange(len(array))
    return array[is_first], (is_first.cumsum() - 1)[first_rows]


def decompose_distinct(unitaries: ComplexArray) -> KAK:
    """Return `compute_kak(unitaries)`, decomposing equal matrices only once."""
    distinct, indices = find_distinct_rows(unitaries)
    return KAK(*(field.take(indices, axis=0) for field in compute_kak(distinct)))
