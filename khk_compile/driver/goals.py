"""Read what a whole circuit must get right from the arguments, and report how far it does."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from khk_compile.core.goal import Goal
from khk_compile.core.options import Options
from khk_compile.errors import InputError
from khk_compile.ir import FactorDAG, Opaque
from khk_compile.ir.report import RouteFlag
from khk_compile.pauli.sums import PauliSum
from khk_compile.synthesis.evolution.step_counts import bound_fidelity
from khk_compile.tolerances import DEFAULT_ATOL


def add_observed_outputs(
    goal: Goal,
    dag: FactorDAG,
    nodes: Sequence[int],
    measurements_only: bool,
    final_bases: Any,
    observables: Any,
) -> Goal:
    """Return `goal` with these arguments of `compile_dag`. Source qubit q is on wire nodes[q]."""
    bases = _validate_final_bases(final_bases, nodes)
    has_measurements = any(stack.traits["basis"] == "Z" for stack in dag.stacks_of(Opaque))
    if measurements_only and has_measurements and bases is None:
        bases = {}
    goal = replace(goal, measurements_only=measurements_only or bases is not None)
    if observables is None:
        return replace(goal, final_bases=bases, has_free_ends=goal.has_free_ends or bases == {})
    sums = read_observables(observables, len(nodes))
    paulis = {node: set("Z" * measurements_only) for node in nodes}
    if bases is not None:
        paulis = {node: set(bases.get(node, "")) for node in nodes}
    for word in (word for observable in sums for word in observable):
        for node, pauli in zip(nodes, word, strict=False):
            paulis[node].add(pauli)
    bases = {node: "".join(sorted(letters - {"I"})) or "I" for node, letters in paulis.items()}
    return replace(goal, final_bases=bases, observables=sums, observed_qubits=tuple(nodes))


def read_observables(observables: Any, num_qubits: int) -> tuple[PauliSum, ...]:
    """Return `observables`, a list of words or of Pauli sums on up to `num_qubits` qubits."""
    is_list = isinstance(observables, Iterable) and not isinstance(observables, str | Mapping)
    items = list(observables) if is_list and not hasattr(observables, "terms") else [observables]
    try:
        sums = tuple(PauliSum({item: 1} if isinstance(item, str) else item) for item in items)
    except InputError as error:
        raise InputError(f"observables must be a list of Pauli words or sums: {error}") from None
    if not any(weight and word.strip("I") for terms in sums for word, weight in terms.items()):
        raise InputError(f"observables must have a term other than I, got {observables!r:.60}")
    if (width := max(terms.num_qubits for terms in sums)) > num_qubits:
        raise InputError(f"observables must act on at most {num_qubits} qubits, got {width}")
    return sums


def _validate_final_bases(bases: Any, nodes: Sequence[int]) -> dict[int, str] | None:
    """Return `bases`, which has an entry for each of `nodes`, as a dict by node, or None."""
    if bases is None:
        return None
    is_list = isinstance(bases, Sequence) and len(bases) == len(nodes)
    if not is_list or not all(isinstance(b, str) and b and not b.strip("IXYZ") for b in bases):
        raise InputError(
            f"final_bases must have a string of I, X, Y and Z for each of the {len(nodes)} qubits,"
            f" got {bases!r:.60}"
        )
    return dict(zip(nodes, bases, strict=True))


def validate_parity_qubits(
    qubits: Iterable[int], nodes: Sequence[int], final_bases: Any, goal: Goal
) -> list[int]:
    """Return the entries of `nodes` for `qubits`, the argument `parity_qubits` of `compile_dag`."""
    if final_bases is None or goal.observables:
        raise InputError("parity_qubits needs final_bases, and no observables")
    if invalid_qubits := [qubit for qubit in qubits if qubit not in range(len(nodes))]:
        raise InputError(f"parity_qubits must be below {len(nodes)}, got {invalid_qubits[0]!r}")
    return [nodes[qubit] for qubit in qubits]


def scale_atol(options: Options, goal: Goal) -> Options:
    """Return `options` with the distance between states that `atol` allows for the observables.

    A distance ε changes the expectation value of an operator O by at most 2ε‖O‖.
    """
    if goal.observables and options.min_fidelity is not None:
        raise InputError("pass either min_fidelity, or observables and atol, not both")
    if not (goal.observables and options.has_atol):
        return options
    return replace(options, atol=options.atol / (2 * goal.observable_norm))


def report_goal_error(circuit: FactorDAG, goal: Goal) -> FactorDAG:
    """Return `circuit` with the error that its passes charged, in the measure of `goal`.

    That charge is then no bound on the spectral error, and neither is an estimate. So
    `approximation` becomes the trivial bound of 2.
    """
    distance = circuit.report.approximation
    if goal.observables:
        circuit = circuit.with_report(observable_error=2 * goal.observable_norm * distance)
    elif goal.min_fidelity is not None:
        circuit = circuit.with_report(fidelity=bound_fidelity(distance))
    elif RouteFlag.ESTIMATED_ERROR not in circuit.report.facts:
        return circuit
    return circuit.with_report(approximation=2.0) if distance > DEFAULT_ATOL else circuit
