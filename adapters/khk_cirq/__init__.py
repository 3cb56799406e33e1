"""Compile matrices, states, Hamiltonians and circuits to Cirq circuits.

>>> import cirq
>>> circuit = synthesize(cirq.unitary(cirq.CNOT))
>>> sum(op.gate == cirq.SQRT_ISWAP for op in circuit.all_operations())
2
"""

from khk_compile.api import import_optional as _require

_require("cirq", "cirq")

from khk_cirq.circuit_writer import to_circuit  # noqa: E402
from khk_cirq.device_circuits import RoutedCircuit  # noqa: E402
from khk_cirq.devices import device_options, get_placement_errors  # noqa: E402
from khk_cirq.estimates import Estimate, estimate  # noqa: E402
from khk_cirq.evolution_operation import Evolution  # noqa: E402
from khk_cirq.gateset import KHKTargetGateset  # noqa: E402
from khk_cirq.synthesis import block_encode, evolve, prepare, synthesize  # noqa: E402
from khk_cirq.transformer import (  # noqa: E402
    QubitMapWarning,
    compile_circuit,
    get_qubit_maps,
    route_circuit,
)

__all__ = [
    "Estimate",
    "Evolution",
    "KHKTargetGateset",
    "QubitMapWarning",
    "RoutedCircuit",
    "block_encode",
    "compile_circuit",
    "device_options",
    "estimate",
    "evolve",
    "get_placement_errors",
    "get_qubit_maps",
    "prepare",
    "route_circuit",
    "synthesize",
    "to_circuit",
]
