"""The metadata of a compiled DAG: its methods, errors, fidelity and layout."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

type WireMap = Sequence[int] | Mapping[int, int]


class Layout(NamedTuple):
    """Qubit q of the source starts on the wire initial[q] of the DAG, and ends on final[q].

    Once `is_placed`, the wires are the nodes of the coupling, and every gate is on a coupled pair.

    >>> Layout((0, 1), (1, 0)).place([4, 7], [4, 7])
    Layout(initial=(4, 7), final=(7, 4), is_placed=True)
    """

    initial: tuple[int, ...]
    final: tuple[int, ...]
    is_placed: bool = False

    def place(self, starts: WireMap, ends: WireMap) -> "Layout":
        """Return the layout after a placement in which wire w runs from starts[w] to ends[w]."""
        initial = tuple(starts[wire] for wire in self.initial)
        return Layout(initial, tuple(ends[wire] for wire in self.final), is_placed=True)


class RouteFlag(StrEnum):
    """A flag that a pass sets for a later condition to read. Its value is the name in `route`."""

    STRUCTURE = "structure"
    SEARCH = "search"
    SPARSE = "sparse"
    FITTED_TROTTER_STEPS = "fitted Trotter steps"
    PAULI_NETWORK = "Pauli network"
    SWAP_NETWORK = "swap network"
    CONTROLLED_GATES = "controlled gates"
    FREE_FERMIONS = "free fermions"
    SINGLE_GAUSSIAN_STATE = "lone Gaussian state"  # all multi-qubit gates prepare it
    SINGLE_EVOLUTION = "lone evolution"  # all multi-qubit gates come from one `Evolution`
    ESTIMATED_ERROR = "estimated error"  # the spectral error that was charged is no bound
    NEW_PAIRS = "gates on new pairs"  # a whole circuit may have become harder to route


class TradedFidelity(NamedTuple):
    """The remaining process fidelity of a whole circuit after the approximations so far.

    Attributes:
        fidelity: A lower bound, after what `gate_error` has traded.
        uncorrected: arccos(sqrt(fidelity)) of each block that keeps its gates' coherent error.
    """

    fidelity: float = 1.0
    uncorrected: tuple[float, ...] = ()

    @property
    def lower_bound(self) -> float:
        """The process fidelity if all errors add up coherently."""
        if not self.uncorrected:
            return self.fidelity
        angle = math.acos(math.sqrt(self.fidelity)) + sum(self.uncorrected)
        return math.cos(min(angle, math.pi / 2)) ** 2

    @property
    def estimate(self) -> float:
        """The process fidelity if the gates' coherent errors are independent."""
        return self.fidelity * math.prod(math.cos(angle) ** 2 for angle in self.uncorrected)


@dataclass(frozen=True)
class Report:
    """How a DAG was made and how accurate it is. Distances are in the spectral norm.

    Attributes:
        route: The methods that made it, such as "structure + closed form + 4-qubit fits".
        error: Its distance from the unitary that was compiled, as the final check measured it.
            None if it has changed since, or was never checked.
        approximation: A bound on the part of the error that passes accepted to save gates.
        input_distance: From the input matrix to its nearest unitary, which is what was compiled.
        fidelity: The process fidelity to the target, if `gate_error` or `min_fidelity` was
            given. For a state it is the squared overlap.
        expected_fidelity: That times 1 - p for each two-qubit gate, and likewise for idle time.
        observable_error: With `observables`, the largest error of an expectation value.
        failures: The error message of each method that failed before the fallback.
        term_order: The words of a product formula, as its first sweep applies them in time.
        cancelled_parameters: The parameters of the source on which the circuit does not depend.
            `bind` accepts values for them.
        facts: Flags for the strategy's conditions. They are not serialized.
        layout: Between the passes on a whole circuit, the wires of its qubits. Otherwise None.
        traded: Between those passes, the remaining fidelity. It and `layout` are not serialized.

    >>> import khk_compile as khk
    >>> khk.synthesize([[0, 1], [1, 0]]).report.error < 1e-14
    True
    """

    route: str = ""
    error: float | None = None
    approximation: float = 0.0
    input_distance: float = 0.0
    fidelity: float | None = None
    expected_fidelity: float | None = None
    observable_error: float | None = field(default=None, repr=False)
    failures: tuple[str, ...] = ()
    facts: frozenset[RouteFlag] = field(default=frozenset(), compare=False, repr=False)
    term_order: tuple[str, ...] = field(default=(), repr=False)
    cancelled_parameters: tuple[str, ...] = field(default=(), repr=False)
    layout: Layout | None = field(default=None, compare=False, repr=False)
    traded: TradedFidelity = field(default=TradedFidelity(), compare=False, repr=False)

    @property
    def methods(self) -> tuple[str, ...]:
        """The method names in `route`."""
        return tuple(filter(None, self.route.split(" + ")))

    @property
    def is_estimate(self) -> bool:
        """Whether `fidelity` or `observable_error` is an estimate from patches of a lattice."""
        return "error estimated" in self.route

    def reset_measurements(self, approximation: float) -> "Report":
        """Return a copy with `approximation`, and without the measured error and fidelities."""
        measurements = self.error, self.fidelity, self.observable_error
        if measurements == (None, None, None) and self.approximation == approximation:
            return self
        return replace(
            self,
            error=None,
            approximation=approximation,
            fidelity=None,
            expected_fidelity=None,
            observable_error=None,
        )
