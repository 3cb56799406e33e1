"""`KHKEvolution`, and the circuits of PennyLane's own exponentials of Pauli sums."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self, Unpack

import pennylane as qml

import khk_compile as khk
from khk_compile.api import OptionKeywords, compile_evolution
from khk_pennylane.decomposition import call_cached, is_traced, is_variable, to_numpy
from khk_pennylane.drop_in_operators import CompiledOperator
from khk_pennylane.gate_objects import suspend_recording
from khk_pennylane.operations import GateRecord, create_operations, to_gate_records
from khk_pennylane.settings import (
    Settings,
    find_connecting_wires,
    to_options,
    to_settings,
    to_wire_indices,
    to_wire_labels,
)

_TIME = khk.Parameter("time")


class EvolutionSpec(NamedTuple):
    """The Pauli terms and the product formula of an evolution, without its time and wires."""

    terms: tuple[tuple[str, float], ...]
    steps: int | None = None
    order: int | None = None

    def build_factor(self, qubits: Sequence[int], time: Any) -> khk.ir.Evolution:
        """Return the `Evolution` on `qubits` for `time`, which is a number or a parameter."""
        return khk.ir.Evolution(
            tuple(qubits), khk.PauliSum(self.terms), time, self.steps, self.order
        )


class KHKEvolution(CompiledOperator):
    """The operator exp(-i `time` `h`), which decomposes as `khk_compile.evolve` compiles it.

    Args:
        h: An operator with a Pauli representation and constant coefficients, or a fermionic
            operator such as a `FermiSentence`, whose mode m is wire m.
        time: A number. With `steps`, commuting terms or free fermions it may be trainable or a
            batch.
        steps: As in `khk_compile.evolve`.
        order: As in `khk_compile.evolve`.
        id: A label for drawings.
        **options: As in `KHKUnitary`.

    Raises:
        InputError: An argument is invalid.

    >>> h = qml.Z("a") @ qml.Z("b") + qml.Z("b") @ qml.Z("c") + 0.5 * qml.X("a")
    >>> [op.name for op in KHKEvolution(h, 2.0).decomposition()].count("CNOT")
    4
    """

    num_params = 1
    ndim_params = (0,)
    grad_method = None

    def __init__(
        self,
        h: Any,
        time: Any,
        steps: int | None = None,
        order: int | None = None,
        *,
        id: str | None = None,
        **options: Unpack[OptionKeywords],
    ) -> None:
        qml.QueuingManager.remove(h)
        wires, terms = _read_pauli_sum(h)
        generator = EvolutionSpec(terms, steps, order)
        generator.build_factor(range(len(wires)), _read_time(time))
        self._hyperparameters = {
            **to_wire_labels(to_settings(options), wires),
            "generator": generator,
        }
        super().__init__(time, wires=wires)
        self._id = id

    @classmethod
    def _primitive_bind_call(cls, *arguments: Any, **keywords: Any) -> Any:
        """Record the decomposition, since program capture cannot trace a Pauli sum argument."""
        with suspend_recording():
            op = type.__call__(cls, *arguments, **keywords)
        op.decomposition()
        return op

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Self:
        op: Self = object.__new__(cls)
        op._hyperparameters = dict(metadata[1])
        qml.operation.Operation.__init__(op, *data, wires=metadata[0])
        return op

    @staticmethod
    def compute_decomposition(
        time: Any, wires: Any, generator: EvolutionSpec, **settings: Any
    ) -> list[Any]:
        """Return the circuit as one-qubit rotations, the two-qubit gate and `GlobalPhase`."""
        return create_operations(
            decompose_evolution(generator, time, list(wires), settings), list(wires)
        )


def as_evolution(op: Any) -> tuple[EvolutionSpec, Any] | None:
    """Return the `EvolutionSpec` and the time of `op`, or None if it is no such evolution.

    `op` qualifies if it is a `KHKEvolution`, or evolves under a constant sum of several Pauli
    words.
    """
    if isinstance(op, KHKEvolution):
        return op.hyperparameters["generator"], op.data[0]
    if not isinstance(op, qml.ops.Exp) or len(op.base.pauli_rep or ()) < 2:
        return None
    if any(is_traced(data) or qml.math.ndim(data) for data in op.base.data):
        return None
    if isinstance(op, qml.ops.Evolution):
        time = op.data[0]
    elif "complex" not in qml.math.get_dtype_name(op.coeff):
        return None  # not unitary, or only at a coefficient of zero
    elif qml.math.is_abstract(op.coeff) or not qml.math.any(qml.math.real(op.coeff) != 0):
        time = -qml.math.imag(op.coeff)
    else:
        return None
    return EvolutionSpec(_read_pauli_sum(op.base)[1]), time


def decompose_evolution(
    generator: EvolutionSpec, time: Any, wires: Sequence[Hashable], settings: Settings
) -> list[GateRecord]:
    """Return the gates of the evolution under `generator` for `time`.

    If the coupling does not connect `wires`, the gates are routed through other wires.
    """
    usable_wires = find_connecting_wires(settings, wires, may_borrow=True)
    option_settings = {name: value for name, value in settings.items() if name != "generator"}
    evolution = generator, _read_time(time), len(wires)
    dag = call_cached(
        _compile_evolution_spec, evolution, to_wire_indices(option_settings, usable_wires)
    )
    return to_gate_records(dag, usable_wires, {_TIME.name: time})


@lru_cache(maxsize=256)
def _compile_evolution_spec(
    evolution: tuple[EvolutionSpec, Any, int], settings: Any
) -> khk.FactorDAG:
    generator, time, num_qubits = evolution
    return compile_evolution(
        generator.build_factor(range(num_qubits), time), to_options(dict(settings))
    )


def _read_time(time: Any) -> Any:
    """Return a constant `time` as a number, and a variable one as the parameter `_TIME`."""
    return _TIME if is_variable(time) else to_numpy(time).item()


def _read_pauli_sum(h: Any) -> tuple[list[Hashable], tuple[tuple[str, float], ...]]:
    """Return the wires of the Hamiltonian `h`, and its terms as (word, coefficient) pairs."""
    if khk.PauliSum.is_convertible(h):
        terms = khk.PauliSum(h)
        return list(range(terms.num_qubits)), tuple(terms.items())
    if (sentence := getattr(h, "pauli_rep", None)) is None or not (wires := list(h.wires)):
        raise khk.InputError(
            f"h must be an operator on wires with a Pauli representation, got {h!r:.60}"
        )
    if any(map(is_traced, sentence.values())):
        raise khk.InputError(
            "the Hamiltonian's coefficients must be constant; use qml.TrotterProduct to train them"
        )
    pairs = [
        ("".join(word[wire] for wire in wires), to_numpy(value)) for word, value in sentence.items()
    ]
    return wires, tuple(khk.PauliSum(pairs or {"I" * len(wires): 0}).items())
