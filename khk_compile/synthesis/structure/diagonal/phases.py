"""Diagonal unitaries, as products of rotations exp(i c Z_s) about parities s of the qubits.

The multiples of 2π in the angles are chosen so that few parities remain. As a polynomial in the
bits, the angles have coefficients that are unique up to 2π. A rotation by c about the parity of S
adds c·(-2)^|T| to the coefficient of each subset T of S.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import networkx as nx
import numpy as np

from khk_compile.ir import Factor
from khk_compile.ir.factors import make_block
from khk_compile.linalg.arrays import ComplexArray, RealArray, apply_walsh_transform, count_qubits
from khk_compile.synthesis.multiplexers.parity import (
    Wiring,
    find_dense_network,
    find_sparse_network,
)
from khk_compile.synthesis.structure.plans import PhasePolynomial, Plan
from khk_compile.target.cost_model import CostModel
from khk_compile.target.coupling import Edges
from khk_compile.tolerances import BRANCH_CUT, NEGLIGIBLE, VANISHING_MONOMIAL

_ZZ_DIAGONAL = np.array([1, -1, -1, 1])  # its first half is the diagonal of Z
_LONG_MULTIPLEXER_SIZE = 32
_DENSE_FRACTION = 3 / 4
_ROTATIONS_PER_QUBIT = 4  # a diagonal with more high-weight rotations counts as dense


def plan_parities(phases: ComplexArray, costs: CostModel) -> Plan:
    """Return a plan of parity rotations for diag(`phases`).

    The angles are defined modulo 2π, and the choice determines which Walsh coefficients vanish.
    """
    angles = compute_angles(phases / phases[0])
    candidates = {
        candidate.tobytes(): candidate for candidate in (angles, *generate_unwrappings(angles))
    }
    plans = [
        plan_angles(candidate + np.angle(phases[0]), costs) for candidate in candidates.values()
    ]
    return min(plans, key=lambda plan: plan.cost)


def plan_angles(angles: RealArray, costs: CostModel) -> Plan:
    """Return a plan for diag(exp(i·angles)), from the Walsh coefficients of `angles`."""
    n, parities = count_qubits(angles), np.arange(len(angles))
    coefficients = apply_walsh_transform(angles) / len(angles)
    weights = np.bitwise_count(parities)

    # exp(i π/2 Z_s) is a product of one-qubit gates, so reduce the coefficients modulo π/2.
    multiples = np.round(coefficients / (np.pi / 2)).astype(int) * (weights > 1)
    coefficients -= multiples * (np.pi / 2)
    odd_mask = np.bitwise_xor.reduce(parities[multiples % 2 == 1]) if multiples.any() else 0
    is_corrected = (weights == 1) & (parities & odd_mask > 0)
    coefficients[is_corrected] += np.pi / 2
    coefficients[0] += (multiples.sum() - is_corrected.sum()) * (np.pi / 2)
    coefficients[(np.abs(coefficients) <= costs.tolerance / 2) & (weights > 1)] = 0
    coefficients[np.abs(coefficients) <= NEGLIGIBLE / 10] = 0  # a tiny gate would prevent merges

    steps: list[Factor] = [make_block((0,), np.exp(1j * coefficients[0]) * np.eye(2))]
    coefficients[0] = 0
    # Emit a rotation as its own gate if it has weight 1, or weight 2 and a qubit outside the
    # support of the rotations of higher weight.
    wide_support = np.bitwise_or.reduce(parities[(coefficients != 0) & (weights > 2)])
    is_separate = (coefficients != 0) & (
        (weights == 1) | ((weights == 2) & (parities & ~wide_support > 0))
    )
    for parity in parities[is_separate].tolist():
        qubits = tuple(mask_to_qubits(parity, n))
        signs = _ZZ_DIAGONAL[: 2 ** len(qubits)]
        steps.append(make_block(qubits, np.diag(np.exp(1j * coefficients[parity] * signs))))
    cost = costs.count_zz_gates(coefficients[is_separate & (weights == 2)])
    if wide_support:
        qubits = tuple(mask_to_qubits(int(wide_support), n))
        steps.append(
            PhasePolynomial(
                qubits, np.where(is_separate, 0, coefficients)[parities & ~wide_support == 0]
            )
        )
        polynomial_cost = compute_diagonal_cost(steps[-1].values, Wiring(qubits, None, costs.gate))
        # On a coupling graph, a parity network has more routing overhead than two-qubit gates.
        cost += polynomial_cost + polynomial_cost // 2 * (costs.options.coupling is not None)
    return Plan((tuple(steps),), tuple(range(n)), cost)


def mask_to_qubits(mask: int, num_qubits: int) -> list[int]:
    """Return the qubits in `mask`, where qubit 0 is the most significant bit."""
    return [qubit for qubit in range(num_qubits) if mask >> (num_qubits - 1 - qubit) & 1]


def split_into_multiplexers(
    coefficients: RealArray, wires: Sequence[int], edges: Edges
) -> Iterator[tuple[list[int], RealArray]]:
    """Split a diagonal with the Walsh `coefficients` into multiplexed Z rotations.

    Yield the wires of each, with the target last, and its coefficients. The next target is the wire
    that occurs in most parities. With `edges`, a cut vertex of the remaining wires is eligible only
    if it occurs in every parity.
    """
    tensor, wires = coefficients.reshape([2] * len(wires)), list(wires)
    graph = nx.Graph(edges or ())
    while wires and tensor.any():
        parity_counts = [np.count_nonzero(tensor.take(1, axis)) for axis in range(len(wires))]
        if unused := [axis for axis, count in enumerate(parity_counts) if not count]:
            axis = unused[0]
        else:
            cut_vertices = set(nx.articulation_points(graph.subgraph(wires))) if edges else set()
            total_count = np.count_nonzero(tensor)
            eligible = [
                a
                for a, wire in enumerate(wires)
                if wire not in cut_vertices or parity_counts[a] == total_count
            ]
            axis = max(reversed(eligible), key=parity_counts.__getitem__)
            yield [*wires[:axis], *wires[axis + 1 :], wires[axis]], tensor.take(1, axis).ravel()
        tensor = tensor.take(0, axis)
        del wires[axis]


def compute_diagonal_cost(coefficients: RealArray, wiring: Wiring) -> int:
    """Return the native gate count of a diagonal with these Walsh `coefficients` on `wiring`."""
    if wiring.edges is None:
        wiring = wiring._replace(qubits=tuple(range(len(wiring.qubits))))
    return _compute_pattern_cost((coefficients != 0).tobytes(), wiring)


@lru_cache(maxsize=4096)
def _compute_pattern_cost(is_present: bytes, wiring: Wiring) -> int:
    """Return the native gate count of a diagonal whose nonzero parities are `is_present`."""
    cost = 0
    pattern = np.frombuffer(is_present, dtype=bool)
    for wires, subpattern in split_into_multiplexers(pattern, wiring.qubits, wiring.edges):
        wiring = wiring._replace(qubits=tuple(wires if wiring.edges else range(len(wires))))
        parities = np.flatnonzero(subpattern).tolist()
        # The search for a sparse network is slow on a long multiplexer, and useless on a dense one.
        is_long = len(subpattern) >= _LONG_MULTIPLEXER_SIZE
        is_nearly_full = len(parities) > _DENSE_FRACTION * len(subpattern)
        if is_long and is_nearly_full:
            cost += find_dense_network(wiring).cost
        else:
            cost += find_sparse_network(wiring, parities).cost
    return cost


def compute_angles(phases: ComplexArray) -> RealArray:
    """Return the angles of `phases`, mapping -1 to +π whatever the sign of its rounding error."""
    return wrap_angles(np.angle(phases))


def wrap_angles(angles: RealArray) -> RealArray:
    """Reduce `angles` modulo 2π to (-π, π], shifted by a small margin for rounding."""
    wrapped: RealArray = angles - 2 * np.pi * np.round((angles - BRANCH_CUT) / (2 * np.pi))
    return wrapped


def compute_subset_sums(values: RealArray, sign: int) -> RealArray:
    """Return the zeta transform of `values` over subsets, or its inverse if `sign` is -1.

    The transform maps the coefficients of a multilinear polynomial in the bits to its values.
    """
    sums = values.copy()
    for bit in range(count_qubits(values)):
        halves = sums.reshape(-1, 2, 1 << bit)
        halves[:, 1] += sign * halves[:, 0]
    return sums


def generate_unwrappings(angles: RealArray) -> Iterator[RealArray]:
    """Yield `angles` shifted by multiples of 2π so that few Walsh coefficients remain.

    The first result suits a product of gates on few qubits. The second, if any, suits a product of
    high-weight parity rotations.
    """

    def unwrap_near(reference: RealArray) -> RealArray:
        lifted: RealArray = angles + 2 * np.pi * np.round((reference - angles) / (2 * np.pi))
        return lifted

    monomials = wrap_angles(compute_subset_sums(angles, -1))
    yield unwrap_near(compute_subset_sums(monomials, 1))
    rotations = np.zeros_like(angles)
    subsets = np.arange(len(angles))
    weights = np.bitwise_count(subsets).astype(int)
    for _ in range(_ROTATIONS_PER_QUBIT * count_qubits(angles)):
        present = subsets[(np.abs(monomials) > VANISHING_MONOMIAL) & (weights > 1)]
        if not len(present):
            break
        # An angle such as π/8 vanishes from the top coefficients, so the union is tried as well.
        candidates = {int(np.bitwise_or.reduce(present)), int(present[weights[present].argmax()])}
        candidates = {s for s in candidates if weights[s] > 2}
        gain, parity, angle = max(
            (_find_best_rotation(monomials, s) for s in candidates), default=(0, 0, 0)
        )
        if gain <= 0:
            break
        rotations[parity] += angle
        monomials = wrap_angles(monomials - angle * (-2.0) ** weights * (subsets & ~parity == 0))
    if rotations.any():
        yield unwrap_near(apply_walsh_transform(rotations) + compute_subset_sums(monomials, 1))


def _find_best_rotation(monomials: RealArray, parity: int) -> tuple[int, int, float]:
    """Find the rotation about `parity` that cancels its coefficient and most other `monomials`.

    Return the net number of coefficients cancelled, `parity`, and the angle.
    """
    subsets = np.arange(len(monomials))
    subsets = subsets[(subsets & ~parity == 0) & (np.bitwise_count(subsets) > 1)]
    weight = parity.bit_count()
    angles = (monomials[parity] + 2 * np.pi * np.arange(2 ** (weight - 2))) / (-2.0) ** weight
    remainders = monomials[subsets] - np.outer(angles, (-2.0) ** np.bitwise_count(subsets))
    zero_counts = (np.abs(wrap_angles(remainders)) <= VANISHING_MONOMIAL).sum(axis=1)
    gain = zero_counts.max() - np.count_nonzero(np.abs(monomials[subsets]) <= VANISHING_MONOMIAL)
    return int(gain), parity, float(angles[zero_counts.argmax()])
