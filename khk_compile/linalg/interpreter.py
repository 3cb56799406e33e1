"""Run a Numba kernel as Python, with the same result as its compiled code, bit for bit.

Python, NumPy and Numba round complex quotients and squares differently, give zeros different
signs, and on some processors fuse the products of a complex multiplication. One different bit
changes the circuit that a fit converges to, so the kernel's operators are replaced by Numba's
formulas. Its functions are not: it must use `math` and `cmath`, not NumPy's ufuncs or BLAS.
"""

import ast
import inspect
import operator
from collections.abc import Callable
from copy import copy
from functools import cache
from types import ModuleType
from typing import Any

from numba.extending import is_jitted

_Operator = Callable[[Any, Any], Any]


@cache
def build_python_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` with Numba's arithmetic, also in each kernel that it calls.

    Raises:
        OSError: The source of `function` or of a callee is not available.
    """
    namespace = function.__globals__ | _OPERATORS
    for name in function.__code__.co_names:
        if is_jitted(callee := namespace.get(name)):
            namespace[name] = build_python_function(callee.py_func)  # type: ignore[union-attr]
    definition = _parse_definitions(inspect.getmodule(function))[function.__name__]
    exec(compile(ast.Module([definition], []), function.__code__.co_filename, "exec"), namespace)
    result: Callable[..., Any] = namespace[function.__name__]
    return result


@cache
def _parse_definitions(module: ModuleType) -> dict[str, ast.FunctionDef]:
    """Return the kernels of `module` by name, without decorators and with calls for operators."""
    definitions = {}
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef) and node.decorator_list:
            node.decorator_list = []
            definitions[node.name] = ast.fix_missing_locations(_OperatorReplacer().visit(node))
    return definitions


class _OperatorReplacer(ast.NodeTransformer):
    """Replace `a * b` by `__Mult(a, b)`, `a *= b` by `a = __AugMult(a, b)`, and so on."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if (name := f"__{type(node.op).__name__}") not in _OPERATORS:
            return node
        return ast.copy_location(
            ast.Call(ast.Name(name, ast.Load()), [node.left, node.right], []), node
        )

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        self.generic_visit(node)
        if (name := f"__Aug{type(node.op).__name__}") not in _OPERATORS:
            return node
        operand = copy(node.target)
        operand.ctx = ast.Load()
        call = ast.Call(ast.Name(name, ast.Load()), [operand, node.value], [])
        return ast.copy_location(ast.Assign([node.target], call), node)


def _multiply_complex(x: complex, y: complex) -> complex:
    return complex(x.real * y.real - x.imag * y.imag, x.real * y.imag + x.imag * y.real)


def _divide_complex(x: complex, y: complex) -> complex:
    """Divide by Smith's algorithm."""
    if abs(y.real) >= abs(y.imag):
        ratio = y.imag / y.real
        scale = y.real + y.imag * ratio
        return complex((x.real + x.imag * ratio) / scale, (x.imag - x.real * ratio) / scale)
    ratio = y.real / y.imag
    scale = y.real * ratio + y.imag
    return complex((x.real * ratio + x.imag) / scale, (x.imag * ratio - x.real) / scale)


def _build_operator(real_operator: _Operator, complex_operator: _Operator) -> _Operator:
    """Return an operator that promotes both operands to complex if either is complex."""

    def evaluate(left: Any, right: Any) -> Any:
        if isinstance(left, complex) or isinstance(right, complex):
            return complex_operator(complex(left), complex(right))
        return real_operator(left, right)

    return evaluate


_OPERATORS: dict[str, _Operator] = {
    "__Add": _build_operator(operator.add, operator.add),
    "__Sub": _build_operator(operator.sub, operator.sub),
    "__Mult": _build_operator(operator.mul, _multiply_complex),
    "__Div": _build_operator(operator.truediv, _divide_complex),
    "__AugAdd": _build_operator(operator.iadd, operator.add),
    "__AugSub": _build_operator(operator.isub, operator.sub),
    "__AugMult": _build_operator(operator.imul, _multiply_complex),
    "__AugDiv": _build_operator(operator.itruediv, _divide_complex),
    "__Pow": lambda base, exponent: base * base if exponent == 2 else base**exponent,
}
