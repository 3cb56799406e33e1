"""Decompose operations that have no matrix, or whose decomposition gives a shorter circuit."""

import cmath
import sys
from collections.abc import Hashable, Iterable, Iterator
from copy import copy
from functools import cached_property
from typing import Any, Self

import cirq
import numpy as np

from khk_cirq.evolution_operation import Evolution
from khk_cirq.matrices import INVOLUTIONS, compute_matrix, is_numeric_phased_xz, to_double_precision
from khk_cirq.operations import (
    get_body,
    get_cirq_class_name,
    has_matrix,
    is_global_phase,
    is_protected,
    require_untagged_moments,
)
from khk_cirq.sub_circuits import MAX_OPERATIONS, SizeCounter, get_repetitions
from khk_cirq.symbolic import (
    ModuloResolver,
    SymbolTable,
    decompose_symbolic_gate,
    is_one_qubit_gate,
    is_phasor,
    is_rotation,
)
from khk_compile import Block, Factor, FactorDAG, InputError, Options
from khk_compile.api import MAX_QUBITS, matrix_to_dag, select_decomposition, split_atol
from khk_compile.ir import Controlled, Opaque, PauliRotation

# A pair of an item and the indices of its qubits. The item is a matrix, a gate that
# `compute_matrices` supports, a `Controlled` factor, or any other operation. An item's own qubits
# are ignored, so that a cached step can be reused on any qubits.
type ExpansionStep = tuple[Any, tuple[int, ...]]

_GATE_OPERATIONS = frozenset({cirq.GateOperation, cirq.SingleQubitPauliStringGateOperation})
_MAX_HASHED_QUBITS = 7  # wider gates are not cached by their matrices
_MAX_CHECKED_QUBITS = 10  # Cirq's decomposition is checked against the matrix up to this width
# The operations that unrolling may add for one loop. A longer loop is kept, and its body is
# compiled once. On a coupling that costs more, since each iteration restores the layout.
_MAX_UNROLLED = 10_000
_MAX_UNROLLED_ON_COUPLING = 100_000
_MAX_POWER_QUBITS = 3  # a long unitary loop on this many qubits becomes one matrix
_MAX_MULTIPLIED_GATES = 2**24  # the rounding error of that matrix grows with the gate count


