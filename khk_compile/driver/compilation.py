"""Compile a DAG of one factor to a verified circuit, by a pipeline's strategy."""

from typing import Any

import numpy as np

from khk_compile.core.goal import Goal
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.validation import check_coupling, project_to_unitary
from khk_compile.driver.pipeline import DEFAULT_PIPELINE, Pipeline
from khk_compile.driver.strategies.chains import route_chain
from khk_compile.driver.strategies.fidelity_search import search_loosest_atol
from khk_compile.driver.strategies.trade_limit import limit_approximation
from khk_compile.errors import FallbackWarning, InputError, warn_caller
from khk_compile.ir import Block, FactorDAG, Report, Stack
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.linalg.arrays import ComplexArray, count_qubits
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.passes import Then, verify
from khk_compile.tolerances import DEFAULT_INPUT_ATOL


def matrix_to_dag(u: Any, input_atol: float = DEFAULT_INPUT_ATOL) -> FactorDAG:
    """Validate the matrix `u`, and return it as a DAG of one Block for `compile_source`.

    Args:
        u: A matrix, as `synthesize` takes it.
        input_atol: The largest max|U†U - I| that is accepted.

    Returns:
        The unitary nearest to `u`, with its distance in the report.

    Raises:
        InputError: The matrix is invalid.

    >>> matrix_to_dag(np.eye(4))
    <FactorDAG: 2 qubits, 1 Block>
    """
    with single_blas_thread():
        return build_source_dag(*project_to_unitary(u, input_atol))


def build_source_dag(columns: ComplexArray, distance: float) -> FactorDAG:
    """Return a DAG of one Block or Isometry for validated `columns`, `distance` from the input."""
    qubits = range(count_qubits(columns.T))
    if (input_count := count_qubits(columns)) == len(qubits):
        stack = Stack.of(Block, qubits, columns[None])
    else:
        stack = Stack.of(Isometry, qubits, columns[None], inputs=input_count)
    stack = stack.at(np.zeros(1, dtype=np.int64))
    return FactorDAG._from_stacks(len(qubits), [stack], 0.0, Report(input_distance=distance))


def compile_source(
    source: FactorDAG, options: Options, pipeline: Pipeline | None = None
) -> FactorDAG:
    """Compile the DAG of one matrix or isometry, as `synthesize` and `prepare` do.

    Args:
        source: From `matrix_to_dag` or `isometry_to_dag`.
        options: The compilation options.
        pipeline: Overrides `options.pipeline`.

    Returns:
        The checked circuit.

    Raises:
        InputError: The coupling or the pipeline does not suit the source.
        AccuracyError: No method came within `atol`.

    >>> compile_source(matrix_to_dag(np.diag([1, 1, 1, -1])), Options(gate="cz"))
    <FactorDAG: 2 qubits, 1 cz>
    """
    circuit = run_strategy(source, options, pipeline)
    warn_on_fallback(circuit)
    return circuit


def run_strategy(
    source: FactorDAG, options: Options, pipeline: Pipeline | None = None
) -> FactorDAG:
    """Compile `source` like `compile_source`, but only record failures in the report.

    It issues no warning, since a worker process could not forward one.
    """
    check_coupling(options.coupling, source.num_qubits)
    pipeline = resolve_pipeline(options.pipeline if pipeline is None else pipeline)
    stack = source.stacks[0]
    has_array = stack.kind.HAS_MATRIX
    goal = Goal(target=stack.values[0]) if has_array else Goal(target_factor=stack.factor(0))
    context = PassContext.start(options, goal=goal, pipeline=pipeline)
    strategy = limit_approximation(pipeline.strategy)
    # A user's strategy may lack the check, or return a report that was not measured.
    if pipeline.strategy is not DEFAULT_PIPELINE.strategy:
        strategy = Then(strategy, verify)
    with single_blas_thread():
        circuit = route_chain(search_loosest_atol(strategy))(source, context)
    failures = tuple(dict.fromkeys(context.failures))
    return circuit.with_report(failures=failures) if failures else circuit


def resolve_pipeline(pipeline: Any) -> Pipeline:
    """Return `pipeline`, or the default for None; raise InputError for any other type."""
    if not isinstance(pipeline, Pipeline | None):
        raise InputError(f"pipeline must be a Pipeline, got {type(pipeline).__name__}")
    return DEFAULT_PIPELINE if pipeline is None else pipeline


def warn_on_fallback(circuit: FactorDAG, prefix: str = "") -> None:
    """Issue a `FallbackWarning`, starting with `prefix`, if `circuit` reports failures."""
    if failures := circuit.report.failures:
        message = f"{'; '.join(failures)}; the circuit is from {circuit.report.route} instead"
        warn_caller(prefix + message, FallbackWarning)
