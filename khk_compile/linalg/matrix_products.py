"""Matrix product states and operators: canonical forms, truncation, gates and overlaps.

A state's tensor has the axes (left bond, qubits, right bond). Its middle axis may hold several
qubits, so a state vector is a chain of one tensor.

quimb is not used: importing `quimb.tensor` takes over a second, which is longer than a small fit.
"""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, RealArray, count_qubits, dagger
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.tolerances import GRAM_TOLERANCE

type Tensors = Sequence[ComplexArray]
type Gate = tuple[Sequence[int], ComplexArray]  # the qubits and the matrix

_WARMUP_SITES = 24  # after which an environment of a periodic chain has converged


def count_sites(tensors: Tensors) -> int:
    """Return the number of qubits of `tensors`."""
    return sum(tensor.shape[1].bit_length() - 1 for tensor in tensors)


def absorb_tensor(columns: ComplexArray, tensor: ComplexArray) -> ComplexArray:
    """Contract `columns`, of shape (rows, bond), with `tensor`. The rows gain its qubits."""
    return (columns @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])


def contract_chain(tensors: Tensors) -> ComplexArray:
    """Return the state vector of `tensors`."""
    return reduce(absorb_tensor, tensors, np.ones((1, 1))).ravel()


def to_right_canonical(tensors: Tensors) -> tuple[list[ComplexArray], float]:
    """Return the normalised state as right-canonical tensors, and the logarithm of its norm.

    Each tensor, reshaped to (left bond, -1), has orthonormal rows. A zero state has no tensors.
    """
    canonical = []
    log_norm = 0.0
    carry = np.ones((1, 1))
    for tensor in reversed(tensors):
        scale = float(np.abs(tensor).max()) or 1.0  # a product of many entries could overflow
        basis, triangular = np.linalg.qr((tensor / scale @ carry).reshape(len(tensor), -1).T)
        if not (norm := float(np.linalg.norm(triangular))):
            return [], -math.inf
        canonical.append(basis.T.reshape(basis.shape[1], tensor.shape[1], -1))
        carry = triangular.T / norm
        log_norm += math.log(scale) + math.log(norm)
    canonical[-1] = canonical[-1] * carry[0, 0]
    return canonical[::-1], log_norm


def compute_schmidt_basis(
    matrix: ComplexArray, tolerance: float = 0.0
) -> tuple[ComplexArray, RealArray]:
    """Return the left singular vectors and the values of `matrix`, accurate for `tolerance`."""
    if matrix.shape[1] > 2 * len(matrix):
        if tolerance >= GRAM_TOLERANCE:
            weights, vectors = np.linalg.eigh(matrix @ dagger(matrix))
            return vectors[:, ::-1], np.sqrt(np.maximum(weights[::-1], 0))
        matrix = np.asarray(np.linalg.qr(matrix.T, mode="r")).T
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors, values


def compute_truncation_errors(singular_values: RealArray) -> RealArray:
    """Return, at index r, the norm of `singular_values[r:]`: the error of truncating to rank r."""
    squares = np.append(singular_values**2, 0)
    return np.asarray(np.sqrt(np.cumsum(squares[::-1])[::-1]))


def find_truncation_rank(singular_values: RealArray, tolerance: float) -> int:
    """Return the smallest positive rank at which truncating costs at most `tolerance` in norm."""
    return max(1, int(np.argmax(compute_truncation_errors(singular_values) <= tolerance)))