class OperationExpander:
    """Converts operations to steps. Each distinct gate and sub-circuit is expanded once.

    Args:
        circuit: The outermost circuit, whose loops share one limit on unrolling.
        options: The native gate and the effort, for comparing decompositions.
        context: Operations with its `tags_to_ignore` are not expanded. With `deep`, neither are
            sub-circuits.
        is_strict: Whether to decompose symbolic gates and composite measurements too, so that every
            gate can become native.
    """

    def __init__(
        self,
        circuit: cirq.AbstractCircuit,
        options: Options,
        context: cirq.TransformerContext | None,
        is_strict: bool,
    ) -> None:
        self.is_strict = is_strict
        self.symbols = SymbolTable()
        self._ignored_tags = frozenset(context.tags_to_ignore if context else ())
        self._keeps_sub_circuits = context is not None and context.deep
        self._options = options
        self._is_in_body = False
        self._size_counter = SizeCounter()
        self._max_unrolled = min(
            _MAX_UNROLLED if options.coupling is None else _MAX_UNROLLED_ON_COUPLING,
            MAX_OPERATIONS // max(self._size_counter.compute_circuit_size(circuit).loop_count, 1),
        )
        # Gates and circuits are keyed by id, as equal gates can differ in their phase. Each entry
        # holds a reference to the object, so that its id is not reused.
        self.cache: dict[Hashable, tuple[Any, list[ExpansionStep]]] = {}

    @cached_property
    def _body_expander(self) -> Self:
        """The expander for the body of a controlled operation."""
        if self._is_in_body:
            return self
        expander = copy(self)
        expander._is_in_body = True
        expander.cache = {}
        return expander

    def is_protected(self, op: cirq.Operation) -> bool:
        """Return whether `op` must appear in the output unchanged, apart from its qubits."""
        return is_protected(op, self._ignored_tags)

    def expand(
        self, operations: Iterable[cirq.Operation], qubits: Iterable[cirq.Qid]
    ) -> list[ExpansionStep]:
        """Return the steps of `operations`, with indices into `qubits`."""
        get_index = {qubit: index for index, qubit in enumerate(qubits)}.__getitem__
        steps: list[ExpansionStep] = []
        for op in operations:
            wires = tuple(map(get_index, op_qubits := op.qubits))
            if type(op) not in _GATE_OPERATIONS:
                steps += _remap_steps(self._expand_operation(op), wires)
                continue
            gate: Any = op.gate
            is_power = type(gate) in INVOLUTIONS and isinstance(gate.exponent, (float, int))
            if (is_power and op_qubits[0].dimension == 2) or is_numeric_phased_xz(gate):
                steps.append((gate, wires))
                continue
            if id(gate) not in self.cache:
                self.cache[id(gate)] = gate, self._expand_operation(op)
            steps += _remap_steps(self.cache[id(gate)][1], wires)
        return steps

    def _expand_operation(self, op: cirq.Operation) -> list[ExpansionStep]:
        """Return the steps of `op`, with indices into its qubits."""
        untagged = op.untagged
        wires = tuple(range(len(op.qubits)))
        body = get_body(untagged)
        steps = None
        is_read_directly = is_global_phase(op) or is_phasor(op) or isinstance(untagged, Evolution)
        if is_read_directly or self.is_protected(op):
            return [(op, wires)]
        if (controlled_steps := self._expand_controlled(op)) is not None:
            return controlled_steps
        if isinstance(untagged, cirq.CircuitOperation):
            steps = self._unroll_loop(untagged)
        elif body is not None and get_cirq_class_name(untagged) == "CallFunctionOperation":
            sub_circuit = cirq.CircuitOperation(body.freeze()).with_tags(*op.tags)
            steps = self.expand([sub_circuit], op.qubits)
        elif wires and _is_unitary_gate(op):
            return self._expand_wide_gate(op) if len(wires) > 2 else [self._to_matrix_step(op)]
        elif self.is_strict and not _is_elementary(op):
            decomposition = _decompose_once(op)
            steps = None if decomposition is None else self.expand(decomposition, op.qubits)
        return [(op, wires)] if steps is None else steps

    def _expand_controlled(self, op: cirq.Operation) -> list[ExpansionStep] | None:
        """Return `op` as `Controlled` factors, or None if it is not a controlled unitary."""
        untagged = op.untagged
        if isinstance(untagged, cirq.ControlledOperation):
            values, target = untagged.control_values, untagged.sub_operation
        elif isinstance(gate := untagged.gate, cirq.ControlledGate):
            values, target = (
                gate.control_values,
                gate.sub_gate.on(*op.qubits[gate.num_controls() :]),
            )
        else:
            return None
        if op.classical_controls or any(qubit.dimension != 2 for qubit in op.qubits):
            return None
        if not cirq.is_parameterized(op):
            if len(op.qubits) <= 2:
                return None
            steps = self._body_expander.expand([target], target.qubits)
        elif self.is_strict:  # a decomposition of `target` could omit a symbolic phase
            steps = [(target.untagged, tuple(range(len(target.qubits))))]
        else:
            return None
        control_count = len(op.qubits) - len(target.qubits)
        body: list[Factor] = []
        for item, wires in _remap_steps(steps, tuple(range(control_count, len(op.qubits)))):
            if (factors := self._read_unitary_step(item, wires)) is None:
                return None
            body += factors
        if isinstance(values, cirq.ProductOfSums):  # a control that accepts both values is omitted
            states = [{k: bits[0] for k, bits in enumerate(values) if len(set(bits)) == 1}]
        else:
            states = [dict(enumerate(state)) for state in sorted(set(values.expand()))]
        if not all(states):
            return self.expand([target], op.qubits)
        factors = [Controlled(body, state, state.values()) for state in states]
        return [(factor, factor.qubits) for factor in factors]

    def _read_unitary_step(self, item: Any, wires: tuple[int, ...]) -> list[Factor] | None:
        """Return the factors of a step with its phase, or None if it is not known to be unitary."""
        if isinstance(item, Controlled):
            return [item.with_qubits(wires)]
        if isinstance(item, cirq.Operation):
            if self.is_protected(item) or item.classical_controls:
                return None
            if isinstance(item.untagged, Evolution):
                return item.untagged.to_factors(wires, self.symbols)
            is_angle = is_rotation(item) or isinstance(item.gate, cirq.GlobalPhaseGate)
            if is_phasor(item) or (is_angle and cirq.is_parameterized(item)):
                return self.symbols.build_factors(item.gate, wires)
        if (matrix := _get_matrix(item)) is None:
            return None
        if not wires:
            return [PauliRotation((0,), "I", -2 * cmath.phase(matrix[0, 0]))]
        return [Block(wires, matrix)]

    def _to_matrix_step(self, op: cirq.Operation) -> ExpansionStep:
        return compute_matrix(op, self._options.input_atol), tuple(range(len(op.qubits)))

    def _unroll_loop(self, loop: cirq.CircuitOperation) -> list[ExpansionStep] | None:
        """Return the steps of the sub-circuit `loop`, or None if it is not unrolled."""
        require_untagged_moments(loop.circuit)
        if self._keeps_sub_circuits or (count := get_repetitions(loop)) is None:
            return None
        size = self._size_counter.compute_operation_size(loop)
        is_long = count > 1 and size.unrolled_count - size.operation_count > self._max_unrolled
        if cirq.measurement_keys_touched(loop.circuit):  # keys can differ between the iterations
            if is_long or not self.is_strict:
                return None
            return self.expand(loop.mapped_circuit().all_operations(), loop.qubits)
        if not is_long:
            return self._expand_iteration(loop) * count if count else []
        if (
            0 < len(loop.qubits) <= _MAX_POWER_QUBITS
            and size.unrolled_count <= _MAX_MULTIPLIED_GATES
        ):
            return _compute_power(self._expand_iteration(loop), len(loop.qubits), count)
        return None

    def _expand_iteration(self, loop: cirq.CircuitOperation) -> list[ExpansionStep]:
        """Return the steps of one iteration of a sub-circuit that has no measurement keys."""
        body = loop.circuit
        qubits = sorted(body.all_qubits())
        is_inverse = int(loop.repetitions) < 0
        if any(map(cirq.is_parameterized, qubits)):  # the resolver determines the qubits too
            single_iteration = loop.replace(
                repetitions=-1 if is_inverse else 1, repetition_ids=None
            )
            return self.expand(single_iteration.mapped_circuit().all_operations(), loop.qubits)
        key = id(body), is_inverse, *loop.param_resolver.param_dict.items()
        if key not in self.cache:
            operations: Any = list(body.all_operations())
            if loop.param_resolver:
                resolver = ModuloResolver(loop.param_resolver.param_dict)
                operations = [cirq.resolve_parameters_once(op, resolver) for op in operations]
            if is_inverse:
                operations = cirq.inverse(operations)
            self.cache[key] = body, self.expand(operations, qubits)
        wires = tuple([loop.qubits.index(loop.qubit_map.get(qubit, qubit)) for qubit in qubits])
        return _remap_steps(self.cache[key][1], wires)

    def _expand_wide_gate(self, op: cirq.Operation) -> list[ExpansionStep]:
        """Return the steps of a unitary `op` on 3 or more qubits, cached by its matrix."""
        if op.gate is not None and (gate := to_double_precision(op.gate)) is not op.gate:
            op = gate.on(*op.qubits)
        if len(op.qubits) > _MAX_HASHED_QUBITS:
            return self._select_decomposition(op)
        key: Any = type(op.gate), cirq.unitary(op).tobytes()
        if key not in self.cache:
            self.cache[key] = op, self._select_decomposition(op)
        return self.cache[key][1]

    def _select_decomposition(self, op: cirq.Operation) -> list[ExpansionStep]:
        """Return the steps of the matrix of `op` or of its decomposition, whichever is cheaper."""
        width = len(op.qubits)
        prefers_matrix = isinstance(op.gate, cirq.MatrixGate) or type(op.gate) is cirq.CSwapGate
        decomposition = None if prefers_matrix and width <= MAX_QUBITS else _decompose_once(op)
        if decomposition is None:
            if width > MAX_QUBITS:
                raise InputError(
                    f"{op.gate} acts on {width} qubits and has no decomposition;"
                    f" the limit for one matrix is {MAX_QUBITS}"
                )
            return [self._to_matrix_step(op)]
        is_gradient = type(op.gate) is cirq.PhaseGradientGate  # it takes no two-qubit gate
        is_qft = type(op.gate) is cirq.QuantumFourierTransformGate and width > _MAX_HASHED_QUBITS
        if width > _MAX_CHECKED_QUBITS or is_gradient or is_qft:
            return self.expand(decomposition, op.qubits)
        matrix_steps = [self._to_matrix_step(op)]
        if (phase := _find_missing_phase(decomposition, op, matrix_steps[0][0])) is None:
            return matrix_steps
        # A tie selects the decomposition, whose gates can still merge with their neighbours.
        decomposed_steps = [*self.expand(decomposition, op.qubits), (np.array([[phase]]), ())]
        if self._is_in_body:  # most gates of a decomposition need no control, or a cheap one
            return decomposed_steps
        candidates = decomposed_steps, matrix_steps
        return candidates[select_decomposition(map(_to_factors, candidates), self._options)]


