"""The faces of the Weyl chamber on which a two-qubit block costs fewer gates.

A block is exp(i(a XX + b YY + c ZZ)) between one-qubit gates. It needs two CNOTs on the plane
c = 0, two sqrt-iSWAP up to the plane a = b + |c|, one ZZ rotation on the line b = c = 0, and one of
any gate at that gate's own point. Every face is tried, and the `NativeGate` gives its cost.
"""

from collections.abc import Sequence

import numpy as np

from khk_compile.gates import NativeGate
from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.linalg.kak import to_weyl_chamber
from khk_compile.tolerances import FACE_PERTURBATION, NEGLIGIBLE

_OBLIQUE_NORMAL = np.array([1, -1, -1])
# The projector on the directions of each face, for c ≥ 0. The last face is the gate's own point.
_FACE_PROJECTORS = np.array(
    [
        np.eye(3),
        np.eye(3) - np.outer(_OBLIQUE_NORMAL, _OBLIQUE_NORMAL) / 3,
        np.diag([1, 1, 0]),
        np.diag([1, 0, 0]),
        np.zeros((3, 3)),
        np.zeros((3, 3)),
    ]
)
# A shift of the coordinates towards the costlier side of each proper face.
_PERTURBATION = FACE_PERTURBATION * np.array([-4, 2, 1])
UNLIMITED = 2**30  # as a number of gates


class WeylFaces:
    """The nearest point on every face, for blocks with `coordinates` and native `gates`.

    Attributes:
        points: The coordinates, with shape (blocks, faces, 3).
        counts: The gate count at and near each point on its face, with shape (blocks, faces).

    >>> faces = WeylFaces(np.array([[0.3, 0.2, 0.15]]), [NativeGate.of("cx")])
    >>> faces.points[0, faces.find_nearest(np.array([2]))]
    array([[0.3, 0.2, 0. ]])
    """

    def __init__(self, coordinates: RealArray, gates: Sequence[NativeGate]) -> None:
        self._signs = np.where(coordinates[:, None] < 0, [1, 1, -1], 1)
        anchors = np.zeros((len(gates), len(_FACE_PROJECTORS), 3))
        anchors[:, -1] = _find_gate_points(coordinates, gates) * self._signs[:, 0]
        query_points = np.abs(coordinates) + np.array([0 * _PERTURBATION, _PERTURBATION])[:, None]
        projections = (anchors + np.tensordot(query_points, _FACE_PROJECTORS, (2, 2))) * self._signs
        self.points, self._perturbed = projections
        self.counts = count_native_gates(projections.swapaxes(0, 1), gates).max(axis=1)
        self._distances = np.linalg.norm(
            self._perturbed - query_points[1][:, None] * self._signs, axis=2
        )

    def find_nearest(self, max_gates: IntArray) -> IntArray:
        """Return the index of each block's nearest face that needs at most `max_gates` gates."""
        is_allowed = self.counts <= max_gates[:, None]
        face_indices: IntArray = np.where(is_allowed, self._distances, np.inf).argmin(axis=1)
        return face_indices

    def compute_tangents(self, face_indices: IntArray) -> RealArray:
        """Return projectors on each face's tangent space in `WORDS`, with shape (blocks, 9, 9)."""
        tangents = np.zeros((len(face_indices), 9, 9))
        points = self._perturbed[range(len(face_indices)), face_indices]
        tangents[:, :3, :3] = (
            _FACE_PROJECTORS[face_indices] * self._signs * self._signs.swapaxes(1, 2)
        )
        # One-qubit gates before the block reach XY ± YX unless a = ±b, and so on cyclically.
        gaps = np.hstack([points - points[:, [1, 2, 0]], points + points[:, [1, 2, 0]]])
        tangents[:, range(3, 9), range(3, 9)] = np.abs(np.sin(2 * gaps)) > FACE_PERTURBATION / 10
        return tangents


def _find_gate_points(coordinates: RealArray, gates: Sequence[NativeGate]) -> RealArray:
    """Return each gate's point (a, b, c), or its equivalent (π/2 - a, b, -c) if that is nearer."""
    points = np.array([gate.coordinates for gate in gates]).reshape(-1, 3)
    images = points * [-1, 1, -1] + [np.pi / 2, 0, 0]
    direct, mirrored = (np.linalg.norm(p - coordinates, axis=1) for p in (points, images))
    return np.where((mirrored < direct - NEGLIGIBLE)[:, None], images, points)


def count_native_gates(coordinates: RealArray, gates: Sequence[NativeGate]) -> IntArray:
    """Return the minimum gate count at each point, where `coordinates[k]` uses `gates[k]`."""
    counts = np.zeros(coordinates.shape[:-1], dtype=int)
    rows_by_gate: dict[NativeGate, list[int]] = {}
    for row, gate in enumerate(gates):
        rows_by_gate.setdefault(gate, []).append(row)
    for gate, gate_rows in rows_by_gate.items():
        shortfalls = gate.bound_errors(to_weyl_chamber(coordinates[gate_rows].reshape(-1, 3)))
        counts[gate_rows] = (
            (shortfalls <= NEGLIGIBLE).argmax(axis=1).reshape(counts[gate_rows].shape)
        )
    return counts
