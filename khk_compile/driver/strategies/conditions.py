"""The conditions and option overrides of the strategy for a matrix."""

from dataclasses import replace
from typing import Any

from khk_compile import passes
from khk_compile.core.efforts import EFFORTS
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.stages import LOWERING
from khk_compile.gates import lower_bound
from khk_compile.ir import FactorDAG
from khk_compile.ir.report import RouteFlag
from khk_compile.synthesis.estimates import estimate_generic_count
from khk_compile.tolerances import DEFAULT_ATOL, OPTIMISTIC_BUDGET_FACTOR, ROUNDED_INPUT_DISTANCE

_MAX_SMALL_QUBITS = 6  # up to this width, a step that rarely helps is cheap to try


def is_unitary(source: FactorDAG, context: PassContext) -> bool:
    """Return whether the target is a full unitary rather than a state or an isometry."""
    return (target := context.goal.target) is None or target.shape[0] == target.shape[1]


def is_rounded(source: FactorDAG, context: PassContext) -> bool:
    """Return whether the input's distance from a unitary is large enough to hide its structure."""
    return source.report.input_distance > ROUNDED_INPUT_DISTANCE * max(
        1, context.atol / DEFAULT_ATOL
    )


def uses_indirect_method(source: FactorDAG, context: PassContext) -> bool:
    """Return whether the option `method` is not "direct"."""
    return context.method != "direct"


def should_run_at_effort(source: FactorDAG, context: PassContext) -> bool:
    """Return whether this effort fits a leaf or tests a structure that the previous one did not."""
    if context.best is None or not context.best.is_lowered:
        return True
    if context.fixed_layout:
        return False
    num_qubits = source.num_qubits
    best_count = context.best.two_qubit_count
    needs_only_search = num_qubits == 3 and best_count < lower_bound(3, context.gate)
    if (
        context.effort == EFFORTS[0]
        or num_qubits < 3
        or best_count < num_qubits
        or needs_only_search
    ):
        return False
    if num_qubits <= _MAX_SMALL_QUBITS or _has_structure(context.best):
        return True
    lower_effort_context = replace(context, effort=EFFORTS[EFFORTS.index(context.effort) - 1])
    return estimate_generic_count(num_qubits, context) < min(
        best_count, estimate_generic_count(num_qubits, lower_effort_context)
    )


def is_longer_than_generic(source: FactorDAG, context: PassContext) -> bool:
    """Return whether the best circuit uses structure but has more gates than a generic circuit.

    That can happen on a coupling graph.
    """
    if context.best is None or not _has_structure(context.best):
        return False
    return context.best.two_qubit_count > estimate_generic_count(source.num_qubits, context)


def should_search_templates(source: FactorDAG, context: PassContext) -> bool:
    """Return whether this effort searches templates at this width, and a shorter one can exist."""
    num_qubits = source.num_qubits
    is_minimal = context.best is None or context.best.two_qubit_count < num_qubits
    return num_qubits in context.limits.search_attempts and not (is_minimal or context.fixed_layout)


def should_try_cnots(source: FactorDAG, context: PassContext) -> bool:
    """Return whether a circuit in CNOTs, translated to the native gate, may be shorter."""
    num_qubits = source.num_qubits
    if context.best is None or not 3 <= num_qubits <= min(
        _MAX_SMALL_QUBITS, context.best.two_qubit_count
    ):
        return False
    may_be_short = should_search_templates(source, context) or _has_structure(context.best)
    return may_be_short and not context.native_gate.is_cnot_like


def has_fewer_gates(circuit: FactorDAG, context: PassContext) -> bool:
    """Return whether `circuit` has fewer two-qubit gates, of any type, than `context.best`."""
    return context.best is None or circuit.two_qubit_count < context.best.two_qubit_count


def _has_structure(circuit: FactorDAG) -> bool:
    return RouteFlag.STRUCTURE in circuit.report.facts


def loosen_atol_for_rounding(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Loosen `atol` for a rounded input, as the error budget overestimates the sum of its noise."""
    return {"atol": context.atol + OPTIMISTIC_BUDGET_FACTOR * source.report.input_distance}


def disable_structure(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Remove `find_structure` from the pipeline, so that the matrix is treated as generic."""
    return {"pipeline": context.pipeline.without(passes.find_structure)}


def use_cnot_gate(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select CNOT as the native gate, clear the best circuit, and drop custom lowering passes."""
    pipeline = replace(
        context.pipeline, lowering=[p for p in context.pipeline.lowering if p in LOWERING]
    )
    return {"gate": "cx", "gate_error": None, "best": None, "pipeline": pipeline}


def use_direct_method(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Compute each step of the recursion in closed form."""
    return {"method": "direct"}


def use_closed_form(source: FactorDAG, context: PassContext) -> dict[str, Any]:
    """Select the direct method and `fixed_layout`, so that no gate depends on the matrix values."""
    return {"method": "direct", "fixed_layout": True}
