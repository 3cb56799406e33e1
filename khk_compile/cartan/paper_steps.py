"""The paper's steps for a single matrix, with input validation."""

from dataclasses import fields
from typing import Any

import numpy as np

from khk_compile.cartan import jacobi, logarithms
from khk_compile.cartan.bases import basis, project
from khk_compile.cartan.direct import compute_direct_step
from khk_compile.cartan.involution_method import compute_involution_step
from khk_compile.cartan.step import KHKStep, to_special_unitaries
from khk_compile.core.options import METHODS, check_choice
from khk_compile.core.validation import project_to_unitary, validate_matrix
from khk_compile.errors import InputError
from khk_compile.linalg.arrays import ComplexArray, RealArray, count_qubits, dagger, get_diagonals
from khk_compile.pauli.cartan_words import build_clifford_frame
from khk_compile.tolerances import NEGLIGIBLE, SUBSPACE_DEFECT

STEP_FUNCTIONS = {"direct": compute_direct_step, "involution": compute_involution_step}
_SUBSPACES = {"H": "M", "F": "K1"}  # the subspace in which each abelian basis is maximal


def theta_z(g: Any) -> ComplexArray:
    """Apply the involution Theta_Z, conjugation by Z on the last qubit, to `g`.

    On the algebra, the paper calls it theta_Z.

    Args:
        g: An element of the group or of the algebra.

    Returns:
        Z g Z.

    Raises:
        InputError: `g` is not a square matrix on qubits.

    >>> m = basis("M", 3)[0]
    >>> bool(np.allclose(theta_z(m), -m))
    True
    """
    return logarithms.conjugate_by_z(validate_matrix(g))


def theta_x(g: Any) -> ComplexArray:
    """Apply the involution Theta_X, conjugation by X on the last qubit, to `g`.

    On the algebra, the paper calls it theta_X.

    Args:
        g: An element of the group or of the algebra.

    Returns:
        X g X.

    Raises:
        InputError: `g` is not a square matrix on qubits.

    >>> k = basis("K1", 3)[0]
    >>> bool(np.allclose(theta_x(k), -k))
    True
    """
    return logarithms.conjugate_by_x(validate_matrix(g))


def cartan_split(g: Any, involution: str = "Z") -> tuple[ComplexArray, ComplexArray]:
    """Return (K, m) with G = K exp(m), where the involution Theta fixes K and negates m.

    With the involution "X", G must be fixed by Theta_Z, and m may have a part along I...IZ.

    Args:
        g: A unitary.
        involution: "Z" or "X".

    Returns:
        The unitary K, and the anti-Hermitian m.

    Raises:
        InputError: G is not unitary, or for "X" is not fixed by Theta_Z.

    >>> k, m = cartan_split(np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]])
    >>> bool(np.allclose(theta_z(k), k) and np.allclose(theta_z(m), -m))
    True
    """
    check_choice("involution", involution, ("Z", "X"))
    unitary = project_to_unitary(g)[0]
    if involution == "X":
        _require_close(unitary, theta_z(unitary), "Theta_X needs a G that Theta_Z fixes")
    split = logarithms.split_by_theta_z if involution == "Z" else logarithms.split_by_theta_x
    k, m = split(unitary[None])
    return k[0], m[0]


