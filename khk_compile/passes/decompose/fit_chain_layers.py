"""Prepare a matrix product state by a fitted brickwork, which is shallow at any width."""

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.ir import Factor, FactorDAG
from khk_compile.ir.factors import make_block
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.synthesis.layers.chains import iterate_gates
from khk_compile.synthesis.layers.goals import LayerGoal, to_distance, to_loss
from khk_compile.synthesis.layers.search import MAX_BOND, fit_state_layers


def fit_chain_layers(dag: FactorDAG, options: Options) -> FactorDAG:
    """Replace the `ChainState` of `dag` by a brickwork, or decline if none is accurate enough."""
    context = PassContext.from_options(options)
    tensors = dag.stacks[0].traits["chain"].tensors
    width = dag.num_qubits
    if len(tensors) != width or max(map(len, tensors)) > MAX_BOND:
        return dag
    atol = compute_remaining_budget(dag, context) if context.has_atol else 2.0
    goal = LayerGoal.from_context(context, to_loss(atol), (width - 1) / 2, True, True)
    if (result := fit_state_layers(tensors, goal, context.seed)) is None:
        return dag
    gates, loss = result
    factors: list[Factor] = []
    for index, (site, gate) in enumerate(iterate_gates(gates, is_periodic=False)):
        qubits = site, site + 1
        if site + 1 < width:
            is_first = index < gates.shape[1]
            factors.append(
                Isometry.from_columns(qubits, gate[:, :1]) if is_first else make_block(qubits, gate)
            )
    rewrite = TrustedRewrite(dag).replace_all(factors).charge(to_distance(loss))
    return rewrite.finish().with_method(f"{len(gates)} fitted layers")
