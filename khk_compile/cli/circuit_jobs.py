"""Build the jobs for an OpenQASM circuit, and for the evolution under a Hamiltonian."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

from khk_compile.cli.hardware_flags import Hardware, HardwareFlags, load_cirq_adapter
from khk_compile.cli.jobs import Job
from khk_compile.cli.results import Result, renumber_qubits, summarize_gates
from khk_compile.cli.settings import Settings
from khk_compile.core.options import Options
from khk_compile.driver.evolutions import with_evolution_error
from khk_compile.driver.whole_circuits import compile_dag
from khk_compile.errors import InputError
from khk_compile.io.hamiltonians import parse_pauli_sum
from khk_compile.io.programs.program import (
    MAX_PROGRAM_QUBITS,
    Circuit,
    ControlFlow,
    Instruction,
    Program,
)
from khk_compile.io.programs.program_reader import read_program
from khk_compile.ir import Evolution, FactorDAG, Opaque, Rewrite
from khk_compile.pauli.sums import PauliSum
from khk_compile.tolerances import MIN_BLOCK_ATOL


def build_circuit_job(text: str, flags: HardwareFlags) -> Job:
    """Parse the OpenQASM `text`, validate it against `flags`, and return its job."""
    has_coupling = flags.settings.coupling not in (None, "all")
    program = read_program(text, flags.settings.u_phase)
    count = flags.settings.clean_ancillas
    if (width := len(program.qubit_names) + count) > MAX_PROGRAM_QUBITS:
        raise InputError(
            f"a circuit with its --clean-ancillas must have at most {MAX_PROGRAM_QUBITS} qubits,"
            f" got {width}"
        )
    circuit = program.circuit._replace(dag=Rewrite(program.circuit.dag).resize(width).finish())
    names = (*program.qubit_names, *(f"ancilla {index}" for index in range(count)))
    return _build_job(program._replace(circuit=circuit, qubit_names=names), flags, has_coupling)


def build_evolution_job(hamiltonian: PauliSum, flags: HardwareFlags) -> Job:
    """Validate `hamiltonian` against `flags`, and return the job for its evolution."""
    settings = flags.settings
    qubits = tuple(range(hamiltonian.num_qubits))
    evolution = Evolution(qubits, hamiltonian, settings.time, settings.steps, settings.order)
    qubit_names = tuple(f"q[{qubit}]" for qubit in qubits)
    program = Program(Circuit(FactorDAG(len(qubits), [evolution])), qubit_names, {}, {})
    return _build_job(program, flags, is_free_by_default=False)


def _build_job(program: Program, flags: HardwareFlags, is_free_by_default: bool) -> Job:
    """Choose the placement mode and the hardware for `program`, and return its job."""
    settings = flags.settings
    num_qubits = program.circuit.dag.num_qubits
    placement = settings.placement or ("free" if is_free_by_default or settings.device else "fixed")
    hardware = flags.build_hardware(
        num_qubits, placement == "free" or settings.initial_map is not None
    )
    if hardware.device_qubits is not None and num_qubits > len(hardware.device_qubits):
        raise InputError(
            f"the circuit has {num_qubits} qubits, but {settings.device} has only"
            f" {len(hardware.device_qubits)}"
        )
    return Job(partial(_compile_program, program, placement, settings), hardware, program)


def _compile_program(
    program: Program, placement: str, settings: Settings, hardware: Hardware, options: Options
) -> Result:
    """Compile `program` with its control-flow bodies, and build its summary."""
    source = program.circuit
    goal: dict[str, Any] = {
        "from_zero": settings.from_zero,
        "measurements_only": settings.measurements_only,
        "observables": _parse_observables(settings, source.dag.num_qubits),
    }
    compiled = compile_dag(
        source.dag,
        options,
        placement=placement,
        **_get_error_keywords(source, hardware),
        **goal,
        clean_ancillas=range(
            len(program.qubit_names) - settings.clean_ancillas, len(program.qubit_names)
        ),
        initial_map=_parse_initial_map(settings.initial_map, hardware),
    )
    dag, initial_map, final_map = compiled
    extra_fields: dict[str, Any]
    if source.dag.stacks_of(Evolution):
        (evolution,) = source.dag.factors
        assert isinstance(evolution, Evolution)
        is_permuted = initial_map != final_map
        dag = with_evolution_error(
            dag, evolution.with_qubits(initial_map), options, is_permuted, **goal
        )
        report = dag.report
        term_order = list(report.term_order) or None
        extra_fields = {"route": report.route, "error": report.error, "term_order": term_order}
    else:
        extra_fields = {"before": _count_gates(source) | {"qubits": source.dag.num_qubits}}
    circuit = _compile_bodies(source._replace(dag=dag), options)
    if hardware.device_qubits is not None:  # the output has only the qubits that are used
        used_qubits = sorted(
            {*initial_map, *final_map}.union(*(s.qubits.ravel().tolist() for s in dag.stacks))
        )
        circuit = circuit._replace(dag=renumber_qubits(dag, used_qubits))
        initial_map, final_map = (
            tuple(map(used_qubits.index, qubit_map)) for qubit_map in (initial_map, final_map)
        )
        hardware = hardware._replace(device_qubits=[hardware.device_qubits[q] for q in used_qubits])
    measurement_counts = _count_measurements(circuit)
    summary = summarize_gates(
        circuit.dag, hardware, compiled.estimated_fidelity, measurement_counts
    )
    summary |= _count_gates(circuit) | {k: v for k, v in extra_fields.items() if v is not None}
    partial_fidelity = None
    if not _has_only_final_measurements(circuit):  # both estimates ignore other operations
        summary.pop("duration_ns", None)
        partial_fidelity = summary.pop("expected_fidelity", None)
    summary["approximation"] = dag.report.approximation
    if options.min_fidelity is not None or settings.observables:
        name = "observable_error" if settings.observables else "fidelity"
        summary |= {name: getattr(dag.report, name), "is_estimate": dag.report.is_estimate}
    if failures := [
        failure for sub_dag in circuit.iterate_dags() for failure in sub_dag.report.failures
    ]:
        summary["failures"] = list(dict.fromkeys(failures))
    for name, layout in (("initial_map", initial_map), ("final_map", final_map)):
        summary[name] = dict(zip(program.qubit_names, map(int, layout), strict=True))
    return Result(
        circuit.dag, summary, hardware, program._replace(circuit=circuit), partial_fidelity
    )


def _get_error_keywords(circuit: Circuit, hardware: Hardware) -> dict[str, Any]:
    """Return the arguments of `compile_dag` that describe the errors of the device."""
    keywords = {"pair_errors": hardware.pair_errors, "allow_coherent_errors": True}
    if hardware.device is None or not (counts := _count_measurements(circuit)):
        return keywords
    pair_errors, readout_errors = load_cirq_adapter().get_placement_errors(
        hardware.device, hardware.device_qubits, hardware.gate
    )
    return keywords | {
        "pair_errors": hardware.pair_errors or pair_errors or None,
        "readout_errors": readout_errors,
        "measurement_counts": counts,
    }


def _count_measurements(circuit: Circuit) -> Counter[int]:
    """Return the number of measurements of each qubit. A control-flow body counts once."""
    counts = Counter[int]()
    for stack in circuit.dag.stacks_of(Opaque):
        for qubits, label in zip(stack.qubits.tolist(), stack.values.tolist(), strict=True):
            if isinstance(operation := circuit.operations[label], ControlFlow):
                for body in operation.bodies:
                    counts.update({qubits[q]: n for q, n in _count_measurements(body).items()})
            elif operation.text == "measure":
                counts.update(qubits)
    return counts


def _has_only_final_measurements(circuit: Circuit) -> bool:
    """Return whether each operation is a gate, a barrier, or a qubit's final measurement."""
    if not circuit.operations:
        return True
    measured_qubits: set[int] = set()
    for factor in circuit.dag.factors:
        name = "gate"
        if isinstance(factor, Opaque):
            operation = circuit.operations[factor.label]
            name = operation.text if isinstance(operation, Instruction) else operation.header
        if name == "barrier":
            continue
        if name not in ("gate", "measure") or not measured_qubits.isdisjoint(factor.qubits):
            return False
        if name == "measure":
            measured_qubits.update(factor.qubits)
    return True


