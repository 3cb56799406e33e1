"""Validation of factors that come from outside the compiler: from user code or from JSON."""

from collections.abc import Iterable, Sequence
from numbers import Integral

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.controlled import Controlled
from khk_compile.ir.factors import Block, OneQubitGate
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.ir.stack import QUBIT_DTYPE, Stack, stack_factors
from khk_compile.linalg.arrays import compute_max_entry, dagger
from khk_compile.tolerances import FACTOR_DEFECT

MAX_STATE_QUBITS = 16  # of a state that is prepared
MAX_WIRES = int(np.iinfo(QUBIT_DTYPE).max)  # of a DAG, which can be wider than any of its factors


def check_stacks(num_qubits: int, stacks: Sequence[Stack], phase: float) -> None:
    """Raise InputError unless `stacks` hold finite unitary factors on valid, distinct qubits."""
    if not isinstance(num_qubits, Integral) or not 1 <= num_qubits <= MAX_WIRES:
        raise InputError(f"num_qubits must be an integer from 1 to {MAX_WIRES}, got {num_qubits!r}")
    if not np.isfinite(phase):
        raise InputError(f"the phase must be finite, got {phase}")
    for stack in stacks:
        check_stack_structure(num_qubits, stack)
        is_finite = np.isfinite(stack.values).all(axis=tuple(range(1, stack.values.ndim)))
        _raise_if_any_invalid(stack, ~is_finite, "holds NaN or infinity")
        if stack.kind is Controlled:
            check_stacks(stack.width, stack_factors(stack.traits["local_body"]), 0.0)
        if stack.kind in (Block, OneQubitGate, Isometry):
            matrices = stack.matrices() if stack.kind is OneQubitGate else stack.values
            with np.errstate(all="ignore"):
                defects = compute_max_entry(dagger(matrices) @ matrices - np.eye(matrices.shape[2]))
            _raise_if_any_invalid(stack, ~(defects <= FACTOR_DEFECT), "is not unitary")


def copy_numbered_stacks(stacks: Iterable[Stack]) -> list[Stack]:
    """Return copies of `stacks`; raise InputError unless each node from 0 up occurs once."""
    copies = []
    for stack in stacks:
        nodes = np.asarray(stack.nodes)
        if not nodes.shape == (len(stack),) == stack.values.shape[:1]:
            raise InputError(
                f"a stack of {len(stack)} rows needs as many nodes and values,"
                f" got shapes {nodes.shape} and {stack.values.shape}"
            )
        if len(stack):
            copies.append(stack.at(nodes).select(np.arange(len(stack))))
    check_time_order(copies)
    return copies


def check_time_order(stacks: Sequence[Stack]) -> None:
    """Raise InputError unless each node from 0 up occurs exactly once in `stacks`."""
    nodes = np.sort(np.concatenate([np.empty(0, dtype=int), *(stack.nodes for stack in stacks)]))
    if nodes.dtype.kind != "i" or not np.array_equal(nodes, np.arange(len(nodes))):
        raise InputError(
            f"the DAG's nodes give no time order: each of 0 to {len(nodes) - 1} must occur once"
        )


def check_stack_structure(num_qubits: int, stack: Stack) -> None:
    """Raise InputError unless `stack` has valid, distinct qubits and values of the right shape."""
    sorted_qubits = np.sort(stack.qubits, axis=1)
    is_out_of_range = (sorted_qubits[:, 0] < 0) | (sorted_qubits[:, -1] >= num_qubits)
    _raise_if_any_invalid(
        stack, is_out_of_range, f"acts outside the {num_qubits} qubits of the DAG"
    )
    _raise_if_any_invalid(
        stack, (sorted_qubits[:, 1:] == sorted_qubits[:, :-1]).any(axis=1), "has repeated qubits"
    )
    shape = stack.kind.shape(stack.width, **stack.traits)
    if stack.kind.ARRAY and len(stack) and stack.values.shape[1:] != shape:
        _raise_if_any_invalid(
            stack, np.ones(len(stack), dtype=bool), f"needs values of shape {shape}"
        )


def _raise_if_any_invalid(stack: Stack, is_invalid: np.ndarray, reason: str) -> None:
    """Raise InputError with `reason` for the first row of `stack` where `is_invalid` is set."""
    if is_invalid.any():
        row = int(is_invalid.argmax())
        qubits = tuple(stack.qubits[row].tolist())
        raise InputError(
            f"factor {stack.nodes[row]}, a {stack.kind.__name__} on qubits {qubits}, {reason}"
        )
