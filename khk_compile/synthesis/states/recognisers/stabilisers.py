"""Stabiliser states and codes, and any other columns that some Pauli words stabilise.

`clifford_reduction.py` reduces each stabiliser to one qubit, which is then unentangled.

A word is a row (x, z) of two bit masks. After arbitrary one-qubit gates, a stabiliser state has no
Pauli stabilisers until the local Pauli frame of each qubit is found and undone.
"""

from collections.abc import Iterable, Sequence
from functools import cache, partial
from itertools import takewhile

import networkx as nx
import numpy as np

from khk_compile.ir import Block
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, IntArray, count_qubits, dagger
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.pauli.words import ControlledPauli, build_controlled_pauli
from khk_compile.synthesis.clifford_reduction import UNREACHABLE, reduce_words
from khk_compile.synthesis.states.disentangling import (
    Disentangler,
    StatePlan,
    StateProblem,
    unfold_columns,
)
from khk_compile.synthesis.states.recognisers.matrix_product import release_pendant_qubits
from khk_compile.tolerances import FLAT_SPECTRUM, MAX_PATTERN_TOLERANCE

_SAMPLE_COUNT = 32
_FRAME_ATTEMPTS_PER_QUBIT = 12


def plan_stabilisers(problem: StateProblem) -> StatePlan | None:
    """Plan `problem` by releasing one qubit for each generator of its stabiliser group."""
    disentangler, tolerance = Disentangler(problem), min(problem.tolerance, MAX_PATTERN_TOLERANCE)
    words = find_stabilisers(problem.columns, tolerance)
    if (
        not problem.input_count
        and len(words) < problem.num_qubits
        and has_flat_cuts(problem.columns)
    ):
        # A leaf of a graph state has no unique Pauli frame, so release such qubits first.
        release_pendant_qubits(disentangler)
        for index, frame in find_pauli_frames(disentangler.columns).items():
            disentangler.undo_factor(Block((disentangler.active_qubits[index],), frame))
        words = find_stabilisers(disentangler.columns, tolerance)
    if len(words):
        active = list(disentangler.active_qubits)
        for step in _find_shortest_rollout(words, disentangler):
            if isinstance(step, int):
                disentangler.release_unentangled(active[step])
            else:
                disentangler.undo_factor(
                    Block((active[step[0]], active[step[1]]), build_controlled_pauli(step))
                )
    return disentangler.build_plan() if disentangler.has_released_qubits else None


def _find_shortest_rollout(
    words: IntArray, disentangler: Disentangler
) -> list[ControlledPauli | int]:
    """Return the shortest of several randomised greedy reductions of the stabilisers `words`.

    A step is a gate, or a qubit to release. Qubits are indices into the active qubits.
    """
    n = len(disentangler.active_qubits)
    options = disentangler.problem.options.restrict_to(disentangler.active_qubits)
    graph = nx.complete_graph(n) if options.coupling is None else options.coupling
    get_table = cache(
        partial(_compute_support_distances, graph, n - disentangler.problem.input_count)
    )
    group = np.zeros((1, 2), dtype=np.int32)
    for word in words:
        group = np.concatenate([group, group ^ word])
    attempts = takewhile(
        lambda attempt: not attempt or not options.is_expired,
        range(options.limits.states.rollout_count),
    )
    rngs = (np.random.default_rng([options.seed, attempt]) for attempt in attempts)

    def get_distances(masks: IntArray, active: tuple[int, ...]) -> IntArray:
        return np.asarray(get_table(active)[masks[0, 0] | masks[1, 0]])

    rollout = partial(reduce_words, group[1:].T[:, None], graph, get_distances)
    distances = np.arange(UNREACHABLE + 1)
    return min((rollout(rng.uniform(0.15, 0.6) ** distances, rng) for rng in rngs), key=len)


