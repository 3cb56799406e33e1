"""Compile the instructions of a circuit or of a control-flow body, and write them for a device."""

import pickle
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import networkx as nx
import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import (
    BoxOp,
    BreakLoopOp,
    ContinueLoopOp,
    ControlFlowOp,
    Delay,
    ForLoopOp,
    Parameter,
)
from qiskit.circuit.library import StatePreparation, SwapGate
from qiskit.transpiler import Layout, TranspileLayout

from khk_compile import Block, FactorDAG, InputError, Options
from khk_compile.api import (
    compile_dag,
    compile_member,
    compile_source,
    isometry_to_dag,
    list_nearest_nodes,
    split_atol,
    split_error_limits,
)
from khk_compile.ir import Opaque
from khk_qiskit.circuit_reader import QuantumCircuitReader
from khk_qiskit.device_gates import DeviceGate
from khk_qiskit.instructions import AngleConverter, iterate_nested
from khk_qiskit.one_qubit_bases import translate_one_qubit_gates
from khk_qiskit.synthesis import append_compiled_dag
from khk_qiskit.target_settings import TargetSettings
from khk_qiskit.targets import is_listed, require_supported
from khk_qiskit.timing import convert_delay

_ASSUMED_REPETITIONS = 2**40  # a loop repeats its body's error, so bodies are compiled exactly
_ASSUMED_BODY_QUBITS = 7  # the width from which `split_atol` computes a body's minimum `atol`


def compile_with_settings(
    circuit: QuantumCircuit,
    settings: TargetSettings,
    initial_map: Any,
    placement: str | None,
    goal: Mapping[str, Any],
) -> QuantumCircuit:
    """Return `circuit` compiled, placed and routed under `settings`, with its layout set.

    `goal` has keywords of `compile_dag`, such as `from_zero`.
    """
    from_zero = goal.get("from_zero", False)
    graph = settings.options.coupling
    nodes = range(settings.qubit_count)
    initial_layout = list_initial_nodes(initial_map, circuit, graph, goal.get("clean_ancillas", ()))
    result = circuit.copy_empty_like()
    if is_placed := graph is not None or placement == "free":
        result._layout = None
        result.ensure_physical(settings.qubit_count)
    layout = result.layout
    reader = QuantumCircuitReader(
        circuit, AngleConverter(), settings.options.input_atol, settings.target, from_zero
    )
    source = reader.read_dag(circuit.data, len(initial_layout or circuit.qubits))
    state_count = sum(isinstance(op, StatePreparation) for op, _ in reader.opaque_operations)
    settings = replace(settings, options=split_error_limits(settings.options, 1 + state_count, 2))
    dag, initial, final = compile_member(
        source,
        settings.options,
        placement=placement or ("fixed" if graph is None else "free"),
        pair_errors=settings.pair_errors,
        readout_errors=settings.readout_errors,
        measurement_counts=reader.measurement_counts if settings.readout_errors else None,
        initial_map=initial_layout,
        **goal,
    )
    if goal.get("observables"):  # a state's error would count with their norm
        settings = replace(settings, options=make_exact(settings.options))
    _QuantumCircuitWriter(settings, reader, result, nodes).append_dag(dag, nodes)
    if settings.device is not None:
        result = translate_one_qubit_gates(result, [*map(settings.device.get_basis, nodes)])
        require_supported(result, settings.target, nodes)
    if cancelled := set(circuit.parameters) - set(result.parameters):  # keep them assignable
        result.global_phase += sum(0 * parameter for parameter in cancelled)
    if is_placed:
        result._layout = _permute_layout(layout, result, initial, final)  # as `transpile` sets it
    return result


