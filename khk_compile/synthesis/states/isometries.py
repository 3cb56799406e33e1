"""Closed forms: the Schmidt decomposition of a state, and cosine-sine steps for an isometry.

An isometry takes one step for each ancilla, a qubit that starts in |0⟩. Its matrix is a stack of
square blocks, one for each basis state of the ancillas. A step merges each pair of blocks into one,
using a multiplexed unitary on the inputs and a multiplexed rotation of the ancilla that
distinguishes the pair. The last block is unitary. In total this takes fewer than 2^(n+m) CNOTs.
"""

import math
from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np

from khk_compile.cartan.cosine_sine import decompose_cosine_sine
from khk_compile.cartan.spectral import demultiplex
from khk_compile.core.options import Options
from khk_compile.ir import Block, Factor, Multiplexer, TwoQubitGate
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.linalg.matrix_products import compute_truncation_errors, find_truncation_rank
from khk_compile.linalg.tensors import list_other_qubits
from khk_compile.synthesis.estimates import estimate_generic_count
from khk_compile.synthesis.states.disentangling import (
    StatePlan,
    StateProblem,
    unfold_columns,
)
from khk_compile.synthesis.states.uniform_gates import (
    build_uniform_gate,
    prepare_conditional_states,
)
from khk_compile.target.coupling import is_connected


def split_isometry(problem: StateProblem) -> StatePlan:
    """Decompose the isometry of `problem` into Blocks on the inputs, Multiplexers and gates."""
    n, size, options = problem.num_qubits, problem.columns.shape[1], problem.options
    ancillas, inputs = list(range(n - problem.input_count)), list(range(n - problem.input_count, n))
    if options.coupling is not None:  # farthest first, so that the others stay connected
        distances = nx.multi_source_dijkstra_path_length(options.coupling, inputs, weight=None)
        ancillas.sort(key=distances.get, reverse=True)
    blocks = unfold_columns(problem.columns, ancillas).reshape(-1, size, size)
    factors: list[Factor] = []
    while ancillas:
        target, *ancillas = ancillas
        pairs = np.stack(np.split(blocks, 2), axis=2).reshape(-1, 2 * size, size)
        bases, triangular = np.linalg.qr(pairs, mode="complete")
        interleaved = bases[:, :, np.arange(2 * size).reshape(2, -1).T.ravel()]
        left0, left1, angles, right, _ = decompose_cosine_sine(interleaved)
        lefts = np.concatenate([left0, left1])
        outer, phases = _decompose_multiplexed(lefts, [target, *ancillas], inputs, options)
        states = (
            Multiplexer.compute_branches(angles.ravel(), "x")[:, :, 0] * phases.reshape(2, -1).T
        )
        inner, branches = prepare_conditional_states(states, [*ancillas, *inputs, target], options)
        factors = [*inner, *outer, *factors]
        residual_phases = np.vecdot(branches[:, :, 0], states).reshape(-1, size, 1)
        blocks = residual_phases * right @ triangular[:, :size]
    return StatePlan([Block(tuple(inputs), blocks[0]), *factors])


def estimate_multiplexed_costs(
    control_count: int, target_count: int, options: Options
) -> tuple[int, int]:
    """Estimate the native gate counts of two decompositions of a multiplexed unitary.

    The first uses Blocks between Multiplexers, and the second uniformly controlled one-qubit gates.
    """
    cnot = options.native_gate.cnot_cost
    width = control_count + target_count
    block_cost = 2**control_count * estimate_generic_count(
        target_count, options.with_full_coupling()
    )
    block_cost += cnot * control_count * 2 ** (width - 1)
    gate_cost = cnot * (2**target_count - 1) * (2 ** (width - 1) - 1)
    return block_cost, gate_cost * (1 if options.coupling is None or width < 3 else 2)


def _decompose_multiplexed(
    unitaries: ComplexArray, controls: Sequence[int], targets: Sequence[int], options: Options
) -> tuple[list[Factor], ComplexArray]:
    """Return factors and phases with `unitaries[x]` = factors · diag(phases[x]).

    The decomposition with the lower estimated cost is used.
    """
    block_cost, gate_cost = estimate_multiplexed_costs(len(controls), len(targets), options)
    if block_cost <= gate_cost:
        return _decompose_into_blocks(unitaries, controls, targets), np.ones(unitaries.shape[:2])
    return _decompose_into_uniform_gates(unitaries, controls, targets, options)


