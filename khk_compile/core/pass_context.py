"""The state of one compilation: its goal, its deadline and budgets, and the best circuit so far."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from khk_compile.core.goal import ErrorMeasure, Goal
from khk_compile.core.options import Options
from khk_compile.core.work_budget import WorkBudget
from khk_compile.ir import FactorDAG

_OPTION_NAMES = [entry.name for entry in fields(Options)]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PassContext(Options):
    """What a pass receives from the driver: the options, and the state of this one compilation.

    It extends `Options` because a pass is documented to read `options.atol` from its second
    argument, and to accept an `Options` too. `dataclasses.replace` changes a setting for the
    nested passes. The state of one candidate circuit is stored in that DAG's `report`: the error
    used, the layout and the traded fidelity.

    Attributes:
        goal: What the result must reproduce.
        best: The best finished circuit so far, inside `passes.BestOf`.
        failures: The failure message of each method that was abandoned.
        memo: Results that a pass caches for its next run.
        blocks: The `BlockCache` of a whole circuit, and otherwise None.
        work: The remaining budget for resynthesising the blocks of that circuit.
        pair_errors: The gate error of each pair, used to select qubits.
        readout_errors: The probability of a wrong measurement result, by node of the coupling.
        is_block: Whether the target is one block of a whole circuit. Its passes are not logged.

    >>> context = PassContext.from_options(Options(time_limit=60))
    >>> context.deadline == context.started + 60, context.gate
    (True, 'cx')
    """

    goal: Goal = field(default_factory=Goal)
    best: FactorDAG | None = None
    failures: list[str] = field(default_factory=list)
    memo: dict[Any, Any] = field(default_factory=dict)
    blocks: Any = None
    work: WorkBudget = field(default_factory=WorkBudget)
    pair_errors: Mapping[tuple[int, int], float] | None = None
    readout_errors: Mapping[int, float] = field(default_factory=dict)
    is_block: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        is_exact = self.gate_error is None
        measure = ErrorMeasure.SPECTRAL_NORM if is_exact else ErrorMeasure.EXPECTED_FIDELITY
        max_error = math.inf if self.is_unbounded else self.atol
        goal = self.goal
        limits = measure, max_error, self.min_fidelity
        if (goal.error_measure, goal.max_error, goal.min_fidelity) != limits:
            goal = replace(
                goal, error_measure=measure, max_error=max_error, min_fidelity=self.min_fidelity
            )
            object.__setattr__(self, "goal", goal)

    @staticmethod
    def from_options(options: Options) -> "PassContext":
        """Return `options` if it is a context, and otherwise a new context that starts now."""
        return options if isinstance(options, PassContext) else PassContext.start(options)

    @staticmethod
    def start(options: Options, **changes: Any) -> "PassContext":
        """Return a new context with the fields in `changes`. A nested one keeps the deadline."""
        settings = {name: getattr(options, name) for name in _OPTION_NAMES}
        settings["started"] = options.started or time.time()
        settings["is_block"] = isinstance(options, PassContext) and (
            options.is_block or options.is_whole_circuit
        )
        return PassContext(**settings | changes)

    @property
    def is_whole_circuit(self) -> bool:
        """Whether this is the context of `compile_dag`."""
        return self.blocks is not None
