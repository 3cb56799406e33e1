"""Convert a matrix, a state or a factor DAG to a Qiskit circuit.

Qiskit's qubit 0 is the least significant bit and the core's is the most significant, so a matrix is
unchanged and the qubit indices are reversed.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import networkx as nx
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Operation
from qiskit.circuit.library import UGate
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap

from khk_compile import FactorDAG, MatrixProductState, Options
from khk_compile.api import (
    CompileKeywords,
    block_to_dag,
    check_coupling,
    compile_source,
    ensure_lowered,
    isometry_to_dag,
    matrix_to_dag,
    parse_options,
)
from khk_compile.ir import Opaque, iterate_operations
from khk_qiskit.device_gates import DeviceGate
from khk_qiskit.instructions import AngleConverter, compute_matrix, to_gate_option, to_qiskit_gate


def to_circuit(dag: FactorDAG) -> QuantumCircuit:
    """Return a circuit whose `Operator` is the matrix of `dag`, including the global phase.

    Args:
        dag: A circuit. Factors that are not gates yet, such as those of `khk_compile.decompose`,
            are lowered to the DAG's gate or else to CNOT.

    Returns:
        `u` gates and the DAG's two-qubit gates. The DAG's qubit 0 is the circuit's last.

    Raises:
        InputError: `dag` is not a `FactorDAG`.

    >>> import numpy as np
    >>> import khk_compile as khk
    >>> cnot = np.eye(4)[[0, 1, 3, 2]]
    >>> Operator(to_circuit(khk.synthesize(cnot))) == Operator(cnot)
    True
    """
    dag = ensure_lowered(dag, "cx")
    circuit = QuantumCircuit(dag.num_qubits)
    append_compiled_dag(circuit, dag, circuit.qubits[::-1], AngleConverter())
    return circuit


def append_compiled_dag(
    circuit: QuantumCircuit,
    dag: FactorDAG,
    bits: Sequence[Any],
    converter: AngleConverter,
    get_device_gate: Callable[[Sequence[int]], DeviceGate] | None = None,
    append_opaque: Callable[[Opaque], None] | None = None,
) -> None:
    """Append the compiled `dag` and its phase to `circuit`, with its qubit k on `bits[k]`.

    `get_device_gate` returns the gate for a pair of the DAG's qubits. A DAG with Opaques needs
    `append_opaque`.
    """
    append = circuit._append
    create_u_gate = partial(CircuitInstruction.from_standard, UGate._standard_gate)
    phase = dag.phase
    symbolic_phase = 0.0
    fixed_gates: dict[Any, CircuitInstruction] = {}  # by step
    for step in iterate_operations(dag):
        if isinstance(step, Opaque):
            assert append_opaque is not None
            append_opaque(step)
            continue
        key, qubits, angles = step
        if key == "rot":
            first, theta, last = angles
            append(create_u_gate((bits[qubits[0]],), (theta, last, first)))
            phase = math.remainder(phase - (first + last) / 2, math.tau)  # a sum would lose digits
        elif key == "phase":
            symbolic_phase = converter.to_qiskit(angles[0] / -2) + symbolic_phase
        elif not angles and step in fixed_gates:
            append(fixed_gates[step])
        else:
            values = [converter.to_qiskit(angle) for angle in angles]
            arguments = [bits[qubit] for qubit in qubits]
            if len(qubits) == 2 and get_device_gate is not None:
                get_device_gate(qubits).append_to(circuit, values, arguments)
            else:
                append(CircuitInstruction(to_qiskit_gate(key, values), arguments))
            if not angles:
                fixed_gates[step] = circuit.data[-1]
    circuit.global_phase += phase + symbolic_phase


def synthesize(
    u: Any, gate: Any = "cx", coupling: Any = None, **options: Unpack[CompileKeywords]
) -> QuantumCircuit:
    """Return a circuit whose `Operator` is `u`, including the global phase.

    Args:
        u: A unitary matrix in Qiskit's order, or an `Operator`, a gate or a circuit.
        gate: As in `khk_compile.synthesize`, or a Qiskit gate, which the circuit then contains.
        coupling: Pairs of qubits, or a `CouplingMap` or `DiGraph`, whose directions are followed.
        **options: Those of `khk_compile.synthesize`. All use Qiskit's qubit indices.

    Returns:
        A circuit of `u` gates and `gate`.

    Raises:
        InputError: The matrix or an option is invalid.
        AccuracyError: No method reached `atol`.

    >>> from qiskit.circuit.library import CZGate, SwapGate
    >>> synthesize(SwapGate(), gate=CZGate()).count_ops()["cz"]
    3
    """
    matrix = compute_matrix(u) if isinstance(u, Operator | Operation | QuantumCircuit) else u
    return _compile_to_circuit(
        lambda input_atol: matrix_to_dag(matrix, input_atol), gate, coupling, options
    )


def prepare(
    columns: Any,
    gate: Any = "cx",
    coupling: Any = None,
    *,
    normalize: bool = False,
    pad: bool = False,
    **options: Unpack[CompileKeywords],
) -> QuantumCircuit:
    """Return a circuit that prepares a state from |0⟩, or whose matrix begins with `columns`.

    Args:
        columns: A state or a `Statevector`, or a 2^n × 2^m isometry from the first m qubits.
            Tensor q of a `MatrixProductState` is on the circuit's qubit q.
        gate: As in `synthesize`.
        coupling: As in `synthesize`.
        normalize: As in `khk_compile.prepare`.
        pad: As in `khk_compile.prepare`.
        **options: As in `synthesize`.

    Returns:
        A circuit of `u` gates and `gate`.

    Raises:
        InputError: The columns or an option are invalid.
        AccuracyError: No method reached `atol`.

    >>> prepare([1, 0, 0, 0, 0, 0, 0, 1], normalize=True).count_ops()["cx"]
    2
    """
    values = columns.data if isinstance(columns, Statevector) else columns
    if isinstance(values, MatrixProductState):
        values = MatrixProductState(tensor.T for tensor in reversed(values.tensors))
    build_source = partial(isometry_to_dag, values, normalize=normalize, pad=pad)
    return _compile_to_circuit(build_source, gate, coupling, options)


def block_encode(
    matrix: Any, gate: Any = "cx", coupling: Any = None, **options: Unpack[CompileKeywords]
) -> QuantumCircuit:
    """Return a circuit whose `Operator` has `matrix` as its top left block.

    Args:
        matrix: As in `khk_compile.block_encode`, or an `Operator` or a `SparsePauliOp`.
        gate: As in `synthesize`.
        coupling: As in `synthesize`.
        **options: As in `synthesize`.

    Returns:
        A circuit of `u` gates and `gate`. Its last qubit is the ancilla.

    Raises:
        InputError: The matrix or an option is invalid.
        AccuracyError: No method reached `atol`.

    >>> Operator(block_encode([[0.1, 0.2], [0.3, 0.4]])).data[:2, :2].real.round(12).tolist()
    [[0.1, 0.2], [0.3, 0.4]]
    """
    values = matrix.to_matrix(sparse=True) if isinstance(matrix, SparsePauliOp) else matrix
    return _compile_to_circuit(lambda _: block_to_dag(values), gate, coupling, options)


def build_options(gate: Any = "cx", coupling: Any = None, **keywords: Any) -> Options:
    """Return validated `Options` on Qiskit's qubit indices, and start the `time_limit` clock."""
    if isinstance(coupling, CouplingMap):
        graph = nx.DiGraph(list(coupling.get_edges()))
        graph.add_nodes_from(coupling.physical_qubits)
        coupling = graph
    options = parse_options({"gate": to_gate_option(gate), "coupling": coupling, **keywords})
    return replace(options, started=time.time())


def _compile_to_circuit(
    build_source: Callable[[float], FactorDAG],
    gate: Any,
    coupling: Any,
    keywords: Mapping[str, Any],
) -> QuantumCircuit:
    """Compile the DAG that `build_source(input_atol)` returns to a Qiskit circuit."""
    options = build_options(gate, coupling, **keywords)
    source = build_source(options.input_atol)
    check_coupling(options.coupling, source.num_qubits)  # before the qubit indices are reversed
    reversed_options = options.restrict_to(range(source.num_qubits)[::-1])
    return to_circuit(compile_source(source, reversed_options))
