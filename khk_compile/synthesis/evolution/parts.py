"""A Hamiltonian split into mutually commuting parts, each classified by its synthesis method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from khk_compile.synthesis.evolution.free_fermions import find_quadratic_form
from khk_compile.synthesis.evolution.jordan_wigner import QuadraticForm
from khk_compile.synthesis.evolution.terms import Terms, find_commuting_components, split_by_qubits


class HamiltonianPart(NamedTuple):
    """Terms that all commute, or that are free fermions, or neither."""

    terms: Terms
    is_commuting: bool = False
    fermions: QuadraticForm | None = None

    @property
    def is_exact(self) -> bool:
        """Whether it has a short exact circuit."""
        return self.is_commuting or self.fermions is not None or len(self.terms.qubits) <= 2


def split_hamiltonian(terms: Terms, detects_fermions: bool) -> list[HamiltonianPart]:
    """Split `terms` into parts whose evolutions may be applied in any order."""
    if not len(terms.words):
        return []
    return [
        part
        for component in split_by_qubits(terms)
        for part in _split_connected_terms(component, detects_fermions)
    ]


def _split_connected_terms(terms: Terms, detects_fermions: bool) -> Iterator[HamiltonianPart]:
    """Yield the parts of `terms`, which are connected through shared qubits."""
    components = find_commuting_components(terms)
    if len(components) == len(terms.words) or len(terms.qubits) <= 2 or not detects_fermions:
        yield HamiltonianPart(terms, is_commuting=len(components) == len(terms.words))
        return
    # XX + YY has two components, which are shorter together than apart.
    if (form := find_quadratic_form(terms, in_any_encoding=False)) is not None:
        yield HamiltonianPart(terms, fermions=form)
        return
    if isolated_rows := [rows[0] for rows in components if len(rows) == 1]:
        yield HamiltonianPart(terms.select(isolated_rows), is_commuting=True)
    generic_rows = []
    for rows in (rows for rows in components if len(rows) > 1):
        component = terms.select(rows)
        if form := find_quadratic_form(component, False) or find_quadratic_form(component, True):
            yield HamiltonianPart(component, fermions=form)
        else:
            generic_rows.append(rows)
    if generic_rows:
        yield from map(
            HamiltonianPart, split_by_qubits(terms.select(np.sort(np.concatenate(generic_rows))))
        )
