"""Circuits for consecutive operations whose controls are the same qubits."""

import cmath
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import schur

from khk_compile.core.options import DEFAULT_OPTIONS
from khk_compile.gates.cz import CX
from khk_compile.ir import Factor, PauliRotation
from khk_compile.ir.circuits import invert_factors
from khk_compile.ir.factors import MAX_QUBITS, make_block
from khk_compile.ir.parameters import Angle
from khk_compile.ir.pauli_rotation import is_global_phase, make_phase, make_rotation
from khk_compile.linalg.arrays import (
    ComplexArray,
    RealArray,
    apply_walsh_transform,
    dagger,
    get_diagonals,
)
from khk_compile.synthesis.controlled.operations import Controls, Operation
from khk_compile.synthesis.controlled.primitives import (
    Ancillas,
    add_controls,
    build_flip,
    build_multiplexer,
    build_phase,
    build_rotation,
    conjugate,
)
from khk_compile.synthesis.states.uniform_gates import build_uniform_gate
from khk_compile.synthesis.two_qubit.symbolic import TO_Z
from khk_compile.tolerances import COMMUTING_ENTRY, PHASE_NOISE

type AncillaFinder = Callable[[Sequence[int]], Ancillas]  # from the qubits of a gate

# A controlled matrix is compiled as one matrix if it has few controls or few qubits, since the
# recognisers of structure then find more than its eigenbasis shows.
_MAX_DENSE_CONTROLS = 2
_MAX_DENSE_QUBITS = 6


def build_group(operations: Sequence[Operation], find_ancillas: AncillaFinder) -> list[Factor]:
    """Return gates for `operations`, which have the same controls, or none.

    Their phases are applied together. Consecutive reflections, as in a Pauli word, become one Z on
    their parity.
    """
    controls = operations[0].controls
    control_qubits = [qubit for qubit, _ in controls]
    gates: list[Factor] = []
    phase: Angle = 0.0
    reflections: dict[int, Factor] = {}  # the basis change of each, by qubit

    def apply_phase(angle: Angle, *targets: int) -> list[Factor]:
        ancillas = find_ancillas([*control_qubits, *targets])
        return build_phase([*controls, *((target, 1) for target in targets)], angle, ancillas)

    def flush_reflections() -> None:
        if reflections:
            prefix = [*reflections.values(), *_build_parity(targets := list(reflections))]
            gates.extend(conjugate(apply_phase(math.pi, targets[-1]), prefix))
            reflections.clear()

    for operation in operations:
        factor = operation.factor
        if operation.controls and is_global_phase(factor):
            phase += factor.angle * -0.5
            continue
        is_one_qubit = bool(operation.controls) and factor.HAS_MATRIX and len(factor.qubits) == 1
        # Small diagonal matrices are merged, and compiled together, by later passes.
        is_small_diagonal = is_one_qubit and len(controls) == 2 and not factor.unitary()[0, 1]
        if is_one_qubit and len(controls) > 1 and not is_small_diagonal:
            (target,) = factor.qubits
            angles, basis = _diagonalize(factor.unitary())
            if abs(angles[1]) < abs(angles[0]):
                angles, basis = angles[::-1], basis[:, ::-1]
            first, difference = float(angles[0]), float(angles[1] - angles[0])
            change = make_block((target,), dagger(basis))
            is_reflection = abs(abs(difference) - math.pi) <= COMMUTING_ENTRY
            if target in reflections or not is_reflection:
                flush_reflections()
            if is_reflection:
                reflections[target] = change
                phase += first
            elif len(operations) == 1 and abs(first) <= PHASE_NOISE:
                gates += conjugate(apply_phase(difference, target), [change])
            else:
                ancillas = find_ancillas(operation.qubits)
                gates += conjugate(build_rotation(controls, target, difference, ancillas), [change])
                phase += first + difference / 2
            continue
        flush_reflections()
        if not operation.controls:
            gates.append(factor)
        elif isinstance(factor, PauliRotation):
            gates += _build_pauli_rotation(controls, factor, find_ancillas)
        else:
            matrix_gates, matrix_phase = _build_matrix(controls, factor, find_ancillas)
            gates += matrix_gates
            phase += matrix_phase
    flush_reflections()
    if isinstance(phase, float):
        phase = cmath.phase(cmath.exp(1j * phase))
        if abs(phase) <= COMMUTING_ENTRY:
            return gates
        phase = math.pi if math.pi - abs(phase) <= COMMUTING_ENTRY else phase
    return gates + apply_phase(phase)


def _diagonalize(matrix: ComplexArray) -> tuple[RealArray, ComplexArray]:
    """Return the eigenphases of the unitary `matrix`, and its eigenvectors as columns."""
    triangular, basis = schur(matrix, output="complex")
    return np.angle(triangular.diagonal()), basis


def _build_parity(qubits: Sequence[int]) -> list[Factor]:
    """Return a chain of CNOTs that leaves the parity of `qubits` on the last of them."""
    return [make_block(pair, CX.matrix) for pair in pairwise(qubits)]


