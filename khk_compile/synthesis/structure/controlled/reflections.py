"""Unitaries that are a phase plus a low-rank term, such as Grover's reflection or SWAP.

A step of amplitude amplification is a diagonal oracle times a phase on one state. It is a diagonal
plus a rank-one matrix, so its off-diagonal entries determine the oracle. Dividing by the oracle
leaves a reflection.
"""

from collections.abc import Iterator

import numpy as np

from khk_compile.cartan.spectral import diagonalise_unitaries
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, count_qubits
from khk_compile.linalg.tensors import is_within
from khk_compile.synthesis.structure.controlled.uniform_controls import plan_disentangler
from khk_compile.synthesis.structure.diagonal.subcubes import plan_diagonal
from khk_compile.synthesis.structure.plans import Plan, Subplan, compose_plans
from khk_compile.synthesis.structure.probes import get_probe_vectors
from khk_compile.synthesis.structure.recogniser import (
    CORNER_SIZE,
    StructurePrefilter,
    UnitaryProblem,
)
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import PREFILTER_MARGIN


def prefilter_reflections(prefilter: StructurePrefilter) -> BoolArray:
    """Return whether each matrix may have only a few distinct eigenvalues.

    With two eigenvalues, v, U v and U† v are linearly dependent for a probe v. A matrix with a few
    more is flagged by its singular corner.
    """
    vector = get_probe_vectors(prefilter.unitaries.shape[-1], 1)[0]
    image = prefilter.response.images[:, 0]
    preimage = (vector.conj() @ prefilter.unitaries).conj()
    # The components orthogonal to v have equal norms, so test whether they are parallel.
    overlap = np.vecdot(vector, image)
    gaps = 1 - np.abs(overlap) ** 2 - np.abs(np.vecdot(preimage, image) - overlap**2)
    return np.asarray((gaps <= prefilter.squared_threshold) | prefilter.has_singular_corner)


def _has_few_eigenvalues(unitary: ComplexArray, tolerance: float) -> bool:
    """Return whether the first few Krylov vectors of `unitary` are linearly dependent."""
    krylov_vectors = [get_probe_vectors(len(unitary), 1)[0]]
    for _ in range(CORNER_SIZE):
        krylov_vectors.append(unitary @ krylov_vectors[-1])
    return bool(np.linalg.svd(krylov_vectors, compute_uv=False)[-1] <= CORNER_SIZE * tolerance)


def find_distinct_columns(eigenvalues: ComplexArray, tolerance: float) -> IntArray | None:
    """Return the indices of the few columns of `eigenvalues` that differ from the majority.

    `eigenvalues` has shape (blocks, size). Return None if there are none or too many.
    """
    size = eigenvalues.shape[1]
    max_count = max(1, min(CORNER_SIZE - 1, size // 8))
    for column in range(max_count + 1):  # at least one of these belongs to the majority
        distances = np.abs(eigenvalues - eigenvalues[:, column, None]).max(axis=0)
        if 0 < len(distinct := np.flatnonzero(distances > 2 * tolerance)) <= max_count:
            return distinct
    return None


def plan_reflections(
    vectors: ComplexArray, eigenvalues: ComplexArray, costs: CostModel
) -> Plan | None:
    """Return a plan for the blocks V diag(eigenvalues[x]) V†, where V is `vectors`.

    All but a few columns of `eigenvalues` must be equal; otherwise return None. Only the
    eigenvectors of those few matter, and preparing them as states is far cheaper than V.
    """
    if (distinct := find_distinct_columns(eigenvalues, costs.tolerance)) is None:
        return None
    common = np.delete(eigenvalues, distinct, axis=1)[:, :1]
    n = count_qubits(eigenvalues.ravel())
    targets = range(n - count_qubits(vectors), n)
    subplans: list[Subplan] = []
    for column in distinct:
        phases = np.ones_like(eigenvalues)
        phases[:, 0] = eigenvalues[:, column] / common[:, 0]
        disentangler = plan_disentangler(vectors[:, column], costs)
        diagonal = plan_diagonal((phases if subplans else phases * common).ravel(), costs)
        subplans += [
            (disentangler, targets),
            (diagonal, range(n)),
            (disentangler.invert(), targets),
        ]
    return compose_plans(n, subplans)


def plan_few_eigenvalues(problem: UnitaryProblem) -> Iterator[Plan | None]:
    """Yield a plan for a matrix in which all but a few eigenvalues are equal."""
    if problem.block_form is not None or not prefilter_reflections(problem.prefilter)[0]:
        return
    if _has_few_eigenvalues(problem.unitary, problem.tolerance):
        eigenvalues, vectors = diagonalise_unitaries(problem.unitary[None])
        yield plan_reflections(vectors[0], eigenvalues, problem.costs)


def _find_oracle_phases(unitary: ComplexArray, tolerance: float) -> ComplexArray | None:
    """Return the diagonal of a unitary D such that `unitary` - D has rank one, or None."""
    magnitudes = np.abs(unitary)
    estimates = []
    np.fill_diagonal(magnitudes, 0)
    # A pivot (r, c) determines the rank-one term except in row c and column r, so use two pivots.
    for _ in range(2):
        row, column = pivot = list(divmod(int(magnitudes.argmax()), len(magnitudes)))
        if magnitudes[row, column] <= tolerance:
            return None
        estimates.append((np.outer(unitary[:, column], unitary[row]) / unitary[row, column], pivot))
        magnitudes[pivot], magnitudes[:, pivot] = 0, 0
    (first, undetermined), (second, _) = estimates
    phases = (unitary - first).diagonal().copy()
    phases[undetermined] = (unitary - second).diagonal()[undetermined]
    residual = unitary - first - np.diag(phases)
    residual[undetermined], residual[:, undetermined] = 0, 0
    limit = PREFILTER_MARGIN * tolerance
    are_phases = np.abs(np.abs(phases) - 1).max() <= min(limit, 1 / 2)  # never near zero
    if not (are_phases and is_within(residual, limit)):
        return None
    return np.asarray(phases / np.abs(phases))


def plan_amplification(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield two plans for an amplitude amplification step: oracle first, and oracle last."""
    unitary, qubits = problem.unitary, range(problem.num_qubits)
    if not problem.prefilter.has_singular_corner[0]:
        return
    phases = _find_oracle_phases(unitary, problem.tolerance)
    if phases is None or np.abs(phases - phases[0]).max() <= problem.tolerance:
        return
    oracle = plan_diagonal(phases, problem.costs), qubits
    # The reflected state is usually cheap to prepare in only one of the two orders.
    reflection_after = problem.plan(unitary / phases)
    reflection_before = problem.plan(unitary / phases[:, None])
    yield compose_plans(len(qubits), [oracle, (reflection_after, qubits)])
    yield compose_plans(len(qubits), [(reflection_before, qubits), oracle])