def _compute_support_distances(
    graph: nx.Graph, ancilla_count: int, active: Sequence[int]
) -> IntArray:
    """Return, for each support mask, the gates that reduce a word to one releasable qubit.

    The shape is (2ⁿ,). One gate either removes one of its two qubits from the support, or extends
    the support to it.
    """
    n, subgraph = len(graph), graph.subgraph(active)
    releasable = {qubit for qubit in active if qubit < ancilla_count} - set(
        nx.articulation_points(subgraph)
    )
    if 2 * subgraph.number_of_edges() == len(active) * (len(active) - 1) and releasable:
        supports = np.arange(2**n)
        lacks_releasable = supports & sum(1 << n - 1 - qubit for qubit in releasable) == 0
        weights = np.bitwise_count(supports).astype(np.int8)
        return np.asarray(np.maximum(weights - 1 + 2 * lacks_releasable, 0))
    table = np.full(2**n, UNREACHABLE, dtype=np.int8)
    table[[1 << n - 1 - qubit for qubit in releasable]] = 0
    previous = table + 1
    while not np.array_equal(previous, table):
        previous = table.copy()
        for a, b in subgraph.to_directed().edges:
            view = np.moveaxis(table.reshape([2] * n), (a, b), (0, 1))
            excluding_b, including_b = view[1, :, None]
            np.minimum(excluding_b, including_b + 1, out=excluding_b)
            np.minimum(including_b, excluding_b + 1, out=including_b)
    return table


def find_stabilisers(columns: ComplexArray, tolerance: float) -> IntArray:
    """Return generators of the unsigned stabiliser group of `columns`, with shape (words, 2).

    A random linear combination of the columns has exactly the stabilisers that they all share.
    """
    rng = np.random.default_rng(0)
    coefficients = rng.normal(size=2 * columns.shape[1]).view(complex)
    state = columns @ (coefficients / np.linalg.norm(coefficients))
    magnitudes = np.abs(state)
    bits = 1 << np.arange(count_qubits(columns.T))
    order = np.argsort(-magnitudes, kind="stable")
    support = order[magnitudes[order] > tolerance]
    span = _find_binary_basis(support ^ support[0])
    # The Z words that are constant on the support.
    is_constant = np.ones(len(state), dtype=bool)
    for shift in span:
        is_constant &= ~_has_odd_weight(np.arange(len(state)) & shift)
    words = [(0, z) for z in _find_binary_basis(np.flatnonzero(is_constant))]
    # Any other stabiliser maps the largest amplitude to one of equal magnitude.
    x_masks = (
        support[np.abs(magnitudes[support] - magnitudes[support[0]]) <= tolerance] ^ support[0]
    )
    z_masks = _solve_z_masks(state, x_masks, support[0], span, bits)
    for point in rng.choice(support, _SAMPLE_COUNT):
        images = state[point ^ x_masks] * (-1) ** _has_odd_weight((point ^ support[0]) & z_masks)
        residuals = np.abs(images - state[point] * state[support[0] ^ x_masks] / state[support[0]])
        x_masks, z_masks = x_masks[residuals <= 4 * tolerance], z_masks[residuals <= 4 * tolerance]
    candidates = [(x, int(z_masks[x_masks == x][0])) for x in _find_binary_basis(x_masks)]
    words += [
        word for word in candidates if _compute_stabiliser_residual(state, *word) <= 4 * tolerance
    ]
    return np.array(words, dtype=np.int32).reshape(-1, 2)


def _has_odd_weight(values: IntArray) -> IntArray:
    is_odd: IntArray = np.bitwise_count(values) % 2 == 1
    return is_odd


def _find_binary_basis(vectors: IntArray) -> list[int]:
    """Return the earliest subset of the bit `vectors` that is a basis of their span over GF(2)."""
    reduced = vectors.copy()
    basis = []
    while reduced.any():
        first = int(np.flatnonzero(reduced)[0])
        basis.append(int(vectors[first]))
        reduced = np.minimum(reduced, reduced ^ reduced[first])
    return basis


