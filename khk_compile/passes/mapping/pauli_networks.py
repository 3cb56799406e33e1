"""Resynthesise a whole circuit as Pauli networks, directly on the coupling graph."""

from dataclasses import replace

import networkx as nx
import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import FactorDAG
from khk_compile.ir.report import Layout, RouteFlag
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.mapping.circuit_routing import (
    complete_layout,
    find_connecting_subgraph,
    swap_around_gates,
)
from khk_compile.mapping.routing_problem import find_coupled_rows
from khk_compile.passes.mapping.route_qubits import compose_layout, get_device_graph
from khk_compile.synthesis.block_cache import compute_circuit_cost
from khk_compile.synthesis.pauli_networks.assembly import assemble_circuit
from khk_compile.synthesis.pauli_networks.stages import StagedCircuit, split_stages
from khk_compile.synthesis.pauli_networks.synthesis import NetworkSynthesis
from khk_compile.target.device_graph import DeviceGraph
from khk_compile.tolerances import DEFAULT_ATOL
from khk_compile.utils.tasks import show_progress_bar

_DROPPED_ERROR_FRACTION = 0.5  # of the error budget, for dropping small rotations
_MIN_BASELINE_CNOTS = 2000
_TYPICAL_OVERHEAD = 1.1  # routing overhead, net of the savings from merging
_TYPICAL_IDLE_FRACTION = 0.2  # idle layers per gate and qubit


def pauli_networks(dag: FactorDAG, options: Options) -> FactorDAG:
    """Convert the circuit to Pauli rotations and Cliffords, and synthesise it on coupled pairs.

    It also chooses the placement. Other factors, such as measurements, retain their order.

    Args:
        dag: A whole circuit that is not placed yet.
        options: The `PassContext` of `compile_dag`.

    Returns:
        A placed circuit. It declines if that would be far costlier than `context.best` or, if there
        is none yet, than `estimate_baseline_cost`.

    Raises:
        AccuracyError: A network's gates do not reproduce the rotations and the Clifford.

    >>> import khk_compile as khk
    >>> words = ["XXXY", "XXYX", "XYXX", "YXXX", "YYYX", "YYXY", "YXYY", "XYYY"]
    >>> dag = FactorDAG(4, [khk.ir.PauliRotation(range(4), word, 0.3) for word in words])
    >>> compiled = khk.api.compile_dag(dag, Options(effort="fast")).dag
    >>> compiled.two_qubit_count, compiled.report.route  # CNOT ladders take 48
    (14, 'Pauli network')
    """
    context = PassContext.from_options(options)
    if dag.layout.is_placed:
        return dag
    if context.best is None:
        baseline_cost = estimate_baseline_cost(dag, context)
    else:
        baseline_cost = compute_circuit_cost(context.best, context).total
    if not (
        result := synthesize_placed_network(dag, context, baseline_cost, context.goal.has_free_ends)
    ):
        return dag
    return compose_layout(*result).with_method(RouteFlag.PAULI_NETWORK)


def estimate_baseline_cost(dag: FactorDAG, context: PassContext) -> float:
    """Return the `Cost.total` that the gate-by-gate passes typically reach on a long circuit.

    For a short circuit it is infinite, as a search that cannot win is then cheap.
    """
    circuit = get_staged_circuit(dag, context)
    if circuit.ladder_cnots < _MIN_BASELINE_CNOTS:
        return np.inf
    gate_cost = 1 + context.idle_cost * _TYPICAL_IDLE_FRACTION * len(circuit.qubits)
    return _TYPICAL_OVERHEAD * circuit.ladder_cnots * context.native_gate.cnot_cost * gate_cost


def synthesize_placed_network(
    dag: FactorDAG,
    context: PassContext,
    baseline_cost: float,
    has_free_ends: bool,
    keeps_order: bool = True,
) -> tuple[FactorDAG, Layout] | None:
    """Return the network circuit and its layout, or None if far above `baseline_cost`.

    Without `keeps_order`, the rotations may be reordered, even if that changes the matrix.
    """
    if not (circuit := get_staged_circuit(dag, context)).forms:
        return None
    has_free_starts = context.goal.has_free_starts
    has_coupling = context.coupling is not None
    device = (
        get_device_graph(context)
        if has_coupling
        else DeviceGraph.from_coupling(nx.complete_graph(circuit.qubits))
    )
    if not has_free_starts:
        device = device.restrict_to(np.searchsorted(device.nodes, circuit.qubits).tolist())
    with show_progress_bar("Pauli network", 1, context.progress) as advance:
        has_fallback = context.best is not None
        trial = NetworkSynthesis(
            circuit,
            device,
            context,
            has_free_starts,
            has_free_ends,
            keeps_order,
            has_fallback,
            advance,
        ).find_best_trial(baseline_cost)
    if trial is None:
        return None

    # With a fixed initial layout, the forms may use device nodes that are not qubits of `dag`.
    initial = list(range(max(dag.num_qubits, circuit.qubits[-1] + 1)))
    if has_coupling and has_free_starts:
        logical_to_physical = dict(zip(circuit.qubits, trial.sites.nodes, strict=True))
        initial = list(complete_layout(logical_to_physical, dag.num_qubits, device).values())
    placed, final = assemble_circuit(dag, circuit, trial.networks, initial, keeps_order)
    if has_coupling:
        num_qubits = max(dag.num_qubits, get_device_graph(context).nodes[-1] + 1)
        placed = swap_around_gates(TrustedRewrite(placed).resize(num_qubits).finish(), trial.sites)
    wires = sorted({*range(dag.num_qubits), *circuit.qubits})
    layout = Layout(tuple(initial[wire] for wire in wires), tuple(final[wires].tolist()), True)
    return placed, layout


def get_staged_circuit(dag: FactorDAG, context: PassContext) -> StagedCircuit:
    """Return `dag` as rotation forms, cached because the strategy's conditions also use them."""
    if (cached := context.memo.get(StagedCircuit)) is None or cached[0] is not dag:
        table = dag.table
        rows = np.flatnonzero(find_coupled_rows(dag))
        if context.coupling is None or context.goal.has_free_starts:
            qubits = np.unique(table.gather_qubits(rows)).tolist()
        else:
            qubits = sorted(find_connecting_subgraph(table.list_qubits(rows), context.coupling))
        # With `gate_error`, a loose `atol` is for the passes that account for the fidelity.
        atol = context.atol if context.gate_error is None else min(context.atol, DEFAULT_ATOL)
        budget = _DROPPED_ERROR_FRACTION * compute_remaining_budget(
            dag, replace(context, atol=atol)
        )
        cached = context.memo[StagedCircuit] = dag, split_stages(dag, qubits, budget)
    circuit: StagedCircuit = cached[1]
    return circuit
