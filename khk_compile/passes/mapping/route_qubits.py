"""Placement and routing of a whole circuit. Both record their result in the DAG's layout."""

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import FactorDAG
from khk_compile.ir.report import Layout
from khk_compile.mapping.circuit_routing import (
    append_permutation,
    embed_qubits,
    route_with_fixed_layout,
    route_with_free_layout,
)
from khk_compile.passes.optimize.merge_pairs import merge_pairs
from khk_compile.synthesis.block_cache import compute_circuit_cost
from khk_compile.target.device_graph import DeviceGraph


def place_qubits(dag: FactorDAG, options: Options) -> FactorDAG:
    """Place the circuit on physical qubits where it needs no SWAP, like Qiskit's VF2Layout.

    Args:
        dag: A whole circuit.
        options: The `PassContext` of `compile_dag`.

    Returns:
        The placed circuit. It declines if no such qubits are found, or the placement is "fixed".

    >>> import khk_compile as khk
    >>> far = FactorDAG(3, [khk.TwoQubitGate((0, 2), "cx")])
    >>> line, pipeline = Options(coupling=[(0, 1), (1, 2)]), khk.Pipeline().without(route_qubits)
    >>> khk.api.compile_dag(far, line, pipeline, placement="free").dag.two_qubit_count
    1
    """
    has_free_starts = PassContext.from_options(options).goal.has_free_starts
    if dag.layout.is_placed or not has_free_starts or options.coupling is None:
        return dag
    embedding = embed_qubits(dag, get_device_graph(options))
    return dag if embedding is None else compose_layout(*embedding)


def route_qubits(dag: FactorDAG, options: Options) -> FactorDAG:
    """Place the circuit, and add the SWAPs that bring the qubits of each gate together.

    Args:
        dag: A whole circuit.
        options: The `PassContext` of `compile_dag`.

    Returns:
        A circuit with every gate on coupled qubits. It declines if the circuit is placed already.

    >>> import khk_compile as khk
    >>> far = FactorDAG(3, [khk.TwoQubitGate((0, 2), "cx")])
    >>> khk.api.compile_dag(far, Options(coupling=[(0, 1), (1, 2)])).dag.two_qubit_count
    4
    """
    goal = PassContext.from_options(options).goal
    initial, final, is_placed = dag.layout
    if is_placed:
        return dag
    if goal.has_free_starts and options.coupling is not None:
        return compose_layout(*route_with_free_layout(dag, options, get_device_graph(options)))
    if options.coupling is None:
        if not goal.has_free_ends:
            dag = append_permutation(dag, {wire: qubit for qubit, wire in enumerate(final)}, None)
            final = initial
        return dag.with_report(layout=Layout(initial, final, is_placed=True))
    required_final = None if goal.has_free_ends else final
    candidates = list(
        route_with_fixed_layout(dag, options, get_device_graph(options), required_final)
    )
    if len(candidates) > 1:
        candidates = [
            (merge_pairs(circuit, options), final_positions)
            for circuit, final_positions in candidates
        ]
        candidates.sort(key=lambda entry: compute_circuit_cost(entry[0], options))
    circuit, final_positions = candidates[0]
    return circuit.with_report(layout=dag.layout.place(range(dag.num_qubits), final_positions))


def get_device_graph(options: Options) -> DeviceGraph:
    """Return the coupling of `options` as `DeviceGraph`, cached in the pass context."""
    memo, coupling = PassContext.from_options(options).memo, options.coupling
    if (DeviceGraph, coupling) not in memo:
        memo[DeviceGraph, coupling] = DeviceGraph.from_coupling(
            coupling, PassContext.from_options(options).pair_errors
        )
    device: DeviceGraph = memo[DeviceGraph, coupling]
    return device


def compose_layout(dag: FactorDAG, placement: Layout) -> FactorDAG:
    """Return `dag` with its layout composed with `placement`, a layout of its earlier wires."""
    return dag.with_report(layout=dag.layout.place(placement.initial, placement.final))
