"""The factor that represents a state, or the first columns of a unitary."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.factors import Factor
from khk_compile.linalg.arrays import ComplexArray, count_qubits

_MAX_COMPLETED_ROWS = 2**12


@dataclass(frozen=True, eq=False)
class Isometry(Factor):
    """Any unitary that has these first columns. All qubits but the last `inputs` must be in |0>.

    A pass may replace it by factors that differ from `unitary()` in the other columns.

    >>> plus = Isometry.from_columns([0], np.sqrt([[0.5], [0.5]]))
    >>> plus.inputs, plus.unitary().shape
    (0, (2, 2))
    """

    columns: ComplexArray
    inputs: int = 0

    ARRAY = "columns"
    DTYPE = complex

    @staticmethod
    def from_columns(qubits: Iterable[int], columns: ComplexArray) -> "Isometry":
        """Return the Isometry on `qubits`, with `inputs` derived from the number of `columns`."""
        return Isometry(tuple(qubits), columns, count_qubits(np.asarray(columns)))

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        inputs = traits["inputs"]
        if width < 1 or type(inputs) is not int or not 0 <= inputs <= width:
            raise InputError(f"an Isometry on {width} qubits cannot have {inputs!r} inputs")
        return 2**width, 2**inputs

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        if values.shape[1] > _MAX_COMPLETED_ROWS:
            raise InputError(
                f"an Isometry must have at most {_MAX_COMPLETED_ROWS} rows to have a matrix,"
                f" got {values.shape[1]}; prepare it first"
            )
        unitaries: ComplexArray = np.linalg.qr(values, mode="complete").Q
        unitaries[:, :, : values.shape[2]] = values
        return unitaries
