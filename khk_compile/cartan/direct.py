"""The Khaneja-Glaser step in closed form. docs/methods/mathematics.md derives it."""

import numpy as np

from khk_compile.cartan.cosine_sine import decompose_cosine_sine
from khk_compile.cartan.spectral import demultiplex
from khk_compile.cartan.step import KHKStep, to_special_unitaries
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, RealArray, count_qubits, dagger
from khk_compile.pauli.cartan_words import angles_to_coefficients, build_clifford_frame


def compute_direct_step(blocks: ComplexArray) -> KHKStep:
    """Compute one step in closed form for each of `blocks`, on 3 or more qubits.

    >>> step = compute_direct_step(np.eye(8, dtype=complex)[None])
    >>> bool(np.allclose(step.h, 0))
    True
    """
    k, angles = compute_multiplexed_factors(blocks)
    # In the frame B the multiplexers are exp(f) and exp(h); their neighbours absorb B†.
    frame = build_clifford_frame(count_qubits(blocks) - 1)
    k[:, :3] = frame @ k[:, :3]
    k[:, 1:] = k[:, 1:] @ dagger(frame)
    phases, k = to_special_unitaries(k)
    f1, h, f0 = angles_to_coefficients(angles).swapaxes(0, 1)
    return KHKStep(
        phase=phases.prod(axis=1),
        k0=k[:, 3],
        f0=f0[:, 1:],
        k1=k[:, 2],
        k_tilde0=spinors.to_matrices(spinors.from_rotation("z", -f0[:, 0])),
        h=h,
        k2=k[:, 1],
        f1=f1[:, 1:],
        k3=k[:, 0],
        k_tilde1=spinors.to_matrices(spinors.from_rotation("z", -f1[:, 0])),
    )


def compute_multiplexed_factors(blocks: ComplexArray) -> tuple[ComplexArray, RealArray]:
    """Split each of `blocks` into four smaller blocks with three multiplexers between them.

    Returns:
        The blocks on all qubits but the last, with shape (rows, 4, d/2, d/2), and the angles of the
        multiplexed Z, X and Z rotations of the last qubit, with shape (rows, 3, d/2). Both are in
        time order, and d is the size of a block in `blocks`.
    """
    count = len(blocks)
    left0, left1, middle, right0, right1 = decompose_cosine_sine(blocks)
    v, outer, w = demultiplex(np.concatenate([right0, left0]), np.concatenate([right1, left1]))
    k = np.stack([w[:count], v[:count], w[count:], v[count:]], axis=1)
    return k, np.stack([outer[:count], middle, outer[count:]], axis=1)
