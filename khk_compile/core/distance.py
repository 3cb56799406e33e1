"""The spectral distance of a circuit V from a unitary U, also if V is too costly to build.

E = U†V - 1 is normal, so its Krylov space yields its largest eigenvalue, even if the error lies in
a single direction. The result is a slight underestimate, so callers multiply it by a margin.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from khk_compile.ir import FactorDAG
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.linalg.norms import compute_spectral_norm, estimate_spectral_norm
from khk_compile.tolerances import KRYLOV_MARGIN

type LinearMap = Callable[[ComplexArray], ComplexArray]  # applies an operator to columns

_MAX_EXACT_QUBITS = 6
_KRYLOV_STEPS = 10


def measure_distance(dag: FactorDAG, unitary: ComplexArray) -> float:
    """Return the spectral norm of `dag.unitary() - unitary`, estimated above 6 qubits."""
    if dag.num_qubits <= _MAX_EXACT_QUBITS:
        return estimate_spectral_norm(dag.unitary() - unitary)
    _, images = build_krylov_space(dag.apply, unitary, _KRYLOV_STEPS)
    return KRYLOV_MARGIN * compute_spectral_norm(images)


def build_krylov_space(
    circuit: LinearMap, unitary: ComplexArray, step_count: int
) -> tuple[ComplexArray, ComplexArray]:
    """Return the basis and images of `iterate_arnoldi` on E after at most `step_count` steps."""

    def apply_error(column: ComplexArray) -> ComplexArray:
        return dagger(dagger(circuit(column) - unitary @ column) @ unitary)

    return deque(islice(iterate_arnoldi(apply_error, len(unitary)), step_count), maxlen=1).pop()


def iterate_arnoldi(operator: LinearMap, size: int) -> Iterator[tuple[ComplexArray, ComplexArray]]:
    """Yield a growing orthonormal basis of a Krylov space of `operator`, and the basis's images."""
    column = np.random.default_rng(0).normal(size=(size, 2)).view(complex)
    basis = images = np.empty((size, 0), dtype=complex)
    for _ in range(size):
        for _ in range(2):  # orthogonalise twice, as the column may be nearly in the span
            column = column - basis @ dagger(dagger(column) @ basis)
            if not (length := np.linalg.norm(column)):
                return
            column = column / length
        basis = np.hstack([basis, column])
        images = np.hstack([images, column := operator(column)])
        yield basis, images


def compute_error_and_phase(actual: ComplexArray, expected: ComplexArray) -> tuple[float, float]:
    """Return the spectral norm of `actual` · exp(iφ) - `expected`, and the optimal phase φ.

    Both arguments are images of the same orthonormal columns. The optimal φ is the midpoint of the
    extreme eigenphases, and not their mean.

    >>> np.round(compute_error_and_phase(np.eye(4), np.diag(np.exp([0, 0, 0, 0.2j]))), 3)
    array([0.1, 0.1])
    """
    overlap = dagger(actual) @ expected
    mean_phase = np.angle(np.trace(overlap))
    centred = overlap * np.exp(-1j * mean_phase)
    sines = np.linalg.eigvalsh((centred - dagger(centred)) / 2j)[[0, -1]]
    phase = float(mean_phase + np.arcsin(sines.clip(-1, 1)).mean())
    return compute_spectral_norm(actual * np.exp(1j * phase) - expected), phase
