"""The compiled loops of all fits, which apply 4×4 matrices to columns and their derivatives.

Columns are held as tile[row, real or imaginary part, column], so that the innermost loop is one
that the compiler vectorises. `bits` has the row-index bits of each matrix's two qubits.
"""

import math

import numpy as np

from khk_compile.linalg.arrays import BoolArray, ComplexArray, IntArray, RealArray
from khk_compile.linalg.jit import compiled, leaf

_TILE_WIDTH = 64  # wide enough to fill the vector units, and narrow enough to stay in the cache
# The +1 eigenvectors of X, Y and Z.
_EIGENVECTORS = ((0.5**0.5 + 0j, 0.5**0.5 + 0j), (0.5**0.5 + 0j, 0.5**0.5 * 1j), (1 + 0j, 0j))


@leaf
def _apply_matrix(
    matrix: ComplexArray, first_bit: int, second_bit: int, source: RealArray, target: RealArray
) -> None:
    """Write to the tile `target` the product of the 4×4 `matrix` and the tile `source`."""
    for row in range(len(source)):
        w = row & ~(first_bit | second_bit)
        x, y, z = w | second_bit, w | first_bit, w | first_bit | second_bit
        j = 2 * (row & first_bit > 0) + (row & second_bit > 0)
        a, b, c, d = matrix[j, 0], matrix[j, 1], matrix[j, 2], matrix[j, 3]
        for k in range(source.shape[2]):
            entry = (
                a * complex(source[w, 0, k], source[w, 1, k])
                + b * complex(source[x, 0, k], source[x, 1, k])
                + c * complex(source[y, 0, k], source[y, 1, k])
                + d * complex(source[z, 0, k], source[z, 1, k])
            )
            target[row, 0, k], target[row, 1, k] = entry.real, entry.imag


@compiled
def propagate_tile(bits: IntArray, matrices: ComplexArray, tile: RealArray) -> RealArray:
    """Return a copy of `tile` with all `matrices` applied in order."""
    tile, scratch = tile.copy(), np.empty_like(tile)
    for step in range(len(matrices)):
        _apply_matrix(matrices[step], bits[step, 0], bits[step, 1], tile, scratch)
        tile, scratch = scratch, tile
    return tile


