"""Lower two-qubit blocks and gates to the native gate."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.gates import ByPair, NativeGate, get_directed_gate
from khk_compile.gates.gate_matrices import reverse_gate_qubits
from khk_compile.gates.pair_circuits import PairCircuits
from khk_compile.gates.rzz import MAX_RZZ_ANGLE
from khk_compile.ir import Block, FactorDAG, OneQubitGate, Rewrite, Stack, TwoQubitGate
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.wires import find_diagonal_successors
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    compute_max_entry,
    permute_qubits,
)
from khk_compile.linalg.kak import KAK
from khk_compile.synthesis.two_qubit.pairs import (
    choose_gate_counts,
    convert_gate,
    decompose_pairs,
    iterate_circuits,
)
from khk_compile.tolerances import NEGLIGIBLE

type BlockCircuits = tuple[ComplexArray, IntArray, NativeGate, PairCircuits]


def lower_pairs(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Write each two-qubit Block and gate with the fewest native gates of its pair.

    Args:
        dag: Any DAG.
        options: Gives the `gate` and the error budget.

    Returns:
        A DAG with the same matrix.

    Raises:
        AccuracyError: A factorisation failed.

    >>> swap = FactorDAG(2, [Block((0, 1), np.eye(4)[[0, 2, 1, 3]])])
    >>> lower_pairs(swap, Options(gate="sqrt_iswap")).two_qubit_count
    3
    """
    dag = _convert_unsupported_angle_gates(dag, options)
    rewrite = TrustedRewrite(dag)
    for stack in dag.stacks_of(Block, 2):
        # A fixed layout depends only on the DAG's shape: a block that lost a diagonal is cheaper.
        has_migrated = (
            find_diagonal_successors(dag.stacks, stack) >= 0 if options.fixed_layout else False
        )
        budget = compute_remaining_budget(dag, options)
        _, error = synthesize_blocks(rewrite, stack, options, budget, decompose_pairs, has_migrated)
        rewrite.charge(error)
    for stack in dag.stacks_of(TwoQubitGate):
        source_gate = NativeGate.of(stack.traits["name"])
        for gate, is_reversed, gates in _group_by_native_gate(stack, options):
            if gate != source_gate or is_reversed:
                qubits = gates.qubits[:, ::-1] if is_reversed else gates.qubits
                _replace_by_conversion(
                    rewrite, gates.nodes, qubits, convert_gate(source_gate, gate, is_reversed), gate
                )
    return rewrite.finish()


def synthesize_blocks(
    rewrite: Rewrite,
    stack: Stack,
    options: Options,
    budget: float,
    decompose: Callable[[ComplexArray], KAK],
    has_migrated: BoolArray | bool = False,
) -> tuple[list[BlockCircuits], float]:
    """Replace two-qubit Blocks by the shortest circuits within `budget`.

    Returns:
        Groups (unitaries, rows, gate, circuits), with a circuit for each of `unitaries[rows]`,
        and the total error. A Block that equals the native gate is in no group.
    """
    results = []
    total_error = 0.0
    for gate, is_reversed, blocks in _group_by_native_gate(stack, options):
        if is_reversed:
            values = permute_qubits(blocks.values, [1, 0])
            blocks = replace(blocks, qubits=blocks.qubits[:, ::-1], values=values)
        decomposition = decompose(blocks.values)
        if options.fixed_layout:
            is_cheaper = np.broadcast_to(has_migrated, len(stack))[stack.find_rows(blocks.nodes)]
            counts = np.where(is_cheaper, gate.two_cnot_cost, gate.generic_cost)
        else:
            counts, error = choose_gate_counts(
                decomposition.coordinates, gate, budget - total_error
            )
            total_error += error
        _replace_exact_native_gates(rewrite, blocks, decomposition, counts, gate, options)
        for rows, circuits in iterate_circuits(
            decomposition, gate, counts, not options.fixed_layout
        ):
            gate_count = circuits.angles.shape[1]
            qubits = blocks.qubits[rows]
            steps = np.arange(3 * gate_count + 2)
            stacks = [
                Stack.from_spinors(qubits[:, None].repeat(gate_count + 1, axis=1), circuits.layers),
                Stack.gates(gate, qubits.repeat(gate_count, axis=0), circuits.angles),
            ]
            rewrite.replace(blocks.nodes[rows], stacks, [steps[steps % 3 < 2], steps[2::3]])
            rewrite.multiply_phases(circuits.phases)
            results.append((blocks.values, rows, gate, circuits))
    return results, total_error


