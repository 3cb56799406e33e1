"""Convert a `FactorDAG` to a Cirq circuit."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import cirq
import numpy as np
import sympy

from khk_cirq.conversions import to_cirq_gate
from khk_cirq.scheduling import ScheduleItem, fold_z_rotations, schedule_moments
from khk_cirq.symbolic import SymbolTable
from khk_compile import FactorDAG, InputError, OneQubitGate, TwoQubitGate
from khk_compile.api import NEGLIGIBLE, ensure_lowered
from khk_compile.ir import Expression, Opaque, PauliRotation

_IDENTITY_GATE = cirq.PhasedXZGate(x_exponent=0, z_exponent=0, axis_phase_exponent=0)
_MAX_SHARED_OPERATIONS = 2**14


def to_circuit(
    dag: FactorDAG,
    qubits: Iterable[cirq.Qid] | None = None,
    *,
    global_phase: bool = True,
    for_device: bool = False,
) -> cirq.Circuit:
    """Convert `dag` to alternating moments of `PhasedXZGate` and its two-qubit gate.

    Args:
        dag: A circuit from `khk_compile.synthesize`. Factors that are not gates yet, such as
            those of `khk_compile.decompose`, are lowered to the DAG's gate or else to sqrt-iSWAP.
            Each parameter becomes a sympy symbol with the same name.
        qubits: The Cirq qubit of each DAG qubit, most significant first; `LineQubit`s by default.
        global_phase: Whether to keep the phase, as an operation. Google's devices reject it.
        for_device: Whether to omit the global phase, and schedule ALAP instead of ASAP.

    Returns:
        The circuit. A custom `NativeGate` is emitted as its `origin` if that is a Cirq gate, and
        otherwise as a `MatrixGate`.

    Raises:
        InputError: `dag` is not a `FactorDAG`, or `qubits` are not `dag.num_qubits` distinct
            Cirq qubits.

    >>> import khk_compile as khk
    >>> circuit = to_circuit(khk.synthesize(cirq.unitary(cirq.CZ), gate="cz"))
    >>> bool(np.allclose(circuit.unitary(), cirq.unitary(cirq.CZ)))
    True
    """
    dag = ensure_lowered(dag, "sqrt_iswap")
    cirq_qubits = validate_qubits(qubits, dag.num_qubits)
    return write_circuit(
        dag, cirq_qubits, SymbolTable(), global_phase and not for_device, for_device
    )


def write_circuit(
    dag: FactorDAG,
    qubits: Sequence[cirq.Qid],
    symbols: SymbolTable,
    global_phase: bool = True,
    is_alap: bool = False,
    present_qubits: Iterable[cirq.Qid] | None = None,
) -> cirq.Circuit:
    """Convert a lowered `dag`, whose parameters come from `symbols`, to a circuit on `qubits`.

    Each of `present_qubits`, which are by default all `qubits`, gets at least one operation.
    """
    items, phase = to_schedule_items(dag, qubits, symbols)
    moments = schedule_moments(fold_z_rotations(items) if dag.parameters else items, is_alap)
    return assemble_circuit(moments, present_qubits or qubits, phase if global_phase else 0.0)


def validate_qubits(qubits: Iterable[cirq.Qid] | None, num_qubits: int) -> list[cirq.Qid]:
    """Return `qubits` as a list of `num_qubits` distinct Cirq qubits, or `LineQubit`s for None."""
    if qubits is None:
        return list(cirq.LineQubit.range(num_qubits))
    qubit_list = list(qubits) if isinstance(qubits, Iterable) else [qubits]
    for qubit in qubit_list:
        if not isinstance(qubit, cirq.Qid) or qubit.dimension != 2:
            raise InputError(f"qubits must be Cirq qubits of dimension 2, got {qubit!r}")
    if len(qubit_list) != num_qubits:
        raise InputError(
            f"qubits must have length {num_qubits} to match the input, got {len(qubit_list)}"
        )
    if len(set(qubit_list)) < num_qubits:
        repeated = next(qubit for qubit in qubit_list if qubit_list.count(qubit) > 1)
        raise InputError(f"qubits must be distinct, but {repeated} is repeated")
    return qubit_list


def to_schedule_items(
    dag: FactorDAG,
    qubits: Sequence[cirq.Qid],
    symbols: SymbolTable,
    restore_opaque: Callable[[Any], list[ScheduleItem]] | None = None,
) -> tuple[list[ScheduleItem], Any]:
    """Return the operations of a compiled `dag` in time order, and the global phase in radians.

    `restore_opaque` returns the items of an `Opaque` factor. Without it, those factors are dropped.
    """

    # Operations are immutable, so equal operations share one object. To lower the peak memory, all
    # gates on a qubit share its tuples in `targets`, and the caches are bounded.
    targets = [((qubit,), (index,)) for index, qubit in enumerate(qubits)]

    @lru_cache(_MAX_SHARED_OPERATIONS)
    def create_rotation(index: int, x: Any, z: Any, axis: Any) -> ScheduleItem:
        gate = cirq.PhasedXZGate(x_exponent=x, z_exponent=z, axis_phase_exponent=axis)
        target, wires = targets[index]
        return cirq.GateOperation(gate, target), wires, None

    @lru_cache(_MAX_SHARED_OPERATIONS)
    def create_pair_gate(name: Any, a: int, b: int, *angles: Any) -> ScheduleItem:
        gate = to_cirq_gate(name, *map(symbols.to_sympy, angles))
        return cirq.GateOperation(gate, (qubits[a], qubits[b])), (a, b), None

    def create_symbolic_gate(rotation: Any) -> ScheduleItem | None:
        """Append the phase of `rotation` to `phases`, and return its item, or None for "I"."""
        word = rotation.word
        angle = rotation.angle
        if word == "ZZ":
            return create_pair_gate("rzz", *rotation.qubits, angle)
        if (gate := symbols.input_gates.get((word, angle))) is not None:
            phases.append(angle * -(gate.global_shift + 1 / 2))
            return gate.on(qubits[rotation.qubits[0]]), rotation.qubits, None
        phases.append(angle / -2)
        exponent = symbols.to_sympy(angle / math.pi)
        exponents = (0, exponent, 0) if word == "Z" else (exponent, 0, (word == "Y") / 2)
        return None if word == "I" else create_rotation(*rotation.qubits, *exponents)

    phases: list[Any] = [dag.phase]
    entries: list[Any] = [None] * len(dag)
    with cirq.with_debug(False):  # checking the qubits of each operation would triple the time
        for stack in dag.stacks:
            columns = stack.qubits.T.tolist()
            stack_entries: Iterable[Any]
            if stack.kind is OneQubitGate:
                exponents = _compute_exponents(stack.values)
                # PhasedXZ is Z^(z + a) X^x Z^-a, and Cirq's P^t is a rotation times exp(iπt/2).
                exponent_sum = math.fsum(exponents[:2].ravel().data)
                phases[0] = math.remainder(dag.phase - exponent_sum % 4 * math.pi / 2, math.tau)
                stack_entries = map(create_rotation, *columns, *(row.data for row in exponents))
            elif stack.kind is TwoQubitGate:
                names = [stack.traits["name"]] * len(stack)
                stack_entries = map(create_pair_gate, names, *columns, *stack.values.T.tolist())
            elif stack.kind is PauliRotation:
                stack_entries = map(create_symbolic_gate, stack.factors())
            else:
                stack_entries = stack.factors()
            for node, entry in zip(stack.nodes.data, stack_entries, strict=True):
                entries[node] = entry
    items: list[ScheduleItem] = []
    for entry in entries:
        if type(entry) is tuple:
            items.append(entry)
        elif isinstance(entry, Opaque) and restore_opaque is not None:
            items += restore_opaque(entry)
    return items, symbols.to_sympy(Expression.sum(phases))


def _compute_exponents(spinors: Any) -> Any:
    """Return the x, z and axis exponents of `OneQubitGate`s, with shape (3, gates).

    A Clifford gate gets exact multiples of 1/2, because Stim compares exponents for equality.
    """
    x = 2 / np.pi * np.arctan2(*np.abs(spinors).T[::-1])
    diagonal, off_diagonal = np.angle(spinors).T / np.pi
    z = -2 * diagonal
    axis = 0.5 + diagonal + off_diagonal
    # If x is an integer, the axis can be absorbed into z.
    rounded_x = np.round(2 * x) / 2
    free_axis = np.where(rounded_x == 0.5, 0.0, axis)
    exponents = np.array([x, z + 2 * free_axis * rounded_x, axis - free_axis])
    rounded = np.round(2 * exponents) / 2 + 0.0  # adding 0 turns -0 into 0
    is_clifford = np.pi * np.linalg.norm(exponents - rounded, axis=0) <= NEGLIGIBLE
    return np.where(is_clifford, rounded, [x, z, axis])


def assemble_circuit(
    moments: list[cirq.Moment], qubits: Iterable[cirq.Qid], phase: Any
) -> cirq.Circuit:
    """Return a circuit of `moments`, with the global `phase` and an identity on each idle qubit."""
    idle_qubits = set(qubits)
    for moment in moments:
        if not (idle_qubits := idle_qubits - moment.qubits):
            break
    extra_ops = [_IDENTITY_GATE.on(qubit) for qubit in sorted(idle_qubits)]
    if phase:
        extra_ops.append(cirq.global_phase_operation(compute_phase_factor(phase)))
    if extra_ops:
        can_merge = moments and all(isinstance(op.gate, cirq.PhasedXZGate) for op in moments[0])
        merged = cirq.Moment.from_ops(*(moments[0].operations if can_merge else ()), *extra_ops)
        moments = [merged, *moments[bool(can_merge) :]]
    return cirq.Circuit.from_moments(*moments)


def compute_phase_factor(phase: Any) -> Any:
    """Return exp(i·`phase`), in a form that Cirq can resolve if `phase` is symbolic."""
    if cirq.is_parameterized(phase):
        return sympy.exp(sympy.I * phase, evaluate=False)
    return complex(np.exp(1j * complex(phase)))
