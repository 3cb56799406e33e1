"""The limits on nested operations, which adapters check before they expand any."""

from collections.abc import Callable
from typing import Any

from khk_compile.errors import InputError

MAX_NESTING = 100
MAX_EXPANDED_GATES = 1_000_000  # of one operation


class GateCounter:
    """Counts the gates of nested operations, visiting each distinct operation once.

    Args:
        count_contents: Returns the gate count of an operation. It is given this counter, to call on
            each operation that is directly inside.

    Raises:
        InputError: Operations are nested more than `MAX_NESTING` deep.

    >>> GateCounter(lambda parts, count: sum(map(count, parts)) or 1)([[[]] * 3] * 5)
    15
    """

    def __init__(self, count_contents: Callable[[Any, "GateCounter"], int]) -> None:
        self._count_contents = count_contents
        # The depth and gate count by the id of an operation, which is stored to keep its id unique.
        self._cache: dict[int, tuple[Any, int, int]] = {}
        self._depth_stack = [0]  # so far, of the caller and of each operation that is being counted

    def __call__(self, operation: Any) -> int:
        """Return the gate count of `operation`, with all nested operations expanded."""
        level = len(self._depth_stack) - 1
        if id(operation) not in self._cache and level <= MAX_NESTING:
            self._depth_stack.append(0)
            count = self._count_contents(operation, self)
            self._cache[id(operation)] = operation, self._depth_stack.pop(), count
        _, depth, count = self._cache.get(id(operation), (operation, 0, 1))
        if level + depth > MAX_NESTING:
            raise InputError(f"operations are nested deeper than the limit of {MAX_NESTING} levels")
        self._depth_stack[-1] = max(self._depth_stack[-1], depth + 1)
        return count
