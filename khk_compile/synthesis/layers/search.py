"""The fewest fitted layers that reach a goal, for an evolution or a matrix product state.

An evolution is first fitted on one period of an infinite chain with its mean coefficients. That is
quick, and it selects the depth. A uniform chain then needs only its ends fitted.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.linalg.matrix_products import BondLimitError
from khk_compile.synthesis.layers.chains import Chain, exponentiate, find_free_gates
from khk_compile.synthesis.layers.fitting import BrickworkProblem
from khk_compile.synthesis.layers.goals import LayerGoal
from khk_compile.synthesis.layers.metrics import GENERATORS
from khk_compile.synthesis.layers.overlaps import contract_brickwork

MAX_BOND = 72  # of a target
MIN_CELL_LOSS = 1e-10  # the matrix products cannot resolve a smaller one
# The time of a fit grows about fourfold with two more layers, and for a state with one more.
_MAX_DEPTH = 9
_MAX_STATE_DEPTH = 7
_MAX_DEEPEST_STATE_CELLS = 64  # on more, the Gram matrix of that depth needs too much memory
_MAX_PART_ANGLE = 3.0  # the time of one part, times the strength of a bond
_MAX_SPLITS = 6  # the number of repeat counts that are tried
_ERROR_ORDER = 14  # optimistic: the total loss falls with this power of the repeat count
_MAX_GROWTH = 3.0  # of the repeat count, from one attempt to the next
_BOND_GROWTH = 1.3  # the same, if the target was too entangled
# The fourth-order formula of Omelyan, Mryglod and Folk. At short times it is the better start.
_FOURTH_ORDER_WEIGHTS = (0.179, 0.712, -0.066, -0.212, 0.774, -0.212, -0.066, 0.712, 0.179)
_END_CELLS = 4  # that differ from the bulk, at each end of a uniform chain
_INITIAL_ANGLE = 0.03  # of the random gates that break the symmetries of a new layer

type _TargetSettings = tuple[float, bool, float, int, float]  # the arguments of `Chain.evolve`


class FittedLayers(NamedTuple):
    """A brickwork with the shape (layers, cells, 4, 4), which is applied `repeat_count` times."""

    gates: ComplexArray
    repeat_count: int
    cell_loss: float  # the loss of one copy that the goal allows, per cell


def iterate_state_fits(chain: Chain, time: float, goal: LayerGoal) -> Iterator[FittedLayers]:
    """Yield brickworks that map |0...0⟩ as the evolution does, from the shallowest on."""
    fitter = _PartFitter(chain, time, 1, True, goal)
    yield from fitter.iterate_fits(range(2, _get_max_state_depth(fitter.fitted_cell_count) + 1))


def iterate_operator_fits(
    chain: Chain, time: float, goal: LayerGoal, may_repeat: bool, min_depth: int = 2
) -> Iterator[FittedLayers]:
    """Yield brickworks for the evolution, or for a part of `time`, from the shallowest on."""
    repeat_count = math.ceil(abs(time) * chain.bond_strength / _MAX_PART_ANGLE)
    for _ in range(_MAX_SPLITS):
        if repeat_count > 1 and not may_repeat:
            return
        fitter = _PartFitter(chain, time, repeat_count, False, goal)
        # With an odd depth, the last layer of a copy merges with the first of the next.
        depths = (
            range(3, _MAX_DEPTH + 1, 2) if repeat_count > 1 else range(min_depth, _MAX_DEPTH + 1)
        )
        try:
            yield from fitter.iterate_fits(depths)
            if fitter.is_too_deep:
                return
            growth = min(_MAX_GROWTH, fitter.loss_ratio ** (1 / _ERROR_ORDER))
        except BondLimitError:
            growth = _BOND_GROWTH
        repeat_count = max(repeat_count + 1, int(repeat_count * growth))


def _get_max_state_depth(cell_count: int) -> int:
    return _MAX_STATE_DEPTH - (cell_count > _MAX_DEEPEST_STATE_CELLS)


class _PartFitter:
    """Fits the evolution under `chain` for one of `repeat_count` equal parts of `time`.

    Attributes:
        is_too_deep: Whether a depth was beyond the gate limit, so that more parts cannot help.
        loss_ratio: The loss that is predicted for the greatest depth, over the allowed one.
    """

    def __init__(
        self, chain: Chain, time: float, repeat_count: int, is_state: bool, goal: LayerGoal
    ) -> None:
        self.is_too_deep = False
        self.loss_ratio = 1.0
        self._time = time / repeat_count
        self._repeat_count = repeat_count
        self._is_state = is_state
        self._goal = goal
        self._orientations = chain.list_orientations()
        self._full_count = chain.cell_count
        self._bulk = chain.build_mean_bulk()
        self._chain, self._cell_map = chain.shorten(self._bulk, _END_CELLS)
        self.fitted_cell_count = self._chain.cell_count
        self._evolve_bulk = cache(self._bulk.evolve)
        self._evolve_chain = cache(self._chain.evolve)

    def iterate_fits(self, depths: Sequence[int]) -> Iterator[FittedLayers]:
        """Yield the brickworks of `depths` whose loss is allowed, until none more can be."""
        if self._orientations != [(0, 0)]:  # the last layer undoes the SWAPs
            depths = [depth for depth in depths if depth % 2]
        max_losses = {depth: self._get_max_loss(depth) for depth in depths}
        self.is_too_deep = max_losses[depths[-1]] <= 0
        depths = [depth for depth in depths if max_losses[depth] / self._full_count > MIN_CELL_LOSS]
        if not depths:
            self.is_too_deep = True
            return
        # One resolution serves all depths, so that the targets are built once.
        cell_loss = max(max_losses.values()) / self._full_count
        settings = self._time, self._is_state, cell_loss, MAX_BOND, self._goal.deadline
        bulk_losses: dict[int, float] = {}
        for depth in depths:
            max_loss = max_losses[depth]
            gates, weights, loss = self._fit_bulk(settings, depth, max_loss / self._full_count)
            bulk_losses[depth] = loss
            self.loss_ratio = loss * self._full_count / max_loss
            if self.loss_ratio <= 1:
                max_loss -= loss * (self._full_count - self._chain.cell_count)
                if (fitted := self._fit_chain(settings, gates, weights, max_loss)) is not None:
                    yield FittedLayers(
                        fitted[:depth, self._cell_map], self._repeat_count, cell_loss
                    )
            elif depth > 2 * len(self._orientations) + 2 and depth - 2 in bulk_losses:
                # The gain from two more layers grows with the depth, but by less than this.
                gain = min(1.0, loss / max(bulk_losses[depth - 2], MIN_CELL_LOSS)) ** 1.5 / 2
                self.loss_ratio *= gain ** ((depths[-1] - depth) / 2)
                if self.loss_ratio > 1:
                    return

    def _get_max_loss(self, depth: int) -> float:
        """Return the loss of one part that the goal allows."""
        layer_count = self._repeat_count * (depth - 1) + 1
        return self._goal.get_max_loss(layer_count, self._repeat_count)

    def _fit_bulk(
        self, settings: _TargetSettings, depth: int, max_loss: float
    ) -> tuple[ComplexArray, Sequence[float], float]:
        """Return the gates of the bulk, the layer weights of their start, and the loss per cell."""
        bulk = self._bulk
        target = self._evolve_bulk(*settings).tensors
        problem = BrickworkProblem(
            target, bulk.find_free_gates(depth), True, self._goal.has_two_cnots
        )
        starts: list[Sequence[float]] = [(0.5, *[1.0] * (depth - 2), 0.5)]
        if depth == len(_FOURTH_ORDER_WEIGHTS) and self._orientations == [(0, 0)]:
            starts.append(_FOURTH_ORDER_WEIGHTS)
        fits = []
        for weights in starts:
            gates = bulk.build_trotter_gates(self._time, weights, self._orientations)
            gates, loss = problem.fit(gates, 0.0, self._goal.limits)
            fits.append((gates, weights, loss / bulk.cell_count))
            if loss / bulk.cell_count <= max_loss:
                break
        return min(fits, key=lambda fit: fit[2])

    def _fit_chain(
        self,
        settings: _TargetSettings,
        bulk_gates: ComplexArray,
        weights: Sequence[float],
        max_loss: float,
    ) -> ComplexArray | None:
        """Return the gates of the shortened chain, or None if their loss is above `max_loss`.

        They start as its Trotter gates, with the change that the fit made to those of the bulk.
        """
        chain = self._chain
        if chain is self._bulk:
            return bulk_gates
        is_free = chain.find_free_gates(len(weights))
        formula = self._time, weights, self._orientations
        changes = bulk_gates @ dagger(self._bulk.build_trotter_gates(*formula))
        changes = changes[:, np.arange(chain.cell_count) % self._bulk.cell_count]
        gates = changes @ chain.build_trotter_gates(*formula)
        gates[~is_free] = np.eye(4)
        is_free &= np.bincount(self._cell_map) == 1
        target = self._evolve_chain(*settings).tensors
        problem = BrickworkProblem(target, is_free, chain.is_periodic, self._goal.has_two_cnots)
        stop_loss = self._goal.get_stop_loss(max_loss)
        gates, loss = problem.fit(gates, stop_loss, self._goal.limits)
        return gates if loss <= max_loss else None


def fit_state_layers(
    tensors: Sequence[ComplexArray], goal: LayerGoal, seed: int
) -> tuple[ComplexArray, float] | None:
    """Return the shallowest brickwork for the right-canonical `tensors` and its loss, or None.

    The first layer starts with the likeliest state of each pair. Each further layer starts near the
    identity, after the fit of the earlier ones.
    """
    is_padded = len(tensors) % 2 == 1
    sites = [*tensors, *[np.eye(2, 1)[None]] * is_padded]
    target = [site[:, :, None] for site in sites]
    cell_count = len(sites) // 2
    gates = np.tile(np.eye(4, dtype=complex), (_MAX_STATE_DEPTH, cell_count, 1, 1))
    environment = np.ones((1, 1))
    for cell in range(cell_count - is_padded):
        pair = np.tensordot(sites[2 * cell], sites[2 * cell + 1], 1)
        pair = pair.reshape(len(pair), 4, -1)
        weighted = np.tensordot(environment, pair, 1)
        gates[0, cell] = np.linalg.eigh(np.einsum("aib,ajb->ij", weighted, pair.conj()))[1][:, ::-1]
        environment = np.tensordot(pair.conj(), weighted, ((0, 1), (0, 1)))
    generator = np.random.default_rng(seed)
    losses = [math.inf] * 2
    for depth in range(2, _get_max_state_depth(cell_count) + 1):
        max_loss = goal.get_max_loss(depth)
        if max_loss <= MIN_CELL_LOSS * cell_count:
            return None
        is_free = find_free_gates(depth, cell_count, False, is_padded)
        angles = _INITIAL_ANGLE * generator.normal(size=(*is_free.shape, 15)) * is_free[..., None]
        start = exponentiate(np.tensordot(angles, GENERATORS, 1)) @ gates[: len(is_free)]
        stop_loss = goal.get_stop_loss(max_loss)
        fitted, loss = BrickworkProblem(target, is_free, False).fit(start, stop_loss, goal.limits)
        if loss <= max_loss:
            if goal.has_two_cnots:
                problem = BrickworkProblem(target, is_free, False, has_two_cnots=True)
                if (cheaper := problem.fit(fitted, stop_loss, goal.limits))[1] <= max_loss:
                    fitted, loss = cheaper
            fitted[0, 0] *= np.exp(-1j * contract_brickwork(fitted, target, False)[0].imag)
            return fitted[:depth], loss
        gain = (loss / losses[-2]) ** 1.5 / 2
        if not loss * gain ** ((_MAX_STATE_DEPTH - depth) / 2) <= max_loss:
            return None
        losses.append(loss)
        gates[: len(is_free)] = fitted
    return None
