"""Detection of structure under more noise than `find_structure` tolerates."""

from dataclasses import dataclass

import numpy as np

from khk_compile.core.distance import measure_distance
from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import FactorDAG
from khk_compile.ir.report import RouteFlag
from khk_compile.passes.decompose.find_structure import plan_circuit
from khk_compile.synthesis.estimates import estimate_generic_count
from khk_compile.target.coupling import is_connected

_RESIDUAL_FACTOR = 1.5  # a residual can be this much larger than the noise that causes it
_MAX_REFIT_RATIO = 2.5  # a refit may bring an error of this many budgets within the budget
_MAX_COST_FRACTION = 0.8  # of the gates of a generic circuit; a costlier plan is discarded


@dataclass(frozen=True)
class GuessStructure:
    """Replace a single Block by the plan for a structured matrix near it.

    A plan reads its angles from the noisy matrix, and so is further from it than the structured
    matrix is. It may exceed the budget, so `refit_within_atol` must follow.

    Attributes:
        min_tolerance: The pass declines unless the budget allows a larger tolerance than this.
        max_tolerance: Larger residuals are never ignored, as some belong to the structure.

    >>> from scipy.linalg import expm
    >>> from khk_compile import Block
    >>> from khk_compile.pauli.matrices import word_to_matrix
    >>> noisy = expm(0.03j * word_to_matrix("XYZ")) @ expm(0.5j * word_to_matrix("ZZI"))
    >>> dag = FactorDAG(3, [Block((0, 1, 2), noisy)])
    >>> GuessStructure(0, 0.1)(dag, Options(atol=0.04)).report.route
    'structure'
    """

    min_tolerance: float
    max_tolerance: float

    def __call__(self, dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
        context = PassContext.from_options(options)
        n = dag.num_qubits
        budget = compute_remaining_budget(dag, options)
        is_single_block = dag.counts == {"Block": 1} and dag.stacks[0].width == n >= 3
        is_enabled = _RESIDUAL_FACTOR * budget > self.min_tolerance and not context.fixed_layout
        if (
            not (is_single_block and is_enabled and is_connected(range(n), context))
            or context.is_expired
        ):
            return dag
        unitary = dag.unitary()
        tolerance = min(_RESIDUAL_FACTOR * budget, self.max_tolerance)
        try:
            with np.errstate(divide="raise", invalid="raise"):
                routing = plan_circuit(unitary, context, tolerance, _compute_max_cost(n, context))
        except FloatingPointError:  # at this tolerance, a recogniser took the phase of a zero
            return dag
        if (
            routing is None
            or (error := measure_distance(routing[0], unitary)) > _MAX_REFIT_RATIO * budget
        ):
            return dag
        return routing[0].with_report(
            route=str(RouteFlag.STRUCTURE),
            facts=frozenset({RouteFlag.STRUCTURE}),
            approximation=dag.report.approximation + error,
            input_distance=dag.report.input_distance,
        )


def _compute_max_cost(num_qubits: int, context: PassContext) -> float:
    """Return the cost that a plan must stay below."""
    generic_limit = _MAX_COST_FRACTION * estimate_generic_count(num_qubits, context)
    if context.best is None or context.gate_error is not None:
        return generic_limit
    return min(generic_limit, context.best.two_qubit_count)
