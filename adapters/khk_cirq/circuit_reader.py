"""Convert the steps of a Cirq circuit to a `FactorDAG`, and store what the DAG cannot hold."""

import cmath
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cirq
import numpy as np

from khk_cirq.evolution_operation import Evolution
from khk_cirq.expansion import ExpansionStep, OperationExpander
from khk_cirq.matrices import INVOLUTIONS, compute_matrices
from khk_cirq.operations import (
    get_body,
    has_unknown_effect,
    is_global_phase,
    is_noise,
    require_known_qubits,
    unwrap_operation,
)
from khk_cirq.sub_circuits import iterate_operations
from khk_cirq.symbolic import SymbolTable, is_diagonal, is_phasor, is_rotation
from khk_compile import FactorDAG, InputError
from khk_compile.api import DagBuilder
from khk_compile.ir import Controlled, Opaque

RECORD_BIT = 0  # shared by the operations that must keep their order in the measurement record
_BLOCK_TYPES = frozenset({np.ndarray, cirq.PhasedXZGate, *INVOLUTIONS})  # steps that become Blocks
_BASES: dict[type, str] = {cirq.MeasurementGate: "Z", cirq.WaitGate: "I", cirq.ResetChannel: "0"}


@dataclass(frozen=True)
class CompilationSettings:
    """The settings and caches of one compilation, which also apply inside sub-circuits.

    Attributes:
        expander: Decomposes the operations.
        keeps_phase: Whether the result has a global phase operation.
        is_on_device: Whether the target is a device, so the schedule is ALAP and qubits may move.
        must_be_coupled: Returns whether the device accepts a measurement or wait only on coupled
            qubits.
        keeps_record_order: Whether all measurements keep their order, because some operation may
            refer to their results by position.
        compiled_dags: The result for each DAG, so that a repeated sub-circuit is compiled once.
    """

    expander: OperationExpander
    keeps_phase: bool
    is_on_device: bool = False
    must_be_coupled: Callable[[cirq.Operation], bool] = lambda op: False
    keeps_record_order: bool = False
    compiled_dags: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def symbols(self) -> SymbolTable:
        """The converter between sympy expressions and parameters."""
        return self.expander.symbols


