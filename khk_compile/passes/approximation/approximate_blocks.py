"""With `gate_error`, approximate a circuit's blocks where that raises the expected fidelity.

Errors are assumed to add in the worst case: as the angles arccos(sqrt(fidelity)).
"""

import math
from dataclasses import replace

import numpy as np

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import FactorDAG
from khk_compile.ir.circuits import convert_to_blocks, with_traded_fidelity
from khk_compile.passes.approximation.round_pairs import round_pairs
from khk_compile.passes.optimize.block_rewrite import BlockRewrite
from khk_compile.synthesis.block_cache import get_block_cache, with_error_budget
from khk_compile.target.cost_model import CostModel
from khk_compile.target.fidelity import fidelity_to_angle

_MIN_GATES = 6  # a shorter block loses too much fidelity for each gate that is removed


def approximate_pairs(dag: FactorDAG, options: Options) -> FactorDAG:
    """Run `round_pairs`, starting from the fidelity that `dag` has already traded."""
    fidelity = dag.report.traded.fidelity
    blocks = convert_to_blocks(dag, 2).with_report(fidelity=fidelity)
    if (rounded := round_pairs(blocks, options)) is blocks:
        return dag
    return with_traded_fidelity(rounded, rounded.report.fidelity or fidelity)


def approximate_blocks(dag: FactorDAG, options: Options) -> FactorDAG:
    """Compile blocks on four and then three qubits for the best expected fidelity."""
    context = PassContext.from_options(options)
    return _approximate_blocks_of_width(_approximate_blocks_of_width(dag, context, 4), context, 3)


def _approximate_blocks_of_width(dag: FactorDAG, context: PassContext, width: int) -> FactorDAG:
    """Approximate the blocks on up to `width` qubits, costliest first, while fidelity improves."""
    cache = get_block_cache(context)
    blocks = BlockRewrite(dag, replace(context, gate_error=None), width)
    budget = math.inf if context.is_unbounded else compute_remaining_budget(dag, context)
    angle = fidelity_to_angle(dag.report.traded.fidelity)
    indices = np.flatnonzero((blocks.widths > 2) & (blocks.costs >= _MIN_GATES))
    for block in indices[np.argsort(-blocks.costs[indices], kind="stable")].tolist():
        qubits = blocks.get_qubits(block).tolist()
        cost = int(blocks.costs[block])
        matrix = blocks.extract_circuit(block, qubits).unitary()
        block_options = with_error_budget(
            context.restrict_to(qubits), budget * cost / blocks.row_costs.sum()
        )
        is_required = (
            blocks.has_wide_factor[block] or cache.find_circuit(matrix, block_options) is not None
        )
        work = context.limits.circuits.block_approximation_work * (len(qubits) - 2)
        if not is_required and (context.is_expired or not context.work.try_charge(work)):
            continue
        circuit = cache.compile_block(matrix, block_options)
        model = CostModel(block_options)
        saving = cost * model.get_gate_error() - model.compute_total_error(circuit)
        new_angle = angle + fidelity_to_angle(circuit.report.fidelity or 1)
        overlap_ratio = math.cos(min(new_angle, math.pi / 2)) / math.cos(angle)
        is_within_budget = blocks.error + circuit.report.approximation <= budget
        if overlap_ratio > math.exp(-saving / 2) and is_within_budget:
            blocks.replace_by_circuit(block, circuit, qubits)
            angle = new_angle
    return with_traded_fidelity(blocks.finish(), math.cos(angle) ** 2)
