"""Compress matchgates on a chain, such as Trotter steps, to few layers (arXiv:2108.03282).

With its one-qubit gates moved to the end, a region of matchgates is a product of gates
exp(i(a x⊗x' + b y⊗y')), and on each qubit all the axes x and y lie in one plane. No matrix of the
full region is formed, so the chain may have any length.
"""

from collections import deque
from collections.abc import Callable, Iterator

import networkx as nx
import numpy as np

from khk_compile.cartan.matchgates import Compression, compress_matchgate_circuit
from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import FactorDAG
from khk_compile.ir.circuits import build_dag
from khk_compile.ir.factors import Block, Factor, make_block
from khk_compile.ir.gate_table import ONE_QUBIT, TWO_QUBIT, GateTable
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    dagger,
    kron,
    permute_qubits,
)
from khk_compile.linalg.distinct_rows import decompose_distinct
from khk_compile.linalg.kak import KAK, build_interaction
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import FIRST_ORDER_LIMIT, NEGLIGIBLE, PAIR_ROUNDING

_LOOKAHEAD_PER_QUBIT = 4  # factors scanned after the last one that joined a region
_MIN_COMPRESSED_COST = 6  # native gates of three generic matchgates on a three-qubit chain
_IDENTITY = np.eye(2, dtype=complex)
_CHANGES_PARITY = np.not_equal.outer(*[[0, 1, 1, 0]] * 2)


