"""A decorator for passes whose gates depend on the matrix, which `fixed_layout` forbids."""

from collections.abc import Callable
from functools import wraps
from typing import cast

from khk_compile.core.options import DEFAULT_OPTIONS, Options
from khk_compile.ir import FactorDAG


def skip_if_fixed_layout[AnyPass: Callable[..., FactorDAG]](pass_: AnyPass) -> AnyPass:
    """Wrap `pass_` so that it returns its DAG unchanged if `options.fixed_layout` is set."""

    @wraps(pass_)
    def run_unless_fixed(dag: FactorDAG, options: Options = DEFAULT_OPTIONS) -> FactorDAG:
        return dag if options.fixed_layout else pass_(dag, options)

    return cast(AnyPass, run_unless_fixed)
