"""Extend an adapter's function of one circuit to lists of circuits, which share compilations.

The function runs once for each circuit, in lockstep. The calls of `compile_member` are answered
together, so only DAGs and options reach an executor, and never a framework's objects.
"""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar, copy_context
from functools import wraps
from typing import Any, Concatenate, NamedTuple, Protocol, cast, overload

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.driver.compilation import resolve_pipeline
from khk_compile.driver.families import Outcome, Request, compile_requests
from khk_compile.driver.pipeline import Pipeline
from khk_compile.driver.whole_circuits import CompiledCircuit, compile_dag
from khk_compile.errors import AccuracyError, FallbackWarning, InputError, warn_caller
from khk_compile.ir import FactorDAG
from khk_compile.utils.lockstep import BatchCall, call_in_batch, run_in_lockstep

_MAX_THREADS = 1024  # a longer list shares its compilations within each part of this length
_COMPILE_CALL = BatchCall(compile_requests, key=compile_requests, priority=0)


class _ListState(NamedTuple):
    lock: threading.Lock  # held by the member that runs; a framework need not be thread-safe
    cache: dict[Hashable, Any]


_list_state: ContextVar[_ListState | None] = ContextVar("list_state", default=None)


class _ListFunction[Circuit, **Arguments, Result](Protocol):
    @overload
    def __call__(
        self, circuit: Circuit, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result: ...

    @overload
    def __call__(
        self, circuit: Sequence[Circuit], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> list[Result]: ...


def accept_circuit_lists[Circuit, **Arguments, Result](
    function: Callable[Concatenate[Circuit, Arguments], Result],
) -> _ListFunction[Circuit, Arguments, Result]:
    """Decorate `function`, so that for a list or a tuple of circuits it returns a list of results.

    Args:
        function: Compiles its first argument, `circuit`, by calling `compile_member`.

    Returns:
        The extended function. An error message for a list has the index of the circuit.

    >>> import numpy as np
    >>> from khk_compile import Block, FactorDAG
    >>> dags = [FactorDAG(2, [Block((0, 1), np.diag([1, 1, 1, 1j**t]))]) for t in (0.1, 0.2)]
    >>> [result.dag.two_qubit_count for result in accept_circuit_lists(compile_member)(dags)]
    [2, 2]
    """

    @wraps(function)
    def compile_circuits(circuit: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(circuit, list | tuple):
            return function(circuit, *args, **kwargs)
        state = _ListState(threading.Lock(), {})
        context = copy_context()
        context.run(_list_state.set, state)
        arguments = [*map(_make_reusable, args)]
        keywords = {name: _make_reusable(value) for name, value in kwargs.items()}

        def run_member(index: int) -> Result:
            try:
                with state.lock:
                    return context.copy().run(function, circuit[index], *arguments, **keywords)
            except (InputError, AccuracyError) as error:
                error.args = (f"circuit {index} of the list: {error}",)
                raise

        return run_in_lockstep(run_member, range(len(circuit)), _MAX_THREADS, lambda _: None)

    return cast(_ListFunction[Circuit, Arguments, Result], compile_circuits)


def _make_reusable(argument: Any) -> Any:
    return list(argument) if isinstance(argument, Iterator) else argument


def cache_within_list[Value](key: Hashable, compute: Callable[[], Value]) -> Value:
    """Return `compute()`, which runs once for each `key` while one list of circuits is compiled.

    Args:
        key: Identifies the value. It need not cover the arguments that all circuits share.
        compute: Computes the value, such as the description of a device.

    Returns:
        The value. Outside `accept_circuit_lists`, it is not cached.

    >>> cache_within_list("device", lambda: 7)
    7
    """
    if (state := _list_state.get()) is None:
        return compute()
    if key not in state.cache:
        state.cache[key] = compute()
    return cast(Value, state.cache[key])


def compile_member(
    dag: FactorDAG,
    options: Options = DEFAULT_OPTIONS,
    pipeline: Pipeline | None = None,
    **keywords: Any,
) -> CompiledCircuit:
    """Compile `dag` as `compile_dag` does, or together with the other circuits of a list.

    Args:
        dag: As for `compile_dag`, like all the remaining arguments.

    Returns:
        The circuit, and where each qubit starts and ends.

    >>> from khk_compile import FactorDAG
    >>> compile_member(FactorDAG(2)).final
    (0, 1)
    """
    if (state := _list_state.get()) is None:
        return compile_dag(dag, options, pipeline, **keywords)
    keywords["pipeline"] = resolve_pipeline(pipeline or options.pipeline)
    state.lock.release()
    try:
        outcome: Outcome = call_in_batch(_COMPILE_CALL, Request(dag, options, keywords))
    finally:
        state.lock.acquire()
    if isinstance(outcome, Exception):
        raise type(outcome)(*outcome.args) from outcome  # members may share `outcome`
    if options.executor is not None and (failures := outcome.dag.report.failures):
        warn_caller("; ".join(failures), FallbackWarning)  # a worker process cannot issue it
    return outcome
