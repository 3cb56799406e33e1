"""The Khaneja-Glaser step as Mora Rodríguez et al. give it (arXiv:2509.05468, section 3)."""

import numpy as np

from khk_compile.cartan.jacobi import build_default_weights, minimise_objective
from khk_compile.cartan.logarithms import extract_block, split_by_theta_x, split_by_theta_z
from khk_compile.cartan.step import KHKStep, to_special_unitaries
from khk_compile.errors import AccuracyError
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import ComplexArray, compute_max_entry, dagger
from khk_compile.pauli.cartan_words import angles_to_coefficients
from khk_compile.tolerances import STABLE_ROUTE_RESIDUAL


def compute_involution_step(blocks: ComplexArray) -> KHKStep:
    """Compute one step by the paper's method for each of `blocks`, on 3 or more qubits.

    The result is verified against the product of its factors.

    >>> toffoli = np.eye(8, dtype=complex)[[0, 1, 2, 3, 4, 5, 7, 6]]
    >>> bool(np.allclose(compute_involution_step(toffoli[None]).unitary(), toffoli))
    True
    """
    count, size = len(blocks), blocks.shape[-1] // 2
    # G = K00 exp(m0), and m0 = K01 h K01†.
    k00, m0 = split_by_theta_z(blocks)
    k01, h = minimise_objective(extract_block(m0, "h"), "h", build_default_weights(size, "h"))

    # Repeat with Theta_X for the two outer factors, which share one stack from here on.
    outer, m = split_by_theta_x(np.concatenate([k00 @ k01, dagger(k01)]))
    y = extract_block(m, "f")
    tilde = np.trace(y, axis1=1, axis2=2) / size  # the part along I...IZ
    inner, f = minimise_objective(
        y - tilde[:, None, None] * np.eye(size), "f", build_default_weights(size, "f")
    )

    phases, k = to_special_unitaries(np.stack([outer @ inner, dagger(inner)])[..., ::2, ::2])
    k_tilde = spinors.to_matrices(spinors.from_rotation("z", -2 * tilde.imag))
    f = angles_to_coefficients(f)[:, 1:]
    step = KHKStep(
        phase=phases.reshape(4, count).prod(axis=0),
        k0=k[0, :count],
        f0=f[:count],
        k1=k[1, :count],
        k_tilde0=k_tilde[:count],
        h=angles_to_coefficients(h),
        k2=k[0, count:],
        f1=f[count:],
        k3=k[1, count:],
        k_tilde1=k_tilde[count:],
    )
    if not (residual := compute_max_entry(step.unitary() - blocks).max()) <= STABLE_ROUTE_RESIDUAL:
        raise AccuracyError(f"the involution method is inaccurate, with residual {residual:.1e}")
    return step
