"""Free fermions on a ring, such as a periodic Ising chain.

Under the Jordan-Wigner transformation, the sign of the closing bond depends on the parity. So the
unitary is Gaussian only within each parity sector. The quotient of the two Gaussian unitaries is
Gaussian too. In its eigenbasis, the parity controls only a Z rotation of each qubit.
"""

from collections.abc import Iterator
from itertools import combinations

import networkx as nx
import numpy as np

from khk_compile.cartan.fermions import apply_majoranas, synthesize_eigenbasis, synthesize_rotation
from khk_compile.ir.circuits import apply_factors
from khk_compile.linalg.arrays import (
    ComplexArray,
    RealArray,
    compute_polar_factor,
    count_qubits,
    dagger,
)
from khk_compile.linalg.tensors import is_within, reorder_qubits
from khk_compile.synthesis.structure.diagonal.phases import plan_angles
from khk_compile.synthesis.structure.fermionic.gaussians import plan_gaussian
from khk_compile.synthesis.structure.local_frames import LocalFrames
from khk_compile.synthesis.structure.monomials import unpack_bits
from khk_compile.synthesis.structure.plans import Plan, compose_plans
from khk_compile.synthesis.structure.probes import find_parity_sign, get_probe_vectors
from khk_compile.synthesis.structure.recogniser import UnitaryProblem
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import PREFILTER_MARGIN

_MIN_QUBITS = 4
_PROBE_COUNT = 8


def plan_ring(unitary: ComplexArray, costs: CostModel) -> Plan | None:
    """Return a plan for a `unitary` that conserves the Z parity, or None if it is not a ring."""
    if (order := _find_ring_order(unitary, costs.tolerance)) is None:
        return None
    n, ordered = len(order), reorder_qubits(unitary, order, order)
    even, odd = (_fit_sector_rotation(ordered, parity, costs.tolerance) for parity in (0, 1))
    if even is None or odd is None:
        return None
    identity, bits = np.eye(len(unitary), dtype=complex), unpack_bits(np.arange(len(unitary)), n)
    vectors = apply_factors(synthesize_eigenbasis(even.T @ odd), identity)
    even_images, odd_images = (apply_factors(synthesize_rotation(r), vectors) for r in (even, odd))
    eigenvalues = np.vecdot(even_images.T, odd_images.T)
    # The eigenbasis may itself flip the parity.
    parities = (bits.sum(axis=1) + int(np.abs(vectors[:, 0]).argmax()).bit_count()) % 2
    angles = parities * (bits @ np.angle(eigenvalues[1 << np.arange(n)[::-1]] / eigenvalues[0]))
    remainder = dagger(even_images) @ ordered @ vectors * np.exp(-1j * angles)
    phases = np.angle([remainder.diagonal()[parities == parity].sum() for parity in (0, 1)])[
        parities
    ]
    if not is_within(remainder - np.diag(np.exp(1j * phases)), costs.tolerance):
        return None
    before, after = plan_gaussian(dagger(vectors), costs), plan_gaussian(even_images, costs)
    if before is None or after is None:
        return None
    return compose_plans(
        n, [(p, order) for p in (before, plan_angles(angles + phases, costs), after)]
    )


def _find_ring_order(unitary: ComplexArray, tolerance: float) -> list[int] | None:
    """Return the qubits in the order of the ring, or None if the bonds do not form one.

    U Z U† is quadratic in the Majoranas. Its terms that flip two qubits and have no Z string on the
    others lie on the bonds of the ring.
    """
    n, states = count_qubits(unitary), np.arange(len(unitary))
    weights = unpack_bits(states, n) @ np.random.default_rng(0).normal(size=n)
    image = unitary * weights @ dagger(unitary)
    ring = nx.empty_graph(n)
    for a, b in combinations(range(n), 2):
        flipped = states ^ (1 << n - 1 - a) ^ (1 << n - 1 - b)
        entries = np.moveaxis(image[states, flipped].reshape([2] * n), (a, b), (0, 1))
        if np.abs(entries.reshape(4, -1).mean(axis=1)).max() > tolerance:
            ring.add_edge(a, b)
    if any(degree != 2 for _, degree in ring.degree) or not nx.is_connected(ring):
        return None
    return list(nx.dfs_preorder_nodes(ring, 0))


def _fit_sector_rotation(unitary: ComplexArray, parity: int, tolerance: float) -> RealArray | None:
    """Return the Majorana rotation of `unitary` in the sector of `parity`, or None.

    A single Majorana changes the parity, so the rotation is fitted from products of two.
    """
    size, majorana_count = len(unitary), 2 * count_qubits(unitary)
    probes = get_probe_vectors(size, _PROBE_COUNT) * (
        np.bitwise_count(np.arange(size)) % 2 == parity
    )
    rows, columns = np.triu_indices(majorana_count, 1)
    products = apply_majoranas(apply_majoranas(probes @ unitary.T))[:, rows, columns]
    images = apply_majoranas(apply_majoranas(probes))[:, 0, 1:] @ unitary.T
    design, right_sides = (np.hstack(list(vectors)).view(float) for vectors in (products, images))
    solution = np.linalg.solve(design @ design.T, design @ right_sides.T).T
    if np.linalg.norm(solution @ design - right_sides, axis=1).max() > PREFILTER_MARGIN * tolerance:
        return None
    # γ_0 γ_b maps to the bivector of columns 0 and b. Those planes intersect in column 0.
    planes = np.zeros((majorana_count - 1, majorana_count, majorana_count))
    planes[:, rows, columns], planes[:, columns, rows] = solution, -solution
    first_column = np.linalg.eigh((planes @ planes.mT).sum(axis=0))[1][:, -1]
    return compute_polar_factor(np.vstack([first_column, first_column @ planes]).T)


def plan_rings(problem: UnitaryProblem) -> Iterator[Plan | None]:
    """Yield a plan for free fermions on a ring that conserve the parity along X, Y or Z."""
    n, unitary = problem.num_qubits, problem.unitary
    if (
        n < _MIN_QUBITS
        or problem.monomial is not None
        or not problem.prefilter.has_special_entries[0]
    ):
        return
    for axis in np.eye(3):
        frames = LocalFrames.from_axes(range(n), range(n), [axis] * n, [axis] * n)
        if find_parity_sign(unitary, [axis] * n, [axis] * n, problem.tolerance) > 0:
            inner_plan = plan_ring(frames.transform(unitary), problem.costs)
            yield inner_plan and frames.wrap_plan(inner_plan)
