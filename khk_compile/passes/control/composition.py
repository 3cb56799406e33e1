"""Pass combinators: run passes in sequence, under a condition, or repeatedly.

A pass that makes no change *declines*: it returns the same DAG object that it received.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeGuard

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import FactorDAG
from khk_compile.passes.control.tracing import Pass, get_pass_name, run_pass
from khk_compile.synthesis.block_cache import compute_circuit_cost

type Condition = Callable[[FactorDAG, PassContext], bool]
type Selector = Pass | type | str  # a pass, its class, or its name in the log

_LINE_WIDTH = 100
_INDENT = 4 * " "


@dataclass(frozen=True, init=False, repr=False)
class Then:
    """Runs passes in sequence.

    Args:
        *passes: Functions of a DAG and the options that return a DAG.

    >>> from khk_compile.passes import consolidate_pairs, lower_pairs
    >>> Then(consolidate_pairs, lower_pairs)
    Then(consolidate_pairs, lower_pairs)
    """

    passes: tuple[Pass, ...]
    settings: tuple[Any, ...]  # a subclass's arguments that precede the passes

    runs_passes: ClassVar[bool] = True

    def __init__(self, *passes: Pass) -> None:
        vars(self).update(passes=passes, settings=())

    def __call__(self, dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
        return self._run(dag, PassContext.from_options(options))

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        for pass_ in self.passes:
            dag = run_pass(pass_, dag, context)
        return dag

    def without(self, *selectors: Selector) -> Self:
        """Return a copy without the passes that `selectors` match, at any depth.

        A class or a name matches all passes of that class or name.
        """
        retained = [pass_ for pass_ in self.passes if not is_selected(pass_, selectors)]
        return self._with_passes(
            p.without(*selectors) if isinstance(p, Then) else p for p in retained
        )

    def replacing(self, old: Selector, new: Pass) -> Self:
        """Return a copy with `new` in place of each pass that `old` matches, at any depth."""
        return self._with_passes(replace_pass(pass_, old, new) for pass_ in self.passes)

    def _with_passes(self, passes: Iterable[Pass]) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), passes=tuple(passes))
        return copy

    def __repr__(self) -> str:
        """Return the expression, and then the definition of each `Stage` in it, once."""
        stages: list[Stage] = []
        for pass_ in iterate_passes([self]):
            if isinstance(pass_, Stage) and pass_ not in stages:
                stages.append(pass_)
        expression = [] if isinstance(self, Stage) else [_format_pass(self)]
        return "\n".join([*expression, *(stage.format_definition() for stage in stages)])


class Stage(Then):
    """A named sequence of passes. It prints once, and `without` and `replacing` take its name.

    Args:
        name: The name in printed strategies and in selectors.
        *passes: Run one after another.

    >>> from khk_compile.passes import consolidate_pairs, lower_pairs
    >>> lower = Stage("lower", consolidate_pairs, lower_pairs)
    >>> Then(lower, Repeat(lower))
    Then(lower, Repeat(lower))
    lower = Then(consolidate_pairs, lower_pairs)
    """

    def __init__(self, name: str, *passes: Pass) -> None:
        vars(self).update(passes=passes, settings=(name,), __name__=name)

    def format_definition(self) -> str:
        """Return the text `name = passes`."""
        body = self.passes[0] if len(self.passes) == 1 else Then(*self.passes)
        return _format_pass(body, prefix=f"{get_pass_name(self)} = ")


def _format_pass(pass_: Pass, indent: str = "", prefix: str = "") -> str:
    """Return `pass_` as a Python expression, wrapped to `_LINE_WIDTH`. A stage prints its name."""
    if not _is_unnamed_combinator(pass_):
        return indent + prefix + get_pass_name(pass_)
    call_prefix = f"{indent}{prefix}{type(pass_).__name__}("
    settings = list(map(get_pass_name, pass_.settings))
    arguments = [_format_pass(p, indent + _INDENT) for p in pass_.passes]
    line = call_prefix + ", ".join([*settings, *map(str.lstrip, arguments)]) + ")"
    if len(line) < _LINE_WIDTH and "\n" not in line:
        return line
    lines = [call_prefix + "".join(f"{name}," for name in settings)]
    for index, argument in enumerate(arguments):
        # Consecutive names share a line.
        joined = f"{lines[-1]} {argument.lstrip()},"
        is_name_run = index > 0 and not any(
            map(_is_unnamed_combinator, pass_.passes[index - 1 : index + 1])
        )
        if is_name_run and len(joined) <= _LINE_WIDTH:
            lines[-1] = joined
        else:
            lines.append(f"{argument},")
    return "\n".join(lines).removesuffix(",") + ")"


def _is_unnamed_combinator(pass_: Pass) -> TypeGuard[Then]:
    return isinstance(pass_, Then) and not isinstance(pass_, Stage)


def is_selected(pass_: Pass, selectors: Iterable[Selector]) -> bool:
    """Return whether any of `selectors` matches `pass_` by equality, class or name."""
    names = None if _is_unnamed_combinator(pass_) else get_pass_name(pass_), type(pass_).__name__
    return any(s in names if isinstance(s, str) else s in (pass_, type(pass_)) for s in selectors)


def replace_pass(pass_: Pass, old: Selector, new: Pass) -> Pass:
    """Return `new` if `old` matches `pass_`, and otherwise `pass_` with its matches replaced."""
    if is_selected(pass_, [old]):
        return new
    return pass_.replacing(old, new) if isinstance(pass_, Then) else pass_


def iterate_passes(passes: Iterable[Pass]) -> Iterator[Pass]:
    """Yield each of `passes`, and the passes nested in it at any depth."""
    for pass_ in passes:
        yield pass_
        if isinstance(pass_, Then):
            yield from iterate_passes(pass_.passes)


class When(Then):
    """Runs its passes if a condition holds, and otherwise declines.

    Args:
        condition: A function of the DAG and the `PassContext`.
        *passes: Run one after another.

    >>> from khk_compile.passes import drop_identities
    >>> dag = FactorDAG(1)
    >>> When(lambda dag, context: dag.num_qubits > 1, drop_identities)(dag) is dag
    True
    """

    def __init__(self, condition: Condition, *passes: Pass) -> None:
        vars(self).update(passes=passes, settings=(condition,))

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        (condition,) = self.settings
        return super()._run(dag, context) if condition(dag, context) else dag


class Switch(Then):
    """Runs the first branch that applies: a `When` whose condition holds, or any other pass.

    Args:
        *passes: The branches. It declines if none applies.

    >>> from khk_compile.passes import drop_identities
    >>> is_wide = lambda dag, context: dag.num_qubits > 1
    >>> switch = Switch(When(is_wide, drop_identities), lambda dag, options: dag.with_phase(1.0))
    >>> switch(FactorDAG(2)).phase, switch(FactorDAG(1)).phase
    (0.0, 1.0)
    """

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        for branch in self.passes:
            if not isinstance(branch, When):
                return run_pass(branch, dag, context)
            if branch.settings[0](dag, context):
                return Then._run(branch, dag, context)
        return dag


class With(Then):
    """Runs its passes with some options replaced.

    Args:
        change: A function of the DAG and the `PassContext`, which returns the options to replace.
        *passes: Run one after another.

    >>> from khk_compile import TwoQubitGate
    >>> from khk_compile.passes import lower_pairs
    >>> in_cz = With(lambda dag, context: {"gate": "cz"}, lower_pairs)
    >>> in_cz(FactorDAG(2, [TwoQubitGate((0, 1), "cx")])).counts["cz"]
    1
    """

    def __init__(
        self, change: Callable[[FactorDAG, PassContext], dict[str, Any]], *passes: Pass
    ) -> None:
        vars(self).update(passes=passes, settings=(change,))

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        (change,) = self.settings
        changes = change(dag, context)
        return super()._run(dag, replace(context, **changes) if changes else context)


class Repeat(Then):
    """Repeats its passes while they reduce the number of two-qubit gates, or else of factors.

    For a whole circuit, it repeats while the cost decreases.

    Args:
        *passes: The passes of one iteration.

    >>> from khk_compile import TwoQubitGate
    >>> drop_two = lambda dag, options: FactorDAG(2, dag.factors[2:])
    >>> len(Repeat(drop_two)(FactorDAG(2, [TwoQubitGate((0, 1), "cz")] * 6)))
    0
    """

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        while True:
            result = super()._run(dag, context)
            if result is dag or _compute_repeat_cost(result, context) >= _compute_repeat_cost(
                dag, context
            ):
                return dag
            dag = result


def _compute_repeat_cost(dag: FactorDAG, context: PassContext) -> tuple[float, ...]:
    """Return the tuple that `Repeat` minimises for `dag`."""
    return (
        compute_circuit_cost(dag, context)
        if context.is_whole_circuit
        else (dag.two_qubit_count, len(dag))
    )


class Finish(Then):
    """Runs a pass that may decline and, unless it does, the passes that finish its result.

    Args:
        *passes: Run in order. If the first declines, the others are skipped.

    >>> from khk_compile.passes import lower_pairs, search_templates
    >>> dag = FactorDAG(1)
    >>> Finish(search_templates, lower_pairs)(dag) is dag
    True
    """

    def _run(self, dag: FactorDAG, context: PassContext) -> FactorDAG:
        result = dag
        for pass_ in self.passes:
            if (result := run_pass(pass_, result, context)) is dag:
                break
        return result

    def without(self, *selectors: Selector) -> Self:
        """Return a copy without the matching passes. It is empty if the first pass matches."""
        is_first_removed = bool(self.passes) and is_selected(self.passes[0], selectors)
        return type(self)() if is_first_removed else super().without(*selectors)
