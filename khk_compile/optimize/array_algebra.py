"""The heavy steps of a fit in array operations alone, for CuPy or any library like NumPy.

Each gate becomes a dense matrix, so that a circuit's product and all its prefixes take a
logarithmic number of batched matrix products. That is several times the arithmetic of `loops.py`,
but still less than the normal equations need. Vectors and rotations stay on the host.

The functions of arrays accept leading batch axes, which `ArrayAlgebra` adds for fits in lockstep.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from khk_compile.core.options import Options
from khk_compile.linalg.accelerators import ArrayLibrary, load_array_library
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray
from khk_compile.optimize.template import CircuitTemplate, TemplateAnsatz
from khk_compile.utils.lockstep import BatchCall, call_in_batch

type DeviceArray = Any

_CHUNK_ENTRIES = 2**25  # of the dense generators that are held at once, for each fit
_MAX_LEAF_SIZE = 512  # of a matrix that the library's own Cholesky routine factorises


class ArrayAlgebra:
    """The `LinearAlgebra` of the solver, and the simulation of a template, on `library`."""

    def __init__(self, library: ArrayLibrary) -> None:
        self._library = library

    def to_device(self, jacobian: DeviceArray) -> DeviceArray:
        """Return `jacobian` as an array of the library."""
        return self._library.xp.asarray(jacobian)

    def compute_gram(self, jacobian: DeviceArray, dtype: Any, is_wide: bool) -> DeviceArray:
        """Return J Jᵀ if `is_wide` and otherwise Jᵀ J. `jacobian` already has `dtype`."""
        return self._call(_compute_gram, 2, (is_wide,), jacobian)

    def factorise(self, gram: DeviceArray, damping: float) -> DeviceArray | None:
        """Return the inverse Cholesky factor of `gram` + `damping`, or None if there is none."""
        try:
            return self._call(_factorise_damped, 1, (), gram, np.array([damping], gram.dtype))
        except np.linalg.LinAlgError:
            return None

    def solve(self, factor: DeviceArray, vector: RealArray) -> RealArray:
        """Return the solution of the damped system of `factor` for the right side `vector`."""
        solution: RealArray = self._call(_solve_factorised, 0, (), factor, vector[:, None])
        return solution[:, 0]

    def multiply(self, left: DeviceArray, right: DeviceArray) -> RealArray:
        """Return `left` @ `right`, of which one is a matrix of the library and one a vector."""
        operands = (left[None], right) if left.ndim == 1 else (left, right[:, None])
        product: RealArray = self._call(_multiply_to_host, 0, (), *operands)
        return product.ravel()

    def compute_unitary(self, ansatz: TemplateAnsatz) -> ComplexArray:
        """Return the matrix of the circuit `ansatz`."""
        unitary: ComplexArray = self._call(_multiply_gates, 0, (ansatz.template,), ansatz.matrices)
        return unitary

    def compute_jacobian(
        self,
        ansatz: TemplateAnsatz,
        left: ComplexArray,
        right: ComplexArray,
        to_rows: Callable[[DeviceArray], DeviceArray],
        dtype: Any,
    ) -> DeviceArray:
        """Return `to_rows(left @ S† G S @ right)` with a row for each parameter of `ansatz`.

        G is the parameter's generator, and S the product of the circuit up to it. `to_rows`
        flattens the last two axes to real entries of `dtype`.
        """
        indices, generators = ansatz.list_generators()
        complex_type = np.result_type(dtype, np.complex64)
        arrays = [a.astype(complex_type) for a in (ansatz.matrices, generators, left, right)]
        settings = ansatz.template, tuple(indices.tolist()), to_rows
        return self._call(_differentiate_gates, 3, settings, *arrays)

    def _call(
        self,
        function: Callable[..., Any],
        priority: int,
        settings: tuple[Hashable, ...],
        *arrays: DeviceArray,
    ) -> Any:
        """Return `function(library, *settings, *arrays)`, batched with equal calls in lockstep."""
        key = function, settings, *[(array.shape, array.dtype) for array in arrays]
        run_batch = partial(self._run_batch, partial(function, self._library, *settings))
        return call_in_batch(BatchCall(run_batch, key, priority), arrays)

    def _run_batch(self, function: Callable[..., Any], batch: list[Any]) -> list[Any]:
        """Return the result of `function` for each tuple of arrays in `batch`, from one call."""
        to_device = self._library.xp.asarray
        if len(batch) == 1:
            return [function(*map(to_device, batch[0]))]
        # NumPy passes the arrays of another library on to that library's `stack`.
        return list(function(*[to_device(np.stack(arrays)) for arrays in zip(*batch, strict=True)]))


def select_algebra(options: Options, size: int) -> ArrayAlgebra | None:
    """Return the accelerator's algebra, or None if fits of `size` constraints do not use it."""
    if not options.count_batch_fits(size):
        return None
    return ArrayAlgebra(load_array_library(options.accelerator))


def _transpose(matrices: DeviceArray) -> DeviceArray:
    return matrices.swapaxes(-1, -2)


