"""Identification of last gates at the boundary of a light cone.

Suppose that a cone contains one qubit of a pair, and the last gate G extends it to the other. Its
support on the pair is then G (su(2) ⊗ 1) G†. Two elements of that algebra determine G, up to
one-qubit gates before it.

If the cone reaches the pair through a single axis, as after a CZ, the support has rank one. It is
spanned by H = G (Z ⊗ 1) G†, which determines G only up to a gate that commutes with Z ⊗ 1: the
gauge. The other cones fix the gauge, since undoing the correct gate leaves them the fewest axes.
Where they do not, the cheapest gate is chosen.
"""

from collections.abc import Iterator

import numpy as np

from khk_compile.gates.gate_matrices import SWAP
from khk_compile.linalg.arrays import ComplexArray, RealArray, kron
from khk_compile.linalg.tensors import restore_unitarity
from khk_compile.optimize.ansatz import exponentiate_hermitians
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.synthesis.structure.shallow.light_cones import (
    LastGate,
    LightCones,
    build_pair_operators,
    compute_frobenius_norms,
    compute_undo_matrices,
    restrict_to_qubits,
)
from khk_compile.synthesis.structure.shallow.log_det import (
    count_axes,
    estimate_gate_error,
    refine_gates,
)
from khk_compile.tolerances import MAX_EXTRACTION_ERROR, NOISE_MARGIN

_START_ANGLES = np.arange(6) * np.pi / 12  # starts for one angle, whose period is π/2
_START_COUNT = 8  # random starts for the search over all three gauge angles
_GENERIC_ANGLE = 0.377
_GAUGE_WORDS = (13, 14, 15)  # the words ZX, ZY and ZZ


def find_boundary_gates(cones: LightCones, axis_count: int) -> list[LastGate]:
    """Return the last gate for each support that is spanned by `axis_count` axes of an su(2).

    `axis_count` is 2 or 3.
    """
    supports = cones.supports
    min_values = supports.singular_values[:, axis_count - 1]
    is_small = supports.singular_values[:, axis_count] < MAX_EXTRACTION_ERROR * min_values
    (selected,) = np.nonzero(is_small)
    if not len(selected):
        return []
    samples = supports.samples[selected]
    indices = (supports.rows[selected], supports.cones[selected])
    _, values, vectors = np.linalg.svd(samples, full_matrices=False)
    gates = build_gate_from_axes(
        build_pair_operators(vectors[:, 0]), build_pair_operators(vectors[:, 1])
    )
    residuals = compute_frobenius_norms(
        restrict_to_qubits(samples @ compute_undo_matrices(gates))[1]
    )
    errors = residuals / values[:, 1]
    is_significant = cones.amplitudes.min(axis=0)[indices] > NOISE_MARGIN * residuals
    is_significant &= (values[:, axis_count - 1] > cones.noise[indices]) & (
        residuals <= cones.noise[indices]
    )
    return [
        LastGate(cones.pairs[indices[0][k]], gates[k], float(errors[k]))
        for k in np.flatnonzero(is_significant & (errors < MAX_EXTRACTION_ERROR))
    ]


