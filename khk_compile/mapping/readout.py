"""Placement by gate errors and readout errors together."""

from collections.abc import Mapping
from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.ir import FactorDAG
from khk_compile.ir.report import Layout
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import RealArray
from khk_compile.mapping.circuit_routing import build_interaction_graph
from khk_compile.mapping.embedding import search_embedding
from khk_compile.target.coupling import Pair
from khk_compile.target.device_graph import MAX_GATE_ERROR, DeviceGraph


class DeviceLosses(NamedTuple):
    """The errors of a device as losses, -log(1 - p), which add up over a circuit."""

    sites: DeviceGraph
    gate: RealArray  # by pair of sites; 0 where they are not coupled
    readout: RealArray  # by site

    @staticmethod
    def from_errors(
        coupling: nx.Graph,
        pair_errors: Mapping[Pair, float] | float | None,
        readout_errors: Mapping[int, float],
    ) -> "DeviceLosses":
        """Convert error probabilities by node. A missing entry counts as `MAX_GATE_ERROR`.

        Without `pair_errors`, each gate has the median readout error.
        """
        sites = DeviceGraph.from_coupling(coupling)
        readout = np.array([readout_errors.get(node, MAX_GATE_ERROR) for node in sites.nodes])
        gate = np.zeros(sites.distances.shape)
        for first, second in sites.graph.edges:
            if isinstance(pair_errors, Mapping):
                pair = sites.nodes[first], sites.nodes[second]
                error = pair_errors.get(pair, pair_errors.get(pair[::-1], MAX_GATE_ERROR))
            else:
                error = pair_errors or float(np.median(readout))
            gate[first, second] = gate[second, first] = error
        return DeviceLosses(sites, _to_losses(gate), _to_losses(readout))

    @property
    def median_gate_loss(self) -> float:
        """The median loss of a coupled pair, or 0 if there is none."""
        losses = self.gate[self.sites.distances == 1]
        return float(np.median(losses)) if len(losses) else 0.0

    def combine_errors(self, readout_weight: float) -> dict[Pair, float]:
        """Return each pair's error plus `readout_weight` times the readout error of its qubits."""
        losses = self.gate + readout_weight * np.add.outer(self.readout, self.readout)
        nodes = self.sites.nodes
        return {
            (nodes[first], nodes[second]): float(-np.expm1(-losses[first, second]))
            for first, second in self.sites.graph.edges
        }

    def compute_loss(self, dag: FactorDAG, measurement_counts: Mapping[int, int]) -> float:
        """Return the loss of a lowered circuit's gates and of `measurement_counts` by node."""
        site_of_node = {node: site for site, node in enumerate(self.sites.nodes)}
        gates = (
            count * self.gate[site_of_node[first], site_of_node[second]]
            for first, second, count in build_interaction_graph(dag).edges(data="weight")
        )
        readouts = (
            count * self.readout[site_of_node[node]] for node, count in measurement_counts.items()
        )
        return float(sum(gates) + sum(readouts))


def relocate_circuit(
    dag: FactorDAG, measurement_counts: Mapping[int, int], losses: DeviceLosses, width: int
) -> tuple[FactorDAG, Layout] | None:
    """Move a lowered circuit as a whole to the nodes with the lowest total loss that are found.

    Args:
        dag: A circuit on the nodes of the device.
        measurement_counts: The number of measurements on each node.
        losses: The gate and readout losses of the device.
        width: The beam width of the embedding search.

    Returns:
        The moved circuit and the new node of each wire, or None if no embedding is found.
    """
    nodes = losses.sites.nodes
    pattern = build_interaction_graph(dag)
    targets: dict[int, int] = {}
    if pattern:
        counts = np.array([measurement_counts.get(wire, 0) for wire in pattern])
        site_losses = np.outer(counts, losses.readout)
        embedding = search_embedding(pattern, losses.sites, losses.gate, site_losses, width)
        if embedding.min() < 0:
            return None
        targets = {wire: nodes[site] for wire, site in zip(pattern, embedding, strict=True)}
    # The wires without two-qubit gates take the best remaining readouts, most measured first.
    used_nodes = set(targets.values())
    by_readout = (nodes[site] for site in np.argsort(losses.readout, kind="stable"))
    isolated_wires = [wire for wire in nodes if wire not in targets]
    isolated_wires.sort(key=lambda wire: -measurement_counts.get(wire, 0))
    targets.update(
        zip(isolated_wires, (node for node in by_readout if node not in used_nodes), strict=True)
    )
    num_qubits = max(dag.num_qubits, nodes[-1] + 1)
    layout = tuple(targets.get(wire, wire) for wire in range(num_qubits))
    relocated = TrustedRewrite(dag).resize(num_qubits).relabel(layout).finish()
    return relocated, Layout(layout, layout, True)


def _to_losses(errors: RealArray) -> RealArray:
    """Return -log(1 - p) for each error probability p, capped at `MAX_GATE_ERROR`."""
    losses: RealArray = -np.log1p(-np.minimum(errors, MAX_GATE_ERROR))
    return losses
