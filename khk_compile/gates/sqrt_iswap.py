"""Two-qubit circuits from sqrt-iSWAP (Huang et al., arXiv:2105.06074)."""

import numpy as np

from khk_compile.gates.cz import CX
from khk_compile.gates.gate_matrices import HOP_QASM, build_fsim_matrix
from khk_compile.gates.native_gate import NamedGate, NativeGate
from khk_compile.gates.pair_circuits import PairCircuits, match_target
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray, dagger
from khk_compile.linalg.kak import KAK, build_interaction, compute_kak, to_weyl_chamber

_COORDINATES = np.array([np.pi / 8, np.pi / 8, 0])

# Local Cliffords permute the coordinates and flip the signs of any two.
_PERMUTATIONS = np.repeat([[0, 1, 2], [1, 2, 0], [2, 0, 1]], 4, axis=0)
_SIGN_FLIPS = np.tile([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], (3, 1))


def _compute_excess(coordinates: RealArray) -> RealArray:
    """Return b + |c| - a. Two gates reach exactly the points where it is not positive."""
    excess: RealArray = coordinates[..., 1] + np.abs(coordinates[..., 2]) - coordinates[..., 0]
    return excess


class _SqrtISwap(NamedGate):
    def find_direct_conversion(self, other: NativeGate) -> PairCircuits | None:
        if other is not CX:
            return None
        # X on the control between two gates cancels their YY, which leaves exp(±iπ/4 XX).
        angle = np.pi / 2 if self is SQRT_ISWAP else -np.pi / 2
        flip, identity = spinors.from_rotation("x", np.pi), spinors.IDENTITY
        inverse = spinors.invert(spinors.multiply(flip, spinors.HADAMARD_SPINOR))
        last = [
            spinors.multiply(spinors.from_rotation("z", angle), inverse),
            spinors.from_rotation("x", angle),
        ]
        layers = np.array([[[spinors.HADAMARD_SPINOR, identity], [flip, identity], last]])
        return PairCircuits.from_layers(layers, np.exp([0.5j * angle]), np.zeros(1))

    def _list_error_columns(self, coordinates: RealArray) -> list[RealArray]:
        one_gate_errors = np.abs(coordinates - _COORDINATES).sum(axis=1)
        return [
            one_gate_errors,
            np.maximum(_compute_excess(coordinates), 0),
            np.zeros_like(one_gate_errors),
        ]

    def _solve_circuits(self, target: KAK, count: int) -> PairCircuits:
        inner = (
            _solve_two_gates(target.coordinates)
            if count == 2
            else _solve_three_gates(target.coordinates)
        )
        if self is SQRT_ISWAP_INV:  # conjugating by Z on one qubit inverts the gate
            inner[:, :, 0, 1] *= -1
        return match_target(target, self.matrix, inner)


SQRT_ISWAP = _SqrtISwap(
    build_fsim_matrix(-np.pi / 4, 0), "sqrt_iswap", qasm=HOP_QASM.format("-pi/4"), label="√iSWAP"
)
SQRT_ISWAP_INV = _SqrtISwap(
    build_fsim_matrix(np.pi / 4, 0), "sqrt_iswap_inv", qasm=HOP_QASM.format("pi/4"), label="√iSWAP†"
)


def _solve_two_gates(coordinates: RealArray) -> ComplexArray:
    """Return the layer Rz(γ) Rx(α) Rz(γ) ⊗ Rx(β) between two gates that reach `coordinates`.

    The published angles are arc cosines, which lose half the digits on the faces of the region.
    Here the sine and cosine of each half angle are products, in which nothing cancels.
    """
    a, b = coordinates[:, 0], coordinates[:, 1]
    c = np.minimum(np.abs(coordinates[:, 2]), a - b)
    root = _clip_and_sqrt(
        np.sin(a + b - c) * np.sin(a - b + c) * np.sin(a + b + c) * np.sin(a - b - c)
    )
    mean = np.sin(a - b) * np.sin(a + b) + np.sin(c) ** 2
    opposite = 2 * np.cos(a) * np.cos(c) * np.sin(b)
    adjacent = _clip_and_sqrt(np.cos(2 * a) * np.cos(2 * b) * np.cos(2 * c))

    sine_beta, cosine_alpha = _clip_and_sqrt(mean + root), _clip_and_sqrt(1 - mean + root)
    alpha = 2 * np.arctan2(2 * np.sin(a) * np.cos(b) * np.sin(c), sine_beta * cosine_alpha)
    beta = 2 * np.arctan2(sine_beta * cosine_alpha, np.hypot(opposite, adjacent))
    gamma = np.arctan2(adjacent, np.copysign(opposite, coordinates[:, 2]))

    z_rotation = spinors.from_rotation("z", gamma)
    first = spinors.multiply(
        z_rotation, spinors.multiply(spinors.from_rotation("x", alpha), z_rotation)
    )
    return np.stack([first, spinors.from_rotation("x", beta)], axis=1)[:, None]


def _solve_three_gates(coordinates: RealArray) -> ComplexArray:
    """Return the two layers between three gates that reach `coordinates`.

    One gate is split off, in the direction that leaves the remainder deepest in the two-gate
    region.
    """
    equivalents = coordinates[:, _PERMUTATIONS] * _SIGN_FLIPS
    best = _compute_excess(to_weyl_chamber(equivalents - _COORDINATES)).argmin(axis=1)
    unitaries = build_interaction(equivalents[np.arange(len(best)), best])
    remainder = compute_kak(dagger(build_interaction(_COORDINATES)) @ unitaries)
    return match_target(
        remainder, SQRT_ISWAP.matrix, _solve_two_gates(remainder.coordinates)
    ).layers[:, 1:]


def _clip_and_sqrt(values: RealArray) -> RealArray:
    roots: RealArray = np.sqrt(np.maximum(values, 0))
    return roots
