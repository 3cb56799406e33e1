"""Compile a whole circuit: a DAG of many factors, which may be wider than any one matrix."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np

from khk_compile import passes
from khk_compile.core.goal import Goal
from khk_compile.core.options import DEFAULT_OPTIONS, Options, check_choice
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.compilation import (
    compile_source,
    matrix_to_dag,
    resolve_pipeline,
    run_strategy,
)
from khk_compile.driver.goals import (
    add_observed_outputs,
    report_goal_error,
    scale_atol,
    validate_parity_qubits,
)
from khk_compile.driver.pipeline import Pipeline
from khk_compile.driver.preparation import isometry_to_dag
from khk_compile.driver.strategies.calibrated_circuits import (
    add_calibration_passes,
    use_pair_errors,
)
from khk_compile.driver.strategies.circuit_conditions import create_work_budget
from khk_compile.driver.strategies.clifford_circuits import preserve_cliffords
from khk_compile.driver.strategies.trade_limit import limit_approximation
from khk_compile.driver.strategies.valid_circuits import limit_gate_count
from khk_compile.errors import FallbackWarning, InputError, warn_caller
from khk_compile.gates.gate_matrices import SWAP
from khk_compile.ir import (
    Block,
    Controlled,
    Evolution,
    FactorDAG,
    Layout,
    Opaque,
    PauliRotation,
    Report,
    Rewrite,
    TwoQubitGate,
)
from khk_compile.ir.checks import MAX_WIRES
from khk_compile.ir.circuits import convert_to_blocks
from khk_compile.ir.parameters import Expression, build_affine_angle
from khk_compile.ir.report import TradedFidelity
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.passes.control.tracing import Pass
from khk_compile.passes.control.verify import require_native
from khk_compile.passes.evolution.rounding import charge_rounding_error, compute_phase
from khk_compile.passes.lowering.consolidate_pairs import consolidate_pairs
from khk_compile.passes.lowering.lower_circuit import lower_checked_pairs, tidy_one_qubit_gates
from khk_compile.passes.lowering.reduce_angles import reduce_angles
from khk_compile.passes.optimize.final_parities import extract_parities
from khk_compile.pauli.sums import PauliSum
from khk_compile.synthesis.block_cache import BlockCache
from khk_compile.target.cost_model import CostModel
from khk_compile.target.coupling import Pair, find_connecting_swaps, list_nearest_nodes
from khk_compile.tolerances import MIN_BLOCK_ATOL

# This precedes the `circuit_strategy`, so that a user's own passes see only plain gates.
_DECOMPOSE_CONTROLLED = passes.Then(passes.drop_unobserved, passes.decompose_controlled)


class _PlacedCircuit(NamedTuple):
    dag: FactorDAG
    initial: tuple[int, ...]
    final: tuple[int, ...]


class CompiledCircuit(_PlacedCircuit):
    """A compiled circuit, and the wires on which each qubit of the source starts and ends.

    It also has the attribute `estimated_fidelity`: the process fidelity if the remaining coherent
    errors are independent. That is the factor of `report.expected_fidelity` that is not due to gate
    failures, for callers with their own noise model. With `parity_qubits`, `parities` maps a source
    qubit to those whose results sum to its result, modulo 2. One with the basis "I" is then
    measured in Z. A qubit that is not listed has its own result.

    >>> CompiledCircuit(FactorDAG(2), initial=(0, 1), final=(1, 0)).final[0]
    1
    """

    estimated_fidelity = 1.0
    parities: Mapping[int, tuple[int, ...]] = {}

    def _replace(self, /, **changes: Any) -> Self:
        copy = super()._replace(**changes)
        vars(copy).update(vars(self))
        return copy


def compile_dag(
    dag: FactorDAG,
    options: Options = DEFAULT_OPTIONS,
    pipeline: Pipeline | None = None,
    *,
    placement: str = "fixed",
    pair_errors: Mapping[Pair, float] | None = None,
    readout_errors: Mapping[int, float] | None = None,
    measurement_counts: Mapping[int, int] | None = None,
    allow_coherent_errors: bool = False,
    keep_cliffords: bool = False,
    from_zero: bool = False,
    clean_ancillas: int | Iterable[int] = 0,
    measurements_only: bool = False,
    final_bases: Sequence[str] | None = None,
    parity_qubits: Collection[int] = (),
    observables: Any = None,
    initial_map: Sequence[int] | Mapping[int, int] | None = None,
) -> CompiledCircuit:
    """Compile the circuit `dag` to one-qubit gates and native gates on coupled pairs.

    The global phase is preserved.

    Args:
        dag: Any factors. An `Opaque` keeps its order, and is returned on its new qubits.
        options: Those of `synthesize`. `atol` and `time_limit` are for the whole circuit.
        pipeline: Its `circuit_strategy` runs, and the rest of it compiles each block.
        placement: With "fixed", qubit q starts and ends on node q of the coupling, and other nodes
            used for routing are restored. With "free", the compiler chooses both layouts.
        pair_errors: The error of a gate on each pair, to choose qubits by. Unlike `gate_error`,
            which is its default, it trades no accuracy.
        readout_errors: The probability of a wrong measurement result on each node. A "free"
            placement minimises these and the gates' errors together. An unlisted node is avoided.
        measurement_counts: How often each qubit of `dag` is measured. Its readout error is counted
            that many times, on the node where it ends.
        allow_coherent_errors: With each pair's measured gate as `gate`, whether to leave a gate's
            coherent error where, by `pair_errors`, the gates that cancel it would do more harm.
            `gate_error` implies it. A given `atol` bounds what is left.
        keep_cliffords: Whether a circuit of one- and two-qubit Clifford gates must compile to
            Clifford gates, if the native gate is one. That can cost gates.
        from_zero: Whether all qubits start in |0⟩, so that only that input must be correct.
        clean_ancillas: Qubits that start in |0⟩, for the decomposition of a `Controlled`, which
            returns them to |0⟩: their indices, or a number to append after those of `dag`.
        measurements_only: Whether only the statistics of the measurements must be correct: of each
            `Opaque` with the `basis` "Z", or else of all qubits at the end. Such an `Opaque` may
            move to other qubits, so with one the final layout is free.
        final_bases: The Paulis that the caller measures on each qubit afterwards, such as "Z", "XZ"
            or "I" for none. It implies `measurements_only`.
        parity_qubits: With `final_bases`, the qubits whose results the caller can combine. Their
            last Clifford gates may then be replaced by the result's `parities`.
        observables: A list of Pauli words or sums. Only their expectation values after the circuit
            must then be correct, each to within `atol`.
        initial_map: The node of the coupling on which each qubit starts. With "fixed" it ends
            there too. With "free", any other nodes used for routing may be permuted.
            A clean ancilla without an entry gets the nearest free node.

    Returns:
        The circuit, as wide as the coupling, and where each qubit starts and ends.
        Its `report.approximation` bounds the error, apart from rounding. With `gate_error`,
        `report.fidelity` is a lower bound, and so is `report.expected_fidelity` if the gates'
        errors are independent. With `pair_errors` alone, the latter is the probability that no gate
        fails and no idle qubit decays.

    Raises:
        InputError: The circuit does not fit the coupling, or an argument is invalid.
        AccuracyError: A block could not be compiled within its fraction of `atol`.

    >>> from khk_compile import TwoQubitGate
    >>> dag = FactorDAG(3, [TwoQubitGate((0, 2), "cx"), TwoQubitGate((0, 1), "cx")])
    >>> compiled = compile_dag(dag, Options(coupling=[(0, 1), (1, 2)]), placement="free")
    >>> compiled.dag.two_qubit_count, compiled.initial[0]
    (2, 1)
    """
    if not isinstance(dag, FactorDAG):
        raise InputError(f"expected a FactorDAG, not {type(dag).__name__}")
    check_choice("placement", placement, ("fixed", "free"))
    _check_pair_errors(pair_errors)
    if pair_errors is None and isinstance(options.gate_error, Mapping):
        pair_errors = options.gate_error
    is_free = placement == "free"
    dag, ancillas = _add_ancillas(dag, clean_ancillas)
    if final_bases is not None and isinstance(clean_ancillas, Integral):
        final_bases = [*final_bases, *"I" * len(ancillas)]
    if is_free and options.coupling is not None and dag.num_qubits > len(options.coupling):
        raise InputError(
            f"the circuit has {dag.num_qubits} qubits,"
            f" but the coupling has only {len(options.coupling)}"
        )
    source_parameters = {*dag.parameters, *dag.report.cancelled_parameters}
    initial_nodes = _validate_initial_map(initial_map, dag.num_qubits, ancillas, options)
    if initial_map is not None:
        dag = Rewrite(dag).relabel(initial_nodes).resize(max(initial_nodes) + 1).finish()
    identity_map = tuple(range(dag.num_qubits))
    block_cache = BlockCache(_compile_block)
    goal = Goal(
        from_zero=from_zero,
        clean_qubits=frozenset(initial_nodes[qubit] for qubit in ancillas),
        has_free_starts=is_free and initial_map is None,
        has_free_ends=is_free,
        measurement_counts=_validate_measurement_counts(measurement_counts, len(initial_nodes)),
        allows_coherent_errors=allow_coherent_errors,
    )
    goal = add_observed_outputs(
        goal, dag, initial_nodes, measurements_only, final_bases, observables
    )
    options = scale_atol(options, goal)
    pipeline = resolve_pipeline(pipeline or options.pipeline)
    context = PassContext.start(
        options,
        goal=goal,
        pipeline=pipeline,
        blocks=block_cache,
        pair_errors=pair_errors,
        readout_errors=_validate_readout_errors(readout_errors),
    )
    with single_blas_thread():
        source = convert_to_blocks(dag, min_width=3).with_report(
            **vars(Report(layout=Layout(identity_map, identity_map)))
        )
        if source.stacks_of(Controlled):
            source = _DECOMPOSE_CONTROLLED(source, context)
        source, phase_rotations = _extract_phases(reduce_angles(_split_identity_terms(source)))
        context = replace(context, work=create_work_budget(source, context))
        parities: dict[int, set[int]] = {}
        if parity_qubits:
            wires = validate_parity_qubits(parity_qubits, initial_nodes, final_bases, goal)
            source, context, parities = extract_parities(source, context, wires)
        strategy: Pass = _run_circuit_strategy
        if keep_cliffords:
            strategy = preserve_cliffords(strategy, partial(BlockCache, _compile_block))
        circuit = strategy(source, context)
    layout = circuit.layout
    traded = circuit.report.traded
    circuit = circuit.with_report(layout=None, traded=TradedFidelity())
    if phase_rotations:
        rewrite = Rewrite(circuit)
        rewrite.append(phase_rotations)
        circuit = rewrite.finish().with_report(**vars(circuit.report))
    require_native(circuit, context)
    if cancelled := source_parameters.difference(circuit.parameters):
        circuit = circuit.with_report(cancelled_parameters=tuple(sorted(cancelled)))
    if not goal.has_free_ends and layout.final != identity_map:
        raise InputError('placement is "fixed", but the pipeline leaves the qubits permuted')
    if context.gate_error is not None or traded.uncorrected:
        circuit = circuit.with_report(fidelity=traded.lower_bound)
    circuit = report_goal_error(circuit, context.goal)
    error_options = replace(options, **use_pair_errors(circuit, context))
    if error_options.gate_error is not None:
        model = CostModel(error_options if context.gate_error is None else context)
        expected = traded.estimate * math.exp(-model.compute_total_error(circuit))
        circuit = circuit.with_report(expected_fidelity=expected)
    if failures := tuple(dict.fromkeys([*block_cache.failures, *context.failures])):
        circuit = circuit.with_report(failures=failures)
        warn_caller("; ".join(failures), FallbackWarning)
    initial, final = (tuple(wire_map[wire] for wire in initial_nodes) for wire_map in layout[:2])
    compiled = CompiledCircuit(circuit, initial, final)
    compiled.estimated_fidelity = traded.estimate
    compiled.parities = {
        initial_nodes.index(wire): tuple(sorted(map(initial_nodes.index, parity)))
        for wire, parity in parities.items()
        if parity != {wire}
    }
    return compiled


def _run_circuit_strategy(source: FactorDAG, options: Options) -> FactorDAG:
    """Run the pipeline's `circuit_strategy`, with the calibration and the driver's limits."""
    context = PassContext.from_options(options)
    strategy = passes.Then(
        charge_rounding_error, passes.drop_unobserved, context.pipeline.circuit_strategy
    )
    calibrate = partial(add_calibration_passes, source=source, context=context)
    return limit_gate_count(limit_approximation(strategy), calibrate)(source, context)


def _split_identity_terms(dag: FactorDAG) -> FactorDAG:
    """Return `dag` with the identity term of each Evolution moved to a rotation about I."""
    rewrite = Rewrite(dag)
    for stack in dag.stacks_of(Evolution):
        terms, identity = dict(stack.traits["hamiltonian"]), "I" * stack.width
        if identity_coefficient := terms.get(identity):
            for node, evolution in zip(stack.nodes, stack.factors(), strict=True):
                assert isinstance(evolution, Evolution)
                remainder = replace(evolution, hamiltonian=PauliSum(terms | {identity: 0.0}))
                time = evolution.time
                phase = (
                    time * identity_coefficient
                    if isinstance(time, Expression)
                    else compute_phase(time, identity_coefficient)
                )
                rewrite.splice(node, [remainder, PauliRotation((0,), "I", 2 * phase)])
    return rewrite.finish()


def _extract_phases(dag: FactorDAG) -> tuple[FactorDAG, list[PauliRotation]]:
    """Return `dag` without its rotations about I, and at most one such rotation to append later.

    They would obstruct other passes. Their constant parts go into the global phase, and their
    parameter terms are summed in the returned rotation.
    """
    stacks = [s for s in dag.stacks_of(PauliRotation) if not s.traits["word"].strip("I")]
    if not stacks:
        return dag, []
    rewrite = Rewrite(dag)
    rewrite.remove(np.concatenate([stack.nodes for stack in stacks]))
    slopes = [
        (name, len(s) * coefficient) for s in stacks for name, coefficient in s.traits["slopes"]
    ]
    rewrite.multiply_phases(np.exp(-0.5j * np.concatenate([stack.values for stack in stacks])))
    angle = build_affine_angle(slopes, 0.0)
    return rewrite.finish(), [PauliRotation((0,), "I", angle)] if angle != 0 else []


def _add_ancillas(dag: FactorDAG, clean_ancillas: Any) -> tuple[FactorDAG, list[int]]:
    """Return `dag`, widened to include `clean_ancillas`, and their indices."""
    is_count = isinstance(clean_ancillas, Integral) and 0 <= int(clean_ancillas) <= MAX_WIRES
    qubits = range(dag.num_qubits, dag.num_qubits + clean_ancillas) if is_count else clean_ancillas
    ancillas = [*qubits] if isinstance(qubits, Iterable) else [-1]
    if not all(isinstance(qubit, Integral) and int(qubit) >= 0 for qubit in ancillas):
        raise InputError(
            f"clean_ancillas must be a count or qubit indices, got {clean_ancillas!r:.60}"
        )
    return Rewrite(dag).resize(max([dag.num_qubits - 1, *ancillas]) + 1).finish(), ancillas


def _validate_initial_map(
    initial_map: Any, qubit_count: int, ancillas: Sequence[int], options: Options
) -> list[int]:
    """Return the coupling node of each qubit from `initial_map`, or the identity for None."""
    if initial_map is None:
        return list(range(qubit_count))
    if options.coupling is None:
        raise InputError("initial_map needs a coupling or a device to place the qubits on")
    if not isinstance(initial_map, Mapping | Sequence | np.ndarray):
        raise InputError(f"initial_map must give a node for each qubit, got {initial_map!r:.60}")
    qubit_map = initial_map if isinstance(initial_map, Mapping) else dict(enumerate(initial_map))
    if unplaced := [qubit for qubit in ancillas if qubit not in qubit_map]:
        free_nodes = list_nearest_nodes(options.coupling, qubit_map.values())
        qubit_map = dict(zip(unplaced, free_nodes, strict=False)) | dict(qubit_map)
    if missing := [qubit for qubit in range(qubit_count) if qubit not in qubit_map]:
        raise InputError(f"initial_map has no entry for qubit {missing[0]}")
    if len(qubit_map) > qubit_count:
        raise InputError(
            f"initial_map must have {qubit_count} entries, one per qubit, got {len(qubit_map)}"
        )
    nodes = [qubit_map[qubit] for qubit in range(qubit_count)]
    for qubit, node in enumerate(nodes):
        if not isinstance(node, Integral) or node not in options.coupling:
            raise InputError(
                f"initial_map puts qubit {qubit} on {node!r}, which the coupling lacks"
            )
        if node in nodes[:qubit]:
            raise InputError(f"initial_map puts two qubits on {node}")
    return [int(node) for node in nodes]


def _check_pair_errors(errors: Any) -> None:
    """Raise InputError unless `errors` is None, or maps pairs to non-negative numbers."""
    if not isinstance(errors, Mapping | None):
        raise InputError(f"pair_errors must map pairs to probabilities, got {errors!r:.60}")
    for pair, error in (errors or {}).items():
        is_pair = isinstance(pair, tuple) and len(pair) == 2
        if not (is_pair and isinstance(error, Real) and float(error) >= 0):
            raise InputError(
                f"pair_errors must map pairs to probabilities, got {pair!r}: {error!r}"
            )


def _validate_readout_errors(errors: Any) -> dict[int, float]:
    """Return `errors` as a dict from nodes to probabilities, or raise InputError."""
    if not isinstance(errors, Mapping | None):
        raise InputError(f"readout_errors must map nodes to probabilities, got {errors!r:.60}")
    for node, error in (errors or {}).items():
        if not (isinstance(node, Integral) and isinstance(error, Real) and 0 <= float(error) <= 1):
            raise InputError(
                f"readout_errors must map nodes to probabilities, got {node!r}: {error!r}"
            )
    return {int(node): float(error) for node, error in (errors or {}).items()}


def _validate_measurement_counts(counts: Any, qubit_count: int) -> dict[int, int]:
    """Return the nonzero `counts` as a dict by qubit, or raise InputError."""
    if not isinstance(counts, Mapping | None):
        raise InputError(f"measurement_counts must map qubits to counts, got {counts!r:.60}")
    for qubit, count in (counts or {}).items():
        if qubit not in range(qubit_count) or not isinstance(count, Integral) or int(count) < 0:
            raise InputError(
                f"measurement_counts must map qubits below {qubit_count} to non-negative integers,"
                f" got {qubit!r}: {count!r}"
            )
    return {int(qubit): int(count) for qubit, count in (counts or {}).items() if count}


def _compile_block(columns: ComplexArray, options: Options) -> FactorDAG:
    """Compile one block of a whole circuit, whose `columns` are a unitary or an isometry."""
    is_square = columns.shape[0] == columns.shape[1]
    if isinstance(options, PassContext) and options.goal.has_known_inputs:
        options = replace(options, min_fidelity=None)  # its `atol` is then spectral
    return run_strategy(matrix_to_dag(columns) if is_square else isometry_to_dag(columns), options)


def synthesize_on_qubits(
    source: FactorDAG, qubits: Sequence[int], options: Options, pipeline: Pipeline | None = None
) -> FactorDAG:
    """Compile `source`, a DAG of one factor, onto `qubits` of a larger coupling graph.

    Qubits that are not connected are swapped together through others, and back afterwards.

    Args:
        source: The matrix or the state, from `matrix_to_dag`.
        qubits: The node of the coupling for each of its qubits.
        options: The options, with the full coupling graph.
        pipeline: As for `synthesize`.

    Returns:
        A lowered DAG whose last qubit is the highest node that it uses.

    Raises:
        InputError: `qubits` does not have one distinct node per qubit, or no path joins them.

    >>> line = Options(gate="cz", coupling=[(0, 1), (1, 2)])
    >>> synthesize_on_qubits(matrix_to_dag(SWAP), [1, 2], line).two_qubit_count
    3
    """
    if not len(qubits) == len(set(qubits)) == source.num_qubits:
        raise InputError(f"qubits must be {source.num_qubits} distinct nodes, got {qubits!r:.60}")
    swaps, connected_nodes = (
        ([], qubits)
        if options.coupling is None
        else find_connecting_swaps(qubits, options.coupling)
    )
    circuit = compile_source(source, options.restrict_to(connected_nodes), pipeline)
    width = 1 + max([*connected_nodes, *(qubit for pair in swaps for qubit in pair)])
    swap_blocks = [Block(pair, SWAP) for pair in swaps]
    placeholder = Opaque(tuple(connected_nodes), 0)
    rewrite = Rewrite(FactorDAG(width, [*swap_blocks, placeholder, *reversed(swap_blocks)]))
    rewrite.splice(len(swap_blocks), circuit, connected_nodes)
    if not swaps:
        return rewrite.finish()
    exact_options = replace(options, atol=MIN_BLOCK_ATOL, gate_error=None)
    return tidy_one_qubit_gates(
        lower_checked_pairs(consolidate_pairs(rewrite.finish(), exact_options), exact_options),
        exact_options,
    )


def ensure_lowered(dag: FactorDAG, default_gate: str) -> FactorDAG:
    """Return `dag` as a circuit of gates, for an adapter to translate.

    Args:
        dag: Any DAG, such as one from `decompose`.
        default_gate: The native gate, unless the DAG holds a two-qubit gate already.

    Returns:
        The DAG itself if it holds only gates, and else its closed form.

    Raises:
        InputError: `dag` is not a FactorDAG.

    >>> import khk_compile as khk
    >>> ensure_lowered(khk.decompose([[0, 1], [1, 0]]), "cx")
    <FactorDAG: 1 qubits, 1 OneQubitGate>
    """
    if not isinstance(dag, FactorDAG):
        raise InputError(f"expected a FactorDAG, not {type(dag).__name__}; synthesize makes one")
    if dag.is_lowered:
        return dag
    gates = (stack.traits["name"] for stack in dag.stacks_of(TwoQubitGate))
    options = Options(gate=next(gates, default_gate), effort="fast")
    if any(stack.kind in (PauliRotation, Evolution, Controlled) for stack in dag.stacks):
        return compile_dag(dag, options).dag
    with single_blas_thread():
        merged_dag = passes.merge_multiplexer_ends(passes.absorb_frames(dag), options)
        return Pipeline()(merged_dag, options)
