"""A coupling graph as arrays: the distance and the error weight of each pair of qubits."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

from khk_compile.linalg.arrays import BoolArray, IntArray, RealArray
from khk_compile.target.coupling import Pair

MAX_GATE_ERROR = 0.5  # also the error that is assumed for a pair without calibration
_WEIGHT_RANGE = (0.1, 30.0)


@dataclass(frozen=True, eq=False)
class DeviceGraph:
    """A subset of a device's qubits, numbered from 0 as *sites*.

    Instances are cached across compilations, so their arrays must not be modified.
    """

    nodes: list[int]  # the device's qubit index for each site
    distances: IntArray
    weights: RealArray  # the error of a gate on each coupled pair, as a multiple of the median
    is_calibrated: bool

    @staticmethod
    def from_coupling(
        coupling: nx.Graph, errors: Mapping[Pair, float] | None = None
    ) -> "DeviceGraph":
        """Return the graph of all qubits of `coupling`, weighted by the gate `errors` if given."""
        edges = tuple(coupling.edges)
        rates = [errors.get(edge, errors.get(edge[::-1], 1.0)) for edge in edges] if errors else []
        return _build_device_graph(tuple(sorted(coupling)), edges, tuple(rates))

    def restrict_to(self, sites: Sequence[int]) -> "DeviceGraph":
        """Return the subgraph on `sites`, with the distances of paths within it."""
        if list(sites) == list(range(len(self.nodes))):
            return self
        rows = np.ix_(sites, sites)
        nodes = [self.nodes[site] for site in sites]
        return DeviceGraph(
            nodes,
            compute_distances(self.distances[rows] == 1),
            self.weights[rows],
            self.is_calibrated,
        )

    def restrict_to_path(self, path: Sequence[int]) -> "DeviceGraph":
        """Return the subgraph on the sites of `path`, with only consecutive sites coupled."""
        indices = np.arange(len(path))
        return replace(self.restrict_to(path), distances=np.abs(indices[:, None] - indices))

    @property
    def is_connected(self) -> bool:
        """Whether the graph is connected."""
        return bool(self.distances[0].max() < len(self.nodes))

    @cached_property
    def graph(self) -> nx.Graph:
        """The networkx graph of the coupled sites."""
        return nx.from_numpy_array(self.distances == 1, edge_attr=None)

    @cached_property
    def weighted_distances(self) -> RealArray:
        """The minimum sum of weights along a path between each two sites."""
        lengths: RealArray = shortest_path(self.weights * (self.distances == 1), directed=False)
        return lengths


@lru_cache(maxsize=8)
def _build_device_graph(
    nodes: tuple[int, ...], edges: tuple[Pair, ...], errors: tuple[float, ...]
) -> DeviceGraph:
    """Return the graph of the sorted `nodes`. `errors` has one rate for each edge, or none."""
    first, second = np.searchsorted(nodes, edges).reshape(-1, 2).T
    adjacency = np.zeros((len(nodes), len(nodes)), dtype=bool)
    adjacency[first, second] = adjacency[second, first] = True
    weights = np.ones(adjacency.shape)
    if errors:
        losses = -np.log1p(-np.minimum(errors, MAX_GATE_ERROR))
        median_loss = np.median(losses[losses > 0]) if losses.any() else 1.0
        weights[first, second] = weights[second, first] = np.clip(
            losses / median_loss, *_WEIGHT_RANGE
        )
    return DeviceGraph(list(nodes), compute_distances(adjacency), weights, bool(errors))


def compute_distances(adjacency: RealArray | BoolArray) -> IntArray:
    """Return the edge count of each shortest path in `adjacency`, with shape (nodes, nodes).

    An unreachable pair has the node count as its distance, and at least 2.
    """
    import rustworkx as rx

    graph = rx.PyGraph.from_adjacency_matrix(adjacency.astype(float))
    # A thread pool would not survive a fork of the process.
    lengths = rx.graph_distance_matrix(graph, sys.maxsize, null_value=max(2, len(adjacency)))
    distances: IntArray = lengths.astype(np.int64, order="C")
    return distances
