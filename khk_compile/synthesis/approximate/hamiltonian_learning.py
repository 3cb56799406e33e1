"""Learning a local H from U = exp(-iH), up to a phase.

For a short time H is the logarithm. For longer times the eigenphases wrap around, but H still
commutes with U, and so lies in the null space of [·, U] among the local Pauli words. That space
also contains any local symmetries, and the eigenphases of U determine which of its elements is H.
"""

from functools import partial
from itertools import combinations, product

import networkx as nx
import numpy as np

from khk_compile.cartan.spectral import diagonalise_unitaries
from khk_compile.core.work_budget import is_past_deadline
from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    count_qubits,
    dagger,
)
from khk_compile.optimize.column_fit import sample_columns
from khk_compile.pauli.matrices import (
    build_dense_sum,
    compute_pauli_coefficients,
    compute_word_masks,
)
from khk_compile.pauli.words import X, Y, Z, indices_to_words
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.tolerances import (
    CONSERVED_RATE,
    DISTINCT_CHARGES,
    MIN_WORD_WEIGHT,
    NEGLIGIBLE_TERM,
    NOISY_CONSERVED_RATE,
)

_MIN_SHORT_TIME_TRACE = 0.15  # with a smaller mean eigenvalue, the spectrum wraps around the circle
_MIN_LOCAL_FRACTION = 0.9  # of the logarithm's norm on local words, for it to be used
_MIN_MEAN_MODULUS = 0.9  # of the unitary's diagonal, in the eigenbasis of a conserved charge
_MIN_OVERLAP = 0.995  # the minimum overlap of the evolution with the unitary, in its eigenbasis
_MAX_LOCALITY = 4
_MAX_CHARGES = 64
_EIGENBASIS_QUBITS = range(4, 11)  # with more, the search would take minutes
_MIN_SIGNIFICANCE = 4.5  # standard errors: a smaller weight is treated as noise
_EQUATIONS_PER_WORD = 100
_ANCHOR_COUNT = 128  # eigenvectors whose neighbours are searched, to unwrap the phases


def learn_hamiltonian(
    unitary: ComplexArray,
    coupling: nx.Graph | None,
    rng: np.random.Generator,
    deadline: float = np.inf,
) -> Terms | None:
    """Return a local H whose evolution is near `unitary`, if one is found before `deadline`.

    >>> from scipy.linalg import expm
    >>> from khk_compile.pauli.matrices import word_to_matrix
    >>> h = sum(map(word_to_matrix, ["ZZII", "IZZI", "IIZZ", "XIII", "IXII", "IIXI", "IIIY"]))
    >>> learnt = learn_hamiltonian(expm(-3j * h), None, np.random.default_rng(0))
    >>> np.allclose(learnt.to_matrix(), 3 * h)
    True
    """
    n = count_qubits(unitary)
    logarithm, nonlocal_norm = _compute_local_logarithm(unitary)
    if logarithm is not None and nonlocal_norm < CONSERVED_RATE**2:
        return logarithm
    for locality in (2, 3):
        words = _list_local_words(n, locality, coupling)
        # With more words, some element would be conserved by chance.
        if len(words) > 4**n - 2**n - 2 * n or is_past_deadline(deadline):
            break
        charges = _find_conserved_charges(unitary, words, rng)
        if (weights := _find_generator(unitary, words, charges, rng)) is not None:
            return _to_terms(*_denoise_weights(unitary, words, weights))
    # The eigenbasis also finds words on three or four qubits that are not neighbours.
    if n in _EIGENBASIS_QUBITS and not is_past_deadline(deadline):
        vectors = diagonalise_unitaries(unitary[None])[1][0]
        for locality in range(3, min(_MAX_LOCALITY, n - 1) + 1):
            if is_past_deadline(deadline):
                break
            words, charges = find_local_diagonals(vectors, locality)
            if (weights := _find_generator(unitary, words, charges, rng)) is not None:
                return _to_terms(words, weights)
    return logarithm


