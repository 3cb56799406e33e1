"""Product formulas, as alternating forward and backward sweeps through the terms.

One sweep is compiled, with slots for the terms. A backward sweep is its mirror image, so it undoes
the forward sweep's SWAPs and Cliffords, and the layer that two adjacent sweeps share is applied
only once.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from khk_compile.ir import Factor
from khk_compile.ir.circuits import invert_to_blocks
from khk_compile.ir.parameters import Angle
from khk_compile.ir.report import Layout
from khk_compile.synthesis.evolution.orderings import find_layers
from khk_compile.synthesis.evolution.terms import Terms

# The first halves of the coefficients of the two parts, in the six-stage method of fourth order
# of Blanes and Moan (J. Comput. Appl. Math. 142, 313).
_BLANES_MOAN = (
    0.0792036964311957,
    0.209515106613362,
    0.353172906049774,
    -0.143851773179818,
    -0.0420650803577195,
)
_OMELYAN = 0.1931833275037836  # Omelyan, Mryglod and Folk, Comput. Phys. Commun. 146, 188
_SAMPLE_ANGLE = 0.123  # a generic angle, at which no gate is accidentally cheap


class ProductFormula(NamedTuple):
    """One step, as each sweep's fraction of its time. In first order all sweeps run forwards."""

    name: str
    order: int
    time_fractions: tuple[float, ...]

    @staticmethod
    def build_suzuki(order: int) -> "ProductFormula":
        """Return the formula of Lie-Trotter (`order` 1), Strang (2), or Suzuki's recursion."""
        if order <= 2:
            return ProductFormula(("Lie-Trotter", "Strang")[order - 1], order, (1 / order,) * order)
        outer = 1 / (4 - 4 ** (1 / (order - 1)))
        inner = ProductFormula.build_suzuki(order - 2).time_fractions
        time_fractions = np.outer([outer, outer, 1 - 4 * outer, outer, outer], inner)
        return ProductFormula(
            f"Suzuki (order {order})", order, tuple(time_fractions.ravel().tolist())
        )

    @staticmethod
    def build_omelyan() -> "ProductFormula":
        """Return a second-order formula with twice Strang's sweeps, and often far less error."""
        return ProductFormula("Omelyan", 2, (_OMELYAN, 0.5 - _OMELYAN, 0.5 - _OMELYAN, _OMELYAN))

    @staticmethod
    def build_blanes_moan() -> "ProductFormula":
        """Return a fourth-order formula with far less error than Suzuki's, for 20% more sweeps."""
        half = [0.0]
        for coefficient in _BLANES_MOAN:
            half.append(coefficient - half[-1])
        half = [*half[1:], 1 / 2 - sum(half)]
        return ProductFormula("Blanes-Moan", 4, (*half, *half[::-1]))

    def list_visits(self, layer_count: int) -> list[tuple[int, float]]:
        """Return one step's (layer, time fraction) pairs in time order, with repeats merged."""
        visits: list[tuple[int, float]] = []
        for sweep, fraction in enumerate(self.time_fractions):
            for layer in range(layer_count)[:: -1 if sweep % 2 else 1]:
                is_repeated = bool(visits) and visits[-1][0] == layer
                visits.append((layer, fraction + (visits.pop()[1] if is_repeated else 0)))
        return visits


class TermSlot(NamedTuple):
    """A placeholder for one group in a circuit, and its terms after the preceding gates."""

    group_index: int
    terms: Terms


