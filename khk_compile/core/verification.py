"""The error of a finished circuit, from its gates and its target alone.

If the circuit's matrix V is too slow to build, V and the target U are applied to random vectors g.
E = U†V - 1 is normal, so |E^j g| is at least |E|^j times the component of g along E's dominant
eigenvector. For k Gaussian vectors, the squares of those components sum to less than t with a
probability below t^k / k!. So each round j gives an upper bound on |E|, which is wrong with at most
`MISS_PROBABILITY`, however few states the error affects. The bound tightens with each round.
"""

import cmath
import math
import sys
from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from khk_compile.core.validation import validate_matrix
from khk_compile.errors import InputError
from khk_compile.ir import Factor, FactorDAG, simulation
from khk_compile.ir.partial.block_encoding import BlockEncoding
from khk_compile.ir.partial.matrix_product import ChainState
from khk_compile.linalg.arrays import ComplexArray, RealArray, count_qubits
from khk_compile.linalg.matrix_products import project_on_circuit
from khk_compile.linalg.norms import compute_spectral_norm, compute_spectral_norms
from khk_compile.tolerances import DEFAULT_ATOL, MISS_PROBABILITY, PHASE_DRIFT_PER_GATE

MAX_ALWAYS_EXACT_QUBITS = 4  # up to here, the circuit's full matrix costs no more than a probe
MAX_EXACT_QUBITS = 8  # up to here, it takes about a second
_MAX_EXACT_WORK = 2**31  # gates times entries, up to which a wider circuit's matrix is built too
_FIXED_DRIFT = 16  # the rounding of the factorisations themselves, as a number of gates
_MEASURING_ROUNDS = 4
_MAX_ROUNDS = 40
# By qubit count: enough for one round to accept a correct circuit, whose rounding grows with size.
_PROBE_COUNTS = {7: 2, 8: 3, 9: 4, 10: 8}


class ErrorMeasurement(NamedTuple):
    """A circuit's global phase, corrected for rounding, and its spectral error at that phase."""

    phase: float
    error: float


class _ErrorBounds(NamedTuple):
    """The lower and upper bounds on the error after `round_count` rounds of power iteration."""

    phase: float
    round_count: int
    lower: float
    upper: float
    uniform_estimate: float  # the error if it is uniform over the states, as rounding is

    @property
    def estimate(self) -> float:
        """The best estimate of the error, clipped to the bounds."""
        return min(max(self.lower, self.uniform_estimate), self.upper)


def measure_error(dag: FactorDAG, u: Any) -> float:
    """Return the spectral norm of `dag.unitary() - u`, phase included.

    It is exact up to 8 qubits, and for a short circuit on more. Otherwise it comes from four
    rounds of power iteration on random vectors, which amplify an error on a few states. The
    probability that the true error is over four times the result is below one in a million.

    Args:
        dag: Any DAG.
        u: A matrix on as many qubits.

    Returns:
        The error.

    Raises:
        InputError: `u` is not a matrix of the DAG's size.

    >>> import khk_compile as khk
    >>> flip = [[0, 1], [1, 0]]
    >>> round(measure_error(khk.synthesize(flip), flip), 12)
    0.0
    """
    matrix = validate_matrix(u)
    if count_qubits(matrix) != dag.num_qubits:
        raise InputError(
            f"u must act on the DAG's {dag.num_qubits} qubits, got {count_qubits(matrix)}"
        )
    if _is_matrix_cheap(dag):
        return compute_spectral_norm(dag.unitary() - matrix)
    rounds = _iterate_error_bounds(dag, matrix, drift=0.0)
    return next(bounds.estimate for bounds in rounds if bounds.round_count == _MEASURING_ROUNDS)


def measure_against_limit(
    dag: FactorDAG, target: ComplexArray | Factor, limit: float, drift: float | None = None
) -> ErrorMeasurement:
    """Measure the error of `dag` precisely enough to compare it with `limit`.

    The result is on the same side of `limit` as the true error, except with `MISS_PROBABILITY`. The
    phase is replaced by the optimal one if they differ by at most `drift` radians. The default
    `drift` covers rounding, which accumulates in the phase because every copy of a constant gate
    has the same rounding error.
    """
    drift = PHASE_DRIFT_PER_GATE * (len(dag) + _FIXED_DRIFT) if drift is None else drift
    if isinstance(target, BlockEncoding):
        actual = _apply_without_phase(dag, np.eye(2**dag.num_qubits, target.block_shape[1]))
        blocks = actual[None, : len(target.block)], target.block[None]
        phase = _correct_phase_drift(dag, float(compute_optimal_phases(*blocks)[0]), drift)
        return ErrorMeasurement(phase, float(compute_errors(np.array([phase]), *blocks)[0]))
    if isinstance(target, Factor):
        overlap, remainder = _project_on_chain(dag, target)
        phase = _correct_phase_drift(dag, cmath.phase(overlap), drift)
        # The norm of the target differs from 1 only by rounding.
        norm = math.hypot(abs(overlap), remainder)
        return ErrorMeasurement(
            phase, math.hypot(abs(overlap - cmath.rect(norm, phase)), remainder)
        )
    is_square = target.shape[0] == target.shape[1]
    if is_square and dag.num_qubits > MAX_ALWAYS_EXACT_QUBITS:
        for bounds in _iterate_error_bounds(dag, target, drift):
            is_rejected = bounds.lower > limit
            is_exact = bounds.upper <= min(limit, DEFAULT_ATOL)
            if is_rejected or is_exact:
                return ErrorMeasurement(bounds.phase, bounds.estimate)
            is_converged = (
                bounds.round_count >= _MEASURING_ROUNDS or bounds.lower > DEFAULT_ATOL / 4
            )
            if (is_converged and _is_matrix_cheap(dag)) or bounds.round_count == _MAX_ROUNDS:
                break
            if bounds.upper <= limit and bounds.round_count >= _MEASURING_ROUNDS:
                return ErrorMeasurement(bounds.phase, bounds.estimate)
    actual = _apply_without_phase(dag, np.eye(*target.shape))[None]
    phase = _correct_phase_drift(dag, float(compute_optimal_phases(actual, target[None])[0]), drift)
    return ErrorMeasurement(
        phase, float(compute_errors(np.array([phase]), actual, target[None])[0])
    )