def _compute_local_logarithm(unitary: ComplexArray) -> tuple[Terms | None, float]:
    """Return the local part of i log `unitary`, or None, and the norm of the nonlocal part."""
    n, mean_eigenvalue = count_qubits(unitary), np.trace(unitary) / len(unitary)
    if abs(mean_eigenvalue) < _MIN_SHORT_TIME_TRACE:
        return None, np.inf
    centred, identity = unitary * abs(mean_eigenvalue) / mean_eigenvalue, np.eye(len(unitary))
    try:
        tangents, vectors = np.linalg.eigh(
            1j * np.linalg.solve(identity + centred, centred - identity)
        )
    except np.linalg.LinAlgError:  # an eigenvalue lies on the branch cut
        return None, np.inf
    coefficients = compute_pauli_coefficients(
        (vectors * 2 * np.arctan(tangents)) @ dagger(vectors)
    ).real
    indices = np.arange(4**n)
    locality = np.bitwise_count((indices | indices >> 1) & (4**n - 1) // 3)
    coefficients[0] = 0
    local_coefficients = np.where(locality <= min(_MAX_LOCALITY, max(2, n - 2)), coefficients, 0)
    if np.linalg.norm(local_coefficients) < _MIN_LOCAL_FRACTION * np.linalg.norm(coefficients):
        return None, np.inf
    nonlocal_norm = float(np.linalg.norm(coefficients - local_coefficients))
    indices = indices[
        np.abs(local_coefficients)
        > max(_MIN_SIGNIFICANCE * nonlocal_norm / len(unitary), NEGLIGIBLE_TERM)
    ]
    return _to_terms(indices_to_words(indices, n), local_coefficients[indices]), nonlocal_norm


def _list_local_words(n: int, locality: int, coupling: nx.Graph | None) -> IntArray:
    """Return all words on one or two qubits and, if `locality` is 3, on three-qubit paths."""
    supports: set[tuple[int, ...]] = {*combinations(range(n), 1), *combinations(range(n), 2)}
    if locality == 3:
        graph = nx.cycle_graph(n) if coupling is None else coupling
        supports |= {tuple(sorted((q, *ends))) for q in graph for ends in combinations(graph[q], 2)}
    units = np.eye(n, dtype=int)
    return np.vstack([[*product((X, Y, Z), repeat=len(p))] @ units[[*p]] for p in sorted(supports)])


def _to_terms(words: IntArray, weights: RealArray) -> Terms:
    """Return the `words` whose `weights` are not negligible as `Terms`, in alphabetical order."""
    rows = np.lexsort(words.T[::-1])
    rows = rows[np.abs(weights[rows]) > NEGLIGIBLE_TERM]
    return Terms(tuple(range(words.shape[1])), words[rows], weights[rows], np.arange(len(rows)))


def _apply_words(words: IntArray, columns: ComplexArray) -> ComplexArray:
    """Apply each of `words` to `columns`; the result has shape (rows, words, columns)."""
    x_masks, z_masks, factors = compute_word_masks(words)
    sources = np.arange(len(columns))[:, None] ^ x_masks
    phases = factors * (-1.0) ** np.bitwise_count(sources & z_masks)
    images: ComplexArray = phases[..., None] * columns[sources]
    return images


def _find_conserved_charges(
    unitary: ComplexArray, words: IntArray, rng: np.random.Generator
) -> RealArray:
    """Return the operators that commute with `unitary`, as orthonormal rows over `words`."""
    size = len(unitary)
    probes = sample_columns(count_qubits(unitary), 2 + 2 * len(words) // size, rng)
    word_images = _apply_words(words, probes)
    evolved_images = (unitary @ word_images.reshape(size, -1)).reshape(word_images.shape)
    commutators = (_apply_words(words, unitary @ probes) - evolved_images).swapaxes(0, 1)
    rows = np.ascontiguousarray(commutators).reshape(len(words), -1).view(float)
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    rates = np.sqrt(np.maximum(squares / squares[-1], 0)) + DISTINCT_CHARGES / 100
    if not (conserved_count := np.count_nonzero(rates < NOISY_CONSERVED_RATE)):
        return vectors.T[:0]
    return vectors.T[: 1 + np.argmax(rates[1 : conserved_count + 1] / rates[:conserved_count])]


def _find_generator(
    unitary: ComplexArray, words: IntArray, charges: RealArray, rng: np.random.Generator
) -> RealArray | None:
    """Return the weights on `words` of the H in the span of `charges` that generates `unitary`.

    Return None if there is no such H.
    """
    n = count_qubits(unitary)
    build_matrix = partial(build_dense_sum, words)
    if not 0 < len(charges) <= _MAX_CHARGES:
        return None
    # H commutes with all the charges, so only those that commute with a random one can be in it.
    random_charge = build_matrix(rng.normal(size=len(charges)) @ charges)
    probes = sample_columns(n, 2 + len(charges) // len(unitary), rng)
    images, swapped_images = (
        charges @ _apply_words(words, c) for c in (probes, random_charge @ probes)
    )
    commutators = np.tensordot(random_charge, images, 1) - swapped_images
    rows = np.ascontiguousarray(commutators.swapaxes(0, 1)).reshape(len(charges), -1).view(float)
    axes, rates, _ = np.linalg.svd(rows, full_matrices=False)
    charges = axes.T[rates < NOISY_CONSERVED_RATE] @ charges

    vectors = np.linalg.eigh(random_charge)[1]
    eigenvalues = np.vecdot(vectors.T, (unitary @ vectors).T)
    if not len(charges) or np.abs(eigenvalues).mean() < _MIN_MEAN_MODULUS:
        return None
    charge_values = np.array(
        [np.vecdot(vectors.T, (build_matrix(c) @ vectors).T).real for c in charges]
    ).T
    for subspace in reversed(_list_sparser_subspaces(charges, words > 0)):
        coefficients = (
            _fit_wrapped_phases(charge_values @ subspace.T, eigenvalues.conj()) @ subspace
        )
        overlap = abs(np.mean(eigenvalues * np.exp(1j * charge_values @ coefficients)))
        if overlap > _MIN_OVERLAP * np.abs(eigenvalues).mean():
            weights: RealArray = coefficients @ charges
            return weights
    return None


def _denoise_weights(
    unitary: ComplexArray, words: IntArray, weights: RealArray
) -> tuple[IntArray, RealArray]:
    """Return the statistically significant `words`, and their `weights` refitted to `unitary`.

    Noise adds a small weight to every word, and each would cost gates. The fit takes Gauss-Newton
    steps on a sample of H's eigenvectors, where the exponential's derivative has a closed form.
    """
    size = len(unitary)
    for _ in range(3):
        energies, vectors = np.linalg.eigh(build_dense_sum(words, weights))
        sample = np.arange(size)[:: max(1, 2 * size**2 // (_EQUATIONS_PER_WORD * len(words)))]
        half_phases = np.exp(0.5j * energies)
        mismatch = (
            half_phases[:, None]
            * (dagger(vectors) @ (unitary @ vectors[:, sample]))
            * half_phases[sample]
        )
        mismatch *= np.exp(-1j * np.angle(mismatch[sample, range(len(sample))].sum()))
        identity = np.eye(size)[:, sample]
        if np.abs(mismatch - identity).max() < NEGLIGIBLE_TERM:
            break
        derivatives = np.tensordot(dagger(vectors), _apply_words(words, vectors[:, sample]), 1)
        derivatives = derivatives.swapaxes(0, 1) * np.sinc(
            (energies[:, None] - energies[sample]) / (2 * np.pi)
        )
        # The last row is the derivative for the global phase.
        rows = np.vstack([derivatives, [identity]]).reshape(len(words) + 1, -1).view(float)
        residual = (1j * (mismatch - identity)).ravel().view(float)
        covariance = np.linalg.pinv(rows @ rows.T, hermitian=True)
        step = covariance @ (rows @ residual)
        standard_errors = np.std(residual - step @ rows) * np.sqrt(2 * covariance.diagonal()[:-1])
        weights = weights + step[:-1]
        if not (is_significant := np.abs(weights) > _MIN_SIGNIFICANCE * standard_errors).any():
            break
        words, weights = words[is_significant], weights[is_significant]
    return words, weights


def _list_sparser_subspaces(charges: RealArray, supports: BoolArray) -> list[RealArray]:
    """Return nested subspaces of `charges`, each without the previous one's weakest support.

    The square of a total spin is conserved and couples all pairs. Its levels are evenly spaced, so
    some multiples of it could be added to H without changing U, but they would cost gates.
    """
    masks = [
        (supports == mask).all(axis=1) for mask in np.unique(supports, axis=0) if mask.sum() > 1
    ]
    subspaces = [np.eye(len(charges))]
    while True:
        components = [subspaces[-1] @ charges[:, mask] for mask in masks]
        components = [block for block in components if np.linalg.norm(block) > CONSERVED_RATE]
        if not components:
            return subspaces
        weakest = min(components, key=lambda block: float(np.linalg.norm(block)))
        axes, singular_values, _ = np.linalg.svd(weakest)
        complement = axes.T[max(1, np.count_nonzero(singular_values > CONSERVED_RATE)) :]
        if not len(complement):
            return subspaces
        subspaces.append(complement @ subspaces[-1])


def _fit_wrapped_phases(points: RealArray, phases: ComplexArray) -> RealArray:
    """Return the x with `phases` ∝ exp(i `points` · x).

    Nearby points are fitted first, as their phase differences cannot wrap around.
    """
    anchors = np.arange(len(points))[:: max(1, len(points) // _ANCHOR_COUNT)]
    differences = (points[anchors, None] - points).reshape(-1, points.shape[1])
    phase_ratios = (phases[anchors, None] * phases.conj()).ravel()
    lengths = np.linalg.norm(differences, axis=1)
    projected = differences
    pivots = []
    # Pick the shortest difference that is far from the current span.
    for _ in range(points.shape[1]):
        projected_norms = np.linalg.norm(projected, axis=1)
        is_independent = (projected_norms > 100 * DISTINCT_CHARGES) & (
            projected_norms > lengths / 10
        )
        pivots.append(pivot := int(np.where(is_independent, lengths, np.inf).argmin()))
        projected = projected - np.outer(projected @ projected[pivot], projected[pivot]) / max(
            projected_norms[pivot] ** 2, NEGLIGIBLE_TERM
        )
    coefficients = np.linalg.lstsq(differences[pivots], np.angle(phase_ratios[pivots]))[0]
    for radius in np.geomspace(max(lengths[pivots].max(), DISTINCT_CHARGES), lengths.max() + 1, 4):
        is_near = lengths <= radius
        residuals = np.angle(
            phase_ratios[is_near] * np.exp(-1j * differences[is_near] @ coefficients)
        )
        coefficients = coefficients + np.linalg.lstsq(differences[is_near], residuals)[0]
    return np.asarray(coefficients)


def find_local_diagonals(vectors: ComplexArray, locality: int) -> tuple[IntArray, RealArray]:
    """Return the sums of words on at most `locality` qubits that are diagonal in `vectors`.

    There are too many such words to test each against U. But H is diagonal in any eigenbasis of U,
    so it is enough to test which of the 2^n diagonals there are local. This is less robust, as
    noise mixes the eigenvectors.

    Returns:
        The words that occur, and orthonormal rows of weights on them.

    >>> find_local_diagonals(np.eye(4, dtype=complex), 1)[0].tolist()  # IZ and ZI
    [[0, 3], [3, 0]]
    """
    indices, values = _compute_expectations(vectors, locality)
    local_fractions, diagonals = np.linalg.eigh(values.T @ values / len(vectors))
    weights = values @ diagonals[:, local_fractions > 1 - CONSERVED_RATE**2] / np.sqrt(len(vectors))
    is_present = np.linalg.norm(weights, axis=1) > MIN_WORD_WEIGHT
    return indices_to_words(indices[is_present], count_qubits(vectors)), weights[is_present].T


def _compute_expectations(vectors: ComplexArray, locality: int) -> tuple[IntArray, RealArray]:
    """Return the indices of the non-identity words on up to `locality` qubits, and expectations.

    The expectations are those in the columns of `vectors`, with shape (words, vectors).
    """
    rows, qubits = np.arange(len(vectors)), np.arange(count_qubits(vectors))
    # A word has an X mask and a Z mask. Y is in both, and so has the digit 1 ^ 3.
    digits = (rows[:, None] >> qubits & 1) @ 4**qubits
    words, values = [], []
    for x_mask in rows[np.bitwise_count(rows) <= locality]:
        z_masks = rows[np.bitwise_count(rows | x_mask) <= locality][int(x_mask == 0) :]
        products = np.ascontiguousarray(vectors[rows ^ x_mask].conj() * vectors)
        parities = 1.0 - 2 * (np.bitwise_count(z_masks[:, None] & rows) & 1)
        sums = (parities @ products.view(float)).view(complex)
        values.append((1j ** np.bitwise_count(z_masks & x_mask)[:, None] * sums).real)
        words.append(digits[x_mask] ^ 3 * digits[z_masks])
    return np.concatenate(words), np.concatenate(values)
