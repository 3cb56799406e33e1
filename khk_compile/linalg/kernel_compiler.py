"""The Numba compiler of our kernels, which differs from the default one in two ways.

It multiplies complex numbers inline. From Python 3.14 on, Numba's product is a function call that
recovers infinities from NaN. No loop that contains it is vectorised, and most are five times
slower. For finite values both give the same bits.

It also takes a third less time. Numba optimises each callee and generates its machine code, and
does both again in each caller. Here callees are only linked, and each kernel is optimised once.
"""

import gc
import operator
from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonRewrites, NoPythonSupportedFeatureValidation
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import intrinsic

_UNUSED_PASSES = NopythonRewrites, InlineClosureLikes  # for array expressions and closures


@intrinsic  # type: ignore[untyped-decorator]
def _multiply_inline(typing_context: Any, left: Any, right: Any) -> Any:
    def generate_code(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        x, y = (context.make_complex(builder, left, operand) for operand in operands)
        product = context.make_complex(builder, left)
        product.real = builder.fsub(builder.fmul(x.real, y.real), builder.fmul(x.imag, y.imag))
        product.imag = builder.fadd(builder.fmul(x.real, y.imag), builder.fmul(x.imag, y.real))
        return product._getvalue()

    return left(left, right), generate_code


@register_pass(mutates_CFG=False, analysis_only=False)
class _InlineComplexProducts(FunctionPass):  # type: ignore[misc]
    _name = "khk_inline_complex_products"

    def __init__(self) -> None:  # abstract in the base class
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for expression, signature in state.calltypes.items():
            if (
                isinstance(expression, ir.Expr)
                and expression.op in ("binop", "inplace_binop")
                and expression.fn in (operator.mul, operator.imul)
                and isinstance(signature.return_type, types.Complex)
            ):
                expression.fn = expression.immutable_fn = _multiply_inline
                expression.static_lhs = expression.static_rhs = ir.UNDEFINED
        return True


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is optimised only as a whole, after linking."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _CalleeLibrary(_KernelLibrary):
    """LLVM code that is only linked into callers, and so has no address for an environment."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class KernelCompiler(CompilerBase):  # type: ignore[misc]
    """Numba's default pipeline, with `_InlineComplexProducts` and without `_UNUSED_PASSES`."""

    def define_pipelines(self) -> list[Any]:
        """Create the function's library, and return the one pipeline."""
        state = self.state
        library_class = _CalleeLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [entry for entry in pipeline.passes if entry[0] not in _UNUSED_PASSES]
        pipeline.add_pass_after(_InlineComplexProducts, NoPythonSupportedFeatureValidation)
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        """Compile `function` with the garbage collector paused, as nearly all objects survive."""
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_enabled:
                gc.enable()
