"""Build a placed DAG from Pauli networks, and verify each network against its form."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from khk_compile.errors import AccuracyError
from khk_compile.ir import Block, FactorDAG, PauliRotation, Report
from khk_compile.ir.pauli_rotation import make_rotation
from khk_compile.ir.stack import Stack, stack_factors, to_qubit_array
from khk_compile.linalg.arrays import ComplexArray, IntArray
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.pauli.phases import compute_clifford_phase
from khk_compile.pauli.rotations import ROTATIONS_PER_GATE, Rotations, conjugate_words
from khk_compile.pauli.words import (
    ALPHABET,
    X,
    Y,
    Z,
    build_controlled_pauli,
    compute_anticommutation,
)
from khk_compile.synthesis.pauli_networks.extraction import extract_rotations
from khk_compile.synthesis.pauli_networks.network import PauliNetwork
from khk_compile.synthesis.pauli_networks.rotation_form import RotationForm
from khk_compile.synthesis.pauli_networks.stages import StagedCircuit

_CHECK_BATCH_SIZE = 256  # rotations whose commutation is checked in one batch
_GATE_MATRICES = np.array(
    [[build_controlled_pauli((0, 1, p, q)) for q in range(4)] for p in range(4)]
)


def assemble_circuit(
    dag: FactorDAG,
    circuit: StagedCircuit,
    networks: Sequence[PauliNetwork],
    initial: Sequence[int],
    keeps_order: bool,
) -> tuple[FactorDAG, IntArray]:
    """Return `dag` with each form replaced by its network, and each qubit's final node.

    Qubit q starts on the node initial[q]. Without `keeps_order`, rotations may be in any order.

    Raises:
        AccuracyError: A network differs from its form.
    """
    layouts = [to_qubit_array(np.array(initial))]
    stacks = []
    phases = [dag.phase]
    gate_counts = [0]
    other_counts = circuit.other_stages.searchsorted(np.arange(len(networks)), side="right")
    for form, network, other_count in zip(circuit.forms, networks, other_counts, strict=True):
        order = np.argsort(network.steps, kind="stable")
        gates, final_qubits = assemble_network(form, network, order)
        phases.append(_check_network(form, gates, order, final_qubits, keeps_order))
        nodes = layouts[-1][circuit.qubits]
        start = gate_counts[-1] + other_count
        stacks += [replace(s, qubits=nodes[s.qubits], nodes=start + s.nodes) for s in gates.stacks]
        gate_counts.append(gate_counts[-1] + len(gates))
        layouts.append(layouts[-1].copy())
        layouts[-1][circuit.qubits] = nodes[final_qubits]

    stages = circuit.other_stages
    positions = np.arange(len(stages)) + np.array(gate_counts)[stages]
    ranks = np.full(len(dag), -1)
    ranks[circuit.other_nodes] = np.arange(len(stages))
    layout_table = np.array(layouts)
    for stack in dag.stacks:
        if len(other_factors := stack.select(ranks[stack.nodes] >= 0)):
            rows = ranks[other_factors.nodes]
            qubits = layout_table[stages[rows, None], other_factors.qubits]
            stacks.append(replace(other_factors, qubits=qubits, nodes=positions[rows]))
    error = dag.report.approximation + sum(form.error for form in circuit.forms)
    report = dag.report.reset_measurements(error)
    return FactorDAG._from_stacks(max(initial) + 1, stacks, math.fsum(phases), report), layouts[-1]


def assemble_network(
    form: RotationForm, network: PauliNetwork, order: IntArray
) -> tuple[FactorDAG, IntArray]:
    """Return the gates of `network` up to a phase, and the qubit on which each qubit ends.

    `order` lists the rotations of `form` by their steps.
    """
    gates = network.gates
    steps = network.steps[order]
    clifford = Rotations.from_controlled_paulis(gates)
    # Each word is conjugated only up to the step at which its rotation is applied.
    first_rows = steps.searchsorted(np.arange(len(gates)), side="right")
    words, is_negative = conjugate_words(
        np.concatenate([form.words[order], form.frame]),
        clifford,
        first_rows.repeat(ROTATIONS_PER_GATE),
    )
    rotation_count = len(order)
    qubits = words.argmax(axis=1)
    paulis = words.max(axis=1)
    angles = form.angles[order]
    angles[is_negative[:rotation_count]] *= -1
    nodes = np.arange(rotation_count) + steps
    if angles.dtype == object:
        rows = zip(qubits.tolist(), paulis.tolist(), angles, strict=False)
        rotations = (make_rotation((qubit,), ALPHABET[p], angle) for qubit, p, angle in rows)
        stacks = [stack.at(nodes[stack.nodes]) for stack in stack_factors(rotations)]
    else:
        stacks = [
            Stack.of(PauliRotation, qubits[:rotation_count, None], angles, word=ALPHABET[pauli])
            .at(nodes)
            .select(paulis[:rotation_count] == pauli)
            for pauli in (X, Y, Z)
        ]
    entangling = Stack.of(Block, gates[:, :2], _GATE_MATRICES[gates[:, 2], gates[:, 3]])
    stacks.append(entangling.at(np.arange(len(gates)) + first_rows))

    final_qubits = qubits[rotation_count::2]
    x, z = (
        (paulis[rotation_count:] + 4 * (is_negative[rotation_count:] ^ form.is_frame_negative))
        .reshape(-1, 2)
        .T
    )
    rotated = np.flatnonzero((x != X) | (z != Z))
    corrections = Stack.of(
        Block, final_qubits[rotated, None], _build_correction_table()[x, z][rotated]
    )
    stacks.append(corrections.at(rotation_count + len(gates) + np.arange(len(rotated))))
    return FactorDAG._from_stacks(len(final_qubits), stacks, 0.0, Report()), final_qubits


@cache
def _build_correction_table() -> ComplexArray:
    """Return the one-qubit Cliffords that map two signed Paulis to X and Z.

    The shape is (8, 8, 2, 2). Each of the first two indices is a Pauli, plus 4 if it is negative.
    """
    signed = np.concatenate([PAULI_MATRICES, -PAULI_MATRICES])
    corrections = np.zeros((8, 8, 2, 2), dtype=complex)
    for x, z in product(range(8), repeat=2):
        if x % 4 and z % 4 and x % 4 != z % 4:
            # The inverse takes |0⟩ to the +1 eigenvector of the second Pauli.
            column = np.linalg.eigh(signed[z])[1][:, 1]
            corrections[x, z] = np.conj([column, signed[x] @ column])
    return corrections


def _check_network(
    form: RotationForm, gates: FactorDAG, order: IntArray, final_qubits: IntArray, keeps_order: bool
) -> float:
    """Return the phase that makes `gates` equal `form`, with qubit q moved to final_qubits[q].

    The rotations are extracted from `gates` again, so the check is independent of the search.

    Raises:
        AccuracyError: The rotations or the Clifford differ, or anticommuting ones are reordered.
    """
    rotations, _, phases = extract_rotations(gates)
    actual = RotationForm.from_rotations(rotations, len(final_qubits), math.fsum(phases.tolist()))
    has_same_words = np.array_equal(actual.words, form.words[order])
    if not (has_same_words and np.array_equal(actual.angles, form.angles[order])):
        raise AccuracyError("a Pauli network does not reproduce the rotations of its source")
    if keeps_order and not _is_commuting_reorder(actual.words, order):
        raise AccuracyError("a Pauli network has exchanged rotations that do not commute")
    images = (2 * final_qubits[:, None] + [0, 1]).ravel()
    has_same_signs = np.array_equal(actual.is_frame_negative[images], form.is_frame_negative)
    if not (has_same_signs and np.array_equal(actual.frame[images], form.frame)):
        raise AccuracyError("a Pauli network does not end with the Clifford of its source")
    inverse = actual.clifford._replace(
        qubits=np.argsort(final_qubits)[actual.clifford.qubits]
    ).invert()
    identity = Rotations.concatenate([form.clifford, inverse])
    return form.phase - actual.phase + compute_clifford_phase(identity, len(final_qubits))


def _is_commuting_reorder(words: IntArray, source_indices: IntArray) -> bool:
    """Return whether all `words` that are out of order by `source_indices` commute."""
    for start in range(0, len(words), _CHECK_BATCH_SIZE):
        batch = np.arange(start, min(start + _CHECK_BATCH_SIZE, len(words)))
        later = start + np.flatnonzero(source_indices[start:] < source_indices[batch].max())
        is_exchanged = (batch[:, None] < later) & (
            source_indices[batch, None] > source_indices[later]
        )
        if (is_exchanged & compute_anticommutation(words[batch], words[later])).any():
            return False
    return True
