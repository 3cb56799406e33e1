"""The default strategy for a `BlockEncoding`."""

from khk_compile.core.error_budget import compute_remaining_budget
from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.stages import run_pipeline
from khk_compile.driver.strategies.states import lower_isometries
from khk_compile.errors import InputError
from khk_compile.ir import Block, FactorDAG
from khk_compile.ir.partial.block_encoding import BlockEncoding
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.passes import EachEffort, Finish, Then, When, find_structure, verify
from khk_compile.passes.decompose.isometry_passes import find_state_structure
from khk_compile.synthesis.block_encodings import build_dilation, plan_block_encoding

_MAX_DILATION_QUBITS = 7
_LOWER = Then(find_state_structure, lower_isometries, run_pipeline)


def is_block_encoding(source: FactorDAG, context: PassContext) -> bool:
    """Return whether `source` is a `BlockEncoding`."""
    return bool(source.stacks_of(BlockEncoding))


def may_improve_encoding(source: FactorDAG, context: PassContext) -> bool:
    """Return whether there is no circuit yet, or one that is long enough to shorten."""
    if context.best is None or context.fixed_layout:
        return context.best is None
    return context.best.two_qubit_count >= source.num_qubits


def should_try_dilation(source: FactorDAG, context: PassContext) -> bool:
    """Return whether to look for structure that an SVD hides, as that of an idle qubit."""
    is_quick = context.effort == "fast" and 2 < source.num_qubits <= _MAX_DILATION_QUBITS
    return is_quick and may_improve_encoding(source, context)


def split_singular_values(source: FactorDAG, options: Options) -> FactorDAG:
    """Replace the `BlockEncoding` of `source` by two matrices and a multiplexed rotation."""
    if options.min_fidelity is not None:
        raise InputError("min_fidelity does not apply to a block of a matrix; pass atol instead")
    tolerance = compute_remaining_budget(source, options) / 2
    plan = plan_block_encoding(source.stacks[0].values[0], source.num_qubits, options, tolerance)
    rewrite = TrustedRewrite(source).charge(plan.error)
    first = [plan.first]
    if isinstance(plan.first, Isometry):
        circuit = _LOWER(TrustedRewrite(rewrite.finish()).replace_all(first).finish(), options)
        # Unlike its inverse, the transpose of a two-qubit gate costs as much as the gate.
        first = [Block(gate.qubits, gate.unitary().T) for gate in reversed(circuit.factors)]
        rewrite = TrustedRewrite(circuit)
    return rewrite.replace_all([*first, *plan.later]).finish().with_method("SVD")


def find_dilation_structure(source: FactorDAG, options: Options) -> FactorDAG:
    """Run `find_structure` on the unitary dilation of the block, and decline if it does."""
    block = build_dilation(source.stacks[0].values[0], source.num_qubits)
    dilation = TrustedRewrite(source).replace_all([block]).finish().with_method("dilation")
    result = find_structure(dilation, options)
    return source if result is dilation else result


BLOCK_ENCODING_STRATEGY = Then(
    EachEffort(
        When(may_improve_encoding, split_singular_values, _LOWER),
        When(should_try_dilation, Finish(find_dilation_structure, run_pipeline)),
    ),
    verify,
)