def list_initial_nodes(
    initial_map: Any, circuit: QuantumCircuit, graph: Any, ancillas: Sequence[int]
) -> Any:
    """Return the nodes of `initial_map`, followed by the other nodes of `graph`.

    The layout must also track how routing permutes those other nodes. Each of `ancillas` that
    `initial_map` omits gets the nearest free node.
    """
    if initial_map is None:
        return None
    nodes = initial_map.get_virtual_bits() if isinstance(initial_map, Layout) else initial_map
    if isinstance(nodes, Mapping):
        nodes = [nodes.get(qubit, nodes.get(k)) for k, qubit in enumerate(circuit.qubits)]
    if isinstance(nodes, Sequence | np.ndarray) and graph is not None and ancillas:
        nodes = [*nodes, *[None] * (circuit.num_qubits - len(nodes))]
        free_nodes = iter(list_nearest_nodes(graph, nodes))
        for index in (index for index in ancillas if nodes[index] is None):
            nodes[index] = next(free_nodes, None)
    if not isinstance(nodes, Sequence | np.ndarray) or len(nodes) != circuit.num_qubits:
        raise InputError(
            f"initial_map must have a device qubit for each of the {circuit.num_qubits} qubits,"
            f" got {initial_map!r:.60}"
        )
    unused_nodes = [node for node in graph or () if node not in nodes]
    return [*nodes, *unused_nodes][: max(len(nodes), len(graph or ()))]


def _permute_layout(
    layout: TranspileLayout, result: QuantumCircuit, initial: Sequence[int], final: Sequence[int]
) -> TranspileLayout:
    """Return the trivial `layout` with qubit k starting on `initial[k]`, ending on `final[k]`."""
    unused_nodes = [node for node in range(result.num_qubits) if node not in initial]
    initial_nodes = [*initial, *unused_nodes]
    initial_layout = Layout(dict(zip(layout.input_qubit_mapping, initial_nodes, strict=False)))
    for register in {qubit._register for qubit in layout.input_qubit_mapping} - {None}:
        initial_layout.add_register(register)
    unused_ends = [node for node in range(result.num_qubits) if node not in final]
    moves = zip(initial_nodes, [*final, *unused_ends], strict=True)
    final_layout = Layout({result.qubits[start]: end for start, end in moves})
    return replace(layout, initial_layout=initial_layout, final_layout=final_layout)


