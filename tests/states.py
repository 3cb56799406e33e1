"""States and isometries for the tests and the benchmarks."""

from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.stats import unitary_group

import khk_compile as khk


def normalize_vector(vector):
    return np.asarray(vector, dtype=complex) / np.linalg.norm(vector)


def build_bit_table(n):
    """Return the bit of each qubit in each basis state, with shape (n, 2^n)."""
    return np.arange(2**n) >> np.arange(n)[::-1, None] & 1


def sample_isometry(n, m=0, seed=0):
    """Return a random isometry from `m` to `n` qubits, with shape (2^n, 2^m)."""
    gaussian = np.random.default_rng([seed, n, m]).normal(size=(2**n, 2 ** (m + 1)))
    return np.linalg.qr(gaussian.view(complex))[0]


def sample_state(n, seed=0):
    return sample_isometry(n, 0, seed)[:, 0]


def build_ghz_state(n):
    return normalize_vector(np.isin(build_bit_table(n).sum(axis=0), (0, n)))


def build_dicke_state(n, hamming_weight):
    """Return the uniform superposition of the `n`-qubit basis states of `hamming_weight`."""
    return normalize_vector(build_bit_table(n).sum(axis=0) == hamming_weight)


def build_graph_state(graph):
    bit_table = build_bit_table(len(graph))
    return normalize_vector(
        (-1.0) ** sum((bit_table[a] * bit_table[b] for a, b in graph.edges), 0 * bit_table[0])
    )


def sample_stabiliser_state(n, seed=0):
    """Return the state of a dense random graph on `n` qubits, after random one-qubit Cliffords."""
    rng, state = np.random.default_rng(seed), build_graph_state(nx.gnp_random_graph(n, 0.5, seed))
    h = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    s = np.diag([1, 1j])
    for qubit in rng.integers(n, size=4 * n):
        state = apply_one_qubit_gate(h if rng.random() < 0.5 else s, qubit, state)
    return state


def sample_sparse_state(n, nonzero_count, seed=0):
    """Return a random state on `n` qubits with `nonzero_count` nonzero amplitudes."""
    rng = np.random.default_rng(seed)
    state = np.zeros(2**n, dtype=complex)
    state[rng.choice(2**n, nonzero_count, replace=False)] = rng.normal(size=2 * nonzero_count).view(
        complex
    )
    return normalize_vector(state)


def sample_low_rank_state(n, rank, seed=0):
    """Return a random state on `n` qubits with Schmidt rank `rank` across the middle cut."""
    rng = np.random.default_rng(seed)
    left, right = (rng.normal(size=(2**k, 2 * rank)).view(complex) for k in (n // 2, n - n // 2))
    return normalize_vector((left @ right.T).ravel())


def sample_matrix_product_state(n, bond_dimension, seed=0):
    rng = np.random.default_rng(seed)
    state = np.ones((1, bond_dimension))
    for _ in range(n):
        state = (
            state @ rng.normal(size=(bond_dimension, 4 * bond_dimension)).view(complex)
        ).reshape(-1, bond_dimension)
    return normalize_vector(state[:, 0])


def build_gaussian_state(n):
    """Return a normal distribution on [-4, 4], encoded in the amplitudes of `n` qubits."""
    return normalize_vector(np.exp(-(np.linspace(-4, 4, 2**n) ** 2) / 4))


def apply_one_qubit_gate(gate, qubit, state):
    return (gate @ state.reshape(2**qubit, 2, -1)).reshape(state.shape)


def shuffle_state_qubits(state, seed=0):
    """Return `state` with its qubits randomly permuted."""
    n = len(state).bit_length() - 1
    return state.reshape([2] * n).transpose(np.random.default_rng(seed).permutation(n)).ravel()


def scramble_state(state, seed=0):
    """Return `state` on randomly permuted qubits, after a random one-qubit gate on each."""
    rng, state = np.random.default_rng(seed), shuffle_state_qubits(state, seed)
    for qubit in range(len(state).bit_length() - 1):
        state = apply_one_qubit_gate(unitary_group.rvs(2, random_state=rng), qubit, state)
    return state


def sample_tensors(qubit_count, bond_dimension, seed=0, decay=1.0):
    rng = np.random.default_rng(seed)
    bonds = [1, *[bond_dimension] * (qubit_count - 1), 1]
    return [
        rng.normal(size=(left, 2, 2 * right)).view(complex) * decay ** np.arange(right)
        for left, right in pairwise(bonds)
    ]


def contract_tensors(tensors):
    state = np.ones((1, 1))
    for tensor in tensors:
        state = np.einsum("xa,abc->xbc", state, tensor).reshape(-1, tensor.shape[2])
    return state.ravel() / np.linalg.norm(state)


def sample_block(shape, is_complex=False, seed=0):
    """Return a Gaussian random matrix of spectral norm 1."""
    real, imaginary = np.random.default_rng([seed, *shape]).normal(size=(2, *shape))
    block = real + 1j * imaginary if is_complex else real
    return block / np.linalg.norm(block, 2)


def sample_image(side, seed):
    """Return a flattened grayscale image of norm 1, with the power-law spectrum of a photograph."""
    frequencies = np.hypot.outer(*[np.fft.fftfreq(side)] * 2)
    noise = np.random.default_rng(seed).normal(size=(side, side))
    image = np.fft.ifft2(np.fft.fft2(noise) * np.maximum(frequencies, 1 / side) ** -1.5).real
    pixels = np.maximum(1 + (image - image.mean()) / image.std(), 0).ravel()
    return pixels / np.linalg.norm(pixels)


def truncate_state(state, bond_dimension):
    """Return left-canonical tensors of `state`, from one truncated SVD for each qubit."""
    tensors = []
    remainder = state[None]
    while remainder.shape[1] > 2:
        matrix = remainder.reshape(2 * len(remainder), -1)
        basis = np.linalg.svd(matrix, full_matrices=False).U[:, :bond_dimension]
        tensors.append(basis.reshape(len(remainder), 2, -1))
        remainder = basis.conj().T @ matrix
    return [*tensors, remainder[..., None] / np.linalg.norm(remainder)]


def count_staircase_gates(tensors, **options):
    """Return the two-qubit gates of the textbook staircase: an isometry for each of `tensors`."""
    isometries = (tensor.reshape(-1, tensor.shape[2]) for tensor in tensors)
    return sum(khk.prepare(isometry, **options).two_qubit_count for isometry in isometries)