def _decompose_into_blocks(
    unitaries: ComplexArray, controls: Sequence[int], targets: Sequence[int]
) -> list[Factor]:
    """Demultiplex `unitaries` recursively, into Blocks on `targets` between Z Multiplexers."""
    if not controls:
        return [Block(tuple(targets), unitaries[0])]
    first, *other_controls = controls
    later, angles, earlier = demultiplex(*np.split(unitaries, 2))
    middle = Multiplexer((*other_controls, *targets, first), angles.ravel())
    return [
        *_decompose_into_blocks(earlier, other_controls, targets),
        middle,
        *_decompose_into_blocks(later, other_controls, targets),
    ]


def _decompose_into_uniform_gates(
    unitaries: ComplexArray, controls: Sequence[int], targets: Sequence[int], options: Options
) -> tuple[list[Factor], ComplexArray]:
    """Apply cosine-sine steps down to one target; return the factors and the leftover phases.

    Each uniformly controlled gate is built up to a diagonal, which the preceding gate absorbs.
    """
    if len(targets) == 1:
        return build_uniform_gate(unitaries, [*controls, *targets], options)
    *other_targets, last = targets
    count, half = len(unitaries), unitaries.shape[1] // 2
    left0, left1, angles, right0, right1 = decompose_cosine_sine(unitaries)
    lefts = np.stack([left0, left1], axis=1).reshape(-1, half, half)
    later, phases = _decompose_into_uniform_gates(lefts, [*controls, last], other_targets, options)
    gates = phases.reshape(count, 2, half).mT[..., None] * Multiplexer.compute_branches(angles, "x")
    middle, phases = build_uniform_gate(gates.reshape(-1, 2, 2), [*controls, *targets], options)
    rights = phases.reshape(count, half, 2).mT[..., None] * np.stack([right0, right1], axis=1)
    earlier, phases = _decompose_into_uniform_gates(
        rights.reshape(-1, half, half), [*controls, last], other_targets, options
    )
    return [*earlier, *middle, *later], phases.reshape(count, 2, half).mT.reshape(count, -1)


def split_state(problem: StateProblem, subsystem: Sequence[int]) -> StatePlan:
    """Plan a state by its Schmidt decomposition Σ s_k |u_k⟩|v_k⟩ across `subsystem`.

    The plan is the small state Σ s_k |k⟩, CNOTs that copy k, and one Isometry on each subsystem.
    """
    complement = list_other_qubits(problem.num_qubits, subsystem)
    first = _sort_by_distance(subsystem, complement, problem.options)
    second = _sort_by_distance(complement, subsystem, problem.options)
    matrix = unfold_columns(problem.columns, [*first, *second]).reshape(2 ** len(first), -1)
    left, schmidt_values, right = np.linalg.svd(matrix, full_matrices=False)
    min_rank = (
        len(schmidt_values)
        if problem.options.fixed_layout
        else find_truncation_rank(schmidt_values, problem.tolerance / 2)
    )
    bit_count = (min_rank - 1).bit_length()
    rank, retained = 2**bit_count, schmidt_values[: 2**bit_count]
    sources, copies = first[len(first) - bit_count :], second[len(second) - bit_count :]
    factors: list[Factor] = [
        *(
            [Isometry.from_columns(sources, retained[:, None] / np.linalg.norm(retained))]
            if bit_count
            else []
        ),
        *(TwoQubitGate(pair, "cx") for pair in zip(sources, copies, strict=True)),
        Isometry.from_columns(first, left[:, :rank]),
        Isometry.from_columns(second, right[:rank].T),
    ]
    return StatePlan(
        factors, 2 * math.sin(math.asin(compute_truncation_errors(schmidt_values)[rank]) / 2)
    )


def find_balanced_cut(num_qubits: int, options: Options) -> list[int]:
    """Return half of the qubits, such that both halves are connected if the graph allows it."""
    half = num_qubits // 2
    for order in _generate_connected_orders(options.coupling):
        if is_connected(order[half:], options):
            return order[:half]
    return list(range(half))


def _generate_connected_orders(graph: nx.Graph | None) -> Iterator[list[int]]:
    """Yield orders of the nodes of `graph` in which every prefix is connected."""
    for traverse in (nx.bfs_tree, nx.dfs_preorder_nodes):
        yield from (list(traverse(graph, start)) for start in graph or ())


def _sort_by_distance(
    qubits: Sequence[int], other_qubits: Sequence[int], options: Options
) -> list[int]:
    """Return `qubits` by decreasing distance from `other_qubits` on the coupling graph."""
    if options.coupling is None:
        return list(qubits)
    distances = nx.multi_source_dijkstra_path_length(
        options.coupling, list(other_qubits), weight=None
    )
    return sorted(qubits, key=distances.get, reverse=True)
