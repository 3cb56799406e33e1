"""The global phase of a matchgate circuit, which its Majorana rotation does not determine.

It is recovered from one amplitude: that of the vacuum in the image of exp(Σ Z_ij a†_i a†_j / 2)|0⟩,
for a random antisymmetric pairing matrix Z. The functions return the complex logarithm of that
amplitude.
"""

import cmath
from collections import Counter
from collections.abc import Iterator, Sequence
from heapq import heappop, heappush

import numpy as np

from khk_compile.ir.factors import Block
from khk_compile.linalg.arrays import ComplexArray, RealArray


def sample_pairing(n: int, bandwidth: int, seed: int = 0) -> ComplexArray:
    """Return a random n × n pairing matrix between qubits at most `bandwidth` apart."""
    entries = np.random.default_rng(seed).normal(size=(n, 2 * n)).view(complex)
    upper = np.triu(np.tril(entries, bandwidth), 1) / np.sqrt(2 * min(bandwidth, n))
    return np.asarray(upper - upper.T)


def compute_circuit_amplitude(
    gates: Sequence[Block], pairing: ComplexArray, bandwidth: int
) -> complex:
    """Return the logarithm of the vacuum amplitude of the `pairing` state after `gates`.

    Each gate must preserve the parity, and act on one qubit or on (q, q + 1). A qubit is projected
    onto |0⟩ after its last gate, so a narrow circuit takes little time.
    """
    pairing = pairing.copy()
    log_amplitude = 0j
    remaining_counts = Counter(qubit for gate in gates for qubit in gate.qubits)
    low = high = len(pairing)
    for gate in _iterate_highest_first(gates):
        p, q, matrix = gate.qubits[0], gate.qubits[-1], gate.matrix
        while not remaining_counts[high - 1]:
            high -= 1
        low = max(0, min(low, p - bandwidth))
        remaining_counts.subtract(gate.qubits)
        window, p, q = pairing[low:high, low:high], p - low, q - low
        rows, pair_entry = window[p : q + 1].copy(), window[p, q]
        amplitude = matrix[0, 0] + matrix[0, -1] * pair_entry
        log_amplitude += cmath.log(amplitude)
        if p == q:
            rows *= matrix[1, 1] / amplitude
        else:  # by Wick's theorem, the amplitude of four fermions is a Pfaffian
            window -= rows.T @ (rows[::-1] * [[1], [-1]] * (matrix[0, 3] / amplitude))
            rows = matrix[2:0:-1, 2:0:-1] @ rows / amplitude
            pair_entry = (matrix[3, 0] + matrix[3, 3] * pair_entry) / amplitude
            rows[:, p : q + 1] = [[0, pair_entry], [-pair_entry, 0]]
        window[p : q + 1], window[:, p : q + 1] = rows, -rows.T
    return log_amplitude


def _iterate_highest_first(gates: Sequence[Block]) -> Iterator[Block]:
    """Yield `gates` in a topological order that finishes high qubits before low ones."""
    successors: list[list[int]] = [[] for _ in gates]
    in_degrees = [0] * len(gates)
    last_nodes = dict[int, int]()
    ready: list[tuple[int, int]] = []
    for node, gate in enumerate(gates):
        for predecessor in {last_nodes[qubit] for qubit in gate.qubits if qubit in last_nodes}:
            successors[predecessor].append(node)
            in_degrees[node] += 1
        last_nodes.update(dict.fromkeys(gate.qubits, node))
        if not in_degrees[node]:
            heappush(ready, (-gate.qubits[0], node))
    while ready:
        yield gates[node := heappop(ready)[1]]
        for successor in successors[node]:
            in_degrees[successor] -= 1
            if not in_degrees[successor]:
                heappush(ready, (-gates[successor].qubits[0], successor))


def compute_evolution_amplitude(
    modes: RealArray, angles: RealArray, pairing: ComplexArray
) -> complex:
    """Return the logarithm of the vacuum amplitude of the `pairing` state after an evolution.

    The evolution is K Rz(`angles`) K†, where K rotates the Majoranas by `modes`. The amplitude is a
    single Pfaffian.
    """
    lowering = np.array([1, -1j])  # the coefficient of a in the two Majoranas of a qubit
    contractions = np.kron(np.eye(len(pairing)), np.outer(lowering, lowering.conj()))
    contractions += np.kron(pairing.T, np.outer(lowering, lowering))
    contractions = (contractions - contractions.T) / 2
    scaled = modes.copy()
    scaled[:, 0::2] *= -np.sin(angles / 2)
    real, imaginary = (
        scaled.T @ part.copy() @ scaled for part in (contractions.real, contractions.imag)
    )
    return _compute_log_pfaffian(
        real + 1j * imaginary + np.kron(np.diag(np.cos(angles / 2)), [[0, 1], [-1, 0]])
    )


def _compute_log_pfaffian(matrix: ComplexArray) -> complex:
    """Return the logarithm of the Pfaffian of `matrix`, by in-place Parlett-Reid elimination."""
    total = 0j
    while len(matrix):
        if (pivot := 1 + int(np.abs(matrix[0, 1:]).argmax())) != 1:
            matrix[[1, pivot]] = matrix[[pivot, 1]]
            matrix[:, [1, pivot]] = matrix[:, [pivot, 1]]
            total += 1j * np.pi
        total += cmath.log(matrix[0, 1])
        rows, entry, matrix = matrix[:2, 2:], matrix[0, 1], matrix[2:, 2:]
        matrix -= rows.T @ (rows[::-1] * [[1], [-1]] / entry)
    return total
