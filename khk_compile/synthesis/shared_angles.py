"""Write DAGs that differ only in the values of their gates as one DAG with parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from khk_compile.ir import Block, FactorDAG, Parameter, PauliRotation, Stack
from khk_compile.ir.pauli_rotation import make_rotation
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import (
    ComplexArray,
    RealArray,
    compute_max_entry,
    count_qubits,
    dagger,
    get_diagonals,
)
from khk_compile.pauli.matrices import coefficients_to_matrix, compute_pauli_coefficients
from khk_compile.pauli.words import compute_anticommutation, decode_word, indices_to_words
from khk_compile.tolerances import BRANCH_CUT, GATE_ROUNDING

_MAX_BLOCK_QUBITS = 3
_NAME_PREFIX = "\0"  # so that a name differs from those of the user's parameters

type _Rotations = list[tuple[str, RealArray]]  # in time order: a word, and its angle in each member


class SharedAngles(NamedTuple):
    """A DAG with parameters. Member k is `dag` at `angles[k]`, times exp(i·phases[k])."""

    dag: FactorDAG
    names: list[str]
    angles: RealArray  # of shape (members, names)
    phases: RealArray


def may_vary(stack: Stack) -> bool:
    """Return whether the values of `stack` may differ among the members of `share_angles`."""
    if stack.kind is PauliRotation:
        return not stack.traits["slopes"]
    return stack.kind is Block and stack.width <= _MAX_BLOCK_QUBITS


def share_angles(members: Sequence[FactorDAG]) -> SharedAngles | None:
    """Return `members` as one DAG, with parameterised rotations for each gate that varies.

    The members must be equal apart from their phases and the values that `may_vary`. The result is
    None if a varying gate on several qubits is not a product of commuting Pauli rotations.
    """
    rewrite = TrustedRewrite(members[0].with_phase(0.0))
    phases = np.array([member.phase for member in members])
    columns: dict[str, RealArray] = {}
    for index, stack in enumerate(members[0].stacks):
        if not may_vary(stack):
            continue
        values = np.stack([member.stacks[index].values for member in members], axis=1)
        is_varying = (values != values[:, :1]).reshape(len(stack), -1).any(axis=1)
        for row in np.flatnonzero(is_varying):
            rotations = (
                _decompose_blocks(values[row])
                if stack.kind is Block
                else [(stack.traits["word"], values[row])]
            )
            if rotations is None:
                return None
            factors = []
            for word, angles in rotations:
                paulis = {
                    q: p for q, p in zip(stack.qubits[row].tolist(), word, strict=True) if p != "I"
                }
                if not paulis:
                    phases -= angles / 2
                    continue
                angle: float | Parameter = float(angles[0])
                if np.ptp(angles) > GATE_ROUNDING:
                    angle = Parameter(f"{_NAME_PREFIX}{len(columns)}")
                    columns[angle.name] = angles
                elif abs(angles[0]) <= GATE_ROUNDING:
                    continue
                factors.append(make_rotation(tuple(paulis), "".join(paulis.values()), angle))
            rewrite.splice(stack.nodes[row], factors)
    table = np.reshape(list(columns.values()), (-1, len(members))).T
    return SharedAngles(rewrite.finish(), list(columns), table, phases)


def _decompose_blocks(matrices: ComplexArray) -> _Rotations | None:
    """Return rotations about the same words for all `matrices`, of shape (members, d, d)."""
    if (rotations := _find_commuting_rotations(matrices)) is not None or matrices.shape[1] > 2:
        return rotations
    values, phases = spinors.from_matrices(matrices)
    return [
        *zip("ZYZ", spinors.to_euler_angles(values).T, strict=True),
        ("I", -2 * np.angle(phases)),
    ]


def _find_commuting_rotations(matrices: ComplexArray) -> _Rotations | None:
    """Return `matrices` as rotations about commuting words, longest first, or else None."""
    is_used = np.abs(compute_pauli_coefficients(matrices)).max(axis=0) > GATE_ROUNDING
    all_words = indices_to_words(np.arange(len(is_used)), count_qubits(matrices))
    # Distinct powers of 2 give each joint eigenspace of commuting words its own eigenvalue.
    weights = is_used * 0.5 ** is_used.cumsum()
    basis = np.linalg.eigh(coefficients_to_matrix(weights + 0j))[1]
    eigenvalues = get_diagonals(dagger(basis) @ matrices @ basis)
    eigenphases = np.angle(eigenvalues * np.exp(-1j * BRANCH_CUT)) + BRANCH_CUT
    generators = basis * eigenphases[:, None] @ dagger(basis)
    angles = -2 * compute_pauli_coefficients(generators).real
    indices = np.flatnonzero(np.abs(angles).max(axis=0) > GATE_ROUNDING)
    residuals = basis * np.exp(1j * eigenphases[:, None]) @ dagger(basis) - matrices
    if (
        compute_max_entry(residuals).max() > GATE_ROUNDING
        or compute_anticommutation(all_words[indices]).any()
    ):
        return None
    order = sorted(indices, key=lambda index: -np.count_nonzero(all_words[index]))
    return [(decode_word(all_words[index]), angles[:, index]) for index in order]
