"""The least-squares problem of a wide brickwork, whose residual is too long to store."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from khk_compile.linalg.arrays import BoolArray, ComplexArray, RealArray, dagger
from khk_compile.linalg.kak import compute_kak, to_local_matrices
from khk_compile.linalg.matrix_products import contract_transfer
from khk_compile.optimize.levenberg_marquardt import FitLimits, FitPoint, solve_least_squares
from khk_compile.synthesis.layers.chains import exponentiate
from khk_compile.synthesis.layers.metrics import (
    GENERATORS,
    GramBlocks,
    iterate_operator_blocks,
    iterate_state_blocks,
)
from khk_compile.synthesis.layers.overlaps import contract_brickwork

_INITIAL_DAMPING = 0.1


@dataclass(frozen=True, eq=False)
class BrickworkProblem:
    """Minimises the loss, -log(fidelity), of a brickwork against the tensors `target`.

    A point's `error` is the square root of the loss per cell. Its `residual` is the projection of
    the true residual on each derivative, which is minus half the gradient of the loss. Its
    `intermediate` has the projector on the directions in which each gate may vary.

    Attributes:
        target: The tensors of a `MatrixProduct`.
        is_free: Whether each gate varies, with the shape (layers, cells).
        is_periodic: Whether the chain is one period of an infinite one.
        has_two_cnots: Whether each free gate is held to those that two CNOTs reach.
    """

    target: Sequence[ComplexArray]
    is_free: BoolArray
    is_periodic: bool
    has_two_cnots: bool = False
    scale = 1.0

    @cached_property
    def _log_norm(self) -> float:
        return contract_transfer(self.target, self.target).real

    def fit(
        self, gates: ComplexArray, loss: float, limits: FitLimits
    ) -> tuple[ComplexArray, float]:
        """Return `gates` after a descent that stops at `loss` or at `limits`, and their loss."""
        cell_count = gates.shape[1]
        goal = math.sqrt(loss / cell_count)
        point = solve_least_squares(self, self.evaluate(gates), limits, goal, _INITIAL_DAMPING)
        return point.ansatz, point.error**2 * cell_count

    def evaluate(self, gates: ComplexArray) -> FitPoint[ComplexArray]:
        projectors = np.eye(15) * self.is_free[..., None, None]
        if self.has_two_cnots:
            gates = gates.copy()
            gates[self.is_free], normals = _drop_third_coordinate(gates[self.is_free])
            projectors[self.is_free] -= normals[:, :, None] * normals[:, None]
        log_overlap, derivatives = contract_brickwork(gates, self.target, self.is_periodic)
        loss = abs(self._log_norm - 2 * log_overlap.real)
        densities = (derivatives @ gates.swapaxes(2, 3)).reshape(*gates.shape[:2], 16)
        projections = np.matvec(projectors, (densities @ GENERATORS.reshape(15, 16).T).imag)
        error = math.sqrt(loss / gates.shape[1])
        return FitPoint(gates, np.ones(1), projectors, projections.ravel(), error)

    def compute_jacobian(
        self, point: FitPoint[ComplexArray], dtype: type[np.floating]
    ) -> "_BandedEquations":
        gates = point.ansatz[: 1 + np.flatnonzero(self.is_free.any(axis=1))[-1]]
        is_state = self.target[0].shape[2] == 1
        blocks = (iterate_state_blocks if is_state else iterate_operator_blocks)(gates)
        if self.has_two_cnots:
            left = point.intermediate
            blocks = (
                b._replace(
                    values=left[b.layer] @ b.values @ np.roll(left[b.other_layer], -b.shift, 0)
                )
                for b in blocks
            )
        return _BandedEquations(blocks, self.is_free, self.is_periodic)

    def take_step(self, point: FitPoint[ComplexArray], step: RealArray) -> FitPoint[ComplexArray]:
        generators = np.tensordot(step.reshape(*self.is_free.shape, 15), GENERATORS, 1)
        return self.evaluate(exponentiate(generators) @ point.ansatz)


def _drop_third_coordinate(gates: ComplexArray) -> tuple[ComplexArray, RealArray]:
    """Return the nearest gates of two CNOTs, and the direction in which each would need three."""
    factors = compute_kak(gates)
    left = to_local_matrices(factors.left)
    words = left @ GENERATORS[-1] @ dagger(left)
    normals = np.einsum("pij,gji->gp", GENERATORS, words).real / 4
    return exponentiate(factors.coordinates[:, 2, None, None] * words) @ gates, normals


class _BandedEquations:
    """The normal equations of the free gates, which are banded when these are sorted by cell."""

    def __init__(self, blocks: Iterable[GramBlocks], is_free: BoolArray, is_periodic: bool) -> None:
        self._cell_count = is_free.shape[1]
        cells = np.arange(self._cell_count)
        # A ring is folded, so that its first and last cells are near.
        keys = np.minimum(cells, self._cell_count - 0.5 - cells) if is_periodic else cells
        gate_indices = np.arange(is_free.size).reshape(is_free.shape).T[keys.argsort()].ravel()
        gate_indices = gate_indices[is_free.ravel()[gate_indices]]
        self._indices = (15 * gate_indices[:, None] + np.arange(15)).ravel()
        ranks = np.full(is_free.shape, -1)
        ranks.ravel()[gate_indices] = range(len(gate_indices))
        entries = []
        for layer, other_layer, shift, values in blocks:
            rows, columns = ranks[layer], np.roll(ranks[other_layer], -shift)
            is_used = (rows >= 0) & (columns >= 0)
            is_used &= is_periodic | (cells + shift >= 0) & (cells + shift < len(cells))
            entries.append((rows[is_used], columns[is_used], values[is_used]))
            if (layer, shift) != (other_layer, 0):
                entries.append((columns[is_used], rows[is_used], values[is_used].swapaxes(1, 2)))
        width = 1 + max(int((rows - columns).max(initial=0)) for rows, columns, _ in entries)
        band = np.zeros((len(gate_indices), 15, width + 1, 15))  # by column, and rows below it
        for rows, columns, values in entries:
            is_lower = rows >= columns
            band[columns[is_lower], :, (rows - columns)[is_lower]] += values[is_lower].mT
        flat = band.reshape(len(band), 15, -1)
        shifted = np.stack([flat[:, k, k : k + 15 * width] for k in range(15)], axis=1)
        self._band = shifted.reshape(len(self._indices), -1).T  # LAPACK's lower form

    def factorise(self, damping: float) -> bool:
        damped = self._band.copy("F")
        damped[0] += damping
        self._factor, has_failed = lapack.dpbtrf(damped, lower=1, overwrite_ab=1)
        return not has_failed

    def solve(self, residual: RealArray) -> RealArray:
        step = np.zeros_like(residual)
        step[self._indices] = lapack.dpbtrs(self._factor, residual[self._indices], lower=1)[0]
        return step

    def predict_change(self, step: RealArray) -> RealArray:
        change = np.zeros_like(step)
        bandwidth = len(self._band) - 1
        change[self._indices] = blas.dsbmv(bandwidth, 1.0, self._band, step[self._indices], lower=1)
        return change

    def predict_gain(self, step: RealArray, residual: RealArray, expected: RealArray) -> float:
        return float(step @ (residual + expected) / self._cell_count)