def _project_on_chain(dag: FactorDAG, target: Factor) -> tuple[complex, float]:
    """Return `project_on_circuit` for the `ChainState` `target`, without the phase of `dag`."""
    assert isinstance(target, ChainState)
    gates: list[Any] = [None] * len(dag)
    for stack in dag.stacks:
        for node, *gate in zip(stack.nodes, stack.qubits.tolist(), stack.matrices(), strict=True):
            gates[node] = gate
    return project_on_circuit(target.chain.tensors, gates)


def compute_optimal_phases(actual: ComplexArray, targets: ComplexArray) -> RealArray:
    """Return the phase that brings each matrix of the stack `actual` nearest to its target."""
    overlaps = np.vecdot(actual.reshape(len(actual), -1), targets.reshape(len(actual), -1))
    phases: RealArray = np.arctan2(overlaps.imag, overlaps.real)
    return phases


def compute_errors(phases: RealArray, actual: ComplexArray, targets: ComplexArray) -> RealArray:
    """Return the spectral norm of exp(i `phases`) · `actual` - `targets` for each matrix."""
    return compute_spectral_norms(np.exp(1j * phases)[:, None, None] * actual - targets)


def _correct_phase_drift(dag: FactorDAG, optimal_phase: float, drift: float) -> float:
    """Return `optimal_phase` if it is within `drift` of `dag.phase`, and otherwise `dag.phase`."""
    return (
        optimal_phase
        if abs(math.remainder(optimal_phase - dag.phase, math.tau)) <= drift
        else dag.phase
    )


def _apply_without_phase(dag: FactorDAG, states: ComplexArray) -> ComplexArray:
    return simulation.apply_stacks(dag.num_qubits, dag.stacks, states)


def compute_process_fidelity(dag: FactorDAG, target: ComplexArray | Factor) -> float:
    """Return |tr(U†V)|², normalised to at most 1, on the columns of `target`."""
    overlap: complex
    if isinstance(target, BlockEncoding):  # as for a unitary with this spectral error
        overlap = max(0.0, 1 - measure_against_limit(dag, target, math.inf).error ** 2 / 2)
    elif isinstance(target, Factor):
        overlap = _project_on_chain(dag, target)[0]
    elif _is_matrix_cheap(dag) or target.shape[0] > target.shape[1]:
        overlap = np.vdot(target, dag.apply(np.eye(*target.shape))) / target.shape[1]
    else:
        vectors = _sample_probe_vectors(dag, target)
        overlap = np.vdot(target @ vectors, dag.apply(vectors)) / np.vdot(vectors, vectors)
    return min(1.0, float(abs(overlap)) ** 2)


def _is_matrix_cheap(dag: FactorDAG) -> bool:
    return dag.num_qubits <= MAX_EXACT_QUBITS or len(dag) * 4**dag.num_qubits <= _MAX_EXACT_WORK


def _sample_probe_vectors(dag: FactorDAG, unitary: ComplexArray) -> ComplexArray:
    """Return Gaussian random columns, with shape (2^n, probes).

    The seed is a digest of `dag` and `unitary`, so that no vector is fixed in advance and the same
    input still gives the same result.
    """
    sums = np.array([unitary.sum(), *(stack.values.sum() for stack in dag.stacks)])
    rng = np.random.default_rng(sums.view(np.uint32))
    probe_count = _PROBE_COUNTS[min(max(dag.num_qubits, min(_PROBE_COUNTS)), max(_PROBE_COUNTS))]
    return rng.normal(scale=math.sqrt(0.5), size=(len(unitary), 2 * probe_count)).view(complex)


def _iterate_error_bounds(
    dag: FactorDAG, unitary: ComplexArray, drift: float
) -> Iterator[_ErrorBounds]:
    """Yield the bounds after each round of an infinite power iteration on E."""
    vectors = _sample_probe_vectors(dag, unitary)
    probe_count = vectors.shape[1]
    min_component = (MISS_PROBABILITY * math.factorial(probe_count)) ** (1 / (2 * probe_count))
    log_norm = math.log(_compute_norm(vectors) / min_component)
    lower = 0.0
    phase = dag.phase
    for round_count in count(1):
        vectors = vectors / _compute_norm(vectors)
        actual, expected = _apply_without_phase(dag, vectors), unitary @ vectors
        if round_count == 1:
            phase = _correct_phase_drift(dag, cmath.phase(np.vdot(actual, expected)), drift)
        # The gates are unitary, so any change of norm is rounding in the simulation.
        difference = actual * cmath.rect(1 / _compute_norm(actual), phase) - expected
        growth = max(_compute_norm(difference), sys.float_info.min)
        log_norm, lower = log_norm + math.log(growth), max(lower, growth)
        uniform_estimate = 2 * growth if round_count == 1 else 0.0
        yield _ErrorBounds(
            phase, round_count, lower, math.exp(log_norm / round_count), uniform_estimate
        )
        if difference.any():
            vectors = (difference.conj().T @ unitary).conj().T


def _compute_norm(vectors: ComplexArray) -> float:
    return math.sqrt(np.vdot(vectors, vectors).real)