def _remap_steps(steps: list[ExpansionStep], wires: tuple[int, ...]) -> list[ExpansionStep]:
    """Return `steps` with each qubit index k replaced by `wires[k]`."""
    return [(item, tuple(map(wires.__getitem__, indices))) for item, indices in steps]


def _get_matrix(item: Any) -> Any:
    """Return the matrix of a step's `item`, or None if the matrix does not fully describe it."""
    if isinstance(item, np.ndarray):
        return item
    if isinstance(item, Controlled):
        return item.unitary() if all(factor.HAS_MATRIX for factor in item.body) else None
    is_unitary = isinstance(item, cirq.Gate) or (not item.tags and is_mergeable(item))
    return cirq.unitary(item) if is_unitary and not isinstance(item, Evolution) else None


def _to_factors(steps: list[ExpansionStep]) -> Iterator[Factor]:
    """Yield a factor for each unitary step and an `Opaque` for any other. Skip global phases."""
    for item, wires in steps:
        if isinstance(item, Controlled):
            yield item.with_qubits(wires)
        elif wires:
            matrix = _get_matrix(item)
            yield Opaque(wires, 0) if matrix is None else Block(wires, matrix)


def _compute_power(
    steps: list[ExpansionStep], num_qubits: int, exponent: int
) -> list[ExpansionStep] | None:
    """Return `exponent` repetitions of `steps` as one matrix, or None if they cannot merge."""
    matrices = [(_get_matrix(item), wires) for item, wires in steps]
    if any(matrix is None for matrix, _ in matrices):
        return None
    phase = np.prod([matrix[0, 0] for matrix, wires in matrices if not wires])
    product = phase * FactorDAG(num_qubits, _to_factors(matrices)).unitary()
    power = np.linalg.matrix_power(matrix_to_dag(product).stacks[0].values[0], exponent)
    return [(matrix_to_dag(power).stacks[0].values[0], tuple(range(num_qubits)))]


