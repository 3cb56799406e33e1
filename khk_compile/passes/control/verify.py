"""The final check of a circuit against its target and the device."""

import math

import numpy as np

from khk_compile.core.error_budget import compute_max_error
from khk_compile.core.options import Options, fidelity_to_distance
from khk_compile.core.pass_context import PassContext
from khk_compile.core.verification import measure_against_limit
from khk_compile.errors import AccuracyError, InputError
from khk_compile.ir import FactorDAG, OneQubitGate, Opaque, PauliRotation, Stack, TwoQubitGate
from khk_compile.ir.binding import is_symbolic_gate
from khk_compile.target.fidelity import with_fidelities
from khk_compile.tolerances import UNIT_FIDELITY_DISTANCE


def verify(dag: FactorDAG, options: Options) -> FactorDAG:
    """Check the lowered `dag` against the context's target, and store its error in the report.

    Args:
        dag: The circuit.
        options: A `PassContext` that has a target.

    Returns:
        The circuit, with the rounding error of its global phase corrected.

    Raises:
        InputError: `dag` has a factor that the device cannot run, as when a pipeline lacks a pass.
        AccuracyError: The error of `dag` exceeds the limit.

    >>> import numpy as np
    >>> from khk_compile.core.goal import Goal
    >>> verify(FactorDAG(1), PassContext(goal=Goal(target=np.eye(2, dtype=complex)))).report.error
    0.0
    """
    goal = PassContext.from_options(options).goal
    if (target := goal.reference) is None:
        raise InputError("verify needs a PassContext with a target, as synthesize makes")
    require_native(dag, options)
    limit = compute_max_error(dag, options)
    if dag.report.approximation > limit:  # accuracy was traded on purpose
        limit = max(limit, goal.max_error)
    phase, error = measure_against_limit(dag, target, limit)
    if goal.min_fidelity is not None and error > max(limit, UNIT_FIDELITY_DISTANCE):
        phase, error = measure_against_limit(dag, target, math.inf)
        dag = dag.with_phase(phase).with_report(error=error, approximation=error)
        dag = with_fidelities(dag, target, options)
        if (error := fidelity_to_distance(dag.report.fidelity or 0.0)) <= limit:
            return dag
    if not error <= limit:
        failure = AccuracyError(
            f"the best circuit has an error of {error:.1e}, above atol = {options.atol:g}"
            + f" for min_fidelity = {goal.min_fidelity}" * (goal.min_fidelity is not None)
        )
        failure.error = error
        raise failure
    dag = dag.with_phase(phase).with_report(error=error)
    is_exact = goal.is_spectral and not goal.trades_accuracy
    return dag if is_exact else with_fidelities(dag, target, options)


def require_native(circuit: FactorDAG, options: Options) -> None:
    """Raise InputError unless each factor of `circuit` is a gate that the device can run.

    Those are one-qubit gates, and native gates on coupled pairs. A whole circuit may also hold
    Opaques and symbolic gates.
    """
    for stack in circuit.stacks:
        is_allowed = stack.kind is Opaque or is_symbolic_gate(stack)
        is_allowed &= isinstance(options, PassContext) and options.is_whole_circuit
        if stack.kind not in (OneQubitGate, TwoQubitGate) and not is_allowed:
            kind = stack.kind.__name__
            raise InputError(f"the pipeline leaves {kind} factors, expected {options.gate}")
    for stack in circuit.stacks_of(TwoQubitGate) + circuit.stacks_of(PauliRotation, 2):
        name = stack.traits.get("name", "rzz")
        if options.coupling is None and name == options.gate:
            continue
        for qubits in _list_distinct_pairs(stack):
            if options.coupling is not None and not options.coupling.has_edge(*qubits):
                raise InputError(f"the pipeline leaves a gate on {qubits}, which are not coupled")
            if not options.is_gate_allowed(name, *qubits):
                raise InputError(f"the pipeline leaves {name} factors, expected {options.gate}")


def _list_distinct_pairs(gates: Stack) -> list[tuple[int, int]]:
    packed = np.unique(np.ascontiguousarray(gates.qubits).view(np.int32))  # quicker than by rows
    return [(a, b) for a, b in packed.view(gates.qubits.dtype).reshape(-1, 2).tolist()]