def build_gate_from_axes(z: ComplexArray, x: ComplexArray) -> ComplexArray:
    """Return gates that conjugate Z and X of qubit 0 to the anticommuting involutions `z`, `x`."""
    positive_vectors = np.linalg.eigh(z)[1][..., z.shape[-1] // 2 :]
    return restore_unitarity(
        np.concatenate([positive_vectors, x @ positive_vectors], axis=-1), np.inf
    )


class RankOneBoundary:
    """A pair of outputs on which some cone's support is spanned by a single involution."""

    def __init__(self, cones: LightCones, row: int, involution: RealArray, error: float) -> None:
        self._pair = cones.pairs[row]
        self.error = error
        self._samples = cones.samples[row]
        self._noise = np.maximum(
            cones.noise[row], NOISE_MARGIN * error * compute_frobenius_norms(self._samples)
        )
        controlled = _find_controlled_gate(involution, NOISE_MARGIN * error)
        self.is_controlled = controlled is not None
        if controlled is None:
            self._gate = np.linalg.eigh(-build_pair_operators(involution))[1]
        else:
            self._gate = controlled

    def guess_gate(self) -> LastGate:
        """Return an arbitrary gate of the gauge orbit, which is a CZ if the orbit has one."""
        return LastGate(self._pair, self._gate, self.error)

    def guess_cz(self) -> LastGate | None:
        """Return the CZ in the gauge orbit, or None if it has none."""
        return self.guess_gate() if self.is_controlled else None

    def confirm_cz(self) -> LastGate | None:
        """Return the CZ if undoing it leaves fewer axes than with a generic ZZ rotation added."""
        gates = self._apply_gauge(np.array([[0, 0, 0], [0, 0, _GENERIC_ANGLE]]))
        cz_axis_count, rotated_axis_count = count_axes(gates, self._samples, self._noise)
        return self.guess_cz() if cz_axis_count < rotated_axis_count else None

    def optimize_gauge(self, is_full_gauge: bool) -> LastGate | None:
        """Return the gate of the gauge orbit that leaves the fewest axes, or None.

        Without `is_full_gauge`, only ZZ rotations are searched. None means that no result improves
        on a generic element of the orbit.
        """
        if is_full_gauge:
            angles = np.random.default_rng(0).normal(size=(_START_COUNT, 3))
        elif self.is_controlled:
            angles = np.outer(_START_ANGLES + _GENERIC_ANGLE, [0, 0, 1])
        else:
            return None
        starts = self._apply_gauge(angles)
        words = _GAUGE_WORDS if is_full_gauge else _GAUGE_WORDS[2:]
        gates = np.vstack([starts[:1], refine_gates(starts, words, self._samples, self._noise)])
        best = int(count_axes(gates, self._samples, self._noise).argmin())
        error = max(self.error, estimate_gate_error(gates[best], self._samples, self._noise))
        return LastGate(self._pair, gates[best], error) if best else None

    def _apply_gauge(self, angles: RealArray) -> ComplexArray:
        """Return the gate times the gauge rotation for each row of `angles`, shape (gates, 3)."""
        return np.asarray(
            self._gate
            @ exponentiate_hermitians(build_pair_operators(angles @ np.eye(16)[list(_GAUGE_WORDS)]))
        )


def find_rank_one_boundaries(cones: LightCones) -> list[RankOneBoundary]:
    """Return the most accurate rank-one boundary of each pair, by increasing error."""
    boundaries: dict[int, RankOneBoundary] = {}
    for error, row, involution in sorted(
        _find_rank_one_supports(cones), key=lambda entry: entry[0]
    ):
        if row not in boundaries:
            boundaries[row] = RankOneBoundary(cones, row, involution, error)
    return list(boundaries.values())


def _find_rank_one_supports(cones: LightCones) -> Iterator[tuple[float, int, RealArray]]:
    """Yield the error, pair index and Pauli coefficients of each support that is one involution."""
    supports = cones.supports
    for k in np.flatnonzero(
        supports.singular_values[:, 1] < MAX_EXTRACTION_ERROR * supports.singular_values[:, 0]
    ):
        row, cone, involution = int(supports.rows[k]), supports.cones[k], supports.vectors[k, 0]
        residual = compute_frobenius_norms(
            supports.samples[k] - np.outer(supports.samples[k] @ involution, involution)
        )
        matrix = build_pair_operators(involution)
        error = max(
            residual / supports.singular_values[k, 0], np.abs(matrix @ matrix - np.eye(4)).max()
        )
        is_significant = (
            cones.amplitudes[:, row, cone].min()
            > NOISE_MARGIN * error * supports.singular_values[k, 0]
        )
        if is_significant and error < min(
            MAX_EXTRACTION_ERROR, cones.noise[row, cone] / supports.singular_values[k, 0]
        ):
            yield float(error), row, involution


def _find_controlled_gate(involution: RealArray, noise: float) -> ComplexArray | None:
    """Return a gate locally equivalent to CZ that conjugates Z ⊗ 1 to `involution`, or None.

    It exists if the involution is h ⊗ 1 + d ⊗ b within `noise`, or that with the qubits exchanged,
    in which case a SWAP is appended. Its axes are h and b. Every other ZZ rotation with this
    property is this one times exp(iφ ZZ).
    """
    table = involution.reshape(4, 4)
    is_swapped = np.linalg.norm(table[0, 1:]) > np.linalg.norm(table[1:, 0])
    table = table.T if is_swapped else table
    left, values, right = np.linalg.svd(table[1:, 1:])
    if max(values[1], np.linalg.norm(table[0, 1:])) > noise:
        return None
    d = left[:, 0]
    b = right[0]
    h = table[1:, 0] - (table[1:, 0] @ d) * d
    length = float(np.linalg.norm(h))
    a = h / length if length > noise else left[:, 1]
    axes = np.tensordot(
        np.array([a, b, length * a + values[0] * np.cross(a, d)]), PAULI_MATRICES[1:], 1
    )
    rotation = (np.eye(4) + 1j * kron(axes[0], axes[1])) / np.sqrt(2)
    frames = np.linalg.eigh(-axes)[1]
    gate: ComplexArray = rotation @ kron(frames[2], frames[1])
    return SWAP @ gate if is_swapped else gate
