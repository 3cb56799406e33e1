"""Derive the circuit of one member of a family from the compilation that the family shares."""

from collections.abc import Mapping
from dataclasses import replace

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.driver.whole_circuits import CompiledCircuit
from khk_compile.ir import FactorDAG
from khk_compile.ir.binding import bind_stacks
from khk_compile.ir.stack import to_qubit_array
from khk_compile.passes import drop_identities, merge_one_qubit_gates, migrate_rotations

# Parameters can cost gates, since a block with one is not resynthesised. A shared circuit may have
# this many times the two-qubit gates of a circuit that is compiled for its own angles.
MAX_SHARING_OVERHEAD = 1.2
MAX_SHARED_ANGLE = 1e4  # in radians; a sum of larger angles would lose significant digits
_FIXED_LAYOUT_OPTIONS = Options(fixed_layout=True)


def derive_circuit(
    shared: CompiledCircuit, values: Mapping[str, float], suffix: FactorDAG
) -> CompiledCircuit:
    """Return `shared` with `values` bound, followed by `suffix`, with one-qubit gates merged.

    The list of gates does not depend on `values`.

    Args:
        shared: A result of `compile_dag`.
        values: A finite angle for any of the parameters, by name. The others stay symbolic.
        suffix: One-qubit gates, Opaques and a phase, on the qubits of the source.

    Returns:
        A circuit with the two-qubit gates, the layout and the report of `shared`.

    >>> from khk_compile import Block, Parameter
    >>> from khk_compile.api import compile_dag
    >>> from khk_compile.ir import PauliRotation
    >>> shared = compile_dag(FactorDAG(1, [PauliRotation((0,), "Y", Parameter("t"))]))
    >>> derive_circuit(shared, {"t": 0.3}, FactorDAG(1, [Block((0,), [[0, 1], [1, 0]])])).dag
    <FactorDAG: 1 qubits, 1 OneQubitGate>
    """
    stacks, phase = bind_stacks(shared.dag.stacks, values)
    length = sum(map(len, stacks))
    final_nodes = to_qubit_array(shared.final)
    stacks += [
        replace(stack, qubits=final_nodes[stack.qubits], nodes=length + stack.nodes)
        for stack in suffix.stacks
    ]
    report = shared.dag.report
    phase += shared.dag.phase + suffix.phase
    dag = FactorDAG._from_stacks(shared.dag.num_qubits, stacks, phase, report)
    options = _FIXED_LAYOUT_OPTIONS if values else DEFAULT_OPTIONS
    dag = drop_identities(migrate_rotations(merge_one_qubit_gates(dag), options), options)
    changes = {
        "approximation": dag.report.approximation,
        "cancelled_parameters": tuple(n for n in report.cancelled_parameters if n not in values),
    }
    return shared._replace(dag=dag.with_report(**vars(report) | changes))
