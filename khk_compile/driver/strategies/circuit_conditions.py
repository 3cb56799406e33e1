"""The conditions, option overrides and work budgets of the strategy for a whole circuit."""

from typing import Any

import numpy as np

from khk_compile.core.options import UNSET_ATOL, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.work_budget import WorkBudget
from khk_compile.driver.stages import EACH_LEVEL, LOWERING
from khk_compile.driver.strategies.matrices import MATRIX_STRATEGY
from khk_compile.ir import FactorDAG
from khk_compile.ir.circuits import count_used_qubits
from khk_compile.ir.gate_table import MULTI_QUBIT
from khk_compile.ir.report import RouteFlag

_MAX_NARROW_QUBITS = 16
_MAX_DECOMPOSED_QUBITS = 7
_SEARCH_SLOWDOWN = 2.5  # of a block search, if a CNOT takes several native gates
_ALL_TO_ALL_WORK_FACTOR = 2  # without routing, blocks take nearly all of the time
_WIDE_BLOCK_WORK = 12  # for blocks on 5 to 10 qubits, plus a quarter of the narrow blocks' work


def _compute_block_work(factor_count: int, options: Options) -> float:
    """Return the work allowed for resynthesising the blocks of a circuit of `factor_count`."""
    effort = options.limits.circuits
    work = effort.block_work + factor_count * effort.block_work_per_factor
    return work / _SEARCH_SLOWDOWN if options.native_gate.cnot_cost > 1 else work


def create_work_budget(source: FactorDAG, options: Options) -> WorkBudget:
    """Return the initial work budget for compiling the whole circuit `source`."""
    scale = _ALL_TO_ALL_WORK_FACTOR if options.coupling is None else 1.0
    if options.idle_cost and not _is_narrow(source):
        scale *= options.limits.circuits.wide_work_fraction
    return WorkBudget(scale * _compute_block_work(len(source), options), options.deadline)


def starts_from_zero(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether the circuit must be correct only on the input |0...0⟩."""
    return context.goal.from_zero


def has_gate_error(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether accuracy may be traded for fewer gates."""
    return context.goal.trades_accuracy


def should_run_graph_passes(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether `dag` is within the effort's size limit for passes on a networkx graph."""
    return len(dag) <= context.limits.circuits.max_graph_factors


def should_schedule(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether to schedule: when graph passes run, and always if idle time has a cost."""
    return should_run_graph_passes(dag, context) or context.idle_cost > 0


def should_skip_commutation(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether to skip commutation-aware merging and scheduling after a Pauli network.

    They take longer than the network's search and save very few gates, so they run only at a higher
    effort, with an idle cost, or with parameters.
    """
    return not (context.limits.fits_leaves or context.idle_cost or dag.parameters)


def should_try_wide_blocks(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether to resynthesise the blocks of `dag` on five or more qubits.

    In a wide circuit without a wide factor, the Pauli networks find that structure instead, unless
    the effort is exhaustive. Decomposed controlled gates count as wide from 8 qubits on.
    """
    has_wide_factor = bool(np.any((dag.table.kinds == MULTI_QUBIT) & (dag.table.widths > 4)))
    is_decomposed = RouteFlag.CONTROLLED_GATES in dag.report.facts
    max_qubits = _MAX_DECOMPOSED_QUBITS if is_decomposed else _MAX_NARROW_QUBITS
    is_narrow = count_used_qubits(dag) <= max_qubits
    return is_narrow or has_wide_factor or context.limits.circuits.is_exhaustive


def _is_narrow(dag: FactorDAG) -> bool:
    return count_used_qubits(dag) <= _MAX_NARROW_QUBITS


def should_run_extra_sweeps(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether to run more block sweeps, which take time even if the work budget is empty."""
    return context.limits.circuits.max_search_width > 0 or _is_narrow(dag)


def needs_free_routing(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether the compiler chooses the layout, and has found none without SWAPs."""
    is_free = context.goal.has_free_starts
    return is_free and context.coupling is not None and not dag.layout.is_placed


def should_try_keeping_swaps(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether the source's SWAPs may be cheaper than those that routing would add."""
    return context.best is None or not context.goal.has_free_ends


def should_route_original(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether to also route the circuit without resynthesising its wide blocks.

    A circuit that is shorter with all pairs coupled can be longer on a device.
    """
    if context.best is None:
        return True
    return context.coupling is not None and RouteFlag.NEW_PAIRS in context.best.report.facts


def has_custom_passes(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether the pipeline's passes or strategy for matrices differ from the default."""
    pipeline = context.pipeline
    stages = tuple(pipeline.each_level), tuple(pipeline.lowering)
    return stages != (EACH_LEVEL, LOWERING) or pipeline.strategy != MATRIX_STRATEGY


def disable_approximation(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Clear `gate_error` and reset `atol`, if `gate_error` is set.

    With `gate_error`, a loose `atol` is reserved for the passes that track fidelity.
    """
    return (
        {}
        if context.gate_error is None
        else {"gate_error": None, "atol": min(context.atol, UNSET_ATOL)}
    )


def use_all_to_all(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select all-to-all coupling, for passes that run before the qubits are placed."""
    all_to_all = context.with_full_coupling()
    return {"coupling": None, "gate": all_to_all.gate, "gate_error": all_to_all.gate_error}


def use_pre_layout_options(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select all-to-all coupling and half of the work budget.

    The remainder of the budget is for the passes after routing.
    """
    return use_all_to_all(dag, context) | {
        "work": context.work.create_child(context.work.remaining / 2)
    }


def use_wide_block_budget(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select a separate work budget for the blocks on five or more qubits."""
    work = _WIDE_BLOCK_WORK + _compute_block_work(len(dag), context) / 4
    return {"work": WorkBudget(work, context.deadline)}


def renew_work_budget(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select a new block work budget for the current size of `dag`."""
    return {"work": WorkBudget(_compute_block_work(len(dag), context), context.deadline)}
