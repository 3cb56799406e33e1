"""Traverse the factors in time order, to apply them to states or to compute their depth."""

from collections.abc import Iterator, Sequence

import numpy as np

from khk_compile.ir.chunks import iterate_gate_chunks
from khk_compile.ir.controlled import Controlled
from khk_compile.ir.factors import Multiplexer, OneQubitGate, TwoQubitGate
from khk_compile.ir.stack import Stack
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.linalg.tensors import apply_matrix

# Importing Numba takes longer than walking a circuit of this many gates in Python.
_MAX_INTERPRETED_GATES = 800
_MAX_BATCHED_ENTRIES = 2**22  # a stack's matrices are built together if they fit in this


def _has_only_gates(stacks: Sequence[Stack]) -> bool:
    return all(stack.kind in (OneQubitGate, TwoQubitGate) for stack in stacks)


def _iterate_in_time_order(stacks: Sequence[Stack]) -> Iterator[tuple[int, int, list[int]]]:
    """Iterate over the stack index, row and qubits of each factor in `stacks`, in time order."""
    entries = [
        (node, index, row, qubits)
        for index, stack in enumerate(stacks)
        for row, (node, qubits) in enumerate(
            zip(stack.nodes.tolist(), stack.qubits.tolist(), strict=True)
        )
    ]
    return (entry[1:] for entry in sorted(entries))


def apply_stacks(num_qubits: int, stacks: Sequence[Stack], states: ComplexArray) -> ComplexArray:
    """Return the product of `stacks` times the columns of `states`, which is not modified."""
    if _has_only_gates(stacks):
        from khk_compile.ir.simulation.fusion import apply_gates  # Numba is slow to import

        return apply_gates(num_qubits, stacks, states)
    operators_by_stack = [
        _build_operators(s)
        if len(s) * 4**s.width <= _MAX_BATCHED_ENTRIES and s.kind is not Controlled
        else None
        for s in stacks
    ]
    result = np.array(states, dtype=complex)
    for index, row, qubits in _iterate_in_time_order(stacks):
        if (stack := stacks[index]).kind is Controlled:
            result = Controlled.from_row(qubits, None, stack.traits).apply(result)
            continue
        operators = operators_by_stack[index]
        operator = (
            _build_operators(stack.select(slice(row, row + 1)))[0]
            if operators is None
            else operators[row]
        )
        result = apply_matrix(operator, qubits, result)
    return result


def _build_operators(stack: Stack) -> ComplexArray:
    """Return the argument of `apply_matrix` for each row: a matrix, or a multiplexer's branches."""
    if stack.kind is Multiplexer:
        return Multiplexer.compute_branches(stack.values, **stack.traits)
    return stack.matrices()


def compute_depth(num_qubits: int, stacks: Sequence[Stack]) -> int:
    """Return the number of factors on the longest path through `stacks`."""
    if _has_only_gates(stacks) and sum(map(len, stacks)) > _MAX_INTERPRETED_GATES:
        from khk_compile.ir.simulation.gate_loops import update_depths

        depth_array = np.zeros(num_qubits, dtype=np.int64)
        for chunk in iterate_gate_chunks(stacks):
            update_depths(depth_array, chunk.qubits)
        return int(depth_array.max())
    depths = [0] * num_qubits
    for _, _, qubits in _iterate_in_time_order(stacks):
        new_depth = 1 + max(depths[qubit] for qubit in qubits)
        for qubit in qubits:
            depths[qubit] = new_depth
    return max(depths)
