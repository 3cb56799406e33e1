"""Compile many matrices of one size as one DAG, which amortises Python's overhead.

The members follow each other in time, separated by barriers that no pass crosses. The passes
process the rows of a stack independently, so a member gets the circuit that it would get alone,
unless it has structure or uses some of its error budget. Such a member is compiled separately.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from khk_compile import passes
from khk_compile.core.error_budget import compute_max_error, compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.core.validation import Target
from khk_compile.core.verification import (
    MAX_ALWAYS_EXACT_QUBITS,
    compute_errors,
    compute_optimal_phases,
    measure_against_limit,
)
from khk_compile.driver.stages import EACH_LEVEL, LOWERING, run_stages
from khk_compile.driver.strategies.conditions import is_rounded, loosen_atol_for_rounding
from khk_compile.errors import AccuracyError
from khk_compile.ir import Block, FactorDAG, Opaque, Report, Stack
from khk_compile.ir.chunks import iterate_gate_chunks
from khk_compile.ir.circuits import get_max_block_width
from khk_compile.ir.gate_table import GateTable
from khk_compile.ir.simulation.fusion import FusedGates
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, RealArray, count_qubits
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.passes.control.verify import require_native
from khk_compile.synthesis.structure.planner import may_have_structure

_MIN_BARRIER_QUBITS = 3  # passes would treat a narrower barrier as a gate


def compile_stack(context: PassContext, targets: dict[int, Target]) -> dict[int, FactorDAG]:
    """Return the verified circuits by the keys of `targets`, except those to compile separately."""
    unitaries, distances = map(np.array, zip(*targets.values(), strict=True))
    members = np.arange(len(unitaries))
    keys = list(targets)
    with single_blas_thread():
        if count_qubits(unitaries) >= 3 and not context.fixed_layout:
            source = _build_batch_dag(unitaries[:1], distances.max())
            budget = compute_remaining_budget(source, _relax_atol(source, context))
            members = members[~may_have_structure(unitaries, budget, context)]
        return {
            keys[i]: circuit
            for i, circuit in _compile_by_bisection(members, unitaries, distances, context)
        }


def _compile_by_bisection(
    members: IntArray, unitaries: ComplexArray, distances: RealArray, context: PassContext
) -> Iterator[tuple[int, FactorDAG]]:
    """Yield (index, circuit) for the indices `members` whose `unitaries` compile in one DAG.

    If the DAG fails or uses error budget, it is bisected to isolate the matrices responsible.
    """
    if len(members) < 2:
        return
    try:
        dag, has_structure = _lower_batch(
            _build_batch_dag(unitaries[members], distances[members].max()), context
        )
    except (AccuracyError, np.linalg.LinAlgError):
        dag = None
    if dag is None or dag.report.approximation:
        for half in np.array_split(members, 2):
            yield from _compile_by_bisection(half, unitaries, distances, context)
        return
    circuits = _measure_members(dag, unitaries[members], distances[members], context)
    for row, circuit in enumerate(circuits):
        if not has_structure[row] and (circuit.report.error or 0) <= compute_max_error(
            circuit, context
        ):
            yield members[row], circuit


def _build_batch_dag(unitaries: ComplexArray, distance: float) -> FactorDAG:
    """Return a DAG with a Block and then a barrier for each of `unitaries`."""
    count, num_qubits = len(unitaries), count_qubits(unitaries)
    width = max(num_qubits, _MIN_BARRIER_QUBITS)
    nodes = 2 * np.arange(count)
    blocks = Stack.of(Block, range(num_qubits), unitaries).at(nodes)
    barriers = Stack.of(Opaque, range(width), nodes).at(nodes + 1)
    return FactorDAG._from_stacks(width, [blocks, barriers], 0, Report(input_distance=distance))


def _relax_atol(source: FactorDAG, context: PassContext) -> PassContext:
    """Return `context` with the largest error budget of any member of `source`.

    If none of that budget is used, no member would use its own.
    """
    return (
        replace(context, **loosen_atol_for_rounding(source, context))
        if is_rounded(source, context)
        else context
    )


def _lower_batch(source: FactorDAG, context: PassContext) -> tuple[FactorDAG, BoolArray]:
    """Return `source` lowered, and whether each member has structure at any recursion level."""
    has_structure = np.zeros(len(source) // 2, dtype=bool)

    def record_structure(dag: FactorDAG, options: Options) -> FactorDAG:
        (blocks,) = dag.stacks_of(Block, get_max_block_width(dag))
        (barriers,) = dag.stacks_of(Opaque)
        if len(blocks) > len(barriers) and not options.fixed_layout:
            budget = compute_remaining_budget(dag, options) * len(barriers) / len(blocks)
            is_flagged = may_have_structure(blocks.values, budget, options, are_factors=True)
            has_structure[barriers.nodes.searchsorted(blocks.nodes[is_flagged])] = True
        return dag

    each_level = [record_structure if p is passes.find_structure else p for p in EACH_LEVEL]
    return run_stages(each_level, LOWERING, source, _relax_atol(source, context)), has_structure


def _measure_members(
    dag: FactorDAG, unitaries: ComplexArray, distances: RealArray, context: PassContext
) -> Iterator[FactorDAG]:
    """Yield the circuit of each member of `dag`, with its global phase and error measured.

    `dag` has only the sum of the members' phases, so each phase is recovered from `unitaries`.
    """
    num_qubits = count_qubits(unitaries)
    route = dag.report.route
    barrier_nodes = dag.stacks_of(Opaque)[0].nodes
    stacks = [stack for stack in dag.stacks if stack.kind is not Opaque]
    require_native(FactorDAG._from_stacks(num_qubits, stacks, 0, dag.report), context)
    members = _split_members(stacks, barrier_nodes)
    if num_qubits <= MAX_ALWAYS_EXACT_QUBITS:
        stops = barrier_nodes - np.arange(len(barrier_nodes))
        if (chunk := next(iterate_gate_chunks(stacks, len(dag)), None)) is None:
            return
        actual = FusedGates.from_chunk(chunk).compute_products(
            num_qubits, np.append(0, stops[:-1]), stops
        )
        phases = compute_optimal_phases(actual, unitaries)
        measured = zip(
            phases.tolist(), compute_errors(phases, actual, unitaries).tolist(), strict=True
        )
        results = list(measured)
    else:
        circuits = (
            FactorDAG._from_table(num_qubits, GateTable(member_stacks), 0, dag.report)
            for member_stacks in members
        )
        pairs = zip(circuits, unitaries, strict=True)
        results = [
            measure_against_limit(circuit, u, context.atol, drift=math.pi) for circuit, u in pairs
        ]
    for member_stacks, (phase, error), distance in zip(
        members, results, distances.tolist(), strict=True
    ):
        yield FactorDAG._from_table(
            num_qubits, GateTable(member_stacks), phase, Report(route, error, 0.0, distance)
        )


def _split_members(stacks: list[Stack], barrier_nodes: IntArray) -> list[tuple[Stack, ...]]:
    """Split `stacks` at `barrier_nodes`, and return each member's stacks with nodes from 0."""
    starts = np.append(0, barrier_nodes[:-1] + 1)
    slices_by_stack = []
    for stack in stacks:
        bounds = np.append(0, stack.nodes.searchsorted(barrier_nodes))
        nodes = stack.nodes - starts.repeat(np.diff(bounds))
        nodes.setflags(write=False)
        kind, qubits, values, traits = stack.kind, stack.qubits, stack.values, stack.traits
        slices_by_stack.append(
            [
                Stack(kind, qubits[a:b], values[a:b], traits, nodes[a:b]) if a < b else None
                for a, b in pairwise(bounds.tolist())
            ]
        )
    return [tuple(s for s in row if s is not None) for row in zip(*slices_by_stack, strict=True)]
