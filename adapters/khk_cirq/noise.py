"""Read each pair's measured gate and its error from Google's noise properties."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import cirq
import numpy as np

from khk_cirq.conversions import to_cirq_gate
from khk_compile import InputError, NativeGate

type Pair = tuple[cirq.Qid, cirq.Qid]

_ROTATION = cirq.PhasedXZGate(x_exponent=0.5, z_exponent=0, axis_phase_exponent=0)
_PULSE_GATES = cirq.PhasedXZGate | cirq.PhasedXPowGate | cirq.EigenGate  # may hold symbols


def has_equal_unitary(gate: cirq.Gate, reference: cirq.Gate) -> bool:
    """Return whether `gate` equals `reference` up to a phase, within a Cirq gateset's 1e-6."""
    if cirq.qid_shape(gate) != cirq.qid_shape(reference) or not cirq.has_unitary(gate):
        return False
    return cirq.allclose_up_to_global_phase(cirq.unitary(gate), cirq.unitary(reference), atol=1e-6)


class DeviceNoise:
    """The gate durations and errors in a `GoogleNoiseProperties`."""

    def __init__(self, properties: Any) -> None:
        self.properties = properties
        self._coherent_errors = _group_by_qubits(properties.fsim_errors)
        self._pauli_errors = _group_by_qubits(properties.gate_pauli_errors)

    def has_entry(self, operation: cirq.Operation) -> bool:
        """Return whether the properties list an error for `operation`."""
        return any(
            _find_entry(table, operation) is not None
            for table in (self._coherent_errors, self._pauli_errors)
        )

    def compute_operation_error(
        self, operation: cirq.Operation, is_calibrated: bool
    ) -> float | None:
        """Return the error of a gate or a measurement, or None if the properties lack it."""
        t1_times = self.properties.t1_ns  # if this is empty, all qubits are covered
        if t1_times and not all(qubit in t1_times for qubit in operation.qubits):
            return None
        if isinstance(operation.gate, cirq.MeasurementGate):
            errors = self.properties.readout_errors
            return 1 - math.prod(1 - fmean(errors.get(qubit, [0])) for qubit in operation.qubits)
        is_listed = len(operation.qubits) < 2 or self.has_entry(operation)
        return self.compute_gate_error(operation, is_calibrated) if is_listed else None

    def compute_measurement_errors(self) -> dict[cirq.Qid, float]:
        """Return each qubit's readout error, plus the error of its last rotation.

        No pair's error includes that rotation.
        """
        return {
            qubit: min(1.0, fmean(errors) + self.compute_gate_error(_ROTATION.on(qubit)))
            for qubit, errors in self.properties.readout_errors.items()
        }

    def find_equivalent(self, operation: cirq.Operation) -> cirq.Operation | None:
        """Return the equivalent of `operation` that the properties list, or None.

        The properties are keyed by gate class. They have no entry for `cirq.X`, which runs as a
        `PhasedXZGate`, and the wrong one for an `FSimGate` that equals a sqrt-iSWAP.
        """
        gate = operation.gate
        if gate is None or isinstance(gate, cirq.ZPowGate):
            return None
        if isinstance(gate, cirq.MeasurementGate | cirq.ResetChannel):
            return operation.untagged
        if len(operation.qubits) == 1:
            is_pulse = isinstance(gate, _PULSE_GATES) or cirq.has_unitary(gate)
            return _ROTATION.on(*operation.qubits) if is_pulse else None
        references = map(to_cirq_gate, ("cz", "sqrt_iswap", "sqrt_iswap_inv", "syc"))
        matches = (other for other in references if other is gate or has_equal_unitary(gate, other))
        match = next(matches, None)
        return None if match is None else match.on(*operation.qubits)

    def build_measured_gate(self, gate: Any, pair: Pair) -> NativeGate:
        """Return `gate` followed by its coherent error on `pair`.

        In a Cirq circuit, the result is emitted as the nominal `gate`.
        """
        nominal = NativeGate.of(gate)
        if nominal.has_angle:
            raise InputError(f"noise requires a gate without a free angle, got {nominal}")
        coherent = _find_entry(self._coherent_errors, to_cirq_gate(gate).on(*pair))
        if coherent is None:
            return nominal
        matrix = cirq.unitary(coherent) @ nominal.matrix
        return NativeGate(matrix, f"{nominal.name[:50]}_measured", origin=to_cirq_gate(gate))

    def bound_coherent_error(self, operation: cirq.Operation) -> float:
        """Return the spectral norm of the coherent error of `operation` minus I, up to a phase."""
        if len(operation.qubits) != 2:
            return 0.0
        coherent = _find_entry(self._coherent_errors, self.find_equivalent(operation) or operation)
        matrix = np.eye(4) if coherent is None else cirq.unitary(coherent)
        phase = np.exp(1j * np.angle(np.trace(matrix)))
        return float(np.linalg.norm(matrix - phase * np.eye(4), 2))

    def compute_pair_error(self, gate: Any, pair: Pair, is_calibrated: bool = True) -> float:
        """Return the error of `gate` on `pair`, plus that of one rotation on each qubit."""
        rotation_error = sum(self.compute_gate_error(_ROTATION.on(qubit)) for qubit in pair)
        return self.compute_gate_error(to_cirq_gate(gate).on(*pair), is_calibrated) + rotation_error

    def compute_placement_error(self, gate: Any, pair: Pair, is_calibrated: bool) -> float:
        """Return `compute_pair_error` plus the idle and coherent errors in a circuit of CNOTs.

        Each qubit is idle for about one layer. If the circuit `is_calibrated`, the coherent error
        either remains or costs one more gate to cancel.
        """
        error = self.compute_pair_error(gate, pair, is_calibrated)
        error += sum(self.compute_idle_error(gate, qubit) for qubit in pair)
        if not is_calibrated:
            return error
        offset = np.abs(self.build_measured_gate(gate, pair).coordinates)
        offset -= np.abs(NativeGate.of(gate).coordinates)
        return error + min(float(offset @ offset), error)

    def compute_gate_error(self, operation: cirq.Operation, is_calibrated: bool = False) -> float:
        """Return the Pauli error of `operation`, without the coherent part if `is_calibrated`.

        The published error includes the coherent part. The remainder is at least the decoherence.
        """
        total_error = _find_entry(self._pauli_errors, operation) or 0.0
        coherent = _find_entry(self._coherent_errors, operation)
        nanos = self.get_duration(operation)
        coherent_error = (
            0.0 if coherent is None else 1 - abs(np.trace(cirq.unitary(coherent)) / 4) ** 2
        )
        decoherence_error = sum(
            self.compute_decoherence_error(qubit, nanos) for qubit in operation.qubits
        )
        return float(
            max(total_error - coherent_error, decoherence_error)
            + (0.0 if is_calibrated else coherent_error)
        )

    def get_duration(self, operation: cirq.Operation) -> float:
        """Return the duration of `operation` in nanoseconds, as Cirq's noise model looks it up."""
        times = self.properties.gate_times_ns
        gate_type = next(
            (gate_type for gate_type in type(operation.gate).__mro__ if gate_type in times), None
        )
        return float(times.get(gate_type, 0.0))

    def compute_idle_error(self, gate: Any, qubit: cirq.Qid) -> float:
        """Return the Pauli error of `qubit` while it idles for one `gate` and one rotation."""
        operations = to_cirq_gate(gate).on(*cirq.LineQubit.range(2)), _ROTATION.on(qubit)
        return self.compute_decoherence_error(qubit, sum(map(self.get_duration, operations)))

    def compute_decoherence_error(self, qubit: cirq.Qid, nanos: float) -> float:
        """Return the Pauli error of `qubit` while it idles for `nanos` nanoseconds."""
        properties = self.properties
        if qubit not in properties.t1_ns:
            return 0.0
        t1, tphi = properties.t1_ns[qubit], properties.tphi_ns[qubit]
        return float(cirq.qis.decoherence_pauli_error(t1, tphi, nanos))


type _EntryTable[Entry] = dict[tuple[cirq.Qid, ...], dict[cirq.OpIdentifier, Entry]]


def _group_by_qubits[Entry](entries: Mapping[cirq.OpIdentifier, Entry]) -> _EntryTable[Entry]:
    table: _EntryTable[Entry] = {}
    for identifier, entry in entries.items():
        table.setdefault(tuple(identifier.qubits), {})[identifier] = entry
    return table


def _find_entry[Entry](table: _EntryTable[Entry], operation: cirq.Operation) -> Entry | None:
    """Return the most specific entry for `operation`, as Cirq's noise model does, or None."""
    entries = table.get((), {}) | table.get(operation.qubits, {})
    best = None
    for identifier in entries:
        if operation in identifier and (best is None or identifier.is_proper_subtype_of(best)):
            best = identifier
    return None if best is None else entries[best]
