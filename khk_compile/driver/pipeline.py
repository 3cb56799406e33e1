"""The passes of a compilation, as one value that a user can change."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from khk_compile import passes
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.stages import EACH_LEVEL, LOWERING, run_stages
from khk_compile.driver.strategies.circuits import CIRCUIT_STRATEGY
from khk_compile.driver.strategies.matrices import MATRIX_STRATEGY
from khk_compile.errors import InputError
from khk_compile.ir import FactorDAG
from khk_compile.passes.control.composition import (
    Selector,
    is_selected,
    iterate_passes,
    replace_pass,
)
from khk_compile.passes.control.tracing import Pass, get_pass_name


@dataclass(frozen=True)
class Pipeline:
    """The passes that the compiler runs. `Pipeline()` is the default.

    Called as a pass, it runs its two stages once, on any DAG.

    Args:
        each_level: Run repeatedly while a Block on 3 or more qubits remains.
        lowering: Run once after that. A pass that is added here sees whichever circuit is
            returned, also one from a search.
        strategy: Runs the stages as often as it needs, tries other methods, chooses among the
            circuits and checks the winner.
        circuit_strategy: The same for a whole circuit or an evolution. It compiles blocks of gates
            with `strategy`.

    Raises:
        InputError: One of the passes cannot be called.

    >>> import numpy as np
    >>> import khk_compile as khk
    >>> pipeline = Pipeline().without(passes.drop_identities)
    >>> khk.synthesize(np.eye(2), pipeline=pipeline)
    <FactorDAG: 1 qubits, 1 OneQubitGate>
    """

    each_level: Sequence[Pass] = EACH_LEVEL
    lowering: Sequence[Pass] = LOWERING
    strategy: Pass = field(default=MATRIX_STRATEGY, repr=False)
    circuit_strategy: Pass = field(default=CIRCUIT_STRATEGY, repr=False)

    def __post_init__(self) -> None:
        for pass_ in self._list_top_level_passes():
            if not callable(pass_):
                raise InputError(
                    f"a pass must be a function of a DAG and options, got {pass_!r:.60}"
                )

    def __hash__(self) -> int:
        return hash((len(self.each_level), len(self.lowering)))  # the stages may be lists

    def __call__(self, dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
        return run_stages(self.each_level, self.lowering, dag, PassContext.from_options(options))

    def without(self, *selectors: Selector) -> "Pipeline":
        """Return a copy without the passes that `selectors` match, at any depth.

        A class selects all its instances, and a string the passes or the `Stage` of that name.
        """
        self._check_selectors([selector for selector in selectors if isinstance(selector, str)])
        strategies = {
            name: strategy.without(*selectors)
            for name in ("strategy", "circuit_strategy")
            if isinstance(strategy := getattr(self, name), passes.Then)
        }
        return replace(
            self,
            each_level=passes.Then(*self.each_level).without(*selectors).passes,
            lowering=passes.Then(*self.lowering).without(*selectors).passes,
            **strategies,
        )

    def replacing(self, old: Selector, new: Pass) -> "Pipeline":
        """Return a copy with `new` in place of each pass that `old` matches, as in `without`.

        >>> extended = passes.Then(passes.drop_identities, lambda dag, options: dag)
        >>> Pipeline().replacing("drop_identities", extended).lowering[-1]
        Then(drop_identities, <lambda>)
        """
        self._check_selectors([old])
        return Pipeline(
            tuple(replace_pass(pass_, old, new) for pass_ in self.each_level),
            tuple(replace_pass(pass_, old, new) for pass_ in self.lowering),
            replace_pass(self.strategy, old, new),
            replace_pass(self.circuit_strategy, old, new),
        )

    def _list_top_level_passes(self) -> tuple[Pass, ...]:
        return *self.each_level, *self.lowering, self.strategy, self.circuit_strategy

    def _check_selectors(self, selectors: Sequence[Selector]) -> None:
        """Raise InputError if one of `selectors` matches no pass."""
        for selector in selectors:
            if not any(
                is_selected(p, [selector]) for p in iterate_passes(self._list_top_level_passes())
            ):
                raise InputError(f"the pipeline has no pass {get_pass_name(selector)}")


DEFAULT_PIPELINE = Pipeline()
