"""The additions to the strategy for a whole circuit when the device's errors are known."""

from dataclasses import replace
from typing import Any

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.strategies.circuit_conditions import (
    create_work_budget,
    disable_approximation,
)
from khk_compile.driver.strategies.circuits import LOWER
from khk_compile.gates.choice import find_ideal_gate
from khk_compile.ir import FactorDAG
from khk_compile.ir.circuits import count_used_qubits
from khk_compile.mapping.circuit_routing import embed_qubits
from khk_compile.mapping.readout import DeviceLosses, relocate_circuit
from khk_compile.passes import Attempt, BestOf, Then, With, consolidate_pairs
from khk_compile.passes.approximation.round_pairs import round_to_measured_gates
from khk_compile.passes.control.tracing import Pass, runs_passes
from khk_compile.passes.mapping.route_qubits import compose_layout, get_device_graph
from khk_compile.target.cost_model import CostModel
from khk_compile.target.device_graph import MAX_GATE_ERROR

_MAX_DEVICE_FRACTION = 0.5  # a wider circuit has few alternative layouts
_EMBEDDING_WIDTHS = {"fast": 512, "balanced": 2048, "best": 4096}


def add_calibration_passes(strategy: Pass, source: FactorDAG, context: PassContext) -> Pass:
    """Return `strategy` with the passes for the pair errors and measured gates of `context`."""
    if _should_place_by_readout(context):
        strategy = _add_readout_placement(strategy)
    elif _should_try_relocation(source, context):
        # Without readouts, the cost model selects better than the total loss does.
        relocating_strategy = Then(
            With(_ignore_pair_errors, strategy),
            BestOf(_build_lowering(), _build_lowering(_relocate_to_best_qubits)),
        )
        strategy = BestOf(strategy, relocating_strategy)
    may_round = context.gate_error is not None or context.goal.allows_coherent_errors
    if not may_round or find_ideal_gate(context.gate) is None:
        return strategy
    # Nearly every block keeps the gate count that it has in the ideal gate, so search in that gate.
    rounding = With(use_pair_errors, round_to_measured_gates)
    return Then(With(_use_ideal_gate, strategy), _build_lowering(rounding))


def use_pair_errors(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Return `gate_error` as given, or else from the pair errors, with unlisted pairs filled in."""
    pair_errors = context.pair_errors
    if context.gate_error is not None or not pair_errors or context.coupling is None:
        return {}
    errors = {pair: min(error, MAX_GATE_ERROR) for pair, error in pair_errors.items()}
    unlisted = {pair: MAX_GATE_ERROR for pair in context.coupling.edges if pair[::-1] not in errors}
    return {"gate_error": unlisted | errors}


def _should_try_relocation(source: FactorDAG, context: PassContext) -> bool:
    """Return whether the layout is free and `source` is narrow enough to move to better qubits."""
    may_move = context.goal.has_free_starts and context.limits.fits_leaves
    if not (may_move and context.pair_errors and context.coupling):
        return False
    return count_used_qubits(source) <= _MAX_DEVICE_FRACTION * len(context.coupling)


def _should_place_by_readout(context: PassContext) -> bool:
    has_readouts = context.readout_errors and context.goal.measurement_counts
    return bool(context.goal.has_free_starts and has_readouts and context.coupling)


def _add_readout_placement(strategy: Pass) -> Pass:
    """Return a pass that compiles candidates, relocates each, and keeps the lowest total loss."""

    @runs_passes
    def place_by_readout(dag: FactorDAG, options: Options) -> FactorDAG:
        """Return the candidate for `dag` with the lowest gate, idle and readout loss."""
        context = PassContext.from_options(options)
        pair_errors = context.pair_errors or context.gate_error
        losses = DeviceLosses.from_errors(context.coupling, pair_errors, context.readout_errors)
        # Layout and routing see only pairs, so each gate carries a fraction of the readout errors.
        gate_count = int(((dag.table.widths - 1) ** 2).sum())
        readout_weight = sum(context.goal.measurement_counts.values()) / (2 * max(1, gate_count))
        combined_errors = losses.combine_errors(readout_weight)
        circuit = strategy(dag, replace(context, pair_errors=combined_errors, memo={}))
        candidates = _list_relocation_candidates(circuit, losses, context)
        if _should_try_relocation(dag, context) and not context.is_expired:
            circuit = Attempt(With(_ignore_pair_errors, strategy), _build_lowering())(dag, context)
            if circuit is not dag:
                candidates += _list_relocation_candidates(circuit, losses, context)
        return min(candidates, key=lambda circuit: _compute_total_loss(circuit, losses, context))

    return place_by_readout


def _list_relocation_candidates(
    circuit: FactorDAG, losses: DeviceLosses, context: PassContext
) -> list[FactorDAG]:
    """Return `circuit`, followed by its copy on better qubits if one is found."""
    counts = _count_measurements_by_node(circuit, context)
    relocation = relocate_circuit(circuit, counts, losses, _EMBEDDING_WIDTHS[context.effort])
    return (
        [circuit]
        if relocation is None
        else [circuit, _build_lowering()(compose_layout(*relocation), context)]
    )


def _count_measurements_by_node(circuit: FactorDAG, context: PassContext) -> dict[int, int]:
    counts = context.goal.measurement_counts
    return {circuit.layout.final[qubit]: count for qubit, count in counts.items()}


def _compute_total_loss(circuit: FactorDAG, losses: DeviceLosses, context: PassContext) -> float:
    """Return -log of the probability that no gate, idle qubit or measurement fails."""
    cost = CostModel(Options(idle_cost=context.idle_cost)).compute_circuit_cost(circuit)
    loss = losses.compute_loss(circuit, _count_measurements_by_node(circuit, context))
    loss += (cost.total - cost.gate_count) * losses.median_gate_loss
    return cost._replace(error=loss).with_fidelity(circuit.report.traded.fidelity).error


def _build_lowering(*passes: Pass) -> Pass:
    """Return a pass that consolidates pairs exactly, runs `passes`, and lowers the result."""
    return Then(With(disable_approximation, consolidate_pairs), *passes, LOWER)


def _use_ideal_gate(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    return {"gate": find_ideal_gate(context.gate)}


def _ignore_pair_errors(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select a uniform device, as the best pairs can form a subgraph that needs many SWAPs."""
    uniform_options = context.with_full_coupling()
    return {
        "gate": find_ideal_gate(context.gate) or uniform_options.gate,
        "gate_error": uniform_options.gate_error,
        "pair_errors": None,
        "work": create_work_budget(dag, context),
        "best": None,
        "memo": {},
    }


def _relocate_to_best_qubits(dag: FactorDAG, options: Options) -> FactorDAG:
    """Map the routed `dag` to qubits with lower errors, as Qiskit's VF2PostLayout does."""
    embedding = embed_qubits(dag, get_device_graph(options))
    return dag if embedding is None else compose_layout(*embedding)
