"""Merge runs of one-qubit factors into single gates."""

import numpy as np

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import FactorDAG, OneQubitGate, Stack
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.stack import QUBIT_DTYPE
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray
from khk_compile.linalg.jit import compile_when_hot

_NO_NODES = np.empty(0, dtype=np.int64)
_NO_QUBITS = np.empty(0, dtype=QUBIT_DTYPE)


def merge_one_qubit_gates(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Replace each run of one-qubit factors on a qubit by one OneQubitGate.

    Args:
        dag: Any DAG.
        options: Not used.

    Returns:
        A DAG with the same matrix.

    >>> from khk_compile import Block
    >>> flip = Block((0,), [[0, 1], [1, 0]])
    >>> merge_one_qubit_gates(FactorDAG(1, [flip, flip, flip])).counts
    {'OneQubitGate': 1}
    """
    dag = _convert_to_one_qubit_gates(dag)
    rewrite = TrustedRewrite(dag)
    for gates in dag.stacks_of(OneQubitGate):
        first_rows = np.empty(len(gates) // 2, dtype=np.int64)
        products = np.empty((len(first_rows), 2), dtype=complex)
        is_merged = np.zeros(len(gates), bool)
        open_runs = np.full((dag.num_qubits, 2), -1)
        arrays = gates.nodes, gates.qubits, gates.values, *_list_run_boundaries(dag)
        if run_count := _multiply_one_qubit_runs(
            *arrays, open_runs, first_rows, products, is_merged
        ):
            first_rows, products = first_rows[:run_count], products[:run_count]
            rewrite.remove(gates.nodes[is_merged])
            rewrite.replace(
                gates.nodes[first_rows], [Stack.from_spinors(gates.qubits[first_rows], products)]
            )
    return rewrite.finish()


def _list_run_boundaries(dag: FactorDAG) -> tuple[IntArray, IntArray]:
    """Return the nodes and qubits at which other factors end a run of one-qubit gates.

    Both arrays have an entry for each qubit of each such factor, sorted by node.
    """
    other_stacks = [stack for stack in dag.stacks if stack.kind is not OneQubitGate]
    nodes = np.concatenate(
        [_NO_NODES, *(stack.nodes.repeat(stack.width) for stack in other_stacks)]
    )
    qubits = np.concatenate([_NO_QUBITS, *(stack.qubits.ravel() for stack in other_stacks)])
    order = nodes.argsort(kind="stable") if len(other_stacks) > 1 else slice(None)
    return nodes[order], qubits[order]


@compile_when_hot
def _multiply_one_qubit_runs(
    nodes: IntArray,
    qubits: IntArray,
    values: ComplexArray,
    boundary_nodes: IntArray,
    boundary_qubits: IntArray,
    open_runs: IntArray,
    first_rows: IntArray,
    products: ComplexArray,
    is_merged: BoolArray,
) -> int:
    """Write the first row and the product of each run of several gates; return the count.

    For each qubit, `open_runs` has the first row of its open run, and that run's index in
    `products`. `is_merged` is set for the other rows of each run.
    """
    boundary = run_count = 0
    for row in range(len(nodes)):
        while boundary < len(boundary_nodes) and boundary_nodes[boundary] < nodes[row]:
            open_runs[boundary_qubits[boundary], 0] = -1
            boundary += 1
        qubit = qubits[row, 0]
        first_row, run_index = open_runs[qubit, 0], open_runs[qubit, 1]
        if first_row < 0:
            open_runs[qubit, 0], open_runs[qubit, 1] = row, -1
            continue
        if run_index < 0:
            run_index = open_runs[qubit, 1] = run_count
            first_rows[run_index], run_count = first_row, run_count + 1
            products[run_index, 0], products[run_index, 1] = (
                values[first_row, 0],
                values[first_row, 1],
            )
        a = values[row, 0]
        b = values[row, 1]
        c = products[run_index, 0]
        d = products[run_index, 1]
        products[run_index, 0] = a * c - b.conjugate() * d
        products[run_index, 1] = b * c + a.conjugate() * d
        is_merged[row] = True
    return run_count


def _convert_to_one_qubit_gates(dag: FactorDAG) -> FactorDAG:
    """Return `dag` with each one-qubit matrix converted to a `OneQubitGate` and a phase."""
    rewrite = TrustedRewrite(dag)
    for stack in dag.stacks:
        if stack.width == 1 and stack.kind is not OneQubitGate and stack.kind.HAS_MATRIX:
            values, phases = spinors.from_matrices(stack.matrices())
            rewrite.replace(stack.nodes, [Stack.from_spinors(stack.qubits, values)])
            rewrite.multiply_phases(phases)
    return rewrite.finish()
