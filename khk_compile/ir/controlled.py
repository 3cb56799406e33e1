"""The factor for a body under quantum controls, which may be wider than any matrix."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from operator import index
from typing import Any, Self

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.factors import MAX_QUBITS, Factor
from khk_compile.ir.opaque import Opaque
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.ir.pauli_rotation import is_global_phase, make_phase
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.linalg.tensors import apply_matrix


class Body(tuple[Factor, ...]):
    """The factors of a `Controlled` in time order, on indices into its qubits."""

    def __repr__(self) -> str:
        return f"<{len(self)} factors>"  # stacks are sorted by the repr of their traits


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Controlled(Factor):
    """A body that acts only where each control qubit has its control value.

    Its `qubits` are the controls, then the qubits that the body acts on, then the ancillas.
    `compile_dag` decomposes it, and may borrow any other qubit of the circuit for that.

    Args:
        body: A factor, a `FactorDAG` with its phase, or factors in time order. It has the
            circuit's qubit indices, and may hold parameters and other `Controlled` factors.
        controls: At least one qubit, none of which the body acts on.
        control_values: 0 or 1 for each control. The default is all 1.
        clean_ancillas: Further qubits that are in |0⟩ at this point of the circuit.

    Raises:
        InputError: The body is not unitary, a qubit is repeated, or a control value is invalid.

    >>> from khk_compile import Block
    >>> toffoli = Controlled(Block((2,), [[0, 1], [1, 0]]), controls=(0, 1))
    >>> toffoli.qubits, toffoli.unitary().real.argmax(axis=0)
    ((0, 1, 2), array([0, 1, 2, 3, 4, 5, 7, 6]))
    """

    control_values: tuple[int, ...]
    local_body: Body
    ancilla_count: int

    HAS_MATRIX = False

    def __init__(
        self,
        body: Any,
        controls: Iterable[int],
        control_values: Iterable[int] | None = None,
        *,
        clean_ancillas: Iterable[int] = (),
    ) -> None:
        factors = _list_factors(body)
        targets = sorted({q for f in factors if not is_global_phase(f) for q in f.qubits})
        try:
            control_qubits = [*map(index, controls)]
            ancillas = [*map(index, clean_ancillas)]
            values = [1] * len(control_qubits) if control_values is None else [*control_values]
        except TypeError:
            raise InputError(
                "controls, control_values and clean_ancillas must be sequences of integers, got"
                f" {controls!r:.60}, {control_values!r:.60} and {clean_ancillas!r:.60}"
            ) from None
        if len(values) != len(control_qubits) or not all(value in (0, 1) for value in values):
            raise InputError(
                f"control_values must be {len(control_qubits)} values of 0 or 1, got {values!r:.60}"
            )
        qubits = (*control_qubits, *targets, *ancillas)
        indices = {qubit: position for position, qubit in enumerate(qubits)}
        vars(self).update(
            qubits=qubits,
            control_values=tuple(map(int, values)),
            local_body=Body(
                make_phase(f.angle * -0.5) if is_global_phase(f) else f.map_qubits(indices)
                for f in factors
            ),
            ancilla_count=len(ancillas),
        )
        self.__post_init__()

    @classmethod
    def from_row(cls, qubits: Iterable[int], values: Any, traits: Mapping[str, Any]) -> Self:
        factor = object.__new__(cls)
        vars(factor).update(traits, qubits=tuple(qubits))
        return factor

    def __repr__(self) -> str:
        ancillas = f", clean_ancillas={self.clean_ancillas}" * bool(self.ancilla_count)
        return f"Controlled({self.body}, {self.controls}, {self.control_values}{ancillas})"

    @property
    def controls(self) -> tuple[int, ...]:
        """The control qubits."""
        return self.qubits[: len(self.control_values)]

    @property
    def clean_ancillas(self) -> tuple[int, ...]:
        """The qubits that are known to be in |0⟩."""
        return self.qubits[len(self.qubits) - self.ancilla_count :]

    @property
    def body(self) -> tuple[Factor, ...]:
        """The body's factors in time order. Its phase is a `PauliRotation` about I."""
        return tuple(factor.map_qubits(self.qubits) for factor in self.local_body)

    def with_body(self, body: Any) -> "Controlled":
        """Return a factor with the same controls and ancillas, and with `body`."""
        return Controlled(
            body, self.controls, self.control_values, clean_ancillas=self.clean_ancillas
        )

    def apply(self, states: ComplexArray) -> ComplexArray:
        """Return this factor applied to its qubits of `states`, with shape (2^n, columns)."""
        result = states
        for factor in self.body:
            if isinstance(factor, Controlled):
                result = factor.apply(result)
            else:
                result = apply_matrix(factor.unitary(), factor.qubits, result)
        is_active = np.zeros([2] * (len(states).bit_length() - 1), dtype=bool)
        values = dict(zip(self.controls, self.control_values, strict=True))
        is_active[tuple(values.get(qubit, slice(None)) for qubit in range(is_active.ndim))] = True
        return np.where(is_active.reshape(-1, 1), result, states)

    def unitary(self) -> ComplexArray:
        """Return the matrix on the factor's own qubits, of which there may be 12."""
        if (width := len(self.qubits)) > MAX_QUBITS:
            raise InputError(
                f"a Controlled on {width} qubits has no matrix: the limit is {MAX_QUBITS} qubits;"
                " compile_dag turns it into gates"
            )
        return self.with_qubits(range(width)).apply(np.eye(2**width, dtype=complex))

    @staticmethod
    def shape(width: int, **traits: Any) -> tuple[int, ...]:
        values = traits["control_values"]
        if not values or not set(values) <= {0, 1}:
            raise InputError(f"a Controlled needs control values of 0 or 1, got {values!r:.60}")
        targets = range(len(values), width - traits["ancilla_count"])
        if not targets.start <= targets.stop <= width:
            raise InputError(f"a Controlled on {width} qubits has too many controls or ancillas")
        for factor in traits["local_body"]:
            if isinstance(factor, Opaque | Isometry):
                raise InputError(f"body must be unitary, got an {type(factor).__name__}")
            is_phase = is_global_phase(factor) and factor.qubits == (0,)
            if not is_phase and not all(qubit in targets for qubit in factor.qubits):
                raise InputError("body must not act on a control or an ancilla")
        return (0,)

    @staticmethod
    def matrices(values: ComplexArray, **traits: Any) -> ComplexArray:
        used_qubits = [qubit for factor in traits["local_body"] for qubit in factor.qubits]
        width = max(len(traits["control_values"]), 1 + max(used_qubits, default=0))
        factor = Controlled.from_row(range(width + traits["ancilla_count"]), values, traits)
        return np.repeat(factor.unitary()[None], len(values), axis=0)


def _list_factors(body: Any) -> list[Any]:
    """Return the factors of `body`, with a rotation about I for the phase of a DAG."""
    if isinstance(body, Factor):
        return [body]
    if hasattr(body, "table"):  # dag.py imports this module, so the class is not available
        return [*body.factors, *[make_phase(body.phase)] * bool(body.phase)]
    factors = [*body] if isinstance(body, Iterable) else [body]
    if not all(isinstance(factor, Factor) for factor in factors):
        raise InputError(f"body must be a factor, a FactorDAG or factors, got {body!r:.60}")
    return factors
