"""What the result of one compilation must reproduce, and what the compiler may choose."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from khk_compile.ir import Factor
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.pauli.sums import PauliSum
from khk_compile.tolerances import DEFAULT_ATOL


class ErrorMeasure(Enum):
    """What a compilation optimises, among the circuits that are within `Goal.max_error`."""

    SPECTRAL_NORM = auto()  # any such circuit is accurate enough, so the lowest cost wins
    EXPECTED_FIDELITY = auto()  # the approximation and the errors of the gates count together


@dataclass(frozen=True, kw_only=True, eq=False)
class Goal:
    """The known inputs, the observed outputs, and the error measure and limit.

    Attributes:
        target: The unitary, or its first columns, that the finished circuit is checked against.
            A whole circuit has none.
        target_factor: In place of `target`, a `ChainState` or a `BlockEncoding`.
        error_measure: EXPECTED_FIDELITY if the option `gate_error` is set.
        max_error: The option `atol`, or infinity if only `gate_error` is given.
        min_fidelity: The option. `max_error` is then a root-mean-square distance. `PassContext`
            sets these three fields, so that they follow a `With` that changes the options.
        is_trade_limit: Whether `max_error` is the compiler's own limit on what `gate_error` trades.
        from_zero: Whether all qubits of a whole circuit start in |0⟩.
        clean_qubits: The wires that start in |0⟩ even without `from_zero`.
        measurements_only: Whether only the statistics of the measurements must be correct. They are
            the Opaques with the `basis` "Z", and those in `final_bases`.
        final_bases: The Paulis that are observed after the circuit, such as "Z" or "XZ", by qubit
            of the source. With `measurements_only`, None means Z on every qubit.
        observables: The sums whose expectation values must be correct after the circuit.
            `max_error` is then their error over twice `observable_norm`.
        observed_qubits: The qubit on which each letter of their words acts.
        has_free_starts: Whether the compiler chooses the nodes on which the qubits start.
        has_free_ends: Whether it chooses the nodes on which they end.
        measurement_counts: The number of measurements, by qubit of the source.
        allows_coherent_errors: Whether blocks are rounded to measured gates without `gate_error`.
        minimizes_gate_count: Whether that rounding saves every gate that it can, at any fidelity.
    """

    target: ComplexArray | None = None
    target_factor: Factor | None = None
    error_measure: ErrorMeasure = ErrorMeasure.SPECTRAL_NORM
    max_error: float = DEFAULT_ATOL
    min_fidelity: float | None = None
    is_trade_limit: bool = False
    from_zero: bool = False
    clean_qubits: frozenset[int] = frozenset()
    measurements_only: bool = False
    final_bases: Mapping[int, str] | None = None
    observables: tuple[PauliSum, ...] = ()
    observed_qubits: tuple[int, ...] = ()
    has_free_starts: bool = False
    has_free_ends: bool = False
    measurement_counts: Mapping[int, int] = field(default_factory=dict)
    allows_coherent_errors: bool = False
    minimizes_gate_count: bool = False

    @property
    def reference(self) -> ComplexArray | Factor | None:
        """What the finished circuit is checked against: `target` or `target_factor`."""
        return self.target if self.target_factor is None else self.target_factor

    @property
    def has_known_inputs(self) -> bool:
        """Whether only some input states count, so that a mean over all of them bounds nothing."""
        return self.from_zero or bool(self.clean_qubits)

    @property
    def has_mean_error(self) -> bool:
        """Whether the error is a mean over all inputs, so that a part's mean may be charged."""
        return self.min_fidelity is not None and not self.has_known_inputs

    @property
    def is_spectral(self) -> bool:
        """Whether the error is limited in the spectral norm."""
        return self.min_fidelity is None and not self.observables

    @property
    def accepts_estimates(self) -> bool:
        """Whether the spectral error may be estimated, since the user set no limit on it."""
        return self.is_spectral and (self.is_trade_limit or math.isinf(self.max_error))

    @property
    def observable_norm(self) -> float:
        """The largest sum of the absolute coefficients of an observable, without its constant."""
        return max(
            sum(abs(weight) for word, weight in observable.items() if word.strip("I"))
            for observable in self.observables
        )

    @property
    def observes_everything(self) -> bool:
        """Whether the whole output state must be correct."""
        return not self.measurements_only and self.final_bases is None

    @property
    def trades_accuracy(self) -> bool:
        """Whether a less accurate circuit wins if its gates fail less often."""
        return self.error_measure is ErrorMeasure.EXPECTED_FIDELITY