def regular_element(name: str, num_qubits: int, powers_of_pi: bool = False) -> ComplexArray:
    """Return a regular element v of the span of the basis "H" or "F".

    Within its subspace, M_n or K_n1, v commutes only with that span.

    The default has evenly spaced eigenvalues. The paper's, with `powers_of_pi` as coefficients,
    spans so many orders of magnitude from 6 qubits on that rounding makes it singular.

    Args:
        name: "H" or "F".
        num_qubits: 3 or more.
        powers_of_pi: Whether to return the paper's element.

    Returns:
        v, as an anti-Hermitian matrix.

    Raises:
        InputError: There is no such basis.

    >>> np.linalg.eigvalsh(2j * regular_element("H", 3)).round(12)
    array([-4., -3., -2., -1.,  1.,  2.,  3.,  4.])
    """
    check_choice("the basis", name, tuple(_SUBSPACES))
    elements = basis(name, num_qubits)
    _require_three_qubits(elements)
    if powers_of_pi:
        return np.tensordot(np.pi ** np.arange(len(elements)), elements, 1)
    frame = build_clifford_frame(num_qubits - 1)
    algebra = name.lower()
    block = -0.5j * (frame * jacobi.build_default_weights(len(frame), algebra)) @ dagger(frame)
    return logarithms.embed_block(block, algebra)


def objective(k: Any, v: Any, m: Any) -> tuple[float, ComplexArray]:
    """Return <v, K† m K> in the Killing form, and its gradient with respect to K.

    The gradient is the element g with which K exp(t·x) changes the value at the rate tr(g† x).

    Args:
        k: The unitary K at which the objective is evaluated.
        v: A regular element.
        m: The element to be conjugated.

    Returns:
        The value, and the gradient as a matrix.

    Raises:
        InputError: `k`, `v` and `m` differ in size.

    >>> v = regular_element("H", 3)
    >>> value, gradient = objective(np.eye(8), v, v)
    >>> round(value, 9), bool(np.allclose(gradient, 0))
    (-240.0, True)
    """
    k, v, m = _as_same_size_matrices(k, v, m)
    conjugated, scale = dagger(k) @ m @ k, 2 * len(k)
    return scale * float(np.trace(v @ conjugated).real), scale * (conjugated @ v - v @ conjugated)


