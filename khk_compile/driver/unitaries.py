"""The entry points for one matrix: to its Cartan factors, or to a checked circuit."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import networkx as nx

from khk_compile.core.options import UNSET_ATOL, Options, check_count
from khk_compile.driver.compilation import compile_source, matrix_to_dag
from khk_compile.driver.pipeline import Pipeline
from khk_compile.ir import FactorDAG
from khk_compile.ir.circuits import get_max_block_width
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.passes.control.tracing import run_pass
from khk_compile.passes.decompose.expand_blocks import expand_blocks
from khk_compile.tolerances import DEFAULT_INPUT_ATOL


def decompose(
    u: Any,
    method: str = "direct",
    levels: int | None = None,
    *,
    input_atol: float = DEFAULT_INPUT_ATOL,
) -> FactorDAG:
    """Return the Cartan-Khaneja-Glaser factors of the unitary `u`, down to SU(4).

    Args:
        u: A unitary matrix on 1 to 12 qubits. Qubit 0 is the most significant bit.
        method: "direct", the closed form, or "involution", the steps of Mora Rodríguez et al.
        levels: Stop after this many levels of the recursion.
        input_atol: The largest max|U†U - I| that is accepted.

    Returns:
        A DAG of Blocks and CartanFactors.

    Raises:
        InputError: The matrix or an option is invalid.

    >>> import numpy as np
    >>> dag = decompose(np.eye(16), levels=1)
    >>> [len(factor.qubits) for factor in dag.factors]
    [1, 3, 4, 3, 4, 1, 3, 4, 3]
    """
    options = Options(method=method)
    if levels is not None:
        check_count("levels", levels)
    with single_blas_thread():
        dag = matrix_to_dag(u, input_atol)
        final_width = 2 if levels is None else max(2, dag.num_qubits - levels)
        while get_max_block_width(dag) > final_width:
            dag = run_pass(expand_blocks, dag, options)
    return dag


def synthesize(
    u: Any,
    gate: Any = "cx",
    coupling: Iterable[tuple[int, int]] | nx.Graph | None = None,
    effort: str = "balanced",
    atol: float = UNSET_ATOL,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
    *,
    method: str = "direct",
    accelerator: str = "cpu",
    time_limit: float | None = None,
    input_atol: float = DEFAULT_INPUT_ATOL,
    fixed_layout: bool = False,
    pipeline: Pipeline | None = None,
    gate_error: Any = None,
    idle_cost: float = 0.0,
    min_fidelity: float | None = None,
) -> FactorDAG:
    """Return a circuit of one-qubit gates and `gate` whose matrix is `u`, including its phase.

    Args:
        u: A unitary matrix on 1 to 12 qubits. Qubit 0 is the most significant bit.
        gate: A name such as "cx", "cz" or "sqrt_iswap", a `NativeGate`, a 4×4 matrix, or a mapping
            from pairs of qubits to these.
        coupling: The pairs of qubits that a gate may join, or a networkx graph. All, by default.
        effort: "fast", "balanced" or "best". A higher effort never gives more two-qubit gates.
        atol: The bound on the spectral norm of the error. A looser one can save gates.
        seed: Seeds the numerical fits. The same input and seed give the same circuit.
        executor: Runs the numerical fits of large matrices in parallel.
        progress: Show the progress of long work on standard error.
        method: How each Khaneja-Glaser step is computed: "direct" or "involution".
        accelerator: "cpu", or "cuda" to run the large numerical fits on a GPU. Wider blocks are
            then fitted, which gives fewer gates from 5 qubits on.
        time_limit: Seconds after which numerical work stops, and the best circuit so far is used.
        input_atol: The largest max|U†U - I| that is accepted.
        fixed_layout: Use the closed form and no property of `u` but its size, so that all
            matrices of one size get the same gates and differ only in their angles.
        pipeline: The passes to run, in place of `Pipeline()`.
        gate_error: The probability that a two-qubit gate fails, as one number or by pair. The
            expected fidelity is then maximised, and `atol` is a bound only if it is given.
        idle_cost: The cost of one qubit being idle for one layer, in two-qubit gates. A shallower
            circuit with more gates may then be preferred.
        min_fidelity: In place of `atol`, the least process fidelity |tr(U†V)|²/4ⁿ.

    Returns:
        The circuit. Its `report` has the measured error, and the methods that made it.

    Raises:
        InputError: The matrix or an option is invalid.
        AccuracyError: No method came within `atol`.

    >>> import numpy as np
    >>> toffoli = np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]]
    >>> dag = synthesize(toffoli, gate="sqrt_iswap", effort="fast")
    >>> bool(np.allclose(dag.unitary(), toffoli))
    True
    """
    options = Options(
        gate=gate,
        coupling=coupling,
        effort=effort,
        atol=atol,
        seed=seed,
        method=method,
        accelerator=accelerator,
        executor=executor,
        progress=progress,
        time_limit=time_limit,
        fixed_layout=fixed_layout,
        gate_error=gate_error,
        idle_cost=idle_cost,
        min_fidelity=min_fidelity,
    )
    with single_blas_thread():
        return compile_source(matrix_to_dag(u, input_atol), options, pipeline)
