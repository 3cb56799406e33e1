"""The Ising gate exp(-i angle/2 ZZ) with a free angle: one application per Weyl coordinate.

The angles lie between 0 and π/2, which is the range of IBM's fractional gates.
"""

import numpy as np

from khk_compile.gates.native_gate import NamedGate
from khk_compile.gates.pair_circuits import PairCircuits
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray
from khk_compile.linalg.kak import KAK

MAX_RZZ_ANGLE = np.pi / 2  # where the gate is a CZ between Z rotations

_ZZ = np.array([1, -1, -1, 1])
# The frames in which -ZZ is XX, YY and ZZ.
_FRAMES = np.array(
    [
        spinors.from_rotation("y", np.array([np.pi / 2, -np.pi / 2])),
        spinors.from_rotation("x", np.array([-np.pi / 2, np.pi / 2])),
        spinors.from_rotation("x", np.array([0, np.pi])),
    ]
)


def _build_rzz_matrices(angles: RealArray) -> ComplexArray:
    matrices: ComplexArray = np.exp(-0.5j * angles * _ZZ)[:, :, None] * np.eye(4)
    return matrices


class _Ising(NamedGate):
    has_angle = True

    def build_matrices(self, angles: RealArray) -> ComplexArray:
        return _build_rzz_matrices(angles)

    def build_circuits(self, target: KAK, count: int) -> PairCircuits:
        return self._solve_circuits(target, count)

    def _list_error_columns(self, coordinates: RealArray) -> list[RealArray]:
        _, b, c = np.abs(coordinates).T
        return [b + c, c, np.zeros_like(c)]

    def _solve_circuits(self, target: KAK, count: int) -> PairCircuits:
        magnitudes = np.abs(target.coordinates)
        frames = np.tile(_FRAMES[:count], (len(magnitudes), 1, 1, 1))
        frames[target.coordinates[:, 2] < 0, 2:] = spinors.IDENTITY
        before = np.concatenate([target.right[:, None], frames], axis=1)
        after = np.concatenate([spinors.invert(frames), target.left[:, None]], axis=1)
        angles = np.minimum(2 * magnitudes[:, :count, None], MAX_RZZ_ANGLE)
        errors = magnitudes[:, count:].sum(axis=1)
        return PairCircuits(spinors.multiply(after, before), target.phase, errors, angles)


RZZ = _Ising(
    _build_rzz_matrices(np.array([[MAX_RZZ_ANGLE]]))[0],
    "rzz",
    qasm="cx a, b; rz(theta) b; cx a, b;",
    label="Rzz",
)