def conjugate_into_cartan(
    m: Any, name: str = "H", v: Any = None
) -> tuple[ComplexArray, ComplexArray]:
    """Return (K, h) with m = K h K†, where K minimises `objective`.

    h is computed as K† m K, and is not projected onto the span of the basis.

    Args:
        m: An element of the span of M_n if `name` is "H", and of K_n1 if it is "F".
        name: The abelian basis whose span h is to lie in.
        v: A regular element of that span; `regular_element` by default.

    Returns:
        K, of determinant 1, and h.

    Raises:
        InputError: m or v lies outside its span, or v is not regular.

    >>> k, h = conjugate_into_cartan(basis("M", 3).sum(axis=0))
    >>> subspace_error(h, "H") < 1e-13
    True
    """
    check_choice("the basis", name, tuple(_SUBSPACES))
    element = validate_matrix(m)
    algebra = name.lower()
    _require_three_qubits(element)
    subspace = _SUBSPACES[name]
    _require_close(element, project(element, subspace), f"m must lie in the span of {subspace}")
    weights = jacobi.build_default_weights(len(element) // 2, algebra)
    if v is not None:
        weights = _extract_weights(_as_same_size_matrices(v, element)[0], name)
    k = jacobi.minimise_objective(
        logarithms.extract_block(element[None], algebra), algebra, weights
    )[0]
    special = to_special_unitaries(k[0])[1]
    return special, dagger(special) @ element @ special


def _extract_weights(v: ComplexArray, name: str) -> RealArray:
    """Return the multiplexer angles of `v`, which must be a regular element for `name`."""
    _require_close(v, project(v, name), f"v must lie in the span of {name}")
    frame = build_clifford_frame(count_qubits(v) - 1)
    block = logarithms.extract_block(v, name.lower())
    weights: RealArray = get_diagonals(2j * dagger(frame) @ block @ frame).real
    spectrum = np.sort(np.concatenate([weights, -weights]) if name == "H" else weights)
    if np.diff(spectrum).min() <= NEGLIGIBLE * np.abs(spectrum).max():
        raise InputError("v is not regular: it has a repeated eigenvalue, to within rounding")
    return weights


def phase_correction(k: Any) -> tuple[float, ComplexArray]:
    """Return (φ, K') with K = exp(iφ) K' ⊗ I and det K' = 1, as in the paper's Appendix B.

    Args:
        k: A unitary that is the identity on the last qubit.

    Returns:
        φ in radians, and K' on all qubits but the last.

    Raises:
        InputError: K is not such a unitary.

    >>> phi, special = phase_correction(np.exp(0.3j) * np.eye(8))
    >>> round(phi, 12), special.shape
    (0.3, (4, 4))
    """
    unitary = project_to_unitary(k)[0]
    block = unitary[::2, ::2]
    _require_close(unitary, np.kron(block, np.eye(2)), "K must be the identity on the last qubit")
    phase, special = to_special_unitaries(block)
    return float(np.angle(phase)), special


def khk_step(g: Any, method: str = "direct") -> KHKStep:
    """Compute one level of the decomposition of a unitary `g` on 3 or more qubits.

    Args:
        g: The unitary.
        method: "direct" or "involution".

    Returns:
        The factors of `g`, and the global phase.

    Raises:
        InputError: The matrix or the method is invalid.

    >>> g = np.roll(np.eye(8), 1, axis=0)
    >>> approximation_error(g, khk_step(g, method="involution").unitary()) < 1e-13
    True
    """
    check_choice("method", method, METHODS)
    unitary = project_to_unitary(g)[0]
    _require_three_qubits(unitary)
    step = STEP_FUNCTIONS[method](unitary[None])
    return KHKStep(*(getattr(step, field.name)[0] for field in fields(step)))


def approximation_error(g: Any, product: Any) -> float:
    """Return the paper's E_a: the Frobenius distance between `g` and `product`.

    Args:
        g: The matrix that was decomposed.
        product: The product of its factors.

    Returns:
        The distance.

    Raises:
        InputError: `g` and `product` differ in size.

    >>> approximation_error(np.eye(4), -np.eye(4))
    4.0
    """
    return float(np.linalg.norm(np.subtract(*_as_same_size_matrices(g, product))))


def subspace_error(element: Any, name: str = "H") -> float:
    """Return the paper's E_s, which measures how far `element` is from an abelian subalgebra.

    It is the Frobenius norm of all commutators with the basis `name`, divided by their number.

    Args:
        element: A matrix on 3 or more qubits.
        name: The abelian basis, "H" or "F".

    Returns:
        The error, which is zero for an element in the span of the basis.

    Raises:
        InputError: The matrix or the name is invalid.

    >>> subspace_error(basis("H", 3)[1], "H"), subspace_error(basis("M", 3)[1], "H") > 0.1
    (0.0, True)
    """
    check_choice("the basis", name, tuple(_SUBSPACES))
    matrix = validate_matrix(element)
    _require_three_qubits(matrix)
    elements = basis(name, count_qubits(matrix))
    return float(np.linalg.norm(matrix @ elements - elements @ matrix)) / len(elements)


def _as_same_size_matrices(*values: Any) -> list[ComplexArray]:
    """Return `values` as matrices, and raise `InputError` if their sizes differ."""
    matrices = [validate_matrix(matrix) for matrix in values]
    if len(sizes := {len(matrix) for matrix in matrices}) > 1:
        raise InputError(f"the matrices must have the same size, got sizes {sorted(sizes)}")
    return matrices


def _require_three_qubits(matrices: ComplexArray) -> None:
    if (num_qubits := count_qubits(matrices)) < 3:
        raise InputError(f"a Khaneja-Glaser step needs 3 qubits or more, got {num_qubits}")


def _require_close(matrix: ComplexArray, expected: ComplexArray, requirement: str) -> None:
    """Raise an `InputError` that states `requirement`, unless `matrix` is close to `expected`."""
    if (distance := np.abs(matrix - expected).max()) > SUBSPACE_DEFECT * max(
        1, np.abs(matrix).max()
    ):
        raise InputError(f"{requirement}, but an entry deviates by {distance:.1e}")
