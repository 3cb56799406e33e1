"""The overlap of a brickwork with a matrix product, and its gradient, contracted along the chain.

A cell is the sites 2c and 2c + 1. A brickwork has the shape (layers, cells, 4, 4), with 3, 5, ...
layers, and gate (l, c) acts on the sites 2c + l % 2 and the next one. An open chain has
the identity as the gates from its last site to its first.

Read from left to right, a gate maps two segments of one qubit's wire to two of the next qubit's.
So the contraction is exact, and an environment has 2^(layers - 1) entries for each index of a bond.
"""

import cmath
from collections.abc import Sequence
from functools import reduce

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, kron

_EXTRA_WARMUP_CELLS = 2  # beyond the light cone of the brickwork


def contract_brickwork(
    gates: ComplexArray, target: Sequence[ComplexArray], is_periodic: bool
) -> tuple[complex, ComplexArray]:
    """Return the logarithm of the overlap, and its derivative by each entry of `gates`.

    Args:
        gates: The brickwork.
        target: The tensors of a normalised `MatrixProduct`. A state is compared with the image of
            |0...0⟩.
        is_periodic: Whether the overlap is that of one period of an infinite chain.
    """
    layer_count, cell_count = gates.shape[:2]
    duals = _permute_indices(gates, (3, 1, 2, 0))
    parities = [_DualLayers(duals[parity::2]) for parity in (0, 1)]
    network = _Network(parities, [_conjugate_site(tensor) for tensor in target])
    warmup_count = (layer_count // 2 + _EXTRA_WARMUP_CELLS) * is_periodic
    warmup_count *= 1 + (target[0].shape[2] == 1)  # a state's correlations have a longer range
    left = network.create_boundary(-warmup_count)
    for cell in range(-warmup_count, 0):
        left = _normalise(network.contract_rightwards(left, cell % cell_count)[-1])
    lefts = [_normalise(left)]
    log_overlap = 0j
    for cell in range(cell_count):
        left = network.contract_rightwards(lefts[-1], cell)[-1]
        log_overlap += np.log(np.linalg.norm(left))
        lefts.append(_normalise(left))
    right = network.create_boundary(warmup_count)
    for cell in reversed(range(warmup_count)):
        right = _normalise(network.contract_leftwards(right, cell % cell_count)[-1])
    log_overlap += cmath.log((right * lefts[-1]).sum() / (right * lefts[0]).sum())
    # An environment that has not converged must not make a poor brickwork look good.
    log_overlap += np.log(abs(np.vdot(lefts[0], lefts[-1])))
    for cell in reversed(range(cell_count)):
        before_even, before_odd, _ = network.contract_rightwards(lefts[cell], cell)
        after_odd, after_even, right = network.contract_leftwards(right, cell)
        scale = 1 / (right * lefts[cell]).sum()
        parities[0].record_environments(cell, before_even, scale * after_even)
        parities[1].record_environments(cell, before_odd, scale * after_odd)
        right = _normalise(right)
    for parity, layers in enumerate(parities):
        duals[parity::2] = layers.compute_derivatives()
    return log_overlap, _permute_indices(duals, (3, 1, 2, 0))


def _permute_indices(gates: ComplexArray, order: tuple[int, ...]) -> ComplexArray:
    """Return a copy of the 4×4 `gates` with their four qubit indices permuted by `order`."""
    tensors = gates.reshape(-1, 2, 2, 2, 2).transpose(0, *(1 + axis for axis in order))
    return np.array(tensors, order="C").reshape(gates.shape)


def _normalise(array: ComplexArray) -> ComplexArray:
    return np.asarray(array / np.linalg.norm(array))


def _conjugate_site(tensor: ComplexArray) -> ComplexArray:
    """Return the conjugate of `tensor`, with the axes (left bond, input, right bond, output)."""
    site = np.zeros((len(tensor), 2, tensor.shape[-1], 2), dtype=complex)
    site[:, : tensor.shape[2]] = tensor.conj().transpose(0, 2, 3, 1) / np.sqrt(tensor.shape[2])
    return site


class _DualLayers:
    """The gates of all even or all odd layers, as maps from the left qubit to the right one.

    They act on arrays with the axes (earlier segments, bond, later segments), as two Kronecker
    products.
    """

    def __init__(self, duals: ComplexArray) -> None:
        self._halves = np.array_split(duals, [len(duals) // 2])
        unit = np.ones((duals.shape[1], 1, 1), dtype=complex)
        self.early, self.late = (reduce(kron, half, unit) for half in self._halves)
        self._environments = np.zeros_like(self.early), np.zeros_like(self.late)

    def apply(self, array: ComplexArray, cell: int, is_transposed: bool = False) -> ComplexArray:
        """Return `array` after the gates of `cell`."""
        early, late = (m[cell].T if is_transposed else m[cell] for m in (self.early, self.late))
        product = (early @ array.reshape(len(early), -1)).reshape(-1, len(late)) @ late.T
        return np.asarray(product.reshape(array.shape))

    def record_environments(self, cell: int, before: ComplexArray, after: ComplexArray) -> None:
        """Store the derivatives of `after` · apply(`before`) by the two products of `cell`."""
        early, late = self.early[cell], self.late[cell]
        before = before.reshape(len(early), -1)
        after = after.reshape(-1, len(late))
        self._environments[0][cell] = (after @ late).reshape(before.shape) @ before.T
        self._environments[1][cell] = after.T @ (early @ before).reshape(after.shape)

    def compute_derivatives(self) -> ComplexArray:
        """Return the derivative by each dual gate, with the shape (layers, cells, 4, 4)."""
        derivatives = []
        for half, environments in zip(self._halves, self._environments, strict=True):
            unit = np.ones((len(environments), 1, 1))
            for index in range(len(half)):
                earlier, later = (reduce(kron, h, unit) for h in (half[:index], half[index + 1 :]))
                tensor = environments.reshape(-1, *[4**index, 4, later.shape[-1]] * 2)
                derivatives.append(np.einsum("caibdje,cad,cbe->cij", tensor, earlier, later))
        return np.array(derivatives).reshape(-1, len(self.early), 4, 4)


class _Network:
    """The transfer matrix of each cell. An environment has the axes (inner segments, bond)."""

    def __init__(self, parities: list[_DualLayers], sites: list[ComplexArray]) -> None:
        self._even, self._odd = parities
        self._sites = sites
        self._odd_shape = self._odd.early.shape[-1], self._odd.late.shape[-1]
        self._inner_size = self._odd_shape[0] * self._odd_shape[1]
        # The inner segments on each side of the bond axis, while the even layers are applied.
        self._early_size = max(1, self._even.early.shape[-1] // 2)

    def create_boundary(self, cell: int) -> ComplexArray:
        """Return the environment of an open end to the left of `cell`."""
        bond = len(self._sites[2 * cell % len(self._sites)])
        environment: ComplexArray = np.eye(1, bond, dtype=complex)
        while len(environment) < self._inner_size:
            environment = np.kron(np.eye(2).reshape(4, 1), environment)
        return environment

    def contract_rightwards(self, left: ComplexArray, cell: int) -> list[ComplexArray]:
        """Return `left` before the even layers, before the odd ones, and after `cell`."""
        first, second = self._sites[2 * cell : 2 * cell + 2]
        before_even = self._open_site(left, first)
        inner = self._close_site(self._even.apply(before_even, cell), second)
        before_odd = self._split(inner)
        return [before_even, before_odd, self._join(self._odd.apply(before_odd, cell))]

    def contract_leftwards(self, right: ComplexArray, cell: int) -> list[ComplexArray]:
        """Return `right` after the odd layers, after the even ones, and before `cell`."""
        first, second = (s.transpose(2, 1, 0, 3) for s in self._sites[2 * cell : 2 * cell + 2])
        after_odd = self._split(right)
        after_even = self._open_site(self._join(self._odd.apply(after_odd, cell, True)), second)
        return [
            after_odd,
            after_even,
            self._close_site(self._even.apply(after_even, cell, True), first),
        ]

    def _open_site(self, environment: ComplexArray, site: ComplexArray) -> ComplexArray:
        """Contract the bond with `site`; return (input, early, bond, late, output)."""
        product = environment @ site.reshape(len(site), -1)
        return (
            product.reshape(self._early_size, -1, *site.shape[1:]).transpose(2, 0, 3, 1, 4).copy()
        )

    def _close_site(self, array: ComplexArray, site: ComplexArray) -> ComplexArray:
        """Contract the input, the bond and the output of `array` with `site`."""
        rows = array.transpose(1, 3, 2, 0, 4).reshape(self._inner_size, -1)
        return np.asarray(rows @ site.transpose(0, 1, 3, 2).reshape(-1, site.shape[2]))

    def _split(self, environment: ComplexArray) -> ComplexArray:
        """Return `environment` with the bond between the two halves of the odd layers."""
        return environment.reshape(*self._odd_shape, -1).swapaxes(1, 2).copy()

    def _join(self, array: ComplexArray) -> ComplexArray:
        return array.swapaxes(1, 2).reshape(self._inner_size, -1)
