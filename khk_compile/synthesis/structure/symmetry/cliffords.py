"""Recogniser for Clifford unitaries, also between arbitrary one-qubit gates."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from khk_compile.linalg.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    count_qubits,
    dagger,
)
from khk_compile.linalg.tensors import apply_matrix
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.pauli.words import ControlledPauli, build_controlled_pauli
from khk_compile.synthesis.clifford_reduction import find_symplectic_pairs, isolate_pairs
from khk_compile.synthesis.structure.local_frames import LocalFrames, apply_local_gates
from khk_compile.synthesis.structure.monomials import unpack_bits
from khk_compile.synthesis.structure.plans import Plan, Subplan, build_local_subplans, compose_plans
from khk_compile.synthesis.structure.probes import ProbeResponse
from khk_compile.synthesis.structure.products import find_tensor_factors, plan_tensor_factors
from khk_compile.synthesis.structure.recogniser import UnitaryProblem
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import COMMUTING_AXES, PREFILTER_MARGIN

_X, _Z = 0, 2  # axis indices in a `ProbeResponse`
_PAULI_BY_BITS = np.array([[0, 3], [1, 2]])  # I, Z, X or Y, indexed by the X bit and the Z bit
_COMBINATION_COUNT = 32


def _find_tableau(unitary: ComplexArray, tolerance: float) -> IntArray | None:
    """Return the unsigned words U X U† and U Z U† of each qubit, with shape (2n, n).

    Return None if `unitary` is not a Clifford within `tolerance`.
    """
    n, states = count_qubits(unitary), np.arange(len(unitary))
    bits, one_hot_states = unpack_bits(states, n), 1 << np.arange(n)[::-1]
    response = ProbeResponse(unitary[None], count=1)
    image, zero_preimage = response.images[0, 0], unitary[0].conj()  # U v, and U† |0>
    words = []
    for qubit in range(n):
        for axis in (_X, _Z):
            # The word U σ U† maps |0> to the basis state given by its X mask.
            x_mask = int(
                np.abs(
                    unitary @ apply_matrix(PAULI_MATRICES[1 + axis], [qubit], zero_preimage)
                ).argmax()
            )
            flipped = image[states ^ x_mask]
            expected = response.pauli_before[0, 0, qubit, axis]
            # The Z mask follows from the sign that each qubit contributes to the ratios.
            ratios = expected * flipped.conj()
            has_z = ((ratios[one_hot_states] * ratios[0].conj()).real < 0).astype(int)
            signs = (-1.0) ** (bits @ has_z)
            phase = np.exp(1j * np.angle(ratios @ signs))
            if np.linalg.norm(phase * signs * flipped - expected) > PREFILTER_MARGIN * tolerance:
                return None
            words.append(_PAULI_BY_BITS[bits[x_mask], has_z])
    tableau = np.array(words)
    return tableau if np.array_equal(find_symplectic_pairs(tableau), tableau) else None


def _find_clifford_frames(maps: RealArray) -> LocalFrames | None:
    """Return local frames in which a matrix with the commutator `maps` may be a Clifford.

    Conjugation maps the three axes a_i of an input to three different axes b_i on some output. The
    null space for that input and output is then mostly spanned by the a_i ⊗ b_i. So the singular
    vectors of a random null vector, as a 3×3 matrix, are the two frames. Return None if some qubit
    gets no frame.
    """
    n = len(maps)
    rng = np.random.default_rng(0)
    _, singular_values, vectors = np.linalg.svd(maps)
    nullities = np.count_nonzero(singular_values < COMMUTING_AXES, axis=-1)
    if nullities.min() < 3:
        return None
    input_bases, output_bases = {}, {}
    for source, image in np.argwhere(nullities <= 4).tolist():  # a control has nullity 4
        null_space = vectors[source, image, -nullities[source, image] :]
        combinations = (
            rng.normal(size=(_COMBINATION_COUNT, len(null_space))) @ null_space
        ).reshape(-1, 3, 3)
        left, spectra, right = np.linalg.svd(combinations)
        best_separated = (-np.diff(spectra) / spectra[:, :1]).min(axis=1).argmax()
        input_bases[source], output_bases[image] = (
            _axes_to_gate(left[best_separated]),
            _axes_to_gate(right[best_separated].T),
        )
    if len(input_bases) < n or len(output_bases) < n:
        return None
    gates = (
        np.array([bases[qubit] for qubit in range(n)]) for bases in (input_bases, output_bases)
    )
    return LocalFrames(range(n), range(n), *gates)


def _axes_to_gate(axes: RealArray) -> ComplexArray:
    """Return the SU(2) gate that rotates X, Y and Z to the columns of `axes`, up to sign."""
    x, y, z, w = Rotation.from_matrix(axes * np.sign(np.linalg.det(axes))).as_quat()
    return np.asarray(w * PAULI_MATRICES[0] - 1j * np.tensordot([x, y, z], PAULI_MATRICES[1:], 1))


def _plan_clifford(unitary: ComplexArray, words: IntArray, costs: CostModel) -> Plan:
    """Return a plan for the Clifford `unitary`, whose tableau is `words`.

    Gates on the output reduce it to one-qubit gates and a qubit permutation.
    """
    gates = isolate_pairs(words)
    for gate in gates:
        unitary = apply_matrix(build_controlled_pauli(gate), gate[:2], unitary)
    influences = ProbeResponse(unitary[None]).compute_influences()[0] > 2 * costs.tolerance
    local_subplans = plan_tensor_factors(
        find_tensor_factors(unitary, influences, 2 * costs.tolerance),
        lambda factor: Plan.from_generic(factor, costs),
    )
    return compose_plans(
        count_qubits(unitary), [*local_subplans, *build_gate_subplans(gates[::-1], costs)]
    )


def build_gate_subplans(gates: list[ControlledPauli], costs: CostModel) -> list[Subplan]:
    """Return a subplan for each of the controlled-Pauli `gates`."""
    return [
        (Plan.from_matrix(build_controlled_pauli(gate), costs.cnot_cost), gate[:2])
        for gate in gates
    ]


def plan_cliffords(problem: UnitaryProblem) -> Iterator[Plan]:
    """Yield a plan for a Clifford between any one-qubit gates."""
    unitary, qubits = problem.unitary, range(problem.num_qubits)
    if not problem.prefilter.has_commuting_axes[0]:
        return
    if (words := _find_tableau(unitary, problem.tolerance)) is not None:
        yield _plan_clifford(unitary, words, problem.costs)
        return
    frames = None if problem.commutators is None else _find_clifford_frames(problem.commutators)
    if (
        frames
        and (words := _find_tableau(frames.transform(unitary), problem.tolerance)) is not None
    ):
        # The input frames stay in the matrix, and are recovered exactly as its tensor factors.
        plan = _plan_clifford(
            apply_local_gates(dagger(frames.output_bases), unitary), words, problem.costs
        )
        yield compose_plans(
            len(qubits), [(plan, qubits), *build_local_subplans(frames.output_bases, qubits)]
        )
