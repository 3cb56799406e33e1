"""A binary heap for compiled loops, where Numba's own sort takes seconds to compile."""

from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.linalg.jit import leaf


@leaf
def heapify(heap: IntArray, keys: RealArray, count: int) -> None:
    """Fill `heap` with the indices of the first `count` keys, ready for `pop_smallest`."""
    for position in range(count):
        heap[position] = position
    for position in range(count // 2 - 1, -1, -1):
        _sift_down(heap, keys, count, position)


@leaf
def pop_smallest(heap: IntArray, keys: RealArray, count: int) -> int:
    """Remove and return the index of the smallest key, from a `heap` of `count` indices.

    Ties go to the lower index.
    """
    smallest, heap[0] = heap[0], heap[count - 1]
    _sift_down(heap, keys, count - 1, 0)
    return int(smallest)


@leaf
def push_index(heap: IntArray, keys: RealArray, count: int, index: int) -> int:
    """Add `index` to a heap of `count` indices into `keys`, and return the new count."""
    position = count
    while position and _is_before(keys, index, heap[(position - 1) // 2]):
        heap[position] = heap[(position - 1) // 2]
        position = (position - 1) // 2
    heap[position] = index
    return count + 1


@leaf
def _sift_down(heap: IntArray, keys: RealArray, count: int, position: int) -> None:
    """Move the entry at `position` down until `heap` is in order again."""
    index = heap[position]
    while 2 * position + 1 < count:
        child = 2 * position + 1
        if child + 1 < count and _is_before(keys, heap[child + 1], heap[child]):
            child += 1
        if not _is_before(keys, heap[child], index):
            break
        heap[position], position = heap[child], child
    heap[position] = index


@leaf
def _is_before(keys: RealArray, a: int, b: int) -> bool:
    return bool(keys[a] < keys[b] or (keys[a] == keys[b] and a < b))
