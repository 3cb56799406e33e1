"""A setting that differs from pair to pair, such as the gate or its error."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

from khk_compile.errors import InputError


class ByPair[V](Mapping[tuple[int, int], V]):
    """An immutable, hashable mapping from ordered pairs of qubits to values.

    >>> ByPair({(0, 1): "cx", (2, 1): "cz"}).restrict_to([1, 2])
    {(1, 0): 'cz'}
    """

    def __init__(self, values: Mapping[tuple[int, int], V]) -> None:
        self._values = {pair: values[pair] for pair in sorted(values)}

    @staticmethod
    def from_mapping(
        name: str, mapping: Mapping[Any, Any], validate: Callable[[Any], V]
    ) -> "ByPair[V]":
        """Validate the user's `mapping` for the option `name`, passing each value to `validate`."""
        values = {}
        for pair, value in mapping.items():
            if not _is_pair(pair):
                raise InputError(f"the keys of {name} must be pairs of qubits, got {pair!r:.80}")
            try:
                values[int(pair[0]), int(pair[1])] = validate(value)
            except InputError as error:
                raise InputError(f"on the pair {pair}: {error}") from None
        if not values:
            raise InputError(f"{name} must have at least one pair, got an empty mapping")
        return ByPair(values)

    def __getitem__(self, pair: tuple[int, int]) -> V:
        return self._values[pair]

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(tuple(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)

    def find_pair(self, a: int, b: int, name: str) -> tuple[int, int]:
        """Return (a, b) if it is a key, or else (b, a).

        Raises:
            InputError: Neither is a key. The message calls this mapping `name`.
        """
        for pair in ((a, b), (b, a)):
            if pair in self._values:
                return pair
        raise InputError(f"{name} has no entry for the pair ({a}, {b})")

    def restrict_to(self, qubits: Sequence[int]) -> "ByPair[V]":
        """Return the entries within `qubits`, with each qubit replaced by its index in `qubits`."""
        indices = {qubit: index for index, qubit in enumerate(qubits)}
        pairs = [(a, b) for a, b in self if a in indices and b in indices]
        return ByPair({(indices[a], indices[b]): self[a, b] for a, b in pairs})


def _is_pair(pair: Any) -> bool:
    if not isinstance(pair, tuple) or len(pair) != 2:
        return False
    return all(isinstance(qubit, Integral) and int(qubit) >= 0 for qubit in pair) and (
        pair[0] != pair[1]
    )
