"""Run `compile_dag` on a Cirq circuit and on its sub-circuits, and convert the result back."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cirq
import numpy as np
import sympy

from khk_cirq.circuit_reader import RECORD_BIT, CompilationSettings, SourceCircuit
from khk_cirq.circuit_writer import (
    assemble_circuit,
    compute_phase_factor,
    to_circuit,
    to_schedule_items,
)
from khk_cirq.evolution_operation import read_observables
from khk_cirq.operations import (
    get_body,
    get_cirq_class_name,
    has_qubit_indices,
    is_annotation,
    is_noise,
    unwrap_operation,
)
from khk_cirq.scheduling import OrderConstraint, ScheduleItem, fold_z_rotations, schedule_moments
from khk_cirq.sub_circuits import get_repetitions, iterate_operations
from khk_cirq.symbolic import is_one_qubit_gate
from khk_compile import FactorDAG, InputError, NativeGate, Options, Pipeline, Report, passes
from khk_compile.api import (
    NEGLIGIBLE,
    compile_dag,
    compile_member,
    compile_source,
    isometry_to_dag,
    split_atol,
)
from khk_compile.ir import Opaque

type QubitMap = dict[cirq.Qid, cirq.Qid]

_ASSUMED_REPETITIONS = 2**40  # for the error budget of a loop whose count is not known yet


class CompilationResult(NamedTuple):
    """A compiled circuit, the initial and final position of each source qubit, and its errors."""

    circuit: cirq.Circuit
    initial_map: QubitMap
    final_map: QubitMap
    report: Report
    process_fidelity: float  # `CompiledCircuit.estimated_fidelity`
    is_compiled: bool = True  # False for a valid input that is returned unchanged


class Compilation:
    """One circuit, which the constructor converts to a DAG and `run` compiles.

    Args:
        circuit: The input circuit, which is not modified.
        qubits: The qubits of `circuit`, in the order of the DAG.
        wires: The qubit on each node of the coupling graph.
        options: The options. Their `atol` is split between `circuit` and the gates nested in its
            operations.
        settings: The settings of the outermost circuit.
    """

    def __init__(
        self,
        circuit: cirq.AbstractCircuit,
        qubits: Sequence[cirq.Qid],
        wires: Sequence[cirq.Qid],
        options: Options,
        settings: CompilationSettings,
    ) -> None:
        self.source = source = SourceCircuit(circuit.all_operations(), qubits, settings)
        self._circuit = circuit
        self._qubits = qubits
        self._wires = wires
        self._settings = replace(settings, keeps_record_order=source.keeps_record_order)
        inner_weight = sum(
            _compute_atol_weight(op) for op in source.retained if self._has_inner_gates(op)
        )
        outer_weight = 1 + sum(len(stack) for stack in source.dag.stacks if stack.width > 1)
        self._atol = options.atol
        self._total_weight = inner_weight + outer_weight
        self._options = self._allocate_atol(options, outer_weight) if inner_weight else options

    def run(self, **keywords: Any) -> CompilationResult:
        """Return the compiled circuit. `keywords` are passed to `compile_dag`."""
        source = self.source
        if (observables := keywords.get("observables")) is not None:
            keywords["observables"] = read_observables(observables, self._qubits)
            self._atol = min(self._atol, Options.atol)  # nested gates know nothing of their norm
        needs_layout = keywords.get("placement") == "free" and keywords.get("initial_map") is None
        loops = (op for op in source.retained if isinstance(op.untagged, cirq.CircuitOperation))
        repeated_loops = (op for op in loops if (get_repetitions(op.untagged) or 0) > 1)
        if needs_layout and any(map(source.needs_coupling, repeated_loops)):
            keywords["initial_map"] = self._compute_loop_layout(keywords)
        options = self._options
        pipeline = self._build_pipeline()
        if keywords:  # only the outermost circuit is compiled with keywords
            self._settings.expander.cache.clear()  # to lower the peak memory
            compiled = compile_member(
                source.dag, options, pipeline, keep_cliffords=True, **keywords
            )
        else:
            # The values are in the key because the hash of a DAG does not depend on them.
            values = tuple([stack.values.tobytes() for stack in source.dag.stacks])
            wires = None if options.coupling is None else tuple(self._wires)
            key = source.dag, values, wires, options.atol, pipeline
            cache = self._settings.compiled_dags
            if key not in cache:
                cache[key] = compile_dag(source.dag, options, pipeline, keep_cliffords=True)
            compiled = cache[key]
        initial_map, final_map = (
            {qubit: self._wires[node] for qubit, node in zip(self._qubits, nodes, strict=False)}
            for nodes in (compiled.initial, compiled.final)
        )
        present_qubits = [qubit for qubit in initial_map.values() if qubit.dimension == 2]
        items, phase = self._create_items(compiled.dag, keywords.get("from_zero", False))
        errors = compiled.dag.report, compiled.estimated_fidelity
        del compiled  # free the DAG before the moments are built, to lower the peak memory
        return CompilationResult(
            self._write_circuit(items, phase, present_qubits), initial_map, final_map, *errors
        )

    def _compute_loop_layout(self, keywords: dict[str, Any]) -> Sequence[int]:
        """Return the initial layout for the circuit with each loop replaced by one iteration.

        A loop is an `Opaque` in `source.dag`, so the layout search would not see its gates.
        """
        operations = (op for op, _ in iterate_operations(self._circuit.all_operations()))
        dag = SourceCircuit(operations, self._qubits, self._settings).dag
        options = replace(self._options, effort="fast")
        keywords = keywords | {"from_zero": False, "measurements_only": False, "observables": None}
        return compile_dag(dag, options, **keywords).initial

    def _build_pipeline(self) -> Pipeline | None:
        """Return the pipeline adapted to this circuit, or None to use `options.pipeline`."""
        pipeline = self._options.pipeline or Pipeline()
        if not isinstance(pipeline, Pipeline):
            return None
        # Absorbing a SWAP on each side of a wait or a protected operation would cancel both.
        if any(map(self._is_scheduled_by_user, self.source.retained)):
            pipeline = pipeline.without(passes.absorb_swaps)
        # Cirq accepts non-affine angles, with which a symbolic ZZ takes two sqrt-iSWAP, not four.
        if self.source.dag.parameters and np.allclose(
            self._options.native_gate.coordinates,
            NativeGate.of("sqrt_iswap").coordinates,
            0,
            NEGLIGIBLE,
        ):
            with suppress(InputError):  # the user's pipeline lacks that pass
                lower_zz = self._settings.symbols.zz_in_two_sqrt_iswap
                pipeline = pipeline.replacing(passes.lower_rotations, lower_zz)
        return pipeline

    def _is_scheduled_by_user(self, op: cirq.Operation) -> bool:
        """Return whether `op` is a wait, or a protected operation other than noise."""
        is_protected = self._settings.expander.is_protected(op)
        return isinstance(op.gate, cirq.WaitGate) or (is_protected and not is_noise(op))

    def _create_items(self, dag: FactorDAG, from_zero: bool) -> tuple[list[ScheduleItem], Any]:
        """Return the items of a compiled `dag`, retained operations included, and its phase."""
        settings = self._settings
        if settings.is_on_device:  # a Z rotation can then merge into the preceding gate
            settings.symbols.input_gates.clear()
        restore = partial(self._restore_operations, from_zero=from_zero)
        items, phase = to_schedule_items(dag, self._wires, settings.symbols, restore)
        if dag.parameters or any(map(is_one_qubit_gate, self.source.retained)):
            items = fold_z_rotations(items)
        return items, phase

    def _write_circuit(
        self, items: list[ScheduleItem], phase: Any, qubits: list[cirq.Qid]
    ) -> cirq.Circuit:
        """Schedule `items` into a circuit that has an operation on each of `qubits`."""
        settings = self._settings
        moments = schedule_moments(items, is_alap=settings.is_on_device)
        coefficients = [*self.source.symbolic_phases]
        if coefficients and cirq.is_parameterized(phase):
            coefficients.append(compute_phase_factor(phase))
            phase = 0.0
        circuit = assemble_circuit(moments, qubits, phase if settings.keeps_phase else 0.0)
        if coefficients:
            coefficient = sympy.Mul(*coefficients, evaluate=False)
            circuit.append(cirq.Moment(cirq.global_phase_operation(coefficient)))
        # After `Circuit.with_tags`, `append` would insert into the wrong moment.
        return cirq.Circuit.from_moments(*circuit, tags=self._circuit.tags)

    def _restore_operations(self, opaque: Opaque, from_zero: bool) -> list[ScheduleItem]:
        """Return the items of the retained operation behind `opaque`, on its physical qubits."""
        if opaque.label < 0:
            return self._restore_barrier(opaque)
        op = self.source.retained[opaque.label]
        qubits = [self._wires[node] for node in opaque.qubits]
        expander = self._settings.expander
        if expander.is_strict and is_one_qubit_gate(op) and not expander.is_protected(op):
            return [(op.with_qubits(*qubits), opaque.qubits, None)]
        tree: cirq.OP_TREE = op
        if self._has_inner_gates(op):
            is_in_zero_state = from_zero and opaque.label in self.source.first_labels
            options = self._options.restrict_to(opaque.qubits)
            tree = self._compile_inner_gates(op, qubits, options, is_in_zero_state)
        elif list(op.qubits) != qubits:
            tree = op.transform_qubits(dict(zip(op.qubits, qubits, strict=True)))
        order = OrderConstraint.RECORD if RECORD_BIT in opaque.bits else OrderConstraint.LOCAL
        if isinstance(op.gate, cirq.ResetChannel):  # measure-and-reset pairs then run in parallel
            order = OrderConstraint.NONE
        bits = (-bit for bit in opaque.bits if bit != RECORD_BIT)
        return [(tree, (*opaque.qubits, *bits), order)]

    def _restore_barrier(self, opaque: Opaque) -> list[ScheduleItem]:
        """Return the items of the zero-qubit operations in the barrier `opaque`."""
        operations = self.source.barriers[-1 - opaque.label]
        for op in filter(has_qubit_indices, operations):
            if self._settings.is_on_device or opaque.qubits != tuple(range(len(self._wires))):
                raise InputError(
                    f"{op!r} refers to qubits by index in pauli_keys, so the qubits cannot be moved"
                )
        if not operations:
            return [([], (), OrderConstraint.BARRIER)]
        return [
            (op, (), OrderConstraint.ANNOTATION if is_annotation(op) else OrderConstraint.BARRIER)
            for op in operations
        ]

    def _has_inner_gates(self, op: cirq.Operation) -> bool:
        """Return whether `op` has a body, a state or a conditional gate that must be compiled."""
        expander = self._settings.expander
        return not expander.is_protected(op) and (
            get_body(op.untagged) is not None
            or isinstance(op.gate, cirq.StatePreparationChannel)
            or (expander.is_strict and unwrap_operation(op)[0] is not op.untagged)
        )

    def _allocate_atol(self, options: Options, weight: int) -> Options:
        """Return `options` with the fraction of the total `atol` that `weight` gets."""
        atol = self._atol / self._total_weight * weight
        return options if options.is_unbounded else replace(options, atol=atol)

    def _compile_inner_gates(
        self, op: cirq.Operation, qubits: list[cirq.Qid], options: Options, is_in_zero_state: bool
    ) -> cirq.OP_TREE:
        """Return `op` on `qubits`, with its body, its conditional gate or its state compiled."""
        if isinstance(op.gate, cirq.StatePreparationChannel):
            state = isometry_to_dag(op.gate.state, normalize=True)
            if not options.is_unbounded:  # the final check needs a minimum `atol` for rounding
                atol = split_atol(self._atol, self._total_weight, len(qubits))
                options = replace(options, atol=atol)
            dag = compile_source(state, options)
            resets = [] if is_in_zero_state else cirq.reset_each(*qubits)
            return [resets, [*to_circuit(dag, qubits, for_device=True).all_operations()]]
        untagged: Any = op.untagged
        qubit_map = dict(zip(op.qubits, qubits, strict=True))
        is_sub_circuit = isinstance(untagged, cirq.CircuitOperation)
        settings = self._settings if is_sub_circuit else replace(self._settings, keeps_phase=False)
        # The errors of a repeated gate add up, so `gate_error` must not approximate it.
        weight = _compute_atol_weight(op) // _count_iterations(untagged)
        options = self._allocate_atol(replace(options, gate_error=None, min_fidelity=None), weight)

        def compile_body(body: cirq.Circuit) -> cirq.Circuit:
            return Compilation(body, qubits, qubits, options, settings).run().circuit

        if is_sub_circuit:
            body = untagged.circuit.unfreeze().transform_qubits(dict(untagged.qubit_map))
            body = body.transform_qubits(qubit_map)
            repetition_count = untagged.repetitions
            # The inverse of a native gate need not be native.
            if get_repetitions(untagged) and repetition_count < 0:
                body = cirq.inverse(body)
                repetition_count = -repetition_count
            frozen = compile_body(body).untagged.freeze().with_tags(*untagged.circuit.tags)
            loop = untagged.replace(circuit=frozen, qubit_map={}, repetitions=repetition_count)
            return [loop.with_tags(*op.tags)]
        if get_cirq_class_name(untagged) == "While":
            loop = untagged.transform_qubits(qubit_map)
            frozen = compile_body(cirq.Circuit(loop.sub_operation)).freeze()
            return [type(loop)(loop.conditions, cirq.CircuitOperation(frozen)).with_tags(*op.tags)]
        gate = op.without_classical_controls().transform_qubits(qubit_map)
        # `with_classical_controls` would remove the tags of the compiled operations.
        add_controls = partial(
            cirq.ClassicallyControlledOperation, conditions=[*op.classical_controls]
        )
        return [
            cirq.Moment(map(add_controls, moment)) for moment in compile_body(cirq.Circuit(gate))
        ]


def _count_iterations(op: cirq.Operation) -> int:
    """Return the repetitions of `op`, at least 1, or `_ASSUMED_REPETITIONS` if they are unknown."""
    return _ASSUMED_REPETITIONS if (count := get_repetitions(op)) is None else max(1, count)


def _compute_atol_weight(op: cirq.Operation) -> int:
    """Return the weight of `op` in the `atol` budget: 1 per execution of a multi-qubit gate."""
    untagged = unwrap_operation(op)[0]
    if (body := get_body(untagged)) is None:
        return 1
    weighted_operations = (
        inner
        for inner in body.all_operations()
        if len(inner.qubits) > 1 or get_body(inner.untagged) is not None
    )
    return _count_iterations(untagged) * (1 + sum(map(_compute_atol_weight, weighted_operations)))
