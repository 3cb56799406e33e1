"""Unitaries that act on few basis states (levels), such as two-level unitaries and oracles.

CNOTs permute those states so that they differ in few qubits. All other qubits are then controls.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from khk_compile.gates import NativeGate
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray, count_qubits
from khk_compile.synthesis.structure.diagonal.phases import plan_angles
from khk_compile.synthesis.structure.monomials import unpack_bits
from khk_compile.synthesis.structure.plans import Plan, compose_plans
from khk_compile.synthesis.structure.recogniser import UnitaryProblem
from khk_compile.tolerances import PREFILTER_MARGIN

_MIN_CONTROLS = 2


def _fit_local_phases(diagonal: ComplexArray, tolerance: float) -> RealArray | None:
    """Fit one-qubit phase gates to `diagonal`, and return their total angle on each state.

    Return None unless more than half of the entries agree with the fit.
    """

    def compute_median_angle(values: ComplexArray) -> float:
        return float(np.arctan2(np.median(values.imag), np.median(values.real)))

    n = count_qubits(diagonal)
    halves = (diagonal.reshape(2**qubit, 2, -1) for qubit in range(n))
    bits = unpack_bits(np.arange(len(diagonal)), n)
    angles = bits @ [compute_median_angle(half[:, 1] * half[:, 0].conj()) for half in halves]
    angles += compute_median_angle(diagonal * np.exp(-1j * angles))
    ratios = diagonal * np.exp(-1j * angles)
    is_inlier = np.abs(ratios - 1) <= PREFILTER_MARGIN * tolerance
    if 2 * np.count_nonzero(is_inlier) <= len(is_inlier):
        return None
    design = np.column_stack([bits, np.ones(len(bits))])
    return np.asarray(
        angles + design @ np.linalg.lstsq(design[is_inlier], ratios[is_inlier].imag)[0]
    )


def _find_alignment_cnots(levels: IntArray, num_qubits: int) -> tuple[list[tuple[int, int]], int]:
    """Return CNOTs after which `levels` differ in the fewest qubits, and that qubit count."""
    differences = unpack_bits(levels ^ levels[0], num_qubits)
    cnots = []
    is_unused = np.ones(num_qubits, dtype=int)
    while (weights := differences @ is_unused).any():
        pivot_row = np.where(weights > 0, weights, num_qubits + 1).argmin()
        qubits = np.flatnonzero(differences[pivot_row] * is_unused).tolist()
        for target, control in pairwise(qubits):
            differences[:, target] ^= differences[:, control]
            cnots.append((control, target))
        is_unused[qubits[-1]] = 0
    return cnots, num_qubits - int(is_unused.sum())


def _plan_levels(unitary: ComplexArray, problem: UnitaryProblem) -> Plan | None:
    """Return a plan for a `unitary` that is one-qubit phases on all but a few levels, or None."""
    n, tolerance = problem.num_qubits, problem.tolerance
    if (angles := _fit_local_phases(unitary.diagonal(), tolerance)) is None:
        return None
    remainder = unitary * np.exp(-1j * angles)
    levels = np.flatnonzero(np.linalg.norm(remainder - np.eye(len(remainder)), axis=0) > tolerance)
    if not len(levels):
        return None
    cnots, width = _find_alignment_cnots(levels, n)
    if not cnots or n - width < _MIN_CONTROLS:
        return None
    bits = unpack_bits(np.arange(len(remainder)), n)
    for control, target in cnots:
        bits[:, target] ^= bits[:, control]
    sources = np.argsort(bits @ (1 << np.arange(n)[::-1]))
    inner = problem.plan(remainder[np.ix_(sources, sources)])
    alignment = [
        (Plan.from_matrix(NativeGate.of("cx").matrix, problem.costs.cnot_cost), pair)
        for pair in cnots
    ]
    phase_plan = plan_angles(angles, problem.costs)
    return compose_plans(
        n, [(phase_plan, range(n)), *alignment, (inner, range(n)), *reversed(alignment)]
    )


def plan_levels(problem: UnitaryProblem) -> Iterator[Plan | None]:
    """Yield a plan for a matrix that acts nontrivially on only a few basis states."""
    form = problem.block_form
    if form is not None and form.blocks.shape[-1] == 1:
        inner = _plan_levels(np.diag(form.blocks.ravel()), problem)
        yield inner and form.frames.wrap_plan(inner)
    elif np.median(np.abs(problem.unitary.diagonal())) >= 1 - problem.tolerance:
        yield _plan_levels(problem.unitary, problem)
