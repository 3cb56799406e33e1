"""A circuit as a list of Pauli rotations, followed by one Clifford."""

import math
from typing import Any, NamedTuple

import numpy as np

from khk_compile.core.error_budget import select_within_budget
from khk_compile.linalg.arrays import BoolArray, IntArray, RealArray
from khk_compile.linalg.jit import compile_when_hot
from khk_compile.pauli.rotations import QUARTER_TURN, Rotations, conjugate_words
from khk_compile.pauli.words import X, Z
from khk_compile.synthesis.pauli_networks.extraction import is_multiple, to_floats
from khk_compile.tolerances import CLIFFORD_ANGLE

_MAX_MERGE_ROUNDS = 32  # a round takes linear time, and may expose only one more merge


class RotationForm(NamedTuple):
    """exp(i·phase) C R_m ... R_1, with R_k = exp(-i angles[k]/2 words[k]).

    Attributes:
        words: A row of Paulis for each rotation. Its sign is in the angle.
        angles: As in `Rotations`. No angle is a multiple of π/2.
        frame: C† P C for X and Z on each qubit. Gates that map these back to P implement C.
        is_frame_negative: The sign of each row of `frame`.
        error: The total error of the dropped rotations.
    """

    words: IntArray
    angles: Any
    clifford: Rotations
    frame: IntArray
    is_frame_negative: BoolArray
    phase: float
    error: float = 0.0

    @staticmethod
    def from_rotations(gates: Rotations, num_qubits: int, phase: float) -> "RotationForm":
        """Return the form of `gates`, by moving those that are Cliffords to the end."""
        numeric_angles = to_floats(gates.angles)
        is_rotation = ~is_multiple(numeric_angles, QUARTER_TURN)
        is_clifford = ~is_rotation & ~is_multiple(numeric_angles, 4 * np.pi)
        rotations = gates.select(is_rotation)
        clifford = gates.select(is_clifford)
        generators = np.eye(num_qubits, dtype=np.uint8).repeat(2, axis=0)
        generators[0::2] *= X
        generators[1::2] *= Z
        # Each rotation is conjugated by the Clifford rotations before it, the last of them first.
        words, is_negative = conjugate_words(
            np.concatenate([rotations.to_words(num_qubits), generators]),
            clifford.invert(),
            is_rotation.cumsum()[is_clifford][::-1],
        )
        rotation_count = len(angles := rotations.angles)
        angles[is_negative[:rotation_count]] *= -1
        frame = words[rotation_count:]
        return RotationForm(
            words[:rotation_count], angles, clifford, frame, is_negative[rotation_count:], phase
        )


def merge_equal_words(form: RotationForm, error_budget: float) -> RotationForm:
    """Merge rotations about equal words wherever they commute with all that lie between them.

    Those that become Cliffords are moved into C. The smallest are dropped, within `error_budget`.
    """
    for _ in range(_MAX_MERGE_ROUNDS):
        if not (rotation_count := len(form.words)):
            break
        keys = form.words.view(f"V{form.words.shape[1]}").ravel()
        labels = np.unique(keys, return_inverse=True)[1]
        targets = np.arange(rotation_count)
        scratch = np.full((2, max(form.words.shape)), -1)
        is_present = np.ones(rotation_count, dtype=bool)
        _find_merge_targets(
            form.words, labels, to_floats(form.angles), targets, is_present, scratch
        )
        is_merged = targets != np.arange(rotation_count)
        angles = form.angles.copy()
        np.add.at(angles, targets[is_merged], form.angles[is_merged])
        numeric_angles = to_floats(angles)
        errors = np.where(is_merged | np.isnan(numeric_angles), np.inf, np.abs(numeric_angles) / 2)
        is_dropped, dropped_error = select_within_budget(errors, error_budget - form.error)
        if (is_retained := ~is_merged & ~is_dropped).all():
            break
        rotations = Rotations.from_words(form.words[is_retained], angles[is_retained])
        gates = Rotations.concatenate([rotations, form.clifford])
        error = form.error + dropped_error
        form = RotationForm.from_rotations(gates, form.words.shape[1], form.phase)
        form = form._replace(error=error)
        # `_find_merge_targets` detects neither new Cliffords nor expressions that cancel.
        if len(form.words) == len(rotations.angles) and not (is_dropped & is_present).any():
            break
    return form


@compile_when_hot
def _find_merge_targets(
    words: IntArray,
    labels: IntArray,
    angles: RealArray,
    targets: IntArray,
    is_present: BoolArray,
    scratch: IntArray,
) -> None:
    """Write the row that each row merges into to `targets`. Equal words have equal `labels`."""
    latest_rows = scratch[0]
    support = scratch[1]
    for row in range(len(words)):
        previous = latest_rows[labels[row]]
        latest_rows[labels[row]] = row
        if previous < 0 or not is_present[targets[previous]]:
            continue
        weight = 0
        for qubit in range(words.shape[1]):
            support[weight] = qubit
            weight += words[row, qubit] != 0
        parity = 0
        other_row = previous + 1
        while other_row < row and not parity:
            for index in range(weight if is_present[other_row] else 0):
                pauli = words[other_row, support[index]]
                parity ^= (pauli != 0) & (pauli != words[row, support[index]])
            other_row += 1
        if not parity:
            target = targets[row] = targets[previous]
            angles[target] += angles[row]
            is_present[row] = False
            if abs((angles[target] + math.pi) % math.tau - math.pi) <= CLIFFORD_ANGLE:
                is_present[target] = False
