"""Drop the gates that cannot change a measurement's statistics.

The pass runs backwards in time, in the Heisenberg picture. For each qubit it tracks the Bloch axes
that later measurements can depend on: none, one, or all three. A gate that maps each of those axes
to an axis of the same qubit is equivalent to one-qubit gates, or to none.
"""

import math

import numpy as np

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir import Factor, FactorDAG, Opaque, PauliRotation
from khk_compile.ir.factors import make_block
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger
from khk_compile.linalg.kak import compute_kak
from khk_compile.synthesis.two_qubit.diagonals import ZZ, compute_stable_angle
from khk_compile.synthesis.two_qubit.pairs import choose_gate_counts
from khk_compile.tolerances import NEGLIGIBLE

type Axes = RealArray  # orthonormal Bloch vectors, with shape (0, 3), (1, 3) or (3, 3)

_ALL_AXES = np.eye(3)
_NO_AXES = _ALL_AXES[:0]
_AXES_BY_PAULI = {"I": _NO_AXES} | {pauli: _ALL_AXES[[k]] for k, pauli in enumerate("XYZ")}
_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
PAIR_PAULIS = np.array([np.kron(_PAULIS, np.eye(2)), np.kron(np.eye(2), _PAULIS)])


def drop_unobserved(dag: FactorDAG, options: Options) -> FactorDAG:
    """Drop the gates outside the measurements' light cone, and those that commute with them.

    A last two-qubit block is kept only up to a diagonal, if that saves a gate. The pass declines
    unless the goal has `measurements_only` or `observables`.

    Args:
        dag: A whole circuit.
        options: The `PassContext` of `compile_dag`.

    Returns:
        A DAG whose measurements have the same joint distribution, for every input state.

    >>> import khk_compile as khk
    >>> dag = FactorDAG(3, [khk.TwoQubitGate((0, 1), "cx"), khk.TwoQubitGate((1, 2), "cz")])
    >>> khk.api.compile_dag(dag, measurements_only=True).dag.two_qubit_count
    1
    """
    context = PassContext.from_options(options)
    if context.goal.observes_everything:
        return dag
    axes = list_final_axes(dag, context)
    factors: list[Factor] = []
    is_changed = False
    for factor in reversed(dag.factors):
        replacement = propagate_axes(factor, axes, context)
        is_changed |= replacement is not None
        factors += [factor] if replacement is None else replacement
    return TrustedRewrite(dag).replace_all(factors[::-1]).finish() if is_changed else dag


def list_final_axes(dag: FactorDAG, context: PassContext) -> list[Axes]:
    """Return the observed axes of each wire at the end of `dag`."""
    if (bases := context.goal.final_bases) is None:
        return [_AXES_BY_PAULI["Z"]] * dag.num_qubits
    axes = [_NO_AXES] * dag.num_qubits
    for qubit, paulis in bases.items():
        axes[dag.layout.final[qubit]] = _AXES_BY_PAULI.get(paulis, _ALL_AXES)
    return axes


def propagate_axes(factor: Factor, axes: list[Axes], options: Options) -> list[Factor] | None:
    """Update `axes` to the time before `factor`. Return its replacement, or None to retain it."""
    qubits = factor.qubits
    later_axes = [axes[qubit] for qubit in qubits]
    replacement: list[Factor] | None = None
    if isinstance(factor, Opaque):
        basis_axes = _AXES_BY_PAULI.get(factor.basis, _ALL_AXES)
        earlier_axes = later_axes if factor.basis == "I" else [basis_axes] * len(qubits)
    elif all(len(qubit_axes) == 3 for qubit_axes in later_axes):
        return None
    elif not any(map(len, later_axes)):
        return []
    elif factor.HAS_MATRIX and len(qubits) == 1:
        matrix = factor.unitary()
        image = dagger(matrix) @ np.tensordot(later_axes[0][0], _PAULIS, 1) @ matrix
        earlier_axes = [np.einsum("kij,ji->k", _PAULIS, image).real[None] / 2]
        replacement = [] if _are_equal(earlier_axes[0], later_axes[0]) else None
    elif factor.HAS_MATRIX and len(qubits) == 2:
        earlier_axes, replacement = _propagate_through_pair(factor, later_axes, options)
    else:
        gate_axes = _list_commuting_axes(factor)
        earlier_axes = [*map(_join_axes, later_axes, gate_axes)]
        if all(len(a) == 0 or len(b) < 3 for a, b in zip(later_axes, earlier_axes, strict=True)):
            return []
    for qubit, qubit_axes in zip(qubits, earlier_axes, strict=True):
        axes[qubit] = qubit_axes
    return replacement


