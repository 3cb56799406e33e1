"""The conditions that choose between a Pauli network and the gate-by-gate passes."""

import math

import networkx as nx
import numpy as np

from khk_compile.core.pass_context import PassContext
from khk_compile.ir import FactorDAG, PauliRotation
from khk_compile.ir.gate_table import TWO_QUBIT
from khk_compile.ir.report import RouteFlag
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import IntArray
from khk_compile.passes import absorb_swaps, place_qubits, route_qubits
from khk_compile.passes.control.composition import iterate_passes
from khk_compile.passes.mapping.pauli_networks import estimate_baseline_cost, get_staged_circuit
from khk_compile.synthesis.block_cache import compute_circuit_cost
from khk_compile.synthesis.estimates import estimate_generic_count
from khk_compile.synthesis.pauli_networks.parity_network import is_dense
from khk_compile.synthesis.pauli_networks.stages import StagedCircuit
from khk_compile.synthesis.pauli_networks.synthesis import MAX_COST_RATIO
from khk_compile.tolerances import NEGLIGIBLE

# Thresholds on the CNOTs of the ladders for each entangling rotation.
_DOMINANT_RATIO = 4.5  # a network may make the gate-by-gate passes unnecessary
_PROMISING_RATIO = 3  # a network is often shorter
_MIN_PREFIX_RATIO = 1.5  # if a long circuit's prefix is below this, the remainder is not read
_MIN_PREFIX_LENGTH = 512
_PREFIX_DIVISOR = 8  # of the circuit's length
_MAX_PROMISING_LENGTH = 1000  # factors, at an effort that searches no unlikely circuit
_MAX_ALWAYS_OPTIMIZED_CNOTS = 200  # up to this count, the gate-by-gate passes always run
_MIN_REACHABLE_FRACTION = 0.35  # of the ladders' CNOTs; cancelling and merging leave more
_MIN_ROUTING_OVERHEAD = 1.5
_MIN_DENSE_OVERHEAD = 1.15  # of routing over the ladders' CNOTs, if most pairs are not coupled
_MAX_MATRIX_QUBITS = 8  # on more qubits, no circuit is shortened to the count of a generic matrix
_GENERIC_LOCAL_ROTATIONS = 6  # the one-qubit rotations between generic gates, for each gate
_MAX_CIRCUIT_LENGTH = 300_000  # factors; converting more to rotations takes too long


