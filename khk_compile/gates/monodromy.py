"""The region of the Weyl chamber that a given number of applications of one gate can reach.

In the magic basis, let λ be the eigenphases of UᵀU, in units of 2π and in descending order. Those
of a product obey λ_K(AB) ≥ λ_I(A) + λ_J(B) - d wherever q^d σ_K occurs in σ_I σ_J, the quantum
product of Schubert classes, and these conditions are sufficient. Here λ_I is the sum over a set I
of indices. So the region is a polytope with 14 faces: the monodromy polytope (Peterson, Crooks and
Smith, Quantum 4, 247).
"""

from itertools import product

import numpy as np

from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.linalg.magic_basis import MAGIC_SIGNS
from khk_compile.tolerances import NEGLIGIBLE

MAX_APPLICATIONS = 100  # a gate that needs more for one two-qubit matrix is rejected

# The indices that each Schubert class sums over, in the Grassmannians of rank 1, 3 and 2.
_SINGLES, _TRIPLES = ["3", "2", "1", "0"], ["123", "023", "013", "012"]
_CLASSES = [*_SINGLES, *_TRIPLES, "23", "13", "03", "12", "02", "01"]
_PAIR_CLASS_PRODUCTS = {  # with "23", the unit, left out
    ("13", "13"): ["03", "12"],
    ("13", "03"): ["02"],
    ("13", "12"): ["02"],
    ("13", "02"): ["01", "23"],
    ("13", "01"): ["13"],
    ("03", "03"): ["01"],
    ("03", "12"): ["23"],
    ("03", "02"): ["13"],
    ("03", "01"): ["12"],
    ("12", "12"): ["01"],
    ("12", "02"): ["13"],
    ("12", "01"): ["03"],
    ("02", "02"): ["03", "12"],
    ("02", "01"): ["02"],
    ("01", "01"): ["23"],
}
_NORMALS = np.array([MAGIC_SIGNS[:, list(map(int, c))].sum(axis=1) for c in _CLASSES]).T
_NORMAL_LENGTHS = np.abs(_NORMALS).max(axis=0)
# A point's distance is at most this many times its largest violation of a face.
_FACES_PER_VERTEX = 3

CHAMBER_VERTICES = np.pi / 4 * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 1], [1, 1, -1]])
BASE_VERTICES = np.pi / 4 * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0]])  # c = 0: two CNOTs


def _compute_degree(indices: str) -> int:
    """Return the degree of the Schubert class: the total offset of `indices` from the last."""
    return sum(range(4 - len(indices), 4)) - sum(map(int, indices))


def _build_inequalities() -> IntArray:
    """Return a row (I, J, K, d) for each inequality, with I, J and K as indices of `_CLASSES`."""
    terms = [
        (cycle[i], cycle[j], cycle[(i + j) % 4])
        for cycle in (_SINGLES, _TRIPLES)
        for i, j in product(range(4), repeat=2)
    ]
    products = _PAIR_CLASS_PRODUCTS | {("23", c): [c] for c in _CLASSES if len(c) == 2}
    for (i, j), results in products.items():
        terms += [(*factors, k) for k in results for factors in ((i, j), (j, i))]
    return np.array(
        [
            [
                *map(_CLASSES.index, (i, j, k)),
                (_compute_degree(i) + _compute_degree(j) - _compute_degree(k)) // 4,
            ]
            for i, j, k in terms
        ]
    )


_INEQUALITIES = _build_inequalities()


def mirror_coordinates(coordinates: RealArray) -> RealArray:
    """Return `coordinates` mirrored across the face a = π/4: those of i times the same gate."""
    mirror_images: RealArray = coordinates * [-1, 1, -1] + [np.pi / 2, 0, 0]
    return mirror_images


def build_polytopes(coordinates: RealArray) -> RealArray:
    """Return the face offsets for 1, 2, ... applications of the gate with `coordinates`.

    The last row covers the Weyl chamber. If `MAX_APPLICATIONS` do not cover it, there is one row
    more than that.
    """
    rows = [coordinates @ _NORMALS]
    while len(rows) <= MAX_APPLICATIONS and not is_covering(rows[-1], CHAMBER_VERTICES):
        rows.append(multiply_polytopes(rows[-1], rows[0]))
    return np.array(rows)


def multiply_polytopes(left_faces: RealArray, right_faces: RealArray) -> RealArray:
    """Return the face offsets of the products of unitaries from two polytopes."""
    first, second, result, degrees = _INEQUALITIES.T
    faces = np.full(len(left_faces), -np.inf)
    np.maximum.at(faces, result, left_faces[first] + right_faces[second] - np.pi * degrees)
    return faces


def bound_distances(faces: RealArray, coordinates: RealArray) -> RealArray:
    """Bound the distance to the polytope `faces` from each point and from its mirror image.

    The result has shape (2, points).
    """
    violations: RealArray = np.maximum(_compute_violations(faces, coordinates).max(axis=-1), 0)
    return _FACES_PER_VERTEX * violations


def is_covering(faces: RealArray, vertices: RealArray) -> bool:
    """Return whether the polytope `faces` covers the convex hull of `vertices`.

    A point is covered if it or its mirror image is in the polytope. An uncovered point violates one
    face, and its image another. The smaller of those two violations is greatest at a vertex, or
    between two vertices where the two are equal.
    """
    direct, mirror = _compute_violations(faces, vertices)
    direct = direct[:, :, None]
    mirror = mirror[:, None, :]
    differences = direct - mirror
    has_crossing = (differences[:, None] > 0) & (differences < 0)
    fractions = differences[:, None] / np.where(
        has_crossing, differences[:, None] - differences, np.inf
    )
    crossings = (direct[:, None] + fractions * (direct - direct[:, None]))[has_crossing]
    max_violation = max(np.minimum(direct, mirror).max(), crossings.max(initial=0))
    return bool(_FACES_PER_VERTEX * max_violation <= NEGLIGIBLE)


def _compute_violations(faces: RealArray, coordinates: RealArray) -> RealArray:
    """Return how far each point and its mirror image lie outside each of `faces`.

    The result has shape (2, points, faces).
    """
    sums = np.stack([coordinates, mirror_coordinates(coordinates)]) @ _NORMALS
    violations: RealArray = (faces - sums) / _NORMAL_LENGTHS
    return violations