def _parse_observables(settings: Settings, num_qubits: int) -> list[Any] | None:
    """Parse each --observable. A single letter stands for that Pauli on each qubit separately."""
    observables: list[Any] = []
    for text in settings.observables or ():
        if text in ("X", "Y", "Z"):
            observables += ["I" * qubit + text for qubit in range(num_qubits)]
        else:
            observables.append(parse_pauli_sum(text, num_qubits, settings.little_endian))
    return observables or None


def _parse_initial_map(text: str | None, hardware: Hardware) -> list[int] | None:
    """Parse the `text` of --initial-map into node indices. Device qubits are named ROW_COLUMN."""
    if text is None:
        return None
    qubits = hardware.device_qubits
    node_by_name = {f"{qubit.row}_{qubit.col}": node for node, qubit in enumerate(qubits or ())}
    names = text.replace(",", " ").split()
    for name in names:
        is_valid = name in node_by_name if qubits else re.fullmatch(r"\d{1,6}", name)
        if not is_valid:
            raise InputError(
                f"--initial-map must list nodes such as {next(iter(node_by_name), 0)},"
                f" got {name[:20]!r}"
            )
    return [node_by_name[name] if qubits else int(name) for name in names]


def _compile_bodies(circuit: Circuit, options: Options) -> Circuit:
    """Compile each control-flow body for its physical qubits, with no output permutation.

    The bodies are exact, so that `atol` holds for any number of iterations.
    """
    operations = list(circuit.operations)
    exact_options = replace(options, atol=min(options.atol, MIN_BLOCK_ATOL), gate_error=None)
    for stack in circuit.dag.stacks_of(Opaque):
        for qubits, label in zip(stack.qubits.tolist(), stack.values.tolist(), strict=True):
            if isinstance(flow := operations[label], ControlFlow):
                body_options = (
                    exact_options.restrict_to(qubits)
                    if stack.traits["needs_coupling"]
                    else exact_options.with_full_coupling()
                )
                bodies = [
                    body._replace(dag=compile_dag(body.dag, body_options).dag)
                    for body in flow.bodies
                ]
                compiled = tuple(_compile_bodies(body, body_options) for body in bodies)
                operations[label] = flow._replace(bodies=compiled)
    return circuit._replace(operations=tuple(operations))


def _count_gates(circuit: Circuit) -> dict[str, Any]:
    """Return the summary fields that count the one-qubit, two-qubit and wider gates."""
    counts_by_width = circuit.count_gates_by_width()
    counts = {
        "two_qubit_count": counts_by_width.pop(2, 0),
        "one_qubit_count": counts_by_width.pop(1, 0),
    }
    return counts | ({"wider_count": counts_by_width.total()} if counts_by_width else {})
