"""Table 1 of arXiv:2509.05468 for both methods, and a SciPy reference version of its step."""

from functools import reduce

import numpy as np
from scipy.linalg import expm, logm
from scipy.optimize import minimize

import khk_compile as khk
from benchmarks.common import SEED, print_table, time_call
from khk_compile import cartan
from khk_compile.linalg.threads import single_blas_thread
from tests.oracles import sample_haar_unitary

SAMPLE_COUNTS = {3: 10_000, 4: 500, 5: 20}
PUBLISHED_RESULTS = {3: (2.2e-14, 2.3e-6, 0.9), 4: (1.2e-13, 5.7e-5, 256.7)}


def sample_special_unitary(n, rng):
    """Return a Haar-random element of SU(2^n)."""
    u = sample_haar_unitary(n, rng)
    return u / np.linalg.det(u) ** (1 / len(u))


def compute_subspace_errors(g, method):
    """Yield E_s of f0, h and f1, each recovered from `g` and the other factors, unprojected."""
    step = cartan.khk_step(g, method)
    factors = step.factors()
    n = len(g).bit_length() - 1
    for index, subspace, coefficients in ((1, "F", step.f0), (3, "H", step.h), (5, "F", step.f1)):
        left, right = (
            reduce(np.matmul, part) for part in (factors[: index + 1], factors[index + 1 :])
        )
        residual = left.conj().T @ g @ right.conj().T / step.phase
        element = (
            np.tensordot(coefficients, cartan.basis(subspace, n), 1)
            + (residual - residual.conj().T) / 2
        )
        yield cartan.subspace_error(element, subspace)


def conjugate_with_bfgs(m, group_name, subalgebra_name):
    """Conjugate `m` into a subalgebra by an element k of a group, found by BFGS.

    `group_name` and `subalgebra_name` are names for `cartan.basis`. Returns k and the error E_s.
    """
    n = len(m).bit_length() - 1
    basis = cartan.basis(group_name, n)
    v = cartan.regular_element(subalgebra_name, n, powers_of_pi=True)

    def compute_objective(x):
        k = expm(np.tensordot(x, basis, 1))
        return 2 * len(m) * np.trace(v @ k.conj().T @ m @ k).real

    k = expm(np.tensordot(minimize(compute_objective, np.zeros(len(basis))).x, basis, 1))
    return k, cartan.subspace_error(k.conj().T @ m @ k, subalgebra_name)


def run_reference_step(g):
    """Run the paper's step on `g` as published, with `logm` and BFGS; return the largest E_s."""
    m0 = logm(cartan.theta_z(g.conj().T) @ g) / 2
    k01, max_error = conjugate_with_bfgs(m0, "K", "H")
    for k in (g @ expm(-m0) @ k01, k01.conj().T):
        m = cartan.project(logm(cartan.theta_x(k.conj().T) @ k) / 2, "K1")
        max_error = max(max_error, conjugate_with_bfgs(m, "K0", "F")[1])
    return max_error


def print_table_1():
    """Print the mean errors and times of both methods, with the paper's published values."""
    rows = []
    for n, sample_count in SAMPLE_COUNTS.items():
        if n in PUBLISHED_RESULTS:
            rows.append(
                [f"SU({2**n})", "the paper, on its hardware", sample_count, *PUBLISHED_RESULTS[n]]
            )
        for method in ("direct", "involution"):
            rng = np.random.default_rng(SEED)
            results = []
            for _ in range(sample_count):
                seconds, dag = time_call(khk.decompose, g := sample_special_unitary(n, rng), method)
                e_s = np.mean(list(compute_subspace_errors(g, method)))
                results.append((cartan.approximation_error(g, dag.unitary()), e_s, seconds))
            rows.append([f"SU({2**n})", method, sample_count, *np.mean(results, axis=0).tolist()])
    note = """Means over Haar-random matrices, decomposed down to SU(4). E_a is in the Frobenius
        norm. E_s is that of the first level's three abelian elements, each recovered from G and the
        other factors without any projection."""
    print_table(
        "The paper's Table 1", note, ["group", "method", "samples", "E_a", "E_s", "seconds"], rows
    )


def compare_with_reference_step():
    """Print the time of one step of the involution method against `run_reference_step`."""
    rows = []
    rng = np.random.default_rng(SEED)
    for n in (3, 4):
        matrices = [sample_special_unitary(n, rng) for _ in range(3)]
        reference_seconds, reference_error = np.median(
            [time_call(run_reference_step, g) for g in matrices], axis=0
        ).tolist()
        seconds = float(
            np.median([time_call(cartan.khk_step, g, "involution")[0] for g in matrices])
        )
        speedup = round(reference_seconds / seconds)
        rows.append([f"SU({2**n})", reference_seconds, reference_error, seconds, speedup])
    note = """Median seconds for one step on three matrices: as the paper writes it, with `logm` and
        `scipy.optimize.minimize`, and by our involution method."""
    header = ["group", "SciPy", "its E_s", "involution method", "speedup"]
    print_table("The paper's step", note, header, rows)


if __name__ == "__main__":
    with single_blas_thread():
        print_table_1()
        compare_with_reference_step()
