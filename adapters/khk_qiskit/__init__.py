"""Qiskit circuits from matrices, states, Hamiltonians and circuits, and plug-ins for `transpile`.

>>> from qiskit.circuit.library import CCXGate
>>> synthesize(CCXGate(), effort="fast").count_ops()["cx"]
6
"""

from khk_compile.api import import_optional as _require

_require("qiskit", "qiskit")

from khk_qiskit.compilation import compile_circuit  # noqa: E402
from khk_qiskit.evolutions import KHKEvolutionPlugin, evolve  # noqa: E402
from khk_qiskit.plugin import KHKSynthesisPlugin  # noqa: E402
from khk_qiskit.synthesis import block_encode, prepare, synthesize, to_circuit  # noqa: E402

__all__ = [
    "KHKEvolutionPlugin",
    "KHKSynthesisPlugin",
    "block_encode",
    "compile_circuit",
    "evolve",
    "prepare",
    "synthesize",
    "to_circuit",
]