def is_native(dag: FactorDAG, options: Options) -> bool:
    """Return whether `dag` has only one-qubit gates and each coupled pair's native gate."""
    return dag.is_lowered and all(
        options.is_gate_allowed(stack.traits["name"], a, b)
        for stack in dag.stacks_of(TwoQubitGate)
        for a, b in set(map(tuple, stack.qubits.tolist()))
    )


def broadcast_rotations(pairs: IntArray, layer: ComplexArray) -> list[Stack]:
    """Return stacks that apply the two spinors of `layer` to all `pairs`, omitting identities."""
    # These are views, since a long circuit has millions of copies.
    return [
        Stack.of(
            OneQubitGate, pairs[:, index, None], np.broadcast_to(layer[index], (len(pairs), 2))
        )
        for index in np.flatnonzero((layer != spinors.IDENTITY).any(axis=1))
    ]


def _group_by_native_gate(
    stack: Stack, options: Options
) -> Iterator[tuple[NativeGate, bool, Stack]]:
    """Yield (native gate, is_reversed, rows) for the rows of `stack`, grouped by their pair.

    `is_reversed` is true if the native gate's direction is opposite to the rows' qubit order.
    """
    if not isinstance(options.gate, ByPair):
        yield options.native_gate, False, stack
        return
    for (a, b), rows in stack.group_by_qubits():
        yield *get_directed_gate(options.gate, a, b), rows


def _convert_unsupported_angle_gates(dag: FactorDAG, options: Options) -> FactorDAG:
    """Convert to a Block each gate with an angle that the device cannot run unchanged.

    Such a gate has no fixed conversion circuit, since that depends on the angle.
    """
    stacks = [stack for stack in dag.stacks_of(TwoQubitGate) if stack.values.size]
    if not stacks:
        return dag
    rewrite = TrustedRewrite(dag)
    for stack in stacks:
        for gate, is_reversed, gates in _group_by_native_gate(stack, options):
            is_in_range = (gates.values[:, 0] >= 0) & (gates.values[:, 0] <= MAX_RZZ_ANGLE)
            is_native_gate = gate.key == stack.traits["name"] and not is_reversed
            unsupported = gates.select(~(is_in_range & is_native_gate))
            rewrite.replace(
                unsupported.nodes, [Stack.of(Block, unsupported.qubits, unsupported.matrices())]
            )
    return rewrite.finish()


def _replace_exact_native_gates(
    rewrite: Rewrite,
    blocks: Stack,
    decomposition: KAK,
    counts: IntArray,
    gate: NativeGate,
    options: Options,
) -> None:
    """Replace each block that equals `gate` up to a phase by it, and set its count to -1."""
    for step in (1, -1):
        if not len(rows := np.flatnonzero(counts == 1)):
            return
        qubits = blocks.qubits[rows, ::step]
        if isinstance(options.gate, ByPair) and not options.is_gate_allowed(
            gate, *qubits[0].tolist()
        ):
            continue
        angles = np.minimum(
            2 * decomposition.coordinates[rows, : int(gate.has_angle)], MAX_RZZ_ANGLE
        )
        matrices = gate.build_matrices(angles)
        is_exact, phases = _compare_up_to_phase(
            blocks.values[rows], matrices if step == 1 else reverse_gate_qubits(matrices)
        )
        rewrite.replace(
            blocks.nodes[rows[is_exact]], [Stack.gates(gate, qubits[is_exact], angles[is_exact])]
        )
        rewrite.multiply_phases(phases[is_exact])
        counts[rows[is_exact]] = -1


def _compare_up_to_phase(
    matrices: ComplexArray, references: ComplexArray
) -> tuple[BoolArray, ComplexArray]:
    """Return whether each of `matrices` is its reference times a phase, and that phase."""
    row = np.abs(references[0, :, 0]).argmax()
    phases = matrices[:, row, 0] / references[:, row, 0]
    return compute_max_entry(
        matrices - phases[:, None, None] * references
    ) <= NEGLIGIBLE / 4, phases


def _replace_by_conversion(
    rewrite: Rewrite, nodes: IntArray, qubits: IntArray, circuit: PairCircuits, gate: NativeGate
) -> None:
    """Replace each of `nodes` by the same `circuit` of `gate`, on its row of `qubits`."""
    stacks = broadcast_rotations(qubits, circuit.layers[0, 0])
    for angles, layer in zip(circuit.angles[0], circuit.layers[0, 1:], strict=True):
        stacks += [Stack.gates(gate, qubits, np.tile(angles, (len(nodes), 1)))]
        stacks += broadcast_rotations(qubits, layer)
    rewrite.replace(nodes, stacks)
    rewrite.multiply_phases(np.broadcast_to(circuit.phases, len(nodes)))
