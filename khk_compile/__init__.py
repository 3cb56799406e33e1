"""Compile a matrix, a state, a Hamiltonian or a circuit to a short, verified quantum circuit.

>>> import khk_compile as khk
>>> swap = [[1, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
>>> khk.synthesize(swap, gate="sqrt_iswap").two_qubit_count
3
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from khk_compile.errors import AccuracyError, FallbackWarning, InputError, RoundedInputWarning

if TYPE_CHECKING:
    from khk_compile import api, cartan, ir, passes
    from khk_compile.api import block_encode, decompose, prepare, synthesize, synthesize_many
    from khk_compile.core.options import Options
    from khk_compile.core.pass_context import PassContext
    from khk_compile.core.verification import measure_error
    from khk_compile.driver.evolutions import evolve
    from khk_compile.driver.pipeline import Pipeline
    from khk_compile.gates import NativeGate, lower_bound
    from khk_compile.io.hamiltonians import load_hamiltonian
    from khk_compile.io.loading import load_matrix
    from khk_compile.ir import (
        Block,
        CartanFactor,
        Factor,
        FactorDAG,
        Multiplexer,
        OneQubitGate,
        Parameter,
        Report,
        TwoQubitGate,
    )
    from khk_compile.ir.partial.matrix_product import MatrixProductState
    from khk_compile.pauli.sums import PauliSum

__version__ = "0.2.0"

__all__ = [
    "AccuracyError",
    "Block",
    "CartanFactor",
    "Factor",
    "FactorDAG",
    "FallbackWarning",
    "InputError",
    "MatrixProductState",
    "Multiplexer",
    "NativeGate",
    "OneQubitGate",
    "Options",
    "Parameter",
    "PassContext",
    "PauliSum",
    "Pipeline",
    "Report",
    "RoundedInputWarning",
    "TwoQubitGate",
    "api",
    "block_encode",
    "cartan",
    "decompose",
    "evolve",
    "ir",
    "load_hamiltonian",
    "load_matrix",
    "lower_bound",
    "measure_error",
    "passes",
    "prepare",
    "synthesize",
    "synthesize_many",
]

# A name is imported when it is first used, so that `khk --help` does not wait for NumPy.
_NAMES_BY_MODULE = {
    "api": "block_encode decompose evolve prepare synthesize synthesize_many",
    "core.pass_context": "PassContext",
    "core.options": "Options",
    "core.verification": "measure_error",
    "driver.pipeline": "Pipeline",
    "gates": "NativeGate lower_bound",
    "io.hamiltonians": "load_hamiltonian",
    "io.loading": "load_matrix",
    "ir": "Block CartanFactor Factor FactorDAG Multiplexer OneQubitGate Report TwoQubitGate",
    "ir.partial.matrix_product": "MatrixProductState",
    "ir.parameters": "Parameter",
    "pauli.sums": "PauliSum",
}
_MODULES_IMPORTED_BY_IR = (
    "gates",
    "ir",
    "ir.partial.matrix_product",
    "ir.parameters",
    "pauli.sums",
)


def __getattr__(name: str) -> Any:
    """Import the exported object or submodule `name` on first access."""
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            # Python's import locks deadlock if one thread imports a package while another imports
            # a submodule that the package's __init__.py needs. So each thread imports the packages
            # in one order: each of api, passes, cartan, ir and gates begins by importing the next.
            # That serializes the imports of SciPy and Numba too, which have the same hazard.
            import_module(
                f"{__name__}.ir" if module in _MODULES_IMPORTED_BY_IR else f"{__name__}.api"
            )
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
