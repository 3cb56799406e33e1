"""Native two-qubit gates: the gate count and the circuit for any two-qubit unitary.

Start at native_gate.py. Each named gate has a module with its closed form, and is registered below.
Any other gate gets its counts from monodromy.py and its circuits from solver.py.
"""

from khk_compile.gates.bounds import lower_bound
from khk_compile.gates.by_pair import ByPair
from khk_compile.gates.choice import GateChoice, GateLike, get_directed_gate, validate_gate
from khk_compile.gates.cz import CX, CZ
from khk_compile.gates.ecr import ECR
from khk_compile.gates.iswap import ISWAP
from khk_compile.gates.native_gate import NAMED_GATES, GateKey, NativeGate
from khk_compile.gates.rzz import RZZ
from khk_compile.gates.sqrt_iswap import SQRT_ISWAP, SQRT_ISWAP_INV
from khk_compile.gates.syc import SYC

_BUILTIN_GATES = CX, CZ, SQRT_ISWAP, SQRT_ISWAP_INV, SYC, ISWAP, ECR, RZZ
NAMED_GATES.update({gate.name: gate for gate in _BUILTIN_GATES})

__all__ = [
    "NAMED_GATES",
    "ByPair",
    "GateChoice",
    "GateKey",
    "GateLike",
    "NativeGate",
    "get_directed_gate",
    "lower_bound",
    "validate_gate",
]