@compiled
def propagate_derivatives(
    bits: IntArray,
    matrices: ComplexArray,
    generator_bits: IntArray,
    generators: ComplexArray,
    positions: IntArray,
    columns: RealArray,
    row_indices: IntArray,
    rows: RealArray,
) -> None:
    """Write the derivative of `propagate_tile` by each generator p to `rows[row_indices[p]]`.

    Generator p is inserted after `positions[p]` matrices, and `positions` must be non-decreasing.
    Consecutive generators share a tile, which starts at the first of their positions.
    """
    size, _, column_count = columns.shape
    batch_size = max(1, _TILE_WIDTH // column_count)
    tile = np.empty((size, 2, max(_TILE_WIDTH, column_count)), columns.dtype)
    columns, next_columns, scratch = columns.copy(), np.empty_like(columns), np.empty_like(tile)
    applied_count = 0
    for start in range(0, len(generators), batch_size):
        stop = min(start + batch_size, len(generators))
        tile[:] = 0
        for p in range(start, stop):
            for step in range(applied_count, positions[p]):
                _apply_matrix(matrices[step], bits[step, 0], bits[step, 1], columns, next_columns)
                _apply_matrix(matrices[step], bits[step, 0], bits[step, 1], tile, scratch)
                columns, next_columns, tile, scratch = next_columns, columns, scratch, tile
            applied_count = positions[p]
            _apply_matrix(
                generators[p], generator_bits[p, 0], generator_bits[p, 1], columns, next_columns
            )
            _copy_columns(next_columns, 0, tile, (p - start) * column_count, column_count)
        for step in range(applied_count, len(matrices)):
            _apply_matrix(matrices[step], bits[step, 0], bits[step, 1], tile, scratch)
            tile, scratch = scratch, tile
        for p in range(start, stop):
            _copy_columns(tile, (p - start) * column_count, rows[row_indices[p]], 0, column_count)


@leaf
def _copy_columns(
    source: RealArray, source_start: int, target: RealArray, target_start: int, count: int
) -> None:
    """Copy `count` columns from the tile `source` to the tile `target`."""
    for row in range(len(source)):
        for part in range(2):
            for k in range(count):
                target[row, part, np.uintp(target_start + k)] = source[
                    row, part, np.uintp(source_start + k)
                ]


@compiled
def compute_environments(
    bits: IntArray, inverses: ComplexArray, kets: RealArray, bras: RealArray
) -> ComplexArray:
    """Return E such that <`bras`|`kets`> = Σ G ∘ E[k] if G is inserted after matrix k.

    `kets` are the columns at the end of the circuit. Both tiles are propagated backwards through
    `inverses`.
    """
    kets, bras, scratch = kets.copy(), bras.copy(), np.empty_like(kets)
    result = np.empty((len(inverses), 4, 4), np.complex128)
    sums = np.empty((4, 4, 2, kets.shape[2]), kets.dtype)
    for step in range(len(inverses) - 1, -1, -1):
        first, second = bits[step, 0], bits[step, 1]
        sums[:] = 0
        for row in range(len(kets)):
            i, base = 2 * (row & first > 0) + (row & second > 0), row & ~(first | second)
            for j, other in enumerate((base, base | second, base | first, base | first | second)):
                for k in range(kets.shape[2]):
                    bra = complex(bras[row, 0, k], -bras[row, 1, k])
                    entry = bra * complex(kets[other, 0, k], kets[other, 1, k])
                    sums[i, j, 0, k] += entry.real
                    sums[i, j, 1, k] += entry.imag
        for i in range(4):
            for j in range(4):
                result[step, i, j] = complex(sums[i, j, 0].sum(), sums[i, j, 1].sum())
        _apply_matrix(inverses[step], first, second, kets, scratch)
        _apply_matrix(inverses[step], first, second, bras, kets)
        kets, bras, scratch = scratch, kets, bras
    return result


@compiled
def update_template(
    rotations: ComplexArray, axes: BoolArray, step: RealArray, gates: ComplexArray, num_qubits: int
) -> tuple[ComplexArray, ComplexArray]:
    """Multiply each rotation by exp(i x·σ), with the x of its `axes` taken in order from `step`.

    Returns the new rotations, and the matrices of `TemplateAnsatz`, whose fixed parts are `gates`.
    """
    updated = np.empty((len(rotations), 2), np.complex128)
    index = 0
    for row in range(len(rotations)):
        x = step[index] if axes[row, 0] else 0.0
        index += axes[row, 0]
        y = step[index] if axes[row, 1] else 0.0
        index += axes[row, 1]
        z = step[index] if axes[row, 2] else 0.0
        index += axes[row, 2]
        angle = math.sqrt(x * x + y * y + z * z)
        scale = math.sin(angle) / angle if angle else 1.0
        factor = complex(math.cos(angle), scale * z), complex(-scale * y, scale * x)
        a, b = _rotate(rotations[row, 0], rotations[row, 1], factor[0], factor[1])
        scale = 1 / math.sqrt(a.real * a.real + a.imag * a.imag + b.real * b.real + b.imag * b.imag)
        updated[row, 0] = a * scale
        updated[row, 1] = b * scale
    matrices = np.empty((len(gates), 4, 4), np.complex128)
    for block in range(len(gates)):
        row = max(block, 2 * block - num_qubits)
        a, b = updated[row, 0], updated[row, 1]
        c, d = (updated[row + 1, 0], updated[row + 1, 1]) if block >= num_qubits else (1 + 0j, 0j)
        angle_row = 2 * (len(gates) - num_qubits) + block
        has_angle = block >= num_qubits and angle_row < len(axes) and axes[angle_row, 2]
        phase = updated[angle_row, 0] if has_angle else 1 + 0j
        for j in range(4):
            weight = phase if j == 0 or j == 3 else phase.conjugate()
            upper = _rotate(c, d, weight * gates[block, 0, j], weight * gates[block, 1, j])
            lower = _rotate(c, d, weight * gates[block, 2, j], weight * gates[block, 3, j])
            matrices[block, 0, j], matrices[block, 2, j] = _rotate(a, b, upper[0], lower[0])
            matrices[block, 1, j], matrices[block, 3, j] = _rotate(a, b, upper[1], lower[1])
    return updated, matrices


@leaf
def _rotate(a: complex, b: complex, x: complex, y: complex) -> tuple[complex, complex]:
    """Apply the rotation with the spinor (a, b) to the vector (x, y)."""
    return a * x - b.conjugate() * y, b * x + a.conjugate() * y


@compiled
def fill_hermitian_jacobian(
    bits: IntArray, rotations: ComplexArray, axes: BoolArray, states: RealArray, jacobian: RealArray
) -> None:
    """Set `jacobian[p]` to the Hermitian coordinates of S† (G + 1) S, for each parameter p.

    G is the parameter's generator, and S the entry of `states` on which it acts. G + 1 is twice a
    projector of half rank, so this is 2 C† C for a C with half the rows of S.
    """
    size = states.shape[1]
    num_qubits = int(math.log(size) / math.log(2) + 0.5)
    rotation_count = 2 * len(states) - num_qubits
    left = np.empty((size, size))
    right = np.empty((size, size))
    parameter = 0
    for index in range(axes.size):
        row, axis = index // 3, index % 3
        if not axes[row, axis]:
            continue
        x, y = _EIGENVECTORS[axis]
        if row < rotation_count:
            block = min(row, (row + num_qubits) // 2)
            bit = bits[block, max(row - num_qubits, 0) % 2]
            control = 0
            x, y = _rotate(rotations[row, 0], rotations[row, 1], x, y)
        else:  # an angle, whose generator ZZ commutes with its gate and so acts before it
            block = row - rotation_count + num_qubits - 1
            bit, control = bits[block + 1, 0], bits[block + 1, 1]
        _project_state(states[block], bit, control, x, y, left, right)
        np.dot(left.T, right, jacobian[parameter])
        parameter += 1


@leaf
def _project_state(
    state: RealArray,
    bit: int,
    control: int,
    x: complex,
    y: complex,
    left: RealArray,
    right: RealArray,
) -> None:
    """Write real matrices whose product leftᵀ · right has the coordinates of 2 C† C.

    C is the component of `state` along the vector (x, y) of the qubit `bit`, or along (y, x) in
    the rows where `control` is set.
    """
    scale = 2 / math.sqrt(len(state))
    for k in range(len(state) // 2):
        row = k + (k & -bit)
        row ^= bit if row & control else 0
        for j in range(len(state)):
            entry = x.conjugate() * complex(state[row, 0, j], state[row, 1, j])
            entry += y.conjugate() * complex(state[row ^ bit, 0, j], state[row ^ bit, 1, j])
            left[2 * k, j] = entry.real
            left[2 * k + 1, j] = entry.imag
        for j in range(len(state)):
            right[2 * k, j] = scale * (left[2 * k + 1, j] + left[2 * k, j])
            right[2 * k + 1, j] = scale * (left[2 * k + 1, j] - left[2 * k, j])


@compiled
def compare_with_identity(
    bits: IntArray, matrices: ComplexArray, tile: RealArray, up_to_diagonal: bool
) -> tuple[RealArray, ComplexArray, RealArray, float]:
    """Apply `matrices` to a square `tile`, and factor the result as D† E with D diagonal.

    D is the diagonal unitary that brings E nearest to the identity.

    Returns the tile after each matrix; D, which is constant unless `up_to_diagonal`; the
    Hermitian coordinates of (E† - E)/2i, as in template_fit.py; and the Frobenius norm of E - 1.
    """
    size = len(tile)
    states = np.empty((len(matrices), size, 2, size))
    for step in range(len(matrices)):
        _apply_matrix(matrices[step], bits[step, 0], bits[step, 1], tile, states[step])
        tile = states[step]
    diagonal = np.empty(size, np.complex128)
    trace = 0j
    for i in range(size):
        trace += complex(tile[i, 0, i], -tile[i, 1, i])
    for i in range(size):
        overlap = complex(tile[i, 0, i], -tile[i, 1, i]) if up_to_diagonal else trace
        diagonal[i] = overlap * (1 / abs(overlap)) if overlap else 1 + 0j
    residual = np.empty(size * size)
    scale = 0.5 / math.sqrt(size)
    squared_error = 0.0
    for i in range(size):
        for j in range(size):
            entry = diagonal[i] * complex(tile[i, 0, j], tile[i, 1, j]) - (i == j)
            transposed = diagonal[j] * complex(tile[j, 0, i], tile[j, 1, i]) - (i == j)
            difference = entry - transposed.conjugate()
            residual[i * size + j] = scale * (difference.real - difference.imag)
            squared_error += entry.real * entry.real + entry.imag * entry.imag
    return states, diagonal, residual, math.sqrt(squared_error)
