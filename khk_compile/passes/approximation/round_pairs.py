"""Rounding of two-qubit blocks to fewer gates, where that raises the expected fidelity."""

import math
from itertools import product

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.gates.choice import find_ideal_gate
from khk_compile.ir import Block, FactorDAG, Rewrite, Stack
from khk_compile.ir.circuits import convert_to_blocks
from khk_compile.linalg.arrays import IntArray, RealArray, get_diagonals
from khk_compile.linalg.kak import KAK, build_interaction, compute_kak, to_local_matrices
from khk_compile.passes.control.fixed_layout import skip_if_fixed_layout
from khk_compile.synthesis.approximate.weyl_faces import WeylFaces, count_native_gates
from khk_compile.target.cost_model import CostModel
from khk_compile.target.fidelity import fidelity_to_angle

# The points that a few measured gates reach have no closed form, so these shifts are tried.
_DIRECTIONS = np.array([signs for signs in product((-1, 0, 1), repeat=3) if any(signs)])
_SHIFTS = (np.geomspace(1e-3, 0.1, 12)[:, None, None] * _DIRECTIONS).reshape(-1, 3)


@skip_if_fixed_layout
def round_pairs(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Move two-qubit Blocks to nearby ones that take fewer gates, if `gate_error` is set.

    The DAG may be too wide to measure, so the errors are assumed to add in the worst case: as the
    angles arccos(sqrt(fidelity)). The expected fidelity then cannot fall.

    Args:
        dag: Any DAG whose two-qubit Blocks are on coupled pairs.
        options: Without `gate_error`, the pass declines. An `atol` bounds the added error.

    Returns:
        The DAG, with the error in `report.approximation` and a bound in `report.fidelity`.

    >>> from khk_compile.passes import lower_pairs
    >>> dag = FactorDAG(2, [Block((0, 1), np.diag([1, 1, 1, np.exp(0.1j)]))])
    >>> lower_pairs(round_pairs(dag, Options(gate_error=0.01))).two_qubit_count
    0
    """
    if options.gate_error is None or not (stacks := dag.stacks_of(Block, 2)):
        return dag
    (blocks,) = stacks
    kak = compute_kak(blocks.values)
    gates = [options.get_gate(a, b) for a, b in blocks.qubits.tolist()]
    faces = WeylFaces(kak.coordinates, gates)
    counts = count_native_gates(kak.coordinates, gates)
    costs = _compute_gate_costs(blocks, counts, options)
    savings = costs[:, None] * (counts[:, None] - faces.counts)
    angles, errors = _compute_shift_errors(faces.points - kak.coordinates[:, None])

    budget = compute_remaining_budget(dag, options) if options.has_atol else math.inf
    angle = fidelity_to_angle(dag.report.fidelity or 1)
    total_error = 0.0
    face_by_row: dict[int, int] = {}
    rows, columns = np.nonzero(savings > 0)
    for move in np.argsort(angles[rows, columns] / savings[rows, columns], kind="stable"):
        row, face = index = int(rows[move]), int(columns[move])
        added_angle, error, saving = (
            values[index] - (values[row, face_by_row[row]] if row in face_by_row else 0)
            for values in (angles, errors, savings)
        )
        overlap_ratio = math.cos(min(angle + added_angle, math.pi / 2)) / math.cos(angle)
        if overlap_ratio**2 > math.exp(-saving) and total_error + error <= budget:
            face_by_row[row], angle, total_error = face, angle + added_angle, total_error + error
    if not face_by_row:
        return dag

    rows = np.array(sorted(face_by_row))
    points = faces.points[rows, [face_by_row[row] for row in rows.tolist()]]
    return _move_blocks(dag, blocks, kak, rows, points, total_error).with_report(
        fidelity=math.cos(angle) ** 2
    )


def _compute_gate_costs(blocks: Stack, counts: IntArray, options: Options) -> RealArray:
    """Return the decrease in log expected fidelity per gate of each block, with shape (blocks,)."""
    pairs = blocks.qubits.tolist()
    costs: RealArray = -np.log1p(-np.array([options.get_gate_error(a, b) for a, b in pairs]))
    if options.idle_cost and counts.any():  # divide the idle error equally among the gates
        circuit_cost = CostModel(options).compute_blocks_cost(map(tuple, pairs), counts.tolist())
        costs += max(0.0, circuit_cost.error - costs @ counts) / counts.sum()
    return costs


def _compute_shift_errors(shifts: RealArray) -> tuple[RealArray, RealArray]:
    """Return arccos(sqrt(fidelity)) and a spectral error bound for `shifts` in the Weyl chamber."""
    angles = np.arccos(np.abs(get_diagonals(build_interaction(shifts)).mean(axis=2)).clip(0, 1))
    return angles, np.abs(shifts).sum(axis=2)


def _move_blocks(
    dag: FactorDAG, blocks: Stack, kak: KAK, rows: IntArray, points: RealArray, error: float
) -> FactorDAG:
    """Return `dag` with `rows` of `blocks` at the Weyl `points`, and with `error` charged.

    The one-qubit gates of their decomposition `kak` are unchanged.
    """
    left, right = to_local_matrices(kak.left[rows]), to_local_matrices(kak.right[rows])
    rounded = Stack.of(Block, blocks.qubits[rows], left @ build_interaction(points) @ right)
    rewrite = Rewrite(dag)
    rewrite.replace(blocks.nodes[rows], [rounded])
    rewrite.multiply_phases(kak.phase[rows])
    rewrite.charge(error)
    return rewrite.finish()


def round_to_measured_gates(dag: FactorDAG, options: Options) -> FactorDAG:
    """Perturb two-qubit blocks so that they need as few measured gates as ideal ones.

    An exact CNOT takes two uses of an imperfect CZ, although one use comes close. The residual of
    one use is part of the pair's own error, and so is counted as independent of the other gates'.
    """
    dag = convert_to_blocks(dag, 2)
    ideal = find_ideal_gate(options.gate)
    if ideal is None or not (stacks := dag.stacks_of(Block, 2)):
        return dag
    (blocks,) = stacks
    kak = compute_kak(blocks.values)
    gates = [options.get_gate(a, b) for a, b in blocks.qubits.tolist()]
    counts = count_native_gates(kak.coordinates, gates)
    ideal_counts = count_native_gates(kak.coordinates, [ideal] * len(gates))
    if not len(rows := np.flatnonzero(counts > ideal_counts)):
        return dag
    coordinates, gates = kak.coordinates[rows], [gates[row] for row in rows]
    points = np.hstack([WeylFaces(coordinates, gates).points, coordinates[:, None] + _SHIFTS])
    angles, errors = _compute_shift_errors(points - coordinates[:, None])
    savings = counts[rows, None] - np.maximum(
        count_native_gates(points, gates), ideal_counts[rows, None]
    )
    goal = PassContext.from_options(options).goal
    costs = (
        1.0
        if goal.minimizes_gate_count
        else _compute_gate_costs(blocks, counts, options)[rows, None]
    )
    gains = savings * costs - np.tan(angles) ** 2
    best = np.arange(len(rows)), gains.argmax(axis=1)

    budget = compute_remaining_budget(dag, options) if options.has_atol else math.inf
    order = np.argsort(-gains[best], kind="stable")
    selected = order[(gains[best][order] > 0) & (errors[best][order].cumsum() <= budget)]
    if not len(selected := np.sort(selected)):
        return dag
    uncorrected = tuple(angles[best][selected].tolist())
    dag = dag.with_report(traded=dag.report.traded._replace(uncorrected=uncorrected))
    return _move_blocks(
        dag, blocks, kak, rows[selected], points[best][selected], errors[best][selected].sum()
    )
