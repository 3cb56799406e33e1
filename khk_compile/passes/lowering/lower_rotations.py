"""Lower parameterised rotations to the gates of the output circuit."""

from collections.abc import Iterable, Iterator

import numpy as np

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Factor, FactorDAG, PauliRotation
from khk_compile.ir.factors import make_block
from khk_compile.ir.pauli_rotation import make_rotation
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.pauli.matrices import PAULI
from khk_compile.synthesis.two_qubit.symbolic import lower_zz_rotation
from khk_compile.tolerances import COMMUTING_ENTRY


def lower_rotations(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Write each parameterised ZZ rotation as two CNOTs and an Rz, unless the gate is "rzz".

    Args:
        dag: A DAG from `expand_rotations`.
        options: `gate` gives the native gate of each pair.

    Returns:
        A DAG with the same matrix for all values.

    >>> from khk_compile import Parameter
    >>> lower_rotations(FactorDAG(2, [PauliRotation((0, 1), "ZZ", Parameter("t"))]))
    <FactorDAG: 2 qubits, 2 Block, 1 PauliRotation>
    """
    if not dag.stacks_of(PauliRotation, 2):
        return dag
    factors: list[Factor] = []
    for factor in dag.factors:
        if not (isinstance(factor, PauliRotation) and factor.word == "ZZ"):
            factors.append(factor)
        elif not (gate := options.get_gate(*factor.qubits)).has_angle:
            factors += lower_zz_rotation(factor, gate)
        else:
            is_allowed = options.is_gate_allowed(gate.key, *factor.qubits)
            factors.append(factor if is_allowed else factor.with_qubits(factor.qubits[::-1]))
    return (
        dag if tuple(factors) == dag.factors else TrustedRewrite(dag).replace_all(factors).finish()
    )


def absorb_axis_changes(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Commute one-qubit gates past a parameterised rotation if they only change its axis.

    So H Rz(t) H becomes Rx(t).
    """
    if not dag.parameters:
        return dag
    forwards = list(_commute_one_qubit_gates(dag.factors, is_backwards=False))
    backwards = list(_commute_one_qubit_gates(forwards[::-1], is_backwards=True))
    return TrustedRewrite(dag).replace_all(backwards[::-1]).finish()


def _commute_one_qubit_gates(factors: Iterable[Factor], is_backwards: bool) -> Iterator[Factor]:
    """Yield `factors` with one-qubit gates merged, and delayed past rotations if possible.

    With `is_backwards`, `factors` are in reverse time order.
    """
    pending: dict[int, ComplexArray] = {}
    for factor in factors:
        qubit = factor.qubits[0]
        if len(factor.qubits) == 1 and factor.HAS_MATRIX:
            matrix = factor.unitary()
            accumulated = pending.get(qubit, PAULI["I"])
            pending[qubit] = accumulated @ matrix if is_backwards else matrix @ accumulated
            continue
        if isinstance(factor, PauliRotation) and factor.word == "I":
            yield factor
            continue
        if isinstance(factor, PauliRotation) and len(factor.word) == 1 and qubit in pending:
            gate = dagger(pending[qubit]) if is_backwards else pending[qubit]
            if (conjugated := _conjugate_rotation(factor, gate)) is not None:
                yield conjugated
                continue
        yield from (make_block((q,), pending.pop(q)) for q in factor.qubits if q in pending)
        yield factor
    yield from (make_block((qubit,), gate) for qubit, gate in pending.items())


def _conjugate_rotation(rotation: PauliRotation, gate: ComplexArray) -> PauliRotation | None:
    """Return `gate`† · `rotation` · `gate`, or None if its axis is not a Pauli axis."""
    axis = dagger(gate) @ PAULI[rotation.word] @ gate
    for pauli, pauli_matrix in PAULI.items():
        sign = 1 if np.vdot(pauli_matrix, axis).real > 0 else -1
        if np.abs(axis - sign * pauli_matrix).max() <= COMMUTING_ENTRY:
            return make_rotation(rotation.qubits, pauli, rotation.angle * sign)
    return None
