"""Factors of one kind as arrays, so that a pass processes all of them in one NumPy call."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.gates import GateKey, NativeGate
from khk_compile.gates.rzz import MAX_RZZ_ANGLE
from khk_compile.ir.factors import Block, Factor, OneQubitGate, TwoQubitGate
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, RealArray

QUBIT_DTYPE = np.int16
type Qubits = IntArray | Sequence[int]  # a row for each factor, or one row for all of them

_LOW_MEMORY_MIN_ROWS = 2**18
_NO_TRAITS: Mapping[str, Any] = MappingProxyType({})
_NO_NODES = np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False, slots=True)
class Stack:
    """Factors of the same kind, width and traits, with one row for each.

    `nodes` holds their time indices in a DAG, in ascending order; it is empty outside a DAG.

    >>> from khk_compile import Block
    >>> blocks = Stack.of(Block, (0, 1), np.array([np.eye(4), -np.eye(4)]))
    >>> len(blocks), blocks.width, blocks.factor(1).qubits
    (2, 2, (0, 1))
    """

    kind: type[Factor]
    qubits: IntArray
    values: ComplexArray
    traits: Mapping[str, Any]
    nodes: IntArray = field(default_factory=lambda: _NO_NODES)

    @staticmethod
    def of(kind: type[Factor], qubits: Qubits, values: ComplexArray, **traits: Any) -> "Stack":
        """Return a stack of `values`. `qubits` has a row for each factor, or one row for all."""
        qubit_array = to_qubit_array(qubits)
        qubit_rows = (
            qubit_array if qubit_array.ndim == 2 else qubit_array[None].repeat(len(values), axis=0)
        )
        all_traits = MappingProxyType(_get_default_traits(kind) | traits)
        return Stack(kind, qubit_rows, np.asarray(values, dtype=kind.DTYPE), all_traits)

    @staticmethod
    def gates(name: GateKey, pairs: IntArray, angles: RealArray | None = None) -> "Stack":
        """Return the gate `name` on each row of `pairs`. "rzz" takes `angles`, by default π/2."""
        gate = NativeGate.of(name)
        values = np.empty((len(pairs), int(gate.has_angle)))
        if gate.has_angle:
            values[:, 0] = MAX_RZZ_ANGLE if angles is None else np.ravel(angles)
        return Stack.of(TwoQubitGate, pairs, values, name=gate.key)

    @staticmethod
    def from_spinors(qubits: IntArray, spinors: ComplexArray) -> "Stack":
        """Return a one-qubit gate on each of `qubits`, from `spinors` of shape (gates, 2)."""
        values = np.asarray(spinors, dtype=complex).reshape(-1, 2)
        return Stack(OneQubitGate, to_qubit_array(qubits).reshape(-1, 1), values, _NO_TRAITS)

    def __reduce__(self) -> tuple[Any, ...]:
        # A MappingProxyType cannot be pickled.
        return Stack, (self.kind, self.qubits, self.values, dict(self.traits), self.nodes)

    def __len__(self) -> int:
        return len(self.qubits)

    @property
    def width(self) -> int:
        """The number of qubits of each factor."""
        return int(self.qubits.shape[1])

    @property
    def key(self) -> tuple[Any, ...]:
        """The kind's name, the width and the traits. A DAG has one stack for each key."""
        return self.kind.__name__, self.qubits.shape[1], *self.traits.values()

    def factor(self, row: int) -> Factor:
        """Return `row` as a `Factor`."""
        values = self.values[row] if self.kind.ARRAY else None
        return self.kind.from_row(self.qubits[row].tolist(), values, self.traits)

    def factors(self) -> list[Factor]:
        """Return each row as a `Factor`."""
        qubits = zip(*self.qubits.T.tolist(), strict=True)
        if self.kind in (Block, OneQubitGate):
            values = self.values.view()
            values.setflags(write=False)
            return list(map(self.kind._create_unchecked, qubits, values))
        if len(self) and self.kind is TwoQubitGate and not self.values.size:
            return list(map(self.factor(0).with_qubits, qubits))
        return [self.factor(row) for row in range(len(self))]

    def matrices(self) -> ComplexArray:
        """Return the matrix of each row, with shape (rows, 2^width, 2^width)."""
        return self.kind.matrices(self.values, **self.traits)

    def select(self, rows: IntArray | BoolArray | slice) -> "Stack":
        """Return the stack of `rows`. This stack must have its `nodes`."""
        if isinstance(rows, np.ndarray) and rows.dtype != bool:  # take is several times quicker
            qubits, values = self.qubits.take(rows, axis=0), self.values.take(rows, axis=0)
            return Stack(self.kind, qubits, values, self.traits, self.nodes[rows])
        return Stack(self.kind, self.qubits[rows], self.values[rows], self.traits, self.nodes[rows])

    def at(self, nodes: IntArray) -> "Stack":
        """Return a stack of the same factors with the time indices `nodes`."""
        return Stack(self.kind, self.qubits, self.values, self.traits, nodes)

    def find_rows(self, nodes: IntArray) -> IntArray:
        """Return the row of each of `nodes`, or -1 for a node that is not in the stack."""
        rows = np.minimum(np.searchsorted(self.nodes, nodes), len(self) - 1)
        return np.where(self.nodes[rows] == nodes, rows, -1)

    def group_by_qubits(self) -> Iterator[tuple[tuple[int, ...], "Stack"]]:
        """Yield each distinct tuple of qubits, with the stack of the rows that act on it."""
        if self.qubits.tobytes() == self.qubits[0].tobytes() * len(self.qubits):
            yield tuple(self.qubits[0].tolist()), self
            return
        for qubits in np.unique(self.qubits, axis=0):
            yield tuple(qubits.tolist()), self.select((self.qubits == qubits).all(axis=1))