def _build_pauli_rotation(
    controls: Controls, rotation: PauliRotation, find_ancillas: AncillaFinder
) -> list[Factor]:
    """Return `rotation` under `controls`. With one control, the Pauli networks get two words."""
    paulis = {q: p for q, p in zip(rotation.qubits, rotation.word, strict=True) if p != "I"}
    qubits = tuple(paulis)
    if len(controls) == 1:
        ((control, value),) = controls
        word = "".join(paulis.values())
        return [
            make_rotation(qubits, word, rotation.angle / 2),
            make_rotation((control, *qubits), "Z" + word, rotation.angle * (0.5 - value)),
        ]
    prefix = [make_block((q,), TO_Z[pauli]) for q, pauli in paulis.items() if pauli in TO_Z]
    ancillas = find_ancillas([*(qubit for qubit, _ in controls), qubits[-1]])
    middle = build_rotation(controls, qubits[-1], rotation.angle, ancillas)
    return conjugate(middle, [*prefix, *_build_parity(qubits)])


def _build_matrix(
    controls: Controls, factor: Factor, find_ancillas: AncillaFinder
) -> tuple[list[Factor], float]:
    """Return gates for the matrix of `factor` under `controls`, and the phase that they omit."""
    control_qubits, values = zip(*controls, strict=True)
    qubits = factor.qubits
    width = len(controls) + len(qubits)
    if width <= (MAX_QUBITS if len(controls) <= _MAX_DENSE_CONTROLS else _MAX_DENSE_QUBITS):
        matrix = add_controls(factor.unitary(), values)
        return [make_block((*control_qubits, *qubits), matrix)], 0.0
    angles, basis = _diagonalize(factor.unitary())
    gates: list[Factor] = []
    for count in reversed(range(len(qubits))):
        parity_angles, angles = _split_last_qubit(angles)
        ancillas = find_ancillas([*control_qubits, *qubits[: count + 1]])
        if not any(parity_angles):
            continue
        if count:
            half = build_multiplexer(qubits[:count], qubits[count], [a / 2 for a in parity_angles])
            flip = build_flip(controls, qubits[count], ancillas)
            gates += conjugate(invert_factors(half), flip) + half
        else:
            gates += build_rotation(controls, qubits[0], parity_angles[0], ancillas)
    return conjugate(gates, [make_block(qubits, dagger(basis))]), float(angles[0])


def _split_last_qubit(phases: RealArray) -> tuple[list[float], RealArray]:
    """Return the parity angles of a multiplexer on the last qubit, and the remaining `phases`."""
    zero, one = phases.reshape(-1, 2).T
    angles = apply_walsh_transform(one - zero) / len(zero)
    return np.where(np.abs(angles) > PHASE_NOISE, angles, 0.0).tolist(), (zero + one) / 2


def is_table_entry(operation: Operation) -> bool:
    """Return whether `operation` is a numeric one-qubit gate or phase, for `build_table`."""
    factor = operation.factor
    is_phase = is_global_phase(factor) and not factor.slopes
    return is_phase or (factor.HAS_MATRIX and len(factor.qubits) == 1)


def build_table(operations: Iterable[Operation], address: Sequence[int]) -> list[Factor]:
    """Return gates for table entries that are all controlled by the qubits of `address`.

    Each target gets one multiplexer if its gates commute, and else two. No ancilla is used.
    """
    size = 2 ** len(address)
    tables = defaultdict[int, ComplexArray](lambda: np.tile(np.eye(2, dtype=complex), (size, 1, 1)))
    phase_factors = np.ones(size, dtype=complex)
    for controls, factor, *_ in operations:
        state = sum(value * size >> 1 + address.index(qubit) for qubit, value in controls)
        if is_global_phase(factor):
            phase_factors[state] *= factor.unitary()[0, 0]
        else:
            table = tables[factor.qubits[0]]
            table[state] = factor.unitary() @ table[state]
    gates: list[Factor] = []
    for index, (target, table) in enumerate(tables.items()):
        # Each target takes the address bits in another order, so that they run in parallel.
        selectors = np.roll(address, index).tolist()
        states = np.arange(size).reshape([2] * len(address))
        states = states.transpose([*map(address.index, selectors)]).ravel()
        table = table[states]
        traceless = table - get_diagonals(table).mean(axis=1)[:, None, None] * np.eye(2)
        basis = _diagonalize(traceless[np.abs(traceless).sum(axis=(1, 2)).argmax()])[1]
        rotated = dagger(basis) @ table @ basis
        if np.abs(rotated[:, 0, 1]).max() <= COMMUTING_ENTRY:
            gates.append(make_block((target,), dagger(basis)))
            suffix: list[Factor] = [make_block((target,), basis)]
            diagonals = get_diagonals(rotated)
        else:
            suffix, diagonals = build_uniform_gate(table, [*selectors, target], DEFAULT_OPTIONS)
        parity_angles, phases = _split_last_qubit(_compute_angles(diagonals.ravel()))
        phase_factors[states] *= np.exp(1j * phases)
        gates += build_multiplexer(selectors, target, parity_angles) + suffix
    phases = _compute_angles(phase_factors)
    for count in reversed(range(len(address))):
        parity_angles, phases = _split_last_qubit(phases)
        gates += build_multiplexer(address[:count], address[count], parity_angles)
    return [*gates, make_phase(float(phases[0]))]


def _compute_angles(phase_factors: ComplexArray) -> RealArray:
    """Return the angles of `phase_factors`, with π for each that is -1 up to rounding."""
    angles = np.angle(phase_factors)
    return np.where(angles < COMMUTING_ENTRY - math.pi, angles + math.tau, angles)
