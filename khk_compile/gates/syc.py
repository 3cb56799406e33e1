"""Two-qubit circuits from SYC.

Up to Z rotations and a SWAP, SYC is an Ising gate exp(it ZZ). ZZ and the Y rotations of both qubits
commute with YY, so each eigenspace of YY is a single qubit. There, two Ising gates with Y rotations
between them are two sides of a spherical triangle, and the result is the third side.
"""

import numpy as np

from khk_compile.gates.gate_matrices import HADAMARD, HOP_QASM, build_fsim_matrix
from khk_compile.gates.native_gate import NamedGate
from khk_compile.gates.pair_circuits import PairCircuits, match_target
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger
from khk_compile.linalg.kak import KAK, build_interaction, compute_kak, to_weyl_chamber

_STRENGTH = 5 * np.pi / 24
_FRAMES = np.array([np.eye(4), np.kron(HADAMARD, HADAMARD)])
_Z_CORRECTION = spinors.from_rotation("z", np.pi / 12)


class _Sycamore(NamedGate):
    def _list_error_columns(self, coordinates: RealArray) -> list[RealArray]:
        a, b, c = coordinates[:, 0], coordinates[:, 1], np.abs(coordinates[:, 2])
        return [
            np.abs(np.pi / 2 - a - b) + np.abs(c - np.pi / 24),
            c + np.maximum(a + b - 2 * _STRENGTH, 0),
            # Three SYC are a SWAP and three Ising gates, which cannot undo a whole SWAP.
            np.maximum(3 * np.pi / 4 - 3 * _STRENGTH - a - b - c, 0),
            np.zeros_like(a),
        ]

    def _solve_circuits(self, target: KAK, count: int) -> PairCircuits:
        return match_target(target, self.matrix, _solve_inner_layers(target.coordinates, count))


SYC = _Sycamore(
    build_fsim_matrix(np.pi / 2, np.pi / 6),
    "syc",
    qasm=HOP_QASM.format("pi/2") + " cp(-pi/6) a, b;",
)


def _solve_inner_layers(coordinates: RealArray, count: int) -> ComplexArray:
    """Return the layers between `count` ≥ 2 gates that reach `coordinates`."""
    if count == 2:
        a = coordinates[:, 0]
        b = coordinates[:, 1]
        t = _STRENGTH
        rotations = _solve_triangle(t, t, a - b, np.minimum(a + b, 2 * t))
        return spinors.multiply(rotations, _Z_CORRECTION)[:, None]
    if count == 3:
        return _solve_three_gates(to_weyl_chamber(coordinates + np.pi / 4))
    # Three SYC reach all but weak interactions. In one of two frames the remainder is not weak.
    remainders = dagger(SYC.matrix) @ _FRAMES[:, None] @ build_interaction(coordinates)
    strengths = (
        np.abs(compute_kak(remainders.reshape(-1, 4, 4)).coordinates).sum(axis=1).reshape(2, -1)
    )
    remainder = remainders[strengths.argmax(axis=0), np.arange(len(coordinates))]
    return _decompose_to_layers(remainder, count - 1)[:, 1:]


def _decompose_to_layers(unitaries: ComplexArray, count: int) -> ComplexArray:
    """Return all local layers of the circuits of `count` gates for `unitaries`."""
    return SYC.build_circuits(compute_kak(unitaries), count).layers


def _solve_three_gates(coordinates: RealArray) -> ComplexArray:
    """Return the two layers between three gates whose Ising parts reach `coordinates`.

    Two gates implement exp(i(`yy` YY + `zz` ZZ)). The third maps `zz` to the other two coordinates.
    """
    t = _STRENGTH
    choices = coordinates[:, [[0, 1, 2], [0, 2, 1], [1, 2, 0]]]
    large, small, yy = np.moveaxis(choices, -1, 0)
    zz = np.abs(small) + np.abs(large - t)
    slack = np.minimum(t + large - np.abs(small), 2 * t - np.abs(yy)) - zz
    best = np.arange(len(slack)), slack.argmax(axis=1)
    large, small, yy, zz = large[best], small[best], yy[best], zz[best]

    layers = _decompose_to_layers(
        build_interaction(np.stack([np.zeros_like(yy), yy, zz], axis=1)), 2
    )
    rotations = spinors.multiply(
        _Z_CORRECTION, _solve_triangle(zz, t, large - small, large + small)
    )
    return np.stack([layers[:, 1], spinors.multiply(rotations, layers[:, 2])], axis=1)


def _solve_triangle(
    r: RealArray | float, t: float, plus: RealArray, minus: RealArray
) -> ComplexArray:
    """Return the Y rotations between two Ising gates of strengths `r` and `t`.

    The product has the strength `plus` where YY is 1, and `minus` where YY is -1.
    """
    s = np.stack([plus, minus])
    # The half-angle formula of the triangle. Its products of sines stay accurate when it is flat.
    sines = np.sqrt(np.maximum(np.sin(r + t - s) * np.sin(r + t + s), 0))
    cosines = np.sqrt(np.maximum(np.sin(s - r + t) * np.sin(s + r - t), 0))
    angle_plus, angle_minus = np.arctan2(sines, cosines)
    return spinors.from_rotation(
        "y", np.stack([angle_plus + angle_minus, angle_plus - angle_minus], 1)
    )
