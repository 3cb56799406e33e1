"""The kinds of factor that a FactorDAG is made of."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from operator import index
from typing import Any, ClassVar, Self

import numpy as np

from khk_compile.errors import InputError
from khk_compile.gates import NAMED_GATES, GateKey, NativeGate
from khk_compile.linalg import spinors
from khk_compile.linalg.arrays import BoolArray, ComplexArray, RealArray, dagger, kron
from khk_compile.pauli.cartan_words import (
    CARTAN_AXIS,
    build_clifford_frame,
    coefficients_to_angles,
    list_cartan_words,
)
from khk_compile.pauli.matrices import PAULI
from khk_compile.tolerances import COMMUTING_ENTRY

MAX_QUBITS = 12  # of one matrix


@dataclass(frozen=True, eq=False)
class Factor(ABC):
    """An immutable unitary on some qubits. The first of them is the most significant bit.

    A factor has its qubits, at most one array of values, and a few traits: its other fields.

    >>> TwoQubitGate((2, 0), "cz").unitary().diagonal().real
    array([ 1.,  1.,  1., -1.])
    """

    qubits: tuple[int, ...]

    ARRAY: ClassVar[str] = ""  # the name of the field that holds the values
    DTYPE: ClassVar[type] = float
    HAS_MATRIX: ClassVar[bool] = True  # whether passes may form its matrix to merge or cost it

    def __post_init__(self) -> None:
        name = type(self).__name__
        object.__setattr__(self, "qubits", tuple(index(qubit) for qubit in self.qubits))
        if len(set(self.qubits)) < len(self.qubits):
            raise InputError(f"a {name} has repeated qubits: {self.qubits}")
        shape = self.shape(len(self.qubits), **self.traits)
        if self.ARRAY:
            values: ComplexArray = np.array(getattr(self, self.ARRAY), dtype=self.DTYPE)
            if values.shape != shape:
                raise InputError(
                    f"a {name} on {len(self.qubits)} qubits needs {self.ARRAY} of shape {shape},"
                    f" got {values.shape}"
                )
            values.flags.writeable = False
            object.__setattr__(self, self.ARRAY, values)

    @property
    def values(self) -> ComplexArray:
        """The field that `ARRAY` names, or an empty array if there is none."""
        return getattr(self, self.ARRAY) if self.ARRAY else np.empty(0)

    @property
    def traits(self) -> dict[str, Any]:
        """The fields other than the qubits and the values."""
        return {name: getattr(self, name) for name in self.get_trait_names()}

    @classmethod
    @cache
    def get_trait_names(cls) -> tuple[str, ...]:
        """Return the names of the fields other than the qubits and the values."""
        return tuple(entry.name for entry in fields(cls) if entry.name not in ("qubits", cls.ARRAY))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, type(self))
            and (self.qubits, self.traits) == (other.qubits, other.traits)
            and np.array_equal(self.values, other.values)
        )

    def __hash__(self) -> int:
        values = (self.values + 0).tobytes()  # adding 0 turns -0 into 0
        return hash((type(self), self.qubits, values, *self.traits.values()))

    @classmethod
    def from_row(cls, qubits: Iterable[int], values: Any, traits: Mapping[str, Any]) -> Self:
        """Return the factor for one row of a `Stack`."""
        return cls(tuple(qubits), **({cls.ARRAY: values} if cls.ARRAY else {}), **traits)

    @classmethod
    def _create_unchecked(cls, qubits: tuple[int, ...], values: ComplexArray) -> Self:
        """Return the factor with these read-only `values`, for a kind that has no traits."""
        factor = object.__new__(cls)
        object.__setattr__(factor, "qubits", qubits)  # vars() would allocate a dict for each
        object.__setattr__(factor, cls.ARRAY, values)
        return factor

    def with_qubits(self, qubits: Iterable[int]) -> Self:
        """Return a copy on `qubits`, which must be distinct and as many as `self.qubits`."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), qubits=tuple(qubits))
        return copy

    def map_qubits(self, qubit_map: Sequence[int] | Mapping[int, int]) -> Self:
        """Return a copy with each qubit q replaced by qubit_map[q]."""
        return self.with_qubits([qubit_map[qubit] for qubit in self.qubits])

    def unitary(self) -> ComplexArray:
        """Return the matrix on the factor's own qubits."""
        matrix: ComplexArray = self.matrices(self.values[None], **self.traits)[0]
        return matrix

    @staticmethod
    @abstractmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        """Return the shape of the values on `width` qubits.

        Raises:
            InputError: `width` or a trait is invalid.
        """

    @staticmethod
    @abstractmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        """Return the matrix for each row of `values`, with shape (factors, 2^width, 2^width)."""

    @classmethod
    def find_diagonal_qubits(cls, values: ComplexArray, **traits: Any) -> BoolArray:
        """Return whether the factor in each row of `values` commutes with Z on each of its qubits.

        The result broadcasts to (factors, qubits). A kind without `HAS_MATRIX` overrides this to
        let passes move diagonal gates across its control qubits.
        """
        return (
            commutes_with_z(cls.matrices(values, **traits)) if cls.HAS_MATRIX else np.array(False)
        )


