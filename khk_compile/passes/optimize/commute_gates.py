"""Commutative cancellation on the networkx DAG.

Two blocks on one pair of qubits may have other gates between them. If on each of the two wires all
those gates commute with one Pauli axis, any rotation exp(iθ A⊗B) about these axes passes through
them. The pass moves such a rotation from the earlier block to the later one where that saves gates.
A controlled gate moves entirely, and so cancels or merges. Any other block loses one of its three
CNOTs (Shende, Markov and Bullock, arXiv:quant-ph/0308033).
"""

from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Block, FactorDAG, Stack
from khk_compile.ir.gate_table import MULTI_QUBIT, ONE_QUBIT, TWO_QUBIT, accumulate_offsets
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    compute_max_entry,
    dagger,
    kron,
    permute_qubits,
)
from khk_compile.linalg.distinct_rows import find_distinct_rows
from khk_compile.linalg.segment_products import multiply_segments
from khk_compile.pauli.matrices import PAULI, PAULI_MATRICES
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import COMMUTING_ENTRY, NEGLIGIBLE

_MAX_COMMUTED_GATES = 64  # on one wire, so that the time stays linear in the circuit
_MAX_ANALYSED_WIDTH = 6  # qubits of a Block; finding the axes of a wider one is slow
_YY = kron(PAULI["Y"], PAULI["Y"])


class _WireSegments(NamedTuple):
    """The wire segments, each a factor and the one-qubit matrices that follow it on the wire."""

    nodes: IntArray
    wires: IntArray
    frames: ComplexArray  # the product of those one-qubit gates
    axes: ComplexArray  # the Pauli axis that the next gate commutes with, before the frame, or NaN
    is_aligned: list[bool]  # whether the first gate commutes with that axis too


class _BlockLink(NamedTuple):
    """Two blocks on one pair, and the segments between them on each qubit of the first."""

    start: int
    end: int
    paths: tuple[range, range]


