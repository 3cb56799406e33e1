"""Rewrite controlled gates as controlled phases, which makes their commutation visible."""

from typing import NamedTuple

import numpy as np

from khk_compile.ir import Block, FactorDAG, PauliRotation, Stack
from khk_compile.ir.factors import commutes_with_z
from khk_compile.ir.gate_table import ONE_QUBIT, TWO_QUBIT, Z_ROTATION
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    compute_max_entry,
    dagger,
    kron,
)
from khk_compile.linalg.distinct_rows import find_distinct_rows
from khk_compile.linalg.jit import compile_when_hot, leaf
from khk_compile.synthesis.two_qubit.pairs import decompose_pairs
from khk_compile.tolerances import COMMUTING_ENTRY, NEGLIGIBLE, ONE_QUBIT_ROUNDING, PAIR_ROUNDING

_HADAMARD = spinors.to_matrices(spinors.HADAMARD_SPINOR)
_IDENTITY = np.eye(2, dtype=complex)
_TIE_BREAK_WEIGHT = 0.01  # of the X and Y components, so that rounding never decides an axis's sign


def expose_diagonals(dag: FactorDAG) -> FactorDAG:
    """Rewrite each controlled gate as a controlled phase, and merge the one-qubit gates.

    A one-qubit gate that maps Z to ±Z is commuted past the diagonals. So two CNOTs with one
    target become two CZ with nothing between them.

    >>> from khk_compile import TwoQubitGate
    >>> dag = FactorDAG(3, [TwoQubitGate((0, 2), "cx"), TwoQubitGate((1, 2), "cx")])
    >>> expose_diagonals(dag).table.list_qubits(np.arange(3))
    [(2,), (0, 2), (1, 2)]
    """
    table = dag.table
    rows = np.flatnonzero(table.kinds == TWO_QUBIT)
    rows = rows[table.compute_coordinates(rows)[:, 1] <= NEGLIGIBLE]
    unitaries, indices = find_distinct_rows(table.gather_matrices(rows))
    is_controlled, before, phases, after = _decompose_controlled_gates(unitaries)
    form_indices = np.full(len(table), -1)
    form_indices[rows] = np.where(is_controlled[indices], indices, -1)
    rows = rows[is_controlled[indices]]

    qubit_count = table.wires.max(initial=0) + 1
    capacity = len(table.wires) + qubit_count
    state = _SweepState(
        pending=np.tile(_IDENTITY, (qubit_count, 1, 1)),
        follows_diagonal=np.zeros(qubit_count, dtype=bool),
        gates=np.empty((capacity, 2, 2), dtype=complex),
        qubits=np.empty(capacity, dtype=np.int64),
        next_rows=np.empty(capacity, dtype=np.int64),
    )
    flips = np.zeros(len(table), dtype=np.int64)
    gate_count = _sweep_one_qubit_gates(
        table.kinds,
        table.widths,
        table.offsets,
        table.wires,
        table.gather_matrices(np.flatnonzero(table.kinds == ONE_QUBIT), size=2),
        form_indices,
        before,
        after,
        state,
        flips,
    )

    diagonals = np.tile(np.eye(4, dtype=complex), (len(rows), 1, 1))
    diagonals[np.arange(len(rows)), 3 ^ flips[rows], 3 ^ flips[rows]] = phases[form_indices[rows]]
    retained = np.flatnonzero((table.kinds != ONE_QUBIT) & (form_indices < 0))
    new_rows = len(table) + np.arange(gate_count + len(rows))
    # In the stable sort, each one-qubit gate comes before the row at which it was written.
    order = np.argsort(
        np.concatenate([state.next_rows[:gate_count], rows, retained]), kind="stable"
    )
    order = np.concatenate([new_rows, retained])[order]
    (negated_rows,) = np.nonzero((table.kinds == Z_ROTATION) & (flips == 1))
    rewrite = TrustedRewrite(dag)
    rewrite.append(Stack.of(Block, state.qubits[:gate_count, None], state.gates[:gate_count]))
    rewrite.append(Stack.of(Block, table.get_qubits(rows, 2), diagonals))
    _negate_rotations(dag, negated_rows, rewrite)
    return rewrite.reorder(order).finish()


class _SweepState(NamedTuple):
    """The pending one-qubit gate on each qubit, and the gates emitted so far."""

    pending: ComplexArray
    follows_diagonal: BoolArray  # by qubit
    gates: ComplexArray
    qubits: IntArray
    next_rows: IntArray  # the input row that each of `gates` precedes


@compile_when_hot
def _sweep_one_qubit_gates(
    kinds: IntArray,
    widths: IntArray,
    offsets: IntArray,
    wires: IntArray,
    one_qubit_gates: ComplexArray,
    form_indices: IntArray,
    before: ComplexArray,
    after: ComplexArray,
    state: _SweepState,
    flips: IntArray,
) -> int:
    """Commute each one-qubit gate forward while it maps Z to ±Z; return the count emitted.

    `flips` is an output, by row. For a controlled gate it is the bit mask of the qubits that a
    pending gate flips, and for a rotation about Z, the parity of the number of such qubits.
    """
    gate_count = input_count = 0
    for row in range(len(kinds)):
        form_index = form_indices[row]
        for operand in range(widths[row]):
            qubit = wires[offsets[row] + operand]
            gate = state.pending[qubit]
            if kinds[row] == ONE_QUBIT:
                _multiply_from_left(one_qubit_gates[input_count], gate)
                input_count += 1
            elif form_index < 0 and kinds[row] != Z_ROTATION:
                gate_count = _emit_pending_gate(state, qubit, row, gate_count)
            else:
                if form_index >= 0:
                    _multiply_from_left(before[form_index, operand], gate)
                if abs(gate[0, 0]) <= COMMUTING_ENTRY and state.follows_diagonal[qubit]:
                    flips[row] ^= 2 >> operand if form_index >= 0 else 1
                elif abs(gate[0, 1]) > COMMUTING_ENTRY:
                    gate_count = _emit_pending_gate(state, qubit, row, gate_count)
                if form_index >= 0:
                    _multiply_from_left(after[form_index, operand], gate)
                state.follows_diagonal[qubit] = True
    for qubit in range(len(state.pending)):
        gate_count = _emit_pending_gate(state, qubit, len(kinds), gate_count)
    return gate_count


