"""Insert barriers where `transpile` would approximate a plug-in's circuit.

At optimization levels 2 and 3, three passes round values that are near a special case, for any
`approximation_degree`: `TwoQubitPeepholeOptimization` rounds a two-qubit block,
`CommutativeCancellation` a sum of commuting rotations, and `RemoveIdentityEquivalent` one gate.
A barrier stops the first two. To stop the third, a small rotation is written as two large ones.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, CircuitInstruction, library
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGOpNode
from qiskit.quantum_info import pauli_basis
from qiskit.synthesis import TwoQubitWeylDecomposition
from qiskit.transpiler.passes import CommutationAnalysis

from khk_qiskit.device_gates import RenamedGate
from khk_qiskit.instructions import reverse_qubits

# The largest deviations that Qiskit 2.6 rounds, with a margin.
_WEYL_THRESHOLD = 1e-4  # of a Weyl coordinate: an infidelity of 1e-9
_SUM_THRESHOLD = 1.3e-4  # of a sum of angles: 4π × 1e-5
_IDENTITY_THRESHOLD = 5e-6  # of one angle: an infidelity of 1e-12
_SPLIT_ANGLE = 0.5

_PAULIS = pauli_basis(1).to_matrix(array=True)[1:]
# The rotations that `CommutativeCancellation` sums, the eigenbasis of their axis, and the period.
_SUMMED_ROTATIONS = (
    ({"rz", "p", "u1", "z", "s", "sdg", "t", "tdg"}, np.eye(2), math.tau),
    ({"rx", "x", "sx", "sxdg"}, library.HGate().to_matrix(), math.pi / 2),
)


def split_weak_rzz(item: CircuitInstruction, tolerance: float) -> list[CircuitInstruction]:
    """Return two RZZ gates around a barrier if Qiskit would drop `item`, and otherwise `item`."""
    if item.name != "rzz" or item.is_parameterized():
        return [item]
    if not _is_near_multiple(angle := item.params[0], math.pi, tolerance, 2 * _WEYL_THRESHOLD):
        return [item]
    parts = library.RZZGate(angle + _SPLIT_ANGLE), Barrier(2), library.RZZGate(-_SPLIT_ANGLE)
    return [CircuitInstruction(part, item.qubits) for part in parts]


def insert_protective_barriers(circuit: QuantumCircuit, tolerance: float) -> QuantumCircuit:
    """Return `circuit` with barriers around gates that Qiskit would round by over `tolerance`.

    A renamed CX or rotation is isolated too: the peephole pass would rewrite it under its standard
    name, which the target lacks. Most circuits are returned unchanged.
    """
    dag = circuit_to_dag(circuit, copy_operations=False)
    isolated_nodes = set(filter(_is_renamed_cx_or_rotation, dag.two_qubit_ops()))
    if tolerance < _SUM_THRESHOLD:
        for find_nodes in (_find_rounded_blocks, _find_rounded_runs, _find_rounded_sums):
            isolated_nodes.update(find_nodes(dag, tolerance))
    if not isolated_nodes:
        return circuit
    result = circuit.copy_empty_like()
    barrier_qubits: set[Any] = set()  # qubits whose last instruction is a barrier

    def append_barrier(qubits: Any) -> None:
        if not barrier_qubits.issuperset(qubits):
            result.append(Barrier(len(qubits)), qubits)
            barrier_qubits.update(qubits)

    for node in dag.op_nodes():  # in the circuit's order
        item = CircuitInstruction(node.op, node.qargs)
        for part in _split_near_identity(item) if node in isolated_nodes else [item]:
            if node in isolated_nodes:
                append_barrier(part.qubits)
            result.append(part, copy=False)
            barrier_qubits.difference_update(part.qubits)
            if node in isolated_nodes:
                append_barrier(part.qubits)
    return result


def _is_renamed_cx_or_rotation(node: DAGOpNode) -> bool:
    if node.is_standard_gate() or not isinstance(node.op, RenamedGate):
        return False
    return bool(node.params) or node.op.definition.data[0].name == "cx"


def _is_near_multiple(value: float, period: float, tolerance: float, threshold: float) -> bool:
    """Return whether `value` is `tolerance` to `threshold` away from a multiple of `period`."""
    return tolerance < abs(math.remainder(value, period)) < threshold


def _find_rounded_blocks(dag: Any, tolerance: float) -> Iterator[DAGOpNode]:
    """Yield the two-qubit gates of each block whose Weyl coordinates are nearly special."""
    for block in dag.collect_2q_runs():
        pair_nodes = [node for node in block if node.num_qubits == 2]
        if len(pair_nodes) < 2:
            continue
        product = np.eye(4)
        for node in block:
            matrix = node.matrix if node.num_qubits == 2 else np.kron(np.eye(2), node.matrix)
            is_reversed = node.qargs[0] != pair_nodes[0].qargs[0]
            product = (reverse_qubits(matrix) if is_reversed else matrix) @ product
        weyl = TwoQubitWeylDecomposition(product, fidelity=None)
        if any(
            _is_near_multiple(value, math.pi / 4, tolerance, _WEYL_THRESHOLD)
            for value in (weyl.a, weyl.b, weyl.c, weyl.a - weyl.b, weyl.b - abs(weyl.c))
        ):
            yield from pair_nodes


def _find_rounded_runs(dag: Any, tolerance: float) -> Iterator[DAGOpNode]:
    """Yield the gates of each one-qubit run that has a nearly special Euler angle.

    Such a run has a small entry in its Bloch-sphere rotation matrix, in any Clifford frame.
    """
    runs = dag.collect_1q_runs()
    products = [reduce(np.matmul, [node.matrix for node in reversed(run)]) for run in runs]
    stack = np.array(products).reshape(-1, 1, 2, 2)
    entries = np.abs(np.einsum("iab,njba->nij", _PAULIS, stack @ _PAULIS @ stack.conj().mT)) / 2
    has_small_entry = ((tolerance < entries) & (entries < _IDENTITY_THRESHOLD)).any(axis=(1, 2))
    for run, is_rounded in zip(runs, has_small_entry, strict=True):
        angles = (node.params[0] for node in run if node.name in ("rz", "p", "u1"))
        if is_rounded or any(
            _is_near_multiple(angle, math.tau, tolerance, _IDENTITY_THRESHOLD) for angle in angles
        ):
            yield from run


def _find_rounded_sums(dag: Any, tolerance: float) -> Iterator[DAGOpNode]:
    """Yield the rotations that commute into one whose angle is nearly special."""
    analysis = CommutationAnalysis()
    analysis.run(dag)
    for qubit in dag.qubits:
        for group in analysis.property_set["commutation_set"][qubit]:
            nodes = [
                node
                for node in group
                if isinstance(node, DAGOpNode) and not node.is_parameterized()
            ]
            for names, basis, period in _SUMMED_ROTATIONS:
                summed = [node for node in nodes if node.name in names]
                diagonals = (np.diag(basis @ node.matrix @ basis) for node in summed)
                angle = sum(np.angle(second / first) for first, second in diagonals)
                if len(summed) > 1 and _is_near_multiple(angle, period, tolerance, _SUM_THRESHOLD):
                    yield from summed


def _split_near_identity(item: CircuitInstruction) -> list[CircuitInstruction]:
    """Return two large rotations for a standard one-qubit gate that is nearly the identity."""
    if len(item.qubits) != 1 or not item.is_standard_gate() or not item.params:
        return [item]
    if np.abs(item.matrix - item.matrix[0, 0] * np.eye(2)).max() > _IDENTITY_THRESHOLD:
        return [item]
    angle, *phases = item.params
    gate_class = item.operation.base_class
    if gate_class in (library.UGate, library.U3Gate):
        gates = [
            gate_class(-_SPLIT_ANGLE, 0, phases[1]),
            gate_class(angle + _SPLIT_ANGLE, phases[0], 0),
        ]
    else:
        gates = [
            gate_class(-_SPLIT_ANGLE, *phases),
            gate_class(angle + _SPLIT_ANGLE, *phases),
        ]
    return [item.replace(operation=gate) for gate in gates]
