"""Enforce the limits on nested operators and on powers, without decomposing them."""

from typing import Any

import pennylane as qml

from khk_compile import InputError
from khk_compile.api import MAX_EXPANDED_GATES, GateCounter
from khk_pennylane.gate_kinds import ELEMENTARY_GATES
from khk_pennylane.recognition import iterate_operands


def require_bounded_nesting(tape: Any) -> None:
    """Raise InputError if the operators of `tape` are nested too deep."""
    counter = GateCounter(_count_expanded_operators)
    for op in tape.operations:
        if type(op) not in ELEMENTARY_GATES and isinstance(op, qml.operation.Operator):
            counter(op)


def count_unrolled_operators(op: Any) -> int:
    """Return the number of innermost operators of `op`, with its powers unrolled."""
    return GateCounter(_count_expanded_operators)(op)


def _count_expanded_operators(op: Any, counter: GateCounter) -> int:
    return count_repetitions(op) * max(sum(map(counter, iterate_operands(op))), 1)


def count_repetitions(op: Any) -> int:
    """Return how many copies of its base the power `op` decomposes to, or 1 if it is no power."""
    if not isinstance(op, qml.ops.Pow) or not isinstance(op.z, int):
        return 1
    base = op.base
    while isinstance(base, qml.ops.Controlled):
        base = base.base
    return max(abs(op.z), 1) if type(base).pow is qml.operation.Operator.pow else 1


def require_bounded_power(op: Any) -> None:
    """Raise InputError if decomposing `op` unrolls a power to too many operators."""
    while isinstance(op, qml.ops.Controlled | qml.ops.Adjoint):
        op = op.base
    if count_repetitions(op) > 1:
        require_gate_count(op, count_unrolled_operators(op))


def require_gate_count(power: Any, count: int) -> None:
    """Raise InputError if `count`, the number of gates of `power`, exceeds the limit."""
    if count > MAX_EXPANDED_GATES:
        raise InputError(
            f"{power.name} must expand to at most {MAX_EXPANDED_GATES:,} gates, got {count:,}"
        )
