"""Compile a whole circuit, a matrix or a state for a device."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import cirq
import networkx as nx

from khk_cirq.ancillas import place_ancillas, select_ancillas
from khk_cirq.circuit_reader import CompilationSettings
from khk_cirq.circuit_writer import write_circuit
from khk_cirq.compilation import Compilation, CompilationResult, QubitMap
from khk_cirq.conversions import to_cirq_gate
from khk_cirq.devices import DeviceTarget, get_target
from khk_cirq.estimates import COHERENT_ERRORS_ATTRIBUTE, Estimate, compute_estimate
from khk_cirq.expansion import OperationExpander
from khk_cirq.noise import has_equal_unitary
from khk_cirq.operations import is_multi_qubit_gate
from khk_cirq.sub_circuits import iterate_operations
from khk_cirq.symbolic import SymbolTable
from khk_cirq.validity import (
    add_annotation_gates,
    count_valid_gates,
    has_gate_set,
    must_be_coupled,
    require_no_qudits,
    require_valid,
    warn_about_symbolic_functions,
)
from khk_compile import FactorDAG, InputError, Options, Report, passes
from khk_compile.api import (
    ScoredResult,
    cache_within_list,
    compare_with_baseline,
    compile_dag,
    parse_options,
    synthesize_on_qubits,
)

# Yields candidates. The arguments are the target, the options and `allows_errors`: whether a
# coherent error may remain if the gates that cancel it would lower the fidelity.
type _Compiler = Callable[[DeviceTarget, Mapping[str, Any], bool], Iterator[CompilationResult]]

_ERROR_LIMITS = ("atol", "min_fidelity")
_MAX_GATES_FOR_RETRY = 300  # a longer circuit is too noisy to run on a device
# Routing around a pair takes several gates, so only a pair with a much higher error is excluded.
_DETOUR_GATE_COUNT = 6.0


class _RoutedCircuitFields(NamedTuple):
    circuit: cirq.Circuit
    initial_map: QubitMap
    final_map: QubitMap


class RoutedCircuit(_RoutedCircuitFields):
    """A circuit on a device, with the initial and final device qubit of each source qubit.

    It unpacks as `(circuit, initial_map, final_map)`. It also has the compiler's `report`, and the
    results of `estimate`: `depth`, `duration` and `expected_fidelity`.

    >>> from khk_cirq import route_circuit
    >>> a, b = cirq.LineQubit.range(2)
    >>> routed = route_circuit(cirq.Circuit(cirq.CZ(a, b)), "willow_pink")
    >>> routed.final_map[a].is_adjacent(routed.final_map[b]), routed.depth
    (True, 1)
    """

    report = Report()
    _estimate_arguments: tuple[Any, ...] = ()

    @cached_property
    def _estimate(self) -> Estimate:
        return compute_estimate(self.circuit, *self._estimate_arguments)

    @property
    def depth(self) -> int | None:
        """The number of two-qubit gate layers, or None if it depends on a loop's repetitions."""
        return self._estimate.depth

    @property
    def duration(self) -> cirq.Duration | None:
        """The time until the final measurement starts, or None if a duration is unknown."""
        return self._estimate.duration

    @property
    def expected_fidelity(self) -> float | None:
        """The fidelity with gate, idle and readout errors, or None if an error is unknown."""
        return self._estimate.expected_fidelity


def _select_result(
    target: DeviceTarget,
    options: Mapping[str, Any],
    compile_candidates: _Compiler,
    may_leave_errors: bool,
) -> RoutedCircuit:
    """Return the result of `compile_candidates` with the highest expected fidelity.

    If `target` has noise properties, a baseline for the nominal gates is also a candidate. With
    `may_leave_errors`, so is a circuit that cancels only some of the coherent errors.
    """
    noise = target.noise
    limits = parse_options({name: options[name] for name in _ERROR_LIMITS if name in options})
    gate_error = options.get("gate_error")

    def to_routed_circuit(result: CompilationResult, is_baseline: bool) -> RoutedCircuit:
        errors = not is_baseline and result.is_compiled, result.process_fidelity
        if noise is not None:
            setattr(result.circuit, COHERENT_ERRORS_ATTRIBUTE, errors)
        routed = RoutedCircuit(*result[:3])
        routed.report = result.report
        routed._estimate_arguments = target.device, noise, *errors, result.report.expected_fidelity
        return routed

    if noise is None:
        return to_routed_circuit(next(compile_candidates(target, options, False)), is_baseline=True)

    def compile_calibrated(allows_errors: bool = False) -> ScoredResult:
        results = (
            to_routed_circuit(candidate, False)
            for candidate in compile_candidates(target, options, allows_errors)
        )
        routed = max(results, key=lambda candidate: candidate.expected_fidelity or 0.0)
        return ScoredResult(routed, routed.expected_fidelity)

    def compile_baseline() -> ScoredResult:
        nominal_target = get_target(
            target.device, target.input_gate, target.calibration, None, gate_error
        ).restrict_to(target.usable_qubits)
        keywords = {**options, "gate_error": None if gate_error == "noise" else gate_error}
        routed = to_routed_circuit(
            next(compile_candidates(nominal_target, keywords, False)), is_baseline=True
        )
        error_bound = 0.0
        if limits.has_atol:
            operations = iterate_operations(routed.circuit.all_operations())
            error_bound = routed.report.error or routed.report.approximation
            error_bound += sum(count * noise.bound_coherent_error(op) for op, count in operations)
        return ScoredResult(routed, routed.expected_fidelity, error_bound)

    compile_with_errors = (
        partial(compile_calibrated, allows_errors=True) if may_leave_errors else None
    )
    best: RoutedCircuit = compare_with_baseline(
        compile_calibrated,
        compile_baseline,
        compile_with_errors,
        limits.atol if limits.has_atol else None,
    )
    return best