def compress_matchgates(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Replace the matchgates on a chain of n qubits, in any axes, by at most n(n - 1)/2.

    Args:
        dag: Any DAG.
        options: `gate` is the native gate in which the costs are compared.

    Returns:
        A DAG with the same matrix.

    >>> from khk_compile import TwoQubitGate
    >>> step = [TwoQubitGate((0, 1), "sqrt_iswap"), TwoQubitGate((1, 2), "sqrt_iswap")]
    >>> sum(len(f.qubits) == 2 for f in compress_matchgates(FactorDAG(3, step * 20)).factors)
    3
    """
    table = dag.table
    model = CostModel(options)
    counts = model.count_table_gates(table)
    if not len(candidates := find_candidates(table, counts)):
        return dag
    decompositions = decompose_distinct(table.gather_matrices(candidates))
    kak_by_row = dict(
        zip(candidates.tolist(), map(KAK._make, zip(*decompositions, strict=True)), strict=True)
    )
    rewrite = TrustedRewrite(dag)
    budget = compute_remaining_budget(dag, options)
    order: list[int] = []
    for region, other_rows in _find_regions(table, kak_by_row, dag.num_qubits):
        for chain in nx.connected_components(region.graph):
            rows = [row for row, qubit in region.rows if qubit in chain]
            if (result := region.replace_chain(chain, compress_matchgate_circuit)) is not None:
                factors, error = result
                new_counts = model.count_table_gates(build_dag(dag.num_qubits, factors).table)
                if error <= budget and new_counts.sum() < counts[rows].sum():
                    rows = rewrite.append(factors).tolist()
                    rewrite.charge(error)
                    budget -= error
            order += rows
        order += other_rows
    return rewrite.reorder(np.array(order)).finish() if max(order) >= len(dag) else dag


def find_candidates(table: GateTable, counts: IntArray) -> IntArray:
    """Return the rows of the matchgates that may lie on a compressible chain.

    An inner qubit of such a chain has consecutive matchgates with at most two other qubits. Their
    `counts` add up to more than `_MIN_COMPRESSED_COST`, and two of them repeat a pair of the chain.
    """
    is_matchgate = table.kinds == TWO_QUBIT
    coordinates = table.compute_coordinates(np.flatnonzero(is_matchgate))
    is_matchgate[is_matchgate] = np.abs(coordinates[:, 2]) <= PAIR_ROUNDING
    entries = table.sort_entries()
    rows = table.entry_rows[entries]
    entries, rows = np.array([entries, rows])[:, table.kinds[rows] != ONE_QUBIT]
    # A run has one key: that of its wire and pair. Any other gate has a key of its own.
    partners = table.wires.take(2 * table.offsets[rows] + 1 - entries, mode="clip")
    keys = np.where(is_matchgate[rows], table.wires[entries] << 16 | partners, -2 - entries)
    starts_run = np.diff(keys, prepend=-1) != 0
    runs = starts_run.cumsum() - 1
    run_keys = keys[starts_run]
    # A window has runs that alternate between two keys. It shares its first with the one before.
    starts_window = np.ones(len(run_keys), dtype=bool)
    starts_window[2:] = run_keys[2:] != run_keys[:-2]
    windows = starts_window.cumsum() - 1
    is_repeat = np.bincount(rows, ~(starts_run & starts_window[runs]), len(table)) == 2
    is_long = np.ones(len(run_keys), dtype=bool)
    for weights, limit in ((counts * is_matchgate, _MIN_COMPRESSED_COST), (is_repeat, 1)):
        sums = np.bincount(runs, weights[rows])
        is_long &= np.bincount(windows, sums + starts_window * np.roll(sums, 1))[windows] > limit
    return np.unique(rows[(is_long | np.roll(is_long, -1))[runs] & is_matchgate[rows]])


def _find_regions(
    table: GateTable, kak_by_row: dict[int, KAK], num_qubits: int
) -> Iterator[tuple["MatchgateRegion", list[int]]]:
    """Yield the matchgate regions in time order, each with the unassigned rows after it."""
    qubits = table.list_qubits(np.arange(len(table)))
    is_one_qubit = table.kinds == ONE_QUBIT
    one_qubit_matrices = table.gather_matrices(np.flatnonzero(is_one_qubit), size=2)
    matrix_indices = is_one_qubit.cumsum() - 1
    pending = deque(range(len(table)))
    while pending:
        region = MatchgateRegion()
        blocked: set[int] = set()
        postponed = []
        skipped_count = 0
        while pending and skipped_count < _LOOKAHEAD_PER_QUBIT * num_qubits:
            row = pending.popleft()
            skipped_count += 1
            if not blocked.isdisjoint(qubits[row]):
                is_added = False
            elif is_added := is_one_qubit[row]:
                region.add_one_qubit_gate(
                    row, qubits[row][0], one_qubit_matrices[matrix_indices[row]]
                )
            else:
                is_added = row in kak_by_row and region.add_matchgate(
                    row, qubits[row], kak_by_row[row]
                )
            if is_added:
                skipped_count = 0
                continue
            blocked.update(qubits[row])
            postponed.append(row)
            if not region.interactions:  # parallel gates would start a region too early
                break
        pending.extendleft(reversed(postponed))
        other_rows = []
        while pending and pending[0] not in kak_by_row:
            other_rows.append(pending.popleft())
        yield region, other_rows


class MatchgateRegion:
    """Matchgates on disjoint chains, as interactions followed by a frame on each qubit.

    With `is_from_zero`, the axes lie in the XY plane, so that |0...0⟩ is the fermions' vacuum.
    """

    def __init__(self, is_from_zero: bool = False) -> None:
        self._is_from_zero = is_from_zero
        self.rows: list[tuple[int, int]] = []  # (row, one of its qubits)
        self.graph = nx.Graph()
        self._frames: dict[int, ComplexArray] = {}
        self.interactions: list[tuple[tuple[int, ...], KAK, ComplexArray]] = []
        self._scatter_matrices: dict[int, RealArray] = {}  # by qubit: Σ v vᵀ over its axes v

    def add_one_qubit_gate(self, row: int, qubit: int, matrix: ComplexArray) -> None:
        """Multiply `matrix`, the one-qubit gate at `row`, into the frame of `qubit`."""
        self._frames[qubit] = matrix @ self._frames.get(qubit, _IDENTITY)
        self.graph.add_node(qubit)
        self.rows.append((row, qubit))

    def add_matchgate(self, row: int, qubits: tuple[int, ...], kak: KAK) -> bool:
        """Add a matchgate if the region remains free-fermionic; return whether it was added."""
        if not self._can_add_edge(*qubits):
            return False
        input_frames = spinors.to_matrices(kak.right) @ [
            self._frames.get(q, _IDENTITY) for q in qubits
        ]
        axes = _compute_bloch_axes(input_frames)[:, : 1 + (kak.coordinates[1] > PAIR_ROUNDING)]
        initial_scatter = np.diag([1.0, 1.0, 0.0]) * self._is_from_zero
        scatter_matrices = axes.mT @ axes + [
            self._scatter_matrices.get(q, initial_scatter) for q in qubits
        ]
        if np.linalg.eigvalsh(scatter_matrices)[:, 0].max() > NEGLIGIBLE * scatter_matrices.max():
            return False
        self._scatter_matrices.update(zip(qubits, scatter_matrices, strict=True))
        self._frames.update(zip(qubits, spinors.to_matrices(kak.left) @ input_frames, strict=True))
        self.interactions.append((qubits, kak, input_frames))
        self.graph.add_edge(*qubits)
        self.rows.append((row, qubits[0]))
        return True

    def _can_add_edge(self, a: int, b: int) -> bool:
        """Return whether the graph remains a union of disjoint paths with the edge (`a`, `b`)."""
        if self.graph.has_edge(a, b):
            return True
        self.graph.add_nodes_from((a, b))
        return max(map(self.graph.degree, (a, b))) < 2 and not nx.has_path(self.graph, a, b)

    def replace_chain(
        self, chain: set[int], compress: Callable[[list[Block], int], Compression | None]
    ) -> tuple[list[Factor], float] | None:
        """Return the gates on the n qubits of `chain` after `compress`, and their error.

        The result is None if the chain has too few matchgates to gain, or compression fails.
        """
        n, interactions = len(chain), [entry for entry in self.interactions if entry[0][0] in chain]
        if n < 3 or len(interactions) <= (n - 1 if self._is_from_zero else n * (n - 1) // 2):
            return None
        order = list(nx.dfs_preorder_nodes(self.graph, min(sorted(chain), key=self.graph.degree)))
        positions = np.array(
            [[order.index(qubit) for qubit in qubits] for qubits, _, _ in interactions]
        )
        input_frames = np.array([frames for _, _, frames in interactions])
        coordinates = np.array([kak.coordinates for _, kak, _ in interactions])
        axes = _compute_bloch_axes(input_frames) * coordinates[:, None, :2, None]
        to_z = np.array([_rotate_normal_to_z(axes[positions == position]) for position in range(n)])
        if self._is_from_zero:
            to_z[:] = _IDENTITY
        aligned_frames = input_frames @ dagger(to_z)[positions]
        pair_frames = kron(aligned_frames[:, 0], aligned_frames[:, 1])
        matrices = dagger(pair_frames) @ build_interaction(coordinates) @ pair_frames
        is_reversed = positions[:, 0] > positions[:, 1]
        matrices[is_reversed] = permute_qubits(matrices[is_reversed], [1, 0])
        parity_residuals = np.linalg.norm(matrices * _CHANGES_PARITY, axis=(1, 2))
        gates = [
            make_block((q, q + 1), m)
            for q, m in zip(positions.min(axis=1).tolist(), matrices, strict=True)
        ]
        if (
            parity_residuals.max() > FIRST_ORDER_LIMIT
            or (compression := compress(gates, n)) is None
        ):
            return None
        phase = np.prod([kak.phase for _, kak, _ in interactions])
        output_gates = [
            self._frames[qubit] @ dagger(gate) for qubit, gate in zip(order, to_z, strict=True)
        ]
        output_gates[0] = output_gates[0] * phase / abs(phase)
        new_gates = [
            *(make_block((q,), to_z[q]) for q in range(n)),
            *compression[0],
            *(make_block((q,), output_gates[q]) for q in range(n)),
        ]
        error = compression[1] + parity_residuals[parity_residuals > PAIR_ROUNDING].sum()
        return [gate.map_qubits(order) for gate in new_gates], error


def _compute_bloch_axes(frames: ComplexArray) -> RealArray:
    """Return the Bloch vectors of F†XF and F†YF for each frame F, with shape (..., 2, 3)."""
    images = dagger(frames)[..., None, :, :] @ PAULI_MATRICES[1:3] @ frames[..., None, :, :]
    column = images[..., 0]
    return np.stack([column[..., 1].real, column[..., 1].imag, column[..., 0].real], axis=-1)


def _rotate_normal_to_z(axes: RealArray) -> ComplexArray:
    """Return a 2×2 unitary that rotates the normal of the plane of `axes` to Z."""
    padded = np.concatenate([axes.reshape(-1, 3), np.zeros((1, 3))])
    normal = np.linalg.svd(padded, full_matrices=False)[2][-1]
    return dagger(np.linalg.eigh(np.tensordot(normal, PAULI_MATRICES[1:], 1))[1])
