"""Matrix product states in any qubit order: W and Dicke states, smooth functions, chains.

This searches the coupling graph for the next window of `windows.py`. `staircase.py` takes them in
the order of the qubits.
"""

from collections.abc import Iterator

import numpy as np

from khk_compile.linalg.matrix_products import (
    compute_schmidt_basis,
    find_truncation_rank,
)
from khk_compile.synthesis.states.disentangling import (
    Disentangler,
    StatePlan,
    StateProblem,
    unfold_columns,
)
from khk_compile.synthesis.states.recognisers.low_rank import EntanglementProbe
from khk_compile.synthesis.states.windows import Window, release_by_cnot, release_next_qubit
from khk_compile.target.coupling import is_connected

_MAX_WINDOW_QUBITS = 6
_BEAM_WIDTH = 16  # the windows of one width that are grown to the next
_EXACT_WINDOW_COUNT = 3  # the windows of one width whose Schmidt values are computed in full
_TRUNCATION_FRACTION = 0.7  # of the error budget; the remainder is reserved for the fit


def plan_matrix_product(problem: StateProblem) -> StatePlan | None:
    """Plan `problem` by releasing qubits while some window has a lower rank than a generic one."""
    disentangler = Disentangler(problem)
    cost = 0
    while windows := _find_narrowest_windows(disentangler, _MAX_WINDOW_QUBITS):
        size = len(windows[0].vectors)
        is_generic = size * windows[0].rank == disentangler.columns.size
        if is_generic and (size > 8 or not disentangler.has_released_qubits):
            break
        cost += release_next_qubit(disentangler, windows)
        if cost >= problem.cost_bound:
            return None
    return disentangler.build_plan() if disentangler.has_released_qubits else None


def release_pendant_qubits(disentangler: Disentangler) -> None:
    """Release the qubits that are unentangled, or that one CNOT makes so."""
    while windows := _find_narrowest_windows(disentangler, 2):
        if len(windows[0].qubits) == 1:
            disentangler.release_unentangled(windows[0].qubits[0])
        elif not release_by_cnot(disentangler, windows):
            return


def _find_narrowest_windows(disentangler: Disentangler, max_width: int) -> list[Window]:
    """Return the narrowest windows that can disentangle a qubit, by increasing rank."""
    releasable, error_budget = disentangler.find_releasable_qubits(), disentangler.error_budget
    for candidates in _generate_window_candidates(disentangler, releasable, max_width):
        windows = []
        for qubits in candidates:
            vectors, values = compute_schmidt_basis(disentangler.unfold(qubits))
            rank = find_truncation_rank(values, _TRUNCATION_FRACTION * error_budget)
            if 2 * rank <= len(vectors):
                for first in [qubit for qubit in qubits if qubit in releasable][:2]:
                    order = [first, *(qubit for qubit in qubits if qubit != first)]
                    reordered = unfold_columns(vectors, [qubits.index(qubit) for qubit in order])
                    windows.append(Window(order, reordered, values, rank))
        if windows:
            return sorted(windows, key=lambda window: window.rank)
    return []


def _generate_window_candidates(
    disentangler: Disentangler, releasable: list[int], max_width: int
) -> Iterator[list[list[int]]]:
    """Yield, for each width up to `max_width`, the connected windows that seem least entangled."""
    active = disentangler.active_qubits
    options = disentangler.problem.options
    probe = EntanglementProbe(disentangler.columns)
    graph = options.coupling
    windows: set[tuple[int, ...]] = {(qubit,) for qubit in releasable}
    for width in range(1, min(max_width, len(active)) + 1):
        ends = {tuple(active[:width]), tuple(active[-width:])}
        ends = {end for end in ends if set(end) & set(releasable) and is_connected(end, options)}
        if not (ordered := sorted(windows | ends)):
            return
        spectra = probe.sample_spectra(np.searchsorted(active, ordered), 2**width, 2**width + 16)
        truncation_errors = np.linalg.norm(spectra[:, 2 ** (width - 1) :], axis=1)
        entropy = -np.log((spectra**4).sum(axis=1))
        # Clamp small errors, so that rounding noise does not rank the exact windows.
        ranked = np.lexsort((entropy, np.maximum(truncation_errors, disentangler.error_budget / 4)))
        selected = [ordered[index] for index in ranked[:_EXACT_WINDOW_COUNT]]
        yield [list(window) for window in dict.fromkeys([*sorted(ends), *selected])]
        windows = {
            tuple(sorted([*ordered[index], qubit]))
            for index in ranked[:_BEAM_WIDTH]
            for qubit in active
            if qubit not in ordered[index]
            and (graph is None or any(graph.has_edge(qubit, q) for q in ordered[index]))
        }
