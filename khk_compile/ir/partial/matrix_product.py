"""A matrix product state as an input, and the factor that holds a state too wide for `Isometry`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.factors import Factor
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.linalg.matrix_products import contract_chain, count_sites

MAX_CHAIN_QUBITS = 1024
MAX_VECTOR_QUBITS = 24
_MAX_ENTRY_COUNT = 2**26


class MatrixProductState:
    """A state as a chain of tensors, which `prepare` takes on up to 1,024 qubits.

    The amplitude of the bits b is the product of the matrices `tensors[q][:, b[q], :]`. No
    canonical form is required.

    Args:
        tensors: Tensor q has the axes (left bond, qubit q, right bond). The outer bond of the first
            and of the last has size 1, and may be omitted.

    Raises:
        InputError: A tensor has a wrong shape, or an entry that is not a finite number.

    >>> bell = MatrixProductState([np.eye(2), np.eye(2) / np.sqrt(2)])
    >>> bell, bell.to_vector().real.round(3)
    (<MatrixProductState: 2 qubits, bond dimension 2>, array([0.707, 0.   , 0.   , 0.707]))
    """

    def __init__(self, tensors: Iterable[Any]) -> None:
        if not isinstance(tensors, Iterable) or isinstance(tensors, str | bytes):
            raise InputError(f"tensors must be a list of arrays, got {tensors!r:.60}")
        items = list(tensors)
        if not 1 <= len(items) <= MAX_CHAIN_QUBITS:
            raise InputError(f"tensors must hold 1 to {MAX_CHAIN_QUBITS} arrays, got {len(items)}")
        check_entry_count(getattr(item, "shape", ()) for item in items)
        arrays: list[ComplexArray] = []
        for index, item in enumerate(items):
            left_bond = arrays[-1].shape[2] if arrays else 1
            arrays.append(_read_tensor(item, index, left_bond, is_last=index == len(items) - 1))
        self._tensors = tuple(arrays)

    @property
    def tensors(self) -> tuple[ComplexArray, ...]:
        """Read-only complex copies of the tensors, each with three axes."""
        return self._tensors

    @property
    def num_qubits(self) -> int:
        """The number of tensors."""
        return len(self._tensors)

    @property
    def bond_dimension(self) -> int:
        """The size of the largest bond."""
        return max(map(len, self._tensors))

    def to_vector(self) -> ComplexArray:
        """Return the amplitudes, for up to 24 qubits. Qubit 0 is the most significant bit."""
        if self.num_qubits > MAX_VECTOR_QUBITS:
            raise InputError(
                f"a state vector must have at most {MAX_VECTOR_QUBITS} qubits,"
                f" got {self.num_qubits}"
            )
        return contract_chain(self._tensors)

    def __repr__(self) -> str:
        size = f"{self.num_qubits} qubits, bond dimension {self.bond_dimension}"
        return f"<MatrixProductState: {size}>"


def check_entry_count(shapes: Iterable[tuple[int, ...]]) -> None:
    """Raise InputError if tensors of these `shapes` are too large to copy."""
    if (entry_count := sum(map(math.prod, shapes))) > _MAX_ENTRY_COUNT:
        raise InputError(f"tensors must have at most 2^26 entries, got {entry_count}")


def _read_tensor(item: Any, index: int, left_bond: int, is_last: bool) -> ComplexArray:
    """Validate `item`, the tensor of qubit `index`, and return a read-only copy with three axes."""
    try:
        tensor = np.array(item, dtype=complex, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"tensors[{index}] must be an array of numbers: {error}") from None
    input_shape = tensor.shape
    if index == 0 and tensor.ndim == 2 - is_last:
        tensor = tensor[None]
    if is_last and tensor.ndim == 2:
        tensor = tensor[..., None]
    is_valid = tensor.ndim == 3 and tensor.shape[:2] == (left_bond, 2) and tensor.size > 0
    if not is_valid or (is_last and tensor.shape[2] != 1):
        raise InputError(
            f"tensors[{index}] must have the shape ({left_bond}, 2, {1 if is_last else 'any'})"
            f" for (left bond, qubit, right bond), got {input_shape}"
        )
    if not np.isfinite(tensor).all():
        raise InputError(f"tensors[{index}] holds NaN or infinity")
    tensor.setflags(write=False)
    return tensor


@dataclass(frozen=True, eq=False)
class CanonicalChain:
    """Right-canonical `tensors` of norm 1. A state vector is one tensor of shape (1, 2ⁿ, 1)."""

    tensors: tuple[ComplexArray, ...]


@dataclass(frozen=True, eq=False)
class ChainState(Factor):
    """Any unitary that maps |0...0⟩ to the state `chain`. It is only ever a source, alone."""

    chain: CanonicalChain

    HAS_MATRIX = False

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        if (site_count := count_sites(traits["chain"].tensors)) != width:
            raise InputError(f"chain must have {width} qubits, got {site_count}")
        return (0,)

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        raise InputError("a ChainState has no matrix; prepare it first")