@leaf
def _multiply_from_left(matrix: ComplexArray, gate: ComplexArray) -> None:
    """Replace the 2×2 `gate` by `matrix` times `gate`."""
    for column in range(2):
        upper = gate[0, column]
        lower = gate[1, column]
        gate[0, column] = matrix[0, 0] * upper + matrix[0, 1] * lower
        gate[1, column] = matrix[1, 0] * upper + matrix[1, 1] * lower


@leaf
def _emit_pending_gate(state: _SweepState, qubit: int, row: int, gate_count: int) -> int:
    """Emit the pending gate of `qubit` before `row` unless it is I; return the new count."""
    distance = 0.0
    for i in range(2):
        for j in range(2):
            identity_entry = 1.0 if i == j else 0.0
            distance = max(distance, abs(state.pending[qubit, i, j] - identity_entry))
            state.gates[gate_count, i, j] = state.pending[qubit, i, j]
            state.pending[qubit, i, j] = identity_entry
    state.follows_diagonal[qubit] = False
    state.qubits[gate_count] = qubit
    state.next_rows[gate_count] = row
    return gate_count + int(distance > ONE_QUBIT_ROUNDING)


def _negate_rotations(dag: FactorDAG, rows: IntArray, rewrite: TrustedRewrite) -> None:
    """Negate the angle of each `PauliRotation` at `rows`."""
    if not len(rows):
        return
    for stack in dag.table.select(rows).stacks:
        traits = {**stack.traits, "slopes": tuple((n, -s) for n, s in stack.traits["slopes"])}
        negated = Stack.of(PauliRotation, stack.qubits, -stack.values, **traits)
        rewrite.replace(rows[stack.nodes], [negated])


def _decompose_controlled_gates(
    unitaries: ComplexArray,
) -> tuple[BoolArray, ComplexArray, ComplexArray, ComplexArray]:
    """Write each unitary as after · diag(1, 1, 1, phase) · before, with two one-qubit layers.

    Returns:
        For each unitary: whether this form is exact, `before`, the phase and `after`. Both layers
        have shape (unitaries, 2, 2, 2).
    """
    matrices = unitaries.copy()
    before, after = np.tile(_IDENTITY, (2, len(matrices), 2, 1, 1))
    # The axes of a small rotation are ill-conditioned, so a diagonal matrix is not decomposed.
    if len(rows := np.flatnonzero(~commutes_with_z(matrices).all(axis=1))):
        decomposition = decompose_pairs(matrices[rows])
        before[rows] = input_gates = _canonicalize_axis_rotations(
            _HADAMARD @ spinors.to_matrices(decomposition.right)
        )
        local_gates = spinors.to_matrices(spinors.multiply(decomposition.left, decomposition.right))
        after[rows] = output_gates = local_gates @ dagger(input_gates)
        matrices[rows] = (
            dagger(_kron_pairs(output_gates)) @ matrices[rows] @ dagger(_kron_pairs(input_gates))
        )
    diagonals = matrices.reshape(-1, 16)[:, ::5]  # a view
    entries = (diagonals / np.abs(diagonals)).T
    diagonals -= entries.T
    after[:, 0] *= entries[[0, 2]].T[:, None, :]
    after[:, 1, :, 1] *= (entries[1] / entries[0])[:, None]
    phases = entries[0] * entries[3] / (entries[1] * entries[2])
    return compute_max_entry(matrices) <= PAIR_ROUNDING / 2, before, phases, after


def _canonicalize_axis_rotations(gates: ComplexArray) -> ComplexArray:
    """Return the smallest rotations that map the same axes to ±Z as `gates` do.

    Gates with equal axes therefore give equal results.
    """
    alpha, beta = gates[..., 0, 0], gates[..., 0, 1]
    overlap = alpha.conj() * beta
    z_component = np.abs(alpha) ** 2 - np.abs(beta) ** 2 + _TIE_BREAK_WEIGHT * overlap.real
    is_flipped = z_component + _TIE_BREAK_WEIGHT**2 * overlap.imag < 0
    row = np.where(is_flipped[..., None], gates[..., 1, :], gates[..., 0, :])
    row = row * np.exp(-1j * np.angle(row[..., :1]))
    return spinors.to_matrices(np.stack([row[..., 0], -row[..., 1].conj()], axis=-1))


def _kron_pairs(gates: ComplexArray) -> ComplexArray:
    """Return the Kronecker product of each pair in `gates`, of shape (pairs, 2, 2, 2)."""
    return kron(gates[:, 0], gates[:, 1])
