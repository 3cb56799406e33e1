"""Two-qubit unitaries as circuits with the least number of native gates."""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from khk_compile.core.error_budget import select_within_budget
from khk_compile.errors import AccuracyError
from khk_compile.gates import GateChoice, NativeGate
from khk_compile.gates.gate_matrices import reverse_gate_qubits
from khk_compile.gates.pair_circuits import PairCircuits
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray
from khk_compile.linalg.kak import KAK, compute_kak
from khk_compile.linalg.threads import map_chunks
from khk_compile.tolerances import ACCEPTED_COORDINATES, NEGLIGIBLE, STABLE_ROUTE_RESIDUAL

_MAX_EXTRA_GATES = 3


def decompose_pairs(unitaries: ComplexArray) -> KAK:
    """Return the KAK decomposition of `unitaries`, computed in parallel chunks."""
    return KAK(*map_chunks(compute_kak, unitaries))


def choose_gate_counts(
    coordinates: RealArray, gate: GateChoice, budget: float = 0.0
) -> tuple[IntArray, float]:
    """Return the fewest gates for each of `coordinates` within `budget`, and the total error."""
    error_bounds = NativeGate.of(gate).bound_errors(coordinates)
    counts = (error_bounds <= max(budget, NEGLIGIBLE)).argmax(axis=1)
    if error_bounds[np.arange(len(error_bounds)), counts].max(initial=0) <= NEGLIGIBLE:
        return counts, 0.0  # every count is exact, so none of the budget is spent
    counts = np.full(len(coordinates), -1)
    total_error = 0.0
    for count, errors in enumerate(error_bounds.T):
        selected, added_error = select_within_budget(
            np.where(counts < 0, errors, np.inf), budget - total_error
        )
        counts[selected] = count
        total_error += added_error
        if counts.min(initial=0) >= 0:
            break
    return counts, total_error


def iterate_circuits(
    target: KAK, gate: NativeGate, counts: IntArray, may_grow: bool = True
) -> Iterator[tuple[IntArray, PairCircuits]]:
    """Yield (rows, verified circuits) for each gate count in `counts`, skipping counts of -1.

    The numerical solver can fail on a thin region of the polytope, as for a gate within 1e-7 of a
    more symmetric one. If `may_grow`, such a row is retried with up to `_MAX_EXTRA_GATES` more.
    """
    error_bounds = gate.bound_errors(target.coordinates)[np.arange(len(counts)), counts]
    counts, max_counts = (
        counts.copy(),
        counts + _MAX_EXTRA_GATES * (may_grow and gate.is_numerical),
    )
    while (counts >= 0).any():
        count = int(counts[counts >= 0].min())
        rows = np.flatnonzero(counts == count)
        factors = (field[rows] for field in target)
        circuits = PairCircuits(*map_chunks(partial(_build_chunk_circuits, gate, count), *factors))
        excess = circuits.errors - error_bounds[rows]
        needs_retry = (excess > 2 * ACCEPTED_COORDINATES) & (count < max_counts[rows])
        if not (needs_retry | (excess <= STABLE_ROUTE_RESIDUAL)).all():
            max_error = circuits.errors.max()
            raise AccuracyError(
                f"a circuit of {count} {gate} gates missed its target by {max_error:.1e}"
            )
        counts[rows] = np.where(needs_retry, count + 1, -1)
        if not needs_retry.any():
            yield rows, circuits
        elif not needs_retry.all():
            yield rows[~needs_retry], PairCircuits(*(field[~needs_retry] for field in circuits))


def _build_chunk_circuits(gate: NativeGate, count: int, *factors: ComplexArray) -> PairCircuits:
    """Return circuits of `count` ≥ 0 gates for the targets with the KAK fields `factors`."""
    target = KAK(*factors)
    if count:
        return gate.build_circuits(target, count)
    layer = spinors.multiply(target.left, target.right)
    return PairCircuits.from_layers(
        layer[:, None], target.phase, np.abs(target.coordinates).sum(axis=1)
    )


@lru_cache(maxsize=1024)
def convert_gate(other: NativeGate, gate: NativeGate, is_reversed: bool = False) -> PairCircuits:
    """Return the shortest circuit of `gate` for `other`, with swapped qubits if `is_reversed`."""
    if not is_reversed and (direct := gate.find_direct_conversion(other)) is not None:
        return direct
    target = compute_kak((reverse_gate_qubits(other.matrix) if is_reversed else other.matrix)[None])
    return next(iterate_circuits(target, gate, choose_gate_counts(target.coordinates, gate)[0]))[1]
