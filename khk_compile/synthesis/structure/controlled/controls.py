"""Plans for a unitary that is block diagonal in its first qubits, the controls.

The quotient of two blocks A and B is A†B. A ⊕ B is a controlled quotient, followed by A on the
targets alone.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from khk_compile.cartan.spectral import demultiplex, diagonalise_unitaries
from khk_compile.ir import FactorDAG
from khk_compile.linalg.arrays import ComplexArray, count_qubits, dagger, get_diagonals
from khk_compile.linalg.tensors import list_other_qubits
from khk_compile.synthesis.structure.controlled.reflections import (
    find_distinct_columns,
    plan_reflections,
)
from khk_compile.synthesis.structure.controlled.uniform_controls import (
    plan_disentangler,
    plan_uniformly_controlled,
)
from khk_compile.synthesis.structure.diagonal.phases import compute_angles, plan_angles
from khk_compile.synthesis.structure.diagonal.subcubes import plan_diagonal
from khk_compile.synthesis.structure.local_frames import find_involutions
from khk_compile.synthesis.structure.plans import Plan, compose_plans
from khk_compile.synthesis.structure.probes import ProbeResponse, get_probe_vectors
from khk_compile.synthesis.structure.products import find_tensor_factors
from khk_compile.synthesis.structure.recogniser import PlanFunction, UnitaryProblem
from khk_compile.target.cost_model import CostModel

_MAX_QUOTIENTS = 3


def plan_in_common_eigenbasis(
    blocks: ComplexArray, costs: CostModel, plan: PlanFunction
) -> Iterator[Plan]:
    """Yield plans that diagonalise the quotients of `blocks` simultaneously, if they commute."""
    quotients = dagger(blocks[0]) @ blocks
    vectors = _find_common_eigenvectors(quotients)
    if (eigenvalues := compute_eigenvalues_in_basis(vectors, quotients, costs.tolerance)) is None:
        return
    n = count_qubits(eigenvalues.ravel())
    targets = range(n - count_qubits(blocks), n)
    for base in (0, -1):  # if one block differs from all others, one of these is a common block
        reflections = plan_reflections(vectors, eigenvalues / eigenvalues[base], costs)
        if reflections is not None:
            yield compose_plans(n, [(reflections, range(n)), (plan(blocks[base]), targets)])
    yield _plan_in_basis(vectors, eigenvalues, blocks[0], costs, plan)
    distinct = find_distinct_columns(eigenvalues, costs.tolerance)
    if len(vectors) == 4 and distinct is not None:
        # The degenerate eigenvectors are arbitrary. A one-CNOT basis saves a gate, as for Fredkin.
        preparation = plan_disentangler(vectors[:, distinct[0]], costs).invert()
        vectors = FactorDAG(2, preparation.iterate_steps()).unitary()
        if (
            eigenvalues := compute_eigenvalues_in_basis(vectors, quotients, costs.tolerance)
        ) is not None:
            yield _plan_in_basis(vectors, eigenvalues, blocks[0], costs, plan)


def _plan_in_basis(
    vectors: ComplexArray,
    eigenvalues: ComplexArray,
    base: ComplexArray,
    costs: CostModel,
    plan: PlanFunction,
) -> Plan:
    """Return a plan for the blocks `base` · V diag(eigenvalues[x]) V†, where V is `vectors`."""
    n = count_qubits(eigenvalues.ravel())
    targets = range(n - count_qubits(vectors), n)
    # Absorb the control-independent part of the diagonal into the last unitary.
    angles = compute_angles(eigenvalues)
    mean = angles.mean(axis=0)
    diagonal = plan_diagonal(np.exp(1j * (angles - mean).ravel()), costs)
    last = base @ vectors * np.exp(1j * mean)
    return compose_plans(
        n, [(plan(dagger(vectors)), targets), (diagonal, range(n)), (plan(last), targets)]
    )


def compute_eigenvalues_in_basis(
    vectors: ComplexArray, unitaries: ComplexArray, tolerance: float
) -> ComplexArray | None:
    """Return the eigenvalues of `unitaries`, or None if `vectors` does not diagonalise them."""
    rotated = dagger(vectors) @ unitaries @ vectors
    eigenvalues = get_diagonals(rotated)
    if np.abs(rotated - eigenvalues[..., None] * np.eye(rotated.shape[-1])).max() > tolerance:
        return None
    return np.asarray(eigenvalues / np.abs(eigenvalues))


def _find_common_eigenvectors(unitaries: ComplexArray) -> ComplexArray:
    """Return common eigenvectors of commuting `unitaries`, from a random linear combination."""
    if len(unitaries) == 2:
        return np.asarray(diagonalise_unitaries(unitaries[1:])[1][0])
    combination = np.tensordot(get_probe_vectors(len(unitaries), 1)[0], unitaries, 1)
    vectors: ComplexArray = scipy.linalg.schur(combination, output="complex")[1]
    return vectors


def plan_demultiplexed(blocks: ComplexArray, costs: CostModel, plan: PlanFunction) -> Plan:
    """Return a plan that demultiplexes the first control, by the Θ_X step.

    The step is applied to each pair of `blocks`, so that the other controls remain controls.
    """
    v, angles, w = demultiplex(*np.split(blocks, 2))
    rotation = plan_angles(np.concatenate([-angles.ravel(), angles.ravel()]) / 2, costs)
    n = len(rotation.output_wires)
    other_qubits = range(1, n)
    return compose_plans(
        n,
        [
            (plan(build_block_diagonal(w)), other_qubits),
            (rotation, range(n)),
            (plan(build_block_diagonal(v)), other_qubits),
        ],
    )


def build_block_diagonal(blocks: ComplexArray) -> ComplexArray:
    """Return the direct sum of `blocks`, which has shape (count, size, size)."""
    count, size = blocks.shape[:2]
    matrix = np.zeros((count, size, count, size), dtype=complex)
    np.einsum("xixj->xij", matrix)[...] = blocks
    return matrix.reshape(count * size, -1)


def plan_controls(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield a plan for any matrix that has control qubits."""
    if (form := problem.block_form) is None:
        return
    blocks = form.blocks
    costs = problem.costs
    plan = problem.plan
    if blocks.shape[-1] == 2:
        gates, phases = plan_uniformly_controlled(blocks, costs)
        diagonal = plan_diagonal(phases.ravel(), costs)
        qubits = range(problem.num_qubits)
        yield form.frames.wrap_plan(
            compose_plans(len(qubits), [(gates, qubits), (diagonal, qubits)])
        )
        return
    best = min(
        plan_in_common_eigenbasis(blocks, costs, plan),
        key=lambda candidate: candidate.compute_total_cost(costs),
        default=None,
    )
    yield form.frames.wrap_plan(best or plan_demultiplexed(blocks, costs, plan))