def synthesize_on_device(
    source: FactorDAG,
    qubits: list[cirq.Qid] | None,
    target: DeviceTarget,
    options: Mapping[str, Any],
) -> cirq.Circuit:
    """Compile the single factor of `source` on `qubits`, or on the best patch if that is None."""
    start_time = time.time()

    def synthesize(options: Options) -> FactorDAG:
        nodes = range(source.num_qubits)
        return synthesize_on_qubits(source, nodes, replace(options, started=start_time))

    def compile_candidates(
        target: DeviceTarget, options: Mapping[str, Any], allows_errors: bool
    ) -> Iterator[CompilationResult]:
        patch = target.find_best_patch(source.num_qubits) if qubits is None else qubits
        target.require_qubits(patch)
        wires, core_options = target.build_options(patch, options, None if allows_errors else 1.0)

        def write_result(dag: FactorDAG, process_fidelity: float) -> CompilationResult:
            rewritten = passes.rewrite_cliffords(dag, core_options)
            circuit = write_circuit(
                rewritten, wires, SymbolTable(), False, True, present_qubits=patch
            )
            return CompilationResult(circuit, {}, {}, dag.report, process_fidelity)

        dag = synthesize(replace(core_options, gate=target.gate) if allows_errors else core_options)
        if allows_errors:  # cancel a coherent error only where that raises the fidelity
            compiled = compile_dag(
                dag,
                replace(core_options, gate_error=None, effort="fast", started=start_time),
                pair_errors=target.get_placement_errors(wires, is_measured=False)[0],
                allow_coherent_errors=True,
            )
            yield write_result(compiled.dag, compiled.estimated_fidelity * _get_fidelity(dag))
            return
        yield write_result(dag, _get_fidelity(dag))
        if dag.two_qubit_count <= _MAX_GATES_FOR_RETRY:
            # A brickwork can avoid a noisy pair, but a structured circuit may need SWAPs.
            all_pairs_options = target.build_options(patch, options, error_margin=None)[1]
            if not nx.utils.graphs_equal(all_pairs_options.coupling, core_options.coupling):
                dag = synthesize(all_pairs_options)
                yield write_result(dag, _get_fidelity(dag))

    is_unlimited = all(options.get(name) is None for name in _ERROR_LIMITS)
    return _select_result(target, options, compile_candidates, is_unlimited).circuit


def _get_fidelity(dag: FactorDAG) -> float:
    """Return the reported process fidelity, or else the lower bound from the spectral error."""
    if dag.report.fidelity is not None:
        return dag.report.fidelity
    return max(0.0, 1 - dag.report.approximation**2 / 2) ** 2


