"""SU(2) matrices [[a, -b*], [b, a*]], held as their first column (a, b) along the last axis.

A circuit has millions of these. Two numbers take half the memory of a matrix, and multiply faster.
"""

import numpy as np

from khk_compile.linalg.arrays import ComplexArray, RealArray
from khk_compile.tolerances import GIMBAL_LOCK

IDENTITY = np.array([1, 0], dtype=complex)
HADAMARD_SPINOR = np.array([-1j, -1j]) / np.sqrt(2)  # times -i


def _stack_components(a: ComplexArray, b: ComplexArray | complex) -> ComplexArray:
    spinors = np.empty((*a.shape, 2), dtype=complex)
    spinors[..., 0], spinors[..., 1] = a, b
    return spinors


def multiply(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Return the spinors of the matrix products `left` · `right`."""
    a = left[..., 0]
    b = left[..., 1]
    c = right[..., 0]
    d = right[..., 1]
    return _stack_components(a * c - b.conj() * d, b * c + a.conj() * d)


def invert(spinors: ComplexArray) -> ComplexArray:
    """Return the inverse of each of `spinors`."""
    return _stack_components(spinors[..., 0].conj(), -spinors[..., 1])


def from_rotation(axis: str, angles: RealArray | float) -> ComplexArray:
    """Return the spinor of exp(-i angle/2 σ) for each of `angles`, about `axis` x, y or z."""
    half_angles = np.asarray(angles) / 2
    cosine, sine = np.cos(half_angles), np.sin(half_angles)
    if axis == "z":
        return _stack_components(cosine - 1j * sine, 0)
    return _stack_components(cosine, sine if axis == "y" else -1j * sine)


def to_matrices(spinors: ComplexArray) -> ComplexArray:
    """Return the matrices of `spinors`, with shape (..., 2, 2)."""
    return np.stack(
        [spinors, _stack_components(-spinors[..., 1].conj(), spinors[..., 0].conj())], axis=-1
    )


def from_matrices(matrices: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Split 2×2 unitaries into spinors and unit phases."""
    m = np.asarray(matrices, dtype=complex)
    phases = np.sqrt(m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0])
    return m[..., 0] / phases[..., None], phases


def to_euler_angles(spinors: ComplexArray) -> RealArray:
    """Return (φ, θ, ω) such that Rz(ω) Ry(θ) Rz(φ) equals each spinor, including its sign."""
    a, b = spinors[..., 0], spinors[..., 1]
    angle_a, angle_b = np.angle(a), np.angle(b)
    cosine = np.abs(a)
    sine = np.abs(b)
    # If θ is 0 or π, the two rotations about Z are one, so ω is set to 0.
    angle_a = np.where(cosine < GIMBAL_LOCK, angle_b, angle_a)
    angle_b = np.where(sine < GIMBAL_LOCK, angle_a, angle_b)
    theta = 2 * np.arctan2(sine, cosine)
    return np.stack([-angle_a - angle_b, theta, angle_b - angle_a], axis=-1)
