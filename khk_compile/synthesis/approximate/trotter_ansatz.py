"""A product formula of `synthesis.evolution` as an ansatz on the coupled pairs.

It is not a `Sweep`, because a fit needs partial steps and a gate limit for each block, and because
a learnt H is in an arbitrary local basis, where sums commute although their words do not.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, pairwise

import networkx as nx
import numpy as np

from khk_compile.core.options import Options
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir import Factor
from khk_compile.ir.factors import make_block
from khk_compile.linalg.kak import compute_kak
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.pauli.words import build_controlled_pauli
from khk_compile.synthesis.approximate.weyl_ansatz import WeylAnsatz
from khk_compile.synthesis.approximate.weyl_faces import UNLIMITED, count_native_gates
from khk_compile.synthesis.evolution.orderings import group_by_support, words_commute
from khk_compile.synthesis.evolution.product_formulas import ProductFormula
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.target.coupling import find_connecting_swaps
from khk_compile.tolerances import COMMUTING_TERMS, MIN_WEYL_COORDINATE

_SAMPLE_TIME = 0.0123  # at which no angle is special
_MAX_GROUPS_PER_QUBIT = 35  # with more, H is not local
_COUPLED_FRACTION = 0.8  # of the squared coefficients: a fit can absorb the other terms


@dataclass(frozen=True, eq=False)
class TrotterTemplate:
    """The initial point of a fit: `formula` on `layers`, with `max_gates` for each bond."""

    num_qubits: int
    layers: list[list[Terms]]
    formula: ProductFormula
    max_gates: int
    options: Options

    @cached_property
    def _cycle(self) -> list[tuple[int, float]]:
        """The visits of one step, with the last merged into the first of the next step."""
        (layer, weight), *others = self.formula.list_visits(len(self.layers))
        if others and others[-1][0] == layer:
            weight += others.pop()[1]
        return [(layer, weight), *others]

    @property
    def period(self) -> int:
        """The number of layer visits in one step."""
        return len(self._cycle)

    @cached_property
    def samples(self) -> list[WeylAnsatz]:
        """The ansatzes of one and two steps, from which other sizes are extrapolated."""
        return [self.build_ansatz(steps * self.period + 1, _SAMPLE_TIME) for steps in (1, 2)]

    def build_ansatz(self, visit_count: int, time: float = 1.0) -> WeylAnsatz:
        """Approximate exp(-iH · time). k full steps have a `visit_count` of k · period + 1."""

        @cache
        def expand_layer(layer: int, weight: float) -> list[tuple[Factor, int]]:
            return [
                (gate, self.max_gates if _is_coupled(group, self.options) else UNLIMITED)
                for group in self.layers[layer]
                for gate in expand_group(group, weight * time, self.options.coupling)
            ]

        layers, weights = (np.resize(row, visit_count) for row in zip(*self._cycle, strict=True))
        weights[[0, -1]] /= 2
        weights /= np.bincount(layers, weights)[layers]
        visits = zip(layers.tolist(), weights.tolist(), strict=True)
        gates, limits = zip(*(row for visit in visits for row in expand_layer(*visit)), strict=True)
        return WeylAnsatz.from_gates(self.num_qubits, gates, self.options, limits)


def list_templates(terms: Terms, num_qubits: int, options: Options) -> list[TrotterTemplate]:
    """Return the templates to try for `terms`, sorted by their expected length."""
    groups = _split_terms(terms, merges_fields=False)
    rows = [row for group in groups if _is_coupled(group, options) for row in group.rows.tolist()]
    is_coupled = np.isin(terms.rows, rows)
    squares = terms.coefficients**2
    subsets = [terms] if len(groups) <= _MAX_GROUPS_PER_QUBIT * num_qubits else []
    if not is_coupled.all() and squares[is_coupled].sum() > _COUPLED_FRACTION * squares.sum():
        subsets.insert(0, terms.select(np.flatnonzero(is_coupled)))
    layerings = [layering for subset in subsets for layering in _list_layerings(subset, options)]
    return [
        TrotterTemplate(num_qubits, layers, ProductFormula.build_suzuki(order), max_gates, options)
        for order, min_layers in ((1, 1), (2, 3), (4, 2))  # on two layers, orders 1 and 2 coincide
        for layers, max_gates in layerings
        if len(layers) >= min_layers
    ]


def expand_group(group: Terms, time: float, coupling: nx.Graph | None) -> list[Factor]:
    """Return exp(-i · `time` · `group`) as Blocks on coupled pairs, with every SWAP undone.

    On more than two qubits, `group` is one word, or two words that differ on exactly two qubits.
    """
    qubits = group.qubits
    word = group.words[0]
    prefix: list[Factor] = []

    def eliminate(source: int, target: int, column: int, axis: int) -> None:
        matrix = build_controlled_pauli((source, target, word[column], axis))
        prefix.append(make_block((source, target), matrix))

    if len(qubits) > 2 and len(group.words) == 2:
        columns = np.flatnonzero(word != group.words[1]).tolist()
        position, last = (qubits[column] for column in columns)
        axis = word[columns[0]] ^ group.words[1, columns[0]]
        if coupling is None:
            for column in sorted(set(range(len(qubits))) - set(columns)):
                eliminate(qubits[column], position, column, axis)
        else:
            paths = nx.all_simple_paths(coupling.subgraph(qubits), position, last)
            if (path := next((path for path in paths if len(path) == len(qubits)), None)) is None:
                singles = (group.select([row]) for row in range(2))  # the words commute
                return [gate for single in singles for gate in expand_group(single, time, coupling)]
            for position, qubit in pairwise(path[:-1]):
                eliminate(qubit, position, qubits.index(qubit), axis)
                prefix.append(make_block((qubit, position), SWAP))
            position = path[-2]
        core = group._replace(qubits=(position, last), words=group.words[:, columns])
    else:
        swaps, nodes = (
            ([], list(qubits)) if coupling is None else find_connecting_swaps(qubits, coupling)
        )
        prefix += [make_block(pair, SWAP) for pair in swaps]
        core = group._replace(qubits=tuple(nodes))
        if len(nodes) > 2:
            patch = nx.path_graph(nodes) if coupling is None else coupling.subgraph(nodes)
            root, *branches = nx.bfs_edges(patch, min(nodes))
            for parent, leaf in reversed(branches):
                eliminate(leaf, parent, nodes.index(leaf), word[nodes.index(parent)] % 3 + 1)
            core = group._replace(qubits=root, words=group.words[:, [*map(nodes.index, root)]])
    return [*prefix, core.to_block(time), *reversed(prefix)]


def _split_terms(terms: Terms, merges_fields: bool) -> list[Terms]:
    """Return the groups for `expand_group`. The two words of a fermionic hopping term form one."""
    groups = []
    for group in sorted(group_by_support(terms, merges_fields), key=lambda g: g.qubits):
        if len(group.qubits) <= 2:
            groups.append(group)
            continue
        is_hop = (group.words[:, None] != group.words).sum(axis=2) == 2
        unpaired = list(range(len(group.words)))
        while unpaired:
            row = unpaired.pop()
            partners = [other for other in unpaired if is_hop[row, other]][-1:]
            unpaired = [other for other in unpaired if other not in partners]
            groups.append(group.select([row, *partners]))
    return groups


def _list_layerings(terms: Terms, options: Options) -> list[tuple[list[list[Terms]], int]]:
    """Return layers with their `max_gates`. Without fields, ZZ or XX + YY needs fewer gates."""
    groups = _split_terms(terms, merges_fields=False)
    if all(len(group.qubits) == 1 for group in groups):
        return []
    layerings = [(_colour_groups(_split_terms(terms, merges_fields=True)), UNLIMITED)]
    if bonds := [group for group in groups if len(group.qubits) == 2]:
        samples = [bond.to_block(0.1 / _bound_norm(bond)).unitary() for bond in bonds]
        points = compute_kak(np.array(samples)).coordinates
        points[np.abs(points) < MIN_WEYL_COORDINATE] = 0
        max_gates = int(count_native_gates(points, [options.native_gate] * len(points)).max())
        if max_gates < options.native_gate.generic_cost:
            layerings.insert(0, (_colour_groups(groups), max_gates))
    return layerings


def _colour_groups(groups: list[Terms]) -> list[list[Terms]]:
    """Partition `groups` into commuting layers. The costliest is last, which is visited least.

    Unlike `orderings.find_layers`, it takes quadratic time, but gives shorter fits for wide words.
    """
    conflicts = nx.empty_graph(len(groups))
    pairs = combinations(range(len(groups)), 2)
    conflicts.add_edges_from((i, j) for i, j in pairs if not _nearly_commute(groups[i], groups[j]))
    colours = nx.greedy_color(conflicts, "DSATUR")
    layers = [[groups[i] for i in sorted(colours) if colours[i] == c] for c in {*colours.values()}]
    layers.sort(key=lambda layer: sum(len(group.qubits) - 1 for group in layer))
    # Commuting groups can share a qubit; this order keeps the layer's depth low.
    return [sorted(layer, key=lambda group: group.qubits[0] % 2) for layer in layers]


def _nearly_commute(a: Terms, b: Terms) -> bool:
    """Return whether the sums commute. Their words may not, as for ZZ in a rotated basis."""
    qubits = sorted({*a.qubits, *b.qubits})
    if len(qubits) > 3:
        return set(a.qubits).isdisjoint(b.qubits) or words_commute(a, b)
    identity = np.eye(2 ** len(qubits), dtype=complex)
    left, right = (
        apply_matrix(group.to_matrix(), [*map(qubits.index, group.qubits)], identity)
        / _bound_norm(group)
        for group in (a, b)
    )
    return bool(np.abs(left @ right - right @ left).max() <= COMMUTING_TERMS)


def _bound_norm(group: Terms) -> float:
    return float(np.abs(group.coefficients).sum())


def _is_coupled(group: Terms, options: Options) -> bool:
    if len(group.qubits) != 2:
        return len(group.qubits) == 1
    return options.coupling is None or bool(options.coupling.has_edge(*group.qubits))
