"""Fitting a chain of leaves, each up to a diagonal that is absorbed into the next leaf."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from khk_compile.gates import GateChoice, lower_bound
from khk_compile.linalg.arrays import ComplexArray, count_qubits
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.optimize.array_algebra import ArrayAlgebra
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.optimize.template_fit import (
    ArrayUnitaryFitProblem,
    FitResult,
    UnitaryFitProblem,
    find_first_fit,
)
from khk_compile.synthesis.numerical.brickwork import (
    build_brickwork,
    count_brickwork_gates,
    is_size_estimated,
    is_weak,
)
from khk_compile.target.coupling import Edges

# By width: how many starts each number of spare gates gets. Near the identity a brickwork needs up
# to three, as its first and last rotations then nearly cancel and count as one.
_START_COUNTS = {
    3: {0: 12, 1: 6, 2: 6, 3: 6},
    4: {0: 4, 1: 1, 2: 2, 3: 3, 6: 3},
    5: {0: 2, 3: 1, 8: 2},
    6: {0: 1, 24: 1},
    7: {0: 1, 32: 1},
}
# A brickwork of weak gates grows by these factors instead, with this many starts at each length.
_GROWTH_FACTORS = (1, 1.03, 1.06, 1.1, 1.15, 1.2, 1.3, 1.4, 1.6, 2, 3)
_WEAK_STARTS = {3: 5, 4: 2, 5: 1, 6: 1, 7: 1}
_TIGHT_STARTS = {3: 60, 4: 24, 5: 8, 6: 2, 7: 1}
_SHORTENING_STARTS = {3: 16, 4: 4}


class LeafChain(NamedTuple):
    """Leaves on the same qubits, in time order. It is the complete input of a worker."""

    matrices: ComplexArray
    edges: Edges  # between the leaves' own qubits, numbered from 0
    gate: GateChoice
    is_tight: bool  # whether to try the parameter-counting bound itself first
    seed: tuple[int, ...]
    limits: FitLimits
    is_single_leaf: bool = False  # whether its leaf is the only one, and so gets more starts
    algebra: ArrayAlgebra | None = None  # of the accelerator, or None for the compiled loops


def fit_chain(chain: LeafChain) -> list[FitResult | ComplexArray]:
    """Return the fit of each leaf of `chain` or, where none converged, its matrix.

    That matrix includes the incoming diagonal. The diagonal of the last fit is only a global phase.
    """
    results: list[FitResult | ComplexArray] = []
    incoming_diagonal = np.ones(chain.matrices.shape[-1])
    min_gate_count = 0
    with single_blas_thread():
        for index, matrix in enumerate(chain.matrices):
            target = np.ascontiguousarray(matrix * incoming_diagonal)
            rng = np.random.default_rng([*chain.seed, index])
            result = _fit_leaf(target, index + 1 < len(chain.matrices), chain, min_gate_count, rng)
            if result is not None and chain.is_single_leaf:
                result = _shorten_fit(result, target, chain, rng)
            if result is not None and is_weak(chain.gate):  # shorter brickworks would fail again
                min_gate_count = result.gate_count - 1
            results.append(target if result is None else result)
            incoming_diagonal = (
                np.ones(len(matrix)) if result is None else result.diagonal / result.diagonal[0]
            )
    return results


def _fit_leaf(
    target: ComplexArray,
    up_to_diagonal: bool,
    chain: LeafChain,
    min_gate_count: int,
    rng: np.random.Generator,
) -> FitResult | None:
    """Return the first brickwork of at least `min_gate_count` gates that fits `target`."""
    width = count_qubits(target)
    templates = (
        build_brickwork(width, gate_count, chain.gate, chain.edges, start // 2, free_angles=True)
        for start, gate_count in enumerate(_iterate_gate_counts(width, chain, up_to_diagonal))
        if gate_count >= min_gate_count
    )
    if chain.algebra is None:
        problem = UnitaryFitProblem(target, up_to_diagonal)
    else:
        problem = ArrayUnitaryFitProblem(target, up_to_diagonal, chain.algebra)
    try:
        return find_first_fit(problem, templates, rng, chain.limits)
    except MemoryError:  # another process may have taken the memory; smaller leaves need less
        return None


def _shorten_fit(
    result: FitResult, target: ComplexArray, chain: LeafChain, rng: np.random.Generator
) -> FitResult:
    """Return `result` or a shorter fit, removing fewer gates after each failure.

    The heuristics tend to overestimate the length of a brickwork.
    """
    width = count_qubits(target)
    if width not in _SHORTENING_STARTS or not is_size_estimated(chain.gate, width):
        return result
    step = max(1, result.gate_count // 12)
    while step:
        gate_count = result.gate_count - step
        start_count = (
            _SHORTENING_STARTS[width] if gate_count > lower_bound(width, chain.gate) else 0
        )
        templates = (
            build_brickwork(
                width, gate_count, chain.gate, chain.edges, start // 2, free_angles=True
            )
            for start in range(start_count)
        )
        shorter = find_first_fit(UnitaryFitProblem(target), templates, rng, chain.limits)
        result, step = (result, step // 2) if shorter is None else (shorter, step)
    return result


def _iterate_gate_counts(width: int, chain: LeafChain, up_to_diagonal: bool) -> Iterator[int]:
    """Yield the gate count of the brickwork for each random start, in order."""
    default_count = count_brickwork_gates(width, chain.gate, up_to_diagonal)
    if chain.is_tight:
        yield from [
            count_brickwork_gates(width, chain.gate, up_to_diagonal, tight=True)
        ] * _TIGHT_STARTS[width]
    if is_weak(chain.gate):
        for gate_count in sorted({math.ceil(default_count * factor) for factor in _GROWTH_FACTORS}):
            yield from (
                [gate_count] * _WEAK_STARTS[width] * (2 if gate_count == default_count else 1)
            )
        return
    for extra_count, start_count in _START_COUNTS[width].items():
        yield from [default_count + extra_count] * start_count
