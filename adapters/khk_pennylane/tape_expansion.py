"""Expand a tape into leaf operations: matrices, rotations, evolutions and non-gates."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import tee
from numbers import Integral
from typing import Any, NamedTuple

import pennylane as qml

from khk_compile import Factor, FactorDAG, InputError, Options
from khk_compile.api import (
    MAX_GRADIENT_QUBITS,
    MAX_QUBITS,
    MAX_STATE_QUBITS,
    compile_dag,
    select_decomposition,
)
from khk_compile.ir import Opaque
from khk_pennylane.decomposition import build_trainable_state_gates
from khk_pennylane.diagonals import build_diagonal_gates, is_trainable_diagonal
from khk_pennylane.drop_in_operators import KHKStatePrep
from khk_pennylane.evolution import KHKEvolution, as_evolution
from khk_pennylane.gate_kinds import (
    ModifiedKind,
    create_factors,
    name_variable_angles,
    read_angle,
    read_elementary_gate,
    read_matrix,
)
from khk_pennylane.gate_objects import to_double_precision
from khk_pennylane.nesting import count_repetitions, count_unrolled_operators, require_gate_count
from khk_pennylane.operations import create_operations, name_operator_in_errors, to_gate_records
from khk_pennylane.operator_decompositions import (
    decompose_operator,
)
from khk_pennylane.recognition import (
    compute_operator_matrix,
    has_constant_matrix,
    is_constant,
    is_matrix,
    is_state_preparation,
    iterate_operators,
    unwrap_operator,
)

_MAX_BLOCK_WIRES = 3  # a wider template's decomposition shows more structure than its matrix
_MAX_COMPARED_OPERATORS = 10_000  # a longer power on so few wires is compiled from its matrix
_COMPARISON_OPTIONS = Options(effort="fast")
_NON_GATE_OPERATIONS = (
    qml.ops.MidMeasure,
    qml.operation.Channel,
    qml.Barrier,
    qml.WireCut,
    qml.QubitDensityMatrix,
    qml.Projector,  # a postselection
)
_NATIVE_ROTATIONS = qml.Rot, qml.RX, qml.RY, qml.RZ
_PHASE_OPERATIONS = qml.Identity, qml.GlobalPhase


class LeafOperation(NamedTuple):
    """An operation that is not decomposed any further.

    With a `kind` and no `condition`, it is compiled together with its neighbours. Otherwise, if
    `is_compiled` is set, it is compiled separately, after routing.
    """

    op: Any
    wires: tuple[Hashable, ...]  # cached, since `op.wires` is slow for a controlled gate
    condition: Any  # a measurement value, or None
    is_compiled: bool  # if False, `op` is copied unchanged
    kind: Any = None  # see gate_kinds.py
    angles: tuple[Any, ...] = ()


def create_leaf(op: Any, condition: Any, is_compiled: bool, *gate: Any) -> LeafOperation:
    """Return the `LeafOperation` for `op`. `gate` is its kind and its angles, if it has them."""
    return LeafOperation(op, op.wires.labels, condition, is_compiled, *gate)


def expand_tape(
    tape: Any, nonzero_wires: set[Hashable], use_work_wires: bool
) -> list[LeafOperation]:
    """Return the leaf operations of `tape`. `nonzero_wires` are not known to start in |0⟩."""
    expander = _OperatorExpander(tape.wires, use_work_wires, set())
    leaves: list[LeafOperation] = []
    used_wires = set(nonzero_wires)
    for op in tape.operations:
        if (gate := read_elementary_gate(op)) is not None:
            leaves.append(create_leaf(op, None, True, *gate))
            used_wires.update(leaves[-1].wires)
            continue
        is_state = is_state_preparation(op) and (
            used_wires.isdisjoint(op.wires) or isinstance(op, KHKStatePrep)
        )
        if is_state and not is_constant(op):
            leaves += expander.expand_all(build_trainable_state_gates(op.data[0], op.wires), None)
        elif is_state and len(op.wires) <= MAX_STATE_QUBITS:
            leaves.append(create_leaf(op, None, True))
        else:
            with name_operator_in_errors(op.name):
                leaves += expander.expand(op, None)
        used_wires.update(op.wires)
    return leaves


class _OperatorExpander(NamedTuple):
    """An expander of operators that selects the decomposition with the fewest CNOTs."""

    all_wires: Any
    use_work_wires: bool
    matrix_gates: set[tuple[type, Any, bool]]  # gates that are cheaper from their matrix

    def expand_all(self, ops: Iterable[Any], condition: Any) -> list[LeafOperation]:
        return [leaf for op in ops for leaf in self.expand(op, condition)]

    def expand(self, op: Any, condition: Any) -> list[LeafOperation]:
        """Return the leaf operations of `op`, under `condition` if that is not None."""
        if isinstance(op, qml.ops.Conditional):
            return self.expand(
                op.base, op.meas_val if condition is None else condition & op.meas_val
            )
        gate = read_elementary_gate(op)
        if gate is not None and (condition is None or not gate[1]):
            return [create_leaf(op, condition, True, *gate)]
        if isinstance(op, KHKEvolution) and not {"atol", "min_fidelity", "gate_error"}.isdisjoint(
            op.hyperparameters
        ):
            return self.expand_all(op.decomposition(), condition)  # it has its own error limit
        if (evolution := as_evolution(op)) is not None:
            return [create_leaf(op, condition, True, evolution[0], (read_angle(evolution[1]),))]
        if isinstance(op, _PHASE_OPERATIONS):
            # A phase under a condition belongs to one classical branch, and cannot be measured.
            return [create_leaf(op, None, False)] if op.data and condition is None else []
        if type(op).__module__.startswith(qml.ops.qutrit.__name__):
            raise InputError(f"{op.name} acts on qutrits, expected an operator on qubits")
        if isinstance(op, _NON_GATE_OPERATIONS):
            return [create_leaf(op if op.wires else qml.Barrier(self.all_wires), condition, False)]
        if is_trainable_diagonal(op):
            return self.expand_all(build_diagonal_gates(op), condition)
        if isinstance(op, qml.Snapshot):
            raise InputError("compile_circuit cannot keep a Snapshot, as qubits move; remove it")
        if (modified := self._read_modified(op)) is not None:
            if condition is None:
                return [modified]
            return self.expand_all(_decompose_leaf(modified), condition)
        if (not op.wires or isinstance(unwrap_operator(op), _PHASE_OPERATIONS)) and (
            gates := decompose_operator(op)
        ) is not None:
            return self.expand_all(gates, condition)
        if isinstance(op, qml.ops.Exp) and len(op.base.pauli_rep or ()) == 1:
            return self.expand_all(decompose_operator(op) or (), condition)  # a Pauli rotation
        if (single_leaf := _try_single_leaf(op, condition)) is not None:
            leaves = [single_leaf]
        elif count_repetitions(op) > 1 and op.z > 0:
            iteration = self.expand(op.base, condition)
            require_gate_count(op, len(iteration) * op.z)
            leaves = iteration * op.z
        elif (gates := decompose_operator(op)) is not None:
            leaves = self.expand_all(gates, condition)
        elif len(op.wires) == 1 and op.has_matrix and not has_constant_matrix(op):
            return [create_leaf(op, condition, False)]  # only the device can differentiate it
        else:
            raise InputError(_describe_unsupported(op))
        if (
            single_leaf is None
            or len(op.wires) <= 2
            or is_matrix(op)
            or count_unrolled_operators(op) > _MAX_COMPARED_OPERATORS
            or not op.has_decomposition
        ):
            return leaves
        key = type(op), single_leaf.kind, condition is None
        if key in self.matrix_gates:
            return [single_leaf]
        builtin_leaves = (
            leaf
            for gate in _iterate_builtin_decomposition(op)
            for leaf in self.expand(gate, condition)
        )
        index, leaves = _select_candidate([leaves, builtin_leaves])
        if index == 0:
            self.matrix_gates.add(key)
        return leaves

    def _read_modified(self, op: Any) -> LeafOperation | None:
        """Return a leaf for a controlled `op`, or for an adjoint or a power of an evolution.

        Return None for any other operator, and if a part of `op` has no kind.
        """
        is_controlled = isinstance(op, qml.ops.Controlled)
        exponent = op.z if isinstance(op, qml.ops.Pow) else -1
        if is_controlled:
            is_small = len(op.wires) <= 2 and op.base.wires and has_constant_matrix(op)
            if is_small and as_evolution(unwrap_operator(op)) is None:
                return None
        elif (
            not isinstance(op, qml.ops.Adjoint | qml.ops.Pow)
            or not isinstance(exponent, Integral)
            or as_evolution(unwrap_operator(op)) is None
        ):
            return None
        indices = {wire: index for index, wire in enumerate(op.wires)}
        gates = []
        angles: list[Any] = []
        for leaf in self.expand(op.base, None):
            if (parts := _list_parts(leaf)) is None:
                return None
            for wires, kind, part_angles in parts:
                qubits = tuple(indices.setdefault(wire, len(indices)) for wire in wires)
                gates.append((qubits or (0,), kind, len(part_angles)))
                angles += part_angles
        if not is_controlled:
            kind = ModifiedKind(tuple(gates), int(exponent))
            require_gate_count(op, 1 if len(gates) == 1 else len(gates) * abs(kind.exponent))
            return LeafOperation(op, tuple(indices), None, True, kind, tuple(angles))
        work_wires = [wire for wire in op.work_wires if self.use_work_wires and wire not in indices]
        work_indices = tuple(indices.setdefault(wire, len(indices)) for wire in work_wires)
        values = tuple(map(int, op.control_values))
        is_clean = op.work_wire_type == "zeroed"
        kind = ModifiedKind(tuple(gates), 1, values, work_indices if is_clean else ())
        return LeafOperation(op, tuple(indices), None, True, kind, tuple(angles))


def _list_parts(leaf: LeafOperation) -> list[tuple[Any, Any, Sequence[Any]]] | None:
    """Return the wires, kind and angles of each gate of `leaf`, or None if it has no kinds."""
    op = leaf.op
    if leaf.condition is not None:
        return None
    if leaf.kind is not None:
        return [(leaf.wires, leaf.kind, leaf.angles)]
    if isinstance(op, qml.GlobalPhase):
        return [((), "I", (2 * read_angle(op.data[0]),))]
    if isinstance(op, qml.Rot):
        return [
            (leaf.wires, axis, (read_angle(x),)) for axis, x in zip("ZYZ", op.data, strict=True)
        ]
    return None


def _decompose_leaf(leaf: LeafOperation) -> list[Any]:
    """Return the compiled gates of `leaf`, which has a `ModifiedKind`."""
    angles, values = name_variable_angles(leaf.angles, 0)
    qubits = tuple(range(len(leaf.wires)))
    dag = FactorDAG(len(qubits), create_factors(leaf.kind, angles, qubits))
    gates = to_gate_records(compile_dag(dag, _COMPARISON_OPTIONS).dag, leaf.wires, values)
    return create_operations(gates, list(leaf.wires), use_all_wires=False)


def _try_single_leaf(op: Any, condition: Any) -> LeafOperation | None:
    """Return one leaf operation for all of `op`, or None if `op` must be decomposed."""
    if isinstance(op, KHKStatePrep) or (is_matrix(op) and not has_constant_matrix(op)):
        return create_leaf(op, condition, True)
    if is_matrix(op):
        return create_leaf(op, condition, True, read_matrix(op, compute_operator_matrix(op)))
    if not op.wires or not (op.has_matrix or isinstance(op, qml.Rot)):
        return None
    if not has_constant_matrix(op):
        return create_leaf(op, condition, False) if isinstance(op, _NATIVE_ROTATIONS) else None
    parts = list(iterate_operators(op))
    if any(isinstance(part, qml.Barrier | qml.WireCut) for part in parts):
        return None  # the matrix of a product skips them
    if len(op.wires) > _MAX_BLOCK_WIRES and (op.has_decomposition or len(op.wires) > MAX_QUBITS):
        return None
    if not any(isinstance(part, qml.ops.Evolution) for part in parts):  # cannot be rebound
        op = to_double_precision(op)
    return create_leaf(op, condition, True, read_matrix(op, compute_operator_matrix(op)))


def _describe_unsupported(op: Any) -> str:
    if isinstance(op, qml.ops.Exp) and not is_constant(op):
        return (
            f"{op.name} has trainable terms that are not commuting Pauli words, on {len(op.wires)}"
            f" wires; the limit is {MAX_GRADIENT_QUBITS}. Use qml.TrotterProduct, or constant terms"
        )
    return f"{op.name} has no decomposition, and no constant matrix on 1 to {MAX_QUBITS} wires"


def _iterate_builtin_decomposition(op: Any) -> Iterator[Any]:
    """Yield PennyLane's decomposition of `op`, down to gates on two wires."""
    if len(op.wires) <= 2 or not op.has_decomposition or is_matrix(op):
        yield op
    else:
        for part in decompose_operator(op) or ():
            yield from _iterate_builtin_decomposition(part)


def _select_candidate(
    candidates: Sequence[Iterable[LeafOperation]],
) -> tuple[int, list[LeafOperation]]:
    """Return the index and the leaves of the first of `candidates` with the fewest CNOTs."""
    copies = [tee(candidate) for candidate in candidates]
    index = select_decomposition((_to_factors(first) for first, _ in copies), _COMPARISON_OPTIONS)
    return index, list(copies[index][1])


def _to_factors(leaves: Iterable[LeafOperation]) -> Iterator[Factor]:
    """Yield factors with the cost of `leaves`, for any values of the trainable angles."""
    indices: dict[Hashable, int] = {}
    for _, wires, condition, is_compiled, kind, angles in leaves:
        if not (qubits := tuple(indices.setdefault(wire, len(indices)) for wire in wires)):
            continue
        if kind is not None:
            yield from create_factors(kind, angles, qubits)
        if kind is None or condition is not None:  # it is not merged with its neighbours
            yield Opaque(qubits, 0, needs_coupling=is_compiled and kind is None)
