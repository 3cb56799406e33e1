"""Bridge two-qubit gates between qubits that are not coupled."""

import numpy as np

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.gates import NativeGate
from khk_compile.gates.cz import CX
from khk_compile.ir import Block, FactorDAG, Stack, TwoQubitGate
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.passes.lowering.lower_pairs import broadcast_rotations
from khk_compile.passes.mapping.place_blocks import place_blocks
from khk_compile.synthesis.two_qubit.pairs import convert_gate
from khk_compile.target.coupling import get_edges
from khk_compile.target.parity_paths import build_parity_cnots


def bridge_gates(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Rewrite every two-qubit gate and Block to act on coupled pairs only.

    The intermediate qubits are unchanged. A gate that is locally equivalent to a CNOT takes four
    CNOTs for each of them. Other gates are handled by `place_blocks`.

    Args:
        dag: Any DAG.
        options: Gives the `coupling`.

    Returns:
        A DAG with the same matrix.

    >>> dag = FactorDAG(3, [TwoQubitGate((0, 2), "cx")])
    >>> [gate.qubits for gate in bridge_gates(dag, Options(coupling=[(0, 1), (1, 2)])).factors]
    [(1, 2), (0, 1), (1, 2), (0, 1)]
    """
    if options.coupling is None:
        return dag
    rewrite = TrustedRewrite(dag)
    for stack in dag.stacks_of(TwoQubitGate):
        gate = NativeGate.of(stack.traits["name"])
        for qubits, gates in stack.group_by_qubits():
            if options.coupling.has_edge(*qubits):
                continue
            if not gate.is_cnot_like:
                rewrite.replace(gates.nodes, [Stack.of(Block, qubits, gates.matrices())])
                continue
            bridge = build_parity_cnots(qubits, get_edges(options), 1)
            stacks = [Stack.gates("cx", np.tile(pair, (len(gates), 1))) for pair in bridge]
            if gate is not CX:
                layers, phases, *_ = convert_gate(gate, CX)
                before, after = (broadcast_rotations(gates.qubits, layer) for layer in layers[0])
                stacks = [*before, *stacks, *after]
                rewrite.multiply_phases(np.broadcast_to(phases, len(gates)))
            rewrite.replace(gates.nodes, stacks)
    return place_blocks(rewrite.finish(), options)
