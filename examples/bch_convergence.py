"""Convergence of the truncated Baker-Campbell-Hausdorff method, against the involution method.

Both compute G = exp(k) exp(m). The older method, in Appendix C of arXiv:2509.05468, finds a root
of a truncated series. A higher order reduces the error near the identity, but not far from it.

Usage: python examples/bch_convergence.py [FIGURE.svg]
"""

import math
import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm
from scipy.optimize import root

from khk_compile import cartan

M_BASIS = cartan.basis("M", 3)
ORDERS = (2, 4, 8)
NORMS = np.geomspace(0.02, 3, 14)


def multiply_series(a, b):
    """Return the product of the matrix power series `a` and `b`, truncated to their length."""
    return np.array([(a[: k + 1] @ b[k::-1]).sum(axis=0) for k in range(len(a))])


def compute_bch(a, b, order):
    """Return the series of log(exp(a) exp(b)), summed up to `order`."""
    exponential_series = [
        [np.linalg.matrix_power(x, k) / math.factorial(k) for k in range(order + 1)] for x in (a, b)
    ]
    series_minus_identity = multiply_series(*np.array(exponential_series))
    series_minus_identity[0] = 0
    logarithm = 0
    power = series_minus_identity
    for k in range(1, order + 1):
        logarithm += (-1) ** (k + 1) / k * power.sum(axis=0)
        power = multiply_series(power, series_minus_identity)
    return logarithm


def compute_bch_error(g, order):
    """Return ‖exp(k) exp(m) - exp(g)‖ for the k and m of the BCH series truncated at `order`."""

    def compute_k_and_m(x):
        m = np.tensordot(x, M_BASIS, 1)
        k = compute_bch(g, -m, order)
        return (k + cartan.theta_z(k)) / 2, m

    def project_onto_m(element):
        return np.tensordot(M_BASIS.conj(), element, 2).real / 2

    k, m = compute_k_and_m(
        root(
            lambda x: project_onto_m(compute_bch(*compute_k_and_m(x), order) - g),
            project_onto_m(g),
            tol=1e-14,
        ).x
    )
    return np.linalg.norm(expm(k) @ expm(m) - expm(g))


def compute_involution_error(g):
    """Return the error of the involution method's Cartan decomposition of exp(g)."""
    k, m = cartan.cartan_split(expm(g))
    return np.linalg.norm((k + cartan.theta_z(k)) / 2 @ expm(m) - expm(g))


def main(figure_path):
    direction = np.tensordot(np.random.default_rng(0).normal(size=63), cartan.basis("G", 3), 1)
    elements = [norm * direction / np.linalg.norm(direction, 2) for norm in NORMS]
    curves = {
        f"BCH to order {order}": [compute_bch_error(g, order) for g in elements] for order in ORDERS
    }
    curves["involution"] = [compute_involution_error(g) for g in elements]
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, errors in curves.items():
        print(f"{name}: error {errors[0]:.0e} at norm {NORMS[0]}, {errors[-1]:.0e} at {NORMS[-1]}")
        axes.loglog(NORMS, errors, "o-", markersize=3, label=name)
    axes.set(xlabel="spectral norm of log G", ylabel="‖G - exp(k) exp(m)‖")
    axes.legend(frameon=False, loc=(0.66, 0.14))
    figure.savefig(figure_path)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "bch_convergence.svg")
