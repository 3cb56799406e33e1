"""Brickwork circuits: the templates that are fitted to generic blocks, and their sizes."""

import math
from functools import lru_cache
from itertools import cycle, islice, pairwise
from statistics import fmean

import networkx as nx
import numpy as np

from khk_compile.core.efforts import Effort
from khk_compile.gates import GateChoice
from khk_compile.gates.choice import list_gates
from khk_compile.gates.strength import estimate_parameters, is_interaction_limited
from khk_compile.optimize.template import CircuitTemplate
from khk_compile.target.coupling import Edges, Pair

_CNOT_PARAMETERS = 4

CHAIN_LENGTH = 8  # the leaves of one task; the last of them passes no diagonal on

# By width: with this many parameters beyond the bound, nearly every start converges.
_SPARE_PARAMETERS = {3: 2, 4: 4, 5: 8, 6: 32, 7: 32}


def is_leaf(width: int, block_count: int, limits: Effort, gate: GateChoice) -> bool:
    """Return whether `block_count` blocks on `width` qubits are fitted, and not split again."""
    if block_count <= limits.max_leaves.get(width, 0):
        return True
    if block_count > limits.max_numerical_gate_leaves.get(width, 0):
        return False
    is_strong = estimate_mean_parameters(gate, free_angles=True, width=width) >= _CNOT_PARAMETERS
    return is_strong and any(native.is_numerical for native in list_gates(gate))


@lru_cache(maxsize=1024)
def estimate_mean_parameters(gate: GateChoice, free_angles: bool, width: int = 3) -> float:
    """Estimate the mean number of usable parameters per gate, in a fit on `width` qubits."""
    return fmean(
        estimate_parameters(native.coordinates, width) + (free_angles and native.has_angle)
        for native in list_gates(gate)
    )


@lru_cache(maxsize=1024)
def is_weak(gate: GateChoice) -> bool:
    """Return whether the interaction strength of any gate limits it.

    The length of a brickwork is then only an estimate.
    """
    return any(is_interaction_limited(native.coordinates) for native in list_gates(gate))


def is_size_estimated(gate: GateChoice, width: int) -> bool:
    """Return whether the length of a brickwork depends on heuristics for partly usable axes."""
    strengths = (estimate_parameters(native.coordinates, width) for native in list_gates(gate))
    return not all(strength.is_integer() for strength in strengths)


def has_angles(gate: GateChoice) -> bool:
    """Return whether the gate of any pair has a free angle."""
    return any(native.has_angle for native in list_gates(gate))


@lru_cache(maxsize=1024)
def count_brickwork_gates(
    width: int, gate: GateChoice, up_to_diagonal: bool = False, tight: bool = False
) -> int:
    """Return the gate count of a brickwork with a few spare parameters, or none if `tight`.

    >>> count_brickwork_gates(4, "cx"), count_brickwork_gates(4, "cx", tight=True)
    (62, 61)
    >>> count_brickwork_gates(4, "cx", up_to_diagonal=True)
    59
    """
    # A diagonal replaces 2^n parameters, and the last Z rotation of each qubit.
    parameter_count: int = 4**width - (2**width + 2 * width if up_to_diagonal else 1 + 3 * width)
    parameter_count += 0 if tight else _SPARE_PARAMETERS[width]
    return math.ceil(
        parameter_count / estimate_mean_parameters(gate, free_angles=True, width=width)
    )


@lru_cache(maxsize=1024)
def build_brickwork(
    width: int,
    gate_count: int,
    gate: GateChoice,
    edges: Edges = None,
    variant: int = 0,
    free_angles: bool = False,
) -> CircuitTemplate:
    """Return a template of `gate_count` gates that cycle through `edges`, or along a line.

    `edges` must form a connected graph.

    Variants differ in the order of the edges. A symmetric target may not fit one of them.
    `count_brickwork_gates` assumes `free_angles`, which affects only a gate that has an angle.

    >>> build_brickwork(4, 5, "cz").pairs
    ((0, 1), (2, 3), (1, 2), (0, 1), (2, 3))
    """
    rng = np.random.default_rng(variant)
    line = rng.permutation(width).tolist() if variant else list(range(width))
    if edges is None:
        edges = tuple(pairwise(line + line[: variant % 2]))  # every other variant is a ring
    ordered_edges = _order_by_layer(list(nx.edge_dfs(nx.Graph(edges), line[0])))
    return CircuitTemplate(
        width,
        tuple(islice(cycle(ordered_edges), gate_count)),
        gate,
        free_angles and has_angles(gate),
    )


def _order_by_layer(edges: list[Pair]) -> list[Pair]:
    """Return `edges` ordered in layers of disjoint edges, so that the brickwork is shallow."""
    layers: list[list[Pair]] = [[] for _ in edges]
    for edge in edges:
        free_layer = next(
            candidate
            for candidate in layers
            if all(set(edge).isdisjoint(other) for other in candidate)
        )
        free_layer.append(edge)
    return [edge for layer in layers for edge in layer]
