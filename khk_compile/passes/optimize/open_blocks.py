"""Replace Blocks on three or more qubits by their circuits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.ir import Block, FactorDAG, Rewrite, Stack
from khk_compile.ir.circuits import convert_to_blocks
from khk_compile.ir.gate_table import MULTI_QUBIT
from khk_compile.ir.report import RouteFlag
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.linalg.distinct_rows import find_distinct_rows
from khk_compile.synthesis.block_cache import get_block_cache, is_generic, with_error_budget

_MAX_INLINED_GATES = 200  # a longer circuit gains too little from merging with its neighbours
_MAX_UNSEARCHED_CNOTS = 7  # `ResynthesizeBlocks` finds the remaining savings in such a circuit


def open_short_blocks(dag: FactorDAG, options: Options) -> FactorDAG:
    """Replace each wide Block that has a short structured circuit by that circuit.

    Its gates can then be merged and routed. A generic Block is retained, as it takes about the same
    number of gates on any connected qubits.
    """
    if not (dag.table.kinds == MULTI_QUBIT).any():
        return dag
    rewrite = TrustedRewrite(dag)
    cache = get_block_cache(options)
    block_budget = compute_remaining_budget(dag, options) / np.count_nonzero(dag.table.widths > 1)
    block_options = with_error_budget(options, block_budget)
    facts = dag.report.facts
    for stack in (stack for stack in dag.stacks_of(Block) if stack.width > 2):
        for matrix, copies in _group_equal_blocks(stack):
            if cache.find_circuit(matrix, block_options) is None and is_generic(
                matrix, block_options
            ):
                continue
            circuit = _compile_structured(matrix, options, block_budget)
            if circuit.two_qubit_count <= _MAX_INLINED_GATES:
                _replace_copies(rewrite, copies, circuit)
                facts |= {RouteFlag.NEW_PAIRS} if stack.width > 3 else set()
    result = rewrite.finish()
    return dag if result is dag else result.with_report(facts=facts)


def _compile_structured(matrix: ComplexArray, options: Options, block_budget: float) -> FactorDAG:
    """Return the circuit of `matrix`, skipping the numerical search for Toffoli-like gates."""
    cache = get_block_cache(options)
    if len(matrix) == 8 and options.native_gate.is_cnot_like and options.effort != "best":
        circuit = cache.compile_within_budget(matrix, replace(options, effort="fast"), block_budget)
        if circuit.two_qubit_count <= _MAX_UNSEARCHED_CNOTS:
            return circuit
    return cache.compile_within_budget(matrix, options, block_budget)


def open_wide_blocks(dag: FactorDAG, options: Options) -> FactorDAG:
    """Replace each Block on three or more qubits by its circuit on the same qubits."""
    return _open_blocks(dag, options, min_width=3)


def open_all_blocks(dag: FactorDAG, options: Options) -> FactorDAG:
    """Replace each multi-qubit Block by its circuit, so that a user's passes also run on it."""
    return _open_blocks(convert_to_blocks(dag, 2), options, min_width=2)


def _open_blocks(dag: FactorDAG, options: Options, min_width: int) -> FactorDAG:
    """Compile the blocks on at least `min_width` qubits, each with an equal error budget."""
    block_count = sum(len(stack) for stack in dag.stacks_of(Block) if stack.width > 1)
    block_budget = compute_remaining_budget(dag, options) / max(1, block_count)
    rewrite = TrustedRewrite(dag)
    cache = get_block_cache(options)
    for stack in (stack for stack in dag.stacks_of(Block) if stack.width >= min_width):
        for qubits, rows in stack.group_by_qubits():
            block_options = options.restrict_to(qubits)
            for matrix, copies in _group_equal_blocks(rows):
                _replace_copies(
                    rewrite,
                    copies,
                    cache.compile_within_budget(matrix, block_options, block_budget),
                )
    return rewrite.finish()


def _group_equal_blocks(stack: Stack) -> Iterator[tuple[ComplexArray, Stack]]:
    """Yield each distinct matrix of `stack`, and the rows that have it."""
    matrices, indices = find_distinct_rows(stack.values)
    groups = np.split(np.argsort(indices, kind="stable"), np.bincount(indices).cumsum()[:-1])
    return zip(matrices, map(stack.select, groups), strict=True)


def _replace_copies(rewrite: Rewrite, copies: Stack, circuit: FactorDAG) -> None:
    """Replace each row of `copies` by `circuit` on that row's qubits."""
    stacks = []
    for stack in circuit.stacks:
        repeated = stack.select(np.tile(np.arange(len(stack)), len(copies)))
        qubits = copies.qubits[:, stack.qubits].reshape(-1, stack.width)
        stacks.append(replace(repeated, qubits=qubits))
    rewrite.replace(copies.nodes, stacks, [stack.nodes for stack in circuit.stacks])
    rewrite.multiply_phases(np.full(len(copies), np.exp(1j * circuit.phase)))
    rewrite.charge(len(copies) * circuit.report.approximation)