def commute_gates(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Cancel, merge and shorten two-qubit blocks across the gates that commute with them.

    It traverses the networkx graph, with the one-qubit gates contracted into its edges, and finds
    commutation in any axis, also with wider gates. Blocks that cancel are left as one-qubit gates
    in a Block, which `merge_pairs` splits.

    Args:
        dag: Any DAG.
        options: `gate` is the native gate in which the costs are compared.

    Returns:
        A DAG with the same matrix.

    >>> from khk_compile import TwoQubitGate
    >>> cnot, toffoli = TwoQubitGate((3, 2), "cx"), np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]]
    >>> dag = commute_gates(FactorDAG(4, [cnot, Block((0, 1, 2), toffoli), cnot]))
    >>> CostModel(Options()).count_unitary_gates(dag.stacks_of(Block, 2)[0].values)
    array([0, 0])
    """
    table = dag.table
    pair_nodes = np.flatnonzero(table.kinds == TWO_QUBIT)
    if len(pair_nodes) < 2:
        return dag
    pairs = dict(zip(pair_nodes.tolist(), table.list_qubits(pair_nodes), strict=True))
    segments = _build_segments(dag)
    links = _find_links(_build_graph(segments), pairs, segments)
    matrices = dict(zip(pairs, table.gather_matrices(pair_nodes), strict=True))
    changed: set[int] = set()
    # A move changes two blocks, so their other links are evaluated again in the next round.
    while links:
        is_reversed = [pairs[link.start] != pairs[link.end] for link in links]
        moves = _find_best_moves(links, is_reversed, matrices, segments, CostModel(options))
        postponed = []
        changed_in_round: set[int] = set()
        for link, move in zip(links, moves, strict=True):
            end_nodes = [link.start, link.end]
            intermediate_nodes = (
                segments.nodes[index] for path in link.paths for index in path[1:]
            )
            if changed and not changed.isdisjoint(intermediate_nodes):
                continue  # a gate between its blocks has changed, and may no longer commute
            if not changed_in_round.isdisjoint(end_nodes):
                postponed.append(link)
            elif move is not None:
                matrices[link.start], matrices[link.end] = move
                changed_in_round.update(end_nodes)
                changed.update(end_nodes)
        links = postponed
    nodes = np.array(sorted(changed), dtype=np.int64)
    rewrite = TrustedRewrite(dag)
    blocks = np.array([matrices[node] for node in nodes.tolist()])
    rewrite.replace(nodes, [Stack.of(Block, table.get_qubits(nodes, 2), blocks)])
    return rewrite.finish()


def _build_segments(dag: FactorDAG) -> _WireSegments:
    """Return the segments of `dag`, wire by wire in time order."""
    table = dag.table
    entries = table.sort_entries()
    rows = table.entry_rows[entries]
    starts_segment = table.kinds[rows] != ONE_QUBIT
    gates = np.tile(np.eye(2, dtype=complex), (len(rows), 1, 1))
    gates[~starts_segment] = table.gather_matrices(rows[~starts_segment], size=2)
    first_start = starts_segment.argmax()
    # A wire's last segment also gets the first gates of the next wire, but lies on no path.
    frames = multiply_segments(gates[first_start:], np.flatnonzero(starts_segment[first_start:]))
    entries = entries[starts_segment]
    axes = _find_commuting_axes(dag)[entries]
    next_axes = dagger(frames) @ np.roll(axes, -1, axis=0) @ frames
    is_aligned = compute_max_entry(axes @ next_axes - next_axes @ axes) <= COMMUTING_ENTRY
    nodes = rows[starts_segment]
    return _WireSegments(nodes, table.wires[entries], frames, next_axes, is_aligned.tolist())


def _find_commuting_axes(dag: FactorDAG) -> ComplexArray:
    """Return for each entry of the table the Pauli axis that its gate commutes with, or NaN."""
    table = dag.table
    axes: ComplexArray = np.where(table.is_diagonal[:, None, None], PAULI["Z"], np.nan + 0j)
    rows = np.flatnonzero(table.kinds == TWO_QUBIT)
    rows = rows[table.compute_coordinates(rows)[:, 1] <= NEGLIGIBLE]  # no other gate has an axis
    groups = [(2, rows, table.gather_matrices(rows))]
    if (table.kinds == MULTI_QUBIT).any():
        stacks = (s for s in dag.stacks if s.kind.HAS_MATRIX and 2 < s.width <= _MAX_ANALYSED_WIDTH)
        groups += [(stack.width, stack.nodes, stack.matrices()) for stack in stacks]
    for width, rows, matrices in groups:
        for index in range(width):
            entries = table.offsets[rows] + index
            if (is_unknown := ~table.is_diagonal[entries]).any():
                distinct, indices = find_distinct_rows(matrices[is_unknown])
                nearest, residuals = _find_nearest_axes(distinct, index)
                nearest[residuals > COMMUTING_ENTRY] = np.nan
                axes[entries[is_unknown]] = nearest[indices]
    return axes


def _find_nearest_axes(matrices: ComplexArray, index: int) -> tuple[ComplexArray, RealArray]:
    """Return the axis on qubit `index` that each matrix most nearly commutes with.

    With M = Σ σ⊗M_σ over the Paulis σ of that qubit, it commutes with n·σ if (M_X, M_Y, M_Z) ∝ n.

    Returns:
        The axes n·σ, with shape (matrices, 2, 2), and the residual of each.
    """
    matrix_count, size, _ = matrices.shape
    tensors = matrices.reshape(matrix_count, *[2**index, 2, size >> index + 1] * 2)
    components = (
        np.einsum("pji,kaibcjd->kpabcd", PAULI_MATRICES[1:], tensors).reshape(matrix_count, 3, -1)
        / 2
    )
    normals = np.linalg.eigh((components @ dagger(components)).real)[1][:, :, -1]
    residuals = components - normals[:, :, None] * (normals[:, None] @ components)
    return np.tensordot(normals, PAULI_MATRICES[1:], 1), np.abs(residuals).max(axis=(1, 2))


def _build_graph(segments: _WireSegments) -> nx.DiGraph:
    """Return the gate graph, whose edges map each of their wires to a segment index."""
    nodes = segments.nodes.tolist()
    wires = segments.wires.tolist()
    graph = nx.DiGraph()
    graph.add_edges_from(
        (nodes[index], nodes[index + 1], {wires[index]: index})
        for index in range(len(nodes) - 1)
        if wires[index] == wires[index + 1]
    )
    return graph


def _find_links(
    graph: nx.DiGraph, pairs: Mapping[int, tuple[int, ...]], segments: _WireSegments
) -> list[_BlockLink]:
    """Return the consecutive blocks on a pair between which a rotation can pass other gates."""
    successors = dict(graph.adjacency())
    has_axis = np.isfinite(segments.axes[:, 0, 0]).tolist()

    def find_path(node: int, end: int, qubit: int) -> range | None:
        """Return the segments on `qubit` from `node` to `end`, or None if no axis commutes."""
        for length in range(_MAX_COMMUTED_GATES + 1):
            node, index = next((n, e[qubit]) for n, e in successors[node].items() if qubit in e)
            if node == end:
                return range(index - length, index + 1)
            if not (segments.is_aligned[index] if length else has_axis[index]):
                break
        return None

    links = []
    latest_by_pair: dict[frozenset[int], int] = {}
    for end, pair in pairs.items():
        start = latest_by_pair.get(key := frozenset(pair))
        latest_by_pair[key] = end
        if start is not None and (first_path := find_path(start, end, pairs[start][0])):
            second_path = find_path(start, end, pairs[start][1])
            if second_path and len(first_path) + len(second_path) > 2:
                links.append(_BlockLink(start, end, (first_path, second_path)))
    return sorted(links)


def _find_best_moves(
    links: list[_BlockLink],
    is_reversed: list[bool],
    matrices: Mapping[int, ComplexArray],
    segments: _WireSegments,
    model: CostModel,
) -> list[tuple[ComplexArray, ComplexArray] | None]:
    """Return each link's two blocks after its best move, or None if no move saves gates."""
    paths = [path for link in links for path in link.paths]
    indices = np.fromiter(chain.from_iterable(paths), np.int64)
    offsets = accumulate_offsets(np.fromiter(map(len, paths), np.int64))
    frames = multiply_segments(segments.frames[indices], offsets[:-1])
    frames = kron(frames[::2], frames[1::2])
    axes = segments.axes[indices[offsets[:-1]]]
    axes[np.diff(offsets) == 1] = np.nan  # a wire without gates allows any axis

    earlier = np.array([matrices[link.start] for link in links])
    later = np.array([matrices[link.end] for link in links])
    later[is_reversed] = permute_qubits(later[is_reversed], [1, 0])
    later = later @ frames  # both blocks are now in the frame at the end of the earlier one

    moves = []
    # A rotation is extracted at the end of a block, so the later block is inverted first.
    for block in (earlier, dagger(later)):
        gamma = _compute_gamma(block)
        generators = _build_generators(axes, gamma)
        for angles in _find_simplifying_angles(gamma, generators):
            theta = angles[:, None, None]
            moves.append(np.cos(theta) * np.eye(4) + 1j * np.sin(theta) * generators)
    rotations = np.array([np.broadcast_to(np.eye(4), earlier.shape), *moves])
    new_earlier, new_later = rotations @ earlier, later @ dagger(rotations)
    counts = model.count_unitary_gates(np.concatenate([new_earlier, new_later]).reshape(-1, 4, 4))
    best_moves = counts.reshape(2, len(rotations), -1).sum(axis=0).argmin(axis=0)
    rows = np.arange(len(links))
    new_later = new_later[best_moves, rows] @ dagger(frames)
    new_later[is_reversed] = permute_qubits(new_later[is_reversed], [1, 0])
    return [
        (new_earlier[move, row], new_later[row]) if move else None
        for row, move in enumerate(best_moves)
    ]


