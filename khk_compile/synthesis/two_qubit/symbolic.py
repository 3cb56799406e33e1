"""Parameterised two-qubit rotations, as constant gates around one-qubit rotations.

The angles stay affine. Up to two commuting words take two CNOTs, and three take three. XX + YY
takes two sqrt-iSWAP.
"""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from khk_compile.core.options import Options
from khk_compile.gates import NativeGate
from khk_compile.gates.cz import CX, CZ
from khk_compile.gates.gate_matrices import HADAMARD, SWAP
from khk_compile.ir import Factor, PauliRotation
from khk_compile.ir.circuits import invert_to_blocks
from khk_compile.ir.factors import make_block
from khk_compile.ir.parameters import Angle
from khk_compile.ir.pauli_rotation import make_rotation
from khk_compile.linalg.arrays import ComplexArray, dagger
from khk_compile.pauli.matrices import PAULI
from khk_compile.target.cost_model import CostModel

TO_Z = {"X": HADAMARD, "Y": (PAULI["Y"] + PAULI["Z"]) / np.sqrt(2)}  # each is its own inverse
_SQRT_ISWAP = NativeGate.of("sqrt_iswap").matrix


def lower_zz_rotation(rotation: PauliRotation, gate: NativeGate) -> list[Factor]:
    """Return factors that implement the ZZ `rotation`, for a `gate` without an angle."""
    return _build_xx_zz(rotation.qubits, 0.0, rotation.angle, gate)


def lower_commuting_rotations(rotations: Sequence[PauliRotation], options: Options) -> list[Factor]:
    """Return factors for two or three `rotations` on one pair.

    Their Pauli words must differ on both qubits, so that they commute.
    """
    model = CostModel(options)
    qubits = rotations[0].qubits
    if model.count_unitary_gates(_SQRT_ISWAP[None])[0] < model.cnot_cost:
        for first, second, *third in permutations(rotations):
            if second.angle in (first.angle, -first.angle):
                return [
                    *_build_xx_plus_yy(first, second),
                    *(g for r in third for g in _to_zz_basis(r)),
                ]
    first, second, *third = rotations
    axes = [(PAULI[x], PAULI[z]) for x, z in zip(first.word, second.word, strict=True)]
    basis_change = [
        _build_basis_change(qubit, *pair) for qubit, pair in zip(qubits, axes, strict=True)
    ]
    if not third:
        middle = _build_xx_zz(qubits, first.angle, second.angle, model.gate)
        return [*basis_change, *middle, *invert_to_blocks(basis_change)]
    # The third word is ± the product of the others, which the CNOT maps to XZ.
    product = np.kron(*(x @ z for x, z in axes))
    sign = round(np.vdot(np.kron(*(PAULI[pauli] for pauli in third[0].word)), product).real / 4)
    cnot, cz = make_block(qubits, CX.matrix), make_block(qubits, CZ.matrix)
    middle = [
        cnot,
        *_build_x_rotation(qubits[0], first.angle),
        make_rotation(qubits[1:], "Z", second.angle),
    ]
    middle += [
        cz,
        *_build_x_rotation(qubits[0], third[0].angle * sign),
        make_block(qubits, CX.matrix @ CZ.matrix),
    ]
    return [*basis_change, *middle, *invert_to_blocks(basis_change)]


def _build_xx_zz(qubits: tuple[int, ...], xx: Angle, zz: Angle, gate: NativeGate) -> list[Factor]:
    """Return factors for an XX rotation by `xx` and a ZZ rotation by `zz`.

    A CNOT fused with a SWAP works as well as a CNOT, and takes a single `gate` if that is iSWAP.
    """
    has_swap = gate.cnot_swap_cost < gate.cnot_cost
    cnot = make_block(qubits, SWAP @ CX.matrix if has_swap else CX.matrix)
    control, target = qubits[::-1] if has_swap else qubits
    middle = [
        *(_build_x_rotation(control, xx) if xx != 0 else ()),
        make_rotation((target,), "Z", zz),
    ]
    return [cnot, *middle, *invert_to_blocks([cnot])]


def _build_xx_plus_yy(first: PauliRotation, second: PauliRotation) -> list[Factor]:
    """Return factors with two sqrt-iSWAP for two rotations whose angles are equal up to sign."""
    (a, b), signs = first.qubits, (1, 1 if second.angle == first.angle else -1)
    basis_change: list[Factor] = [
        _build_basis_change(qubit, PAULI[x], -1j * sign * PAULI[x] @ PAULI[y])
        for qubit, x, y, sign in zip((a, b), first.word, second.word, signs, strict=True)
    ]
    basis_change += [make_block((a,), np.diag([1, 1j])), make_block((a, b), _SQRT_ISWAP)]
    middle = make_rotation((a,), "Z", -first.angle), make_rotation((b,), "Z", first.angle)
    return [*basis_change, *middle, *invert_to_blocks(basis_change)]


def _to_zz_basis(rotation: PauliRotation) -> list[Factor]:
    """Return `rotation` as a ZZ rotation between one-qubit basis changes."""
    qubit_paulis = zip(rotation.qubits, rotation.word, strict=True)
    basis_change = [
        make_block((qubit,), TO_Z[pauli]) for qubit, pauli in qubit_paulis if pauli in TO_Z
    ]
    return [*basis_change, make_rotation(rotation.qubits, "ZZ", rotation.angle), *basis_change]


def _build_x_rotation(qubit: int, angle: Angle) -> list[Factor]:
    hadamard = make_block((qubit,), HADAMARD)
    return [hadamard, make_rotation((qubit,), "Z", angle), hadamard]


def _build_basis_change(qubit: int, x_axis: ComplexArray, z_axis: ComplexArray) -> Factor:
    """Return the gate on `qubit` that maps the anticommuting `x_axis` and `z_axis` to X and Z."""
    eigenvector = np.linalg.eigh(z_axis)[1][:, 1]
    return make_block((qubit,), dagger(np.stack([eigenvector, x_axis @ eigenvector], axis=1)))
