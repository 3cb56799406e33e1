"""Brickworks with fewer gates than an exact circuit needs, for a matrix without structure.

At every size, a brickwork with a fraction x of the target's parameters has an infidelity near
(1 - x)^2.4. That predicts the initial gate count, and whether a search can save any gates.
"""

import math
from functools import cache

import networkx as nx
import numpy as np

from khk_compile.ir.factors import make_block
from khk_compile.linalg.arrays import ComplexArray, RealArray, compute_polar_factor
from khk_compile.optimize.lbfgs import maximise_fidelity
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.optimize.template import TemplateAnsatz
from khk_compile.optimize.template_fit import UnitaryFitProblem, fit_template
from khk_compile.synthesis.approximate.candidates import (
    Candidate,
    CandidateSearch,
    can_fit,
    refit_ansatz,
)
from khk_compile.synthesis.approximate.weyl_ansatz import WeylAnsatz
from khk_compile.synthesis.numerical.brickwork import build_brickwork, estimate_mean_parameters
from khk_compile.target.coupling import Edges, get_edges

_INFIDELITY_EXPONENT = 2.4
_SPECTRAL_RATIO = 1.7  # the spectral error of such a fit, over the square root of its infidelity
_MIN_SAVING = 0.04  # of the gates of an exact circuit: for less, no brickwork is tried
_MIN_PARAMETER_DEFICIT = 0.01  # of the parameters: on 3 qubits, a gate that is only partly needed
_MAX_EXHAUSTIVE_QUBITS = 3  # up to this width, every gate count is tried
_MAX_DENSE_QUBITS = 4
_DENSE_WORK = 3e7  # for one fit, times the dimension
_MAX_ASCENT_STEPS = 400
_MIN_ASCENT_STEPS = 30
_ASCENT_STEPS_BY_ERROR = 15  # reaching a spectral error ε takes about this many steps over ε
_ASCENT_OVERHEAD = 2e7  # Python's overhead per step, in floating-point operations


def try_short_brickwork(search: CandidateSearch, exact_count: int, attempt_count: int) -> None:
    """Evaluate brickworks below `exact_count` gates, each the best of `attempt_count` fits."""
    ratio = _SPECTRAL_RATIO if search.options.min_fidelity is None else 1.0
    if not exact_count or search.max_error < ratio * _MIN_PARAMETER_DEFICIT ** (
        _INFIDELITY_EXPONENT / 2
    ):
        return
    gate_counts = np.arange(exact_count)
    infidelities = _predict_infidelities(search, gate_counts)
    cost = np.median(
        search.get_gate_costs(np.array(_select_brickwork_edges(search, 0) or [(0, 1)]))
    )
    losses = gate_counts * cost - search.is_noisy * np.log1p(-infidelities)
    if search.num_qubits <= _MAX_EXHAUSTIVE_QUBITS:
        gate_counts = gate_counts[: np.count_nonzero(infidelities) + 1]
        order = np.argsort(losses[gate_counts]) if search.is_noisy else gate_counts[::-1]
        _scan_gate_counts(search, order.tolist(), attempt_count)
        return
    is_within = ratio * np.sqrt(infidelities) <= search.max_error
    losses[~is_within | (infidelities < _MIN_SAVING**_INFIDELITY_EXPONENT)] = math.inf
    if losses.min() < search.best_loss:
        _search_gate_count(search, int(losses.argmin()), exact_count, attempt_count)


def _predict_infidelities(search: CandidateSearch, gate_counts: RealArray) -> RealArray:
    """Return the predicted infidelity of a fitted brickwork for each of `gate_counts`."""
    size, width = search.target.shape
    parameter_counts = (
        3 * search.num_qubits + estimate_mean_parameters(search.options.gate, False) * gate_counts
    )
    fraction = np.minimum(parameter_counts / (2 * size * width - width**2 + 1), 1)
    infidelities: RealArray = (1 - fraction) ** _INFIDELITY_EXPONENT
    return infidelities


def _scan_gate_counts(search: CandidateSearch, gate_counts: list[int], attempt_count: int) -> None:
    """Evaluate a brickwork for each of `gate_counts` that could improve the loss.

    No fit depends on the error limit, so a looser limit never gives more gates.
    """
    results: dict[int, Candidate] = {}
    for gate_count in gate_counts:
        # A brickwork is assumed to be no nearer to the target than a longer one.
        longer = [candidate for length, candidate in results.items() if length > gate_count]
        min_infidelity = (
            max((candidate.infidelity for candidate in longer), default=0) * search.is_noisy
        )
        can_improve = gate_count * search.pair_costs.min() + min_infidelity < search.best_loss
        is_past_limit = sum(candidate.loss == math.inf for candidate in longer) >= 2
        if (
            can_improve
            and not is_past_limit
            and (candidate := _fit_best_brickwork(search, gate_count, attempt_count))
        ):
            results[gate_count] = candidate


