"""The array libraries that run numerical fits on an accelerator. CuPy is the only one."""

import math
import textwrap
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from khk_compile.errors import InputError

ACCELERATORS = ("cpu", "cuda")

# A fit's size is its number of real constraints, which is 4^n for a unitary on n qubits.
MIN_ACCELERATED_SIZE = 2**10  # the compiled loops finish a smaller fit sooner than its launches
_MAX_ACCELERATED_SIZE = 2**14
_BYTES_PER_SQUARED_SIZE = 64  # the Jacobian, its Gram matrix and factor, and their temporaries


class ArrayLibrary(NamedTuple):
    """An array namespace with NumPy's interface, and the functions that such a namespace lacks.

    Attributes:
        xp: The namespace.
        invert_cholesky: Returns the inverses of the lower Cholesky factors of a stack, or raises
            `numpy.linalg.LinAlgError`.
        to_host: Returns a NumPy copy of an array.
        get_free_bytes: Returns the memory that is available for new arrays.
    """

    xp: Any
    invert_cholesky: Callable[[Any], Any]
    to_host: Callable[[Any], Any]
    get_free_bytes: Callable[[], int]


@cache
def load_array_library(accelerator: str) -> ArrayLibrary:
    """Return the array library of `accelerator`, which must be "cuda".

    Raises:
        InputError: CuPy is not installed, or finds no device.
    """
    try:
        cupy = import_module("cupy")
        cupyx = import_module("cupyx")
        cupy.cuda.runtime.memGetInfo()
        linalg = import_module("cupyx.scipy.linalg")  # loads cuBLAS
    except (ImportError, RuntimeError) as error:
        requirement = "a GPU" if isinstance(error, RuntimeError) else "the extra 'cuda' (CuPy)"
        reason = textwrap.shorten(str(error), 100)
        raise InputError(f"accelerator {accelerator!r} needs {requirement}: {reason}") from error

    def invert_cholesky(matrices: Any) -> Any:
        with cupyx.errstate(linalg="raise"):
            factors = cupy.linalg.cholesky(matrices)
        identity = cupy.eye(factors.shape[-1], dtype=factors.dtype)
        return linalg.solve_triangular(
            factors, cupy.broadcast_to(identity, factors.shape), lower=True
        )

    def get_free_bytes() -> int:
        pool = cupy.get_default_memory_pool()
        allowed_bytes = (pool.get_limit() or math.inf) - pool.used_bytes()
        return int(min(cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes(), allowed_bytes))

    return ArrayLibrary(cupy, invert_cholesky, cupy.asnumpy, get_free_bytes)


def measure_max_fit_size(accelerator: str) -> int:
    """Return the size of the largest fit that the free memory of `accelerator` can hold.

    It is a power of two, so that a small change in the free memory does not change the circuit.
    """
    free_bytes = load_array_library(accelerator).get_free_bytes()
    size = max(1, math.isqrt(free_bytes // _BYTES_PER_SQUARED_SIZE))
    return min(1 << (size.bit_length() - 1), _MAX_ACCELERATED_SIZE)
