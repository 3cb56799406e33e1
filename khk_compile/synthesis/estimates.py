"""Estimates of the native gates that factors will take, without compiling them."""

from functools import lru_cache

import numpy as np

from khk_compile.core.efforts import Effort
from khk_compile.core.options import Options
from khk_compile.gates import GateChoice, NativeGate
from khk_compile.ir import Block, CartanFactor, FactorDAG, Multiplexer, Stack
from khk_compile.ir.gate_table import MULTI_QUBIT, GateTable
from khk_compile.ir.partial.matrix_product import ChainState
from khk_compile.linalg.arrays import IntArray
from khk_compile.synthesis.multiplexers.parity import Wiring, find_dense_network
from khk_compile.synthesis.numerical.brickwork import CHAIN_LENGTH, count_brickwork_gates, is_leaf
from khk_compile.target.cost_model import CostModel
from khk_compile.target.coupling import Edges, find_peeling_order, get_edges
from khk_compile.tolerances import STABLE_ROUTE_RESIDUAL

# Typical Weyl coordinates of a two-qubit block that is built up to a diagonal, and of an exact one.
_TYPICAL_BLOCKS = np.pi / 4 * np.array([[0.7, 0.3, 0], [0.8, 0.5, 0.4]])


def estimate_generic_count(num_qubits: int, options: Options) -> int:
    """Estimate the two-qubit gate count of a generic unitary, to within a few gates.

    Args:
        num_qubits: The number of qubits of the unitary.
        options: The options; only the gate, the coupling, the effort and the accelerator matter.

    Returns:
        The estimate. Nothing is compiled.

    >>> [estimate_generic_count(n, Options(effort="fast")) for n in (1, 2, 3, 4)]
    [0, 3, 19, 95]
    >>> [estimate_generic_count(n, Options()) for n in (3, 4, 5)]
    [14, 62, 285]
    """
    return _estimate_recursion_count(num_qubits, get_edges(options), options.gate, options.limits)


@lru_cache(maxsize=1024)
def _estimate_recursion_count(
    num_qubits: int, edges: Edges, gate: GateChoice, limits: Effort
) -> int:
    """Sum the gates of the multiplexers at each level of the recursion, and of its leaves."""
    if num_qubits == 1:
        return 0
    order = tuple(range(num_qubits))
    if edges is not None:
        order = find_peeling_order(order, edges)
    gate_count, block_count = 0, 1
    for width in range(num_qubits, 2, -1):
        if is_leaf(width, block_count, limits, gate):
            chain_count = -(-block_count // CHAIN_LENGTH)
            inner_size = count_brickwork_gates(width, gate, up_to_diagonal=True)
            return (
                gate_count
                + chain_count * count_brickwork_gates(width, gate)
                + (block_count - chain_count) * inner_size
            )
        wiring = Wiring(order[:width], edges, gate)
        gate_count += block_count * (
            2 * find_dense_network(wiring, None).cost + find_dense_network(wiring).cost
        )
        block_count *= 4
    migrated_cost, last_cost = map(NativeGate.of(gate).count_applications, _TYPICAL_BLOCKS)
    return gate_count + (block_count - 1) * migrated_cost + last_cost


def estimate_table_gates(table: GateTable, options: Options) -> IntArray:
    """Return each row's gate count: exact on two qubits, and the generic estimate on more."""
    model = CostModel(options)
    counts = model.count_table_gates(table)
    rows = np.flatnonzero(table.kinds == MULTI_QUBIT)
    counts[rows] = [
        estimate_generic_count(width, model.all_to_all_options)
        for width in table.widths[rows].tolist()
    ]
    return counts


def count_textbook_gates(dag: FactorDAG, options: Options) -> int:
    """Count the native gates that the unoptimised recursion needs for `dag`, on all pairs.

    The log measures the savings of each pass against this.

    >>> count_textbook_gates(FactorDAG(3, [Block((0, 1, 2), np.eye(8))]), Options())
    24
    """
    costs = CostModel(options, STABLE_ROUTE_RESIDUAL)
    return sum(_count_stack_gates(stack, costs) for stack in dag.stacks)


def _count_stack_gates(stack: Stack, costs: CostModel) -> int:
    """Count the native gates that the unoptimised recursion needs for `stack`."""
    width = stack.width
    if width == 1 or stack.kind is ChainState:  # 4^width would be meaningless for a chain
        return 0
    if stack.kind in (Multiplexer, CartanFactor):
        omitted_cnot_count = bool(stack.traits.get("before")) + bool(stack.traits.get("after"))
        return len(stack) * costs.cnot_cost * int(2 ** (width - 1) - omitted_cnot_count)
    if stack.kind is Block and width == 2:
        return int(costs.count_unitary_gates(stack.values).sum())
    if width == 2:
        return len(stack) * (costs.cnot_cost if stack.traits.get("name") == "cx" else 1)
    pair_block_count, cnot_count = 4 ** (width - 2), 3 * (4**width // 8 - 2 ** (width - 1))
    return len(stack) * int(3 * pair_block_count + costs.cnot_cost * cnot_count)
