"""Derive the core's options, coupling graph and error rates from a `Target`."""

import time
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import combinations, tee
from typing import Any

import networkx as nx
from qiskit import QuantumCircuit
from qiskit.circuit import ControlFlowOp

from khk_compile import FactorDAG, Options
from khk_compile.api import cache_within_list
from khk_qiskit import timing
from khk_qiskit.device_gates import DeviceGate
from khk_qiskit.instructions import iterate_nested
from khk_qiskit.synthesis import build_options
from khk_qiskit.targets import Device, Pair, build_gate_keywords, get_property, is_listed

_BROKEN_PAIR_ERROR = 0.5  # a pair with at least this error is used only if the circuit needs it


@dataclass(frozen=True)
class TargetSettings:
    """The settings of one compilation. Without a target, the device and its errors are unset.

    Attributes:
        options: The core's options.
        qubit_count: The width of the compiled circuit.
        device: The gates of the target.
        gates: The gate to use on each pair.
        pair_errors: The error of that gate and of one pulse on each of its qubits.
        readout_errors: The error of a measurement on each node.
        compiled_bodies: A cache, shared with the settings of control-flow bodies.
    """

    options: Options
    qubit_count: int
    device: Device | None = None
    gates: Mapping[Pair, DeviceGate] = field(default_factory=dict)
    pair_errors: Mapping[Pair, float] | None = None
    readout_errors: Mapping[int, float] | None = None
    compiled_bodies: dict[Any, FactorDAG] = field(default_factory=dict)

    @property
    def target(self) -> Any:
        """Qiskit's `Target`, or None."""
        return self.device and self.device.target


def iterate_target_settings(
    device: Device,
    circuit: QuantumCircuit,
    keywords: Mapping[str, Any],
    has_initial_map: bool,
) -> Iterator[TargetSettings]:
    """Yield settings for growing subgraphs of `device`; the first that fits `circuit` is best.

    The first subgraph has only the nodes that support each one-qubit instruction of `circuit`. The
    second adds the other nodes, and the third the pairs with an error of at least
    `_BROKEN_PAIR_ERROR`.
    """
    target = device.target
    # Other gates can replace a one-qubit instruction only if it has a matrix.
    required_names = {
        op.name
        for item in circuit.data
        if not item.is_standard_gate()
        for op, qubits in iterate_nested(item.operation, item.qubits)
        if len(qubits) == 1 and op.name in target and not isinstance(op, ControlFlowOp)
        if op.name == "delay" or not hasattr(target.operation_from_name(op.name), "__array__")
    }
    arguments = frozenset(required_names), circuit.num_qubits, has_initial_map
    candidates = _build_settings(device, keywords, *arguments)
    # Each circuit of a list reads a copy of one lazy iterator.
    return copy(cache_within_list(arguments, lambda: tee(candidates)[0]))


def _build_settings(
    device: Device,
    keywords: Mapping[str, Any],
    required_names: frozenset[str],
    width: int,
    has_initial_map: bool,
) -> Iterator[TargetSettings]:
    """Yield the settings for a circuit on `width` qubits that needs the `required_names`."""
    target = device.target
    coupling_map = device.coupling_map
    nodes = range(target.num_qubits or width)
    capable_nodes = {
        node
        for node in nodes
        if device.get_basis(node).is_universal
        and all(is_listed(target, name, (node,)) for name in required_names)
    }
    needs_layout = coupling_map is not None or has_initial_map or len(capable_nodes) < len(nodes)
    nodes = nodes if needs_layout else range(width)
    edges = combinations(nodes, 2) if coupling_map is None else coupling_map.get_edges()
    gates = {
        pair: gate
        for a, b in sorted({(min(edge), max(edge)) for edge in edges})
        for pair, gate in device.select_pair_gate(a, b).items()
    }
    gate_errors = {pair: device.get_error(gate, pair) for pair, gate in gates.items()}
    pulse_errors = [device.estimate_pulse_error(node) for node in nodes]
    pair_errors = {
        (a, b): 1 - (1 - error) * (1 - pulse_errors[a]) * (1 - pulse_errors[b])
        for (a, b), error in gate_errors.items()
    }
    keywords = {"idle_cost": timing.estimate_idle_cost(target, gates, gate_errors), **keywords}
    start_time = time.time()
    readout_errors = _read_readout_errors(target, nodes)

    full_graph = nx.Graph(list(gates))
    full_graph.add_nodes_from(nodes)
    working_graph = full_graph.copy()
    working_graph.remove_edges_from(
        [pair for pair, error in pair_errors.items() if error >= _BROKEN_PAIR_ERROR]
    )
    graphs = [working_graph]
    if needs_layout and width <= len(capable_nodes) < len(nodes):
        graphs.insert(0, working_graph.subgraph(capable_nodes).copy())
    if len(working_graph.edges) < len(full_graph.edges):
        graphs.append(full_graph)
    for graph in graphs:
        used_gates = {pair: gate for pair, gate in gates.items() if graph.has_edge(*pair)}
        native_gates = {pair: gate.native for pair, gate in used_gates.items()}
        gate_options = (
            build_gate_keywords(native_gates, len(nodes)) if native_gates else {"gate": "cx"}
        )
        is_complete = 2 * len(graph.edges) == len(nodes) * (len(nodes) - 1)
        is_uniform = not needs_layout and is_complete and not isinstance(gate_options["gate"], dict)
        options = build_options(gate_options["gate"], None if is_uniform else graph, **keywords)
        used_errors = {pair: pair_errors[pair] for pair in used_gates}
        yield TargetSettings(
            replace(options, started=start_time),
            len(nodes),
            device,
            used_gates,
            used_errors if any(used_errors.values()) and not is_uniform else None,
            {node: readout_errors[node] for node in graph}
            if readout_errors and not is_uniform
            else None,
        )


def _read_readout_errors(target: Any, nodes: range) -> dict[int, float]:
    """Return each node's readout error: the mean if unknown, and 0.5 if it cannot measure."""
    if "measure" not in target:
        return {}
    errors = {node: get_property(target, "measure", (node,), "error") for node in nodes}
    known_errors = [error for error in errors.values() if error is not None]
    mean_error = sum(known_errors) / max(len(known_errors), 1)
    readout_errors = {
        node: (mean_error if error is None else error)
        if is_listed(target, "measure", (node,))
        else 0.5
        for node, error in errors.items()
    }
    return readout_errors if any(readout_errors.values()) else {}