class SourceCircuit:
    """A circuit as a DAG, and the operations that its `Opaque` factors stand for.

    Attributes:
        dag: The circuit's factors, on indices into `qubits`.
        retained: The operation of each `Opaque`, by its label.
        barriers: The zero-qubit operations in each barrier. Barrier k has the label -1 - k.
        first_labels: The labels of the operations that are the first on all their qubits.
        symbolic_phases: The coefficients of the symbolic global phase operations.
        measurement_counts: How often each qubit is measured, by index.
        final_measured_qubits: The indices of the qubits whose last operation, other than a reset, a
            wait or noise, is a measurement.
        keeps_record_order: Whether `settings` or this circuit requires a fixed measurement order.
    """

    def __init__(
        self,
        operations: Iterable[cirq.Operation],
        qubits: Sequence[cirq.Qid],
        settings: CompilationSettings,
    ) -> None:
        self._settings = settings
        self._num_qubits = max(1, len(qubits))
        self._builder = DagBuilder()
        self._bit_indices: dict[str, int] = {}
        self._phase = 0.0
        self.retained: list[cirq.Operation] = []
        self.barriers: list[list[cirq.Operation]] = []
        self.first_labels: set[int] = set()
        self.symbolic_phases: list[Any] = []
        self.measurement_counts = Counter[int]()
        self.final_measured_qubits: set[int] = set()

        steps = settings.expander.expand(operations, qubits)
        non_blocks = [item for item, _ in steps if type(item) not in _BLOCK_TYPES]
        controlled = [item for item in non_blocks if type(item) is Controlled]
        non_blocks = [item for item in non_blocks if type(item) is not Controlled]
        self._unknown_ids = {
            id(op)
            for op in non_blocks
            if not isinstance(op.untagged, Evolution) and has_unknown_effect(op)
        }
        self.keeps_record_order = settings.keeps_record_order or bool(self._unknown_ids)
        self._has_symbols = bool(self._unknown_ids) and (
            any(map(cirq.is_parameterized, non_blocks)) or bool(controlled)
        )
        if controlled and any(qubit.dimension != 2 for qubit in qubits):
            self._add_barrier([])  # its classical bit keeps a qudit from being borrowed
        self.dag = self._build_dag(steps)
        del self._builder  # its rows take more memory than the DAG

    def _build_dag(self, steps: list[ExpansionStep]) -> FactorDAG:
        """Return the DAG of `steps`, and record the retained operations and the measurements."""
        used_wires: set[int] = set()
        for item, wires in steps:
            if type(item) is Controlled:
                self._builder.add_factors([item.with_qubits(wires)])
                self.final_measured_qubits.difference_update(wires)
            elif type(item) not in _BLOCK_TYPES:
                self._add_operation(item, wires, used_wires.isdisjoint(wires))
                self._track_measurements(item, wires)
            elif wires:
                group: Any = len(wires) if type(item) is np.ndarray else type(item)
                self._builder.add_block(group, wires, item)
                self.final_measured_qubits.difference_update(wires)
            else:
                self._phase += cmath.phase(item[0, 0])
            used_wires.update(wires)
        return self._builder.build_dag(self._num_qubits, compute_matrices, self._phase)

    def _add_operation(self, op: cirq.Operation, wires: tuple[int, ...], is_first: bool) -> None:
        """Append `op` on `wires` as rotations, an evolution, a phase, a barrier or an `Opaque`.

        `is_first` is whether no earlier operation acts on `wires`.
        """
        settings = self._settings
        is_convertible = not (op.classical_controls or settings.expander.is_protected(op))
        is_symbolic = settings.expander.is_strict and is_rotation(op) and cirq.is_parameterized(op)
        if is_convertible and isinstance(op.untagged, Evolution):
            self._builder.add_factors(op.untagged.to_factors(wires, settings.symbols))
        elif is_convertible and (is_phasor(op) or is_symbolic):
            self._builder.add_factors(settings.symbols.build_factors(op.gate, wires))
        elif not wires and is_global_phase(unwrap_operation(op)[0]):
            self._add_phase(op)
        elif not wires:
            self._add_barrier([op])
        else:
            if is_first:
                self.first_labels.add(len(self.retained))
            # An unknown operation may assign a symbol, so no symbolic gate may cross it.
            needs_barriers = self._has_symbols and id(op) in self._unknown_ids
            if needs_barriers:
                self._add_barrier([])
            self._builder.add_factors([self._create_opaque(op, wires)])
            if needs_barriers:
                self._add_barrier([])

    def _add_phase(self, op: cirq.Operation) -> None:
        """Add the global phase operation `op` to the DAG's phase, or to `symbolic_phases`."""
        if not self._settings.keeps_phase:
            return
        if not cirq.is_parameterized(op):
            self._phase += cmath.phase(cirq.unitary(op)[0, 0])
        elif (coefficient := getattr(op.gate, "coefficient", None)) is not None:
            self.symbolic_phases.append(coefficient)
        else:
            raise InputError(f"a symbolic global phase must be a cirq.GlobalPhaseGate, got {op!r}")

    def _add_barrier(self, operations: list[cirq.Operation]) -> None:
        """Append an Opaque on all qubits that holds `operations`. Adjacent barriers are merged."""
        previous = self._builder.last_factor
        if not (isinstance(previous, Opaque) and previous.label < 0):
            self.barriers.append([])
            wires = tuple(range(self._num_qubits))
            self._builder.add_factors([Opaque(wires, -len(self.barriers), (RECORD_BIT,))])
        self.barriers[-1] += operations

    def _create_opaque(self, op: cirq.Operation, wires: tuple[int, ...]) -> Opaque:
        """Append `op` to `retained`, and return the `Opaque` on `wires` that represents it."""
        # Keys inside sub-circuits have paths, so keys are compared by name only.
        key_names = sorted(key.name for key in cirq.measurement_keys_touched(op))
        bits = [
            self._bit_indices.setdefault(name, 1 + len(self._bit_indices)) for name in key_names
        ]
        if self.keeps_record_order and (key_names or id(op) in self._unknown_ids):
            bits.append(RECORD_BIT)
        commutes = is_diagonal(op) and not op.tags
        self.retained.append(op)
        basis = "" if id(op) in self._unknown_ids else _BASES.get(type(op.gate), "")
        label = len(self.retained) - 1
        return Opaque(wires, label, tuple(bits), self.needs_coupling(op), commutes, basis)

    def needs_coupling(self, op: cirq.Operation) -> bool:
        """Return whether the qubits of the retained operation `op` must be connected."""
        untagged = unwrap_operation(op)[0]
        if (body := get_body(untagged)) is not None:
            return any(map(self.needs_coupling, body.all_operations()))
        if isinstance(untagged.gate, cirq.MeasurementGate | cirq.WaitGate):
            return self._settings.must_be_coupled(op)
        return len(op.qubits) > 1

    def _track_measurements(self, op: cirq.Operation, wires: tuple[int, ...]) -> None:
        """Update `measurement_counts` and `final_measured_qubits` for `op`, which is on `wires`."""
        for inner, count in iterate_operations([op]):
            require_known_qubits(inner.qubits)
            if isinstance(inner.gate, cirq.MeasurementGate | cirq.PauliMeasurementGate):
                self.measurement_counts.update(
                    {wires[op.qubits.index(q)]: count for q in inner.qubits}
                )
        if isinstance(op.gate, cirq.MeasurementGate):
            self.final_measured_qubits.update(wires)
        elif not (isinstance(op.gate, cirq.ResetChannel | cirq.WaitGate) or is_noise(op)):
            self.final_measured_qubits.difference_update(wires)