def should_search_network_first(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether a network may be so short that the gate-by-gate passes need not run.

    Otherwise they run first, and their cost stops a search that cannot win.
    """
    if _has_custom_mapping(context) or _is_generic(dag, context):
        return False
    return _estimate_ladder_ratio(dag, context) >= _DOMINANT_RATIO


def should_search_network_last(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether to search for a network after the gate-by-gate passes.

    A search that came first is repeated if it gave up against a baseline far below the actual one.
    """
    if context.is_expired or _has_custom_mapping(context) or _is_generic(dag, context):
        return False
    if (ratio := _estimate_ladder_ratio(dag, context)) < _DOMINANT_RATIO:
        max_length = context.limits.networks.max_speculative_factors
        is_promising = ratio >= _PROMISING_RATIO and (
            max_length > 0 or len(dag) <= _MAX_PROMISING_LENGTH
        )
        return is_promising or len(dag) <= max_length or _has_wide_rotation(dag)
    if context.best is None or RouteFlag.PAULI_NETWORK in context.best.report.facts:
        return False
    cost = compute_circuit_cost(context.best, context).total
    return cost > MAX_COST_RATIO * estimate_baseline_cost(dag, context)


def should_run_gate_by_gate(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether the passes that work gate by gate could still give the better circuit."""
    if context.best is None or RouteFlag.PAULI_NETWORK not in context.best.report.facts:
        return True
    if context.limits.circuits.is_exhaustive or context.gate_error is not None:
        return True
    circuit = get_staged_circuit(dag, context)
    best_count = compute_circuit_cost(context.best, context).gate_count
    components = nx.connected_components(circuit.build_interaction_graph())
    widths = [len(component) for component in components if len(component) <= _MAX_MATRIX_QUBITS]
    if (
        widths
        and sum(estimate_generic_count(n, context.with_full_coupling()) for n in widths)
        < best_count
    ):
        return True
    is_near_unrouted = best_count <= _MIN_DENSE_OVERHEAD * circuit.ladder_cnots
    if is_near_unrouted and _needs_dense_routing(circuit, context):
        return False
    return is_reachable_by_merging(
        best_count / context.native_gate.cnot_cost, circuit.ladder_cnots, context
    )


def _needs_dense_routing(circuit: StagedCircuit, context: PassContext) -> bool:
    """Return whether rotations of two gates each act on far more pairs than the device couples."""
    if context.coupling is None or context.native_gate.has_angle or context.goal.from_zero:
        return False
    if context.native_gate.cnot_cost > 1 and not context.idle_cost:  # a SWAP then adds few gates
        return False
    max_degree = max(degree for _, degree in context.coupling.degree)
    is_wide = len(circuit.qubits) > 2 * max_degree
    return is_wide and all(is_dense(form.words) for form in circuit.forms)


def _estimate_ladder_ratio(dag: FactorDAG, context: PassContext) -> float:
    """Return `_compute_ladder_ratio` of `dag`, or of its prefix if that is low. It is cached."""
    if (cached := context.memo.get(_estimate_ladder_ratio)) is not None and cached[0] is dag:
        return float(cached[1])
    ratio = math.inf
    if len(dag) > _MAX_CIRCUIT_LENGTH and not dag.stacks_of(PauliRotation):
        ratio = 0.0
    elif len(dag) > _MIN_PREFIX_LENGTH * _PREFIX_DIVISOR and not _has_wide_rotation(dag):
        rewrite = TrustedRewrite(dag).reorder(np.arange(len(dag) // _PREFIX_DIVISOR))
        prefix = get_staged_circuit(rewrite.finish(), context)
        if _compute_weights(prefix).max(initial=0) > 2:  # otherwise all of `dag` may be dense
            ratio = _compute_ladder_ratio(prefix, context)
    if ratio >= _MIN_PREFIX_RATIO:
        ratio = _compute_ladder_ratio(get_staged_circuit(dag, context), context)
    context.memo[_estimate_ladder_ratio] = dag, ratio
    return ratio


def _compute_ladder_ratio(circuit: StagedCircuit, context: PassContext) -> float:
    """Return the ladder CNOTs for each entangling rotation; infinity if parity networks apply."""
    if context.coupling is not None and any(is_dense(form.words) for form in circuit.forms):
        return math.inf
    if circuit.ladder_cnots < max(1, 2 * len(circuit.qubits)):
        return 0.0
    return circuit.ladder_cnots / max(1, int(np.count_nonzero(_compute_weights(circuit) > 1)))


def _compute_weights(circuit: StagedCircuit) -> IntArray:
    """Return the Pauli weight of each rotation in `circuit`."""
    weights = [np.count_nonzero(form.words, axis=1) for form in circuit.forms]
    return np.concatenate([np.empty(0, dtype=int), *weights])


def _is_generic(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether `dag` has only generic gates on pairs, as a quantum volume circuit has.

    No rotation of such a gate commutes past its neighbours, so a network can share no CNOT.
    """
    rows = np.flatnonzero(dag.table.widths > 1)
    if len(dag) > _MAX_CIRCUIT_LENGTH or np.any(dag.table.kinds[rows] != TWO_QUBIT):
        return False
    if np.any(np.abs(dag.table.compute_coordinates(rows)) <= NEGLIGIBLE):
        return False
    weights = _compute_weights(get_staged_circuit(dag, context))
    return bool(np.count_nonzero(weights == 1) >= _GENERIC_LOCAL_ROTATIONS * len(rows))


def _has_wide_rotation(dag: FactorDAG) -> bool:
    return any(stack.width > 2 for stack in dag.stacks_of(PauliRotation))


def is_reachable_by_merging(cnot_count: float, ladder_cnots: int, context: PassContext) -> bool:
    """Return whether cancelling and merging may reduce `ladder_cnots` to `cnot_count` gates."""
    overhead = 1 if context.coupling is None else _MIN_ROUTING_OVERHEAD
    return (
        ladder_cnots <= _MAX_ALWAYS_OPTIMIZED_CNOTS
        or cnot_count > _MIN_REACHABLE_FRACTION * overhead * ladder_cnots
    )


def _has_custom_mapping(context: PassContext) -> bool:
    """Return whether the user has removed or replaced a layout or routing pass.

    A network places the qubits itself, and so would override that change.
    """
    passes = list(iterate_passes([context.pipeline.circuit_strategy]))
    return not all(p in passes for p in (absorb_swaps, place_qubits, route_qubits))
