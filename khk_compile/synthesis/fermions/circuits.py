"""The gates of a plan: its sweep, and the change from the user's encoding to that of its lines.

Exchanging two modes in the Jordan-Wigner order is a CZ, so any change of the encoding is diagonal
apart from the modes' moves. A fermionic SWAP is that CZ times a SWAP.
"""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from khk_compile.core.options import Options
from khk_compile.gates.cz import CX, CZ
from khk_compile.ir import Factor
from khk_compile.ir.factors import make_block
from khk_compile.pauli.words import Z
from khk_compile.synthesis.evolution.product_formulas import Sweep, TermSlot
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.synthesis.fermions.models import FermionModel
from khk_compile.synthesis.fermions.plans import FERMIONIC_SWAP, SweepPlan
from khk_compile.synthesis.fermions.swap_search import find_sorting_swaps
from khk_compile.target.cost_model import CostModel


class PlannedCircuit(NamedTuple):
    """The parts of an evolution. Each gate outside a slot is its own inverse.

    Only the diagonal gates may be on nodes that are not coupled.

    Attributes:
        encoding: Diagonal in total. It removes the strings between the lines.
        sorting: The fermionic SWAPs from the user's order to that at the start of a sweep.
        sweep: It ends with `closing_count` gates that undo its SWAPs.
        nodes: The node of each mode before `sorting`, after it, and before the closing gates.
    """

    encoding: list[Factor]
    sorting: list[Factor]
    sweep: Sweep
    closing_count: int
    nodes: tuple[dict[int, int], ...]


def build_planned_circuit(
    model: FermionModel,
    plan: SweepPlan,
    options: Options,
    count_gates: Callable[[list[Factor]], int],
) -> PlannedCircuit:
    """Return the gates of `plan` for the terms of `model`. `count_gates` is for its `Sweep`."""
    builder = _CircuitBuilder(model, plan, options)
    nodes = [builder.get_nodes()]
    encoding = builder.build_encoding()
    sorting = [
        builder.swap_modes(index, position, has_terms=False)
        for index, line in enumerate(plan.lines)
        for position in find_sorting_swaps(line.modes, line.start_modes)
    ]
    nodes.append(builder.get_nodes())
    items, swaps = builder.build_sweep()
    sweep = Sweep(builder.groups, [*items, *reversed(swaps)], count_gates)
    return PlannedCircuit(encoding, sorting, sweep, len(swaps), (*nodes, builder.get_nodes()))


class _CircuitBuilder:
    """Emits gates, and tracks the mode and the node at each position of each line."""

    def __init__(self, model: FermionModel, plan: SweepPlan, options: Options) -> None:
        self._model = model
        self._plan = plan
        self._modes = [list(line.modes) for line in plan.lines]
        self._paths = [list(path) for path in plan.paths]
        cost_model = CostModel(options)
        swap_count = cost_model.count_unitary_gates(FERMIONIC_SWAP[None])[0]
        self._may_relabel = options.coupling is None and cost_model.cnot_cost < swap_count
        self.groups: list[Terms] = []

    def get_nodes(self) -> dict[int, int]:
        """Return the current node of each mode."""
        return dict(zip(chain(*self._modes), chain(*self._paths), strict=True))

    def swap_modes(self, line_index: int, k: int, has_terms: bool) -> Factor:
        """Exchange positions `k` and `k` + 1 of a line, and return the gate for that."""
        modes, path = self._modes[line_index], self._paths[line_index]
        modes[k : k + 2] = modes[k + 1], modes[k]
        if has_terms or not self._may_relabel:
            return make_block((path[k], path[k + 1]), FERMIONIC_SWAP)
        path[k : k + 2] = path[k + 1], path[k]
        return make_block((path[k], path[k + 1]), CZ.matrix)

    def build_encoding(self) -> list[Factor]:
        """Return the CZ gates after which each string stays within its line, in `Line.modes` order.

        Of a line, a prefix precedes each other mode. A CNOT ladder computes the prefixes' parities.
        """
        precedes = self._plan.precedes
        factors: list[Factor] = []
        lines = [*zip(self._modes, self._paths, strict=True)]
        for index, (modes, path) in enumerate(lines):
            inversions = np.argwhere(np.tril(precedes[np.ix_(modes, modes)]))
            factors += [make_block((path[a], path[b]), CZ.matrix) for a, b in inversions.tolist()]
            cz_gates = []
            ladder_length = 0
            for other_modes, other_path in lines[index + 1 :]:
                # The parity of each line is conserved, so the complement serves as well.
                block = precedes[np.ix_(modes, other_modes)]
                differences = (np.diff(b, axis=0, append=False) for b in (block, ~block))
                for a, b in np.argwhere(min(differences, key=np.count_nonzero)).tolist():
                    cz_gates.append(make_block((path[a], other_path[b]), CZ.matrix))
                    ladder_length = max(ladder_length, a + 1)
            ladder = [make_block(pair, CX.matrix) for pair in pairwise(path[:ladder_length])]
            factors += [*ladder, *cz_gates, *reversed(ladder)]
        return factors

    def build_sweep(self) -> tuple[list[Factor | TermSlot], list[Factor]]:
        """Return the items of a forward sweep, and those of them that exchange modes."""
        model, plan = self._model, self._plan
        nodes = self.get_nodes()
        items: list[Factor | TermSlot] = [
            self._add_slot(row, (nodes[int(model.terms.words[row].argmax())],), [Z])
            for row in model.fields
        ]
        swaps = []
        for time in range(plan.layer_count + 1):
            nodes = self.get_nodes()
            items += [
                self._add_slot(model.densities[a, b], (nodes[a], nodes[b]), [Z, Z])
                for (a, b), density_time in plan.density_times.items()
                if density_time == time
            ]
            for index, line in enumerate(plan.lines):
                for position, has_terms, has_swap in chain(*line.network.layers[time : time + 1]):
                    items += self._add_bond_slots(index, position) if has_terms else []
                    if has_swap:
                        swaps.append(self.swap_modes(index, position, has_terms))
                        items.append(swaps[-1])
        return items, swaps

    def _add_bond_slots(self, line_index: int, k: int) -> Iterator[TermSlot]:
        """Yield a slot for each term on the modes at positions `k` and `k` + 1 of a line."""
        first, second = self._modes[line_index][k : k + 2]
        qubits = tuple(self._paths[line_index][k : k + 2])
        pair = min(first, second), max(first, second)
        for row in self._model.hops.get(pair, ()):
            a, b = self._model.terms.words[row, [first, second]].tolist()
            if self._plan.precedes[first, second]:
                yield self._add_slot(row, qubits, [a, b])
            else:  # their CZ takes XX to YY, and XY to -YX
                yield self._add_slot(row, qubits, [a ^ Z, b ^ Z], 1 if a == b else -1)
        if pair in self._model.densities and pair not in self._plan.density_times:
            yield self._add_slot(self._model.densities[pair], qubits, [Z, Z])

    def _add_slot(
        self, row: int, qubits: tuple[int, ...], paulis: list[int], sign: int = 1
    ) -> TermSlot:
        """Append the term `row` to `groups`, and return its slot: `sign` · `paulis` on `qubits`."""
        self.groups.append(term := self._model.terms.select([row]))
        words = np.array([paulis], dtype=np.uint8)
        local_term = Terms(qubits, words, sign * term.coefficients, term.rows)
        return TermSlot(len(self.groups) - 1, local_term)