@dataclass
class _QuantumCircuitWriter:
    """A writer of the DAGs of `reader` to `result`, whose qubit k is the device's `nodes[k]`."""

    settings: TargetSettings
    reader: QuantumCircuitReader
    result: QuantumCircuit
    nodes: Sequence[int]

    def append_dag(self, dag: FactorDAG, indices: Sequence[int]) -> None:
        """Append the compiled `dag`, with its qubit k on qubit `indices[k]` of `result`."""
        bits = [self.result.qubits[index] for index in indices]
        gates = self.settings.gates

        def get_gate(pair: Sequence[int]) -> DeviceGate:
            return gates[self.nodes[indices[pair[0]]], self.nodes[indices[pair[1]]]]

        get_device_gate = get_gate if gates else None
        append_compiled_dag(
            self.result, dag, bits, self.reader.converter, get_device_gate, self._append_opaque
        )

    def _append_opaque(self, opaque: Opaque) -> None:
        """Append the operation of `opaque`, after compiling its state or control-flow bodies."""
        options = self.settings.options
        op, clbits = self.reader.opaque_operations[opaque.label]
        target = self.settings.target
        if isinstance(op, StatePreparation):
            state = isometry_to_dag(np.array(op.params, dtype=complex), options.input_atol)
            indices = opaque.qubits[::-1]
            self.append_dag(compile_source(state, options.restrict_to(indices)), indices)
            return
        if isinstance(op, ControlFlowOp):
            op = _replace_blocks(op, [self._compile_body(block, opaque) for block in op.blocks])
        if isinstance(op, Delay) and target is not None:
            op = convert_delay(op, target)
        elif isinstance(op, BoxOp) and op.duration is not None and target is not None:
            delay = convert_delay(Delay(op.duration, op.unit), target)
            op.duration = delay.duration
            op.unit = delay.unit
        indices, swaps = self._route_to_supported_qubits(op.name, opaque.qubits[: op.num_qubits])
        self._append_swaps(swaps)
        self.result.append(op, indices, clbits, copy=False)
        self._append_swaps(swaps[::-1])

    def _route_to_supported_qubits(
        self, name: str, indices: tuple[int, ...]
    ) -> tuple[tuple[int, ...], list[tuple[int, int]]]:
        """Return the nearest qubits on which the target lists `name`, and the SWAPs to them.

        If there are none, `indices` is returned, and the final validation names the instruction.
        """
        target = self.settings.target
        graph = self.settings.options.coupling
        if target is None or name not in target or graph is None:
            return indices, []
        if is_listed(target, name, tuple(self.nodes[index] for index in indices)):
            return indices, []
        node_indices = {node: index for index, node in enumerate(self.nodes)}
        distances = [nx.single_source_shortest_path_length(graph, index) for index in indices]
        costs = {}
        for nodes in target[name]:
            candidate = tuple(node_indices.get(node, -1) for node in nodes)
            if len(candidate) == len(indices) and all(map(dict.__contains__, distances, candidate)):
                costs[candidate] = sum(map(dict.__getitem__, distances, candidate))
        if not costs:
            return indices, []
        destination = min(costs, key=costs.__getitem__)
        coupling_graph: Any = rx.PyGraph()
        coupling_graph.extend_from_edge_list(list(graph.edges))
        permutation = dict(zip(indices, destination, strict=True))
        return destination, list(rx.graph_token_swapper(coupling_graph, permutation, seed=0))

    def _append_swaps(self, swaps: Iterable[tuple[int, int]]) -> None:
        for pair in swaps:
            swap = FactorDAG(2, [Block((0, 1), SwapGate().to_matrix())])
            self._append_fixed_layout(
                swap, pair, make_exact(self.settings.options.restrict_to(pair))
            )

    def _append_fixed_layout(
        self, dag: FactorDAG, indices: Sequence[int], options: Options
    ) -> None:
        """Compile `dag` with a fixed layout and append it on `indices`.

        The result is cached, since a dynamic circuit repeats a few bodies many times.
        """
        edges = options.coupling and tuple(options.coupling.edges)
        key = pickle.dumps(dag), options.gate, edges
        if key not in self.settings.compiled_bodies:
            self.settings.compiled_bodies[key] = compile_dag(dag, options).dag
        self.append_dag(self.settings.compiled_bodies[key], indices)

    def _compile_body(self, body: QuantumCircuit, opaque: Opaque) -> QuantumCircuit:
        """Compile `body` so that the layout is restored at its end and before each jump."""
        options = self.settings.options
        body_options = (
            options.restrict_to(opaque.qubits)
            if opaque.needs_coupling
            else options.with_full_coupling()
        )
        nodes = [self.nodes[qubit] for qubit in opaque.qubits]
        result = body.copy_empty_like()
        settings = replace(self.settings, options=make_exact(body_options))
        reader = QuantumCircuitReader(
            body, self.reader.converter, options.input_atol, settings.target, False
        )
        writer = _QuantumCircuitWriter(settings, reader, result, nodes)
        for _, instructions in groupby(body.data, key=lambda item: _has_loop_jump(item.operation)):
            dag = reader.read_dag(instructions, body.num_qubits)
            writer._append_fixed_layout(dag, range(body.num_qubits), settings.options)
        return result


def make_exact(options: Options) -> Options:
    """Return `options` with `atol` at the level of rounding, and without `gate_error`."""
    atol = split_atol(options.atol, _ASSUMED_REPETITIONS, _ASSUMED_BODY_QUBITS)
    return replace(options, atol=atol, gate_error=None)


def _replace_blocks(op: ControlFlowOp, blocks: list[QuantumCircuit]) -> ControlFlowOp:
    """Return `op` with new blocks. A loop drops its parameter if that cancelled in its body."""
    if isinstance(op, ForLoopOp):
        indexset, parameter, _ = op.params
        if isinstance(parameter, Parameter) and parameter not in blocks[0].parameters:
            return ForLoopOp(indexset, None, blocks[0], label=op.label)
    return op.replace_blocks(blocks)


def _has_loop_jump(op: Any) -> bool:
    """Return whether `op` is or contains a `break_loop` or a `continue_loop`."""
    return any(isinstance(inner, BreakLoopOp | ContinueLoopOp) for inner, _ in iterate_nested(op))
