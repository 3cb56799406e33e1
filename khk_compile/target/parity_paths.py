"""CNOTs that add a parity to a target qubit across a coupling graph, and restore the others."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import networkx as nx

from khk_compile.target.coupling import Edges, Pair, check_reachable


def get_control_bits(qubits: Sequence[int]) -> dict[int, int]:
    """Return the bit mask of each control in a parity. The controls are qubits[:-1]."""
    return {qubit: 1 << index for index, qubit in enumerate(reversed(qubits[:-1]))}


@lru_cache(maxsize=4096)
def build_control_tree(qubits: tuple[int, ...], edges: Edges) -> nx.DiGraph:
    """Return a tree of short paths from the target qubits[-1] to the controls qubits[:-1].

    Paths through nodes outside `qubits` are penalised, and used only where necessary.
    """
    target = qubits[-1]
    if edges is None:
        return nx.DiGraph((target, control) for control in qubits[:-1])
    graph = nx.Graph(edges)
    check_reachable(qubits, graph)
    paths = nx.single_source_dijkstra_path(
        graph, target, weight=lambda _, neighbour, __: 1 if neighbour in qubits else len(qubits)
    )
    return nx.DiGraph(pair for control in qubits[:-1] for pair in pairwise(paths[control]))


@lru_cache(maxsize=2**16)
def build_parity_cnots(qubits: tuple[int, ...], edges: Edges, parity: int) -> tuple[Pair, ...]:
    """Return CNOTs on `edges` that add the controls in the bit mask `parity` to the target.

    The target is qubits[-1]. All other qubits are restored.
    """
    if parity == 0:
        return ()
    tree, bits, target = build_control_tree(qubits, edges), get_control_bits(qubits), qubits[-1]

    def iterate_cnots(parent: int) -> Iterator[Pair]:
        """Yield the CNOTs that add the parity of the descendants of `parent` to it."""
        for child in tree[parent]:
            subtree_cnots, is_in_parity = list(iterate_cnots(child)), bits.get(child, 0) & parity
            # The child is only a relay, so its value must cancel.
            if subtree_cnots and not is_in_parity:
                yield child, parent
            if subtree_cnots or is_in_parity:
                yield from (*subtree_cnots, (child, parent))

    forward = list(iterate_cnots(target))
    return *forward, *(pair for pair in reversed(forward) if pair[1] != target)