def is_mergeable(op: cirq.Operation) -> bool:
    """Return whether `op` is an unprotected unitary gate, which its matrix can replace."""
    return not is_protected(op) and _is_unitary_gate(op)


def _is_unitary_gate(op: cirq.Operation) -> bool:
    """Return whether `op` is an unconditional gate on qubits with a numeric unitary matrix."""
    return (
        not op.classical_controls  # Cirq finds a matrix for a conditional wait
        and not isinstance(op.untagged, cirq.CircuitOperation)
        and not isinstance(op.gate, cirq.WaitGate)
        and all(qubit.dimension == 2 for qubit in op.qubits)
        and not cirq.is_parameterized(op)
        and has_matrix(op)
    )


def _is_elementary(op: cirq.Operation) -> bool:
    """Return whether a symbolic or non-unitary operation needs no further decomposition."""
    gate_types = cirq.MeasurementGate, cirq.WaitGate, cirq.ResetChannel, cirq.GlobalPhaseGate
    return (
        bool(op.classical_controls)
        or isinstance(op.gate, gate_types)
        or is_one_qubit_gate(op)
        or (cirq.is_parameterized(op) and is_rotation(op))
        or any(qubit.dimension != 2 for qubit in op.qubits)
    )


def _decompose_once(op: cirq.Operation) -> list[cirq.Operation] | None:
    """Return one level of the decomposition of `op`, or None if it has none without ancillas."""
    try:
        decomposition = (
            decompose_symbolic_gate(op)
            if cirq.is_parameterized(op)
            else cirq.decompose_once(op, None)
        )
    except NotImplementedError:  # as for Stim's noisy measurement
        return None
    qubits = {qubit for inner in decomposition or () for qubit in inner.qubits}
    return decomposition if qubits <= set(op.qubits) else None


def _find_missing_phase(
    decomposition: list[cirq.Operation], op: cirq.Operation, expected: Any
) -> complex | None:
    """Return the phase factor that makes `decomposition` equal the matrix `expected`, or None."""
    actual = cirq.Circuit(decomposition).unitary(op.qubits, op.qubits)
    phase = complex(np.exp(1j * np.angle(np.vdot(actual, expected))))
    tolerance = split_atol(1.0, sys.maxsize, len(op.qubits))  # the minimum `atol` of a matrix
    return phase if np.linalg.norm(phase * actual - expected) <= tolerance else None