def plan_by_quotient(
    blocks: ComplexArray, costs: CostModel, plan: PlanFunction, plan_greedily: PlanFunction
) -> Plan | None:
    """Plan A ⊕ B as A and a controlled quotient, choosing the cheapest control and order.

    This reduces the cost if the quotient, A†B or B A†, is a tensor product or has further control
    qubits. Return None if no quotient does.
    """
    control_count = len(blocks).bit_length() - 1
    n = control_count + count_qubits(blocks)
    candidates = []
    for control in range(control_count):
        halves = blocks.reshape(2**control, 2, -1, *blocks.shape[1:]).swapaxes(0, 1)
        zero, one = halves.reshape(2, -1, *blocks.shape[1:])
        for is_after in (False, True):
            quotient = build_block_diagonal(one @ dagger(zero) if is_after else dagger(zero) @ one)
            candidate = _plan_controlled_quotient(quotient, control_count, costs, plan_greedily)
            if candidate is not None:
                # Prefer one-qubit quotients: they route best, and are near the minimum cost.
                rank = len(candidate.groups) > 1, candidate.compute_total_cost(costs)
                candidates.append((rank, control, is_after, candidate, zero))
        if len(candidates) >= _MAX_QUOTIENTS:
            break
    if not candidates:
        return None
    _, control, is_after, controlled, zero = min(candidates, key=lambda entry: entry[:3])
    other_qubits = list_other_qubits(n, [control])
    subplans = [
        (controlled, [control, *other_qubits]),
        (plan(build_block_diagonal(zero)), other_qubits),
    ]
    return compose_plans(n, subplans[::-1] if is_after else subplans)


def _plan_controlled_quotient(
    quotient: ComplexArray, control_count: int, costs: CostModel, plan: PlanFunction
) -> Plan | None:
    """Return a plan for I ⊕ `quotient`, or None if it is no simpler than the original matrix.

    It is simpler if `quotient` is a tensor product, or if I ⊕ `quotient` has more than
    `control_count` controls.
    """
    n = count_qubits(quotient)
    response = ProbeResponse(quotient[None])
    influences = (response.compute_influences()[0] > costs.tolerance) | np.eye(n, dtype=bool)
    factors = find_tensor_factors(quotient, influences | influences.T, costs.tolerance)
    if len(factors) > 1:
        subplans = [
            (plan(_add_control(f.matrix)), [0, *(q + 1 for q in f.inputs)]) for f in factors
        ]
        combined = compose_plans(n + 1, subplans)
        return combined.merge_groups() if len(factors) == n else combined
    if len(find_involutions(response, costs.tolerance)) < control_count:
        return None
    controlled = _add_control(quotient)
    involutions = find_involutions(ProbeResponse(controlled[None]), costs.tolerance)
    return plan(controlled) if len(involutions) > control_count else None


def _add_control(unitary: ComplexArray) -> ComplexArray:
    """Return I ⊕ `unitary`."""
    return build_block_diagonal(np.array([np.eye(len(unitary)), unitary]))


def plan_quotients(problem: UnitaryProblem) -> Iterator[Plan | None]:
    """Yield a plan for a block-diagonal matrix whose blocks have a simple quotient."""
    form = problem.block_form
    if form is not None and problem.plan_greedily is not None:
        inner = plan_by_quotient(form.blocks, problem.costs, problem.plan, problem.plan_greedily)
        yield inner and form.frames.wrap_plan(inner)
