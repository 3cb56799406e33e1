"""Short, differentiable decompositions of matrices, states and evolutions for PennyLane.

>>> import numpy as np
>>> op = KHKUnitary(np.eye(4)[[0, 2, 1, 3]], wires=["a", "b"], gate="sqrt_iswap")
>>> [gate.name for gate in op.decomposition()].count("SISWAP")
3
"""

from khk_compile.api import import_optional as _require

_require("pennylane", "pennylane")

from khk_pennylane.block_encoding import KHKBlockEncode  # noqa: E402
from khk_pennylane.circuit_transform import compile_circuit  # noqa: E402
from khk_pennylane.drop_in_operators import KHKStatePrep, KHKUnitary  # noqa: E402
from khk_pennylane.evolution import KHKEvolution  # noqa: E402
from khk_pennylane.gate_objects import SYC  # noqa: E402
from khk_pennylane.operations import to_operations  # noqa: E402
from khk_pennylane.rules import decomposition_rule  # noqa: E402
from khk_pennylane.unitary_transform import compile_unitaries  # noqa: E402

__all__ = [
    "SYC",
    "KHKBlockEncode",
    "KHKEvolution",
    "KHKStatePrep",
    "KHKUnitary",
    "compile_circuit",
    "compile_unitaries",
    "decomposition_rule",
    "to_operations",
]
