"""The factor for a unitary of which only the top left block is specified."""

from dataclasses import dataclass
from typing import Any

from khk_compile.errors import InputError
from khk_compile.ir.factors import Factor
from khk_compile.linalg.arrays import ComplexArray


@dataclass(frozen=True, eq=False)
class BlockEncoding(Factor):
    """Any unitary whose matrix starts with `block`, of `block_shape`. It is only ever a source."""

    block: ComplexArray
    block_shape: tuple[int, int]

    ARRAY = "block"
    DTYPE = complex
    HAS_MATRIX = False

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        if max(block_shape := tuple(traits["block_shape"])) > 2 ** (width - 1):
            raise InputError(f"block_shape must fit in {width - 1} qubits, got {block_shape}")
        return block_shape

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        raise InputError("a BlockEncoding has no matrix; compile it first")
