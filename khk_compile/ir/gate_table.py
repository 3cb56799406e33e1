"""The storage of a DAG: one row for each gate, in time order. `Rewrite` edits it."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from khk_compile.ir.factors import Factor
from khk_compile.ir.opaque import Opaque
from khk_compile.ir.pauli_rotation import PauliRotation
from khk_compile.ir.stack import QUBIT_DTYPE, Stack, list_factors, merge_stacks
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, RealArray, get_diagonals
from khk_compile.linalg.distinct_rows import decompose_distinct

# The values of `GateTable.kinds`. The first three have a matrix.
ONE_QUBIT, TWO_QUBIT, MULTI_QUBIT, Z_ROTATION, OTHER_ROTATION, NO_MATRIX = range(6)
_CHUNK_ROWS = 2**14  # bounds the temporary matrices of a long circuit
_ROW_COLUMNS = ("kinds", "widths", "_coordinates")
_ENTRY_COLUMNS = ("wires", "is_diagonal")


class _Storage(NamedTuple):
    """Row r of a table has the values stores[store_indices[r]].values[value_indices[r]].

    A reader takes all three at once, because another thread may replace them by computing `stacks`.
    """

    stores: tuple[Stack, ...]
    store_indices: IntArray
    value_indices: IntArray

    def group_rows(self, rows: IntArray) -> Iterator[tuple[Stack, IntArray, Any]]:
        """Yield each store that `rows` use, their positions in `rows`, and their values."""
        store_indices = self.store_indices[rows]
        order = _argsort_stably(store_indices)
        counts = np.bincount(store_indices)
        offsets = accumulate_offsets(counts)
        for index in counts.nonzero()[0].tolist():
            store = self.stores[index]
            positions = order[offsets[index] : offsets[index + 1]]
            yield store, positions, store.values[self.value_indices[rows[positions]]]


class GateTable:
    """The gates of a DAG, `dag.table`, as columns for NumPy and compiled loops. Row r is node r.

    A row has the index of a store, which gives its factor's class and traits, and the index of its
    values in that store. So it can hold any `Factor`. Columns must not be modified.

    A table that is made from stacks uses them as its stores, and computes a column when it is
    first read. The passes for a matrix read none, which for their millions of gates would take
    several times the memory. `select` copies the columns but not the values; its result
    computes `stacks` when they are first read.

    Args:
        stacks: As `merge_stacks` returns them, with each node once.

    >>> from khk_compile import FactorDAG, TwoQubitGate
    >>> table = FactorDAG(3, [TwoQubitGate((0, 2), "cx"), Opaque((2,), 0, bits=(0,))]).table
    >>> table.wires, table.is_diagonal
    (array([ 0,  2,  2, -1]), array([ True, False, False, False]))
    """

    def __init__(self, stacks: tuple[Stack, ...]) -> None:
        self.stacks = stacks
        self._length = sum([len(stack.nodes) for stack in stacks])

    def __len__(self) -> int:
        return self._length

    @property
    def has_stacks(self) -> bool:
        """Whether `stacks` is already computed."""
        return "stacks" in vars(self)

    @property
    def stores(self) -> tuple[Stack, ...]:
        """Stacks whose values the rows refer to. Each has at least one such row."""
        return self.stacks if self.has_stacks else self._storage.stores

    @cached_property
    def stacks(self) -> tuple[Stack, ...]:
        """One stack for each kind, width and set of traits."""
        stacks = []
        for store, rows, values in self._storage.group_rows(np.arange(len(self))):
            qubits = self.get_qubits(rows, store.width).astype(QUBIT_DTYPE)
            stacks.append(Stack(store.kind, qubits, values, store.traits, rows))
        # The stacks replace the stores, so that a long circuit's values are not held twice.
        self._storage = self._index_stacks(tuple(stacks))
        self.stacks = merge_stacks(stacks)
        vars(self).pop("_storage", None)
        return self.stacks

    def list_factors(self) -> list[Factor]:
        """Return an object for each row."""
        return list_factors(self.stacks)

    def gather_matrices(self, rows: IntArray, size: int = 4) -> ComplexArray:
        """Return the matrices of these ONE_QUBIT and TWO_QUBIT `rows`, zero-padded to `size`."""
        matrices = np.zeros((len(rows), size, size), dtype=complex)
        for first in range(0, len(rows), _CHUNK_ROWS):
            chunk = slice(first, first + _CHUNK_ROWS)
            for store, positions, values in self._storage.group_rows(rows[chunk]):
                stop = 2**store.width
                matrices[chunk][positions, :stop, :stop] = store.kind.matrices(
                    values, **store.traits
                )
        return matrices

    @cached_property
    def kinds(self) -> IntArray:
        """The category of each row: ONE_QUBIT, TWO_QUBIT and so on."""
        return self._build_column(map(_classify_stack, self.stacks))

    @cached_property
    def widths(self) -> IntArray:
        """The number of qubits of each row."""
        return self._build_column(stack.width for stack in self.stacks)

    @cached_property
    def offsets(self) -> IntArray:
        """Row r has the entries offsets[r]:offsets[r + 1] of `wires` and `is_diagonal`."""
        sizes = (stack.width + len(_get_classical_wires(stack)) for stack in self.stacks)
        return accumulate_offsets(self._build_column(sizes))

    @cached_property
    def wires(self) -> IntArray:
        """The qubits of each row, followed by -1 - b for each of its classical bits b."""
        wires = np.empty(self.offsets[-1], dtype=np.int64)
        for stack in self.stacks:
            entries = self.offsets[stack.nodes, None] + np.arange(stack.width)
            wires[entries] = stack.qubits
            for index, wire in enumerate(_get_classical_wires(stack), start=1):
                wires[entries[:, -1] + index] = wire
        return wires

    @cached_property
    def is_diagonal(self) -> BoolArray:
        """Whether the gate commutes with Z on that entry of `wires`."""
        is_diagonal = np.zeros(self.offsets[-1], dtype=bool)
        for stack in self.stacks:
            entries = self.offsets[stack.nodes, None] + np.arange(stack.width)
            is_diagonal[entries] = stack.kind.find_diagonal_qubits(stack.values, **stack.traits)
        return is_diagonal

    def compute_coordinates(self, rows: IntArray) -> RealArray:
        """Return the Weyl coordinates of these TWO_QUBIT `rows`.

        They are cached, also in each table that is selected from this one.
        """
        all_missing = rows[np.isnan(self._coordinates[rows, 0])]
        for first in range(0, len(all_missing), _CHUNK_ROWS):
            missing = all_missing[first : first + _CHUNK_ROWS]
            starts = self.offsets[missing]
            is_diagonal = self.is_diagonal[starts] & self.is_diagonal[starts + 1]
            a, b, c, d = get_diagonals(self.gather_matrices(missing[is_diagonal])).T
            angles = np.abs(np.angle(a * d / (b * c)))
            self._coordinates[missing[is_diagonal]] = angles[:, None] * (0.25, 0, 0)
            if len(missing := missing[~is_diagonal]):
                unitaries = self.gather_matrices(missing)
                self._coordinates[missing] = decompose_distinct(unitaries).coordinates
        return self._coordinates[rows]

    def cache_coordinates(self, rows: IntArray, coordinates: RealArray) -> None:
        """Store the Weyl `coordinates` of `rows`, if the caller has computed them already."""
        self._coordinates[rows] = coordinates

    @cached_property
    def _coordinates(self) -> RealArray:
        return np.full((len(self), 3), np.nan)

    @cached_property
    def _storage(self) -> _Storage:
        return self._index_stacks(self.stacks)

    def _index_stacks(self, stacks: tuple[Stack, ...]) -> _Storage:
        """Return the storage in `stacks`, which together have each row once as a node."""
        store_indices, value_indices = np.empty((2, len(self)), dtype=np.int64)
        for index, stack in enumerate(stacks):
            store_indices[stack.nodes] = index
            value_indices[stack.nodes] = np.arange(len(stack))
        return _Storage(stacks, store_indices, value_indices)

    def _build_column(self, values_by_stack: Iterable[int | IntArray]) -> IntArray:
        """Return a column with one entry for each row, from a scalar or an array for each stack."""
        column = np.empty(len(self), dtype=np.int64)
        for stack, values in zip(self.stacks, values_by_stack, strict=True):
            column[stack.nodes] = values
        return column

    @property
    def entry_rows(self) -> IntArray:
        """The row of each entry of `wires`."""
        return np.arange(len(self)).repeat(self.offsets[1:] - self.offsets[:-1])

    def sort_entries(self) -> IntArray:
        """Return the indices into `wires`, wire by wire, and on each wire in time order."""
        return _argsort_stably(self.wires - self.wires.min(initial=0))

    def get_qubits(self, rows: IntArray, width: int) -> IntArray:
        """Return the qubits of `rows`, which all have this `width`, with shape (rows, width)."""
        qubits: IntArray = self.wires[self.offsets[rows, None] + np.arange(width)]
        return qubits

    def gather_qubits(self, rows: IntArray) -> IntArray:
        """Return the qubits of `rows`, which may differ in width, in one flat array."""
        return self.wires[expand_ranges(self.offsets[rows], self.widths[rows])]

    def list_qubits(self, rows: IntArray) -> list[tuple[int, ...]]:
        """Return the qubits of each of `rows`, which may differ in width."""
        wires = self.wires.tolist()
        spans = zip(self.offsets[rows].tolist(), self.widths[rows].tolist(), strict=True)
        return [tuple(wires[start : start + width]) for start, width in spans]

    def select(self, rows: IntArray, new_stacks: Sequence[Stack] = ()) -> "GateTable":
        """Return the table of `rows`, in that order. A row may occur more than once.

        The nodes of `new_stacks` count from 0, and `rows` refers to node n as len(self) + n.
        """
        tables = [self]
        offsets = self.offsets
        stores, store_indices, value_indices = self._storage
        if new_stacks:
            new_table = GateTable(merge_stacks(new_stacks))
            tables.append(new_table)
            offsets = np.concatenate([offsets[:-1], offsets[-1] + new_table.offsets])
            new_storage = new_table._storage
            store_indices = np.concatenate([store_indices, new_storage.store_indices + len(stores)])
            value_indices = np.concatenate([value_indices, new_storage.value_indices])
            stores += new_storage.stores
        starts = offsets[rows]
        lengths = offsets[rows + 1] - starts
        entries = expand_ranges(starts, lengths)
        table = object.__new__(GateTable)
        for name in (*_ROW_COLUMNS, *_ENTRY_COLUMNS):
            parts = [getattr(source, name) for source in tables]
            column = np.concatenate(parts) if new_stacks else parts[0]
            vars(table)[name] = column.take(rows if name in _ROW_COLUMNS else entries, axis=0)
        table.offsets = accumulate_offsets(lengths)
        store_indices = store_indices.take(rows)
        is_used = np.bincount(store_indices, minlength=len(stores)) > 0
        table._storage = _Storage(
            tuple(compress(stores, is_used.tolist())),
            (is_used.cumsum() - 1)[store_indices],
            value_indices.take(rows),
        )
        table._length = len(rows)
        return table


def accumulate_offsets(lengths: IntArray) -> IntArray:
    """Return the start offset of each consecutive range of `lengths`, followed by the total."""
    offsets = np.zeros(len(lengths) + 1, dtype=np.int64)
    lengths.cumsum(out=offsets[1:])
    return offsets


def expand_ranges(starts: IntArray, lengths: IntArray) -> IntArray:
    """Return the concatenation of range(start, start + length) for each start and length.

    >>> expand_ranges(np.array([5, 1]), np.array([2, 3]))
    array([5, 6, 1, 2, 3])
    """
    indices: IntArray = (starts + lengths - lengths.cumsum()).repeat(lengths)
    return indices + np.arange(len(indices))


def _argsort_stably(keys: IntArray) -> IntArray:
    """Argsort non-negative `keys`. NumPy sorts integers of up to 16 bits in linear time."""
    return keys.astype(np.min_scalar_type(keys.max(initial=0))).argsort(kind="stable")


def _classify_stack(stack: Stack) -> int:
    """Return the value of `GateTable.kinds` for the rows of `stack`."""
    if stack.kind.HAS_MATRIX:
        return {1: ONE_QUBIT, 2: TWO_QUBIT}.get(stack.width, MULTI_QUBIT)
    if stack.kind is PauliRotation:
        return OTHER_ROTATION if stack.traits["word"].strip("Z") else Z_ROTATION
    return NO_MATRIX


def _get_classical_wires(stack: Stack) -> set[int]:
    """Return the negative wire index of each classical bit that `stack` uses."""
    return {-1 - abs(bit) for bit in stack.traits["bits"]} if stack.kind is Opaque else set()
