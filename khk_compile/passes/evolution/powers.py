"""Integer powers of a circuit, for the adapters' adjoint and power modifiers."""

from collections.abc import Sequence
from dataclasses import replace

from khk_compile.core.options import DEFAULT_OPTIONS
from khk_compile.ir import Controlled, Evolution, Factor, PauliRotation
from khk_compile.ir.circuits import build_dag, invert_factors
from khk_compile.ir.pauli_rotation import make_phase, make_rotation
from khk_compile.passes.evolution.expand_evolutions import ExpandEvolutions
from khk_compile.pauli.sums import PauliSum


def raise_to_power(factors: Sequence[Factor], exponent: int) -> list[Factor]:
    """Return factors for the circuit `factors` repeated `exponent` times, or its inverse.

    A single rotation or evolution, also under controls, stays one factor. The inverse of a product
    formula is exact, so a first-order formula becomes its rotations in reverse order.

    Args:
        factors: Unitary factors in time order.
        exponent: Any integer.

    Returns:
        Factors in time order.

    >>> raise_to_power([PauliRotation((0,), "X", 0.25)], -3)[0].angle
    -0.75
    """
    if exponent == 0:
        return []
    if len(factors) != 1:
        if exponent < 0:
            factors = [part for factor in factors[::-1] for part in raise_to_power([factor], -1)]
        return [*factors] * abs(exponent)
    (factor,) = factors
    if isinstance(factor, Controlled):
        return [factor.with_body(raise_to_power(factor.body, exponent))]
    if isinstance(factor, PauliRotation):
        return [make_rotation(factor.qubits, factor.word, factor.angle * exponent)]
    if not isinstance(factor, Evolution):
        return (invert_factors(factors) if exponent < 0 else [factor]) * abs(exponent)
    steps = factor.steps and factor.steps * abs(exponent)
    if exponent > 0 or steps is None or factor.order != 1:
        return [replace(factor, time=factor.time * exponent, steps=steps, slopes=())]
    identity = "I" * len(factor.qubits)
    time = factor.time * -exponent
    terms = PauliSum({**factor.hamiltonian, identity: 0.0})
    forward = replace(factor, hamiltonian=terms, time=time, steps=steps, slopes=())
    circuit = ExpandEvolutions()(build_dag(max(factor.qubits) + 1, [forward]), DEFAULT_OPTIONS)
    phase = time * factor.hamiltonian.get(identity, 0.0) - circuit.phase
    return [*invert_factors(circuit.factors), make_phase(phase)]
