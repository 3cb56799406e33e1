"""The loss that a brickwork of each depth may have, from the goal and the best circuit so far."""

import math
from typing import NamedTuple

import numpy as np

from khk_compile.core.pass_context import PassContext
from khk_compile.core.work_budget import WorkBudget
from khk_compile.linalg.kak import build_interaction
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.target.cost_model import CostModel

# The Weyl coordinates of a typical fitted gate of two CNOTs, and of a general one.
_TYPICAL_GATES = np.array([[0.5, 0.1, 0.0], [0.4, 0.2, 0.1]])
_LAYER_GAIN = 1.5  # a further layer removes a loss that is over this times its own gate errors
_MAX_LOSS = 50.0
_SCREEN_MARGIN = 0.95  # the measured loss can be larger than the fitted one
_STOP_FRACTION = 0.8  # of the allowed loss
_LIMITS = FitLimits(max_iterations=40, max_stalled_iterations=3, min_progress=0.03)


def to_distance(loss: float) -> float:
    """Return the distance, at the best phase, of two states with the fidelity exp(-`loss`)."""
    return math.sqrt(-2 * math.expm1(-max(loss, 0.0) / 2))


def to_loss(distance: float) -> float:
    """Return the loss whose `to_distance` is `distance`, up to a limit."""
    return min(_MAX_LOSS, -2 * math.log1p(-(distance**2) / 2) if distance**2 < 2 else math.inf)


class LayerGoal(NamedTuple):
    """What a fit must reach. A loss is -log(fidelity).

    Attributes:
        max_loss: What the accuracy allows.
        max_layers: The number of layers that cost as much as the best circuit so far.
        layer_loss: With `gate_error`, the loss from the gate errors of one layer.
        baseline_loss: With `gate_error`, the total loss of the best circuit so far.
        has_two_cnots: Whether the gates are held to two CNOTs, which must then be cheaper.
        stops_early: Whether a loss below the allowed one has no value.
        deadline: A timestamp, after which a search gives up.
    """

    max_loss: float
    max_layers: float = math.inf
    layer_loss: float = 0.0
    baseline_loss: float = math.inf
    has_two_cnots: bool = False
    stops_early: bool = True
    deadline: float = math.inf

    @staticmethod
    def from_context(
        context: PassContext, max_loss: float, layer_size: float, is_planar: bool, is_state: bool
    ) -> "LayerGoal":
        """Return the goal for layers of `layer_size` gates.

        With `is_planar`, two CNOTs may reach each gate. With `is_state`, the first layer acts on
        |0...0⟩, so each of its gates takes one native gate.
        """
        model = CostModel(context)
        planar_cost, general_cost = model.count_unitary_gates(build_interaction(_TYPICAL_GATES))
        has_two_cnots = bool(is_planar and planar_cost < general_cost)
        gate_cost = int(planar_cost if has_two_cnots else general_cost)
        saved_layers = is_state * (1 - 1 / gate_cost)
        layer_loss = layer_size * gate_cost * model.get_gate_error()
        goal = LayerGoal(max_loss, math.inf, layer_loss, math.inf, has_two_cnots, not layer_loss)
        if context.best is not None:
            cost = model.compute_circuit_cost(context.best)
            fidelity = context.best.report.traded.fidelity
            goal = goal._replace(
                max_layers=cost.total / (layer_size * gate_cost) + saved_layers,
                baseline_loss=cost.with_fidelity(fidelity).error + saved_layers * layer_loss,
            )
        return goal._replace(deadline=context.deadline)

    @property
    def limits(self) -> FitLimits:
        """The stopping criteria of each descent."""
        return _LIMITS._replace(budget=WorkBudget(deadline=self.deadline))

    def get_max_loss(self, layer_count: int, repeat_count: int = 1) -> float:
        """Return the largest useful loss of each of `repeat_count` parts, or else at most 0.

        The parts have `layer_count` layers in all, and their distances add.
        """
        loss = self.max_loss * (layer_count < self.max_layers)
        if self.layer_loss:
            gain = self.baseline_loss - layer_count * self.layer_loss
            loss = min(loss, gain, _LAYER_GAIN * repeat_count * self.layer_loss)
        return _SCREEN_MARGIN * loss / repeat_count**2

    def get_stop_loss(self, max_loss: float) -> float:
        """Return the loss at which a descent may stop, if it must reach `max_loss`."""
        return _STOP_FRACTION * max_loss * self.stops_early
