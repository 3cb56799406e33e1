"""The factor for a rotation about a Pauli word, which may be wider than any matrix."""

from dataclasses import dataclass, field
from typing import Any, TypeGuard

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.factors import MAX_QUBITS, Factor
from khk_compile.ir.parameters import Angle, Expression, ScalarFactor, Slopes, require_bound
from khk_compile.linalg.arrays import BoolArray, ComplexArray
from khk_compile.pauli.matrices import word_to_matrix
from khk_compile.pauli.words import ALPHABET

# With a parameter in its angle, a rotation about one of these words counts as a gate.
GATE_WORDS = {"I": "phase", "X": "rx", "Y": "ry", "Z": "rz", "ZZ": "rzz"}


@dataclass(frozen=True, eq=False)
class PauliRotation(ScalarFactor):
    """exp(-i angle/2 P) for a Pauli word P of any length.

    Args:
        qubits: One for each Pauli in `word`.
        word: A string of I, X, Y and Z. If it has only I, the rotation is a global phase.
        angle: A number, or an affine expression in `Parameter`s.

    Raises:
        InputError: `word` and `qubits` differ in length, or `angle` is not real.

    >>> PauliRotation((0, 5), "ZZ", np.pi).unitary().diagonal().imag
    array([-1.,  1.,  1., -1.])
    """

    word: str
    angle: Angle
    slopes: Slopes = field(default=(), repr=False)

    ARRAY = "angle"

    @property
    def is_diagonal(self) -> bool:
        """Whether it commutes with Z on each of its qubits."""
        return not self.word.strip("IZ")

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        word = traits["word"]
        if not (isinstance(word, str) and 0 < len(word) == width and set(word) <= set(ALPHABET)):
            raise InputError(
                f"a PauliRotation on {width} qubits needs as many of the letters I, X, Y and Z,"
                f" got {word!r:.60}"
            )
        return ()

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        require_bound(traits["slopes"])
        if len(word := traits["word"]) > MAX_QUBITS:
            raise InputError(
                f"a PauliRotation on {len(word)} qubits has no matrix: the limit is"
                f" {MAX_QUBITS} qubits; compile_dag turns it into gates"
            )
        half_angles = values[:, None, None] / 2
        pauli = word_to_matrix(word)
        matrices: ComplexArray = (
            np.cos(half_angles) * np.eye(len(pauli)) - 1j * np.sin(half_angles) * pauli
        )
        return matrices

    @classmethod
    def find_diagonal_qubits(cls, values: ComplexArray, **traits: Any) -> BoolArray:
        return np.array(not traits["word"].strip("IZ"))


def make_rotation(qubits: tuple[int, ...], word: str, angle: Angle) -> PauliRotation:
    """Return a PauliRotation without the constructor's checks, for passes that create many."""
    rotation = object.__new__(PauliRotation)
    slopes = angle.slopes if isinstance(angle, Expression) else ()
    vars(rotation).update(qubits=qubits, word=word, angle=angle, slopes=slopes)
    return rotation


def make_phase(angle: Angle) -> PauliRotation:
    """Return the global phase exp(i·`angle`), as a rotation about I."""
    return make_rotation((0,), "I", -2 * angle)


def is_global_phase(factor: Factor) -> TypeGuard[PauliRotation]:
    """Return whether `factor` is a rotation about I, whose qubits are arbitrary."""
    return isinstance(factor, PauliRotation) and not factor.word.strip("I")
