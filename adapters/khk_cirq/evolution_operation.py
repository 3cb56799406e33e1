"""`Evolution`, the operation for exp(-iHt)."""

from collections.abc import Iterable, Sequence, Set
from numbers import Real
from typing import Any, Self

import cirq

import khk_compile as khk
from khk_cirq.circuit_writer import write_circuit
from khk_cirq.operations import require_known_qubits
from khk_cirq.symbolic import SymbolTable
from khk_compile.api import MAX_QUBITS, raise_to_power


@cirq.value_equality
class Evolution(cirq.Operation):
    """The operation exp(-i time H), for `compile_circuit` and `route_circuit`.

    They compile it in the same way as `evolve`.

    Args:
        pauli_sum: A `cirq.PauliSum`, a `cirq.PauliString`, a `khk_compile.PauliSum`, or a qubit or
            fermionic operator of OpenFermion. Mode m is then `cirq.LineQubit(m)`.
        time: A number, or a sympy expression.
        steps: As in `khk_compile.evolve`.
        order: As in `khk_compile.evolve`.

    Raises:
        InputError: An argument is invalid.

    >>> a, b = cirq.LineQubit.range(2)
    >>> Evolution(cirq.Z(a) * cirq.Z(b) + cirq.X(a), 0.5).qubits == (a, b)
    True
    """

    def __init__(
        self, pauli_sum: Any, time: Any, steps: int | None = None, order: int | None = None
    ) -> None:
        self._qubits, self._terms = read_pauli_sum(pauli_sum)
        if not self._qubits:
            raise khk.InputError("pauli_sum must have a term that is not the identity")
        self.time = time
        self.steps = steps
        self.order = order
        self._is_inverse = False  # of a first-order formula, whose terms are then reversed
        self._to_factor(range(len(self._qubits)), SymbolTable())

    @property
    def qubits(self) -> tuple[cirq.Qid, ...]:
        """The qubits of the Pauli sum, sorted."""
        return self._qubits

    def to_factors(self, qubit_indices: Any, symbols: SymbolTable) -> list[Any]:
        """Return this operation as `FactorDAG` factors on `qubit_indices`."""
        factor = self._to_factor(qubit_indices, symbols)
        return raise_to_power([factor], -1) if self._is_inverse else [factor]

    def _to_factor(self, qubit_indices: Any, symbols: SymbolTable) -> khk.ir.Evolution:
        time = symbols.from_sympy(self.time) if cirq.is_parameterized(self.time) else self.time
        return khk.ir.Evolution(tuple(qubit_indices), self._terms, time, self.steps, self.order)

    def with_qubits(self, *new_qubits: cirq.Qid) -> Self:
        """Return a copy of this operation on `new_qubits`."""
        if len(set(new_qubits)) != len(self._qubits):
            raise ValueError(f"expected {len(self._qubits)} distinct qubits, got {new_qubits}")
        return self._replace(_qubits=new_qubits)

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with the attributes in `changes` replaced, without validating them."""
        copy = object.__new__(type(self))
        names = "_qubits", "_terms", "time", "steps", "order", "_is_inverse"
        vars(copy).update({name: getattr(self, name) for name in names}, **changes)
        return copy

    def _value_equality_values_(self) -> tuple[Any, ...]:
        return self._qubits, self._terms, self.time, self.steps, self.order, self._is_inverse

    def _is_parameterized_(self) -> bool:
        return cirq.is_parameterized(self.time)

    def _parameter_names_(self) -> Set[str]:
        return cirq.parameter_names(self.time)

    def _resolve_parameters_(self, resolver: cirq.ParamResolver, recursive: bool) -> Self:
        return self._replace(time=resolver.value_of(self.time, recursive))

    def _has_unitary_(self) -> bool:
        return not self._is_parameterized_()

    def _unitary_(self) -> Any:
        is_product_formula = self.steps is not None and len(self._qubits) <= MAX_QUBITS
        if self._is_parameterized_() or is_product_formula:
            return NotImplemented  # Cirq then multiplies the decomposition
        return self._to_factor(range(len(self._qubits)), SymbolTable()).unitary()

    def _decompose_(self) -> cirq.OP_TREE:
        if self._is_inverse:
            return cirq.inverse([*(self**-1)._decompose_()])
        time = self._to_factor(range(len(self._qubits)), symbols := SymbolTable()).time
        dag = khk.evolve(self._terms, time, self.steps, self.order, gate="cz", effort="fast")
        return write_circuit(dag, self._qubits, symbols).all_operations()

    def __pow__(self, exponent: Any) -> Any:
        if self.steps is None:
            return self._replace(time=self.time * exponent)
        if not isinstance(exponent, Real) or exponent == 0 or exponent % 1:
            return NotImplemented
        count = abs(int(float(exponent)))
        power = self._replace(time=self.time * count, steps=self.steps * count)
        if float(exponent) > 0:
            return power
        if self.order == 1:
            return power._replace(_is_inverse=not self._is_inverse)
        return power._replace(time=-power.time)

    def _circuit_diagram_info_(self, args: Any) -> list[str]:
        return [
            f"exp(-iH·{self.time})" + "†" * self._is_inverse,
            *(f"#{k + 1}" for k in range(1, len(self._qubits))),
        ]

    def __repr__(self) -> str:
        strings = (
            cirq.DensePauliString(word, coefficient=coefficient).on(*self._qubits)
            for word, coefficient in self._terms.items()
        )
        pauli_sum = cirq.PauliSum.from_pauli_strings(list(strings))
        text = f"khk_cirq.Evolution({pauli_sum!r}, {self.time!r}, {self.steps}, {self.order})"
        return f"({text} ** -1)" if self._is_inverse else text


def read_observables(observables: Any, qubits: Sequence[cirq.Qid]) -> list[khk.PauliSum]:
    """Return `observables`, one Pauli sum or a list of them, as sums on `qubits`."""
    sums = []
    is_single = isinstance(observables, cirq.PauliSum | cirq.PauliString | khk.PauliSum)
    for item in (
        observables if isinstance(observables, Iterable) and not is_single else [observables]
    ):
        item_qubits, terms = read_pauli_sum(item, "each of observables")
        if unknown := set(item_qubits).difference(qubits):
            raise khk.InputError(f"observables act on {min(unknown)}, which the circuit lacks")
        paulis = (dict(zip(item_qubits, word, strict=False)) for word in terms)
        words = ("".join(word.get(qubit, "I") for qubit in qubits) for word in paulis)
        sums.append(khk.PauliSum(zip(words, terms.values(), strict=True)))
    return sums


def read_pauli_sum(
    pauli_sum: Any, name: str = "pauli_sum"
) -> tuple[tuple[cirq.Qid, ...], khk.PauliSum]:
    """Return the sorted qubits of `pauli_sum`, and its terms as a `khk.PauliSum` on them.

    A constant has no Cirq qubits, but its `khk.PauliSum` acts on one qubit. `name` is the
    argument's name in an error message.
    """
    if khk.PauliSum.is_convertible(pauli_sum):
        terms = khk.PauliSum(pauli_sum)
        return tuple(cirq.LineQubit.range(terms.num_qubits)), terms
    if not isinstance(pauli_sum, cirq.PauliSum | cirq.PauliString):
        raise khk.InputError(f"{name} must be a cirq.PauliSum, got {pauli_sum!r:.60}")
    strings = list(pauli_sum) if isinstance(pauli_sum, cirq.PauliSum) else [pauli_sum]
    qubits = tuple(sorted({qubit for string in strings for qubit in string.qubits}))
    require_known_qubits(qubits)
    words = ("".join(str(s.get(q, "I")) for q in qubits) or "I" for s in strings)
    pairs = [*zip(words, (string.coefficient for string in strings), strict=True)]
    return qubits, khk.PauliSum(pairs or {"I": 0})
