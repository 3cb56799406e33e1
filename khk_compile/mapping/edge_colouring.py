"""Edge colouring, which arranges the gates of a lattice in few layers.

rustworkx's best colouring has one colour more on K12 and on random 3- and 4-regular graphs, which
is one more layer in every Trotter step.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count

import numpy as np

from khk_compile.target.coupling import Pair

_MAX_ATTEMPTS = 8


def colour_edges(edges: Sequence[Pair]) -> list[int]:
    """Return a colour for each of `edges`, such that edges with a common node differ.

    A bipartite graph gets as many colours as its largest degree (Kőnig). Any other gets the fewest
    that several orders of its edges give.

    >>> colour_edges([(0, 1), (1, 2), (2, 3), (3, 0)])
    [0, 1, 0, 1]
    """
    max_degree = int(np.bincount(np.ravel(edges).astype(int), minlength=1).max())
    rng = np.random.default_rng(0)
    colourings = [_colour_greedily(edges, range(len(edges)), max_degree)]
    while max(colourings[-1], default=0) >= max_degree > 0 and len(colourings) < _MAX_ATTEMPTS:
        colourings.append(_colour_greedily(edges, rng.permutation(len(edges)).tolist(), max_degree))
    return min(colourings, key=lambda colours: max(colours, default=0))


def _colour_greedily(edges: Sequence[Pair], order: Sequence[int], max_degree: int) -> list[int]:
    """Colour `edges` greedily in `order`, recolouring to stay below `max_degree` if possible."""
    neighbours: dict[int, dict[int, int]] = defaultdict(dict)  # by node and colour: the other node
    for a, b in (edges[row] for row in order):
        colour = next(c for c in count() if c not in neighbours[a] and c not in neighbours[b])
        if (
            colour >= max_degree
            and (freed_colour := _free_colour_by_kempe_chain(neighbours, a, b, max_degree))
            is not None
        ):
            colour = freed_colour
        neighbours[a][colour], neighbours[b][colour] = b, a
    colours = {(a, b): colour for a in neighbours for colour, b in neighbours[a].items()}
    return [colours[edge] for edge in edges]


def _free_colour_by_kempe_chain(
    neighbours: dict[int, dict[int, int]], a: int, b: int, max_degree: int
) -> int | None:
    """Make a colour below `max_degree` free at both `a` and `b`; return it, or None.

    Two colours are exchanged in `neighbours` along a path from `b` (a Kempe chain).
    """
    for colour_a in (colour for colour in range(max_degree) if colour not in neighbours[a]):
        for colour_b in (colour for colour in range(max_degree) if colour not in neighbours[b]):
            path = [b]
            while (colour := (colour_a, colour_b)[1 - len(path) % 2]) in neighbours[path[-1]]:
                path.append(neighbours[path[-1]][colour])
            if path[-1] != a:
                colour_map = {colour_a: colour_b, colour_b: colour_a}
                for node in path:
                    neighbours[node] = {
                        colour_map.get(c, c): end for c, end in neighbours[node].items()
                    }
                return colour_a
    return None
