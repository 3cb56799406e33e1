"""The factor DAG, and the classes with which a pass reads and rewrites it.

Start with `dag.py` and `factors.py`. A DAG is stored in a `GateTable`, and `Rewrite` edits it.
`Stack` and `wires.py` are for passes that process all factors of a kind at once. `dependencies.py`
and `blocks.py` are for passes that traverse a whole circuit through the table's columns.

>>> FactorDAG(2, [TwoQubitGate((0, 1), "cz"), Opaque((1,), label=0)]).counts
{'Opaque': 1, 'cz': 1}
"""

import khk_compile.gates  # noqa: F401  (first; see khk_compile.__getattr__)
from khk_compile.ir.controlled import Controlled
from khk_compile.ir.dag import FactorDAG
from khk_compile.ir.evolution import Evolution
from khk_compile.ir.factors import (
    Block,
    CartanFactor,
    Factor,
    Multiplexer,
    OneQubitGate,
    TwoQubitGate,
)
from khk_compile.ir.gates import iterate_gates, iterate_operations
from khk_compile.ir.opaque import Opaque
from khk_compile.ir.parameters import Expression, Parameter
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.ir.pauli_rotation import PauliRotation
from khk_compile.ir.report import Layout, Report
from khk_compile.ir.rewrite import Rewrite
from khk_compile.ir.stack import Stack

__all__ = [
    "Block",
    "CartanFactor",
    "Controlled",
    "Evolution",
    "Expression",
    "Factor",
    "FactorDAG",
    "Isometry",
    "Layout",
    "Multiplexer",
    "OneQubitGate",
    "Opaque",
    "Parameter",
    "PauliRotation",
    "Report",
    "Rewrite",
    "Stack",
    "TwoQubitGate",
    "iterate_gates",
    "iterate_operations",
]