def iterate_truncated_sites(
    tensors: Tensors, select_rank: Callable[[RealArray], int], tolerance: float = 0.0
) -> Iterator[tuple[ComplexArray, float]]:
    """Yield a left-canonical tensor for each qubit, and the weight that its right bond discards.

    `tensors` are right-canonical, and `select_rank` maps a bond's Schmidt values to its rank. The
    weights add up to the infidelity. `tolerance` is as in `compute_schmidt_basis`.
    """
    carry = np.ones((1, 1))
    for tensor in tensors:
        carry = carry @ tensor.reshape(len(tensor), -1)
        for _ in range(count_sites([tensor])):
            matrix = carry.reshape(2 * len(carry), -1)
            vectors, values = compute_schmidt_basis(matrix, tolerance)
            rank = select_rank(values)
            carry = dagger(vectors[:, :rank]) @ matrix
            retained = vectors[:, :rank] if carry.size > 1 else matrix
            yield retained.reshape(len(matrix) // 2, 2, -1), float(values[rank:] @ values[rank:])


def project_on_circuit(tensors: Tensors, gates: Sequence[Gate]) -> tuple[complex, float]:
    """Return ⟨0|C†|ψ⟩ for the circuit C of `gates`, and the norm of the remainder of C†|ψ⟩.

    `tensors` are the right-canonical state ψ. Each qubit in turn has its gates undone, and is then
    projected on |0⟩. Nothing is truncated, and the norm is linear in the error. The time is
    exponential in the width of one qubit's light cone, without the gates of the earlier qubits.
    """
    qubit_count = count_sites(tensors)
    # A gate is undone for the lowest qubit in its past light cone.
    steps = list(range(qubit_count))
    gates_by_step: list[list[Gate]] = [[] for _ in steps]
    for qubits, matrix in gates:
        step = min([steps[qubit] for qubit in qubits])
        for qubit in qubits:
            steps[qubit] = step
        gates_by_step[step].append(([qubit - step for qubit in qubits], matrix))
    remaining_tensors = iter(tensors)
    columns = np.ones((1, 1))
    discarded_weight = 0.0
    for step_gates in gates_by_step:
        size = 2 << max((max(qubits) for qubits, _ in step_gates), default=0)
        while len(columns) < size:
            columns = absorb_tensor(columns, next(remaining_tensors))
        block = columns.reshape(size, -1)
        is_fused = block.shape[1] > size
        result = np.eye(size) if is_fused else block
        for qubits, matrix in reversed(step_gates):
            result = apply_matrix(dagger(matrix), qubits, result)
        halves = (result @ block if is_fused else result).reshape(2, -1, columns.shape[1])
        columns = halves[0]
        discarded_weight += np.vdot(halves[1], halves[1]).real
    return complex(columns[0, 0]), math.sqrt(discarded_weight)


class BondLimitError(Exception):
    """A bond dimension would exceed `MatrixProduct.max_bond`."""


@dataclass
class MatrixProduct:
    """A normalised state or operator in right-canonical form, to which gates are applied in place.

    The last site is followed by the first. On an open chain, that bond has the dimension 1.

    Attributes:
        tensors: One for each site, with the axes (left bond, output, input, right bond). The input
            axis of a state has the length 1.
        schmidt_values: Those of the bond to the left of each site.
        cutoff: The squared norm that one truncation may discard. Rounding limits it to 1e-15.
        max_bond: The largest bond dimension that `apply_gate` may create.
        discarded_weight: The sum of the squared norms that were discarded.

    >>> state = MatrixProduct.from_sites([np.array([[0.6], [0.8]]), np.array([[1], [0]])])
    >>> state.apply_gate(np.eye(4)[[0, 1, 3, 2]], 0)
    >>> state.schmidt_values[1]
    array([0.8, 0.6])
    """

    tensors: list[ComplexArray]
    schmidt_values: list[RealArray]
    cutoff: float = 1e-14
    max_bond: int = 256
    discarded_weight: float = 0.0

    @classmethod
    def from_sites(cls, sites: Sequence[ComplexArray], **limits: float) -> Self:
        """Return the product of `sites`, of shape (2, 1) or (2, 2), with `limits` as fields."""
        tensors = [site[None, :, :, None] / np.linalg.norm(site) + 0j for site in sites]
        return cls(tensors, [np.ones(1)] * len(sites), **limits)  # type: ignore[arg-type]

    def apply_gate(self, gate: ComplexArray, first_site: int) -> None:
        """Multiply the outputs of adjacent sites, from `first_site` on, by the unitary `gate`.

        The update is that of Hastings (arXiv:0903.3253), which divides by no Schmidt value.

        Raises:
            BondLimitError: `cutoff` needs a bond dimension above `max_bond`.
        """
        sites = [(first_site + k) % len(self.tensors) for k in range(count_qubits(gate))]
        left_values = self.schmidt_values[sites[0]]
        input_size = self.tensors[0].shape[2]
        block = self.tensors[sites[0]]
        for site in sites[1:]:
            block = np.tensordot(block, self.tensors[site], 1)
        output_axes = list(range(1, 2 * len(sites), 2))
        gate_axes = list(range(len(sites), 2 * len(sites)))
        block = np.tensordot(gate.reshape([2] * 2 * len(sites)), block, (gate_axes, output_axes))
        block = np.moveaxis(block, range(len(sites)), output_axes)
        bond = block.shape[-1]
        for site in sites[:0:-1]:
            block = block.reshape(len(left_values), -1, 2 * input_size * bond)
            weighted = (left_values[:, None, None] * block).reshape(-1, block.shape[-1])
            self.schmidt_values[site], vectors = self._truncate(weighted)
            self.tensors[site] = dagger(vectors).reshape(-1, 2, input_size, bond)
            block = block.reshape(weighted.shape) @ vectors
            bond = vectors.shape[1]
        self.tensors[sites[0]] = block.reshape(-1, 2, input_size, bond)

    def _truncate(self, matrix: ComplexArray) -> tuple[RealArray, ComplexArray]:
        """Return the retained singular values of `matrix`, and its right vectors as columns."""
        weights, vectors = np.linalg.eigh(dagger(matrix) @ matrix)  # twice as fast as an SVD
        tails = np.cumsum(weights.clip(0)) / weights.sum()
        start = max(int(tails.searchsorted(self.cutoff)), len(weights) - len(matrix))
        if len(weights) - start > self.max_bond:
            raise BondLimitError(f"the bond dimension {len(weights) - start} exceeds max_bond")
        self.discarded_weight += float(tails[start - 1]) if start else 0.0
        return np.sqrt(weights[start:][::-1] / weights.sum()), vectors[:, start:][:, ::-1].copy()


def compute_log_overlap(bra: Sequence[ComplexArray], ket: Sequence[ComplexArray]) -> complex:
    """Return the logarithm of ⟨`bra`|`ket`⟩ / (‖`bra`‖ ‖`ket`‖), which cannot underflow.

    The tensors have a bond as their first and their last axis, and need no canonical form. For a
    periodic chain, the result is that of one period of the infinite chain.
    """
    norms = contract_transfer(bra, bra).real + contract_transfer(ket, ket).real
    return contract_transfer(bra, ket) - norms / 2


def contract_transfer(bra: Sequence[ComplexArray], ket: Sequence[ComplexArray]) -> complex:
    """Return the logarithm of the leading eigenvalue of the transfer matrix of all sites."""
    environment = np.eye(len(bra[0]), len(ket[0]), dtype=complex)
    log_scale = 0.0
    initial = environment
    for site in range(-_WARMUP_SITES * (environment.size > 1), len(bra)):
        left, right = bra[site % len(bra)], ket[site % len(bra)]
        if site == -_WARMUP_SITES:
            environment = np.eye(len(left), len(right), dtype=complex)
        if site == 0:
            initial = environment
        product = (environment @ right.reshape(len(right), -1)).reshape(-1, right.shape[-1])
        environment = dagger(left.reshape(-1, left.shape[-1])) @ product
        if not (norm := np.linalg.norm(environment)):
            return complex(-np.inf)
        environment /= norm
        log_scale += np.log(norm) * (site >= 0)
    return log_scale + cmath.log(np.vdot(initial, environment))
