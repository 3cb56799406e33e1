"""The guarantee that a circuit which is already valid on the device gains no two-qubit gates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.strategies.circuit_conditions import (
    disable_approximation,
    should_run_graph_passes,
)
from khk_compile.driver.strategies.circuits import CIRCUIT_STRATEGY, EXPAND, LOWER, SCHEDULE
from khk_compile.gates.choice import find_ideal_gate
from khk_compile.ir import FactorDAG, Opaque, PauliRotation
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.passes import (
    Finish,
    Then,
    When,
    With,
    commute_gates,
    lower_rotations,
    merge_pairs,
)
from khk_compile.passes.control.tracing import Pass, log_choice, runs_passes
from khk_compile.target.cost_model import CostModel


def limit_gate_count(strategy: Pass, calibrate: Callable[[Pass], Pass]) -> Pass:
    """Return a pass that runs `calibrate(strategy)`, but never lengthens a valid circuit.

    A circuit is valid if each two-qubit factor is on a coupled pair and takes at most one native
    gate. The strategy can still lengthen it, as it accepts more gates for less idle time or for
    better pairs. The circuit is then compiled on its original qubits.
    """

    @runs_passes
    def run_within_gate_count(source: FactorDAG, options: Options) -> FactorDAG:
        """Compile `source`, and fall back to its own layout if a valid circuit gains gates."""
        context = PassContext.from_options(options)
        circuit = calibrate(strategy)(source, context)
        max_count = sum(len(s) for s in source.stacks if s.width > 1 and s.kind is not Opaque)
        # A user's own strategy may add gates on purpose.
        is_default = context.pipeline.circuit_strategy == CIRCUIT_STRATEGY
        if _count_gates(circuit) <= max_count or not is_default or not _is_valid(source, context):
            return circuit
        log_choice(
            context, "the source is valid with %d gates, so it is compiled in place", max_count
        )
        goal = replace(context.goal, minimizes_gate_count=True)
        for fallback in (calibrate(_OPTIMIZE_IN_PLACE), _LOWER_IN_PLACE):
            candidate = fallback(source, replace(context, goal=goal, memo={}))
            if _count_gates(candidate) <= max_count:
                return candidate
        return circuit  # `atol` demands more measured gates than the source has

    return run_within_gate_count


def _count_gates(circuit: FactorDAG) -> int:
    return circuit.two_qubit_count + sum(map(len, circuit.stacks_of(PauliRotation, 2)))


def _is_valid(source: FactorDAG, context: PassContext) -> bool:
    """Return whether `source` needs no routing, and at most one native gate for each factor."""
    graph = context.coupling
    coupled_stacks = [
        s for s in source.stacks if s.width > 1 and s.traits.get("needs_coupling", True)
    ]
    for stack in coupled_stacks:
        is_pair = stack.width == 2 and (stack.kind.HAS_MATRIX or stack.kind is PauliRotation)
        if not is_pair and stack.kind is not Opaque:
            return False
    if graph is not None:
        if context.goal.has_free_starts and not all(map(graph.has_node, range(source.num_qubits))):
            return False
        for qubits in (row for s in coupled_stacks for row in np.unique(s.qubits, axis=0).tolist()):
            if not all(map(graph.has_node, qubits)) or not nx.is_connected(graph.subgraph(qubits)):
                return False
    if context.gate_error is not None or context.goal.allows_coherent_errors:
        context = replace(context, gate=find_ideal_gate(context.gate) or context.gate)
    return bool((CostModel(context).count_table_gates(source.table) <= 1).all())


def mark_as_placed(dag: FactorDAG, options: Options) -> FactorDAG:
    """Declare wire q to be node q of the coupling, and widen the DAG to all nodes."""
    dag = dag.with_report(layout=dag.layout._replace(is_placed=True))
    width = max(dag.num_qubits, 1 + max(options.coupling or [0]))
    return TrustedRewrite(dag).resize(width).finish()


def ignore_idle_cost(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Set `idle_cost` to 0, so that only gates count."""
    return {"idle_cost": 0.0}


_OPTIMIZE_IN_PLACE = Then(
    mark_as_placed,
    With(
        disable_approximation,
        EXPAND,
        With(
            ignore_idle_cost,
            merge_pairs,
            When(should_run_graph_passes, Finish(commute_gates, merge_pairs)),
        ),
        SCHEDULE,
        lower_rotations,
    ),
    LOWER,
)
_LOWER_IN_PLACE = Then(mark_as_placed, With(disable_approximation, EXPAND, lower_rotations), LOWER)