def compile_on_device(
    circuit: cirq.AbstractCircuit,
    context: cirq.TransformerContext | None,
    target: DeviceTarget,
    options: Mapping[str, Any],
    placement: str,
    goal: Mapping[str, Any],
    initial_map: Any,
) -> RoutedCircuit:
    """Compile `circuit` for `target`. A circuit that is valid there gains no two-qubit gates.

    If `placement` is "fixed", each qubit starts and ends at its input position. If it is "free",
    the compiler chooses both layouts. "restore" is like "free", but each unmeasured qubit ends at
    its initial position. `goal` has keywords of `Compilation.run`, such as `from_zero`.
    """
    start_time = time.time()
    require_no_qudits(circuit, target.graph)
    fixed_graph = target.graph if placement == "fixed" else None
    ancillas = select_ancillas(goal["clean_ancillas"], circuit.all_qubits(), fixed_graph)
    qubits = sorted({*circuit.all_qubits(), *ancillas})
    goal = {**goal, "clean_ancillas": [*map(qubits.index, ancillas)]}
    initial_map = place_ancillas(initial_map, ancillas, target.graph)
    if placement == "fixed":
        target.require_qubits(qubits)
    elif len(qubits) > len(target.graph):
        scope = "the device's" if target.usable_qubits is None else "the usable"
        raise InputError(
            f"circuit must have at most {scope} {len(target.graph)} qubits, got {len(qubits)}"
        )
    initial_qubits = None if initial_map is None else _read_initial_map(initial_map, qubits, target)
    circuit = add_annotation_gates(circuit)
    target, valid_input = _match_input_gates(
        circuit, target, dict(zip(qubits, initial_qubits or qubits, strict=True))
    )
    if not initial_qubits and not all(map(target.graph.has_node, ancillas)):
        valid_input = None  # the ancillas still need a layout

    def compile_candidates(
        target: DeviceTarget, options: Mapping[str, Any], allows_errors: bool
    ) -> Iterator[CompilationResult]:
        if valid_input is None:
            leading_qubits = qubits if placement == "fixed" else []
            error_margin = _DETOUR_GATE_COUNT
        else:  # `compile_dag` detects a valid circuit only if qubit k is on node k
            leading_qubits = initial_qubits or qubits
            error_margin = None
        key = target, tuple(leading_qubits), error_margin, options.get("gate_error") is None
        wires, core_options = cache_within_list(
            key, partial(target.build_options, leading_qubits, options, error_margin)
        )
        core_options = replace(core_options, started=start_time)
        settings = CompilationSettings(
            OperationExpander(circuit, core_options, context, is_strict=True),
            keeps_phase=False,
            is_on_device=True,
            must_be_coupled=partial(must_be_coupled, device=target.device, graph=target.graph),
        )
        compilation = Compilation(circuit, qubits, wires, core_options, settings)
        counts = compilation.source.measurement_counts
        uses_readouts = bool(counts) and placement != "fixed" and not initial_qubits
        pair_errors, readout_errors = cache_within_list(
            (key, uses_readouts), partial(target.get_placement_errors, wires, uses_readouts)
        )
        run = partial(
            compilation.run,
            pair_errors=pair_errors,
            readout_errors=readout_errors,
            measurement_counts=counts,
            allow_coherent_errors=allows_errors or valid_input is not None,
            **goal,
        )
        nodes = [*map(wires.index, initial_qubits)] if initial_qubits else None
        result = run(placement="fixed" if placement == "fixed" else "free", initial_map=nodes)
        unmeasured = [
            q for k, q in enumerate(qubits) if k not in compilation.source.final_measured_qubits
        ]
        moves_unmeasured = any(result.initial_map[q] != result.final_map[q] for q in unmeasured)
        has_free_ends = goal["measurements_only"] and compilation.source.final_measured_qubits
        if placement == "restore" and moves_unmeasured and not has_free_ends:
            nodes = [wires.index(result.initial_map[qubit]) for qubit in qubits]
            result = run(placement="fixed", initial_map=nodes)
        # Meeting `atol` with the measured gates may need more gates, to cancel coherent errors.
        may_add_gates = target.noise is not None and core_options.has_atol
        if (
            valid_input is not None
            and not may_add_gates
            and _count_multi_qubit_gates(result) > _count_multi_qubit_gates(valid_input)
        ):
            # The input mixes several native gates, and the compiler emits only one.
            result = valid_input
        yield result

    already_allows_errors = valid_input is not None or options.get("gate_error") is not None
    routed = _select_result(
        target, options, compile_candidates, may_leave_errors=not already_allows_errors
    )
    warn_about_symbolic_functions(require_valid(routed.circuit, target.device))
    return routed


def _read_initial_map(
    initial_map: Any, qubits: list[cirq.Qid], target: DeviceTarget
) -> list[cirq.Qid]:
    """Validate `initial_map`, and return the initial device qubit of each of `qubits`."""
    if not isinstance(initial_map, Mapping):
        raise InputError(f"initial_map must map qubits to device qubits, got {initial_map!r:.60}")
    if missing := [qubit for qubit in qubits if qubit not in initial_map]:
        raise InputError(f"initial_map has no entry for {missing[0]}")
    target.require_qubits(initial_qubits := [initial_map[qubit] for qubit in qubits])
    if len(set(initial_qubits)) < len(initial_qubits):
        repeated = max(initial_qubits, key=initial_qubits.count)
        raise InputError(f"initial_map must be one-to-one, got two qubits on {repeated}")
    return initial_qubits


def _count_multi_qubit_gates(result: CompilationResult) -> int:
    operations = iterate_operations(result.circuit.all_operations())
    return sum(count for op, count in operations if is_multi_qubit_gate(op))


def _match_input_gates(
    circuit: cirq.AbstractCircuit, target: DeviceTarget, qubit_map: QubitMap
) -> tuple[DeviceTarget, CompilationResult | None]:
    """Return a target for the most frequent gate of `circuit`, and `circuit` as a result.

    The result is None if `circuit`, moved by `qubit_map`, is not valid on the device, or has a
    two-qubit gate other than the one that the target requires.
    """
    if any(source != start for source, start in qubit_map.items()):
        circuit = circuit.unfreeze(copy=False).transform_qubits(qubit_map)
    if not (gate_counts := count_valid_gates(circuit, target.device, target.graph)):
        return target, None
    if target.input_gate is None and has_gate_set(target.device, target.graph):
        target = target.select_gate(gate_counts.most_common(1)[0][0])
    elif not all(has_equal_unitary(gate, to_cirq_gate(target.gate)) for gate in gate_counts):
        return target, None
    maps = qubit_map, dict(qubit_map)
    return target, CompilationResult(circuit.unfreeze(), *maps, Report(), 1.0, is_compiled=False)
