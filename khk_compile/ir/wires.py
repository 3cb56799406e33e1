"""The edges of a factor DAG as arrays: which node follows which on each qubit."""

from collections.abc import Callable, Iterable

import numpy as np

from khk_compile.gates import NativeGate
from khk_compile.ir.factors import Multiplexer, TwoQubitGate
from khk_compile.ir.stack import Stack
from khk_compile.linalg.arrays import IntArray

# Returns the columns of `stack.qubits` that `Wires` indexes. On the qubits in the other columns,
# the factor is never found as a neighbour.
type ColumnSelector = Callable[[Stack], slice]

_ALL_COLUMNS, _NO_COLUMNS, _LAST_COLUMN = slice(None), slice(0), slice(-1, None)
_NON_DIAGONAL_COLUMNS = {  # by whether a gate commutes with Z on its first and on its second qubit
    (True, True): _NO_COLUMNS,
    (True, False): _LAST_COLUMN,
    (False, True): slice(1),
    (False, False): _ALL_COLUMNS,
}
_NODE_BITS = 40
_SENTINEL_KEYS = np.array([-1, np.iinfo(np.int64).max])


def select_all_columns(stack: Stack) -> slice:
    """Select every qubit of every `stack`."""
    return _ALL_COLUMNS


def select_multi_qubit_columns(stack: Stack) -> slice:
    """Select no qubit of one-qubit gates, and all qubits of other factors, such as measurements."""
    return _ALL_COLUMNS if stack.width > 1 or not stack.kind.HAS_MATRIX else _NO_COLUMNS


def select_non_diagonal_columns(stack: Stack) -> slice:
    """Select the qubits of `stack`, except those on which its kind always commutes with Z."""
    if stack.kind is Multiplexer:
        return (
            _NO_COLUMNS if stack.traits == {"axis": "z", "before": 0, "after": 0} else _LAST_COLUMN
        )
    if stack.kind is TwoQubitGate:
        return _NON_DIAGONAL_COLUMNS[NativeGate.of(stack.traits["name"]).commutes_with_z]
    return _ALL_COLUMNS


def _encode_keys(nodes: IntArray, qubits: IntArray) -> IntArray:
    """Return an integer for each entry of `qubits` that sorts by qubit and then by node."""
    keys: IntArray = (qubits.astype(np.int64) << _NODE_BITS) + nodes[:, None]
    return keys


class Wires:
    """A vectorised lookup of each node's neighbours on its qubits. A missing neighbour is -1.

    >>> from khk_compile import FactorDAG
    >>> dag = FactorDAG(3, [TwoQubitGate((0, 1), "cx"), TwoQubitGate((1, 2), "cx")])
    >>> Wires(dag.stacks).find_successors(dag.stacks[0])
    array([[-1,  1],
           [-1, -1]])
    """

    def __init__(
        self, stacks: Iterable[Stack], select_columns: ColumnSelector = select_all_columns
    ) -> None:
        selected = [
            (stack, columns)
            for stack in stacks
            if (columns := select_columns(stack)) is not _NO_COLUMNS
        ]
        keys = [
            _encode_keys(stack.nodes, stack.qubits[:, columns]).ravel()
            for stack, columns in selected
        ]
        self._sorted_keys = np.concatenate([_SENTINEL_KEYS, *keys])
        self._sorted_keys.sort()

    def find_successors(self, stack: Stack) -> IntArray:
        """Return the next node on each qubit of `stack`, with shape (rows, width)."""
        keys = _encode_keys(stack.nodes, stack.qubits)
        return self._decode_nodes(np.searchsorted(self._sorted_keys, keys, side="right"), stack)

    def find_predecessors(self, stack: Stack) -> IntArray:
        """Return the previous node on each qubit of `stack`, with shape (rows, width)."""
        return self._decode_nodes(self.find_gap_indices(stack) - 1, stack)

    def find_gap_indices(self, stack: Stack) -> IntArray:
        """Return the index of the gap before each row of `stack` on each of its qubits.

        A gap is the interval between two selected nodes. The indices ascend along each qubit, and
        from one qubit to the next.
        """
        gaps: IntArray = self._sorted_keys.searchsorted(_encode_keys(stack.nodes, stack.qubits))
        return gaps

    def _decode_nodes(self, indices: IntArray, stack: Stack) -> IntArray:
        """Return the node of the key at each of `indices`, or -1 if it is on another qubit."""
        keys = self._sorted_keys[indices]
        return np.where(keys >> _NODE_BITS == stack.qubits, keys & (2**_NODE_BITS - 1), -1)


def find_common_neighbour(neighbours: IntArray) -> IntArray:
    """Return the node that fills each row of `neighbours`, or -1 if the row's entries differ."""
    first = neighbours[:, 0]
    return np.where((neighbours == first[:, None]).all(axis=1), first, -1)


def find_rows_on_qubits(stack: Stack, nodes: IntArray, qubits: IntArray) -> IntArray:
    """Return the row in `stack` of each of `nodes`, or -1 unless it acts on `qubits` in order."""
    rows = stack.find_rows(nodes)
    return np.where((stack.qubits[rows] == qubits).all(axis=1), rows, -1)


def find_diagonal_successors(stacks: Iterable[Stack], blocks: Stack) -> IntArray:
    """Return for each row of `blocks` the next row to which a diagonal can be commuted, or -1.

    The two act on the same qubits in the same order, and every factor of `stacks` between them
    commutes with Z on those qubits.
    """
    successors = find_common_neighbour(
        Wires(stacks, select_non_diagonal_columns).find_successors(blocks)
    )
    return find_rows_on_qubits(blocks, successors, blocks.qubits)