def _solve_z_masks(
    state: ComplexArray, x_masks: IntArray, origin: int, span: Iterable[int], bits: IntArray
) -> IntArray:
    """Return, for each of `x_masks`, the Z mask that matches the signs of `state`.

    The signs are matched at `origin` XOR each basis vector in `span`.
    """
    masks = np.zeros_like(x_masks)
    duals = bits.copy()
    for shift in span:
        # A mask that is odd on this shift, and even on all before it, corrects this sign alone.
        is_odd = _has_odd_weight(duals & shift)
        dual = duals[is_odd][0]
        duals = np.where(is_odd, duals ^ dual, duals)
        point = origin ^ shift
        ratios = (
            state[point ^ x_masks] * state[origin] * (state[point] * state[origin ^ x_masks]).conj()
        )
        masks ^= dual * ((ratios.real < 0) != _has_odd_weight(masks & shift))
    return masks


def _compute_stabiliser_residual(state: ComplexArray, x: int, z: int) -> float:
    """Return the norm of the part of P|state⟩ orthogonal to `state`, for the word P = (x, z)."""
    index = np.arange(len(state))
    image = state[index ^ x] * (-1) ** _has_odd_weight(index & z)
    return float(np.linalg.norm(image - state * np.vdot(state, image)))


def has_flat_cuts(state: ComplexArray) -> bool:
    """Return whether a few cuts of `state` have the flat spectrum of a stabiliser state."""
    n = count_qubits(state.T)
    for subsystem in ([0], [n - 1], range(n // 2), range(0, n - 1, 2)):
        weights = np.linalg.svd(unfold_columns(state, subsystem), compute_uv=False) ** 2
        if weights[0] - weights @ weights > FLAT_SPECTRUM * weights[0]:
            return False
    return True


def find_pauli_frames(state: ComplexArray) -> dict[int, ComplexArray]:
    """Map qubits to the gates that rotate X, Y and Z to the Pauli frame of `state`.

    If the stabilisers within a subsystem have only one Pauli on some qubit, then only that axis
    of the qubit is correlated with the subsystem's other qubits. Random subsystems reveal two
    such axes. Qubits for which they do not are omitted.
    """
    n = count_qubits(state.T)
    rng = np.random.default_rng(0)
    frames: dict[int, ComplexArray] = {}
    first_axes: dict[int, ComplexArray] = {}
    for attempt in range(_FRAME_ATTEMPTS_PER_QUBIT * n):
        subsystem = rng.permutation(n)[: n // 2 + attempt % 2].tolist()
        matrix = unfold_columns(state, subsystem)
        density = matrix @ dagger(matrix)
        for index, qubit in enumerate(subsystem):
            if qubit in frames or (axis := _find_correlated_axis(density, index)) is None:
                continue
            if abs(np.vdot(first := first_axes.setdefault(qubit, axis), axis)) < 1:
                z_basis = np.linalg.eigh(first)[1]
                azimuth = np.angle((dagger(z_basis) @ axis @ z_basis)[1, 0])
                frames[qubit] = z_basis @ spinors.to_matrices(spinors.from_rotation("z", azimuth))
        if len(frames) == n:
            break
    return frames


def _find_correlated_axis(density: ComplexArray, index: int) -> ComplexArray | None:
    """Return the only Pauli axis of qubit `index` that is correlated in `density`, or None.

    The result is a 2×2 observable.
    """
    n = count_qubits(density)
    blocks = unfold_columns(density.reshape(-1, 1), [index, n + index])
    paulis = np.array(PAULI_MATRICES[1:])
    components = paulis.reshape(3, 4).conj() @ blocks
    weights, axes = np.linalg.eigh((components @ dagger(components)).real * len(density))
    return np.tensordot(axes[:, 2], paulis, 1) if weights[2] > 1 > weights[1] else None
