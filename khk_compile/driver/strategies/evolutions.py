"""The conditions and option overrides for a circuit that holds an `Evolution`."""

from typing import Any

import networkx as nx

from khk_compile.core.options import UNSET_ATOL
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.strategies.circuit_conditions import create_work_budget
from khk_compile.driver.strategies.networks import is_reachable_by_merging
from khk_compile.ir import Evolution, FactorDAG
from khk_compile.ir.report import RouteFlag
from khk_compile.passes.evolution.formulas import get_parts
from khk_compile.passes.evolution.repeat_sweeps import find_lone_evolution
from khk_compile.synthesis.evolution.product_formulas import ProductFormula

_MAX_OPTIMIZED_MATCHGATES = 200  # the general passes save almost nothing above this
_MAX_OPTIMIZED_CHAIN_GATES = 45  # the same, with no ring and no change of encoding
_MAX_OPTIMIZED_STATE_GATES = 20  # the same for a Gaussian state
_MAX_OPTIMIZED_GATES = 5000  # the same for other gates on two qubits
_MAX_REORDERED_GATES = 600  # a longer formula of several steps is not reordered across steps
_FERMION_WORK_FRACTION = 0.1  # at the lowest effort; the full block work saves 1% in 4x the time
_MAX_MERGED_FACTORS = 20_000


def should_merge_and_schedule(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether `dag` is short enough for commutation-aware merging and scheduling."""
    return len(dag) <= _MAX_MERGED_FACTORS


def has_evolutions(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether `dag` holds an `Evolution`."""
    return bool(dag.stacks_of(Evolution))


def should_try_expansion(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether expanding the evolution may improve on the repeated sweeps.

    That needs an exact circuit, or few enough gates for the passes that reorder them.
    """
    if context.best is None or find_lone_evolution(dag) is None:
        return True
    (evolution,) = (factor for factor in dag.factors if isinstance(factor, Evolution))
    if evolution.steps is None:
        return all(part.is_exact for part in get_parts(evolution, context))
    best_cnot_count = context.best.two_qubit_count / context.native_gate.cnot_cost
    weights = (len(word) - word.count("I") for word in evolution.hamiltonian)
    sweep_count = evolution.steps * len(
        ProductFormula.build_suzuki(evolution.order or 2).time_fractions
    )
    ladder_cnots = sweep_count * sum(2 * max(weight - 1, 0) for weight in weights)
    is_within_limits = (
        best_cnot_count <= _MAX_OPTIMIZED_GATES * 2
        and context.limits.fits_leaves
        and not context.is_expired
    )
    return (
        is_within_limits
        and is_reachable_by_merging(best_cnot_count, ladder_cnots, context)
        and (sweep_count <= 2 or best_cnot_count < _MAX_REORDERED_GATES)
    )


def keep_gates(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Clear `gate_error` and reset `atol`, so that the measured error stays that of the gates."""
    return {"gate_error": None, "atol": UNSET_ATOL}


def reset_work(dag: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Return the work budget for the size that the circuit has after its expansion."""
    work = create_work_budget(dag, context)
    if RouteFlag.FREE_FERMIONS in dag.report.facts and not context.limits.fits_leaves:
        work.remaining *= _FERMION_WORK_FRACTION
    return {"work": work}


def is_long_gaussian_state(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether `dag` only prepares a Gaussian state, in too many gates for other passes."""
    is_state = RouteFlag.SINGLE_GAUSSIAN_STATE in dag.report.facts and context.gate_error is None
    return is_state and int((dag.table.widths == 2).sum()) > _MAX_OPTIMIZED_STATE_GATES


def needs_only_routing(dag: FactorDAG, context: PassContext) -> bool:
    """Return whether a single, expanded evolution is too long to gain from the other passes."""
    if RouteFlag.SINGLE_EVOLUTION not in dag.report.facts:
        return False
    multi_qubit_gates = [factor.qubits for factor in dag.factors if len(factor.qubits) > 1]
    pairs = [qubits for qubits in multi_qubit_gates if len(qubits) == 2]
    is_too_long = len(pairs) == len(multi_qubit_gates) > _MAX_OPTIMIZED_GATES
    if RouteFlag.FREE_FERMIONS in dag.report.facts and len(pairs) > _MAX_OPTIMIZED_CHAIN_GATES:
        is_chain = (
            len(pairs) == len(multi_qubit_gates) and max(dict(nx.Graph(pairs).degree).values()) <= 2
        )
        is_too_long |= is_chain or len(pairs) > _MAX_OPTIMIZED_MATCHGATES
    return is_too_long
