"""The factor for an operation without a fixed matrix, such as a measurement or a barrier."""

from dataclasses import dataclass
from operator import index
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.factors import Factor
from khk_compile.linalg.arrays import BoolArray, ComplexArray


@dataclass(frozen=True, eq=False)
class Opaque(Factor):
    """An operation that keeps its order in a whole circuit, and is mapped with its qubits.

    Args:
        qubits: At least one.
        label: An integer by which the caller identifies the operation.
        bits: The classical wires that it reads or writes. Operations with a common bit keep their
            order.
        needs_coupling: Whether its qubits must be a coupled pair or a connected subgraph.
        is_diagonal: Whether it commutes with Z on each of its qubits, so that it may be reordered
            with other such gates.
        basis: "Z" if it measures each of its qubits in that basis, "0" if it resets them to |0⟩,
            and "I" if it neither reads nor changes them, as a barrier. By default it may do
            anything.

    Raises:
        InputError: `qubits` is empty, or its matrix is requested.

    >>> Opaque((2,), label=7, bits=(0,)).label
    7
    """

    label: int
    bits: tuple[int, ...] = ()
    needs_coupling: bool = False
    is_diagonal: bool = False
    basis: str = ""

    ARRAY = "label"
    DTYPE = int
    HAS_MATRIX = False

    def __post_init__(self) -> None:
        label = index(self.label)
        object.__setattr__(self, "bits", tuple(sorted({index(bit) for bit in self.bits})))
        super().__post_init__()
        object.__setattr__(self, "label", label)

    @property
    def values(self) -> ComplexArray:
        """The label, as an array."""
        return np.array(self.label)

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        if width < 1:
            raise InputError("an Opaque needs at least one qubit")
        if traits["basis"] not in ("", "I", "Z", "0"):
            raise InputError(f'basis must be "Z", "I", "0" or "", got {traits["basis"]!r:.60}')
        return ()

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        raise InputError("an Opaque has no matrix; compile_dag takes a DAG that holds one")

    @classmethod
    def find_diagonal_qubits(cls, values: ComplexArray, **traits: Any) -> BoolArray:
        return np.array(bool(traits["is_diagonal"]))
