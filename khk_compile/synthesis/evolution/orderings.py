"""Orderings of a product formula's terms, as groups of terms that are exponentiated together."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np

from khk_compile.mapping.edge_colouring import colour_edges
from khk_compile.pauli.words import anticommute, compute_anticommutation
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.target.coupling import Pair

type _RowGroups = dict[tuple[int, ...], list[int]]


def order_by_colour(terms: Terms) -> list[Terms]:
    """Return commuting groups: bonds by an edge colouring, and wider words in their input order.

    The fields follow the first colour, so that there is a bond at each end of the sweep, where it
    merges with the next. If all bonds commute they are one layer. The fields are then the first,
    which a symmetric step has outside, so that it applies each bond once.
    """
    fields, bonds, wide = _classify_by_support(terms)
    field_groups = [terms.select([row]) for rows in fields.values() for row in rows]
    field_groups.sort(key=lambda group: -int(group.words[0, 0]))
    colours = [
        [
            terms.select(commuting_rows)
            for pair in pairs
            for commuting_rows in _partition_commuting(terms, bonds[pair])
        ]
        for pairs in _list_colour_classes(list(bonds))
    ]
    wide_groups = [terms.select([row]) for row in sorted(chain(*wide.values()))]
    if len(find_layers([*chain(*colours)])) > 1:
        return [*colours[0], *field_groups, *chain(*colours[1:]), *wide_groups]
    return [*field_groups, *chain(*colours), *wide_groups]


def order_by_bond(terms: Terms) -> list[Terms] | None:
    """Return a group for each bond, with its qubits' fields divided equally among the bonds.

    Return None if a term acts on more than two qubits, or a qubit has no bond.
    """
    if np.count_nonzero(terms.words, axis=1).max() > 2:
        return None
    groups = group_by_support(terms, merges_fields=True)
    return groups if all(len(group.qubits) == 2 for group in groups) else None


def group_by_support(terms: Terms, merges_fields: bool) -> list[Terms]:
    """Return the terms on each set of qubits, starting with the bonds by an edge colouring.

    With `merges_fields`, a one-qubit term is divided equally among the bonds on its qubit, if any.
    """
    fields, bonds, wide = _classify_by_support(terms)
    degrees = Counter(chain.from_iterable(bonds) if merges_fields else ())
    merged = {qubit: fields.pop(qubit, []) for qubit in degrees}
    coefficients = terms.coefficients.copy()
    for qubit, rows in merged.items():
        coefficients[rows] *= 1 / degrees[qubit]
    pairs = chain.from_iterable(_list_colour_classes(list(bonds)))
    groups = [[*bonds[a, b], *merged.get(a, ()), *merged.get(b, ())] for a, b in pairs]
    scaled = terms._replace(coefficients=coefficients)
    return [scaled.select(rows) for rows in (*groups, *fields.values(), *wide.values())]


def find_layers(groups: Sequence[Terms]) -> list[range]:
    """Return the index ranges of the maximal runs of mutually commuting `groups`."""
    starts = [0]
    groups_by_qubit = defaultdict[int, list[int]](list)
    for index, group in enumerate(groups):
        overlapping = {other for qubit in group.qubits for other in groups_by_qubit[qubit]}
        if not all(words_commute(group, groups[other]) for other in overlapping):
            starts.append(index)
            groups_by_qubit.clear()
        for qubit in group.qubits:
            groups_by_qubit[qubit].append(index)
    return [range(*bounds) for bounds in zip(starts, [*starts[1:], len(groups)], strict=True)]


def words_commute(a: Terms, b: Terms) -> bool:
    """Return whether every word of `a` commutes with every word of `b`."""
    shared = [qubit for qubit in a.qubits if qubit in b.qubits]
    left, right = (group.words[:, [*map(group.qubits.index, shared)]] for group in (a, b))
    return not (anticommute(left[:, None], right).sum(axis=-1) % 2).any()


def _classify_by_support(
    terms: Terms,
) -> tuple[dict[int, list[int]], dict[Pair, list[int]], _RowGroups]:
    """Return the rows of the terms on one qubit, on two and on more, each keyed by support."""
    fields, bonds, wide = defaultdict(list), defaultdict(list), defaultdict(list)
    for row, word in enumerate(terms.words):
        match np.flatnonzero(word).tolist():
            case [qubit]:
                fields[qubit].append(row)
            case [a, b]:
                bonds[a, b].append(row)
            case support:
                wide[tuple(support)].append(row)
    return fields, bonds, wide


def _list_colour_classes(pairs: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """Return `pairs` grouped by an edge colouring.

    The two largest classes are at the ends of a sweep, which merge with the adjacent sweeps. The
    smaller of them is first, as a symmetric formula applies that once more.
    """
    classes = defaultdict(list)
    for pair, colour in zip(pairs, colour_edges(pairs), strict=True):
        classes[colour].append(pair)
    by_size = sorted(classes.values(), key=len, reverse=True)
    ends = sorted(by_size[:2], key=len)
    return [*ends[:1], *by_size[2:], *ends[1:]]


def _partition_commuting(terms: Terms, rows: list[int]) -> list[list[int]]:
    """Partition `rows` of `terms` greedily into sets whose words commute."""
    conflicts = compute_anticommutation(terms.words[rows])
    sets = list[list[int]]()
    for index in range(len(rows)):
        if (target_set := next((s for s in sets if not conflicts[index, s].any()), None)) is None:
            sets.append(target_set := [])
        target_set.append(index)
    return [[rows[index] for index in members] for members in sets]
