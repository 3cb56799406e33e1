"""Cuts of low Schmidt rank, between any two groups of qubits. Rank 1 is a tensor product."""

from itertools import combinations

import networkx as nx
import numpy as np

from khk_compile.ir import Factor
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    compute_polar_factor,
    count_qubits,
)
from khk_compile.linalg.matrix_products import find_truncation_rank
from khk_compile.linalg.norms import compute_spectral_norm
from khk_compile.linalg.tensors import apply_matrix, list_other_qubits
from khk_compile.synthesis.states.disentangling import (
    StatePlan,
    StateProblem,
    unfold_columns,
)
from khk_compile.synthesis.states.isometries import find_balanced_cut, split_state
from khk_compile.target.coupling import is_connected
from khk_compile.tolerances import (
    MAX_PATTERN_TOLERANCE,
    PREFILTER_MARGIN,
    SKETCH_FLOOR,
    STATE_NOISE,
)

_TOLERANCE_FRACTION = 1 / 8  # these errors add linearly, and those of windows in quadrature
_SAMPLE_SIZE = 10  # the rows and columns of a submatrix, which detects a rank up to 8
_EXACT_CUT_COUNT = 2  # for each subsystem size, the cuts whose rank is computed exactly


class EntanglementProbe:
    """Estimates entanglement from a few entries of the columns, flattened to one state.

    Random one-qubit gates first make every entry generic. The inputs count as additional qubits,
    after the outputs.
    """

    def __init__(self, columns: ComplexArray) -> None:
        self._rng = np.random.default_rng(0)
        vector = columns.reshape(1, -1)
        self.width, self._vector = count_qubits(vector), vector[0]
        random_spinors = self._rng.normal(size=(self.width, 4)).view(complex)
        for qubit, spinor in enumerate(
            random_spinors / np.linalg.norm(random_spinors, axis=1, keepdims=True)
        ):
            self._vector = apply_matrix(spinors.to_matrices(spinor), [qubit], self._vector)

    def sample_spectra(self, subsets: IntArray, max_rows: int, max_columns: int) -> RealArray:
        """Return the singular values of a random submatrix of the cut for each row of `subsets`.

        Each spectrum has norm 1. A submatrix has the Schmidt rank of the cut, or else full rank.
        """
        is_inside = np.zeros((len(subsets), self.width), dtype=bool)
        np.put_along_axis(is_inside, subsets, True, axis=1)
        outside = np.nonzero(~is_inside)[1].reshape(len(subsets), -1)
        rows = self._sample_indices(subsets, max_rows)
        columns = self._sample_indices(outside, max_columns)
        samples = self._vector[rows[:, :, None] + columns[:, None, :]]
        values = np.linalg.svd(samples, compute_uv=False)
        spectra: RealArray = values / np.linalg.norm(values, axis=1, keepdims=True)
        return spectra

    def measure_pair_entanglement(self, pairs: IntArray) -> RealArray:
        """Return each pair's Schmidt value ratio, with the others projected on a product state."""
        peak = int(np.abs(self._vector).argmax())
        flips = (1 << self.width - 1 - pairs) @ np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
        values = np.linalg.svd(self._vector[peak ^ flips].reshape(-1, 2, 2), compute_uv=False)
        ratios: RealArray = values[:, 1] / values[:, 0]
        return ratios

    def _sample_indices(self, subsets: IntArray, max_count: int) -> IntArray:
        """Return up to `max_count` distinct basis states of each subset, with the others in |0⟩."""
        count = subsets.shape[1]
        states = self._rng.choice(2**count, min(max_count, 2**count), replace=False)
        bits = states >> np.arange(count)[:, None] & 1
        indices: IntArray = (1 << self.width - 1 - subsets) @ bits
        return indices


def split_product(problem: StateProblem) -> StatePlan | None:
    """Plan a tensor product as one Isometry for each group of entangled qubits, or return None."""
    groups = _find_entangled_groups(problem)
    if len(groups) < 2 or not all(is_connected(group, problem.options) for group in groups):
        return None
    active = list(range(problem.num_qubits))
    remainder = problem.columns
    error = 0.0
    factors: list[Factor] = []
    for group in sorted(
        groups, key=lambda group: _split_isometry_product(problem.columns, group)[2]
    )[:-1]:
        group_factor, other_factor, residual = _split_isometry_product(
            remainder, [active.index(qubit) for qubit in group]
        )
        if error + residual > max(problem.tolerance * _TOLERANCE_FRACTION, STATE_NOISE):
            break
        factors.append(Isometry.from_columns(group, group_factor))
        active = [q for q in active if q not in group]
        remainder = other_factor
        error += residual
    if not factors or not is_connected(active, problem.options):
        return None
    return StatePlan([*factors, Isometry.from_columns(active, remainder)], error)


