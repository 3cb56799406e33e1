"""Plans: short circuits that record a final qubit permutation instead of applying SWAPs."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir import Block, Factor
from khk_compile.ir.factors import make_block
from khk_compile.linalg.arrays import (
    ComplexArray,
    RealArray,
    apply_walsh_transform,
    count_qubits,
    dagger,
)
from khk_compile.mapping.token_swapping import find_permutation_swaps
from khk_compile.synthesis.estimates import estimate_generic_count
from khk_compile.target.cost_model import CostModel

COST_MARGIN = 3  # a plan that costs this much more than another may still lower to fewer gates


@dataclass(frozen=True, eq=False)
class PhasePolynomial(Factor):
    """The diagonal exp(i Σ coefficients[s] Z_s), summed over the parities s of the qubits.

    It occurs only in plans, and is lowered to Multiplexers once routing has placed its qubits.
    """

    coefficients: RealArray

    ARRAY = "coefficients"

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        return (2**width,)

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        return np.asarray(
            np.exp(1j * apply_walsh_transform(values))[..., None] * np.eye(values.shape[-1])
        )


CommutingSteps = tuple[Factor, ...]  # Blocks and PhasePolynomials; routing may reorder them


class Plan(NamedTuple):
    """Groups of commuting steps in time order; output qubit q ends on wire `output_wires[q]`."""

    groups: tuple[CommutingSteps, ...]
    output_wires: tuple[int, ...]
    cost: int  # the native gate count of the steps, with all pairs coupled

    @staticmethod
    def from_matrix(matrix: ComplexArray, cost: int) -> "Plan":
        """Return the plan that applies `matrix` as a single step, at the given `cost`."""
        qubits = tuple(range(count_qubits(matrix)))
        return Plan(((make_block(qubits, matrix),),), qubits, cost)

    @staticmethod
    def from_generic(unitary: ComplexArray, costs: CostModel) -> "Plan":
        """Return the single-step plan for `unitary`, at the cost of generic synthesis."""
        if (n := count_qubits(unitary)) == 2:
            return Plan.from_matrix(unitary, int(costs.count_unitary_gates(unitary[None])[0]))
        return Plan.from_matrix(unitary, estimate_generic_count(n, costs.all_to_all_options))

    @staticmethod
    def from_permutation(output_wires: Iterable[int]) -> "Plan":
        """Return the plan without steps in which qubit q ends on wire `output_wires[q]`."""
        return Plan((), tuple(output_wires), 0)

    @staticmethod
    def from_phase(factor: complex) -> "Plan":
        """Return a one-qubit plan that multiplies by the global phase `factor`."""
        return Plan.from_matrix(factor * np.eye(2, dtype=complex), 0)

    def iterate_steps(self) -> Iterator[Factor]:
        """Yield the steps in time order."""
        return (step for group in self.groups for step in group)

    def iterate_swaps(self) -> Iterator[Factor]:
        """Yield the SWAPs that implement the final permutation."""
        destinations = {wire: qubit for qubit, wire in enumerate(self.output_wires)}
        return (make_block(pair, SWAP) for pair in find_permutation_swaps(destinations, None))

    def compute_total_cost(self, costs: CostModel) -> int:
        """Return the cost of the steps and the final permutation, in native gates.

        Each SWAP is discounted by one gate, since routing can often fuse it with a neighbour.
        """
        return self.cost + (costs.swap_cost - 1) * count_swaps(self.output_wires)

    def compute_hash(self) -> int:
        """Return a hash of the steps, the permutation and the cost."""
        steps = tuple((step.qubits, step.values.tobytes()) for step in self.iterate_steps())
        return hash((steps, self.output_wires, self.cost))

    def is_decomposed(self) -> bool:
        """Return whether no step is a dense matrix on all the qubits."""
        return all(
            isinstance(step, PhasePolynomial) or len(step.qubits) < len(self.output_wires)
            for step in self.iterate_steps()
        )

    def has_dense_block(self) -> bool:
        """Return whether some step is a dense matrix on three or more qubits."""
        return any(
            len(step.qubits) > 2 and isinstance(step, Block) for step in self.iterate_steps()
        )

    def invert(self) -> "Plan":
        """Return the inverse plan. The final permutation must be the identity."""
        groups = [tuple(_invert_step(step) for step in group) for group in self.groups]
        return self._replace(groups=tuple(reversed(groups)))

    def merge_groups(self) -> "Plan":
        """Return this plan with all steps in one group. They must all commute."""
        return self._replace(groups=(tuple(self.iterate_steps()),))


Subplan = tuple[Plan, Sequence[int]]  # a plan, and the qubits that it acts on


def compose_plans(num_qubits: int, subplans: Iterable[Subplan]) -> Plan:
    """Concatenate `subplans`, in time order, into one plan on `num_qubits` qubits."""
    groups: list[CommutingSteps] = []
    output_wires = list(range(num_qubits))
    cost = 0
    for plan, qubits in subplans:
        wires = [output_wires[qubit] for qubit in qubits]
        groups += [tuple(step.map_qubits(wires) for step in group) for group in plan.groups]
        for qubit, output_wire in zip(qubits, plan.output_wires, strict=False):
            output_wires[qubit] = wires[output_wire]
        cost += plan.cost
    return Plan(tuple(groups), tuple(output_wires), cost)


def build_local_subplans(matrices: Iterable[ComplexArray], qubits: Iterable[int]) -> list[Subplan]:
    """Return subplans that apply the one-qubit gate `matrices[i]` to `qubits[i]`."""
    return [
        (Plan.from_matrix(matrix, 0), [qubit])
        for matrix, qubit in zip(matrices, qubits, strict=True)
    ]


def _invert_step(step: Factor) -> Factor:
    if isinstance(step, PhasePolynomial):
        return PhasePolynomial(step.qubits, -step.coefficients)
    return make_block(step.qubits, dagger(step.values))


def count_swaps(permutation: Sequence[int]) -> int:
    """Return the minimum number of SWAPs that implement `permutation`."""
    return len(find_permutation_swaps(dict(enumerate(permutation)), None))


def complete_permutation(partial_map: dict[int, int], inputs: Iterable[int]) -> list[int]:
    """Extend `partial_map`, from inputs to outputs, and return an output for each of `inputs`.

    Each choice closes a cycle, so the full permutation needs the fewest SWAPs.

    >>> complete_permutation({0: 2}, [1, 2])
    [1, 0]
    """
    sources = {output: source for source, output in partial_map.items()}
    free_outputs = []
    for qubit in inputs:
        while qubit in sources:
            qubit = sources[qubit]
        free_outputs.append(qubit)
    return free_outputs


def build_permutation_subplan(inputs: Sequence[int], outputs: Sequence[int]) -> Subplan:
    """Return the subplan that moves qubit `inputs[i]` to qubit `outputs[i]`."""
    sources = dict(zip(outputs, inputs, strict=True))
    return Plan.from_permutation(sources[qubit] for qubit in range(len(inputs))), range(len(inputs))
