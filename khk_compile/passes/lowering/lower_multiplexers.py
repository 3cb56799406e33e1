"""Lower multiplexers to CNOTs and rotations."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget, select_within_budget
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import FactorDAG, Multiplexer, Rewrite, Stack
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.stack import QUBIT_DTYPE
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    apply_walsh_transform,
)
from khk_compile.synthesis.multiplexers.parity import (
    Wiring,
    find_dense_network,
    find_sparse_network,
)
from khk_compile.synthesis.multiplexers.walks import NetworkStep, Visit
from khk_compile.target.coupling import get_edges
from khk_compile.target.parity_paths import build_parity_cnots
from khk_compile.tolerances import NEGLIGIBLE

# The rotation that maps each axis to Z. The one for Y fixes X, so the end CNOTs stay CNOTs.
_AXIS_TO_Z = {"x": spinors.HADAMARD_SPINOR, "y": spinors.from_rotation("x", np.pi / 2)}


def lower_multiplexers(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Replace each Multiplexer by rotations and CNOTs on coupled pairs.

    With k controls and all pairs coupled it takes 2^k CNOTs. Walsh coefficients that are zero, or
    small enough for the error budget, are dropped with their CNOTs.

    Args:
        dag: Any DAG.
        options: Gives the `coupling`, the native `gate`, and the error budget.

    Returns:
        A DAG with the same matrix.

    >>> dense = Multiplexer((0, 1, 2), [1, 2, 3, 5])
    >>> sparse = Multiplexer((0, 1, 2), [1, 1, 3, 3])
    >>> [lower_multiplexers(FactorDAG(3, [m])).two_qubit_count for m in (dense, sparse)]
    [4, 2]
    """
    rewrite = TrustedRewrite(dag)
    budget = compute_remaining_budget(dag, options) / 2  # the two-qubit blocks come later
    for stack in dag.stacks_of(Multiplexer):
        for qubits, group in stack.group_by_qubits():
            wiring = Wiring(qubits, get_edges(options), options.gate)
            coefficients = apply_walsh_transform(group.values) / group.values.shape[1]
            traits = group.traits["axis"], group.traits["before"], group.traits["after"]
            if options.fixed_layout or np.abs(coefficients).min() > 2 * max(budget, NEGLIGIBLE):
                _emit_multiplexers(
                    rewrite,
                    group.nodes,
                    coefficients,
                    _build_multiplexer_template(wiring, None, *traits),
                )
                continue
            is_dropped, error = select_within_budget(np.abs(coefficients) / 2, budget)
            budget -= error
            rewrite.charge(error)
            for parities, rows in _group_by_retained_parities(is_dropped):
                gates = _build_multiplexer_template(wiring, parities, *traits)
                _emit_multiplexers(rewrite, group.nodes[rows], coefficients[rows], gates)
    return rewrite.finish()


def _group_by_retained_parities(
    is_dropped: BoolArray,
) -> Iterator[tuple[tuple[int, ...] | None, IntArray]]:
    """Yield each distinct tuple of retained parities, with the rows that have it.

    `is_dropped` has shape (rows, parities). The tuple is None for rows that retain all parities.
    """
    is_sparse = is_dropped.any(axis=1)
    if not is_sparse.all():
        yield None, np.flatnonzero(~is_sparse)
    patterns, pattern_indices = np.unique(is_dropped[is_sparse], axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        rows = np.flatnonzero(is_sparse)[pattern_indices.ravel() == index]
        yield tuple(np.flatnonzero(~pattern).tolist()), rows


class _MultiplexerTemplate(NamedTuple):
    """One multiplexer's gates. `wires` and `spinors` list Z rotations, then basis changes."""

    cnots: IntArray
    wires: IntArray  # the qubit of each rotation
    parities: IntArray  # of the Z rotations, as indices into the Walsh coefficients
    spinors: ComplexArray  # zero for the Z rotations, whose angles are filled in later
    positions: list[IntArray]  # the time indices of the CNOTs, and of the rotations


@lru_cache(maxsize=1024)
def _build_multiplexer_template(
    wiring: Wiring, parities: tuple[int, ...] | None, axis: str, before: int, after: int
) -> _MultiplexerTemplate:
    """Return the gates of a multiplexer about `axis` that has only the given `parities`.

    None stands for all parities. `before` and `after` are the multiplexer's traits of those names.
    """
    end_parity = after or before
    network = (
        find_dense_network(wiring, end_parity)
        if parities is None
        else find_sparse_network(wiring, parities, end_parity)
    )
    steps: Sequence[NetworkStep] = network.steps
    if after:
        steps = [*build_parity_cnots(wiring.qubits, wiring.edges, before), *steps]
    elif before:  # CNOTs are their own inverses, so a network also runs backwards
        steps = steps[::-1]
    is_visit = np.array([isinstance(step, Visit) for step in steps], dtype=bool)
    rows = np.array(steps, dtype=QUBIT_DTYPE).reshape(-1, 2)
    wires, rotations = rows[is_visit, 0], np.zeros((is_visit.sum(), 2), dtype=complex)
    positions = [np.flatnonzero(~is_visit), np.flatnonzero(is_visit)]
    if axis in _AXIS_TO_Z:
        wires = np.append(wires, np.array(wiring.qubits[-1:] * 2, dtype=QUBIT_DTYPE))
        rotations = np.vstack([rotations, _AXIS_TO_Z[axis], spinors.invert(_AXIS_TO_Z[axis])])
        positions = [positions[0] + 1, np.append(positions[1] + 1, [0, len(steps) + 1])]
    return _MultiplexerTemplate(
        rows[None, ~is_visit], wires[None], rows[is_visit, 1], rotations[None], positions
    )


def _emit_multiplexers(
    rewrite: Rewrite, nodes: IntArray, coefficients: RealArray, template: _MultiplexerTemplate
) -> None:
    """Replace each of `nodes` by `template`, with its row of Walsh `coefficients` as angles."""
    rotations = template.spinors.repeat(len(nodes), axis=0)
    rotations[:, : len(template.parities), 0] = np.exp(
        -0.5j * coefficients.take(template.parities, axis=1)
    )
    stacks = [
        Stack.gates("cx", template.cnots.repeat(len(nodes), axis=0).reshape(-1, 2)),
        Stack.from_spinors(template.wires.repeat(len(nodes), axis=0), rotations),
    ]
    rewrite.replace(nodes, stacks, template.positions)
