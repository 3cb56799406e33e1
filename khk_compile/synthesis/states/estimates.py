"""Gate count estimates for isometries and state plans, without compiling them."""

import numpy as np

from khk_compile.core.options import Options
from khk_compile.ir import Factor, Multiplexer, TwoQubitGate
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.linalg.arrays import apply_walsh_transform
from khk_compile.synthesis.estimates import estimate_generic_count
from khk_compile.synthesis.multiplexers.parity import (
    Wiring,
    find_dense_network,
    find_sparse_network,
)
from khk_compile.synthesis.states.disentangling import StatePlan
from khk_compile.synthesis.states.fits import count_brickwork_constraints, estimate_fit_count
from khk_compile.synthesis.states.isometries import estimate_multiplexed_costs
from khk_compile.synthesis.structure.plans import Plan
from khk_compile.target.cost_model import CostModel
from khk_compile.target.coupling import get_edges
from khk_compile.tolerances import NEGLIGIBLE


def estimate_isometry_count(num_qubits: int, input_count: int, options: Options) -> int:
    """Estimate the native gate count of a generic isometry on all pairs, to within a few gates.

    >>> [estimate_isometry_count(n, 0, Options(effort="fast")) for n in (2, 3, 4, 8)]
    [1, 3, 9, 203]
    """
    n = num_qubits
    m = input_count
    cnot = options.native_gate.cnot_cost
    options = options.with_full_coupling()
    if n == max(m, 1):
        return estimate_generic_count(n, options)
    if 2 ** (n + m) <= options.limits.states.max_fit_size:
        return estimate_fit_count(count_brickwork_constraints(n, m), options)
    if m == 0:
        shapes = (n // 2, 0), (n // 2, n // 2), (n - n // 2, n // 2)
        return cnot * (n // 2) + sum(estimate_isometry_count(*shape, options) for shape in shapes)
    step_costs = (
        min(estimate_multiplexed_costs(ancilla_count, m, options))
        + cnot * (2 ** (ancilla_count + m - 1) - 1)
        for ancilla_count in range(1, n - m + 1)
    )
    return sum(step_costs) + estimate_generic_count(m, options)


def estimate_plan_cost(plan: StatePlan, options: Options) -> int:
    """Estimate the native gate count of a routed `plan`.

    Consecutive factors on one pair cost at most a generic two-qubit gate.
    """
    runs: list[tuple[set[int], int]] = []
    last_runs: dict[int, int] = {}  # the index of the last run on each qubit
    for factor in (factor for factor in plan.factors if len(factor.qubits) > 1):
        qubits, cost = set(factor.qubits), _estimate_factor_cost(factor, options)
        last = max(last_runs.get(qubit, -1) for qubit in qubits)
        if len(qubits) == 2 and last >= 0 and runs[last][0] == qubits:
            runs[last] = qubits, min(runs[last][1] + cost, options.native_gate.generic_cost)
        else:
            last_runs |= dict.fromkeys(qubits, len(runs))
            runs.append((qubits, cost))
    return sum(cost for _, cost in runs)


def _estimate_factor_cost(factor: Factor, options: Options) -> int:
    """Estimate the native gate count of one multi-qubit `factor`."""
    width = len(factor.qubits)
    if isinstance(factor, Isometry):
        return estimate_isometry_count(width, factor.inputs, options)
    if isinstance(factor, TwoQubitGate):
        return (
            1
            if options.is_gate_allowed(factor.name, *factor.qubits)
            else options.native_gate.cnot_cost
        )
    if isinstance(factor, Multiplexer):
        wiring = Wiring(factor.qubits, get_edges(options), options.gate)
        is_present = np.abs(apply_walsh_transform(factor.angles)) > NEGLIGIBLE * len(factor.angles)
        if is_present.mean() > 1 / 2:
            return find_dense_network(wiring, factor.before).cost
        return find_sparse_network(wiring, np.flatnonzero(is_present).tolist(), factor.before).cost
    return Plan.from_generic(factor.unitary(), CostModel(options, NEGLIGIBLE)).cost
