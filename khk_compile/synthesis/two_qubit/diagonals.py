"""The ZZ rotations that make each two-qubit block of a chain one gate cheaper.

With γ(U) = U YY Uᵀ YY, a U in SU(4) needs only two CNOTs exactly when tr γ(U) is real (Shende,
Markov and Bullock, quant-ph/0308033). Some exp(-iψ ZZ) U satisfies that, and the next block
absorbs exp(iψ ZZ).
"""

import cmath
import math
from functools import lru_cache

import numpy as np

from khk_compile.gates import NativeGate
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, RealArray, as_loop_input
from khk_compile.linalg.jit import compile_when_hot
from khk_compile.linalg.kak import compute_kak
from khk_compile.linalg.kak_loops import compute_determinant
from khk_compile.synthesis.two_qubit.pairs import choose_gate_counts
from khk_compile.tolerances import CHEAP_BLOCK_TRACE, DIAGONAL_CONDITION, NEGLIGIBLE

ZZ = np.array([1.0, -1.0, -1.0, 1.0])
_ZZ_ZZ = np.outer(ZZ, ZZ)


def is_probably_local(unitaries: ComplexArray) -> BoolArray:
    """Return a cheap prefilter that is true near local gates, and near SWAP times one."""
    traces = (unitaries * unitaries[:, ::-1, ::-1]).reshape(-1, 16) @ _ZZ_ZZ.ravel()
    is_local: BoolArray = np.abs(traces) > 4 - CHEAP_BLOCK_TRACE
    return is_local


def is_probably_one_gate(
    unitaries: ComplexArray, forms: ComplexArray, gate: NativeGate
) -> BoolArray:
    """Return a cheap prefilter for the `unitaries` that need at most one `gate`.

    An incoming diagonal would raise their gate count. `forms` is from `compute_trace_forms`.
    """
    traces = forms[:, 0, 0]
    is_cheap: BoolArray = np.abs(traces.real) > 4 - CHEAP_BLOCK_TRACE
    # The trace of a fixed gate is known, and that of a gate with an angle is real.
    deviations = traces.imag if gate.has_angle else np.abs(traces) - _compute_gate_trace(gate)
    (candidates,) = (np.abs(deviations) < CHEAP_BLOCK_TRACE).nonzero()
    if len(candidates):
        is_cheap[candidates] = (
            choose_gate_counts(compute_kak(unitaries[candidates]).coordinates, gate)[0] <= 1
        )
    return is_cheap


@lru_cache(maxsize=256)
def _compute_gate_trace(gate: NativeGate) -> float:
    """Return |tr γ(U)| for the matrix U of `gate`."""
    return float(abs(compute_trace_forms(as_loop_input(gate.matrix[None]))[0, 0, 0]))


def migrate_zz_rotations(
    unitaries: ComplexArray, forms: ComplexArray, successors: IntArray
) -> ComplexArray:
    """Return `unitaries` with a ZZ rotation moved from each block into its successor.

    `successors` holds the row of each block's successor, or -1. `forms` is from
    `compute_trace_forms`.
    """
    blocks, incoming_angles = unitaries.copy(), np.zeros(len(unitaries))
    row = propagate_angles(blocks, forms, successors, incoming_angles, 0, math.nan)
    while row < len(blocks):
        row = propagate_angles(
            blocks, forms, successors, incoming_angles, row, compute_stable_angle(blocks[row])
        )
    return blocks


def compute_stable_angle(unitary: ComplexArray) -> float:
    """Return the outgoing angle ψ of `unitary`, computed stably from its KAK factors.

    In those, the trace is a sum of small products.
    """
    factors = compute_kak(unitary[None])
    coordinates = factors.coordinates[0]
    if abs(coordinates[2]) <= NEGLIGIBLE / 2:
        return 0.0
    # The Bloch vector of each qubit's Z, conjugated by the left local gate.
    a, b = spinors.invert(factors.left[0]).T
    axes = np.array([2 * (a.conj() * b).real, 2 * (a.conj() * b).imag, abs(a) ** 2 - abs(b) ** 2])
    sines, cosines = np.sin(2 * coordinates), np.cos(2 * coordinates)
    sine_coefficient = axes.prod(axis=1) @ (cosines * np.roll(sines, 1) * np.roll(sines, 2))
    return math.remainder(math.atan2(sines.prod(), sine_coefficient), math.pi) / 2


@compile_when_hot
def compute_trace_forms(unitaries: ComplexArray) -> ComplexArray:
    """Return the 2×2 bilinear form F of each of `unitaries`, normalised to U in SU(4).

    It satisfies tr γ(exp(-iψ ZZ) U exp(iφ ZZ)) = (cos 2ψ, sin 2ψ) F (cos 2φ, sin 2φ).
    """
    forms = np.empty((len(unitaries), 2, 2), dtype=np.complex128)
    for row in range(len(unitaries)):
        u = unitaries[row]
        total = column_term = row_term = cross_term = 0j
        for i in range(4):
            for j in range(4):
                term = u[i, j] * u[3 - i, 3 - j]
                total += ZZ[i] * ZZ[j] * term
                column_term += ZZ[i] * term
                row_term += ZZ[j] * term
                cross_term += term
        scale = cmath.rect(1.0, -cmath.phase(compute_determinant(u)) / 2)
        forms[row, 0, 0], forms[row, 0, 1] = scale * total, 1j * scale * column_term
        forms[row, 1, 0], forms[row, 1, 1] = -1j * scale * row_term, scale * cross_term
    return forms


@compile_when_hot
def propagate_angles(
    blocks: ComplexArray,
    forms: ComplexArray,
    successors: IntArray,
    incoming_angles: RealArray,
    start: int,
    start_angle: float,
) -> int:
    """Apply the ZZ rotations to `blocks` in place, from row `start` on.

    Each angle depends on the previous one. At a block whose outgoing angle is ill-conditioned, this
    applies the incoming angle and returns its row. The next call starts there, with the outgoing
    angle as `start_angle`, which is otherwise NaN. At the end it returns the number of blocks.
    """
    for row in range(start, len(blocks)):
        outgoing_angle = 0.0
        if row == start and not math.isnan(start_angle):
            outgoing_angle = start_angle
        else:
            phase = cmath.rect(1.0, incoming_angles[row])
            for i in range(4):
                for j in range(4):
                    blocks[row, i, j] *= phase if ZZ[j] > 0 else phase.conjugate()
            if successors[row] >= 0:
                cosine, sine = (
                    math.cos(2 * incoming_angles[row]),
                    math.sin(2 * incoming_angles[row]),
                )
                cosine_coefficient = forms[row, 0, 0].imag * cosine + forms[row, 0, 1].imag * sine
                sine_coefficient = forms[row, 1, 0].imag * cosine + forms[row, 1, 1].imag * sine
                if cosine_coefficient**2 + sine_coefficient**2 < DIAGONAL_CONDITION**2:
                    return row
                outgoing_angle = (
                    math.atan2(
                        -cosine_coefficient * math.copysign(1.0, sine_coefficient),
                        abs(sine_coefficient),
                    )
                    / 2
                )
        if successors[row] >= 0:
            incoming_angles[successors[row]] = outgoing_angle
            phase = cmath.rect(1.0, -outgoing_angle)
            for i in range(4):
                for j in range(4):
                    blocks[row, i, j] *= phase if ZZ[i] > 0 else phase.conjugate()
    return len(blocks)
