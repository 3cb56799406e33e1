"""A whole circuit as rotation forms, separated by measurements and other opaque factors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.ir import FactorDAG
from khk_compile.linalg.arrays import BoolArray, IntArray
from khk_compile.linalg.distinct_rows import find_distinct_rows
from khk_compile.linalg.jit import compile_when_hot
from khk_compile.mapping.routing_problem import find_coupled_rows, find_tail, list_interactions
from khk_compile.pauli.rotations import QUARTER_TURN
from khk_compile.synthesis.pauli_networks.extraction import (
    extract_rotations,
    is_multiple,
    to_floats,
)
from khk_compile.synthesis.pauli_networks.rotation_form import RotationForm, merge_equal_words

_GENERIC_CNOTS = 3


class StagedCircuit(NamedTuple):
    """A DAG as stages, each of which is one rotation form.

    Attributes:
        qubits: The qubits that the forms act on. A form numbers them from 0.
        forms: The rotation forms, in time order.
        other_nodes: The nodes that are in no form, in time order.
        other_stages: The number of forms before each of `other_nodes`.
        pairs: The interactions, as rows of two indices into `qubits`, for the layout.
        ladder_cnots: The CNOT count if each gate is expanded as a CNOT ladder. Consecutive gates
            on one pair count as one block.
    """

    qubits: list[int]
    forms: list[RotationForm]
    other_nodes: IntArray
    other_stages: IntArray
    pairs: IntArray
    ladder_cnots: int

    @property
    def rotation_count(self) -> int:
        """The number of rotations in all forms."""
        return sum(len(form.words) for form in self.forms)

    def build_interaction_graph(self) -> nx.Graph:
        """Return the graph of `pairs`."""
        return nx.Graph(find_distinct_rows(self.pairs)[0].tolist())


def split_stages(dag: FactorDAG, qubits: Sequence[int], error_budget: float) -> StagedCircuit:
    """Assign each gate of `dag` within `qubits` to the earliest form that it can join."""
    table = dag.table
    rotations, nodes, phases = extract_rotations(dag)
    wires = table.wires - table.wires.min(initial=0)
    indices = np.full(dag.num_qubits + max(qubits, default=0), -1)
    indices[qubits] = np.arange(len(qubits))
    rotations = rotations._replace(qubits=indices[rotations.qubits])
    is_rotation = ~np.isnan(phases)
    is_rotation[table.entry_rows[indices[np.maximum(table.wires, 0)] < 0]] = False

    angles = to_floats(rotations.angles)
    cnots = 2 * rotations.weights - 2 - is_multiple(angles, QUARTER_TURN)
    cnots[(rotations.weights < 2) | is_multiple(angles, np.pi)] = 0
    cnots = np.bincount(nodes, cnots, len(dag)).astype(np.int64)
    is_coupled = find_coupled_rows(dag)
    levels = np.zeros(len(dag), dtype=np.int64)
    wire_states = np.zeros((2, wires.max(initial=0) + 1), dtype=np.int64)
    flags = np.array([is_rotation, is_coupled])
    _assign_levels(table.offsets, wires, flags, levels, cnots, wire_states)
    levels[find_tail(dag)] = levels.max(initial=0) | 1

    order = levels[nodes].argsort(kind="stable")
    form_levels = np.unique(levels[is_rotation & is_coupled])
    bounds = levels[nodes][order].searchsorted([form_levels, form_levels + 1]).T
    node_order = levels.argsort(kind="stable")
    node_bounds = levels[node_order].searchsorted([form_levels, form_levels + 1]).T
    forms = []
    for rows, form_nodes in zip(bounds, node_bounds, strict=True):
        phase = math.fsum(phases[node_order[slice(*form_nodes)]].tolist())
        gates = rotations.select(order[slice(*rows)])
        form = RotationForm.from_rotations(gates, len(qubits), phase)
        forms.append(merge_equal_words(form, error_budget))
        error_budget -= forms[-1].error

    other_nodes = node_order[~np.isin(levels[node_order], form_levels)]
    other_stages = form_levels.searchsorted(levels[other_nodes])
    pairs = indices[list_interactions(dag)]
    return StagedCircuit(list(qubits), forms, other_nodes, other_stages, pairs, int(cnots.sum()))


@compile_when_hot
def _assign_levels(
    offsets: IntArray,
    wires: IntArray,
    flags: BoolArray,
    levels: IntArray,
    cnots: IntArray,
    wire_states: IntArray,
) -> None:
    """Write the lowest level of each row to `levels`: even for a rotation, and odd otherwise.

    The `cnots` of consecutive gates on one pair are added to the first one's, up to a generic gate.
    `flags` has the rows is_rotation and is_coupled, and `wire_states` starts as zeros.
    """
    wire_levels = wire_states[0]
    wire_blocks = wire_states[1]  # 1 + the first row of the wire's latest block on a pair, or 0
    for row in range(len(levels)):
        start = offsets[row]
        stop = offsets[row + 1]
        for entry in range(start, stop):
            levels[row] = max(levels[row], wire_levels[wires[entry]])
        levels[row] += levels[row] % 2 == flags[0, row]
        block = 0
        if flags[1, row] and stop - start == 2:
            block = wire_blocks[wires[start]]
            if not block or block != wire_blocks[wires[start + 1]]:
                block = row + 1
            row_cnots = cnots[row]
            cnots[row] = 0
            cnots[block - 1] = min(cnots[block - 1] + row_cnots, _GENERIC_CNOTS)
        for entry in range(start, stop):
            wire_levels[wires[entry]] = levels[row]
            if flags[1, row]:
                wire_blocks[wires[entry]] = block
