"""Find the qubits that each operation may use, and the flips that a later one undoes.

Both follow from one fact. If the operations between two equal flips commute with Z on the flips'
qubits, then so does the whole segment. A diagonal after the first flip then cancels against its
inverse before the second, and a target that was in |0⟩ is in |0⟩ again.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from khk_compile.ir import Opaque, PauliRotation
from khk_compile.synthesis.controlled.operations import Operation


class _Change(NamedTuple):
    """An operation that is not diagonal on a qubit, or a segment from a flip to its inverse."""

    start: int  # the index of the first flip, or -1 for a single operation
    stop: int
    was_clean: bool = False


def annotate_operations(
    operations: Iterable[Operation], clean_qubits: Iterable[int]
) -> tuple[list[Operation], list[tuple[int, int]]]:
    """Return `operations` with `clean` and `reserved` set, and the index pairs of undone flips.

    `clean_qubits` start in |0⟩. A control on a clean qubit is resolved. A measured qubit is
    reserved until its next gate, so that a final measurement stays final.
    """
    annotated: list[Operation] = []
    pairs: list[tuple[int, int]] = []
    changes: dict[int, list[_Change]] = defaultdict(list)
    clean = frozenset(clean_qubits)
    reserved: frozenset[int] = frozenset()
    for operation in operations:
        factor = operation.factor
        if operation.clean:
            clean |= operation.clean
        if any(qubit in clean and value for qubit, value in operation.controls):
            continue
        controls = tuple(control for control in operation.controls if control[0] not in clean)
        index = len(annotated)
        annotated.append(Operation(controls, factor, clean, reserved))
        if isinstance(factor, Opaque):
            is_reset = factor.basis == "0"
            if factor.bits or is_reset:
                reserved = (reserved.difference if is_reset else reserved.union)(factor.qubits)
            if factor.basis != "I":
                clean = (clean.union if is_reset else clean.difference)(factor.qubits)
            for qubit in factor.qubits:
                changes[qubit].append(_Change(-1, index))
            continue
        if reserved:
            reserved = reserved.difference(operation.qubits)
        if operation.is_flip and (depth := _find_undone_flip(annotated, changes)) is not None:
            history = changes[factor.qubits[0]]
            first = history[depth]
            history[depth:] = [_Change(first.stop, index)]
            pairs.append((first.stop, index))
            clean = clean.union(factor.qubits) if first.was_clean else clean
            continue
        for qubit in _list_changed_qubits(operation):
            changes[qubit].append(_Change(-1, index, qubit in clean))
            clean = clean - {qubit} if qubit in clean else clean
    return annotated, pairs


def _find_undone_flip(
    operations: Sequence[Operation], changes: dict[int, list[_Change]]
) -> int | None:
    """Return the index, in its target's `changes`, of the flip that the last operation undoes."""
    flip = operations[-1]
    history = changes[flip.factor.qubits[0]]
    depth = next((d for d in reversed(range(len(history))) if history[d].start < 0), None)
    if depth is None:
        return None
    start = history[depth].stop
    if not operations[start].is_flip or set(operations[start].controls) != set(flip.controls):
        return None
    for qubit, _ in flip.controls:
        for change in reversed(changes[qubit]):
            if change.stop < start:
                break
            if change.start < start:
                return None
    return depth


def _list_changed_qubits(operation: Operation) -> list[int]:
    """Return the qubits on which `operation` does not commute with Z."""
    factor = operation.factor
    if isinstance(factor, PauliRotation):
        return [q for q, pauli in zip(factor.qubits, factor.word, strict=True) if pauli in "XY"]
    is_diagonal = type(factor).find_diagonal_qubits(factor.values[None], **factor.traits)
    flags = np.broadcast_to(is_diagonal, (1, len(factor.qubits)))[0]
    return [qubit for qubit, flag in zip(factor.qubits, flags, strict=True) if not flag]