def _list_commuting_axes(factor: Factor) -> list[Axes]:
    """Return the axis with which a wide or symbolic `factor` commutes on each qubit, or all."""
    if isinstance(factor, PauliRotation):
        return [_AXES_BY_PAULI[pauli] for pauli in factor.word]
    is_diagonal = type(factor).find_diagonal_qubits(factor.values[None], **factor.traits)
    flags = np.broadcast_to(is_diagonal, (1, len(factor.qubits)))[0]
    return [_AXES_BY_PAULI["Z"] if flag else _ALL_AXES for flag in flags]


def _join_axes(first: Axes, second: Axes) -> Axes:
    """Return the axes of the smallest algebra that contains `first` and `second`."""
    if not len(first) or not len(second):
        return first if len(first) else second
    return first if _are_equal(first, second) or _are_equal(first, -second) else _ALL_AXES


def _are_equal(first: Axes, second: Axes) -> bool:
    return first.shape == second.shape and bool(np.abs(first - second).max() <= NEGLIGIBLE)


def _propagate_through_pair(
    factor: Factor, later_axes: list[Axes], options: Options
) -> tuple[list[Axes], list[Factor] | None]:
    """Return the axes before the two-qubit `factor`, and its replacement or None."""
    matrix = factor.unitary()
    earlier_axes, is_local = _conjugate_axes(matrix, later_axes)
    if is_local:
        earlier_axes = [a if len(b) else b for a, b in zip(earlier_axes, later_axes, strict=True)]
        return earlier_axes, build_axis_changes(factor.qubits, earlier_axes, later_axes)
    if sum(map(len, earlier_axes)) < 6:
        return earlier_axes, None
    earlier_axes, _ = _conjugate_axes(SWAP @ matrix, later_axes[::-1])
    if sum(map(len, earlier_axes)) < 6 or any(len(axes) == 3 for axes in later_axes):
        return earlier_axes, None
    frame = np.kron(*map(_build_frame, later_axes))
    rotated = dagger(frame) @ matrix
    reduced = frame * np.exp(-1j * compute_stable_angle(rotated) * ZZ) @ rotated
    coordinates = compute_kak(np.array([matrix, reduced])).coordinates
    old_count, new_count = choose_gate_counts(coordinates, options.native_gate)[0]
    return earlier_axes, [make_block(factor.qubits, reduced)] if new_count < old_count else None


def _conjugate_axes(matrix: ComplexArray, later_axes: list[Axes]) -> tuple[list[Axes], bool]:
    """Return the axes before the 4×4 `matrix`, and whether each later one stays on its qubit."""
    earlier_axes = []
    is_local = True
    for paulis, axes in zip(PAIR_PAULIS, later_axes, strict=True):
        images = dagger(matrix) @ paulis @ matrix
        local_parts = np.einsum("kij,lji->kl", images, paulis).real / 4
        residuals = (images - np.tensordot(local_parts, paulis, 1)).reshape(3, 16).view(float)
        if np.abs(axes @ residuals).max(initial=0) > NEGLIGIBLE:
            earlier_axes.append(_ALL_AXES)
            is_local = False
        elif len(axes):
            earlier_axes.append(axes @ local_parts)
        else:  # an unobserved qubit matters only along the axis that controls the gate
            vectors, singular_values, _ = np.linalg.svd(residuals, full_matrices=False)
            by_rank = _NO_AXES, _ALL_AXES, vectors[:, 2:].T @ local_parts, _ALL_AXES
            earlier_axes.append(by_rank[np.count_nonzero(singular_values > NEGLIGIBLE)])
    if is_local and any(len(axes) == 3 for axes in later_axes):  # a product of one-qubit gates
        return [a if len(a) < 3 else _ALL_AXES for a in earlier_axes], False
    return earlier_axes, is_local


def build_axis_changes(
    qubits: tuple[int, ...], earlier_axes: list[Axes], later_axes: list[Axes]
) -> list[Factor]:
    """Return the gates on `qubits` that map each earlier axis to the later one, or else to Z."""
    return [
        make_block((qubit,), _build_frame(later) @ dagger(_build_frame(earlier)))
        for qubit, earlier, later in zip(qubits, earlier_axes, later_axes, strict=True)
        if len(earlier) and not _are_equal(earlier, later)
    ]


def _build_frame(axes: Axes) -> ComplexArray:
    """Return a 2×2 unitary that maps Z to the single axis of `axes`, or else the identity."""
    x, y, z = axes[0] if len(axes) else (0.0, 0.0, 1.0)
    half_angle = math.atan2(radius := math.hypot(x, y), z) / 2
    sine = math.sin(half_angle) * (complex(x, y) / radius if radius > NEGLIGIBLE else 1)
    return np.array([[math.cos(half_angle), -sine.conjugate()], [sine, math.cos(half_angle)]])