def _multiply_to_host(library: ArrayLibrary, left: DeviceArray, right: DeviceArray) -> Any:
    return library.to_host(left @ right)


def _compute_gram(library: ArrayLibrary, is_wide: bool, jacobian: DeviceArray) -> DeviceArray:
    return jacobian @ _transpose(jacobian) if is_wide else _transpose(jacobian) @ jacobian


def _factorise_damped(library: ArrayLibrary, gram: DeviceArray, damping: DeviceArray) -> Any:
    """Return the inverse of the lower Cholesky factor of `gram` + `damping`."""
    matrices = gram.copy()
    matrices.reshape(*gram.shape[:-2], -1)[..., :: gram.shape[-1] + 1] += damping
    _invert_factor(library, matrices)
    return matrices


def _invert_factor(library: ArrayLibrary, matrices: DeviceArray) -> None:
    """Overwrite positive definite `matrices` with the inverses of their lower Cholesky factors.

    Nearly all the work is in matrix products, and so is each later solution. On a GPU those are far
    quicker than triangular solutions, which are sequential.
    """
    size = matrices.shape[-1]
    if size <= _MAX_LEAF_SIZE:
        matrices[...] = library.invert_cholesky(matrices)
        return
    half = size // 2
    first = matrices[..., :half, :half]
    last = matrices[..., half:, half:]
    _invert_factor(library, first)
    coupling = matrices[..., half:, :half] @ _transpose(first)
    last -= coupling @ _transpose(coupling)
    _invert_factor(library, last)
    matrices[..., half:, :half] = -(last @ (coupling @ first))
    matrices[..., :half, half:] = 0


def _solve_factorised(library: ArrayLibrary, inverse: DeviceArray, column: DeviceArray) -> Any:
    return library.to_host(_transpose(_transpose(inverse @ column) @ inverse))


def _embed_matrices(xp: Any, size: int, bits: IntArray, matrices: DeviceArray) -> DeviceArray:
    """Return each of the 4×4 `matrices` as a `size`×`size` matrix, acting on its row of `bits`."""
    first, second = xp.asarray(bits.T[:, :, None])
    rows = xp.arange(size)
    patterns = xp.asarray(bits @ [[0, 0, 1, 1], [0, 1, 0, 1]])
    columns = (rows & ~(first | second))[:, :, None] | patterns[:, None]
    local_rows = 2 * (rows & first > 0) + (rows & second > 0)
    indices = xp.arange(len(bits))[:, None]
    dense = xp.zeros((*matrices.shape[:-2], size, size), matrices.dtype)
    dense[..., indices[:, :, None], rows[:, None], columns] = matrices[..., indices, local_rows, :]
    return dense


def _multiply_gates(library: ArrayLibrary, template: CircuitTemplate, matrices: DeviceArray) -> Any:
    """Return on the host the product of the 4×4 `matrices` of `template`, the first rightmost."""
    factors = _embed_matrices(library.xp, 2**template.num_qubits, template.blocks.bits, matrices)
    while (count := factors.shape[-3]) > 1:
        products = factors[..., 1::2, :, :] @ factors[..., : count - 1 : 2, :, :]
        if count % 2:
            products[..., -1, :, :] = factors[..., -1, :, :] @ products[..., -1, :, :]
        factors = products
    return library.to_host(factors[..., 0, :, :])


def _accumulate_products(factors: DeviceArray) -> None:
    """Multiply each of `factors` by all earlier ones in place, in twice the sequential work."""
    if (count := factors.shape[-3]) > 1:
        odd = factors[..., 1::2, :, :]
        odd[...] = odd @ factors[..., : count - 1 : 2, :, :]
        _accumulate_products(odd)
    if count > 2:
        even = factors[..., 2::2, :, :]
        even[...] = even @ factors[..., 1 : count - 1 : 2, :, :]


def _differentiate_gates(
    library: ArrayLibrary,
    template: CircuitTemplate,
    indices: tuple[int, ...],
    to_rows: Callable[[DeviceArray], DeviceArray],
    matrices: DeviceArray,
    generators: DeviceArray,
    left: DeviceArray,
    right: DeviceArray,
) -> DeviceArray:
    """Compute `ArrayAlgebra.compute_jacobian`, where generator p follows matrix `indices[p]`."""
    xp = library.xp
    size = 2**template.num_qubits
    bits = template.blocks.bits
    prefixes = _embed_matrices(xp, size, bits, matrices)
    _accumulate_products(prefixes)
    bras = left[..., None, :, :] @ _transpose(prefixes).conj()
    kets = prefixes @ right[..., None, :, :]
    del prefixes
    chunk_length = max(1, _CHUNK_ENTRIES // size**2)
    chunks = []
    for start in range(0, len(indices), chunk_length):
        steps = np.array(indices[start : start + chunk_length])
        chunk_generators = generators[..., start : start + chunk_length, :, :]
        products = _embed_matrices(xp, size, bits[steps], chunk_generators)
        steps = xp.asarray(steps)
        products = products @ kets.take(steps, axis=-3)
        chunks.append(to_rows(bras.take(steps, axis=-3) @ products))
    return xp.concatenate(chunks, axis=-2)
