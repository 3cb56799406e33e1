"""The decomposition in so(2n) for a single matrix, with input validation."""

from typing import Any

import numpy as np

from khk_compile.cartan.fermions import apply_majoranas, find_nearest_rotation, synthesize_rotation
from khk_compile.core.validation import project_to_unitary
from khk_compile.errors import InputError
from khk_compile.ir.circuits import apply_factors
from khk_compile.ir.factors import Block, make_block
from khk_compile.linalg.arrays import ComplexArray, RealArray, compute_relative_phase
from khk_compile.linalg.tensors import is_within
from khk_compile.tolerances import INPUT_DISTANCE_FACTOR, NEGLIGIBLE, SUBSPACE_DEFECT

_PROBE_COUNT = 8


def majorana_rotation(g: Any) -> RealArray:
    """Return the orthogonal R by which the Gaussian unitary `g` rotates the Majoranas.

    Args:
        g: A unitary G on n qubits. The Majoranas are γ_2q = Z…Z X_q and γ_2q+1 = Z…Z Y_q.

    Returns:
        The 2n × 2n matrix with G γ_a G† = Σ_b R_ba γ_b. It is a reflection if G flips the parity.

    Raises:
        InputError: If G is not unitary, or not Gaussian with the qubits in this order.

    >>> majorana_rotation(np.diag([1, 1j])).round(12) + 0
    array([[ 0., -1.],
           [ 1.,  0.]])
    """
    return _decompose_gaussian(g)[0]


def matchgate_circuit(g: Any) -> list[tuple[tuple[int, ...], ComplexArray]]:
    """Decompose the Gaussian unitary `g` into at most n(n - 1)/2 matchgates, in depth n.

    The matchgates act on neighbouring qubits.

    Each is exp(i(a XX + b YY)) between rotations about Z, and takes two CNOTs. The circuit also has
    one layer of one-qubit gates.

    Args:
        g: A unitary G on n qubits, which is Gaussian as for `majorana_rotation`.

    Returns:
        (qubits, matrix) for each gate, in time order. Their product is G, phase included.

    Raises:
        InputError: If G is not unitary, or not Gaussian with the qubits in this order.

    >>> swap = np.diag([1, 1, 1, -1])[[0, 2, 1, 3]]  # of two fermions
    >>> gates = matchgate_circuit(np.kron(np.eye(2), swap))
    >>> [qubits for qubits, _ in gates if len(qubits) == 2]
    [(1, 2)]
    """
    return [(gate.qubits, gate.matrix.copy()) for gate in _decompose_gaussian(g)[1]]


def _decompose_gaussian(g: Any) -> tuple[RealArray, list[Block]]:
    """Return the Majorana rotation of `g`, and gates whose product is `g`, including its phase."""
    unitary, distance = project_to_unitary(g)
    probes = np.random.default_rng(0).normal(size=(_PROBE_COUNT, 2 * len(unitary))).view(complex)
    rotation = find_nearest_rotation(probes @ unitary.T, apply_majoranas(probes) @ unitary.T)
    gates = synthesize_rotation(rotation, NEGLIGIBLE / 100)
    product = apply_factors(gates, np.eye(len(unitary), dtype=complex))
    phase = compute_relative_phase(product, unitary)
    if not is_within(unitary - phase * product, SUBSPACE_DEFECT + INPUT_DISTANCE_FACTOR * distance):
        raise InputError(
            "the matrix is not Gaussian with its qubits in this order and Z as the axis of parity;"
            " synthesize also tries other orders and axes"
        )
    first_gate, *other_gates = gates
    return rotation, [make_block(first_gate.qubits, phase * first_gate.matrix), *other_gates]