def _find_entangled_groups(problem: StateProblem) -> list[list[int]]:
    """Partition the qubits into candidate tensor factors.

    Two qubits of one factor stay entangled when all others are measured in a random basis.
    """
    n, m, probe = problem.num_qubits, problem.input_count, EntanglementProbe(problem.columns)
    threshold = max(PREFILTER_MARGIN * min(problem.tolerance, MAX_PATTERN_TOLERANCE), SKETCH_FLOOR)
    pairs = np.array(list(combinations(range(n + m), 2)))
    entangled_pairs = pairs[probe.measure_pair_entanglement(pairs) > threshold]
    graph = nx.empty_graph(n)
    edges = np.where(entangled_pairs < n, entangled_pairs, entangled_pairs - m)  # input → qubit
    graph.add_edges_from(edges.tolist())
    return [sorted(group) for group in nx.connected_components(graph)]


def _split_isometry_product(
    columns: ComplexArray, qubits: list[int]
) -> tuple[ComplexArray, ComplexArray, float]:
    """Return isometries on `qubits` and on the others whose product is nearest to `columns`.

    The third result is the distance in the spectral norm.
    """
    n, m = (size.bit_length() - 1 for size in columns.shape)
    complement = list_other_qubits(n, qubits)
    first_inputs, second_inputs = (
        [q + m for q in subsystem if q >= n - m] for subsystem in (qubits, complement)
    )
    matrix = unfold_columns(
        columns.reshape(-1, 1), [*qubits, *first_inputs, *complement, *second_inputs]
    )
    shape = 2 ** len(qubits), 2 ** len(first_inputs), 2 ** len(complement), 2 ** len(second_inputs)
    matrix = matrix.reshape(shape[0] * shape[1], -1)
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    first = compute_polar_factor(left[:, 0].reshape(shape[:2]))
    second = compute_polar_factor(right[0].reshape(shape[2:]))
    residual = (matrix - np.outer(first, second)).reshape(shape).transpose(0, 2, 1, 3)
    return first, second, compute_spectral_norm(residual.reshape(columns.shape))


def split_low_rank(problem: StateProblem) -> StatePlan | None:
    """Plan a state by its Schmidt decomposition at the cut with the fewest parameters.

    Return None if no cut saves parameters.
    """
    n = problem.num_qubits
    if problem.input_count or n < 4:
        return None
    entry_counts = {
        tuple(subsystem): _count_schmidt_entries(problem, subsystem)
        for subsystem in _find_candidate_cuts(problem)
    }
    subsystem = min(entry_counts, key=entry_counts.__getitem__)
    return split_state(problem, subsystem) if entry_counts[subsystem] <= 2**n else None


def _count_schmidt_entries(problem: StateProblem, subsystem: list[int]) -> int:
    """Count the entries of the two Schmidt isometries of the cut at `subsystem`.

    At full rank they exceed the entries of the state.
    """
    values = np.linalg.svd(unfold_columns(problem.columns, subsystem), compute_uv=False)
    rank = 1 << (find_truncation_rank(values, problem.tolerance / 2) - 1).bit_length()
    return int(rank * (2 ** len(subsystem) + 2 ** (problem.num_qubits - len(subsystem))))


def _find_candidate_cuts(problem: StateProblem) -> list[list[int]]:
    """Return subsystems to try: prefixes of the qubits, and those of lowest sampled rank."""
    n, options, probe = problem.num_qubits, problem.options, EntanglementProbe(problem.columns)
    subsystems = [list(range(size)) for size in range(2, n - 1)]
    for size in range(max(2, n // 2 - 3), n // 2 + 1):
        subsets = np.array([s for s in combinations(range(n), size) if 2 * size < n or s[0] == 0])
        sample_size = min(_SAMPLE_SIZE, 2**size)
        spectra = probe.sample_spectra(subsets, sample_size, _SAMPLE_SIZE)
        log_volumes = np.log(spectra + np.finfo(float).eps).sum(axis=1)
        subsystems += subsets[np.argsort(log_volumes, kind="stable")[:_EXACT_CUT_COUNT]].tolist()
    connected = [
        s
        for s in subsystems
        if is_connected(s, options) and is_connected(list_other_qubits(n, s), options)
    ]
    return [*connected, find_balanced_cut(n, options)]
