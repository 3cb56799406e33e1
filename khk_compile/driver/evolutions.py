"""`evolve`: from a Pauli sum and a time to a checked circuit."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from khk_compile.core.options import OptionKeywords, Options, parse_options
from khk_compile.core.pass_context import PassContext
from khk_compile.driver.whole_circuits import compile_dag
from khk_compile.errors import AccuracyError, InputError
from khk_compile.ir import Evolution, FactorDAG
from khk_compile.ir.parameters import Angle, Expression
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.linalg.threads import single_blas_thread
from khk_compile.passes.evolution.formulas import get_requested_formula
from khk_compile.passes.evolution.rounding import compute_phase
from khk_compile.pauli.sums import PauliSum
from khk_compile.synthesis.evolution.measured_errors import ErrorMeter
from khk_compile.synthesis.evolution.product_formulas import Sweep
from khk_compile.synthesis.evolution.step_counts import FormulaErrors, bound_fidelity
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.target.fidelity import combine_fidelities
from khk_compile.tolerances import SAMPLING_MARGIN


def evolve(
    h: Any,
    time: Angle,
    steps: int | None = None,
    order: int | None = None,
    *,
    from_zero: bool = False,
    measurements_only: bool = False,
    observables: Any = None,
    **options: Unpack[OptionKeywords],
) -> FactorDAG:
    """Return a circuit for exp(-i time h), including its phase, on up to 1,024 qubits.

    It is exact where terms commute, are free fermions, or act on a few qubits. Otherwise it is the
    shortest product formula that meets `atol` or `min_fidelity`. Qubit q starts and ends on node q
    of a coupling.

    Args:
        h: A `PauliSum`, or an argument that `PauliSum` accepts.
        time: A number. With `steps`, commuting terms or free fermions it may hold `Parameter`s.
        steps: If given, use exactly this many steps of Suzuki's formula, regardless of the error.
        order: The formula's order: 1, or an even number up to 8. With `steps` its default is 2.
        from_zero: Whether all qubits start in |0⟩, so that only that input must be correct.
        measurements_only: Whether all qubits are then measured in the computational basis, so that
            only the probabilities must be correct.
        observables: A list of Pauli words or sums. Only their expectation values must then be
            correct, each to within `atol`.
        **options: Those of `synthesize`.

    Returns:
        The circuit. Its `report.route` names the method, and `report.approximation` covers its
        error. Up to about 16 qubits `report.error` is the measured one. With `steps`,
        `report.term_order` has the order of the terms. `min_fidelity` sets `report.fidelity`, and
        `observables` set `report.observable_error`. Both are estimates if `report.is_estimate`.

    Raises:
        InputError: An argument is invalid, or `atol` needs more gates than the limit.
        AccuracyError: The circuit fails its final check.

    >>> bonds = {"I" * q + "ZZ" + "I" * (18 - q): 1.0 for q in range(19)}
    >>> fields = {"I" * q + "X" + "I" * (19 - q): 0.7 for q in range(20)}
    >>> circuit = evolve(bonds | fields, time=1000)
    >>> circuit.two_qubit_count, circuit.report.route
    (380, 'free fermions')
    """
    hamiltonian = h if isinstance(h, PauliSum) else PauliSum(h)
    evolution = Evolution(tuple(range(hamiltonian.num_qubits)), hamiltonian, time, steps, order)
    goal = {"from_zero": from_zero, "measurements_only": measurements_only}
    return compile_evolution(evolution, parse_options(options), **goal, observables=observables)


def compile_evolution(evolution: Evolution, options: Options, **goal: Any) -> FactorDAG:
    """Compile `evolution` as `evolve` does, with `options` that are already validated.

    Args:
        evolution: On the qubits from 0 up, in order.
        options: The compilation options.
        **goal: `from_zero`, `measurements_only` and `observables`, as for `evolve`.

    Returns:
        The checked circuit.

    >>> compile_evolution(Evolution((0, 1), PauliSum({"ZZ": 1}), 0.3), Options()).two_qubit_count
    2
    """
    width = len(evolution.qubits)
    if options.coupling is not None and width > max(1, len(options.coupling)):
        raise InputError(
            f"the Hamiltonian has {width} qubits, but the coupling has only {len(options.coupling)}"
        )
    # Compilation and measurement have one deadline.
    options = replace(options, started=PassContext.from_options(options).started)
    circuit = compile_dag(FactorDAG(width, [evolution]), options, **goal).dag
    with single_blas_thread():
        return with_evolution_error(circuit, evolution, options, **goal)


def with_evolution_error(
    circuit: FactorDAG,
    evolution: Evolution,
    options: Options,
    is_permuted: bool = False,
    from_zero: bool = False,
    measurements_only: bool = False,
    observables: Any = None,
) -> FactorDAG:
    """Return `circuit` with its distance from the exact `evolution` in its report.

    The distance is measured if that fits the work limit, no qubit `is_permuted`, and the goal in
    the other arguments keeps the matrix or, with `min_fidelity`, the state. Otherwise it is
    bounded.

    Raises:
        AccuracyError: `evolution.steps` is None, and the measured error is above the limit.
    """
    terms = Terms.from_evolution(evolution)
    time = evolution.time
    report = circuit.report
    if isinstance(time, Expression) or not terms.qubits:
        return circuit
    meter = ErrorMeter(terms, options.deadline)
    compact_circuit = None
    if not (is_permuted or measurements_only or observables is not None):
        compact_circuit = _compact_circuit(circuit, evolution, terms, time, meter)
    error = None
    if compact_circuit is not None and options.min_fidelity is not None:
        distance = meter.measure_mean(compact_circuit.apply, time, from_zero)
        if distance > SAMPLING_MARGIN * options.atol and evolution.steps is None:
            raise AccuracyError(
                f"the circuit has a fidelity of {bound_fidelity(distance)}, below min_fidelity ="
                f" {options.min_fidelity}"
            )
        return _replace_fidelity(circuit, bound_fidelity(distance))
    if compact_circuit is not None and not from_zero:
        with suppress(TimeoutError):
            error = meter.measure_spectral(compact_circuit.apply, time)
    if error is None:
        formula_error = 0.0
        if evolution.steps is not None and report.term_order:
            errors = FormulaErrors(terms, time, bound_deadline=options.deadline)
            formula_error = errors.bound_error(
                get_requested_formula(_rebuild_sweep(circuit, evolution, terms), evolution)
            )
        circuit = circuit.with_report(approximation=min(2.0, report.approximation + formula_error))
        return _apply_formula_error(circuit, formula_error)
    if evolution.steps is not None:
        approximation = max(meter.margin * error, report.approximation)
        circuit = circuit.with_report(error=error, approximation=approximation)
        return _apply_formula_error(circuit, meter.margin * error)
    if error > options.atol and not options.is_unbounded:
        raise AccuracyError(
            f"the circuit has an error of {error:.1e}, above atol = {options.atol:g}"
        )
    return circuit.with_report(error=error)


def _compact_circuit(
    circuit: FactorDAG, evolution: Evolution, terms: Terms, time: float, meter: ErrorMeter
) -> FactorDAG | None:
    """Return `circuit` on the qubits of `meter`, or None if it would take too long to measure."""
    used_qubits = {qubit for stack in circuit.stacks for qubit in np.unique(stack.qubits).tolist()}
    if not (used_qubits <= set(terms.qubits) and meter.can_measure(circuit.two_qubit_count, time)):
        return None
    qubit_map = np.zeros(max(circuit.num_qubits, *terms.qubits) + 1, dtype=int)
    qubit_map[list(terms.qubits)] = range(len(terms.qubits))
    identity_phase = compute_phase(
        time, evolution.hamiltonian.get("I" * len(evolution.qubits), 0.0)
    )
    compact_circuit = TrustedRewrite(circuit).relabel(qubit_map).resize(len(terms.qubits)).finish()
    return compact_circuit.with_phase(circuit.phase + identity_phase)


def _apply_formula_error(circuit: FactorDAG, formula_error: float) -> FactorDAG:
    """Return `circuit` with its reported fidelities reduced by the spectral `formula_error`.

    They then refer to the exact evolution instead of the product formula.
    """
    report = circuit.report
    if formula_error:
        circuit = circuit.with_report(observable_error=None)  # it would refer to the formula
    if not report.fidelity or not formula_error:
        return circuit
    fidelity = combine_fidelities(report.fidelity, bound_fidelity(formula_error))
    return _replace_fidelity(circuit, fidelity)


def _replace_fidelity(circuit: FactorDAG, fidelity: float) -> FactorDAG:
    """Return `circuit` with `fidelity` in its report, and its expected fidelity in proportion."""
    report = circuit.report
    expected_fidelity = report.expected_fidelity
    if expected_fidelity is not None and report.fidelity:
        expected_fidelity = min(fidelity, expected_fidelity * fidelity / report.fidelity)
    return circuit.with_report(fidelity=fidelity, expected_fidelity=expected_fidelity)


def _rebuild_sweep(circuit: FactorDAG, evolution: Evolution, terms: Terms) -> Sweep:
    """Return the sweep over `terms` in the order of `circuit.report.term_order`."""
    words = list(evolution.hamiltonian)
    indices = {words[row]: index for index, row in enumerate(terms.rows.tolist())}
    return Sweep.from_groups(
        [terms.select([indices[word]]) for word in circuit.report.term_order], len
    )