def _build_generators(axes: ComplexArray, gamma: ComplexArray) -> ComplexArray:
    """Return A⊗B for each pair of `axes`, with the final axis of `gamma`'s block for a NaN."""
    operands = []
    for index in (0, 1):
        qubit_axes = axes[index::2].copy()
        if (is_free := np.isnan(qubit_axes[:, 0, 0])).any():
            qubit_axes[is_free] = _find_nearest_axes(gamma[is_free], index)[0]
        operands.append(qubit_axes)
    return kron(*operands)


def _compute_gamma(blocks: ComplexArray) -> ComplexArray:
    """Return the invariant γ(U) = U YY Uᵀ YY of each of `blocks`, normalised to SU(4).

    Its trace is real if U takes two CNOTs, and ±4 if it takes none.
    """
    gamma: ComplexArray = blocks @ _YY @ blocks.mT @ _YY
    gamma /= np.sqrt(np.linalg.det(blocks))[:, None, None]
    return gamma


def _find_simplifying_angles(gamma: ComplexArray, generators: ComplexArray) -> list[RealArray]:
    """Return the θ at which exp(iθG) U is nearest to local, and the θ for two CNOTs.

    G is in `generators`, and `gamma` is γ(U). The trace of γ(exp(iθG) U) is a cos 2θ + b sin 2θ.
    """
    a, b = np.trace(gamma, axis1=1, axis2=2), 1j * np.einsum("kij,kji->k", generators, gamma)
    return [np.arctan2(b.real, a.real) / 2, np.arctan2(-a.imag, b.imag) / 2]
