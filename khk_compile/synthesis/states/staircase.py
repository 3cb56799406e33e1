"""Staircases: the qubits of a chain are released in order, each by a window on the next few.

The ranks of all bonds are chosen first, since the Schmidt values differ along the chain and a gate
should go where it saves most error. The windows are those of `windows.py`. Each needs only to
disentangle one qubit, so it is right up to a unitary on the bond, which the next one absorbs.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from hashlib import sha256
from itertools import islice
from typing import NamedTuple, cast

import networkx as nx
import numpy as np

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.errors import InputError
from khk_compile.linalg.arrays import ComplexArray, RealArray
from khk_compile.linalg.matrix_products import (
    Tensors,
    absorb_tensor,
    compute_schmidt_basis,
    compute_truncation_errors,
    count_sites,
    find_truncation_rank,
    iterate_truncated_sites,
    to_right_canonical,
)
from khk_compile.synthesis.states.disentangling import (
    Disentangler,
    StatePlan,
    StateProblem,
    to_distance,
    to_sine,
)
from khk_compile.synthesis.states.fits import release_by_isometry
from khk_compile.synthesis.states.windows import (
    Window,
    estimate_release_cost,
    is_fitted,
    release_next_qubit,
)
from khk_compile.target.coupling import get_edges
from khk_compile.tolerances import LOOSE_QUBIT_ATOL
from khk_compile.utils.tasks import show_progress_bar

MAX_BOND_DIMENSION = 64
_MAX_GATE_COUNT = 1_000_000
_MIN_PROGRESS_BAR_QUBITS = 17
_EXACT_BACKOFF = 8  # the windows that skip the search after an exact one proves generic
_BISECTION_STEPS = 9
_SAMPLE_SIZE = 256  # the rows and columns of the submatrix that can refute a low rank


class _Truncation(NamedTuple):
    """The rank of the bond after each qubit, and the weight that truncating it discards."""

    ranks: list[int]
    weights: RealArray

    def iterate_windows(self) -> Iterator[tuple[int, int]]:
        """Yield the width and the rank of the narrowest window that releases each qubit."""
        last = 0
        for first in range(len(self.ranks)):
            last = max(first, last)
            while self.ranks[last] > 2 ** (last - first):
                last += 1
            yield last - first + 1, self.ranks[last]

    def estimate_cost(self, options: Options, first_qubit: int = 0) -> float:
        """Estimate the native gate count of the windows from `first_qubit` on."""
        counts = Counter(islice(self.iterate_windows(), first_qubit, None))
        return sum(count * estimate_release_cost(*key, options) for key, count in counts.items())


class _ChainDisentangler(Disentangler):
    """Holds the first remaining qubits of a chain. The columns are the states of the next bond."""

    def __init__(self, tensors: Tensors, options: Options, tolerance: float) -> None:
        super().__init__(StateProblem(np.ones((1, 1)), options, tolerance))
        self._remaining_tensors = iter(tensors)
        self._absorbed_count = 0
        self.release_budget = 0.0

    @property
    def error_budget(self) -> float:
        """The norm that the next release may discard."""
        return self.release_budget

    def measure_discarded(self, columns: ComplexArray) -> float:
        """Return the Frobenius norm of `columns`, as they are parts of one state."""
        return float(np.linalg.norm(columns))

    def extend_to(self, width: int) -> list[int]:
        """Absorb tensors until `width` qubits are active, and return the first `width`."""
        while len(self.active_qubits) < width:
            tensor = next(self._remaining_tensors)
            self.columns = absorb_tensor(self.columns, tensor)
            start = self._absorbed_count
            self._absorbed_count += count_sites([tensor])
            self.active_qubits += range(start, self._absorbed_count)
        return self.active_qubits[:width]

    def allocate_error(self, planned_weight: float, later_weight: float, qubit_count: int) -> float:
        """Set `release_budget`, and return the norm that the next window may discard if it must.

        The plan discards `planned_weight` on the `qubit_count` remaining qubits, and `later_weight`
        of that after the next window.
        """
        remaining_weight = max(to_sine(self.problem.tolerance) ** 2 - self.discarded_weight, 0)
        slack = (remaining_weight - planned_weight) / qubit_count
        weight = planned_weight - later_weight
        self.release_budget = math.sqrt(np.clip(weight + slack, 0, remaining_weight))
        # Earlier windows deviate from the plan, so this one may borrow from the later ones.
        borrowed_weight = min(2 * (weight + max(slack, 0)), remaining_weight)
        return math.sqrt(max(remaining_weight - later_weight, borrowed_weight))

    def find_window(self, width: int, planned_rank: int, max_error: float) -> Window:
        """Return the narrowest window of at least `width` qubits that discards at most `max_error`.

        It keeps `planned_rank` if possible, and raises `release_budget` to what it discards.
        """
        while True:
            qubits = self.extend_to(width)
            vectors, values = compute_schmidt_basis(self.unfold(qubits), self.release_budget)
            rank = min(planned_rank, find_truncation_rank(values, self.release_budget))
            rank = max(rank, find_truncation_rank(values, max_error))
            if 2 * rank <= len(vectors):
                error = compute_truncation_errors(values)[rank]
                self.release_budget = max(self.release_budget, error)
                return Window(qubits, vectors, values, rank)
            width += 1


def to_chain_options[T: Options](options: T, num_qubits: int) -> T:
    """Return `options` if consecutive qubits are coupled, and otherwise those for a line."""
    line = nx.path_graph(num_qubits)
    if options.coupling is None or all(options.coupling.has_edge(*pair) for pair in line.edges):
        return options
    return replace(options.with_full_coupling(), coupling=line)


def plan_truncated_staircase(problem: StateProblem) -> StatePlan | None:
    """Plan a state vector as a staircase, if a loose tolerance makes that competitive."""
    n = problem.num_qubits
    if problem.input_count or n < 4 or problem.tolerance < LOOSE_QUBIT_ATOL:
        return None
    tensors = [problem.columns.reshape(1, -1, 1)]
    options = problem.options
    if options.coupling is None:  # a line costs no gates, and its plan is cached for that attempt
        options = replace(options, coupling=nx.path_graph(n))
    options = to_chain_options(options, n)
    memo = PassContext.from_options(options).memo
    settings = problem.tolerance, options.effort, options.gate, get_edges(options)
    if (key := (_Truncation, sha256(problem.columns.tobytes()).digest(), settings)) in memo:
        return cast(StatePlan, memo[key])
    truncation, preferred = _select_truncations(tensors, options, problem.tolerance)
    is_feasible = truncation.weights.sum() <= to_sine(problem.tolerance) ** 2
    if not is_feasible or truncation.estimate_cost(options) >= problem.cost_bound:
        return None
    plan = memo[key] = _plan_windows(tensors, truncation, preferred, options, problem.tolerance)
    return plan


def plan_staircase(tensors: Tensors, options: Options, tolerance: float) -> StatePlan:
    """Plan the right-canonical `tensors` within `tolerance`. Consecutive qubits must be coupled.

    Raises:
        InputError: The state needs too large a bond dimension, or too many gates.
    """
    qubit_count = count_sites(tensors)
    if len(tensors) == 1:  # a submatrix has no larger singular values, and is quick to check
        sample = tensors[0].reshape(2 ** (qubit_count // 2), -1)[:_SAMPLE_SIZE, :_SAMPLE_SIZE]
        min_error = np.linalg.norm(np.linalg.svd(sample, compute_uv=False)[MAX_BOND_DIMENSION:])
        _require_compressible(float(min_error), tolerance, qubit_count)
    truncation, preferred = _select_truncations(tensors, options, tolerance)
    _require_compressible(math.sqrt(truncation.weights.sum()), tolerance, qubit_count)
    if (gate_count := truncation.estimate_cost(options)) > _MAX_GATE_COUNT:
        raise InputError(
            f"the state needs about {gate_count:,.0f} two-qubit gates at this accuracy, and the"
            f" limit is {_MAX_GATE_COUNT:,}; loosen atol or min_fidelity"
        )
    return _plan_windows(tensors, truncation, preferred, options, tolerance)


def _require_compressible(discarded_norm: float, tolerance: float, qubit_count: int) -> None:
    """Raise InputError if `discarded_norm`, at the largest bond dimension, exceeds `tolerance`."""
    if discarded_norm > to_sine(tolerance):
        raise InputError(
            f"a state on {qubit_count} qubits must compress to a bond dimension of"
            f" {MAX_BOND_DIMENSION}, but that leaves an error of {to_distance(discarded_norm):.2g}"
            " or more; loosen atol or min_fidelity"
        )


def _select_truncations(
    tensors: Tensors, options: Options, tolerance: float
) -> tuple[_Truncation, _Truncation]:
    """Return the cheapest ranks within `tolerance`, and the best if unused tolerance saves gates.

    If no ranks are within `tolerance`, both are the largest allowed.
    """
    max_weight = to_sine(tolerance) ** 2
    threshold = to_sine(tolerance) / (16 * math.sqrt(count_sites(tensors)))

    def select_significant(values: RealArray) -> int:
        rank = len(values) if options.fixed_layout else find_truncation_rank(values, threshold)
        return min(rank, MAX_BOND_DIMENSION)

    sites, weights = zip(
        *iterate_truncated_sites(tensors, select_significant, threshold), strict=True
    )
    finest = _Truncation([site.shape[2] for site in sites], np.array(weights))
    if tolerance < LOOSE_QUBIT_ATOL or options.fixed_layout or sum(weights) > max_weight:
        return finest, finest
    compressed = to_right_canonical(sites)[0]
    candidates = [finest]

    def try_truncation(select_rank: Callable[[RealArray], int], is_compressed: bool) -> bool:
        """Append the truncation by `select_rank` if it is within `tolerance`; return whether."""
        ranks: list[int] = []
        new_weights = finest.weights * is_compressed
        total_weight = new_weights.sum()
        source = compressed if is_compressed else tensors
        for site, weight in iterate_truncated_sites(source, select_rank, threshold):
            new_weights[len(ranks)] += weight
            ranks.append(site.shape[2])
            if (total_weight := total_weight + weight) > max_weight:
                return False
        candidates.append(_Truncation(ranks, new_weights))
        return True

    max_rank = max(finest.ranks)
    for bit_count in range((max_rank - 1).bit_length()):  # the textbook staircase is a candidate
        if try_truncation(partial(_cap_rank, max_rank=2**bit_count), is_compressed=False):
            break
    all_ranks = range(1, max_rank + 1)
    costs = np.array(
        [estimate_release_cost((r - 1).bit_length() + 1, r, options) for r in all_ranks]
    )
    # Bisect on the weight that one gate must save: the Lagrange multiplier of the tolerance.
    low = max_weight / (100 * finest.estimate_cost(options) + 100)
    high = max_weight
    for _ in range(_BISECTION_STEPS):
        middle = math.sqrt(low * high)
        is_feasible = try_truncation(partial(_minimize_penalty, penalties=middle * costs), True)
        low, high = (middle, high) if is_feasible else (low, middle)
    scores = np.array([(item.estimate_cost(options), item.weights.sum()) for item in candidates])
    return candidates[np.lexsort(scores.T[::-1])[0]], candidates[np.argmin(scores @ [low, 1])]


def _cap_rank(values: RealArray, max_rank: int) -> int:
    return min(len(values), max_rank)


def _minimize_penalty(values: RealArray, penalties: RealArray) -> int:
    """Return the rank r that minimises the discarded weight of `values` plus `penalties[r - 1]`."""
    weights = compute_truncation_errors(values)[1 : len(penalties) + 1] ** 2
    return int(np.argmin(weights + penalties[: len(weights)])) + 1


def _plan_windows(
    tensors: Tensors,
    truncation: _Truncation,
    preferred: _Truncation,
    options: Options,
    tolerance: float,
) -> StatePlan:
    """Return a plan from the ranks `preferred`, or from `truncation` if that is cheaper."""
    plan, cost = _release_in_order(tensors, preferred, options, tolerance, is_adaptive=True)
    if tolerance >= LOOSE_QUBIT_ATOL and cost > truncation.estimate_cost(options):
        exact_plan, exact_cost = _release_in_order(tensors, truncation, options, tolerance, False)
        if exact_plan.error <= tolerance and exact_cost < cost:
            return exact_plan
    return plan


def _release_in_order(
    tensors: Tensors, truncation: _Truncation, options: Options, tolerance: float, is_adaptive: bool
) -> tuple[StatePlan, float]:
    """Release the qubits from the first on; return the plan and its estimated gate count.

    If `is_adaptive`, the windows share the tolerance that `truncation` leaves, and may change rank.
    """
    disentangler = _ChainDisentangler(tensors, options, tolerance)
    qubit_count = len(truncation.ranks)
    later_weights = np.append(np.cumsum(truncation.weights[::-1])[::-1], 0)  # by first qubit
    end = 0
    total_cost = 0
    failed_searches = Counter[int]()  # by rank: consecutive windows that were generic
    initial_backoff = _EXACT_BACKOFF if tolerance < LOOSE_QUBIT_ATOL else 0
    shows_progress = options.progress and qubit_count >= _MIN_PROGRESS_BAR_QUBITS
    with show_progress_bar("Fitting windows", qubit_count, shows_progress) as advance:
        for qubit, (width, rank) in enumerate(truncation.iterate_windows()):
            remaining_count = qubit_count - qubit
            is_generic = 2**width * rank >= 2**remaining_count
            if remaining_count == 1 or (is_generic and not is_fitted(width, rank, options)):
                break
            advance(1)
            if options.fixed_layout:
                release_by_isometry(disentangler, disentangler.extend_to(width))
                continue
            weights = later_weights[end], later_weights[qubit + width]
            end = qubit + width
            max_error = disentangler.allocate_error(*weights, remaining_count) if is_adaptive else 1
            window = disentangler.find_window(width, rank, max_error)
            # The search below the generic count is slow to fail, so it backs off exponentially.
            generic_cost = estimate_release_cost(len(window.qubits), window.rank, options)
            failure_count = failed_searches[window.rank]
            should_search = is_adaptive and failure_count.bit_count() <= 1
            cost = release_next_qubit(disentangler, [window], generic_cost * should_search)
            failure_count = max(failure_count, initial_backoff) + 1
            failed_searches[window.rank] = failure_count if cost >= generic_cost else 0
            total_cost += cost
            disentangler.release_budget = 0.0
    disentangler.extend_to(remaining_count)
    return disentangler.build_plan(), total_cost + truncation.estimate_cost(options, qubit)