def commutes_with_z(matrices: ComplexArray) -> BoolArray:
    """Return whether each matrix is diagonal on each qubit, with shape (matrices, qubits)."""
    states = np.arange(matrices.shape[-1], dtype=np.uint16)
    parts = np.ascontiguousarray(matrices, dtype=complex).view(float)
    is_nonzero = (parts > COMMUTING_ENTRY) | (parts < -COMMUTING_ENTRY)
    flipped_bits = is_nonzero * (states[:, None] ^ states.repeat(2))
    bits = len(states) >> np.arange(1, len(states).bit_length())
    is_diagonal: BoolArray = np.bitwise_or.reduce(flipped_bits, axis=(1, 2))[:, None] & bits == 0
    return is_diagonal


def _check_argument(condition: bool, message: str) -> None:
    """Raise InputError with `message` unless `condition` holds."""
    if not condition:
        raise InputError(message)


@dataclass(frozen=True, eq=False)
class Block(Factor):
    """A dense unitary: the input, a K factor, or a one-qubit factor with its phase.

    >>> Block((0, 1), np.eye(4)).qubits
    (0, 1)
    """

    matrix: ComplexArray

    ARRAY = "matrix"
    DTYPE = complex

    def unitary(self) -> ComplexArray:
        """Return the read-only `matrix`, without a copy."""
        return self.matrix

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        _check_argument(width >= 1, "a Block needs at least one qubit")
        return 2**width, 2**width

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        return values


def make_block(qubits: tuple[int, ...], matrix: ComplexArray) -> Block:
    """Return a Block without the constructor's checks and copy, for passes that create many."""
    view = np.asarray(matrix, dtype=complex).view()
    view.setflags(write=False)
    return Block._create_unchecked(qubits, view)


@dataclass(frozen=True, eq=False)
class CartanFactor(Factor):
    """exp(h) or exp(f), by its coefficients on the Khaneja-Glaser basis H_n or F_n.

    The basis elements are (i/2)·word, with the words in alphabetical order.

    >>> CartanFactor((0, 1, 2), [0.0, 1.0, 0.0, -1.0], "h").terms
    {'IIX': 0.0, 'XXX': 1.0, 'YYX': 0.0, 'ZZX': -1.0}
    """

    coefficients: RealArray
    algebra: str

    ARRAY = "coefficients"

    @property
    def terms(self) -> dict[str, float]:
        """The coefficient of each Pauli word."""
        words = list_cartan_words(self.algebra, len(self.qubits))
        return dict(zip(words, self.coefficients.tolist(), strict=True))

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        algebra = traits["algebra"]
        _check_argument(algebra in ("h", "f"), f"algebra must be 'h' or 'f', got {algebra!r}")
        _check_argument(width >= 3, f"a CartanFactor needs at least 3 qubits, got {width}")
        return (2 ** (width - 1) - (algebra == "f"),)

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        angles = coefficients_to_angles(values)
        frame = kron(build_clifford_frame(angles.shape[-1].bit_length() - 1), PAULI["I"])
        multiplexers = Multiplexer.matrices(angles, axis=CARTAN_AXIS[traits["algebra"]])
        matrices: ComplexArray = frame @ multiplexers @ dagger(frame)
        return matrices


