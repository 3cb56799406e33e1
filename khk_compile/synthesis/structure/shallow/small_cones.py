"""Numerical fits for the last gates of a small light cone that has no gate on its boundary.

This occurs where three or four qubits share more gates than are needed to connect them, as at the
corner of two staircases. Such a cone has few possible wirings (sequences of qubit pairs), and each
is fitted to it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from khk_compile.core.work_budget import WorkBudget
from khk_compile.linalg.arrays import ComplexArray, RealArray, count_qubits, dagger
from khk_compile.linalg.tensors import apply_matrix, list_other_qubits, reorder_qubits
from khk_compile.optimize.ansatz import BlockAnsatz, exponentiate_hermitians
from khk_compile.optimize.column_fit import fit_columns
from khk_compile.optimize.levenberg_marquardt import FitLimits, FitPoint
from khk_compile.pauli.matrices import PAULI
from khk_compile.synthesis.structure.shallow.cone_boundaries import build_gate_from_axes
from khk_compile.synthesis.structure.shallow.light_cones import (
    LastGate,
    LightCones,
    build_pair_operators,
    list_qubit_pairs,
)
from khk_compile.synthesis.structure.shallow.partial_circuit import PartialCircuit
from khk_compile.target.coupling import Pair
from khk_compile.tolerances import NOISE_MARGIN, SUPPORT_NOISE

GatePairs = tuple[Pair, ...]

_GATE_COUNTS = {3: (3,), 4: (4, 5)}  # the gate counts to try, by the number of qubits in a cone
_FULL_RANK = 15
_ATTEMPT_COUNT = 3  # a fit of the correct wiring converges from about half of the starts
_MAX_ITERATIONS = 30
_MAX_STALLED_ITERATIONS = 3


class _ConeCandidate(NamedTuple):
    """A small light cone at one end of the remainder, and one wiring to fit to it."""

    end: int
    qubits: list[int]
    wiring: GatePairs
    cone_unitary: ComplexArray
    noise: float


class SmallConeFitter:
    """Fits wirings to the small light cones of one matrix, within a budget of failed fits."""

    def __init__(self, budget: WorkBudget) -> None:
        self._budget = budget
        self._rng = np.random.default_rng(0)

    def find_last_gate(
        self, circuits: list[PartialCircuit], cones: list[LightCones]
    ) -> tuple[int, LastGate] | None:
        """Return the index of one of the two `circuits` and a last gate of it, or None."""
        candidates = [
            candidate
            for end, circuit in enumerate(circuits)
            for candidate in _generate_candidates(end, circuit.remainder, circuit.noise, cones[end])
        ]
        candidates.sort(key=lambda candidate: len(candidate.wiring))
        for end, cone, wiring, cone_unitary, noise in (candidates * _ATTEMPT_COUNT)[
            : int(self._budget.remaining)
        ]:
            limits = FitLimits(noise, _MAX_ITERATIONS, _MAX_STALLED_ITERATIONS, self._budget)
            start = _sample_random_blocks(wiring, len(cone), self._rng)
            fit = fit_columns(_ConeFitProblem(cone_unitary, wiring[0][0]), start, limits)
            if fit.is_converged:
                a, b = wiring[-1]
                error = NOISE_MARGIN * max(fit.error, SUPPORT_NOISE / 100)
                return end, LastGate((cone[a], cone[b]), fit.ansatz.matrices[-1], error)
            self._budget.charge(1)
        return None


def _generate_candidates(
    end: int, unitary: ComplexArray, noise: RealArray, cones: LightCones
) -> Iterator[_ConeCandidate]:
    """Yield each small cone with each wiring that has the same support ranks.

    Cones whose supports all have full rank are skipped.
    """
    for qubit, is_reached in enumerate(cones.influences > noise):
        cone = np.flatnonzero(is_reached).tolist()
        if len(cone) not in _GATE_COUNTS:
            continue
        cone_noise = float(noise[qubit].max())
        rows = [cones.pairs.index(pair) for pair in combinations(cone, 2)]
        ranks = _compute_support_ranks(cones.samples[rows, qubit], cone_noise)
        if min(ranks) < _FULL_RANK and (wirings := _index_wirings_by_ranks(len(cone)).get(ranks)):
            cone_unitary = _build_cone_unitary(unitary, qubit, cone)
            yield from (
                _ConeCandidate(end, cone, wiring, cone_unitary, cone_noise) for wiring in wirings
            )


def _compute_support_ranks(samples: RealArray, noise: float) -> tuple[int, ...]:
    return tuple((np.linalg.svd(samples, compute_uv=False) > noise).sum(axis=1).tolist())


@cache
def _index_wirings_by_ranks(num_qubits: int) -> dict[tuple[int, ...], list[GatePairs]]:
    """Return the wirings on `num_qubits` qubits, keyed by their support ranks for generic gates."""
    wirings: dict[tuple[int, ...], list[GatePairs]] = {}
    rng = np.random.default_rng(0)
    identity = np.eye(2**num_qubits, dtype=complex)
    for gate_count in _GATE_COUNTS[num_qubits]:
        for wiring in _enumerate_wirings(num_qubits, gate_count):
            unitary = _sample_random_blocks(wiring, num_qubits, rng).apply(identity)
            samples = LightCones.from_unitary(unitary, np.zeros((num_qubits,) * 2)).samples[
                :, wiring[0][0]
            ]
            wirings.setdefault(_compute_support_ranks(samples, SUPPORT_NOISE), []).append(wiring)
    return wirings


@dataclass(frozen=True)
class _ConeFitProblem:
    """The least-squares problem C = W · (a gate on all qubits but `wire`), for a circuit C.

    W is `cone_unitary`, which maps the operators of qubit 0 to those of the light cone.
    """

    cone_unitary: ComplexArray
    wire: int
    scale: float = 1.0

    def evaluate(self, ansatz: BlockAnsatz) -> FitPoint[BlockAnsatz]:
        matrix = ansatz.apply(np.eye(len(self.cone_unitary), dtype=complex))
        residual = -self._compute_residuals(matrix[None])[0]
        return FitPoint(ansatz, np.ones(1), matrix, residual, float(np.linalg.norm(residual)))

    def compute_jacobian(self, point: FitPoint[BlockAnsatz], dtype: type[np.floating]) -> RealArray:
        """Return the Jacobian of the residual at `point`, with one row for each generator."""
        ansatz = point.ansatz
        n = point.ansatz.num_qubits
        size = len(self.cone_unitary)
        block_indices, generators = ansatz.list_generators()
        prefix = np.eye(size, dtype=complex)
        derivatives = []
        for block, pair in enumerate(ansatz.pairs.tolist()):
            prefix = apply_matrix(ansatz.matrices[block], pair, prefix)
            rows = reorder_qubits(prefix, [*pair, *list_other_qubits(n, pair)], range(n))
            products = 1j * generators[block_indices == block] @ rows.reshape(4, -1)
            derivatives.append(point.intermediate @ dagger(rows) @ products.reshape(-1, size, size))
        return self._compute_residuals(np.concatenate(derivatives)).astype(dtype)

    def take_step(self, point: FitPoint[BlockAnsatz], step: RealArray) -> FitPoint[BlockAnsatz]:
        return self.evaluate(point.ansatz.apply_step(step))

    def _compute_residuals(self, matrices: ComplexArray) -> RealArray:
        """Return the components of W†C that act on `wire`, for each C in `matrices`."""
        size = len(self.cone_unitary)
        blocks = (dagger(self.cone_unitary) @ matrices).reshape(
            len(matrices), 2, size // 2, 2**self.wire, 2, -1
        )
        components = [
            blocks[:, 0, ..., 1, :],
            blocks[:, 1, ..., 0, :],
            (blocks[:, 0, ..., 0, :] - blocks[:, 1, ..., 1, :]) / np.sqrt(2),
        ]
        residuals: RealArray = np.stack(components, axis=1).reshape(len(matrices), -1).view(float)
        return residuals / float(np.sqrt(size))


def _build_cone_unitary(unitary: ComplexArray, qubit: int, cone: list[int]) -> ComplexArray:
    """Return a gate on `cone` that conjugates its qubit 0 as `unitary` conjugates `qubit`."""
    n = count_qubits(unitary)
    rows = reorder_qubits(unitary, [*list_other_qubits(n, cone), *cone], range(n))[: 2 ** len(cone)]
    z, x = (rows @ apply_matrix(PAULI[axis], [qubit], dagger(rows)) for axis in "ZX")
    return build_gate_from_axes(z, x)


def _enumerate_wirings(num_qubits: int, gate_count: int) -> list[GatePairs]:
    """Return the wirings of `gate_count` gates that form a light cone without a boundary gate.

    Wirings that differ only by SWAPs absorbed into their gates are listed once.
    """
    wirings: dict[Any, GatePairs] = {}
    for wiring in product(list_qubit_pairs(num_qubits), repeat=gate_count):
        # A gate is identified by its predecessors.
        latest: list[tuple[Any, ...]] = [()] * num_qubits
        for step, (a, b) in enumerate(wiring):
            if step and latest[a] == latest[b]:  # outside the cone, or twice on one pair
                break
            latest[a] = latest[b] = tuple(sorted([latest[a], latest[b]]))
        else:
            has_boundary = any(() in gate for gate in latest if latest.count(gate) == 2)
            if () not in latest and not has_boundary:
                wirings.setdefault(tuple(latest), wiring)
    return list(wirings.values())


def _sample_random_blocks(
    wiring: GatePairs, num_qubits: int, rng: np.random.Generator
) -> BlockAnsatz:
    matrices = exponentiate_hermitians(build_pair_operators(rng.normal(size=(len(wiring), 16))))
    return BlockAnsatz(num_qubits, np.array(wiring), matrices)
