"""CZ and CNOT. Their circuits' angles are the Weyl coordinates, so one KAK is enough."""

import numpy as np

from khk_compile.gates.native_gate import NamedGate, NativeGate
from khk_compile.gates.pair_circuits import PairCircuits, add_outer_layers
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray
from khk_compile.linalg.kak import KAK

# The local Clifford that maps XZ to XX and ZX to YY.
_CZ_FRAME = np.array([spinors.from_rotation("x", -np.pi / 2), [(1 - 1j) / 2, (1 - 1j) / 2]])
_INVERSE_HADAMARD = spinors.invert(spinors.HADAMARD_SPINOR)

# The phase and the local gates in the KAK decomposition of `_build_three_cz_layers`.
_THREE_CZ_PHASE = np.exp([-0.25j * np.pi])
_THREE_CZ_LEFT = np.array(
    [
        spinors.multiply(spinors.HADAMARD_SPINOR, spinors.from_rotation("z", -np.pi / 2)),
        spinors.IDENTITY,
    ]
)
_THREE_CZ_RIGHT = np.array([_INVERSE_HADAMARD, spinors.from_rotation("z", np.pi / 2)])

# Either gate as a circuit of the other. A KAK would put redundant rotations on the control.
_HADAMARD_ON_TARGET = np.array([spinors.IDENTITY, spinors.HADAMARD_SPINOR])
_CONVERSION_LAYERS = np.array([[_HADAMARD_ON_TARGET, spinors.invert(_HADAMARD_ON_TARGET)]])


class _ControlledX(NamedGate):
    def find_direct_conversion(self, other: NativeGate) -> PairCircuits | None:
        layers = spinors.invert(_CONVERSION_LAYERS)
        return PairCircuits.from_layers(layers, np.ones(1), np.zeros(1)) if other is CZ else None


class _ControlledZ(NamedGate):
    def find_direct_conversion(self, other: NativeGate) -> PairCircuits | None:
        return (
            PairCircuits.from_layers(_CONVERSION_LAYERS, np.ones(1), np.zeros(1))
            if other is CX
            else None
        )

    def _list_error_columns(self, coordinates: RealArray) -> list[RealArray]:
        a, b, c = coordinates[:, 0], coordinates[:, 1], np.abs(coordinates[:, 2])
        return [np.abs(np.pi / 4 - a) + b + c, c, np.zeros_like(a)]

    def _solve_circuits(self, target: KAK, count: int) -> PairCircuits:
        coordinates = target.coordinates
        if count == 2:  # CZ (Rx ⊗ Rx) CZ = exp(i(a XZ + b ZX))
            two_cz_kak = KAK(
                np.ones(1), spinors.invert(_CZ_FRAME), coordinates * [1, 1, 0], _CZ_FRAME
            )
            return add_outer_layers(
                target, two_cz_kak, spinors.from_rotation("x", -2 * coordinates[:, None, :2])
            )
        three_cz_kak = KAK(_THREE_CZ_PHASE, _THREE_CZ_LEFT, coordinates, _THREE_CZ_RIGHT)
        return add_outer_layers(target, three_cz_kak, _build_three_cz_layers(coordinates))


CX = _ControlledX(np.eye(4, dtype=complex)[[0, 1, 3, 2]], "cx", marks=("dot", "plus"))
CZ = _ControlledZ(np.diag([1, 1, 1, -1]).astype(complex), "cz", marks=("dot", "dot"))


def _build_three_cz_layers(coordinates: RealArray) -> ComplexArray:
    """Return the two inner layers of the three-CZ circuit for each of `coordinates`.

    It is the circuit of Vatan and Williams (quant-ph/0308006), with each CNOT written as a CZ.
    """
    a, b, c = np.pi / 2 - 2 * coordinates.T
    layers = np.empty((len(coordinates), 2, 2, 2), dtype=complex)
    layers[:, 0, 0] = spinors.multiply(spinors.from_rotation("z", c), _INVERSE_HADAMARD)
    layers[:, 0, 1] = spinors.multiply(spinors.HADAMARD_SPINOR, spinors.from_rotation("y", -a))
    layers[:, 1, 0] = spinors.HADAMARD_SPINOR
    layers[:, 1, 1] = spinors.multiply(spinors.from_rotation("y", b), _INVERSE_HADAMARD)
    return layers
