"""Remove factors that equal the identity up to a phase."""

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget, select_within_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import (
    Block,
    CartanFactor,
    FactorDAG,
    Multiplexer,
    OneQubitGate,
    Stack,
)
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import ComplexArray, RealArray
from khk_compile.passes.control.fixed_layout import skip_if_fixed_layout


@skip_if_fixed_layout
def drop_identities(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Remove each factor that is a phase times the identity, to within the error budget.

    Args:
        dag: Any DAG.
        options: `atol` gives the error budget.

    Returns:
        A DAG with the same matrix.

    >>> dag = drop_identities(FactorDAG(2, [Block((0, 1), -np.eye(4))]))
    >>> len(dag), abs(dag.phase) == np.pi
    (0, True)
    """
    rewrite, budget = TrustedRewrite(dag), compute_remaining_budget(dag, options)
    for stack in dag.stacks:
        has_cnots = stack.traits.get("before") or stack.traits.get("after")
        if stack.kind not in (OneQubitGate, Block, Multiplexer, CartanFactor) or has_cnots:
            continue
        phases, distances = _find_identity_distances(stack)
        is_dropped, error = select_within_budget(distances, budget)
        budget -= error
        rewrite.remove(stack.nodes[is_dropped])
        rewrite.multiply_phases(phases[is_dropped])
        rewrite.charge(error)
    return rewrite.finish()


def _find_identity_distances(stack: Stack) -> tuple[ComplexArray, RealArray]:
    """Return the phase nearest to each factor of `stack`, and a bound on the distance to it."""
    if stack.kind is OneQubitGate:
        a, b = stack.values.T
        signs = np.copysign(1.0, a.real)
        return signs, np.hypot(np.abs(a - signs), np.abs(b))
    if stack.kind is Block:
        return find_nearest_phases(stack.values)
    return np.ones(len(stack)), np.abs(stack.values).sum(axis=1) / 2  # the values are angles


def find_nearest_phases(matrices: ComplexArray) -> tuple[ComplexArray, RealArray]:
    """Return the phase p that minimises ‖M - pI‖ for each of `matrices`, and that distance.

    The distance is in the Frobenius norm, which bounds the spectral norm.
    """
    phases = np.exp(1j * np.angle(np.trace(matrices, axis1=1, axis2=2)))
    differences = matrices - phases[:, None, None] * np.eye(matrices.shape[-1])
    return phases, np.linalg.norm(differences, axis=(1, 2))
