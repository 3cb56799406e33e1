"""Convert a Qiskit circuit to a `FactorDAG` with the same qubit indices."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    Barrier,
    BoxOp,
    CircuitInstruction,
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
    ControlledGate,
    ControlModifier,
    Delay,
    ForLoopOp,
    Gate,
    IfElseOp,
    Instruction,
    Measure,
    Reset,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
    library,
)
from qiskit.circuit.classical import expr
from qiskit.transpiler.passes import HighLevelSynthesis

from khk_compile import Factor, FactorDAG, InputError
from khk_compile.api import (
    MAX_QUBITS,
    MAX_STATE_QUBITS,
    DagBuilder,
    decompose_parameterized_gate,
    matrix_to_dag,
    raise_to_power,
)
from khk_compile.ir import Controlled, Opaque, PauliRotation
from khk_qiskit.hamiltonians import read_evolution
from khk_qiskit.instructions import (
    MATRIX_GATES,
    AngleConverter,
    compute_matrix,
    has_free_angle,
    is_standard,
    iterate_nested,
    reverse_qubits,
)
from khk_qiskit.nesting import has_modifiers, is_matrix_power, split_modifiers
from khk_qiskit.targets import UNLISTED_OPERATIONS

_OPAQUE_OPERATIONS = Measure | Reset | Delay | ControlFlowOp | UNLISTED_OPERATIONS
_BASES: dict[type, str] = {Measure: "Z", Barrier: "I", Delay: "I", Reset: "0"}  # of an Opaque
_KNOWN_CONTROL_FLOW = (BoxOp, ForLoopOp, IfElseOp, SwitchCaseOp, WhileLoopOp)
# The maximum widths at which a standard gate, and a controlled gate without a valid base gate, are
# compiled from their matrices.
_MAX_STANDARD_QUBITS = 3
_MAX_CONTROLLED_QUBITS = 6


class QuantumCircuitReader:
    """A converter of one circuit's instructions to DAGs.

    Attributes:
        converter: Converts the angles, and later converts them back.
        measurement_counts: The number of measurements of each qubit.
        opaque_operations: The operation and the classical bits for each Opaque, indexed by its
            label.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        converter: AngleConverter,
        input_atol: float,
        target: Any,
        from_zero: bool,
    ) -> None:
        self._circuit = circuit
        self.converter = converter
        self._input_atol = input_atol
        self._clbit_indices = {bit: index for index, bit in enumerate(circuit.clbits)}
        self._target_names = () if target is None else target.operation_names
        self._zero_qubits = set(range(circuit.num_qubits) if from_zero else ())  # known to be |0⟩
        self._matrices: dict[Any, tuple[Any, Any]] = {}  # of gates that are not standard
        self._bodies: dict[int, tuple[Any, list[Factor]]] = {}  # by the id of a base gate
        self._builder = DagBuilder()
        self.measurement_counts = Counter[int]()  # by qubit
        self.opaque_operations: list[tuple[Any, Sequence[Clbit]]] = []

    def read_dag(self, instructions: Iterable[Any], num_qubits: int) -> FactorDAG:
        """Return the DAG of `instructions`, without the circuit's global phase."""
        circuit = self._circuit
        self._builder = DagBuilder()
        self._add_instructions(circuit, instructions, range(circuit.num_qubits), circuit.clbits)
        return self._build_dag(num_qubits)

    def _build_dag(self, num_qubits: int) -> FactorDAG:
        return self._builder.build_dag(max(num_qubits, 1), lambda _, u: reverse_qubits(np.array(u)))

    def _add_instructions(
        self,
        circuit: QuantumCircuit,
        instructions: Iterable[Any],
        qubits: Sequence[int],
        clbits: Sequence[Clbit],
    ) -> None:
        """Append `instructions` of `circuit`, with its bits mapped to `qubits` and `clbits`."""
        bit_map = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *clbits], strict=True))
        for item in instructions:
            indices = tuple([bit_map[qubit] for qubit in item.qubits])
            is_small_standard = item.is_standard_gate() and 0 < len(indices) <= _MAX_STANDARD_QUBITS
            if (
                is_small_standard
                and not item.is_parameterized()
                and (matrix := item.matrix) is not None
            ):
                self._add_matrix(indices, matrix)
            else:
                self._add_operation(item.operation, indices, [bit_map[bit] for bit in item.clbits])

    def _add_matrix(self, qubits: tuple[int, ...], matrix: Any) -> None:
        """Append a Block for `matrix`, which is in Qiskit's order."""
        self._builder.add_block(len(qubits), qubits, matrix)
        if self._zero_qubits:
            self._zero_qubits.difference_update(qubits)

    def _add_operation(self, op: Any, qubits: tuple[int, ...], clbits: Sequence[Clbit]) -> None:
        """Append `op` as an Opaque, a matrix or rotations, or else expand its definition."""
        if self._is_opaque(op) or self._is_state_from_zero(op, qubits):
            self._add_opaque(op, qubits, clbits)
            if isinstance(op, Reset):
                self._zero_qubits.update(qubits)
            elif not isinstance(op, Barrier):
                self._zero_qubits.difference_update(qubits)
        elif isinstance(op, library.Initialize):
            for qubit in (qubit for qubit in qubits if qubit not in self._zero_qubits):
                self._add_operation(Reset(), (qubit,), ())
            self._add_operation(op.definition.data[-1].operation, qubits, ())
        elif isinstance(op, library.GlobalPhaseGate):
            self._add_phase(op.params[0])
        elif has_modifiers(op):
            self._builder.add_factors([f.map_qubits(qubits) for f in self._read_modified(op)])
            self._zero_qubits.difference_update(qubits)
        elif (matrix := self._read_matrix(op)) is not None:
            self._add_matrix(qubits, matrix)
        elif (factors := self._read_rotations(op, qubits)) is not None:
            self._builder.add_factors(factors)
            self._zero_qubits.difference_update(qubits)
        else:
            definition = _expand_definition(op)
            # Conditions and variables refer to the definition's own bits, and cannot be remapped.
            if definition.has_control_flow_op() or definition.num_vars:
                raise InputError(
                    f"the definition of {op.name} has control flow or variables; "
                    "add it to the circuit with QuantumCircuit.compose"
                )
            self._add_instructions(definition, definition.data, qubits, clbits)
            self._add_phase(definition.global_phase)

    def _add_phase(self, phase: Any) -> None:
        if (angle := self.converter.from_qiskit(phase)) != 0:
            self._builder.add_factors([PauliRotation((0,), "I", -2 * angle)])

    def _is_opaque(self, op: Any) -> bool:
        """Return whether `op` is copied to the result.

        That holds for a non-gate, and for a target instruction with no matrix and no definition.
        """
        if _is_non_gate(op):
            return True
        if not isinstance(op, Instruction) or op.name not in self._target_names:
            return False
        if hasattr(op, "__array__") or isinstance(op, ControlledGate):
            return False
        return op.definition is None

    def _is_state_from_zero(self, op: Any, qubits: tuple[int, ...]) -> bool:
        """Return whether `op` prepares a state vector on `qubits` that are known to be in |0⟩.

        On other qubits, the result depends on Qiskit's own circuit.
        """
        if not isinstance(op, library.StatePreparation) or op.name.endswith("_dg"):
            return False
        is_vector = 1 < len(qubits) <= MAX_STATE_QUBITS and len(op.params) == 2 ** len(qubits)
        return is_vector and self._zero_qubits.issuperset(qubits)

    def _add_opaque(self, op: Any, qubits: tuple[int, ...], clbits: Sequence[Clbit]) -> None:
        """Append an Opaque for `op`. All classical variables together count as one more bit."""
        variable_bit = len(self._clbit_indices)
        bits = {self._clbit_indices[bit] for bit in clbits}
        nested = list(iterate_nested(op, qubits))
        for resource in (
            operand for inner, _ in nested for operand in _iterate_classical_resources(inner)
        ):
            if resource is None:
                bits.update(range(variable_bit + 1))
            elif not isinstance(resource, Clbit):
                bits.add(variable_bit)
            elif resource in self._clbit_indices:
                # Any other bit is local to a block, and bound to `clbits`.
                bits.add(self._clbit_indices[resource])
        for inner, inner_qubits in nested:
            if isinstance(inner, Measure) or inner.name.startswith("measure_"):  # IBM's variants
                self.measurement_counts.update(inner_qubits)
        needs_coupling = any(
            inner.num_qubits > 1 and not _is_non_gate(inner) for inner, _ in nested
        )
        label = len(self.opaque_operations)
        basis = _BASES.get(getattr(op, "base_class", object), "")
        self._builder.add_factors(
            [Opaque(qubits or (0,), label, tuple(bits), needs_coupling, basis=basis)]
        )
        self.opaque_operations.append((op, clbits))

    def _read_matrix(self, op: Any) -> Any:
        """Return the matrix of `op`, or None if it is not compiled from one."""
        is_numeric = isinstance(op, Gate) and not has_free_angle(op)
        if not is_matrix_power(op) and not (
            is_numeric and 0 < op.num_qubits <= _get_max_matrix_qubits(op)
        ):
            return None
        if (key := id(op)) not in self._matrices:  # storing `op` keeps its id unique
            source = matrix_to_dag(compute_matrix(op), self._input_atol)  # the nearest unitary
            self._matrices[key] = op, source.stacks[0].values[0]
        return self._matrices[key][1]

    def _read_rotations(self, op: Any, qubits: tuple[int, ...]) -> list[Factor] | None:
        """Return the factors of an evolution or of a standard gate with parameters, or None."""
        if isinstance(op, library.PauliEvolutionGate):
            return read_evolution(op, qubits, self.converter)
        if not is_standard(op) or not has_free_angle(op):
            return None
        angles = [self.converter.from_qiskit(angle) for angle in op.params]
        if isinstance(op, library.UGate):  # it has no definition
            theta, phi, lam = angles
            rotations = ("Z", lam), ("Y", theta), ("Z", phi), ("I", -(phi + lam))
            return [PauliRotation(qubits, *rotation) for rotation in rotations]
        if len(angles) > 1:
            return None
        return decompose_parameterized_gate(
            lambda x: op.base_class(x).to_matrix(), angles[0], qubits[::-1]
        )

    def _read_modified(self, op: Any) -> list[Factor]:
        """Return the factors of `op`, which has modifiers, on indices into its qubits."""
        base, modifiers = split_modifiers(op)
        start = op.num_qubits - base.num_qubits
        qubit_map = [*range(start, op.num_qubits)] or [0]
        factors = [factor.map_qubits(qubit_map) for factor in self._read_body(base)]
        for modifier in modifiers:
            if isinstance(modifier, ControlModifier):
                controls = range(start - modifier.num_ctrl_qubits, start)
                values = [modifier.ctrl_state >> bit & 1 for bit in range(len(controls))]
                factors = [Controlled(factors, controls, values)]
                start = controls.start
            else:
                factors = raise_to_power(factors, int(getattr(modifier, "power", -1)))
        return factors

    def _read_body(self, op: Any) -> list[Factor]:
        """Return the factors of `op` for any input state, on indices into its qubits."""
        if id(op) not in self._bodies:
            outer_state = self._builder, self._zero_qubits
            self._builder = DagBuilder()
            self._zero_qubits = set()
            qubits = tuple(range(op.num_qubits))
            if isinstance(op, library.RCCXGate):  # only its middle CNOT needs a control
                self._add_instructions(op.definition, op.definition.data, qubits, ())
            else:
                self._add_operation(op, qubits, ())
            self._bodies[id(op)] = op, list(self._build_dag(op.num_qubits).factors)
            self._builder, self._zero_qubits = outer_state
        factors = self._bodies[id(op)][1]
        if any(isinstance(factor, Opaque) for factor in factors):
            raise InputError(f"a controlled, inverted or powered {op.name} must be unitary")
        return factors


