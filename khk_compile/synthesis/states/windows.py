"""Windows: a few qubits on which a short circuit disentangles one.

If a window of k qubits has at most 2^(k-1) significant Schmidt values, a circuit on it can
disentangle one of its qubits. That circuit is fitted to the Schmidt vectors weighted by their
values. So its residual equals the error in the state, and a loose tolerance needs only a few gates.
"""

import math
from typing import NamedTuple

import numpy as np

from khk_compile.core.options import Options
from khk_compile.ir import Block
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger, kron
from khk_compile.linalg.matrix_products import compute_truncation_errors, find_truncation_rank
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.synthesis.states.disentangling import (
    Disentangler,
    compute_principal_vectors,
)
from khk_compile.synthesis.states.estimates import estimate_isometry_count
from khk_compile.synthesis.states.fits import (
    BrickworkFit,
    build_disentangling_search,
    count_disentangling_constraints,
    estimate_fit_count,
    release_by_fit,
    release_by_isometry,
)
from khk_compile.tolerances import LOOSE_QUBIT_ATOL, STATE_NOISE

_SECOND_QUBIT_PAULIS = kron(PAULI_MATRICES[:1], PAULI_MATRICES[1:])


class Window(NamedTuple):
    """A set of qubits, with the Schmidt vectors, values and rank of its cut."""

    qubits: list[int]  # the first is to be disentangled
    vectors: ComplexArray
    schmidt_values: RealArray
    rank: int


def is_fitted(width: int, rank: int, options: Options) -> bool:
    """Return whether the effort fits a window of `width` qubits and Schmidt rank `rank`."""
    constraint_count = count_disentangling_constraints(2**width, rank)
    return constraint_count <= options.limits.states.max_window_conditions


def estimate_release_cost(width: int, rank: int, options: Options) -> int:
    """Estimate the native gate count of a generic window of `width` qubits and rank `rank`."""
    if is_fitted(width, rank, options):
        return estimate_fit_count(count_disentangling_constraints(2**width, rank), options)
    return estimate_isometry_count(width, width - 1, options)


def release_next_qubit(
    disentangler: Disentangler, windows: list[Window], search_bound: float = math.inf
) -> int:
    """Release one qubit of one of `windows`, and return the estimated gate count.

    A circuit that is shorter than a generic one is searched only below `search_bound` gates.
    """
    options = disentangler.problem.options
    qubits = windows[0].qubits
    if len(qubits) == 1:
        disentangler.release_unentangled(qubits[0])
        return 0
    is_closed_form_best = len(qubits) == 2 and options.native_gate.is_cnot_like
    if is_closed_form_best and release_by_cnot(disentangler, windows):
        return 1
    is_closed_form_best &= disentangler.error_budget < LOOSE_QUBIT_ATOL
    if (
        not is_closed_form_best
        and (best := _fit_shortest_brickwork(disentangler, windows, search_bound)) is not None
    ):
        release_by_fit(disentangler, *best)
        return len(best[1].ansatz.template.pairs)
    release_by_isometry(disentangler, qubits)
    return estimate_isometry_count(len(qubits), len(qubits) - 1, options)


def release_by_cnot(disentangler: Disentangler, windows: list[Window]) -> bool:
    """Release a qubit of a two-qubit window with one CNOT; return whether that was possible."""
    for window in windows:
        gate, error = find_disentangling_cnot(window.vectors * window.schmidt_values)
        if error <= disentangler.error_budget:
            disentangler.undo_factor(Block(tuple(window.qubits), gate))
            disentangler.release_qubit(window.qubits[0])
            return True
    return False


def _fit_shortest_brickwork(
    disentangler: Disentangler, windows: list[Window], cost_bound: float
) -> tuple[list[int], BrickworkFit] | None:
    """Return the qubits and the fit of the window with the shortest brickwork, or None.

    Windows of up to 3 qubits are cheap to fit, so several are compared.
    """
    first = windows[0]
    error_budget = disentangler.error_budget
    options = disentangler.problem.options
    effort = options.limits.states
    if not is_fitted(len(first.qubits), first.rank, options):
        return None
    best = None
    min_count = len(first.qubits) - 1
    for window in windows[: effort.candidate_windows if len(first.qubits) <= 3 else 1]:
        # Omit negligible Schmidt values from the fit, and subtract their weight from the budget.
        fitted_rank = find_truncation_rank(window.schmidt_values, error_budget / 8)
        tolerance = math.sqrt(
            error_budget**2 - compute_truncation_errors(window.schmidt_values)[fitted_rank] ** 2
        )
        columns = (window.vectors * window.schmidt_values)[:, :fitted_rank]
        local_options = options.restrict_to(window.qubits)
        fit = build_disentangling_search(columns, local_options, tolerance).fit_below_bound(
            cost_bound, min_count
        )
        if fit is None and best is None:
            # Without the weights the fit is well conditioned, however small some of them are.
            subspace = window.vectors[:, : window.rank]
            fit = build_disentangling_search(subspace, local_options, STATE_NOISE / 4).fit_generic()
        if fit is not None:
            best, cost_bound = (window.qubits, fit), len(fit.ansatz.template.pairs)
        if cost_bound <= min_count:
            break
    return best


def find_disentangling_cnot(columns: ComplexArray) -> tuple[ComplexArray, float]:
    """Return a one-CNOT gate whose inverse maps the first of two qubits to |0⟩, and its error.

    `columns` must be orthogonal and sorted by decreasing norm. The control axis on the second qubit
    is the one that best commutes with the projector onto the first two columns.
    """
    span = np.linalg.qr(columns[:, :2]).Q
    projector = span @ dagger(span)
    commutators = (_SECOND_QUBIT_PAULIS @ projector - projector @ _SECOND_QUBIT_PAULIS).reshape(
        3, -1
    )
    axis = np.linalg.svd(commutators.view(float), full_matrices=False)[0][:, -1]
    basis = np.linalg.eigh(np.tensordot(axis, PAULI_MATRICES[1:], 1))[1]
    zero, one = compute_principal_vectors(
        np.einsum("bk,abr->kar", basis.conj(), columns.reshape(2, 2, -1))
    )
    # The reflection about their bisector takes one state to the other; under control it is a CNOT.
    bisector = zero + one * np.exp(-1j * np.angle(np.vdot(zero, one)))
    reflection = 2 * np.outer(bisector, bisector.conj()) / np.vdot(bisector, bisector) - np.eye(2)
    preparation = spinors.to_matrices(zero)
    gate = np.einsum(
        "kij,ak,bk->iajb", [preparation, reflection @ preparation], basis, basis.conj()
    ).reshape(4, 4)
    return gate, float(np.linalg.norm(dagger(gate)[2:] @ columns))
