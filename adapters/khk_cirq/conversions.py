"""Convert two-qubit gates and qubit-indexed options between Cirq and `khk_compile`."""

import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import cirq
import networkx as nx
import numpy as np

from khk_cirq.operations import is_from_cirq_google
from khk_compile import InputError, NativeGate, Options
from khk_compile.api import import_optional, parse_options

_CIRQ_GATES = {
    "cx": cirq.CNOT,
    "cz": cirq.CZ,
    "sqrt_iswap": cirq.SQRT_ISWAP,
    "sqrt_iswap_inv": cirq.SQRT_ISWAP_INV,
    "iswap": cirq.ISWAP,
}


def to_cirq_gate(key: str | NativeGate, angle: Any = np.pi / 2) -> cirq.Gate:
    """Return the Cirq gate for the native gate `key`. Only "rzz" uses `angle`, in radians."""
    gate = NativeGate.of(key)
    if isinstance(gate.origin, cirq.Gate):
        return gate.origin
    if gate.has_angle:
        return cirq.ZZPowGate(exponent=angle / np.pi, global_shift=-0.5)
    if gate.key == "syc":
        syc: cirq.Gate = import_optional("cirq_google", "cirq").SYC
        return syc
    if isinstance(gate.key, str) and gate.key in _CIRQ_GATES:
        return _CIRQ_GATES[gate.key]
    return cirq.MatrixGate(gate.matrix, name=gate.name)


def from_cirq_gate(gate: Any) -> Any:
    """Convert a Cirq `gate` to a gate name or a `NativeGate`. Return any other value unchanged."""
    if isinstance(gate, cirq.Operation):
        raise InputError(f"gate must be a cirq.Gate, got the operation {gate}; pass its .gate")
    if not isinstance(gate, cirq.Gate):
        return gate
    if cirq.qid_shape(gate) != (2, 2):
        raise InputError(f"gate must act on two qubits, got {gate!r:.80}")
    if not cirq.has_unitary(gate):
        hint = '; for a ZZ gate with a free angle, use "rzz"' * cirq.is_parameterized(gate)
        raise InputError(f"gate must have a unitary matrix, got {gate!r:.80}{hint}")
    matrix = cirq.unitary(gate)
    matching_key = NativeGate.of(matrix).key
    is_comparable = matching_key != "syc" or is_from_cirq_google(gate)  # SYC imports cirq-google
    if (
        isinstance(matching_key, str)
        and is_comparable
        and repr(to_cirq_gate(matching_key)) == repr(gate)
    ):
        return matching_key
    name_parts = re.findall("[A-Za-z][A-Za-z0-9]*", type(gate).__name__.removesuffix("Gate"))
    return NativeGate(matrix, "".join(name_parts)[:64] or "gate", origin=gate)


def convert_keys_to_indices(
    values_by_pair: Mapping[Any, Any], qubits: Sequence[cirq.Qid]
) -> dict[Any, Any]:
    """Return `values_by_pair` with each pair of Cirq qubits replaced by indices into `qubits`.

    Pairs outside `qubits` are dropped. Keys that are not tuples of Cirq qubits are unchanged.
    """
    indices = {qubit: index for index, qubit in enumerate(qubits)}
    entries = {}
    for pair, value in values_by_pair.items():
        if not is_qubit_tuple(pair):
            entries[pair] = value
        elif None not in (key := tuple(map(indices.get, pair))):
            entries[key] = value
    return entries


def is_qubit_tuple(value: Any) -> bool:
    """Return whether `value` is a tuple of Cirq qubits."""
    return isinstance(value, tuple) and all(isinstance(qubit, cirq.Qid) for qubit in value)


def read_coupling(coupling: Any) -> nx.Graph:
    """Return `coupling` as a graph with sorted nodes, which is directed for an `nx.DiGraph`."""
    graph = nx.DiGraph() if isinstance(coupling, nx.DiGraph) else nx.Graph()
    try:
        pairs = coupling.edges() if isinstance(coupling, nx.Graph) else coupling
        edges = [(a, b) for a, b in pairs]
        graph.add_nodes_from(sorted({node for edge in edges for node in edge}))
    except (TypeError, ValueError):
        raise InputError(
            "coupling must be a networkx graph, pairs of qubits or pairs of indices,"
            f" got {coupling!r:.80}"
        ) from None
    graph.add_edges_from(edges)
    return graph


def resolve_line_qubits(graph: nx.Graph, qubits: list[cirq.Qid]) -> nx.Graph:
    """Relabel integer nodes of `graph` as `LineQubit`s if they exceed the indices of `qubits`."""
    if not all(isinstance(node, Integral) for node in graph) or max(graph, default=0) < len(qubits):
        return graph
    relabelled = nx.relabel_nodes(graph, lambda node: cirq.LineQubit(int(node)))
    return relabelled if all(map(relabelled.has_node, qubits)) else graph


def add_connecting_qubits(qubits: list[cirq.Qid], graph: nx.Graph) -> list[cirq.Qid]:
    """Return `qubits`, followed by the other nodes of their component if needed to connect them."""
    graph = graph.to_undirected(as_view=True)
    if not qubits or not set(qubits) <= set(graph) or nx.is_connected(graph.subgraph(qubits)):
        return qubits
    return [*qubits, *sorted(nx.node_connected_component(graph, qubits[0]) - set(qubits))]


def build_options(gate: Any, options: Mapping[str, Any], qubits: Sequence[cirq.Qid]) -> Options:
    """Return the `Options` for a compilation without a device, with indices into `qubits`."""
    keywords = {**options, "gate": "sqrt_iswap" if gate is None else from_cirq_gate(gate)}
    if isinstance(gate, Mapping):
        keywords["gate"] = {
            pair: from_cirq_gate(pair_gate)
            for pair, pair_gate in convert_keys_to_indices(gate, qubits).items()
        }
    if isinstance(errors := options.get("gate_error"), Mapping):
        keywords["gate_error"] = convert_keys_to_indices(errors, qubits)
    if options.get("coupling") is not None:
        graph = read_coupling(options["coupling"])
        if is_qubit_tuple(tuple(graph)):
            indices = {qubit: index for index, qubit in enumerate(qubits)}
            graph = nx.relabel_nodes(graph.subgraph(qubits), indices)
        keywords["coupling"] = graph
    return replace(parse_options(keywords), started=time.time())
