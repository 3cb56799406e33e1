"""One level of the Khaneja-Glaser recursion."""

from khk_compile.cartan.paper_steps import STEP_FUNCTIONS
from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import Block, CartanFactor, FactorDAG, Stack
from khk_compile.ir.circuits import get_max_block_width
from khk_compile.ir.rewrite import TrustedRewrite

ROUTES = {"direct": "closed form", "involution": "involution method"}


def expand_blocks(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
    """Replace each of the widest Blocks, if they have 3 qubits or more, by its Cartan factors.

    Args:
        dag: Any DAG.
        options: Its `method` selects the factorisation.

    Returns:
        A DAG with the same matrix.

    Raises:
        AccuracyError: A factorisation failed.

    >>> import numpy as np
    >>> expand_blocks(FactorDAG(3, [Block((0, 1, 2), np.eye(8))])).counts
    {'Block': 6, 'CartanFactor': 3}
    """
    width = get_max_block_width(dag)
    if width < 3:
        return dag
    (blocks,) = dag.stacks_of(Block, width)
    step = STEP_FUNCTIONS[options.method](blocks.values)
    qubits, other_qubits, last_qubit = blocks.qubits, blocks.qubits[:, :-1], blocks.qubits[:, -1:]
    stacks = [
        Stack.of(Block, last_qubit, step.k_tilde1),
        Stack.of(Block, other_qubits, step.k3),
        Stack.of(CartanFactor, qubits, step.f1, algebra="f"),
        Stack.of(Block, other_qubits, step.k2),
        Stack.of(CartanFactor, qubits, step.h, algebra="h"),
        Stack.of(Block, last_qubit, step.k_tilde0),
        Stack.of(Block, other_qubits, step.k1),
        Stack.of(CartanFactor, qubits, step.f0, algebra="f"),
        Stack.of(Block, other_qubits, step.k0),
    ]
    rewrite = TrustedRewrite(dag)
    rewrite.replace(blocks.nodes, stacks)
    rewrite.multiply_phases(step.phase)
    return rewrite.finish().with_method(ROUTES[options.method])
