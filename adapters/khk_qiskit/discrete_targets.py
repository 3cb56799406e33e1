"""Compile for a target without continuous rotations, such as Clifford+T.

The core leaves arbitrary angles between two-qubit gates, and each would cost about 100 T gates. So
Qiskit translates and routes the circuit. Its own synthesis of matrices and rotations rounds angles
by up to 1e-5, so those two steps are done here first.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import rustworkx as rx
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import CONTROL_FLOW_OP_NAMES, SessionEquivalenceLibrary
from qiskit.circuit.library import RZGate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import get_clifford_gate_names
from qiskit.synthesis import gridsynth_rz
from qiskit.transpiler import OptimizationMetric, PassManager, StagedPassManager, Target, passes
from qiskit.transpiler.passes.utils.control_flow import map_blocks

from khk_compile import InputError
from khk_compile.api import NEGLIGIBLE, split_atol
from khk_qiskit.circuit_writer import make_exact
from khk_qiskit.synthesis import build_options


def compile_for_discrete_target(
    circuit: QuantumCircuit,
    target: Target,
    keywords: Mapping[str, Any],
    initial_layout: Sequence[int] | None,
    is_fixed: bool,
    from_zero: bool,
) -> QuantumCircuit:
    """Return `circuit` in the gates of `target`, within the `atol` of `keywords`.

    Qubit k starts on `initial_layout[k]`. If `is_fixed`, it also ends there.
    """
    options = build_options(**keywords)
    if options.gate_error is not None:
        raise InputError(
            "gate_error counts two-qubit gates, and cannot be applied on a target without"
            " continuous rotations; use atol"
        )
    exact_atol = make_exact(options).atol
    basis_gates = [*get_clifford_gate_names(), "t", "tdg", "rz", *CONTROL_FLOW_OP_NAMES, *target]
    translation = [
        passes.UnitarySynthesis(
            basis_gates,
            method="khk",
            plugin_config={**keywords, "atol": exact_atol, "min_fidelity": None},
        ),
        passes.HighLevelSynthesis(
            equivalence_library=SessionEquivalenceLibrary,
            basis_gates=basis_gates,
            qubits_initially_zero=from_zero,
            optimization_metric=OptimizationMetric.COUNT_T,
        ),
        passes.BasisTranslator(SessionEquivalenceLibrary, basis_gates),
    ]
    try:
        manager = StagedPassManager(translation=PassManager(translation))
        dag = _approximate_rotations(circuit_to_dag(manager.run(circuit)), options.atol, exact_atol)
        run_transpile = partial(
            transpile, target=target, optimization_level=1, seed_transpiler=options.seed
        )
        if is_fixed and initial_layout is None:
            initial_layout = list(range(circuit.num_qubits))
        result = run_transpile(dag_to_circuit(dag), initial_layout=initial_layout)
        if is_fixed and result.layout.final_layout is not None:
            layout = replace(result.layout, final_layout=None)
            graph = target.build_coupling_map().graph.to_undirected(multigraph=False)
            permutation = {
                end: start for start, end in enumerate(result.layout.routing_permutation())
            }
            for pair in rx.graph_token_swapper(graph, permutation, seed=0):
                result.swap(*pair)
            result = run_transpile(result, initial_layout=list(range(result.num_qubits)))
            result._layout = layout
        return result
    except QiskitError as error:
        raise InputError(
            f"the target's gates {sorted(target)} include no universal set of one-qubit "
            f"rotations, and transpile failed: {error}"
        ) from None


def _approximate_rotations(dag: Any, atol: float, body_atol: float) -> Any:
    """Replace each numeric RZ of `dag` by a multiple of π/4 or by Clifford+T gates, in place."""
    nodes = [node for node in dag.named_nodes("rz") if not node.is_parameterized()]
    offsets = [math.remainder(float(node.params[0]), math.pi / 4) for node in nodes]
    # An angle error of ε, like a gridsynth precision of ε, gives an operator error of ε / 2.
    precision = split_atol(atol, sum(abs(offset) > NEGLIGIBLE for offset in offsets) or 1, 1)
    synthesize = cache(lambda angle: circuit_to_dag(gridsynth_rz(angle, min(precision, 1))))
    for node, offset in zip(nodes, offsets, strict=True):
        if abs(offset) <= precision:
            dag.substitute_node(node, RZGate(float(node.params[0]) - offset))
        else:
            dag.substitute_node_with_dag(node, synthesize(float(node.params[0])))
    approximate_body = partial(_approximate_rotations, atol=body_atol, body_atol=body_atol)
    for node in dag.control_flow_op_nodes():
        dag.substitute_node(node, map_blocks(approximate_body, node.op))
    return dag
