"""Recognisers for tensor products, qubit permutations and restricted light cones."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from khk_compile.linalg.arrays import BoolArray, ComplexArray, count_qubits, dagger
from khk_compile.linalg.tensors import (
    is_within,
    list_other_qubits,
    reorder_qubits,
    restore_unitarity,
    right_multiply,
)
from khk_compile.synthesis.structure.plans import (
    Plan,
    Subplan,
    build_permutation_subplan,
    compose_plans,
)
from khk_compile.synthesis.structure.recogniser import UnitaryProblem


class TensorFactor(NamedTuple):
    """A unitary from some input qubits to as many output qubits."""

    matrix: ComplexArray
    inputs: list[int]
    outputs: list[int]


def find_tensor_factors(
    unitary: ComplexArray, influences: BoolArray, tolerance: float
) -> list[TensorFactor]:
    """Split `unitary` into one tensor factor for each connected component of `influences`.

    `influences` has shape (inputs, outputs). Components that do not split off within `tolerance`
    stay in the last factor.
    """
    n = count_qubits(unitary)
    graph = nx.empty_graph(2 * n)
    graph.add_edges_from(np.argwhere(influences) + np.array([0, n]))
    factors = []
    remainder = TensorFactor(unitary, list(range(n)), list(range(n)))
    for group in sorted(map(sorted, nx.connected_components(graph)), key=len)[:-1]:
        inputs = [int(q) for q in group if q < n]
        outputs = [int(q) - n for q in group if q >= n]
        if len(inputs) == len(outputs) and (
            split := split_factor(remainder, inputs, outputs, tolerance)
        ):
            factors.append(split[0])
            remainder = split[1]
    return [*factors, remainder]


def split_factor(
    product: TensorFactor, inputs: list[int], outputs: list[int], tolerance: float
) -> tuple[TensorFactor, TensorFactor] | None:
    """Split `product` into a factor from `inputs` to `outputs`, and the remaining factor.

    Return None if it is not such a tensor product within `tolerance`.
    """
    # A qubit that is both an input and an output keeps its index, so that it needs no SWAP.
    outputs = _align_outputs(inputs, outputs)
    other_inputs = [q for q in product.inputs if q not in inputs]
    other_outputs = _align_outputs(other_inputs, [q for q in product.outputs if q not in outputs])
    matrix = reorder_qubits(
        product.matrix,
        [product.outputs.index(q) for q in outputs + other_outputs],
        [product.inputs.index(q) for q in inputs + other_inputs],
    )
    size, other_size = 2 ** len(inputs), 2 ** len(other_inputs)
    realigned = (
        matrix.reshape(size, other_size, size, other_size).swapaxes(1, 2).reshape(size**2, -1)
    )
    second = realigned[np.vecdot(realigned, realigned).real.argmax()]
    first = realigned @ second.conj()
    first *= np.sqrt(size) / np.linalg.norm(first)
    second = first.conj() @ realigned / size
    residual = (realigned - np.outer(first, second)).reshape(size, size, other_size, other_size)
    if not is_within(residual.swapaxes(1, 2).reshape(matrix.shape), tolerance):
        return None
    first, second = first.reshape(size, size), second.reshape(other_size, other_size)
    return (
        TensorFactor(restore_unitarity(first, tolerance), inputs, outputs),
        TensorFactor(restore_unitarity(second, tolerance), other_inputs, other_outputs),
    )


def _align_outputs(inputs: Sequence[int], outputs: Sequence[int]) -> list[int]:
    """Reorder `outputs` so that each qubit that is also in `inputs` has the same index there."""
    unmatched = iter(q for q in outputs if q not in inputs)
    return [q if q in outputs else next(unmatched) for q in inputs]


def plan_tensor_factors(
    factors: list[TensorFactor], plan: Callable[[ComplexArray], Plan]
) -> list[Subplan]:
    """Return a subplan for each of `factors`, then the permutation from inputs to outputs."""
    inputs = [qubit for factor in factors for qubit in factor.inputs]
    outputs = [qubit for factor in factors for qubit in factor.outputs]
    return [
        *((plan(factor.matrix), factor.inputs) for factor in factors),
        build_permutation_subplan(inputs, outputs),
    ]


def plan_products(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield the plan of a matrix that is a tensor product of several factors."""
    factors = find_tensor_factors(problem.unitary, problem.influences, problem.tolerance)
    if len(factors) > 1:
        yield compose_plans(problem.num_qubits, plan_tensor_factors(factors, problem.plan))


def plan_light_cones(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield a plan that splits off the smallest light cone, of an output or of an input."""
    n, influences, plan = problem.num_qubits, problem.influences, problem.plan
    cone_sizes = np.concatenate([influences.sum(axis=0), influences.sum(axis=1)])
    is_adjoint, qubit = divmod(int(cone_sizes.argmin()), n)
    if not 1 < cone_sizes.min() < n:
        return
    cone = np.flatnonzero(influences[qubit] if is_adjoint else influences[:, qubit]).tolist()
    matrix = dagger(problem.unitary) if is_adjoint else problem.unitary
    if (split := split_light_cone(matrix, qubit, cone, problem.tolerance)) is None:
        return
    gate, *factors = split
    if is_adjoint:
        factors = [TensorFactor(dagger(f.matrix), f.outputs, f.inputs) for f in factors]
        yield compose_plans(n, [*plan_tensor_factors(factors, plan), (plan(dagger(gate)), cone)])
    else:
        yield compose_plans(n, [(plan(gate), cone), *plan_tensor_factors(factors, plan)])


def split_light_cone(
    unitary: ComplexArray, output: int, cone: list[int], tolerance: float
) -> tuple[ComplexArray, TensorFactor, TensorFactor] | None:
    """Factor `unitary` as a gate on `cone`, followed by a tensor product of two factors.

    Only the inputs in `cone` may influence the qubit `output`. The gate maps the Heisenberg
    operators of that output onto one wire (Eggeling, Schlingemann and Werner, quant-ph/0104027), so
    the first factor acts on that wire alone. Return the gate and both factors, or None if the
    residual exceeds `tolerance`.
    """
    n = count_qubits(unitary)
    size = 2 ** len(cone)
    wire = output if output in cone else cone[0]
    order = [wire, *(q for q in cone if q != wire)]
    matrix = reorder_qubits(
        unitary, [output, *list_other_qubits(n, [output])], [*order, *list_other_qubits(n, order)]
    )
    zero, one = matrix.reshape(2, len(matrix) // 2, size, -1).swapaxes(2, 3).reshape(2, -1, size)
    # The output's |0><0| and |1><0| in the Heisenberg picture, restricted to the cone.
    projector, transition = (dagger(half) @ zero * size / len(matrix) for half in (zero, one))
    basis = np.linalg.eigh(projector)[1][:, size // 2 :]
    inverse_gate = restore_unitarity(np.hstack([basis, transition @ basis]), np.inf)
    all_qubits = list(range(n))
    remainder = TensorFactor(right_multiply(unitary, inverse_gate, order), all_qubits, all_qubits)
    split = split_factor(remainder, [wire], [output], tolerance)
    if split is None:
        return None
    indices = [order.index(q) for q in cone]
    return reorder_qubits(dagger(inverse_gate), indices, indices), *split
