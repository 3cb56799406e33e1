"""The entry points, and the other public names that a framework adapter needs.

>>> import numpy as np
>>> synthesize(np.eye(4)[[0, 1, 3, 2]]).two_qubit_count
1
"""

import khk_compile.passes  # noqa: F401  (first; see khk_compile.__getattr__)
from khk_compile.core.error_budget import split_atol, split_error_limits
from khk_compile.core.options import (
    CompileKeywords,
    CouplingKeywords,
    OptionKeywords,
    parse_options,
)
from khk_compile.core.validation import check_coupling, check_shape, validate_matrix
from khk_compile.driver.baselines import ScoredResult, compare_with_baseline
from khk_compile.driver.batches import synthesize_many
from khk_compile.driver.block_encodings import block_encode, block_to_dag
from khk_compile.driver.circuit_lists import accept_circuit_lists, cache_within_list, compile_member
from khk_compile.driver.compilation import compile_source, matrix_to_dag
from khk_compile.driver.dag_builder import DagBuilder
from khk_compile.driver.evolutions import compile_evolution, evolve
from khk_compile.driver.nesting import MAX_EXPANDED_GATES, MAX_NESTING, GateCounter
from khk_compile.driver.pre_layout import compile_before_layout
from khk_compile.driver.preparation import isometry_to_dag, prepare
from khk_compile.driver.shared_circuits import (
    MAX_SHARED_ANGLE,
    MAX_SHARING_OVERHEAD,
    derive_circuit,
)
from khk_compile.driver.skeletons import compile_shared_skeleton
from khk_compile.driver.traced_circuits import TracedCircuit
from khk_compile.driver.unitaries import decompose, synthesize
from khk_compile.driver.whole_circuits import (
    CompiledCircuit,
    compile_dag,
    ensure_lowered,
    synthesize_on_qubits,
)
from khk_compile.driver.wide_gates import select_decomposition
from khk_compile.errors import warn_caller
from khk_compile.gates import NativeGate
from khk_compile.ir.checks import MAX_STATE_QUBITS
from khk_compile.ir.factors import MAX_QUBITS
from khk_compile.passes.evolution.powers import raise_to_power
from khk_compile.synthesis.estimates import estimate_generic_count
from khk_compile.synthesis.numerical.derivative import MAX_GRADIENT_QUBITS
from khk_compile.synthesis.parameterized_gates import (
    decompose_diagonal_gate,
    decompose_parameterized_gate,
)
from khk_compile.target.coupling import find_connecting_swaps, list_nearest_nodes
from khk_compile.target.execution import TimedOperation, estimate_execution
from khk_compile.tolerances import NEGLIGIBLE
from khk_compile.utils.extras import import_optional

__all__ = [
    "MAX_EXPANDED_GATES",
    "MAX_GRADIENT_QUBITS",
    "MAX_NESTING",
    "MAX_QUBITS",
    "MAX_SHARED_ANGLE",
    "MAX_SHARING_OVERHEAD",
    "MAX_STATE_QUBITS",
    "NEGLIGIBLE",
    "CompileKeywords",
    "CompiledCircuit",
    "CouplingKeywords",
    "DagBuilder",
    "GateCounter",
    "NativeGate",
    "OptionKeywords",
    "ScoredResult",
    "TimedOperation",
    "TracedCircuit",
    "accept_circuit_lists",
    "block_encode",
    "block_to_dag",
    "cache_within_list",
    "check_coupling",
    "check_shape",
    "compare_with_baseline",
    "compile_before_layout",
    "compile_dag",
    "compile_evolution",
    "compile_member",
    "compile_shared_skeleton",
    "compile_source",
    "decompose",
    "decompose_diagonal_gate",
    "decompose_parameterized_gate",
    "derive_circuit",
    "ensure_lowered",
    "estimate_execution",
    "estimate_generic_count",
    "evolve",
    "find_connecting_swaps",
    "import_optional",
    "isometry_to_dag",
    "list_nearest_nodes",
    "matrix_to_dag",
    "parse_options",
    "prepare",
    "raise_to_power",
    "select_decomposition",
    "split_atol",
    "split_error_limits",
    "synthesize",
    "synthesize_many",
    "synthesize_on_qubits",
    "validate_matrix",
    "warn_caller",
]
