"""Assemble a DAG from a framework's gates, without a `Block` object for each of them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from khk_compile.ir import Block, Factor, FactorDAG, Stack
from khk_compile.ir.stack import stack_factors


class DagBuilder:
    """Collects gates in time order, and computes the matrices of each group of Blocks at once.

    >>> builder = DagBuilder()
    >>> builder.add_block("phase", (1,), 1j)
    >>> builder.add_factors([Block((0, 1), np.eye(4))])
    >>> dag = builder.build_dag(2, lambda group, items: [np.diag([1, z]) for z in items])
    >>> [factor.qubits for factor in dag.factors]
    [(1,), (0, 1)]
    """

    def __init__(self) -> None:
        self._node_count = 0
        self._factors: dict[int, Factor] = {}  # by node
        self._groups: dict[Any, list[Any]] = defaultdict(list)  # flat: node, qubits, item

    @property
    def last_factor(self) -> Factor | None:
        """The last gate if it came from `add_factors`, and otherwise None."""
        return self._factors.get(self._node_count - 1)

    def add_block(self, group: Any, qubits: Sequence[int], item: Any) -> None:
        """Append a Block that `item` describes. All Blocks of one `group` have the same width."""
        self._groups[group] += self._node_count, qubits, item
        self._node_count += 1

    def add_factors(self, factors: Sequence[Factor]) -> None:
        """Append `factors`."""
        self._factors.update(enumerate(factors, self._node_count))
        self._node_count += len(factors)

    def build_dag(
        self, num_qubits: int, compute_matrices: Callable[[Any, list[Any]], Any], phase: float = 0.0
    ) -> FactorDAG:
        """Return the DAG. `compute_matrices(group, items)` returns a matrix for each item."""
        nodes = np.array(list(self._factors), dtype=int)
        stacks = [s.at(nodes[s.nodes]) for s in stack_factors(self._factors.values())]
        for group, rows in self._groups.items():
            stack = Stack.of(Block, np.array(rows[1::3]), compute_matrices(group, rows[2::3]))
            stacks.append(stack.at(np.array(rows[::3])))
        return FactorDAG.from_stacks(num_qubits, stacks, phase)
