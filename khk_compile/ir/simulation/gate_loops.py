"""Compiled loops over the gates of a circuit, where each step depends on the previous one."""

import numpy as np

from khk_compile.gates.gate_matrices import CNOT_SHAPE, DENSE_SHAPE
from khk_compile.linalg.arrays import ComplexArray, IntArray
from khk_compile.linalg.jit import compile_when_hot, inner

# A loop over slices is vectorised, but below this stride the slices cost more than that saves.
_MIN_VECTORISED_STRIDE = 8
_to_unsigned = np.uint64  # as an index, it avoids Numba's check for a negative index


@inner
def _apply_2x2(
    low: ComplexArray, high: ComplexArray, a: complex, b: complex, c: complex, d: complex
) -> None:
    """Apply [[a, b], [c, d]] to `low` and `high` in place. As a separate loop, it is vectorised."""
    for i in range(len(low)):
        x, y = low[i], high[i]
        low[i], high[i] = a * x + b * y, c * x + d * y


@inner
def _apply_4x4(
    w: ComplexArray, x: ComplexArray, y: ComplexArray, z: ComplexArray, m: ComplexArray
) -> None:
    """Apply the 4×4 matrix `m` in place to the amplitude slices `w`, `x`, `y` and `z`."""
    for i in range(len(w)):
        a, b, c, d = w[i], x[i], y[i], z[i]
        w[i] = m[0, 0] * a + m[0, 1] * b + m[0, 2] * c + m[0, 3] * d
        x[i] = m[1, 0] * a + m[1, 1] * b + m[1, 2] * c + m[1, 3] * d
        y[i] = m[2, 0] * a + m[2, 1] * b + m[2, 2] * c + m[2, 3] * d
        z[i] = m[3, 0] * a + m[3, 1] * b + m[3, 2] * c + m[3, 3] * d


@inner
def _scale_amplitudes(amplitudes: ComplexArray, factor: complex) -> None:
    for i in range(len(amplitudes)):
        amplitudes[i] *= factor


@inner
def _apply_rotation(state: ComplexArray, stride: int, a: complex, b: complex) -> None:
    """Apply the gate with first column (`a`, `b`) in place to the qubit with this `stride`."""
    for i in range(0, len(state), 2 * stride):
        zero, one = state[i : i + stride], state[i + stride : i + 2 * stride]
        if b == 0:
            _scale_amplitudes(zero, a)
            _scale_amplitudes(one, a.conjugate())
        else:
            _apply_2x2(zero, one, a, -b.conjugate(), b, a.conjugate())


@inner
def _apply_rotation_scalar(state: ComplexArray, stride: int, a: complex, b: complex) -> None:
    """Do the same as `_apply_rotation` without slices, which is faster for a short `stride`."""
    c = -b.conjugate()
    d = a.conjugate()
    for start in range(0, len(state), 2 * stride):
        for i in range(start, start + stride):
            zero, one = _to_unsigned(i), _to_unsigned(i + stride)
            x, y = state[zero], state[one]
            state[zero], state[one] = (a * x, d * y) if b == 0 else (a * x + c * y, b * x + d * y)


@inner
def _apply_cnot_scalar(state: ComplexArray, control: int, target: int) -> None:
    """Apply a CNOT in place without slices. `control` and `target` are its qubits' strides."""
    high, low = max(control, target), min(control, target)
    for outer in range(control, len(state), 2 * high):
        for start in range(outer, outer + high, 2 * low):
            for i in range(start, start + low):
                zero, one = _to_unsigned(i), _to_unsigned(i + target)
                state[zero], state[one] = state[one], state[zero]


@inner
def _apply_two_qubit_gate(
    state: ComplexArray, first: int, second: int, matrix: ComplexArray, shape: int
) -> None:
    """Apply the 4×4 `matrix` in place to the qubits with the strides `first` and `second`.

    `shape` is its sparsity pattern, from `classify_shapes`.
    """
    diagonal, off_diagonal, phase_11 = matrix[1, 1], matrix[1, 2], matrix[3, 3]
    high, low = max(first, second), min(first, second)
    for outer in range(0, len(state), 2 * high):
        for i in range(outer, outer + high, 2 * low):
            y, z = state[i + first :][:low], state[i + first + second :][:low]
            if shape == CNOT_SHAPE:
                for k in range(low):
                    y[k], z[k] = z[k], y[k]
            elif shape == DENSE_SHAPE:
                _apply_4x4(state[i:][:low], state[i + second :][:low], y, z, matrix)
            else:
                if off_diagonal or diagonal != 1:
                    _apply_2x2(
                        state[i + second :][:low], y, diagonal, off_diagonal, off_diagonal, diagonal
                    )
                if phase_11 != 1:
                    _scale_amplitudes(z, phase_11)


@inner
def _apply_dense_matrix(state: ComplexArray, entries: ComplexArray, dimension: int) -> None:
    """Apply the flat square matrix at the start of `entries` in place to the leading qubits."""
    result = np.dot(
        entries[: dimension * dimension].reshape(dimension, dimension), state.reshape(dimension, -1)
    ).ravel()
    for i in range(len(state)):
        state[i] = result[i]


@compile_when_hot
def apply_runs(
    states: ComplexArray,
    starts: IntArray,
    stops: IntArray,
    codes: IntArray,
    qubits: IntArray,
    spinors: ComplexArray,
    matrices: ComplexArray,
    shapes: IntArray,
    fused: ComplexArray,
) -> None:
    """Apply the steps starts[i]:stops[i] in place to row i of `states`.

    The other arguments are the fields of `FusedGates`.
    """
    half = states.shape[1] // 2
    for run in range(len(states)):
        state = states[run]
        for step in range(starts[run], stops[run]):
            code, first, second = codes[step], half >> qubits[step, 0], half >> qubits[step, 1]
            is_short = min(first, second) < _MIN_VECTORISED_STRIDE
            if code < -1:
                _apply_dense_matrix(state, fused[-2 - code :], 2 << qubits[step, 1])
            elif code == -1 and is_short:
                _apply_rotation_scalar(state, first, spinors[step, 0], spinors[step, 1])
            elif code == -1:
                _apply_rotation(state, first, spinors[step, 0], spinors[step, 1])
            elif shapes[code] == CNOT_SHAPE and is_short:
                _apply_cnot_scalar(state, first, second)
            else:
                _apply_two_qubit_gate(state, first, second, matrices[code], shapes[code])


@compile_when_hot
def update_depths(depths: IntArray, qubits: IntArray) -> None:
    """Update the `depths` of the qubits in place for the gates on the rows of `qubits`."""
    for gate in range(len(qubits)):
        first, second = qubits[gate, 0], qubits[gate, 1]
        depths[first] = depths[second] = max(depths[first], depths[second]) + 1
