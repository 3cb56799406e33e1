"""Reduce the gate count of a small circuit by a numerical search."""

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.work_budget import WorkBudget
from khk_compile.gates import lower_bound
from khk_compile.ir import FactorDAG, Rewrite
from khk_compile.ir.report import RouteFlag
from khk_compile.optimize.levenberg_marquardt import FitLimits
from khk_compile.passes.control.fixed_layout import skip_if_fixed_layout
from khk_compile.passes.lowering.lower_pairs import is_native
from khk_compile.synthesis.numerical.template_search import TemplateSearch, to_candidate
from khk_compile.synthesis.structure.probes import ProbeResponse
from khk_compile.target.coupling import get_subgraph_edges, is_connected
from khk_compile.tolerances import NEGLIGIBLE
from khk_compile.utils.tasks import show_progress_bar

_MAX_STALLED_ITERATIONS = 8
# These minima apply to a standalone matrix, where one gate is a tenth of the result. For a Toffoli
# in sqrt-iSWAP, 60 fits reach 8 gates for under half of the seeds, and 180 fits for most.
_MIN_STRUCTURED_ATTEMPTS = 180
_MIN_GENERIC_ATTEMPTS = 120  # a generic matrix uses all of these without an improvement


@skip_if_fixed_layout
def search_templates(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Search for a shorter circuit with the same matrix, by removing and moving gates.

    It acts on a circuit of `options.gate` on 3 qubits or, at `best`, on 4. `best` searches longer.

    Args:
        dag: A circuit of gates on coupled pairs.
        options: The native gate, coupling, effort and error budget.

    Returns:
        A circuit with fewer two-qubit gates and the same matrix, or else `dag` itself.

    >>> from khk_compile import TwoQubitGate
    >>> pairs = [(0, 1), (1, 2), (0, 1), (1, 2)]  # a CNOT from 0 to 2, bridged through qubit 1
    >>> search_templates(FactorDAG(3, [TwoQubitGate(p, "cx") for p in pairs])).two_qubit_count
    1
    """
    qubits, gate_count = range(dag.num_qubits), dag.two_qubit_count
    attempt_count = options.limits.search_attempts.get(dag.num_qubits)
    if not (
        attempt_count and gate_count and is_native(dag, options) and is_connected(qubits, options)
    ):
        return dag
    is_structured = gate_count < lower_bound(dag.num_qubits, options.gate)
    if not PassContext.from_options(options).is_block:
        attempt_count = max(
            attempt_count, _MIN_STRUCTURED_ATTEMPTS if is_structured else _MIN_GENERIC_ATTEMPTS
        )
    limits = FitLimits(
        compute_remaining_budget(dag, options),
        max_stalled_iterations=_MAX_STALLED_ITERATIONS,
        budget=WorkBudget(deadline=options.deadline),
    )
    rng = np.random.default_rng([options.seed, attempt_count])
    target = dag.unitary()
    edges = get_subgraph_edges(qubits, options)
    influences = ProbeResponse(target[None]).compute_influences()[0] > limits.tolerance + NEGLIGIBLE
    search = TemplateSearch(target, options.gate, edges, influences, attempt_count, limits, rng)
    shows_progress = options.progress and options.limits.has_long_searches
    with show_progress_bar("Searching for a shorter circuit", None, shows_progress):
        result = None
        if not is_structured and (result := search.fit_below_bound()) is None:
            return dag
        initial_candidate = to_candidate(
            dag if result is None else result.to_dag(), search.free_angles
        )
        result = search.prune_gates(initial_candidate) or result
        if result is None and attempt_count == _MIN_STRUCTURED_ATTEMPTS:
            # So short a search misses a removable gate about once in ten runs.
            result = search.prune_gates(initial_candidate)
    if result is None:
        return dag
    rewrite = Rewrite(dag)
    rewrite.splice(0, result.to_dag())
    rewrite.remove(np.arange(1, len(dag)))
    rewrite.multiply_phases(np.exp(-1j * dag.phase))
    return rewrite.finish().with_method(RouteFlag.SEARCH)
