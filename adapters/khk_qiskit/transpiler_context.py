"""Inspect the call stack for transpiler state that a plug-in's arguments do not include."""

import sys
import traceback
from dataclasses import replace
from typing import Any

from qiskit.transpiler import StagedPassManager, passes

from khk_compile import Options
from khk_compile.api import split_error_limits

_ROUNDING_PASSES = (
    passes.CommutativeCancellation,
    passes.RemoveIdentityEquivalent,
    passes.TwoQubitPeepholeOptimization,
)


def is_before_layout() -> bool:
    """Return whether the calling pass runs before `transpile` chooses a layout.

    A plug-in gets the same arguments for virtual and for physical qubits. Without a calling pass
    the qubits count as physical, which can only make a circuit longer.
    """
    callers = [frame["self"] for frame in _find_frames(passes.UnitarySynthesis)]
    return any(
        caller._min_qubits > 2 and caller.property_set["layout"] is None for caller in callers
    )


def may_round_angles() -> bool:
    """Return whether a pass that rounds angles may run on the plug-in's result.

    This is False only under a staged pass manager without one, as at optimization levels 0 and 1.
    """
    if not (frames := _find_frames(StagedPassManager)):
        return True
    manager = frames[0]["self"]
    stages = (getattr(manager, name) for name in manager.expanded_stages)
    return any(
        _has_rounding_pass(stage.to_flow_controller()) for stage in stages if stage is not None
    )


def apply_error_limits(options: Options, num_qubits: int, evolution: Any = None) -> Options:
    """Return `options` with the error limits for one matrix or `evolution` on `num_qubits`.

    A later pass may resynthesize gates that are already approximate, so only the first calling pass
    approximates. The limit on the fidelity that `gate_error` trades is divided among that pass's
    gates. A nested gate may be repeated, so it gets no `gate_error`.
    """
    pass_class = passes.UnitarySynthesis if evolution is None else passes.HighLevelSynthesis
    has_own_atol = evolution is not None and options.has_atol  # it is never resynthesized
    is_exact = options.gate_error is None and not options.has_atol
    if has_own_atol or is_exact or not (frames := _find_frames(pass_class)):
        return options
    caller = frames[0]["self"]
    dag, *outer_dags = (frame["dag"] for frame in frames if "dag" in frame)
    if evolution is None:
        gate_count = sum(dag.count_ops(recurse=False).get(name, 0) for name in caller._synth_gates)
        is_nested = any(outer is not dag for outer in outer_dags)
    else:
        nodes = dag.named_nodes(evolution.name)
        gate_count = len(nodes)
        is_nested = all(node.op is not evolution for node in nodes)
    if caller.property_set.setdefault("khk_approximating_pass", id(caller)) != id(caller):
        return replace(options, gate_error=None, atol=min(options.atol, Options.atol))
    if options.has_atol:
        return options
    return (
        replace(options, gate_error=None)
        if is_nested
        else split_error_limits(options, gate_count, num_qubits)
    )


def _has_rounding_pass(task: Any) -> bool:
    children = getattr(task, "tasks", ())
    return isinstance(task, _ROUNDING_PASSES) or any(map(_has_rounding_pass, children))


def _find_frames(owner_class: type) -> list[Any]:
    """Return the local variables of each running method of `owner_class`, innermost first."""
    frames = (frame.f_locals for frame, _ in traceback.walk_stack(sys._getframe()))
    return [frame for frame in frames if isinstance(frame.get("self"), owner_class)]