def _search_gate_count(
    search: CandidateSearch, gate_count: int, exact_count: int, attempt_count: int
) -> None:
    """Shift `gate_count` by a stride while the loss falls, and then halve the stride."""

    @cache
    def get_sort_key(gate_count: int) -> tuple[float, int]:
        if not (
            0 < gate_count < exact_count
            and (best := _fit_best_brickwork(search, gate_count, attempt_count))
        ):
            return math.inf, 1
        return best.loss, -gate_count if best.loss == math.inf else 0

    stride = max(1, gate_count // 8)
    while stride > search.is_noisy * gate_count // 20:
        is_within_limit = get_sort_key(gate_count)[0] < math.inf
        steps = (-stride, stride) if search.is_noisy else (-stride if is_within_limit else stride,)
        better = next(
            (
                gate_count + step
                for step in steps
                if get_sort_key(gate_count + step) < get_sort_key(gate_count)
            ),
            None,
        )
        gate_count, stride = (gate_count, stride // 2) if better is None else (better, stride)


def _fit_best_brickwork(
    search: CandidateSearch, gate_count: int, attempt_count: int
) -> Candidate | None:
    """Evaluate the best of `attempt_count` fits of `gate_count` gates, from random angles."""
    n, options = search.num_qubits, search.options
    rng = np.random.default_rng([options.seed, gate_count, attempt_count])
    best = None
    best_loss = math.inf
    for attempt in range(attempt_count if n > 2 and gate_count else min(attempt_count, 4)):
        edges = _select_brickwork_edges(search, attempt)
        template = build_brickwork(n, gate_count, options.gate, edges, attempt // 2)
        rotations = template.sample_rotations(rng)
        if (fitted := _fit_brickwork(search, TemplateAnsatz(template, rotations))) is None:
            break
        cost = search.get_gate_costs(fitted.pairs[n:]).sum() if search.is_noisy else 0
        if (loss := cost + search.compute_infidelity(fitted)) < best_loss:
            best = fitted
            best_loss = loss
    if best is None:
        return None
    if _uses_dense_fit(search) and can_fit(search, best):
        best = refit_ansatz(search, best, progress=0.002)
    return search.evaluate(_to_weyl_ansatz(best, search), "short brickwork")


def _select_brickwork_edges(search: CandidateSearch, attempt: int) -> Edges:
    """Return all coupled pairs or, for an even `attempt`, a spanning tree of minimum gate error."""
    edges = get_edges(search.options) or tuple(nx.complete_graph(search.num_qubits).edges)
    if attempt % 2:
        return edges
    if not np.ptp(costs := search.get_gate_costs(np.array(edges))):
        return edges if search.num_qubits <= 5 else get_edges(search.options)
    graph = nx.Graph((*pair, {"weight": cost}) for pair, cost in zip(edges, costs, strict=True))
    return tuple(nx.minimum_spanning_tree(graph).edges)


def _uses_dense_fit(search: CandidateSearch) -> bool:
    """Return whether the target is a unitary small enough for the dense fit to be the fastest."""
    size, width = search.target.shape
    return width == size and search.num_qubits <= _MAX_DENSE_QUBITS


def _fit_brickwork(search: CandidateSearch, initial: TemplateAnsatz) -> TemplateAnsatz | None:
    """Return `initial` fitted to the target, or None if the budget is too small."""
    if _uses_dense_fit(search):
        if search.budget.is_exhausted:
            return None
        search.budget.charge(_DENSE_WORK * len(search.target))
        limits = FitLimits(max_stalled_iterations=10, budget=search.budget)
        result = fit_template(UnitaryFitProblem(search.target), initial, limits)
        return TemplateAnsatz(initial.template, result.rotations)
    work_per_step = _ASCENT_OVERHEAD + 300 * len(initial.pairs) * search.target.size
    max_steps = min(_MAX_ASCENT_STEPS, int(search.budget.remaining / work_per_step))
    min_steps = min(
        max(_MIN_ASCENT_STEPS, _ASCENT_STEPS_BY_ERROR / search.max_error), _MAX_ASCENT_STEPS
    )
    if max_steps < min_steps or search.budget.is_expired:
        return None
    min_gain = min(
        search.max_error**2 / 500, 0.1 * search.pair_costs.min() if search.is_noisy else 1
    )
    limits = FitLimits(max_iterations=max_steps, max_stalled_iterations=10, budget=search.budget)
    fitted, step_count = maximise_fidelity(initial, search.target, limits, min_gain)
    search.budget.charge(work_per_step * step_count)
    return fitted


def _to_weyl_ansatz(fitted: TemplateAnsatz, search: CandidateSearch) -> WeylAnsatz:
    n = fitted.num_qubits
    gates = [make_block((qubit,), fitted.matrices[qubit, ::2, ::2]) for qubit in range(n)]
    gates += map(make_block, fitted.template.pairs, fitted.matrices[n:])
    return WeylAnsatz.from_gates(n, gates, search.options)


def try_local_gates(search: CandidateSearch) -> None:
    """Evaluate a product of one-qubit gates, from the dominant factor on each qubit."""
    n = search.num_qubits
    gates = [
        make_block((qubit,), _extract_local_factor(search.target, qubit)) for qubit in range(n)
    ]
    ansatz = WeylAnsatz.from_gates(n, gates, search.options)
    search.evaluate(ansatz, "no gates")
    if can_fit(search, ansatz):
        search.evaluate(refit_ansatz(search, ansatz, iterations=10), "no gates")


def _extract_local_factor(unitary: ComplexArray, qubit: int) -> ComplexArray:
    """Return the unitary nearest to the first operator Schmidt vector of `unitary` on `qubit`."""
    trailing_size = len(unitary) >> (qubit + 1)
    reshuffled = (
        unitary.reshape([2**qubit, 2, trailing_size] * 2).transpose(1, 4, 0, 2, 3, 5).reshape(4, -1)
    )
    return compute_polar_factor(
        np.linalg.eigh(reshuffled @ reshuffled.conj().T)[1][:, -1].reshape(2, 2)
    )
