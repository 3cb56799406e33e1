"""Routing of diagonal gates between distant nodes, by fermionic SWAPs there and back.

Around a diagonal gate, the cheaper fermionic SWAP has the same effect as a SWAP.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain, count, groupby, islice, pairwise

import networkx as nx
import numpy as np

from khk_compile.ir import Factor, PauliRotation
from khk_compile.ir.factors import make_block
from khk_compile.synthesis.fermions.plans import FERMIONIC_SWAP

_MAX_PATH_COUNT = 16  # shortest paths that are tried for one gate


def route_diagonal_gates(factors: Iterable[Factor], coupling: nx.Graph) -> Iterator[Factor]:
    """Yield `factors` with each diagonal two-qubit gate on an edge of `coupling`.

    Consecutive such gates are packed first-fit into rounds of disjoint paths, the longest first.
    """

    @cache
    def list_paths(qubits: tuple[int, ...]) -> list[list[int]]:
        return [*islice(nx.all_shortest_paths(coupling, *qubits), _MAX_PATH_COUNT)]

    for is_diagonal, run in groupby(factors, cache(_is_diagonal_pair)):
        if not is_diagonal:
            yield from run
            continue
        used_slots: set[tuple[int, int]] = set()  # (round, node)
        routes = []
        for gate in sorted(run, key=lambda gate: -len(list_paths(gate.qubits)[0])):
            round_index, path = next(
                (round_index, path)
                for round_index in count()
                for path in list_paths(gate.qubits)
                if used_slots.isdisjoint((round_index, node) for node in path)
            )
            used_slots.update((round_index, node) for node in path)
            routes.append((round_index, path, gate))
        for _, path, gate in sorted(routes, key=lambda route: route[0]):
            middle = len(path) // 2
            moves = chain(pairwise(path[:middle]), pairwise(path[: middle - 1 : -1]))
            swaps = [make_block(move, FERMIONIC_SWAP) for move in moves]
            yield from (*swaps, gate.with_qubits(path[middle - 1 : middle + 1]), *reversed(swaps))


def _is_diagonal_pair(factor: Factor) -> bool:
    if len(factor.qubits) != 2 or not factor.HAS_MATRIX:
        return len(factor.qubits) == 2 and isinstance(factor, PauliRotation) and factor.is_diagonal
    matrix = factor.unitary()
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))
