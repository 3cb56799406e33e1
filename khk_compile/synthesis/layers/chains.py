"""A Hamiltonian along a line or a ring of cells, its evolution, and its Trotter brickwork."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.core.work_budget import is_past_deadline
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, RealArray, dagger
from khk_compile.linalg.matrix_products import BondLimitError, MatrixProduct
from khk_compile.pauli.matrices import (
    PAULI_MATRICES,
    coefficients_to_matrix,
    compute_pauli_coefficients,
)
from khk_compile.synthesis.evolution.product_formulas import ProductFormula
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.tolerances import NEGLIGIBLE

_MAX_TERMS_PER_QUBIT = 120  # more cannot lie within adjacent cells
# A Blanes-Moan step of the length τ has an rms error per cell of about this times (τ · rate)^5.
_STEP_ERROR = 2e-4
_MAX_STEPS = 60
# Relative to the loss per cell that must be resolved: a product formula's, and one truncation's.
_TROTTER_FRACTION = 3e-3
_CUTOFF_FRACTION = 3e-5
_MAX_RESOLVED_LOSS = 1e-3


class Chain(NamedTuple):
    """Terms that each lie within two adjacent cells of two sites.

    Attributes:
        coefficients: With the shape (cells, 4, 4, 4, 4): by the cell of a term's first site, and by
            its Paulis on that cell and the next.
        is_periodic: Whether the first cell follows the last.
        is_padded: Whether the last site is no qubit.
    """

    coefficients: RealArray
    is_periodic: bool
    is_padded: bool = False

    @property
    def cell_count(self) -> int:
        """The number of cells."""
        return len(self.coefficients)

    @property
    def has_only_neighbours(self) -> bool:
        """Whether each term is on one site or on two adjacent ones."""
        links = self._links
        return bool(np.count_nonzero(links) == np.count_nonzero(links[:, 0, :, :, 0]))

    @property
    def rate(self) -> float:
        """The root mean square of the energy of the strongest cell."""
        return float(np.sqrt((self.coefficients**2).sum(axis=(1, 2, 3, 4)).max()))

    @property
    def bond_strength(self) -> float:
        """The root mean square of the energy that joins two cells, where it is largest."""
        return float(np.sqrt((self._links**2).sum(axis=(1, 2, 3, 4)).max()))

    @property
    def has_planar_bonds(self) -> bool:
        """Whether two CNOTs reach the evolution of each bond, as for ZZ or for XX + YY."""
        bonds = [self.coefficients[:, 1:, 1:, 0, 0], self.coefficients[:, 0, 1:, 1:, 0]]
        smallest = np.linalg.svd(bonds, compute_uv=False)[..., -1]
        return self.has_only_neighbours and bool(smallest.max() <= NEGLIGIBLE * self.rate)

    @property
    def _links(self) -> RealArray:
        """The `coefficients` of the terms that reach the next cell."""
        links = self.coefficients.copy()
        links[..., 0, 0] = 0
        return links

    def find_free_gates(self, depth: int) -> BoolArray:
        """Return which gates exist in `depth` layers on this chain."""
        return find_free_gates(depth, self.cell_count, self.is_periodic, self.is_padded)

    def build_mean_bulk(self) -> "Chain":
        """Return one period of an infinite chain with the mean coefficients away from the ends."""
        period = 1 if self.has_only_neighbours else 2
        stop = self.cell_count - (not self.is_periodic) * (1 + self.is_padded)
        means = [self.coefficients[start:stop:period].mean(axis=0) for start in range(period)]
        return Chain(np.array(means), is_periodic=True)

    def shorten(self, bulk: "Chain", end_count: int) -> tuple["Chain", IntArray]:
        """Return a chain with fewer of the cells that equal `bulk`, and the index there of each.

        An open chain keeps `end_count` cells at each end, and two that stand for all others.
        """
        cells = np.arange(self.cell_count)
        period = bulk.cell_count
        difference = np.abs(self.coefficients - bulk.coefficients[cells % period])
        is_bulk = difference.max(axis=(1, 2, 3, 4)) <= NEGLIGIBLE * self.rate
        if self.is_periodic:
            is_uniform = is_bulk.all() and self.cell_count % period == 0
            return (bulk, cells % period) if is_uniform else (self, cells)
        removed_count = (self.cell_count - 2 * end_count - 2) // 2 * 2
        if removed_count <= 0 or not is_bulk[:-2].all():
            return self, cells
        indices = np.where(cells < end_count, cells, cells - removed_count)
        indices[end_count : end_count + removed_count] = end_count + np.arange(removed_count) % 2
        retained = np.delete(self.coefficients, end_count + np.arange(removed_count), axis=0)
        return self._replace(coefficients=retained), indices

    def rotate_sites(self, frames: ComplexArray) -> "Chain":
        """Return the chain of F† H F, for the product F of the 2×2 unitaries `frames`, by site."""
        rotated = dagger(frames)[:, None] @ PAULI_MATRICES @ frames[:, None]
        rotations = compute_pauli_coefficients(rotated).real
        rotations[np.abs(rotations) < NEGLIGIBLE] = 0  # so that a term keeps its support
        rotations = rotations.reshape(-1, 2, 4, 4).swapaxes(0, 1)
        operands = self.coefficients, *rotations, *np.roll(rotations, -1, 1)
        coefficients = np.einsum("cijkl,cia,cjb,ckd,cle->cabde", *operands, optimize=True)
        return self._replace(coefficients=coefficients)

    def to_terms(self) -> Terms:
        """Return the terms, on one qubit for each site."""
        cells, *paulis = np.nonzero(self.coefficients)
        rows = np.arange(len(cells))
        words = np.zeros((len(cells), 2 * self.cell_count), dtype=np.uint8)
        for offset, column in enumerate(paulis):
            words[rows, (2 * cells + offset) % words.shape[1]] = column
        return Terms(tuple(range(words.shape[1])), words, self.coefficients[cells, *paulis], rows)

    def evolve(
        self, time: float, is_state: bool, cell_loss: float, max_bond: int, deadline: float
    ) -> MatrixProduct:
        """Return exp(-iH · `time`), or its image of |0...0⟩, to 1% of `cell_loss` per cell.

        Raises:
            BondLimitError: That needs a bond dimension above `max_bond`.
            TimeoutError: `deadline` has passed.
        """
        cell_loss = min(cell_loss, _MAX_RESOLVED_LOSS)
        sites = [np.eye(2, 2 - is_state)] * (2 * self.cell_count)
        cutoff = _CUTOFF_FRACTION * cell_loss
        product = MatrixProduct.from_sites(sites, cutoff=cutoff, max_bond=max_bond)
        step_error = _STEP_ERROR * (abs(time) * self.rate) ** 5
        step_count = math.ceil((step_error / math.sqrt(_TROTTER_FRACTION * cell_loss)) ** (1 / 4))
        if step_count > _MAX_STEPS:
            raise BondLimitError(f"the evolution needs {step_count} steps, above {_MAX_STEPS}")
        cells = np.arange(self.cell_count)
        linked = cells if self.is_periodic else cells[:-1]
        groups = [(2 * cells, self.coefficients[..., 0, 0])]
        if self.has_only_neighbours:
            groups.append((2 * linked + 1, self._links[linked, 0, :, :, 0]))
        else:
            colours = np.where((linked == cells[-1]) & (linked % 2 == 0), 2, linked % 2)
            for colour in np.unique(colours):
                groups.append(
                    (2 * linked[colours == colour], self._links[linked[colours == colour]])
                )
        matrices = [_to_matrices(coefficients) for _, coefficients in groups]
        formula = ProductFormula.build_blanes_moan()
        formula = formula._replace(time_fractions=formula.time_fractions * step_count)
        for index, fraction in formula.list_visits(len(groups)):
            if is_past_deadline(deadline):
                raise TimeoutError("time_limit expired while a matrix product was evolved")
            gates = exponentiate(matrices[index] * (time * fraction / step_count))
            for site, gate in zip(groups[index][0].tolist(), gates, strict=True):
                product.apply_gate(gate, site)
        return product

    def list_orientations(self) -> list[tuple[int, int]]:
        """Return whether the even and the odd cells are swapped, for each way that joins a term."""
        orientations = []
        for flips in ((0, 0), (1, 0), (1, 1), (0, 1)):
            if self._select_bonds(flips).any():
                orientations.append(flips)
        return orientations or [(0, 0)]

    def _select_bonds(self, flips: tuple[int, int]) -> RealArray:
        """Return the terms on the two sites between adjacent cells, after the swaps `flips`."""
        bonds = np.zeros((self.cell_count, 4, 4))
        for parity in (0, 1):
            links = self.coefficients[parity::2]
            links = links[:, :, 0] if flips[parity] else links[:, 0]
            links = links[:, :, 0] if flips[1 - parity] else links[..., 0]
            bonds[parity::2, 1:, 1:] = links[:, 1:, 1:]
        return bonds

    def build_trotter_gates(
        self, time: float, layer_weights: Sequence[float], orientations: Sequence[tuple[int, int]]
    ) -> ComplexArray:
        """Return a product formula whose layers have durations in the ratio of `layer_weights`.

        The odd layers cycle through `orientations`, and the even ones hold the SWAPs for that.
        Terms on more than two sites are left out. The shape is that of `find_free_gates`.
        """
        is_free = self.find_free_gates(len(layer_weights))
        odd_count = len(is_free) // 2
        schedule = [orientations[k % len(orientations)] for k in range(odd_count)]
        weights = np.array([*layer_weights, 0.0])[: len(is_free)]
        # Without SWAPs, each field is shared by the two gates on its site.
        split = 0.5 * (list(orientations) == [(0, 0)])
        intra = self.coefficients[..., 0, 0].copy()
        fields = np.zeros_like(intra)
        fields[:, 1:, 0] = split * intra[:, 0, 1:]
        fields[:, 0, 1:] = split * np.roll(intra[:, 1:, 0], -1, 0)
        fields[-1] *= self.is_periodic
        intra[:, 0, 1:] -= fields[:, 1:, 0]
        intra[:, 1:, 0] -= np.roll(fields[:, 0, 1:], 1, 0)
        gates = np.zeros((*is_free.shape, 4, 4), dtype=complex)
        for index, flips in enumerate(schedule):
            visits = np.array([other == flips for other in schedule])
            duration = time * weights[2 * index + 1] / weights[1::2][visits].sum()
            gates[2 * index + 1] = exponentiate(
                duration * _to_matrices(self._select_bonds(flips) + fields)
            )
        swaps = np.array([np.eye(4), SWAP])[np.array([(0, 0), *schedule, (0, 0)])]
        swaps = swaps[:, np.arange(self.cell_count) % 2]
        durations = time * weights[::2, None, None, None] / weights[::2].sum()
        gates[::2] = swaps[1:] @ exponentiate(durations * _to_matrices(intra)) @ swaps[:-1]
        return gates


def exponentiate(hamiltonians: ComplexArray) -> ComplexArray:
    """Return exp(-iH) for each matrix H of `hamiltonians`."""
    energies, bases = np.linalg.eigh(hamiltonians)
    return np.asarray(bases * np.exp(-1j * energies)[..., None, :] @ dagger(bases))


def find_free_gates(depth: int, cell_count: int, is_periodic: bool, is_padded: bool) -> BoolArray:
    """Return which gates exist in `depth` layers, with the shape (`depth` | 1, `cell_count`)."""
    is_free = np.zeros((depth | 1, cell_count), dtype=bool)
    is_free[:depth] = True
    is_free[1::2, -1] &= is_periodic
    is_free[::2, -1] &= not is_padded
    return is_free


def iterate_gates(layers: ComplexArray, is_periodic: bool) -> Iterator[tuple[int, ComplexArray]]:
    """Yield the first site and the matrix of each gate of the brickwork `layers`, in time order."""
    for index, layer in enumerate(layers):
        for cell in range(len(layer) - (index % 2 and not is_periodic)):
            yield 2 * cell + index % 2, layer[cell]


def _to_matrices(coefficients: RealArray) -> ComplexArray:
    """Return the matrix of each row of Pauli `coefficients`."""
    return np.array([coefficients_to_matrix(row.ravel()) for row in coefficients])


def find_chain(terms: Terms) -> tuple[Chain, list[int]] | None:
    """Return `terms` as a chain and the qubit on each site, or None if their range is too long."""
    if len(terms.words) > _MAX_TERMS_PER_QUBIT * len(terms.qubits):
        return None
    supports = [np.flatnonzero(word) for word in terms.words]
    if max(map(len, supports)) > 4:
        return None
    graph = nx.Graph((a, b) for s in supports for a in s.tolist() for b in s.tolist() if a < b)
    graph.add_nodes_from(range(len(terms.qubits)))
    chains = []
    for order, is_periodic in _iterate_orders(graph):
        if chain := _place_terms(terms, supports, order, is_periodic):
            chains.append((chain, [terms.qubits[column] for column in order]))
            if chain.has_only_neighbours:
                return chains[-1]
    return min(chains, key=lambda entry: len(entry[0].list_orientations()), default=None)


def _iterate_orders(graph: nx.Graph) -> Iterator[tuple[list[int], bool]]:
    """Yield orders of the nodes of `graph`, and whether each is closed to a ring."""
    end = min(graph, key=graph.degree)
    orders = [sorted(graph), list(nx.utils.cuthill_mckee_ordering(graph))]
    if nx.is_connected(graph):
        orders.append(list(nx.dfs_preorder_nodes(graph, end)))
    for order in orders:
        snake = order.copy()  # a ladder's cells alternate, so that a leg joins them
        for site in range(2, len(snake) - 1, 2):
            previous = graph[snake[site - 1]]
            if snake[site] not in previous and snake[site + 1] in previous:
                snake[site : site + 2] = snake[site + 1], snake[site]
        yield snake, False
        if len(order) % 2 == 0 and len(order) >= 8:
            yield snake, True


def _place_terms(
    terms: Terms, supports: list[IntArray], order: list[int], is_periodic: bool
) -> Chain | None:
    """Return the chain whose sites hold the columns `order` of `terms`, or None."""
    sites = np.argsort(order)
    coefficients = np.zeros(((len(order) + 1) // 2, 256))
    for word, support, weight in zip(terms.words, supports, terms.coefficients, strict=True):
        positions = sites[support]
        if is_periodic and np.ptp(positions) > 3:
            positions = np.where(positions < 2, positions + len(order), positions)
        cell = positions.min() // 2
        if positions.max() > 2 * cell + 3:
            return None
        coefficients[cell, 4 ** (2 * cell + 3 - positions) @ word[support]] += weight
    return Chain(coefficients.reshape(-1, 4, 4, 4, 4), is_periodic, len(order) % 2 == 1)