@dataclass(frozen=True, eq=False)
class Sweep:
    """A circuit that applies each group of terms once.

    Attributes:
        groups: The groups of terms, on the source's qubits and in time order.
        items: Constant factors, and a slot for each group.
        count_gates: Returns the number of native gates of a list of factors.
        layout: Where the qubits start and end, if the sweep is on a device.
    """

    groups: Sequence[Terms]
    items: Sequence[Factor | TermSlot]
    count_gates: Callable[[list[Factor]], int]
    layout: Layout | None = None

    @staticmethod
    def from_groups(groups: Sequence[Terms], count_gates: Callable[[list[Factor]], int]) -> "Sweep":
        """Return a sweep that has only slots for `groups`, without routing or Cliffords."""
        return Sweep(groups, [TermSlot(*entry) for entry in enumerate(groups)], count_gates)

    @cached_property
    def layers(self) -> list[range]:
        """The index ranges of the runs of commuting groups."""
        return find_layers(self.groups)

    @cached_property
    def _slot_indices(self) -> list[int]:
        return [index for index, item in enumerate(self.items) if isinstance(item, TermSlot)]

    @property
    def has_only_slots(self) -> bool:
        """Whether there are no SWAPs or Cliffords between the groups."""
        return all(isinstance(item, TermSlot) for item in self.items)

    @property
    def sample_time(self) -> float:
        """A generic time, at which the gate count is that of almost any other time."""
        return _SAMPLE_ANGLE / max(float(np.abs(p.coefficients).max()) for p in self.groups)

    def build_factors(self, formula: ProductFormula, step_count: int, time: Angle) -> list[Factor]:
        """Return the circuit for `step_count` steps of `formula`, over the total `time`.

        Above first order, each qubit ends at its initial position.
        """
        if formula.order == 1:
            return (
                list(self._fill_slots(self.items, lambda group_index: time / step_count))
                * step_count
            )
        leading_items = self.items[: self._slot_indices[0]]
        prefix = [item for item in leading_items if not isinstance(item, TermSlot)]
        body = self._build_alternating_sweeps(
            formula.time_fractions * step_count, time / step_count
        )
        return [*prefix, *body, *invert_to_blocks(prefix)]

    def _build_alternating_sweeps(
        self, time_fractions: Sequence[float], time: Angle
    ) -> list[Factor]:
        """Return alternating forward and backward sweeps, each for its fraction of `time`."""
        forwards = self.items[self._slot_indices[0] : self._slot_indices[-1] + 1]
        backwards = [
            i if isinstance(i, TermSlot) else invert_to_blocks([i])[0] for i in forwards[::-1]
        ]

        @cache
        def build_sweep(
            is_backwards: bool, fraction: float, next_fraction: float, is_first: bool
        ) -> list[Factor]:
            first, last = (self.layers[0], self.layers[-1])[:: -1 if is_backwards else 1]

            def get_time(group_index: int) -> Angle:
                # The previous sweep has already applied the first layer.
                is_merged = group_index in first and not is_first
                return time * (fraction * (not is_merged) + next_fraction * (group_index in last))

            return list(self._fill_slots(backwards if is_backwards else forwards, get_time))

        rows = enumerate(zip(time_fractions, [*time_fractions[1:], 0.0], strict=True))
        return [f for k, pair in rows for f in build_sweep(k % 2 == 1, *pair, k == 0)]

    @staticmethod
    def _fill_slots(
        items: Sequence[Factor | TermSlot], get_time: Callable[[int], Angle]
    ) -> Iterator[Factor]:
        """Yield `items`, with each slot replaced by its evolution for the time from `get_time`."""
        for item in items:
            if not isinstance(item, TermSlot):
                yield item
            elif (time := get_time(item.group_index)) != 0:
                yield from item.terms.to_factors(time)

    @cached_property
    def _alternating_gate_counts(self) -> list[int]:
        """The gate counts of two and of four alternating sweeps."""
        return [
            self.count_gates(self._build_alternating_sweeps([1.0] * sweep_count, self.sample_time))
            for sweep_count in (2, 4)
        ]

    @cached_property
    def _forward_gate_count(self) -> int:
        return self.count_gates(
            self.build_factors(ProductFormula.build_suzuki(1), 1, self.sample_time)
        )

    def estimate_gate_count(self, formula: ProductFormula, step_count: int) -> int:
        """Return the approximate native gate count of `step_count` steps of `formula`."""
        if formula.order == 1:
            return step_count * self._forward_gate_count
        two_sweep_count, four_sweep_count = self._alternating_gate_counts
        return two_sweep_count + (four_sweep_count - two_sweep_count) * (
            step_count * len(formula.time_fractions) // 2 - 1
        )