@cache
def _get_default_traits(kind: type[Factor]) -> dict[str, Any]:
    return {name: getattr(kind, name, None) for name in kind.get_trait_names()}


def to_qubit_array(qubits: Qubits) -> IntArray:
    """Return `qubits` as an array of `QUBIT_DTYPE`; raise InputError if an index does not fit."""
    if isinstance(qubits, tuple | range) and all(type(qubit) is int for qubit in qubits):
        return _get_cached_qubit_row(qubits)
    return _cast_qubits(np.asarray(qubits))


@lru_cache(maxsize=1024)
def _get_cached_qubit_row(qubits: tuple[int, ...] | range) -> IntArray:
    row = _cast_qubits(np.array(qubits))
    row.setflags(write=False)
    return row


def _cast_qubits(qubits: IntArray) -> IntArray:
    """Cast `qubits` to `QUBIT_DTYPE`; raise InputError if that changes a value."""
    if qubits.dtype == QUBIT_DTYPE:
        return qubits
    converted = qubits.astype(QUBIT_DTYPE) if qubits.dtype.kind in "iuf" else None
    if converted is None or converted.astype(qubits.dtype).tobytes() != qubits.tobytes():
        invalid_index = qubits.ravel()[0 if converted is None else (converted != qubits).argmax()]
        raise InputError(
            f"qubit index must be an integer less than {np.iinfo(QUBIT_DTYPE).max},"
            f" got {invalid_index}"
        )
    return converted


def stack_factors(factors: Iterable[Factor]) -> list[Stack]:
    """Group `factors`, which are in time order, into stacks with nodes numbered from 0."""
    groups = defaultdict(list)
    for node, factor in enumerate(factors):
        traits = () if type(factor) is Block else factor.traits.values()
        groups[type(factor), len(factor.qubits), *traits].append((node, factor))
    stacks = []
    for members in groups.values():
        qubits = np.array([factor.qubits for _, factor in members])
        values = np.array([factor.values for _, factor in members])
        stack = Stack.of(type(members[0][1]), qubits, values, **members[0][1].traits)
        stacks.append(stack.at(np.array([node for node, _ in members])))
    return stacks


def list_factors(stacks: Sequence[Stack]) -> list[Factor]:
    """Return an object for each row of `stacks`, whose nodes count from 0, in time order."""
    factors = np.empty(sum(map(len, stacks)), dtype=object)
    for stack in stacks:
        factors[stack.nodes] = np.fromiter(stack.factors(), object, len(stack))
    return list(factors)


def merge_stacks(stacks: Iterable[Stack]) -> tuple[Stack, ...]:
    """Return one read-only stack for each key in `stacks`, sorted by key, with rows by node."""
    groups = defaultdict(list)
    for stack in stacks:
        if len(stack.qubits):  # a user's kind of factor may have the name of another
            groups[stack.key, stack.kind.__module__, id(stack.kind)].append(stack)
    try:
        keys = sorted(groups)
    except TypeError:  # a trait without an order, such as a Hamiltonian
        keys = sorted(groups, key=repr)
    return tuple(_merge_and_freeze(groups[key]) for key in keys)


def _merge_and_freeze(parts: list[Stack]) -> Stack:
    """Return `parts`, which have the same key, as one read-only stack sorted by node."""
    first = parts[0]
    nodes = first.nodes
    if len(parts) > 1 or (len(nodes) > 1 and np.count_nonzero(nodes[1:] < nodes[:-1])):
        first = _merge_by_node(parts)
    for array in (first.nodes, first.qubits, first.values):
        array.setflags(write=False)
    if type(first.traits) is not MappingProxyType:
        return replace(first, traits=MappingProxyType(dict(first.traits)))
    return first


def _merge_by_node(parts: list[Stack]) -> Stack:
    """Return the rows of all `parts` as one stack, sorted by node."""
    first, nodes = parts[0], np.concatenate([part.nodes for part in parts])
    if len(nodes) < _LOW_MEMORY_MIN_ROWS:
        order = nodes.argsort(kind="stable")
        qubits = np.concatenate([part.qubits for part in parts]).take(order, axis=0)
        values = np.concatenate([part.values for part in parts]).take(order, axis=0)
        return Stack(first.kind, qubits, values, first.traits, nodes[order])
    # This is slower, but makes no second copy, which for a long circuit would be gigabytes.
    nodes.sort()
    rows = np.empty(nodes[-1] + 1, dtype=np.int32)
    rows[nodes] = np.arange(len(nodes), dtype=np.int32)
    qubits = np.empty((len(nodes), first.width), dtype=QUBIT_DTYPE)
    values = np.empty((len(nodes), *first.values.shape[1:]), dtype=first.kind.DTYPE)
    for part in parts:
        indices = rows[part.nodes]
        qubits[indices], values[indices] = part.qubits, part.values
    return Stack(first.kind, qubits, values, first.traits, nodes)