@dataclass(frozen=True, eq=False)
class Multiplexer(Factor):
    """A rotation exp(-i angles[x]/2 σ) of the last qubit, where x is the state of the others.

    `before` and `after` are bit masks over x. Each bit represents a CNOT from that control to the
    last qubit, before or after the rotation. Such a CNOT cancels one of the multiplexer's own.

    >>> Multiplexer((0, 1), [0, 2 * np.pi], "z").unitary().diagonal().real
    array([ 1.,  1., -1., -1.])
    """

    angles: RealArray
    axis: str = "z"
    before: int = 0
    after: int = 0

    ARRAY = "angles"

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        axis, masks = traits["axis"], (traits["before"], traits["after"])
        _check_argument(axis in ("x", "y", "z"), f"axis must be 'x', 'y' or 'z', got {axis!r}")
        _check_argument(width >= 1, "a Multiplexer needs at least one qubit")
        size = 2 ** (width - 1)
        _check_argument(
            all(type(mask) is int and 0 <= mask < size for mask in masks),
            f"before and after must be masks of {width - 1} bits, got {masks}",
        )
        _check_argument(axis != "x" or masks == (0, 0), "a Multiplexer about x takes no end CNOTs")
        return (size,)

    @staticmethod
    def compute_branches(
        angles: RealArray, axis: str, before: int = 0, after: int = 0
    ) -> ComplexArray:
        """Return the 2×2 matrix on the last qubit for each state of the controls.

        `angles` has shape (..., states), and the result (..., states, 2, 2).
        """
        matrices = spinors.to_matrices(spinors.from_rotation(axis, angles))
        states = np.arange(angles.shape[-1])
        for mask, flip_axis in ((before, -1), (after, -2)):
            is_flipped = np.bitwise_count(states & mask) % 2 == 1
            matrices = np.where(is_flipped[:, None, None], np.flip(matrices, flip_axis), matrices)
        return matrices

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        count, size = values.shape
        block_diagonal = np.einsum(
            "mxij,xy->mxiyj", Multiplexer.compute_branches(values, **traits), np.eye(size)
        )
        matrices: ComplexArray = block_diagonal.reshape(count, 2 * size, 2 * size)
        return matrices


@dataclass(frozen=True, eq=False)
class OneQubitGate(Factor):
    """The SU(2) gate [[a, -b*], [b, a*]], by its first column (a, b).

    >>> OneQubitGate((0,), [0, 1]).euler_angles[1] == np.pi
    True
    """

    spinor: ComplexArray

    ARRAY = "spinor"
    DTYPE = complex

    @property
    def euler_angles(self) -> tuple[float, ...]:
        """(φ, θ, ω) such that the gate is Rz(ω) Ry(θ) Rz(φ)."""
        return tuple(spinors.to_euler_angles(self.spinor).tolist())

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        _check_argument(width == 1, f"a OneQubitGate acts on 1 qubit, got {width}")
        return (2,)

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        return spinors.to_matrices(values)


@dataclass(frozen=True, eq=False, repr=False)
class TwoQubitGate(Factor):
    """One application of a native gate, whose first qubit is the first of `qubits`.

    `name` is "cx" (control first), "cz", "sqrt_iswap", "sqrt_iswap_inv", "syc", "iswap", "ecr",
    "rzz" or a `NativeGate`. `angles` holds the t of "rzz", which is exp(-i t/2 ZZ).

    >>> TwoQubitGate((0, 1), "cx")
    TwoQubitGate(qubits=(0, 1), name='cx')
    >>> TwoQubitGate((0, 1), "rzz", [0.5]).gate
    <NativeGate rzz>
    """

    name: GateKey
    angles: RealArray = field(default_factory=lambda: np.empty(0))

    ARRAY = "angles"

    def __post_init__(self) -> None:
        if isinstance(self.name, NativeGate):
            object.__setattr__(self, "name", self.name.key)
        super().__post_init__()

    def __repr__(self) -> str:
        angles = f", angles={self.angles.tolist()}" if len(self.angles) else ""
        return f"TwoQubitGate(qubits={self.qubits}, name={self.name!r}{angles})"

    @property
    def gate(self) -> NativeGate:
        """The `NativeGate` that `name` refers to."""
        return NativeGate.of(self.name)

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        name = traits["name"]
        if not (name in NAMED_GATES if isinstance(name, str) else isinstance(name, NativeGate)):
            raise InputError(
                f"name must be one of {tuple(NAMED_GATES)} or a NativeGate, got {name!r:.80}"
            )
        _check_argument(width == 2, f"a TwoQubitGate acts on 2 qubits, got {width}")
        return (int(NativeGate.of(name).has_angle),)

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        return NativeGate.of(traits["name"]).build_matrices(values)