def _get_max_matrix_qubits(gate: Gate) -> int:
    """Return the largest number of qubits on which `gate` is compiled from its matrix."""
    if isinstance(gate, MATRIX_GATES):
        return MAX_QUBITS
    if isinstance(gate, ControlledGate):
        return _MAX_CONTROLLED_QUBITS
    if isinstance(gate, library.PauliEvolutionGate):  # its matrix ignores its product formula
        return 0
    has_matrix = is_standard(gate) or (gate.definition is None and hasattr(gate, "__array__"))
    return _MAX_STANDARD_QUBITS if has_matrix else 0


def _expand_definition(op: Any) -> QuantumCircuit:
    """Return the definition of `op`, or else its expansion by `HighLevelSynthesis`."""
    if (definition := getattr(op, "definition", None)) is not None:
        return definition
    circuit = QuantumCircuit(op.num_qubits, op.num_clbits)
    circuit.append(op, circuit.qubits, circuit.clbits)
    expanded = HighLevelSynthesis(qubits_initially_zero=False)(circuit)
    if op.name in expanded.count_ops():
        raise InputError(f"the operation {op.name} has no matrix and no definition")
    return expanded


def _iterate_classical_resources(op: Any) -> Iterator[Any]:
    """Yield the bits and variables that the expressions of `op` use or its blocks capture.

    An instruction need not list them. None stands for any bit or variable.
    """
    sources = [op.lvalue, op.rvalue] if isinstance(op, Store) else []
    if isinstance(op, Delay | BoxOp):
        sources.append(op.duration)
    if isinstance(op, ControlFlowOp):
        has_dynamic_range = isinstance(op, ForLoopOp) and isinstance(op.params[0], expr.Expr)
        if has_dynamic_range or op.base_class not in _KNOWN_CONTROL_FLOW:
            yield None
        source = getattr(op, "condition", None) or getattr(op, "target", None)
        sources.append(source[0] if isinstance(source, tuple) else source)
        for block in op.blocks:
            yield from block.iter_captured_vars()
    for source in sources:
        if isinstance(source, expr.Expr):
            for variable in expr.iter_vars(source):
                is_register = isinstance(variable.var, ClassicalRegister)
                yield from variable.var if is_register else [variable.var]
        elif isinstance(source, ClassicalRegister):
            yield from source
        elif isinstance(source, Clbit):
            yield source


def _is_non_gate(op: Any) -> bool:
    return not isinstance(op, Gate) and (
        isinstance(op, _OPAQUE_OPERATIONS) or CircuitInstruction(op).is_directive()
    )
